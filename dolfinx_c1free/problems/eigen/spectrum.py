"""The eigenvalues of a Hermitian pencil nearest a shift, with all their copies."""

from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError, ConvergenceError
from dolfinx_c1free.linalg.eigen.block_arnoldi import CLUSTER, block_subspace, inner_products
from dolfinx_c1free.linalg.eigen.dominant import RANGE, TOLERANCE, dominant_subspace
from dolfinx_c1free.linalg.eigen.ritz import ritz_pairs
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, Options
from dolfinx_c1free.linalg.system import norms
from dolfinx_c1free.problems.eigen.pencil import CLEARANCE, BadPole, Pencil
from dolfinx_c1free.problems.eigen.ranking import TIE, Found, by_distance, reach, too_far

# Unless a line says otherwise, these are choices with orders of magnitude to spare.
# The relative asymmetry of A or B on the modes that is put down to the modes' errors.
_ASYMMETRY = 1e-7
# The error of a sum, relative to the sizes of its terms: ten roundings.
_ROUND_OFF = 2e-15
# The relative error of a mode's entries, however well it has converged.
_LEAST_ERROR = 1e-13
# An energy below this many times that of the mode's errors is zero.
_MARGIN = 100
# Of values that the pole dwarfs, only so many spare ones are fetched.
_SPARE = 16
# How many times larger than the random part of a start its guesses are.
_TRUST = 1e3
# The random functions on which symmetry is tried.
_PROBES = 4
# Each try for a shift below all values costs a factorisation, while one far below slows the search.
# So they go this much farther each time, up to 10¹⁶ times the first step. It is no round number.
_RETREAT, _MOST_RETREATS = 4.13, 27
# `typical` exceeds `lowest` by this much where the coefficients vary widely.
_CONTRAST = 100


class UnsymmetricError(C1FreeError):
    """A or B is not Hermitian on the functions that the supports allow."""


def _unsettled() -> BadPole:
    return BadPole(
        ConvergenceError(
            "The eigenvalues do not settle, as a − shift·b is nearly singular. Try another shift, "
            "or more supports."
        )
    )


