"""Choosing where to refine, and how deeply, from the error in each cell.

Cells are marked by Dörfler's rule and halved once. A singular vertex would need a solve for each
of many levels, so *peaks*, the vertices whose cells hold much of the error, may get several.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_c1free import compat
from dolfinx_c1free.geometry.location import float_spacing, least_heights
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.meshing.grading import RESOLUTION
from dolfinx_c1free.meshing.refinement import Lineage, refine_with_lineage
from dolfinx_c1free.parallel.sharing import summed
from dolfinx_c1free.topology.domain import Domain
from dolfinx_c1free.topology.entities import vertices_of

Point = tuple[float, ...]

# All of these are choices.
# The part of the squared error that the marked cells hold.
_BULK = 0.7
# Squared errors are sorted into this many classes, each this many times smaller than the last.
_CLASSES, _CLASS_RATIO = 256, 1.17
# The cells round a peak hold at least this part of the squared error. So there are at most 50 peaks
# for each vertex of a cell, on all ranks together.
_PEAK_SHARE = 0.02
# They hold this part of any neighbour's too. A singular vertex shares cells with its neighbours.
_PEAK_HEIGHT = 0.8
# Where the solution is smooth, a level leaves a sixteenth or less of a peak's squared error.
_SINGULAR_DECAY = 0.1
# The most levels at a peak between two solves.
_MOST_LEVELS = 8
# The smallest cell, relative to the plate, on which the solver is known to be accurate.
_SMALLEST = 1e-16


class _Peak(NamedTuple):
    """The squared error around a vertex, and the levels of refinement that it then got."""

    error: float
    levels: int


class Refiner:
    """Bulk marking, with several levels at once at vertices whose error falls slowly.

    Errors are squared, and given for the owned cells. All methods are collective.
    """

    def __init__(self, size: float, max_cells: int) -> None:
        self._size, self._max_cells = size, max_cells
        self._peaks: dict[Point, _Peak] = {}

    def divisible(self, mesh: Mesh) -> npt.NDArray[np.bool_]:
        """Whether floating-point coordinates can describe the halves of each owned cell."""
        x = _corners(mesh)
        heights = least_heights(x.astype(float))
        spacing = float_spacing(x, np.abs(x).max(axis=1), x.dtype)
        return heights / 2 >= np.maximum(RESOLUTION * spacing, _SMALLEST * self._size)

    def refine(
        self, domain: Domain, errors: Array, reduction: float, shifts: Sequence[Array] = ()
    ) -> tuple[Domain, Lineage] | None:
        """The next mesh with its lineage, or None if it would have too many cells.

        Args:
            domain: The present mesh.
            errors: Zero in the cells that must not be divided.
            reduction: The factor by which the sum of the errors has yet to fall.
            shifts: As for `refine_with_lineage`.
        """
        self._peaks = {
            point: _Peak(error, self._levels(point, error, reduction))
            for point, error in _peaks(domain.mesh, errors).items()
        }
        deepest = max((peak.levels for peak in self._peaks.values()), default=1)
        comm, dim = domain.mesh.comm, domain.mesh.topology.dim
        marked = bulk(comm, errors, _BULK)
        result: tuple[Domain, Lineage] | None = None
        for level in range(deepest):
            points = [point for point, peak in self._peaks.items() if peak.levels > level]
            touching = _touching(domain.mesh, points) & self.divisible(domain.mesh)
            cells = np.flatnonzero(touching if level else touching | marked)
            last = level == deepest - 1
            domain, lineage = refine_with_lineage(domain, cells, rebalance=last, shifts=shifts)
            if domain.mesh.topology.index_map(dim).size_global > self._max_cells:
                break
            result = domain, lineage.after(result[1], comm) if result else lineage
        return result

    def _levels(self, point: Point, error: float, reduction: float) -> int:
        """How often to halve the cells at a peak.

        If each of the last levels multiplied its error by q, it is the least n with
        qⁿ ≤ reduction / 2, but at most three times as many as last time.
        """
        if (before := self._peaks.get(point)) is None:
            return 1
        decay = (error / before.error) ** (1 / before.levels)
        if decay < _SINGULAR_DECAY:
            return 1
        needed = np.ceil(np.log(reduction / 2) / np.log(min(decay, 0.99)))
        return int(np.clip(needed, 1, min(3 * before.levels, _MOST_LEVELS)))


def bulk(comm: MPI.Comm, errors: Array, fraction: float) -> npt.NDArray[np.bool_]:
    """Dörfler's marking: the largest errors, which make up `fraction` of the sum. Collective.

    Nearly equal errors are marked together, so neither the partition nor round-off chooses.
    """
    ratios = errors / comm.allreduce(errors.max(initial=0), op=MPI.MAX)
    classes = -np.log(np.maximum(ratios, _CLASS_RATIO**-_CLASSES)) / np.log(_CLASS_RATIO)
    classes = np.minimum(classes.astype(np.intp), _CLASSES - 1)
    sums = np.bincount(classes, ratios, _CLASSES).astype(np.float64)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return classes <= np.searchsorted(np.cumsum(sums), fraction * sums.sum())


def _peaks(mesh: Mesh, errors: Array) -> dict[Point, float]:
    """The vertices whose cells hold much of the error, and about as much as any neighbour's."""
    comm, vertex_map = mesh.comm, mesh.topology.index_map(0)
    vertices = vertices_of(mesh, mesh.topology.dim)[: len(errors)]

    def by_vertex(values: npt.NDArray) -> Array:
        count = vertex_map.size_local + vertex_map.num_ghosts
        return summed(comm, vertex_map, np.bincount(vertices.ravel(), values.ravel(), count))[
            vertices
        ]

    around = by_vertex(np.repeat(errors, vertices.shape[1]))
    beaten = by_vertex(around < _PEAK_HEIGHT * around.max(axis=1, keepdims=True)) > 0
    found = ~beaten & (around >= _PEAK_SHARE * comm.allreduce(errors.sum()))
    peaks = dict(zip(map(tuple, _corners(mesh)[found].tolist()), around[found], strict=True))
    return comm.allreduce(peaks, op=lambda ours, theirs: ours | theirs)


def _touching(mesh: Mesh, points: list[Point]) -> npt.NDArray[np.bool_]:
    """Whether each owned cell has a vertex at one of the points. Refinement moves no vertex."""
    return (KDTree(np.reshape(points, (-1, 3))).query(_corners(mesh))[0] == 0).any(axis=1)


def _corners(mesh: Mesh) -> Array:
    dim = mesh.topology.dim
    owned = mesh.topology.index_map(dim).size_local
    return mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned, : dim + 1]]
