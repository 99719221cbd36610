"""Clamped edges that hold the slope of a vector field in one direction only: g = d·∂u/∂ν = 0.

The slope is a polynomial along an edge, but d is not, so g is held at as many points as the slope
has coefficients. More would hold its other directions too.

Where only one or two straight cells meet at a vertex, C¹ ties their derivatives of the slope along
the boundary. Rows for g alone would be nearly dependent: a shallow shell then takes 18 iterations
in place of 3. So the derivative g' along the edge is held at such a vertex, in place of g at one
point. Curved cells have no exact tie.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from scipy.special import roots_jacobi

from dolfinx_c1free.conditions.constraints import Constraint
from dolfinx_c1free.conditions.kinds.edges import EdgeSupport
from dolfinx_c1free.conditions.kinds.sides import Inputs
from dolfinx_c1free.conditions.support import Support, on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import require_real
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.parallel.sharing import keyed_minimum
from dolfinx_c1free.spaces.components import Spline
from dolfinx_c1free.spaces.product import ProductSpace

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.placing import Placement

Mask = npt.NDArray[np.bool_]


@dataclass(frozen=True, eq=False, kw_only=True)
class Directed(Support):
    """A support whose rows join the components of a vector field u along a direction.

    Attributes:
        components: Once placed, all those of u.
        inputs: Once placed, those of `direction`.
    """

    direction: Any
    components: Sequence[int] = ()
    inputs: Any = None

    def place(self, placement: Placement) -> list[Self]:
        """Check that the direction fits the field."""
        components, shape = placement.components(self)
        if placement.geometry.dim != 2:
            raise C1FreeError(
                f"{self.label} has a direction, which needs a mesh of triangles. Leave it out."
            )
        if self.direction.ufl_shape != shape:
            raise C1FreeError(
                f"The direction of {self.label} has shape {self.direction.ufl_shape}, but its "
                f"field has shape {shape}. Give it an entry for each component, or name the field "
                "with `space`."
            )
        placed, inputs = super().place(placement), Inputs(self.direction)
        return [replace(s, components=components, inputs=inputs) for s in placed]

    def check_unchanged(self, geometry: Geometry) -> None:
        """The direction is built into the rows."""
        if self.inputs.changed(geometry.comm):
            raise C1FreeError(
                f"The direction of {self.label}, such as a shell's normal, has changed since the "
                "problem was made. Make a new problem."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectedClamp(Directed, EdgeSupport):
    """u = value by fixed unknowns, and direction·∂u/∂ν = 0 by rows."""

    kind = "clamped"
    holds_value = True

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: Any, space: ProductSpace
    ) -> list[Constraint]:
        """The rows join all components of u, so they are made with the first."""
        firsts = [clamp for clamp in placed if clamp.component == clamp.components[0]]
        return [rows for clamp in firsts for rows in clamp._all_rows(space)]

    def _all_rows(self, space: ProductSpace) -> list[Constraint]:
        """One block for each set of edges that can share a table."""
        geometry, direction, count = space.geometry, self.direction, len(self.components)
        cells, facets = np.nonzero(on_cells(geometry, [self]))
        with_rate, kept = _choose_rows(geometry, space.splines[self.component], cells, facets)
        gradient = ufl.zero(count, geometry.mesh.geometry.dim)
        if ufl.domain.extract_domains(direction):
            gradient = ufl.grad(direction)
        found: list[Constraint] = []
        with failing_together(geometry.comm, f"The direction of {self.label} cannot be evaluated"):
            jet = [[direction[i], *gradient[i, :]] for i in range(count)]
            jets_at = Tabulator(jet, geometry.mesh, geometry.axes)
            for facet, ends in product(range(3), product((0, 1), (0, 1))):
                if (alike := (facets == facet) & (with_rate == ends).all(axis=1)).any():
                    found += self._rows(space, jets_at, cells[alike], facet, ends, kept[alike])
        return found

    def _rows(
        self,
        space: ProductSpace,
        jets_at: Tabulator,
        cells: npt.NDArray,
        facet: int,
        ends: tuple[int, int],
        kept: Mask,
    ) -> Iterator[Constraint]:
        """Hold g = d·s at the collocation points of a facet, and g' = d·s' + d'·s at `ends`.

        Here s is the slope ∂u/∂ν, d has unit length, and ' is the derivative along the edge.
        """
        geometry, cell = space.geometry, space.geometry.simplex
        degree = space.splines[self.component].degree
        nodes, places, values, rates = _collocation(degree, *ends)
        first, second = cell.corners[cell.facets[facet]]
        points = first + places[:, None] * (second - first)
        slots = [(k, jet) for k in self.components for jet in (1, 2)]
        for basis in space.bases(slots, cells, first + nodes[:, None] * (second - first)):
            own, (start, end) = basis.cells, basis.corners[cell.facets[facet]]
            # u is constant along the edge, so any derivative that leaves it will do for s.
            inwards = basis.corners[cell.opposite[facet]] - (start + end) / 2
            slopes = inwards @ basis.table.reshape(1, -1, 2, space.width)

            jets = require_real(jets_at(own, points, facet), f"The direction of {self.label}")
            jets = self._normalised(geometry, own, jets)
            tangents = geometry.tangents_at(own, points) @ (second - first) @ geometry.axes.T
            d = jets[..., 0]
            d_rate = (jets[..., 1:] @ tangents[..., : jets.shape[3] - 1, None])[..., 0]

            M = values[:, :, None] * d[:, :, None]
            for row, side in enumerate(np.flatnonzero(ends), start=2):
                M[:, row] = rates[side, :, None] * d[:, side, None]
                M[:, row] += values[side, :, None] * d_rate[:, side, None]
                M[:, row] /= degree**2  # To the size of g, by Markov's inequality.
            columns = [0, 1, *2 + np.flatnonzero(ends), *[4] * (len(places) - 2 - sum(ends))]
            scales = kept[basis.rows][:, columns] / geometry.straight_facets(own)[1][:, facet, None]
            M = M.reshape(len(own), 1, len(places), -1) * scales[:, None, :, None]
            weight = partial(_weight, (d**2).mean(axis=1).T, geometry.diameters[own] / 4)
            others = tuple(self.components[1:])
            along = self.direction, None, first + nodes[:, None] * (second - first), facet
            rows = Rows(own, slopes, M)
            yield Constraint("direction", self.component, rows, weight, others, along=along)

    def _normalised(self, geometry: Geometry, cells: npt.NDArray, jets: Array) -> Array:
        """Divide d and its gradient by |d|. The shape is (cells, points, components, 1 + dim)."""
        sizes = np.linalg.norm(jets[..., 0], axis=2)
        if len(bad := cells[~(np.isfinite(jets).all(axis=(1, 2, 3)) & sizes.all(axis=1))]):
            raise C1FreeError(
                f"The direction of {self.label} is zero or not finite in the cell at "
                f"{geometry.describe_cell(bad[0])}. Give one all along the edges."
            )
        return jets / sizes[..., None, None]


def _weight(shares: Array, lengths: Array, *magnitudes: Array) -> Array:
    """Σ dᵢ² times the size of A on component i, for functions that vary over `lengths`."""
    return (shares * [np.polyval(sizes, lengths) for sizes in magnitudes]).sum(axis=0)[:, None]


def _choose_rows(
    geometry: Geometry, spline: Spline, cells: npt.NDArray, facets: npt.NDArray
) -> tuple[Mask, Mask]:
    """Which rows each clamped facet of a cell gets. Collective.

    A row that several cells could give is kept by the first alone. They may disagree slightly on
    d or on the edge's normal, and a row from each would then hold more than is meant.

    Returns:
        Whether g' is held at each end, shape (edges, 2); and whether the edge keeps its rows for
        g at each end, for g' at each end, and for g in between, shape (edges, 5).
    """
    nodes, element = spline.rotations, geometry.simplex.lagrange(spline.degree - 1)
    ends_and_inside = np.array(element.entity_closure_dofs[1])[:, [0, 1, -1]]
    at = nodes.of_cells[cells[:, None], ends_and_inside[facets]]
    edges = 3 * global_indices(geometry.cell_map)[cells] + facets
    claims = (3 * edges[:, None] + np.arange(3)).ravel()
    first = (keyed_minimum(geometry.comm, nodes.ids[at].ravel(), claims) == claims).reshape(-1, 3)

    ends, exterior = at[:, :2], geometry.exterior[cells, facets, None]
    cells_around = nodes.total(nodes.of_cells[:, :3])[ends]
    with_rate = ((cells_around <= 2) | ~exterior | spline.argyris) & (spline.degree >= 4)
    with_rate &= nodes.total(nodes.of_cells[geometry.curved, :3])[ends] == 0
    # Two boundary edges that meet without a corner have the same g' there.
    corners = np.zeros(nodes.count, dtype=bool)
    corners[spline.frames.nodes] = spline.frames.fixed.all(axis=1)
    same_rate = exterior & (nodes.total(ends)[ends] == 2) & ~corners[ends]
    keeps_rate = np.where(same_rate, first[:, :2], first[:, 2:])
    return with_rate, np.hstack([first[:, :2], keeps_rate, first[:, 2:]])


@cache
def _collocation(degree: int, at_start: int, at_end: int) -> tuple[Array, Array, Array, Array]:
    """On [0, 1]: the slope's nodes, the rows' places, and the nodal basis and its rate there.

    The places are the ends, those with g' again, and the points that complete a Gauss rule.
    """

    def inner(count: int, left: int, right: int) -> Array:
        return (roots_jacobi(count, 1 + right, 1 + left)[0] + 1) / 2 if count else np.empty(0)

    nodes = np.array([0, 1, *inner(degree - 2, 0, 0)], dtype=float)
    between = inner(degree - 2 - at_start - at_end, at_start, at_end)
    places = np.array([0, 1, *np.flatnonzero([at_start, at_end]), *between], dtype=float)
    legendre = np.polynomial.legendre
    basis = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree - 1))
    values, rates = (legendre.legval(2 * places - 1, c).T for c in (basis, legendre.legder(basis)))
    return nodes, places, values, 2 * rates
