"""The sound that a damped aluminium panel sends down a duct, in SI units.

    D (1 + iη) Δ²w − ω² m w = f − p on the panel,    Δp + (ω / c)² p = 0 in the air.

A pressure f exp(iωt) drives the panel from outside. The air follows it, ∂p/∂z = ρ ω² w, and plane
waves leave by the far end, ∂p/∂z = −i (ω / c) p. The panel is a submesh of the duct's faces. Both
fields are one complex problem, which is set up once and solved for each frequency.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import grad, inner

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
width, height, length = 0.4, 0.3, 0.5
E, nu, thickness, density, loss = 70e9, 0.33, 0.002, 2700.0, 0.02
air, speed, drive = 1.2, 343.0, 1.0

# A quarter of the duct, between its planes of symmetry x = 0 and y = 0.
duct = mesh.create_box(comm, [(0, 0, 0), (width / 2, height / 2, length)], (2, 2, 5))
# The cells are shorter in the panel's near field.
duct.geometry.x[:, 2] *= np.sqrt(duct.geometry.x[:, 2] / length)
near = mesh.locate_entities(duct, 2, lambda x: np.isclose(x[2], 0))
far = mesh.locate_entities(duct, 2, lambda x: np.isclose(x[2], length))
panel, panel_to_duct = mesh.create_submesh(duct, 2, near)[:2]
wetted = ufl.ds(1, domain=duct, subdomain_data=mesh.meshtags(duct, 2, near, 1))
outlet = ufl.ds(1, domain=duct, subdomain_data=mesh.meshtags(duct, 2, far, 1))

W, P = fem.functionspace(panel, ("Lagrange", 7)), fem.functionspace(duct, ("Lagrange", 3))
(w, p), (v, q) = ([f(V) for V in (W, P)] for f in (ufl.TrialFunction, ufl.TestFunction))
omega = fem.Constant(duct, 0.0)
k = omega / speed

material = c1free.plate.Isotropic(E * (1 + 1j * loss), nu, thickness)
bending = c1free.forms.kirchhoff(W, material) - omega**2 * c1free.forms.mass(W, density * thickness)
sound = (inner(grad(p), grad(q)) - k**2 * inner(p, q)) * ufl.dx + 1j * k * inner(p, q) * outlet
a = [[bending, inner(p, v) * wetted], [air * omega**2 * inner(w, q) * wetted, sound]]
L = [inner(drive, v) * ufl.dx, None]
bcs = [
    c1free.simply_supported(lambda x: np.isclose(x[0], width / 2) | np.isclose(x[1], height / 2)),
    c1free.guided(lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0)),
]

deflection = fem.Function(W, name="w", dtype=np.complex128)
pressure = fem.Function(P, name="p", dtype=np.complex128)
# With these straight edges, the energy of bending is that of the Laplacian.
D, curvature = E * thickness**3 / (12 * (1 - nu**2)), ufl.div(grad(deflection))
integrals = [drive * deflection * ufl.dx, D * inner(curvature, curvature) * ufl.dx]
integrals = fem.form([*integrals, inner(pressure, pressure) * outlet], dtype=np.complex128)

# Closer near the three resonances that a uniform pressure excites.
peaks = np.outer([84, 328, 518], 1 + np.array([-0.06, -0.025, -0.01, 0, 0.01, 0.025, 0.06]))
hertz, powers = np.sort([*np.linspace(20, 600, 22), *peaks.ravel()]), []
with c1free.LinearProblem(
    a, L, bcs, u=[deflection, pressure], entity_maps=[panel_to_duct]
) as problem:
    for omega.value in 2 * np.pi * hertz:
        problem.solve()
        work, energy, square = (comm.allreduce(fem.assemble_scalar(form)) for form in integrals)
        rates = -omega.value * work.imag, omega.value * loss * energy.real
        # The means over a cycle, for all four quarters.
        powers.append(4 * np.array([*rates, square.real / (air * speed)]) / 2)
    omega.value = 2 * np.pi * 328
    problem.solve()

supplied, dissipated, radiated = np.transpose(powers)
imbalance = np.abs((dissipated + radiated) / supplied - 1).max()
c1free.io.write("out/panel_sound.pvd", deflection)

z, x = np.meshgrid(np.linspace(0, length, 61), np.linspace(-width / 2, width / 2, 49))
section = c1free.evaluate(pressure, np.stack([abs(x), 0 * x, z], axis=-1).reshape(-1, 3))

if comm.rank == 0:
    print(f"most sound: {radiated.max():.3e} W at {hertz[radiated.argmax()]:.0f} Hz")
    print(f"dissipated and radiated power differ from that supplied by {imbalance:.0e} of it")
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(hertz, supplied, ".", color="0.2", label="supplied", zorder=3)
    left.semilogy(hertz, dissipated, color="C3", label="dissipated in the panel")
    left.semilogy(hertz, radiated, color="C0", label="radiated down the duct")
    left.set(xlabel="frequency (Hz)", ylabel="power (W)", title="A panel driven by 1 Pa")
    left.legend()
    levels = right.contourf(z, x, np.abs(section).reshape(x.shape), 20, cmap="magma")
    figure.colorbar(levels, label="|p| (Pa)", shrink=0.8)
    title = "At 328 Hz: near field and plane wave"
    right.set(xlabel="z (m)", ylabel="x (m)", aspect="equal", title=title)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/panel_sound.png", dpi=100)
