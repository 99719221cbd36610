"""Vector C¹ fields, and C¹ fields beside any others, in every class of problem."""

from mpi4py import MPI

import dolfinx
import numpy as np
import plates
import pytest
import scipy.linalg
import twins
import ufl
from dolfinx import fem
from plates import arguments
from reference import Field
from twins import STYLES, Twin, assert_close, bending, plate, stretching
from ufl import div, dx, grad, inner, pi, sin
from versions import real_space

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, guided, point_support, simply_supported
from dolfinx_c1free.problems.base import discrete_problem
from dolfinx_c1free.results import reactions

GRID = plates.Grid(plates.ONE_HOLE)
WEST, EAST, SOUTH = GRID.lines(x=[0]), GRID.lines(x=[1]), GRID.lines(y=[0])
COLUMN = GRID.place([(0.8, 0.85)])
POINTS = np.random.default_rng(0).random((20, 2))


def coupled(w, v, x):
    """Two C¹ components, tied in their values, slopes and curvatures."""
    ties = 40 * (w[0]() - w[1]()) * (v[0]() - v[1]()) + w[0](0) * v[1](1) + w[1](1) * v[0](0)
    ties += 0.2 * (w[0](0, 0) * v[1](0, 1) + w[1](0, 1) * v[0](0, 0))
    return plate(w, v, x) + 2 * bending(w[1], v[1], x) + ties


def multiphysics(w, v, x):
    """A plate, a Lagrange vector and a discontinuous scalar, coupled unsymmetrically."""
    own = plate(w, v, x) + stretching(w[1], v[1], x) + 2 * stretching(w[2], v[2], x)
    onto_plate = w[1](0) * v[0](1) + 0.3 * w[3]() * v[0](0, 0) + x[1] * w[2]() * v[0]()
    from_plate = 0.2 * w[0](0, 1) * v[1](0) + 0.5 * w[0](1, 1) * v[3]() + w[1]() * v[2](1)
    return own + 3 * w[3]() * v[3]() + onto_plate + from_plate


def with_multiplier(w, v, x):
    return multiphysics(w, v, x) + w[4]() * v[0]() + w[0]() * v[4]()


FIRST = Field(5, clamped=WEST, simply_supported=SOUTH)
SECOND = Field(5, simply_supported=EAST, guided=SOUTH, columns=COLUMN)
ORDINARY = [
    [Field(2, "continuous", simply_supported=edge) for edge in (WEST, SOUTH)],
    Field(1, "discontinuous"),
]
CASES = {
    "vector": Twin(GRID, [[FIRST, SECOND]], coupled),
    "two degrees": Twin(GRID, [FIRST, SECOND._replace(degree=6)], coupled),
    "ordinary": Twin(GRID, [FIRST, *ORDINARY], multiphysics),
    "real": Twin(GRID, [FIRST, *ORDINARY, Field(0, "real")], with_multiplier),
}
# DOLFINx has no real element inside a mixed one.
WAYS = [("vector", "nested"), ("real", "nested"), ("real", "mixed space")]
WAYS += [(name, style) for name in ("two degrees", "ordinary") for style in STYLES]


def square(n, jitter=0.2):
    return plates.Box(n, n, matrix=np.eye(2), jitter=jitter).mesh()


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def vector_arguments(mesh, degree, size=2):
    W = fem.functionspace(mesh, ("Lagrange", degree, (size,)))
    return W, ufl.TrialFunction(W), ufl.TestFunction(W)


def real_arguments(mesh):
    R = real_space(mesh)
    return R, ufl.TrialFunction(R), ufl.TestFunction(R)


def quintics(x, y):
    return [x**5 - x * y**3, 1 + x**2 * y**3, x * y - y**4]


def hessians(w, v):
    return inner(grad(grad(w)), grad(grad(v)))


def gradient_elasticity(u, v, length):
    strain, virtual = ufl.sym(grad(u)), ufl.sym(grad(v))
    stress = 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(2)
    return (inner(stress, virtual) + length**2 * inner(grad(stress), grad(virtual))) * dx


