"""Every demo runs and writes its files, and its figures are the known ones."""

import runpy
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import roof
import ufl
from dolfinx import fem
from matplotlib.image import imread
from numpy.polynomial import legendre
from pytest import approx
from scipy.optimize import brentq

import dolfinx_c1free as c1free

DEMOS = sorted((Path(__file__).parents[2] / "demos").glob("*.py"))
PARALLEL = {"ribbed_floor", "l_shaped_plate", "floor_slab", "continuous_beam", "smoothing_spline"}
SLOW = {"obstacle", "optimal_thickness", "band_diagram", "cahn_hilliard", "cahn_hilliard_cube"}
SLOW |= {"chladni", "g_shaped_plate", "adaptive_l", "von_karman", "buckling", "floor_slab"}
SLOW |= {"scordelis_lo", "struck_plate", "outer_coupling", "phase_field_crystal"}
SLOW |= {"panel_flutter", "cahn_hilliard_sphere", "i_beam", "vessel", "snap_through"}
SLOW |= {"optimal_hole", "optimal_buckling", "panel_sound"}
# The others also write a file for ParaView.
PICTURE_ONLY = {"band_diagram", "buckling", "chladni", "outer_coupling", "struck_plate"}
PICTURE_ONLY |= {"snap_through"}
PICTURE_ONLY |= {"optimal_buckling"}
WARNINGS = {"stokes_cavity": "disagree about the gradient"}
CHECKS = {}


def check(function):
    """Register a check on the variables of the demo of that name."""
    CHECKS[function.__name__] = function
    return function


@check
def l_shaped_plate(demo):
    assert list(demo.iterations) == [5, 6, 7, 8, 9, 10]
    assert max(demo.iterations.values()) <= 4
    assert demo.under_load > 0
    assert demo.lift.value < -0.01 * demo.under_load
    assert demo.lift.point[0] < 0.5 < demo.lift.point[1]
    assert demo.kink < 1e-8


@check
def g_shaped_plate(demo):
    assert demo.pieces == 7
    assert max(demo.iterations.values()) <= 4
    assert demo.peak.value == approx(demo.coupled, rel=1e-10)
    # The long arms lie between clamped beams of their clear span and of their whole length.
    shorter, longer = (span**4 / (384 * demo.material.D) for span in (3 / 6, 5 / 6))
    assert shorter < demo.peak.value < longer


@check
def panel_flutter(demo):
    assert demo.onset == approx(512.650779, rel=3e-7)
    assert not demo.frequencies[demo.pressures < demo.onset].imag.any()
    assert demo.frequencies[-1, 0].imag > 0


def sound_in_a_duct(demo, omega):
    """The radiated power, from Navier's modes of the panel and the even modes of the duct."""
    odd, even, k = np.arange(1, 24, 2), np.arange(0, 24, 2), omega / demo.speed
    # The means over (0, 1) of sin(mπs) times the normalised cos(jπs).
    means = np.where(even, 2**0.5, 1)[:, None] * 2 * odd / (odd**2 - even[:, None] ** 2) / np.pi
    shares = np.kron(means, means)
    panel, duct = (
        np.pi**2 * np.add.outer((n / demo.width) ** 2, (n / demo.height) ** 2).ravel()
        for n in (odd, even)
    )
    q = np.sqrt(duct - k**2 + 0j)
    cosh, sinh = np.cosh(q * demo.length), np.sinh(q * demo.length)
    # The pressures at the outlet and on the panel, for a unit deflection in each mode of the duct.
    far = -demo.air * omega**2 / (q * sinh + 1j * k * cosh)
    near = far * (cosh + 1j * k / q * sinh)
    dry = demo.D * (1 + 1j * demo.loss) * panel**2 - demo.density * demo.thickness * omega**2
    w = np.linalg.solve(np.diag(dry / 4) + shares.T * near @ shares, demo.drive * shares[0])
    square = np.sum(np.abs(far * (shares @ w)) ** 2)
    return demo.width * demo.height * square / (2 * demo.air * demo.speed)


