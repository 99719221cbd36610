"""Projection onto the C¹ functions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from squares import integral, square

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError
from dolfinx_c1free.projection import project

POINTS = np.array([(0.31, 0.47), (0.8, 0.13), (0.05, 0.9)])


@pytest.mark.parallel
@pytest.mark.parametrize("norm", ["L2", "H1", "H2"])
def test_projection_keeps_splines_and_leaves_an_orthogonal_error(norm):
    W = square(2, 5, size=2.0)
    x, y = ufl.SpatialCoordinate(W.mesh)
    spline = ufl.max_value(x - 1, 0) ** 2 * y**3 + x * y
    kept = project(spline, W, norm=norm)
    assert c1free.evaluate(kept - spline, 2 * POINTS) == pytest.approx(0, abs=1e-11)

    kinked = abs(x - 1) * y + x**6
    error, test, product, size = project(kinked, W, norm=norm) - kinked, spline, 0, 0
    for order in range(["L2", "H1", "H2"].index(norm) + 1):
        product += 8**order * ufl.inner(error, test)
        size += 8**order * abs(ufl.inner(error, test))
        error, test = ufl.grad(error), ufl.grad(test)
    assert abs(integral(product, W.mesh)) < 1e-9 * integral(size, W.mesh)


def test_projection_removes_the_kinks_of_an_interpolant_and_obeys_supports():
    W = square(2, 4)
    f = fem.Function(W)
    f.interpolate(lambda x: 1 + np.abs(x[0] - 0.5))
    w = project(f, W, [c1free.simply_supported(value=1.5)])
    left, right = c1free.evaluate(ufl.grad(w), [(0.5 - 1e-11, 0.3), (0.5 + 1e-11, 0.3)])
    assert left == pytest.approx(right, abs=1e-8)
    assert c1free.evaluate(w, [(0.4, 0.0)]) == pytest.approx(1.5)
    assert not project(0, W, norm="H2").x.array.any()


def test_projection_is_as_accurate_as_its_space():
    """Taylor's polynomial of degree 10 about the middle is within e / (2¹¹ · 11!) of exp."""
    W = square(2, 10)
    w = project(ufl.exp(ufl.SpatialCoordinate(W.mesh)[0]), W)
    assert c1free.evaluate(w, POINTS) == pytest.approx(np.exp(POINTS[:, 0]), abs=3e-11, rel=0)


def test_projection_refuses_bad_input():
    W = square(1, 3)
    for message, expression, keywords in [
        ("norm", 1.0, {"norm": "H3"}),
        ("SpatialCoordinate", lambda x: x[0], {}),
        ("scalar", ufl.SpatialCoordinate(W.mesh), {}),
        ("another mesh", fem.Function(square(1, 3)), {}),
        ("NaN", np.nan, {}),
    ]:
        with pytest.raises(C1FreeError, match=message):
            project(expression, W, **keywords)
