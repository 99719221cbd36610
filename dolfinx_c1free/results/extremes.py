"""The greatest and least values of a quantity."""

from itertools import permutations
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from ufl.core.expr import Expr

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError, failing_together, format_point
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.lattices import lattice_steps
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.results.nelder_mead import nelder_mead
from dolfinx_c1free.results.sampling import batches, highest_degree, mesh_of_scalar

_SCORES = {"abs": np.abs, "max": np.positive, "min": np.negative}
# A peak between samples is taken to exceed them by less than this part of their range in the cell.
# A choice: on a line, with Chebyshev points of twice the degree, it is at most (√2 − 1) / 2.
_MARGIN = 0.25
# Relative differences that count as a tie, and as round-off. Choices, for ten digits in the result.
_TIE, _ROUND_OFF = 1e-11, 1e-14
# No edge of a regular grid is normal to this direction.
_TIE_BREAK = np.array([1.0, 1 / np.pi, 1 / np.pi**2])
_CONTEXT = "Cannot evaluate the expression"


class Extreme(NamedTuple):
    """An extreme value, with its sign, and where it occurs, in the mesh's coordinates."""

    value: Any
    point: npt.NDArray[np.float64]


def extreme(
    expression: Expr, kind: Literal["abs", "max", "min"] = "abs", *, cells: Any = None
) -> Extreme:
    """Find the extreme of a scalar quantity over the mesh. Collective.

    Each cell is sampled at twice the degree of its Functions, and every peak that could be the
    highest is then refined to about ten digits. A quantity that jumps between cells, such as a
    moment, counts with its value on each side, and so on each sheet at a shell's crease. Where the
    true quantity is unbounded, as moments are at a point load or a re-entrant corner, the result
    grows as the mesh is refined.

    Args:
        expression: A Function or a scalar UFL expression.
        kind: ``"max"``, ``"min"``, or ``"abs"`` for the value farthest from zero. A
            complex quantity takes only that, and gives its value of the greatest modulus.
        cells: This rank's cells of a part to search alone, such as ``cell_tags.find(tag)``.

    Returns:
        The value and one point where it occurs, the same on all ranks.

    Example:
        >>> peak = c1free.results.extreme(x[0] * (1 - x[0] ** 2) * x[1], "max")
        >>> print(round(peak.value, 4))
        0.3849
    """
    if not isinstance(kind, str) or kind not in _SCORES:
        raise C1FreeError(f'kind is {kind!r}. Pass "abs", "max" or "min".')
    mesh, score = mesh_of_scalar(expression), _SCORES[kind]
    comm, dim, gdim = mesh.comm, mesh.topology.dim, mesh.geometry.dim
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if cells is not None:
        with failing_together(comm, "cells must be indices of cells, as from cell_tags.find(tag)"):
            given = np.asarray(cells)
            if given.size and given.dtype.kind not in "iu":
                raise TypeError(f"its entries are of type {given.dtype}")
            owned = np.intersect1d(owned, given).astype(np.int32)
        if not comm.allreduce(len(owned)):
            raise C1FreeError("cells is empty on all ranks. Check the tag.")
    tabulate = Tabulator(expression, mesh)

    def values_at(cells: npt.NDArray, points: npt.NDArray) -> npt.NDArray[np.float64]:
        values = tabulate(cells, points)
        if kind != "abs" and np.iscomplexobj(values):
            raise C1FreeError(
                f'The expression is complex, so it has no "{kind}". Ask for "abs", or take '
                "ufl.real or ufl.imag of it."
            )
        if not np.isfinite(values).all():
            where = CellMap(mesh, cells).positions(points)[~np.isfinite(values)][0, :gdim]
            raise C1FreeError(
                f"The expression is not finite at {format_point(where)}, so it has no extreme. "
                "Check the material values and any division or square root."
            )
        return values

    order = max(2 * highest_degree(expression), 2 * compat.geometry_degree(mesh), 8)
    samples, neighbours = _samples(dim, order)
    # The score is what is maximised. Keep the samples near which it could be the highest of all,
    # as rows of (cell, sample, score, upper bound of the score nearby).
    peaks, best, scale = np.empty((0, 4)), -np.inf, 0.0
    with failing_together(comm, _CONTEXT):
        for cells in batches(owned, len(samples)):
            values = values_at(cells, samples)
            scores = score(values)
            best, scale = max(best, scores.max()), max(scale, np.abs(values).max())
            found = _peaks(cells, scores, neighbours, _ROUND_OFF * scale)
            peaks = np.vstack([peaks, found])
            peaks = peaks[peaks[:, 3] >= best - _TIE * scale]
    best, scale = comm.allreduce(best, op=MPI.MAX), comm.allreduce(scale, op=MPI.MAX)
    peaks = peaks[peaks[:, 3] >= best - _TIE * scale]

    # Search around each of those, within its cell.
    cells, points = peaks[:, 0].astype(np.int32), samples[peaks[:, 1].astype(int)]
    scores = peaks[:, 2]
    with failing_together(comm, _CONTEXT):
        for rows in batches(np.flatnonzero(peaks[:, 3] - scores > _TIE * scale), 100):
            tops, heights = nelder_mead(
                lambda some, at, rows=rows: score(values_at(cells[rows[some]], at)),  # type: ignore[misc]
                points[rows],
                0.5 / order,
                _ROUND_OFF * scale,
            )
            # Otherwise keep the sample, which may be exactly a vertex.
            higher = heights > scores[rows] + _ROUND_OFF * scale
            points[rows[higher]], scores[rows[higher]] = tops[higher], heights[higher]

    # Of equal peaks take the first in a fixed direction, so that the partition does not choose.
    best = comm.allreduce(scores.max(initial=-np.inf), op=MPI.MAX)
    tied = np.flatnonzero(scores >= best - _TIE * scale)
    offers = []
    if len(tied):
        places = CellMap(mesh, cells[tied]).positions(points[tied, None])[:, 0]
        first = (places @ _TIE_BREAK).argmin()
        value = values_at(cells[tied[[first]]], points[tied[[first]]]).item()
        place = places[first, :gdim].tolist()
        offers.append((places[first] @ _TIE_BREAK, value.real, value.imag, place))
    _, real, imaginary, point = least(comm, offers)
    return Extreme(complex(real, imaginary) if imaginary else real, np.array(point))


