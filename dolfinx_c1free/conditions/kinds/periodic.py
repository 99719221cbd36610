"""Periodic faces, which identify nodes."""

from dataclasses import dataclass
from typing import Any, Self

from dolfinx_c1free.conditions.support import Support, is_zero
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Periodic(Support):
    """u(x + shift) = exp(i·phase) u(x) for every field.

    `conditions.periodic` pairs the faces of all shifts, and `conditions.bloch` sets the phases.
    """

    kind = "periodic"
    shift: Array
    phase: Any = 0.0

    @property
    def holds_complex(self) -> bool:
        """Whether the phase may be other than zero, which makes the solution complex."""
        return not is_zero(self.phase)

    def place(self, placement: Any) -> list[Self]:
        """Nowhere: once the nodes are identified, it has no unknown, row or force of its own."""
        refused = {
            "a nonlinear problem": placement.nonlinear,
            "a real field, which is a constant": any(field.real for field in placement.fields),
            "a mesh that is periodic in its topology": placement.geometry.wraps,
        }
        if self.holds_complex and (found := [what for what in refused if refused[what]]):
            raise C1FreeError(
                f"{self.label} has a phase, which is not available with {found[0]}. Leave `phase` "
                "out, and mesh as many periods as the wave takes to repeat."
            )
        return []
