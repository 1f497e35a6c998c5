"""Velocity models: NumPy files, raw float32 and SEG-Y."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxinv.validation import FormatError, require_choice, require_count, require_positive

SEGY_HEADERS = 3600
# Wide enough for any unit. Bytes that are read in the wrong order fall outside.
PLAUSIBLE = 1e-4, 1e7


def read_velocity(
    path: str | Path, *, shape: Sequence[int] | None = None, depth_axis: str = "last"
) -> np.ndarray:
    """A velocity model in the file's units, with x first and depth last.

    The format is told from the content. SEG-Y needs the extra `segy`, and has a trace for each x.

    Args:
        shape: that of the array as it is stored, in C order. A raw float32 file needs it, and may
            have either byte order. For a 3-D model in SEG-Y it is (inlines, crosslines, samples).
        depth_axis: "first" if the array is stored as (depth, x) like a picture, or (depth, y, x).

    Raises:
        FormatError: if the file is damaged, or holds a velocity that is not positive.
    """
    path = Path(path)
    require_choice("depth_axis", depth_axis, ("first", "last"))
    for axis, count in enumerate(shape or ()):
        require_count(f"shape[{axis}]", count)
    with path.open("rb") as file:
        head = file.read(SEGY_HEADERS)
    size = path.stat().st_size
    try:
        if head.startswith(b"\x93NUMPY"):
            values = _read_npy(path, shape)
        elif shape is not None and size == 4 * math.prod(shape):
            values = _read_raw(path).reshape(shape)
        elif (endian := _segy_byte_order(head)) is not None:
            if depth_axis == "first":
                raise ValueError('SEG-Y traces run in depth, so depth_axis must be "last"')
            values = _read_segy(path, endian)
            if shape is not None and (math.prod(shape[:-1]), shape[-1]) != values.shape:
                traces, samples = values.shape
                raise ValueError(f"its {traces} traces of {samples} samples are no {tuple(shape)}")
            values = values.reshape(shape or values.shape)
        elif shape is None:
            raise ValueError(
                "it is neither .npy nor SEG-Y. If it is raw float32, pass the shape of its "
                f"{size / 4:.15g} values"
            )
        else:
            needed = 4 * math.prod(shape)
            raise ValueError(
                f"it has {size} bytes, but {tuple(shape)} float32 values take {needed}"
            )
        if values.ndim not in (2, 3) or not values.size or values.dtype.kind not in "fiu":
            raise ValueError(
                f"it holds {values.dtype} of shape {values.shape}, not a 2-D or 3-D model"
            )
        require_positive("velocity", values)
    except ValueError as error:
        raise FormatError(f"{path}: {str(error).rstrip('.')}.") from None
    values = values.T if depth_axis == "first" else values
    return np.array(values, float, order="C")


def _read_npy(path: Path, shape: Sequence[int] | None) -> np.ndarray:
    try:  # Mapped, so that the header's shape allocates nothing that the file does not hold.
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises several kinds.
        raise ValueError(f"it is no readable .npy file of numbers ({error})") from None
    if shape is not None and tuple(shape) != values.shape:
        raise ValueError(f"it holds an array of shape {values.shape}, not {tuple(shape)}")
    return values


def _read_raw(path: Path) -> np.ndarray:
    little = np.fromfile(path, "<f4")
    with np.errstate(invalid="ignore"):
        return max(
            (little, little.view(">f4")),
            key=lambda values: np.count_nonzero((values > PLAUSIBLE[0]) & (values < PLAUSIBLE[1])),
        )


def _segy_byte_order(head: bytes) -> str | None:
    """The order in which the binary header's sample format is one that the standard lists."""
    if len(head) == SEGY_HEADERS:
        for order in ("big", "little"):
            if 1 <= int.from_bytes(head[3224:3226], order) <= 16:
                return order
    return None


def _read_segy(path: Path, endian: str) -> np.ndarray:
    try:
        import segyio  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise ImportError(
            'Reading SEG-Y needs segyio. In the clone, run: pip install ".[segy]"'
        ) from None
    try:
        with segyio.open(path, ignore_geometry=True, endian=endian) as file:
            return file.trace.raw[:]
    except (RuntimeError, OSError, IndexError) as error:
        raise ValueError(f"it is cut short, or is no SEG-Y file ({error})") from None
