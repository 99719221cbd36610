"""The supports' current data, as values of the fixed unknowns and targets of the rows."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
from dolfinx_c1free.conditions.constraints import Constraint, targets
from dolfinx_c1free.conditions.data.fit import TraceFit
from dolfinx_c1free.conditions.data.samples import AGREEMENT
from dolfinx_c1free.conditions.kinds import EdgeSupport
from dolfinx_c1free.errors import raise_together
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.options import SolverOptions
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.spaces.components import Companion, Lagrange
from dolfinx_c1free.spaces.product import ProductSpace


class Data(NamedTuple):
    """Prescribed data. Both parts are complex on all ranks, or on none.

    Attributes:
        state: Zero at the free unknowns.
        targets: The g of C x = g.
    """

    state: Array
    targets: Array


class Lift:
    """Evaluates the data of a space's supports. Collective."""

    def __init__(
        self,
        conditions: BoundaryConditions,
        space: ProductSpace,
        options: SolverOptions,
        constraints: Sequence[Constraint],
    ) -> None:
        self._conditions, self._space, self._options = conditions, space, options
        self._constraints = constraints
        self._holds_complex = holds_complex(conditions.bcs)
        self._fits: dict[int, TraceFit] = {}

    def __call__(self) -> Data | None:
        """The current data, or None if all are zero."""
        conditions, space = self._conditions, self._space
        if conditions.homogeneous():
            return None
        local = np.zeros(space.layout.size, complex if self._holds_complex else float)
        for k, component in enumerate(space.components):
            if isinstance(component, Companion):
                if conditions.dirichlet.marks[k]:
                    local[space.dofs(k, "value").ravel()] = conditions.dirichlet.at_entries(k)
                continue
            if isinstance(component, Lagrange):
                if conditions.dirichlet.marks[k]:
                    local[space.dofs(k, "value")[:, 0]] = self._at_nodes(k, component)
                continue
            self._set_along_facets(k, local)
            columns = conditions.columns[k]
            values, standing = columns.values(), columns.active & (columns.vertices >= 0)
            at_vertices = space.dofs(k, "deflection")[columns.vertices[standing], 0]
            local[at_vertices] = values[standing] / space.span
        state = np.where(space.unknowns.fixed, local, 0)[: space.layout.owned]
        data = Data(state, targets(self._constraints))
        if not self._holds_complex:
            return data
        is_complex = any_complex(space.layout.comm, *data)
        return Data(*(part.astype(complex) if is_complex else part.real.copy() for part in data))

    def _at_nodes(self, k: int, component: Lagrange) -> Array:
        """The values of an ordinary component. Refuses those that differ between images."""
        nodes, element, dirichlet = component.nodes, component.element, self._conditions.dirichlet
        held, geometry = dirichlet.held(k, element), self._space.geometry
        values = dirichlet.values(k, element)[held]
        means = nodes.mean(nodes.of_cells[held], values)
        if self._conditions.is_periodic:
            # Data that vanish on the faces up to round-off show their size elsewhere.
            scale = nodes.comm.allreduce(np.abs(values).max(initial=dirichlet.size(k)), op=MPI.MAX)
            gaps, message = np.abs(values - means[nodes.of_cells[held]]), None
            if gaps.max(initial=0) > AGREEMENT * scale:
                cell, place = np.argwhere(held)[gaps.argmax()]
                x = CellMap(geometry.mesh, cell[None]).positions(element.points[place, None])
                message = (
                    f"fem.dirichletbc prescribes {values[gaps.argmax()]:.8g} at "
                    f"{geometry.describe(x[0, 0])}, and another value at its periodic image. "
                    "periodic acts on every field: give values that are alike on paired faces, or "
                    "solve for the difference from a function that has the jump."
                )
            raise_together(nodes.comm, message)
        return means

    def _set_along_facets(self, k: int, local: Array) -> None:
        """Put the fit to the data on a spline's facets into a local state."""
        conditions, space = self._conditions, self._space
        supports = [s for s in conditions.supports[k] if isinstance(s, EdgeSupport)]
        if conditions.vanish(d for s in supports for d in (s.value, s.slope)):
            return
        fit = self.fit(k)
        fitted = fit()
        for name in ("rotation", "deflection"):
            local[space.dofs(k, name)] = fitted[fit.space.dofs(0, name)]

    def fit(self, k: int) -> TraceFit:
        """That of the spline k."""
        if k not in self._fits:
            options = self._options.inherited("fit_")
            self._fits[k] = TraceFit(self._conditions, k, self._space, options)
        return self._fits[k]

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for fit in self._fits.values():
            fit.destroy()
