"""The supports' values and slopes, interpolated on their facets and checked against each other."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from numpy.polynomial import legendre

from dolfinx_c1free.conditions.frames import normals_in
from dolfinx_c1free.conditions.support import Support, is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together, warn
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.simplex import Array, Simplex
from dolfinx_c1free.parallel.collective import greatest, least
from dolfinx_c1free.parallel.scalars import common
from dolfinx_c1free.spaces.product import ProductSpace

# Data that differ by less than this share of their size are equal. A choice: six digits.
AGREEMENT = 1e-6
# Gradients that differ at a vertex by more than this share of the largest draw a warning.
# Both are choices. The second allows for the kinks between the edges of curved cells.
_DISAGREEMENT, _DISAGREEMENT_ON_CURVES = 1e-3, 0.1
# Limits at a point are sampled this share of the way to the centre of its facet. A choice, far
# below AGREEMENT and far above round-off.
_STEP_INSIDE = 1e-10
# Data this many times their size on the facets are taken to be infinite. A choice.
_UNBOUNDED = 100
_FAILED = "A support's data cannot be evaluated"


class FacetData:
    """Interpolates the data of supports on the facets of one spline. Collective.

    A *side* is one facet of one cell, held by one support. At each node of θ on it, a side asks
    for P θ = b, where the projector P covers the tangents if the value is held, and the normal if
    the slope is. Where sides meet, θ is the least-squares solution, (Σ P)⁻¹ Σ b, in the directions
    that no support without data holds at zero.

    Args:
        space: That of the spline alone.
        supports: Its supports along facets.
        layer: The cells in which the free θ get a first guess.
    """

    def __init__(
        self, space: ProductSpace, supports: Sequence[Support], layer: npt.NDArray
    ) -> None:
        geometry, spline, vertices = space.geometry, space.splines[0], space.splines[0].vertices
        assert vertices is not None
        self._space, self._supports, self._warned = space, supports, False
        element = self._element = geometry.simplex.lagrange(spline.degree - 1)
        self._points, self._to_nodes = _sampling_rule(geometry.simplex, spline.degree)
        with failing_together(geometry.comm, _FAILED):
            self._tabulators = {
                i: Tabulator(
                    _entries(s, geometry.mesh.geometry.dim),
                    geometry.mesh,
                    geometry.axes,
                    geometry.surface,
                )
                for i, s in enumerate(supports)
                if any(s.has_data)
            }

        # For each side: its support, cell and facet, its vertices, and its nodes, vertices first.
        held = np.array([on_cells(geometry, [support]) for support in supports])
        self._owners, cells, self._facets = np.nonzero(held)
        self._cells = cells.astype(np.int32)
        self._corners = cells[:, None], geometry.simplex.facets[self._facets]
        self._vertices = vertices._replace(of_cells=vertices.of_cells[self._corners])
        closure = np.array(element.entity_closure_dofs[geometry.dim - 1])
        self._nodes = spline.rotations.of_cells[cells[:, None], closure[self._facets]]
        flags = np.array([(s.holds_vertices, s.holds_value, s.holds_slope) for s in supports])
        self._holds_vertices, self._holds_value, self._holds_slope = flags[self._owners].T
        self._has_slope = np.array([s.slope is not None for s in supports])[self._owners]
        normals = np.empty((*self._nodes.shape, geometry.dim))
        for facet in np.unique(self._facets).tolist():
            sides, points = self._facets == facet, element.points[closure[facet]]
            normals[sides] = geometry.facet_at(self._cells[sides], facet, points)[0]
        if spline.planes:
            normals = normals_in(spline.planes, geometry, cells, self._facets, element.degree)
        self._set_conditions(normals)

        # A cell of the layer takes its guess from a support with a value, best one that it touches.
        self._layer, self._sources = layer.astype(np.int32), np.full(len(layer), -1)
        for i in (i for i, s in enumerate(supports) if isinstance(s.value, ufl.core.expr.Expr)):
            touched = vertices.total(self._vertices.of_cells[self._owners == i])
            self._sources[touched[vertices.of_cells[layer]].any(axis=1) | (self._sources < 0)] = i

    def _set_conditions(self, normals: Array) -> None:
        """Make P, the map from (slope, ∇value) to b, and (Σ P)⁻¹, all in the nodes' own axes."""
        spline, identity = self._space.splines[0], np.eye(normals.shape[2])
        frames, nothing = spline.frames, np.zeros((1, len(identity)), dtype=bool)
        # Nodes without a frame take one that is appended, in which nothing is held.
        places = np.full(spline.rotations.count, -1)
        places[frames.nodes] = np.arange(len(frames.nodes))
        axes = np.vstack([frames.axes, [identity]])[places[self._nodes]]
        fixed = np.vstack([frames.fixed, nothing])[places[self._nodes]]
        with_data = np.vstack([frames.fixed & ~frames.homogeneous, nothing])[places[self._nodes]]

        # At a kink in a curve only the mean direction is held, so each side speaks of that.
        n = fixed * np.einsum("snij,sni->snj", axes, normals)
        along = fixed[..., None] * identity - n[..., None] * n[..., None, :]
        along[~self._holds_value] = 0
        n[self._holds_slope] /= np.linalg.norm(n[self._holds_slope], axis=2, keepdims=True)
        n[~self._holds_slope] = 0
        self._projectors = along + n[..., None] * n[..., None, :]
        has_slope = self._has_slope[:, None, None, None]
        from_gradient = np.where(has_slope, along, self._projectors) @ axes.swapaxes(2, 3)
        if spline.planes:
            from_gradient = from_gradient @ spline.planes.axes[self._nodes].swapaxes(2, 3)
        self._to_targets = np.concatenate([has_slope * n[..., None], from_gradient], axis=3)

        # The sum is regular in the directions with data. The identity fills in the others.
        block = with_data[..., None] & with_data[..., None, :]
        sums = spline.rotations.total(self._nodes, self._projectors)[self._nodes]
        self._inverses = block * np.linalg.inv(np.where(block, sums, identity))

    def __call__(self) -> Array:
        """The current data as a local state, with a guess at the free unknowns. Collective."""
        space, geometry = self._space, self._space.geometry
        samples = np.zeros((len(self._cells), self._points.shape[1], 2 + geometry.axes.shape[1]))
        with failing_together(geometry.comm, _FAILED):
            for owner, (facet, points) in product(self._tabulators, enumerate(self._points)):
                if (sides := (self._owners == owner) & (self._facets == facet)).any():
                    found = self._evaluate(owner, self._cells[sides], points, facet)
                    samples = samples.astype(np.result_type(samples, found), copy=False)
                    samples[sides] = found
        samples = common(geometry.comm, samples)
        # Data that vanish on the facets up to round-off show their size inside the cells.
        sizes = np.abs(np.delete(samples, np.s_[self._to_nodes.shape[1] : -2], axis=1))
        sizes = sizes.max(axis=(0, 1), initial=0, where=np.isfinite(sizes))
        geometry.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        slope_size = max(sizes[1:].max(), AGREEMENT * sizes[0] / geometry.size)
        sizes[0], sizes[1:] = max(sizes[0], slope_size * geometry.size), slope_size
        with failing_together(geometry.comm, _FAILED):
            data = self._to_nodes @ self._limits(samples, sizes)
            targets = self._to_targets @ data[..., 1:, None]
            self._refuse_overlaps(targets, slope_size)

        state, theta = self._guess(slope_size, samples.dtype), space.dofs(0, "rotation")
        shares = (self._inverses @ targets)[..., 0]
        given = space.splines[0].rotations.total(self._nodes, shares)
        state[theta] = np.where(space.unknowns.fixed[theta], given, state[theta])
        state[space.dofs(0, "deflection")[:, 0]] = self._at_vertices(data, sizes[0]) / space.span
        if not self._warned:
            gaps = np.abs(self._projectors @ given[self._nodes, :, None] - targets)
            self._warn_of_corners(gaps[:, : geometry.dim].max(axis=(2, 3)), slope_size)
        return state

    def transposed(self, weights: Array) -> Iterator[tuple]:
        """Weighted samples of the data, whose sum is weights · d for local vectors. Collective."""
        space, geometry, holding = self._space, self._space.geometry, self._holds_vertices
        on_theta = weights[space.dofs(0, "rotation")][self._nodes][:, :, None]
        on_slopes = (on_theta @ self._inverses @ self._to_targets)[:, :, 0]
        at_nodes = np.pad(on_slopes, [(0, 0), (0, 0), (1, 0)])

        # A vertex takes the mean of value + ∇value · shift over the sides that hold it.
        vertices = self._vertices.of_cells
        counts = np.maximum(self._vertices.total(vertices[holding]), 1)
        on_w = (weights[space.dofs(0, "deflection")[:, 0]] / counts / space.span)[vertices]
        shifts = geometry.shifts[geometry.cell_vertices[self._corners]]
        at_nodes[holding, : geometry.dim, 0] += on_w[holding]
        at_nodes[holding, : geometry.dim, 2:] += (on_w[..., None] * shifts)[holding]

        found, gdim = self._to_nodes.T @ at_nodes, geometry.mesh.geometry.dim
        found = np.concatenate([found[..., :2], found[..., 2:] @ geometry.axes[:gdim].T], axis=2)
        for owner in self._tabulators:
            entries = _entries(self._supports[owner], gdim)
            # The points a step inside the facet give the data's limits.
            for facet, points in enumerate(self._points[:, found.shape[1] : -2]):
                sides = (self._owners == owner) & (self._facets == facet)
                yield entries, self._cells[sides], points, facet, found[sides]

    def _evaluate(self, owner: int, cells: npt.NDArray, points: Array, facet: int) -> Array:
        """A support's value, slope and value's gradient, shape (cells, points, 2 + axes)."""
        with np.errstate(all="ignore"):
            found = self._tabulators[owner](cells, points, facet)
            gradients = found[..., 2:] @ self._space.geometry.axes[: found.shape[2] - 2]
        return np.concatenate([found[..., :2], gradients], axis=2)

    def _limits(self, samples: Array, sizes: Array) -> Array:
        """The data on each side, as limits from inside its facet. Refuses infinite ones.

        That gives r² log r a value at r = 0, and a conditional the branch of its own facet.
        """
        (at, inside), centre = np.split(samples[:, :-2], 2, axis=1), samples[:, -2:-1]
        # On a tiny facet the step inside is lost to rounding.
        inside = np.where(np.isnan(inside), centre, inside)
        with np.errstate(invalid="ignore"):
            continuous = np.abs(at - inside) <= AGREEMENT * sizes
        data = np.where(~continuous & (np.abs(inside) <= _UNBOUNDED * sizes), inside, at)
        # Values that are held at vertices alone need no gradient.
        unused = ~(self._holds_value | self._holds_slope)
        data[unused, :, 1:] = np.where(np.isfinite(data[unused, :, 1:]), data[unused, :, 1:], 0)
        for side, point, entry in np.argwhere(~np.isfinite(data))[:1]:
            name = ("value", "slope", "value's gradient")[min(entry, 2)]
            raise C1FreeError(
                f"The {name} of {self._label(side)} is not finite near {self._place(side, point)}. "
                "Correct the data, which must have a bounded gradient."
            )
        return data

    def _guess(self, size: float, dtype: np.dtype) -> Array:
        """A local state whose θ in the layer is the gradient of the values, where that is bounded.

        The fit does not depend on it, but from a smooth one it takes fewer steps to round-off.
        """
        space, points = self._space, self._element.points
        theta = np.zeros((len(self._layer), len(points), space.geometry.axes.shape[1]), dtype)
        local = np.zeros(space.layout.size, dtype)
        for owner in np.unique(self._sources[self._sources >= 0]):
            cells = self._sources == owner
            found = self._evaluate(owner, self._layer[cells], points, 0)[..., 2:]
            theta[cells] = found if dtype.kind == "c" else found.real
        theta[~(np.abs(theta) <= _UNBOUNDED * size)] = 0
        nodes = space.splines[0].rotations
        space.set_rotations(0, nodes.mean(nodes.of_cells[self._layer, : len(points)], theta), local)
        return local

    def _at_vertices(self, data: Array, size: float) -> Array:
        """The prescribed w at each vertex, or zero. Refuses values that differ there."""
        geometry, sides = self._space.geometry, np.flatnonzero(self._holds_vertices)
        vertices, data = self._vertices.of_cells[sides], data[sides, : geometry.dim]
        # Straightening has moved some vertices from where the data were evaluated.
        shifts = geometry.shifts[geometry.cell_vertices[self._corners][sides]]
        values, changes = data[..., 0], (data[..., 2:] * shifts).sum(axis=2)
        means, changes = self._vertices.mean(vertices, np.stack([values, changes], axis=2)).T
        gaps, comm = np.abs(values - means[vertices]), geometry.comm
        if comm.allreduce(gaps.max(initial=0), op=MPI.MAX) <= AGREEMENT * size:
            return means + changes
        ids = self._vertices.ids[vertices]
        worst = greatest(comm, zip(gaps.ravel(), ids.ravel(), strict=True))[1]
        given = [
            (z.real, z.imag, f"{z:.8g} by {self._label(sides[i])}", self._place(sides[i], j))
            for i, j in np.argwhere(ids == worst)
            for z in [values[i, j]]
        ]
        low, high = least(comm, given), greatest(comm, given)
        raise C1FreeError(
            f"The deflection at {low[3]} is prescribed as both {low[2]} and {high[2]}. It cannot "
            "jump: give values that are continuous from facet to facet, and alike on periodic "
            "faces."
        )

    def _refuse_overlaps(self, targets: Array, size: float) -> None:
        """Refuse two supports that ask for different gradients on the same facet of a cell."""
        keys = self._cells * len(self._points) + self._facets
        order = np.argsort(keys, kind="stable")
        for lag in range(1, len(self._supports)):
            shared = keys[order[:-lag]] == keys[order[lag:]]
            if not shared.any():
                return
            one, other = order[:-lag][shared], order[lag:][shared]
            # P₁ b₂ and P₂ b₁ are what each asks for in the directions that both hold.
            gaps = self._projectors[one] @ targets[other] - self._projectors[other] @ targets[one]
            # The vertices are left out if there are other nodes, as a kink may turn P there.
            gaps = np.abs(gaps[:, min(self._space.geometry.dim, gaps.shape[1] - 1) :])
            for pair in np.flatnonzero(gaps.max(axis=(1, 2, 3)) > AGREEMENT * size)[:1]:
                sides = [one[pair], other[pair]]
                slopes = self._holds_slope[sides].all() and (
                    self._has_slope[sides].any() or not self._holds_value[sides].all()
                )
                raise C1FreeError(
                    f"{' and '.join(map(self._label, sides))} prescribe different "
                    f"{'slopes' if slopes else 'values'} on the facet at "
                    f"{self._place(sides[0], 0)}. Where supports overlap all of them hold, so "
                    "leave that facet out of one of them."
                )

    def _warn_of_corners(self, gaps: Array, size: float) -> None:
        """Warn once if |P θ − b| at the sides' vertices shows that no one θ meets the data."""
        geometry, nodes = self._space.geometry, self._space.splines[0].rotations
        limit = size * (_DISAGREEMENT_ON_CURVES if geometry.any_curved else _DISAGREEMENT)
        if (largest := geometry.comm.allreduce(gaps.max(initial=0), op=MPI.MAX)) <= limit:
            return
        self._warned, faulty = True, gaps > limit
        marked = nodes.total(self._nodes[:, : geometry.dim][faulty])[: nodes.index_map.size_local]
        others = geometry.comm.allreduce(int(np.count_nonzero(marked))) - 1
        first = np.array(least(geometry.comm, map(tuple, geometry.corners[self._corners][faulty])))
        more = f" and {others} more of the vertices" if others else ""
        curve = " If the edges stand for a curve, curve the cells with meshing.curve."
        warn(
            f"The supports' data disagree about the gradient at {geometry.describe(first)}{more}, "
            f"by up to {largest:.3g}. There supports without data hold, and the rest is averaged. "
            "The solution is singular at such a vertex: refine towards it, or make the data agree."
            + (curve if geometry.dim == 2 and not geometry.any_curved else "")
        )

    def _label(self, side: int) -> str:
        return self._supports[self._owners[side]].label

    def _place(self, side: int, point: int) -> str:
        """For messages, a point of a side if it is a vertex, and else the side's first vertex."""
        geometry = self._space.geometry
        vertex = self._corners[1][side, point if point < geometry.dim else 0]
        return geometry.describe(geometry.corners[self._cells[side], vertex])


