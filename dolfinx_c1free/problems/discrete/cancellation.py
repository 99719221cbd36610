"""A model of the round-off in a load: ε times its terms, each with a random sign."""

from copy import copy
from typing import Any

import numpy as np

from dolfinx_c1free.assembly.integrals import Integral
from dolfinx_c1free.assembly.linear import LinearForm
from dolfinx_c1free.assembly.regions import KnownJets
from dolfinx_c1free.expressions.graph import Node, Scalar, apply, ordered
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.geometry.cells import Geometry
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
        scrambled = [self._scrambled(i) for i in problem.variational.load if i.kind != "compiled"]
        self._form = LinearForm(problem.discretisation.space, scrambled)

    def _scrambled(self, integral: Integral) -> Integral:
        integral = copy(integral)
        geometry = self._problem.discretisation.geometry
        integral.values = _Scrambled(integral.coefficients, geometry, self._random)
        return integral

    def load(self, state: Array, known: KnownJets | None = None) -> Array:
        """A sample on the free unknowns, with the forces that the fields exert on each other."""
        fields, product = self._problem.discretisation.fields, self._problem.system.product
        terms = np.abs(self._form.assemble(known))
        for field in fields if len(fields) > 1 else ():
            own = np.isin(self._problem.discretisation.space.component_of(state), field.components)
            forces = np.abs(product.apply(self._with_random_signs(own * state)))
            # DOLFINx's terms have no model but their matrix.
            terms += (~own | field.companion) * forces
        return product.free_part(self._with_random_signs(terms))

    def response(self, load: Array) -> Array:
        """Roughly the state under a load, from the factors at hand. Zero if there are none."""
        found = self._problem.system.correction(load)
        return np.zeros_like(load) if found is None else found[0]

    def _with_random_signs(self, values: Array) -> Array:
        return values * self._random.standard_normal(len(values))


class _Scrambled(Program):
    """Gives the size of the terms in each of some coefficients, times a random number."""

    def __init__(self, scalars: Array, geometry: Geometry, random: np.random.Generator) -> None:
        sizes: dict[Scalar, Scalar] = {}
        for node in ordered(scalars.flat):
            # What is the same everywhere is rounded alike in every evaluation.
            if any(x in sizes for x in node.operands):
                sizes[node] = _size(node, [sizes.get(x) or _abs(x) for x in node.operands])
            elif not node.operands and node.kind != "constant":
                sizes[node] = _abs(node)
        scalars = np.frompyfunc(lambda x: sizes.get(x, x), 1, 1)(scalars)
        super().__init__(scalars, geometry.mesh, geometry.axes, geometry.surface)
        self._random = random

    def __call__(self, *arguments: Any, **keywords: Any) -> Array:
        sizes = np.nan_to_num(super().__call__(*arguments, **keywords), posinf=0.0)
        return sizes * self._random.standard_normal(sizes.shape)


def _abs(x: Scalar) -> Scalar:
    return apply("Abs", x)


def _size(node: Node, terms: list[Scalar]) -> Scalar:
    """The size of the terms in an operation's value, from the sizes of those in its operands.

    It is the first-order bound on the value's round-off, over ε. Where there is no rule, it is the
    size of the value, which errs on the small side.
    """
    first, last = node.operands[0], node.operands[-1]
    match node.kind:
        case "add":
            return terms[0] + terms[1]
        case "multiply":
            return apply("MaxValue", terms[0] * _abs(last), terms[1] * _abs(first))
        case "divide":
            return apply("divide", terms[0], _abs(last))
        case "where":
            return apply("where", first, *terms[1:])
        case "MinValue" | "MaxValue":
            return apply("where", apply("EQ", node, first), *terms)
        case "Abs" | "Conj" | "Real" | "Imag":
            return terms[0]
        case "Ln":
            return apply("MaxValue", _abs(node), 1.0)
        case "Sin" | "Cos":
            return apply("MaxValue", _abs(node), apply("MinValue", terms[0], 1.0))
    return _abs(node)
