"""Problems that evolve in time: what users call."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.conditions.kinds import Obstacle
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import TEST
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, Options, SolverOptions
from dolfinx_c1free.linalg.runtime import one_thread, python_errors
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.problems.base import PointLoads, Problem
from dolfinx_c1free.problems.discrete.discretisation import Discretisation, checked_conditions
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, quietly
from dolfinx_c1free.problems.discrete.variational import (
    VariationalProblem,
    functions_on,
    is_list,
    load_blocks,
    point_blocks,
)
from dolfinx_c1free.problems.newton.conjugates import is_holomorphic
from dolfinx_c1free.problems.newton.feedback import Feedback
from dolfinx_c1free.problems.newton.snes import Newton
from dolfinx_c1free.problems.nonlinear import KINKS, jacobian_blocks, unknown_spaces
from dolfinx_c1free.problems.transient.stage import Stage, loads_at_zero
from dolfinx_c1free.problems.transient.stepper import Stepper
from dolfinx_c1free.progress import Progress

# Where steps are chosen, Newton's method stops at a correction of this share of rtol, and after so
# many steps a shorter time step is the cheaper remedy. Choices.
_NEWTON_SHARE, _NEWTON_STEPS = 0.1, 10


class TimeProblem(Problem):
    """Advance C¹ functions, and any ordinary fields, with F(t, u, u_t, u_tt; v) = 0 for all v.

    The values of `u`, `t`, and in a problem of second order `u_t`, are the initial state. They are
    projected in L² unless they are C¹ and obey the supports. All methods are collective. The
    problem is a context manager that calls `destroy` on exit.

    Args:
        F: The residual, linear or not, as for `NonlinearProblem`.
        u: The unknown Function, or a list of them.
        bcs: As for `LinearProblem`. Their data may hold `t`.
        u_t: The Function that stands for ∂u/∂t in F, or a list, with None for a field without one.
        u_tt: Likewise for ∂²u/∂t², in a problem of second order.
        t: The Constant that stands for the time. Without one, the time starts at 0.
        rtol: The error allowed in each step, relative to each field's greatest size so far. It is
            1e-4 by default.
        dt: A fixed step, which shrinks just enough to divide the time to go. With `rtol`, it is
            only the first.
        point_loads: As for `NonlinearProblem`. They may hold `t` and the rates.
        smooth: As for `LinearProblem`.
        family: As for `LinearProblem`.
        penalty: As for `LinearProblem`.
        petsc_options: Those that start with ``ts_`` are the TS's, and the rest are as for
            `NonlinearProblem`.
        petsc_options_prefix: Their prefix, ``"c1free_"`` by default.
        form_compiler_options: As for `LinearProblem`.
        jit_options: As for `LinearProblem`.
        entity_maps: As for `LinearProblem`.

    Example:
        >>> w, rate = fem.Function(W), fem.Function(W)
        >>> F = ufl.action(a, w) + (rate + w - 1) * v * ufl.dx
        >>> with c1free.TimeProblem(F, w, u_t=rate, dt=0.05) as problem:
        ...     print(c1free.evaluate(problem.solve(1.0), [(1, 0.5)]).round(2))
        [0.63]
    """

    _unsolved = (
        "{} does not take a TimeProblem. Give it a LinearProblem with the inertia as a load."
    )

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        bcs: Sequence[Any] = (),
        *,
        u_t: Any,
        u_tt: Any = None,
        t: fem.Constant | None = None,
        rtol: float | None = None,
        dt: float | None = None,
        point_loads: PointLoads = (),
        smooth: Sequence[bool] | None = None,
        family: str = "morgan-scott",
        penalty: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
    ) -> None:
        self._options = SolverOptions.of(penalty, petsc_options_prefix, petsc_options)
        self._options.warn_of_foreign(EIGEN_OPTIONS, "a TimeProblem")
        self._u, self._smooth, self._family = u, smooth, family
        super().__init__(bcs, point_loads)
        spaces = unknown_spaces(F, u)
        self._functions, mesh = functions_on(spaces, u), spaces[0].mesh
        self._levels = [self._functions, _rates(u_t, self._functions, "u_t")]
        self._levels += [] if u_tt is None else [_rates(u_tt, self._functions, "u_tt")]
        self._all = [function for level in self._levels for function in level]
        if len({id(function) for function in self._all}) < len(self._all):
            raise C1FreeError("u, u_t and u_tt share a Function. Give each one of its own.")
        for name, value, limit in ("rtol", rtol, 1), ("dt", dt, np.inf):
            valid = value is None or (isinstance(value, Real) and 0 < value < limit)
            if not agree(mesh.comm, value if valid else "") or not valid:
                raise C1FreeError(f"{name} must be one number on all ranks, between 0 and {limit}.")
        self._t = fem.Constant(mesh, 0.0) if t is None else t
        if not isinstance(self._t, fem.Constant) or self._t.ufl_shape or self._t.value.imag:
            raise C1FreeError("t must be a real scalar Constant, as from fem.Constant(mesh, 0.0).")
        self._residuals = load_blocks(F, spaces, "F", "u")
        self._shifts = [fem.Constant(mesh, 0.0) for _ in self._levels[1:]]
        self._newton: Newton | None = None
        # What the last step left in the Functions and in t.
        self._left: list[np.ndarray] = []
        with one_thread():
            self._variational = VariationalProblem.on(
                spaces, form_compiler_options, jit_options, entity_maps, self._residuals, smooth
            )
            orphans.sweep(mesh.comm)
            self._stepper = Stepper(mesh.comm, len(self._shifts), self._options, rtol, dt)
            orphans.adopt(self._stepper.ts, mesh)
            self._build(self._bcs, self._point_loads)

    def _equations(self, residuals: Sequence[Block]) -> list[Block]:
        """The load −F and the Jacobian of a stage."""
        load = [block._replace(sign=-1.0) for block in residuals]
        return load + _stage_jacobian(residuals, self._levels, self._shifts)

    def _build(self, bcs: tuple[Any, ...], point_loads: Any) -> None:
        """Make the discrete equations with these supports and point loads."""
        variational = replace(self._variational, unknowns=self._functions)
        variational = variational.plus(self._equations(self._residuals))
        fields, geometry = variational.fields, variational.geometry
        if any(isinstance(bc, Obstacle) for bc in bcs):
            raise C1FreeError(
                "A TimeProblem takes no obstacle. Put the contact in F as a stiff spring, such as "
                "k * ufl.min_value(w - floor, 0) * v * dx."
            )
        Feedback(geometry.comm, bcs, self._all).refuse_any("a TimeProblem")
        splines = variational.splines(bcs, self._smooth)
        points = [b._replace(form=-b.form) for b in point_blocks(point_loads, fields, splines)]
        variational, residuals = variational.plus(self._equations(points)), self._residuals + points
        # F is linear unless the unknowns are in its Jacobian, or in a condition as in sign(u).
        found = ufl.algorithms.extract_type
        tests = [test for block in residuals for test in found(block.form, ufl.classes.Condition)]
        inner = {f for test in tests for f in ufl.algorithms.extract_coefficients(test)}
        inner |= {f for integral in variational.matrix for f in integral.values.functions}
        # Nor has conj(u) a matrix. But a form with a plain test function can only ever be real.
        real = any(integral.arguments & TEST for integral in variational.load)
        linear = inner.isdisjoint(self._all) and (
            real or is_holomorphic(variational.load, self._all)
        )
        # ∂F/∂u, ∂F/∂u_t and ∂F/∂u_tt. They show each component's highest time derivative.
        parts = [
            variational.read(jacobian_blocks(residuals, level))[0] if linear or order else []
            for order, level in enumerate(self._levels)
        ]
        orders = np.zeros(len(fields.of_component), dtype=int)
        for order, part in enumerate(parts):
            orders[[k for integral in part for k, _ in integral.slots[1]]] = order
        if orders.max() < len(self._shifts):
            name = "u_" + "t" * len(self._shifts)
            raise C1FreeError(f"F does not depend on {name}. Write it with that Function.")
        if linear:
            load = loads_at_zero(variational.load, self._all, geometry)
            variational = replace(variational, load=list(load))
        conditions = checked_conditions(geometry, fields, splines, bcs, self._family, not linear)
        discretisation = Discretisation(fields, conditions, self._family)
        discrete = DiscreteProblem(variational, discretisation, self._options)
        discretisation.warn_of_locking()
        kinked = any(found(block.form, KINKS) for block in residuals)
        with quietly():
            space, joined = discretisation.space, discretisation.joined
            matrices = [BilinearForm(space, joined(part)) for part in parts if linear]
        jacobian = partial(_stage_jacobian, residuals, self._levels, self._shifts)
        stage = Stage(discrete, self._levels, self._t, self._shifts, kinked, jacobian, matrices)
        if self._discrete is not None:
            self._discrete.destroy()
        self._stage, self._discrete, self._bcs, self._point_loads = (
            stage,
            discrete,
            bcs,
            point_loads,
        )
        self._orders = space.spread(orders)[1][: len(stage.field_of)]
        orphans.adopt(discrete.system.solver.ksp, fields.mesh)
        if linear:
            self._options.warn_of_foreign(("snes_",), "a linear TimeProblem")
        elif self._newton is None:
            self._newton = Newton(stage, self._options)
            orphans.adopt(self._newton.snes, fields.mesh)
            given = Options(self._options.prefix, self._options.petsc_options)
            if self._stepper.adaptive:
                limits = {"max_it": _NEWTON_STEPS, "stol": _NEWTON_SHARE * self._stepper.rtol}
                unset = {
                    name: x for name, x in limits.items() if not given.starting(f"snes_{name}")
                }
                self._newton.snes.setTolerances(**unset)

    def solve(self, until: float) -> Any:
        """Advance to exactly that time, and return `u`.

        Raises:
            ConvergenceError: If a step fails. The Functions and `t` then hold the last good state.
        """
        for _ in self.steps(until):
            pass
        return self._u

    def steps(self, until: float) -> Iterator[float]:
        """Advance to exactly that time, and yield the time after each step.

        The Functions and `t` hold the state at that time. Between steps you may change any
        coefficient. If you change the state or the supports, the scheme starts anew from there.
        """
        comm, first = self._alive().comm, self._time
        valid = isinstance(until, Real) and bool(np.isfinite(until - first))
        if not agree(comm, (float(until), first) if valid else None) or not valid:
            raise C1FreeError("until and t must each be a finite number, the same on all ranks.")
        if until < first - _rounding(first):
            raise C1FreeError(f"until is {until:g}, but t is {first:g} already. Give a later time.")
        return self._steps(first, float(until))

    def _steps(self, first: float, until: float) -> Iterator[float]:
        ts = self.solver
        with Progress(self._alive().comm, "time steps") as bar:
            while until - self._time > _rounding(until):
                self._step(until)
                time = ts.getTime()
                bar.update((time - first) / (until - first), f"t = {time:.4g}")
                self._monitor()
                yield time
        with self._stepper.options.active():
            ts.viewFromOptions("-ts_view")
        self._stepper.options.warn_of_unread(self._alive().comm)

    def _step(self, until: float) -> None:
        """Take one step, or leave the state as it was."""
        self._alive().discretisation.check_unchanged()
        arrays, ts = [*(function.x.array for function in self._all), self._t.value], self.solver
        before, left, self._left = [array.copy() for array in arrays], self._left, []
        same, wanted = bool(left) and all(map(np.array_equal, before, left)), ts.getTimeStep()
        try:
            with self._solving():
                if changed := any(self._changes()):
                    self._build(*self._listed())
                if self._alive().comm.allreduce(changed or not same, op=MPI.LOR):
                    self._stepper.start(self._stage, self._newton, self._orders, until)
                    if not ts.getStepNumber():
                        self._monitor()
                self._stepper.step(until)
        except BaseException as error:
            for array, values in zip(arrays, before, strict=True):
                array[...] = values
            ts.setTimeStep(wanted)
            if isinstance(error, C1FreeError):
                raise type(error)(
                    f"The time stepping stopped at t = {self._time:.8g}, short of "
                    f"{until:.8g}, after {ts.getStepNumber()} steps. u and t hold that state. "
                    f"{error}"
                ) from None
            raise
        self._left = [array.copy() for array in arrays]

    @property
    def _time(self) -> float:
        return float(self._t.value.real)

    def _monitor(self) -> None:
        with python_errors():
            self.solver.monitor(self.solver.getStepNumber(), self.solver.getTime())

    @property
    def u(self) -> Any:
        """The solution: the Function, or the list, that was given."""
        return self._u

    @property
    def solver(self) -> PETSc.TS:
        """The TS, which is one object for the life of the problem."""
        self._alive()
        return self._stepper.ts

    @property
    def factorisations(self) -> int:
        """How often the steps have factorised their matrix, with the present supports."""
        return self._alive().system.solver.method.factorisations

    def _release(self) -> None:
        super()._release()
        self._stepper.ts.destroy()
        del self._stepper, self._stage, self._newton


def _stage_jacobian(
    residuals: Sequence[Block], levels: Sequence[Any], shifts: Sequence[Any], direction: complex = 1
) -> list[Block]:
    """∂F/∂u + σ₁ ∂F/∂u_t + σ₂ ∂F/∂u_tt, as `jacobian_blocks` gives each."""
    return [
        block._replace(form=shift * block.form, sign=0.0)
        for shift, level in zip([1, *shifts], levels, strict=True)
        for block in jacobian_blocks(residuals, level, direction)
    ]


def _rates(given: Any, functions: Sequence[fem.Function], name: str) -> list[fem.Function]:
    """The Function for each field's time derivative. Where the user has none, one of our own."""
    listed = list(given) if is_list(given) else [given]
    kinds = [(u.function_space, u.dtype) for u in functions]
    if len(listed) == len(kinds):
        rates = [
            fem.Function(V, dtype=dtype) if f is None else f
            for f, (V, dtype) in zip(listed, kinds, strict=True)
        ]
        if [isinstance(f, fem.Function) and (f.function_space, f.dtype) for f in rates] == kinds:
            return functions_on([V for V, _ in kinds], rates)
    raise C1FreeError(
        f"{name} must be a Function in the space of u, with its dtype. For a list of fields, give "
        "a list with a Function or None for each."
    )


def _rounding(time: float) -> float:
    """A span that is only the round-off of a time, as between 0.3 and 3 * 0.1."""
    return 100 * np.spacing(abs(time))
