"""Factors that cannot fit are refused, and the direct solver recovers from what it can."""

import re
import resource
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_c1free as c1free
from dolfinx_c1free.linalg import direct, memory, scalars
from dolfinx_c1free.linalg.multifrontal import condensation
from dolfinx_c1free.linalg.runtime import options_set

WORLD = MPI.COMM_WORLD
# The centre of a clamped unit square under a unit load (Taylor and Govindjee, 2004).
CENTRE = 1.265319087e-3
needs_mumps = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="tests MUMPS")


def centre(n=4, stiffness=1.0, **options):
    W = fem.functionspace(mesh.create_unit_square(WORLD, n, n), ("Lagrange", 7))
    a, L = stiffness * c1free.forms.hessian(W), stiffness * ufl.TestFunction(W) * ufl.dx
    w = c1free.solve(a, L, [c1free.clamped()], petsc_options=options)
    return c1free.evaluate(w, [(0.5, 0.5)])[0]


@pytest.fixture
def system_files(tmp_path_factory, monkeypatch):
    """Stands in for /proc and /sys."""
    root = WORLD.bcast(tmp_path_factory.mktemp("system"))
    monkeypatch.setattr(memory, "_ROOT", root)

    def write(files):
        WORLD.barrier()
        for name, text in files.items() if WORLD.rank == 0 else ():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(f"{text}\n")
        WORLD.barrier()

    return write


def machine(megabytes):
    return {"proc/meminfo": f"MemTotal: 999999999 kB\nMemAvailable: {megabytes * 10**6 // 1024} kB"}


LEAVING_300_MB = {
    "machine": machine(300),
    "job": {
        "proc/self/cgroup": "0::/job/task",
        "sys/fs/cgroup/job/task/memory.max": "max",
        "sys/fs/cgroup/job/task/memory.current": 1,
        "sys/fs/cgroup/job/memory.max": 10**9,
        "sys/fs/cgroup/job/memory.current": 9 * 10**8,
        "sys/fs/cgroup/job/memory.stat": "active_file 50000000\ninactive_file 150000000",
    },
    "container": {
        "proc/self/cgroup": "5:cpu:/\n4:memory:/not/mounted",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 10**9,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": 8 * 10**8,
        "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100000000",
    },
}


@pytest.mark.parallel
@pytest.mark.parametrize("limit", LEAVING_300_MB)
def test_ranks_share_what_a_limit_leaves(system_files, limit):
    system_files(machine(5000) | LEAVING_300_MB[limit])
    memory.require_memory(WORLD, 290e6 / WORLD.size, "this")
    with pytest.raises(c1free.C1FreeError, match=f"needs 310 MB, but only 300 MB .*{limit}"):
        memory.require_memory(WORLD, 310e6 / WORLD.size, "this")


@pytest.mark.parallel
def test_factors_are_refused_before_they_are_computed(system_files, monkeypatch):
    system_files(machine(10))
    monkeypatch.delattr(condensation, "cell_blocks")
    with pytest.raises(c1free.C1FreeError, match=r"factorisation needs \d+ MB, but only 10 MB"):
        centre(28)


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")
def test_a_limit_on_the_address_space_counts():
    used = 1024 * int(re.search(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, before[1]))
    try:
        memory.require_memory(WORLD, 5e7, "this")
        with pytest.raises(c1free.C1FreeError, match="ulimit -v"):
            memory.require_memory(WORLD, 2e8, "this")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parallel
def test_a_failed_allocation_on_one_rank_is_an_error_on_all(monkeypatch):
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(condensation, "cell_blocks", lambda *_: np.empty(1 << 58))
    with pytest.raises(c1free.C1FreeError, match="memory ran out during the factorisation"):
        centre()


@pytest.mark.parallel
def test_too_many_entries_for_the_indices_are_refused(monkeypatch):
    monkeypatch.setattr(condensation, "_MOST_ENTRIES", 100)
    with pytest.raises(c1free.C1FreeError, match="64-bit indices"):
        centre(condensation_patch_size=8)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"pc_type": "cholesky"}])
@pytest.mark.parametrize("missing", [("mumps",), ("mumps", "superlu_dist")])
def test_a_petsc_without_mumps_serves(monkeypatch, missing, options):
    has = SimpleNamespace(
        hasExternalPackage=lambda name: name not in missing and PETSc.Sys.hasExternalPackage(name)
    )
    monkeypatch.setattr(direct, "PETSc", SimpleNamespace(**vars(PETSc) | {"Sys": has}))
    assert centre(stiffness=1e-24, **options) == pytest.approx(CENTRE, rel=1e-5)


@pytest.mark.serial
def test_a_large_top_separator_stays_out_of_the_sparse_solver(monkeypatch):
    monkeypatch.setattr(condensation, "_LARGE_SEPARATOR", 10)
    monkeypatch.delattr(condensation.Skeleton, "assemble")
    assert centre() == pytest.approx(CENTRE, rel=1e-5)


