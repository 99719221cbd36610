import gc
import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from squares import square
from ufl import dx, grad, inner
from versions import nested_matrix

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, forms
from dolfinx_c1free.linalg.runtime import options_set

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
POINTS = np.array([(0.31, 0.47), (0.8, 0.13), (0.5, 0.5)])
SUPPORTS = [c1free.simply_supported()]


def nodal_load(L):
    vector = petsc.assemble_vector(fem.form(L))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


def product(multiply, vector, W):
    w = fem.Function(W)
    multiply(vector, w.x.petsc_vec)
    w.x.scatter_forward()
    return w.x.array.copy()


@pytest.mark.parametrize("method", ["coupled", "three-step"])
def test_operator_and_its_transpose_solve_the_form_and_its_adjoint(method):
    W = square(3, 7)
    w, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    skew = fem.Constant(W.mesh, 1.0)
    a = forms.hessian(W) + skew * w.dx(0).dx(0) * v.dx(1) * ufl.dx
    # Two supported pieces, so that the three-step method has a circulation row.
    bcs = [c1free.clamped(lambda x: np.isclose(x[0] * (1 - x[0]), 0))]
    L = inner(1 + x[0] * x[1], v) * dx
    load = nodal_load(L)
    with c1free.LinearProblem(a, x[1] * v * ufl.dx, bcs, method=method) as problem:
        before = problem.solve().x.array.copy()
        skew.value = 3
        forward = product(problem.operator.mult, load, W)
        backward = product(problem.operator.multTranspose, load, W)
        assert np.array_equal(problem.u.x.array, before)
        assert c1free.evaluate(problem.theta - ufl.grad(problem.u), POINTS) == pytest.approx(
            0, abs=1e-12
        )
    assert forward == pytest.approx(c1free.solve(a, L, bcs).x.array, abs=1e-12)
    assert backward == pytest.approx(c1free.solve(ufl.adjoint(a), L, bcs).x.array, abs=1e-12)
    assert W.mesh.comm.allreduce(np.abs(forward - backward).max(initial=0), MPI.MAX) > 1e-4


def test_operator_ignores_support_data_and_the_preconditioner_refuses_them():
    W = square(3, 7)
    x = ufl.SpatialCoordinate(W.mesh)
    L = inner(1 + x[0] * x[1], ufl.TestFunction(W)) * dx
    with c1free.LinearProblem(forms.hessian(W), None, [c1free.clamped(value=x[0])]) as problem:
        result = product(problem.operator.mult, nodal_load(L), W)
        with pytest.raises(C1FreeError, match="linear"):
            _ = problem.preconditioner
    expected = c1free.solve(forms.hessian(W), L, [c1free.clamped()])
    assert result == pytest.approx(expected.x.array, abs=1e-13)


