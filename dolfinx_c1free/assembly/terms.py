"""Splitting an integrand into coefficients times derivatives of the test and trial functions."""

from collections.abc import Callable

import ufl

from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.graph import Node, Scalar, apply, has_arguments, ordered
from dolfinx_c1free.geometry.simplex import jet_index

# A component, a place in its jet, and 1 for the far side of an interior facet.
SidedSlot = tuple[int, int, int]
# The coefficient of each pair of a test and a trial slot. None stands for an absent function.
Terms = dict[tuple[SidedSlot | None, SidedSlot | None], Scalar]
# The number of the first component of a test or trial function.
Offset = Callable[[ufl.Argument], int]


def split_terms(integrand: Scalar, offset: Offset) -> Terms:
    """The nonzero terms of an integrand that is linear in the test and in the trial function."""
    known: dict[Scalar, Terms] = {}

    def terms_of(scalar: Scalar) -> Terms:
        if has_arguments(scalar):
            return known[scalar]
        return {} if scalar == 0 else {(None, None): scalar}

    for node in filter(has_arguments, ordered([integrand])):
        terms = _combine(node, [terms_of(operand) for operand in node.operands], offset)
        known[node] = {slots: value for slots, value in terms.items() if value != 0}
    return terms_of(integrand)


def added(a: Terms, b: Terms) -> Terms:
    """The terms of a sum."""
    return a | {slots: a[slots] + c if slots in a else c for slots, c in b.items()}


def _combine(node: Node, operands: list[Terms], offset: Offset) -> Terms:
    """The terms of a node, from those of its operands."""
    if node.kind == "argument":
        argument, component, orders, side = node.data
        slot = offset(argument) + component, jet_index(orders), side
        return {(None, slot) if argument.number() else (slot, None): 1.0}
    if node.kind == "add":
        return added(*operands)
    if node.kind == "multiply":
        return _product(*operands)
    if node.kind in ("Conj", "Real", "Imag"):
        # The basis functions are real.
        return {slots: apply(node.kind, value) for slots, value in operands[0].items()}
    if node.kind == "divide" and not has_arguments(divisor := node.operands[1]):
        return {slots: apply("divide", value, divisor) for slots, value in operands[0].items()}
    if node.kind == "where" and not has_arguments(condition := node.operands[0]):
        _, a, b = operands
        return {key: apply("where", condition, a.get(key, 0.0), b.get(key, 0.0)) for key in a | b}
    raise _not_linear(f"one of them is inside '{node.kind.lower()}'")


def _product(left: Terms, right: Terms) -> Terms:
    terms: Terms = {}
    for (test, trial), a in left.items():
        for (other_test, other_trial), b in right.items():
            if (test and other_test) or (trial and other_trial):
                raise _not_linear("one of them multiplies itself")
            slots = test or other_test, trial or other_trial
            terms[slots] = terms[slots] + a * b if slots in terms else a * b
    return terms


def _not_linear(cause: str) -> C1FreeError:
    return C1FreeError(
        f"The form is not linear in its test and trial functions: {cause}. For a nonlinear "
        "problem, write the residual with a Function and use NonlinearProblem."
    )
