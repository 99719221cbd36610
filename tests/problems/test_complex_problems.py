"""Complex coefficients, loads and supports' data in linear problems, on either build."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import conj, dx, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, evaluate, forms, plate, results, simply_supported

POINTS = np.array([(0.5, 0.5), (0.13, 0.71), (0.9, 0.2)])
LOSS = 1 + 0.05j


def square(cells=3, degree=5, shape=()):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    W = fem.functionspace(msh, ("Lagrange", degree, shape))
    return W, ufl.TestFunction(W), ufl.SpatialCoordinate(msh)


def at(value, axis=0):
    return lambda x: np.isclose(x[axis], value)


@pytest.mark.parallel
def test_damped_square():
    W, v, _ = square(8, 10)
    a = forms.kirchhoff(W, plate.Isotropic(10.92 * LOSS, 0.3, 1.0)) - 400 * forms.mass(W)
    with c1free.LinearProblem(a, conj(v) * dx, [simply_supported()]) as problem:
        w, forces = problem.solve(), results.reactions(problem)
    # Navier's series.
    m, n = np.meshgrid(*[np.arange(1, 2000, 2)] * 2)
    terms = 16 / (np.pi**2 * m * n * (LOSS * np.pi**4 * (m * m + n * n) ** 2 - 400))
    centre = (terms * (-1.0) ** ((m + n) // 2 - 1)).sum()
    assert centre == pytest.approx(-0.03460520585 - 0.06485340388j, rel=1e-9)
    assert evaluate(w, POINTS[0]) == pytest.approx(centre, rel=1e-7)
    assert results.extreme(w).value == pytest.approx(centre, rel=1e-7)
    inertia = -400 * (terms * 4 / (np.pi**2 * m * n)).sum()
    assert (forces.foundation, *forces.supports) == pytest.approx((inertia, 1 - inertia), rel=1e-7)
    twist = -2 * 0.7 * LOSS * (terms * np.pi**2 * m * n).sum()
    assert forces.corner_forces == pytest.approx([twist] * 4, rel=1e-4)


@pytest.mark.parallel
def test_a_polynomial_is_found_from_complex_data():
    W, v, (x, y) = square()
    exact = (1 + 2j) * x**3 * y * y + 1j * y**4 + x - 3j
    # The stiffness is real but in one corner, so that some ranks see real values alone.
    k = fem.Function(fem.functionspace(W.mesh, ("DG", 0)), dtype=np.complex128)
    k.interpolate(lambda x: 5 + 70j * (x[0] + x[1] < 0.4))
    load = ufl.div(ufl.grad(ufl.div(ufl.grad(exact)))) + k * exact
    a = forms.hessian(W) + forms.foundation(W, k)
    column = c1free.point_support([(0.4, 0.45), (1 / 3, 2 / 3)], value=exact)
    with c1free.LinearProblem(a, inner(load, v) * dx, [clamped(value=exact), column]) as problem:
        w = problem.solve()
        assert evaluate(w, POINTS) == pytest.approx(evaluate(exact, POINTS), rel=1e-9)
        assert abs(evaluate(problem.theta - ufl.grad(exact), POINTS)).max() < 1e-8
    for norm in "L2", "H2":
        assert abs(evaluate(c1free.project(exact, W, norm=norm) - exact, POINTS)).max() < 1e-8
    assert evaluate(c1free.project(2j, W), POINTS) == pytest.approx([2j] * 3)


@pytest.mark.parallel
def test_real_values_cost_real_arithmetic_until_they_turn_complex():
    W, v, _ = square()
    D, q, lift = (fem.Constant(W.mesh, np.complex128(value)) for value in (1, 1, 0))
    a, L = D * forms.hessian(W), inner(q, v) * dx
    with c1free.LinearProblem(a, L, [clamped(at(0), value=lift)]) as problem:
        for D.value, q.value, lift.value in (
            (1, 1, 2),
            (1, 1j, 0),
            (1, 1, 1j),
            (LOSS, 1, 0),
            (2, 1, 0),
        ):
            w = problem.solve()
            assert w.x.array.dtype == complex
            tip, force = evaluate(w, (1, 0.3)), results.reactions(problem).supports
            assert tip == pytest.approx(expected := complex(lift.value + q.value / (8 * D.value)))
            assert force == pytest.approx([complex(q.value)])
            assert np.iscomplexobj(tip) == np.iscomplexobj(force) == bool(expected.imag)
        q.value = 1 + 1e-6j
        with pytest.raises(C1FreeError, match="changed since"):
            results.reactions(problem)


@pytest.mark.parallel
def test_beam_with_complex_hinge_slope_force_and_settlement():
    W = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 4))
    EI, k, P, s, d = 2 * LOSS, 3 + 1j, 1 - 2j, 0.1j, 0.3 + 0.2j
    a = EI * forms.hessian(W)
    bcs = [clamped(at(0), slope=-s), c1free.hinge(at(0.5), stiffness=k)]
    w = c1free.solve(a, None, bcs, point_loads=[(1.0, P)])
    flexibility = 1 / (3 * EI) + 1 / (4 * k)
    assert evaluate(w, [1.0]) == pytest.approx(s + P * flexibility)
    with c1free.LinearProblem(a, None, [*bcs, c1free.point_support([1.0], value=d)]) as problem:
        problem.solve()
        assert results.reactions(problem).columns == pytest.approx([(s - d) / flexibility])


@pytest.mark.parallel
def test_dirichlet_conditions_of_both_types():
    W, _, (x, y) = square(2, 3)
    V = fem.functionspace(W.mesh, ("Lagrange", 1))
    g, h = fem.Function(W, dtype=np.complex128), fem.Function(V, dtype=np.complex128)
    g.interpolate(lambda x: 1j * x[0] + x[1])
    h.x.array[:] = 2j
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_geometrical(W, lambda x: at(0)(x) | at(1)(x))),
        fem.dirichletbc(h, fem.locate_dofs_geometrical(V, at(0))),
        fem.dirichletbc(fem.Function(V, dtype=np.float64), fem.locate_dofs_geometrical(V, at(1))),
    ]
    laplace = inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx
    with c1free.LinearProblem([[forms.hessian(W), None], [None, laplace]], None, bcs) as problem:
        w, u = problem.solve()
        assert results.reactions(problem, V).supports == pytest.approx([0, -2j, 2j])
    assert abs(evaluate([w - 1j * x - y, u - 2j * (1 - x)], POINTS)).max() < 1e-9


def test_a_shell_scales_with_its_moduli_and_data():
    U, _, (x, y) = square(2, 5, (3,))
    arch = ufl.as_vector([ufl.sin(x), y, ufl.cos(x)])

    def solve(c, d):
        ply = plate.Orthotropic(2e3 * c, 1e3 * c, 0.3, 400 * c, 0.05, angle=0.3)
        shell = c1free.shell.Koiter(
            arch, plate.Laminate([ply, plate.Isotropic(1e3 * c, 0.3, 0.05)])
        )
        bcs = [
            shell.clamped(at(0), value=(0.1 * d, 0, 0)),
            shell.hinge(at(0.5), stiffness=0.4 * c),
            simply_supported(at(1), direction=(0, 0, 1), value=0.2 * d),
        ]
        a = shell.stiffness(U) + shell.prestress(U, 0.1 * c)
        with c1free.LinearProblem(
            a, None, bcs, point_loads=[((0.7, 0.4), (0, c * d, 0))]
        ) as problem:
            u = problem.solve()
            stress = evaluate(shell.von_mises(u), POINTS) / abs(c * d)
            return evaluate(u, POINTS) / d, results.reactions(problem).supports / (c * d), stress

    for found, expected in zip(solve(LOSS, 1 - 2j), solve(1, 1), strict=True):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-8)


def test_stiffeners_and_anisotropic_plates_take_a_loss_factor():
    W, v, _ = square(2)
    a = forms.kirchhoff(W, plate.Anisotropic(LOSS * np.eye(3), 0.1))
    sides = mesh.locate_entities_boundary(W.mesh, 1, lambda x: abs(x[1] - 0.5) > 0.49)
    ds = ufl.ds(1, domain=W.mesh, subdomain_data=mesh.meshtags(W.mesh, 1, sides, 1))
    L = conj(v) * dx + conj(v) * ds
    w = c1free.solve(a + forms.beam(W, ds, LOSS, 1 + 1j), L, [clamped(at(0))])
    assert evaluate(w, (1, 0.3)) == pytest.approx(1 / (8 * LOSS))
    assert plate.beam_moment(1j * w, ds, LOSS, [(0.25, 0)]) == pytest.approx(-0.5j * 0.75**2)


@pytest.mark.parallel
def test_conjugates_are_needed_only_in_complex_problems():
    W, v, (x, y) = square(2, 4)
    w, good, bcs = ufl.TrialFunction(W), forms.hessian(W), [clamped(at(0))]
    c = fem.Constant(W.mesh, np.complex128(1))
    local = ufl.conditional(x + y < 0.2, c, 1)
    for a, L, supports, cause in [
        (good, local * v * dx, bcs, "not conjugated"),
        (good + local * w * v * dx, conj(v) * dx, bcs, "not conjugated"),
        (good + w * v * dx, local * conj(v) * dx, bcs, "not conjugated"),
        (good, v * dx, [clamped(at(0), value=c)], "not conjugated"),
        (good + c * inner(v, w) * dx, None, bcs, "unknown conjugated"),
        (good + inner(ufl.real(w), v) * dx, c * conj(v) * dx, bcs, "unknown conjugated"),
        (good, ufl.max_value(local, 0) * conj(v) * dx, bcs, "no order"),
    ]:
        c.value = 1
        with c1free.LinearProblem(a, L, supports) as problem:
            before, c.value = problem.solve().x.array.copy(), 1 + 1j
            with pytest.raises(C1FreeError, match=cause):
                problem.solve()
            assert np.array_equal(problem.u.x.array, before)


@pytest.mark.parallel
def test_a_real_function_takes_no_complex_result():
    W, v, _ = square(2, 4)
    a, q, u = forms.hessian(W), fem.Constant(W.mesh, 8 + 0j), fem.Function(W, dtype=np.float64)
    assert c1free.solve(a, v * dx, [clamped()]).x.array.dtype == default_scalar_type
    with c1free.LinearProblem(a, inner(q, v) * dx, [clamped(at(0))], u=u) as problem:
        problem.solve()
        q.value = 1 + 1j
        with pytest.raises(C1FreeError, match="Function for it is real"):
            problem.solve()
    assert evaluate(u, (1, 0)) == pytest.approx(1)


def test_what_must_be_real():
    W, _, (x, _) = square(2, 4, (2,))
    a = forms.hessian(W) + forms.mass(W)
    for make, cause in [
        (lambda: plate.Isotropic(1, 0.3, LOSS), "thickness is complex"),
        (lambda: plate.Orthotropic(1, 1, 0.3, 1, 1, angle=1j * x), "angle is complex"),
        (lambda: plate.Isotropic(-LOSS, 0.3, 1), "real part"),
        (lambda: c1free.point_support([(0, 1j)]), "real numbers"),
        (lambda: c1free.solve(a, None, [clamped(direction=(1, 1j))]), "direction .* complex"),
        (lambda: c1free.solve(a, None, [simply_supported(direction=(1j, 1))]), "complex"),
    ]:
        with pytest.raises(C1FreeError, match=cause):
            make()
