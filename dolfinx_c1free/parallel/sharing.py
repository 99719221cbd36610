"""Agreeing on values that several ranks hold."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_c1free.parallel.exchange import Route


def summed(comm: MPI.Comm, index_map: IndexMap, values: npt.NDArray) -> npt.NDArray:
    """For each owned and ghost index, the sum of its rows on all ranks. Collective.

    The values must be complex on all ranks or on none.
    """
    dtype = complex if values.dtype.kind == "c" else float
    if comm.size == 1:
        return values.astype(dtype, copy=False)
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), np.dtype(dtype).type)
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def keyed_minimum(comm: MPI.Comm, keys: npt.NDArray, values: npt.NDArray) -> npt.NDArray:
    """For each key, the least value that any rank pairs with it. Collective."""
    return keyed_reduction(comm, keys, values, np.minimum)


def keyed_reduction(
    comm: MPI.Comm, keys: npt.NDArray, rows: npt.NDArray, operation: np.ufunc
) -> npt.NDArray:
    """For each key, an operation such as np.add over all ranks' rows with that key. Collective."""
    # Each rank reduces its own rows first, so that it sends one row for each key.
    distinct, reduced, places = _reduce_by_key(keys, rows, operation)
    if comm.size > 1:
        route = Route(comm, distinct % comm.size)
        _, totals, asked = _reduce_by_key(route.send(distinct), route.send(reduced), operation)
        reduced = route.reply(totals[asked])
    return reduced[places]


def _reduce_by_key(
    keys: npt.NDArray, rows: npt.NDArray, operation: np.ufunc
) -> tuple[npt.NDArray, npt.NDArray, npt.NDArray]:
    """The distinct keys, the reduced row of each, and the place of each key among them."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return distinct, operation.reduceat(rows[order], starts), np.searchsorted(distinct, keys)


def node_components(count: int, links: npt.NDArray) -> tuple[int, npt.NDArray[np.int32]]:
    """The number of connected pieces of a rank's own graph, and the piece of each of its nodes."""
    if not len(links):
        return count, np.arange(count, dtype=np.int32)
    graph = csr_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)


def connected_labels(comm: MPI.Comm, links: npt.NDArray[np.int64]) -> npt.NDArray[np.int64]:
    """For each link between two keys, the least key that any ranks' links join it to. Collective.

    Each round of exchange carries a label across one more rank.
    """
    keys, ends = np.unique(links, return_inverse=True)
    ends = ends.reshape(-1, 2)
    count, piece = node_components(len(keys), ends)
    labels = keys
    while True:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, piece, labels)
        if comm.size == 1:
            return least[piece[ends[:, 0]]]
        lower = keyed_minimum(comm, keys, least[piece])
        if comm.allreduce(np.array_equal(lower, labels), op=MPI.LAND):
            return labels[ends[:, 0]]
        labels = lower


def local_indices(
    index_map: IndexMap, ids: npt.NDArray[np.int64]
) -> tuple[npt.NDArray[np.intp], npt.NDArray[np.int32]]:
    """Which of the global indices `ids` are owned or ghosted here, and their local indices."""
    local = index_map.global_to_local(np.ascontiguousarray(ids, dtype=np.int64))
    here = np.flatnonzero(local >= 0)
    return here, local[here]
