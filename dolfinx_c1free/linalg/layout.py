"""The numbering of unknowns over the ranks."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_c1free import compat
from dolfinx_c1free.linalg.scalars import common_type
from dolfinx_c1free.parallel.collective import offset
from dolfinx_c1free.parallel.sharing import summed

# Of float64, or of complex128 where the values may be complex.
Array = npt.NDArray[Any]


class Layout:
    """Unknowns attached to distributed entities, owned ones first. Collective.

    Its methods take one vector, or several as the rows of an array. If any rank's are complex,
    so are the results on all ranks.

    Attributes:
        owned: The number of unknowns that this rank owns.
        size: That number plus the ghosts.
        firsts: For each kind of entity, the first unknown of each owned and ghost entity.
    """

    def __init__(self, comm: MPI.Comm, kinds: Sequence[tuple[IndexMap, int]]) -> None:
        """Take, for each kind of entity, its index map and the unknowns on each entity."""
        self.comm = comm
        self.owned = self.size = sum(entities.size_local * width for entities, width in kinds)
        self.firsts, ghosts, owners = [], [], []
        start, global_start = 0, offset(comm, self.owned)
        for entities, width in kinds:
            owned = start + width * np.arange(entities.size_local)
            others = self.size + width * np.arange(entities.num_ghosts)
            self.firsts.append(np.concatenate([owned, others]).astype(np.int32))
            start += width * len(owned)
            self.size += width * len(others)
            # The owner gives the global number of an entity's first unknown, and its ghosts give
            # zero. So the sum tells each ghost that number.
            known = summed(comm, entities, np.append(global_start + owned, np.zeros(len(others))))
            ghosts.append((known[len(owned) :, None] + np.arange(width)).ravel().astype(np.int64))
            owners.append(np.repeat(entities.owners, width))

        self._vector = None
        if comm.size > 1:
            arrays = np.concatenate(ghosts), np.concatenate(owners)
            self._vector = la.vector(compat.create_index_map(comm, self.owned, *arrays))

    def with_ghosts(self, owned: Array) -> Array:
        """The owned values followed by the ghosts'. On one rank this is no copy. Collective."""
        return self._exchange(owned, self.size, lambda vector: vector.scatter_forward())

    def sum_to_owners(self, local: Array) -> Array:
        """The owned values with their ghosts' added. On one rank this is no copy. Collective."""
        add = la.InsertMode.add
        return self._exchange(local, self.owned, lambda vector: vector.scatter_reverse(add))

    def _exchange(self, given: Array, size: int, scatter: Callable[[la.Vector], None]) -> Array:
        """The first `size` entries of each real vector and each imaginary one, once scattered."""
        if (vector := self._vector) is None:
            return given
        result = np.empty((*given.shape[:-1], size), common_type(self.comm, given))
        for part in (np.real, np.imag)[: 1 + np.iscomplexobj(result)]:
            for row, out in zip(*np.atleast_2d(part(given), part(result)), strict=True):
                vector.array[: len(row)] = row
                scatter(vector)
                out[:] = vector.array[:size]
        return result

    def total(self, local: Array) -> Array:
        """For each owned and ghost unknown, the sum over the ranks that have it. Collective."""
        return self.with_ghosts(self.sum_to_owners(local))
