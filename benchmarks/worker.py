"""Processes that each hold one code, and run jobs one at a time on one thread."""

import json
import os
import shutil
import subprocess
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[1]
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NGS_NUM_THREADS")


class MeasurementError(RuntimeError):
    """A measurement did not finish, or gave a wrong answer."""


class Worker:
    """A process that lives for a ``with`` block, and may take c1free from another folder."""

    def __init__(self, package: Path | None = None) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.worker", *([str(package)] if package else [])],
            cwd=ROOT,
            env=os.environ | dict.fromkeys(_THREADS, "1"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __call__(self, job: str, *arguments: Any) -> Any:
        """Return the result of ``module.function`` of this package."""
        if self._process.poll() is None:
            print(json.dumps([job, arguments]), file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise MeasurementError(f"{job}{arguments} ended with status {self._process.wait()}")
        result, failure = json.loads(line)
        if failure:
            raise MeasurementError(f"{job}{arguments} failed: {failure}")
        return result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.communicate()


def on_ranks(count: int, module: str, *arguments: Any) -> Any:
    """Run a module of this package under MPI, and return what it prints last."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    command = [shutil.which("mpiexec", path=path) or "mpiexec", "-n", count, sys.executable]
    done = subprocess.run(
        [str(word) for word in (*command, "-m", f"benchmarks.{module}", *arguments)],
        cwd=ROOT,
        env=os.environ | dict.fromkeys(_THREADS, "1"),
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode:
        raise MeasurementError(f"{module} failed on {count} ranks: {done.stderr[-500:]}")
    return json.loads(done.stdout.splitlines()[-1])


def call(job: str, *arguments: Any) -> Any:
    """Run a job in this process."""
    module, function = job.rsplit(".", 1)
    return getattr(import_module(f"benchmarks.{module}"), function)(*arguments)


def _serve(package: str | None = None) -> None:
    # What the codes print must not pass for an answer.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    if package:
        sys.path.insert(0, package)
        # An editable install has a finder that would overrule the path.
        sys.meta_path.insert(0, PathFinder)
    for line in sys.stdin:
        job, arguments = json.loads(line)
        try:
            answer = call(job, *arguments), None
        except Exception as error:
            answer = None, f"{type(error).__name__}: {error}"
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
