"""Refining a mesh until the estimated error is small enough."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_c1free.adaptivity.estimate import (
    KINDS,
    ErrorEstimate,
    Estimable,
    checked_count,
    estimate_error,
    estimate_with_scale,
)
from dolfinx_c1free.errors import C1FreeError, failing_together, raise_together, warn
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.geometry.surface import mesh_axes
from dolfinx_c1free.meshing.marking import Refiner
from dolfinx_c1free.meshing.refinement import Lineage
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.problems.base import discrete_problem, functions_of
from dolfinx_c1free.problems.eigen import EigenProblem, start_from
from dolfinx_c1free.problems.linear import LinearProblem
from dolfinx_c1free.progress import Progress
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.prolongation import prolong
from dolfinx_c1free.topology.domain import Domain, check_domain

__all__ = ["ErrorEstimate", "adapt", "estimate_error"]

# Refining is futile once the cells that can be divided hold less than this of the squared error
# (a choice).
_FUTILE = 0.1


def adapt(
    define: Callable[[Domain], Estimable],
    mesh: Mesh,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    *,
    rtol: float,
    count: int | None = None,
    goal: Callable[[Any], ufl.Form] | int | None = None,
    max_cells: int = 50_000,
    verbose: bool = True,
) -> Any:
    """Solve, estimate the error and refine, until the estimate is below `rtol`. Collective.

    The cells with the largest errors are halved, and those at a singular vertex several times in
    one step. The outline or surface stays as `mesh` has it. A nonlinear problem or an eigenproblem
    starts on each further mesh from the last one's solution. If `max_cells` or the
    resolution of the coordinates stops the refinement short of `rtol`, a `C1FreeWarning` says so.

    Args:
        define: Takes a named tuple ``(mesh, cell_tags, facet_tags)`` and returns a new
            `LinearProblem`, `NonlinearProblem` or `EigenProblem` on that mesh. It is called once
            for each step. An eigenproblem that it has solved, as with a shift, keeps those modes.
        mesh: The first mesh, of simplices. It is left as it was.
        cell_tags: Tags on its cells.
        facet_tags: Tags on its edges.
        rtol: The bound on the relative error in the energy norm, as `estimate_error` gives it.
            That is the mean error of the moments; deflections are far more accurate. Of an
            eigenproblem it bounds the modes' errors, and an eigenvalue's is about its square.
            With a `goal`, it bounds the error in that, relative to its value.
        count: How many of an eigenproblem's modes to find, 1 by default, and without a `goal`,
            to refine for.
        goal: A function that takes the problem and returns a form in ``problem.u``, as for
            `sensitivity`. For an eigenproblem, the index of an eigenvalue.
        max_cells: No refined mesh has more cells than this.
        verbose: Whether rank 0 prints a line for each step. If not, a terminal shows progress.

    Returns:
        The last problem, solved. Its attribute ``domain`` is its mesh with the tags, and
        ``estimate`` its `ErrorEstimate`. The earlier problems are destroyed.

    Raises:
        C1FreeError: If `define` or a solve fails, a support has ``curved=True``, or a periodic
            solid needs refining.

    Example:
        >>> def define(domain):
        ...     W = fem.functionspace(domain.mesh, ("Lagrange", 5))
        ...     L = ufl.TestFunction(W) * ufl.dx
        ...     return c1free.LinearProblem(c1free.forms.hessian(W), L, [c1free.clamped()])
        >>> with c1free.adapt(define, msh, rtol=1e-2, verbose=False) as problem:
        ...     print(c1free.evaluate(problem.u, [(0.5, 0.5)]).round(5))
        [0.00127]
    """
    domain = Domain(mesh, cell_tags, facet_tags)
    check_domain(domain, simplices=True)
    comm = mesh.comm
    _check_limits(comm, rtol, max_cells)
    if isinstance(goal, ufl.Form | ufl.core.expr.Expr):
        raise C1FreeError(
            "goal is written in one mesh's Functions, but each step has new ones. Pass a function "
            "that makes the form, such as goal=lambda problem: problem.u * ufl.dx."
        )
    refiner, step, carried = Refiner(mesh_axes(mesh)[1], max_cells), 0, None
    with Progress(comm, "adapt") as progress:
        while True:
            problem, step = _defined(define, domain), step + 1
            try:
                own = _called(goal, problem, comm, "goal") if callable(goal) else goal
                if callable(goal) and own is None:
                    raise C1FreeError("goal returned None. Return a form in problem.u.")
                _solve(problem, max(checked_count(problem, count, own), count or 0), carried)
                estimate, scale = estimate_with_scale(problem, count, own)
                note = (
                    f"step {step}, {_cell_count(domain)} cells, "
                    f"estimated relative error {estimate.relative:.2e}"
                )
                if not verbose:
                    progress.update(None, note)
                elif comm.rank == 0:
                    print(f"adapt: {note}", flush=True)
                errors, excess = _indicators(estimate, scale, goal is not None, rtol)
                finer = None
                if excess > 1:
                    finer = _refined(refiner, domain, errors, excess, max_cells, _shifts(problem))
                if isinstance(finer, str):
                    warn(
                        f"adapt stopped short of rtol={rtol:g}: the estimated relative error is "
                        f"{estimate.relative:.2e} on {_cell_count(domain)} cells. {finer}"
                    )
            except C1FreeError:
                # Destroying is collective, and only our own errors are sure to be on every rank.
                problem.destroy()
                raise
            if not isinstance(finer, tuple):
                break
            domain, lineage = finer
            carried = discrete_problem(problem).discretisation.fields, _solutions(problem), lineage
            problem.destroy()
    if isinstance(problem, LinearProblem):
        _warn_of_missed_load(problem)
    problem.domain, problem.estimate = domain, estimate  # type: ignore[union-attr]
    return problem


def _solutions(problem: Estimable) -> list[list[fem.Function]]:
    """The Functions of each mode, or of a nonlinear solution, to start the next mesh from."""
    if isinstance(problem, EigenProblem):
        return [mode if isinstance(mode, list) else [mode] for mode in problem.modes]
    return [] if isinstance(problem, LinearProblem) else [functions_of(problem)]


def _solve(problem: Estimable, count: int, carried: tuple[Fields, list, Lineage] | None) -> None:
    """Solve, from the last mesh's solutions if there are any."""
    fields, starts = discrete_problem(problem).discretisation.fields, []
    if isinstance(problem, EigenProblem) and len(problem.values) >= count:
        return
    before, solutions, lineage = carried or (fields, [], None)
    if solutions and before.offsets != fields.offsets:
        raise C1FreeError("define must return a problem in the same fields on every mesh.")
    for old in solutions:
        new = functions_of(problem) or [fem.Function(V, dtype=old[0].dtype) for V in fields.spaces]
        arrays = [[u.x.array for u in functions] for functions in (old, new)]
        prolong(before, arrays[0], fields, arrays[1], lineage)
        starts.append(new)
    if isinstance(problem, EigenProblem):
        start_from(problem, starts)
        problem.solve(count)
    else:
        problem.solve()


