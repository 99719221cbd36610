"""Planes of symmetry at any angle, and edges that are held in one direction."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from shells import at, cylinder, displacements, line, rectangle

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.plate import Isotropic
from dolfinx_c1free.shell import Koiter

# Its bending stiffness is 1.
THIN = Isotropic(12e4, 0.0, 0.1 ** (4 / 3))


def test_sector_of_a_pinched_ring_is_as_castigliano_says():
    """Three equal forces on a ring, of which a sixth is meshed, with skew mesh lines."""
    mesh, half = rectangle(np.pi / 3, 0.5, 3, 2, jitter=0.2, partition="empty rank"), np.pi / 3
    s, z = ufl.SpatialCoordinate(mesh)
    surface = ufl.as_vector(
        [ufl.cos(s + 0.4), ufl.sin(s + 0.4), z + 0.4 * s * (half - s) * z * (1 - 2 * z)]
    )
    shell, (U, v) = Koiter(surface, Isotropic(12e6, 0.0, 0.01)), displacements(mesh, 7)
    L = ufl.conditional(s < 1e-9, ufl.dot(shell.normal, v), 0) * ufl.ds
    bcs = [shell.symmetry(line(0, 0)), shell.symmetry(line(0, half))]
    bcs.append(c1free.point_support((0, 0), space=U.sub(2)))
    with c1free.LinearProblem(shell.stiffness(U), L, bcs) as problem:
        u, forces = problem.solve(), c1free.results.reactions(problem).supports
    # The hoop force is N = cos φ / sin(half), and M = N − 1 / half. Koiter's κ holds ε / R, so the
    # force that stretches is N + M.
    squares = (half / 2 + np.sin(2 * half) / 4) / np.sin(half) ** 2
    expected = squares - 1 / half + (4 * squares - 3 / half) / 12e4
    assert at(ufl.dot(u, shell.normal), 0, 0.2) == approx(expected, rel=1e-6)
    hoop = np.array([-np.sin(half + 0.4), np.cos(half + 0.4), 0])
    assert forces[1] == approx(-0.5 * hoop / np.sin(half), abs=1e-6)


def test_half_of_a_pitched_roof_needs_the_normal_of_its_plane():
    """A rafter that cannot turn at either end, whose ridge drops by δ under a force."""
    mesh, (c, s) = rectangle(1, 1, 2, 1), (np.cos(0.5), np.sin(0.5))
    x, y = ufl.SpatialCoordinate(mesh)
    shell = Koiter(ufl.as_vector([c * x, y, s * x]), Isotropic(12e3, 0.0, 0.1))
    (U, v), foot = displacements(mesh, 5), shell.clamped(line(0, 0))
    L = ufl.conditional(x > 1 - 1e-9, v[2], 0) * ufl.ds
    u = c1free.solve(shell.stiffness(U), L, [foot, shell.symmetry(line(0, 1), normal=(2, 0, 0))])
    assert at(u, 1, 0.3) == approx([0, 0, 1 / (12 * c**2 + 1200 * s**2)], abs=1e-11)


@pytest.mark.parametrize(
    ("where", "normal", "match"),
    [
        (lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1), None, "right angles"),
        (None, None, "one plane"),
        (line(0, 0), (1, 0, 0), "cross their plane"),
        (line(0, 0), (0, 0, 0), "three numbers"),
    ],
)
def test_edges_that_make_no_plane_of_symmetry_are_refused(where, normal, match):
    mesh = rectangle(1, 1, 2, 1)
    shell, U = Koiter(cylinder(mesh, 1), THIN), displacements(mesh, 5)[0]
    with pytest.raises(C1FreeError, match=match):
        c1free.solve(shell.stiffness(U), None, [shell.symmetry(where, normal=normal)])


@pytest.mark.parallel
def test_radial_support_leaves_a_cylinder_free_to_twist_and_carries_its_value():
    """A long tube under a torque, whose end is also pushed out by δ."""
    mesh, t, delta = rectangle(2 * np.pi, 2, 8, 3, partition="scattered"), 0.1, 1e-3
    shell, (U, v) = Koiter(cylinder(mesh, 1), Isotropic(2.0, 0.0, t)), displacements(mesh, 7)
    hoop, value = shell.axes[:, 0], fem.Constant(mesh, 0.0)
    L = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] > 2 - 1e-9, ufl.dot(hoop, v), 0) * ufl.ds
    ring = c1free.simply_supported(line(1, 2), direction=3 * shell.normal, value=value)
    bcs = [c1free.periodic((2 * np.pi, 0)), shell.clamped(line(1, 0)), ring]
    with c1free.LinearProblem(shell.stiffness(U), L, bcs) as problem:
        for value.value in (0.0, delta):
            u = problem.solve()
            # In torsion ε₁₂ = γ / 2 and κ₁₂ = γ, so the stiffness is G t (1 + t² / 3).
            assert at(ufl.dot(u, hoop), 1.0, 2) == approx(2 / (t + t**3 / 3), rel=1e-5)
            assert at(ufl.dot(u, shell.normal), 1.0, 2) == approx(value.value, abs=1e-6)


def test_beam_on_an_inclined_roller_has_the_reactions_of_statics():
    mesh = rectangle(1, 1, 2, 2, jitter=0.2)
    shell, (U, v) = Koiter(mesh, THIN), displacements(mesh, 5)
    bcs = [c1free.simply_supported(line(0, 0))]
    bcs.append(c1free.simply_supported(line(0, 1), direction=(1, 0, 2)))
    with c1free.LinearProblem(shell.stiffness(U), v[2] * ufl.dx, bcs) as problem:
        problem.solve()
        forces = c1free.results.reactions(problem).supports
    assert forces == approx(np.array([[-0.25, 0, 0.5], [0.25, 0, 0.5]]), abs=1e-8)
    with pytest.raises(C1FreeError, match="scalar `value`"):
        c1free.simply_supported(direction=(1, 0, 0), value=(1, 0, 0))
    with pytest.raises(C1FreeError, match="zero or not finite"):
        nowhere = c1free.simply_supported(
            direction=0 * shell.surface + fem.Constant(mesh, np.zeros(3))
        )
        c1free.solve(shell.stiffness(U), None, [nowhere])


@pytest.mark.parallel
@pytest.mark.parametrize("mirrored", [True, False])
def test_a_moved_clamp_shares_its_corners_with_the_walls_beside_it(mirrored):
    """A warm, thin arch between two smooth walls, turned about z. Each wall bears E t ε L.

    With ν = 0 the clamp bears nothing, but for its equal share of half an edge of a plain support.
    """
    mesh, (c, s), t, strain = rectangle(1, 1, 2, 2), (np.cos(0.4), np.sin(0.4)), 1e-3, 1e-5
    x, y = ufl.SpatialCoordinate(mesh)
    surface = ufl.as_vector([c * ufl.sin(x) - s * y, s * ufl.sin(x) + c * y, ufl.cos(x)])
    shell = Koiter(surface, Isotropic(210e9, 0.0, t, strain=np.diag([0, strain])))
    U, axis = displacements(mesh, 5)[0], np.array([-s, c, 0])
    wall = shell.symmetry if mirrored else partial(c1free.simply_supported, direction=axis)
    clamp = shell.clamped(line(0, 0), value=ufl.as_vector([0, 0, t]))
    bcs = [clamp, wall(line(1, 0)), wall(line(1, 1))]
    with c1free.LinearProblem(shell.stiffness(U), None, bcs) as problem:
        problem.solve()
        forces = c1free.results.reactions(problem).supports / (210e9 * t * strain)
    assert forces == approx(np.outer([0, -1, 1], axis) * (1 if mirrored else 7 / 8), abs=1e-6)
