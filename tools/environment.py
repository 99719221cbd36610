"""Run a command in an environment that has DOLFINx and this checkout installed.

Usage: python3 tools/environment.py "EXTRA ..." COMMAND ...

The extra `wheels-complex` asks for the complex build of DOLFINx. Otherwise either will do.
This file picks or creates the environment, so it must also run on an old Python.
"""

import glob
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

TOOLS = Path(__file__).resolve().parent
ROOT = TOOLS.parent

HAS_DOLFINX = """
import sys
from mpi4py import MPI
from petsc4py import PETSc
import dolfinx, numpy
assert sys.version_info >= (3, 11) and tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 9)
assert numpy.dtype(PETSc.ScalarType).name in {scalars}
"""
TAKES_WHEELS = """
import ensurepip, sys, sysconfig
assert sys.version_info >= (3, 12) and not sysconfig.get_config_var("Py_GIL_DISABLED")
"""
TAKES_PACKAGES = """
import os, sys, sysconfig
assert os.access(sysconfig.get_path("purelib"), os.W_OK)
managed = os.path.exists(os.path.join(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED"))
assert sys.prefix != sys.base_prefix or not managed
"""


def passes(python: str, check: str) -> bool:
    """Whether an interpreter runs a piece of code without an error."""
    try:
        return subprocess.run([python, "-c", check], capture_output=True).returncode == 0
    except OSError:
        return False


def output_of(*command: str) -> str:
    """What a tool prints, or nothing if it is not installed."""
    if not shutil.which(command[0]):
        return ""
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def interpreters() -> "Iterator[str]":
    """The Pythons of this machine: on PATH, then pyenv's, then uv's."""
    yield sys.executable
    yield from (f"python3.{minor}" for minor in range(12, 20))
    pyenv = output_of("pyenv", "root") or os.environ.get("PYENV_ROOT") or "~/.pyenv"
    yield from sorted(glob.glob(os.path.expanduser(pyenv) + "/versions/3.1[2-9]*/bin/python"))
    yield output_of("uv", "python", "find", "--system", "--no-project", ">=3.12")


def virtual_environment(folder: Path, base: str, *options: str) -> str:
    """The interpreter of the environment in a folder, created if it is not there."""
    if not folder.exists():
        print(f"Creating {folder.name} with {base}", flush=True)
        subprocess.run([base, "-m", "venv", *options, str(folder)], check=True)
    return str(folder / "bin" / "python")


def choose(complex_build: bool) -> "tuple[str, list[str]]":
    """An interpreter, and the extras it needs in order to have DOLFINx."""
    active = sys.executable
    scalars = ["complex128"] if complex_build else ["float64", "complex128"]
    if passes(active, HAS_DOLFINX.format(scalars=scalars)):
        if passes(active, TAKES_PACKAGES):
            return active, []
        # DOLFINx from apt, or a shared installation: leave it as it is and build on top of it.
        return virtual_environment(ROOT / ".venv-system", active, "--system-site-packages"), []

    suffix = "-complex" * complex_build
    folder = ROOT / f".venv{suffix}"
    base = active
    if not folder.exists():
        base = next((python for python in interpreters() if passes(python, TAKES_WHEELS)), "")
        if not base:
            sys.exit(
                f"{active} has no DOLFINx 0.9 or later with petsc4py in {' or '.join(scalars)}, "
                "and the DOLFINx wheel needs Python 3.12 or later with its venv module. Activate "
                "an environment with DOLFINx, or install such a Python (uv python install 3.12)."
            )
    python = virtual_environment(folder, base)
    if not passes(python, TAKES_WHEELS):
        sys.exit(f"{folder} is broken or older than Python 3.12. Remove it and try again.")
    return python, [f"wheels{suffix}"]


def main() -> None:
    """Install what is missing, then become the command."""
    extras, command = sys.argv[1].split(), sys.argv[2:]
    python, needed = choose("wheels-complex" in extras)
    needed += [extra for extra in extras if extra != "wheels-complex"]
    install = subprocess.run([python, str(TOOLS / "install.py"), *needed])
    if install.returncode:
        sys.exit(install.returncode)
    # So that the environment's own mpiexec is found before the system's.
    os.environ["PATH"] = os.path.dirname(python) + os.pathsep + os.environ.get("PATH", "")
    os.environ["PYTHON"] = python
    if command[0] == "python":
        command[0] = python
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
