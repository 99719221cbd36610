"""This package on the shells, through its public interface and with its defaults."""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import dolfinx_c1free as c1free

from ..shells import Shell
from ..worker import Worker
from . import Run


class C1FreeShell(Run):
    """One call of ``c1free.solve``, or one ``continuation``."""

    def __init__(self, shell: Shell, degree: int, shape: Sequence[float]) -> None:
        x, cells = _nodes(shell.name, degree, tuple(shape))
        msh = mesh.create_mesh(MPI.COMM_SELF, cells, e=ufl.Mesh(_element(degree)), x=x)
        self.shell, self.cells = shell, len(cells)
        koiter = c1free.shell.Koiter(
            msh, c1free.plate.Isotropic(shell.E, shell.nu, shell.thickness)
        )
        U = fem.functionspace(msh, ("Lagrange", degree, (3,)))
        v = ufl.TestFunction(U)
        self.bcs = [koiter.symmetry(lambda x, i=i: abs(x[i]) < 1e-6) for i in (0, 1)]
        if shell.held:
            self.bcs.append(
                (c1free.simply_supported if shell.pinned else koiter.clamped)(shell.held)
            )
        if shell.propped:
            self.bcs.append(c1free.point_support(shell.propped, space=U.sub(2)))
        if shell.until:
            self.u, self.factor = fem.Function(U), fem.Constant(msh, 0.0)
            self.F = ufl.derivative(koiter.energy(self.u), self.u, v)
        else:
            self.a = koiter.stiffness(U)
            self.L = shell.pressure * ufl.dot(koiter.normal, v) * ufl.dx if shell.pressure else None

    def solve(self) -> None:
        """Solve from the UFL forms."""
        shell = self.shell
        if not shell.until:
            self.u = c1free.solve(self.a, self.L, self.bcs, point_loads=shell.forces)
            return
        loads = [(point, self.factor * ufl.as_vector(force)) for point, force in shell.forces]
        with c1free.NonlinearProblem(self.F, self.u, self.bcs, point_loads=loads) as problem:
            self.path = list(c1free.continuation(problem, self.factor, until=shell.until))

    def values(self) -> Sequence:
        """The displacements at the probes, or the limit loads."""
        if self.shell.until:
            return [point.value for point in self.path if point.kind == "limit"]
        return c1free.evaluate(self.u, self.shell.probes)


def _element(degree: int) -> basix.ufl._ElementBase:
    return basix.ufl.element("Lagrange", "triangle", degree, shape=(3,))


@cache
def _netgen() -> Worker:
    """A process that keeps Netgen's BLAS apart. It ends with this one, when its input closes."""
    return Worker()


@cache
def _nodes(name: str, degree: int, shape: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the cells of Netgen's mesh."""
    points = _element(degree).basix_element.points.tolist()
    x = np.array(_netgen()("peers.netgen_drawings.nodes", name, degree, shape, points))
    flat = x.reshape(-1, 3)
    images = KDTree(flat).query_ball_point(flat, 1e-10 * abs(flat).max())
    first, cells = np.unique([min(same) for same in images], return_inverse=True)
    return flat[first], cells.reshape(x.shape[:2])
