"""Setting up Algorithm 1 for a user's problem, and saying when it does not apply."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import same_terms
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.linear import LinearForm
from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.kinds import EdgeSupport, PointSupport
from dolfinx_c1free.conditions.support import on_cells
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.blocks import Rows
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.options import SolverOptions
from dolfinx_c1free.linalg.penalty.low_rank import LowRankSystem
from dolfinx_c1free.parallel.collective import greatest, least
from dolfinx_c1free.parallel.scalars import by_parts, common
from dolfinx_c1free.parallel.sharing import connected_labels
from dolfinx_c1free.problems.discrete.discretisation import Discretisation
from dolfinx_c1free.problems.discrete.problem import (
    SAME_LOAD,
    DiscreteProblem,
    Solution,
    check_finite,
    quietly,
)
from dolfinx_c1free.problems.discrete.rigid_motions import pieces_of
from dolfinx_c1free.problems.discrete.variational import VariationalProblem
from dolfinx_c1free.problems.three_step.algorithm import Poisson, algorithm_1
from dolfinx_c1free.spaces.nodes import nodes_of

_DATA = "a support prescribes a value or a slope"
_COMPLEX = "the problem is complex"


class ThreeStep:
    """Solves a linear problem by Algorithm 1, where the default is a `DiscreteProblem`. Collective.

    In its solutions the state is θ alone, and the load is on the nodes of the user's space.

    Attributes:
        stokes: The problem of the second step.
    """

    def __init__(
        self,
        variational: VariationalProblem,
        conditions: BoundaryConditions,
        family: str,
        options: SolverOptions,
    ) -> None:
        _refuse(_reason_against(variational, conditions))
        self.discretisation = Discretisation(
            variational.fields, conditions, family, deflections=False
        )
        self._poisson = Poisson(self.discretisation, options)
        self._circulations: LowRankSystem | None = None
        self.stokes = DiscreteProblem(
            variational, self.discretisation, options, wrap=self._with_circulations
        )
        self._load = LinearForm(self._poisson.space, variational.load)
        self._coupled: Solution | None = None

    def _with_circulations(self, cells: CellSystem) -> CellSystem | LowRankSystem:
        """Add the rows ∮ᵢ θ·t / span, for all free pieces Γᵢ of the boundary but the last."""
        space, geometry = self.discretisation.space, self.discretisation.geometry
        piece_of, count = _free_pieces(self.discretisation.conditions)
        if count <= 1:
            return cells
        parts = []
        for facet, ends in enumerate(geometry.simplex.facets):
            points, weights = geometry.simplex.quadrature(space.splines[0].degree, facet)
            on_pieces = np.flatnonzero(piece_of[:, facet] < count - 1)
            for basis in space.bases([(0, 1), (0, 2)], on_pieces, points):
                start, end = basis.corners[ends]
                table = (end - start) @ np.tensordot(weights, basis.table, 1)
                # t runs anticlockwise. So do the edges of the reference triangle, but for edge 1.
                signs = np.sign(geometry.determinants[basis.cells]) * (-1) ** facet
                rows = Rows(basis.cells, table[None, None], signs.reshape(-1, 1, 1, 1) / space.span)
                parts.append((rows, piece_of[basis.cells, facet]))

        # Without those rows θ may be free to be a constant, which a spring at one node prevents.
        first = least(geometry.comm, [geometry.comm.rank] if geometry.count else [])
        sprung = space.unknowns.all_cells[: int(geometry.comm.rank == first)]
        to_axes = np.ascontiguousarray(geometry.inverses[sprung, None].swapaxes(2, 3))
        spring = Rows(sprung, np.eye(2, space.width)[None], to_axes)
        self._circulations = LowRankSystem(cells, parts, count - 1, spring, space.span**2)
        return self._circulations

    def _update(self) -> None:
        """Take the current coefficients, and scale the circulation rows to them."""
        self.stokes.update()
        _refuse(_COMPLEX if self.stokes.matrix.is_complex else None)
        if self._circulations:
            comm, rot = self.discretisation.comm, self.discretisation.constraints[0]
            sizes = rot.weight(self.stokes.matrix.magnitudes[0, 0])
            # Ten times the largest weight of rot θ (a choice), so that they converge no slower.
            self._circulations.weight = 10 * comm.allreduce(sizes.max(initial=0), MPI.MAX)
            self._circulations.spring_stiffness = comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)

    def set_load(self, integrals: Sequence[Integral]) -> None:
        """Take another right-hand side, and keep the factors."""
        self.stokes.set_load(integrals)
        self._load = LinearForm(self._poisson.space, integrals)

    def solve(self) -> Solution:
        """Solve with the current coefficients and loads."""
        _refuse(None if self.discretisation.conditions.homogeneous() else _DATA)
        self._forget_coupled()
        self._update()
        check_finite(self.discretisation.comm, load := self._load.assemble())
        _refuse(_COMPLEX if np.iscomplexobj(load) else None)
        system = self.stokes.system
        self._steps = algorithm_1(load, self._poisson, system)
        self._multiplier, terms = system.multiplier, system.product.terms
        return Solution(self.stokes, load, self._steps.theta, self._multiplier, None, terms)

    def if_current(self, solution: Solution) -> Solution | None:
        """If nothing has changed since the last solve, its solution in the coupled formulation.

        Reactions and gradients need the unknowns of that formulation, so it is solved for them.
        """
        comm = self.discretisation.comm
        with quietly():
            self._update()
            size = comm.allreduce(np.abs(solution.load).max(initial=0), op=MPI.MAX)
            same = bool(np.all(np.abs(self._load.assemble() - solution.load) <= SAME_LOAD * size))
            same &= same_terms(self.stokes.system.product.terms, solution.terms)
            same &= self.discretisation.conditions.homogeneous()
            if not comm.allreduce(same, op=MPI.LAND):
                return None
            if self._coupled is None:
                coupled = self.stokes.auxiliary(self.stokes.variational)
                orphans.adopt(coupled.system.solver.ksp, self.discretisation.fields.mesh)
                self._coupled = coupled.solve()
        return self._coupled

    def _forget_coupled(self) -> None:
        coupled, self._coupled = self._coupled, None
        if coupled is not None:
            coupled.problem.destroy()

    def write(self, solution: Solution, arrays: Sequence[Array]) -> None:
        """Set the entries of the user's Function from the last solve."""
        arrays[0][:] = self._poisson.space.layout.with_ghosts(self._steps.w)

    def invert(self, loads: Sequence[Sequence[Array]], transpose: bool) -> None:
        """Overwrite loads on the entries of a Function with their solutions."""
        self._update()
        layout, stokes = self._poisson.space.layout, self.stokes.system

        def solve(load: Array) -> Array:
            return layout.with_ghosts(algorithm_1(load, self._poisson, stokes, transpose).w)

        for (array,) in loads:
            array[:] = by_parts(solve, common(layout.comm, array[: layout.owned]))

    def z(self) -> fem.Function:
        """The paper's z̃."""
        z = fem.Function(self.discretisation.fields.spaces[0], name="z")
        z.x.array[:] = self._poisson.space.layout.with_ghosts(self._steps.z)
        return z

    def r(self) -> fem.Function:
        """The paper's r."""
        geometry = self.discretisation.geometry
        degree = self.discretisation.space.splines[0].degree - 2
        r = fem.Function(fem.functionspace(geometry.mesh, ("DG", degree)), name="r")
        points = r.function_space.element.basix_element.points
        modes = self.stokes.system.product.split_rows(self._multiplier)[0][:, :, 0]
        values = modes @ geometry.simplex.modes(degree, 0, points)[0].T
        nodes = geometry.in_map_order(nodes_of(r.function_space).of_cells, points)
        r.x.array[nodes] = values / np.sqrt(geometry.volumes)[:, None]
        r.x.scatter_forward()
        return r

    def kappa(self) -> Array:
        """The paper's κ."""
        if self._circulations is None:
            return np.zeros(0)
        return self._circulations.dense_part(self._multiplier) / self.discretisation.space.span

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._forget_coupled()
        self.stokes.destroy()
        self._poisson.system.destroy()


