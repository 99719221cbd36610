"""What `LinearProblem` and `NonlinearProblem` share: their life cycle, and their last solution."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Complex
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.conditions.kinds import PointSupport
from dolfinx_c1free.conditions.support import as_supports
from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.linalg import orphans
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, Solution

PointLoads = Sequence[tuple[npt.ArrayLike, Any]]


class Problem:
    """A problem that follows its mesh, and its lists of supports and point loads.

    `_bcs` and `_point_loads` are copies of the lists that `_discrete` was built from.
    """

    _unsolved = "The problem is not solved yet. Call its solve method before {}."

    def __init__(self, bcs: Any, point_loads: Any) -> None:
        self.bcs, loads = bcs, () if point_loads is None else point_loads
        # An iterator can be read only once.
        self._load_list = tuple(loads) if isinstance(loads, Iterator) else loads
        self._bcs, self._point_loads = self._listed()
        self._discrete: DiscreteProblem | None = None
        self._solution: Solution | None = None
        self._functions: list[fem.Function] = []
        self._theta: fem.Function | None = None
        self._interrupted = False

    @property
    def bcs(self) -> list[Any]:
        """The list of supports. Change it, or assign another, and the next solve uses that."""
        return self._support_list

    @bcs.setter
    def bcs(self, given: Any) -> None:
        supports = as_supports(given)
        self._support_list = given if isinstance(given, list) else list(supports)

    def _listed(self) -> tuple[tuple[Any, ...], Any]:
        """Copies of the supports and of the point loads, as the user's lists have them now."""
        return as_supports(self.bcs), _frozen(self._load_list)

    def _changes(self) -> tuple[bool, bool]:
        """Whether `_discrete` must be built anew, and whether the loads differ. Collective."""
        bcs, loads = self._listed()
        moved = self._alive().discretisation.geometry.is_outdated()
        stale = moved or self._interrupted or not _same(bcs, self._bcs)
        placed = self._alive().discretisation.conditions.placed
        stale |= any(isinstance(s, PointSupport) and s.has_moved for s in placed)
        flags = np.array([stale, not _same(loads, self._point_loads)])
        self._alive().comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LOR)
        return bool(flags[0]), bool(flags[1])

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """Surrounds a solve. An interrupt may leave any state half made, so none is used again."""
        try:
            with one_thread():
                yield
        except BaseException as error:
            self._interrupted |= not isinstance(error, C1FreeError)
            raise
        self._interrupted = False

    def _alive(self) -> DiscreteProblem:
        if self._discrete is None:
            raise C1FreeError("The problem has been destroyed. Use it before that, or make anew.")
        return self._discrete

    def _if_current(self, solution: Solution) -> Solution | None:
        return self._alive().if_current(solution)

    def _release(self) -> None:
        self._alive().destroy()

    def destroy(self) -> None:
        """Free the factors and the PETSc objects. `u` stays valid."""
        if self._discrete is not None:
            comm = self._discrete.comm
            self._release()
            self._discrete = self._solution = None
            orphans.sweep(comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


def _frozen(given: Any) -> Any:
    """Nested lists and arrays as tuples, so that a change in place shows against them."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return tuple(map(_frozen, given)) if isinstance(given, list | tuple) else given


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(new) == len(old) and all(map(_same, new, old))
    return new is old or (isinstance(new, Complex) and isinstance(old, Complex) and new == old)


def check_ported(kind: Any, P: Any) -> None:
    """Check the keywords of DOLFINx's problems that have no use here. Any `kind` will do."""
    if P is not None:
        warn(
            "P has no effect, since the solver is direct and needs no preconditioner. Leave it out."
        )


def discrete_problem(problem: Problem) -> DiscreteProblem:
    """What a user's problem has built."""
    return problem._alive()


def functions_of(problem: Problem) -> list[fem.Function]:
    """The Functions of its solution, one for each block."""
    return problem._functions


def gradient_of(problem: Problem) -> fem.Function | None:
    """Its `theta`, if that has been asked for."""
    return problem._theta


def last_solution(problem: Any, caller: str) -> Solution:
    """The problem's last solution in the coupled formulation, if it is up to date. Collective."""
    if not isinstance(problem, Problem):
        raise C1FreeError(
            f"{caller} takes a LinearProblem or another problem, not a {type(problem).__name__}. "
            "Make one with the arguments of solve, and call its solve method."
        )
    discrete, solution = problem._alive(), problem._solution
    if solution is None or problem._interrupted:
        raise C1FreeError(problem._unsolved.format(caller))
    changed = any(problem._changes()) or solution.problem is not discrete
    if changed or (current := problem._if_current(solution)) is None:
        raise C1FreeError(
            "The mesh, coefficients, loads or support data have changed since the last solve. "
            f"Solve again, or call {caller} before changing them."
        )
    return current
