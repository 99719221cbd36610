"""Derivatives in the axes of a plate's own plane, however many coordinates its mesh has."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.related import host
from dolfinx_c1free.expressions.scalars import scalar_type
from dolfinx_c1free.expressions.terminals import Axes
from dolfinx_c1free.geometry.plane import plane_axes

# Cells that leave the axes by this angle have turned. A choice, above the tilt of rounded cells.
_TURNED = 1e-3


def mesh_of(expression: Expr, name: str = "The expression") -> Mesh:
    """The mesh on which an expression lives."""
    if not isinstance(expression, Expr):
        raise C1FreeError(
            f"{name} is of type {type(expression).__name__}. Pass a Function or a UFL expression."
        )
    domains = ufl.domain.extract_domains(expression)
    domain = domains[0] if len(domains) == 1 else host(domains)
    if domain is None:
        raise C1FreeError(
            f"{name} refers to {len(domains)} meshes. "
            "Build it from Functions, Constants and coordinates of the plate's mesh alone, or of "
            "meshes that its problem's entity_maps relate to it."
        )
    return Mesh(domain.ufl_cargo(), domain)


class Plane:
    """The line, plane or space of a mesh. Collective if the mesh has more coordinates."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._axes = None if mesh.geometry.dim == mesh.topology.dim else _axes(mesh)

    def components(self, f: Expr) -> Expr:
        """A vector or tensor with its last index along the axes."""
        return f if self._axes is None else ufl.dot(f, self._axes)

    def gradient(self, f: Expr) -> Expr:
        """The gradient, its last index along the axes."""
        return self.components(ufl.grad(f))

    def hessian(self, w: Expr) -> Expr:
        """The second derivatives of a scalar along the axes."""
        H = ufl.grad(ufl.grad(w))
        return H if self._axes is None else self.components(self.components(H).T)


def _axes(mesh: Mesh) -> Expr:
    """The matrix of `plane_axes` in UFL, which stays right if the mesh turns.

    It is a Constant for as long as the cells lie along it, and is then found from each cell's
    Jacobian by the same rule. Cell by cell from the start, rounded coordinates could decide between
    two choices of axes. Our own interpreter takes the current axes in place of all this.
    """
    axes = Axes(mesh, np.array(plane_axes(mesh)[0][: mesh.geometry.dim], scalar_type(), order="C"))
    J = ufl.Jacobian(mesh)
    if mesh.topology.dim == 1:
        line = J / ufl.sqrt(ufl.inner(J, J))
        along = ufl.real(ufl.inner(line, axes) ** 2) > np.cos(_TURNED) ** 2
        return ufl.conditional(along, axes, line)
    n = ufl.cross(J[:, 0], J[:, 1])
    n /= ufl.sqrt(ufl.dot(n, n))
    choices = []
    for largest in range(3):
        first = ufl.unit_vector((largest + 1) % 3, 3) - n[(largest + 1) % 3] * n
        first /= ufl.sqrt(ufl.dot(first, first))
        choices.append(
            ufl.as_tensor([first, ufl.sign(ufl.real(n[largest])) * ufl.cross(n, first)]).T
        )
    x, y, z = (ufl.real(abs(n[i]) * (1 + (2 - i) * 1e-9)) for i in range(3))
    turned = ufl.conditional(ufl.ge(y, z), choices[1], choices[2])
    turned = ufl.conditional(ufl.And(ufl.ge(x, y), ufl.ge(x, z)), choices[0], turned)
    tilt = ufl.dot(n, axes)
    return ufl.conditional(ufl.real(ufl.dot(tilt, tilt)) < _TURNED**2, axes, turned)


def plane_of(w: Expr) -> Plane:
    """The plane of a plate's deflection."""
    mesh = mesh_of(w, "w")
    if w.ufl_shape:
        raise C1FreeError(f"w has shape {w.ufl_shape}. Pass the scalar deflection.")
    if mesh.topology.dim != 2:
        raise C1FreeError(
            f"The mesh has dimension {mesh.topology.dim}, but a plate has dimension 2. Use "
            "forms.hessian, or write the form in UFL, as in EI * w.dx(0, 0) * v.dx(0, 0) * dx."
        )
    return Plane(mesh)