def _free_pieces(conditions: BoundaryConditions) -> tuple[np.ndarray, int]:
    """For each facet of each cell the i of its free piece Γᵢ, or else N; and N. Collective.

    The pieces are numbered by their least midpoints, so that κ does not depend on the partition.
    """
    geometry = conditions.geometry
    cells, facets = np.nonzero(conditions.free_facets(0))
    ends = cells[:, None], geometry.simplex.facets[facets]
    labels = connected_labels(geometry.comm, geometry.vertex_ids[geometry.cell_vertices[ends]])
    midpoints = geometry.corners[ends].mean(axis=1)
    first = {labels[e]: tuple(midpoints[e]) for e in np.lexsort(midpoints.T[::-1])[::-1]}
    # Each piece is a dense row of C, so every rank needs them all.
    first = geometry.comm.allreduce(first, op=_least_by_key)
    numbers = {label: i for i, label in enumerate(sorted(first, key=first.__getitem__))}
    piece_of = np.full(geometry.exterior.shape, len(numbers))
    piece_of[cells, facets] = [numbers[label] for label in labels]
    return piece_of, len(numbers)


def _least_by_key(a: dict, b: dict) -> dict:
    return a | {key: min(value, a.get(key, value)) for key, value in b.items()}


def _refuse(reason: str | None) -> None:
    if reason:
        raise C1FreeError(f'method="three-step" does not apply, since {reason}. Use method="auto".')


