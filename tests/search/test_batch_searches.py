"""How `auto` runs a search that is written in Python."""

import numpy as np
import pytest

from islands.island.island import Island
from islands.search.auto import portfolio
from islands.search.batch import BatchSearch
from tests.stepping import make_islands, sphere

POINTS = np.random.default_rng(0).uniform(-5, 5, (1500, 3))


class Scan(BatchSearch):
    """One batch, which is longer than a piece and than a turn."""

    def batch_size(self):
        return len(POINTS)

    def fill(self, first, rows):
        rows[:] = POINTS[first : first + len(rows)]

    def learn(self, values, outcomes):
        self.done = True
        self.learnt.append((values.copy(), outcomes))


class Scanner:
    independent = replaces_descent = False

    def __init__(self, learnt, wants_details):
        self.search = Scan()
        self.search.learnt, self.search.wants_details = learnt, wants_details

    def choose(self, now):
        return not self.search.done

    def save(self):
        return {"done": self.search.done}

    def restore(self, saved):
        self.search.done = saved["done"]


@pytest.mark.parametrize("wants_details", [False, True])
def test_a_long_batch_is_learnt_whole_across_pieces_epochs_and_saves(monkeypatch, wants_details):
    learnt = []
    monkeypatch.setattr(portfolio, "specialist_for", lambda *_: Scanner(learnt, wants_details))
    (island,), _ = make_islands(dim=3, algorithm="auto", max_evals=10_000)
    while island.nfev < 3000:
        if island.advance(3000, 170) == "border":
            island.exchange([])
        island = Island(island._evaluator, island._settings, 0, island.save())
    ((values, outcomes),) = learnt
    np.testing.assert_array_equal(values, sphere(POINTS))
    assert (outcomes is not None and np.array_equal(outcomes.objective, values)) == wants_details
