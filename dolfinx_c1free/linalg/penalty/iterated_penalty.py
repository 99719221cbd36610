"""The iterated penalty method in residual form, as a PETSc KSP."""

import gc
from functools import partial
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError, ConvergenceError
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.options import check_ksp_options
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.penalty.iteration import Cause, Control, Iteration, Unfinished
from dolfinx_c1free.linalg.penalty.matrix_system import MatrixSystem
from dolfinx_c1free.linalg.runtime import one_thread, python_errors
from dolfinx_c1free.parallel.scalars import common

_Reason = PETSc.KSP.ConvergedReason


class _MonitorError(C1FreeError):
    """Another rank's monitor has raised. This must leave PETSc's solve as that error does."""


class IteratedPenalty:
    """Solves A x + Cᵀ r = f, C x = g, where C may have dependent rows.

    This is the context of a Python ``PETSc.KSP`` whose operator is A::

        ksp = PETSc.KSP().createPython(IteratedPenalty(C), comm)
        ksp.setOperators(A)
        ksp.solve(f, x)

    It factorises A + λCᵀC once, and again only when A or C has changed. The options ``pc_type``
    and ``pc_factor_mat_solver_type`` under the KSP's prefix choose that factorisation. After a
    failure the converged reason is negative, `failure` says why, and x is NaN.

    Args:
        C: The constraints, an assembled AIJ matrix.
        g: Their right-hand side, read at each solve. Zero by default, and in transposed solves.
        penalty: λ. By default each row gets its own, from the size of A.

    Attributes:
        multiplier: The owned part of r from the last solve, as an array.
        violations: ‖C x − g‖ after each step of the last solve, except those of a Krylov method.
        failure: The error that ended the last solve, or None.
    """

    def __init__(
        self, C: PETSc.Mat, g: PETSc.Vec | None = None, penalty: float | None = None
    ) -> None:
        if penalty is not None and not (isinstance(penalty, Real) and 0 < penalty < np.inf):
            raise C1FreeError(f"The penalty is {penalty!r}. Give a positive number, or None.")
        self._C, self._g, self._iteration = C, g, Iteration(penalty)
        self._system: Any = None
        self._state: Any = None
        self.multiplier = np.zeros(0)
        self.violations: list[float] = []
        self.failure: C1FreeError | None = None

    @property
    def factorisations(self) -> int:
        """How many there have been."""
        return self._iteration.factorisations

    def create(self, ksp: PETSc.KSP) -> None:
        """Set the default tolerances. Called by PETSc."""
        ksp.setTolerances(rtol=1e-10, max_it=1000)
        ksp.getPC().setType("none")

    @called_by_petsc()
    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        """Refuse what does not apply, and leave the PC to the factorisation. Called by PETSc."""
        check_ksp_options(ksp.getOptionsPrefix() or "")
        ksp.getPC().setType("none")
        # PETSc reads them for the KSP's own PC after this call.
        ksp.getPC().setOptionsPrefix(f"{ksp.getOptionsPrefix() or ''}unused_")

    def view(self, ksp: PETSc.KSP, viewer: Any) -> None:
        """Describe the penalty and the factorisation. Called by PETSc."""
        viewer.printfASCII(f"iterated penalty, residual form, penalty {self._iteration}\n")
        if self._system is not None:
            self._system.view(viewer)

    def destroy(self, ksp: PETSc.KSP) -> None:
        """Free the factors. Called by PETSc."""
        if self._system is not None:
            self._system.destroy()
        self._state = None

    def solve(self, ksp: PETSc.KSP, f: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve. Called by PETSc."""
        self._run(ksp, f, x, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, f: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with A transposed. Called by PETSc."""
        self._run(ksp, f, x, transpose=True)

    def _solve(self, ksp: PETSc.KSP, f: Array, control: Control) -> Array:
        A = ksp.getOperators()[0]
        if (state := (A.getId(), A.stateGet(), self._C.stateGet())) != self._state:
            self.destroy(ksp)
            self._system, self._state = MatrixSystem(A, self._C), state
        self._iteration.take(self._system, ksp.getOptionsPrefix() or "")
        g = None if self._g is None or control.transpose else self._g.array_r
        g = None if g is None else common(self._system.comm, g)
        f = common(self._system.comm, f)
        # PETSc's transposed solve does not conjugate, and ours does.
        flip: Any = np.conj if control.transpose else np.asarray
        x, self.multiplier = map(flip, self._iteration.solve(flip(f), g, control))
        return x

    def _explain(self, cause: Cause) -> str:
        """What may lie behind a failure of this kind, with remedies."""
        if cause == "constraints":
            return "C x = g seems to have no solution. Check g against the dependent rows of C."
        return "A may be singular on the kernel of C."

    @called_by_petsc()
    def _run(self, ksp: PETSc.KSP, f: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        """Solve, or give NaN. The KSP has the tolerances, and is told how it went."""
        self.failure = None
        ksp.setIterationNumber(0)
        rtol, atol, _, most_steps = ksp.getTolerances()
        # The residual norm starts at 1, so the two tolerances mean the same.
        control = Control(max(rtol, atol), most_steps, transpose, monitor=partial(_report, ksp))
        self.violations = control.violations
        with one_thread():
            try:
                x.array_w[:] = self._solve(ksp, f.array_r, control)
                ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
                return
            except Unfinished as stop:
                factors = stop.reason == _Reason.DIVERGED_PCSETUP_FAILED
                kind = C1FreeError if factors else ConvergenceError
                self.failure = kind(f"{stop} {self._explain(stop.cause)}")
                ksp.setConvergedReason(stop.reason)
            except _MonitorError:
                raise
            except C1FreeError as error:
                self.failure = error.with_traceback(None)
                ksp.setConvergedReason(_Reason.DIVERGED_PCSETUP_FAILED)
        x.array_w[:] = np.nan


def _report(ksp: PETSc.KSP, step: int, measure: float) -> None:
    """Tell the KSP of a step. If a monitor raises on some ranks, the others raise too."""
    ksp.setIterationNumber(step)
    ksp.setResidualNorm(measure)
    ksp.logConvergenceHistory(measure)
    failed, collecting = 1, gc.isenabled()
    try:
        # A collection while PETSc handles the monitor's error can hang: see `called_by_petsc`.
        gc.disable()
        with python_errors():
            ksp.monitor(step, measure)
        failed = 0
    finally:
        if collecting:
            gc.enable()
        failures = ksp.comm.tompi4py().allreduce(failed)
    if failures:
        raise _MonitorError("A monitor of the KSP raised an error on another rank.")
