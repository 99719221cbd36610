"""What DOLFINx assembles, carried to our unknowns: Tᵀ S T for a matrix S, and Tᵀ b for a load b."""

from collections.abc import Collection, Sequence
from copy import copy
from functools import reduce
from itertools import product
from math import factorial
from operator import or_
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array
from ufl.algorithms import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_c1free.assembly.bilinear import Magnitudes
from dolfinx_c1free.assembly.integrals import Block, Integral
from dolfinx_c1free.assembly.measures import Seams
from dolfinx_c1free.errors import C1FreeError, raise_together
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.plane import bounds
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg.blocks import Sparse
from dolfinx_c1free.problems.discrete.companions.compiled import CompiledForm, Compiler
from dolfinx_c1free.problems.discrete.companions.conjugation import sesquilinear
from dolfinx_c1free.problems.discrete.companions.splitting import uses, without
from dolfinx_c1free.spaces.fields import Field, Fields
from dolfinx_c1free.spaces.transfer import Transfer

_NOT_ANALYTIC = (ufl.classes.Conj, ufl.classes.Real, ufl.classes.Imag, ufl.classes.Abs)


class _Coordinates:
    """A mesh's nodes in the guise of a Constant, so that a form sees when they move."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh

    @property
    def value(self) -> Array:
        return self._mesh.geometry.x


class CompiledIntegrals(Integral):
    """All that DOLFINx assembles of one matrix or one load. It covers none of our cells.

    Args:
        blocks: As `separated` gives them, all with a trial function or all without. Collective.
    """

    def __init__(self, blocks: Sequence[Block], fields: Fields, compiler: Compiler) -> None:
        self._fields, self._compiler, self._comm = fields, compiler, fields.mesh.comm
        # DOLFINx takes one mesh and one set of tags in a form.
        merged: dict[tuple, Block] = {}
        for block in blocks:
            (integral,) = block.form.integrals()
            key = *block[1:], integral.ufl_domain(), id(integral.subdomain_data())
            form = merged[key].form + block.form if key in merged else block.form
            merged[key] = block._replace(form=form)
            _refuse_bending(block, fields)
        self._given = blocks
        self._blocks = [(b, CompiledForm(b.form, compiler, self._comm)) for b in merged.values()]
        self.kind = "compiled"
        self.measure = SimpleNamespace(name="another mesh, or in a companion field,")  # type: ignore[assignment]
        self.degrees, self.entities, self.sided = {}, [], []
        self.coefficients = np.empty(0, dtype=object)
        self.slots = [
            sorted({(k, 0) for block in blocks for k in _components(block, number, fields)})
            for number in range(1 + (blocks[0].trial is not None))
        ]
        forms = [block.form for block in merged.values()]
        self.arguments = reduce(or_, (sesquilinear(form)[1] for form in forms))
        self.values = SimpleNamespace(  # type: ignore[assignment]
            functions=[f for form in forms for f in form.coefficients()],
            constants=[c for form in forms for c in form.constants()]
            + [*map(_Coordinates, {id(m): m for _, f in self._blocks for m in f.meshes}.values())],
            holds_complex=holds_complex(forms),
        )
        self._probes: dict[int, Array] = {}
        self._transfer: Transfer
        self._geometry: Geometry
        # For each form: S, Tᵀ S T and its energies.
        self._carried: dict[CompiledForm, tuple[csr_array, csr_array, Array]]

    def on(self, transfer: Transfer, geometry: Geometry) -> Self:
        """The same, for the unknowns of one discretisation."""
        bound = copy(self)
        bound._transfer, bound._geometry, bound._carried = transfer, geometry, {}
        return bound

    def joined(self, geometry: Geometry, seams: Seams | None) -> Self:
        """DOLFINx integrates on the user's meshes as they are."""
        if seams is not None:
            raise C1FreeError(
                "periodic is not available with companion fields, with measures on other meshes, "
                "or with a dS term that couples two cells. Mesh whole periods, or use symmetry."
            )
        return self

    def parted(self) -> list[Integral]:
        """It has no regions."""
        return []

    def conjugates(self, functions: Collection[fem.Function]) -> bool:
        """Whether one of these Functions is inside conj, abs or the like."""
        nodes = (node for block in self._given for node in extract_type(block.form, _NOT_ANALYTIC))
        return any(f in functions for node in nodes for f in extract_coefficients(node))

    def at_zero(self, functions: Collection[fem.Function]) -> list[Integral]:
        """What is left of a load where some Functions are zero. Collective."""
        left = [block._replace(form=without(block.form, functions)) for block in self._given]
        left = [block for block in left if not block.form.empty()]
        return [CompiledIntegrals(left, self._fields, self._compiler)] if left else []

    def assembled(self) -> Any:
        """This rank's share, on the owned and ghost unknowns. Collective.

        A matrix comes with its `Magnitudes`: its blocks' sizes, as the moduli of foundations.
        """
        return self._matrix() if len(self.slots) == 2 else self._load()

    def _load(self) -> Array:
        parts = []
        for block, form in self._blocks:
            values = form.assembled()
            parts.append(block.sign * (self._nodal(block.test, np.flatnonzero(values)).T @ values))
        return np.sum(parts, axis=0)

    def _matrix(self) -> tuple[Sparse, Magnitudes]:
        for block, form in self._blocks:
            S = form.assembled()
            if self._carried.get(form, (None,))[0] is not S:
                raise_together(self._comm, None if np.isfinite(S.data).all() else _NOT_FINITE)
                left = self._nodal(block.test, np.flatnonzero(np.diff(S.indptr)))
                right = self._nodal(block.trial, S.indices)
                self._carried[form] = S, csr_array(left.T @ (S @ right)), self._energies(block, S)
        _, matrices, energies = zip(*self._carried.values(), strict=True)
        geometry, totals = self._geometry, self._comm.allreduce(sum(energies))
        totals *= factorial(geometry.dim) / self._comm.allreduce(geometry.volumes.sum())
        magnitudes = {
            (int(i), int(j)): np.outer([totals[i, j], 0, 0, 0, 0], np.ones(geometry.count))
            for i, j in np.argwhere(totals)
        }
        return Sparse(sum(matrices[1:], matrices[0])), magnitudes

    def _nodal(self, block: Any, entries: np.ndarray) -> csr_array:
        """T for a block, which must give these entries. Collective."""
        matrix, unreached = self._transfer.nodal_map(block)
        raise_together(self._comm, _UNREACHED if unreached[entries].any() else None)
        return matrix

    def _energies(self, block: Block, S: csr_array) -> Array:
        """For each pair of components, the size of uᵀS v on smooth functions of unit size.

        The entries of S would not tell it: they exceed it by a power of the number of cells.
        """
        offsets = self._fields.offsets
        energies = np.zeros((offsets[-1],) * 2)
        for i, j in product(*(range(*offsets[b : b + 2]) for b in block[1:3])):  # type: ignore[operator]
            u, v = self._probe(i, S.shape[0]), self._probe(j, S.shape[1])
            energies[i, j] = np.sqrt((abs(u) @ abs(S @ v)) * (abs(S.T @ u) @ abs(v)))
        return energies

    def _probe(self, k: int, size: int) -> Array:
        """The entries of a long wave in one component, with a mean square of 1. Collective."""
        if k not in self._probes:
            field = self._fields.of_component[k]
            wave = _wave(field)[k - field.components.start :: len(field.components)]
            squares, count = self._comm.allreduce(np.array([wave @ wave, len(wave)]))
            self._probes[k] = np.zeros(size)
            self._probes[k][self._fields.entries(k)] = wave / np.sqrt(squares / count)
        return self._probes[k]


