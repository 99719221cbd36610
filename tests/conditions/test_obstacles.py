"""Contact with rigid obstacles, against closed forms and a dense quadratic programme."""

from mpi4py import MPI

import numpy as np
import pytest
import round_plates
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from ufl import dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, ConvergenceError, clamped, forms, obstacle, point_support
from dolfinx_c1free.problems.base import discrete_problem
from dolfinx_c1free.results import reactions

COMM = MPI.COMM_WORLD


def west(x):
    return np.isclose(x[0], 0)


def space(dim, n, degree=5, shape=()):
    msh = mesh.create_unit_interval(COMM, n) if dim == 1 else mesh.create_unit_square(COMM, n, n)
    return fem.functionspace(msh, ("Lagrange", degree, shape))


def pressed(W, load, bcs, stiffness=1.0, **options):
    w, v = fem.Function(W), ufl.TestFunction(W)
    load = load if isinstance(load, ufl.core.expr.Expr) else fem.Constant(W.mesh, np.float64(load))
    F = stiffness * inner(grad(grad(w)), grad(grad(v))) * dx - inner(load, v) * dx
    return c1free.NonlinearProblem(F, w, bcs, **options)


def factorisations(problem):
    return discrete_problem(problem).system.solver.method.factorisations


def forces(problem):
    """Those on the supports, after a solve. They must balance the load."""
    problem.solve()
    found = reactions(problem)
    scale = np.abs(found.supports).max()
    assert_allclose(found.supports.sum(axis=0), found.load, rtol=0, atol=1e-9 * scale)
    return found.supports


@pytest.mark.slow
def test_a_clamped_disc_on_a_paraboloid_takes_as_many_steps_on_any_mesh():
    steps = []
    for rings in 3, 6, 12:
        msh = round_plates.disc(rings, 5)
        msh.geometry.x[:] *= 2
        x, W = ufl.SpatialCoordinate(msh), fem.functionspace(msh, ("Lagrange", 5))
        with pressed(W, 0, [clamped(), obstacle(lower=1 - ufl.dot(x, x))]) as problem:
            force = -forces(problem)[1]
            steps.append(factorisations(problem))
    assert max(steps) <= min(steps) + 5 <= 20
    assert_allclose(force, 13.1957102967, rtol=1e-3)
    r = np.array([0.5, 1.0, 1.5])
    outside = (0.525040630332 * r**2 + 0.017266400788) * np.log(r) - 0.628609047859 * r**2
    found = c1free.evaluate(problem.u, np.outer(r, [0.6, 0.8]))
    assert_allclose(found, outside + 1.046746304033, rtol=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(1, 1), (2, 2)])
def test_a_cantilever_meets_either_stop_as_its_load_changes(dim, n):
    W = space(dim, n)
    q, stop = fem.Constant(W.mesh, 0.0), fem.Constant(W.mesh, 1 / 16)
    with pressed(W, q, [clamped(west), obstacle(upper=stop), obstacle(lower=-0.1)]) as problem:
        # The tip deflects by q/8, less a third of the force on it.
        for q.value, expected in (1, [3 / 16, 0]), (0.25, [0, 0]), (-1, [0, -0.075]):
            assert_allclose(forces(problem)[1:], expected, atol=1e-8)
        stop.value = 1
        with pytest.raises(C1FreeError, match="changed since"):
            reactions(problem)


@pytest.mark.parametrize(("stiffness", "weight"), [(1, 1), (1e9, 1e3), (1e-9, 1e-6)])
def test_a_heavy_beam_is_lifted_off_the_floor_by_one_end(stiffness, weight):
    # A length a leaves the floor, as a simple beam without slope at its far end.
    W, a = space(1, 8, 4), 0.5
    lift = weight * a**4 / (24 * stiffness)
    bcs = [point_support([0.0], value=lift), obstacle(lower=0)]
    with pressed(W, -weight, bcs, stiffness) as problem:
        assert_allclose(forces(problem), [-weight * a / 2, -weight * (1 - a / 2)], rtol=1e-5)
        found = c1free.evaluate(problem.u, [0.25, 0.8]) / lift
        assert_allclose(found, [3 / 16, 0], atol=1e-5)


@pytest.mark.parallel
def test_a_plate_that_the_floor_alone_holds():
    W = space(2, 2)
    q = fem.Constant(W.mesh, -2.0)
    with pressed(W, q, [obstacle(lower=0.3)]) as problem:
        assert_allclose(forces(problem), [-2], rtol=1e-9)
        assert_allclose(problem.u.x.array, 0.3, rtol=1e-8)
        before, q.value = problem.u.x.array.copy(), 2.0
        with pytest.raises(ConvergenceError, match="obstacles hold the structure"):
            problem.solve()
        assert np.array_equal(problem.u.x.array, before)


