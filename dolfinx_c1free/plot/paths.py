"""The load against a displacement, along a path of `continuation`."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.errors import C1FreeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"limit": "o", "bifurcation": "D"}


def draw_path(ax: "Axes", points: Sequence[Any], measures: npt.ArrayLike) -> None:
    """Unstable parts are dashed, and critical points are marked."""
    if not isinstance(points, Sequence) or not all(hasattr(p, "unstable") for p in points):
        raise C1FreeError("points must be a list of what continuation has yielded.")
    if not points or np.shape(measures) not in ((len(points),), (len(points), 1)):
        raise C1FreeError(
            f"There are {len(points)} points, and measures of shape {np.shape(measures)}. Take one "
            "number at each point, inside the loop over continuation."
        )
    xy = np.column_stack([np.ravel(measures).real, [point.value for point in points]])
    unstable = [bool(first.unstable or last.unstable) for first, last in pairwise(points)]
    start, colour = 0, None
    for dashed, run in groupby(unstable):
        end = start + len(list(run))
        (line,) = ax.plot(*xy[start : end + 1].T, ls="--" if dashed else "-", color=colour)
        start, colour = end, line.get_color()
    for kind, marker in _MARKERS.items():
        if chosen := [i for i, point in enumerate(points) if point.kind == kind]:
            known = f"{kind} point" in ax.get_legend_handles_labels()[1]
            label = None if known else f"{kind} point"
            ax.plot(*xy[chosen].T, marker, color="k", mfc="w", zorder=3, label=label)
            ax.legend()
