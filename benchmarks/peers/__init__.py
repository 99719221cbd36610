"""Ways to solve the problems, behind one interface.

Nothing here imports a finite element code: each runs in a process of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ..problems import PROBLEMS, Mixture, Problem
from ..shells import Shell

Samples = tuple[np.ndarray, np.ndarray, np.ndarray]


class Code(NamedTuple):
    """Its name in the report, what it needs installed, and its class for each kind of problem."""

    label: str
    requires: str
    solvers: dict[type, str]


CODES = {
    "c1free": Code(
        "c1free",
        "dolfinx",
        {Problem: "ours.C1Free", Shell: "our_shell.C1FreeShell", Mixture: "mixtures.C1FreeMixture"},
    ),
    "ngsolve": Code(
        "NGSolve HHJ", "ngsolve", {Problem: "ngsolve_hhj.HHJ", Shell: "ngsolve_shell.prepared"}
    ),
    "penalty": Code(
        "DOLFINx interior penalty", "dolfinx", {Problem: "interior_penalty.InteriorPenalty"}
    ),
    "straight": Code("Algorithm 1 in plain DOLFINx", "dolfinx", {Problem: "straight.Straight"}),
    "skfem": Code("scikit-fem Argyris", "skfem", {Problem: "skfem_argyris.Argyris"}),
    "mixed": Code("DOLFINx mixed", "dolfinx", {Mixture: "mixtures.Mixed"}),
}


class Run(ABC):
    """A shell or a mixture, ready to be timed. It is judged by a few numbers."""

    cells: int

    @abstractmethod
    def solve(self) -> None:
        """Do all the work, reusing nothing from an earlier call."""

    @abstractmethod
    def values(self) -> Sequence:
        """Return what the problem's own `values` are the limits of."""


class Peer(ABC):
    """A mesh, spaces and compiled forms, ready to be timed.

    Attributes:
        problem: What it solves.
        degree: That of the deflection.
        corners: The vertices of the cells, of shape (cells, dim + 1, dim), in the code's order.
    """

    problem: Problem
    degree: int
    corners: np.ndarray

    @property
    def cells(self) -> int:
        """How many there are."""
        return len(self.corners)

    @abstractmethod
    def solve(self) -> None:
        """Assemble, factorise and solve, reusing nothing from an earlier call."""

    @abstractmethod
    def sample(self, cells: np.ndarray, barycentric: np.ndarray) -> Samples:
        """Return x, |det J| and the moment tensor, each of shape (cells, points, ...)."""


def prepare(code: str, problem: str, degree: int, shape: Sequence[float]) -> Any:
    """Set a code up on a new mesh, so that nothing cached on an old one helps it."""
    return load(code, type(PROBLEMS[problem]))(PROBLEMS[problem], degree, shape)


def load(code: str, kind: type = Problem) -> Any:
    """Import a code's class for a kind of problem."""
    module, name = CODES[code].solvers[kind].split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


def installed(code: str) -> bool:
    """Say whether a code can run here."""
    return find_spec(CODES[code].requires) is not None
