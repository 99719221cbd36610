"""The user's function spaces, as one list of scalar components."""

from collections.abc import Iterator, Sequence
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

_BOXES = ("quadrilateral", "hexahedron", "prism", "pyramid")


class Field(NamedTuple):
    """A scalar, vector or tensor function whose components have one Lagrange or real element.

    Or else a companion, which DOLFINx assembles: a field on another mesh than the C¹ fields, or in
    any other element. It counts as one component, and its `element` is UFL's.

    Attributes:
        block: The user's space that it is, or is part of.
        path: The indices that `FunctionSpace.sub` takes to reach it.
        shape: Its value shape.
        components: The numbers of its components, among those of all fields.
        element: The scalar Basix element; of degree 0 for a real field.
        real: Whether it is one number on the whole mesh.
        nodes: Those of the user's space.
        entries: Where a Function of the block holds each node, shape (components, nodes).
        space: The field's own, collapsed.
        companion: Whether it is one.
    """

    block: int
    path: tuple[int, ...]
    shape: tuple[int, ...]
    components: range
    element: Any
    real: bool
    nodes: Nodes
    entries: npt.NDArray[np.int32]
    space: fem.FunctionSpace
    companion: bool

    @property
    def may_be_smooth(self) -> bool:
        """Whether its space holds C¹ functions other than polynomials."""
        return not self.companion and self.element.degree > 1 and not self.element.discontinuous


class Fields(Sequence[Field]):
    """The fields in some spaces, with mixed elements taken apart. Collective.

    Attributes:
        spaces: The user's spaces, which are the blocks of the problem.
        mesh: That of the C¹ fields. By default that of the first space that can hold any.
        offsets: The first component of each block, and then the number of components.
        of_component: The field of each component.
    """

    def __init__(self, spaces: Sequence[Any], mesh: Any = None) -> None:
        self.spaces, self.offsets = list(spaces), [0]
        self.of_component: list[Field] = []
        self._fields: list[Field] = []
        if not (native := [space for space in spaces if is_lagrange(space)]):
            raise C1FreeError(
                f"The space of {spaces[0].ufl_element()} is not supported for a C¹ field. Use "
                'scalar or vector Lagrange elements, as in fem.functionspace(mesh, ("Lagrange", '
                "degree)), and give a field in another element a space of its own beside it."
            )
        self.mesh = mesh or min(native, key=lambda s: s.mesh.topology.cell_name() in _BOXES).mesh
        for block, space in enumerate(spaces):
            if len(space.component()):
                raise C1FreeError(
                    f"The space of {space.ufl_element()} is part of a mixed or vector space. "
                    "Use the whole space, or collapse the part into a space of its own."
                )
            for path, part in parts_of(space):
                self._add(block, path, part, space.mesh is not self.mesh or space not in native)
            self.offsets.append(len(self.of_component))

    def _add(self, block: int, path: tuple[int, ...], part: Any, companion: bool) -> None:
        described, shape = part.ufl_element(), tuple(part.value_shape)
        element = described if companion else _scalar_element(described, part.mesh.topology.dim)
        own, in_block = part.collapse() if path else (part, None)
        nodes, size = nodes_of(own), own.dofmap.index_map_bs
        flat = np.arange(nodes.count * size, dtype=np.int32) if in_block is None else in_block
        size = 1 if companion else size
        entries = np.reshape(flat, (-1, size)).T
        components = range(len(self.of_component), len(self.of_component) + size)
        real = compat.is_real_space(own)
        field = Field(block, path, shape, components, element, real, nodes, entries, own, companion)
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
        if self.of_component[first].companion:
            raise C1FreeError(
                f"{name} names a companion field, which is not C¹ and has no reactions. Hold it "
                "with fem.dirichletbc, or say with smooth= on which mesh the C¹ fields are."
            )
        for index in space.component():
            first += sum(sub.reference_value_size for sub in element.sub_elements[:index])
            element = element.sub_elements[index]
        return range(first, first + element.reference_value_size), element.reference_value_shape

    def name(self, component: int) -> str:
        """A component as it appears in messages."""
        field = self.of_component[component]
        name = f"field {[f.components for f in self].index(field.components)}"
        return (
            f"component {component - field.components.start} of {name}"
            if len(field.components) > 1
            else name
        )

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


def is_lagrange(space: Any) -> bool:
    """Whether all of a space's elements are Lagrange or real ones."""
    if not isinstance(space, fem.FunctionSpace):
        raise C1FreeError("The form's space must be made by dolfinx.fem.functionspace.")
    dim = space.mesh.topology.dim
    return all(_scalar_element(part.ufl_element(), dim) for _, part in parts_of(space))


def parts_of(
    space: fem.FunctionSpace, path: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], fem.FunctionSpace]]:
    """The fields of a space, each with the indices that `FunctionSpace.sub` takes to reach it."""
    if not space.ufl_element().is_mixed:
        yield path, space
        return
    for index in range(space.num_sub_spaces):
        yield from parts_of(space.sub(index), (*path, index))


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
    return None
