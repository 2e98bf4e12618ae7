"""The default on CEC 2011's real-world problems and on CEC's hybrid functions, beside jSO and ARRDE."""

import statistics

import numpy as np

import islands
from benchmarks.quality.table import header, row, verdict

RIVALS = ("jSO", "ARRDE")
CEC_2011_BUDGET = 50_000  # the first of the competition's three
HYBRID_DIM, HYBRID_BUDGET, HYBRID_OPTIMUM = 20, 1_000_000, 1800


def ours(function, bounds, budget, seed):
    def values(points):
        return np.array(function(points.tolist()))

    return islands.minimize(values, bounds, vectorized=True, max_evals=budget, seed=seed, workers=0).fun


def best_values(options, function, bounds, budget):
    """For the default and then each rival, a value for each seed."""
    import minionpy

    seeds = range(1, 1 + options.seeds)
    theirs = [
        [minionpy.Minimizer(function, bounds, algo=name, maxevals=budget, seed=seed).optimize().fun for seed in seeds]
        for name in (() if options.no_peers else RIVALS)
    ]
    return [[ours(function, bounds, budget, seed) for seed in seeds], *theirs]


def ranks(values):
    """Values that agree to seven digits share their ranks."""
    values = np.array(values)
    is_tied = np.isclose(values[:, None], values, rtol=1e-7, atol=1e-8)
    return 0.5 + np.where(is_tied, 0.5, values[:, None] > values).sum(axis=1)


def cec_2011(options):
    import minionpy

    header("CEC 2011, median value", "D", "the default", *(() if options.no_peers else RIVALS))
    ranked = []
    for number in range(1, 23):
        problem = minionpy.CEC2011Functions(number)
        medians = [statistics.median(each) for each in best_values(options, problem, problem.bounds, CEC_2011_BUDGET)]
        ranked.append(ranks(medians))
        row(number, problem.dimension, *(f"{median:.7g}" for median in medians))
    means = np.mean(ranked, axis=0)
    goal = "" if options.no_peers else verdict("first", means.argmin() == 0)
    row("mean rank", goal, *(f"{mean:.2f}" for mean in means))


def cec_2017_hybrids(options):
    import minionpy

    header("CEC 2017's hybrids, D = 30: geometric mean error", "the default", *(() if options.no_peers else RIVALS))
    logarithms = []
    for number in range(11, 21):
        problem = minionpy.CEC2017Functions(number, 30)
        errors = np.array(best_values(options, problem, [(-100, 100)] * 30, 100_000)) - problem.f_opt
        logarithms.append(np.log(np.maximum(errors, 1e-8)).mean(axis=1))
        row(number, *(f"{error:.3g}" for error in np.exp(logarithms[-1])))
    row("all", *(f"{error:.3g}" for error in np.exp(np.mean(logarithms, axis=0))))


def cec_2022_hybrid(options):
    import minionpy

    header(f"CEC 2022's sixth function, D = {HYBRID_DIM}", "error, by seed")
    problem = minionpy.CEC2022Functions(6, HYBRID_DIM)
    results = best_values(options, problem, [(-100, 100)] * HYBRID_DIM, HYBRID_BUDGET)
    for name, values in zip(("the default", *RIVALS), results, strict=False):
        row(name, ", ".join(f"{value - HYBRID_OPTIMUM:.2g}" for value in values))


SECTIONS = {"cec2011": cec_2011, "cec2017": cec_2017_hybrids, "cec2022-6": cec_2022_hybrid}
