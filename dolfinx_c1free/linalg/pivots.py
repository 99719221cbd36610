"""The inertia of a Hermitian matrix on a complex PETSc, whose MUMPS does not count its pivots.

SuperLU_DIST does, if it exchanges no rows. That can be unstable, so its factors are checked.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.runtime import options_set

_PREFIX = "c1free_inertia_"
# A backward error that factors with row exchanges would have too: some 500 roundings.
_ROUND_OFF = 1e-13


def count_negative(matrix: PETSc.Mat, is_complex: bool) -> int | None:
    """The number of negative eigenvalues, or None without SuperLU_DIST. Collective."""
    if not PETSc.Sys.hasExternalPackage("superlu_dist"):
        return None
    with ExitStack() as stack:

        def own(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        A = own(matrix.convert("aij", PETSc.Mat()))
        A = _with_pivots(own(_doubled(A)) if is_complex else A, own)
        A.setOption(PETSc.Mat.Option.HERMITIAN, True)
        pc = own(PETSc.PC().create(A.comm))
        pc.setOptionsPrefix(_PREFIX)
        pc.setType("cholesky")
        pc.setFactorSolverType("superlu_dist")
        pc.setOperators(A)
        with options_set(_PREFIX, {"mat_superlu_dist_rowperm": "NOROWPERM"}):
            pc.setUp()
        if A.comm.tompi4py().allreduce(pc.getFailedReason() != 0) or not _are_close(A, pc, own):
            raise C1FreeError(
                "The negative eigenvalues cannot be counted: complex MUMPS does not, and without "
                "row exchanges the factors are unstable. Use the real build of DOLFINx."
            )
        return pc.getFactorMatrix().getInertia()[0] // (1 + is_complex)


def _doubled(A: PETSc.Mat) -> PETSc.Mat:
    """The real matrix with each eigenvalue twice. PETSc refuses pivots with imaginary round-off."""
    (rows, size), _ = A.getSizes()
    own = sparse.csr_array(A.getValuesCSR()[::-1], (rows, size))
    own = sparse.csr_array(
        sparse.kron(own.real, np.eye(2)) + sparse.kron(own.imag, [[0, -1], [1, 0]])
    )
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((2 * rows, 2 * size),) * 2, csr=csr, comm=A.comm)


def _with_pivots(A: PETSc.Mat, own: Callable) -> PETSc.Mat:
    """A congruent matrix with ±1 on its diagonal, which a saddle point does not leave at zero.

    With A = [[K, Bᴴ], [B, −N]] and K scaled to a unit diagonal, substituting x − Bᴴ y / ‖K‖ for x
    makes the second block negative definite. Then any order of elimination will do.
    """
    positive = _scale(A, own) > 0
    first, second = map(own, A.createVecs())
    scalars.write(first, 1.0 * positive)
    scalars.write(second, 1.0 * ~positive)
    if first.norm() and second.norm():
        K, T = own(A.copy()), own(A.copy())
        K.diagonalScale(first, first)
        T.diagonalScale(first, second)
        T.scale(-1 / K.norm(PETSc.NormType.INFINITY))
        T.shift(1.0)
        A = own(own(T.hermitianTranspose(PETSc.Mat())).matMult(own(A.matMult(T))))
        _scale(A, own)
    return A


def _scale(A: PETSc.Mat, own: Callable) -> np.ndarray:
    """Make the diagonal ±1 where it is not zero, and return what it was."""
    diagonal = scalars.read(factors := own(A.getDiagonal()))
    scalars.write(factors, np.where(diagonal != 0, np.abs(diagonal), 1) ** -0.5)
    A.diagonalScale(factors, factors)
    return diagonal


def _are_close(A: PETSc.Mat, pc: PETSc.PC, own: Callable) -> bool:
    """Whether the factors F are A to round-off, or so near that no eigenvalue changes its sign.

    None does while the spectral radius of 1 − F⁻¹ A is below 1, which the power method estimates.
    """
    error, load, x = (own(A.createVecRight()) for _ in range(3))
    scalars.write(error, np.random.default_rng(A.comm.rank).standard_normal(error.getLocalSize()))
    for _ in range(3):
        error.normalize()
        A.mult(error, load)
        pc.apply(load, x)
        error.axpy(-1.0, x)
    A.mult(error, load)
    return error.norm() < 0.5 or load.norm() <= _ROUND_OFF * A.norm(PETSc.NormType.INFINITY)
