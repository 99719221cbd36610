"""The map x(ξ) from the reference simplex to a cell, its Jacobian, and the chain rule.

The reference dimension is that of ξ, and the spatial dimension that of x. The latter may be
higher, as for a triangle in space. The Jacobian is then inverted in the least-squares sense.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, lru_cache
from itertools import product
from math import comb, prod
from typing import TypeAlias

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_c1free import compat
from dolfinx_c1free.geometry.simplex import Array, MultiIndex, multi_indices, raised, simplex

Element: TypeAlias = basix.finite_element.FiniteElement
# A smaller offset, relative to its cell, is round-off. A choice: some thousands of roundings.
_STRAIGHT = 1e-12


class CellMap:
    """The maps of some cells of a mesh, in all three coordinates. Never collective.

    x(ξ) = vertices[0] + chords ξ + Σᵢ offsets[i] φᵢ(ξ), where φᵢ is the geometry's basis. So a
    straight cell is exactly affine, whatever the degree of the geometry. Reference points have
    shape (points, dim), or (cells, points, dim) if each cell has its own.

    Args:
        mesh: A mesh of simplices.
        cells: Local indices, of owned or ghost cells.

    Attributes:
        vertices: Shape (cells, dim + 1, 3).
        signs: On a `Surface`, the orientation of each cell.
    """

    signs: Array

    def __init__(self, mesh: Mesh, cells: npt.NDArray | slice) -> None:
        self.simplex = simplex(mesh.topology.dim)
        self.element = geometry_element(mesh)
        self._x, self._nodes = mesh.geometry.x, compat.geometry_dofmap(mesh)[cells]
        self.vertices = self._x[self._nodes[:, : self.simplex.dim + 1]].astype(float, copy=False)

    @classmethod
    def of_nodes(cls, mesh: Mesh, x: Array) -> "CellMap":
        """The maps of cells like the mesh's, whose nodes lie at x, of shape (cells, nodes, 3)."""
        maps = cls(mesh, slice(0))
        maps._x = x.reshape(-1, 3)
        maps._nodes = np.arange(len(maps._x), dtype=np.int32).reshape(x.shape[:2])
        maps.vertices = x[:, : maps.simplex.dim + 1]
        return maps

    @cached_property
    def chords(self) -> Array:
        """The Jacobian of the affine part, shape (cells, 3, dim)."""
        return chords_of(self.vertices)

    @cached_property
    def offsets(self) -> Array:
        """How far each node lies from its place in the straight cell, shape (cells, nodes, 3)."""
        # The coordinates go first, since NumPy is slow along so short an axis.
        x = np.array([own[self._nodes] for own in self._x.T], dtype=float)
        offsets = x - x[..., :1] - self.chords.swapaxes(0, 1) @ self.element.points.T
        rounding = 8 * np.finfo(self._x.dtype).eps * np.abs(self.vertices).max(axis=1)
        noise = _STRAIGHT * np.abs(self.chords).max(axis=(1, 2))[:, None] + rounding
        np.copyto(offsets, 0, where=(np.abs(offsets) <= noise.T[..., None]).all(axis=0))
        return np.moveaxis(offsets, 0, -1)

    @cached_property
    def curved(self) -> npt.NDArray[np.bool_]:
        """Whether each cell's map is other than affine."""
        if self.element.degree == 1:
            return np.zeros(len(self.vertices), dtype=bool)
        return self.offsets.any(axis=(1, 2))

    def at(self, points: Array, axes: Array | None = None) -> "MappedPoints":
        """The maps at reference points. With `axes` in columns, x is measured along those.

        A surface has more axes than dimensions. The maps are then those onto each flat triangle.
        """
        chords, offsets = self.chords, self.offsets if self.curved.any() else None
        if axes is not None and axes.shape[1] > self.simplex.dim:
            return MappedPoints(
                self.element, flat_axes(chords).swapaxes(1, 2) @ chords, None, points
            )
        if axes is not None:
            chords = np.tensordot(axes, chords, (0, 1)).swapaxes(0, 1)
            offsets = None if offsets is None else offsets @ axes
        return MappedPoints(self.element, chords, offsets, points)

    def offsets_at(self, points: Array) -> Array:
        """Σᵢ offsets[i] φᵢ(ξ), shape (cells, points, 3)."""
        return np.moveaxis(_interpolated(self.element, self.offsets, points, 0)[0], 0, -1)

    def positions(self, points: Array) -> Array:
        """x(ξ), shape (cells, points, 3)."""
        affine = self.vertices[:, :1] + points @ self.chords.swapaxes(1, 2)
        return affine + self.offsets_at(points) if self.curved.any() else affine

    def jacobians(self, points: Array) -> Array:
        """∂x/∂ξ, shape (cells, points, 3, dim), with a single point if all cells are straight."""
        return self.at(points).jacobians


