"""What is measured. Each section returns plain data for the report."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .jobs import Result
from .peers import installed
from .references import reference
from .search import CONTENDERS, SEARCHES
from .shells import SHELLS
from .worker import ROOT, MeasurementError, Worker, on_ranks

Entries = dict[Any, Callable[[], Result]]
# Of the clamped unit square, whose lowest ω is 35.985191.
LOWEST_EIGENVALUE = 1294.93398
# A round of these takes from ten seconds to a minute.
_SLOW = ("cube", "roof", "mixture")


@dataclass(frozen=True)
class Plan:
    """The settings and sizes of a run. A case is (problem, degree, shape of the mesh).

    Attributes:
        out: Where the references are kept.
        release: A git revision, or a folder with a built package.
        rounds: The least number of interleaved runs.
        patience: For so many seconds, quick races go on to three times the rounds.
    """

    out: Path
    release: str | None = None
    rounds: int = 5
    patience: float = 10.0
    scalar_cases: tuple[tuple[Any, ...], ...] = (
        ("square", 5, (8,)),
        ("square", 5, (64,)),
        ("square", 10, (32,)),
        ("square", 5, (128,)),
        ("prescribed", 5, (8,)),
        ("prescribed", 5, (64,)),
        ("lshape", 7, (0.25, 13)),
        ("floor", 5, (0.4, 1, 1, 1)),
        ("cube", 8, (4,)),
    )
    unit: tuple[Any, ...] = ("square", 5, (64,))
    modes: tuple[int, ...] = (6, 40)
    points: int = 100_000
    loads: int = 32
    solid: tuple[Any, ...] = ("cube", 5, (14,))
    on_ranks: tuple[int, int] = (128, 5)
    shell_sizes: tuple[float, ...] = (0.13, 0.04)
    cavity_sizes: tuple[int, ...] = (9, 21)


def race(entries: Entries, rounds: int, patience: float = 0) -> dict[Any, list[Result]]:
    """Run the entries in turn, round after round, so that a slow spell slows them all."""
    runs: dict[Any, list[Result]] = {name: [] for name in entries}
    spent = 0.0
    for done in range(3 * rounds):
        if done >= rounds and spent >= patience:
            break
        for name in reversed(entries) if done % 2 else entries:
            runs[name].append(entries[name]())
            spent += runs[name][-1]["seconds"]
    return runs


def accuracy(problem: str, plan: Plan) -> dict[str, Any]:
    """Check the contenders' errors, and race each code's fastest for each target."""
    if problem in ("holes", *SHELLS) and not installed("ngsolve"):
        raise MeasurementError("NGSolve meshes this problem, and is not installed")
    search, listed = SEARCHES[problem], json.loads(CONTENDERS.read_text())
    stored = reference(problem, min(search.targets) / 10, plan.out)
    finalists: dict[tuple[str, int], dict[str, Any]] = {}
    entries: Entries = {}
    with ExitStack() as stack:
        for code in filter(installed, search.codes):
            solve = partial(stack.enter_context(Worker()), "jobs.solve")
            cases = [(code, problem, *contender) for contender in listed[f"{problem} {code}"]]
            # These first solves also warm the code up, and fill its cache of forms.
            trials = [solve(case, True, stored and stored["path"]) for case in cases]
            for case, trial in zip(cases, trials, strict=True):
                repeats = [solve(case) for _ in range(min(5, int(1.5 / trial["seconds"])))]
                trial["seconds"] = min(run["seconds"] for run in [trial, *repeats])
                print(*case, f"error {trial['error']:.2e}, {trial['seconds']:.3f} s", flush=True)
            for target in search.targets:
                if able := [k for k, trial in enumerate(trials) if trial["error"] <= target]:
                    k = min(able, key=lambda k: trials[k]["seconds"])
                    entries[code, k] = partial(solve, cases[k])
                    finalist = {"code": code, "degree": cases[k][2], "targets": []}
                    finalist |= {key: trials[k][key] for key in ("cells", "error")}
                    finalists.setdefault((code, k), finalist)["targets"].append(target)
                elif code == "c1free":
                    raise MeasurementError(f"c1free misses {target}; run benchmarks.search")
                else:
                    print(f"{problem}: no contender of {code} reaches {target}", flush=True)
        rounds = min(plan.rounds, 3) if problem in _SLOW else plan.rounds
        runs = race(entries, rounds, plan.patience)
    solves = [finalists[key] | {"runs": runs[key]} for key in runs]
    return {"targets": search.targets, "reference": stored, "solves": solves}


def release(plan: Plan) -> dict[str, Any]:
    """Race this package against another release, in new processes for each case."""
    rows = []
    with _built(plan.release) as package:
        for case in plan.scalar_cases:
            with Worker() as new, Worker(package) as old:
                if Path(old("jobs.describe", "c1free")[1]) != package:
                    raise MeasurementError(f"{package} does not hold dolfinx_c1free")
                workers = {"new": new, "old": old}
                entries = {
                    k: partial(w, "jobs.solve", ("c1free", *case)) for k, w in workers.items()
                }
                first = race(entries, 1)
                memory = {name: runs[0]["memory"] for name, runs in first.items()}
                runs = race(entries, plan.rounds, plan.patience / 2)
                rows.append({"case": case, "memory": memory, "runs": runs})
        name = (
            _git(package, "describe", "--tags", "--always") if Path(plan.release).is_dir() else ""
        )
    return {"name": name or Path(plan.release).name, "rows": rows}


def work(plan: Plan) -> dict[str, Any]:
    """Race modes, Newton's method, point values, load cases and a gradient against one solve."""
    with Worker() as ours, Worker() as ngsolve:

        def entries(case: tuple[Any, ...]) -> Entries:
            own = ("c1free", *case)
            found = {"solve": partial(ours, "jobs.solve", own)}
            for count in plan.modes:
                found[f"modes {count}"] = partial(ours, "jobs.modes", own, count)
                if installed("ngsolve"):
                    peer = partial(ngsolve, "jobs.modes", ("ngsolve", *case), count)
                    found[f"modes {count} peer"] = peer
            return found | {
                "points": partial(ours, "work.points", own, plan.points, False),
                "points peer": partial(ours, "work.points", own, plan.points, True),
                "complex": partial(ours, "work.damped", own, 0.05),
                "real": partial(ours, "work.damped", own, 0.0),
                "newton": partial(ours, "work.newton", own),
                "loads": partial(ours, "work.load_cases", own, plan.loads),
                "gradient": partial(ours, "work.gradient", own),
            }

        race(entries((*plan.unit[:2], (4,))), 1)
        runs = race(entries(plan.unit), plan.rounds)
    for name, (first, *_) in runs.items():
        mismatch = first.get("mismatch", 0)
        if "values" in first:
            others = runs.get(f"{name} peer", [first])[0]["values"]
            ratios = np.divide([first["values"][0], *first["values"]], [LOWEST_EIGENVALUE, *others])
            mismatch = abs(ratios - 1).max()
        if not mismatch <= 1e-5:
            raise MeasurementError(f"the answer of '{name}' is {mismatch:.1e} off")
    sizes = {key: getattr(plan, key) for key in ("unit", "modes", "points", "loads")}
    return sizes | {"runs": runs}