@needs_mumps
@pytest.mark.parallel
def test_out_of_core_a_solid_needs_less_memory(tmp_path_factory):
    """Its solution is in the space."""
    W = fem.functionspace(mesh.create_unit_cube(WORLD, 2, 2, 2), ("Lagrange", 6))
    exact, v = np.prod([x * (1 - x) for x in ufl.SpatialCoordinate(W.mesh)]), ufl.TestFunction(W)
    a = c1free.forms.hessian(W)
    L = ufl.inner(ufl.grad(ufl.grad(exact)), ufl.grad(ufl.grad(v))) * ufl.dx
    folder, held = WORLD.bcast(tmp_path_factory.mktemp("factors")), []
    for options in ({}, {"mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": str(folder)}):
        with c1free.LinearProblem(
            a, L, [c1free.simply_supported()], petsc_options=options
        ) as problem:
            tracemalloc.start()
            w, snapshot = problem.solve(), tracemalloc.take_snapshot()
            tracemalloc.stop()
            ours = snapshot.filter_traces([tracemalloc.Filter(True, condensation.__file__)])
            held.append(WORLD.allreduce(sum(trace.size for trace in ours.traces)))
            assert c1free.evaluate(w, [(0.5, 0.5, 0.5)])[0] == pytest.approx(1 / 64, rel=1e-9)
            assert any(folder.iterdir()) == bool(options)  # Only MUMPS's files have names.
        WORLD.barrier()
    assert held[1] < held[0] / 10
    assert not any(folder.iterdir())


@pytest.mark.parallel
def test_a_folder_that_cannot_take_the_factors_is_refused(tmp_path):
    with pytest.raises(c1free.C1FreeError, match=r"No such file.*mat_mumps_ooc_tmpdir"):
        centre(mat_mumps_icntl_22=1, mat_mumps_ooc_tmpdir=str(tmp_path / "missing"))


def laplacian(n, dim):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    return sp.kronsum(line, laplacian(n, dim - 1)) if dim > 1 else line


def solved_directly(A, definite=False, **options):
    """The solver's largest error for a known solution, and its spare memory in per cent."""
    A, ends = sp.csr_matrix(A), np.arange(WORLD.size + 1) * A.shape[0] // WORLD.size
    own = slice(*ends[WORLD.rank :][:2])
    rows, x = A[own], np.cos(np.arange(A.shape[0]))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ([rows.shape] * 2, csr=csr, comm=WORLD)
    with options_set("memory_", options):
        solver = direct.DirectSolver(WORLD, "memory_", True)
        try:
            solver.factorise(matrix, definite)
            error = np.abs(solver.solve(rows @ x, False) - x[own]).max()
            return error, solver.pc.getFactorMatrix().getMumpsIcntl(14)
        finally:
            solver.destroy()
            matrix.destroy()


@needs_mumps
@pytest.mark.parallel
def test_the_estimate_of_mumps_is_held_against_the_memory(system_files, monkeypatch):
    monkeypatch.setattr(memory, "_LITTLE", 0)
    A = laplacian(24, 3)
    system_files(machine(5))
    with pytest.raises(c1free.C1FreeError, match=r"MUMPS needs \d+ MB") as refusal:
        solved_directly(A, True)
    system_files(machine(int(1.3 * int(re.search(r"(\d+) MB", str(refusal.value))[1]))))
    assert solved_directly(A, True)[0] < 1e-10
    with pytest.raises(c1free.C1FreeError, match="than mat_mumps_icntl_23 allows"):
        solved_directly(A, True, mat_mumps_icntl_23=1)


@needs_mumps
@pytest.mark.serial
def test_mumps_gets_the_room_that_its_pivoting_needs():
    """A tiny diagonal delays the pivots far beyond what the analysis expects."""
    graph, rng = sp.triu(laplacian(12, 3), 1).tocsr(), np.random.default_rng(0)
    graph.data = rng.standard_normal(graph.nnz)
    A = graph + graph.T + 1e-9 * sp.eye(graph.shape[0])
    options = {"mat_mumps_icntl_12": 1, "mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.5}
    with pytest.raises(c1free.C1FreeError, match="Raise mat_mumps_icntl_14"):
        solved_directly(A, mat_mumps_icntl_14=100, **options)
    error, spare = solved_directly(A, **options)
    assert error < 1e-8 and spare > 100


@needs_mumps
@pytest.mark.parallel
def test_a_negative_pivot_in_the_root_is_a_bad_pivot():
    """On several ranks ScaLAPACK factorises a root this large, and MUMPS reports error -40."""
    if scalars.COMPLEX_BUILD:
        # Complex MUMPS knows no sign of a pivot, and its L D Lᵀ still solves the system.
        assert solved_directly(np.eye(900) - 0.002, True)[0] < 1e-8
        return
    with pytest.raises(direct.FactorisationError, match="negative"):
        solved_directly(np.eye(900) - 0.002, True)
