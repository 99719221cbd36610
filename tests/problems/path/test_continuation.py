"""Paths against closed forms and published values."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pytest import approx
from round_plates import disc
from scipy.special import ellipk
from shells import at, cylinder, displacements, line, rectangle, symmetry
from ufl import div, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import continuation

COMM, PI = MPI.COMM_WORLD, np.pi


def fields(msh, degree):
    W = fem.functionspace(msh, ("Lagrange", degree))
    return fem.Function(W), ufl.TestFunction(W), fem.Constant(msh, default_scalar_type(0))


def beam(cells=3, degree=9, length=1.0):
    return fields(mesh.create_interval(COMM, cells, [0, length]), degree)


def bending(w, v):
    return inner(grad(grad(w)), grad(grad(v))) * dx


def record(problem, parameter, measure, **options):
    """The points of a path, and a measure of each."""
    pairs = [(point, measure()) for point in continuation(problem, parameter, **options)]
    return [point for point, _ in pairs], np.array([value for _, value in pairs])


def values(points, kind):
    return [point.value for point in points if point.kind == kind]


def cubic(scale=1.0, unit=1.0):
    """A guided beam on springs whose force is λ = w³ − 3 w, from w = −3. Its limits are at ±2."""
    w, v, load = beam(3, 3)
    z = w / scale
    w.x.array[:], load.value = -3 * scale, -18 * unit
    F = bending(z, v) + (z**3 - 3 * z - load / unit) * v * dx
    return c1free.NonlinearProblem(F, w, [c1free.guided()]), w, load


def column(imperfection=0.0):
    """The elastica in its angle's integral w, which buckles at π² with λ ≈ π² (1 + θ²/8)."""
    w, v, load = beam()
    shape = ufl.sin(PI * ufl.SpatialCoordinate(w.function_space.mesh)[0])
    F = bending(w, v) - load * (ufl.sin(w.dx(0)) * v.dx(0) + imperfection * shape * v) * dx
    return c1free.NonlinearProblem(F, w, [c1free.simply_supported()]), w, load


def test_an_s_curve_is_followed_to_its_end_with_its_limits_and_its_stability():
    problem, w, load = cubic()
    points, z = record(problem, load, lambda: at(w, 0.3), until=18)
    assert [point.value for point in points] == approx(z**3 - 3 * z, abs=1e-9)
    assert points[0].value == -18
    assert points[-1].value == load.value == 18
    assert np.all(np.diff(z) > 0)
    assert values(points, "limit") == approx([2, -2], rel=1e-12)
    assert z[[point.kind == "limit" for point in points]] == approx([-1, 1], rel=1e-8)
    assert [point.unstable for point in points] == list(np.abs(z) < 1 - 1e-6)


def test_the_steps_do_not_depend_on_units_or_on_the_direction():
    paths = []
    for scale, unit in (1, 1), (1e-9, -1e7):
        problem, _, load = cubic(scale, unit)
        paths.append([p.value / unit for p in continuation(problem, load, until=18 * unit)])
    assert paths[1] == approx(paths[0], abs=1e-4)


@pytest.mark.parametrize(
    ("dim", "until", "limit", "sag"),
    [
        pytest.param(1, 100, 70.09504828536, 0.396657, marks=pytest.mark.parallel),
        (1, 1e5, 70.09504828536, 0.396657),
        pytest.param(2, 20, 13.88767735731, 0.462680, marks=pytest.mark.slow),
    ],
)
def test_pull_in(dim, until, limit, sag):
    w, v, load = beam(4, 10) if dim == 1 else fields(disc(2, 9), 9)
    F = bending(w, v) - load / (1 - w) ** 2 * v * dx(degree=24)
    problem = c1free.NonlinearProblem(F, w, [c1free.clamped()])
    point = next(p for p in continuation(problem, load, until=until) if p.kind != "regular")
    assert point == (approx(limit, rel=1e-8), "limit", 0)
    assert (at(w, 0.5) if dim == 1 else at(w, 0, 0)) == approx(sag, abs=1e-6)


def test_a_straight_column_passes_its_bifurcations():
    problem, w, load = column()
    points, sags = record(problem, load, lambda: at(w, 0.4), until=100, max_step=400)
    assert values(points, "bifurcation") == approx(PI**2 * np.array([1, 4, 9]), rel=1e-8)
    assert [p.unstable for p in points] == [int(p.value**0.5 / PI - 1e-6) for p in points]
    assert not sags.any()


