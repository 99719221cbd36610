"""The error of a solution's moments or values, against a formula or a converged solution."""

from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from .peers import Peer
from .problems import Field


def largest_error(values: Sequence, exact: Sequence) -> float:
    """Return the largest relative error among some numbers or vectors, or 1 if one is missing."""
    if len(values) != len(exact):
        return 1.0
    pairs = zip(np.array(values), np.array(exact), strict=True)
    return float(max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs))


def moment_error(peer: Peer, exact: Field) -> float:
    """Return the relative L² error of the moment tensor, integrated on the peer's mesh."""
    count, _, dim = peer.corners.shape
    apex = np.full(count, -1)
    if peer.problem.singular is not None:
        cells, vertices = np.nonzero(KDTree(peer.problem.singular).query(peer.corners)[0] == 0)
        apex[cells] = vertices
    squares = np.zeros(2)
    for vertex in np.unique(apex):
        # Moments grow at worst as r^(−2/3). With r = s³ their square is smooth in s.
        barycentric, weights = quadrature(dim, 2 * peer.degree + 2, 1 if vertex < 0 else 3)
        barycentric = np.roll(barycentric, max(vertex, 0), axis=1)
        chosen = np.flatnonzero(apex == vertex)
        for cells in np.array_split(chosen, 1 + len(chosen) * len(weights) // 20_000):
            points, volumes, moments = peer.sample(cells, barycentric)
            M = exact(points)
            squares += [np.sum(volumes * weights * (m**2).sum((2, 3))) for m in (moments - M, M)]
    return float(np.sqrt(squares[0] / squares[1]))


def quadrature(dim: int, degree: int, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric points and the weights of a rule that is exact to a degree.

    The distance from the first vertex is a Gauss point to the given power.
    """
    factors, weights = [], []
    for k, exponent in zip(range(dim, 0, -1), [power] + [1] * (dim - 1), strict=True):
        s, weight = np.polynomial.legendre.leggauss((exponent * (degree + k) + 1) // 2)
        s = (s + 1) / 2
        factors.append(s**exponent)
        weights.append(weight / 2 * exponent * s ** (k * exponent - 1))
    tails = np.cumprod(np.reshape(np.meshgrid(*factors), (dim, -1)).T, axis=1)
    return -np.diff(tails, prepend=1, append=0), prod(np.meshgrid(*weights)).ravel()


def store_moments(peer: Peer, path: str | Path) -> None:
    """Write a plate's moments as a polynomial for each cell. D may be quadratic."""
    barycentric = quadrature(2, 2 * peer.degree)[0]
    moments = peer.sample(np.arange(len(peer.corners)), barycentric)[2]
    fit = np.linalg.pinv(_basis(barycentric[:, 1:], peer.degree))
    coefficients = fit @ moments.reshape(*moments.shape[:2], 4)
    np.savez(path, corners=peer.corners, coefficients=coefficients, degree=peer.degree)


class StoredMoments:
    """The moments that `store_moments` wrote, as a function of points of shape (..., 2)."""

    def __init__(self, path: str | Path) -> None:
        with np.load(path) as data:
            self._corners, self._coefficients = data["corners"], data["coefficients"]
            self._degree = int(data["degree"])
        self._inverses = np.linalg.inv(self._corners[:, 1:] - self._corners[:, :1])
        self._tree = KDTree(self._corners.mean(axis=1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the moment tensor along two new last axes."""
        values = []
        for chunk in np.array_split(points.reshape(-1, 2), 1 + points.size // 4000):
            cells, local = self._locate(chunk, 2)
            values.append(_basis(local, self._degree)[:, None] @ self._coefficients[cells])
        return np.concatenate(values).reshape(*points.shape, 2)

    def _locate(self, points: np.ndarray, candidates: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each point and its coordinates there."""
        candidates = min(candidates, len(self._corners))
        near = self._tree.query(points, candidates)[1]
        offsets = points[:, None] - self._corners[near, 0]
        local = np.einsum("pki,pkij->pkj", offsets, self._inverses[near])
        depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
        best = np.arange(len(points)), depth.argmax(axis=1)
        cells, local, lost = near[best], local[best], depth[best] < -1e-6
        if lost.any():
            if candidates == len(self._corners):
                raise ValueError(f"{points[lost][0]} is not on the reference mesh")
            cells[lost], local[lost] = self._locate(points[lost], 4 * candidates)
        return cells, local


def _basis(local: np.ndarray, degree: int) -> np.ndarray:
    """Products of Legendre polynomials in the collapsed coordinates of `quadrature`."""
    r = np.maximum(local.sum(axis=1), 1e-300)
    s = np.clip(local[:, 1] / r, 0, 1)
    return np.polynomial.legendre.legvander2d(2 * r - 1, 2 * s - 1, (degree, degree))
