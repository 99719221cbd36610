"""Coefficients on the parent of a problem's mesh, or on a part of it."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conj, dx, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, clamped, compat, evaluate, forms, plate

pytestmark = pytest.mark.skipif(not hasattr(mesh, "EntityMap"), reason="needs DOLFINx 0.10")
COMM = MPI.COMM_WORLD


def part(parent, dim, marker):
    sub, to_parent = mesh.create_submesh(parent, dim, mesh.locate_entities(parent, dim, marker))[:2]
    return sub, [to_parent]


def function(msh, element, formula):
    f = fem.Function(fem.functionspace(msh, element))
    f.interpolate(formula)
    return f


def west(x):
    return np.isclose(x[0], 0)


PARTS = {
    "triangles": (lambda: mesh.create_unit_square(COMM, 4, 3), 2, lambda x: x[0] < 0.51),
    "face": (lambda: mesh.create_unit_cube(COMM, 2, 2, 2), 2, lambda x: np.isclose(x[2], 1)),
    "section": (lambda: mesh.create_unit_cube(COMM, 2, 2, 2), 2, lambda x: np.isclose(x[2], 0.5)),
    "side of quadrilaterals": (
        lambda: mesh.create_unit_square(COMM, 3, 2, mesh.CellType.quadrilateral),
        1,
        lambda x: np.isclose(x[1], 1),
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("make, dim, marker", PARTS.values(), ids=PARTS)
def test_a_polynomial_on_the_parent_is_projected_exactly(make, dim, marker):
    def formula(x):
        return x[0] ** 3 * x[1] - 2 * x[0] * x[1] ** 2 + x[0] ** 2 + x[1]

    parent = make()
    sub, maps = part(parent, dim, marker)
    f, W = function(parent, ("Lagrange", 4), formula), fem.functionspace(sub, ("Lagrange", 5))
    with pytest.raises(C1FreeError, match="entity_maps"):
        c1free.project(f, W, entity_maps=part(parent, dim, marker)[1])
    w = c1free.project(f + ufl.SpatialCoordinate(parent)[0], W, entity_maps=maps)
    nodes = W.tabulate_dof_coordinates().T
    assert w.x.array == pytest.approx(formula(nodes) + nodes[0], abs=1e-9)
    reach = COMM.allreduce(nodes[0].max(initial=0), MPI.MAX)
    # Results know the maps from the problem. Other problems must be given them.
    assert c1free.results.extreme(w - f, "max").value == pytest.approx(reach)
    with pytest.raises(C1FreeError, match="entity_maps"):
        c1free.project(f, W)


@pytest.mark.parallel
def test_a_plate_follows_the_material_and_the_load_of_its_parent():
    box = mesh.create_unit_cube(COMM, 2, 2, 1)
    sub, maps = part(box, 2, lambda x: np.isclose(x[2], 1))
    W = fem.functionspace(sub, ("Lagrange", 5))
    E = function(box, ("DG", 0), lambda x: 12 + 0 * x[0])
    p = function(box, ("Lagrange", 1, (3,)), lambda x: x * x[2])
    material, L = plate.Isotropic(E, 0.0, 1.0), inner(p[2], ufl.TestFunction(W)) * dx(sub)
    a = forms.kirchhoff(W, material)
    with c1free.LinearProblem(a, L, [clamped(west)], entity_maps=maps) as problem:
        for stiffness in 1, 2:
            E.x.array[:] = 12 * stiffness
            w = problem.solve()
            assert evaluate(w, (1, 0.4, 1)) == pytest.approx(1 / (8 * stiffness))
            assert evaluate(material.moments(w)[0, 0], (0.2, 0.4, 1)) == pytest.approx(-0.32)
        # The mean deflection is 1 / 20D, and goes inversely with E.
        slopes = c1free.sensitivity(problem, w * dx(sub), E).x.array
        owned = slice(E.function_space.dofmap.index_map.size_local)
        assert COMM.allreduce(slopes[owned] @ E.x.array[owned]) == pytest.approx(-1 / 40)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_mapped_elements_and_their_derivatives(family):
    parent = mesh.create_unit_square(COMM, 4, 3)
    sub, maps = part(parent, 2, lambda x: x[0] > 0.49)
    W = fem.functionspace(sub, ("Lagrange", 4))
    x, y = W.tabulate_dof_coordinates().T[:2]
    for msh in parent, sub:
        q = function(msh, (family, 3), lambda x: np.array([x[0] * x[1], x[0] ** 2]))
        w = c1free.project(q[0] + 2 * ufl.div(q) + 3 * ufl.curl(q), W, entity_maps=maps)
        assert w.x.array == pytest.approx(x * y + 2 * y + 3 * x, abs=1e-9)


@pytest.mark.parallel
def test_a_load_on_a_part_of_the_plate():
    msh = mesh.create_unit_square(COMM, 4, 2)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] > 0.49)
    sub, to_parent = mesh.create_submesh(msh, 2, cells)[:2]
    W, q = fem.functionspace(msh, ("Lagrange", 5)), function(sub, ("Lagrange", 1), lambda x: x[0])
    measure = dx(domain=msh, subdomain_data=mesh.meshtags(msh, 2, cells, 1))
    a, work = forms.hessian(W), q * conj(ufl.TestFunction(W))
    w = c1free.solve(a, work * measure(1), [clamped(west)], entity_maps=[to_parent])
    # The integral of x · x² (3 − x) / 6 from 1/2 to 1.
    assert evaluate(w, (1, 0.3)) == pytest.approx(15 / 128 - 31 / 960)
    with pytest.raises(C1FreeError, match="outside its submesh"):
        c1free.solve(a, work * measure, [clamped(west)], entity_maps=[to_parent])


@pytest.mark.slow
def test_a_load_on_a_submesh_of_edges():
    msh = mesh.create_unit_square(COMM, 2, 2)
    tip = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 1))
    sub, to_parent = mesh.create_submesh(msh, 1, tip)[:2]
    W, q = fem.functionspace(msh, ("Lagrange", 3)), function(sub, ("DG", 0), lambda x: 3 * x[0])
    ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, tip, 1))
    L = inner(q, ufl.TestFunction(W)) * ds
    w = c1free.solve(forms.hessian(W), L, [clamped(west)], entity_maps=[to_parent])
    assert evaluate(w, (1, 0.3)) == pytest.approx(1)


def test_a_curved_face():
    flat = mesh.create_unit_cube(COMM, 2, 2, 1)
    V = fem.functionspace(flat, ("Lagrange", 2, (3,)))
    box = compat.with_geometry(flat, V.ufl_element(), V.dofmap.index_map, V.dofmap.list)
    box.geometry.x[:] = V.tabulate_dof_coordinates()
    top = mesh.locate_entities(flat, 2, lambda x: np.isclose(x[2], 1))
    x, y, z = box.geometry.x.T
    z += 0.3 * x * y
    sub, to_box = mesh.create_submesh(box, 2, top)[:2]
    f, W = function(box, ("Lagrange", 4), lambda x: x[0] * x[2]), fem.functionspace(sub, ("P", 5))
    w = c1free.project(f, W, entity_maps=[to_box])
    x, _, z = W.tabulate_dof_coordinates().T
    assert w.x.array == pytest.approx(x * z, abs=1e-6)


@pytest.mark.parallel
def test_what_the_values_on_a_facet_do_not_give():
    box = mesh.create_unit_cube(COMM, 1, 1, 2)
    sub, maps = part(box, 2, lambda x: np.isclose(x[2], 0.5))
    W = fem.functionspace(sub, ("Lagrange", 3))
    for expression, cause in [
        (fem.Function(fem.functionspace(box, ("Lagrange", 1))).dx(2), "differentiated"),
        (fem.Function(fem.functionspace(box, ("DG", 0))), "two sides"),
        (fem.Function(fem.functionspace(box, ("RT", 1)))[2], "plain polynomials"),
        (ufl.CellVolume(box), "parent's CellVolume"),
    ]:
        with pytest.raises(C1FreeError, match=cause):
            c1free.project(expression, W, entity_maps=maps)
