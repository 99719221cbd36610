"""Where arrays meet PETSc, so that real and complex values pass through either of its builds.

A complex PETSc holds real values with imaginary parts of zero. A real PETSc holds complex values
as NumPy does, each real part followed by its imaginary part.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.parallel import scalars as by_value

COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"


def width(dtype: npt.DTypeLike) -> int:
    """How many of PETSc's scalars one value takes."""
    return 2 if np.dtype(dtype).kind == "c" and not COMPLEX_BUILD else 1


def to_petsc(values: npt.NDArray) -> npt.NDArray:
    """The values as PETSc's scalars, along the last axis. It is a view where it can be."""
    if width(values.dtype) == 2:
        return np.ascontiguousarray(values).view(np.float64)
    return np.ascontiguousarray(values, PETSc.ScalarType)


def from_petsc(scalars: npt.NDArray, dtype: npt.DTypeLike) -> npt.NDArray:
    """A copy of the values of this type that `to_petsc` would turn into the scalars."""
    if np.dtype(dtype).kind == "c":
        return np.array(scalars, order="C").view(np.complex128)
    return np.array(scalars.real)


def read(vector: PETSc.Vec, dtype: npt.DTypeLike = np.float64) -> npt.NDArray:
    """A copy of a vector's owned values."""
    return from_petsc(vector.array_r, dtype)


def write(vector: PETSc.Vec, values: npt.NDArray) -> None:
    """Set a vector's owned values. Real ones may go into a vector that was sized for complex."""
    scalars = vector.array_w
    scalars[:] = to_petsc(values.astype(np.complex128) if len(scalars) > len(values) else values)


def common_type(comm: MPI.Comm, *arrays: npt.NDArray | npt.DTypeLike) -> np.dtype:
    """complex128 if any rank has a complex array or type, and otherwise float64. Collective."""
    here = np.result_type(np.float64, *arrays).kind == "c"
    return np.dtype(np.complex128 if comm.allreduce(here, op=MPI.LOR) else np.float64)


class RealParts:
    """Values as vectors of real numbers on either build, for solvers that must see them so.

    Args:
        comm: The vectors' ranks.
        dtype: If complex, each value takes two entries: its real and its imaginary part.
    """

    def __init__(self, comm: MPI.Comm, dtype: npt.DTypeLike) -> None:
        self._comm, self._dtype = comm, np.dtype(dtype)
        self.width = self._dtype.itemsize // 8

    def sizes(self, count: int) -> tuple[int, int]:
        """Those of a vector of which this rank owns so many values."""
        return self.width * count, PETSc.DETERMINE

    def read(self, vector: PETSc.Vec) -> npt.NDArray:
        """A copy of the owned values. They are real if those of all ranks are. Collective."""
        values = read(vector).view(self._dtype)
        return by_value.common(self._comm, values) if self.width == 2 else values

    def write(self, vector: PETSc.Vec, values: npt.NDArray) -> None:
        """Set the owned values."""
        vector.array_w[:] = values.astype(self._dtype, casting="safe").view(np.float64)


def real_equivalent(
    numbers: npt.NDArray,
    lengths: npt.NDArray,
    columns: npt.NDArray,
    values: npt.NDArray,
    conjugate: bool,
) -> tuple[npt.NDArray, ...]:
    """Sparse rows of a complex matrix, as twice as many real rows that act on `to_petsc` of x.

    An entry a + ib becomes [[a, −b], [b, a]], which is symmetric for a Hermitian matrix. With
    `conjugate` the second row changes sign: that gives conj(A x), and is symmetric if A = Aᵀ.
    """
    columns = (2 * columns[:, None] + np.arange(2, dtype=columns.dtype)).ravel()
    first = np.conj(values, dtype=np.complex128)
    return (
        np.concatenate([2 * numbers, 2 * numbers + 1]),
        np.tile(2 * lengths, 2),
        np.tile(columns, 2),
        np.concatenate([first, (-1j if conjugate else 1j) * first]).view(np.float64),
    )