def _samples(dim: int, order: int) -> tuple[npt.NDArray[np.float64], npt.NDArray[np.int64]]:
    """Sample points, and the neighbours of each, padded with the point itself."""
    steps = lattice_steps(dim, order)
    number = np.full([order + 2] * dim, -1)
    number[tuple(steps.T)] = own = np.arange(len(steps))
    moves = [a - b for a, b in permutations(np.eye(dim + 1, dim, dtype=int), 2)]
    neighbours = number[tuple(np.moveaxis(steps[:, None] + moves, -1, 0))]
    # Like Chebyshev points, they are closer towards the edges, where a polynomial turns fastest.
    weights = np.sin(np.pi / 2 * np.column_stack([order - steps.sum(axis=1), steps]) / order) ** 2
    points = weights[:, 1:] / weights.sum(axis=1, keepdims=True)
    return points, np.where(neighbours < 0, own[:, None], neighbours)


def _peaks(
    cells: npt.NDArray, scores: npt.NDArray, neighbours: npt.NDArray, noise: float
) -> npt.NDArray[np.float64]:
    """The samples that no neighbour exceeds, and just one in a cell where all are level."""
    spread = np.ptp(scores, axis=1)
    is_peak = scores >= scores[:, neighbours].max(axis=2)
    level = spread <= noise
    is_peak[level] = np.arange(scores.shape[1]) == scores[level].argmax(axis=1)[:, None]
    rows, samples = np.nonzero(is_peak)
    heights = scores[rows, samples]
    return np.column_stack([cells[rows], samples, heights, heights + _MARGIN * spread[rows]])
