"""Complex numbers in expressions, against NumPy's formulas."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import special

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import holds_complex

POINTS = np.array([(0.1, 0.2), (0.7, 0.4), (0.45, 0.95)])


def function(formula):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 2)), dtype=np.complex128)
    f.interpolate(lambda x: formula(*x[:2]) + 0j)
    return f


def test_functions_of_complex_values():
    f = function(lambda x, y: x - 0.5 + 1j * (y * y + 0.1))
    x, y = POINTS.T
    z, dz = x - 0.5 + 1j * (y * y + 0.1), 2j * y
    c, pair = fem.Constant(f.function_space.mesh, 2 - 1j), ufl.as_vector([f, 1j])
    slope = (z.conj() * dz).real / abs(z)
    for expression, expected in [
        (ufl.conj(c * f), ((2 - 1j) * z).conj()),
        (ufl.real(3j * f) + 1j * ufl.imag(f / c), (3j * z).real + 1j * (z / (2 - 1j)).imag),
        (f**c + f**3 + 2**f + f**-0.5, z ** (2 - 1j) + z**3 + 2**z + z**-0.5),
        (ufl.sqrt(f) * ufl.ln(f) * ufl.exp(f), np.sqrt(z) * np.log(z) * np.exp(z)),
        (ufl.acos(f) + ufl.tanh(f) * ufl.erf(f), np.arccos(z) + np.tanh(z) * special.erf(z)),
        (ufl.bessel_K(1, f), special.kv(1, z)),
        (ufl.inner(pair, ufl.as_vector([c, f])), z * (2 + 1j) + 1j * z.conj()),
        (ufl.inner(ufl.as_vector([c, f]), pair), (2 - 1j) * z.conj() - 1j * z),
        (ufl.dot(pair, pair), z * z - 1),
        (ufl.outer(pair, pair)[0, 1], 1j * z.conj()),
        (ufl.conditional(ufl.real(f) > 0, f, 1j), np.where(z.real > 0, z, 1j)),
        (ufl.conj(ufl.sin(f)).dx(1), (np.cos(z) * dz).conj()),
        (abs(f).dx(1), slope),
        (abs(f).dx(1).dx(1), (abs(dz) ** 2 + 2 * z.imag - slope**2) / abs(z)),
        (ufl.inner(pair, pair), abs(z) ** 2 + 1),
    ]:
        found = c1free.evaluate(expression, POINTS)
        assert found == pytest.approx(expected, rel=1e-12), str(expression)
        assert found.dtype == expected.dtype, str(expression)


@pytest.mark.slow
def test_against_ffcx_in_complex_mode():
    f = function(lambda x, y: x - 0.5 + 1j * (y * y + 0.1))
    msh, u = f.function_space.mesh, ufl.grad(f)
    c, A = fem.Constant(msh, -2 + 0j), ufl.outer(u, ufl.as_vector([f, 1j])) + ufl.Identity(2)
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan conj real imag".split()
    values = [getattr(ufl, name)(f) for name in names]
    values += [value.dx(1) for value in values]
    values += [abs(f), ufl.sqrt(c), ufl.ln(c), c**0.3, c**f, ufl.inner(A, A.T), ufl.det(A)]
    values += [
        ufl.dot(u, ufl.inv(A))[1],
        ufl.inner(u, A * u),
        ufl.derivative(ufl.inner(u, u), f, f),
    ]
    points, cells = np.array([[0.2, 0.3]]), np.arange(2, dtype=np.int32)
    expected = fem.Expression(ufl.as_vector(values), points, dtype=np.complex128).eval(msh, cells)
    found = Tabulator(values, msh)(cells, points)
    assert found.ravel() == pytest.approx(expected.ravel(), rel=1e-10, abs=1e-12)


def test_real_values_of_a_complex_type():
    f = function(lambda x, y: x - 0.5)
    x = POINTS[:, 0] - 0.5
    found = c1free.evaluate(ufl.max_value(f, 0) + abs(f).dx(0) + ufl.exp(f), POINTS)
    assert found.dtype == float
    assert found == pytest.approx(np.maximum(x, 0) + np.sign(x) + np.exp(x))
    # Whichever sign the zero imaginary part has, the root is the principal one.
    for same in f, ufl.conj(1j * f) * 1j:
        assert c1free.evaluate(ufl.sqrt(same), POINTS) == pytest.approx(np.emath.sqrt(x))
    assert np.isnan(c1free.evaluate(ufl.sqrt(ufl.real(f)), POINTS[0]))


def test_complex_values_have_no_order():
    f = function(lambda x, y: 1j * x)
    for expression in ufl.max_value(f, 0), ufl.conditional(f < 1, 1, 2), ufl.sign(f):
        with pytest.raises(C1FreeError, match="no order"):
            c1free.evaluate(expression, POINTS)


def test_what_holds_a_complex_type():
    f = function(lambda x, y: x)
    W = f.function_space
    v, real = ufl.TestFunction(W), fem.Function(W, dtype=np.float64)
    bcs = [fem.dirichletbc(g, np.zeros(0, np.int32)) for g in (f, real)]
    for given in 1j * v * ufl.dx, [[None, f * v * ufl.dx]], [((0, 0), 1j)], bcs[0]:
        assert holds_complex(given)
    assert holds_complex(c1free.clamped(slope=abs(f)))
    assert not holds_complex([real * v * ufl.dx, [((0, 0), 1.0)], c1free.clamped(value=1), bcs[1]])
