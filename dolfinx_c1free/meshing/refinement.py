"""Local refinement that keeps tags, ghosting and curved cells."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.geometry.boundary import by_position
from dolfinx_c1free.geometry.location import pull_back
from dolfinx_c1free.geometry.simplex import Array, barycentric, simplex
from dolfinx_c1free.meshing.subdivision import cell_nodes, inherit_shape, inherit_tags, straightened
from dolfinx_c1free.parallel.exchange import fetch_rows, has_ghost_cells, return_rows
from dolfinx_c1free.topology.domain import Domain, check_domain, refuse_periodic
from dolfinx_c1free.topology.entities import (
    has_branches,
    on_boundary,
    vertex_positions,
    vertices_of,
)
from dolfinx_c1free.topology.groups import cell_entities


class Lineage(NamedTuple):
    """Where each owned cell of a refined mesh lies in an earlier one.

    Attributes:
        cells: The global index of its ancestor.
        corners: Its vertices in the ancestor's reference cell, shape (cells, dim + 1, dim).
    """

    cells: npt.NDArray[np.int64]
    corners: Array

    def after(self, earlier: "Lineage", comm: MPI.Comm) -> "Lineage":
        """That through an earlier refinement and then this one. Collective."""
        cells, corners = (fetch_rows(comm, rows, self.cells) for rows in earlier)
        return Lineage(cells, barycentric(self.corners) @ corners)


def refine_cells(
    domain: Domain, cells: npt.ArrayLike, *, rebalance: bool = False, shifts: Sequence[Array] = ()
) -> Domain:
    """The mesh of `refine_with_lineage`. Collective."""
    return refine_with_lineage(domain, cells, rebalance=rebalance, shifts=shifts)[0]


def refine_with_lineage(
    domain: Domain, cells: npt.ArrayLike, *, rebalance: bool = False, shifts: Sequence[Array] = ()
) -> tuple[Domain, Lineage]:
    """Halve all edges of some cells, and others as conformity requires. Collective.

    Args:
        domain: A mesh of simplices with its tags. The parts of a curved cell keep its shape.
        cells: Local indices of cells that this rank owns. May be empty.
        rebalance: Whether to partition afresh. Otherwise cells stay on their parent's rank,
            unless the mesh has branches.
        shifts: Of a periodic plate, with three coordinates. Paired edges are halved together.

    Returns:
        The refined mesh with its tags, ghosted as the given one is, and its lineage.

    Raises:
        C1FreeError: If `cells` are not owned cells, or the domain is not as described.
    """
    check_domain(domain, simplices=True)
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    refuse_periodic(mesh)
    with failing_together(mesh.comm, "Cannot read the cells to refine"):
        marked = _owned_cells(cells, mesh.topology.index_map(dim).size_local)

    straight, edges = straightened(mesh), np.unique(cell_entities(mesh, 1)[marked])
    if shifts and dim == 2:
        edges = _with_images(straight, edges, shifts)
    child, parents = _halved(straight, edges, rebalance)
    child.name = mesh.name

    # Each new vertex is an old one or halves an edge, so rounding finds its place exactly.
    origin = child.topology.original_cell_index[: child.topology.index_map(dim).size_local]
    x = return_rows(mesh.comm, cell_nodes(child), origin, len(parents))
    outer = np.repeat(cell_nodes(straight)[parents], dim + 1, axis=0)
    reference = np.rint(2 * pull_back(outer, x.reshape(-1, 3))).reshape(-1, dim + 1, dim) / 2
    on_facets = barycentric(reference)[..., simplex(dim).opposite] == 0
    finer = inherit_tags(domain, inherit_shape(mesh, child, parents, reference), parents, on_facets)
    ancestors = mesh.topology.index_map(dim).local_range[0] + parents.astype(np.int64)
    return finer, Lineage(*(fetch_rows(mesh.comm, rows, origin) for rows in (ancestors, reference)))


def _halved(mesh: Mesh, edges: npt.NDArray[np.int32], rebalance: bool) -> tuple[Mesh, npt.NDArray]:
    """As `compat.refine`, but a mesh with branches is always partitioned afresh."""
    comm, ghosts = mesh.comm, has_ghost_cells(mesh)
    if comm.size == 1 or not has_branches(mesh):
        return compat.refine(mesh, edges, ghosts=ghosts, rebalance=rebalance)
    # DOLFINx may give a vertex of a branch two numbers. The child is made again from its input.
    child, parents = compat.refine(mesh, edges, ghosts=False, rebalance=False)
    numbers = np.asarray(child.geometry.input_global_indices)
    cells = numbers[compat.geometry_dofmap(child)[np.argsort(child.topology.original_cell_index)]]
    total = comm.allreduce(numbers.max(initial=-1) + 1, op=MPI.MAX)
    x = return_rows(
        comm,
        child.geometry.x[:, : mesh.geometry.dim],
        numbers,
        len(range(comm.rank, total, comm.size)),
    )
    element = mesh.ufl_domain().ufl_coordinate_element()
    return compat.create_mesh(comm, cells, element, x, ghosts=ghosts, branched=True), parents


def _with_images(
    mesh: Mesh, edges: npt.NDArray[np.int32], shifts: Sequence[Array]
) -> npt.NDArray[np.int32]:
    """These edges, and the periodic images of all the boundary edges that halving them halves."""
    outer, comm = np.flatnonzero(on_boundary(mesh)).astype(np.int32), mesh.comm
    ends = vertex_positions(mesh)[vertices_of(mesh, 1)[outer]]
    steps = np.vstack([np.zeros(3), *shifts, *np.negative(shifts)])
    images = (ends.mean(axis=1)[:, None] + steps).reshape(-1, 3)
    # A hundredth of an edge is above rounding, and below the distance to any other vertex.
    reach = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).repeat(len(steps)) / 100
    # Conformity halves further edges, and only a trial tells which.
    while True:
        trial = compat.refine(mesh, edges, ghosts=False, rebalance=False)[0]
        outline = vertex_positions(trial)[np.unique(vertices_of(trial, 1)[on_boundary(trial)])]
        route, copies, asking = by_position(comm, outline, images, reach)
        gaps = asking.reply(KDTree(route.send(outline)).query(asking.send(images[copies]))[0])
        halved = np.isin(np.arange(len(images)), copies[gaps < reach[copies]])
        halved = halved.reshape(-1, len(steps))
        missing = np.setdiff1d(outer[halved.any(axis=1) & ~halved[:, 0]], edges)
        if not comm.allreduce(len(missing)):
            return edges
        edges = np.union1d(edges, missing)


def _owned_cells(cells: npt.ArrayLike, owned: int) -> npt.NDArray[np.int32]:
    indices = np.ravel(cells)
    if indices.size and (
        indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= owned
    ):
        raise C1FreeError(
            "The cells to refine must be local indices of owned cells. "
            "Leave out ghost cells, and turn a mask into indices with numpy.flatnonzero."
        )
    return indices.astype(np.int32)