@check
def panel_sound(demo):
    assert demo.imbalance < 1e-9
    series = [sound_in_a_duct(demo, 2 * np.pi * hertz) for hertz in demo.hertz]
    assert demo.radiated == approx(series, rel=5e-3)


@check
def cahn_hilliard_sphere(demo):
    # DOLFINx integrates on the mesh and the solver on the smoothed surface, which differ by 1e-5.
    assert demo.means == approx([demo.mean] * 3, abs=1e-4)
    assert np.all(np.diff(demo.energies) < 0)
    # The mixture starts near its uniform energy, and ends with both pure phases.
    assert demo.energies[0] == approx(np.pi * (1 - demo.mean**2) ** 2, rel=0.01)
    assert c1free.results.extreme(demo.c, "max").value > 0.9
    assert c1free.results.extreme(demo.c, "min").value < -0.9


@check
def i_beam(demo):
    # Vlasov's section is rigid, so a web that can bend gives a little less.
    assert 0.97 * demo.vlasov < demo.critical < demo.vlasov
    assert demo.moments.min() == approx(-demo.critical, rel=1e-3)


@check
def vessel(demo):
    # Each plane of symmetry carries the pressure on the section that it cuts.
    sections = [3 + np.pi / 2 + 0.3 * 0.5, np.pi / 2 + 0.3 * 1.5]
    sections[1] -= (0.3 * np.sqrt(1 - 0.3**2) + np.arcsin(0.3)) / 2
    assert np.diag(demo.reactions.supports) == approx([*(1e6 * np.array(sections)), 0], abs=5)
    assert demo.hoop == approx(50e6, rel=1e-2)
    # The peaks are at the crotch, where the nozzle meets the vessel's top line.
    assert all(peak.point == approx([0, 0.3, 1], abs=1e-2) for peak in demo.peaks.values())
    assert len(demo.shells) > 1


@check
def snap_through(demo):
    # With the crown's height y: λ = 6 + 8y − y³/4 if symmetric, and λ = 6 + 3y if swaying.
    sway, limit = 6 * np.sqrt(5), 16 / 3 * np.sqrt(32 / 3)
    critical = [point for point in demo.paths[False] if point.kind != "regular"]
    assert [point.kind[0] for point in critical] == list("bllb")
    assert [p.value - 6 for p in critical] == approx([sway, limit, -limit, -sway], rel=1e-7)
    start = demo.critical[0]
    loads = [point.value for point in demo.paths[True][start:]]
    assert loads == approx(6 + 3 * (6 - demo.sags[True][start:]), abs=1e-5)
    assert loads[-1] == approx(6 - sway, rel=1e-6)


@check
def low_order(demo):
    assert demo.rates == approx({2: 0, 3: 1, 4: 2, 5: 4}, abs=0.15)
    assert demo.errors[2] == approx([1] * 5, abs=1e-4)


@check
def floor_slab(demo):
    assert demo.reactions.supports.sum() == approx(9250 * 210 + 40e3, rel=1e-9)
    assert demo.reactions.columns.sum() == approx(demo.reactions.supports[-1], rel=1e-9)
    assert min(*demo.reactions.supports, *demo.reactions.columns) > 0
    # The east bay is continuous at one end: between a propped cantilever and a simple beam.
    beam = 9250 * 6**4 / (33e9 * 0.25**3 / 12)
    assert beam / 185 < demo.sag.value < 5 * beam / 384
    assert 12 < demo.sag.point[0] < 18


check(roof.scordelis_lo)


@check
def disc(demo):
    assert c1free.evaluate(demo.w, [(0, 0)]) == approx([5.3 / (64 * 1.3)], rel=1e-10)
    assert demo.rim_shear == approx([-0.5] * 20, rel=1e-5)
    for polygon, vertices_alone, curved in demo.errors.values():
        assert polygon > 0.5
        # Of second order in the angle of a side.
        assert curved < 1e-7 < vertices_alone < (2 * np.pi / 24) ** 2


@check
def stokes_cavity(demo):
    assert demo.vortex.value == approx(-0.1000762664, abs=1e-9)
    assert demo.vortex.point == approx([0.5, 0.7650265], abs=1e-6)
    x, y = demo.eddy.point
    assert demo.eddy.value > 0
    assert max(min(x, 1 - x), y) < 0.1


