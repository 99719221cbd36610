"""Gradients of eigenvalues."""

import numpy as np
import pytest
import round_plates
import surfaces
import ufl
from cavity import Cavity
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from taylor import COMM, check_taylor, control, line, square
from ufl import dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, C1FreeWarning, EigenProblem, clamped, forms, sensitivity

west = line(0, 0)
parallel = pytest.mark.parallel


def arguments(W):
    return ufl.TrialFunction(W), ufl.TestFunction(W)


def check_value(problem, index, m, **options):
    def solve():
        return problem.solve(index + 1)[0][index]

    check_taylor(solve, m, lambda: sensitivity(problem, index, m), **options)


@pytest.mark.parametrize(
    "kind", [pytest.param("vibration", marks=parallel), "buckling", "unsymmetric", "damped"]
)
def test_a_control_in_every_form_and_a_hinge_and_the_place_of_a_column(kind):
    msh, W = square(2)
    (w, v), x = arguments(W), ufl.SpatialCoordinate(msh)
    m, place = control(msh, ("Lagrange", 1)), control(msh, value=[[0.8, 0.1], [0.5, 0.0]])
    a, b = m**3 * inner(grad(grad(w)), grad(grad(v))) * dx, m * inner(w, v) * dx
    if kind == "buckling":
        b = m * (inner(w.dx(0), v.dx(0)) - 3 * inner(w.dx(1), v.dx(1))) * dx
    if kind == "unsymmetric":
        a += 300 * m * inner(w.dx(1), v) * dx
    damping = 5 * m**2 * x[0] * inner(w, v) * dx if kind == "damped" else None
    joint = c1free.hinge(line(1, 0.5), stiffness=2 * m)
    bcs = [clamped(west), joint, c1free.point_support(place)]
    with EigenProblem(a, b, bcs, damping=damping) as problem:
        for each in m, place:
            check_value(problem, 0, each, first=2e-3)


def test_a_double_value_on_a_curved_mesh_without_symmetry():
    """Stiffness along x favours one mode over the other. Their mean is as for half of it in all."""
    x, cells = round_plates.fan(2)
    x[np.hypot(*x.T) < 0.9] += 0.2, 0.1
    W = fem.functionspace(round_plates.curved((x, cells), 5), ("Lagrange", 6))
    (w, v), m = arguments(W), control(W.mesh, value=[0.0, 0.0])
    more = m[0] * inner(w.dx(0), v.dx(0)) + m[1] * inner(grad(w), grad(v))
    with EigenProblem(forms.hessian(W) + more * dx, forms.mass(W), [clamped()]) as problem:
        first, second = problem.solve(3)[0][1:]
        assert 1e-6 < second / first - 1 < 1e-3
        apart = [sensitivity(problem, index, m, gap=0) for index in (1, 2)]
        for count, index in (3, 2), (2, 1):
            values = problem.solve(count)[0].copy()
            with pytest.warns(C1FreeWarning, match="repeated: 2 values"):
                mean = sensitivity(problem, index, m)
            assert_allclose(mean[0], mean[1] / 2, rtol=1e-4)
            assert_allclose(mean, np.mean(apart, axis=0), rtol=1e-6)
            assert_allclose(problem.values, values, rtol=0)


@pytest.mark.parametrize("damped", [False, True])
def test_the_double_value_of_a_square(damped):
    """Its modes sin(πx) sin(2πy) and sin(2πx) sin(πy) gain π² and 4π², whose mean is 5π²/2."""
    msh, W = square(2, 8, diagonal=mesh.DiagonalType.crossed)
    (w, v), m = arguments(W), control(msh, value=0.0)
    a, c = forms.hessian(W) + m * inner(w.dx(0), v.dx(0)) * dx, forms.mass(W) if damped else None
    with EigenProblem(a, forms.mass(W), [c1free.simply_supported()], damping=c) as problem:
        value = problem.solve(2 + damped)[0][-1]
        with pytest.warns(C1FreeWarning, match="repeated: 2 values"):
            slope = sensitivity(problem, -1, m)
    assert_allclose(slope, 2.5 * np.pi**2 / (-1 - 2 * value if damped else 1), rtol=1e-6)


def test_rigid_motions_are_one_cluster():
    msh, W = square(1)
    soil = control(msh, value=0.0)
    with EigenProblem(forms.hessian(W) + forms.mass(W, soil), forms.mass(W, 2.0)) as problem:
        problem.solve(1)
        with pytest.warns(C1FreeWarning, match="repeated: 3 values"):
            assert_allclose(sensitivity(problem, 0, soil), 0.5, rtol=1e-8)


def test_defective_values_have_no_gradient():
    """Two beams with the stiffness matrix [[2, m], [−m, 4]] have λ = (3 ± √(1 − m²)) π⁴."""
    msh = mesh.create_unit_interval(COMM, 2)
    W, m = fem.functionspace(msh, ("Lagrange", 9, (2,))), control(msh, value=0.6)
    w, v = arguments(W)
    a = inner(ufl.as_matrix([[2, m], [-m, 4]]) * w.dx(0, 0), v.dx(0, 0)) * dx
    with EigenProblem(a, inner(w, v) * dx, [c1free.simply_supported()]) as problem:
        for m.value in 0.6, 0.9999, 1.25:
            value = problem.solve(1)[0][0] / np.pi**4
            assert_allclose(sensitivity(problem, 0, m) / np.pi**4, m.value / (3 - value), rtol=1e-6)
        for m.value, gap in (1.0, 0), (1.0, 1e-3), (1 - 1e-8, 1e-3):
            problem.solve(1)
            with pytest.raises(C1FreeError, match="defective"):
                sensitivity(problem, 0, m, gap=gap)


