"""The derivative of a form's value by a Function or Constant in its coefficients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets, Region, regions
from dolfinx_c1free.assembly.sides import cells_across
from dolfinx_c1free.expressions.leaves import Leaves, Points
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.spaces.product import ProductSpace


class FormGradient:
    """Differentiates integrals at their own quadrature points, so that it is exact for them.

    Attributes:
        is_zero: Whether the control is in none of them.
    """

    def __init__(
        self,
        space: ProductSpace,
        integrals: Sequence[Integral],
        control: fem.Function | fem.Constant,
    ) -> None:
        found = [(i, own) for i in integrals if (own := list(i.derivatives(control)))]
        self.is_zero = not found
        self._parts = [
            (region, [(leaf, replace(region, integral=derived)) for leaf, derived in own])
            for integral, own in found
            for region in regions(space, integral)
        ]

    @np.errstate(all="ignore")
    def add(
        self, factor: complex, states: Sequence[Array], known: KnownJets | None, array: Array
    ) -> None:
        """Add this rank's share of Σ_leaves ∫ ∂integrand/∂leaf · ∂leaf/∂entry, for each entry.

        Args:
            factor: On the integrals.
            states: The local states of the test and the trial function, where there are such.
            known: Jets to use in place of some Functions' own.
            array: Of the control's entries, the ghosts' too.
        """
        for region, derivatives in self._parts:
            for part in region.chunks(len(region.weights) * 4):
                jets = [
                    region.jets(state, slots, part)
                    for slots, state in zip(region.integral.slots, states, strict=True)
                ]
                weights = factor * region.measures(part) * np.abs(region.weights)
                for leaf, derived in derivatives:
                    density = _contracted(derived.values(part, known), jets)
                    _leaves(region, part, leaf.data.side).add_transposed(
                        leaf, weights * density, array
                    )


def _contracted(values: Array, jets: Sequence[Array]) -> Array:
    """The integrand: coefficients times the slots of any test and trial functions."""
    if len(jets) == 2 and values.shape[1] == 1:
        values = jets[1] @ values[:, 0].swapaxes(1, 2)
    elif len(jets) == 2:
        values = np.einsum("cqij,cqj->cqi", values, jets[1])
    return np.einsum("cqi,cqi->cq", values, jets[0]) if jets else values


def _leaves(region: Region, part: slice, side: int) -> Leaves:
    geometry, cells, points = region.space.geometry, region.cells[part], region.points_of(part)
    if side and region.facet is not None:
        cells, points, _ = cells_across(geometry, cells, region.facet, points)
    return Leaves(geometry.mesh, geometry.axes, cells, Points(points), surface=geometry.surface)
