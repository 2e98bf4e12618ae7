"""Other optimizers, each as one run of `fun` within `bounds` and about `budget` evaluations."""

import functools
import warnings

import numpy as np


class Done(Exception):
    """Raised by an objective that has been solved or has used its budget."""


def minion(algorithm, fun, bounds, budget, seed):
    import minionpy

    def evaluate(points):
        return [fun(np.array(x)) for x in points]

    minionpy.Minimizer(evaluate, bounds, algo=algorithm, maxevals=budget, seed=seed).optimize()


def scipy_de(fun, bounds, budget, seed):
    from scipy.optimize import differential_evolution

    differential_evolution(fun, bounds, rng=seed)


def fcmaes_de(fun, bounds, budget, seed):
    from fcmaes import decpp
    from scipy.optimize import Bounds

    ended = []

    def evaluate(x):  # fcmaes swallows exceptions.
        try:
            return fun(np.array(x))
        except Done:
            ended.append(True)
            return 1e300

    box, rng = Bounds(*np.transpose(bounds)), np.random.default_rng(seed)
    decpp.minimize(evaluate, len(bounds), box, max_evaluations=budget, rg=rng, is_terminate=lambda x, y: bool(ended))


def pygmo_de1220(fun, bounds, budget, seed):
    import pygmo

    class Problem:
        def fitness(self, x):
            return [fun(x)]

        def get_bounds(self):
            return tuple(np.transpose(bounds))

    size = 5 * len(bounds) + 10
    algorithm = pygmo.algorithm(pygmo.de1220(gen=budget // size, ftol=1e-12, xtol=1e-12, seed=seed))
    algorithm.evolve(pygmo.population(Problem(), size, seed=seed))


PEERS = {
    "minionpy jSO": functools.partial(minion, "jSO"),
    "minionpy ARRDE": functools.partial(minion, "ARRDE"),
    "minionpy LSHADE-cnEpSin": functools.partial(minion, "LSHADE_cnEpSin"),
    "fcmaes DE": fcmaes_de,
    "pygmo de1220": pygmo_de1220,
    "SciPy": scipy_de,
}


def values_of(peer, fun, bounds, budget, target, seed):
    """Every value that a peer gets, in order. It is restarted until it reaches `target` or the budget ends."""
    values, solved = [], []

    def recorded(x):
        if solved or len(values) >= budget:
            raise Done
        value = fun(x)
        values.append(value)
        if value <= target:
            solved.append(True)
        return value if value < 1e300 else 1e300  # Not all of them can rank NaN.

    restart = 0
    while not solved and len(values) < budget:
        try:
            with warnings.catch_warnings(action="ignore"):
                PEERS[peer](recorded, bounds, budget - len(values), 1000 * seed + restart)
        except (Done, RuntimeError):  # minionpy turns the first into the second.
            if not solved and len(values) < budget:
                raise
        restart += 1
    return np.array(values)
