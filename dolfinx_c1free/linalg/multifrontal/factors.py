"""The multifrontal solver as a system's factors: how far to condense, and when to start again."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg.blocks import AnyTerm, Sparse
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.multifrontal.condensation import Condensation, Structure
from dolfinx_c1free.linalg.multifrontal.dependents import FacetRows
from dolfinx_c1free.linalg.options import Options
from dolfinx_c1free.linalg.unknowns import Unknowns

# Measured: the steps that the smallest factors cost, and the flops that take as long as a step
# does for each entry of the factors.
_LEAST_COST, _FLOPS_IN_A_READ = 7, 40
Mask = npt.NDArray[np.bool_]


class Factors:
    """The factors of a sum of terms. All that `CellSystem` knows of a direct solver. Collective.

    Patches of cells pivot only within themselves. PETSc's solver, on the skeleton that they
    leave, pivots freely.

    Args:
        unknowns: The numbering.
        pivoted: The owned and ghost unknowns that may need pivoting across cells. They go to the
            skeleton once a factorisation has failed, or after `expect_saddle`.
        kept: A few that always go there, such as real fields.
        facets: Rows of C that the factors meet by substitution.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        pivoted: Mask | None = None,
        kept: Mask | None = None,
        facets: Sequence[FacetRows] = (),
    ) -> None:
        self._unknowns, self._comm = unknowns, unknowns.layout.comm
        nothing = np.zeros(unknowns.layout.size, dtype=bool)
        self._pivoted, self._kept = (nothing if mask is None else mask for mask in (pivoted, kept))
        self.condensation: Condensation | None = None
        self._pivoting, self._facets = False, facets
        self._kind: tuple = ()

    def factorise(
        self, terms: Sequence[AnyTerm], structure: Structure, definite: bool, prefix: str
    ) -> None:
        """Factorise, with the last ordering if it serves. `Condensation` explains the arguments."""
        sparse = [term.D for term in terms if isinstance(term, Sparse)]
        pattern = [array.tobytes() for D in sparse for array in (D.indptr, D.indices)]
        kind = structure, self._unknowns.phases is None, pattern
        if self._comm.allreduce(kind != self._kind, op=MPI.LOR):
            self.destroy()
        if self.condensation is None:
            kept = self._kept | self._pivoted if self._pivoting else self._kept
            size = 1 if self._pivoting else self._patch_size(definite, prefix, sparse)
            arguments = self._unknowns, size, kept, prefix, structure, sparse, self._facets
            self.condensation, self._kind = Condensation(*arguments), kind
        self.condensation.factorise(terms, definite)

    def _patch_size(self, definite: bool, prefix: str, sparse: Sequence[Any]) -> int:
        # On one rank, two patches leave the top separator to PETSc's solver. That is slower, and
        # serves only where pivots may be needed or the user has options for that solver.
        count, given = len(self._unknowns.dofs), Options(prefix, {}).starting("pc_", "mat_")
        two_patches = self._comm.size == 1 and bool(given or not definite)
        # A patch leaves a dense block on what it keeps, and a sparse term may keep every unknown.
        coupled = self._comm.allreduce(any(D.nnz for D in sparse), op=MPI.LOR)
        default = 1 if coupled else max(count - two_patches, 1)
        size = PETSc.Options(prefix).getString("condensation_patch_size", str(default))
        if not size.isdigit() or int(size) < 1:
            raise C1FreeError(
                f"condensation_patch_size is {size}. Give a positive number of cells."
            )
        return min(int(size), max(count, 1))

    def solve(self, b: Array, transpose: bool) -> Array:
        """The solution for a load, or for each row of `b`. It is zero at the fixed unknowns."""
        assert self.condensation is not None
        return self.condensation.solve(b, transpose)

    def negative_pivots(self) -> int | None:
        """As `Condensation.negative_pivots`."""
        assert self.condensation is not None
        return self.condensation.negative_pivots()

    @property
    def exist(self) -> bool:
        """Whether there are factors to solve with."""
        return self.condensation is not None

    @property
    def use_petsc(self) -> bool:
        """Whether the patches leave anything to PETSc's solver."""
        return self.condensation is not None and self.condensation.skeleton_size > 0

    def cost(self) -> int:
        """About how many steps take as long as new factors and a solve. 0 without factors."""
        if (factors := self.condensation) is None:
            return 0
        flops, entries = self._comm.allreduce(np.array([factors.flops, factors.factor_entries]))
        return _LEAST_COST + int(flops / (_FLOPS_IN_A_READ * max(entries, 1)))

    def expect_saddle(self, more: Mask) -> None:
        """Send `pivoted` and `more` to the skeleton from now on, as A has a zero diagonal block."""
        grown = self._comm.allreduce(bool((more & ~self._pivoted).any()), op=MPI.LOR)
        if grown or not self._pivoting:
            self._pivoting, self._pivoted = True, self._pivoted | more
            self.destroy()

    def pivot_more(self) -> bool:
        """Condense single cells only, since a larger patch may be singular. False if so already."""
        if self._pivoting:
            return False
        self.expect_saddle(self._pivoted)
        return True

    def view(self, viewer: Any) -> None:
        """Describe the factorisation."""
        if (condensation := self.condensation) is not None:
            size = self._comm.allreduce(condensation.patch_size, op=MPI.MAX)
            total = self._comm.allreduce(self._unknowns.layout.owned)
            viewer.printfASCII(
                f"static condensation in patches of up to {size} cells leaves "
                f"{condensation.skeleton_size} of {total} unknowns\n"
            )
            if self.use_petsc:
                condensation.direct.pc.view(viewer)

    def destroy(self) -> None:
        """Free the factors."""
        condensation, self.condensation = self.condensation, None
        if condensation is not None:
            condensation.destroy()
