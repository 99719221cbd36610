"""Nonlinear problems: what users call."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, SolverOptions
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.problems.base import PointLoads, Problem, check_ported
from dolfinx_c1free.problems.discrete.discretisation import Discretisation, checked_conditions
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem
from dolfinx_c1free.problems.discrete.variational import (
    VariationalProblem,
    arguments_of,
    functions_on,
    is_list,
    load_blocks,
    matrix_blocks,
    point_blocks,
)
from dolfinx_c1free.problems.newton.feedback import Feedback
from dolfinx_c1free.problems.newton.residual import Residual
from dolfinx_c1free.problems.newton.snes import Newton

# The operations that are not differentiable everywhere.
KINKS = (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs)


class NonlinearProblem(Problem):
    """Find C¹ functions, and any ordinary fields beside them, with F(u; v) = 0 for all v.

    All methods are collective. The problem is a context manager that calls `destroy` on exit.

    Args:
        F: The residual, a list with one for each field, or one on a ``ufl.MixedFunctionSpace``.
        u: The unknown Function, or a list of them. Their values are the initial guess. A complex
            problem needs complex Functions.
        bcs: As for `LinearProblem`, and any `obstacle`. Their data must not change with u.
        J: The Jacobian, or a nested list of its blocks with ``None`` for zero. Derived by default,
            and while the problem is complex with conj, abs, real or imag of u in F.
        point_loads: Pairs of a point and a force on the first C¹ field, which may depend on u.
            They are subtracted from F.
        smooth: As for `LinearProblem`.
        family: As for `LinearProblem`.
        penalty: As for `LinearProblem`.
        petsc_options: Those that start with ``snes_`` are Newton's, and the rest are as for
            `LinearProblem`. Newton takes full steps unless ``snes_linesearch_type`` is set.
        petsc_options_prefix: Their prefix, ``"c1free_"`` by default.
        form_compiler_options: As for `LinearProblem`.
        jit_options: As for `LinearProblem`.
        kind: As for `LinearProblem`.
        P: As for `LinearProblem`.
        entity_maps: As for `LinearProblem`.

    Raises:
        C1FreeError: If the problem is ill posed or not supported.

    Example:
        >>> w = fem.Function(W)
        >>> F = ufl.action(a, w) + (w + w**3 - 2) * v * ufl.dx
        >>> with c1free.NonlinearProblem(F, w) as problem:
        ...     print(c1free.evaluate(problem.solve(), [(1, 0.5)]).round(6))
        [1.]
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        bcs: Sequence[Any] = (),
        *,
        J: Any = None,
        point_loads: PointLoads = (),
        smooth: Sequence[bool] | None = None,
        family: str = "morgan-scott",
        penalty: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        kind: Any = None,
        P: Any = None,
        entity_maps: Any = None,
    ) -> None:
        check_ported(kind, P)
        self._options = SolverOptions.of(penalty, petsc_options_prefix, petsc_options)
        self._options.warn_of_foreign((*EIGEN_OPTIONS, "ts_"), "a nonlinear problem")
        self._u, self._smooth, self._family = u, smooth, family
        self._own_jacobian = J is not None
        super().__init__(bcs, point_loads)
        spaces = unknown_spaces(F, u)
        self._functions = functions_on(spaces, u)
        self._residuals = load_blocks(F, spaces, "F", "u")
        _check_dependence(self._residuals, self._functions)
        jacobian = (
            jacobian_blocks(self._residuals, self._functions)
            if J is None
            else matrix_blocks(J, spaces, "J")
        )
        with one_thread():
            variational = VariationalProblem.on(
                spaces, form_compiler_options, jit_options, entity_maps, jacobian, smooth
            )
            variational = replace(variational, unknowns=self._functions)
            orphans.sweep(variational.geometry.comm)
            load = [block._replace(sign=-1.0) for block in self._residuals]
            self._variational = variational.plus([*load, *(b._replace(sign=0.0) for b in jacobian)])
            self._residual, self._feedback = self._built(self._bcs, self._point_loads)
            self._discrete = self._residual.problem
            orphans.adopt(self._discrete.system.solver.ksp, variational.fields.mesh)
            self._newton = Newton(self._residual, self._options)
            orphans.adopt(self._newton.snes, variational.fields.mesh)

    def _built(self, bcs: tuple[Any, ...], point_loads: Any) -> tuple[Residual, Feedback]:
        """The discrete equations with these supports and point loads."""
        variational, fields = self._variational, self._variational.fields
        feedback = Feedback(variational.geometry.comm, bcs, self._functions)
        splines = variational.splines(bcs, self._smooth)
        conditions = checked_conditions(
            variational.geometry, fields, splines, bcs, self._family, nonlinear=True
        )
        points = point_blocks(point_loads, fields, splines)
        forces = [block._replace(form=-block.form) for block in points]
        springs = jacobian_blocks(forces, self._functions)
        discretisation = Discretisation(fields, conditions, self._family)
        if self._own_jacobian:
            variational = replace(
                variational, exact=jacobian_blocks(self._residuals, self._functions) + springs
            )
        discrete = DiscreteProblem(
            variational.plus(points + springs), discretisation, self._options
        )
        forms = [block.form for block in (*self._residuals, *points)]
        kinked = any(ufl.algorithms.extract_type(form, KINKS) for form in forms)
        discretisation.warn_of_locking()
        jacobian = partial(jacobian_blocks, [*self._residuals, *forces], self._functions)
        return Residual(discrete, self._functions, kinked, jacobian), feedback

    def solve(self) -> Any:
        """Solve from the current values of `u`, and return it.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then as it was.
            C1FreeError: If a support's data hold `u`, and differ at the solution. Likewise.
        """
        before = [function.x.array.copy() for function in self._functions]
        obstacles = self._alive().obstacles
        springs = obstacles.stiffness, obstacles.regularisation
        try:
            with self._solving():
                self._follow_lists()
                self._alive().discretisation.check_unchanged()
                newton = partial(self._newton.solve, self._residual)
                solution = self._feedback.solve(self._alive(), newton)
                self._solution = solution._replace(settlements=self._alive().settlements())
        except BaseException:
            # The last solution's gradients need its springs.
            obstacles.stiffness, obstacles.regularisation = springs
            for function, values in zip(self._functions, before, strict=True):
                function.x.array[:] = values
            raise
        return self._u

    def _follow_lists(self) -> None:
        """Build the equations anew if the mesh, the supports or the point loads have changed."""
        if any(self._changes()):
            listed, old = self._listed(), self._alive()
            self._variational = self._variational.current()
            self._residual, self._feedback = self._built(*listed)
            self._discrete, (self._bcs, self._point_loads) = self._residual.problem, listed
            self._discrete.system.take_solver(old.system)
            old.destroy()

    @property
    def u(self) -> Any:
        """The solution: the Function, or the list, that was given."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES, which is one object for the life of the problem."""
        self._alive()
        return self._newton.snes

    def _release(self) -> None:
        super()._release()
        del self._newton, self._residual


