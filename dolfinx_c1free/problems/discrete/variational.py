"""Reading the user's forms: one form, nested lists of them, or forms on a mixed space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Complex
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_c1free.assembly.dirac import point_measure
from dolfinx_c1free.assembly.integrals import Block, Integral, read_integrals
from dolfinx_c1free.conditions.placing import smooth_components
from dolfinx_c1free.errors import C1FreeError, failing_together, warn
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.parallel.collective import agree
from dolfinx_c1free.parallel.scalars import narrowed
from dolfinx_c1free.points import as_points
from dolfinx_c1free.problems.discrete.companions.compiled import Compiler
from dolfinx_c1free.problems.discrete.companions.integrals import CompiledIntegrals
from dolfinx_c1free.problems.discrete.companions.splitting import (
    flux_blocks,
    separated,
    smooth_mesh,
)
from dolfinx_c1free.spaces.fields import Fields
from dolfinx_c1free.topology.submeshes import checked_maps


@dataclass(frozen=True)
class VariationalProblem:
    """A problem's equations, before any support is met.

    Attributes:
        matrix: The integrals with a test and a trial function.
        load: Those with a test function alone, as on the right-hand side.
        mass: Those of the form b of an eigenproblem.
        exact: If the matrix is a Jacobian that the user wrote, the blocks of the true one.
        unknowns: The Functions that a residual is written in.
        blocks: The forms that `plus` has read.
        entity_maps: Those between the fields' meshes, and those of coefficients.
        jit: The `jit_options` for what DOLFINx assembles.
    """

    fields: Fields
    geometry: Geometry
    compiler: Mapping[str, Any]
    matrix: Sequence[Integral] = ()
    load: Sequence[Integral] = ()
    mass: Sequence[Integral] = ()
    exact: Sequence[Block] = ()
    unknowns: Sequence[fem.Function] = ()
    blocks: Sequence[Block] = ()
    entity_maps: Sequence[Any] = ()
    jit: Mapping[str, Any] | None = None

    @classmethod
    def on(
        cls,
        spaces: Sequence[Any],
        compiler: Mapping[str, Any] | None = None,
        jit: Mapping[str, Any] | None = None,
        entity_maps: Any = None,
        blocks: Sequence[Block] = (),
        smooth: Any = None,
    ) -> "VariationalProblem":
        """A problem on these spaces with no terms yet. Collective.

        The `blocks` of its forms, or else `smooth`, tell on which mesh the C¹ fields are.
        """
        maps = checked_maps(entity_maps)
        fields = Fields(spaces, smooth_mesh(spaces, blocks, smooth))
        return cls(fields, Geometry(fields.mesh), dict(compiler or {}), entity_maps=maps, jit=jit)

    def plus(self, blocks: Sequence[Block]) -> "VariationalProblem":
        """The same with more terms. Collective."""
        matrix, load = self.read(blocks)
        matrix, load = [*self.matrix, *matrix], [*self.load, *load]
        return replace(self, matrix=matrix, load=load, blocks=[*self.blocks, *blocks])

    def current(self) -> "VariationalProblem":
        """Itself, or if the mesh has moved, its `blocks` read on the new nodes. Collective."""
        if not self.geometry.is_outdated():
            return self
        empty: Any = dict.fromkeys(["matrix", "load", "mass", "blocks"], ())
        return replace(self, geometry=self.geometry.renewed(), **empty).plus(self.blocks)

    def read(self, blocks: Sequence[Block]) -> tuple[list[Integral], list[Integral]]:
        """The matrix and the load of some forms in these fields. Collective."""
        ours, theirs = separated(blocks, self.fields, self.entity_maps)
        found = self._interpreted(ours)
        if fluxes := flux_blocks(found[0], self.fields):
            ours, theirs = separated(blocks, self.fields, self.entity_maps, fluxes)
            found = self._interpreted(ours)
        compiler = Compiler(self.entity_maps, self.compiler, self.jit or {})
        for integrals, is_load in zip(found, (False, True), strict=True):
            if own := [block for block in theirs if (block.trial is None) == is_load]:
                integrals.append(CompiledIntegrals(own, self.fields, compiler))
        return found

    def read_functional(self, form: ufl.Form) -> list[Integral]:
        """The integrals of a form without arguments, on the C¹ fields' mesh. Collective."""
        return read_integrals([Block(form)], [], self.geometry, self.compiler, self.entity_maps)[1]

    def _interpreted(self, blocks: Sequence[Block]) -> tuple[list[Integral], list[Integral]]:
        if not blocks:
            return [], []
        offsets = self.fields.offsets
        return read_integrals(blocks, offsets, self.geometry, self.compiler, self.entity_maps)

    @property
    def is_compiled(self) -> bool:
        """Whether DOLFINx assembles any of it."""
        return any(isinstance(i, CompiledIntegrals) for i in (*self.matrix, *self.load, *self.mass))

    def refuse_companions(self, caller: str) -> None:
        """Raise if DOLFINx assembles any of it."""
        if self.is_compiled:
            raise C1FreeError(
                f"{caller} is not available for a problem with terms that DOLFINx assembles: those "
                "with companion fields, over other meshes, or with fluxes between cells."
            )

    def raised(self, gain: int) -> "VariationalProblem":
        """The same on fields of a degree so much higher. Collective."""
        matrix, load = ([i.raised(gain) for i in part] for part in (self.matrix, self.load))
        return replace(self, fields=self.fields.raised(gain), matrix=matrix, load=load)

    def splines(self, bcs: tuple[Any, ...], smooth: Any) -> list[int]:
        """The C¹ components. By default those of fields with a term ∇∇w ∇∇v in their own block."""
        fields, orders = self.fields, self.geometry.simplex.orders
        # The fields with second derivatives as test and as trial function of their own block, and
        # in any block.
        sides: list[set] = [set(), set()]
        anywhere = set()
        for slots in (slots for i in (*self.matrix, *self.mass) for slots in i.degrees):
            own = [fields.of_component[slot[0]].components for slot in slots if slot]
            for side, field_of, slot in zip(sides, own, filter(None, slots), strict=True):
                if orders[slot[1]] == 2:
                    anywhere.add(field_of)
                    if own[0] == own[1]:
                        side.add(field_of)
        able = [field.may_be_smooth for field in fields]
        bending = [f.components in sides[0] & sides[1] for f in fields]
        splines = smooth_components(fields, bcs, list(np.logical_and(able, bending)), smooth)
        for index, field in enumerate(fields):
            rough = able[index] and field.components[0] not in splines
            if smooth is None and rough and field.components in anywhere:
                warn(
                    f"Field {index} has second derivatives in the form, but not on both sides of "
                    "its own block. So it is only continuous, and they are taken cell by cell. "
                    "Say which fields are C¹ with smooth=[True, False, ...]."
                )
        return splines