class Membrane:
    """Δ²w + k(w − t) = q and −Δt + k(t − w) = 0, as another code would assemble them."""

    k = 50.0

    def __init__(self, n=3):
        self.W = W = square(n, 7)
        T, x = fem.functionspace(W.mesh, ("Lagrange", 6)), ufl.SpatialCoordinate(W.mesh)
        (w, t), (v, s) = ([f(V) for V in (W, T)] for f in (ufl.TrialFunction, ufl.TestFunction))
        W.mesh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(T, 1, mesh.exterior_facet_indices(W.mesh.topology))
        self.held = fem.dirichletbc(PETSc.ScalarType(0), dofs, T)
        self.waves = {m: ufl.sin(m * np.pi * x[0]) * ufl.sin(np.pi * x[1]) for m in (1, 2)}
        self.a = [
            [forms.hessian(W) + self.k * inner(w, v) * dx, -self.k * inner(t, v) * dx],
            [
                -self.k * inner(w, s) * dx,
                (inner(grad(t), grad(s)) + self.k * inner(t, s)) * dx,
            ],
        ]
        self.L = inner(sum(self.waves.values()), v) * dx(degree=20)
        self.fields = [fem.Function(W), fem.Function(T)]
        self.matrix = nested_matrix(self.a, [self.held])
        self.matrix.assemble()
        self.plate = c1free.LinearProblem(self.a[0][0], None, SUPPORTS)

    def solver(self, options):
        ksp = PETSc.KSP().create(self.W.mesh.comm)
        ksp.setOptionsPrefix("outer_")
        ksp.setOperators(self.matrix)
        ksp.getPC().setType("fieldsplit")
        ksp.getPC().setFieldSplitIS(*zip("wt", self.matrix.getNestISs()[0], strict=True))
        direct = {"fieldsplit_t_pc_type": "lu", "fieldsplit_t_pc_factor_mat_solver_type": "mumps"}
        self.options = {"ksp_rtol": 1e-11, "fieldsplit_t_ksp_rtol": 1e-12, **direct, **options}
        with options_set("outer_", self.options):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def solve(self, ksp, guess=0.0):
        x, load = self.matrix.createVecs()
        x.set(guess)
        load.array[: self.W.dofmap.index_map.size_local] = nodal_load(self.L).array
        with options_set("outer_", self.options):
            ksp.solve(load, x)
        assert ksp.getConvergedReason() > 0
        for field, rows in zip(self.fields, self.matrix.getNestISs()[0], strict=True):
            field.x.array[: rows.getLocalSize()] = x.array[rows.indices - x.owner_range[0]]
            field.x.scatter_forward()
        return c1free.evaluate(ufl.as_vector(self.fields), POINTS)

    def monolithic(self):
        fields = [fem.Function(field.function_space) for field in self.fields]
        F = [sum(map(ufl.action, row, fields)) for row in self.a]
        c1free.NonlinearProblem([F[0] - self.L, F[1]], fields, [*SUPPORTS, self.held]).solve()
        return c1free.evaluate(ufl.as_vector(fields), POINTS)


SCHUR = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "full"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ksp_gmres_restart": 1},
        {"pc_fieldsplit_type": "additive", "ksp_type": "cg"},
        {**SCHUR, "ksp_type": "preonly"},
    ],
)
def test_outer_fieldsplit_matches_the_exact_and_the_monolithic_answer(options):
    model = Membrane()
    ksp = model.solver(options)
    model.plate.preconditioner.attach(ksp)
    result = model.solve(ksp)
    k, exact = model.k, 0
    for m, wave in model.waves.items():
        square_of_wavenumber = np.pi**2 * (m * m + 1)
        matrix = [[square_of_wavenumber**2 + k, -k], [-k, square_of_wavenumber + k]]
        exact += np.outer(c1free.evaluate(wave, POINTS), np.linalg.solve(matrix, [1, 0]))
    assert result == pytest.approx(exact, rel=1e-4)
    assert model.solve(ksp) == pytest.approx(result, rel=1e-10)
    assert model.plate.solver.getPythonContext().factorisations == 1
    assert result == pytest.approx(model.monolithic(), rel=1e-9)


