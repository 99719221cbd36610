"""Combinations of rows of C that the factors meet exactly, by substitution.

Some combinations act on one facet alone, and make unknowns inside it linear functions of its other
unknowns: x = T y, with y the rest. The factors are then those of Tᵀ H T, whose fronts are smaller,
and a solve gives T (Tᵀ H T)⁻¹ Tᵀ b. Since every x with C x = 0 is some T y, the iteration finds the
same solution. It only needs a start that meets those combinations of g, and their multiplier.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.linalg.blocks import Indices, Rows
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.unknowns import Unknowns


class FacetRows(NamedTuple):
    """Combinations of a table's rows that act on the same facet of every cell.

    Attributes:
        block: A block of C on all cells in order, with one invertible M a cell.
        span: Where its rows are among C's.
        weights: Those of the combinations, shape (combinations, points, s).
        columns: The values on the closed facet, with those inside it first.
        inner: How many are inside. The combinations must be independent on them.
    """

    block: Rows
    span: slice
    weights: Array
    columns: Indices
    inner: int


class Dependents:
    """The unknowns that facets' rows determine. Slender facets, and those between ranks, keep all.

    Attributes:
        relations: The compiled substitution.
    """

    def __init__(self, unknowns: Unknowns, facets: Sequence[FacetRows], roles: npt.NDArray) -> None:
        """Choose them among the condensable unknowns, and change their `roles` to fixed."""
        self.relations, self._size = _kernels.Relations(unknowns.cells), unknowns.layout.owned
        self._found: list[tuple[FacetRows, Array, Array, Array, Array]] = []
        for facet in facets:
            count, k = len(unknowns.dofs), len(facet.weights)
            cells, dofs = np.empty(count, np.int32), np.empty((count, k), np.int32)
            # K takes the combinations to the dependents' distance from what T gives them.
            K, table = np.empty((count, k, k)), facet.block.table[..., facet.columns]
            rows = np.zeros((k, unknowns.width))
            rows[:, facet.columns] = np.tensordot(facet.weights, table)
            n = self.relations.add(facet.columns, facet.inner, rows, roles, cells, dofs, K)
            inverses = np.linalg.inv(facet.block.M[cells[:n], 0])
            self._found.append((facet, cells[:n], dofs[:n], K[:n], inverses))

    def meeting(self, g: Array) -> Array:
        """The x that meets the combinations of C x = g, and is zero but at the dependents."""
        x = np.zeros(self._size, g.dtype)
        for facet, cells, dofs, K, inverses in self._found:
            values = g[facet.span].reshape(facet.block.shape)[cells] @ inverses.swapaxes(1, 2)
            x[dofs] = np.einsum(
                "fab,fb->fa", K, np.tensordot(values, facet.weights.transpose(1, 2, 0))
            )
        return x

    def balanced(self, multiplier: Array, residual: Array) -> Array:
        """The multiplier plus the combinations' own, which leaves the dependents no residual."""
        multiplier = multiplier.astype(np.result_type(multiplier, residual))
        for facet, cells, dofs, K, inverses in self._found:
            forces = np.tensordot(np.einsum("fab,fa->fb", K, residual[dofs]), facet.weights, 1)
            multiplier[facet.span].reshape(facet.block.shape)[cells] += forces @ inverses
        return multiplier
