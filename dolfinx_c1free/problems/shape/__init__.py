"""Gradients by the positions of a mesh's nodes.

They are the partial derivatives of the discrete Lagrangian, with θ held as a vector in space and w
at the vertices. That is the exact derivative of the discrete problem wherever it has one.

At a singular vertex it has none, and the multipliers are not unique. Their free part works only on
the jump in w's Hessian at that vertex, which is of the size of the discretisation error. So the
iterated penalty method's multipliers, which lack that part, give the continuous gradient to within
that error. Where a move would kink a supported edge, it is given the mean tangent of a curve.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_c1free import compat
from dolfinx_c1free.conditions.kinds import Hinge
from dolfinx_c1free.conditions.smoothing import LOWEST_DEGREE
from dolfinx_c1free.conditions.support import is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, failing_together, raise_together
from dolfinx_c1free.expressions.graph import number
from dolfinx_c1free.expressions.scalars import scalar_type
from dolfinx_c1free.geometry.maps import geometry_element
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem
from dolfinx_c1free.problems.shape.forms import FormDerivative
from dolfinx_c1free.problems.shape.rotations import unsmoothed
from dolfinx_c1free.problems.shape.supports import SupportDerivative
from dolfinx_c1free.problems.shape.variation import ShapeDerivative, refusal

if TYPE_CHECKING:
    from dolfinx_c1free.problems.sensitivity.lagrangian import Lagrangian

# The kinds of support whose rows, springs and data `supports` differentiates.
_KINDS = "clamped simply_supported guided point_support periodic hinge joint symmetry".split()


def shape_gradient(
    lagrangians: Sequence["Lagrangian"], functions: Sequence[fem.Function] = ()
) -> fem.Function:
    """The derivative of their sum, where `functions` are those of the solution. Collective."""
    geometry = lagrangians[0].problem.discretisation.geometry
    mesh, reactions = geometry.mesh, [(x.reaction(), x.adjoint_reaction()) for x in lagrangians]
    is_complex = any_complex(mesh.comm, *(y for x in lagrangians for y in (x.state, x.adjoint)))
    real_part = partial(_real_part, lagrangians, reactions, functions)
    nodal = real_part(1 + 0j) + 1j * real_part(-1j) if is_complex else real_part(1.0)
    message = "The shape gradient is NaN or infinite. A root has no derivative at zero."
    raise_together(mesh.comm, None if np.isfinite(nodal).all() else message)

    gradient = fem.Function(_node_space(mesh), name="dJ_dx", dtype=scalar_type(nodal))
    gdim, nodes = mesh.geometry.dim, compat.geometry_dofmap(mesh)[: geometry.count]
    np.add.at(gradient.x.array.reshape(-1, gdim), nodes, nodal[..., :gdim])
    gradient.x.scatter_reverse(la.InsertMode.add)
    gradient.x.scatter_forward()
    return gradient


@np.errstate(all="ignore")
def _real_part(lagrangians: Any, reactions: Any, functions: Any, turn: complex) -> Array:
    """The derivative of Re(turn · Σ ℒ) by each owned cell's nodes, in the arithmetic of `turn`."""
    problem, discretisation = lagrangians[0].problem, lagrangians[0].problem.discretisation
    space, geometry, fields = discretisation.space, discretisation.geometry, discretisation.fields
    own, smoothed = geometry_element(geometry.mesh), bool(geometry.surface and space.splines)
    degree = min((spline.degree for spline in space.splines.values()), default=0)
    result = ShapeDerivative(geometry, geometry.simplex.lagrange(degree) if smoothed else own)
    blocks = {k: fields.of_component[k].block for k in space.splines if functions}
    components = {(functions[b], k - fields.offsets[b]): k for k, b in blocks.items()}
    forms = FormDerivative(space, result, components)
    for lagrangian, (r, mu) in zip(lagrangians, reactions, strict=True):
        forces = [*np.zeros((2, geometry.count, space.width), type(turn))]
        for integrals, factor, states, known, context in lagrangian.forms:
            states = [*(test.conj() for test in states[:1]), *states[1:]]
            with context(), failing_together(problem.comm, "The forms cannot be varied"):
                for integral in integrals:
                    forms.add(integral, turn * number(factor), states, known, forces)
        states = [turn * lagrangian.adjoint.conj(), lagrangian.state.astype(type(turn))]
        forces[0] /= turn
        mu = mu._make(turn * part for part in mu)
        SupportDerivative(problem, states, (r, mu), result).add(forces)
    if smoothed:
        unsmoothed(result, problem.variational.geometry, discretisation.conditions)
    return own.tabulate(0, result.element.points)[0, :, :, 0].T @ (result.nodal + result.sliding)


def _node_space(mesh: Any) -> fem.FunctionSpace:
    """The vectors at the mesh's nodes, in the order of ``mesh.geometry.x``. Collective."""
    gdim, nodes = mesh.geometry.dim, compat.geometry_dofmap(mesh)
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(geometry_element(mesh)), (gdim,))
    space = fem.functionspace(mesh, element)
    if not mesh.comm.allreduce(int(not np.array_equal(space.dofmap.list, nodes))):
        return space
    return compat.with_dofmap(space, mesh.geometry.index_map(), nodes, gdim)


def check_shape(problem: DiscreteProblem, control: Any) -> None:
    """Refuse a problem that cannot be differentiated by this SpatialCoordinate. Collective."""
    discretisation, geometry = problem.discretisation, problem.discretisation.geometry
    if ufl.domain.extract_unique_domain(control) != geometry.mesh.ufl_domain():
        raise C1FreeError("The control belongs to another mesh. Pass that of the C¹ fields.")
    problem.variational.refuse_companions("The gradient by shape")
    if geometry.mesh.geometry.dim > geometry.dim and not geometry.surface:
        remedy = f"Create it with {geometry.dim} coordinates, or give a shell a slight rise."
        raise refusal("a flat mesh that has more coordinates than dimensions", remedy)
    if problem.variational.entity_maps:
        raise refusal("a problem with entity_maps")
    if discretisation.family == "argyris":
        raise refusal("the argyris family", "Leave `family` out.")
    if geometry.surface and any(
        s.degree < LOWEST_DEGREE for s in discretisation.space.splines.values()
    ):
        raise refusal(f"splines below degree {LOWEST_DEGREE} on a surface", "Raise the degree.")
    if discretisation.space.unknowns.phases is not None:
        raise refusal("periodic with a phase")
    for support in discretisation.conditions.placed:
        if support.kind not in _KINDS or (support.kind == "guided" and support.curved):
            raise refusal(support.label + " with curved=True" * bool(support.curved))
        if geometry.surface and type(support) is Hinge and not is_zero(support.stiffness):
            folded = on_cells(geometry, [support]) & geometry.surface.creases
            if problem.comm.allreduce(int(folded.sum())):
                raise refusal(f"the spring of {support.label} on a fold", "Use shell.hinge.")
