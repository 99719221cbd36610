"""Periodic faces with a phase."""

from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, EigenProblem, eigensolve, forms, periodic

COMM = MPI.COMM_WORLD


def beam(cells=3, degree=12):
    return fem.functionspace(mesh.create_unit_interval(COMM, cells), ("Lagrange", degree))


def plane_waves(k, shifts, count):
    """The least |k + G| over the reciprocal lattice."""
    steps = np.array(list(product(range(-3, 4), repeat=len(k))))
    return np.sort(np.linalg.norm(k + 2 * np.pi * steps @ np.linalg.inv(shifts).T, axis=1))[:count]


@pytest.mark.parametrize("cells", [1, 3])
def test_sweep_of_a_beam_through_its_zone(cells):
    W = beam(cells, 18 - 2 * cells)
    phase = fem.Constant(W.mesh, 0.0)
    with EigenProblem(forms.hessian(W), forms.mass(W), [periodic(1, phase=phase)]) as problem:
        for phase.value in (1.0, 0.0, -2.0, np.pi, 1e-3, 2 * np.pi, 8.0):
            values, modes = problem.solve(3)
            exact = plane_waves([phase.value.real], [[1.0]], 3) ** 4
            assert values.dtype == float
            assert values == pytest.approx(exact, rel=1e-6, abs=1e-30)
            for mode in (modes[0], modes[1].dx(0)):
                start, end = c1free.evaluate(mode, [(0.0,), (1.0,)])
                assert end == pytest.approx(np.exp(1j * phase.value) * start, abs=1e-8)


@pytest.mark.parametrize("family", ["morgan-scott", "argyris"])
def test_hexagon_with_three_shifts(family):
    angles = np.pi / 3 * np.arange(6)
    x = np.round(np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), (0, 0)]), 6)
    cells = np.array([[6, i, (i + 1) % 6] for i in range(6)])[: 6 * (COMM.rank == 0)]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    W = fem.functionspace(mesh.create_mesh(COMM, cells, x=x, e=domain), ("Lagrange", 9))
    shifts, k = x[:3] + x[1:4], np.array([0.7, -0.4])
    bcs = [periodic(shift, phase=round(k @ shift + 2 * np.pi, 7)) for shift in shifts]
    values, _ = eigensolve(forms.hessian(W), forms.mass(W), bcs, count=2, family=family)
    assert values == pytest.approx(plane_waves(k, shifts[:2], 2) ** 4, rel=1e-5)
    with pytest.raises(C1FreeError, match="contradict"):
        eigensolve(forms.hessian(W), forms.mass(W), [*bcs[:2], periodic(shifts[2])])


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.parallel), 3])
def test_forced_plane_wave_in_a_spline_and_a_vector_field(dim):
    """Δ²w + div u = f and u − Δu = ∇w, for f = exp(i k·x)."""
    msh = mesh.create_unit_square(COMM, 2, 2) if dim == 2 else mesh.create_unit_cube(COMM, 1, 1, 1)
    spaces = [fem.functionspace(msh, ("Lagrange", *rest)) for rest in ((8,), (5, (dim,)))]
    mixed, k = ufl.MixedFunctionSpace(*spaces), np.array([0.9, -0.5, 0.3])[:dim]
    (w, u), (v, z) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    a = inner(grad(grad(w)), grad(grad(v))) + inner(ufl.div(u), v)
    a += inner(u - grad(w), z) + inner(grad(u), grad(z))
    f = ufl.exp(1j * ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(msh)))
    bcs = [periodic(shift, phase=k @ shift) for shift in np.eye(dim)]
    w, u = c1free.solve(a * dx, inner(f, v) * dx, bcs)
    x = np.array([*product((0, 1), repeat=dim), (0.3, 0.6, 0.2)[:dim]])
    exact = np.exp(1j * x @ k) / ((k @ k) ** 2 - k @ k / (1 + k @ k))
    assert c1free.evaluate(w, x) == pytest.approx(exact, rel=1e-5)
    assert c1free.evaluate(u, x) == pytest.approx(np.outer(exact, 1j * k) / (1 + k @ k), rel=1e-4)


