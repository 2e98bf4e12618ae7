"""Several objectives: hypervolume on pairs of BBOB functions and on DTLZ and WFG, and evaluations a second.

We are scored on the front that `minimize` returns. A peer is scored on all the points that it evaluated, which is
more than it returns. Peers run once, and we run once for each seed.
"""

import itertools
import math

import moocore
import numpy as np

import islands
from benchmarks.quality import front_peers
from benchmarks.quality.table import header, row, verdict
from benchmarks.speed.measuring import seconds_each
from islands.results import spread
from islands.search.pareto.fronts import FRONT_SIZE

PAIRS = list(itertools.combinations_with_replacement([1, 2, 6, 8, 13, 14, 15, 17, 20, 21], 2))[::3]
PAIR_BOUNDS, PAIR_BUDGETS = [(-5.0, 5.0)] * 10, (2000, 20_000)
SHORT_RUNS_PER_SEED = 5  # Luck with the basins moves one short run's mean by 0.03.
SUITE_BUDGET, SELECTED = 30_000, 100
ZDT1_VARIABLES, ZDT1_EVALUATIONS = 30, 500_000


def bbob_pair(first, second):
    """The function, and the hypervolume of its values, each scaled from its optimum to its value at the other's."""
    import cocoex

    a, b = (cocoex.BareProblem("bbob", number, len(PAIR_BOUNDS), k) for number, k in [(first, 1), (second, 2)])
    ideal, nadir = np.array([[a.best_value(), b.best_value()], [a(b.best_parameter()), b(a.best_parameter())]])
    return lambda x: (a(x), b(x)), lambda values: moocore.hypervolume((values - ideal) / (nadir - ideal), ref=[1, 1])


def pairs(options):
    header("BBOB pairs, D = 10: mean hypervolume", *(f"{budget:,} evaluations" for budget in PAIR_BUDGETS), "goal")
    problems = [bbob_pair(*pair) for pair in PAIRS]
    for peer in [] if options.no_peers else ["pygmo MOEA/D", "pygmo NSGA-II", "pymoo SMS-EMOA", "fcmaes MODE"]:
        scores = []
        for seed, (fun, score) in enumerate(problems):
            values = front_peers.values_of(peer, fun, PAIR_BOUNDS, 2, PAIR_BUDGETS[-1], seed)
            scores.append([score(values[:budget]) for budget in PAIR_BUDGETS])
        row(peer, *(f"{mean:.3f}" for mean in np.mean(scores, axis=0)), "")

    def ours(budget, settings):
        runs = enumerate(problems * options.seeds * (SHORT_RUNS_PER_SEED if budget < PAIR_BUDGETS[-1] else 1))
        common = {"objectives": 2, "max_evals": budget, "workers": 0, **settings}
        return np.mean([score(islands.minimize(fun, PAIR_BOUNDS, seed=k, **common).fun) for k, (fun, score) in runs])

    for name, settings, goals in [
        ("gde3", {"algorithm": "gde3"}, None),
        ("auto", {}, (0.81, 0.885)),
        ("auto, 8 islands", {"n_islands": 8}, (0, 0.875)),
        ("auto, 8 islands, asynchronous", {"n_islands": 8, "mode": "async"}, (0, 0.875)),
    ]:
        means = [ours(budget, settings) for budget in PAIR_BUDGETS]
        goal = goals and verdict(" and ".join(str(each) for each in goals if each), all(np.array(means) >= goals))
        row(name, *(f"{mean:.3f}" for mean in means), goal or "")


def suite_problems(objectives):
    """Each one's name, pygmo problem, and the best and the worst values on its true front, or bounds on them."""
    import pygmo

    zeros, positions = np.zeros(objectives), 2 * (objectives - 1)
    for k in range(1, 8):
        ideal, nadir = zeros.copy(), np.full(objectives, {1: 0.5, 7: 0.86}.get(k, 1.0))
        if k == 7:
            ideal[-1], nadir[-1] = 2 * objectives - 1.693 * (objectives - 1), 2 * objectives
        variables = objectives - 1 + {1: 5, 7: 20}.get(k, 10)
        yield f"DTLZ{k}", pygmo.problem(pygmo.dtlz(k, variables, objectives)), ideal, nadir
    for k in range(1, 10):
        problem = pygmo.problem(pygmo.wfg(k, positions + 20, objectives, positions))
        yield f"WFG{k}", problem, zeros, 2.0 * np.arange(1, objectives + 1)


