"""What an eigenproblem has found, with the clusters and left modes that derivatives need."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.linalg.options import Options
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.problems.eigen.pencil import Pencil
from dolfinx_c1free.problems.eigen.ranking import Found, by_distance
from dolfinx_c1free.problems.eigen.spectrum import Spectrum, UnsymmetricError
from dolfinx_c1free.problems.eigen.unsymmetric import ComplexSpectrum


class Cluster(NamedTuple):
    """Eigenvalues that are as good as one. Their mean changes by the mean of yᵢᴴ dT(λᵢ) xᵢ.

    Attributes:
        values: The λ of T(λ) x = 0.
        states: Their x, as rows.
        lefts: The y of yᴴ T(λ) = 0, with yᵢᴴ T′(λ) xⱼ = −δᵢⱼ.
    """

    values: npt.NDArray
    states: npt.NDArray
    lefts: npt.NDArray


class EigenSolution:
    """One solve of T(λ) x + Cᵀ r = 0, where T is A − λB or A + λC + λ²B. Collective.

    Args:
        pencil: The matrices.
        options: For SLEPc.
        count: As in `EigenProblem.solve`, like the next.
        shift: Or None.
        lowest: Whether the algebraically lowest are wanted.
        guesses: States to start from, as rows.

    Attributes:
        problem: What was solved. Its system is T(`pole`).
        values: The eigenvalues, in the order that users get them.
        states: Their modes, as rows.
        hermitian: Whether the problem has been found to be, so that its values are real.
    """

    def __init__(
        self,
        pencil: Pencil,
        options: Options,
        count: int,
        shift: complex | None,
        lowest: bool,
        guesses: npt.NDArray | None = None,
    ) -> None:
        self.pencil, self.problem, self._options = pencil, pencil.problem, options
        spectrum, found, centre = Spectrum(pencil, options, guesses), None, shift or 0.0
        if lowest:
            found = spectrum.lowest(centre.real, count)
        elif not (pencil.damped or pencil.lossy):
            with suppress(UnsymmetricError):
                found = spectrum.nearest(centre.real, count)
        if not lowest and (
            not found or found.values[:count].min() < 0 or spectrum.has_negative_mass
        ):
            reason = "does not apply: negative or complex eigenvalues are chosen by size"
            options.refuse(["eps_smallest_real"], reason)
        self.hermitian = found is not None
        self._found = found = found or ComplexSpectrum(pencil, options).nearest(centre, count)
        values = found.values[:count]
        ascending = np.lexsort((-values.imag, values.real))
        order = by_distance(values, 0) if shift is None and not lowest else ascending
        self.values, self.states = values[order], found.states[order]
        self._lefts: Found | None = None

    @property
    def pole(self) -> complex:
        """The σ at which T is factorised. `cluster` may move it."""
        return self.pencil.pole

    def forms(self, value: complex) -> list[tuple[BilinearForm, complex]]:
        """Those whose sum, with these factors and the hinges' springs, is T(value)."""
        problem, damping = self.problem, self.pencil.damping
        assert problem.mass is not None
        if damping is None:
            return [(problem.matrix, 1.0), (problem.mass, -value)]
        return [(problem.matrix, 1.0), (damping.form, value - self.pole), (problem.mass, value**2)]

    def load(self, value: complex, state: npt.NDArray, left: bool = False) -> npt.NDArray:
        """(T(σ) − T(λ)) x, or its adjoint's for a left mode. Solving for it gives r beside x."""
        gap = np.conj(value - self.pole) if left else value - self.pole
        return gap * self._mass(value, self.pole, state, left)

    def _mass(self, one: Any, other: Any, x: npt.NDArray, left: bool = False) -> npt.NDArray:
        """Minus the divided difference of T between two values, or its adjoint, times states."""
        b, c = self.pencil.b, self.pencil.c
        if not self.pencil.damped:
            return b.apply(x, None, left)
        total = np.conj(one + other) if left else one + other
        return -c.apply(x, None, left) - total * b.apply(x, None, left)

    def cluster(self, index: int, tolerance: float = 1e-6) -> Cluster:
        """All values within a relative distance of `values[index]`, also beyond their count."""
        pencil, value = self.pencil, self.values[index]
        # The floor joins zeros. It cannot grow with the tolerance: a thin shell's first value may
        # be far below `least`.
        width = max(tolerance * abs(value), 1e-6 * pencil.least)
        with one_thread():
            self._found = found = self._covering(self._found, value, width)
            members = np.abs(found.values - value) <= width
            values, states = found.values[members], found.states[members]
            lefts, duals = states, values
            if not self.hermitian:
                self._lefts = found = self._covering(self._lefts, value, width)
                same = np.argsort(abs(found.values.conj() - values.mean()))[: len(values)]
                lefts, duals = found.states[same], found.values[same].conj()
            products = [
                self._mass(dual, values[:, None], states) @ y.conj()
                for y, dual in zip(lefts, duals, strict=True)
            ]
            masses = pencil.comm.allreduce(np.array(products))
        return Cluster(values, states, np.linalg.inv(masses).conj() @ lefts)

    def _covering(self, found: Found | None, value: complex, width: float) -> Found:
        """The same modes, or the left ones for None, with all those near a value among them."""
        centre, pencil = self._found.centre, self.pencil
        radius = abs(value - centre) + width
        if found is not None and radius < found.radius:
            return found
        if found is not self._found:
            centre, pencil = centre.conjugate(), pencil.adjoint()
        search = (Spectrum if self.hermitian else ComplexSpectrum)(pencil, self._options)
        return search.nearest(centre, len(self.values), radius)
