"""The matrix T from a local state to the entries of a Function, for what DOLFINx assembles."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_array

from dolfinx_c1free.parallel.collective import offset
from dolfinx_c1free.parallel.sharing import summed
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.product import ProductSpace

# A table's entries are of size 1, and below this they are round-off that would only fill T.
_NOISE = 1e-14


class NodalMap(NamedTuple):
    """T for one block, and the entries that it cannot give from this rank's unknowns."""

    matrix: csr_array
    unreached: npt.NDArray[np.bool_]


def nodal_map(fields: Fields, space: ProductSpace, block: int) -> NodalMap:
    """Each entry comes from one cell: on C¹ functions all that share it agree. Collective."""
    components, parts = range(*fields.offsets[block : block + 2]), list[tuple]()
    for k in components:
        if fields.of_component[k].companion:
            dofs = space.dofs(k, "value").ravel()
            parts.append((fields.entries(k), dofs, np.ones(len(dofs))))
        else:
            nodes, dofs, rows = _rows(fields, space, k)
            parts.append((np.broadcast_to(fields.entries(k)[nodes, None], rows.shape), dofs, rows))
    entries, dofs, values = (np.concatenate(side, axis=None) for side in zip(*parts, strict=True))
    size, kept = sum(len(fields.entries(k)) for k in components), values != 0
    matrix = csr_array((values[kept], (entries[kept], dofs[kept])), (size, space.layout.size))
    return NodalMap(matrix, np.diff(matrix.indptr) == 0)


def _rows(fields: Fields, space: ProductSpace, k: int) -> tuple[npt.NDArray, ...]:
    """The nodes of a component, and for each the unknowns of its cell with their weights."""
    geometry, unknowns, field = space.geometry, space.unknowns, fields.of_component[k]
    table, vectors = space.table([(k, 0)], field.element.points)[:, 0], unknowns.vectors
    table = np.where(np.abs(table) > _NOISE, table, 0) * unknowns.scales
    # The matrices that take each node's θ to the reference cell.
    own = space.columns.get((k, "rotation"), slice(0, 0))
    chosen = np.flatnonzero((vectors.columns >= own.start) & (vectors.columns < own.stop))
    maps = np.empty((geometry.count, len(chosen), geometry.dim, geometry.dim))
    if len(chosen):
        maps[:] = vectors.jacobians.swapaxes(1, 2)[:, None]
        maps[vectors.special >= 0] = vectors.maps[:, chosen]
    used = table.any(axis=0)
    nodes = geometry.in_map_order(field.nodes.of_cells, field.element.points)
    dofs = unknowns.dofs[:, used]

    if geometry.comm.allreduce(geometry.cell_map.num_ghosts):
        # A dS integral reaches into ghost cells, whose owners tell what they are made of.
        layout = space.layout
        ids = layout.with_ghosts(offset(layout.comm, layout.owned) + np.arange(float(layout.owned)))
        far_nodes = _places(field.nodes.ids, _of_ghosts(space, field.nodes.ids[nodes]))
        far_dofs = _places(ids, _of_ghosts(space, ids[dofs]))
        known = (far_dofs >= 0).all(axis=1)
        nodes, dofs = np.r_[nodes, far_nodes[known]], np.r_[dofs, far_dofs[known]]
        maps = np.r_[maps, _of_ghosts(space, maps)[known]] if len(chosen) else maps

    distinct, first = np.unique(nodes, return_index=True)
    cells, places = np.divmod(first, len(table))
    rows = table[places]
    for i, column in enumerate(vectors.columns[chosen]):
        run = slice(column, column + geometry.dim)
        rows[:, run] = np.einsum("ni,nij->nj", rows[:, run], maps[cells, i])
    return distinct, dofs[cells], rows[:, used]


def _of_ghosts(space: ProductSpace, owned: npt.NDArray) -> npt.NDArray:
    """The ghost cells' rows of an array that has one for each owned cell. Collective."""
    cells = space.geometry.cell_map
    padded = np.r_[owned, np.zeros((cells.num_ghosts, *owned.shape[1:]))]
    return summed(space.geometry.comm, cells, padded)[len(owned) :]


def _places(ids: npt.NDArray, wanted: npt.NDArray) -> npt.NDArray:
    """Where each wanted number is among the ids, or -1."""
    order = np.append(np.argsort(ids), -1)
    places = order[np.searchsorted(ids[order[:-1]], wanted)]
    return np.where(np.append(ids, -1)[places] == wanted, places, -1)
