"""Coefficients as users give them, and the ranges that they must lie in."""

from functools import reduce
from numbers import Complex
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions import Tabulator
from dolfinx_c1free.expressions.graph import number
from dolfinx_c1free.geometry.simplex import simplex
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.plate.plane import mesh_of

Coefficient: TypeAlias = complex | Expr
# A matrix is symmetric if it is so to this share of its size. A choice: six digits.
SYMMETRY = 1e-6
# Values are checked in batches of this many cells. A choice, to bound memory.
_CELLS_AT_ONCE = 20_000


def scalar(name: str, value: Any) -> Coefficient:
    """A number, or a scalar UFL expression if the value depends on a mesh."""
    if isinstance(value, np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, Expr):
        if value.ufl_shape or value.ufl_free_indices:
            raise C1FreeError(f"{name} has shape {value.ufl_shape}. Pass a scalar.")
        if ufl.algorithms.extract_arguments(value):
            raise C1FreeError(f"{name} holds a trial or test function. Pass known data.")
        if ufl.domain.extract_domains(value):
            return value
        value = value(())
    if not isinstance(value, Complex) or isinstance(value, bool):
        raise C1FreeError(
            f"{name} is of type {type(value).__name__}. "
            "Pass a number, a Constant, a Function or a UFL expression."
        )
    if not np.isfinite(complex(value)):
        raise C1FreeError(f"{name} is {value}. Pass a finite value.")
    return number(value)


def real_part(value: Coefficient) -> Any:
    """That of a number or of an expression. DOLFINx compares no other in complex mode."""
    return ufl.real(value) if isinstance(value, Expr) else value.real


def square_matrix(name: str, value: Any, sizes: set[int]) -> list[list[Coefficient]]:
    """The entries of a matrix given as UFL, as an array or as nested lists."""
    if isinstance(value, Expr):
        shape = value.ufl_shape
    elif isinstance(value, np.ndarray):
        shape = value.shape
    elif isinstance(value, list | tuple) and all(
        isinstance(row, list | tuple | np.ndarray) and len(row) == len(value) for row in value
    ):
        shape = (len(value), len(value))
    else:
        shape = None
    if shape not in [(n, n) for n in sizes]:
        wanted = " or ".join(f"{n} × {n}" for n in sorted(sizes))
        found = "is not a square matrix" if shape is None else f"has shape {shape}"
        raise C1FreeError(f"{name} {found}. Pass a {wanted} matrix.")
    indices = range(shape[0])
    return [
        [
            scalar(
                f"{name}[{i}, {j}]", value[i][j] if isinstance(value, list | tuple) else value[i, j]
            )
            for j in indices
        ]
        for i in indices
    ]


def is_scalar(value: Any) -> bool:
    """Whether a value is meant as one number, not as a matrix."""
    if isinstance(value, Expr):
        return not value.ufl_shape
    return not (isinstance(value, list | tuple) or np.ndim(value))


def symmetric_numbers(name: str, entries: list[list[Coefficient]]) -> np.ndarray | None:
    """A matrix as an array, which must be symmetric, or None unless all entries are numbers."""
    if not all(isinstance(entry, float | complex) for row in entries for entry in row):
        return None
    numbers: np.ndarray = np.array(entries)
    if np.abs(numbers - numbers.T).max() > SYMMETRY * np.abs(numbers).max():
        raise C1FreeError(f"{name} is not symmetric. Put each shear on both sides of the diagonal.")
    return (numbers + numbers.T) / 2


class Limits:
    """Checks values now, and builds a factor that keeps checking those that can change."""

    def __init__(self) -> None:
        self._conditions: list[Expr] = []

    def require(
        self,
        name: str,
        value: Coefficient,
        rule: str,
        above: float = -np.inf,
        below: float = np.inf,
        real: bool = False,
    ) -> None:
        """Raise unless above < Re value < below everywhere. Collective unless it is a number."""
        if isinstance(value, Expr):
            # A product with a literal zero has become a number.
            value = scalar(name, value)

        def check(samples: Any) -> None:
            samples = narrowed(np.ravel(samples))
            if real and np.iscomplexobj(samples):
                raise C1FreeError(f"{name} is complex. Pass a real value.")
            inside = (samples.real > above) & (samples.real < below)
            wrong = samples[~(inside & np.isfinite(samples))]
            if wrong.size:
                verb = (
                    "is" if isinstance(value, float | complex | fem.Constant) else "takes the value"
                )
                part = " That goes for its real part." * np.iscomplexobj(wrong)
                raise C1FreeError(f"{name} {verb} {wrong[0]:.6g}, but {rule}.{part}")

        if not isinstance(value, Expr):
            return check(value)
        mesh = mesh_of(value, name)
        if isinstance(value, fem.Constant):
            with failing_together(mesh.comm, f"Cannot evaluate {name}"):
                check(value.value)
        else:
            tabulate = Tabulator(value, mesh)
            # Interior points, as in the integrals: a plate may taper to nothing at its edge.
            dim = mesh.topology.dim
            points, _ = tabulate.quadrature or simplex(dim).quadrature(6)
            cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
            with failing_together(mesh.comm, f"Cannot evaluate {name}"):
                for start in range(0, len(cells), _CELLS_AT_ONCE):
                    check(tabulate(cells[start : start + _CELLS_AT_ONCE], points))
        if above > -np.inf:
            self._conditions.append(ufl.gt(ufl.real(value), above))
        if below < np.inf:
            self._conditions.append(ufl.lt(ufl.real(value), below))

    def positive(self, name: str, value: Any, real: bool = False) -> Coefficient:
        """A scalar that is positive and finite everywhere."""
        value = scalar(name, value)
        self.require(name, value, "it must be positive and finite", above=0.0, real=real)
        return value

    def not_negative(self, name: str, value: Any) -> Coefficient:
        """A scalar that is zero or positive, and finite, everywhere."""
        value = scalar(name, value)
        self.require(name, value, "it must be finite and not negative", -np.finfo(float).tiny)
        return value

    def finite(self, name: str, value: Any, real: bool = False) -> Coefficient:
        """A scalar that is finite everywhere."""
        value = scalar(name, value)
        self.require(name, value, "it must be finite", real=real)
        return value

    @property
    def guard(self) -> Coefficient:
        """One where all limits hold at the time of evaluation, NaN elsewhere."""
        if not self._conditions:
            return 1.0
        # FFCx cannot write a literal NaN. This factor leaves the quadrature degree as it is.
        return ufl.sqrt(ufl.conditional(reduce(ufl.And, self._conditions), 1.0, -1.0))
