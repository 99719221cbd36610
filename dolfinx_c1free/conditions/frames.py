"""The directions in which supports hold θ = ∇w at its nodes, and axes that line up with them.

A facet that holds w holds θ along its tangents. One that holds the slope holds θ along its normal.
At a node, the held directions of all facets there span a subspace. The node's unknowns are taken in
orthonormal axes whose first ones span it, and those unknowns are fixed.

Polynomial arcs meet with a tiny kink, and their two tangents would pin θ, as in Babuška's paradox.
So each direction has a slack, the angle by which it may be wrong. Directions that agree to within
their slack count as one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.conditions.support import Support, on_cells
from dolfinx_c1free.geometry.boundary import CORNER_ANGLE
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import CellMap, invert, unit
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.exchange import Route
from dolfinx_c1free.spaces.components import Frames, JacobianCorrections, TangentPlanes
from dolfinx_c1free.spaces.nodes import Nodes

Mask = npt.NDArray[np.bool_]

# The slack of a straightened facet, in radians: round-off, in cells as slender as 10⁵ to 1.
STRAIGHT_SLACK = 5e-11
# The least and the greatest slack at the ends of a curved edge. Choices: the least covers rounded
# coordinates, and twice the greatest is still well below a corner.
CURVED_SLACK, _MOST_SLACK = 0.01, 0.2
# On a smoothed surface. A choice: the most that unenforced rows leave of a kink.
_SMOOTHED_SLACK = 1e-3
# Axes this close to x, y and z are those but for round-off, and cells then need not rotate θ.
_UNROTATED = 1e-14


class Directions(NamedTuple):
    """Unit vectors along which θ is held, one in each row.

    Attributes:
        cell, facet, node: Where. `node` counts the facet's nodes, its vertices first.
        is_normal: Whether it is the facet's normal, and not a tangent.
        vector: Shape (rows, dim).
        slack: The angle by which it may be wrong.
        weight: Its share in a mean of directions.
        homogeneous: Whether a support without data holds it.
    """

    cell: npt.NDArray
    facet: npt.NDArray
    node: npt.NDArray
    is_normal: Mask
    vector: Array
    slack: Array
    weight: Array
    homogeneous: Mask

    def take(self, rows: npt.NDArray | slice) -> "Directions":
        """Some of the rows."""
        return Directions._make(column[rows] for column in self)


def bent_facets(geometry: Geometry) -> Mask:
    """Whether each facet of each owned cell is curved."""
    bent, cells = np.zeros_like(geometry.exterior), np.flatnonzero(geometry.curved)
    if len(cells):
        maps = CellMap(geometry.mesh, cells)
        bent[cells] = maps.offsets[:, maps.element.entity_closure_dofs[1]].any(axis=(2, 3))
    return bent


def facet_normals(
    geometry: Geometry, cells: npt.NDArray, facets: npt.NDArray, degree: int
) -> tuple[Array, Array]:
    """Some facets' outward unit normals at their Lagrange nodes, vertices first, and their slack.

    The shapes are (facets, nodes, dim) and (facets, nodes).
    """
    element = geometry.simplex.lagrange(degree)
    closures = element.entity_closure_dofs[geometry.dim - 1]
    normals = geometry.straight_facets(cells)[0][np.arange(len(cells)), facets]
    normals = normals[:, None].repeat(len(closures[0]), axis=1)
    slack = np.full(normals.shape[:2], STRAIGHT_SLACK)
    if (curved := bent_facets(geometry)[cells, facets]).any():
        for facet in set(facets[curved].tolist()):
            some, points = curved & (facets == facet), element.points[closures[facet]]
            normals[some] = geometry.facet_at(cells[some], facet, points)[0]
        in_order = normals[curved][:, [0, *range(2, degree + 1), 1]]
        turns = np.linalg.norm(np.diff(in_order, axis=1), axis=2).sum(axis=1)
        # An interpolant's end points off a smooth curve by O(turn^degree). The factors are choices.
        errors = 0.06 * turns**2 if geometry.degree == 2 else 0.03 * turns**3
        slack[curved, :2] = np.clip(errors, CURVED_SLACK, _MOST_SLACK)[:, None]
    return normals, slack


def normals_in(
    planes: TangentPlanes, geometry: Geometry, cells: npt.NDArray, facets: npt.NDArray, degree: int
) -> Array:
    """As `facet_normals`, the outward conormals of a surface in the planes of their nodes."""
    closures = np.array(geometry.simplex.lagrange(degree).entity_closure_dofs[1])
    inverses = invert(planes.jacobians[cells[:, None], closures[facets]])[0]
    return unit(np.einsum("ca,cnai->cni", geometry.simplex.normals[facets], inverses))


def frames_of(
    geometry: Geometry,
    degree: int,
    nodes: Nodes,
    supports: Sequence[Support],
    hinges: Sequence[Support],
    whole: Nodes,
    planes: TangentPlanes | None = None,
) -> tuple[Frames, JacobianCorrections]:
    """What the supports hold at the nodes of θ. Collective.

    Args:
        geometry: The mesh, straightened.
        degree: Of the spline.
        nodes: Those of its gradient.
        supports: Its supports.
        hinges: Its hinges. They hold nothing, but a kink stops them from turning too.
        whole: The nodes before the hinges split them.
        planes: Those of a surface, whose edges have their mean tangents already.

    Returns:
        The axes at the nodes, and what turns the ends of curved edges onto their mean tangent.
    """
    values, slopes = [s for s in supports if s.holds_value], [s for s in supports if s.holds_slope]
    held = np.array([on_cells(geometry, kind) for kind in (values, slopes)])
    homogeneous = np.array(
        [
            on_cells(geometry, (s for s in kind if not s.has_data[i]))
            for i, kind in enumerate((values, slopes))
        ]
    )
    polygon = on_cells(geometry, (s for s in slopes if s.curved)) & ~held[0]
    directions, corrections = (
        held_directions(geometry, degree, held, homogeneous, polygon, planes),
        [],
    )
    if hinges and geometry.any_curved and not planes:
        # Where a hinge's tangent and the supports there agree, all of them take their mean.
        along = np.array([on_cells(geometry, hinges) & ~held[0], np.zeros_like(polygon)])
        tangents, count = (
            held_directions(geometry, degree, along, along, along[1]),
            len(directions.cell),
        )
        both = Directions._make(map(np.concatenate, zip(directions, tangents, strict=True)))
        both, smoothed = _span_at_nodes(geometry, degree, whole, both)[1:]
        directions, smoothed[:count] = both.take(slice(count)), False
        corrections.append(_corrections(geometry, both.take(smoothed)))
    frames, directions, smoothed = _span_at_nodes(geometry, degree, nodes, directions)
    corrections.append(_corrections(geometry, directions.take(smoothed & ~directions.is_normal)))
    return frames, JacobianCorrections._make(map(np.concatenate, zip(*corrections, strict=True)))


def held_directions(
    geometry: Geometry,
    degree: int,
    held: Mask,
    homogeneous: Mask,
    polygon: Mask,
    planes: TangentPlanes | None = None,
) -> Directions:
    """The directions that this rank's facets hold.

    Args:
        geometry: The mesh.
        degree: Of the spline.
        held: Whether each facet of each cell holds w, and the slope. Shape (2, cells, facets).
        homogeneous: Likewise, for the supports without data.
        polygon: Whether each facet is straight, but stands for a curve.
        planes: On a surface, the axes that the directions are given in.
    """
    dim, (cells, facets) = geometry.dim, np.nonzero(held[0] | held[1])
    if planes:
        normals = normals_in(planes, geometry, cells, facets, degree - 1)
        slack = np.full(normals.shape[:2], _SMOOTHED_SLACK)
    else:
        normals, slack = facet_normals(geometry, cells, facets, degree - 1)
    slack[polygon[cells, facets], :dim] = CORNER_ANGLE / 2
    vectors = [normals]
    if dim == 2:
        vectors.insert(0, normals[..., ::-1] * (-1, 1))
    if dim == 3:
        ends = geometry.simplex.facets[:, :2].T
        edges = geometry.chords(cells, *ends)[np.arange(len(cells)), facets, None]
        edges = np.broadcast_to(edges / np.linalg.norm(edges, axis=2, keepdims=True), normals.shape)
        vectors[:0] = edges, np.cross(normals, edges)

    is_normal = (np.arange(dim) == dim - 1).astype(int)
    wanted = held[:, cells, facets][is_normal, :, None].repeat(normals.shape[1], axis=2)
    which, rows, node = np.nonzero(wanted)
    where, slack = (cells[rows], facets[rows]), slack[rows, node]
    if planes and geometry.surface:
        # Tangents are exact. A normal gives way to them, and to another at a smooth vertex.
        loose = (which == 1) & (node < 2)
        slack[loose] = np.maximum(2 * geometry.surface.slack[where[0][loose]], CURVED_SLACK)
    # Weights of 1 / length give a polygon the normal of the circle through three of its vertices.
    sizes = geometry.volumes[cells, None] / geometry.straight_facets(cells)[1]
    weights = 1 / (slack**2 * sizes[rows, facets[rows]])
    return Directions(
        *where,
        node,
        which == dim - 1,
        np.array(vectors)[which, rows, node],
        slack,
        weights,
        homogeneous[is_normal[which], *where],
    )


def _span_at_nodes(
    geometry: Geometry, degree: int, nodes: Nodes, directions: Directions
) -> tuple[Frames, Directions, Mask]:
    """Bring all ranks' directions at each node together. Collective.

    Returns:
        The frames; the directions, with those at the ends of curved edges replaced by their node's
        axis if that is the only one held; and which were replaced.
    """
    dim, element = geometry.dim, geometry.simplex.lagrange(degree - 1)
    closure = np.array(element.entity_closure_dofs[dim - 1])
    at = nodes.of_cells[directions.cell, closure[directions.facet, directions.node]]
    held = np.flatnonzero(nodes.total(at))

    # Each rank that has a node asks for its frame with a row of zeros.
    keys = nodes.ids[np.concatenate([held, at])]
    route = Route(geometry.comm, keys % geometry.comm.size)
    groups = np.unique(route.send(keys), return_inverse=True)[1]
    columns = directions.vector, directions.slack, directions.weight, directions.homogeneous
    padded = (np.concatenate([np.zeros((len(held), *c.shape[1:]), c.dtype), c]) for c in columns)
    found = _orthonormalised(groups, *map(route.send, padded))
    axes, counts = (route.reply(part[groups])[: len(held)] for part in found)

    own = np.searchsorted(held, at)
    smoothed = (directions.slack >= CURVED_SLACK) & (counts[own, 0] == 1)
    vectors = np.where(smoothed[:, None], axes[own, :, 0], directions.vector)
    fixed = np.arange(dim) < counts[:, :, None]
    projectors = np.einsum("nik,nmk,njk->nmij", axes, fixed, axes)
    plain = np.all(np.abs(projectors * (1 - np.eye(dim))) <= _UNROTATED, axis=(1, 2, 3))
    axes[plain], fixed[plain] = np.eye(dim), np.einsum("nmii->nmi", projectors[plain]) > 0.5
    frames = Frames(held, axes, fixed[:, 0], fixed[:, 1])
    return frames, directions._replace(vector=vectors), smoothed


def _orthonormalised(
    groups: npt.NDArray, vectors: Array, slack: Array, weights: Array, homogeneous: Mask
) -> tuple[Array, npt.NDArray]:
    """Gram-Schmidt with pivoting on each group of vectors. It drops what is within their slack.

    The pivots are the homogeneous vectors first, and among those the ones of straight facets.

    Returns:
        For each group, orthonormal axes in columns. Also how many of the first ones span all its
        vectors, and how many span the homogeneous ones.
    """
    count, dim = groups.max(initial=-1) + 1, vectors.shape[1]
    axes, counts = np.zeros((count, dim, dim)), np.zeros((count, 2), dtype=np.int64)
    starts, inexact = np.searchsorted(np.sort(groups), np.arange(count)), slack >= CURVED_SLACK
    for step in range(dim):
        sizes = np.linalg.norm(vectors, axis=1)
        new = sizes > np.sin(slack)
        pivots = np.lexsort((-sizes, inexact, ~homogeneous, ~new, groups))[starts]
        found = new[pivots]
        axis = vectors[pivots] * found[:, None]
        if step == 0 and inexact.any():
            # An inexact pivot gives way to the mean of the vectors that agree with it.
            cosines = (vectors * axis[groups]).sum(axis=1)
            alike = np.abs(cosines) >= np.cos(slack + slack[pivots][groups])
            shares = np.sign(cosines) * alike * weights
            mean = np.column_stack([np.bincount(groups, shares * column) for column in vectors.T])
            axis[inexact[pivots]] = mean[inexact[pivots]]
        axis[found] /= np.linalg.norm(axis[found], axis=1, keepdims=True)
        axes[:, :, step] = axis
        counts += np.column_stack([found, found & homogeneous[pivots]])
        vectors = vectors - (vectors * axis[groups]).sum(axis=1, keepdims=True) * axis[groups]
        slack = slack + (slack[pivots] * found)[groups]
    return np.linalg.qr(axes)[0], counts


def _corrections(geometry: Geometry, ends: Directions) -> JacobianCorrections:
    """Changes to J at the ends of curved edges, which project their tangents onto `ends.vector`.

    The tangent of the cell's other edge at that vertex stays as it is.
    """
    cell = geometry.simplex
    if not len(ends.cell):
        return JacobianCorrections(ends.cell, ends.cell, np.empty((0, cell.dim, cell.dim)))
    here, there = (cell.facets[ends.facet, node] for node in (ends.node, 1 - ends.node))
    jacobians = geometry.jacobians_at(ends.cell, cell.corners[here, None])[:, 0]
    tangents = np.einsum("cia,ca->ci", jacobians, cell.corners[there] - cell.corners[here])
    changes = ends.vector * (ends.vector * tangents).sum(axis=1, keepdims=True) - tangents
    return JacobianCorrections(ends.cell, here, -changes[:, :, None] * cell.normals[there, None])
