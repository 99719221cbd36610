"""Linear problems: what users call."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.expressions.scalars import scalar_type
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.options import EIGEN_OPTIONS, SolverOptions
from dolfinx_c1free.linalg.runtime import logged, one_thread
from dolfinx_c1free.problems.base import PointLoads, Problem, check_ported
from dolfinx_c1free.problems.discrete.discretisation import Discretisation, checked_conditions
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution
from dolfinx_c1free.problems.discrete.variational import (
    VariationalProblem,
    functions_on,
    load_blocks,
    matrix_blocks,
    point_blocks,
    spaces_of,
)
from dolfinx_c1free.problems.operator import Preconditioner, SolutionOperator
from dolfinx_c1free.problems.three_step.solver import ThreeStep
from dolfinx_c1free.topology.domain import Domain


class LinearProblem(Problem):
    """Find the C¹ function w with a(w, v) = L(v) for all C¹ functions v that the supports allow.

    All methods, and the properties that create something, are collective. The problem is a
    context manager that calls `destroy` on exit.

    Args:
        a: A bilinear form in w and its first two derivatives, on a scalar or vector Lagrange space.
            Several fields take a nested list of forms with ``None`` for empty blocks, a form on a
            ``ufl.MixedFunctionSpace``, or a mixed element. The first two give a list of Functions.
        L: A linear form on that space, a list of them, or ``None``.
        bcs: Supports and ``fem.DirichletBC``. Edges that none names are free. A list is read again
            at each solve, and so is one of `point_loads`.
        u: The Function, or the list, to write the solution to. New by default, and then complex
            if the forms, loads or supports hold a number of a complex type.
        point_loads: Pairs of a point and a force on the first C¹ field: numbers or a UFL
            expression.
        smooth: Whether each field is C¹. By default those are that have second derivatives on both
            sides of their own block, or that a support names; if there is none, the first.
        family: ``"morgan-scott"`` for all C¹ splines, or ``"argyris"`` for those that are C² at
            the vertices.
        method: ``"three-step"`` for the paper's Algorithm 1, or ``"coupled"``. ``"auto"`` takes
            the coupled formulation, which always applies and is the faster.
        penalty: The paper's λ. By default it is scaled to each cell's stiffness.
        petsc_options: PETSc options, without the prefix.
        petsc_options_prefix: Their prefix, ``"c1free_"`` by default.
        form_compiler_options: Their ``quadrature_degree`` and ``quadrature_rule`` serve the
            measures that give none. FFCx's other options serve the terms that DOLFINx assembles.
        jit_options: For those terms too. No other is compiled.
        kind: Accepted for scripts ported from DOLFINx. No PETSc matrix is assembled.
        P: Likewise, with a warning: the solver needs no preconditioner.
        entity_maps: As in DOLFINx, if fields or coefficients are on submeshes and their parents.
            The C¹ fields share one mesh. DOLFINx assembles the terms of fields on other meshes or
            in other elements, and those over other meshes.

    Attributes:
        domain: The mesh with its tags, on the problem that `adapt` returns. Otherwise ``None``.
        estimate: Likewise its `ErrorEstimate`.

    Raises:
        C1FreeError: If the problem is ill posed or not supported.

    Example:
        >>> q = fem.Constant(msh, 1.0)
        >>> with c1free.LinearProblem(a, q * v * ufl.dx, [c1free.clamped(west)]) as problem:
        ...     for q.value in (1.0, 2.0):
        ...         print(c1free.evaluate(problem.solve(), [(1, 0.5)]).round(6))
        [0.125]
        [0.25]
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Sequence[Any] = (),
        *,
        u: fem.Function | Sequence[fem.Function] | None = None,
        point_loads: PointLoads = (),
        smooth: Sequence[bool] | None = None,
        family: str = "morgan-scott",
        method: str = "auto",
        penalty: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        kind: Any = None,
        P: Any = None,
        entity_maps: Any = None,
    ) -> None:
        check_ported(kind, P)
        if method not in ("auto", "coupled", "three-step"):
            raise C1FreeError(
                f"The method is {method!r}. Choose 'auto', 'coupled' or 'three-step'."
            )
        self._options = SolverOptions.of(penalty, petsc_options_prefix, petsc_options)
        self._options.warn_of_foreign(("snes_", "ts_", *EIGEN_OPTIONS), "a linear problem")
        self._smooth, self._family, self._in_steps = smooth, family, method == "three-step"
        spaces, self._is_list = spaces_of(a, "a")
        super().__init__(bcs, point_loads)
        with one_thread(), logged("SetUp"):
            blocks = matrix_blocks(a, spaces, "a") + load_blocks(L, spaces, "L")
            self._variational = VariationalProblem.on(
                spaces, form_compiler_options, jit_options, entity_maps, blocks, smooth
            ).plus(blocks)
            orphans.sweep(self._variational.geometry.comm)
            if u is None:
                names = [f"w_{i}" for i in range(len(spaces))] if self._is_list else ["w"]
                integrals = [*self._variational.matrix, *self._variational.load]
                create = partial(fem.Function, dtype=scalar_type(integrals, *self._listed()))
                u = [create(V, name=name) for V, name in zip(spaces, names, strict=True)]
            self._functions = functions_on(spaces, u)
            self._build(self._bcs, self._point_loads)
        orphans.adopt(self.solver, self._variational.fields.mesh)
        self._alive().discretisation.warn_of_locking()
        self._operator: PETSc.Mat | None = None
        self._inverse = SolutionOperator(self._method)
        self.domain: Domain | None = None
        self.estimate: Any = None

    def _build(self, bcs: tuple[Any, ...], point_loads: Any) -> None:
        """Make the discrete problem, and `_method`, which solves it: itself, or Algorithm 1."""
        variational, fields = self._variational, self._variational.fields
        splines = variational.splines(bcs, self._smooth)
        conditions = checked_conditions(variational.geometry, fields, splines, bcs, self._family)
        variational = variational.plus(point_blocks(point_loads, fields, splines))
        self._method: DiscreteProblem | ThreeStep
        if self._in_steps:
            variational.refuse_companions('method="three-step"')
            self._method = steps = ThreeStep(variational, conditions, self._family, self._options)
            self._discrete = steps.stokes
        else:
            discretisation = Discretisation(fields, conditions, self._family)
            self._discrete = DiscreteProblem(variational, discretisation, self._options)
            self._method = self._discrete

    def _follow_lists(self) -> DiscreteProblem:
        """The discrete problem for the present mesh, supports and point loads."""
        self._variational = self._variational.current()
        (rebuild, reload), listed = self._changes(), self._listed()
        old, old_method = self._alive(), self._method
        if rebuild:
            self._build(*listed)
            self._alive().system.take_solver(old.system)
            self._inverse.problem = self._method
            old_method.destroy()
            self._alive().discretisation.warn_of_locking()
        elif reload:
            fields, splines = old.discretisation.fields, old.discretisation.conditions.splines
            blocks = point_blocks(listed[1], fields, splines)
            self._method.set_load(self._variational.plus(blocks).load)
        self._bcs, self._point_loads = listed
        return self._alive()

    def solve(self) -> Any:
        """Solve with the current mesh, coefficients, loads and support data, and return `u`.

        The matrix is factorised the first time, and again only when it has changed.

        Raises:
            C1FreeError: If there is no solution to return. `u` is then as it was.
        """
        with self._solving():
            self._follow_lists()
            solution = self._method.solve()
            with logged("Write"):
                self._method.write(solution, [u.x.array for u in self._functions])
                self._solution = solution
                self._write_theta()
        return self.u

    def _if_current(self, solution: Solution) -> Solution | None:
        return self._method.if_current(solution)

    @property
    def u(self) -> Any:
        """The solution: a Function, or a list of them."""
        return self._functions if self._is_list else self._functions[0]

    @property
    def theta(self) -> fem.Function:
        """The gradient of the first C¹ field, in Lagrange elements of one degree less.

        Solves update it. If the field has a hinge, the elements are discontinuous, so a hinge that
        is added to `bcs` makes it a new Function.
        """
        if self._theta is None:
            if not self._alive().discretisation.space.splines:
                raise C1FreeError("The problem has no C¹ field, and so no theta. Use ufl.grad.")
            self._write_theta(create=True)
        return cast(fem.Function, self._theta)

    def _write_theta(self, create: bool = False) -> None:
        """Update `theta`, if there is one. Its first hinge takes a new Function."""
        if self._theta is None and not create:
            return
        discretisation = (
            self._solution.problem if self._solution else self._alive()
        ).discretisation
        field, mesh = discretisation.first_field, discretisation.fields.mesh
        kinked = any(discretisation.conditions.hinges[k] for k in field.components)
        if self._theta is None or (kinked and not self._theta.ufl_element().discontinuous):
            shape = (*field.shape, mesh.geometry.dim)
            element = ("DG" if kinked else "Lagrange", field.element.degree - 1, shape)
            space, dtype = fem.functionspace(mesh, element), scalar_type(self._functions)
            self._theta = fem.Function(space, name="theta", dtype=dtype)
        if self._solution is not None:
            discretisation.transfer.write_rotation(
                self._solution.state, field.components, self._theta
            )

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP, one object for the problem's life. Its context is an `IteratedPenalty`."""
        return self._alive().system.solver.ksp

    @property
    def operator(self) -> PETSc.Mat:
        """The matrix from a load vector on the space to the C¹ solution with zero support data.

        It has a transpose, and uses the current coefficients of the bilinear form. With several
        fields, a rank's part of a vector holds its owned entries of each in turn. ``matMult``
        solves the columns of a dense matrix together, far faster than one by one.
        """
        with self._solving():
            discretisation = self._follow_lists().discretisation
        if self._operator is None:
            sizes = ((self._inverse.size, PETSc.DETERMINE),) * 2
            self._operator = PETSc.Mat().createPython(sizes, self._inverse, discretisation.comm)
            self._operator.setUp()
            orphans.adopt(self._operator, discretisation.fields.mesh)
        return self._operator

    @property
    def preconditioner(self) -> Preconditioner:
        """The context of a Python PC that applies `operator`, for another code's solver.

        ``problem.preconditioner.attach(ksp, split)`` makes it solve one block of a fieldsplit.
        """
        with self._solving():
            conditions = self._follow_lists().discretisation.conditions
        if not conditions.homogeneous():
            raise C1FreeError(
                "A preconditioner is linear, so it cannot prescribe a value or a slope. Solve "
                "once with those data, move that part to the right-hand side, and make the "
                "preconditioner from supports without data."
            )
        if sprung := conditions.sprung_hinges():
            warn(
                f"{sprung[0].label} has a spring, which the outer solver knows only from its own "
                "matrix. Unless that has stiffness * jump(grad(w), n) * jump(grad(v), n) * dS on "
                "those edges, an outer iteration converges to the plate with a free hinge."
            )
        return Preconditioner(self._inverse)

    @property
    def z(self) -> fem.Function:
        """The paper's z̃, after a solve with ``method="three-step"``."""
        return self._solved_in_three_steps().z()

    @property
    def r(self) -> fem.Function:
        """The paper's multiplier of rot θ = ∂x θy − ∂y θx, after a three-step solve."""
        return self._solved_in_three_steps().r()

    @property
    def kappa(self) -> npt.NDArray[np.float64]:
        """The paper's κ for the first N − 1 free pieces, after a three-step solve."""
        return self._solved_in_three_steps().kappa()

    def _release(self) -> None:
        if self._operator is not None:
            self._operator.destroy()
        self._operator = self._inverse.problem = None
        self._method.destroy()
        del self._method

    def _solved_in_three_steps(self) -> ThreeStep:
        discrete = self._alive()
        if not self._in_steps or self._solution is None or self._solution.problem is not discrete:
            raise C1FreeError('z, r and kappa exist after a solve with method="three-step".')
        return cast(ThreeStep, self._method)


def solve(
    a: Any,
    L: Any,
    bcs: Sequence[Any] = (),
    *,
    point_loads: PointLoads = (),
    smooth: Sequence[bool] | None = None,
    family: str = "morgan-scott",
    method: str = "auto",
    penalty: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    entity_maps: Any = None,
) -> Any:
    """Return the C¹ solution of a(w, v) = L(v). Collective.

    The arguments are those of `LinearProblem`.

    Example:
        >>> w = c1free.solve(a, L, [c1free.clamped(west)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.125]
    """
    with LinearProblem(
        a,
        L,
        bcs,
        point_loads=point_loads,
        smooth=smooth,
        family=family,
        method=method,
        penalty=penalty,
        petsc_options=petsc_options,
        entity_maps=entity_maps,
    ) as problem:
        return problem.solve()
