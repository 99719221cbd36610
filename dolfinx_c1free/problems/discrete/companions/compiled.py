"""One block of a form, compiled and assembled by DOLFINx on the user's spaces."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import MeshTags
from scipy.sparse import csr_array
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError, do_comparison_check
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_c1free import compat
from dolfinx_c1free.assembly.dirac import WeightedPoints
from dolfinx_c1free.assembly.measures import MEASURES
from dolfinx_c1free.errors import C1FreeError, failing_together, raise_together, warn
from dolfinx_c1free.parallel.scalars import any_complex
from dolfinx_c1free.problems.discrete.companions.conjugation import sesquilinear
from dolfinx_c1free.problems.discrete.companions.splitting import Use, uses
from dolfinx_c1free.topology.submeshes import check_coincident, related_entities

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}
_FAILURE = "DOLFINx cannot assemble a term with a companion field, or over another mesh"


class Compiler(NamedTuple):
    """The user's arguments for `fem.form`."""

    entity_maps: Sequence[Any] = ()
    form_compiler_options: Mapping[str, Any] = {}
    jit_options: Mapping[str, Any] = {}


class CompiledForm:
    """A form in one test function, and perhaps one trial function. Collective.

    It is compiled when first needed: for real numbers, unless its values are complex at present.
    `meshes` are that of its measure, and then those of its functions.
    """

    def __init__(self, form: ufl.Form, compiler: Compiler, comm: MPI.Comm) -> None:
        self.form, self._compiler, self._comm = form, compiler, comm
        self._given = [*form.coefficients(), *form.constants()]
        if not all(isinstance(given, fem.Function | fem.Constant) for given in self._given):
            raise C1FreeError("The form has a coefficient that is no fem.Function or fem.Constant.")
        others = [own for i in form.integrals() for own in _foreign(i, compiler.entity_maps, comm)]
        self.meshes = [own.ufl_cargo() for own in dict.fromkeys([form.ufl_domains()[0], *others])]
        self._literal = bool(
            ufl.algorithms.extract_type(form, (ufl.classes.ComplexValue, ufl.classes.Imag))
        )
        self._compiled: dict[type, tuple[Any, dict]] = {}
        self._seen: list[np.ndarray] | None = None
        self._assembled: Any = None

    def assembled(self) -> Any:
        """This rank's share of the matrix or vector, on owned and ghost entries.

        It is a new object only if coefficients or coordinates have changed.
        """
        state = [*map(_values, self._given), *(mesh.geometry.x for mesh in self.meshes)]
        same = self._seen is not None and all(map(np.array_equal, state, self._seen))
        if self._comm.allreduce(same, op=MPI.LAND):
            return self._assembled
        for other in self.meshes[1:]:
            check_coincident(self._compiler.entity_maps, self.meshes[0], other)
        is_complex = self._literal or any_complex(self._comm, *state)
        dtype = np.complex128 if is_complex else np.float64
        if dtype not in self._compiled:
            self._compiled[dtype] = self._compile(dtype)
        compiled, copies = self._compiled[dtype]
        for given, copy in copies.items():
            _values(copy)[...] = _values(given) if is_complex else _values(given).real
        if compiled.rank == 1:
            self._assembled = fem.assemble_vector(compiled).array.copy()
        else:
            self._assembled = csr_array(fem.assemble_matrix(compiled).to_scipy()).copy()
            self._assembled.eliminate_zeros()
        self._seen = [np.array(array) for array in state]
        return self._assembled

    def _compile(self, dtype: type) -> tuple[Any, dict]:
        """The form, and the copies that stand in it for coefficients of the other type.

        Constants are all copied, since FFCx takes the wrong tables if one is of another mesh.
        """
        copies = {
            given: fem.Function(given.function_space, dtype=dtype)
            if isinstance(given, fem.Function)
            else fem.Constant(self.form.ufl_domains()[0], np.zeros(given.ufl_shape, dtype))
            for given in self._given
            if _values(given).dtype != dtype or isinstance(given, fem.Constant)
        }
        form, (maps, *options) = ufl.replace(self.form, copies), self._compiler
        # Only one rank compiles, and DOLFINx would not tell the others of these errors.
        try:
            if dtype is np.complex128:
                form = do_comparison_check(sesquilinear(form)[0])
            else:
                form = remove_complex_nodes(form)
            check_form_arity(form, form.arguments(), dtype is np.complex128)
        except ArityMismatch as error:
            raise C1FreeError(
                f"A term is not linear in its test and trial functions: {error}"
            ) from None
        except ComplexComparisonError:
            raise C1FreeError("A complex term compares values. Take their ufl.real.") from None
        if len(form.arguments()) == 2:
            form = ufl.replace(form, {own: _unblocked(own) for own in form.arguments()})
        with failing_together(self._comm, _FAILURE):
            compiled = fem.form(form, dtype, *map(dict, options), entity_maps=list(maps) or None)
        return compiled, copies