def dominated_share(values, ideal, nadir):
    """The share of the box up to 1.1 times the true front's extent that the values dominate."""
    return moocore.hypervolume((values - ideal) / (nadir - ideal) / 1.1, ref=np.ones(len(ideal)))


def our_suite_score(problem, ideal, nadir, seed):
    settings = {"objectives": len(ideal), "max_evals": SUITE_BUDGET, "workers": 0, "seed": seed}
    front = islands.minimize(lambda x: problem.fitness(x), np.transpose(problem.get_bounds()), **settings)
    return dominated_share(front.select(SELECTED).fun, ideal, nadir)


def suite_scores(options, peers, problem, ideal, nadir):
    objectives, bounds = len(ideal), np.transpose(problem.get_bounds())

    def theirs(peer):
        """The better of the same selection from all its points, and from its latest, which are better converged."""
        values = front_peers.values_of(peer, problem.fitness, bounds, objectives, SUITE_BUDGET, 1)
        fronts = [moocore.filter_dominated(each) for each in (values, values[-SUITE_BUDGET // 10 :])]
        thinned = [front[spread.evenly(front, FRONT_SIZE)] for front in fronts]
        return max(dominated_share(front[spread.by_hypervolume(front, SELECTED)], ideal, nadir) for front in thinned)

    ours = [our_suite_score(problem, ideal, nadir, seed) for seed in range(options.seeds)]
    return [*map(theirs, peers), np.mean(ours)]


def suites(options):
    peers = [] if options.no_peers else ["pygmo MOEA/D", "pymoo NSGA-III"]
    for objectives in 3, 5:
        header(f"{objectives} objectives, {SUITE_BUDGET:,} evaluations, {SELECTED} points", *peers, "auto", "goal")
        scores = []
        for name, *problem in suite_problems(objectives):
            scores.append(suite_scores(options, peers, *problem))
            row(name, *(f"{score:.3f}" for score in scores[-1]), "")
        *theirs, ours = means = np.mean(scores, axis=0)
        row("mean", *(f"{mean:.3f}" for mean in means), verdict("the best", ours > max(theirs)) if peers else "")


def zdt1(x):
    g = 1.0 + 9.0 * x[1:].sum() / (len(x) - 1)
    return x[0], g * (1.0 - math.sqrt(x[0] / g))


def speed(options):
    """Whole calls, on one core. Run it with nothing else running."""
    import numba

    compiled, bounds = numba.njit(zdt1), [(0.0, 1.0)] * ZDT1_VARIABLES

    def ours(algorithm):
        settings = {"objectives": 2, "max_evals": ZDT1_EVALUATIONS, "workers": 0, "algorithm": algorithm}
        return lambda: islands.minimize(compiled, bounds, seed=1, **settings).nfev

    def nsga2():
        import pygmo

        population = pygmo.population(pygmo.zdt(1, ZDT1_VARIABLES), 100, seed=1)
        algorithm = pygmo.algorithm(pygmo.nsga2(gen=ZDT1_EVALUATIONS // 100 - 1, seed=1))
        return algorithm.evolve(population).problem.get_fevals()

    auto, gde3, *theirs = seconds_each(ours("auto"), ours("gde3"), *[nsga2] * (not options.no_peers), rounds=3)
    header(f"ZDT1, D = {ZDT1_VARIABLES}, {ZDT1_EVALUATIONS:,} evaluations", "evaluations a second", "ratio", "goal")
    for seconds in theirs:
        row("pygmo NSGA-II, C++ objective", f"{1 / seconds:,.0f}", "1", "")
    for name, seconds in ("gde3", gde3), ("auto", auto):
        goal = verdict("5", theirs[0] >= 5 * seconds) if theirs and name == "auto" else ""
        row(f"{name}, njit objective", f"{1 / seconds:,.0f}", f"{theirs[0] / seconds:.1f}" if theirs else "", goal)


SECTIONS = {"front-pairs": pairs, "front-suites": suites, "front-speed": speed}
