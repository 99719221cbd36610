"""Integrals over interior facets, as sums over single cells.

The continuous part of a jet is the same on both sides, so either cell can supply it. For a C¹
function that is all but the second derivative across the facet. Each cell takes half of the terms
in continuous parts, and all those in its own discontinuous part. What remains couples two cells.
"""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.terms import SidedSlot
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import symmetric_power
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.spaces.components import Lagrange, Spline
from dolfinx_c1free.spaces.product import ProductSpace, Slot
from dolfinx_c1free.topology.entities import vertices_of

# Relative to the terms of a sum: what is round-off, and what a rounded normal leaves. Choices.
_CANCELLED, _COUPLED = 1e-13, 1e-9


def cells_across(
    geometry: Geometry, cells: npt.NDArray, facet: int, points: Array
) -> tuple[npt.NDArray, Array, npt.NDArray]:
    """The cells across one facet of each, the same points in them, and their numbers for it.

    Where this rank holds no such cell, as on a periodic face, the cell itself stands in for it.
    """
    topology, dim = geometry.mesh.topology, geometry.dim
    to_cells, facets = topology.connectivity(dim - 1, dim), geometry.cell_facets[cells, facet]
    ends = to_cells.offsets[facets[:, None] + [0, 1]] - [0, 1]
    first, last = to_cells.array[ends].T
    others = np.where(first == cells, last, first)
    their_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[others]
    same = geometry.cell_vertices[cells, :, None] == vertices_of(geometry.mesh, dim)[others, None]
    there = (barycentric(points) @ same)[..., 1:]
    return others.astype(np.int32), there, (their_facets == facets[:, None]).argmax(axis=1)


def own_share(
    space: ProductSpace,
    integral: Integral,
    cells: npt.NDArray,
    facet: int,
    points: Array,
    values: Array,
) -> Array:
    """From the coefficients of both sides' slots to those that the given cells answer for.

    Split the test jet as S + O + F: its shared part, and the rest on the own and on the far side.
    With a prime for the trial jet, a cell takes Sᵀ values (S′/2 + O′) + Oᵀ values (S′ + O′).
    The neighbour takes the other half of SᵀS′, and the terms in F. OᵀF′ must vanish.
    """
    if not integral.slots:
        return values / 2
    normals = space.geometry.facet_at(cells, facet, points)[0]
    parts = {
        k: _continuous_part(space, k, cells, facet, normals)
        for k in {k for side in integral.slots for k, _ in side}
    }
    sides = [
        _split(space, parts, *pair) for pair in zip(integral.sided, integral.slots, strict=True)
    ]
    shared, own, _, alike = (matrix.swapaxes(-1, -2) for matrix in sides[0])
    if len(sides) == 1:
        share = ((shared / 2 + own) @ values[..., None])[..., 0]
        bound = np.abs(values) @ alike.T
    else:
        trial_shared, trial_own, trial_far, trial_alike = sides[1]
        share = shared @ values @ (trial_shared / 2 + trial_own)
        share += own @ values @ (trial_shared + trial_own)
        bound = alike @ np.abs(values) @ trial_alike
        if (coupled := np.abs(own @ values @ trial_far) > _COUPLED * bound).any():
            raise C1FreeError(
                "A dS term couples two cells, at "
                f"{space.geometry.describe_cell(cells[coupled.any(axis=(1, 2, 3))][0])}: it "
                "multiplies what is discontinuous in the test function on one side with that of "
                "the trial function on the other. Of a C¹ field only the second normal derivative "
                "jumps, and on a hinge the slope, whose spring is the hinge's `stiffness`. Leave "
                "the term out, or take both factors from one side."
                + " On a surface, that holds for all derivatives."
                * bool(space.geometry.surface)
            )
    return np.where(np.isfinite(bound) & (np.abs(share) <= _CANCELLED * bound), 0.0, share)


def _continuous_part(
    space: ProductSpace, k: int, cells: npt.NDArray, facet: int, normals: Array
) -> Array:
    """Projectors onto the part of a component's jet that both sides share.

    With P = I − n ⊗ n, that is (u, P ∇u, P ∇∇u P) for a continuous function. For a C¹ function it
    is all but (n·∇∇u·n) n ⊗ n.
    """
    cell, component = space.geometry.simplex, space.components[k]
    identity = np.eye(len(cell.orders))
    part = np.zeros((*normals.shape[:2], *identity.shape))
    if isinstance(component, Lagrange) and component.element.discontinuous:
        return part + identity * component.real

    if space.geometry.surface:
        # The two cells take their derivatives along different axes.
        part[..., 0, 0] = 1
        return part

    (a, b), first, second = cell.pairs.T, slice(1, cell.dim + 1), slice(cell.dim + 1, None)
    squares = normals[..., :, None] * normals[..., None, :]
    along = np.eye(cell.dim) - squares
    part[..., 0, 0], part[..., first, first] = 1, along
    part[..., second, second] = symmetric_power(along, 2).transpose(2, 3, 0, 1)
    if isinstance(component, Spline):
        smooth = ~component.kinked[cells, facet]
        across = squares[smooth][..., a, b]
        part[smooth] = identity
        part[smooth, :, second, second] -= across[..., None] * (across * (1 + (a != b)))[:, :, None]
    return part


def _split(
    space: ProductSpace, parts: dict[int, Array], sided: Sequence[SidedSlot], slots: Sequence[Slot]
) -> list[Array]:
    """What gives the sided slots from a cell's slots.

    Returns:
        The matrices S, O and F of `own_share`, and ones where any of them may have an entry.
    """
    (own, jets, far), (others, columns) = np.transpose(sided), np.transpose(slots)
    orders = space.geometry.simplex.orders
    alike = (own[:, None] == others) & (orders[jets, None] == orders[columns])
    rows = [parts[k][:, :, jet, columns] for k, jet in zip(own, jets, strict=True)]
    shared = np.stack(rows, axis=2) * alike
    rest = (alike & (jets[:, None] == columns)) - shared
    return [shared, rest * (1 - far[:, None]), rest * far[:, None], alike.astype(float)]
