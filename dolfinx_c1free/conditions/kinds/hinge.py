"""Line hinges, which split the nodes of θ, and add rows that keep w continuous, and springs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_c1free.conditions.constraints import Constraint, bending_weight
from dolfinx_c1free.conditions.kinds.sides import OBLIQUE, Partners
from dolfinx_c1free.conditions.support import Support, is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together, warn
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows, Term
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.parallel.sharing import connected_labels
from dolfinx_c1free.spaces.nodes import Nodes, numbered
from dolfinx_c1free.spaces.product import Basis, ProductSpace
from dolfinx_c1free.topology.entities import Facets, facets_of_any_rank
from dolfinx_c1free.topology.selection import NO_FACETS, select_facets

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.placing import Placement

# The most that a varying stiffness adds to the degree of the quadrature. A choice, to bound cost.
_STIFFNESS_DEGREE = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Hinge(Support):
    """∂w/∂n may jump across the interior facets `where`, at the energy ½ ∫ stiffness [∂w/∂n]²."""

    kind = "hinge"
    where: Any
    stiffness: Any = 0.0

    def select(self, mesh: Mesh, seams: Facets = NO_FACETS) -> Facets:
        """The interior and periodic facets that `where` names."""
        return select_facets(mesh, self.where, interior=True, seams=seams)

    def place(self, placement: Placement) -> list[Self]:
        """A hinge on a periodic facet lies on its partner too."""
        geometry, placed = placement.geometry, super().place(placement)
        degree = min(placement.fields.of_component[h.component].element.degree for h in placed)
        if geometry.dim == 3 or degree < 3:
            raise C1FreeError("hinge needs a beam or a plate, and a degree of 3 or more.")
        if not is_zero(self.stiffness):
            self._warn_of_spring(placement)
        named = placement.periodicity.with_partners(on_cells(geometry, placed))
        facets = facets_of_any_rank(geometry.mesh, geometry.cell_facets[named])
        return [replace(hinge, facets=facets) for hinge in placed]

    def _warn_of_spring(self, placement: Placement) -> None:
        """Three components on a plate may be the displacement of a shell."""
        if placement.geometry.dim == 2 and placement.components(self)[1] == (3,):
            warn(
                f"The spring of {self.label} goes by the lengths of the mesh. If the field is the "
                "displacement of a shell, use shell.hinge, which goes by those of the surface."
            )

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: Any, space: ProductSpace
    ) -> Iterable[Constraint]:
        """The rows that keep w continuous on all hinges, once, even if their classes differ."""
        k = placed[0].component
        return continuity_constraints(space, k) if placed[0] is conditions.hinges[k][0] else ()

    def springs(self, space: ProductSpace) -> list[Term]:
        """∫ stiffness [θ·n] [φ·n] ds, of which the cell on each side has half."""
        if is_zero(self.stiffness):
            return []
        geometry, terms = space.geometry, []
        with failing_together(geometry.comm, "The stiffness of a hinge cannot be evaluated"):
            stiffness = Tabulator(self.stiffness, geometry.mesh, geometry.axes)
            for points, facet, unit in self.unit_springs(space, stiffness.degree):
                values = stiffness(unit.cells, points, facet)
                if not np.all((values.real >= 0) & np.isfinite(values)):
                    raise C1FreeError(f"The stiffness of {self.label} must be finite, and ≥ 0.")
                terms.append(unit._replace(D=values[..., None, None] * unit.D))
        return terms

    def unit_springs(self, space: ProductSpace, degree: int) -> Iterator[tuple[Array, int, Term]]:
        """Its terms for a stiffness of 1, with the points and the facet for one of this degree."""
        geometry, k = space.geometry, self.component
        degree = min(degree, _STIFFNESS_DEGREE) + 2 * (
            space.splines[k].degree + geometry.degree - 2
        )
        for facet, named in enumerate(on_cells(geometry, [self]).T):
            points, weights = geometry.simplex.quadrature(degree, facet)
            for basis, jumps in slope_jumps(space, k, np.flatnonzero(named), facet, points):
                normals, measures = geometry.facet_at(basis.cells, facet, points)
                # θ·n is the reference θ times J⁻¹ n.
                n = geometry.inverses_at(basis.cells, points)[0] @ normals[..., None]
                D = (measures / 2)[..., None, None] * n * n.swapaxes(2, 3)
                table = np.sqrt(weights)[:, None, None] * jumps
                yield points, facet, Term(basis.cells, table, D, table)


def split(geometry: Geometry, degree: int, nodes: Nodes, kinked: npt.NDArray[np.bool_]) -> Nodes:
    """Replace each node of θ on a hinge by one for each sector of cells round it. Collective.

    A sector is a set of cells that reach each other round the node without crossing a hinge.
    `kinked` says which facets of each cell are hinges. In the result, each cell lists its own
    nodes, and then for each facet the neighbour's; at a branch, that of its partner in `Partners`.
    """
    element = geometry.simplex.lagrange(degree - 1)
    closure = np.array(element.entity_closure_dofs[geometry.dim - 1])
    keys, on_facets = nodes.ids[nodes.of_cells], nodes.of_cells[:, closure]
    # One entry for each node on a hinge, and each facet of each cell that has it.
    entries = np.nonzero((nodes.total(on_facets[kinked]) > 0)[on_facets])
    cells, facets, places = entries
    own, on_hinge = (cells, closure[facets, places]), kinked[cells, facets]

    # The sectors are the pieces of a graph that links a cell's node (even keys) to the same point
    # on each of its facets (odd keys), unless that facet is a hinge.
    in_cell = 2 * (global_indices(geometry.cell_map)[cells] * element.dim + own[1])
    on_facet = 2 * _facet_point_keys(geometry, keys[:, closure])[entries] + 1
    links = np.column_stack([in_cell, np.where(on_hinge, in_cell, on_facet)])
    keys[own] = sectors = nodes.index_map.size_global + connected_labels(geometry.comm, links)

    across, sides = keys[:, closure], 3 * global_indices(geometry.cell_map)[cells] + facets
    partners = Partners(geometry.comm, on_facet[on_hinge] // 2, sides[on_hinge])
    across[tuple(index[on_hinge] for index in entries)] = partners.partner(sectors[on_hinge])
    return numbered(geometry.comm, np.hstack([keys, across.reshape(len(keys), closure.size)]))


def _facet_point_keys(geometry: Geometry, ids: npt.NDArray) -> npt.NDArray:
    """A key for each node of each facet, which only the cells at that facet have.

    `ids` has the nodes' global indices, with shape (cells, facets, nodes), vertices first. The
    ends of an edge are named after a node inside it, and told apart by their indices.
    """
    keys = 3 * ids + 2
    if geometry.dim == 2:
        # On a periodic mesh one cell wide both ends are one node. The edge's vector is then a
        # period, and its sign along an oblique direction tells them apart.
        forwards = (
            np.diff(geometry.corners[:, geometry.simplex.facets], axis=2)[:, :, 0] @ OBLIQUE > 0
        )
        rising = np.where(ids[..., 0] == ids[..., 1], forwards, ids[..., 0] < ids[..., 1])
        keys[..., :2] = 3 * ids[..., 2:].min(axis=2)[..., None] + (rising[..., None] ^ [0, 1])
    return keys


def continuity_constraints(space: ProductSpace, k: int) -> Iterator[Constraint]:
    """[θ·t] = 0 at the nodes on a plate's hinges, where t is the unit tangent."""
    geometry, cell, spline = space.geometry, space.geometry.simplex, space.splines[k]
    element = cell.lagrange(spline.degree - 1)
    for facet, kinked in enumerate(spline.kinked.T) if cell.dim == 2 else ():
        points = element.points[element.entity_closure_dofs[1][facet]]
        for basis, jumps in slope_jumps(space, k, np.flatnonzero(kinked), facet, points):
            cells, (start, end) = basis.cells, basis.corners[cell.facets[facet]]
            lengths = geometry.volumes[cells] / geometry.straight_facets(cells)[1][:, facet]
            table = ((end - start) @ jumps)[:, None].copy()
            rows = Rows(cells, table, 1 / lengths.reshape(-1, 1, 1, 1))
            yield Constraint("hinge", k, rows, bending_weight(space, k, cells))


def slope_jumps(
    space: ProductSpace, k: int, cells: npt.NDArray, facet: int, points: Array
) -> Iterator[tuple[Basis, Array]]:
    """Tables of the reference θ less the neighbour's on a facet, shape (points, dim, width)."""
    dim = space.geometry.dim
    element = space.geometry.simplex.lagrange(space.splines[k].degree - 1)
    closure = element.entity_closure_dofs[dim - 1][facet]
    for basis in space.bases([(k, 1 + axis) for axis in range(dim)], cells, points):
        table, neighbour = basis.table.copy(), element.tabulate(0, points)[0][:, closure, 0]
        first = space.columns[k, "across"].start + facet * len(closure) * dim
        for axis in range(dim):
            table[:, axis, first + axis : first + len(closure) * dim : dim] -= neighbour
        yield basis, table
