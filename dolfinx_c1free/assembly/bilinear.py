"""A bilinear form as cell blocks, kept up to date."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets, Region, regions
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.geometry.simplex import Array, Simplex
from dolfinx_c1free.linalg.blocks import Sparse, Term
from dolfinx_c1free.linalg.runtime import logged
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.spaces.product import ProductSpace, Slot

# For a test and a trial component, shape (5, cells): in row n, the size on each cell of the
# coefficients whose two slots have n derivatives in all. So np.polyval(magnitudes, h) is the
# bending stiffness that the form amounts to for a wave of length h.
Magnitudes = dict[tuple[int, int], Array]
# A spring counts for at most this multiple of its cell's stiffness. A choice.
_STIFF_SPRING = 1e3
# Up to this many coefficients at a point, as for one plate, one product beats two and a transpose.
_FEW_ENTRIES = 36


class Sample(NamedTuple):
    """A region, and the mean size of its coefficients on each cell, shape (cells, test × trial)."""

    region: Region
    sizes: Array


class BilinearForm:
    """Integrals with a test and a trial function. Collective.

    Attributes:
        terms: The matrix, as last updated. It is a new list exactly when it has changed.
        magnitudes: Its `Magnitudes`, for the same pairs on all ranks.
        is_complex: Whether some rank has a complex term. Each term's type follows its own values.
    """

    def __init__(self, space: ProductSpace, integrals: Sequence[Integral]) -> None:
        self._space, self.integrals = space, integrals
        with failing_together(space.geometry.comm, "The bilinear form cannot be integrated"):
            parts = [part for integral in integrals for part in integral.parted()]
            self.regions = [region for part in parts for region in regions(space, part)]
        self._functions = list({f: None for i in integrals for f in i.values.functions})
        self._constants = list({c: None for i in integrals for c in i.values.constants})
        self._seen: list[Array] | None = None
        self.terms: list[Term] = []
        self.magnitudes: Magnitudes = {}
        self.is_complex = False

    def update(
        self,
        known: KnownJets | None = None,
        check: Callable[[list[Sample], Magnitudes], None] | None = None,
    ) -> None:
        """Take the current coefficients. Collective.

        Args:
            known: Jets to use in place of some Functions' own.
            check: Is shown a changed matrix, and may refuse it.
        """
        comm = self._space.geometry.comm
        state = [f.x.array for f in self._functions] + [c.value for c in self._constants]
        same = self._seen is not None and all(map(np.array_equal, state, self._seen))
        if comm.allreduce(same and known is None, op=MPI.LAND):
            return

        with logged("Coefficients"):
            with failing_together(comm, "The bilinear form cannot be evaluated"):
                found = [_evaluated(region, known) for region in self.regions]
            # Interior penalty terms vanish on C¹ functions.
            found = [(s, term) for s, term in found if s.region.facet is None or s.sizes.any()]
            samples, terms = [sample for sample, _ in found], [term for _, term in found]
            compiled = [pair for integral in self.integrals if (pair := integral.assembled())]
            terms += [term for term, _ in compiled]
            same = self._seen is not None and same_terms(terms, self.terms)
            if not comm.allreduce(same, op=MPI.LAND):
                magnitudes = self._magnitudes(samples)
                for pair, sizes in (item for _, more in compiled for item in more.items()):
                    magnitudes[pair] = magnitudes.get(pair, 0) + sizes
                if check:
                    check(samples, magnitudes)
                self.terms, self.magnitudes = terms, magnitudes
                if any(integral.holds_complex for integral in self.integrals):
                    self.is_complex = any_complex(
                        comm, *(t.D.data if isinstance(t, Sparse) else t.D for t in terms)
                    )
        self._seen = [np.array(array) for array in state]

    def _magnitudes(self, samples: Sequence[Sample]) -> Magnitudes:
        """Terms on facets and at points are springs, which are spread over their cells."""
        geometry = self._space.geometry
        pairs = {(i[0], j[0]) for form in self.integrals for i, j in form.degrees if i and j}
        rows = {pair: row for row, pair in enumerate(sorted(pairs))}
        # The first axis keeps the cells' own terms apart from the springs.
        found = np.zeros((2, 5, len(rows), geometry.count))
        for region, means in samples:
            weight = np.abs(region.measures()).mean(axis=1) / geometry.volumes[region.cells]
            entries = _entries(geometry.simplex, *map(tuple, region.integral.slots))
            for (pair, count), places in entries.items():
                if pair in rows:
                    sizes = found[int(region.integral.kind != "cell"), count, rows[pair]]
                    largest = weight * np.maximum.reduce(means.T[places])
                    sizes += np.bincount(region.cells, largest, len(sizes))
        # A very stiff spring acts as a support, which no penalty needs to outweigh.
        inside, outside = found
        own, springs = (np.polyval(part, geometry.diameters / 4) for part in found)
        stiff = (springs > _STIFF_SPRING * own) & (own > 0)
        outside[:, stiff] *= _STIFF_SPRING * own[stiff] / springs[stiff]
        return {pair: inside[:, row] + outside[:, row] for pair, row in rows.items()}


@cache
def _entries(cell: Simplex, test: tuple[Slot, ...], trial: tuple[Slot, ...]) -> dict[tuple, Any]:
    """The places in a `Sample`, by the two components and their number of derivatives."""
    entries: dict[tuple, list[int]] = {}
    for place, ((i, a), (j, b)) in enumerate(product(test, trial)):
        entries.setdefault(((i, j), int(cell.orders[a] + cell.orders[b])), []).append(place)
    return {key: np.array(places) for key, places in entries.items()}


def same_terms(new: Sequence[Any], old: Sequence[Any]) -> bool:
    """Whether two evaluations of the same regions agree."""
    return len(new) == len(old) and all(
        type(a) is type(b) and not (a.D != b.D).nnz
        if Sparse in (type(a), type(b))
        else np.array_equal(a.cells, b.cells)
        and np.array_equal(a.D, b.D)
        and a.test.shape == b.test.shape
        for a, b in zip(new, old, strict=True)
    )


def _evaluated(region: Region, known: KnownJets | None) -> tuple[Sample, Term]:
    """A region's term, and the sizes of its coefficients, which are noted on the way."""
    test, trial = region.integral.slots
    sizes = np.empty((len(region.cells), len(test) * len(trial)))

    def values(part: slice) -> Array:
        found = region.values(part, known)
        flat = np.abs(found.reshape(*found.shape[:2], -1))
        sizes[part] = flat[:, 0] if flat.shape[1] == 1 else np.ones(flat.shape[1]) @ flat
        sizes[part] /= flat.shape[1]
        if not np.isfinite(sizes[part]).all():
            cell = region.cells[part][~np.isfinite(sizes[part]).all(axis=1)][0]
            raise C1FreeError(
                "A coefficient of the bilinear form is NaN or infinite in the cell at "
                f"{region.space.geometry.describe_cell(cell)}. Check its "
                "Functions and Constants, and that the material values are possible."
            )
        return found

    return Sample(region, sizes), (_at_points if region.scattered else _term)(region, values)