@pytest.mark.parametrize(("name", "style"), WAYS)
def test_agrees_with_brute_force(name, style):
    posed = CASES[name].posed(style)
    solution = posed.solve()
    assert isinstance(solution, list) == (name != "vector" and style != "mixed element")
    CASES[name].check(solution)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "style", "partition", "ghosts"),
    [
        pytest.param("vector", "nested", "scattered", False, marks=pytest.mark.core),
        pytest.param("two degrees", "nested", "empty rank", True, marks=pytest.mark.core),
        pytest.param("real", "mixed space", "empty rank", False, marks=pytest.mark.core),
        ("real", "nested", "inner rank", True),
        ("ordinary", "mixed element", "scattered", True),
    ],
)
def test_any_partition(name, style, partition, ghosts):
    solution = CASES[name].posed(style, partition=partition, ghosts=ghosts).solve()
    CASES[name].check(solution)
    for u in solution if isinstance(solution, list) else [solution]:
        before = u.x.array.copy()
        u.x.scatter_forward()
        np.testing.assert_array_equal(u.x.array, before)


@pytest.mark.parametrize(("name", "style"), WAYS[:6])
def test_newton_agrees_with_brute_force(name, style):
    CASES[name].check(CASES[name].posed(style).newton())


@pytest.mark.parametrize(("name", "style"), [WAYS[0], *WAYS[3:6]])
def test_eigenvalues_agree_with_brute_force(name, style):
    assert_close(CASES[name].posed(style).eigenvalues(4), CASES[name].eigenvalues(4))


def test_vector_argyris_field():
    fields = [field._replace(kind="argyris") for field in (FIRST, SECOND)]
    twin = Twin(GRID, [fields], coupled)
    twin.check(twin.posed().solve(family="argyris"))


def test_linear_problem_writes_to_the_given_functions_and_follows_its_data():
    twin = CASES["two degrees"]
    posed = twin.posed()
    factor, given = fem.Constant(posed.mesh, 1.0), [fem.Function(V) for V in posed.spaces]
    a = [[factor * block for block in row] for row in posed.a]
    with c1free.LinearProblem(a, posed.L, posed.bcs, u=given) as problem:
        assert all(u is mine for u, mine in zip(problem.solve(), given, strict=True))
        twin.check(given)
        factor.value = 4.0
        twin.check(problem.solve(), units=[4, 4])


def test_empty_block_of_the_load():
    twin = Twin(GRID, [FIRST, SECOND], coupled, lambda v, x: v[1]())
    posed = twin.posed()
    assert posed.L[0] is None
    twin.check(posed.solve())


def test_point_load_on_a_vector():
    twin, point = CASES["vector"], GRID.place([0.5, 0.2])
    posed = twin.posed()
    w = c1free.solve(posed.a, None, posed.bcs, point_loads=[(point, (2.0, -3.0))])
    twin.check(w, twin.brute_force(None, [(point, lambda v, x: 2 * v[0]() - 3 * v[1]())]))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("name", "powers"), [("vector", [0, 1]), ("two degrees", [1, 0]), ("real", [0, 1, 1, -1, 1])]
)
@pytest.mark.parametrize("symmetric", [True, False])
def test_units_need_no_tuning(name, powers, unit, symmetric):
    twin, units = CASES[name], [unit**power for power in powers]

    def scaled(jets):
        return [lambda *axes, f=f, s=s: s * f(*axes) for f, s in zip(jets, units, strict=True)]

    tests = scaled if symmetric else list
    posed = twin.posed()
    a = posed.bilinear(lambda w, v, x: twin.form(scaled(w), tests(v), x))
    L = posed.linear(lambda v, x: twin.load(tests(v), x))
    twin.check(c1free.solve(a, L, posed.bcs), units=units)


def membranes(w, v, x):
    own = sum(stretching(w[i], v[i], x) + 5 * w[i]() * v[i]() for i in range(2))
    return own + w[0](0) * v[1]() - w[1]() * v[0](1)


@pytest.mark.parametrize(
    ("fields", "smooth"),
    [
        ([Field(5), Field(5, "continuous")], None),
        ([Field(5, "continuous"), Field(5, simply_supported=WEST)], None),
        ([Field(5), Field(5)], [True, True]),
        ([Field(5, "continuous"), Field(5)], [False, True]),
    ],
    ids=["the first", "the supported", "both", "the second"],
)
def test_which_fields_are_smooth(fields, smooth):
    twin = Twin(GRID, fields, membranes)
    twin.check(twin.posed().solve(smooth=smooth))


