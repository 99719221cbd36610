"""How a plate is held.

Edges that no support names are free. Where supports overlap, all of them hold. The argument
``where`` is one of:

- ``None``, for the whole boundary;
- a marker ``f(x)``, for the boundary edges whose two ends satisfy it;
- an array of facet indices, local to each rank;
- ``(facet_tags, ids)``, with one tag or physical group, or a list of them;
- ``(mesh_data, names)``, with what ``dolfinx.io.gmsh`` returned and one name or a list of them.

Indices, tags and names may select interior edges, such as the line of a wall. On a beam read
"points" for "edges", and on a solid "faces".

The argument ``space`` names the field or the component that is held: ``W`` or ``W.sub(i)``, as for
``fem.dirichletbc``. By default it is all components of the first C¹ field. ``value`` and ``slope``
have its shape, but one number serves all components.
"""

from numbers import Complex
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_type

from dolfinx_c1free.conditions import kinds
from dolfinx_c1free.conditions.support import Support, as_supports, is_zero
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.topology.domain import Domain, check_domain
from dolfinx_c1free.topology.entities import facets_of_any_rank
from dolfinx_c1free.topology.selection import names_groups, select_points

__all__ = [
    "Support",
    "clamped",
    "guided",
    "hinge",
    "obstacle",
    "periodic",
    "point_support",
    "simply_supported",
    "support_facets",
]


def clamped(
    where: Any = None,
    *,
    value: Any = None,
    slope: Any = None,
    direction: Any = None,
    space: Any = None,
) -> Support:
    """Hold the deflection and the slope across the edges.

    Args:
        where: The edges; by default the whole boundary.
        value: The deflection: a number, Constant, Function or UFL expression. Zero by default.
        slope: The derivative along the outward normal; by default that of `value`.
        direction: For a vector field on triangles, a vector d of numbers or UFL expressions. Only
            d·∂u/∂ν = 0 is then held of the slope, and `value` must be uniform.
        space: The field or component.

    Example:
        >>> w = c1free.solve(a, None, [c1free.clamped(west, value=1.0, slope=0.25)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.75]
    """
    value, slope = _data(value, "value"), _data(slope, "slope")
    where, space = _copied(where), _space(space)
    if direction is None:
        return kinds.Clamped(where=where, value=value, slope=slope, space=space)
    direction = _direction(direction, value, slope)
    return kinds.DirectedClamp(
        where=where, value=value, slope=slope, direction=direction, space=space
    )


def simply_supported(
    where: Any = None,
    *,
    value: Any = None,
    curved: bool | None = None,
    direction: Any = None,
    space: Any = None,
) -> Support:
    """Hold the deflection, and leave the plate free to turn about the edges.

    Args:
        where: The edges; by default the whole boundary.
        value: The deflection: a number, Constant, Function or UFL expression. Zero by default.
        curved: ``True`` if straight edges stand for a curve. The deflection is then held at their
            vertices alone, since a polygon held all along is far stiffer than the curve.
            ``False`` if the polygon is meant. Left unsaid, shallow corners draw a warning.
        direction: For a vector field u on triangles, a vector d of numbers or UFL expressions. Only
            u·d / ‖d‖ is then held, and `value` is that scalar.
        space: The field or component.

    Example:
        >>> w = c1free.solve(a, L, [c1free.simply_supported()])
        >>> print(c1free.evaluate(w, [(0.5, 0.5)]).round(6))
        [0.004062]
    """
    value, curved, space = _data(value, "value"), _choice(curved), _space(space)
    if direction is None:
        return kinds.SimplySupported(where=_copied(where), value=value, curved=curved, space=space)
    if curved or isinstance(value, np.ndarray) or len(getattr(value, "ufl_shape", ())):
        raise C1FreeError(
            "With a direction, simply_supported takes no curved=True, and a scalar `value`: the "
            "displacement along that direction."
        )
    direction = _direction(direction)
    return kinds.DirectedSupport(
        where=_copied(where), value=value, direction=direction, space=space
    )


def guided(
    where: Any = None, *, slope: Any = None, curved: bool | None = None, space: Any = None
) -> Support:
    """Hold the slope across the edges and leave the deflection free, as on a line of symmetry.

    Args:
        where: The edges; by default the whole boundary.
        slope: The derivative along the outward normal. Zero by default.
        curved: ``True`` if straight edges stand for a curve. Where they turn by less than 35°, the
            slope is then held along the curve's normal alone, and not along both edges' normals.
            The error is of first order in the length of the edges.
            ``False`` if the polygon is meant. Left unsaid, shallow corners draw a warning.
        space: The field or component.

    Example:
        >>> w = c1free.solve(a, L, [c1free.clamped(west), c1free.guided(east)])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.041667]
    """
    slope, curved, space = _data(slope, "slope"), _choice(curved), _space(space)
    return kinds.Guided(where=_copied(where), slope=slope, curved=curved, space=space)


