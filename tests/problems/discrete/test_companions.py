"""C¹ fields beside fields on other meshes and in other elements, which DOLFINx assembles."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
import versions
from cavity import Cavity, in_slabs
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from scipy.optimize import brentq
from ufl import div, dx, grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.problems.discrete.companions.splitting import smooth_mesh

COMM = MPI.COMM_WORLD
CAVITIES = {
    "light": Cavity(),
    "steel on water": Cavity(2e4, 78.0, 0.5, 1000.0, 1480.0),
    "steel on air": Cavity(2e4, 78.0, 0.5, 1.2, 340.0),
}
EACH_CAVITY = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("water" not in name)) for name in CAVITIES],
)


def arguments(*spaces):
    both = ufl.MixedFunctionSpace(*spaces)
    return ufl.TrialFunctions(both), ufl.TestFunctions(both)


def part(msh, dim, marker):
    """A submesh, its map, and tags of 1 on its entities."""
    pytest.importorskip("dolfinx", minversion="0.10")
    entities = mesh.locate_entities(msh, dim, marker)
    return *mesh.create_submesh(msh, dim, entities)[:2], mesh.meshtags(msh, dim, entities, 1)


def square(n, cell=mesh.CellType.triangle):
    """The unit square, with the ranks one above the other."""
    return in_slabs(mesh.create_unit_square(MPI.COMM_SELF, n, n, cell))


def top(x):
    return np.isclose(x[1], 1)


def difference(u, exact):
    """The L² norm of u − exact."""
    msh = u.function_space.mesh
    square = inner(u - exact, u - exact) * dx(degree=8)
    return np.sqrt(abs(msh.comm.allreduce(fem.assemble_scalar(fem.form(square, dtype=u.dtype)))))


def nodal_error(u, exact):
    values = exact(u.function_space.tabulate_dof_coordinates().T)
    return COMM.allreduce(np.abs(u.x.array - values).max(initial=0), op=MPI.MAX)


@pytest.mark.parallel
@versions.needs_entity_maps
@EACH_CAVITY
def test_plate_on_a_cavity_has_the_frequencies_of_the_closed_form(name):
    cavity = CAVITIES[name]
    forms = cavity.forms()
    values, _ = c1free.eigensolve(
        forms.a, forms.b, [c1free.guided()], count=4, entity_maps=forms.maps
    )
    # The pressure form keeps a constant pressure at zero. In air the piston comes next.
    waves = [0, 1, 1] if name == "steel on air" else [1, 1, 2]
    assert abs(values[0]) < 1e-9 * abs(values[1])
    exact = [cavity.square_near(value.real, k) for value, k in zip(values[1:], waves, strict=True)]
    assert np.sqrt(values[1:]) == pytest.approx(np.sqrt(exact), rel=1e-6)


@pytest.mark.parallel
@versions.needs_entity_maps
@EACH_CAVITY
def test_forced_response_of_a_plate_that_only_the_fluid_holds(name):
    cavity = CAVITIES[name]
    forms = cavity.forms()
    plate, scale = forms.W.mesh, cavity.D / cavity.m
    assert COMM.size == 1 or COMM.allreduce(not plate.topology.index_map(2).size_local)
    square, x = fem.Constant(plate, 0j), ufl.SpatialCoordinate(plate)
    L = [inner(1 + ufl.cos(np.pi * x[0]), ufl.TestFunction(forms.W)) * dx, None]
    a, bcs = forms.harmonic(square), [c1free.guided()]
    with c1free.LinearProblem(a, L, bcs, entity_maps=forms.maps) as problem:
        for square.value in (5 * scale, (90 + 9j) * scale)[: 1 + (name == "light")]:
            w, _ = problem.solve()
            exact = sum(1 / cavity.impedance(complex(square.value), k) for k in (0, 1))
            assert c1free.evaluate(w, [(0, 0.3, 0)]) == pytest.approx(exact, rel=1e-6)
        version = problem._discrete.system.scaled.version
        problem.solve()
        assert problem._discrete.system.scaled.version == version


@pytest.mark.serial
def test_the_matrix_that_mumps_gets_grows_as_the_plate_does():
    """A dense block on the wetted unknowns would grow 16 times with 4 times the cells."""
    entries = []
    for n in (3, 6):
        forms = Cavity().forms(cells=(n, n, 1))
        a = forms.harmonic(fem.Constant(forms.W.mesh, 5 + 0j))
        L = [inner(1, ufl.TestFunction(forms.W)) * dx, None]
        with c1free.LinearProblem(a, L, [c1free.guided()], entity_maps=forms.maps) as problem:
            problem.solve()
            matrix = problem._discrete.system.scaled.factors.condensation.direct.pc.getOperators()[
                0
            ]
            entries.append(matrix.getInfo()["nz_used"])
    assert entries[1] < 4.5 * entries[0]


def darcy(n):
    """The errors of a beam on a porous square, whose flux follows it: σ·n = w, on a mixed space."""
    msh = square(n)
    beam, to_square, tags = part(msh, 1, top)
    ds, normal = ufl.ds(domain=msh, subdomain_data=tags), ufl.FacetNormal(msh)
    elements = [basix.ufl.element(family, "triangle", k) for family, k in (("RT", 2), ("DG", 1))]
    W = fem.functionspace(beam, ("Lagrange", 4))
    Z = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    (sigma, p), (tau, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    (x, y), s = ufl.SpatialCoordinate(msh), ufl.SpatialCoordinate(beam)[0]
    # σ = ∇p, with p = w on the beam and zero on the other sides. And w'''' + σ·n = f.
    pressure, deflection = ufl.sin(np.pi * x) * y**3, ufl.sin(np.pi * s)
    flow = (inner(sigma, tau) + inner(p, div(tau)) + inner(div(sigma), q)) * dx
    a = [
        [c1free.forms.hessian(W), inner(ufl.dot(sigma, normal), v) * ds(1)],
        [-inner(w, ufl.dot(tau, normal)) * ds(1), flow],
    ]
    L = [inner((np.pi**4 + 3) * deflection, v) * dx, inner(div(grad(pressure)), q) * dx]
    w, z = c1free.solve(a, L, [c1free.simply_supported()], entity_maps=[to_square])
    errors = ufl.as_vector([z[0], z[1], z[2]]) - ufl.as_vector([*grad(pressure), pressure])
    total = fem.assemble_scalar(fem.form(inner(errors, errors) * dx(degree=6), dtype=z.dtype))
    return np.sqrt(abs(COMM.allreduce(total))), nodal_error(w, lambda x: np.sin(np.pi * x[0]))


@pytest.mark.parallel
def test_hdiv_companion_converges_at_the_full_rate():
    rates = np.log2(np.divide(darcy(6), darcy(12)))
    assert rates[0] == pytest.approx(2, abs=0.05)
    assert rates[1] > 2.9


def maxwell(n):
    """The error of curl curl E + E = ∇w + f beside Δ²w − div E = g, all on one mesh."""
    msh = square(n)
    W, N = fem.functionspace(msh, ("Lagrange", 5)), fem.functionspace(msh, ("N1curl", 2))
    (w, E), (v, F) = arguments(W, N)
    x, y = ufl.SpatialCoordinate(msh)
    deflection, field = ufl.sin(np.pi * x) * ufl.sin(np.pi * y), ufl.as_vector([y**3, x**3 * y])
    a = (inner(grad(grad(w)), grad(grad(v))) + inner(E, grad(v))) * dx
    a += (inner(ufl.curl(E), ufl.curl(F)) + inner(E - grad(w), F)) * dx
    L = inner(4 * np.pi**4 * deflection - div(field), v) * dx
    L += inner(ufl.curl(ufl.curl(field)) + field - grad(deflection), F) * dx
    data = fem.Function(N)
    data.interpolate(lambda x: np.array([x[1] ** 3, x[0] ** 3 * x[1]]))
    msh.topology.create_connectivity(1, 2)
    edges = fem.locate_dofs_topological(N, 1, mesh.exterior_facet_indices(msh.topology))
    _, E = c1free.solve(a, L, [c1free.simply_supported(), fem.dirichletbc(data, edges)])
    return difference(E, field)


@pytest.mark.parallel
@pytest.mark.slow
def test_hcurl_companion_with_data_converges_at_the_full_rate():
    assert np.log2(maxwell(4) / maxwell(8)) == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
@pytest.mark.slow
def test_discontinuous_field_with_fluxes_on_the_plates_mesh():
    """Upwind transport ∂p/∂x = 2x, from p = y at x = 0, loads a cantilever. All are polynomials."""
    msh = square(3)
    W, P = fem.functionspace(msh, ("Lagrange", 6)), fem.functionspace(msh, ("DG", 2))
    (w, p), (v, q) = arguments(W, P)
    (x, y), n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    inflow = (abs(n[0]) - n[0]) / 2
    a = (inner(grad(grad(w)), grad(grad(v))) - inner(p - y, v) + inner(p.dx(0), q)) * dx
    a += inner(inflow * (p - y), q) * ufl.ds
    a += inner(ufl.jump(p), inflow("+") * q("+") - inflow("-") * q("-")) * ufl.dS
    w, p = c1free.solve(a, inner(2 * x, q) * dx, [c1free.clamped(lambda x: np.isclose(x[0], 0))])
    assert nodal_error(p, lambda x: x[0] ** 2 + x[1]) < 1e-10
    assert nodal_error(w, lambda x: x[0] ** 6 / 360 - x[0] ** 3 / 18 + x[0] ** 2 / 8) < 1e-10


@pytest.mark.parallel
def test_plate_on_a_part_of_a_mesh_beside_a_membrane_on_the_rest():
    """A spring joins a cantilever's tip to a membrane under a unit load, across ranks."""
    msh = square(3)
    lower, to_lower, _ = part(msh, 2, lambda x: x[1] < 0.34)
    upper, to_upper, cells = part(msh, 2, lambda x: x[1] > 0.33)
    seam = part(msh, 1, lambda x: np.isclose(x[1], 1 / 3))[2]
    W, T = fem.functionspace(lower, ("Lagrange", 5)), fem.functionspace(upper, ("Lagrange", 2))
    # The plate need not come first.
    (t, w), (s, v) = arguments(T, W)
    msh.topology.create_connectivity(1, 2)
    sides = fem.compute_integration_domains(
        fem.IntegralType.interior_facet, msh.topology, seam.indices
    )
    sides = sides.reshape(-1, 2, 2).copy()
    wrong = to_lower.sub_topology_to_topology(sides[:, 0, 0].copy(), True) < 0
    sides[wrong] = sides[wrong, ::-1]
    dS = ufl.dS(1, domain=msh, subdomain_data=[(1, sides.ravel())])
    a = inner(grad(grad(w)), grad(grad(v))) * dx(lower) + inner(grad(t), grad(s)) * dx(upper)
    a += 2 * inner(w("+") - t("-"), v("+") - s("-")) * dS
    L = inner(1, s) * dx(1, domain=msh, subdomain_data=cells)
    bcs = [c1free.clamped(lambda x: np.isclose(x[1], 0))]
    with pytest.raises(C1FreeError, match="always the same side"):
        c1free.solve(a + inner(w("-"), v("+")) * dS, L, bcs, entity_maps=[to_lower, to_upper])
    with c1free.LinearProblem(a, L, bcs, entity_maps=[to_lower, to_upper]) as problem:
        t, w = problem.solve()
        assert c1free.results.reactions(problem).supports == pytest.approx([2 / 3], rel=1e-9)
    assert nodal_error(w, lambda x: x[1] ** 2 * (1 - x[1]) / 9) < 1e-11
    assert nodal_error(t, lambda x: 2 / 243 + 1 / 3 + 2 / 9 - (1 - x[1]) ** 2 / 2) < 1e-11


