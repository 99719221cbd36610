"""The nearest C¹ function to given data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Complex
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Zero
from ufl.core.expr import Expr

from dolfinx_c1free.conditions.kinds import Hinge
from dolfinx_c1free.conditions.support import as_supports
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import number
from dolfinx_c1free.expressions.scalars import constant
from dolfinx_c1free.geometry.plane import bounds, is_surface
from dolfinx_c1free.problems.discrete.variational import is_list
from dolfinx_c1free.problems.linear import solve
from dolfinx_c1free.spaces.fields import Fields, is_lagrange

_NORMS = ("L2", "H1", "H2")


def project(
    expression: Any,
    W: Any,
    bcs: Sequence[Any] = (),
    *,
    smooth: Sequence[bool] | None = None,
    family: str = "morgan-scott",
    norm: str = "L2",
    petsc_options: Mapping[str, Any] | None = None,
    entity_maps: Any = None,
) -> Any:
    """Return the C¹ function nearest to an expression, among those the supports allow. Collective.

    Initial data need this: an interpolant has kinks, whose bending energy is infinite.

    Args:
        expression: A number, or a Function or UFL expression on the mesh of W, with its shape.
            For a list of spaces, a list of these.
        W: A scalar, vector or mixed Lagrange space, or a list of spaces.
        bcs: Supports, with any values and slopes.
        smooth: Whether each field is C¹. By default all continuous ones of degree 2 or more are.
        family: ``"morgan-scott"`` or ``"argyris"``.
        norm: ``"L2"``, ``"H1"`` or ``"H2"``. Derivatives are taken cell by cell, and scaled by
            the size of the plate, so that the result does not depend on the units.
        petsc_options: As for `LinearProblem`.
        entity_maps: Likewise. With them the expression may be on the parent of the mesh of W.

    Example:
        >>> w = c1free.project(x[0] ** 2 * x[1], W, [c1free.clamped(west)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.5]
    """
    if norm not in _NORMS:
        raise C1FreeError(f"The norm is {norm!r}. Choose 'L2', 'H1' or 'H2'.")
    W = W.ufl_sub_spaces() if isinstance(W, ufl.MixedFunctionSpace) else W
    spaces, given = (W, expression) if is_list(W) else ([W], [expression])
    if not all(isinstance(space, fem.FunctionSpace) for space in spaces) or not spaces:
        raise C1FreeError('W is not a space. Pass fem.functionspace(mesh, ("Lagrange", degree)).')
    if not is_list(given) or len(given) != len(spaces):
        raise C1FreeError(f"Give a list of {len(spaces)} expressions, one for each space.")
    fields = Fields(spaces)
    native = [is_lagrange(space) for space in spaces]
    able = [
        native[f.block] and f.element.degree > 1 and not f.element.discontinuous for f in fields
    ]
    smooth = able if smooth is None and any(able) else smooth
    area = fem.Constant(fields.mesh, np.square(np.diff(bounds(fields.mesh), axis=0)).sum())
    pairs = [_forms(*pair, area, _NORMS.index(norm)) for pair in zip(given, spaces, strict=True)]
    a = [[pair[0] if pair is own else None for pair in pairs] for own in pairs]
    options: Any = {"smooth": smooth, "family": family, "petsc_options": petsc_options}
    # A hinge lets the slope jump. Its spring is no part of the norm.
    bcs = [replace(bc, stiffness=0.0) if isinstance(bc, Hinge) else bc for bc in as_supports(bcs)]
    found = solve(a, [L for _, L in pairs], bcs, entity_maps=entity_maps, **options)
    if is_list(W):
        return found
    found[0].name = "w"
    return found[0]


def _forms(
    expression: Any, W: fem.FunctionSpace, area: fem.Constant, order: int
) -> tuple[Any, Any]:
    """The inner product up to an order of derivatives, and the expression's product with v."""
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    if isinstance(expression, Complex):
        expression = constant(W.mesh, np.full(v.ufl_shape, number(expression)))
    elif v.ufl_shape and (is_list(expression) or isinstance(expression, np.ndarray)):
        expression = ufl.as_tensor(list(expression))
    if (
        not isinstance(expression, Expr)
        or expression.ufl_shape != v.ufl_shape
        or expression.ufl_free_indices
    ):
        raise C1FreeError(
            f"The expression must be a number, or a {'' if v.ufl_shape else 'scalar '}Function or "
            "UFL expression of the shape of W. Write a formula in terms of "
            "ufl.SpatialCoordinate(mesh)."
        )
    dx, f, on_surface = ufl.dx(W.mesh), expression, is_surface(W.mesh)
    # A zero of W gives the load at least the matrix's rule. UFL takes exp(x) for a cubic.
    a, L = ufl.inner(w, v) * dx, ufl.inner(f + fem.Function(W, dtype=np.float64), v) * dx
    for power in range(1, order + 1):
        w, v = ufl.grad(w), ufl.grad(v)
        a += area**power * ufl.inner(w, v) * dx
        # UFL cannot differentiate what has no mesh, as a bare number or the gradient of a constant.
        if ufl.domain.extract_domains(f) and not isinstance(f := ufl.grad(f), Zero):
            if on_surface:
                # UFL differentiates a formula in x along the normal too.
                n = ufl.CellNormal(W.mesh)
                f -= ufl.outer(ufl.conj(ufl.dot(f, n)), n)
            L += area**power * ufl.inner(f, v) * dx
    return a, L
