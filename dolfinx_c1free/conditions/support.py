"""The base class of all supports. Each kind is a subclass in `conditions.kinds`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Term
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.topology.entities import Facets
from dolfinx_c1free.topology.selection import NO_FACETS

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
    from dolfinx_c1free.conditions.constraints import Constraint
    from dolfinx_c1free.conditions.placing import Placement


class Forces(NamedTuple):
    """What a kind of support finds its reactions from, on one component.

    Attributes:
        at_vertices: The force at each owned vertex, divided by the number of supports that hold it.
        on_rows: The multipliers of the rows that this kind added, in their order.
        contact: The total contact force of each obstacle, by its index in `bcs`.
    """

    at_vertices: Array
    on_rows: Array
    contact: dict[int, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Support:
    """An entry of `bcs`, as `clamped` and its like return it.

    A problem calls `place`, which gives a copy for each scalar component. A subclass overrides
    only what it needs: by default a support does nothing. Methods are collective. The class methods
    get all supports of their class on one component, since those may overlap.

    Attributes:
        kind: The name of the function that makes it, for messages and legends.
        space: The field or component that it acts on, or ``None`` for the first C¹ field.
        value: The deflection that it prescribes, or ``None`` for zero.
        slope: The outward slope that it prescribes, or ``None`` for that of `value`.
        curved: Whether its straight edges stand for a curve, or ``None`` if that was left unsaid.
        index: Once placed, its position in `bcs`.
        label: Once placed, its name in messages.
        component: Once placed, the scalar component that it acts on.
        facets: Once placed, the owned and ghost facets that it acts on.
    """

    kind: ClassVar[str]
    space: Any = None
    value = slope = curved = cast(Any, None)
    index: int = 0
    label: str = ""
    component: int = 0
    facets: Facets = field(default_factory=lambda: NO_FACETS)

    @property
    def holds_value(self) -> bool:
        """Whether it fixes w, and so the tangential part of θ, all along its facets."""
        return False

    @property
    def holds_vertices(self) -> bool:
        """Whether it fixes w at the vertices of its facets."""
        return self.holds_value

    @property
    def holds_slope(self) -> bool:
        """Whether it fixes the normal part of θ along its facets."""
        return False

    @property
    def has_data(self) -> tuple[bool, bool]:
        """Whether its deflection, and whether its slope, may be other than zero."""
        slope = self.value if self.slope is None else self.slope
        return not is_zero(self.value), not is_zero(slope)

    def select(self, mesh: Mesh, seams: Facets = NO_FACETS) -> Facets:
        """The owned and ghost facets that it acts on. `seams` are the periodic facets."""
        return NO_FACETS

    def place(self, placement: Placement) -> list[Self]:
        """Check it against the problem, and make a copy with scalar data for each component."""
        try:
            facets = self.select(placement.geometry.mesh, placement.seams)
        except C1FreeError as error:
            raise C1FreeError(f"{self.label}: {error}") from None
        return [replace(self, component=k, facets=facets) for k in placement.components(self)[0]]

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: BoundaryConditions, space: ProductSpace
    ) -> Iterable[Constraint]:
        """The rows that they add to C x = g, each block with its target g."""
        return ()

    def springs(self, space: ProductSpace) -> list[Term]:
        """What it adds to the stiffness matrix, with its current data."""
        return []

    @classmethod
    def reactions(
        cls, placed: Sequence[Self], conditions: BoundaryConditions, forces: Forces
    ) -> list[Any]:
        """The force on each, the same on all ranks: a number, or an array of parts to be summed."""
        total = conditions.geometry.comm.allreduce
        return [total(forces.at_vertices @ conditions.held_vertices([s])) for s in placed]

    def check_unchanged(self, geometry: Geometry) -> None:
        """Refuse to solve again if data that are built into its rows have changed."""


def on_cells(geometry: Geometry, supports: Iterable[Support]) -> npt.NDArray[np.bool_]:
    """Whether any of these placed supports acts on each facet of each owned cell."""
    named = np.zeros(geometry.facet_map.size_local + geometry.facet_map.num_ghosts, dtype=bool)
    for support in supports:
        named[support.facets] = True
    return named[geometry.cell_facets]


def is_zero(data: Any) -> bool:
    """Whether data are zero for good. A Constant or a Function is not, since it may change."""
    return data is None or (isinstance(data, float | complex | np.ndarray) and not np.any(data))


def as_supports(bcs: Any) -> tuple[Any, ...]:
    """The supports and `fem.DirichletBC` in `bcs`, which is one, a sequence or ``None``."""
    if bcs is None:
        return ()
    supports = tuple(bcs) if np.iterable(bcs) else (bcs,)
    for support in supports:
        if not isinstance(support, Support | fem.DirichletBC):
            hint = " Call the function, as in clamped()." if callable(support) else ""
            raise C1FreeError(
                f"bcs holds an object of type {type(support).__name__}. Supports are made by "
                f"clamped, simply_supported, guided, point_support and fem.dirichletbc.{hint}"
            )
    return supports


def label(bcs: tuple[Any, ...], index: int) -> str:
    """An entry of `bcs` as it appears in messages."""
    kind = getattr(bcs[index], "kind", "A DirichletBC")
    return kind + (f" (bcs[{index}])" if len(bcs) > 1 else "")
