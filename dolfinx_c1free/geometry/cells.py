"""A rank's cells as the solver sees them, in the axes of the mesh's own line, plane or space.

On a surface each cell is the flat triangle through its vertices, in axes of its own.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_c1free.errors import C1FreeError, format_point, raise_together
from dolfinx_c1free.geometry.maps import CellMap, MappedPoints, chords_of, flat_axes, invert, norms
from dolfinx_c1free.geometry.plane import diagonal, plane_axes
from dolfinx_c1free.geometry.simplex import Array, barycentric
from dolfinx_c1free.geometry.surface import Surface, surface_of
from dolfinx_c1free.parallel.exchange import global_indices
from dolfinx_c1free.parallel.sharing import summed
from dolfinx_c1free.topology.domain import Domain, check_domain
from dolfinx_c1free.topology.entities import on_boundary, vertex_positions, vertices_of

# A triangle is slender when its longest edge is this many times its height. A choice: below it,
# the worst order of the vertices costs under 8⁴ roundings.
_SLENDER = 8.0


class Geometry:
    """The owned cells of a mesh, and their maps from the reference cell. Immutable; collective.

    Lengths come from differences of the given coordinates. No origin is subtracted, since that
    would round away the small cells of a deeply graded mesh.

    A slender triangle's map takes its vertices in a cyclic permutation that puts the largest angle
    at the origin, or the round-off in its stiffness would grow with the fourth power of its aspect
    ratio. Jacobians, reference derivatives and `lengths` are those of that map. All else, and
    every point, vertex or facet that is passed in, is numbered as the mesh does.

    Attributes:
        surface: None, unless the mesh is one.
        axes: Orthonormal, shape (3, dim). They are x and y for a level plate, and x, y and z for a
            surface.
        size: The diagonal of the bounding box.
        x: Coordinates of the owned and ghost vertices, shape (vertices, 3).
        shifts: What `moved` added to each vertex, in the axes.
        corners: The coordinates of each cell's vertices, shape (cells, dim + 1, 3).
        exterior: Whether each facet of each cell is on the boundary.
        curved: Whether each cell is; `any_curved` tells of all ranks.
        wraps: Whether the topology is periodic, so that a vertex has several positions.
        jacobians: Of the affine maps through the vertices, shape (cells, dim, dim).
        inverses: Their inverses.
        determinants: Theirs, with sign; `volumes` has them without.
        lengths: Of each cell's edges; `diameters` has the longest.
        selected: For each support, what it has found on these nodes, such as its marker's facets.
        inherited: Likewise on those of the geometries that this one was `renewed` from.
    """

    def __init__(self, mesh: Mesh) -> None:
        check_domain(Domain(mesh), simplices=True)
        if mesh.geometry.x.dtype != np.float64:
            raise C1FreeError(
                "The mesh is in single precision, which a fourth-order problem cannot afford. "
                "Create it with dtype=numpy.float64."
            )
        self.mesh, self.comm, topology = mesh, mesh.comm, mesh.topology
        dim = self.dim = topology.dim
        self.vertex_map, self.facet_map, self.cell_map = map(topology.index_map, (0, dim - 1, dim))
        if self.cell_map.size_global == 0:
            raise C1FreeError(
                "The mesh has no cells. In gmsh, put the surface in a physical group."
            )
        count = self.count = self.cell_map.size_local
        self.cell_vertices = vertices_of(mesh, dim)[:count]
        self.cell_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[:count]
        self.exterior = on_boundary(mesh)[self.cell_facets]
        self.vertex_ids, self.x = global_indices(self.vertex_map), vertex_positions(mesh)
        self.surface = surface_of(mesh)
        self.axes, self.size = (np.eye(3), diagonal(mesh)) if self.surface else plane_axes(mesh)

        maps = CellMap(mesh, slice(count))
        self.simplex, self.corners, self._element = maps.simplex, maps.vertices, maps.element
        self.degree = maps.element.degree
        owned = np.arange(len(self.x))[:, None] < self.vertex_map.size_local
        at_owners = summed(self.comm, self.vertex_map, self.x * owned)
        self.wraps = self._anywhere((at_owners[self.cell_vertices] != self.corners).any())
        self.curved, self.any_curved = maps.curved, self._anywhere(maps.curved.any())
        if self.any_curved and dim != 2:
            raise C1FreeError(
                f"The mesh has curved {topology.cell_name()} cells, but only triangles may be "
                "curved. Read a drawing or a script with order=1, or straighten the mesh with "
                "dolfinx_c1free.meshing.triangulate."
            )
        self._offsets = maps.offsets @ self.axes if self.any_curved else np.empty(0)
        self._coordinates = mesh.geometry.x.copy()
        self.selected: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self.inherited = self.selected.copy()
        self._place(np.zeros((len(self.x), self.axes.shape[1])))

    def is_outdated(self) -> bool:
        """Whether the user has moved the mesh's nodes. Collective."""
        return self._anywhere(not np.array_equal(self._coordinates, self.mesh.geometry.x))

    def renewed(self) -> "Geometry":
        """That of the mesh's present nodes, on which supports keep their facets. Collective."""
        new = Geometry(self.mesh)
        new.inherited = self.inherited | self.selected
        return new

    def moved(self, shifts: Array) -> "Geometry":
        """The same cells on vertices moved by `shifts`. The user's mesh stays. Collective."""
        if not self._anywhere(shifts.any()):
            return self
        moved = copy(self)
        moved._place(self.shifts + shifts)
        return moved

    def on(self, surface: Surface) -> "Geometry":
        """The same cells on another surface through their vertices. Collective."""
        other, maps = copy(self), surface.maps(self.mesh, slice(self.count))
        other.surface, other._element, other._offsets = surface, maps.element, maps.offsets
        other.curved, other.any_curved = maps.curved, self._anywhere(maps.curved.any())
        return other

    def _anywhere(self, flag: bool | np.bool_) -> bool:
        return self.comm.allreduce(bool(flag), op=MPI.LOR)

    def _place(self, shifts: Array) -> None:
        """Make the affine maps through the shifted vertices."""
        self.shifts, dim = shifts, self.dim
        self._affine_jets: Array | None = None
        edges = self.chords(slice(None), *self.simplex.entities[1].T)
        self.lengths = norms(edges)
        self.diameters = np.maximum.reduce(self.lengths.T.copy())
        # Basix lists the edges from vertex 0 last, and in reverse.
        self.jacobians = np.ascontiguousarray(edges[:, : -dim - 1 : -1].swapaxes(1, 2))
        self.inverses, self.determinants = invert(self.jacobians)

        # The mesh's vertex that each map puts at the origin. Edge i lies opposite vertex i.
        self._origins = np.zeros(self.count, dtype=np.intp)
        if dim == 2 and not self.surface:
            slender = ~self.curved & (self.diameters**2 > _SLENDER * np.abs(self.determinants))
            cells = np.flatnonzero(slender)
            self._origins[cells] = self.lengths[cells].argmax(axis=1)
            for origin in (1, 2):
                own, order = cells[self._origins[cells] == origin], np.roll(np.arange(3), -origin)
                self.jacobians[own] = self.chords(own, order[:1], order[1:]).swapaxes(1, 2)
                self.lengths[own] = self.lengths[own][:, order]
            self.inverses[cells], self.determinants[cells] = invert(self.jacobians[cells])

        self.volumes = np.abs(self.determinants)
        # Some fifty roundings of the determinant.
        flat = np.flatnonzero(~(self.volumes > 1e-14 * self.diameters**dim))
        raise_together(
            self.comm,
            f"The cell at {self.describe_cell(flat[0])} has no "
            f"{('length', 'area', 'volume')[dim - 1]}. Remesh there, "
            "or merge the nodes that coincide."
            if len(flat)
            else None,
        )

    def chords(self, cells: npt.NDArray | slice, starts: npt.NDArray, ends: npt.NDArray) -> Array:
        """The vectors between some of each cell's vertices, shape (cells, vectors, dim)."""
        x = self.corners[cells]
        steps = x[:, ends] - x[:, starts]
        if self.surface:
            return steps @ flat_axes(chords_of(x))
        vectors = (steps.reshape(-1, 3) @ self.axes).reshape(*steps.shape[:2], self.dim)
        if self.shifts.any():
            shifts = self.shifts[self.cell_vertices[cells]]
            vectors += shifts[:, ends] - shifts[:, starts]
        return vectors

    @cached_property
    def centres(self) -> Array:
        """The centres of the bounding boxes, which the halves of a rectangle share."""
        x = (self.corners.swapaxes(0, 1).reshape(-1, 3) @ self.axes).reshape(self.dim + 1, -1)
        return ((x.min(axis=0) + x.max(axis=0)) / 2).reshape(-1, self.axes.shape[1])

    def reference_groups(self, cells: npt.NDArray) -> Iterator[tuple[npt.NDArray, Array]]:
        """Split cells into groups whose maps take the vertices in the same order.

        Yields:
            A group's positions in `cells`, and the reference coordinates that its maps give to the
            mesh's vertices 0 to dim. A point ξ of the mesh is at barycentric(ξ) @ those.
        """
        origins = self._origins[cells]
        for origin in range(origins.max(initial=0) + 1):
            if len(rows := np.flatnonzero(origins == origin)):
                yield rows, self.simplex.corners[np.arange(self.dim + 1) - origin]

    def in_map_order(self, nodes: npt.NDArray, points: Array) -> npt.NDArray:
        """Each cell's nodes, which lie at `points`, in the order that its map has them."""
        permuted = np.flatnonzero(self._origins)
        nodes = nodes.copy() if len(permuted) else nodes
        for rows, corners in self.reference_groups(permuted):
            gaps = np.abs(points[:, None] - barycentric(points) @ corners).sum(axis=2)
            nodes[permuted[rows]] = nodes[permuted[rows]][:, gaps.argmin(axis=1)]
        return nodes

    def at(self, cells: npt.NDArray, points: Array) -> MappedPoints:
        """Some cells' maps at reference points. On a surface, those onto the flat triangles."""
        if not self.surface and self.curved[cells].any():
            return MappedPoints(self._element, self.jacobians[cells], self._offsets[cells], points)
        return self._affine(cells, points)

    def _affine(self, cells: npt.NDArray | slice, points: Array) -> MappedPoints:
        mapped = MappedPoints(self._element, self.jacobians[cells], None, points)
        mapped.inverted = self.inverses[cells, None], self.determinants[cells, None]
        return mapped

    def jet_matrices(self, cells: npt.NDArray, points: Array, order: int) -> Array:
        """As `MappedPoints.jet_matrices`. Affine maps keep theirs, for Newton's next steps."""
        if order < 2 or (not self.surface and self.curved[cells].any()):
            return self.at(cells, points).jet_matrices(order)
        if self._affine_jets is None:
            self._affine_jets = self._affine(slice(None), points).jet_matrices(2)
        return self._affine_jets[cells]

    def jacobians_at(self, cells: npt.NDArray, points: Array) -> Array:
        """Shape (cells, points, dim, dim), with a single point if the cells are straight."""
        return self.at(cells, points).jacobians

    def inverses_at(self, cells: npt.NDArray, points: Array) -> tuple[Array, Array]:
        """The inverses of `jacobians_at`, and the true volume over the reference one."""
        inverses, determinants = self.at(cells, points).inverted
        if self.surface:
            J = self.tangents_at(cells, points)
            determinants = norms(np.cross(J[..., 0], J[..., 1]))
        return inverses, np.abs(determinants)

    def tangents_at(self, cells: npt.NDArray, points: Array) -> Array:
        """As `jacobians_at`, but along `axes` and by the mesh's own reference coordinates."""
        if self.surface:
            offsets = self._offsets[cells] if self.curved[cells].any() else None
            chords = chords_of(self.corners[cells])
            return MappedPoints(self._element, chords, offsets, points).jacobians
        jacobians = self.jacobians_at(cells, points)
        for rows, corners in self.reference_groups(cells):
            jacobians[rows] = jacobians[rows] @ (corners[1:] - corners[0]).T
        return jacobians

    def to_axes(self, cells: npt.NDArray, points: Array, gradients: Array) -> Array:
        """The slopes that a jet has, from gradients in space of shape (cells, points, gdim)."""
        if not self.surface:
            return gradients @ self.axes[: gradients.shape[2]]
        by_axes = self.tangents_at(cells, points) @ self.inverses[cells, None]
        return (gradients[:, :, None] @ by_axes)[:, :, 0]

    def facet_at(self, cells: npt.NDArray, facet: int, points: Array) -> tuple[Array, Array]:
        """One facet's outward unit normals, and its size relative to a reference cell's.

        By Nanson's formula, their product is |det J| Kᵀ times the reference normal. On a surface
        the normal's product with a jet's slopes is the slope along the true outward conormal.
        """
        if self.surface:
            K, areas = invert(self.tangents_at(cells, points))
            normals = self.simplex.normals[facet] @ K
            lengths = norms(normals)
            on_flat = (self.jacobians[cells, None] @ K @ normals[..., None])[..., 0]
            return on_flat / lengths[..., None], areas * lengths
        inverses, volumes = self.inverses_at(cells, points)
        reference = self.simplex.normals[(facet - self._origins[cells]) % (self.dim + 1)]
        normals = np.einsum("ca,cqai->cqi", reference, inverses)
        lengths = norms(normals)
        return normals / lengths[..., None], volumes * lengths

    def straight_facets(self, cells: npt.NDArray) -> tuple[Array, Array]:
        """The facets of the straight cells through these cells' vertices.

        Returns:
            The outward unit normals, shape (cells, facets, dim), and the cell's height over each
            facet. A facet's size is volumes / height / (dim - 1)!.
        """
        own = (np.arange(self.dim + 1) - self._origins[cells, None]) % (self.dim + 1)
        normals = self.simplex.normals[own] @ self.inverses[cells]
        heights = 1 / norms(normals)
        return normals * heights[..., None], heights

    def is_star_shaped(self) -> bool:
        """Whether a plate's centroid sees its straight boundary once, and at no grazing angle.

        It does so if the angles under which it sees the edges sum to 2π. Such a plate cannot touch
        or overlap itself. Collective.
        """
        if self.dim != 2 or self.any_curved or self.wraps or self.surface:
            return False
        sums = np.append(self.volumes @ self.centres, self.volumes.sum())
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        cells, facets = np.nonzero(self.exterior)
        x = self.corners[cells[:, None], (facets[:, None] + [1, 2, 0]) % 3] @ self.axes
        start, end, apex = ((x - sums[:2] / sums[2]) @ [1, 1j]).T
        inward = np.sign(((apex - start) * (end - start).conj()).imag)
        # Its argument is the angle under which the centroid sees an edge.
        swept = end * start.conj()
        # A choice: the ray to an edge must meet it at 3° or more.
        grazing = inward * swept.imag <= 0.05 * np.abs(start * (end - start))
        sums = np.array([np.abs(np.angle(swept)).sum(), grazing.sum()])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return bool(sums[0] < 2 * np.pi + 1e-6 and not sums[1])

    def check_unmoved(self) -> None:
        """Refuse to go on if the user has moved the mesh. Collective."""
        if self.is_outdated():
            raise C1FreeError(
                "The mesh has moved. A linear, nonlinear or eigen problem follows it at its next "
                "solve. A path or a TimeProblem cannot: make a new one."
            )
        if self.surface:
            self.surface.reinstate(self.mesh)

    def describe(self, x: Array) -> str:
        """A point as it appears in messages."""
        return format_point(x[: max([self.dim, *np.flatnonzero(x) + 1])])

    def describe_cell(self, cell: int) -> str:
        """The place of a cell as it appears in messages."""
        return self.describe(self.corners[cell, 0])
