"""Real or complex arrays. The type follows the values, so that real problems cost no more."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np


def narrowed(values: Any) -> Any:
    """The real part if the imaginary part is zero throughout, or else the values as they are."""
    if not np.iscomplexobj(values):
        return values
    # NaN spreads to the imaginary part of a real number, and does not make it complex.
    if np.any(values.imag) and np.any((values.imag != 0) & ~np.isnan(values.real)):
        return values
    return values.real


def any_complex(comm: MPI.Comm, *arrays: Any) -> bool:
    """Whether any rank has a value with an imaginary part. Collective."""
    return comm.allreduce(any(np.iscomplexobj(narrowed(a)) for a in arrays), op=MPI.LOR)


def common(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The values as float64 if those of all ranks are real, or else as complex128. Collective."""
    if any_complex(comm, values):
        return np.asarray(values, dtype=complex, order="C")
    return np.asarray(values.real, dtype=float, order="C")


def by_parts(linear: Callable[[np.ndarray], Any], values: np.ndarray) -> Any:
    """A real linear map, applied to the real part and then to any imaginary part."""
    if not np.iscomplexobj(values):
        return linear(values)
    return linear(values.real.copy()) + 1j * linear(values.imag.copy())
