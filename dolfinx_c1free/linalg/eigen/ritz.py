"""The eigenpairs of a Hermitian pencil within a small subspace."""

from itertools import pairwise

import numpy as np

from dolfinx_c1free.linalg.layout import Array


def ritz_pairs(A: Array, B: Array) -> tuple[Array, Array] | None:
    """The eigenvalues of y A = λ y B, and rows y that make y B yᴴ diagonal with entries ±1.

    None if no combination of the two is definite.
    """
    A, B = (A + A.conj().T) / 2, (B + B.conj().T) / 2
    rows = _diagonalising(A, B)
    if rows is None:
        # A definite combination has its zero between the eigenvalues of B's two signs.
        values = np.sort(np.linalg.eigvals(np.linalg.pinv(B) @ A).real)
        gaps = sorted(pairwise(values), key=lambda ends: ends[0] - ends[1])
        attempts = (_diagonalising(B, A - np.mean(ends) * B) for ends in gaps)
        rows = next((found for found in attempts if found is not None), None)
    if rows is None:
        return None
    a, b = (np.einsum("ij,ij->i", rows @ matrix, rows.conj()).real for matrix in (A, B))
    return a / b, rows / np.sqrt(np.abs(b))[:, None]


def _diagonalising(matrix: Array, metric: Array) -> Array | None:
    """Rows that make both diagonal, or None unless the metric is definite."""
    try:
        factor = np.linalg.inv(np.linalg.cholesky(np.sign(metric[0, 0].real) * metric))
    except np.linalg.LinAlgError:
        return None
    return np.linalg.eigh(factor @ matrix @ factor.conj().T)[1].conj().T @ factor
