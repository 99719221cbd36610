"""Numberings of nodes over the ranks."""

from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.common import IndexMap

from dolfinx_c1free import compat
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array, Simplex
from dolfinx_c1free.parallel.collective import offset
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.parallel.scalars import by_parts
from dolfinx_c1free.parallel.sharing import keyed_minimum, summed


class Nodes(NamedTuple):
    """Distributed nodes. The methods that take values are collective: all complex, or none.

    Attributes:
        comm: The ranks.
        index_map: Who owns which.
        of_cells: The nodes of each owned cell, in the order of the element's points.
    """

    comm: MPI.Comm
    index_map: IndexMap
    of_cells: npt.NDArray[np.int32]

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of owned and ghost nodes."""
        return self.index_map.size_local + self.index_map.num_ghosts

    @property
    def ids(self) -> npt.NDArray[np.int64]:
        """Their global indices."""
        return global_indices(self.index_map)

    def total(self, nodes: npt.NDArray, values: npt.NDArray | None = None) -> Array:
        """For every node, the sum of the values that all ranks give it, or else their number."""
        if values is None:
            return summed(self.comm, self.index_map, np.bincount(nodes.ravel(), None, self.count))
        if np.iscomplexobj(values):
            return by_parts(lambda part: self.total(nodes, part), values)
        shape = values.shape[nodes.ndim :]
        columns = values.reshape(nodes.size, int(np.prod(shape))).T
        sums = np.stack([np.bincount(nodes.ravel(), c, self.count) for c in columns], axis=1)
        return summed(self.comm, self.index_map, sums.reshape(self.count, *shape))

    def mean(self, nodes: npt.NDArray, values: npt.NDArray) -> Array:
        """For every node, the mean of the values that all ranks give it, or zero."""
        return (self.total(nodes, values).T / np.maximum(self.total(nodes), 1)).T


def nodes_of(space: fem.FunctionSpace) -> Nodes:
    """The nodes of a scalar or blocked space."""
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return Nodes(space.mesh.comm, space.dofmap.index_map, space.dofmap.list[:cells])


def lagrange_nodes(geometry: Geometry, degree: int) -> Nodes:
    """The nodes of `Simplex.lagrange`, which DOLFINx orders on shared entities. Collective."""
    dofmap = compat.create_dofmap(geometry.mesh, _described(geometry.simplex, degree))
    return Nodes(geometry.comm, dofmap.index_map, dofmap.list[: geometry.count])


@cache
def _described(cell: Simplex, degree: int) -> Any:
    return basix.ufl.wrap_element(cell.lagrange(degree))


def numbered(comm: MPI.Intracomm, keys: npt.NDArray[np.int64]) -> Nodes:
    """One node for each distinct key that the cells have, on whichever rank. Collective."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    owners = keyed_minimum(comm, distinct, np.full(len(distinct), comm.rank, dtype=np.int32))
    mine = owners == comm.rank
    first = offset(comm, int(mine.sum()))
    offers = np.where(mine, first + np.cumsum(mine) - 1, np.iinfo(np.int64).max)
    ids = keyed_minimum(comm, distinct, offers)
    local = np.where(mine, np.cumsum(mine), mine.sum() + np.cumsum(~mine)) - 1
    index_map = compat.create_index_map(comm, int(mine.sum()), ids[~mine], owners[~mine])
    return Nodes(comm, index_map, local[inverse].reshape(keys.shape).astype(np.int32))
