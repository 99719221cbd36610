"""Complex Newton problems and time steps against closed forms, and what refuses them."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx
from squares import integral, square
from ufl import conj, div, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, NonlinearProblem, TimeProblem
from dolfinx_c1free.linalg.scalars import COMPLEX_BUILD

POINTS = np.array([(0.31, 0.47), (0.8, 0.13)])
NONLINEARITIES = {
    "holomorphic": lambda u: u**3,
    "modulus": lambda u: abs(u) ** 2 * u,
    "conjugate": lambda u: 1j * conj(u) * u * u + conj(u),
    "parts": lambda u: ufl.imag(u) * ufl.real(u) + 1j * ufl.max_value(ufl.real(u), -9),
    "gradient": lambda u: 0.1 * inner(grad(u), grad(u)),
}


def unknowns(count=1, n=2, degree=5):
    W = square(n, degree)
    return ufl.TestFunction(W), *(fem.Function(W, dtype=complex) for _ in range(count))


def bending(u, v):
    return inner(div(grad(u)), div(grad(v))) * dx


def at_points(expression):
    return c1free.evaluate(expression, POINTS)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.parallel] * (n == "modulus")) for n in NONLINEARITIES],
)
def test_newton_converges_quadratically_to_a_polynomial(name):
    (v, u), g = unknowns(), NONLINEARITIES[name]
    x, y = ufl.SpatialCoordinate(u.function_space.mesh)
    exact = 1 + 0.5j * x**2 * y + (2 - 1j) * x * y**3
    F = (0.01 + 0.002j) * bending(u - exact, v) + inner(g(u) - g(exact), v) * dx
    with NonlinearProblem(F, u, [c1free.clamped(value=exact)]) as problem:
        assert np.abs(at_points(problem.solve() - exact)).max() < 1e-10
        assert problem.solver.getIterationNumber() <= 6


@pytest.mark.parametrize("search", ["basic", "bt"])
def test_a_problem_turns_complex_and_back(search):
    """The uniform root of u + |u|² u = f has the phase of f. For |f| = 2 and 10, |u| = 1 and 2."""
    v, u = unknowns()
    f = fem.Constant(u.function_space.mesh, np.complex128(2))
    F = bending(u, v) + inner(u + abs(u) ** 2 * u - f, v) * dx
    options = {"snes_linesearch_type": search}
    with NonlinearProblem(F, u, [c1free.guided()], petsc_options=options) as problem:
        for f.value, root in (2, 1), (6 + 8j, 1.2 + 1.6j), (-2j, -1j), (10, 2):
            assert at_points(problem.solve()) == approx(root, abs=1e-9)


@pytest.mark.parallel
def test_a_bloch_wave_travels():
    """i u_t = u⁗ turns exp(ikx) at the rate k⁴. The midpoint rule makes that (2/h) atan(k⁴h/2)."""
    W = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 2), ("Lagrange", 9))
    u, u_t, v = fem.Function(W, dtype=complex), fem.Function(W, dtype=complex), ufl.TestFunction(W)
    k, h, points = 1.5, 0.1, np.array([[0.2], [0.9]])
    u.interpolate(lambda x: np.exp(1j * k * x[0]))
    F, bcs = inner(1j * u_t, v) * dx - bending(u, v), [c1free.periodic((1,), phase=k)]
    TimeProblem(F, u, bcs, u_t=u_t, dt=h, petsc_options={"ts_type": "theta"}).solve(2 * h)
    exact = np.exp(1j * (k * points[:, 0] - 4 * np.arctan(k**4 * h / 2)))
    assert c1free.evaluate(u, points) == approx(exact, abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("in_time", [False, True])
def test_data_that_are_complex_at_one_end_only(in_time):
    """The ranks away from that end see real data. The beam settles into Hermite's cubic."""
    W = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 6), ("Lagrange", 3))
    u, u_t, v = fem.Function(W, dtype=complex), fem.Function(W, dtype=complex), ufl.TestFunction(W)
    bcs = [c1free.clamped(lambda x: x[0] < 0.01, value=1j), c1free.clamped(lambda x: x[0] > 0.99)]
    F = bending(u, v) + inner(u_t, v) * dx
    if in_time:
        TimeProblem(F, u, bcs, u_t=u_t, dt=1e4, petsc_options={"ts_type": "beuler"}).solve(2e4)
    else:
        NonlinearProblem(F, u, bcs).solve()
    assert c1free.evaluate(u, [(0.25,)]) == approx(1j * 27 / 32, abs=1e-9)


