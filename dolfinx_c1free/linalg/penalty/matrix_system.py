"""A constrained system given as assembled PETSc matrices."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.direct import DirectSolver
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.system import System
from dolfinx_c1free.parallel.scalars import any_complex


class MatrixSystem:
    """A `System` of two AIJ matrices. Collective."""

    definite = known_regular = False
    version, largest_penalty, relative_penalty, relaxable = 0, np.inf, 0.0, None

    def __init__(self, A: PETSc.Mat, C: PETSc.Mat) -> None:
        self.A, self.C, self.comm = A, C, A.comm.tompi4py()
        if not all(matrix.getType().endswith("aij") and matrix.isAssembled() for matrix in (A, C)):
            raise C1FreeError("A and C must be assembled AIJ matrices. Call their assemble().")
        if not np.array_equal(A.getOwnershipRanges(), C.getOwnershipRangesColumn()):
            raise C1FreeError(
                "The columns of C are not distributed as the rows of A. Create both with the "
                "same local sizes."
            )
        if self._is_complex(C):
            raise C1FreeError("C has complex entries, but the constraints must be real.")
        self.dtype = np.dtype(np.complex128 if self._is_complex(A) else np.float64)
        self._x, self._y = A.createVecs()
        self._rows = C.createVecLeft()
        self._direct: DirectSolver | None = None
        self.penalties = np.zeros(self._rows.getLocalSize())
        self.size = self._x.getLocalSize()

        skew = A.transpose(PETSc.Mat())
        skew.axpy(-1.0, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # Assembly leaves a few units of round-off between a symmetric form's two triangles.
        self.symmetric = skew.norm() <= 1e-14 * A.norm() and self.dtype == np.float64
        skew.destroy()

    def _is_complex(self, matrix: PETSc.Mat) -> bool:
        return scalars.COMPLEX_BUILD and any_complex(self.comm, matrix.getValuesCSR()[2])

    def free_part(self, x: Array) -> Array:
        """All of x, as nothing is fixed."""
        return x

    def apply(self, x: Array | None, multiplier: Array | None, transpose: bool = False) -> Array:
        """A x + Cᵀ multiplier."""
        self._y.zeroEntries()
        if x is not None:
            self._x.array_w[:] = x
            (self.A.multHermitian if transpose else self.A.mult)(self._x, self._y)
        if multiplier is not None:
            self._rows.array_w[:] = multiplier
            self.C.multTransposeAdd(self._rows, self._y, self._y)
        given = [part for part in (x, multiplier) if part is not None]
        return scalars.read(self._y, np.result_type(float if x is None else self.dtype, *given))

    apply_penalised = System.apply_penalised

    def constrain(self, x: Array) -> Array:
        """C x."""
        self._x.array_w[:] = x
        self.C.mult(self._x, self._rows)
        return scalars.read(self._rows, x.dtype)

    def _weights(self) -> Array:
        """For each row of C, the inverse of the diagonal estimate of C A⁻¹ Cᵀ."""
        diagonal = self.A.getDiagonal()
        diagonal.abs()
        largest = diagonal.max()[1] or 1.0
        sizes = scalars.read(diagonal)
        roots = np.sqrt(np.where(sizes > 0, sizes, largest))
        diagonal.array_w[:] = 1 / roots
        scaled = self.C.copy()
        scaled.diagonalScale(R=diagonal)
        offsets, _, values = scaled.getValuesCSR()
        scaled.destroy()
        diagonal.destroy()
        count = len(offsets) - 1
        sums = np.bincount(np.repeat(np.arange(count), np.diff(offsets)), values.real**2, count)
        # A row 10⁻¹² the size of the largest is round-off, and must not become a constraint.
        typical = self.comm.allreduce(sums.max(initial=0), op=MPI.MAX) or 1.0
        return 1 / np.where(sums > 1e-24 * typical, sums, typical)

    def factorise(self, penalty: float, weighted: bool, prefix: str) -> None:
        """Assemble and factorise H."""
        self.penalties[:] = penalty * (self._weights() if weighted else 1)
        self._rows.array_w[:] = np.sqrt(self.penalties)
        scaled = self.C.copy()
        scaled.diagonalScale(L=self._rows)
        H = scaled.transposeMatMult(scaled)
        H.axpy(1.0, self.A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        scaled.destroy()
        self.destroy()
        self._direct = DirectSolver(self.comm, prefix, self.symmetric, self.dtype)
        try:
            self._direct.factorise(H, definite=False)
        finally:
            H.destroy()

    def pivot_more(self) -> bool:
        """The direct solver already pivots."""
        return False

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """H⁻¹ b."""
        assert self._direct is not None
        return self._direct.solve(b, transpose)

    def view(self, viewer: Any) -> None:
        """Describe the factorisation."""
        if self._direct is not None:
            self._direct.pc.view(viewer)

    def destroy(self) -> None:
        """Free the factors. Collective."""
        self.version += 1
        if self._direct is not None:
            self._direct.destroy()
            self._direct = None