class Strip:
    """A guided beam on the top, or along a line inside, of a square of quadrilaterals."""

    def __init__(self, height=1.0):
        self.mesh = square(3, mesh.CellType.quadrilateral)
        self.beam, to_square, tags = part(self.mesh, 1, lambda x: np.isclose(x[1], height))
        self.ds = (ufl.ds if height == 1 else ufl.dS)(1, domain=self.mesh, subdomain_data=tags)
        self.W = fem.functionspace(self.beam, ("Lagrange", 4))
        self.P = fem.functionspace(self.mesh, ("Lagrange", 2))
        self.v, self.q, self.maps = ufl.TestFunction(self.W), ufl.TestFunction(self.P), [to_square]
        bottom = fem.locate_dofs_geometrical(self.P, lambda x: np.isclose(x[1], 0))
        self.bcs = [c1free.guided(), fem.dirichletbc(PETSc.ScalarType(0), bottom, self.P)]

    def tied(self, w, p, spring=lambda gap: gap):
        """The residuals of the beam and of a membrane, with a spring between them."""
        force = spring(w - p)
        joined = [inner(force, self.v), -inner(force, self.q)]
        if self.ds.integral_type() == "interior_facet":
            joined = [term("+") for term in joined]
        beam = inner(grad(grad(w)), grad(grad(self.v))) * dx
        return [beam + joined[0] * self.ds, inner(grad(p), grad(self.q)) * dx + joined[1] * self.ds]


