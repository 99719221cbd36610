"""Beams along the edges of a plate's cells."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError, failing_together, format_point
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.geometry.simplex import Array, barycentric, simplex
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.plate.parameters import Coefficient, Limits, scalar
from dolfinx_c1free.plate.plane import plane_of
from dolfinx_c1free.points import as_points, touching
from dolfinx_c1free.topology.entities import on_boundary
from dolfinx_c1free.topology.selection import select_facets

# A point this near an edge, relative to the cell, is on it. A choice, since a curved edge only
# approximates its arc.
_ON_EDGE = 1e-3
# Edges that meet at a greater angle are two beams, and not chords of one curve. A choice.
_KINK = np.radians(30)


def beam_moment(w: Expr, measure: ufl.Measure, EI: Coefficient, points: npt.ArrayLike) -> Array:
    """The bending moment −EI t·∇∇w·t of a `forms.beam` at points on it. Collective.

    It is positive in mid-span under a load in the direction of w. At a vertex it is the mean of
    the edges that meet there.

    Args:
        w: The deflection.
        measure: As given to `forms.beam`. Where beams cross or meet, that of one of them.
        EI: The bending stiffness.
        points: As for `evaluate`.

    Returns:
        One value for each point, on every rank.

    Example:
        >>> w = c1free.project(x[0] ** 2, W)
        >>> print(c1free.plate.beam_moment(w, ufl.ds, 3.0, [(0.25, 0)]).round(6))
        [-6.]
    """
    mesh = plane_of(w).mesh
    check_measure(measure)
    bending, _ = curvatures(w)
    tangent = _frame(w)[0]
    tabulate = Tabulator([-stiffness("EI", EI) * bending, tangent[0], tangent[1]], mesh)
    on_beam, points = _edges_of(mesh, measure), as_points(points, mesh)
    indices, cells, reference, _ = touching(mesh, points)
    edges = mesh.topology.connectivity(2, 1).array.reshape(-1, 3)[cells]
    found = on_beam[edges] & (barycentric(reference)[:, simplex(2).opposite] < _ON_EDGE)

    sums = np.zeros((len(points), 4), complex)
    with failing_together(mesh.comm, "The moment cannot be evaluated"):
        for edge, rows in enumerate(found.T):
            moment, x, y = tabulate(cells[rows], reference[rows, None], edge)[:, 0].T
            # The doubled angle of the tangent does not depend on which way it points.
            terms = [np.ones_like(x), moment, x * x - y * y, 2 * x * y]
            np.add.at(sums, indices[rows], np.transpose(terms))
    mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    counts, _, *doubled = sums.real.T
    for wrong, cause in [
        (
            counts == 0,
            "is not on the beam. Give points on the edges that the measure covers. A periodic "
            "face counts here as boundary, and takes ds.",
        ),
        (
            np.hypot(*doubled) < np.cos(_KINK) * counts,
            "is where beams meet, each with its own moment. Tag them apart, and pass one tag.",
        ),
    ]:
        if wrong.any():
            place = format_point(points[wrong][0, : mesh.geometry.dim])
            raise C1FreeError(f"The point {place} {cause}")
    return narrowed(sums[:, 1]) / counts


def curvatures(w: Expr) -> tuple[Expr, Expr]:
    """The bending t·∇∇w·t and the twist t·∇∇w·n of an edge, from one of its cells."""
    tangent, normal = _frame(w)
    turning = plane_of(w).hessian(w) * tangent
    return ufl.dot(turning, tangent), ufl.dot(turning, normal)


def stiffness(name: str, value: Coefficient) -> Coefficient:
    """A stiffness that is refused if negative. One that varies need be valid on the beam alone."""
    value = scalar(name, value)
    if not isinstance(value, Expr) or isinstance(value, ufl.Constant):
        Limits().not_negative(name, value)
    if isinstance(value, Expr):
        return value * ufl.sqrt(ufl.conditional(ufl.ge(ufl.real(value), 0), 1.0, -1.0))
    return value


def check_measure(measure: ufl.Measure) -> None:
    """Refuse anything but ds and dS."""
    kind = measure.integral_type() if isinstance(measure, ufl.Measure) else None
    if kind not in ("exterior_facet", "interior_facet"):
        raise C1FreeError(
            "A beam lies along edges. Pass ufl.ds for the boundary, or a measure such as "
            'ufl.Measure("dS", subdomain_data=facet_tags)(tag) for edges inside.'
        )


def _frame(w: Expr) -> tuple[Expr, Expr]:
    plane = plane_of(w)
    normal = plane.components(ufl.FacetNormal(plane.mesh))
    return ufl.perp(normal), normal


def _edges_of(mesh: Mesh, measure: ufl.Measure) -> npt.NDArray[np.bool_]:
    covered = on_boundary(mesh) == (measure.integral_type() == "exterior_facet")
    if measure.subdomain_id() == "everywhere":
        return covered
    if not isinstance(tags := measure.subdomain_data(), MeshTags):
        raise C1FreeError("The measure has no facet tags. Give it MeshTags as subdomain_data.")
    tagged = select_facets(mesh, (tags, measure.subdomain_id()))
    return covered & np.isin(np.arange(len(covered)), tagged)
