"""The manual's examples run and give the known numbers, and its generated pages are whole."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import skfem
import ufl
import versions
from cavity import Cavity
from dolfinx import fem
from gmsh_models import measure
from pytest import approx
from scipy.linalg import eigvalsh, null_space
from scipy.special import ellipk
from skfem.helpers import dd, ddot, trace

import dolfinx_c1free as c1free
from dolfinx_c1free import compat

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]}
FRAGMENTS = {"performance"}
CENTRE = (0.5, 0.5)
# Series solutions on the unit square.
CLAMPED, HINGED, HINGED_POINT_LOAD = 1.2653190875e-3, 0.004062352660675, 0.01160083977221
CHECKS = {}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text(name), re.DOTALL)


def at(expression, point=CENTRE):
    return c1free.evaluate(expression, [point])[0]


def check(function):
    """Register a check on the variables and the output of the page of that name."""
    CHECKS[function.__name__] = function
    return function


@check
def README(page):
    assert at(page.wh) == approx(CLAMPED, rel=1e-6)
    assert f"# {page.output}" in text("README")


def morley_slab(mesh, columns):
    """The tutorial's slab by scikit-fem: the reactions of walls and columns, and the deflection."""
    cells = np.ascontiguousarray(compat.geometry_dofmap(mesh).T)
    fine = skfem.MeshTri(np.ascontiguousarray(mesh.geometry.x[:, :2].T), cells).refined(3)
    basis = skfem.Basis(fine, skfem.ElementTriMorley())
    D = 33e9 * 0.25**3 / (12 * (1 - 0.2**2))
    A = skfem.BilinearForm(
        lambda w, v, _: D * (0.8 * ddot(dd(w), dd(v)) + 0.2 * trace(dd(w)) * trace(dd(v)))
    ).assemble(basis)
    f = skfem.LinearForm(lambda v, _: 10e3 * v).assemble(basis)
    west, east = (basis.get_dofs(lambda x, side=side: np.isclose(x[0], side)) for side in (0, 12))
    heads = basis.nodal_dofs[0, [np.hypot(*(fine.p.T - point).T).argmin() for point in columns]]
    w = skfem.solve(*skfem.condense(A, f, D=np.concatenate([west.all(), east.all("u"), heads])))
    forces = f - A @ w
    walls = [forces[wall.all("u")].sum() for wall in (west, east)]
    return walls, forces[heads], w[basis.nodal_dofs[0]].max()


@check
def tutorial(page):
    assert page.reactions.supports.sum() == approx(10e3 * (12 * 8 - 2 * 2), rel=1e-9)
    assert page.problem.estimate.relative <= 1e-2
    walls, columns, sag = morley_slab(page.data.mesh, page.columns)
    assert page.reactions.supports[:2] == approx(walls, rel=0.01)
    assert page.reactions.columns == approx(columns, rel=0.01)
    assert page.sag.value == approx(sag, rel=0.02)
    # The mesh, and so the last digit, may change with gmsh's version.
    printed, quoted = (
        [float(number) for number in re.findall(r"-?\d+\.\d+", output)]
        for output in (page.output, *blocks("tutorial", "text"))
    )
    assert printed == approx(quoted, rel=0.01)


@check
def supports(page):
    # With ν = 0 these are beams. The overhang bends, and turns about the wall by 1/64 − 1/384.
    assert at(page.propped, (1, 0.3)) == approx(1 / 128 + (1 / 64 - 1 / 384) / 2, rel=1e-9)
    assert at(page.line_loaded, (1, 0.3)) == approx(1 / 3, rel=1e-9)
    # The mean across the width is the beam's, here at its tip.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    y = (np.arange(4)[:, None] + (nodes + 1) / 2).ravel() / 4
    tip = c1free.evaluate(page.point_loaded, np.column_stack([np.ones(12), y]))
    assert np.tile(weights, 4) @ tip / 8 == approx(0.3**2 * (3 - 0.3) / 6, rel=1e-9)
    assert at(page.cubic, (0.3, 0.6)) == approx(0.3**3 + 0.3 * 0.6**2, rel=1e-9)
    # The rollers take no thrust, so statics gives the mean moment at mid-rafter.
    y, weights = np.polynomial.legendre.leggauss(20)
    cut = np.column_stack([np.full(20, 0.5), (y + 1) / 2])
    moments = c1free.evaluate(page.roof.moments(page.spread)[0, 0], cut)
    assert abs(moments @ weights / 2) == approx(3 * 1.25**0.5 / 8, rel=1e-2)


