"""Flutter and the stability of a flow, whose eigenvalues are complex."""

import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import clamped, forms
from known_values.table import COMM, section

case = section("Flutter and flow stability")


@case(
    "Beam, S at both ends: w⁗ + 400 w′ = λw",
    "Ritz",
    {"Re λ₁": 1132.86884198, "Im λ₁": 442.84903764},
)
def fluttering_strip():
    W = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("Lagrange", 12))
    a = forms.hessian(W) + 400 * inner(ufl.TrialFunction(W).dx(0), ufl.TestFunction(W)) * dx
    (value,), _ = c1free.eigensolve(a, forms.mass(W), [c1free.simply_supported()], count=1)
    return [value.real, value.imag]


# Each tolerance is half a unit in the eighth decimal.
@case(
    "Orr–Sommerfeld, plane Poiseuille flow: Re = 10⁴, α = 1",
    "Orszag",
    {"Re c": 0.23752649, "Im c": 0.00373967},
    [5e-9 / 0.23752649, 5e-9 / 0.00373967],
)
def poiseuille_flow():
    W = fem.functionspace(mesh.create_interval(COMM, 8, [-1, 1]), ("Lagrange", 16))
    w, v, U = ufl.TrialFunction(W), ufl.TestFunction(W), 1 - ufl.SpatialCoordinate(W.mesh)[0] ** 2
    vorticity = w - w.dx(0, 0)
    a = (inner(vorticity, v - v.dx(0, 0)) / 1e4j + inner(U * vorticity - 2 * w, v)) * dx
    (c,), _ = c1free.eigensolve(a, inner(vorticity, v) * dx, [clamped()], count=1, shift=0.25)
    return [c.real, c.imag]
