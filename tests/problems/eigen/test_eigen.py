import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hard_plates import crossed, lagrange
from placements import Square
from plates import build_mesh
from scipy.optimize import brentq
from small_plates import CANTILEVER, WEST
from squares import integral, square
from twins import assert_close
from versions import needs_unread_options

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, compat, forms
from dolfinx_c1free.eigen import eigensolve

COMM = MPI.COMM_WORLD
# The simply supported unit square has the eigenvalues π⁴(m² + n²)².
NAVIER = np.sort([np.pi**4 * (m * m + n * n) ** 2 for m in range(1, 9) for n in range(1, 9)])


def graded_square(degree):
    """Small cells at the corners, where clamped and free modes are singular."""
    W = square(4, degree)
    x = W.mesh.geometry.x
    x[:, :2] = np.interp(x[:, :2], np.linspace(0, 1, 5), [0, 0.1, 0.5, 0.9, 1])
    return W


def kirchhoff(W, D=1.0):
    return forms.kirchhoff(W, c1free.plate.Isotropic(12 * (1 - 0.3**2) * D, 0.3, 1.0))


@pytest.mark.parallel
def test_clamped_square_vibrates_with_nine_digits():
    W = graded_square(12)
    values, modes = eigensolve(forms.hessian(W), forms.mass(W), [c1free.clamped()], count=4)
    assert values[0] == pytest.approx(1294.9339796, abs=5e-7)
    assert values == pytest.approx([1294.9339796, 5386.65656, 5386.65656, 11710.811238], rel=2e-9)
    w = ufl.as_vector(modes)
    assert integral(ufl.outer(w, w), W.mesh, 24) == pytest.approx(np.eye(4), abs=1e-10)
    assert c1free.evaluate(modes[0], [(0.5, 0.5)])[0] > 2


@pytest.mark.parallel
def test_clamped_square_buckles():
    W = graded_square(10)
    b = -forms.prestress(W, -1.0)
    values, _ = eigensolve(forms.biharmonic(W), b, [c1free.clamped()], count=3)
    assert values == pytest.approx([52.344691168, 92.124393972, 92.124393972], rel=5e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["morgan-scott", "argyris"])
def test_uniaxial_buckling_mode(family):
    W = square(2, 10)
    b = -forms.prestress(W, [[-1, 0], [0, 0]])
    values, modes = eigensolve(kirchhoff(W), b, [c1free.simply_supported()], count=2, family=family)
    assert values == pytest.approx([4 * np.pi**2, 6.25 * np.pi**2], rel=1e-8)
    x, y = (points := np.array([(0.3, 0.4), (0.8, 0.55)])).T
    for m, mode in enumerate(modes, 1):
        exact = 2 / (m * np.pi) * np.sin(m * np.pi * x) * np.sin(np.pi * y)
        assert c1free.evaluate(mode, points) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parallel
def test_free_square_has_three_rigid_modes():
    W = graded_square(9)
    values, _ = eigensolve(kirchhoff(W), forms.mass(W), count=8)
    expected = [0, 0, 0, 13.468197, 19.596137, 24.270201, 34.80089, 34.80089]
    assert np.sqrt(values) == pytest.approx(expected, rel=3e-7)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shift", [None, 1e-9, -5.0])
def test_rigid_modes_alone(count, shift):
    W = square(2, 5)
    values, modes = eigensolve(kirchhoff(W), forms.mass(W), count=count, shift=shift)
    assert list(values) == [0] * count
    curvatures = c1free.evaluate(ufl.grad(ufl.grad(modes[-1])), [(0.3, 0.6)])
    assert np.abs(curvatures).max() < 1e-8


@pytest.mark.parallel
def test_shear_buckling_comes_in_pairs():
    W = square(4, 7, diagonal=mesh.DiagonalType.crossed)
    a, b = kirchhoff(W), -forms.prestress(W, [[0, 1], [1, 0]])
    values, modes = eigensolve(a, b, [c1free.simply_supported()], count=3)
    expected = shear_series()
    assert values == pytest.approx([expected[0], -expected[0], expected[1]], rel=1e-5)
    slopes = ufl.grad(ufl.as_vector(modes))
    products = integral(-ufl.outer(slopes[:, 0], slopes[:, 1]), W.mesh)
    assert products + products.T == pytest.approx(np.diag([1, -1, 1]), abs=1e-9)
    shifted, _ = eigensolve(a, b, [c1free.simply_supported()], count=3, shift=-50.0)
    assert shifted == pytest.approx([-expected[1], -expected[0], expected[0]], rel=1e-5)


