"""Static condensation: eliminate inside patches of cells, solve on their skeleton, substitute.

The patches come from our own bisection, which fills less than METIS's nested dissection of the
weighted graph. In Gflop and millions of factor entries, a pierced cube from gmsh (4,368 cells,
degree 7) takes 1,436 and 465 against 1,647 and 489. DOLFINx's cube (3,072 cells, degree 5) takes
157 and 80 against 160 and 80. All four count the unknowns that `Dependents` takes out.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.linalg.blocks import AnyTerm, Sparse, cell_blocks
from dolfinx_c1free.linalg.direct import DirectSolver, FactorisationError
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.memory import allocating, on_disk, require_memory
from dolfinx_c1free.linalg.multifrontal.dependents import Dependents, FacetRows
from dolfinx_c1free.linalg.multifrontal.skeleton import Skeleton, SparseRows
from dolfinx_c1free.linalg.runtime import logged
from dolfinx_c1free.linalg.scalars import common_type
from dolfinx_c1free.linalg.unknowns import Unknowns

# The roles of unknowns, as the kernels number them.
_FIXED, _CONDENSABLE, _KEPT = 0, 1, 2
# A choice. On one rank, a top separator above this size stays with us: the sparse copies of it
# that the distributed solver makes take several times the memory of its factors.
_LARGE_SEPARATOR = 2000
_MOST_ENTRIES = np.iinfo(PETSc.IntType).max
_PURPOSE = "the factorisation"


class Structure(NamedTuple):
    """The type of a matrix's entries, whether A = Aᵀ, and whether A = Aᴴ."""

    dtype: np.dtype
    symmetric: bool
    hermitian: bool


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
        structure: Structure,
        sparse: Sequence[Any] = (),
        facets: Sequence[FacetRows] = (),
    ) -> None:
        """Order the elimination.

        Args:
            unknowns: The numbering.
            patch_size: The most cells in a patch.
            kept: Marks unknowns that go to the distributed solver.
            prefix: That of this solver's options.
            structure: That of the sums to be factorised.
            sparse: The matrices of the sparse terms. The unknowns in their patterns are kept too.
            facets: Rows of C that are met by substitution, as `Dependents` explains.
        """
        self._unknowns, self._layout = unknowns, unknowns.layout
        comm, (self._dtype, symmetric, self._hermitian) = self._layout.comm, structure
        # With either symmetry, one triangle of the factors may do.
        self.patch_size, self._symmetric = patch_size, symmetric or self._hermitian
        self.direct = DirectSolver(comm, prefix, symmetric, self._dtype, self._hermitian)
        self._factors, self._real = np.empty(0, self._dtype), self._dtype.kind != "c"
        # Where MUMPS is told to keep its factors on disk, ours go too.
        options, self._folder = PETSc.Options(prefix), ""
        if options.getString("mat_mumps_icntl_22", "0") != "0":
            default = os.environ.get("MUMPS_OOC_TMPDIR") or "/tmp"
            self._folder = options.getString("mat_mumps_ooc_tmpdir", default) or default
        with logged("Order"):
            coupled = np.zeros(self._layout.size, dtype=bool)
            for D in sparse:
                coupled[D.indices] = coupled[np.diff(D.indptr) > 0] = True
            coupled &= ~unknowns.fixed
            roles = self._roles(kept, coupled)
            with allocating(comm, _PURPOSE):
                # The relations on a facet know no phases.
                dependents = Dependents(unknowns, facets if unknowns.phases is None else (), roles)
                touched = self._find_patches(roles) | coupled
            self._skeleton = Skeleton(self._layout, touched, roles == _KEPT)
            with allocating(comm, _PURPOSE):
                solver = _kernels.Multifrontal if self._real else _kernels.ComplexMultifrontal
                self._multifrontal = solver(
                    unknowns.cells, self._patches, dependents.relations, self._skeleton.touched
                )
                self._offsets = np.empty(len(self._skeleton.rows) + 1, dtype=np.int64)
                self._multifrontal.pattern(self.direct.takes_upper_triangle, self._offsets, None)
        self.dependents = dependents if facets else None
        self.skeleton_size = self._skeleton.size
        self.flops: float = self._multifrontal.flops()

    def _roles(self, kept: npt.NDArray | None, coupled: npt.NDArray) -> npt.NDArray[np.int8]:
        """What may be condensed: each free unknown that is not kept, coupled or shared."""
        layout = self._layout
        roles = np.full(layout.size, _CONDENSABLE, dtype=np.int8)
        if layout.comm.size > 1:
            foreign = np.zeros(layout.size)
            foreign[self._unknowns.dofs] = 1
            foreign[: layout.owned] = 0
            coupled = layout.total(foreign + coupled) > 0
        roles[coupled] = _KEPT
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
        """The number of entries in this rank's factors of the patches."""
        return self._factors.size

    def factorise(self, terms: Sequence[AnyTerm], definite: bool) -> None:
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
                    upper = self.direct.takes_upper_triangle
                    if sparse := [term.D for term in terms if isinstance(term, Sparse)]:
                        schur = self._skeleton.with_entries(schur, sparse, upper)
                    matrix = self._skeleton.assemble(schur, self.direct)
                del schur
                self.direct.factorise(matrix, definite)

    def _eliminate(
        self, terms: Sequence[AnyTerm], cholesky: bool, done: SparseRows | None = None
    ) -> SparseRows | None:
        """The Schur complement on the skeleton, or None at a bad pivot. Collective.

        A rank that has it already passes it as `done`.
        """
        solver, offsets, upper = self._multifrontal, self._offsets, self.direct.takes_upper_triangle
        size, dtype, phases = solver.factor_size(cholesky), self._dtype, self._unknowns.phases
        if renew := done is None and self._factors.size != size:
            self._factors = np.empty(0, dtype)
        if self._folder and self._layout.comm.allreduce(renew, op=MPI.LOR):
            array = on_disk(self._layout.comm, size * renew, dtype, self._folder)
            self._factors, renew = array if renew else self._factors, False
        self._require_room(size if renew else 0, solver.work_size(cholesky) if done is None else 0)
        with allocating(self._layout.comm, _PURPOSE):
            if done is not None:
                return done
            if renew:
                self._factors = np.empty(size, dtype)
            columns, values = np.empty(offsets[-1], dtype=np.int32), np.zeros(offsets[-1], dtype)
            solver.pattern(upper, offsets, columns)
            solver.begin(
                cholesky, self._hermitian, upper, phases, self._factors, offsets, columns, values
            )
            blocks = cell_blocks(terms, self._patches.order, self._unknowns.width)
            if all(solver.add_cells(batch.astype(dtype, copy=False)) for batch in blocks):
                rows = self._skeleton.rows
                return SparseRows(rows, np.diff(offsets), rows[columns], values)
        return None

    def negative_pivots(self) -> int | None:
        """The negative eigenvalues of a Hermitian sum: the patches' and their Schur complement's.

        None if the distributed solver does not count its own. Collective.
        """
        comm = self._layout.comm
        if (outer := self.direct.negative_pivots() if self.skeleton_size else 0) is None:
            return None
        with allocating(comm, "the count of negative eigenvalues"):
            inner = self._multifrontal.negative_pivots()
        return outer + comm.allreduce(inner)

    def _require_room(self, factors: int, work: int) -> None:
        """Refuse these many entries if they and the skeleton cannot fit. Collective."""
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
        # Complex entries take about twice as much.
        require_memory(comm, (2 - self._real) * (8 * factors + max(phases)), _PURPOSE)

    def solve(self, b: Array, transpose: bool) -> Array:
        """The solution for a load, or for each row of `b`. Owned parts, zero where fixed.

        A `transpose` is the conjugate one. Real factors take the two parts of a complex load.
        """
        dtype = common_type(self._layout.comm, self._dtype, b)
        loads, most = np.atleast_2d(np.ascontiguousarray(b, dtype)), self._multifrontal.MOST_AT_ONCE
        # Aᴴ x = b is Aᵀ conj(x) = conj(b).
        conjugate = transpose and not self._real and not self._hermitian
        transpose = transpose and not self._symmetric
        if split := dtype != self._dtype:
            loads = np.concatenate([loads.real, loads.imag])
        loads, x = loads.conj() if conjugate else loads, np.empty_like(loads)
        with logged("Substitute"):
            for first in range(0, len(loads), most):
                self._substitute(loads[first : first + most], transpose, x[first : first + most])
        if split:
            x = x[: len(x) // 2] + 1j * x[len(x) // 2 :]
        return (x.conj() if conjugate else x).reshape(b.shape)

    def _substitute(self, b: Array, transpose: bool, x: Array) -> None:
        shared = np.empty((len(self._skeleton.rows), len(b)), b.dtype)
        owned = b[:, self._skeleton.owned]
        with allocating(self._layout.comm, "the substitution"):
            self._multifrontal.forward(transpose, b, shared)
        if self.skeleton_size:
            self._skeleton.add_to_owners(shared, owned.T)
            # The distributed solver's transpose is the conjugate one.
            flip = np.conj if transpose else np.asarray
            owned = flip(self.direct.solve(flip(owned), transpose))
            shared = self._skeleton.from_owners(owned.T)
        self._multifrontal.backward(transpose, shared, x)
        x[:, self._skeleton.owned] = owned

    def destroy(self) -> None:
        """Free the distributed factors. Collective."""
        self.direct.destroy()
        if self._skeleton.matrix is not None:
            self._skeleton.matrix.destroy()
