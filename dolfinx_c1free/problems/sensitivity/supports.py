"""The part of a Lagrangian that the data in `bcs` make."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, cast

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_c1free.assembly.gradient import add_sampled
from dolfinx_c1free.conditions.kinds import EdgeSupport, Hinge, Obstacle, Periodic, PointSupport
from dolfinx_c1free.conditions.kinds.directed_support import DirectedSupport
from dolfinx_c1free.conditions.kinds.shell_hinge import ShellHinge
from dolfinx_c1free.conditions.kinds.sides import EdgeSides
from dolfinx_c1free.conditions.support import label
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.linalg.blocks import Term
from dolfinx_c1free.parallel.scalars import by_parts
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, quietly
from dolfinx_c1free.problems.sensitivity.functional import (
    refuse_compiled,
    refuse_views,
    share_values,
)
from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian, Reaction, Sample
from dolfinx_c1free.spaces.components import Lagrange

_KINDS = fem.DirichletBC, DirectedSupport, EdgeSupport, Hinge, Obstacle, Periodic, PointSupport
# The supports' fields that may hold a control: for a driven Bloch wave, modes, and other solutions.
OF_WAVES = ("stiffness", "position")
OF_MODES = (*OF_WAVES, "phase")
OF_SOLUTIONS = (*OF_WAVES, "value", "slope", "lower", "upper")


def in_supports(problem: DiscreteProblem, control: Any, allowed: tuple[str, ...]) -> bool:
    """Whether `bcs` holds the control. Refuses one in a field that is not `allowed`. Collective."""
    bcs, found = problem.discretisation.conditions.bcs, False
    dirichlet, fields = problem.discretisation.conditions.dirichlet, problem.discretisation.fields
    held = (marks for k, marks in dirichlet.marks.items() if fields.of_component[k].companion)
    refuse_compiled(problem.comm, [bcs[index].g for marks in held for index in marks], control)
    for index, bc in enumerate(bcs):
        plain = isinstance(bc, fem.DirichletBC)
        leaves = {"value": [bc.g]} if plain else {n: _terminals(x) for n, x in vars(bc).items()}
        for name, used in leaves.items():
            shared = any(share_values(x, control) for x in used)
            if not (used and problem.comm.allreduce(shared, MPI.LOR)):
                continue
            if isinstance(control, fem.Function) and not plain:
                refuse_views(problem.comm, used, [control], "the control")
            if not (found := name in allowed and isinstance(bc, _KINDS)):
                zero = allowed is not OF_SOLUTIONS and name in OF_SOLUTIONS
                raise C1FreeError(
                    f"The control is in the {name} of {label(bcs, index)}, by which sensitivity "
                    f"cannot differentiate. {'It must stay zero' if zero else 'Take differences'}."
                )
    return found


def _terminals(data: Any) -> list[Any]:
    is_ufl = isinstance(data, ufl.core.expr.Expr)
    return [*ufl.corealg.traversal.traverse_unique_terminals(data)] if is_ufl else []


class SupportTerms:
    """The terms μ·g + ρ·d − λ·K x − r·C λ − μ·C x of a Lagrangian. Collective."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian, self._problem = lagrangian, lagrangian.problem
        self._states = lagrangian.state, lagrangian.adjoint
        self._dual = cache(lagrangian.adjoint_reaction)
        discretisation = self._problem.discretisation
        self._space, self._conditions = discretisation.space, discretisation.conditions
        self._geometry = discretisation.geometry

    def add(self, control: Any, array: Array) -> None:
        """Add this rank's share of their derivative by each entry of the control."""
        self._add_direct(control, array)
        self._add_dirichlet(control, array)
        phases = self._problem.discretisation.phases
        if any(own := [bc.phase is control for bc in phases.supports]):
            array += self._by_phase(phases.windings()[own].sum(axis=0))

    def _add_direct(self, control: Any, array: Array) -> None:
        samples = list(self.samples(lambda data: any(x is control for x in _terminals(data))))
        with failing_together(self._problem.comm, "A support's data cannot be differentiated"):
            for sample in samples:
                add_sampled(self._geometry, control, array, *sample)
        for k, columns in self._conditions.columns.items():
            for i, support in enumerate(self._conditions.supports[k]):
                if isinstance(support, PointSupport) and support.position is control:
                    slopes = self._by_positions(k, support, columns.owner == i)
                    array += slopes[:, : array.size // len(slopes)].reshape(array.shape)

    def samples(self, wanted: Callable[[Any], bool]) -> Iterator[Sample]:
        """The terms that are linear in the supports' data: at least those in the `wanted` data."""
        conditions, fields = self._conditions, self._problem.discretisation.fields
        for k, component in enumerate(self._space.components):
            if isinstance(component, Lagrange) and conditions.dirichlet.marks[k]:
                if wanted(data := conditions.dirichlet.data[fields.of_component[k].block]):
                    yield self._at_nodes(k, component, fields.pick(data, k))
        for k, supports in conditions.supports.items():
            moving = [s for s in supports if wanted(s.value) or wanted(s.slope)]
            if any(isinstance(s, EdgeSupport) for s in moving):
                yield from self._along_facets(k)
            if any(isinstance(s, PointSupport) for s in moving):
                yield from self._at_columns(k)
        for support in conditions.placed:
            if isinstance(support, Hinge) and wanted(support.stiffness):
                yield from self._along_hinge(support)
            elif isinstance(support, DirectedSupport) and wanted(support.value):
                yield from self._in_direction(support)
        if any(wanted(bound.level) for bound in conditions.bounds):
            states = (x[: self._space.layout.owned] for x in self._states)
            for bound, points, weights in self._problem.obstacles.by_levels(*states):
                yield Sample(bound.level, self._space.unknowns.all_cells, points, None, weights)

    def _at_nodes(self, k: int, component: Lagrange, data: Any) -> Sample:
        """An ordinary component's held node takes the mean of the data in its cells."""
        nodes, held = component.nodes, self._conditions.dirichlet.held(k, component.element)
        forces = self._space.layout.with_ghosts(self._dual().forces)[self._space.dofs(k, "value")]
        shares = forces[:, 0] / np.maximum(nodes.total(nodes.of_cells[held]), 1)
        cells = np.flatnonzero(held.any(axis=1))
        weights = (held * shares[nodes.of_cells])[cells]
        return Sample(data, cells, component.element.points, None, weights)

    def _along_facets(self, k: int) -> Iterator[Sample]:
        fit, forces = self._problem.lift.fit(k), self._space.layout.with_ghosts(self._dual().forces)
        layout, own = fit.space.layout, np.zeros(fit.space.layout.size, forces.dtype)
        for name in ("rotation", "deflection"):
            own[fit.space.dofs(0, name)] = forces[self._space.dofs(k, name)]
        with quietly():
            weights = by_parts(fit.transposed, own[: layout.owned])
        return map(Sample._make, fit.interpolate.transposed(layout.with_ghosts(weights)))

    def _on_rows(self, reaction: Reaction, k: int, kind: type) -> Array:
        """The multipliers of the rows that one kind of support has added on a component."""
        system, multiplier = self._problem.system, reaction.multiplier
        blocks = zip(system.constraints, system.product.split_rows(multiplier), strict=True)
        own = [r.ravel() for rows, r in blocks if rows.component == k and rows.source is kind]
        return np.concatenate([multiplier[:0], *own])

    def _on_columns(self, reaction: Reaction, k: int) -> Array:
        """The force at each point of a spline's point supports, on all ranks."""
        columns, dofs = self._conditions.columns[k], self._space.dofs(k, "deflection")[:, 0]
        found = np.zeros(len(columns.points), reaction.forces.dtype)
        standing = columns.active & (columns.vertices >= 0)
        padded = np.pad(reaction.forces, (0, self._space.layout.size - len(reaction.forces)))
        found[standing] = padded[dofs[columns.vertices[standing]]]
        found[columns.inside.indices] = self._on_rows(reaction, k, PointSupport)
        return self._problem.comm.allreduce(found) / self._space.span

    def _at_columns(self, k: int) -> Iterator[Sample]:
        columns, forces = self._conditions.columns[k], self._on_columns(self._dual(), k)
        for i, support in enumerate(self._conditions.supports[k]):
            indices, cells, reference = columns.located.where(columns.owner == i)
            if _terminals(support.value):
                yield Sample(support.value, cells, reference[:, None], None, forces[indices, None])

    def _by_positions(self, k: int, support: PointSupport, own: np.ndarray) -> Array:
        """−r ∇λ − μ ∇(w − value) at each point that this rank has located, shape (points, 3)."""
        columns, space, geometry = self._conditions.columns[k], self._space, self._geometry
        alone = columns.active & (np.bincount(columns.original)[columns.original] == 1)
        if (shared := own & ~alone).any():
            raise C1FreeError(
                f"{support.label} stands on another support at "
                f"{geometry.describe(columns.points[shared][0])}. The least move from there would "
                "hold a slope too, so there is no gradient by its position. Move it away."
            )
        indices, cells, reference = columns.located.where(own)
        reactions, where = (self._lagrangian.reaction(), self._dual()), (cells, reference[:, None])
        r, mu = (self._on_columns(each, k)[indices, None, None] for each in reactions)
        w, adjoint = (space.jets(k, x, *where)[..., 1 : 1 + geometry.dim] for x in self._states)
        if space.unknowns.phases is not None:
            # A force at a vertex is that on its unknown, which the cell sees times a Bloch factor.
            order = np.tile(np.arange(geometry.dim + 1), (geometry.count, 1))
            order = geometry.in_map_order(order, geometry.simplex.corners)[cells]
            nearest = order == barycentric(reference).argmax(axis=1)[:, None]
            factors = space.unknowns.phases[cells, space.columns[k, "deflection"]][nearest]
            factors = np.where(columns.vertices[indices] >= 0, factors, 1)[:, None, None]
            w, adjoint = w / factors, adjoint / factors
        if _terminals(support.value) and ufl.domain.extract_domains(support.value):
            rises = Tabulator(ufl.grad(support.value), geometry.mesh, geometry.axes)(*where)
            w = w - geometry.to_axes(*where, rises)
        to_space = np.linalg.pinv(geometry.to_axes(*where, np.tile(np.eye(3), (len(cells), 1, 1))))
        found = np.zeros((len(own), 3), complex)
        found[indices] = -((r * adjoint.conj() + mu * w) @ to_space)[:, 0]
        return found[own]

    def _by_phase(self, windings: np.ndarray) -> Any:
        """A cell sees an unknown times exp(i n phase), so its values X and Λ change by i n times.

        ℒ then changes by the work of each cell's own residuals, which do not cancel across a face.
        """
        lagrangian, product = self._lagrangian, self._problem.system.product
        where = product.unknowns.all_cells, self._space.identity, None
        X, L = (product.unknowns.evaluate(*where, x)[:, 0] for x in self._states)
        L, slope, seams = L.conj(), 0j, windings.any(axis=1)

        def values(cells: np.ndarray, table: Array, own: Array) -> Array:
            return np.einsum("qsw,cw->cqs", table, own[cells[seams[cells]]])[..., None]

        for terms, factor in lagrangian.matrices:
            for cells, test, D, trial in cast(list[Term], terms):
                for left, right in (windings * L, X), (L, -windings * X):
                    forces = D[seams[cells]] @ values(cells, trial, right)
                    slope += factor * np.sum(values(cells, test, left) * forces)
        for reaction, moved in (lagrangian.reaction(), windings * L), (self._dual(), -windings * X):
            for rows, r in zip(product.rows, product.split_rows(reaction.multiplier), strict=True):
                kept, slots = seams[rows.cells], values(rows.cells, rows.table, moved)
                slope += np.sum(r[kept, ..., None] * (rows.M[kept] @ slots))
        return 1j * slope

    def _along_hinge(self, hinge: Hinge) -> Iterator[Sample]:
        space, (state, adjoint) = self._space, self._states
        if isinstance(hinge, ShellHinge):
            if hinge.acts:
                angles = hinge.angles(space)
                work = angles.work(state, adjoint, not hinge.nonlinear)
                mean = (work + hinge.sides.across(work)) / 2
                yield from _on_sides(hinge.stiffness, hinge.sides, angles.positions, -mean)
            return
        degree = Tabulator(hinge.stiffness, self._geometry.mesh, self._geometry.axes).degree
        for points, facet, (cells, table, D, _) in hinge.unit_springs(space, degree):
            left, right = (space.unknowns.evaluate(cells, table, None, x) for x in (adjoint, state))
            work = (left[..., None, :].conj() @ D @ right[..., None])[..., 0, 0]
            yield Sample(hinge.stiffness, cells, points, facet, -work)

    def _in_direction(self, support: DirectedSupport) -> Iterator[Sample]:
        """The rows of all such supports follow each other, and belong to the first component."""
        if (k := support.component) != support.components[0]:
            return
        multiplier = self._on_rows(self._dual(), k, DirectedSupport)
        each: Any
        for each in self._conditions.by_kind(k)[DirectedSupport]:
            sides, positions, rows, targets = each.targets[each.degree]
            own, multiplier = np.split(multiplier, [len(rows)])
            if each is support:
                weights = np.zeros((len(sides.cells), len(positions)), own.dtype)
                np.add.at(weights, rows, own[:, None] * targets)
                yield from _on_sides(support.value, sides, positions, weights)

    def _add_dirichlet(self, control: Any, array: Array) -> None:
        """A `fem.dirichletbc` copies entries of the control to the Function that supports read."""
        dirichlet, values = self._conditions.dirichlet, getattr(control, "value", None)
        values = control.x.array if values is None else values
        given = [bc.g for bc in self._conditions.bcs if isinstance(bc, fem.DirichletBC)]
        if not self._problem.comm.allreduce(any(share_values(g, control) for g in given), MPI.LOR):
            return
        # DOLFINx does not tell which entry goes where, so send the entries' numbers through.
        before, copies = values.copy(), []
        try:
            for numbers in 0, 1 + np.arange(values.size).reshape(values.shape):
                values[...] = numbers
                dirichlet.refresh()
                copies.append([data.x.array.real.copy() for data in dirichlet.data.values()])
        finally:
            values[...] = before
            dirichlet.refresh()
        for data, blank, numbered in zip(dirichlet.data.values(), *copies, strict=True):
            slopes = la.vector(data.x.index_map, data.x.block_size, dtype=array.dtype)
            self._add_direct(data, slopes.array)
            slopes.scatter_reverse(la.InsertMode.add)
            sources = (numbered - blank)[: data.x.index_map.size_local * data.x.block_size]
            copied = np.flatnonzero(sources)
            np.add.at(array.reshape(-1), sources[copied].astype(int) - 1, slopes.array[copied])


def _on_sides(data: Any, sides: EdgeSides, positions: Array, weights: Array) -> Iterator[Sample]:
    """The transpose of `EdgeSides.sample`, which takes limits from inside each cell."""
    for facet in range(3):
        points, own = sides.points(facet, positions), sides.facets == facet
        yield Sample(data, sides.cells[own], points + 1e-10 * (1 / 3 - points), facet, weights[own])
