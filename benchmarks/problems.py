"""The problems, in NumPy alone so that every code can import them.

All plates have the moments M = −D((1 − ν)∇∇w + νΔw I), with −div div M = q.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, Literal

import numpy as np

from . import meshes, series
from .shells import SHELLS

Field = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A plate or a solid. Its data are formulae, so x may be any code's symbolic coordinates.

    Attributes:
        title: Its name in the report.
        mesh: Takes the numbers that give a mesh its shape.
        support: What holds the edges.
        held: Marks the points, of shape (n, dim), on those edges. By default, the whole boundary.
        columns: Vertices at which w is held.
        circles: The x, y and radius of each part of a round outline.
        stiffness: ``stiffness(x)`` is D.
        load: ``load(x, math)`` is q, where `math` has the code's ``cos``.
        value: ``value(x, math)`` is the w that the supports prescribe, if it is not zero.
        nu: Poisson's ratio.
        hessian: Gives the exact ∇∇w at points, if that is known.
        singular: Vertices at which the moments are infinite.
    """

    title: str
    mesh: Callable[..., meshes.Mesh]
    support: Literal["clamped", "simply_supported"]
    held: Field | None = None
    columns: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    circles: Sequence[tuple[float, float, float]] = ()
    stiffness: Callable[[Any], Any] = lambda x: 1.0
    load: Callable[[Any, Any], Any] = lambda x, math: 1.0
    value: Callable[[Any, Any], Any] | None = None
    nu: float = 0.3
    hessian: Field | None = None
    singular: np.ndarray | None = None

    def moments(self, points: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """Return M from ∇∇w at points of shape (..., dim)."""
        D = np.asarray(self.stiffness(np.moveaxis(points, -1, 0)))[..., None, None]
        trace = np.einsum("...ii", hessian)[..., None, None] * np.eye(points.shape[-1])
        return -D * ((1 - self.nu) * hessian + self.nu * trace)

    def exact_moments(self, points: np.ndarray) -> np.ndarray:
        """Return M of the exact solution."""
        return self.moments(points, self.hessian(points))


@dataclass(frozen=True)
class Mixture:
    """The Cahn–Hilliard equation ∂c/∂t = Δ(c³ − c − ε²Δc) on the unit square, with no flux.

    Attributes:
        waves: At first, c is its mean plus size · cos iπx · cos jπy for each (i, j, size).
        values: The converged free energy ∫ (c² − 1)² / 4 + ε² |∇c|² / 2 at the `times`.
    """

    title: str
    epsilon: float
    mean: float
    waves: Sequence[tuple[int, int, float]]
    times: Sequence[float]
    values: Sequence[float]

    def initial(self, x: Any) -> np.ndarray:
        """Return c at points of shape (3, n)."""
        cosines = (
            s * np.cos(i * np.pi * x[0]) * np.cos(j * np.pi * x[1]) for i, j, s in self.waves
        )
        return self.mean + sum(cosines)


def _bump_load(x: Sequence[Any], math: Any) -> Any:
    """Δ² of the product of sin²πx over the coordinates."""
    c = [math.cos(2 * np.pi * coordinate) for coordinate in x]
    if len(c) == 2:
        return 4 * np.pi**4 * (4 * c[0] * c[1] - c[0] - c[1])
    pairs = c[0] * c[1] + c[1] * c[2] + c[2] * c[0]
    return 2 * np.pi**4 * (4 * pairs - 9 * c[0] * c[1] * c[2] - c[0] - c[1] - c[2])


def _bump_hessian(points: np.ndarray) -> np.ndarray:
    t = 2 * np.pi * points
    jets = (1 - np.cos(t)) / 2, np.pi * np.sin(t), 2 * np.pi**2 * np.cos(t)
    axes = range(points.shape[-1])
    rows = [[prod(jets[(k == i) + (k == j)][..., k] for k in axes) for j in axes] for i in axes]
    return np.moveaxis(rows, (0, 1), (-2, -1))


def _on_rim(points: np.ndarray) -> np.ndarray:
    return np.hypot(*points.T) > 0.75


def _on_walls(points: np.ndarray) -> np.ndarray:
    grid, tolerance = points[:, None] / meshes.STEP, 1e-12
    outer = (grid < tolerance) | (grid > meshes.STEPS - tolerance)
    inner = (grid > meshes.WALLS[:, 0] - tolerance) & (grid < meshes.WALLS[:, 1] + tolerance)
    return outer.any(axis=(1, 2)) | inner.all(axis=2).any(axis=1)


_BUMP: dict[str, Any] = {"support": "clamped", "load": _bump_load, "hessian": _bump_hessian}
PROBLEMS: dict[str, Any] = {
    "square": Problem("Clamped square", partial(meshes.box, dim=2), **_BUMP),
    "prescribed": Problem(
        "Square with prescribed data",
        partial(meshes.box, dim=2),
        "clamped",
        load=lambda x, math: 169 * math.cos(2 * x[0] + 3 * x[1]),
        value=lambda x, math: math.cos(2 * x[0] + 3 * x[1]),
    ),
    "lshape": Problem(
        "Hinged L",
        meshes.lshape,
        "simply_supported",
        stiffness=lambda x: 1 + (x[0] + 2 * x[1]) * (x[0] + 2 * x[1]) / 9,
        singular=np.zeros((1, 2)),
    ),
    "holes": Problem(
        "Disc with round holes",
        meshes.disc_with_holes,
        "clamped",
        held=_on_rim,
        circles=((0, 0, 1), *meshes.HOLES),
        hessian=partial(series.hessian, meshes.HOLES, 0.3),
    ),
    "floor": Problem(
        "Floor on 100 columns",
        meshes.floor,
        "simply_supported",
        held=_on_walls,
        columns=meshes.COLUMNS * meshes.STEP,
        singular=meshes.SINGULAR * meshes.STEP,
    ),
    "cube": Problem("Clamped cube", partial(meshes.box, dim=3), nu=0.0, **_BUMP),
    **SHELLS,
    "mixture": Mixture(
        "Cahn–Hilliard",
        epsilon=0.025,
        mean=0.1,
        waves=((7, 2, 0.05), (3, 6, -0.04), (5, 5, 0.04), (0, 7, 0.03), (4, 1, 0.05)),
        times=(0.01, 0.02, 0.04),
        values=(0.185478, 0.1708125, 0.152439),
    ),
}
