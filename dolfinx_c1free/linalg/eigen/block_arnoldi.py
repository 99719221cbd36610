"""The dominant invariant subspace of an operator that is cheapest on blocks of vectors.

SLEPc's Krylov solvers take one vector at a time, and each costs a pass over the factors. They
also need a second run to find repeated eigenvalues. For six modes of the clamped square (8,192
cells, degree 5), Krylov-Schur took 3.7 times as long as this. It takes over wherever this gives up.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg import schur

from dolfinx_c1free.linalg.eigen.dominant import RANGE, TOLERANCE
from dolfinx_c1free.linalg.layout import Array

# A pass over the factors costs as much for fewer vectors, and more would need a larger basis.
_WIDTH = 8
# Errors along the largest eigenvalues reach the others magnified, so the solves are this much
# more accurate than the modes (a choice).
_SAFETY = 500
# A block that shrinks by more than this in orthogonalising has lost three digits: it is done again.
_CANCELLATION = 1e3
# Eigenvalues this close count as copies, which converge together (a choice).
CLUSTER = 1e-3
# The entries of a strip in `inner_products`: 4 kB of each row.
_STRIP = 512


def block_subspace(
    comm: MPI.Comm,
    operator: Callable[[Array, float], Array],
    random: Callable[[int], Array],
    count: int,
    margin: float,
) -> tuple[Array, Array, bool] | None:
    """The largest eigenvalues, by Arnoldi's method. Collective.

    Args:
        comm: The ranks.
        operator: Maps rows to rows, with a relative error up to its second argument.
        random: Gives so many random rows.
        count: How many eigenvalues are wanted.
        margin: Those whose inverses are further out by no more than this are wanted too.

    Returns:
        Their real parts, rows that span their invariant subspace, and whether these are all that
        were wanted. None if they do not come easily, or if the space is small.
    """
    if comm.allreduce(random(0).shape[1]) < most_vectors(count):
        return None
    start = operator(random(_WIDTH), 1.0)
    if (found := _arnoldi(comm, operator, start, count, margin)) is None:
        return None
    basis, H = found
    _, wanted, complete = comm.bcast(_progress(H, count, margin) if comm.rank == 0 else None)
    values, mixtures = comm.bcast(_leading(H, wanted) if comm.rank == 0 else None)
    copies = np.sum(np.abs(values[:, None] / values - 1) < CLUSTER, axis=0).max()
    rows = mixtures @ basis
    if not np.allclose(inner_products(comm, rows, rows), np.eye(len(rows)), atol=1e-6):
        return None
    return values, rows, complete and copies < _WIDTH


def most_vectors(count: int) -> int:
    """The size of the largest basis: 14 blocks, and 5 vectors for each eigenvalue (a choice)."""
    return _WIDTH * (14 + 5 * count // _WIDTH)


def _arnoldi(
    comm: MPI.Comm,
    operator: Callable[[Array, float], Array],
    start: Array,
    count: int,
    margin: float,
) -> tuple[Array, Array] | None:
    """Orthonormal rows V and H, so that the operator maps all but the last block to Hᵀ V."""
    most = most_vectors(count)
    # Pages that are never written take no memory.
    basis = np.empty((most + _WIDTH, start.shape[1]), start.dtype)
    H = np.zeros((most + _WIDTH, most), start.dtype)
    basis[:_WIDTH], residual = start, 1.0
    if _orthonormalise(comm, basis[:_WIDTH]) is None:
        return None
    for end in range(2 * _WIDTH, len(basis) + 1, _WIDTH):
        last = slice(end - 2 * _WIDTH, end - _WIDTH)
        # An error counts only by the share of this block in the result, which is the residual.
        basis[last.stop : end] = operator(basis[last], TOLERANCE / _SAFETY / residual)
        if (columns := _orthonormalise(comm, basis[:end])) is None:
            return None
        H[:end, last] = columns
        if count <= _WIDTH or end > 3 * count:
            known = H[:end, : last.stop]
            residual = comm.bcast(_progress(known, count, margin)[0] if comm.rank == 0 else None)
            if residual <= TOLERANCE:
                return basis[:end], known
    return None


def _orthonormalise(comm: MPI.Comm, basis: Array) -> Array | None:
    """Make the last block orthonormal to all, in place. Returns it in that basis, as columns."""
    known, block = len(basis) - _WIDTH, basis[-_WIDTH:]
    weights, rest = np.eye(len(basis), _WIDTH, -known, basis.dtype), np.empty_like(block)
    # The last two blocks go first, or else each would pass its round-off on to the next.
    for first in (max(known - 2 * _WIDTH, 0), 0, 0, 0, 0):
        overlap = inner_products(comm, block, basis[first:known])
        np.matmul(overlap, basis[first:known], out=rest)
        np.subtract(block, rest, out=rest)
        if not 0 < (gram := inner_products(comm, rest, rest)).trace().real < np.inf:
            return None
        squares, axes = comm.bcast(np.linalg.eigh(gram))
        # Where only round-off is left, that serves as a new direction.
        sizes = np.sqrt(np.maximum(squares, 1e-15 * squares[-1]))
        np.matmul((axes / sizes).conj().T, rest, out=block)
        weights[first:known] += overlap.T @ weights[known:]
        weights[known:] = (axes * sizes).T @ weights[known:]
        largest = np.linalg.svd(overlap, compute_uv=False).max(initial=sizes[-1])
        if first == 0 and largest <= _CANCELLATION * sizes[0]:
            return weights
    return None


def inner_products(comm: MPI.Comm, rows: Array, others: Array) -> Array:
    """Σ x conj(y) for each row x and each other row y. Collective."""
    # In short strips BLAS does not copy the rows, which saves a quarter.
    count, size = rows.shape[1] // _STRIP, rows.shape[1] // _STRIP * _STRIP
    rows = rows.conj()
    left, right = (a[:, :size].reshape(len(a), count, _STRIP) for a in (rows, others))
    strips = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
    comm.Allreduce(MPI.IN_PLACE, sums := strips.sum(axis=0) + rows[:, size:] @ others[:, size:].T)
    return sums.conj()


def _progress(H: Array, count: int, margin: float) -> tuple[float, int, bool]:
    """The worst relative residual of wanted pairs in reach, their number, and if that is all."""
    values, vectors = np.linalg.eig(H[:-_WIDTH])
    sizes = np.abs(values)
    least = np.sort(sizes)[-count]
    least /= 1 + CLUSTER + margin * least
    wanted = sizes >= max(least, RANGE * sizes.max())
    residuals = np.linalg.norm(H[-_WIDTH:] @ vectors[:, wanted], axis=0) / sizes[wanted]
    return min(residuals.max(), 1.0), int(wanted.sum()), bool(least >= RANGE * sizes.max())


def _leading(H: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues, and the mixtures of the basis that span their subspace."""
    sizes = np.sort(np.abs(np.linalg.eigvals(H[:-_WIDTH])))[::-1]
    # The vectors of repeated values may be nearly parallel, unlike Schur's.
    cut = (sizes[count - 1] + sizes[sizes < sizes[count - 1] * (1 - 1e-9)].max(initial=0)) / 2
    T, Q, kept = schur(H[:-_WIDTH], sort=lambda x, y=0: abs(x + 1j * y) > cut)
    # One more product with the operator is free, and leaves only what is in its range.
    return np.diag(T)[:kept].real, np.linalg.qr(H @ Q[:, :kept])[0].T
