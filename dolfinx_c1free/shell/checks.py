"""What a shell assumes of its surface, and of the supports that it is solved with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type
from ufl.core.expr import Expr

from dolfinx_c1free.conditions.assumptions import Assumptions
from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.kinds.shell_hinge import AngleSupport
from dolfinx_c1free.conditions.kinds.sides import EdgeSides
from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.errors import warn
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import greatest
from dolfinx_c1free.plate import Material
from dolfinx_c1free.plate.plane import Plane
from dolfinx_c1free.shell.midsurface import MidSurface
from dolfinx_c1free.spaces.fields import Fields

# A relative jump in a surface's tangents above this is a crease. A choice, well above what
# six-digit coordinates leave.
_CREASE = 1e-4
# Where edges are checked: off the middle, at which the jump of an interpolant may vanish.
_SAMPLES = np.array([0.3, 0.7])
_UNIT_STRAINS = [[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]
# A joint that has turned by more, in radians, is not as it was at rest. A choice.
_TURNED = 0.05
# A relative step in the membrane stiffness above this draws a warning. Measured on a strip, the
# forces beside a step are off by about half its size.
_STEP = 0.05
# A surface may miss a plane of symmetry by this angle. A choice, which a projected surface meets.
_ASKEW = 1e-3
# A surface ripples if (jump in curvature) h² / thickness is above the first number, on more than
# the second share of the edges. Measured on an arch: at 3 the moments are off by 0.5%, at 30 by
# 17%. A true jump in curvature, as from a cylinder to its head, lies on few edges.
_RIPPLE, _RIPPLED_EDGES = 5.0, 0.2
_FROM_DATA = (
    "Use c1free.project on heights that are interpolated at degree 3 or more, or pass a smooth "
    "surface through the vertices with c1free.solve(forms.hessian(W), None, "
    "[point_support(vertices, value=heights)])."
)
_JOINT = "Name such edges in shell.joint."


class ShellAssumptions(Assumptions):
    """A C¹ displacement has continuous strains, so the surface and the section must be smooth.

    Attributes:
        middle: The shell's mid-surface.
        material: Its material.
        displacement: That of an energy for large rotations, or else None.
    """

    def __init__(self, middle: MidSurface, material: Material, displacement: Expr | None) -> None:
        super().__init__(middle.mesh, default_scalar_type(1))
        self.middle, self.material, self.displacement = middle, material, displacement

    @classmethod
    def check(
        cls, parts: Mapping[Any, npt.NDArray], conditions: BoundaryConditions, fields: Fields
    ) -> None:
        """Warn of creases, steps, ripples, and a period or a symmetry that the surface lacks."""
        geometry, first = conditions.geometry, next(iter(parts))
        # Several terms of one shell count once.
        sections: dict[tuple[MidSurface, Material], npt.NDArray] = {}
        for part, cells in parts.items():
            key = part.middle, part.material
            sections[key] = sections.get(key, False) | cells
        for support in (s for s in conditions.placed if isinstance(s, AngleSupport) and s.acts):
            support.sections[:] = [(abs(_rigidity(m)), cells) for (_, m), cells in sections.items()]
            for u in {part.displacement: None for part in parts} if not support.nonlinear else ():
                _check_unturned(geometry, support, first.middle, u)
        if len({middle.position for middle, _ in sections}) > 1:
            return warn(
                "The form adds shells on different surfaces. Where they meet, a crease goes "
                "unnoticed, and shell.joint and shell.hinge are wrong. Give them all one surface, "
                "with ufl.conditional."
            )
        components = [k for k in conditions.splines if fields.of_component[k].shape == (3,)][:3]
        sides = EdgeSides(geometry, conditions.periodicity, np.ones_like(geometry.exterior))
        hinges = (h for k in components or conditions.splines for h in conditions.hinges[k])
        smooth, tangents = ~on_cells(geometry, hinges).ravel(), first.middle.tangents

        # The surface's derivatives along the mesh's edge, and out of the cell.
        if tangents is None:
            outwards = first.middle.conormal
            steps = ufl.as_tensor([ufl.cross(first.middle.normal, outwards), outwards])
        else:
            plane = Plane(geometry.mesh)
            outwards = plane.components(ufl.FacetNormal(geometry.mesh))
            steps = ufl.as_tensor([tangents * ufl.perp(outwards), tangents * outwards])
        steps = sides.sample(steps, _SAMPLES)
        if tangents is not None:
            smooth &= _check_creases(conditions, steps, sides.across(steps), smooth)
        if components:
            _check_symmetry(conditions, components, steps / _norms(steps, 3)[..., None])

        membrane = np.zeros((len(sides.cells), len(_SAMPLES), len(_UNIT_STRAINS), 2, 2))
        for (_, material), cells in sections.items():
            forces = [material.elastic_forces(ufl.as_matrix(strain)) for strain in _UNIT_STRAINS]
            own = cells[sides.cells]
            membrane[own] += sides.sample(ufl.real(ufl.as_tensor(forces)), _SAMPLES)[own]
        if found := _worst(geometry, smooth * sides.jumps(membrane), _STEP):
            warn(
                "The shell's membrane stiffness steps by a share of {:.2g} across the edge at {} "
                "of the mesh. The strain must jump there, which that of a C¹ displacement cannot, "
                "so the forces beside it come out wrong. ".format(*found)
                + _JOINT
            )
        if ufl.algorithms.extract_coefficients(first.middle.position):
            bending = ufl.dot(first.middle.normal, plane.gradient(tangents))
            bending = sides.sample(bending / first.material.thickness, _SAMPLES)
            _check_ripples(geometry, sides, bending, smooth)


def _rigidity(material: Material) -> Expr:
    """The mean bending stiffness along the two axes."""
    return -ufl.tr(material.elastic_moments(ufl.Identity(2))) / 2


def _check_unturned(
    geometry: Geometry, support: AngleSupport, middle: MidSurface, u: Expr | None
) -> None:
    """Warn if a linear problem has the tangent of a shell whose joints have turned."""
    if u is None:
        return
    slopes = _norms(support.sides.sample(abs(middle.slopes(u)), _SAMPLES), 2).max(axis=1)
    errors = np.zeros(geometry.exterior.shape)
    errors[support.sides.cells, support.sides.facets] = slopes
    if found := _worst(geometry, errors.ravel(), _TURNED):
        warn(
            "The shell has turned by {:.2g} at {}, where this linear problem takes".format(*found)
            + f" {support.label} as it was at rest. The result is only as good as that is small. "
            "NonlinearProblem and continuation follow joints through large rotations."
        )


def _check_creases(
    conditions: BoundaryConditions, steps: Array, others: Array, rigid: npt.NDArray
) -> npt.NDArray[np.bool_]:
    """Warn where two sides' `steps` are not opposite, and return the inner sides where they are.

    At a hinge, which is not `rigid`, only the steps along the edge need be.
    """
    geometry, seam = conditions.geometry, conditions.periodicity.paired.ravel()
    inner = seam | ~geometry.exterior.ravel()
    along, across = (_norms(steps + others, 3) / _norms(steps, 3)).max(axis=1).T * inner
    if found := _worst(geometry, seam * np.maximum(along, rigid * across), _CREASE):
        warn(
            "The surface lacks the period that periodic assumes: its tangents differ by a share "
            "of {:.1e} between the edge at {} of the mesh and its image. periodic makes the "
            "displacement alike in x, y and z, so it cannot join the sides of a sector. Mesh the "
            "whole ring, or a quarter between planes of symmetry.".format(*found)
            + " If the seam is a fold, name it in shell.joint."
            * (_worst(geometry, seam * along, _CREASE) is None)
        )
    jumps = np.maximum(along, across)
    if found := _worst(geometry, ~seam * rigid * jumps, _CREASE):
        warn(
            "The surface is not C¹: its tangents jump by a share of {:.1e} across the edge at {} "
            "of the mesh, so the shell comes out too stiff. ".format(*found)
            + f"If it stands for a smooth surface: {_FROM_DATA} If it has folds: {_JOINT}"
        )
    return inner & (jumps <= _CREASE)


def _check_ripples(
    geometry: Geometry, sides: EdgeSides, curvatures: Array, counted: npt.NDArray
) -> None:
    """Warn if n·∇∇surface / thickness, sampled on the sides, jumps sharply across many of them."""
    jumps = _norms(curvatures - sides.across(curvatures), 2).max(axis=1)
    rippled = counted & (jumps * geometry.diameters[sides.cells] ** 2 > _RIPPLE)
    count, total = geometry.comm.allreduce(np.array([rippled.sum(), counted.sum()]))
    if count > _RIPPLED_EDGES * total:
        warn(
            f"The surface ripples: its curvature jumps sharply across {count / total:.0%} of the "
            "edges, as in the projection of a faceted surface. A thin shell feels that like "
            f"corrugations. {_FROM_DATA}"
        )


def _check_symmetry(conditions: BoundaryConditions, components: Any, steps: Array) -> None:
    """Warn where supports mirror the displacement in a plane that does not mirror the surface.

    They do so where each component has either its value or its slope held, and one differs from
    the other two. The edge must then lie in the plane normal to that axis, and a step across the
    mesh's edge must follow the axis. `steps` has those two unit vectors on each side.
    """
    geometry = conditions.geometry
    values, slopes = (
        np.column_stack(
            [
                on_cells(geometry, (s for s in conditions.supports[k] if getattr(s, flag))).ravel()
                for k in components
            ]
        )
        for flag in ("holds_value", "holds_slope")
    )
    axis = np.where(values.sum(axis=1, keepdims=True) == 1, values, slopes)
    mirrored = (values != slopes).all(axis=1) & (axis.sum(axis=1) == 1)
    astray = _norms(steps * np.stack([axis, ~axis], axis=1)[:, None], 3).max(axis=(1, 2))
    if found := _worst(geometry, mirrored * astray, _ASKEW):
        warn(
            "The supports make a plane of symmetry of the edge at {1} of the mesh, but the surface "
            "misses that symmetry by a share of {0:.1e}. The edge must lie in a plane normal to x, "
            "y or z, and a step straight across the mesh's edge must move the surface along that "
            "axis. Use shell.symmetry, which takes any plane.".format(*found)
        )


def _norms(values: Array, first: int) -> Array:
    """Euclidean norms over the axes from `first` on."""
    return np.sqrt((values**2).sum(axis=tuple(range(first, values.ndim))))


def _worst(geometry: Geometry, errors: Array, limit: float) -> tuple[float, str] | None:
    """The largest error above a limit on any edge of any cell, and that edge's middle."""
    found = []
    if (errors > limit).any():
        cell, facet = divmod(int(np.nanargmax(errors)), 3)
        middle = geometry.corners[cell, geometry.simplex.facets[facet]].mean(axis=0)
        found.append((np.nanmax(errors), geometry.describe(middle)))
    return greatest(geometry.comm, found)