@check
def von_karman(demo):
    assert [demo.centre[95], demo.centre[402]] == approx([0.90182, 1.85596], abs=1e-5)


@check
def cahn_hilliard(demo):
    assert demo.masses == approx([0.1] * len(demo.times), rel=1e-10)
    assert np.all(np.diff(demo.energies) < 0)
    # The phases are the minima of the double well.
    phases = [c1free.results.extreme(demo.c, kind).value for kind in ("min", "max")]
    assert phases == approx([-1, 1], abs=0.1)


@check
def adaptive_l(demo):
    reference = np.array([0.008739, 0.006401])
    assert demo.after == approx(reference, abs=1e-6)
    assert np.abs(demo.before / reference - 1).min() > 0.02
    assert demo.estimate.relative <= 1e-3
    assert demo.cells < 3000


@check
def chladni(demo):
    assert demo.frequencies[:3] == approx([0, 0, 0], abs=1e-4)
    known = [13.468197, 19.596137, 24.270201, 34.80089, 34.80089]
    assert demo.frequencies[3:8] == approx(known, rel=2e-7)
    # The first figure is a cross through the middles of the sides, and the second the diagonals.
    assert list(demo.single[:3]) == [3, 4, 5]
    assert c1free.evaluate(demo.modes[3], [(0.5, 0.1), (0.8, 0.5)]) == approx([0, 0], abs=1e-6)
    assert c1free.evaluate(demo.modes[4], [(0.1, 0.1), (0.8, 0.2)]) == approx([0, 0], abs=1e-6)


@check
def buckling(demo):
    uniaxial, all_round, shear = demo.coefficients.values()
    # With m half waves along x, k = (m + 1/m)².
    assert uniaxial == approx([4, 6.25], rel=1e-8)
    assert np.pi**2 * all_round == approx([52.344691168, 92.124393972], rel=1e-6)
    assert shear == approx(shear_buckling_coefficient() * np.array([1, -1]), rel=1e-5)


def shear_buckling_coefficient(terms=30):
    """The k of a simply supported square, by Galerkin's method on a double sine series."""
    m = np.arange(1, terms + 1)
    odd = (m[:, None] + m) % 2
    slope = odd * 4 * np.outer(m, m) / np.where(odd, m[:, None] ** 2 - m**2, 1)
    roots = np.pi**2 * (m[:, None] ** 2 + m**2).ravel()
    return 1 / np.linalg.eigvalsh(2 * np.kron(slope, slope) / np.outer(roots, roots))[-1] / np.pi**2


@check
def struck_plate(demo):
    assert demo.factorisations == 1
    assert demo.initial_energy == approx(7850 * 0.005 * np.pi * 0.09**2 / 4, rel=1e-5)
    assert demo.final_energy == approx(demo.initial_energy, rel=1e-9)
    # Newmark's rule lags in the highest modes.
    assert demo.history == approx(demo.exact, abs=0.03 * np.abs(demo.exact).max())


@check
def outer_coupling(demo):
    assert demo.centre[:2] == approx(demo.centre[2:], rel=1e-9)
    assert demo.centre[:2] == approx(demo.series, rel=1e-6)


@check
def notch(demo):
    # Williams's equation for a wedge of 270° in tension.
    power = brentq(lambda power: np.sin(1.5 * np.pi * power) - power, 0.5, 0.6) - 1
    assert demo.williams == approx(power, abs=1e-6)
    assert demo.exponent == approx(power, rel=5e-3)
    # Reciprocity with a uniform strain, which has no gradient: ∫ σyy is the load times the height.
    pull = fem.assemble_scalar(fem.form(demo.pull * ufl.dx))
    assert MPI.COMM_WORLD.allreduce(pull) == approx(1.5, rel=1e-8)


