"""The order in which a graph is evaluated, and where its values are kept meanwhile.

A shell's tangent has some 10,000 sums and products, and NumPy takes a microsecond to start each.
So runs of those go to a compiled loop, on the rows of one array. NumPy does all the rest.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from dolfinx_c1free.expressions.graph import Node, Scalar
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg import _kernels
from dolfinx_c1free.parallel.scalars import narrowed

# As the kernel numbers them.
_ARITHMETIC = {"add": 0, "multiply": 1, "divide": 2}


class Steps:
    """Evaluates some outputs on a batch of points.

    Args:
        nodes: What they need, operands first, but for the `uniform` nodes.
        uniform: Those that are the same everywhere.
        outputs: Nodes and numbers.

    Attributes:
        size: The most values that are kept for each point.
    """

    def __init__(
        self, nodes: Sequence[Node], uniform: Container[Node], outputs: Sequence[Scalar]
    ) -> None:
        # Leaves go first, so that they do not interrupt the runs.
        nodes = [n for n in nodes if not n.operands] + [n for n in nodes if n.operands]
        compiled = {n for n in nodes if n.kind in _ARITHMETIC and n.varies and not n.is_complex}
        in_rows = compiled.union(x for node in compiled for x in node.operands)
        last_use: dict[Scalar, Node | None] = {x: node for node in nodes for x in node.operands}
        last_use.update(dict.fromkeys(outputs))

        self._numbers = [x for x in in_rows if not isinstance(x, Node) or x in uniform]
        places = self._places = {x: ~index for index, x in enumerate(self._numbers)}
        # Each step is a run of the kernel, then a node for NumPy, then the arrays to forget.
        self._steps: list[tuple[np.ndarray, Node | None, set[Scalar]]] = []
        code: list[int] = []
        free: list[int] = []
        arrays: set[Scalar] = set()
        rows = most_arrays = 0
        for node in nodes:
            spent = []
            for x in node.operands:
                if last_use[x] is node and x not in spent:
                    spent.append(x)
                    if (row := places.get(x, -1)) >= 0:
                        free.append(row)
            if node in in_rows:
                rows += not free
                places[node] = free.pop() if free else rows - 1
            if node in compiled:
                left, right = node.operands
                code += _ARITHMETIC[node.kind], places[left], places[right], places[node]
                continue
            forgotten = arrays.intersection(spent)
            self._steps.append((np.array(code, np.int32).reshape(-1, 4), node, forgotten))
            code = []
            arrays -= forgotten
            if node not in in_rows:
                arrays.add(node)
                most_arrays = max(most_arrays, len(arrays))
        self._steps.append((np.array(code, np.int32).reshape(-1, 4), None, set()))
        self._rows, self.size = rows, rows + most_arrays + len(outputs)
        self._output_rows = np.array([max(places.get(x, -1), -1) for x in outputs], dtype=np.intp)
        self._other_outputs: dict[Scalar, list[int]] = {}
        for column in np.flatnonzero(self._output_rows < 0).tolist():
            self._other_outputs.setdefault(outputs[column], []).append(column)

    def __call__(
        self, leaves: Callable[[Node], Array], uniform: dict[Scalar, Any], shape: tuple[int, int]
    ) -> Array:
        """The outputs, shape (outputs, cells, points). They are real if their values are."""
        count, places, values = shape[0] * shape[1], self._places, dict(uniform)
        # An odd number of cache lines in a row spreads the rows over the whole cache.
        rows = np.empty((self._rows + 1, 8 * (-(-count // 8) | 1)))
        in_cells = rows[:, :count].reshape(-1, *shape)
        numbers = np.array([uniform.get(x, x) for x in self._numbers], dtype=float)

        def value(x: Scalar) -> Any:
            return in_cells[row] if (row := places.get(x, -1)) >= 0 else values.get(x, x)

        for code, node, spent in self._steps:
            if len(code):
                _kernels.run_arithmetic(code, numbers, rows, count)
            if node is not None:
                found = (
                    node.operation(*map(value, node.operands)) if node.operands else leaves(node)
                )
                if node in places:
                    in_cells[places[node]] = found
                else:
                    values[node] = found
            for x in spent:
                del values[x]

        others = [narrowed(np.asarray(value(x))) for x in self._other_outputs]
        # Their row is −1, the spare one, and they are filled in next.
        result = in_cells[self._output_rows]
        if any(found.dtype.kind == "c" for found in others):
            result = result.astype(complex)
        for columns, found in zip(self._other_outputs.values(), others, strict=True):
            result[columns] = found
        return result