def point_support(points: Any, *, value: Any = None, space: Any = None) -> Support:
    """Hold the deflection at points, as columns do.

    Args:
        points: One point or several, anywhere on the plate. Every rank passes the same ones.
            Or ``(mesh_data, names)`` for physical groups of points, which makes this collective.
            Or a Constant with their coordinates, which each solve reads again.
        value: The deflection: a number, one number for each point, a Constant, a Function or a
            UFL expression. Zero by default.
        space: The field or component.

    Example:
        >>> columns = c1free.point_support([(0, 0), (1, 0), (0, 1)], value=[0, 1, 2])
        >>> w = c1free.solve(a, None, [columns])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [2.]
    """
    position = points if isinstance(points, fem.Constant) else None
    if position is not None:
        points = narrowed(position.value)
    elif _holds_ufl(points):
        raise C1FreeError("point_support got UFL among its points. Pass numbers, or one Constant.")
    elif names_groups(points):
        points = select_points(points[0].mesh, points)
    elif isinstance(points, list | tuple) and {np.shape(point) for point in points} == {(2,), (3,)}:
        points = [[*point, 0.0][:3] for point in points]
    positions = _numbers(points, "points")
    if positions.ndim > 2 or (positions.ndim == 2 and positions.shape[1] not in (1, 2, 3)):
        raise C1FreeError(
            f"point_support got points of shape {positions.shape}. "
            "Pass each point as a row of its coordinates."
        )
    return kinds.PointSupport(
        points=positions if position is None else points,
        position=position,
        value=_data(value, "value"),
        space=_space(space),
    )


def _holds_ufl(given: Any) -> bool:
    is_list = isinstance(given, list | tuple)
    return any(map(_holds_ufl, given)) if is_list else isinstance(given, ufl.core.expr.Expr)


def periodic(shift: npt.ArrayLike, phase: float | fem.Constant = 0) -> Support:
    """Make every field at x equal to itself at x + shift, with its slope if it is C¹.

    Give one for each direction. The two faces must be meshed alike. They are then no part of "the
    whole boundary" of the other supports.

    Args:
        shift: From a point on one face to its image on the other. On a beam, a number will do.
        phase: For a Bloch wave, k·shift: a field at x + shift is exp(i·phase) times itself at x.
            It is a real number, or a Constant that each solve reads. Fields are then complex.

    Example:
        >>> w = c1free.solve(a, 384 * L, [c1free.periodic((1, 0)), c1free.clamped()])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [1.]
    """
    vector = np.atleast_1d(_numbers(shift, "shift"))
    if vector.ndim != 1 or len(vector) > 3 or not vector.any():
        raise C1FreeError(f"The shift is {shift!r}. Pass one vector that is not zero, as (1, 0).")
    given = phase if isinstance(phase, fem.Constant) else _numbers(phase, "phase")
    if np.ndim(getattr(given, "value", given)):
        raise C1FreeError("The phase must be one real number, or a scalar Constant: k·shift.")
    return kinds.Periodic(shift=vector, phase=given)


def hinge(where: Any, *, stiffness: Any = 0.0, space: Any = None) -> kinds.Hinge:
    """Let the slope jump across interior edges, where the deflection stays continuous.

    Args:
        where: The edges. Here a marker selects interior ones.
        stiffness: The moment per unit length and unit jump: a number, Constant, Function or UFL
            expression.
        space: The field or component.

    Example:
        >>> joint = c1free.hinge(lambda x: np.isclose(x[0], 0.5), stiffness=1.0)
        >>> w = c1free.solve(a, L, [c1free.clamped(west), joint])
        >>> print(c1free.evaluate(w, [(1, 0.5)]).round(6))
        [0.1875]
    """
    stiffness = _data(stiffness, "stiffness")
    if where is None:
        raise C1FreeError("hinge needs `where`. Name the interior edges that it lies on.")
    if isinstance(stiffness, np.ndarray) or len(getattr(stiffness, "ufl_shape", ())):
        raise C1FreeError("The stiffness of a hinge is not scalar. Pass one for all components.")
    if isinstance(stiffness, float | complex) and stiffness.real < 0:
        raise C1FreeError(f"The stiffness of a hinge is {stiffness}. It must not be negative.")
    return kinds.Hinge(where=_copied(where), space=_space(space), stiffness=stiffness)


def obstacle(*, lower: Any = None, upper: Any = None, space: Any = None) -> Support:
    """Keep the deflection between bounds, by frictionless contact with rigid bodies.

    It goes in the ``bcs`` of a `NonlinearProblem`. The bounds hold at the nodes of the space, but
    for those that a support holds. The contact force is its entry of `results.reactions`.

    Args:
        lower: The least deflection: a number, Constant, Function or UFL expression. Where there
            is no obstacle, let the expression be infinite.
        upper: The greatest.
        space: The field or component.

    Example:
        >>> w = fem.Function(W)
        >>> bcs = [c1free.clamped(west), c1free.obstacle(upper=1 / 16)]
        >>> with c1free.NonlinearProblem(ufl.action(a, w) - L, w, bcs) as problem:
        ...     w = problem.solve()
        ...     print(c1free.results.reactions(problem).supports.round(6))
        [0.8125 0.1875]
    """
    if lower is None and upper is None:
        raise C1FreeError("The obstacle has no bound. Give it `lower`, `upper` or both.")
    lower, upper = (
        None if isinstance(given, float) and given == absent else _data(given, name)
        for given, absent, name in ((lower, -np.inf, "lower bound"), (upper, np.inf, "upper bound"))
    )
    return kinds.Obstacle(space=_space(space), lower=lower, upper=upper)


