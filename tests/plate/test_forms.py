from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from placements import PLACEMENTS, Square
from random_ufl import ROTATIONS, random_mesh
from surfaces import sphere

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, forms, plate
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.points import evaluate


def trial(x, y):
    return x**2 + 3 * x * y - 2 * y**2


def other(x, y):
    return 2 * x**2 - x * y + y**2


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_integrands(placement):
    square = Square(placement)
    w, v = square.interpolate(trial, 2), square.interpolate(other, 2)
    W = w.function_space
    # At (1/2, 1/4): w = 1/2, v = 7/16, ∇w = (7/4, 1/2), ∇v = (7/4, 0).
    # The second derivatives (11, 22, 12) are (2, -4, 3) and (4, 2, -1).
    N = np.array([[2.0, -3.0], [-3.0, 5.0]])
    stretching = 7 / 4 * (2 * 7 / 4 - 3 / 2)
    for form, expected in [
        (forms.biharmonic(W), -2 * 6),
        (forms.hessian(W), 8 - 8 - 2 * 3),
        (forms.kirchhoff(W, plate.Isotropic(9, 0.5, 1)), (-6 - 12) / 2),
        (forms.kirchhoff(W, plate.Anisotropic(np.diag([1, 2, 3]), 1)), 8 - 16 - 3 * 12),
        (forms.mass(W, 32), 7),
        (forms.mass(W, 64 * square.x), 7),
        (forms.foundation(W, fem.Constant(square.mesh, 64.0)), 14),
        (forms.foundation(W, 0), 0),
        (forms.prestress(W, 16), 49),
        (forms.prestress(W, N), stretching),
        (forms.prestress(W, [[4 * square.x, -3], [-3, 5]]), stretching),
        (forms.prestress(W, square.axes @ N @ square.axes.T), stretching),
        (forms.prestress(W, fem.Constant(square.mesh, N)), stretching),
    ]:
        (integral,) = form.integrals()
        integrand = ufl.replace(
            integral.integrand(), dict(zip(form.arguments(), [v, w], strict=True))
        )
        assert_allclose(evaluate(integrand, square.place([(0.5, 0.25)])), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", [(1, 1, 1), (1, 3, 2), (2, 3, 2), (3, 3, 1)], ids=str)
def test_vector_fields_in_any_dimension(kind):
    msh, (tdim, gdim, _) = random_mesh(*kind), kind
    W = fem.functionspace(msh, ("Lagrange", 4, (2,)))
    # With s = a·x for a unit vector a along the mesh, w = (s², 3 s) and v = (2 s², s²).
    a = ROTATIONS[gdim][0]
    w, v = fem.Function(W), fem.Function(W)
    w.interpolate(lambda x: np.array([(a @ x[:gdim]) ** 2, 3 * a @ x[:gdim]]))
    v.interpolate(lambda x: np.outer([2, 1], (a @ x[:gdim]) ** 2))
    s = ufl.dot(ufl.SpatialCoordinate(msh), ufl.as_vector(a.tolist()))
    for form, expected in [
        (forms.biharmonic(W), 8),
        (forms.hessian(W), 8),
        (forms.mass(W, 1 + s**2), (1 + s**2) * (2 * s**4 + 3 * s**3)),
        (forms.foundation(W, 5), 5 * (2 * s**4 + 3 * s**3)),
        (forms.prestress(W, 7), 7 * (8 * s**2 + 6 * s)),
        (forms.prestress(W, 7 * np.eye(tdim)), 7 * (8 * s**2 + 6 * s)),
        (forms.prestress(W, 7 * np.outer(a, a)), 7 * (8 * s**2 + 6 * s)),
    ]:
        (integral,) = form(v, w).integrals()
        tabulate = Tabulator([integral.integrand(), expected], msh)
        assert_allclose(*tabulate(np.arange(4), np.full((1, tdim), 0.2)).T, rtol=1e-9)


@pytest.mark.parallel
def test_forms_keep_to_tagged_cells():
    square = Square("tilted", 4)
    w = square.interpolate(trial, 2)
    W = w.function_space
    cells = mesh.locate_entities(square.mesh, 2, lambda x: x[1] < 0.26)
    dx = ufl.Measure("dx", subdomain_data=mesh.meshtags(square.mesh, 2, cells, 7))(7)
    a = forms.kirchhoff(W, plate.Isotropic(9, 0.5, 1), dx=dx)
    energy = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(a(w, w))))
    assert_allclose(energy, (4 + 16 + 2 * 9 + (2 - 4) ** 2) / 2 / 4, rtol=1e-12)

    for form in [
        forms.biharmonic(W, dx=dx),
        forms.hessian(W, dx=dx),
        forms.mass(W, dx=dx),
        forms.foundation(W, 1, dx=dx),
        forms.prestress(W, 1, dx=dx),
        forms.prestress(W, np.eye(2), dx=dx),
    ]:
        assert [integral.subdomain_id() for integral in form.integrals()] == [7]


@pytest.mark.parametrize("element", [("DG", 2), ("Lagrange", 2, (2, 2)), ("CR", 1), ("RT", 1)])
def test_other_spaces_are_refused(element):
    with pytest.raises(C1FreeError, match="scalar or vector Lagrange"):
        forms.hessian(fem.functionspace(Square().mesh, element))


def test_bad_arguments_are_refused():
    square = Square()
    W = fem.functionspace(square.mesh, ("Lagrange", 2))
    vectors, steel = fem.functionspace(square.mesh, ("Lagrange", 2, (2,))), plate.Isotropic(1, 0, 1)
    line = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 3))
    for call, message in [
        (lambda: forms.biharmonic(square.mesh), "W is of type Mesh"),
        (lambda: forms.hessian(W, dx=1), "dx is of type int"),
        (lambda: forms.kirchhoff(W, 1.0), "material is of type float"),
        (lambda: forms.kirchhoff(vectors, steel), "scalar Lagrange"),
        (lambda: forms.kirchhoff(line, steel), "a plate has dimension 2"),
        (lambda: forms.mass(W, -1), "density is -1"),
        (lambda: forms.foundation(W, np.nan), "modulus is nan"),
        (lambda: forms.prestress(W, [1, 2]), "N is not a square matrix"),
        (lambda: forms.prestress(W, np.eye(3)), "N has shape"),
        (lambda: forms.prestress(W, [[0, 1], [0, 0]]), "not symmetric"),
    ]:
        with pytest.raises(C1FreeError, match=message):
            call()


@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_hessian_on_a_sphere_is_covariant(shape):
    # For w = z, ∇∇w = −z P. So ∫ ∇∇w : ∇∇v = ∫ 2 z v, by Bochner's formula.
    mesh = sphere(50, 7)
    W = fem.functionspace(mesh, ("Lagrange", 7, shape) if shape else ("Lagrange", 7))
    v = ufl.TestFunction(W)
    L = 3 * ufl.SpatialCoordinate(mesh)[2] * (v[1] if shape else v) * ufl.dx
    w = c1free.solve(forms.hessian(W) + forms.mass(W), L)
    assert c1free.evaluate(w, [(0.6, 0, 0.8)]).ravel()[-1] == pytest.approx(0.8, rel=1e-4)
