"""The part of a shape gradient that the forms make, with each cell's reference values held."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np

from dolfinx_c1free.assembly.dirac import WeightedPoints
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets, Region, regions
from dolfinx_c1free.assembly.sides import cells_across
from dolfinx_c1free.expressions.graph import Node, ordered
from dolfinx_c1free.expressions.leaves import Leaves, Points
from dolfinx_c1free.geometry.simplex import Array, jet_index, multi_indices
from dolfinx_c1free.problems.shape.variation import ShapeDerivative, Sweep, Variation, refusal
from dolfinx_c1free.spaces.product import ProductSpace

# The numbers that a sweep keeps, and the most points in one. Choices: 100 MB, and arrays that stay
# in the cache.
_KEPT, _POINTS = 12_000_000, 24_000
# Relative to its terms, a difference between two values of an integrand that is round-off.
_SAME = 1e-9
_ONE_SIDED = "a dS term in what may jump between the two cells"


class FormDerivative:
    """Differentiates integrals at their own quadrature points. Never collective.

    Args:
        space: The unknowns.
        result: Takes the derivatives by the nodes.
        components: For each pair of a Function of the solution and an index, its C¹ component.
    """

    def __init__(self, space: ProductSpace, result: ShapeDerivative, components: dict) -> None:
        self._space, self._result, self._components = space, result, components
        self._jets = [a for order in range(3) for a in multi_indices(space.geometry.dim, order)]

    def add(
        self,
        integral: Integral,
        factor: complex,
        states: Sequence[Array],
        known: KnownJets | None,
        forces: Sequence[Array],
    ) -> None:
        """Add the derivative by the nodes, and to `forces` those by the cells' reference values.

        Args:
            integral: One of a form's.
            factor: On the integral.
            states: Those of the test function, conjugated, and of the trial function.
            known: The solution's jets.
            forces: Those on the test function, and on the trial function or the solution.
        """
        size = min(_KEPT // (len(ordered(integral.coefficients.flat)) + 1), _POINTS)
        for region in self._regions(integral):
            step = max(size // len(region.weights), 1)
            for start in range(0, len(region.cells), step):
                self._add(region, slice(start, start + step), factor, states, known, forces)

    def _regions(self, integral: Integral) -> Iterator[Region]:
        """Straight cells that a move may curve get the rule that they would then have."""
        geometry, finer = self._space.geometry, copy(integral)
        gain = (geometry.degree + 2) * (geometry.degree > 1 or bool(geometry.surface))
        finer.degrees = {slots: degree + gain for slots, degree in integral.degrees.items()}
        for own, curved in (integral, True), (finer, False):
            yield from (r for r in regions(self._space, own) if r.curved == curved)

    def _add(
        self, region: Region, part: slice, factor: complex, states: Any, known: Any, forces: Any
    ) -> None:
        space, integral, geometry = self._space, region.integral, self._space.geometry
        where = cells, points = region.cells[part], region.points_of(part)
        solution = known(integral.values.functions, *where) if known else {}
        in_space = isinstance(integral.measure.data, WeightedPoints)
        variation = Variation(geometry, *where, region.facet, in_space, solution)
        sides = [variation.leaves]
        if integral.values.needs_neighbours:
            others, there, facets = cells_across(geometry, cells, region.facet or 0, points)
            across = others, Points(there), facets, None, geometry.surface
            sides.append(Leaves(geometry.mesh, geometry.axes, *across))
        sweep = Sweep(lambda leaf: sides[leaf.data.side](leaf))

        # The jets of the test and the trial function by component, and the weights on them.
        jets = [
            {k: np.moveaxis(space.jets(k, x, *where), 2, 0).copy() for k in {k for k, _ in slots}}
            for x, slots in zip(states, integral.slots, strict=True)
        ]
        adjoints: list[dict] = [{}, {}]

        def on(side: int, k: int) -> Array:
            if k not in adjoints[side]:
                adjoints[side][k] = np.zeros((len(self._jets), *weights.shape), forces[0].dtype)
            return adjoints[side][k]

        # On an interior facet each cell takes half, with its own jets for both sides.
        share = 0.5 if integral.kind == "interior_facet" else 1.0
        weights = share * factor * region.measures(part) * np.abs(region.weights)
        density, bound = np.zeros(weights.shape, forces[0].dtype), np.zeros(weights.shape)
        seeds = []
        for index, scalar in np.ndenumerate(integral.coefficients):
            if scalar != 0:
                slots = [integral.sided[side][i][:2] for side, i in enumerate(index)]
                pair = [jets[side][k][jet] for side, (k, jet) in enumerate(slots)]
                weighted = weights * sweep(scalar)
                if np.iscomplexobj(weighted) and not np.iscomplexobj(density):
                    raise refusal("a complex form of a real solution", "Take its real part.")
                for side, (k, jet) in enumerate(slots):
                    on(side, k)[jet] += weighted * pair[1 - side] if len(pair) > 1 else weighted
                product = pair[0] * pair[1] if len(pair) > 1 else pair[0] if pair else 1.0
                density += weighted * product
                bound += np.abs(weighted * product) if share < 1 else 0
                seeds.append((scalar, weights * product))
        if share < 1 and jets:
            true = region.values(part, known)
            for own, slots in reversed(list(zip(jets, integral.slots, strict=True))):
                true = np.einsum("cq...i,icq->cq...", true, [own[k][jet] for k, jet in slots])
            if (np.abs(true * weights / share - density) > _SAME * bound.max()).any():
                raise refusal(_ONE_SIDED)

        if not region.scattered:
            variation.of_measure(density)
        for side, own in enumerate(jets):
            for k, jet in {slot[:2] for slot in integral.sided[side]}:
                if in_space and sum(self._jets[jet]) == 2:
                    raise refusal("a second derivative of a test function at a point of dirac")
                variation.of_jet(self._jets[jet], on(side, k)[jet], own[k])
        for leaf, adjoint in sweep.adjoints(seeds).items():
            k = self._component(leaf)
            if not leaf.data.side:
                variation.of_leaf(leaf, adjoint)
                if k is not None:
                    adjoint = adjoint if np.iscomplexobj(density) else adjoint.real
                    on(1, k)[jet_index(leaf.data.orders)] += adjoint
            elif leaf.kind == "function" and k is None and not any(leaf.data.orders):
                continue
            elif np.abs(adjoint * sweep(leaf)).max() > _SAME * bound.max():
                raise refusal(_ONE_SIDED)
        variation.add_to(self._result)
        for own, array in zip(adjoints, forces, strict=True):
            for k in own.keys() & space.splines.keys():
                self._pull_back(k, np.moveaxis(own[k], 0, 2), *where, array)

    def _component(self, leaf: Node) -> int | None:
        key = getattr(leaf.data.source, "function", None), leaf.data.component
        return self._components.get(key)

    def _pull_back(self, k: int, weights: Array, cells: Any, points: Array, forces: Array) -> None:
        """The transpose of `ProductSpace.jets`, as far as the cells' values."""
        space, slots = self._space, [(k, jet) for jet in range(len(self._jets))]
        if points.ndim == 3:
            np.add.at(forces, cells, (weights @ space.point_rows(slots, cells, points[:, 0]))[:, 0])
            return
        for rows, own, table, _ in space.bases(slots, cells, points):
            push = space.geometry.jet_matrices(own, points, 2)
            some = weights[rows, None] if push.shape[1] == 1 else weights[rows, :, None]
            forces[own] += (some @ push).reshape(len(own), -1) @ table.reshape(-1, space.width)
