"""A linear form on the unknowns."""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.regions import KnownJets, Region, regions
from dolfinx_c1free.errors import failing_together
from dolfinx_c1free.linalg.layout import Array
from dolfinx_c1free.linalg.runtime import logged
from dolfinx_c1free.spaces.product import ProductSpace


class LinearForm:
    """Integrals with a test function alone. Collective."""

    def __init__(self, space: ProductSpace, integrals: Sequence[Integral]) -> None:
        self._space, self.integrals = space, integrals
        self._holds_complex = any(integral.holds_complex for integral in integrals)
        with failing_together(space.geometry.comm, "The load cannot be integrated"):
            self._regions = [
                region for integral in integrals for region in regions(space, integral)
            ]

    def assemble(self, known: KnownJets | None = None, real_part: bool = False) -> Array:
        """The current values on the owned unknowns, fixed ones too. Collective.

        They are complex on all ranks if they are on any. `real_part` takes that of the integrands,
        before any Bloch factors.
        """
        layout, integrate = self._space.layout, self._space.unknowns.integrate
        dtype = float if self._space.unknowns.phases is None else complex
        real, imaginary = (np.zeros(layout.size * n, dtype) for n in (1, self._holds_complex))
        with logged("Load"), failing_together(layout.comm, "The load cannot be evaluated"):
            for region in self._regions:
                shares = _at_points if region.scattered else _in_cells
                for cells, table, M, values in shares(region, known):
                    integrate(cells, table, M, values.real, real)
                    if np.iscomplexobj(values):
                        integrate(cells, table, M, values.imag, imaginary)
        for integral in self.integrals:
            if (values := integral.assembled()) is not None:
                real += values.real
                imaginary += values.imag if self._holds_complex else 0
        if (
            self._holds_complex
            and not real_part
            and layout.comm.allreduce(imaginary.any(), MPI.LOR)
        ):
            return layout.sum_to_owners(real) + 1j * layout.sum_to_owners(imaginary)
        return layout.sum_to_owners(real)


def _in_cells(region: Region, known: KnownJets | None) -> Iterator[tuple]:
    """The arguments of `Unknowns.integrate`, for a few cells at a time."""
    (slots,) = region.integral.slots
    table = region.table(slots) * np.abs(region.weights)[:, None, None]
    if region.uniform:
        table = table.sum(axis=0, keepdims=True)
    for part in region.chunks(len(table)):
        M = region.push(slots, part) * region.measures(part)[..., None, None]
        yield region.cells[part], table, M, region.values(part, known)


def _at_points(region: Region, known: KnownJets | None) -> Iterator[tuple]:
    space, (slots,) = region.space, region.integral.slots
    for part in region.chunks(len(slots) * space.width):
        cells = region.cells[part]
        rows = space.point_rows(slots, cells, region.points[part, 0])
        values = region.values(part, known) * region.measures(part)[..., None] @ rows
        yield cells, space.identity, None, values
