"""The parts of an integral that share quadrature points, and its coefficients there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.sides import cells_across, own_share
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.spaces.product import ProductSpace, Slot

# Given Functions, cells and reference points, the jets that we know better than the nodes do.
KnownJets = Callable[[Sequence[fem.Function], npt.NDArray, Array], dict]
# Numbers computed at once. A choice: 1 MB for each temporary array.
_CHUNK = 1 << 17
# UFL's estimates grow without bound for nested functions. By dimension, the most that is heeded:
# a choice, which keeps a cell to a few thousand points.
_HIGHEST_EXTRA_DEGREE = {1: 60, 2: 60, 3: 24}


@dataclass(frozen=True)
class Region:
    """Cells that share one table of the basis, or a facet or a point of each.

    Attributes:
        counts: How often each cell counts.
        corners: The cells' vertices in the table's coordinates, as `reference_groups` gives them.
        curved: Whether the cells are. They are all alike in that.
        points: Shape (points, dim), or (cells, 1, dim) if each cell has its own.
        weights: Theirs, on the reference cell.
        uniform: Whether the coefficients are constant on each cell.
        modal: Whether the rule is exact too. A matrix then needs no points, but only the basis's
            coefficients in orthonormal polynomials.
    """

    space: ProductSpace
    integral: Integral
    cells: npt.NDArray[np.int32]
    counts: Array
    corners: Array
    curved: bool
    facet: int | None
    points: Array
    weights: Array
    uniform: bool
    modal: bool
    _needed: dict[tuple, list[Slot]] = field(default_factory=dict, init=False)

    @property
    def scattered(self) -> bool:
        """Whether each cell has one point of its own."""
        return self.points.ndim == 3

    def chunks(self, entries: int) -> Iterator[slice]:
        """Runs of cells, given how many numbers are computed for each."""
        step = max(_CHUNK // entries, 16)
        return (slice(start, start + step) for start in range(0, len(self.cells), step))

    def points_of(self, part: slice) -> Array:
        """The points of some of the cells."""
        return self.points[part] if self.scattered else self.points

    def measures(self, part: slice = slice(None)) -> Array:
        """The counts times |det J|, or a facet's size, shape (cells, points or 1).

        They carry the signs of the weights too, so that the tables can take √|weight|.
        """
        geometry, cells, counts = self.space.geometry, self.cells[part], self.counts[part, None]
        if self.scattered:
            return counts
        if self.weights.min() < 0:
            counts = counts * np.sign(self.weights)
        if self.facet is None:
            return counts * geometry.inverses_at(cells, self.points)[1]
        return counts * geometry.facet_at(cells, self.facet, self.points)[1]

    def needed(self, slots: Sequence[Slot]) -> list[Slot]:
        """The reference slots that these depend on."""
        if (key := tuple(slots)) not in self._needed:
            self._needed[key] = self.space.reference_slots(slots, self.curved)
        return self._needed[key]

    def table(self, slots: Sequence[Slot], weighted: bool = False) -> Array:
        """That of those reference slots at the points, and if `weighted`, times √|weight|."""
        points = barycentric(self.points) @ self.corners
        weights = np.abs(self.weights) if weighted else None
        return self.space.table(self.needed(slots), points, weights=weights)

    def push(self, slots: Sequence[Slot], part: slice) -> Array:
        """The chain rule from them to the slots, shape (cells, points or 1, slots, needed)."""
        return self.space.push(slots, self.needed(slots), self.cells[part], self.points_of(part))

    def jets(self, local: Array, slots: Sequence[Slot], part: slice) -> Array:
        """Slots of a local state at the points, shape (cells, points, slots)."""
        where = self.cells[part], self.points_of(part)
        jets = {k: self.space.jets(k, local, *where) for k in {k for k, _ in slots}}
        return np.stack([jets[k][..., jet] for k, jet in slots], axis=2)

    def values(self, part: slice = slice(None), known: KnownJets | None = None) -> Array:
        """The coefficients of `Integral.slots`, shape (cells, points or 1, test[, trial])."""
        program, cells = self.integral.values, self.cells[part]
        points = self.points[:1] if self.uniform else self.points_of(part)
        jets = known(program.functions, cells, points) if known else None
        if self.integral.kind != "interior_facet":
            return program(cells, points, self.facet, jets)
        assert self.facet is not None
        across = None
        if program.needs_neighbours:
            across = cells_across(self.space.geometry, cells, self.facet, points)
        values = program(cells, points, self.facet, jets, across)
        return own_share(self.space, self.integral, cells, self.facet, points, values)


def regions(space: ProductSpace, integral: Integral) -> Iterator[Region]:
    """The non-empty regions of an integral."""
    if not integral.entities:
        return
    geometry, rule = space.geometry, integral.rule
    exact = _degree(space, integral)
    constant = integral.values.degree == 0 and integral.values.quadrature is None
    enough = rule.scheme == "default" and (rule.degree is None or rule.degree >= exact)
    for cells, counts, facet, own_points in integral.entities:
        for curved in np.unique(geometry.curved[cells]).tolist():
            chosen = np.flatnonzero(geometry.curved[cells] == curved)
            points, weights = np.empty(0), np.ones(1)
            if own_points is None:
                degree = _curved_degree(exact, geometry.degree) if curved else exact
                points, weights = rule.on(geometry.simplex, facet, degree)
            uniform = bool(constant and not curved and own_points is None and weights.min() >= 0)
            modal = uniform and facet is None and enough
            # Orthonormal coefficients do not depend on the order of the vertices.
            whole = [(slice(None), geometry.simplex.corners)]
            for rows, corners in whole if modal else geometry.reference_groups(cells[chosen]):
                kept = chosen[rows]
                at = points if own_points is None else own_points[kept, None]
                where = cells[kept], counts[kept], corners, curved, facet
                yield Region(space, integral, *where, at, weights, uniform, modal)


def _curved_degree(straight: int, geometry: int) -> int:
    """The degree of the rule on a curved cell, where nothing is a polynomial.

    The straight cell's degree keeps the order of convergence (Strang's lemma), and six more make
    the error slight. Rules up to 2g + 2 are not cut, so that a load's resultant is exact.
    """
    return min(straight + geometry + 2, max(straight + 6, 2 * geometry + 2))


def _degree(space: ProductSpace, integral: Integral) -> int:
    """The estimated degree of the integrand on a straight cell, block by block."""
    blocks: dict[tuple, list] = {}
    of_slot = cache(lambda slot: space.degree_of([slot[:2]]))
    for slots, degree in integral.degrees.items():
        present = [slot for slot in slots if slot]
        degrees = [*map(of_slot, present)]
        degrees.append(min(degree, _HIGHEST_EXTRA_DEGREE[space.geometry.dim]))
        key = tuple(slot[0] for slot in present)
        blocks[key] = list(map(max, degrees, blocks.get(key, degrees)))
    return max(map(sum, blocks.values()))
