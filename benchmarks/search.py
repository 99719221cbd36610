"""Find each code's contenders: the cheapest degrees and meshes that reach each error.

    python -m benchmarks.search PROBLEM [CODE ...]

This rewrites their part of contenders.json, from which the benchmark takes what it times.
"""

import argparse
import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from .references import reference
from .worker import ROOT, MeasurementError, Worker

CONTENDERS = Path(__file__).with_name("contenders.json")
OUT = ROOT / "out" / "benchmark"
# A contender takes at most this many times the processor time of the code's best.
SLACK, KEPT = 1.3, 3
Shape = tuple[float, ...]


class Search(NamedTuple):
    """The errors to reach, and what every code may choose from.

    Attributes:
        targets: Relative errors, from loose to tight.
        codes: Who takes part.
        degrees: The likely best come first, since their times prune the rest.
        ladders: For a target, families of mesh shapes, each from coarse to fine.
    """

    targets: tuple[float, ...]
    codes: tuple[str, ...]
    degrees: tuple[int, ...]
    ladders: Callable[[float], list[list[Shape]]]


def _boxes(target: float) -> list[list[Shape]]:
    return [[(n,) for n in (*range(1, 11), 12, 14, 17, 20, 24, 28, 34, 40, 48)]]


def _lshapes(target: float) -> list[list[Shape]]:
    sizes, depth = (1, 0.8, 0.66, 0.5, 0.4, 0.33, 0.25, 0.2), round(-3 * math.log10(target))
    return [[(size, depth - less) for size in sizes] for less in (2, 1, 0)]


def _discs(target: float) -> list[list[Shape]]:
    sizes = (0.4, 0.33, 0.28, 0.24, 0.2, 0.17, 0.15, 0.13, 0.11, 0.09)
    return [[(round(3 / size), round(5 / size), size) for size in sizes]]


def _floors(target: float) -> list[list[Shape]]:
    return [
        [(ratio, n, n + 1, 2 * n + 2) for n in range(first, first + 3)]
        for ratio, first in ((0.36, 3), (0.3, 3), (0.42, 4))
    ]


def _shells(finer: dict[float, tuple[float, ...]], target: float) -> list[list[Shape]]:
    sizes = (1, 0.7, 0.6, 0.5, 0.4, 0.33, 0.27)
    return [[(size, factor) for size in sizes] for factor in finer[target]]


def _roofs(target: float) -> list[list[Shape]]:
    return [[(1, 1), (1, 3), (1, 4)]]


def _mixtures(target: float) -> list[list[Shape]]:
    sizes = (7, 8, 10, 12, 14, 17, 20)
    return [[(n, factor * target) for n in sizes] for factor in (10, 5, 3)]


_CREASED = partial(_shells, {1e-3: (1, 2), 1e-6: (1, 2.5, 4)})
_PINCHED = partial(_shells, {1e-3: (1,), 1e-6: (200,)})
_SHELL_DEGREES = 9, 10, 8, 11, 7, 12, 6
_ALL = ("c1free", "ngsolve", "penalty", "straight", "skfem")
SEARCHES = {
    "square": Search((1e-4, 1e-6, 1e-8), _ALL, (10, 12, 14, 8, 9, 11, 13, 7, 6, 5, 16, 18), _boxes),
    "lshape": Search((1e-2, 1e-3, 1e-4), _ALL, (6, 7, 8, 5, 4, 9, 3), _lshapes),
    "holes": Search((1e-4, 1e-8), _ALL[:2], (10, 8, 12, 14, 9, 11, 7, 6, 5, 16), _discs),
    "floor": Search((1e-3,), _ALL[:2], (7, 6, 5, 8), _floors),
    "cube": Search((1e-2, 1e-3), ("c1free", "penalty"), (6, 7, 8, 5, 4, 9, 10, 11, 12), _boxes),
    "lid": Search((1e-3, 1e-6), _ALL[:2], _SHELL_DEGREES, _CREASED),
    "hemisphere": Search((1e-3, 1e-6), _ALL[:2], _SHELL_DEGREES, _PINCHED),
    "junction": Search((1e-3, 1e-6), _ALL[:2], _SHELL_DEGREES, _CREASED),
    "roof": Search((1e-3,), _ALL[:2], (6, 7, 5, 4), _roofs),
    "mixture": Search((1e-3,), ("c1free", "mixed"), (5, 6, 4, 7, 3, 8), _mixtures),
}


def contenders(
    measure: Callable[[int, Shape], dict[str, Any]], search: Search, cap: float
) -> list[tuple[int, Shape]]:
    """Climb each ladder at each degree until it reaches the target, or is too slow to win."""
    measure, chosen = cache(measure), []
    for target in search.targets:
        reached: dict[tuple[int, Shape], float] = {}
        for degree in search.degrees:
            for ladder in search.ladders(target):
                for shape in ladder:
                    result = measure(degree, shape)
                    if result["error"] <= target:
                        reached[degree, shape] = result["cpu"]
                    if result["error"] <= target or result["cpu"] > min([cap, *reached.values()]):
                        break
        best = sorted(reached, key=reached.get)[:KEPT]
        chosen += [case for case in best if reached[case] <= SLACK * reached[best[0]]]
    return sorted(set(chosen))


def _search(problem: str, code: str, degrees: Sequence[int] | None) -> Iterable[Any]:
    search = SEARCHES[problem]
    search = search._replace(degrees=(5,) if code == "skfem" else degrees or search.degrees)
    stored = reference(problem, min(search.targets) / 10, OUT)
    with Worker() as worker:

        def measure(degree: int, shape: Shape) -> dict[str, Any]:
            case = code, problem, degree, shape
            try:
                result = worker("jobs.solve", case, True, stored and stored["path"])
            except MeasurementError as error:
                # A coarse mesh may have a cell that curving inverts.
                print(error, flush=True)
                return {"error": math.inf, "cpu": 0}
            if result["cpu"] < 0.2:
                result["cpu"] = min(result["cpu"], worker("jobs.solve", case)["cpu"])
            print(*case, f"error {result['error']:.1e} in {result['cpu']:.3f} s", flush=True)
            return result

        return contenders(
            measure, search, {"cube": 20, "floor": 8, "roof": 20, "mixture": 20}.get(problem, 2)
        )


def main() -> None:
    """Search, and store the contenders one code to a line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search")
    parser.add_argument("problem", choices=SEARCHES)
    parser.add_argument("codes", nargs="*", help="by default, all that take part")
    parser.add_argument("--degrees", type=int, nargs="+", help="try these alone")
    arguments = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    for code in arguments.codes or SEARCHES[arguments.problem].codes:
        found = _search(arguments.problem, code, arguments.degrees)
        known = json.loads(CONTENDERS.read_text()) | {f"{arguments.problem} {code}": found}
        lines = [f' "{key}": {json.dumps(cases)}' for key, cases in sorted(known.items())]
        CONTENDERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
