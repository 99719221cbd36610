"""Modes as Functions, with a sign or a phase that does not depend on the partition."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_c1free.geometry.plane import bounds
from dolfinx_c1free.geometry.simplex import barycentric
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.problems.discrete.discretisation import Discretisation

# Peaks are weighted by 1 − this · x / size, so that of a symmetric mode's equal peaks the same one
# wins on any partition. It is far above the modes' errors, and along no likely line of symmetry.
_TILT = np.array([1e-3, 1.618e-3, 2.414e-3])


def as_functions(
    discretisation: Discretisation, spaces: Sequence[Any], states: npt.NDArray, dtype: Any
) -> list[list[fem.Function]]:
    """For each real or complex state, a Function on each space. The states take their signs."""
    dtype = np.result_type(dtype, states).type
    modes = [
        [fem.Function(V, name=f"mode_{i + 1}", dtype=dtype) for V in spaces]
        for i in range(len(states))
    ]
    arrays = [[u.x.array for u in mode] for mode in modes]
    for state, own in zip(states, arrays, strict=True):
        discretisation.transfer.write(state, own)
    for peak, state, own in zip(_peaks(discretisation, arrays), states, arrays, strict=True):
        for array in (state, *own) if peak else ():
            array *= narrowed(abs(peak) / peak)
    return modes


def _peaks(discretisation: Discretisation, modes: Sequence[Sequence[npt.NDArray]]) -> npt.NDArray:
    """Each mode's weighted value of the largest size, among the C¹ components."""
    fields, (low, high) = discretisation.fields, bounds(discretisation.fields.mesh)
    peaks = np.zeros(len(modes), modes[0][0].dtype)
    for k in discretisation.space.splines or [0]:
        field, corners = fields.of_component[k], discretisation.geometry.corners
        x = np.zeros((field.nodes.count, 3))
        x[field.nodes.of_cells] = barycentric(field.element.points) @ corners
        x = x[: field.nodes.index_map.size_local]
        weights = 1 - (x - low) @ _TILT / (high - low).max() - k * _TILT[0]
        for i, arrays in enumerate(modes):
            values = np.append(weights * arrays[field.block][fields.entries(k)[: len(x)]], peaks[i])
            peaks[i] = values[np.abs(values).argmax()]
    highest = np.abs(peaks)
    discretisation.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
    return discretisation.comm.allreduce(np.where(np.abs(peaks) == highest, peaks, 0))
