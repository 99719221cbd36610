"""The stiffest way to spread a given volume over a hinged square plate, by SciPy's optimiser.

    minimise J = 600 ∫ w + α ∫ |∇t|²    with ∫ t = 1 and ½ ≤ t ≤ 3/2, where D = t³ and q = 1.

Without the second term, ever finer ribs would be ever stiffer. Each design costs one solve, and
`sensitivity` gives the derivatives by all nodal thicknesses for a part of another.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, minimize

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
alpha = 2e-3

msh = mesh.create_unit_square(comm, 8, 8, diagonal=mesh.DiagonalType.crossed)
W, T = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (5, 1))
t = fem.Function(T, name="thickness")
t.x.array[:] = 1
material, bcs = c1free.plate.Isotropic(E=10.92, nu=0.3, thickness=t), [c1free.simply_supported()]
problem = c1free.LinearProblem(
    c1free.forms.kirchhoff(W, material), ufl.TestFunction(W) * ufl.dx, bcs
)
w = problem.solve()

# The factor brings J near 1, as the optimiser expects.
compliance = 600 * w * ufl.dx
J = compliance + alpha * ufl.inner(ufl.grad(t), ufl.grad(t)) * ufl.dx
compiled = {form: fem.form(form) for form in (J, compliance)}

# Every rank runs the optimiser on the whole design.
nodes = T.dofmap.index_map
places = nodes.local_to_global(np.arange(len(t.x.array), dtype=np.int32))


def gradient(form: ufl.Form) -> np.ndarray:
    """The derivatives by all nodal thicknesses."""
    owned = c1free.sensitivity(problem, form, t).x.array[: nodes.size_local].real
    return np.concatenate(comm.allgather(owned))


def value(form: ufl.Form) -> float:
    """That of the last solve."""
    return comm.allreduce(fem.assemble_scalar(compiled[form]).real)


def objective(design: np.ndarray) -> tuple[float, np.ndarray]:
    """J and its gradient."""
    t.x.array[:] = comm.bcast(design)[places]
    problem.solve()
    return value(J), gradient(J)


uniform, areas = value(compliance), gradient(t * ufl.dx)
result = minimize(
    objective,
    np.ones(nodes.size_global),
    jac=True,
    method="SLSQP",
    bounds=[(0.5, 1.5)] * nodes.size_global,
    constraints=LinearConstraint(areas, 1, 1),
    options={"ftol": 1e-8, "maxiter": 300},
)
objective(result.x)
optimal = value(compliance)
problem.destroy()
if comm.rank == 0:
    print(f"{result.nfev} solves bring the compliance from {uniform:.4f} to {optimal:.4f}")

figure = Figure(figsize=(12, 5), layout="compressed")
left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
c1free.plot.field(t, ax=left, bcs=bcs, label="t", title="Thickness", cmap="cividis")
c1free.plot.field(
    w, "out/optimal_thickness.png", ax=right, bcs=bcs, mesh=False, label="w", title="Deflection"
)
c1free.io.write("out/optimal_thickness.pvd", w, fields={"thickness": t})
