"""Gradients by the positions of the nodes, against Taylor's theorem and closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import round_plates
import surfaces
import ufl
from dolfinx import fem, mesh
from shells import line
from ufl import avg, conj, dot, dS, ds, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import forms
from dolfinx_c1free.meshing.curving import with_degree

COMM = MPI.COMM_WORLD


def smooth(x):
    return np.sin(np.array([[1, 2, 1], [1.5, -1, 1], [2, 1, 1]]) @ x + 1)


def rough(x):
    """As good as random at the nodes."""
    return 0.1 * np.sin(np.array([[91, 57, 33], [47, 83, 61], [71, 29, 97]]) @ x + 1)


def slope(gradient, velocity):
    V = fem.Function(gradient.function_space)
    V.interpolate(lambda x: velocity(x)[: V.ufl_shape[0]])
    owned = V.function_space.dofmap.index_map.size_local * V.ufl_shape[0]
    return COMM.allreduce(gradient.x.array[:owned] @ V.x.array[:owned])


def taylor(problem, J, msh, velocities=(smooth, rough), step=4e-4):
    """The remainder must fall fourfold as the step is halved.

    That of a central difference, which has no term of second order, must be far below it.
    """
    x, start, gdim = msh.geometry.x, msh.geometry.x.copy(), msh.geometry.dim
    one = fem.Constant(msh, 1.0)

    def value(shift):
        x[:, :gdim] = start[:, :gdim] + shift
        if isinstance(J, int):
            return problem.solve(J + 1)[0][J]
        problem.solve()
        return c1free.sensitivity(problem, one * J, one).real

    here = value(0)
    gradient = c1free.sensitivity(problem, J, ufl.SpatialCoordinate(msh))
    for velocity, rise in [(each, step * slope(gradient, each).real) for each in velocities]:
        shift = step * velocity(start.T)[:gdim].T
        far, near, back = (value(t * shift) - here - t * rise for t in (1, 0.5, -0.5))
        assert np.log2(far / near) == pytest.approx(2, abs=0.1)
        assert abs(near - back) < 1e-4 * abs(rise)
    problem.destroy()


def square(cells=3, degree=1, **options):
    msh = mesh.create_unit_square(COMM, cells, cells, **options)
    return with_degree(msh, degree) if degree > 1 else msh


def sector():
    """A part of a ring in curved cells, and its edges at the radii 1, 4/3 and 2."""
    msh = square(3, 4)
    arcs = [mesh.locate_entities(msh, 1, line(0, s)) for s in (0, 1 / 3, 1)]
    r, angle = (msh.geometry.x[:, :2] + [1, 0]).T
    msh.geometry.x[:, :2] = (r * [np.cos(angle), np.sin(angle)]).T
    return msh, arcs


def plate(msh, degree=5):
    """The space, a trial and a test function, x, and a form whose stiffness varies."""
    W, x = fem.functionspace(msh, ("Lagrange", degree)), ufl.SpatialCoordinate(msh)
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    H, G = grad(grad(w)), grad(grad(v))
    return W, w, v, x, (1 + x[0]) * (0.7 * inner(H, G) + 0.3 * inner(ufl.tr(H), ufl.tr(G))) * dx


def koiter(surface, msh, degree=5, thickness=0.05):
    shell = c1free.shell.Koiter(surface, c1free.plate.Isotropic(1e3, 0.3, thickness))
    U = fem.functionspace(msh, ("Lagrange", degree, (3,)))
    load = inner(ufl.as_vector([0, 0, 1]) + 0.3 * shell.normal, ufl.TestFunction(U))
    return shell, U, load * shell.area * dx(degree=14)


@pytest.mark.parallel
def test_a_beam_with_data_a_column_a_hinge_and_a_point_load():
    msh = mesh.create_unit_interval(COMM, 2)
    _, _, v, x, a = plate(msh, 4)
    bcs = [
        c1free.clamped(line(0, 0), value=0.1 + x[0], slope=0.3 + x[0]),
        c1free.point_support([[0.6]], value=x[0] ** 2),
        c1free.hinge(line(0, 0.5), stiffness=3 + x[0]),
    ]
    L = x[0] * conj(v) * dx + conj(v.dx(0)) * ds
    problem = c1free.LinearProblem(a, L, bcs, point_loads=[(0.85, 2.0)])
    taylor(problem, problem.u**2 * dx + problem.u.dx(0) * c1free.dirac(msh, [0.4]), msh)


def test_straight_cells_become_curved_under_terms_of_every_kind():
    msh = square(3, 2)
    _, w, v, x, a = plate(msh)
    f, n = fem.Function(fem.functionspace(msh, ("RT", 2))), ufl.FacetNormal(msh)
    f.interpolate(lambda x: x[:2] ** 2)
    ribs = [avg(dot(ufl.perp(n), grad(grad(u)) * ufl.perp(n))) for u in (w, v)]
    a += inner(*ribs) * dS + inner(w.dx(0), v) * dx + inner(w, v) * ds
    L = (inner(f, grad(v)) + inner(ufl.div(f), v)) * dx + inner(x[1] * n, grad(v)) * ds
    bcs = [c1free.clamped(line(0, 0)), c1free.point_support([(0.8, 0.7), (2 / 3, 1 / 3)])]
    problem = c1free.LinearProblem(a, L, bcs, point_loads=[((0.5, 0.3), 1.0)])
    u = problem.u
    taylor(problem, u**2 * dx + 1e-3 * u.dx(0).dx(1) * c1free.dirac(msh, [(0.4, 0.55)]), msh)


def test_slender_cells_with_a_cell_size_and_a_second_field():
    msh = square()
    msh.geometry.x[:, 1] *= 0.1
    _, w, v, _, a = plate(msh)
    Q = fem.functionspace(msh, ("Lagrange", 2))
    s, r = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    a += inner(w, v) / ufl.CellDiameter(msh) * ds
    blocks = [[a, inner(s, v.dx(0)) * dx], [inner(w, r) * dx, inner(grad(s), grad(r)) * dx]]
    held = fem.dirichletbc(fem.Function(Q), fem.locate_dofs_geometrical(Q, line(0, 1)))
    bcs = [c1free.clamped(line(0, 0)), held]
    problem = c1free.LinearProblem(blocks, [conj(v) * dx, conj(r) * dx], bcs)
    taylor(problem, problem.u[0] * problem.u[1] * dx, msh, [lambda x: x[0] * rough(x)], 1e-4)


@pytest.mark.parallel
def test_curved_supports_and_a_curved_hinge():
    msh, (inner_arc, middle, outer) = sector()
    _, _, v, x, a = plate(msh, 6)
    hinge = c1free.hinge(middle, stiffness=2 + x[1])
    bcs = [c1free.simply_supported(inner_arc), c1free.guided(outer), hinge]
    problem = c1free.LinearProblem(a, conj(v) * dx, bcs)
    taylor(problem, problem.u**2 * dx, msh, step=1e-4)


def test_x_in_the_data_of_curved_edges():
    msh, (first, _, last) = sector()
    _, _, v, x, a = plate(msh, 6)
    bcs = [c1free.clamped(first, value=ufl.sin(x[0]) * x[1]), c1free.guided(last, slope=x[0])]
    problem = c1free.LinearProblem(a, conj(v) * dx, bcs)
    taylor(problem, problem.u**2 * dx, msh, [smooth])


def test_a_periodic_strip():
    msh = square(3, 2)
    _, _, v, x, a = plate(msh)
    bcs = [c1free.periodic((1, 0)), c1free.clamped(line(1, 0))]
    problem = c1free.LinearProblem(a, x[0] * conj(v) * dx, bcs)
    taylor(problem, problem.u**2 * dx, msh, [lambda x: np.sin(np.pi * x[0]) * smooth(x)])


def test_a_nonlinear_plate():
    msh, (first, _, last) = sector()
    W, _, v, _, a = plate(msh)
    u, bcs = fem.Function(W), [c1free.simply_supported(first), c1free.clamped(last)]
    F = ufl.action(a, u) + (dot(grad(u), grad(u)) * inner(grad(u), grad(v)) - 900 * conj(v)) * dx
    problem = c1free.NonlinearProblem(F, u, bcs, petsc_options={"snes_rtol": 1e-12})
    taylor(problem, ufl.sqrt(1 + dot(grad(u), grad(u))) * u * dx, msh, step=1e-4)


@pytest.mark.parallel
def test_an_eigenvalue():
    msh, (first, _, last) = sector()
    W, *_, a = plate(msh)
    bcs = [c1free.simply_supported(first), c1free.guided(last), c1free.point_support([(1.5, 0.4)])]
    taylor(c1free.EigenProblem(a, forms.mass(W), bcs), 1, msh, step=1e-4)


def test_a_damped_plate_in_complex_numbers():
    msh, (first, middle, _) = sector()
    _, w, v, x, a = plate(msh)
    bcs = [c1free.simply_supported(first), c1free.hinge(middle, stiffness=2.0)]
    bcs.append(c1free.point_support([(1.5, 0.4)], value=0.01j * x[0]))
    problem = c1free.LinearProblem(a + (5j * x[1] - 9) * inner(w, v) * dx, conj(v) * dx, bcs)
    J = (abs(problem.u) + ufl.imag(problem.u.dx(0)) + inner(problem.u, problem.u)) * dx(degree=12)
    taylor(problem, J, msh, [smooth], 1e-4)


def test_a_damped_eigenvalue_has_a_complex_gradient():
    """On a beam of length l, s² + s + (1 + s / 100) (π / l)⁴ = 0."""
    msh = mesh.create_unit_interval(COMM, 4)
    W, bcs = fem.functionspace(msh, ("Lagrange", 7)), [c1free.simply_supported()]
    a, b = forms.hessian(W), forms.mass(W)
    with c1free.EigenProblem(a, b, bcs, damping=0.01 * a + b) as problem:
        s = problem.solve(2)[0][0]
        gradient = c1free.sensitivity(problem, 0, ufl.SpatialCoordinate(msh))
    exact = 4 * np.pi**4 * (1 + 0.01 * s) / (2 * s + 1 + 0.01 * np.pi**4)
    assert abs(s.imag) > 1 and slope(gradient, lambda x: x) == pytest.approx(exact, rel=1e-7)


def test_a_solid_whose_supported_faces_turn():
    msh = mesh.create_unit_cube(COMM, 1, 1, 1)
    _, _, v, _, a = plate(msh, 6)
    problem = c1free.LinearProblem(
        a, conj(v) * dx, [c1free.simply_supported(line(0, s)) for s in (0, 1)]
    )
    matrix = np.array([[3, 5, 1], [-2, 7, 4], [2, 1, -3]])
    taylor(problem, problem.u**2 * dx, msh, [lambda x: matrix @ x])


def test_points_stay_over_a_surface_that_moves_under_them():
    def shape(s, t):
        return np.sin(s), t, np.cos(s)

    msh = surfaces.mapped(shape, 2, 2, 5)
    _, _, v, x, a = plate(msh, 6)
    bcs = [c1free.simply_supported(line(1, 0)), c1free.point_support([shape(0.8, 0.9)], value=x[2])]
    problem = c1free.LinearProblem(a, conj(v.dx(1)) * c1free.dirac(msh, [shape(0.3, 0.7)]), bcs)
    taylor(problem, problem.u**2 * dx, msh, [rough], 5e-5)


@pytest.mark.parametrize("edge", [pytest.param("leaning", marks=pytest.mark.parallel), "symmetry"])
def test_a_curved_shell(edge):
    msh = surfaces.mapped(lambda s, t: (np.sin(s), t, np.cos(s) + 0.2 * t**2), 2, 2, 5)
    shell, U, L = koiter(msh, msh)
    leaning = c1free.simply_supported(line(1, 1), direction=shell.normal)
    bcs = [shell.clamped(line(1, 0)), leaning if edge == "leaning" else shell.symmetry(line(0, 0))]
    problem = c1free.LinearProblem(shell.stiffness(U), L, bcs)
    taylor(problem, dot(problem.u, problem.u) * dx, msh, [rough], 5e-5)


@pytest.mark.parallel
def test_a_branched_shell():
    msh = with_degree(surfaces.strips([(1, 0), (0, 1), (-1, 0.3)], 1), 2)
    shell, U, L = koiter(msh, msh)
    problem = c1free.LinearProblem(shell.stiffness(U), L, [shell.clamped(line(0, 1))])
    taylor(problem, dot(problem.u, problem.u) * dx, msh, [rough])


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_a_fold_with_a_spring(large):
    msh = with_degree(surfaces.strips([(1, 0), (0, 1)], 1), 2)
    (shell, U, L), x = koiter(msh, msh, thickness=0.1), ufl.SpatialCoordinate(msh)
    fold = shell.hinge(lambda x: line(0, 0)(x) & line(2, 0)(x), stiffness=0.5 + 0.1 * x[1])
    u, bcs = fem.Function(U), [shell.clamped(line(0, 1)), fold]
    if large:
        F, options = ufl.derivative(shell.energy(u), u) - 0.03 * L, {"snes_rtol": 1e-11}
        problem = c1free.NonlinearProblem(F, u, bcs, petsc_options=options)
    else:
        problem = c1free.LinearProblem(shell.stiffness(U), L, bcs, u=u)
    taylor(problem, dot(u, u) * dx, msh, [smooth])


def test_a_mapped_shell_with_a_joint():
    msh = square(2, 4)
    msh.geometry.x[:, 1] += 0.1 * msh.geometry.x[:, 0] ** 2
    x, y = ufl.SpatialCoordinate(msh)
    shell, U, L = koiter(ufl.as_vector([x, y, 0.3 * x**2 + 0.2 * y**2]), msh, 6)
    bcs = [shell.clamped(line(0, 0)), shell.joint(line(0, 0.5))]
    problem = c1free.LinearProblem(shell.stiffness(U), L, bcs)
    taylor(problem, dot(problem.u, problem.u) * dx, msh, [smooth])


@pytest.mark.parametrize("support", [c1free.clamped, c1free.simply_supported])
def test_a_disc_scales_with_its_radius(support):
    """Its compliance goes as R⁶, and λ as R⁻⁴."""
    msh = round_plates.disc(2, 5)
    W, x = fem.functionspace(msh, ("Lagrange", 6)), ufl.SpatialCoordinate(msh)
    a, q = forms.kirchhoff(W, round_plates.material()), fem.Constant(msh, 1.0)
    with c1free.LinearProblem(a, q * conj(ufl.TestFunction(W)) * dx, [support()]) as problem:
        J = problem.solve() * dx
        compliance, gradient = (c1free.sensitivity(problem, J, by) for by in (q, x))
    assert slope(gradient, lambda x: x) == pytest.approx(6 * compliance, rel=1e-7)
    with c1free.EigenProblem(a, forms.mass(W), [support()]) as problem:
        (value,), _ = problem.solve(1)
        gradient = c1free.sensitivity(problem, 0, x)
    assert slope(gradient, lambda x: x) == pytest.approx(-4 * value, rel=1e-7)


@pytest.mark.parallel
def test_singular_vertices_and_straight_supports_get_the_continuous_gradient():
    """The square's λ = 4π⁴ does not depend on inner nodes.

    Let one side bulge by V = sin πy. With ∫ |∇∇w|² = ∫ (Δw)² − ∮ κ (∂w/∂n)², Hadamard's formula
    gives δλ = −∫ (4π² V − V″) (∂w/∂n)² dy = −80π³/3. The nodes give V to O(h²).
    """
    inside, bulging = [], []
    for cells in 4, 8:
        msh = square(cells, diagonal=mesh.DiagonalType.crossed)
        W, bcs = fem.functionspace(msh, ("Lagrange", 5)), [c1free.simply_supported()]
        with c1free.EigenProblem(forms.hessian(W), forms.mass(W), bcs) as problem:
            problem.solve(1)
            gradient = c1free.sensitivity(problem, 0, ufl.SpatialCoordinate(msh))
        x = gradient.function_space.tabulate_dof_coordinates()[:, :2]
        entries = np.abs(gradient.x.array).reshape(-1, 2)[(np.abs(x - 0.5) < 0.49).all(axis=1)]
        inside.append(COMM.allreduce(entries.max(initial=0), op=MPI.MAX) / (4 * np.pi**4))
        found = slope(gradient, lambda x: np.outer([1, 0], x[0] * np.sin(np.pi * x[1])))
        bulging.append(1 + found / (80 * np.pi**3 / 3))
    # The error of λ itself falls as h⁸, and a node's entry as h⁸ · h² / h.
    assert inside[1] < inside[0] / 2**7 < 1e-9
    assert bulging == pytest.approx([(np.pi / cells) ** 2 / 12 for cells in (4, 8)], rel=0.1)


@pytest.mark.parametrize(
    "cause",
    [
        "argyris",
        "obstacle",
        "a dS term",
        "another mesh",
        "flat mesh",
        "crease",
        "second derivative",
    ],
)
def test_what_cannot_be_differentiated_is_refused(cause):
    ends = {"flat mesh": [(1, 0)], "crease": [(1, 0), (0, 1)]}
    msh = surfaces.strips(ends[cause]) if cause in ends else square(2)
    W, _, v, x, a = plate(msh)
    u, bcs, L = fem.Function(W), [c1free.clamped()], conj(v) * dx
    bcs += [c1free.obstacle(upper=1.0)] * (cause == "obstacle")
    if cause == "a dS term":
        L += conj(v.dx(0).dx(0))("+") * dS
    if cause == "second derivative":
        L += conj(v.dx(0).dx(0)) * c1free.dirac(msh, [(0.3, 0.2)])
    family = "argyris" if cause == "argyris" else "morgan-scott"
    with c1free.NonlinearProblem(ufl.action(a, u) - L, u, bcs, family=family) as problem:
        problem.solve()
        control = ufl.SpatialCoordinate(square(1)) if cause == "another mesh" else x
        with pytest.raises(c1free.C1FreeError, match=cause):
            c1free.sensitivity(problem, u * dx, control)


@pytest.mark.parallel
def test_the_rows_of_the_gradient_are_those_of_the_nodes():
    """A submesh numbers its nodes otherwise than its spaces do. The area grows as R²."""
    parent = square(4, 2)
    msh = mesh.create_submesh(parent, 2, mesh.locate_entities(parent, 2, lambda x: x[0] < 0.6))[0]
    *_, x, a = plate(msh)
    with c1free.LinearProblem(a, None, [c1free.clamped()]) as problem:
        problem.solve()
        gradient = c1free.sensitivity(problem, 1 * dx(msh), x)
    work = (gradient.x.array.reshape(-1, 2) * msh.geometry.x[:, :2]).sum(axis=1)
    assert COMM.allreduce(work[: msh.geometry.index_map().size_local].sum()) == pytest.approx(1)
    assert slope(gradient, lambda x: x) == pytest.approx(1)
