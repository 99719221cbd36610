"""PETSc's TS, which chooses the stages and the steps. `Stage` solves each stage."""

import math
import weakref
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError, ConvergenceError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.options import Options, SolverOptions
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.runtime import gist, options_set, python_errors
from dolfinx_c1free.problems.newton.snes import Newton
from dolfinx_c1free.problems.transient.initial import initial_states
from dolfinx_c1free.problems.transient.stage import SAME_STEP, Stage

# By the order in time, the implicit types whose stages solve for u itself.
_TYPES = {1: ("bdf", "alpha", "beuler", "theta"), 2: ("alpha2",)}
# A step stays, and so do its factors, while PETSc proposes between these multiples of it. Below,
# it shrinks by a margin, so that it can stay again. Choices.
_STAY, _MARGIN = (0.95, 1.5), 0.8
# An error of this share of the largest field, in like units, is that of the solves: snes_stol.
_NOISE = 1e-9
_CAUSES = "Either u blows up, or a support's value or velocity jumps, which needs a fixed step dt."


def _refusal(name: str, remedy: str) -> Any:
    def refuse(*_: Any, **__: Any) -> None:
        raise C1FreeError(f"A TimeProblem cannot use the TS's method {name}. {remedy}.")

    return refuse


class _TS(PETSc.TS):
    """The TS that users get. It refuses what would have no effect, or not reach u."""


for _names, _remedy in {
    "solve step rollBack setMaxTime setTimeSpan setEvaluationTimes": "Call the problem's solve",
    "setPreStep setPostStep setEventHandler": "Act in a loop over the problem's steps",
    "setIFunction setI2Function setRHSFunction setIJacobian setI2Jacobian": "Change F",
    "setTime setSolution setSolution2": "Set t, u and u_t themselves",
    "setType setAlphaRadius setAlphaParams setThetaEndpoint": "Use petsc_options",
}.items():
    for _name in _names.split():
        setattr(_TS, _name, _refusal(_name, _remedy))


class _StageSolver:
    """The TS's SNES. Its reference to the TS is weak, as PETSc would never free the cycle.

    The TS shows a stage only through its callbacks. So those record their arguments and compute
    nothing, and one call of each tells the time, the states and the shifts.

    Attributes:
        last: The time and the states of the last call.
        error: Why the last stage failed, or None.
        sizes: For each field, the greatest norm that it has had.
        idle: Whether to leave the stages unsolved.
    """

    def __init__(self, ts: _TS, stage: Stage, newton: Newton | None, measured: Any) -> None:
        """`measured` marks the unknowns whose error chooses the step. For a fixed one, None."""
        self._ts: Any = weakref.ref(ts)
        self._stage, self._newton, self._measured = stage, newton, measured
        self.error: BaseException | None = None
        self._counts = stage.norms(np.ones(len(stage.field_of)))
        self.sizes, self.idle = np.zeros_like(self._counts), False

    @called_by_petsc()
    def function(self, _: PETSc.TS, time: float, *vectors: PETSc.Vec) -> None:
        self.last = time, list(map(self._stage.parts.read, vectors[:-1]))

    @called_by_petsc()
    def jacobian(self, _: PETSc.TS, time: float, *arguments: Any) -> None:
        self._shifts = arguments[len(self._stage.levels) : -2]

    @called_by_petsc()
    def solve(self, snes: PETSc.SNES, _: None, unknown: PETSc.Vec) -> None:
        reason, self.error = snes.ConvergedReason.CONVERGED_ITS, None
        try:
            with python_errors():
                snes.computeFunction(unknown, snes.getFunction()[0])
                if not self.idle:
                    self._solve(snes, unknown)
        except BaseException as error:
            reason, self.error = snes.ConvergedReason.DIVERGED_INNER, error
            if self._measured is None or not isinstance(error, ConvergenceError):
                self._ts().setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
        snes.setConvergedReason(reason)

    def _solve(self, snes: PETSc.SNES, unknown: PETSc.Vec) -> None:
        snes.computeJacobian(unknown, snes.getJacobian()[0])
        ts, (time, states) = self._ts(), self.last
        # The alpha methods solve for the step's end, and evaluate F some share of the way there.
        kind, step = ts.getType(), ts.getTimeStep()
        share = min((time - ts.getTime()) / step, 1.0) if kind != "bdf" else 1.0
        self._stage.pose(time, states, self._shifts, time + (1 - share) * step, share)
        change = self._stage.solve(self._newton)
        parts = self._stage.parts
        parts.write(unknown, parts.read(unknown) + (change / share if "alpha" in kind else change))
        snes.setIterationNumber(self._newton.snes.getIterationNumber() if self._newton else 1)
        # The TS takes its rates from the last call.
        snes.computeFunction(unknown, snes.getFunction()[0])
        if self._measured is not None:
            self._set_tolerances(ts)

    def norms(self) -> Array:
        """Each field's root mean square at the last stage. In second order, its rate's if more."""
        return np.max([self._stage.norms(x) for x in self.last[1][:-1]], axis=0) / self._counts

    @np.errstate(over="ignore")
    def _set_tolerances(self, ts: PETSc.TS) -> None:
        """Make the absolute tolerance rtol times each field's size, whatever its units."""
        stage, (rtol, atol), norms = self._stage, ts.getTolerances(), self.norms()
        if not isinstance(atol, PETSc.Vec) or isinstance(rtol, PETSc.Vec):
            raise C1FreeError("The TS takes a number as rtol, and no atol: rtol sets that too.")
        if not np.isfinite(norms).all():
            raise C1FreeError("u has grown so large that its square overflows.")
        # A field that starts from zero has no size but that of its first trial.
        self.sizes = np.where(self.sizes > 0, self.sizes, norms)
        sizes = np.maximum(self.sizes, norms)[stage.field_of]
        units = stage.problem.system.units
        noise = _NOISE * units * stage.comm.allreduce(np.max(sizes / units, initial=0), op=MPI.MAX)
        # PETSc leaves out the entries whose tolerance is negative.
        allowed = np.full((len(sizes), stage.parts.width), -np.inf)
        # Imaginary parts that are all zero would halve the mean square of the error.
        used = 1 + any(map(np.iscomplexobj, self.last[1]))
        allowed[self._measured, :used] = np.maximum(rtol * sizes, noise)[self._measured, None]
        atol.array_w[:] = allowed.ravel()


