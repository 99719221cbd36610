"""Graphs of scalar operations, in which equal subexpressions are one node."""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias
from weakref import ref

import numpy as np

from dolfinx_c1free.expressions.operations import COMPLEX_OPERATIONS, OPERATIONS, REAL_VALUED

_PIECEWISE_LINEAR = frozenset(
    "add where sign Abs MinValue MaxValue EQ NE LE GE LT GT "
    "AndCondition OrCondition NotCondition Conj Real Imag".split()
)
# The bits of `Node.arguments`. That of a conjugate is two places higher.
TEST, TRIAL, CONJUGATE_TEST, CONJUGATE_TRIAL = 1, 2, 4, 8


class Leaf(NamedTuple):
    """What a node without operands stands for.

    Attributes:
        source: For an "argument", the test or trial function; for a "function", a `SplitFunction`;
            for "geometry", the name of a UFL class; for a "constant", the `fem.Constant`.
        component: An index into the flattened shape of the first two, and a tuple for the others.
        orders: The multi-index of a derivative along the mesh's axes.
        side: 0 for the cell itself, and 1 for the cell across an interior facet. It is None for
            what is unrestricted, until `Sides.settle` has decided.
    """

    source: Any
    component: Any
    orders: tuple[int, ...] = ()
    side: Any = 0


@dataclass(slots=True, weakref_slot=True, eq=False, repr=False)
class Node:
    """A scalar that is not a plain number.

    Attributes:
        kind: A key of `OPERATIONS`, or the kind of a leaf.
        operands: Nodes and numbers. A leaf has none.
        data: A leaf's `Leaf`.
        degree: Estimated polynomial degree; 0 only if constant on each straight cell.
        varies: Whether it may vary within a cell, straight or curved.
        arguments: Bits for the test and trial functions, and their conjugates, that it depends on.
        is_complex: Whether its type is. Its values may still be real.
        operation: What gives its values from those of its operands.
        index: Its rank in order of creation, which is an order of evaluation.
    """

    graph: "Graph"
    kind: str
    operands: tuple
    data: Any
    degree: int
    varies: bool
    arguments: int
    is_complex: bool
    operation: Any
    index: int

    def __add__(self, other: "Scalar") -> "Scalar":
        if not isinstance(other, Node):
            return self.graph.node("add", number(other), self) if other else self
        (a, left), (b, right) = self._factored(), other._factored()
        if left is right:
            return left * (a + b)
        return self.graph.node("add", *_sorted(self, other))

    def __mul__(self, other: "Scalar") -> "Scalar":
        # Numbers move to the front, so that multiples of one product share it.
        factor, rest = self._factored()
        if isinstance(other, Node):
            other, right = other._factored()
            a, b = _sorted(rest, right)
            rest = self.graph.node("multiply", a, b)
            if b.kind == "Conj" and b.operands[0] is a:
                # Fused multiply-adds would leave z z̄ an imaginary part.
                rest = self.graph.node("Real", rest)
        factor = number(factor * other)
        if factor == 0:
            return 0.0
        return rest if factor == 1 else self.graph.node("multiply", factor, rest)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Scalar":
        return self * -1.0

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self + -other

    def __rsub__(self, other: "Scalar") -> "Scalar":
        return -self + other

    def _factored(self) -> tuple[complex, "Node"]:
        """The number c and the node n in self = c n."""
        if self.kind == "multiply" and not isinstance(self.operands[0], Node):
            return self.operands
        return 1.0, self


Scalar: TypeAlias = Node | complex


class _Entry(ref):
    """A node in a table, for as long as it lives. A WeakValueDictionary is slow to fill."""

    __slots__ = ("key", "table")
    key: Hashable
    table: dict

    def remove(self) -> None:
        self.table.pop(self.key, None)


def _entered(table: dict, key: Hashable, node: Node) -> Node:
    entry = table[key] = _Entry(node, _Entry.remove)
    entry.key, entry.table = key, table
    return node


