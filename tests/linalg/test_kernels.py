"""The compiled kernels and the multifrontal solver, against dense matrices built in NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dolfinx import fem, mesh

from dolfinx_c1free import compat
from dolfinx_c1free.linalg.blocks import Rows, Sparse, Term, cell_blocks
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.layout import Layout
from dolfinx_c1free.linalg.multifrontal.condensation import Condensation, Structure
from dolfinx_c1free.linalg.penalty.iteration import Control, Iteration
from dolfinx_c1free.linalg.unknowns import Unknowns, Vectors

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


def simplices(dim, n):
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    domain = make(SELF, *[n] * dim)
    return domain.geometry.x[:, :dim], compat.geometry_dofmap(domain)


def random_unknowns(dim, rng, periodic=False):
    """A real number, a scalar and a vector at each vertex, and a scalar inside each cell."""
    x, vertices = simplices(dim, (40, 6, 3)[dim - 1])
    centres, count = x[vertices].mean(axis=1), len(vertices)
    if periodic:
        # Dropping the last coordinate makes the mesh one cell wide.
        vertices = np.unique(
            (x * (np.arange(dim) < dim - 1)).round(9), axis=0, return_inverse=True
        )[1].ravel()[vertices]
    nodes = vertices.max() + 1
    at_vertices = 1 + vertices[:, :, None] + nodes * np.arange(dim + 1)
    inside = 1 + nodes * (dim + 1) + np.arange(count)
    dofs = np.column_stack([np.zeros(count, int), at_vertices.reshape(count, -1), inside])
    size = int(dofs.max()) + 1
    special = np.where(rng.random(count) < 0.3, rng.integers(4, size=count), -1)
    vectors = Vectors(
        2 + (dim + 1) * np.arange(dim + 1),
        np.eye(dim) + 0.3 * rng.random((count, dim, dim)),
        special,
        np.eye(dim) + 0.3 * rng.random((4, dim + 1, dim, dim)),
    )
    fixed = (rng.random(size) < 0.1) & (np.arange(size) > 0)
    layout, scales = (
        Layout(SELF, [(compat.create_index_map(SELF, size), 1)]),
        1 + rng.random(dofs.shape[1]),
    )
    return Unknowns(layout, dofs, fixed, vertices, centres, vectors, scales)


def gathers(unknowns):
    """Each cell's values as a matrix on all the unknowns."""
    columns, jacobians, special, maps = unknowns.vectors
    result = unknowns.scales[:, None] * np.eye(unknowns.layout.size)[unknowns.dofs]
    if unknowns.phases is not None:
        result = unknowns.phases[:, :, None] * result
    for cell, rows in enumerate(result):
        for k, first in enumerate(columns):
            T = jacobians[cell].T if special[cell] < 0 else maps[special[cell], k]
            rows[first : first + len(T)] = T @ rows[first : first + len(T)]
    return result


def dense(unknowns, terms):
    G, A = gathers(unknowns), 0
    for cells, test, D, trial in terms:
        blocks = (test.swapaxes(1, 2) @ D @ trial).sum(axis=1)
        A = A + np.tensordot(G[cells].conj(), blocks @ G[cells], ((0, 1), (0, 1)))
    return A


def real(symmetric):
    return Structure(np.dtype(float), symmetric, symmetric)


def random_term(unknowns, rng, symmetric):
    table = rng.standard_normal((unknowns.width, 2, unknowns.width))
    D = rng.random((len(unknowns.dofs), len(table), 2, 2))
    D = D + (D.swapaxes(2, 3) if symmetric else 0) + 4 * np.eye(2)
    return Term(unknowns.all_cells, table, D, table)


