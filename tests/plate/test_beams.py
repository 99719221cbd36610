"""Beams along edges, against Ritz values, series and closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import round_plates
import ufl
from dolfinx import default_scalar_type, fem, mesh
from numpy.testing import assert_allclose
from placements import PLACEMENTS, Square

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, forms, plate

CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]


def tagged_lines(square, kind, *lines):
    """A measure whose tag i + 1 is where the square's coordinate `axis` has a `value`."""
    msh, found = square.mesh, []
    for axis, value in lines:
        along = square.axes[:, axis]
        on_line = lambda x, a=along, value=value: np.isclose(a @ x[: len(a)], value)  # noqa: E731
        found.append(mesh.locate_entities(msh, 1, on_line))
    edges, values = np.concatenate(found), [i + 1 for i, some in enumerate(found) for _ in some]
    order = np.argsort(edges)
    tags = mesh.meshtags(msh, 1, edges[order], np.array(values, dtype=np.int32)[order])
    return ufl.Measure(kind, domain=msh, subdomain_data=tags)


@pytest.mark.parallel
@pytest.mark.parametrize("placement", ["2d", "tilted"])
def test_edge_beams_share_the_moment_of_a_strip(placement):
    # Beams that take load in proportion to their stiffness leave the bending cylindrical.
    square, EI = Square(placement), 2.0
    W = fem.functionspace(square.mesh, ("Lagrange", 5))
    v, ds = ufl.TestFunction(W), tagged_lines(square, "ds", (1, 0), (1, 1), (0, 0), (0, 1))
    a = forms.hessian(W) + forms.beam(W, ds((1, 2)), EI, 3.0)
    ends = c1free.simply_supported((ds.subdomain_data(), [3, 4]))
    w = c1free.solve(a, v * ufl.dx + EI * v * ds((1, 2)), [ends])
    x = np.array([0, 0.2, 1 / 3, 0.5])
    found = plate.beam_moment(w, ds(2), EI, square.place(np.column_stack([x, x * 0 + 1])))
    assert_allclose(found, EI * x * (1 - x) / 2, atol=1e-9)


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_the_energy_of_bending_and_twist(placement):
    square = Square(placement, 2)
    # On x = 1/2, w_yy = 2 and w_xy = 3 + 4 y, while w_xx jumps.
    w = square.interpolate(lambda x, y: 3 * x * y + 2 * x * y**2 + np.maximum(x - 0.5, 0) ** 2, 3)
    rib, EI = tagged_lines(square, "dS", (0, 0.5))(1), 5 * (1 + square.y)
    a = forms.beam(w.function_space, rib, EI, fem.Constant(square.mesh, default_scalar_type(7)))
    energy = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(a(w, w))))
    assert_allclose(energy, 7.5 * 4 + 7 * (7**3 - 3**3) / 12, rtol=1e-11)
    moments = plate.beam_moment(w, rib, EI, square.place([(0.5, 0.2), (0.5, 0.5), (0.5, 1)]))
    assert_allclose(moments, [-12, -15, -20], rtol=1e-11)


