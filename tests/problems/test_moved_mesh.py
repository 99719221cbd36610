"""Problems that follow the nodes of their mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import surfaces
import ufl
from dolfinx import fem, mesh

import dolfinx_c1free as c1free


def west(x):
    return np.isclose(x[0], 0)


def east(x):
    return np.isclose(x[0], 1)


def strip(cells=2):
    """With these forms and a unit load, a plate that is held at its ends bends as a beam."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    W = fem.functionspace(msh, ("Lagrange", 5))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = ufl.inner(ufl.grad(ufl.grad(w)), ufl.grad(ufl.grad(v))) * ufl.dx
    return msh, W, a, ufl.conj(v) * ufl.dx


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["linear", "three-step", "nonlinear"])
def test_supports_keep_their_facets(kind):
    msh, W, a, L = strip()
    bcs, w = [c1free.simply_supported(west), c1free.simply_supported(east)], fem.Function(W)
    if kind == "nonlinear":
        problem = c1free.NonlinearProblem(ufl.action(a, w) - L, w, bcs)
    else:
        problem = c1free.LinearProblem(a, L, bcs, u=w, method=kind.replace("linear", "auto"))
    with problem:
        solver = problem.solver
        for length in 1.0, 2.0, 3.0:
            msh.geometry.x[:, 0] *= length / max(length - 1, 1)
            assert problem.solve() is w and problem.solver is solver
            assert c1free.evaluate(w, [(length / 2, 0.3)]) == pytest.approx(5 * length**4 / 384)


def test_eigenvalues_follow():
    msh, W, a, _ = strip(3)
    bcs = [c1free.simply_supported(west), c1free.simply_supported(east)]
    with c1free.EigenProblem(a, c1free.forms.mass(W), bcs) as problem:
        problem.solve(1)
        msh.geometry.x[:, 0] *= 2
        assert problem.solve(1)[0] == pytest.approx((np.pi / 2) ** 4, rel=1e-6)


def test_points_stay_in_space():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    W = fem.functionspace(msh, ("Lagrange", 3))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a, bcs = ufl.inner(w.dx(0).dx(0), v.dx(0).dx(0)) * ufl.dx, [c1free.point_support([[0], [1]])]
    with c1free.LinearProblem(a, None, bcs, point_loads=[(0.5, 48.0)]) as problem:
        problem.solve()
        msh.geometry.x[:] *= 2
        assert c1free.evaluate(problem.solve(), [[0.5], [1]]) == pytest.approx([1, 0], abs=1e-10)


@pytest.mark.parallel
def test_an_inverted_cell_is_refused_until_it_is_put_back():
    msh, _, a, L = strip()
    x, start = msh.geometry.x, msh.geometry.x.copy()
    q = fem.Constant(msh, 1.0)
    with c1free.LinearProblem(a, q * L, [c1free.clamped(west)]) as problem:
        J = problem.solve() * ufl.dx
        x[np.isclose(x, [0.5, 0.5, 0]).all(axis=1), 0] = 1.2
        for ask in c1free.results.reactions, lambda p: c1free.sensitivity(p, J, q):
            with pytest.raises(c1free.C1FreeError, match=r"The mesh, .* changed since the last"):
                ask(problem)
        with pytest.raises(c1free.C1FreeError, match="is inverted"):
            problem.solve()
        x[:] = start
        assert c1free.evaluate(problem.solve(), [(1, 0.5)]) == pytest.approx(1 / 8)


def test_a_flat_sheet_becomes_a_surface_and_keeps_its_record():
    """Rolled into a cylinder, a strip has the lengths and so the deflection that it had."""
    msh = surfaces.mapped(lambda s, t: (s, t, 0), 4, 1, 3)
    W = fem.functionspace(msh, ("Lagrange", 6))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = ufl.inner(ufl.div(ufl.grad(w)), ufl.div(ufl.grad(v))) * ufl.dx
    ends = [c1free.clamped(west), c1free.clamped(east)]
    sides = [c1free.guided(lambda x, y=y: np.isclose(x[1], y)) for y in (0, 1)]
    with c1free.LinearProblem(a, ufl.conj(v) * ufl.dx, [*ends, *sides]) as problem:
        problem.solve()
        x, middle = msh.geometry.x, [(np.sin(0.5), 0.4, np.cos(0.5))]
        x[:, 0], x[:, 2] = np.sin(x[:, 0]), np.cos(x[:, 0])
        w = problem.solve()
        assert c1free.evaluate(w, middle) == pytest.approx(1 / 384, rel=1e-4)
        # The smoothed surface is still that of the solve once the nodes have been away.
        normal, start = c1free.evaluate(ufl.CellNormal(msh), middle), x.copy()
        x *= 2
        c1free.evaluate(w, 2 * np.array(middle))
        x[:] = start
        problem.solve()
        assert c1free.evaluate(ufl.CellNormal(msh), middle) == pytest.approx(normal, abs=1e-12)
