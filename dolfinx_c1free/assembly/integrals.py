"""Forms as coefficients of the jets of the test and trial functions. No form is compiled."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_c1free.assembly.dirac import WeightedPoints
from dolfinx_c1free.assembly.measures import (
    MEASURES,
    IntegrationEntities,
    Measure,
    Seams,
    entities_of,
)
from dolfinx_c1free.assembly.rules import Rule, warn_of_unknown_options
from dolfinx_c1free.assembly.terms import Terms, added, split_terms
from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions.graph import CONJUGATE_TRIAL, TEST, Graph, degree_of
from dolfinx_c1free.expressions.program import Program
from dolfinx_c1free.expressions.related import known_maps
from dolfinx_c1free.expressions.scalariser import Scalariser
from dolfinx_c1free.geometry.cells import Geometry


class Block(NamedTuple):
    """A form, and the blocks of its test and trial functions.

    For None, the block is the argument's part in a `ufl.MixedFunctionSpace`. The terms without a
    trial function go to the load, times `sign`.
    """

    form: ufl.Form
    test: int | None = None
    trial: int | None = None
    sign: float = 1.0


class Integral:
    """The integral of Σ test[i] · values[i, j] · trial[j], of Σ test[i] · values[i], or of values.

    Derivatives are along the mesh's axes. Interior facets make two integrals, one seen from the
    cells on each side.

    Attributes:
        kind: A key of `MEASURES`.
        sided: The slots, with their sides, of the test function and then of any trial function.
        slots: The slots of one cell that each comes to.
        coefficients: Those of `sided` as scalar graphs, without weights or determinants.
        values: Evaluates them.
        degrees: The estimated degree of each coefficient that is not zero.
        rule: The quadrature that the measure asks for.
        measure: As the form has it.
        entities: Where it acts on this rank. Periodic faces are boundary until it is `joined`.
        arguments: The bits of `Node.arguments` of the integrand that it came from.
    """

    def __init__(
        self,
        measure: Measure,
        terms: Terms,
        rule: Rule,
        entities: list[IntegrationEntities],
        geometry: Geometry,
        arguments: int = 0,
    ) -> None:
        kind = self.kind = measure.kind
        self.arguments = arguments
        self.measure, self.rule, self.entities = measure, rule, entities
        sided = [sorted({slot for slot in side if slot}) for side in zip(*terms, strict=True)]
        self.sided = [side for side in sided if side]
        self.degrees = {slots: degree_of(value) for slots, value in terms.items()}
        orders = geometry.simplex.orders
        if any(jet >= len(orders) for side in sided for _, jet, _ in side):
            raise C1FreeError(
                "The form has a derivative above the second of a test or trial function, which a "
                "C¹ function does not have. Integrate by parts until each has two at most."
            )
        self.slots = [sorted({(k, jet) for k, jet, _ in side}) for side in self.sided]
        if kind == "interior_facet":
            # Splitting a jet along the normal mixes the derivatives of each order.
            self.slots = [
                sorted(
                    {(k, int(j)) for k, jet in side for j in np.flatnonzero(orders == orders[jet])}
                )
                for side in self.slots
            ]

        rows = [[terms.get((i, j), 0.0) for j in sided[1] or [None]] for i in sided[0] or [None]]
        self._domain = geometry.mesh, geometry.axes, geometry.surface
        self._set(np.array(rows, dtype=object).reshape([len(side) for side in self.sided]))
        if "facet" not in kind and self.values.facet_quantities:
            raise C1FreeError(
                f"The {self.values.facet_quantities[0]} exists only on an edge, but the form has "
                f"it in an integral over {MEASURES[kind]}. Integrate that term over ds."
            )

    @property
    def holds_complex(self) -> bool:
        """Whether a number, Function or Constant in it is of a complex type."""
        return self.values.holds_complex

    def _set(self, coefficients: np.ndarray) -> None:
        self.coefficients, self.values = coefficients, Program(coefficients, *self._domain)

    def assembled(self) -> Any:
        """None, unless DOLFINx assembles it: see `CompiledIntegrals`. Collective."""

    def parted(self) -> list["Integral"]:
        """Split off the block of a bilinear integral whose coefficients are constant on each cell.

        That block needs no values at points. It must share no slot with the rest. Both parts
        keep the `degrees` and the rule of the whole.
        """
        varying = {slot for pair, degree in self.degrees.items() if degree for slot in pair}
        while tied := [pair for pair in self.degrees if {*pair} & varying and {*pair} - varying]:
            varying.update(*tied)
        rest = {slot for pair in self.degrees for slot in pair} - varying
        if self.kind != "cell" or self.values.quadrature or not (varying and rest):
            return [self]
        parts = [copy(self), copy(self)]
        for part, own in zip(parts, (rest, varying), strict=True):
            kept = [[i for i, slot in enumerate(side) if slot in own] for side in self.sided]
            part.sided, part.slots = (
                [[side[i] for i in places] for side, places in zip(sides, kept, strict=True)]
                for sides in (self.sided, self.slots)
            )
            part._set(self.coefficients[np.ix_(*kept)])
        return parts

    def joined(self, geometry: Geometry, seams: Seams | None) -> "Integral":
        """The same once periodic faces are one, or the surface is smoothed. Collective."""
        if geometry.surface is not self._domain[2]:
            moved = copy(self)
            moved._domain = geometry.mesh, geometry.axes, geometry.surface
            moved.values = self.values.on(geometry.surface)
            return moved
        if seams is None or self.kind == "cell":
            return self
        joined = copy(self)
        joined.entities = entities_of(geometry, self.measure, seams)
        return joined

    def raised(self, gain: int) -> "Integral":
        """The same for fields of a degree so much higher."""
        raised = copy(self)
        raised.rule = self.rule.raised(gain * len(self.slots))
        return raised

    def with_coefficients(self, coefficients: np.ndarray) -> "Integral":
        """The same with others of that shape, such as their derivatives, and the same rule."""
        other = copy(self)
        other._set(coefficients)
        return other


def check_conjugates(integrals: Iterable[Integral], *, linear: bool = True) -> None:
    """Refuse what DOLFINx does in complex mode: all but sesquilinear and antilinear forms.

    The Jacobian of a problem that is not `linear` may have the trial function conjugated.
    """
    for integral in integrals:
        place = f"The problem is complex, but a term over {integral.measure.name} has"
        if linear and integral.arguments & CONJUGATE_TRIAL:
            raise C1FreeError(
                f"{place} the unknown conjugated, or inside real, imag or abs. In ufl.inner(w, v) "
                "the test function goes second. If that is meant, the form is not linear over the "
                "complex numbers: solve for the real and imaginary parts as two components."
            )
        if integral.arguments & TEST:
            raise C1FreeError(
                f"{place} a test function that is not conjugated. Write ufl.inner(f, v) or "
                "f * ufl.conj(v) in place of f * v or ufl.dot(f, v), in every form."
            )


class _Key(NamedTuple):
    """What integrals must share to be merged. Subdomain data count by identity."""

    kind: str
    data: int | None
    tag: int | str
    rule: Rule
    side: str


def read_integrals(
    blocks: Sequence[Block],
    offsets: Sequence[int],
    geometry: Geometry,
    compiler: Mapping[str, Any],
    entity_maps: Sequence[Any] | None = None,
) -> tuple[list[Integral], list[Integral]]:
    """The nonzero integrals of a matrix and of a load, one for each measure and rule. Collective.

    Args:
        blocks: The forms.
        offsets: The first component of each block. Empty for a functional.
        geometry: Their mesh.
        compiler: The `form_compiler_options`, whose quadrature serves the measures that give none.
        entity_maps: A problem's. They are kept for its results, and for forms that come with None.

    Returns:
        The same lists on every rank, but for their `entities`.
    """
    metadata = (key for block in blocks for i in block.form.integrals() for key in i.metadata())
    warn_of_unknown_options(compiler, metadata)
    graph, domain = Graph(), geometry.mesh.ufl_domain()
    if entity_maps:
        known = known_maps.setdefault(domain, [])
        known += [own for own in entity_maps if own not in known]
    scalarisers = {
        side: Scalariser(
            domain, geometry.axes, own=side or None, graph=graph, entity_maps=entity_maps
        )
        for side in ("", "+", "-")
    }
    merged: dict[_Key, Terms] = {}
    arguments: dict[_Key, int] = {}
    subdomains: dict[int | None, Any] = {None: None}
    with failing_together(geometry.comm, "The form cannot be read"):
        for block in blocks:

            def offset(argument: ufl.Argument, block: Block = block) -> int:
                given = (block.test, block.trial)[argument.number()]
                return offsets[(argument.part() or 0) if given is None else given]

            for integral in block.form.integrals():
                kind, data = _kind(integral, geometry), _subdomain_data(integral, block.form)
                rule = Rule.of(integral, compiler)
                subdomains[id(data)], tags = data, integral.subdomain_id()
                for side in "+-" if kind == "interior_facet" else [""]:
                    integrand = scalarisers[side](integral.integrand()).item()
                    terms, bits = split_terms(integrand, offset), getattr(integrand, "arguments", 0)
                    terms = {s: c if s[1] else block.sign * c for s, c in terms.items()}
                    for tag in tags if isinstance(tags, tuple) else (tags,):
                        key = _Key(kind, None if tag == "everywhere" else id(data), tag, rule, side)
                        merged[key] = added(merged.get(key, {}), terms)
                        arguments[key] = arguments.get(key, 0) | bits
        merged = {key: {s: c for s, c in terms.items() if c != 0} for key, terms in merged.items()}
    if offsets and any(test is None for terms in merged.values() for test, _ in terms):
        raise C1FreeError(
            "The form has a term without a test function. Multiply every term by "
            "ufl.TestFunction, or take ufl.derivative of an energy."
        )

    matrix: list[Integral] = []
    load: list[Integral] = []
    for key, terms in merged.items():
        measure = Measure(key.kind, subdomains[key.data], key.tag, key.side)
        entities = entities_of(geometry, measure)
        for found, bilinear in (matrix, True), (load, False):
            if own := {slots: c for slots, c in terms.items() if bool(slots[1]) == bilinear}:
                found.append(Integral(measure, own, key.rule, entities, geometry, arguments[key]))
    return matrix, load


def _kind(integral: ufl.Integral, geometry: Geometry) -> str:
    kind = integral.integral_type()
    kind = "vertex" if kind == "ridge" and geometry.dim == 2 else kind
    if kind not in MEASURES:
        raise C1FreeError(
            f"Integrals of type '{kind}' are not supported. Use dx, ds, dS, dP or dirac."
        )
    if integral.ufl_domain() != geometry.mesh.ufl_domain():
        raise C1FreeError(
            "The form integrates over another mesh. Give its measures the plate's mesh as domain."
        )
    return kind


def _subdomain_data(integral: ufl.Integral, form: ufl.Form) -> Any:
    """As in DOLFINx, an integral without any has that of its like in the form."""
    if integral.subdomain_data() is not None or integral.subdomain_id() == "everywhere":
        return integral.subdomain_data()
    others = (other.subdomain_data() for other in form.integrals_by_type(integral.integral_type()))
    return next((d for d in others if d is not None and not isinstance(d, WeightedPoints)), None)
