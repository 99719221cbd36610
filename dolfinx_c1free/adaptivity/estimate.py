"""The error in energy or in a goal, estimated from solves of higher degree."""

from contextlib import ExitStack
from numbers import Integral
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.adaptivity.enrichment import (
    Level,
    energies,
    enriched,
    inverse_iteration,
    solved_again,
)
from dolfinx_c1free.adaptivity.goal import dual, extrapolated
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.runtime import logged, one_thread
from dolfinx_c1free.problems.base import discrete_problem, functions_of, gradient_of, last_solution
from dolfinx_c1free.problems.discrete.cancellation import Cancellation
from dolfinx_c1free.problems.discrete.discretisation import HIGHEST_DEGREE
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution
from dolfinx_c1free.problems.eigen import EigenProblem, last_modes
from dolfinx_c1free.problems.eigen.solution import Cluster
from dolfinx_c1free.problems.linear import LinearProblem
from dolfinx_c1free.problems.nonlinear import NonlinearProblem
from dolfinx_c1free.problems.sensitivity.functional import Functional, written

Estimable = LinearProblem | NonlinearProblem | EigenProblem
KINDS = "a LinearProblem, a NonlinearProblem or an EigenProblem"

# By dimension. Below this degree C¹ splines lock, so a comparison would miss the error.
_UNLOCKED = {1: 2, 2: 5, 3: 5}
# Curvatures below this fraction of rotation / span count as a rigid motion. This and the next are
# choices, about a thousand times the solver's tolerance.
_RIGID = 1e-7
# A solution or a goal below this fraction of what cancels in it counts as zero.
_CANCELLED = 1e-8
# The pole of inverse iteration over the smallest eigenvalue. A choice: near zero, but not so near
# that rigid motions make the matrix singular.
_POLE = -0.0317


class ErrorEstimate(NamedTuple):
    """An estimate of the error in the energy norm, or in a goal.

    Attributes:
        cells: The error in each cell, as a piecewise constant Function. For a goal it is the
            dual-weighted indicator, in the goal's units and without a sign.
        total: The root of the sum of their squares. For a goal, its exact value minus the
            computed one, which is complex if the goal is.
        relative: The size of `total` over the solution's energy norm, or over the goal's value.
            Where that is round-off, as in a rigid motion or under a load that cancels, a share of
            what cancels stands in for it.
    """

    cells: fem.Function
    total: Any
    relative: float


def estimate_error(
    problem: Estimable, *, count: int | None = None, goal: ufl.Form | int | None = None
) -> ErrorEstimate:
    """Estimate the error of a solved problem, in the energy norm or in a goal. Collective.

    The problem is solved again on the same mesh, two degrees higher and at degree 5 at least, and
    the estimate is the norm of the difference. The two highest degrees are compared with two
    degrees lower, which overestimates a smooth solution's error. The norm is the root of a(e, e)
    with the terms of each order taken by their size, so it is positive for any form. For a
    nonlinear problem a is the Jacobian. That estimate is no bound: at a singular corner it is
    about half the error.

    A goal is also computed two degrees higher still, and extrapolated. Both estimates leave out the
    difference between the mesh and a curved outline. The problem is left as it was.

    Args:
        problem: A `LinearProblem`, a `NonlinearProblem` or an `EigenProblem`.
        count: How many of an eigenproblem's modes to take, 1 by default. The estimate is the root
            of the sum of their squared relative errors. An eigenvalue's is about the square of its
            mode's. A repeated value takes the mean over all its modes.
        goal: A form in ``problem.u`` as for `sensitivity`, or the index of an eigenvalue.

    Raises:
        C1FreeError: If the problem is not solved, or its data have changed since.

    Example:
        >>> with c1free.LinearProblem(a, L, [c1free.clamped(west)]) as problem:
        ...     w = problem.solve()  # a quartic, which the space holds
        ...     print(c1free.estimate_error(problem).relative < 1e-8)
        True
    """
    return estimate_with_scale(problem, count, goal)[0]


def estimate_with_scale(problem: Any, count: Any, goal: Any) -> tuple[ErrorEstimate, float]:
    """That of `estimate_error`, and what it is relative to."""
    if not isinstance(problem, Estimable):
        raise C1FreeError(
            f"estimate_error takes {KINDS}, not a {type(problem).__name__}. "
            "Make one, and call its solve method."
        )
    count = checked_count(problem, count, goal)
    with one_thread(), logged("Estimate"), ExitStack() as stack:
        if isinstance(problem, EigenProblem):
            total, cells, scale = _of_modes(problem, count, goal is not None, stack)
        else:
            total, cells, scale = _of_solution(problem, goal, stack)
    space = fem.functionspace(discrete_problem(problem).discretisation.fields.mesh, ("DG", 0))
    function = fem.Function(space, name="error", dtype=np.float64)
    function.x.array[space.dofmap.list[: len(cells), 0]] = cells
    function.x.scatter_forward()
    total = complex(total) if total.imag else float(total.real)
    return ErrorEstimate(function, total, float(abs(total) and abs(total) / scale)), scale


