"""The kinds of component, and the values that a cell sees of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array, Simplex
from dolfinx_c1free.spaces.nodes import Nodes
from dolfinx_c1free.spaces.tables import spline_jets

Mask = npt.NDArray[np.bool_]


class Group(NamedTuple):
    """Unknowns of one kind.

    Attributes:
        nodes: Where they sit, with each cell's in the order that its map has them.
        fixed: Which are held, shape (nodes, unknowns at a node).
        scale: What a cell multiplies them by.
    """

    nodes: Nodes
    fixed: Mask
    scale: float = 1.0


class Frames(NamedTuple):
    """The axes that the unknowns of θ are held in, at the nodes where supports act.

    Attributes:
        nodes: Those nodes, owned and ghost.
        axes: Orthonormal columns, so that θ = axes @ unknowns. Shape (nodes, dim, dim).
        fixed: Which unknowns are held, shape (nodes, dim).
        homogeneous: Those among them that supports without data hold.
    """

    nodes: npt.NDArray[np.intp]
    axes: Array
    fixed: Mask
    homogeneous: Mask


class JacobianCorrections(NamedTuple):
    """What is added to the Jacobian at some vertices of curved cells, before θ is pulled back.

    Two polynomial arcs meet with a tiny kink. The changes give both the same tangent.
    """

    cells: npt.NDArray[np.intp]
    vertices: npt.NDArray[np.intp]
    changes: Array


class TangentPlanes(NamedTuple):
    """On a surface, the planes that θ lies in. They stand in for the mesh's axes at each node.

    Attributes:
        axes: An orthonormal pair F at each owned and ghost node, shape (nodes, 3, 2).
        jacobians: Fᵀ ∂x/∂ξ at the nodes that each cell lists, shape (cells, nodes, 2, 2). For a
            node across a crease, the cell is first turned about the crease into its neighbour.
    """

    axes: Array
    jacobians: Array


@dataclass(frozen=True)
class Spline:
    """A C¹ function, by θ = ∇w at the nodes of one degree less and w at the vertices.

    A cell's values are θ pulled back at each node, w at the vertices, Argyris's Hessians, and
    the neighbours' θ on its hinges.

    Attributes:
        degree: Of w.
        rotations: The nodes of θ. With hinges, each cell also has those across each facet.
        vertices: The nodes of w, or None for the rotation alone.
        frames: The axes of θ at supported nodes.
        corrections: To the Jacobians that θ is pulled back with.
        held: Whether w is held at each of its nodes.
        kinked: Whether the slope may jump across each facet of each cell.
        planes: None, but on a surface.
    """

    degree: int
    rotations: Nodes
    vertices: Nodes | None
    frames: Frames
    corrections: JacobianCorrections
    held: Mask
    kinked: Mask
    argyris: bool
    planes: TangentPlanes | None = None

    def groups(self, geometry: Geometry, span: float) -> dict[str, Group]:
        """Its unknowns by name. That for w is w over the span, so that it has the size of θ."""
        cell, rotations = geometry.simplex, self.rotations
        points = cell.lagrange(self.degree - 1).points
        fixed = np.zeros((rotations.count, cell.dim), dtype=bool)
        fixed[self.frames.nodes] = self.frames.fixed
        own, across = np.split(rotations.of_cells, [len(points)], axis=1)
        own = geometry.in_map_order(own, points)
        groups = {"rotation": Group(rotations._replace(of_cells=own), fixed)}
        nodes = self.vertices or Nodes(geometry.comm, geometry.vertex_map, geometry.cell_vertices)
        nodes = nodes._replace(of_cells=geometry.in_map_order(nodes.of_cells, cell.corners))
        if self.vertices:
            groups["deflection"] = Group(nodes, self.held[:, None], span)
        if self.argyris:
            groups["hessian"] = Group(nodes, np.zeros((nodes.count, len(cell.pairs)), dtype=bool))
        if across.shape[1]:
            groups["across"] = Group(rotations._replace(of_cells=across), fixed)
        return groups

    def tabulate(self, cell: Simplex, points: Array, jets: Sequence[int]) -> Array:
        """Entries of the reference jet from θ and w, shape (points, jets, values)."""
        table = spline_jets(cell, self.degree, points, tuple(jets))
        return table if self.vertices else table[..., : -cell.dim - 1]


@dataclass(frozen=True)
class Lagrange:
    """An ordinary function, by its nodal values.

    Attributes:
        element: The scalar Basix element.
        nodes: One in all for a real field.
        held: Whether each is held.
        real: Whether it is a real field.
    """

    element: Any
    nodes: Nodes
    held: Mask
    real: bool = False

    @property
    def degree(self) -> int:
        """The polynomial degree."""
        return self.element.degree

    def groups(self, geometry: Geometry, span: float) -> dict[str, Group]:
        """Its unknowns by name."""
        ordered = geometry.in_map_order(self.nodes.of_cells, self.element.points)
        return {"value": Group(self.nodes._replace(of_cells=ordered), self.held[:, None])}

    def tabulate(self, cell: Simplex, points: Array, jets: Sequence[int]) -> Array:
        """Entries of the reference jet, shape (points, jets, values)."""
        return self.element.tabulate(cell.orders[max(jets)], points)[jets, :, :, 0].swapaxes(0, 1)


@dataclass(frozen=True)
class Companion:
    """A field that DOLFINx assembles, by its degrees of freedom. No cell has any of them.

    Attributes:
        nodes: The blocks of its dofmap.
        held: Whether each unknown is held, shape (nodes, block size).
    """

    nodes: Nodes
    held: Mask
    degree = 0

    def groups(self, geometry: Geometry, span: float) -> dict[str, Group]:
        """Its unknowns by name."""
        nowhere = np.empty((geometry.count, 0), dtype=np.int32)
        return {"value": Group(self.nodes._replace(of_cells=nowhere), self.held)}


Component = Spline | Lagrange | Companion
