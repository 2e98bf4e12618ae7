"""One seeded run of each kind of work, and its scores. The seed comes last, so that a case is a `partial`."""

import contextlib
import functools
import math
import os
import tempfile
from pathlib import Path

import cocoex
import minionpy
import numpy as np
from pymoo.problems import get_problem
from pymoo.problems.multi.wrm import WRM

import islands
from benchmarks.floors.problems import designs, fits, tuning
from benchmarks.quality import bbob, constraints, few, fitting, fronts, large, noise, rugged
from examples import boehm, nist_fit

NIST_DIR, BOEHM_DIR = "ISLANDS_NIST_DIR", "ISLANDS_BOEHM_DIR"


def _log_error(error):
    return math.log10(max(error, bbob.TARGETS[-1]))


def _effort(evaluations, budget):
    """Whether it was solved, and the logarithm of its evaluations. A miss is infinite, and counts as the budget."""
    return evaluations < math.inf, math.log10(min(evaluations, budget))


def _effort_to(target, solve, budget, seed):
    result = solve(target=target, max_evals=budget, seed=seed, workers=0)
    return _effort(result.nfev if result.fun <= target and not result.constraint_violation else math.inf, budget)


# ---- One objective


def bbob_targets(dim, budget, settings, function, instance, seed):
    return bbob.run_scores({"workers": 0} | settings, (function, dim, instance), budget, seed)


def few_evaluations(width, budget, function, instance, seed):
    errors = few.errors_of(lambda fun, _: few.ours(fun, seed, width, budget), function, instance, budget)
    return np.mean(errors[-1] <= bbob.TARGETS)


@functools.cache
def _coco_suite(name):
    return cocoex.Suite(name, "", "dimensions:10")


def coco_targets(suite, budget, function, instance, seed):
    """For bbob-mixint and bbob-constrained."""
    with _coco_suite(suite).get_problem_by_function_dimension_instance(function, 10, instance) as problem:
        # These suites tell their optimum only by writing it to a file in the working folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            optimum = problem(np.loadtxt(next(Path().iterdir())))
        result = islands.minimize(
            lambda x: problem(x),
            np.column_stack([problem.lower_bounds, problem.upper_bounds]),
            integrality=np.arange(10) < problem.number_of_integer_variables,
            constraints=(lambda x: problem.constraint(x)) if problem.number_of_constraints else (),
            max_evals=budget,
            target=optimum + bbob.TARGETS[-1],
            seed=seed,
            workers=0,
        )
    return 0.0 if result.constraint_violation else np.mean(result.fun <= optimum + bbob.TARGETS)


def cec_error(year, dim, budget, function, seed):
    problem = getattr(minionpy, f"CEC{year}Functions")(function, dim)
    return _log_error(rugged.ours(problem, [(-100, 100)] * dim, budget, seed) - problem.f_opt)


def cec_2011_value(number, seed):
    problem = minionpy.CEC2011Functions(number)
    return rugged.ours(problem, problem.bounds, rugged.CEC_2011_BUDGET, seed)


def cec_2011_cost(number, seed):
    return math.log10(cec_2011_value(number, seed))


def many_variables(name, seed):
    function, limit = large.FUNCTIONS[name]
    return _log_error(large.ours(function, large.shift_within(limit, 1), limit, seed))


def tuning_loss(name, seed):
    make, budget, width = tuning.TASKS[name]
    settings = {"as_dict": True, "max_evals": budget, "concurrency": width, "seed": seed, "workers": 0}
    loss, bounds = make()
    return math.log10(islands.minimize(loss, bounds, integrality=[*tuning.INTEGERS & bounds.keys()], **settings).fun)


# ---- Constraints


def cec_2006(number, seed):
    return _effort(constraints.ours(constraints.Problem(number), seed), constraints.BUDGET)


def design(budget, name, seed):
    solve, optimum = designs.DESIGNS[name]
    return _effort_to(optimum + 1e-4 * abs(optimum), solve, budget, seed)


# ---- Fits


def _regression(name):
    problem = nist_fit.read(Path(os.environ[NIST_DIR], f"{name}.dat"))
    return problem, fitting.EVALS_PER_VARIABLE * len(problem.bounds)


def nist_sum(name, seed):
    problem, budget = _regression(name)
    solve = functools.partial(islands.minimize, problem.sum_of_squares, problem.bounds)
    return _effort_to(problem.good_enough, solve, budget, seed)


def nist_residuals(name, seed):
    """A fit counts as solved only if its standard errors are within 1 % of the certified ones."""
    problem, budget = _regression(name)
    evaluations, worst_error = fitting.ours(problem, seed)
    return _effort(evaluations if worst_error <= 0.01 else math.inf, budget)