def checked_count(problem: Estimable, count: Any, goal: Any) -> int:
    """How many modes an estimate needs, if the problem and the arguments allow one."""
    variational = discrete_problem(problem).variational
    if variational.entity_maps or variational.is_compiled:
        raise C1FreeError(
            "The error cannot be estimated with entity_maps or companion fields. Adapt the mesh to "
            "the C¹ fields alone, under a like load, or compare two degrees."
        )
    if not isinstance(problem, EigenProblem):
        if count is not None or isinstance(goal, Integral):
            raise C1FreeError(
                f"count, and an index as the goal, are for an EigenProblem. For a "
                f"{type(problem).__name__} leave count out, and let the goal be a form."
            )
        return 0
    for name, given, least in ("count", count, 1), ("goal", goal, 0):
        if given is not None and (type(given) is bool or not isinstance(given, Integral)):
            raise C1FreeError(
                f"{name} is of type {type(given).__name__}. For an EigenProblem, count is a number "
                "of modes, and goal the index of an eigenvalue."
            )
        if given is not None and given < least:
            raise C1FreeError(f"{name} is {given}. Give {least} or more.")
    return int(count or 1) if goal is None else int(goal) + 1


def _of_solution(problem: Any, goal: Any, stack: ExitStack) -> tuple[complex, Array, float]:
    """The error, its share in each owned cell, and what it is relative to."""
    solution, functions = last_solution(problem, "estimate_error"), functions_of(problem)
    discrete, comm = solution.problem, solution.problem.comm
    gains, degrees = _gains(discrete, goal is not None)
    levels = [Level(discrete, [solution.state], solution.known)]
    if goal is not None:
        _check_goal(problem, discrete, goal)
        # Of its own, so that the user's problem keeps its factors.
        same = stack.enter_context(enriched(discrete, 0))
        known = solution.known and same.known_jets(functions, solution.state)
        same.update(known)
        levels = [Level(same, [solution.state], known)]
    levels += [solved_again(solution, stack.enter_context(enriched(discrete, g))) for g in gains]
    errors, *sizes = energies(levels[0], levels[1], levels[gains[0] > 0])
    energy, without_slopes = comm.allreduce(np.sum(sizes, axis=1))
    if solution.known and discrete.discretisation.space.splines:
        # The Jacobian takes a large rotation for a stretch, which dwarfs a thin shell's energy.
        energy = np.fmin(energy, without_slopes + _work(solution, functions))
    energy = max(energy, _rigid_energy(levels[1]) + _cancelled_energy(levels[1]))
    if goal is None:
        return np.sqrt(comm.allreduce(errors.sum())), np.sqrt(errors), np.sqrt(energy)
    duals = (dual(level, functions, goal, g) for level, g in zip(levels, [0, *gains], strict=True))
    values, adjoints = zip(*duals, strict=True)
    weight = comm.allreduce(energies(adjoints[0], adjoints[1], levels[1])[1].sum())
    scale = max(abs(values[0]), _CANCELLED * np.sqrt(energy * weight))
    return *extrapolated(levels, adjoints, values, degrees), scale or abs(values[2])


def _work(solution: Solution, functions: list[fem.Function]) -> float:
    """The size of (F(u) − F(0))(u), which is a(u, u) if F is linear. NaN if F(0) is. Collective."""
    problem, rest = solution.problem, solution._replace(state=0 * solution.state)
    with written(rest, functions), np.errstate(all="ignore"):
        forces = problem.load(problem.known_jets(functions, rest.state)) - solution.load
        return abs(problem.comm.allreduce(np.vdot(solution.state, forces)))


def _check_goal(problem: Any, discrete: DiscreteProblem, goal: Any) -> None:
    if discrete.discretisation.conditions.bounds:
        raise C1FreeError(
            "A goal's error cannot be estimated with an obstacle, as contact has no adjoint. "
            "Leave out goal, or put the contact in F as a stiff foundation."
        )
    # This checks the form.
    Functional(discrete, functions_of(problem), goal)
    if goal.ufl_domains() != (discrete.discretisation.fields.mesh.ufl_domain(),):
        raise C1FreeError("The goal integrates over another mesh. Give it the problem's as domain.")
    if any(f is gradient_of(problem) for f in goal.coefficients()):
        raise C1FreeError("The goal holds problem.theta. Write ufl.grad of problem.u in its place.")