def _entries(support: Support, coordinates: int) -> list[Any]:
    """A support's value, its slope and the gradient of its value, as scalars."""
    value, slope = (0.0 if is_zero(data) else data for data in (support.value, support.slope))
    varies = isinstance(value, ufl.core.expr.Expr) and ufl.domain.extract_domains(value)
    return [value, slope, *(ufl.grad(value) if varies else [0.0] * coordinates)]


@cache
def _sampling_rule(cell: Simplex, degree: int) -> tuple[Array, Array]:
    """Where each facet is sampled, and the matrix from its first samples to θ at its nodes.

    The points are some on the facet, those again a step inside it, its centre and the cell's.
    The first are the nodes themselves, but on plates from degree 5. There θ also matches its
    derivative at both ends, which takes three more points. Two edges that meet at a slight angle
    nearly determine the same second derivative of w, and an error in it would be divided by that
    angle.
    """
    hermite = cell.dim == 2 and degree >= 5
    nodes, points = (
        element.points[np.array(element.entity_closure_dofs[cell.dim - 1])]
        for element in map(cell.lagrange, (degree - 1, degree - 1 + 3 * hermite))
    )
    to_nodes = np.eye(points.shape[1])
    if hermite:
        # On Legendre coefficients: the values and derivatives at the ends, and the lowest moments.
        basis, ends = np.eye(degree + 3), np.array([-1.0, 1.0])
        at_ends = [legendre.legval(ends, c).T for c in (basis, legendre.legder(basis))]
        kept = np.vstack([*at_ends, basis[: degree - 4]])
        # Facet 2 runs along the first axis.
        V, W = (legendre.legvander(2 * x[2, :, 0] - 1, x.shape[1] - 1) for x in (nodes, points))
        to_nodes = V @ np.linalg.solve(kept[:, :degree], kept) @ np.linalg.inv(W)
        to_nodes[:2] = basis[:2]
    centres = points[:, : cell.dim].mean(axis=1, keepdims=True)
    inside = points + _STEP_INSIDE * (centres - points)
    centroids = np.full_like(centres, 1 / (cell.dim + 1))
    return np.concatenate([points, inside, centres, centroids], axis=1), to_nodes
