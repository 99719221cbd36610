"""Pseudo-arc-length continuation: what users call, and the choice of steps.

PETSc's SNES `newtonal` does not serve. It runs a whole path in one solve, from λ = 0, with one
fixed arc length in the Euclidean norm of the unknowns, and ends at the first step that fails. So it
can neither cut a step, nor go back to locate a critical point, nor leave along a mode.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_c1free.errors import C1FreeError, ConvergenceError, raise_together, warn
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.problems.nonlinear import NonlinearProblem, Parametrised
from dolfinx_c1free.problems.path.critical import SHARPEST, CriticalPoint, Kind, differ
from dolfinx_c1free.problems.path.curve import MOST_ITERATIONS, Curve, Node
from dolfinx_c1free.progress import Progress

# Choices, as lengths in the plot of the path so far: the longest step along each axis, that at
# which a turn which is still sharp is taken for a corner, and that at which the path is given up.
_LONGEST, _CORNER, _SHORTEST = 0.5, 1e-6, 1e-8


class PathPoint(NamedTuple):
    """What `continuation` yields."""

    value: float
    kind: Kind
    unstable: int | None


def continuation(
    problem: NonlinearProblem,
    parameter: fem.Constant,
    *,
    until: float,
    switch: bool = False,
    max_step: float | None = None,
    max_steps: int = 200,
) -> Iterator[PathPoint]:
    """Follow a problem's solutions as a Constant changes, past limit points too. Collective.

    It first solves at the Constant's present value, and then sets out towards `until`.

    Args:
        problem: One without obstacles.
        parameter: A scalar Constant in its residual, its point loads or its supports' data.
        until: The path ends when the parameter first has this value.
        switch: Whether to leave along the critical mode at the first bifurcation.
        max_step: About the parameter's largest change in a step. A tenth of the way by default.
        max_steps: After this many steps the path ends with a warning.

    Yields:
        The start, the end of each step, and each critical point. Each has the `value` of the
        parameter, its `kind` (``"regular"``, ``"limit"`` or ``"bifurcation"``) and `unstable`, the
        number of negative eigenvalues of the tangent, or ``None`` if that is unsymmetric.
        Meanwhile the Functions and the Constant hold that solution, as after ``problem.solve()``.

    Raises:
        ConvergenceError: If the path cannot go on. The last point that was yielded is kept.
        C1FreeError: If the problem does not hold the parameter, or cannot be followed.

    Example:
        >>> w, load = fem.Function(W), fem.Constant(msh, 0.0)
        >>> F = ufl.action(a, w) + (w - load * ufl.exp(w)) * v * ufl.dx
        >>> problem = c1free.NonlinearProblem(F, w, [c1free.guided()])
        >>> path = c1free.continuation(problem, load, until=1)
        >>> print(round(next(p.value for p in path if p.kind == "limit"), 8))  # 1 / e
        0.36787944
    """
    if not isinstance(problem, NonlinearProblem):
        raise C1FreeError(
            f"continuation takes a NonlinearProblem, not a {type(problem).__name__}. Make one of "
            "the residual, as in NonlinearProblem(ufl.action(a, w) - L, w, bcs)."
        )
    comm = problem.solver.comm.tompi4py()
    raise_together(comm, _fault(parameter, until, max_step, max_steps))
    if not agree(
        comm, [float(parameter.value.real), float(until), bool(switch), max_step, max_steps]
    ):
        raise C1FreeError("The ranks differ in the parameter or the options. Pass the same on all.")
    equations = Parametrised(problem, parameter, float(until))
    longest = max_step or abs(until - float(parameter.value.real)) / 10
    return _follow(equations, float(until), switch, longest, max_steps)


def _fault(parameter: Any, until: Any, max_step: Any, max_steps: Any) -> str | None:
    if (
        not isinstance(parameter, fem.Constant)
        or parameter.ufl_shape
        or parameter.dtype not in (float, complex)
        or parameter.value.imag
    ):
        return "The parameter must be a real scalar Constant, such as fem.Constant(mesh, 0.0)."
    if not isinstance(until, Real) or not np.isfinite(float(until) - parameter.value.real):
        return f"The path from {parameter.value} until {until!r} needs a finite number at each end."
    if max_step is not None and not (isinstance(max_step, Real) and float(max_step) > 0):
        return f"max_step is {max_step!r}. Pass a positive number."
    if not isinstance(max_steps, Integral) or int(max_steps) < 1:
        return f"max_steps is {max_steps!r}. Pass a positive integer."
    return None


def _follow(
    equations: Parametrised, until: float, switch: bool, longest: float, max_steps: int
) -> Iterator[PathPoint]:
    vector, start = equations.solve(), float(equations.parameter.value.real)
    with _working(equations, vector, start):
        curve = Curve(equations.residual, equations.parameter, equations.tolerances, vector, until)
    stepper, size = _Stepper(curve, until, switch, longest), len(vector)
    found: list[tuple[Node, Kind]] = [(curve.start, "regular")]
    with Progress(curve.comm, "continuation") as bar:
        for step in range(max_steps + 1):
            for node, kind in found:
                vector, value = node.point[:size], float(node.point[-1])
                equations.accept(vector, value)
                yield PathPoint(value, kind, node.unstable)
            if value == until:
                return
            bar.update((value - start) / (until - start), f"step {step}, parameter {value:.6g}")
            if step < max_steps:
                equations.check_unchanged()
                with _working(equations, vector, value):
                    found = stepper.advance()
    warn(
        f"The path ends after {max_steps} steps at the value {value:.8g}, and has not reached "
        f"{until:.8g}. It may have turned back for good. If not, raise max_steps."
    )


@contextmanager
def _working(equations: Parametrised, vector: Array, value: float) -> Iterator[None]:
    """Go back to this solution if the work fails."""
    try:
        with equations.solving(), np.errstate(all="ignore"):
            yield
    except BaseException as error:
        if not isinstance(error, C1FreeError):
            equations.parameter.value = value
            equations.residual.assign(equations.residual.split(vector)[0])
            raise
        equations.accept(vector, value)
        raise type(error)(
            f"The path cannot go on from the value {value:.8g}, whose solution is kept. {error}"
        ) from None


class _Stepper:
    """Takes steps as long as the path's turns and Newton's method allow. Collective."""

    def __init__(self, curve: Curve, until: float, switch: bool, longest: float) -> None:
        self._curve, self._until, self._switch, self._longest = curve, until, switch, longest
        self._sense = np.sign(until - curve.start.point[-1])
        self._node = curve.start._replace(tangent=self._sense * curve.start.tangent)
        # The next step is h t + h² b, with the node's tangent t and the bend b of the last step.
        self._length = min(longest, abs(until - curve.start.point[-1])) / 4
        self._bend = np.zeros_like(curve.start.point)
        self._leaving: CriticalPoint | None = None

    def advance(self) -> list[tuple[Node, Kind]]:
        """The critical points within the next step, and its end."""
        curve, scales = self._curve, self._curve.scales
        if self._leaving is not None:
            node, self._leaving = self._leaving.leave(self._until), None
            self._move_to(node, 1.0, smooth=False)
            return [(node, "regular")]
        if self._switch and self._node.unstable is None:
            raise C1FreeError(
                "Bifurcations are found from the inertia of a symmetric tangent, and this one is "
                "unsymmetric. Leave out switch, and add a small imperfection."
            )
        # Before the first step the plot has no size.
        unit = self._length / 100 if self._starting else 1.0
        while True:
            try:
                return self._attempt(scales)
            except C1FreeError as error:
                curve.scales, self._length = scales, self._length / 2
                if self._length < _SHORTEST * unit:
                    raise ConvergenceError(
                        f"Ever shorter steps failed. {error} The solutions may end here, or the "
                        "mesh may be too coarse for them."
                    ) from None

    @property
    def _starting(self) -> bool:
        return self._node.point is self._curve.start.point

    def _attempt(self, scales: Array) -> list[tuple[Node, Kind]]:
        curve, last, until = self._curve, self._node, self._until
        steps_left = (until - last.point[-1]) / (self._length * last.tangent[-1])
        lands = 0 < steps_left <= 1
        if 0 < steps_left < 2:
            self._length *= steps_left if lands else steps_left / 2
        guess = last.point + self._length * last.tangent + self._length**2 * self._bend
        if lands := lands or self._sense * (guess[-1] - until) >= 0:
            guess[-1] = until
        curve.widen(guess)
        node = curve.correct(guess, guess - last.point, hold=lands or self._starting)
        # A field that has only begun to move, as λ² does, has no direction to turn from.
        begins = curve.scales < 1e-3 * curve.sizes(node.point - last.point)
        begins &= self._starting | (scales == 0)
        curve.widen(node.point)
        curve.scales[begins] = 0
        turn, corner = curve.turn(last, node), curve.norm(node.point - last.point) <= _CORNER
        if not (corner or (turn <= SHARPEST and not self._hides_limits(node))):
            raise ConvergenceError("The path turns too sharply.")
        curve.widen(node.point)

        critical: list[CriticalPoint] = []
        while differ(last, node) and not (self._switch and critical and critical[-1].branches):
            critical.append(CriticalPoint(curve, last, node))
            last = critical[-1].after
        ends = [*(point.node for point in critical), node]
        if any(self._sense * (end.point[-1] - until) > 0 for end in ends):
            raise ConvergenceError("The step passes the end of the path.")

        curve.scales = scales
        found: list[tuple[Node, Kind]] = [(point.node, point.kind) for point in critical]
        if self._switch and critical and critical[-1].branches:
            self._node, self._leaving, self._switch = critical[-1].node, critical[-1], False
            curve.widen(self._node.point)
            return found
        # Aim at half the turn that is allowed, and at two thirds of the iterations.
        growth = min(SHARPEST / 2 / (turn or 1e-9), (2 / 3 * MOST_ITERATIONS / node.iterations))
        self._move_to(
            node, 2.0 if corner else np.clip(growth, 0.5, 2), not (corner or begins.any())
        )
        return [*found, (node, "regular")]

    def _hides_limits(self, node: Node) -> bool:
        """Whether λ turns twice on Hermite's cubic from the last node to this one.

        With the slopes a and b at its ends, it does if its mean slope is below (a + b − √(ab)) / 3.
        """
        curve, chord = self._curve, node.point - self._node.point
        first, last = (x.tangent[-1] / curve.norm(x.tangent) for x in (self._node, node))
        mean = np.sign(first) * chord[-1] / curve.norm(chord) + _CORNER * curve.scales[-1]
        return bool(first * last > 0 and 3 * mean < abs(first + last) - np.sqrt(first * last))

    def _move_to(self, node: Node, growth: float, smooth: bool) -> None:
        """Accept a node, and plan the next step.

        The bend comes from tangents alone, since extrapolating the points would amplify the
        round-off in their constraints.
        """
        curve, last = self._curve, self._node
        curve.widen(node.point)
        before, tangent = (x.tangent / curve.norm(x.tangent) for x in (last, node))
        length = curve.norm(node.point - last.point)
        self._bend = (tangent - before) / (2 * length) * smooth
        longest = _LONGEST * np.sqrt(np.count_nonzero(curve.scales))
        self._length = min(growth * length, longest, self._longest / abs(tangent[-1]))
        self._node = node._replace(tangent=tangent)
