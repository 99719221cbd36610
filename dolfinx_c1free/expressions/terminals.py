"""UFL's terminals as arrays of scalar graphs."""

from collections.abc import Callable, Sequence
from functools import cache
from math import factorial, prod
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.algebra import tensor
from dolfinx_c1free.expressions.fields import SplitFunction
from dolfinx_c1free.expressions.graph import Graph, Leaf, Scalar, apply
from dolfinx_c1free.expressions.leaves import QUANTITIES
from dolfinx_c1free.expressions.related import RelatedFunction, Trace, related_cells
from dolfinx_c1free.geometry.simplex import Array

_FACET_LENGTHS = ("MinFacetEdgeLength", "MaxFacetEdgeLength")
FACET_SIZES = ("FacetArea", "FacetJacobianDeterminant", *_FACET_LENGTHS)
_AFFINE_ONLY = (
    *"CellVolume CellDiameter Circumradius MinCellEdgeLength MaxCellEdgeLength FacetArea".split(),
    *_FACET_LENGTHS,
)
_LOWERED = (
    *"FacetNormal CellNormal FacetJacobian FacetJacobianInverse FacetJacobianDeterminant".split(),
    *_AFFINE_ONLY,
)
# UFL would square the Jacobian to invert it on a tilted plane, and so lose digits on slender cells.
_KEPT = ufl.classes.Jacobian, ufl.classes.JacobianInverse, ufl.classes.JacobianDeterminant


class Axes(fem.Constant):
    """A mesh's axes, shape (gdim, tdim). The interpreter takes the current ones in its place."""


class _AnyMesh(ufl.Mesh):
    """Stands for the mesh in formulas that are kept, and so must not keep a real one alive."""