@pytest.mark.parallel
@pytest.mark.parametrize("height", [1.0, pytest.param(1 / 3, marks=pytest.mark.slow)])
def test_nonlinear_spring_between_a_beam_and_a_membrane(height):
    strip = Strip(height)
    w, p = fem.Function(strip.W), fem.Function(strip.P)
    F = strip.tied(w, p, lambda gap: gap + gap**3)
    F[0] -= inner(10, strip.v) * dx
    with c1free.NonlinearProblem(F, [w, p], strip.bcs, entity_maps=strip.maps) as problem:
        problem.solve()
        # From the root, Newton's method must see that only round-off is left.
        problem.solve()
        with pytest.raises(C1FreeError, match="companion fields"):
            c1free.estimate_error(problem)
    assert nodal_error(p, lambda x: 10 * np.minimum(x[1], height)) < 1e-9
    assert nodal_error(w, lambda x: 10 * height + 2) < 1e-9


def test_energy_tells_which_mesh_has_the_smooth_field():
    """The membrane comes first, and only the unknown has second derivatives before expansion."""
    msh = square(2)
    beam = part(msh, 1, top)[0]
    p, w = (fem.Function(fem.functionspace(own, ("Lagrange", 4))) for own in (msh, beam))
    energy = inner(grad(grad(w)), grad(grad(w))) * dx + inner(p, p) * dx
    blocks = [Block(ufl.derivative(energy, u), i) for i, u in enumerate((p, w))]
    assert smooth_mesh([p.function_space, w.function_space], blocks, None) is beam


