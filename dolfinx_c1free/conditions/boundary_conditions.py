"""All of a problem's `bcs`: its fixed unknowns, identified nodes, rows, springs and reactions."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_c1free.conditions.constraints import Constraint, spline_constraints
from dolfinx_c1free.conditions.frames import frames_of
from dolfinx_c1free.conditions.kinds import Hinge, Obstacle
from dolfinx_c1free.conditions.kinds.hinge import split
from dolfinx_c1free.conditions.kinds.points import PointConstraints
from dolfinx_c1free.conditions.placing import Placement
from dolfinx_c1free.conditions.smoothing import smoothed, tangent_planes
from dolfinx_c1free.conditions.straightening import straightened
from dolfinx_c1free.conditions.support import Support, is_zero, on_cells
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.linalg.blocks import Term
from dolfinx_c1free.spaces.components import Component, Lagrange, Spline
from dolfinx_c1free.spaces.fields import Field, Fields
from dolfinx_c1free.spaces.nodes import lagrange_nodes
from dolfinx_c1free.spaces.product import ProductSpace


def apply_supports(
    geometry: Geometry,
    fields: Fields,
    splines: Sequence[int],
    bcs: tuple[Any, ...],
    *,
    nonlinear: bool = False,
    argyris: bool = False,
) -> "BoundaryConditions":
    """Select the supports' facets, settle the geometry, and find what they hold. Collective."""
    # On a moved mesh a support keeps the facets that its marker found, and a symmetry its normal.
    found = geometry.inherited
    kept = tuple(replace(bc, **found[bc]) if bc in found else bc for bc in bcs)
    placement = Placement(geometry, fields, splines, kept, nonlinear)
    placement.bcs = bcs
    for bc, support in ((bcs[s.index], s) for s in placement.placed if s.index >= 0):
        if callable(getattr(bc, "where", None)):
            geometry.selected.setdefault(bc, {})["where"] = support.facets
        if (mirror := getattr(support, "mirror", None)) is not None:
            geometry.selected.setdefault(bc, {})["mirror"] = mirror
    supports, hinges = [*placement.supports.values()], [*placement.hinges.values()]
    periodicity, vertices = placement.periodicity, placement.vertices
    if geometry.surface:
        settled = smoothed(placement)
    else:
        settled = straightened(geometry, periodicity, vertices, supports, hinges, argyris)
    return BoundaryConditions(settled, placement)


