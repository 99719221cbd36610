"""The discrete problem that linear, eigen, nonlinear and post-processing code share."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm, same_terms
from dolfinx_c1free.assembly.integrals import Integral, check_conjugates
from dolfinx_c1free.assembly.linear import LinearForm
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.conditions.assumptions import check_assumptions
from dolfinx_c1free.conditions.data.lift import Data, Lift
from dolfinx_c1free.conditions.kinds.shell_hinge import NonlinearSprings
from dolfinx_c1free.conditions.obstacles import Contact, Obstacles
from dolfinx_c1free.conditions.system import ConstrainedSystem
from dolfinx_c1free.errors import C1FreeError, C1FreeWarning
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import AnyTerm, Term
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.linalg.options import SolverOptions
from dolfinx_c1free.problems.discrete.discretisation import Discretisation
from dolfinx_c1free.problems.discrete.failures import explain
from dolfinx_c1free.problems.discrete.variational import VariationalProblem
from dolfinx_c1free.problems.discrete.well_posedness import WellPosedness

# Relative to the solution, a change in prescribed data that counts as none. It is a choice, well
# above the error of the iteration that fits the data.
_SAME_DATA = 1e-7
# Likewise for a load, whose sums over ranks may come in another order: some 500 roundings.
SAME_LOAD = 1e-13


class Solution(NamedTuple):
    """One solve, which later ones do not disturb.

    Attributes:
        problem: What was solved.
        load: The right-hand side. For a nonlinear problem, minus the residual at `state`.
        state: The owned unknowns, with the supports' data at the fixed ones.
        multiplier: On the rows of C.
        known: For a nonlinear problem, the jets of its Functions. Otherwise None.
        terms: For a linear problem, the matrix. Otherwise the hinges' springs.
        contact: The obstacles' forces, which are no part of `load`.
        settlements: As `DiscreteProblem.settlements` gave them.
    """

    problem: "DiscreteProblem"
    load: Array
    state: Array
    multiplier: Array
    known: KnownJets | None = None
    terms: Sequence[AnyTerm] = ()
    contact: Contact | None = None
    settlements: Mapping[int, Array] = {}


class DiscreteProblem:
    """Find a state x and a multiplier r with F(x) + Cᵀ r = 0 and C x = g. Collective.

    The residual is F(x) = K x − f. In a linear problem K is the matrix with the hinges' springs,
    and f is the load. In a nonlinear one K is those springs alone, and −f is the user's residual,
    whose Functions are given as `known` jets, plus the forces of a shell's joints and hinges.
    `update` hands the solver J − σ M, where J is the Jacobian of F and M the mass. Further keywords
    are those of `ConstrainedSystem`.

    Attributes:
        matrix: The bilinear form of J, without springs.
        mass: That of M, or None.
        system: The matrix as last updated, with C and the solver.
        lift: Evaluates the supports' data.
        obstacles: Their points, and the springs there that are part of the matrix.
        fold_terms: What a shell's joints and hinges added to J at the last `update`.
    """

    def __init__(
        self,
        variational: VariationalProblem,
        discretisation: Discretisation,
        options: SolverOptions,
        **system: Any,
    ) -> None:
        space, conditions = discretisation.space, discretisation.conditions
        self.discretisation, self.options, self.comm = discretisation, options, discretisation.comm
        matrix = discretisation.joined(variational.matrix, variational.unknowns)
        check_assumptions(matrix, conditions, discretisation.fields)
        mass = discretisation.joined(variational.mass)
        self.variational = replace(variational, matrix=matrix, mass=mass)
        self.matrix = BilinearForm(space, matrix)
        self.mass = BilinearForm(space, mass) if mass else None
        self.set_load(variational.load)
        self._checks = WellPosedness(discretisation, matrix)
        self.lift = Lift(conditions, space, options, discretisation.constraints)
        self.obstacles = Obstacles(conditions, space, discretisation.fields)
        self._folds = NonlinearSprings(conditions, space)
        self.fold_terms: list[Term] = []
        self.system = ConstrainedSystem(
            space, discretisation.constraints, options, partial(explain, discretisation), **system
        )
        # What `system` was made of: each form's list of terms with its factor, and the springs.
        self._parts: list[tuple[list[Term], float]] = []
        self._springs: list[Term] = []

    def set_load(self, integrals: Sequence[Integral]) -> None:
        """Take another right-hand side, and keep the factors."""
        integrals = self.discretisation.joined(integrals, self.variational.unknowns)
        self._load = LinearForm(self.discretisation.space, integrals)
        self.variational = replace(self.variational, load=integrals)

    def load(self, known: KnownJets | None = None) -> Array:
        """The current right-hand side f."""
        load = self._load.assemble(known)
        # Newton's method judges its residuals itself.
        if np.iscomplexobj(load) and known is None:
            self.check_conjugates()
        return load - self._folds.forces(self._local(known)) if known and self._folds else load

    def check_conjugates(self) -> None:
        """Refuse forms that lack a conjugate. That matters only once something is complex."""
        own = self.variational
        check_conjugates([*own.matrix, *own.load, *own.mass], linear=not own.unknowns)

    def _local(self, known: KnownJets | None) -> Array:
        """The state that `known_jets` was given, with its ghosts. Without one, zero."""
        return getattr(known, "local", np.zeros(self.discretisation.space.layout.size))

    def springs(self) -> list[Term]:
        """The hinges' current stiffness."""
        return self.discretisation.conditions.springs(self.discretisation.space)

    def apply(self, terms: Sequence[AnyTerm], x: Array) -> Array:
        """The product of some terms with a state, or with several as rows. Zero where x is held."""
        return CellOperator(self.discretisation.space.unknowns, terms).apply(x)

    def residual(self, x: Array, known: KnownJets | None = None) -> Array:
        """F(x), with zeros at the fixed unknowns."""
        forces = self.apply(self._linear_terms(known), x) - self.load(known)
        return self.discretisation.space.unknowns.free_part(forces)

    def _linear_terms(self, known: KnownJets | None) -> Sequence[AnyTerm]:
        """K."""
        return self.system.product.terms if known is None else self.springs()

    def evaluate(self, known: KnownJets | None = None, form: BilinearForm | None = None) -> None:
        """Bring the forms of J and M up to date with their coefficients. See `update`."""
        self.discretisation.check_unchanged()
        if self.discretisation.phases.update():
            self._parts = []
        form = form or self.matrix
        form.update(known, partial(self._checks.check_stiffness, form))
        if self.mass is not None:
            self.mass.update(known, partial(self._checks.note, self.mass))
        if form.is_complex or (self.mass and self.mass.is_complex):
            self.check_conjugates()

    def update(
        self, known: KnownJets | None = None, form: BilinearForm | None = None, shift: Any = 0.0
    ) -> None:
        """Solve with the current J − σ M. The next solve refactorises if that has changed.

        Args:
            known: Jets to use in place of some Functions' own.
            form: One to use in place of `matrix`, until the next update.
            shift: σ.
        """
        self.evaluate(known, form := form or self.matrix)
        factors = {form: 1.0} | ({self.mass: -shift} if self.mass and shift else {})
        parts = [(each.terms, factor) for each, factor in factors.items()]
        self.fold_terms = self._folds.tangent(self._local(known)) if self._folds else []
        springs = [*self.springs(), *self.fold_terms, *self.obstacles.springs(form.magnitudes)]
        # A form makes a new list of terms whenever it changes.
        same = [(id(t), c) for t, c in parts] == [(id(t), c) for t, c in self._parts]
        if self.comm.allreduce(same and same_terms(springs, self._springs), op=MPI.LAND):
            return
        regular = self._checks.check_held(list(factors))
        terms, magnitudes = [*form.terms, *springs], dict(form.magnitudes)
        if self.mass and shift:
            terms += [term._replace(D=-shift * term.D) for term in self.mass.terms]
            for pair, sizes in self.mass.magnitudes.items():
                magnitudes[pair] = magnitudes.get(pair, 0) + abs(shift) * sizes
        # Recorded last, so that an interrupted update is made again.
        self._parts = []
        self.system.set_matrix(terms, magnitudes, regular, self.obstacles.foundations())
        self._springs, self._parts = springs, parts

    def solve(self) -> Solution:
        """Solve a linear problem with the current coefficients, loads and data."""
        self.update()
        check_finite(self.comm, load := self.load())
        state = self.solve_for(load, self.lift())
        if np.iscomplexobj(state):
            self.check_conjugates()
        multiplier, terms = self.system.multiplier, self.system.product.terms
        return Solution(self, load, state, multiplier, None, terms, None, self.settlements())

    def solve_for(self, load: Array, data: Data | None) -> Array:
        """The state under a load, with these data on the supports."""
        if data is None:
            return self.system.solve(load)
        lift, g = data.state, -self.violation(data.state, data)
        return lift + self.system.solve(load - self.system.product.apply(lift, None), g, lift=lift)

    def violation(self, state: Array, data: Data | None) -> Array:
        """C x − g."""
        rows = self.system.product.constrain(state)
        return rows if data is None else rows - data.targets

    def settlements(self) -> dict[int, Array]:
        """The current values of the point supports, for each spline that has any."""
        columns = self.discretisation.conditions.columns
        return {k: own.values() for k, own in columns.items() if len(own.points)}

    def write(self, solution: Solution, arrays: Sequence[Array]) -> None:
        """Set the entries of the user's Functions."""
        self.discretisation.transfer.write(solution.state, arrays)

    def invert(self, loads: Sequence[Sequence[Array]], transpose: bool) -> None:
        """Overwrite loads on the entries of Functions with their solutions, for zero data."""
        self.update()
        rows = np.array([self.discretisation.transfer.load(arrays) for arrays in loads])
        states = self.system.solve(rows[0] if len(rows) == 1 else rows, transpose=transpose)
        for state, arrays in zip(np.atleast_2d(states), loads, strict=True):
            self.discretisation.transfer.write(state, arrays)

    def known_jets(
        self,
        functions: Sequence[fem.Function],
        state: Array,
        *rates: tuple[Sequence[fem.Function], Array],
    ) -> KnownJets:
        """The splines' jets in Functions that hold a state, as θ gives them.

        `rates` are further pairs of Functions and what they hold: the state's time derivatives.
        """
        space, fields = self.discretisation.space, self.discretisation.fields
        held = [(own, space.layout.with_ghosts(x)) for own, x in [(functions, state), *rates]]

        def known(used: Sequence[fem.Function], cells: npt.NDArray, points: Array) -> dict:
            return {
                (own[block], k - fields.offsets[block]): space.jets(k, local, cells, points)
                for own, local in held
                for k in space.splines
                for block in [fields.of_component[k].block]
                if any(f is own[block] for f in used)
            }

        known.local = held[0][1]  # type: ignore[attr-defined]
        return known

    def if_current(self, solution: Solution) -> Solution | None:
        """The solution, if coefficients, loads and data are still those of its solve."""
        self.discretisation.check_unchanged()
        with quietly():
            if solution.known is None:
                self.update()
            data = self.lift()
        same = same_terms(self._linear_terms(solution.known), solution.terms)
        if solution.contact is not None:
            same &= np.array_equal(self.obstacles.levels(), solution.contact.levels)
        change = self._sizes(self.load(solution.known) - solution.load)
        same &= bool(np.all(change <= SAME_LOAD * self._sizes(solution.load)))
        space, state = self.discretisation.space, solution.state
        allowed, fixed = _SAME_DATA * self._sizes(state), space.unknowns.fixed[: len(state)]
        gaps = np.where(fixed, state if data is None else state - data.state, 0)
        same &= bool(np.all(self._sizes(gaps) <= allowed))
        for k, new in self.settlements().items():
            same &= bool(np.all(np.abs(new - solution.settlements[k]) <= space.span * allowed[k]))
        return solution if self.comm.allreduce(same, op=MPI.LAND) else None

    def _sizes(self, values: Array) -> Array:
        """The largest in each component, so that one's units hide no change in another."""
        space, values = self.discretisation.space, np.nan_to_num(np.abs(values), nan=np.inf)
        count = len(space.components)
        owners = space.component_of(values) if count > 1 else 0
        sizes = np.array([values.max(initial=0, where=owners == k) for k in range(count)])
        self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return sizes

    def auxiliary(self, variational: VariationalProblem) -> "DiscreteProblem":
        """Another problem on the same supports, with the same direct solver and no warnings."""
        conditions, family = self.discretisation.conditions, self.discretisation.family
        options = self.options.inherited("auxiliary_", ("ksp_max_it",))
        with quietly():
            discretisation = Discretisation(variational.fields, conditions, family)
            return DiscreteProblem(variational, discretisation, options)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.system.destroy()
        self.lift.destroy()


def check_finite(comm: MPI.Comm, load: Array) -> None:
    """Refuse a load that is not finite. Collective."""
    if not comm.allreduce(bool(np.isfinite(load).all()), op=MPI.LAND):
        raise C1FreeError(
            "The load is NaN or infinite somewhere. Check the Functions, Constants and "
            "expressions in L, and the forces in point_loads."
        )


@contextmanager
def quietly() -> Iterator[None]:
    """Keep back the warnings that the user's own problem has given already."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", C1FreeWarning)
        yield
