"""The package names an installation that it cannot use, and keeps version differences in compat."""

import importlib.util
import re
import runpy
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

from dolfinx_c1free import C1FreeWarning, compat

pytestmark = pytest.mark.core
COMM = MPI.COMM_WORLD
PACKAGE = Path(compat.__file__).parent
# What some supported release lacks, or takes other arguments for.
UNPORTABLE = re.compile(
    r"\.(cmaps|dofmaps|block_shape|_cpp_object|interpolation_points)\b|\.geometry\.(cmap|dofmap)\b"
    r"|(?<!compat)\.(geometric|topological)_dimension\b|element(\(\))?\.is_real\b|\bIndexMap\("
    r"|(?<!compat\.)\b(create_mesh|create_geometry|interpolate_geometry|bcs_by_block)\("
    r"|create_cell_partitioner|create_entity_permutations|fem\.set_bc|from dolfinx\.io\.gmsh"
)


def load():
    runpy.run_path(compat.__file__)


@pytest.mark.parametrize("version", ["0.8.0", "0.7.3.post1"])
def test_an_old_release_is_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=f"0.9 or later, but this is DOLFINx {version}"):
        load()


def test_only_an_unknown_release_draws_a_warning(monkeypatch, recwarn):
    for version in "0.9.0", "0.10.0.post5", "0.11.0", "0.12.0.dev0":
        monkeypatch.setattr(dolfinx, "__version__", version)
        load()
    assert not recwarn
    monkeypatch.setattr(dolfinx, "__version__", "1.0.0")
    with pytest.warns(C1FreeWarning, match=r"DOLFINx 1\.0\.0 is newer"):
        load()


@pytest.mark.parametrize("scalar", [np.complex64, np.float32])
def test_other_scalars_are_refused(monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ImportError, match=f"has {scalar.__name__}. Use a build of PETSc"):
        load()


@pytest.mark.parametrize(("missing", "name"), [("dolfinx", "DOLFINx"), ("petsc4py", "petsc4py")])
def test_a_missing_package_is_named(monkeypatch, missing, name):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == missing else find(n))
    with pytest.raises(ImportError, match=f"needs {name}. Install"):
        load()


def test_no_other_module_depends_on_the_release():
    found = [
        f"{path.relative_to(PACKAGE)}: {line.strip()}"
        for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "compat.py"})
        for line in path.read_text(encoding="utf-8").splitlines()
        if UNPORTABLE.search(line)
    ]
    assert not found, "Use dolfinx_c1free.compat in:\n" + "\n".join(found)


@pytest.mark.parallel
def test_ghosts_get_the_values_of_their_owners():
    others = [rank for rank in range(COMM.size) if rank != COMM.rank]
    vector = la.vector(compat.create_index_map(COMM, 2, [2 * r + 1 for r in others], others))
    vector.array[:2] = -1, COMM.rank
    vector.scatter_forward()
    assert vector.array[2:].tolist() == others


@pytest.mark.parallel
@pytest.mark.parametrize("rebalance", [False, True])
@pytest.mark.parametrize("ghosts", [False, True])
def test_refining_ghosts_and_moves_cells_as_asked(ghosts, rebalance):
    whole, mine = mesh.create_unit_square(MPI.COMM_SELF, 4, 4), slice(0 if COMM.rank else None)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    cells, x = compat.geometry_dofmap(whole)[mine], whole.geometry.x[mine, :2]
    coarse = compat.create_mesh(COMM, cells, element, x, ghosts=ghosts)
    coarse.topology.create_entities(1)
    edges = np.arange(coarse.topology.index_map(1).size_local, dtype=np.int32)
    fine, parents = compat.refine(coarse, edges, ghosts=ghosts, rebalance=rebalance)

    before, after = coarse.topology.index_map(2), fine.topology.index_map(2)
    assert np.bincount(parents).tolist() == [4] * before.size_local
    assert after.size_global == 128
    assert rebalance or after.size_local == 4 * before.size_local
    assert (COMM.allreduce(after.num_ghosts) > 0) == (ghosts and COMM.size > 1)
    if ghosts:
        # Seven lines each way and diagonals of eight times the square's own: each needs two cells.
        length = fem.assemble_scalar(fem.form(1 * ufl.dS(fine)))
        assert COMM.allreduce(length) == pytest.approx(14 + 8 * np.sqrt(2))


@pytest.mark.parallel
def test_tags_know_their_mesh():
    first, second = (mesh.create_unit_square(COMM, 2, 2) for _ in range(2))
    nothing = np.empty(0, dtype=np.int32)
    tags = mesh.meshtags(first, 2, nothing, nothing)
    assert compat.tags_are_of(first, tags) and not compat.tags_are_of(second, tags)
