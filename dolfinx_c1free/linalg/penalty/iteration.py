"""The iterated penalty method: which factors to use, and when to stop its steps."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg.direct import FactorisationError
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.penalty import checks, relaxation
from dolfinx_c1free.linalg.penalty.acceleration import multiplier_step
from dolfinx_c1free.linalg.penalty.steps import Steps
from dolfinx_c1free.linalg.penalty.stopping import POOR_RATE, ROUND_OFF, StoppingRule
from dolfinx_c1free.linalg.system import System, balance, largest, norms

Cause = Literal["singular", "constraints"]
_Reason = PETSc.KSP.ConvergedReason
# Relative to the local size of A. The first gains six digits a step, and leaves the factors ten
# of their sixteen. The later ones serve where round-off spoils the first.
_PENALTIES = (1e6, 1e3, 1e1)
# A choice: a solve that shows the problem to be regular needs few digits.
_PROBE_RTOL = 1e-4
# Measured: regular problems on sound meshes take three steps, or four.
_USUAL_STEPS = 4
# A choice: the share of x that is taken to lie in constrained unknowns, however small they are.
_LEAST_SHARE = 1e-2


class Unfinished(Exception):
    """The iteration stopped without a solution, for one of PETSc's reasons."""

    def __init__(self, reason: int, message: str, cause: Cause = "singular") -> None:
        super().__init__(message)
        self.reason, self.cause = reason, cause


@dataclass
class Control:
    """The settings of one solve, and its record.

    Attributes:
        target_terms: The size of any terms that cancelled in g.
        patience: How many steps with an earlier matrix's factors are cheaper than new factors.
        monitor: Gets the number and the measure of each step.
        violations: Gets ‖C x − g‖ after each step but those of a Krylov method.
        unmet: Gets the largest entry of |C x − g| if nearly dependent rows are left unenforced.
    """

    rtol: float
    most_steps: int = 1000
    transpose: bool = False
    target_terms: float = 0.0
    patience: int = 0
    monitor: Callable[[int, float], None] = lambda *_: None
    violations: list[float] = field(default_factory=list)
    steps: int = 0
    unmet: float = 0.0

    def afresh(self) -> "Control":
        """The same settings, for another solve."""
        return replace(self, steps=0, violations=[], unmet=0.0)

    def report(self, measure: float, reduction: float = 1.0) -> None:
        """Count a step."""
        self.steps += 1
        self.monitor(self.steps, measure * reduction)


