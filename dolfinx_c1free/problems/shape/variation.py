"""The derivative of expressions and integrals by the positions of each cell's nodes.

The nodes move with a velocity V. Functions keep their values at reference points, so on a plate

    δ ∂ᵅu = −Σ_{β < α} (α choose β) ∂^(α − β) V · ∇∂ᵝu,

and on a surface, whose jets are by fixed axes s in each cell, only x(s) changes. A point that stays
in space adds the term β = α. One reverse sweep over the graph serves all nodes.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from math import comb, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.derivatives import chain_rule
from dolfinx_c1free.expressions.graph import Node, Scalar, number, ordered
from dolfinx_c1free.expressions.leaves import QUANTITIES, Leaves, Points
from dolfinx_c1free.expressions.scalariser import Scalariser
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import CellMap, Element, chords_of, invert
from dolfinx_c1free.geometry.simplex import Array, MultiIndex, jet_index, raised
from dolfinx_c1free.parallel.scalars import narrowed

# The geometric leaves that have derivatives, and those that are linear in the vertices.
_FIELDS = ("Jacobian", "Tangents", "CellCoordinate")
_OF_VERTICES = ("FacetEdgeVectors", "CellEdgeVectors", "CellVertices", "CellOrigin")
_NOT_HOLOMORPHIC = ("Conj", "Real", "Imag", "Abs", "sign")


class Sweep:
    """The values of a graph at some points, which are kept for reverse-mode differentiation."""

    def __init__(self, of_leaf: Callable[[Node], Array]) -> None:
        self._of_leaf = of_leaf
        self._values: dict[Any, Any] = {}

    def __call__(self, scalar: Scalar) -> Any:
        """Its value."""
        values = self._values
        for node in () if scalar in values else ordered([scalar], values):
            if node.operands:
                values[node] = node.operation(*[values.get(x, x) for x in node.operands])
            elif node.kind == "constant":
                values[node] = number(node.data.source.value[node.data.component])
            else:
                values[node] = self._of_leaf(node)
            if node.is_complex:
                values[node] = narrowed(values[node])
        return values.get(scalar, scalar)

    def adjoints(self, seeds: Sequence[tuple[Scalar, Array]]) -> dict[Node, Array]:
        """For each leaf but Constants, the a with δ Re Σ weights · scalar = Re Σ a δ leaf."""
        nodes = ordered(scalar for scalar, _ in seeds)
        active: set[Node] = set()
        for node in nodes:
            if active.intersection(node.operands) if node.operands else node.kind != "constant":
                active.add(node)
        # The branch that a conditional does not take may be NaN.
        branches = any(node.kind in ("where", "MinValue", "MaxValue") for node in active)
        found: dict[Any, Any] = defaultdict(float)
        for scalar, weights in (seed for seed in seeds if seed[0] in active):
            found[scalar] = found[scalar] + weights
        for node in (node for node in reversed(nodes) if node.operands):
            if (weights := found.pop(node, None)) is None:
                continue
            for i, x in (each for each in enumerate(node.operands) if each[1] in active):
                if (slope := _partial(node, i, 1.0)) == 0 and node.kind != "Imag":
                    continue
                part = weights if slope == 1 else weights * self(slope)
                if x.is_complex and node.kind in _NOT_HOLOMORPHIC:
                    part = narrowed(part.real - 1j * (weights * self(_partial(node, i, 1j))).real)
                if branches and node.kind != "add" and np.isnan(part.sum()):
                    part = np.where(weights == 0, 0, part)
                found[x] = found[x] + part if x in found else part
        return found


def _partial(node: Node, i: int, step: Any) -> Scalar:
    """The derivative of a node as one operand changes by a step."""
    if node.kind in ("add", "multiply"):
        return 1.0 if node.kind == "add" else node.operands[1 - i]
    return chain_rule(node, [step * (i == j) for j in range(len(node.operands))], True)


class Variation:
    """Collects derivatives by V at some points. Its methods take weights of shape (cells, points).

    Args:
        geometry: That of the solve.
        cells: Owned ones.
        points: Shape (points, dim), or (cells, 1, dim).
        facet: The one that they lie on, if any.
        in_space: Whether the points stay in space, and not in their cells.
        jets: As for `Leaves`.
    """

    def __init__(
        self,
        geometry: Geometry,
        cells: npt.NDArray,
        points: Array,
        facet: int | None = None,
        in_space: bool = False,
        jets: Any = None,
    ) -> None:
        mesh, axes, surface = geometry.mesh, geometry.axes, geometry.surface
        self._geometry, self._cells, self._points, self._facet = geometry, cells, points, facet
        self._in_space, maps = in_space, (surface.maps if surface else CellMap)(mesh, cells)
        self.leaves = Leaves(mesh, axes, cells, Points(points), facet, jets, surface)
        self._mapped, self._J = maps.at(points, axes), maps.jacobians(points)
        # The weights on ∂ᵅVᵢ, by (α, i): along the axes, and by reference coordinates.
        self._by_axes: dict[tuple[MultiIndex, int], Any] = defaultdict(float)
        self._by_reference: dict[tuple[MultiIndex, int], Any] = defaultdict(float)
        self._by_vertices = np.zeros((len(cells), geometry.dim + 1, 3))
        self._sliding = np.zeros((len(cells), 1, 3))
        self._matrices = cache(self._mapped.jet_matrices)
        self._value = (0,) * geometry.dim

    def of_field(self, orders: MultiIndex, weights: Array, u: Callable[[MultiIndex], Any]) -> None:
        """Add Σ weights · δ ∂ᵅu for a field that moves with the cells. `u` gives derivatives."""
        on_surface, axes = bool(self._geometry.surface), self._geometry.axes.T
        if on_surface and self._in_space:
            # The nearest point of the moved surface is at s − (∂x/∂s)⁺ V.
            axes = np.moveaxis(self._mapped.jacobians @ invert(self._J)[0], (2, 3), (0, 1))
        for lower in product(*(range(order + 1) for order in orders)):
            if self._in_space if lower == orders else not on_surface:
                rest = tuple(a - b for a, b in zip(orders, lower, strict=True))
                for axis, i in np.ndindex(axes.shape[:2]):
                    if np.any(factor := prod(map(comb, orders, lower)) * axes[axis, i]):
                        term = (factor * weights * u(raised(lower, axis))).real
                        if any(rest):
                            self._by_axes[rest, i] -= term
                        else:
                            self._sliding[..., i] -= term

    def of_jet(self, orders: MultiIndex, weights: Array, jets: Array) -> None:
        """Likewise for a field with these jets, shape (jet, cells, points)."""
        self.of_field(orders, weights, lambda each: jets[jet_index(each)])

    def of_leaf(self, leaf: Node, weights: Array) -> None:
        """Add Σ weights · δ leaf."""
        source, component, orders, _ = leaf.data

        def derivative(orders: MultiIndex, data: Any = leaf.data) -> Array:
            return self.leaves(replace(leaf, data=data._replace(orders=orders)))

        if leaf.kind == "function" or source in _FIELDS:
            self.of_field(orders, weights, derivative)
        weights = weights.real
        if source == "SpatialCoordinate":
            self._by_axes[orders, component[0]] += weights
            slopes = (self._J @ self._mapped.inverted[0])[:, :, component[0]]
            self.of_field(orders, weights, lambda along: slopes[..., along.index(1)])
        elif source == "Tangents":
            self._by_axes[raised(orders, component[1]), component[0]] += weights
        elif source == "Jacobian":
            for lower, factor in self._chain(orders):
                self._by_reference[raised(lower, component[1]), component[0]] += factor * weights
        elif source in _OF_VERTICES:
            cell, facets = self._geometry.simplex, np.atleast_1d(self._facet)  # type: ignore[arg-type]
            unit: Any = SimpleNamespace(vertices=np.eye(cell.dim + 1)[None], simplex=cell)
            shares = QUANTITIES[source](unit, facets)[0][component[:-1]]
            self._by_vertices[..., component[-1]] += weights.sum(axis=1)[:, None] * shares

    def of_measure(self, weights: Array) -> None:
        """Add Σ weights · δ log(size of the cell or facet), which is its tangential div V."""
        cell, edges = self._geometry.simplex, np.eye(self._geometry.dim)
        if self._facet is not None:
            edges = chords_of(cell.corners[None, cell.facets[self._facet]])[0]
        if edges.size:
            duals = edges @ invert(self._J @ edges)[0]
            for axis, i in np.ndindex(cell.dim, 3):
                self._by_reference[raised(self._value, axis), i] += (
                    weights.real * duals[..., axis, i]
                )

    def _chain(self, orders: MultiIndex) -> list[tuple[MultiIndex, Array]]:
        """A derivative along the axes, as multiples of those by reference coordinates."""
        row = self._matrices(sum(orders))[:, :, jet_index(orders)]
        every = (a for a in np.ndindex((sum(orders) + 1,) * len(orders)) if sum(a) <= sum(orders))
        return [(a, row[..., jet_index(a)]) for a in every if row[..., jet_index(a)].any()]

    def add_to(self, result: "ShapeDerivative") -> None:
        """Add all to the derivatives by the nodes."""
        gdim, points, element = self._geometry.mesh.geometry.dim, self._points, result.element
        for (orders, i), weights in self._by_axes.items():
            for lower, factor in self._chain(orders) if i < gdim else ():
                self._by_reference[lower, i] += factor * weights
        order = max((sum(orders) for orders, _ in self._by_reference), default=0)
        table = element.tabulate(order, points.reshape(-1, points.shape[-1]).copy())[..., 0]
        found = np.zeros((len(self._cells), element.dim, 3))
        found[:, : self._geometry.dim + 1] = self._by_vertices
        for (orders, i), weights in self._by_reference.items():
            basis = table[jet_index(orders)]
            found[..., i] += weights @ basis if points.ndim == 2 else weights * basis
        np.add.at(result.nodal, self._cells, found)
        if self._in_space:
            np.add.at(result.sliding, self._cells, table[0, :, :, None] * self._sliding)


def refusal(what: str, remedy: str = "Take differences of J.") -> C1FreeError:
    """The error for what has no derivative here."""
    return C1FreeError(f"sensitivity cannot differentiate {what} by the shape. {remedy}")


class ShapeDerivative:
    """The derivatives by each owned cell's own copy of its nodes.

    Attributes:
        element: That of the nodes.
        nodal: Shape (cells, nodes, 3). Of a complex sum, they are those of the real part.
        sliding: Likewise, the part that comes from locating points on the unsmoothed mesh.
    """

    def __init__(self, geometry: Geometry, element: Element) -> None:
        self.geometry, self.element = geometry, element
        self.nodal, self.sliding = np.zeros((2, geometry.count, element.dim, 3))

    def add_samples(
        self, expression: Any, weights: Array, *where: Any, integrated: bool = False
    ) -> Array:
        """Add Σ weights · δ expression, and return its values, shape (cells, points, ...).

        `where` is as for `Variation`. If `integrated`, the weights hold the measure, which varies.
        """
        if not len(weights):
            return weights
        geometry, variation = self.geometry, Variation(self.geometry, *where)
        scalars = Scalariser(geometry.mesh.ufl_domain(), geometry.axes)(expression)
        sweep, flat = Sweep(variation.leaves), weights.reshape(*weights.shape[:2], -1)
        values = np.stack([np.broadcast_to(sweep(x), flat.shape[:2]) for x in scalars.flat], axis=2)
        seeds = [(scalar, flat[..., i]) for i, scalar in enumerate(scalars.flat)]
        for leaf, adjoint in sweep.adjoints(seeds).items():
            variation.of_leaf(leaf, adjoint)
        if integrated:
            variation.of_measure((flat * values).sum(axis=2))
        variation.add_to(self)
        return values.reshape(weights.shape)

    def add_jacobians(self, weights: Array, points: Array) -> None:
        """Add Σ weights : δ(∂x/∂ξ), for weights of shape (owned cells, points, 3, dim)."""
        slopes = self.element.tabulate(1, points)[1:, ..., 0]
        self.nodal += np.tensordot(weights.real, slopes, ((1, 3), (1, 0))).swapaxes(1, 2)
