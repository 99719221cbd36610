"""The C¹ solve as a PETSc matrix and preconditioner, for other codes to call."""

import weakref
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la

from dolfinx_c1free.errors import C1FreeError, raise_together
from dolfinx_c1free.linalg.options import Options
from dolfinx_c1free.linalg.orphans import called_by_petsc
from dolfinx_c1free.linalg.runtime import one_thread
from dolfinx_c1free.linalg.scalars import COMPLEX_BUILD
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem, check_finite
from dolfinx_c1free.problems.three_step.solver import ThreeStep

# Krylov methods that break down or stop early with a singular preconditioner.
_UNFIT = ("cgne", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipegcr", "pipelcg", "pipeprcg")


class SolutionOperator:
    """The context of a Python matrix from load vectors to solutions with zero support data.

    Attributes:
        problem: What it solves, or None once that is destroyed: other codes' objects may outlive
            it.
        size: The number of entries that this rank owns.
    """

    def __init__(self, problem: DiscreteProblem | ThreeStep) -> None:
        self.problem: DiscreteProblem | ThreeStep | None = problem
        self._dofmaps = [space.dofmap for space in problem.discretisation.fields.spaces]
        self._sizes = [d.index_map.size_local * d.index_map_bs for d in self._dofmaps]
        self.size = sum(self._sizes)

    def mult(self, _: Any, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve. Called by PETSc."""
        solution.array_w[:] = self._solve(load.array_r[None], transpose=False)[0]

    def multTranspose(self, _: Any, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve the transposed problem. Called by PETSc."""
        solution.array_w[:] = self._solve(load.array_r[None], transpose=True)[0]

    def productSetFromOptions(self, _: Any, kind: str, A: Any, B: Any, C: Any) -> bool:
        """Whether we make this product of matrices ourselves. Called by PETSc."""
        return kind in ("AB", "AtB") and A.getType() == "python" and B.getType().endswith("dense")

    def productSymbolic(self, _: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        """Lay out the product as the loads are. Called by PETSc."""
        if product.getType() is None or not product.isAssembled():
            product.setSizes(B.getSizes())
            product.setType(B.getType())
            product.setUp()
            product.assemble()

    def productNumeric(self, _: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        """Solve for all columns. Called by PETSc."""
        product.getDenseArray()[:] = self._solve(B.getDenseArray(readonly=True).T, kind == "AtB").T

    def checked(self, size: int) -> DiscreteProblem | ThreeStep:
        """The problem, if it is alive and this rank owns `size` of its entries. Collective."""
        if self.problem is None:
            raise C1FreeError("The problem has been destroyed. Keep it for as long as it is used.")
        raise_together(
            self.problem.discretisation.comm,
            f"The block has {size} rows on a rank that owns {self.size} nodes of the plate's "
            "space. Choose the split that holds the deflection, with all its nodes in their own "
            "order."
            if size != self.size
            else None,
        )
        problem = self.problem.stokes if isinstance(self.problem, ThreeStep) else self.problem
        if not COMPLEX_BUILD and any(i.holds_complex for i in problem.variational.matrix):
            raise C1FreeError(
                "operator and preconditioner act on PETSc's vectors, which are real in this build, "
                "but the bilinear form is complex. Use the complex build of DOLFINx."
            )
        return self.problem

    @called_by_petsc()
    def _solve(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        """The solutions for loads in rows."""
        problem = self.checked(loads.shape[1])
        with one_thread():
            check_finite(problem.discretisation.comm, loads)
            # PETSc's transpose does not conjugate, and ours does.
            cases = [self._by_field(load.conj() if transpose else load) for load in loads]
            problem.invert(cases, transpose)
        owned = [[x[:n] for x, n in zip(case, self._sizes, strict=True)] for case in cases]
        solutions = np.array([np.concatenate(parts) for parts in owned])
        return solutions.conj() if transpose else solutions

    @cached_property
    def _work(self) -> list[la.Vector]:
        return [
            la.vector(d.index_map, d.index_map_bs, dtype=PETSc.ScalarType) for d in self._dofmaps
        ]

    def _by_field(self, owned: np.ndarray) -> list[np.ndarray]:
        """Each field's part of a vector, with its ghosts."""
        parts = np.split(owned, np.cumsum(self._sizes)[:-1])
        for work, part in zip(self._work, parts, strict=True):
            work.array[: len(part)] = part
            work.scatter_forward()
        return [work.array.copy() for work in self._work]


class Preconditioner:
    """The context of a Python PC that solves a fourth-order block in C¹.

    It is singular: it ignores the part of a residual that no C¹ function feels. So the outer
    solver must start from zero, precondition from the left and test the preconditioned residual.
    """

    def __init__(self, operator: SolutionOperator) -> None:
        self._operator = operator
        self._outer: weakref.ref[PETSc.KSP] | None = None
        self._block_state: tuple[int, int] | None = None

    def attach(self, ksp: PETSc.KSP, split: int = 0) -> None:
        """Make a KSP solve one block of its fieldsplit in C¹. Collective.

        Args:
            ksp: The outer solver, with its operators, splits and options set.
            split: The place of the deflection among the splits. A Schur complement needs it first.

        Raises:
            C1FreeError: If the solver would not find the C¹ solution.
        """
        pc = ksp.getPC()
        if pc.getType() != PETSc.PC.Type.FIELDSPLIT:
            raise C1FreeError(f"The outer pc_type is {pc.getType()}. Set it to fieldsplit first.")
        if ksp.getType() is None:
            ksp.setType(PETSc.KSP.Type.GMRES)
        # Setting up the KSP would fix the type of its work vectors before it has seen a load.
        pc.setUp()
        _check_outer(ksp)
        blocks = pc.getFieldSplitSubKSP()
        if split not in range(len(blocks)):
            raise C1FreeError(f"split is {split!r}. Give a number from 0 to {len(blocks) - 1}.")
        block = blocks[split]
        matrix = block.getOperators()[0]
        if matrix.getType() == PETSc.Mat.Type.SCHURCOMPLEMENT:
            raise C1FreeError(
                "That split is the Schur complement. Make the deflection the first split."
            )
        Options(ksp.getOptionsPrefix() or "", {}).check("outer")
        Options(block.getOptionsPrefix() or "", {}).check("block")
        if blocks[-1].getOperators()[0].getType() == PETSc.Mat.Type.SCHURCOMPLEMENT:
            _check_schur(pc, block)
        self._operator.checked(matrix.getLocalSize()[0])
        block.setType(PETSc.KSP.Type.PREONLY)
        block.getPC().setType(PETSc.PC.Type.PYTHON)
        block.getPC().setPythonContext(self)
        # The KSP owns us, and PETSc would never free a cycle.
        self._outer = weakref.ref(ksp)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve. Called by PETSc."""
        self._recheck(pc)
        self._operator.mult(pc, load, solution)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve the adjoint problem. Called by PETSc."""
        self._recheck(pc)
        self._operator.multTranspose(pc, load, solution)

    def view(self, _: PETSc.PC, viewer: Any) -> None:
        """Describe the preconditioner. Called by PETSc."""
        viewer.printfASCII("exact solve in the C1 splines\n")

    @called_by_petsc()
    def _recheck(self, pc: PETSc.PC) -> None:
        """The user may have changed the outer solver or its matrix since `attach`."""
        block = pc.getOperators()[0]
        if (state := (block.getId(), block.stateGet())) != self._block_state:
            _check_unscaled(block)
            self._block_state = state
        if self._outer is not None and (ksp := self._outer()):
            _check_outer(ksp)


def _check_schur(pc: PETSc.PC, inner: PETSc.KSP) -> None:
    first, _, *upper = pc.getFieldSplitSchurGetSubKSP()
    if upper or first != inner:
        raise C1FreeError(
            "The options fieldsplit_*_inner_* and fieldsplit_*_upper_* make further solvers of "
            "the deflection's block, which would not keep it C¹. Leave them out."
        )


def _check_unscaled(block: PETSc.Mat) -> None:
    """Refuse a block that ksp_diagonal_scale has scaled. Only its diagonal of ±1 shows that."""
    if not block.getType().endswith("aij"):
        return
    diagonal = block.getDiagonal()
    unit = np.allclose(np.abs(diagonal.array_r), 1, rtol=1e-12, atol=0)
    diagonal.destroy()
    # An identity may stand in for a block that is never multiplied with. Its squared norm is n.
    unit = block.comm.tompi4py().allreduce(unit, op=MPI.LAND)
    if unit and block.norm() ** 2 > 1.001 * block.size[0]:
        raise C1FreeError(
            "ksp_diagonal_scale has scaled the block, but not the C¹ solve. Unset it."
        )


def _check_outer(ksp: PETSc.KSP) -> None:
    if ksp.getType() == PETSc.KSP.Type.PREONLY:
        return
    if (
        ksp.getPCSide() != PETSc.PC.Side.LEFT
        or ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
    ):
        raise C1FreeError(
            f"The outer {ksp.getType()} solver works on the true residual, which does not vanish "
            "at the C¹ solution. Use ksp_type gmres, ksp_pc_side left and ksp_norm_type "
            "preconditioned."
        )
    if ksp.getType() in _UNFIT:
        raise C1FreeError(
            f"The outer ksp_type is {ksp.getType()}, which breaks down or stops early with a "
            "singular preconditioner. Use gmres, or cg."
        )
    # GMRES sets this flag itself when it restarts, so only the user's start is looked at.
    if ksp.getInitialGuessNonzero() and ksp.getIterationNumber() == 0:
        raise C1FreeError(
            "The outer solver starts from a guess, whose kinks would stay in the solution. "
            "Unset ksp_initial_guess_nonzero, and solve for the correction to a C¹ guess."
        )
