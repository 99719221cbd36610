"""Which eigenvalues are nearest a shift, and when a search has found them all."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError

# Eigenvalues that differ by this fraction are equally far: 100 times the eigensolver's tolerance.
TIE = 1e-9


class Found(NamedTuple):
    """The result of a search.

    Attributes:
        values: Eigenvalues, in order of distance from the centre. They may be more than were asked.
        states: Their modes as rows, with |xᴴB x| = 1.
        centre: The shift.
        radius: All values that are nearer to it than this are among them.
    """

    values: npt.NDArray
    states: npt.NDArray
    centre: Any
    radius: float


def too_far(shift: complex) -> C1FreeError:
    """The error for a shift that dwarfs the eigenvalues."""
    return C1FreeError(
        f"The shift {shift:g} is too far from every eigenvalue to tell them apart. "
        "Give one of their size, or none."
    )


def by_distance(values: npt.NDArray, centre: complex) -> npt.NDArray[np.intp]:
    """The order of distance from the centre. Of two equally far, the greater comes first."""
    distances = np.abs(values - centre) * (1 - TIE * np.sign((values - centre).real))
    return np.lexsort((-values.imag, distances))


def reach(values: npt.NDArray, shift: complex, pole: complex, count: int, radius: float) -> float:
    """How far from the pole a value can be that is within `radius`, or nearer than `count` are."""
    distance = np.sort(np.abs(values - shift))[count - 1]
    return max((1 - TIE) * distance, radius) + (1 + TIE) * abs(shift - pole)
