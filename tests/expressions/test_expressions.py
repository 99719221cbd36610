"""The NumPy interpreter of UFL, against compiled expressions and closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_ufl import ROTATIONS, random_function, random_mesh, skewed_mesh
from scipy import special

from dolfinx_c1free import C1FreeError
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.maps import CellMap

POINTS = np.array([[0.2, 0.3], [0.6, 0.1], [0.05, 0.9]])


def owned(msh):
    return np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)


def flattened(expressions):
    return ufl.as_vector([e[i] if i else e for e in expressions for i in np.ndindex(e.ufl_shape)])


def assert_matches_compiled(expressions, msh):
    expression, cells = flattened(expressions), owned(msh)
    expected = fem.Expression(expression, POINTS, comm=msh.comm, dtype=np.float64).eval(msh, cells)
    expected = expected.reshape(len(cells), len(POINTS), len(expression))
    tabulate = Tabulator(expression, msh)
    np.testing.assert_allclose(tabulate(cells, POINTS), expected, rtol=1e-10, atol=1e-10)
    # Each cell gets the points in an order of its own.
    order = (cells[:, None] + np.arange(3)) % 3
    np.testing.assert_allclose(
        tabulate(cells, POINTS[order]), expected[cells[:, None], order], rtol=1e-10, atol=1e-10
    )


def test_functions_and_their_derivatives_match_compiled_code():
    msh = skewed_mesh()
    x, y = ufl.SpatialCoordinate(msh)
    c = fem.Constant(msh, 1.7)
    s = 0.2 + 0.3 * x + 0.2 * x * y
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf".split()
    values = [getattr(ufl, name)(s) for name in names]
    values += [abs(x - y), s**3, s**-2, s**c, c**s, s**y, x / s, ufl.atan2(y - 0.5, x - 0.4)]
    values += [ufl.min_value(x, y * y), ufl.max_value(x * x, y), ufl.sign(x - y) * x]
    values += [ufl.bessel_J(1, s), ufl.bessel_Y(0, s)]
    both = ufl.And(ufl.ge(x, 0.3), ufl.Not(ufl.Or(ufl.gt(y, 0.8), ufl.eq(c, 1))))
    values += [ufl.conditional(both, s * s, y), ufl.conditional(ufl.ne(c, 2), x, y)]
    assert_matches_compiled([*values, *(f.dx(0) for f in values), values[0].dx(0, 1)], msh)


@pytest.mark.parallel
@pytest.mark.parametrize("gdim", [2, 3])
def test_algebra_elements_and_geometry_match_compiled_code(gdim):
    msh = skewed_mesh(gdim)
    P = lambda degree, **kw: basix.ufl.element("Lagrange", "triangle", degree, **kw)  # noqa: E731
    w, u = random_function(msh, P(4)), random_function(msh, P(2, shape=(gdim,)))
    S = random_function(msh, P(1, shape=(gdim, gdim), symmetry=True))
    mixed = basix.ufl.mixed_element([P(0, discontinuous=True), P(3, shape=(2,)), P(1)])
    m = random_function(msh, mixed)
    modal = P(2, discontinuous=True, lagrange_variant=basix.LagrangeVariant.legendre)
    x, G = ufl.SpatialCoordinate(msh), ufl.grad(u)
    C = fem.Constant(msh, np.arange(gdim**2, dtype=float).reshape(gdim, gdim))
    A, z = S + C + 9 * ufl.Identity(gdim), ufl.variable(w)
    i, j, k = ufl.indices(3)
    expressions = [w, ufl.grad(ufl.grad(w)), w.dx(0, 1, 1), w.dx(0, 0, 1, 1), u, G, S, m]
    expressions += [m[2].dx(1), m.sub(1), ufl.grad(random_function(msh, modal))]
    expressions += [ufl.div(A * w), ufl.nabla_div(G), ufl.nabla_grad(u), ufl.curl(u), ufl.tr(G)]
    expressions += [ufl.inv(A), ufl.det(A), ufl.dev(G), ufl.skew(G), ufl.sym(G), ufl.cofac(A)]
    expressions += [ufl.outer(u, x), ufl.dot(G.T, C), ufl.inner(G, C), G[i, i], ufl.dot(u, C)]
    expressions += [ufl.as_tensor(G[i, k] * C[k, j] / w, (j, i)), ufl.diff(z**3, z)]
    expressions += [(u[i] * w).dx(i), ufl.dot(C[i, :], G[:, j]) * A[j, i], ufl.grad(x[0] * x[1])]
    expressions += [ufl.conditional(ufl.lt(x[0], 0.3), u[i], x[i]) * u[i]]
    names = "CellVolume CellDiameter Circumradius MinCellEdgeLength MaxCellEdgeLength Jacobian"
    names += " JacobianInverse JacobianDeterminant" + " CellNormal" * (gdim == 3)
    assert_matches_compiled(expressions + [getattr(ufl, n)(msh) for n in names.split()], msh)


@pytest.mark.parallel
def test_mapped_elements_match_compiled_code():
    msh = skewed_mesh()
    f = random_function(msh, ("N1curl", 2))
    assert_matches_compiled([f, ufl.grad(f)], msh)


def test_modified_bessel_functions():
    msh = skewed_mesh()
    r = 1 + ufl.SpatialCoordinate(msh)[0]
    I, K = ufl.bessel_I(1, r), ufl.bessel_K(0, r)
    r, *values = Tabulator([r, I, K, I.dx(0), K.dx(0)], msh)(owned(msh), POINTS).T
    expected = [special.i1(r), special.k0(r), special.ivp(1, r), -special.k1(r)]
    np.testing.assert_allclose(values, expected, rtol=1e-13)


@pytest.mark.parametrize("gdim", [2, 3])
def test_facet_normals_and_lengths_obey_the_divergence_theorem(gdim):
    msh = skewed_mesh(gdim)
    cells, x = owned(msh), ufl.SpatialCoordinate(msh)
    flux = Tabulator(ufl.dot(x, ufl.FacetNormal(msh)) * ufl.FacetArea(msh), msh)
    middles = np.array([[[0.5, 0.5]], [[0, 0.5]], [[0.5, 0]]])
    total = sum(flux(cells, middles[facet], facet) for facet in range(3))
    np.testing.assert_allclose(total, Tabulator(2 * ufl.CellVolume(msh), msh)(cells, middles[0]))
    with pytest.raises(C1FreeError, match="only on an edge"):
        flux(cells, POINTS)


def test_degree_twenty():
    msh = skewed_mesh()
    w = fem.Function(fem.functionspace(msh, ("Lagrange", 20)))
    w.interpolate(lambda x: x[0] ** 12 * x[1] ** 8)
    x, y, value = Tabulator([*ufl.SpatialCoordinate(msh), w.dx(0, 1)], msh)(owned(msh), POINTS).T
    np.testing.assert_allclose(value, 96 * x**11 * y**7, atol=1e-8)


@pytest.mark.parametrize("kind", [(1, 2, 2), (2, 2, 2), (2, 3, 2), (3, 3, 2)], ids=str)
def test_derivatives_up_to_the_fourth_are_exact_on_curved_cells(kind):
    msh, (tdim, gdim, _) = random_mesh(*kind), kind
    a = ROTATIONS[gdim][:tdim].sum(axis=0)
    # A quartic in x has degree 8 on the reference cell.
    w = fem.Function(fem.functionspace(msh, ("Lagrange", 8)))
    w.interpolate(lambda x: (a @ x[:gdim]) ** 4)
    s = ufl.dot(ufl.SpatialCoordinate(msh), ufl.as_vector(a.tolist()))
    found = [w.dx(0, 1, 1), w.dx(0, 0, 1, gdim - 1)]
    expected = [24 * s * a[0] * a[1] ** 2, 24 * a[0] ** 2 * a[1] * a[-1]]
    values = Tabulator([found, expected], msh)(np.arange(4 if tdim == 1 else 12), [[0.2] * tdim])
    np.testing.assert_allclose(values[:, 0, 0], values[:, 0, 1], rtol=1e-6)


def test_only_straight_cells_lose_derivatives_by_degree():
    msh = random_mesh(2, 2, 2)
    w, cells = random_function(msh, ("Lagrange", 1)), owned(msh)
    tabulate = Tabulator(w.dx(0, 0), msh)
    assert tabulate.degree == 0
    np.testing.assert_array_equal(tabulate(cells, POINTS).any(axis=1), CellMap(msh, cells).curved)


def test_slopes_at_a_tie():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    (x,), u = ufl.SpatialCoordinate(msh), fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    one = fem.Function(u.function_space)
    one.x.array[:] = 1
    kinks = [ufl.max_value(u, 0), ufl.max_value(0, u), ufl.min_value(u, 3 * u), abs(u)]
    slopes = [ufl.derivative(kink, u, one) for kink in kinks]
    slopes += [ufl.max_value(x, 3 * x).dx(0), ufl.min_value(3 * x, x).dx(0)]
    slopes += [ufl.max_value(ufl.sqrt(x - 1), 5 * x).dx(0)]
    values = Tabulator(slopes, msh)([0], [[0.0]])
    np.testing.assert_array_equal(values[0, 0], [0.5, 0.5, 2, 0, 3, 1, 5])


def test_a_large_offset_leaves_no_noise_in_derivatives():
    msh = skewed_mesh()
    w = fem.Function(fem.functionspace(msh, ("Lagrange", 6)))
    w.x.array[:] = 1e12
    assert not Tabulator(ufl.grad(ufl.grad(w)), msh)(owned(msh), POINTS).any()


def test_degree_is_zero_only_for_what_is_constant_on_each_cell():
    msh = skewed_mesh()
    x, c, h = ufl.SpatialCoordinate(msh), fem.Constant(msh, 2.0), ufl.CellDiameter(msh)
    d, w = random_function(msh, ("DG", 0)), random_function(msh, ("Lagrange", 3))
    degree = lambda expression: Tabulator(expression, msh).degree  # noqa: E731
    constant = [3, [[1, 2]], c, ufl.exp(d) / h**c, ufl.conditional(d > h, c, 1), w.dx(0, 0, 1)]
    assert [degree(e) for e in constant] == [0] * 6
    assert [degree(e) for e in (x, x[0] ** 3 * w, ufl.grad(w) * d)] == [1, 6, 2]
    assert all(degree(e) > 0 for e in (ufl.conditional(x[0] > 0.5, 1, 0), c ** x[0], 1 / x[0]))


def test_values_are_current_and_jets_override_them_in_every_batch():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 50, 50)
    cells, c = owned(msh), fem.Constant(msh, 1.0)
    w = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    tabulate = Tabulator([c * w, *ufl.grad(w), w.dx(0, 0), w.dx(1, 0), w.dx(1, 1)], msh)
    assert not tabulate(cells, POINTS).any()
    c.value, w.x.array[:] = 2.0, 3.0
    np.testing.assert_allclose(tabulate(cells, POINTS)[..., 0], 6)
    jet = np.random.default_rng(0).random((len(cells), 3, 6))
    np.testing.assert_array_equal(
        tabulate(cells, POINTS, jets={(w, 0): jet}), jet * [2, 1, 1, 1, 1, 1]
    )
    assert tabulate(cells[:0], POINTS).shape == (0, 3, 6)


@pytest.mark.filterwarnings("error")
def test_undefined_values_are_returned_and_stay_in_their_branch():
    msh = skewed_mesh()
    s = ufl.SpatialCoordinate(msh)[0] - 0.5
    guarded = ufl.conditional(s > 0, ufl.sqrt(s), 0)
    expressions = [s, ufl.sqrt(s), guarded, guarded.dx(0), 1 / fem.Constant(msh, 0.0)]
    s, root, value, slope, infinite = Tabulator(expressions, msh)(owned(msh), POINTS).T
    np.testing.assert_array_equal(np.isnan(root), s < 0)
    np.testing.assert_allclose(value, np.sqrt(s.clip(0)))
    np.testing.assert_allclose(slope, (s > 0) / (2 * np.sqrt(abs(s))))
    assert np.isinf(infinite).all()


def test_points_on_the_boundary_are_not_rounded_off_it():
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0.1, 0], [0.7, 0.3]], [1, 1])
    t = np.linspace(0, 1, 38)[:, None]
    edges = np.vstack([[1, 0] * (1 - t) + [0, 1] * t, [0, 1] * t, [1, 0] * t])
    x = Tabulator(ufl.SpatialCoordinate(msh), msh)(owned(msh), edges)
    assert (x >= msh.geometry.x.min(axis=0)[:2]).all()
    assert (x <= msh.geometry.x.max(axis=0)[:2]).all()


def test_a_long_series():
    msh = skewed_mesh()
    x = ufl.SpatialCoordinate(msh)[0]
    series = sum(ufl.sin(k * x) / k**3 for k in range(1, 600))
    x, value = Tabulator([x, series], msh)(owned(msh), POINTS).T
    np.testing.assert_allclose(value, x * (np.pi - x) * (2 * np.pi - x) / 12, atol=2e-6)


def test_refusals_name_their_cause():
    msh, other = skewed_mesh(), skewed_mesh()
    w = random_function(msh, ("Lagrange", 1))
    quadrature = basix.ufl.quadrature_element("triangle", degree=2)
    other_rule = basix.ufl.quadrature_element("triangle", degree=4)
    with pytest.raises(C1FreeError, match="points of its own rule"):
        Tabulator(random_function(msh, quadrature), msh)(owned(msh), POINTS)
    line = random_mesh(1, 1, 2)
    with pytest.raises(C1FreeError, match="CellDiameter only where the geometry has degree 1"):
        Tabulator(ufl.CellDiameter(line), line)
    with pytest.raises(C1FreeError, match="macro element"):
        Tabulator(random_function(line, ("iso", 1)).dx(0), line)
    for expression, cause in [
        (random_function(other, ("Lagrange", 1)), "another mesh"),
        (ufl.SpatialCoordinate(other), "another mesh"),
        (random_function(msh, quadrature).dx(0), "quadrature element"),
        (random_function(msh, quadrature) * random_function(msh, other_rule), "different rules"),
        (ufl.TestFunction(w.function_space), "test or trial"),
        (ufl.Coefficient(w.function_space), "no values"),
        (ufl.cell_avg(w), "CellAvg"),
        (w("+"), "restriction"),
        (ufl.grad(w)[ufl.Index()], "free indices"),
        (w > 0, "condition"),
        ([[1, 2], [3]], "ragged"),
        (lambda x: x[0], "not function"),
    ]:
        with pytest.raises(C1FreeError, match=cause):
            Tabulator(expression, msh)
