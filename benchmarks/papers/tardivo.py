"""Tardivo et al. 2017, tables 1, 4 and 7: the error after a fixed budget."""

from statistics import fmean
from typing import Any

from benchmarks.papers import report
from islands import functions

TITLE = "Tardivo et al. 2017"
SHORT_RUNS, FULL_RUNS = 2, 30
FACTOR = 10
GROUP_SIZE = 100

FUNCTIONS = ("sphere", "rosenbrock")
# Table 1, by groups and islands in a group. The sphere's exponents for 8 groups are misprinted as +02 and +01;
# these agree with the minima and deviations beside them.
HIERARCHIES = {
    (2, 2): (1.82e-2, 1.77e4),
    (4, 2): (1.27e-2, 1.22e4),
    (8, 2): (1.22e-2, 1.17e4),
    (2, 4): (3.70e-1, 7.51e4),
    (4, 4): (2.58e-1, 4.67e4),
    (8, 4): (2.39e-1, 4.27e4),
}
# Table 4: populations of 400.
MODELS: dict[str, tuple[dict[str, Any], tuple[float, float]]] = {
    "hibm 2 × 2": ({"preset": "hibm", "island_size": 200}, (1.41e-3, 7.01e3)),
    "sibm": ({"preset": "sibm"}, (6.32e-1, 8.94e4)),
    "cibm": ({"preset": "cibm"}, (1.28e-2, 8.39e3)),
}
# Table 7.
DMDE = {"sphere": 1.00e-23, "rosenbrock": 3.47e2, "rastrigin": 3.41e2, "griewank": 8.21e-4, "ackley": 1.56e-12}


def mean_error(name: str, dim: int, runs: int, **keywords: Any) -> float:
    return fmean(
        report.solve(functions.suite("cec2008", dim, shift=seed)[name], seed, **keywords).fun for seed in range(runs)
    )


def compare(label: str, figures: tuple[float, float], runs: int, **keywords: Any) -> list[float]:
    errors = [mean_error(name, 1000, runs, **keywords) for name in FUNCTIONS]
    report.row(label, *(f"{paper:.2e} / {ours:.2e}" for paper, ours in zip(figures, errors, strict=True)))
    return errors


def run(runs: int, full: bool) -> bool:
    report.table(
        f"`hibm`, D = 1000, {GROUP_SIZE} in a group: mean error, paper / ours.", "groups × islands", *FUNCTIONS
    )
    errors = {}
    for (groups, width), figures in HIERARCHIES.items():
        if width == 2 or full:
            shape = {"topology": f"two-level:{groups}", "n_islands": groups * width, "island_size": GROUP_SIZE // width}
            errors[groups, width] = compare(f"{groups} × {width}", figures, runs, preset="hibm", **shape)
    far = [
        f"{name} ({ours / paper:.2g} times)"
        for name, paper, ours in zip(FUNCTIONS, HIERARCHIES[2, 2], errors[2, 2], strict=True)
        if not 1 / FACTOR <= ours / paper <= FACTOR
    ]
    no_lower = [
        f"{groups} × {width} on {name}"
        for (groups, width), row in errors.items()
        for name, error, with_two in zip(FUNCTIONS, row, errors[2, width], strict=True)
        if groups > 2 and error >= with_two
    ]
    accepted = report.acceptance(f"2 × 2 within a factor of {FACTOR}", far)
    accepted &= report.acceptance("4 and 8 groups have a lower error than 2", no_lower)
    if full:
        report.table("\nD = 1000, populations of 400: mean error, paper / ours.", "model", *FUNCTIONS)
        for label, (keywords, figures) in MODELS.items():
            compare(label, figures, runs, **keywords)
    report.table("\nD = 50, 10⁶ evaluations: mean error, DMDE / `dmde-like`.", *DMDE)
    report.row(*(f"{paper:.1e} / {mean_error(name, 50, runs, preset='dmde-like'):.1e}" for name, paper in DMDE.items()))
    return accepted
