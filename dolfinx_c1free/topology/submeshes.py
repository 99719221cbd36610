"""The maps between a mesh and its submeshes, as DOLFINx's `entity_maps` lists them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import cpp

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError, raise_together

_ORIGIN = "the second result of mesh.create_submesh, from DOLFINx 0.10 on"
# One formula moves two copies of a node alike but for round-off: some 5,000 roundings at most.
_SAME_PLACE = 1e-12
_APART = (
    "A submesh and its parent have moved apart. Each has its own geometry.x, so move both: the "
    "fourth result of mesh.create_submesh gives the parent's node for each of the submesh's."
)


def checked_maps(given: Any) -> list[Any]:
    """The user's `entity_maps`, as a list of maps from the cells of a submesh."""
    maps = list(given) if isinstance(given, list | tuple) else [given] if given else []
    for index, own in enumerate(maps):
        if not hasattr(own, "sub_topology_to_topology"):
            raise C1FreeError(
                f"entity_maps holds an object of type {type(own).__name__}. Give a list of "
                f"EntityMaps: each is {_ORIGIN}."
            )
        if compat.compiled(own).dim != compat.compiled(own).sub_topology.dim:
            raise C1FreeError(
                f"entity_maps[{index}] does not map a submesh's cells. Give {_ORIGIN}."
            )
    return maps


def related_entities(maps: Sequence[Any], mesh: Any, other: Any) -> npt.NDArray[np.int32]:
    """What the owned and ghost entities of a mesh are in its submesh or its parent, or else -1.

    On both sides these are the entities of the submesh's own dimension: its cells, and cells or
    facets of the parent. The meshes may be compiled ones.

    Raises:
        C1FreeError: On all ranks, if no map relates the two.
    """
    here, there = (compat.compiled(own.topology) for own in (mesh, other))
    for own in map(compat.compiled, maps):
        inverse = own.topology is here and own.sub_topology is there
        if inverse or (own.topology is there and own.sub_topology is here):
            entities = here.index_map(own.dim)
            every = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
            return np.asarray(own.sub_topology_to_topology(every, inverse), dtype=np.int32)
    raise C1FreeError(
        "The form has a function on another mesh than that of its measure, and entity_maps has no "
        f"map between the two. Pass entity_maps=[...] with {_ORIGIN}. Integrate a term that joins "
        "two submeshes over their parent."
    )


def check_coincident(maps: Sequence[Any], mesh: Any, other: Any) -> None:
    """Refuse a submesh and its parent if one has moved without the other. Collective."""
    related, dim = related_entities(maps, mesh, other), min(mesh.topology.dim, other.topology.dim)
    own, nodes = np.flatnonzero(related >= 0).astype(np.int32), []
    for each, entities in (compat.compiled(mesh), own), (compat.compiled(other), related[own]):
        each.topology.create_connectivity(dim, each.topology.dim)
        each.topology.create_connectivity(each.topology.dim, dim)
        nodes.append(each.geometry.x[cpp.mesh.entities_to_geometry(each, dim, entities, False)])
    # Cells that are curved to different degrees share only their vertices, which come first.
    count = None if nodes[0].shape == nodes[1].shape else dim + 1
    x, y = (np.sort(places[:, :count], axis=1) for places in nodes)
    moved = np.abs(x - y).max(initial=0) > _SAME_PLACE * np.abs(x).max(initial=0)
    raise_together(mesh.comm, _APART if moved else None)