@check
def forms(page):
    # Soil and springs each carry their load at this depth, so the plate does not bend.
    assert [at(page.wh), at(page.wh, (0, 0))] == approx([2e-3, 2e-3], rel=1e-9)
    assert at(page.spline, (0.3, 0.9)) == approx(1 + 0.6 - 0.9, rel=1e-9)
    assert at(page.bow) == approx(4e-3 / 4, rel=1e-9)
    # Navier's series for the cross-ply panel. The outer plies have 7/8 of the inertia.
    m, n = np.arange(1, 200, 2)[:, None], np.arange(1, 200, 2)
    Q1, Q2 = np.array([140e9, 10e9]) / (1 - 0.3**2 / 14)
    D = (7 * Q1 + Q2) / 8 * m**4 + (0.6 * Q2 + 20e9) * m**2 * n**2 + (Q1 + 7 * Q2) / 8 * n**4
    terms = 16 * (-1.0) ** ((m + n) // 2 - 1) / (np.pi**6 * m * n * D * 4e-3**3 / 12)
    assert at(page.panel) == approx(terms.sum(), rel=1e-5)
    stress = 1e-3 * np.pi**2 * (terms * (Q1 * n**2 + 0.3 * Q2 * m**2)).sum()
    assert at(page.fibres) == approx(stress, rel=1e-2)


def complex_numbers(page):
    # Navier's series. The centre is where the amplitude is greatest.
    assert page.centre == approx(-0.03460520585 - 0.06485340388j, rel=1e-7)
    assert page.peak.value == approx(page.centre)
    assert page.forces.supports.sum() + page.forces.foundation == approx(1)


CHECKS["complex"] = complex_numbers


@check
def structures(page):
    assert [at(page.sag), at(page.sag, (0.5, 0))] == approx([0.00873402, 0.00379697], rel=1e-5)
    assert page.folded_tip == approx([1 / 8 + 1 / 8 / 3 / 2], rel=1e-9)
    # The free tip would reach 1/8, and a unit force on it takes a third back.
    assert page.forces == approx([13 / 16, 3 / 16], rel=1e-7)


@check
def shape(page):
    # A cantilever of length l has J = l⁵ / 20, and the deflection l⁴ / 8 at its tip.
    assert page.rate == approx(5 / 20, rel=1e-9)
    assert page.tip == approx([2], rel=1e-9)


@check
def sensitivity(page):
    # J = q / (20 t³) for the cantilever.
    assert page.by_load == approx(1 / 20, rel=1e-9)
    assert page.by_thickness.x.array.sum() == approx(-3 * 2 / 20, rel=1e-9)
    # By Betti's theorem a settlement does the work of the column's force, and y = ½ is a mirror.
    assert page.by_settlement == approx(page.force, rel=1e-8)
    assert abs(page.by_place[1]) < 1e-2 * -page.by_place[0]
    # λ = 1.8751⁴ t³ / t.
    assert page.of_lowest.x.array.sum() == approx(2 * 1.87510407**4, rel=1e-6)


@check
def meshes(page):
    assert [at(page.graded), at(page.adapted)] == approx([HINGED_POINT_LOAD] * 2, rel=1e-5)
    assert 0 < page.problem.estimate.relative <= 1e-3


@check
def adaptivity(page):
    assert page.corrected - page.coarse == approx(HINGED_POINT_LOAD - page.coarse, rel=0.2)
    assert page.fine == approx(HINGED_POINT_LOAD, rel=1.2e-5)
    # The clamped square's eigenvalues, as in docs/validation.md.
    assert page.lowest == approx([1294.9339796, 5386.65656, 5386.65656], rel=2e-6)
    assert page.first == approx(1294.9339796, rel=1.2e-7)
    # One term of a sine series has the amplitude 4/3.
    assert at(page.downwards) == approx(-4 / 3, rel=0.02)
    assert page.steps <= 2


@check
def results(page):
    assert at(page.w) == approx(HINGED, rel=1e-8)
    assert page.M.shape == (2, 2, 2)
    assert page.M[0] == approx(0.04788637963298 * np.eye(2), abs=1e-7)
    assert page.peak.value == approx(0.04788637963298, rel=1e-5)
    assert page.reactions.supports == approx([1], rel=1e-9)
    assert Path("out", "mxy.png").exists()


@check
def files(page):
    assert all(Path("out", name).exists() for name in ("cover.png", "plate.pvd", "series.pvd"))
    assert len([line for line in blocks("files")[1].splitlines() if line]) <= 10

    # D w = q r⁴/64 + c · (1, r², log r, r² log r), hinged at r = 0.5 and free at r = 0.1.
    def terms(r):
        log = np.log(r)
        value = np.array([1, r**2, log, r**2 * log, r**4 / 64])
        hoop = np.array([0, 2, r**-2, 2 * log + 1, r**2 / 16])
        radial = np.array([0, 2, -(r**-2), 2 * log + 3, 3 * r**2 / 16])
        shear = np.array([0, 0, 0, 4 / r, r / 2])
        return value, -(radial + 0.3 * hoop), shear, -(hoop + 0.3 * radial)

    rows = np.array([*terms(0.5)[:2], *terms(0.1)[1:3]])
    c = 5e3 * np.append(np.linalg.solve(rows[:, :4], -rows[:, 4]), 1)
    D, largest = 210e9 * 0.01**3 / (12 * 0.91), page.steel.principal_moments(page.sag)[0]
    for r in (0.1, 0.3):
        point = (0.6 * r, 0.8 * r)
        assert at(page.sag, point) == approx(terms(r)[0] @ c / D, rel=1e-5)
        assert at(largest, point) == approx(terms(r)[3] @ c, rel=1e-3)
    assert measure(page.can) == approx(6 * np.pi, rel=1e-6)


@check
def shells(page):
    # With ν = 0 it is an arch. Ritz's method on its rotation, if it does not stretch:
    step, rho, D = np.pi / 4000, 7850 * 0.01, 210e9 * 0.01**3 / 12
    s, k = step * (np.arange(2000) + 0.5), np.arange(1, 9)[:, None]
    turns, bends = s**k, k * s ** (k - 1)
    x, z = (step * (np.cumsum(f, 1) - f / 2) for f in (turns * np.cos(s), -turns * np.sin(s)))
    K, q = D * bends @ bends.T, 9.81 * rho
    sag = np.linalg.solve(K, -q * z.sum(axis=1)) @ z[:, 1000]
    linear = c1free.solve(page.a, page.L, page.bcs)
    assert at(linear, (s[1000], 0.5))[2] == approx(sag, rel=1e-3)
    assert page.squares == approx(eigvalsh(K, rho * (x @ x.T + z @ z.T))[:1], rel=1e-3)
    ends = [turns @ np.cos(s), turns @ np.sin(s), (np.pi / 2) ** k[:, 0]]
    bends, turns = (null_space(ends).T @ table for table in (bends, turns))
    assert page.pressures == approx(eigvalsh(D * bends @ bends.T, turns @ turns.T)[:1], rel=1e-3)
    assert at(page.surface + page.u, (np.pi / 2, 0.5)) == approx([-1, 0.5, np.pi / 2], abs=1e-4)
    assert at(page.M)[0, 0] == approx(-D, rel=1e-4)
    assert all(Path("out", name).exists() for name in ("canopy.png", "canopy.pvd"))
    assert at(page.bulge, (0, 0, 1))[2] == approx(2.57101651974e-2 * 1e5 * 1e6 / 210e9, rel=1e-5)
    assert page.forces.sum(axis=0) == approx(1e5 * np.array([1, 1, np.pi / 4]), rel=1e-6)
    # The wall's second axis is z, along which it carries the lid: p R / 2.
    assert page.wall[1, 1] == approx(5e4, rel=1e-2)
    assert page.peak.point[2] == approx(1)
    # Timoshenko's curvature of two equal layers is 3 Δε / (2 t). The clamp stiffens the root.
    assert at(page.curl, (0.1, 0.005))[2] == approx(1.5 * 0.1**2 / 2, rel=1e-2)
    assert all(Path("out", name).exists() for name in ("tank.png", "tank.pvd"))


@check
def dynamics(page):
    # The midpoint rule on the first mode's equation, q'' + 2 q' + 4 π⁴ q = 0.
    half = 0.0025 * np.array([[0, 1], [-4 * np.pi**4, -2]])
    step = np.linalg.solve(np.eye(2) - half, np.eye(2) + half)
    assert at(page.u) == approx(np.linalg.matrix_power(step, 20)[0, 0], rel=1e-5)
    assert page.factorisations == 1
    # Once the start has died away, the centre lags by the deflection under a unit load.
    assert 0.1 - page.centre[0.1] == approx(0.00406235, rel=1e-2)
    # The same foundation by a fixed-point iteration on a sine series.
    m, x = np.arange(1, 60, 2), (np.arange(200) + 0.5) / 200
    sines, stiffness = np.sin(np.pi * np.outer(x, m)), np.pi**4 * (m[:, None] ** 2 + m**2) ** 2
    load, terms = 200 * 16 / (np.pi**2 * np.outer(m, m)), np.zeros(stiffness.shape)
    for _ in range(100):
        soil = sines.T @ (1e3 * (sines @ terms @ sines.T) ** 3) @ sines / 100**2
        terms += ((load - soil) / stiffness - terms) / 4
    signs = np.sin(np.pi * m / 2)
    assert at(page.w) == approx(signs @ terms @ signs, rel=1e-5)


@check
def eigenvalues(page):
    assert page.squares == approx(np.pi**4 * np.array([4, 25, 25]), rel=1e-6)
    assert page.factors == approx([4 * np.pi**2], rel=1e-8)
    # (m² + n²)² − 24 m², for (1, 2) and (3, 1).
    assert [*page.smallest, *page.lowest] == approx(np.pi**4 * np.array([1, -116]), rel=1e-6)
    assert page.first == approx(np.pi**4 * np.array([4, 2, 1]), rel=1e-8)
    # Galerkin's method with 200 sines along the flow.
    assert page.pair == approx(2013.035105 + 635.877289j * np.array([1, -1]), rel=1e-7)
    assert page.s == approx(-1 + np.sqrt(4 * np.pi**4 - 1) * np.array([1j, -1j]), rel=1e-8)
    assert page.lossy == approx([4 * np.pi**4 * (1 + 0.05j)], rel=1e-8)
    assert page.c == approx([0.23752649 + 0.00373967j], abs=1e-8)  # Orszag


@check
def surfaces(page):
    assert page.value[0] == approx(0.48, abs=1e-4)  # w = xy at (0.6, 0.8, 0)


@check
def paths(page):
    assert page.pull_in == approx(70.09504828536, rel=1e-8)
    assert page.euler == approx(np.pi**2, rel=1e-8)
    assert 4 * ellipk(np.sin(np.radians(page.angle) / 2) ** 2) ** 2 == approx(12, rel=1e-7)


@check
def penalty(page):
    assert at(page.ported) == approx(1, rel=1e-5)
    assert page.ported.x.array == approx(page.short.x.array, abs=1e-10)


@check
def fields(page):
    k, bending, tension = page.k, 4 * np.pi**4, 2 * np.pi**2
    for pair, second in [
        ((page.upper, page.lower), bending),
        ((page.plate, page.membrane), tension),
    ]:
        exact = np.linalg.solve([[bending + k, -k], [-k, second + k]], [1, 0])
        assert [at(field) for field in pair] == approx(exact, rel=1e-6)
    assert at(page.same_plate) == approx(exact[0], rel=1e-5)
    # Under unit pressure a cantilever sweeps 1/20.
    assert at(page.pressure) == approx(2, rel=1e-9)
    slope = 0.3 / (1 - 0.4 * np.tanh(2.5))
    exact = 0.15 + slope * (0.2 - 0.2 * np.sinh(1) / np.cosh(2.5))
    assert at(page.sheared, (0.4, 0.7)) == approx([exact, 0], abs=1e-7)


@check
def curved(page):
    # By statics, the two strips beside the opening carry the span's moment between them.
    nodes, weights = np.polynomial.legendre.leggauss(20)
    cut = np.column_stack([np.full(20, 3), (nodes + 1) / 2])
    carried = weights @ c1free.evaluate(page.concrete.moments(page.w)[0, 0], cut)
    assert carried == approx(10e3 * (4 * 6**2 / 8 - 3 * np.pi / 2 + 2 / 3), rel=1e-4)
    assert page.at_rim[0] == approx(page.at_rim[1], rel=1e-3)
    for domain, hole in [(page.fitted, np.pi / 4), (page.outer_only, 3 * np.sin(np.pi / 12))]:
        area = fem.assemble_scalar(fem.form(1 * ufl.dx(domain)))
        assert area == approx(np.pi - hole, rel=1e-9)
    assert measure(page.drum) == approx(4 * np.pi, rel=1e-6)


@check
def dimensions(page):
    assert page.forces == approx([15e3, 50e3, 15e3], rel=1e-9)
    assert at(page.moment, [4]) == approx(-1e4 * 4**2 / 8, rel=1e-9)
    assert at(page.u, (0.5, 0.5, 0.25)) == approx(np.sqrt(0.5), rel=1e-3)


@check
def periodic(page):
    # The Fourier series of the slab, and the lattice sum of its waves.
    m, n = np.meshgrid(np.arange(-1000, 1001), np.arange(-1000, 1001))
    series = 2 / (2 * np.pi) ** 4 * np.sum((m**2 + n**2)[(m + n) % 2 == 1] ** -2.0)
    assert page.sag == approx([series], rel=1e-5)
    assert f"# {series:.4f}" in text("periodic")
    assert page.squares[:, 0] ** 0.25 == approx([3.614841709503, np.pi, 3.626930774818], rel=1e-5)
    assert at(page.wave, (1, 1)) == approx(np.exp(1.4j), rel=1e-7)


@check
def coupling(page):
    steel_on_water = Cavity(page.D, page.mass, 0.5, page.density, page.speed)
    square = (2 * np.pi * page.hertz[0]) ** 2
    assert square == approx(steel_on_water.square_near(square, 1), rel=1e-4)
    assert page.hertz[0] == approx(10.8, abs=0.05)
    assert at(page.pressed) == approx(HINGED, rel=1e-5)
    w, t = page.solution.getNestSubVecs()
    assert t.array == approx(2, rel=1e-8)
    assert w.array == approx(3 * page.pressed.x.array, abs=1e-10)


@check
def solver(page):
    assert at(page.w) == approx(CLAMPED, rel=1e-6)
    assert at(ufl.grad(page.w)) == approx([0, 0], abs=1e-12)
    assert page.iterations == 3
    in_core = c1free.solve(c1free.forms.hessian(page.V), page.load, [c1free.clamped()])
    assert page.u.x.array == approx(in_core.x.array, rel=1e-8, abs=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize("name", [name for name in PAGES if name not in FRAGMENTS and blocks(name)])
def test_examples(name, tmp_path, monkeypatch, capsys):
    if "real_element" in "".join(blocks(name)) and not versions.HAS_REAL_ELEMENTS:
        pytest.skip("the page makes a real space as DOLFINx 0.11 does")
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec(compile("\n".join(blocks(name)), str(PAGES[name]), "exec"), variables)
    CHECKS[name](SimpleNamespace(**variables, output=capsys.readouterr().out))
    # Each picture comes from the page's own code, or from the demo of that name.
    for picture in re.findall(r"images/(\w+)\.png", text(name)):
        assert (tmp_path / f"{picture}.png").exists() or (ROOT / "demos" / f"{picture}.py").exists()


def test_gallery_has_every_demo():
    shown = set(re.findall(r"images/(\w+)\.png", text("gallery")))
    assert shown == {path.stem for path in (ROOT / "demos").glob("*.py")}


def test_readme_links_to_every_page():
    links = set(re.findall(r"[(\"](docs/[\w/.]+)", text("README")))
    assert all((ROOT / link).exists() for link in links)
    assert links >= {f"docs/{name}.md" for name in PAGES.keys() - {"README", "index"}}


def test_api_reference_has_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: (?:\w+\.)*(\w+)", (DOCS / "api.rst").read_text("utf-8"))
    assert set(listed) >= set(c1free.__all__)
