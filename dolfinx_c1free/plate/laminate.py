"""Classical lamination theory."""

from collections.abc import Sequence
from itertools import accumulate, product
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.plate.materials import Isotropic, Material, height, tensor, voigt_product
from dolfinx_c1free.plate.parameters import Limits, square_matrix

# B counts as zero below this share of √(A D). A choice: it changes the stiffness by the square.
_UNCOUPLED = 1e-6
_ZERO = ufl.zero(2, 2)


class Laminate(Material):
    """Plies bonded together: N = A ε − B κ and M = B ε − D κ, where a plate's κ is ∇∇w.

    Unless B is zero, as in a symmetric stack, bending stretches the mid-surface. A deflection alone
    cannot describe that, so such a laminate needs `shell.Koiter`, which may be flat.

    Args:
        plies: `Isotropic` or `Orthotropic` materials, from the bottom to the top. Each keeps its
            own `strain` and `curvature`, so plies that expand differently stress one another.
        curvature: Thermal or initial curvature of the whole stack, added to that of the plies.
        strain: Likewise, of its mid-surface.

    Attributes:
        plies: As given, in a tuple.
        A, B, D: ∫ Q dz, ∫ z Q dz and ∫ z² Q dz, with z from the middle of the stack. They are
            3 × 3, and act on (ε₁₁, ε₂₂, 2 ε₁₂) as for `Anisotropic`.

    Example:
        >>> skin, core = (c1free.plate.Isotropic(E, 0.0, 1.0) for E in (12.0, 6.0))
        >>> print(float(c1free.plate.Laminate([skin, core, skin]).D[0, 0]))
        26.5
    """

    def __init__(
        self, plies: Sequence[Material], *, curvature: Any = 0.0, strain: Any = 0.0
    ) -> None:
        self.plies = tuple(plies) if isinstance(plies, Sequence) else ()
        if not self.plies or not all(
            isinstance(ply, Material) and not isinstance(ply, Laminate) for ply in self.plies
        ):
            raise C1FreeError(
                "plies must be a list of plate.Isotropic or plate.Orthotropic materials, from the "
                "bottom to the top. To stack laminates, join their plies."
            )
        self.curvature, self.strain = tensor("curvature", curvature), tensor("strain", strain)
        tops = list(accumulate(ply.thickness for ply in self.plies))
        self.thickness = tops[-1]
        self._middles = [
            top - (ply.thickness + self.thickness) / 2
            for top, ply in zip(tops, self.plies, strict=True)
        ]
        # Entry by entry, so that numbers fold and the expression does not grow with the plies.
        A, B, D = np.zeros((3, 3, 3)).tolist()
        # N, M and the energy where the stack is held at its own `strain` and `curvature`.
        self._N, self._M, self._energy = _ZERO, _ZERO, 0.0
        for ply, z in zip(self.plies, self._middles, strict=True):
            own = _bending_stiffness(ply)
            for i, j in product(range(3), repeat=2):
                membrane = 12 / ply.thickness**2 * own[i][j]
                A[i][j] += membrane
                B[i][j] += z * membrane
                D[i][j] += z * z * membrane + own[i][j]
            N, M = ply.resultants(_ZERO, _ZERO)
            self._N, self._M = self._N + N, self._M + M + z * N
            self._energy += ply.energy_density(_ZERO, _ZERO)
        self.A, self.B, self.D = map(ufl.as_matrix, (A, B, D))

    def elastic_forces(self, strain: Expr) -> Expr:
        """The membrane forces A ε for a 2 × 2 strain alone. They are linear in it."""
        return voigt_product(self.A, strain)

    def resultants(self, strain: Expr, bending: Expr) -> tuple[Expr, Expr]:
        """N = ∫ σ dz and M = ∫ z σ dz."""
        strain, bending = strain - self.strain, bending - self.curvature
        N = self.elastic_forces(strain) - voigt_product(self.B, bending)
        return N + self._N, voigt_product(self.B, strain) + self._moments(bending) + self._M

    def energy_density(self, strain: Expr, bending: Expr) -> Expr:
        """The strain energy per area. Its derivatives are N and −M."""
        work = ufl.inner(self._N, strain - self.strain)
        work -= ufl.inner(self._M, bending - self.curvature)
        return super().energy_density(strain, bending) + work / 2 + self._energy

    def section_stress(
        self, strain: Expr, bending: Expr, z: Any = None, ply: int | None = None
    ) -> Expr:
        """The 2 × 2 stress, with z and `ply` as for `stress`. Between plies, that of the upper."""
        count, elastic = len(self.plies), (strain - self.strain, bending - self.curvature)
        if ply is not None:
            if not isinstance(ply, Integral) or not -count <= ply < count:
                raise C1FreeError(f"ply is {ply!r}. Pass an index from 0 to {count - 1}.")
            z = height(z, self._middles[ply], self.plies[ply].thickness, "ply")
            return self._ply_stress(*elastic, z, ply)
        if z is None or (isinstance(z, str) and z in ("top", "bottom")):
            return self.section_stress(strain, bending, z, 0 if z == "bottom" else -1)
        z = height(z, 0.0, self.thickness)
        stress = self._ply_stress(*elastic, z, 0)
        for k in range(1, count):
            # A height that misses the ply's lower face by round-off counts as on it.
            above = z - self._middles[k] + (0.5 + 1e-9) * self.plies[k].thickness
            stress = ufl.conditional(
                ufl.ge(ufl.real(above), 0), self._ply_stress(*elastic, z, k), stress
            )
        return stress

    def _ply_stress(self, strain: Expr, bending: Expr, z: Any, k: int) -> Expr:
        middle, t = self._middles[k], self.plies[k].thickness
        N, M = self.plies[k].resultants(strain - middle * bending, bending)
        return N / t + 12 * (z - middle) / t**3 * M

    def _moments(self, H: Expr) -> Expr:
        return -voigt_product(self.D, H)

    def _plate_moments(self, H: Expr) -> Expr:
        return self._uncoupled() * (self._moments(H - self.curvature) + self._M)

    def _free_strain(self) -> Expr:
        e = -ufl.inv(self.A) * ufl.as_vector([self._N[0, 0], self._N[1, 1], self._N[0, 1]])
        return self.strain + self._uncoupled() * ufl.as_matrix([[e[0], e[2] / 2], [e[2] / 2, e[1]]])

    def _uncoupled(self) -> Any:
        """Refuse a stack that couples. The result is a factor that is NaN if it does so later."""
        limits = Limits()
        limits.require(
            "The laminate couples bending and stretching: |B| / √(A D)",
            ufl.sqrt(abs(ufl.inner(self.B, self.B) / (ufl.tr(self.A) * ufl.tr(self.D)))),
            "a plate's deflection alone needs B = 0. Stack the plies symmetrically, or use "
            "shell.Koiter, which takes a flat mesh too",
            below=_UNCOUPLED,
        )
        return limits.guard


def _bending_stiffness(ply: Any) -> list[list[Any]]:
    """A ply's 3 × 3 D about its own middle."""
    if isinstance(ply, Isotropic):
        D, nu = ply.D, ply.nu
        return [[D, nu * D, 0.0], [nu * D, D, 0.0], [0.0, 0.0, (1 - nu) / 2 * D]]
    return square_matrix("D", ply.D, {3})
