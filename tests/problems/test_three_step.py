"""The equations of Algorithm 1 and the results of the paper's three examples."""

from mpi4py import MPI

import numpy as np
import plates
import pytest
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from dolfinx.mesh import locate_entities_boundary
from grids import at, build, grid, line, solve

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.supports import (
    clamped,
    guided,
    simply_supported,
)

METHODS = ("three-step", "coupled")
MATERIAL = c1free.plate.Isotropic(1.4e6, 0.3, 0.01)
DEGREES = range(5, 11)


def clamped_square(n, degree, method):
    """The approximation of sin²πx·sin²πy, and that function."""
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, n, n)
    W, _, v = plates.arguments(mesh, degree)
    cx, cy = (ufl.cos(2 * np.pi * x) for x in ufl.SpatialCoordinate(mesh))
    load = 4 * np.pi**4 * (4 * cx * cy - cx - cy) * v * ufl.dx(degree=2 * degree + 2)
    w = c1free.solve(c1free.forms.biharmonic(W), load, [c1free.clamped()], method=method)
    return w, (1 - cx) * (1 - cy) / 4


def l_plate(degree, jitter=0.2, **keywords):
    grid = plates.Grid(plates.L_SHAPE, refine=2, jitter=jitter, matrix=np.eye(2))
    a = c1free.forms.kirchhoff(plates.arguments(grid.mesh(), degree)[0], MATERIAL)
    bcs, load = [c1free.simply_supported()], [((0.66, 0.33), 1.0)]
    return c1free.LinearProblem(a, None, bcs, point_loads=load, **keywords)


def g_plate(degree, jitter=0.2, **keywords):
    grid = plates.Grid(plates.G_SHAPE, refine=2, jitter=jitter, matrix=np.eye(2))
    W, _, v = plates.arguments(grid.mesh(), degree)
    bcs = [
        c1free.clamped(locate_entities_boundary(W.mesh, 1, grid.lines(x=[x / 6])))
        for x in (0, 1, 2, 4, 5)
    ]
    return c1free.LinearProblem(c1free.forms.kirchhoff(W, MATERIAL), v * ufl.dx, bcs, **keywords)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("degree", "rate", "n"), [(2, 0, 8), (3, 1, 16), (4, 2, 16), (5, 4, 8)])
def test_rates_in_h2(degree, rate, n, method):
    coarse, fine = (plates.h2_error(*clamped_square(m, degree, method)) for m in (n, 2 * n))
    assert np.log2(coarse / fine) == pytest.approx(rate, abs=0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("n", "degree", "bound"), [pytest.param(128, 5, 1e-11, marks=pytest.mark.slow), (16, 10, 1e-12)]
)
def test_round_off_stays_small(n, degree, bound, method):
    assert plates.l2_error(*clamped_square(n, degree, method)) <= bound


@pytest.mark.parametrize("method", METHODS)
def test_upper_arm_moves_against_the_load(method):
    with l_plate(10, method=method) as problem:
        under_load, *arm = c1free.evaluate(
            problem.solve(), [(0.66, 0.33), (0.25, 0.75), (0.3, 0.6)]
        )
    assert under_load > 0 > max(arm)


@pytest.mark.parametrize("plate", [l_plate, g_plate])
def test_counts_at_the_papers_penalty_are_flat(plate):
    counts = []
    for degree in DEGREES:
        with plate(degree, jitter=0, method="three-step", penalty=1e3) as problem:
            problem.solve()
            counts.append(problem.solver.getIterationNumber())
    assert max(counts) - min(counts) <= 1


@pytest.mark.parametrize("degree", DEGREES)
def test_l_plate_meets_the_papers_criterion_as_soon(degree):
    with l_plate(degree, jitter=0, method="three-step", penalty=1e3) as problem:
        problem.solve()
        violations = problem.solver.getPythonContext().violations
        assert len(violations) == problem.solver.getIterationNumber()
    assert violations[1] > 1e-10 > violations[3]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("plate", [l_plate, g_plate])
