"""Bad input raises an error that says why, on every rank, and leaves `u` alone."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import plates
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_c1free as c1free
from dolfinx_c1free import clamped, simply_supported

pytestmark = pytest.mark.core

COMM = MPI.COMM_WORLD
GRID = plates.Grid(plates.SQUARE)
LEFT = GRID.lines(x=[0])


class Plate:
    """A clamped plate whose `arguments` are right until a test replaces some."""

    def __init__(self, mesh, element=("Lagrange", 5)):
        self.mesh, self.W = mesh, fem.functionspace(mesh, element)
        self.w, self.v = ufl.TrialFunction(self.W), ufl.TestFunction(self.W)
        self.bending = ufl.inner(ufl.grad(ufl.grad(self.w)), ufl.grad(ufl.grad(self.v)))
        self.a = self.bending * ufl.dx

    def spoilt(self, value):
        """A Function that is 1, but for one cell on the last rank."""
        f = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        f.x.array[:] = 1
        f.x.array[: COMM.rank == COMM.size - 1] = value
        return f

    def made_of(self, *values):
        return {"a": c1free.forms.kirchhoff(self.W, c1free.plate.Isotropic(*values))}

    @property
    def tags(self):
        return plates.facet_tags(self.mesh, {1: LEFT})

    def refuses(self, message, change=lambda _: {}, **keywords):
        u = fem.Function(self.W, dtype=self.mesh.geometry.x.dtype)
        u.x.array[:] = 7
        arguments = {"a": self.a, "L": None, "bcs": [clamped()], "u": u} | keywords
        if not self.v.ufl_shape:
            arguments["L"] = self.v * ufl.dx
        options = PETSc.Options().getAll()
        with pytest.raises(c1free.C1FreeError, match=message) as raised:
            with c1free.LinearProblem(**arguments | change(self)) as problem:
                problem.solve()
        assert len(set(COMM.allgather(str(raised.value)))) == 1
        assert (u.x.array == 7).all()
        assert PETSc.Options().getAll() == options


@pytest.fixture(scope="module")
def plate():
    return Plate(GRID.mesh(partition="empty rank"))


def options(**given):
    return lambda _: {"petsc_options": given}


# These go wrong on some ranks only, or in the middle of collective work.
ANYWHERE = {
    "one hinged edge": ("can move freely", lambda p: {"bcs": [simply_supported(LEFT)]}),
    "empty marker": ("selects no edge", lambda p: {"bcs": [clamped(GRID.lines(x=[2]))]}),
    "unknown support tag": ("tag 9", lambda p: {"bcs": [clamped((p.tags, 9))]}),
    "unknown load tag": ("tag 9", lambda p: {"L": p.v * ufl.ds(9, subdomain_data=p.tags)}),
    "point off the plate": ("not on the mesh", lambda p: {"point_loads": [((5, 5), 1.0)]}),
    "NaN load": ("load is NaN", lambda p: {"L": p.spoilt(np.nan) * p.v * ufl.dx}),
    "infinite stiffness": ("NaN or inf", lambda p: {"a": p.spoilt(np.inf) * p.bending * ufl.dx}),
    "negative modulus": ("E", lambda p: p.made_of(p.spoilt(-1), 0.3, 0.1)),
    "no convergence": ("did not converge.*ksp_max_it", options(ksp_max_it=1)),
    "failed factorisation": ("factorisation failed.*penalty", lambda p: {"penalty": 1e30}),
}
EVERYWHERE = {
    "no support": ("can move freely", lambda p: {"bcs": []}),
    "no facets": ("selects no edge", lambda p: {"bcs": [clamped(np.zeros(0, dtype=np.int32))]}),
    "no subdomain data": ("subdomain_data", lambda p: {"L": p.v * ufl.dx(1)}),
    "infinite load": ("infinite", lambda p: {"L": p.spoilt(np.inf) * p.v * ufl.dx}),
    "NaN stiffness": ("NaN", lambda p: {"a": p.spoilt(np.nan) * p.bending * ufl.dx}),
    "NaN force": ("NaN", lambda p: {"point_loads": [((0.5, 0.3), np.nan)]}),
    "NaN point": ("not finite", lambda p: {"point_loads": [((np.nan, 0.3), 1.0)]}),
    "load without a force": ("pairs", lambda p: {"point_loads": [(0.5, 0.3)]}),
    "vector force": ("scalar", lambda p: {"point_loads": [((0.5, 0.3), (0, 0, 1))]}),
    "u on another space": ("own space", lambda p: {"u": p.spoilt(1)}),
    "Poisson's ratio": ("nu", lambda p: p.made_of(1.0, 1.5, 0.1)),
    "zero thickness": ("thickness", lambda p: p.made_of(1.0, 0.3, 0.0)),
    "forms swapped": ("one trial function", lambda p: {"a": p.v * ufl.dx, "L": p.a}),
    "forms on two spaces": (
        "list of forms",
        lambda p: {"a": p.a + c1free.forms.hessian(p.W.clone())},
    ),
    "no measure": ("measure", lambda p: {"L": 2 * p.v}),
    "load on another space": (
        "space of a",
        lambda p: {"L": plates.arguments(p.mesh, 4)[2] * ufl.dx},
    ),
    "family": ("'argyris'", lambda p: {"family": "hct"}),
    "family in a list": ("'argyris'", lambda p: {"family": ["argyris"]}),
    "method": ("'three-step'", lambda p: {"method": "direct"}),
    "zero penalty": ("positive", lambda p: {"penalty": 0}),
    "NaN penalty": ("positive", lambda p: {"penalty": np.nan}),
    "options as text": ("dictionary", lambda p: {"petsc_options": "-ksp_monitor"}),
    "prefix with a hyphen": ("prefix", lambda p: {"petsc_options_prefix": "-slab_"}),
    "prefix with a space": ("prefix", lambda p: {"petsc_options_prefix": "my slab"}),
    "option with a space": ("option", lambda p: {"petsc_options": {"ksp rtol": 1e-8}}),
    "solver without Cholesky": (
        "pc_type",
        options(pc_type="cholesky", pc_factor_mat_solver_type="superlu_dist"),
    ),
    "unknown solver": ("pc_factor_mat_solver_type", options(pc_factor_mat_solver_type="none_such")),
    "option that MUMPS refuses": ("mat_mumps_", options(mat_mumps_icntl_15=1)),
    "unknown pc": ("none_such", options(pc_type="none_such")),
    "Krylov method": ("ksp_type", options(ksp_type="cg")),
    "tolerance as a word": ("option", options(ksp_rtol="tight")),
    "option for other KSPs": ("options under", options(ksp_norm_type="natural")),
    "no iterations": ("ksp_max_it", options(ksp_max_it=0)),
    "preconditioner for a solver": ("pc_type", options(pc_type="jacobi")),
}


@pytest.mark.parametrize("method", ["three-step", "coupled"])
@pytest.mark.parametrize(
    "case", [*(pytest.param(case, marks=pytest.mark.parallel) for case in ANYWHERE), *EVERYWHERE]
)
def test_bad_arguments(plate, case, method):
    plate.refuses(*(ANYWHERE | EVERYWHERE)[case], method=method)


@pytest.mark.parallel
def test_a_loose_piece():
    grid = plates.Grid("##.#")
    Plate(grid.mesh()).refuses("can move freely", bcs=[clamped(grid.lines(x=[0]))])


@pytest.mark.parametrize(
    ("element", "family", "message"),
    [
        (("Lagrange", 1), "morgan-scott", "degrees from 2 to 20"),
        (("Lagrange", 21), "morgan-scott", "degrees from 2 to 20"),
        (("Lagrange", 4), "argyris", "degrees from 5 to 20"),
        (("DG", 5), "morgan-scott", "not a continuous Lagrange"),
        (("CR", 1), "morgan-scott", "Use scalar or vector Lagrange"),
        (("RT", 3), "morgan-scott", "Use scalar or vector Lagrange"),
    ],
)
def test_wrong_spaces(plate, element, family, message):
    Plate(plate.mesh, element).refuses(message, family=family)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dmesh.create_unit_square(COMM, 2, 2, dmesh.CellType.quadrilateral), "triangulate"),
        (lambda: dmesh.create_unit_square(COMM, 2, 2, dtype=np.float32), "float64"),
        (lambda: dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType.hexahedron), "triangulate"),
    ],
)
def test_wrong_meshes(make, message):
    Plate(make(), ("Lagrange", 3)).refuses(message)


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("term in w itself", lambda p: {"a": p.a + p.w * p.v * ufl.dx}),
        ("term in w itself", lambda p: {"a": p.a + p.w.dx(0) * p.v * ufl.ds}),
        ("point supports", lambda p: {"bcs": [clamped(), c1free.point_support((0.5, 0.3))]}),
        ("guided", lambda p: {"bcs": [clamped(LEFT), c1free.guided(GRID.lines(x=[1]))]}),
        ("prescribes", lambda p: {"bcs": [clamped(value=1.0)]}),
        ("prescribes", lambda p: {"bcs": [clamped(slope=fem.Constant(p.mesh, 0.5))]}),
    ],
)
def test_three_step_refuses_other_terms_and_supports(plate, reason, change):
    plate.refuses(f'{reason}.*method="auto"', change, method="three-step")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("picture", "reason"), [(plates.ONE_HOLE, "hole"), ("##.#", "separate pieces")]
)
def test_three_step_refuses_other_topologies(picture, reason):
    Plate(plates.Grid(picture).mesh()).refuses(f'{reason}.*method="auto"', method="three-step")


def test_multipliers_need_a_three_step_solve(plate):
    with c1free.LinearProblem(plate.a, None, [clamped()], method="coupled") as problem:
        problem.solve()
        for name in ("z", "r", "kappa"):
            with pytest.raises(c1free.C1FreeError, match="three-step"):
                getattr(problem, name)
