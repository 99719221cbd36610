"""Matrices as sums of small dense cell blocks, each a product of tables and per-cell factors."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.linalg.layout import Array

Indices = npt.NDArray[np.int32]
# Choices: the doubles in a batch of blocks that stays in cache (512 kB), and in the largest.
_BATCH, _LARGEST_BATCH = 1 << 16, 1 << 22
# Up to this many factors a cell (a full 6 × 6 D), all blocks are one product with reference
# tensors, which may take 128 MB in all.
_FEW_FACTORS, _LARGEST_TENSORS = 36, 1 << 24


class Term(NamedTuple):
    """On each of the cells, the sum over points q of test[q]ᵀ D[cell, q] trial[q].

    Products skip the zeros of a table whose slots each keep to one field's run of columns.

    Attributes:
        cells: Cell indices, which may repeat.
        test: Maps a cell's reference values to s numbers a point; shape (points, s, width).
        D: Real or complex; shape (cells, points or 1, s, t).
        trial: Shape (points, t, width).
    """

    cells: Indices
    test: Array
    D: Array
    trial: Array

    def is_symmetric(self) -> bool:
        """Whether the factors show the term to equal its conjugate transpose."""
        # Most complex terms do not, which their first cell shows.
        tried = (self.D,) if np.isrealobj(self.D) else (self.D[:1], self.D)
        return self.test is self.trial and all(_kernels.symmetric(_as_real(D)) for D in tried)

    def equals_transpose(self) -> bool:
        """Whether they show it to equal its plain transpose."""
        parts = real_parts(self.D).values()
        return self.test is self.trial and all(map(_kernels.symmetric, parts))

    def is_semidefinite(self) -> bool:
        """Whether each D of a symmetric term is positive semidefinite, up to round-off."""
        return _kernels.semidefinite(_as_real(self.D))


class Sparse(NamedTuple):
    """A term given by its entries, which act on the unknowns without their scales or phases.

    Attributes:
        D: This rank's share, on its owned and ghost unknowns: a SciPy CSR matrix, real or complex.
    """

    D: Any

    def is_symmetric(self) -> bool:
        """Whether this rank's share equals its conjugate transpose."""
        return self._equals(self.D.T.conj())

    def equals_transpose(self) -> bool:
        """Whether it equals its plain transpose."""
        return self._equals(self.D.T)

    def _equals(self, mirror: Any) -> bool:
        skew, roots = (self.D - mirror).tocoo(), np.sqrt(self.row_sizes())
        # The round-off that the kernels allow the two triangles of a term's D.
        return bool(np.all(np.abs(skew.data) <= 1e-13 * roots[skew.row] * roots[skew.col]))

    def is_semidefinite(self) -> bool:
        """Whether it is zero: nothing else would show without a factorisation."""
        return not self.D.data.any()

    def row_sizes(self) -> Array:
        """The sum of the absolute entries in each row."""
        return abs(self.D) @ np.ones(self.D.shape[1])


AnyTerm = Term | Sparse


def _as_real(D: Array) -> Array:
    """Real matrices that are symmetric, or semidefinite, if these are as Hermitian ones."""
    return D if np.isrealobj(D) else np.block([[D.real, -D.imag], [D.imag, D.real]])


def real_parts(values: Array) -> dict[complex, Array]:
    """The real arrays, by their units 1 and i, that sum to the values. Zero parts are left out."""
    if values.dtype.kind != "c":
        return {1: values}
    parts = (1, values.real), (1j, values.imag)
    return {unit: np.ascontiguousarray(part) for unit, part in parts if part.any()}


def split_terms(terms: Sequence[AnyTerm]) -> dict[complex, list[Term]]:
    """The terms on cells as real ones, in lists by their units 1 and i."""
    split: dict[complex, list[Term]] = {1: [], 1j: []}
    for term in terms:
        if isinstance(term, Term):
            for unit, D in real_parts(term.D).items():
                split[unit].append(term if D is term.D else term._replace(D=D))
    return split


