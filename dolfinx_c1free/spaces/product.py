"""The unknowns of all components together."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.linalg.layout import Layout
from dolfinx_c1free.linalg.unknowns import Unknowns, Vectors
from dolfinx_c1free.spaces.components import Companion, Component, Spline
from dolfinx_c1free.spaces.tables import modal_quadrature

# A component, and a position in its jet.
Slot = tuple[int, int]
# A component, and the name of a group of its unknowns.
Name = tuple[int, str]


class Basis(NamedTuple):
    """The basis functions at some points, in a group of cells that share one table.

    Attributes:
        rows: The group's positions among the cells that were asked for.
        cells: Its cells.
        table: Gives the slots from a cell's values, shape (points, slots, width). Derivatives are
            by reference coordinates, the same that the geometry's Jacobians refer to.
        corners: The cells' vertices in those coordinates. So (corners[b] - corners[a]) · ∇ is the
            derivative along the edge from vertex a to vertex b.
    """

    rows: npt.NDArray[np.intp]
    cells: npt.NDArray[np.int32]
    table: Array
    corners: Array


class ProductSpace:
    """The numbering of the unknowns, and the tables that give jets from them. Collective.

    A state is the array of a rank's owned unknowns. A local state has the ghosts' too.

    Attributes:
        span: A rough distance between supports.
        groups: The unknowns by component and name.
        columns: Where each group is among a cell's values.
        width: The number of a cell's values.
        splines: The C¹ components, by their numbers.
    """

    def __init__(self, geometry: Geometry, components: Sequence[Component], span: float) -> None:
        self.geometry, self.components, self.span = geometry, components, span
        self.splines = {k: c for k, c in enumerate(components) if isinstance(c, Spline)}
        self.groups = {
            (k, name): group
            for k, component in enumerate(components)
            for name, group in component.groups(geometry, span).items()
        }
        # The nodes across a hinge are those of θ, and bring no unknowns of their own.
        own = {name: group for name, group in self.groups.items() if name[1] != "across"}
        kinds = [(group.nodes.index_map, group.fixed.shape[1]) for group in own.values()]
        self.layout = Layout(geometry.comm, kinds)
        self._firsts = dict(zip(own, self.layout.firsts, strict=True))
        self._firsts |= {(k, "across"): self._firsts[k, "rotation"] for k in self.splines}

        self.columns: dict[Name, slice] = {}
        self.width = 0
        for name, (nodes, held, _) in self.groups.items():
            stop = self.width + nodes.of_cells.shape[1] * held.shape[1]
            self.columns[name], self.width = slice(self.width, stop), stop
        dofs, scales = np.empty((geometry.count, self.width), np.int32), np.empty(self.width)
        fixed = np.zeros(self.layout.size, dtype=bool)
        for name, (nodes, held, scale) in self.groups.items():
            firsts, size = self._firsts[name], held.shape[1]
            in_cells = firsts[nodes.of_cells]
            for i in range(size):
                np.add(in_cells, i, out=dofs[:, self.columns[name]][:, i::size])
                fixed[firsts[held[:, i]] + i] = True
            scales[self.columns[name]] = scale
        self.unknowns = Unknowns(
            self.layout,
            dofs,
            fixed,
            self._vertices(),
            geometry.centres,
            self._vectors() if self.splines else None,
            scales,
        )
        self._tables: dict[Any, Array] = {}

    def _vertices(self) -> npt.NDArray[np.int32]:
        """Each cell's vertices, with periodic images as one. They tell the solver's neighbours."""
        nodes = next((s.vertices for s in self.splines.values() if s.vertices), None)
        return nodes.of_cells if nodes else self.geometry.cell_vertices

    def _vectors(self) -> Vectors:
        """The matrices JᵀF that take θ at each node from its frame F to the reference cell."""
        geometry, dim = self.geometry, self.geometry.dim
        names = [name for name in self.groups if name[1] in ("rotation", "across")]
        # Other cells take θ to Jᵀθ with one J. These have a matrix for each node.
        special, places = geometry.curved | bool(geometry.surface), {}
        for k, name in names:
            frames, nodes = self.splines[k].frames, self.groups[k, name].nodes
            # For each node whose frame is not the mesh's axes, the index of that frame.
            oblique = np.flatnonzero((frames.axes != np.eye(dim)).any(axis=(1, 2)))
            if len(oblique):
                places[k] = np.full(nodes.count, -1, dtype=np.int32)
                places[k][frames.nodes[oblique]] = oblique
                special |= (places[k][nodes.of_cells] >= 0).any(axis=1)

        cells, maps = np.flatnonzero(special), []
        for k, name in names:
            spline, own = self.splines[k], self.groups[k, name].nodes.of_cells[cells]
            element = geometry.simplex.lagrange(spline.degree - 1)
            if spline.planes:
                J = np.split(spline.planes.jacobians, [element.dim], axis=1)[
                    name == "across"
                ].copy()
            else:
                J = np.empty((len(cells), element.dim, dim, dim))
                J[:] = geometry.jacobians_at(cells, element.points)
                corrected, vertices, changes = spline.corrections
                np.add.at(J, (np.searchsorted(cells, corrected), vertices), changes)
                if name == "across":
                    J = J[:, np.ravel(element.entity_closure_dofs[dim - 1])]
            maps.append(J.swapaxes(2, 3))
            if k in places:
                framed = places[k][own] >= 0
                maps[-1][framed] = maps[-1][framed] @ spline.frames.axes[places[k][own[framed]]]
        columns = np.concatenate([np.arange(self.width)[self.columns[n]][::dim] for n in names])
        numbers = np.where(special, np.cumsum(special) - 1, -1)
        return Vectors(
            columns.astype(np.int32), geometry.jacobians, numbers, np.concatenate(maps, axis=1)
        )

    def dofs(self, component: int, name: str) -> npt.NDArray:
        """The unknowns of a group, shape (owned and ghost nodes, unknowns at a node)."""
        size = self.groups[component, name].fixed.shape[1]
        return self._firsts[component, name][:, None] + np.arange(size, dtype=np.int32)

    def spread(self, values: npt.ArrayLike) -> tuple[npt.NDArray, npt.NDArray]:
        """Repeat each component's value for its columns of a cell, and for its local unknowns."""
        values = np.asarray(values)
        by_column, by_dof = (np.empty(n, values.dtype) for n in (self.width, self.layout.size))
        for (k, name), columns in self.columns.items():
            by_column[columns] = by_dof[self.dofs(k, name)] = values[k]
        return by_column, by_dof

    def component_of(self, values: npt.NDArray) -> npt.NDArray[np.intp]:
        """For each entry of a vector, with or without its ghosts, the component it belongs to."""
        return self.spread(np.arange(len(self.components)))[1][: len(values)]

    def rotations(self, component: int, local: Array) -> Array:
        """θ, or a force on it, at each node in the mesh's axes."""
        theta, frames = local[self.dofs(component, "rotation")], self.splines[component].frames
        theta[frames.nodes] = np.einsum("nij,nj->ni", frames.axes, theta[frames.nodes])
        planes = self.splines[component].planes
        return np.einsum("nij,nj->ni", planes.axes, theta) if planes else theta

    def set_rotations(self, component: int, theta: Array, local: Array) -> None:
        """The inverse of `rotations`."""
        dofs, frames = self.dofs(component, "rotation"), self.splines[component].frames
        if planes := self.splines[component].planes:
            theta = np.einsum("nij,ni->nj", planes.axes, theta)
        local[dofs] = theta
        local[dofs[frames.nodes]] = np.einsum("nij,ni->nj", frames.axes, theta[frames.nodes])

    def bases(self, slots: Sequence[Slot], cells: npt.NDArray, points: Array) -> Iterator[Basis]:
        """The tables of slots at the same points in each cell. They are kept: do not alter them."""
        for rows, corners in self.geometry.reference_groups(cells):
            table = self.table(slots, barycentric(points) @ corners)
            yield Basis(rows, cells[rows].astype(np.int32), table, corners)

    def tabulate(self, slots: Sequence[Slot], points: Array) -> Array:
        """Slots of the reference jets, shape (points, slots, width).

        The points are in the coordinates of the cells' maps. For the mesh's own, use `bases`.
        """
        table = np.zeros((len(points), len(slots), self.width))
        for k in {k for k, _ in slots} if len(points) else ():
            rows, jets = np.transpose([(i, jet) for i, (c, jet) in enumerate(slots) if c == k])
            component = self.components[k]
            assert not isinstance(component, Companion)
            own = component.tabulate(self.geometry.simplex, points, jets.tolist())
            first = self.columns[k, "rotation" if k in self.splines else "value"].start
            table[:, rows, first : first + own.shape[2]] = own
        return table

    def table(self, slots: Sequence[Slot], points: Array, weights: Array | None = None) -> Array:
        """As `tabulate`, times the roots of the weights, at points that will come again."""
        key = tuple(slots), points.tobytes(), None if weights is None else weights.tobytes()
        if key not in self._tables:
            table = self._tables[key] = self.tabulate(slots, points)
            table *= 1 if weights is None else np.sqrt(weights)[:, None, None]
        return self._tables[key]

    def modal_table(self, slots: Sequence[Slot], degree: int) -> Array:
        """A table with the coefficients in orthonormal polynomials in place of values at points.

        By Parseval's identity it integrates products exactly, with fewer rows than any quadrature.
        """
        if (key := (tuple(slots), degree)) not in self._tables:
            points, to_modes = modal_quadrature(
                self.geometry.simplex, degree, self.degree_of(slots)
            )
            self._tables[key] = np.tensordot(to_modes, self.tabulate(slots, points), 1)
        return self._tables[key]

    def degree_of(self, slots: Sequence[Slot]) -> int:
        """The highest polynomial degree among the slots, on a straight cell."""
        orders = self.geometry.simplex.orders
        return int(max(0, *(self.components[k].degree - orders[jet] for k, jet in slots)))

    def point_rows(self, slots: Sequence[Slot], cells: npt.NDArray, points: Array) -> Array:
        """Slots of the jets at one point in each cell, shape (cells, slots, width)."""
        geometry, rows = self.geometry, np.zeros((len(cells), len(slots), self.width))
        needed = self.reference_slots(slots, geometry.any_curved)
        for alike, corners in geometry.reference_groups(cells):
            push = self.push(slots, needed, cells[alike], points[alike, None])[:, 0]
            rows[alike] = push @ self.tabulate(needed, barycentric(points[alike]) @ corners)
        return rows

    def point_table(
        self, slots: Sequence[Slot], cells: npt.NDArray, points: Array
    ) -> tuple[Array, Array]:
        """`point_rows` as the table and the M of `Rows`, with only the slots' own values in M."""
        own = self.spread([any(k == c for c, _ in slots) for k in range(len(self.components))])[0]
        M = self.point_rows(slots, cells, points)[:, None][..., own]
        return self.identity[0, own][None], np.ascontiguousarray(M)

    @cached_property
    def identity(self) -> Array:
        """The table that gives a cell's values themselves."""
        return np.eye(self.width)[None]

    def reference_slots(self, slots: Sequence[Slot], curved: bool) -> list[Slot]:
        """The reference slots that these depend on: a curved cell's Hessian takes slopes too."""
        orders = self.geometry.simplex.orders
        needed = {(k, orders[jet]) for k, jet in slots}
        needed |= {(k, 1) for k, order in needed if curved and order == 2}
        return sorted((k, int(j)) for k, order in needed for j in np.flatnonzero(orders == order))

    def push(
        self, slots: Sequence[Slot], needed: Sequence[Slot], cells: npt.NDArray, points: Array
    ) -> Array:
        """The chain rule from reference slots, shape (cells, points or 1, slots, needed)."""
        (own, rows), (others, columns) = np.transpose(slots), np.transpose(needed)
        push = self.geometry.jet_matrices(
            cells, points, self.geometry.simplex.orders[columns].max()
        )
        return np.ascontiguousarray(push[:, :, rows[:, None], columns] * (own[:, None] == others))

    def jets(self, component: int, local: Array, cells: npt.NDArray, points: Array) -> Array:
        """A component's jets, shape (cells, points, jet), at shared points or one in each cell.

        A spline's come from θ, since nodal values of w lose the second derivatives in tiny cells.
        """
        geometry, cells = self.geometry, cells.astype(np.int32)
        slots = [(component, jet) for jet in range(len(geometry.simplex.orders))]
        if points.ndim == 3:
            values = self.unknowns.evaluate(cells, self.identity, None, local)
            return values @ self.point_rows(slots, cells, points[:, 0]).swapaxes(1, 2)
        dtype = local.dtype if self.unknowns.phases is None else complex
        jets = np.empty((len(cells), len(points), len(slots)), dtype)
        for basis in self.bases(slots, cells, points):
            push = geometry.jet_matrices(basis.cells, points, 2)
            jets[basis.rows] = self.unknowns.evaluate(basis.cells, basis.table, push, local)
        return jets
