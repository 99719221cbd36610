"""What extremes, pictures and result files share, to sample a quantity and to name it."""

import re
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.simplex import simplex
from dolfinx_c1free.plate.plane import mesh_of
from dolfinx_c1free.topology.domain import Domain, check_domain

# A choice: NumPy's overhead is small then, and each work array takes under 2 MB.
_POINTS_AT_ONCE = 200_000


def mesh_of_scalar(expression: Expr) -> Mesh:
    """The mesh of a scalar quantity. Anything else is refused. Collective."""
    mesh = mesh_of(expression)
    if expression.ufl_shape:
        raise C1FreeError(
            f"The expression has shape {expression.ufl_shape}. "
            "Pass one component, such as material.moments(w)[0, 0]."
        )
    check_domain(Domain(mesh), simplices=True)
    return mesh


def highest_degree(expression: Expr) -> int:
    """The highest degree among the Functions in an expression, and at least 1."""
    functions = ufl.algorithms.extract_coefficients(expression)
    return max([1, *(f.ufl_element().embedded_superdegree for f in functions)])


def is_complex_valued(expression: Expr) -> bool:
    """Whether it has an imaginary part, at points enough to determine its Functions. Collective."""
    mesh = mesh_of(expression)
    dim, tabulate = mesh.topology.dim, Tabulator(expression, mesh)
    points = simplex(dim).quadrature(2 * highest_degree(expression))[0]
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    with failing_together(mesh.comm, "Cannot evaluate the expression"):
        found = any(np.iscomplexobj(tabulate(some, points)) for some in batches(cells, len(points)))
    return mesh.comm.allreduce(found, op=MPI.LOR)


def batches(cells: npt.NDArray, points_per_cell: int) -> Iterator[npt.NDArray]:
    """The cells in runs short enough to keep the work arrays small."""
    step = max(1, _POINTS_AT_ONCE // points_per_cell)
    return (cells[start : start + step] for start in range(0, len(cells), step))


def printable(text: object) -> str:
    """Text with escapes for the characters that XML cannot hold. Tabs and line ends stay."""
    unfit = "[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"
    return re.sub(unfit, lambda match: ascii(match[0])[1:-1], str(text))