def _of_modes(
    problem: EigenProblem, count: int, of_value: bool, stack: ExitStack
) -> tuple[complex, Array, float]:
    """As `_of_solution`, for the first `count` modes or for the last one's eigenvalue."""
    found = last_modes(problem, "estimate_error")
    discrete, pencil = found.problem, found.pencil
    if count > len(found.values):
        raise C1FreeError(
            f"The estimate needs {count} modes, but the last solve found {len(found.values)}. "
            f"Call solve({count})."
        )
    gains, degrees = _gains(discrete, of_value)
    # Each copy of the last value counts alike, whether or not the solve has returned it.
    cluster = found.cluster(count - 1)
    reach = np.abs(cluster.values - found.values[count - 1]).max() + _RIGID * abs(cluster.values[0])
    copies = np.abs(found.values[:count] - found.values[count - 1]) <= reach
    others = np.flatnonzero(~copies)[: 0 if of_value else count]
    values = np.concatenate([found.values[others], cluster.values])
    shares = np.ones(len(values))
    shares[len(others) :] = (1 if of_value else copies.sum()) / len(cluster.values)
    # The values of rigid motions are round-off, or with damping its root.
    elastic = np.abs(values) > _RIGID * pencil.least
    sizes = np.abs(values[elastic]) ** (1 + pencil.damped)
    shift = _POLE * sizes.min() if len(sizes) else -(abs(found.pole) ** (1 + pencil.damped))
    # Each mode gets the energy 1. Rigid motions have none, so the shift stands in for their value.
    states = np.vstack([found.states[others], cluster.states])
    a, b = (np.sum(states.conj() * form.apply(states), axis=1) for form in (pencil.a, pencil.b))
    a, b = np.abs(discrete.comm.allreduce(np.array([a, b])))
    scales = np.sqrt(shares / np.maximum(a, -shift * b))[:, None]
    lefts = cluster.lefts * (elastic * shares)[:, None] / scales if of_value else states[:0]
    modes = Cluster(values, states * scales, lefts)
    steps = [([Level(discrete, list(side)) for side in modes[1:]], 0j)]
    for gain in gains:
        other = stack.enter_context(enriched(discrete, gain))
        steps.append(inverse_iteration(found, modes, shift, other, gain))
    levels = [sides[0] for sides, _ in steps]
    if of_value:
        adjoints, changes = [sides[1] for sides, _ in steps], [change for _, change in steps]
        error, cells = extrapolated(levels, adjoints, changes, degrees)
        size = max(abs(found.values[count - 1]), (-shift) ** (1 / (1 + pencil.damped)))
        return error.real if found.hermitian else error, cells, size
    errors = energies(levels[0], levels[1], levels[gains[0] > 0])[0]
    return np.sqrt(discrete.comm.allreduce(errors.sum())), np.sqrt(errors), 1.0


def _gains(problem: DiscreteProblem, for_goal: bool) -> tuple[list[int], Array]:
    """What to add to the degrees, and the lowest C¹ degree before and after each."""
    discretisation = problem.discretisation
    degrees = [spline.degree for spline in discretisation.space.splines.values()] or [5]
    gain = max(2, _UNLOCKED[discretisation.geometry.dim] - min(degrees))
    highest = HIGHEST_DEGREE[discretisation.geometry.dim]
    gains = [gain, gain + 2] if for_goal else [gain if max(degrees) + gain <= highest else -2]
    if max(degrees) + gains[-1] > highest:
        raise C1FreeError(
            f"A goal's error is estimated {gains[-1]} degrees higher, but {highest} is the most. "
            f"Use degree {highest - gains[-1]} or less, or leave out goal."
        )
    return gains, min(degrees) + np.array([0.0, *gains])


def _rigid_energy(level: Level) -> float:
    """The energy of curvatures `_RIGID` times the largest rotation over the span. Collective."""
    space, comm = level.problem.discretisation.space, level.problem.comm
    magnitudes, components = level.problem.matrix.magnitudes, space.component_of(level.states[0])
    energy = 0.0
    for k in (k for k, j in magnitudes if k == j):
        size = comm.allreduce(np.abs(level.states[0][components == k]).max(initial=0), op=MPI.MAX)
        rotation = size if k in space.splines else size / space.span
        stiffness = magnitudes[k, k][4] / space.span**2 + magnitudes[k, k][2]
        energy += (_RIGID * rotation) ** 2 * comm.allreduce(stiffness @ space.geometry.volumes)
    return energy


def _cancelled_energy(level: Level) -> float:
    """The energy under `_CANCELLED` times the terms of the load, with random signs. Collective."""
    space, cancellation = level.problem.discretisation.space, Cancellation(level.problem)
    load = _CANCELLED * cancellation.load(level.states[0], level.known)
    components = space.component_of(load)
    works = np.real(load.conj() * cancellation.response(load))
    works = np.bincount(components, works, len(space.components))
    return float(np.abs(space.layout.comm.allreduce(works)).sum())
