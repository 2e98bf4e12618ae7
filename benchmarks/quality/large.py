"""The default at 1,000 variables, beside SciPy's L-BFGS-B on differences, restarted from random points."""

import math
import statistics

import numba
import numpy as np

import islands
from benchmarks.quality.table import header, row, verdict

DIM, BUDGET = 1000, 300_000


@numba.njit
def rosenbrock(x, shift):
    total = 0.0
    for j in range(len(x) - 1):
        a, b = x[j] - shift[j] + 1, x[j + 1] - shift[j + 1] + 1
        total += 100 * (a * a - b) ** 2 + (a - 1) ** 2
    return total


@numba.njit
def schwefel_1_2(x, shift):
    total = partial = 0.0
    for j in range(len(x)):
        partial += x[j] - shift[j]
        total += partial * partial
    return total


@numba.njit
def rastrigin(x, shift):
    total = 0.0
    for j in range(len(x)):
        z = x[j] - shift[j]
        total += z * z + 10 - 10 * math.cos(2 * math.pi * z)
    return total


# Each has its minimum of 0 at the shift, in a box from minus to plus this limit.
FUNCTIONS = {"Rosenbrock": (rosenbrock, 100.0), "Schwefel 1.2": (schwefel_1_2, 100.0), "Rastrigin": (rastrigin, 5.0)}


def shift_within(limit, instance):
    return np.random.default_rng([instance, 1]).uniform(-0.8 * limit, 0.8 * limit, DIM)


def ours(function, shift, limit, seed):
    return islands.minimize(
        function, [(-limit, limit)] * DIM, args=(shift,), max_evals=BUDGET, seed=seed, workers=0
    ).fun


@numba.njit
def value_and_gradient(x, function, shift):
    """Forward differences with SciPy's own step, without its overhead."""
    value, gradient, probe = function(x, shift), np.empty(len(x)), x.copy()
    for j in range(len(x)):
        probe[j] += 1e-8
        gradient[j] = (function(probe, shift) - value) / (probe[j] - x[j])
        probe[j] = x[j]
    return value, gradient


def lbfgsb(function, shift, limit, seed):
    """Its first start is the centre of the box."""
    from scipy.optimize import minimize

    rng, start, left, best = np.random.default_rng(seed), np.zeros(DIM), BUDGET // (DIM + 1), math.inf
    while left > 0:
        keywords = {"jac": True, "bounds": [(-limit, limit)] * DIM, "options": {"maxfun": left}}
        result = minimize(value_and_gradient, start, (function, shift), method="L-BFGS-B", **keywords)
        start, left, best = rng.uniform(-limit, limit, DIM), left - result.nfev, min(best, result.fun)
    return best


def large(options):
    header(f"D = {DIM:,}, {BUDGET:,} evaluations", "auto, by seed", "L-BFGS-B, by seed", "goal")
    for name, (function, limit) in FUNCTIONS.items():
        seeds = range(1, 1 + options.seeds)
        shifts = {seed: shift_within(limit, seed) for seed in seeds}
        mine = [ours(function, shifts[seed], limit, seed) for seed in seeds]
        theirs = [] if options.no_peers else [lbfgsb(function, shifts[seed], limit, seed) for seed in seeds]
        goal = verdict("ahead", statistics.median(mine) < statistics.median(theirs)) if theirs else ""
        row(name, *(", ".join(f"{value:.4g}" for value in values) for values in (mine, theirs)), goal)


SECTIONS = {"large": large}