@check
def smoothing_spline(demo):
    assert demo.errors[1e-3] < min(demo.noise / 2, demo.errors[1e-5], demo.errors[1e-1])
    # Ritz's method on products of Legendre polynomials.
    degree = 36
    s, weights = legendre.leggauss(degree + 1)
    tables = [legendre.legval(s, legendre.legder(np.eye(degree + 1), k, 2)) for k in range(3)]
    values, slopes, bends = (table * weights / 2 @ table.T for table in tables)
    bending = np.kron(bends, values) + 2 * np.kron(slopes, slopes) + np.kron(values, bends)
    basis = legendre.legvander2d(*(2 * demo.sites.T - 1), [degree] * 2)
    for alpha, tolerance in (1e-3, 5e-3), (1e-1, 1e-4):
        ritz = basis @ np.linalg.solve(basis.T @ basis + alpha * bending, basis.T @ demo.data)
        assert c1free.evaluate(demo.fits[alpha], demo.sites) == approx(ritz, abs=tolerance)


@check
def continuous_beam(demo):
    # By the equation of three moments, and statics.
    hogging = 302 / 3
    outer = 12 * 3 - hogging / 6
    assert demo.moments == approx([0, -hogging, -hogging, 0], abs=1e-7)
    assert demo.reactions == approx([outer, 150 - outer, 150 - outer, outer], rel=1e-9)
    sag = (5 * 12 * 8**4 / 384 + 60 * 8**3 / 48 - hogging * 8**2 / 8) / 48e3
    assert c1free.evaluate(demo.wh, [10]) == approx([sag], rel=1e-9)


def by_fourier_series(start, periods, stiffness, demo):
    """The steps of ∂u/∂t = Δ(Au + u³ − bu) on a grid. `stiffness` takes |k|² to A and b."""
    axes = [2 * np.pi * np.fft.fftfreq(n, p / n) for n, p in zip(start.shape, periods, strict=True)]
    squares = sum(k**2 for k in np.meshgrid(*axes, indexing="ij"))
    (A, b), rate, u = stiffness(squares), demo.dt * squares, start
    for _ in range(demo.steps):
        load = np.fft.fftn(u) + rate * np.fft.fftn((demo.s + b) * u - u**3)
        u = np.fft.ifftn(load / (1 + rate * (A + demo.s))).real
    return u


@check
def phase_field_crystal(demo):
    assert demo.means == approx([demo.means[0]] * (demo.steps + 1), rel=1e-9)
    assert np.all(np.diff(demo.energies) < 0)
    periods = np.array([demo.width, demo.height])
    grid = (np.indices((96, 96)).transpose(1, 2, 0) / 96 - 0.5) * periods
    x, y = grid.transpose(2, 0, 1)
    lattice = 2 * np.cos(3**0.5 / 2 * x) * np.cos(y / 2) + np.cos(y)
    start = demo.mean + 0.25 * lattice * np.exp(-(x**2 + y**2) / 30)
    end = by_fourier_series(start, periods, lambda k2: ((1 - k2) ** 2, demo.epsilon), demo)
    found = c1free.evaluate(demo.old, grid[::5, ::5].reshape(-1, 2))
    assert found == approx(end[::5, ::5].ravel(), abs=2e-3)


@check
def cahn_hilliard_cube(demo):
    assert demo.masses == approx([0.1] * 3, rel=1e-9)
    assert np.all(np.diff(demo.energies) < 0)
    # With its mirror images, the cube is a periodic cell of side 2.
    grid = np.indices((40, 40, 40)).transpose(1, 2, 3, 0) / 20
    start = 0.1 + 0.1 * sum(np.cos(np.pi * grid * wave).prod(axis=3) for wave in demo.waves)
    end = by_fourier_series(start, [2, 2, 2], lambda k2: (demo.epsilon**2 * k2, 1), demo)
    inside = (slice(0, 21, 4),) * 3
    found = c1free.evaluate(demo.old, grid[inside].reshape(-1, 3))
    assert found == approx(end[inside].ravel(), abs=0.02)


