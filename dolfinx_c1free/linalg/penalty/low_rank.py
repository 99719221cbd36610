"""A few dense rows of C, kept out of the factorisation by the Woodbury identity."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.linalg import lu_factor, lu_solve

from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.system import System


class LowRankSystem:
    """A `System` that adds rows, each a sum over many cells, to a `CellSystem`, for single loads.

    Rank 0 holds the new rows after its others. Since the cell system alone may be singular, it is
    factorised with a spring that the update takes away again. With U the new rows and the spring's,
    and S their stiffnesses (the spring's negated), H⁻¹ = B⁻¹ − B⁻¹ Uᵀ (S⁻¹ + U B⁻¹ Uᵀ)⁻¹ U B⁻¹ for
    the factorised matrix B.

    Attributes:
        weight: The size of A beside the new rows.
        spring_stiffness: The size of A beside the spring.
    """

    def __init__(
        self,
        base: CellSystem,
        parts: Sequence[tuple[Rows, npt.NDArray]],
        count: int,
        spring: Rows,
        plain_weight: float,
    ) -> None:
        """Take single rows on cells, each block with the numbers of the sums that they enter.

        A penalty that is not weighted by the size of A is multiplied by `plain_weight`.
        """
        self.base, self.comm, self.count = base, base.comm, count
        self._spring, self._plain_weight = spring, plain_weight
        self._size = count + spring.shape[1] * spring.shape[2]
        spring_rows = np.tile(np.arange(count, self._size), len(spring.cells))
        self._parts = [*parts, (spring, spring_rows)]
        self._held_here = count if self.comm.rank == 0 else 0
        self.row_count = base.row_count + self._held_here
        self.weight = self.spring_stiffness = 1.0
        self.penalties = np.zeros(self.row_count)

    def __getattr__(self, name: str) -> Any:
        """Whatever the new rows do not change is the cell system's."""
        return getattr(self.base, name)

    def _sums(self, x: Array) -> Array:
        """U x, on every rank."""
        unknowns = self.base.unknowns
        local = unknowns.layout.with_ghosts(x)
        sums = np.zeros(self._size, local.dtype)
        for rows, numbers in self._parts:
            np.add.at(sums, numbers, unknowns.evaluate(*rows, local).ravel())
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _spread(self, sums: Array) -> Array:
        """Uᵀ sums."""
        unknowns = self.base.unknowns
        local = np.zeros(unknowns.layout.size, sums.dtype)
        for rows, numbers in self._parts:
            unknowns.integrate(*rows, sums[numbers], local)
        return unknowns.free_part(unknowns.layout.sum_to_owners(local))

    def dense_part(self, values: Array) -> Array:
        """The values on the new rows, on every rank. Collective."""
        return self.comm.bcast(values[self.base.row_count :])

    def apply(self, x: Array | None, multiplier: Array | None, transpose: bool = False) -> Array:
        """A x + Cᵀ multiplier."""
        y = self.base.apply(x, multiplier, transpose)
        if multiplier is not None:
            y += self._spread(np.pad(self.dense_part(multiplier), (0, self._size - self.count)))
        return y

    apply_penalised = System.apply_penalised

    def constrain(self, x: Array) -> Array:
        """C x."""
        return np.concatenate([self.base.constrain(x), self._sums(x)[: self._held_here]])

    def factorise(self, penalty: float, weighted: bool, prefix: str) -> None:
        """Factorise the cell system, then the small matrix of the update."""
        stiffness = np.full((len(self._spring.cells), 1), self.spring_stiffness)
        self.base.factorise(penalty, weighted, prefix, [self._spring.squared(stiffness)])
        added = np.full(self._size, -self.spring_stiffness)
        added[: self.count] = penalty * (self.weight if weighted else self._plain_weight)
        self.penalties = np.concatenate([self.base.penalties, added[: self._held_here]])
        responses = [self._sums(self.base.solve(self._spread(unit))) for unit in np.eye(self._size)]
        self._capacitance = lu_factor(np.diag(1 / added) + np.array(responses).T)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """H⁻¹ b. A second solve spares storing a vector for each row."""
        sums = self._sums(self.base.solve(b, transpose))
        forces = lu_solve(self._capacitance, sums, trans=2 * transpose, check_finite=False)
        return self.base.solve(b - self._spread(forces), transpose)

    def view(self, viewer: Any) -> None:
        """Describe the factorisation."""
        viewer.printfASCII(f"{self.count} dense rows as a low-rank update\n")
        self.base.view(viewer)
