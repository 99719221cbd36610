"""Krylov acceleration of the multiplier's update, for when the plain rate is poor."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.scalars import common_type, read, write
from dolfinx_c1free.linalg.system import System, norms

_STOP = PETSc.KSP.ConvergedReason.CONVERGED_RTOL
# A choice: the steps in which the residual must halve for the Krylov method to go on.
_PATIENCE = 60
# PETSc's MINRES gives up on a load below 1e-9, and on a solution above 7e7, whatever their units.
_LOAD_SIZE = 1e-8
# An eigenvalue below this, a thousand roundings, is lost in round-off: its rows count as dependent.
_LEAST_EIGENVALUE = 2e-13


class _SchurComplement:
    """√λ C H⁻¹ Cᵀ √λ, whose eigenvalues are near 1 where the plain iteration is fast.

    PETSc sees it as real, on the real and imaginary parts, so both builds take the same steps.
    """

    def __init__(self, system: System, transpose: bool, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.system, self.transpose, self.roots = system, transpose, np.sqrt(system.penalties)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = self.system.apply(None, self.roots * read(x).view(self.dtype))
        rows = self.system.constrain(self.system.solve(load, self.transpose))
        write(y, (self.roots * rows).view(float))


def multiplier_step(
    system: System,
    violation: Array,
    noise: Array,
    transpose: bool,
    reduction: float,
    most_steps: int,
    report: Callable[[float], None],
) -> Array:
    """The change of the multiplier that cuts the violation by `reduction`, or as far as it can.

    The residual is minimised, since dependent rows make the matrix singular and round-off makes
    the system slightly inconsistent. `noise` is a sample of that round-off. `report` gets the
    reduction reached after each solve.
    """
    schur = _SchurComplement(system, transpose, common_type(system.comm, violation))
    size, floor = norms(system.comm, schur.roots * violation, schur.roots * noise)
    if size <= floor:
        return system.penalties * violation
    scaled = (schur.roots * violation * (_LOAD_SIZE / size)).astype(schur.dtype).view(float)
    sizes = (len(scaled), PETSc.DETERMINE)
    matrix = PETSc.Mat().createPython((sizes, sizes), schur, comm=system.comm)
    matrix.setUp()
    step, load = matrix.createVecs()
    write(load, scaled)
    best, latest = load.copy(), load.duplicate()
    least, found_at, seen = 1.0, 0, 0

    def test(krylov: PETSc.KSP, iteration: int, norm: float) -> int:
        """Keep the last iterate that halved the residual, and say whether to stop."""
        nonlocal least, found_at, seen
        if iteration <= seen:
            return 0
        seen, norm = iteration, norm / _LOAD_SIZE
        report(norm)
        krylov.buildSolution(latest)
        # Once the residual stagnates, the iterates grow without bound along dependent rows.
        change = norms(system.comm, latest.array_r - best.array_r)[0] / _LOAD_SIZE
        if not _LEAST_EIGENVALUE * change <= least:
            return _STOP
        done = norm <= max(reduction, floor / size)
        if done or norm <= least / 2:
            least, found_at = norm, iteration
            latest.copy(best)
        return _STOP if done or iteration >= found_at + _PATIENCE else 0

    krylov = PETSc.KSP().create(system.comm)
    krylov.setOptionsPrefix("c1free_acceleration_")
    krylov.setOperators(matrix)
    krylov.setType("minres" if system.symmetric else "gmres")
    krylov.setGMRESRestart(_PATIENCE)
    krylov.getPC().setType("none")
    krylov.setTolerances(rtol=0.0, atol=0.0, max_it=most_steps)
    krylov.setConvergenceTest(test)
    try:
        krylov.solve(load, step)
        return size / _LOAD_SIZE * schur.roots * read(best).view(schur.dtype)
    finally:
        for owned in (krylov, matrix, step, load, best, latest):
            owned.destroy()
