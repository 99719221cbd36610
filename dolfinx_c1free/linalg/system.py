"""What the iterated penalty method asks of a constrained linear system."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.linalg.layout import Array


class System(Protocol):
    """A, C and the factors of H = A + Cᵀ diag(penalties) C. Arrays are a rank's owned parts.

    They may be complex, and so may A and C. A transpose is then the conjugate one.
    A system whose factors meet some rows by substitution also has their `dependents`.

    Attributes:
        size: The number of this rank's unknowns.
        symmetric: Whether A is known to equal its (conjugate) transpose.
        definite: Whether A is known to be symmetric and positive semidefinite.
        known_regular: Whether the solution is known to be unique, so that no probe need show it.
        penalties: One for each of this rank's rows of C, as last factorised.
        largest_penalty: A bound on the penalty that is chosen when the user gives none.
        relative_penalty: The least ratio of a penalty to the size of A beside its row.
        relaxable: The rows of C that may stay slightly unmet if they are nearly dependent.
            It is None, on all ranks, if every row must be met.
    """

    comm: MPI.Comm
    size: int
    symmetric: bool
    definite: bool
    known_regular: bool
    penalties: Array
    largest_penalty: float
    relative_penalty: float
    relaxable: npt.NDArray[np.bool_] | None

    @property
    def version(self) -> int:
        """Changes whenever A or C changes, or the factors are freed."""

    def free_part(self, x: Array) -> Array:
        """Zero the entries of any fixed unknowns, in place."""

    def apply(self, x: Array | None, multiplier: Array | None, transpose: bool = False) -> Array:
        """A x + Cᵀ multiplier, with A transposed if asked. None stands for zero."""

    def apply_penalised(self, x: Array, times: float, transpose: bool) -> Array:
        """A x + times · Cᵀ diag(penalties) C x."""
        return self.apply(x, times * self.penalties * self.constrain(x), transpose)

    def constrain(self, x: Array) -> Array:
        """C x."""

    def factorise(self, penalty: float, weighted: bool, prefix: str) -> None:
        """Factorise H. If `weighted`, the penalty is relative to the local size of A."""

    def pivot_more(self) -> bool:
        """Make later factorisations slower and safer, if that can help. False if not."""

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """H⁻¹ b."""

    def view(self, viewer: Any) -> None:
        """Describe the factorisation."""

    def destroy(self) -> None:
        """Free the factors."""


def balance(system: System, f: Array, x: Array, r: Array, transpose: bool) -> tuple[Array, Array]:
    """The multiplier r, with that of any rows met by substitution, and f − A x − Cᵀ r."""
    residual = f - system.apply(x, r, transpose)
    if dependents := getattr(system, "dependents", None):
        r = dependents.balanced(r, residual)
        residual = f - system.apply(x, r, transpose)
    return r, residual


def norms(comm: MPI.Comm, *arrays: Array) -> Array:
    """The Euclidean norms of distributed arrays, along their last axes. Collective."""
    real = [np.ascontiguousarray(a).view(float) if a.dtype.kind == "c" else a for a in arrays]
    squares = np.array([np.einsum("...i,...i", array, array) for array in real])
    comm.Allreduce(MPI.IN_PLACE, squares)
    return np.sqrt(squares)


def largest(comm: MPI.Comm, *arrays: Array) -> Array:
    """The largest absolute entries of distributed arrays, along their last axes. Collective."""
    real = [np.abs(a) if a.dtype.kind == "c" else a for a in arrays]
    found = np.array([np.maximum(a.max(-1, initial=0), -a.min(-1, initial=0)) for a in real])
    # MPI's maximum may drop a NaN.
    found[np.isnan(found)] = np.inf
    comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return found
