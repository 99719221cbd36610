"""Static condensation: eliminate inside patches of cells, solve on their skeleton, substitute.

The patches come from our own bisection, which fills less than METIS's nested dissection of the
weighted graph. In Gflop and millions of factor entries, a pierced cube from gmsh (4,368 cells,
degree 7) takes 1,436 and 465 against 1,647 and 489. DOLFINx's cube (3,072 cells, degree 5) takes
157 and 80 against 160 and 80.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.linalg.blocks import Term, cell_blocks
from dolfinx_c1free.linalg.direct import DirectSolver, FactorisationError
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.memory import allocating, require_memory
from dolfinx_c1free.linalg.multifrontal.skeleton import Skeleton, SparseRows
from dolfinx_c1free.linalg.runtime import logged
from dolfinx_c1free.linalg.unknowns import Unknowns

# The roles of unknowns, as the kernels number them.
_FIXED, _CONDENSABLE, _KEPT = 0, 1, 2
# A choice. On one rank, a top separator above this size stays with us: the sparse copies of it
# that the distributed solver makes take several times the memory of its factors.
_LARGE_SEPARATOR = 2000
_MOST_ENTRIES = np.iinfo(PETSc.IntType).max
_PURPOSE = "the factorisation"


class Condensation:
    """The factors of a sum of cell blocks. Collective.

    The constructor does what depends on the mesh alone, and `factorise` the rest.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        patch_size: int,
        kept: npt.NDArray[np.bool_] | None,
        prefix: str,
        symmetric: bool,
    ) -> None:
        """Order the elimination. Unknowns marked in `kept` go to the distributed solver."""
        self._unknowns, self._layout = unknowns, unknowns.layout
        self.patch_size, self._symmetric = patch_size, symmetric
        self.direct = DirectSolver(self._layout.comm, prefix, symmetric)
        self._factors = np.empty(0)
        comm = self._layout.comm
        with logged("Order"):
            roles = self._roles(kept)
            with allocating(comm, _PURPOSE):
                touched = self._find_patches(roles)
            self._skeleton = Skeleton(self._layout, touched, roles == _KEPT)
            with allocating(comm, _PURPOSE):
                self._multifrontal = _kernels.Multifrontal(
                    unknowns.cells, self._patches, self._skeleton.touched
                )
                self._offsets = np.empty(len(self._skeleton.rows) + 1, dtype=np.int64)
                self._multifrontal.pattern(self.direct.takes_upper_triangle, self._offsets, None)
        self.skeleton_size = self._skeleton.size
        self.flops: float = self._multifrontal.flops()

    def _roles(self, kept: npt.NDArray[np.bool_] | None) -> npt.NDArray[np.int8]:
        """What may be condensed: every free unknown that is neither kept nor shared by ranks."""
        layout = self._layout
        roles = np.full(layout.size, _CONDENSABLE, dtype=np.int8)
        if layout.comm.size > 1:
            foreign = np.zeros(layout.size)
            foreign[self._unknowns.dofs] = 1
            foreign[: layout.owned] = 0
            roles[layout.total(foreign) > 0] = _KEPT
        if kept is not None:
            roles[kept] = _KEPT
        roles[self._unknowns.fixed] = _FIXED
        return roles

    def _find_patches(self, roles: npt.NDArray[np.int8]) -> npt.NDArray[np.bool_]:
        """Group the cells, and return which of their unknowns are left on the skeleton."""
        unknowns, count = self._unknowns, len(self._unknowns.dofs)
        patches = self._patches = _kernels.Patches(
            unknowns.cells, unknowns.vertices, unknowns.centres, roles, self.patch_size
        )
        halved = self._layout.comm.size == 1 and 1 < self.patch_size == count - 1
        if halved and np.sum(patches.eliminated_at == _kernels.ON_SKELETON) > _LARGE_SEPARATOR:
            patches.join(roles)
            self.patch_size = count
        return patches.eliminated_at == _kernels.ON_SKELETON

    @property
    def factor_entries(self) -> int:
        """The number of doubles in this rank's factors of the patches."""
        return self._factors.size

    def factorise(self, terms: Sequence[Term], definite: bool) -> None:
        """Factorise the sum of the terms. `definite` promises that it is positive semidefinite."""
        comm = self._layout.comm
        with logged("Condense"):
            schur = self._eliminate(terms, self._symmetric)
            if self._symmetric and not definite and comm.allreduce(schur is None, op=MPI.LOR):
                schur = self._eliminate(terms, False, schur)
        if comm.allreduce(schur is None, op=MPI.LOR) or schur is None:
            raise FactorisationError("a pivot is zero or negative")
        if self.skeleton_size:
            with logged("Skeleton"):
                with allocating(comm, _PURPOSE):
                    matrix = self._skeleton.assemble(schur, self.direct)
                del schur
                self.direct.factorise(matrix, definite)

    def _eliminate(
        self, terms: Sequence[Term], cholesky: bool, done: SparseRows | None = None
    ) -> SparseRows | None:
        """The Schur complement on the skeleton, or None at a bad pivot. Collective.

        A rank that has it already passes it as `done`.
        """
        solver, offsets, upper = self._multifrontal, self._offsets, self.direct.takes_upper_triangle
        size = solver.factor_size(cholesky)
        if renew := done is None and self._factors.size != size:
            self._factors = np.empty(0)
        self._require_room(size if renew else 0, solver.work_size(cholesky) if done is None else 0)
        with allocating(self._layout.comm, _PURPOSE):
            if done is not None:
                return done
            if renew:
                self._factors = np.empty(size)
            columns, values = np.empty(offsets[-1], dtype=np.int32), np.zeros(offsets[-1])
            solver.pattern(upper, offsets, columns)
            solver.begin(cholesky, upper, self._factors, offsets, columns, values)
            blocks = cell_blocks(terms, self._patches.order, self._unknowns.width)
            if all(map(solver.add_cells, blocks)):
                rows = self._skeleton.rows
                return SparseRows(rows, np.diff(offsets), rows[columns], values)
        return None

    def negative_pivots(self) -> int | None:
        """The negative eigenvalues of a symmetric sum: the patches' and their Schur complement's.

        None if the distributed solver does not count its own. Collective.
        """
        comm = self._layout.comm
        if (outer := self.direct.negative_pivots() if self.skeleton_size else 0) is None:
            return None
        with allocating(comm, "the count of negative eigenvalues"):
            inner = self._multifrontal.negative_pivots()
        return outer + comm.allreduce(inner)

    def _require_room(self, factors: int, work: int) -> None:
        """Refuse these many doubles if they and the skeleton cannot fit. Collective."""
        comm, sent = self._layout.comm, int(self._offsets[-1])
        received = self._skeleton.entries_received(np.diff(self._offsets))
        entries = comm.allreduce(max(sent, received), op=MPI.MAX)
        if entries > _MOST_ENTRIES:
            raise C1FreeError(
                f"One rank's part of the interface matrix has {entries:,} entries, more than "
                "32-bit indices can count. Run on more ranks, or use a PETSc with 64-bit indices."
            )
        # An entry takes 12 bytes in our rows, in those received and in PETSc's matrix, and 16 more
        # while it is sent. The distributed solver needs at least its copy of the entry, with two
        # indices, and a factor.
        first = self._skeleton.matrix is None
        phases = (
            8 * work + 12 * sent,
            (12 + 16 * (comm.size > 1)) * sent + (12 + 12 * first) * received,
            36 * first * received,
        )
        require_memory(comm, 8 * factors + max(phases), _PURPOSE)

    def solve(self, b: Array, transpose: bool) -> Array:
        """The solution for a load, or for each row of `b`. Owned parts, zero where fixed."""
        loads, most = np.atleast_2d(np.ascontiguousarray(b)), _kernels.MOST_AT_ONCE
        x = np.empty(loads.shape)
        with logged("Substitute"):
            for first in range(0, len(loads), most):
                self._substitute(loads[first : first + most], transpose, x[first : first + most])
        return x.reshape(b.shape)

    def _substitute(self, b: Array, transpose: bool, x: Array) -> None:
        shared, owned = np.empty((len(self._skeleton.rows), len(b))), b[:, self._skeleton.owned]
        with allocating(self._layout.comm, "the substitution"):
            self._multifrontal.forward(transpose, b, shared)
        if self.skeleton_size:
            self._skeleton.add_to_owners(shared, owned.T)
            owned = self.direct.solve(owned, transpose)
            shared = self._skeleton.from_owners(owned.T)
        self._multifrontal.backward(transpose, shared, x)
        x[:, self._skeleton.owned] = owned

    def destroy(self) -> None:
        """Free the distributed factors. Collective."""
        self.direct.destroy()
        if self._skeleton.matrix is not None:
            self._skeleton.matrix.destroy()