class BoundaryConditions:
    """What holds each component, whatever its degree. Collective.

    The attributes that are not listed are those of the `Placement`.

    Attributes:
        geometry: The settled one: rounded lines and faces are straight, and periodic ones alike.
        bounds: Those of the obstacles.
        columns: For each spline, the points of its point supports.
        span: A rough distance between supports.
    """

    def __init__(self, geometry: Geometry, placement: Placement) -> None:
        self.geometry, self.is_periodic = geometry, bool(placement.shifts)
        self.bcs, self.splines, self.placed = placement.bcs, placement.splines, placement.placed
        self.supports, self.hinges = placement.supports, placement.hinges
        self.periodicity, self.shifts = placement.periodicity, placement.shifts
        self.vertices, self.dirichlet = placement.vertices, placement.dirichlet
        self.bounds = [b for s in self.placed if isinstance(s, Obstacle) for b in s.bounds()]
        self.columns = {k: PointConstraints(geometry, placement, k) for k in self.splines}
        self.span = min([geometry.size, *map(self._span, self.splines)])

    def _span(self, k: int) -> float:
        """The lesser of volume / held facets' area and (volume / number of columns)^(1/dim)."""
        geometry, dim = self.geometry, self.geometry.dim
        held = on_cells(geometry, (s for s in self.supports[k] if s.holds_vertices))
        cells = np.flatnonzero(held.any(axis=1))
        # A facet's area is dim · volume / height. An interior one is seen from two cells.
        shares = held[cells] * np.where(geometry.exterior[cells], 1, 0.5)
        areas = dim * geometry.volumes[cells, None] / geometry.straight_facets(cells)[1]
        sums = np.array([geometry.volumes.sum(), np.sum(shares * areas)]) / factorial(dim)
        volume, area = geometry.comm.allreduce(sums)
        with np.errstate(divide="ignore"):
            return float(min(volume / area, (volume / self.columns[k].active.sum()) ** (1 / dim)))

    def component(self, k: int, field: Field, argyris: bool, deflections: bool = True) -> Component:
        """A component's nodes and fixed unknowns, in the element of a field of any degree."""
        geometry, degree = self.geometry, field.element.degree
        if k not in self.splines:
            nodes = self.periodicity.glued(field.nodes, field.element)
            held = nodes.total(nodes.of_cells[self.dirichlet.held(k, field.element)]) > 0
            return Lagrange(field.element, nodes, held, field.real)

        supports, hinges = self.supports[k], self.hinges[k]
        element, kinked = geometry.simplex.lagrange(degree - 1), on_cells(geometry, hinges)
        unsplit = self.periodicity.glued(lagrange_nodes(geometry, degree - 1), element)
        nodes = split(geometry, degree, unsplit, kinked) if hinges else unsplit
        planes = tangent_planes(geometry, degree, nodes) if geometry.surface else None
        frames, corrections = frames_of(geometry, degree, nodes, supports, hinges, unsplit, planes)
        held, columns = self.held_vertices(supports), self.columns[k].vertices
        held[columns[columns >= 0]] = True
        vertices = self.vertices if deflections else None
        return Spline(degree, nodes, vertices, frames, corrections, held, kinked, argyris, planes)

    def by_kind(self, k: int) -> dict[type[Support], list[Support]]:
        """The supports on the component k, by their class."""
        groups: dict[type[Support], list[Support]] = {}
        for support in self.placed:
            if support.component == k:
                groups.setdefault(type(support), []).append(support)
        return groups

    def constraints(self, space: ProductSpace) -> list[Constraint]:
        """All rows of C: those that make each θ a gradient, and those of the supports."""
        found: list[Constraint] = []
        for k in self.splines:
            found += spline_constraints(space, k)
            for kind, placed in self.by_kind(k).items():
                found += (c._replace(source=kind) for c in kind.constraints(placed, self, space))
        return found

    def springs(self, space: ProductSpace) -> list[Term]:
        """The supports' current stiffness."""
        return [term for support in self.placed for term in support.springs(space)]

    def check_unchanged(self) -> None:
        """Refuse to go on if data that are built into the rows have changed."""
        for support in self.placed:
            support.check_unchanged(self.geometry)

    def sprung_hinges(self) -> list[Hinge]:
        """Those whose stiffness may be other than zero."""
        return [s for s in self.placed if isinstance(s, Hinge) and not is_zero(s.stiffness)]

    def held_vertices(self, supports: Iterable[Support]) -> npt.NDArray[np.bool_]:
        """Whether any of these supports holds the deflection at each of `vertices` by a facet."""
        named = on_cells(self.geometry, (s for s in supports if s.holds_vertices))
        cells, facets = np.nonzero(named)
        ends = self.vertices.of_cells[cells[:, None], self.geometry.simplex.facets[facets]]
        return self.vertices.total(ends) > 0

    def homogeneous(self) -> bool:
        """Whether all prescribed values and slopes are zero at present. Collective."""
        self.dirichlet.refresh()
        data = [d for s in self.placed for d in (s.value, s.slope)]
        return self.vanish([*data, *self.dirichlet.data.values()])

    def vanish(self, data: Iterable[Any]) -> bool:
        """Whether some values and slopes are zero at present. Collective."""
        return self.geometry.comm.allreduce(all(map(_vanishes, data)), op=MPI.LAND)

    def free_facets(self, k: int) -> npt.NDArray[np.bool_]:
        """Whether each facet of each cell is on the boundary, with nothing held along it."""
        holding = (s for s in self.supports[k] if s.holds_value or s.holds_slope)
        return self.geometry.exterior & ~self.periodicity.paired & ~on_cells(self.geometry, holding)


def _vanishes(data: Any) -> bool:
    """Whether data are zero at present on this rank. A compound expression is taken not to be."""
    if isinstance(data, ufl.classes.Indexed):
        return _vanishes(data.ufl_operands[0])
    if isinstance(data, fem.Constant | fem.Function):
        return not np.any(data.value if isinstance(data, fem.Constant) else data.x.array)
    return is_zero(data)
