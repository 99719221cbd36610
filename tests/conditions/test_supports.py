"""What supports select, hold and refuse."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from grids import at, build, grid, jets, line, rim, solve, wave

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.compat import MeshData, PhysicalGroup
from dolfinx_c1free.supports import (
    clamped,
    guided,
    point_support,
    simply_supported,
    support_facets,
)

pytestmark = pytest.mark.parallel


def tagged_square():
    mesh = build(*grid())
    left, wall = line(mesh, 0, 0), line(mesh, 0, 0.5)
    facets, values = np.r_[left, wall], np.repeat([3, 7], [len(left), len(wall)]).astype(np.int32)
    tags = dmesh.meshtags(mesh, 1, np.sort(facets), values[np.argsort(facets)])
    groups = {"left": PhysicalGroup(1, 3), "wall": PhysicalGroup(1, 7), "slab": PhysicalGroup(2, 1)}
    return MeshData(mesh, None, tags, None, None, groups)


def test_ways_to_name_edges():
    data = tagged_square()
    mesh, tags = data.mesh, data.facet_tags
    left, wall = np.sort(line(mesh, 0, 0)), np.sort(line(mesh, 0, 0.5))
    both = np.union1d(left, wall)
    for where, expected in [
        (at(0, 0), left),
        (wall[wall < mesh.topology.index_map(1).size_local].tolist(), wall),
        ((tags, 7), wall),
        ((tags, [3, 7]), both),
        ((tags, data.physical_groups["left"]), left),
        ((data, "wall"), wall),
        ((data, ["wall", "left"]), both),
    ]:
        np.testing.assert_array_equal(support_facets(clamped(where), mesh), expected)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (lambda d: at(0, 0.5), "selects no edge"),
        (lambda d: [], "selects no edge"),
        (lambda d: (d.facet_tags, [3, 4]), r"tag 4.*\[3, 7\]"),
        (lambda d: (d, "roof"), r"'roof'.*\['left', 'wall'\]"),
        (lambda d: (d, "slab"), "dimension 2"),
        (lambda d: (d.facet_tags, "wall"), "mesh_data"),
        (lambda d: (d.facet_tags, 3.5), "not a tag"),
        (lambda d: d.facet_tags, r"\(facet_tags, id\)"),
        (lambda d: d, "which edges"),
        (lambda d: (None, 1), "physical group"),
        (lambda d: (tagged_square().facet_tags, 3), "another mesh"),
        (lambda d: (dmesh.meshtags(d.mesh, 2, np.int32([]), np.int32([])), 1), "dimension 2"),
        (lambda d: lambda x: x[5] > 0, "marker raised IndexError"),
        (lambda d: lambda x: x > 0, "one boolean for each"),
        (lambda d: lambda x: x[0], "one boolean for each"),
        (lambda d: [-1] * (MPI.COMM_WORLD.rank == 0), "out of range"),
    ],
)
def test_bad_where(where, message):
    data = tagged_square()
    with pytest.raises(C1FreeError, match=message):
        solve(data.mesh, [clamped(where(data))])


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        (lambda m, x: [clamped], "Call the function"),
        (lambda m, x: [clamped(value=np.nan)], "finite"),
        (lambda m, x: [clamped(value=np.sin)], "SpatialCoordinate"),
        (lambda m, x: [guided(slope=x)], "not scalar"),
        (lambda m, x: [simply_supported(curved="yes")], "True, False or None"),
        (lambda m, x: [point_support([1, 2, 3, 4])], "two or three"),
        (lambda m, x: [point_support([(0, 0), (1, 1)], value=[1])], "one for each"),
        (lambda m, x: [point_support((2, 0.5))], r"\(2, 0.5"),
        (lambda m, x: [clamped(), point_support((0.3, 0.4), value=ufl.ln(-x[0]))], "not finite"),
        (lambda m, x: [clamped(value=ufl.ln(x[0]))], "not finite"),
        (lambda m, x: [clamped(value=ufl.dot(x, x) ** (1 / 3))], "gradient.*not finite"),
        (lambda m, x: [clamped(slope=fem.Constant(m, np.inf))], "slope.*not finite"),
        (lambda m, x: [clamped(value=wave(build(*grid(2))))], "mesh"),
        (lambda m, x: [clamped(line(m, 0, 0.5), slope=1)], "no outward normal"),
        (lambda m, x: [clamped(at(0, 0), value=1), clamped(at(1, 0))], r"\(0, 0\).*cannot jump"),
        (lambda m, x: [clamped(), clamped(at(1, 1), slope=1)], "different slopes"),
        (lambda m, x: [clamped(), point_support((0.1, 0), value=1)], "another support"),
        (
            lambda m, x: [clamped(), point_support([(0.3, 0.4)] * 2, value=[1, 2])],
            "another support",
        ),
    ],
)
def test_bad_supports(bcs, message):
    mesh = build(*grid())
    with pytest.raises(C1FreeError, match=message):
        solve(mesh, bcs(mesh, ufl.SpatialCoordinate(mesh)))


@pytest.mark.parametrize("ghosts", [False, True])
@pytest.mark.parametrize("n", [1, 4])
def test_what_each_support_holds(n, ghosts):
    bcs = [clamped(at(0, 0)), simply_supported(at(1, 0)), guided(at(0, 1))]
    points = rim(*grid(n))[0]
    held = np.abs(jets(solve(build(*grid(n), ghosts), bcs), points)) < 1e-12
    x, y = points.T
    np.testing.assert_array_equal(
        held.T, [(x == 0) | (y == 0), (x == 0) | (y == 0) | (x == 1), x == 0]
    )


def test_columns_that_repeat_each_other_or_a_wall():
    points = [(0.5, 0.5), (0.3, 0.4), (0.3, 0.4), (1e-7, 0.1), (1, 0.1), (0, 0.25)]
    values, wall = np.array([1, 2, 2, 0, 3, 0]), simply_supported(at(0, 0))
    mesh, needed = build(*grid()), [0, 1, 4]
    w = solve(mesh, [wall, point_support(points, value=values)])
    np.testing.assert_allclose(c1free.evaluate(w, points)[needed], values[needed], rtol=1e-10)
    fewer = solve(mesh, [wall, point_support(np.array(points)[needed], value=values[needed])])
    np.testing.assert_allclose(w.x.array, fewer.x.array, atol=1e-9)
