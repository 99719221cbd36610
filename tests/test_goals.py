"""Goals, and the adaptivity of nonlinear problems and eigenproblems, against known answers."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import surfaces
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.special import iv, jv

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, compat, forms, meshing
from dolfinx_c1free.adaptivity import adapt, estimate_error
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.simplex import simplex
from dolfinx_c1free.meshing.curving import with_degree
from dolfinx_c1free.meshing.refinement import refine_with_lineage
from dolfinx_c1free.meshing.subdivision import cell_nodes
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.prolongation import prolong

COMM = MPI.COMM_WORLD
CLAMPED_L = 418.97529
SQUARE = (
    4 * np.pi**4
)  # The first eigenvalue of the simply supported unit square; the next is double.


def l_shape():
    x = np.array([[-1, -1], [0, -1], [-1, 0], [0, 0], [1, 0], [-1, 1], [0, 1], [1, 1.0]])
    cells = np.array([[0, 1, 3], [0, 3, 2], [2, 3, 5], [3, 6, 5], [3, 4, 7], [3, 7, 6]])
    if COMM.rank > 0:
        x, cells = x[:0], cells[:0]
    return compat.create_mesh(COMM, cells, basix.ufl.element("P", "triangle", 1, shape=(2,)), x)


def square(n, diagonal=mesh.DiagonalType.right):
    return meshing.Domain(mesh.create_unit_square(COMM, n, n, diagonal=diagonal))


def vibration(domain, bcs=None, degree=6, **keywords):
    W = fem.functionspace(domain.mesh, ("Lagrange", degree))
    bcs = [c1free.simply_supported()] if bcs is None else bcs
    return c1free.EigenProblem(forms.hessian(W), forms.mass(W), bcs, **keywords)


def loaded(domain, degree=5, **keywords):
    W = fem.functionspace(domain.mesh, ("Lagrange", degree))
    L = ufl.TestFunction(W) * ufl.dx
    return c1free.LinearProblem(forms.hessian(W), L, [c1free.simply_supported()], **keywords)


def at(point):
    return lambda problem: problem.u * c1free.dirac(problem.u.function_space.mesh, [point])


def integral(expression, msh):
    points, weights = simplex(2).quadrature(24)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    size = abs(ufl.JacobianDeterminant(msh))
    return COMM.allreduce(np.sum(Tabulator(expression * size, msh)(cells, points) @ weights))


@pytest.mark.parallel
@pytest.mark.skipif(COMM.size > 2, reason="slow where ranks outnumber cores")
def test_the_clamped_l_has_six_digits():
    def define(domain):
        return vibration(domain, [c1free.clamped()])

    with adapt(define, l_shape(), rtol=5e-7, goal=0, verbose=False) as problem:
        assert problem.values == pytest.approx([CLAMPED_L], abs=3e-4)
        assert problem.values[0] + problem.estimate.total == pytest.approx(CLAMPED_L, abs=2e-5)
        assert problem.domain.mesh.topology.index_map(2).size_global < 1500


@pytest.mark.parametrize(
    "keywords", [pytest.param({}, marks=pytest.mark.parallel), {"method": "three-step"}]
)
def test_a_point_value_beside_a_singular_corner(keywords):
    """Two degrees more would find a third of this error."""
    with loaded(meshing.grade(l_shape(), levels=1), **keywords) as problem:
        value = c1free.evaluate(problem.solve(), [(-0.5, 0.5)])[0]
        estimate = estimate_error(problem, goal=at((-0.5, 0.5))(problem))
    assert estimate.total == pytest.approx(0.008739 - value, rel=0.2)
    assert estimate.relative == pytest.approx(abs(estimate.total / value))


def test_refining_for_a_goal_meets_it():
    with adapt(loaded, l_shape(), rtol=2e-3, goal=at((0.5, 0.5)), verbose=False) as problem:
        assert c1free.evaluate(problem.u, [(0.5, 0.5)]) == pytest.approx([0.006401], rel=2.2e-3)


def test_a_goal_that_is_stationary_at_the_solution():
    """The energy has no error of first order. Navier's series gives it."""
    m, n = np.meshgrid(*[np.arange(1.0, 2000, 2)] * 2)
    exact = np.sum(64 / np.pi**8 / (m * n * (m**2 + n**2)) ** 2)
    with loaded(square(2)) as problem:
        H = ufl.grad(ufl.grad(problem.solve()))
        estimate = estimate_error(problem, goal=ufl.inner(H, H) * ufl.dx(degree=6))
        error = exact - integral(ufl.inner(H, H), problem.u.function_space.mesh)
    assert estimate.total == pytest.approx(error, rel=0.05)


