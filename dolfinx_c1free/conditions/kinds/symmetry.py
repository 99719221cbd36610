"""A plane of symmetry of a shell: its edge stays in the plane, and does not turn about itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_c1free.conditions.kinds.directed_support import DirectedSupport
from dolfinx_c1free.conditions.kinds.shell_hinge import AngleSupport
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import greatest
from dolfinx_c1free.topology.entities import Facets
from dolfinx_c1free.topology.selection import NO_FACETS, select_facets

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.placing import Placement

# Choices: the share of their extent by which the edges may leave the plane, and the angle by which
# the shell may miss its normal, as coarse second-order cells do.
_OFF_PLANE, _OBLIQUE = 1e-3, 0.05
_SAMPLES = np.array([0, 0.5, 1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Symmetry(AngleSupport):
    """A joint with the plane, whose normal is `mirror`, and a support along that normal.

    Attributes:
        surface: The shell's.
        conormal: Its unit vector that leaves an edge at right angles.
    """

    kind = "symmetry"
    where: Any
    surface: Any
    conormal: Any

    def select(self, mesh: Mesh, seams: Facets = NO_FACETS) -> Facets:
        """Those that `where` names."""
        return select_facets(mesh, self.where, seams=seams)

    def place(self, placement: Placement) -> list[Any]:
        """Find the plane."""
        placed = super().place(placement)
        normal = self._normal(placement, placed[0].sides)
        along = DirectedSupport(
            where=placed[0].facets,
            direction=ufl.as_vector(normal.tolist()),
            space=self.space,
            index=self.index,
            label=self.label,
        )
        return [*(replace(s, mirror=normal) for s in placed), *along.place(placement)]

    def _normal(self, placement: Placement, sides: Any) -> Array:
        """The normal of the plane through the edges. If they are in line, the shell's conormal."""
        geometry, total, positions = placement.geometry, placement.geometry.comm.allreduce, _SAMPLES
        both = sides.sample(ufl.as_vector([*self.surface, *self.conormal]), positions)
        x, conormals = np.hsplit(both.reshape(-1, 6), 2)
        count = total(len(x))
        x -= total(x.sum(axis=0)) / count
        spread, leaving = total(x.T @ x) / count, total(conormals.T @ conormals) / count
        extent, normal = np.sqrt(spread.trace()), self.mirror
        if normal is None:
            variances, axes = np.linalg.eigh(spread)
            thin = axes[:, : 1 + (variances[1] < (_OFF_PLANE * extent) ** 2)]
            normal = thin @ np.linalg.eigh(thin.T @ leaving @ thin)[1][:, -1]
        sines = np.linalg.norm(np.cross(conormals, normal), axis=1)
        one_each = "Give each plane a symmetry of its own"
        for faulty, message in (
            (np.abs(x @ normal) > _OFF_PLANE * extent, f"do not lie in one plane. {one_each}."),
            (
                (np.abs(conormals @ normal) < _OBLIQUE) | (sides.pairs.counts > 0).repeat(3),
                f"do not end the shell where it would cross their plane. {one_each}, on the edges "
                "that it cuts.",
            ),
            (
                (sines > _OBLIQUE) & (self.mirror is None),
                f"do not meet their plane at right angles. {one_each}, and if the shell has a fold "
                "there, pass the plane's `normal`.",
            ),
        ):
            middles = sides.ends.mean(axis=1).repeat(3, axis=0)[faulty]
            if place := greatest(geometry.comm, [geometry.describe(x) for x in middles[:1]]):
                raise C1FreeError(f"The edges of {self.label}, as at {place}, {message}")
        return normal
