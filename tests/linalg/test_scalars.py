"""Real and complex values through whichever PETSc this is, against NumPy."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest

from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.direct import DirectSolver

pytestmark = pytest.mark.parallel
COMM, SIZE = MPI.COMM_WORLD, 12
# The last of several ranks owns nothing.
OWNED = [*np.array_split(np.arange(SIZE), max(COMM.size - 1, 1)), np.arange(0)][COMM.rank]


def random(seed, shape, dtype):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def factorised(A):
    symmetric, hermitian = np.array_equal(A, A.T), np.array_equal(A, A.conj().T)
    direct = DirectSolver(COMM, "scalars_", symmetric, A.dtype, hermitian)
    count = len(OWNED)
    rows = OWNED, np.full(count, SIZE), np.tile(np.arange(SIZE), count), A[OWNED].ravel()
    if direct.width == 2:
        rows = scalars.real_equivalent(*rows, direct.conjugates)
    numbers, lengths, columns = (part.astype(PETSc.IntType) for part in rows[:3])
    sizes = ((direct.width * count, direct.width * SIZE),) * 2
    create = PETSc.Mat().createSBAIJ if direct.takes_upper_triangle else PETSc.Mat().createAIJ
    matrix = create(sizes, 1, comm=COMM)
    matrix.setUp()
    if count:
        offsets = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        matrix.setValuesIJV(offsets, columns, scalars.to_petsc(rows[3]), True, numbers)
    matrix.assemble()
    direct.factorise(matrix, definite=False)
    matrix.destroy()
    return direct


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["general", "symmetric", "hermitian"])
def test_any_matrix_solves_any_load(kind, dtype):
    A = random(0, (SIZE, SIZE), dtype)
    A = A + {"general": 0, "symmetric": A.T, "hermitian": A.conj().T}[kind]
    direct, errors = factorised(A), []
    for shape in [(SIZE,), (3, SIZE)]:
        for b in random(1, shape, float), random(2, shape, complex):
            for transpose, matrix in (False, A), (True, A.conj().T):
                x, exact = direct.solve(b[..., OWNED], transpose), np.linalg.solve(matrix, b.T).T
                assert x.dtype == exact.dtype
                errors.append(np.abs(x - exact[..., OWNED]).max(initial=0))
    direct.destroy()
    assert max(errors) < 1e-11


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "saddle", "singular block"])
def test_negative_eigenvalues_are_counted(kind, dtype):
    B = random(3, (SIZE, SIZE), dtype)
    A = B if kind == "indefinite" else B @ B.conj().T
    if kind in ("saddle", "singular block"):
        A[:4, :4] = 0 if kind == "saddle" else -1
    A = A + A.conj().T
    units = 10.0 ** np.linspace(-6, 6, SIZE)
    direct = factorised(np.outer(units, units) * A)
    count = direct.negative_pivots()
    direct.destroy()
    assert count == np.sum(np.linalg.eigvalsh(A) < 0)


@pytest.mark.parametrize("dtype", [float, complex])
def test_values_come_back_from_a_vector(dtype):
    values = random(0, (SIZE,), dtype)
    vector = PETSc.Vec().createMPI((len(OWNED) * scalars.width(dtype), None), comm=COMM)
    for given in values, values.real:
        scalars.write(vector, given[OWNED])
        assert vector.norm() == pytest.approx(np.linalg.norm(given))
        assert np.array_equal(scalars.read(vector, dtype), given[OWNED])
    vector.destroy()


def test_one_imaginary_part_keeps_all_ranks_complex():
    parts = scalars.RealParts(COMM, complex)
    vector = PETSc.Vec().createMPI(parts.sizes(len(OWNED)), comm=COMM)
    for values in np.ones(len(OWNED)), np.where(OWNED == 0, 1j, 1):
        parts.write(vector, values)
        found = parts.read(vector)
        assert found.dtype == values.dtype and np.array_equal(found, values)
    vector.destroy()
