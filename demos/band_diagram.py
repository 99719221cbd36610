"""The bands of bending waves in a plate that is pinned at the points of a square lattice.

    Δ²w = β⁴ w,    w(x + s) = exp(i k·s) w(x) for each period s,    w = 0 at the pin.

The wave vector k enters only through the phases of the periodic faces, so one problem serves them
all. No wave has β < π: the pins stop all low frequencies.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD

pin = (0.5, 0.5)
msh = mesh.create_unit_square(comm, 1, 1, diagonal=mesh.DiagonalType.crossed)
msh = c1free.meshing.grade(msh, points=[pin], levels=3).mesh
W = fem.functionspace(msh, ("Lagrange", 7))
kx, ky = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
bcs = [
    c1free.periodic((1, 0), phase=kx),
    c1free.periodic((0, 1), phase=ky),
    c1free.point_support([pin]),
]

# Around the irreducible part of the Brillouin zone: Γ, X, M and back.
corners, steps = np.pi * np.array([(0, 0), (1, 0), (1, 1), (0, 0)]), 6
path = np.vstack([*np.linspace(corners[:-1], corners[1:], steps, endpoint=False, axis=1), (0, 0)])
bands = []
with c1free.EigenProblem(c1free.forms.hessian(W), c1free.forms.mass(W), bcs) as problem:
    for kx.value, ky.value in path:
        values, modes = problem.solve(count=3)
        bands.append(values**0.25)
bands = np.array(bands)

figure = Figure(figsize=(12, 4.8), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[5, 4])
c1free.plot.field(abs(modes[0]), ax=right, bcs=bcs, label="|w|", title="The lowest wave at Γ")

if comm.rank == 0:
    for name, betas in zip("ΓXM", bands[::steps], strict=False):
        print(f"β at {name}:", *(f"{beta:9.6f}" for beta in betas))
    print(f"known at X: {np.pi:.6f} and 5.129255")
    along = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    left.plot(along, bands, ".-", color="C0")
    left.axhspan(0, np.pi, color="0.9")
    left.text(along[-1] / 2, np.pi / 2, "no waves", ha="center")
    left.set(xlim=(0, along[-1]), ylim=0, xlabel="k", ylabel="β", title="The first three bands")
    left.set_xticks(along[::steps], list("ΓXMΓ"))
    left.grid(axis="x")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/band_diagram.png", dpi=100)
