"""NGSolve's hybridised HHJ Koiter shell, by Neunteufel and Schöberl (arXiv:2304.13806)."""

from collections.abc import Sequence

import ngsolve as ng
import numpy as np

from ..shells import ROOF_RADIUS, Shell
from . import Run
from .arc_length import limit_loads
from .netgen_drawings import shell_mesh

_PATHS: dict[tuple, "HHJShell"] = {}


def prepared(shell: Shell, degree: int, shape: Sequence[float]) -> "HHJShell":
    """A path's energy is compiled to C++, which saves a quarter but takes 30 s. So it is kept."""
    if not shell.until:
        return HHJShell(shell, degree, shape)
    if (key := (shell.name, degree, *shape)) not in _PATHS:
        run = _PATHS[key] = HHJShell(shell, degree, shape)
        run.form = run.form.Compile(realcompile=True, wait=True)
    return _PATHS[key]


class HHJShell(Run):
    """The displacement, moments of one degree less in each cell, and rotations on the edges."""

    def __init__(self, shell: Shell, degree: int, shape: Sequence[float]) -> None:
        ng.SetNumThreads(1)
        ng.SetHeapSize(200_000_000)
        self.shell, mesh = shell, shell_mesh(shell.name, degree, *shape)
        self.cells, self.x = mesh.GetNE(ng.BND), mesh.ngmesh.Coordinates()
        held = {f"dirichlet{axis}_bbnd": f"held|{axis}" for axis in "xyz"}
        unturned = "x|y" if shell.pinned else "x|y|held"
        self.space = (
            ng.VectorH1(mesh, order=degree, **held)
            * ng.HDivDivSurface(mesh, order=degree - 1, discontinuous=True)
            * ng.NormalFacetSurface(mesh, order=degree - 1, dirichlet_bbnd=unturned)
        )
        self.free = ng.BitArray(self.space.FreeDofs(coupling=True))
        if shell.propped:
            self.free.Clear(self._dofs(shell.propped)[2])
        self.solution = ng.GridFunction(self.space)
        self.n, self.t = ng.specialcf.normal(3), ng.specialcf.tangential(3)
        self.conormal = ng.Cross(self.n, self.t)
        self.P = ng.Id(3) - ng.OuterProduct(self.n, self.n)
        self.form = self._energy() if shell.until else self._stiffness()

    def _dofs(self, point: Sequence[float]) -> list[int]:
        vertex = np.linalg.norm(self.x - point, axis=1).argmin()
        return [int(vertex) + k * self.space.components[0].ndof // 3 for k in range(3)]

    def _stretching(self, e: ng.CF, f: ng.CF) -> ng.CF:
        E, nu, t = self.shell.E, self.shell.nu, self.shell.thickness
        product = (1 - nu) * ng.InnerProduct(e, f) + nu * ng.Trace(e) * ng.Trace(f)
        return E * t / (1 - nu**2) * product

    def _compliance(self, M: ng.CF, N: ng.CF) -> ng.CF:
        E, nu, t = self.shell.E, self.shell.nu, self.shell.thickness
        product = (1 + nu) * ng.InnerProduct(M, N) - nu * ng.Trace(M) * ng.Trace(N)
        return 12 / (E * t**3) * product

    def _stiffness(self) -> ng.comp.SumOfIntegrals:
        n, conormal = self.n, self.conormal
        sides = []
        for u, M, rotation in self.space.TnT():
            gradient, M = ng.Grad(u).Trace(), M.Trace()
            curvature = (u.Operator("hesseboundary").trans * n).Reshape((3, 3))
            kink = (gradient.trans * n - rotation.Trace()) * conormal
            sides.append((ng.Sym(self.P * gradient), curvature, kink, M, M * conormal * conormal))
        (e, k, kink, M, Mnn), (f, l, test_kink, N, Nnn) = sides
        cell = self._stretching(e, f) - self._compliance(M, N)
        cell += ng.InnerProduct(M, l) + ng.InnerProduct(N, k)
        edge = -Mnn * test_kink - Nnn * kink
        return cell.Compile() * ng.ds + edge.Compile() * ng.ds(element_boundary=True)

    def _energy(self) -> ng.comp.SumOfIntegrals:
        """The roof's, with large rotations. Angles are measured from its exact normal."""
        u, M, rotation = self.space.TrialFunction()
        M, F, conormal = M.Trace(), self.P + ng.Grad(u).Trace(), self.conormal
        strain = (F.trans * F - self.P) / 2
        normal, tangent = ng.Normalize(ng.Cof(F) * self.n), ng.Normalize(F * self.t)
        curvature = (u.Operator("hesseboundary").trans * normal).Reshape((3, 3))
        curvature += (1 - normal * self.n) * ng.specialcf.Weingarten(3)
        cell = (self._stretching(strain, strain) - self._compliance(M, M)) / 2
        cell += ng.InnerProduct(M, curvature)

        radial = ng.CF((ng.x, 0, ng.z)) / ROOF_RADIUS
        across = ng.Normalize(radial - (radial * tangent) * tangent)
        turn = ng.asin(ng.Cross(normal, tangent) * across) - ng.asin(conormal * radial)
        edge = (rotation.Trace() * conormal - turn) * (M * conormal * conormal)
        return cell.Compile() * ng.ds + edge.Compile() * ng.ds(element_boundary=True)

    def solve(self) -> None:
        """Assemble, factorise and solve, once or along the path."""
        self.a = ng.BilinearForm(self.space, condense=True, symmetric=True, symmetric_storage=True)
        v = self.space.TestFunction()[0]
        load = ng.LinearForm(self.space)
        if self.shell.pressure:
            load += self.shell.pressure * self.n * v * ng.ds
        self.load = load.Assemble().vec.FV().NumPy().copy()
        for point, force in self.shell.forces:
            self.load[self._dofs(point)] += force
        if self.shell.until:
            self.a += ng.Variation(self.form)
            self.inverse = None
            sizes = self.space.ndof, self.space.components[0].ndof
            self._values = limit_loads(self._newton, *sizes, self.shell.until)
        else:
            self.a += self.form
            self.a.Assemble()
            self.inverse = self.a.mat.Inverse(self.free, inverse="sparsecholesky")
            u = self._substitute(self.load)
            self._values = [u[self._dofs(point)] for point in self.shell.probes]

    def values(self) -> Sequence:
        """The displacements at the probes, or the limit loads."""
        return self._values

    def _newton(self, state: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step at a fixed load factor, and the state's derivative by that factor."""
        x, forces = self.solution.vec, self.solution.vec.CreateVector()
        x.FV().NumPy()[:] = state
        self.a.Apply(x, forces)
        self.a.AssembleLinearization(x)
        if self.inverse is None:
            self.inverse = self.a.mat.Inverse(self.free, inverse="sparsecholesky")
        else:
            self.inverse.Update()
        residual = factor * self.load - forces.FV().NumPy()
        return self._substitute(residual), self._substitute(self.load)

    def _substitute(self, load: np.ndarray) -> np.ndarray:
        u, f = self.solution.vec.CreateVector(), self.solution.vec.CreateVector()
        f.FV().NumPy()[:] = load
        f.data += self.a.harmonic_extension_trans * f
        u.data = self.inverse * f
        u.data += self.a.harmonic_extension * u
        u.data += self.a.inner_solve * f
        return u.FV().NumPy().copy()