class Iteration:
    """Solves A x + Cᵀ r = f, C x = g, with factors as cautious as they need to be. Collective."""

    def __init__(self, penalty: float | None, cautious: bool = False) -> None:
        """With no `penalty`, start from the largest of our own, or the next if `cautious`."""
        self._penalty, self._level, self.factorisations = penalty, int(cautious), 0
        # The system and its version when it was last factorised.
        self._factorised_at: tuple[System, int] | None = None
        self._system: Any = None
        self._least_gain = 0.0
        self._forget_factors()

    def _forget_factors(self) -> None:
        self._factorised_at, self._probed = None, False
        # What `relaxation.is_harmless` said of these factors, once a solve has had to ask.
        self._may_relax: bool | None = None
        # The error after each step of the last block of loads. Empty if its plain steps failed.
        self._block_errors: list[float] | None = None

    def take(self, system: System, prefix: str) -> None:
        """Name the system for the next solves, and the prefix of its factorisation's options."""
        self._system, self._prefix = system, prefix

    def __str__(self) -> str:
        return str(self._penalty or f"{self._own_penalty:g} times the local size of A")

    @property
    def _own_penalty(self) -> float:
        return min(_PENALTIES[self._level], getattr(self._system, "largest_penalty", np.inf))

    @property
    def relaxes(self) -> bool:
        """Whether solves with the current factors have had to leave rows unenforced."""
        return bool(self._may_relax)

    @property
    def factorised(self) -> bool:
        """Whether the factors are those of the system's current matrix."""
        system = self._system
        return system is not None and self._factorised_at == (system, system.version)

    def solve(self, f: Array, g: Array | None, control: Control) -> tuple[Array, Array]:
        """The solution and its multiplier."""
        # Scaled to about 1, the data have squared norms that neither overflow nor underflow.
        size = _finite_sizes(self._system, *([f] if g is None else [f, g])).max()
        scale = float(np.ldexp(0.5, np.frexp(size)[1]))
        control.target_terms /= scale
        try:
            x, r = self._solve_cautiously(f / scale, None if g is None else g / scale, control)
        except Unfinished as stop:
            if self._level or stop.reason != _Reason.DIVERGED_MAX_IT:
                # A small penalty would slow the next solve down, and the explanation needs room.
                self._level = 0
                self._system.destroy()
            raise
        finally:
            control.violations[:] = [scale * violation for violation in control.violations]
        control.unmet *= scale
        return scale * x, scale * r

    def solve_many(self, f: Array, control: Control, accuracy: float | None = None) -> Array:
        """The solutions for loads in rows, with g = 0. Their fixed entries are ignored.

        All take plain steps together, until a random mixture of them agrees with a checked solve
        for that mixture. If a relative `accuracy` will do, they take as many steps as reached it
        in an earlier block.
        """
        if accuracy is None:
            _finite_sizes(self._system, f)
        if not self.factorised:
            self.solve(np.zeros(self._system.size), None, control)
        errors, count = self._block_errors, self.factorisations
        if accuracy is None or accuracy >= 1 or errors != []:
            steps = Steps(self._system, f, None, control.transpose)
            if accuracy is not None and accuracy >= 1:
                return steps.x
            if accuracy is not None and errors:
                while errors[steps.count - 1] > max(accuracy, errors[-1]):
                    self._advance_block(steps)
                return steps.x
            if self._agrees_with_mixture(f, steps, control):
                return steps.x
            if count != self.factorisations:
                return self.solve_many(f, control.afresh(), accuracy)
        loads = self._system.free_part(np.array(f))
        return np.array([self.solve(row, None, control.afresh())[0] for row in loads])

    def _advance_block(self, steps: Steps) -> None:
        steps.frozen = self.relaxes and steps.count >= relaxation.step_limit(self._system)
        steps.advance()

    def _agrees_with_mixture(self, f: Array, steps: Steps, control: Control) -> bool:
        """Step a block until its mixture is right. False if plain steps with these factors fail."""
        system, count, errors = self._system, self.factorisations, [np.inf]
        # Each load enters the mixture with a solution of about unit size.
        sizes = largest(system.comm, steps.x)[0]
        weights = checks.random_signs(len(f)) / np.where(sizes > 0, sizes, np.inf)
        if np.isfinite(sizes).all() and np.isfinite(weights).all():
            exact = self.solve(system.free_part(weights @ f), None, control)[0]
            if count != self.factorisations:
                return False
            limit = relaxation.step_limit(system) if self._may_relax else 0
            while True:
                distance, size = norms(system.comm, weights @ steps.x - exact, exact)
                errors.append(distance / size if size else np.inf)
                slow = steps.count > limit and not errors[-1] < POOR_RATE * errors[-2]
                if errors[-1] <= (control.rtol if slow else control.rtol / 100):
                    self._block_errors = errors[1:]
                    return True
                if slow:
                    break
                self._advance_block(steps)
        self._block_errors = []
        return False

    def _solve_cautiously(self, f: Array, g: Array | None, control: Control) -> tuple[Array, Array]:
        """Iterate, factorising more cautiously for as long as the factors are at fault."""
        if control.patience and not self.factorised:
            if (solution := self._with_old_factors(f, g, control)) is not None:
                return solution
        while True:
            try:
                if not self.factorised:
                    self._factorise(control.transpose)
                start = control.steps
                solution = self._iterate(f, g, control)
                if control.steps - start > _USUAL_STEPS:
                    # A null vector that the load does not excite only slows the iteration down.
                    self._probe(control.transpose)
                return solution
            except FactorisationError as error:
                self._forget_factors()
                if self._system.pivot_more():
                    continue
                if self._penalty or self._level + 1 == len(_PENALTIES):
                    hint = " Try a smaller penalty, or none." if self._penalty else ""
                    message = f"The factorisation failed: {error}.{hint}"
                    raise Unfinished(_Reason.DIVERGED_PCSETUP_FAILED, message) from None
                self._level += 1

    def _with_old_factors(
        self, f: Array, g: Array | None, control: Control
    ) -> tuple[Array, Array] | None:
        """The solution to the same tolerance, or None as soon as that looks like taking long."""
        measures = []
        rate = min(control.rtol ** (1 / control.patience), POOR_RATE / 2)
        # Until the multiplier is frozen, nearly dependent rows keep the measure from falling far.
        limit = relaxation.step_limit(self._system) if self._may_relax else 0

        def watch(step: int, measure: float) -> None:
            measures.append(measure)
            expected = max(rate ** (step - 1), POOR_RATE / 2 * (step <= limit))
            if step > 1 and (measure > expected or step > control.patience + 1):
                raise FactorisationError("they are too old")

        attempt = replace(control.afresh(), monitor=watch)
        try:
            solution = self._iterate(f, g, attempt, old_factors=True)
        except (FactorisationError, Unfinished):
            return None
        control.violations += attempt.violations
        control.unmet = attempt.unmet
        for measure in measures:
            control.report(measure)
        return solution

    def _factorise(self, transpose: bool) -> None:
        system = self._system
        self._forget_factors()
        system.factorise(self._penalty or self._own_penalty, not self._penalty, self._prefix)
        self.factorisations += 1
        # Where x is all in unknowns that no row constrains, the others hold its round-off.
        ones = np.ones(system.size)
        rows, size = norms(system.comm, checks.row_terms(system, ones), ones)
        self._least_gain = _LEAST_SHARE * rows / (size or 1.0)
        if not system.known_regular:
            self._probe(transpose)
        self._factorised_at = system, system.version

    def _probe(self, transpose: bool) -> None:
        """Raise if the problem is singular, as a random load then has no solution."""
        if self._probed:
            return
        system, load = self._system, checks.random_load(self._system)
        if system.definite:
            # Then H has the same null vectors, and the multiplier need not converge.
            checks.check_factors(system, system.solve(load, transpose), transpose, _PROBE_RTOL)
        else:
            try:
                self._iterate(load, None, Control(_PROBE_RTOL, transpose=transpose))
            except Unfinished:
                message = "The solution is not unique: a random load has none."
                raise Unfinished(_Reason.DIVERGED_BREAKDOWN, message) from None
        self._probed = True

    def _iterate(
        self, f: Array, g: Array | None, control: Control, old_factors: bool = False
    ) -> tuple[Array, Array]:
        """The solution and its multiplier, from the current factors."""
        system, comm, transpose = self._system, self._system.comm, control.transpose
        load_size, target_size = norms(comm, f, np.zeros(0) if g is None else g)
        if load_size == target_size == 0:
            return np.zeros(len(f)), np.zeros(len(system.penalties))
        target_size += control.target_terms

        steps = Steps(system, f, g, transpose)
        terms, first_entry = checks.row_terms(system, steps.x), np.abs(steps.x).max(initial=0)
        first_size, terms_size = norms(comm, steps.x, terms)
        gain = max(terms_size / (first_size or 1.0), self._least_gain)
        rule = StoppingRule(control.rtol, first_size or 1.0, gain, target_size)
        limit = relaxation.step_limit(system)
        least_residual, resonant_size, before_krylov = np.inf, 0.0, None
        while True:
            step_size, size, violation = norms(comm, steps.step, steps.x, steps.violation)
            if not np.isfinite(size):
                raise FactorisationError("its solution is not finite")
            rule.record(step_size, size, 0 if steps.frozen else violation, steps.count <= limit)
            control.violations.append(float(violation))
            control.report(rule.measure)
            if before_krylov and rule.spoiled_since(before_krylov[0]):
                (rule, steps), before_krylov = before_krylov, None
                steps.advance()
                continue

            if rule.converged or self._at_its_limit(rule, steps.step, control, target_size > 0):
                if size < resonant_size / 2:
                    # Enforcing nearly dependent rows has moved the resonance away from the load.
                    raise Unfinished(_Reason.DIVERGED_BREAKDOWN, "The solution is not unique.")
                x = steps.x
                r, residual = balance(system, f, x, steps.multiplier, transpose)
                entry = max(first_entry, np.abs(x).max(initial=0))
                if checks.is_small(system, residual, f, entry, r, control.rtol):
                    control.unmet = largest(comm, steps.violation)[0] if steps.frozen else 0.0
                    return x, r
                before, least_residual = least_residual, norms(comm, residual)[0]
                if not least_residual < before / 2:
                    raise FactorisationError("its solution does not satisfy the equations")

            if steps.count == limit and not rule.constraints_met:
                if self._may_relax is None and not old_factors:
                    self._may_relax = relaxation.is_harmless(system, transpose)
                if self._may_relax:
                    met = relaxation.meets_data(system, steps.violation, rule.violation)
                    steps.frozen = met or not target_size
                elif not system.definite and size > 2 * first_size:
                    resonant_size = size
            before_krylov = change = None
            if rule.needs_acceleration:
                before_krylov = copy(rule), copy(steps)
                most = max(control.most_steps - control.steps - 1, 1)
                report, noise = partial(control.report, rule.measure), ROUND_OFF / 2 * terms
                change = multiplier_step(
                    system, steps.violation, noise, transpose, rule.accelerate(), most, report
                )
            steps.advance(change)

    def _at_its_limit(self, rule: StoppingRule, step: Array, control: Control, data: bool) -> bool:
        """Whether round-off alone keeps x from the tolerance. Raises if something else does."""
        message = f"The solver did not converge: after {control.steps} iterations {rule}."
        # Without data, x = 0 meets the constraints.
        unmet = data and rule.accelerated and not rule.constraints_met
        cause: Cause = "constraints" if unmet else "singular"
        if rule.blown_up:
            message = "The solver's iterates grow without bound."
            raise Unfinished(_Reason.DIVERGED_DTOL, message)
        if control.steps >= control.most_steps:
            message += f" Raise ksp_max_it from {control.most_steps}."
            raise Unfinished(_Reason.DIVERGED_MAX_IT, message, cause)
        if rule.slow and not rule.accelerated:
            checks.check_factors(self._system, step, control.transpose)
        if rule.stuck and not rule.converged_if_regular:
            raise Unfinished(_Reason.DIVERGED_BREAKDOWN, message, cause)
        return rule.stuck


def _finite_sizes(system: System, *data: Array) -> Array:
    """The largest entries of loads or targets, which are refused unless finite. Collective."""
    if not np.isfinite(sizes := largest(system.comm, *data)).all():
        raise C1FreeError("The right-hand side holds NaN or infinity. Check the data.")
    return sizes
