"""Products with matrices that are sums of cell blocks, without assembling them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dolfinx_c1free.linalg.blocks import AnyTerm, Rows, Sparse
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.runtime import logged
from dolfinx_c1free.linalg.unknowns import Unknowns


class CellOperator:
    """A matrix A and constraint rows C, for products alone. Collective.

    Its methods take the owned part of a vector, or several such as the rows of an array.
    Any of them and the terms may be complex. A transpose, Cᵀ too, is then the conjugate one.

    Attributes:
        terms: The terms whose sum is A. They may be replaced.
        rows: The blocks of C.
        size: The number of unknowns that this rank owns.
        row_count: The number of this rank's rows of C.
    """

    def __init__(
        self, unknowns: Unknowns, terms: Sequence[AnyTerm] = (), rows: Sequence[Rows] = ()
    ) -> None:
        self.unknowns, self.terms, self.rows = unknowns, terms, rows
        self.comm, self.size = unknowns.layout.comm, unknowns.layout.owned
        ends = np.cumsum([0, *(np.prod(block.shape) for block in rows)])
        self._slices = [slice(*pair) for pair in pairwise(ends)]
        self.row_count = int(ends[-1])

    def free_part(self, x: Array) -> Array:
        """Zero the entries of the fixed unknowns, in place."""
        return self.unknowns.free_part(x)

    def apply(
        self, x: Array | None, multiplier: Array | None = None, transpose: bool = False
    ) -> Array:
        """A x + Cᵀ multiplier, set to zero at the fixed unknowns. None stands for zero."""
        layout = self.unknowns.layout
        with logged("Apply"):
            y = self.local_apply(x if x is None else layout.with_ghosts(x), multiplier, transpose)
            return self.free_part(layout.sum_to_owners(y))

    def local_apply(
        self, x: Array | None, multiplier: Array | None = None, transpose: bool = False
    ) -> Array:
        """This rank's share of A x + Cᵀ multiplier, on owned and ghost unknowns, fixed ones too."""
        unknowns, terms = self.unknowns, () if x is None else self.terms
        stacked = next((given.shape[:-1] for given in (x, multiplier) if given is not None), ())
        dtype = self._type(x, multiplier, *(term.D for term in terms))
        y = np.zeros((*stacked, unknowns.layout.size), dtype)
        if x is not None:
            unknowns.apply(terms, transpose, x, y)
            for D in (term.D for term in terms if isinstance(term, Sparse)):
                y += (D.T @ x.T.conj()).T.conj() if transpose else (D @ x.T).T
        if multiplier is not None:
            for block, part in zip(self.rows, self._slices, strict=True):
                unknowns.integrate(*block, multiplier[..., part], y)
        return y

    def constrain(self, x: Array) -> Array:
        """C x."""
        with logged("Apply"):
            local = self.unknowns.layout.with_ghosts(x)
            result: Array = np.empty((*x.shape[:-1], self.row_count), self._type(local))
            for block, part in zip(self.rows, self._slices, strict=True):
                self.unknowns.evaluate(*block, local, result[..., part])
            return result

    def _type(self, *factors: Array | None) -> type:
        """That of a product of these with the map to the cells, on this rank."""
        kinds = [f.dtype.kind for f in (*factors, self.unknowns.phases) if f is not None]
        return complex if "c" in kinds else float

    def split_rows(self, values: Array) -> list[Array]:
        """Views of values on the rows of C, one for each block, in the block's shape."""
        pairs = zip(self.rows, self._slices, strict=True)
        return [values[part].reshape(block.shape) for block, part in pairs]
