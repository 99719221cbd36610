"""The part of a shape gradient that rows, springs and fixed unknowns make."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.conditions.frames import Directions
from dolfinx_c1free.conditions.kinds import EdgeSupport, Hinge, PointSupport
from dolfinx_c1free.conditions.kinds.hinge import slope_jumps
from dolfinx_c1free.conditions.kinds.shell_hinge import AngleSupport, angle_gradient, angle_hessian
from dolfinx_c1free.conditions.kinds.sides import edge_steps
from dolfinx_c1free.conditions.support import is_zero, on_cells
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem
from dolfinx_c1free.problems.shape.rotations import NodalJacobians, add_rows, add_terms
from dolfinx_c1free.problems.shape.variation import ShapeDerivative, Variation


class SupportDerivative:
    """Differentiates −λ·K x − r·C λ − μ·(C x − g), with fixed unknowns as further rows. Collective.

    Lists of two are for λ, conjugated, and for x: `states`, the `forces` on them, and the reactions
    r and μ that do work on them.
    """

    def __init__(
        self, problem: DiscreteProblem, states: Any, reactions: Any, result: ShapeDerivative
    ) -> None:
        discretisation, self._states = problem.discretisation, states
        self._space, self._conditions = discretisation.space, discretisation.conditions
        self._result, self._geometry, self._dtype = result, result.geometry, states[0].dtype
        self._held = [self._space.layout.with_ghosts(each.forces) for each in reactions]
        multipliers = (problem.system.product.split_rows(each.multiplier) for each in reactions)
        self._blocks = list(zip(problem.system.constraints, *multipliers, strict=True))
        self._jacobians = {k: NodalJacobians(self._space, k) for k in self._space.splines}

    def add(self, forces: Sequence[Array]) -> None:
        """Add all, given the derivatives of the forms by the cells' values."""
        for constraint, *multipliers in self._blocks:
            for own, multiplier in zip(forces, multipliers, strict=True):
                if constraint.name != "joint":
                    add_rows(own, constraint.rows, -multiplier)
            if constraint.along:
                self._along(constraint, multipliers)
        joints = (multipliers for c, *multipliers in self._blocks if c.name == "joint")
        for k in self._conditions.splines:
            for support in (s for own in self._conditions.by_kind(k).values() for s in own):
                if isinstance(support, AngleSupport) and support.acts:
                    self._angles(support, joints)
                elif type(support) is Hinge and not is_zero(support.stiffness):
                    self._spring(support, forces)
        for k, jacobians in self._jacobians.items():
            for state, own in zip(self._states, forces, strict=True):
                jacobians.add_work(jacobians.theta(state), own)
            self._edges(jacobians)
            self._columns(k)
            self._result.add_jacobians(jacobians.weights, jacobians.element.points)

    def _values(self, cells: Any, table: Array, M: Array | None = None) -> Array:
        return np.array([self._space.unknowns.evaluate(cells, table, M, x) for x in self._states])

    def _edges(self, jacobians: NodalJacobians) -> None:
        """Each direction d holds θ·d to its data, and takes its least share of the reaction."""
        geometry, conditions, spline = self._geometry, self._conditions, jacobians.spline
        supports = [s for s in conditions.supports[jacobians.k] if isinstance(s, EdgeSupport)]
        named = [on_cells(geometry, [s]) for s in supports]
        pairs = zip(supports, named, strict=True)
        parts = [jacobians.directions(own & s.holds_value, own & s.holds_slope) for s, own in pairs]
        holding = on_cells(geometry, (s for s in supports if s.holds_value))
        hinges = jacobians.directions(spline.kinked & ~holding)
        held = Directions(*map(np.concatenate, zip(hinges.take(slice(0)), *parts, strict=True)))
        nodes, frames, vertices = spline.rotations, spline.frames, conditions.vertices
        at = nodes.of_cells[held.cell, held.node]
        axes, fixed = (part[np.searchsorted(frames.nodes, at)] for part in frames[1:3])
        turns = []
        if geometry.dim == 2 and not geometry.surface:
            turns.append(jacobians.mean_tangents(hinges, vertices))
            turns.append(jacobians.mean_tangents(held, nodes, ~fixed.all(axis=1)))

        d = fixed * np.einsum("nij,ni->nj", axes, held.vector)
        weighted = np.where(fixed.all(axis=1), 1, held.weight)[:, None] * d
        sums = nodes.total(at, weighted[..., None] * d[:, None])[at]
        duals = np.linalg.solve(sums + ~fixed[:, None] * np.eye(geometry.dim), weighted[..., None])
        dofs = self._space.dofs(jacobians.k, "rotation")[at]
        r, mu = ((duals[..., 0] * forces[dofs]).sum(axis=1) for forces in self._held)
        adjoint, theta = (jacobians.theta(x)[held.cell, held.node] for x in self._states)
        owners = np.repeat(np.arange(len(parts)), [len(part.cell) for part in parts])
        for i, support in enumerate(supports):
            theta[owners == i] -= self._data(support, jacobians, parts[i], mu[owners == i])
        self._at_vertices(jacobians.k, supports, named)
        for turn in *turns, (held, -r[:, None] * adjoint - mu[:, None] * theta):
            jacobians.add_turns(*turn)

    def _data(self, support: Any, jacobians: NodalJacobians, held: Directions, mu: Array) -> Array:
        """Add μ times the variation of its slope or of d·∇value, and return ∇value where used."""
        gradients, gdim = np.zeros((len(mu), 3), self._dtype), self._geometry.mesh.geometry.dim
        slope, d = held.is_normal & (support.slope is not None), jacobians.in_space(held)[:, :gdim]
        for facet, own in enumerate(held.facet == np.arange(self._geometry.dim + 1)[:, None]):
            for rows, data in (own & slope, support.slope), (own & ~slope, support.value):
                where = held.cell[rows], jacobians.element.points[held.node[rows], None], facet
                if _varies(data) and (slope & rows).any():
                    self._result.add_samples(data, mu[rows, None], *where)
                elif _varies(data):
                    found = self._result.add_samples(
                        ufl.grad(data), (mu * d.T).T[rows, None], *where
                    )
                    gradients[rows, :gdim] = found[:, 0]
        return gradients

    def _at_vertices(self, k: int, supports: Sequence[Any], named: Sequence[Any]) -> None:
        """A held vertex takes the mean of the values on its facets."""
        cell, vertices = self._geometry.simplex, self._conditions.vertices
        ends = vertices.of_cells[:, cell.facets]
        holding = [(s, own) for s, own in zip(supports, named, strict=True) if s.holds_vertices]
        counts = np.maximum(sum(vertices.total(ends[own]) for _, own in holding), 1)
        mu = self._held[1][self._space.dofs(k, "deflection")[:, 0]] / (self._space.span * counts)
        for support, own in (pair for pair in holding if _varies(pair[0].value)):
            for facet, corners in enumerate(cell.corners[cell.facets]):
                cells = np.flatnonzero(own[:, facet])
                self._result.add_samples(
                    support.value, mu[ends[cells, facet]], cells, corners, facet
                )

    def _columns(self, k: int) -> None:
        """Each holds w at a point in space, under which the cells slide."""
        space, conditions, columns = self._space, self._conditions, self._conditions.columns[k]
        if not len(columns.points):
            return
        forces = np.zeros((2, len(columns.points)), self._dtype)
        standing = columns.active & (columns.vertices >= 0)
        dofs = space.dofs(k, "deflection")[columns.vertices[standing], 0]
        forces[:, standing] = [own[dofs] * (dofs < space.layout.owned) for own in self._held]
        for constraint, *multipliers in self._blocks:
            if constraint.name == "column" and constraint.component == k:
                forces[:, columns.inside.indices] = [own.ravel() for own in multipliers]
        forces = self._geometry.comm.allreduce(forces) / space.span
        for i, support in enumerate(conditions.supports[k]):
            indices, cells, reference = columns.located.where(columns.owner == i)
            # The lone nodes of a DirichletBC move with the mesh.
            if len(cells) and not isinstance(conditions.bcs[support.index], fem.DirichletBC):
                where = cells, reference[:, None], None, True
                variation = Variation(self._geometry, *where)
                for own, state in zip(forces[:, indices, None], self._states, strict=True):
                    jets = np.moveaxis(space.jets(k, state, *where[:2]), 2, 0)
                    variation.of_jet((0,) * reference.shape[1], -own, jets)
                variation.add_to(self._result)
                if isinstance(support, PointSupport) and _varies(support.value):
                    self._result.add_samples(support.value, forces[1, indices, None], *where)

    def _along(self, constraint: Any, multipliers: Sequence[Array]) -> None:
        """Rows on d·s − value. The force on s at each point lies along d."""
        (cells, table, M), (d, value, *where) = constraint.rows, constraint.along
        shape, unit = (len(cells), len(where[0]), -1), d / ufl.sqrt(ufl.inner(d, d))
        if not (_varies(d) or _varies(value)):
            return
        pulls = [(own[:, :, None] @ M).reshape(shape) for own in multipliers]
        d = self._result.add_samples(unit, 0 * pulls[0], cells, *where)
        r, mu = ((pull * d).sum(axis=2, keepdims=True) for pull in pulls)
        adjoint, s = self._values(cells, table).reshape(2, *shape)
        self._result.add_samples(unit, -r * adjoint - mu * s, cells, *where)
        if _varies(value):
            self._result.add_samples(value, mu[..., 0], cells, *where)

    def _spring(self, hinge: Hinge, forces: Sequence[Array]) -> None:
        """Each side has half of ∫ stiffness ([θ̂]·J⁻¹n) ([λ̂]·J⁻¹n)."""
        space, geometry, mesh = self._space, self._geometry, self._geometry.mesh
        n, terms = ufl.JacobianInverse(mesh) * ufl.FacetNormal(mesh), hinge.springs(space)
        for own, state in zip(forces, self._states[::-1], strict=True):
            add_terms(own, space, terms, -state)
        degree = 2 * (space.splines[hinge.component].degree + geometry.degree)
        for facet, named in enumerate(on_cells(geometry, [hinge]).T):
            points, weights = geometry.simplex.quadrature(degree, facet)
            cells = np.flatnonzero(named)
            for basis, jumps in slope_jumps(space, hinge.component, cells, facet, points):
                left, right = self._values(
                    basis.cells, (basis.corners[1:] - basis.corners[0]) @ jumps
                )
                sizes = weights * geometry.facet_at(basis.cells, facet, points)[1]
                work = -0.5 * np.einsum("cq,cqa,cqb->cqab", sizes, left, right)
                moduli = hinge.stiffness * ufl.outer(n, n)
                self._result.add_samples(moduli, work, basis.cells, points, facet, integrated=True)

    def _angles(self, support: AngleSupport, joints: Iterator[Sequence[Array]]) -> None:
        """A joint or a shell's hinge: moments work on α, which depends on T, V and W at rest."""
        space, sides, angles = self._space, support.sides, support.angles(self._space)
        by_rows, nonlinear = support.rigid and not support.nonlinear, support.nonlinear
        moduli = None if by_rows else support.moduli(space)
        # The weights on those three vectors: of λ, of x, and of the surface at rest.
        found = np.zeros((3, *angles.rest.shape), self._dtype)
        work, ratios = np.zeros(found.shape[1:3], self._dtype), angles.lengths / sides.lengths
        for rows, table, vectors, change in angles.moved(self._states[1].real * nonlinear):
            slopes = self._values(sides.cells[rows], table, angles.B[rows])
            weights = angles.weights[rows]
            gradient, H = angle_gradient(vectors), angle_hessian(vectors)
            bent, curved = (H @ slopes[..., None]).reshape(2, *gradient.shape)
            virtual, turn = (slopes * gradient.reshape(slopes.shape[1:])).sum(axis=3)
            if nonlinear:
                turn, curved = change, gradient - angle_gradient(angles.rest[rows])
            if moduli is None:
                moments = np.array(next(joints))[..., 0] * ratios[rows, None]
            else:
                moments = moduli[rows] * weights * np.array([turn, virtual])
                work[rows] = -weights * turn * virtual
            r, mu = -moments[..., None, None]
            on_state = mu * gradient + nonlinear * r * bent
            found[:, rows] = r * gradient, on_state, r * bent + mu * curved
        if moduli is not None and isinstance(support, Hinge) and not support.rigid:
            T = angles.rest[:, :, 0]
            found[2, :, :, 0] += (moduli * work / (T * T).sum(axis=2))[..., None] * T
            self._on_sides(support.stiffness, (work + sides.across(work)).real / 2, support)

        # W is the V of the side that leads.
        shares = sides.aligned(np.moveaxis(found[:, :, :, 2], 0, 2))
        sums = np.zeros_like(shares)
        np.add.at(sums, sides.pairs.rows, sides.pairs.others(shares))
        sums[~sides.pairs.leads] = 0
        found[:, :, :, 1] += np.moveaxis(sides.aligned(sums), 2, 0)
        cell, first = self._geometry.simplex, self._jacobians[support.component]
        steps = np.array([edge_steps(cell.corners, ends) for ends in cell.facets])[sides.facets]
        steps[:, 0] *= sides.signs[:, None]
        on_slopes = found[:, :, :, :2].swapaxes(3, 4) @ steps[:, None]
        order = [0, *range(2, first.closures.shape[1]), 1]
        at = sides.cells[:, None], first.closures[:, order][sides.facets]
        for i, jacobians in enumerate(self._jacobians[k] for k in support.components):
            for state, own in zip(self._states, on_slopes[:2, :, :, i, None], strict=True):
                np.add.at(jacobians.weights, at, (jacobians.theta(state)[at][..., None] * own).real)
        at_rest = on_slopes[2].real
        if support.tangents is not None:
            J = self._geometry.tangents_at(sides.cells, first.element.points[at[1]])
            tangents = self._on_sides(support.tangents, at_rest @ J.swapaxes(2, 3), support)
            at_rest = self._geometry.axes @ tangents.swapaxes(2, 3) @ at_rest
        np.add.at(first.weights, at, at_rest)

    def _on_sides(self, data: Any, weights: Array, support: AngleSupport) -> Array:
        """Add the variation of data at the nodes of θ, just inside each side, and return them."""
        sides, values = support.sides, np.empty_like(weights)
        for facet, own in enumerate(sides.facets == np.arange(3)[:, None]):
            points = sides.points(facet, support.angles(self._space).positions)
            points = points + 1e-10 * (1 / 3 - points)
            where = sides.cells[own], points, facet
            values[own] = self._result.add_samples(data, weights[own], *where)
        return values


def _varies(data: Any) -> bool:
    """Whether data may depend on the nodes."""
    return isinstance(data, ufl.core.expr.Expr) and bool(ufl.domain.extract_domains(data))
