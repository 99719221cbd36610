"""The unknowns inside a solid's faces that the factors substitute."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfinx_c1free as c1free
from dolfinx_c1free.linalg.system import norms
from dolfinx_c1free.problems.base import discrete_problem


def distorted_box(comm, thickness=1.0):
    """Twelve tetrahedra, with 14 faces between them, none of which lies along the axes."""
    domain = mesh.create_unit_cube(comm, 2, 1, 1)
    x, turn = domain.geometry.x, np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    x[:] = (x + 0.05 * np.sin(7 * x[:, [1, 2, 0]] + x)) * [1, 1, thickness] @ turn
    return domain


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "each"), [(3, 0), (4, 2), (5, 6), (6, 11)])
def test_only_normal_parts_and_bubbles_stay_inside_faces(degree, each):
    """A face has (p − 2)(p − 3) tangential unknowns inside it, and (p − 4)(p − 5) / 2 bubbles."""
    W = fem.functionspace(distorted_box(MPI.COMM_SELF), ("Lagrange", degree))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = c1free.forms.hessian(W) + inner(w, v) * dx
    with c1free.LinearProblem(a, inner(1.0, v) * dx, []) as problem:
        np.testing.assert_allclose(problem.solve().x.array, 1, atol=1e-8)
        system = discrete_problem(problem).system.scaled
        # The solutions span as many dimensions as there are unknowns left.
        images = system.solve(np.eye(system.size))
    sizes = np.linalg.svd(images, compute_uv=False)
    assert np.sum(sizes < 1e-14 * sizes[0]) == 14 * each


@pytest.mark.parametrize(
    ("modulus", "thickness"), [(1.0, 1e-4), pytest.param(1 + 0.3j, 1.0, marks=pytest.mark.parallel)]
)
def test_data_on_the_edges_of_faces_are_met(modulus, thickness):
    """The solution is a quintic, whose Δ² is 120 z. Slender faces must not cost digits."""
    W = fem.functionspace(distorted_box(MPI.COMM_WORLD, thickness), ("Lagrange", 5))
    x, y, z = ufl.SpatialCoordinate(W.mesh)
    exact, v = (x + 2 * y) ** 2 * z**3 + x * y, ufl.TestFunction(W)
    a = modulus * c1free.forms.hessian(W)
    L = inner(modulus * 120 * z, v) * dx
    w, expected = c1free.solve(a, L, [c1free.clamped(value=exact)]), fem.Function(W)
    expected.interpolate(lambda x: (x[0] + 2 * x[1]) ** 2 * x[2] ** 3 + x[0] * x[1])
    np.testing.assert_allclose(w.x.array, expected.x.array, rtol=0, atol=1e-11)


@pytest.mark.parallel
def test_the_multiplier_leaves_no_force_inside_faces():
    W = fem.functionspace(distorted_box(MPI.COMM_WORLD), ("Lagrange", 6))
    a, L = c1free.forms.hessian(W), inner(1.0, ufl.TestFunction(W)) * dx
    with c1free.LinearProblem(a, L, [c1free.simply_supported(curved=False)]) as problem:
        solution, system = discrete_problem(problem).solve(), discrete_problem(problem).system
        load = system.scaled.free_part(solution.load.copy())
        pairs = (solution.state, solution.multiplier), system.correction(load)
        sizes = norms(W.mesh.comm, load, *(load - system.scaled.apply(*pair) for pair in pairs))
    assert sizes[1:].max() < 1e-6 * sizes[0]
