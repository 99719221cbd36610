"""Plates with straight edges."""

import warnings
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem, mesh
from plates import build_mesh

import dolfinx_c1free as c1free
from dolfinx_c1free import clamped, forms, simply_supported
from known_values.table import COMM, PLATE, at, section

case = section("Polygonal plates")
CENTRE, CORNERS = (0.5, 0.5), [(0, 0), (1, 0), (0, 1), (1, 1)]


def square(degree, levels=0, points=CORNERS, n=4):
    graded = c1free.meshing.grade(mesh.create_unit_square(COMM, n, n), points=points, levels=levels)
    return fem.functionspace(graded.mesh, ("Lagrange", degree))


def sides(axis):
    return lambda x: np.isclose(x[axis], 0) | np.isclose(x[axis], 1)


def bend(W, *bcs, material=PLATE, soil=0):
    a = forms.kirchhoff(W, material)
    if soil:
        a += forms.foundation(W, soil)
    return c1free.solve(a, ufl.TestFunction(W) * ufl.dx, bcs)


@contextmanager
def in_cavity():
    """The walls and the lid, without the warning about the corners where they meet."""
    bottom = clamped(lambda x: np.isclose(x[1], 0))
    lid = clamped(lambda x: np.isclose(x[1], 1), slope=1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*disagree about the gradient")
        yield [clamped(sides(0)), bottom, lid]


def under_point_load(support):
    a = forms.kirchhoff(square(11, 18, [CENTRE]), PLATE)
    return at(c1free.solve(a, None, [support], point_loads=[(CENTRE, 1.0)]), CENTRE)


@case(
    "CCCC",
    "series",
    {"centre w": 1.2653190875e-3, "centre M": 0.0229051, "mid-edge M": -0.0513338},
    [1e-9, 2e-6, 2e-6],
)
def clamped_square():
    w = bend(square(10, 3), clamped())
    return at(w, CENTRE) + at(PLATE.moments(w)[0, 0], CENTRE, (0, 0.5))


@case("CCCC, central point load", "series", {"centre w": 0.005612024}, 2e-7)
def clamped_point_load():
    return under_point_load(clamped())


@case(
    "SSSS",
    "series",
    {"centre w": 0.004062352660675, "centre M": 0.04788637963298, "corner force": -0.06496470272},
)
def hinged():
    W = square(12, 12)
    a, L = forms.kirchhoff(W, PLATE), ufl.TestFunction(W) * ufl.dx
    with c1free.LinearProblem(a, L, [simply_supported()]) as problem:
        w, corners = problem.solve(), c1free.results.reactions(problem).corner_forces
    return [*at(w, CENTRE), *at(PLATE.moments(w)[0, 0], CENTRE), corners[0]]


@case("SSSS, central point load", "series", {"centre w": 0.01160083977221})
def hinged_point_load():
    return under_point_load(simply_supported())


@case("SCSC", "series", {"centre w": 0.001917137991048, "clamped mid-edge M": -0.06983743487})
def hinged_and_clamped():
    w = bend(square(12, 5), simply_supported(sides(0)), clamped(sides(1)))
    return at(w, CENTRE) + at(PLATE.moments(w)[1, 1], (0.5, 0))


@case("SFSF", "series", {"centre w": 0.01309368130205, "free mid-edge w": 0.0150112569755})
def hinged_and_free():
    return at(bend(square(11, 5), simply_supported(sides(0))), CENTRE, (0.5, 0))


@case("Cantilever, ν = 0", "exact", {"tip w": 1 / 8})
def cantilever():
    beam = c1free.plate.Isotropic(E=12.0, nu=0.0, thickness=1.0)
    return at(bend(square(5), clamped(lambda x: np.isclose(x[0], 0)), material=beam), (1, 0.5))


@case("Equilateral triangle of altitude 1, S", "exact", {"centre w": 1 / 972, "centre M": 1.3 / 54})
def triangle():
    turns = 0.3 + 2 * np.pi / 3 * np.arange(3)
    corners = 2 / 3 * np.column_stack([np.cos(turns), np.sin(turns)])
    split = c1free.meshing.alfeld_split(build_mesh(corners, [(0, 1, 2)])).mesh
    w = bend(fem.functionspace(split, ("Lagrange", 5)), simply_supported())
    return at(w, (0, 0)) + at(PLATE.moments(w)[0, 0], (0, 0))


def l_mesh(n):
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (n, n))
    left = mesh.locate_entities(square, 2, lambda x: x[0] < 0.001)
    top = mesh.locate_entities(square, 2, lambda x: x[1] > -0.001)
    return mesh.create_submesh(square, 2, np.union1d(left, top))[0]


@case("L, S", "Ritz", {"w(−½, ½)": 0.008739, "w(½, ½)": 0.006401}, 1e-4)
def l_shape():
    W = fem.functionspace(c1free.meshing.grade(l_mesh(4), levels=30).mesh, ("Lagrange", 7))
    return at(bend(W, simply_supported()), (-0.5, 0.5), (0.5, 0.5))


@case("L, C, Δ²w = λw, by `adapt` to 5e-7", "given", {"λ₁ plus its estimate": 418.97529}, 5e-7)
def adapted_l():
    def define(domain):
        W = fem.functionspace(domain.mesh, ("Lagrange", 6))
        return c1free.EigenProblem(forms.hessian(W), forms.mass(W), [clamped()])

    with c1free.adapt(define, l_mesh(2), rtol=5e-7, goal=0, verbose=False) as problem:
        return [problem.values[0] + problem.estimate.total]