@pytest.mark.parametrize(
    "options, split, message",
    [
        ({"ksp_pc_side": "right"}, 0, "true residual"),
        ({"ksp_type": "fgmres"}, 0, "true residual"),
        ({"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}, 0, "true residual"),
        ({"ksp_initial_guess_nonzero": True}, 0, "guess"),
        ({"pc_type": "none"}, 0, "fieldsplit"),
        ({"ksp_type": "groppcg"}, 0, "groppcg"),
        ({**SCHUR, "fieldsplit_t_inner_pc_type": "lu"}, 0, "inner"),
        ({**SCHUR, "fieldsplit_t_upper_pc_type": "lu"}, 0, "upper"),
        (SCHUR, 1, "Schur"),
        ({}, 1, "rows"),
        ({}, 2, "split is"),
    ],
)
def test_outer_solvers_that_would_go_wrong_are_refused(options, split, message):
    model = Membrane(2)
    with pytest.raises(C1FreeError, match=message):
        model.plate.preconditioner.attach(model.solver(options), split)


@pytest.mark.parametrize("option", ["ksp_diagonal_scale", "fieldsplit_w_ksp_diagonal_scale"])
@pytest.mark.parametrize("still_set", [True, False])
def test_diagonal_scaling_is_refused(option, still_set):
    model = Membrane(2)
    ksp = model.solver({option: None})
    with options_set("outer_", model.options if still_set else {}):
        with pytest.raises((C1FreeError, PETSc.Error)) as caught:
            model.plate.preconditioner.attach(ksp)
            model.solve(ksp)
    assert "ksp_diagonal_scale" in str(caught.value.__cause__ or caught.value)


@pytest.mark.parametrize("fault", ["guess", "destroyed"])
def test_faults_after_attaching_stop_the_outer_solve(fault):
    model = Membrane(2)
    ksp = model.solver({})
    model.plate.preconditioner.attach(ksp)
    model.solve(ksp)
    if fault == "guess":
        ksp.setInitialGuessNonzero(True)
    else:
        model.plate.destroy()
    with pytest.raises((C1FreeError, PETSc.Error)) as caught:
        model.solve(ksp, guess=1.0)
    assert fault in str(caught.value.__cause__ or caught.value)


def test_operator_outlives_its_dropped_problem_and_is_freed_after_that():
    W = square(3, 7)
    x = ufl.SpatialCoordinate(W.mesh)
    a, L = forms.hessian(W), inner(1 + x[0] * x[1], ufl.TestFunction(W)) * dx
    problem = c1free.LinearProblem(a, None, SUPPORTS)
    operator, method = problem.operator, weakref.ref(problem.solver.getPythonContext())
    del problem
    expected = c1free.solve(a, L, SUPPORTS).x.array
    assert product(operator.mult, nodal_load(L), W) == pytest.approx(expected, abs=1e-13)
    del operator
    c1free.solve(a, L, SUPPORTS)
    assert method() is None


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def unsymmetric(fields):
    W = square(3, 5)
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = forms.hessian(W) + 3 * w.dx(0).dx(0) * v.dx(1) * dx
    if fields == 1:
        return a
    U = fem.functionspace(W.mesh, ("Lagrange", 2, (2,)))
    u, z = ufl.TrialFunction(U), ufl.TestFunction(U)
    own = 1e4 * (inner(grad(u), grad(z)) + inner(u, z)) * dx
    return [[a, 50 * inner(u, grad(v)) * dx], [20 * w * z[0] * dx, own]]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("fields", "count", "keywords"),
    [
        (1, 1, {}),
        (1, 35, {}),
        (2, 9, {}),
        (1, 3, {"family": "argyris"}),
        (1, 3, {"method": "three-step"}),
        (1, 3, {"penalty": 1e2}),
    ],
)
def test_columns_of_loads_are_solved_as_one_by_one(fields, count, keywords, transpose):
    bcs = [c1free.clamped(lambda x: np.isclose(x[0] * (1 - x[0]), 0))]
    with c1free.LinearProblem(unsymmetric(fields), None, bcs, **keywords) as problem:
        inverse = problem.operator
        load, solution = inverse.createVecs()
        given = np.random.default_rng(COMM.rank).standard_normal((load.getLocalSize(), count))
        given *= np.resize([1, 1e-30, 0, 1e20], count)
        loads = PETSc.Mat().createDense((load.getSizes(), (PETSc.DECIDE, count)), comm=COMM)
        loads.setUp()
        loads.getDenseArray()[:] = given
        loads.assemble()
        multiply = inverse.transposeMatMult if transpose else inverse.matMult
        together = multiply(loads)
        first = together.getDenseArray().copy()
        again = multiply(loads, together).getDenseArray()
        assert np.array_equal(loads.getDenseArray(), given)
        for column in sorted({*range(min(count, 4)), count - 1}):
            load.array_w[:] = given[:, column]
            (inverse.multTranspose if transpose else inverse.mult)(load, solution)
            for found in (first, again):
                error = largest(found[:, column] - solution.array_r)
                assert error <= 1e-10 * largest(solution.array_r)


def test_garbage_is_gone_before_an_error_passes_through_petsc():
    """Were a mesh collected while petsc4py handles the error, the process would hang."""
    problem = c1free.LinearProblem(forms.hessian(square(2, 5)), None, SUPPORTS)
    vectors, context = problem.operator.createVecs(), problem.preconditioner
    pc = PETSc.PC().createPython(context, COMM)
    pc.setOperators(problem.operator)
    problem.destroy()
    gc.disable()
    try:
        cycle = [square(2, 5).mesh]
        cycle.append(cycle)
        old_mesh = weakref.ref(cycle[0])
        del cycle
        with pytest.raises((C1FreeError, PETSc.Error)):
            pc.apply(*vectors)
        assert old_mesh() is None
    finally:
        gc.enable()
