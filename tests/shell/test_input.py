"""What a shell refuses, and what it warns of."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from pytest import approx
from shells import at, cylinder, displacements, line, rectangle, saddle

import dolfinx_c1free as c1free
from dolfinx_c1free.shell import Koiter

STEEL = c1free.plate.Isotropic(2e11, 0.3, 0.01)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("surface", "distance"),
    [
        (lambda x, y: [y * ufl.cos(x), y * ufl.sin(x), y**2], lambda x, y: y),
        (lambda x, y: [(x - 0.4137) ** 2, y, (x - 0.4137) ** 3], lambda x, y: x - 0.4137),
        (
            lambda x, y: [(x - 0.37) ** 2 - (y - 0.61) ** 2, 2 * (x - 0.37) * (y - 0.61), 0],
            lambda x, y: np.hypot(x - 0.37, y - 0.61),
        ),
        (lambda x, y: [x + y / 3, 3 * x + y, 0], lambda x, y: 0),
        (lambda x, y: [x, y, ufl.sqrt(y)], lambda x, y: y),
    ],
    ids=["pole", "fold", "branch point", "line", "upright"],
)
def test_degenerate_surface_is_refused_with_its_place(surface, distance):
    mesh = rectangle(1, 1, 3, 3, partition="empty rank")
    with pytest.raises(c1free.C1FreeError, match="surface") as caught:
        Koiter(ufl.as_vector(surface(*ufl.SpatialCoordinate(mesh))), STEEL)
    place = re.search(r" at \((.*?), (.*?)\)", str(caught.value)).groups()
    assert distance(*map(float, place)) == approx(0, abs=3e-3)


def test_surface_may_be_a_function():
    mesh = rectangle(1, 1, 3, 3, jitter=0.2)
    (U, v), sags = displacements(mesh, 6), []
    for surface in (cylinder(mesh, 1), c1free.project(cylinder(mesh, 1), U)):
        shell = Koiter(surface, STEEL)
        u = c1free.solve(shell.stiffness(U), v[0] * ufl.dx, [shell.clamped(line(1, 0))])
        sags.append(at(u, 0.2, 1)[0])
    assert sags[1] == approx(sags[0], rel=1e-4, abs=0)


def test_bad_arguments_are_refused():
    mesh, other = rectangle(1, 1, 1, 1), rectangle(1, 1, 1, 1)
    shell, (U, v) = Koiter(saddle(mesh), STEEL), displacements(mesh, 5)
    W = fem.functionspace(mesh, ("Lagrange", 5))
    (s,) = ufl.SpatialCoordinate(dmesh.create_unit_interval(mesh.comm, 4))
    foreign = c1free.plate.Isotropic(1.0 + ufl.SpatialCoordinate(other)[0], 0.3, 0.1)
    for match, call in [
        ("surface is of type list", lambda: Koiter([1, 2, 3], STEEL)),
        ("three components", lambda: Koiter(ufl.SpatialCoordinate(mesh), STEEL)),
        ("known vector", lambda: Koiter(v, STEEL)),
        ("mesh of triangles", lambda: Koiter(ufl.as_vector([s, s, s]), STEEL)),
        ("material is of type", lambda: Koiter(saddle(mesh), 1.0)),
        ("another mesh", lambda: c1free.solve(Koiter(saddle(mesh), foreign).stiffness(U), None)),
        ("three components", lambda: shell.stiffness(W)),
        ("mesh of the surface", lambda: shell.stiffness(displacements(other, 5)[0])),
        ("three components", lambda: shell.energy(fem.Function(W))),
        ("measure over cells", lambda: shell.stiffness(U, dx=ufl.ds)),
        ("not symmetric", lambda: shell.prestress(U, [[0, 1], [0, 0]])),
        ("is singular", lambda: c1free.solve(shell.stiffness(U), v[2] * ufl.dx, [])),
    ]:
        with pytest.raises(c1free.C1FreeError, match=match):
            call()


def test_measure_keeps_its_tags():
    mesh = rectangle(1, 1, 2, 1)
    shell, x = Koiter(cylinder(mesh, 1), STEEL), ufl.SpatialCoordinate(mesh)
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.6)
    dx = ufl.Measure("dx", subdomain_data=dmesh.meshtags(mesh, 2, cells, 7))
    energy = shell.energy(ufl.as_vector([0, 0, x[1]]), dx=dx(7))
    # Twice as long: Green's strain is 3/2.
    expected = 2e11 * 0.01 / 0.91 * 1.5**2 / 2 * 0.5
    assert mesh.comm.allreduce(fem.assemble_scalar(fem.form(energy))) == approx(expected)
