"""Results for ParaView, at their full degree."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import Self

import basix
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.io._formats import VARIANT, AdiosSeries, VtkSeries
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.plate import Material
from dolfinx_c1free.plate.materials import principal_values
from dolfinx_c1free.plate.plane import mesh_of
from dolfinx_c1free.results.sampling import batches, highest_degree, printable
from dolfinx_c1free.topology.domain import Domain, check_domain


def write(
    filename: str | PathLike,
    w: Expr,
    material: Material | None = None,
    *,
    fields: Mapping[str, Expr] | None = None,
    surface: Expr | None = None,
    time: float = 0.0,
) -> None:
    """Write a solution for ParaView at its full degree, replacing the file. Collective.

    The file holds ``w`` and ``rotation`` (∇w), or ``u`` alone for a vector. A material adds the
    moments ``Mxx``, ``Myy``, ``Mxy``, the principal moments ``M1`` and ``M2``, and on the top
    surface ``stress_xx``, ``stress_yy``, ``stress_xy`` and ``von_mises``. Each cell has its own
    nodes, so jumps are kept. In ParaView, raise "Nonlinear Subdivision Level" to see inside them.

    Complex quantities are written as DOLFINx writes them, as ``w_real`` and ``w_imag``. They have
    no principal moments, and of a complex `surface` the real part is shown.

    Args:
        filename: Ends in ``.pvd`` for VTK files, or ``.bp`` for ADIOS2. Folders are created.
        w: The deflection, or a vector, on intervals, triangles or tetrahedra.
        material: A plate's material.
        fields: More Functions or UFL expressions, by name. A vector of two or three components
            is written as a vector, anything larger by component, as ``name_0_1``.
        surface: A UFL vector of three components that places each point of the mesh in space,
            such as a shell's surface. By default, the mesh is shown where it is.
        time: The time to label the data with. For a series of times, use `Writer`.

    Example:
        >>> w = c1free.solve(a, L, [c1free.clamped()])
        >>> c1free.io.write("plate.pvd", w, fields={"laplacian": ufl.div(ufl.grad(w))})
    """
    with Writer(filename, w, material, fields=fields, surface=surface) as writer:
        writer.write(time)


class Writer:
    """A series of states in one file. Takes the arguments of `write`. Collective.

    Use it as a context manager, or call `close`. If the first state is real and later ones may be
    complex, pass ``parts=True``: whatever has a complex type is then written in two parts.

    Example:
        >>> w = fem.Function(W)
        >>> with c1free.io.Writer("series.pvd", w) as writer:
        ...     for time in (0.0, 0.1):
        ...         w.x.array[:] = time
        ...         writer.write(time)
    """

    def __init__(
        self,
        filename: str | PathLike,
        w: Expr,
        material: Material | None = None,
        *,
        fields: Mapping[str, Expr] | None = None,
        surface: Expr | None = None,
        parts: bool = False,
    ) -> None:
        mesh = self._mesh = mesh_of(w)
        check_domain(Domain(mesh), simplices=True)
        with failing_together(mesh.comm, f"Cannot write {filename}"):
            path = _prepared(Path(filename))
        series = VtkSeries if path.suffix == ".pvd" else AdiosSeries
        quantities = _quantities(w, material, fields, series.reserved)
        if surface is None:
            surface = ufl.SpatialCoordinate(mesh)
        elif _on_mesh_of(w, surface, "surface").ufl_shape != (3,):
            raise C1FreeError(
                f"surface has shape {surface.ufl_shape}. Pass a point in space for each point of "
                "the mesh, as in ufl.as_vector([x, y, x * y])."
            )

        degrees = map(highest_degree, [w, surface, *(fields or {}).values()])
        degree = max(compat.geometry_degree(mesh), *degrees)
        self._nodes = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), degree, VARIANT
        ).points
        # All at once, so that they share the derivatives of w. Vectors have three components.
        columns = [
            [*q, 0.0, 0.0][:3] if q.ufl_shape else [q]
            for q in [ufl.real(surface), *quantities.values()]
        ]
        self._tabulate = Tabulator([scalar for column in columns for scalar in column], mesh)
        self._names, self._ends = list(quantities), np.cumsum(list(map(len, columns)))
        # What `parts` splits, and what it leaves out. Von Mises's stress is real by nature.
        self._complex = {name for name, q in quantities.items() if holds_complex(q)}
        self._principal = {"M1", "M2"} & self._complex if material else set()
        self._complex -= {"von_mises"} if material else set()
        self._parts: bool | None = parts or None
        self._file: VtkSeries | AdiosSeries | None = series(path, mesh, degree)

    def write(self, time: float) -> None:
        """Add the current values of w and the fields. After a failure a ``.pvd`` series goes on."""
        if self._file is None:
            raise C1FreeError("The file is closed. Write inside the Writer's with block.")
        cell_map = self._mesh.topology.index_map(self._mesh.topology.dim)
        cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        with failing_together(self._mesh.comm, "Cannot write the results"):
            time, table = float(time), np.empty((len(cells), len(self._nodes), self._ends[-1]))
            if not np.isfinite(time):
                raise C1FreeError(f"time is {time}. Pass a finite number.")
            for some in batches(cells, len(self._nodes)):
                found = self._tabulate(some, self._nodes)
                table = table.astype(np.result_type(table, found), copy=False)
                table[some] = found
        is_complex = any_complex(self._mesh.comm, table)
        if is_complex and self._parts is False:
            raise C1FreeError(
                "The values have become complex, but the series began with real ones. Pass "
                "parts=True to the Writer."
            )
        self._parts = self._parts or is_complex
        x, *values = np.split(table, self._ends[:-1], axis=2)
        self._file.write(time, x.real, self._arrays(values))

    def _arrays(self, values: list[Array]) -> dict[str, Array]:
        """The real arrays of the quantities, by their names in the file."""
        arrays = []
        for name, array in zip(self._names, values, strict=True):
            if not (self._parts and name in self._complex):
                arrays.append((name, array.real))
            elif name not in self._principal:
                arrays += [(f"{name}_real", array.real), (f"{name}_imag", array.imag)]
        if len(dict(arrays)) < len(arrays):
            raise C1FreeError("A field is named like a part of a complex one. Choose another name.")
        return dict(arrays)

    def close(self) -> None:
        """Finish the file."""
        if self._file is not None:
            self._file.close()
            self._file = None
            self._mesh.comm.Barrier()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _quantities(
    w: Expr, material: Material | None, fields: Mapping[str, Expr] | None, reserved: frozenset
) -> dict[str, Expr]:
    """The scalars and vectors to be written, by name."""
    quantities = _parts("u", w) if w.ufl_shape else {"w": w, "rotation": ufl.grad(w)}
    if material is not None:
        if not isinstance(material, Material):
            raise C1FreeError(
                f"material is of type {type(material).__name__}. "
                "Pass a material from dolfinx_c1free.plate, and other quantities as fields=."
            )
        if w.ufl_shape or mesh_of(w).topology.dim != 2:
            raise C1FreeError(
                "A material gives the moments of a plate, from a scalar deflection on triangles. "
                "Leave it out, and pass other quantities as fields=."
            )
        for prefix, tensor in [("M", material.moments(w)), ("stress_", material.stress(w))]:
            for suffix, index in [("xx", (0, 0)), ("yy", (1, 1)), ("xy", (0, 1))]:
                quantities[prefix + suffix] = tensor[index]
        quantities["M1"], quantities["M2"] = principal_values(ufl.real(material.moments(w)))
        quantities["von_mises"] = material.von_mises(w)

    if not isinstance(fields, Mapping | None):
        raise C1FreeError('fields is not a dictionary. Pass fields={"name": expression}.')
    for name, field in (fields or {}).items():
        parts = _parts(printable(name) or "unnamed", _on_mesh_of(w, field, f"fields[{name!r}]"))
        if taken := parts.keys() & (quantities.keys() | reserved):
            raise C1FreeError(f"The name {min(taken)!r} is already in the file. Choose another.")
        quantities |= parts
    return quantities


def _parts(name: str, field: Expr) -> dict[str, Expr]:
    if field.ufl_shape in [(), (2,), (3,)]:
        return {name: field}
    return {"_".join(map(str, (name, *i))): field[i] for i in np.ndindex(field.ufl_shape)}


def _on_mesh_of(w: Expr, expression: Expr, name: str) -> Expr:
    if mesh_of(expression, name).ufl_domain() != mesh_of(w).ufl_domain():
        raise C1FreeError(f"{name} lives on another mesh than w. Write it on its own.")
    return expression


def _prepared(path: Path) -> Path:
    """Fail here if the writer would, since it might do so on one rank or in silence."""
    if path.suffix not in (".pvd", ".bp"):
        raise C1FreeError(f"Cannot tell the format of {path}. End its name in .pvd or .bp.")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise C1FreeError("This DOLFINx was built without ADIOS2. Write a .pvd file instead.")
    path.parent.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=path.parent).close()
    if path.exists() and path.is_dir() != (path.suffix == ".bp"):
        raise C1FreeError(
            f"{path} exists and is not in that format. Remove it, or choose another name."
        )
    return path