class MappedPoints:
    """The derivatives of some cells' maps at reference points.

    If all the cells are straight, the results have a single point.

    Args:
        element: The geometry's scalar element.
        chords: The Jacobians of the affine parts, shape (cells, spatial, reference).
        offsets: Shape (cells, nodes, spatial), or None if all the cells are straight.
        points: Shape (points, reference), or (cells, points, reference).
    """

    def __init__(
        self, element: Element, chords: Array, offsets: Array | None, points: Array
    ) -> None:
        self._element, self._chords, self._offsets, self._points = element, chords, offsets, points
        self.spatial_dim, self.reference_dim = chords.shape[1:]
        self.curved = offsets is not None
        self._derivatives: dict[int, Array] = {}
        self._powers: dict[int, Array] = {}
        self._coefficients: dict[tuple[MultiIndex, MultiIndex], Array] = {}

    def derivatives(self, order: int) -> Array:
        """All ∂ᵅx/∂ξᵅ with |α| = order ≥ 1, shape (derivatives, spatial, cells, points)."""
        if order not in self._derivatives:
            found = self._chords.T[..., None]
            if order > 1:
                found = np.zeros((len(multi_indices(self.reference_dim, order)), *found.shape[1:]))
            if self._offsets is not None:
                found = _interpolated(self._element, self._offsets, self._points, order) + found
            self._derivatives[order] = found
        return self._derivatives[order]

    @property
    def jacobians(self) -> Array:
        """J = ∂x/∂ξ, shape (cells, points, spatial, reference)."""
        return self.derivatives(1).transpose(2, 3, 1, 0)

    @cached_property
    def inverted(self) -> tuple[Array, Array]:
        """K = ∂ξ/∂x and det J, as `invert` gives them."""
        return invert(self.jacobians)

    def jet_matrices(self, order: int) -> Array:
        """The chain rule from reference jets to spatial jets, shape (cells, points, jet, jet)."""
        ends = [comb(k + self.reference_dim, k) for k in range(order + 1)]
        blocks = np.split(np.eye(ends[-1])[..., None, None], ends[:-1])
        rule = ChainRule(self, blocks.__getitem__)
        rows = [row for k in range(order + 1) for row in rule(k)]
        matrices = np.empty((len(self._chords), rows[-1].shape[-1], len(rows), ends[-1]))
        for index, row in enumerate(rows):
            matrices[:, :, index] = row.transpose(1, 2, 0)
        return matrices

    def power(self, order: int) -> Array:
        """The `symmetric_power` of K, which on a straight cell is the whole chain rule."""
        if order not in self._powers:
            self._powers[order] = symmetric_power(self.inverted[0], order)
        return self._powers[order]

    def coefficient(self, alpha: MultiIndex, beta: MultiIndex) -> Array:
        """That of ∂ᵝu/∂xᵝ in ∂ᵅu/∂ξᵅ, shape (cells, points), by Faà di Bruno's formula.

        It is ∂ᵅ(δxᵝ/β!)/∂ξᵅ, where δx is x less its value at the point.
        """
        axis = int(np.flatnonzero(beta)[0])
        if sum(beta) == 1:
            place = multi_indices(self.reference_dim, sum(alpha)).index(alpha)
            return self.derivatives(sum(alpha))[place, axis]
        if (alpha, beta) not in self._coefficients:
            first, rest = multi_indices(self.spatial_dim, 1)[axis], raised(beta, axis, -1)
            self._coefficients[alpha, beta] = sum(  # type: ignore[assignment]
                count / beta[axis] * self.coefficient(left, first) * self.coefficient(right, rest)
                for count, left, right in _leibniz(alpha)
                if any(left) and sum(right) >= sum(rest)
            )
        return self._coefficients[alpha, beta]