@check
def ribbed_floor(demo):
    # The span beyond the joint is simply supported, and hangs on the overhang.
    line = 8 * 6
    east = line * 4.5 / 2 + 60 * 2.5 / 4.5
    hung = line * 4.5 + 60 - east
    middle = (line * 7.5**2 / 2 + hung * 7.5) / 6
    west = line * 7.5 + hung - middle
    assert demo.reactions == approx([west, middle, east], rel=1e-9)
    s, weights = legendre.leggauss(4)
    y = (np.arange(12)[:, None] + (s + 1) / 2).ravel() / 2
    for x in 2.25, 4.25:
        in_slab = c1free.evaluate(demo.slab.moments(demo.w)[0, 0], [(x, at) for at in y])
        in_ribs = sum(moment[int(8 * x)] for moment in demo.moments.values())
        total = in_ribs + np.tile(weights, 12) @ in_slab / 4
        # Beside the span's greatest moment, as the second section has almost none.
        assert total == approx(west * x - line * x**2 / 2, abs=1e-5 * west**2 / (2 * line))


def disc_on_floor(q, gap):
    """The floor's share of the load, and w at r = 0.9, from the solution outside a flat circle."""

    def terms(r):
        log = np.log(r)
        return np.array(
            [
                [1, r**2, log, r**2 * log, q * r**4 / 64],
                [0, 2 * r, 1 / r, r * (2 * log + 1), q * r**3 / 16],
                [0, 2, -1 / r**2, 2 * log + 3, 3 * q * r**2 / 16],
            ]
        )

    def outside(a):
        rows = np.vstack([terms(1.0)[:2], terms(a)[1:]])
        return np.append(np.linalg.solve(rows[:, :4], -rows[:, 4]), 1)

    # Under a smaller pressure the circle is a point, and its force takes up the excess deflection.
    excess = lambda a: terms(a)[0] @ outside(a) - gap  # noqa: E731
    if excess(1e-6) < 0:
        force = max(16 * np.pi * (q / 64 - gap), 0)
        pushed = force * (0.19 + 2 * 0.81 * np.log(0.9)) / (16 * np.pi)
        return force / (np.pi * q), q * 0.19**2 / 64 - pushed
    weights = outside(brentq(excess, 1e-6, 0.9))
    return -8 * weights[3] / q, terms(0.9)[0] @ weights


@check
def obstacle(demo):
    shares, near_rim = np.transpose([disc_on_floor(q, demo.gap) for q in demo.pressures])
    assert demo.shares == approx(shares, abs=2e-3)
    assert np.array(demo.profiles)[:, 90] == approx(near_rim, rel=2e-3)
    assert demo.w.x.array.max() == approx(demo.gap, rel=1e-7)


@check
def optimal_buckling(demo):
    # Bryan's loads for the uniform panel, and Ritz's method in sines for the best one.
    assert demo.uniform[:2] == approx([4.5, 4.5], rel=1e-6)
    m, n = (index.ravel() * np.pi for index in np.meshgrid(np.arange(1, 25), np.arange(1, 25)))
    x, y = (np.indices((96, 96)).reshape(2, -1, 1) + 0.5) / 96
    D = c1free.evaluate(demo.t, np.hstack([demo.length * x, y])).real ** 2 / 96**2
    sines, k = np.sin(m * x) * np.sin(n * y), m / demo.length
    xx, yy, xy = k * sines, n**2 / k * sines, n * np.cos(m * x) * np.cos(n * y)
    A = xx.T * D @ (xx + 0.3 * yy) + yy.T * D @ (yy + 0.3 * xx) + 1.4 * xy.T * D @ xy
    assert demo.optimal == approx(4 * np.linalg.eigvalsh(A)[:3] / np.pi**2, rel=2e-3)
    assert 1.2 * 4.5 < demo.optimal[0] > 0.99 * demo.optimal[1]


@check
def optimal_hole(demo):
    # In an infinite plate: Goodier's peak at a circle, and the ellipse of equal moments.
    assert demo.before == approx(3 + 2 * 1.3 / 3.3, rel=0.005)
    assert demo.after == approx(3, rel=0.05)
    assert demo.ratio == approx(2, rel=0.05)