@pytest.mark.parallel
def test_a_column_is_switched_onto_the_elastica():
    problem, w, load = column()
    points, angles = record(problem, load, lambda: at(w.dx(0), 0.0), until=12, switch=True)
    start = [point.kind for point in points].index("bifurcation")
    loads = 4 * ellipk(np.sin(angles[start:] / 2) ** 2) ** 2
    assert [point.value for point in points[start:]] == approx(loads, rel=1e-7)
    assert points[-1].value == 12
    assert {point.unstable for point in points} == {0}


@pytest.mark.parametrize("imperfection", [-1e-3, 1e-7])
def test_an_imperfect_column_stays_on_its_own_branch(imperfection):
    problem, w, load = column(imperfection)
    points, sags = record(problem, load, lambda: at(w, 0.5), until=15)
    assert {(point.kind, point.unstable) for point in points} == {("regular", 0)}
    assert sags[-1] * np.sign(imperfection) > 0.4


def test_a_double_mode_is_left_along_its_stable_mixture():
    """For Δ²w − λ w + w³ the modes (1, 2) and (2, 1) have the branch λ = 25π⁴ + 9 a²/16 each."""
    w, v, load = fields(mesh.create_unit_square(COMM, 2, 2, diagonal=mesh.DiagonalType.crossed), 8)
    F = bending(w, v) + (w**3 - load * w) * v * dx
    load.value, critical = 2000, 25 * PI**4
    problem = c1free.NonlinearProblem(F, w, [c1free.simply_supported()])
    peaks = [(0.25, 0.5), (0.5, 0.25)]
    points, a = record(
        problem, load, lambda: c1free.evaluate(w, peaks), until=2450, switch=True, max_step=450
    )
    assert values(points, "bifurcation") == approx([critical], rel=1e-7)
    assert points[-1].unstable == 1
    assert np.sort(a[-1] ** 2) == approx([0, 16 / 9 * (2450 - critical)], rel=2e-3, abs=1e-6)


def compressed_plate(imperfection):
    """A quarter of a von Kármán plate, D = 1 and ν = 0, shortened between straight edges."""
    msh = rectangle(0.5, 0.5, 2, 2)
    (w, v, strain), V = fields(msh, 6), fem.functionspace(msh, ("Lagrange", 6, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(msh)
    w0 = imperfection * ufl.sin(PI * x[0]) * ufl.sin(PI * x[1])
    N = ufl.sym(grad(u) + ufl.outer(grad(w / 2 + w0), grad(w)))
    N -= strain * ufl.as_matrix([[1, 0], [0, 0]])
    energy = (div(grad(w)) ** 2 + inner(N, N)) / 2 * dx(degree=14)
    F = [ufl.derivative(energy, w, v), ufl.derivative(energy, u, ufl.TestFunction(V))]
    bcs = [c1free.simply_supported(line(k, 0)) for k in (0, 1)]
    bcs += [c1free.guided(line(k, 0.5)) for k in (0, 1)]
    for k, place in np.ndindex(2, 2):
        facets = mesh.locate_entities_boundary(msh, 1, line(k, place / 2))
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(k), 1, facets), V.sub(k)))
    force = fem.form(-4 * N[0, 0] * dx(degree=14))
    return c1free.NonlinearProblem(F, [w, u], bcs), w, strain, force


@pytest.mark.parallel
def test_a_perfect_plate_buckles_with_the_stiffness_of_theory():
    """With w = a sin πx sin πy: ε = 4π² + 3π² a²/8 and N = ε − π² a²/8, so dN/dε = 2/3."""
    problem, _, strain, force = compressed_plate(0.0)
    points, N = record(
        problem,
        strain,
        lambda: COMM.allreduce(fem.assemble_scalar(force).real),
        until=40,
        switch=True,
        max_step=40,
    )
    assert values(points, "bifurcation") == approx([4 * PI**2], rel=1e-7)
    assert (N[-1] - 4 * PI**2) / (40 - 4 * PI**2) == approx(2 / 3, rel=1e-3)
    assert {point.unstable for point in points} == {0}


@pytest.mark.slow
def test_an_imperfect_plate_stays_on_its_own_branch():
    problem, w, strain, _ = compressed_plate(-3e-3)
    strain.value = 30
    points = list(continuation(problem, strain, until=45))
    assert {(point.kind, point.unstable) for point in points} == {("regular", 0)}
    assert at(w, 0.5, 0.5) == approx(-np.sqrt(8 / 3 * (45 / PI**2 - 4)), rel=1e-2)


def roof(t):
    msh = rectangle(254, 254, 1, 1)
    shell = c1free.shell.Koiter(cylinder(msh, 2540), c1free.plate.Isotropic(3102.75, 0.3, t))
    U, v = displacements(msh, 6)
    u, force = fem.Function(U), fem.Constant(msh, 0.0)
    bcs = [c1free.simply_supported(line(0, 254)), *symmetry(U, line(0, 0), 1)]
    bcs += symmetry(U, line(1, 0), 2)
    F, loads = ufl.derivative(shell.energy(u), u, v), [((0, 0), (-force / 4, 0, 0))]
    return c1free.NonlinearProblem(F, u, bcs, point_loads=loads), u, force