def test_second_derivatives_make_a_field_smooth_wherever_it_is_listed():
    def form(w, v, x):
        return membranes(w, v, x) + bending(w[1], v[1], x)

    twin = Twin(GRID, [Field(2, "continuous"), Field(5)], form)
    twin.check(twin.posed().solve())


def test_support_holds_all_components_of_the_first_smooth_field_by_default():
    def form(w, v, x):
        return coupled(w[1:], v[1:], x) + (w[0]() - w[1]()) * v[0]()

    twin = Twin(GRID, [Field(1, "discontinuous"), [Field(5, clamped=WEST)] * 2], form)
    posed = twin.posed()
    twin.check(c1free.solve(posed.a, posed.L, [clamped(WEST)]))


def test_dirichletbc_with_data_on_an_ordinary_field():
    # A linear temperature presses on a cantilever.
    mesh = square(2)
    (_, w, v), (V, t, s) = arguments(mesh, 5), arguments(mesh, 2)
    given = fem.Function(V)
    given.interpolate(lambda x: 1 + 2 * x[0])
    ends = fem.locate_dofs_geometrical(V, lambda x: at(0, 0)(x) | at(0, 1)(x))
    a = [[hessians(w, v) * dx, -t * v * dx], [None, inner(grad(t), grad(s)) * dx]]
    wh, th = c1free.solve(a, [v * dx, None], [clamped(at(0, 0)), fem.dirichletbc(given, ends)])
    x = POINTS[:, 0]
    assert_close(c1free.evaluate(th, POINTS), 1 + 2 * x)
    exact = x**2 * (6 - 4 * x + x**2) / 12 + x**2 * (20 - 10 * x + x**3) / 60
    assert_close(c1free.evaluate(wh, POINTS), exact)


@pytest.mark.parametrize("how", ["value", "value and slope", "components", "function"])
def test_vector_data_reproduce_a_quintic(how):
    mesh = GRID.mesh()
    W, w, v = vector_arguments(mesh, 5, 3)
    exact = ufl.as_vector(quintics(*ufl.SpatialCoordinate(mesh)))
    given = fem.Function(W)
    given.interpolate(lambda p: np.array(quintics(*p[:2])))
    bcs = {
        "value": lambda: [clamped(value=exact)],
        "function": lambda: [clamped(value=given)],
        "components": lambda: [clamped(value=exact[i], space=W.sub(i)) for i in (2, 0, 1)],
        "value and slope": lambda: [
            simply_supported(value=exact),
            guided(slope=grad(exact) * ufl.FacetNormal(mesh)),
        ],
    }[how]()
    load = ufl.as_vector([div(grad(div(grad(part)))) for part in exact])
    wh = c1free.solve(hessians(w, v) * dx, inner(load, v) * dx, bcs)
    assert_close(c1free.evaluate(wh, GRID.x), np.transpose(quintics(*GRID.x.T)))
    assert plates.h2_error(wh, exact) < 1e-8


@pytest.mark.parametrize("kind", [tuple, np.array, ufl.as_vector, fem.Constant])
def test_constant_vector_value_and_slope(kind):
    mesh = square(2)
    _, w, v = vector_arguments(mesh, 5)
    value, slope = (
        fem.Constant(mesh, np.array(data)) if kind is fem.Constant else kind(data)
        for data in ([1.0, -2.0], [0.5, 3.0])
    )
    wh = c1free.solve(hessians(w, v) * dx, None, [clamped(at(0, 1), value=value, slope=slope)])
    assert_close(c1free.evaluate(wh, POINTS), [1, -2] + (POINTS[:, :1] - 1) * [0.5, 3])


def test_strain_gradient_layer():
    length, shear = 0.1, 0.3
    mesh = plates.Box(1, 8, matrix=np.diag([0.2, 1])).mesh()
    W, u, v = vector_arguments(mesh, 8)
    bcs = [clamped(at(1, 0)), clamped(at(1, 1), value=ufl.as_vector([shear, 0]))]
    bcs += [simply_supported(at(0, side), space=W.sub(1)) for side in (0, 0.2)]
    uh = c1free.solve(gradient_elasticity(u, v, length), None, bcs)
    s, slope = POINTS[:, 1] - 0.5, shear / (1 - 2 * length * np.tanh(0.5 / length))
    exact = shear / 2 + slope * (s - length * np.sinh(s / length) / np.cosh(0.5 / length))
    assert_close(c1free.evaluate(uh, POINTS * [0.2, 1]), np.outer(exact, [1, 0]), 1e-8)