def is_list(given: Any) -> bool:
    """Whether something is given block by block."""
    return isinstance(given, list | tuple)


def is_empty(form: Any) -> bool:
    """Whether a form is absent, or one that UFL has simplified to nothing."""
    if isinstance(form, ufl.Form):
        return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
    return (
        form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int) and not form)
    )


def arguments_of(form: Any, arity: int, name: str) -> list[ufl.Argument]:
    """The test and trial functions of what must be a form of this arity."""
    if isinstance(form, ufl.equation.Equation):
        raise C1FreeError(f"{name} is an equation. Pass its sides apart: a, L in place of a == L.")
    if not isinstance(form, ufl.Form):
        raise C1FreeError(
            f"{name} is of type {type(form).__name__}. Pass a UFL form: an integrand times a "
            "measure such as ufl.dx, not compiled with fem.form."
        )
    found = {a for i in form.integrals() for a in ufl.algorithms.extract_type(i, ufl.Argument)}
    if {argument.number() for argument in found} != set(range(arity)):
        needs = "one test function" + " and one trial function" * (arity - 1)
        raise C1FreeError(f"{name} must hold {needs}. Split a residual with ufl.lhs and ufl.rhs.")
    if len({(argument.number(), argument.part()) for argument in found}) < len(found):
        raise C1FreeError(
            f"{name} adds forms on different spaces. For several fields give a list of forms, or "
            "take the test and trial functions from a ufl.MixedFunctionSpace."
        )
    return sorted(found, key=lambda argument: (argument.number(), argument.part() or 0))


