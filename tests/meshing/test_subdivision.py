"""Refining and splitting beams, solids and curved cells."""

import warnings
from math import factorial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from small_meshes import (
    area,
    edge_points,
    fan,
    from_arrays,
    ghost_modes,
    is_ghosted,
    loop,
    owned,
    radial,
    total,
)

from dolfinx_c1free import C1FreeError, C1FreeWarning, compat, evaluate
from dolfinx_c1free.geometry.maps import CellMap
from dolfinx_c1free.geometry.orientation import check_orientation
from dolfinx_c1free.meshing import (
    Domain,
    alfeld_split,
    curve,
    grade,
    triangulate,
    worsey_farin_split,
)
from dolfinx_c1free.meshing.curving import with_degree
from dolfinx_c1free.meshing.grading import find_corners
from dolfinx_c1free.meshing.marking import Refiner
from dolfinx_c1free.meshing.seams import allow_slits, warn_of_seams
from dolfinx_c1free.topology.entities import on_boundary, vertex_positions, vertices_of

COMM = MPI.COMM_WORLD
parallel = pytest.mark.parallel


def unit(cell, **options):
    if cell == "interval":
        return dmesh.create_unit_interval(COMM, 8, **options)
    if cell == "triangle":
        return dmesh.create_unit_square(COMM, 2, 2, **options)
    return dmesh.create_unit_cube(COMM, 2, 2, 2, CellType[cell], **options)


def corners_of(mesh, dim):
    mesh.topology.create_entities(dim)
    return vertex_positions(mesh)[vertices_of(mesh, dim)]


def measures(x):
    sides = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))) / factorial(sides.shape[1])


def groups(mesh, dim):
    """Entities and values of groups that overlap, as gmsh's may."""
    x = corners_of(mesh, dim)[..., 0].round(12)
    if dim == mesh.topology.dim:
        members = [(x <= 0.5).all(axis=1), np.full(len(x), True)]
    else:
        members = [(x == 0).all(axis=1), (x == 0).all(axis=1) | (x == 0.5).all(axis=1)]
    return tuple(part.astype(np.int32) for part in np.nonzero(np.transpose(members)))


def refine_worst(*domain):
    errors = np.exp(-5 * corners_of(domain[0], domain[0].topology.dim).sum(axis=(1, 2)))
    errors = errors[: owned(domain[0], domain[0].topology.dim)]
    return Refiner(1.0, 10_000).refine(Domain(*domain), errors, 1e-3)[0]


@parallel
@ghost_modes
@pytest.mark.parametrize(
    "cell, degree, operation, factor",
    [
        ("interval", 1, grade, None),
        ("interval", 1, refine_worst, None),
        ("interval", 2, triangulate, 2),
        ("triangle", 3, alfeld_split, 3),
        ("triangle", 3, refine_worst, None),
        ("tetrahedron", 1, lambda *domain: grade(*domain, levels=2), None),
        ("tetrahedron", 1, refine_worst, None),
        ("tetrahedron", 1, alfeld_split, 4),
        ("tetrahedron", 1, worsey_farin_split, 12),
        ("tetrahedron", 3, triangulate, 27),
        ("hexahedron", 1, triangulate, 6),
    ],
)
def test_the_parts_tile_the_whole_and_keep_overlapping_tags(
    cell, degree, operation, factor, ghost_mode
):
    coarse = unit(cell, ghost_mode=ghost_mode)
    coarse, dim = coarse if degree == 1 else with_degree(coarse, degree), coarse.topology.dim
    mesh, *tags = operation(
        coarse, *(dmesh.meshtags(coarse, d, *groups(coarse, d)) for d in (dim, dim - 1))
    )
    assert_tiles_unit_box(mesh)
    assert is_ghosted(mesh, dim) == is_ghosted(coarse, dim)
    ratio = total(mesh, dim) / total(coarse, dim)
    assert ratio == factor if factor else ratio > 1
    for found, d in zip(tags, (dim, dim - 1), strict=True):
        np.testing.assert_array_equal([found.indices, found.values], groups(mesh, d))


