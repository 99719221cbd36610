"""A steel sphere full of water, in SI units: an eighth of it, and its series in Legendre modes."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from drawn_shells import drawn
from scipy.optimize import brentq
from scipy.special import spherical_jn
from ufl import grad, inner

import dolfinx_c1free as c1free

# The radius is 1.
E, NU, THICKNESS, STEEL, WATER, SPEED = 210e9, 0.3, 0.02, 7850.0, 1000.0, 1480.0


def impedance(n, omega):
    """The pressure that holds the radial displacement Pₙ(cos θ) at an angular frequency.

    With u = U ∇Pₙ + W Pₙ n, the strain is U ∇∇Pₙ + W Pₙ I, and Koiter's change of curvature is
    (W − 2U) ∇∇Pₙ − W Pₙ I. The water's pressure is a multiple of jₙ(kr) Pₙ with ∂p/∂r = ρ ω² W Pₙ.
    """
    waves, k = n * (n + 1), omega / SPEED
    # The mean of (1 − ν) T : T + ν (tr T)² over that of Pₙ², for T = a ∇∇Pₙ + b Pₙ I.
    law = (1 - NU) * np.array([[waves * (waves - 1), -waves], [-waves, 2]])
    law = (law + NU * np.outer([-waves, 2], [-waves, 2])) * E * THICKNESS / (1 - NU**2)
    bending = np.array([[-2, 1], [0, -1]])
    Z = law + THICKNESS**2 / 12 * bending.T @ law @ bending
    Z = Z - STEEL * THICKNESS * omega**2 * np.diag([waves, 1])
    shell = Z[1, 1] - (Z[0, 1] ** 2 / Z[0, 0] if n else 0)
    return shell - WATER * omega**2 * spherical_jn(n, k) / (k * spherical_jn(n, k, True))


def lowest_frequency(n):
    """That of the modes of degree n > 1. The impedance has no pole below kR = 3.34."""
    return brentq(lambda omega: impedance(n, omega), 1.0, 3.3 * SPEED)


def eighth(omega):
    """In (u, p) on about 50 curved tetrahedra: a − ω² b, the mass b, and a problem's keywords."""
    ball = drawn("Sphere(1) = {0, 0, 0, 1, 0, Pi / 2, Pi / 2};", 0.5, 5)
    wall = mesh.locate_entities(ball, 2, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1))
    skin, to_ball = mesh.create_submesh(ball, 2, wall)[:2]
    wetted = ufl.ds(1, domain=ball, degree=12, subdomain_data=mesh.meshtags(ball, 2, wall, 1))
    U = fem.functionspace(skin, ("Lagrange", 5, (3,)))
    P = fem.functionspace(ball, ("Lagrange", 4))
    (u, p), (v, q) = ([f(V) for V in (U, P)] for f in (ufl.TrialFunction, ufl.TestFunction))
    shell = c1free.shell.Koiter(skin, c1free.plate.Isotropic(E, NU, THICKNESS))
    # UFL's own estimate of the degree is far too high on these cells.
    n, dx = ufl.FacetNormal(ball), ufl.dx(ball, degree=9)
    b = [
        [c1free.forms.mass(U, STEEL * THICKNESS), None],
        [WATER * inner(u, q * n) * wetted, inner(p, q) / SPEED**2 * dx],
    ]
    # As a Constant, so that all frequencies share the compiled forms.
    square = fem.Constant(ball, np.float64(omega**2))
    a = [
        [shell.stiffness(U) - square * b[0][0], -inner(p * n, v) * wetted],
        [-square * b[1][0], inner(grad(p), grad(q)) * dx - square * b[1][1]],
    ]
    bcs = [shell.symmetry(lambda x, i=i: np.isclose(x[i], 0)) for i in range(3)]
    # Optimising the kernels would take far longer than running them.
    quick = {"cffi_extra_compile_args": ["-O0", "-g0"]}
    return a, b, {"bcs": bcs, "entity_maps": [to_ball], "jit_options": quick}
