"""The shells. Each is the quarter between the planes of symmetry x = 0 and y = 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Shell:
    """A Koiter shell with ν = 0.3, which `peers.netgen_drawings` draws under its `name`.

    Attributes:
        held: Marks the points, of shape (3, n), on the edges that are clamped or `pinned`.
        propped: A vertex at which the vertical displacement is held.
        pressure: From inside.
        forces: Vertices, each with a force.
        probes: The vertices whose displacements are compared.
        until: If given, rotations are large, and the path is followed to this load factor.
        values: The converged displacements at the probes, or the factors at the limit points.
    """

    name: str
    title: str
    thickness: float
    E: float
    values: Sequence
    held: Callable[[np.ndarray], np.ndarray] | None = None
    pinned: bool = False
    propped: Point | None = None
    pressure: float = 0.0
    forces: Sequence[tuple[Point, Point]] = ()
    probes: Sequence[Point] = ()
    until: float | None = None
    nu: float = 0.3


HOLE = np.radians(18)
ROOF_RADIUS, ROOF_ANGLE = 2540.0, 0.1
_RIM, _TOP = 10 * np.sin(HOLE), 10 * np.cos(HOLE)

SHELLS = {
    shell.name: shell
    for shell in (
        Shell(
            "lid",
            "Vessel with a flat lid",
            thickness=0.02,
            E=1e6,
            held=lambda x: x[2] < 1e-6,
            pressure=1.0,
            probes=((0, 0, 1), (1, 0, 1)),
            values=((0, 0, 2.57101651974e-2), (3.73618748258e-5, 0, 2.7385006e-5)),
        ),
        Shell(
            "hemisphere",
            "Pinched hemisphere",
            thickness=0.04,
            E=6.825e7,
            propped=(10, 0, 0),
            forces=(((10, 0, 0), (1, 0, 0)), ((0, 10, 0), (0, -1, 0))),
            probes=((10, 0, 0), (0, 10, 0), (_RIM, 0, _TOP)),
            values=(
                (0.0935215507, 0, 0),
                (0, -0.0935215507, -0.091310386),
                (9.48250e-4, 0, -0.042036815),
            ),
        ),
        Shell(
            "junction",
            "Pipe junction",
            thickness=0.02,
            E=1e6,
            held=lambda x: (x[1] > 1.5 - 1e-6) | (x[2] > 1.5 - 1e-6),
            pressure=1.0,
            probes=((0, 0.5, 1), (0.5, 0, 0.75**0.5), (0, 0, -1)),
            values=(
                (0, -1.4881834e-5, -1.1539872e-5),
                (1.32835843e-4, 0, 2.220755e-5),
                (0, 0, -4.41965037e-5),
            ),
        ),
        Shell(
            "roof",
            "Thin roof's path",
            thickness=6.35,
            E=3102.75,
            held=lambda x: x[0] > ROOF_RADIUS * np.sin(ROOF_ANGLE) - 1e-4,
            pinned=True,
            forces=(((0, 0, ROOF_RADIUS), (0, 0, -0.25)),),
            until=3000.0,
            values=(584.88, -386.535),
        ),
    )
}