def test_von_karman_with_an_airy_function_converges_at_the_full_rate():
    def bracket(f, g):
        return inner(ufl.cofac(grad(grad(f))), grad(grad(g)))

    def errors(n):
        mesh = square(n, jitter=0)
        (W, _, v), (V, _, psi) = arguments(mesh, 5), arguments(mesh, 5)
        x, y = ufl.SpatialCoordinate(mesh)
        w, phi = sin(pi * x) * sin(pi * y), sin(pi * x) * sin(2 * pi * y) / 2
        f, g = 4 * pi**4 * w - bracket(w, phi), 25 * pi**4 * phi + bracket(w, w) / 2
        wh, phih = fem.Function(W), fem.Function(V)
        F = [
            (hessians(wh, v) - (bracket(wh, phih) + f) * v) * dx(degree=12),
            (hessians(phih, psi) + (bracket(wh, wh) / 2 - g) * psi) * dx(degree=12),
        ]
        bcs = [simply_supported(space=W), simply_supported(space=V)]
        with c1free.NonlinearProblem(F, [wh, phih], bcs) as problem:
            problem.solve()
            assert problem.solver.getIterationNumber() <= 7
        return np.array([plates.h2_error(wh, w), plates.h2_error(phih, phi)])

    assert np.log2(errors(4) / errors(8)).min() > 3.8


def test_two_plates_joined_by_springs_vibrate_as_theory_says():
    mesh = square(3)
    (W, w, v), (V, u, s) = arguments(mesh, 10), arguments(mesh, 9)
    a = [
        [(hessians(w, v) + 100 * w * v) * dx, -100 * u * v * dx],
        [-100 * w * s * dx, (2 * hessians(u, s) + 100 * u * s) * dx],
    ]
    b = [[w * v * dx, None], [None, 3 * u * s * dx]]
    values, modes = c1free.eigensolve(a, b, [simply_supported(space=S) for S in (W, V)], count=4)

    def pair(waves):
        stiffness = (np.pi**2 * waves) ** 2 * np.diag([1, 2]) + 100 * np.array([[1, -1], [-1, 1]])
        return scipy.linalg.eigh(stiffness, np.diag([1, 3]))

    exact = np.sort([pair(waves)[0] for waves in (2, 5, 5, 8)], axis=None)[:4]
    np.testing.assert_allclose(values, exact, rtol=1e-8)
    # sin πx sin πy has the norm 1/2.
    centre = c1free.evaluate(modes[0], [(0.5, 0.5)])[0]
    shape = 2 * pair(2)[1][:, 0]
    assert_close(centre, shape * np.sign(shape @ centre), 1e-6)


def test_real_field_finds_the_pressure_for_a_given_volume():
    mesh = square(2)
    (W, _, v), (R, _, r) = arguments(mesh, 5), real_arguments(mesh)
    w, q = fem.Function(W), fem.Function(R)
    F = [(hessians(w, v) - (q + q**3) * v) * dx, (w - 0.5) * r * dx]
    with c1free.NonlinearProblem(F, [w, q], [clamped(at(0, 0))]) as problem:
        q.x.array[:] = 1
        problem.solve()
    # A cantilever under unit pressure has the volume 1/20.
    assert_close(c1free.evaluate(q, POINTS), 2.0)
    assert_close(c1free.evaluate(w, [(1, 0.4)]), 10 / 8)


def test_real_field_alone_can_hold_a_free_constant():
    mesh = square(2)
    (_, w, v), (_, q, r) = arguments(mesh, 5), real_arguments(mesh)
    x = ufl.SpatialCoordinate(mesh)[0]
    a = [[hessians(w, v) * dx, q * v * dx], [w * r * dx, None]]
    wh, qh = c1free.solve(a, [120 * x * v * dx, None], [guided()])
    assert_close(c1free.evaluate(qh, POINTS), 60.0)
    assert_close(c1free.evaluate(wh, POINTS), np.polyval([1, -2.5, 0, 2.5, 0, -0.5], POINTS[:, 0]))


def test_projection_of_a_vector():
    def load(v, x):
        return x[0] ** 7 * v[0]() + 2 * (x[0] * x[1]) ** 3 * v[1]()

    twin = Twin(GRID, [[FIRST, SECOND]], twins.mass, load)
    posed = twin.posed()
    x, y = posed.x
    twin.check(c1free.project(ufl.as_vector([x**7, (x * y) ** 3]), posed.spaces[0], posed.bcs))