def spaces_of(a: Any, name: str) -> tuple[list[Any], bool]:
    """The spaces of a bilinear form's blocks, and whether its solution is a list."""
    if not is_list(a):
        arguments = arguments_of(a, 2, name)
        found = {x.part() or 0: x.ufl_function_space() for x in arguments}
        count, listed = max(found) + 1, arguments[0].part() is not None
    else:
        found, count, listed = {}, len(a), True
        for _, places, arguments in _nested(a, name):
            for argument in arguments:
                # A trial function's space is the one that the solution is written to.
                if argument.number() or places[0] not in found:
                    found[places[argument.number()]] = argument.ufl_function_space()
    if missing := sorted({*range(max(count, 1))} - {*found}):
        raise C1FreeError(
            f"{name} has no term in field {missing[0]}. Give each field an equation, or leave it "
            "out."
        )
    return [found[index] for index in range(count)], listed


def _nested(a: Any, name: str) -> list[tuple[ufl.Form, tuple[int, int], list[ufl.Argument]]]:
    """Each block of a nested list that is not empty: its form, its place and its arguments."""
    if not all(is_list(row) and len(row) == len(a) for row in a):
        raise C1FreeError(
            f"{name} must be a {len(a)} by {len(a)} nested list of forms, with None for empty "
            "blocks."
        )
    entries = [
        (form, (i, j), arguments_of(form, 2, f"{name}[{i}][{j}]"))
        for i, row in enumerate(a)
        for j, form in enumerate(row)
        if not is_empty(form)
    ]
    own = {i: found[-1].ufl_function_space() for _, (i, j), found in entries if i == j}
    for _, (i, j), found in entries:
        test, trial = found[0].ufl_function_space(), found[-1].ufl_function_space()
        if {i, j} <= {*own} and own[i] != own[j] and test == own[j] and trial == own[i]:
            raise C1FreeError(
                f"Block ({i}, {j}) of {name} must be a UFL form with a test function on the space "
                f"of field {i}. This one belongs at ({j}, {i}): each row has one test function."
            )
    return entries


def matrix_blocks(a: Any, spaces: Sequence[Any], name: str) -> list[Block]:
    """The blocks of a bilinear form. Its terms without a trial function change sides."""
    if not is_list(a):
        if not _on_spaces(arguments_of(a, 2, name), (None, None), spaces):
            raise C1FreeError(
                f"The test and trial functions of {name} must be on one space: that of the problem."
                + " For several fields, give a nested list." * (len(spaces) > 1)
            )
        return [Block(a, sign=-1.0)]
    if len(a) != len(spaces):
        raise C1FreeError(f"{name} must be a {len(spaces)} by {len(spaces)} nested list of forms.")
    for _, (i, j), arguments in (entries := _nested(a, name)):
        if not _on_spaces(arguments, (i, j), spaces):
            raise C1FreeError(
                f"Block ({i}, {j}) of {name} must be a UFL form with a test function on the space "
                f"of field {i} and a trial function on that of field {j}."
            )
    return [Block(form, *places, -1.0) for form, places, _ in entries]


def load_blocks(L: Any, spaces: Sequence[Any], name: str, whose: str = "a") -> list[Block]:
    """The blocks of a linear form."""
    if is_list(L) and len(L) != len(spaces):
        raise C1FreeError(
            f"{name} has {len(L)} forms for {len(spaces)} fields. Give one for each, or None."
        )
    blocks = []
    for i, form in enumerate(L) if is_list(L) else [(None, L)]:
        index = "" if i is None else f"[{i}]"
        if not is_empty(form):
            if not _on_spaces(arguments_of(form, 1, name + index), (i,), spaces):
                raise C1FreeError(
                    f"The test function of {name}{index} must be on the space of {whose}{index}."
                    + " Give a list, with a form or None for each field."
                    * (len(spaces) > 1 and i is None)
                )
            blocks.append(Block(form, i))
    return blocks


