"""A mixture separates into two phases, by the Cahn-Hilliard equation in its fourth-order form.

    ∂c/∂t = Δ(c³ − c − ε²Δc),    ∂c/∂n = 0 and no flux on the edges.

A C¹ concentration needs no second field for the chemical potential. Guided edges give the first
condition, and the weak form the second. The steps are short while the phases separate, and grow as
they coarsen. The energy falls, while the mass stays constant.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import div, grad, inner

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
epsilon, mean = 0.025, 0.1

msh = mesh.create_unit_square(comm, 10, 10)
W = fem.functionspace(msh, ("Lagrange", 5))
v, dx = ufl.TestFunction(W), ufl.dx(degree=12)
bcs = [c1free.guided()]

# A small ripple, the same on any number of ranks.
x, y = ufl.SpatialCoordinate(msh)
waves = [(7, 2, 5), (3, 6, -4), (5, 5, 4), (0, 7, 3), (6, 3, -3), (2, 5, 4), (4, 1, 5)]
ripple = sum(size * ufl.cos(i * ufl.pi * x) * ufl.cos(j * ufl.pi * y) for i, j, size in waves) / 100
c = c1free.solve(c1free.forms.mass(W), (mean + ripple) * v * dx, bcs)

rate = fem.Function(W)
F = (rate * v + inner(grad(c**3 - c), grad(v)) + epsilon**2 * div(grad(c)) * div(grad(v))) * dx

mass = fem.form(c * dx)
energy = fem.form(((c**2 - 1) ** 2 / 4 + epsilon**2 / 2 * inner(grad(c), grad(c))) * dx)
times = np.append(0, np.geomspace(2e-3, 0.1, 6))
masses, energies = [], []

figure = Figure(figsize=(10.5, 8.5), layout="compressed")
axes = figure.subplots(2, 2, gridspec_kw={"wspace": 0.08}).flat
snapshots = {0: axes[1], 3: axes[2], 6: axes[3]}
with (
    c1free.TimeProblem(
        F, c, bcs, u_t=rate, rtol=2e-2, petsc_options={"snes_lag_jacobian": 5}
    ) as problem,
    c1free.io.Writer("out/cahn_hilliard.pvd", c) as writer,
):
    for index, time in enumerate(times):
        problem.solve(time)
        masses.append(comm.allreduce(fem.assemble_scalar(mass).real))
        energies.append(comm.allreduce(fem.assemble_scalar(energy).real))
        writer.write(time)
        if comm.rank == 0:
            print(f"t = {time:.4f}  mass {masses[-1]:.12f}  energy {energies[-1]:.6f}")
        if index in snapshots:
            title = f"t = {time:.2g}"
            c1free.plot.field(
                c, ax=snapshots[index], mesh=False, label="c", limits=(-1.1, 1.1), title=title
            )

if comm.rank == 0:
    print(f"the mass strays from {mean} by {np.abs(np.subtract(masses, mean)).max():.0e} at most")
    axes[0].plot(times, energies, ".-")
    axes[0].set(xlabel="t", ylabel="free energy", title="The energy falls", box_aspect=1)
    figure.savefig("out/cahn_hilliard.png", dpi=150, bbox_inches="tight")