@pytest.mark.parametrize("stacked", [(), (3,)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_products_match_dense_matrices(dim, stacked):
    rng = np.random.default_rng(dim)
    plain = random_unknowns(dim, rng)
    factors = rng.random(plain.width)
    unknowns = plain.rescaled(factors)
    assert np.array_equal(unknowns.scales, plain.scales * factors)
    term = cells, table, M, _ = random_term(unknowns, rng, False)
    x, A = rng.random((*stacked, unknowns.layout.size)), dense(unknowns, [term])
    for transpose in (False, True):
        y = np.zeros_like(x)
        unknowns.cells.apply(term.cells, [term[1:]], transpose, x, y)
        np.testing.assert_allclose(y, x @ (A if transpose else A.T), atol=1e-9)

    C = M @ table @ gathers(unknowns)[:, None]
    rows, y = unknowns.evaluate(cells, table, M, x), np.zeros_like(x)
    np.testing.assert_allclose(rows, np.tensordot(x, C, (-1, -1)), atol=1e-11)
    unknowns.integrate(cells, table, M, rows, y)
    np.testing.assert_allclose(y, np.tensordot(rows, C, 3), atol=1e-8)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("patch_size", [1, 20, 1000])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_factors_solve_the_dense_system(dim, patch_size, symmetric, periodic):
    rng = np.random.default_rng(dim)
    unknowns = random_unknowns(dim, rng, periodic)
    terms = [random_term(unknowns, rng, symmetric)]
    A, free = dense(unknowns, terms), ~unknowns.fixed
    factors = Condensation(unknowns, patch_size, None, "kernels_", real(symmetric))
    factors.factorise(terms, symmetric)
    for stacked in [(), (1,), (3,), (13,), (37,)]:
        x = unknowns.free_part(rng.random((*stacked, len(A))))
        for transpose in (False, True):
            b = x @ (A if transpose else A.T) * free
            np.testing.assert_allclose(factors.solve(b, transpose), x, atol=1e-9)
    factors.destroy()


KINDS = [
    "real",
    "symmetric",
    "general",
    "gyroscopic",
    "hermitian",
    "indefinite",
    "general with phases",
]


def complex_numbers(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def random_phases(unknowns, rng):
    return np.exp(1j * rng.random(unknowns.dofs.shape) * (rng.random(unknowns.dofs.shape) < 0.3))


def terms_of_kind(kind, unknowns, rng):
    """Random terms. The unknowns get phases if the kind has them."""
    if kind in KINDS[4:]:
        unknowns.set_phases(random_phases(unknowns, rng))
    first, second = (random_term(unknowns, rng, "general" not in kind) for _ in range(2))
    if kind == "gyroscopic":
        return [first._replace(D=first.D + np.array([[0, 1j], [-1j, 0]]))] * 2
    factor = {"real": 1, "hermitian": 1, "indefinite": -0.7}.get(kind, 0.4j - 0.3)
    return [first, second._replace(D=factor * second.D)]


def factorised(unknowns, terms, rows=()):
    system = CellSystem(unknowns, rows)
    system.set_terms(terms, [np.ones((len(block.cells), 1)) for block in rows])
    system.factorise(1.0, True, "kernels_")
    return system


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "periodic"), [(1, False), (2, True), (3, False)])
def test_complex_products_and_factors_match_dense_matrices(dim, periodic, kind):
    rng = np.random.default_rng(dim)
    unknowns = random_unknowns(dim, rng, periodic)
    terms, free = terms_of_kind(kind, unknowns, rng), ~unknowns.fixed
    A, system = dense(unknowns, terms), factorised(unknowns, terms)
    assert system.dtype == A.dtype and system.symmetric == np.allclose(A, A.conj().T)
    for stacked in [(), (3,), (7,), (19,)]:
        for transpose in (False, True):
            x = unknowns.free_part(complex_numbers(rng, *stacked, len(A)))
            x = x.real.copy() if stacked == (3,) else x
            b = x @ (A.conj() if transpose else A.T) * free
            np.testing.assert_allclose(system.apply(x, None, transpose), b, atol=1e-9)
            np.testing.assert_allclose(system.solve(b, transpose), x, atol=1e-8)
    assert system.definite == (kind in ("real", "gyroscopic", "hermitian"))
    if kind == "indefinite":
        count = np.sum(np.linalg.eigvalsh(A[np.ix_(free, free)]) < 0)
        assert system.factors.negative_pivots() == count > 0
    system.destroy()


def test_complex_symmetry_halves_the_factors_unless_pivots_are_needed():
    unknowns, entries = lagrange_unknowns(mesh.create_unit_square(SELF, 3, 3), 4), []
    identity, x = (
        np.eye(unknowns.width)[None],
        np.random.default_rng(0).random(unknowns.layout.size),
    )
    for pivot in (2j, 1e-12):
        # The last two unknowns are inside the cell.
        D = np.tile((1 + 1j) * identity, (len(unknowns.dofs), 1, 1, 1))
        D[..., -2:, -2:] = [[pivot, 1], [1, pivot]]
        system = factorised(unknowns, [Term(unknowns.all_cells, identity, D, identity)])
        np.testing.assert_allclose(system.solve(system.apply(x)), x, atol=1e-12)
        entries.append(system.factors.condensation.factor_entries)
        system.destroy()
    assert entries[1] == 2 * entries[0]


def test_new_phases_keep_the_ordering():
    rng = np.random.default_rng(0)
    unknowns = random_unknowns(2, rng)
    terms, copy = terms_of_kind("hermitian", unknowns, rng), unknowns.with_fixed(unknowns.fixed)
    system = factorised(copy, terms)
    ordering, version = system.factors.condensation, system.version
    unknowns.set_phases(random_phases(unknowns, rng))
    assert system.version != version
    system.factorise(1.0, True, "kernels_")
    x = unknowns.free_part(complex_numbers(rng, system.size))
    np.testing.assert_allclose(system.solve(dense(unknowns, terms) @ x), x, atol=1e-9)
    assert system.factors.condensation is ordering
    system.destroy()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [None, 0.05])
