"""Extremes, stresses, pictures and files of complex quantities."""

from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

from dolfinx_c1free import C1FreeError, evaluate, io, plate, plot, results

COMM, POINT = MPI.COMM_WORLD, (0.3, 0.6)
MATERIAL = plate.Isotropic(12.0, 0.0, 1.0)


def function(formula, cell=mesh.CellType.triangle):
    W = fem.functionspace(mesh.create_unit_square(COMM, 3, 3, cell), ("Lagrange", 3))
    w = fem.Function(W, dtype=np.complex128)
    w.interpolate(lambda x: formula(*x[:2]) + 0j)
    return w


def last_state(path):
    """The arrays of all ranks at the last time."""
    step = [*ElementTree.parse(path).iter("DataSet")][-1]
    arrays = {}
    for piece in ElementTree.parse(path.parent / step.get("file")).iter("Piece"):
        for array in ElementTree.parse(path.parent / piece.get("Source")).iter("DataArray"):
            arrays.setdefault(array.get("Name"), []).extend(map(float, array.text.split()))
    return {name: np.array(values) for name, values in arrays.items()}


@pytest.mark.parallel
def test_extremes_and_limits_where_one_corner_alone_is_complex():
    w = function(lambda x, y: x * (1 - x))
    x, y = ufl.SpatialCoordinate(w.function_space.mesh)
    f = w + ufl.conditional(x + y < 1 / 3, 3j * (1 / 3 - x - y), 0)
    peak = results.extreme(f)
    assert (peak.value, *peak.point) == pytest.approx((1j, 0, 0))
    assert results.extreme(w, "max").value == pytest.approx(0.25)
    points = [(0.1, 0.1), (0.9, 0.9)]
    for found in evaluate(f, points), results.one_sided(f, points, (1, 0)):
        assert found == pytest.approx([0.09 + 0.4j, 0.09])
    with pytest.raises(C1FreeError, match='no "max"'):
        results.extreme(f, "max")


def test_von_mises_is_the_peak_in_a_cycle():
    w = function(lambda x, y: (1 + 2j) * x * x - 1j * y * y + (3 - 1j) * x * y)
    phases = np.exp(1j * np.linspace(0, np.pi, 100_000))
    (a, c), (_, b) = (evaluate(MATERIAL.stress(w), POINT)[0][..., None] * phases).real
    peak = np.sqrt(a * a + b * b - a * b + 3 * c * c).max()
    assert evaluate(MATERIAL.von_mises(w), POINT) == pytest.approx([peak], rel=1e-9)


def test_only_real_moments_have_principal_values():
    w = function(lambda x, y: x * y + x * x / 2)
    expected = [[(5**0.5 - 1) / 2, (-(5**0.5) - 1) / 2]]
    assert evaluate(MATERIAL.principal_moments(w), POINT) == pytest.approx(np.array(expected))
    with pytest.raises(C1FreeError, match="principal_moments"):
        evaluate(MATERIAL.principal_moments(1j * w), POINT)


@pytest.mark.parallel
def test_files_have_two_parts_once_the_values_do(shared_path):
    w, path = function(lambda x, y: x * x), shared_path / "w.pvd"
    with io.Writer(path, w, MATERIAL) as writer:
        writer.write(0)
        assert {"w", "Mxx", "M1", "von_mises"} <= last_state(path).keys()
        w.x.array[:] *= 3 - 4j
        with pytest.raises(C1FreeError, match="parts=True"):
            writer.write(1)
    io.write(path, w, MATERIAL)
    state = last_state(path)
    x = state["points"][::3]
    assert state["w_real"] + 1j * state["w_imag"] == pytest.approx((3 - 4j) * x * x)
    assert state["Mxx_imag"] == pytest.approx(8 + 0 * x)
    assert state["von_mises"] == pytest.approx(60 + 0 * x)
    assert not {"w", "M1", "M1_real"} & state.keys()
    for name in ["series.pvd", *["series.bp"] * dolfinx.has_adios2]:
        w.x.array[:] = 1
        with io.Writer(shared_path / name, w, parts=True) as writer:
            writer.write(0)
            w.x.array[:] = 1j
            writer.write(1)
    assert last_state(shared_path / "series.pvd")["w_imag"] == pytest.approx(1 + 0 * x)


def test_pictures_show_the_real_part_and_say_so():
    w = function(lambda x, y: 1 + x)
    for expression, label, top in (w, "w", 2), ((3 + 4j) * w, "Re w", 6), (abs(5j * w), "w", 10):
        figure = plot.field(expression, ax=Figure().add_subplot(), label="w", window=(0, 1, 0, 1))
        assert figure.axes[1].get_ylabel() == label
        assert figure.axes[1].get_ylim() == pytest.approx((top / 2, top))


def test_a_companion_on_quadrilaterals_is_refused_by_name():
    w = function(lambda x, y: x, mesh.CellType.quadrilateral)
    for call in lambda: evaluate(w, POINT), lambda: plot.field(w), lambda: results.extreme(w):
        with pytest.raises(C1FreeError, match="quadrilateral"):
            call()
