"""The cells that meet at an edge, and what each of them sees of the others."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_c1free.conditions.periodic import Periodicity
from dolfinx_c1free.errors import failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import require_real
from dolfinx_c1free.geometry.boundary import Neighbours
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.parallel.scalars import common
from dolfinx_c1free.spaces.nodes import lagrange_nodes
from dolfinx_c1free.spaces.product import ProductSpace

# Edges are sampled this share of the way to the cell's centre, so that a conditional takes that
# cell's branch. A choice, far above round-off.
_INSIDE = 1e-8
# The sign of an edge's vector along this tells which way it runs. It is no axis or diagonal.
OBLIQUE = np.array([1, np.pi, np.e**2])


class Inputs:
    """The values that the Functions and Constants of an expression had when it was sampled."""

    def __init__(self, expression: Any) -> None:
        terminals = () if expression is None else traverse_unique_terminals(expression)
        self._terminals = [t for t in terminals if isinstance(t, fem.Function | fem.Constant)]
        self.renew()

    def renew(self) -> None:
        """Take their present values."""
        self._values = [*map(np.array, self._present())]

    def changed(self, comm: MPI.Comm) -> bool:
        """Whether they have others by now. Collective."""
        return comm.allreduce(not all(map(np.array_equal, self._present(), self._values)), MPI.LOR)

    def _present(self) -> list[Array]:
        return [t.x.array if isinstance(t, fem.Function) else t.value for t in self._terminals]


class Partners(Neighbours):
    """Gives each row one partner: the row of least id among the others with its key. Collective.

    Attributes:
        leads: Whether a row has the least id of all with its key, and so is the others' partner.
    """

    def __init__(self, comm: MPI.Comm, keys: npt.NDArray, ids: npt.NDArray) -> None:
        super().__init__(comm, keys)
        others, least = self.others(ids), np.full(len(keys), np.iinfo(np.int64).max)
        np.minimum.at(least, self.rows, others)
        self.leads, self._chosen = ids < least, others == least[self.rows]

    def partner(self, values: npt.NDArray) -> npt.NDArray:
        """For each row, the value of its partner. If it has none, its own."""
        found = values.copy()
        found[self.rows[self._chosen]] = self.others(values)[self._chosen]
        return found


class EdgeSides:
    """The marked edges of each triangle, paired with those across them or across a seam.

    Collective. It needs no ghost cells.

    Attributes:
        cells: The cell of each side.
        facets: The edge's number in that cell.
        ids: A global number for each side.
        ends: The coordinates of its two vertices.
        signs: 1 or −1, which make all sides of an edge run the same way.
        pairs: Of the sides of each edge.
    """

    def __init__(self, geometry: Geometry, periodicity: Periodicity, marked: npt.NDArray) -> None:
        self._geometry, (cells, self.facets) = geometry, np.nonzero(marked)
        self.cells, cell = cells.astype(np.int32), geometry.simplex
        self.ids = 3 * global_indices(geometry.cell_map)[cells] + self.facets
        # The sides share the node at the edge's middle, and the edge's vector.
        nodes = periodicity.glued(lagrange_nodes(geometry, 2), cell.lagrange(2))
        self.pairs = Partners(geometry.comm, nodes.ids[nodes.of_cells[:, 3:][marked]], self.ids)
        self.ends = geometry.corners[cells[:, None], cell.facets[self.facets]]
        self.signs = np.where((self.ends[:, 1] - self.ends[:, 0]) @ OBLIQUE < 0, -1, 1)
        self._kept: dict[tuple[Any, bytes], tuple[Inputs, Array]] = {}

    @property
    def lengths(self) -> Array:
        """From end to end."""
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)

    def points(self, facet: int, positions: Array) -> Array:
        """The reference points at positions from 0 to 1 along an edge."""
        start, end = self._geometry.simplex.corners[self._geometry.simplex.facets[facet]]
        return start + positions[:, None] * (end - start)

    def sample(
        self, expression: Any, positions: Array, what: str = "The shell", real: bool = True
    ) -> Array:
        """An expression's limit from inside each side, shape (sides, positions, ...).

        Unless it must be `real`, it is complex on all ranks if it is on any.
        """
        geometry, shape = self._geometry, (len(self.cells), len(positions), *expression.ufl_shape)
        values = np.empty(shape, float if real else complex)
        with failing_together(geometry.comm, f"{what} cannot be evaluated on its edges"):
            tabulate = Tabulator(expression, geometry.mesh, geometry.axes)
            for facet in np.unique(self.facets).tolist():
                on_edge, own = self.points(facet, positions), self.facets == facet
                points = np.vstack([on_edge + n * _INSIDE * (1 / 3 - on_edge) for n in (1, 2)])
                found = tabulate(self.cells[own], points, facet)
                near, far = np.split(require_real(found, what) if real else found, 2, axis=1)
                values[own] = 2 * near - far
        return values if real else common(geometry.comm, values)

    def kept(self, expression: Any, positions: Array) -> Array:
        """As `sample`, which is repeated only when the expression's inputs have changed."""
        key = expression, positions.tobytes()
        if key not in self._kept or self._kept[key][0].changed(self._geometry.comm):
            self._kept[key] = Inputs(expression), self.sample(expression, positions)
        return self._kept[key][1]

    def tables(
        self, space: ProductSpace, components: Sequence[int], positions: Array
    ) -> Iterator[tuple[npt.NDArray, int, Array]]:
        """Tables of w, and of its derivatives along the edge's vector and into the cell.

        Yields:
            Sides that share a table, their facet, and that table. Its shape is (positions,
            components, 3, width).
        """
        cell, slots = self._geometry.simplex, [(k, jet) for k in components for jet in range(3)]
        for facet in np.unique(self.facets).tolist():
            own = np.flatnonzero(self.facets == facet)
            for basis in space.bases(slots, self.cells[own], self.points(facet, positions)):
                steps = np.eye(3)
                steps[1:, 1:] = edge_steps(basis.corners, cell.facets[facet])
                table = basis.table.reshape(len(positions), len(components), 3, space.width)
                yield own[basis.rows], facet, steps @ table

    def across(self, values: Array) -> Array:
        """The partner's samples, at positions symmetric about 1/2. On the boundary, the own."""
        return self.aligned(self.pairs.partner(self.aligned(values)))

    def jumps(self, values: Array) -> Array:
        """The largest jump of samples across each side, beside the larger of the two values."""
        own, other = (
            v.reshape(*v.shape[:2], prod(v.shape[2:])) for v in (values, self.across(values))
        )
        jump, *sizes = np.linalg.norm([own - other, own, other], axis=3)
        return (jump / np.maximum(np.maximum(*sizes), np.finfo(float).tiny)).max(axis=1)

    def aligned(self, values: Array) -> Array:
        """Values along the sides, reversed where a side runs against its edge."""
        values = values.copy()
        values[self.signs < 0] = values[self.signs < 0, ::-1]
        return values