@pytest.mark.slow
def test_the_thin_roof_of_sze_liu_and_lo_snaps_back():
    problem, u, force = roof(6.35)
    points, sags = record(problem, force, lambda: -at(u[0], 0, 0), until=3000)
    assert values(points, "limit") == approx([586, -386], rel=1e-2)
    assert (np.diff(sags) < 0).any()
    assert len(points) <= 60


def test_the_peak_of_their_thick_roof():
    """Its trough is not compared: that is 510.5 on finer cells, where 519 is quoted."""
    problem, _, force = roof(12.7)
    point = next(p for p in continuation(problem, force, until=3000) if p.kind != "regular")
    assert point == (approx(2226, rel=1e-2), "limit", 0)


@pytest.mark.slow
def test_the_slit_annulus_of_sze_liu_and_lo():
    msh = rectangle(4, 2 * PI, 1, 6)
    s, angle = ufl.SpatialCoordinate(msh)
    ring = (6 + s) * ufl.as_vector([ufl.cos(angle), ufl.sin(angle), 0])
    shell = c1free.shell.Koiter(ring, c1free.plate.Isotropic(21e6, 0.0, 0.03))
    U, v = displacements(msh, 7)
    u, load = fem.Function(U), fem.Constant(msh, 0.0)
    lip = ufl.conditional(angle > 2 * PI - 1e-9, load, 0) * v[2] * ufl.ds(degree=8)
    F = ufl.derivative(shell.energy(u), u, v) - lip
    problem = c1free.NonlinearProblem(F, u, [shell.clamped(line(1, 0))])
    points = list(continuation(problem, load, until=0.8))
    assert {point.kind for point in points} == {"regular"}
    assert c1free.evaluate(u[2], [(0, 2 * PI), (4, 2 * PI)]) == approx([13.891, 17.528], rel=1e-2)


def softening(bcs):
    """A beam on springs of force 40 w / (1 + w²)."""
    w, v, parameter = beam(3, 7)
    F = bending(w, v) + 40 * w / (1 + w**2) * v * dx(degree=16)
    return c1free.NonlinearProblem(F, w, bcs(parameter)), w, parameter


LEFT, RIGHT = line(0, 0), line(0, 1)
PLACES = {
    "value": lambda p: [c1free.clamped(LEFT), c1free.simply_supported(RIGHT, value=p)],
    "square": lambda p: [c1free.clamped(LEFT), c1free.simply_supported(RIGHT, value=p**2)],
    "slope": lambda p: [c1free.clamped(LEFT, slope=ufl.sin(p))],
    "column": lambda p: [c1free.clamped(LEFT), c1free.point_support([0.8], value=p)],
    "hinge": lambda p: [
        c1free.clamped(LEFT, value=1.0),
        c1free.clamped(RIGHT),
        c1free.hinge(line(0, 1 / 3), stiffness=p),
    ],
}


@pytest.mark.parametrize("place", PLACES)
def test_a_parameter_in_the_supports_gives_the_solution_of_a_plain_solve(place):
    problem, w, parameter = softening(PLACES[place])
    assert len(list(continuation(problem, parameter, until=1.2, max_step=1))) < 20
    followed, forces = w.x.array.copy(), c1free.results.reactions(problem).supports
    w.x.array[:] *= 0.9
    assert problem.solve().x.array == approx(followed, abs=1e-9)
    assert c1free.results.reactions(problem).supports == approx(forces, abs=1e-7)


def test_a_plate_pulled_by_its_edges_snaps_back():
    """It is all but rigid, and drags a field z by springs of 4 against the force z³ − 7 z."""
    msh = mesh.create_unit_square(COMM, 2, 2)
    (w, v, shift), V = fields(msh, 5), fem.functionspace(msh, ("Lagrange", 1))
    z, q = fem.Function(V), ufl.TestFunction(V)
    w.x.array[:], z.x.array[:], shift.value = -4.5, -3.0, -4.5
    F = [1e9 * bending(w, v) + 4 * (w - z) * v * dx]
    F += [(inner(grad(z), grad(q)) + (z**3 - 7 * z + 4 * (z - w)) * q) * dx]
    problem = c1free.NonlinearProblem(F, [w, z], [c1free.clamped(value=shift)])
    points = list(continuation(problem, shift, until=4.5))
    assert values(points, "limit") == approx([0.5, -0.5], rel=1e-8)
    assert at(z, 0.3, 0.4) == approx(3, rel=1e-8)


