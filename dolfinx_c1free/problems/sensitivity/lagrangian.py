"""What every kind of problem hands to every kind of control.

With the state x, the adjoint state λ and their multipliers r and μ held still, a gradient is the
partial derivative by the control of

    ℒ = Σ forms − λ·K x − r·C λ − μ·(C x − g) + ρ·d.

K is the supports' springs, and d the values of the fixed unknowns. In a complex problem
the values of λ, and of any test function, count conjugated. μ and ρ are conjugated already.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import AnyTerm
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem


class Summand(NamedTuple):
    """A factor times a form, with states in place of its test and trial functions.

    Attributes:
        states: Those of the test and the trial function, where there are such, with their ghosts.
        known: Jets to use in place of some Functions' own.
        context: The form is evaluated inside it.
    """

    integrals: Sequence[Integral]
    factor: complex = 1.0
    states: Sequence[Array] = ()
    known: KnownJets | None = None
    context: Callable[[], AbstractContextManager] = nullcontext


class Sample(NamedTuple):
    """Σ weights · expression at points in some cells, which are given as to a `Program`."""

    expression: Any
    cells: np.ndarray
    points: Array
    facet: int | None
    weights: Array


class Reaction(NamedTuple):
    """What holds a state: r or μ on the rows of C, and the forces at the owned fixed unknowns."""

    multiplier: Array
    forces: Array


class Lagrangian(NamedTuple):
    """One ℒ. The mean of several eigenvalues is a sum of such.

    Attributes:
        state: x, with its ghosts. Likewise `adjoint`.
        reaction: Gives r, with f − A x − Cᵀ r. Collective, and may cost a solve.
        adjoint_reaction: Likewise μ, with ρ = ∂J/∂x − Aᵀ λ − Cᵀ μ.
        matrices: For a mode, the terms and factors whose sum is A.
    """

    problem: DiscreteProblem
    forms: Sequence[Summand]
    state: Array
    adjoint: Array
    reaction: Callable[[], Reaction]
    adjoint_reaction: Callable[[], Reaction]
    matrices: Sequence[tuple[Sequence[AnyTerm], complex]] = ()


def reaction(
    problem: DiscreteProblem,
    load: Array | float,
    matrices: Sequence[tuple[Sequence[AnyTerm], complex]],
    local: Array,
    multiplier: Array,
    adjoint: bool = False,
) -> Reaction:
    """That of a state under a load, where A is a sum of terms with factors. Collective.

    An `adjoint` state is given as the solver has it, and the result is conjugated.
    """
    unknowns = problem.discretisation.space.unknowns
    fixed = unknowns.fixed[: unknowns.layout.owned]
    forces = problem.system.product.local_apply(None, multiplier)
    for terms, factor in matrices:
        product = CellOperator(unknowns, terms).local_apply(local, None, adjoint)
        forces = forces + (np.conj(factor) if adjoint else factor) * product
    forces = (load - unknowns.layout.sum_to_owners(forces)) * fixed
    return Reaction(multiplier.conj(), forces.conj()) if adjoint else Reaction(multiplier, forces)
