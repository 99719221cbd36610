"""The operations of scalar graphs, on real and on complex arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.parallel.scalars import narrowed


def _power(base: Any, exponent: Any) -> Any:
    # A few products are many times faster than pow.
    if np.ndim(exponent) or exponent not in range(2, 9):
        return np.power(base, exponent)
    result = base * base
    for _ in range(int(exponent) - 2):
        result *= base
    return result


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": _power,
    "where": np.where,
    "sign": np.sign,
    # The rest carry the names of UFL's classes.
    "Abs": np.abs,
    "Conj": lambda x: x.conjugate(),
    "Real": np.real,
    "Imag": np.imag,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": special.erf,
    "BesselJ": special.jv,
    "BesselY": special.yv,
    "BesselI": special.iv,
    "BesselK": special.kv,
    "MinValue": np.fmin,
    "MaxValue": np.fmax,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LE": np.less_equal,
    "GE": np.greater_equal,
    "LT": np.less,
    "GT": np.greater,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
}


def _continued(operation: Callable[..., Any], *operands: Any) -> Any:
    """The principal value, as √−1 = i. The arithmetic is real wherever that gives one."""
    *others, last = operands = tuple(map(narrowed, operands))
    if not any(map(np.iscomplexobj, operands)):
        if not np.any(np.isnan(result := operation(*operands)) > np.isnan(sum(operands))):
            return result
    # Adding 0j also turns −0 into +0, so that the negative axis is on one side of the cut.
    return operation(others[0] + 0j, last) if operation is _power else operation(*others, last + 0j)


def _ordered(operation: Callable[..., Any], *operands: Any) -> Any:
    if any(np.iscomplexobj(x) and np.any(np.abs(x.imag) > 0) for x in operands):
        raise C1FreeError(
            "Complex values have no order, but some are compared: in a condition, max_value, "
            "min_value, sign, atan2 or principal_moments. Take ufl.real, ufl.imag or abs first."
        )
    return operation(*map(np.real, operands))


_BRANCHED = "power Sqrt Ln Acos Asin BesselJ BesselY BesselI BesselK".split()
_ORDERING = "MinValue MaxValue LE GE LT GT Atan2".split()
# For operands of a complex type, whose values may yet be real. As in FFCx, the root of a negative
# number of a real type stays NaN.
COMPLEX_OPERATIONS: dict[str, Callable[..., Any]] = {
    **OPERATIONS,
    **{kind: partial(_continued, OPERATIONS[kind]) for kind in _BRANCHED},
    **{kind: partial(_ordered, OPERATIONS[kind]) for kind in _ORDERING},
    "sign": lambda x: x / np.where(x == 0, 1, np.abs(x)),
}
REAL_VALUED = frozenset([*_ORDERING, "Abs", "Real", "Imag", "EQ", "NE"])