@pytest.mark.parallel
def test_scalar_beam_presses_on_a_vector_solid():
    """A unit load stretches a spring by 1, and a unit square with E = 1 and ν = 0 as much."""
    strip = Strip()
    V = fem.functionspace(strip.mesh, ("Lagrange", 1, (2,)))
    (w, u), (v, s) = arguments(strip.W, V)
    a = inner(grad(grad(w)), grad(grad(v))) * dx(strip.beam) + inner(w - u[1], v - s[1]) * strip.ds
    a += inner(ufl.sym(grad(u)), grad(s)) * dx(strip.mesh)
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    bcs = [c1free.guided(), fem.dirichletbc(np.zeros(2, PETSc.ScalarType), bottom, V)]
    w, u = c1free.solve(a, inner(1, v) * dx(strip.beam), bcs, entity_maps=strip.maps)
    assert nodal_error(w, lambda x: 2) < 1e-10
    assert nodal_error(u, lambda x: np.outer(x[1], [0, 1]).ravel()) < 1e-10


def test_obstacle_stops_a_beam_on_a_membrane():
    """The spring and the membrane are in series, so they carry w / 2 of the load."""
    strip = Strip()
    w, p = fem.Function(strip.W), fem.Function(strip.P)
    F = strip.tied(w, p)
    F[0] -= inner(10, strip.v) * dx
    bcs = [*strip.bcs, c1free.obstacle(upper=4.0)]
    with c1free.NonlinearProblem(F, [w, p], bcs, entity_maps=strip.maps) as problem:
        problem.solve()
        forces = c1free.results.reactions(problem).supports
    assert forces == pytest.approx([0, np.nan, 8], rel=1e-7, nan_ok=True)
    assert nodal_error(p, lambda x: 2 * x[1]) < 1e-7


def test_path_passes_the_limit_point_of_a_softening_foundation():
    """The load is w / 2 + w³ / 3 − 3w² / 4, whose slope vanishes at w = 1/2 and at w = 1."""
    strip = Strip()
    w, p, load = fem.Function(strip.W), fem.Function(strip.P), fem.Constant(strip.beam, 0.0)
    F = strip.tied(w, p)
    F[0] += inner(w**3 / 3 - 3 * w**2 / 4 - load, strip.v) * dx
    with c1free.NonlinearProblem(F, [w, p], strip.bcs, entity_maps=strip.maps) as problem:
        points = list(c1free.continuation(problem, load, until=3 / 16))
    limits = [point.value for point in points if point.kind != "regular"]
    assert limits == pytest.approx([5 / 48, 1 / 12], rel=1e-6)
    assert {point.unstable for point in points} == {0, 1}
    assert nodal_error(w, lambda x: 1.5) < 1e-8


