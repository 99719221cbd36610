"""The rows of C, which make each θ the gradient of a spline, and the size of A beside them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.spaces.tables import circulations, curl_modes


class Constraint(NamedTuple):
    """Named rows of C x = g, scaled to have the size of θ.

    Attributes:
        name: What they are, such as "curl" or "edge".
        component: The spline that they act on.
        rows: The rows.
        weight: Gives the size of A beside the rows, shape (cells, points or 1), which the penalty
            multiplies. It takes each component's magnitudes on the rows' cells, shape (5, cells):
            the sizes of the form's coefficients, by the number of derivatives from 0 to 4.
        others: Further splines that they act on.
        target: Gives the current g of these rows, as a flat array. Collective. None means zero.
            Rows with a target are always enforced, however nearly dependent.
        source: The support that they stand for. The rows that make θ a gradient have none.
        along: For rows on d·s − value, where the table gives a vector s at some points of each
            cell's facet: the direction d, the value, those points and the facet.
    """

    name: str
    component: int
    rows: Rows
    weight: Callable[..., Array]
    others: tuple[int, ...] = ()
    target: Callable[[], Array] | None = None
    source: Any = None
    along: tuple[Any, Any, Array, int] | None = None


def targets(constraints: Sequence[Constraint]) -> Array:
    """The current g on all rows of C. Collective."""
    parts = [c.target() if c.target else np.zeros(c.rows.shape).ravel() for c in constraints]
    return np.concatenate([np.zeros(0), *parts])


def spline_constraints(space: ProductSpace, k: int) -> Iterator[Constraint]:
    """The rows that make θ the gradient of w, for the C¹ component k. Collective."""
    geometry, spline, span = space.geometry, space.splines[k], space.span
    cells = space.unknowns.all_cells
    if geometry.dim > 1:
        # In a cell far longer than the span, a rotation that bends it sharply has little curl.
        stretch = np.maximum(geometry.diameters / (8 * span), 1)
        yield Constraint("curl", k, _curl(space, k), bending_weight(space, k, cells, stretch))
    if spline.argyris:
        yield Constraint("hessian", k, _hessians(space, k), bending_weight(space, k, cells))
    if spline.vertices:
        edges = geometry.lengths.T
        scale = geometry.volumes / factorial(geometry.dim) * (span / edges) ** 2
        stiffness = partial(_slope_stiffness, span, edges)
        yield Constraint("edge", k, _edges(space, k), lambda sizes: (scale * stiffness(sizes)).T)


def bending_weight(
    space: ProductSpace, k: int, cells: np.ndarray, stretch: Array | float = 1.0
) -> Callable[[Array], Array]:
    """The weight of rows on θ: the energy of a unit θ that varies over a length ℓ.

    That is |K|^(1 − 2/dim) Σⱼ sizeⱼ ℓ^(4 − j), or with ℓ / stretch and times stretch² if larger.
    """
    geometry = space.geometry
    scale = geometry.volumes[cells] ** (1 - 2 / geometry.dim)
    # Edge rows see to the errors that span many cells. Without them these rows must.
    length = (geometry.diameters[cells] if space.splines[k].vertices else space.span) / 4

    def weight(sizes: Array) -> Array:
        across = stretch**2 * np.polyval(sizes, length / stretch)
        return (scale * np.maximum(np.polyval(sizes, length), across))[:, None]

    return weight


def point_weight(space: ProductSpace, cells: np.ndarray) -> Callable[[Array], Array]:
    """The weight of rows w(p) / span: the energy of a unit slope over the whole span."""
    span, dim, edges = space.span, space.geometry.dim, space.geometry.lengths[cells].T
    return lambda sizes: span**dim * _slope_stiffness(span, edges, sizes).max(axis=0)[:, None]


def _slope_stiffness(span: float, edges: Array, sizes: Array) -> Array:
    """The energy density of a unit slope: w grows over an edge, and θ varies over the span."""
    return (sizes[0] * edges + sizes[1]) * edges + sizes[2] + (sizes[4] / span + sizes[3]) / span


def _on_rotations(space: ProductSpace, k: int, table: Array) -> Array:
    """A table of θ's values, as one of all a cell's values."""
    wide = np.zeros((*table.shape[:-1], space.width))
    wide[..., space.columns[k, "rotation"]] = table
    return wide


def _curl(space: ProductSpace, k: int) -> Rows:
    """The coefficients of curl θ in a basis that is orthonormal on each cell."""
    geometry = space.geometry
    table = _on_rotations(space, k, curl_modes(geometry.simplex, space.splines[k].degree))
    M = (geometry.volumes ** (1 / geometry.dim) / geometry.determinants)[:, None, None]
    if geometry.dim == 3:
        # The table's pairs of axes are the reference curl's components in reverse.
        M = M * geometry.jacobians[:, :, ::-1] * [1, -1, 1]
    return Rows(space.unknowns.all_cells, table, np.ascontiguousarray(M[:, None]))


def _edges(space: ProductSpace, k: int) -> Rows:
    """The rise of w along each edge, less the integral of θ·t."""
    cell, cells = space.geometry.simplex, space.unknowns.all_cells
    table = -_on_rotations(space, k, circulations(cell, space.splines[k].degree))
    ends = space.columns[k, "deflection"].start + cell.entities[1]
    table[np.arange(len(ends))[:, None], ends] = [-1, 1]
    return Rows(cells, table[:, None].copy(), np.full((len(cells), 1, 1, 1), 1 / space.span))


def _hessians(space: ProductSpace, k: int) -> Rows:
    """At each vertex of each triangle, the symmetric gradient of θ less the vertex's Hessian."""
    geometry, cells, slots = space.geometry, space.unknowns.all_cells, [(k, 3), (k, 4), (k, 5)]
    sizes, corners = np.sqrt(geometry.volumes), geometry.simplex.corners
    table = np.zeros((3, 6, space.width))
    table[:, :3] = space.tabulate(slots, corners)
    table[:, 3:, space.columns[k, "hessian"]] = np.eye(9).reshape(3, 3, 9)

    # The unknown is the Hessian times the size of the cells round its vertex.
    nodes = space.groups[k, "hessian"].nodes
    around = nodes.mean(nodes.of_cells, np.repeat(sizes[:, None], 3, axis=1))[nodes.of_cells]
    M = np.empty((len(cells), 3, 3, 6))
    M[..., :3] = space.push(slots, slots, cells, corners)
    M[..., 3:] = -np.eye(3) / around[:, :, None, None]
    return Rows(cells, table, M * sizes[:, None, None, None])