def assert_tiles_unit_box(mesh):
    dim = mesh.topology.dim
    check_orientation(mesh)
    volume = measures(corners_of(mesh, dim)[: owned(mesh, dim)]).sum()
    surface = (on_boundary(mesh) * measures(corners_of(mesh, dim - 1)))[
        : owned(mesh, dim - 1)
    ].sum()
    np.testing.assert_allclose(COMM.allreduce(np.array([volume, surface])), [1, 2 * dim])


def shaken(mesh, amount):
    x = mesh.geometry.x
    x += amount * np.sin(37 * x @ [[1, 2, 3], [5, 3, 1], [2, 7, 4]]) * (np.abs(x - 0.5) < 0.49)
    return mesh


@pytest.mark.parametrize("degree", [1, 2])
def test_hexahedra_numbered_in_any_way_conform(degree):
    layout = basix.ufl.element("P", "hexahedron", degree).basix_element.points
    rng, n = np.random.default_rng(0), 3 * degree + 1
    cells = []
    for origin in np.ndindex(3, 3, 3):
        turned = np.abs(layout[:, rng.permutation(3)] - rng.integers(2, size=3))
        cells.append(np.rint(degree * (turned + origin)).astype(int) @ [n * n, n, 1])
    x = np.argwhere(np.ones((n, n, n))) / (n - 1)
    # Stretched, so that the faces' lowest vertices follow no pattern.
    mesh = shaken(from_arrays(x, cells, "hexahedron", degree), 0.07 / degree)
    mesh.geometry.x[:] *= [1, 0.05, 30]
    mesh = triangulate(mesh).mesh
    mesh.geometry.x[:] /= [1, 0.05, 30]
    assert_tiles_unit_box(mesh)
    assert total(mesh, 3) == 27 * 6 * degree**3


@parallel
def test_worsey_farin_joins_incentres_through_each_face():
    coarse = shaken(unit("tetrahedron"), 0.1)
    fine = worsey_farin_split(coarse).mesh
    assert_tiles_unit_box(fine)
    old, new = (
        np.concatenate(COMM.allgather(corners_of(mesh, dim)[: owned(mesh, dim)]))
        for mesh, dim in [(coarse, 3), (fine, 1)]
    )
    # The incentre is equally far from the four faces.
    inverse = np.linalg.inv(np.concatenate([old, np.ones((len(old), 4, 1))], axis=2))
    weights = np.linalg.norm(inverse[:, :3], axis=1)
    centres = np.einsum("cv,cvi->ci", weights / weights.sum(axis=1, keepdims=True), old)
    is_centre, is_old = (
        np.linalg.norm(new[:, :, None] - x, axis=3).min(axis=2) < 1e-13
        for x in (centres, old.reshape(-1, 3))
    )
    spokes = is_centre.any(axis=1) & ~is_old.any(axis=1)
    on_face, centre = new[spokes][~is_centre[spokes]], new[spokes][is_centre[spokes]]
    directions = (centre - on_face) / np.linalg.norm(centre - on_face, axis=1, keepdims=True)
    _, face, count = np.unique(on_face, axis=0, return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(face.ravel(), column) for column in directions.T])
    assert (count == 2).sum() == (4 * 48 - 48) / 2
    np.testing.assert_allclose(sums[:, count == 2], 0, atol=1e-13)


def test_worsey_farin_refuses_other_cells():
    bent = with_degree(unit("tetrahedron"), 2)
    bent.geometry.x[:, 0] += 0.1 * bent.geometry.x[:, 1] ** 2
    for mesh, remedy in [(unit("triangle"), "alfeld_split"), (bent, "triangulate")]:
        with pytest.raises(C1FreeError, match=remedy):
            worsey_farin_split(mesh)