def test_a_goal_that_is_zero_by_symmetry_ends():
    def twist(problem):
        return (ufl.SpatialCoordinate(problem.u.function_space.mesh)[0] - 0.5) * problem.u * ufl.dx

    with adapt(loaded, square(2).mesh, rtol=0.5, goal=twist, verbose=False) as problem:
        assert problem.domain.mesh.topology.index_map(2).size_global < 1000


def test_the_errors_of_a_damped_plate():
    W = fem.functionspace(square(2).mesh, ("Lagrange", 5))
    w, v, (x, y) = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    shape, amplitude = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y), 1 / (SQUARE * (1 + 1j) - 200)
    a = (1 + 1j) * forms.hessian(W) - 200 * ufl.inner(w, v) * ufl.dx
    L = ufl.inner(shape, v) * ufl.dx(degree=20)
    with c1free.LinearProblem(a, L, [c1free.simply_supported()]) as problem:
        u = problem.solve()
        H = ufl.grad(ufl.grad(u - amplitude * shape))
        energy = 2**0.5 * integral(ufl.real(ufl.inner(H, H)), W.mesh)
        assert estimate_error(problem).total == pytest.approx(np.sqrt(energy), rel=0.05)
        error = amplitude - c1free.evaluate(u, [(0.5, 0.5)])[0]
        found = estimate_error(problem, goal=at((0.5, 0.5))(problem)).total
        assert found == pytest.approx(error, rel=0.05)
        error = abs(amplitude) ** 2 / 4 - integral(abs(u) ** 2, W.mesh)
        found = estimate_error(problem, goal=ufl.inner(u, u) * ufl.dx).total
        assert found == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_a_companion_field_is_refused():
    msh = square(1).mesh
    W, V = fem.functionspace(msh, ("Lagrange", 5)), fem.functionspace(msh, ("RT", 1))
    flux = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    a, b = [[forms.hessian(W), None], [None, flux]], [[forms.mass(W), None], [None, None]]
    with pytest.raises(C1FreeError, match="companion"):
        adapt(lambda _: c1free.EigenProblem(a, b, [c1free.clamped()]), msh, rtol=1e-2)


@pytest.mark.parametrize("other", [ufl.conj, lambda w: w], ids=["conjugate", "holomorphic"])
def test_the_errors_of_a_complex_nonlinear_plate(other):
    W = fem.functionspace(square(2).mesh, ("Lagrange", 5))
    w, v = fem.Function(W, dtype=np.complex128), ufl.TestFunction(W)
    x, y = ufl.SpatialCoordinate(W.mesh)
    exact = (1 + 1j) * ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
    force = 50 * (w**2 * other(w) - exact**2 * other(exact)) - SQUARE * exact
    F = ufl.action(forms.hessian(W), w) + ufl.inner(force, v) * ufl.dx(degree=18)
    with c1free.NonlinearProblem(F, w, [c1free.simply_supported()]) as problem:
        H, goal = ufl.grad(ufl.grad(problem.solve() - exact)), at((0.5, 0.5))(problem)
        energy = integral(ufl.real(ufl.inner(H, H)), W.mesh)
        assert estimate_error(problem).total == pytest.approx(np.sqrt(energy), rel=0.05)
        if other is ufl.conj:
            with pytest.raises(C1FreeError, match="no complex adjoint"):
                estimate_error(problem, goal=goal)
        else:
            error = 1 + 1j - c1free.evaluate(w, [(0.5, 0.5)])[0]
            assert estimate_error(problem, goal=goal).total == pytest.approx(error, rel=0.05)


def test_a_uniform_state_of_a_nonlinear_problem_has_no_error():
    W = fem.functionspace(mesh.create_unit_interval(COMM, 2), ("Lagrange", 5))
    w, v = fem.Function(W), ufl.TestFunction(W)
    w.x.array[:] = 1.3
    F = ufl.action(forms.hessian(W), w) + ufl.inner(w**3 - 2 * w, v) * ufl.dx
    with c1free.NonlinearProblem(F, w) as problem:
        problem.solve()
        assert estimate_error(problem).relative < 1e-9


