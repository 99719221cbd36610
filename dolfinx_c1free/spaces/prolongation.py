"""Carrying fields to a higher degree or to a refined mesh.

A cell's polynomial is evaluated in its reference coordinates. That is exact on curved cells and on
surfaces, where DOLFINx's `interpolate_nonmatching` would have to search for the points.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.meshing.refinement import Lineage
from dolfinx_c1free.parallel.exchange import fetch_rows
from dolfinx_c1free.spaces.fields import Fields

# Cells whose bases are tabulated at once. A choice: 9 MB at degree 10 on triangles.
_BATCH = 256


def prolong(
    old: Fields,
    arrays: Sequence[Array],
    new: Fields,
    into: Sequence[Array],
    lineage: Lineage | None,
) -> None:
    """Interpolate the entries of Functions, on one mesh unless there is a lineage. Collective."""
    for k, (source, target) in enumerate(zip(old.of_component, new.of_component, strict=True)):
        nodal = arrays[source.block][old.entries(k)][source.nodes.of_cells]
        points, nodes = target.element.points, target.nodes
        if lineage is None:
            values = nodal @ source.element.tabulate(0, points)[0, ..., 0].T
        else:
            nodal = fetch_rows(nodes.comm, nodal, lineage.cells)
            values = np.empty(nodes.of_cells.shape, nodal.dtype)
            for part in (slice(first, first + _BATCH) for first in range(0, len(nodal), _BATCH)):
                at = barycentric(points) @ lineage.corners[part]
                table = source.element.tabulate(0, at.reshape(-1, at.shape[2]))
                values[part] = np.einsum(
                    "cqn,cn->cq", table.reshape(*at.shape[:2], -1), nodal[part]
                )
        into[target.block][new.entries(k)] = nodes.mean(nodes.of_cells, values)
