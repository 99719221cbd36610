"""Hinges and rigid joints in a shell, which act on the angle α between two sides of an edge.

α is a function of three vectors: the derivative T of the displaced surface along the edge, and its
derivatives V and W into the two cells. It is taken at the nodes of θ. A hinge has the energy
½ ∫ stiffness (α − α₀)². In a linear problem α − α₀ is linearised, and a joint holds it at zero by
rows. Rows cannot follow large rotations, so in a nonlinear problem a joint is a stiff spring.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl

from dolfinx_c1free.conditions.constraints import Constraint, bending_weight
from dolfinx_c1free.conditions.kinds.hinge import Hinge
from dolfinx_c1free.conditions.kinds.sides import EdgeSides, EdgeSlopes, Inputs, edge_steps
from dolfinx_c1free.conditions.support import Support, is_zero, on_cells
from dolfinx_c1free.errors import C1FreeError, raise_together
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import cross
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Rows, Term
from dolfinx_c1free.parallel.sharing import keyed_minimum
from dolfinx_c1free.spaces.product import ProductSpace
from dolfinx_c1free.topology.entities import facets_of_any_rank

if TYPE_CHECKING:
    from dolfinx_c1free.conditions.boundary_conditions import BoundaryConditions
    from dolfinx_c1free.conditions.placing import Placement

# A joint's spring, in units of D / h for the bending stiffness D and the edge's length h. It yields
# as much as a strip of the shell that is h / 10⁶ wide.
_RIGID = 1e6
# A moment above 3 D / h would bend the shell by half a turn within a cell. It is a stiff spring
# times the error of a Newton step, and is left out of the next tangent, which it would spoil.
_TRANSIENT = 3.0
# Below this slope, α − α₀ comes from its gradient, as the difference would lose digits. Gauss's two
# points then miss by the slope's fourth power.
_SMALL, _GAUSS = 1e-3, 0.5 + np.array([-1, 1]) / 12**0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class AngleSupport(Support):
    """A support of a shell's displacement that acts on α.

    Attributes:
        rigid: Whether α stays as it is.
        tangents: The gradient of a mapped surface in the mesh's axes. None if that is the mesh.
        mirror: A fixed vector to stand for W, on edges that have only one side.
        components: Once placed, those of the displacement.
        sides: Once placed, those of its edges.
        nonlinear: Once placed, whether the problem is.
        inputs: Once placed, those of `tangents`.
        sections: The shell's form enters its bending stiffnesses here, each with its cells.
    """

    rigid: ClassVar[bool] = True
    tangents: Any = None
    mirror: Any = None
    components: range = range(0)
    sides: Any = None
    nonlinear: bool = False
    inputs: Any = None
    sections: list[tuple[Any, npt.NDArray]] = field(default_factory=list)
    _angles: WeakKeyDictionary = field(default_factory=WeakKeyDictionary)

    def place(self, placement: Placement) -> list[Self]:
        """Pair the sides."""
        return self.paired(placement, displacement(self, placement), super().place(placement))

    def paired(self, placement: Placement, components: range, placed: list[Self]) -> list[Self]:
        """The copies for each component, with what they share."""
        geometry = placement.geometry
        sides = EdgeSides(geometry, placement.periodicity, on_cells(geometry, placed))
        shared: Any = {"components": components, "sides": sides, "nonlinear": placement.nonlinear}
        shared |= {"inputs": Inputs(self.tangents), "sections": [], "_angles": WeakKeyDictionary()}
        return [replace(s, **shared) for s in placed]

    def check_unchanged(self, geometry: Geometry) -> None:
        """Springs follow a mapped surface that has changed, but rows cannot."""
        if self.acts and self.inputs.changed(geometry.comm):
            if (self.rigid and not self.nonlinear) or self.mirror is not None:
                raise C1FreeError(
                    f"The surface under {self.label} has changed since the problem was made. Make "
                    "a new problem."
                )
            self.inputs.renew()
            self._angles.clear()

    @property
    def acts(self) -> bool:
        """Whether this copy gives the rows or the spring, which join all three components."""
        resists = self.rigid or not is_zero(getattr(self, "stiffness", None))
        return resists and self.component == self.components[0]

    def angles(self, space: ProductSpace) -> Angles:
        """Its angles in a space."""
        if space not in self._angles:
            self._angles[space] = Angles(self, space)
        return self._angles[space]

    @classmethod
    def constraints(
        cls, placed: Sequence[Self], conditions: Any, space: ProductSpace
    ) -> Iterable[Constraint]:
        """α = α₀, in a linear problem."""
        yield from super().constraints(placed, conditions, space)
        for support in (s for s in placed if s.acts and s.rigid and not s.nonlinear):
            yield from support.angles(space).constraints(space)

    def springs(self, space: ProductSpace) -> list[Term]:
        """Those of a linear problem. `NonlinearSprings` has the others."""
        if not self.acts or self.rigid or self.nonlinear:
            return []
        return self.tangent(space, np.zeros(space.layout.size))

    def moduli(self, space: ProductSpace) -> Array:
        """The stiffness of its spring at each node of each side."""
        if not self.sections:
            raise C1FreeError(
                f"With large rotations, {self.label} takes its stiffness from a shell.Koiter, but "
                "the form has none. Use one, or give those edges a shell.hinge with a stiffness."
            )
        return _RIGID * self.cell_stiffness(space)

    def cell_stiffness(self, space: ProductSpace) -> Array:
        """D / h for each side, with the lesser D of it and its partner. Infinite if unknown."""
        sides, middle = self.sides, np.array([0.5])
        if not self.sections:
            return np.full((len(sides.cells), 1), np.inf)
        D = sum(cells[sides.cells, None] * sides.kept(D, middle) for D, cells in self.sections)
        return np.minimum(D, sides.across(D)) / self.angles(space).lengths[:, None]

    def tangent(self, space: ProductSpace, local: Array) -> list[Term]:
        """Its spring's part of the Jacobian at a state."""
        largest = _TRANSIENT * self.cell_stiffness(space)
        return self.angles(space).tangent(self.moduli(space), largest, local)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShellHinge(AngleSupport, Hinge):
    """The slopes may jump, and a spring resists the change of α."""

    rigid = False

    def place(self, placement: Placement) -> list[Self]:
        """Refuse a spring among three sheets, which have no one angle."""
        placed = super().place(placement)
        sides, geometry = placed[0].sides, placement.geometry
        branched = sides.ends[(sides.pairs.counts > 1) & (not is_zero(self.stiffness))].mean(axis=1)
        raise_together(
            geometry.comm,
            f"{self.label} has a stiffness at {geometry.describe(branched[0])}, where more than "
            "two sheets meet. Leave out the stiffness to let them all turn freely, or the hinge to "
            "join them rigidly."
            if len(branched)
            else None,
        )
        return placed

    def _warn_of_spring(self, placement: Placement) -> None:
        """This one is meant for a shell."""

    def moduli(self, space: ProductSpace) -> Array:
        """The mean of the stiffnesses on the two sides."""
        if self.rigid:
            return super().moduli(space)
        stiffness, positions = ufl.as_ufl(self.stiffness), self.angles(space).positions
        subject = f"The stiffness of {self.label}"
        values = self.sides.sample(stiffness, positions, subject, real=self.nonlinear)
        # A stiffness that falls to zero at a vertex may be extrapolated to just below it.
        sound = np.all((values.real >= -1e-12 * abs(values).max(initial=0)) & np.isfinite(values))
        if not space.geometry.comm.allreduce(sound, MPI.LAND):
            raise C1FreeError(f"The stiffness of {self.label} must be finite, and ≥ 0.")
        means = (values + self.sides.across(values)) / 2
        return means - np.minimum(means.real, 0)


