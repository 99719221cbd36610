"""From UFL expressions to arrays of scalar graphs."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from numbers import Complex
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.core.expr import Expr

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.algebra import RULES
from dolfinx_c1free.expressions.derivatives import Derivative, along
from dolfinx_c1free.expressions.graph import Graph, Node, Scalar, number
from dolfinx_c1free.expressions.related import known_maps
from dolfinx_c1free.expressions.sides import Sides
from dolfinx_c1free.expressions.terminals import Axes, Terminals, unsupported
from dolfinx_c1free.geometry.simplex import Array

_LOWERED = ("Deviatoric", "Cross", "Perp", "Determinant", "Cofactor", "Inverse", "Curl")
_GRADIENTS = ("Grad", "Div", "NablaGrad", "NablaDiv")
_RESTRICTIONS = ("PositiveRestricted", "NegativeRestricted")
_LABELS = (ufl.classes.MultiIndex, ufl.classes.Label)


class Scalariser:
    """Turns expressions on one mesh into scalars of one graph.

    Tensor algebra and derivatives are carried out, which leaves operations on `Leaf`s. A Function
    is taken from side 1 only where side 0 cannot give its value. Arguments keep their side.

    Args:
        domain: The mesh's UFL domain.
        axes: The mesh's axes, shape (3, tdim), or (3, 3) on a surface.
        own: On interior facets, the restriction "+" or "-" that is side 0. Elsewhere None.
        graph: One to share with another scalariser.
        entity_maps: For Functions on other meshes. By default, those of problems on this mesh.
    """

    def __init__(
        self,
        domain: ufl.Mesh,
        axes: Array,
        *,
        own: str | None = None,
        graph: Graph | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._domain, self.graph = domain, graph or Graph()
        # A cycle would keep the forms, and so their mesh, until Python next collects garbage.
        myself = weakref.proxy(self)
        maps = known_maps.get(domain, ()) if entity_maps is None else entity_maps
        self._terminals = Terminals(domain, axes, self.graph, lambda *x: myself._convert(*x), maps)
        self._sides = None if own is None else Sides(own, self._terminals)

        def partials(directions: npt.NDArray, cosines: npt.NDArray) -> list[Derivative]:
            pairs = zip(directions.tolist(), cosines.tolist(), strict=False)
            return [along(*pair, self._terminals.curved) for pair in pairs]

        tangents = duals = axes
        if self._terminals.on_surface:
            on = cache(self._terminals.tangents)
            entries = [lambda side, i=i: on(side)[i[0]][i[1:]] for i in np.ndindex(2, 3, 2)]
            tangents, duals = np.reshape(np.array(entries), (2, 3, 2))
        self._partials = partials(np.eye(compat.geometric_dimension(domain), 3), duals)
        self._along_axes = partials(tangents.T, np.eye(tangents.shape[1]))
        # By identity, since comparing expressions is slow. Holding each keeps its id unique.
        self._known: dict[int | None, dict[int, tuple[Expr, npt.NDArray]]] = defaultdict(dict)

    def __call__(self, expression: Any) -> npt.NDArray:
        """The components of a UFL expression, a number, or nested lists of them."""
        if isinstance(expression, Expr):
            if isinstance(expression, ufl.classes.Condition):
                raise C1FreeError("A condition has no value. Use ufl.conditional(condition, 1, 0).")
            if expression.ufl_free_indices:
                raise C1FreeError("The expression has free indices. Wrap it in ufl.as_tensor.")
            if self._sides is None:
                return self._convert(expression, 0)
            return self._sides.settle(self._convert(expression, None))
        if isinstance(expression, np.ndarray):
            return self(expression.tolist())
        if isinstance(expression, list | tuple):
            rows = [self(row) for row in expression]
            if len({row.shape for row in rows}) != 1:
                raise C1FreeError("The list is empty or ragged. Give entries of one shape.")
            return np.stack(rows)
        if isinstance(expression, Complex):
            return np.array(number(expression), dtype=object)
        raise C1FreeError(
            f"Expected a number, a Function, a Constant or a UFL expression, not "
            f"{type(expression).__name__}. Write a formula with ufl.SpatialCoordinate."
        )

    def _convert(self, root: Expr, side: int | None) -> npt.NDArray:
        # No recursion: the sum of a long series is deeper than Python's stack.
        known, stack = self._known[side], [root]
        while stack:
            node = stack[-1]
            if id(node) in known:
                stack.pop()
                continue
            name, operands = node._ufl_class_.__name__, node.ufl_operands
            if self._sides and isinstance(node, ufl.classes.GeometricQuantity):
                array = self._sides.quantity(node, side)
            elif node._ufl_is_terminal_:
                array = self._terminals(node, side)
            elif name == "Conditional" and isinstance(operands[1], Axes):
                # Its other branch is for DOLFINx, to which the Constant may be out of date.
                array = self._terminals(operands[1], side)
            elif name in _RESTRICTIONS:
                array = self._convert(operands[0], self._side(node))
            elif name == "CoefficientDerivative" and _is_plain(node):
                array = self._variation(node, side)
            elif name in ("CoefficientDerivative", "VariableDerivative"):
                array = self._convert(expand_derivatives(node), side)
            elif name == "ReferenceGrad":
                # UFL leaves it behind when it differentiates the geometry of curved cells.
                slopes, jacobian = ufl.classes.Grad(*operands), ufl.Jacobian(self._domain)
                array = self._convert(ufl.dot(slopes, jacobian), side)
            elif name in _LOWERED:
                lower = getattr(LowerCompoundAlgebra(), node._ufl_handler_name_)
                array = self._convert(lower(node, *operands), side)
            elif name not in RULES and name not in _GRADIENTS:
                raise unsupported(name)
            else:
                operands = [x for x in operands if not isinstance(x, _LABELS)]
                if missing := [x for x in operands if id(x) not in known]:
                    stack += missing
                    continue
                array = self._operator(name, node, [known[id(x)][1] for x in operands])
            known[id(node)] = node, np.asarray(array, dtype=object)
        return known[id(root)][1]

    def _side(self, restricted: Expr) -> int:
        if self._sides is None:
            raise C1FreeError(
                "A restriction, such as f('+'), avg or jump, has a meaning only in an "
                "integral over dS. Remove it."
            )
        return self._sides.of(restricted.side())

    def _variation(self, node: Expr, side: int | None) -> Any:
        """The Gateaux derivative Σ ∂f/∂(∂ᵅu) ∂ᵅv that `ufl.derivative(f, u, v)` stands for."""
        operand, functions, directions, _ = node.ufl_operands
        pairs = list(zip(functions.ufl_operands, directions.ufl_operands, strict=True))

        def of_leaf(leaf: Node) -> Scalar:
            total: Scalar = 0.0
            for function, direction in pairs:
                if leaf.kind == "function" and leaf.data.source.function is function:
                    _, component, orders, leaf_side = leaf.data
                    scalar = self._convert(direction, leaf_side).flat[component]
                    for axis in np.repeat(np.arange(len(orders)), orders):
                        scalar = self._along_axes[axis](scalar)
                    total += scalar
            return total

        vary = Derivative(of_leaf, mean_at_ties=True)
        return np.frompyfunc(vary, 1, 1)(self._convert(operand, side))

    def _operator(self, name: str, node: Expr, arrays: list[npt.NDArray]) -> Any:
        if name in RULES:
            with np.errstate(all="ignore"):
                return RULES[name](node, *arrays)
        (array,) = arrays
        rank = len(node.ufl_operands[0].ufl_shape)
        if name in ("Grad", "NablaGrad"):
            slopes = [np.asarray(np.frompyfunc(d, 1, 1)(array), object) for d in self._partials]
            return np.stack(slopes, axis=rank if name == "Grad" else 0)
        rows = np.moveaxis(array, rank - 1 if name == "Div" else 0, 0)
        if len(rows) != len(self._partials):
            raise C1FreeError(
                f"The divergence is taken of {len(rows)} components on a mesh with "
                f"{len(self._partials)} coordinates. Give one component for each coordinate."
            )
        return sum(np.frompyfunc(d, 1, 1)(row) for d, row in zip(self._partials, rows, strict=True))


def _is_plain(derivative: Expr) -> bool:
    """Whether it is by Functions whose leaves are their components, and on which none depends."""
    _, functions, _, relations = (operand.ufl_operands for operand in derivative.ufl_operands)
    return not relations and all(
        isinstance(f, ufl.Coefficient) and f.ufl_element().pullback.is_identity for f in functions
    )