def _unblocked(argument: ufl.Argument) -> ufl.Argument:
    """The same with its entries numbered singly, and its ghosts as this rank's own. Collective.

    DOLFINx's own matrices cannot join spaces of different block sizes, as a vector and a scalar.
    """
    space = argument.ufl_function_space()
    given, nodes = space.dofmap, space.dofmap.index_map
    cells = given.bs * given.list[:, :, None] + np.arange(given.bs, dtype=np.int32)
    listed = cells.reshape(len(cells), given.bs * cells.shape[1])
    size = given.bs * (nodes.size_local + nodes.num_ghosts)
    space = compat.with_dofmap(space, compat.create_index_map(space.mesh.comm, size), listed, 1)
    return ufl.Argument(space, argument.number(), argument.part())


def _values(given: Any) -> np.ndarray:
    return given.x.array if isinstance(given, fem.Function) else given.value


def _foreign(integral: ufl.Integral, maps: Sequence[Any], comm: MPI.Comm) -> list[ufl.Mesh]:
    """The meshes besides the measure's. Refuses what DOLFINx would get wrong without a word."""
    domain, kind = integral.ufl_domain(), integral.integral_type()
    if isinstance(integral.subdomain_data(), WeightedPoints):
        raise C1FreeError("dirac does not act on a companion field. Use ufl.dP at a vertex.")
    mesh, foreign = compat.compiled(domain.ufl_cargo()), dict[Any, list[Use]]()
    for use in uses(integral.integrand()):
        if not isinstance(use.terminal, ufl.Constant):
            for other in ufl.domain.extract_domains(use.terminal):
                foreign.setdefault(other, []).append(use)
    foreign.pop(domain, None)
    if not foreign and integral.subdomain_id() == "everywhere":
        return []
    name, dim = MEASURES.get(kind, kind), mesh.topology.dim
    with failing_together(comm, f"The entities of {name} cannot be found"):
        entities = _entities(integral, mesh)
    if not comm.allreduce(len(entities)) and integral.subdomain_id() != "everywhere":
        warn(f"{name}({integral.subdomain_id()}) covers nothing, so its integral is zero.")
    for own in (domains := sorted(foreign, key=ufl.Mesh.ufl_id)):
        other, found = own.ufl_cargo(), foreign[own]
        related, lower = related_entities(maps, mesh, other), dim - other.topology.dim
        if abs(lower) > 1 and kind != "ridge":
            raise C1FreeError(
                f"A term over {name} joins a line to a solid, which DOLFINx cannot assemble. Put a "
                "plate or shell on the solid's faces, with the beam as a term on its edges."
            )
        if lower not in (0, _CODIMENSIONS.get(kind, 0)):
            raise C1FreeError(
                f"A term over {name} joins meshes of dimensions {dim} and {dim - lower}. Integrate "
                "it over the facets of the parent, with ufl.ds or ufl.dS on that mesh and a tag."
            )
        if lower and not all(_is_plain(use) for use in found):
            raise C1FreeError(
                f"A term over the parent's {name} has a derivative, a mapped element or the "
                "geometry of a submesh of facets, which DOLFINx cannot evaluate there. Use the "
                "parent's normal and coordinates, and integrate the rest over the submesh's own dx."
            )
        if lower:
            links = mesh.topology.connectivity(dim, dim - lower)
            covered = related[links.array[links.offsets[entities[..., 0]] + entities[..., 1]]] >= 0
        else:
            covered = related[entities[..., 0]] >= 0
        sides = {int(use.side == "-") for use in found}
        raise_together(
            comm,
            None
            if covered[:, sorted(sides)].all()
            else f"A term over {name} reaches beyond the submesh of one of its functions. Give the "
            "measure a tag that covers only that submesh, and make the submesh of ghost entities "
            'too. At its boundary, list the facets in subdomain_data so that "+" is always the '
            "same side: as [(tag, [cell+, facet+, cell-, facet-, ...])].",
        )
    return domains


def _is_plain(use: Use) -> bool:
    """Whether it is the value of a function, in an element that needs no Jacobian."""
    function = isinstance(use.terminal, ufl.classes.FormArgument) and not use.order
    return function and use.terminal.ufl_element().pullback.is_identity


def _entities(integral: ufl.Integral, mesh: Any) -> np.ndarray:
    """What an integral covers on this rank: for each side, a cell and any local entity of it."""
    kind, data, tags = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
    topology, tags = mesh.topology, tags if isinstance(tags, tuple) else (tags,)
    dim, typed = topology.dim, getattr(fem.IntegralType, kind)
    own = dim - _CODIMENSIONS.get(kind, dim)
    topology.create_connectivity(own, dim)
    topology.create_connectivity(dim, own)
    if tags == ("everywhere",):
        chosen = np.arange(topology.index_map(own).size_local, dtype=np.int32)
        chosen = cpp.mesh.exterior_facet_indices(topology) if kind == "exterior_facet" else chosen
        found = [cpp.fem.compute_integration_domains(typed, topology, chosen)]
    elif isinstance(data, MeshTags) and not (data.dim == own and compat.tags_are_of(mesh, data)):
        raise C1FreeError("A measure has the tags of another mesh, or of another dimension.")
    else:
        pairs = fem.forms.get_integration_domains(typed, data, list(tags))
        found = [entities for tag, entities in pairs if tag in tags]
    flat = np.concatenate([[], *found], axis=None).astype(np.int32)
    return flat.reshape(-1, 1 + (kind == "interior_facet"), 1 + (kind != "cell"))
