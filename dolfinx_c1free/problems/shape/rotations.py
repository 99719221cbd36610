"""The part of a shape gradient that comes from holding θ still in space.

A cell sees θ̂ = Jᵀθ at each node. So the cell's forces f̂ on those values do the work θ·δJ f̂. The
rows that make θ a gradient are those of the reference cell, and change in no other way.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.frames import CURVED_SLACK, Directions, held_directions
from dolfinx_c1free.conditions.smoothing import coordinate_space, projection
from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.geometry.boundary import Neighbours
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import invert
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.problems.shape.variation import ShapeDerivative
from dolfinx_c1free.spaces.nodes import Nodes
from dolfinx_c1free.spaces.product import ProductSpace


def add_rows(forces: Array, rows: Rows, multiplier: Array) -> None:
    """Add each cell's Cᵀ r to forces of shape (cells, width)."""
    values = (multiplier[:, :, None] @ rows.M)[:, :, 0]
    np.add.at(forces, rows.cells, np.tensordot(values, rows.table, 2))


def add_terms(forces: Array, space: ProductSpace, terms: Iterable[Any], local: Array) -> None:
    """Likewise each cell's A x, where A is a sum of `Term`s."""
    for cells, test, D, trial in terms:
        np.add.at(
            forces, cells, np.tensordot(space.unknowns.evaluate(cells, trial, D, local), test, 2)
        )


class NodalJacobians:
    """Collects the weights on δJ at the nodes of one spline's θ, in the mesh's order.

    Attributes:
        weights: Their real parts, shape (cells, nodes, 3, dim).
        closures: The nodes of each facet.
    """

    def __init__(self, space: ProductSpace, k: int) -> None:
        self.space, self.k, self.spline, geometry = space, k, space.splines[k], space.geometry
        self.element = geometry.simplex.lagrange(self.spline.degree - 1)
        self.closures = np.array(self.element.entity_closure_dofs[geometry.dim - 1])
        self.weights = np.zeros((geometry.count, self.element.dim, 3, geometry.dim))

    def theta(self, local: Array) -> Array:
        """A state's θ in space, at the nodes that each cell lists."""
        theta = self.space.rotations(self.k, local) @ self.space.geometry.axes.T
        return theta[self.spline.rotations.of_cells]

    def add_work(self, theta: Array, forces: Array) -> None:
        """Add that of the cells' forces, shape (cells, width)."""
        geometry, columns, count = self.space.geometry, self.space.columns, self.element.dim
        shape = geometry.count, theta.shape[1], geometry.dim
        names = [name for name in [(self.k, "rotation"), (self.k, "across")] if name in columns]
        found = np.hstack([forces[:, columns[name]] for name in names]).reshape(shape)
        order = geometry.in_map_order(np.tile(np.arange(count), (shape[0], 1)), self.element.points)
        np.put_along_axis(found, order[..., None], found[:, :count].copy(), axis=1)
        for rows, corners in geometry.reference_groups(np.arange(shape[0])):
            found[rows] = found[rows] @ np.linalg.inv(corners[1:] - corners[0])
        work = (theta[..., None] * found[:, :, None]).real
        self.weights += work[:, :count]
        if len(names) > 1:
            np.add.at(
                self.weights.swapaxes(0, 1), self.closures.ravel(), work[:, count:].swapaxes(0, 1)
            )

    def directions(self, values: npt.NDArray, slopes: npt.NDArray | None = None) -> Directions:
        """Those of facets that hold w, or its slope, with `node` numbered in the cell."""
        geometry, planes, none = self.space.geometry, self.spline.planes, np.zeros_like(values)
        held = np.array([values, none if slopes is None else slopes])
        found = held_directions(geometry, self.spline.degree, held, held, none, planes)
        # A move will bend straight facets too.
        slack = found.slack if planes else np.maximum(found.slack, CURVED_SLACK)
        weight, node = found.weight * (found.slack / slack) ** 2, self.closures[found[1:3]]
        return found._replace(node=node, slack=slack, weight=weight)

    def in_space(self, held: Directions) -> Array:
        """Their vectors with three coordinates."""
        if not self.spline.planes:
            return held.vector @ self.space.geometry.axes.T
        axes = self.spline.planes.axes[self.spline.rotations.of_cells[held.cell, held.node]]
        return np.einsum("nij,nj->ni", axes, held.vector)

    def _jacobians(self, held: Directions) -> Array:
        geometry = self.space.geometry
        J = geometry.tangents_at(held.cell, self.element.points[held.node, None])[:, 0]
        return geometry.axes @ J

    def add_turns(self, held: Directions, weights: Array) -> None:
        """Add Σ weights · δd, where δt = (I − t tᵀ) ∇V t, and δn = −(I − n nᵀ) ∇Vᵀ n."""
        d, K = self.in_space(held), invert(self._jacobians(held))[0]
        weights = weights - d * (d * weights).sum(axis=1, keepdims=True)
        left, right = np.where(held.is_normal[:, None], [-d, weights], [weights, d])
        work = left[..., None] * np.einsum("nai,ni->na", K, right)[:, None]
        np.add.at(self.weights, (held.cell, held.node), work.real)

    def mean_tangents(
        self, held: Directions, nodes: Nodes, corrected: Any = True
    ) -> tuple[Directions, Array]:
        """What `add_turns` takes for the corrections to J, given their `weights`. Collective.

        Directions that agree at one of the `nodes` on a vertex have a mean. Where `corrected`, J
        takes an edge's tangent to that mean.
        """
        cell, ends = self.space.geometry.simplex, np.flatnonzero(held.node < 3)
        held, corrected = held.take(ends), (corrected & ~held.is_normal)[ends]
        d, there = self.in_space(held), cell.facets[held.facet].sum(axis=1) - held.node
        steps = cell.corners[there] - cell.corners[held.node]
        lengths = np.einsum("ni,nia,na->n", d, self._jacobians(held), steps)
        own = np.einsum("nia,na->ni", self.weights[held.cell, held.node], -cell.normals[there])
        own *= (lengths * corrected)[:, None]
        pairs = Neighbours(nodes.comm, nodes.ids[nodes.of_cells[held.cell, held.node]])
        cosines = (d[pairs.rows] * pairs.others(d)).sum(axis=1)
        alike = np.abs(cosines) >= np.cos(held.slack[pairs.rows] + pairs.others(held.slack))
        total, sums = held.weight.copy(), own.copy()
        np.add.at(total, pairs.rows, alike * pairs.others(held.weight))
        np.add.at(sums, pairs.rows, (alike * np.sign(cosines))[:, None] * pairs.others(own))
        return held, (held.weight / total)[:, None] * sums - own


