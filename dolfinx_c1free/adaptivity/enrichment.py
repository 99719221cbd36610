"""Solutions on the same mesh at a higher degree, and the energy of their differences."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.errors import failing_together
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution, quietly
from dolfinx_c1free.problems.eigen.solution import Cluster, EigenSolution
from dolfinx_c1free.problems.newton.contact import ContactSolver
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.spaces.prolongation import prolong

# Newton's default snes_rtol.
_CONTACT_RTOL = 1e-10


class Level(NamedTuple):
    """Some states at one degree, and the jets at which a nonlinear problem was linearised."""

    problem: DiscreteProblem
    states: Sequence[Array]
    known: KnownJets | None = None


@contextmanager
def enriched(problem: DiscreteProblem, gain: int) -> Iterator[DiscreteProblem]:
    """The problem at a degree so much higher, with its true Jacobian. Collective."""
    variational = problem.variational
    if variational.exact:
        variational = replace(variational, matrix=variational.read(variational.exact)[0])
    if gain:
        mass = [integral.raised(gain) for integral in variational.mass]
        variational = replace(variational.raised(gain), mass=mass)
    auxiliary = problem.auxiliary(variational)
    try:
        with quietly():
            yield auxiliary
    finally:
        auxiliary.destroy()


def as_functions(problem: DiscreteProblem, state: Array) -> list[fem.Function]:
    """New Functions that hold a state. Collective."""
    dtype = np.complex128 if problem.discretisation.phases else state.dtype.type
    functions = [fem.Function(V, dtype=dtype) for V in problem.discretisation.fields.spaces]
    problem.discretisation.transfer.write(state, [u.x.array for u in functions])
    return functions


def _prolonged(problem: DiscreteProblem, state: Array, other: DiscreteProblem) -> Array:
    """A state of one problem as one of the other."""
    fields, given = other.discretisation.fields, [u.x.array for u in as_functions(problem, state)]
    arrays = [fem.Function(V, dtype=given[0].dtype.type).x.array.copy() for V in fields.spaces]
    prolong(problem.discretisation.fields, given, fields, arrays, None)
    return other.discretisation.transfer.read(arrays)


def solved_again(solution: Solution, other: DiscreteProblem) -> Level:
    """The other problem's solution, or if it is nonlinear, one Newton step towards that."""
    if solution.known is None:
        return Level(other, [other.solve().state])
    start = _prolonged(solution.problem, solution.state, other)
    known = other.known_jets(other.variational.unknowns, start)
    contact = ContactSolver(other) if other.discretisation.conditions.bounds else None
    if contact:
        contact.hold_loosely()
    other.update(known)
    residual, forces = other.residual(start, known), other.system.product.apply(start, None)
    if not contact:
        return Level(other, [other.solve_for(forces - residual, other.lift())], known)
    # A step with contact must set out from a state that is C¹ and obeys the supports.
    state = other.solve_for(forces, other.lift())
    residual += other.system.product.apply(state - start, None)
    contact.start(state, _CONTACT_RTOL)
    with np.errstate(all="ignore"):
        step = contact.step(state, np.zeros(len(other.obstacles.components)), -residual)[0]
    return Level(other, [state + step], known)


