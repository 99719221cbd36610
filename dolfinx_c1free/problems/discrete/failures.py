"""Why a solve failed, in the user's terms."""

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.conditions.system import ConstrainedSystem
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.geometry.singular import nearly_singular_vertices
from dolfinx_c1free.linalg.penalty.iteration import Cause
from dolfinx_c1free.linalg.penalty.null_vector import null_vector
from dolfinx_c1free.parallel.collective import greatest, least
from dolfinx_c1free.problems.discrete.discretisation import Discretisation

_SINGULAR = (
    "The problem may be singular or nearly so: at a resonance or a buckling load, or with a "
    "form that leaves some deflection without energy. Check the form and the supports."
)
# Choices: a point support this near another, in cells, and the slope and the curvature, times the
# span and its square, beside which a null vector's deflection is a constant or a rigid motion.
_CLOSE, _CONSTANT, _RIGID = 1e-2, 1e-4, 1e-3


def explain(discretisation: Discretisation, system: ConstrainedSystem, cause: Cause) -> str:
    """The likely cause, and what to do. Collective."""
    if cause == "constraints":
        return nearly_singular_vertices(discretisation.geometry) + _unmet(discretisation)
    if (motion := null_vector(system.scaled, system.prefix)) is None:
        close = _close_columns(discretisation)
        general = "" if close and system.scaled.definite else _SINGULAR
        return (nearly_singular_vertices(discretisation.geometry) + close + general).rstrip()
    return _free(discretisation, discretisation.space.layout.with_ghosts(motion))


def _close_columns(discretisation: Discretisation) -> str:
    """Name a point support that is close to a vertex or an edge where the deflection is held."""
    conditions, places = discretisation.conditions, []
    for k, columns in conditions.columns.items():
        indices, cells, reference = columns.inside
        free = ~discretisation.space.splines[k].held[conditions.vertices.of_cells[cells]]
        weights = barycentric(reference)
        close = ((weights * free).sum(axis=1) < _CLOSE) & (weights.min(axis=1) < _CLOSE)
        places += [discretisation.geometry.describe(x) for x in columns.points[indices[close]]]
    if (place := least(discretisation.comm, places)) is None:
        return ""
    return (
        f"The point support at {place} may be so near another support that round-off decides its "
        "force. Leave it out, or refine the mesh there. "
    )


def _unmet(discretisation: Discretisation) -> str:
    """Why C x = g has no solution: several point supports in one cell, or else the data."""
    geometry, conditions, crowds = discretisation.geometry, discretisation.conditions, [(0, "")]
    for columns in conditions.columns.values():
        if len(cells := columns.inside.cells):
            counts = np.bincount(cells)
            crowds.append((int(counts.max()), geometry.describe_cell(int(counts.argmax()))))
    count, place = greatest(discretisation.comm, crowds)
    if count <= 1:
        return (
            "No spline on this mesh meets all the prescribed values and slopes. Refine the mesh, "
            "raise the degree, or use meshing.alfeld_split."
        )
    message = (
        f"No spline on this mesh passes through all the point supports: the cell at {place} has "
        f"{count}. Refine the mesh or raise the degree, or fit the points with dirac instead."
    )
    if any(conditions.dirichlet.marks[k] for k in conditions.columns):
        message += (
            " Nodes that a fem.dirichletbc holds inside cells count as point supports. To hold "
            "an area, give it polynomial data, or tie it to its data with a stiff foundation."
        )
    return message


def _free(discretisation: Discretisation, motion: Array) -> str:
    """Describe a null vector: which component moves most and where, and whether it bends."""
    space, geometry, comm = discretisation.space, discretisation.geometry, discretisation.comm
    cells, orders, span = space.unknowns.all_cells, geometry.simplex.orders, space.span
    peaks, slopes, bends = [(0.0, 0, "")], 0.0, 0.0
    companions = [k for k, f in enumerate(discretisation.fields.of_component) if f.companion]
    peaks += [(abs(motion[space.dofs(k, "value")]).max(initial=0), k, "") for k in companions]
    for k in range(len(space.components)) if len(cells) else ():
        if k in companions:
            continue
        jets = np.abs(space.jets(k, motion, cells, geometry.simplex.corners))
        if k in space.splines:
            jets /= span
        cell, corner = np.unravel_index(jets[..., 0].argmax(), jets.shape[:2])
        peaks.append((jets[cell, corner, 0], k, geometry.describe(geometry.corners[cell, corner])))
        slopes = max(slopes, jets[..., orders == 1].max() * span)
        bends = max(bends, np.median(jets[..., orders == 2].max(axis=2)) * span**2)
    size, k, place = greatest(comm, peaks)
    slopes, bends = comm.allreduce(slopes, op=MPI.MAX), comm.allreduce(bends, op=MPI.MAX)
    subject = discretisation.fields.name(k) if len(space.components) > 1 else "the solution"
    start = f"The problem is singular: {subject}"
    if k not in space.splines:
        return (
            f"{start} is left free{f', most at {place}' * bool(place)}. Give it a fem.dirichletbc, "
            "fix its mean with a real field, or leave out a constraint that is given twice."
        )
    if slopes <= _CONSTANT * size:
        field = discretisation.fields.of_component[k]
        remedy = "Hold it with a point_support, or fix its mean with a real field."
        if field.shape == (3,):
            axis = "xyz"[field.components.index(k)]
            remedy = f"A shell can then slide along {axis}: add a support that holds {axis}."
        return f"{start} can move freely by a constant, as at {place}. {remedy}"
    if bends > _RIGID * size:
        return f"{start} has a mode without energy, largest at {place}. {_SINGULAR}"
    if discretisation.conditions.hinges[k]:
        return (
            f"{start} can move freely, as a mechanism about its hinges or as a rigid body, and "
            f"most at {place}. Support that part, or give a hinge a stiffness."
        )
    return f"{start} can move freely, as a rigid body, and most at {place}. Add supports."
