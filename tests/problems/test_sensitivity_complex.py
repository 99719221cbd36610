"""Gradients of complex problems: d Re J = Re(g dm), and g = dJ/dm if J is holomorphic."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from taylor import check_at_point, control, line, square
from ufl import conj, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, forms, sensitivity


def panel(m, W, place, w=None):
    """Damped and unsymmetric, with m in the matrix, the load and every kind of support."""
    u, v = ufl.TrialFunction(W) if w is None else w, ufl.TestFunction(W)
    a = (1 + 0.2j) * m * inner(grad(grad(u)), grad(grad(v))) + inner(3j * u.dx(0) - 20 * u, v)
    bcs = [
        clamped(line(0, 0), value=0.1j * m, slope=m**2 / 10),
        c1free.hinge(line(0, 0.5), stiffness=(2 + 1j) * m),
        c1free.point_support(place, value=m / 10),
    ]
    if w is None:
        return c1free.LinearProblem(a * dx, inner(5j * m, v) * dx, bcs)
    return c1free.NonlinearProblem((a + inner(w**3 - 5j * m, v)) * dx, w, bcs)


@pytest.mark.filterwarnings("ignore:The supports' data disagree")
@pytest.mark.parametrize("kind", [pytest.param("linear", marks=pytest.mark.parallel), "nonlinear"])
def test_a_holomorphic_functional_has_its_complex_derivative(kind):
    msh, W = square(2)
    m, place = control(msh, ("Lagrange", 1), 1 + 0.1j), control(msh, value=[0.8, 0.1])
    w = fem.Function(W, dtype=complex) if kind == "nonlinear" else None
    with panel(m, W, place, w) as problem:
        check_at_point(problem, m * problem.u**2, m, turn=0.6 + 0.8j, first=2e-3)
        check_at_point(problem, problem.u**2, place, first=2e-3)


@pytest.mark.parametrize(("value", "turn"), [(1.0, 1), (1 + 0j, 1j), (1 + 0.1j, 0.6 - 0.8j)])
def test_a_real_functional_follows_the_real_part(value, turn):
    msh, W = square(2)
    m = control(msh, value=value)
    with panel(m, W, [0.8, 0.1]) as problem:
        density = abs(problem.u) ** 2 + inner(problem.u.dx(0), m) + abs(m - 2) * conj(problem.u)
        check_at_point(problem, density, m, turn=turn, part=np.real, first=2e-3)


@pytest.mark.parallel
def test_a_driven_bloch_wave():
    msh, W = square(2)
    m, place, phase = control(msh, ("DG", 0)), control(msh, value=[1.0, 1.0]), control(msh)
    bcs = [c1free.periodic((1, 0), phase=2.5), c1free.periodic((0, 1), phase=phase)]
    v = ufl.TestFunction(W)
    a, L = m * inner(grad(grad(ufl.TrialFunction(W))), grad(grad(v))) * dx, inner(m**2, v) * dx
    with c1free.LinearProblem(a, L, [*bcs, c1free.point_support(place)]) as problem:
        check_at_point(problem, problem.u, place, first=2e-3, turn=-1)
        check_at_point(problem, abs(problem.u) ** 2, m, first=2e-3, part=np.real)
        problem.solve()
        with pytest.raises(C1FreeError, match="phase"):
            sensitivity(problem, problem.u * dx, phase)


def test_a_real_problem_in_complex_types_has_a_real_gradient():
    msh, W = square(1)
    q = control(msh, value=3 + 0j)
    L = inner(q, ufl.TestFunction(W)) * dx
    with c1free.LinearProblem(forms.hessian(W), L, clamped(line(0, 0))) as problem:
        slope = sensitivity(problem, abs(problem.solve()) ** 2 * c1free.dirac(msh, [(1, 0)]), q)
    assert slope.dtype == float
    assert_allclose(slope, 2 * 3 / 64, rtol=1e-9)


def test_a_real_state_needs_no_holomorphic_residual():
    """On the complex build, `inner` conjugates the unknown in most real nonlinear problems."""
    msh, W = square(1)
    w, v, q = fem.Function(W, dtype=complex), ufl.TestFunction(W), control(msh, value=9.0)
    F = inner(grad(grad(w)), grad(grad(v))) * dx + inner(inner(w, w) * w - q, v) * dx
    with c1free.NonlinearProblem(F, w, clamped(line(0, 0))) as problem:
        check_at_point(problem, w, q, first=0.1)


def test_a_residual_that_is_not_holomorphic_is_refused():
    msh, W = square(1)
    w, v, q = fem.Function(W, dtype=complex), ufl.TestFunction(W), control(msh, value=1j)
    F = inner(grad(grad(w)), grad(grad(v))) * dx + inner(abs(w) ** 2 * w - q, v) * dx
    with c1free.NonlinearProblem(F, w, clamped(line(0, 0))) as problem:
        with pytest.raises(C1FreeError, match="no complex adjoint"):
            sensitivity(problem, problem.solve() * dx, q)
