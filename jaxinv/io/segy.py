"""SEG-Y files whose traces have one length: their samples, and each trace's place."""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

FILE_HEADERS, TEXT_HEADER, TRACE_HEADER = 3600, 3200, 240
IBM, IEEE = 1, 5
_TYPES = {
    IBM: "u4", 2: "i4", 3: "i2", IEEE: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2",
    12: "u8", 16: "u1",
}  # fmt: skip
_REFUSED = {4: "fixed point with gain", 7: "3-byte integers", 15: "3-byte integers"}
# Bytes are counted from 1, as in the standard.
_INLINE, _CROSSLINE, _RECORD, _ENSEMBLE = 189, 193, 9, 21
# Writers from before revision 1 number the lines elsewhere, or give only x and y.
_OTHER_NUMBERS = (_INLINE, _ENSEMBLE), (_RECORD, _ENSEMBLE)
_COORDINATES = (181, 185), (73, 77)


def byte_order(head: bytes) -> str | None:
    """The order in which the binary header's sample format is one that the standard lists."""
    if len(head) == FILE_HEADERS:
        return next((order for order in "><" if 1 <= _word(head, 3225, f"{order}u2") <= 16), None)
    return None


class SegyFile:
    """Damage raises ValueError. `note` is told what had to be assumed."""

    def __init__(self, path: Path, order: str, note: Callable[[str], None]) -> None:
        content = np.memmap(path, np.uint8, "r")
        self._path, self._order, self.note = path, order, note
        self.format = _word(content, 3225, f"{order}u2")
        if self.format not in _TYPES:
            name = _REFUSED.get(self.format, "which the standard does not define")
            raise ValueError(
                f"its samples have the SEG-Y format {self.format} ({name}) and cannot be read. "
                "Save them as IEEE floats"
            )
        self._traces = _traces(content, order, np.dtype(_TYPES[self.format]).itemsize)

    def samples(self, code: int) -> np.ndarray:
        """A row for each trace, decoded in the format of that code."""
        values = np.array(self._traces[:, TRACE_HEADER:]).view(self._order + _TYPES[code])
        if code != IBM:
            return values
        try:
            import segyio  # pyright: ignore[reportMissingImports]
        except ImportError:
            raise ImportError(
                'SEG-Y with IBM floats needs segyio. In the clone, run: pip install ".[segy]"'
            ) from None
        # segyio loads its decoder when it first opens a file, even one whose headers it refuses.
        with contextlib.suppress(RuntimeError, OSError, IndexError):
            endian = "big" if self._order == ">" else "little"
            segyio.open(self._path, ignore_geometry=True, endian=endian).close()
        return segyio.tools.native(values.astype(">u4").view(np.float32))

    def places(self, shape: Sequence[int] | None) -> np.ndarray:
        """The index of the trace at each place of a model of that shape."""
        count = len(self._traces)
        if shape is not None and len(shape) == 3:
            return self._on_grid((shape[0], shape[1]), count)
        lines = self._header(_INLINE), self._header(_CROSSLINE)
        sizes = [len(np.unique(numbers)) for numbers in lines]
        # A line that crosses the grid obliquely has both numbers too, but fills little of it.
        if min(sizes) < 2 or count <= max(sizes) or 2 * count <= math.prod(sizes):
            return self._on_line()
        self.note(
            f"its trace headers make it a 3-D model of {sizes[0]} inlines and {sizes[1]} "
            "crosslines, but the traces are returned side by side as stored. Pass "
            f"shape=({sizes[0]}, {sizes[1]}, samples)"
        )
        return np.arange(count)

    def _header(self, byte: int) -> np.ndarray:
        return _column(self._traces, byte, f"{self._order}i4")

    def _on_line(self) -> np.ndarray:
        count = len(self._traces)
        for byte in (_CROSSLINE, _INLINE, _ENSEMBLE):
            numbers = self._header(byte)
            if len(np.unique(numbers)) == count:
                self._check_steps(np.sort(numbers), "traces")
                if len(set(np.sign(np.diff(numbers)))) < 2:
                    break
                self.note(f"its traces are put in the order of their numbers at byte {byte}")
                return np.argsort(numbers)
        return np.arange(count)

    def _on_grid(self, sizes: tuple[int, int], count: int) -> np.ndarray:
        inlines, crosslines = self._header(_INLINE), self._header(_CROSSLINE)
        if np.ptp(inlines) and np.ptp(crosslines):
            grid = _grid(inlines, crosslines)
            if sizes not in (grid.shape, grid.shape[::-1]):
                raise ValueError(
                    f"its trace headers give {grid.shape[0]} inlines and {grid.shape[1]} "
                    f"crosslines, not {sizes[0]} and {sizes[1]}"
                )
            self._check_steps(np.unique(inlines), "inlines")
            self._check_steps(np.unique(crosslines), "crosslines")
            if sizes == grid.shape:
                return grid
            self.note("shape has the crosslines first, and so has the model that is returned")
            return grid.T
        for pair in _OTHER_NUMBERS + _COORDINATES:
            try:
                grid = _grid(*map(self._header, pair))
            except ValueError:  # Those bytes mean something else, or the grid is oblique.
                continue
            if pair in _OTHER_NUMBERS and grid.shape == sizes:
                return grid
            # Nothing names the inlines here, so the shape does, or else the order of the traces.
            grid = grid[:: -1 if grid[0, 0] > grid[-1, 0] else 1]
            grid = grid[:, :: -1 if grid[0, 0] > grid[0, -1] else 1]
            if fitting := [each for each in (grid, grid.T) if each.shape == sizes]:
                return min(fitting, key=lambda each: each[0, -1])
        for axis, numbers in enumerate((inlines, crosslines)):  # One number groups the traces.
            counts = np.unique(numbers, return_counts=True)[1]
            if counts.tolist() == [sizes[1 - axis]] * sizes[axis]:
                groups = np.argsort(numbers, kind="stable").reshape(sizes[axis], -1)
                return groups.T if axis else groups
        if min(sizes) > 1 and math.prod(sizes) == count:
            self.note("its trace headers give no grid, so the traces are taken inline by inline")
        return np.arange(count)

    def _check_steps(self, numbers: np.ndarray, what: str) -> None:
        steps = np.diff(numbers)
        for gap in np.flatnonzero(steps > 1.5 * np.median(steps))[:1] if len(steps) else ():
            self.note(
                f"{what} seem to be missing between the numbers {numbers[gap]} and "
                f"{numbers[gap + 1]}. The others are taken as evenly spaced"
            )