def shear_series(terms=30):
    """The positive buckling loads of the simply supported square, from a double sine series."""
    m = np.arange(1.0, terms + 1)
    odd = (m[:, None] + m) % 2
    slope = 2 * odd * np.outer(m, m) / (m**2 - m[:, None] ** 2 + (1 - odd))
    roots = (np.pi**2 / 2 * (m[:, None] ** 2 + m**2)).ravel()
    inverses = np.linalg.eigvalsh(2 * np.kron(slope, slope) / np.outer(roots, roots))
    return 1 / inverses[::-1][:2]


@pytest.mark.parametrize("shift", [9000.0, NAVIER[1], NAVIER[3], -1e4, 5117.0])
def test_shift_inside_the_spectrum_or_on_an_eigenvalue(shift):
    W = square(2, 11)
    values, _ = eigensolve(
        kirchhoff(W), forms.mass(W), [c1free.simply_supported()], count=3, shift=shift
    )
    expected = np.sort(NAVIER[np.argsort(np.abs(NAVIER - shift))[:3]])
    assert values == pytest.approx(expected, rel=1e-6)


def test_nearest_is_measured_from_the_shift_itself():
    W = square(2, 10)
    for side in (0, 1):
        shift = NAVIER[:2].mean() + (side - 0.5) * 1e-3
        values, _ = eigensolve(
            kirchhoff(W), forms.mass(W), [c1free.simply_supported()], count=1, shift=shift
        )
        assert values == pytest.approx([NAVIER[side]], rel=1e-7)


