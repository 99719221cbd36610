"""Pictures of a solution, with Matplotlib from the extra ``[plot]``."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral, Real
from operator import length_hint
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_c1free.errors import C1FreeError, failing_together
from dolfinx_c1free.expressions.scalars import holds_complex
from dolfinx_c1free.geometry.plane import bounds, is_surface
from dolfinx_c1free.plate.parameters import Limits
from dolfinx_c1free.plate.plane import mesh_of
from dolfinx_c1free.plot.drawing import Style, draw_field, draw_line
from dolfinx_c1free.plot.marks import Marks, find_marks
from dolfinx_c1free.plot.overlays import draw_extremes, draw_marks, line_styles
from dolfinx_c1free.plot.paths import draw_path
from dolfinx_c1free.plot.picture import Picture, sample, sample_surface
from dolfinx_c1free.results import extreme
from dolfinx_c1free.results.sampling import is_complex_valued, mesh_of_scalar, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["field", "path", "surface"]

# Choices. More contours than this run together, and at this resolution a picture takes over 1 GB.
_MAX_CONTOURS, _MAX_DPI = 1000, 2400
# By default the greatest displacement is drawn as about this share of the mesh's size. A choice.
_DEFORMATION = 0.04


def field(
    expression: Expr,
    filename: str | PathLike | None = None,
    *,
    bcs: Sequence[Any] = (),
    point_loads: Sequence[tuple[npt.ArrayLike, Any]] | None = None,
    beams: Sequence[Any] = (),
    deflection: fem.Function | None = None,
    deformed: Expr | None = None,
    magnify: float | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    label: str | None = None,
    unit: str | None = None,
    length_unit: str | None = None,
    mesh: bool = True,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    clip: float = 0.0,
    contours: int | Sequence[float] | None = None,
    extremes: bool = True,
    window: tuple[float, ...] | None = None,
    dpi: float = 150,
) -> "Figure | None":
    """Draw a scalar over a plate, on a shell in space, or along a beam. Collective.

    Cells are subdivided to the picture's resolution, and jumps between them are kept. Data of
    both signs get a diverging colour map centred on zero. Where they are not finite, the plate
    is left blank. Within a figure, pictures with the same `label` share a colour map. It needs no
    screen.

    Args:
        expression: A Function or a scalar UFL expression, such as ``material.moments(w)[0, 0]``.
            Of a complex one the real part is drawn, and labelled so. For the others pass
            ``abs(w)`` or ``ufl.imag(w)``.
        filename: Where to save the figure, in the format of its suffix. Folders are created.
            Without it or `ax`, the figure is one that ``matplotlib.pyplot.show()`` displays.
        bcs: Supports to draw, as given to the problem. An obstacle shows as the nodes at
            which `deflection` touches it.
        point_loads: Pairs of a point and a force, as given to the problem.
        beams: Stiffeners to draw: a ``ds`` or ``dS`` measure, or a ``where``, for each.
        deflection: The scalar Function that obstacles bound. By default `expression`, if it is one.
        deformed: A shell's displacement, to draw its mesh where that takes it.
        magnify: The factor on `deformed`. By default one that shows it well. The picture states it.
        ax: Axes to draw on, in place of a new figure. Only rank 0's are used. For a shell they
            must have ``projection="3d"``, and their ``view_init`` turns the picture.
        title: The heading.
        label: The name of the quantity, for the colour bar or a beam's upright axis.
        unit: Its unit, shown after the label. Values are not converted: scale the expression.
        length_unit: The unit of the mesh's coordinates, shown on the axes.
        mesh: Whether to draw the cells' edges. They are left out above 20,000 cells in view.
        cmap: A Matplotlib colour map, or its name.
        limits: The values at the two ends of the colour bar, or of a beam's upright axis.
        clip: The fraction of the area, such as 0.01, whose values of greatest size are left out
            of the colour range, so that a singular stress does not use up all the colours.
        contours: The values at which to draw labelled contours, or roughly how many. Up to 1000.
        extremes: Whether to mark the least and the greatest value in view, clipped or not.
            One that looks like zero is left out.
        window: ``(xmin, xmax, ymin, ymax)`` of a part to zoom in on; ``(xmin, xmax)`` on a beam.
        dpi: The resolution of the saved figure, up to 2400.

    Returns:
        The figure on rank 0, and ``None`` on the other ranks.

    Example:
        >>> bcs = [c1free.clamped()]
        >>> figure = c1free.plot.field(c1free.solve(a, L, bcs), "w.png", bcs=bcs, label="w")
    """
    domain = mesh_of_scalar(expression)
    comm, dim = domain.comm, domain.topology.dim
    if dim == 3:
        raise C1FreeError(
            "A solid cannot be drawn. Write it for ParaView with dolfinx_c1free.io.write, "
            "or sample a line or a plane with dolfinx_c1free.evaluate."
        )
    in_space = dim == 2 and (deformed is not None or is_surface(domain))
    with failing_together(comm, "Cannot plot with these options"):
        if in_space and (contours is not None or window is not None):
            raise C1FreeError("contours and window are for plates. Leave them out for a shell.")
        _check_output(comm, dpi)
        pattern = "(xmin, xmax)" if dim == 1 else "(xmin, xmax, ymin, ymax)"
        view = None if window is None else _intervals("window", window, pattern, dim)
        if dim == 1 and (contours is not None or beams):
            raise C1FreeError("contours and beams are for plates. Leave them out for a beam.")
        if deflection is not None and (
            not isinstance(deflection, fem.Function) or deflection.ufl_shape
        ):
            raise C1FreeError("deflection must be a scalar Function. Pass the solution.")
        if limits is not None:
            _intervals("limits", limits, "(low, high)", 1)
        if not 0 <= clip < 1:
            raise C1FreeError(f"clip is {clip}. Pass a fraction of the area, such as 0.01.")
        style = Style("", cmap, label or hash(expression), limits, clip, _levels(contours))
    marks = find_marks(
        domain, bcs, beams, point_loads, expression if deflection is None else deflection
    )
    expression, label = _real_part(expression, label)
    style = style._replace(label=_with_unit(label, unit))
    position, magnify = _deformed(domain, deformed, magnify)
    if in_space:
        picture = sample_surface(expression, position, domain, marks)
    else:
        picture = sample(expression, domain, marks, view)

    figure = None
    with failing_together(comm, f"Cannot draw {filename or 'the picture'}"):
        if picture is not None:
            if in_space:
                ax, scale = _in_space(ax, picture, style, line_styles(picture, mesh), filename)
                ax.set(**{f"{name}label": _with_unit(name, length_unit) for name in "xyz"})
                if deformed is not None:
                    note = f"displacements × {magnify:g}"
                    ax.text2D(0, 1, note, transform=ax.transAxes, va="top", fontsize="small")
            else:
                if ax is None:
                    extent = np.ptp(picture.view, axis=0) if dim == 2 else np.array([2.5, 1])
                    ax = _new_axes(extent, on_screen=filename is None)
                scale = (draw_line if dim == 1 else draw_field)(ax, picture, style)
            draw_marks(ax, picture, mesh)
            if not in_space:
                _frame(ax, picture, length_unit, zoomed=window is not None)
            if extremes:
                draw_extremes(ax, picture, scale)
            figure = _finish(ax, title, filename, dpi)
    return figure


def surface(
    expression: Expr,
    position: Expr,
    filename: str | PathLike | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    label: str | None = None,
    unit: str | None = None,
    cmap: Any = None,
    dpi: float = 150,
) -> "Figure | None":
    """Draw a scalar on a surface in space, such as a shell. Collective.

    `position` is a UFL vector of three components, such as ``shell.surface + 10 * u``. The rest is
    as for `field`, but `ax` must have ``projection="3d"``. Its ``view_init`` turns the picture.

    Example:
        >>> figure = c1free.plot.surface(x[0], ufl.as_vector([*x, x[0] * x[1]]), "saddle.png")
    """
    domain, figure = mesh_of_scalar(expression), None
    same = mesh_of(position, "position").ufl_domain() == domain.ufl_domain()
    if not same or position.ufl_shape != (3,) or domain.topology.dim != 2:
        raise C1FreeError(
            "position must be a vector of three components, on the same mesh of triangles as the "
            "expression. Pass shell.surface, or shell.surface + u."
        )
    expression, label = _real_part(expression, label)
    picture = sample_surface(expression, ufl.real(position), domain, Marks({}, {}))
    with failing_together(domain.comm, f"Cannot draw {filename or 'the picture'}"):
        _check_output(domain.comm, dpi)
        if picture is not None:
            ax, _ = _in_space(ax, picture, Style(_with_unit(label, unit), cmap), {}, filename)
            figure = _finish(ax, title, filename, dpi)
    return figure


def path(
    points: Sequence[Any],
    measures: npt.ArrayLike,
    filename: str | PathLike | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    label: str | None = None,
    parameter: str = "parameter",
    dpi: float = 150,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw a path, with its unstable parts dashed and its critical points marked. Collective.

    `points` lists what `continuation` has yielded, and `measures` has a number for each, such as a
    deflection. `label` and `parameter` name the axes. The rest is as for `field`.

    Example:
        >>> w, load = fem.Function(W), fem.Constant(msh, 0.0)
        >>> problem = c1free.NonlinearProblem(ufl.action(a, w) + (w - load) * v * ufl.dx, w)
        >>> path = c1free.continuation(problem, load, until=1, max_step=1)
        >>> points, sags = zip(*[(p, c1free.evaluate(w, [(1, 0)])) for p in path], strict=True)
        >>> figure = c1free.plot.path(points, sags, "path.png", label="w")
    """
    figure = None
    with failing_together(comm, f"Cannot draw {filename or 'the path'}"):
        _check_output(comm, dpi)
        if comm.rank == 0:
            if ax is None:
                ax = _new_axes(np.array([1.3, 1]), on_screen=filename is None)
            draw_path(ax, points, measures)
            ax.set(xlabel=_with_unit(label, None), ylabel=printable(parameter))
            figure = _finish(ax, title, filename, dpi)
    return figure


