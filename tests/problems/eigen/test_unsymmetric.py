"""Flutter, follower loads and damping."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import versions
from cavity import Cavity
from dolfinx import fem, mesh
from round_plates import disc
from scipy.special import jn_zeros
from squares import square
from ufl import dx

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, forms
from dolfinx_c1free.eigen import EigenProblem, eigensolve

SUPPORTED = [c1free.simply_supported()]
ROOT = [c1free.clamped(lambda x: np.isclose(x[0], 0))]


def beam(cells=4, degree=10, length=1.0):
    msh = mesh.create_interval(MPI.COMM_WORLD, cells, [0, length])
    return fem.functionspace(msh, ("Lagrange", degree))


def flow(W):
    return ufl.TrialFunction(W).dx(0) * ufl.TestFunction(W) * dx


def follower(W, force=1):
    return force * ufl.TrialFunction(W).dx(0, 0) * ufl.TestFunction(W) * dx


ONSETS = {
    "strip": (beam, flow, SUPPORTED, 343.356426),
    "clamped strip": (beam, flow, [c1free.clamped()], 636.569131),
    "square": (lambda: square(2, 12), flow, SUPPORTED, 512.650779),
    "Beck": (beam, follower, ROOT, 20.050954),
    "Leipholz": (
        beam,
        lambda W: follower(W, 1 - ufl.SpatialCoordinate(W.mesh)[0]),
        ROOT,
        40.053737,
    ),
}


@pytest.mark.parametrize("name", ONSETS)
def test_onset_of_flutter(name):
    space, term, bcs, onset = ONSETS[name]
    load = fem.Constant((W := space()).mesh, 0.0)
    with EigenProblem(forms.hessian(W) + load * term(W), forms.mass(W), bcs) as problem:
        for side in (-1, 1):
            load.value = onset * (1 + side * 1e-7)
            first, second = problem.solve(2)[0]
            assert (first.imag > 0 and second == first.conjugate()) == (side > 0)


@pytest.mark.parametrize(
    "length, D", [pytest.param(1.0, 1.0, marks=pytest.mark.parallel), (1e-5, 1e-12), (3e3, 1e11)]
)
def test_fluttering_strip_and_its_mode(length, D):
    W = beam(length=length)
    a = D * forms.hessian(W) + 400 * D / length**3 * flow(W)
    values, modes = eigensolve(a, forms.mass(W), SUPPORTED, count=2)
    exact = 1132.86884198 + 442.84903764j
    assert values * length**4 / D == pytest.approx([exact, exact.conjugate()], rel=1e-9)

    # The mode is a sum of exp(r x) with r⁴ + 400 r = ω², and w = w'' = 0 at both ends.
    r, (x, weights) = np.roots([1, 0, 0, 400, -exact]), np.polynomial.legendre.leggauss(20)
    ends = np.array([r**0, r**2, np.exp(r), r**2 * np.exp(r)])
    shape = np.exp(np.outer(x := (x + 1) / 2, r)) @ np.linalg.svd(ends)[2][-1].conj()
    found = c1free.evaluate(modes[0], length * x[:, None]) * np.sqrt(length)
    assert found == pytest.approx(shape * found[10] / shape[10], abs=1e-6)
    assert weights / 2 @ abs(found) ** 2 == pytest.approx(1)
    assert np.angle(found[abs(found).argmax()]) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("speed", [0.01, 100])
def test_slow_flow_gives_the_same_kind_of_result(speed):
    W = beam()
    values, _ = eigensolve(forms.hessian(W) + speed * flow(W), forms.mass(W), SUPPORTED, count=1)
    n = np.arange(1, 201)
    odd = (n[:, None] + n) % 2
    coupling = 4 * odd * np.outer(n, n) / (n[:, None] ** 2 - n**2 + 1 - odd)
    inverses = np.linalg.eigvals(np.linalg.inv(np.diag((np.pi * n) ** 4) + speed * coupling))
    assert values.dtype == complex
    assert values == pytest.approx(1 / inverses.real.max(), rel=1e-8)


@pytest.mark.parametrize("shift", [pytest.param(None, marks=pytest.mark.slow), 16 * np.pi**4, 2e6])
def test_unsymmetric_mass_of_coupled_fields_with_every_copy(shift):
    """Three equal beams, of which one drives another that is half as heavy."""
    V = fem.functionspace(beam(12, 14).mesh, ("Lagrange", 14, (3,)))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b = ufl.inner(ufl.as_matrix([[1, 0, 0], [0, 1, 0], [7, 0, 0.5]]) * w, v) * dx
    a = ufl.inner(w.dx(0, 0), v.dx(0, 0)) * dx
    exact = np.outer([1, 1, 2], (np.pi * np.arange(1, 30)) ** 4).ravel()
    count = 60 if shift is None else 5
    expected = np.sort(exact[np.argsort(abs(exact - (shift or 0)))[:count]])
    values, _ = eigensolve(a, b, SUPPORTED, count=count, shift=shift)
    assert values == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parallel
def test_rayleigh_damping_with_repeated_values():
    W = square(2, 10)
    a, b = forms.hessian(W), forms.mass(W)
    values, modes = eigensolve(a, b, SUPPORTED, count=6, damping=50 * b + 1e-3 * a)
    roots = [np.roots([1, 50 + 1e-3 * k, k]) for k in np.pi**4 * np.array([4, 25, 25])]
    assert values[0] == pytest.approx(roots[0].max(), rel=1e-8)
    assert np.sort(values.imag) == pytest.approx(np.sort(np.imag(roots).ravel()), rel=1e-7)
    assert np.sort(values.real) == pytest.approx(np.sort(np.real(roots).ravel()), rel=1e-7)
    assert c1free.evaluate(modes[0], [(0.5, 0.5)]) == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_dashpot_on_a_tip_mass(unit):
    """A massless cantilever is a spring of stiffness 3, and has no other eigenvalues."""
    W = beam(2, 4)
    tip = ufl.TrialFunction(W) * ufl.TestFunction(W) * c1free.dirac(W.mesh, [(1.0,)])
    with EigenProblem(unit**2 * forms.hessian(W), tip, ROOT, damping=2 * unit * tip) as problem:
        assert problem.solve(2)[0] / unit == pytest.approx(-1 + np.array([1j, -1j]) * np.sqrt(2))
        with pytest.raises(C1FreeError, match="only 2 finite"):
            problem.solve(3)


def test_curved_cells_do_not_make_a_buckling_load_complex():
    W = fem.functionspace(disc(2, 6), ("Lagrange", 6))
    b = -ufl.div(ufl.grad(ufl.TrialFunction(W))) * ufl.TestFunction(W) * dx
    values, _ = eigensolve(forms.hessian(W), b, [c1free.clamped()], count=1)
    assert values.dtype == float
    assert values == pytest.approx(jn_zeros(1, 1) ** 2, rel=1e-5)


def test_shift_that_dwarfs_the_values_is_refused():
    W = beam()
    with pytest.raises(C1FreeError, match="too far"):
        eigensolve(forms.hessian(W), b := forms.mass(W), SUPPORTED, damping=b, shift=1e13)


def test_free_beam_in_a_viscous_fluid():
    W = beam()
    values, _ = eigensolve(forms.hessian(W), forms.mass(W), count=6, damping=forms.mass(W, 2.0))
    frequency = np.sqrt(4.730040744862704**4 - 1)
    expected = [0, 0, -2, -2, -1 + frequency * 1j, -1 - frequency * 1j]
    assert values == pytest.approx(expected, abs=1e-8)


def test_pipe_that_conveys_fluid_is_gyroscopic():
    """Against sines, for w'''' + u² w'' + 2 u β s w' + s² w = 0 with u = 2 and β = 1/2."""
    W = beam()
    a, c = forms.hessian(W) + follower(W, 4), 2 * flow(W)
    values, _ = eigensolve(a, forms.mass(W), SUPPORTED, count=2, damping=c)
    n = np.arange(1, 101)
    odd, k = (n[:, None] + n) % 2, np.pi * n
    C = 8 * odd * np.outer(n, n) / (n[:, None] ** 2 - n**2 + 1 - odd)
    roots = np.diag(np.sqrt(k**4 - 4 * k**2))
    frequency = abs(np.linalg.eigvalsh(1j * np.block([[0 * C, roots], [-roots, -C]]))).min()
    assert values == pytest.approx([1j * frequency, -1j * frequency], rel=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_left_modes_keep_their_digits_if_one_equation_is_scaled(unit):
    """On sin πx the matrix is [[s π⁴, −50], [−1, 2π⁴]]."""
    W = beam()
    V, s = W.clone(), fem.Constant(W.mesh, 1.0)
    (w, u), (v, t) = ([f(S) for S in (W, V)] for f in (ufl.TrialFunction, ufl.TestFunction))
    a = [
        [s * forms.hessian(W), -50 * u * v * dx],
        [-unit * w * t * dx, 2 * unit * forms.hessian(V)],
    ]
    b = [[forms.mass(W), None], [None, forms.mass(V, unit)]]
    with EigenProblem(a, b, [c1free.simply_supported(space=S) for S in (W, V)]) as problem:
        problem.solve(1)
        slope = c1free.sensitivity(problem, 0, s)
    assert slope == pytest.approx(np.pi**4 * (1 + np.pi**4 / np.sqrt(np.pi**8 + 200)) / 2, rel=1e-9)


@versions.needs_entity_maps
@pytest.mark.slow
def test_steel_on_water_is_seen_to_be_unsymmetric_in_millimetres_and_tonnes():
    """The pressure's terms dwarf the coupling there. Left modes differ, and gradients need them."""
    tank = mesh.create_rectangle(MPI.COMM_WORLD, [[0, -500], [1000, 0]], (6, 4))
    top = mesh.locate_entities(tank, 1, lambda x: np.isclose(x[1], 0))
    lid, to_tank = mesh.create_submesh(tank, 1, top)[:2]
    ds = ufl.ds(1, domain=tank, subdomain_data=mesh.meshtags(tank, 1, top, 1))
    W, P = fem.functionspace(lid, ("Lagrange", 6)), fem.functionspace(tank, ("Lagrange", 3))
    (w, p), (v, q) = ([f(V) for V in (W, P)] for f in (ufl.TrialFunction, ufl.TestFunction))
    factor, fluid = fem.Constant(lid, 1.0), ufl.inner(ufl.grad(p), ufl.grad(q)) * dx
    a = [[2e7 * factor * forms.hessian(W), -p * v * ds], [None, fluid]]
    b = [[forms.mass(W, 78e-9), None], [1e-9 * w * q * ds, p * q / 1480e3**2 * dx]]
    with EigenProblem(a, b, [c1free.guided()], entity_maps=[to_tank]) as problem:
        value = problem.solve(3)[0][1].real
        slope = c1free.sensitivity(problem, 1, factor)
    ends = [Cavity(2e4 * s, 78, 0.5, 1000, 1480).square_near(value, 1) for s in (0.9999, 1.0001)]
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-4, rel=1e-5)
