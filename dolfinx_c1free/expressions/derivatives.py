"""Derivatives of scalar graphs in space, and by a Function."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import Node, Scalar, apply, is_complex, ordered
from dolfinx_c1free.expressions.related import Trace
from dolfinx_c1free.geometry.simplex import raised

# The derivative of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "Abs": lambda x, y: apply("sign", x),
    "Sqrt": lambda x, y: 0.5 * apply("power", x, -0.5),
    "Exp": lambda x, y: y,
    "Ln": lambda x, y: apply("power", x, -1.0),
    "Cos": lambda x, y: -apply("Sin", x),
    "Sin": lambda x, y: apply("Cos", x),
    "Tan": lambda x, y: 1.0 + y * y,
    "Cosh": lambda x, y: apply("Sinh", x),
    "Sinh": lambda x, y: apply("Cosh", x),
    "Tanh": lambda x, y: 1.0 - y * y,
    "Acos": lambda x, y: -apply("power", 1.0 - x * x, -0.5),
    "Asin": lambda x, y: apply("power", 1.0 - x * x, -0.5),
    "Atan": lambda x, y: apply("power", 1.0 + x * x, -1.0),
    "Erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("Exp", -(x * x)),
}
# The weights of the orders below and above in the derivative of a Bessel function.
_RECURRENCES = {
    "BesselJ": (0.5, -0.5),
    "BesselY": (0.5, -0.5),
    "BesselI": (0.5, 0.5),
    "BesselK": (-0.5, -0.5),
}


class Derivative:
    """Differentiates by the chain rule.

    Args:
        of_leaf: Gives the derivative of a leaf.
        mean_at_ties: Where both operands of a maximum or minimum are equal, take the mean of their
            derivatives. UFL takes the second one's, and so finds no stiffness in max_value(u, 0)
            at u = 0, where Newton's method starts.
    """

    def __init__(self, of_leaf: Callable[[Node], Scalar], *, mean_at_ties: bool = False) -> None:
        self._of_leaf, self._mean_at_ties = of_leaf, mean_at_ties
        self._known: dict[Node, Scalar] = {}

    def __call__(self, scalar: Scalar) -> Scalar:
        """The derivative."""
        if not isinstance(scalar, Node):
            return 0.0
        known = self._known
        for node in ordered([scalar], known):
            if node.operands:
                slopes = [known.get(x, 0.0) for x in node.operands]
                known[node] = chain_rule(node, slopes, self._mean_at_ties)
            else:
                known[node] = self._of_leaf(node)
        return known[scalar]


def along(direction: Sequence[Any], cosines: Sequence[Any], curved: bool) -> Derivative:
    """The derivative in a direction of space, as UFL takes it.

    Functions vary only along the mesh, while a formula in x varies off it too.

    Args:
        direction: Its three coordinates.
        cosines: Its components along the mesh's axes. On a surface both may depend on the cell, and
            are then functions of a leaf's side.
        curved: Whether cells may be curved, so that no derivative vanishes by its order.
    """

    def of_leaf(leaf: Node) -> Scalar:
        if not leaf.varies:
            return 0.0
        source, component, orders, side = leaf.data
        if leaf.kind == "geometry" and source == "SpatialCoordinate":
            return _on(direction[component[0]], side)
        # An argument's degree is left open, so that no derivative of it is dropped.
        lowest = int(leaf.kind == "argument")
        if leaf.kind == "function":
            part = source.components[component]
            if isinstance(source, Trace):
                raise source.refusal("it is differentiated")
            # Basix gives derivatives of about 1e20 in the second half of a split interval.
            if part.is_quadrature or (not part.polynomial and len(orders) == 1):
                raise C1FreeError(
                    f"The Function '{source.function.name}' has a "
                    f"{'quadrature' if part.is_quadrature else 'macro'} element, whose derivatives "
                    "are not available. Project it into a Lagrange space."
                )
            lowest = int(not part.polynomial)
        total: Scalar = 0.0
        for axis, cosine in enumerate(cosines):
            if cosine:
                data = leaf.data._replace(orders=raised(orders, axis))
                degree = max(leaf.degree - 1, lowest)
                total += _on(cosine, side) * leaf.graph.leaf(leaf.kind, data, degree, curved)
        return total

    return Derivative(of_leaf)


def _on(factor: Any, side: int | None) -> Scalar:
    return factor(side) if callable(factor) else factor


def chain_rule(node: Node, slopes: list[Scalar], mean_at_ties: bool) -> Scalar:
    """The derivative of an operation, from those of its operands."""
    kind = node.kind
    if all(slope == 0 for slope in slopes):
        return 0.0
    if kind in ("Conj", "Real", "Imag"):
        return apply(kind, slopes[0])
    if kind in ("Abs", "sign") and is_complex(z := node.operands[0]):
        # With s = z / |z|: d|z| = Re(s̄ dz), and ds = (dz − s² dz̄) / 2|z|.
        s, size, dz = apply("sign", z), apply("Abs", z), slopes[0]
        if kind == "Abs":
            return apply("Real", apply("Conj", s) * dz)
        scale = apply("where", apply("EQ", size, 0.0), 0.0, apply("divide", 0.5, size))
        return scale * (dz - s * s * apply("Conj", dz))
    if kind in _SLOPES:
        return _SLOPES[kind](node.operands[0], node) * slopes[0]
    if kind == "where":
        return apply("where", node.operands[0], *slopes[1:])
    a, b, da, db = node.operands[0], node.operands[-1], slopes[0], slopes[-1]
    if kind == "add":
        return da + db
    if kind == "multiply":
        return da * b + a * db
    if kind == "divide":
        return apply("divide", da - node * db, b)
    if kind == "power":
        return b * apply("power", a, b - 1.0) * da + node * apply("Ln", a) * db
    if kind == "Atan2":
        return (b * da - a * db) * apply("power", a * a + b * b, -1.0)
    if kind in ("MinValue", "MaxValue"):
        # The derivative follows the operand that was chosen, which is never one that is NaN.
        chosen = apply("where", apply("EQ", node, b), db, da)
        return (
            apply("where", apply("EQ", a, b), 0.5 * (da + db), chosen) if mean_at_ties else chosen
        )
    if kind in _RECURRENCES:
        below, above = _RECURRENCES[kind]
        return (below * apply(kind, a - 1.0, b) + above * apply(kind, a + 1.0, b)) * db
    return 0.0  # Signs and conditions are piecewise constant.
