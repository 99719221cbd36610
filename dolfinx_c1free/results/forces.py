"""Support reactions, from the residual of the discrete equations."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import product
from math import factorial, prod
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.conditions.kinds import PointSupport
from dolfinx_c1free.conditions.kinds.directed_support import DirectedSupport
from dolfinx_c1free.conditions.support import Forces, on_cells
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array, Simplex, barycentric
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.problems.base import last_solution
from dolfinx_c1free.problems.discrete.discretisation import Discretisation
from dolfinx_c1free.problems.discrete.problem import Solution
from dolfinx_c1free.results.corners import at_corners, warn_of_singular_joints
from dolfinx_c1free.spaces.nodes import Nodes

# Steps of iterative refinement on the multiplier. A choice: each gains as much as a penalty step.
_CORRECTIONS = 2


class Reactions(NamedTuple):
    """The forces that hold a field, positive where they oppose a positive load.

    ``supports.sum(axis=0) + foundation`` equals ``load``. For a vector field, each force has the
    field's shape as trailing axes. Those of a complex solution are complex.

    Attributes:
        supports: The total force on each entry of ``bcs``, in their order. An obstacle's is
            its contact force. A companion field's ``fem.dirichletbc`` has NaN, outside the balance.
        columns: The force at each point of the point supports, in the order given.
        corner_points: The held corners of a plate, one row each, sorted by their coordinates.
            A surface mesh has none.
        corner_forces: The concentrated force at each of them. It is part of `supports`.
        foundation: What terms in the test function itself carry, such as soil or springs.
        load: The total load. In a nonlinear problem it is net of those terms, and `foundation` is
            0.
    """

    supports: Array
    columns: Array
    corner_points: Array
    corner_forces: Array
    foundation: Any
    load: Any


def reactions(problem: Any, space: Any = None) -> Reactions:
    """The support reactions of a solved problem, the same on all ranks. Collective.

    They come from the discrete equations, so they balance the load on any mesh. Supports along
    edges that meet at a vertex share its force equally, which includes about half of each edge
    beside it. But a shell's plane of symmetry takes all of that force along its normal.
    A column on such a support carries nothing, and columns at one point share equally.
    At degree 2, where the plate locks, only the sum over all supports is reliable.

    A corner is where the outline turns by more than 35°. Its force is the jump in the twisting
    moment of the bilinear form, so use `forms.kirchhoff` for it. At a singular corner, such as a
    re-entrant one, it grows as the mesh is refined, and so may the forces on two supports that
    meet there, which draws a warning. Their sum does not. Where a clamped edge meets a free one,
    the corner force tends to zero, but slowly. A stiffness in a quadrature element has no value at
    a corner, and the force there is NaN.

    After ``method="three-step"``, this costs a solve by the coupled formulation.

    Args:
        problem: A `LinearProblem` or a `NonlinearProblem`.
        space: The field or component, as for a support. By default the first C¹ field.

    Raises:
        C1FreeError: If the problem is not solved, or its data have changed since.

    Example:
        >>> bcs = [c1free.clamped(west), c1free.simply_supported(east)]
        >>> with c1free.LinearProblem(a, L, bcs) as problem:
        ...     w = problem.solve()
        ...     print(c1free.results.reactions(problem).supports.round(6))
        [0.625 0.375]
    """
    with one_thread():
        solution = last_solution(problem, "reactions")
        discretisation = solution.problem.discretisation
        if discretisation.phases:
            raise C1FreeError(
                "reactions is not available where periodic has a phase. Leave `phase` out, and "
                "mesh as many periods as the wave takes to repeat, or put ∇ + ik for ∇."
            )
        fields = discretisation.fields
        if space is not None:
            return _reactions(solution, *fields.components_of(space, "The space of reactions"))
        field = fields.of_component[min(discretisation.space.splines, default=0)]
        return _reactions(solution, field.components, field.shape)


def _reactions(solution: Solution, components: range, shape: tuple[int, ...]) -> Reactions:
    discretisation = solution.problem.discretisation
    space, bcs = discretisation.space, discretisation.conditions.bcs
    residual, internal, multiplier = _equilibrium(solution)
    dtype, is_complex = residual.dtype, np.iscomplexobj(residual)
    supports, totals = (np.zeros((rows, len(components)), dtype) for rows in (len(bcs), 2))
    columns: dict[int, Array] = {}
    for i, k in enumerate(components):
        # The totals are the work of A x and of the load in a unit lift of the whole component.
        name, scale = ("deflection", space.span) if k in space.splines else ("value", 1.0)
        dofs = space.dofs(k, name)[: space.groups[k, name].nodes.index_map.size_local, 0]
        totals[:, i] = internal[dofs].sum() / scale, solution.load[dofs].sum() / scale
        if k not in space.splines:
            supports[:, i] = _on_ordinary(discretisation, k, residual)
            continue
        # A support's force is linear in these, so its class needs to know real ones alone.
        for unit, part in [(1, np.real), (1j, np.imag)][: 1 + is_complex]:
            for index, force in _on_spline(solution, k, part(residual), part(multiplier)):
                supports[index, i] += unit * np.sum(force)
                if isinstance(bcs[index], PointSupport):
                    columns.setdefault(index, np.zeros((len(force), len(components)), dtype))
                    columns[index][:, i] += unit * force
    for k, field in enumerate(discretisation.fields.of_component):
        if field.companion:
            supports[list(discretisation.conditions.dirichlet.marks[k])] = np.nan
    discretisation.comm.Allreduce(MPI.IN_PLACE, totals)
    points, corners = at_corners(solution, components, dtype)
    at_points = np.concatenate([supports[:0], *(columns[index] for index in sorted(columns))])
    supports, at_points, corners = (
        part.reshape(len(part), *shape) for part in (supports, at_points, corners)
    )
    foundation, load = (total.reshape(shape) if shape else total.item() for total in totals)
    return Reactions(supports, at_points, points, corners, foundation, load)


def _equilibrium(solution: Solution) -> tuple[Array, Array, Array]:
    """The residual f − A x − Cᵀ r on owned and ghost unknowns, A x on the owned ones, and r.

    The solver's multiplier r holds the round-off of x times the penalty. Corrections that are never
    added to x remove it, so that no force is left at the free unknowns.
    """
    system, layout = solution.problem.system, solution.problem.discretisation.space.layout

    def applied(operator: CellOperator, x: Array | None, multiplier: Array | None = None) -> Array:
        """A x + Cᵀ multiplier, at the fixed unknowns too."""
        local = None if x is None else layout.with_ghosts(x)
        return layout.sum_to_owners(operator.local_apply(local, multiplier))

    internal = applied(CellOperator(system.product.unknowns, solution.terms), solution.state)
    multiplier = solution.multiplier
    residual = solution.load - internal - applied(system.product, None, multiplier)
    if solution.contact:
        residual = residual + solution.contact.load
    for _ in range(_CORRECTIONS):
        # Nothing was factorised if there was nothing to solve for.
        if found := system.correction(residual):
            gain = applied(system.product, found[0])
            residual = residual - gain - applied(system.product, None, found[1])
            internal, multiplier = internal + gain, multiplier + found[1]
    return layout.with_ghosts(residual), internal, multiplier


def _on_ordinary(discretisation: Discretisation, k: int, residual: Array) -> Array:
    """The force on each entry of `bcs` from a component that is not C¹: that at its held nodes."""
    space, conditions = discretisation.space, discretisation.conditions
    nodes = space.components[k].nodes  # type: ignore[union-attr]
    marks, totals = conditions.dirichlet.marks[k], np.zeros(len(conditions.bcs), residual.dtype)
    held = {index: nodes.total(nodes.of_cells[mask]) > 0 for index, mask in marks.items()}
    shares = _shares(nodes, residual[space.dofs(k, "value")[:, 0]], sum(held.values()))
    for index, mask in held.items():
        totals[index] = shares @ mask
    return discretisation.comm.allreduce(totals)


def _on_spline(
    solution: Solution, k: int, residual: Array, multiplier: Array
) -> Iterator[tuple[int, Any]]:
    """Each support of a C¹ component, by its index in `bcs`, and the force that its class finds."""
    discretisation, system = solution.problem.discretisation, solution.problem.system
    conditions, vertices = discretisation.conditions, discretisation.conditions.vertices
    space, kinds = discretisation.space, conditions.by_kind(k)
    blocks = [*zip(system.constraints, system.product.split_rows(multiplier), strict=True)]
    blocks = [(rows, r.ravel()) for rows, r in blocks if k in (rows.component, *rows.others)]
    on_rows = {
        kind: np.concatenate([np.zeros(0), *(r for rows, r in blocks if rows.source is kind)])
        for kind in kinds
    }

    # A direction ties the components' forces together.
    directed: Any = kinds.get(DirectedSupport)
    tied = list(directed[0].components) if directed else [k]
    holders = np.zeros((vertices.count, len(tied)))
    for count, j in zip(holders.T, tied, strict=True):
        count += sum(conditions.held_vertices([support]) for support in conditions.supports[j])
    totals = np.column_stack([_vertex_forces(discretisation, j, residual) for j in tied])
    if directed:
        held = space.unknowns.fixed[np.hstack([space.dofs(j, "deflection") for j in tied])]
        totals, on_rows[DirectedSupport] = DirectedSupport.share_vertices(
            directed, conditions, totals, held, holders, on_rows[DirectedSupport]
        )
    own = tied.index(k)
    warn_of_singular_joints(discretisation, k, holders[:, own] > 1)
    at_vertices = _shares(vertices, totals[:, own], holders[:, own])

    contact: dict[int, float] = defaultdict(float)
    for bound, force in solution.contact.totals if solution.contact else ():
        contact[bound.place] += force * (bound.component == k)
    for kind, placed in kinds.items():
        found = kind.reactions(placed, conditions, Forces(at_vertices, on_rows[kind], contact))
        # The joints at a shell's creases are not in `bcs`, and have a negative index.
        yield from ((s.index, f) for s, f in zip(placed, found, strict=True) if s.index >= 0)


def _shares(nodes: Nodes, forces: Array, holders: Any) -> Array:
    """Each holder's equal share of the force at each node. Zero at ghosts, to count it once."""
    owned = np.arange(nodes.count) < nodes.index_map.size_local
    return owned * forces / np.maximum(holders, 1)


