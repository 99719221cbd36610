"""Gradients by the data in `bcs`."""

import numpy as np
import pytest
import round_plates
import surfaces
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from taylor import COMM, check_at_point, control, line, square
from ufl import dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, forms, point_support, sensitivity

west, east, south, middle = line(0, 0), line(0, 1), line(1, 0), line(0, 0.5)
parallel = pytest.mark.parallel
# Steps in a Function are rough.
pytestmark = pytest.mark.filterwarnings("ignore:The supports' data disagree")


def posed(W, bcs, nonlinear=False, stiffness=1):
    w, v = fem.Function(W) if nonlinear else ufl.TrialFunction(W), ufl.TestFunction(W)
    a = stiffness * inner(grad(grad(w)), grad(grad(v))) * dx + w.dx(0) * v * dx
    if nonlinear:
        return c1free.NonlinearProblem(a + (w**3 - 5) * v * dx, w, bcs)
    return c1free.LinearProblem(a, 5 * v * dx, bcs)


def columns(m, x):
    return [clamped(west), point_support([(1, 1), (0.8, 0.3)], value=m * x[1])]


SUPPORTS = {
    "value": lambda m, x: [clamped(west, value=m**2 * x[1] ** 7, slope=0.0)],
    "slope": lambda m, x: [clamped(west), c1free.guided(east, slope=m * ufl.sin(x[1]))],
    "corner": lambda m, x: [c1free.simply_supported(value=m * ufl.exp(x[0] - x[1]))],
    "columns": columns,
    "hinge": lambda m, x: [clamped(west), c1free.hinge(middle, stiffness=m * (1 + x[1]))],
}


@pytest.mark.parametrize("name", SUPPORTS)
@pytest.mark.parametrize("element", [None, ("Lagrange", 2)], ids=str)
def test_a_control_in_a_support_the_form_and_the_functional(name, element):
    msh, W = square(2)
    m = control(msh, element)
    with posed(W, SUPPORTS[name](m, ufl.SpatialCoordinate(msh)), not element, 1 + m) as problem:
        check_at_point(problem, m * problem.u**2, m)


@pytest.mark.parametrize("case", ["periodic", "argyris", "polygon", "rounded", "hinged"])
def test_data_beside_other_features(case):
    msh, W = square(3 if case == "rounded" else 2)
    m, (x, y), options = control(msh), ufl.SpatialCoordinate(msh), {}
    value = m * ufl.sin(2 * np.pi * y + x)
    bcs = [clamped(west, value=value), c1free.simply_supported(east, value=m + y * (1 - y))]
    if case == "periodic":
        bcs.append(c1free.periodic((0, 1)))
    elif case == "argyris":
        options["family"] = "argyris"
    elif case == "hinged":
        bcs.append(c1free.hinge(line(1, 0.5)))
    else:
        msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]] / 0.7).round(6)
        bcs = [c1free.simply_supported(value=m * x**3, curved=case == "polygon")]
    with c1free.LinearProblem(forms.hessian(W), None, bcs, **options) as problem:
        check_at_point(problem, problem.u**2, m)


def test_data_that_are_zero_or_have_a_limit_only():
    msh, W = square(2)
    m, (x, y) = control(msh, value=0.0), ufl.SpatialCoordinate(msh)
    with posed(W, clamped(value=m * (1 + (x**2 + y**2) * ufl.ln(x**2 + y**2)))) as problem:
        check_at_point(problem, problem.u**2, m)


@pytest.mark.parametrize("element", [None, pytest.param(("Lagrange", 5), marks=parallel)], ids=str)
def test_dirichletbc_on_a_spline_and_on_an_ordinary_field(element):
    msh, W = square(2)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    (w, v), (p, q) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (W, V))
    a = [
        [forms.hessian(W), 1e2 * inner(p, grad(v)) * dx],
        [-w * q[0] * dx, 1e4 * inner(grad(p), grad(q)) * dx],
    ]
    ends = fem.locate_dofs_geometrical(W, lambda x: east(x) | (middle(x) & line(1, 0.5)(x)))
    walls = [fem.locate_dofs_geometrical(V, where) for where in (south, west)]
    zero = fem.dirichletbc(control(msh, value=[0.0, 0.0]), walls[1], V)
    if element:
        m, n = fem.Function(W), fem.Function(V)
        bcs = [fem.dirichletbc(m, ends), fem.dirichletbc(n, walls[0])]
    else:
        m, n = control(msh), control(msh, value=[0.1, 0.2])
        bcs = [fem.dirichletbc(m, ends, W), fem.dirichletbc(n, walls[0], V)]
    with c1free.LinearProblem(a, [50 * v * dx, q[1] * dx], [clamped(west), *bcs, zero]) as problem:
        for each in m, n:
            check_at_point(problem, problem.u[0] ** 2, each, point=(0.3, 0.8), first=1e-3)