@pytest.mark.parallel
def test_bad_beams_are_refused():
    square = Square("2d", 2)
    w = square.interpolate(lambda x, y: x**2 - 3 * y**2, 2)
    W, dS = w.function_space, tagged_lines(square, "dS", (0, 0.5), (1, 0.5))
    for call, message in [
        (lambda: forms.beam(W, ufl.dx, 1), "along edges"),
        (lambda: forms.beam(W, ufl.ds, -1), "EI is -1"),
        (lambda: forms.beam(W, ufl.ds, 1, fem.Constant(square.mesh, -2.0)), "GJ is -2"),
        (lambda: plate.beam_moment(w, dS(1), 1, (0.25, 0.5)), r"\(0.25, 0.5\) is not on the beam"),
        (lambda: plate.beam_moment(w, ufl.ds, 1, (0.5, 0.2)), "not on the beam"),
        (lambda: plate.beam_moment(w, dS((1, 2)), 1, (0.5, 0.5)), "beams meet"),
        (lambda: plate.beam_moment(w, ufl.ds, 1, (1, 1)), "beams meet"),
        (lambda: plate.beam_moment(w, ufl.dS(1), 1, (0.5, 0.2)), "no facet tags"),
        (lambda: plate.beam_moment(w, dS(3), 1, (0.5, 0.2)), "tag 3"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            call()
    assert_allclose([plate.beam_moment(w, dS(i), 1, (0.5, 0.5)) for i in (1, 2)], [[6], [-2]])


@pytest.mark.parallel
def test_a_stiffener_under_a_hinged_square():
    square, EI = Square("2d", 6), 5
    W = fem.functionspace(square.mesh, ("Lagrange", 7))
    rib = tagged_lines(square, "dS", (1, 0.5))(1)
    load = ufl.sin(np.pi * square.x) * ufl.sin(np.pi * square.y) * ufl.TestFunction(W) * ufl.dx
    w = c1free.solve(forms.hessian(W) + forms.beam(W, rib, EI), load, [c1free.simply_supported()])
    # The rib is a line load proportional to its own deflection, expanded in sines of y.
    series = np.sum(1 / (1 + np.arange(1, 9999, 2.0) ** 2) ** 2)
    centre, x = 1 / (4 * np.pi**4) / (1 + 2 * EI * series), np.array([0.25, 0.5])
    assert_allclose(c1free.evaluate(w, (0.5, 0.5)), centre, rtol=1e-9)
    moments = plate.beam_moment(w, rib, EI, [(at, 0.5) for at in x])
    assert_allclose(moments, EI * np.pi**2 * centre * np.sin(np.pi * x), rtol=1e-6)


@pytest.mark.parallel
def test_a_ring_beam_restrains_a_hinged_disc():
    W, nu, EI = fem.functionspace(round_plates.disc(3, 8), ("Lagrange", 8)), 0.25, 2.0
    material = plate.Isotropic(11.25, nu, 1)
    a = forms.kirchhoff(W, material) + forms.beam(W, ufl.ds, EI, 3.0)
    L = 64 * ufl.TestFunction(W) * ufl.dx
    with c1free.LinearProblem(a, L, [c1free.simply_supported()]) as problem:
        w = problem.solve()
        assert_allclose(c1free.results.reactions(problem).supports, 64 * np.pi, rtol=1e-9)
    # The ring bends by w_r / r, so w_rr + (ν + EI) w_r = 0 there, and w = (1 − r²)(c − r²).
    c = (5 + nu + EI) / (1 + nu + EI)
    assert_allclose(c1free.evaluate(w, (0, 0)), c, rtol=1e-8)
    rim = [(1, 0), (0.6, 0.8)]
    assert_allclose(plate.beam_moment(w, ufl.ds, EI, rim), 2 * EI * (c - 1), rtol=1e-6)
    # Whatever holds the rim, the shear force carries the load inside.
    inside = np.array([(0.3, 0.85), (-0.1, 0.2)])
    assert_allclose(c1free.evaluate(material.shear_forces(w), inside), -32 * inside, rtol=1e-4)


@pytest.mark.parallel
def test_ribs_across_a_hinge_take_their_loads_to_the_supports():
    # A Gerber beam: the part beyond the hinge hangs half of its load on the cantilever.
    square, EI = Square("2d", 4), 3.0
    W = fem.functionspace(square.mesh, ("Lagrange", 5))
    v, ribs = ufl.TestFunction(W), tagged_lines(square, "dS", (1, 0.25), (1, 0.75))((1, 2))
    a, L = forms.hessian(W) + forms.beam(W, ribs, EI, 2.0), v * ufl.dx + EI * v("+") * ribs
    west, middle, east = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 0.5, 1))
    bcs = [c1free.clamped(west), c1free.simply_supported(east), c1free.hinge(middle)]
    with c1free.LinearProblem(a, L, bcs) as problem:
        w, forces = problem.solve(), c1free.results.reactions(problem).supports
    assert_allclose(forces, (1 + 2 * EI) * np.array([0.75, 0.25, 0]), atol=1e-9)
    moments = plate.beam_moment(w, ribs, EI, [(0, 0.25), (0.5, 0.75), (0.75, 0.25)])
    assert_allclose(moments, EI * np.array([-1 / 4, 0, 1 / 32]), atol=1e-9)
