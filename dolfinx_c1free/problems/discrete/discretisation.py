"""The fields with their supports, as unknowns and constraints."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.checks import check_integrals
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.measures import Seams
from dolfinx_c1free.conditions.bloch import BlochPhases
from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions, apply_supports
from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.orientation import check_orientation, check_unfolded
from dolfinx_c1free.geometry.singular import lowest_sound_degree
from dolfinx_c1free.meshing.seams import warn_of_seams
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.problems.discrete.companions.integrals import CompiledIntegrals
from dolfinx_c1free.spaces.components import Companion
from dolfinx_c1free.spaces.fields import Field, Fields
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.spaces.transfer import Transfer

# By dimension. Beyond, a cell's block takes more memory and loses more digits than it is worth.
HIGHEST_DEGREE = {1: 20, 2: 20, 3: 12}
# By dimension, the degree from which no mesh draws a warning of locking.
_NEVER_LOCKS = {1: 2, 2: 5, 3: 6}
_LOWEST_DEGREE = {"morgan-scott": 2, "argyris": 5}


class Discretisation:
    """The unknowns and the rows of C for some fields on their supports. Collective.

    Args:
        fields: The user's, or the same at another degree.
        conditions: The supports.
        family: The user's choice.
        deflections: Whether the unknowns include w at the vertices.
    """

    def __init__(
        self, fields: Fields, conditions: BoundaryConditions, family: str, deflections: bool = True
    ) -> None:
        self.fields, self.conditions, self.family = fields, conditions, family
        self.geometry, self.comm = conditions.geometry, conditions.geometry.comm
        components = [
            Companion(field.nodes, conditions.dirichlet.on_companion(k))
            if field.companion
            else conditions.component(k, field, family == "argyris", deflections)
            for k, field in enumerate(fields.of_component)
        ]
        self.space = ProductSpace(self.geometry, components, conditions.span)
        self.constraints = conditions.constraints(self.space)
        self.phases = BlochPhases(conditions, self.space)

    def joined(
        self, integrals: Sequence[Integral], unknowns: Sequence[fem.Function] = ()
    ) -> list[Integral]:
        """The integrals with periodic faces inside the mesh, as they are to be assembled.

        Args:
            integrals: As they were read.
            unknowns: The Function of each block, if it holds a state when they are evaluated.
        """
        pairs, seams = self.conditions.periodicity, None
        if self.conditions.is_periodic:
            seams = Seams(pairs.paired, pairs.plus, pairs.with_partners, self.conditions.vertices)
        integrals = [integral.joined(self.geometry, seams) for integral in integrals]
        ours = [integral for integral in integrals if not isinstance(integral, CompiledIntegrals)]
        check_integrals(ours, self.space, self.fields, unknowns)
        return ours + [
            integral.on(self.transfer, self.geometry)
            for integral in integrals
            if isinstance(integral, CompiledIntegrals)
        ]

    def check_unchanged(self) -> None:
        """Refuse to go on if the mesh has moved, or a support's direction has turned."""
        self.geometry.check_unmoved()
        self.conditions.check_unchanged()

    @property
    def first_field(self) -> Field:
        """The first C¹ field, or else the first of all."""
        return self.fields.of_component[min(self.space.splines, default=0)]

    @cached_property
    def transfer(self) -> Transfer:
        """Between states and the user's Functions."""
        return Transfer(self.fields, self.space)

    def warn_of_locking(self) -> None:
        """Say so if the splines are too few to follow a smooth function."""
        dim = self.geometry.dim
        degree = min((spline.degree for spline in self.space.splines.values()), default=np.inf)
        if degree >= _NEVER_LOCKS[dim]:
            return
        few = dim == 2 and degree == 4 and self._has_few_quartics()
        if few or degree < lowest_sound_degree(self.geometry):
            remedy = (
                "Use degree 5 or more, or meshing.alfeld_split with degree 3 or more."
                if dim == 2
                else "Use degree 8, which is the fastest remedy, or meshing.worsey_farin_split "
                "with degree 3 or more."
            )
            warn(
                f"At degree {degree} the C¹ splines on this mesh may lock: there are so few that "
                f"the solution comes out far too stiff, or zero. {remedy}"
            )

    def _has_few_quartics(self) -> bool:
        """Whether the supports leave fewer than one quartic for each triangle, of about three.

        The splines number at least the free unknowns less the rows of C, of which there are six of
        rot θ in each triangle and one on each edge that is not held. One of those follows from the
        others in each triangle, so the test is: unknowns − 6 · triangles − edges < 0.
        """
        geometry, free = self.geometry, ~self.space.unknowns.fixed[: self.space.layout.owned]
        for k in (k for k, spline in self.space.splines.items() if spline.degree == 4):
            unknowns = np.sum(free & (self.space.component_of(free) == k))
            held_sides = geometry.exterior.sum() - self.conditions.free_facets(k).sum()
            edges = (3 * geometry.count - held_sides) / 2
            if self.comm.allreduce(unknowns - 6 * geometry.count - edges) < 0:
                return True
        return False


