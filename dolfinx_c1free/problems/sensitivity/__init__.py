"""Design gradients by the adjoint method.

A problem makes a `Lagrangian`: see `functional` and `eigenvalue`. The gradient is its partial
derivative by the control, which may be in the forms and in the `supports`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_c1free.assembly.gradient import FormGradient
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.conditions.support import label
from dolfinx_c1free.errors import C1FreeError, failing_together, raise_together
from dolfinx_c1free.linalg.runtime import logged, one_thread
from dolfinx_c1free.problems.base import functions_of, gradient_of, last_solution
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem
from dolfinx_c1free.problems.sensitivity.functional import (
    NOT_FINITE,
    Functional,
    refuse_views,
    share_values,
)
from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian

Control: TypeAlias = fem.Function | fem.Constant
# For each problem, the last few things that were read for it, each with what it was read from.
_READ: WeakKeyDictionary[DiscreteProblem, dict[tuple, tuple]] = WeakKeyDictionary()
# A choice: enough for an objective and its constraints, each by a few controls.
_KEPT = 48


def sensitivity(problem: Any, J: ufl.Form, control: Control) -> Any:
    """The derivative of a functional of a problem's solution by a coefficient. Collective.

    It takes one transposed solve, however many entries the control has. A linear problem lends its
    factors. A nonlinear one factorises its true Jacobian at the solution.

    Args:
        problem: A solved `LinearProblem` or `NonlinearProblem`.
        J: A form without test or trial functions, written with ``problem.u``. It may hold the
            control, and measures made by `dirac`. Keep the same object in a loop, so that it is
            read only once.
        control: A Constant, or a Function in any space on the mesh. It may be in the forms, in
            the point loads and in `J`, but not in ``bcs``.

    Returns:
        For a Constant, an array of its shape, the same on all ranks. For a Function, a new one
        whose entries are the derivatives by the control's entries.

    Raises:
        C1FreeError: If the problem's data have changed since its last solve, or if the control
            acts in a way that cannot be differentiated.

    Example:
        >>> q = fem.Constant(W.mesh, 3.0)
        >>> with c1free.LinearProblem(a, q * L, [c1free.clamped(west)]) as problem:
        ...     J = problem.solve() * ufl.dx
        ...     print(c1free.sensitivity(problem, J, q).round(6))
        0.05
    """
    with one_thread(), logged("Sensitivity"):
        solution, functions = last_solution(problem, "sensitivity"), functions_of(problem)
        discrete, variational = solution.problem, solution.problem.variational
        _check_control(discrete, functions, control)
        if isinstance(J, ufl.Form) and any(f is gradient_of(problem) for f in J.coefficients()):
            raise C1FreeError("J holds problem.theta. Write ufl.grad of the solution in its place.")
        functional = _kept(discrete, partial(Functional, discrete, functions), J)
        forms = [variational.load, variational.matrix]
        explicit = not _holds(discrete, forms, control)
        if explicit and not _holds(discrete, [functional.integrals], control):
            raise C1FreeError(
                "The control is neither in J nor in the problem's forms. Pass the very Constant or "
                "Function that they were written with."
            )
        return _gradient([functional.lagrangian(solution, explicit)], control)


def _kept(problem: DiscreteProblem, read: Callable[..., Any], *sources: Any) -> Any:
    """What an earlier call has read from these very objects, or else `read` of them."""
    kept, key = _READ.setdefault(problem, {}), tuple(map(id, sources))
    kept[key] = kept.pop(key, None) or (read(*sources), sources)
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return kept[key][0]


def _derivative(problem: DiscreteProblem, form: Sequence[Integral], control: Any) -> FormGradient:
    def read(form: Sequence[Integral], control: Control) -> FormGradient:
        if isinstance(control, fem.Function):
            used = [f for integral in form for f in integral.values.functions]
            refuse_views(problem.comm, used, [control], "the control")
        with failing_together(problem.comm, "The forms cannot be differentiated"):
            return FormGradient(problem.discretisation.space, form, control)

    return _kept(problem, read, form, control)


def _holds(problem: DiscreteProblem, forms: Sequence[Sequence[Integral]], control: Any) -> bool:
    return not all([_derivative(problem, form, control).is_zero for form in forms])


def _gradient(lagrangians: Sequence[Lagrangian], control: Control) -> Any:
    """The derivative of their sum, as `sensitivity` returns it."""
    problem, comm = lagrangians[0].problem, lagrangians[0].problem.comm
    result = fem.Function(control.function_space) if isinstance(control, fem.Function) else None
    array = np.zeros(control.ufl_shape) if result is None else result.x.array
    for form in (form for lagrangian in lagrangians for form in lagrangian.forms):
        derivative = _derivative(problem, form.integrals, control)
        with form.context(), failing_together(comm, "The derivative cannot be evaluated"):
            derivative.add(form.factor, form.states, form.known, array)
    finite = np.isfinite(array).all()
    raise_together(comm, None if finite else NOT_FINITE.format("a form by the control"))
    if result is None:
        return np.asarray(comm.allreduce(array))
    result.x.scatter_reverse(la.InsertMode.add)
    result.x.scatter_forward()
    result.name = f"dJ_d{control.name}"
    return result


def _check_control(
    problem: DiscreteProblem, functions: Sequence[fem.Function], control: Any
) -> None:
    if not isinstance(control, Control):
        raise C1FreeError(
            f"The control is of type {type(control).__name__}. Pass one fem.Constant or "
            "fem.Function, and call sensitivity again for each further one."
        )
    if isinstance(control, fem.Function):
        if len(control.function_space.component()):
            raise C1FreeError("The control is part of a Function. Pass the whole Function.")
        if any(control is u for u in functions):
            raise C1FreeError("The control is the solution. Pass a coefficient of the forms.")
    bcs = problem.discretisation.conditions.bcs
    for index, bc in enumerate(bcs):
        if problem.comm.allreduce(any(share_values(x, control) for x in _data(bc)), op=MPI.LOR):
            raise C1FreeError(
                f"The control is in the data of {label(bcs, index)}, by which sensitivity cannot "
                "differentiate. Take differences of J."
            )


def _data(bc: Any) -> list[Any]:
    """The Functions and Constants in an entry of `bcs`."""
    if isinstance(bc, fem.DirichletBC):
        return [bc.g]
    expressions = [x for x in vars(bc).values() if isinstance(x, ufl.core.expr.Expr)]
    return [leaf for x in expressions for leaf in ufl.corealg.traversal.traverse_terminals(x)]