def _on_spaces(arguments: Sequence[ufl.Argument], places: Sequence[Any], spaces: Sequence) -> bool:
    """Whether each is on its block's space, or on a copy that is not another block's."""
    for argument in arguments:
        block, space = places[argument.number()], argument.ufl_function_space()
        block = argument.part() if block is None else block
        if (block is None and len(spaces) > 1) or (block or 0) >= len(spaces):
            return False
        own = spaces[block or 0]
        alike = space.ufl_domain() == own.ufl_domain() and space.ufl_element() == own.ufl_element()
        if not alike or (space != own and space in spaces):
            return False
    return True


def functions_on(spaces: Sequence[Any], given: Any) -> list[fem.Function]:
    """The Functions that a user gave for the solution."""
    functions = list(given) if is_list(given) else [given]
    if len(functions) != len(spaces):
        raise C1FreeError(
            f"u has {len(functions)} Functions for {len(spaces)} fields. Give one each."
        )
    for index, (u, space) in enumerate(zip(functions, spaces, strict=True)):
        name = f"u[{index}]" if len(spaces) > 1 else "u"
        if not isinstance(u, fem.Function) or u.function_space != space:
            raise C1FreeError(f"{name} must be a dolfinx.fem.Function in the form's own space.")
        if (dtype := u.x.array.dtype) not in (np.float64, np.complex128):
            raise C1FreeError(f"{name} holds {dtype}. Create it with dtype=float64 or complex128.")
        if any(u is earlier for earlier in functions[:index]):
            raise C1FreeError(f"{name} is listed twice. Give each field a Function of its own.")
    return functions


def point_blocks(point_loads: Any, fields: Fields, splines: Sequence[int]) -> list[Block]:
    """Forces at points, on the first C¹ field. Collective."""
    field, mesh = fields.of_component[splines[0] if splines else 0], fields.mesh
    message = "point_loads must be a sequence of (point, force) pairs, as in [((0.5, 0.5), 1.0)]"
    with failing_together(mesh.comm, message):
        pairs = [(point, _force(force, field.shape)) for point, force in point_loads]
        if any(
            np.ndim(point) != 1 and (np.ndim(point) or mesh.topology.dim > 1) for point, _ in pairs
        ):
            raise C1FreeError(message + ".")
    numbers = [force.tolist() if isinstance(force, np.ndarray) else None for _, force in pairs]
    if not agree(mesh.comm, numbers):
        raise C1FreeError(
            "The ranks passed different point loads. Pass all of them on every rank: "
            "each counts once."
        )
    if not pairs:
        return []
    points, forms = as_points([np.atleast_1d(point) for point, _ in pairs], mesh), []
    # One form serves all forces that are numbers, and one each UFL expression.
    groups: dict[int | None, list[int]] = {}
    for index, (_, force) in enumerate(pairs):
        groups.setdefault(None if isinstance(force, np.ndarray) else id(force), []).append(index)
    tests = [ufl.conj(fields.test(k)) for k in field.components]
    for expression, indices in groups.items():
        if expression is None:
            forces = np.reshape([numbers[i] for i in indices], (len(indices), -1)).T
            for v, weights in zip(tests, forces, strict=True):
                forms.append(v * point_measure(mesh, points[indices], weights.real))
                if weights.imag.any():
                    forms.append(1j * v * point_measure(mesh, points[indices], weights.imag))
        else:
            force = pairs[indices[0]][1]
            parts = [force[i] if i else force for i in np.ndindex(field.shape)]
            work = sum(part * v for part, v in zip(parts, tests, strict=True))
            forms.append(work * point_measure(mesh, points[indices], np.ones(len(indices))))
    return [Block(form, field.block) for form in forms if not is_empty(form)]


def _force(force: Any, shape: tuple[int, ...]) -> Any:
    """An array, or a UFL expression."""
    if is_list(force) and not all(isinstance(part, Complex) for part in force):
        force = ufl.as_vector(force)
    if not isinstance(force, ufl.core.expr.Expr):
        force = narrowed(np.asarray(force).astype(complex, casting="same_kind"))
    elif ufl.algorithms.extract_arguments(force):
        raise C1FreeError("A point load contains a test or trial function. Use dirac in the form.")
    if (force.shape if isinstance(force, np.ndarray) else force.ufl_shape) != shape:
        kind = f"of its field's shape {shape}" if shape else "a scalar"
        raise C1FreeError(f"The force of a point load must be {kind}.")
    return force
