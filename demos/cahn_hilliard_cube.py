"""A mixture separates into two phases in a cube.

    ∂c/∂t = Δ(c³ − c − ε²Δc),    ∂c/∂n = 0 and no flux on the faces.

The concentration is one C¹ field on tetrahedra. Each backward Euler step takes the cubic from the
one before and adds s (c − c_old), which keeps it stable. So all steps share one factorisation.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from ufl import cos, div, dot, grad, pi

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
epsilon, s, dt, steps = 0.09, 1.0, 0.005, 26

msh = mesh.create_unit_cube(comm, 3, 3, 3)
W = fem.functionspace(msh, ("Lagrange", 7))
bcs = [c1free.guided()]

x, y, z = ufl.SpatialCoordinate(msh)
waves = [(2, 1, 0), (0, 2, 1), (1, 0, 2), (1, 1, 1)]
ripple = sum(cos(i * pi * x) * cos(j * pi * y) * cos(k * pi * z) for i, j, k in waves)
old = c1free.project(0.1 + 0.1 * ripple, W, bcs)

c, rate, v = old.copy(), fem.Function(W), ufl.TestFunction(W)
dx, mu = ufl.dx(degree=14), old**3 - old + s * (c - old)
F = (rate * v + dot(grad(mu), grad(v)) + epsilon**2 * div(grad(c)) * div(grad(v))) * dx

mass = fem.form(old * dx)
energy = fem.form(((old**2 - 1) ** 2 / 4 + epsilon**2 / 2 * dot(grad(old), grad(old))) * dx)
masses, energies = [], []


def draw(ax: Axes, title: str) -> ContourSet:
    """Colour the three faces that are in view."""
    p, q = np.meshgrid(*[np.linspace(0, 1, 41)] * 2)
    for axis, name in enumerate("xyz"):
        face = [p, q]
        face.insert(axis, np.ones_like(p))
        face[axis] = c1free.evaluate(old, np.reshape(face, (3, -1)).T).reshape(p.shape)
        colours = ax.contourf(*face, np.linspace(-1.2, 1.2, 25), zdir=name, offset=1, cmap="RdBu_r")
        rim = np.insert([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]], axis, 1, axis=0)
        ax.plot(*rim, color="black", linewidth=0.7, zorder=10)
    ax.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 1), title=title, box_aspect=(1, 1, 1))
    ax.view_init(25, 40)
    ax.set_axis_off()
    return colours


figure = Figure(figsize=(13, 4.2), layout="constrained")
axes = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
with c1free.TimeProblem(F, c, bcs, u_t=rate, dt=dt, petsc_options={"ts_type": "beuler"}) as problem:
    for ax, time in zip(axes, (0, 10 * dt, steps * dt), strict=True):
        for _ in problem.steps(time):
            old.x.array[:] = c.x.array
        masses.append(comm.allreduce(fem.assemble_scalar(mass).real))
        energies.append(comm.allreduce(fem.assemble_scalar(energy).real))
        colours = draw(ax, f"t = {time:g}")
        if comm.rank == 0:
            print(f"t = {time:.2f}  mass {masses[-1]:.12f}  energy {energies[-1]:.6f}")

c1free.io.write("out/cahn_hilliard_cube.pvd", old)
if comm.rank == 0:
    figure.colorbar(colours, ax=axes, label="c", ticks=[-1, 0, 1], shrink=0.8)
    figure.savefig("out/cahn_hilliard_cube.png", dpi=100)
