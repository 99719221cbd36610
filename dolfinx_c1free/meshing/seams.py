"""Finding parts of a mesh that touch or overlap without sharing their nodes.

Just outside a sound mesh's boundary there is no cell. The cells over a point are counted from the
boundary alone, as the times that a ray from it leaves the mesh less the times that it enters. A
surface has no outside. There the middle of a boundary edge must not lie on another cell.
"""

from functools import cache
from itertools import chain
from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError, format_point, warn
from dolfinx_c1free.geometry.boundary import by_position
from dolfinx_c1free.geometry.location import project
from dolfinx_c1free.geometry.maps import CellMap, geometry_element, norms
from dolfinx_c1free.geometry.plane import bounds, is_surface, plane_axes
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.topology.domain import is_periodic
from dolfinx_c1free.topology.entities import on_boundary, vertices_of

# A gap narrower than this, relative to the facet beside it, is a seam. A choice: wider than the
# rounding of a file's coordinates, and narrower than any slot that is meant.
_GAP = 1e-4
# The straight pieces that stand for a curved edge.
_PIECES = 16
# Bounds the memory for the pairs of a facet and a ray near it.
_FACETS_AT_ONCE = 2000
# Turns the axes, so that no ray runs along a line of a regular grid.
_SKEW = np.array([[0.83, 0.29, -0.41], [-0.37, 0.79, 0.23], [0.31, 0.17, 0.89]])

# The meshes that have been checked, or may have slits.
_settled: WeakSet = WeakSet()


def allow_slits(mesh: Mesh) -> None:
    """Say that where a mesh touches itself without sharing nodes, a slit is meant.

    No warning of seams is then given for it, nor for the meshes that this package makes from it.
    Call it on all ranks.

    Example:
        >>> c1free.meshing.allow_slits(msh)
    """
    if not isinstance(mesh, Mesh):
        raise C1FreeError(f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    _settled.add(mesh.ufl_domain())


def inherit_slits(parent: Mesh, child: Mesh) -> None:
    """Spare a mesh the check if the one that it was made from has had it, or may have slits."""
    if parent.ufl_domain() in _settled:
        allow_slits(child)


def warn_of_seams(mesh: Mesh) -> None:
    """Warn, once for each mesh, if parts of it touch or overlap but are not joined. Collective.

    A mesh that is periodic, or a bent line, passes.
    """
    comm = mesh.comm
    if comm.allreduce(mesh.ufl_domain() in _settled, op=MPI.LAND):
        return
    allow_slits(mesh)
    if is_surface(mesh):
        places = _touching_places(mesh)
    else:
        try:
            axes, _ = plane_axes(mesh)
        except C1FreeError:
            return
        skewed = axes @ np.linalg.qr(_SKEW[: axes.shape[1], : axes.shape[1]])[0]
        places = _covered_places(mesh, skewed)
    place = least(comm, places.tolist())
    if place and not is_periodic(mesh):
        warn(
            f"Parts of the mesh touch or overlap near {format_point(place[: mesh.geometry.dim])} "
            "without sharing nodes, so they are solved as if cut apart there. Join them in the "
            "mesher (in gmsh, with BooleanFragments or Coherence). If a slit is meant, pass "
            "slits=True to read_gmsh, or call dolfinx_c1free.meshing.allow_slits(mesh)."
        )


def _touching_places(mesh: Mesh) -> Array:
    """Middles of a surface's boundary edges that lie on cells of other vertices. Collective."""
    topology, count = mesh.topology, mesh.topology.index_map(2).size_local
    outer = on_boundary(mesh)[topology.connectivity(2, 1).array].reshape(-1, 3)[:count]
    maps, (cells, facets) = CellMap(mesh, slice(count)), np.nonzero(outer)
    ends, ids = (
        maps.simplex.facets[facets],
        global_indices(topology.index_map(0))[vertices_of(mesh, 2)],
    )
    middles = maps.simplex.corners[ends].mean(axis=1, keepdims=True)
    probes = CellMap(mesh, cells).positions(middles)[:, 0]
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[:count]].astype(float)
    centres = maps.vertices.mean(axis=1)
    radii = 1.1 * norms(x - centres[:, None]).max(axis=1)
    # Two meshes of one curved face differ by a part of their cells' bulge. A hundredth is a choice.
    gaps = _GAP * radii + norms(maps.offsets).max(axis=1) / 100

    asking, copies, route = by_position(mesh.comm, probes, centres, radii)
    probes, own, narrow = map(asking.send, (probes, ids[cells[:, None], ends], radii[cells] / 10))
    x, centres, radii, ids, gaps = (route.send(a[copies]) for a in (x, centres, radii, ids, gaps))
    near = KDTree(probes).query_ball_point(centres, radii)
    probe = np.fromiter(chain.from_iterable(near), dtype=int)
    cell = np.repeat(np.arange(len(near)), list(map(len, near)))
    apart = (own[probe, :, None] != ids[cell, None]).all(axis=(1, 2))
    probe, cell = probe[apart], cell[apart]
    steps = project(lambda rows: CellMap.of_nodes(mesh, x[rows]), cell, probes[probe])[1]
    return probes[probe[norms(steps) <= np.minimum(gaps[cell], narrow[probe])]]


