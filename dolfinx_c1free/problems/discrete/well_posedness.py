"""Refusing a bilinear form that leaves the solution open, and warning of one that nearly does."""

from collections.abc import Sequence
from itertools import product
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from dolfinx_c1free.assembly.bilinear import BilinearForm, Magnitudes, Sample
from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.errors import C1FreeError, raise_together, warn
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.problems.discrete.discretisation import Discretisation
from dolfinx_c1free.problems.discrete.rigid_motions import RigidMotions, applies_to

# A rule is too coarse if it gives some polynomial less than this of its true square (a choice).
_UNDERRATED = 0.05


class WellPosedness:
    """The checks of one problem's matrix. Collective."""

    def __init__(self, discretisation: Discretisation, integrals: Sequence[Integral]) -> None:
        self._discretisation, space = discretisation, discretisation.space
        self._geometry, self._comm = discretisation.geometry, discretisation.comm
        self._integrated = all([self._is_integrated(k, integrals) for k in space.splines])
        # What DOLFINx assembles may hold a plate, which the solver then finds out.
        known = applies_to(discretisation) and all(i.kind != "compiled" for i in integrals)
        self._motions = RigidMotions(discretisation) if known else None
        self._samples: WeakKeyDictionary[BilinearForm, Sequence[Sample]] = WeakKeyDictionary()
        self._warned = False

    def note(self, form: BilinearForm, samples: Sequence[Sample], _: Magnitudes) -> None:
        """Keep the sizes of a form's new coefficients for `check_held`."""
        self._samples[form] = samples

    def check_stiffness(
        self, form: BilinearForm, samples: Sequence[Sample], magnitudes: Magnitudes
    ) -> None:
        """Refuse new coefficients that leave more than rigid motions without energy."""
        self.note(form, samples, magnitudes)
        geometry = self._geometry
        for k in self._discretisation.space.splines:
            rows = [sizes.any(axis=0) for (test, _), sizes in magnitudes.items() if test == k]
            empty = np.flatnonzero(~np.any([np.zeros(geometry.count, bool), *rows], axis=0))
            raise_together(
                self._comm,
                f"The bilinear form is zero in the cell at {geometry.describe_cell(empty[0])}, so "
                "nothing there resists a load. Give every subdomain a stiffness, or cut it out of "
                "the mesh."
                if len(empty)
                else None,
            )
            if geometry.dim > 1 and not self._warned:
                self._check_free_edges(k, samples, magnitudes)

    def check_held(self, forms: Sequence[BilinearForm]) -> bool:
        """Refuse a sum of forms under which a scalar field can move as a rigid body.

        Returns:
            Whether that sum is surely regular if it is semidefinite. If not, the solver tests it.
        """
        conditions = self._discretisation.conditions
        # A Bloch wave is no rigid motion, but the mesh may have pieces that no phase reaches.
        if self._motions is None or self._discretisation.space.unknowns.phases is not None:
            return False
        samples = [sample for form in forms for sample in self._samples[form]]
        # An obstacle's springs hold what the supports do not.
        held = bool(conditions.bounds) or self._motions.check(samples)
        return held and self._integrated and not conditions.hinges[0]

    def _is_integrated(self, k: int, integrals: Sequence[Integral]) -> bool:
        """Whether some rule sees all of a spline's highest derivatives. Warns if none does."""
        cell, degree = self._geometry.simplex, self._discretisation.space.splines[k].degree
        # For each integral over cells, the orders of the derivatives that it has on both sides.
        orders = {
            integral: [
                min(cell.orders[test[1]], cell.orders[trial[1]])
                for test, trial in integral.degrees
                if test and trial and test[0] == trial[0] == k
            ]
            for integral in integrals
            if integral.kind == "cell"
        }
        highest = max((order for own in orders.values() for order in own), default=0)
        needed = 2 * (degree - highest)
        # For each such derivative, the cells where its square has a coarse rule, or a sound one.
        coarse, sound = np.zeros((2, len(cell.orders), self._geometry.count), dtype=bool)
        for integral in (integral for integral, own in orders.items() if highest in own):
            rule, seen = integral.rule, sound
            if rule.scheme != "default" or (rule.degree is not None and rule.degree < needed):
                points, weights = rule.on(cell, None, needed)
                modes = cell.modes(degree - highest, 0, points)[0]
                if np.linalg.eigvalsh(modes.T * weights @ modes)[0] < _UNDERRATED:
                    seen = coarse
            squared = [i[1] for i, j in integral.degrees if i and i == j and i[0] == k]
            for jet, entities in product(squared, integral.entities):
                seen[jet, entities.cells] = cell.orders[jet] == highest
        if self._comm.allreduce(not np.any(coarse & ~sound), op=MPI.LAND):
            return True
        warn(
            f"The quadrature of the bilinear form is too coarse for degree {degree}: it misses the "
            "energy of some deflections, so the solution may be far too large. Leave "
            f"quadrature_degree out, or make it {needed} at least."
        )
        return False

    def _check_free_edges(self, k: int, samples: Sequence[Sample], magnitudes: Magnitudes) -> None:
        """Object to a free edge at which the form sees no second derivative of w but Δw."""
        geometry, free = self._geometry, self._discretisation.conditions.free_facets(k)
        sees_laplacian, sees_more = np.zeros((2, geometry.count), dtype=bool)
        for sample in samples if free.any() else ():
            region = sample.region
            if region.facet is not None and any(c == k for c, _ in region.integral.slots[1]):
                # Such a term may hold the facet weakly.
                free[region.cells, region.facet] = False
            elif region.integral.kind == "cell":
                cells, laplacian, more = self._second_derivatives(k, sample, free.any(axis=1))
                sees_laplacian[cells[laplacian]] = sees_more[cells[more]] = True
        faulty = np.flatnonzero(free.any(axis=1) & sees_laplacian & ~sees_more)
        if (place := least(self._comm, map(geometry.describe_cell, faulty[:1]))) is None:
            return
        message = (
            "The form Δw·Δv gives harmonic deflections no energy, so it is ill posed with "
            f"free edges or curved=True, as in the cell at {place}"
        )
        other_terms = sees_more.any() or any(sizes[:4].any() for sizes in magnitudes.values())
        other_fields = len(self._discretisation.space.components) > 1
        if not self._comm.allreduce(other_terms or other_fields, op=MPI.LOR):
            raise C1FreeError(f"{message}. Use forms.kirchhoff or forms.hessian.")
        self._warned = True
        warn(
            f"{message}. The other terms hide that, but the solution need not converge as the mesh "
            "is refined. Use forms.kirchhoff or forms.hessian there, or hold the slope with guided."
        )

    def _second_derivatives(self, k: int, sample: Sample, among: np.ndarray) -> list[np.ndarray]:
        """A sample's cells in a mask; whether it has w's Hessian there; and more than its trace.

        Terms in ∇v do not count. They are no bending stiffness, but come from a shell's moments.
        """
        cell, (test, trial) = self._geometry.simplex, sample.region.integral.slots
        rows = np.flatnonzero(among[sample.region.cells])
        sizes = sample.sizes[rows].reshape(len(rows), len(test), len(trial))
        sizes = sizes[:, [cell.orders[jet] != 1 for _, jet in test]]
        second = np.flatnonzero(cell.orders == 2)
        sizes = sizes @ np.array([[slot == (k, jet) for jet in second] for slot in trial])
        # In Δw, ∂xx and ∂yy have one coefficient and ∂xy has none, up to round-off.
        rest = np.abs(sizes - sizes[..., :1] * (cell.pairs[:, 0] == cell.pairs[:, 1]))
        largest, rest = (part.max(axis=(1, 2), initial=0) for part in (sizes, rest))
        # On a surface the metric has its say too. A choice: a plate's form has 1 or more.
        tolerance = 0.3 if self._geometry.surface else 1e-12
        return [sample.region.cells[rows], largest > 0, rest > tolerance * largest]
