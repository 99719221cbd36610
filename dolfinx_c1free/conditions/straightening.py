"""Moving vertices so that supports are exactly straight and square, where rounding spoils that.

The slightest kink stops a plate from turning. So does the slightest error in a right angle with a
guided edge, where two conditions should say the same. Plates and solids are treated alike:

1. Supported facets that meet straight on, but for rounding, are joined into flat pieces.
2. Pieces that meet squarely, but for rounding, are tied to each other.
3. The Gauss-Newton method finds the least shifts of the vertices that make all of this exact.
4. If they are larger than rounding explains, some joins or ties are given up, and it starts again.

Only the solver's `Geometry` moves. The user's mesh stays as it is.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_array, vstack

from dolfinx_c1free.conditions.kinks import ROUNDED_TURN, Junctions, warn_of_kinks
from dolfinx_c1free.conditions.periodic import Periodicity
from dolfinx_c1free.conditions.support import Support, on_cells
from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.geometry.boundary import CORNER_ANGLE
from dolfinx_c1free.geometry.cells import Geometry
from dolfinx_c1free.geometry.rounding import EPS, ROUNDING
from dolfinx_c1free.geometry.simplex import Array
from dolfinx_c1free.linalg import scalars
from dolfinx_c1free.linalg.direct import DirectSolver
from dolfinx_c1free.parallel.collective import least
from dolfinx_c1free.parallel.sharing import keyed_minimum, keyed_reduction
from dolfinx_c1free.spaces.nodes import Nodes, numbered

Mask = npt.NDArray[np.bool_]

# An angle that the solver cannot tell from zero: a few hundred units of round-off.
_EXACT = 1e-13
# Choices that keep a cell's shape: the largest shift relative to its height, to undo a file's
# rounding, and to undo that of floating-point numbers in the smallest cells that they can describe.
_OF_HEIGHT, _OF_TINY_HEIGHT = 0.05, 0.4
# Relative to the plate's width: the largest shift, and the one from which to warn. A deflection
# grows as the fourth power of the width, so these change it by about 1% and 0.1%.
_OF_WIDTH, _FELT = 3e-3, 2e-4
# Levenberg's damping. It is far above round-off, and far below (π / n)², the least eigenvalue that
# a line of n = 10⁴ edges has. Gauss-Newton usually needs two or three of its steps.
_DAMPING, _STEPS = 1e-10, 8


def straightened(
    geometry: Geometry,
    periodicity: Periodicity,
    vertices: Nodes,
    supports: Sequence[Sequence[Support]],
    hinges: Sequence[Sequence[Support]],
    argyris: bool,
) -> Geometry:
    """The geometry to solve on, with straight supports and like periodic faces. Collective.

    Args:
        geometry: As the mesh has it.
        periodicity: Its periodic faces.
        vertices: Its vertices, with periodic images made one, so that they move alike.
        supports: For each C¹ component, those placed on it.
        hinges: Likewise.
        argyris: Whether the elements are Argyris's.
    """
    geometry = geometry.moved(periodicity.corrections())
    if geometry.dim == 1 or not supports:
        return geometry
    if geometry.dim == 2:
        _refuse_pinched(geometry)
    named = hinged = on_cells(geometry, chain(*hinges))
    guided, simple = np.zeros((2, *named.shape), dtype=bool)
    for own in supports:
        value = on_cells(geometry, (s for s in own if s.holds_value))
        slope = on_cells(geometry, (s for s in own if s.holds_slope))
        named = named | value | slope
        guided |= slope & ~value
        simple |= value & ~slope
    # Clamped faces cannot turn in any case, and their nearly dependent rows are left unenforced.
    if geometry.dim == 3 and not _anywhere(geometry.comm, guided | simple):
        return geometry

    junctions = Junctions(geometry, vertices, named)
    parallel, square = _candidates(junctions, guided[junctions.cells, junctions.facets])
    if _is_inexact(junctions, parallel, square):
        found, askew = _Straightening(junctions).shifts(parallel, square)
        # On other plates an inexact right angle holds only a second derivative at the vertex.
        if askew and (argyris or any(hinges) or geometry.dim == 3):
            warn(
                f"Supports or hinges near {askew} meet straight on or at a right angle, but for "
                "rounding that the cells there are too small to undo. That may stop the solution "
                "from turning. Give the coordinates to more digits, near the origin, or grade less "
                "deeply."
            )
        shifts = np.zeros_like(geometry.shifts)
        shifts[geometry.cell_vertices] = vertices.mean(junctions.vertices, found)[vertices.of_cells]
        geometry = geometry.moved(shifts)
        junctions = Junctions(geometry, vertices, named)
    unsaid = ~on_cells(geometry, (s for s in chain(*supports) if s.curved is not None))
    kinds = {"simply_supported": simple & unsaid, "guided": guided & unsaid, "hinge": hinged}
    warn_of_kinks(junctions, kinds)
    return geometry


def _refuse_pinched(geometry: Geometry) -> None:
    cells, facets = np.nonzero(geometry.exterior)
    ends = geometry.cell_vertices[cells[:, None], geometry.simplex.facets[facets]]
    edges = Nodes(geometry.comm, geometry.vertex_map, geometry.cell_vertices).total(ends)
    if place := least(geometry.comm, geometry.x[edges > 2].tolist()):
        raise C1FreeError(
            f"The plate is pinched at {geometry.describe(np.array(place))}: "
            "parts of it meet at that single vertex, which can carry no moment. "
            "Join them along an edge, or give each part a node of its own."
        )


def _candidates(junctions: Junctions, guided: Mask) -> tuple[Mask, Mask]:
    """The pairs of straight facets that may be meant as parallel, and as square."""
    first = junctions.first
    straight = junctions.straight[first] & junctions.second(junctions.straight)
    parallel = straight & junctions.opposed & (junctions.turns < CORNER_ANGLE)
    square = straight & (guided[first] | junctions.second(guided))
    return parallel, square & (np.abs(junctions.cosines) <= 2 * ROUNDED_TURN)


def _is_inexact(junctions: Junctions, parallel: Mask, square: Mask) -> bool:
    errors = parallel * junctions.turns + square * np.abs(junctions.cosines)
    return _anywhere(junctions.geometry.comm, errors > _EXACT)


def _anywhere(comm: MPI.Comm, flags: Mask) -> bool:
    return comm.allreduce(flags.any(), op=MPI.LOR)


def _width(geometry: Geometry) -> float:
    """Twice the area over the perimeter, which is a strip's width. Likewise a slab's thickness."""
    cells, facets = np.nonzero(geometry.exterior)
    heights = geometry.straight_facets(cells)[1][np.arange(len(cells)), facets]
    sums = [geometry.volumes.sum() / geometry.dim, (geometry.volumes[cells] / heights).sum()]
    volume, surface = geometry.comm.allreduce(np.array(sums))
    return 2 * volume / surface if surface else geometry.size


class _Straightening:
    """The search for the shifts. All methods are collective.

    Attributes:
        tolerance: How far a file's rounding may have moved a vertex.
        round_off: How far floating-point numbers alone may have moved each vertex of each facet.
        allowed: How far each of those may be shifted. The shape is (facets, dim).
        normals, areas: Of the facets. A curved one counts as its chord.
        lengths: Of the junctions' edges.
    """

    def __init__(self, junctions: Junctions) -> None:
        geometry, nodes = junctions.geometry, junctions.nodes
        self.junctions, self.comm, self.dim = junctions, geometry.comm, geometry.dim
        self.width = _width(geometry)
        reach = self.comm.allreduce(np.abs(geometry.x).max(initial=0), op=MPI.MAX)
        self.tolerance = min(ROUNDING * geometry.size, _OF_WIDTH * self.width) + 8 * EPS * reach

        own = np.arange(len(junctions.cells)), junctions.facets
        normals, heights = geometry.straight_facets(junctions.cells)
        self.normals, self.areas = normals[own], geometry.volumes[junctions.cells] / heights[own]
        self.lengths = np.linalg.norm(junctions.edges, axis=2)
        longest = self.lengths.max(axis=1, keepdims=True)
        self.round_off = 4 * EPS * (np.abs(junctions.x).max(axis=2) + 2 * longest)

        # The least height of all the cells round each vertex.
        cells, corners = np.nonzero(nodes.total(junctions.vertices)[nodes.of_cells])
        around, least_heights = nodes.of_cells[cells, corners], np.zeros(nodes.count)
        heights = geometry.straight_facets(cells)[1].min(axis=1)
        least_heights[around] = keyed_minimum(self.comm, nodes.ids[around], heights)
        allowed = np.maximum(
            np.minimum(self.tolerance, _OF_HEIGHT * least_heights[junctions.vertices]),
            np.minimum(self.round_off, _OF_TINY_HEIGHT * least_heights[junctions.vertices]),
        )
        allowed = keyed_minimum(self.comm, junctions.keys.ravel(), allowed.ravel())
        self.allowed = allowed.reshape(-1, self.dim)

    def shifts(self, parallel: Mask, square: Mask) -> tuple[Array, str | None]:
        """Those of each facet's vertices, and a place where the cells are too small for them.

        Args:
            parallel: The pairs of facets to put in one plane or line, if rounding kinked them.
            square: Likewise, those to put at a right angle.
        """
        junctions, first, askew = self.junctions, self.junctions.first, None
        rounded, kinks = self._kinks()
        parallel = parallel & rounded
        # A piece that crosses a periodic face goes on elsewhere, so each part is judged by itself.
        x = junctions.x.reshape(-1, 3)
        adjacent = (x[junctions.rows] == junctions.others(x)).all(axis=1)
        was_thick = np.zeros(len(junctions.ids), dtype=bool)
        while _is_inexact(junctions, parallel, square):
            pieces = junctions.connected(parallel & adjacent)
            thickness, convex = self._shape(pieces, parallel & (kinks > 0))
            # Rounding bends both ways. So a convex part of a thick piece is a curve, however thin.
            was_thick |= (thick := thickness > self.tolerance)
            curves = was_thick & convex
            bad = thick | curves
            if not _anywhere(self.comm, bad):
                pieces = junctions.connected(parallel)
                shifts, bad = self._solve(pieces, square)
                if not _anywhere(self.comm, bad):
                    self._warn_if_felt(shifts)
                    return shifts, askew
                askew = askew or junctions.place(self.dim * np.flatnonzero(bad))
                bad = keyed_reduction(self.comm, pieces, bad, np.logical_or)
                if _anywhere(self.comm, untied := square & (bad[first] | junctions.second(bad))):
                    square = square & ~untied
                    continue
            # Cut a curve at every kink, and other pieces at their largest, which may be corners.
            sizes = kinks * (parallel & bad[first])
            largest = keyed_reduction(self.comm, pieces[first], sizes, np.maximum)
            if not _anywhere(self.comm, cut := sizes > np.where(curves[first], 0, largest / 2)):
                break
            parallel &= ~cut
        return np.zeros((len(junctions.ids), self.dim, self.dim)), askew

    def _kinks(self) -> tuple[Mask, Array]:
        """For each pair, whether rounding explains its turn, and the part that round-off does not.

        A vertex that is δ off its line turns facets of the widths a and b by δ (1 / a + 1 / b).
        """
        junctions, turns, round_off = self.junctions, self.junctions.turns, self.round_off.ravel()
        inverse_widths = self.lengths.max(axis=1) ** (self.dim - 2) / self.areas
        levers = inverse_widths[junctions.first] + junctions.second(inverse_widths)
        noise = levers * np.maximum(round_off[junctions.rows], junctions.others(round_off))
        rounded = turns <= np.maximum(noise, np.minimum(levers * self.tolerance, ROUNDED_TURN))
        # With the size EPS, a kink from round-off is cut last. An exact joint is never cut.
        return rounded, np.maximum(turns - noise, EPS) * (turns > _EXACT)

    def _normals(self, pieces: npt.NDArray) -> Array:
        """For each facet, its piece's mean normal: the dominant eigenvector of Σ area · n nᵀ."""
        moments = np.einsum("f,fi,fj->fij", self.areas, self.normals, self.normals)
        return np.linalg.eigh(keyed_reduction(self.comm, pieces, moments, np.add))[1][..., -1]

    def _shape(self, pieces: npt.NDArray, kinked: Mask) -> tuple[Array, Mask]:
        """For each facet, its piece's thickness along its mean normal, and whether it is convex.

        A convex piece has three or more `kinked` joints, which all bend towards its centroid.
        """
        junctions, comm, x = self.junctions, self.comm, self.junctions.x
        x = (x - keyed_minimum(comm, pieces, x[:, 0])[:, None]) @ junctions.geometry.axes
        heights = np.einsum("fvi,fi->fv", x, self._normals(pieces))
        extremes = np.column_stack([heights.max(axis=1), -heights.min(axis=1)])
        thickness = keyed_reduction(comm, pieces, extremes, np.maximum).sum(axis=1)

        sums = keyed_reduction(comm, pieces, np.c_[x.mean(axis=1), np.ones(len(x))], np.add)
        inward = ((sums[:, :-1] / sums[:, -1:])[:, None] - x).reshape(-1, self.dim)
        towards = (inward[junctions.rows] * junctions.bends).sum(axis=1) > 0
        counts = [np.bincount(junctions.first, kinked & way, len(x)) for way in (towards, ~towards)]
        inwards, outwards = keyed_reduction(comm, pieces, np.transpose(counts), np.add).T
        # Each joint is two ordered pairs.
        return thickness, (inwards >= 2 * 3) & (outwards == 0)

    def _solve(self, pieces: npt.NDArray, square: Mask) -> tuple[Array, Mask]:
        """Shifts of facets' vertices, and which facets move too far or miss the equations.

        The unknowns are a shift s for each vertex and a unit normal n for each piece. They solve

            n · (x_b + s_b − x_a − s_a) = 0    along the edges from a to b of the piece's facets,
            n · n' = 0                         for pieces that are square to each other.

        Each step is the least that solves the linearised equations, with s in units of its allowed
        size, and n in units of the angle by which rounding may have turned the piece. No
        coordinate enters but by differences along edges, so the smallest cells are as exact as any.
        """
        junctions, first, dim = self.junctions, self.junctions.first, self.dim
        normals = self._normals(pieces)
        extents = keyed_reduction(self.comm, pieces, self.areas, np.add) ** (1 / (dim - 1))
        allowed_turn = np.minimum(self.tolerance / extents, ROUNDED_TURN)
        cosines = (normals[first] * junctions.second(normals)).sum(axis=1)
        square = square & (np.abs(cosines) <= allowed_turn[first] + junctions.second(allowed_turn))
        one, other_turn = first[square], junctions.second(allowed_turn)[square]

        # Even keys are vertices, and odd keys are pieces. Each has dim unknowns.
        unknowns = numbered(self.comm, np.column_stack([2 * junctions.keys, 2 * pieces + 1]))
        ids = unknowns.ids[unknowns.of_cells]
        on_edges = np.stack(np.broadcast_arrays(ids[:, :1], ids[:, 1:-1], ids[:, -1:]), axis=2)
        on_ties = np.column_stack([ids[one, -1], junctions.second(ids[:, -1])[square]])
        shifts = np.zeros((len(ids), dim, dim))
        for step in range(_STEPS + 1):
            edges = junctions.edges + (shifts[:, 1:] - shifts[:, :1])
            others = junctions.second(normals)[square]
            gaps, cosines = np.einsum("fei,fi->fe", edges, normals), (normals[one] * others).sum(1)
            errors = (np.abs(gaps) / self.lengths).max(axis=1)
            np.maximum.at(errors, one, np.abs(cosines))
            if step == _STEPS or not _anywhere(self.comm, errors > _EXACT / 20):
                break
            # The derivatives by (s_a, s_b, n) and by (n, n'), in the order of their nodes.
            by_shifts = self.allowed[..., None] * normals[:, None]
            by_edges = -by_shifts[:, :1], by_shifts[:, 1:], allowed_turn[:, None, None] * edges
            by_ties = allowed_turn[one, None] * others, other_turn[:, None] * normals[one]
            equations = [
                (on_edges, np.stack(np.broadcast_arrays(*by_edges), axis=2), gaps),
                (on_ties, np.stack(by_ties, axis=1), cosines),
            ]
            change = _least_step(unknowns, equations, dim)[unknowns.of_cells]
            shifts += self.allowed[..., None] * change[:, :-1]
            normals += allowed_turn[:, None] * change[:, -1]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        too_far = (np.linalg.norm(shifts, axis=2) > self.allowed).any(axis=1)
        return shifts, too_far | ~(errors <= _EXACT)

    def _warn_if_felt(self, shifts: Array) -> None:
        sizes = np.linalg.norm(shifts, axis=2).ravel()
        largest = self.comm.allreduce(sizes.max(initial=0), op=MPI.MAX)
        if largest > _FELT * self.width:
            place = self.junctions.place(np.flatnonzero(sizes == largest))
            warn(
                f"The supports are straight or square but for {largest:.2g} at {place}, which was "
                "put down to rounding and straightened. Beside the mesh's width that is enough to "
                "change the result. Give the coordinates to more digits."
            )