@parallel
def test_data_and_a_column_on_curved_cells():
    msh = round_plates.disc(2, 4)
    W, x = fem.functionspace(msh, ("Lagrange", 5)), ufl.SpatialCoordinate(msh)
    m, place = control(msh, value=[0.3, 0.2]), control(msh, value=[0.7, 0.35])
    rim = clamped(value=m[0] * ufl.sin(x[0]), slope=m[1] * x[1])
    with posed(W, [rim, point_support(place)]) as problem:
        for each in m, place:
            check_at_point(problem, problem.u**2, each, (0.1, 0.2), first=2e-3, rtol=1e-5)


@pytest.mark.slow
def test_data_on_a_solid():
    msh = mesh.create_unit_cube(COMM, 1, 1, 1)
    W, x, m = fem.functionspace(msh, ("Lagrange", 6)), ufl.SpatialCoordinate(msh), control(msh)
    with posed(W, clamped(value=ufl.sin(m * x[0] + x[1] - x[2]))) as problem:
        check_at_point(problem, problem.u, m, (0.4, 0.7, 0.2), rtol=1e-5)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_columns_move_inside_cells_and_off_vertices(nonlinear):
    msh, W = square(2)
    x, places = ufl.SpatialCoordinate(msh), control(msh, value=[[0.8, 0.1], [0.5, 0.5]])
    bcs = [clamped(west), point_support(places, value=x[0] * x[1] / 10)]
    with posed(W, bcs, nonlinear) as problem:
        check_at_point(problem, problem.u**2, places, first=2e-3)


def test_a_prop_under_a_cantilever():
    """With the prop at a, it carries (a² − 4a + 6) / 8a, and the tip's deflection follows."""
    msh = mesh.create_unit_interval(COMM, 2)
    W, place = fem.functionspace(msh, ("Lagrange", 4)), control(msh, value=0.5)
    settlement, v = control(msh, value=0.0), ufl.TestFunction(W)
    bcs = [clamped(west), point_support(place, value=settlement)]
    a = np.polynomial.Polynomial([0, 1])
    tip = 1 / 8 - (a**2 - 4 * a + 6) * a * (3 - a) / 48
    with c1free.LinearProblem(forms.hessian(W), v * dx, bcs) as problem:
        J = problem.solve() * c1free.dirac(msh, [1.0])
        assert_allclose(sensitivity(problem, J, place), tip.deriv()(0.5), rtol=1e-8)
        assert_allclose(sensitivity(problem, J, settlement), 2.5, rtol=1e-8)
        place.value = 0.0
        with pytest.raises(C1FreeError, match="changed since"):
            sensitivity(problem, J, place)
        problem.solve()
        with pytest.raises(C1FreeError, match=r"bcs\[1\]\) stands on another support"):
            sensitivity(problem, J, place)
    with pytest.raises(C1FreeError, match="or one Constant"):
        point_support([(place, 0.5)])


@pytest.mark.parametrize("element", [None, pytest.param(("Lagrange", 1), marks=parallel)], ids=str)
def test_the_height_of_an_obstacle(element):
    """Both free corners rest on the upper of three bounds, and the far edge's middle does not."""
    msh, W = square(2)
    m, y = control(msh, element, 0.2), ufl.SpatialCoordinate(msh)[1]
    stops = [c1free.obstacle(lower=-m, upper=1.0), c1free.obstacle(upper=m + y * (1 - y))]
    with posed(W, [clamped(west, slope=-m / 4), *stops], True, 1 + m) as problem:
        check_at_point(problem, problem.u**2, m, first=4e-3, rtol=1e-5)


def vault(s, t):
    return np.sin(s), t, np.cos(s)


@pytest.mark.parametrize(
    "nonlinear", [pytest.param(False, marks=parallel), pytest.param(True, marks=pytest.mark.slow)]
)
def test_the_supports_of_a_shell(nonlinear):
    msh = surfaces.mapped(vault, 2, 1, 5)
    shell = c1free.shell.Koiter(msh, c1free.plate.Isotropic(12e3, 0.3, 0.1))
    U, x = fem.functionspace(msh, ("Lagrange", 5, (3,))), ufl.SpatialCoordinate(msh)
    m, u, v = control(msh, value=[0.01, 0.02, 3.0]), fem.Function(U), ufl.TestFunction(U)
    place = control(msh, value=vault(0.7, 0.2))
    bcs = [
        shell.clamped(west, value=ufl.as_vector([m[0], 0, 0])),
        c1free.simply_supported(line(0, np.sin(1)), direction=shell.normal, value=m[1] * x[1]),
        shell.hinge(line(0, np.sin(0.5)), stiffness=m[2] * (1 + x[1])),
        point_support(place, space=U.sub(1)),
    ]
    L = 3 * (v[2] + v[1]) * dx
    if nonlinear:
        problem = c1free.NonlinearProblem(ufl.derivative(shell.energy(u), u, v) - L, u, bcs)
    else:
        problem = c1free.LinearProblem(shell.stiffness(U), L, bcs, u=u)
    with problem:
        for each in m, place:
            check_at_point(problem, inner(u, u), each, vault(0.4, 0.6), first=4e-4, rtol=1e-5)
