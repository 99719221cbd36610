"""Edges that hold a vector field in one direction only: g = d·u − value = 0.

u is a polynomial along an edge, but d is not, so g is held at as many places as u has coefficients
there. More would hold its other directions too. As u is C¹, those are g and its derivative g' at
the vertices, which the edges share, and g at p − 3 points in between.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import prod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from dolfinx_c1free.conditions.constraints import Constraint, bending_weight, point_weight
from dolfinx_c1free.conditions.kinds.directed_clamp import Directed
from dolfinx_c1free.conditions.kinds.shell_hinge import mixed_weight
from dolfinx_c1free.conditions.kinds.sides import EdgeSides
from dolfinx_c1free.conditions.support import Forces, is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, raise_together
from dolfinx_c1free.geometry.boundary import Neighbours
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.topology.entities import Facets
from dolfinx_c1free.topology.selection import NO_FACETS, select_facets

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.placing import Placement

# Directions or tangents at a vertex count as one if they differ by less than these angles, on
# straight and on curved cells. Choices: rounded coordinates, and the kinks between parabolic arcs.
_ALIKE = 0.01, 0.2
# An entry of a unit direction below this is round-off. A choice.
_ZERO = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectedSupport(Directed):
    """direction·u = value along the facets `where`, by rows.

    Attributes:
        degree: Once placed, that of u.
        shifts: By degree, what each row gives for a unit shift of each component.
        targets: By degree: the sides, the positions along them at which `value` is sampled, the
            side of each row, and each row's weights on those samples.
        ends: By degree: the vertex of each row, or −1, and whether the row holds g there, not g'.
    """

    kind = "simply_supported"
    where: Any = None
    value: Any = None
    degree: int = 0
    shifts: dict[int, Array] = field(default_factory=dict)
    targets: dict[int, tuple] = field(default_factory=dict)
    ends: dict[int, tuple] = field(default_factory=dict)

    def select(self, mesh: Mesh, seams: Facets = NO_FACETS) -> Facets:
        """Those that `where` names."""
        return select_facets(mesh, self.where, seams=seams)

    def place(self, placement: Placement) -> list[Self]:
        """All components share the rows."""
        placed = super().place(placement)
        shared: Any = {"shifts": {}, "targets": {}, "ends": {}}
        degree = placement.fields.of_component[placed[0].component].element.degree
        if degree < 3:
            raise C1FreeError(f"{self.label} needs a degree of 3 or more to hold one direction.")
        return [replace(support, degree=degree, **shared) for support in placed]

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: Any, space: ProductSpace
    ) -> list[Constraint]:
        """The rows join all components of u, so they are made with the first."""
        firsts = [support for support in placed if support.component == support.components[0]]
        return [rows for support in firsts for rows in support._rows(conditions, space)]

    def _rows(self, conditions: Any, space: ProductSpace) -> Iterator[Constraint]:
        geometry, (k, *others) = space.geometry, self.components
        sides = EdgeSides(geometry, conditions.periodicity, on_cells(geometry, [self]))
        degree = space.splines[k].degree
        positions, functionals = _collocation(degree)
        d = sides.sample(self.direction, positions, f"The direction of {self.label}")
        sizes = np.linalg.norm(d, axis=2, keepdims=True)
        bad = sides.cells[~(np.isfinite(sizes) & (sizes > 0)).all(axis=(1, 2))]
        raise_together(
            geometry.comm,
            f"The direction of {self.label} is zero or not finite in the cell at "
            f"{geometry.describe_cell(bad[0])}. Give one all along the edges."
            if len(bad)
            else None,
        )
        d /= sizes
        scales = np.ones((len(d), degree + 1)) * sides.pairs.leads[:, None]
        scales[:, :4] *= self._distinct(conditions, space, sides, d[:, [0, -1]])
        scales[:, :2] /= space.span
        scales[:, 2:] /= sides.lengths[:, None]
        of_g = scales[:, :, None] * functionals
        M = (of_g[..., None] * d[:, None]).reshape(len(d), 1, degree + 1, prod(d.shape[1:]))

        values: Array = np.zeros(d.shape[:2])

        def target(rows: npt.NDArray, part: slice) -> Array:
            return (of_g[rows, part] @ values[rows, :, None]).ravel()

        def refresh() -> Array:
            nonlocal values
            subject = f"The value of {self.label}"
            values = sides.sample(ufl.as_ufl(self.value), positions, subject, real=False)
            return np.zeros(0)

        shifts = [np.zeros((0, d.shape[2]))]
        moves, shares = not is_zero(self.value), (d**2).sum(axis=1)
        order = [np.zeros(0, dtype=int)]
        # Ranks differ in their blocks, so one that is empty on all of them does what is collective.
        nothing = Rows(sides.cells[:0], space.identity[:, :1], np.zeros((0, 1, 1, 1)))
        weight = partial(mixed_weight, point_weight(space, nothing.cells), shares[:0])
        yield Constraint("direction", k, nothing, weight, tuple(others), refresh if moves else None)
        for rows, facet, table in sides.tables(space, self.components, positions):
            cells, table = sides.cells[rows], table[:, :, 0].reshape(1, -1, space.width).copy()
            weights = point_weight(space, cells), bending_weight(space, k, cells)
            for part, plain in zip((slice(2), slice(2, None)), weights, strict=True):
                block = Rows(cells, table, np.ascontiguousarray(M[rows, :, part]))
                weight = partial(mixed_weight, plain, shares[rows])
                data = partial(target, rows, part) if moves else None
                shifts.append((of_g[rows, part] @ d[rows]).reshape(-1, d.shape[2]))
                order.append(np.arange(scales.size).reshape(scales.shape)[rows, part].ravel())
                along = self.direction, self.value, sides.points(facet, positions), facet
                yield Constraint("direction", k, block, weight, tuple(others), data, along=along)
        self.shifts[degree] = np.concatenate(shifts)
        of_row = np.divmod(np.concatenate(order), degree + 1)
        self.targets[degree] = sides, positions, of_row[0], of_g[of_row]
        corners = geometry.simplex.facets[sides.facets[of_row[0]], of_row[1] % 2]
        vertices = conditions.vertices.of_cells[sides.cells[of_row[0]], corners]
        self.ends[degree] = np.where(of_row[1] < 4, vertices, -1), of_row[1] < 2

    def _distinct(
        self, conditions: Any, space: ProductSpace, sides: EdgeSides, d: Array
    ) -> npt.NDArray[np.bool_]:
        """Whether each side is the first to hold g at each end, and g' at each end."""
        geometry, cell = space.geometry, space.geometry.simplex
        at = sides.cells[:, None], cell.facets[sides.facets]
        along = np.diff(cell.corners[at[1]], axis=1)[..., None]
        t = (geometry.tangents_at(sides.cells, cell.corners[at[1]]) @ along)[..., 0] + 0 * d[
            ..., :1
        ]
        t /= np.linalg.norm(t, axis=2, keepdims=True)
        ids = np.where(sides.pairs.leads, sides.ids, np.iinfo(np.int64).max).repeat(2)
        slack = np.where(geometry.curved[sides.cells], *_ALIKE[::-1]).repeat(2)
        kept = np.ones((2, len(ids)), dtype=bool)
        rotations = space.splines[self.component].rotations
        for own, nodes, vectors in zip(
            kept, (conditions.vertices, rotations), ([d], [d, t]), strict=True
        ):
            pairs = Neighbours(geometry.comm, nodes.ids[nodes.of_cells[at]].ravel())
            repeats = pairs.others(ids) < ids[pairs.rows]
            least = np.cos(np.maximum(slack[pairs.rows], pairs.others(slack)))
            for v in (each.reshape(-1, each.shape[2]) for each in vectors):
                repeats &= np.abs((v[pairs.rows] * pairs.others(v)).sum(axis=1)) > least
            own[pairs.rows[repeats]] = False
        return np.hstack([own.reshape(-1, 2) for own in kept])

    @classmethod
    def share_vertices(
        cls,
        placed: Sequence[Self],
        conditions: Any,
        forces: Array,
        held: npt.NDArray[np.bool_],
        holders: Array,
        on_rows: Array,
    ) -> tuple[Array, Array]:
        """`forces` and `on_rows`, split anew where other supports hold d·u too. Collective.

        The rows at such a vertex repeat fixed unknowns, so their multipliers are arbitrary, and
        only their sum with the vertex's force has a meaning. Of its part along d, each support
        along an edge gets an equal share. A plane of symmetry gets all, since the reactions of the
        edges that cross it are odd in that direction, and so vanish there.

        Args:
            placed: All on one component.
            conditions: The supports.
            forces: On the fixed unknowns, shape (vertices, components of u).
            held: Whether those are fixed, likewise.
            holders: How many supports along edges fix them, likewise.
            on_rows: The multipliers.
        """
        shifts = np.concatenate([s.shifts[s.degree] for s in placed]) * conditions.span
        at, on_g = map(np.concatenate, zip(*(s.ends[s.degree] for s in placed), strict=True))
        mirrors = np.repeat(
            [conditions.bcs[s.index].kind == "symmetry" for s in placed],
            [len(s.shifts[s.degree]) for s in placed],
        )
        acts = np.abs(shifts) > _ZERO
        tied = (at >= 0) & acts.any(axis=1) & (held[at] | ~acts).all(axis=1)
        at, d, vertices = at[tied], shifts[tied], conditions.vertices

        def gathered(multipliers: Array) -> Array:
            return vertices.total(at, d * multipliers[:, None] / conditions.span)

        forces, on_rows = forces + gathered(on_rows[tied]), on_rows.copy()
        others = (holders[at] * acts[tied]).max(axis=1) * ~mirrors[tied]
        on_rows[tied] = on_g[tied] * conditions.span * (forces[at] * d).sum(axis=1) / (1 + others)
        return forces - gathered(on_rows[tied]), on_rows

    @classmethod
    def reactions(cls, placed: Sequence[Self], conditions: Any, forces: Forces) -> list[Any]:
        """The work of each one's multipliers in a unit shift of this component."""
        shifts = [s.shifts[s.degree][:, s.components.index(s.component)] for s in placed]
        parts = np.split(forces.on_rows, np.cumsum([len(each) for each in shifts])[:-1])
        return [
            conditions.geometry.comm.allreduce(a @ r) for a, r in zip(shifts, parts, strict=True)
        ]


@cache
def _collocation(degree: int) -> tuple[Array, Array]:
    """Positions on [0, 1], and the matrix that takes g there to the rows.

    Those are g at the ends, g' at the ends, and g less its chord at the inner points of the Gauss
    rule that has those four. They come from an interpolant of g, whose degree is p + 3 to follow d.
    """
    x = np.array([-1, *roots_jacobi(degree + 2, 1, 1)[0], 1])
    inner = roots_jacobi(degree - 3, 2, 2)[0] if degree > 3 else np.empty(0)
    basis = np.linalg.inv(legendre.legvander(x, degree + 3))
    ends, rates = np.eye(len(x))[[0, -1]], 2 * legendre.legval(x[[0, -1]], legendre.legder(basis)).T
    bulges = legendre.legval(inner, basis).T - np.column_stack([1 - inner, 1 + inner]) / 2 @ ends
    # Times p, to the size of a slope.
    return (x + 1) / 2, np.vstack([ends, rates, degree * bulges])