@pytest.mark.parametrize("norm", ["H1", "H2"])
def test_projection_keeps_a_vector_polynomial(norm):
    W, _, _ = vector_arguments(GRID.mesh(), 5, 3)
    exact = ufl.as_vector(quintics(*ufl.SpatialCoordinate(W.mesh)))
    found = c1free.evaluate(c1free.project(exact, W, norm=norm), GRID.x)
    assert_close(found, np.transpose(quintics(*GRID.x.T)))


@pytest.mark.parametrize("vector", [True, False])
def test_adapt_sees_the_error_of_the_second_component(vector):
    # The first is a quartic, which the first mesh gets exactly.
    def exact(mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return [x**2 * (6 - 4 * x + x**2) / 24, sin(pi * x) * sin(2 * pi * y)]

    def define(domain):
        mesh = domain.mesh
        f = 25 * pi**4 * exact(mesh)[1]
        if vector:
            W, w, v = vector_arguments(mesh, 5)
            first, second, a, L = W.sub(0), W.sub(1), hessians(w, v) * dx, (v[0] + f * v[1]) * dx
        else:
            (first, w, v), (second, u, s) = arguments(mesh, 5), arguments(mesh, 5)
            a, L = [[hessians(w, v) * dx, None], [None, hessians(u, s) * dx]], [v * dx, f * s * dx]
        bcs = [clamped(at(0, 0), space=first), simply_supported(space=second)]
        return c1free.LinearProblem(a, L, bcs)

    with c1free.adapt(define, square(2), rtol=2e-3, verbose=False) as problem:
        mesh = problem.domain.mesh
        error = grad(grad(problem.u[1] - exact(mesh)[1]))
        error = np.sqrt(plates.integral(inner(error, error), mesh, 14))
        assert error < 3e-3 * 2.5 * np.pi**2
        assert problem.estimate.total == pytest.approx(error, rel=0.2)


@pytest.mark.parallel
def test_reactions_of_a_vector_have_a_trailing_axis():
    # The first component is a propped cantilever. The second is one without the prop.
    W, w, v = vector_arguments(square(2), 5)
    bcs = [clamped(at(0, 0)), simply_supported(at(0, 1), space=W.sub(0))]
    with c1free.LinearProblem(hessians(w, v) * dx, (8 * v[0] - 3 * v[1]) * dx, bcs) as problem:
        problem.solve()
        found = reactions(problem)
    assert_close(found.supports, [[5, -3], [3, 0]])
    assert_close(found.load, [8, -3])
    assert found.corner_forces.shape == (len(found.corner_points), 2)


def test_columns_under_a_vector():
    _, w, v = vector_arguments(square(2), 5)
    columns = np.array([(0, 0), (0.9, 0.2), (0.3, 0.8)])
    L = (v[0] + 2 * v[1]) * dx
    with c1free.LinearProblem(hessians(w, v) * dx, L, [point_support(columns)]) as problem:
        problem.solve()
        found = reactions(problem)
    shares = np.linalg.solve(np.vstack([np.ones(3), columns.T]), [1, 0.5, 0.5])
    assert_close(found.columns, np.outer(shares, [1, 2]))


def test_reactions_of_each_field():
    mesh = square(2)
    (W, w, v), (V, u, s) = arguments(mesh, 5), arguments(mesh, 6)
    a = [[hessians(w, v) * dx, None], [None, hessians(u, s) * dx]]
    bcs = [clamped(at(0, 0)), simply_supported(at(0, 1)), clamped(at(1, 0), space=V)]
    with c1free.LinearProblem(a, [8 * v * dx, 2 * s * dx], bcs) as problem:
        problem.solve()
        for found in (reactions(problem), reactions(problem, space=W)):
            assert_close(found.supports, [5, 3, 0])
            assert found.load == pytest.approx(8)
        assert_close(reactions(problem, space=V).supports, [0, 0, 2])
        with pytest.raises(C1FreeError, match="space"):
            reactions(problem, space=arguments(mesh, 7)[0])


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["vector", "two degrees"])
def test_operator_takes_the_owned_entries_of_each_field_in_turn(name):
    twin, vertex = CASES[name], GRID.x[np.abs(GRID.x - GRID.place([2 / 3, 1])).sum(axis=1).argmin()]
    posed = twin.posed(partition="scattered")
    forces = [[2.0, -3.0]] if name == "vector" else [[2.0], [-3.0]]
    parts = []
    for V, force in zip(posed.spaces, forces, strict=True):
        nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
        parts.append(np.outer(np.isclose(nodes, vertex).all(axis=1), force).ravel())
    solution = [fem.Function(V) for V in posed.spaces]
    with posed.problem() as problem:
        result, load = problem.operator.createVecs()
        load.array[:] = np.concatenate(parts)
        problem.operator.mult(load, result)
        ends = np.cumsum([len(part) for part in parts])[:-1]
        for u, owned in zip(solution, np.split(result.array_r, ends), strict=True):
            u.x.array[: len(owned)] = owned
            u.x.scatter_forward()
    twin.check(solution, twin.brute_force(None, [(vertex, lambda v, x: 2 * v[0]() - 3 * v[1]())]))


