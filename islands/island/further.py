"""Further trials for workers that would otherwise wait for a batch's slowest point.

The variant makes them by its own rules, in a copy of the island, so the batch in hand is undisturbed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from islands.island.setup import NEVER
from islands.kernel import state
from islands.kernel.state import EVOLVING, SEEDING, State
from islands.search.de.variant import uniform_points
from islands.search.outcomes import Floats

# With fewer, as while a front's first points come in, a mutation would look for distinct donors for ever.
_LEAST_DONORS = 4


@dataclass
class Stock:
    """Trials that were made and not yet handed out. It is saved with the island."""

    trials: Floats
    generation: int = -1


class FurtherTrials:
    def __init__(self, s: State, advance: Callable[[State, int], int], steps: Sequence[int], stock: Stock) -> None:
        """`steps` are the addresses of the variant's `plan` and `select`."""
        self._source, self._advance, self._steps, self._stock = s, advance, steps, stock
        copy = State(*(array.copy() for array in s))
        self._copy = copy._replace(coin_words=copy.coins.view(np.uint64))  # two views of one array
        self._run, self._rules = state.run_fields(self._copy), state.rule_fields(self._copy)

    def make(self, count: int, seed: int) -> Floats:
        stock, generation = self._stock, int(self._source.run["generations"][0])
        if generation != stock.generation:
            stock.trials, stock.generation = stock.trials[:0], generation
        generator = np.random.default_rng(seed)
        while len(stock.trials) < count:
            stock.trials = np.concatenate([stock.trials, generator.permutation(self._batch(generator, count))])
        made, stock.trials = stock.trials[:count], stock.trials[count:]
        return made

    def _batch(self, generator: np.random.Generator, count: int) -> Floats:
        s, run, rules = self._copy, self._run, self._rules
        for mine, theirs in zip(s, self._source, strict=True):
            mine[...] = theirs
        run.stream = int(generator.integers(2**63))
        if run.activity == SEEDING or run.size + run.guests < _LEAST_DONORS:
            return uniform_points(s, count)
        run.activity, run.planned, run.built, run.evaluated, run.scored = EVOLVING, 0, 0, 0, 0
        run.first = int(generator.integers(run.size)) if rules.steady else 0
        rules.plan, rules.select = self._steps
        rules.objective, rules.max_generations, rules.target = 0, NEVER, np.nan
        self._advance(s, NEVER)
        return s.trials[: run.built, : len(s.best)].copy() if run.built else uniform_points(s, count)
