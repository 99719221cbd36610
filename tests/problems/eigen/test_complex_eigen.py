"""Hermitian, complex symmetric and general complex eigenproblems, and complex shifts."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from squares import square
from ufl import dx, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, EigenProblem, eigensolve, forms

SUPPORTED = [c1free.simply_supported()]
BEAM = (np.pi * np.arange(1, 9)) ** 4
SLEPC = {"eps_type": "krylovschur"}


def beam(cells=4, degree=12, shape=(), ends=(0, 1)):
    msh = mesh.create_interval(MPI.COMM_WORLD, cells, ends)
    W = fem.functionspace(msh, ("Lagrange", degree, shape))
    return W, ufl.TrialFunction(W), ufl.TestFunction(W)


@pytest.mark.parallel
def test_orr_sommerfeld():
    """Plane Poiseuille flow at Re = 10⁴ and α = 1, to the digits of Orszag (1971)."""
    W, w, v = beam(8, 16, ends=(-1, 1))
    U = 1 - ufl.SpatialCoordinate(W.mesh)[0] ** 2
    Lw, Lv = w.dx(0, 0) - w, v.dx(0, 0) - v
    a = (inner(Lw, Lv) / 1e4j - inner(U * Lw + 2 * w, v)) * dx
    c, _ = eigensolve(a, -inner(Lw, v) * dx, [c1free.clamped()], count=1, shift=0.25 + 0.01j)
    assert [c[0].real, c[0].imag] == pytest.approx([0.23752649, 0.00373967], abs=5e-9)


@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.parallel), SLEPC])
def test_hermitian_values_come_as_often_as_they_occur(options):
    """Three beams, coupled by a matrix with the eigenvalues 1, 3 and 1."""
    _, w, v = beam(8, 10, (3,))
    M = ufl.as_matrix([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])
    a, b = inner(M * w.dx(0, 0), v.dx(0, 0)) * dx, inner(w, v) * dx
    values, modes = eigensolve(a, b, SUPPORTED, count=5, petsc_options=options)
    assert values.dtype == float
    assert values == pytest.approx(np.pi**4 * np.array([1, 1, 3, 16, 16]), rel=1e-9)
    x, weights = np.polynomial.legendre.leggauss(30)
    rows = np.array([c1free.evaluate(mode, (x[:, None] + 1) / 2) for mode in modes])
    gram = np.einsum("iqk,q,jqk->ij", rows, weights / 2, rows.conj())
    assert gram == pytest.approx(np.eye(5), abs=1e-7)
    assert rows[2, :, 0] == pytest.approx(1j * rows[2, :, 1], abs=1e-8)


def test_lowest_of_a_hermitian_problem_with_a_complex_mass():
    _, w, v = beam(shape=(2,))
    b = inner(ufl.as_matrix([[2, 1j], [-1j, 2]]) * w, v) * dx
    a = inner(w.dx(0, 0), v.dx(0, 0)) * dx - 2e3 * b
    values, _ = eigensolve(a, b, SUPPORTED, count=3, which="lowest")
    assert values + 2e3 == pytest.approx(np.pi**4 * np.array([1 / 3, 1, 16 / 3]), rel=1e-8)


def test_form_that_is_hermitian_after_integration_by_parts():
    W, w, v = beam()
    a = inner(w.dx(0, 0), v.dx(0, 0)) * dx + inner(500j * w.dx(0), v) * dx
    values, _ = eigensolve(a, forms.mass(W), [c1free.periodic(1)], count=3, shift=1j)
    k = 2 * np.pi * np.array([1, 0, -1])
    assert values.dtype == float
    assert values == pytest.approx(k**4 - 500 * k, rel=1e-9)


@pytest.mark.parametrize("loss", [1e-9, 0.05])
def test_loss_factor_with_repeated_values(loss):
    W = square(2, 10)
    modulus = fem.Constant(W.mesh, 1 + 0j)
    exact = np.pi**4 * np.array([4, 25, 25])
    with EigenProblem(modulus * forms.hessian(W), forms.mass(W), SUPPORTED) as problem:
        assert problem.solve(3)[0].dtype == float
        modulus.value = 1 + loss * 1j
        values, modes = problem.solve(3)
        assert values.real == pytest.approx(exact, rel=1e-7)
        assert values.imag == pytest.approx(loss * exact, rel=1e-3)
        assert c1free.evaluate(modes[0], [(0.5, 0.5)]) == pytest.approx(2, rel=1e-7)
        with pytest.raises(C1FreeError, match="Hermitian"):
            problem.solve(1, which="lowest")


@pytest.mark.parametrize("sign", [1, -1])
def test_complex_shift_picks_one_of_a_fluttering_pair(sign):
    W, w, v = beam()
    a = forms.hessian(W) + 400 * w.dx(0) * v * dx
    values, _ = eigensolve(a, forms.mass(W), SUPPORTED, count=1, shift=1e3 + sign * 4e2j)
    assert values == pytest.approx([1132.86884198 + sign * 442.84903764j], rel=1e-9)


@pytest.mark.parametrize("modulus", [1, 1 + 0.1j])
def test_damped_values_near_a_frequency(modulus):
    W, w, v = beam()
    roots = np.concatenate([np.roots([1, 3, modulus * k]) for k in BEAM])
    a, c = modulus * forms.hessian(W), 3 * inner(w, v) * dx
    values, _ = eigensolve(a, forms.mass(W), SUPPORTED, count=3, damping=c, shift=90j)
    exact = roots[np.argsort(abs(roots - 90j))[:3]]
    assert values[np.argsort(values.imag)] == pytest.approx(exact[np.argsort(exact.imag)], rel=1e-9)
    assert np.all(np.diff(values.real) > -1e-6)


@pytest.mark.parametrize("count", [1, 3])
def test_real_problem_has_its_pairs_in_order_on_either_build(count):
    W, _, _ = beam(2, 10, (2,))
    a, b = forms.hessian(W), forms.mass(W)
    values, _ = eigensolve(a, b, SUPPORTED, count=count, damping=2 * b)
    assert values[0] == pytest.approx(-1 + 1j * np.sqrt(BEAM[0] - 1))
    assert values.sum() == pytest.approx(values[0] - count + 1)


def test_complex_forms_need_their_conjugates():
    W, w, v = beam(2, 4)
    a, b, bare = forms.hessian(W), forms.mass(W), 1j * w * v * dx
    for pair, damping in [((a + bare, b), None), ((a, b + bare), None), ((a, b), bare)]:
        with pytest.raises(C1FreeError, match="not conjugated"):
            eigensolve(*pair, SUPPORTED, count=1, damping=damping)
