"""The tangent planes of a surface at the nodes of θ, and the smooth surface that is solved on.

Polynomial cells meet with small kinks. Their coordinates are then not C¹ splines, so neither is a
rigid rotation, and a thin shell locks. So the coordinates are projected onto the splines, and all
is integrated on the surface that those describe. Only the solver's `Geometry` changes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.conditions.constraints import spline_constraints
from dolfinx_c1free.conditions.frames import frames_of
from dolfinx_c1free.conditions.kinds.hinge import continuity_constraints, split
from dolfinx_c1free.conditions.placing import Placement
from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.conditions.system import ConstrainedSystem
from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.geometry.boundary import CORNER_ANGLE, Neighbours
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import Element, norms, unit
from dolfinx_c1free.geometry.plane import bounds
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.geometry.surface import conormals
from dolfinx_c1free.linalg.blocks import Term
from dolfinx_c1free.linalg.options import SolverOptions
from dolfinx_c1free.parallel.collective import greatest, least
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.spaces.components import Spline, TangentPlanes
from dolfinx_c1free.spaces.nodes import Nodes, lagrange_nodes
from dolfinx_c1free.spaces.product import ProductSpace

# A smaller kink, in radians, is left as it is. A choice: it strains a rigid rotation of a shell
# with a thickness of 10⁻⁵ of its size by 10⁻⁵ of what bending does.
_SMOOTH = 1e-10
# From this degree the splines on any mesh can follow a smooth surface.
LOWEST_DEGREE = 5
# The length ℓ of the projection's norm is a cell's diameter over this times the geometry's degree.
# Measured on spheres of degree 2, 5 and 8: a longer one shifts the surface, which costs up to two
# digits of the eigenvalues, and a shorter one makes its curvature up to five times as rough.
_WAVES = 3
_FAILED = "No smooth surface was found through the vertices. Mesh more finely, or raise the degree."


def tangent_planes(
    geometry: Geometry, degree: int, nodes: Nodes, named: npt.NDArray[np.bool_] | None = None
) -> TangentPlanes:
    """The mean plane of the cells at each node of θ. Collective.

    It is spanned by the two small eigenvectors of Σ n nᵀ, whatever the senses of the normals. Any
    `named` facets of the cells first take their mean tangents, as a smoothed surface has already.
    """
    element = geometry.simplex.lagrange(degree - 1)
    J = np.empty((geometry.count, element.dim, 3, 2))
    J[:] = geometry.tangents_at(np.arange(geometry.count), element.points)
    if named is not None:
        _take_mean_tangents(geometry, J, named)
    own, across = np.split(nodes.of_cells, [element.dim], axis=1)
    normals = unit(np.cross(J[..., 0], J[..., 1]))
    axes = np.linalg.eigh(nodes.total(own, normals[..., None] * normals[..., None, :]))[1][..., :2]
    if across.shape[1]:
        J = np.concatenate([J, _unfolded(geometry, J, nodes, axes, element)], axis=1)
    return TangentPlanes(axes, axes[nodes.of_cells].swapaxes(2, 3) @ J)


def _take_mean_tangents(geometry: Geometry, J: Array, named: npt.NDArray[np.bool_]) -> None:
    """Give two named edges one tangent where they meet straight on, to within their slack.

    The kink between two polynomial arcs would stop a support or a hinge from turning. `J` has
    ∂x/∂ξ at each cell's nodes, vertices first, and is changed in place.
    """
    assert geometry.surface is not None
    cell, (cells, facets, ends) = geometry.simplex, np.nonzero(named[..., None].repeat(2, axis=2))
    here, there = cell.facets[facets, ends], cell.facets[facets, 1 - ends]
    tangents = np.einsum("cia,ca->ci", J[cells, here], cell.corners[there] - cell.corners[here])
    pairs = Neighbours(geometry.comm, geometry.vertex_ids[geometry.cell_vertices[cells, here]])
    ids = global_indices(geometry.facet_map)[geometry.cell_facets[cells, facets]]
    directions, slack = unit(tangents), geometry.surface.slack[cells]
    gaps = norms(directions[pairs.rows] + pairs.others(directions))
    # The same edge in another cell counts with 1, and the edge that continues it with -1.
    senses = 1.0 * (ids[pairs.rows] == pairs.others(ids))
    senses -= gaps <= pairs.others(widest := _of_edge(pairs, senses, slack)) + widest[pairs.rows]
    means = directions / slack[:, None] ** 2
    np.add.at(means, pairs.rows, senses[:, None] * pairs.others(means))
    means = unit(means)
    changes = means * (means * tangents).sum(axis=1, keepdims=True) - tangents
    # This leaves the tangent of the cell's other edge as it is.
    np.add.at(J, (cells, here), -changes[:, :, None] * cell.normals[there, None])


def _of_edge(pairs: Neighbours, same: Array, slack: Array) -> Array:
    """For each row, the greatest slack among the cells of its edge, so that all decide alike."""
    widest = slack.copy()
    np.maximum.at(widest, pairs.rows, same * pairs.others(slack))
    return widest


def _unfolded(geometry: Geometry, J: Array, nodes: Nodes, axes: Array, element: Element) -> Array:
    """∂x/∂ξ at the nodes of each facet, turned about it into the plane of the node across it."""
    closures = np.array(element.entity_closure_dofs[1])
    own = nodes.of_cells[:, closures]
    across = nodes.of_cells[:, element.dim :].reshape(own.shape)
    J = J[:, closures]
    inward = np.stack([conormals(J[:, facet], facet) for facet in range(3)], axis=1)
    edges = np.diff(geometry.simplex.corners[geometry.simplex.facets], axis=1)[:, 0]
    tangents = np.einsum("cfnia,fa->cfni", J, edges)
    onward = unit(np.cross(np.cross(*np.moveaxis(axes, 2, 0))[across], tangents))
    # A node inside a crease has one cell, whose conormal gives the sense. Vertices have several,
    # and take the sense from the next node along the edge.
    senses = nodes.total(own[:, :, 2:], inward[:, :, 2:])[
        across[:, :, [2, -1, *range(2, len(closures[0]))]]
    ]
    onward *= np.sign((onward * senses).sum(axis=3, keepdims=True))
    # Turning takes the inward conormal to minus the neighbour's.
    turned = J - (inward + onward)[..., None] * (inward[..., None, :] @ J)
    is_split = (own != across)[..., None, None]
    return np.where(is_split, turned, J).reshape(len(J), closures.size, 3, 2)


def smoothed(placement: Placement) -> Geometry:
    """The geometry whose coordinates are splines on each smooth sheet. Collective.

    They pass through the vertices. Expressions are evaluated on that surface from then on.
    """
    geometry, fields, surface = placement.geometry, placement.fields, placement.geometry.surface
    assert surface is not None
    if placement.splines:
        _warn_of_facets(placement)
        degree = min(fields.of_component[k].element.degree for k in placement.splines)
        space = coordinate_space(geometry, degree, placement)
        start = _interpolated(space)
        if (kink := _largest_kink(space, start))[0] > _SMOOTH:
            if degree < LOWEST_DEGREE:
                raise C1FreeError(
                    f"The surface is curved or slightly kinked, as at {kink[1]}, and splines of "
                    f"degree {degree} cannot follow it. Use degree {LOWEST_DEGREE} or more."
                )
            element = geometry.simplex.lagrange(degree)
            surface = surface.reshaped(geometry.mesh, element, _projected(space, start, element))
            geometry = geometry.on(surface)
        surface.publish(geometry.mesh, (space.ufl_element() for space in fields.spaces))
    return geometry


def _warn_of_facets(placement: Placement) -> None:
    """Warn of creases that no support names, if flat facets or coarse cells may have made them."""
    geometry, vertices, surface = placement.geometry, placement.vertices, placement.geometry.surface
    assert surface is not None
    named = on_cells(geometry, (s for s in placement.placed if s.index >= 0))
    shallow = surface.creases & ~surface.branches & ~named & (surface.kinks < CORNER_ANGLE)
    on_crease = vertices.total(vertices.of_cells[:, geometry.simplex.facets][shallow]) > 0
    suspects = on_crease[vertices.of_cells].all(axis=1) & ~geometry.curved
    if place := least(geometry.comm, geometry.corners[suspects].mean(axis=1).tolist()):
        warn(
            f"The flat cells near {geometry.describe(np.array(place))} meet at shallow folds. If "
            "they stand for a curved surface, the solution is far too stiff: curve them with "
            "meshing.curve, or read the drawing with order=5 or more. If the folds are meant, mesh "
            "each face with two cells across or more."
        )
    coarse = (surface.doubtful & ~named).any(axis=1)
    if place := least(geometry.comm, geometry.corners[coarse].mean(axis=1).tolist()):
        warn(
            f"The curved cells near {geometry.describe(np.array(place))} are too coarse to tell a "
            "fold from a smooth surface. They were joined as a fold, which is too stiff if none is "
            "meant. Mesh the surface more finely, with ten cells or more round a circle."
        )


def coordinate_space(geometry: Geometry, degree: int, placement: Any) -> ProductSpace:
    """One spline, which is held at the vertices, and may kink at the creases. Collective.

    `placement` is a `Placement`, or the `BoundaryConditions` made from one.
    """
    assert geometry.surface is not None
    whole, creases = lagrange_nodes(geometry, degree - 1), geometry.surface.creases
    any_crease = geometry.comm.allreduce(bool(creases.any()), op=MPI.LOR)
    nodes = split(geometry, degree, whole, creases) if any_crease else whole
    named = geometry.exterior | on_cells(geometry, placement.placed)
    planes = tangent_planes(geometry, degree, nodes, named)
    frames = frames_of(geometry, degree, nodes, (), (), whole, planes)
    held = np.ones(placement.vertices.count, dtype=bool)
    spline = Spline(degree, nodes, placement.vertices, *frames, held, creases, False, planes)
    span = geometry.comm.allreduce(geometry.diameters.max(initial=0), op=MPI.MAX)
    return ProductSpace(geometry, [spline], span)


def _interpolated(space: ProductSpace) -> Array:
    """The local states of x, y and z, from their values at the vertices and θ = Fᵀ."""
    geometry, planes = space.geometry, space.splines[0].planes
    assert planes is not None
    local = np.zeros((3, space.layout.size))
    local[:, space.dofs(0, "rotation")] = planes.axes.swapaxes(0, 1)
    local[:, space.dofs(0, "deflection")[:, 0]] = (
        geometry.x - bounds(geometry.mesh)[0]
    ).T / space.span
    return local


def _largest_kink(space: ProductSpace, start: Array) -> tuple[float, str]:
    """How far those states' slopes are off the cells' own at the nodes, and where. Collective."""
    geometry, cells = space.geometry, space.unknowns.all_cells
    points = geometry.simplex.lagrange(space.splines[0].degree - 1).points
    slopes = space.unknowns.evaluate(cells, space.tabulate([(0, 1), (0, 2)], points), None, start)
    gaps = (slopes.transpose(1, 2, 0, 3) - geometry.tangents_at(cells, points)) @ geometry.inverses[
        :, None
    ]
    kinks = np.abs(gaps).max(axis=(1, 2, 3))
    return greatest(
        geometry.comm, [(kinks[c], geometry.describe_cell(c)) for c in np.argsort(kinks)[-1:]]
    )


@contextmanager
def projection(space: ProductSpace) -> Iterator[ConstrainedSystem]:
    """The system whose energy is Σ ∫ |∇∇X|² + X² / ℓ⁴ over the cells. Collective."""
    geometry, cells, slots = (
        space.geometry,
        space.unknowns.all_cells,
        [(0, 0), (0, 3), (0, 4), (0, 5)],
    )
    points, weights = geometry.simplex.quadrature(2 * space.splines[0].degree)
    sizes = np.zeros((5, geometry.count))
    sizes[0], sizes[4] = (_WAVES * geometry.degree / geometry.diameters) ** 4, 1
    # The mixed derivative counts twice.
    factors = geometry.volumes[:, None] * sizes[[0, 4, 4, 4]].T * [1, 1, 2, 1]
    push, table = space.push(slots, slots, cells, points), space.table(slots, points, weights)
    D = push.swapaxes(2, 3) * factors[:, None, None] @ push
    constraints = [*spline_constraints(space, 0), *continuity_constraints(space, 0)]
    options = SolverOptions.of(None, "c1free_surface_", None)
    system = ConstrainedSystem(space, constraints, options, lambda *_: _FAILED)
    try:
        system.set_matrix([Term(cells, table, D, table)], {(0, 0): sizes}, regular=True)
        yield system
    finally:
        system.destroy()


def _projected(space: ProductSpace, start: Array, element: Element) -> Array:
    """The offsets at an element's nodes of the splines X that are nearest to x in that energy."""
    geometry, unknowns = space.geometry, space.unknowns
    assert geometry.surface is not None
    points, weights = geometry.simplex.quadrature(2 * element.degree)
    maps = geometry.surface.maps(geometry.mesh, unknowns.all_cells)
    x = np.moveaxis(maps.positions(points) - bounds(geometry.mesh)[0], 2, 0)[..., None]
    second = maps.at(points).derivatives(2).transpose(1, 2, 3, 0)
    own = np.concatenate([x, np.broadcast_to(second, (*x.shape[:3], 3))], axis=3)
    with projection(space) as system:
        cells, table, D, _ = cast(Term, system.product.terms[0])
        misfit = own * np.sqrt(weights)[:, None] - unknowns.evaluate(cells, table, None, start)
        loads = np.zeros_like(start)
        unknowns.integrate(cells, table, D, misfit, loads)
        for local, load in zip(start, loads, strict=True):
            lift = local[: space.layout.owned].copy()
            step = system.solve(
                space.layout.sum_to_owners(load), -system.product.constrain(lift), lift=lift
            )
            local += space.layout.with_ghosts(step)
    # The values at the vertices would only add a constant, and its round-off.
    start[:, space.dofs(0, "deflection")] = 0
    values = unknowns.evaluate(cells, space.table([(0, 0)], element.points), None, start)
    values = np.moveaxis(values[..., 0], 0, 2)
    return values - barycentric(element.points) @ values[:, :3]
