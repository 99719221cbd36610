"""Damped plates, and plates and shells on fluids."""

import filled_sphere
import numpy as np
import ufl
from cavity import Cavity
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.optimize import brentq

import dolfinx_c1free as c1free
from dolfinx_c1free import forms
from known_values.table import COMM, at, section

case = section("Damping and fluids")


@case(
    "SSSS, (1 + 0.05i) Δ²w − 400 w = 1",
    "series",
    {"centre Re w": -0.03460520585, "centre Im w": -0.06485340388},
    1e-8,
)
def damped_square():
    W = fem.functionspace(dmesh.create_unit_square(COMM, 8, 8), ("Lagrange", 8))
    a, L = (1 + 0.05j) * forms.hessian(W) - 400 * forms.mass(W), ufl.conj(ufl.TestFunction(W))
    (centre,) = at(c1free.solve(a, L * ufl.dx, [c1free.simply_supported()]), (0.5, 0.5))
    return [centre.real, centre.imag]


TANK = Cavity(D=2e4, m=78.0, depth=0.5, density=1000.0, speed=1480.0)


def tank_frequency(waves):
    """The lowest ω of cos(mπx) cos(nπy), for waves = m² + n²."""
    return brentq(lambda omega: TANK.impedance(omega**2, waves).real, 1, 1000)


@case(
    "Guided plate, D = 2e4, ρh = 78, on water of depth ½: ρ = 1000, c = 1480",
    "exact",
    {"ω of cos πx": tank_frequency(1), "ω of cos πx cos πy": tank_frequency(2)},
    1e-6,
)
def plate_on_water():
    tank = TANK.forms()
    squares, _ = c1free.eigensolve(
        tank.a, tank.b, [c1free.guided()], count=4, entity_maps=tank.maps
    )
    return np.sqrt(squares[[1, 3]].real)


@case(
    "Sphere full of that water, by an eighth: R = 1, t = 0.02, E = 210e9, ρ = 7850",
    "exact",
    {f"lowest ω of degree {n}": filled_sphere.lowest_frequency(n) for n in (2, 4)},
    2e-5,
)
def sphere_of_water():
    a, b, keywords = filled_sphere.eighth(0.0)
    # A steady pressure comes first. The planes of symmetry admit n / 2 + 1 modes of each even n.
    return np.sqrt(c1free.eigensolve(a, b, count=6, **keywords)[0][[2, 5]].real)
