"""From the user's `bcs` to scalar supports on facets, and to the choice of the C¹ fields."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from dolfinx_c1free.conditions.frames import bent_facets
from dolfinx_c1free.conditions.kinds import EdgeSupport, Hinge, Periodic, PointSupport
from dolfinx_c1free.conditions.kinds.crease import unfolded_creases
from dolfinx_c1free.conditions.kinds.dirichlet import Dirichlet
from dolfinx_c1free.conditions.kinds.shell_hinge import crease_supports
from dolfinx_c1free.conditions.periodic import Periodicity
from dolfinx_c1free.conditions.support import Support, label
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import number
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.nodes import Nodes


def smooth_components(
    fields: Fields, bcs: tuple[Any, ...], bending: Sequence[bool], smooth: Any
) -> list[int]:
    """The C¹ components: those of the fields that the user's `smooth` names.

    By default a field is C¹ if its diagonal block has second derivatives (`bending`) or a support
    names it. If no field is, the first one is.
    """
    if smooth is None:
        named = {
            k
            for index, bc in enumerate(bcs)
            if isinstance(bc, Support) and bc.space is not None
            for k in fields.components_of(bc.space, label(bcs, index))[0]
        }
        smooth = [b or bool(named & {*f.components}) for b, f in zip(bending, fields, strict=True)]
        smooth[[field.companion for field in fields].index(False)] |= not any(smooth)
    flags = [smooth] if isinstance(smooth, bool) else smooth
    if np.shape(flags) != (len(fields),) or np.asarray(flags).dtype != bool:
        raise C1FreeError(
            f"smooth is {smooth!r}. Give True or False for each of the {len(fields)} fields."
        )
    return [k for flag, field in zip(flags, fields, strict=True) if flag for k in field.components]


class Placement:
    """Which facets and components each entry of `bcs` acts on, on the user's mesh. Collective.

    Attributes:
        splines: The C¹ components.
        shifts: Those of the periodic supports.
        seams: The periodic facets of the owned cells.
        bent: Whether each facet of each owned cell is curved.
        vertices: The mesh's vertices, with periodic images made one.
        placed: Every support on each of its components, in the order of `bcs`.
        supports: For each spline, the edge supports and point supports among them.
        hinges: For each spline, the hinges among them.
    """

    def __init__(
        self,
        geometry: Geometry,
        fields: Fields,
        splines: Sequence[int],
        bcs: tuple[Any, ...],
        nonlinear: bool,
    ) -> None:
        if not agree(geometry.comm, [type(bc) for bc in bcs]):
            raise C1FreeError(
                "The ranks passed different numbers of supports. Pass every support on every rank, "
                "with an empty array of facets where a rank has none."
            )
        self.geometry, self.fields, self.splines = geometry, fields, splines
        self.bcs, self.nonlinear = bcs, nonlinear
        self.shifts = [bc.shift for bc in bcs if isinstance(bc, Periodic)]
        if geometry.surface and (self.shifts or any(getattr(bc, "curved", None) for bc in bcs)):
            raise C1FreeError(
                "periodic is not available on a surface. Mesh whole periods, or use symmetry."
                if self.shifts
                else "curved=True is not available on a surface. Use meshing.curve instead."
            )
        self.periodicity = Periodicity(geometry, self.shifts)
        self.seams, self.bent = geometry.cell_facets[self.periodicity.paired], bent_facets(geometry)
        vertices = Nodes(geometry.comm, geometry.vertex_map, geometry.cell_vertices)
        self.vertices = self.periodicity.glued(vertices, geometry.simplex.lagrange(1))
        self.dirichlet = Dirichlet(geometry, fields, bcs)

        self.placed = [support for k in splines for support in self.dirichlet.as_supports(k)]
        for index, bc in enumerate(bcs):
            if isinstance(bc, Support):
                self.placed += replace(bc, index=index, label=label(bcs, index)).place(self)
        self.placed.sort(key=lambda support: support.index)
        if geometry.surface:
            self.placed += crease_supports(self, geometry.surface.creases)
            self.placed += unfolded_creases(self)
        self.supports = {k: self._of_kind(EdgeSupport | PointSupport, k) for k in splines}
        self.hinges = {k: self._of_kind(Hinge, k) for k in splines}

    def _of_kind(self, kind: Any, k: int) -> tuple[Any, ...]:
        """The placed supports of a class on the component k."""
        return tuple(s for s in self.placed if isinstance(s, kind) and s.component == k)

    def components(self, support: Support) -> tuple[range, tuple[int, ...]]:
        """The components that a support acts on, and the shape that they make up."""
        if support.space is not None:
            components, shape = self.fields.components_of(support.space, support.label)
        elif self.splines:
            field = self.fields.of_component[self.splines[0]]
            components, shape = field.components, field.shape
        if not self.splines or not {*components} <= {*self.splines}:
            raise C1FreeError(
                f"{support.label} acts on a field that is not C¹. Change `smooth`, or use "
                "fem.dirichletbc."
            )
        return components, shape

    def by_component(self, support: Support, name: str, noun: str = "", points: int = 0) -> list:
        """The attribute `name` of a support, as scalar data for each of its components.

        A number serves them all. Data at `points` may have a leading axis of that length.
        """
        data, shape = getattr(support, name), self.components(support)[1]
        indices = list(np.ndindex(shape))
        if data is None or isinstance(data, float | complex):
            return [data] * len(indices)
        found = data.shape if isinstance(data, np.ndarray) else data.ufl_shape
        if found == shape:
            parts = [data[index] if shape else data for index in indices]
            parts = [number(part) if isinstance(part, np.number) else part for part in parts]
            numbers = ufl.classes.Zero | ufl.classes.RealValue
            return [float(part) if isinstance(part, numbers) else part for part in parts]
        if points and isinstance(data, np.ndarray) and found == (points, *shape):
            return [data[:, *index] for index in indices]
        wanted = f"of its field's shape {shape}" if shape else "scalar"
        remedy = "one value for all points, or one for each" if points else "one of that shape"
        raise C1FreeError(
            f"The {noun or name} of {support.label} is not {wanted}: it has shape {found}. "
            f"Pass {remedy}, or name the components that it is for with `space`."
        )
