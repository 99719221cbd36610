from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from placements import PLACEMENTS, Square

from dolfinx_c1free import C1FreeError, plate, results
from dolfinx_c1free.points import evaluate

X, Y = 0.3, 0.8
# The second derivatives of `deflection` at (X, Y), and their derivatives along x and y.
H = np.array([[6 * X * Y, 3 * X**2 + 4 * Y], [3 * X**2 + 4 * Y, 4 * X - 12 * Y**2]])
H_X = np.array([[6 * Y, 6 * X], [6 * X, 4]])
H_Y = np.array([[6 * X, 4], [4, -24 * Y]])


def deflection(x, y):
    return x**3 * y + 2 * x * y**2 - y**4


def at_point(square, expression):
    return evaluate(expression, square.place([(X, Y)]))[0]


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_isotropic_results_follow_from_hookes_law(placement):
    square = Square(placement)
    w = square.interpolate(deflection)
    E, nu, t, z = 7.0, 0.3, 0.2, -0.04
    material = plate.Isotropic(E, nu, t)

    # The strain at height z is -z H. Invert the compliance rather than repeat the stiffness.
    s11, s22 = np.linalg.solve(np.array([[1, -nu], [-nu, 1]]) / E, -z * H.diagonal())
    s12 = E / (1 + nu) * -z * H[0, 1]
    stress = np.array([[s11, s12], [s12, s22]])
    M = stress / z * t**3 / 12
    low, high = np.linalg.eigvalsh(stress)
    von_mises = np.sqrt(((high - low) ** 2 + high**2 + low**2) / 2)
    Q = -E * t**3 / (12 * (1 - nu**2)) * np.array([H_X.trace(), H_Y.trace()])

    for expression, expected in [
        (material.stress(w, z), stress),
        (material.stress(w), stress * t / 2 / z),
        (material.stress(w, 0), 0 * stress),
        (material.moments(w), M),
        (material.principal_moments(w), np.linalg.eigvalsh(M)[::-1]),
        (material.von_mises(w, z), von_mises),
        (material.shear_forces(w), Q),
    ]:
        assert expression.ufl_shape == expected.shape
        assert_allclose(at_point(square, expression), expected, rtol=1e-9)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parallel
def test_shear_forces_include_the_change_in_thickness(placement):
    square = Square(placement)
    material = plate.Isotropic(12, 0, square.interpolate(lambda x, y: 1 + x, 1))
    Q = material.shear_forces(square.interpolate(deflection))
    expected = -((1 + X) ** 3) * (H_X[:, 0] + H_Y[:, 1]) - 3 * (1 + X) ** 2 * H[:, 0]
    assert_allclose(at_point(square, Q), expected, rtol=1e-9)


@pytest.mark.parametrize("literal", [True, False])
def test_orthotropic_moments_follow_from_the_turned_compliance(literal):
    square = Square("level")
    E1, E2, nu12, G12, t, angle = values = 11.0, 2.0, 0.7, 0.9, 0.5, 0.4
    given = values if literal else [fem.Constant(square.mesh, value) for value in values]
    M = at_point(square, plate.Orthotropic(*given).moments(square.interpolate(deflection)))

    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    (s11, s12), (_, s22) = R.T @ M @ R * 12 / t**3
    shear = s12 / (2 * G12)
    strain = [[(s11 - nu12 * s22) / E1, shear], [shear, s22 / E2 - nu12 * s11 / E1]]
    assert_allclose(strain, -R.T @ H @ R, rtol=1e-10)


def test_anisotropic_stiffness_may_come_in_any_form():
    square = Square()
    w = square.interpolate(deflection)
    D = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -0.2], [0.5, -0.2, 2.0]])
    m11, m22, m12 = -D @ [H[0, 0], H[1, 1], 2 * H[0, 1]]
    mixed = D.tolist()
    mixed[0][0] = 4 + square.x - X
    for given in [D, D.tolist(), ufl.as_matrix(D.tolist()), fem.Constant(square.mesh, D), mixed]:
        M = plate.Anisotropic(given, 0.1).moments(w)
        assert_allclose(at_point(square, M), [[m11, m12], [m12, m22]], rtol=1e-10)