def _reason_against(variational: VariationalProblem, conditions: BoundaryConditions) -> str | None:
    """Why the algorithm does not apply, or None. Collective."""
    if len(variational.fields.of_component) > 1 or not conditions.splines:
        return "the problem is not one scalar C¹ field"
    geometry, supports = conditions.geometry, conditions.supports[0]
    if geometry.surface:
        return "the mesh is a surface"
    if geometry.dim != 2 or geometry.any_curved or geometry.wraps or conditions.is_periodic:
        return "it is for plates of straight triangles, with nothing periodic"
    if len(conditions.columns[0].points):
        return "the plate has point supports"
    known = EdgeSupport | PointSupport
    if others := [support.label for support in conditions.placed if not isinstance(support, known)]:
        return f"it is for clamped and simply supported edges, and bcs holds {others[0]}"
    if any(jet == 0 for i in variational.matrix for side in i.slots for _, jet in side):
        return "the bilinear form has a term in w itself"
    if not supports:
        raise C1FreeError(
            "The plate can move freely: nothing holds it. Add clamped or simply_supported "
            "edges to bcs."
        )
    comm, pieces = geometry.comm, np.unique(pieces_of(conditions.vertices))
    named = on_cells(geometry, supports)
    value = on_cells(geometry, (s for s in supports if s.holds_value))
    slope = on_cells(geometry, (s for s in supports if s.holds_slope))
    maps = geometry.vertex_map, geometry.facet_map, geometry.cell_map
    euler_characteristic = np.dot([m.size_global for m in maps], [1, -1, 1])
    reasons = {
        "the mesh has several separate pieces": least(comm, pieces) != greatest(comm, pieces),
        "the plate has a hole": euler_characteristic != 1,
        "a support acts on interior edges": np.any(named & ~geometry.exterior),
        "the plate has guided edges": np.any(slope & ~value),
        "a support has curved=True": np.any(named & ~value),
        _DATA: not conditions.homogeneous(),
        "the plate has no support": not comm.allreduce(bool(value.any()), op=MPI.LOR),
    }
    found = comm.allreduce(np.array([bool(holds) for holds in reasons.values()], dtype=int))
    return next((reason for reason, holds in zip(reasons, found, strict=True) if holds), None)