@pytest.mark.parallel
def test_every_copy_of_a_fivefold_eigenvalue_is_found():
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)
    x = np.vstack([corners + np.array([2 * i, 0]) for i in range(5)])
    cells = np.vstack([np.array([(0, 1, 2), (0, 2, 3)]) + 4 * i for i in range(5)])
    if COMM.rank:
        x, cells = x[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    W = fem.functionspace(compat.create_mesh(COMM, cells, element, x), ("Lagrange", 10))
    values, _ = eigensolve(kirchhoff(W), forms.mass(W), [c1free.simply_supported()], count=6)
    assert values == pytest.approx([NAVIER[0]] * 5 + [NAVIER[1]], rel=1e-4)


@pytest.mark.parallel
def test_whole_spectrum_of_a_tiny_space_and_no_more():
    # Quadratic C¹ splines on two cells: six polynomials and one kink in the curvature.
    W = square(1, 2)
    values, _ = eigensolve(forms.hessian(W), forms.mass(W), count=7)
    s, t = np.meshgrid(*[(np.polynomial.legendre.leggauss(4)[0] + 1) / 2] * 2)
    weights = (np.outer(*[np.polynomial.legendre.leggauss(4)[1] / 2] * 2) * s).ravel()
    M, A = np.zeros((7, 7)), np.zeros((7, 7))
    for side, (x, y) in enumerate([(s.ravel(), (s * t).ravel()), ((s * t).ravel(), s.ravel())]):
        basis = np.array([x**0, x, y, x * x, x * y, y * y, side * (x - y) ** 2])
        hessians = np.zeros((7, 4))
        hessians[3:] = [2, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 2], side * np.array([2, -2, -2, 2])
        M, A = M + basis * weights @ basis.T, A + hessians @ hessians.T / 2
    expected = np.sort(np.linalg.eigvals(np.linalg.solve(M, A)).real)
    assert values == pytest.approx(expected, rel=1e-9, abs=1e-8)
    with pytest.raises(C1FreeError, match="only 7 finite"):
        eigensolve(forms.hessian(W), forms.mass(W), count=8)


def test_empty_space_and_excessive_count():
    W = square(2, 2)
    with pytest.raises(C1FreeError, match="only 0 finite"):
        eigensolve(forms.hessian(W), forms.mass(W), [c1free.clamped()], count=1)
    W = square(1, 4)
    with pytest.raises(C1FreeError, match="only 21 finite"):
        eigensolve(forms.hessian(W), forms.mass(W), count=25)
    with pytest.raises(C1FreeError, match=r"count is 1000000.*only 25 nodal values"):
        eigensolve(forms.hessian(W), forms.mass(W), count=10**6)


def test_mass_on_one_edge_only():
    # A cantilever with ν = 0 and a unit mass along its tip has ω² = 3.
    W = square(2, 4)
    w, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    b = ufl.conditional(x[0] > 1 - 1e-9, 1, 0) * w * v * ufl.ds
    bcs = [c1free.clamped(lambda x: np.isclose(x[0], 0))]
    assert eigensolve(forms.hessian(W), b, bcs, count=2)[0][0] == pytest.approx(3, rel=1e-10)
    # C¹ quartics on the tip's two edges, and one more for a vertex that joins three edges.
    with pytest.raises(C1FreeError, match="only 8 finite"):
        eigensolve(forms.hessian(W), b, bcs, count=12)


@pytest.mark.parametrize("size, D, density", [(1e-6, 1e-12, 1e-3), (5e3, 1e12, 1e-9)])
@pytest.mark.parametrize("supported", [True, False])
def test_units_do_not_matter(size, D, density, supported):
    bcs = [c1free.simply_supported()] * supported
    unit, W = square(2, 6), square(2, 6, size)
    expected, _ = eigensolve(kirchhoff(unit), forms.mass(unit), bcs, count=5)
    values, _ = eigensolve(kirchhoff(W, D), forms.mass(W, density), bcs, count=5)
    assert values * density * size**4 / D == pytest.approx(expected, rel=1e-10)


def test_form_that_is_symmetric_only_after_integration_by_parts():
    W = square(2, 9)
    b = -ufl.div(ufl.grad(ufl.TrialFunction(W))) * ufl.TestFunction(W) * ufl.dx
    values, _ = eigensolve(kirchhoff(W), b, [c1free.simply_supported()], count=1)
    assert values == pytest.approx([2 * np.pi**2], rel=1e-9)


def test_plate_compressed_beyond_buckling_has_a_negative_eigenvalue():
    W = square(2, 10)
    a = kirchhoff(W) + forms.prestress(W, -3 * np.pi**2)
    values, _ = eigensolve(a, forms.mass(W), [c1free.simply_supported()], count=3)
    assert values == pytest.approx(np.pi**4 * np.array([-2, 10, 10]), rel=1e-7)


@pytest.mark.parallel
def test_modes_do_not_depend_on_the_partition():
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        W = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (1.7, 1)], (3, 2)), ("P", 5))
        _, modes = eigensolve(kirchhoff(W), forms.mass(W), [c1free.clamped()], count=4)
        results.append(c1free.evaluate(ufl.as_vector(modes), [(0.3, 0.2), (1.2, 0.7)]))
    assert results[0] == pytest.approx(results[1], abs=1e-8)


@pytest.mark.parallel
def test_bad_problems_are_refused():
    W = square(2, 5)
    v = ufl.TestFunction(W)
    a, b, bcs = forms.hessian(W), forms.mass(W), [c1free.clamped()]
    for message, arguments, keywords in [
        ("b is zero", (a, forms.mass(W, 0.0), bcs), {}),
        ("modes are zero", (a, b, [c1free.clamped(value=1.0)]), {}),
        ("one space", (a, forms.mass(square(2, 5)), bcs), {}),
        ("b must hold", (a, v * ufl.dx, bcs), {}),
        ("move", (a, forms.prestress(W, 1.0)), {}),
        ("harmonic", (forms.biharmonic(W), b), {}),
        ("count is", (a, b, bcs), {"count": 0}),
        ("shift is", (a, b, bcs), {"shift": np.nan}),
        ("too far", (a, b, bcs), {"shift": 1e25}),
        ("SLEPc failed", (a, b, bcs), {"petsc_options": {"eps_type": "unknown"}}),
        ("converge", (a, b, bcs), {"count": 1, "petsc_options": {"eps_max_it": 1, "eps_ncv": 3}}),
    ]:
        with pytest.raises(C1FreeError, match=message):
            eigensolve(*arguments, **keywords)


