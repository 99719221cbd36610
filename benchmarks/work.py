"""Jobs that time c1free's other work on the clamped square, and check its answers."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import assemble_vector
from ufl import grad, inner

import dolfinx_c1free as c1free

from .jobs import Result, timed
from .peers import prepare

# With side, thickness and E all 1, this bends the plate by about a third of its thickness.
VON_KARMAN_LOAD = 25.0


def newton(case: Sequence[Any]) -> Result:
    """Solve von Kármán's equations from rest, with w and u of the same degree."""
    plate = prepare(*case)
    V = fem.functionspace(plate.mesh, ("Lagrange", plate.degree, (2,)))
    w, u = fem.Function(plate.W), fem.Function(V)
    curvature, stretch = grad(grad(w)), ufl.sym(grad(u)) + ufl.outer(grad(w), grad(w)) / 2
    density = inner(plate.bending(curvature), curvature) / 24
    density += inner(plate.bending(stretch), stretch) / 2
    energy = (density / (1 - plate.problem.nu**2) - VON_KARMAN_LOAD * w) * ufl.dx
    F = [ufl.derivative(energy, f, ufl.TestFunction(f.function_space)) for f in (w, u)]
    plate.mesh.topology.create_connectivity(1, 2)
    edges = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(plate.mesh.topology))
    bcs = [*plate.bcs, fem.dirichletbc(np.zeros(2), edges, V)]

    def solve() -> int:
        with c1free.NonlinearProblem(F, [w, u], bcs) as problem:
            problem.solve()
            return problem.solver.getIterationNumber()

    steps, result = timed(solve)
    return result | {"steps": steps}


def damped(case: Sequence[Any], loss: float) -> Result:
    """Solve (1 + i · loss) a(w, v) − 400 (w, v) = L(v), in real numbers if there is no loss."""
    plate = prepare(*case)
    a = (1 + 1j * loss if loss else 1) * c1free.forms.hessian(plate.W)
    a -= 400 * c1free.forms.mass(plate.W)
    L = ufl.conj(ufl.TestFunction(plate.W)) * ufl.dx
    return timed(lambda: c1free.solve(a, L, plate.bcs))[1]


def points(case: Sequence[Any], count: int, by_dolfinx: bool) -> Result:
    """Evaluate a polynomial of the space at random points, on a mesh not searched before."""
    plate = prepare(*case)
    w = fem.Function(plate.W)
    w.interpolate(lambda x: (x[0] - x[1]) ** plate.degree)
    x = np.random.default_rng(0).random((count, 3)) * [1, 1, 0]

    def by_tree() -> np.ndarray:
        near = geometry.compute_collisions_points(geometry.bb_tree(plate.mesh, 2), x)
        cells = geometry.compute_colliding_cells(plate.mesh, near, x)
        return w.eval(x, cells.array[cells.offsets[:-1]])[:, 0]

    values, result = timed(by_tree if by_dolfinx else lambda: c1free.evaluate(w, x))
    return result | {"mismatch": _mismatch(values, (x[:, 0] - x[:, 1]) ** plate.degree)}


def load_cases(case: Sequence[Any], count: int) -> Result:
    """Solve for several loads with the factors at hand. The last is the plate's own."""
    plate = prepare(*case)
    with c1free.LinearProblem(plate.a, plate.L, plate.bcs) as problem:
        w = problem.solve().x.array
        loads = np.asfortranarray(np.random.default_rng(0).random((len(w), count)))
        loads[:, -1] = assemble_vector(fem.form(plate.L)).array
        loads = PETSc.Mat().createDense(loads.shape, array=loads, comm=plate.mesh.comm)
        solutions, result = timed(lambda: problem.operator.matMult(loads))
        result["mismatch"] = _mismatch(solutions.getDenseArray()[:, -1], w)
    for matrix in (loads, solutions):
        matrix.destroy()
    return result


def gradient(case: Sequence[Any]) -> Result:
    """Differentiate a solved plate's ∫w by each cell's stiffness, for the first time."""
    plate = prepare(*case)
    D = fem.Function(fem.functionspace(plate.mesh, ("DG", 0)))
    D.x.array[:] = 1
    with c1free.LinearProblem(D * plate.energy * ufl.dx, plate.L, plate.bcs) as problem:
        J = problem.solve() * ufl.dx
        derivative, result = timed(lambda: c1free.sensitivity(problem, J, D))
    # J is 1/4, and inversely proportional to a uniform D.
    return result | {"mismatch": _mismatch(derivative.x.array.sum(), -1 / 4)}


def _mismatch(values: Any, expected: Any) -> float:
    return float(np.abs(values - expected).max() / np.abs(expected).max())