@case("FFFF on corner columns", "Ritz", {"centre w": 0.0255065, "mid-edge w": 0.0177474}, 3e-6)
def columns():
    return at(bend(square(7, 3), c1free.point_support(CORNERS)), CENTRE, (0.5, 0))


@case("SSSS on soil, k = 625", "series", {"centre w": 0.001505960306})
def hinged_on_soil():
    return at(bend(square(10, 3), simply_supported(), soil=625.0), CENTRE)


@case("FFFF on soil, k = 625", "exact", {"centre w": 1 / 625})
def free_on_soil():
    return at(bend(square(5), soil=625.0), CENTRE)


@case("SSSS, E₁ = 25 E₂, G₁₂ = E₂/2, ν₁₂ = ¼", "series", {"centre 100 w E₂ h³": 0.6497305275})
def orthotropic():
    ply = c1free.plate.Orthotropic(E1=25.0, E2=1.0, nu12=0.25, G12=0.5, thickness=1.0)
    return at(100 * bend(square(10, n=8), simply_supported(), material=ply), CENTRE)


@case(
    "Stokes cavity, lid speed 1",
    "Ritz",
    {"least ψ": -0.1000762664, "its y": 0.7650265},
    [1e-8, 1e-6],
)
def cavity():
    W = square(8, 12, CORNERS[2:], n=6)
    with in_cavity() as bcs:
        psi = c1free.solve(forms.biharmonic(W), None, bcs)
    vortex = c1free.results.extreme(psi, "min")
    return [vortex.value, vortex.point[1]]


@case(
    "CCCC, Δ²w = λw",
    "Ritz",
    {"λ₁": 1294.9339796, "λ₂": 5386.65656, "λ₃": 5386.65656, "λ₄": 11710.811238},
)
def clamped_vibration():
    W = square(10, 4)
    return list(c1free.eigensolve(forms.hessian(W), forms.mass(W), [clamped()], count=4)[0])


@case("CCCC, Δ²w = −λΔw", "fem4m", {"λ₁": 52.344691168, "λ₂": 92.124393972, "λ₃": 92.124393972})
def clamped_buckling():
    W = square(10, 4)
    return list(c1free.eigensolve(forms.hessian(W), forms.prestress(W, 1), [clamped()], count=3)[0])


@case("SSSS, uniaxial buckling", "exact", {"λ₁": 4 * np.pi**2})
def hinged_buckling():
    W = square(8)
    b = -forms.prestress(W, [[-1, 0], [0, 0]])
    return list(c1free.eigensolve(forms.hessian(W), b, [simply_supported()], count=1)[0])


@case(
    "FFFF, vibration",
    "Ritz",
    {"√λ₄": 13.468197, "√λ₅": 19.596137, "√λ₆": 24.270201, "√λ₇": 34.80089, "√λ₈": 34.80089},
    2e-7,
)
def free_vibration():
    W = square(9, 3)
    values, _ = c1free.eigensolve(forms.kirchhoff(W, PLATE), forms.mass(W), count=8)
    return list(np.sqrt(values[3:]))


@case(
    "Von Kármán, CCCC, held in plane, ν = 0.316",
    "Ritz",
    {"centre w/h at q/(Eh⁴) = 95": 0.90182, "centre w/h at q/(Eh⁴) = 402": 1.85596},
    1e-5,
)
def von_karman():
    W, nu = square(8, n=5), 0.316
    V = fem.functionspace(W.mesh, ("Lagrange", 8, (2,)))
    w, u, load = fem.Function(W), fem.Function(V), fem.Constant(W.mesh, 0.0)

    def energy_of(strain):
        return ((1 - nu) * ufl.inner(strain, strain) + nu * ufl.tr(strain) ** 2) / (2 - 2 * nu**2)

    stretch = ufl.sym(ufl.grad(u)) + ufl.outer(ufl.grad(w), ufl.grad(w)) / 2
    density = energy_of(ufl.grad(ufl.grad(w))) / 12 + energy_of(stretch) - load * w
    F = [
        ufl.derivative(density * ufl.dx(degree=20), field, ufl.TestFunction(field.function_space))
        for field in (w, u)
    ]
    edge = fem.locate_dofs_geometrical(V, lambda x: sides(0)(x) | sides(1)(x))
    bcs, centre = [clamped(), fem.dirichletbc(np.zeros(2), edge, V)], {}
    with c1free.NonlinearProblem(F, [w, u], bcs) as problem:
        for q in (40, 95, 200, 402):
            load.value = q
            problem.solve()
            centre[q] = at(w, CENTRE)[0]
    return [centre[95], centre[402]]


@case(
    "Driven cavity, Re = 1000",
    "BP",
    {"least ψ": -0.1189366, "its x": 0.5308, "its y": 0.5652},
    [1e-6, 1e-4, 1e-4],
)
def navier_stokes():
    W = square(8, 8, CORNERS[2:], n=12)
    psi, v, reynolds = fem.Function(W), ufl.TestFunction(W), fem.Constant(W.mesh, 0.0)
    carried = reynolds * (psi.dx(1) * v.dx(0) - psi.dx(0) * v.dx(1))
    F = ufl.div(ufl.grad(psi)) * (ufl.div(ufl.grad(v)) + carried) * ufl.dx
    with in_cavity() as bcs, c1free.NonlinearProblem(F, psi, bcs) as problem:
        for number in (100, 400, 700, 1000):
            reynolds.value = number
            problem.solve()
    vortex = c1free.results.extreme(psi, "min")
    return [vortex.value, *vortex.point]
