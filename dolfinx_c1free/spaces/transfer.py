"""Moving values between the unknowns and the user's Functions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.spaces.nodal import NodalMap, nodal_map
from dolfinx_c1free.spaces.nodes import nodes_of
from dolfinx_c1free.spaces.product import ProductSpace


class Transfer:
    """Writes states to arrays with the entries of Functions, one for each block. Collective."""

    def __init__(self, fields: Fields, space: ProductSpace) -> None:
        self._fields, self._space = fields, space
        self._nodal_maps: dict[int, NodalMap] = {}
        # For each field: its cells' nodes in the order of their maps, and each node's cell count.
        self._nodes = {
            field.components: (
                space.geometry.in_map_order(field.nodes.of_cells, field.element.points),
                field.nodes.total(field.nodes.of_cells),
            )
            for field in fields
            if not field.companion
        }

    def nodal_map(self, block: int) -> NodalMap:
        """`write` for one block, as a matrix on a local state."""
        if block not in self._nodal_maps:
            self._nodal_maps[block] = nodal_map(self._fields, self._space, block)
        return self._nodal_maps[block]

    def _table(self, component: int) -> Array:
        points = self._fields.of_component[component].element.points
        return self._space.table([(component, 0)], points)

    def _phases(self, component: int, name: str) -> Array:
        """By which each cell sees its nodes of a group, with shape (cells, nodes, 1), or else 1."""
        space = self._space
        if (phases := space.unknowns.phases) is None:
            return np.ones((1, 1, 1))
        size = space.groups[component, name].fixed.shape[1]
        return phases[:, space.columns[component, name]][:, ::size, None]

    def write(self, state: Array, arrays: Sequence[Array]) -> None:
        """Set each node to the mean of its cells' values. A complex state needs complex arrays."""
        space, unknowns = self._space, self._space.unknowns
        local = space.layout.with_ghosts(state)
        if any(array.dtype.kind != "c" for array in arrays) and np.iscomplexobj(local):
            if unknowns.phases is not None or any_complex(space.layout.comm, local):
                raise C1FreeError(
                    "The solution is complex, but the Function for it is real. Pass as u one from "
                    "fem.Function(W, dtype=np.complex128)."
                )
            local = local.real.copy()
        for k, field in enumerate(self._fields.of_component):
            if field.companion:
                arrays[field.block][self._fields.entries(k)] = local[space.dofs(k, "value").ravel()]
                continue
            nodes, counts = self._nodes[field.components]
            if k in space.splines:
                values = unknowns.evaluate(unknowns.all_cells, self._table(k), None, local)[..., 0]
                values = field.nodes.total(nodes, values) / counts
            elif space.components[k].nodes is field.nodes:  # type: ignore[union-attr]
                values = local[space.dofs(k, "value")[:, 0]]
            else:
                values = local[unknowns.dofs[:, space.columns[k, "value"]]]
                values = values * self._phases(k, "value")[..., 0]
                values = field.nodes.total(nodes, values) / counts
            arrays[field.block][self._fields.entries(k)] = values

    def load(self, arrays: Sequence[Array]) -> Array:
        """The transpose of `write`, applied to a load on the owned and ghost entries."""
        space, unknowns = self._space, self._space.unknowns
        arrays, local = self._narrowed(arrays)
        for k, field in enumerate(self._fields.of_component):
            if field.companion:
                dofs, values = space.dofs(k, "value").ravel(), arrays[field.block]
                local[dofs] = values[self._fields.entries(k)] * (dofs < space.layout.owned)
                continue
            nodes, counts = self._nodes[field.components]
            values = (arrays[field.block][self._fields.entries(k)] / counts)[nodes]
            unknowns.integrate(unknowns.all_cells, self._table(k), None, values, local)
        return space.layout.sum_to_owners(local)

    def read(self, arrays: Sequence[Array]) -> Array:
        """The state with the Functions' values, and as θ the mean of their cells' gradients."""
        space, geometry = self._space, self._space.geometry
        (arrays, local), vectors = self._narrowed(arrays), space.unknowns.vectors
        special = np.flatnonzero(vectors.special >= 0)
        for k, field in enumerate(self._fields.of_component):
            if field.companion:
                local[space.dofs(k, "value").ravel()] = arrays[field.block][self._fields.entries(k)]
                continue
            nodal = arrays[field.block][self._fields.entries(k)][self._nodes[field.components][0]]
            found = {"value": nodal[..., None]}
            if k in space.splines:
                points = geometry.simplex.lagrange(field.element.degree - 1).points
                slopes = field.element.tabulate(1, points)[1:, :, :, 0].T
                # The reference gradient is JᵀF times the unknowns: solve that for them.
                pulled = np.tensordot(nodal - nodal[:, :1], slopes, 1)
                theta = pulled @ geometry.inverses
                first = np.searchsorted(vectors.columns, space.columns[k, "rotation"].start)
                maps = vectors.maps[:, first : first + len(points)]
                theta[special] = np.linalg.solve(maps, pulled[special, :, :, None])[..., 0]
                found = {"rotation": theta, "deflection": nodal[:, : geometry.dim + 1, None]}
            for name, values in found.items():
                nodes, _, scale = space.groups[k, name]
                values = values * self._phases(k, name).conj()
                local[space.dofs(k, name)] = nodes.mean(nodes.of_cells, values) / scale
        return local[: space.layout.owned]

    def _narrowed(self, arrays: Sequence[Array]) -> tuple[Sequence[Array], Array]:
        """The arrays, real if their values are on all ranks, and a local state of that type."""
        layout = self._space.layout
        phased = self._space.unknowns.phases is not None
        if phased or (any(map(np.iscomplexobj, arrays)) and any_complex(layout.comm, *arrays)):
            return arrays, np.zeros(layout.size, complex)
        return [array.real for array in arrays], np.zeros(layout.size)

    def write_rotation(self, state: Array, components: range, theta: fem.Function) -> None:
        """Set a Function of one degree less to a field's gradient, in the mesh's coordinates."""
        space, geometry = self._space, self._space.geometry
        local, nodes = space.layout.with_ghosts(state), nodes_of(theta.function_space)
        in_cells = [
            space.rotations(k, local)[space.groups[k, "rotation"].nodes.of_cells]
            * self._phases(k, "rotation")
            for k in components
        ]
        values = np.stack(in_cells, axis=2) @ geometry.axes[: theta.ufl_shape[-1]].T
        points = geometry.simplex.lagrange(space.splines[components[0]].degree - 1).points
        theta.x.array[:] = nodes.mean(geometry.in_map_order(nodes.of_cells, points), values).ravel()
