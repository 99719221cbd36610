"""Point supports. One at a vertex fixes the unknown w there, and one elsewhere adds a row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from dolfinx_c1free.conditions.constraints import Constraint, point_weight
from dolfinx_c1free.conditions.support import Forces, Support, is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.rounding import EPS, ROUNDING
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.parallel.sharing import local_indices, node_components
from dolfinx_c1free.points import as_points, locate
from dolfinx_c1free.spaces.product import ProductSpace

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
    from dolfinx_c1free.conditions.placing import Placement

# A point counts as on a held facet within ROUNDING of the mesh's size, but never beyond this part
# of its cell. A choice, so that the small cells of a graded mesh keep their points.
_NEAR = 1e-3
# Points within this part of the mesh's size are one point. A choice, some thousand times round-off.
_SAME_PLACE = 1e-12
# Values within this part of the largest are the same. A choice: data are often given to six digits.
_SAME_VALUE = 1e-6
# Points that outnumber the field's nodes are redundant, and are refused beyond this number. So many
# were measured to take 10 s and 2 GB at degree 5.
_MOST_POINTS = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class PointSupport(Support):
    """w = value at `points`. All those of a component are located together, as `columns`.

    Attributes:
        position: The Constant, if any, whose values `points` is a view of until it is placed.
        placed_at: Once placed, the values that it had.
    """

    kind = "point_support"
    points: Array
    value: Any = None
    position: Any = None
    placed_at: Any = None

    @property
    def has_moved(self) -> bool:
        """Whether `position` has changed since it was placed. Not collective."""
        return self.position is not None and not np.array_equal(self.position.value, self.placed_at)

    def place(self, placement: Placement) -> list[Self]:
        """Split `value` into components."""
        now = None if self.position is None else np.array(self.position.value)
        points = as_points(self.points if now is None else narrowed(now), placement.geometry.mesh)
        placed = [replace(s, points=points, placed_at=now) for s in super().place(placement)]
        values = placement.by_component(self, "value", points=len(points))
        return [replace(s, value=v) for s, v in zip(placed, values, strict=True)]

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: BoundaryConditions, space: ProductSpace
    ) -> Iterator[Constraint]:
        """w(x) / span = value / span, for each point x that is not a vertex."""
        k, span = placed[0].component, space.span
        columns = conditions.columns[k]
        indices, cells, reference = columns.inside
        table, M = space.point_table([(k, 0)], cells, reference)
        rows, weight = Rows(cells, table, M / span), point_weight(space, cells)
        yield Constraint("column", k, rows, weight, target=lambda: columns.values()[indices] / span)

    @classmethod
    def reactions(
        cls, placed: Sequence[Self], conditions: BoundaryConditions, forces: Forces
    ) -> list[Any]:
        """The force at each point. Points at one place share it equally."""
        columns = conditions.columns[placed[0].component]
        found, at_vertex = np.zeros(len(columns.points)), columns.active & (columns.vertices >= 0)
        found[at_vertex] = forces.at_vertices[columns.vertices[at_vertex]]
        found[columns.inside.indices] = forces.on_rows / conditions.span
        conditions.geometry.comm.Allreduce(MPI.IN_PLACE, found)
        shares = found[columns.original] / np.bincount(columns.original)[columns.original]
        return np.split(shares, np.cumsum([len(support.points) for support in placed])[:-1])


class Located(NamedTuple):
    """Points on this rank: their positions among all points, their cells, and their ξ there."""

    indices: npt.NDArray[np.intp]
    cells: npt.NDArray[np.int32]
    reference: Array

    def where(self, mask: npt.NDArray[np.bool_]) -> Located:
        """Those that `mask`, which covers the points of all ranks, selects."""
        return Located._make(part[mask[self.indices]] for part in self)


class PointConstraints:
    """The points of all point supports of the component k, and what each one holds. Collective.

    Attributes:
        points: Shape (points, 3).
        owner: The position of each point's support among the component's supports.
        located: Every point, on exactly one rank.
        vertices: The local vertex node that each point stands on, or -1.
        line: The position of the edge support that holds w at each point already, or -1.
        original: The first point at the same place, or at a periodic image of it.
        active: Whether a point adds a condition to those of edge supports and earlier points.
        inside: The active points on this rank that are not at a vertex.
    """

    def __init__(self, geometry: Geometry, placement: Placement, k: int) -> None:
        self._geometry, self._supports = geometry, placement.supports[k]
        given = {i: s.points for i, s in enumerate(self._supports) if isinstance(s, PointSupport)}
        self.points = np.concatenate([np.empty((0, 3)), *given.values()])
        self.owner = self.vertices = self.line = self.original = none = np.empty(0, dtype=np.intp)
        self.active = none.astype(bool)
        self.located = Located(none, none.astype(np.int32), np.empty((0, geometry.dim)))
        self.inside = self.located
        if not len(self.points):
            return
        nodes = placement.fields.of_component[k].nodes.index_map.size_global
        if len(self.points) > max(nodes, _MOST_POINTS):
            raise C1FreeError(
                f"The point supports have {len(self.points):,} points, but the limit is "
                f"{_MOST_POINTS:,}, or the field's number of nodes ({nodes:,}) if that is more. "
                "Pass fewer points, or hold the area by a stiff foundation in the form."
            )

        self.owner = np.repeat(list(given), [len(points) for points in given.values()])
        self.located = Located(*locate(geometry.mesh, self.points))
        self._round_off = 8 * EPS * np.abs(self.points).max()
        found = np.full((2, len(self.points)), -1, dtype=np.int64)
        found[:, self.located.indices] = self._vertices_and_lines(placement)
        geometry.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        vertex_ids, self.line = found
        at_vertex = np.flatnonzero(vertex_ids >= 0)
        here, local = local_indices(placement.vertices.index_map, vertex_ids[at_vertex])
        self.vertices = np.full(len(self.points), -1)
        self.vertices[at_vertex[here]] = local
        self.original = self._originals(vertex_ids, placement.shifts)
        self.active = (self.line < 0) & (self.original == np.arange(len(self.points)))
        self.inside = self.located.where(self.active & (vertex_ids < 0))

    def _vertices_and_lines(self, placement: Placement) -> tuple[npt.NDArray, npt.NDArray]:
        """For each located point, its global vertex and the edge support that holds it, or -1."""
        geometry, cell, vertices = self._geometry, self._geometry.simplex, placement.vertices
        _, cells, reference = self.located
        facet_holders = np.full((len(cells), cell.dim + 1), -1)
        vertex_holders = np.full(vertices.count, -1)
        for i, support in enumerate(self._supports):
            if support.holds_vertices:
                named = placement.periodicity.with_partners(on_cells(geometry, [support]))
                vertex_holders[vertices.total(vertices.of_cells[:, cell.facets][named]) > 0] = i
                facet_holders[named[cells] & support.holds_value] = i

        weights, tolerance = barycentric(reference), ROUNDING * geometry.size + self._round_off
        nearest, corners = weights.argmax(axis=1), geometry.corners[cells]
        offsets = corners - corners[np.arange(len(cells)), nearest, None]
        distances = np.linalg.norm(np.einsum("ca,cai->ci", weights, offsets), axis=1)
        nodes = vertices.of_cells[cells, nearest]
        near_vertex = (distances <= tolerance) & (weights.max(axis=1) >= 1 - _NEAR)
        at_vertex = distances <= _SAME_PLACE * geometry.size + self._round_off
        at_vertex |= near_vertex & (vertex_holders[nodes] >= 0)

        # A point's distance from a facet is the cell's height times the opposite vertex's weight.
        opposite, heights = weights[:, cell.opposite], geometry.straight_facets(cells)[1]
        near_facet = (opposite * heights <= tolerance) & (opposite <= _NEAR)
        on_facet = np.where(near_facet, facet_holders, -1).max(axis=1)
        return (
            np.where(at_vertex, vertices.ids[nodes], -1),
            np.where(at_vertex, vertex_holders[nodes], on_facet),
        )

    def _originals(self, vertex_ids: npt.NDArray, shifts: Sequence[Array]) -> npt.NDArray:
        """For each point, the first at the same vertex, the same place or a periodic image."""
        at_vertex = np.flatnonzero(vertex_ids >= 0)
        _, first, inverse = np.unique(vertex_ids[at_vertex], return_index=True, return_inverse=True)
        links = [np.column_stack([at_vertex, at_vertex[first][inverse]])]
        reach = 2 * (_SAME_PLACE * self._geometry.size + self._round_off)
        distinct, first = np.unique(self.points, axis=0, return_index=True)
        tree = KDTree(distinct)
        periods = np.reshape([np.pad(shift, (0, 3 - len(shift))) for shift in shifts], (-1, 3))
        for steps in product((-1, 0, 1), repeat=len(shifts)):
            images = KDTree(self.points + steps @ periods)
            pairs = images.sparse_distance_matrix(tree, reach, output_type="ndarray")
            links.append(np.column_stack([pairs["i"], first[pairs["j"]]]))
        place = node_components(len(self.points), np.vstack(links))[1]
        return np.unique(place, return_index=True)[1][place]

    def values(self) -> Array:
        """The current deflection at each point. Refuses those that contradict others."""
        geometry, comm = self._geometry, self._geometry.comm
        # Axis 0: the point's own support, and the edge support under it. Axis 2: the value at the
        # point, and at its cell's centre, which gives a scale to data that vanish at the point.
        table = np.zeros((2, len(self.points), 2), complex)
        with failing_together(comm, "A support's data cannot be evaluated"):
            for i, support in enumerate(self._supports):
                row, holder = (
                    (0, self.owner) if isinstance(support, PointSupport) else (1, self.line)
                )
                points, cells, reference = self.located.where(holder == i)
                if isinstance(support.value, np.ndarray):
                    table[row, points, 0] = support.value[points - np.searchsorted(holder, i)]
                elif len(points) and not is_zero(support.value):
                    centres = np.full_like(reference, 1 / (geometry.dim + 1))
                    evaluate = Tabulator(support.value, geometry.mesh, geometry.axes)
                    table[row, points] = evaluate(cells, np.stack([reference, centres], axis=1))
        comm.Allreduce(MPI.IN_PLACE, table)
        values, on_lines = narrowed(table[:, :, 0])
        others = np.where(self.line >= 0, on_lines, values[self.original])
        if not (faulty := ~np.isfinite(values)).any():
            scale = np.abs(table).max(initial=0, where=np.isfinite(table))
            faulty = np.abs(values - others) > _SAME_VALUE * scale
        if not faulty.any():
            return values
        first = faulty.argmax()
        cause = (
            f"{values[first]:.8g}, but another support prescribes {others[first]:.8g} there. "
            "Give both the same value, or leave one out"
            if np.isfinite(values[first])
            else "not finite. Correct its `value`"
        )
        raise C1FreeError(
            f"The value of {self._supports[self.owner[first]].label} at "
            f"{geometry.describe(self.points[first])} is {cause}."
        )
