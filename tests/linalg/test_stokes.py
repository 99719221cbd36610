"""`IteratedPenalty` alone, on matrices that DOLFINx assembles for the Scott-Vogelius element."""

from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import plates
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc

import dolfinx_c1free as c1free


@pytest.fixture(scope="module")
def flow():
    """Oseen flow whose velocity and pressure lie in P4 and discontinuous P3.

    The bubble x(1 − x)y(1 − y) is a quartic but has a divergence, so it needs g.
    """
    grid = plates.Grid("## ##", matrix=np.eye(2))
    # The split leaves no singular vertex, so every pressure of mean zero is a divergence.
    mesh = plates.build_mesh(*plates.alfeld(grid.x, grid.cells))
    V, Q = fem.functionspace(mesh, ("Lagrange", 4, (2,))), fem.functionspace(mesh, ("DG", 3))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
    mesh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, dmesh.exterior_facet_indices(mesh.topology))
    bcs = [fem.dirichletbc(np.zeros(2, PETSc.ScalarType), walls, V)]
    wind, amplitude = (fem.Constant(mesh, np.array(c, PETSc.ScalarType)) for c in ([0, 0], 1))
    x, y = ufl.SpatialCoordinate(mesh)
    velocity = amplitude * x * (1 - x) * y * (1 - y) * ufl.as_vector([1, -2])
    pressure = x**3 - y**2 * x - 1 / 12
    force = ufl.grad(velocity) * wind - ufl.div(ufl.grad(velocity)) + ufl.grad(pressure)
    forms = fem.form(
        [
            (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * wind, v)) * ufl.dx,
            -ufl.inner(ufl.div(u), q) * ufl.dx,
            ufl.inner(force, v) * ufl.dx,
            -ufl.inner(ufl.div(velocity), q) * ufl.dx,
        ]
    )

    def matrix(index):
        result = petsc.assemble_matrix(forms[index], bcs=bcs)
        result.assemble()
        return result

    def vector(index):
        result = petsc.assemble_vector(forms[index])
        result.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(result, bcs if index == 2 else [])
        return result

    def system(breeze=(0.0, 0.0), size=1.0):
        wind.value, amplitude.value = breeze, size
        return matrix(0), matrix(1), vector(2), vector(3)

    def errors(solution, multiplier):
        uh, ph = fem.Function(V), fem.Function(Q)
        for function, values in ((uh, solution.array_r), (ph, multiplier)):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        ph.x.array[:] -= plates.integral(ph, mesh, 3)
        return plates.l2_error(uh, velocity, 1), plates.l2_error(ph, pressure)

    return SimpleNamespace(system=system, errors=errors)


def solver(A, context):
    ksp = PETSc.KSP().createPython(context, MPI.COMM_WORLD)
    ksp.setOperators(A)
    return ksp


@pytest.mark.parametrize("penalty", [None, 1e4])
def test_a_gradient_force_moves_no_fluid(flow, penalty):
    A, C, f, _ = flow.system(size=0.0)
    context, x = c1free.IteratedPenalty(C, penalty=penalty), A.createVecRight()
    ksp = solver(A, context)
    ksp.solve(f, x)
    assert ksp.getConvergedReason() > 0
    velocity, pressure = flow.errors(x, context.multiplier)
    assert velocity < 1e-12
    assert pressure < 1e-8
    ksp.destroy()


@pytest.mark.parallel
def test_prescribed_divergence_and_a_changed_matrix(flow):
    A, C, f, g = flow.system()
    context, x = c1free.IteratedPenalty(C, g), A.createVecRight()
    ksp = solver(A, context)
    for wind, count in [((0, 0), 1), ((0, 0), 1), ((8, 3), 2)]:
        changed, _, f, _ = flow.system(wind)
        if count == 2:
            changed.copy(A)
        ksp.solve(f, x)
        velocity, pressure = flow.errors(x, context.multiplier)
        assert velocity < 1e-11
        assert pressure < 1e-7
        assert context.factorisations == count
    ksp.destroy()


@pytest.mark.parallel
def test_transposed_solve(flow):
    A, C, f, _ = flow.system((8, 3))
    context, (x, residual) = c1free.IteratedPenalty(C), A.createVecs()
    ksp = solver(A, context)
    ksp.solveTranspose(f, x)
    rows = C.createVecLeft()
    C.mult(x, rows)
    assert rows.norm() < 1e-12 * x.norm()
    rows.array[:] = context.multiplier
    A.multTranspose(x, residual)
    C.multTransposeAdd(rows, residual, residual)
    assert (residual - f).norm() < 1e-7 * f.norm()
    ksp.destroy()


def test_a_net_source_between_closed_walls_has_no_solution(flow):
    A, C, f, g = flow.system()
    g.shift(1e-3)
    context, x = c1free.IteratedPenalty(C, g), A.createVecRight()
    ksp = solver(A, context)
    ksp.solve(f, x)
    assert ksp.getConvergedReason() < 0
    assert "no solution" in str(context.failure)
    assert np.isnan(x.array_r).all()
    ksp.destroy()