class Terminals:
    """Makes the leaves of a graph. `convert` turns a UFL expression on a side into scalars.

    Attributes:
        curved: Whether cells may be curved.
        on_surface: Whether the mesh is a surface. Leaves are then derivatives by a cell's axes s.
    """

    def __init__(
        self,
        domain: ufl.Mesh,
        axes: Array,
        graph: Graph,
        convert: Callable[..., npt.NDArray],
        maps: Sequence[Any],
    ) -> None:
        self._maps = maps
        self._domain, self._leaf, self._convert = domain, graph.leaf, convert
        self._axes = axes[: compat.geometric_dimension(domain)].astype(object)
        element = domain.ufl_coordinate_element()
        self._value = (0,) * (len(element.reference_topology) - 1)
        self._affine, self.on_surface = (
            element.embedded_superdegree == 1,
            axes.shape[1] > len(self._value),
        )
        self.curved = self.on_surface or not self._affine
        self._quantities: dict[tuple[str, int | None], Any] = {}

    def __call__(self, node: Expr, side: int | None) -> Any:
        """A terminal as numbers or leaves of the graph.

        `side` is 0 for this cell, 1 for that across an interior facet, and None if unrestricted.
        """
        name, shape = node._ufl_class_.__name__, node.ufl_shape
        if name == "Zero":
            return np.full(shape + node.ufl_index_dimensions, 0.0, dtype=object)
        if name == "ComplexValue":
            return node.value()
        if name in ("IntValue", "FloatValue"):
            return float(node)
        if name in ("Identity", "PermutationSymbol"):
            return tensor(lambda index: float(node[index]), shape)
        if isinstance(node, Axes):
            self._check_domain(node.ufl_domain(), "A part of the expression")
            return self._axes
        if isinstance(node, fem.Constant):
            return tensor(lambda index: self._leaf("constant", Leaf(node, index), 0), shape)
        if isinstance(node, fem.Function):
            return self._function(node, side)
        if name == "Argument":
            self._check_domain(node.ufl_function_space().ufl_domain(), "A test or trial function")
            every = [Leaf(node, i, self._value, side) for i in range(prod(shape))]
            return np.reshape([self._leaf("argument", data, 1) for data in every], shape)
        if isinstance(node, ufl.classes.GeometricQuantity):
            domain = ufl.domain.extract_unique_domain(node)
            if domain != self._domain and not isinstance(domain, _AnyMesh):
                related_cells(self._maps, self._domain, domain, f"The {name}")
                if name != "SpatialCoordinate" and domain.ufl_cell() != self._domain.ufl_cell():
                    raise C1FreeError(
                        f"The parent's {name} is not available on a submesh of facets. Use the "
                        "submesh's own, or integrate that term over the parent's ds or dS."
                    )
            return self._quantity(name, side)
        if name in ("Coefficient", "Constant"):
            raise C1FreeError(
                f"A ufl.{name} has no values. Use dolfinx.fem.Function or dolfinx.fem.Constant."
            )
        raise unsupported(name)

    def tangents(self, side: int | None) -> tuple[npt.NDArray, npt.NDArray]:
        """On a surface, T = ∂x/∂s and the T (TᵀT)⁻¹ that takes ∂/∂s to the tangential gradient."""
        T = tensor(
            lambda i: self._leaf("geometry", Leaf("Tangents", i, self._value, side), 0, True),
            (3, 2),
        )
        (a, b), (_, c) = T.T @ T
        return T, T @ (np.array([[c, -b], [-b, a]]) * apply("divide", 1.0, a * c - b * b))

    def _function(self, function: fem.Function, side: int | None) -> npt.NDArray:
        if (domain := function.ufl_function_space().ufl_domain()) == self._domain:
            field = SplitFunction(function)
        else:
            subject = f"The Function '{function.name}'"
            kind = RelatedFunction if domain.ufl_cell() == self._domain.ufl_cell() else Trace
            field = kind(function, related_cells(self._maps, self._domain, domain, subject))
        scalars: list[Scalar] = []
        # The values of a Piola-mapped element wait until all of them can be mapped together.
        waiting: list[Scalar] = []
        for index, part in enumerate(field.components):
            waiting.append(
                self._leaf("function", Leaf(field, index, self._value, side), part.degree)
            )
            if part.is_quadrature or part.element.map_type == basix.MapType.identity:
                scalars.append(waiting.pop())
            elif len(waiting) == part.element.value_size:
                values = np.reshape(np.array(waiting, dtype=object), part.element.value_shape)
                scalars += list(np.ravel(self._push_forward(part.element.map_type, values, side)))
                waiting = []
        return np.array(scalars, dtype=object).reshape(function.ufl_shape)

    def _push_forward(self, kind: basix.MapType, values: npt.NDArray, side: int | None) -> Any:
        """The Piola maps: v / det J, Kᵀ v or J v / det J, and on both sides of a matrix."""
        scale = apply("divide", 1.0, self._quantity("JacobianDeterminant", side).item())
        if kind == basix.MapType.L2Piola:
            return values * scale
        if kind in (basix.MapType.covariantPiola, basix.MapType.doubleCovariantPiola):
            matrix = self._quantity("JacobianInverse", side).T
        else:
            matrix = self._quantity("Jacobian", side) * scale
        return matrix @ values if values.ndim == 1 else matrix @ values @ matrix.T

    def _quantity(self, name: str, side: int | None) -> Any:
        if (name, side) not in self._quantities:
            self._quantities[name, side] = self._define(name, side)
        return self._quantities[name, side]

    def _define(self, name: str, side: int | None) -> Any:
        gdim, tdim = len(self._axes), len(self._value)
        quantity = getattr(ufl.classes, name)(self._domain)

        def leaves(degree: int, side: int | None, varies: bool = False) -> npt.NDArray:
            return tensor(
                lambda i: self._leaf("geometry", Leaf(name, i, self._value, side), degree, varies),
                quantity.ufl_shape,
            )

        if name in ("SpatialCoordinate", "CellCoordinate"):
            return leaves(1, 0 if name == "SpatialCoordinate" else side)
        if name == "CellOrientation" and not self.on_surface:
            return 1.0
        if name == "Jacobian" or name in QUANTITIES:
            return leaves(0, side, self.curved and name == "Jacobian")
        if name in ("JacobianInverse", "JacobianDeterminant") and self.on_surface:
            J = ufl.Jacobian(self._domain)
            metric = ufl.dot(J.T, J)
            if name == "JacobianInverse":
                return self._convert(ufl.dot(ufl.inv(metric), J.T), side)
            return self._convert(ufl.sqrt(ufl.det(metric)), side)
        if name in ("JacobianInverse", "JacobianDeterminant"):
            # These stay formulas in the Jacobian, so that they can be differentiated.
            to_axes = ufl.as_matrix(self._axes.T.tolist())
            square = ufl.dot(to_axes, ufl.Jacobian(self._domain))
            if name == "JacobianInverse":
                return self._convert(ufl.dot(ufl.inv(square), to_axes), side)
            # With more coordinates UFL takes the pseudo-determinant, which has no sign.
            return self._convert(ufl.det(square) if gdim == tdim else abs(ufl.det(square)), side)
        if name in ("ReferenceCellVolume", "ReferenceFacetVolume"):
            return 1 / factorial(tdim - (name == "ReferenceFacetVolume"))
        if name in _AFFINE_ONLY and not self._affine:
            raise C1FreeError(
                f"UFL defines the {name} only where the geometry has degree 1. Compute that size "
                "into a Function in ('DG', 0), for instance from mesh.h, and use that."
            )
        if name in _FACET_LENGTHS and tdim == 2:
            return self._quantity("FacetArea", side)
        if name not in _LOWERED:
            raise unsupported(name)
        try:
            return self._convert(_lowered(name, self._domain.ufl_coordinate_element()), side)
        except ValueError as error:
            raise C1FreeError(f"This mesh has no {name}: {error}") from None

    def _check_domain(self, domain: ufl.Mesh, subject: str) -> None:
        if domain != self._domain:
            raise C1FreeError(f"{subject} belongs to another mesh. Create it on the plate's mesh.")


@cache
def _lowered(name: str, element: Any) -> Expr:
    """UFL's formula for a quantity, which takes it a millisecond to write."""
    return apply_geometry_lowering(getattr(ufl.classes, name)(_AnyMesh(element)), _KEPT)


def unsupported(name: str) -> C1FreeError:
    """The error for a class of UFL that has no rule."""
    return C1FreeError(
        f"UFL's {name} is not supported. Compute that quantity into a Function, and use that."
    )
