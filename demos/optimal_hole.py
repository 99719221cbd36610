"""The hole with the least peak moment in a wide plate under M_xx = 2 and M_yy = 1.

    minimise (∮ (M_tt / 3)²⁰ ds / ∮ ds)^(1/20)    over the outlines r = exp(Σₖ cₖ cos 2kφ).

That mean stands for the peak. In an infinite plate a circle has the peak 3 + 2 (1 + ν) / (3 + ν).
The best hole is the ellipse with axes 2 : 1, on which M_tt = 3 all round. One problem follows the
mesh, and `sensitivity` gives the derivatives by all its nodes for about the cost of a solve.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
R, power, waves = 20.0, 20, 2 * np.arange(1, 5)

# A quarter of the plate, meshed in log r and φ.
box = mesh.create_rectangle(comm, [(0, 0), (np.log(R), np.pi / 2)], [8, 6])
msh = c1free.meshing.curve(box, degree=5).mesh
edge = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0))
hole = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, edge, 1))(1, degree=20)
log_r, phi = msh.geometry.x[:, :2].T.copy()
# What each cₖ adds to log r, at each node. It fades towards the rim.
modes = (1 - log_r / np.log(R)) ** 2 * np.cos(np.outer(waves, phi))


def move(c: np.ndarray) -> None:
    """Put the nodes where a design has them."""
    msh.geometry.x[:, :2] = (np.exp(log_r + c @ modes) * [np.cos(phi), np.sin(phi)]).T


move(np.zeros(len(waves)))
W = fem.functionspace(msh, ("Lagrange", 5))
material, x = c1free.plate.Isotropic(E=10.92, nu=0.3, thickness=1.0), ufl.SpatialCoordinate(msh)
work = -ufl.inner(
    ufl.diag(ufl.as_vector([2, 1])) * ufl.FacetNormal(msh), ufl.grad(ufl.TestFunction(W))
)
bcs = [c1free.guided(lambda x, i=i: np.isclose(x[i], 0)) for i in (0, 1)]
bcs.append(c1free.point_support([(R, 0)]))
a = c1free.forms.kirchhoff(W, material)
problem = c1free.LinearProblem(a, work * ufl.ds - work * hole, bcs)
w = problem.solve()
# On a free edge M_nn = 0, so the trace is M_tt.
moment = ufl.tr(material.moments(w))
one = fem.Constant(msh, 1.0)
total, length = one * (moment / 3) ** power * hole, one * hole
owned = slice(msh.geometry.index_map().size_local)


def logarithm(form: ufl.Form) -> tuple[float, np.ndarray]:
    """That of a form's value, and its derivatives by c."""
    value = c1free.sensitivity(problem, form, one).real
    by_nodes = c1free.sensitivity(problem, form, x).x.array.real.reshape(-1, 2)
    slopes = modes[:, owned] @ (by_nodes * msh.geometry.x[:, :2]).sum(axis=1)[owned]
    return np.log(value), comm.allreduce(slopes) / value


def objective(c: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of the mean, and its gradient."""
    move(comm.bcast(c))
    problem.solve()
    (top, top_slopes), (bottom, bottom_slopes) = logarithm(total), logarithm(length)
    return (top - bottom) / power, (top_slopes - bottom_slopes) / power


figure = Figure(figsize=(12, 5), layout="compressed")
left, right = figure.subplots(1, 2)
before = c1free.results.extreme(moment, "max").value
style = {"label": "M_xx + M_yy", "window": (0, 3, 0, 3), "limits": (2.2, 3.8)}
c1free.plot.field(moment, ax=left, title="Circle", **style)
bounds = [(-1 / k, 1 / k) for k in waves]
result = minimize(objective, 0.0 * waves, jac=True, method="SLSQP", bounds=bounds, tol=1e-6)
objective(result.x)
after = c1free.results.extreme(moment, "max").value
ratio = np.exp(result.x @ (1 - np.cos(waves * np.pi / 2)))
problem.destroy()
if comm.rank == 0:
    print(f"{result.nfev} solves bring the peak from {before:.3f} to {after:.3f}")
    print(f"The hole's axes are as {ratio:.3f} : 1")

c1free.plot.field(moment, "out/optimal_hole.png", ax=right, title="Optimised", **style)
c1free.io.write("out/optimal_hole.pvd", w, fields={"moment": moment})