@pytest.mark.serial
def test_the_nodal_values_solve_the_dense_programme():
    W = space(2, 3)
    x, v = ufl.SpatialCoordinate(W.mesh), ufl.TestFunction(W)
    bcs = [clamped(west), c1free.hinge(lambda x: np.isclose(x[0], 2 / 3), stiffness=2.0)]
    with c1free.LinearProblem(forms.hessian(W), 30 * v * dx, bcs) as linear:
        free, nodes = linear.solve().x.array.real.copy(), W.tabulate_dof_coordinates()
        load, column = linear.operator.createVecs()
        flexibility = np.empty((len(free), len(free)))
        for load.array[:], row in zip(np.eye(len(free)), flexibility, strict=True):
            linear.operator.mult(load, column)
            row[:] = column.array.real
    # With flexibility = R Rᵀ, the nearest admissible point is a least-distance problem.
    values, vectors = np.linalg.eigh(flexibility)
    R = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-13 * values.max()]
    excess = free - (0.1 + 0.3 * (nodes[:, 1] - 0.4) ** 2 + 0.2 * nodes[:, 0] ** 4)
    rows, target = np.vstack([R.T, excess]), np.eye(R.shape[1] + 1)[-1]
    weights = nnls(rows, target, maxiter=10_000)[0]
    pushes = weights / (1 - excess @ weights)

    stop = obstacle(upper=0.1 + 0.3 * (x[1] - 0.4) ** 2 + 0.2 * x[0] ** 4)
    with pressed(W, 30, [*bcs, stop]) as problem:
        assert_allclose(forces(problem)[2], pushes.sum(), rtol=1e-6)
        assert_allclose(problem.u.x.array, free - flexibility @ pushes, atol=1e-6)


@pytest.mark.parametrize("absent", [np.inf, 1e10, 1e30, 1.7e308])
def test_an_obstacle_under_a_part_of_one_component(absent):
    W = space(1, 4, 4, (2,))
    x = ufl.SpatialCoordinate(W.mesh)[0]
    stop = obstacle(upper=ufl.conditional(x < 0.501, 1 / 48, absent), space=W.sub(1))
    # At mid-span the load gives 17/384, and a unit force 1/24.
    with pressed(W, [1.0, 1.0], [clamped(west), stop]) as problem:
        assert_allclose(forces(problem)[1], [0, 17 / 16 - 1 / 2], atol=1e-8)


def test_a_bound_that_touches_a_support_takes_no_force_from_it():
    W = space(2, 2)
    bcs = [c1free.simply_supported(), point_support((0.25, 0.25)), obstacle(lower=0)]
    with pressed(space(2, 2), 1, bcs[::2]) as problem:
        assert_allclose(forces(problem), [1, 0], atol=1e-8)
    with pressed(W, 0, bcs) as problem:
        assert_allclose(problem.solve().x.array, 0, atol=1e-15)


def test_a_hardening_spring_and_the_gradient_in_contact():
    W = space(1, 2, 4)
    q, tip = fem.Constant(W.mesh, 1.0), c1free.dirac(W.mesh, [1.0])
    w, v = fem.Function(W), ufl.TestFunction(W)
    F = ufl.action(forms.hessian(W), w) - q * v * dx + 256 * w**3 * v * tip
    with c1free.NonlinearProblem(F, w, [clamped(west), obstacle(upper=1 / 16)]) as problem:
        assert_allclose(forces(problem)[1], 3 / 16 - 1 / 16, rtol=1e-8)
        # A solve that fails must leave the contact of the last one.
        q.value = -1.0
        problem.solver.setTolerances(max_it=1)
        with pytest.raises(ConvergenceError):
            problem.solve()
        q.value = 1.0
        # More load bends it as a propped cantilever.
        assert_allclose(c1free.sensitivity(problem, w * dx, q), 1 / 320, rtol=1e-6)


