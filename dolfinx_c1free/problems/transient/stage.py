"""One implicit stage of a time step: F(t, x, v, a) = 0, where the rates v and a are affine in x."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.conditions.data.lift import Data
from dolfinx_c1free.expressions.graph import Scalar, ordered, rebuild
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.discrete.companions.integrals import CompiledIntegrals
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution, check_finite
from dolfinx_c1free.problems.newton.conjugates import Jacobian
from dolfinx_c1free.problems.newton.residual import Residual
from dolfinx_c1free.problems.newton.snes import Newton

# Steps that differ by less, relatively, share their factors. Rounded times differ by ε t / dt.
SAME_STEP = 1e-9


class Stage(Residual):
    """The residual of a stage, whose Jacobian is ∂F/∂u + σ₁ ∂F/∂u_t + σ₂ ∂F/∂u_tt. Collective.

    Args:
        problem: Its load is −F, and its matrix that Jacobian.
        levels: The Functions of u, of u_t and of any u_tt.
        t: The time in F and in the supports' data.
        shifts: The σ in the Jacobian.
        kinked: As for `Residual`.
        jacobian: Likewise.
        matrices: If F is linear, K, C and any M of K x + C v + M a − f. The load is then f alone.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        levels: Sequence[Sequence[fem.Function]],
        t: fem.Constant,
        shifts: Sequence[fem.Constant],
        kinked: bool,
        jacobian: Jacobian,
        matrices: Sequence[BilinearForm],
    ) -> None:
        super().__init__(problem, levels[0], kinked, jacobian)
        self.levels, self.t, self._shifts, self._matrices = levels, t, shifts, matrices
        self._fixed = self._space.unknowns.fixed[: self._space.layout.owned]

    def _unknowns(self) -> Sequence[fem.Function]:
        return [function for level in self.levels for function in level]

    def data_at(self, time: float) -> Data:
        """The supports' data at a time."""
        self.t.value = time
        rows = self.problem.system.product.row_count
        return self.read_data() or Data(np.zeros(len(self._fixed)), np.zeros(rows))

    def pose(
        self,
        time: float,
        states: Sequence[Array],
        shifts: Sequence[float],
        end: float,
        share: float,
    ) -> None:
        """Set up the stage at a time, from a guess of x with its rates.

        The supports hold at the step's `end`, so x goes only its `share` of the way there. Were
        they imposed at the stage, the midpoint rule's velocity would not converge.
        """
        x, data = states[0], self.data_at(end)
        targets = data.targets + (1 - share) * self.problem.violation(x, data)
        self._data = Data(data.state + (1 - share) * (self._fixed * x - data.state), targets)
        self.t.value, self._start, self._last = time, states, x
        for constant, shift in zip(self._shifts, shifts, strict=True):
            if abs(shift - constant.value) > SAME_STEP * shift:
                constant.value = shift

    def solve(self, newton: Newton | None) -> Array:
        """The change in x that solves the stage. A linear one needs no Newton's method."""
        problem, x = self.problem, self._start[0]
        if not self._matrices:
            assert newton is not None
            return newton.solve(self).state - x
        problem.update()
        check_finite(self.comm, load := problem.load())
        springs = problem.springs()
        for matrix, state in zip(self._matrices, self._start, strict=True):
            matrix.update()
            load = load - problem.apply([*matrix.terms, *springs], state)
            springs = []
        return self._change(x, load)

    def _change(self, x: Array, load: Array) -> Array:
        """What a load adds to x, while it moves onto the supports' data."""
        assert self._data is not None
        system, move = self.problem.system, self._data.state - self._fixed * x
        if self.comm.allreduce(np.count_nonzero(move)):
            x, load = x + move, load - system.product.apply(move, None)
        return self.admitted(
            move + system.solve(load, -self.problem.violation(x, self._data), lift=x)
        )

    def write(self, states: Sequence[Array]) -> None:
        """Set the Functions to a state, and to as many of its rates as are given."""
        for functions, state in zip(self.levels, states, strict=False):
            self.problem.discretisation.transfer.write(state, [f.x.array for f in functions])

    def assign(self, x: Array) -> KnownJets:
        """Set the Functions to a state and the rates that go with it, and return their jets."""
        (start, *rates), self._last = self._start, x.copy()
        rates = [
            v + shift.value * (x - start) for v, shift in zip(rates, self._shifts, strict=True)
        ]
        self.write([x, *rates])
        pairs = zip(self.levels[1:], rates, strict=True)
        return self.problem.known_jets(self.levels[0], self._last, *pairs)

    def initial_guess(self, rtol: float) -> Array:
        """The last x, moved onto the supports' data in the energy of the Jacobian."""
        assert self._data is not None
        x = self._last
        moves = self.comm.allreduce(np.count_nonzero(self._data.state - self._fixed * x))
        if moves or self._violation(x) > self.problem.system.tolerated_violation / 1e3:
            self.linearise(x)
            x = x + self._change(x, np.zeros_like(x))
        return np.pad(x, (0, self.size - len(x)))

    def solution(self, vector: Array) -> Solution:
        """A root. Nothing reads its load."""
        x, r, _ = self.split(vector)
        return Solution(self.problem, np.zeros_like(x), x, r)


def loads_at_zero(
    integrals: Sequence[Integral], functions: Sequence[fem.Function], geometry: Geometry
) -> Iterator[Integral]:
    """What is left of a load where some Functions are zero."""
    for integral in integrals:
        if isinstance(integral, CompiledIntegrals):
            yield from integral.at_zero(functions)
            continue
        left: dict[Scalar, Scalar] = {}
        for node in ordered(integral.coefficients.flat):
            if node.operands:
                left[node] = rebuild(node, [left.get(x, x) for x in node.operands])
            elif node.kind == "function" and node.data.source.function in set(functions):
                left[node] = 0.0
        pairs = zip(integral.sided[0], integral.coefficients, strict=True)
        terms: Any = {(slot, None): left.get(c, c) for slot, c in pairs if left.get(c, c) != 0}
        if terms:
            yield Integral(
                integral.measure,
                terms,
                integral.rule,
                integral.entities,
                geometry,
                integral.arguments,
            )