class Parametrised:
    """A problem's equations in a Constant, for continuation towards `until`. Collective.

    Attributes:
        tolerances: Newton's rtol, atol and stol.
    """

    def __init__(self, problem: NonlinearProblem, parameter: fem.Constant, until: float) -> None:
        with problem._solving():
            problem._follow_lists()
        self._problem, self.parameter, self.residual = problem, parameter, problem._residual
        self.tolerances = problem.solver.getTolerances()[:3]
        if self.residual.problem.discretisation.conditions.bounds:
            raise C1FreeError(
                "continuation cannot follow contact with an obstacle. Call solve for each load, or "
                "put the contact in F as a stiff foundation, with ufl.max_value."
            )
        problem._feedback.refuse_any("continuation")
        if not self._holds_parameter(until):
            raise C1FreeError(
                "The problem does not hold the parameter. Pass the very Constant that is in F, in "
                "point_loads or in the supports' data, and write it there without float or .value."
            )

    @contextmanager
    def solving(self) -> Iterator[None]:
        """The context in which to work on the equations."""
        with self._real(), self._problem._solving():
            yield

    @contextmanager
    def _real(self) -> Iterator[None]:
        self.residual.real_for = "continuation"
        try:
            yield
        finally:
            self.residual.real_for = None

    def _holds_parameter(self, until: float) -> bool:
        problem, discrete, parameter = self._problem, self.residual.problem, self.parameter
        fields, splines = discrete.discretisation.fields, [*discrete.discretisation.space.splines]
        blocks = [*problem._residuals, *point_blocks(problem._point_loads, fields, splines)]
        springs = [getattr(bc, "stiffness", None) for bc in problem._bcs]
        for part in [block.form for block in blocks] + springs:
            is_ufl = isinstance(part, ufl.Form | ufl.core.expr.Expr)
            if is_ufl and parameter in ufl.algorithms.extract_type(part, ufl.Constant):
                return True
        # Each kind of support keeps its data in its own way, so their values must tell.
        start, found = float(parameter.value.real), []
        try:
            for share in 0, (5**0.5 - 1) / 2:
                parameter.value = start + share * ((until - start) or 1.0)
                found.append(discrete.lift() or ())
        finally:
            parameter.value = start
        same = len(found[0]) == len(found[1]) and all(map(np.array_equal, *found))
        return not discrete.comm.allreduce(same, op=MPI.LAND)

    def solve(self) -> np.ndarray:
        """Solve at the parameter's present value, and return the vector of `Residual`."""
        self.check_unchanged()
        with self._real():
            self._problem.solve()
        solution = self._problem._solution
        assert solution is not None
        return np.concatenate([solution.state, solution.multiplier])

    def accept(self, vector: np.ndarray, value: float) -> None:
        """Leave the problem as a solve would that had found this root."""
        self.parameter.value, settlements = value, self.residual.problem.settlements
        with self.solving():
            solution = self.residual.solution(vector.copy())
            self._problem._solution = solution._replace(settlements=settlements())

    def check_unchanged(self) -> None:
        """Refuse to go on with other supports or point loads."""
        if any(self._problem._changes()) or self._problem._residual is not self.residual:
            raise C1FreeError(
                "The mesh, supports or point loads have changed along the path. Start a new one."
            )