def test_eigenvalues_of_a_beam_on_a_massless_membrane():
    """It is a spring of 1/2, so a dashpot of 1 gives s² + s + 1/2 = 0."""
    strip = Strip()
    w, v, a = ufl.TrialFunction(strip.W), strip.v, matrix(strip)
    b, options = [[inner(w, v) * dx, None], [None, None]], {"entity_maps": strip.maps}
    c = [[inner(w, v) * strip.ds, None], [None, None]]
    values, _ = c1free.eigensolve(a, b, strip.bcs, count=2, damping=c, **options)
    assert values == pytest.approx([-0.5 + 0.5j, -0.5 - 0.5j], rel=1e-9)
    # With this foundation, the value that is smallest in size is that of cos πx.
    a[0][0] -= 100 * inner(w, v) * dx
    values, _ = c1free.eigensolve(a, b, strip.bcs, count=1, which="lowest", **options)
    assert values == pytest.approx([-99.5], rel=1e-9)
    with pytest.raises(C1FreeError, match="companions' terms"):
        c1free.eigensolve(a, c, strip.bcs, count=1, which="lowest", **options)


@pytest.mark.parallel
@pytest.mark.parametrize("first", [0, 1])
def test_problem_follows_both_meshes_and_refuses_one_alone(first):
    """A membrane of height h has the stiffness 1 / h, so w = 1 + h."""
    strip = Strip()
    nodes = [own.geometry.x for own in (strip.mesh, strip.beam)]
    with linear(strip) as problem:
        problem.solve()
        nodes[first][:, 1] *= 3
        with pytest.raises(C1FreeError, match="moved apart"):
            problem.solve()
        nodes[1 - first][:, 1] *= 3
        assert nodal_error(problem.solve()[0], lambda x: 4) < 1e-10
        # The bottom is the parent's alone.
        nodes[0][nodes[0][:, 1] < 0.1, 1] = -1
        assert nodal_error(problem.solve()[0], lambda x: 5) < 1e-10


def test_beam_swings_on_a_massless_membrane():
    """The spring and the membrane are in series, so w'' + w / 2 = 1."""
    strip = Strip()
    w, rate, acceleration = (fem.Function(strip.W) for _ in range(3))
    p = fem.Function(strip.P)
    F = strip.tied(w, p)
    F[0] += inner(acceleration - 1, strip.v) * dx
    rates = {"u_t": [rate, None], "u_tt": [acceleration, None]}
    with c1free.TimeProblem(F, [w, p], strip.bcs, **rates, dt=0.02, entity_maps=strip.maps) as run:
        run.solve(1.0)
    exact = 2 * (1 - np.cos(0.5**0.5))
    assert nodal_error(w, lambda x: exact) < 1e-4
    assert nodal_error(p, lambda x: exact * x[1] / 2) < 1e-4


@pytest.mark.parallel
@pytest.mark.slow
def test_heat_leaves_a_beam_through_a_conductor():
    """p = exp(−k² t) sin(k y) meets w' = p − w = −∂p/∂y at the top if cot k = k / (1 − k²)."""
    k, strip = brentq(lambda k: (1 - k**2) / np.tan(k) - k, 0.3, 0.9), Strip()
    (w, w_t), (p, p_t) = ([fem.Function(V), fem.Function(V)] for V in (strip.W, strip.P))
    w.x.array[:] = np.sin(k) / (1 - k**2)
    p.interpolate(lambda x: np.sin(k * x[1]))
    F = strip.tied(w, p)
    F = [F[0] + inner(w_t, strip.v) * dx, F[1] + inner(p_t, strip.q) * dx]
    with c1free.TimeProblem(
        F, [w, p], strip.bcs, u_t=[w_t, p_t], dt=0.05, entity_maps=strip.maps
    ) as run:
        run.solve(1.0)
    assert nodal_error(p, lambda x: np.exp(-(k**2)) * np.sin(k * x[1])) < 1e-4
    assert nodal_error(w, lambda x: np.exp(-(k**2)) * np.sin(k) / (1 - k**2)) < 1e-4


