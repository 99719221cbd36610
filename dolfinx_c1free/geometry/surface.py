"""Triangles in space: their creases, the side that their normal points to, and their shape.

The solver takes each cell for the flat triangle through its vertices, with orthonormal axes s of
its own. Jets are derivatives by s, and the surface x(s) enters through the coefficients of a form.
"""

from collections.abc import Iterable
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_c1free.errors import format_point
from dolfinx_c1free.geometry.boundary import Neighbours
from dolfinx_c1free.geometry.maps import CellMap, Element, invert, norms, unit
from dolfinx_c1free.geometry.plane import bounds, diagonal, is_surface, plane_axes
from dolfinx_c1free.geometry.rounding import ROUNDING
from dolfinx_c1free.geometry.simplex import Array, simplex
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.parallel.exchange import global_indices, with_ghosts
from dolfinx_c1free.parallel.sharing import connected_labels, keyed_reduction, summed
from dolfinx_c1free.topology.entities import vertices_of

Mask = npt.NDArray[np.bool_]

# Choices, in radians: the most that rounding, and that a curved cell's interpolation, may tilt a
# cell. Two cells together stay below the 0.02 of `conditions.kinks`, and below a corner.
_ROUNDED_TILT, _MOST_TILT = 0.005, 0.2
# The turn t of a quadratic cell whose slack t²/4 reaches that limit.
_COARSE = 2 * _MOST_TILT**0.5
# The sine of the normals' mean tilt at a tip. A choice: a blunter cone is rounded off, which costs
# less than creases that pin the slope there, and very coarse smooth cells stay below it.
_TIP = 0.5
# A flux ∫ (x − c)·n under this share of ∫ |x − c| tells no side. A choice, well above rounding.
_NO_SIDE = 1e-3

# For each UFL domain, the mesh's own `Surface`, and then the smoothed ones that problems were
# solved on, by the elements of their spaces and with the latest last.
_surfaces: WeakKeyDictionary[Any, dict[Any, "Surface"]] = WeakKeyDictionary()