class Joint(ShellHinge):
    """The strains may jump, but α stays as it is."""

    kind = "joint"
    rigid = True


def displacement(support: Support, placement: Placement) -> range:
    """The components that a shell's support acts on."""
    components, shape = placement.components(support)
    if shape != (3,) or placement.geometry.dim != 2:
        raise C1FreeError(
            f"{support.label} is a shell's, but its field has shape {shape}. Name the "
            "displacement with `space`."
        )
    return components


def crease_supports(placement: Placement, creases: npt.NDArray[np.bool_]) -> list[Joint]:
    """A joint for each C¹ field of three components, on the creases that no hinge of it names."""
    geometry, joints = placement.geometry, []
    vectors = (each.components for each in placement.fields if each.shape == (3,))
    for own in (components for components in vectors if components[0] in placement.splines):
        hinges = (s for s in placement.placed if isinstance(s, Hinge) and s.component in own)
        marked = creases & ~on_cells(geometry, hinges)
        if geometry.comm.allreduce(marked.any(), op=MPI.LOR):
            facets = facets_of_any_rank(geometry.mesh, geometry.cell_facets[marked])
            joint = Joint(where=None, index=-1, label="a fold", facets=facets)
            joints += joint.paired(placement, own, [replace(joint, component=k) for k in own])
    return joints