def _boundary(mesh: Mesh) -> tuple[Array, Array, bool]:
    """The boundary of the owned cells.

    Returns:
        The corners of flat pieces that make up the facets, shape (pieces, dim, 3), for each a
        vector into the mesh, and whether facets are divided into several.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    outer = on_boundary(mesh)[topology.connectivity(dim, dim - 1).array]
    tables = _tables(geometry_element(mesh))
    outer = outer.reshape(-1, len(tables[0]))
    cells, facets = np.nonzero(outer[: topology.index_map(dim).size_local])
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]].astype(float)
    pieces, inward = (part[facets] @ x for part in tables)
    return pieces.reshape(-1, dim, 3), inward.reshape(-1, 3), inward.shape[1] > 1


@cache
def _tables(element: Any) -> tuple[npt.NDArray, ...]:
    """For each facet, the nodes' weights in its pieces and inward vectors."""
    corners, tables = basix.geometry(element.cell_type), []
    dim = corners.shape[1]
    for vertices in basix.topology(element.cell_type)[dim - 1]:
        pieces, middles = np.eye(element.dim)[vertices], corners[vertices].mean(axis=0)[None]
        if dim == 2 and element.degree > 1:
            points = np.linspace(corners[vertices[0]], corners[vertices[1]], _PIECES + 1)
            line = element.tabulate(0, points)[0, ..., 0]
            pieces = np.stack([line[:-1], line[1:]], axis=1).reshape(-1, element.dim)
            middles = (points[:-1] + points[1:]) / 2
        slopes = element.tabulate(1, middles)[1:, ..., 0]
        inward = np.einsum("pd,dpn->pn", corners.mean(axis=0) - middles, slopes)
        tables.append((pieces, inward))
    return tuple(map(np.array, zip(*tables, strict=True)))


def _covered_places(mesh: Mesh, axes: Array) -> Array:
    """The points of this rank's boundary that have cells just outside them. Collective.

    A *probe* is a point `_GAP` outside a piece of the boundary: at its middle, and near each
    corner. If the facets are divided into pieces, the middle of every other piece is enough.
    """
    (pieces, inward, divided), box = _boundary(mesh), bounds(mesh)
    dim, rounding = axes.shape[1], np.spacing(np.abs(box).max())
    corners, inward = (pieces - box.mean(axis=0)) @ axes, inward @ axes
    sides = corners[:, 1:] - corners[:, :1]
    normals = _normal_to(sides)
    normals *= -np.sign((normals * inward).sum(axis=1, keepdims=True))
    lengths = np.linalg.norm(sides[:, 0] if dim > 1 else inward, axis=1)
    # The smallest facets of a graded mesh are too close to round-off to have an outside.
    probed = (_GAP * lengths > 1e3 * rounding) & normals.any(axis=1)
    probed[1::2] &= not divided
    steps = normals[probed] / np.linalg.norm(normals[probed], axis=1, keepdims=True)
    steps *= _GAP * lengths[probed, None]
    weights = np.vstack([np.full(dim, 1 / dim), 0.8 * np.eye(dim) + 0.2 / dim])
    weights = weights[:1] if divided else weights
    probes = (weights @ corners[probed] + steps[:, None]).reshape(-1, dim)

    # Rays run up the last axis. Each facet is sent to the ranks that get the rays near its shadow.
    leaving = np.sign(normals[:, -1])
    corners, leaving = corners[leaving != 0], leaving[leaving != 0]
    asking, copies, route = by_position(mesh.comm, _shadow(probes), *_circles(corners))
    counts = _cells_over(
        asking.send(probes), route.send(corners[copies]), route.send(leaving[copies])
    )
    return (weights @ pieces[probed]).reshape(-1, 3)[asking.reply(counts) > 0]


def _shadow(x: Array) -> Array:
    """The projections of points along the last axis, with three coordinates."""
    return x[..., :-1] @ np.eye(x.shape[-1] - 1, 3)


def _circles(corners: Array) -> tuple[Array, Array]:
    """The centre and the radius of a circle around each facet's shadow."""
    centres = _shadow(corners.mean(axis=1))
    return centres, 1.01 * np.linalg.norm(_shadow(corners) - centres[:, None], axis=2).max(axis=1)


def _normal_to(vectors: Array) -> Array:
    """The cross product of each dim − 1 vectors, given with shape (n, dim − 1, dim)."""
    if vectors.shape[2] == 3:
        return np.cross(vectors[:, 0], vectors[:, 1])
    return vectors[:, 0, ::-1] * (1, -1) if vectors.shape[2] == 2 else np.ones((len(vectors), 1))


def _cells_over(probes: Array, corners: Array, leaving: Array) -> Array:
    """How many cells cover each probe: the sum of `leaving` over the facets that its ray crosses.

    `leaving` is 1 where the ray leaves the mesh, and -1 where it enters. It crosses a facet if the
    probe's barycentric coordinates in the facet's shadow are all positive, and the facet is higher.
    """
    (centres, radii), tree = _circles(corners), KDTree(_shadow(probes))
    counts = np.zeros(len(probes))
    for start in range(0, len(corners), _FACETS_AT_ONCE):
        some = slice(start, start + _FACETS_AT_ONCE)
        near = tree.query_ball_point(centres[some], radii[some], return_sorted=False)
        probe = np.fromiter(chain.from_iterable(near), dtype=int)
        facet = start + np.repeat(np.arange(len(near)), list(map(len, near)))
        around = corners[facet] - probes[probe, None]
        weights = _normal_to(around[..., :-1].swapaxes(1, 2))
        weights *= np.sign(weights.sum(axis=1, keepdims=True))
        above = (weights * around[..., -1]).sum(axis=1) > 0
        hit = (weights > 0).all(axis=1) & above
        counts += np.bincount(probe[hit], leaving[facet[hit]], len(probes))
    return counts