def _real_part(expression: Expr, label: str | None) -> tuple[Expr, str | None]:
    """What is drawn of a quantity, and a label that says so if it is complex. Collective."""
    if not holds_complex(expression):
        return expression, label
    if is_complex_valued(expression):
        label = f"Re {label}" if label else "real part"
    return ufl.real(expression), label


def _deformed(domain: Any, u: Any, magnify: Any) -> tuple[Expr, Any]:
    """Where to draw each point of a mesh, and the factor on its displacement. Collective."""
    x = ufl.SpatialCoordinate(domain)
    if u is None and magnify is None:
        return x, None
    same = mesh_of(u, "deformed").ufl_domain() == domain.ufl_domain()
    if not same or (u.ufl_shape, x.ufl_shape, domain.topology.dim) != ((3,), (3,), 2):
        raise C1FreeError(
            "deformed must be a vector of three components, on the expression's mesh of triangles "
            "in space. For a surface over a planar mesh, pass shell.surface + u to plot.surface."
        )
    u = ufl.real(u)
    if magnify is None:
        size = _DEFORMATION * np.linalg.norm(np.ptp(bounds(domain), axis=0))
        greatest = np.sqrt(extreme(ufl.dot(u, u), "max").value)
        # A displacement that shows as it is, as after a large rotation, is not shrunk.
        magnify = max(float(f"{size / (greatest or size):.1g}"), 1.0)
    magnify = Limits().finite("magnify", magnify, real=True)
    return x + magnify * u, magnify