def _grid(inlines: np.ndarray, crosslines: np.ndarray) -> np.ndarray:
    """The index of the trace for each inline and crossline, by rising numbers."""
    (rows, i), (columns, j) = (np.unique(n, return_inverse=True) for n in (inlines, crosslines))
    places, first, counts = np.unique(i * len(columns) + j, return_index=True, return_counts=True)

    def name(place: int) -> str:
        return f"inline {rows[place // len(columns)]}, crossline {columns[place % len(columns)]}"

    if counts.max() > 1:
        raise ValueError(f"the trace at {name(int(places[counts.argmax()]))} is duplicated")
    if (missing := len(rows) * len(columns) - len(places)) > 0:
        place = int(np.sum(places == np.arange(len(places))))
        raise ValueError(f"the trace at {name(place)} is missing ({missing:,} in all)")
    return first.reshape(len(rows), len(columns))


def _traces(content: np.ndarray, order: str, width: int) -> np.ndarray:
    """A row of bytes for each trace.

    Writers leave counts out, and junk in the bytes that later revisions use. So the counts are
    those that divide the file into whole traces, and best those that the traces' headers repeat.
    """
    short = f"{order}u2"
    texts, stated = _word(content, 3505, f"{order}i2"), _word(content, 3221, short)
    extended = _word(content, 3269, f"{order}u4")
    layouts, own = [], 0
    # A count of -1 stands for any number of extended text headers.
    for extra in range(100) if texts == -1 else (max(texts, 0), 0):
        body = content[FILE_HEADERS + TEXT_HEADER * extra :]
        if len(body) > TRACE_HEADER:
            own = _word(body, 115, short)
            for samples in filter(None, (stated, extended, own)):
                if len(body) % (length := TRACE_HEADER + width * samples) == 0:
                    traces = body.reshape(-1, length)
                    is_repeated = bool((_column(traces, 115, short) == samples).all())
                    if is_repeated or samples in (stated, extended):
                        layouts.append((is_repeated, traces))
    if layouts:
        return max(layouts, key=lambda layout: layout[0])[1]
    if len(content) <= FILE_HEADERS + TRACE_HEADER:
        raise ValueError("it is cut short before its first trace")
    if not (samples := stated or own or extended):
        raise ValueError("neither its binary header nor its first trace gives the sample count")
    raise ValueError(
        f"it holds no whole number of traces of {samples} samples. It is cut short, its traces "
        "differ in length, or it is no SEG-Y file"
    )


def _word(content: bytes | np.ndarray, byte: int, dtype: str) -> int:
    return int(np.frombuffer(content, dtype, 1, byte - 1)[0])


def _column(traces: np.ndarray, byte: int, dtype: str) -> np.ndarray:
    words = np.array(traces[:, byte - 1 : byte - 1 + np.dtype(dtype).itemsize])
    return words.view(dtype)[:, 0].astype(np.int64)
