"""The compiled runs of sums and products."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_c1free as c1free


def test_outputs_may_be_the_numbers_that_the_runs_use():
    """Horner's rule has many numbers, and needs few rows."""
    (x,) = ufl.SpatialCoordinate(mesh.create_unit_interval(MPI.COMM_WORLD, 3))
    numbers, polynomial = np.arange(2.0, 40.0).tolist(), 0
    for number in numbers:
        polynomial = polynomial * x + number
    found = c1free.evaluate(ufl.as_vector([polynomial, *numbers]), [(0.5,)])[0]
    assert found == pytest.approx([np.polyval(numbers, 0.5), *numbers], rel=1e-13)