def _in_space(
    ax: Any, picture: Picture, style: Style, lines: dict[str, dict], filename: Any
) -> tuple[Any, float]:
    """Draw a surface. Returns its axes, and the greatest size on the scale."""
    from dolfinx_c1free.plot.scene import draw_scene

    if ax is None:
        ax = _new_axes(np.ones(2), on_screen=filename is None, projection="3d")
    return ax, draw_scene(ax, picture, style, lines)


def _finish(ax: "Axes", title: str | None, filename: str | PathLike | None, dpi: float) -> "Figure":
    if title is not None:
        ax.set_title(printable(title))
    figure = ax.figure.figure
    if filename is not None:
        Path(filename).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(filename, dpi=dpi, bbox_inches="tight")
    return figure


def _frame(ax: "Axes", picture: Picture, length_unit: str | None, zoomed: bool) -> None:
    low, high = picture.view
    margin = 0 if zoomed else 0.03 * (high - low).max()
    x, y = (_with_unit(name + "′" * picture.tilted, length_unit) for name in "xy")
    ax.set(xlim=(low[0] - margin, high[0] + margin), xlabel=x)
    if len(low) == 2:
        ax.set(ylim=(low[1] - margin, high[1] + margin), ylabel=y, aspect="equal")
    if zoomed:
        # A zoom's coordinates have many digits, and would run into each other.
        ax.locator_params(nbins=4)


