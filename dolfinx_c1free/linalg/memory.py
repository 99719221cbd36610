"""How much memory is left, so that what cannot fit is refused before the system kills the run."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import raise_together

REMEDY = (
    "Use fewer cells or a lower degree, run with more memory or on more machines, or set "
    "mat_mumps_icntl_22 to 1, which keeps the factors on disk."
)
_ROOT = Path("/")
# A choice: fewer bytes than this are not worth reading the system's files for.
_LITTLE = 1 << 24
_PETSC_ERR_MEM = 55
# The controller's folder, and its files for the limit and the use, and its key for the file cache.
_CONTROL_GROUPS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def require_memory(comm: MPI.Comm, size: float, purpose: str) -> None:
    """Raise unless every rank can take its `size` more bytes at once. Collective."""
    if comm.allreduce(size, op=MPI.MAX) < _LITTLE:
        return
    messages = [
        f"There is not enough memory: {purpose} needs {format_bytes(needed)}, but only "
        f"{format_bytes(max(left, 0))} is left {limit}. {REMEDY}"
        for (limit, _), (needed, left, _) in _pools(comm, size).items()
        if needed > left
    ]
    raise_together(comm, next(iter(messages), None))


def fair_share(comm: MPI.Comm, wanted: float) -> float:
    """The bytes that every rank can take at once, up to `wanted` of all ranks. Collective."""
    if wanted < _LITTLE:
        return wanted
    shares = [left / ranks for _, left, ranks in _pools(comm, 0).values()]
    return comm.allreduce(min([wanted, *shares]), op=MPI.MIN)


@contextmanager
def allocating(comm: MPI.Comm, purpose: str) -> Iterator[None]:
    """Turn a failed allocation in rank-local work into an error on every rank."""
    message = None
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        if not is_out_of_memory(error):
            raise
        message = f"The memory ran out during {purpose}. {REMEDY}"
    raise_together(comm, message)


def on_disk(comm: MPI.Comm, size: int, dtype: np.dtype, folder: str) -> np.ndarray:
    """An array in a nameless file, which is in memory only as far as there is room. Collective."""
    message, length = None, size * dtype.itemsize
    try:
        with TemporaryFile(dir=folder) as file:
            # Unless the space is claimed first, a full disk kills the process as it writes.
            if length and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, length)
            array = np.memmap(file, dtype, shape=size) if size else np.empty(0, dtype)
    except OSError as error:
        message = (
            f"The factors need {format_bytes(length)} in {folder!r}: {error.strerror}. Set "
            "mat_mumps_ooc_tmpdir to a folder that has the room."
        )
    raise_together(comm, message)
    return array


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether this is a failed allocation, or PETSc's wrapping of one in a Python callback."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "ierr", 0) == _PETSC_ERR_MEM:
        return True
    return is_out_of_memory(error.__cause__ or error.__context__)


def format_bytes(size: float) -> str:
    """A size as it appears in messages."""
    return f"{size / 1e9:,.2f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _pools(comm: MPI.Comm, size: float) -> dict[tuple[str, str], tuple[float, float, int]]:
    """For each limit on this machine: its ranks' sizes summed, the bytes left, and their number."""
    machine = cast(MPI.Intracomm, comm).Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = machine.allgather((size, {(limit, name): left for limit, name, left in _limits()}))
    machine.Free()
    pools: dict[tuple[str, str], tuple[float, float, int]] = {}
    for needed, limits in neighbours:
        for key, left in limits.items():
            total, least, ranks = pools.get(key, (0, left, 0))
            pools[key] = total + needed, min(least, left), ranks + 1
    return pools


def _limits() -> Iterator[tuple[str, str, float]]:
    """Each limit on this process, a name that its sharers have in common, and what it leaves."""
    machine, status = _numbers(_ROOT / "proc/meminfo"), _numbers(_ROOT / "proc/self/status")
    if "MemAvailable:" in machine:
        yield "on the machine", "", 1024 * (machine["MemAvailable:"] + machine["SwapFree:"])

    for line in _lines(_ROOT / "proc/self/limits"):
        for title, used, flag in (("address space", "VmSize:", "v"), ("data size", "VmData:", "d")):
            if line.startswith(f"Max {title}") and (soft := line.split()[3]).isdigit():
                yield f"under ulimit -{flag}", str(os.getpid()), int(soft) - 1024 * status[used]

    for line in _lines(_ROOT / "proc/self/cgroup"):
        _, controller, group = line.split(":", 2)
        if controller not in _CONTROL_GROUPS:
            continue
        mount, limit, use, prefix = _CONTROL_GROUPS[controller]
        for path in (Path(group), *Path(group).parents):
            folder = _ROOT / "sys/fs/cgroup" / mount / path.relative_to("/")
            numbers = _lines(folder / limit) + _lines(folder / use)
            if len(numbers) == 2 and numbers[0].isdigit():
                stat = _numbers(folder / "memory.stat")
                cache = stat[f"{prefix}active_file"] + stat[f"{prefix}inactive_file"]
                left = int(numbers[0]) - int(numbers[1]) + cache
                yield "to the job or container", str(folder), left


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _numbers(path: Path) -> Counter[str]:
    rows = map(str.split, _lines(path))
    return Counter({row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()})
