#!/bin/sh
# The tests for the complex build: the core ones, those of complex numbers, and some of each kind of
# analysis. They run on one rank, and then on $RANKS. Arguments go to pytest.
set -eu

# That file needs gmsh, which is large.
core=$(grep -rl --include='test_*.py' --exclude=test_gmsh.py mark.core tests | sort)
analyses="
  $(find tests -name 'test_*complex*.py' | sort)
  tests/linalg/test_scalars.py
  tests/linalg/test_inertia.py
  tests/linalg/test_stokes.py::test_a_gradient_force_moves_no_fluid
  tests/conditions/test_obstacles.py::test_a_plate_that_the_floor_alone_holds
  tests/problems/eigen/test_eigen.py::test_clamped_square_buckles
  tests/problems/eigen/test_eigen.py::test_free_square_has_three_rigid_modes
  tests/problems/path/test_continuation.py::test_a_column_is_switched_onto_the_elastica
  tests/problems/test_nonlinear.py::test_newton_converges_quadratically
  tests/problems/test_operator.py::test_operator_and_its_transpose_solve_the_form_and_its_adjoint
  tests/problems/test_projection.py
  tests/problems/test_three_step.py::test_three_steps_with_two_free_pieces_and_supports_that_add_nothing
  tests/problems/test_transient.py::test_a_field_without_a_time_derivative_needs_no_initial_value
"

serial() { "${PYTHON:-python3}" -m pytest -n "${WORKERS:-2}" --dist worksteal "$@"; }
serial -m "core and not slow" $core "$@"
serial -m "not slow" $analyses "$@"
MARKS="core and not slow" sh tools/test_parallel.sh $core "$@"
MARKS="not slow" sh tools/test_parallel.sh $analyses "$@"
