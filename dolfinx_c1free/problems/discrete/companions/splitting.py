"""Which mesh has the C¹ fields, and which terms of a form are left to DOLFINx."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import CoefficientDerivative, CompoundDerivative, FormArgument, Restricted, Zero

from dolfinx_c1free.assembly.dirac import WeightedPoints
from dolfinx_c1free.assembly.integrals import Block, Integral
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.spaces.fields import Fields, is_lagrange, parts_of


class Use(NamedTuple):
    """A terminal in an integrand, with its number of derivatives and its side, if it has one."""

    terminal: Any
    order: int
    side: str


def uses(integrand: Any) -> set[Use]:
    """All the ways in which terminals appear in an integrand."""
    found, seen, stack = set(), set(), [(integrand, 0, "")]
    while stack:
        node, order, side = stack.pop()
        if (id(node), order, side) not in seen:
            seen.add((id(node), order, side))
            if node._ufl_is_terminal_:
                found.add(Use(node, order, side))
            order += isinstance(node, CompoundDerivative)
            side = node.side() if isinstance(node, Restricted) else side
            stack += [(operand, order, side) for operand in node.ufl_operands]
    return found


def smooth_mesh(spaces: Sequence[Any], blocks: Sequence[Block], smooth: Any) -> Any:
    """That of the fields that `smooth` names, or else of those with second derivatives, or None."""
    native = [is_lagrange(space) for space in spaces]
    if all(native) and all(space.mesh is spaces[0].mesh for space in spaces):
        return None
    of_field = [block for block, space in enumerate(spaces) for _ in parts_of(space)]
    if np.shape(smooth) == (len(of_field),):
        chosen = {block for block, flag in zip(of_field, smooth, strict=True) if flag}
    else:
        integrands = (integral.integrand() for b in blocks for integral in b.form.integrals())
        bent = [
            use.terminal.ufl_function_space()
            for integrand in integrands
            # In a derivative that is not worked out yet, Functions stand for the arguments.
            for kind in [
                FormArgument if extract_type(integrand, CoefficientDerivative) else ufl.Argument
            ]
            for use in uses(integrand)
            if use.order > 1 and isinstance(use.terminal, kind)
        ]
        chosen = {block for block, space in enumerate(spaces) if space in bent}
    meshes = {id(spaces[block].mesh): spaces[block].mesh for block in chosen}
    if len(meshes) > 1 or (any(native) and not all(native[block] for block in chosen)):
        raise C1FreeError(
            "C¹ fields must be on one mesh, and in spaces of Lagrange elements alone. Put two "
            "plates in one submesh, or say which fields are C¹ with smooth=[True, False, ...]."
        )
    return next(iter(meshes.values()), None)


def flux_blocks(matrix: Sequence[Integral], fields: Fields) -> set[tuple[int, int]]:
    """The pairs of blocks with a dS term in what jumps in ordinary fields, from both sides."""
    pairs = [pair for i in matrix if i.kind == "interior_facet" for pair in i.degrees]
    slots = [slot for integral in matrix for side in integral.slots for slot in side]
    bent = {0, *(k for k, jet in slots if jet > fields.mesh.topology.dim)}

    def jumps(k: int, jet: int, _: int) -> bool:
        field = fields.of_component[k]
        rough = jet > 0 and bent.isdisjoint(field.components)
        return not field.real and (field.element.discontinuous or rough)

    return {
        (fields.of_component[test[0]].block, fields.of_component[trial[0]].block)
        for test, trial in pairs
        if test and trial and test[2] != trial[2] and jumps(*test) and jumps(*trial)
    }


def separated(
    blocks: Sequence[Block],
    fields: Fields,
    maps: Sequence[Any],
    fluxes: Collection[tuple[int, int]] = (),
) -> tuple[list[Block], list[Block]]:
    """What we integrate, and what DOLFINx does. Each of the latter is one integral in one block.

    Ours have their measure on the mesh of the C¹ fields, and no companion as test or trial
    function. `fluxes` are further pairs of blocks whose dS terms are not. Nor are terms with a
    coefficient on a submesh of facets, which one of the entity `maps` may bring.
    """
    domain, ours, theirs = fields.mesh.ufl_domain(), list[Block](), list[Block]()
    companions = {field.block for field in fields if field.companion}
    for block in blocks:
        if not (companions or fluxes or maps) and block.form.ufl_domains() == (domain,):
            ours.append(block)
            continue
        for integral in [_tagged(given, block.form) for given in block.form.integrals()]:
            whole = block._replace(form=ufl.Form([integral]))
            meshes = (f.function_space.mesh for f in extract_type(integral, fem.Function))
            on_facets = any(own.topology.dim < fields.mesh.topology.dim for own in meshes)
            here = integral.ufl_domain() == domain and not on_facets
            inside = bool(fluxes) and integral.integral_type() == "interior_facet"
            places = {_place(a, block) for a in extract_type(integral, ufl.Argument)}
            if here and not inside and companions.isdisjoint(places):
                ours.append(whole)
                continue
            for part in _by_block(whole):
                flux = inside and (part.test, part.trial) in fluxes
                own = here and not flux and companions.isdisjoint([part.test, part.trial])
                (ours if own else theirs).append(part)
    return ours, theirs


def without(form: ufl.Form, functions: Collection[Any]) -> ufl.Form:
    """What is left of a form where some test, trial or other functions are zero."""
    if functions:
        form = expand_derivatives(ufl.replace(form, {f: Zero(f.ufl_shape) for f in functions}))
    return ufl.Form([i for i in form.integrals() if extract_type(i, ufl.Argument)])


def _tagged(integral: ufl.Integral, form: ufl.Form) -> ufl.Integral:
    """As in DOLFINx, an integral without subdomain data has that of its like in the form."""
    like = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
    known = [data for data in like if not isinstance(data, WeightedPoints | None)]
    if known and integral.subdomain_data() is None and integral.subdomain_id() != "everywhere":
        return integral.reconstruct(subdomain_data=known[0])
    return integral


def _place(argument: ufl.Argument, block: Block) -> int:
    given = (block.test, block.trial)[argument.number()]
    return (argument.part() or 0) if given is None else given


def _expanded(form: ufl.Form) -> ufl.Form:
    """With derivatives worked out. UFL takes none along i v, so v stands for that meanwhile."""
    steps = {
        step: argument
        for derivative in extract_type(form, CoefficientDerivative)
        for step in derivative.ufl_operands[2]
        if extract_type(step, ufl.classes.ComplexValue)
        for argument in extract_type(step, ufl.Argument)
    }
    if not steps:
        return expand_derivatives(form)

    def plain(node: Any, *operands: Any) -> Any:
        return steps.get(node, node._ufl_expr_reconstruct_(*operands) if operands else node)

    form = expand_derivatives(map_integrand_dags(plain, form))
    return expand_derivatives(ufl.replace(form, {v: step for step, v in steps.items()}))


def _by_block(block: Block) -> Iterator[Block]:
    """A form's terms by their test and trial function. Those of a load have no `trial`."""
    form = _expanded(block.form)
    arguments = extract_type(form, ufl.Argument)
    tests, trials = (
        sorted((a for a in arguments if a.number() == n), key=lambda a: a.part() or 0)
        for n in (0, 1)
    )
    for test in tests:
        row = without(form, [other for other in tests if other is not test])
        load = without(row, trials)
        if block.sign and not load.empty():
            yield Block(load, _place(test, block), None, block.sign)
        for trial in trials:
            part = without(row, [other for other in trials if other is not trial])
            if trial in extract_type(part, ufl.Argument):
                if not load.empty():
                    # Before DOLFINx 0.10, lhs takes no parts of a MixedFunctionSpace.
                    plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in arguments}
                    part = ufl.lhs(ufl.replace(part, plain))
                yield Block(part, _place(test, block), _place(trial, block))
