"""Taylor tests of `sensitivity`."""

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from numpy.testing import assert_allclose

import dolfinx_c1free as c1free

COMM = MPI.COMM_WORLD


def line(axis, value):
    return lambda x: np.isclose(x[axis], value)


def square(n=3, degree=5, **options):
    msh = mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet, **options)
    return msh, fem.functionspace(msh, ("Lagrange", degree))


def control(msh, element=None, value=1.0, dtype=None):
    """A Constant, or a Function in this element."""
    dtype = dtype or np.result_type(np.asarray(value), default_scalar_type)
    if element is None:
        return fem.Constant(msh, np.array(value, dtype))
    f = fem.Function(fem.functionspace(msh, element), dtype=dtype)
    f.x.array[:] = value
    return f


def entries(m):
    return m.value if isinstance(m, fem.Constant) else m.x.array


def slope_and_direction(gradient, m):
    if isinstance(m, fem.Constant):
        assert gradient.shape == m.ufl_shape
        step = np.random.default_rng(0).uniform(0.5, 1, gradient.shape)
        return np.sum(gradient * step), step
    V = m.function_space
    step, dofs = fem.Function(V, dtype=np.float64).x, V.dofmap.list
    # Rough, but tied to the cells and so much the same on any partition.
    cells = V.mesh.topology.original_cell_index[: len(dofs), None]
    phases = np.zeros(len(step.array) // step.block_size)
    np.maximum.at(phases, dofs, 37.0 * cells + np.arange(dofs.shape[1]))
    step.array[:] = 0.75 + np.sin(phases[:, None] + np.arange(step.block_size)).ravel() / 4
    step.scatter_forward()
    owned = step.index_map.size_local * step.block_size
    return COMM.allreduce(gradient.x.array[:owned] @ step.array[:owned]), step.array


def check_taylor(solve, m, gradient, first=1e-2, rtol=1e-6, turn=1, part=lambda z: z):
    """The remainder has order 2, and the slope is that of extrapolated differences.

    `solve` returns J, and `gradient` is called after it. Steps are times `turn`, and only this
    `part` of J is compared.
    """
    base = solve()
    slope, step = slope_and_direction(gradient(), m)
    start, sizes, rises = entries(m).copy(), first / 2.0 ** np.arange(4), []
    for size in sizes:
        entries(m)[...] = start + size * turn * step
        rises.append(part(solve() - base))
    entries(m)[...] = start
    remainders = np.abs(rises - part(turn * slope) * sizes)
    assert_allclose(part(turn * slope), np.polyfit(sizes, rises / sizes, 3)[-1], rtol=rtol)
    assert_allclose(np.log2(remainders[:-1] / remainders[1:]), 2, atol=0.05)


def check_at_point(problem, expression, m, point=(0.4, 0.7), **options):
    """The same for the value of an expression at a point."""
    u = problem.u[0] if isinstance(problem.u, list) else problem.u
    J = expression * c1free.dirac(u.function_space.mesh, [point])

    def solve():
        problem.solve()
        return c1free.evaluate(expression, [point])[0]

    check_taylor(solve, m, lambda: c1free.sensitivity(problem, J, m), **options)