def test_transpose_of_the_operator_of_unsymmetric_fields():
    with CASES["real"].posed().problem() as problem:
        (x, y), (Ax, Aty) = problem.operator.createVecs(), problem.operator.createVecs()
        x.array[:], y.array[:] = np.random.default_rng(MPI.COMM_WORLD.rank).random(
            (2, x.local_size)
        )
        problem.operator.mult(x, Ax)
        problem.operator.multTranspose(y, Aty)
        assert Aty.dot(x) == pytest.approx(Ax.dot(y), rel=1e-9)
        assert Ax.dot(y) != 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    "spoil",
    [
        lambda a, L: ([a[0], a[1][:1]], L),
        lambda a, L: (a[:1], L),
        lambda a, L: (a, L[:1]),
        lambda a, L: (a, L[::-1]),
        lambda a, L: ([a[0], a[1][::-1]], L),
        lambda a, L: ([[a[0][0], a[1][0]], [a[0][1], a[1][1]]], L),
        lambda a, L: ([[a[0][0], L[0]], a[1]], L),
        lambda a, L: ([[a[0][0], None], [None, None]], L),
    ],
    ids=["ragged", "oblong", "short L", "L swapped", "row", "transposed", "linear", "empty"],
)
def test_blocks_that_do_not_match_are_refused(spoil):
    posed = CASES["two degrees"].posed()
    with pytest.raises(C1FreeError):
        c1free.solve(*spoil(posed.a, posed.L), posed.bcs)


def test_smooth_fields_on_different_meshes_are_refused():
    (_, w, v), (_, u, s) = arguments(square(2), 5), arguments(square(2), 5)
    a = [[(hessians(w, v) + w * v) * dx, None], [None, (hessians(u, s) + u * s) * dx]]
    with pytest.raises(C1FreeError, match="mesh"):
        c1free.solve(a, [v * dx, s * dx])


@pytest.mark.parallel
def test_space_that_is_not_in_the_problem_is_refused():
    posed = CASES["two degrees"].posed()
    other, _, _ = arguments(posed.mesh, 7)
    stray = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(other, WEST), other)
    for bc in (clamped(WEST, space=other), point_support(COLUMN, space=other), stray):
        with pytest.raises(C1FreeError, match="space"):
            c1free.solve(posed.a, posed.L, [*posed.bcs, bc])


@pytest.mark.parametrize("index", [2, 3], ids=["discontinuous", "real"])
def test_field_that_cannot_be_smooth_is_refused(index):
    posed = CASES["real"].posed()
    with pytest.raises(C1FreeError):
        c1free.solve(posed.a, posed.L, [*posed.bcs, clamped(space=posed.spaces[index])])
    with pytest.raises(C1FreeError):
        posed.solve(smooth=[i in (0, index) for i in range(4)])


def test_smooth_of_the_wrong_length_is_refused():
    with pytest.raises(C1FreeError, match="smooth"):
        CASES["two degrees"].posed().solve(smooth=[True])


def test_data_of_the_wrong_shape_are_refused():
    posed = CASES["vector"].posed()
    x, y = posed.x
    for keywords in (
        {"value": ufl.as_vector([x, y, x])},
        {"slope": ufl.as_vector([x, y]), "space": posed.spaces[0].sub(0)},
    ):
        with pytest.raises(C1FreeError, match=r"shape|scalar"):
            c1free.solve(posed.a, posed.L, [clamped(**keywords)])


