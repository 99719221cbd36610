"""The dominant invariant subspace of an operator on distributed arrays, by SLEPc."""

from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_c1free.errors import C1FreeError, ConvergenceError, failing_together
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.options import Options
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.runtime import gist
from dolfinx_c1free.linalg.scalars import COMPLEX_BUILD, from_petsc, to_petsc, width, write
from dolfinx_c1free.linalg.system import norms

# The relative residual of a mode: a tenth of the linear solver's default tolerance.
TOLERANCE = 1e-11
_MOST_RESTARTS = 300
# Eigenvalues below this fraction of the largest lose TOLERANCE to its round-off: 1e-16 / 1e-11.
RANGE = 1e-5
# After so many restarts without a newly converged value, a run returns those it has (a choice).
_PATIENCE = 4
# A vector is new if this much of it is left beside others, which costs a digit (a choice).
_NEW = 0.1


def load_slepc(comm: MPI.Comm) -> Any:
    """The module ``slepc4py.SLEPc``. Collective."""
    with failing_together(comm, "SLEPc cannot be loaded"):
        try:
            return import_module("slepc4py.SLEPc")
        except ImportError as error:
            raise C1FreeError(
                f"eigensolve needs SLEPc ({error}). Install the slepc4py that belongs to your "
                "PETSc, for instance with: conda install -c conda-forge slepc4py"
            ) from error


class _Run:
    """The context of the Python matrix, and the test that ends the iteration."""

    def __init__(self, operator: Callable[[Array], Array], dtype: Any, reasons: Any) -> None:
        self._operator, self._reasons = operator, reasons
        self._dtype = np.result_type(dtype, PETSc.ScalarType)
        self._converged = self._last_news = 0
        self.failure: BaseException | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # An exception that passes through SLEPc loses its type, so it waits here.
        try:
            given = from_petsc(x.array_r, self._dtype)
            write(y, 0 * given if self.failure else self._operator(given))
        except BaseException as error:
            self.failure = error.with_traceback(None)
            y.array_w[:] = 0

    @called_by_petsc()
    def stop(self, _: Any, restarts: int, most: int, converged: int, wanted: int) -> int:
        if converged > self._converged:
            self._converged, self._last_news = converged, restarts
        if converged >= wanted:
            return self._reasons.CONVERGED_TOL
        if self.failure or (converged and restarts >= self._last_news + _PATIENCE):
            return self._reasons.CONVERGED_USER
        return self._reasons.DIVERGED_ITS if restarts >= most else self._reasons.CONVERGED_ITERATING


def dominant_subspace(
    comm: MPI.Comm,
    operator: Callable[[Array], Array],
    start: Array,
    count: int,
    options: Options,
) -> tuple[Array, Array, float]:
    """Some of the largest eigenvalues: at least one, and `count` if they come easily. Collective.

    A real `start` stands for a real operator, and on a complex PETSc for real eigenvalues too.

    Returns:
        Those as complex numbers, rows of the type of `start` that span their invariant subspace,
        and the tolerance.
    """
    SLEPc = load_slepc(comm)
    run, size = _Run(operator, start.dtype, SLEPc.EPS.ConvergedReason), len(to_petsc(start))
    total = comm.allreduce(size)
    matrix = PETSc.Mat().createPython(((size, total),) * 2, run, comm)
    matrix.setUp()
    eps, vectors = SLEPc.EPS().create(comm), [matrix.createVecRight()]
    try:
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(matrix)
        eps.setTolerances(TOLERANCE, _MOST_RESTARTS)
        # To a real PETSc, a complex operator has each eigenvalue and its conjugate.
        count = min(count * width(start.dtype), total)
        eps.setDimensions(count, min(max(2 * count, count + 15), total))
        write(vectors[0], start)
        eps.setInitialSpace(vectors[0])
        with options.active():
            eps.setFromOptions()
            _keep_meaning(eps, SLEPc)
            eps.setStoppingTest(run.stop)
            eps.solve()
        if run.failure is not None:
            raise run.failure
        tolerance, most = eps.getTolerances()
        if eps.getConverged() == 0:
            raise ConvergenceError(
                f"The eigensolver did not converge in {most} restarts. If the eigenvalues lie "
                "close together, give a shift near them. Or raise eps_max_it or eps_ncv."
            )
        values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())])
        kept = int(np.sum(np.abs(values) >= RANGE * np.abs(values).max()))
        if np.iscomplexobj(start) != COMPLEX_BUILD:
            vectors.append(matrix.createVecRight())
            return *_independent(comm, _eigenvectors(eps, kept, *vectors)), tolerance
        vectors += eps.getInvariantSubspace()
        rows = np.array([vector.array_r for vector in vectors[1 : kept + 1]])
        return values[:kept].astype(complex), rows, tolerance
    except (PETSc.Error, SystemError) as error:
        # slepc4py wraps PETSc's errors in a SystemError, and petsc4py wraps those of Python.
        cause: BaseException = error
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error | SystemError):
            raise cause from None
        detail = gist(cause)
        raise C1FreeError(f"SLEPc failed: {detail}. Check the options that start eps_.") from None
    finally:
        for owned in (eps, matrix, *vectors):
            owned.destroy()


def _eigenvectors(eps: Any, count: int, u: PETSc.Vec, v: PETSc.Vec) -> Iterator[tuple[Any, Array]]:
    """Eigenvalues and vectors of an operator whose scalars are not PETSc's, some of them twice."""
    for i in range(count):
        value = complex(eps.getEigenpair(i, u, v))
        if COMPLEX_BUILD:
            # Turned so that its real part is the largest, and orthogonal to the other.
            x = u.array_r * np.exp(-0.5j * np.angle(u.tDot(u)))
            yield from ((value, x.real), (value.conjugate(), x.imag))
        else:
            # T u + i T v = value · (u + i v), where u and v are complex to T.
            yield value, from_petsc(u.array_r, complex) + 1j * from_petsc(v.array_r, complex)


def _independent(comm: MPI.Comm, pairs: Iterable[tuple[Any, Array]]) -> tuple[Array, Array]:
    """The values of those vectors that are new beside earlier ones, and an orthonormal basis."""
    values, rows = [], list[Array]()
    for value, x in pairs:
        for row in rows:
            x = x - comm.allreduce(np.vdot(row, x)) * row
        if (size := norms(comm, x)[0]) > _NEW:
            values.append(value)
            rows.append(x / size)
    return np.array(values), np.array(rows)


def _keep_meaning(eps: Any, SLEPc: Any) -> None:
    """Undo the options that restate the question, since the operator is inverted already."""
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    eps.setTarget(0.0)
    eps.getST().setType(SLEPc.ST.Type.SHIFT)
    eps.getST().setShift(0.0)
