"""Integrals that may not be what the user meant: empty, too coarsely sampled, or short of data."""

from collections.abc import Collection, Sequence
from copy import copy
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.assembly.dirac import WeightedPoints
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.sides import cells_across, own_share
from dolfinx_c1free.errors import C1FreeError, failing_together, warn
from dolfinx_c1free.expressions.graph import Node, Scalar, apply, ordered, rebuild
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.geometry.simplex import jet_index
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.parallel.exchange import has_ghost_cells
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.product import ProductSpace

# A sum under this part of its terms has cancelled. A choice, well above a normal's round-off.
_CANCELLED = 1e-9
_RATIONAL = ("add", "multiply", "divide", "Conj", "Real")


def check_integrals(
    integrals: Sequence[Integral],
    space: ProductSpace,
    fields: Fields,
    unknowns: Sequence[fem.Function] = (),
) -> None:
    """Run all the checks, on integrals whose periodic faces are joined. Collective.

    `unknowns` has the Function of each block, if it holds a state when they are evaluated.
    """
    states = {
        (unknowns[field.block], k - fields.offsets[field.block]): k
        for k, field in enumerate(fields.of_component)
        if unknowns and k in space.splines and not space.geometry.surface
    }
    for integral in integrals:
        _warn_if_empty(space, integral)
        _warn_if_coarse(space, integral)
        _refuse_one_sided(space, integral)
        if integral.values.needs_neighbours:
            _check_neighbours(space, integral, states)


def _warn_if_empty(space: ProductSpace, integral: Integral) -> None:
    measure = integral.measure
    tagged = measure.tag != "everywhere" and not isinstance(measure.data, WeightedPoints)
    if tagged and measure.side != "-" and not space.geometry.comm.allreduce(len(integral.entities)):
        advice = "Use ds for edges on the boundary and dS for those inside."
        warn(
            f"{measure.name} covers nothing, so its integral is zero. "
            + (advice if "facet" in measure.kind else "Check the tags.")
        )


def _warn_if_coarse(space: ProductSpace, integral: Integral) -> None:
    """Warn of a load or a mass whose rule is too short even for one basis function of a spline.

    Measured under a uniform load, on clamped squares of 128 cells at p = 5 and 32 at p = 8: a rule
    of degree p − 2 adds 10 and 70 times the discretisation error. A scheme that the user names, as
    for lumping, is taken as meant. Bending terms are left to the checks of the whole matrix.
    """
    rule, geometry = integral.rule, space.geometry
    on_points = integral.kind == "vertex" or (geometry.dim == 1 and integral.kind != "cell")
    if on_points or rule.scheme != "default" or rule.degree is None:
        return
    needed = 0
    for test, trial in integral.degrees:
        slots = [slot[:2] for slot in (test, trial) if slot]
        bends = trial and any(geometry.simplex.orders[jet] == 2 for _, jet in slots)
        if not bends and (own := [slot for slot in slots if slot[0] in space.splines]):
            needed = max(needed, space.degree_of(own))
    if max(rule.degree, 1) < needed - 1:
        warn(
            f"The quadrature of degree {rule.degree} on {integral.measure.name} is too coarse for "
            f"a load or a mass with basis functions of degree {needed}. Its error may far exceed "
            f"that of the mesh. Leave quadrature_degree out, or make it {needed} at least."
        )


def _refuse_one_sided(space: ProductSpace, integral: Integral) -> None:
    """Refuse a term that changes with the sense of the normal, if some sheet has no such sense."""
    geometry, surface = space.geometry, space.geometry.surface
    if not (surface and surface.one_sided):
        return
    flipped, differs = copy(surface), False
    flipped.signs = np.where(surface.two_sided, surface.signs, -surface.signs)
    programs = [
        Program(integral.coefficients, geometry.mesh, geometry.axes, s) for s in (surface, flipped)
    ]
    with failing_together(geometry.comm, f"{integral.measure.name} cannot be evaluated"):
        for cells, _, facet, _ in integral.entities:
            points = integral.rule.on(geometry.simplex, facet, 1)[0]
            across = None if facet is None else cells_across(geometry, cells, facet, points)
            one, other = (program(cells, points, facet, None, across) for program in programs)
            differs |= bool(np.abs(one - other).max() > _CANCELLED * np.abs(one).max())
    if geometry.comm.allreduce(differs, op=MPI.LOR):
        raise C1FreeError(
            f"A term over {integral.measure.name} changes with the sense of the normal, as a "
            f"pressure does, but the sheet at {surface.one_sided} has only one side, like a Möbius "
            "strip. Give the load as a vector that does not use the normal's sense."
        )


