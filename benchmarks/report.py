"""The tables and the picture of docs/performance.md."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .jobs import Result
from .peers import CODES
from .problems import PROBLEMS

BEGIN, END = "<!-- BEGIN GENERATED: python -m benchmarks -->", "<!-- END GENERATED -->"
Results = dict[str, dict[str, Any]]


def publish(results: Results, page: Path) -> None:
    """Replace the generated part of the page, and its picture. It compares with no release."""
    results = {name: data for name, data in results.items() if name != "release"}
    if not results:
        return
    text = page.read_text(encoding="utf-8")
    before, after = text.split(BEGIN)[0], text.split(END)[1]
    page.write_text(f"{before}{BEGIN}\n\n{markdown(results)}\n\n{END}{after}", encoding="utf-8")
    if problems := _problems(results):
        _draw(problems, page.parent / "images" / "performance.png")


def markdown(results: Results) -> str:
    """Return the figures of the sections that were measured."""
    settings = sorted({data["setting"] for data in results.values()})
    parts = [f"Measured on {'; and on '.join(settings)}."]
    if problems := _problems(results):
        parts += _accuracy(problems)
    for write in _work, _ranks, _growth, _solid, _release:
        if (name := write.__name__[1:]) in results:
            parts += write(results[name])
    return "\n\n".join(parts)


def ratio(runs: Sequence[Result], others: Sequence[Result]) -> str:
    """Return the median of the ratios of time within each round, and their range."""
    ratios = [run["seconds"] / other["seconds"] for run, other in zip(runs, others, strict=True)]
    return "{} ({}–{})".format(*(_number(f(ratios), 2) for f in (np.median, min, max)))


def _number(value: float, digits: int = 3) -> str:
    """Round to significant digits, and to one more if the first is 1 and they are only two."""
    digits += digits == 2 and f"{value:e}".startswith("1")
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits - 1 - int(np.floor(np.log10(rounded))), 0)}f}"


def _power(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-")


def _median(runs: Sequence[Result]) -> float:
    return float(np.median([run["seconds"] for run in runs]))


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def _problems(results: Results) -> Results:
    return {name: results[name] for name in PROBLEMS if name in results}


def _accuracy(problems: Results) -> Iterator[str]:
    def entry(solve: dict[str, Any] | None) -> str:
        if solve is None:
            return "–"
        time = _number(1000 * _median(solve["runs"]))
        return f"{time} (p = {solve['degree']}, {solve['cells']:,} cells)"

    # The times go in a table for each kind of problem, since each has its own peers.
    kinds = [type(PROBLEMS[problem]) for problem in problems]
    ratios: list[list[str]] = []
    times: dict[type, list[list[str]]] = {kind: [] for kind in kinds}
    codes = {kind: [code for code in CODES if kind in CODES[code].solvers] for kind in kinds}
    for kind, (problem, data) in zip(kinds, problems.items(), strict=True):
        for target in data["targets"]:
            solves = {s["code"]: s for s in data["solves"] if target in s["targets"]}
            case = [PROBLEMS[problem].title, _power(target)]
            times[kind].append([*case, *(entry(solves.get(code)) for code in codes[kind])])
            ours = solves.pop("c1free")
            if solves:
                best = min(solves.values(), key=lambda solve: _median(solve["runs"]))
                ratios.append([*case, CODES[best["code"]].label, ratio(best["runs"], ours["runs"])])
    yield "## Time to a given accuracy"
    yield _table(["Problem", "Error", "Fastest peer", "Its time over c1free's"], ratios)
    yield "![Each code's time against the error that it reaches](images/performance.png)"
    yield (
        "The times, in milliseconds, on each code's best degree and mesh. A dash means that the "
        "code was not run on the problem, or that none of its contenders reaches the error."
    )
    for kind, rows in times.items():
        yield _table(["Problem", "Error", *(CODES[code].label for code in codes[kind])], rows)
    for problem, data in problems.items():
        if stored := data["reference"]:
            yield (
                f"{PROBLEMS[problem].title}: the reference is {CODES[stored['code']].label} at "
                f"p = {stored['degree']} on {stored['cells']:,} cells. c1free on another fine "
                f"mesh differs from it by {_power(stored['distance'])}."
            )


def _work(data: dict[str, Any]) -> Iterator[str]:
    runs, (_, degree, (n,)) = data["runs"], data["unit"]
    labels = {f"modes {count}": f"{count} modes" for count in data["modes"]} | {
        "newton": f"Von Kármán's plate, {runs['newton'][0]['steps']} Newton steps to convergence",
        "points": f"`evaluate` at {data['points']:,} points",
        "loads": f"`operator.matMult` of {data['loads']} load cases, after a solve",
        "gradient": "`sensitivity` by each cell's stiffness, after a solve",
    }
    rows = []
    for name, label in labels.items():
        rows.append([label, ratio(runs[name], runs["solve"]), "", "", ""])
        if peer := runs.get(f"{name} peer"):
            code = "DOLFINx's tree and `eval`" if name == "points" else "NGSolve HHJ with ARPACK"
            rows[-1][2:] = code, ratio(peer, runs["solve"]), ratio(peer, runs[name])
    yield "## Modes, Newton's method and other work"
    yield f"The unit is one `c1free.solve` of the clamped square at n = {n}, p = {degree}."
    yield _table(["Work", "c1free", "Peer, on the same mesh", "Peer", "Peer over c1free"], rows)
    yield (
        "With an inertia term, a complex solve of that plate takes "
        f"{ratio(runs['complex'], runs['real'])} times as long as the real one."
    )


def _ranks(data: dict[str, Any]) -> Iterator[str]:
    n, degree = data["case"]
    yield "## Two ranks"
    yield (
        f"The clamped square at n = {n}, p = {degree} takes {_number(_median(data['one']))} s on "
        f"one rank. Two ranks are {ratio(data['one'], data['two'])} times as fast."
    )


def _growth(data: dict[str, Any]) -> Iterator[str]:
    rows = [
        [title, run["size"], _number(run["seconds"]), f"{run['memory'] / 1e6:,.0f}"]
        for title, runs in data["runs"].items()
        for run in runs
    ]
    errors = [_power(run["error"]) for runs in data["runs"].values() for run in runs]
    yield "## At ten times the size"
    head = "Problem", "Cells", "Time (s), of one run", "Peak memory (MB)", "Error"
    yield _table(head, [[*row, error] for row, error in zip(rows, errors, strict=True)])


def _release(data: dict[str, Any]) -> Iterator[str]:
    rows = []
    for row in data["rows"]:
        (problem, degree, shape), runs, memory = row["case"], row["runs"], row["memory"]
        size = f"n = {shape[0]}" if len(shape) == 1 else f"{runs['new'][0]['cells']:,} cells"
        rows.append([f"{PROBLEMS[problem].title}, {size}, p = {degree}"])
        rows[-1] += _number(1000 * _median(runs["new"])), ratio(runs["new"], runs["old"])
        rows[-1] += f"{memory['new'] / 1e6:,.0f}", f"{memory['new'] / memory['old']:.2f}"
    yield f"## One solve, beside release {data['name']}"
    over = "Over the release's"
    yield _table(["Case", "Time (ms)", over, "Peak memory (MB)", over], rows)


def _solid(data: dict[str, Any]) -> Iterator[str]:
    _, degree, (n,) = data["case"]
    unknowns = 3 * ((degree - 1) * n - 1) ** 3 + (n - 1) ** 3
    yield "## A large solid"
    yield (
        f"The clamped cube at n = {n}, p = {degree} has {unknowns:,} free unknowns: ∇w at its "
        f"nodes, and w at the vertices. A single run took {_number(data['seconds'])} s and "
        f"{data['memory'] / 1e9:.1f} GB at its peak, for an error of {_power(data['error'])}."
    )


def _draw(problems: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    styles = dict(zip(CODES, ("C3o-", "C0s-", "C1v-", "C2^-", "C7D-", "C4P-"), strict=True))
    rows, lines = -(-len(problems) // 5), {}
    figure = Figure(figsize=(12, 0.4 + 3 * rows), layout="constrained")
    for index, (problem, data) in enumerate(problems.items()):
        axes = figure.add_subplot(rows, min(len(problems), 5), index + 1)
        axes.set_ylabel("" if index % 5 else "time on one core (s)")
        for code, style in styles.items():
            solves = [solve for solve in data["solves"] if solve["code"] == code]
            if points := sorted((t, _median(s["runs"])) for s in solves for t in s["targets"]):
                (lines[CODES[code].label],) = axes.loglog(*np.transpose(points), style)
        axes.set_xticks(data["targets"], map(_power, data["targets"]))
        axes.set_xticks([], minor=True)
        low, high = axes.get_ylim()
        axes.set(xlim=(3 * max(data["targets"]), min(data["targets"]) / 3), xlabel="error")
        axes.set(ylim=(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high))))
        axes.tick_params(which="minor", labelleft=False)
        axes.set_title(PROBLEMS[problem].title)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=6)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
