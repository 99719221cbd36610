"""The Lagrangians of an eigenvalue: dλ = yᴴ dT(λ) x, for its mode x and its left mode y."""

from collections.abc import Iterator
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.eigen.solution import Cluster, EigenSolution
from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian, Reaction, Summand, reaction

# Relative errors of 10⁻¹² split a defective value by their root, so nothing closer is told apart.
_LEAST_GAP = 1e-6
# Modes that are coupled this many times more than their cluster is wide are defective. A choice.
_DEFECTIVE = 10


def lagrangians(found: EigenSolution, index: Any, gap: Any) -> Iterator[Lagrangian]:
    """Those that sum to the value `index`, or else to its cluster's mean. Collective."""
    count, layout = len(found.values), found.problem.discretisation.space.layout
    if not isinstance(index, Integral) or type(index) is bool or index not in range(-count, count):
        raise C1FreeError(
            f"For an EigenProblem, J is the index of a value. Give a whole number below {count}, "
            "the count of the last solve."
        )
    if not (isinstance(gap, Real) and 0 <= float(gap) < 1):
        raise C1FreeError(f"gap is {gap!r}. Give a number from 0 to below 1.")
    gap, value = max(float(gap), _LEAST_GAP), found.values[index]
    cluster = found.cluster(int(index), gap)
    if (size := len(cluster.values)) > 1:
        width = max(gap * abs(value), _LEAST_GAP * found.pencil.least)
        if not found.hermitian and _is_defective(found, cluster, width):
            raise C1FreeError(
                f"The eigenvalue {value:.6g} is defective, or nearly: its mode merges with "
                "another, as at the onset of flutter. It has no gradient there. Move away from "
                "that point."
            )
        warn(
            f"The eigenvalue {value:.6g} is repeated: {size} values lie within a relative gap of "
            f"{gap:g}. The gradient is that of their mean. To tell close values apart, lower `gap`."
        )
    for own, state, left in zip(*cluster, strict=True):
        adjoint = -left / size
        states = layout.with_ghosts(adjoint), layout.with_ghosts(state)
        forms = [Summand(form.integrals, -factor, states) for form, factor in found.forms(own)]
        matrices = [(form.terms, factor) for form, factor in found.forms(own)]
        matrices.append((found.problem.springs(), 1.0))
        primal = partial(_reaction, found, own, matrices, state, False)
        dual = partial(_reaction, found, own, matrices, adjoint, True)
        yield Lagrangian(found.problem, forms, states[1], states[0], primal, dual, matrices)


def _reaction(
    found: EigenSolution, value: complex, matrices: list, state: Array, left: bool
) -> Reaction:
    """That of a mode. The eigensolver keeps no multipliers, so this takes a solve."""
    problem, layout = found.problem, found.problem.discretisation.space.layout
    state = problem.system.solve(found.load(value, state, left), transpose=left)
    local, multiplier = layout.with_ghosts(state), problem.system.multiplier
    return reaction(problem, 0.0, matrices, local, multiplier, left)


def _is_defective(found: EigenSolution, cluster: Cluster, width: float) -> bool:
    """Whether the problem, on an orthonormal basis of the modes, is far from a multiple of 1.

    The angle between the modes would not tell: those of a repeated value are any in their span.
    """
    modes = cluster.states / found.problem.system.units
    squares, axes = np.linalg.eigh(found.problem.comm.allreduce(modes.conj() @ modes.T))
    if squares[0] <= _LEAST_GAP**2 * squares[-1]:
        return True
    spread = axes.conj().T * (cluster.values - cluster.values.mean()) @ axes
    return bool(np.abs(spread * np.sqrt(squares[:, None] / squares)).max() > _DEFECTIVE * width)