def linear(strip, extra=None, **keywords):
    a = matrix(strip)
    if extra is not None:
        a[0][0] += extra(ufl.TrialFunction(strip.W), strip.v)
    keywords = {"entity_maps": strip.maps} | keywords
    return c1free.LinearProblem(a, [inner(1, strip.v) * dx, None], strip.bcs, **keywords)


def matrix(strip):
    """That of `Strip.tied`."""
    columns = [springs(strip, ufl.TrialFunction(V)) for V in (strip.W, strip.P)]
    return [[*row] for row in zip(*columns, strict=True)]


def springs(strip, trial):
    """A column of the matrix of `Strip.tied`."""
    v, q, ds = strip.v, strip.q, strip.ds
    if trial.ufl_function_space() == strip.W:
        return c1free.forms.hessian(strip.W) + inner(trial, v) * ds, -inner(trial, q) * ds
    return -inner(trial, v) * ds, inner(grad(trial), grad(q)) * dx + inner(trial, q) * ds


@pytest.mark.parallel
def test_operator_takes_loads_on_both_meshes():
    strip = Strip()
    with linear(strip) as problem:
        load, found = problem.operator.createVecs()
        forms = fem.form([inner(1, strip.v) * dx, inner(1, strip.q) * strip.ds])
        parts = [fem.assemble_vector(form) for form in forms]
        for vector in parts:
            vector.scatter_reverse(la.InsertMode.add)
        sizes = [vector.index_map.size_local for vector in parts]
        load.array[:] = np.r_[parts[0].array[: sizes[0]], parts[1].array[: sizes[1]]]
        problem.operator.multTranspose(load, found)
        y = strip.P.tabulate_dof_coordinates()[: sizes[1], 1]
        assert found.array == pytest.approx(np.r_[np.full(sizes[0], 3), 2 * y], abs=1e-10)


@pytest.mark.parallel
def test_wrong_maps_and_measures_are_refused():
    strip = Strip()
    box, beam = strip.mesh, strip.beam
    vertices = mesh.create_submesh(box, 1, mesh.locate_entities(box, 1, top))[2]
    for message, extra, keywords in [
        ("no map between", None, {"entity_maps": None}),
        ("no map between", None, {"entity_maps": Strip().maps}),
        ("does not map a submesh's cells", None, {"entity_maps": [vertices]}),
        ("list of EntityMaps", None, {"entity_maps": {beam: np.zeros(3)}}),
        ("three-step.* not available", None, {"method": "three-step"}),
        ("C¹ fields must be on one mesh", None, {"smooth": [True, True]}),
        ("reaches beyond the submesh", lambda w, v: inner(w, v) * ufl.ds(box), {}),
        ("joins meshes of dimensions 2 and 1", lambda w, v: inner(w, v) * dx(box), {}),
        ("has a derivative", lambda w, v: inner(grad(w), grad(v)) * strip.ds, {}),
        ("not linear", lambda w, v: inner(w * w, v) * strip.ds, {}),
        ("not conjugated", lambda w, v: 1j * w * v * strip.ds, {}),
        ("NaN", lambda w, v: fem.Constant(box, np.nan) * inner(w, v) * strip.ds, {}),
    ]:
        with pytest.raises(C1FreeError, match=message), linear(strip, extra, **keywords) as problem:
            problem.solve()


def test_beam_on_the_edges_of_a_solid_is_refused():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    beam, to_cube, _ = part(cube, 1, lambda x: top(x) & np.isclose(x[2], 1))
    (w, p), (v, q) = arguments(*(fem.functionspace(m, ("Lagrange", 3)) for m in (beam, cube)))
    a = (inner(grad(grad(w)), grad(grad(v))) + inner(w - p, v - q)) * dx(beam)
    with pytest.raises(C1FreeError, match="a line to a solid"):
        c1free.solve(a, None, [c1free.guided()], entity_maps=[to_cube])


def test_companion_that_nothing_holds_is_named():
    strip = Strip()
    strip.bcs = [c1free.simply_supported()]
    p = ufl.TrialFunction(strip.P)
    a = [[c1free.forms.hessian(strip.W), None], [None, inner(grad(p), grad(strip.q)) * dx]]
    with pytest.raises(C1FreeError, match="field 1 is left free"):
        c1free.solve(a, [inner(1, strip.v) * dx, inner(1, strip.q) * strip.ds], strip.bcs)


