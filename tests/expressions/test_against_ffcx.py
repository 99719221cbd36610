"""Seeded random expressions, interpreted and compiled. Each test compiles once."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_ufl import UNOPTIMISED, Generator, elements, geometry, random_function, random_mesh

from dolfinx_c1free import compat
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.expressions.scalariser import Scalariser
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.plane import plane_axes
from dolfinx_c1free.geometry.simplex import barycentric, simplex

pytestmark = pytest.mark.slow
SEED = 0


def assert_agree(found, expected, expressions):
    """Each expression has its own scale. The last axis runs over them."""
    assert (np.abs(expected) < 1e9).all()
    for k, expression in enumerate(expressions):
        scale = 1 + np.abs(expected[..., k]).max()
        assert np.abs(found[..., k] - expected[..., k]).max() < 1e-9 * scale, str(expression)


# The dimension of the cells, that of space, and the degree of the geometry.
@pytest.mark.parametrize(
    "kind", [(1, 1, 3), (1, 2, 1), (2, 2, 1), (2, 2, 3), (2, 3, 2), (3, 3, 1), (3, 3, 2)], ids=str
)
def test_in_cells(kind):
    msh, tdim = random_mesh(*kind), kind[0]
    functions = [random_function(msh, element) for element in elements(msh)]
    terminals = [*functions, *geometry(msh, False), fem.Constant(msh, np.array([0.7, -1.2]))]
    draw = Generator([SEED, *kind], msh, terminals)
    expressions = [f[i] if i else f for f in terminals for i in np.ndindex(f.ufl_shape)]
    expressions += [draw.entry(ufl.grad(f)) for f in functions]
    expressions += [draw.entry(ufl.grad(ufl.grad(functions[0])))]
    expressions += [draw.scalar(2) for _ in range(24 // tdim)]
    energy = draw.scalar(2) * ufl.exp(functions[0]) * draw.entry(ufl.grad(functions[2])) ** 2
    expressions += [ufl.derivative(energy, functions[0], random_function(msh, ("P", 3)))]
    expressions += [ufl.derivative(energy, functions[2][0], functions[0])]

    points = draw.rng.dirichlet(np.ones(tdim + 1), 3)[:, 1:].copy()
    cells = np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32)
    assert len(set(CellMap(msh, cells).curved)) == min(kind[2], 2)
    packed = ufl.as_vector(expressions)
    expected = fem.Expression(packed, points, dtype=np.float64, jit_options=UNOPTIMISED).eval(
        msh, cells
    )
    tabulate = Tabulator(packed, msh)
    assert_agree(tabulate(cells, points), expected, expressions)
    # Each cell gets the points in an order of its own.
    order = (cells[:, None] + np.arange(3)) % 3
    assert_agree(tabulate(cells, points[order]), expected[cells[:, None], order], expressions)


def interior_facets(msh):
    """Rows of a cell, its number of the facet, and the same for the other cell."""
    tdim, topology = msh.topology.dim, msh.topology
    topology.create_connectivity(tdim - 1, tdim)
    facets = topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)
    places = (np.argwhere(facets == facet).ravel() for facet in np.unique(facets))
    return np.array([row for row in places if len(row) == 4], dtype=np.int32)


@pytest.mark.parametrize("kind", [(1, 1, 2), (2, 2, 2), (2, 3, 1), (3, 3, 1), (3, 3, 2)], ids=str)
def test_on_both_sides_of_facets(kind):
    msh, tdim = random_mesh(*kind), kind[0]
    functions = [random_function(msh, element) for element in elements(msh)[:3]]
    quantities, n = geometry(msh, True), ufl.FacetNormal(msh)
    draw = Generator([SEED, *kind], msh, [*functions, *quantities, n, n], restrict=True)
    expressions = [draw.entry(f)(side) for f in functions + quantities for side in "+-"]
    expressions += [ufl.jump(ufl.grad(functions[0]), n), functions[0] * draw.x[0]]
    expressions += [draw.entry(ufl.grad(n[0] * functions[0]))("-")]
    expressions += [draw.scalar(2) for _ in range(12 // tdim)]

    # With constants as test functions, the load vector has the integrals by their "+" cell.
    pairs = interior_facets(msh)
    V = fem.functionspace(msh, ("DG", 0, (len(expressions),)))
    dS = ufl.dS(1, subdomain_data=[(1, pairs.ravel())], degree=2)
    form = ufl.dot(ufl.as_vector(expressions), ufl.TestFunction(V)("+")) * dS
    vector = fem.assemble_vector(fem.form(form, dtype=np.float64, jit_options=UNOPTIMISED)).array
    expected = vector.reshape(-1, len(expressions))[V.dofmap.list[:, 0]]

    size = ufl.classes.FacetJacobianDeterminant(msh) if tdim > 1 else 1
    axes, cell, vertices = (
        plane_axes(msh)[0],
        simplex(tdim),
        compat.geometry_dofmap(msh)[:, : tdim + 1],
    )
    for own, rows in ("+", pairs), ("-", pairs[:, [2, 3, 0, 1]]):
        scalars = Scalariser(msh.ufl_domain(), axes, own=own)(size * ufl.as_vector(expressions))
        program, found = Program(scalars, msh, axes), np.zeros_like(expected)
        for facet in np.unique(rows[:, 1]):
            here, _, there, facets = rows[chosen := rows[:, 1] == facet].T
            points, weights = cell.quadrature(2, facet)
            shared = vertices[here][:, :, None] == vertices[there][:, None]
            across = there, (barycentric(points) @ shared)[..., 1:], facets
            np.add.at(found, pairs[chosen, 0], weights @ program(here, points, facet, None, across))
        assert_agree(found, expected, expressions)


def test_undefined_values_and_ties():
    msh = random_mesh(2, 2, 1)
    x, y = ufl.SpatialCoordinate(msh)
    zero, two = (
        fem.Function(fem.functionspace(msh, ("P", 1)), dtype=np.float64),
        fem.Constant(msh, 2.0),
    )
    s = x - 0.4
    root, tie = ufl.sqrt(s), zero * x + fem.Constant(msh, 0.0) * y
    values = [f(*pair) for f in (ufl.max_value, ufl.min_value) for pair in ((root, y), (y, root))]
    values += [ufl.conditional(f(root, y), 1, 2) for f in (ufl.lt, ufl.ge, ufl.eq, ufl.ne)]
    values += [ufl.conditional(ufl.Not(root > y), 1, 2), ufl.sign(root), ufl.sign(zero), zero**zero]
    values += [root**zero, s**two, s**-3, s**2.5, zero**-1, 1 / zero, zero / zero, ufl.ln(zero)]
    values += [ufl.atan2(zero, zero), ufl.acos(2 + y), ufl.exp(-1 / zero**2), abs(root)]
    kinks = [ufl.conditional(s > 0, root, 0), s**two, tie**2, tie**1.5, ufl.sqrt(tie), abs(tie)]
    values += [f.dx(0) for f in kinks]
    points, cells = np.array([[0.2, 0.3]]), np.arange(12, dtype=np.int32)
    packed = ufl.as_vector(values)
    expected = fem.Expression(packed, points, dtype=np.float64, jit_options=UNOPTIMISED).eval(
        msh, cells
    )
    assert np.isnan(expected).any() and np.isinf(expected).any()
    np.testing.assert_allclose(Tabulator(packed, msh)(cells, points), expected, rtol=1e-12)


def test_quadrature_elements():
    msh = random_mesh(2, 2, 2)
    rule = lambda **keywords: basix.ufl.quadrature_element("triangle", degree=3, **keywords)  # noqa: E731
    mixed = basix.ufl.mixed_element([rule(), rule(value_shape=(2,))])
    q, v, m = (random_function(msh, e) for e in (rule(), rule(value_shape=(2, 2)), mixed))
    packed = ufl.as_vector([q * ufl.SpatialCoordinate(msh)[0], v[0, 1], v[1, 0], *m])
    tabulate, cells = Tabulator(packed, msh), np.arange(12, dtype=np.int32)
    points, weights = basix.make_quadrature(basix.CellType.triangle, 3)
    np.testing.assert_array_equal(tabulate.quadrature[1], weights)
    expected = fem.Expression(packed, points, dtype=np.float64, jit_options=UNOPTIMISED).eval(
        msh, cells
    )
    np.testing.assert_allclose(tabulate(cells, tabulate.quadrature[0]), expected, rtol=1e-12)