def _indicators(
    estimate: ErrorEstimate, scale: float, of_goal: bool, rtol: float
) -> tuple[Array, float]:
    """The owned cells' shares of a sum, and the factor by which that has yet to fall."""
    space = estimate.cells.function_space
    owned = space.dofmap.list[: space.dofmap.index_map.size_local, 0]
    cells = estimate.cells.x.array[owned]
    if not of_goal:
        return cells**2, (estimate.relative / rtol) ** 2
    # The cells' errors may cancel by chance. With random signs, this is what their sum would be.
    likely = np.sqrt(space.mesh.comm.allreduce(cells @ cells))
    return cells, max(estimate.relative, likely and likely / scale) / rtol


def _warn_of_missed_load(problem: LinearProblem) -> None:
    """Warn if there is a distributed load, but both its vector and the solution are zero."""
    discrete = discrete_problem(problem)
    if discrete.comm.allreduce(any(u.x.array.any() for u in functions_of(problem)), op=MPI.LOR):
        return
    loaded = discrete.comm.allreduce(bool(discrete.load().any()), op=MPI.LOR)
    if not loaded and any(i.kind != "vertex" for i in discrete.variational.load):
        warn(
            "The solution is zero, so nothing was refined. If a load on a small patch fell between "
            "the quadrature points, mesh the patch, or use point_loads."
        )