@pytest.mark.slow
def test_large_rotations_do_not_hide_the_error_of_a_thin_shell():
    """Its tip moves by 4% of its length, so the linear theory's relative error still holds."""
    msh = surfaces.mapped(lambda s, t: (np.sin(s), t, np.cos(s)), 2, 1, 5)
    U = fem.functionspace(msh, ("Lagrange", 5, (3,)))
    shell = c1free.shell.Koiter(msh, c1free.plate.Isotropic(210e9, 0.3, 1e-3))
    u, L = fem.Function(U), ufl.inner(-10, ufl.TestFunction(U)[2]) * ufl.dx
    bcs, found = [shell.clamped(lambda x: np.isclose(x[0], 0))], []
    large = c1free.NonlinearProblem(ufl.derivative(shell.energy(u), u) - L, u, bcs)
    for problem in large, c1free.LinearProblem(shell.stiffness(U), L, bcs):
        with problem:
            problem.solve()
            found.append(estimate_error(problem).relative)
    assert 0.5 < found[0] / found[1] < 2


def von_karman(domain):
    """With a deflection of twice the thickness, and no motion in the plane."""
    msh = domain.mesh
    W, V = fem.functionspace(msh, ("Lagrange", 5)), fem.functionspace(msh, ("Lagrange", 4, (2,)))
    w, u, v, s = fem.Function(W), fem.Function(V), ufl.TestFunction(W), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(msh)
    exact = 2 * (ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)) ** 2

    def forces(w, strain):
        return 12 * (strain + ufl.outer(ufl.grad(w), ufl.grad(w)) / 2)

    N, N0 = forces(w, ufl.sym(ufl.grad(u))), forces(exact, ufl.zero(2, 2))
    bending = ufl.inner(ufl.grad(ufl.grad(w - exact)), ufl.grad(ufl.grad(v)))
    F = [
        (bending + ufl.inner(N * ufl.grad(w) - N0 * ufl.grad(exact), ufl.grad(v)))
        * ufl.dx(degree=18),
        ufl.inner(N - N0, ufl.grad(s)) * ufl.dx(degree=18),
    ]
    msh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [c1free.clamped(), fem.dirichletbc(fem.Function(V), rim)]
    return c1free.NonlinearProblem(F, [w, u], bcs), exact


def test_the_error_of_a_von_karman_plate():
    problem, exact = von_karman(square(4))
    with problem:
        w = problem.solve()[0]
        msh, before = w.function_space.mesh, w.x.array.copy()
        point = estimate_error(problem, goal=w * c1free.dirac(msh, [(0.5, 0.5)]))
        assert point.total == pytest.approx(2 - c1free.evaluate(w, [(0.5, 0.5)])[0], rel=0.05)
        mean = estimate_error(problem, goal=w**2 * ufl.dx)
        assert mean.total == pytest.approx(9 / 16 - integral(w**2, msh), rel=0.05)
        H = ufl.grad(ufl.grad(w - exact))
        assert 1 < estimate_error(problem).total / np.sqrt(integral(ufl.inner(H, H), msh)) < 2
        assert np.array_equal(before, w.x.array)


def test_a_jacobian_of_the_users_does_not_change_the_estimate():
    W = fem.functionspace(square(2).mesh, ("Lagrange", 5))
    w, v, found = fem.Function(W), ufl.TestFunction(W), []
    F = ufl.action(forms.hessian(W), w) + (100 * w**3 - 400) * v * ufl.dx
    for J in None, forms.hessian(W):
        with c1free.NonlinearProblem(F, w, [c1free.clamped()], J=J) as problem:
            problem.solve()
            found.append(estimate_error(problem, goal=w * ufl.dx).total)
    assert found[1] == pytest.approx(found[0], rel=1e-4)


@pytest.mark.parallel
def test_a_buckled_plate_stays_on_its_branch():
    """From rest, Newton's method would stay flat."""
    first, made = square(1).mesh, []

    def define(domain):
        W = fem.functionspace(domain.mesh, ("Lagrange", 5))
        w, v = fem.Function(W), ufl.TestFunction(W)
        if domain.mesh is first:
            w.interpolate(lambda x: -1.3 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
        F = ufl.action(forms.hessian(W), w) + SQUARE * (w**3 - 2 * w) * v * ufl.dx
        made.append(c1free.NonlinearProblem(F, w, [c1free.simply_supported()]))
        return made[-1]

    with adapt(define, first, rtol=1e-3, verbose=False) as problem:
        assert len(made) > 2
        assert problem.solver.getIterationNumber() <= 2
        # One term of a sine series has the amplitude 4/3.
        assert c1free.evaluate(problem.u, [(0.5, 0.5)]) == pytest.approx([-4 / 3], rel=0.02)


@pytest.mark.parallel
def test_a_field_is_carried_exactly_through_several_levels_of_a_curved_surface():
    element = basix.ufl.element("P", "triangle", 1, shape=(3,))
    x = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.5]])[: 4 * (COMM.rank == 0)]
    cells = np.array([[0, 1, 2], [3, 2, 1]])[: 2 * (COMM.rank == 0)]
    msh = with_degree(compat.create_mesh(COMM, cells, element, x), 2)
    msh.geometry.x[:, 2] += msh.geometry.x[:, 0] ** 2 / 3

    def position(msh):
        u = fem.Function(fem.functionspace(msh, ("Lagrange", 3, (3,))), dtype=np.float64)
        u.interpolate(lambda x: x)
        return Fields([u.function_space]), [u.x.array]

    domain, lineage = refine_with_lineage(meshing.Domain(msh), np.arange(len(cell_nodes(msh))))
    some = np.arange(0, len(cell_nodes(domain.mesh)), 3)
    domain, second = refine_with_lineage(domain, some, rebalance=True)
    fields, expected = position(domain.mesh)
    found = [np.zeros_like(expected[0])]
    prolong(*position(msh), fields, found, second.after(lineage, COMM))
    assert found[0] == pytest.approx(expected[0], abs=1e-13)