def test_complex_constrained_solves_match_the_null_space_method(penalty, kind):
    """The small penalty calls in the Krylov method."""
    rng = np.random.default_rng(0)
    unknowns = random_unknowns(2, rng)
    terms, free = terms_of_kind(kind, unknowns, rng), ~unknowns.fixed
    cells, table = unknowns.all_cells[::9].copy(), rng.standard_normal((1, 2, unknowns.width))
    rows = Rows(cells, table, rng.standard_normal((len(cells), 1, 1, 2)))
    system, iteration = CellSystem(unknowns, [rows]), Iteration(penalty)
    system.set_terms(terms, [np.ones((len(cells), 1))])
    iteration.take(system, "kernels_")
    A = dense(unknowns, terms)[np.ix_(free, free)]
    C = (rows.M @ table @ gathers(unknowns)[cells, None])[:, 0, 0, free]
    Z, f = scipy.linalg.null_space(C), complex_numbers(rng, 3, len(free)) * free
    for transpose, B in ((False, A), (True, A.conj().T)):
        g = complex_numbers(rng, len(C))
        x, r = iteration.solve(f[0], g, Control(1e-10, transpose=transpose))
        np.testing.assert_allclose(C @ x[free], g, atol=1e-9)
        np.testing.assert_allclose(B @ x[free] + C.conj().T @ r, f[0, free], atol=1e-7)
        x = iteration.solve_many(f, Control(1e-10, transpose=transpose))
        exact = Z @ np.linalg.solve(Z.conj().T @ B @ Z, Z.conj().T @ f[:, free].T)
        np.testing.assert_allclose(x[:, free], exact.T, atol=1e-9)
    system.destroy()


def lagrange_unknowns(domain, degree):
    dofmap, vertices = (
        fem.functionspace(domain, ("Lagrange", degree)).dofmap,
        compat.geometry_dofmap(domain),
    )
    count, layout = (
        domain.topology.index_map(domain.topology.dim).size_local,
        Layout(domain.comm, [(dofmap.index_map, 1)]),
    )
    centres = domain.geometry.x[vertices[:count], : domain.topology.dim].mean(axis=1)
    return Unknowns(
        layout, dofmap.list[:count], np.zeros(layout.size, bool), vertices[:count], centres
    )


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 4])
def test_sparse_terms_join_the_skeleton(n, kind):
    """They couple some of the cells' unknowns with others that are in no cell."""
    domain, rng = mesh.create_unit_square(WORLD, n, n), np.random.default_rng(WORLD.rank)
    own = lagrange_unknowns(domain, 3)
    spaces = [
        fem.functionspace(m, ("Lagrange", p))
        for m, p in ((domain, 3), (mesh.create_unit_square(WORLD, 3, 3), 1))
    ]
    layout = Layout(WORLD, [(V.dofmap.index_map, 1) for V in spaces])
    fixed = layout.with_ghosts(1.0 * (rng.random(layout.owned) < 0.1)) > 0
    unknowns = Unknowns(layout, layout.firsts[0][own.dofs], fixed, own.vertices, own.centres)
    terms, system = terms_of_kind(kind, unknowns, rng), CellSystem(unknowns, ())
    hermitian = kind != "symmetric" and "general" not in kind
    for _ in range(2):  # The pattern changes.
        touched = np.union1d(layout.firsts[1], np.flatnonzero(rng.random(layout.size) < 0.2))
        S = np.zeros((layout.size,) * 2, complex if WORLD.rank == 0 and not hermitian else float)
        block = rng.random((len(touched),) * 2) * (rng.random((len(touched),) * 2) < 0.2)
        S[np.ix_(touched, touched)] = block + block.T * ("general" not in kind)
        S[touched, touched] += 9 + 2j if np.iscomplexobj(S) else 9
        system.set_terms([*terms, Sparse(scipy.sparse.csr_array(S))], [])
        system.factorise(1.0, True, "kernels_")
        assert system.symmetric == hermitian
        for stacked, transpose in [((), False), ((), True), ((3,), True)]:
            x = unknowns.free_part(complex_numbers(rng, *stacked, layout.owned))
            # One rank alone has complex values.
            x = x if WORLD.rank == 0 else x.real.copy()
            local = layout.with_ghosts(x)
            y = local @ (S.conj() if transpose else S.T)
            unknowns.apply(terms, transpose, local, y)
            b = unknowns.free_part(layout.sum_to_owners(y))
            np.testing.assert_allclose(system.apply(x, None, transpose), b, atol=1e-10)
            np.testing.assert_allclose(system.solve(b, transpose), x, atol=1e-8)
    system.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("n", [1, 5])
