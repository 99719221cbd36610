"""The trace of a C¹ spline that is nearest to the supports' interpolated data.

The fixed unknowns must be those of some spline, or C x = 0 has no solution. An interpolant d is
not: its θ·t misses the rise of w along an edge, for one. So they are taken from the x that
minimises (x − d)ᵀ M (x − d) under C x = 0, where M is diagonal and is zero at the free unknowns.

On beams and plates the conditions on a trace lie along its edges and round its vertices. So only
the cells that touch a facet with data take part, and w and θ keep their values at the vertices.
On a solid the conditions reach through the whole mesh, and the vertices must give way too.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.constraints import spline_constraints
from dolfinx_c1free.conditions.data.samples import FacetData
from dolfinx_c1free.conditions.kinds import EdgeSupport
from dolfinx_c1free.conditions.kinds.hinge import continuity_constraints
from dolfinx_c1free.conditions.support import Support, on_cells
from dolfinx_c1free.errors import warn
from dolfinx_c1free.geometry.rounding import EPS
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows, Term
from dolfinx_c1free.linalg.cell_solver import CellSolver
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.options import SolverOptions
from dolfinx_c1free.linalg.system import largest, norms
from dolfinx_c1free.linalg.unknowns import Unknowns
from dolfinx_c1free.parallel.scalars import by_parts
from dolfinx_c1free.spaces.product import ProductSpace

Mask = npt.NDArray[np.bool_]
# Springs of this stiffness beside M make the preconditioner regular. Beside the solver's penalty
# of 10⁶ they are 10⁻¹², which the factors just resolve.
_SPRINGS = 1e-6
# The relative error to reach, a few times round-off, and a cap on the steps. Measured: plates
# take 2 or 3, and slender cells or guided faces of a solid up to 30.
_RTOL, _MOST_STEPS = 1e-15, 60
# Round-off in a step beside the root of the penalty term: 10 EPS √(penalty / springs).
_NOISE = 1e7 * EPS
# A step this long is in a direction that the springs resist more than the data do. Such steps draw
# a warning if they make up this share of the fit, and the misfit that they magnify is above this
# share of the data. Measured on solids with guided faces.
_LONG_STEP, _DISTORTION, _MISFIT = 3.0, 1e-3, 1e-7


class TraceFit:
    """Fits the data on the facets of the spline k in a space. Collective.

    Attributes:
        space: The unknowns of that spline alone.
        interpolate: Gives d.
    """

    def __init__(
        self, conditions: BoundaryConditions, k: int, space: ProductSpace, options: SolverOptions
    ) -> None:
        geometry, vertices = conditions.geometry, conditions.vertices
        supports = [s for s in conditions.supports[k] if isinstance(s, EdgeSupport)]
        if len(space.components) > 1:
            space = ProductSpace(geometry, [space.splines[k]], space.span)
        self.space, spline = space, space.splines[0]
        self._options, self._whole_mesh = options, geometry.dim == 3
        with_data = on_cells(geometry, (s for s in supports if any(s.has_data)))
        touched = vertices.total(vertices.of_cells[:, geometry.simplex.facets][with_data]) > 0
        cells = np.flatnonzero(touched[vertices.of_cells].any(axis=1) | self._whole_mesh)
        self.interpolate = FacetData(space, supports, cells)

        # The weight of θ is 1. The unknown for w is w / span, which makes a slope over a length h.
        w, theta = space.dofs(0, "deflection")[:, 0], space.dofs(0, "rotation")
        ratios = (space.span / geometry.lengths[cells].min(axis=1, keepdims=True)) ** 2
        weights = np.ones(space.layout.size)
        weights[w] = vertices.total(vertices.of_cells[cells], ratios.repeat(geometry.dim + 1, 1))

        # `given` unknowns have data. The fit leaves the `fixed` ones as they are.
        given, fixed, self._is_w = np.zeros((3, space.layout.size), dtype=bool)
        self._is_w[w] = True
        given[theta[spline.frames.nodes]] = spline.frames.fixed
        given[w] = conditions.held_vertices(s for s in supports if s.holds_value)
        fixed[theta[spline.frames.nodes]] = spline.frames.homogeneous
        fixed[w] = ~given[w] | conditions.held_vertices(s for s in supports if not s.has_data[0])
        if not self._whole_mesh:
            # At the end of a hinge the two sides' θ must be free to agree along it.
            nodes = spline.rotations
            corners = nodes.of_cells[cells, : geometry.dim + 1]
            on_hinges = corners[:, geometry.simplex.facets][spline.kinked[cells]]
            kept = theta[(nodes.total(corners) > 0) & (nodes.total(on_hinges) == 0)]
            fixed[kept] |= given[kept]
            fixed[w] = True
        self._M = (given * weights)[: space.layout.owned]

        unknowns = _on_cells(space.unknowns, cells, fixed)
        self._system = CellSystem(unknowns, _rows_on(space, cells, supports))
        self._system.set_terms(
            _diagonal_terms(unknowns, (given + _SPRINGS) * weights),
            _row_weights(unknowns, self._system.rows, ~self._is_w),
        )
        self._system.known_regular = True
        self._solver: CellSolver | None = None
        self._last: tuple[Array, Array] | None = None

    def __call__(self) -> Array:
        """The fit to the current data, as a local state of `space`. Collective."""
        data, layout = self.interpolate(), self.space.layout
        same = self._last is not None and np.array_equal(data, self._last[0])
        if not layout.comm.allreduce(same, op=MPI.LAND):
            self._factorise()
            # Squares of the data must neither overflow nor underflow.
            unit = np.ldexp(1.0, np.frexp(largest(layout.comm, data)[0])[1])
            state = unit * by_parts(self._fitted, data[: layout.owned] / unit)
            # A whole mesh's factors are kept only once the data have shown that they change.
            if self._last is None and self._whole_mesh:
                self.destroy()
            self._last = data, layout.with_ghosts(state)
        assert self._last is not None
        return self._last[1]

    def _factorise(self) -> None:
        if self._solver is None:
            self._solver = CellSolver(self._system, *self._options, lambda _: "")
            # A solve factorises, with the user's options.
            self._solver.solve(np.zeros(self.space.layout.owned))

    def transposed(self, forces: Array) -> Array:
        """The derivative of forces · x by the interpolant d, for owned real vectors. Collective.

        The equations are symmetric. So let M z + Cᵀ ν = forces and C z = 0, which makes z the fit
        to forces / M. Then it is M z, and forces − Cᵀ ν where x is d itself.
        """
        system, M, layout = self._system, self._M, self.space.layout
        d = system.free_part(np.divide(forces, M, out=np.zeros_like(forces), where=M > 0))
        unit = largest(system.comm, d)[0] or 1.0
        self._factorise()
        change, violation = self._minimised(d / unit)
        # One step removes what the penalty leaves of C z, and each violation adds to ν.
        step = system.solve(system.apply(None, -system.penalties * violation))
        multiplier = unit * system.penalties * (2 * violation + system.constrain(step))
        held = forces - layout.sum_to_owners(system.local_apply(None, multiplier))
        return np.where(system.unknowns.fixed[: len(d)], held, M * (d + unit * (change + step)))

    def _fitted(self, d: Array) -> Array:
        """Minimise the misfit with a penalty on C x, and then remove what that leaves of C x."""
        system = self._system
        change, violation = self._minimised(d)
        left, size = norms(system.comm, violation, d)
        before = np.inf
        # Data that no spline meets leave a violation, which the problem's own solve refuses.
        while 10 * EPS * size < left < before / 10:
            step = system.solve(system.apply(None, -system.penalties * violation))
            change, violation = change + step, violation + system.constrain(step)
            before, left = left, norms(system.comm, violation)[0]
        return d + change

    def _minimised(self, d: Array) -> tuple[Array, Array]:
        """The e that minimises eᵀ M e + λ |C (d + e)|², and its C (d + e).

        The matrix is singular, as the data do not determine the free unknowns. So this takes
        conjugate gradients, preconditioned by the factors of the same matrix with weak springs.
        """
        system, comm, M = self._system, self._system.comm, self._M
        penalties = system.penalties
        violation = system.constrain(d)
        # Along a tiny edge the rise of w is round-off, which θ must not follow. The largest of
        # the data is between 1/2 and 1.
        violation[np.abs(violation) <= 4 * EPS] = 0
        e = system.solve(system.apply(None, -penalties * violation))
        violation += system.constrain(e)
        theta = d * ~self._is_w[: len(d)]
        enough = comm.allreduce(_RTOL**2 * (theta @ theta) + _NOISE**2 * (violation**2 @ penalties))
        (direction, distortion), before = np.zeros((2, len(e))), np.inf
        for _ in range(_MOST_STEPS):
            residual = system.apply(None, -penalties * violation) - M * e
            step = system.solve(residual)
            error = comm.allreduce(step @ residual)
            # The next error would be smaller by about as much as this one is.
            if error * (min(error / before, 1) or 1) <= enough:
                e, violation = e + step, violation + system.constrain(step)
                break
            direction, before = step + error / before * direction, error
            rows = system.constrain(direction)
            curvature = comm.allreduce(direction**2 @ M + rows**2 @ penalties)
            length = comm.allreduce(direction @ residual) / curvature
            e, violation = e + length * direction, violation + length * rows
            distortion += length * direction * (length > _LONG_STEP)

        distorted, size, misfit, given = norms(comm, distortion, d + e, (M > 0) * e, d)
        if distorted > _DISTORTION * size and misfit > _MISFIT * given:
            warn(
                "The splines on this mesh can follow the supports' data only by bending sharply "
                "inside, so the solution may be far off. That is common where guided faces meet "
                "obliquely. Use meshing.worsey_farin_split or alfeld_split, or raise the degree."
            )
        return e, violation

    def destroy(self) -> None:
        """Free the factors and the PETSc objects."""
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


def _on_cells(whole: Unknowns, cells: npt.NDArray, fixed: Mask) -> Unknowns:
    """The unknowns as some of the cells see them. Those that they do not have are fixed too."""
    dofs, vectors = whole.dofs[cells], whole.vectors
    vectors = vectors._replace(jacobians=vectors.jacobians[cells], special=vectors.special[cells])
    fixed = fixed | (_cell_counts(whole, dofs) == 0)
    vertices, centres = whole.vertices[cells], whole.centres[cells]
    return Unknowns(whole.layout, dofs, fixed, vertices, centres, vectors, whole.scales)


def _cell_counts(unknowns: Unknowns, dofs: npt.NDArray) -> Array:
    """How often each owned and ghost unknown occurs among the `dofs` of all ranks."""
    layout = unknowns.layout
    return layout.total(np.bincount(dofs.ravel(), minlength=layout.size).astype(float))


def _rows_on(space: ProductSpace, cells: npt.NDArray, supports: Sequence[Support]) -> list[Rows]:
    """The rows of C in some sorted cells, which they then name by their places among those.

    Edge rows are kept only where w is held. Elsewhere they would just give the free w from θ.
    """
    geometry, cell, found = space.geometry, space.geometry.simplex, []
    in_facet = [np.isin(cell.entities[1], facet).all(axis=1) for facet in cell.facets]
    held = on_cells(geometry, (s for s in supports if s.holds_value)) @ np.array(in_facet)
    held = geometry.in_map_order(held, cell.corners[cell.entities[1]].mean(axis=1))
    for constraint in (*spline_constraints(space, 0), *continuity_constraints(space, 0)):
        own, table, M = constraint.rows
        kept = np.isin(own, cells)
        M = M[kept] * held[cells, :, None, None] if constraint.name == "edge" else M[kept]
        found.append(Rows(np.searchsorted(cells, own[kept]).astype(np.int32), table, M))
    return found


def _row_weights(unknowns: Unknowns, rows: Sequence[Rows], counted: Mask) -> list[Array]:
    """One over each row's squared norm in the `counted` unknowns.

    It need only be rough, so it is the mean square of the row's products with 8 random vectors.
    """
    probes, used = (
        np.zeros((8, len(counted))),
        counted & (_cell_counts(unknowns, unknowns.dofs) > 0),
    )
    probes[:, used] = np.random.default_rng(0).standard_normal((8, np.count_nonzero(used)))
    squares = [(unknowns.evaluate(*block, probes) ** 2).mean(axis=(0, 3)) for block in rows]
    return [1 / np.where(own > 0, own, 1) for own in squares]


def _diagonal_terms(unknowns: Unknowns, diagonal: Array) -> list[Term]:
    """A diagonal matrix as cell terms: one for the vectors θ, and one for the other unknowns.

    A term acts on a cell's reference values, so it must undo the map from the unknowns to those.
    """
    dofs, (columns, jacobians, special, maps) = unknowns.dofs, unknowns.vectors
    roots = np.sqrt(diagonal[dofs] / _cell_counts(unknowns, dofs)[dofs]) / unknowns.scales
    vectors = columns[:, None] + np.arange(jacobians.shape[2])
    scalars = np.setdiff1d(np.arange(unknowns.width), vectors)
    inverses = np.linalg.inv(jacobians).swapaxes(1, 2)[:, None].repeat(len(columns), axis=1)
    inverses[special >= 0] = np.linalg.inv(maps[special[special >= 0]])
    identity = np.eye(unknowns.width)
    return [
        Term(unknowns.all_cells, table, np.ascontiguousarray(R.swapaxes(2, 3) @ R), table)
        for table, R in [
            (identity[vectors], roots[:, vectors, None] * inverses),
            (identity[scalars, None], roots[:, scalars, None, None]),
        ]
    ]