class Angles:
    """α at the nodes of a support's edges. Each side takes it with the side that leads. Collective.

    Attributes:
        positions: Of the nodes along an edge.
        lengths: Of each side, on the surface.
    """

    def __init__(self, support: AngleSupport, space: ProductSpace) -> None:
        sides, components = support.sides, support.components
        self._sides, self._components, self._unknowns = sides, components, space.unknowns
        slopes = [EdgeSlopes(space, k, sides) for k in components]
        self.positions, self._nodes = slopes[0].positions, slopes[0].nodes
        self._one_sided = support.mirror is not None
        self._counted = ~sides.pairs.leads | self._one_sided
        # T, V and W of the surface at rest, shape (sides, nodes, 3, 3).
        own = _rest_vectors(support, space, slopes[0])
        other = sides.across(own)[:, :, 1:]
        other[:] = support.mirror if self._one_sided else other
        self.rest = np.concatenate([own, other], axis=2)
        # From a table's values to those vectors of the displacement.
        B = np.zeros((*self._nodes.shape, 3, 3, 3, 4))
        for i, each in enumerate(slopes):
            B[:, :, :, i, i] = each.matrices[:, :, [0, 1, 3]]
        self.B = B.reshape(*self._nodes.shape, 9, 12)
        self._groups = [
            (rows, np.concatenate([table for _, table in group], axis=1))
            for group in zip(*(each.groups for each in slopes), strict=True)
            if len(rows := group[0][0][self._counted[group[0][0]]])
        ]
        # The nodes are those of Lobatto's rule, whose weights go as 1 / Pₙ₋₁².
        count = len(self.positions)
        rule = np.polynomial.Legendre.basis(count - 1)(2 * self.positions - 1) ** -2.0
        self.weights = rule / rule.sum() * np.linalg.norm(own[:, :, 0], axis=2)
        self.lengths = self.weights.sum(axis=1)

    def constraints(self, space: ProductSpace) -> Iterator[Constraint]:
        """The linearised α − α₀ = 0. At a vertex, one row for each pair of θ's nodes."""
        sides, (first, *others) = self._sides, self._components
        own, other = self._nodes, sides.across(self._nodes)
        keys = (np.minimum(own, other) << 32) + np.maximum(own, other)
        claims = np.where(self._counted, sides.ids, np.iinfo(np.int64).max).repeat(own.shape[1])
        kept = keyed_minimum(space.geometry.comm, keys.ravel(), claims) == claims
        # Where a joint ends inside a sheet, its two sides are one.
        kept = kept.reshape(own.shape) & ((own != other) | self._one_sided)
        gradient = angle_gradient(self.rest)
        # In the mesh's lengths, to have the size of θ.
        scales = kept * (self.lengths / sides.lengths)[:, None]
        M = scales[..., None, None] * gradient.reshape(*own.shape, 1, 9) @ self.B
        shares = (gradient[:, :, 1] ** 2).sum(axis=1)
        for rows, table in self._groups:
            cells = sides.cells[rows]
            weight = partial(mixed_weight, bending_weight(space, first, cells), shares[rows])
            yield Constraint("joint", first, Rows(cells, table, M[rows]), weight, tuple(others))

    def moved(self, local: Array) -> Iterator[tuple[npt.NDArray, Array, Array, Array]]:
        """For each group: its sides, its table, the displaced T, V and W, and α − α₀."""
        for rows, table in self._groups:
            rest, cells = self.rest[rows], self._sides.cells[rows]
            slopes = self._unknowns.evaluate(cells, table, self.B[rows], local).reshape(rest.shape)
            before, after = _angle(np.array([rest, rest + slopes]))
            large = (after - before + np.pi) % (2 * np.pi) - np.pi
            rates = angle_gradient(rest + np.multiply.outer(_GAUSS, slopes)).sum(axis=0)
            is_small = (_dot(slopes, slopes) < _SMALL**2 * _dot(rest, rest)).all(axis=(2, 3))
            change = np.where(is_small, (rates * slopes).sum(axis=(2, 3)) / 2, large)
            yield rows, table, rest + slopes, change

    def add_forces(self, moduli: Array, local: Array, forces: Array) -> None:
        """Add the gradient of the spring's energy at a state. Both vectors have their ghosts."""
        for rows, table, vectors, change in self.moved(local):
            moments = (moduli * self.weights)[rows] * change
            values = moments[..., None, None] * angle_gradient(vectors)
            self._unknowns.integrate(self._sides.cells[rows], table, self.B[rows], values, forces)

    def work(self, local: Array, virtual: Array, linear: bool) -> Array:
        """At each node of each side, that of a unit spring's forces at a state in another."""
        work = np.zeros(self.weights.shape, np.result_type(local, virtual))
        for rows, table, vectors, change in self.moved(0 * local.real if linear else local):
            where, gradient = (
                (self._sides.cells[rows], table, self.B[rows]),
                angle_gradient(vectors),
            )
            slopes = (self._unknowns.evaluate(*where, x) for x in (local, virtual))
            turn, virtual_turn = (
                (gradient * s.reshape(gradient.shape)).sum((2, 3)) for s in slopes
            )
            work[rows] = self.weights[rows] * (turn if linear else change) * virtual_turn.conj()
        return work

    def tangent(self, moduli: Array, largest: Array, local: Array) -> list[Term]:
        """The Hessian of that energy: stiffness (∇α ∇αᵀ + (α − α₀) ∇∇α).

        The second term is left out where the moment is above `largest`.
        """
        terms = []
        for rows, table, vectors, change in self.moved(local):
            gradient, B = angle_gradient(vectors).reshape(*change.shape, 9, 1), self.B[rows]
            H = gradient * gradient.swapaxes(2, 3)
            change[np.abs(moduli[rows] * change) > largest[rows]] = 0
            H += change[..., None, None] * angle_hessian(vectors)
            D = (moduli * self.weights)[rows, :, None, None] * (B.swapaxes(2, 3) @ H @ B)
            terms.append(Term(self._sides.cells[rows], table, (D + D.swapaxes(2, 3)) / 2, table))
        return terms


