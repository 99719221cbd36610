"""A plate inside another code's solver.

    Δ²w + k (w − t) = 1,    −Δt + k (t − w) = 0.

Springs of stiffness k join a simply supported plate w to a membrane t with fixed edges. Plain
DOLFINx and PETSc assemble the four blocks and solve by GMRES with a fieldsplit. One call hands the
plate's block to this package, and the answer is then the C¹ one.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
k = 50.0

msh = mesh.create_unit_square(comm, 8, 8)
W, T = fem.functionspace(msh, ("Lagrange", 5)), fem.functionspace(msh, ("Lagrange", 4))
w, v, t, s = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.TrialFunction(T), ufl.TestFunction(T)
a = [
    [c1free.forms.hessian(W) + k * inner(w, v) * dx, -k * inner(t, v) * dx],
    [-k * inner(w, s) * dx, (inner(grad(t), grad(s)) + k * inner(t, s)) * dx],
]
zero = fem.Constant(msh, PETSc.ScalarType(0))
L = [inner(1.0, v) * dx, inner(zero, s) * dx]
msh.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(T, 1, mesh.exterior_facet_indices(msh.topology))
fixed = fem.dirichletbc(zero, edge, T)

# The other code. It knows nothing of C¹ or of the plate's supports.
matrix = petsc.assemble_matrix(fem.form(a), bcs=[fixed], kind="nest")
matrix.assemble()
load = petsc.assemble_vector(fem.form(L), kind="nest")
for part in load.getNestSubVecs():
    part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

ksp = PETSc.KSP().create(comm)
ksp.setOperators(matrix)
ksp.setTolerances(rtol=1e-11)
ksp.getPC().setType("fieldsplit")
ksp.getPC().setFieldSplitIS(*zip(("w", "t"), matrix.getNestISs()[0], strict=True))
ksp.getPC().setUp()
membrane = ksp.getPC().getFieldSplitSubKSP()[1]
membrane.getPC().setType("lu")
membrane.getPC().setFactorSolverType("mumps")

supports = [c1free.simply_supported()]
fields, solution = [fem.Function(W), fem.Function(T)], load.duplicate()
with c1free.LinearProblem(a[0][0], None, supports) as plate:
    plate.preconditioner.attach(ksp, split=0)
    ksp.solve(load, solution)
if ksp.getConvergedReason() < 0:
    raise RuntimeError("The outer solver did not converge.")
for field, part in zip(fields, solution.getNestSubVecs(), strict=True):
    part.copy(field.x.petsc_vec)
    field.x.scatter_forward()

# The same equations as one system.
together = [fem.Function(W), fem.Function(T)]
F = [sum(map(ufl.action, row, together)) - right for row, right in zip(a, L, strict=True)]
with c1free.NonlinearProblem(F, together, [*supports, fixed]) as problem:
    problem.solve()

# And as a sine series, at the centre.
m, n = np.meshgrid(*[np.arange(1, 400, 2)] * 2)
squares = np.pi**2 * (m**2 + n**2)
follows = k / (squares + k)
terms = 16 / (np.pi**2 * m * n) * (-1) ** ((m + n) // 2 - 1) / (squares**2 + k * (1 - follows))

centre = c1free.evaluate(ufl.as_vector(fields + together), [(0.5, 0.5)])[0]
if comm.rank == 0:
    print(f"GMRES took {ksp.getIterationNumber()} iterations. At the centre:")
    print(f"{'':10} {'w':>14} {'t':>14}")
    series = terms.sum(), (follows * terms).sum()
    for name, pair in ("fieldsplit", centre[:2]), ("monolithic", centre[2:]), ("series", series):
        print(f"{name:10} {pair[0]:14.12f} {pair[1]:14.12f}")

figure = Figure(figsize=(14, 4.2), layout="compressed")
panels = [
    (fields[0], "Plate", "w"),
    (fields[1], "Membrane", "t"),
    (k * (fields[0] - fields[1]), "Share of the load in the springs", "k (w − t)"),
]
axes = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
for ax, (quantity, title, label) in zip(axes, panels, strict=True):
    c1free.plot.field(quantity, ax=ax, title=title, label=label)
if comm.rank == 0:
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/outer_coupling.png", dpi=100, bbox_inches="tight")
