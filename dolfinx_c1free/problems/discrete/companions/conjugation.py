"""Basis functions are real, so a form's conjugates can be put where FFCx wants them."""

from functools import cache
from typing import Any

import ufl
from ufl.classes import Condition, Conj, Imag, Label, MultiIndex, Real
from ufl.core.expr import Expr

from dolfinx_c1free.expressions.graph import CONJUGATE_TEST, CONJUGATE_TRIAL, TEST, TRIAL


def sesquilinear(form: ufl.Form) -> tuple[ufl.Form, int]:
    """The same with every test function conjugated and no trial function.

    Also the bits of `Integral.arguments`, which tell how it had them. The derivative of abs(u)²,
    for one, has them both ways.
    """
    bits = set()

    @cache
    def has_argument(node: Any) -> bool:
        return isinstance(node, ufl.Argument) or any(map(has_argument, node.ufl_operands))

    @cache
    def moved(node: Any, conjugate: bool) -> Expr:
        """The node or its conjugate. A linear operation passes that on to its operands."""
        if isinstance(node, ufl.Argument):
            bits.add([[TEST, CONJUGATE_TEST], [TRIAL, CONJUGATE_TRIAL]][node.number()][conjugate])
            return node if node.number() else Conj(node)
        if not has_argument(node):
            is_value = not isinstance(node, Condition | Label | MultiIndex)
            return Conj(node) if conjugate and is_value else node
        if isinstance(node, Conj):
            return moved(node.ufl_operands[0], not conjugate)
        if isinstance(node, Real | Imag):
            plain, other = (moved(node.ufl_operands[0], flag) for flag in (False, True))
            return (plain + other) / 2 if isinstance(node, Real) else (plain - other) / 2j
        return node._ufl_expr_reconstruct_(*(moved(own, conjugate) for own in node.ufl_operands))

    integrals = [i.reconstruct(moved(i.integrand(), False)) for i in form.integrals()]
    return ufl.Form(integrals), sum(bits)
