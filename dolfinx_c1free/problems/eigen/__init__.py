"""Vibration, buckling and flutter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Complex, Integral
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.integrals import Block
from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.scalars import scalar_type
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.eigen.block_arnoldi import most_vectors
from dolfinx_c1free.linalg.eigen.dominant import load_slepc
from dolfinx_c1free.linalg.memory import require_memory
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, Options, SolverOptions, check_eps_options
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.problems.base import Problem
from dolfinx_c1free.problems.discrete.discretisation import Discretisation, checked_conditions
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, quietly
from dolfinx_c1free.problems.discrete.variational import (
    VariationalProblem,
    matrix_blocks,
    spaces_of,
)
from dolfinx_c1free.problems.eigen.modes import as_functions
from dolfinx_c1free.problems.eigen.pencil import Damping, Pencil
from dolfinx_c1free.problems.eigen.solution import EigenSolution


class EigenProblem(Problem):
    """Find λ and C¹ functions w with a(w, v) = λ b(w, v) for all v. Needs SLEPc.

    It keeps its set-up between solves, and its factors while the forms and the shift stay. All
    methods are collective. The problem is a context manager that calls `destroy` on exit.

    Args:
        a: The stiffness. It may be unsymmetric or complex, or leave rigid motions free. Several
            fields are given as for `LinearProblem`, and lists make each mode a list.
        b: Another on the same space, which may be indefinite or zero in places. With
            `forms.mass`, λ is the square of the angular frequency. With minus
            `forms.prestress`, it is the factor on those forces at which the plate buckles.
        bcs: Supports, without prescribed values or slopes. A list is read again at each solve.
        damping: A third form c. The eigenvalues are then the s of (a + s c + s² b) w = 0, whose
            motions are exp(s t) w.
        smooth: As for `LinearProblem`.
        family: ``"morgan-scott"`` or ``"argyris"``.
        petsc_options: Options for SLEPc (``eps_*``) and the linear solver, without the prefix.
        petsc_options_prefix: Their prefix, ``"c1free_"`` by default.
        form_compiler_options: As for `LinearProblem`.
        jit_options: As for `LinearProblem`.
        entity_maps: As for `LinearProblem`.

    Attributes:
        values: The eigenvalues of the last solve that succeeded. Empty before the first.
        modes: Their modes. Each solve makes new Functions.

    Example:
        >>> density = fem.Constant(msh, 1.0)
        >>> b = c1free.forms.mass(W, density)
        >>> with c1free.EigenProblem(a, b, [c1free.simply_supported()]) as problem:
        ...     for density.value in (1.0, 2.0):
        ...         print((problem.solve(1)[0] / np.pi**4).round(1))
        [4.]
        [2.]
    """

    _unsolved = "{} does not take an EigenProblem. Give it a LinearProblem or a NonlinearProblem."

    def __init__(
        self,
        a: Any,
        b: Any,
        bcs: Sequence[Any] = (),
        *,
        damping: Any = None,
        smooth: Sequence[bool] | None = None,
        family: str = "morgan-scott",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
    ) -> None:
        self._options = options = SolverOptions.of(None, petsc_options_prefix, petsc_options)
        options.warn_of_foreign(("snes_", "ts_"), "eigensolve")
        self._slepc_options = Options(options.prefix, options.petsc_options)
        self._smooth, self._family = smooth, family
        self._spaces, self._is_list = spaces, _ = spaces_of(a, "a")
        super().__init__(bcs, ())
        with one_thread():
            blocks = matrix_blocks(a, spaces, "a")
            variational = VariationalProblem.on(
                spaces, form_compiler_options, jit_options, entity_maps, blocks, smooth
            )
            friction = [] if damping is None else matrix_blocks(damping, spaces, "damping")
            self._blocks = {"a": blocks, "b": matrix_blocks(b, spaces, "b"), "damping": friction}
            # The solver is given a + σc as one form, with the pole σ as a Constant in it.
            self._pole = fem.Constant(variational.fields.mesh, np.complex128(0))
            self._dtype = scalar_type(a, b, damping)
            self._read(variational)
            load_slepc(variational.geometry.comm)
            orphans.sweep(variational.geometry.comm)
            self._build(self._bcs)
        orphans.adopt(self._alive().system.solver.ksp, variational.fields.mesh)
        self.values: npt.NDArray = np.zeros(0)
        self.modes: list[Any] = []
        self._found: EigenSolution | None = None
        self._guesses: Sequence[Any] = ()

    def _read(self, empty: VariationalProblem) -> None:
        a, b, friction = (_matrix(empty, blocks, name) for name, blocks in self._blocks.items())
        blocks = [x._replace(form=self._pole * x.form) for x in self._blocks["damping"]]
        matrix = [*a, *empty.read(blocks)[0]]
        self._variational, self._friction = replace(empty, matrix=matrix, mass=b), friction

    def _build(self, bcs: tuple[Any, ...]) -> None:
        if (current := self._variational.current()) is not self._variational:
            self._read(current)
        variational, fields = self._variational, self._variational.fields
        splines = variational.splines(bcs, self._smooth)
        conditions = checked_conditions(variational.geometry, fields, splines, bcs, self._family)
        _check_no_data(conditions)
        discretisation = Discretisation(fields, conditions, self._family)
        discretisation.warn_of_locking()
        form = BilinearForm(discretisation.space, discretisation.joined(self._friction))
        old, new = self._discrete, DiscreteProblem(variational, discretisation, self._options)
        self._damping = Damping(form, self._pole) if self._friction else None
        self._discrete, self._bcs = new, bcs
        if old is not None:
            new.system.take_solver(old.system)
            old.destroy()

    def solve(
        self, count: int = 6, *, shift: complex | None = None, which: str = "nearest"
    ) -> tuple[npt.NDArray, list[Any]]:
        """Solve with the current coefficients and supports.

        Args:
            count: How many eigenvalues to find. A repeated one counts as often as it occurs, and
                a conjugate pair as two.
            shift: The real or complex number that they are to be nearest to. It may be one of them.
            which: ``"nearest"``, or ``"lowest"`` for the algebraically lowest values of Hermitian
                forms, with no negative one missed. A shift is then only a guess of the lowest.

        Returns:
            The eigenvalues, and a mode for each. Without a shift these are the smallest in size, in
            order of size, with λ before −λ: the first is the critical load. With a shift, or with
            ``"lowest"``, they ascend. The modes are b-orthogonal with b(w, w) = ±1, and their
            highest peak is positive.

            With damping, or a form that is not symmetric or Hermitian, the values are complex. Of
            a conjugate pair, the positive imaginary part comes first. The modes have
            abs(b(w, w)) = 1 and a positive peak, but are not orthogonal.

        Raises:
            C1FreeError: If the problem is ill posed, or has fewer than `count` eigenvalues.
        """
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise C1FreeError(f"count is {count!r}. Give a positive whole number.")
        if shift is not None and not (isinstance(shift, Complex) and np.isfinite(shift)):
            raise C1FreeError(f"The shift is {shift!r}. Give a finite number, or None.")
        shift = None if shift is None else narrowed(complex(shift))
        if not isinstance(which, str) or which not in ("nearest", "lowest"):
            raise C1FreeError(f"which is {which!r}. Choose 'nearest' or 'lowest'.")
        if (lowest := which == "lowest") and self._friction:
            raise C1FreeError(
                "Damped eigenvalues are complex, so none is lowest. Leave `which` out."
            )
        with self._solving():
            self._found = None
            if self._changes()[0]:
                self._build(self._listed()[0])
            discretisation = self._alive().discretisation
            _check_no_data(discretisation.conditions)
            pencil, options = Pencil(self._alive(), self._damping), self._slepc_options
            _check_count(pencil, int(count), np.iscomplexobj(shift))
            check_eps_options(options, shift or 0.0, count)
            starts = [[u.x.array for u in mode] for mode in self._guesses]
            guesses, self._guesses = np.array([discretisation.transfer.read(x) for x in starts]), ()
            found = EigenSolution(pencil, options, int(count), shift, lowest, guesses)
            options.warn_of_unread(pencil.comm, among=EIGEN_OPTIONS, unless=("st_type",))
            dtype = np.result_type(self._dtype, scalar_type(self._bcs))
            modes = as_functions(discretisation, self._spaces, found.states, dtype)
        self._found, self.values = found, found.values.copy()
        self.modes = [mode if self._is_list else mode[0] for mode in modes]
        return self.values, self.modes

    def _release(self) -> None:
        self._damping = self._found = None
        super()._release()


def last_modes(problem: EigenProblem, caller: str) -> EigenSolution:
    """The last solution, if it is up to date. Collective."""
    discrete, found = problem._alive(), problem._found
    if found is None or problem._interrupted:
        raise C1FreeError(Problem._unsolved.format(caller))
    with quietly():
        current = not any(problem._changes()) and found.pencil.is_current()
    if not (current and discrete.discretisation.conditions.homogeneous()):
        raise C1FreeError(
            "The mesh, coefficients or supports have changed since the last solve. "
            f"Solve again, or call {caller} before changing them."
        )
    return found


def start_from(problem: EigenProblem, modes: Sequence[Any]) -> None:
    """Have the next solve start from modes on the problem's spaces, each a Function or a list."""
    problem._guesses = [mode if isinstance(mode, Sequence) else [mode] for mode in modes]