_NOT_FINITE = (
    "A coefficient of the bilinear form is NaN or infinite, in a term that DOLFINx assembles. "
    "Check its Functions and Constants, and that the material values are possible."
)
_UNREACHED = (
    "A dS term that DOLFINx assembles reaches a C¹ field with hinges or creases in a cell of "
    "another rank. Integrate it over ds of that field's own mesh, or run on one rank."
)


def _wave(field: Field) -> Array:
    """A smooth function with no vanishing derivative, divergence or curl. Collective."""
    function, (low, high) = fem.Function(field.space, dtype=np.float64), bounds(field.space.mesh)
    # The same numbers on all ranks.
    waves = np.random.default_rng(0).uniform(1, 2, (int(np.prod(field.shape)), 3))
    if field.real or field.space.ufl_element().is_symmetric:
        function.x.array[:] = 1
    else:
        function.interpolate(lambda x: np.cos(waves @ (x - low[:, None]) / (high - low).max()))
    return function.x.array.copy()


def _components(block: Block, number: int, fields: Fields) -> set[int]:
    """Those of the test (0) or the trial (1) function that an integral may hold."""
    own, argument = (block.test, block.trial)[number], block.form.arguments()[number]
    sizes = {f.components: int(np.prod(f.shape)) for f in fields if f.block == own}
    of_entry = [k for ks, size in sizes.items() for k in np.resize(ks, size).tolist()]
    found = set()
    for node in unique_pre_traversal(block.form.integrals()[0].integrand()):
        if any(operand is argument for operand in node.ufl_operands):
            index = node.ufl_operands[-1][0] if isinstance(node, ufl.classes.Indexed) else None
            if len(argument.ufl_shape) > 1 or not isinstance(index, ufl.classes.FixedIndex):
                return set(of_entry)
            found.add(of_entry[int(index)])
    return found or set(of_entry)


def _refuse_bending(block: Block, fields: Fields) -> None:
    """A C¹ field's stiffness sets the penalties, and would lose digits in nodal values."""
    (integral,) = block.form.integrals()
    bent = {
        use.terminal.number()
        for use in uses(integral.integrand())
        if use.order > 1 and isinstance(use.terminal, ufl.Argument)
        if use.terminal.ufl_function_space().mesh is fields.mesh
    }
    if len(bent) == 2 and integral.ufl_domain() != fields.mesh.ufl_domain():
        raise C1FreeError(
            "The form integrates the stiffness of a C¹ field over another mesh. Give that term "
            "the field's own mesh as domain, as in ufl.dx(domain=submesh)."
        )
