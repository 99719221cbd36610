"""A x + Cᵀ r = f, C x = g on a product space, whatever the units of its components."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import diags

from dolfinx_c1free.assembly.bilinear import Magnitudes
from dolfinx_c1free.conditions.constraints import Constraint
from dolfinx_c1free.conditions.faces import face_rows
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import AnyTerm, Sparse, Term
from dolfinx_c1free.linalg.cell_solver import CellSolver
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.multifrontal.factors import Factors
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.linalg.options import Options, SolverOptions
from dolfinx_c1free.linalg.penalty.inertia import surplus
from dolfinx_c1free.linalg.penalty.iteration import Cause
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.parallel.sharing import node_components
from dolfinx_c1free.spaces.components import Lagrange, Spline
from dolfinx_c1free.spaces.product import ProductSpace

# A choice. The factors are rounded to powers of two, so the balance need only be rough.
_BALANCING_SWEEPS = 8
# On curved cells, unenforced rows still cause an error in proportion to the penalty. Measured: at
# 10⁶, 2 of 600 rounded meshes were 10⁻³ off. This one still solves a disc in three steps.
_CURVED_PENALTY = 1e5
# But its five steps leave 10⁻⁷ in the moments. Plates whose geometry has this degree can be more
# accurate than that (measured on a disc with holes), and keep the usual penalty.
_FINE = 9
# The share of the penalty for the curl in `_at_crossed_walls`. Five steps still enforce the
# independent rows there to ten digits, since λσ ≥ 100.
_SOFTENED = 1e-2
# The most that a solve leaves of C x − g, relative to its terms. With relaxed rows that is about
# 1/√λ for the default penalty λ, which the roughest loads reach.
_EXACT_VIOLATION, _RELAXED_VIOLATION = 1e-9, 1e-3


class ConstrainedSystem:
    """The matrix with its constraints and its solver. Collective.

    The solver judges its steps by norms over all unknowns. So with several components it is given
    L A R in place of A, where the diagonal L and R hold a power of two for each component that
    gives it an energy like the first one's. It then solves for x / R with the load L f. Components
    that share rows of C are scaled alike, which leaves those rows as they are.

    Args:
        space: The unknowns.
        constraints: The rows of C.
        options: For the solver.
        explain: Is told this system and the cause of a failure, and returns the rest of the error.
        wrap: Adds rows of its own to the scaled system.

    Attributes:
        product: A and C as they are, for products.
        scaled: What is factorised.
        on_dofs: L and R, by owned unknown.
        relaxed: Whether nearly dependent rows are left unenforced, as they are by default on curved
            cells and on tetrahedra. See `linalg.penalty.relaxation`.
        tolerated_violation: The relative violation of C x = g up to which a state counts as C¹.
    """

    def __init__(
        self,
        space: ProductSpace,
        constraints: Sequence[Constraint],
        options: SolverOptions,
        explain: Callable[["ConstrainedSystem", Cause], str],
        wrap: Callable[[CellSystem], Any] = lambda system: system,
    ) -> None:
        self.space, self.constraints, self.prefix = space, constraints, options.prefix
        unknowns, geometry, rows = space.unknowns, space.geometry, [c.rows for c in constraints]
        exact = Options(options.prefix, options.petsc_options).flag("exact_constraints")
        self.relaxed = (geometry.any_curved or geometry.dim == 3) and not exact
        self.tolerated_violation = _RELAXED_VIOLATION if self.relaxed else _EXACT_VIOLATION
        relaxable = [self.relaxed and c.target is None for c in constraints]

        ordinary = [not isinstance(c, Spline) for c in space.components]
        self._real = [isinstance(c, Lagrange) and c.real for c in space.components]
        masks = [space.spread(mask)[1] if any(mask) else None for mask in (ordinary, self._real)]
        factors = Factors(unknowns, masks[0], masks[1], [*face_rows(space, constraints)])
        self.scaled = CellSystem(unknowns, rows, factors, relaxable)
        if self.relaxed and geometry.any_curved and (geometry.surface or geometry.degree < _FINE):
            self.scaled.largest_penalty = _CURVED_PENALTY
        self._softened = {k: _at_crossed_walls(space, k) for k in space.splines if self.relaxed}
        self._single = len(space.components) == 1
        self.product = self.scaled if self._single else CellOperator(unknowns, (), rows)
        self._groups = _tied_groups(space, constraints)
        # L and R by component and by row of C.
        self._scales = np.ones((2, len(space.components)))
        self._on_rows: list[Any] = [1.0, 1.0]
        self.on_dofs: list[Any] = [1.0, 1.0]
        self._scales_changed, self._multipliers = False, np.zeros(len(ordinary), dtype=bool)
        self._transposed = False
        # The solver must not keep us alive, as PETSc would never free the cycle.
        view = copy(self)
        self.solver = CellSolver(wrap(self.scaled), *options, lambda cause: explain(view, cause))

    def set_matrix(
        self,
        terms: Sequence[AnyTerm],
        magnitudes: Magnitudes,
        regular: bool,
        foundations: Mapping[int, Array] = {},
    ) -> None:
        """Take A, which the next solve factorises.

        Args:
            terms: Those whose sum is A.
            magnitudes: The sizes of their coefficients, which set the scales and the penalties.
            regular: Vouches that the solution is unique if A is semidefinite.
            foundations: For some splines, the modulus on each cell of springs in `terms` that
                `magnitudes` leave out. They count in the penalties only.
        """
        space, nothing = self.space, np.zeros((5, self.space.geometry.count))
        sizes = {k: np.array(magnitudes.get((k, k), nothing)) for k in space.splines}
        if not self._single:
            self.product.terms = terms
            self._multipliers = _multipliers(space, magnitudes)
            energies = _energies(space, magnitudes)
            diagonal = _diagonal(energies)
            terms = self._rescaled(terms, energies, diagonal)
            zero_diagonal = np.zeros(len(space.components), dtype=bool)
            for k, own in sizes.items():
                # Where a spline has no stiffness of its own, its coupling to others stands in.
                zero_diagonal[k] = not own.any(axis=0).all()
                own[4, ~own.any(axis=0)] = diagonal[k] * space.span**2
        for k, moduli in foundations.items():
            sizes[k][0] += moduli
        weights = [
            self._scales[:, c.component].prod()
            * c.weight(*(sizes[k][:, c.rows.cells] for k in (c.component, *c.others)))
            for c in self.constraints
        ]
        for i, c in enumerate(self.constraints):
            if c.name == "curl" and self.relaxed:
                weights[i][self._softened[c.component]] *= _SOFTENED
        self.scaled.set_terms(terms, weights)
        if not self._single:
            self.scaled.comm.Allreduce(MPI.IN_PLACE, zero_diagonal, op=MPI.LOR)
            zero_diagonal &= not self.scaled.definite
            # Real fields are eliminated last in any case.
            if zero_diagonal.any() or not (energies.diagonal() + self._real).all():
                self.scaled.factors.expect_saddle(space.spread(zero_diagonal)[1])
        self.scaled.known_regular = regular and self.scaled.definite

    def _rescaled(
        self, terms: Sequence[AnyTerm], energies: Array, diagonal: Array
    ) -> list[AnyTerm]:
        """Choose L and R, and return the terms of L A R."""
        groups = self._groups
        scales = _equilibrated(groups @ energies @ groups.T, groups @ diagonal) @ groups
        self._scales_changed |= not np.array_equal(self._scales, scales)
        self._scales = scales
        (left, left_dofs), (right, right_dofs) = map(self.space.spread, scales)
        self.on_dofs = [by_dof[: self.product.size] for by_dof in (left_dofs, right_dofs)]
        counts = [int(np.prod(constraint.rows.shape)) for constraint in self.constraints]
        components = [constraint.component for constraint in self.constraints]
        self._on_rows = [np.repeat(side[components], counts) for side in scales]
        alike, scaled = np.array_equal(*scales), list[AnyTerm]()
        for term in terms:
            if isinstance(term, Sparse):
                scaled.append(Sparse((diags(left_dofs) @ term.D @ diags(right_dofs)).tocsr()))
                continue
            cells, test, D, trial = term
            # A symmetric term is recognised by having one table on both sides.
            table = test * left
            scaled.append(
                Term(cells, table, D, table if alike and test is trial else trial * right)
            )
        return scaled

    def solve(
        self,
        f: Array,
        g: Array | None = None,
        transpose: bool = False,
        *,
        lift: Array | None = None,
        accuracy: float | None = None,
        similar: bool = False,
    ) -> Array:
        """As `CellSolver.solve`."""
        similar, self._scales_changed = similar and not self._scales_changed, False
        self._transposed = transpose
        solve = partial(self.solver.solve, accuracy=accuracy, similar=similar)
        if self._single:
            return solve(f, g, transpose, lift=lift)
        rows, columns = self.on_dofs[::-1] if transpose else self.on_dofs
        g = None if g is None else g / self._on_rows[not transpose]
        lift = None if lift is None else lift / columns
        return columns * solve(rows * f, g, transpose, lift=lift)

    @property
    def units(self) -> Array:
        """With several components, the scale of each unknown for the current matrix."""
        return self.on_dofs[1]

    @property
    def multiplier(self) -> Array:
        """That of the last solve for one load."""
        return self.solver.method.multiplier / self._on_rows[self._transposed]

    def correction(self, residual: Array) -> tuple[Array, Array] | None:
        """What one substitution adds to x and to the multiplier, if there are factors."""
        if not self.scaled.factors.exist:
            return None
        step, change = self.scaled.correction(self.on_dofs[0] * residual)
        return self.on_dofs[1] * step, change / self._on_rows[0]

    def negative_eigenvalues(self) -> int | None:
        """How many A has where C x = 0, with their copies: the number of unstable modes.

        It comes from the factors, by Sylvester's law, so A is factorised unless it is already or
        is plainly semidefinite. A singular A raises as in `solve`.

        A Lagrange multiplier's unknowns each bring a negative eigenvalue. These are taken off, so
        the count is for the states that meet its constraint too. But a field whose own energy is
        negative, such as a stress function, adds a constant: then only changes have a meaning.

        Returns:
            The same on all ranks. None if the coefficients of A are not symmetric, or if the
            options choose a factorisation other than MUMPS's symmetric one.
        """
        system = self.scaled
        if not system.symmetric or system.definite:
            return 0 if system.definite else None
        self.solver.factorise()
        if not (count := system.factors.negative_pivots()):
            return count
        unknowns = system.free_part(self.space.spread(self._multipliers)[1][: system.size])
        count -= system.comm.allreduce(int(unknowns.sum()))
        with one_thread():
            return count - surplus(system, count)

    def take_solver(self, other: "ConstrainedSystem") -> None:
        """Take over the KSP of a system that this one replaces, and which is destroyed next."""
        self.solver.take_over(other.solver)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.solver.destroy()


def _at_crossed_walls(space: ProductSpace, k: int) -> np.ndarray:
    """The cells round each inner vertex of a curved support at which just four cells meet.

    Their rows are nearly dependent. With geometry of degree 2 or 3, a smooth solution misses them
    by so much that the full penalty stiffens a coarse mesh by up to 12%. Collective.
    """
    geometry, spline = space.geometry, space.splines[k]
    if geometry.dim != 2 or geometry.surface or geometry.degree > 3:
        return np.zeros(0, dtype=int)
    nodes, own = spline.rotations, np.arange(3)
    corners = nodes.of_cells[:, :3]
    after, before = (geometry.chords(slice(None), own, np.roll(own, step)) for step in (-1, 1))
    angles = np.arctan2(geometry.volumes[:, None], (after * before).sum(axis=2))
    found = np.zeros(nodes.count, dtype=bool)
    found[spline.frames.nodes] = spline.frames.fixed.any(axis=1)
    found &= (nodes.total(corners) == 4) & np.isclose(nodes.total(corners, angles), 2 * np.pi, 1e-2)
    found &= nodes.total(corners[geometry.curved]) > 0
    return np.flatnonzero(found[corners].any(axis=1))


def _tied_groups(space: ProductSpace, constraints: Sequence[Constraint]) -> Array:
    """For each set of components that rows of C tie together, a row with ones at them."""
    ties = np.zeros((len(space.components),) * 2, dtype=bool)
    for constraint in constraints:
        ties[constraint.component, list(constraint.others)] = True
    space.geometry.comm.Allreduce(MPI.IN_PLACE, ties, op=MPI.LOR)
    count, labels = node_components(len(ties), np.argwhere(ties))
    return (labels == np.arange(count)[:, None]).astype(float)


def _multipliers(space: ProductSpace, magnitudes: Magnitudes) -> np.ndarray:
    """Which components are ordinary fields that A couples only to those with a diagonal block."""
    components = range(len(space.components))
    found = np.array([k not in space.splines and (k, k) not in magnitudes for k in components])
    return found & (not any(found[i] and found[j] for i, j in magnitudes))


def _energies(space: ProductSpace, magnitudes: Magnitudes) -> Array:
    """The mean size of each block of A, on smooth functions whose unknowns are of size 1."""
    geometry, span, count = space.geometry, space.span, len(space.components)
    sums = np.zeros((count, count))
    for pair, sizes in magnitudes.items():
        # The integral of Σₙ sizesₙ / spanⁿ: each of n derivatives costs 1 / span.
        sums[pair] = np.polyval(sizes, span) @ geometry.volumes / span**4
    # A spline's unknown is w / span, so an unknown of size 1 means w = span.
    amplitudes = np.array([span if k in space.splines else 1.0 for k in range(count)])
    volume = geometry.comm.allreduce(geometry.volumes.sum())
    return geometry.comm.allreduce(sums) / volume * np.outer(amplitudes, amplitudes)


def _diagonal(energies: Array) -> Array:
    """Each component's own energy Eₖₖ. A multiplier has none, and gets Σⱼ Eₖⱼ Eⱼₖ / Eⱼⱼ."""
    diagonal = energies.diagonal().copy()
    for _ in range(len(diagonal)):
        if not diagonal.any():
            diagonal[0] = energies.max() or 1.0
        known = diagonal > 0
        diagonal[~known] = ((energies * energies.T)[:, known] @ (1 / diagonal[known]))[~known]
    return np.where(diagonal > 0, diagonal, diagonal.max())


def _equilibrated(energies: Array, diagonal: Array) -> Array:
    """L and R, as powers of two, with Lₖ Eₖₖ Rₖ ≈ E₀₀.

    The ratios Lₖ / Rₖ make each row of L E R sum to about what its column does, off the diagonal.
    That is Osborne's balancing, and leaves L = R if E is symmetric.
    """
    roots, tilts = np.sqrt(diagonal[0] / diagonal), np.ones(len(diagonal))
    coupling = energies * np.outer(roots, roots) * (1 - np.eye(len(roots)))
    for k in list(range(len(roots))) * _BALANCING_SWEEPS:
        row, column = coupling[k] @ (1 / tilts), coupling[:, k] @ tilts
        if row > 0 and column > 0:
            tilts[k] = np.sqrt(column / row)
    roots, tilts = (np.exp2(np.rint(np.log2(part))) for part in (roots, tilts / tilts[0]))
    return np.array([roots * tilts, roots / tilts])