def test_distributed_factors_undo_the_product(n, symmetric):
    unknowns = lagrange_unknowns(mesh.create_unit_square(WORLD, n, n), 3)
    rng, layout = np.random.default_rng(WORLD.rank), unknowns.layout
    term = random_term(unknowns, rng, symmetric)
    factors = Condensation(unknowns, 10, None, "kernels_", real(symmetric))
    factors.factorise([term], symmetric)
    for stacked in [(), (5,)]:
        for transpose in (False, True):
            x, y = rng.random((*stacked, layout.owned)), np.zeros((*stacked, layout.size))
            unknowns.cells.apply(term.cells, [term[1:]], transpose, layout.with_ghosts(x), y)
            np.testing.assert_allclose(
                factors.solve(layout.sum_to_owners(y), transpose), x, atol=1e-9
            )
    factors.destroy()


def table_of_fields(rng, points, widths):
    """Slots that keep to one field's columns, in no order, and one slot that is zero."""
    fields = rng.permutation(
        np.repeat(np.arange(len(widths) + 1), [*rng.integers(1, 4, len(widths)), 1])
    )
    on_field = fields[:, None] == np.repeat(np.arange(len(widths)), widths)
    return on_field * rng.standard_normal((points, *on_field.shape))


@pytest.mark.parametrize("kind", ["symmetric", "unsymmetric", "two tables"])
@pytest.mark.parametrize("per_point", [False, True])
@pytest.mark.parametrize("widths", [(5,), (9, 1, 16), (70, 21, 131)])
def test_blocks_and_products_of_several_fields(widths, per_point, kind):
    rng, count, width = np.random.default_rng(len(widths)), 20, sum(widths)
    test = table_of_fields(rng, 7, widths)
    trial = table_of_fields(rng, 7, widths[::-1]) if kind == "two tables" else test
    cells, slots = rng.integers(count, size=70).astype(np.int32), (test.shape[1], trial.shape[1])
    D = rng.random((70, 7 if per_point else 1, *slots)) * (rng.random((70, 1, *slots)) < 0.3)
    term = Term(cells, test, D + D.swapaxes(2, 3) if kind == "symmetric" else D, trial)
    assert term.is_symmetric() == (kind == "symmetric")

    expected, order = np.zeros((count, width, width)), rng.permutation(count).astype(np.int32)
    stresses = (term.D @ trial).reshape(70, -1, width)
    np.add.at(expected, cells, test.reshape(-1, width).T @ stresses)
    blocks = np.concatenate([batch.copy() for batch in cell_blocks([term], order, width)])
    assert np.abs(blocks - expected[order]).max() < 1e-11

    dofs, x = np.arange(count * width).reshape(count, width), rng.random((count, width))
    layout = Layout(SELF, [(compat.create_index_map(SELF, dofs.size), 1)])
    unknowns = Unknowns(layout, dofs, np.zeros(dofs.size, bool), dofs[:, :2], x[:, :1])
    for transpose, indices in ((False, "cij,cj->ci"), (True, "cji,cj->ci")):
        y = np.zeros(x.size)
        unknowns.cells.apply(term.cells, [term[1:]], transpose, x.ravel(), y)
        np.testing.assert_allclose(y, np.einsum(indices, expected, x).ravel(), atol=1e-10)


@pytest.mark.parametrize("size", [2, 9, 80])
def test_one_bad_factor_shows(size):
    rng, table = np.random.default_rng(size), np.ones((2, size, 1))
    roots = rng.standard_normal((4, 2, size, size // 2)) * np.geomspace(1e-9, 1e9, size)[:, None]
    D = roots @ roots.swapaxes(2, 3)
    term = Term(np.arange(4, dtype=np.int32), table, D, table)
    assert term.is_symmetric() and term.is_semidefinite()
    D[-1, -1, 0, 0] *= 1 - 1e-3
    assert term.is_symmetric() and not term.is_semidefinite()
    D[-1, -1, 0, 1] *= 1 + 1e-6
    assert not term.is_symmetric()


def test_bisection_finds_the_plane_of_facets_in_a_warped_solid():
    """No plane in space follows the layers of cells, so only a least cut finds their interface."""
    domain, n = mesh.create_unit_cube(SELF, 8, 6, 6), 6
    x = domain.geometry.x
    x[:, 0] += 0.08 * np.sin(7 * x[:, 1]) * np.cos(5 * x[:, 2])
    unknowns = lagrange_unknowns(domain, 2)
    factors = Condensation(unknowns, len(unknowns.dofs) - 1, None, "kernels_", real(True))
    assert factors.skeleton_size == (2 * n + 1) ** 2
    factors.destroy()
