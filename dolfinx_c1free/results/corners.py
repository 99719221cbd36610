"""The concentrated forces at a plate's corners."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.errors import failing_together, warn
from dolfinx_c1free.geometry.boundary import CORNER_ANGLE, HalfEdges
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.problems.discrete.discretisation import Discretisation
from dolfinx_c1free.problems.discrete.problem import Solution

# Between a clamped and a simply supported edge, moments are unbounded from an angle of 128.7° on
# (the root of tan 2ω = 2ω, where the corner's leading term has the exponent 2).
_MIXED_TURN = np.radians(180 - 128.7)


class _Outline(HalfEdges):
    """The half-edges of a plate's boundary, without its periodic faces. Collective.

    Attributes:
        cells, facets, corners: Each one's cell, and the numbers of its edge and vertex in that.
        nodes: Its vertex among those of the boundary conditions.
        normals: The outward normal there.
        turns: Negative at a re-entrant corner.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        geometry, conditions = discretisation.geometry, discretisation.conditions
        cell, vertices = geometry.simplex, conditions.vertices
        cells, facets = np.nonzero(geometry.exterior & ~conditions.periodicity.paired)
        self.cells, self.facets = cells.repeat(2).astype(np.int32), facets.repeat(2)
        self.corners = cell.facets[facets].ravel()
        self.nodes = vertices.of_cells[self.cells, self.corners]
        ends = cell.corners[cell.facets[facets]]
        tangents = np.einsum(
            "ceia,ca->cei", geometry.tangents_at(cells, ends), ends[:, 1] - ends[:, 0]
        )
        super().__init__(geometry.comm, vertices.ids[self.nodes].reshape(-1, 2), tangents)
        # Edges 0 and 2 of the reference cell run anticlockwise, and edge 1 clockwise.
        clockwise = (geometry.determinants[cells] < 0) != (facets == 1)
        signs = (np.where(clockwise, -1, 1)[:, None] * [1, -1]).reshape(-1, 1)
        self.normals = signs * self.tangents[:, ::-1] * [1, -1]
        self.turns[(self.bends * self.normals).sum(axis=1) > 0] *= -1


def at_corners(
    solution: Solution, components: Sequence[int], dtype: np.dtype
) -> tuple[Array, Array]:
    """The held corners, and each component's force there, on every rank. Collective.

    The force is the jump in the twisting moment: the sum of n·M t over the two edges, with the
    tangent t leading away from the corner.
    """
    discretisation = solution.problem.discretisation
    geometry, vertices = discretisation.geometry, discretisation.conditions.vertices
    splines, dim = discretisation.space.splines, geometry.mesh.geometry.dim
    if (
        geometry.dim != 2
        or geometry.surface is not None
        or not all(k in splines for k in components)
    ):
        return np.empty((0, dim)), np.empty((0, len(components)), dtype)
    outline = _Outline(discretisation)
    held = np.transpose([splines[k].held[outline.nodes] for k in components])
    kept = held.any(axis=1) & (np.abs(outline.turns) > CORNER_ANGLE)
    cells, corners, nodes = outline.cells[kept], outline.corners[kept], outline.nodes[kept]
    local = discretisation.space.layout.with_ghosts(solution.state)
    with failing_together(geometry.comm, "The moments at the corners cannot be evaluated"):
        moments = _moments(solution, local, cells, geometry.simplex.corners[corners, None])
    moments = moments if dtype.kind == "c" else moments.real
    (nx, ny), (tx, ty) = outline.normals[kept].T, outline.tangents[kept].T
    twists = np.einsum(
        "ckj,jc->ck", moments[:, components], [nx * tx, (nx * ty + ny * tx) / 2, ny * ty]
    )
    forces = np.where(held[kept], vertices.total(nodes, twists)[nodes], 0)
    own = vertices.ids[nodes], geometry.corners[cells, corners, :dim], forces
    ids, points, forces = map(np.concatenate, zip(*geometry.comm.allgather(own), strict=True))
    order = np.lexsort(points.T[::-1])
    order = order[np.sort(np.unique(ids[order], return_index=True)[1])]
    return points[order], forces[order]


def warn_of_singular_joints(
    discretisation: Discretisation, k: int, shared: npt.NDArray[np.bool_]
) -> None:
    """Warn where two supports meet at unbounded moments, since their forces are too. Collective.

    Args:
        discretisation: The problem's.
        k: A C¹ component.
        shared: Whether several of its supports hold each vertex.
    """
    geometry, supports = discretisation.geometry, discretisation.conditions.supports[k]
    if geometry.dim != 2 or geometry.surface is not None:
        return
    outline = _Outline(discretisation)
    where = outline.cells, outline.facets
    held = on_cells(geometry, (s for s in supports if s.holds_value))[where]
    clamped = on_cells(geometry, (s for s in supports if s.holds_slope))[where]
    limits = np.where(clamped != outline.partner(clamped), _MIXED_TURN, -CORNER_ANGLE)
    singular = shared[outline.nodes] & held & outline.partner(held) & (outline.turns < limits)
    x = geometry.corners[outline.cells, outline.corners]
    if place := least(geometry.comm, x[singular].tolist()):
        warn(
            f"Two supports meet at {geometry.describe(np.array(place))}, where the moments are "
            "unbounded. The force on each may grow without limit as the mesh is refined: use "
            "their sum."
        )


def _moments(solution: Solution, local: Array, cells: npt.NDArray, points: Array) -> Array:
    """What multiplies v_xx, v_xy and v_yy of each component in the residual, at a point a cell."""
    variational, known = solution.problem.variational, solution.known
    space = solution.problem.discretisation.space
    moments = np.zeros((len(cells), len(space.components), 6), complex)
    for integral in [*variational.load, *(() if known else variational.matrix)]:
        test, *trial = integral.slots
        if integral.kind != "cell" or all(jet < 3 for _, jet in test):
            continue
        for entities in integral.entities:
            if not len(rows := np.flatnonzero(np.isin(cells, entities.cells))):
                continue
            where = cells[rows], points[rows]
            if integral.values.quadrature is not None:
                moments[rows] = np.nan
                continue
            values = integral.values(
                *where, None, known(integral.values.functions, *where) if known else None
            )[:, 0]
            if trial:
                jets = {k: space.jets(k, local, *where)[:, 0] for k in {k for k, _ in trial[0]}}
                values = -np.einsum("cij,jc->ci", values, [jets[k][:, jet] for k, jet in trial[0]])
            moments[rows[:, None], *np.transpose(test)] -= values
    return moments[..., 3:]