class ChainRule:
    """The spatial derivatives of a function u, from its reference derivatives.

    Those of order 2 are Kᵀ (∂²u/∂ξ² − Σᵢ ∂u/∂xᵢ ∂²xᵢ/∂ξ²) K. Every order is alike: take off what
    the lower orders contribute through the cell's curvature, and then apply K. On a surface that
    gives the tangential gradient and the covariant Hessian. Higher orders need a flat mesh.

    Args:
        mapped: The map at the points.
        reference: Gives all derivatives of one order, shape (derivatives, ..., cells, points).
    """

    def __init__(self, mapped: MappedPoints, reference: Callable[[int], Array]) -> None:
        self._mapped, self._reference = mapped, reference
        self._known: dict[int, Array] = {}

    def __call__(self, order: int) -> Array:
        """All spatial derivatives of one order, in Basix's order and with the same further axes."""
        if order not in self._known:
            mapped, values = self._mapped, self._reference(order)
            alphas = multi_indices(mapped.reference_dim, order)
            for lower in range(1, order if mapped.curved else 1):
                betas = multi_indices(mapped.spatial_dim, lower)
                matrix = np.array([[mapped.coefficient(a, b) for b in betas] for a in alphas])
                values = values - _times(matrix, self(lower))
            self._known[order] = _times(mapped.power(order), values) if order else values
        return self._known[order]


def symmetric_power(K: Array, order: int) -> Array:
    """The coefficients of ∂ᵅ in (Kᵀ ∂)ᵝ for |α| = |β| = order, shape (β, α, cells, points).

    For order 2 that takes the distinct entries of a Hessian H to those of Kᵀ H K.
    """
    Kt = K.transpose(3, 2, 0, 1)
    if order == 1:
        return Kt
    # Each β is a multi-index of the order below, raised along an axis. Any such pair will do.
    betas, alphas = (_raising(dim, order) for dim in Kt.shape[:2])
    axes, lower = np.divmod(np.unique(betas, return_index=True)[1], betas.shape[1])
    factors = symmetric_power(K, order - 1)[lower]
    power = np.zeros((len(axes), alphas.max() + 1, *Kt.shape[2:]))
    for a, columns in enumerate(alphas):
        power[:, columns] += Kt[axes, a, None] * factors
    return power


def invert(J: Array) -> tuple[Array, Array]:
    """The inverses and determinants of small matrices, several times faster than by LAPACK.

    If J has more rows than columns, these are the pseudo-inverse (JᵀJ)⁻¹Jᵀ and √det(JᵀJ). They
    come from cross products, since JᵀJ would lose digits on slender cells. A singular J gives NaN.
    """
    rows, columns = J.shape[-2:]
    if columns == 1:
        length = J[..., 0, 0] if rows == 1 else norms(J[..., 0])
        adjugates, determinants = J.swapaxes(-1, -2) / _nonzero(length), length
    elif rows == 2:
        adjugates = J[..., ::-1, ::-1].swapaxes(-1, -2).copy(order="K")
        adjugates[..., 0, 1] *= -1
        adjugates[..., 1, 0] *= -1
        determinants = J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    else:
        # The unit normal completes the Jacobian of a triangle to a square matrix.
        a, b = J[..., 0], J[..., 1]
        normal = cross(a, b)
        c = J[..., 2] if columns == 3 else normal / _nonzero(norms(normal))[..., 0]
        adjugates = np.stack([cross(b, c), cross(c, a), normal][:columns], axis=-2)
        determinants = np.einsum("...i,...i->...", normal, c)
    return adjugates / _nonzero(determinants), determinants