@parallel
@pytest.mark.parametrize(
    "operation",
    [alfeld_split, refine_worst, lambda mesh: grade(mesh, points=[(0.6, 0.8), (0, 0)], levels=12)],
)
def test_the_parts_of_curved_cells_follow_the_curve(operation):
    disc = curve(fan(np.exp(1j * loop(12))), degree=10).mesh
    mesh = operation(disc).mesh
    assert total(mesh) > 12
    check_orientation(mesh)
    np.testing.assert_allclose(np.abs(edge_points(mesh)), 1, atol=1e-12, rtol=0)
    assert area(mesh) == pytest.approx(np.pi, abs=1e-12)
    np.testing.assert_allclose(evaluate(ufl.SpatialCoordinate(mesh), (0.6, 0.8)), [(0.6, 0.8)])


def test_the_parts_of_straight_cells_stay_straight():
    top = lambda x: np.isclose(x[1], 1)  # noqa: E731
    bow = lambda x: [x[0], 1 + 0.2 * x[0] * (1 - x[0])]  # noqa: E731
    mesh = grade(curve(unit("triangle"), degree=6, onto=bow, where=top).mesh, levels=30).mesh
    cells = CellMap(mesh, slice(None))
    assert cells.curved.any() and (cells.vertices[cells.curved, :, 1] >= 0.5 - 1e-12).all()


@parallel
def test_corners_go_by_the_true_normals():
    pentagon = fan(np.exp(1j * loop(5)))
    assert len(find_corners(Domain(pentagon))) == 5
    assert len(find_corners(curve(pentagon, degree=3, onto=radial))) == 0
    for cell, dim in [("interval", 1), ("tetrahedron", 3)]:
        found = find_corners(Domain(unit(cell)))[:, :dim]
        np.testing.assert_array_equal(found, list(np.ndindex(*[2] * dim)))


def periodic_strip(nx=4):
    """The unit square on one rank, with the sides x = 0 and x = 1 joined in its topology."""
    x = np.array([(i / nx, j) for j in range(2) for i in range(nx + 1)], dtype=float)
    first = np.arange(nx)[:, None]
    cells = np.vstack([first + np.array([0, 1, nx + 2]), first + np.array([0, nx + 2, nx + 1])])
    joined = np.array([j * nx + i % nx for j in range(2) for i in range(nx + 1)])
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    ring = compat.create_mesh(MPI.COMM_SELF, joined[cells], element, x[x[:, 0] < 1])
    nodes = cells[ring.topology.original_cell_index].astype(np.int32)
    strip = compat.with_geometry(ring, element, compat.create_index_map(ring.comm, len(x)), nodes)
    strip.geometry.x[:, :2] = x
    return strip


def test_a_periodic_topology_has_its_points_found_and_is_never_lost():
    mesh, points = periodic_strip(), [(0.9, 0.3), (1, 0.5), (0, 1)]
    check_orientation(mesh)
    np.testing.assert_allclose(evaluate(ufl.SpatialCoordinate(mesh), points), points, atol=1e-15)
    for operation in [alfeld_split, grade, lambda mesh: curve(mesh, degree=2)]:
        with pytest.raises(C1FreeError, match="periodic in its topology"):
            operation(mesh)


def test_a_point_on_the_true_rim_is_still_found_after_grading_there():
    disc = curve(fan(np.exp(1j * loop(16))), degree=2).mesh
    graded = grade(disc, points=(0.6, 0.8), levels=25).mesh
    x = ufl.SpatialCoordinate(graded)
    np.testing.assert_allclose(evaluate(x, (0.6, 0.8)), [(0.6, 0.8)], atol=1e-4)
    with pytest.raises(C1FreeError, match="not on the mesh"):
        evaluate(x, (0.601, 0.801))


@pytest.mark.parametrize("operation", [alfeld_split, grade, lambda mesh: curve(mesh, degree=3)])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_slit_that_is_meant_stays_meant(operation, degree):
    x = [(0, 0), (1, 0), (0, 1), (1, 0), (0, -1)]
    meant, unsaid = (with_degree(from_arrays(x, [(0, 1, 2), (0, 3, 4)]), degree) for _ in "ab")
    allow_slits(meant)
    with warnings.catch_warnings(action="error"):
        warn_of_seams(operation(meant).mesh)
    with pytest.warns(C1FreeWarning, match="without sharing nodes"):
        warn_of_seams(operation(unsaid).mesh)
