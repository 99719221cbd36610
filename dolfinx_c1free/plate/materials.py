"""Materials that are uniform through the thickness, and what all materials share."""

from abc import ABC, abstractmethod
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import ufl
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.scalars import constant, holds_complex
from dolfinx_c1free.plate.parameters import (
    SYMMETRY,
    Coefficient,
    Limits,
    is_scalar,
    real_part,
    scalar,
    square_matrix,
    symmetric_numbers,
)
from dolfinx_c1free.plate.plane import mesh_of, plane_of

# What a limit such as ν ≤ 1/2 allows for the user's arithmetic. A choice.
_ROUND_OFF = 1e-12
# The heights that have names, in thicknesses from the middle.
_FACES = {"top": 0.5, "middle": 0.0, "bottom": -0.5}


class Material(ABC):
    """What all materials offer. Each result is a UFL expression.

    Methods that take w are for plates. Those that take `strain` and `bending` are the section's
    law, for shells: these are 2 × 2, and the strain at the height z is strain − z bending.

    Attributes:
        thickness: The plate's thickness t.
        curvature: The 2 × 2 second derivatives of w at which it has no stress.
        strain: The 2 × 2 strain of the mid-surface at which it has no stress.
    """

    thickness: Coefficient
    curvature: Expr = ufl.zero(2, 2)
    strain: Expr = ufl.zero(2, 2)

    @abstractmethod
    def _moments(self, H: Expr) -> Expr:
        """The moments that go with the 2 × 2 second derivatives of w."""

    def moments(self, w: Expr) -> Expr:
        """The 2 × 2 bending moments per unit length, M = ∫ z σ dz.

        They are positive in mid-span under a load in the direction of w.
        """
        return self._plate_moments(plane_of(w).hessian(w))

    def elastic_moments(self, bending: Expr) -> Expr:
        """The moments for a 2 × 2 change of curvature, ∇∇w − `curvature`. They are linear in it."""
        return self._moments(bending)

    def principal_moments(self, w: Expr) -> Expr:
        """The vector of the two eigenvalues of M, the greater first. Complex moments have none."""
        return principal_values(self.moments(w))

    def shear_forces(self, w: Expr) -> Expr:
        """The transverse shear forces per unit length, Q = div M, so that div Q + load = 0."""
        M = self.moments(w)
        dM = plane_of(w).gradient(M)
        return ufl.as_vector([dM[i, 0, 0] + dM[i, 1, 1] for i in range(2)])

    def stress(self, w: Expr, z: Any = None, *, ply: int | None = None) -> Expr:
        """The 2 × 2 in-plane stress. In a uniform section it is σ = 12 z M / t³.

        Args:
            w: The deflection.
            z: The height above the mid-surface, from −t/2 to t/2, or ``"top"``, ``"middle"`` or
                ``"bottom"``. By default the top.
            ply: The index of one of a `Laminate`'s plies. The three names then refer to that ply.
        """
        M = self.moments(w)
        stress = self.section_stress(self._free_strain(), plane_of(w).hessian(w), z, ply)
        if not ufl.domain.extract_domains(stress):
            # At z = 0 UFL has folded it into numbers, which have no mesh to be evaluated on.
            stress += constant(mesh_of(w), 0.0) * M
        return stress

    def von_mises(self, w: Expr, z: Any = None, *, ply: int | None = None) -> Expr:
        """The von Mises stress √(σ₁₁² + σ₂₂² − σ₁₁σ₂₂ + 3σ₁₂²), with arguments as for `stress`.

        Of a complex amplitude it is the greatest value in a cycle.
        """
        return von_mises(self.stress(w, z, ply=ply))

    def elastic_forces(self, strain: Expr) -> Expr:
        """The membrane forces A ε for a 2 × 2 strain alone. They are linear in it."""
        return -12 / self.thickness**2 * self._moments(strain)

    def resultants(self, strain: Expr, bending: Expr) -> tuple[Expr, Expr]:
        """N = ∫ σ dz and M = ∫ z σ dz."""
        return self.elastic_forces(strain - self.strain), self._moments(bending - self.curvature)

    def energy_density(self, strain: Expr, bending: Expr) -> Expr:
        """The strain energy per area. Its derivatives are N and −M."""
        N, M = self.resultants(strain, bending)
        return (ufl.inner(N, strain - self.strain) - ufl.inner(M, bending - self.curvature)) / 2

    def section_stress(
        self, strain: Expr, bending: Expr, z: Any = None, ply: int | None = None
    ) -> Expr:
        """The 2 × 2 stress, with z and `ply` as for `stress`."""
        if ply is not None:
            raise C1FreeError("Only a Laminate has plies. Leave ply out.")
        (N, M), t = self.resultants(strain, bending), self.thickness
        return N / t + 12 * height(z, 0.0, t) / t**3 * M

    def _plate_moments(self, H: Expr) -> Expr:
        """M where N = 0."""
        return self._moments(H - self.curvature)

    def _free_strain(self) -> Expr:
        """The strain of the mid-surface where N = 0."""
        return self.strain