def _least_step(unknowns: Nodes, equations: Sequence[tuple[Array, ...]], dim: int) -> Array:
    """The least z with G z + r = 0, from (GᵀG + damping · I) z = −Gᵀr. Collective.

    Args:
        unknowns: Nodes with `dim` entries of z each.
        equations: Groups of this rank's rows. Each has the global nodes of its rows, shape
            (..., nodes), their entries of G, shape (..., nodes, dim), and r, shape (...).
        dim: The entries at a node.

    Returns:
        z at the owned and ghost nodes.
    """
    comm, owned = unknowns.comm, unknowns.index_map.size_local
    blocks, residuals = [], []
    for nodes, entries, r in equations:
        width = nodes.shape[-1] * dim
        columns = (dim * nodes[..., None] + np.arange(dim)).ravel()
        sizes = np.linalg.norm(entries.reshape(-1, width), axis=1)
        rows, shape = (
            np.arange(r.size).repeat(width),
            (r.size, dim * unknowns.index_map.size_global),
        )
        blocks.append(csr_array((entries.ravel() / sizes[rows], (rows, columns)), shape))
        residuals.append(r.ravel() / sizes)
    local = vstack(blocks, format="csr")
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    with ExitStack() as stack:
        G = PETSc.Mat().createAIJ(((local.shape[0], None), (dim * owned, None)), csr=csr, comm=comm)
        normal, (load, r) = G.transposeMatMult(G), G.createVecs()
        solver = DirectSolver(comm, "c1free_straightening_", symmetric=False)
        for made in G, normal, load, r, solver:
            stack.callback(made.destroy)
        r.array_w[:] = -np.concatenate(residuals)
        G.multTranspose(r, load)
        normal.shift(_DAMPING)
        solver.factorise(normal, definite=False)
        z = solver.solve(scalars.read(load), transpose=False)
    return unknowns.total(np.arange(owned), z.reshape(-1, dim))
