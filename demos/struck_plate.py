"""A steel plate struck by a mallet, stepped in time with one factorisation.

    ρh ẅ + D Δ²w = 0,    w = Mnn = 0 on the edges.

The blow gives a small patch a velocity. The midpoint rule conserves the energy, and a sine series
gives the exact motion.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD

# One metre square and 5 mm thick, in SI units.
E, nu, thickness, density = 210e9, 0.3, 0.005, 7850.0
struck, radius, listener = (0.4, 0.35), 0.09, (0.7, 0.6)

msh = mesh.create_unit_square(comm, 8, 8)
W = fem.functionspace(msh, ("Lagrange", 6))
bcs = [c1free.simply_supported()]
material = c1free.plate.Isotropic(E, nu, thickness)
mass = density * thickness

x, y = ufl.SpatialCoordinate(msh)
blow = ufl.exp(-((x - struck[0]) ** 2 + (y - struck[1]) ** 2) / radius**2)
w, velocity, acceleration = fem.Function(W), c1free.project(blow, W, bcs), fem.Function(W)
F = mass * acceleration * ufl.TestFunction(W) * ufl.dx
F += ufl.action(c1free.forms.kirchhoff(W, material), w)

bending = ufl.inner(-material.moments(w), ufl.grad(ufl.grad(w)))
energy_form = fem.form((mass * velocity**2 + bending) / 2 * ufl.dx)
initial_energy = comm.allreduce(fem.assemble_scalar(energy_form).real)

figure = Figure(figsize=(14, 6.6), layout="constrained")
axes = figure.subplot_mosaic(
    [[5, 20, 80], ["history"] * 3], height_ratios=[4, 3], gridspec_kw={"wspace": 0.05}
)
times, history = np.linspace(0, 8e-3, 81), []
with c1free.TimeProblem(F, w, bcs, u_t=velocity, u_tt=acceleration, dt=2e-5) as problem:
    for index, time in enumerate(times):
        history.append(c1free.evaluate(problem.solve(time), [listener])[0])
        if index in axes:
            c1free.plot.field(
                1e3 * w,
                ax=axes[index],
                title=f"t = {1e3 * time:g} ms",
                label="w",
                unit="mm",
                limits=(-0.55, 0.55),
                cmap="RdBu_r",
                length_unit="m",
                mesh=False,
            )
    steps, factorisations = problem.solver.getStepNumber(), problem.factorisations
final_energy = comm.allreduce(fem.assemble_scalar(energy_form).real)

# The blow is negligible at the edges, so its sine coefficients are Gaussian integrals.
k, l = np.meshgrid(*[np.pi * np.arange(1, 31)] * 2)
omega = np.sqrt(E * thickness**3 / (12 * (1 - nu**2)) / mass) * (k**2 + l**2)
amplitudes = 4 * np.pi * radius**2 * np.exp(-(k**2 + l**2) * radius**2 / 4) / omega
for point in (struck, listener):
    amplitudes *= np.sin(k * point[0]) * np.sin(l * point[1])
exact = np.sin(np.outer(times, omega)) @ amplitudes.ravel()

if comm.rank == 0:
    print(f"{steps} steps, {factorisations} factorisation")
    print(f"Energy: {initial_energy:.6f} J, known {mass * np.pi * radius**2 / 4:.6f} J")
    print(f"Relative change of the energy: {abs(final_energy / initial_energy - 1):.1e}")
    print(f"Last w at {listener}: {1e3 * history[-1]:.5f} mm, known {1e3 * exact[-1]:.5f} mm")
    ax = axes["history"]
    ax.plot(1e3 * times, 1e3 * exact, "k", label="sine series")
    ax.plot(1e3 * times, 1e3 * np.array(history), "o", ms=4, label="computed")
    ax.set(xlabel="t [ms]", ylabel="w [mm]", title=f"Deflection at {listener}")
    ax.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/struck_plate.png", dpi=100)