def unsmoothed(result: ShapeDerivative, geometry: Geometry, conditions: BoundaryConditions) -> None:
    """Turn derivatives by the smoothed surface into those by the mesh's `geometry`. Collective.

    The surface moves by V + Z, where Z is the least correction that leaves no new kink. This is the
    adjoint of that projection. It neglects the kinks that the mesh has already.
    """
    space = coordinate_space(geometry, result.element.degree, conditions)
    cells, jacobians = space.unknowns.all_cells, NodalJacobians(space, 0)
    planes, table = space.splines[0].planes, space.table([(0, 0)], result.element.points)
    assert planes is not None and geometry.surface is not None
    # The gradients of x, y and z are the rows of the projector onto the tangent plane.
    projectors = (planes.axes @ planes.axes.swapaxes(1, 2))[space.splines[0].rotations.of_cells]
    uncorrected = NodalJacobians(space, 0)
    with projection(space) as system:
        for i, axis in enumerate(np.eye(3)):
            load, forces = np.zeros(space.layout.size), result.nodal[..., i] @ table[:, 0]
            space.unknowns.integrate(cells, table, None, result.nodal[..., i, None], load)
            adjoint = space.layout.with_ghosts(system.solve(space.layout.sum_to_owners(load)))
            add_terms(forces, space, system.product.terms, -adjoint)
            multipliers = system.product.split_rows(-system.multiplier)
            for rows, multiplier in zip(system.product.rows, multipliers, strict=True):
                add_rows(forces, rows, multiplier)
            jacobians.add_work(projectors[:, :, i], forces)
            uncorrected.add_work(np.broadcast_to(axis, projectors.shape[:3]), forces)
    held = jacobians.directions(geometry.exterior | on_cells(geometry, conditions.placed))
    slack = np.maximum(geometry.surface.slack[held.cell], CURVED_SLACK / 2 * (geometry.degree > 1))
    held = held._replace(slack=slack, weight=slack**-2.0)
    jacobians.add_turns(*jacobians.mean_tangents(held, conditions.vertices))
    result.add_jacobians(jacobians.weights - uncorrected.weights, jacobians.element.points)
