"""The error in one number, from its values at three degrees.

With the errors e of the solution and e* of the adjoint, the number's error is a(e, e*). So a cell's
dual-weighted indicator is the product of their energy norms there. An eigenvalue's adjoint is
its left mode.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.adaptivity.enrichment import Level, as_functions, energies
from dolfinx_c1free.assembly.regions import regions
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.discrete.problem import Solution
from dolfinx_c1free.problems.sensitivity.functional import Functional

# Where the solution goes as r^(1 + λ), the error of a goal falls as p^(−4λ) with the degree p.
# These are the exponents 4λ that are tried: from a choice below a simply supported L's 4/3, up to
# where nothing is left to extrapolate.
_EXPONENTS = np.geomspace(0.8, 60, 100)


def dual(
    level: Level, functions: Sequence[fem.Function], goal: ufl.Form, gain: int
) -> tuple[complex, Level]:
    """The goal's value at a level that has just been solved, and its adjoint. Collective."""
    problem, (state,) = level.problem, level.states
    own = as_functions(problem, state)
    functional = Functional(problem, own, ufl.replace(goal, dict(zip(functions, own, strict=True))))
    load = functional.load(Solution(problem, state, state, state[:0]))
    if load is None:
        raise C1FreeError("The goal does not hold the solution. Write it in this problem's own u.")
    known, value, integrals = problem.known_jets(own, state), 0.0, functional.integrals
    for integral in integrals:
        # A rule that the user chose must stay exact for a quadratic goal.
        integral.rule = integral.rule.raised(2 * gain)
    with failing_together(problem.comm, "The goal cannot be evaluated"):
        for region in (r for i in integrals for r in regions(problem.discretisation.space, i)):
            for part in region.chunks(len(region.weights)):
                weights = region.measures(part) * np.abs(region.weights)
                value += np.sum(region.values(part, known) * weights)
    if not np.isfinite(value := problem.comm.allreduce(value)):
        raise C1FreeError("The goal is NaN or infinite. Check its expression.")
    return value, level._replace(states=[problem.system.solve(load, transpose=True)])


def extrapolated(
    primal: Sequence[Level], adjoint: Sequence[Level], values: Sequence[complex], degrees: Array
) -> tuple[complex, Array]:
    """The goal's exact value minus its first, and each owned cell's indicator. Collective.

    At a singular point the highest degree still has much of the error. So in each cell C p^(−β) is
    fitted to the two steps in degree, which tells what the second leaves, as a multiple of itself.
    """
    steps = []
    for i in 0, 1:
        errors, weights = (energies(x[i], x[i + 1], primal[i + 1])[0] for x in (primal, adjoint))
        steps.append(np.sqrt(errors * weights))
    first, second, third = degrees[:, None] ** -_EXPONENTS[::-1]
    ratios = np.divide(steps[1], steps[0], out=np.zeros_like(steps[0]), where=steps[0] > 0)
    left = steps[1] * np.interp(
        ratios, (second - third) / (first - second), third / (second - third)
    )
    rest, last = primal[0].problem.comm.allreduce(np.array([left.sum(), steps[1].sum()]))
    error = values[2] - values[0] + (rest and rest / last) * (values[2] - values[1])
    return error, steps[0] + steps[1] + left