def test_a_beam_on_an_obstacle():
    """Clamped, under the load 72 with a floor at depth 1: it lies flat beyond x = 1."""

    def define(domain):
        W = fem.functionspace(domain.mesh, ("Lagrange", 3))
        w, v = fem.Function(W), ufl.TestFunction(W)
        F = ufl.action(forms.hessian(W), w) + 72 * v * ufl.dx
        return c1free.NonlinearProblem(F, w, [c1free.clamped(), c1free.obstacle(lower=-1.0)])

    with adapt(
        define, mesh.create_interval(COMM, 4, [0, 3.1]), rtol=1e-2, verbose=False
    ) as problem:
        x = np.linspace(0, 3.1, 2001)[1:-1]
        s = np.minimum(np.minimum(x, 3.1 - x), 1)
        errors = c1free.evaluate(problem.u.dx(0).dx(0), x) + 12 - 48 * s + 36 * s**2
        assert 0.5 < problem.estimate.total / np.sqrt(3.1 * np.mean(errors**2)) < 2
        with pytest.raises(C1FreeError, match="obstacle"):
            estimate_error(problem, goal=problem.u * ufl.dx)


@pytest.mark.parallel
def test_a_double_eigenvalue_has_one_estimate_with_the_symmetry_of_the_plate():
    with vibration(square(2, mesh.DiagonalType.crossed), degree=5) as problem:
        values = problem.solve(2)[0]
        errors = 1 - SQUARE * np.array([1, 25 / 4]) / values
        both, second = estimate_error(problem, count=2), estimate_error(problem, goal=1)
        assert both.relative**2 == pytest.approx(errors.sum(), rel=0.05)
        assert second.total == pytest.approx(-errors[1] * values[1], rel=0.05)
        turned = [(0.25, 0.1), (0.9, 0.25), (0.75, 0.9), (0.1, 0.75), (0.1, 0.25)]
        for estimate in both, second:
            cells = c1free.evaluate(estimate.cells, turned)
            assert cells == pytest.approx(cells[0], rel=1e-5)


@pytest.mark.parametrize("kind", ["lossy", "damped", "drifting", "bloch"])
def test_refining_for_a_complex_mode(kind):
    """On a beam, sin πx has λ = π⁴, and exp(ikx) has k⁴ + 30 (ik)³ with a third derivative."""

    def define(domain):
        W = fem.functionspace(domain.mesh, ("Lagrange", 4))
        a, b, bcs = forms.hessian(W), forms.mass(W), [c1free.simply_supported()]
        if kind in ("drifting", "bloch"):
            bcs = [c1free.periodic(1, phase=2.0)]
        if kind == "drifting":
            a -= 30 * ufl.inner(ufl.TrialFunction(W).dx(0, 0), ufl.TestFunction(W).dx(0)) * ufl.dx
        damping = 3 * b if kind == "damped" else None
        return c1free.EigenProblem(
            (1 + 0.5j) * a if kind == "lossy" else a, b, bcs, damping=damping
        )

    exact = {"lossy": (1 + 0.5j) * np.pi**4, "drifting": 16 - 240j, "bloch": 16}
    exact["damped"] = -1.5 + 1j * np.sqrt(np.pi**4 - 2.25)
    with adapt(define, mesh.create_unit_interval(COMM, 2), rtol=1e-7, goal=0, verbose=False) as p:
        assert p.values[0] == pytest.approx(exact[kind], rel=1.1e-7)
        assert p.estimate.total == pytest.approx(exact[kind] - p.values[0], rel=0.05)