def test_default_penalty_takes_four_iterations_at_most(plate, method):
    for degree in DEGREES:
        with plate(degree, method=method) as problem:
            problem.solve()
            assert problem.solver.getIterationNumber() <= 4, degree


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


# The multipliers hold the penalty times the round-off of rot θ, and the default is above 1e6.
@pytest.mark.parametrize(
    ("penalty", "tolerance"), [(None, 1e-7), pytest.param(1e3, 1e-10, marks=pytest.mark.parallel)]
)
def test_z_r_and_kappa_satisfy_the_papers_equations(penalty, tolerance):
    # Three clamped pieces. DOLFINx assembles the equations, which the package never asks it to.
    grid = plates.Grid(plates.L_SHAPE, matrix=3 * plates.SKEW)
    mesh = grid.mesh()
    held = [grid.lines(x=[0]), grid.lines(x=[1]), grid.box(0.5, 0.5, 0.5, 1)]
    bcs = [c1free.clamped(marker) for marker in held]
    W, _, v = plates.arguments(mesh, 5)
    with c1free.LinearProblem(
        c1free.forms.hessian(W), v * ufl.dx, bcs, method="three-step", penalty=penalty
    ) as problem:
        w, theta, z, r, kappa = problem.solve(), problem.theta, problem.z, problem.r, problem.kappa
    supported, free = c1free.boundary.split(mesh, bcs)

    def largest(values):
        return mesh.comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)

    def imbalance(left, right, space):
        nodes = fem.locate_dofs_topological(space, 1, supported.indices)
        residual = (left - right).reshape(-1, space.dofmap.bs)
        residual[nodes[nodes < len(residual)]] = 0
        return largest(residual) / largest(right)

    poisson = assembled(ufl.inner(ufl.grad(z), ufl.grad(v)) * ufl.dx)
    assert imbalance(poisson, assembled(ufl.conj(v) * ufl.dx), W) < 1e-11
    assert not z.x.array[fem.locate_dofs_topological(W, 1, supported.indices)].any()

    psi, n = ufl.TestFunction(theta.function_space), ufl.FacetNormal(mesh)
    ds = ufl.ds(subdomain_data=free)
    along, weights = (
        ufl.conj(n[0] * psi[1] - n[1] * psi[0]),
        fem.Constant(mesh, kappa.astype(z.dtype)),
    )
    left = ufl.inner(ufl.sym(ufl.grad(theta)), ufl.grad(psi))
    left += ufl.inner(r, psi[1].dx(0) - psi[0].dx(1))
    left = left * ufl.dx + weights[0] * along * ds(1) + weights[1] * along * ds(2)
    right = assembled(ufl.inner(ufl.grad(z), psi) * ufl.dx)
    assert kappa.shape == (2,)
    assert imbalance(assembled(left), right, theta.function_space) < tolerance
    assert plates.l2_error(theta, ufl.grad(w)) < 1e-11 * plates.l2_error(w, 0, 1)


@pytest.mark.parametrize(
    ("bcs", "obstacle"),
    [
        (lambda m: [], "nothing holds it"),
        (lambda m: [clamped(line(m, 0, 0.5))], "interior"),
        (lambda m: [simply_supported(curved=True)], "curved"),
    ],
)
@pytest.mark.parallel
def test_supports_that_rule_out_three_steps(bcs, obstacle):
    mesh = build(*grid())
    with pytest.raises(C1FreeError, match=obstacle):
        solve(mesh, bcs(mesh), method="three-step")


@pytest.mark.parametrize("ghosts", [False, True])
@pytest.mark.parallel
def test_three_steps_with_two_free_pieces_and_supports_that_add_nothing(ghosts):
    """A propped cantilever."""
    bcs = [clamped(at(0, 0)), guided(at(0, 0)), simply_supported(at(0, 1), value=0)]
    w, points = solve(build(*grid(), ghosts), bcs, method="three-step"), grid(3)[0]
    x = points[:, 0]
    exact = x**2 * (1 - x) * (3 - 2 * x) / 48
    np.testing.assert_allclose(c1free.evaluate(w, points), exact, atol=1e-12)