class Surface:
    """What a mesh of triangles in space has beyond a planar one. Immutable; collective.

    An edge is a crease if more than two cells meet there, or if its kink is more than their slack
    explains, or if it ends at a tip. A kink that cells of degree 2 would explain must also be part
    of a line without a loose end. Cells may have either orientation.

    Attributes:
        slack: The angle by which each owned cell's tangents may be off those of the true surface.
        creases: Whether each facet of each owned cell is one.
        branches: Likewise, for those with more than two cells.
        doubtful: Likewise, for those that may only come from cells too coarse for the surface.
        kinks: Likewise, the angle to the cell that continues it best, or zero on the boundary.
        signs: For each owned and ghost cell, what turns ∂x/∂ξ₀ × ∂x/∂ξ₁ into the normal.
        two_sided: Likewise, whether its sheet has two sides.
        one_sided: A place on a sheet that has only one side, like Möbius's strip, or None.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology, cell = mesh.topology, simplex(2)
        self._nodes, count = mesh.geometry.x.copy(), topology.index_map(2).size_local
        self._shape: tuple[Element, Array] | None = None
        self._published: tuple[Any, ...] = ()
        maps, size = CellMap(mesh, slice(count)), diagonal(mesh)
        self.slack, loose = (_slack(maps, size, q) for q in (maps.element.degree, 2))
        topology.create_connectivity(2, 1)
        facets = topology.connectivity(2, 1).array.reshape(-1, 3)[:count]
        vertices = vertices_of(mesh, 2)[:count]
        ids = global_indices(topology.index_map(0))[vertices][:, cell.facets]
        rising = ids[..., 0] < ids[..., 1]

        # Smooth neighbours have opposite conormals. Compare them at Gauss's three points.
        points = [cell.quadrature(5, facet)[0] for facet in range(3)]
        inward = np.stack([conormals(_jacobians(maps, points[f]), f) for f in range(3)], axis=1)
        inward = np.where(rising[..., None, None], inward, inward[:, :, ::-1]).reshape(-1, 3, 3)
        pairs = Neighbours(mesh.comm, global_indices(topology.index_map(1))[facets].ravel())
        gaps = np.sqrt(np.mean(norms(inward[pairs.rows] + pairs.others(inward)) ** 2, axis=1))
        kinks, slack = np.where(pairs.counts > 0, np.inf, 0), self.slack.repeat(3)
        np.fmin.at(kinks, pairs.rows, gaps)
        smooth = gaps <= slack[pairs.rows] + pairs.others(slack)
        self.kinks = 2 * np.arcsin(np.minimum(kinks / 2, 1)).reshape(-1, 3)
        self.branches = (pairs.counts > 1).reshape(-1, 3)
        self.creases = self.branches.copy()
        self.creases.ravel()[pairs.rows[~smooth]] = True
        loose = loose.repeat(3)
        sure = self.branches | (pairs.counts == 0).reshape(-1, 3)
        sure.ravel()[pairs.rows[gaps > loose[pairs.rows] + pairs.others(loose)]] = True
        self.creases &= _anchored(mesh, self.creases | sure, sure)
        # Measured on spheres and tori of 4 to 24 cells: false creases have kinks under 0.62 t².
        t = _turns(maps)[:, None]
        self.doubtful = self.creases & ~self.branches & (t > _COARSE) & (self.kinks < 0.62 * t**2)
        at_tip = _tips(mesh, maps, self.creases)[vertices][:, cell.facets].any(axis=2)
        self.creases |= at_tip & (pairs.counts > 0).reshape(-1, 3)

        # The normal goes on over a fold, and at a branch into the cell that is in line.
        best = (gaps == kinks[pairs.rows]) & (gaps == pairs.others(kinks))
        joined = (pairs.counts[pairs.rows] == 1) | (smooth & best)
        self._orient(mesh, maps, pairs, joined, (rising ^ [False, True, False]).ravel())

    def _orient(
        self, mesh: Mesh, maps: CellMap, pairs: Neighbours, joined: npt.NDArray, runs: npt.NDArray
    ) -> None:
        """Find `signs`, given which way each cell `runs` along each of its edges.

        The sides of cell c are 2c and 2c + 1. Neighbours that run opposite ways have their even
        sides together.
        """
        comm, cell_map = mesh.comm, mesh.topology.index_map(2)
        even = 2 * global_indices(cell_map)[: cell_map.size_local]
        own, others = even.repeat(3)[pairs.rows], pairs.others(even.repeat(3))
        links = np.column_stack([own, others + (runs[pairs.rows] == pairs.others(runs))])[joined]
        sides = np.r_[even, even + 1]
        labels = connected_labels(comm, np.vstack([np.c_[sides, sides], links, links ^ 1]))
        front, back = labels[: len(sides)].reshape(2, -1)
        place = least(comm, maps.vertices[front == back].mean(axis=1).tolist())
        self.one_sided: str | None = place and format_point(place)
        signs, sheets = np.where(front <= back, 1.0, -1.0), np.minimum(front, back)

        # The first of these that is not zero is made positive: the flux of x from the sheet's
        # centroid, which is three times any enclosed volume; that from the mesh's; n_z; n_y; n_x.
        areas = signs[:, None] * np.cross(*maps.chords.transpose(2, 0, 1))
        x, weights = maps.vertices.mean(axis=1) - bounds(mesh)[0], norms(areas)[:, None]
        moments = np.hstack([weights * x, weights])
        totals = keyed_reduction(comm, sheets, moments, np.add), comm.allreduce(moments.sum(axis=0))
        arms = [x - total[..., :3] / total[..., 3:] for total in totals]
        fluxes = np.column_stack([*((arm * areas).sum(axis=1) for arm in arms), areas[:, ::-1]])
        reach = norms(maps.chords.swapaxes(1, 2)).max(axis=1)
        scales = weights * np.column_stack([*(norms(arm) + reach for arm in arms), np.ones_like(x)])
        fluxes, scales = (keyed_reduction(comm, sheets, part, np.add) for part in (fluxes, scales))
        deciding = (np.abs(fluxes) > _NO_SIDE * scales).argmax(axis=1)
        signs[fluxes[np.arange(len(x)), deciding] < 0] *= -1
        self.signs = with_ghosts(comm, cell_map, signs)
        self.two_sided = with_ghosts(comm, cell_map, front != back)

    def maps(self, mesh: Mesh, cells: npt.NDArray | slice) -> CellMap:
        """The maps of some owned or ghost cells onto this surface."""
        maps = CellMap(mesh, cells)
        maps.signs = self.signs[cells]
        if self._shape is not None:
            maps.element, maps.offsets = self._shape[0], self._shape[1][cells]
        return maps

    def reshaped(self, mesh: Mesh, element: Element, offsets: Array) -> "Surface":
        """The surface through the same vertices, with other `CellMap.offsets`. Collective."""
        other = copy(self)
        other._shape = element, with_ghosts(mesh.comm, mesh.topology.index_map(2), offsets)
        return other

    def publish(self, mesh: Mesh, elements: Iterable[Any]) -> None:
        """Have expressions evaluated on this surface, above all those in these UFL elements."""
        known = _surfaces[mesh.ufl_domain()]
        for element in elements:
            known.pop(element, None)
            known[element] = self
        self._published = tuple(element for element in known if known[element] is self)

    def reinstate(self, mesh: Mesh) -> None:
        """Publish it again if the nodes were elsewhere for a while, and are back. Collective."""
        surface_of(mesh)
        for element in self._published:
            _surfaces[mesh.ufl_domain()].setdefault(element, self)


def surface_of(mesh: Mesh) -> Surface | None:
    """The mesh's own surface, or None if the mesh is flat. Collective."""
    domain = mesh.ufl_domain()
    if not is_surface(mesh):
        _surfaces.pop(domain, None)
        return None
    same = domain in _surfaces and np.array_equal(_surfaces[domain][None]._nodes, mesh.geometry.x)
    if not mesh.comm.allreduce(same, op=MPI.LAND):
        _surfaces[domain] = {None: Surface(mesh)}
    return _surfaces[domain][None]


