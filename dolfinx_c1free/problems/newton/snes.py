"""Newton's method through PETSc's SNES, with or without obstacles."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError, ConvergenceError, warn
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.options import NO_BOUNDS, OWN_TEST, Options, SolverOptions
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.runtime import gist, options_set
from dolfinx_c1free.problems.discrete.problem import Solution
from dolfinx_c1free.problems.newton.residual import Residual
from dolfinx_c1free.problems.newton.stopping import Reason, StoppingTest

_SEARCH = "snes_linesearch_type"
# An iterate this many times the size of the solution leaves more round-off in C x − g than a
# linear solve does, so Newton's method runs once more from the solution.
_OVERSHOOT = 1e3
# The weight that hides a converged field's round-off from the line search. A choice.
_HIDDEN = 1e-30


def _refusal(name: str, reason: str) -> Callable[..., None]:
    def refuse(*_: Any, **__: Any) -> None:
        raise C1FreeError(f"The SNES's method {name} {reason}.")

    return refuse


class _SNES(PETSc.SNES):
    """The SNES that users get. It refuses what cannot work.

    Attributes:
        forced: Whether to take one step at least. petsc4py cannot read that from PETSc.
        growth: The divergence tolerance, likewise.
        errors: What callbacks have raised in this solve. An exception that passed through PETSc
            would leave the other ranks waiting, so it is kept here until PETSc has returned.
    """

    def __init__(self) -> None:
        self.forced, self.growth = False, np.inf
        self.errors: list[BaseException] = []

    setVariableBounds = _refusal("setVariableBounds", NO_BOUNDS)
    setConvergenceTest = _refusal("setConvergenceTest", f"{OWN_TEST}. Use setTolerances")
    setFunction = _refusal("setFunction", "would replace the residual. Pass it as F")
    setJacobian = _refusal("setJacobian", "would replace the Jacobian. Pass it as J")
    setObjective = _refusal("setObjective", "needs the nodal values of u as unknowns. Leave it out")
    setInitialGuess = _refusal("setInitialGuess", "cannot reach u. Put the guess in u itself")
    solve = _refusal("solve", "does not reach u. Call the problem's own solve")

    def setForceIteration(self, force: bool) -> None:
        self.forced = force
        super().setForceIteration(force)

    def setDivergenceTolerance(self, dtol: float) -> None:
        self.growth = dtol if dtol > 0 else np.inf

    def setMonitor(self, monitor: Any, *arguments: Any, **keywords: Any) -> None:
        super().setMonitor(monitor and _keeping(self.errors, monitor), *arguments, **keywords)

    def setUpdate(self, update: Any, *arguments: Any, **keywords: Any) -> None:
        super().setUpdate(update and _keeping(self.errors, update), *arguments, **keywords)

    def check(self) -> None:
        """Refuse settings that cannot work, however they were made."""
        if not self.handle:
            raise C1FreeError("problem.solver has been destroyed. Make a new problem.")
        ksp = self.getKSP()
        if self.getType() != "newtonls":
            fault = f"snes_type is {self.getType()}, but must be newtonls, whose steps stay C¹"
        elif self.getNormSchedule() != self.NormSchedule.ALWAYS:
            fault = "snes_norm_schedule must be always, or nothing would test for convergence"
        elif self.getUseMF() or self.getUseFD() or self.hasNPC():
            fault = "snes_mf, snes_fd and a nonlinear preconditioner take steps that are not C¹"
        elif (ksp.getType(), ksp.getPC().getType()) != ("preonly", "python"):
            fault = "its KSP and PC must stay as they are; petsc_options steer the linear solver"
        else:
            return
        raise C1FreeError(f"The SNES cannot be used as it is set: {fault}.")


def _keeping(errors: list[BaseException], callback: Callable) -> Callable:
    """The callback, with what it raises put in `errors`."""

    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return callback(*arguments, **keywords)
        except BaseException as error:
            errors.append(error)

    return guarded


class _Callbacks:
    """What the SNES, its matrix and its PC call in one solve. They take `Residual`'s vectors.

    Attributes:
        test: The stopping test.
        weights: What the residual is multiplied by for PETSc, whose line search takes its norm.
    """

    def __init__(self, residual: Residual, snes: _SNES, guess: Array) -> None:
        self._residual, self._errors = residual, snes.errors
        self._forced, self._growth = snes.forced, snes.growth
        self._iterate, self._first_norm = guess, 0.0
        self.test = StoppingTest(residual, snes.getTolerances()[:3], residual.split(guess)[0])
        self.weights, self._parts = 1 / residual.lengths, residual.parts

    def _guarded(self, work: Callable[[], Any]) -> Any:
        """The result of some work, or None once a callback has raised on any rank."""
        if self._residual.comm.allreduce(bool(self._errors), op=MPI.LOR):
            return None
        with np.errstate(all="ignore"):
            return _keeping(self._errors, work)()

    def _put(self, result: PETSc.Vec, forces: Array | None) -> None:
        """Write a weighted residual, or NaN. Its rows for r and z are zero: steps meet those."""
        weighted = self.weights * (np.nan if forces is None else forces)
        self._parts.write(result, np.pad(weighted, (0, self._residual.size - len(weighted))))

    def _forces(self, vector: PETSc.Vec) -> Array:
        """The inverse of `_put`."""
        return self._parts.read(vector)[: len(self.weights)] / self.weights

    @called_by_petsc()
    def function(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._iterate = self._parts.read(vector)
        self._put(result, self._guarded(partial(self._residual, self._iterate)))

    @called_by_petsc()
    def jacobian(self, _: Any, vector: PETSc.Vec, *__: Any) -> None:
        state = self._residual.split(self._parts.read(vector))[0]
        self._guarded(partial(self._residual.linearise, state))

    @called_by_petsc()
    def mult(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._put(result, self._guarded(partial(self._residual.product, self._parts.read(vector))))

    @called_by_petsc()
    def apply(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        step = self._guarded(partial(self._residual.step, self._iterate, self._forces(vector)))
        self._parts.write(result, np.full(self._residual.size, np.nan) if step is None else step)
        if step is not None:
            self.test.steps = self._residual.norms(self._residual.split(step)[0])

    @called_by_petsc()
    def converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        reason = self._guarded(partial(self._verdict, snes, iteration, norms[2]))
        return Reason.DIVERGED_INNER if reason is None else reason

    def _verdict(self, snes: PETSc.SNES, iteration: int, norm: float) -> int:
        """The stopping test's verdict on the SNES's iterate, within the SNES's limits."""
        self._first_norm = self._first_norm if iteration else norm
        if not np.isfinite(norm) or norm / self._growth > self._first_norm:
            return Reason.DIVERGED_DTOL
        reason = self.test_reason(snes)
        if reason and (iteration or not self._forced):
            return reason
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return Reason.DIVERGED_FUNCTION_COUNT
        return Reason.DIVERGED_MAX_IT if iteration >= snes.getTolerances()[3] else Reason.ITERATING

    def test_reason(self, snes: PETSc.SNES) -> int:
        """That of the stopping test alone."""
        state = self._residual.split(self._parts.read(snes.getSolution()))[0]
        forces = self._forces(snes.getFunction()[0]) / self._residual.lengths
        return self.test.reason(state, forces)


