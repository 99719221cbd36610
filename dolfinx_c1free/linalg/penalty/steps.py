"""The steps of the iterated penalty method, for one load or for a block of them."""

import numpy as np

from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.system import System


class Steps:
    """The iterates for A x + Cᵀ r = f, C x = g, from x = 0 and r = 0. Collective.

    With H = A + λCᵀC, a step is::

        r += λ (C x − g)                                  (from the second step on)
        x += H⁻¹ (f − A x − Cᵀ (r + λ (C x − g)))

    Several loads are the rows of f. A step makes new arrays, so a shallow copy is a snapshot.

    Attributes:
        x: The iterate.
        step: Its last change.
        count: The number of steps taken.
        frozen: Set it to keep r as it is. Further steps then only remove the round-off of H⁻¹.
    """

    def __init__(self, system: System, f: Array, g: Array | None, transpose: bool) -> None:
        self._system, self._f, self._transpose = system, f, transpose
        self._homogeneous, self._r = g is None, np.zeros(len(system.penalties))
        if g is not None and (dependents := getattr(system, "dependents", None)):
            # The factors change no row that they meet by substitution, so x starts with those met.
            start = dependents.meeting(g)
            forces = system.penalties * (system.constrain(start) - g)
            self.x = start + system.solve(f - system.apply(start, forces, transpose), transpose)
        else:
            load = f if g is None else f + system.apply(None, system.penalties * g)
            self.x = system.solve(load, transpose)
        self.step = self.x
        self.count, self.frozen = 1, False
        # C x − g is brought up to date only when needed: it lacks these steps.
        self._violation = self._r if g is None else -g
        self._pending: tuple[Array, ...] = (self.step,)

    @property
    def violation(self) -> Array:
        """C x − g."""
        # Computing C x afresh would bring new round-off, which λ would magnify in r.
        for index, step in enumerate(self._pending):
            if index:  # The update of r between the two steps is pending too.
                self._r = self._r + self._system.penalties * self._violation
            self._violation = self._violation + self._system.constrain(step)
        self._pending = ()
        return self._violation

    @property
    def multiplier(self) -> Array:
        """The multiplier r + λ (C x − g), with which x satisfies the first equation."""
        forces = self._system.penalties * self.violation
        return self._r + forces

    def advance(self, change: Array | None = None) -> None:
        """Take a step. A `change` of r replaces the plain one, λ (C x − g)."""
        system = self._system
        if self.count == 1 and self._pending and self._homogeneous:
            # Here r = λ C x, and one pass over the cells will do. Most blocks end after this step.
            load = system.apply_penalised(self.x, 2, self._transpose)
        else:
            forces = system.penalties * self.violation
            if not self.frozen:
                self._r = self._r + (forces if change is None else change)
            load = system.apply(self.x, self._r + forces, self._transpose)
        self.step = system.solve(np.subtract(self._f, load, out=load), self._transpose)
        self.x = np.add(self.x, self.step, out=load)
        self.count, self._pending = self.count + 1, (*self._pending, self.step)

    def advance_to(self, count: int) -> "Steps":
        """Take plain steps until there have been so many."""
        while self.count < count:
            self.advance()
        return self