class Isotropic(Material):
    """An isotropic plate: M = −D ((1 − ν) ∇∇w + ν Δw I).

    Args:
        E: Young's modulus, positive.
        nu: Poisson's ratio, above −1 and at most 1/2.
        thickness: Positive.
        curvature: Thermal or initial curvature, which is subtracted from ∇∇w.
        strain: Thermal or initial strain of the mid-surface.

    Attributes:
        D: The bending stiffness E t³ / (12 (1 − ν²)).

    Example:
        >>> material = c1free.plate.Isotropic(E=10.92, nu=0.3, thickness=1.0)
        >>> print(c1free.evaluate(material.moments(x[0] ** 2)[1, 1], [(0.5, 0.5)]).round(6))
        [-0.6]
    """

    def __init__(
        self,
        E: Coefficient,
        nu: Coefficient,
        thickness: Coefficient,
        *,
        curvature: Any = 0.0,
        strain: Any = 0.0,
    ) -> None:
        limits, self.curvature = Limits(), tensor("curvature", curvature)
        self.strain = tensor("strain", strain)
        self.E = limits.positive("E", E)
        self.nu = scalar("nu", nu)
        limits.require("nu", self.nu, "it must lie in (-1, 1/2]", -1.0, 0.5 + _ROUND_OFF)
        self.thickness = limits.positive("thickness", thickness, real=True)
        self.D = limits.guard * self.E * self.thickness**3 / (12 * (1 - self.nu**2))

    def _moments(self, H: Expr) -> Expr:
        return -self.D * ((1 - self.nu) * H + self.nu * ufl.tr(H) * ufl.Identity(2))


