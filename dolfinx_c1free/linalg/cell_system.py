"""A constrained system whose A and C are sums of cell blocks, never assembled."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.linalg.blocks import AnyTerm, Rows, Term
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.multifrontal.condensation import Structure
from dolfinx_c1free.linalg.multifrontal.dependents import Dependents
from dolfinx_c1free.linalg.multifrontal.factors import Factors, Mask
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.linalg.system import System, balance
from dolfinx_c1free.linalg.unknowns import Unknowns


class CellSystem(CellOperator):
    """A `System` of cell blocks: a `CellOperator` with penalties and factors. Collective.

    Args:
        unknowns: The numbering. Vectors hold zeros for the fixed unknowns.
        rows: The blocks of C. A comes later, by `set_terms`.
        factors: The direct solver for H.
        relaxable: For each block of C, whether its nearly dependent rows may stay unmet.

    Attributes:
        weights: The size of A beside each block of C, of shape (cells, points or 1).
    """

    def __init__(
        self,
        unknowns: Unknowns,
        rows: Sequence[Rows],
        factors: Factors | None = None,
        relaxable: Sequence[bool] = (),
    ) -> None:
        super().__init__(unknowns, (), rows)
        self.factors, self._version = factors or Factors(unknowns), 0
        self.penalties = np.zeros(self.row_count)
        self.largest_penalty, self.relative_penalty = np.inf, 0.0
        self.symmetric = self.definite = self.known_regular = False
        self._real, self._equals_transpose = True, False
        self._penalty_terms: list[Term] = []
        self.relaxable: Mask | None = None
        if any(relaxable):
            self.relaxable = np.repeat(relaxable, [np.prod(block.shape) for block in rows])

    @property
    def version(self) -> int:
        """Changes whenever A or C changes, or the factors are freed."""
        return self._version + self.unknowns.version

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix's entries, which is the same on all ranks."""
        return np.dtype(float if self._real and self.unknowns.phases is None else complex)

    @property
    def dependents(self) -> Dependents | None:
        """The unknowns that the current factors substitute, if the system has such rows."""
        return self.factors.condensation.dependents if self.factors.condensation else None

    def set_terms(self, terms: Sequence[AnyTerm], weights: Sequence[Array]) -> None:
        """Set A and its `weights`. The old factors stay until `factorise`."""
        self._version += 1
        self.terms, self.weights = terms, weights
        real = all(np.isrealobj(term.D) for term in terms)
        symmetric = all(term.is_symmetric() for term in terms)
        mirrored = symmetric if real else all(term.equals_transpose() for term in terms)
        definite = symmetric and all(term.is_semidefinite() for term in terms)
        flags = np.array([real, mirrored, symmetric, definite])
        self.comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LAND)
        if (self._real, self._equals_transpose, self.symmetric, self.definite) != tuple(flags):
            self.destroy()
        self._real, self._equals_transpose, self.symmetric, self.definite = map(bool, flags)

    def factorise(
        self, penalty: float, weighted: bool, prefix: str, extra: Sequence[Term] = ()
    ) -> None:
        """Factorise H, plus the `extra` terms."""
        self._penalty_terms, self.relative_penalty = [], penalty
        if not weighted:
            stiffest = max((weights.max(initial=0) for weights in self.weights), default=0)
            self.relative_penalty /= self.comm.allreduce(stiffest, op=MPI.MAX) or 1.0
        try:
            views = self.split_rows(self.penalties)
            for block, weights, view in zip(self.rows, self.weights, views, strict=True):
                penalties = penalty * (weights if weighted else np.ones_like(weights))
                view[:] = penalties[:, :, None]
                self._penalty_terms.append(block.squared(penalties))
            terms = [*self.terms, *extra, *self._penalty_terms]
            # Phases keep a matrix Hermitian, but not equal to its plain transpose.
            mirrored = self._equals_transpose and self.unknowns.phases is None
            structure = Structure(self.dtype, mirrored, self.symmetric)
            self.factors.factorise(terms, structure, self.definite, prefix)
        except BaseException:
            # Even after an interrupt, half-written factors must never be used.
            self.destroy()
            raise

    def apply_penalised(self, x: Array, times: float, transpose: bool) -> Array:
        """A x + times · Cᵀ diag(penalties) C x, in one pass over the cells where possible."""
        # Values may cancel in an M that is not square, and MᵀM would lose their digits.
        oblong = any(len(M) and M.shape[2] != M.shape[3] for *_, M in self.rows)
        if self.comm.allreduce(oblong, op=MPI.LOR):
            return System.apply_penalised(self, x, times, transpose)
        terms = [*self.terms, *(term._replace(D=times * term.D) for term in self._penalty_terms)]
        return CellOperator(self.unknowns, terms).apply(x, None, transpose)

    def pivot_more(self) -> bool:
        """Make later factorisations safer, unless A is definite and so needs no pivoting."""
        return not self.definite and self.factors.pivot_more()

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """H⁻¹ b."""
        return self.factors.solve(b, transpose and not self.symmetric)

    def correction(self, residual: Array) -> tuple[Array, Array]:
        """What one substitution adds to x and to the multiplier, to remove a residual."""
        step = self.solve(self.free_part(residual))
        change = self.penalties * self.constrain(step)
        return step, balance(self, residual, step, change, False)[0] if self.dependents else change

    def view(self, viewer: Any) -> None:
        """Describe the factorisation."""
        self.factors.view(viewer)

    def destroy(self) -> None:
        """Free the factors."""
        self._version += 1
        self.factors.destroy()
