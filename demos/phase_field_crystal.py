"""A crystal grows from a seed in a periodic cell, by the phase-field crystal equation.

    ∂φ/∂t = Δμ,    μ = (1 + Δ)²φ − εφ + φ³.

The equation is of sixth order. The density φ is C¹, the chemical potential μ is an ordinary field,
and both are periodic. Each backward Euler step takes the cubic from the one before and adds
s (φ − φ_old) to μ, which keeps it stable. So all steps share one factorisation.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import div, dot, grad

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
epsilon, mean, s, dt, steps = 0.325, -0.285, 0.5, 4.0, 60

# The cell has room for 5 × 6 atoms of the triangular lattice, whose rows are 2π apart.
width, height = 5 * 4 * np.pi / np.sqrt(3), 6 * 2 * np.pi
msh = mesh.create_rectangle(comm, [(-width / 2, -height / 2), (width / 2, height / 2)], (10, 10))
bcs = [c1free.periodic((width, 0)), c1free.periodic((0, height))]
W, V = fem.functionspace(msh, ("Lagrange", 7)), fem.functionspace(msh, ("Lagrange", 6))

x, y = ufl.SpatialCoordinate(msh)
lattice = 2 * ufl.cos(np.sqrt(3) / 2 * x) * ufl.cos(y / 2) + ufl.cos(y)
old = c1free.project(mean + 0.25 * lattice * ufl.exp(-(x**2 + y**2) / 30), W, bcs)

phi, rate, mu = old.copy(), fem.Function(W), fem.Function(V)
v, q, dx = ufl.TestFunction(W), ufl.TestFunction(V), ufl.dx(degree=14)
source = old**3 - epsilon * old + s * (phi - old) - mu
F = [
    ((phi + div(grad(phi))) * (v + div(grad(v))) + source * v) * dx,
    -dt * (rate * q + dot(grad(mu), grad(q))) * dx,
]

mass = fem.form(old * dx)
energy = fem.form((((old + div(grad(old))) ** 2 - epsilon * old**2) / 2 + old**4 / 4) * dx)
means, energies = [], []

figure = Figure(figsize=(15, 4.4), layout="compressed")
panels = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
axes = dict(zip((0, steps // 4, steps), panels, strict=True))
style = {"label": "φ", "limits": (-0.8, 0.8), "mesh": False, "extremes": False}
euler = {"ts_type": "beuler"}
with (
    c1free.TimeProblem(F, [phi, mu], bcs, u_t=[rate, None], dt=dt, petsc_options=euler) as problem,
    c1free.io.Writer("out/phase_field_crystal.pvd", old) as writer,
):
    for step in range(steps + 1):
        old.x.array[:] = problem.solve(step * dt)[0].x.array
        means.append(comm.allreduce(fem.assemble_scalar(mass).real) / (width * height))
        energies.append(comm.allreduce(fem.assemble_scalar(energy).real) / (width * height))
        if step in axes:
            writer.write(step * dt)
            title = f"t = {step * dt:g}"
            c1free.plot.field(old, ax=axes[step], title=title, **style)
            if comm.rank == 0:
                print(f"{title:8} mean φ {means[-1]:.12f}  energy density {energies[-1]:.7f}")

if comm.rank == 0:
    figure.savefig("out/phase_field_crystal.png", dpi=100, bbox_inches="tight")