def _vertex_forces(discretisation: Discretisation, k: int, residual: Array) -> Array:
    """The force at each vertex: the work of the residual in a virtual lift of that vertex.

    The residual at a single unknown depends on multipliers that are not unique. Its work on a C¹
    function does not. So along each held facet the lift falls smoothly from 1 at the vertex to 0
    at the others, and the moments at the nodes of θ do work on its slope there.
    """
    space, conditions = discretisation.space, discretisation.conditions
    geometry, vertices, spline = space.geometry, conditions.vertices, space.splines[k]
    cell = geometry.simplex
    forces = residual[space.dofs(k, "deflection")[:, 0]] / space.span
    if cell.dim == 1:
        return forces
    element, nodes = cell.lagrange(spline.degree - 1), spline.rotations
    held = on_cells(geometry, (s for s in conditions.supports[k] if s.holds_value))
    cells, facets = np.nonzero(held)
    places, ends = np.array(element.entity_closure_dofs[cell.dim - 1])[facets], cell.facets[facets]
    at = nodes.of_cells[cells[:, None], places]
    moments = (space.rotations(k, residual) / np.maximum(nodes.total(at), 1)[:, None])[at]

    # The rows of T are the facet's tangents, from its first vertex to the others. A function with
    # the derivatives s along them has the gradient Tᵀ (T Tᵀ)⁻¹ s.
    along = (cell.corners[ends[:, 1:]] - cell.corners[ends[:, :1]])[:, None]
    T = along @ geometry.tangents_at(cells, element.points[places]).swapaxes(2, 3)
    conjugate = np.linalg.solve(T @ T.swapaxes(2, 3), T @ moments[..., None])[..., 0]
    work = np.einsum("cnt,cnvt->cv", conjugate, _step_slopes(cell, spline.degree)[facets])
    return forces + vertices.total(vertices.of_cells[cells[:, None], ends], work)


@cache
def _step_slopes(cell: Simplex, degree: int) -> Array:
    """The slopes of each vertex's smooth step, shape (facets, nodes, vertices, tangents).

    A step is 1 at its vertex and 0 at the facet's others: the sum of the cubic or quintic Bernstein
    polynomials that peak nearest to it. Ties are shared, so the steps sum to 1.
    """
    element, order = cell.lagrange(degree - 1), 5 if degree >= 5 else 3
    closure = np.array(element.entity_closure_dofs[cell.dim - 1])
    weights = np.take_along_axis(barycentric(element.points)[closure], cell.facets[:, None], axis=2)
    slopes = np.zeros((*weights.shape, cell.dim))
    exponents = np.array([*product(range(order + 1), repeat=cell.dim)])
    for powers in exponents[exponents.sum(axis=1) == order]:
        shares = (powers == powers.max()) / np.sum(powers == powers.max())
        factor = factorial(order) / prod(map(factorial, powers))
        for axis in np.flatnonzero(powers):
            lower = np.prod(weights ** (powers - (np.arange(cell.dim) == axis)), axis=2)
            slopes[..., axis] += factor * powers[axis] * lower[..., None] * shares
    return slopes[..., 1:] - slopes[..., :1]