def test_gradients_by_what_is_on_the_plate_and_refusal_of_the_rest():
    """With a foundation k under the beam, w = 2 / (2k + 1) and p = w y / 2."""
    strip = Strip()
    k, spring = fem.Constant(strip.beam, 1.0), fem.Constant(strip.mesh, 0.0)

    def extra(w, v):
        return k * inner(w, v) * dx + spring * inner(w, v) * strip.ds

    with linear(strip, extra) as problem:
        J = problem.solve()[1] * dx
        assert c1free.sensitivity(problem, J, k) == pytest.approx(-1 / 9, rel=1e-9)
        for control, functional in (spring, J), (k, k * J):
            with pytest.raises(C1FreeError, match="DOLFINx assembles"):
                c1free.sensitivity(problem, functional, control)

    a = matrix(strip)
    a[0][0] += extra(ufl.TrialFunction(strip.W), strip.v)
    b = [[c1free.forms.mass(strip.W, 2.0), None], [None, None]]
    with c1free.EigenProblem(a, b, strip.bcs, entity_maps=strip.maps) as problem:
        assert problem.solve(1)[0] == pytest.approx([0.75], rel=1e-9)
        assert c1free.sensitivity(problem, 0, k) == pytest.approx(0.5, rel=1e-9)
        with pytest.raises(C1FreeError, match="DOLFINx assembles"):
            c1free.sensitivity(problem, 0, spring)


@pytest.mark.parallel
@pytest.mark.slow
def test_outer_fieldsplit_takes_a_beam_on_a_submesh():
    strip = Strip()
    a = matrix(strip)
    a[0][0] = c1free.forms.hessian(strip.W) + c1free.forms.mass(strip.W)
    forms = fem.form(a, entity_maps=strip.maps)
    nest = petsc.assemble_matrix(forms, bcs=strip.bcs[1:], kind="nest")
    nest.assemble()
    L = fem.form([inner(1, strip.v) * dx, inner(1, strip.q) * strip.ds])
    load = petsc.assemble_vector(L, kind="nest")
    for vector in load.getNestSubVecs():
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp, found = PETSc.KSP().create(COMM), load.duplicate()
    ksp.setOperators(nest)
    ksp.setTolerances(rtol=1e-12)
    ksp.getPC().setType("fieldsplit")
    ksp.getPC().setFieldSplitIS(*zip("wp", nest.getNestISs()[0], strict=True))
    with c1free.LinearProblem(a[0][0], None, [c1free.guided()]) as beam:
        beam.preconditioner.attach(ksp)
        ksp.solve(load, found)
    assert found.getNestSubVecs()[0].array == pytest.approx(3, rel=1e-8)


def test_projection_from_the_parent():
    strip = Strip()
    p = fem.Function(strip.P)
    p.interpolate(lambda x: x[0] ** 2 * x[1])
    w = c1free.project(p, strip.W, entity_maps=strip.maps)
    assert nodal_error(w, lambda x: x[0] ** 2) < 1e-11


@pytest.mark.slow
def test_gradient_of_a_complex_companions_mean_square():
    """With a foundation k + i under the beam, p = y / (2k + 2i + 1)."""
    strip = Strip()
    k = fem.Constant(strip.beam, 1.0)
    with linear(strip, lambda w, v: (k + 1j) * inner(w, v) * dx) as problem:
        p = problem.solve()[1]
        gradient = c1free.sensitivity(problem, inner(p, p) * dx, k)
    assert gradient.real == pytest.approx(-4 / 169, rel=1e-9)


@pytest.mark.slow
def test_complex_spring_that_is_not_holomorphic():
    strip = Strip()
    w, p = (fem.Function(V, dtype=np.complex128) for V in (strip.W, strip.P))
    F = strip.tied(w, p, lambda gap: gap + gap * gap * ufl.conj(gap))
    F[0] -= inner(6 + 8j, strip.v) * dx
    with c1free.NonlinearProblem(F, [w, p], strip.bcs, entity_maps=strip.maps) as problem:
        problem.solve()
    assert nodal_error(w, lambda x: 1.2 * (6 + 8j)) < 1e-9
