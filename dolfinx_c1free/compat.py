"""What differs between the releases of DOLFINx, told apart by feature. Importing it checks them.

`fenicsx-compat` does not serve: it starts at DOLFINx 0.10.
"""

import inspect
import re
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError, warn

if find_spec("dolfinx") is None:
    raise ModuleNotFoundError(
        "dolfinx_c1free needs DOLFINx. Install it with conda, Spack or apt, or install this "
        "package with its extra [wheels].",
        name="dolfinx",
    )

import dolfinx
import ufl

# The newest is the one under development.
OLDEST, NEWEST = (0, 9), (0, 12)
# Tells the messages that find an index map's neighbours from DOLFINx's own.
_TAG = 1371
# More cells than meet at any facet. DOLFINx 0.10 does not take None for "no bound".
_ANY_LINKS = 1000


def _check_installation() -> None:
    found = f"DOLFINx {dolfinx.__version__}"
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < OLDEST:
        raise ImportError(
            f"dolfinx_c1free needs DOLFINx {OLDEST[0]}.{OLDEST[1]} or later, but this is {found}. "
            "Upgrade it, or install this package with its extra [wheels] in a new environment."
        )
    if find_spec("petsc4py") is None:
        raise ImportError(f"dolfinx_c1free needs petsc4py. Install the one built for this {found}.")
    from petsc4py import PETSc

    if (scalar := np.dtype(PETSc.ScalarType)) not in (np.float64, np.complex128):
        raise ImportError(
            f"dolfinx_c1free needs double precision, but the PETSc of this {found} has {scalar}. "
            "Use a build of PETSc with float64 or complex128."
        )
    if version > NEWEST:
        warn(f"{found} is newer than this dolfinx_c1free knows. If a call fails, upgrade it.")


_check_installation()

from dolfinx.common import IndexMap  # noqa: E402
from dolfinx.mesh import GhostMode, Mesh, MeshTags  # noqa: E402

try:
    from dolfinx.io.gmsh import MeshData, PhysicalGroup
except ImportError:

    class PhysicalGroup(NamedTuple):  # type: ignore[no-redef]
        """A group's dimension and tag, as DOLFINx has it from 0.10."""

        dim: int
        tag: int

    class MeshData(NamedTuple):  # type: ignore[no-redef]
        """A mesh with its tags and their names, as DOLFINx has it from 0.10."""

        mesh: Mesh
        cell_tags: MeshTags | None
        facet_tags: MeshTags | None
        ridge_tags: MeshTags | None
        peak_tags: MeshTags | None
        physical_groups: dict[str, PhysicalGroup]


def compiled(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's. Each release wraps more of them in Python."""
    return getattr(wrapper, "_cpp_object", wrapper)


def coordinate_elements(mesh: Mesh) -> list[Any]:
    """The coordinate element of each type of cell."""
    return mesh.geometry.cmaps if hasattr(mesh.geometry, "cmaps") else [mesh.geometry.cmap]


def geometry_degree(mesh: Mesh) -> int:
    """The degree of the cells' maps."""
    return coordinate_elements(mesh)[0].degree


def geometry_dofmap(mesh: Mesh) -> npt.NDArray[np.int32]:
    """For each owned and ghost cell, its nodes' rows in ``mesh.geometry.x``."""
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap


def geometric_dimension(domain: ufl.Mesh) -> int:
    """The number of coordinates of a UFL domain."""
    return domain.ufl_coordinate_element().reference_value_shape[0]


def is_real(element: Any) -> bool:
    """Whether a UFL element has one value on the whole mesh."""
    return getattr(element, "is_real", False)


def is_real_space(space: Any) -> bool:
    """Whether a space has one value on the whole mesh.

    Before 0.11 only scifem makes one. It calls it discontinuous, and gives all cells one node.
    """
    element, topology = space.ufl_element(), space.mesh.topology
    if element.is_mixed or is_real(element):
        return not element.is_mixed
    cells = topology.index_map(topology.dim).size_global
    return element.degree == 0 and space.dofmap.index_map.size_global == 1 < cells


def tags_are_of(mesh: Mesh, tags: MeshTags) -> bool:
    """Whether tags number the entities of this mesh."""
    return compiled(tags.topology) is compiled(mesh.topology)


def cell_permutations(mesh: Mesh) -> npt.NDArray[np.uint32]:
    """How each cell's entities are turned against their global order. Collective."""
    topology = mesh.topology
    if hasattr(topology, "create_cell_permutations"):
        topology.create_cell_permutations()
    else:
        topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


def create_index_map(
    comm: MPI.Comm, owned: int, ghosts: npt.ArrayLike = (), owners: npt.ArrayLike = ()
) -> IndexMap:
    """An index map with the global indices of its ghosts, and their owners. Collective."""
    arrays = np.asarray(ghosts, dtype=np.int64), np.asarray(owners, dtype=np.int32)
    if hasattr(dolfinx.common, "index_map"):
        return dolfinx.common.index_map(comm, owned, ghosts=arrays, tag=_TAG)
    # A compiled function shows its signature in its docstring alone.
    tag = [_TAG] if "tag:" in IndexMap.__init__.__doc__ else []
    return IndexMap(comm, owned, *arrays, *tag)


def create_dofmap(mesh: Mesh, element: Any) -> Any:
    """A UFL element's dofmap, without the millisecond that a function space takes. Collective."""
    if not hasattr(dolfinx.fem, "finiteelement"):
        return dolfinx.fem.functionspace(mesh, element).dofmap
    own = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, mesh.geometry.x.dtype)
    # `fem.create_dofmaps` would not order the nodes on shared edges.
    built = dolfinx.cpp.fem.create_dofmap(mesh.comm, compiled(mesh.topology), compiled(own))
    return dolfinx.fem.DofMap(built)


