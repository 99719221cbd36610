"""The Cahn–Hilliard equation by this package, and by DOLFINx's mixed method.

Both step by PETSc's BDF2 with its own control of the error. A mesh's shape is (n, rtol).
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from ufl import div, grad, inner

import dolfinx_c1free as c1free

from .. import meshes
from ..problems import Mixture
from . import Run
from ._dolfinx import ORDERINGS, compiled, create_mesh


class _MixtureRun(Run):
    def __init__(self, mixture: Mixture, degree: int, shape: Sequence[float]) -> None:
        self.mixture, self.rtol = mixture, shape[1]
        self.mesh = create_mesh(*meshes.box(int(shape[0]), 2))
        self.cells = self.mesh.topology.index_map(2).size_global
        self.W = fem.functionspace(self.mesh, ("Lagrange", degree))
        # Both keep a Jacobian for five iterations, and solve a stage to a hundredth of rtol.
        self.options = {"snes_lag_jacobian": 5, "snes_stol": self.rtol / 100}
        self.states = [fem.Function(self.W) for _ in mixture.times]

    def values(self) -> Sequence:
        """The free energies."""
        epsilon = self.mixture.epsilon
        densities = ((c**2 - 1) ** 2 / 4 + epsilon**2 / 2 * grad(c) ** 2 for c in self.states)
        return [fem.assemble_scalar(fem.form(density * ufl.dx)) for density in densities]


class C1FreeMixture(_MixtureRun):
    """A ``TimeProblem`` in the concentration alone, from its projection onto the C¹ splines."""

    def __init__(self, mixture: Mixture, degree: int, shape: Sequence[float]) -> None:
        super().__init__(mixture, degree, shape)
        c, self.rate, v = fem.Function(self.W), fem.Function(self.W), ufl.TestFunction(self.W)
        F = self.rate * v + inner(grad(c**3 - c), grad(v))
        F += mixture.epsilon**2 * div(grad(c)) * div(grad(v))
        self.c, self.F = c, F * ufl.dx(degree=2 * degree)

    def solve(self) -> None:
        """Step through the times."""
        c, bcs = self.c, [c1free.guided()]
        c.interpolate(self.mixture.initial)
        c.x.array[:] = c1free.project(c, self.W, bcs).x.array
        with c1free.TimeProblem(
            self.F, c, bcs, u_t=self.rate, rtol=self.rtol, petsc_options=self.options
        ) as problem:
            for time, state in zip(self.mixture.times, self.states, strict=True):
                problem.solve(time)
                state.x.array[:] = c.x.array


class Mixed(_MixtureRun):
    """Continuous elements for c and for its chemical potential μ, with MUMPS's LDLᵀ."""

    def __init__(self, mixture: Mixture, degree: int, shape: Sequence[float]) -> None:
        super().__init__(mixture, degree, shape)
        V = fem.functionspace(self.mesh, basix.ufl.mixed_element([self.W.ufl_element()] * 2))
        self.u, self.rate, self.shift = (
            fem.Function(V),
            fem.Function(V),
            fem.Constant(self.mesh, 1.0),
        )
        (c, mu), (v, q), c_t = ufl.split(self.u), ufl.TestFunctions(V), ufl.split(self.rate)[0]
        potential = (c**3 - c - mu) * v + mixture.epsilon**2 * inner(grad(c), grad(v))
        balance, dx = -c_t * q - inner(grad(mu), grad(q)), ufl.dx(degree=2 * degree)
        # With the balance divided by the shift σ = ∂c_t/∂c, J is symmetric. See `apply`.
        scaled = (potential + balance / self.shift) * dx
        J = ufl.derivative(scaled, self.u) + self.shift * ufl.derivative(scaled, self.rate)
        self.F, self.J = compiled((potential + balance) * dx), compiled(J)
        self.of_c, self.of_mu = (np.ravel(V.sub(i).collapse()[1]) for i in (0, 1))

    def solve(self) -> None:
        """Step through the times."""
        self.u.sub(0).interpolate(self.mixture.initial)
        x, matrix = self.u.x.petsc_vec.copy(), assemble_matrix(self.J)
        matrix.assemble()
        forces, atol = x.duplicate(), x.duplicate()
        # As in c1free, the error in c is measured against the size of c, and μ is left out.
        atol.array[:] = -np.inf
        ts = PETSc.TS().create(self.mesh.comm)
        ts.setType("bdf")
        ts.setIFunction(self._residual, forces)
        ts.setIJacobian(self._jacobian, matrix)
        ts.setTolerances(self.rtol, atol)
        ts.setPreStep(lambda _: self._set_tolerance(x, atol))
        ts.setTimeStep(1e-3 * self.mixture.times[0])
        ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
        ts.setMaxSNESFailures(-1)
        self._configure(ts, matrix)
        for time, state in zip(self.mixture.times, self.states, strict=True):
            ts.setMaxTime(time)
            ts.solve(x)
            self.u.x.array[:] = x.array_r
            state.interpolate(self.u.sub(0))
        for ours in (ts, self.factors, x, matrix, forces, atol):
            ours.destroy()

    def _configure(self, ts: PETSc.TS, matrix: PETSc.Mat) -> None:
        ts.setOptionsPrefix("mixed_")
        options = PETSc.Options("mixed_")
        given = self.options | {"snes_linesearch_type": "basic", "ksp_type": "preonly"}
        given |= {"snes_rtol": 0, "snes_max_it": 20}
        for key, value in given.items():
            options[key] = value
        ts.setFromOptions()
        ts.getSNES().getKSP().getPC().setType("python")
        ts.getSNES().getKSP().getPC().setPythonContext(self)
        self.factors = PETSc.PC().create(self.mesh.comm)
        self.factors.setOperators(matrix)
        self.factors.setType("cholesky")
        self.factors.setFactorSolverType("mumps")
        self.factors.setFactorSetUpSolverType()
        self.factors.getFactorMatrix().setMumpsIcntl(7, ORDERINGS[2])
        self.factors.getFactorMatrix().setMumpsIcntl(14, 100)

    def apply(self, _: PETSc.PC, forces: PETSc.Vec, step: PETSc.Vec) -> None:
        """Scale the residual as J is scaled, and solve. Called by PETSc."""
        scaled = forces.copy()
        scaled.array[self.of_mu] /= self.shift.value
        self.factors.apply(scaled, step)
        scaled.destroy()

    def _set_tolerance(self, x: PETSc.Vec, atol: PETSc.Vec) -> None:
        atol.array[self.of_c] = self.rtol * np.sqrt(np.mean(x.array_r[self.of_c] ** 2))

    def _residual(self, ts: PETSc.TS, _: float, x: Any, rate: Any, forces: PETSc.Vec) -> None:
        self.u.x.array[:], self.rate.x.array[:] = x.array_r, rate.array_r
        forces.zeroEntries()
        assemble_vector(forces, self.F)

    def _jacobian(self, ts: PETSc.TS, _: float, x: Any, rate: Any, shift: float, *J: Any) -> None:
        self.u.x.array[:], self.shift.value = x.array_r, shift
        J[0].zeroEntries()
        assemble_matrix(J[0], self.J)
        J[0].assemble()
