"""Beams, solids and periodic cells."""

import numpy as np
import plates
from dolfinx import fem, mesh
from plates import Box, arguments
from ufl import dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import clamped, forms, guided, point_support
from known_values.table import COMM, at, on, section

case = section("Beams, solids and periodic cells")


def beam(degree):
    return arguments(mesh.create_unit_interval(COMM, 4), degree)


@case("Beam over two spans of ½", "exact", {"middle reaction": 5 / 8, "M there": -1 / 32})
def two_spans():
    W, _, v = beam(4)
    with c1free.LinearProblem(forms.hessian(W), v * dx, [point_support([0, 0.5, 1])]) as problem:
        w = problem.solve()
        return [c1free.results.reactions(problem).columns[1], *at(-w.dx(0, 0), 0.5)]


@case("Beam, clamped at both ends", "exact", {"√ω₁": 4.730040744862704, "buckling": 4 * np.pi**2})
def clamped_beam():
    W, _, _ = beam(10)
    vibration, buckling = (
        c1free.eigensolve(forms.hessian(W), b, [clamped()], count=1)[0][0]
        for b in (forms.mass(W), forms.prestress(W, 1))
    )
    return [vibration**0.25, buckling]


def wedge(n):
    """The part z ≤ y ≤ x ≤ 1/2 of the unit cube, which 48 mirror images complete."""
    grid = Box(n, n, n, jitter=0, matrix=np.eye(3) / 2)
    kept = grid.cells[(np.diff(grid.x[grid.cells].mean(axis=1)) < 0).all(axis=1)]
    used, cells = np.unique(kept, return_inverse=True)
    return plates.build_mesh(grid.x[used], cells.reshape(-1, 4))


@case(
    "Clamped unit cube, by its 48th part",
    "Ritz",
    {
        "centre u of Δ²u = 1": 8.45854820e-4,
        "∫u": 1.597766814e-4,
        "λ₁ of Δ²u = λu": 2365.566557,
        "λ₁ of Δ²u = −λΔu": 64.9653824,
    },
    1e-5,
)
def clamped_cube():
    W, w, v = arguments(wedge(3), 8)
    mirrors = [on(0, 0.5), lambda x: np.isclose(x[0], x[1]), lambda x: np.isclose(x[1], x[2])]
    a, bcs = forms.hessian(W), [clamped(on(2, 0)), *map(guided, mirrors)]
    u = c1free.solve(a, v * dx, bcs)
    return [
        *at(u, (0.5, 0.5, 0.5)),
        48 * COMM.allreduce(fem.assemble_scalar(fem.form(u * dx))),
        *(
            c1free.eigensolve(a, b * dx, bcs, count=1)[0][0]
            for b in (w * v, inner(grad(w), grad(v)))
        ),
    ]


def pinned_cell(layers=9):
    """The square of side 1 around the origin, in rings that shrink towards it."""
    outline = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]) / 2
    x = np.vstack([*(0.4**k * outline for k in range(layers)), (0, 0)])
    # Each pair runs from the middle of a side to a corner.
    sides = [(i, (i + step) % 8) for i in range(0, 8, 2) for step in (1, -1)]
    ring = np.array([[(i, j, j + 8), (i, j + 8, i + 8)] for i, j in sides]).reshape(-1, 3)
    core = [(len(x) - 9 + i, len(x) - 9 + j, len(x) - 1) for i, j in sides]
    return plates.build_mesh(x, np.vstack([*(ring + 8 * k for k in range(layers - 1)), core]))


def bands(k, count):
    """The least β of Bloch waves."""
    W = fem.functionspace(pinned_cell(), ("Lagrange", 9))
    bcs = [*map(c1free.periodic, np.eye(2), k), point_support([(0, 0)])]
    return c1free.eigensolve(forms.hessian(W), forms.mass(W), bcs, count=count)[0] ** 0.25


@case("Array of pins, k = (π, 0)", "series", {"β₁": np.pi, "β₂": 5.129254691537}, 1e-7)
def pins_at_the_edge_of_the_zone():
    return bands((np.pi, 0), 2)


@case("Array of pins, k = (π/2, 0)", "series", {"β₁": 3.614841709503}, 1e-7)
def pins_along_an_axis():
    return bands((np.pi / 2, 0), 1)


@case("Array of pins, k = (π/2, π/2)", "series", {"β₁": 3.626930774818}, 1e-7)
def pins_along_a_diagonal():
    return bands((np.pi / 2, np.pi / 2), 1)