def test_a_shell():
    msh = surfaces.mapped(lambda s, t: (np.sin(s), t, np.cos(s)), 2, 1, 5)
    U, t = fem.functionspace(msh, ("Lagrange", 5, (3,))), control(msh, ("DG", 0))
    shell = c1free.shell.Koiter(msh, c1free.plate.Isotropic(12e3, 0.3, t / 10))
    bcs = [shell.clamped(west), shell.hinge(line(0, np.sin(0.5)), stiffness=t**2)]
    with EigenProblem(shell.stiffness(U), t * inner(*arguments(U)) * dx, bcs) as problem:
        check_value(problem, 1, t)


def test_the_low_values_of_a_thin_shell_are_no_cluster():
    """They lie far below the geometric mean of bending and stretching. Each goes as 1 / density."""
    msh = surfaces.mapped(lambda s, t: (np.sin(s), t, np.cos(s)), 2, 1, 7)
    U, density = fem.functionspace(msh, ("Lagrange", 7, (3,))), control(msh)
    shell = c1free.shell.Koiter(msh, c1free.plate.Isotropic(210e9, 0.3, 1e-4))
    with EigenProblem(shell.stiffness(U), forms.mass(U, density), [shell.clamped(west)]) as problem:
        value = problem.solve(1)[0][0]
        assert_allclose(sensitivity(problem, 0, density, gap=0.05), -value, rtol=1e-5)


@parallel
def test_the_group_velocity_of_a_beam():
    """A wave exp(ikx) has λ = k⁴. The second band has k = phase − 2π."""
    msh = mesh.create_unit_interval(COMM, 3)
    W, phase = fem.functionspace(msh, ("Lagrange", 10)), control(msh, value=1.0)
    with EigenProblem(
        forms.hessian(W), forms.mass(W), [c1free.periodic(1, phase=phase)]
    ) as problem:
        problem.solve(2)
        slope = sensitivity(problem, 1, phase)
    assert slope.dtype == float
    assert_allclose(slope, 4 * (1 - 2 * np.pi) ** 3, rtol=1e-8)


@pytest.mark.parametrize("loss", [0, pytest.param(0.1j, marks=pytest.mark.slow)])
def test_bloch_waves_by_their_phases_a_stiffness_and_a_pin(loss):
    msh, W = square(2)
    (w, v), m = arguments(W), control(msh, ("DG", 0))
    phases, place = (
        [control(msh, value=p) for p in (0.9, 0.0 if loss else 0.4)],
        control(msh, value=[[0.9, 0.2], [1, 1]]),
    )
    a = (m + loss * ufl.SpatialCoordinate(msh)[0]) * inner(grad(grad(w)), grad(grad(v))) * dx
    bcs = [c1free.periodic(shift, phase=p) for shift, p in zip(np.eye(2), phases, strict=True)]
    bcs += [c1free.point_support([0.1, 0.6]), c1free.point_support(place)]
    with EigenProblem(a, forms.mass(W), [*bcs, c1free.hinge(line(0, 0.5), stiffness=m)]) as problem:
        for each in (phases[1], m) if loss else (phases[0], place):
            check_value(problem, 0, each, first=2e-3, turn=-1)


@pytest.mark.slow
def test_the_double_value_of_a_plate_on_a_fluid():
    """The impedance Z(λ, D) stays zero, and ∂Z/∂D = π⁴."""
    cavity = Cavity()
    a, b, W, *_, maps = cavity.forms()
    more = control(W.mesh, value=0.0)
    a[0][0] += more * forms.hessian(W)
    with EigenProblem(a, b, [c1free.guided()], entity_maps=maps) as problem:
        value = problem.solve(2)[0][1].real
        with pytest.warns(C1FreeWarning, match="repeated: 2 values"):
            slope = sensitivity(problem, 1, more)
        with pytest.raises(C1FreeError, match="DOLFINx assembles"):
            sensitivity(problem, 1, b[1][1].constants()[0])
    rate = (cavity.impedance(value + 1e-3, 1) - cavity.impedance(value - 1e-3, 1)) / 2e-3
    assert_allclose(slope, -(np.pi**4) / rate, rtol=1e-6)


@parallel
def test_refusals():
    msh, W = square(1)
    m, settlement = control(msh), control(msh, value=0.0)
    with EigenProblem(m * forms.hessian(W), forms.mass(W), clamped(west, value=settlement)) as p:
        with pytest.raises(C1FreeError, match="not solved"):
            sensitivity(p, 0, m)
        w = p.solve(2)[1][0]
        for index, each, gap, message in [
            (2, m, 0, "whole number below 2"),
            (w * dx, m, 0, "index of a value"),
            (0, m, -1, "gap is -1"),
            (0, control(msh), 0, "not in the problem's"),
            (0, settlement, 0, "must stay zero"),
        ]:
            with pytest.raises(C1FreeError, match=message):
                sensitivity(p, index, each, gap=gap)
        m.value = 2.0
        with pytest.raises(C1FreeError, match="changed since"):
            sensitivity(p, 0, m)
