"""The curve of the solutions of F(x, λ) = 0: its metric, and Newton's method onto it.

A *point* is one array: a vector of `Residual`, then the targets g that its state meets in C x = g,
then λ. So sums of points and of tangents carry their supports' data with them.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_c1free.errors import ConvergenceError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.newton.residual import Residual
from dolfinx_c1free.problems.newton.stopping import Reason, StoppingTest

# The relative step of the difference quotient by λ. Its error only slows Newton's method.
# It also magnifies round-off in the tangent, which the scales of the fields must stay above.
_DIFFERENCE = 1e-6
# A choice: past this many iterations, a shorter step is the cheaper way on.
MOST_ITERATIONS = 12


class Node(NamedTuple):
    """A solution.

    Attributes:
        point: Where it is.
        tangent: The direction of travel, of any length.
        unstable: The number of negative eigenvalues of the Jacobian J, or None.
        iterations: How many Newton's method took.
    """

    point: Array
    tangent: Array
    unstable: int | None
    iterations: int = 0


class Curve:
    """Collective.

    Lengths and angles are those of a plot of the path so far: each field, and λ, is divided by
    the farthest that it has been from the start. So no units enter.

    Attributes:
        weights: What the unknowns are multiplied by to have like energies.
        scales: What the weighted fields and λ are divided by. Those with 0 do not count.
        start: The first node, whose tangent has λ′ = 1.
    """

    def __init__(
        self,
        residual: Residual,
        parameter: fem.Constant,
        tolerances: tuple[float, ...],
        vector: Array,
        until: float,
    ) -> None:
        self.residual, self.comm, self._parameter = residual, residual.comm, parameter
        self._tolerances, self.system = tolerances, residual.problem.system
        self._owned, value = len(residual.lengths), float(parameter.value.real)
        self._middle, span = (value + until) / 2, abs(until - value)
        data, rows = residual.problem.lift(), self.system.product.row_count
        point = np.concatenate([vector, np.zeros(rows) if data is None else data.targets, [value]])
        units = np.zeros(len(residual.problem.discretisation.fields))
        self.scales = np.append(units, span or 1.0)
        self._at_rest, self._least_scales = units == 0, units.copy()
        # The largest norm of the C¹ fields so far, which sets the round-off in C x − g.
        self._largest = 0.0
        tangent = self._newton(point)[2]
        self.start = Node(point, tangent, self.system.negative_eigenvalues())

        np.maximum.at(units, residual.field_of, self.system.units)
        self.comm.Allreduce(MPI.IN_PLACE, units, op=MPI.MAX)
        self.weights = 1 / units[residual.field_of]
        # A start away from zero counts as the end of a path from there, unless that hides this one.
        sizes = self.sizes(point)
        self.scales = np.clip(span * self.sizes(tangent), _DIFFERENCE * sizes, sizes)

    def state(self, point: Array) -> Array:
        """A view of x."""
        return point[: self._owned]

    def sizes(self, point: Array) -> Array:
        """Those of the weighted fields and of λ."""
        return np.sqrt(self._products(point, point))

    def _products(self, first: Array, second: Array) -> Array:
        products = self.weights**2 * self.state(first) * self.state(second)
        fields = np.bincount(self.residual.field_of, products, len(self._at_rest))
        return np.append(self.comm.allreduce(fields), first[-1] * second[-1])

    def widen(self, point: Array) -> None:
        """Make room in the plot for a point."""
        reach = self.sizes(point - self.start.point)
        least = np.maximum(self._least_scales, _DIFFERENCE * max(*reach[:-1], *self._least_scales))
        self.scales = np.maximum.reduce([self.scales, reach, np.append(least, 0)])

    def _hide_round_off(self, point: Array) -> None:
        """While a field has moved by round-off alone, keep that from filling the plot."""
        if self._at_rest.any():
            noise = self.sizes(np.append(self.residual.round_off(self.state(point))[1], 0))[:-1]
            self._at_rest &= self.sizes(point - self.start.point)[:-1] <= noise
            self._least_scales = np.fmax(self._least_scales, self._at_rest * noise / _DIFFERENCE)

    def dot(self, first: Array, second: Array) -> float:
        """The inner product."""
        scales = np.where(self.scales > 0, self.scales, np.inf)
        return float(np.sum(self._products(first, second) / scales / scales))

    def norm(self, vector: Array) -> float:
        """The length."""
        return float(np.sqrt(self.dot(vector, vector)))

    def turn(self, first: Node, second: Node) -> float:
        """The angle from one tangent to the chord, plus that from the chord to the other."""
        chord = second.point - first.point
        ends = [self.dot(chord, t) / self.norm(t) for t in (first.tangent, second.tangent)]
        return float(np.arccos(np.clip(np.divide(ends, self.norm(chord)), -1, 1)).sum())

    def forces(self, point: Array) -> Array:
        """The residual. The Functions and the parameter are set to the point."""
        self._parameter.value = point[-1]
        return self.residual(point[: self.residual.size])

    def linearise(self, point: Array) -> None:
        """Give `system` the Jacobian at a point."""
        self._parameter.value = point[-1]
        self.residual.linearise(self.state(point))

    def correct(
        self, guess: Array, normal: Array, hold: bool = False, most: int = MOST_ITERATIONS
    ) -> Node:
        """The solution in the plane through `guess` with this normal, or at its λ if `hold`.

        Each iteration adds to Newton's step at fixed λ the multiple of the tangent that keeps it in
        the plane (Keller's bordering), so only J is factorised.
        """
        residual, point, lengths, settled = self.residual, guess.copy(), [], False
        test = StoppingTest(residual, self._tolerances, self.state(point))
        for iteration in range(1, most + 1):
            forces, step, tangent = self._newton(point)
            along = normal[-1] if hold else self.dot(normal, tangent)
            if not hold:
                step -= self.dot(normal, step) / along * tangent
            test.steps, state = residual.norms(self.state(step)), self.state(point)
            reason = test.reason(state, forces / residual.lengths)
            point = point + step
            lengths.append(self.norm(step))
            # The residual may vanish at a state that does not meet the supports' data yet.
            empty = reason == Reason.CONVERGED_FNORM_ABS and not self._is_slight(step, point)
            before, settled = settled, reason > 0 and not empty
            # The tangent and the count are those before the step, so λ must have settled too.
            still = abs(step[-1]) <= self._tolerances[2] * max(self.scales[-1], abs(point[-1]))
            if settled and (still or before):
                size = max(test.largest_spline, self._largest)
                if not residual.is_conforming(state + self.state(step), size):
                    raise ConvergenceError("Newton's method left the C¹ functions.")
                unstable, self._largest = self.system.negative_eigenvalues(), size
                self._hide_round_off(point)
                return Node(point, np.copysign(1, along) * tangent, unstable, iteration)
            if not lengths[-1] <= 10 * max(lengths[:2]):
                break
        raise ConvergenceError("Newton's method did not converge.")

    def _is_slight(self, step: Array, point: Array) -> bool:
        change, size = (self.sizes(x)[:-1].max() for x in (step, point))
        return bool(change <= np.sqrt(self._tolerances[0]) * size)

    def _newton(self, point: Array) -> tuple[Array, Array, Array]:
        """The residual, Newton's step at fixed λ, and the tangent with λ′ = 1.

        The derivative by λ is a difference quotient, which serves wherever the parameter is.
        """
        beside = point.copy()
        # Towards the middle, as F need not be defined beyond the ends.
        size = max(self.scales[-1], abs(point[-1]))
        beside[-1] += np.copysign(_DIFFERENCE * size, self._middle - point[-1])
        shifted, shifted_data = self.forces(beside), self._with_data(beside)
        forces, data = self.forces(point), self._with_data(point)
        if not np.isfinite(self.comm.allreduce(forces @ forces + shifted @ shifted)):
            raise ConvergenceError("The residual is NaN or infinite.")
        self.linearise(point)
        if not self.system.relaxed and self.comm.allreduce(
            bool((data - point)[:-1].any()), MPI.LOR
        ):
            # Moving data bring the quotient's round-off into C x. With exact rows it can go.
            point[self.residual.size : -1] = self.system.product.constrain(self.state(point))
        step = self.response(-forces, data - point, data)
        change = self.response(forces - shifted, shifted_data - data, data)
        return forces, step, change / change[-1]

    def _with_data(self, point: Array) -> Array:
        """The point, with the supports' current data at the fixed unknowns and as its targets."""
        point, data = point.copy(), self.residual.read_data()
        fixed = self.residual.problem.discretisation.space.unknowns.fixed[: self._owned]
        self.state(point)[fixed] = 0 if data is None else data.state[fixed]
        point[self.residual.size : -1] = 0 if data is None else data.targets
        return point

    def response(self, load: Array, moved: Array, point: Array) -> Array:
        """The change in a point under a load, as its data and λ move, by the last Jacobian."""
        system, size, change = self.system, self.residual.size, moved.copy()
        lift, g = self.state(moved), None
        if self.comm.allreduce(bool(moved[:-1].any()), op=MPI.LOR):
            load = load - system.product.apply(lift, None)
            g = moved[size:-1] - system.product.constrain(lift)
        x = system.solve(load, g, lift=None if g is None else self.state(point))
        change[:size] += np.concatenate([x, system.multiplier])
        return change
