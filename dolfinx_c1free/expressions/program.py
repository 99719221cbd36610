"""Evaluating scalar graphs, a few cells at a time."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import Node, Scalar, degree_of, is_complex, number, ordered
from dolfinx_c1free.expressions.leaves import FACET_QUANTITIES, Jets, Leaves, Points
from dolfinx_c1free.expressions.scalariser import Scalariser
from dolfinx_c1free.expressions.steps import Steps
from dolfinx_c1free.geometry.maps import CellMap, geometry_element
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.geometry.surface import Surface, mesh_axes, published
from dolfinx_c1free.parallel.scalars import narrowed

# Points in a batch, chosen so that the intermediate arrays of 96 kB stay in the cache.
_BATCH = 12_000
# Where each cell has its own points, every one of them needs a table of the basis.
_SCATTERED_BATCH = 1_000
# And all its values together may take 16 MB. A choice.
_MOST_VALUES = 1 << 21


class Program:
    """The steps that evaluate an array of scalars. Never collective.

    On a surface they are evaluated on `surface`: by default, that which their Functions were last
    solved on.

    Attributes:
        shape: The shape of the array.
        degree: Estimated polynomial degree on a straight cell; 0 only if constant on each.
        functions: The Functions that the values depend on.
        constants: The Constants that they depend on.
        holds_complex: Whether any of these is of a complex type, or any number in the scalars.
        facet_quantities: The names of the quantities used that exist only on a facet.
        needs_neighbours: Whether the values depend on the cell across the facet.
        quadrature: The points and weights of the Functions in quadrature elements, or None.
    """

    def __init__(
        self, scalars: npt.NDArray, mesh: Mesh, axes: Array, surface: Surface | None = None
    ) -> None:
        self._mesh = mesh
        self._outputs: list[Scalar] = scalars.ravel().tolist()
        self._points = Points(np.empty((0, mesh.topology.dim)))
        self.shape: tuple[int, ...] = scalars.shape
        self.degree = max(map(degree_of, self._outputs), default=0)

        nodes = ordered(self._outputs)
        if any(node.arguments for node in nodes):
            raise C1FreeError(
                "The expression contains a test or trial function, which has no values. "
                "Put a Function, such as the solution, in its place."
            )
        self.functions = tuple(field.function for field in _sources(nodes, "function"))
        if surface is None and axes.shape[1] > mesh.topology.dim:
            surface = published(mesh, (f.ufl_element() for f in self.functions))
        self._leaves = partial(Leaves, mesh, axes, surface=surface)
        self.constants = _sources(nodes, "constant")
        self.holds_complex = any(n.is_complex for n in nodes) or any(map(is_complex, self._outputs))
        names = _sources(nodes, "geometry")
        self.facet_quantities = [FACET_QUANTITIES[n] for n in names if n in FACET_QUANTITIES]
        self.needs_neighbours = any(node.data.side for node in nodes if not node.operands)
        self.quadrature = _quadrature(nodes)

        self._nodes = nodes

    def on(self, surface: Surface | None) -> "Program":
        """The same on another surface."""
        moved = copy(self)
        moved._leaves = partial(self._leaves, surface=surface)
        return moved

    @cached_property
    def _uniform(self) -> dict[Node, None]:
        """What is the same everywhere, and so is evaluated once, before the batches."""
        uniform: dict[Node, None] = {}
        for node in (node for node in self._nodes if not node.varies):
            inputs = (x in uniform for x in node.operands if isinstance(x, Node))
            if node.kind == "constant" or (node.operands and all(inputs)):
                uniform[node] = None
        return uniform

    @cached_property
    def _steps(self) -> Steps:
        nodes = [node for node in self._nodes if node not in self._uniform]
        return Steps(nodes, self._uniform, self._outputs)

    def __call__(
        self,
        cells: npt.NDArray[np.int32],
        points: npt.ArrayLike,
        facet: int | None = None,
        jets: Jets | None = None,
        across: tuple[npt.NDArray, Array, npt.NDArray] | None = None,
    ) -> Array:
        """Evaluate with the current values of all Constants and Functions.

        Args:
            cells: Local indices of cells.
            points: Reference coordinates, shape (points, tdim) or (cells, points, tdim).
            facet: The local number of the facet that the points lie on, if they do.
            jets: For pairs of a Function and a flat component, the value and first two derivatives
                to use in place of its own on side 0, shape (cells, points, jet size).
            across: The cells on side 1, the same points in them, shape (cells, points, tdim), and
                their local numbers of the facet.

        Returns:
            Shape (cells, points, *shape). Undefined values are NaN or infinite. The type is complex
            only if one of these values has an imaginary part, so it may differ between ranks.
        """
        if facet is None and self.facet_quantities:
            raise C1FreeError(
                f"The {self.facet_quantities[0]} exists only on an edge, but is asked for in a "
                "cell. Use it in an integral over ds, or give its value yourself."
            )
        cells, points = np.asarray(cells, dtype=np.int32), np.asarray(points, dtype=np.float64)
        if self.needs_neighbours and across is None:
            raise C1FreeError("The expression needs the cells across the facets. Give them.")
        if self.quadrature and not _same(points, self.quadrature[0]):
            raise C1FreeError(
                "A Function in a quadrature element has values only at the points of its own rule, "
                "but is asked for elsewhere. Project it into a discontinuous Lagrange space."
            )
        shared, count = points.ndim == 2, points.shape[-2]
        result = np.empty((len(cells), count, len(self._outputs)))
        if result.size == 0:
            return result.reshape(len(cells), count, *self.shape)
        if shared and not np.array_equal(points, self._points.coordinates):
            self._points = Points(points.copy())

        scattered = (self.needs_neighbours or not shared) and self.functions
        size = min(_SCATTERED_BATCH if scattered else _BATCH, _MOST_VALUES // self._steps.size)
        with np.errstate(all="ignore"):
            uniform = self._uniform_values()
            if len(uniform) == len(self._nodes):
                outputs = narrowed(np.array([uniform.get(x, x) for x in self._outputs]))
                return np.tile(outputs, len(cells) * count).reshape(len(cells), count, *self.shape)
            for rows in self._batches(cells, max(size // count, 1)):
                own = self._points if shared else Points(points[rows])
                known = {key: jet[rows] for key, jet in (jets or {}).items()}
                sides = [self._leaves(cells[rows], own, facet, known)]
                if self.needs_neighbours and across is not None:
                    others, there, facets = (np.asarray(part)[rows] for part in across)
                    sides.append(self._leaves(others, Points(there), facets))
                columns = self._steps(partial(_leaf, sides), uniform, (len(cells[rows]), count))
                result = result.astype(np.result_type(result, columns), copy=False)
                result[rows] = columns.transpose(1, 2, 0)
        return result.reshape(len(cells), count, *self.shape)

    def _batches(self, cells: npt.NDArray, size: int) -> Iterator[slice | npt.NDArray]:
        """Rows of cells that are all straight or all curved."""
        starts = range(0, len(cells), size)
        if geometry_element(self._mesh).degree == 1:
            yield from (slice(start, start + size) for start in starts)
            return
        curved = np.concatenate([CellMap(self._mesh, cells[i : i + size]).curved for i in starts])
        for rows in np.flatnonzero(~curved), np.flatnonzero(curved):
            yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def _uniform_values(self) -> dict[Scalar, Any]:
        values: dict[Scalar, Any] = {}
        for node in self._uniform:
            if node.operands:
                values[node] = node.operation(*[values.get(x, x) for x in node.operands])
            else:
                values[node] = np.array(number(node.data.source.value[node.data.component]))[()]
        return values


class Tabulator(Program):
    """An expression, ready to be called with cells and reference points.

    Args:
        expression: A number, a Function, a Constant, a UFL expression without test and trial
            functions, or nested lists of these.
        mesh: A mesh of simplices.
        axes: Its `mesh_axes`. If they are not given, finding them is collective.
        surface: As for a `Program`.
    """

    def __init__(
        self, expression: Any, mesh: Mesh, axes: Array | None = None, surface: Surface | None = None
    ) -> None:
        if axes is None:
            axes, _ = mesh_axes(mesh)
        super().__init__(Scalariser(mesh.ufl_domain(), axes)(expression), mesh, axes, surface)


def _leaf(sides: list[Leaves], node: Node) -> Array:
    return sides[node.data.side](node)


def _quadrature(nodes: list[Node]) -> tuple[Array, Array] | None:
    """The rule of the Functions in quadrature elements, if there are any."""
    leaves = (node.data for node in nodes if node.kind == "function")
    parts = (leaf.source.components[leaf.component] for leaf in leaves)
    rules = [part.element.custom_quadrature() for part in parts if part.is_quadrature]
    if not all(_same(x, rules[0][0]) and _same(w[:, None], rules[0][1][:, None]) for x, w in rules):
        raise C1FreeError(
            "The expression has Functions in quadrature elements with different rules. "
            "Give them all the same degree and scheme."
        )
    return rules[0] if rules else None


def _same(points: Array, rule: Array) -> bool:
    return points.shape[-2:] == rule.shape and np.allclose(points, rule, rtol=0, atol=1e-13)


def _sources(nodes: list[Node], kind: str) -> tuple:
    """What the leaves of one kind are components of, each once."""
    return tuple(dict.fromkeys(node.data.source for node in nodes if node.kind == kind))
