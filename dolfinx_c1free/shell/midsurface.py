"""The mid-surface of a shell in UFL: its normal, its axes, and derivatives along them."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError, failing_together, format_point
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import require_real
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.plane import is_surface, plane_axes
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.plate.plane import Plane, mesh_of
from dolfinx_c1free.results import extreme

# An area element this small beside the largest has collapsed. A choice.
_COLLAPSED = 1e-5
# An axis within 0.1° of the normal has no projection to speak of. Abaqus draws the same line.
_NORMAL = np.sin(np.radians(0.1))


class MidSurface:
    """A mesh of triangles in space, or a map from a planar one. Collective.

    Attributes:
        position, normal, area, axes: As `Koiter` has them.
        tangents: The map's gradient along the axes of its mesh. None if there is no map.
        conormal: On an edge, the unit vector that leaves the cell at right angles to it.
        curvature: The second fundamental form n·∂ᵢⱼx.
        christoffel: aₖ·∂ᵢⱼx, for the axes aₖ and the ∂ᵢⱼ of `second_derivatives`.
    """

    def __init__(self, surface: Mesh | Expr, axis: Any) -> None:
        mesh = self.mesh = surface if isinstance(surface, Mesh) else _mesh_under(surface)
        if mesh.topology.dim != 2:
            raise C1FreeError(
                f"The mesh has dimension {mesh.topology.dim}. Give the surface over a mesh of "
                "triangles. For the surface of a solid, read it with skin=True."
            )
        self.position, self.tangents, self.area = surface, None, ufl.as_ufl(1.0)
        if surface is mesh:
            self.position = ufl.as_vector([*ufl.SpatialCoordinate(mesh), 0][:3])
        # The columns of `_steps` are the steps in the mesh that move the surface by its axes.
        if surface is mesh and mesh.geometry.dim == 3:
            self._gradient, self.normal = ufl.grad, ufl.CellNormal(mesh)
            if not is_surface(mesh):
                # On a flat mesh CellNormal follows each cell's numbering.
                upwards = ufl.as_vector(np.cross(*plane_axes(mesh)[0].T).tolist())
                self.normal *= ufl.sign(ufl.dot(self.normal, upwards))
            self.axes = self._steps = _projected(axis, self.normal)
            self.conormal = ufl.FacetNormal(mesh)
            self.curvature = -self.axes.T * self.slopes(self.normal)
            self.christoffel = ufl.zero(2, 2, 2)
            return

        plane = Plane(mesh)
        self._gradient, self.tangents = plane.gradient, plane.gradient(self.position)
        first, second = self.tangents[:, 0], self.tangents[:, 1]
        across = ufl.cross(first, second)
        length, area, self.normal = _norm(first), _norm(across), unit(across)
        self._steps = ufl.as_matrix(
            [[1 / length, -ufl.dot(first, second) / (length * area)], [0, length / area]]
        )
        if surface is not mesh:
            _check_regular(first, second)
            self.area = area
        if surface is mesh or axis is not None:
            self._steps *= (self.tangents * self._steps).T * _projected(axis, self.normal)
        self.axes = self.tangents * self._steps
        outwards = plane.components(ufl.FacetNormal(mesh))
        self.conormal = self.axes * unit(ufl.dot(outwards, self._steps))
        derivatives = self.second_derivatives(self.position)
        self.curvature = ufl.dot(self.normal, derivatives)
        self.christoffel = ufl.dot(self.axes.T, derivatives)

    def slopes(self, f: Expr) -> Expr:
        """The derivatives by length along the axes."""
        return ufl.dot(self._gradient(f), self._steps)

    def second_derivatives(self, f: Expr) -> Expr:
        """Those of a vector along the axes, shape (3, 2, 2). Without a map they are covariant."""
        H, T = self._gradient(self._gradient(f)), self._steps
        return ufl.as_tensor([T.T * H[k, :, :] * T for k in range(3)])


def unit(vector: Expr) -> Expr:
    """A vector over its length."""
    return vector / _norm(vector)


def unit_vector(numbers: Any, name: str) -> Array:
    """A user's three numbers over their length."""
    try:
        vector = np.array(numbers, dtype=float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise C1FreeError(f"{name} is {numbers!r}. Pass three numbers, not all zero.")
    return vector / np.linalg.norm(vector)


def _norm(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))


def _projected(axis: Any, normal: Expr) -> Expr:
    """The axes of the tangent plane whose first is the projection of `axis`."""
    if axis is None:
        x, z = (ufl.cross(normal, ufl.unit_vector(i, 3)) for i in (0, 2))
        second = ufl.conditional(ufl.real(ufl.dot(x, x)) > _NORMAL**2, x, z)
    else:
        if isinstance(axis, list | tuple) and any(isinstance(part, Expr) for part in axis):
            axis = ufl.as_vector(axis)
        if getattr(axis, "ufl_shape", None) != (3,):
            axis = ufl.as_vector(unit_vector(axis, "axis").tolist())
        second = ufl.cross(normal, axis)
        _check_tangential(mesh_of(normal), ufl.dot(second, second) / ufl.dot(axis, axis))
    second = unit(second)
    return ufl.as_tensor([ufl.cross(second, normal), second]).T


def _check_tangential(mesh: Mesh, squared_sine: Expr) -> None:
    """Refuse an axis that is normal to the shell over a whole cell. At a pole it may be."""
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    with failing_together(mesh.comm, "axis cannot be evaluated"):
        values = Tabulator(squared_sine, mesh)(cells, (np.eye(3)[:, 1:] + 1) / 4)
        require_real(values, "axis")
    corners = CellMap(mesh, cells[~(values > _NORMAL**2).any(axis=1)][:1]).vertices
    if place := least(mesh.comm, map(format_point, corners.mean(axis=1))):
        raise C1FreeError(
            f"axis is zero or normal to the shell in the cell at {place}. Pass another, which may "
            "vary from face to face with ufl.conditional."
        )


def _check_regular(first: Expr, second: Expr) -> None:
    """Refuse a surface whose two tangents are dependent anywhere. Collective."""
    across = ufl.cross(first, second)
    try:
        largest = extreme(ufl.dot(first, first) * ufl.dot(second, second), "max")
    except C1FreeError as error:
        raise C1FreeError(f"The surface's tangents cannot be used. {error}") from None
    # The square is smooth where the surface folds over, so the search finds its zero.
    least = extreme(ufl.dot(across, across), "min")
    if least.value <= _COLLAPSED**2 * largest.value:
        raise C1FreeError(
            f"The surface is degenerate at {format_point(least.point.round(8))} of the mesh: its "
            "tangents vanish or are parallel there, as at a pole or a fold. Cut that place out, "
            "or describe the surface otherwise: a dome by its stereographic projection, say."
        )


def _mesh_under(surface: Any) -> Mesh:
    mesh = mesh_of(surface, "surface")
    if surface.ufl_shape != (3,) or ufl.algorithms.extract_arguments(surface):
        raise C1FreeError(
            "surface is not a known vector of three components. Pass a mesh, or a point in space "
            "for each point of a planar one, as in ufl.as_vector([x, y, x * y])."
        )
    return mesh