def mesh_axes(mesh: Mesh) -> tuple[Array, float]:
    """As `plane_axes`, but x, y and z for a surface. Collective."""
    if surface_of(mesh) is None:
        return plane_axes(mesh)
    return np.eye(3), diagonal(mesh)


def published(mesh: Mesh, elements: Iterable[Any] = ()) -> Surface:
    """The surface last solved on: with the highest of these UFL elements, or else with any.

    `surface_of` must have been called.
    """
    known, wanted = _surfaces[mesh.ufl_domain()], set(elements)
    own = sorted((each for each in known if each in wanted), key=lambda e: e.embedded_superdegree)
    return known[[*known, *own][-1]]


def conormals(jacobians: Array, facet: int) -> Array:
    """The unit vectors that lie in the cell and point into it from a facet, given ∂x/∂ξ there."""
    cell = simplex(2)
    start, end = cell.corners[cell.facets[facet]]
    tangents, inward = unit(jacobians @ (end - start)), jacobians @ (cell.corners[facet] - start)
    return unit(inward - tangents * (inward * tangents).sum(axis=-1, keepdims=True))


def _jacobians(maps: CellMap, points: Array) -> Array:
    return np.broadcast_to(maps.jacobians(points), (len(maps.vertices), len(points), 3, 2))


def _anchored(mesh: Mesh, lines: Mask, sure: Mask) -> Mask:
    """The facets of the cells in `lines`, less those that lead to a loose end and are not `sure`.

    A slight kink that ends in the middle of a sheet comes from badly placed nodes. As a crease it
    would pin the slope wherever it turns.
    """
    vertex_map = mesh.topology.index_map(0)
    ends = vertices_of(mesh, 2)[: len(lines), simplex(2).facets]
    while True:
        counts = np.bincount(
            ends[lines].ravel(), None, vertex_map.size_local + vertex_map.num_ghosts
        )
        # A vertex on one edge alone is counted by that edge's two cells.
        loose = lines & ~sure & (summed(mesh.comm, vertex_map, counts)[ends] == 2).any(axis=2)
        if not mesh.comm.allreduce(loose.any(), op=MPI.LOR):
            return lines
        lines = lines & ~loose


def _tips(mesh: Mesh, maps: CellMap, creases: Mask) -> Mask:
    """Whether each vertex lies on no crease and yet has no tangent plane, as a cone's tip."""
    vertex_map, vertices = mesh.topology.index_map(0), vertices_of(mesh, 2)[: len(creases)]
    J, count = _jacobians(maps, maps.simplex.corners), vertex_map.size_local + vertex_map.num_ghosts
    normals, sums = unit(np.cross(J[..., 0], J[..., 1])), np.zeros((count, 3, 3))
    np.add.at(sums, vertices, np.nan_to_num(normals[..., None] * normals[..., None, :]))
    # The second eigenvalue of the mean of n nᵀ is the mean square of the normals' tilt.
    squares = np.linalg.eigvalsh(summed(mesh.comm, vertex_map, sums))
    ends = np.bincount(vertices[:, maps.simplex.facets][creases].ravel(), minlength=count)
    tilted = squares[:, 1] > _TIP**2 * squares.sum(axis=1)
    return tilted & (summed(mesh.comm, vertex_map, ends) == 0)


def _slack(maps: CellMap, size: float, degree: int) -> Array:
    """What rounding to six digits and interpolation may do to each cell's tangents.

    If those turn by t within a cell of degree q, they are off by O(t^q). The factors are choices.
    """
    rounded = ROUNDING * size * norms(invert(maps.chords)[0]).max(axis=1)
    t = _turns(maps)
    errors = 0.25 * t**2 * (t / 2) ** max(degree - 2, 0)
    errors = np.clip(errors, _ROUNDED_TILT * maps.curved, _MOST_TILT)
    return np.maximum(np.fmin(rounded, _ROUNDED_TILT), errors)


def _turns(maps: CellMap) -> Array:
    """How far the unit normal, or the tangent of an edge, turns within each cell."""
    J = _jacobians(maps, maps.simplex.corners)
    normals = unit(np.cross(J[..., 0], J[..., 1]))
    corners, facets = maps.simplex.corners, maps.simplex.facets
    edges = [unit(J[:, [a, b]] @ (corners[b] - corners[a])) for a, b in facets]
    turns = [norms(each - np.roll(each, 1, axis=1)).max(axis=1) for each in (normals, *edges)]
    return np.max(turns, axis=0)
