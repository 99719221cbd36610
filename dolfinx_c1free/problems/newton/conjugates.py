"""Newton's steps for a complex residual that is not holomorphic, as with abs(u) or conj(u).

Its change is P δ + Q conj(δ), where P = ∂F/∂u and Q = ∂F/∂ū are Wirtinger's derivatives. That is
linear over the real numbers only. P is factorised, and GMRES over the reals takes in Q.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_c1free.assembly.bilinear import BilinearForm
from dolfinx_c1free.assembly.integrals import Block, Integral
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.errors import ConvergenceError
from dolfinx_c1free.expressions.graph import TEST, Node, Scalar, ordered
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.runtime import python_errors
from dolfinx_c1free.linalg.scalars import RealParts
from dolfinx_c1free.problems.discrete.companions.integrals import CompiledIntegrals
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, quietly

# The blocks of the Jacobian along a multiple of the trial function.
Jacobian = Callable[[complex], list[Block]]
_NOT_HOLOMORPHIC = ("Conj", "Real", "Imag", "Abs", "sign", "MinValue", "MaxValue", "Atan2")
_BRANCHED = ("Sqrt", "Ln", "Acos", "Asin", "BesselJ", "BesselY", "BesselI", "BesselK")
# The relative residual of a step: √ of the default snes_rtol would keep Newton's rate, and this has
# a margin. The most iterations are a choice; a Q of lower order than P takes about ten.
_TOLERANCE, _MOST_ITERATIONS = 1e-7, 200


def is_holomorphic(load: Sequence[Integral], functions: Sequence[fem.Function]) -> bool:
    """Whether no Function among these that is of a complex type is inside conj, abs or the like."""
    unknowns = {f for f in functions if np.iscomplexobj(f.x.array)}
    if unknowns and any(isinstance(i, CompiledIntegrals) and i.conjugates(unknowns) for i in load):
        return False
    return not any(node.kind in _NOT_HOLOMORPHIC for node in _operations_on(unknowns, load))


def has_real_domain(load: Sequence[Integral], functions: Sequence[fem.Function]) -> bool:
    """Whether a residual is written for real numbers, but a root or the like can make it complex.

    Such a value is as undefined as it is on the real build, where a line search steps back from it.
    """
    return any(integral.arguments & TEST for integral in load) and any(
        node.kind in _BRANCHED or (node.kind == "power" and node.operands[1] not in range(-99, 100))
        for node in _operations_on(set(functions), load)
    )


def _operations_on(unknowns: set[fem.Function], load: Sequence[Integral]) -> Iterator[Node]:
    dependent: set[Scalar] = set()
    for node in ordered(c for integral in load if unknowns for c in integral.coefficients.flat):
        if node.kind == "function" and node.data.source.function in unknowns:
            dependent.add(node)
        elif not dependent.isdisjoint(node.operands):
            dependent.add(node)
            yield node


class Wirtinger:
    """The two derivatives of a problem's residual. Collective."""

    def __init__(self, problem: DiscreteProblem, jacobian: Jacobian) -> None:
        self._problem, discretisation = problem, problem.discretisation
        self._parts = RealParts(problem.comm, complex)

        def form(sign: int) -> BilinearForm:
            """(∂/∂ Re u + sign · i ∂/∂ Im u) / 2."""
            shares = {1: 0.5, 1j: 0.5j * sign}
            blocks = [b._replace(form=c * b.form) for d, c in shares.items() for b in jacobian(d)]
            integrals = problem.variational.read(blocks)[0]
            integrals = discretisation.joined(integrals, problem.variational.unknowns)
            return BilinearForm(discretisation.space, integrals)

        with quietly():
            self.P, self.Q = form(-1), form(1)

    def update(self, known: KnownJets) -> None:
        """Evaluate both at a state, and hand P to the solver."""
        self._problem.update(known, self.P)
        self.Q.update(known)

    def conjugate_part(self, x: Array) -> Array:
        """Q conj(x)."""
        return self._problem.apply(self.Q.terms, x.conj())

    def _feedback(self, load: Array) -> Array:
        return self.conjugate_part(self._problem.system.solve(load, similar=True))

    @called_by_petsc()
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product with 1 + Q conj P⁻¹, in like units. Called by PETSc."""
        units, load = self._problem.system.units, self._parts.read(x)
        self._parts.write(y, load + units * self._feedback(load / units))

    def load_on_p(self, residual: Array) -> Array:
        """P δ, for the δ with P δ + Q conj(δ) = residual."""
        comm, first = self._problem.comm, self._feedback(residual)
        units, sizes = self._problem.system.units, self._parts.sizes(len(residual))
        with ExitStack() as stack, python_errors():
            matrix = PETSc.Mat().createPython((sizes, sizes), self, comm)
            matrix.setUp()
            krylov, (extra, load) = PETSc.KSP().create(comm), matrix.createVecs()
            for made in matrix, krylov, extra, load:
                stack.callback(made.destroy)
            krylov.setOperators(matrix)
            krylov.setType("gmres")
            krylov.setGMRESRestart(_MOST_ITERATIONS)
            krylov.getPC().setType("none")
            krylov.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=_MOST_ITERATIONS)
            self._parts.write(load, -units * first)
            krylov.solve(load, extra)
            if krylov.getConvergedReason() < 0 and load.norm():
                raise ConvergenceError(
                    "Newton's step was not found. F holds conj, abs, real or imag of u, and either "
                    "those terms outweigh the rest, or the solution is not isolated, as when its "
                    "phase is free. Solve for the real and imaginary parts as two components."
                )
            return residual + self._parts.read(extra) / units
