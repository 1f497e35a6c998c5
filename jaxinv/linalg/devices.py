"""Spreading independent solves over devices, which may belong to several processes."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxinv.compilation import default_platform

Devices = Mesh | Sequence[object] | None


def checked_mesh(devices: object) -> Mesh | None:
    """The devices in one row, whose axis is named for what they split."""
    if devices is None:
        return None
    axis = "sources"
    if isinstance(devices, Mesh):
        if "frequencies" in devices.axis_names:
            if len(devices.axis_names) > 1:
                raise ValueError(
                    "devices split either the frequencies or the sources, but the mesh has the "
                    f"axes {devices.axis_names}."
                )
            axis = "frequencies"
        devices = list(devices.devices.flat)
    listed = list(devices) if isinstance(devices, Sequence) else []
    if not (all(isinstance(d, jax.Device) for d in listed) and 0 < len(set(listed)) == len(listed)):
        raise TypeError(
            "devices must be distinct devices, as from jax.devices(), or a jax.sharding.Mesh, "
            f"but it is {devices!r}."
        )
    return Mesh(listed, (axis,))


def split_columns(mesh: Mesh | None, function: Callable, shared: tuple, block: Array) -> PyTree:
    """`function(*shared, block)`, with each device on its own columns and no talk between them.

    Every output has the columns on its last axis. Zero columns even out the shares.
    """
    if mesh is None:
        return function(*shared, block)
    columns = block.shape[1]

    def on_rows(shared: PyTree, rows: Array) -> PyTree:
        return jax.tree.map(lambda output: output.T, function(*shared, rows.T))

    rows = jnp.pad(block.T, ((0, -columns % mesh.size), (0, 0)))
    outputs = _split(mesh, on_rows, shared, rows)
    return jax.tree.map(lambda output: output[:columns].T, outputs)


def split_map(mesh: Mesh | None, function: Callable, stacked: PyTree) -> PyTree:
    """`jax.lax.map`, with each device on its own items. Copies of the last even out the shares."""
    if mesh is None:
        return jax.lax.map(function, stacked)
    count = len(jax.tree.leaves(stacked)[0])

    def evened(array: Array) -> Array:
        return jnp.concatenate([array, *[array[-1:]] * (-count % mesh.size)])

    stacked = jax.tree.map(evened, stacked)
    outputs = _split(mesh, lambda _, items: jax.lax.map(function, items), None, stacked)
    return jax.tree.map(lambda output: output[:count], outputs)


def replicated(mesh: Mesh | None, array: Array) -> Array:
    """`array`, whole on every device, so that every process can read it."""
    if mesh is None:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))


def from_each_process(value: int, members: Sequence[int]) -> list[int]:
    """The value that each of these processes gives. They wait for one another, and for no other."""
    if len(members) == 1:
        return [value]
    mesh = Mesh([jax.local_devices(process)[0] for process in members], ("processes",))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    own = np.array([value], np.int32)
    values = jax.make_array_from_callback((len(members),), split, lambda _: own)
    return np.asarray(jax.jit(lambda x: x, out_shardings=whole)(values)).tolist()


def processes(mesh: Mesh | None) -> list[int]:
    """Those that take part. The first reports and writes."""
    if mesh is None:
        return [jax.process_index()]
    return sorted({device.process_index for device in mesh.devices.flat})


def device_memory() -> float:
    """The bytes that one device has. For a CPU, the machine's or its container's."""
    device = jax.local_devices(backend=jax.default_device.value and default_platform())[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return min([psutil.virtual_memory().total, *_cgroup_limits(Path("/"))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of the process's group and of the groups above it, where Slurm sets a job's."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Only the first version of cgroups names its controllers.
            mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            file, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(name)
            for each in group, *group.parents:
                with contextlib.suppress(OSError, ValueError):  # No limit reads "max".
                    yield int((mount / each.relative_to("/") / file).read_text())


def release_host_memory() -> None:
    """glibc keeps freed arrays of up to 32 MB for each thread, which would add to the next peak."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _split(mesh: Mesh, function: Callable, shared: PyTree, own: PyTree) -> PyTree:
    whole, by_rows = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    # The check of what varies between devices rejects the solvers' loops, which start from zeros.
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, by_rows), out_specs=by_rows, check_vma=False
    )(shared, own)
