"""The usual bilinear forms of plate theory, as plain UFL that can be scaled and added.

Each takes a Lagrange space W, and a measure that may confine it to tagged cells or edges.
`kirchhoff` and `beam` need a scalar space on a plane. The others take any dimension, and sum over
the components of a vector space. Coefficients may be numbers, Constants, Functions or UFL
expressions, real or complex. Below, w is the trial function and v the conjugate of the test
function. Call these on all ranks.
"""

from typing import Any

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.scalars import constant
from dolfinx_c1free.geometry.plane import is_surface
from dolfinx_c1free.plate import Material, beams, check_material
from dolfinx_c1free.plate.parameters import (
    Coefficient,
    Limits,
    is_scalar,
    square_matrix,
    symmetric_numbers,
)
from dolfinx_c1free.plate.plane import Plane

__all__ = ["beam", "biharmonic", "foundation", "hessian", "kirchhoff", "mass", "prestress"]


def biharmonic(W: fem.FunctionSpace, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫ Δw Δv. With free edges, use `hessian` or `kirchhoff`: this form does not hold them.

    Example:
        >>> w = c1free.solve(c1free.forms.biharmonic(W), L, [c1free.simply_supported()])
        >>> print(c1free.evaluate(w, [(0.5, 0.5)]).round(6))
        [0.004062]
    """
    w, v, dx = _arguments(W, dx)
    return ufl.inner(ufl.div(ufl.grad(w)), ufl.div(ufl.grad(v))) * dx


def hessian(W: fem.FunctionSpace, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫ ∇∇w : ∇∇v, a plate with D = 1 and ν = 0. On a surface, ∇∇ is the covariant Hessian.

    Example:
        >>> w = c1free.solve(c1free.forms.hessian(W), L, [c1free.clamped(west)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.125]
    """
    w, v, dx = _arguments(W, dx)
    hessians = [ufl.grad(ufl.grad(f)) for f in (w, v)]
    if is_surface(W.mesh):
        # ∇w turns with the surface, so its gradient has a normal part, which is left out.
        n, (*k, i, j) = ufl.CellNormal(W.mesh), ufl.indices(len(W.value_shape) + 2)
        normal = [ufl.as_tensor(H[(*k, i, j)] * n[i], (*k, j)) for H in hessians]
        return (ufl.inner(*hessians) - ufl.inner(*normal)) * dx
    return ufl.inner(*hessians) * dx


def kirchhoff(W: fem.FunctionSpace, material: Material, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """−∫ M(w) : ∇∇v, the bending stiffness of a material from `dolfinx_c1free.plate`.

    If the material has a `curvature`, the form includes its load, as a term without w. `solve`
    moves that to the right-hand side, and ``ufl.lhs`` gives the stiffness alone.

    Example:
        >>> material = c1free.plate.Isotropic(E=24.0, nu=0.0, thickness=1.0)
        >>> w = c1free.solve(c1free.forms.kirchhoff(W, material), L, [c1free.clamped(west)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.0625]
    """
    w, v, dx = _arguments(W, dx, vectors=False)
    check_material(material)
    return ufl.inner(-material.moments(w), Plane(W.mesh).hessian(v)) * dx


def beam(
    W: fem.FunctionSpace, measure: ufl.Measure, EI: Coefficient, GJ: Coefficient = 0.0
) -> ufl.Form:
    """∫ EI w_tt v_tt + GJ w_tn v_tn, a beam whose axis lies in the plate's mid-surface.

    Here w_tt = t·∇∇w·t and w_tn = t·∇∇w·n, with the edge's tangent and normal. So on a curved
    edge, bending and torsion are coupled as in a ring beam.

    Args:
        W: The plate's space.
        measure: ``ds`` along the boundary or ``dS`` inside, with a tag if it is not every edge.
        EI: The bending stiffness. If it differs between the cells of an edge, their mean counts.
        GJ: The torsional stiffness.

    Example:
        >>> sides = mesh.locate_entities_boundary(msh, 1, lambda x: abs(x[1] - 0.5) > 0.49)
        >>> ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, sides, 1))
        >>> beams = c1free.forms.beam(W, ds, EI=0.5)
        >>> w = c1free.solve(a + beams, L + 0.5 * v * ds, [c1free.clamped(west)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.125]
    """
    beams.check_measure(measure)
    w, v, measure = _arguments(W, measure, vectors=False)
    EI, GJ = beams.stiffness("EI", EI), beams.stiffness("GJ", GJ)
    (bending, twist), (test_bending, test_twist) = beams.curvatures(w), beams.curvatures(v)
    integrand = _on_mesh(W, EI) * ufl.inner(bending, test_bending)
    if isinstance(GJ, Expr) or GJ:
        integrand += _on_mesh(W, GJ) * ufl.inner(twist, test_twist)
    inside = measure.integral_type() == "interior_facet"
    return (ufl.avg(integrand) if inside else integrand) * measure


def mass(W: fem.FunctionSpace, density: Coefficient = 1.0, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫ ρ w v, where `density` is the mass per unit area: the material's times the thickness.

    Example:
        >>> b = c1free.forms.mass(W, density=4.0)
        >>> values, modes = c1free.eigensolve(a, b, [c1free.simply_supported()], count=1)
        >>> print((values / np.pi**4).round(3))
        [1.]
    """
    w, v, dx = _arguments(W, dx)
    density = Limits().not_negative("density", density)
    return _on_mesh(W, density) * ufl.inner(w, v) * dx


def foundation(W: fem.FunctionSpace, modulus: Coefficient, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫ k w v, a Winkler foundation whose `modulus` k is the pressure per unit deflection.

    Example:
        >>> w = c1free.solve(a + c1free.forms.foundation(W, 4.0), L)
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.25]
    """
    w, v, dx = _arguments(W, dx)
    return _on_mesh(W, Limits().finite("modulus", modulus)) * ufl.inner(w, v) * dx


def prestress(W: fem.FunctionSpace, N: Any, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫ (N ∇w) · ∇v, the stiffness that in-plane forces add.

    Args:
        W: The space.
        N: The membrane forces per unit length, positive in tension. A scalar acts equally in all
            directions. A symmetric matrix with a row for each dimension of the mesh is in the
            mesh's own axes. One with a row for each coordinate is in those coordinates.
        dx: The measure.

    Example:
        >>> b = -c1free.forms.prestress(W, [[-1, 0], [0, 0]])
        >>> factors, modes = c1free.eigensolve(a, b, [c1free.simply_supported()], count=1)
        >>> print((factors / np.pi**2).round(3))
        [4.]
    """
    w, v, dx = _arguments(W, dx)
    if is_scalar(N):
        tension = _on_mesh(W, Limits().finite("N", N))
        return tension * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx

    entries = square_matrix("N", N, {W.mesh.topology.dim, W.mesh.geometry.dim})
    if (numbers := symmetric_numbers("N", entries)) is not None:
        forces = constant(W.mesh, numbers)
    else:
        forces = _on_mesh(W, N if isinstance(N, Expr) else ufl.as_matrix(entries))
    gradient = Plane(W.mesh).gradient if len(entries) == W.mesh.topology.dim else ufl.grad
    return ufl.inner(ufl.dot(gradient(w), forces.T), gradient(v)) * dx


def _arguments(
    W: fem.FunctionSpace, dx: ufl.Measure, vectors: bool = True
) -> tuple[ufl.Argument, ufl.Argument, ufl.Measure]:
    remedy = 'Pass fem.functionspace(mesh, ("Lagrange", degree)).'
    if not isinstance(W, fem.FunctionSpace):
        raise C1FreeError(f"W is of type {type(W).__name__}. {remedy}")
    element = W.ufl_element()
    lagrange = element.family_name == "P" and not element.discontinuous and not W.component()
    if not lagrange or len(W.value_shape) > vectors:
        kind = "scalar or vector" if vectors else "scalar"
        raise C1FreeError(f"W is not a continuous, {kind} Lagrange space of its own. {remedy}")
    if not isinstance(dx, ufl.Measure):
        raise C1FreeError(
            f"dx is of type {type(dx).__name__}. Pass a measure, such as "
            'ufl.Measure("dx", subdomain_data=cell_tags)(tag).'
        )
    # UFL cannot guess the mesh if a coefficient is on another.
    return ufl.TrialFunction(W), ufl.TestFunction(W), dx(domain=dx.ufl_domain() or W.mesh)


def _on_mesh(W: fem.FunctionSpace, value: Coefficient) -> Expr:
    # UFL would reduce a form with a literal zero to one without arguments.
    return value if isinstance(value, Expr) else constant(W.mesh, value)
