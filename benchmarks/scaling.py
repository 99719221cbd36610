"""Jobs that time c1free on two ranks, and a coupled problem at any size."""

import json
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_c1free as c1free

from .jobs import Result, peak_memory, timed

# The centre of the clamped unit square under unit load.
CENTRE = 1.26531908e-3


def plate_on_cavity(n: int, degree: int) -> Result:
    """Drive a guided plate on a box of fluid, of n × n × n/3 cubes, at one frequency."""
    depth, density, speed, square = 1 / 3, 2.0, 20.0, 50.0
    box = mesh.create_box(MPI.COMM_SELF, [[0, 0, -depth], [1, 1, 0]], (n, n, n // 3))
    top = mesh.locate_entities(box, 2, lambda x: np.isclose(x[2], 0))
    plate, to_box = mesh.create_submesh(box, 2, top)[:2]
    ds = ufl.ds(1, domain=box, subdomain_data=mesh.meshtags(box, 2, top, 1))
    W, P = fem.functionspace(plate, ("P", degree)), fem.functionspace(box, ("P", degree - 2))
    (w, p), (v, q) = ([f(V) for V in (W, P)] for f in (ufl.TrialFunction, ufl.TestFunction))
    bending = c1free.forms.hessian(W) - square * c1free.forms.mass(W)
    sound = (inner(grad(p), grad(q)) - square / speed**2 * inner(p, q)) / (density * square)
    a = [[bending, -inner(p, v) * ds], [-inner(w, q) * ds, sound * ufl.dx]]
    L = [inner(ufl.cos(np.pi * ufl.SpatialCoordinate(plate)[0]), v) * ufl.dx, None]
    (w, p), result = timed(lambda: c1free.solve(a, L, [c1free.guided()], entity_maps=[to_box]))

    decay = np.sqrt(np.pi**2 - square / speed**2)
    impedance = np.pi**4 - square - density * square / (decay * np.tanh(decay * depth))
    error = abs(c1free.evaluate(w, [(0, 0, 0)])[0] * impedance - 1)
    size = f"{len(top):,} triangles on {box.topology.index_map(3).size_global:,} tetrahedra"
    return result | {"size": size, "memory": peak_memory(), "error": float(error)}


def _square_on_all_ranks(n: int, degree: int) -> Result:
    W = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("P", degree))
    a, L = c1free.forms.hessian(W), ufl.TestFunction(W) * ufl.dx
    MPI.COMM_WORLD.Barrier()
    w, result = timed(lambda: c1free.solve(a, L, [c1free.clamped()]))
    result["seconds"] = MPI.COMM_WORLD.allreduce(result["seconds"], op=MPI.MAX)
    return result | {"error": float(abs(c1free.evaluate(w, [(0.5, 0.5)])[0] / CENTRE - 1))}


if __name__ == "__main__":
    n, degree = map(int, sys.argv[1:])
    _square_on_all_ranks(4, degree)
    found = _square_on_all_ranks(n, degree)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
