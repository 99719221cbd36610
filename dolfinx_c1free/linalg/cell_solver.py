"""The KSP that cell systems are solved with."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, Options
from dolfinx_c1free.linalg.penalty.checks import row_terms
from dolfinx_c1free.linalg.penalty.iterated_penalty import IteratedPenalty
from dolfinx_c1free.linalg.penalty.iteration import Cause, Control
from dolfinx_c1free.linalg.penalty.low_rank import LowRankSystem
from dolfinx_c1free.linalg.runtime import gist, python_errors
from dolfinx_c1free.linalg.system import System, largest
from dolfinx_c1free.parallel.scalars import common

# Measured: more loads in one pass over the factors would gain little, and take more memory.
_BLOCK = 32
# Options for the solvers round this one, and documented ones that only some factorisations read.
_FOR_OTHERS: tuple[str, ...] = (*EIGEN_OPTIONS, "snes_", "ts_", "poisson_", "exact_constraints")
_FOR_OTHERS += ("condensation_patch_size", "mat_mumps_icntl_14", "mat_mumps_icntl_28")


class _Request(NamedTuple):
    """The arguments of `CellSolver.solve` that a KSP cannot pass on.

    The load is among them, since PETSc's scalars may not be of its type. It may have several rows.
    `solutions` gets its solution, some rows at a time.
    """

    f: Array
    solutions: list[Array]
    g: Array | None = None
    lift: Array | None = None
    accuracy: float | None = None
    similar: bool = False


class _Stiffness:
    """A as the context of a Python matrix."""

    def __init__(self, system: System) -> None:
        self.system = system

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = _held(self.system.apply(common(self.system.comm, x.array_r), None))

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given = common(self.system.comm, x.array_r.conj())
        y.array_w[:] = _held(self.system.apply(given, None, True).conj())


def _held(values: Array) -> Array:
    """Values for a vector that a user has given to the KSP or to its matrix."""
    if scalars.width(values.dtype) > 1:
        raise C1FreeError(
            "The problem is complex, but this PETSc's vectors are real. Call the problem's own "
            "solve, or use the complex build of DOLFINx."
        )
    return values


class CellIteratedPenalty(IteratedPenalty):
    """`IteratedPenalty` on a system of cell blocks.

    Attributes:
        request: What the next solve is to do instead of solving for its vector, or None.
        slope_jump: An estimate of the largest jump in slope between cells that the last solve
            left, relative to the largest slope: max |C x − g| / max |x|. It is 0 if all rows
            were enforced.
    """

    def __init__(self, system: Any, penalty: float | None, explain: Callable[[Cause], str]) -> None:
        super().__init__(None, None, penalty)
        self._system, self._explanation = system, explain
        self.request: _Request | None = None
        self.slope_jump = 0.0

    @property
    def relaxes(self) -> bool:
        """Whether solves with the current factors have had to leave rows unenforced."""
        return self._iteration.relaxes

    @property
    def factorised(self) -> bool:
        """Whether the factors are those of the current matrix."""
        return self._iteration.factorised

    def view(self, ksp: PETSc.KSP, viewer: Any) -> None:
        """Describe the penalty, the factorisation and any jump in slope. Called by PETSc."""
        super().view(ksp, viewer)
        if self.slope_jump:
            viewer.printfASCII(f"{self._jump_report()}\n")

    def _jump_report(self) -> str:
        return f"nearly dependent rows left unenforced: relative slope jump {self.slope_jump:.1e}"

    def _solve(self, ksp: PETSc.KSP, f: Array, control: Control) -> Array:
        if self.request is not None:
            x = self._serve(ksp, self.request, control)
            return x if scalars.COMPLEX_BUILD else x.real
        # PETSc's transposed solve does not conjugate, and ours does.
        flip = np.conj if control.transpose else np.asarray
        request = _Request(flip(common(self._system.comm, f)), [])
        return _held(flip(self._serve(ksp, request, control)))

    def _serve(self, ksp: PETSc.KSP, request: _Request, control: Control) -> Array:
        """Do as requested, and return the first solution."""
        system, (f, solutions, g, lift, accuracy, similar) = self._system, request
        comm, prefix, self.slope_jump = system.comm, ksp.getOptionsPrefix() or "", 0.0
        self._iteration.take(system, prefix)
        if f.ndim == 2:
            for start in range(0, len(f), _BLOCK):
                rows, control.steps = slice(start, start + _BLOCK), 0
                control.violations.clear()
                solutions.append(self._iteration.solve_many(f[rows], control, accuracy))
            # The solve that checked the block was for a mixture of about unit size.
            self.slope_jump = control.unmet
            return solutions[0][0]
        if similar:
            control.patience = system.factors.cost()
        if lift is not None:
            control.target_terms = largest(comm, row_terms(system, lift))[0]
        x, self.multiplier = self._iteration.solve(system.free_part(np.array(f)), g, control)
        if control.unmet:
            self.slope_jump = control.unmet / largest(comm, x if lift is None else x + lift)[0]
            if "ksp_monitor" in PETSc.Options(prefix):
                PETSc.Sys.Print(f"  {self._jump_report()}", comm=ksp.comm)
        solutions.append(x)
        return x

    def _explain(self, cause: Cause) -> str:
        return self._explanation(cause)


class CellSolver:
    """A configured KSP that takes and returns arrays, and raises when it fails. Collective.

    After a failure, all ranks call `explain` for the rest of the message. It is told the cause:
    "constraints" if C x = g cannot be met, and otherwise "singular".
    """

    def __init__(
        self,
        system: CellSystem | LowRankSystem,
        penalty: float | None,
        prefix: str,
        options: Mapping[str, Any],
        explain: Callable[[Cause], str],
    ) -> None:
        self.method, self._system = CellIteratedPenalty(system, penalty, explain), system
        self._unfinished, given = False, Options(prefix, options)
        given.refuse(["ksp_python_type"], "would replace the iterated penalty method")
        # A script ported from a direct solve carries ksp_type preonly, which is what we are.
        kind = given.get("ksp_type", "python")
        if kind not in ("python", "preonly"):
            raise C1FreeError(
                f"ksp_type is {kind!r}, but only the iterated penalty method keeps the solution "
                "C¹. Leave the option out; pc_factor_mat_solver_type picks the inner solver."
            )
        # Objects that Python dropped on several ranks wait for a collective call to be freed.
        if system.comm.size > 1:
            PETSc.garbage_cleanup(system.comm)
        sizes = (system.size, PETSc.DETERMINE)
        self._matrix = PETSc.Mat().createPython((sizes, sizes), _Stiffness(system), system.comm)
        self._matrix.setUp()
        self.ksp = PETSc.KSP().createPython(self.method, system.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(self._matrix)
        # We raise errors of our own, which say more.
        ours = {"ksp_type": "python", "ksp_error_if_not_converged": False}
        self._options = Options(prefix, {**options, **ours})
        try:
            with self._in_petsc("PETSc refused an option"):
                self.ksp.setFromOptions()
        except C1FreeError:
            self.destroy()
            raise

    def solve(
        self,
        f: Array,
        g: Array | None = None,
        transpose: bool = False,
        *,
        lift: Array | None = None,
        accuracy: float | None = None,
        similar: bool = False,
    ) -> Array:
        """The owned part of x, which is zero at the fixed unknowns.

        Args:
            f: A load, or several as rows. Several take no `g`, and leave no multiplier.
            g: The targets of the rows of C; zero by default.
            transpose: Whether to solve with the conjugate transpose of A.
            lift: What C was applied to in making `g`, which tells the size of its round-off.
            accuracy: For several loads, a relative error that will do. They then go unchecked,
                with as many steps as that took an earlier block. From 1 up, they take one.
            similar: Whether A may be so near the one last factorised that its factors still serve.
        """
        self._check_ksp()
        self.ksp.setErrorIfNotConverged(False)
        parts: list[Array] = []
        assert f.ndim == 1 or g is None
        if f.ndim == 2 and not len(f):
            return f.copy()
        # The vectors are for monitors: they show the first load, or its real part on a real PETSc.
        shown, sizes = np.atleast_2d(f)[0], self._matrix.getSizes()[0]
        shown = scalars.to_petsc(shown if scalars.COMPLEX_BUILD else shown.real)
        arrays = shown, np.empty_like(shown)
        vectors = [PETSc.Vec().createWithArray(a, sizes, comm=self.ksp.comm) for a in arrays]
        try:
            self._unfinished = True
            self.method.request = _Request(
                np.ascontiguousarray(f), parts, g, lift, accuracy, similar
            )
            with self._in_petsc("PETSc could not run the solver"):
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(*vectors)
            self._unfinished = False
        finally:
            self.method.request = None
            for vector in vectors:
                vector.destroy()
        if (failure := self.method.failure) is not None:
            # A copy, as the traceback of a kept error would keep this solver alive.
            raise type(failure)(f"{failure}{self._inexact_note()}")
        idle = () if self._system.factors.use_petsc else ("pc_", "mat_")
        self._options.warn_of_unread(self._system.comm, unless=_FOR_OTHERS + idle)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def factorise(self) -> None:
        """Have factors of the current matrix. The last multiplier stays. Raises as `solve`."""
        if not self.method.factorised:
            kept = self.method.multiplier, self.method.slope_jump
            self.solve(np.zeros(self._system.size))
            self.method.multiplier, self.method.slope_jump = kept

    @contextmanager
    def _in_petsc(self, failure: str) -> Iterator[None]:
        """Have the user's options set, and turn PETSc's own errors into ours."""
        try:
            with python_errors(), self._options.active():
                yield
        except PETSc.Error as error:
            raise C1FreeError(
                f"{failure}: {gist(error)}. Check the options under the prefix "
                f"{self._options.prefix!r}."
            ) from None

    def take_over(self, other: "CellSolver") -> None:
        """Use the other's KSP, with its monitors and tolerances. Only `destroy` is left to it."""
        other._check_ksp()
        self.ksp.setPythonContext(None)
        self.ksp.destroy()
        self.ksp, other.ksp = other.ksp, PETSc.KSP()
        self._install()

    def _install(self) -> None:
        """Make the KSP run our method on our matrix, and keep its monitors and tolerances."""
        tolerances = self.ksp.getTolerances()
        self.ksp.reset()
        self.ksp.setType("python")
        self.ksp.setPythonContext(self.method)
        # Use a new PC: PETSc refuses to reuse one after exceptions have interrupted two solves.
        pc = PETSc.PC().create(self._system.comm)
        pc.setType("none")
        self.ksp.setPC(pc)
        pc.destroy()
        self.ksp.setOperators(self._matrix)
        self.ksp.setTolerances(*tolerances)

    def _check_ksp(self) -> None:
        """Undo what the user has done to the KSP, and raise unless it asked for a direct solve."""
        if not (ksp := self.ksp):
            raise C1FreeError("problem.solver has been destroyed. Make a new problem.")
        kind, pc, matrix = ksp.getType(), ksp.getPC().getType(), ksp.getOperators()[0]
        context = ksp.getPythonContext() if kind == "python" else None
        refused = {
            f"the type {kind!r}": kind not in ("python", "preonly"),
            f"the preconditioner {pc!r}": pc not in ("none", "lu", "cholesky"),
            "another Python context": context not in (self.method, None),
            "other operators": matrix != self._matrix and matrix.getType() is not None,
            "a test of convergence": ksp.getConvergenceTest() is not None,
        }
        if (context, pc, matrix) != (self.method, "none", self._matrix) or self._unfinished:
            self._install()
        if changes := [change for change, found in refused.items() if found]:
            ksp.setConvergenceTest(None)
            raise C1FreeError(
                f"problem.solver was given {' and '.join(changes)}, but only its iterated penalty "
                "method keeps the solution C¹. That change has been undone. Choose the "
                "factorisation with pc_factor_mat_solver_type in petsc_options, and the accuracy "
                "with setTolerances."
            )

    def _inexact_note(self) -> str:
        kind = self._options.get("pc_type", "lu")
        if kind in ("lu", "cholesky"):
            return ""
        return f" Note that pc_type is {kind!r}, but the method needs a direct solve: leave it out."

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.ksp.destroy()
        self._matrix.destroy()
