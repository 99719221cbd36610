"""The two formats that ParaView reads, for cells that each have their own evenly spaced nodes.

Both take the nodes' positions, shape (cells, nodes, 3), and the values by name, each of shape
(cells, nodes, 1 or 3), on the owned and ghost cells.
"""

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh

from dolfinx_c1free import compat
from dolfinx_c1free.errors import failing_together
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.results.sampling import printable

# VTK's Lagrange cells take their nodes to be evenly spaced.
VARIANT = basix.LagrangeVariant.equispaced
_VTK_TYPES = {1: 68, 2: 69, 3: 71}
_NUMBER_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


class VtkSeries:
    """A ``.pvd`` file that lists a ``.pvtu`` file for each time, which lists each rank's piece.

    DOLFINx's `VTKFile` gives all of these one name if the stem has a dot, leaves a ``>`` in a
    field's name where VTK cannot parse it, and cannot place the nodes on a surface.
    """

    reserved = frozenset(["vtkGhostType"])

    def __init__(self, path: Path, mesh: Mesh, degree: int) -> None:
        self._path, self._comm, self._topology = path, mesh.comm, mesh.topology
        # The other files' names stand in XML, and VTK takes a backslash for a folder.
        self._stem = printable(path.stem).replace("\\", "%")
        self._list([])

    def write(self, time: float, x: Array, values: dict[str, Array]) -> None:
        """Add one time. It is listed only once its files are complete. Collective."""
        comm, topology = self._comm, self._topology
        cells, nodes = topology.index_map(topology.dim).size_local, x.shape[1]
        order = np.argsort(cell_perm_vtk(topology.cell_type, nodes))
        sections = {
            "Points": {"points": x[:cells]},
            "PointData": {name: array[:cells] for name, array in values.items()},
            "Cells": {
                "connectivity": (nodes * np.arange(cells)[:, None] + order).reshape(-1, 1),
                "offsets": nodes * np.arange(1, cells + 1)[:, None],
                "types": np.full((cells, 1), _VTK_TYPES[topology.dim], dtype=np.uint8),
            },
        }
        step = f"{len(self._steps):06}"
        with failing_together(comm, f"Cannot write {self._path}"):
            # The .pvtu file declares the arrays at the points, and a piece holds them all.
            piece = Element("Piece", NumberOfPoints=str(cells * nodes), NumberOfCells=str(cells))
            whole = []
            for tag, arrays in sections.items():
                held, declared = SubElement(piece, tag), Element(f"P{tag}")
                whole += [declared] * (tag != "Cells")
                for name, array in arrays.items():
                    kind, width = _NUMBER_TYPES[array.dtype.kind], str(array.shape[-1])
                    head = {"type": kind, "Name": name, "NumberOfComponents": width}
                    SubElement(declared, "PDataArray", head)
                    numbers = " ".join(map(repr, array.ravel().tolist()))
                    SubElement(held, "DataArray", head, format="ascii").text = numbers + "\n"
            self._save(f"{self._stem}_p{comm.rank}_{step}.vtu", "UnstructuredGrid", [piece])
            if comm.rank == 0:
                for rank in range(comm.size):
                    whole.append(Element("Piece", Source=f"{self._stem}_p{rank}_{step}.vtu"))
                self._save(f"{self._stem}{step}.pvtu", "PUnstructuredGrid", whole)
        entry = Element("DataSet", timestep=repr(time), file=f"{self._stem}{step}.pvtu")
        self._list([*self._steps, entry])

    def close(self) -> None:
        """Nothing is left to do: the files are complete after each time."""

    def _list(self, steps: list[Element]) -> None:
        """Replace the ``.pvd`` file in one move, so that a failure leaves the last. Collective."""
        with failing_together(self._comm, f"Cannot write {self._path}"):
            if self._comm.rank == 0:
                self._save(f"{self._stem}.part", "Collection", steps).replace(self._path)
        self._steps = steps

    def _save(self, name: str, kind: str, children: list[Element]) -> Path:
        root, path = Element("VTKFile", type=kind, version="2.2"), self._path.with_name(name)
        SubElement(root, kind).extend(children)
        indent(root)
        ElementTree(root).write(path, "utf-8", xml_declaration=True)
        return path


class AdiosSeries:
    """A ``.bp`` folder, by DOLFINx's `VTXWriter`."""

    # The names of its own arrays.
    reserved = frozenset(
        "geometry connectivity types step NumberOfNodes NumberOfCells NumberOfEntities "
        "vtkOriginalPointIds vtkGhostType".split()
    )

    def __init__(self, path: Path, mesh: Mesh, degree: int) -> None:
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, lagrange_variant=VARIANT)
        nodes = fem.functionspace(mesh, element).dofmap
        shape = basix.ufl.element("P", mesh.basix_cell(), degree, VARIANT, shape=(3,))
        # The same cells, with nodes that `write` can place anywhere.
        self._mesh = compat.with_geometry(mesh, shape, nodes.index_map, nodes.list)
        self._path, self._element = path, element
        self._functions: list[fem.Function] = []
        self._file: dolfinx.io.VTXWriter | None = None

    def write(self, time: float, x: Array, values: dict[str, Array]) -> None:
        """Add one time. Collective."""
        self._mesh.geometry.x[compat.geometry_dofmap(self._mesh)] = x
        if self._file is None:
            elements = {1: self._element, 3: basix.ufl.blocked_element(self._element, (3,))}
            spaces = {width: fem.functionspace(self._mesh, e) for width, e in elements.items()}
            self._functions = [
                fem.Function(spaces[v.shape[2]], name=n, dtype=np.float64)
                for n, v in values.items()
            ]
            self._file = dolfinx.io.VTXWriter(self._mesh.comm, self._path, self._functions)
        for function, part in zip(self._functions, values.values(), strict=True):
            function.x.array.reshape(-1, part.shape[2])[function.function_space.dofmap.list] = part
        self._file.write(time)

    def close(self) -> None:
        """Finish the file. Collective."""
        if self._file is not None:
            self._file.close()
