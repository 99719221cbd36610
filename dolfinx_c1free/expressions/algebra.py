"""UFL's tensor algebra on arrays of scalars.

The axes of an array are those of the expression's shape, then its free indices in UFL's order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from dolfinx_c1free.expressions.graph import Scalar, apply
from dolfinx_c1free.expressions.operations import OPERATIONS


def tensor(entry: Callable[[tuple[int, ...]], Scalar], shape: Sequence[int]) -> npt.NDArray:
    """The array that holds `entry(index)` at each index."""
    return np.array([entry(index) for index in np.ndindex(*shape)], dtype=object).reshape(shape)


def _aligned(node: Expr, arrays: Sequence[npt.NDArray]) -> list[npt.NDArray]:
    """The operands, each with an axis for every free index of the node."""
    free = node.ufl_free_indices
    if not free:
        return list(arrays)
    result = []
    for operand, array in zip(node.ufl_operands, arrays, strict=True):
        if array.ndim:
            sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
            array = array.reshape(*operand.ufl_shape, *(sizes.get(index, 1) for index in free))
        result.append(array)
    return result


def _entrywise(kind: str, node: Expr, *arrays: npt.NDArray) -> Any:
    return np.frompyfunc(partial(apply, kind), len(arrays), 1)(*_aligned(node, arrays))


def _indexed(node: Expr, array: npt.NDArray) -> Any:
    operand, indices = node.ufl_operands
    picks = [int(i) if isinstance(i, ufl.classes.FixedIndex) else slice(None) for i in indices]
    labels = [i.count() for i in indices if isinstance(i, ufl.Index)]
    array = array[(*picks, ...)]
    return _relabel(array, [*labels, *operand.ufl_free_indices], node.ufl_free_indices)


def _component_tensor(node: Expr, array: npt.NDArray) -> Any:
    operand, indices = node.ufl_operands
    wanted = [*(index.count() for index in indices), *node.ufl_free_indices]
    return _relabel(array, list(operand.ufl_free_indices), wanted)


def _relabel(array: npt.NDArray, labels: list[int], wanted: Sequence[int]) -> Any:
    """Reorder the axes, and take the diagonal where a label repeats."""
    if len(labels) == len(wanted):
        return array.transpose([labels.index(label) for label in wanted])
    grids = np.indices([array.shape[labels.index(label)] for label in wanted], sparse=True)
    return array[tuple(grids[wanted.index(label)] for label in labels)]


def _index_sum(node: Expr, array: npt.NDArray) -> Any:
    operand, (index,) = node.ufl_operands
    return array.sum(axis=len(node.ufl_shape) + operand.ufl_free_indices.index(index.count()))


def _contract(node: Expr, a: npt.NDArray, b: npt.NDArray, count: int) -> Any:
    """Sum over the last `count` axes of one operand's shape and the first of the other's."""
    a, b = _aligned(node, (a, b))
    left, right = (len(operand.ufl_shape) for operand in node.ufl_operands)
    a = a.reshape(a.shape[:left] + (1,) * (right - count) + a.shape[left:])
    return np.sum(a * b, axis=tuple(range(left - count, left))) if count else a * b


def _conj(array: npt.NDArray) -> npt.NDArray:
    return np.asarray(np.frompyfunc(partial(apply, "Conj"), 1, 1)(array), dtype=object)


# By the name of the UFL class: its array, from the node and the arrays of its operands.
RULES: dict[str, Callable[..., Any]] = {
    **{kind: partial(_entrywise, kind) for kind in OPERATIONS},
    "Division": partial(_entrywise, "divide"),
    "Power": partial(_entrywise, "power"),
    "Conditional": partial(_entrywise, "where"),
    "Sum": lambda node, a, b: a + b,
    "Product": lambda node, *arrays: np.multiply(*_aligned(node, arrays)),
    "Indexed": _indexed,
    "ComponentTensor": _component_tensor,
    "IndexSum": _index_sum,
    "ListTensor": lambda node, *arrays: np.stack(arrays),
    "Inner": lambda node, a, b: _contract(node, a, _conj(b), len(node.ufl_operands[0].ufl_shape)),
    "Dot": partial(_contract, count=1),
    "Outer": lambda node, a, b: _contract(node, _conj(a), b, 0),
    "Transposed": lambda node, a: a.swapaxes(0, 1),
    "Trace": lambda node, a: a.trace(),
    "Sym": lambda node, a: 0.5 * (a + a.swapaxes(0, 1)),
    "Skew": lambda node, a: 0.5 * (a - a.swapaxes(0, 1)),
    "Variable": lambda node, a: a,
}
