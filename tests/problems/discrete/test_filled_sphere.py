"""A Koiter shell on the curved boundary of a ball of water. docs/validation.md has its modes."""

import numpy as np
import pytest
import ufl
from filled_sphere import SPEED, WATER, eighth, impedance
from scipy.special import eval_legendre, spherical_jn

import dolfinx_c1free as c1free


@pytest.mark.slow
@pytest.mark.parallel
def test_sphere_full_of_water_responds_as_its_series():
    """It is driven by the pressure cos²θ = (P₀ + 2 P₂) / 3."""
    omega = 1500.0
    a, _, keywords = eighth(omega)
    v = a[0][0].arguments()[0]
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    L = [ufl.inner(x[2] ** 2 * x, v) * ufl.dx, None]
    with c1free.LinearProblem(a, L, **keywords) as problem:
        u, p = problem.solve()

    rays, k = np.array([(1, 2, 2), (2, 6, 3), (1, 4, 8)]) / [[3], [7], [9]], omega / SPEED
    radial = pressure = 0
    for n, share in ((0, 1 / 3), (2, 2 / 3)):
        radial += (mode := share * eval_legendre(n, rays[:, 2]) / impedance(n, omega))
        slope = k * spherical_jn(n, k, True)
        pressure += WATER * omega**2 * mode * spherical_jn(n, 0.8 * k) / slope
    found = np.sum(c1free.evaluate(u, rays) * rays, axis=1)
    assert found == pytest.approx(radial, rel=0, abs=1e-4 * np.abs(radial).max())
    found = c1free.evaluate(p, 0.8 * rays)
    assert found == pytest.approx(pressure, rel=0, abs=1e-3 * np.abs(pressure).max())
