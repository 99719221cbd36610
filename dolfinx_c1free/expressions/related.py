"""Functions on a mesh's parent or on a part of it, as that mesh's own cells see them."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.fields import SplitFunction
from dolfinx_c1free.geometry.simplex import barycentric, simplex
from dolfinx_c1free.topology.submeshes import related_entities

# The `entity_maps` that problems on each mesh were given. They serve the results too.
known_maps: WeakKeyDictionary[ufl.Mesh, list[Any]] = WeakKeyDictionary()


def host(domains: Sequence[ufl.Mesh]) -> ufl.Mesh | None:
    """Where an expression on these meshes is evaluated: the least on which a problem had maps."""

    def size(domain: ufl.Mesh) -> tuple[int, int]:
        topology = domain.ufl_cargo().topology
        return topology.dim, topology.index_map(topology.dim).size_global

    return min((d for d in domains if d in known_maps), key=size, default=None)


def related_cells(maps: Sequence[Any], domain: ufl.Mesh, other: ufl.Mesh, subject: str) -> Any:
    """For each cell of a mesh, its cell or facet in another, or -1."""
    here, there = domain.ufl_cargo(), other.ufl_cargo()
    try:
        if there is not None and here.topology.dim <= there.topology.dim <= here.topology.dim + 1:
            return related_entities(maps, here, there)
    except C1FreeError:
        pass
    raise C1FreeError(
        f"{subject} belongs to another mesh. Create it on the plate's mesh, or interpolate it. If "
        "one mesh is a submesh of the other, give the problem entity_maps=[...] with their map."
    )


class RelatedFunction(SplitFunction):
    """A Function on a mesh that has the same cells, in the same order of vertices."""

    def __init__(self, function: fem.Function, cells: npt.NDArray) -> None:
        super().__init__(function)
        self._cells = cells

    def _own(self, cells: npt.NDArray) -> npt.NDArray:
        if ((own := self._cells[cells]) < 0).any():
            raise C1FreeError(
                f"The Function '{self.function.name}' is asked for outside its submesh. Confine "
                "the measure to that by a tag. For dS, give the submesh the ghost cells too."
            )
        return own

    def coefficients(self, component: int, cells: npt.NDArray) -> npt.NDArray:
        """Those of the matching cells."""
        return super().coefficients(component, self._own(cells))

    def add_transposed(
        self, component: int, cells: npt.NDArray, values: npt.NDArray, array: npt.NDArray
    ) -> None:
        """Likewise."""
        super().add_transposed(component, self._own(cells), values, array)


class Trace(SplitFunction):
    """A Function's values on facets of its mesh, as Lagrange polynomials on each of them."""

    def __init__(self, function: fem.Function, facets: npt.NDArray) -> None:
        super().__init__(function)
        self._whole, mesh = SplitFunction(function), function.function_space.mesh
        topology, dim = mesh.topology, mesh.topology.dim - 1
        topology.create_connectivity(dim, dim + 1)
        to_cells = topology.connectivity(dim, dim + 1)
        self._cells = to_cells.array[to_cells.offsets[facets]]
        self._inner = np.diff(to_cells.offsets)[facets] > 1
        self._inner |= np.isin(facets, compat.compiled(topology).interprocess_facets())
        # A submesh's cell lists its vertices as the parent does those of the facet.
        ends = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[facets]
        corners = basix.geometry(mesh.basix_cell())
        around = topology.connectivity(dim + 1, 0).array.reshape(-1, len(corners))[self._cells]
        places = (ends[:, :, None] == around[:, None]).argmax(axis=2)
        patterns, self._patterns = np.unique(places, axis=0, return_inverse=True)

        self.components, self._matrices = [], []
        for part in self._whole.components:
            if not part.polynomial or part.element.map_type != basix.MapType.identity:
                raise self.refusal("is not in plain polynomials, such as Lagrange elements")
            element = basix.create_element(
                basix.ElementFamily.P,
                simplex(dim).cell,
                part.degree,
                basix.LagrangeVariant.gll_warped,
                discontinuous=True,
            )
            points = barycentric(element.points) @ corners[patterns]
            table = part.element.tabulate(0, points.reshape(-1, dim + 1))[0, :, :, part.value]
            self._matrices.append(table.reshape(len(patterns), element.dim, part.element.dim))
            positions = np.arange(element.dim)
            self.components.append(part._replace(element=element, value=0, positions=positions))

    def refusal(self, cause: str) -> C1FreeError:
        """The error for what the values on a facet do not give."""
        return C1FreeError(
            f"The Function '{self.function.name}' is taken on a submesh of facets, but {cause}. "
            "Integrate that term over the parent's ds or dS."
        )

    def _matrix(self, component: int, cells: npt.NDArray) -> npt.NDArray:
        if not self.components[component].continuous and self._inner[cells].any():
            raise self.refusal("it may differ between their two sides")
        return self._matrices[component][self._patterns.ravel()[cells]]

    def coefficients(self, component: int, cells: npt.NDArray) -> npt.NDArray:
        """Its values at the nodes of the facets."""
        whole = self._whole.coefficients(component, self._cells[cells])
        return (self._matrix(component, cells) @ whole[..., None])[..., 0]

    def add_transposed(
        self, component: int, cells: npt.NDArray, values: npt.NDArray, array: npt.NDArray
    ) -> None:
        """The transpose of `coefficients`."""
        values = (values[:, None] @ self._matrix(component, cells))[:, 0]
        self._whole.add_transposed(component, self._cells[cells], values, array)