@pytest.mark.parametrize(
    ("material", "arguments", "message"),
    [
        (plate.Isotropic, (0, 0.3, 1), "E is 0"),
        (plate.Isotropic, (np.nan, 0.3, 1), "E is nan"),
        (plate.Isotropic, (np.inf, 0.3, 1), "E is inf"),
        (plate.Isotropic, ("steel", 0.3, 1), "E is of type str"),
        (plate.Isotropic, (1j, 0.3, 1), "goes for its real part"),
        (plate.Isotropic, (1, 0.51, 1), "nu is 0.51"),
        (plate.Isotropic, (1, -1, 1), "nu is -1"),
        (plate.Isotropic, (1, 0.3, -0.1), "thickness is -0.1"),
        (plate.Orthotropic, (1, -1, 0.3, 1, 1), "E2 is -1"),
        (plate.Orthotropic, (1, 1, 0.3, 0, 1), "G12 is 0"),
        (plate.Orthotropic, (1, 4, 0.5, 1, 1), "nu12"),
        (plate.Orthotropic, (1, 1, 0.3, 1, 1, np.nan), "angle is nan"),
        (plate.Anisotropic, (np.eye(2), 1), "D has shape"),
        (plate.Anisotropic, (1.0, 1), "D is not a square matrix"),
        (plate.Anisotropic, (-np.eye(3), 1), "positive definite"),
        (plate.Anisotropic, (2 - np.eye(3), 1), "minor of D"),
        (plate.Anisotropic, (1.6 * np.eye(3) - 0.6, 1), "determinant of D"),
        (plate.Anisotropic, (np.tri(3), 1), "symmetric"),
    ],
)
def test_impossible_numbers_are_refused(material, arguments, message):
    with pytest.raises(C1FreeError, match=message):
        material(*arguments)


@pytest.mark.parallel
def test_impossible_fields_are_refused_on_all_ranks():
    square = Square()
    # Negative in one corner, so on one rank.
    dented = square.interpolate(lambda x, y: x + y - 0.2, 1)
    for thickness, message in [
        (fem.Constant(square.mesh, -2.0), "thickness is -2"),
        (dented, "thickness takes the value -"),
        (ufl.sqrt(dented), "thickness (takes the value nan|is complex)"),
        (ufl.grad(dented), "thickness has shape"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            plate.Isotropic(1, 0.3, thickness)


def test_limits_that_are_possible_are_accepted():
    square = Square()
    material = plate.Isotropic(9, square.interpolate(lambda x, y: 0.5 + 0 * x), square.x)
    assert_allclose(at_point(square, material.D), X**3)


@pytest.mark.parallel
def test_stiffness_is_nan_while_a_parameter_is_out_of_range():
    square = Square()
    t = square.interpolate(lambda x, y: 1 + 0 * x, 1)
    nu = fem.Constant(square.mesh, t.dtype.type(0))
    integral = fem.form(plate.Isotropic(12, nu, t).D * ufl.dx)
    for ratio, thickness, expected in [(0.7, 1, np.nan), (0, -1, np.nan), (0.5, 3, 36)]:
        nu.value, t.x.array[:] = ratio, thickness
        assert_allclose(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(integral)), expected)


def test_bad_requests_for_results_are_refused():
    square = Square()
    w, material = square.interpolate(deflection), plate.Isotropic(1, 0.3, 0.1)
    with pytest.raises(C1FreeError, match="outside the plate"):
        material.stress(w, 0.1)
    with pytest.raises(C1FreeError, match="scalar deflection"):
        material.moments(ufl.grad(w))
    with pytest.raises(C1FreeError, match="w is of type ndarray"):
        material.moments(w.x.array)
    with pytest.raises(C1FreeError, match="2 meshes"):
        results.extreme(plate.Isotropic(1 + Square().x, 0.3, 0.1).moments(w)[0, 0])
