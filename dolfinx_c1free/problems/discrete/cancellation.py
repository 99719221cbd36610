"""A model of the round-off in a load: ε times its terms, each with a random sign."""

from copy import copy
from typing import Any

import numpy as np

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.linear import LinearForm
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.expressions.graph import Scalar
from dolfinx_c1free.expressions.leaves import Leaves
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.problems.discrete.problem import DiscreteProblem


class Cancellation:
    """Samples a problem's load with random signs on its terms. Collective.

    The terms of a load may cancel within an integrand, as in exp(w) − 1, and between cells, as
    those of a uniform moment do. With random signs they do not, so ε times the sample is as large
    as the load's round-off, even where the load itself is zero.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._random = problem, np.random.default_rng(problem.comm.rank)
        scrambled = [
            self._scrambled(integral)
            for integral in problem.variational.load
            if integral.kind != "compiled"
        ]
        self._form = LinearForm(problem.discretisation.space, scrambled)

    def _scrambled(self, integral: Integral) -> Integral:
        integral = copy(integral)
        integral.values = _Scrambled(integral.values, self._random)
        return integral

    def load(self, state: Array, known: KnownJets | None = None) -> Array:
        """A sample on the free unknowns, with the forces that the fields exert on each other."""
        fields, product = self._problem.discretisation.fields, self._problem.system.product
        terms = np.abs(self._form.assemble(known))
        for field in fields if len(fields) > 1 else ():
            own = np.isin(self._problem.discretisation.space.component_of(state), field.components)
            # DOLFINx's terms have no model but their matrix.
            terms += (~own | field.companion) * np.abs(
                product.apply(self._with_random_signs(own * state))
            )
        return product.free_part(self._with_random_signs(terms))

    def response(self, load: Array) -> Array:
        """Roughly the state under a load, from the factors at hand. Zero if there are none."""
        found = self._problem.system.correction(load)
        return np.zeros_like(load) if found is None else found[0]

    def _with_random_signs(self, values: Array) -> Array:
        return values * self._random.standard_normal(len(values))


class _Scrambled(Program):
    """Gives the size of the terms in each value of a program, times a random number."""

    def __init__(self, program: Program, random: np.random.Generator) -> None:
        vars(self).update(vars(program))
        self._random = random

    def __call__(self, *arguments: Any, **keywords: Any) -> Array:
        sizes = super().__call__(*arguments, **keywords)
        return sizes * self._random.standard_normal(sizes.shape)

    def _run(self, sides: list[Leaves], values: dict[Scalar, Any]) -> dict[Scalar, Any]:
        sizes = dict(values)
        for node, spent in self._steps:
            if node.operands:
                given = [values.get(x, x) for x in node.operands]
                values[node] = node.operation(*given)
                terms = [np.abs(sizes.get(x, x)) for x in node.operands]
                size = _size(node.kind, given, terms, values[node])
                sizes[node] = np.where(np.isfinite(size), size, 0.0)
            else:
                values[node] = sizes[node] = sides[node.data.side](node)
            for operand in spent:
                del values[operand], sizes[operand]
        return sizes


def _size(kind: str, given: list[Any], terms: list[Any], value: Any) -> Any:
    """The size of the terms in an operation's value, from its operands and the sizes of theirs.

    It is the first-order bound on the value's round-off, over ε. Where there is no rule, it is the
    size of the value, which errs on the small side.
    """
    match kind:
        case "add":
            return terms[0] + terms[1]
        case "multiply":
            return np.maximum(terms[0] * np.abs(given[1]), terms[1] * np.abs(given[0]))
        case "divide":
            return terms[0] / np.abs(given[1])
        case "where":
            return np.where(given[0], *terms[1:])
        case "MinValue" | "MaxValue":
            return np.where(value == given[0], *terms)
        case "Abs" | "Conj" | "Real" | "Imag":
            return terms[0]
        case "Ln":
            return np.maximum(np.abs(value), 1.0)
        case "Sin" | "Cos":
            return np.maximum(np.abs(value), np.minimum(terms[0], 1.0))
    return np.abs(value)
