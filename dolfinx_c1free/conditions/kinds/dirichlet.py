"""DOLFINx's own boundary conditions, on ordinary and on C¹ fields."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.conditions.kinds.edges import SimplySupported
from dolfinx_c1free.conditions.kinds.points import PointSupport
from dolfinx_c1free.conditions.support import Support, label
from dolfinx_c1free.errors import warn
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.topology.entities import facets_of_any_rank

Mask = npt.NDArray[np.bool_]


class Dirichlet:
    """The `fem.DirichletBC` in `bcs`. Where they overlap the last one counts. Collective.

    Attributes:
        data: For each block that has any, a Function with their values.
        marks: By component and place in `bcs`, whether each node of each cell is held. For a
            companion, whether each of its entries is.
    """

    def __init__(self, geometry: Geometry, fields: Fields, bcs: tuple[Any, ...]) -> None:
        self._geometry, self._fields, self._bcs = geometry, fields, bcs
        self._blocks = {
            index: fields.block_of(bc.function_space, label(bcs, index))
            for index, bc in enumerate(bcs)
            if isinstance(bc, fem.DirichletBC)
        }
        dtype = np.complex128 if holds_complex([bcs[i] for i in self._blocks]) else np.float64
        blocks = sorted({*self._blocks.values()})
        self.data = {b: fem.Function(fields.spaces[b], dtype=dtype) for b in blocks}
        self.marks: dict[int, dict[int, Mask]] = {k: {} for k in range(len(fields.of_component))}
        for index, block in self._blocks.items():
            vector = self.data[block].x
            vector.array[:] = 0
            vector.array[bcs[index].dof_indices()[0]] = 1
            vector.scatter_forward()
            for k in range(*fields.offsets[block : block + 2]):
                held = vector.array[fields.entries(k)] != 0
                if geometry.comm.allreduce(int(held.sum())):
                    field = fields.of_component[k]
                    self.marks[k][index] = held if field.companion else held[field.nodes.of_cells]
            if not any(index in marks for marks in self.marks.values()):
                warn(
                    f"{label(bcs, index)} holds nothing: it has no degree of freedom on any rank. "
                    "Check the marker or the tag that located them."
                )
        self.refresh()

    def refresh(self) -> None:
        """Take the conditions' current values."""
        for block, function in self.data.items():
            function.x.array[:] = 0
            for index in (index for index, own in self._blocks.items() if own == block):
                # A condition writes only to an array of its own type.
                bc = self._bcs[index]
                values = np.zeros(len(function.x.array), complex if holds_complex(bc) else float)
                bc.set(values)
                function.x.array[bc.dof_indices()[0]] = values[bc.dof_indices()[0]]
            function.x.scatter_forward()

    def as_supports(self, k: int) -> Iterator[Support]:
        """On a C¹ component: the facets that each condition covers, and its other nodes."""
        geometry, field = self._geometry, self._fields.of_component[k]
        closure = np.array(field.element.entity_closure_dofs[geometry.dim - 1])
        for index, marks in self.marks[k].items():
            shared: dict[str, Any] = {
                "value": self._fields.pick(self.data[field.block], k),
                "index": index,
                "label": label(self._bcs, index),
                "component": k,
            }
            covered = marks[:, closure].all(axis=2)
            facets = facets_of_any_rank(geometry.mesh, geometry.cell_facets[covered])
            if geometry.comm.allreduce(len(facets)):
                yield SimplySupported(facets=facets, **shared)

            nodes = field.nodes.of_cells
            lone = marks & (field.nodes.total(nodes[:, closure][covered]) == 0)[nodes]
            if geometry.comm.allreduce(int(lone.sum())):
                # These are the user's points, and every rank has all of a point support's.
                cells, places = np.nonzero(lone)
                x = CellMap(geometry.mesh, cells).positions(field.element.points[places, None])
                parts = geometry.comm.allgather((field.nodes.ids[nodes[lone]], x[:, 0]))
                ids, x = map(np.concatenate, zip(*parts, strict=True))
                x = x[np.unique(ids, return_index=True)[1]]
                yield PointSupport(points=x[np.lexsort(x.T[::-1])], **shared)

    def held(self, k: int, element: Any, index: int | None = None) -> Mask:
        """For each cell, the held nodes of an element of any degree, by one condition or all."""
        own = self._fields.of_component[k].element
        marks = np.zeros((self._geometry.count, own.dim), dtype=bool)
        for place, more in self.marks[k].items():
            marks |= more & (index in (None, place))
        if element.degree == own.degree:
            return marks
        held = np.zeros((len(marks), element.dim), dtype=bool)
        for closures, entities in zip(own.entity_closure_dofs, element.entity_dofs, strict=True):
            for closure, nodes in zip(closures, entities, strict=True):
                held[:, nodes] = marks[:, closure].all(axis=1, keepdims=True) & bool(closure)
        return held

    def on_companion(self, k: int) -> Mask:
        """Whether any condition holds each unknown of a companion, shape (nodes, block size)."""
        size = self._fields.of_component[k].space.dofmap.index_map_bs
        nothing = np.zeros(len(self._fields.entries(k)), dtype=bool)
        return np.any([nothing, *self.marks[k].values()], axis=0).reshape(-1, size)

    def at_entries(self, k: int) -> Array:
        """The data at a component's owned and ghost entries."""
        return self.data[self._fields.of_component[k].block].x.array[self._fields.entries(k)]

    def size(self, k: int) -> float:
        """A scale for a component's data: the largest value in their Functions, on this rank."""
        largest, data = 0.0, self.data[self._fields.of_component[k].block].x.array
        for given in (self._bcs[index].g for index in self.marks[k]):
            if hasattr(given, "x"):
                values = given.x.array
                values = values[self._fields.entries(k)] if len(values) == len(data) else values
                largest = np.abs(values).max(initial=largest, where=np.isfinite(values))
        return float(largest)

    def values(self, k: int, element: Any) -> Array:
        """For each cell, the data at the nodes of that element."""
        field = self._fields.of_component[k]
        nodal = self.at_entries(k)[field.nodes.of_cells]
        if element.degree == field.element.degree:
            return nodal
        return nodal @ field.element.tabulate(0, element.points)[0, :, :, 0].T
