"""The user's function spaces, as one list of scalar components."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_c1free import compat
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.geometry.simplex import simplex
from dolfinx_c1free.spaces.nodes import Nodes, nodes_of


class Field(NamedTuple):
    """A scalar, vector or tensor function whose components have one Lagrange or real element.

    Attributes:
        block: The user's space that it is, or is part of.
        path: The indices that `FunctionSpace.sub` takes to reach it.
        shape: Its value shape.
        components: The numbers of its components, among those of all fields.
        element: The scalar Basix element; of degree 0 for a real field.
        real: Whether it is one number on the whole mesh.
        nodes: Those of the user's space.
        entries: Where a Function of the block holds each node, shape (components, nodes).
    """

    block: int
    path: tuple[int, ...]
    shape: tuple[int, ...]
    components: range
    element: Any
    real: bool
    nodes: Nodes
    entries: npt.NDArray[np.int32]


class Fields(Sequence[Field]):
    """The fields in some spaces on one mesh, with mixed elements taken apart. Collective.

    Attributes:
        spaces: The user's spaces, which are the blocks of the problem.
        offsets: The first component of each block, and then the number of components.
        of_component: The field of each component.
    """

    def __init__(self, spaces: Sequence[Any]) -> None:
        self.spaces, self.offsets = list(spaces), [0]
        self.of_component: list[Field] = []
        self._fields: list[Field] = []
        for block, space in enumerate(spaces):
            if not isinstance(space, fem.FunctionSpace):
                raise C1FreeError("The form's space must be made by dolfinx.fem.functionspace.")
            if space.mesh is not spaces[0].mesh:
                raise C1FreeError(f"Field {block} is on another mesh. Put all fields on one mesh.")
            if len(space.component()):
                raise C1FreeError(
                    f"The space of {space.ufl_element()} is part of a mixed or vector space. "
                    "Use the whole space, or collapse the part into a space of its own."
                )
            for path, part in _parts(space):
                self._add(block, path, part)
            self.offsets.append(len(self.of_component))
        self.mesh = spaces[0].mesh

    def _add(self, block: int, path: tuple[int, ...], part: fem.FunctionSpace) -> None:
        described, shape = part.ufl_element(), tuple(part.value_shape)
        element = _scalar_element(described, part.mesh.topology.dim)
        own, in_block = part.collapse() if path else (part, None)
        nodes, size = nodes_of(own), prod(shape)
        flat = np.arange(nodes.count * size, dtype=np.int32) if in_block is None else in_block
        entries = np.reshape(flat, (-1, size)).T
        components = range(len(self.of_component), len(self.of_component) + size)
        field = Field(
            block, path, shape, components, element, compat.is_real_space(own), nodes, entries
        )
        self._fields.append(field)
        self.of_component += [field] * size

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return self._fields[index]

    def entries(self, component: int) -> npt.NDArray[np.int32]:
        """Where a Function of the component's block holds it, for each owned and ghost node."""
        field = self.of_component[component]
        return field.entries[component - field.components.start]

    def pick(self, expression: Any, component: int) -> Any:
        """One component of a UFL expression that has the shape of its block."""
        flat = component - self.offsets[self.of_component[component].block]
        shape = expression.ufl_shape
        return expression[tuple(map(int, np.unravel_index(flat, shape)))] if shape else expression

    def test(self, component: int) -> Any:
        """The test function of one component."""
        space = self.spaces[self.of_component[component].block]
        return self.pick(ufl.TestFunction(space), component)

    def block_of(self, space: Any, name: str) -> int:
        """The block that a space, compiled or not, is or is part of."""
        compiled = compat.compiled(space)
        blocks = [
            block
            for block, own in enumerate(map(compat.compiled, self.spaces))
            if isinstance(compiled, type(own)) and own.contains(compiled)
        ]
        if not blocks:
            raise C1FreeError(
                f"{name} is not on the space of any field of the problem. Use the space that the "
                "forms were written with, or a part of it such as W.sub(0)."
            )
        if len(blocks) > 1:
            raise C1FreeError(
                f"{name} is on a space that several fields share. Give each field a space of its "
                "own, with FunctionSpace.clone."
            )
        return blocks[0]

    def components_of(self, space: Any, name: str) -> tuple[range, tuple[int, ...]]:
        """The components that a space such as `W` or `W.sub(i)` stands for, and their shape."""
        block = self.block_of(space, name)
        first, element = self.offsets[block], self.spaces[block].ufl_element()
        for index in space.component():
            first += sum(sub.reference_value_size for sub in element.sub_elements[:index])
            element = element.sub_elements[index]
        return range(first, first + element.reference_value_size), element.reference_value_shape

    def name(self, component: int) -> str:
        """A component as it appears in messages."""
        field = self.of_component[component]
        name = f"field {[f.components for f in self].index(field.components)}"
        return f"component {component - field.components.start} of {name}" if field.shape else name

    def raised(self, gain: int) -> "Fields":
        """The same fields, with this much added to every degree. Collective."""

        def element(old: Any) -> Any:
            if old.is_mixed:
                return basix.ufl.mixed_element([element(sub) for sub in old.sub_elements])
            if compat.is_real(old):
                return old
            degree = max(old.degree + gain, 0 if old.discontinuous else 1)
            options = {"shape": old.reference_value_shape, "discontinuous": old.discontinuous}
            return basix.ufl.element("P", old.cell_type, degree, **options)

        def space(old: fem.FunctionSpace) -> fem.FunctionSpace:
            if compat.is_real_space(old):
                return old
            return fem.functionspace(self.mesh, element(old.ufl_element()))

        return Fields([space(old) for old in self.spaces])


def _parts(
    space: fem.FunctionSpace, path: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], fem.FunctionSpace]]:
    if not space.ufl_element().is_mixed:
        yield path, space
        return
    for index in range(space.num_sub_spaces):
        yield from _parts(space.sub(index), (*path, index))


def _scalar_element(described: Any, dim: int) -> Any:
    if compat.is_real(described):
        return basix.create_element(basix.ElementFamily.P, simplex(dim).cell, 0, discontinuous=True)
    if not (described.is_quadrature or described.is_symmetric):
        element = getattr(described, "basix_element", None)
        if (
            element
            and element.family == basix.ElementFamily.P
            and element.interpolation_is_identity
        ):
            return element
    raise C1FreeError(
        f"The space of {described} is not supported. Use scalar or vector Lagrange elements, "
        'continuous or not, or real ones, as in fem.functionspace(mesh, ("Lagrange", degree)).'
    )