def chords_of(vertices: Array) -> Array:
    """The Jacobians of straight simplices: their edges from the first vertex, as columns."""
    return (vertices[:, 1:] - vertices[:, :1]).swapaxes(1, 2)


def norms(vectors: Array) -> Array:
    """The lengths along the last axis, faster than by numpy.linalg.norm."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def cross(a: Array, b: Array) -> Array:
    """Cross products along the last axis, faster than by numpy.cross."""
    result = np.empty(np.broadcast_shapes(a.shape, b.shape), np.result_type(a, b))
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        np.subtract(a[..., j] * b[..., k], a[..., k] * b[..., j], out=result[..., i])
    return result


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, divided by their lengths. Zero gives NaN."""
    return vectors / _nonzero(norms(vectors))[..., 0]


def flat_axes(chords: Array) -> Array:
    """Orthonormal axes s in the planes of straight triangles, shape (cells, 3, 2)."""
    first = unit(chords[..., 0])
    return np.stack([first, unit(cross(cross(first, chords[..., 1]), first))], axis=-1)


def geometry_element(mesh: Mesh) -> Element:
    """The scalar element whose nodes are those of the mesh's cells."""
    coordinates = compat.coordinate_elements(mesh)[0]
    return _element(mesh.basix_cell(), coordinates.degree, int(coordinates.variant))


@cache
def _element(cell: basix.CellType, degree: int, variant: int) -> Element:
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant(variant))


def _interpolated(element: Element, nodal: Array, points: Array, order: int) -> Array:
    """∂ᵅ Σᵢ nodal[i] φᵢ(ξ) for |α| = order, shape (derivatives, coordinates, cells, points)."""
    dim = points.shape[-1]
    flat, count = np.ascontiguousarray(points.reshape(-1, dim), float), comb(order + dim - 1, order)
    if points.ndim == 3:
        table = element.tabulate(order, flat)[-count:].reshape(
            count, *points.shape[:2], element.dim
        )
        return np.moveaxis(table @ nodal, -1, 1)
    # One product, with the points adjacent in memory, so that later loops are long too.
    table = _shared_table(element, order, flat.tobytes())[-count:]
    found = nodal.transpose(2, 0, 1).reshape(-1, element.dim) @ table.swapaxes(1, 2)
    return found.reshape(count, nodal.shape[2], len(nodal), len(points))


@lru_cache(maxsize=16)
def _shared_table(element: Element, order: int, points: bytes) -> Array:
    dim = element.points.shape[1]
    return element.tabulate(order, np.frombuffer(points).reshape(-1, dim).copy())[..., 0]


@cache
def _raising(dim: int, order: int) -> npt.NDArray[np.intp]:
    """For each axis, and each multi-index of the order below, the place of it raised there."""
    higher, lower = multi_indices(dim, order), multi_indices(dim, order - 1)
    return np.array([[higher.index(raised(each, axis)) for each in lower] for axis in range(dim)])


def _leibniz(alpha: MultiIndex) -> Iterator[tuple[int, MultiIndex, MultiIndex]]:
    """The terms of ∂ᵅ(f g): a binomial coefficient, and the derivatives of f and of g."""
    for left in product(*(range(order + 1) for order in alpha)):
        right = tuple(order - part for order, part in zip(alpha, left, strict=True))
        yield prod(map(comb, alpha, left)), left, right


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrices, vectors)


def _nonzero(divisors: Array) -> Array:
    """Ready to divide matrices by, with NaN for zero so that NumPy does not warn."""
    return np.where(divisors == 0, np.nan, divisors)[..., None, None]