def _refined(
    refiner: Refiner, domain: Domain, errors: Array, excess: float, max_cells: int, shifts: list
) -> tuple[Domain, Lineage] | str:
    """The next mesh with its lineage, or why there is none."""
    divisible = errors * refiner.divisible(domain.mesh)
    held, total = domain.mesh.comm.allreduce(np.array([divisible.sum(), errors.sum()]))
    if held <= _FUTILE * total:
        return (
            "The error lies in cells too small for floating-point coordinates to divide. Move the "
            "singular point to the origin, where they are finest, or raise the degree or rtol. "
            "Support data that jump have infinite energy, and no mesh resolves them."
        )
    return refiner.refine(domain, divisible, 1 / excess, shifts) or (
        f"The next mesh would exceed max_cells={max_cells}. Raise that, or the degree."
    )


def _shifts(problem: Estimable) -> list[Array]:
    """Those of its periodic supports, with three coordinates."""
    discretisation = discrete_problem(problem).discretisation
    shifts = discretisation.conditions.shifts
    if shifts and discretisation.geometry.dim == 3:
        raise C1FreeError(
            "adapt cannot keep the periodic faces of a solid alike. Refine in the mesher, or raise "
            "the degree; estimate_error says where the error lies."
        )
    return [np.pad(shift, (0, 3 - len(shift))) for shift in shifts]


def _called(function: Callable[[Any], Any], argument: Any, comm: MPI.Comm, name: str) -> Any:
    """The result of a user's function, or its error on all ranks."""
    cause = None
    try:
        with failing_together(comm, f"{name} failed"):
            try:
                return function(argument)
            except Exception as error:
                cause = error
                raise
    except C1FreeError as error:
        # Keeps the traceback into the user's function.
        raise error from cause


def _defined(define: Callable[[Domain], Estimable], domain: Domain) -> Estimable:
    """The user's problem on this mesh."""
    problem = _called(define, domain, domain.mesh.comm, "define")
    wrong = f"define returned a {type(problem).__name__}. Return {KINDS}."
    raise_together(domain.mesh.comm, None if isinstance(problem, Estimable) else wrong)
    if discrete_problem(problem).discretisation.fields.mesh is not domain.mesh:
        raise C1FreeError(
            "define returned a problem on another mesh. Build the space, the forms and the "
            "supports anew from the mesh and the tags that it is given. adapt takes no submeshes, "
            "and no entity_maps."
        )
    placed = discrete_problem(problem).discretisation.conditions.placed
    if curved := [support.label for support in placed if support.curved]:
        problem.destroy()
        raise C1FreeError(
            f"adapt cannot refine {curved[0]} with curved=True: new vertices "
            "would lie on the straight edges, not on the curve, and make the plate too stiff. "
            "Curve the cells with meshing.curve instead."
        )
    return problem


def _check_limits(comm: MPI.Comm, rtol: float, max_cells: int) -> None:
    message = None
    if not isinstance(rtol, Real) or not 0 < rtol < np.inf:
        message = f"rtol is {rtol!r}. Give a positive number, such as 1e-3."
    elif not isinstance(max_cells, Real) or not max_cells >= 1:
        message = f"max_cells is {max_cells!r}. Give a positive number of cells."
    raise_together(comm, message)
    if not agree(comm, (float(rtol), float(max_cells))):
        raise C1FreeError("rtol or max_cells differs between ranks. Pass the same on every rank.")


def _cell_count(domain: Domain) -> int:
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global