def eigensolve(
    a: Any,
    b: Any,
    bcs: Sequence[Any] = (),
    *,
    count: int = 6,
    shift: complex | None = None,
    which: str = "nearest",
    damping: Any = None,
    smooth: Sequence[bool] | None = None,
    family: str = "morgan-scott",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
    entity_maps: Any = None,
) -> tuple[npt.NDArray, list[Any]]:
    """Find λ and C¹ functions w with a(w, v) = λ b(w, v) for all v. Collective; needs SLEPc.

    The arguments are those of `EigenProblem` and of its `solve`, and so is the result.

    Example:
        >>> values, modes = c1free.eigensolve(a, c1free.forms.mass(W), [c1free.simply_supported()])
        >>> print((values[:3] / np.pi**4).round(1))
        [ 4. 25. 25.]
    """
    with EigenProblem(
        a,
        b,
        bcs,
        damping=damping,
        smooth=smooth,
        family=family,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        form_compiler_options=form_compiler_options,
        jit_options=jit_options,
        entity_maps=entity_maps,
    ) as problem:
        return problem.solve(count, shift=shift, which=which)


def _check_count(pencil: Pencil, count: int, complex_shift: bool) -> None:
    """Refuse more modes than the problem has, or than the memory holds."""
    discretisation, order = pencil.problem.discretisation, 1 + pencil.damped
    dofmaps = [space.dofmap for space in discretisation.fields.spaces]
    if count > order * (nodal := sum(d.index_map.size_global * d.index_map_bs for d in dofmaps)):
        raise C1FreeError(
            f"count is {count}, but the space has only {nodal} nodal values, and the problem has "
            f"no more eigenvalues than {'twice ' * (order - 1)}that. Ask for fewer, refine the "
            "mesh or raise the degree."
        )
    # The Krylov basis, its dense projection, and each mode with its products with A and B.
    basis, size = min(most_vectors(count), nodal), discretisation.space.layout.owned
    numbers = (basis + 3 * count) * order * size + basis**2
    numbers *= 1 + (complex_shift or not pencil.real)
    require_memory(discretisation.comm, 8 * numbers, f"eigensolve with count={count}")


def _check_no_data(conditions: BoundaryConditions) -> None:
    if not conditions.homogeneous():
        raise C1FreeError(
            "A support prescribes a value or a slope, but modes are zero there. "
            "Pass the supports without `value` and `slope`."
        )


def _matrix(variational: VariationalProblem, blocks: Sequence[Block], name: str) -> list[Any]:
    matrix, load = variational.read(blocks)
    if load:
        raise C1FreeError(
            f"{name} has a term without the trial function, but an eigenproblem has no load. "
            "Leave it out, or write it with ufl.TrialFunction."
        )
    return matrix
