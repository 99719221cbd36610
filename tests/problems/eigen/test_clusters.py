"""What gradients and adaptivity take from a solved eigenproblem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from squares import square

import dolfinx_c1free as c1free
from dolfinx_c1free import C1FreeError, forms
from dolfinx_c1free.problems.eigen import last_modes, start_from


@pytest.mark.parametrize("options", [{}, {"eps_type": "krylovschur"}])
def test_cluster_is_whole_where_count_cuts_it(options):
    W = square(3, 6)
    with c1free.EigenProblem(forms.hessian(W), forms.mass(W), petsc_options=options) as problem:
        problem.solve(1)
        assert last_modes(problem, "it").cluster(0).values.tolist() == [0, 0, 0]
        problem.bcs = [c1free.simply_supported()]
        problem.solve(2)
        cluster = last_modes(problem, "it").cluster(1, tolerance=0.01)
        assert cluster.values == pytest.approx([25 * np.pi**4] * 2, rel=1e-4)


@pytest.mark.parametrize("damped", [False, True])
def test_left_modes_give_the_slope_of_a_value(damped):
    W = square(2, 5)
    speed, w, v = fem.Constant(W.mesh, 700.0), ufl.TrialFunction(W), ufl.TestFunction(W)
    a, b = forms.hessian(W) + speed * w.dx(0) * v * ufl.dx, forms.mass(W)
    bcs = [c1free.simply_supported()]
    with c1free.EigenProblem(a, b, bcs, damping=3 * b if damped else None) as problem:
        with pytest.raises(C1FreeError, match="not solved yet"):
            last_modes(problem, "it")
        problem.solve(1)
        found = last_modes(problem, "it")
        (value,), (x,), (y,) = found.cluster(0)
        before = found.problem.matrix.terms
        speed.value += 1
        with pytest.raises(C1FreeError, match="have changed"):
            last_modes(problem, "it")
        new, old = (
            found.problem.apply(terms, np.array([x.real, x.imag]))
            for terms in (found.problem.matrix.terms, before)
        )
        slope = W.mesh.comm.allreduce(y.conj() @ ([1, 1j] @ (new - old)))
        up, down = (problem.solve(1)[0][0] for speed.value in (700.01, 699.99))
        assert (up + down) / 2 == pytest.approx(value, rel=1e-7)
        assert slope == pytest.approx((up - down) / 0.02, rel=1e-5)


def test_wrong_starting_modes_hide_no_value():
    W = square(4, 6)
    with c1free.EigenProblem(
        forms.hessian(W), forms.mass(W), [c1free.simply_supported()]
    ) as problem:
        start_from(problem, problem.solve(10)[1][1:])
        assert problem.solve(1)[0] == pytest.approx(4 * np.pi**4, rel=1e-7)
