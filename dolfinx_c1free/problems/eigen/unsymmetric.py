"""The complex eigenvalues of problems that are not Hermitian, and of damped ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg.eigen.block_arnoldi import inner_products
from dolfinx_c1free.linalg.eigen.dominant import RANGE, dominant_subspace
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.options import Options
from dolfinx_c1free.linalg.scalars import COMPLEX_BUILD
from dolfinx_c1free.linalg.system import norms
from dolfinx_c1free.problems.eigen.pencil import BadPole, Pencil
from dolfinx_c1free.problems.eigen.ranking import TIE, Found, by_distance, reach, too_far


class ComplexSpectrum:
    """A search by shift and invert about a pole σ. Collective.

    The eigenvalues λ nearest σ are the largest eigenvalues 1 / (λ − σ) of an operator. Its
    eigenvectors become parallel at the onset of flutter, so the search collects Schur vectors.
    """

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self._pencil, self._options, self._comm = pencil, options, pencil.comm
        self._random = np.random.default_rng(pencil.comm.rank)

    def nearest(self, shift: complex, count: int, radius: float = 0.0) -> Found:
        """The `count` values nearest the shift, and all within `radius` of it."""
        pencil, error = self._pencil, too_far(shift)
        real = pencil.real and not shift.imag
        # A complex SLEPc works in complex numbers even so, and knows nothing of conjugate pairs.
        self._unpaired = real and COMPLEX_BUILD
        self._dtype = float if real and not COMPLEX_BUILD else complex
        for pole in pencil.poles(shift):
            try:
                pencil.set_shift(pole)
                operator = self._companion(pole) if pencil.damped else self._invert
                if (found := self._search(operator, shift, pole, count, radius)) is None:
                    break
                basis, covered = found
                images = operator(basis)
            except BadPole as bad:
                error = bad.args[0]
                continue
            projection = inner_products(self._comm, images, basis).T
            inverses, mixtures = self._comm.bcast(np.linalg.eig(projection))
            values = pole + 1 / inverses.astype(complex)
            x = (mixtures.T @ images[:, : pencil.size]).astype(complex)
            if self._unpaired:
                _pair(values, x, pole)
            x = x[chosen := by_distance(values, shift)]
            b_x = pencil.apply_b(x)
            masses = np.abs(self._comm.allreduce(np.einsum("ij,ij->i", x.conj(), b_x)))
            x /= np.sqrt(np.where(masses > 0, masses, 1))[:, None]
            return Found(values[chosen], pencil.scaled(x), shift, covered - abs(shift - pole))
        raise error

    def _invert(self, x: Array) -> Array:
        return self._pencil.solve(self._pencil.apply_b(x))

    def _companion(self, pole: complex) -> Callable[[Array], Array]:
        """The operator of (A + sC + s²B) w = 0, on pairs (w, s w / ω).

        It rests on K w = −(s − σ) (C w + B (σ w + s w)), where K = A + σC + σ²B.
        """
        pencil = self._pencil
        # ω is about the nearest frequency, which makes the two halves alike in size.
        start = self._unit(self._invert(self._random.standard_normal(pencil.size)))
        frequency = (self._norm(self._invert(start)) or 1.0) ** -0.5

        def operator(pairs: Array) -> Array:
            w, rate = map(np.ascontiguousarray, np.split(pairs, 2, axis=-1))
            new = -pencil.solve(pencil.apply_c(w) + pencil.apply_b(pole * w + frequency * rate))
            return np.concatenate([new, (w + pole * new) / frequency], axis=-1)

        return operator

    def _search(
        self,
        operator: Callable[[Array], Array],
        shift: complex,
        pole: complex,
        count: int,
        radius: float,
    ) -> tuple[Array, float] | None:
        """Orthonormal rows that span the wanted modes, or None if the pole dwarfs their values.

        One run can miss repeated values, so it is deflated and run again until nothing is nearer.
        With the rows comes the distance from the pole within which all values are known.
        """
        size = self._pencil.size * (1 + self._pencil.damped)
        basis, values, largest = np.zeros((0, size), self._dtype), np.zeros(0), 0.0

        def deflate(x: Array) -> Array:
            # Once is not enough where most of x cancels.
            for _ in range(2):
                x = x - inner_products(self._comm, x[None], basis)[0] @ basis
            return x

        def deflated(x: Array, gain: float = 1.0) -> Array:
            return deflate(operator(deflate(x))) / gain

        while True:
            # Two products leave nothing of the infinite eigenvalues, or of kinks in a pair.
            first = self._unit(deflated(self._random.standard_normal(size)))
            start = self._unit(deflated(first))
            # Less than this is the round-off of the modes that are projected out.
            if (gain := self._norm(image := deflated(start))) <= RANGE**2 * largest:
                break
            if not len(values):
                # 1 + σ · operator has the eigenvalues λ / (λ − σ), so two products tell their size.
                rest = start + pole * image
                size_of_values = abs(pole) * self._norm(rest + pole * operator(rest)) ** 0.5
                if self._pencil.dwarfs(pole, np.array(size_of_values)):
                    return None
            inverses, rows, _ = dominant_subspace(
                self._comm,
                partial(deflated, gain=gain),
                start,
                max(count - len(values), 1),
                self._options,
            )
            inverses *= gain
            largest = max(largest, np.abs(inverses).max())
            if not (kept := np.abs(inverses) >= RANGE * largest).any():
                break
            new = pole + 1 / inverses[kept]
            # A value as near as the last that is wanted may be its conjugate, which comes first.
            nearest = np.abs(new - pole).min() * (1 - 100 * TIE * self._unpaired)
            if len(values) >= count and nearest >= reach(values, shift, pole, count, radius):
                return basis, nearest
            for row in rows[kept]:
                basis = np.vstack([basis, self._unit(deflate(row))])
            if self._pencil.dwarfs(pole, values := np.append(values, new)):
                return None
        if len(values) >= count and reach(values, shift, pole, count, 0) * RANGE * largest <= 1:
            return basis, np.inf
        raise BadPole(
            C1FreeError(
                f"count is {count}, but the problem has only {len(values)} finite eigenvalues that "
                "round-off does not hide. Ask for fewer, refine the mesh or raise the degree."
            )
        )

    def _norm(self, x: Array) -> float:
        return norms(self._comm, x)[0]

    def _unit(self, x: Array) -> Array:
        return x / (self._norm(x) or 1.0)


def _pair(values: Array, modes: Array, pole: complex) -> None:
    """Make the values of real matrices exactly real, or conjugate with their modes, in place."""
    sizes = np.abs(values - pole) + np.abs(values)
    values.imag[np.abs(values.imag) <= TIE * sizes] = 0
    gaps = np.abs(values[:, None] - values.conj()) / sizes
    gaps[(values.imag <= 0)[:, None] | (values.imag >= 0)] = np.inf
    # The best matches go first. Where two values meet, they have only half their digits.
    while gaps.min() <= TIE**0.5:
        upper, lower = np.unravel_index(gaps.argmin(), gaps.shape)
        values[lower], modes[lower] = values[upper].conj(), modes[upper].conj()
        gaps[upper] = gaps[:, lower] = np.inf