def inverse_iteration(
    found: EigenSolution, modes: Cluster, shift: float, other: DiscreteProblem, gain: int
) -> tuple[list[Level], complex]:
    """Solve S y = D x in the other problem for each mode x, where T(λ) = S − D. Collective.

    S is its matrix less the shift times its mass. As y is linear in x, no modes of the two problems
    have to be paired. The left modes, if there are any, give z likewise by the adjoints.

    Returns:
        Those y and z, and the sum of the changes zᴴ T(λ) y = zᴴ D (x − y) in their values.
    """
    other.update(shift=shift)
    space, forms = other.discretisation.space, [cast(BilinearForm, other.mass)]
    if damping := found.pencil.damping:
        forms.insert(0, BilinearForm(space, [i.raised(gain) for i in damping.form.integrals]))
        forms[0].update()
    factors = [-factor for _, factor in found.forms(modes.values[:, None])[1:]]  # type: ignore[arg-type]
    factors[-1] = factors[-1] - shift

    def D(x: Array, left: bool = False) -> Any:
        products = (CellOperator(space.unknowns, form.terms).apply(x, None, left) for form in forms)
        return sum((np.conj(c) if left else c) * y for c, y in zip(factors, products, strict=True))

    sides = [modes.states, modes.lefts][: 1 + bool(len(modes.lefts))]
    starts = [np.array([_prolonged(found.problem, x, other) for x in side]) for side in sides]
    ends = [
        np.array([other.system.solve(load, transpose=left) for load in D(side, left)])
        for side, left in zip(starts, (False, True), strict=False)
    ]
    change = other.comm.allreduce(np.vdot(ends[-1], D(starts[0] - ends[0])))
    return [Level(other, list(side)) for side in ends], change


def energies(first: Level, second: Level, measure: Level) -> tuple[Array, Array, Array]:
    """In each owned cell: the difference's energy, the larger level's, and that without slopes.

    Each is a sum over the states, in the matrix of `measure`. Collective.
    """
    discretisation = first.problem.discretisation
    spaces = [level.problem.discretisation.space for level in (first, second)]
    states = [
        [space.layout.with_ghosts(x) for x in level.states]
        for space, level in zip(spaces, (first, second), strict=True)
    ]
    orders, fields = discretisation.geometry.simplex.orders, discretisation.fields.of_component
    found = np.zeros((4, discretisation.geometry.count))
    with failing_together(discretisation.comm, "The error cannot be integrated"):
        for region in measure.problem.matrix.regions:
            slots = region.integral.slots
            # Slots of one field and one order of derivative, 0 to 2, are one group.
            groups = [
                np.array([3 * fields[k].components[0] + orders[jet] for k, jet in side])
                for side in slots
            ]
            for part in region.chunks(len(region.weights) * len(first.states)):
                values = region.values(part, measure.known)
                weights = abs(region.measures(part) * region.weights)
                where = region.cells[part], region.points_of(part)
                own, others = (_jets(spaces[i], states[i], slots, where) for i in range(2))
                gaps = [a - b for a, b in zip(own, others, strict=True)]
                no_slopes = [jets * (g % 3 != 1) for jets, g in zip(others, groups, strict=True)]
                for row, jets in zip(found, (gaps, own, others, no_slopes), strict=True):
                    in_cells = (_density(groups, values, *jets) * weights).sum(axis=1)
                    np.add.at(row, region.cells[part], in_cells)
    return found[0], found[1:3].max(axis=0), found[3]


def _jets(space: ProductSpace, states: list[Array], slots: list, where: tuple) -> list[Array]:
    """Local states in the test and in the trial slots, shape (states, cells, points, slots)."""
    used = {k for side in slots for k, _ in side}
    jets = {k: np.array([space.jets(k, local, *where) for local in states]) for k in used}
    return [np.stack([jets[k][..., jet] for k, jet in side], axis=3) for side in slots]


def _density(groups: list[np.ndarray], values: Array, test: Array, trial: Array) -> Array:
    """The integrand of a(e, e) as Σ |testᵢ · valuesᵢⱼ trialⱼ| over the groups i and j of slots.

    The states are summed first, so any orthonormal basis of an eigenspace gives the same.
    """
    (left, right), density = groups, np.zeros(test.shape[1:3])
    for i, j in product(np.unique(left), np.unique(right)):
        block = values[:, :, left == i][..., right == j]
        stress = np.einsum("cqij,scqj->scqi", block, trial[..., right == j])
        density += np.abs(np.einsum("scqi,scqi->cq", test[..., left == i].conj(), stress))
    return density
