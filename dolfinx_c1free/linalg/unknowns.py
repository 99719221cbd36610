"""The unknowns as the cells see them."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.linalg.blocks import AnyTerm, Indices, Term, real_parts, split_terms
from dolfinx_c1free.linalg.layout import Array, Layout

# A real linear map, which writes or adds its image of the first array to the second.
_Kernel = Callable[[Array, Array], None]


class Vectors(NamedTuple):
    """The runs of a cell's values that are vectors, and the matrices that the cell sees them by.

    Attributes:
        columns: The first column of each vector; shape (m,).
        jacobians: An ordinary cell multiplies by the transpose; shape (cells, dim, dim).
        special: For each cell, -1 if it is ordinary, or else an index into `maps`.
        maps: A matrix for each vector of each special cell; shape (n, m, dim, dim).
    """

    columns: Indices
    jacobians: Array
    special: Indices
    maps: Array


_NO_VECTORS = Vectors(
    np.empty(0, np.int32), np.empty((0, 1, 1)), np.empty(0, np.int32), np.empty((0, 0, 1, 1))
)


class _Phases:
    """Unit factors for each cell and column, if there are any.

    The real kernels never see them. Each value whose phase is not 1 has a copy of its unknown,
    numbered after all the others, and that copy takes the phase.
    """

    def __init__(self, dofs: Indices, size: int) -> None:
        self._dofs, self._size, self.version = dofs, size, 0
        self.values: Array | None = None

    def set(self, values: Array | None) -> None:
        self.version += 1
        self.values = None if values is None else np.array(values, complex, order="C")
        if self.values is not None:
            turned = self.values != 1
            self._originals, self._factors = self._dofs[turned], self.values[turned]
            self.dofs, self.size = self._dofs.copy(), self._size + len(self._factors)
            self.dofs[turned] = np.arange(self._size, self.size)

    def spread(self, x: Array) -> Array:
        """The unknowns and then their copies."""
        if self.values is None:
            return x
        return np.concatenate([x, self._factors * x[..., self._originals]], axis=-1)

    def gather(self, y: Array) -> Array:
        """The conjugate transpose of `spread`."""
        if self.values is None:
            return y
        own = y[..., : self._size].astype(complex, copy=False)
        np.add.at(own.T, self._originals, (self._factors.conj() * y[..., self._size :]).T)
        return own


class Unknowns:
    """The map from a rank's unknowns to each cell's reference values.

    A cell's values are ``scales * phases[cell] * x[dofs[cell]]``, with each of the `vectors` then
    multiplied by its matrix. An unknown may occur twice in a cell. Wherever a vector of unknowns
    is taken, so are complex ones, and several as the rows of an array.

    Attributes:
        cells: The compiled kernels, which take real owned and ghost unknowns, and have no phases.
        fixed: Which owned and ghost unknowns are held, and so left out of the matrix.
        vertices: Local numbers of each cell's vertices, which tell its neighbours.
        centres: A point of each cell, by which cells are grouped into patches.
    """

    def __init__(
        self,
        layout: Layout,
        dofs: Indices,
        fixed: npt.NDArray[np.bool_],
        vertices: Indices,
        centres: Array,
        vectors: Vectors | None = None,
        scales: Array | None = None,
    ) -> None:
        self.layout, self.dofs = layout, np.ascontiguousarray(dofs, np.int32)
        self.vertices = np.ascontiguousarray(vertices, np.int32)
        self.centres = np.ascontiguousarray(centres, float)
        self.vectors = Vectors(
            *map(np.ascontiguousarray, vectors or _NO_VECTORS, (np.int32, float, np.int32, float))
        )
        self.width = dofs.shape[1]
        self.all_cells = np.arange(len(dofs), dtype=np.int32)
        self._phases = _Phases(self.dofs, layout.size)
        self._fix(fixed)
        self._scale(np.ones(self.width) if scales is None else scales)

    def _fix(self, fixed: npt.NDArray[np.bool_]) -> None:
        self.fixed, self._held = fixed, np.flatnonzero(fixed[: self.layout.owned])

    def _scale(self, scales: Array) -> None:
        self.scales = np.ascontiguousarray(scales, float)
        self.cells = _kernels.Cells(self.layout.size, self.dofs, self.scales, *self.vectors)
        self._phased: tuple[int, Any] = 0, None

    @property
    def phases(self) -> Array | None:
        """A complex factor of size 1 for each cell and column, or None for a real map."""
        return self._phases.values

    @property
    def version(self) -> int:
        """Changes whenever the phases are set."""
        return self._phases.version

    def set_phases(self, phases: Array | None) -> None:
        """Set them, here and in all copies. Either all ranks pass None, or none does."""
        self._phases.set(phases)

    def rescaled(self, factors: Array) -> "Unknowns":
        """The same unknowns, with `scales` multiplied by a factor for each column."""
        result = copy(self)
        result._scale(self.scales * factors)
        return result

    def with_fixed(self, mask: npt.NDArray[np.bool_]) -> "Unknowns":
        """The same unknowns, with those in `mask` held instead."""
        result = copy(self)
        result._fix(mask)
        return result

    def evaluate(
        self, cells: Indices, table: Array, M: Array | None, local: Array, out: Array | None = None
    ) -> Array:
        """M times the table times each cell's values, with shape (..., cells, points, rows).

        For a real M they may go into `out`, which has the last three axes as one.
        """
        shape = len(cells), len(table), table.shape[1] if M is None else M.shape[2]
        if M is not None and np.iscomplexobj(M):
            return (M @ self.evaluate(cells, table, None, local)[..., None])[..., 0]
        kernels, x = self._kernels(), self._phases.spread(local)
        if out is None:
            out = np.empty((*x.shape[:-1], prod(shape)), x.dtype)
        if x.dtype.kind == "c":
            _by_parts(partial(kernels.evaluate, cells, table, M), x, out)
        else:
            kernels.evaluate(cells, table, M, x, out)
        return out.reshape(*x.shape[:-1], *shape)

    def integrate(
        self, cells: Indices, table: Array, M: Array | None, values: Array, local: Array
    ) -> None:
        """Add the transpose of `evaluate`, applied to `values`, to `local`.

        The phases are conjugated, but M is not. `local` must be complex if anything else is.
        """
        stacked, kernels = local.shape[:-1], self._kernels()
        rows = values.reshape(*stacked, prod(values.shape[len(stacked) :]))
        rows = rows if rows.strides[-1] == rows.itemsize else np.ascontiguousarray(rows)
        for unit, part in ({1: None} if M is None else real_parts(M)).items():
            self._add(unit, partial(kernels.integrate, cells, table, part), rows, local)

    def apply(self, terms: Sequence[AnyTerm], transpose: bool, x: Array, local: Array) -> None:
        """Add the cell terms' product with x, or their conjugate transpose's, to `local`."""
        kernels, x = self._kernels(), self._phases.spread(x)

        def product(real_terms: Sequence[Term], x: Array, y: Array) -> None:
            # Terms on the same cells share one pass over them.
            by_cells: dict[bytes, list[Term]] = {}
            for term in real_terms:
                by_cells.setdefault(term.cells.tobytes(), []).append(term)
            for same in by_cells.values():
                kernels.apply(same[0].cells, [term[1:] for term in same], transpose, x, y)

        for unit, real_terms in split_terms(terms).items():
            if real_terms:
                unit = unit.conjugate() if transpose else unit
                self._add(unit, partial(product, real_terms), x, local)

    def _kernels(self) -> Any:
        """The compiled kernels, on the unknowns and any copies that take their phases."""
        if (phases := self._phases).values is None:
            return self.cells
        if self._phased[0] != phases.version:
            cells = _kernels.Cells(phases.size, phases.dofs, self.scales, *self.vectors)
            self._phased = phases.version, cells
        return self._phased[1]

    def _add(self, unit: complex, kernel: _Kernel, given: Array, local: Array) -> None:
        """Add to `local` the unit times what a kernel adds for the `given` values."""
        if unit == 1 and self.phases is None and given.dtype.kind == local.dtype.kind != "c":
            return kernel(given, local)
        size = self.layout.size if self.phases is None else self._phases.size
        y = np.empty((*local.shape[:-1], size), complex)
        _by_parts(kernel, given, y)
        if unit != 1:
            y *= unit
        local += self._phases.gather(y)

    def free_part(self, owned: Array) -> Array:
        """Zero the entries of the fixed unknowns, in place."""
        owned[..., self._held] = 0
        return owned


def _by_parts(kernel: _Kernel, given: Array, out: Array) -> None:
    """Write the kernel's image into a complex array. The two parts pass the cells together."""
    rows, out = np.atleast_2d(given, out)
    count, halves = len(rows), 1 + np.iscomplexobj(rows)
    parts, images = np.empty((halves * count, rows.shape[1])), np.zeros((2 * count, out.shape[1]))
    np.concatenate([rows.real, rows.imag][:halves], out=parts)
    kernel(parts, images[: len(parts)])
    out.real, out.imag = images[:count], images[count:]
