"""A few generations of DE in a small, fresh population, to find a start for a search on differences.

Much of a model's box is often flat, where a rate is too slow or too fast to matter. A descent from a random point
mostly ends there, while crossover puts together the values that matter from several points.
"""

import math

import numpy as np

from islands.search.batch import LocalBatchSearch
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes

_LEAST_F, _CR = 0.5, 0.9
_BEST_PART = 0.2


class ShortEvolution(LocalBatchSearch):
    """current-to-pbest/1/bin (Zhang and Sanderson 2009), with F drawn anew for each trial."""

    members: Floats
    values: Floats
    trials: Floats
    generations: int  # still to come
    seed: int

    def __init__(self, context: Context, members: Floats | None = None, generations: int = 0, seed: int = 0) -> None:
        super().__init__(context)
        self.members = self.trials = context.lower[None] if members is None else members
        self.values, self.point = np.full(len(self.members), math.inf), self.members[0]
        self.generations, self.seed = generations, seed

    def propose(self, count: int) -> Floats:
        return self.trials

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        values = outcomes.values(self.context.constrained)
        wins = values <= self.values
        self.members = x = np.where(wins[:, None], self.trials, self.members)
        self.values = np.minimum(values, self.values)
        ranked = np.argsort(self.values, kind="stable")
        self.low, self.point = float(self.values[ranked[0]]), x[ranked[0]]
        self.done, self.generations = self.generations == 0, self.generations - 1
        if self.done:
            return
        rng, size = np.random.default_rng([self.seed, self.generations]), len(x)
        pbest = x[ranked[rng.integers(max(int(_BEST_PART * size), 2), size=size)]]
        difference = x[rng.permutation(size)] - x[rng.permutation(size)]
        mutants = x + rng.uniform(_LEAST_F, 1.0, (size, 1)) * (pbest - x + difference)
        trials = np.where(rng.random(x.shape) < _CR, mutants, x)
        within = np.clip(trials, self.context.lower, self.context.upper)
        self.trials = np.where(trials == within, trials, x + (within - x) / 2)