def ranks(plan: Plan) -> dict[str, Any]:
    """Race one rank against two, in new processes for each run."""
    entries = {count: partial(on_ranks, count, "scaling", *plan.on_ranks) for count in (1, 2)}
    runs = race(entries, plan.rounds)
    if not (error := max(run["error"] for own in runs.values() for run in own)) <= 1e-5:
        raise MeasurementError(f"the deflection is {error:.1e} off")
    return {"case": plan.on_ranks, "one": runs[1], "two": runs[2]}


def growth(plan: Plan) -> dict[str, Any]:
    """Solve a shell and a coupled problem once at each size, each in a new process."""
    shells, cavities = [], []
    for size in plan.shell_sizes if installed("ngsolve") else ():
        with Worker() as worker:
            worker("jobs.solve", ("c1free", "junction", 5, (0.5, 1)))
            run = worker("jobs.solve", ("c1free", "junction", 5, (size, 1)), True)
            shells.append(run | {"size": f"{run['cells']:,} triangles"})
    for n in plan.cavity_sizes:
        with Worker() as worker:
            worker("scaling.plate_on_cavity", 3, 5)
            cavities.append(worker("scaling.plate_on_cavity", n, 5))
    return {"runs": {"Pipe junction, p = 5": shells, "Plate on a cavity, p = 5 and 3": cavities}}


def solid(plan: Plan) -> dict[str, Any]:
    """Solve a large cube once, for its peak memory."""
    with Worker() as worker:
        return {"case": plan.solid} | worker("jobs.solve", ("c1free", *plan.solid), True)


@contextmanager
def _built(release: str) -> Iterator[Path]:
    """Yield a folder that holds the package, building it first if `release` is a revision."""
    if Path(release).is_dir():
        yield Path(release).resolve()
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        archive = folder / "source.tar.gz"
        _git(ROOT, "archive", "--prefix=source/", f"--output={archive}", release)
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
        if not archive.stat().st_size or subprocess.call([*install, folder / "built", archive]):
            raise MeasurementError(f"{release} is neither a folder nor a revision that builds")
        yield folder / "built"


def _git(folder: Path, *arguments: str) -> str:
    """Return what git prints, which is nothing if it fails."""
    done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    return done.stdout.strip()


SECTIONS: dict[str, Callable[[Plan], dict[str, Any]]] = {
    **{problem: partial(accuracy, problem) for problem in SEARCHES},
    "work": work,
    "ranks": ranks,
    "growth": growth,
    "release": release,
    "solid": solid,
}