def checked_conditions(
    geometry: Geometry,
    fields: Fields,
    splines: Sequence[int],
    bcs: tuple[Any, ...],
    family: str,
    nonlinear: bool = False,
) -> BoundaryConditions:
    """The supports of a problem whose mesh and elements are sound. Collective."""
    if not isinstance(family, str) or family not in _LOWEST_DEGREE:
        raise C1FreeError(f"The family is {family!r}. Choose 'morgan-scott' or 'argyris'.")
    for k in splines:
        _check_element(geometry, fields, k, family)
    if geometry.surface and family == "argyris":
        raise C1FreeError("The argyris family is not available on a surface. Leave `family` out.")
    if geometry.any_curved or geometry.surface:
        check_orientation(geometry.mesh)
    else:
        check_unfolded(geometry.mesh, geometry.corners, geometry.determinants)
    if not geometry.is_star_shaped():
        warn_of_seams(geometry.mesh)
    argyris = family == "argyris"
    conditions = apply_supports(
        geometry, fields, splines, bcs, nonlinear=nonlinear, argyris=argyris
    )
    if argyris and (geometry.dim != 2 or geometry.any_curved or any(conditions.hinges.values())):
        raise C1FreeError(
            "The argyris family is for straight triangles without hinges. Leave `family` out."
        )
    return conditions


def _check_element(geometry: Geometry, fields: Fields, k: int, family: str) -> None:
    element, highest = fields.of_component[k].element, HIGHEST_DEGREE[geometry.dim]
    whose = f" of {fields.name(k)}" * (len(fields) > 1)
    if element.discontinuous:
        raise C1FreeError(
            f"The space{whose} is not a continuous Lagrange space, so it cannot be C¹. "
            'Use fem.functionspace(mesh, ("Lagrange", degree)).'
        )
    if not _LOWEST_DEGREE[family] <= element.degree <= highest:
        raise C1FreeError(
            f"The degree{whose} is {element.degree}, but the {family} family takes degrees from "
            f"{_LOWEST_DEGREE[family]} to {highest}{' on tetrahedra' * (geometry.dim == 3)}. "
            "Degree 5 or more is recommended."
            + " A field that need not be C¹ takes fem.dirichletbc for supports."
            * (len(fields) > 1)
        )
    if geometry.any_curved and geometry.degree > element.degree:
        cells = [geometry.describe_cell(cell) for cell in np.flatnonzero(geometry.curved)[:1]]
        raise C1FreeError(
            f"The cell at {least(geometry.comm, cells)} is curved with degree "
            f"{geometry.degree}, but the space{whose} has degree {element.degree}, which cannot "
            "even tilt it rigidly. Raise the space's degree, or lower the geometry's with "
            "meshing.curve."
        )
