"""A guided plate that closes a rigid box of fluid, and its closed form."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from ufl import grad, inner

import dolfinx_c1free as c1free
from dolfinx_c1free import compat


def in_slabs(whole):
    """A mesh from COMM_SELF on all ranks, one above the other, with ghost cells."""
    comm, dim = MPI.COMM_WORLD, whole.topology.dim
    if comm.size == 1:
        return whole
    cells, x = compat.geometry_dofmap(whole).astype(np.int64), whole.geometry.x[:, :dim]
    order = np.argsort(x[cells, -1].mean(axis=1), kind="stable")
    own = cells[np.array_split(order, comm.size)[comm.rank]]
    links = [2] * compat._takes(mesh.create_mesh, "max_facet_to_cell_links")
    staying = mesh.create_cell_partitioner(
        lambda *given: compat.compiled(compat._stay(*given)), mesh.GhostMode.shared_facet, *links
    )
    domain = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(
        comm, own, e=domain, x=x[: len(x) * (comm.rank == 0)], partitioner=staying
    )


class Cavity(NamedTuple):
    """The unit square with stiffness D and mass m, on a fluid of some depth, density and speed."""

    D: float = 1.0
    m: float = 1.0
    depth: float = 0.5
    density: float = 2.0
    speed: float = 20.0

    def impedance(self, square, waves):
        """The pressure that holds cos(mπx) cos(nπy) at ω² = `square`, for waves = m² + n²."""
        k2 = np.pi**2 * waves
        q = np.sqrt(complex(k2 - square / self.speed**2))
        return (
            self.D * k2**2 - self.m * square - self.density * square / (q * np.tanh(q * self.depth))
        )

    def square_near(self, guess, waves):
        """The root ω² of the impedance within a thousandth of a guess."""
        return brentq(lambda s: self.impedance(s, waves).real, 0.999 * guess, 1.001 * guess)

    def forms(self, cells=(3, 3, 2), degree=5):
        """The stiffness and mass in (w, p), and what else a test needs."""
        corners = [[0, 0, -self.depth], [1, 1, 0]]
        box = in_slabs(mesh.create_box(MPI.COMM_SELF, corners, cells))
        top = mesh.locate_entities(box, 2, lambda x: np.isclose(x[2], 0))
        plate, to_box = mesh.create_submesh(box, 2, top)[:2]
        ds = ufl.ds(1, domain=box, subdomain_data=mesh.meshtags(box, 2, top, 1))
        W, P = (
            fem.functionspace(plate, ("Lagrange", 7)),
            fem.functionspace(box, ("Lagrange", degree)),
        )
        (w, p), (v, q) = ([f(V) for V in (W, P)] for f in (ufl.TrialFunction, ufl.TestFunction))
        # As Constants, so that all tests share the compiled forms.
        rho, slow = (
            fem.Constant(box, np.float64(value)) for value in (self.density, self.speed**-2)
        )
        a = [
            [self.D * c1free.forms.hessian(W), -inner(p, v) * ds],
            [None, inner(grad(p), grad(q)) * ufl.dx],
        ]
        b = [
            [c1free.forms.mass(W, self.m), None],
            [rho * inner(w, q) * ds, slow * inner(p, q) * ufl.dx(box)],
        ]
        return Forms(a, b, W, P, ds, [to_box])


class Forms(NamedTuple):
    a: Any
    b: Any
    W: Any
    P: Any
    ds: Any
    maps: Any

    def harmonic(self, square):
        """a − ω² b."""
        return [
            [
                x if y is None else -square * y if x is None else x - square * y
                for x, y in zip(*rows, strict=True)
            ]
            for rows in zip(self.a, self.b, strict=True)
        ]
