"""Several objectives with few evaluations: the default, which has models, against its population alone."""

import numpy as np

import islands
from benchmarks.quality.fronts import PAIRS
from benchmarks.quality.table import header, row

WIDTH, BUDGET = 8, 300
LONG_WIDTH, LONG_BUDGET = 100, 40_000
PAIR_BUDGETS = 300, 1000, 2000
POPULATION = {"algorithm": islands.Algorithm("auto", surrogate=False)}


def designs(options):
    from benchmarks.floors import runs

    def mean(name, **settings):
        return np.mean([runs.slow_front(WIDTH, BUDGET, name, seed, **settings) for seed in range(options.seeds)])

    for names in runs.ENGINEERING_FRONTS, runs.CONSTRAINED_FRONTS:
        header(f"Hypervolume, {BUDGET} evaluations, {WIDTH} at a time", "no models", "auto", "long run", "share of it")
        table = []
        for name in names:
            ours, long = mean(name), runs.slow_front(LONG_WIDTH, LONG_BUDGET, name, 0, **POPULATION)
            table.append([mean(name, **POPULATION), ours, long, ours / long])
            row(name, *(f"{figure:.3f}" for figure in table[-1]))
        row("mean", *(f"{figure:.3f}" for figure in np.mean(table, axis=0)))


def pairs(options):
    from benchmarks.floors import runs

    header("BBOB pairs, D = 10: mean hypervolume", "no models", "auto", "error of the gain")
    for budget in PAIR_BUDGETS:
        cases = [(pair, k * options.seeds + seed) for k, pair in enumerate(PAIRS) for seed in range(options.seeds)]
        scores = np.array([[runs.bbob_pair(budget, each, *case) for case in cases] for each in (POPULATION, {})])
        error = np.std(scores[1] - scores[0], ddof=1) / np.sqrt(len(cases))
        row(f"{budget:,} evaluations", *(f"{figure:.3f}" for figure in (*scores.mean(axis=1), error)))


SECTIONS = {"few-fronts": designs, "few-pairs": pairs}
