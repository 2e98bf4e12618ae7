"""Small random jobs, of every goal."""

import functools
import random

import numpy as np

from islands import Algorithm
from islands.evaluation.python import python_evaluator
from islands.run import submission
from islands.settings.resolve import resolve
from islands.support.errors import MachineFault
from islands.worker.payload import LoadedJob

BOUNDS = [(-5.0, 5.0)] * 3
ALGORITHMS = ("de", "jade", "auto", "auto", "auto", "jde", "b6e6rl", "sade", "epsde", "code", "lshade", "jso")
OPTIONS = ({}, {}, {}, {"updating": "steady-state"}, {"max_age": 2}, {"local_search": "lamarckian"})
GOALS = {"scalar": {}, "residuals": {"residuals": True}, "noisy": {"noisy": True}, "several": {"objectives": 2}}
FULL_DISK = "no space is left on this machine"
_TIMES = np.linspace(0, 1, 40)  # More residuals than a record keeps.


class Crash(BaseException):
    """Stands for a segmentation fault."""


def rastrigin(x):
    return np.sum(x * x + 3 - 3 * np.cos(4 * x), axis=-1)


def residuals(x):
    a, b, c = np.moveaxis(x, -1, 0)[..., None]
    return a * np.cos(b * _TIMES) + c * _TIMES - np.cos(3 * _TIMES) - 0.1 * np.sin(50 * _TIMES)


def rough(x):
    """Its noise follows from the point, so that a seeded run repeats."""
    return rastrigin(x) + np.sin(1e4 * np.sum(x, axis=-1))


def two_objectives(x):
    return np.stack([rastrigin(x), np.sum((x - 1) ** 2, axis=-1)], axis=-1)


def above_a_plane(x):
    return 1 - x[0] - x[1]


def goal_of(chosen):
    return next((goal for goal, named in GOALS.items() if named.keys() & chosen.keys()), "scalar")


def function_of(chosen):
    return {"scalar": rastrigin, "residuals": residuals, "noisy": rough, "several": two_objectives}[goal_of(chosen)]


@functools.cache
def keywords(number):
    rng = random.Random(f"recipe {number}")
    name = rng.choice(ALGORITHMS)
    n, size = rng.choice([1, 2, 3, 4, 4, 6]), rng.choice([8, 10])
    chosen = {
        "mode": rng.choice(["sync", "async"]),
        "algorithm": name if name == "auto" else Algorithm(name, **rng.choice(OPTIONS)),
        "n_islands": n,
        "island_size": size,
        "seed": number,
        "vectorized": rng.random() < 0.2,
        "topology": rng.choice(["ring", "ring", "full", "star", "none", *["hypercube"] * (n in (2, 4))]),
        "migration": rng.choice(
            [{"every": 1}, {"every": 2, "count": 2, "emigrants": "mixed"}, {"probability": 0.5}, {"longest_epoch": 3}]
        ),
        # Some budgets end exactly with an epoch, and some before the first population does.
        "max_evals": rng.choice([rng.randint(1, 2 * n), rng.randint(1, n * size), 5 * n * size])
        if rng.random() < 0.3
        else rng.randint(150, 400),
    }
    if name == "auto" and rng.random() < 0.6:
        chosen |= {"topology": None, "migration": None}
    if chosen["mode"] == "sync" and n > 1 and rng.random() < 0.35:
        moving = {"every": rng.randint(1, 2), "count": 2, "move": True, "contest": rng.random() < 0.5}
        chosen |= {"algorithm": rng.choice(["de", "jade"]), "topology": "ring", "migration": moving}
    if rng.random() < 0.25:
        chosen["x0"] = [[rng.uniform(-5, 5) for _ in BOUNDS] for _ in range(min(3, chosen["max_evals"]))]
    other_stops = [{"target": rng.uniform(2, 8)}, {"max_generations": rng.randint(2, 8)}, {"f_tol": 25.0}]
    other_stops.append({"max_time": 3.0} if chosen["mode"] == "async" else {})
    chosen |= rng.choice([{}, {}, {}, *other_stops])
    # Without a seed, the broker times the first evaluations and chooses whether to share them.
    sharing = [{"concurrency": rng.choice([1, 3, 8])}, {"seed": None} if chosen["mode"] == "async" else {}]
    chosen |= rng.choice([{}, {}, {"record": True}, *sharing, *sharing])
    goal = rng.choice(["scalar", *GOALS])
    if goal == "several":
        chosen = {name: value for name, value in chosen.items() if name not in ("target", "f_tol", "migration")}
        chosen["algorithm"] = rng.choice(["auto", "gde3"])
    if rng.random() < 0.3:
        chosen["constraints"] = above_a_plane
    return chosen | GOALS[goal] | rng.choice([{}, {}, {"on_error": "skip"}])


class Recipe:
    """`flaw` is an exception that the objective raises after some calls."""

    def __init__(self, chosen, flaw=None):
        self.flaw, self.calls = flaw, 0
        self.goal, self._function = goal_of(chosen), function_of(chosen)
        chosen = chosen | {"on_error": "raise"} if flaw else chosen
        self._problem, self._asked, _ = submission.sort_keywords(self._objective, BOUNDS, chosen)
        self.settings = resolve(self._asked | {"seed": chosen.get("seed") or 0}, len(BOUNDS), workers=2)

    def _objective(self, x):
        if self.flaw and self.calls >= self.settings.max_evals // 4:
            raise self.flaw
        self.calls += x.size // len(BOUNDS)
        return self._function(x)

    def true_values(self, x):
        """What a result should give as `fun` at these points."""
        return np.sum(residuals(x) ** 2, axis=-1) if self.goal == "residuals" else self._function(x)

    def spec(self):
        spec = submission.job_spec(self._problem, self.settings, None)
        if "seed" in self._asked:
            submission.add_plans(spec, self._problem, self._asked, self.settings, workers=2)
        return spec

    def load(self, has_room=lambda: True):
        """Before each batch the evaluator asks whether its machine `has_room`, as one that runs a program does."""

        def checked(evaluate):
            def call(*arguments):
                if not has_room():
                    raise MachineFault(FULL_DISK)
                return evaluate(*arguments)

            return call

        evaluator = python_evaluator(self._problem, self.settings)
        evaluator.evaluate, evaluator.outcomes = checked(evaluator.evaluate), checked(evaluator.outcomes)
        return LoadedJob(self.settings, evaluator)