def test_a_residual_that_is_real_at_the_guess():
    """u + i u² = 1 has the root i (1 − √(1 + 4i)) / 2. The user's Jacobian serves."""
    v, u = unknowns()
    F = bending(u, v) + inner(u + 1j * u**2 - 1, v) * dx
    with NonlinearProblem(F, u, [c1free.guided()], J=ufl.derivative(F, u)) as problem:
        assert at_points(problem.solve()) == approx(0.5j * (1 - np.sqrt(1 + 4j)), abs=1e-9)


def test_a_point_force_that_is_not_holomorphic():
    """With the flexibility c at the point, u = c (f − k conj(u)) there."""
    v, u = unknowns()
    point, bcs = POINTS[0], [c1free.clamped()]
    with NonlinearProblem(bending(u, v), u, bcs, point_loads=[(point, 1.0)]) as problem:
        c = at_points(problem.solve())[0].real
    loads = [(point, (3 + 1j - 0.5 * conj(u)) / c)]
    with NonlinearProblem(bending(u, v), u, bcs, point_loads=loads) as problem:
        assert at_points(problem.solve())[0] == approx(2 + 2j, abs=1e-9)


@pytest.mark.parallel
def test_the_midpoint_rule_keeps_the_norm_of_a_wave_function():
    """i u_t = Δ²u + |u|² u."""
    v, u, u_t = unknowns(2)
    msh = u.function_space.mesh
    u.interpolate(lambda x: 40 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (1 + 1j * x[0]))
    F = inner(1j * u_t - abs(u) ** 2 * u, v) * dx - 0.01 * bending(u, v)
    before, start = integral(abs(u) ** 2, msh), at_points(u)
    options = {"ts_type": "theta", "ts_theta_theta": 0.5}
    bcs = [c1free.simply_supported()]
    with TimeProblem(F, u, bcs, u_t=u_t, dt=0.02, petsc_options=options) as problem:
        assert np.abs(at_points(problem.solve(0.06)) - start).min() > 0.05
    assert integral(abs(u) ** 2, msh) == approx(before, rel=1e-9)


def test_a_mode_of_the_schroedinger_equation_turns_at_its_frequency():
    """i u_t = Δ²u, from a real start. The error falls as dt²."""
    errors, omega = [], 4 * np.pi**4
    for steps in 10, 20:
        v, u, u_t = unknowns(2, degree=8)
        u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
        F, exact = inner(1j * u_t, v) * dx - bending(u, v), at_points(u) * np.exp(-1j)
        bcs = [c1free.simply_supported()]
        with TimeProblem(F, u, bcs, u_t=u_t, dt=1 / omega / steps) as problem:
            errors.append(np.abs(at_points(problem.solve(1 / omega)) - exact).max())
            assert problem.factorisations == 1
    # The alpha method's constant is between the midpoint rule's 1/12 and the 1/3 of BDF2.
    assert errors[0] < 0.1**2 / 3 and errors[0] / errors[1] == approx(4, rel=0.15)


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        (lambda u, u_t, t: u_t - 1j * conj(u), np.cosh(0.5) + 1j * np.sinh(0.5)),
        (lambda u, u_t, t: conj(u_t) - 1j * u, np.cosh(0.5) - 1j * np.sinh(0.5)),
        (lambda u, u_t, t: u_t - ufl.exp(1j * t), 1 + 1j - 1j * np.exp(0.5j)),
    ],
    ids=["conjugate", "conjugate rate", "real at first"],
)
def test_chosen_steps_follow_a_uniform_state(equation, exact):
    v, u, u_t = unknowns(2, n=1)
    u.x.array[:], t = 1, fem.Constant(u.function_space.mesh, 0.0)
    F = bending(u, v) + inner(equation(u, u_t, t), v) * dx
    with TimeProblem(F, u, [c1free.guided()], u_t=u_t, t=t, rtol=1e-4) as problem:
        assert at_points(problem.solve(0.5)) == approx(exact, abs=2e-3)


def test_second_order_with_supports_that_turn():
    v, u, u_t, u_tt = unknowns(3)
    (x, y), t = (
        ufl.SpatialCoordinate(u.function_space.mesh),
        fem.Constant(u.function_space.mesh, 0.0),
    )
    exact = ufl.exp(1j * t) * (1 + x**3 * y)
    u.interpolate(lambda x: 1 + x[0] ** 3 * x[1])
    u_t.x.array[:] = 1j * u.x.array
    F = inner(u_tt + exact, v) * dx + 1e-3 * bending(u - exact, v)
    bcs = [c1free.clamped(value=exact)]
    with TimeProblem(F, u, bcs, u_t=u_t, u_tt=u_tt, t=t, dt=0.025) as problem:
        # The midpoint rule lags by t dt² / 12.
        assert np.abs(at_points(problem.solve(0.5) - exact)).max() < 1e-4


