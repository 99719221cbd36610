"""Every kind of support on random curved and rounded meshes: none is wrong, warned of or refused.

Each mesh is turned, and then rounded to 6 to 12 digits, to single precision, or by moving it to a
building site. Its geometry has degree 1 to 6, so that rounding also curves the straight cells. A
long run, which lists every failure, is

    C1FREE_CASES=1000 pytest -q -rf --tb=short tests/conditions/test_random_supports.py

C1FREE_SEED sets the first seed, so that C1FREE_SEED=123 C1FREE_CASES=1 repeats one case.
"""

import os

import numpy as np
import plates
import pytest
import twins
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.polynomial import Legendre
from reference import Field
from scipy.linalg import block_diag, null_space

import dolfinx_c1free as c1free
from dolfinx_c1free.meshing.curving import with_degree

FIRST = int(os.environ.get("C1FREE_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("C1FREE_CASES", "24")))
KINDS = ["clamped", "simply_supported", "guided"]
NU, SOIL = 0.3, 10.0


class Plate:
    """A grid on the unit square, whose lines are named before `bend` maps and rounds it."""

    def __init__(self, random, grid, geometry_degree):
        self.random, self.grid = random, grid
        self.mesh = with_degree(grid.mesh(), geometry_degree)
        angle = random.uniform(0, 2 * np.pi)
        self.Q = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.rounding = random.choice(["digits", "digits", "single", "site", "none"])
        self.origin = np.array([5e5, 4e6]) * (self.rounding == "site")

    def edges(self, marker):
        return dmesh.locate_entities(self.mesh, 1, marker)

    def place(self, points):
        return points @ self.Q + self.origin

    def bend(self, shape):
        x = self.place(shape(self.mesh.geometry.x[:, :2]))
        if self.rounding == "digits":
            x = x.round(self.random.integers(6, 13))
        self.mesh.geometry.x[:, :2] = x.astype(np.float32) if self.rounding == "single" else x

    def solve(self, degree, bcs, pressure=lambda x: 1.0, **options):
        W = fem.functionspace(self.mesh, ("Lagrange", degree))
        material = c1free.plate.Isotropic(12 * (1 - NU**2), NU, 1.0)
        a = c1free.forms.kirchhoff(W, material) + c1free.forms.foundation(W, SOIL)
        x = ufl.as_matrix(self.Q) * (ufl.SpatialCoordinate(self.mesh) - ufl.as_vector(self.origin))
        L = pressure(x) * ufl.TestFunction(W) * ufl.dx(degree=2 * degree)
        return c1free.solve(a, L, bcs, **options)


def kirchhoff(w, v, x):
    traces = [f[0](0, 0) + f[0](1, 1) for f in (w, v)]
    bending = (1 - NU) * twins.bending(w[0], v[0], x) + NU * traces[0] * traces[1]
    return bending + SOIL * w[0]() * v[0]()


def check_square(random):
    """Supports and hinges on any parts of the grid lines, against brute force on the exact mesh."""
    # Its diagonals are parallel. Rounding a singular vertex would change the space of splines.
    grid = plates.Box(3, 3, jitter=0, matrix=np.eye(2), seed=random.integers(1000))
    geometry_degree, periodic = int(random.choice([1, 1, 2, 2, 3])), random.random() < 0.3
    # The reference does not equate Argyris's Hessians across periodic faces.
    argyris = geometry_degree == 1 and random.random() < 0.3 and not periodic
    family = "argyris" if argyris else "morgan-scott"
    plate, lines = Plate(random, grid, geometry_degree), {kind: [] for kind in (*KINDS, "hinge")}
    for _ in range(random.integers(2, 7)):
        level, axis = random.integers(4), random.integers(2)
        span = np.sort(random.choice(4, 2, replace=False)) if random.random() < 0.5 else (0, 3)
        box = np.column_stack([(level, level), span])[:, :: 1 - 2 * axis] / 3
        folds = 0 < level < 3 and not argyris and random.random() < 0.6
        kind = "hinge" if folds else random.choice(KINDS, p=[0.2, 0.4, 0.4])
        lines[kind].append(grid.box(*box.ravel()))
    columns = random.uniform(0.05, 0.95, (random.integers(3), 2))
    columns = np.where(random.random((len(columns), 1)) < 0.5, np.rint(3 * columns) / 3, columns)

    def union(markers):
        return lambda x: np.any([np.zeros(x.shape[1], bool), *(m(x) for m in markers)], axis=0)

    field = Field(
        5,
        family,
        **{kind: union(lines[kind]) for kind in KINDS},
        columns=columns,
        hinges=[(marker, 0.0) for marker in lines["hinge"]],
    )
    twin = twins.Twin(grid, [field], kirchhoff, lambda v, x: v[0](), periodic=[(0, 1)] * periodic)
    bcs = [getattr(c1free, kind)(plate.edges(line)) for kind in lines for line in lines[kind]]
    bcs += [c1free.periodic(plate.Q[1])] * periodic
    plate.bend(lambda x: x)
    bcs += [c1free.point_support(plate.place(columns))] if len(columns) else []
    found = c1free.evaluate(plate.solve(5, bcs, family=family), plate.place(twin.points))
    twins.assert_close(found, twin.expected[0][:, 0], 1e-4)


def radial_solution(radius, k, arcs, spring, depths):
    """f, where w = f(r) sin(kθ + φ) bears the pressure sin(kθ + φ), by Ritz's method.

    The plate lies between the radii `radius` and `radius` + 1. `arcs` names what acts on its inner,
    middle and outer arc.
    """
    halves = [[Legendre.basis(i, [start, start + 0.5]) for i in range(12)] for start in (0, 0.5)]

    def table(half, depths, order):
        return np.array([p.deriv(order)(depths) for p in halves[half]])

    blocks, loads, (nodes, weights) = [], [], np.polynomial.legendre.leggauss(30)
    for half in (0, 1):
        at = half / 2 + (nodes + 1) / 4
        r, (f, slope, radial) = radius + at, (table(half, at, order) for order in range(3))
        hoop, twist, dr = slope / r - (k / r) ** 2 * f, k * (slope - f / r) / r, r * weights / 4
        parts = [(1 - NU, radial), (1 - NU, hoop), (2 - 2 * NU, twist), (NU, radial + hoop)]
        blocks.append(sum(c * e * dr @ e.T for c, e in [*parts, (SOIL, f)]))
        loads.append(f @ dr)

    def row(half, depth, order):
        return np.roll(np.append(table(half, depth, order), np.zeros(12)), 12 * half)

    jump, kink = (row(0, 0.5, order) - row(1, 0.5, order) for order in (0, 1))
    rows = [jump] if arcs[1] == "hinge" else [jump, kink]
    for kind, half, depth in zip(arcs, (0, 0, 1), (0, 0.5, 1), strict=True):
        orders = {"clamped": (0, 1), "simply_supported": (0,), "guided": (1,)}.get(kind, ())
        rows += [row(half, depth, order) for order in orders]
    K, Z = block_diag(*blocks) + spring * (radius + 0.5) * np.outer(kink, kink), null_space(rows)
    c = Z @ np.linalg.solve(Z.T @ K @ Z, Z.T @ np.concatenate(loads))
    return np.where(depths < 0.5, c[:12] @ table(0, depths, 0), c[12:] @ table(1, depths, 0))


def check_sector(random, order=None):
    """A sector of a ring, from round to straight but for rounding, against its radial problem."""
    geometry_degree = int(random.choice([2, 2, 3, 4, 6]))
    # Each quadratic edge turns by 1/16 at most, so the error of its shape is below the tolerance.
    radius = 10 ** random.uniform(0.6 if geometry_degree == 2 else 0, random.choice([1, 7]))
    jitter, seed = random.choice([0, 0.2]), random.integers(1000)
    grid = plates.Grid("#", refine=4, jitter=jitter, matrix=np.eye(2), keep_y=[0.5], seed=seed)
    plate = Plate(random, grid, order or geometry_degree)
    arcs = [
        random.choice([*KINDS, *more]) for more in (["free"], ["free", "hinge", "hinge"], ["free"])
    ]
    sides, spring = random.choice(KINDS[1:], 2), random.choice([0.0, 2.0])
    bcs = [getattr(c1free, sides[i])(plate.edges(grid.lines(x=[i]))) for i in (0, 1)]
    for kind, depth in zip(arcs, (0, 0.5, 1), strict=True):
        keywords = {"stiffness": spring} if kind == "hinge" else {}
        if kind != "free":
            bcs.append(getattr(c1free, kind)(plate.edges(grid.lines(y=[depth])), **keywords))

    def shape(points):
        angle, depth = points[:, 0] / radius, points[:, 1]
        sag = 2 * radius * np.sin(angle / 2) ** 2
        return np.column_stack([(radius + depth) * np.sin(angle), depth * np.cos(angle) - sag])

    # The inner arc has the length 1. Along it, sin(wave · s + phase) meets both sides' supports.
    phase = np.pi / 2 * (sides[0] == "guided")
    wave = np.pi if sides[0] == sides[1] else np.pi / 2
    plate.bend(shape)
    w = plate.solve(
        6, bcs, lambda x: ufl.sin(wave * radius * ufl.atan(x[0] / (radius + x[1])) + phase)
    )
    points = random.uniform(0.01, 0.99, (30, 2))
    expected = radial_solution(radius, wave * radius, arcs, spring, points[:, 1])
    expected *= np.sin(wave * points[:, 0] + phase)
    twins.assert_close(c1free.evaluate(w, plate.place(shape(points))), expected, 1e-3)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.parallel] * (s % 3 == 0)) for s in SEEDS]
)
def test_random_supports(seed):
    (check_square, check_sector)[seed % 2](np.random.default_rng(seed))


@pytest.mark.parallel
@pytest.mark.parametrize("order", [2, 3])
def test_four_coarse_cells_at_a_vertex_of_a_curved_wall_are_not_too_stiff(order):
    """This sector has such a vertex on a simply supported arc of radius 1.57."""
    check_sector(np.random.default_rng(743), order)
