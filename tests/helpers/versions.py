"""What the tests alone need of DOLFINx, and differs between its releases."""

import inspect
from importlib import import_module
from importlib.util import find_spec

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, graph, mesh
from dolfinx.fem import petsc

from dolfinx_c1free import compat

# basix.ufl.real_element is older, but no space can be made of it.
HAS_REAL_ELEMENTS = hasattr(fem, "interpolate_geometry")
needs_entity_maps = pytest.mark.skipif(not hasattr(mesh, "EntityMap"), reason="needs DOLFINx 0.10")
needs_line_search = pytest.mark.skipif(
    not hasattr(PETSc.SNES, "getLineSearch"), reason="this petsc4py cannot reach the line search"
)
needs_unread_options = pytest.mark.skipif(
    not hasattr(PETSc.Options, "used"), reason="this PETSc cannot tell which options were read"
)


def nested_matrix(a, bcs):
    """The PETSc matrix of nested lists of forms, with a block for each."""
    if hasattr(petsc, "assemble_matrix_nest"):
        return petsc.assemble_matrix_nest(fem.form(a), bcs=bcs)
    return petsc.assemble_matrix(fem.form(a), bcs=bcs, kind="nest")


def real_space(msh, shape=()):
    """A space of one value on the whole mesh."""
    if HAS_REAL_ELEMENTS:
        return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), shape))
    return pytest.importorskip("scifem").create_real_functionspace(msh, shape)


def dealt_mesh(comm, cells, element, x, destinations):
    """A mesh whose cells go where they are told: for each, its owner and then who ghosts it."""
    offsets = np.cumsum([0, *map(len, destinations)], dtype=np.int32)
    ranks = np.array([rank for ranks in destinations for rank in ranks], dtype=np.int32)

    def partitioner(*_):
        return compat.compiled(graph.adjacencylist(ranks, offsets))

    options = {"partitioner": partitioner}
    if "ghost_mode" in inspect.signature(mesh.create_mesh).parameters:
        ghosts = any(comm.allgather(len(ranks) > len(destinations)))
        options["ghost_mode"] = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    return mesh.create_mesh(comm, cells, e=element, x=x, **options)


def entity_nodes(msh, dim, entities):
    """The rows of geometry.x of some entities. With none, 0.9 would divide by zero. Collective."""
    compat.cell_permutations(msh)
    if len(entities):
        return mesh.entities_to_geometry(msh, dim, entities)
    layout = compat.coordinate_elements(msh)[0].create_dof_layout()
    return np.empty((0, len(layout.entity_closure_dofs(dim, 0))), dtype=np.int32)


def integration_entities(kind, msh, facets):
    """The rows of cells and local facets that a measure takes as its subdomain_data."""
    takes_dim = "dim" in inspect.signature(fem.compute_integration_domains).parameters
    dim = [msh.topology.dim - 1] if takes_dim else []
    return fem.compute_integration_domains(kind, msh.topology, facets, *dim)


def dolfinx_gmsh():
    """DOLFINx's own module for gmsh."""
    return import_module("dolfinx.io.gmsh" if find_spec("dolfinx.io.gmsh") else "dolfinx.io.gmshio")


def read_with_dolfinx(path, comm, **options):
    """A gmsh file by DOLFINx's own reader. That of 0.9 gives no names."""
    data = dolfinx_gmsh().read_from_msh(str(path), comm, **options)
    return compat.MeshData(*data, None, None, {}) if len(data) == 3 else data