def with_dofmap(space: Any, nodes: IndexMap, of_cells: npt.NDArray[np.int32], size: int) -> Any:
    """A function space whose cells have other nodes, with so many entries at each."""
    own, cpp = compiled(space), dolfinx.cpp
    layout, listed = compiled(space.dofmap.dof_layout), cpp.graph.AdjacencyList_int32(of_cells)
    dofmap = cpp.fem.DofMap(layout, compiled(nodes), size, listed, size)
    shape = [space.value_shape] * ("value_shape" in type(own).__init__.__doc__)
    built = type(own)(own.mesh, own.element, dofmap, *shape)
    return dolfinx.fem.FunctionSpace(space.mesh, space.ufl_element(), built)


def create_mesh(
    comm: MPI.Comm,
    cells: npt.NDArray,
    element: Any,
    x: npt.NDArray,
    *,
    ghosts: bool = False,
    branched: bool = False,
) -> Mesh:
    """A mesh spread evenly over the ranks, with or without a layer of ghost cells. Collective.

    Unless it is `branched`, DOLFINx looks for no third cell at a facet on other ranks.
    """
    options = _balancing(comm, ghosts, branched)
    if branched and _takes(dolfinx.mesh.create_mesh, "max_facet_to_cell_links"):
        options["max_facet_to_cell_links"] = _ANY_LINKS
    elif branched and comm.size > 1:
        raise C1FreeError("DOLFINx 0.9 cannot distribute branches. Upgrade it, or use one rank.")
    return dolfinx.mesh.create_mesh(comm, cells, e=element, x=x, **options)


def refine(
    mesh: Mesh, edges: npt.NDArray[np.int32], *, ghosts: bool, rebalance: bool
) -> tuple[Mesh, npt.NDArray[np.int32]]:
    """The mesh with these edges halved, and the parents of the cells made here. Collective."""
    options: dict[str, Any]
    if rebalance:
        options = _balancing(mesh.comm, ghosts)
    elif not ghosts:
        options = {"partitioner": None}
    elif hasattr(dolfinx.mesh, "IdentityPartitionerPlaceholder"):
        options = {"partitioner": dolfinx.mesh.IdentityPartitionerPlaceholder()}
        if _takes(dolfinx.mesh.refine, "ghost_mode"):
            options["ghost_mode"] = _mode(ghosts)
    else:
        options = {"partitioner": dolfinx.mesh.create_cell_partitioner(_stay, _mode(ghosts))}
    option = dolfinx.mesh.RefinementOption.parent_cell
    return dolfinx.mesh.refine(mesh, edges, option=option, **options)[:2]


def with_geometry(mesh: Mesh, element: Any, nodes: IndexMap, dofmap: npt.NDArray[np.int32]) -> Mesh:
    """The same cells with new nodes, all at the origin until the caller places them.

    Args:
        mesh: The mesh whose topology is shared.
        element: The new coordinate element, from `basix.ufl`.
        nodes: The distribution of the nodes.
        dofmap: The nodes of each owned and ghost cell.
    """
    count, dtype = nodes.size_local + nodes.num_ghosts, np.dtype(element.dtype)
    # Before 0.11, create_geometry fails on its own arguments and interpolate_geometry is missing.
    geometry = getattr(dolfinx.cpp.mesh, f"Geometry_{dtype}")(
        compiled(nodes),
        dofmap,
        compiled(dolfinx.fem.coordinate_element(element.basix_element)),
        np.zeros((count, *element.reference_value_shape), dtype=dtype),
        nodes.local_to_global(np.arange(count, dtype=np.int32)),
    )
    joined = getattr(dolfinx.cpp.mesh, f"Mesh_{dtype}")
    return Mesh(joined(mesh.comm, compiled(mesh.topology), geometry), ufl.Mesh(element))


def _mode(ghosts: bool) -> GhostMode:
    return GhostMode.shared_facet if ghosts else GhostMode.none


def _takes(function: Callable, parameter: str) -> bool:
    return parameter in inspect.signature(function).parameters


def _balancing(comm: MPI.Comm, ghosts: bool, branched: bool = False) -> dict[str, Any]:
    """The arguments with which a function that makes a mesh spreads its cells evenly."""
    if comm.size == 1:
        return {"partitioner": None}
    if not hasattr(dolfinx.mesh, "create_cell_partitioner"):
        return {"partitioner": dolfinx.graph.partitioner(), "ghost_mode": _mode(ghosts)}
    # From 0.10, one can say that at most two cells meet at a facet. In 0.11, one must.
    links = (
        [_ANY_LINKS if branched else 2]
        if _takes(dolfinx.mesh.create_mesh, "max_facet_to_cell_links")
        else []
    )
    return {"partitioner": dolfinx.mesh.create_cell_partitioner(_mode(ghosts), *links)}


def _stay(comm: MPI.Comm, parts: int, neighbours: Any, ghosts: bool) -> Any:
    """Partition the graph of cells so that each stays, and is a ghost where its neighbours are."""
    count, ends = neighbours.num_nodes, np.cumsum(comm.allgather(neighbours.num_nodes))
    cells = np.repeat(np.arange(count), np.diff(neighbours.offsets))
    ranks = np.searchsorted(ends, neighbours.array, side="right")
    # Counted from this rank, so that the owner comes first.
    pairs = np.union1d(parts * np.arange(count), parts * cells + (ranks - comm.rank) % parts)
    offsets = np.searchsorted(pairs, parts * np.arange(count + 1))
    destinations = (pairs + comm.rank) % parts
    return dolfinx.graph.adjacencylist(destinations.astype(np.int32), offsets.astype(np.int32))
