"""The unknowns that condensation leaves, and their distributed matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_array

from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.direct import DirectSolver
from dolfinx_c1free.linalg.layout import Array, Layout
from dolfinx_c1free.parallel.collective import offset
from dolfinx_c1free.parallel.exchange import Route


class SparseRows(NamedTuple):
    """Rows of a matrix by global number, each with its length, and their entries in a run."""

    numbers: npt.NDArray
    lengths: npt.NDArray
    columns: npt.NDArray
    values: Array


class Skeleton:
    """The global numbering of the skeleton, and the exchange with its rows' owners. Collective.

    Args:
        layout: The numbering of all unknowns.
        touched: Which owned and ghost unknowns this rank's terms leave on the skeleton.
        kept: Further ones that are on it, though this rank's cells may not have them.

    Attributes:
        size: The number of rows on all ranks.
        owned: The unknowns of the rows that this rank owns.
        touched: The touched unknowns, in the order of their rows.
        rows: The global numbers of those rows.
        matrix: What `assemble` has made, or None.
    """

    def __init__(self, layout: Layout, touched: npt.NDArray, kept: npt.NDArray) -> None:
        comm = self._comm = layout.comm
        self.owned = np.flatnonzero((touched | kept)[: layout.owned])
        self._first, self.size = offset(comm, len(self.owned)), comm.allreduce(len(self.owned))
        numbers = np.zeros(layout.owned)
        numbers[self.owned] = self._first + np.arange(len(self.owned))
        numbers, unknowns = layout.with_ghosts(numbers), np.flatnonzero(touched)
        self.touched = unknowns[np.argsort(numbers[unknowns])].astype(np.int32)
        self.rows = numbers[self.touched].astype(PETSc.IntType)
        owners = layout.with_ghosts(np.full(layout.owned, float(comm.rank)))
        self._owners = owners[self.touched].astype(np.int32)
        self._route = Route(comm, self._owners)
        self._arrived = self._route.send(self.rows) - self._first
        self.matrix: PETSc.Mat | None = None

    def entries_received(self, lengths: npt.NDArray) -> int:
        """How many entries come to this rank, if its touched rows have these lengths."""
        return int(self._route.send(lengths).sum())

    def add_to_owners(self, values: Array, owned: Array) -> None:
        """Add values on the touched rows to those on the owned rows."""
        np.add.at(owned, self._arrived, self._route.send(values))

    def from_owners(self, owned: Array) -> Array:
        """The values on the touched rows."""
        return self._route.reply(np.ascontiguousarray(owned[self._arrived]))

    def with_entries(self, rows: SparseRows, matrices: Sequence[Any], upper: bool) -> SparseRows:
        """The touched rows plus CSR matrices on the unknowns. Stored zeros stay in the pattern."""
        count, row_of = len(self.rows), np.full(matrices[0].shape[0], -1, dtype=np.int32)
        # PETSc's own factorisations need every diagonal entry.
        row_of[self.touched] = diagonal = np.arange(count, dtype=np.int32)
        entries = [(np.repeat(diagonal, rows.lengths), rows.columns, rows.values)]
        entries.append((diagonal, self.rows, np.zeros(count)))
        for D in matrices:
            i, j = np.repeat(row_of, np.diff(D.indptr)), row_of[D.indices]
            taken = (i >= 0) & (j >= (i if upper else 0))
            entries.append((i[taken], self.rows[j[taken]], D.data[taken]))
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        total = csr_array((values, (i, j)), shape=(count, self.size))
        columns = total.indices.astype(PETSc.IntType, copy=False)
        return SparseRows(self.rows, np.diff(total.indptr), columns, total.data)

    def assemble(self, rows: SparseRows, direct: DirectSolver) -> PETSc.Mat:
        """Sum all ranks' touched rows, which have the same pattern at each call.

        They hold only the upper triangle if the solver, for which the matrix is made, takes that.
        """
        if self._comm.size > 1:
            # Whole rows travel several times faster than PETSc's stash sends single entries.
            entries = Route(self._comm, np.repeat(self._owners, rows.lengths))
            rows = SparseRows(*map(self._route.send, rows[:2]), *map(entries.send, rows[2:]))
            del entries
        if direct.width == 2:
            rows = SparseRows(*scalars.real_equivalent(*rows, direct.conjugates))
        offsets = np.concatenate([[0], np.cumsum(rows.lengths)]).astype(PETSc.IntType)
        if self.matrix is None:
            self.matrix = self._allocate(rows, offsets, direct)
        else:
            self.matrix.zeroEntries()
        if len(rows.numbers):
            values = scalars.to_petsc(rows.values)
            self.matrix.setValuesIJV(offsets, rows.columns, values, True, rows.numbers)
        self.matrix.assemble()
        return self.matrix

    def _allocate(self, rows: SparseRows, offsets: npt.NDArray, direct: DirectSolver) -> PETSc.Mat:
        first, count, size = (direct.width * n for n in (self._first, len(self.owned), self.size))
        inside = rows.lengths
        if self._comm.size > 1 and len(inside):
            here = (rows.columns >= first) & (rows.columns < first + count)
            inside = np.add.reduceat(here, offsets[:-1], dtype=np.int64)
        # In owned and in other columns. Contributions to a row overlap, so their sum is a bound.
        nonzeros = tuple(
            np.minimum(np.bincount(rows.numbers - first, part, count), most).astype(PETSc.IntType)
            if count
            else 0
            for part, most in ((inside, count), (rows.lengths - inside, size - count))
        )
        sizes = ((count, size),) * 2
        if direct.takes_upper_triangle:
            # It ignores the entries that a real equivalent has below the diagonal.
            return PETSc.Mat().createSBAIJ(sizes, 1, nnz=nonzeros, comm=self._comm)
        return PETSc.Mat().createAIJ(sizes, nnz=nonzeros, comm=self._comm)