def test_a_buckled_strut_stays_on_its_wall_as_it_is_shortened():
    W = space(1, 8, 6)
    V, shortening = fem.functionspace(W.mesh, ("Lagrange", 10)), fem.Constant(W.mesh, 0.0)
    w, u = fem.Function(W), fem.Function(V)
    w.interpolate(lambda x: np.sin(np.pi * x[0]))
    energy = (w.dx(0, 0) ** 2 + (u.dx(0) + w.dx(0) ** 2 / 2 - shortening) ** 2) / 2 * dx
    F = [ufl.derivative(energy, f, ufl.TestFunction(f.function_space)) for f in (w, u)]
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    bcs = [c1free.simply_supported(), fem.dirichletbc(0.0, ends, V), obstacle(upper=1)]
    s, weights = np.polynomial.legendre.leggauss(12)
    with c1free.NonlinearProblem(F, [w, u], bcs) as problem:
        # Under the thrust k², each half is w = c (sin kx − kx cos(k/2)), with w = 1 in the middle.
        for k in np.arange(3.25, 6.1, 0.25):
            c = 1 / (np.sin(k / 2) - k / 2 * np.cos(k / 2))
            slopes = c * k * (np.cos(k * (s + 1) / 4) - np.cos(k / 2))
            shortening.value = k**2 + weights @ slopes**2 / 4
            assert_allclose(forces(problem)[2], -2 * c * k**3 * np.cos(k / 2), rtol=1e-6)