def unknown_spaces(F: Any, u: Any) -> list[Any]:
    """Those of the unknown Functions, once they are checked against the residuals."""
    functions = list(u) if is_list(u) else [u]
    count = len(F) if is_list(F) else len(arguments_of(F, 1, "F"))
    if not functions or (count != len(functions) and (is_list(F) or len(functions) > 1)):
        raise C1FreeError(
            f"There are {count} residuals for {len(functions)} fields. Give one for each."
        )
    for index, function in enumerate(functions):
        if not isinstance(function, fem.Function) or function.x.array.dtype not in (float, complex):
            name = f"u[{index}]" if len(functions) > 1 else "u"
            raise C1FreeError(f"{name} must be a dolfinx.fem.Function of float64 or complex128.")
    return [function.function_space for function in functions]


def _check_dependence(residuals: Sequence[Block], functions: Sequence[fem.Function]) -> None:
    for index, u in enumerate(functions):
        if not any(c is u for block in residuals for c in block.form.coefficients()):
            raise C1FreeError(
                f"The residual does not depend on {f'u[{index}]' if len(functions) > 1 else 'u'}. "
                "Write it with the Function that is passed as u."
            )


def jacobian_blocks(
    residuals: Sequence[Block], functions: Sequence[fem.Function], direction: complex = 1
) -> list[Block]:
    """Each residual's derivative by each Function that it holds, along a real or imaginary step."""
    blocks = []
    for form, test, *_ in residuals:
        for index, u in enumerate(functions):
            if any(coefficient is u for coefficient in form.coefficients()):
                part = None if form.arguments()[0].part() is None else index
                trial = ufl.TrialFunction(u.function_space, part)
                blocks.append(Block(ufl.derivative(form, u, direction * trial), test, index))
    return blocks
