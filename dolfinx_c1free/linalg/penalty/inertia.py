"""From the inertia of the factorised H = A + Cᵀ Λ C to that of A where C x = 0.

Eliminating x from the saddle-point matrix shows that H has more negative eigenvalues than that, by
as many as S = Λ^½ C H⁻¹ Cᵀ Λ^½ has. A finite penalty lowers the eigenvalues a little, so these are
modes that are only just stable. H⁻¹ magnifies them, and S is near 1 on other independent rows.
"""

import numpy as np

from dolfinx_c1free.linalg.system import System

# A choice: the modes that may be only just stable at once. The cube's symmetry gives up to six.
_WIDTH = 8
# Dependent rows give S zeros, which have the round-off of the factors: ten digits are left of 16.
_ZERO = 1e-8


def surplus(system: System, most: int) -> int:
    """The negative eigenvalues of a factorised symmetric H that the penalty causes. Collective."""
    if most <= 0:
        return 0
    comm, roots = system.comm, np.sqrt(system.penalties)
    loads = np.random.default_rng(comm.rank).standard_normal((min(most + 2, _WIDTH), system.size))
    rows = roots * system.constrain(system.solve(system.free_part(loads)))
    for step in range(3):
        squares, axes = comm.bcast(np.linalg.eigh(comm.allreduce(rows @ rows.conj().T)))
        # Smaller directions are lost in the round-off of the squares.
        if not (kept := squares > 1e-14 * squares[-1]).any():
            return 0
        rows = (axes[:, kept] / np.sqrt(squares[kept])).conj().T @ rows
        images = roots * system.constrain(system.solve(system.apply(None, roots * rows)))
        if step < 2:
            # The power method on 1 − S, whose largest eigenvalues are those wanted.
            rows -= images
    values = comm.bcast(np.linalg.eigvalsh(comm.allreduce(rows @ images.conj().T)))
    return int(np.sum(values < -_ZERO * np.abs(values).max(initial=1)))
