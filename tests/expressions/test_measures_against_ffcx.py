"""Random loads over every kind of measure, solved for and compiled."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_ufl import UNOPTIMISED, Generator, elements, geometry, random_function, random_mesh
from versions import integration_entities

import dolfinx_c1free as c1free

pytestmark = pytest.mark.slow
DEGREE = 4


def random_tags(msh, dim):
    """Tags 1 to 3 in turn."""
    msh.topology.create_connectivity(dim, msh.topology.dim)
    entities = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.meshtags(msh, dim, entities, entities % 3 + 1)


def measures(msh, listed):
    """For each kind of integral, measures that share their subdomain data, as DOLFINx needs."""
    tdim, found = msh.topology.dim, {}
    for name, dim in ("dx", tdim), ("ds", tdim - 1), ("dS", tdim - 1), ("dP", 0):
        data = random_tags(msh, dim)
        if listed and name != "dP":
            kind = getattr(fem.IntegralType, ufl.Measure(name).integral_type())
            some = data.indices[data.values != 3]
            if name == "ds":
                some = np.intersect1d(some, mesh.exterior_facet_indices(msh.topology))
            rows = integration_entities(kind, msh, some)
            # An entity that is listed twice counts twice.
            first = rows[: {"dx": 1, "ds": 2, "dS": 4}[name]]
            data = [(1, np.concatenate([rows, first])), (2, first)]
        measure = ufl.Measure(name, domain=msh, subdomain_data=data)
        # On a face, only a symmetric rule has the same points from either side.
        found[name] = [measure(tag, degree=2) for tag in ("everywhere", 1, (1, 2))]
    plain = found["dx"][0]
    found["dx"] += [plain(degree=1, scheme="vertex"), plain(degree=3, scheme="Gauss-Jacobi")]
    # Two points: with one, FFCx's result for the other rules of the same integral changes.
    points, weights = np.outer([0.1, 0.3], np.linspace(1, 0.5, tdim)), np.array([0.3, 0.4])
    custom = {"quadrature_points": points, "quadrature_weights": weights}
    found["dx"] += [plain(metadata={"quadrature_rule": "custom", **custom})]
    return found


@pytest.mark.filterwarnings("ignore::dolfinx_c1free.errors.C1FreeWarning")
@pytest.mark.parametrize(
    ("kind", "listed"),
    [((1, 1, 1), False), ((2, 2, 1), True), ((2, 2, 2), False), ((3, 3, 1), False)],
    ids=str,
)
def test_a_projection_does_the_work_of_its_load(kind, listed):
    msh, tdim = random_mesh(*kind), kind[0]
    W = fem.functionspace(msh, ("Lagrange", DEGREE))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    functions = [random_function(msh, element) for element in elements(msh)[:3]]
    terms = []
    for name, some in measures(msh, listed).items():
        on_facets = name in ("ds", "dS")
        terminals = [*functions, *geometry(msh, on_facets)]
        if name == "dP":
            terminals = [functions[0], ufl.SpatialCoordinate(msh)]
        draw = Generator([len(terms), *kind], msh, terminals, restrict=name == "dS")
        for measure in some:
            jets = [v] if name == "dP" else [v, ufl.grad(v), ufl.grad(ufl.grad(v))]
            tests = [
                draw.entry(jet)(draw.pick("+-")) if name == "dS" else draw.entry(jet)
                for jet in jets
            ]
            depth = int(name != "dP")
            terms.append((sum(draw.scalar(depth) * test for test in tests), measure))
    rule = basix.ufl.quadrature_element(msh.basix_cell(), degree=2)
    terms.append((random_function(msh, rule) * v, ufl.dx(msh, degree=2)))

    # One compilation serves every term: a Constant switches each on in turn.
    switches = fem.Constant(msh, np.zeros(len(terms)))
    L = sum(switches[k] * integrand * measure for k, (integrand, measure) in enumerate(terms))
    smooth = fem.Function(W, dtype=np.float64)
    smooth.interpolate(lambda x: (1 + [0.5, -0.3, 0.2][:tdim] @ x[:tdim]) ** (DEGREE // kind[2]))
    dx = ufl.dx(degree=2 * DEGREE + 2 * (kind[2] - 1))
    load, mass = (
        fem.form(f, dtype=np.float64, jit_options=UNOPTIMISED) for f in (L, smooth * v * dx)
    )
    problem = c1free.LinearProblem(w * v * dx, L)
    for k, (integrand, measure) in enumerate(terms):
        switches.value[:] = np.arange(len(terms)) == k
        expected = fem.assemble_vector(load).array * smooth.x.array
        found = fem.assemble_vector(mass).array @ problem.solve().x.array
        assert abs(found - expected.sum()) <= 1e-8 * np.abs(expected).sum(), (measure, integrand)
