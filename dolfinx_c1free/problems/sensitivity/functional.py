"""A functional J of a problem's solution, and its adjoint state λ with (∂R/∂w)ᵀ λ = ∂J/∂w."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.assembly.linear import LinearForm
from dolfinx_c1free.errors import C1FreeError, raise_together
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.scalars import any_complex, common
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution
from dolfinx_c1free.problems.newton.conjugates import is_holomorphic
from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian, Summand, reaction

NOT_FINITE = (
    "The derivative of {} is NaN or infinite somewhere. Check that it has one at the present "
    "values: a root or a power below 1 has none at zero."
)


class Functional:
    """A form J without test or trial functions, in the Functions of a solution. Collective.

    Attributes:
        integrals: Those of J over the mesh of the C¹ fields.
        elsewhere: The Functions and Constants in those over other meshes.
        jacobian: The true ∂R/∂w, if the problem's matrix is one that the user wrote.
    """

    def __init__(self, problem: DiscreteProblem, functions: Sequence[fem.Function], J: Any) -> None:
        if not isinstance(J, ufl.Form) or any(
            ufl.algorithms.extract_type(integral, ufl.Argument) for integral in J.integrals()
        ):
            raise C1FreeError(
                "J must be a UFL form without test or trial functions, such as w**2 * ufl.dx, not "
                "compiled with fem.form. For a value at a point, use dirac as the measure."
            )
        variational, space = problem.variational, problem.discretisation.space
        joined = partial(problem.discretisation.joined, unknowns=functions)
        self.functions = functions
        domain = variational.fields.mesh.ufl_domain()
        here = ufl.Form([i for i in J.integrals() if i.ufl_domain() == domain])
        rest = ufl.Form([i for i in J.integrals() if i.ufl_domain() != domain])
        self.elsewhere = [*rest.coefficients(), *rest.constants()]
        self.integrals = joined(variational.read_functional(here))
        used = [f for integral in self.integrals for f in integral.values.functions]
        used += rest.coefficients()
        refuse_views(problem.comm, used, functions, "the solution")
        held = [(i, u) for i, u in enumerate(functions) if any(f is u for f in used)]

        @cache
        def slope(step: complex) -> LinearForm:
            tests = [(i, u, step * ufl.TestFunction(u.function_space)) for i, u in held]
            blocks = [Block(ufl.derivative(J, u, test), i) for i, u, test in tests]
            return LinearForm(space, joined(variational.read(blocks)[1]))

        self._slope = slope if held else None
        self.jacobian = None
        if variational.exact:
            self.jacobian = BilinearForm(space, joined(variational.read(variational.exact)[0]))

    def load(self, solution: Solution) -> Array | None:
        """∂J/∂w on the owned unknowns, fixed ones too, or None if J does not hold w.

        Where w is of a complex type it is the ℓ with d Re J = Re(ℓᴴ dw).
        """
        if self._slope is None:
            return None
        problem = solution.problem
        with written(solution, self.functions):
            known = problem.known_jets(self.functions, solution.state)
            if holds_complex(self.functions):
                real, imaginary = (self._slope(step).assemble(known, True) for step in (1, 1j))
                load = common(problem.comm, real + 1j * imaginary)
            else:
                load = self._slope(1).assemble(known).conj()
        raise_together(problem.comm, None if np.isfinite(load).all() else NOT_FINITE.format("J"))
        F, u = problem.variational.load, problem.variational.unknowns
        if any_complex(problem.comm, solution.state, load) and not is_holomorphic(F, u):
            raise C1FreeError(
                "F holds the complex unknown inside conj, abs or the like, so it has no "
                "complex adjoint. Solve for the real and imaginary parts as two components."
            )
        return load

    def lagrangian(self, solution: Solution, explicit: bool = False) -> Lagrangian:
        """ℒ = J − λ·R. If only the `explicit` part is wanted, λ is zero and takes no solve."""
        problem, system, known = solution.problem, solution.problem.system, solution.known
        layout, jets = problem.discretisation.space.layout, problem.known_jets
        context = partial(written, solution, self.functions)
        forms = [Summand(self.integrals, 1.0, (), jets(self.functions, solution.state), context)]
        state = layout.with_ghosts(solution.state)
        if explicit or (load := self.load(solution)) is None:
            load, adjoint = np.zeros(layout.owned), np.zeros(layout.size)
            multiplier = np.zeros_like(solution.multiplier)
        else:
            if known is not None:
                problem.update(known, self.jacobian)
            adjoint = layout.with_ghosts(system.solve(load, transpose=True))
            multiplier = system.multiplier
            forms.append(Summand(problem.variational.load, 1.0, [adjoint], known))
            # A nonlinear problem's load is its whole residual.
            if known is None:
                forms.append(Summand(problem.variational.matrix, -1.0, [adjoint, state]))
        forces = solution.load + (solution.contact.load if solution.contact else 0.0)
        matrix, jacobian = [(solution.terms, 1.0)], [(system.product.terms, 1.0)]
        primal = partial(reaction, problem, forces, matrix, state, solution.multiplier)
        dual = partial(reaction, problem, load, jacobian, adjoint, multiplier, adjoint=True)
        return Lagrangian(problem, forms, state, adjoint, primal, dual)


@contextmanager
def written(solution: Solution, functions: Sequence[fem.Function]) -> Iterator[None]:
    """Let the Functions hold a solution for a while. Another problem may have written to them."""
    arrays = [u.x.array for u in functions]
    before = [array.copy() for array in arrays]
    try:
        solution.problem.write(solution, arrays)
        yield
    finally:
        for array, values in zip(arrays, before, strict=True):
            array[:] = values


def share_values(a: Any, b: Any) -> bool:
    """Whether two Functions or Constants, compiled or not, have their values in one place."""
    arrays = [x.x.array if hasattr(x, "x") else getattr(x, "value", None) for x in (a, b)]
    return all(isinstance(x, np.ndarray) for x in arrays) and np.may_share_memory(*arrays)


def refuse_compiled(comm: MPI.Comm, used: Sequence[Any], control: Any) -> None:
    """Refuse a control among the Functions and Constants that DOLFINx integrates."""
    if comm.allreduce(any(f is control or share_values(f, control) for f in used), op=MPI.LOR):
        raise C1FreeError(
            "The control is in a term that DOLFINx assembles, or in a companion field's data. "
            "sensitivity differentiates only by what is in the C¹ fields' own terms and supports."
        )


def refuse_views(
    comm: MPI.Comm, used: Sequence[Any], wholes: Sequence[fem.Function], name: str
) -> None:
    """Refuse `u.sub(i)` in a form: UFL takes it for another coefficient, not a part of u."""
    views = (f is not whole and share_values(f, whole) for f in used for whole in wholes)
    if comm.allreduce(any(views), op=MPI.LOR):
        raise C1FreeError(
            f"A form or a support holds a part of {name} that was made with its method sub or "
            "split. Take the parts with ufl.split, or by indexing."
        )
