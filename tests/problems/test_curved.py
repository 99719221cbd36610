"""Plates with curved edges, against closed forms, Bessel roots and Ritz series."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import plates
import pytest
import round_plates
import twins
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from plates import arguments
from round_plates import NU, annulus, circle, curved, disc, fan, material, polar, radius
from twins import assert_close
from ufl import div, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, C1FreeWarning, clamped, forms, guided, simply_supported
from dolfinx_c1free.results import reactions

ANGLES = np.array([0, 0.1, 1.234, 2.9, 4.0, 5.5])
INSIDE = polar([0, 0.21, 0.47, 0.76, 0.93, 0.999], ANGLES)
RIM = polar([1], ANGLES)
SUPPORTS = {
    "clamped": [clamped],
    "simply_supported": [simply_supported],
    "guided": [guided],
    "free": [],
}


def held(edge):
    return [support() for support in SUPPORTS[edge]]


def pressed(mesh, degree, bcs, **keywords):
    """The problem of a plate under unit pressure."""
    W, _, v = arguments(mesh, degree)
    return c1free.LinearProblem(forms.kirchhoff(W, material()), v * dx, bcs, **keywords)


def solved(problem):
    with problem:
        w = problem.solve()
        assert problem.solver.getIterationNumber() <= 6
    return w


def disc_deflection(edge, points):
    squares, c = radius(points.T) ** 2, 1 if edge == "clamped" else (5 + NU) / (1 + NU)
    return (1 - squares) * (c - squares) / 64


def biharmonic(w):
    return div(grad(div(grad(w))))


@pytest.mark.parametrize("edge", ["clamped", "simply_supported"])
def test_disc(edge):
    w = solved(pressed(disc(4, 8), 8, held(edge)))
    assert_close(c1free.evaluate(w, INSIDE), disc_deflection(edge, INSIDE), 1e-8)


@pytest.mark.parallel
@pytest.mark.core
@pytest.mark.parametrize(("partition", "ghosts"), [("scattered", False), ("inner rank", True)])
def test_simply_supported_disc_on_any_partition(partition, ghosts):
    w = solved(pressed(disc(4, 8, partition=partition, ghosts=ghosts), 8, held("simply_supported")))
    assert_close(c1free.evaluate(w, INSIDE), disc_deflection("simply_supported", INSIDE), 1e-8)


def test_fitted_circle_is_as_good_as_the_true_one():
    mesh = c1free.meshing.curve(plates.build_mesh(*fan(4)), degree=8).mesh
    w = solved(pressed(mesh, 8, held("simply_supported")))
    assert_close(c1free.evaluate(w, INSIDE), disc_deflection("simply_supported", INSIDE), 1e-8)


@pytest.mark.parametrize("edge", ["clamped", "simply_supported"])
def test_rim_shear(edge):
    w = solved(pressed(disc(4, 10), 10, held(edge)))
    assert_close(c1free.evaluate(material().shear_forces(w), RIM), -RIM / 2, 1e-5)


@pytest.mark.parametrize("a", [1.5, 3.0])
def test_clamped_ellipse(a):
    w = solved(pressed(round_plates.ellipse(5, 8, a), 8, held("clamped")))
    exact = (1 - radius(INSIDE.T) ** 2) ** 2 / (24 / a**4 + 16 / a**2 + 24)
    assert_close(c1free.evaluate(w, INSIDE * [a, 1]), exact, 1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("edge", SUPPORTS)
def test_moments_converge_at_the_full_rate(edge):
    # r⁶ − 4.5 r⁴ + b r² + c has no shear on the rim, and b frees it of slope or of moment.
    b = 6 if edge in ("clamped", "guided") else (12 + 6 * NU) / (1 + NU)
    s, weights = np.polynomial.legendre.leggauss(24)
    radii, angles = (s + 1) / 2, 0.01 + np.arange(53) * 2 * np.pi / 53

    def error(rings):
        W, _, v = arguments(disc(rings, 5), 5)
        x = ufl.SpatialCoordinate(W.mesh)
        exact = inner(x, x) ** 3 - 4.5 * inner(x, x) ** 2 + b * inner(x, x) + 3.5 - b
        a = forms.kirchhoff(W, material()) + forms.foundation(W, 10.0)
        L = (576 * inner(x, x) - 288 + 10 * exact) * v * dx
        w = solved(c1free.LinearProblem(a, L, held(edge)))
        errors = c1free.evaluate(material().moments(w - exact), polar(radii, angles))
        return np.sqrt((weights * radii) @ np.square(errors).reshape(len(radii), -1).sum(axis=1))

    assert np.log2(error(4) / error(8)) > 3.85


def test_wall_vorticity_of_couette_flow():
    # ψ = r² − 2 ln r: the inner cylinder turns and the outer one stands.
    W, _, _ = arguments(annulus(8), 8)
    bcs = [
        clamped(circle(0.5), value=0.25 + 2 * np.log(2), slope=3.0),
        clamped(circle(1), value=1.0),
    ]
    psi = solved(c1free.LinearProblem(forms.biharmonic(W), None, bcs))
    assert_close(c1free.evaluate(div(grad(psi)), polar([0.5, 1], ANGLES)), 4.0, 1e-5)


@pytest.mark.parametrize("edge", ["clamped", "simply_supported", "guided"])
def test_data_that_vary_along_a_curve(edge):
    W, w, _ = arguments(disc(3 if edge == "guided" else 4, 10), 10)
    x = ufl.SpatialCoordinate(W.mesh)
    exact = ufl.exp(x[0]) * ufl.sin(x[1] + 0.3)
    a = forms.kirchhoff(W, material()) + forms.foundation(W, 10.0)
    data = {"slope": inner(grad(exact), x)} if edge == "guided" else {"value": exact}
    wh = c1free.solve(a, ufl.replace(a, {w: exact}), [SUPPORTS[edge][0](**data)])
    assert_close(
        c1free.evaluate(wh, INSIDE), np.exp(INSIDE[:, 0]) * np.sin(INSIDE[:, 1] + 0.3), 1e-9
    )


def test_moment_and_line_load_on_the_rim():
    W, _, v = arguments(disc(4, 8), 8)
    a, squares = forms.kirchhoff(W, material()), radius(INSIDE.T) ** 2
    w = c1free.solve(a, inner(grad(v), ufl.FacetNormal(W.mesh)) * ufl.ds, held("simply_supported"))
    assert_close(c1free.evaluate(w, INSIDE), (squares - 1) / (2 + 2 * NU), 1e-8)
    # A ring of springs takes the load of the disc, 1/2 for each unit of length.
    w = c1free.solve(a + 4 * ufl.TrialFunction(W) * v * ufl.ds, v * dx + v * ufl.ds)
    assert_close(
        c1free.evaluate(w, INSIDE), 1.5 / 4 + disc_deflection("simply_supported", INSIDE), 1e-8
    )


def test_point_load_beyond_the_chord_acts_where_it_is():
    W, _, v = arguments(disc(4, 8), 8)
    point = polar([0.995], [np.pi / 24])
    springs = forms.kirchhoff(W, material()) + 4 * ufl.TrialFunction(W) * v * ufl.ds
    w = c1free.solve(springs, None, point_loads=[(point[0], 1.0)])
    # The springs on the rim balance the force and its moments.
    rim = polar([1], np.arange(2000) * 2 * np.pi / 2000)
    forces = 4 * c1free.evaluate(w, rim) * 2 * np.pi / len(rim)
    assert_close([forces.sum(), *forces @ rim], [1, *point[0]], 1e-6)


def test_newton_on_a_disc():
    W, _, v = arguments(disc(4, 8), 8)
    x, u = ufl.SpatialCoordinate(W.mesh), fem.Function(W)
    exact = (1 - inner(x, x)) ** 2
    F = (inner(grad(grad(u)), grad(grad(v))) + (100 * (u**3 - exact**3) - 64) * v) * dx(degree=18)
    with c1free.NonlinearProblem(F, u, [clamped()]) as problem:
        problem.solve()
    assert_close(c1free.evaluate(u, INSIDE), 64 * disc_deflection("clamped", INSIDE), 1e-8)


@pytest.mark.parametrize("edge", ["clamped", "simply_supported"])
def test_quarter_disc_between_lines_of_symmetry(edge):
    mirrors = [guided(lambda x, i=i: np.isclose(x[i], 0)) for i in (0, 1)]
    mesh = curved(fan(4, 2, np.pi / 2), 8)
    w = solved(pressed(mesh, 8, [SUPPORTS[edge][0](circle(1)), *mirrors]))
    assert_close(c1free.evaluate(w, abs(INSIDE)), disc_deflection(edge, INSIDE), 1e-8)


def test_sector_simply_supported_all_round():
    W, _, v = arguments(curved(fan(5, 2, np.pi / 2), 8), 8)
    x, y = ufl.SpatialCoordinate(W.mesh)
    # This c frees the arc of moment.
    squares, c = x**2 + y**2, (28 + 4 * NU) / (10 + 2 * NU)
    exact = x * y * (squares**2 - c * squares + c - 1)
    w = solved(
        c1free.LinearProblem(
            forms.kirchhoff(W, material()), biharmonic(exact) * v * dx, held("simply_supported")
        )
    )
    assert_close(c1free.evaluate(w, abs(INSIDE)), c1free.evaluate(exact, abs(INSIDE)), 1e-8)


def test_shallow_corners_of_a_lens_stay_corners():
    # Two unit circles that meet with a turn of 23°. Each edge turns by 9°.
    def reach(angle):
        return np.sqrt(1 - (0.2 * np.cos(angle)) ** 2) - 0.2 * np.abs(np.sin(angle))

    with pressed(round_plates.star(6, 5, reach), 5, held("simply_supported")) as problem:
        w = problem.solve()
    angles = np.arange(36) * np.pi / 18
    slopes = radius(c1free.evaluate(grad(w), reach(angles)[:, None] * polar([1], angles)).T)
    assert slopes[[0, 18]].max() < 1e-9 * slopes.max()
    assert np.delete(slopes, [0, 18]).min() > 0.2 * slopes.max()


def two_zones(conditions, rigidity=1.0):
    """A clamped disc with a break at r = 1/2, under unit pressure: its deflection and rim force.

    `conditions` takes w, w' and w'' on each side of the break, and returns four that vanish.
    """

    def inside(r):
        rows = round_plates.axisymmetric(r)
        return np.column_stack([rows[:, :2], np.zeros((3, 4)), rows[:, 4] / rigidity])

    def outside(r):
        return np.column_stack([np.zeros((3, 2)), round_plates.axisymmetric(r)])

    rows = np.vstack([*conditions(inside(0.5), outside(0.5)), outside(1.0)[:2]])
    c = np.append(np.linalg.solve(rows[:, :6], -rows[:, 6]), 1)
    w = [(inside if r < 0.5 else outside)(max(r, 1e-30))[0] @ c for r in radius(INSIDE.T)]
    return w, 2 * np.pi * (0.5 + 4 * c[5])


@pytest.mark.parametrize("wall", [simply_supported, clamped])
def test_curved_wall_and_its_reactions(wall):
    if wall is clamped:
        exact, rim = two_zones(lambda a, b: [a[:2], b[:2]])
    else:
        exact, rim = two_zones(lambda a, b: [a[0], a - b])
    mesh = curved(fan(8), 8, (0.5, 1.0))
    with pressed(
        mesh, 8, [clamped(), wall(dmesh.locate_entities(mesh, 1, circle(0.5)))]
    ) as problem:
        assert_close(c1free.evaluate(problem.solve(), INSIDE), exact, 1e-7)
        assert_close(reactions(problem).supports, [rim, np.pi - rim], 1e-7)


def test_curved_interface_between_two_materials():
    def conditions(a, b):
        moment, no_ring_force = np.array([0, 2 * NU, 1]), np.eye(7)[5]
        return [(a - b)[:2], moment @ (5 * a - b), no_ring_force]

    W, _, v = arguments(curved(fan(6), 8, (0.5, 1.0)), 8)
    cells = np.arange(W.mesh.topology.index_map(2).size_local, dtype=np.int32)
    core = radius(dmesh.compute_midpoints(W.mesh, 2, cells).T) < 0.5
    zones = dx(subdomain_data=dmesh.meshtags(W.mesh, 2, cells, (1 + core).astype(np.int32)))
    a = forms.kirchhoff(W, material(), dx=zones(1)) + forms.kirchhoff(W, material(5), dx=zones(2))
    w = c1free.solve(a, v * dx, [clamped()])
    assert_close(c1free.evaluate(w, INSIDE), two_zones(conditions, 5)[0], 1e-7)


@pytest.mark.parametrize("edge", ["clamped", "simply_supported"])
def test_reactions_of_a_disc_have_no_corners(edge):
    halves = [SUPPORTS[edge][0](lambda x, s=s: s * x[1] > -1e-9) for s in (1, -1)]
    with pressed(disc(3, 8), 8, halves) as problem:
        problem.solve()
        found = reactions(problem)
    assert found.load == pytest.approx(np.pi, rel=1e-9)
    assert_close(found.supports, [np.pi / 2] * 2)
    assert len(found.corner_points) == 0


@pytest.mark.serial
def test_second_order_mesh_from_gmsh():
    mesh = plates.from_gmsh(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, size=0.2, order=2)
    assert mesh.topology.index_map(2).size_global < 250
    w = solved(pressed(mesh, 5, held("simply_supported")))
    assert_close(c1free.evaluate(w, INSIDE), disc_deflection("simply_supported", INSIDE), 1e-4)


def corner_solution(x):
    """The biharmonic function that is clamped on both sides of a corner of 270° at (2/3, 2/3)."""
    s, t, alpha = x[0] - 2 / 3, x[1] - 2 / 3, 0.544483736782464
    opening, low, high = 1.5 * np.pi, alpha - 1, alpha + 1

    def odd(angle):
        return ufl.sin(low * angle) / low - ufl.sin(high * angle) / high

    def even(angle):
        return ufl.cos(low * angle) - ufl.cos(high * angle)

    angle = opening / 2 + ufl.atan2(s - t, -s - t)
    return (s**2 + t**2) ** (high / 2) * (odd(opening) * even(angle) - odd(angle) * even(opening))


@pytest.mark.slow
def test_adapt_with_a_round_hole_and_a_reentrant_corner():
    grid = plates.Grid("####.. ####.. ###### #..### #..### ######", jitter=0, matrix=np.eye(2))
    centre, size = np.array([[1 / 3], [1 / 3], [0]]), 0.13

    def onto(x):
        return centre[: len(x)] + size * (x - centre[: len(x)]) / radius(x - centre[: len(x)])

    def define(domain):
        W, _, _ = arguments(domain.mesh, 5)
        exact, tags = corner_solution(ufl.SpatialCoordinate(domain.mesh)), domain.facet_tags
        bcs = [clamped((tags, [1, 2]), value=exact), clamped((tags, 3))]
        return c1free.LinearProblem(forms.hessian(W), None, bcs)

    hole = grid.box(1 / 6, 1 / 6, 1 / 2, 1 / 2)
    rim = hole(grid.x.T)
    grid.x[rim] = onto(grid.x[rim].T).T
    mesh = grid.mesh()
    outline, notch = grid.lines(x=[0, 1], y=[0, 1]), grid.box(2 / 3, 2 / 3, 1, 1)
    tags = plates.facet_tags(mesh, {1: hole, 2: outline, 3: notch})
    domain = c1free.meshing.curve(mesh, None, tags, degree=5, onto=onto, where=(tags, 1))
    with c1free.adapt(define, *domain, rtol=1e-3, max_cells=2000, verbose=False) as problem:
        w, mesh = problem.u, problem.domain.mesh
        assert problem.estimate.relative <= 1e-3
    distances = radius(mesh.geometry.x.T - centre)
    assert distances.min(initial=1) > size * (1 - 1e-5)
    points = centre[:2].T + polar([1.02 * size, 0.3], ANGLES)
    exact = c1free.evaluate(grad(grad(corner_solution(ufl.SpatialCoordinate(mesh)))), points)
    assert_close(c1free.evaluate(grad(grad(w)), points), exact, 5e-3)


def test_estimate_on_a_disc_is_near_the_true_error():
    s, weights = np.polynomial.legendre.leggauss(40)
    radii, angles = (s + 1) / 2, 0.01 + np.arange(101) * 2 * np.pi / 101
    W, _, v = arguments(disc(3, 5), 5)
    x = ufl.SpatialCoordinate(W.mesh)
    exact = (1 - inner(x, x)) ** 2 * ufl.sin(4 * x[0])
    with c1free.LinearProblem(
        forms.hessian(W), biharmonic(exact) * v * dx(degree=14), [clamped()]
    ) as problem:
        errors = c1free.evaluate(grad(grad(problem.solve() - exact)), polar(radii, angles))
        estimate = c1free.estimate_error(problem)
    squares = np.square(errors).reshape(len(radii), -1).sum(axis=1) / len(angles)
    assert estimate.total == pytest.approx(np.sqrt(np.pi * (weights * radii) @ squares), rel=0.2)


@pytest.mark.parallel
def test_inverted_cell_is_refused_with_its_place():
    mesh = disc(3, 2)
    middle = polar([1], [np.pi / 18])
    mesh.geometry.x[np.isclose(mesh.geometry.x[:, :2], middle).all(axis=1)] *= 0.5
    with pytest.raises(C1FreeError, match=r"inverted|inside out") as caught:
        solved(pressed(mesh, 5, [clamped()]))
    assert any(np.linalg.norm(x[:2] - middle) < 0.55 for x in twins.places_in(caught.value))


@pytest.mark.parallel
def test_geometry_of_higher_degree_than_the_space_is_refused():
    with pytest.raises(C1FreeError, match=r"(?s)degree 6.*\b5\b|degree 5.*\b6\b"):
        solved(pressed(disc(2, 6), 5, [clamped()]))


@pytest.mark.parametrize(
    "support", [simply_supported, lambda: clamped(slope=1.0)], ids=["simply_supported", "slope"]
)
def test_polygon_that_looks_round_points_to_curve(support):
    with (
        pytest.warns(C1FreeWarning, match=r"meshing\.curve"),
        pressed(plates.build_mesh(*fan(3)), 5, [support()]) as problem,
    ):
        problem.solve()


@pytest.mark.serial
def test_fine_geometry_keeps_its_digits_at_vertices_that_are_nearly_singular():
    """The centres of a crossed mesh are 0.003 of a cell off, and the inner edges are bent."""
    crossed = dmesh.create_unit_square(MPI.COMM_SELF, 3, 3, diagonal=dmesh.DiagonalType.crossed)
    crossed.geometry.x[np.isclose(3 * crossed.geometry.x[:, 0] % 1, 0.5), 0] += 1e-3
    V = fem.functionspace(crossed, ("Lagrange", 11))
    X = V.tabulate_dof_coordinates()[:, :2].copy()
    X[:, 0] += 0.01 * np.sin(np.pi * X).prod(axis=1)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 11, shape=(2,)))
    bent = dmesh.create_mesh(MPI.COMM_SELF, V.dofmap.list.astype(np.int64), e=domain, x=X)
    W, (x, y) = fem.functionspace(bent, ("Lagrange", 11)), ufl.SpatialCoordinate(bent)
    exact = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
    L = 4 * np.pi**4 * exact * ufl.TestFunction(W) * ufl.dx(degree=26)
    w = c1free.solve(c1free.forms.hessian(W), L, [c1free.simply_supported()])
    points = np.random.default_rng(0).random((300, 2))
    assert np.abs(c1free.evaluate(ufl.grad(ufl.grad(w - exact)), points)).max() < 1e-8 * np.pi**2