class Spectrum:
    """A search by shift and invert. Collective.

    The eigenvalues λ nearest a pole σ are the largest eigenvalues 1 / (λ − σ) of (A − σB)⁻¹ B,
    whose range obeys the constraints. σ is the shift, or below it if that makes A − σB singular.
    The modes that are known are projected out of the operator, and the search goes on.
    """

    def __init__(self, pencil: Pencil, options: Options, guesses: Array | None = None) -> None:
        """`guesses` are states near the wanted modes, as rows."""
        self._pencil, self._options, self._guesses = pencil, options, guesses
        self._random = np.random.default_rng(pencil.comm.rank)
        self._forget()

    def nearest(self, shift: float, count: int, radius: float = 0.0) -> Found:
        """The `count` values nearest the shift, and all within `radius` of it."""
        pencil, errors = self._pencil, []
        for pole in pencil.poles(shift):
            try:
                covered = self._search(shift, pole, count, radius) - abs(shift - pole)
                return self._choose(shift, pole, count, covered)
            except BadPole as bad:
                errors.append(bad.args[0])
                self._forget()
        uneven = pencil.typical > _CONTRAST * pencil.lowest
        if not (uneven and isinstance(errors[-1], ConvergenceError)):
            raise errors[-1]
        raise ConvergenceError(
            f"{errors[-1]} Or the masses or stiffnesses differ too much in size: bring the "
            "largest nearer to the rest, or put supports in their place."
        )

    @property
    def has_negative_mass(self) -> bool:
        """Whether the search has met a mode on which B is negative."""
        return bool(self._signs.min() < 0)

    def lowest(self, start: float, count: int) -> Found:
        """As `nearest`, to a shift from `start` down that the inertia shows to be below all."""
        pencil = self._pencil
        if not pencil.symmetric:
            raise C1FreeError(
                'which="lowest" needs forms with symmetric coefficients, or Hermitian ones. Leave '
                "it out, or integrate by parts, as from −Δw·v to ∇w·∇v."
            )
        if not pencil.has_mass:
            raise C1FreeError(
                "b is negative on some functions, or has companions' terms, whose sign is unknown. "
                "So the eigenvalues may have no lower bound. Leave `which` out: the smallest in "
                "size is the critical load."
            )
        # At zero, a field that has a mass but no stiffness would be counted as a multiplier.
        start = start or -CLEARANCE * pencil.lowest
        step = max(pencil.lowest, 3 * CLEARANCE * abs(start))
        above, known, error = start, 0, None
        for shift in start - step * np.append(0, _RETREAT ** np.arange(_MOST_RETREATS)):
            try:
                below, error = pencil.count_below(shift), None
            except BadPole as bad:
                error = bad.args[0]
                continue
            if below is None:
                raise C1FreeError(
                    'which="lowest" counts negative pivots, which needs MUMPS\'s symmetric '
                    "factorisation. Leave out pc_type, pc_factor_mat_solver_type and "
                    "mat_mumps_icntl_13, and use a PETSc with MUMPS."
                )
            if below <= 0:
                found = self.nearest(float(shift), count)
                if np.sum(found.values < above + CLEARANCE * (above - shift)) < min(known, count):
                    raise _unsettled().args[0]
                return found
            above, known = shift, below
        raise error or C1FreeError(
            "a is negative on functions without mass, as on a stress function, so its inertia "
            "cannot show which eigenvalue is the lowest. Leave `which` out, and give a shift."
        )

    def _choose(self, shift: float, pole: float, count: int, radius: float) -> Found:
        """The nearest of the known values, with exact zeros for rigid motions, and their modes."""
        pencil = self._pencil
        count = max(count, int(np.sum(np.abs(self._values - shift) < radius)))
        nearest = by_distance(self._values, shift)[:count]
        values, chosen = self._values[nearest], self._modes[0][nearest]
        # A fresh Rayleigh quotient xᴴA x / xᴴB x keeps the digits of a small eigenvalue.
        largest = np.abs(self._values).max(initial=abs(pole))
        limit = max(RANGE**0.5 * largest, TIE * pencil.stiffest)
        for i in np.flatnonzero(np.abs(values) < limit):
            x, _, *products = (rows[nearest[i]] for rows in self._modes)
            a, b, *work = self._inner(np.array([pencil.apply_a(x), *products]), x[None])[:, 0].real
            values[i] = value = (a + sum(work)) / b
            if abs(value) < TIE * pencil.stiffest and self._is_rigid(x, a, value - pole):
                values[i] = 0
        return Found(values, pencil.scaled(chosen), shift, radius)

    def _is_rigid(self, x: Array, energy: float, gap: float) -> bool:
        """Whether a mode, this far from the pole, has no energy but that of its errors."""
        if abs(energy) <= self._round_off(x, _LEAST_ERROR)[0]:
            return True
        # One more step of inverse iteration shows how large the errors are.
        error = gap * self._pencil.solve(self._pencil.apply_b(x)) - x
        return abs(energy) <= _MARGIN * self._pencil.uncancelled(error)[0]

    def _forget(self) -> None:
        self._values = self._signs = np.zeros(0)
        # The known modes x as rows, then A x + F, B x and F, where F holds the forces Cᵀr of any
        # unenforced rows, which do work as C x ≠ 0. Each mode has xᴴB x equal to its sign.
        # There is no F where all rows are enforced.
        self._modes = [np.zeros((0, self._pencil.size))] * (3 + self._pencil.problem.system.relaxed)

    def _search(self, shift: float, pole: float, count: int, radius: float) -> float:
        """Deflate and run again until nothing nearer is left: one run can miss repeated values.

        Returns:
            The distance from the pole within which all values are known.
        """
        self._pencil.set_shift(pole)
        if not self._pencil.symmetric:
            self._probe_symmetry(pole)
        slepc_only = radius or self._options.starting(*EIGEN_OPTIONS)
        if not slepc_only and self._search_in_blocks(shift, pole, count):
            last = np.sort(np.abs(self._values - pole))[count - 1]
            return (1 + CLUSTER) * last + 2 * abs(shift - pole)
        while (new := self._extend(pole, max(count - len(self._values), 1))) is not None:
            if self._dwarfed_by(pole):
                if len(self._values) <= count + _SPARE:
                    continue
                if not self._dwarfed_by(shift):
                    raise _unsettled()
                break
            # Values too small for the pole to tell apart are no tie, so all are fetched.
            if len(self._values) - len(new) >= count:
                nearest = np.abs(new - pole).min()
                if nearest >= reach(self._values, shift, pole, count, radius):
                    return nearest
        if len(self._values) and self._dwarfed_by(shift):
            raise too_far(shift)
        if len(self._values) < count:
            raise C1FreeError(
                f"count is {count}, but the problem has only {len(self._values)} finite "
                "eigenvalues. Ask for fewer, refine the mesh or raise the degree. If b is 1e14 "
                "times as large in some places as in others, round-off hides the rest: reduce it."
            )
        return np.inf

    def _dwarfed_by(self, value: float) -> bool:
        return self._pencil.dwarfs(value, self._values)

    def _search_in_blocks(self, shift: float, pole: float, count: int) -> bool:
        """Find what comes easily, and tell whether that is all."""
        pencil = self._pencil
        # The operator is scaled, so that squared norms stay in range whatever the units.
        unit = max(pencil.lowest, abs(pole))
        found = block_subspace(
            pencil.comm,
            lambda rows, accuracy: self._invert(rows, accuracy, unit),
            self._starts,
            count,
            2 * abs(shift - pole) / unit,
        )
        if found is None:
            return False
        inverses, rows, complete = found
        try:
            self._absorb(rows, pole, new := pole + unit / inverses)
            errors = (np.sort(self._values) - pole) / (np.sort(new) - pole) - 1
            if np.abs(errors).max() > TOLERANCE:
                # The solves' errors were relative to the nearest mode. Now each mode is on its own.
                modes = self._modes[0] * (self._values - pole)[:, None]
                self._forget()
                self._absorb(self._invert(modes), pole, new)
        except (BadPole, C1FreeError):
            # Copies beyond a block's width grow from the errors of its inexact solves, and can be
            # spurious. So only exact solves may find fault with the pole or the problem.
            self._forget()
            return False
        return complete and not self._dwarfed_by(pole)

    def _starts(self, count: int) -> Array:
        """Random rows. Mixtures of the guesses outweigh them, but leave a share of every mode."""
        pencil, guesses = self._pencil, self._guesses
        rows = self._random.random((count, pencil.size)) - 0.5
        if count and guesses is not None and len(guesses):
            guesses = pencil.unscaled(guesses.real if pencil.real else guesses)
            rows = rows.astype(guesses.dtype)
            sizes = np.array([self._norm(x) or 1.0 for x in guesses]) / self._norm(rows[0])
            mixtures = np.random.default_rng(0).standard_normal((count, len(sizes)))[: len(sizes)]
            rows[: len(mixtures)] += _TRUST * mixtures / sizes @ guesses
        return rows

    def _extend(self, pole: float, count: int) -> Array | None:
        """Find more eigenvalues near the pole and return them, or None if there are no more."""
        first = self._invert(self._random.standard_normal(self._pencil.size))
        if (size := self._norm(first)) == 0:
            return None
        gain = self._norm(start := self._invert(first := first / size))
        if gain == 0 or self._holds_no_mode(first, start, pole):
            return None
        inverses, rows, tolerance = dominant_subspace(
            self._pencil.comm,
            lambda x: self._invert(x) / gain,
            start / gain,
            count,
            self._options,
        )
        self._absorb(rows, pole, new := pole + 1 / (gain * inverses.real), tolerance)
        return new

    def _holds_no_mode(self, x: Array, image: Array, pole: float) -> bool:
        """Whether x is only round-off, given its image y = (A − σB)⁻¹ B x.

        In the constrained space xᴴ(A − σB) y = xᴴB x. It is far less if the constraints carry the
        load B x. And an x without mass has no finite eigenvalue.
        """
        pencil = self._pencil
        stiffness = pencil.apply_a(image) - pole * pencil.apply_b(image)
        work, mass = self._inner(np.array([stiffness, pencil.apply_b(x)]), x[None])[:, 0]
        return abs(work) <= 1e-3 * abs(mass) or abs(mass) <= self._round_off(x)[1]

    def _round_off(self, x: Array, error: float = TOLERANCE) -> Array:
        """How large xᴴA x and xᴴB x may be if they are truly zero: from sums, and errors in x."""
        noise = self._random.standard_normal(self._pencil.size)
        noise *= error * self._norm(x) / self._norm(noise)
        return _ROUND_OFF * self._pencil.uncancelled(x) + self._pencil.uncancelled(noise)

    def _absorb(self, rows: Array, pole: float, new: Array, tolerance: float = TOLERANCE) -> None:
        """Add rows to the known subspace, and check that they bring the expected eigenvalues."""
        expected = np.sort(np.concatenate([self._values, new]))
        if relaxes := self._pencil.relaxes:
            # One more solve gives rows whose load is known, and so their forces F.
            rows = self._pencil.solve(load := max(abs(new - pole)) * self._pencil.apply_b(rows))
        a_rows, b_rows = self._pencil.apply_a(rows), self._pencil.apply_b(rows)
        added = [rows, a_rows, b_rows, np.zeros(rows.shape)][: len(self._modes)]
        if relaxes:
            added[1] = load + pole * b_rows
            added[3] = added[1] - a_rows
        if len(self._values):
            added = [np.concatenate(pair) for pair in zip(self._modes, added, strict=True)]
        self._modes = added
        if not self._rayleigh_ritz(None, pole):
            raise C1FreeError(
                "No combination of a and b is definite, so the eigenvalues need not be real. Hold "
                "the plate against rigid motion, and keep any prestress in a below the buckling "
                "load."
            )
        # The round-off of far larger values mixes the small ones, so they are taken on their own.
        limit = RANGE * max(np.abs(self._values).max(), abs(pole))
        while len(small := np.flatnonzero(np.abs(self._values) < limit)) > 1:
            forces = sum(rows[small] for rows in self._modes[3:])
            self._modes[1][small] = self._pencil.apply_a(self._modes[0][small]) + forces
            if not self._rayleigh_ritz(small, None):
                break
            limit = RANGE * min(np.abs(self._values[small]).max(), limit)
        sizes = np.maximum(np.abs(expected - pole), np.abs(expected))
        allowed = max(1e-6, 100 * tolerance) * sizes
        if not np.all(np.abs(np.sort(self._values) - expected) <= allowed):
            raise _unsettled()

    def _rayleigh_ritz(self, which: npt.NDArray | None, pole: float | None) -> bool:
        """Diagonalise A and B on some known modes, or all. With a pole, check their symmetry first.

        Returns:
            Whether that could be done, as some combination of the two is definite there.
        """
        modes = self._modes if which is None else [rows[which] for rows in self._modes]
        A, B = (self._inner(rows, modes[0]) for rows in modes[1:3])
        if not (np.isfinite(A).all() and (masses := np.abs(B).max(axis=1)).min() > 0):
            raise _unsettled()
        scales = masses**-0.5
        A, B = (scales[:, None] * M * scales for M in (A, B))
        if pole is not None:
            self._check_symmetry((s * x for s, x in zip(scales, modes[0], strict=True)), A, B, pole)
        if (pairs := self._pencil.comm.bcast(ritz_pairs(A, B))) is None:
            return False
        values, mixtures = pairs
        signs = np.sign(np.diag(mixtures @ B @ mixtures.conj().T).real)
        if which is None:
            self._values, self._signs = values, signs
            self._modes = [mixtures * scales @ rows for rows in modes]
        else:
            self._values[which], self._signs[which] = values, signs
            for rows, old in zip(self._modes, modes, strict=True):
                rows[which] = mixtures * scales @ old
        return True

    def _check_symmetry(
        self, rows: Iterable[Array], A: Array, B: Array, pole: float, tolerance: float = _ASYMMETRY
    ) -> None:
        # A alone is round-off on rigid motions, where its symmetry could not be judged.
        offset = abs(pole) or self._pencil.lowest
        sizes = np.abs(A).max() + offset * np.abs(B).max(), np.abs(B).max()
        excess = [np.abs(M - M.conj().T).max() for M in (A, B)] - tolerance * np.array(sizes)
        if excess.max() <= 0:
            return
        if np.any(excess > np.max([self._round_off(x) for x in rows], axis=0)):
            raise _unsettled() if self._pencil.symmetric else UnsymmetricError

    def _probe_symmetry(self, pole: float) -> None:
        """Check it on smooth random functions too, as the wanted modes may be too few to tell."""
        pencil, rows = self._pencil, self._random.standard_normal((_PROBES, self._pencil.size))
        for _ in range(2):
            rows = self._invert(rows, unit=max(pencil.lowest, abs(pole)))
        A, B = (self._inner(apply(rows), rows) for apply in (pencil.apply_a, pencil.apply_b))
        # Integration by parts leaves terms between cells, as large as the jumps in slope.
        tolerance = max(_ASYMMETRY, pencil.violation)
        self._check_symmetry(rows, A, B, pole, tolerance)
        if len(pencil.problem.discretisation.fields) > 1:
            self._probe_fields(rows, abs(pole) or pencil.lowest, tolerance)

    def _probe_fields(self, rows: Array, offset: float, tolerance: float) -> None:
        """Check each pair of fields on its own scale, since units can make one dwarf the rest."""
        pencil, discretisation = self._pencil, self._pencil.problem.discretisation
        count = len(discretisation.fields)
        numbers = [i for i, field in enumerate(discretisation.fields) for _ in field.components]
        field_of = discretisation.space.spread(numbers)[1][: pencil.size]
        rows = np.concatenate([rows * (field_of == index) for index in range(count)])
        A, B = (self._inner(apply(rows), rows) for apply in (pencil.apply_a, pencil.apply_b))
        size, skew = (
            (np.abs(a) + offset * np.abs(b)).reshape(count, _PROBES, count, -1).max(axis=(1, 3))
            for a, b in ((A, B), (A - A.conj().T, B - B.conj().T))
        )
        roots = np.sqrt(np.diag(size))
        if np.any(skew > tolerance * (size + size.T + np.outer(roots, roots))):
            raise UnsymmetricError

    def _invert(self, x: Array, accuracy: float | None = None, unit: float = 1.0) -> Array:
        """The operator, unit · (A − σB)⁻¹ B x, without the known modes."""
        load = self._pencil.apply_b(self._deflate(x))
        load *= unit
        return self._deflate(self._pencil.solve(load, accuracy))

    def _deflate(self, x: Array) -> Array:
        if not len(self._values):
            return x
        shares = self._signs * self._inner(np.atleast_2d(x), self._modes[2])
        return x - (shares @ self._modes[0]).reshape(x.shape)

    def _inner(self, rows: Array, others: Array) -> Array:
        return inner_products(self._pencil.comm, rows, others)

    def _norm(self, x: Array) -> float:
        return norms(self._pencil.comm, x)[0]
