"""The core of a sandwich panel that carries the most compression, by SciPy's optimiser.

    maximise the least λ of (D w,ij),ij + λ w,xx = 0    with mean t = 1 and ½ ≤ t ≤ 3/2.

The core's thickness t gives D = t², while the faces carry the force, whatever t is. The panel is
simply supported and √2 times as long as wide, so with t = 1 two modes buckle at 4.5π².

The least λ has a kink wherever modes coalesce, as they do again at the optimum. So the objective is
the smooth minimum (Σ λᵢ⁻ᵖ)^(−1/p) of the lowest three. It weighs equal values equally, so the
gradient of their mean, which `sensitivity` gives for a repeated value, is all that it needs.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, minimize

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
length, count, p = np.sqrt(2), 3, 60
warnings.filterwarnings("ignore", "The eigenvalue .* is repeated", c1free.C1FreeWarning)

msh = mesh.create_rectangle(comm, [(0, 0), (length, 1)], (6, 4), diagonal=mesh.DiagonalType.crossed)
W, T = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (5, 1))
t = fem.Function(T, name="thickness")
t.x.array[:] = 1
# In these units a solid plate of thickness 1 has D = 1.
material, bcs = (
    c1free.plate.Isotropic(E=10.92 * t**2, nu=0.3, thickness=1),
    [c1free.simply_supported()],
)
w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
compression = ufl.inner(w.dx(0), v.dx(0)) * ufl.dx
problem = c1free.EigenProblem(c1free.forms.kirchhoff(W, material), compression, bcs)

# Every rank runs the optimiser on the whole design.
nodes = T.dofmap.index_map
places = nodes.local_to_global(np.arange(len(t.x.array), dtype=np.int32))


def gathered(entries: np.ndarray) -> np.ndarray:
    """Those of all ranks."""
    return np.concatenate(comm.allgather(entries[: nodes.size_local].real))


def objective(design: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the smooth minimum, and its gradient."""
    t.x.array[:] = comm.bcast(design)[places]
    values = problem.solve(count)[0]
    least = values[0] * np.sum((values[0] / values) ** p) ** (-1 / p)
    slopes = [gathered(c1free.sensitivity(problem, i, t, gap=1e-5).x.array) for i in range(count)]
    return -least, -((least / values) ** (p + 1)) @ slopes


uniform = problem.solve(count)[0] / np.pi**2
areas = fem.assemble_vector(fem.form(ufl.conj(ufl.TestFunction(T)) * ufl.dx))
areas.scatter_reverse(la.InsertMode.add)
result = minimize(
    objective,
    np.ones(nodes.size_global),
    jac=True,
    method="SLSQP",
    bounds=[(0.5, 1.5)] * nodes.size_global,
    constraints=LinearConstraint(gathered(areas.array), length, length),
    options={"ftol": 1e-3},
)
objective(result.x)
optimal, modes = problem.values / np.pi**2, problem.modes
problem.destroy()
if comm.rank == 0:
    print(f"{result.nfev} solves bring λ/π² from {uniform.round(3)} to {optimal.round(3)}")

figure = Figure(figsize=(15, 3.6), layout="compressed")
first, *others = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
c1free.plot.field(t, ax=first, bcs=bcs, label="t", title="Thickness of the core", cmap="cividis")
for ax, mode, value in zip(others, modes, optimal, strict=False):
    name = "out/optimal_buckling.png" if ax is others[-1] else None
    c1free.plot.field(
        mode, name, ax=ax, bcs=bcs, mesh=False, label="w", title=f"λ = {value:.3f} π²"
    )