@pytest.mark.parallel
def test_impossible_obstacles_are_refused():
    W = space(2, 2)
    x, c = ufl.SpatialCoordinate(W.mesh), fem.Constant(W.mesh, 1.0)
    for more, message in [
        ([obstacle(lower=x[0] - 0.1, upper=0.5)], "lower bound of .* is not below the upper"),
        ([obstacle(lower=x[0] - 0.1), obstacle(upper=0.5)], r"below the upper .*bcs\[2\]"),
        ([obstacle(lower=0.1)], r"At \(0, .*crosses a support"),
        ([obstacle(upper=-x[0])], r"At \(0, .*crosses a support"),
        ([obstacle(upper=1), point_support((0.7, 0.4), value=2)], r"\(0.7, 0.4\).*crosses"),
        ([obstacle(upper=1), point_support((1, 1), value=2)], r"\(1, 1\).*crosses"),
        ([obstacle(lower=ufl.sqrt(x[0] - 0.5))], "NaN"),
        ([obstacle(lower=x)], "not scalar"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            with pressed(W, 1, [clamped(west), *more]) as problem:
                problem.solve()
    a, bcs = forms.hessian(W), [clamped(), obstacle(upper=c)]
    for call, message in [
        (lambda: c1free.solve(a, None, bcs), "obstacle.*NonlinearProblem"),
        (lambda: c1free.eigensolve(a, forms.mass(W), bcs), "obstacle.*NonlinearProblem"),
        (obstacle, "no bound"),
        (lambda: obstacle(lower=np.nan), "finite"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            call()


@pytest.mark.parallel
@pytest.mark.parametrize("motion", ["lifted", "tilted", "heated"])
def test_a_large_motion_without_stress_changes_no_force(motion):
    W = space(2, 2)
    w, v, q = fem.Function(W), ufl.TestFunction(W), fem.Constant(W.mesh, 1.0)
    x, y = ufl.SpatialCoordinate(W.mesh)
    rest = 1e5 * {"lifted": fem.Constant(W.mesh, 1.0), "tilted": x + y / 2, "heated": x**2}[motion]
    F = inner(grad(grad(w - rest)), grad(grad(v))) * dx - q * v * dx
    bcs = [clamped(west, value=rest), obstacle(upper=rest + 1 / 16)]
    with c1free.NonlinearProblem(F, w, bcs) as problem:
        problem.solve()
        assert_allclose(reactions(problem).supports[1], 3 / 16, rtol=1e-6)
        assert_allclose(c1free.sensitivity(problem, w * dx, q), 1 / 320, rtol=1e-4)


@pytest.mark.parallel
def test_a_height_hides_neither_a_crossing_nor_the_loss_of_all_digits():
    W = space(2, 2)
    for height, gap, message in (1e5, -0.1, "crosses a support"), (1e13, 1 / 16, "Round-off"):
        bcs = [clamped(west, value=height), obstacle(upper=height + gap)]
        with pressed(W, 1, bcs) as problem, pytest.raises(C1FreeError, match=message):
            problem.solve()


@pytest.mark.parallel
@pytest.mark.parametrize(("unit", "stiffness"), [(1e6, 1), (1e-9, 1), (1e9, 1e-9)])
def test_each_field_meets_its_stop_whatever_the_units_of_the_other(unit, stiffness):
    spaces = [W := space(1, 2), W.clone()]
    functions, F, bcs = [fem.Function(V) for V in spaces], [], []
    for V, w, size, D in zip(spaces, functions, (unit, 1), (stiffness, 1), strict=True):
        F += [D * (ufl.action(forms.hessian(V), w) - size * ufl.TestFunction(V) * dx)]
        bcs += [clamped(west, space=V), obstacle(upper=size / 16, space=V)]
    with c1free.NonlinearProblem(F, functions, bcs) as problem:
        problem.solve()
        found = [reactions(problem, V).supports[i] for V, i in zip(spaces, (1, 3), strict=True)]
        assert_allclose(found, [unit * stiffness * 3 / 16, 3 / 16], rtol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("gap", [1e3, 1e6])
def test_a_free_beam_falls_far_onto_stops_and_back(gap):
    W = space(1, 8)
    q, x = fem.Constant(W.mesh, 0.0), ufl.SpatialCoordinate(W.mesh)[0]
    stops = ufl.conditional(abs(x - 0.5) > 0.4999, gap, np.inf)
    with pressed(W, q, [obstacle(lower=-stops, upper=stops)]) as problem:
        for q.value in 1, -1:
            middle = c1free.evaluate(problem.solve(), [0.5])[0] * q.value
            assert_allclose(middle - gap, 5 / 384, rtol=1e-5)
        assert factorisations(problem) <= 2 * 20


@pytest.mark.parametrize("height", [0.0, 1.0])
def test_a_plate_is_unloaded_onto_a_floor_at_the_level_of_its_supports(height):
    W = space(2, 2)
    q = fem.Constant(W.mesh, 0.0)
    with pressed(W, q, [c1free.simply_supported(value=height), obstacle(lower=height)]) as problem:
        for q.value in 1, np.sin(np.pi):
            problem.solve()
            assert_allclose(reactions(problem).supports, [q.value, 0], atol=1e-8)
        assert_allclose(problem.u.x.array, height, atol=1e-11)


@pytest.mark.parallel
def test_a_field_without_a_load_is_driven_onto_its_stop_by_another():
    W = space(2, 2)
    w, u = fem.Function(W), fem.Function(V := W.clone())
    v, s = ufl.TestFunction(W), ufl.TestFunction(V)
    F = [
        ufl.action(forms.hessian(W), w) + (w - 1) * v * dx,
        ufl.action(forms.hessian(V), u) - w**2 * s * dx,
    ]
    bcs = [clamped(west, space=V), obstacle(upper=1 / 16, space=V)]
    with c1free.NonlinearProblem(F, [w, u], bcs) as problem:
        problem.solve()
        assert_allclose(reactions(problem, V).supports[1], 3 / 16, rtol=1e-7)
        assert factorisations(problem) <= 20


@pytest.mark.parametrize("support", [clamped, c1free.simply_supported])
def test_a_plate_leaves_a_floor_at_the_level_of_its_supports_when_the_load_turns(support):
    W = space(2, 3)
    q = fem.Constant(W.mesh, 0.0)
    lifted = c1free.solve(forms.hessian(W), ufl.TestFunction(W) * dx, [support()]).x.array
    with pressed(W, q, [support(), obstacle(lower=0.0)]) as problem:
        for q.value in -1, 1, -1:
            problem.solve()
            assert_allclose(problem.u.x.array, max(q.value, 0) * lifted, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("n", "degree", "radius"), [(8, 5, 0.3), (6, 6, 0.4)])
def test_a_point_force_lifts_a_circle_of_a_heavy_plate_off_the_floor(n, degree, radius):
    # The circle is a clamped disc without a moment on its rim. The mesh resolves it to about 1%.
    pull = [((0.5, 0.5), np.pi * radius**2 / 2)]
    with pressed(space(2, n, degree), -1, [obstacle(lower=0.0)], point_loads=pull) as problem:
        assert_allclose(c1free.evaluate(problem.solve(), [(0.5, 0.5)]), radius**4 / 64, rtol=0.02)
        assert factorisations(problem) <= 30


@pytest.mark.parallel
def test_damage_grows_only_above_its_threshold_and_never_heals():
    # Under a uniform drive ψ, the damage is 1 − 1/ψ.
    W = space(1, 6)
    d, old, v, drive = (
        fem.Function(W),
        fem.Function(W),
        ufl.TestFunction(W),
        fem.Constant(W.mesh, 0.0),
    )
    F = 1e-4 * ufl.action(forms.hessian(W), d) + (1 - (1 - d) * drive) * v * dx
    with c1free.NonlinearProblem(F, d, [obstacle(lower=old, upper=1.0)]) as problem:
        for drive.value, expected in (0, 0), (0.9, 0), (2, 0.5), (2, 0.5), (0, 0.5), (4, 0.75):
            old.x.array[:] = problem.solve().x.array
            assert_allclose(d.x.array, expected, atol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_bounds_that_meet_on_a_crack_give_its_profile(dim):
    # The fourth-order profile is (1 + s) exp(−s), at s widths from the crack.
    W, width = space(dim, 16 if dim == 1 else 8), 0.04
    d, x = fem.Function(W), ufl.SpatialCoordinate(W.mesh)
    bending = width**4 * inner(grad(grad(d)), grad(grad(d)))
    F = ufl.derivative((d**2 + 2 * width**2 * inner(grad(d), grad(d)) + bending) * dx, d)
    crack = obstacle(lower=ufl.conditional(abs(x[0] - 0.5) < 1e-9, 1.0, 0.0), upper=1.0)
    with c1free.NonlinearProblem(F, d, [crack]) as problem:
        s = np.arange(4)
        found = c1free.evaluate(problem.solve(), np.outer(0.5 + width * s, np.ones(dim)))
        assert_allclose(found, (1 + s) * np.exp(-s), atol=5e-3)


def test_a_bound_that_crosses_a_support_by_round_off_is_taken():
    W = space(2, 2)
    x, y = 2 * np.pi * ufl.SpatialCoordinate(W.mesh)
    stop = obstacle(upper=1e-3 * ufl.sin(x) * ufl.sin(y))
    with pressed(W, 1, [c1free.simply_supported(), stop]) as problem:
        assert_allclose(forces(problem).sum(), 1)


@pytest.mark.parallel
def test_bounds_that_leave_room_for_no_spline_are_named():
    W = space(1, 2, 3)
    wave = ufl.sin(20 * ufl.SpatialCoordinate(W.mesh)[0])
    with pressed(W, 1, [obstacle(lower=wave, upper=wave)]) as problem:
        with pytest.raises(ConvergenceError, match="fits between the bounds"):
            problem.solve()


def test_a_thin_tube_is_squeezed_between_plates():
    msh, travel = mesh.create_rectangle(COMM, [(0, 0), (np.pi / 2, 0.2)], (4, 1)), 1e-3
    s, y = ufl.SpatialCoordinate(msh)
    steel = c1free.plate.Isotropic(2e11, 0.0, 1e-3)
    shell = c1free.shell.Koiter(ufl.as_vector([ufl.cos(s), y, ufl.sin(s)]), steel)
    u = fem.Function(U := fem.functionspace(msh, ("Lagrange", 7, (3,))))
    bcs = [obstacle(upper=1 - travel - ufl.sin(s), space=U.sub(2))]
    for axis, level, normal in (0, 0, 2), (0, np.pi / 2, 0), (1, 0, 1):
        edge = mesh.locate_entities_boundary(msh, 1, lambda x, a=axis, c=level: np.isclose(x[a], c))
        kinds = [c1free.simply_supported if i == normal else c1free.guided for i in range(3)]
        bcs += [kind(edge, space=U.sub(i)) for i, kind in enumerate(kinds)]
    with c1free.NonlinearProblem(ufl.derivative(shell.energy(u), u), u, bcs) as problem:
        problem.solve()
        # The ring's linear theory, which the change of shape alters by about the travel.
        expected = 0.2 * travel * steel.D / (np.pi / 4 - 2 / np.pi)
        assert_allclose(reactions(problem).supports[0][2], expected, rtol=5e-3)


@pytest.mark.parallel
def test_a_line_search_works_with_an_obstacle():
    # On this soil the load alone would give w = −tan(1), but the floor is at −1.
    W = space(1, 2)
    w, v = fem.Function(W), ufl.TestFunction(W)
    w.x.array[:] = 10
    F = ufl.action(forms.hessian(W), w) + (ufl.atan(w) + 1) * v * dx
    options = {"snes_linesearch_type": "bt"}
    with c1free.NonlinearProblem(F, w, [obstacle(lower=-1)], petsc_options=options) as problem:
        problem.solve()
        assert_allclose(w.x.array, -1, rtol=1e-8)
        assert_allclose(reactions(problem).supports, [np.pi / 4 - 1], rtol=1e-7)


def test_a_load_step_that_keeps_its_contact_needs_no_new_factors():
    W = space(1, 4)
    q = fem.Constant(W.mesh, 1.0)
    with pressed(W, q, [clamped(west), obstacle(upper=1 / 16)]) as problem:
        problem.solve()
        before, q.value = factorisations(problem), 1.01
        assert_allclose(forces(problem)[1], 3 * (1.01 / 8 - 1 / 16), rtol=1e-7)
        assert factorisations(problem) == before
