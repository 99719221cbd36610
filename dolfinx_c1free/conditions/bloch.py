"""Bloch waves: the factors exp(i·phase) by which cells see the unknowns on periodic faces."""

from itertools import product

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.kinds import Periodic
from dolfinx_c1free.conditions.kinds.sides import OBLIQUE
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.rounding import EPS, ROUNDING
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.parallel.sharing import keyed_minimum
from dolfinx_c1free.spaces.product import ProductSpace

# Phases that should add up to whole turns may miss them by this much, as they do if they are
# k·shift for shifts of six digits.
_SAME_PHASE = 1e-4


class BlochPhases:
    """Keeps the phases of a space's unknowns up to date with those of the supports. Collective.

    All images of a node share one unknown, which is the value at the first of them. A cell that
    has the node Σ nₛ shiftₛ farther on sees it times exp(i Σ nₛ phaseₛ).

    Attributes:
        supports: The periodic ones.
    """

    def __init__(self, conditions: BoundaryConditions, space: ProductSpace) -> None:
        self._conditions, self._space = conditions, space
        self.supports = [bc for bc in conditions.bcs if isinstance(bc, Periodic)]
        self._phases = np.zeros(len(self.supports))
        if not self:
            return
        # Whole numbers n of each shift, and how far they lead. No corner needs more than two.
        self._steps = np.array(list(product(range(-2, 3), repeat=len(self.supports))))
        shifts = [np.pad(bc.shift, (0, 3 - len(bc.shift))) for bc in self.supports]
        lattice, shortest = self._steps @ shifts, np.linalg.norm(shifts, axis=1).min()
        self._loops = self._steps[np.linalg.norm(lattice, axis=1) <= 10 * ROUNDING * shortest]
        nodes, facets = conditions.vertices, space.geometry.simplex.facets
        on_faces = nodes.total(nodes.of_cells[:, facets][conditions.periodicity.paired]) > 0
        self._cells = np.flatnonzero(on_faces[nodes.of_cells].any(axis=1))
        self._images = KDTree(lattice).query(self._offsets())[1]
        self.update()

    def __bool__(self) -> bool:
        """Whether any phase may be other than zero."""
        return any(bc.holds_complex for bc in self.supports)

    def _offsets(self) -> Array:
        """For each column of the cells at periodic faces, the way from its node's first image."""
        space, geometry, cells = self._space, self._space.geometry, self._cells
        cell, names, keys, places = geometry.simplex, list(space.groups), [], []
        for (k, name), (nodes, held, _) in space.groups.items():
            points = space.components[k].element.points if name == "value" else cell.corners  # type: ignore[union-attr]
            if name in ("rotation", "across"):
                points = (element := cell.lagrange(space.splines[k].degree - 1)).points
            if name == "across":
                name, order = "rotation", np.ravel(element.entity_closure_dofs[cell.dim - 1])
            else:
                order = np.broadcast_to(np.arange(len(points)), nodes.of_cells.shape)
                order = geometry.in_map_order(order, points)[cells]
            own = len(names) * nodes.ids[nodes.of_cells[cells]] + names.index((k, name))
            keys.append(own.repeat(held.shape[1], axis=1))
            places.append(
                (barycentric(points)[order] @ geometry.corners[cells]).repeat(held.shape[1], axis=1)
            )
        flat, x = np.hstack(keys).ravel(), np.hstack(places).reshape(-1, 3)
        is_first = (along := x @ OBLIQUE) == keyed_minimum(geometry.comm, flat, along)
        firsts = keyed_minimum(geometry.comm, flat, np.where(is_first[:, None], x, np.inf))
        return (x - firsts).reshape(len(cells), space.width, 3)

    def windings(self) -> npt.NDArray[np.int8]:
        """The n of each of `supports`, with shape (supports, cells, width)."""
        found = np.zeros((*self._space.unknowns.dofs.shape, len(self.supports)), np.int8)
        found[self._cells] = self._steps[self._images]
        return np.moveaxis(found, 2, 0)

    def update(self) -> bool:
        """Give the unknowns the current phases, and tell whether they have changed."""
        if not self:
            return False
        unknowns, given = self._space.unknowns, self._read()
        if changed := not np.array_equal(given, self._phases):
            angles = self._steps @ self._consistent(given)
            factors, phases = np.exp(1j * angles), None
            # Whole and half turns give real factors, whatever the round-off in π.
            factors.imag[np.abs(factors.imag) <= 2 * EPS * np.abs(angles)] = 0
            if np.any(factors != 1):
                phases = np.ones(unknowns.dofs.shape, complex)
                phases[self._cells] = factors[self._images]
            unknowns.set_phases(phases)
            self._phases = given
        if unknowns.phases is not None and not self._conditions.homogeneous():
            raise C1FreeError(
                "A support prescribes a value or a slope, which periodic does not take with a "
                "phase. Leave out `value` and `slope`, and drive the wave by a load or a spring."
            )
        return changed

    def _read(self) -> Array:
        phases = np.array([getattr(bc.phase, "value", bc.phase) for bc in self.supports])
        same = agree(self._space.geometry.comm, phases)
        if not same or phases.imag.any() or not np.isfinite(phases).all():
            raise C1FreeError("A periodic phase must be real, finite, and the same on all ranks.")
        return phases.real

    def _consistent(self, phases: Array) -> Array:
        """The nearest phases that add up to whole turns wherever the shifts add up to zero."""
        misses = np.angle(np.exp(1j * (self._loops @ phases)))
        if np.abs(misses).max() > _SAME_PHASE:
            raise C1FreeError(
                f"The periodic phases {phases.tolist()} contradict each other: the shifts depend "
                "on each other, so the phases must do so likewise. Give each as k·shift, for one k."
            )
        return phases - np.linalg.pinv(self._loops) @ misses
