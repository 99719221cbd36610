"""Netgen's curved meshes of the shells, which every code is given alike."""

from collections.abc import Sequence

import ngsolve as ng
import numpy as np
from netgen import occ

from ..shells import HOLE, ROOF_ANGLE, ROOF_RADIUS, SHELLS


def shell_mesh(name: str, degree: int, size: float, finer: float) -> ng.Mesh:
    """Mesh a shell, with cells so many times `finer` at its creases and forces.

    The size is in radii, or on the roof in half lengths. Edges are named "held", "x" and "y".
    """
    shell, (solid, unit) = SHELLS[name], _SOLIDS[name]()
    quarter = solid * occ.Box((0, 0, -20 * unit), (20 * unit,) * 3)
    drawing = occ.Glue([face for face in quarter.faces if _is_shell(name, face)])
    for edge in drawing.edges:
        x = np.array(list(edge.Value(np.mean(edge.parameter_interval))))
        planes = [axis for axis, coordinate in zip("xy", x, strict=False) if abs(coordinate) < 1e-6]
        edge.name = "held" if shell.held and shell.held(x) else "".join(planes) or "other"
        if edge.name == "other" and not shell.forces and _is_crease(name, x):
            edge.maxh = unit * size / finer
    for point, _ in shell.forces:
        drawing.vertices.Nearest(point).maxh = unit * size / finer
    options = {"curvaturesafety": 0.1, "segmentsperedge": 0.1, "grading": 0.9}
    mesh = ng.Mesh(occ.OCCGeometry(drawing).GenerateMesh(maxh=unit * size, **options))
    mesh.Curve(degree)
    return mesh


def nodes(name: str, degree: int, shape: Sequence[float], points: list) -> list:
    """Return where each cell has the reference points, for the other codes."""
    mesh = shell_mesh(name, degree, *shape)
    rule = ng.IntegrationRule([tuple(point) for point in points], [0.0] * len(points))
    x = ng.CF((ng.x, ng.y, ng.z))(mesh.MapToAllElements(rule, ng.BND))
    return x.reshape(-1, len(points), 3).tolist()


def _is_shell(name: str, face: occ.Face) -> bool:
    """Whether a face of the solid is curved, or is the lid. The others are cuts."""
    low, high = (np.array(list(corner)) for corner in face.bounding_box)
    if name == "roof":
        return bool(low[2] > 0.99 * ROOF_RADIUS and (high - low).min() > 1)
    return bool((high - low).min() > 1e-4 or (name == "lid" and low[2] > 0.5))


def _is_crease(name: str, x: np.ndarray) -> bool:
    return bool(np.isclose(np.hypot(*x[:2]), 1 if name == "lid" else 0.5, atol=1e-4) and x[2] > 0)


def _roof() -> tuple[occ.TopoDS_Shape, float]:
    width = ROOF_RADIUS * np.sin(ROOF_ANGLE)
    drum = occ.Cylinder(occ.Axes((0, 0, 0), occ.Y, -occ.Z), ROOF_RADIUS, 254)
    return drum * occ.Box((0, 0, 0), (width, 254, 2 * ROOF_RADIUS)), 254


def _junction() -> tuple[occ.TopoDS_Shape, float]:
    pipe = occ.Cylinder(occ.Axes((0, 0, 0), occ.Y, -occ.X), 1, 1.5)
    return pipe + occ.Cylinder(occ.Axes((0, 0, 0), occ.Z, -occ.X), 0.5, 1.5), 1


_SOLIDS = {
    "lid": lambda: (occ.Cylinder((0, 0, 0), occ.Z, 1, 1), 1),
    "hemisphere": lambda: (
        occ.Sphere((0, 0, 0), 10) * occ.Box((0, 0, 0), (11, 11, 10 * np.cos(HOLE))),
        10,
    ),
    "junction": _junction,
    "roof": _roof,
}