@pytest.mark.parallel
def test_one_constraint_given_twice_is_a_singular_saddle_point():
    mesh = square(2)
    (_, w, v), (_, p, q), (_, r, s) = arguments(mesh, 5), real_arguments(mesh), real_arguments(mesh)
    a = [
        [hessians(w, v) * dx, p * v * dx, 2 * r * v * dx],
        [w * q * dx, None, None],
        [2 * w * s * dx, None, None],
    ]
    with pytest.raises(C1FreeError, match="singular"):
        c1free.solve(a, [v * dx, q * dx, 2 * s * dx], [clamped()])


def test_pressure_known_only_up_to_a_constant_is_a_singular_saddle_point():
    mesh = square(3)
    (_, u, v), (_, p, q) = vector_arguments(mesh, 5), arguments(mesh, 1)
    a = [[hessians(u, v) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
    with pytest.raises(C1FreeError, match=r"singular|free"):
        c1free.solve(a, [v[0] * dx, None], [clamped()])


@pytest.mark.parallel
def test_forms_that_couple_two_cells_are_refused():
    mesh = GRID.mesh(ghosts=True)
    _, w, v = arguments(mesh, 5)
    kinks = ufl.jump(div(grad(w))) * ufl.jump(div(grad(v))) * ufl.dS
    with pytest.raises(C1FreeError, match="dS"):
        c1free.solve(hessians(w, v) * dx + kinks, v * dx, [clamped()])


@pytest.mark.parallel
@pytest.mark.parametrize("motion", ["slide", "spin"])
def test_free_motion_of_a_vector_is_refused(motion):
    W, u, v = vector_arguments(square(2), 5)
    held = clamped(at(0, 0), space=W.sub(0)) if motion == "slide" else point_support([(0.3, 0.4)])
    # This load does no work on either motion, so only the check can notice.
    L = div(v) * dx
    with pytest.raises(C1FreeError, match=r"free|rigid"):
        c1free.solve(gradient_elasticity(u, v, 0.1), L, [held])


def test_three_held_components_stop_a_plane_body():
    W, u, v = vector_arguments(square(2), 5)
    bcs = [point_support([(0, 0)]), point_support([(1, 0)], space=W.sub(1))]
    uh = c1free.solve(gradient_elasticity(u, v, 0.1), 5 * div(v) * dx, bcs)
    assert_close(c1free.evaluate(uh, POINTS), POINTS)


def test_free_motion_of_a_second_field_is_refused():
    twin = Twin(GRID, [FIRST, Field(5)], lambda w, v, x: plate(w, v, x) + bending(w[1], v[1], x))
    with pytest.raises(C1FreeError, match=r"free|rigid"):
        twin.posed().solve()


@pytest.mark.serial
@pytest.mark.parametrize("support", [clamped, guided])
def test_real_field_keeps_the_factors_sparse(support):
    def factors(a, L):
        with c1free.LinearProblem(a, L, [support()]) as problem:
            problem.solve()
            condensation = discrete_problem(problem).system.scaled.factors.condensation
            return condensation.factor_entries + condensation.skeleton_size**2

    mesh = square(12)
    (_, w, v), (_, q, r) = arguments(mesh, 5), real_arguments(mesh)
    a = hessians(w, v) * dx
    bordered = factors([[a, q * v * dx], [w * r * dx, None]], [None, r * dx])
    assert bordered < 1.2 * factors(a + w * v * dx, v * dx)


@pytest.mark.parallel
@pytest.mark.parametrize("dim, degree", [(1, 3), (2, 5)])
def test_a_deflection_without_stiffness_takes_it_from_discontinuous_moments(dim, degree):
    create = [dolfinx.mesh.create_unit_interval, dolfinx.mesh.create_unit_square][dim - 1]
    msh = create(MPI.COMM_WORLD, *[4] * dim)
    W, w, v = arguments(msh, degree)
    S = fem.functionspace(msh, ("DG", degree - 2, (dim, dim)))
    M, N = ufl.TrialFunction(S), ufl.TestFunction(S)
    a = [[None, inner(M, grad(grad(v))) * dx], [inner(grad(grad(w)), N) * dx, -inner(M, N) * dx]]
    wh, _ = c1free.solve(a, [v * dx, None], [clamped(lambda x: np.isclose(x[0], 0), space=W)])
    assert_close(c1free.evaluate(wh, [[1.0] * dim]), np.array([1 / 8]))
