"""Design gradients, against Taylor's theorem, differences and closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import round_plates
import taylor
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from ufl import dS, ds, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, forms, plate, sensitivity

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
POINT = (0.4, 0.7)


def west(x):
    return np.isclose(x[0], 0)


def square(n=3, degree=5):
    msh = mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet)
    return msh, fem.functionspace(msh, ("Lagrange", degree))


def function(msh, element, value=1.0):
    f = fem.Function(fem.functionspace(msh, element))
    f.x.array[:] = value
    return f


def bending(stiffness, W):
    return stiffness * inner(grad(grad(ufl.TrialFunction(W))), grad(grad(ufl.TestFunction(W)))) * dx


def check_taylor(problem, J, control, value=None):
    if value is None:
        compiled = fem.form(J)
        value = lambda: COMM.allreduce(fem.assemble_scalar(compiled))  # noqa: E731

    def solve():
        problem.solve()
        return value()

    taylor.check_taylor(solve, control, lambda: sensitivity(problem, J, control))


def at_point(msh, expression, point=POINT):
    """A value at a point: as a form, and as a callable."""
    return expression * c1free.dirac(msh, [point]), lambda: c1free.evaluate(expression, [point])[0]


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 2), None], ids=str)
def test_thickness_in_the_matrix_the_load_and_the_functional(element):
    msh, W = square()
    t = taylor.control(msh, element)
    material, v = plate.Isotropic(10, 0.3, t), ufl.TestFunction(W)
    a, loads = forms.kirchhoff(W, material), [((0.9, 0.2), t**2)]
    with c1free.LinearProblem(a, t * v * dx, [clamped(west)], point_loads=loads) as problem:
        w = problem.u
        check_taylor(problem, t * inner(grad(grad(w)), grad(grad(w))) * dx + w * ds, t)


@pytest.mark.parametrize("element", [("Lagrange", 1), None], ids=str)
@pytest.mark.parametrize("jacobian", ["derived", "inexact"])
def test_a_nonlinear_problem(element, jacobian):
    msh, W = square(2)
    m = function(msh, element) if element else fem.Constant(msh, 1.0)
    w, v = fem.Function(W), ufl.TestFunction(W)
    linear = m * inner(grad(grad(w)), grad(grad(v))) * dx
    F = linear + (m**2 * w**3 + w.dx(0) * w - 2) * v * dx
    options = {"point_loads": [((1, 1), 0.2 * m - 0.3 * m * w**2)]}
    if jacobian == "inexact":
        options |= {
            "J": ufl.derivative(linear, w),
            "petsc_options": {"snes_rtol": 1e-14, "snes_stol": 1e-13},
        }
    with c1free.NonlinearProblem(F, w, [clamped(west)], **options) as problem:
        J, value = at_point(msh, m * w**2)
        check_taylor(problem, J, m, value)


def test_the_tip_of_a_cantilever_by_its_stiffness_and_its_forces():
    msh = mesh.create_unit_interval(COMM, 2)
    W = fem.functionspace(msh, ("Lagrange", 4))
    EI, forces = fem.Constant(msh, 2.0), fem.Constant(msh, [3.0, 5.0])
    a, L = EI * forms.hessian(W), forces[0] * ufl.TestFunction(W) * dx
    with c1free.LinearProblem(a, L, [clamped(west)], point_loads=[(1.0, forces[1])]) as problem:
        tip = problem.solve() * c1free.dirac(msh, [1.0])
        assert_allclose(sensitivity(problem, tip, forces), [1 / 16, 1 / 6], rtol=1e-9)
        assert_allclose(sensitivity(problem, tip, EI), -(3 / 8 + 5 / 3) / 4, rtol=1e-9)


QUADRATURE = basix.ufl.quadrature_element("triangle", degree=10)
MIXED = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", p) for p in (1, 3)])
TERMS = {
    "vector": (("Lagrange", 1, (2,)), lambda m, w, v: inner(m, grad(w)) * v * dx),
    "gradient": (("Lagrange", 3), lambda m, w, v: inner(grad(m), grad(w)) * v * dx),
    "mixed": (MIXED, lambda m, w, v: m[0] * m[1] * w * v * dx),
    "Piola": (("N1curl", 2), lambda m, w, v: (inner(m, grad(w)) + ufl.curl(m) * w) * v / 50 * dx),
    "quadrature": (QUADRATURE, lambda m, w, v: m * w * v * dx),
    "edge springs": (("DG", 1), lambda m, w, v: m * w * v * ds),
    "both sides": (("DG", 1), lambda m, w, v: m("+") * m("-") ** 2 * w("+") * v("-") * dS),
    "ribs": (("Lagrange", 1), lambda m, w, v: forms.beam(w.ufl_function_space(), dS, m, m**2)),
}


@pytest.mark.parametrize("name", TERMS)
def test_controls_of_any_kind_in_any_measure(name):
    (msh, W), (element, term) = square(2), TERMS[name]
    m, v = function(msh, element), ufl.TestFunction(W)
    a = forms.hessian(W) + term(m, ufl.TrialFunction(W), v)
    with c1free.LinearProblem(a, v * dx, [clamped(west)]) as problem:
        J, value = at_point(msh, problem.u**2)
        check_taylor(problem, J, m, value)


def test_a_functional_on_interior_edges_and_one_without_the_solution():
    msh, W = square(2)
    m = function(msh, ("DG", 0))
    with c1free.LinearProblem(bending(m, W), ufl.TestFunction(W) * dx, clamped(west)) as p:
        check_taylor(p, m("+") * m("-") ** 2 * ufl.avg(p.u) ** 2 * dS, m)
        p.solve()
        assert_allclose(sensitivity(p, m * dx, m).x.array, 1 / 8, rtol=1e-12)


def test_unsymmetric_fields_of_other_sizes_with_support_data_and_a_hinge():
    msh, W = square(2)
    V, m = fem.functionspace(msh, ("Lagrange", 2)), function(msh, ("Lagrange", 1))
    (w, v), (p, q) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (W, V))
    a = [
        [bending(m, W), 1e4 * m * p * v.dx(0) * dx],
        [-w * q * dx, 1e4 * (inner(grad(p), grad(q)) + m * p * q) * dx],
    ]
    joint = c1free.hinge(lambda x: np.isclose(x[0], 0.5), stiffness=3.0)
    bcs = [clamped(west, value=0.1, slope=0.2), joint]
    with c1free.LinearProblem(a, [v * dx, m * q * dx], bcs) as problem:
        J, value = at_point(msh, problem.u[0] * problem.u[1])
        check_taylor(problem, J, m, value)


def test_curved_cells():
    msh = round_plates.disc(2, 4)
    W, m = fem.functionspace(msh, ("Lagrange", 5)), function(msh, ("Lagrange", 2))
    v = ufl.TestFunction(W)
    a, L = bending(m**3, W), (1 + m.dx(0) / 10) * v * dx
    with c1free.LinearProblem(a, L, [c1free.simply_supported()]) as problem:
        J, value = at_point(msh, problem.u)
        check_taylor(problem, J, m, value)


@pytest.mark.parametrize("method", ["coupled", "three-step"])
def test_a_gradient_leaves_the_problem_as_it_was(method):
    msh, W = square(2)
    D = fem.Constant(msh, 2.0)
    a, L = D * forms.hessian(W), ufl.TestFunction(W) * dx
    with c1free.LinearProblem(a, L, [clamped()], method=method) as problem:
        J, value = at_point(msh, problem.solve())
        before = c1free.results.reactions(problem).supports
        for _ in range(2):
            assert_allclose(sensitivity(problem, J, D), -value() / 2, rtol=1e-9)
        assert_allclose(c1free.results.reactions(problem).supports, before, rtol=1e-12)
        assert problem.solver.getPythonContext().factorisations == 1


def test_a_gradient_that_would_be_incomplete_is_refused():
    msh, W = square(2)
    m, c = function(msh, ("Lagrange", 1, (2,))), fem.Constant(msh, 1.0)
    g, v = fem.Function(W), ufl.TestFunction(W)
    with c1free.LinearProblem(forms.hessian(W), v * dx, clamped(west, value=m.sub(0))) as problem:
        with pytest.raises(C1FreeError, match="part of the control"):
            sensitivity(problem, problem.solve() * dx, m)

    L = (m.sub(0) + m[1] + ufl.sqrt(g)) * v * dx
    with c1free.LinearProblem(c * forms.hessian(W), L, [clamped(west)]) as problem:
        with pytest.raises(C1FreeError, match="not solved"):
            sensitivity(problem, problem.u * dx, c)
        w = problem.solve()
        for J, control, message in [
            (w * dx, m, "part of the control"),
            (w * dx, m.sub(0), "part of a Function"),
            (w * dx, w, "is the solution"),
            (w * dx, g, "NaN or infinite"),
            (w * dx, fem.Constant(msh, 1.0), "neither in J nor"),
            (w * dx, [c], "of type list"),
            (w * v * dx, c, "without test or trial"),
            (w, c, "must be a UFL form"),
            (problem.theta[0] * dx, c, "problem.theta"),
        ]:
            with pytest.raises(C1FreeError, match=message):
                sensitivity(problem, J, control)
        c.value = 2.0
        with pytest.raises(C1FreeError, match="changed since"):
            sensitivity(problem, w * dx, c)

    U = fem.functionspace(msh, ("Lagrange", 5, (2,)))
    bcs = [clamped(west), c1free.simply_supported(direction=ufl.as_vector([c, 1]))]
    with c1free.LinearProblem(c * forms.hessian(U), ufl.TestFunction(U)[0] * dx, bcs) as p:
        with pytest.raises(C1FreeError, match=r"in the direction of .*bcs\[1\]"):
            sensitivity(p, p.solve()[0] * dx, c)
        with pytest.raises(C1FreeError, match="part of the solution"):
            sensitivity(p, p.solve().sub(0) * dx, c)


@pytest.mark.parametrize("changed", ["load", "settlement", "edge"])
def test_the_size_of_one_field_hides_no_change_in_another(changed):
    msh, W = square(2)
    U = fem.functionspace(msh, ("Lagrange", 1))
    (w, v), (u, s) = ((ufl.TrialFunction(V), ufl.TestFunction(V)) for V in (W, U))
    c = fem.Constant(msh, 1.0)
    data = {name: fem.Constant(msh, 1.0) for name in ("load", "settlement", "edge")}
    a = [[c * inner(grad(grad(w)), grad(grad(v))) * dx, None], [None, u * s * dx]]
    bcs = [
        clamped(west, value=data["edge"], space=W),
        c1free.point_support(POINT, value=data["settlement"], space=W),
    ]
    with c1free.LinearProblem(a, [data["load"] * v * dx, 1e15 * s * dx], bcs) as problem:
        J = problem.solve()[0] * dx
        sensitivity(problem, J, c)
        data[changed].value = 1.01
        with pytest.raises(C1FreeError, match="changed since"):
            sensitivity(problem, J, c)


def test_a_gradient_is_of_its_own_solution_when_problems_share_functions():
    msh, W = square(2)
    U = fem.functionspace(msh, ("Lagrange", 1))
    v, u, s = ufl.TestFunction(W), ufl.TrialFunction(U), ufl.TestFunction(U)
    c, shared = fem.Constant(msh, 2.0), [fem.Function(W), fem.Function(U)]
    a, bcs = [[forms.hessian(W), None], [None, c * u * s * dx]], [clamped(space=W)]
    with c1free.LinearProblem(a, [v * dx, s * dx], bcs, u=shared) as first:
        first.solve()
        with c1free.LinearProblem(a, [v * dx, 10 * s * dx], bcs, u=shared) as second:
            second.solve()
        # J = 1/c².
        assert_allclose(sensitivity(first, shared[1] ** 2 * dx, c), -2 / 2.0**3, rtol=1e-9)
    assert_allclose(shared[1].x.array, 5, rtol=1e-9)