class Newton:
    """One SNES for the life of a problem, whose residual may be replaced. Collective."""

    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        own = {k: v for k, v in options.petsc_options.items() if k.startswith(("snes_", "npc_"))}
        self._options = Options(options.prefix, own | {"snes_error_if_not_converged": False})
        self._options.check("snes")
        snes = self.snes = _SNES().create(residual.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=1e-10, stol=1e-9, max_it=50)
        # The KSP options under the prefix belong to the iterated penalty method inside this PC.
        ksp = snes.getKSP()
        ksp.setOptionsPrefix(options.prefix + "newton_")
        ksp.setType("preonly")
        self._attach(residual, np.zeros(residual.size))
        # As an option, since older petsc4py cannot reach the line search.
        full_steps = {} if self._options.starting(_SEARCH) else {_SEARCH: "basic"}
        try:
            with self._options.active(), options_set(options.prefix, full_steps):
                snes.setFromOptions()
                given = PETSc.Options(options.prefix)
                snes.setDivergenceTolerance(given.getReal("snes_divergence_tolerance", -1))
                snes.forced = given.getBool("snes_force_iteration", False)
        except PETSc.Error as error:
            raise C1FreeError(f"The SNES options cannot be used: {gist(error)}.") from None
        snes.check()

    def _attach(self, residual: Residual, guess: Array) -> _Callbacks:
        """Give the SNES new vectors and a new PC. An exception may have left the old locked."""
        snes, callbacks = self.snes, _Callbacks(residual, self.snes, guess)
        snes.reset()
        sizes = residual.parts.sizes(len(guess))
        matrix = PETSc.Mat().createPython((sizes, sizes), callbacks, residual.comm)
        matrix.setUp()
        solution, forces = matrix.createVecs()
        residual.parts.write(solution, guess)
        snes.setSolution(solution)
        pc = PETSc.PC().createPython(callbacks, residual.comm)
        snes.getKSP().setPC(pc)
        PETSc.SNES.setFunction(snes, callbacks.function, forces)
        PETSc.SNES.setJacobian(snes, callbacks.jacobian, matrix, matrix)
        PETSc.SNES.setConvergenceTest(snes, callbacks.converged)
        # The SNES has references of its own.
        for ours in matrix, solution, forces, pc:
            ours.destroy()
        return callbacks

    def solve(self, residual: Residual) -> Solution:
        """Solve from the Functions' values, and leave the solution in them."""
        self.snes.check()
        self.snes.setErrorIfNotConverged(False)
        # Once more from the solution, if the first run went far beyond it.
        for _ in range(2):
            test = self._iterate(residual, residual.initial_guess(self.snes.getTolerances()[0]))
            root = residual.parts.read(self.snes.getSolution())
            state = residual.split(root)[0]
            if test.largest_spline <= _OVERSHOOT * residual.spline_norm(state):
                break
            residual.assign(state)
        if not residual.is_conforming(state, test.largest_spline):
            raise ConvergenceError(
                "Newton's method left the C¹ functions. Leave out any option that loosens "
                "ksp_rtol, and any callback that changes the SNES's vectors."
            )
        steps, norm = self.snes.getIterationNumber(), self.snes.getFunctionNorm()
        if norm and self.snes.getConvergedReason() == Reason.CONVERGED_FNORM_ABS:
            if not steps:
                residual.linearise(state)
            if test.is_far(state, residual.split(residual.step(root, residual(root)))[0]):
                warn(
                    f"Newton's method stopped after {steps} steps, far from the solution, as the "
                    f"residual, {norm:.2e}, is below snes_atol. Lower snes_atol to suit the units, "
                    "or leave it out."
                )
        self._options.warn_of_unread(residual.comm)
        return residual.solution(root)

    def _iterate(self, residual: Residual, guess: Array) -> StoppingTest:
        """Run the SNES until the stopping test is met, or raise."""
        snes, callbacks = self.snes, self._attach(residual, guess)
        test, hidden = callbacks.test, np.zeros_like(callbacks.test.converged)
        # A line search finds no descent once round-off dominates the norm of the whole residual.
        # The fields that have not converged by then go on without the others.
        while self._run(residual.comm) == Reason.DIVERGED_LINE_SEARCH:
            reason = callbacks.test_reason(snes)
            snes.setConvergedReason(reason or Reason.DIVERGED_LINE_SEARCH)
            if reason or not (test.converged & ~hidden).any():
                break
            hidden |= test.converged
            callbacks.weights = np.where(hidden[residual.field_of], _HIDDEN, 1) / residual.lengths
        if (reason := snes.getConvergedReason()) <= 0:
            name = next(key for key, value in vars(Reason).items() if value == reason)
            steps, norm = snes.getIterationNumber(), snes.getFunctionNorm()
            cause = f"the residual is {norm:.2e}."
            if "NAN" in name or not np.isfinite(norm):
                cause = "the residual is NaN or infinite. Check the data, and where F is defined."
            raise ConvergenceError(
                f"Newton's method did not converge ({name}): after {steps} steps {cause}"
                + self._remedy() * (steps > 0 or "LINE_SEARCH" in name)
            )
        return test

    def _run(self, comm: MPI.Comm) -> int:
        """Call PETSc and return its reason, or raise what a callback raised."""
        snes, stol = self.snes, self.snes.getTolerances()[2]
        try:
            # PETSc's line search would drop a step below stol times the largest field.
            snes.setTolerances(stol=0.0)
            with self._options.active():
                PETSc.SNES.solve(snes)
        except PETSc.Error as error:
            failure = C1FreeError(
                f"The SNES failed: {gist(error)}. Check its options and callbacks."
            )
            raise error.__cause__ or failure from None
        finally:
            errors, snes.errors[:] = snes.errors[:], []
            snes.setTolerances(stol=stol)
        if not comm.allreduce(bool(errors), op=MPI.LOR):
            return snes.getConvergedReason()
        snes.setConvergedReason(Reason.DIVERGED_INNER)
        if not errors:
            raise C1FreeError("A callback of the SNES raised an error on another rank.")
        if isinstance(errors[0], C1FreeError) and (steps := snes.getIterationNumber()):
            message = f"Newton step {steps + 1} failed. {errors.pop(0)}{self._remedy()}"
            raise ConvergenceError(message) from None
        raise errors.pop(0)

    def _remedy(self) -> str:
        """Advice on a failure, which suits the line search in use."""
        search = self._options.get(_SEARCH, "basic")
        if hasattr(self.snes, "getLineSearch"):
            search = self.snes.getLineSearch().getType()
        other = (
            f"set {_SEARCH} to bt" if search in ("basic", "none") else "try without a line search"
        )
        return (
            f" Apply the load in smaller increments, start from a better guess, or {other}. There "
            "may be no solution nearby, as past a limit load."
        )
