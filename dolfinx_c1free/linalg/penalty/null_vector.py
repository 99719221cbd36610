"""Finding what moves freely in a singular problem, by inverse iteration with a small shift."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
from scipy.sparse import diags

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.linalg.blocks import AnyTerm, Sparse, Term, cell_blocks
from dolfinx_c1free.linalg.cell_system import CellSystem
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.operator import CellOperator
from dolfinx_c1free.linalg.penalty.iteration import Control, Iteration, Unfinished
from dolfinx_c1free.linalg.system import largest, norms

# Choices, relative to the diagonal: above the round-off of the factors, and below a true stiffness.
# The second serves where pivoting on an indefinite matrix raises that round-off.
_SHIFTS = (1e-11, 1e-9)
# Choices: the steps of inverse iteration, and the relative change in x at which it has settled.
_MOST_STEPS, _SETTLED = 8, 1e-2


def null_vector(system: CellSystem, prefix: str) -> Array | None:
    """Some x with C x = 0 that A does not resist, or None if there is none. Collective.

    With S a tiny multiple of the diagonal, such an x is a fixed point of x ← (A + S)⁻¹ S x, while
    all others shrink. Its largest entry has size 1. This is for explaining a failure: it
    factorises anew, with the options under `prefix`, and leaves the system without factors.
    """
    terms, regular, diagonal = system.terms, system.known_regular, _diagonal(system)
    table = np.eye(system.unknowns.width)[:, None]
    sparse = [term.row_sizes() for term in terms if isinstance(term, Sparse)]
    try:
        for shift in _SHIFTS:
            D = shift * diagonal[:, :, None, None]
            S: list[AnyTerm] = [Term(system.unknowns.all_cells, table, D, table)]
            S += [Sparse(diags(shift * sizes, format="csr")) for sizes in sparse]
            system.terms, system.known_regular = [*terms, *S], True
            if (x := _fixed_point(system, CellOperator(system.unknowns, S), prefix)) is not None:
                return x
        return None
    finally:
        system.terms, system.known_regular = terms, regular
        system.destroy()


def _diagonal(system: CellSystem) -> Array:
    """A positive size of A + CᵀC for each value of each cell, shape (cells, width)."""
    unknowns, pairs = system.unknowns, zip(system.rows, system.weights, strict=True)
    terms = [*system.terms, *(block.squared(weights) for block, weights in pairs)]
    sizes = [np.zeros((0, unknowns.width))]
    for blocks in cell_blocks(terms, unknowns.all_cells, unknowns.width):
        diagonal = np.abs(np.einsum("cii->ci", blocks))
        # A multiplier has no diagonal, until its neighbours are eliminated.
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        eliminated = np.einsum("cij,cji,cj->ci", blocks, blocks, inverse)
        sizes.append(np.where(diagonal > 0, diagonal, np.abs(eliminated)))
    D = np.vstack(sizes)
    # An unknown that nothing touches takes any size.
    least = system.comm.allreduce(D[D > 0].min(initial=1.0), op=MPI.MIN)
    return np.where(D > 0, D, least)


def _fixed_point(shifted: CellSystem, S: CellOperator, prefix: str) -> Array | None:
    # The round-off of a large penalty can outweigh S, and so can the compliance of a small one.
    for cautious in (True, False):
        iteration = Iteration(None, cautious)
        iteration.take(shifted, prefix)
        x = S.free_part(np.random.default_rng(S.comm.rank).standard_normal(S.size))
        with suppress(Unfinished, C1FreeError):
            for _ in range(_MOST_STEPS):
                y, _ = iteration.solve(S.apply(x), None, Control(_SETTLED / 100))
                change, size = norms(S.comm, y - x, y)
                if size == 0:
                    break
                x = y / largest(S.comm, y)[0]
                if change <= _SETTLED * size:
                    return x
            return None
    return None
