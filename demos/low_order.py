"""C¹ splines of degree 2 to 5, of which those below 5 have no local basis.

    Δ²w = f,    w = ∂w/∂n = 0 on the edges.

The third example of Ainsworth and Parker, arXiv:2311.04771: the clamped square whose solution is
sin²πx·sin²πy. On this mesh the error in H² falls as h^(p − 2) for p = 2, 3 and 4, one order short
of the best, and as h⁴ for p = 5. At p = 2 the only clamped C¹ spline is zero. The ParaView file
holds the solution for p = 5 and n = 8. The warnings that low degrees may lock are expected.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_c1free as c1free

comm = MPI.COMM_WORLD
PAPER_RATES = {2: 0, 3: 1, 4: 2, 5: 4}
DIVISIONS = np.array([2, 4, 8, 16, 32])


def solve(n: int, degree: int) -> tuple[fem.Function, float, int]:
    """The solution on n × n squares, its relative error in the H² seminorm, and the iterations."""
    msh = mesh.create_unit_square(comm, n, n)
    W = fem.functionspace(msh, ("Lagrange", degree))
    x, y = ufl.SpatialCoordinate(msh)
    exact = (1 - ufl.cos(2 * ufl.pi * x)) * (1 - ufl.cos(2 * ufl.pi * y)) / 4
    dx = ufl.dx(degree=12)
    L = ufl.div(ufl.grad(ufl.div(ufl.grad(exact)))) * ufl.TestFunction(W) * dx
    a = c1free.forms.biharmonic(W)
    with c1free.LinearProblem(a, L, [c1free.clamped()], method="three-step") as problem:
        w, iterations = problem.solve(), problem.solver.getIterationNumber()

    difference = ufl.grad(ufl.grad(w - exact))
    squared = comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(difference, difference) * dx)))
    return w, np.sqrt(squared.real / (2 * np.pi**4)), iterations


errors, iterations, rates = {}, {}, {}
for degree in PAPER_RATES:
    solutions, errors[degree], iterations[degree] = zip(
        *(solve(n, degree) for n in DIVISIONS), strict=True
    )
    rates[degree] = np.log2(errors[degree][-2] / errors[degree][-1])

c1free.io.write("out/low_order.pvd", solutions[2])

if comm.rank == 0:
    print("Relative error in H², with the iterations in brackets")
    print("p", *(f"{f'n = {n}':>14}" for n in DIVISIONS), "  rate  paper")
    for degree, paper in PAPER_RATES.items():
        row = zip(errors[degree], iterations[degree], strict=True)
        cells = (f"{error:9.2e} ({count:2})" for error, count in row)
        print(degree, *cells, f"{abs(rates[degree]):6.2f} {paper:6}")

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for degree, marker in zip(PAPER_RATES, "os^D", strict=True):
        label = f"p = {degree}, rate {abs(rates[degree]):.1f}"
        left.loglog(1 / DIVISIONS, errors[degree], marker=marker, label=label)
        right.plot(1 / DIVISIONS, iterations[degree], marker=marker)
    left.set(xlabel="h", ylabel="relative error in H²", title="Convergence")
    left.set_xticks(1 / DIVISIONS, [f"1/{n}" for n in DIVISIONS])
    left.minorticks_off()
    left.legend()
    right.set(xlabel="h", ylabel="iterations", title="With the default penalty", ylim=0)
    right.yaxis.get_major_locator().set_params(integer=True)
    figure.savefig("out/low_order.png", dpi=150)
