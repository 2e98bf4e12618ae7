"""A few generations of DE in a small, fresh population, to find a start for a search on differences.

Much of a model's box is often flat, where a rate is too slow or too fast to matter. A descent from a random point
mostly ends there, while crossover puts together the values that matter from several points.
"""

import math
from typing import Any, Self

import numpy as np

from islands.search.batch import BatchSearch
from islands.search.gradient.differences import Box
from islands.search.outcomes import Floats, Outcomes

_LEAST_F, _CR = 0.5, 0.9
_BEST_PART = 0.2


class ShortEvolution(BatchSearch):
    """current-to-pbest/1/bin (Zhang and Sanderson 2009), with F drawn anew for each trial."""

    def __init__(self, box: Box, members: Floats, generations: int, seed: int) -> None:
        super().__init__()
        self.box, self.generations, self.seed = box, generations, seed
        self.members = self.trials = members
        self.values: Floats = np.full(len(members), math.inf)
        self.point = members[0]

    def batch_size(self) -> int:
        return len(self.trials)

    def fill(self, first: int, rows: Floats) -> None:
        rows[:] = self.trials[first : first + len(rows)]

    def learn(self, values: Floats, outcomes: Outcomes | None) -> None:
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
        within = np.clip(trials, self.box.lower, self.box.upper)
        self.trials = np.where(trials == within, trials, x + (within - x) / 2)

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "box"}

    @classmethod
    def restored(cls, box: Box, saved: dict[str, Any]) -> Self:
        scout = cls(box, saved["members"], saved["generations"], saved["seed"])
        vars(scout).update(saved)
        return scout