class Orthotropic(Material):
    """A plate with two perpendicular material axes, such as timber or one ply of a composite.

    Args:
        E1: Young's modulus along the first material axis, positive.
        E2: Young's modulus along the second, positive.
        nu12: The contraction along axis 2 per extension along axis 1, with nu12² < E1 / E2.
        G12: The in-plane shear modulus, positive.
        thickness: Positive.
        angle: From the x axis to the first material axis, anticlockwise, in radians.
        curvature: Thermal or initial curvature in the plate's axes, subtracted from ∇∇w.
        strain: Thermal or initial strain of the mid-surface. A matrix is in the plate's axes, and
            a pair such as (α₁ ΔT, α₂ ΔT) is along the material's.

    Attributes:
        D: The 3 × 3 bending stiffness in the plate's axes, as for `Anisotropic`.

    Example:
        >>> ply = c1free.plate.Orthotropic(120, 12, 0, 6, thickness=1, angle=np.pi / 2)
        >>> print(c1free.evaluate(ply.moments(x[1] ** 2)[1, 1], [(0.5, 0.5)]).round(6))
        [-20.]
    """

    def __init__(
        self,
        E1: Coefficient,
        E2: Coefficient,
        nu12: Coefficient,
        G12: Coefficient,
        thickness: Coefficient,
        angle: Coefficient = 0.0,
        *,
        curvature: Any = 0.0,
        strain: Any = 0.0,
    ) -> None:
        limits, self.curvature = Limits(), tensor("curvature", curvature)
        self.E1, self.E2 = limits.positive("E1", E1), limits.positive("E2", E2)
        self.nu12, self.G12 = limits.finite("nu12", nu12), limits.positive("G12", G12)
        self.thickness = limits.positive("thickness", thickness, real=True)
        self.angle = limits.finite("angle", angle, real=True)
        coupling = self.nu12**2 * self.E2 / self.E1
        limits.require(
            "nu12**2 * E2 / E1",
            coupling,
            "it must be below 1. Check that nu12 is not the ratio nu21",
            below=1.0,
        )
        inertia = limits.guard * self.thickness**3 / 12
        scale = inertia / (1 - coupling)
        D12 = scale * self.nu12 * self.E2
        aligned = [
            [scale * self.E1, D12, 0.0],
            [D12, scale * self.E2, 0.0],
            [0.0, 0.0, inertia * self.G12],
        ]
        c, s = ufl.cos(self.angle), ufl.sin(self.angle)
        # Takes curvatures to the material's axes; its transpose takes moments back.
        T = [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
        # Entry by entry, so that numbers fold and zeros drop out of the expression.
        D = [[0.0] * 3 for _ in range(3)]
        for i, j in combinations_with_replacement(range(3), 2):
            terms = (T[k][i] * T[l][j] * aligned[k][l] for k, l in product(range(3), repeat=2))
            D[i][j] = D[j][i] = sum(terms)
        self.D = ufl.as_matrix(D)
        self._turn = ufl.as_matrix([[c, -s], [s, c]])
        if isinstance(strain, list | tuple) and len(strain) == 2 and all(map(is_scalar, strain)):
            along = tensor("strain", [[strain[0], 0.0], [0.0, strain[1]]])
            self.strain = self._turn * along * self._turn.T
        else:
            self.strain = tensor("strain", strain)

    def in_material_axes(self, stress: Expr) -> Expr:
        """A 2 × 2 stress or strain, turned so that [0, 0] is along the first material axis."""
        return self._turn.T * stress * self._turn

    def _moments(self, H: Expr) -> Expr:
        return -voigt_product(self.D, H)


class Anisotropic(Material):
    """A plate with any bending stiffness: (M₁₁, M₂₂, M₁₂) = −D (w₁₁, w₂₂, 2 w₁₂).

    Stresses are those of a plate that is uniform through its thickness, not those in the plies
    of a `Laminate`.

    Args:
        D: The symmetric, positive definite 3 × 3 bending stiffness, as an array, as nested lists
            of scalars, or as a matrix-valued Constant, Function or UFL expression.
        thickness: Positive. It enters the stresses alone.
        curvature: Thermal or initial curvature, which is subtracted from ∇∇w.
        strain: Thermal or initial strain of the mid-surface.

    Example:
        >>> material = c1free.plate.Anisotropic(np.diag([3.0, 2.0, 1.0]), thickness=0.1)
        >>> print(c1free.evaluate(material.moments(x[0] * x[1])[0, 1], [(0.5, 0.5)]).round(6))
        [-2.]
    """

    def __init__(
        self, D: Any, thickness: Coefficient, *, curvature: Any = 0.0, strain: Any = 0.0
    ) -> None:
        limits, self.curvature = Limits(), tensor("curvature", curvature)
        self.strain = tensor("strain", strain)
        self.thickness = limits.positive("thickness", thickness, real=True)
        d = square_matrix("D", D, {3})
        definite = "D must be finite and positive definite"
        for i in range(3):
            limits.require(f"D[{i}, {i}]", d[i][i], definite, above=0.0)
        for i, j in combinations(range(3), 2):
            limits.require(
                f"|D[{i}, {j}] - D[{j}, {i}]| relative to the diagonal",
                abs(d[i][j] - d[j][i]) / abs(d[i][i] * d[j][j]) ** 0.5,
                "D must be finite and symmetric",
                below=SYMMETRY,
            )
            d[j][i] = d[i][j]
        stiffness, d = ufl.as_matrix(d), [[real_part(entry) for entry in row] for row in d]
        minor = d[0][0] * d[1][1] - d[0][1] ** 2
        limits.require("The leading 2 × 2 minor of D", minor, definite, above=0.0)
        determinant = (
            minor * d[2][2]
            + 2 * d[0][1] * d[1][2] * d[0][2]
            - d[0][0] * d[1][2] ** 2
            - d[1][1] * d[0][2] ** 2
        )
        limits.require("The determinant of D", determinant, definite, above=0.0)
        self.D = limits.guard * stiffness

    def _moments(self, H: Expr) -> Expr:
        return -voigt_product(self.D, H)


def check_material(material: Any) -> None:
    """Refuse anything but a `Material`."""
    if not isinstance(material, Material):
        raise C1FreeError(
            f"material is of type {type(material).__name__}. "
            "Pass plate.Isotropic(...), or an Orthotropic, Anisotropic or Laminate one."
        )


def von_mises(s: Expr) -> Expr:
    """The von Mises stress of a 2 × 2 plane stress. If that is complex, its peak in a cycle."""

    def square(s: Expr) -> Expr:
        return s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2

    if not holds_complex(s):
        return ufl.sqrt(square(s))
    # The square for Re(s exp(iωt)) swings about its mean with the amplitude |square(s)| / 2.
    return ufl.sqrt((square(ufl.real(s)) + square(ufl.imag(s)) + abs(square(s))) / 2)


def principal_values(M: Expr) -> Expr:
    """The eigenvalues of a symmetric 2 × 2 matrix, the greater first."""
    mean = (M[0, 0] + M[1, 1]) / 2
    radius = ufl.sqrt(((M[0, 0] - M[1, 1]) / 2) ** 2 + M[0, 1] ** 2)
    pair = [mean + radius, mean - radius]
    # Ordering them refuses complex values when they are evaluated.
    return ufl.as_vector([ufl.max_value(*pair), ufl.min_value(*pair)] if holds_complex(M) else pair)


def height(z: Any, middle: Coefficient, t: Coefficient, layer: str = "plate") -> Coefficient:
    """The user's z, in a layer of thickness t whose middle is at the given height."""
    if z is None or isinstance(z, str):
        if (share := _FACES.get("top" if z is None else z)) is None:
            raise C1FreeError(f'z is {z!r}. Pass a height, "top", "middle" or "bottom".')
        return middle + share * t
    z = scalar("z", z)
    if isinstance(z, complex):
        raise C1FreeError(f"z is {z}. Pass a real height.")
    if all(isinstance(x, float) for x in (z, middle, t)):
        if abs(z - middle) > t / 2 + _ROUND_OFF * (t / 2 + abs(middle)):
            raise C1FreeError(
                f"z = {z:g} lies outside the {layer}. Measure it from the mid-surface, "
                f"between {middle - t / 2:g} and {middle + t / 2:g}."
            )
    return z


def tensor(name: str, value: Any) -> Expr:
    """A symmetric 2 × 2 matrix, or a scalar times the identity."""
    if is_scalar(value):
        return Limits().finite(name, value) * ufl.Identity(2)
    entries = square_matrix(name, value, {2})
    symmetric_numbers(name, entries)
    return ufl.sym(ufl.as_matrix([[Limits().finite(name, x) for x in r] for r in entries]))


def voigt_product(C: Expr, e: Expr) -> Expr:
    """The 2 × 2 tensor s with (s₁₁, s₂₂, s₁₂) = C (e₁₁, e₂₂, 2 e₁₂)."""
    s = C * ufl.as_vector([e[0, 0], e[1, 1], e[0, 1] + e[1, 0]])
    return ufl.as_matrix([[s[0], s[2]], [s[2], s[1]]])
