"""The refusals and the figures of docs/limits.md and docs/meshes.md that no other test checks."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from hard_plates import CLAMPED_CENTRE, bending, crossed, lagrange, solved, square
from plates import Box, arguments, build_mesh
from pytest import approx

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, C1FreeWarning, clamped, forms, meshing, simply_supported


def west(x):
    return x[0] == 0


def stiff_end(contrast):
    mesh = build_mesh(*square(4))
    D = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.5, contrast, 1.0)
    return solved(bending(lagrange(mesh, 5), D, 0.0), [clamped(west)])


def stiff_springs():
    W, w, v = arguments(build_mesh(*square(3)), 5)
    solved(bending(W) + 1e20 * w * v * ufl.ds, [])


def near_resonance():
    W = lagrange(build_mesh(*square(4)), 9)
    solved(bending(W) + forms.foundation(W, -4 * np.pi**4 * (1 + 1e-11)), [simply_supported()])


def argyris_strip():
    x, cells = crossed(4)
    solved(
        bending(lagrange(build_mesh(x * (1000, 1), cells), 5)), [clamped(west)], family="argyris"
    )


@pytest.mark.parametrize("contrast", [1e-9, 1e9])
def test_iterations_with_a_jump_in_stiffness(contrast):
    result = stiff_end(contrast)
    assert result.at((1, 0.3)) == approx((15 + 1 / contrast) / 128, rel=1e-9)
    assert result.iterations <= 15


def test_iterations_with_many_nearly_singular_vertices():
    moved = 10 ** np.random.default_rng(1).uniform(-12, -1, 144)
    result = solved(bending(lagrange(build_mesh(*crossed(12, moved)), 5)), [clamped()])
    assert result.at((0.5, 0.5)) == approx(CLAMPED_CENTRE, rel=1e-8)
    assert result.iterations <= 300


@pytest.mark.parametrize(
    "case",
    [
        stiff_springs,
        pytest.param(lambda: stiff_end(1e15), id="jump"),
        near_resonance,
        argyris_strip,
    ],
)
def test_what_is_beyond_double_precision_is_an_error(case):
    with pytest.raises(C1FreeError, match="singular"):
        case()


@pytest.mark.parametrize(
    ("dim", "degree", "support", "family", "message"),
    [
        (1, 21, clamped(), "morgan-scott", "2 to 20"),
        (2, 21, clamped(), "morgan-scott", "2 to 20"),
        pytest.param(3, 13, clamped(), "morgan-scott", "2 to 12", marks=pytest.mark.slow),
        (1, 5, clamped(), "argyris", "straight triangles"),
        (3, 5, clamped(), "argyris", "straight triangles"),
        (2, 5, c1free.hinge(lambda x: x[0] == 0.5), "argyris", "without hinges"),
        (2, 2, c1free.hinge(lambda x: x[0] == 0.5), "morgan-scott", "3 or more"),
        (3, 5, c1free.hinge(lambda x: x[0] == 0.5), "morgan-scott", "a beam or a plate"),
        (3, 5, simply_supported(curved=True), "morgan-scott", "curved=True"),
    ],
)
def test_what_each_kind_of_cell_lacks(dim, degree, support, family, message):
    create = [dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube][dim - 1]
    W, _, v = arguments(create(MPI.COMM_WORLD, *(2, 1, 1)[:dim]), degree)
    with pytest.raises(C1FreeError, match=message):
        c1free.solve(forms.hessian(W), v * ufl.dx, [support], family=family)


@pytest.mark.parametrize(
    ("grid", "split", "degree"),
    [
        (Box(3, 3), meshing.Domain, 4),
        (Box(2, 2), meshing.alfeld_split, 3),
        (Box(2, 2, 1), meshing.Domain, 6),
        (Box(2, 1, 1, jitter=0), meshing.Domain, 5),
        (Box(1, 1, 1), meshing.alfeld_split, 5),
        (Box(1, 1, 1), meshing.worsey_farin_split, 3),
    ],
)
def test_degree_below_which_locking_is_warned_of(grid, split, degree):
    mesh, bcs = split(grid.mesh()).mesh, [clamped(grid.lines(x=[0]))]
    with pytest.warns(C1FreeWarning, match="lock"):
        c1free.LinearProblem(forms.hessian(lagrange(mesh, degree - 1)), None, bcs).destroy()
    with warnings.catch_warnings(action="error", category=C1FreeWarning):
        c1free.LinearProblem(forms.hessian(lagrange(mesh, degree)), None, bcs).destroy()


@pytest.mark.parametrize(("place", "levels"), [(1.0, 39), (5e6, 18)])
def test_levels_of_grading_that_the_coordinates_allow(place, levels):
    x, cells = square(2)
    mesh, corner = build_mesh(x + place, cells), [(place, place)]
    with pytest.raises(C1FreeError, match="at most") as caught:
        meshing.grade(mesh, points=corner, levels=60)
    assert abs(int(str(caught.value).split("at most ")[1].split()[0]) - levels) <= 2
