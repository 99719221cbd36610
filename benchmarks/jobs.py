"""What a worker does with any code. A case is (code, problem, degree, shape of the mesh)."""

import gc
import resource
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from . import accuracy, peers
from .problems import PROBLEMS, Field

Result = dict[str, Any]


def timed(function: Callable[[], Any]) -> tuple[Any, Result]:
    """Return what a call returns, and its wall time and processor time."""
    gc.collect()
    wall, processor = time.perf_counter(), time.process_time()
    value = function()
    return value, {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - processor}


def solve(case: Sequence[Any], check: bool = False, reference: str | None = None) -> Result:
    """Time a solve, read this process's peak memory, and if asked find the error."""
    peer = peers.prepare(*case)
    result = timed(peer.solve)[1] | {"cells": peer.cells, "memory": peak_memory()}
    if check and isinstance(peer, peers.Run):
        result["error"] = accuracy.largest_error(peer.values(), PROBLEMS[case[1]].values)
    elif check:
        result["error"] = accuracy.moment_error(peer, _exact(case[1], reference))
    return result


def store(case: Sequence[Any], path: str) -> None:
    """Solve, and store the moments as a reference."""
    peer = peers.prepare(*case)
    peer.solve()
    accuracy.store_moments(peer, path)


def modes(case: Sequence[Any], count: int) -> Result:
    """Time the search for the lowest eigenvalues."""
    peer = peers.prepare(*case)
    values, result = timed(lambda: peer.eigenvalues(count))
    return result | {"values": values.tolist()}


def describe(code: str) -> tuple[str, str]:
    """Return the version of what a code is built on, and the folder that holds c1free here."""
    peers.load(code)
    folder = Path(find_spec("dolfinx_c1free").origin).parents[1]
    return import_module(peers.CODES[code].requires).__version__, str(folder)


@cache
def _exact(problem: str, reference: str | None) -> Field:
    return accuracy.StoredMoments(reference) if reference else PROBLEMS[problem].exact_moments


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    # On Linux, ru_maxrss starts from the parent's size.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
