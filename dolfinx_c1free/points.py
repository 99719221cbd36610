"""Points on a mesh: finding their cells, and evaluating expressions there."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.related import host
from dolfinx_c1free.geometry.coordinates import as_points
from dolfinx_c1free.geometry.location import find_contacts
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.geometry.surface import mesh_axes
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.topology.domain import Domain, check_domain

__all__ = ["as_points", "evaluate", "locate", "touching"]

# Points that `evaluate` locates at once. The search takes about a kilobyte for each.
_BATCH = 250_000


def evaluate(expression: Any, points: npt.ArrayLike, *, mesh: Mesh | None = None) -> Array:
    """Evaluate a Function or a UFL expression at points on the mesh. Collective.

    A quantity that jumps between cells, such as a moment, has on an edge or a vertex the mean of
    its values in the cells that touch there.

    Args:
        expression: A Function, a UFL expression without test and trial functions, or a list of
            such of one shape.
        points: One point or several, the same on every rank. Trailing coordinates that are
            constant on the mesh may be left out, so points on a beam may be plain numbers.
        mesh: The mesh, needed only if the expression does not refer to one.

    Returns:
        The values on every rank, with shape ``(len(points), *expression.ufl_shape)``. They are
        complex if any of them has an imaginary part, whatever the types of the Functions.

    Raises:
        C1FreeError: If a point is not on the mesh, or the mesh is not one of simplices.

    Example:
        >>> print(c1free.evaluate(ufl.grad(x[0] * x[1]), [(0.25, 0.5)]).round(6))
        [[0.5  0.25]]
    """
    mesh = _mesh_of(expression) if mesh is None else mesh
    check_domain(Domain(mesh), simplices=True)
    axes, _ = mesh_axes(mesh)
    points = as_points(points, mesh)
    with failing_together(mesh.comm, "The expression cannot be evaluated"):
        tabulate = Tabulator(expression, mesh, axes)
    means = np.zeros((len(points), *tabulate.shape))
    # Each search also passes over all of a rank's cells, so a batch is not smaller than that.
    step = max(_BATCH, mesh.topology.index_map(mesh.topology.dim).size_global // mesh.comm.size)
    for start in range(0, max(len(points), 1), step):
        indices, cells, reference, counts = _touching(mesh, points[start : start + step])
        with failing_together(mesh.comm, "The expression cannot be evaluated"):
            values = tabulate(cells, reference[:, None])[:, 0]
        if tabulate.holds_complex and any_complex(mesh.comm, values):
            means = means.astype(complex, copy=False)
        sums = means[start : start + step]
        with np.errstate(invalid="ignore"):
            np.add.at(sums, indices, values)
        mesh.comm.Allreduce(MPI.IN_PLACE, sums)
        sums /= counts.reshape(-1, *[1] * (sums.ndim - 1))
    return means


def locate(mesh: Mesh, points: npt.ArrayLike) -> tuple[npt.NDArray, npt.NDArray, Array]:
    """Find one owned cell for each point, on exactly one rank. Collective.

    Args:
        mesh: A mesh of simplices, straight or curved.
        points: As for `as_points`. One within a millionth of a cell of a vertex is that vertex.

    Returns:
        The indices of the points that this rank answers for, in order, the cell of each, and its
        coordinates in the reference cell.

    Raises:
        C1FreeError: If a point is not on the mesh.
    """
    points, indices, cells, reference, _ = find_contacts(mesh, as_points(points, mesh))
    # Of the cells within tolerance, take the one that the point lies deepest in.
    depth = _depth(reference)
    best = np.flatnonzero(depth == _greatest(mesh.comm, len(points), indices, depth)[indices])
    best = best[np.unique(indices[best], return_index=True)[1]]
    owners = np.full(len(points), mesh.comm.size)
    owners[indices[best]] = mesh.comm.rank
    mesh.comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    best = best[owners[indices[best]] == mesh.comm.rank]
    return indices[best], cells[best], reference[best]


def touching(mesh: Mesh, points: npt.ArrayLike) -> tuple[npt.NDArray, npt.NDArray, Array, Array]:
    """Find every owned cell that touches each point. Collective.

    Returns:
        For each such pair, in the order of the points: the index of the point, the cell, the
        reference coordinates, and a share. A point's shares on all ranks are equal and sum to 1.

    Raises:
        C1FreeError: If a point is not on the mesh.
    """
    indices, cells, reference, counts = _touching(mesh, as_points(points, mesh))
    return indices, cells, reference, 1 / counts[indices]


def _touching(mesh: Mesh, points: Array) -> tuple[npt.NDArray, npt.NDArray, Array, npt.NDArray]:
    """As `touching`, but with the number of cells at each point."""
    _, indices, cells, reference, given = find_contacts(mesh, points)
    # Points near a vertex or just off the mesh were moved. Those inside a cell go back.
    inside = _greatest(mesh.comm, len(points), indices, _depth(given)) > 0
    counts = np.bincount(indices, minlength=len(points))
    mesh.comm.Allreduce(MPI.IN_PLACE, counts)
    return indices, cells, np.where(inside[indices, None], given, reference), counts


def _depth(reference: Array) -> Array:
    """The least barycentric coordinate, which is negative outside the cell."""
    return np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))


def _greatest(comm: MPI.Comm, count: int, indices: npt.NDArray, values: Array) -> Array:
    """For each of `count` points, the greatest of its values on any rank."""
    greatest = np.full(count, -np.inf)
    np.maximum.at(greatest, indices, values)
    comm.Allreduce(MPI.IN_PLACE, greatest, op=MPI.MAX)
    return greatest


def _mesh_of(expression: Any) -> Mesh:
    """The mesh of the Functions in an expression, or else of its other terminals."""
    meshes, domains, pending = {}, [], [expression]
    while pending:
        part = pending.pop()
        if isinstance(part, list | tuple):
            pending += part
        elif isinstance(part, ufl.core.expr.Expr):
            for terminal in traverse_unique_terminals(part):
                if isinstance(terminal, fem.Function):
                    meshes[terminal.ufl_function_space().ufl_domain()] = (
                        terminal.function_space.mesh
                    )
                domains += terminal.ufl_domains()
    if meshes:
        return meshes[host(list(meshes)) or next(iter(meshes))]
    for domain in domains:
        if domain.ufl_cargo() is not None:
            return Mesh(domain.ufl_cargo(), domain)
    raise C1FreeError(
        f"The expression, of type {type(expression).__name__}, does not refer to a mesh. "
        "Pass a Function or a UFL expression, or name the mesh with mesh=."
    )
