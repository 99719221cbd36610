"""A Function as scalar components on the reference cell."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_c1free import compat
from dolfinx_c1free.geometry.simplex import simplex
from dolfinx_c1free.parallel.scalars import narrowed


class ScalarPart(NamedTuple):
    """One value of a Basix element, or of a quadrature element.

    Attributes:
        element: The element.
        value: Which of its values.
        positions: Those of its coefficients among all of a cell.
        degree: Its polynomial degree on the reference cell.
        polynomial: Whether it is a single polynomial there.
        continuous: Whether it has one value on each facet.
    """

    element: Any
    value: int
    positions: npt.NDArray[np.int64]
    degree: int
    polynomial: bool
    continuous: bool

    @property
    def is_quadrature(self) -> bool:
        """Whether it has values at the points of a quadrature rule alone."""
        return getattr(self.element, "is_quadrature", False)


class SplitFunction:
    """The components of a Function, in the order of its flattened shape.

    Those of a Piola-mapped element are the ones before the map.
    """

    def __init__(self, function: fem.Function) -> None:
        self.function, space = function, function.function_space
        self.components = scalar_parts(space.ufl_element(), space.mesh.topology.dim)
        self.dtype = function.x.array.dtype
        if space.element.needs_dof_transformations:
            compat.cell_permutations(space.mesh)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SplitFunction) and other.function is self.function

    def coefficients(self, component: int, cells: npt.NDArray) -> npt.NDArray:
        """The current coefficients of a component, shape (cells, basis functions)."""
        values = narrowed(self.function.x.array[self._entries(component, cells)])
        values = np.ascontiguousarray(values, np.result_type(values, np.float64))
        for rows, matrix in self._transformations(component, cells):
            values[rows] @= matrix
        return values

    def add_transposed(
        self, component: int, cells: npt.NDArray, values: npt.NDArray, array: npt.NDArray
    ) -> None:
        """Add the transpose of `coefficients`, applied to `values`, to a Function's array."""
        for rows, matrix in self._transformations(component, cells):
            values[rows] @= matrix.T
        np.add.at(array, self._entries(component, cells), values)

    def _entries(self, component: int, cells: npt.NDArray) -> npt.NDArray:
        dofmap = self.function.function_space.dofmap
        positions, size = self.components[component].positions, dofmap.bs
        dofs = dofmap.list[cells][:, positions // size]
        return dofs * size + positions % size if size > 1 else dofs

    def _transformations(self, component: int, cells: npt.NDArray) -> Iterator[tuple[Any, Any]]:
        """Groups of cells, each with the matrix that orients its coefficients on shared entities.

        The dofmap covers mere permutations. DOLFINx's own Tt_apply crashes on mixed elements.
        """
        part = self.components[component]
        if not (part.is_quadrature or part.element.dof_transformations_are_permutations):
            codes = self.function.function_space.mesh.topology.get_cell_permutation_info()[cells]
            for code in np.unique(codes):
                matrix = np.eye(len(part.positions), dtype=part.element.dtype)
                part.element.T_apply(matrix.reshape(-1), len(matrix), int(code))
                yield codes == code, matrix


def scalar_parts(element: Any, dim: int, start: int = 0) -> list[ScalarPart]:
    """Split a UFL element, whose coefficients begin at `start`, into scalars."""
    if element.is_mixed:
        found = []
        for sub in element.sub_elements:
            found += scalar_parts(sub, dim, start)
            start += sub.dim
        return found
    if element.is_quadrature:
        base, values = element.sub_elements[0] if element.sub_elements else element, 1
        traits = max(element.degree, 1), False, False
    elif compat.is_real(element):
        base = basix.create_element(basix.ElementFamily.P, simplex(dim).cell, 0, discontinuous=True)
        values, traits = 1, (0, True, True)
    else:
        base, values = element.basix_element, element.basix_element.value_size
        polynomial = base.polyset_type == basix.PolysetType.standard
        degree = base.embedded_superdegree if polynomial else max(base.degree, 1)
        traits = degree, polynomial, element in ufl.H1
    positions, size = start + np.arange(element.dim), element.dim // base.dim
    blocks: Any = range(size)
    if element.is_symmetric:
        # Only the lower triangle is stored, row by row.
        rows = math.isqrt(2 * size)
        pairs_of_indices = map(sorted, np.ndindex(rows, rows))
        blocks = [high * (high + 1) // 2 + low for low, high in pairs_of_indices]
    return [ScalarPart(base, i, positions[b::size], *traits) for b in blocks for i in range(values)]
