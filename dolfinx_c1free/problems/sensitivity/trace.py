"""The transpose of `conditions.data`: from forces on the fixed unknowns to weights on the data."""

from collections.abc import Iterator

import numpy as np

from dolfinx_c1free.conditions.data.fit import TraceFit
from dolfinx_c1free.conditions.data.samples import FacetData, _entries
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.system import largest
from dolfinx_c1free.problems.sensitivity.lagrangian import Sample


def transposed_fit(fit: TraceFit, forces: Array) -> Array:
    """The derivative of forces · x by the interpolant d that x is fitted to. Collective.

    The fit's equations are symmetric. So let M z + Cᵀ ν = forces and C z = 0, which makes z the
    fit to forces / M. Then it is M z, and forces − Cᵀ ν where x is d itself. Vectors are owned.
    """
    system, M, layout = fit._system, fit._M, fit.space.layout
    d = system.free_part(np.divide(forces, M, out=np.zeros_like(forces), where=M > 0))
    unit = largest(system.comm, d)[0] or 1.0
    fit.factorise()
    change, violation = fit._minimised(d / unit)
    # One step removes what the penalty leaves of C z, and each violation adds to ν.
    step = system.solve(system.apply(None, -system.penalties * violation))
    multiplier = unit * system.penalties * (2 * violation + system.constrain(step))
    held = forces - layout.sum_to_owners(system.local_apply(None, multiplier))
    return np.where(system.unknowns.fixed[: len(d)], held, M * (d + unit * (change + step)))


def transposed_interpolation(data: FacetData, weights: Array) -> Iterator[Sample]:
    """The samples whose sum is weights · d. The weights have their ghosts. Collective."""
    space, geometry, holding = data._space, data._space.geometry, data._holds_vertices
    on_theta = weights[space.dofs(0, "rotation")][data._nodes][:, :, None]
    on_slopes = (on_theta @ data._inverses @ data._to_targets)[:, :, 0]
    at_nodes = np.pad(on_slopes, [(0, 0), (0, 0), (1, 0)])

    # A vertex takes the mean of value + ∇value · shift over the sides that hold it.
    vertices = data._vertices.of_cells
    counts = np.maximum(data._vertices.total(vertices[holding]), 1)
    on_w = (weights[space.dofs(0, "deflection")[:, 0]] / counts / space.span)[vertices]
    shifts = geometry.shifts[geometry.cell_vertices[data._corners]]
    at_nodes[holding, : geometry.dim, 0] += on_w[holding]
    at_nodes[holding, : geometry.dim, 2:] += (on_w[..., None] * shifts)[holding]

    found, gdim = data._to_nodes.T @ at_nodes, geometry.mesh.geometry.dim
    found = np.concatenate([found[..., :2], found[..., 2:] @ geometry.axes[:gdim].T], axis=2)
    for owner in data._tabulators:
        entries = _entries(data._supports[owner], gdim)
        # The points a step inside the facet give the data's limits.
        for facet, points in enumerate(data._points[:, found.shape[1] : -2]):
            sides = (data._owners == owner) & (data._facets == facet)
            yield Sample(entries, data._cells[sides], points, facet, found[sides])