def test_the_error_of_a_driven_bloch_wave():
    W, k = fem.functionspace(square(2).mesh, ("Lagrange", 5)), np.array([2.5, 1.0])
    wave = ufl.exp(1j * ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(W.mesh)))
    bcs = [c1free.periodic(shift, phase=k @ shift) for shift in np.eye(2)]
    L = ufl.inner(wave, ufl.TestFunction(W)) * ufl.dx
    with c1free.LinearProblem(forms.hessian(W), L, bcs) as problem:
        error = c1free.evaluate(wave / (k @ k) ** 2 - problem.solve(), [(0.95, 0.9)])[0]
        found = estimate_error(problem, goal=at((0.95, 0.9))(problem)).total
    assert found == pytest.approx(error, rel=0.05)


def test_the_frequency_of_a_disc_of_curved_cells():
    angles = np.arange(8) * np.pi / 4
    x = np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]])
    cells = np.array([[0, 1 + i, 1 + (i + 1) % 8] for i in range(8)])
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    polygon = compat.create_mesh(MPI.COMM_SELF, cells, element, x)
    disc = meshing.curve(polygon, degree=6, onto=lambda x: x / np.hypot(x[0], x[1]))
    exact = brentq(lambda k: jv(0, k) * iv(1, k) + jv(1, k) * iv(0, k), 3, 4) ** 4
    with vibration(disc, [c1free.clamped()]) as problem:
        error = exact - problem.solve(1)[0][0]
        assert estimate_error(problem, goal=0).total == pytest.approx(error, rel=0.1)


def test_rigid_modes_have_no_error_and_hide_none():
    def define(domain):
        return vibration(domain, [], degree=5)

    beam = mesh.create_unit_interval(COMM, 2)
    with adapt(define, beam, rtol=1e-6, verbose=False) as problem:
        assert problem.domain.mesh is beam
    with adapt(define, beam, rtol=1e-4, count=3, verbose=False) as problem:
        error = problem.values[2] / 4.730040744862704**4 - 1
        assert problem.estimate.relative**2 == pytest.approx(error, rel=0.1)
        assert error < 1.1e-8


def test_damped_rigid_motions_have_no_error_and_hide_none():
    """Damping in proportion to the stiffness leaves the modes as they are."""
    W = fem.functionspace(mesh.create_unit_interval(COMM, 2), ("Lagrange", 5))
    a, b = forms.hessian(W), forms.mass(W)
    error = c1free.eigensolve(a, b, count=3)[0][2] / 4.730040744862704**4 - 1
    with c1free.EigenProblem(a, b, damping=1e-3 * a) as problem:
        problem.solve(5)
        assert estimate_error(problem, count=5).relative ** 2 == pytest.approx(error, rel=0.1)
        assert estimate_error(problem, goal=0).relative < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_a_buckling_load_near_a_shift(sign):
    def define(domain):
        W = fem.functionspace(domain.mesh, ("Lagrange", 5))
        b = sign * ufl.inner(ufl.grad(ufl.TrialFunction(W)), ufl.grad(ufl.TestFunction(W))) * ufl.dx
        problem = c1free.EigenProblem(forms.hessian(W), b, [c1free.simply_supported()])
        problem.solve(1, shift=sign * 90)
        return problem

    with adapt(define, mesh.create_unit_interval(COMM, 2), rtol=1e-6, goal=0, verbose=False) as p:
        assert p.estimate.total == pytest.approx(sign * 9 * np.pi**2 - p.values[0], rel=0.05)


@pytest.mark.parallel
def test_what_has_no_estimate_is_refused():
    domain = square(1)
    with loaded(domain) as problem, vibration(domain) as modes:
        u, msh = problem.solve(), domain.mesh
        with pytest.raises(C1FreeError, match="not solved"):
            estimate_error(modes)
        modes.solve(1)
        for own, keywords, message in [
            (problem, {"count": 2}, "for an EigenProblem"),
            (problem, {"goal": 0}, "for an EigenProblem"),
            (problem, {"goal": u}, "must be a UFL form"),
            (problem, {"goal": u.copy() * ufl.dx}, "does not hold the solution"),
            (problem, {"goal": u * problem.theta[0] * ufl.dx}, "theta"),
            (modes, {"goal": u * ufl.dx}, "index of an eigenvalue"),
            (modes, {"goal": 1}, r"Call solve\(2\)"),
            (modes, {"count": 0}, "1 or more"),
        ]:
            with pytest.raises(C1FreeError, match=message):
                estimate_error(own, **keywords)
    for define, goal, message in [
        (loaded, u * ufl.dx, "goal=lambda problem"),
        (loaded, lambda problem: None, "returned None"),
        (loaded, lambda problem: problem.w, "goal failed"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            adapt(define, msh, rtol=1e-2, goal=goal)
