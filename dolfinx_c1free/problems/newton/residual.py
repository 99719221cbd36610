"""The equations that Newton's method solves: F(x) + Cᵀ r − Gᵀ z = 0.

The state x meets C x = g, with the multiplier r. The forces z of any obstacles keep G x within
its bounds. A *vector* is x, r and z, one after the other.
"""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.conditions.data.lift import Data
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.scalars import RealParts
from dolfinx_c1free.parallel.scalars import common
from dolfinx_c1free.problems.discrete.cancellation import Cancellation
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution
from dolfinx_c1free.problems.newton.conjugates import (
    Jacobian,
    Wirtinger,
    has_real_domain,
    is_holomorphic,
)
from dolfinx_c1free.problems.newton.contact import ContactSolver

# The relative violation of C x = g that round-off leaves (measured).
_ROUND_OFF = 1e-14
# A value that is not zero, but is lost in any sum.
_TINY = 1e-60
# The round-off in a residual, beside the terms that cancel in it: 500 units in the last place.
_NOISE = 1e-13
# The share of a field's mean that counts towards its size, so that the default snes_stol asks for
# no step below `_NOISE` of that mean.
_OFFSET = 1e-4


class Residual:
    """The residual, Jacobian and Newton step of a problem whose load is −F. Collective.

    Args:
        problem: That problem. Its matrix is the Jacobian.
        functions: The unknown Function of each block.
        kinked: Whether F has branches, such as max(w, 0).
        jacobian: Derives F, if that turns out to be complex and not holomorphic.

    Attributes:
        parts: How PETSc holds vectors.
        real_for: The name of a method at work that needs real numbers, or None.
        size: That of a vector on this rank.
        field_of: For each owned unknown, the index of its field.
        lengths: For each, what its residual is divided by to be a force, as DOLFINx's is.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        functions: Sequence[fem.Function],
        kinked: bool,
        jacobian: Jacobian,
    ) -> None:
        self.problem, self._functions, self._kinked = problem, functions, kinked
        space, fields = problem.discretisation.space, problem.discretisation.fields
        self._space, self.comm = space, space.layout.comm
        numbers = [index for index, field in enumerate(fields) for _ in field.components]
        self.field_of = space.spread(numbers)[1][: space.layout.owned]
        self._is_spline = np.isin(self.field_of, [numbers[k] for k in space.splines])
        self.lengths = np.where(self._is_spline, space.span, 1.0)
        self._ends = np.cumsum([space.layout.owned, problem.system.product.row_count])
        self.size = self._ends[-1] + len(problem.obstacles.components)
        self._contact = ContactSolver(problem) if problem.discretisation.conditions.bounds else None
        self._data: Data | None = None
        self._last_root: tuple[float, Array | float] = 0.0, 0.0
        self._written: tuple[Array, list[Array]] | None = None
        self.parts = RealParts(self.comm, np.result_type(*(u.x.array for u in functions)))
        self.real_for = "Contact with an obstacle" if self._contact else None
        self._jacobian, self._is_complex = jacobian, False
        # The derivatives at the last `linearise`, if the problem's own matrix did not serve.
        self._pair: Wirtinger | None = None

    def admitted(self, values: Array) -> Array:
        """Values whose type all ranks agree on, unless they are complex and must not be."""
        if np.iscomplexobj(values) and np.iscomplexobj(values := common(self.comm, values)):
            self._turn_complex()
        return values

    def _turn_complex(self) -> None:
        if self.real_for:
            raise C1FreeError(
                f"{self.real_for} needs real numbers, but u, F or the supports' data are "
                "complex. Solve for the real and imaginary parts as two components."
            )
        if not all(np.iscomplexobj(u.x.array) for u in self._functions):
            raise C1FreeError(
                "The problem is complex, but u is real. Make it, and any of its rates, with "
                "fem.Function(V, dtype=np.complex128)."
            )
        self.problem.check_conjugates()
        self._is_complex = True

    @cached_property
    def _wirtinger(self) -> Wirtinger | None:
        holomorphic = is_holomorphic(self.problem.variational.load, self._unknowns())
        return None if holomorphic else Wirtinger(self.problem, self._jacobian)

    @cached_property
    def _has_real_domain(self) -> bool:
        return has_real_domain(self.problem.variational.load, self._unknowns())

    def _unknowns(self) -> Sequence[fem.Function]:
        """All Functions that `assign` sets."""
        return self._functions

    def split(self, vector: Array) -> list[Array]:
        """Views of x, r and z."""
        first, second = self._ends
        return [vector[:first], vector[first:second], vector[second:]]

    def __call__(self, vector: Array) -> Array:
        """F(x) + Cᵀ r − Gᵀ z on the free unknowns. The Functions are set to x."""
        x, r, z = self.split(vector)
        forces = self.problem.residual(x, self.assign(x))
        if np.iscomplexobj(forces) and self._has_real_domain:
            forces = np.where(forces.imag == 0, forces.real, np.nan)
        return self.admitted(forces) + self._reactions(r, z)

    def product(self, vector: Array) -> Array:
        """A x + Cᵀ r − Gᵀ z, where A is the Jacobian of F from the last `linearise`."""
        # After a failed line search PETSc tries a random vector, with imaginary parts too.
        x, r, z = self.split(vector if self._is_complex else vector.real.copy())
        problem, pair = self.problem, self._pair
        terms = [*(pair.P if pair else problem.matrix).terms, *problem.springs()]
        forces = problem.apply([*terms, *problem.fold_terms], x) + self._reactions(r, z)
        return forces + pair.conjugate_part(x) if pair else forces

    def _reactions(self, r: Array, z: Array) -> Array:
        """Cᵀ r − Gᵀ z."""
        forces = self.problem.system.product.apply(None, r)
        return forces - self.problem.obstacles.load(z) if self._contact else forces

    def step(self, vector: Array, residual: Array) -> Array:
        """What Newton's method subtracts from a vector that has this residual."""
        if self._contact is None:
            system = self.problem.system
            step = system.solve(
                self._pair.load_on_p(residual) if self._pair else residual, similar=True
            )
            return self.admitted(np.concatenate([step, system.multiplier]))
        x, _, z = self.split(vector)
        return -np.concatenate(self._contact.step(x, z, -residual))

    def norms(self, x: Array) -> Array:
        """Of each field."""
        squares = np.bincount(
            self.field_of, np.abs(x) ** 2, len(self.problem.discretisation.fields)
        )
        return np.sqrt(self.comm.allreduce(squares))

    def excursions(self) -> Array | float:
        """For each field, the norm of the largest changes that contact has made in this solve."""
        return self.norms(self._contact.excursion) if self._contact else 0.0

    def spline_norm(self, x: Array) -> float:
        """Of all C¹ fields together."""
        return float(np.linalg.norm(self.norms(x * self._is_spline)))

    def sizes(self, x: Array) -> Array:
        """Each field's norm about its mean value and slope, which must not hide an error."""
        varying = x.copy()
        sums = self.comm.allreduce(np.array([x[dofs].sum() for dofs in self._alike[0]]))
        for dofs, mean in zip(self._alike[0], sums / self._alike[1], strict=True):
            varying[dofs] -= mean
        return np.maximum(self.norms(varying), _OFFSET * self.norms(x))

    @cached_property
    def _alike(self) -> tuple[list[np.ndarray], Array]:
        """The owned unknowns of each kind, such as θ along x, and their numbers on all ranks."""
        space = self._space
        groups = (space.dofs(*group) for group in space.groups if group[1] != "across")
        alike = [dofs[dofs < space.layout.owned] for group in groups for dofs in group.T]
        return alike, np.maximum(self.comm.allreduce(np.array([*map(len, alike)])), 1)

    def round_off(self, x: Array) -> tuple[Array, Array]:
        """Samples of what round-off may leave in the residual at a state, and in a step."""
        load = _NOISE * self._cancellation.load(x, self.assign(x))
        return load, self._cancellation.response(load)

    @cached_property
    def _cancellation(self) -> Cancellation:
        return Cancellation(self.problem)

    def linearise(self, x: Array) -> None:
        """Evaluate the Jacobian at a state."""
        if self._kinked and not self.comm.allreduce(bool(x.any()), op=MPI.LOR):
            x = self._stiffer_side()
        self._pair = self._wirtinger if self._is_complex else None
        (self._pair or self.problem).update(self.assign(x))
        if self.problem.matrix.is_complex:
            self._turn_complex()

    def _stiffer_side(self) -> Array:
        """The tiny constant state, above or below zero, at which the Jacobian is the stiffer.

        A term such as max(w, 0) has its kink at zero, and its other branch may hold nothing.
        """
        space = self._space
        local, form = (
            np.zeros(space.layout.size),
            BilinearForm(space, self.problem.matrix.integrals),
        )
        for k, name in space.groups:
            local[space.dofs(k, name)] += _TINY * (name in ("deflection", "value"))

        def foundation(side: Array) -> float:
            form.update(self.assign(side))
            moduli = (sizes[0] for sizes in form.magnitudes.values())
            return self.comm.allreduce(sum(own @ space.geometry.volumes for own in moduli))

        return max(local[: space.layout.owned], -local[: space.layout.owned], key=foundation)

    def assign(self, x: Array) -> KnownJets:
        """Set the Functions to a state, and return their jets."""
        arrays = [u.x.array for u in self._functions]
        self.problem.discretisation.transfer.write(x, arrays)
        self._written = x.copy(), [array.copy() for array in arrays]
        return self.problem.known_jets(self._functions, self._written[0])

    def solution(self, vector: Array) -> Solution:
        """Set the Functions to a root."""
        x, r, z = self.split(vector)
        known, self._last_root = self.assign(x), (self._violation(x), r)
        load = self.problem.load(known)
        contact = self._contact.finish(x, z, load) if self._contact else None
        return Solution(self.problem, load, x, r, known, self.problem.springs(), contact)

    def initial_guess(self, rtol: float) -> Array:
        """A vector near the Functions' values that is C¹, and obeys the supports and obstacles."""
        problem, self._is_complex = self.problem, False
        guess, data = self._read(), self.read_data()
        lift = np.zeros_like(guess) if data is None else data.state
        if not np.isfinite(self.comm.allreduce(np.vdot(guess, guess) + np.vdot(lift, lift))):
            raise C1FreeError("The initial guess or the boundary data hold NaN or infinity.")
        guess = self.admitted(guess)
        x = np.where(self._space.unknowns.fixed[: len(lift)], lift, guess)
        # The same violation shows that the last solution and its data are unchanged.
        violation, (last_violation, last_multiplier) = self._violation(x), self._last_root
        unchanged, tolerated = violation == last_violation, problem.system.tolerated_violation
        if violation > (tolerated / 1e3 if unchanged else _ROUND_OFF):
            # The projection in the energy of the Jacobian.
            if self._contact:
                self._contact.hold_loosely()
            self.linearise(guess)
            x = self.admitted(problem.solve_for(problem.system.product.apply(guess, None), data))
        vector = np.pad(x, (0, self.size - len(x)))
        if self._contact:
            x, r, _ = self.split(vector)
            # A load that is nearly all Cᵀ r would cost a loosely held body its digits.
            r[:] = last_multiplier * unchanged
            # The residual does not show a penetration, so no line search could judge this step.
            if not self._contact.start(x, rtol):
                self.linearise(x)
                with np.errstate(all="ignore"):
                    vector[: self._ends[1]] -= self.step(vector, self(vector))[: self._ends[1]]
        return vector

    def _read(self) -> Array:
        """The Functions as a state. Fields that are as we left them keep their exact unknowns."""
        discretisation = self.problem.discretisation
        for u in self._functions:
            u.x.scatter_forward()
        arrays = [u.x.array for u in self._functions]
        if self._written is None:
            return discretisation.transfer.read(arrays)
        state, before = self._written
        kept = np.array([np.array_equal(*pair) for pair in zip(arrays, before, strict=True)])
        discretisation.comm.Allreduce(MPI.IN_PLACE, kept, op=MPI.LAND)
        if kept.all():
            return state.copy()
        blocks = np.array([field.block for field in discretisation.fields])
        return np.where(kept[blocks[self.field_of]], state, discretisation.transfer.read(arrays))

    def read_data(self) -> Data | None:
        """The supports' current data, which states are then judged by."""
        self._data = self.problem.lift()
        for part in self._data or ():
            self.admitted(part)
        return self._data

    def is_conforming(self, x: Array, size: float) -> bool:
        """Whether a state is C¹, up to the round-off of one of that size, or of contact's."""
        if self._contact:
            size = max(size, self.spline_norm(self._contact.excursion))
        return self._violation(x, size) <= self.problem.system.tolerated_violation

    def _violation(self, x: Array, least_size: float = 0.0) -> float:
        """‖C x − g‖ / (p² ‖x‖), at most 1. The entries of C are about p²."""
        rows = self.problem.violation(x, self._data)
        violation = float(np.sqrt(self.comm.allreduce(np.vdot(rows, rows).real)))
        degree = max((spline.degree for spline in self._space.splines.values()), default=1)
        size = max(self.spline_norm(x), least_size)
        return violation and violation / max(size * degree**2, violation)