@check
def optimal_thickness(demo):
    # Navier's series for the uniform plate, and Ritz's method in the same sines for the best one.
    odd = np.arange(1, 40, 2)
    m, n = (index.ravel() for index in np.meshgrid(odd, odd))
    load = 4 / (np.pi**2 * m * n)
    assert demo.uniform == approx(600 * np.sum(4 * load**2 / (np.pi**2 * (m**2 + n**2)) ** 2))
    x, y = (np.indices((96, 96)).reshape(2, -1, 1) + 0.5) / 192
    D = c1free.evaluate(demo.t, np.hstack([x, y])) ** 3 / 96**2
    sines = np.pi**2 * np.sin(np.pi * m * x) * np.sin(np.pi * n * y)
    xx, yy = m**2 * sines, n**2 * sines
    xy = np.pi**2 * m * n * np.cos(np.pi * m * x) * np.cos(np.pi * n * y)
    A = xx.T * D @ (xx + 0.3 * yy) + yy.T * D @ (yy + 0.3 * xx) + 1.4 * xy.T * D @ xy
    assert demo.optimal == approx(600 * load @ np.linalg.solve(A, load), rel=2e-3)
    assert demo.optimal < 0.7 * demo.uniform

    # Between its bounds, more thickness gains the same everywhere. Compliance needs no adjoint.
    t, s, H = demo.t, ufl.TestFunction(demo.T), ufl.grad(ufl.grad(demo.w))
    energy = 1800 * t**2 * (0.7 * ufl.inner(H, H) + 0.3 * ufl.tr(H) ** 2) * ufl.conj(s)
    gain = energy - 2 * demo.alpha * ufl.inner(ufl.grad(t), ufl.grad(s))
    gains, areas = (
        fem.assemble_vector(fem.form(f * ufl.dx)).array.real for f in (gain, ufl.conj(s))
    )
    between = (gains / areas)[np.abs(t.x.array - 1) < 0.499]
    assert between == approx(np.full_like(between, between.mean()), rel=0.02)
    assert areas @ t.x.array == approx(1, rel=1e-9)


def pinned_bands(k, count):
    """The least β of the array of pins, from the lattice sum Σ 1/(|k + G|⁴ − β⁴) = 0."""
    lattice = 2 * np.pi * (np.indices((401, 401)).reshape(2, -1).T - 200)
    poles = np.sort(((lattice + k) ** 2).sum(axis=1) ** 2)

    def between(low, high):
        # Two plane waves of one length combine to one that is zero at the pins.
        if high - low < 1e-9 * high:
            return low
        return brentq(lambda power: (1 / (poles - power)).sum(), low + 1e-6, high - 1e-6)

    return [between(*poles[band : band + 2]) ** 0.25 for band in range(count)]


@check
def band_diagram(demo):
    assert demo.bands == approx(np.array([pinned_bands(k, 3) for k in demo.path]), rel=2e-4)
    assert demo.bands.min() == approx(np.pi, rel=1e-7)


def test_every_demo_has_its_check():
    assert CHECKS.keys() == {path.stem for path in DEMOS} >= PARALLEL | PICTURE_ONLY


def marks(name):
    return [pytest.mark.parallel] * (name in PARALLEL) + [pytest.mark.slow] * (name in SLOW)


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=marks(path.stem)) for path in DEMOS]
)
def test_demo(path, shared_path, monkeypatch, capsys):
    monkeypatch.chdir(shared_path)
    name = path.stem
    expected = WARNINGS.get(name)
    with pytest.warns(c1free.C1FreeWarning, match=expected) if expected else nullcontext():
        variables = runpy.run_path(str(path), run_name="__main__")
    MPI.COMM_WORLD.Barrier()

    # The title is followed by the equations.
    assert path.read_text("utf-8").split("\n")[2].startswith("    ")
    assert bool(capsys.readouterr().out) == (MPI.COMM_WORLD.rank == 0)
    out = shared_path / "out"
    assert imread(out / f"{name}.png")[..., :3].std() > 0.05
    if name not in PICTURE_ONLY:
        datasets = ElementTree.parse(out / f"{name}.pvd").findall(".//DataSet")
        assert datasets
        assert all((out / dataset.get("file")).stat().st_size for dataset in datasets)
    if name in CHECKS:
        CHECKS[name](SimpleNamespace(**variables))
