"""Noise of deviation 1 added to six BBOB functions at D = 5. A run is scored by the noise-free value of its answer."""

import cocoex
import numpy as np

import islands
from benchmarks.quality.table import header, row, verdict

FUNCTIONS, DIM, BUDGET = (1, 2, 8, 10, 14, 15), 5, 20_000
PEER_POPULATION = 300
HONESTY_RUNS, HONESTY_BUDGET = 200, 400


def with_noise(fun, seed):
    random = np.random.default_rng(seed)
    return lambda x: fun(x) + random.standard_normal()


def ours(fun, seed):
    return islands.minimize(fun, [(-5, 5)] * DIM, noisy=True, max_evals=BUDGET, seed=seed, workers=0).x


def cma_es(fun, seed):
    """Its answer is its last mean."""
    import cma

    options = {"popsize": PEER_POPULATION, "seed": seed, "verbose": -9, "verb_log": 0}
    search = cma.CMAEvolutionStrategy(np.zeros(DIM), 2.0, options)
    for _ in range(BUDGET // PEER_POPULATION):
        X = search.ask()
        search.tell(X, [fun(x) for x in X])
    return search.mean


def true_error(solver, function, instance):
    problem, seed = cocoex.BareProblem("bbob", function, DIM, instance), 100 * function + instance
    return problem(solver(with_noise(problem, seed), seed)) - problem.best_value()


def noise(options):
    header("true error", *(f"f{function}" for function in FUNCTIONS), "geometric mean", "goal")
    solvers = {"auto": ours} | ({} if options.no_peers else {f"CMA-ES, {PEER_POPULATION} samples": cma_es})
    for name, solver in solvers.items():
        logs = np.log([[true_error(solver, f, instance) for instance in options.instances] for f in FUNCTIONS])
        overall = np.exp(logs.mean())
        goal = verdict("0.025", overall <= 0.025) if solver is ours else ""
        row(name, *(f"{error:.2g}" for error in np.exp(logs.mean(axis=1))), f"{overall:.3f}", goal)


def standard_score(seed):
    """(fun − the true value at x) / fun_stderr should be standard normal. Short runs have the fewest values for it."""
    problem = cocoex.BareProblem("bbob", 1, 2, 1)
    fun = with_noise(problem, seed)
    result = islands.minimize(fun, [(-5, 5)] * 2, noisy=True, max_evals=HONESTY_BUDGET, seed=seed, workers=0)
    return (result.fun - problem(result.x)) / result.fun_stderr


def honesty(options):
    scores = [standard_score(seed) for seed in range(HONESTY_RUNS)]
    mean, deviation, within = np.mean(scores), np.std(scores), np.mean(np.abs(scores) < 2)
    header("(fun − true value) / fun_stderr", "mean", "deviation", "within 2", "goal")
    goal = verdict("0, 1", abs(mean) < 0.2 and 0.8 < deviation < 1.3)
    row(f"{HONESTY_RUNS} runs", f"{mean:.2f}", f"{deviation:.2f}", f"{within:.0%}", goal)


SECTIONS = {"noise": noise, "honesty": honesty}