def support_facets(support: Support, mesh: Mesh) -> npt.NDArray[np.int32]:
    """The owned and ghost facets that a support acts on, in order. Collective."""
    check_domain(Domain(mesh))
    (support,) = as_supports([support])
    if isinstance(support, fem.DirichletBC):
        return _covered_facets(support, mesh)
    return support.select(mesh)


def _covered_facets(bc: fem.DirichletBC, mesh: Mesh) -> npt.NDArray[np.int32]:
    """The facets at all of whose nodes a DirichletBC holds some component."""
    topology, dofmap, dim = mesh.topology, bc.function_space.dofmap, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    held = np.isin(
        dofmap.map() if callable(getattr(dofmap, "map", None)) else dofmap.list,
        bc.dof_indices()[0] // dofmap.bs,
    )
    closure = [dofmap.dof_layout.entity_closure_dofs(dim - 1, f) for f in range(dim + 1)]
    covered = facets[held[:, np.array(closure, dtype=int)].all(axis=2) & bool(closure[0])]
    return facets_of_any_rank(mesh, covered)


def _direction(direction: Any, value: Any = None, slope: Any = None) -> Any:
    """A direction as a UFL vector. A clamp's rows have no target, so its edge must not turn."""
    direction = _data(direction, "direction")
    if isinstance(direction, np.ndarray):
        direction = ufl.as_tensor(direction.tolist())
    if len(getattr(direction, "ufl_shape", ())) != 1:
        raise C1FreeError(
            "The support's direction is zero or not a vector. Pass one, as (0, 0, 1)."
        )
    varying = ufl.Coefficient, ufl.classes.GeometricQuantity
    if not is_zero(slope) or (
        isinstance(value, ufl.core.expr.Expr) and extract_type(value, varying)
    ):
        raise C1FreeError(
            "An edge that is clamped in one direction, as a shell's is, can be shifted but not "
            "turned. Leave out `slope`, and make `value` of numbers or Constants."
        )
    return direction


def _space(space: Any) -> Any:
    if not isinstance(space, fem.FunctionSpace | None):
        raise C1FreeError(
            f"The support's space is of type {type(space).__name__}. Pass the FunctionSpace of a "
            "field, or a part of it such as W.sub(0)."
        )
    return space


def _copied(where: Any) -> Any:
    # It differs between ranks, so it is checked later, when an error can be raised on all of them.
    return where.copy() if isinstance(where, list | np.ndarray) else where


def _choice(curved: Any) -> bool | None:
    if curved is not None and not isinstance(curved, bool | np.bool_):
        raise C1FreeError(f"curved is {curved!r}. Pass True, False or None.")
    return None if curved is None else bool(curved)


def _numbers(data: Any, name: str, real: bool = True) -> npt.NDArray:
    try:
        array = narrowed(np.asarray(data))
        dtype = float if real or array.dtype.kind != "c" else complex
        array = array.astype(dtype, casting="same_kind")
    except (TypeError, ValueError):
        raise C1FreeError(
            f"The support's {name} must be {'real ' * real}numbers, in rows of equal length."
        ) from None
    if not np.isfinite(array).all():
        raise C1FreeError(f"The support's {name} must be finite, not NaN or infinite.")
    array.flags.writeable = False
    return array


def _data(data: Any, name: str) -> Any:
    """Checked data, as None, a number, a read-only array or a UFL expression."""
    if data is None:
        return None
    if isinstance(data, ufl.core.expr.Expr):
        if data.ufl_free_indices:
            raise C1FreeError(
                f"The support's {name} is not scalar, nor a vector: it has "
                f"{len(data.ufl_free_indices)} free indices. Use ufl.as_tensor."
            )
        if extract_arguments(data):
            raise C1FreeError(
                f"The support's {name} contains a trial or test function. Pass known data."
            )
        return 0.0 if isinstance(data, ufl.classes.Zero) else data
    if isinstance(data, Complex) or (isinstance(data, np.ndarray) and data.ndim == 0):
        return _numbers(data, name, real=False).item()
    if isinstance(data, list | tuple) and any(
        isinstance(part, ufl.core.expr.Expr) for part in data
    ):
        return _data(ufl.as_vector(data), name)
    if isinstance(data, list | tuple | np.ndarray):
        return _numbers(data, name, real=False)
    raise C1FreeError(
        f"The support's {name} is of type {type(data).__name__}. Pass a number, "
        "a Constant, a Function, or a UFL expression in ufl.SpatialCoordinate(mesh)."
    )
