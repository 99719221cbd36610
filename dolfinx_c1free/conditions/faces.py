"""The rows of C that act on one face of a solid.

The normal component of curl θ on a face depends on θ's tangential part there alone. That must be
the gradient of a polynomial, which the face's edges give up to a C¹ bubble. So of the unknowns
inside a face only θ·n and the bubbles are free: 3 of 9 at degree 5, and 21 of 45 at degree 8.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from math import comb, prod

import numpy as np

from dolfinx_c1free.conditions.constraints import Constraint
from dolfinx_c1free.geometry.simplex import Array, simplex
from dolfinx_c1free.linalg.multifrontal.dependents import FacetRows
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.spaces.tables import curl_modes, modal_quadrature


def face_rows(space: ProductSpace, constraints: Sequence[Constraint]) -> Iterator[FacetRows]:
    """Those of each spline on each face of the reference cell, if it has nodes inside faces."""
    stop = 0
    for name, k, block, *_ in constraints if space.geometry.dim == 3 else ():
        span = slice(stop, stop := stop + prod(block.shape))
        for face in range(4) if name == "curl" and space.splines[k].degree > 3 else ():
            weights, columns, inner = _on_face(space.splines[k].degree, face)
            columns = (columns + space.columns[k, "rotation"].start).astype(np.int32)
            yield FacetRows(block, span, weights, columns, inner)


@cache
def _on_face(degree: int, face: int) -> tuple[Array, np.ndarray, int]:
    """The weights of `curl_modes`, the columns of θ with the inner ones first, and their number."""
    cell, element = simplex(3), simplex(3).lagrange(degree - 1)
    inside = element.entity_dofs[2][face]
    nodes = [*inside, *sorted(set(element.entity_closure_dofs[2][face]) - set(inside))]
    columns, inner = (3 * np.array(nodes)[:, None] + np.arange(3)).ravel(), 3 * len(inside)

    origin, *others = cell.corners[cell.facets[face]]
    s, t = tangents = others - origin
    points, to_modes = modal_quadrature(simplex(2), degree - 2)
    traces = to_modes @ cell.modes(degree - 2, 0, origin + points @ tangents)[0]
    weights = traces[:, :, None] * (np.outer(s, t) - np.outer(t, s))[np.triu_indices(3, 1)]
    # The bubbles are (λ₁λ₂λ₃)² times the polynomials of degree p − 6.
    rank = 2 * len(inside) - comb(degree - 4, 2)
    U, sizes, _ = np.linalg.svd(
        np.tensordot(weights, curl_modes(cell, degree)[..., columns[:inner]])
    )
    return np.tensordot((U[:, :rank] / sizes[:rank]).T, weights, 1), columns, inner
