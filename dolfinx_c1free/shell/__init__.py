"""Thin shells, on a mesh of their mid-surface or on a surface that is mapped over a planar mesh.

The unknown is the displacement in x, y and z, in ``("Lagrange", p, (3,))``. Tensors on the surface
are in its orthonormal `axes`. Call everything on all ranks together.
"""

from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_c1free.conditions.kinds import Joint, ShellHinge, Symmetry
from dolfinx_c1free.errors import C1FreeError
from dolfinx_c1free.expressions.scalars import constant
from dolfinx_c1free.plate import Material, check_material
from dolfinx_c1free.plate.materials import von_mises
from dolfinx_c1free.plate.parameters import Limits, is_scalar, square_matrix, symmetric_numbers
from dolfinx_c1free.plate.plane import mesh_of
from dolfinx_c1free.shell.checks import ShellAssumptions
from dolfinx_c1free.shell.midsurface import MidSurface, unit, unit_vector
from dolfinx_c1free.supports import Support, clamped, hinge, simply_supported

__all__ = ["Koiter"]


class Koiter:
    """Koiter's shell: it stretches and bends, and its normals stay normal.

    The energy per area is ½ (N : ε − M : κ). Here ε is half the change of the metric, κ is the
    change of the second fundamental form, and the material gives N and M.

    Args:
        surface: A mesh of the mid-surface, whose folds and branches are rigid joints unless a
            `hinge` names them. Or a UFL vector of three components: the point of the mid-surface
            for each point of a planar mesh. That must have two independent tangents everywhere,
            and be C¹ but at a `joint` or a `hinge`.
        material: One from `dolfinx_c1free.plate`, in the surface's axes.
        axis: A vector, of numbers or UFL expressions, whose projection is the first axis. On a mesh
            the default is x, or z where x is within 0.1° of the normal. On a mapped surface it is
            ∂surface/∂x.

    Attributes:
        surface: The points of the mid-surface, in UFL.
        material: As given.
        area: The surface's area per area of the mesh: ``f * shell.area * dx`` integrates over it.
        normal: Its unit normal. On a mesh it keeps one sense on each sheet, and points out of a
            closed shell. On a mapped surface it is ∂surface/∂x × ∂surface/∂y over `area`.
        axes: A 3 × 2 matrix, whose columns are the first axis, and the normal times that.

    Raises:
        C1FreeError: If the surface is degenerate somewhere, or `axis` is normal to it.

    Example:
        >>> arch = ufl.as_vector([ufl.sin(x[0]), x[1], ufl.cos(x[0])])
        >>> shell = c1free.shell.Koiter(arch, c1free.plate.Isotropic(12e6, 0.0, 0.01))
        >>> U = fem.functionspace(msh, ("Lagrange", 7, (3,)))
        >>> weight = -ufl.TestFunction(U)[2] * shell.area * ufl.dx
        >>> u = c1free.solve(shell.stiffness(U), weight, [shell.clamped(west)])
        >>> print(c1free.evaluate(shell.moments(u)[0, 0], [(0, 0.5)]).round(4))  # 1 − cos 1
        [0.4597]
    """

    def __init__(self, surface: Mesh | Expr, material: Material, *, axis: Any = None) -> None:
        check_material(material)
        middle = self._middle = MidSurface(surface, axis)
        self._mesh, self.material, self.surface = middle.mesh, material, middle.position
        self.area, self.normal, self.axes = middle.area, middle.normal, middle.axes

    def stiffness(self, U: fem.FunctionSpace, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """∫ N(u) : ε(v) − M(u) : κ(v), for small displacements.

        A material's `curvature` and `strain` add their load, as in `forms.kirchhoff`.

        Args:
            U: The space of the displacement.
            dx: The measure. If it names no quadrature, the degree is 2p + 2.
        """
        u, v = self._arguments(U)
        (N, M), (strain, bending) = self._resultants(u, False), self._strains(v, False)
        return self._integral(ufl.inner(N, strain) + ufl.inner(-M, bending), u, dx)

    def prestress(self, U: fem.FunctionSpace, N: Any, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """∫ Nᵢⱼ ∂ᵢu · ∂ⱼv, the stiffness that membrane forces add. Minus it is b for buckling.

        Args:
            U: The space of the displacement.
            N: The forces, positive in tension: a symmetric 2 × 2 matrix in the surface's axes, such
                as `membrane_forces` gives, or a scalar for all directions.
            dx: As for `stiffness`.
        """
        u, v = self._arguments(U)
        if is_scalar(N):
            N = Limits().finite("N", N)
            N = [[N, 0.0], [0.0, N]]
        entries = square_matrix("N", N, {2})
        numbers = symmetric_numbers("N", entries)
        N = ufl.as_matrix(entries) if numbers is None else constant(self._mesh, numbers)
        slopes = self._middle.slopes
        return self._integral(ufl.inner(ufl.dot(slopes(u), N), slopes(v)), u, dx)

    def energy(self, u: Expr, *, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """The strain energy, for rotations of any size. Its ``ufl.derivative`` is the residual.

        Args:
            u: The displacement.
            dx: As for `stiffness`.
        """
        density = self.material.energy_density(*self._strains(u, True))
        return self._integral(density, u, dx, large=True)

    def membrane_forces(self, u: Expr, *, nonlinear: bool = False) -> Expr:
        """The 2 × 2 forces per unit length, N = ∫ σ dz, positive in tension.

        Args:
            u: The displacement.
            nonlinear: Whether it comes from `energy`, and not from `stiffness`. The axes then turn
                with the shell.
        """
        return self._resultants(u, nonlinear)[0]

    def moments(self, u: Expr, *, nonlinear: bool = False) -> Expr:
        """The 2 × 2 moments per unit length, M = ∫ z σ dz with z along `normal`.

        The arguments are as for `membrane_forces`.
        """
        return self._resultants(u, nonlinear)[1]

    def strains(self, u: Expr, *, nonlinear: bool = False) -> tuple[Expr, Expr]:
        """The 2 × 2 tensors ε and κ. The strain at the height z along `normal` is ε − z κ.

        The arguments are as for `membrane_forces`.
        """
        return self._strains(u, nonlinear)

    def stress(
        self, u: Expr, z: Any = None, *, ply: int | None = None, nonlinear: bool = False
    ) -> Expr:
        """The 2 × 2 stress, of stretching and bending together.

        Args:
            u: The displacement.
            z: A height along `normal`, or "top" (the default), "middle" or "bottom".
            ply: A laminate's ply, counted from 0 at the bottom. Those words then refer to it.
            nonlinear: As for `membrane_forces`.
        """
        return self.material.section_stress(*self._strains(u, nonlinear), z, ply)

    def von_mises(
        self, u: Expr, z: Any = None, *, ply: int | None = None, nonlinear: bool = False
    ) -> Expr:
        """The von Mises stress, with arguments as for `stress`."""
        return von_mises(self.stress(u, z, ply=ply, nonlinear=nonlinear))

    def clamped(self, where: Any = None, *, value: Any = None, space: Any = None) -> Support:
        """Hold the displacement, and the rotation about the edges. The shell may stretch there.

        Args:
            where: The edges; by default the whole boundary.
            value: A shift of these edges: three numbers, or a Constant. Zero by default.
            space: The displacement's, if it is not the first C¹ field.
        """
        return clamped(where, value=value, direction=self.normal, space=space)

    def symmetry(self, where: Any, *, normal: Any = None, space: Any = None) -> Support:
        """One plane of symmetry, at any angle. Its edges stay in it, and do not turn.

        Args:
            where: The edges that the plane cuts.
            normal: The plane's, as three numbers. It is needed only if the whole shell has a fold
                in the plane, so that this half does not meet it at right angles.
            space: The displacement's, if it is not the first C¹ field.
        """
        plain: Any = simply_supported(where, space=space)
        return Symmetry(
            where=plain.where,
            space=plain.space,
            tangents=self._middle.tangents,
            mirror=None if normal is None else unit_vector(normal, "The plane's normal"),
            surface=self.surface,
            conormal=self._middle.conormal,
        )

    def joint(self, where: Any, *, space: Any = None) -> Support:
        """Keep the displacement and the rotation continuous on interior edges, but not the strains.

        It serves a step in the thickness or the material, a line load in the shell's plane, and a
        fold in a mapped surface.

        Args:
            where: The edges, as for `dolfinx_c1free.hinge`.
            space: The displacement's, if it is not the first C¹ field.
        """
        if where is None:
            raise C1FreeError("joint needs `where`. Name the interior edges that it lies on.")
        plain = hinge(where, space=space)
        return Joint(where=plain.where, space=plain.space, tangents=self._middle.tangents)

    def hinge(self, where: Any, *, stiffness: Any = 0.0, space: Any = None) -> Support:
        """Let the shell fold along interior edges, and its strains jump there.

        The surface may have a crease there, or the section a step. At a branch all sheets turn
        freely.

        Args:
            where: The edges, as for `dolfinx_c1free.hinge`.
            stiffness: The moment per unit length of the surface and per radian, up to half a turn.
            space: The displacement's, if it is not the first C¹ field.
        """
        plain, tangents = hinge(where, stiffness=stiffness, space=space), self._middle.tangents
        return ShellHinge(
            where=plain.where, stiffness=plain.stiffness, space=plain.space, tangents=tangents
        )

    def _strains(self, u: Expr, nonlinear: bool) -> tuple[Expr, Expr]:
        """ε and κ, written so that nothing cancels when u is small.

        With the surface's axes aᵢ, its second derivatives bᵢⱼ and the displaced normal n:
        εᵢⱼ = sym(aᵢ·∂ⱼu) + ½ ∂ᵢu·∂ⱼu and κᵢⱼ = n·∂ᵢⱼu + (n − n₀)·bᵢⱼ. Linear theory drops the
        squares of u.
        """
        if mesh_of(u, "u").ufl_domain() != self._mesh.ufl_domain() or u.ufl_shape != (3,):
            raise C1FreeError(
                f"The displacement has shape {u.ufl_shape}. It needs three components, on the mesh "
                'of the surface. Use fem.functionspace(mesh, ("Lagrange", degree, (3,))).'
            )
        middle = self._middle
        slopes, normal = middle.slopes(u), self.normal
        strain = ufl.sym(self.axes.T * slopes)
        if nonlinear:
            strain += slopes.T * slopes / 2
            moved = self.axes + slopes
            normal = unit(ufl.cross(moved[:, 0], moved[:, 1]))
        # n − n₀ is −Σₖ (n·∂ₖu) aₖ in the surface, and −½ |n − n₀|² n₀ out of it.
        bending = ufl.dot(normal, middle.second_derivatives(u))
        bending -= ufl.dot(ufl.dot(normal, slopes), middle.christoffel)
        if nonlinear:
            turn = normal - self.normal
            bending -= ufl.dot(turn, turn) / 2 * middle.curvature
        # With one expression for κ₀₁ and κ₁₀, whatever is made from them is made once.
        twist = bending[0, 1]
        return strain, ufl.as_matrix([[bending[0, 0], twist], [twist, bending[1, 1]]])

    def _resultants(self, u: Expr, nonlinear: bool) -> tuple[Expr, Expr]:
        return self.material.resultants(*self._strains(u, nonlinear))

    def _arguments(self, U: Any) -> tuple[Expr, Expr]:
        if (
            not isinstance(U, fem.FunctionSpace)
            or U.mesh.ufl_domain() != self._mesh.ufl_domain()
            or tuple(U.value_shape) != (3,)
        ):
            raise C1FreeError(
                "U is not a space of three components on the mesh of the surface. "
                'Pass fem.functionspace(mesh, ("Lagrange", degree, (3,))).'
            )
        return ufl.TrialFunction(U), ufl.TestFunction(U)

    def _integral(self, density: Expr, u: Expr, dx: ufl.Measure, large: bool = False) -> ufl.Form:
        if not isinstance(dx, ufl.Measure) or dx.integral_type() != "cell":
            raise C1FreeError("dx is not a measure over cells. Pass ufl.dx, with a tag if need be.")
        if not {"quadrature_degree", "quadrature_rule"} & dx.metadata().keys():
            # An estimate from the roots and quotients would be several times as high.
            known = ufl.algorithms.extract_type(u, (ufl.Argument, ufl.Coefficient))
            degree = max((f.ufl_element().embedded_superdegree for f in known), default=8)
            dx = dx(metadata=dx.metadata() | {"quadrature_degree": 2 * degree + 2})
        assumptions = ShellAssumptions(self._middle, self.material, u if large else None)
        return density * self.area * assumptions * dx(domain=dx.ufl_domain() or self._mesh)