class Stepper:
    """One TS for the life of a problem. Collective.

    Args:
        comm: The mesh's.
        order: That of the highest time derivative.
        options: Those that start with ``ts_`` are read.
        rtol: The user's, or None.
        dt: Likewise.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        order: int,
        options: SolverOptions,
        rtol: float | None,
        dt: float | None,
    ) -> None:
        own = {k: v for k, v in options.petsc_options.items() if k.startswith("ts_")}
        given = self.options = Options(options.prefix, own | {"ts_error_if_step_fails": False})
        given.check("ts")
        control = given.get("ts_adapt_type", "none" if dt and not rtol else "basic")
        self.adaptive = control != "none"
        kind = given.get("ts_type", "alpha2" if order == 2 else _TYPES[1][not self.adaptive])
        if kind not in _TYPES[order]:
            raise C1FreeError(
                f"ts_type is {kind!r}, but a problem of order {order} in time takes "
                f"{' or '.join(_TYPES[order])}."
            )
        self._holds_step = not given.starting("ts_adapt_type", "ts_adapt_clip")
        self._own_start = not (self.adaptive or given.starting("ts_alpha_"))
        ts = self.ts = _TS().create(comm)
        ts.setOptionsPrefix(options.prefix)
        PETSc.TS.setType(ts, kind)
        if kind == "alpha":
            PETSc.TS.setAlphaRadius(ts, 1 / 3)
        ts.getSNES().setOptionsPrefix(options.prefix + "stage_")
        ts.getSNES().setType("python")
        ts.setTolerances(rtol=rtol or 1e-4)
        ts.setTimeStep(dt or 0.0)
        ts.setMaxSteps(2**31 - 2)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(20)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        database = PETSc.Options(options.prefix or None)
        before = set(database.getAll())
        try:
            with given.active(), options_set(options.prefix, {"ts_adapt_type": control}):
                ts.setFromOptions()
        except PETSc.Error as error:
            raise C1FreeError(f"The TS options cannot be used: {gist(error)}.") from None
        finally:
            # PETSc files an old name such as ts_dt under its new one, for later problems to find.
            for key in set(database.getAll()) - before:
                del database[key]
        self.rtol = ts.getTolerances()[0]
        if not 0 < float(given.get("ts_alpha_alpha_f", 1)) <= 1:
            raise C1FreeError("ts_alpha_alpha_f must be above 0, and at most 1.")
        if not (self.adaptive or ts.getTimeStep() > 0):
            raise C1FreeError("ts_adapt_type is none, so the step is fixed. Give it as dt.")

    def start(self, stage: Stage, newton: Newton | None, orders: npt.NDArray, until: float) -> None:
        """Forget the steps so far, and take the state in the Functions.

        `orders` has, for each owned unknown, that of its highest time derivative in F.
        """
        ts, time, second = self.ts, float(stage.t.value.real), len(stage.levels) > 2
        states = initial_states(stage, time, ts.getTimeStep() or until - time)
        stage.write(states)
        measured = orders == 1 + second if self.adaptive else None
        self._stage, self._orders = stage, orders
        self._solver = _StageSolver(ts, stage, newton, measured)
        self._before: tuple[float, list[Array]] | None = None
        ts.reset()
        ts.getSNES().setPythonContext(self._solver)
        sizes = stage.parts.sizes(len(orders))
        matrix = PETSc.Mat().createPython((sizes, sizes), None, stage.comm)
        forces, atol, *vectors = (PETSc.Vec().createMPI(sizes, comm=stage.comm) for _ in range(4))
        for vector, state in zip(vectors, states, strict=False):
            stage.parts.write(vector, state)
        if second:
            PETSc.TS.setI2Function(ts, self._solver.function, forces)
            PETSc.TS.setI2Jacobian(ts, self._solver.jacobian, matrix)
            PETSc.TS.setSolution2(ts, *vectors)
        else:
            PETSc.TS.setIFunction(ts, self._solver.function, forces)
            PETSc.TS.setIJacobian(ts, self._solver.jacobian, matrix)
            PETSc.TS.setSolution(ts, vectors[0])
        ts.setTolerances(atol=atol)
        for ours in matrix, forces, atol, *vectors:
            ours.destroy()
        PETSc.TS.setTime(ts, time)
        if not ts.getTimeStep():
            # Choices. Theta methods cannot judge a first step. From rest, a long trial shows how
            # large the fields will be.
            share = 1e-3 if stage.norms(np.abs(states).max(axis=0)).any() else 0.1
            ts.setTimeStep((until - time) * (1e-8 if ts.getType() in _TYPES[1][2:] else share))
        ts.restartStep()
        self._rehearses = self._own_start and "alpha" in ts.getType()

    def step(self, until: float) -> None:
        """Take one step towards a time, and leave the state at its end in the Functions."""
        ts, time, wanted = self.ts, self.ts.getTime(), self.ts.getTimeStep()
        if ts.getStepNumber() >= ts.getMaxSteps():
            raise ConvergenceError(f"It has taken the {ts.getMaxSteps()} steps of ts_max_steps.")
        if not wanted > 100 * np.spacing(abs(time)):
            raise ConvergenceError(f"The step, {wanted:.1e}, is lost in t. {_CAUSES}")
        # Equal steps up to `until` share their factors, and leave no sliver.
        count = max(math.ceil((until - time) / wanted * (1 - SAME_STEP)), 1)
        step = (until - time) / count
        ts.setTimeStep(step)
        if self._rehearses:
            self._rehearse()
        self._run()
        if ts.getTime() != time + step:
            step = wanted = ts.getTime() - time
        elif count == 1:
            PETSc.TS.setTime(ts, until)
        if not self.adaptive:
            ts.setTimeStep(wanted)
        else:
            self._solver.sizes = np.maximum(self._solver.sizes, self._solver.norms())
            if self._holds_step and (ratio := ts.getTimeStep() / step) < _STAY[1]:
                ts.setTimeStep(step if ratio >= _STAY[0] else _MARGIN * ratio * step)
        self._write()

    def _vectors(self) -> list[PETSc.Vec]:
        return [*self.ts.getSolution2()] if len(self._stage.levels) > 2 else [self.ts.getSolution()]

    def _rehearse(self) -> None:
        """Start an alpha method without PETSc's half steps, which would need factors of their own.

        An idle step gets past those. The midpoint rule then needs no initial acceleration. At
        radius 1/3, αₘ = 1, so one trial step gives the method of first order its initial rate.
        """
        ts, self._rehearses = self.ts, False
        time, number = ts.getTime(), ts.getStepNumber()
        states = [np.array(vector.array_r) for vector in self._vectors()]
        for self._solver.idle in (True, False) if len(states) == 1 else (True,):
            self._run()
            for vector, state in zip(self._vectors(), states, strict=True):
                vector.array_w[:] = state
            PETSc.TS.setTime(ts, time)
            ts.setStepNumber(number)
        self._solver.idle = False

    def _run(self) -> None:
        """Call PETSc, and raise what stopped it."""
        try:
            with python_errors():
                PETSc.TS.step(self.ts)
        except PETSc.Error as error:
            raise ConvergenceError(f"The TS failed: {gist(error)}. {_CAUSES}") from None
        cause, self._solver.error = self._solver.error, None
        if self.ts.getConvergedReason() < 0:
            raise cause or ConvergenceError(
                f"No step down to {self.ts.getTimeStep():.1e} meets rtol. {_CAUSES}"
            )

    def _write(self) -> None:
        """Set the Functions. What the TS does not integrate is extrapolated from the stages."""
        ts, (time, states) = self.ts, self._solver.last
        if self._before is not None:
            weight = (ts.getTime() - time) / (time - self._before[0])
            states = [
                x + weight * (x - old) for x, old in zip(states, self._before[1], strict=True)
            ]
        self._before, states = self._solver.last, list(states)
        for level, vector in enumerate(self._vectors()):
            integrated = self._stage.parts.read(vector)
            states[level] = np.where(self._orders > level, integrated, states[level])
        self._stage.write(states)
        self._stage.t.value = ts.getTime()