class NonlinearSprings:
    """The springs on α in a nonlinear problem. Its methods take a state with its ghosts."""

    def __init__(self, conditions: BoundaryConditions, space: ProductSpace) -> None:
        supports = (s for s in conditions.placed if isinstance(s, AngleSupport))
        self._supports, self._space = [s for s in supports if s.acts and s.nonlinear], space

    def __bool__(self) -> bool:
        """Whether there are any."""
        return bool(self._supports)

    def forces(self, local: Array) -> Array:
        """Their part of the residual, on the owned unknowns. Collective."""
        space, forces = self._space, np.zeros_like(local)
        for support in self._supports:
            support.angles(space).add_forces(support.moduli(space), local, forces)
        return space.layout.sum_to_owners(forces)

    def tangent(self, local: Array) -> list[Term]:
        """Their part of the Jacobian. Collective."""
        return [term for s in self._supports for term in s.tangent(self._space, local)]


def mixed_weight(weight: Any, shares: Array, *magnitudes: Array) -> Array:
    """The weight of rows on several components, which have these shares in each cell's rows."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    return weight(sum(share * sizes for share, sizes in zip(shares.T, magnitudes, strict=True)))


def _rest_vectors(support: AngleSupport, space: ProductSpace, slopes: EdgeSlopes) -> Array:
    """T and V of the undisplaced surface, shape (sides, nodes, 2, 3)."""
    geometry, sides, cell = space.geometry, support.sides, space.geometry.simplex
    spline = space.splines[support.component]
    points = cell.lagrange(spline.degree - 1).points[slopes.places[sides.facets]]
    J = geometry.tangents_at(sides.cells, points) + np.zeros((*points.shape[:2], 1, 1))
    if J.shape[2] == 2:
        # The Jacobians that θ is pulled back with.
        changes = np.zeros((geometry.count, 3, 2, 2))
        np.add.at(changes, spline.corrections[:2], spline.corrections.changes)
        J[:, [0, -1]] += changes[sides.cells[:, None], cell.facets[sides.facets]]
        mapped = support.tangents is not None
        J = (sides.sample(support.tangents, slopes.positions) if mapped else geometry.axes) @ J
    steps = np.array([edge_steps(cell.corners, ends) for ends in cell.facets])[sides.facets]
    steps[:, 0] *= sides.signs[:, None]
    return steps[:, None] @ J.swapaxes(2, 3)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1, keepdims=True)


def _angle(vectors: Array) -> Array:
    """α, from V to W about T. Those are the rows of the last two axes."""
    T, V, W = (vectors[..., i, :] for i in range(3))
    m, n = cross(T, V), cross(T, W)
    return np.arctan2(np.sqrt(_dot(T, T)) * _dot(m, W), _dot(m, n))[..., 0]


def angle_gradient(vectors: Array) -> Array:
    """Its derivatives by T, V and W. Each side turns by its lift over its distance from T."""
    T, V, W = (vectors[..., i, :] for i in range(3))
    m, n, square = cross(T, V), cross(T, W), _dot(T, T)
    by_V, by_W = -np.sqrt(square) * m / _dot(m, m), np.sqrt(square) * n / _dot(n, n)
    return np.stack([-(_dot(T, V) * by_V + _dot(T, W) * by_W) / square, by_V, by_W], axis=-2)


def angle_hessian(vectors: Array) -> Array:
    """Its second derivatives, shape (..., 9, 9), by complex steps: exact but for round-off."""
    step = 1e-30 * np.abs(vectors).max()
    stepped = vectors[..., None, :, :] + 1j * step * np.eye(9).reshape(9, 3, 3)
    return angle_gradient(stepped).imag.reshape(*vectors.shape[:-2], 9, 9) / step
