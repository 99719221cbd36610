"""Seeded random meshes, Functions and UFL expressions."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from versions import HAS_REAL_ELEMENTS

from dolfinx_c1free import compat

ROTATIONS = {
    1: np.eye(1),
    2: np.array([[0.6, 0.8], [-0.8, 0.6]]),
    3: np.linalg.qr(np.array([[2.0, 1, 0], [-1, 3, 1], [1, 1, 4]]))[0],
}
TILT = ROTATIONS[3]
UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}
SMOOTH = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf".split()


def skewed_mesh(gdim=2):
    """Six unequal triangles of both orientations, on a tilted plane if gdim is 3."""
    x = np.array([[0, 0], [0.5, 0.1], [1, 0], [0.1, 0.9], [0.6, 0.7], [1.1, 1], [0.5, 1.3]])
    cells = np.array([[0, 1, 3], [4, 1, 3], [1, 2, 4], [5, 2, 4], [3, 4, 6], [6, 5, 4]])
    if gdim == 3:
        x = x @ TILT[:2] + 0.1
    if MPI.COMM_WORLD.rank:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(gdim,))
    return compat.create_mesh(MPI.COMM_WORLD, cells, element, x)


def random_mesh(tdim, gdim, degree, comm=MPI.COMM_SELF):
    """Unequal cells with shuffled vertices. Above degree 1, some are curved and some straight."""
    rng = np.random.default_rng(tdim)
    make = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    box = make[tdim - 1](MPI.COMM_SELF, *[(4,), (3, 2), (2, 1, 1)][tdim - 1])
    cells = rng.permuted(compat.geometry_dofmap(box), axis=1).astype(np.int64)
    x = box.geometry.x[:, :tdim] + rng.uniform(-0.05, 0.05, (len(box.geometry.x), tdim))
    element = lambda p, n: basix.ufl.element("P", box.basix_cell(), p, shape=(n,))  # noqa: E731
    straight = compat.create_mesh(MPI.COMM_SELF, cells, element(1, tdim), x)
    V = fem.functionspace(straight, ("P", degree))
    x, cells = V.tabulate_dof_coordinates()[:, :tdim], V.dofmap.list.astype(np.int64)
    if degree > 1:
        x = x + 0.3 * np.maximum(x[:, :1] - 0.6, 0) ** 2 * np.cos(x[:, ::-1] + np.arange(tdim))
    # The dofmap has the nodes of an edge in the cell's order, which is what create_mesh takes.
    x = x @ ROTATIONS[gdim][:tdim] + 0.1
    if comm.rank:
        x, cells = x[:0], cells[:0]
    return compat.create_mesh(comm, cells, element(degree, gdim), x)


def random_function(msh, element):
    f = fem.Function(fem.functionspace(msh, element), dtype=np.float64)
    f.x.array[:] = np.random.default_rng(len(f.x.array)).uniform(1, 2, len(f.x.array))
    f.x.scatter_forward()
    return f


def elements(msh):
    """Scalar, blocked, symmetric, mixed, modal, macro, mapped and real ones."""
    cell, tdim, gdim = msh.basix_cell(), msh.topology.dim, msh.geometry.dim

    def make(family, degree, **keywords):
        return basix.ufl.element(family, cell, degree, **keywords)

    found = [make("P", 3), make("DG", 0), make("P", 2, shape=(gdim,))]
    found += [make("DG", 1, shape=(gdim, gdim), symmetry=True)]
    found += [make("DG", 2, lagrange_variant=basix.LagrangeVariant.legendre)]
    parts = [make("DG", 1), make("P", 1, shape=(2,))]
    if tdim > 1:
        found += [make("iso", 1), make("CR", 1)]
        found += [make("N1curl", 2), make("Regge", 1), make("HHJ", 1)]
        found += [basix.ufl.enriched_element([make("P", 1), make("Bubble", tdim + 1)])]
        parts.insert(1, make("RT", 2))
    if HAS_REAL_ELEMENTS:
        found.append(basix.ufl.real_element(cell, (2,)))
    return [*found, basix.ufl.mixed_element(parts)]


def geometry(msh, on_facets):
    """The quantities that FFCx has on this mesh."""
    tdim, gdim = msh.topology.dim, msh.geometry.dim
    names = ["SpatialCoordinate", "Jacobian", "JacobianInverse", "JacobianDeterminant"]
    names += ["CellNormal"] * (gdim == tdim + 1) + ["FacetNormal"] * on_facets
    if compat.geometry_degree(msh) == 1:
        names += ["CellVolume", "CellDiameter", "Circumradius", "MinCellEdgeLength"]
        names += ["FacetArea"] * on_facets
        names += ["MinFacetEdgeLength", "MaxFacetEdgeLength"] * (on_facets and tdim == 3)
    return [getattr(ufl, name)(msh) for name in names]


class Generator:
    """Draws expressions of moderate size, with arguments inside the domain of each function."""

    def __init__(self, seed, msh, terminals, restrict=False):
        self.rng, self.terminals = np.random.default_rng(seed), terminals
        self.x, self.restrict = ufl.SpatialCoordinate(msh), restrict
        self.dim = msh.geometry.dim

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def entry(self, tensor):
        index = tuple(int(self.rng.integers(n)) for n in tensor.ufl_shape)
        return tensor[index] if index else tensor

    def leaf(self):
        f = self.entry(self.pick(self.terminals)) * self.rng.uniform(0.2, 1)
        return f(self.pick("+-")) if self.restrict else f

    def unit(self, depth):
        """Between 0.1 and 0.9."""
        return 0.5 + 0.4 * ufl.sin(self.scalar(depth))

    def condition(self, depth):
        compare = self.pick([ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne])
        plain = compare(self.unit(depth), self.rng.uniform(0.5, 0.9))
        if self.rng.random() < 0.6:
            return plain
        other = self.condition(depth)
        return self.pick([ufl.And(plain, other), ufl.Or(plain, other), ufl.Not(plain)])

    def varying(self, rank):
        """Something to differentiate. It has x, since UFL wants a mesh for that."""
        return [self.scalar, self.vector, self.matrix][rank](self.rng.integers(2) * (rank == 0)) * (
            2 + self.entry(self.x)
        )

    def scalar(self, depth):
        if depth <= 0:
            return self.leaf()
        s, v, m, u = (
            lambda draw=draw: draw(depth - 1)
            for draw in (self.scalar, self.vector, self.matrix, self.unit)
        )
        i, j = ufl.indices(2)
        return self.pick(
            [
                lambda: s() + s(),
                lambda: s() - s() * s(),
                lambda: s() / u(),
                lambda: s() ** self.pick([2, 3]),
                lambda: u() ** self.pick([-2, 0.5, 9, u()]),
                lambda: getattr(ufl, self.pick(SMOOTH))(u()),
                lambda: getattr(ufl, self.pick(SMOOTH))(u()),
                lambda: ufl.atan2(u() - 0.7, u() - 0.6),
                lambda: self.pick([ufl.bessel_J, ufl.bessel_Y])(self.pick([0, 1, 2]), u()),
                lambda: self.pick([abs, ufl.sign])(u() - 0.7),
                lambda: self.pick([ufl.min_value, ufl.max_value])(u(), 0.99 * u()),
                lambda: ufl.conditional(self.condition(depth - 1), s(), s()),
                lambda: self.pick([ufl.dot, ufl.inner])(v(), v()),
                lambda: self.pick([ufl.tr, ufl.det, self.entry])(m()),
                lambda: m()[i, j] * v()[j] * v()[i],
                lambda: ufl.inner(m(), m()),
                lambda: self.pick([ufl.div, ufl.nabla_div])(self.varying(1)),
                lambda: self.entry(ufl.grad(self.varying(0))),
                lambda: ufl.diff(ufl.sin(z := ufl.variable(s())) * z * s(), z),
            ]
        )()

    def vector(self, depth):
        if depth <= 0:
            return ufl.as_vector([self.leaf() for _ in range(self.dim)])
        v, m = (lambda draw=draw: draw(depth - 1) for draw in (self.vector, self.matrix))
        choices = [
            lambda: m() * v(),
            lambda: ufl.dot(v(), m()),
            lambda: ufl.elem_mult(v(), v()),
            lambda: ufl.conditional(self.condition(0), v(), v()),
            lambda: ufl.grad(self.varying(0)),
            lambda: self.pick([ufl.div, ufl.nabla_div])(self.varying(2)),
        ]
        choices += [lambda: ufl.perp(v()), lambda: ufl.curl(self.varying(0))] * (self.dim == 2)
        choices += [lambda: ufl.cross(v(), v()), lambda: ufl.curl(self.varying(1))] * (
            self.dim == 3
        )
        return self.pick(choices)()

    def matrix(self, depth):
        v = lambda: self.vector(depth - 1)  # noqa: E731
        if depth <= 0:
            return ufl.outer(v(), v()) + self.leaf() * ufl.Identity(self.dim)
        m = lambda: self.matrix(depth - 1)  # noqa: E731
        unary = [ufl.sym, ufl.transpose] + [ufl.skew, ufl.dev, ufl.cofac] * (self.dim > 1)
        return self.pick(
            [
                lambda: self.pick(unary)(m()),
                lambda: m() * m(),
                lambda: ufl.inv(ufl.outer(a := v(), a) + ufl.Identity(self.dim)),
                lambda: self.pick([ufl.grad, ufl.nabla_grad])(self.varying(1)),
            ]
        )()
