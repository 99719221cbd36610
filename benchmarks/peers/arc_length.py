"""Arc-length continuation for a peer that has none, with the limits of c1free's steps."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicHermiteSpline

Newton = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
# The sharpest turn in a step, in radians, and the relative size of a last Newton step.
SHARPEST, SETTLED = 0.6, 1e-5


def limit_loads(newton: Newton, size: int, watched: int, until: float) -> list[float]:
    """Follow a path from rest to a load factor, and return the factors at its limit points.

    Lengths are those of the plot of the first `watched` unknowns against the factor. The limit
    points are interpolated between steps, which costs no solves.
    """

    def plot(vector: np.ndarray) -> np.ndarray:
        return np.append(vector[:watched] / scales[0], vector[-1] / scales[1])

    def sizes(vector: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(vector[:watched]), abs(vector[-1])])

    point, limits = np.zeros(size + 1), []
    tangent, bend = np.append(newton(point[:-1], 0)[1], 1), np.zeros(size + 1)
    scales = until / 10 * sizes(tangent)
    length = 0.35
    while point[-1] < until:
        norm = np.linalg.norm(plot(tangent))
        tangent /= norm
        length = min(length, until / 10 / abs(tangent[-1]))
        new = point + length * tangent + length**2 * bend
        for iteration in range(1, 13):
            step, ahead = newton(new[:-1], new[-1])
            step, ahead = np.append(step, 0), np.append(ahead, 1)
            along = plot(tangent) @ plot(ahead)
            step -= plot(tangent) @ plot(step) / along * ahead
            new = new + step
            change = np.linalg.norm(plot(step))
            if (iteration > 1 and change < SETTLED) or change > length:
                break
        ahead *= np.sign(along) / np.linalg.norm(plot(ahead))
        turn = np.arccos(min(plot(tangent) @ plot(ahead), 1))
        if not (change < SETTLED and turn < SHARPEST):
            if (length := length / 2) < 1e-8:
                raise RuntimeError(f"the path ends at {point[-1]}")
            continue
        chord = np.linalg.norm(plot(new - point))
        if tangent[-1] * ahead[-1] < 0:
            factor = CubicHermiteSpline([0, chord], [point[-1], new[-1]], [tangent[-1], ahead[-1]])
            limits += factor(factor.derivative().roots(extrapolate=False)).tolist()
        length = min(
            chord * np.clip(min(SHARPEST / 2 / (turn or 1e-9), 8 / iteration), 0.5, 2), 0.7
        )
        point, bend, tangent = new, (ahead - tangent) / (2 * chord), ahead
        scales = np.maximum(scales, sizes(point))
    return limits
