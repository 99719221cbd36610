import os

from mpi4py import MPI

import pytest
from dolfinx import jit, mesh
from threadpoolctl import threadpool_limits

# One of pytest-xdist's workers may have to wait while another compiles the same form.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"][1])


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Ranks already fill the cores, and threads only slow products as small as the tests'."""
    # For subprocesses. Here BLAS has loaded already, with the package that the filters name.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with threadpool_limits(1):
        yield


def pytest_runtest_setup(item):
    if MPI.COMM_WORLD.size > 1 and item.get_closest_marker("serial"):
        pytest.skip("runs on one rank only")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip the demos, pages and cases whose `entity_maps` are refused on DOLFINx 0.9."""
    try:
        return (yield)
    except Exception as error:
        if not hasattr(mesh, "EntityMap") and "from DOLFINx 0.10 on" in str(error):
            pytest.skip("needs DOLFINx 0.10")
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    # The other ranks would wait for this one until the time-out.
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nrank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longrepr}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
