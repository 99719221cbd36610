"""Random convex contact problems in random units: none gets a wrong answer, and none is refused.

They are beams and plates that supports hold, or an obstacle alone. The bounds are flat or curved,
under all or part of the body, and may touch the supports or each other. Each problem is solved for
a second load too, from the first solution. A long run, which lists every failure, is

    C1FREE_CASES=1000 pytest -q -rfs --tb=short tests/problems/newton/test_random_contact.py

C1FREE_SEED sets the first seed, so that C1FREE_SEED=123 C1FREE_CASES=1 repeats one problem.
"""

import os

from mpi4py import MPI

import numpy as np
import plates
import pytest
import reference
import scipy.linalg as sla
import ufl
from dolfinx import fem
from scipy.optimize import nnls

import dolfinx_c1free as c1free

FIRST = int(os.environ.get("C1FREE_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("C1FREE_CASES", "12")))
# This plate lies flat on its floor and is then unloaded, so its solution is round-off.
SEEDS = SEEDS if "C1FREE_CASES" in os.environ else [*SEEDS, 689]
# As the manual promises, beside the largest |w|.
TOLERANCE = 1e-6


def west(x):
    return x[0] < 1e-9


def rim(x):
    """Whether all the points lie on one side of the unit square."""
    return np.all(x < 1e-9, axis=1).any() or np.all(x > 1 - 1e-9, axis=1).any()


class Body:
    """A beam or a plate of unit size and stiffness, and the units that it is solved in."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.size, self.stiffness, self.unit = 10 ** random.uniform([-5, -12, -8], [3, 9, 3])
        self.dim = dim = int(random.choice([1, 2, 2]))
        self.degree = int(random.integers(3, 8) if dim == 1 else random.integers(5, 7))
        counts = random.integers(2, 30, 1) if dim == 1 else random.integers(2, 4, 2)
        self.grid = plates.Box(*map(int, counts), matrix=np.eye(dim), seed=seed)
        self.support = str(random.choice(["none", "none", "clamped", "simply_supported"]))
        self.where = rim if self.chance(0.5) else west
        self.tension, self.soil = 10 ** random.uniform(0, [2, 4]) * (random.random(2) < 0.25)
        self.rigid = self.soil == 0 and (self.support == "none" or self.where is west)
        self.centre = random.uniform(0.3, 0.7, dim)
        self.shape = str(random.choice(["floor", "floor", "cap", "waves", "patch"]))
        self.height = 10 ** random.uniform(-5, -1)
        self.gap = self.chance(0.6) * 10 ** random.uniform(-5, 1 if self.rigid else -2)
        self.ceiling = random.choice([np.inf, np.inf, 1e300, 10 ** random.uniform(-4, -2), 0])

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def lower(self, x, sin=np.sin, where=np.where):
        """Near a support it stays below zero, and it is flat on it."""
        distance = sum((x[i] - self.centre[i]) ** 2 for i in range(self.dim))
        bump = self.height * (self.ceiling > 0)
        for i in range(self.dim) if self.support != "none" else ():
            bump = bump * 16 * (x[i] * (1 - x[i])) ** 2
        rise = {"cap": 1 - 8 * distance, "waves": sin(9 * x[0] + 5 * x[self.dim - 1])}
        # A clamp on coarse cells leaves no spline above a bound that rises right beside it.
        gap = max(self.gap, self.height / 10 * (self.shape in rise and self.support == "clamped"))
        level = bump * rise.get(self.shape, 0) - gap + 0 * x[0]
        return where(distance < 0.4**2, level, -np.inf) if self.shape == "patch" else level

    def upper(self):
        """A ceiling above the highest point of the floor. At zero, it may lie on a flat one."""
        return self.ceiling + self.height * (self.ceiling > 0)

    def loads(self):
        """A pressure and a point force. A body that may fall or tip is pressed onto its floor."""
        if self.rigid:
            return -(10 ** self.random.uniform(-1, 1)) * np.array([1, -self.random.uniform(0, 0.3)])
        return self.random.normal([-0.5, 0], [1, 0.2]) * (self.random.random(2) < 0.9)

    def problem(self):
        msh = plates.build_mesh(self.size * self.grid.x, self.grid.cells)
        W = fem.functionspace(msh, ("Lagrange", self.degree))
        w, v, size = fem.Function(W), ufl.TestFunction(W), self.size
        self.load = fem.Constant(msh, np.zeros(2))
        F = ufl.inner(ufl.grad(ufl.grad(w)), ufl.grad(ufl.grad(v)))
        F += self.tension / size**2 * ufl.inner(ufl.grad(w), ufl.grad(v))
        F += (self.soil * w - self.unit * self.load[0]) / size**4 * v
        self.force_unit = self.stiffness * self.unit * size ** (self.dim - 4)
        point_loads = [(size * self.centre, self.force_unit * self.load[1])]
        lower = self.lower(ufl.SpatialCoordinate(msh) / size, ufl.sin, ufl.conditional)
        bcs = [c1free.obstacle(lower=self.unit * lower, upper=self.unit * self.upper())]
        if self.support != "none":
            where = None if self.where is rim else lambda x: west(x / size)
            bcs.append(getattr(c1free, self.support)(where))
        return c1free.NonlinearProblem(self.stiffness * F * ufl.dx, w, bcs, point_loads=point_loads)

    def dense(self, nodes):
        """The stiffness, both loads and the nodal values, in a basis of the splines."""
        supports = {} if self.support == "none" else {self.support: self.where}
        field = reference.Field(self.degree, **supports)
        system = reference.System(self.grid.x, self.grid.cells, [field])
        terms = [self.soil, *[self.tension] * self.dim, *([1], [1, 2, 1])[self.dim - 1]]
        unit, space, Z = np.eye(len(terms))[0], system.spaces[0], system.Z
        A, pressure = reference._assemble(system, np.diag(terms), unit, (), ())
        cells, points = space.locate(nodes)
        blocks = Z.reshape(len(self.grid.cells), space.width, -1)
        values = np.einsum("nb,nbz->nz", space.basis(points)[:, 0], blocks[cells])
        return Z.T @ (A @ Z), np.array([pressure, space.point_row(self.centre)]) @ Z, values


def unbalanced_move(A, gradient, rows, costs):
    """The e with A e = rowsᵀ z − gradient, and the z ≥ 0 that makes e and costs·z least."""
    L = np.linalg.cholesky(A)
    target, R = (sla.solve_triangular(L, b, lower=True) for b in (gradient, rows.T))
    z = np.zeros(0)
    if len(rows):
        z = nnls(np.vstack([R, costs]), np.append(target, 0), maxiter=100_000)[0]
    return sla.solve_triangular(L.T, R @ z - target), z


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.parallel] * (s % 4 == 0)) for s in SEEDS]
)
def test_random_contact(seed):
    body = Body(seed)
    with body.problem() as problem:
        W = problem.u.function_space
        owned = slice(W.dofmap.index_map.size_local)
        nodes = np.concatenate(MPI.COMM_WORLD.allgather(W.tabulate_dof_coordinates()[owned]))
        nodes = nodes[:, : body.dim] / body.size
        try:
            A, loads, values = body.dense(nodes)
        except ArithmeticError:
            pytest.skip("Brute force doubts the rank of its rows.")
        for _ in range(2):
            body.load.value[:] = load = body.loads()
            w = np.concatenate(MPI.COMM_WORLD.allgather(problem.solve().x.array[owned])).real
            w /= body.unit
            # A plate that lies flat has only its load to give it a size.
            size = max(np.ptp(w), 1e-4 * np.abs(load).max(), 1e-9 * np.abs(w).max(), 1e-9)

            # It is a spline that obeys the supports and the bounds.
            coefficients = np.linalg.lstsq(values, w)[0]
            assert np.abs(values @ coefficients - w).max() <= 1e-2 * TOLERANCE * size
            gaps = np.concatenate([w - body.lower(nodes.T), body.upper() - w])
            assert gaps.min() >= -TOLERANCE * size

            forces = c1free.results.reactions(problem).supports / body.force_unit
            rest = load.sum() - body.soil * loads[0] @ coefficients
            assert forces.sum() == pytest.approx(rest, abs=1e-7 * max(1, *np.abs(forces)))

            # Forces that push, and almost only where it touches, balance the load. With the above,
            # those are the conditions for the least energy. Weak springs hold a free body.
            rows = np.vstack([values, -values])
            near = (gaps < size) & (np.abs(rows).max(axis=1) > 1e-10)
            room = np.where(gaps > TOLERANCE * size, gaps, 0)[near]
            springs, force = (
                1e-2 * values.T @ values / len(values),
                max(*abs(forces), *abs(load), size),
            )
            gradient = A @ coefficients - load @ loads
            move, z = unbalanced_move(A + springs, gradient, rows[near], room / force)
            # Bounds that meet can pinch with huge forces, whose round-off moves those springs.
            assert np.abs(values @ move).max() <= TOLERANCE * size + 1e-12 * z.sum()
            assert room @ z / force <= TOLERANCE * size
