"""Telling complex data from real ones by their types, which are alike on all ranks."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_c1free.errors import C1FreeError


def scalar_type(*given: Any) -> type:
    """That of the Functions that we make for a problem with these forms, loads and supports."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating) or holds_complex(given)
    return np.complex128 if is_complex else np.float64


def holds_complex(given: Any) -> bool:
    """Whether there is a complex literal in it, or a Function or Constant of a complex type."""
    if hasattr(given, "holds_complex"):
        return given.holds_complex
    if isinstance(given, fem.DirichletBC):
        return np.iscomplexobj(given.g.x.array if hasattr(given.g, "x") else given.g.value)
    if isinstance(given, fem.Function):
        return np.iscomplexobj(given.x.array)
    if isinstance(given, fem.Constant):
        return np.iscomplexobj(given.value)
    if isinstance(given, ufl.Form):
        given = [integral.integrand() for integral in given.integrals()]
    elif isinstance(given, ufl.core.expr.Expr) and not given._ufl_is_terminal_:
        given = list(traverse_unique_terminals(given))
    elif is_dataclass(given):
        given = [getattr(given, field.name) for field in fields(given)]
    if isinstance(given, np.ndarray):
        return (
            any(map(holds_complex, given.flat))
            if given.dtype == object
            else given.dtype.kind == "c"
        )
    if isinstance(given, list | tuple):
        return any(map(holds_complex, given))
    return isinstance(given, complex | np.complexfloating | ufl.classes.ComplexValue)


def constant(mesh: Mesh, value: npt.ArrayLike) -> fem.Constant:
    """A Constant of the build's own type, so that DOLFINx takes it too, or else a complex one."""
    return fem.Constant(mesh, np.asarray(value, dtype=scalar_type(value)))


def require_real(values: npt.NDArray, subject: str) -> npt.NDArray:
    """A program's values, unless they are complex."""
    if np.iscomplexobj(values):
        raise C1FreeError(f"{subject} is complex, but must be real. Take ufl.real of it.")
    return values
