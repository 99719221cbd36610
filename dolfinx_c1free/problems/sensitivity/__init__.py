"""Design gradients by the adjoint method.

A problem makes a `Lagrangian`: see `functional` and `eigenvalue`. The gradient is its partial
derivative by the control, which may be in the forms and in the `supports`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_c1free.assembly.gradient import FormGradient
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.errors import C1FreeError, failing_together, raise_together
from dolfinx_c1free.expressions.scalars import scalar_type
from dolfinx_c1free.linalg.runtime import logged, one_thread
from dolfinx_c1free.linalg.system import largest
from dolfinx_c1free.problems.base import functions_of, gradient_of, last_solution
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem
from dolfinx_c1free.problems.eigen import EigenProblem, last_modes
from dolfinx_c1free.problems.sensitivity import eigenvalue
from dolfinx_c1free.problems.sensitivity.functional import (
    NOT_FINITE,
    Functional,
    refuse_compiled,
    refuse_views,
)
from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian
from dolfinx_c1free.problems.sensitivity.supports import (
    OF_MODES,
    OF_SOLUTIONS,
    OF_WAVES,
    SupportTerms,
    in_supports,
)
from dolfinx_c1free.problems.shape import check_shape, shape_gradient

Control: TypeAlias = fem.Function | fem.Constant
# For each problem, the last few things that were read for it, each with what it was read from.
_READ: WeakKeyDictionary[DiscreteProblem, dict[tuple, tuple]] = WeakKeyDictionary()
# A choice: enough for an objective and its constraints, each by a few controls.
_KEPT = 48
# An imaginary part below this share of the real one is dropped: the solvers' default tolerance.
_ROUND_OFF = 1e-10
_NOT_HELD = (
    "The control is {} the problem's forms or supports. Pass the very Constant or Function that "
    "they were written with."
)


def sensitivity(problem: Any, J: Any, control: Any, *, gap: float = 1e-3) -> Any:
    """The derivative of a functional of a problem's solution, or of an eigenvalue. Collective.

    It takes at most one transposed solve, however many entries the control has. A linear problem
    lends its factors. A nonlinear one factorises its true Jacobian at the solution.

    Args:
        problem: A solved `LinearProblem`, `NonlinearProblem` or `EigenProblem`.
        J: A form without test or trial functions, written with ``problem.u``. It may hold the
            control, and measures made by `dirac`. Keep the same object in a loop, so that it is
            read only once. For an `EigenProblem`, the index of a value.
        control: A Constant, or a Function in any space on the mesh. It may be in the forms, in
            the point loads, in ``bcs`` and in `J`. Or ``ufl.SpatialCoordinate(mesh)``, for a vector
            Function of the geometry's degree: the derivatives by the positions of its nodes.
        gap: Eigenvalues within this relative distance count as one repeated value. The gradient
            is then that of their mean, with a `C1FreeWarning`.

    Returns:
        For a Constant, an array of its shape, the same on all ranks. For a Function, a new one
        whose entries are the derivatives by the control's entries. In a complex problem it is the
        g with d Re J = Re(g dm) for the control m, which is dJ/dm if J is holomorphic.

    Raises:
        C1FreeError: If the problem's data have changed since its last solve, if it does not hold
            the control, or if there is no derivative, as at a defective eigenvalue.

    Example:
        >>> q = fem.Constant(W.mesh, 3.0)
        >>> with c1free.LinearProblem(a, q * L, [c1free.clamped(west)]) as problem:
        ...     J = problem.solve() * ufl.dx
        ...     print(c1free.sensitivity(problem, J, q).round(6))
        0.05
    """
    with one_thread(), logged("Sensitivity"):
        if isinstance(problem, EigenProblem):
            modes = last_modes(problem, "sensitivity")
            if isinstance(control, ufl.SpatialCoordinate):
                check_shape(modes.problem, control)
                return shape_gradient([*eigenvalue.lagrangians(modes, J, gap)])
            forms = [form.integrals for form, _ in modes.forms(0.0)]
            if not _holds(modes.problem, forms, control, OF_MODES):
                raise C1FreeError(_NOT_HELD.format("not in"))
            return _gradient([*eigenvalue.lagrangians(modes, J, gap)], control)

        solution, functions = last_solution(problem, "sensitivity"), functions_of(problem)
        discrete, variational = solution.problem, solution.problem.variational
        if any(control is u for u in functions):
            raise C1FreeError("The control is the solution. Pass a coefficient of the forms.")
        if isinstance(J, ufl.Form) and any(f is gradient_of(problem) for f in J.coefficients()):
            raise C1FreeError("J holds problem.theta. Write ufl.grad of the solution in its place.")
        functional = _kept(discrete, partial(Functional, discrete, functions), J)
        if isinstance(control, ufl.SpatialCoordinate):
            check_shape(discrete, control)
            if any(domain != control.ufl_domains()[0] for domain in J.ufl_domains()):
                raise C1FreeError("For a gradient by shape, J must be an integral over that mesh.")
            return shape_gradient([functional.lagrangian(solution)], functions)
        refuse_compiled(discrete.comm, functional.elsewhere, control)
        data = OF_WAVES if discrete.discretisation.phases else OF_SOLUTIONS
        held = _holds(discrete, [variational.load, variational.matrix], control, data)
        if not held and _derivative(discrete, functional.integrals, control).is_zero:
            raise C1FreeError(_NOT_HELD.format("neither in J nor in"))
        return _gradient([functional.lagrangian(solution, explicit=not held)], control)


def _kept(problem: DiscreteProblem, read: Callable[..., Any], *sources: Any) -> Any:
    """What an earlier call has read from these very objects, or else `read` of them."""
    kept, key = _READ.setdefault(problem, {}), tuple(map(id, sources))
    kept[key] = kept.pop(key) if key in kept else (read(*sources), sources)
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return kept[key][0]


def _derivative(problem: DiscreteProblem, form: Sequence[Integral], control: Any) -> FormGradient:
    def read(form: Sequence[Integral], control: Control) -> FormGradient:
        for values in (integral.values for integral in form if integral.kind == "compiled"):
            refuse_compiled(problem.comm, [*values.functions, *values.constants], control)
        if isinstance(control, fem.Function):
            used = [f for integral in form for f in integral.values.functions]
            refuse_views(problem.comm, used, [control], "the control")
        with failing_together(problem.comm, "The forms cannot be differentiated"):
            return FormGradient(problem.discretisation.space, form, control)

    return _kept(problem, read, form, control)


def _holds(
    problem: DiscreteProblem, forms: Sequence[Sequence[Integral]], control: Any, data: tuple
) -> bool:
    """Whether the control is in these forms or in such data of the supports. Refuses a bad one."""
    if not isinstance(control, Control):
        raise C1FreeError(
            f"The control is of type {type(control).__name__}. Pass one Constant, "
            "Function or SpatialCoordinate, and call sensitivity again for each further one."
        )
    if isinstance(control, fem.Function) and len(control.function_space.component()):
        raise C1FreeError("The control is part of a Function. Pass the whole Function.")
    in_forms = [not _derivative(problem, form, control).is_zero for form in forms]
    return in_supports(problem, control, data) or any(in_forms)


def _gradient(lagrangians: Sequence[Lagrangian], control: Control) -> Any:
    """The derivative of their sum, as `sensitivity` returns it."""
    problem, comm = lagrangians[0].problem, lagrangians[0].problem.comm
    is_function = isinstance(control, fem.Function)
    array = np.zeros(control.x.array.shape if is_function else control.ufl_shape, complex)
    for lagrangian in lagrangians:
        for form in lagrangian.forms:
            derivative = _derivative(problem, form.integrals, control)
            with form.context(), failing_together(comm, "The derivative cannot be evaluated"):
                derivative.add(form.factor, form.states, form.known, array)
        SupportTerms(lagrangian).add(control, array)
    finite = np.isfinite(array).all()
    raise_together(comm, None if finite else NOT_FINITE.format("the problem by the control"))
    array = array if is_function else np.asarray(comm.allreduce(array))
    real, imaginary = largest(comm, array.real.ravel(), array.imag.ravel())
    array = array.real.copy() if imaginary <= _ROUND_OFF * real else array
    if not is_function:
        return array
    name = f"dJ_d{control.name}"
    result = fem.Function(control.function_space, name=name, dtype=scalar_type(control, array))
    result.x.array[:] = array
    result.x.scatter_reverse(la.InsertMode.add)
    result.x.scatter_forward()
    return result
