"""A mixture separates into two phases on a sphere, as the lipids of a vesicle do.

    ∂c/∂t = Δ(c³ − c − ε²Δc),    where Δ is the Laplace-Beltrami operator.

The form is that of the plane, and a closed surface needs no supports. The lesser phase gathers into
spots, and the large ones then grow at the cost of the small. The energy falls, while the mean of c
stays constant.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import div, grad, inner

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
epsilon, mean = 0.1, -0.2

if comm.rank == 0:
    Path("out").mkdir(exist_ok=True)
    Path("out/ball.geo").write_text('SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1};')
msh = c1free.io.read("out/ball.geo", size=0.5, order=5, skin=True).mesh
W = fem.functionspace(msh, ("Lagrange", 5))
v, dx = ufl.TestFunction(W), ufl.dx(degree=14)

# Each wave is odd about the centre, so the ripple has no mean.
x = ufl.SpatialCoordinate(msh)
waves = [(6, 2, 1), (-2, 6, 3), (1, -3, 6), (4, 4, -4)]
ripple = sum(ufl.sin(ufl.dot(ufl.as_vector(k), x)) for k in waves) / 20
c, rate = c1free.project(mean + ripple, W), fem.Function(W)
F = (rate * v + inner(grad(c**3 - c), grad(v)) + epsilon**2 * div(grad(c)) * div(grad(v))) * dx

density = (c**2 - 1) ** 2 / 4 + epsilon**2 / 2 * inner(grad(c), grad(c))
integrals = fem.form([c * dx, density * dx])
means, energies = [], []

figure = Figure(figsize=(12, 4.2), layout="compressed")
axes = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
with (
    c1free.TimeProblem(F, c, u_t=rate, rtol=5e-2) as problem,
    c1free.io.Writer("out/cahn_hilliard_sphere.pvd", c) as writer,
):
    for ax, time in zip(axes, [0, 0.2, 1], strict=True):
        problem.solve(time)
        mass, energy = (comm.allreduce(fem.assemble_scalar(form).real) for form in integrals)
        means.append(mass / (4 * ufl.pi))
        energies.append(energy)
        writer.write(time)
        style = {"mesh": False, "extremes": False, "label": "c", "limits": (-1.1, 1.1)}
        c1free.plot.field(c, ax=ax, title=f"t = {time}", **style)
        if comm.rank == 0:
            print(f"t = {time:.1f}  mean {means[-1]:.5f}  energy {energy:.4f}")

if comm.rank == 0:
    figure.savefig("out/cahn_hilliard_sphere.png", dpi=150, bbox_inches="tight")
