"""Nearly dependent rows stay unenforced, and all else about the solve is as on straight cells."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import plates
import pytest
import ufl
from dolfinx import fem, mesh
from hard_plates import HINGED_CENTRE, lagrange, solved, turn
from twins import EXACT

import dolfinx_c1free as c1free
from dolfinx_c1free import clamped, forms, point_support, simply_supported

CENTRE = (0.5, 0.5)


def sheared(x):
    """Bends the inner edges of the unit square, and keeps its outline."""
    return x + np.outer(0.05 * np.sin(np.pi * x).prod(axis=1), [1, 0])


def crossed(place=sheared, order=6, n=4):
    """Sextics on a crossed unit square whose nodes are moved by `place`."""
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.crossed)
    V, first = lagrange(square, order), MPI.COMM_WORLD.rank == 0
    x, cells = place(V.tabulate_dof_coordinates()[:, :2]), V.dofmap.list.astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", order, shape=(2,)))
    cells, x = cells[: first * len(cells)], np.ascontiguousarray(x[: first * len(x)])
    return lagrange(mesh.create_mesh(MPI.COMM_WORLD, cells=cells, e=element, x=x), 6)


def ball():
    return lagrange(plates.from_gmsh(lambda occ: occ.addSphere(0, 0, 0, 1), 3, size=0.7), 6)


def unit_load(W):
    return ufl.TestFunction(W) * ufl.dx


@pytest.mark.parametrize(
    ("place", "order", "rtol"),
    [
        pytest.param(sheared, 6, 1e-7, id="curved", marks=pytest.mark.parallel),
        pytest.param(lambda x: x @ turn(0.4) + [5e5, 5e6], 2, 1e-7, id="far from the origin"),
        # Rounding changes the side by up to 1e-6, and w goes with its fourth power.
        pytest.param(lambda x: np.round(x @ turn(0.4), 6), 2, 4e-6, id="six digits"),
    ],
)
def test_nearly_singular_vertices_do_not_lock(place, order, rtol):
    result = solved(forms.hessian(crossed(place, order)), [simply_supported()])
    centre = result.at(place(np.array([(0.0, 0.0), (1.0, 1.0)])).mean(axis=0))
    np.testing.assert_allclose(centre, HINGED_CENTRE, rtol=rtol)
    assert result.iterations <= 10


def test_an_explicit_penalty_does_not_lock():
    for penalty in (1e3, 1e8):
        result = solved(forms.hessian(crossed()), [simply_supported()], penalty=penalty)
        np.testing.assert_allclose(result.at(CENTRE), HINGED_CENTRE, rtol=1e-7)


def largest_jump(w):
    """That of the gradient at the nodes that cells share, over the largest slope."""
    domain, dim = w.function_space.mesh, w.function_space.mesh.geometry.dim
    G = fem.functionspace(domain, ("DG", 5, (dim,)))
    points = G.element.basix_element.points
    cells = np.arange(len(G.dofmap.list), dtype=np.int32)
    slopes = fem.Expression(ufl.grad(w), points).eval(domain, cells).reshape(-1, dim)
    x = G.tabulate_dof_coordinates()[G.dofmap.list.ravel()].round(7)
    _, first, node = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return np.abs(slopes - slopes[first[node.ravel()]]).max() / np.abs(slopes).max()


@pytest.mark.serial
def test_the_slope_jump_is_reported_and_removed_on_request(capfd):
    W = ball()
    arguments, shown = (forms.hessian(W), unit_load(W), [clamped()]), {"ksp_monitor": None}
    with c1free.LinearProblem(*arguments, petsc_options=shown) as problem:
        jump = largest_jump(problem.solve())
        reported = problem.solver.getPythonContext().slope_jump
        problem.solver.view()
    assert jump / 10 < reported < 10 * jump
    assert capfd.readouterr().out.count(f"relative slope jump {reported:.1e}") == 2
    with c1free.LinearProblem(*arguments, **EXACT) as problem:
        assert largest_jump(problem.solve()) < 1e-9 < jump
        assert problem.solver.getPythonContext().slope_jump == 0


@pytest.mark.serial
@pytest.mark.parametrize("shift", [0, 200], ids=["definite", "indefinite"])
def test_the_solve_is_linear_and_symmetric(shift):
    W = ball()
    a = forms.hessian(W) - shift * forms.foundation(W, 1.0)
    with c1free.LinearProblem(a, None, [clamped(), point_support([(0.1, 0.3, 0.2)])]) as problem:
        x, f = problem.operator.createVecs()
        loads = np.random.default_rng(0).standard_normal((3, f.size))
        loads[2], solutions = loads[0] + 1e-2 * loads[1], np.empty_like(loads)
        for load, solution in zip(loads, solutions, strict=True):
            f.array[:] = load
            problem.operator.mult(f, x)
            solution[:] = x.array.real
            assert problem.solver.getIterationNumber() <= 10
        assert problem.solver.getPythonContext().slope_jump > 0
    size, work = np.abs(solutions).max(), loads @ solutions.T
    np.testing.assert_allclose(solutions[2], solutions[0] + 1e-2 * solutions[1], atol=1e-10 * size)
    np.testing.assert_allclose(work, work.T, atol=1e-10 * np.abs(work).max())


def test_eigenvalues_do_not_lock():
    W = crossed()
    values, _ = c1free.eigensolve(
        forms.hessian(W), forms.foundation(W, 1.0), [simply_supported()], count=4
    )
    np.testing.assert_allclose(values / np.pi**4, [4, 25, 25, 64], rtol=1e-7)


@pytest.mark.serial
def test_an_eigenvalue_of_a_solid_is_that_of_its_solve():
    W = ball()
    (value,), (mode,) = c1free.eigensolve(
        forms.hessian(W), forms.foundation(W, 1.0), [clamped()], count=1
    )
    w = solved(forms.hessian(W), [clamped()], value * mode).w
    # The eigensolver's shift is 0 too, so the two leave the same rows unenforced.
    np.testing.assert_allclose(w.x.array, mode.x.array, atol=1e-8 * np.abs(mode.x.array).max())


def test_a_resonance_is_refused_though_the_locked_plate_has_none():
    W, bcs = crossed(), [simply_supported()]
    a, b = forms.hessian(W), forms.foundation(W, 1.0)
    (value,), _ = c1free.eigensolve(a, b, bcs, count=1)
    # The first term of Navier's series.
    near = solved(a - (1 - 1e-4) * value * b, bcs).at(CENTRE)
    np.testing.assert_allclose(near, 16 / np.pi**2 / (1e-4 * value), rtol=1e-4)
    with pytest.raises(c1free.C1FreeError, match="resonance"):
        solved(a - value * b, bcs)


def test_newton_does_not_creep_to_the_locked_solution():
    W = crossed()
    w, v, x = fem.Function(W), ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    height = fem.Constant(W.mesh, 1.0)
    exact = height * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    load = 4 * np.pi**4 * exact + 200 * exact**3
    F = ufl.action(forms.hessian(W), w) + (200 * w**3 - load) * v * ufl.dx(degree=14)
    with c1free.NonlinearProblem(F, w, [simply_supported()]) as problem:
        for height.value in (1.0, 2.0, *np.linspace(2, 1, 12)):
            problem.solve()
            np.testing.assert_allclose(c1free.evaluate(w, [CENTRE]), height.value, rtol=1e-7)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_point_supports_are_met_however_close(gap):
    """They lie on both sides of an edge, whose own rows could give way instead."""
    points = [(0.3, 0.25 - gap), (0.3, 0.25 + gap)]
    result = solved(forms.hessian(crossed()), [simply_supported(), point_support(points)])
    # Between them the plate is flat, as far as its curvature of less than 1 allows.
    slope = c1free.evaluate(result.w.dx(1), [(0.3, 0.25)])
    assert abs(slope[0]) < gap
    assert np.abs(result.at(*points)).max() < 1e-7 * HINGED_CENTRE


def test_too_many_point_supports_are_refused():
    points = 0.2 + 0.02 * np.random.default_rng(0).random((150, 2))
    bcs = [simply_supported(), point_support(points, value=1e-6 * np.sin(1e4 * points[:, 0]))]
    with pytest.raises(c1free.ConvergenceError, match="point supports"):
        solved(forms.hessian(crossed(n=2)), bcs)


def test_a_hinge_stays_closed():
    """A strip that is clamped at one end, and supported at the other beyond a hinge."""
    W = crossed(lambda x: sheared(x[:, ::-1])[:, ::-1])

    def at(s):
        return lambda x: np.isclose(x[0], s)

    bcs = [clamped(at(0)), c1free.hinge(at(0.5)), simply_supported(at(1))]
    result = solved(forms.hessian(W), bcs)
    # A cantilever of length 1/2, under its own load and half that of the other span.
    expected = 0.5**4 / 8 + 0.25 * 0.5**3 / 3
    np.testing.assert_allclose(result.at((0.5 - 1e-9, 0.3), (0.5 + 1e-9, 0.3)), expected, rtol=1e-6)
    assert result.iterations <= 10
