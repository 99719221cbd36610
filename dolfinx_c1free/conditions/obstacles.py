"""Obstacles: bounds lower ≤ G x ≤ upper, where G x is a spline's values at the user's nodes."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl

from dolfinx_c1free.assembly.bilinear import Magnitudes
from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.kinds import Bound
from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import require_real
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Term
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.product import ProductSpace

Mask = npt.NDArray[np.bool_]
# A bound may cross a support by this share of the values in its cell, since curved edges and a
# support's data are only approximated. A choice.
_APPROXIMATION = 1e-3
# Two bounds may cross by this share of their values: a bound is often the last solution, which
# `ContactSolver` lets pass the other bound by a tenth of this at most.
_OVERLAP = 1e-6
# The relative round-off in a nodal value: the linear solver's usual error, with a margin.
_ROUND_OFF = 1e-11
# A bound this far away stands for infinity, as in IPOPT, and sets the size of nothing.
HUGE = 1e19
_UNREADABLE = "The bounds of an obstacle cannot be evaluated"


class Contact(NamedTuple):
    """The forces of the obstacles in one solve.

    Attributes:
        levels: The bounds that it had, from `Obstacles.levels`.
        load: The forces on the owned unknowns.
        totals: Each bound with its whole force, in the direction of w.
    """

    levels: Array
    load: Array
    totals: list[tuple[Bound, float]]


class Obstacles:
    """The matrix G, with one row for each bounded component, cell and node. Collective.

    Attributes:
        components: The component of each row.
        stiffness: That of a spring on each row, in the matrix of the discrete problem.
        regularisation: That of further springs on all rows, as a multiple of `soft_springs`.
    """

    def __init__(self, conditions: BoundaryConditions, space: ProductSpace, fields: Fields) -> None:
        self._conditions, self._space, self._fields = conditions, space, fields
        self._bounds, self._geometry = conditions.bounds, space.geometry
        bounded = sorted({bound.component for bound in self._bounds})
        self._points = {k: fields.of_component[k].element.points for k in bounded}
        self._held = {k: self._held_nodes(k) for k in bounded}
        cells = space.unknowns.all_cells
        self._bases = {k: list(space.bases([(k, 0)], cells, self._points[k])) for k in bounded}
        self.components = np.repeat(bounded, [held.size for held in self._held.values()])
        self.stiffness, self.regularisation = np.zeros(len(self.components)), 0.0
        if self._bounds:
            with failing_together(space.geometry.comm, _UNREADABLE):
                self._tabulators = [self._tabulator(bound.level) for bound in self._bounds]

    def _tabulator(self, expression: object) -> Tabulator:
        geometry = self._geometry
        return Tabulator(expression, geometry.mesh, geometry.axes, geometry.surface)

    def _held_nodes(self, k: int) -> Mask:
        """Where a support holds w. It takes the whole force there, so no bound is imposed."""
        geometry, field = self._geometry, self._fields.of_component[k]
        closure = np.array(field.element.entity_closure_dofs[geometry.dim - 1])
        walls = on_cells(geometry, (s for s in self._conditions.supports[k] if s.holds_value))
        held = np.zeros(field.nodes.of_cells.shape, dtype=bool)
        cells, facets = np.nonzero(walls)
        held[cells[:, None], closure[facets]] = True
        vertices = self._conditions.vertices.of_cells
        held[:, : geometry.dim + 1] |= self._space.splines[k].held[vertices]
        _, hosts, reference = self._conditions.columns[k].inside
        rows, nodes = np.nonzero(np.abs(reference[:, None] - self._points[k]).max(axis=2) < 1e-9)
        held[hosts[rows], nodes] = True
        return (field.nodes.total(field.nodes.of_cells[held]) > 0)[field.nodes.of_cells]

    def _split(self, rows: Array) -> dict[int, Array]:
        """Views of values on the rows: for each component, an array of shape (cells, nodes)."""
        ends = np.cumsum([held.size for held in self._held.values()])
        parts = zip(self._held.items(), np.split(rows, ends[:-1]), strict=True)
        return {k: part.reshape(held.shape) for (k, held), part in parts}

    def _by_bound(self, levels: Array) -> Iterator[tuple[Bound, Array]]:
        """Each bound with its levels, of shape (cells, nodes)."""
        for bound, level in zip(self._bounds, levels, strict=True):
            yield bound, self._split(level)[bound.component]

    def levels(self) -> Array:
        """The current sign · level of each bound on each row, or −∞ if it has none there."""
        cells = self._space.unknowns.all_cells
        levels = np.full((len(self._bounds), len(self.components)), -np.inf)
        with failing_together(self._geometry.comm, _UNREADABLE):
            for (bound, level), at in zip(self._by_bound(levels), self._tabulators, strict=True):
                found = at(cells, self._points[bound.component])
                level[:] = bound.sign * require_real(found, "The bound of an obstacle")
                self._refuse(bound, ~(level < np.inf), "is NaN or out of reach", "Correct it")
        return levels

    def limits(self, levels: Array) -> Array:
        """The tightest of the levels, shape (2, rows): G x ≥ limits[0] and −G x ≥ limits[1]."""
        signs = np.array([bound.sign for bound in self._bounds])
        free = ~np.concatenate([held.ravel() for held in self._held.values()])
        low, high = (levels[signs == s].max(axis=0, initial=-np.inf, where=free) for s in (1, -1))
        return np.array([np.minimum(low, -high), high])

    def values(self, state: Array) -> Array:
        """G x."""
        local, values = self._space.layout.with_ghosts(state), np.empty(len(self.components))
        evaluate = self._space.unknowns.evaluate
        for k, part in self._split(values).items():
            for basis in self._bases[k]:
                part[basis.cells] = evaluate(basis.cells, basis.table, None, local)[..., 0]
        return values

    def load(self, forces: Array, fixed: bool = False) -> Array:
        """Gᵀ forces on the owned unknowns, with zeros at the fixed ones unless `fixed`."""
        unknowns, local = self._space.unknowns, np.zeros(self._space.layout.size)
        for k, part in self._split(forces).items():
            for basis in self._bases[k]:
                unknowns.integrate(basis.cells, basis.table, None, part[basis.cells], local)
        owned = self._space.layout.sum_to_owners(local)
        return owned if fixed else unknowns.free_part(owned)

    def _reduced(self, values: Array, components: Any, reduce: Any, op: MPI.Op) -> Array:
        """For each component of the space, a reduction of the values that `components` gives it."""
        components = self.components if components is None else components
        parts = (values[components == k] for k in range(len(self._space.components)))
        found = np.array([reduce(part) for part in parts], dtype=float)
        self._geometry.comm.Allreduce(MPI.IN_PLACE, found, op=op)
        return found

    def sum(self, values: Array, components: npt.NDArray | None = None) -> Array:
        """For each component, the sum of its values. By default they are those of the rows."""
        return self._reduced(values, components, np.sum, MPI.SUM)

    def max(self, values: Array, components: npt.NDArray | None = None, least: float = 0) -> Array:
        """Likewise the greatest of its values and `least`."""
        return self._reduced(values, components, partial(np.max, initial=least), MPI.MAX)

    def spread(self, values: Array, components: npt.NDArray | None = None) -> Array:
        """Likewise max − min, or zero if it has no values."""
        return np.maximum(sum(self.max(v, components, -np.inf) for v in (values, -values)), 0)

    def contact(self, levels: Array, forces: Array) -> Contact:
        """Share forces out: each goes to the first of the tightest bounds on its side."""
        signs, totals = np.array([bound.sign for bound in self._bounds]), np.zeros(len(levels))
        for sign in set(signs):
            tightest = np.flatnonzero(signs == sign)[levels[signs == sign].argmax(axis=0)]
            totals += np.bincount(tightest, forces * (sign * forces > 0), len(levels))
        totals = self._geometry.comm.allreduce(totals)
        return Contact(levels, self.load(forces, True), [*zip(self._bounds, totals, strict=True)])

    def by_levels(self, state: Array, adjoint: Array) -> Iterator[tuple[Bound, Array, Array]]:
        """Each bound with its points, and there the derivatives of J by its level.

        The springs K hold the touching nodes to their nearest bounds, so those are K G λ.
        """
        signs = np.array([[bound.sign] for bound in self._bounds])
        nearest = (signs * self.values(state) - self.levels()).argmin(axis=0)
        shares = (nearest == np.arange(len(signs))[:, None]) * self.stiffness * self.values(adjoint)
        for bound, share in self._by_bound(shares):
            yield bound, self._points[bound.component], share

    def soft_springs(self, magnitudes: Magnitudes) -> Array:
        """Springs on the rows that together are as stiff as the structure is over a span."""
        return self._springs_like(magnitudes, dict.fromkeys(self._held, self._space.span))

    def stiff_springs(self, magnitudes: Magnitudes) -> Array:
        """Springs on the rows that are each as stiff as the structure is between two nodes."""
        lengths = {k: self._geometry.diameters / self._space.splines[k].degree for k in self._held}
        return self._springs_like(magnitudes, lengths)

    def _springs_like(self, magnitudes: Magnitudes, lengths: dict) -> Array:
        """A foundation of modulus Σ aₙ / lengthⁿ, lumped at the nodes.

        Here aₙ is the size of the form's coefficients with n derivatives: D / length⁴ for a plate.
        """
        springs = np.empty(len(self.components))
        for k, part in self._split(springs).items():
            moduli = np.polyval(magnitudes.get((k, k), [0.0]), lengths[k]) / lengths[k] ** 4
            part.T[:] = np.where(moduli > 0, moduli, 1.0) * self._geometry.volumes / part.shape[1]
        return springs

    def springs(self, magnitudes: Magnitudes) -> list[Term]:
        """Gᵀ K G, where the diagonal K is `stiffness` + `regularisation` · `soft_springs`."""
        if not self._bounds:
            return []
        stiffness = self.stiffness + self.regularisation * self.soft_springs(magnitudes)
        return [
            Term(basis.cells, basis.table, part[basis.cells, :, None, None], basis.table)
            for k, part in self._split(stiffness).items()
            for basis in self._bases[k]
        ]

    def foundations(self) -> dict[int, Array]:
        """For each bounded component and cell, the modulus that counts in the weights of C's rows.

        The penalty is 1e6 times those weights. So with a thousandth of the springs' modulus it
        still outweighs them 1e3 times, and each step of the linear solver gains three digits.
        """
        parts = self._split(self.stiffness).items() if self._bounds else ()
        return {k: 1e-3 * part.sum(axis=1) / self._geometry.volumes for k, part in parts}

    def check(self, levels: Array, state: Array, travel: Array) -> None:
        """Refuse bounds that cross each other, or cross the supports.

        Args:
            levels: From `levels`.
            state: One that meets the supports' data.
            travel: How far each component has moved to reach it, which sets its round-off.
        """
        values, local = self.values(state), self._space.layout.with_ghosts(state)
        held = np.concatenate([own.ravel() for own in self._held.values()])
        spreads = self.spread(values[held], self.components[held])
        columns = {k: self._conditions.columns[k].values() for k in self._held}
        with failing_together(self._geometry.comm, _UNREADABLE):
            for (lower, low), (upper, high) in product(self._by_bound(levels), repeat=2):
                if lower.sign > upper.sign and lower.component == upper.component:
                    sizes = np.minimum(_finite(low), _finite(high)) * _OVERLAP
                    crossed = low + high > sizes + _noise(_finite(low) + _finite(high))
                    self._refuse(lower, crossed, f"is not below {upper.label}", "Move one of them")
            for bound, level in self._by_bound(levels):
                k = bound.component
                w = bound.sign * self._split(values)[k]
                slack = _slack(level, w, spreads[k]) + _ROUND_OFF * travel[k]
                touching = self._held[k] & (w <= level + slack)
                crossed = touching & (w < level - slack)
                crossed |= self._sloping_in(bound, touching, local, slack)
                self._refuse(bound, crossed, "crosses a support", "Move one of them")
                self._check_columns(bound, columns[k], slack)

    def _sloping_in(self, bound: Bound, touching: Mask, local: Array, slack: Array) -> Mask:
        """The nodes where a held slope takes the structure from the obstacle's surface into it."""
        geometry, k, found = self._geometry, bound.component, np.zeros_like(touching)
        walls = on_cells(geometry, (s for s in self._conditions.supports[k] if s.holds_slope))
        closures = self._fields.of_component[k].element.entity_closure_dofs[geometry.dim - 1]
        for facet, nodes in enumerate(closures):
            cells = self._space.unknowns.all_cells[walls[:, facet] & touching[:, nodes].any(axis=1)]
            if not len(cells):
                continue
            points = self._points[k][nodes]
            slopes = self._space.jets(k, local, cells, points)[..., 1 : geometry.dim + 1]
            if not isinstance(bound.level, float) and ufl.domain.extract_domains(bound.level):
                rises = self._tabulator(ufl.grad(bound.level))(cells, points)
                slopes = slopes - geometry.to_axes(cells, points, rises)
            outward = bound.sign * (slopes * geometry.facet_at(cells, facet, points)[0]).sum(axis=2)
            # The slope must use up the slack within a hundredth of the cell (a choice).
            steep = outward * geometry.diameters[cells, None] > 100 * slack[cells]
            found[cells[:, None], nodes] |= steep & (outward > 0)
        return found & touching

    def _check_columns(self, bound: Bound, values: Array, slack: Array) -> None:
        """Refuse a bound that crosses a point support inside a cell."""
        columns = self._conditions.columns[bound.component]
        indices, cells, reference = columns.inside
        level = self._tabulators[self._bounds.index(bound)](cells, reference[:, None])[:, 0]
        if (crossed := bound.sign * (level - values[indices]) > slack[cells, 0]).any():
            place = self._geometry.describe(columns.points[indices[crossed][0]])
            raise C1FreeError(f"At {place}, {bound.label} crosses a support. Move one of them.")

    def describe(self, row: int | np.integer) -> str:
        """The place of one of this rank's rows, for a message. Not collective."""
        k = self.components[row]
        cell, node = divmod(row - np.searchsorted(self.components, k), len(self._points[k]))
        cell_map = CellMap(self._geometry.mesh, np.array([cell]))
        return self._geometry.describe(cell_map.positions(self._points[k][node, None])[0, 0])

    def _refuse(self, bound: Bound, wrong: Mask, cause: str, remedy: str) -> None:
        if wrong.any():
            place = self.describe(
                np.searchsorted(self.components, bound.component) + wrong.argmax()
            )
            raise C1FreeError(f"At {place}, {bound.label} {cause}. {remedy}.")


def _finite(values: Array) -> Array:
    """|values|, with zero in place of those that stand for infinity."""
    return np.where(np.abs(values) < HUGE, np.abs(values), 0.0)


def _noise(sizes: Array) -> Array:
    """The round-off in each cell, from the sizes of the values at its nodes."""
    return _ROUND_OFF * sizes.max(axis=1, keepdims=True)


def _slack(level: Array, w: Array, spread: float) -> Array:
    """How far a bound may cross a support in each cell.

    It is a share of the typical |level| + |w| there. A large height that both have in common would
    inflate that, so it is capped by the typical gap plus twice the `spread` of the supports' data.
    """
    size = np.median(_finite(level) + np.abs(w), axis=1, keepdims=True)
    gap = np.median(_finite(level - w), axis=1, keepdims=True)
    return _APPROXIMATION * np.minimum(size, gap + 2 * spread) + _noise(_finite(level) + np.abs(w))