def test_options_reach_slepc_but_cannot_change_the_question(capfd):
    W = square(2, 8)
    options = {"eps_view": None, "eps_ncv": 23, "eps_smallest_real": None, "st_type": "sinvert"}
    values, _ = eigensolve(
        kirchhoff(W), forms.mass(W), [c1free.simply_supported()], count=1, petsc_options=options
    )
    assert values == pytest.approx(NAVIER[:1], rel=1e-8)
    assert COMM.rank or "(ncv): 23" in capfd.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"eps_largest_magnitude": None},
        {"eps_target": 3.0},
        {"eps_nev": 2},
        {"eps_interval": "0,1"},
        {"st_type": "cayley"},
        {"eps_smallest_real": None},
    ],
    ids=str,
)
def test_options_that_ask_for_other_eigenvalues_are_refused(options):
    W = square(2, 5)
    a, b = kirchhoff(W), -forms.mass(W)
    with pytest.raises(C1FreeError, match=next(iter(options))):
        eigensolve(a, b, [c1free.clamped()], count=1, petsc_options=options)


@needs_unread_options
def test_misspelt_eigensolver_option_is_named():
    W, options = square(2, 5), {"eps_toll": 1e-8, "eps_tol": 1e-8, "eps_nev": 6, "ksp_max_it": 9}
    with pytest.warns(c1free.C1FreeWarning, match=r"no effect: eps_toll\."):
        eigensolve(kirchhoff(W), forms.mass(W), [c1free.clamped()], petsc_options=options)


@pytest.mark.parametrize("count", [pytest.param(6, marks=pytest.mark.parallel), 20])
def test_the_search_in_blocks_loses_no_digit_against_slepc(count):
    W = fem.functionspace(mesh.create_rectangle(COMM, [(0, 0), (1.7, 1)], (6, 5)), ("P", 5))
    problem, results = (kirchhoff(W), forms.mass(W), [c1free.clamped()]), []
    for options in ({}, {"eps_tol": 1e-13}):
        values, modes = eigensolve(*problem, count=count, petsc_options=options)
        results.append((values, c1free.evaluate(ufl.as_vector(modes), [(0.3, 0.2), (1.2, 0.7)])))
    np.testing.assert_allclose(results[0][0], results[1][0], rtol=5e-12)
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-9)


def test_rigid_motions_cost_the_other_modes_no_digits():
    """Nearly singular vertices let the errors that are relative to the rigid motions show."""
    W = lagrange(build_mesh(*crossed(5, 1e-4)), 5)
    a, b = kirchhoff(W), forms.mass(W)
    expected, _ = eigensolve(a, b, shift=-200.0, petsc_options={"eps_tol": 1e-13})
    np.testing.assert_allclose(eigensolve(a, b)[0][3:], expected[3:], rtol=2e-11)


def beam(cells, degree, length=1):
    W = fem.functionspace(mesh.create_interval(COMM, cells, [0, length]), ("Lagrange", degree))
    return W, ufl.TrialFunction(W), ufl.TestFunction(W)


def fourth_powers(equation, *guesses):
    return [brentq(equation, guess - 0.1, guess + 0.1) ** 4 for guess in guesses]


@pytest.mark.parallel
@pytest.mark.parametrize("spans, count", [(12, 12), (12, 14), (20, 10)])
def test_more_copies_than_a_block_holds(spans, count):
    W, _, _ = beam(2 * spans, 8, spans)
    walls = mesh.locate_entities(W.mesh, 0, lambda x: np.isclose(x[0], x[0].round()))
    values, _ = eigensolve(forms.hessian(W), forms.mass(W), [c1free.clamped(walls)], count=count)
    expected = fourth_powers(lambda x: np.cos(x) * np.cosh(x) - 1, 4.7, 7.9)
    assert values == pytest.approx(np.repeat(expected, spans)[:count], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [0.01, 0.004, 1e-4, 0])
