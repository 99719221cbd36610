"""PETSc's direct solvers, with our defaults."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.memory import (
    REMEDY,
    fair_share,
    format_bytes,
    is_out_of_memory,
    require_memory,
)
from dolfinx_c1free.linalg.pivots import count_negative
from dolfinx_c1free.linalg.runtime import gist, options_set

# Values of MUMPS's INFOG(1), from the error diagnostics in its manual.
_BAD_PIVOT = {-6: "a pivot is zero", -10: "a pivot is zero", -40: "a pivot is negative"}
_NOT_ALLOCATED = (-5, -7, -13)
_TOO_LITTLE_SPARE = (-8, -9, -14, -15, -17, -20)
_ABOVE_CAP, _GRAPH_TOO_LARGE = -19, -51
# Its controls ICNTL, and two orderings. AMF is its own, and so not limited to 32-bit graphs.
_ORDERING, _OWN_ROOT, _SPARE, _OUT_OF_CORE, _CAP = 7, 13, 14, 22, 23
_AUTOMATIC, _AMF = 7, 2
# A choice, in per cent of MUMPS's estimate: beyond it more spare memory is not tried.
_MOST_SPARE = 10_000
_FACTOR_OUT_OF_MEMORY = PETSc.PC.FailedReason.FACTOR_OUTMEMORY
# PETSc's own factorisations would take any pivot below 2e-14 for zero, whatever the units.
_ANY_SCALE = ("pc_factor_zeropivot", "redundant_pc_factor_zeropivot")


class FactorisationError(C1FreeError):
    """A matrix could not be factorised."""


class DirectSolver:
    """A ``PETSc.PC`` that is MUMPS unless the options under `prefix` say otherwise. Collective.

    Without MUMPS it is SuperLU_DIST, or else PETSc's own LU, repeated on each rank.

    Args:
        comm: The matrix's ranks.
        prefix: That of the options.
        symmetric: Whether A = Aᵀ.
        dtype: The type of A's entries. A real PETSc is given `scalars.real_equivalent` of complex.
        hermitian: Whether A = Aᴴ.

    Attributes:
        takes_upper_triangle: Whether the matrix may lack the entries below its diagonal.
        width: The rows of PETSc's matrix for each of A's.
        conjugates: The `conjugate` with which the real equivalent must be made.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        prefix: str,
        symmetric: bool,
        dtype: npt.DTypeLike = np.float64,
        hermitian: bool = False,
    ) -> None:
        self.comm, self._prefix, self._dtype = comm, prefix, np.dtype(dtype)
        real, self.width = self._dtype.kind != "c", scalars.width(dtype)
        self._hermitian = hermitian or (symmetric and real)
        self.conjugates = self.width == 2 and symmetric and not hermitian
        # Complex MUMPS has L D Lᵀ, but no L D Lᴴ.
        symmetric = symmetric or (hermitian and (real or self.width == 2))
        options = PETSc.Options(prefix)
        default = next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")
        self._package = options.getString("pc_factor_mat_solver_type", default)
        cholesky = symmetric and not self._package.startswith(("superlu", "umfpack", "klu"))
        kind = options.getString("pc_type", "cholesky" if cholesky else "lu")
        if kind == "cholesky" and not symmetric:
            raise C1FreeError(
                "pc_type is cholesky, but the matrix is not symmetric. "
                "Leave the option out, or set it to lu."
            )
        factorises = kind in ("lu", "cholesky")
        self._defaults: dict[str, str] = {}
        if factorises and self._package == default != "mumps":
            kind = "redundant" if default == "petsc" and comm.size > 1 else "lu"
        if factorises and self._package == "petsc":
            self._defaults |= {
                name: "1e-300"
                for name in _ANY_SCALE[: 1 + (kind == "redundant")]
                if name not in options
            }
        self.takes_upper_triangle = kind == "cholesky"
        self._mumps = factorises and self._package == "mumps"
        self.pc = PETSc.PC().create(comm)
        self.pc.setOptionsPrefix(prefix)
        with self._in_petsc(), options_set(prefix, {"pc_type": kind}):
            self.pc.setType(kind)
            self.pc.setFactorSolverType(self._package)
            self.pc.setFromOptions()
        options.hasName("pc_type")  # Restored, it would count as never read.
        self._vectors: Any = None
        self._controls: dict[int, int] = {}

    def factorise(self, matrix: PETSc.Mat, definite: bool) -> None:
        """Factorise, reusing the analysis if the matrix is the last one with new values."""
        definite = definite and self._hermitian
        if self.takes_upper_triangle:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SPD, definite)
        if anew := self._vectors is None:
            self._vectors = matrix.createVecs()
            if self._mumps:
                self._controls = self._first_controls(matrix.getSize()[0], definite)
        while not self._set_up(matrix, anew):
            if not self._mumps:
                raise FactorisationError("a pivot is zero")
            self._adjust_controls()
            anew = True
        # Complex MUMPS counts none. There the checks of the solution find a singular matrix.
        if self._mumps and definite and self.takes_upper_triangle:
            if self.pc.getFactorMatrix().getMumpsInfog(12) > 0:
                raise FactorisationError("a pivot is negative")

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, if MUMPS has a Hermitian matrix. Otherwise None."""
        if not (self._mumps and self._hermitian):
            return None
        if scalars.COMPLEX_BUILD and (self.takes_upper_triangle or self._dtype.kind == "c"):
            with self._in_petsc():
                return count_negative(self.pc.getOperators()[0], self._dtype.kind == "c")
        if not self.takes_upper_triangle:
            return None
        factors = self.pc.getFactorMatrix()
        whole = self.comm.size == 1 or factors.getMumpsIcntl(_OWN_ROOT) > 0
        return factors.getMumpsInfog(12) // self.width if whole else None

    def _set_up(self, matrix: PETSc.Mat, anew: bool) -> bool:
        with self._in_petsc():
            self.pc.setOperators(matrix)
            if anew and self._mumps:
                self.pc.setFactorSetUpSolverType()
                factors = self.pc.getFactorMatrix()
                # Made this early, the factor has not inherited the prefix.
                factors.setOptionsPrefix(self._prefix)
                for control, value in self._controls.items():
                    factors.setMumpsIcntl(control, value)
            self.pc.setUp()
        reason = self.pc.getFailedReason()
        if not self._mumps and self.comm.allreduce(reason == _FACTOR_OUT_OF_MEMORY, op=MPI.LOR):
            raise C1FreeError(f"The memory ran out in {self._package!r}. {REMEDY}")
        return not self.comm.allreduce(reason != 0, op=MPI.LOR)

    def _first_controls(self, size: int, definite: bool) -> dict[int, int]:
        """Those of MUMPS's controls that the user has left to us."""
        # Delayed pivots of an indefinite matrix need more than the estimated room.
        controls = {_SPARE: 30 if definite else 100, _ORDERING: _AUTOMATIC}
        if self.takes_upper_triangle and not definite:
            # ScaLAPACK would take the root front, and leave its negative pivots uncounted.
            controls[_OWN_ROOT] = 1
        # PETSc runs the analysis and the factorisation in one call. A cap makes MUMPS stop between
        # the two if its estimate is larger. None is needed if even a dense matrix would fit.
        dense = 64.0 * size**2
        if (share := fair_share(self.comm, dense)) < dense and not self._given(_OUT_OF_CORE):
            controls[_CAP] = max(int(share / 2e6), 1)
        return {control: value for control, value in controls.items() if not self._given(control)}

    def _given(self, control: int) -> bool:
        return f"mat_mumps_icntl_{control}" in PETSc.Options(self._prefix)

    def _adjust_controls(self) -> None:
        """Apply the remedy for MUMPS's error, or raise if there is none."""
        factors, controls = self.pc.getFactorMatrix(), self._controls
        code, estimate = factors.getMumpsInfog(1), 1e6 * factors.getMumpsInfo(15)
        if code in _BAD_PIVOT:
            raise FactorisationError(_BAD_PIVOT[code])
        if code == _GRAPH_TOO_LARGE and controls.get(_ORDERING, _AMF) != _AMF:
            controls[_ORDERING] = _AMF
        elif code in (_ABOVE_CAP, *_TOO_LITTLE_SPARE, *_NOT_ALLOCATED) and _CAP in controls:
            del controls[_CAP]
        elif code in _TOO_LITTLE_SPARE and controls.get(_SPARE, _MOST_SPARE) < _MOST_SPARE:
            controls[_SPARE] = 2 * controls[_SPARE] + 100
            estimate *= 2
        else:
            raise C1FreeError(f"The factorisation failed: {_explain(code, factors)}")
        self.pc.reset()
        require_memory(self.comm, estimate, "MUMPS")

    def solve(self, b: Array, transpose: bool) -> Array:
        """The owned part of A⁻¹ b, or A⁻ᴴ b if `transpose`, for a load or for each row of `b`."""
        dtype = np.result_type(self._dtype, b)
        if scalars.width(dtype) > self.width:
            parts = self.solve(np.vstack([b.real, b.imag]), transpose)
            return (parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]).reshape(b.shape)
        transpose = transpose and not self._hermitian
        # Aᴴ x = b is Aᵀ conj(x) = conj(b). But the plain real equivalent's transpose is Aᴴ's.
        conjugate = transpose and self._dtype.kind == "c" and (self.width == 1 or self.conjugates)
        loads = np.atleast_2d(b.conj() if conjugate != self.conjugates else b)
        loads = scalars.to_petsc(loads.astype(dtype, copy=False))
        x = self._solve(loads, transpose and not self.takes_upper_triangle)
        x = scalars.from_petsc(x, dtype).reshape(b.shape)
        return x.conj() if conjugate else x

    def _solve(self, b: Array, transpose: bool) -> Array:
        """The solutions for rows of PETSc's scalars."""
        x, (solution, load) = np.empty_like(b), self._vectors
        if transpose or len(b) <= 1:
            for row in range(len(b)):
                load.array_w[:] = b[row]
                with self._in_petsc():
                    (self.pc.applyTranspose if transpose else self.pc.apply)(load, solution)
                x[row] = solution.array_r
            return x
        sizes = (load.getSizes(), (PETSc.DECIDE, len(b)))
        loads, solutions = (
            PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=self.comm) for rows in (b, x)
        )
        with self._in_petsc():
            self.pc.matApply(loads, solutions)
        loads.destroy()
        solutions.destroy()
        return x

    def destroy(self) -> None:
        """Free the factors. Collective."""
        for owned in (self.pc, *(self._vectors or ())):
            owned.destroy()

    @contextmanager
    def _in_petsc(self) -> Iterator[None]:
        try:
            with options_set(self._prefix, self._defaults):
                yield
        except PETSc.Error as error:
            if is_out_of_memory(error) or "INFOG(1)=-13" in str(error):
                raise C1FreeError(f"The memory ran out in {self._package!r}. {REMEDY}") from None
            raise C1FreeError(
                f"The factorisation with {self._package!r} failed in PETSc: {gist(error)}. Check "
                "the options pc_type and pc_factor_mat_solver_type against what your PETSc was "
                "built with."
            ) from None


def _explain(code: int, factors: PETSc.Mat) -> str:
    """The cause of an error in MUMPS, and the remedy."""
    reports, total = f"(INFOG(1) = {code})", 1e6 * factors.getMumpsInfog(17)
    needs = f" It expects to need {format_bytes(total)}." if total > 0 else ""
    if code in _NOT_ALLOCATED:
        return f"MUMPS could not allocate its memory {reports}.{needs} {REMEDY}"
    if code == _ABOVE_CAP:
        return f"MUMPS needs more memory than mat_mumps_icntl_23 allows {reports}.{needs} Raise it."
    if code in _TOO_LITTLE_SPARE:
        return (
            f"MUMPS's pivoting used up its spare memory {reports}. Raise mat_mumps_icntl_14, and "
            "mat_mumps_icntl_23 if you have set it."
        )
    if code == _GRAPH_TOO_LARGE:
        return (
            f"the graph is too large for a 32-bit ordering {reports}. Set mat_mumps_icntl_7 to 2."
        )
    return (
        f"MUMPS reports INFOG(1) = {code}. Look that up in its manual, and check the options that "
        "start with mat_mumps_."
    )
