"""Bilinear forms on the same fields, and the solve with a − σb, or with a + σc + σ²b."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm, Magnitudes, same_terms
from dolfinx_c1free.assembly.integrals import check_conjugates
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg.blocks import Sparse, Term
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem

# Shifts are often eigenvalues, so the pole keeps this fraction of their size away. It is no round
# number, which a second eigenvalue might be.
CLEARANCE = 2.718e-4
# A choice: values this much smaller than the pole look alike.
_FAR = 1e4
# An imaginary part above this share of a coefficient is no round-off: some 500 roundings.
_IMAGINARY = 1e-13


class BadPole(Exception):
    """A − σB could not be inverted well enough. Its argument is the error that says why."""


class Damping(NamedTuple):
    """The form c, and the Constant σ with which the problem's matrix is a + σc."""

    form: BilinearForm
    pole: fem.Constant


class Pencil:
    """The matrices A, B and C, as operators on a vector or on several as rows. Collective.

    A vector is a state whose components are scaled alike. The scales are the solver's, so they
    change with the shift, and the adjoint has those of the equations. `scaled` applies them.

    Attributes:
        a: A on states in the user's units. So are `b` and `c`.
        size: The number of this rank's unknowns.
        damped: Whether there is a C.
        real: Whether the matrices are.
        violation: The relative jump in slope that the solver may leave between cells.
        lowest: A low estimate of the size of the first eigenvalue that is not zero.
        least: Likewise, but of s where there is damping: `lowest` is then that of s².
        typical: The same from the cells' mean, which a few heavy or soft ones do not decide.
        stiffest: Likewise for the stiffest component, whose round-off all eigenvalues share.
    """

    def __init__(self, problem: DiscreteProblem, damping: Damping | None = None) -> None:
        """Take a problem with a mass. It may leave rigid motions free, though nothing else."""
        space, a, b = problem.discretisation.space, problem.matrix, problem.mass
        self.problem, self.comm, self.size = problem, problem.comm, space.layout.owned
        self.damping, self.damped = damping, damping is not None
        if damping is not None:
            damping.pole.value = 0.0
            damping.form.update()
        problem.evaluate()
        self.violation = problem.system.tolerated_violation
        if not b or not self.comm.allreduce(any(map(np.any, b.magnitudes.values())), op=MPI.LOR):
            raise C1FreeError("b is zero, so there are no eigenvalues. Give a mass or a prestress.")
        self.a = CellOperator(space.unknowns, [*a.terms, *problem.springs()])
        self.b = CellOperator(space.unknowns, b.terms)
        self.c = CellOperator(space.unknowns, damping.form.terms if damping else ())
        if is_complex := any(form.is_complex for form in self._forms()):
            check_conjugates(integral for form in self._forms() for integral in form.integrals)
        self.real = not is_complex and space.unknowns.phases is None
        self.lowest, self.typical, self.stiffest = self._estimates(a.magnitudes, b.magnitudes)
        self.least = self.lowest**0.5 if self.damped else self.lowest
        self._units: Array | None = None
        self._version = space.unknowns.version
        # The pole and the terms at it, in a list that the adjoint shares.
        self._adjoint, self._shifted = False, list[Any]()

    def adjoint(self) -> "Pencil":
        """That of the conjugate transposes, which shares the factors."""
        other = copy(self)
        other._adjoint = True
        return other

    @property
    def pole(self) -> complex:
        """The σ of the problem's system."""
        return self._shifted[0]

    def _forms(self) -> list[BilinearForm]:
        forms = self.problem.matrix, self.problem.mass, self.damping and self.damping.form
        return [form for form in forms if form]

    def _terms(self) -> list[Term]:
        return [term for form in self._forms() for term in form.terms] + self.problem.springs()

    def is_current(self) -> bool:
        """Whether the coefficients are those of the last `set_shift`."""
        self.problem.evaluate()
        if self.damping is not None:
            self.damping.form.update()
        same = same_terms(self._terms(), self._shifted[1])
        same &= self._version == self.a.unknowns.version
        return self.comm.allreduce(same, op=MPI.LAND)

    def _estimates(self, a: Magnitudes, b: Magnitudes) -> tuple[float, float, float]:
        """Stiffness over mass, for a wave that is as long as the mesh."""
        discretisation = self.problem.discretisation
        estimates: list[tuple[float, float, float]] = []
        length = discretisation.geometry.size
        # Blocks off the diagonal serve only where there are no others.
        for pair in sorted(a.keys() & b.keys(), key=lambda pair: (pair[0] != pair[1], pair)):
            if estimates and pair[0] != pair[1]:
                break
            stiffness = softened = np.polyval(a[pair], length)
            mass = np.polyval(b[pair], length)
            if len(vector := discretisation.fields.of_component[pair[0]].components) > 1:
                # A shell may bend without stretching. A pole at the scale of stretching is then
                # too far from its modes, and one at that of bending is lost in the round-off of
                # stretching. So take the geometric mean.
                bending = sum(a[k, k][4] for k in vector if (k, k) in a)
                softened = np.sqrt(stiffness) * np.sqrt(np.where(bending > 0, bending, stiffness))
            weakest = self.comm.allreduce(softened[softened > 0].min(initial=np.inf), MPI.MIN)
            heaviest = self.comm.allreduce(mass.max(initial=0), MPI.MAX)
            if heaviest > 0 and weakest < np.inf:
                means = [self._geometric_mean(sizes) for sizes in (softened, stiffness, mass)]
                estimates.append((weakest / heaviest, means[0] / means[2], means[1] / means[2]))
        estimates = estimates or [(1.0, 1.0, 1.0)]
        return (*min(estimates)[:2], max(stiffest for *_, stiffest in estimates))

    def _geometric_mean(self, sizes: np.ndarray) -> float:
        """Of those that are not zero, on all ranks."""
        logs = np.log(sizes[sizes > 0])
        return np.exp(np.divide(*self.comm.allreduce(np.array([logs.sum(), len(logs)]))))

    def poles(self, shift: Any) -> list[Any]:
        """Ever farther σ to try, on the side of the shift where a stable problem has no values."""
        size = abs(shift) ** (1 + self.damped)
        # The factors are not round, or they might meet an eigenvalue too.
        step, factors = max(self.lowest, 3 * CLEARANCE * size), np.array([1, 31.7, 1013])
        offsets = [CLEARANCE * size, *(step * factors), step * 1.07e6]
        offsets += [far for far in self.typical * factors if far > offsets[-1]]
        return [shift + (offset**0.5 if self.damped else -offset) for offset in offsets]

    def dwarfs(self, value: complex, eigenvalues: npt.NDArray) -> bool:
        """Whether all these eigenvalues are as good as zero beside a value."""
        return abs(value) > _FAR * np.abs(eigenvalues).max(initial=self.least)

    @property
    def symmetric(self) -> bool:
        """Whether the coefficients show A and B to be Hermitian, without integration by parts."""
        terms = (*self.a.terms, *self.b.terms)
        return self.comm.allreduce(all(term.is_symmetric() for term in terms), op=MPI.LAND)

    @property
    def lossy(self) -> bool:
        """Whether imaginary coefficients, however small, show A or B not to be Hermitian."""
        diagonals = (
            t.D.diagonal() if isinstance(t, Sparse) else np.einsum("cqii->cqi", t.D)
            for t in (*self.a.terms, *self.b.terms)
            if np.iscomplexobj(t.D) and (isinstance(t, Sparse) or t.test is t.trial)
        )
        found = any(np.any(np.abs(d.imag) > _IMAGINARY * np.abs(d)) for d in diagonals)
        return self.comm.allreduce(found, op=MPI.LOR)

    @property
    def has_mass(self) -> bool:
        """Whether the coefficients of a symmetric B are positive semidefinite, as a mass is."""
        return self.comm.allreduce(all(t.is_semidefinite() for t in self.b.terms), op=MPI.LAND)

    @property
    def relaxes(self) -> bool:
        """Whether `solve` leaves nearly dependent rows of the constraints unenforced."""
        return self.problem.system.solver.method.relaxes

    def scaled(self, x: npt.NDArray) -> npt.NDArray:
        """The state in the user's units that a vector stands for."""
        return x if self._units is None else self._units * x

    def unscaled(self, state: npt.NDArray) -> npt.NDArray:
        """The inverse of `scaled`."""
        return state if self._units is None else state / self._units

    def apply_a(self, x: Array) -> Array:
        """A x."""
        return self.scaled(self.a.apply(self.scaled(x), None, self._adjoint))

    def apply_b(self, x: Array) -> Array:
        """B x."""
        return self.scaled(self.b.apply(self.scaled(x), None, self._adjoint))

    def apply_c(self, x: Array) -> Array:
        """C x."""
        return self.scaled(self.c.apply(self.scaled(x), None, self._adjoint))

    def uncancelled(self, x: Array) -> Array:
        """xᴴA x and xᴴB x for one vector, if no terms at a point cancelled."""
        unknowns, sums = self.a.unknowns, np.zeros(2)
        local = unknowns.layout.with_ghosts(self.scaled(x))
        for k, form in enumerate((self.a, self.b)):
            for term in form.terms:
                if isinstance(term, Sparse):
                    sums[k] += abs(local) @ abs(term.D) @ abs(local)
                elif len(term.cells):
                    tables = term.test, term.trial
                    u, v = (abs(unknowns.evaluate(term.cells, t, None, local)) for t in tables)
                    sums[k] += np.sum(u[..., None, :] @ abs(term.D) @ v[..., None])
        return self.comm.allreduce(sums)

    def set_shift(self, shift: complex) -> None:
        """Choose σ. It is a `BadPole` if a − σb leaves a plate free to move."""
        shift = shift.conjugate() if self._adjoint else shift
        if self.damping is not None:
            self.damping.pole.value = shift
        with _blaming_the_pole():
            self.problem.update(shift=-(shift**2) if self.damped else shift)
        self._shifted[:] = shift, self._terms()
        if len(self.problem.discretisation.space.components) > 1:
            self._units = self.problem.system.on_dofs[not self._adjoint]

    def solve(self, load: Array, accuracy: float | None = None) -> Array:
        """(A − σB)⁻¹ load, under the constraints. `accuracy` is that of `CellSolver.solve`."""
        solve = partial(self.problem.system.solve, transpose=self._adjoint, accuracy=accuracy)
        with _blaming_the_pole():
            return self.unscaled(solve(self.unscaled(load)))

    def count_below(self, shift: float) -> int | None:
        """The negative eigenvalues of A − shift·B. With a mass B, as many λ are below the shift."""
        self.set_shift(shift)
        with _blaming_the_pole():
            return self.problem.system.negative_eigenvalues()


@contextmanager
def _blaming_the_pole() -> Iterator[None]:
    try:
        yield
    except C1FreeError as error:
        raise BadPole(error) from None