def test_long_bloch_waves_keep_their_digits_beside_short_ones(k):
    V = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), ("Lagrange", 6, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def d(f, i):
        return f.dx(i) + (k, 0)[i] * ufl.as_vector([-f[1], f[0]])

    a = sum(ufl.inner(d(d(u, i), j), d(d(v, i), j)) for i, j in np.ndindex(2, 2)) * ufl.dx
    bcs = [c1free.periodic((1, 0)), c1free.periodic((0, 1))]
    values, _ = eigensolve(a, forms.mass(V), bcs, count=4)
    np.testing.assert_allclose(values, np.repeat([k, 2 * np.pi - k], 2) ** 4, rtol=1e-6)


@pytest.mark.parallel
def test_very_soft_foundation_is_not_taken_for_none():
    W = square(2, 5)
    values, _ = eigensolve(kirchhoff(W) + forms.mass(W, 1e-11), forms.mass(W), count=3)
    np.testing.assert_allclose(values, 1e-11, rtol=1e-8)


@pytest.mark.parallel
def test_heavy_tip_mass_acts_as_a_support():
    W, w, v = beam(10, 6)
    a, bcs = forms.hessian(W), [c1free.clamped(lambda x: np.isclose(x[0], 0))]
    b = forms.mass(W) + w * v * c1free.dirac(W.mesh, [1.0], 1e9)
    expected = [3e-9, *fourth_powers(lambda x: np.tan(x) - np.tanh(x), 3.9, 7.1)]
    np.testing.assert_allclose(eigensolve(a, b, bcs, count=3)[0], expected, rtol=1e-6)
    np.testing.assert_allclose(eigensolve(a, b, bcs, count=1, shift=5.0)[0], 3e-9, rtol=1e-6)
    with pytest.raises(C1FreeError, match="differ too much in size"):
        eigensolve(a, forms.mass(W) + w * v * c1free.dirac(W.mesh, [1.0], 1e13), bcs, count=3)


@pytest.mark.parallel
def test_point_masses_alone_have_one_eigenvalue_each():
    W, w, v = beam(10, 6)
    a, bcs = forms.hessian(W), [c1free.clamped(lambda x: np.isclose(x[0], 0))]
    b = w * v * c1free.dirac(W.mesh, [0.43], 1.0) + w * v * c1free.dirac(W.mesh, [1.0], 1e6)
    with pytest.raises(C1FreeError, match="only 2 finite"):
        eigensolve(a, b, bcs, count=3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "points, expected",
    [([0, 1.0], [np.pi**4, 16 * np.pi**4]), ([0, 0.5, 1], [72e-9, 16 * np.pi**4])],
)
def test_free_beam_with_heavy_masses(points, expected):
    # The middle mass M moves against the outer two, 2M/3 in effect, on a spring of 48.
    W, w, v = beam(10, 6)
    b = forms.mass(W) + w * v * c1free.dirac(W.mesh, points, 1e9)
    values, _ = eigensolve(forms.hessian(W), b, count=4)
    np.testing.assert_allclose(values, [0, 0, *expected], rtol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("shift", [None, 5.0])
def test_stiff_and_heavy_half_of_a_free_beam_clamps_the_other(shift):
    W, w, v = beam(12, 6)
    r = ufl.conditional(ufl.SpatialCoordinate(W.mesh)[0] < 0.5, 1e9, 1.0)
    a, b = r * w.dx(0, 0) * v.dx(0, 0) * ufl.dx, r * w * v * ufl.dx
    (cantilever,) = fourth_powers(lambda x: np.cos(x) * np.cosh(x) + 1, 1.9)
    values, _ = eigensolve(a, b, count=3, shift=shift)
    np.testing.assert_allclose(values, [0, 0, 16 * cantilever], rtol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-9, 1e-7, 1e9])
def test_units_of_coupled_fields_do_not_matter(unit):
    W = square(3, 8)
    U, k, s = W.clone(), 300, unit
    w, v, u, t = (f(S) for S in (W, U) for f in (ufl.TrialFunction, ufl.TestFunction))
    a = [
        [forms.hessian(W) + k * w * v * ufl.dx, -k * s * u * v * ufl.dx],
        [-k * s * w * t * ufl.dx, s * s * forms.hessian(U) + k * s * s * u * t * ufl.dx],
    ]
    b = [[forms.mass(W), None], [None, forms.mass(U, s * s)]]
    values, modes = eigensolve(a, b, [c1free.simply_supported(space=S) for S in (W, U)], count=4)
    assert values == pytest.approx([NAVIER[0], NAVIER[0] + 2 * k, *NAVIER[1:3]], rel=1e-7)
    peaks = [c1free.evaluate(field, [(0.5, 0.5)])[0] for field in modes[0]]
    np.testing.assert_allclose(peaks, np.sqrt(2) / np.array([1, s]), rtol=1e-5)


STEEL, DENSITY = 2e11, 7850


def free_shell(surface, corner, cells, material, thickness, bcs=()):
    """The eight lowest squared frequencies."""
    msh = mesh.create_rectangle(COMM, [(0, 0), corner], cells)
    shell = c1free.shell.Koiter(ufl.as_vector(surface(*ufl.SpatialCoordinate(msh))), material)
    U = fem.functionspace(msh, ("Lagrange", 7, (3,)))
    mass = forms.mass(U, DENSITY * thickness * shell.area)
    return eigensolve(shell.stiffness(U), mass, bcs, count=8)[0]


@pytest.mark.parametrize("t", [1e-3, 1e-4])
def test_thin_free_sheet_has_six_exact_zeros(t):
    steel = c1free.plate.Isotropic(STEEL, 0.3, t)
    values = free_shell(lambda x, y: [x, y, 0], (1, 1), (3, 3), steel, t)
    expected = np.square([0] * 6 + [13.468197, 19.596137]) * steel.D / (DENSITY * t)
    np.testing.assert_allclose(values, expected, rtol=1e-4, atol=0)


@pytest.mark.parallel
def test_thin_free_tube_ovalises_without_a_slow_search(monkeypatch):
    # The search in blocks gives up, and hands over to SLEPc, if the pole is far from the modes.
    monkeypatch.delattr("dolfinx_c1free.problems.eigen.spectrum.dominant_subspace")
    t = 5e-4
    steel, bcs = c1free.plate.Isotropic(STEEL, 0.0, t), [c1free.periodic((2 * np.pi, 0))]
    values = free_shell(
        lambda s, y: [ufl.cos(s), ufl.sin(s), y], (2 * np.pi, 2), (8, 2), steel, t, bcs
    )
    ring = 36 / 5 * steel.D / (DENSITY * t)
    np.testing.assert_allclose(values, [0] * 6 + [ring] * 2, rtol=1e-4, atol=0)


def test_missing_slepc_is_named_and_the_rest_works(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    W = square(1, 4)
    with pytest.raises(C1FreeError, match="needs SLEPc"):
        eigensolve(forms.hessian(W), forms.mass(W))
    w = c1free.solve(forms.hessian(W) + forms.mass(W), ufl.TestFunction(W) * ufl.dx)
    assert w.x.array == pytest.approx(1)


def test_zero_constant_is_no_prescribed_value_in_an_eigenproblem():
    posed = CANTILEVER.posed()
    level = fem.Constant(posed.mesh, 0.0)
    posed.bcs = [c1free.clamped(WEST, value=level, slope=level)]
    assert_close(posed.eigenvalues(2), CANTILEVER.eigenvalues(2))
    level.value = 1.0
    with pytest.raises(C1FreeError, match="value"):
        posed.eigenvalues(2)


@pytest.mark.parallel
def test_plate_forms_follow_a_mesh_that_turns_in_space():
    W = fem.functionspace(Square("tilted").mesh, ("Lagrange", 7))
    a = forms.kirchhoff(W, c1free.plate.Isotropic(12, 0, 1))
    for _ in range(2):
        values, _ = c1free.eigensolve(a, forms.mass(W), [c1free.simply_supported()], count=1)
        assert values == pytest.approx(4 * np.pi**4, rel=1e-7)
        W.mesh.geometry.x[:] = np.roll(W.mesh.geometry.x, 1, axis=1)