def boehm_calibration(solve, seed):
    data = boehm.read(Path(os.environ[BOEHM_DIR], "measurements.csv"))
    result = solve(data, fitting.BOEHM_TARGET, max_evals=fitting.BOEHM_BUDGET, seed=seed, workers=0)
    is_solved = boehm.negative_log_likelihood(result.x, data) <= fitting.BOEHM_TARGET
    return _effort(result.nfev if is_solved else math.inf, fitting.BOEHM_BUDGET)


def hard_fit(budget, name, seed):
    residuals, bounds, target = fits.fit(name)
    return _effort_to(target, functools.partial(islands.minimize, residuals, bounds, residuals=True), budget, seed)


# ---- Noise

# bbob-noisy's severe models (Hansen et al. 2009), as functions of the error. That suite can neither seed its noise
# nor give the true value of a point.
SEVERE_NOISE = {
    "gaussian": lambda f, dim, rng: f * math.exp(rng.standard_normal()),
    "uniform": lambda f, dim, rng: f * rng.random() * max(1, (1e9 / (f + 1e-99)) ** ((0.49 + 1 / dim) * rng.random())),
    "cauchy": lambda f, dim, rng: f + max(0, 1000 + (rng.random() < 0.2) * rng.standard_cauchy()),
}


def additive_noise(function, instance, seed):
    problem = cocoex.BareProblem("bbob", function, noise.DIM, instance)
    return _log_error(problem(noise.ours(noise.with_noise(problem, seed), seed)) - problem.best_value())


def severe_noise(dim, budget, model, function, seed):
    problem, rng = cocoex.BareProblem("bbob", function, dim, 7), np.random.default_rng(seed)
    optimum = problem.best_value()

    def fun(x):
        return SEVERE_NOISE[model](max(problem(x) - optimum, 0.0), dim, rng)

    result = islands.minimize(fun, [(-5, 5)] * dim, noisy=True, max_evals=budget, seed=seed, workers=0)
    return _log_error(problem(result.x) - optimum)


def error_bar_covers(seed):
    return abs(noise.standard_score(seed)) < 2


# ---- Several objectives


def bbob_pair(budget, settings, pair, seed):
    fun, score = fronts.bbob_pair(*pair)
    common = {"objectives": 2, "max_evals": budget, "seed": seed, "workers": 0}
    return score(islands.minimize(fun, fronts.PAIR_BOUNDS, **common, **settings).fun)


def suite_front(objectives, name, seed):
    problems = {each: problem for each, *problem in fronts.suite_problems(objectives)}
    return fronts.our_suite_score(*problems[name], seed)


# pymoo's problems, with about the best and the worst values on each one's front. It would download its own fronts.
ENGINEERING_FRONTS = {
    "welded_beam": [(2.38, 0.00044), (36.4, 0.0158)],
    "truss2d": [(0.004, 8430), (0.0514, 100_000)],
    "carside": [(23.6, 3.585, 10.6), (42.8, 4, 12.5)],
    "wrm": [(63_800, 40, 285_000, 184_000, 7), (73_500, 1350, 2_850_000, 6_590_000, 25_000)],
    "osy": [(-274, 4), (-42, 76)],
    "bnh": [(0, 4), (136, 50)],
}
CONSTRAINED_FRONTS = {
    "ctp2": [(0, 0.287), (0.985, 1)],
    "mw2": [(0, 0), (1, 1)],
    "mw3": [(0, 0), (1, 1)],
    "mw7": [(0, 0), (1.15, 1.15)],
    "c2dtlz2": [(0, 0, 0), (1, 1, 1)],
    "c3dtlz4": [(0, 0, 0), (2, 2, 2)],
}


def _front_share(name, front):
    if front.constraint_violation:
        return 0.0
    return fronts.dominated_share(front.fun, *np.array((ENGINEERING_FRONTS | CONSTRAINED_FRONTS)[name], float))


def _pymoo_problem(name):
    problem = WRM() if name == "wrm" else get_problem(name)

    def evaluate(x):
        with np.errstate(all="ignore"):
            return problem.evaluate(x, return_values_of=["F", "G"])

    return evaluate, np.column_stack(problem.bounds()), problem.n_obj


def constrained_front(budget, name, seed):
    evaluate, bounds, objectives = _pymoo_problem(name)
    once = functools.lru_cache(1024)(lambda point: evaluate(np.frombuffer(point)))
    settings = {"objectives": objectives, "max_evals": budget, "seed": seed, "workers": 0}
    front = islands.minimize(
        lambda x: once(x.tobytes())[0], bounds, constraints=lambda x: once(x.tobytes())[1], **settings
    )
    return _front_share(name, front)


def slow_front(width, budget, name, seed, **settings):
    evaluate, bounds, objectives = _pymoo_problem(name)
    settings |= {"objectives": objectives, "max_evals": budget, "concurrency": width, "seed": seed}
    optimizer = islands.Optimizer(bounds, **settings)
    while not optimizer.done:
        values, limits = evaluate(X := optimizer.ask(width))
        optimizer.tell(X, values, constraints=limits)
    return _front_share(name, optimizer.result())