def _term(region: Region, values_of: Callable[[slice], Array]) -> Term:
    """Pull the coefficients back: D = |det J| Pᵀ values P, with the chain rule P of each side."""
    space, (test, trial) = region.space, region.integral.slots
    needed = [region.needed(slots) for slots in (test, trial)]
    if region.modal:
        degree = min(map(space.degree_of, needed))
        tables = [space.modal_table(slots, degree) for slots in needed]
    else:
        tables = [region.table(slots, weighted=True) for slots in (test, trial)]

    points = 1 if region.uniform else len(region.weights)
    D = np.empty((len(region.cells), points, *map(len, needed)))
    for part in region.chunks(max(D[0].size // 4, points)):
        values, right = values_of(part), region.push(trial, part)
        D = D.astype(np.result_type(D, values), copy=False)
        left = right if test == trial else region.push(test, part)
        left = left * region.measures(part)[..., None, None]
        if left.shape[1] == points:
            np.matmul(left.swapaxes(2, 3), values @ right, out=D[part])
        elif D[0, 0].size <= _FEW_ENTRIES:
            # The same matrices serve all points of a cell, which makes one long product, or two.
            both = left[:, 0, :, None, :, None] * right[:, 0, None, :, None, :]
            flat = values.reshape(len(values), points, -1), D[part].reshape(len(values), points, -1)
            np.matmul(flat[0], both.reshape(len(values), flat[0].shape[2], -1), out=flat[1])
        else:
            count = len(values)
            half = values.reshape(count, -1, len(trial)) @ right[:, 0]
            half = half.reshape(count, points, len(test), -1).swapaxes(2, 3)
            whole = half.reshape(count, -1, len(test)) @ left[:, 0]
            D[part] = whole.reshape(count, points, -1, D.shape[2]).swapaxes(2, 3)
    term = Term(region.cells, tables[0], D, tables[1])
    if (
        test == trial
        and test[0][0] != test[-1][0]
        and (D.dtype != float or not term.is_symmetric())
    ):
        _symmetrise(D, np.array([k for k, _ in needed[0]]))
    return term


def _symmetrise(D: Array, components: np.ndarray) -> None:
    """Remove an asymmetry that is only round-off beside the two components' largest entries.

    A shell's tangent has such noise in rows whose own diagonal is zero, as on a flat face.
    """
    diagonal = np.abs(np.einsum("cqii->cqi", D))
    sizes = np.stack([diagonal[..., components == k].max(axis=2) for k in components], axis=2)
    gaps = np.abs(D - D.swapaxes(2, 3))
    # Some fifty roundings.
    if np.all(gaps**2 <= 1e-14**2 * sizes[..., None] * sizes[..., None, :]):
        D[:] = (D + D.swapaxes(2, 3)) / 2


def _at_points(region: Region, values_of: Callable[[slice], Array]) -> Term:
    """One dense block for each cell that has points."""
    space, slots = region.space, region.integral.slots
    cells, places = np.unique(region.cells, return_inverse=True)
    D = np.zeros((len(cells), space.width, space.width))
    for part in region.chunks(space.width**2 // 8):
        where = region.cells[part], region.points[part, 0]
        left, right = (space.point_rows(side, *where) for side in slots)
        weighted = values_of(part)[:, 0] * region.measures(part)[..., None]
        D = D.astype(np.result_type(D, weighted), copy=False)
        np.add.at(D, places[part], left.swapaxes(1, 2) @ weighted @ right)
    return Term(cells, space.identity, D[:, None], space.identity)
