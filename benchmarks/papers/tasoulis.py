"""Tasoulis et al. 2004: generations against the migration constant φ. Only its findings are available, no figures."""

from statistics import fmean, geometric_mean

import islands
from benchmarks.papers import report
from islands import functions

TITLE = "Tasoulis et al. 2004"
SHORT_RUNS, FULL_RUNS = 2, 30

MUTATIONS = ("best/1", "rand/1", "current-to-best/1", "best/2", "rand/2", "trigonometric/1")
PHI = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
SHORT_FORM = ("sphere", "rosenbrock", "step", "foxholes", "corana")


def measure(f: functions.Function, mutation: str, phi: float, runs: int) -> float:
    """Mean generations; a run that fails counts with all that it was allowed."""
    keywords = {"algorithm": f"{mutation}/bin", "migration": islands.Migration(probability=phi, replace="random")}
    results = [report.solve(f, seed, preset="pde", target=f.optimum + report.FOUND, **keywords) for seed in range(runs)]
    return fmean(max(report.generations_to_target(each), 1) for each in results)


def run(runs: int, full: bool) -> bool:
    suite = {name: f for name, f in functions.suite("tasoulis").items() if full or name in SHORT_FORM}
    means = {
        (name, mutation): [measure(f, mutation, phi, runs) for phi in PHI]
        for name, f in suite.items()
        for mutation in MUTATIONS
    }
    caption = "Our generations to the minimum, by φ: geometric means over the functions, then over the mutations."
    report.table(caption, "", *(f"{phi:g}" for phi in PHI))
    for label in *MUTATIONS, *suite:
        rows = [row for key, row in means.items() if label in key]
        report.row(label, *(f"{geometric_mean(column):.0f}" for column in zip(*rows, strict=True)))
    middle = [fmean(row[2:5]) for row in means.values()]
    for end, label in (0, "φ = 0"), (-1, "φ = 1"):
        outcomes = [mean < row[end] for mean, row in zip(middle, means.values(), strict=True)]
        report.claim(f"φ from 0.3 to 0.7 beats {label}, for each function and mutation", outcomes)
    return True
