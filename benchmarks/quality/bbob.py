"""BBOB's 24 noiseless functions (Hansen et al. 2009), scored on 51 targets from 1e2 to 1e-8 above the optimum."""

import functools
import os
import struct
import tempfile
import time
from pathlib import Path

import cocoex
import numpy as np

import islands
from benchmarks.quality import peers

TARGETS = 10 ** np.linspace(2, -8, 51)
EVALS_PER_VARIABLE = 10_000
BUDGETS = {40: 100_000}  # where that would take too long
_ENTRY = struct.Struct("2d")


@functools.cache
def _problem(function, dim, instance):
    return cocoex.BareProblem("bbob", function, dim, instance)


@functools.lru_cache(maxsize=1)
def _log(folder):
    return os.open(Path(folder, str(os.getpid())), os.O_WRONLY | os.O_CREAT | os.O_APPEND)


def logged(x, key, folder):
    """Each process writes down when it got each value, so the true order of evaluations is known afterwards."""
    value = _problem(*key)(x)
    os.write(_log(folder), _ENTRY.pack(time.monotonic(), value))
    return value


def _our_values(settings, key, bounds, budget, target, seed):
    settings = {"seed": seed} | settings
    if settings.get("workers") == 0:
        values, problem = [], _problem(*key)

        def recorded(x):
            values.append(problem(x))
            return values[-1]

        islands.minimize(recorded, bounds, max_evals=budget, target=target, **settings)
        return np.array(values)
    with tempfile.TemporaryDirectory() as folder:
        fun = "benchmarks.quality.bbob:logged"
        islands.minimize(fun, bounds, args=(key, folder), max_evals=budget, target=target, **settings)
        entries = np.concatenate([np.fromfile(path).reshape(-1, 2) for path in Path(folder).iterdir()])
    return entries[entries[:, 0].argsort(), 1]


def run_scores(solver, key, budget, seed):
    """(targets, early) of one run. `key` is the function, the dimension and the instance."""
    dim, optimum = key[1], _problem(*key).best_value()
    run = [(-5.0, 5.0)] * dim, budget, optimum + TARGETS[-1], seed
    values = (
        peers.values_of(solver, _problem(*key), *run) if isinstance(solver, str) else _our_values(solver, key, *run)
    )
    evaluations = 1 + np.searchsorted(-np.minimum.accumulate(values), -(optimum + TARGETS))
    hit = evaluations <= len(values)
    return hit.mean(), np.mean(hit * (1 - np.log10(np.maximum(1, evaluations / dim)) / 4))


def scores(solver, dim, instances):
    """(targets, early) for a peer's name, or for keywords of `minimize`."""
    budget = BUDGETS.get(dim, EVALS_PER_VARIABLE * dim)
    runs = [
        run_scores(solver, (function, dim, instance), budget, 100 * function + instance)
        for function in range(1, 25)
        for instance in instances
    ]
    return tuple(np.mean(runs, axis=0).tolist())