def test_complex_functions_take_the_steps_of_real_ones_in_a_real_problem():
    W, times = square(1, 5), []
    for dtype in float, complex:
        v, u, u_t = ufl.TestFunction(W), *(fem.Function(W, dtype=dtype) for _ in range(2))
        u.x.array[:] = 1
        F = inner(grad(grad(v)), grad(grad(u))) * dx + (u_t + u) * v * dx
        with TimeProblem(F, u, [c1free.guided()], u_t=u_t) as problem:
            times.append(list(problem.steps(0.5)))
    assert times[0] == approx(times[1], rel=1e-6)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda u, v: 1j * conj(v), "u is real"),
        (lambda u, v: 1j * u * conj(v) + conj(v), "u is real"),
    ],
)
@pytest.mark.parametrize("in_time", [False, True])
def test_a_real_function_is_left_alone(load, message, in_time):
    W = square(1, 5)
    v, u, u_t = ufl.TestFunction(W), fem.Function(W, dtype=float), fem.Function(W, dtype=float)
    F, bcs = bending(u, v) + (inner(u_t, v) + load(u, v)) * dx, [c1free.simply_supported()]
    with pytest.raises(C1FreeError, match=message):
        TimeProblem(F, u, bcs, u_t=u_t).solve(1) if in_time else NonlinearProblem(F, u, bcs).solve()
    assert not u.x.array.any()


def test_a_real_script_steps_back_from_a_negative_root():
    """From 9, Newton's full step for √u = 1 ends at −3."""
    v, u = unknowns(n=1)
    u.x.array[:], options = 9, {"snes_linesearch_type": "bt"}
    F = bending(u, v) + (ufl.sqrt(u) - 1) * v * dx
    with NonlinearProblem(F, u, [c1free.guided()], petsc_options=options) as problem:
        assert at_points(problem.solve()) == approx(1)


def test_a_complex_state_needs_conjugated_test_functions():
    v, u, u_t = unknowns(2, n=1)
    u.x.array[:] = 1j
    F = bending(v, u) + u_t * v * dx
    with pytest.raises(C1FreeError, match="conjugated"):
        TimeProblem(F, u, [c1free.guided()], u_t=u_t).solve(1)


@pytest.mark.parallel
@pytest.mark.parametrize("place", ["load", "matrix", "guess", "support"])
def test_contact_refuses_complex_numbers(place):
    v, u = unknowns()
    u.x.array[:] = 1j * (place == "guess") * (MPI.COMM_WORLD.rank == 0)
    F = (1 + 1j * (place == "matrix")) * bending(u, v) + inner(1 + 1j * (place == "load"), v) * dx
    bcs = [c1free.clamped(value=1e-4j if place == "support" else 0), c1free.obstacle(lower=-1e-4)]
    with pytest.raises(C1FreeError, match=r"obstacle.*real|[cC]omplex.*obstacle"):
        NonlinearProblem(F, u, bcs).solve()


def test_continuation_refuses_a_path_that_turns_complex():
    v, u = unknowns(n=1)
    load = fem.Constant(u.function_space.mesh, 0.0)
    F = bending(u, v) + inner(u - 1j * load, v) * dx
    with NonlinearProblem(F, u, [c1free.guided()]) as problem:
        with pytest.raises(C1FreeError, match="continuation needs real numbers"):
            list(c1free.continuation(problem, load, until=1))
        load.value = 2
        assert at_points(problem.solve()) == approx(2j)


@pytest.mark.parametrize(("stiffness", "load"), [(1j, 1), (1, 1j)])
def test_algorithm_1_refuses_complex_numbers(stiffness, load):
    v, u = unknowns()
    a, L = stiffness * bending(ufl.TrialFunction(u.function_space), v), load * conj(v) * dx
    with pytest.raises(C1FreeError, match="since the problem is complex"):
        c1free.solve(a, L, [c1free.clamped()], method="three-step")


def test_the_operator_of_a_complex_form():
    """It is the real form's, divided by the factor, and so is its transpose."""
    v, u = unknowns()
    a, L = bending(ufl.TrialFunction(u.function_space), v), conj(v) * dx
    real, scaled = (c1free.LinearProblem(c * a, L, [c1free.clamped()]) for c in (1, 2 + 1j))
    load, x = real.operator.createVecs()
    load.setRandom()
    if not COMPLEX_BUILD:
        with pytest.raises((C1FreeError, PETSc.Error)) as caught:
            scaled.operator.mult(load, x)
        assert "complex build" in str(caught.value.__cause__ or caught.value)
        return
    exact = real.operator * load / (2 + 1j)
    for product in scaled.operator.mult, scaled.operator.multTranspose:
        product(load, x)
        assert (x - exact).norm() < 1e-9 * exact.norm()