def _check_neighbours(
    space: ProductSpace, integral: Integral, states: dict[tuple[fem.Function, int], int]
) -> None:
    """Object if a dS term needs data from cells that this rank does not hold.

    Across a periodic face, or between ranks without a ghost cell, a cell stands in for its
    neighbour. That is exact if the term depends only on what is continuous there.
    """
    geometry, name = space.geometry, integral.measure.name
    needy = [np.empty((0, 2), dtype=int)]
    with failing_together(geometry.comm, f"{name} cannot be evaluated"):
        for cells, _, facet, _ in integral.entities:
            assert facet is not None
            others = cells_across(geometry, cells, facet, geometry.simplex.corners)[0]
            if len(cells := cells[others == cells]):
                hinged = {k for k in states.values() if space.splines[k].kinked[cells, facet].any()}
                smooth = [key for key, k in states.items() if k not in hinged]
                cells = cells[_feels_neighbour(space, integral, cells, facet, smooth)]
                needy.append(np.column_stack([cells, geometry.exterior[cells, facet]]))
    cells, periodic = np.concatenate(needy).T
    if place := least(geometry.comm, map(geometry.describe_cell, cells[periodic == 0][:1])):
        remedy = (
            "The mesh has only some, as a submesh may. Use continuous data, or run on one rank."
            if has_ghost_cells(geometry.mesh)
            else "Create the mesh with GhostMode.shared_facet, or use continuous data."
        )
        raise C1FreeError(
            f"A {name} term has data that may differ between the two sides of a facet, but the "
            f"rank with the cell at {place} lacks the ghost cell across it. {remedy}"
        )
    if place := least(geometry.comm, map(geometry.describe_cell, cells[:1])):
        warn(
            f"A {name} term has data that may differ between the two sides of a "
            f"periodic face, as in the cell at {place}. There each cell takes its own data "
            "for both sides, so the result may be off where they do differ. Use continuous data, "
            "or give dS a tag without those faces and write their terms with ds and a tag."
        )


def _feels_neighbour(
    space: ProductSpace, integral: Integral, cells: npt.NDArray, facet: int, smooth: Collection
) -> npt.NDArray[np.bool_]:
    """Whether each cell's share of a dS term changes with a jump in the data across one facet."""
    geometry, cell = space.geometry, space.geometry.simplex
    points = cell.quadrature(2, facet)[0]
    graphs = _slopes_by_jumps(integral.coefficients, smooth, len(cell.pairs))
    slopes = Program(graphs, geometry.mesh, geometry.axes)(cells, points, facet)
    # The Hessian of a C¹ function jumps only by a multiple of n ⊗ n.
    squares = geometry.facet_at(cells, facet, points)[0][..., cell.pairs].prod(axis=-1)
    by_hessian = np.einsum("cqp...,cqp->cq...", slopes[:, :, 1:], squares)
    by_hessian[np.abs(by_hessian) <= _CANCELLED * np.abs(slopes[:, :, 1:]).sum(axis=2)] = 0
    share = own_share(space, integral, cells, facet, points, slopes[:, :, 0] + by_hessian)
    return share.reshape(len(cells), -1).any(axis=1)


def _slopes_by_jumps(coefficients: npt.NDArray, smooth: Collection, pairs: int) -> npt.NDArray:
    """The derivatives of coefficients by the data across a facet, whatever the data are at present.

    Random numbers stand for the data, and for the value and the slopes of each operation on them
    but sums, products and quotients. So only what cancels for all data comes out as zero.

    Returns:
        Shape (1 + pairs, *coefficients.shape): the derivative by all other data together, and
        then those by each entry of the Hessians of the `smooth` components, which are C¹.
    """
    random = np.random.default_rng(0)
    drawn: dict[Any, float] = {}
    zero, units = np.zeros(1 + pairs).astype(object), np.eye(1 + pairs).astype(object)

    def number(key: Any) -> float:
        return drawn.setdefault(key, random.uniform(1, 2))

    values: dict[Scalar, Scalar] = {}
    slopes: dict[Scalar, Any] = {}

    def set_leaf(leaf: Node) -> None:
        source, component, orders, side = leaf.data
        is_smooth = leaf.kind == "function" and (source.function, component) in smooth
        if not side or (is_smooth and sum(orders) < 2):
            values[leaf] = number((source, component, orders))
        elif is_smooth and sum(orders) == 2:
            entry = units[jet_index(orders) - len(orders)]
            values[leaf], slopes[leaf] = number(leaf), entry * number((source, component))
        else:
            values[leaf], slopes[leaf] = number(leaf), units[0] * number((leaf, "slope"))

    for node in ordered(coefficients.flat):
        if not node.operands and (node.kind != "geometry" or node.data.side):
            set_leaf(node)
        elif any(x in values for x in node.operands):
            x = [values.get(operand, operand) for operand in node.operands]
            dx = [slopes.get(operand, zero) for operand in node.operands]
            value = values[node] = rebuild(node, x) if node.kind in _RATIONAL else number(node)
            if node.kind == "add":
                slopes[node] = dx[0] + dx[1]
            elif node.kind in ("Conj", "Real"):
                slopes[node] = dx[0]
            elif node.kind == "multiply":
                slopes[node] = dx[0] * x[1] + dx[1] * x[0]
            elif node.kind == "divide":
                slopes[node] = (dx[0] - dx[1] * value) * apply("divide", 1.0, x[1])
            else:
                slopes[node] = sum(each * number((node, i)) for i, each in enumerate(dx))
    found = np.array([slopes.get(x, zero) for x in coefficients.flat], dtype=object)
    return found.T.reshape(1 + pairs, *coefficients.shape)