def test_load_and_gradient_follow_a_changed_phase():
    W = beam()
    k, x = fem.Constant(W.mesh, 1.0), ufl.SpatialCoordinate(W.mesh)[0]
    L = inner(ufl.exp(1j * k * x), ufl.TestFunction(W)) * dx
    with c1free.LinearProblem(forms.hessian(W), L, [periodic(1, phase=k)]) as problem:
        for k.value in (1.0, -2.5):
            w, exact = problem.solve(), np.exp(1j * k.value) / k.value**4
            assert c1free.evaluate(w, [(1.0,)]) == pytest.approx(exact, rel=1e-9)
            slope = c1free.evaluate(problem.theta, [(1.0,)])
            assert slope.ravel() == pytest.approx(1j * k.value * exact, rel=1e-9)
        k.value = 0.0
        with pytest.raises(C1FreeError, match="move freely"):
            problem.solve()


def test_wave_in_time():
    W = beam(2, 8)
    w, w_t, w_tt = (fem.Function(W, dtype=complex) for _ in range(3))
    w.interpolate(lambda x: np.exp(1j * x[0]))
    F = ufl.action(forms.mass(W), w_tt) + ufl.action(forms.hessian(W), w)
    with c1free.TimeProblem(F, w, [periodic(1, phase=1)], u_t=w_t, u_tt=w_tt) as problem:
        problem.solve(1.0)
    assert c1free.evaluate(w, [(1.0,)]) == pytest.approx(np.exp(1j) * np.cos(1), rel=1e-3)


@pytest.mark.parametrize(
    "case, height",
    [
        pytest.param("hinge", 1.0, marks=pytest.mark.parallel),
        ("hinge", 0.03),
        ("wall", 1.0),
        ("columns", 1.0),
        ("rib", 0.1),
    ],
)
def test_three_bays_have_the_waves_of_one(case, height):
    """Their spectrum is that of the phases 0 and ±2π/3, on any mesh. All acts on the seam."""

    def spectrum(bays, phase, count):
        msh = mesh.create_rectangle(COMM, [(0, 0), (bays, height)], (2 * bays, 1))
        W = fem.functionspace(msh, ("Lagrange", 5))
        w, v, X = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(msh)
        a, bcs = forms.hessian(W), [periodic((bays, 0), phase=phase)]
        bcs.append(c1free.simply_supported(lambda x: np.isclose(x[1], 0)))

        def seams(x):
            return np.isclose(x[0], np.round(x[0]))

        if case == "rib":
            stiffness = avg(50 + 40 * ufl.cos(2 * np.pi * X[0]))
            a += stiffness * inner(avg(grad(w)), avg(grad(v))) * dS
        elif case == "columns":
            bcs.append(c1free.point_support(list(product(range(bays + 1), (height / 3, height)))))
        elif case == "hinge":
            bcs.append(c1free.hinge(seams, stiffness=2.0))
        else:
            bcs.append(c1free.simply_supported(mesh.locate_entities(msh, 1, seams)))
        return eigensolve(a, forms.mass(W), bcs, count=count)[0]

    waves = spectrum(1, 2 * np.pi / 3, 2)
    expected = np.sort([*spectrum(1, 0, 3), *waves, *waves])[:4]
    assert spectrum(3, 0, 4) == pytest.approx(expected, rel=1e-8)


def test_what_a_phase_does_not_go_with():
    W = beam(2, 4)
    a, b, v, bloch = forms.hessian(W), forms.mass(W), ufl.TestFunction(W), periodic(1, phase=1)
    L, w = inner(1, v) * dx, fem.Function(W, dtype=complex)
    for bad in (1j, np.nan, (1, 2), w, fem.Constant(W.mesh, (1.0, 2.0))):
        with pytest.raises(C1FreeError, match="phase"):
            periodic(1, phase=bad)
    with pytest.raises(C1FreeError, match="must be real"):
        eigensolve(a, b, [periodic(1, phase=fem.Constant(W.mesh, 1j))])
    with pytest.raises(C1FreeError, match="does not take with a phase"):
        c1free.solve(a, L, [bloch, c1free.point_support([(0.5,)], value=1.0)])
    with pytest.raises(C1FreeError, match="not available with a nonlinear"):
        c1free.NonlinearProblem(ufl.action(a, w) - L, w, [bloch])
    with c1free.LinearProblem(a, L, [bloch]) as problem:
        problem.solve()
        with pytest.raises(C1FreeError, match="phase"):
            c1free.results.reactions(problem)
