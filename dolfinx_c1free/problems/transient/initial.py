"""The initial state: the user's Functions, projected unless they are C¹ and obey the supports."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.conditions.data.lift import Data
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.system import largest
from dolfinx_c1free.problems.transient.stage import Stage

# The relative change up to which a Function counts as C¹ already. Solves leave about 1e-12.
_UNCHANGED = 1e-10


def initial_states(stage: Stage, time: float, step: float) -> list[Array]:
    """The unknowns of u, and in a problem of second order those of u_t. Collective."""
    states = [_nearest(stage, stage.levels[0], stage.data_at(time), "u")]
    if len(stage.levels) > 2:
        states.append(_nearest(stage, stage.levels[1], _rate_of_data(stage, time, step), "u_t"))
    return list(map(stage.admitted, states))


def _rate_of_data(stage: Stage, time: float, step: float) -> Data:
    """By forward differences of second order, over the interval that changes them the least."""
    start, rates = stage.data_at(time), []
    for h in step / 8.0 ** np.arange(7):
        near, far = (np.concatenate(stage.data_at(time + n * h / 2)) for n in (1, 2))
        rates.append((4 * (near - np.concatenate(start)) - (far - np.concatenate(start))) / h)
    best = rates[1 + np.argmin(largest(stage.comm, *np.diff(rates, axis=0)))]
    stage.t.value = time
    return Data(*np.split(best, [len(start.state)]))


def _nearest(stage: Stage, functions: Sequence[fem.Function], data: Data, name: str) -> Array:
    """The state with these data that is nearest in L² to some Functions."""
    problem, transfer = stage.problem, stage.problem.discretisation.transfer
    for function in functions:
        function.x.scatter_forward()
    given = [function.x.array for function in functions]
    sizes = largest(stage.comm, *given)
    if not np.isfinite([*sizes, *largest(stage.comm, *data)]).all():
        raise C1FreeError(f"{name} or the supports' data hold NaN or infinity at the start.")
    x, written = stage.admitted(transfer.read(given)), [array.copy() for array in given]
    x = np.where(problem.discretisation.space.unknowns.fixed[: len(x)], data.state, x)
    transfer.write(x, written)
    changes = largest(stage.comm, *map(np.subtract, written, given))
    violation, size = largest(stage.comm, problem.violation(x, data), x)
    if np.all(changes <= _UNCHANGED * sizes) and violation <= _UNCHANGED * size:
        return x

    blocks = []
    for i, f in enumerate(functions):
        w, v = ufl.TrialFunction(f.function_space), ufl.TestFunction(f.function_space)
        blocks.append(Block(ufl.inner(w + f, v) * ufl.dx, i, i))
    empty = replace(problem.variational, compiler={}, matrix=(), load=(), unknowns=())
    projection = problem.auxiliary(empty.plus(blocks))
    try:
        # The mass alone: a hinge's spring is no part of the norm.
        projection.evaluate()
        projection.system.set_matrix(projection.matrix.terms, projection.matrix.magnitudes, True)
        return projection.solve_for(projection.load(), data)
    finally:
        projection.destroy()