class Graph:
    """Makes nodes, and returns the same one when asked twice."""

    def __init__(self) -> None:
        # Nodes hold their graph. A cycle would keep the mesh, and its communicators, until Python
        # next collects garbage.
        self._tables: dict[str, dict[Hashable, _Entry]] = defaultdict(dict)
        self._numbers = count()

    def leaf(self, kind: str, data: Leaf, degree: int, varies: bool = False) -> Node:
        """A scalar whose values come from outside. `varies` matters only at degree 0."""
        table = self._tables[kind]
        if (entry := table.get(data)) and (node := entry()):
            return node
        arguments = (TRIAL if data.source.number() else TEST) if kind == "argument" else 0
        typed = kind in ("function", "constant") and np.dtype(data.source.dtype).kind == "c"
        traits = degree, varies or degree > 0, arguments, typed, None, next(self._numbers)
        return _entered(table, data, Node(self, kind, (), data, *traits))

    def node(self, kind: str, *operands: Scalar) -> Node:
        """An operation, as it stands."""
        table = self._tables[kind]
        if (entry := table.get(operands)) and (node := entry()):
            return node
        varies, arguments, typed, degrees = False, 0, False, []
        for x in operands:
            if isinstance(x, Node):
                varies, arguments = varies or x.varies, arguments | x.arguments
                typed = typed or x.is_complex
                degrees.append(x.degree)
            else:
                typed = typed or isinstance(x, complex)
                degrees.append(0)
        if kind in ("Conj", "Real", "Imag"):
            conjugates = (arguments << 2 | arguments >> 2) & 15
            arguments = conjugates if kind == "Conj" else conjugates | arguments
        operation = (COMPLEX_OPERATIONS if typed else OPERATIONS)[kind]
        typed = typed and kind not in REAL_VALUED
        degree, index = _estimate_degree(kind, degrees, operands[-1]), next(self._numbers)
        node = Node(self, kind, operands, None, degree, varies, arguments, typed, operation, index)
        return _entered(table, operands, node)


def apply(kind: str, *operands: Scalar) -> Scalar:
    """An operation other than a sum or product, simplified where that is plain."""
    first, last = operands[0], operands[-1]
    if kind == "Conj" and not isinstance(first, Node):
        return first.conjugate()
    if kind in ("Conj", "Real", "Imag") and isinstance(first, Node):
        if not (first.is_complex or first.arguments):
            return 0.0 if kind == "Imag" else first
        factor, rest = first._factored()
        if kind == "Conj" and factor != 1:
            return factor.conjugate() * apply(kind, rest)
        if kind == first.kind == "Conj":
            return first.operands[0]
    if kind == "where" and (not isinstance(first, Node) or operands[1] == last):
        return operands[1] if first else last
    if kind in ("divide", "power") and last == 1:
        return first
    if kind == "power" and last == 0:
        return 1.0
    if kind == "divide" and first == 0 and last != 0:
        return 0.0
    for operand in operands:
        if isinstance(operand, Node):
            return operand.graph.node(kind, *operands)
    with np.errstate(all="ignore"):
        operations = COMPLEX_OPERATIONS if any(map(is_complex, operands)) else OPERATIONS
        return number(operations[kind](*operands))


def number(value: Any) -> complex:
    """A float, unless it has an imaginary part."""
    return complex(value) if value.imag else float(value.real)


def rebuild(node: Node, operands: list[Scalar]) -> Scalar:
    """The operation of a node on other operands."""
    if node.kind == "add":
        return operands[0] + operands[1]
    if node.kind == "multiply":
        return operands[0] * operands[1]
    return apply(node.kind, *operands)


def degree_of(scalar: Scalar) -> int:
    """The estimated polynomial degree on a cell."""
    return scalar.degree if isinstance(scalar, Node) else 0


def has_arguments(scalar: Scalar) -> bool:
    """Whether a scalar depends on a test or trial function."""
    return isinstance(scalar, Node) and scalar.arguments > 0


def is_complex(scalar: Scalar) -> bool:
    """Whether a scalar is of a complex type."""
    return scalar.is_complex if isinstance(scalar, Node) else isinstance(scalar, complex)


def ordered(roots: Iterable[Scalar], known: Container[Node] = ()) -> list[Node]:
    """The nodes that `roots` need, operands first, without descending into `known` ones."""
    found: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if isinstance(node, Node) and node not in found and node not in known:
            found.add(node)
            stack += node.operands
    return sorted(found, key=attrgetter("index"))


def _sorted(a: Node, b: Node) -> tuple[Node, Node]:
    return (a, b) if a.index <= b.index else (b, a)


def _estimate_degree(kind: str, degrees: list[int], last: Scalar) -> int:
    """As UFL estimates: exact for polynomials, and 2 more for any other smooth function."""
    if kind in ("multiply", "divide"):
        return sum(degrees)
    if kind in _PIECEWISE_LINEAR or not any(degrees):
        return max(degrees)
    if kind == "power" and isinstance(last, float) and last > 0 and last % 1 == 0:
        return degrees[0] * int(last)
    return max(degrees) + 2
