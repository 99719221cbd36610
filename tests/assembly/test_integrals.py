"""Forms as the solver reads them, against DOLFINx's assembly and closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plates import facet_tags, integral
from random_ufl import UNOPTIMISED, random_function, skewed_mesh
from ufl import div, dot, dS, ds, dx, grad, inner
from versions import integration_entities

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError

pytestmark = pytest.mark.parallel
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def square(ghost_mode=mesh.GhostMode.none):
    return mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=ghost_mode)


def arguments(msh, degree=5):
    W = fem.functionspace(msh, ("Lagrange", degree))
    return ufl.TrialFunction(W), ufl.TestFunction(W)


def assembled(functional):
    form = fem.form(functional, dtype=np.float64, jit_options=UNOPTIMISED)
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


def work(L, v, f):
    """L(f) for a polynomial f. It is (w, f), where (w, v) = L(v) for all splines v."""
    W = v.ufl_function_space()
    return integral(c1free.solve(ufl.TrialFunction(W) * v * dx, L) * f, W.mesh, 10)


def cell_tags(msh, markers):
    found = {tag: mesh.locate_entities(msh, 2, marker) for tag, marker in markers.items()}
    cells = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(each) for each in found.values()]).astype(np.int32)
    return mesh.meshtags(msh, 2, np.sort(cells), values[np.argsort(cells)])


@pytest.mark.parametrize("gdim", [2, 3])
def test_bilinear_form_between_two_spaces_matches_dolfinx(gdim):
    msh = skewed_mesh(gdim)
    w, v = arguments(msh)
    f, g = random_function(msh, ("Lagrange", 3)), random_function(msh, ("Lagrange", 2, (gdim,)))
    u, z = ufl.TrialFunction(g.function_space), ufl.TestFunction(g.function_space)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)

    def coupling(u, v):
        a = inner(ufl.sym(grad(u)), f * grad(grad(v))) / (2 + x[0]) * dx(degree=6)
        a += ufl.conditional(x[1] > 0.4, u[1] * v, div(u) * v.dx(1)) * dx(degree=6)
        return a + dot(grad(v), n) * dot(u, x) * ds

    # The second row makes u = g, and the first leaves (w, v) = coupling(g, v).
    a = [[w * v * dx, -coupling(u, v)], [None, inner(u, z) * dx]]
    wh, _ = c1free.solve(a, [None, inner(g, z) * dx])
    p = fem.Function(f.function_space, dtype=np.float64)
    p.interpolate(lambda x: (1 + x[0] - 2 * x[1]) ** 3)
    assert integral(wh * p, msh, 10) == pytest.approx(assembled(coupling(g, p)), rel=1e-9)


def test_derivatives_of_an_energy():
    msh = skewed_mesh()
    _, v = arguments(msh)
    u, (x, y) = fem.Function(v.ufl_function_space(), dtype=np.float64), ufl.SpatialCoordinate(msh)
    u.interpolate(lambda x: x[0] * x[1] + x[0] ** 2)
    H = ufl.variable(grad(grad(u)))
    energy = (inner(ufl.diff(inner(H, H) ** 2, H), H) + dot(grad(u), grad(u)) ** 2) * dx
    F, f = ufl.derivative(energy, u, v), x * y + x**2
    # The energy is homogeneous of degree four.
    expected = 4 * assembled(energy)
    assert work(F, v, f) == pytest.approx(expected, rel=1e-9)
    assert work(ufl.action(ufl.derivative(F, u), u), v, f) == pytest.approx(3 * expected, rel=1e-9)
    assert work(ufl.replace(F, {u: 2 * u}), v, f) == pytest.approx(8 * expected, rel=1e-9)


def test_lhs_rhs_and_empty_forms():
    msh = square()
    w, v = arguments(msh)
    F = (w - ufl.SpatialCoordinate(msh)[1]) * v * dx
    # Terms of `a` without the trial function change sides, whether or not there is an L.
    for a, L, times in [(ufl.lhs(F), ufl.rhs(F), 1), (F, None, 1), (F, ufl.rhs(F), 2)]:
        found = c1free.evaluate(c1free.solve(a, L), [(0.3, 0.7)])
        np.testing.assert_allclose(found, 0.7 * times, rtol=1e-10)
    for empty in (None, 0, ufl.rhs(w * v * dx), ufl.ZeroBaseForm((v,)), v * dx - v * dx):
        assert not c1free.solve(w * v * dx, empty).x.array.any()


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
def test_subdomains(ghost_mode):
    msh = square(ghost_mode)
    _, v = arguments(msh)
    x = ufl.SpatialCoordinate(msh)[0]
    cells = cell_tags(msh, {1: lambda x: x[0] < 0.26, 2: lambda x: x[0] > 0.49})
    facets = facet_tags(msh, {7: lambda x: x[0] > 0.99, 8: lambda x: x[0] < 0.26})
    area, edge = dx(subdomain_data=cells), ds(subdomain_data=facets)
    right = integration_entities(fem.IntegralType.exterior_facet, msh, facets.find(7))
    for measure, expected in [
        (area, 1 / 2),
        (area(1), 1 / 32),
        (area((1, 2)), 1 / 32 + 3 / 8),
        (dx(5, subdomain_data=[(5, cells.find(2))]), 3 / 8),
        (ds, 2),
        (edge(7), 1),
        (edge(8), 1 / 16),
        (ds(3, subdomain_data=[(3, right)]), 1),
        (dS, (6 + 4 * np.sqrt(2)) / 2),
    ]:
        load = ufl.avg(v) if measure is dS else v
        assert work(load * measure, v, x) == pytest.approx(expected)


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("known_to", ["all", "owner"])
def test_line_loads_on_walls(ghost_mode, known_to):
    msh = square(ghost_mode)
    _, v = arguments(msh)
    x, y = ufl.SpatialCoordinate(msh)
    # Every interior line, so that some run between ranks.
    on_lines = {
        k + 4 * axis: lambda x, axis=axis, k=k: np.isclose(x[axis], k / 4)
        for axis in (0, 1)
        for k in (1, 2, 3)
    }
    tags = facet_tags(msh, on_lines)
    kept = (tags.indices < msh.topology.index_map(1).size_local) | (known_to == "all")
    walls = dS(subdomain_data=mesh.meshtags(msh, 1, tags.indices[kept], tags.values[kept]))
    q = fem.Function(v.ufl_function_space())
    q.interpolate(lambda x: x[1])
    L = (q * v("+") + ufl.avg(v) + 3 * grad(v)("-")[0] + ufl.jump(v)) * walls((1, 2, 3))
    L += x * v("-") * walls((5, 6, 7))
    assert work(L, v, x * y) == pytest.approx(1.5 * (1 / 3 + 1 / 2) + 4.5 + 1.5 / 3)


def test_listed_interior_facets():
    msh = square(mesh.GhostMode.shared_facet)
    _, v = arguments(msh)
    wall = facet_tags(msh, {1: lambda x: np.isclose(x[0], 0.5)}).find(1)
    msh.topology.create_connectivity(2, 1)
    pairs = integration_entities(fem.IntegralType.interior_facet, msh, wall)
    L = v("+") * dS(1, subdomain_data=[(1, pairs)])
    assert work(L, v, ufl.SpatialCoordinate(msh)[1] ** 2) == pytest.approx(1 / 3)


@pytest.mark.filterwarnings("ignore:The quadrature of degree 1")
def test_two_sided_loads_keep_their_tags_and_their_rule():
    msh = square(mesh.GhostMode.shared_facet)
    w, v = arguments(msh)
    x, y = ufl.SpatialCoordinate(msh)
    d = fem.Function(fem.functionspace(msh, ("DG", 0)))
    d.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 5.0))
    wall = dS(subdomain_data=facet_tags(msh, {1: lambda x: np.isclose(x[0], 0.5)}))
    across = ufl.jump(d, ufl.FacetNormal(msh))[0]
    assert work(across * v("+") * wall(1), v, y**2) == pytest.approx(-4 / 3)
    # The midpoint rule misses h²/12.
    coarse = ufl.avg(d) * v("+") * wall(1, degree=1)
    assert work(coarse, v, y**2) == pytest.approx(3 * (1 / 3 - 1 / 192))
    assert work(ufl.avg(d * div(grad(v))) * wall(1), v, x**2) == pytest.approx(6)
    with pytest.raises(C1FreeError, match="tags there are: 1"):
        c1free.solve(w * v * dx, across * v("+") * wall(2))
    with pytest.raises(C1FreeError, match="no subdomain_data"):
        c1free.solve(w * v * dx, across * v("+") * dS(1))


def test_refusals_name_their_cause():
    msh, other = square(), square()
    w, v = arguments(msh)
    halves = {1: lambda x: x[0] < 0.26, 4: lambda x: x[0] > 0.74}
    tags, foreign = cell_tags(msh, halves), cell_tags(other, halves)
    outside = [(1, np.array([10**6 if msh.comm.rank == 0 else 0]))]
    for L, cause in [
        (v * dx(3, subdomain_data=tags), "tags there are: 1, 4"),
        (v * dx(3), "no subdomain_data"),
        (v * ds(1, subdomain_data=tags), "dimension 2"),
        (v * dx(1, subdomain_data=foreign), "another mesh"),
        (v * dx(1, subdomain_data=outside), "not the mesh's"),
        (arguments(other)[1] * dx, "space of a"),
        (v * dx(other), "another mesh"),
        (1 * dx(msh), "one test function"),
        (v * dx + 1 * dx(msh), "without a test function"),
        (v * dx + arguments(msh, 2)[1] * dx, "different spaces"),
        (v * dx(scheme="none such", degree=1), "scheme 'none such'"),
        (ufl.FacetNormal(msh)[0] * v * dx, "only on an edge"),
        (v("+") * dx, "restriction"),
        (v, "Pass a UFL form"),
    ]:
        with pytest.raises(C1FreeError, match=cause):
            c1free.solve(w * v * dx, L)
    for term, cause in [
        (w.dx(0, 0, 1) * v, "above the second"),
        (w * w * v, "not linear"),
        (ufl.sin(w) * v, "not linear"),
        (v / w, "not linear"),
        (ufl.conditional(w > 0, v, 0), "not linear"),
        (w * v + w, "without a test function"),
    ]:
        with pytest.raises(C1FreeError, match=cause):
            c1free.solve(term * dx, None)