@pytest.mark.parametrize("curved", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_data_along_the_edges_of_a_plate_may_be_nonlinear_in_the_parameter(curved):
    w, v, p = fields(disc(1, 6), 7) if curved else fields(mesh.create_unit_square(COMM, 3, 3), 5)
    x, y = ufl.SpatialCoordinate(w.function_space.mesh)
    exact = ufl.sin(p) * x + p**2 * y
    F = bending(w, v) + 100 * (w**3 - exact**3) * v * dx(degree=12)
    slope = inner(grad(exact), ufl.FacetNormal(w.function_space.mesh))
    problem = c1free.NonlinearProblem(F, w, [c1free.clamped(value=exact, slope=slope)])
    points, found = record(problem, p, lambda: at(w, 0.3, 0.2), until=1, max_step=1)
    t = np.array([point.value for point in points])
    assert found == approx(0.3 * np.sin(t) + 0.2 * t**2, abs=1e-6 if curved else 1e-10)


def test_an_unsymmetric_tangent_has_limits_but_no_count():
    w, v, load = beam(3, 3)
    F = bending(w, v) + (w.dx(0) + w - load * ufl.exp(w)) * v * dx
    problem = c1free.NonlinearProblem(F, w, [c1free.guided()])
    with pytest.raises(c1free.C1FreeError, match="unsymmetric"):
        list(continuation(problem, load, until=1, switch=True))
    point = next(p for p in continuation(problem, load, until=1) if p.kind != "regular")
    assert point == (approx(1 / np.e, rel=1e-10), "limit", None)


def test_a_path_that_ends_says_where_and_keeps_its_last_solution():
    w, v, load = beam(3, 3)
    F = bending(w, v) + (w - ufl.conditional(load < 0.5, load, ufl.sqrt(-load))) * v * dx
    problem, points = c1free.NonlinearProblem(F, w, [c1free.guided()]), []
    with pytest.raises(c1free.ConvergenceError, match=r"from the value 0\.4999.*NaN"):
        points.extend(continuation(problem, load, until=1, max_step=1))
    assert load.value == points[-1].value == approx(at(w, 0.3), rel=1e-10)


def test_a_linear_problem_has_no_branch_and_no_limit_at_its_buckling_load():
    w, v, load = beam(3, 6)
    push, load.value = fem.Constant(w.function_space.mesh, 0.0), 97
    F = bending(w, v) - (load * w + push) * v * dx
    problem, points = c1free.NonlinearProblem(F, w, [c1free.simply_supported()]), []
    with pytest.raises(c1free.ConvergenceError, match="No other branch"):
        list(continuation(problem, load, until=110, switch=True))
    assert load.value == approx(PI**4, rel=1e-7)
    push.value, load.value = 1, 0
    with pytest.raises(c1free.ConvergenceError, match=r"from the value 97\.40"):
        points.extend(continuation(problem, load, until=110, max_step=110))
    assert {point.kind for point in points} == {"regular"}


def test_a_path_that_does_not_arrive_ends_with_a_warning():
    problem, _, load = cubic()
    with pytest.warns(c1free.C1FreeWarning, match="after 3 steps"):
        assert len(list(continuation(problem, load, until=18, max_steps=3))) == 4


@pytest.mark.parallel
def test_refusals():
    problem, w, load = column()
    stranger = fem.Constant(w.function_space.mesh, 0.0)
    for parameter, options, message in [
        (stranger, {}, "does not hold the parameter"),
        (1.0, {}, "scalar Constant"),
        (load, {"until": np.inf}, "finite"),
        (load, {"max_step": -1}, "max_step"),
        (load, {"max_steps": 0.5}, "max_steps"),
    ]:
        with pytest.raises(c1free.C1FreeError, match=message):
            continuation(problem, parameter, **{"until": 1} | options)
    assert stranger.value == 0
    with pytest.raises(c1free.C1FreeError, match="takes a NonlinearProblem"):
        continuation(w, load, until=1)
    assert list(continuation(problem, load, until=0)) == [(0, "regular", 0)]
    next(path := continuation(problem, load, until=1))
    problem.bcs.append(c1free.obstacle(lower=-1.0))
    with pytest.raises(c1free.C1FreeError, match="changed along the path"):
        next(path)
    with pytest.raises(c1free.C1FreeError, match="obstacle"):
        continuation(problem, load, until=1)
    problem.bcs = [c1free.simply_supported(value=w)]
    with pytest.raises(c1free.C1FreeError, match="separate Function"):
        continuation(problem, load, until=1)