def edge_steps(corners: Array, ends: npt.NDArray) -> Array:
    """The vectors along an edge of a triangle, and from the edge's middle to the third vertex."""
    start, end = corners[ends]
    return np.array([end - start, corners.sum(axis=0) - 1.5 * (start + end)])


class EdgeSlopes:
    """A spline's derivatives on both sides of some edges, at the nodes of θ. Collective.

    There are four at a node: along the edge and into the cell, and the same two in the partner's
    cell. All come from the values of the side's own cell, and all edges run as `signs` has them.

    Attributes:
        positions: Of the nodes along the edge, rising from 0 to 1.
        places: For each facet, their numbers in the cell.
        nodes: Their global numbers, shape (sides, positions).
        groups: Sides that share a table, each with that table, shape (positions, 4, width).
        matrices: They take a table's values to the derivatives, shape (sides, positions, 4, 4).
    """

    def __init__(self, space: ProductSpace, k: int, sides: EdgeSides) -> None:
        spline = space.splines[k]
        element, order = (
            space.geometry.simplex.lagrange(spline.degree - 1),
            np.arange(spline.degree),
        )
        order[1:] = np.roll(order[1:], -1)
        self.places = np.array(element.entity_closure_dofs[1])[:, order]
        self.positions, self.groups = element.points[self.places[2], 0], []
        at = spline.rotations.of_cells[sides.cells[:, None], self.places[sides.facets]]
        self.nodes, split = spline.rotations.ids[at], (k, "across") in space.columns

        # Both cells see a node's two unknowns through a matrix, which unit states bring out.
        units = np.zeros((2, space.layout.size))
        units[[0, 1], space.dofs(k, "rotation")] = 1
        seen = np.empty((*at.shape, 4, 2))
        for rows, facet, own in sides.tables(space, [k], self.positions):
            table = np.concatenate([own[:, 0, 1:], np.zeros_like(own[:, 0, 1:])], axis=1)
            for axis in range(2) if split else ():
                columns = space.columns[k, "across"].start + 2 * (facet * len(order) + order) + axis
                table[np.arange(len(order)), 2 + axis, columns] = 1
            values = space.unknowns.evaluate(sides.cells[rows], table, None, units)
            seen[rows] = np.moveaxis(values, 0, -1)
            self.groups.append((rows, table))

        self.matrices = np.zeros((*at.shape, 4, 4))
        self.matrices[..., 0, 0], self.matrices[..., 1, 1] = sides.signs[:, None], 1
        partners = sides.across(self.matrices[..., :2, :2] @ seen[..., :2, :])
        paired = (sides.pairs.counts > 0) & split
        self.matrices[paired, :, 2:, 2:] = partners[paired] @ np.linalg.inv(seen[paired, :, 2:])