def _levels(contours: Any) -> int | npt.NDArray[np.float64] | None:
    if contours is None:
        return None
    counted = (
        isinstance(contours, Integral) and not isinstance(contours, bool) and int(contours) > 0
    )
    if (count := contours if counted else length_hint(contours)) > _MAX_CONTOURS:
        raise C1FreeError(
            f"{count} contours are more than the limit of {_MAX_CONTOURS}. Pass fewer."
        )
    if not counted and (np.ndim(contours) != 1 or not np.isfinite(contours).all()):
        raise C1FreeError(f"contours is {contours}. Pass how many, or a list of their values.")
    return int(contours) if counted else np.unique(np.asarray(contours, dtype=float))


def _check_output(comm: MPI.Comm, dpi: Any) -> None:
    if isinstance(dpi, Real) and not 0 < float(dpi) <= _MAX_DPI:
        raise C1FreeError(f"dpi is {dpi}. Pass a positive number, up to the limit of {_MAX_DPI}.")
    if comm.rank == 0 and find_spec("matplotlib") is None:
        raise C1FreeError(
            "Plotting needs Matplotlib. Install this package's [plot] extra, "
            "or run: pip install matplotlib"
        )


def _intervals(name: str, given: Any, pattern: str, count: int) -> npt.NDArray[np.float64]:
    """Pairs of bounds, as a row of the lower ones and a row of the upper ones."""
    ends = np.asarray(given, dtype=float)
    if ends.shape != (2 * count,) or not np.isfinite(ends).all() or any(ends[::2] >= ends[1::2]):
        raise C1FreeError(f"{name} is {given}. Pass {pattern}, each lower bound below its upper.")
    return ends.reshape(-1, 2).T


def _new_axes(extent: npt.NDArray[np.float64], on_screen: bool, **options: Any) -> "Axes":
    # pyplot keeps its figures alive and may open a window, so a figure for a file avoids it.
    create = (
        import_module("matplotlib.pyplot").figure
        if on_screen
        else import_module("matplotlib.figure").Figure
    )
    width, height = np.maximum(extent * min(7 / extent[0], 4.8 / extent[1]), 1.2)
    return create(figsize=(width + 2, height + 1.3), layout="compressed").add_subplot(**options)


def _with_unit(name: str | None, unit: str | None) -> str:
    return " ".join(printable(part) for part in (name, unit and f"[{unit}]") if part)