class Rows(NamedTuple):
    """On each of the cells and at each point q, the constraint rows M[cell, q] table[q].

    Attributes:
        cells: Cell indices, which may repeat.
        table: Shape (points, s, width).
        M: Shape (cells, points or 1, rows, s).
    """

    cells: Indices
    table: Array
    M: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The rows by cell, by point and at a point."""
        return len(self.cells), len(self.table), self.M.shape[2]

    def squared(self, weights: Array) -> Term:
        """The term Cᵀ diag(weights) C, for weights of shape (cells, points or 1)."""
        M = self.M
        gram = M.swapaxes(2, 3) @ M if M.shape[2] > 3 else np.einsum("cqki,cqkj->cqij", M, M)
        return Term(
            self.cells,
            self.table,
            np.multiply(weights[:, :, None, None], gram, order="C"),
            self.table,
        )


def cell_blocks(terms: Sequence[AnyTerm], order: Indices, width: int) -> Iterator[Array]:
    """The reference blocks of the cells in `order`, a batch at a time, in one reused array.

    They are complex if a term has an imaginary part. Sparse terms have no blocks.
    """
    real, imaginary = split_terms(terms).values()
    if not imaginary:
        yield from _real_blocks(real, order, width)
        return
    buffer = None
    for parts in zip(*(_real_blocks(t, order, width) for t in (real, imaginary)), strict=True):
        buffer = np.empty(parts[0].shape, complex) if buffer is None else buffer[: len(parts[0])]
        buffer.real, buffer.imag = parts
        yield buffer


def _real_blocks(terms: Sequence[Term], order: Indices, width: int) -> Iterator[Array]:
    count = len(order)
    position = np.empty(count, dtype=np.int64)
    position[order] = np.arange(count)

    factors, tensored, others = [np.empty((count, 0))], [], []
    for term in terms:
        size = int(np.prod(term.D.shape[1:]))
        common = 8 * len(term.cells) > count and np.all(term.cells[1:] > term.cells[:-1])
        # Tensors are read once a batch, so they pay only while they are small and shared by many.
        shared = 2 * size <= len(term.cells) * term.D.shape[2]
        small = shared and (size + sum(f.shape[1] for f in factors)) * width**2 <= _LARGEST_TENSORS
        if size <= _FEW_FACTORS and common and small:
            tensored.append(_by_entry(term))
            factors.append(np.zeros((count, tensored[-1][0].shape[1])))
            factors[-1][term.cells] = tensored[-1][0]
        else:
            by_position = np.argsort(position[term.cells], kind="stable")
            products = _kernels.Blocks(*map(np.ascontiguousarray, term))
            others.append((products, by_position, position[term.cells][by_position]))
    all_factors, tensor = np.hstack(factors)[order], _reference_tensors(tensored, width)
    del factors, tensored  # They would stay for as long as the factorisation takes.

    step = max(_BATCH // width**2, min(8, _LARGEST_BATCH // width**2), 1)
    buffer = np.empty((min(step, count), width * width))
    for start in range(0, count, step):
        stop = min(start + step, count)
        blocks = np.matmul(all_factors[start:stop], tensor, out=buffer[: stop - start])
        blocks = blocks.reshape(-1, width, width)
        for products, by_position, positions in others:
            first, last = positions.searchsorted((start, stop))
            if first < last:
                products.add(by_position[first:last], positions[first:last] - start, blocks)
        yield blocks


def _by_entry(term: Term) -> tuple[Array, Array, Array]:
    """D's distinct entries, a row for each cell, and the two tables that each multiplies.

    Those have shape (groups, entries, rows, width). A D that serves all points has one group.
    """
    count, groups, s, t = term.D.shape
    test, trial = (B.reshape(groups, -1, *B.shape[1:]).swapaxes(1, 2) for B in term[1::2])
    i, j = np.divmod(np.arange(s * t), t)
    if not term.is_symmetric():
        return term.D.reshape(count, -1), test[:, i], trial[:, j]
    # An entry stands for its mirror image too, which on the diagonal is itself.
    i, j = i[i <= j], j[i <= j]
    left, right = (np.concatenate([test[:, a], test[:, b]], axis=2) for a, b in ((i, j), (j, i)))
    return (term.D[:, :, i, j] / (1 + (i == j))).reshape(count, -1), left, right


def _reference_tensors(terms: Sequence[tuple[Array, Array, Array]], width: int) -> Array:
    """What each entry of a cell's D multiplies, term after term, shape (entries, width²)."""
    sizes = [len(left) * left.shape[1] for _, left, _ in terms]
    tensors = np.empty((sum(sizes), width, width))
    for (_, left, right), end, size in zip(terms, np.cumsum(sizes), sizes, strict=True):
        part = tensors[end - size : end].reshape(*left.shape[:2], width, width)
        np.matmul(left.swapaxes(2, 3), right, out=part)
    return tensors.reshape(-1, width * width)
