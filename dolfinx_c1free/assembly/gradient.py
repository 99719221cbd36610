"""The derivative of a form's value, or of a sum of samples, by a Function or Constant m in it.

For a real m that is the plain derivative of the value V. For a complex one it is the g with
d Re V = Re(g dm), which is dV/dm too wherever V is holomorphic.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets, Region, regions
from dolfinx_c1free.assembly.sides import cells_across
from dolfinx_c1free.expressions.derivatives import Derivative
from dolfinx_c1free.expressions.graph import Node, Scalar, ordered
from dolfinx_c1free.expressions.leaves import Leaves, Points
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.expressions.scalariser import Scalariser
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.cells import Geometry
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
        self.is_zero, self._parts = True, []
        for integral in integrals:
            found = _derivatives(integral.coefficients, control)
            own = [(leaf, [*map(integral.with_coefficients, slopes)]) for leaf, slopes in found]
            self.is_zero &= not own
            self._parts += [(region, own) for region in (regions(space, integral) if own else ())]

    @np.errstate(all="ignore")
    def add(
        self, factor: complex, states: Sequence[Array], known: KnownJets | None, array: Array
    ) -> None:
        """Add this rank's share of Σ_leaves ∫ ∂integrand/∂leaf · ∂leaf/∂entry, for each entry.

        Args:
            factor: On the integrals.
            states: The local states of the test and the trial function, where there are such.
            known: Jets to use in place of some Functions' own.
            array: Of the control's entries, the ghosts' too. It is complex.
        """
        for region, derivatives in self._parts:
            for part in region.chunks(len(region.weights) * 4):
                jets = [
                    region.jets(state, slots, part)
                    for slots, state in zip(region.integral.slots, states, strict=True)
                ]
                weights = factor * region.measures(part) * np.abs(region.weights)
                for leaf, slopes in derivatives:
                    values = (replace(region, integral=i).values(part, known) for i in slopes)
                    density = _combined(*(weights * _contracted(v, jets) for v in values))
                    _leaves(region, part, leaf.data.side).add_transposed(leaf, density, array)


@np.errstate(all="ignore")
def add_sampled(
    geometry: Geometry,
    control: fem.Function | fem.Constant,
    array: Array,
    expression: Any,
    cells: npt.NDArray,
    points: Array,
    facet: int | None,
    weights: Array,
) -> None:
    """Likewise for Σ weights · expression at points, which are given as to a `Program`."""
    mesh, axes, surface = geometry.mesh, geometry.axes, geometry.surface
    scalars = Scalariser(mesh.ufl_domain(), axes)(expression)
    leaves = Leaves(mesh, axes, cells, Points(points), surface=surface)
    for leaf, slopes in _derivatives(scalars, control) if len(cells) else ():
        values = (Program(slope, mesh, axes, surface)(cells, points, facet) for slope in slopes)
        # What has no weight need not be finite.
        products = (np.where(weights != 0, weights * own, 0) for own in values)
        density = _combined(*(p.reshape(*p.shape[:2], -1).sum(axis=2) for p in products))
        leaves.add_transposed(leaf, density, array)


def _derivatives(scalars: np.ndarray, control: Any) -> Iterator[tuple[Node, list[np.ndarray]]]:
    """Each leaf of the control, and the derivatives by its real and any imaginary part."""
    for leaf in ordered(scalars.flat):
        source: Any = None if leaf.operands else leaf.data.source
        if (source.function if leaf.kind == "function" else source) is control:
            steps = (1.0, 1j) if holds_complex(control) else (1.0,)
            slopes = (Derivative(partial(_step, leaf, step), mean_at_ties=True) for step in steps)
            yield leaf, [np.asarray(np.frompyfunc(d, 1, 1)(scalars), object) for d in slopes]


def _step(leaf: Node, step: Scalar, other: Node) -> Scalar:
    return step if leaf is other else 0.0


def _combined(by_real: Array, by_imaginary: Array | None = None) -> Array:
    return by_real if by_imaginary is None else by_real.real - 1j * by_imaginary.real


def _contracted(values: Array, jets: Sequence[Array]) -> Array:
    """The integrand: coefficients times the slots of any test and trial functions."""
    if len(jets) == 2 and values.shape[1] == 1:
        values = jets[1] @ values[:, 0].swapaxes(1, 2)
    elif len(jets) == 2:
        values = np.einsum("cqij,cqj->cqi", values, jets[1])
    return np.einsum("cqi,cqi->cq", values, jets[0].conj()) if jets else values


def _leaves(region: Region, part: slice, side: int) -> Leaves:
    geometry, cells, points = region.space.geometry, region.cells[part], region.points_of(part)
    if side and region.facet is not None:
        cells, points, _ = cells_across(geometry, cells, region.facet, points)
    return Leaves(geometry.mesh, geometry.axes, cells, Points(points), surface=geometry.surface)
