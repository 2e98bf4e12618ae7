"""How an island runs a search that is written in Python."""

import numpy as np

from islands.island import setup
from islands.island.island import Island
from islands.search.batch import BatchSearch
from islands.search.combinators import Elite
from tests.stepping import make_islands, sphere

POINTS = np.random.default_rng(0).uniform(-5, 5, (1500, 3))


def test_a_long_batch_is_learnt_whole_across_pauses_and_saves(monkeypatch):
    learnt = []

    class Scan(BatchSearch):
        def propose(self, count):
            return POINTS

        def learn(self, points, outcomes):
            learnt.append((points, outcomes))

    monkeypatch.setattr(setup, "search_for", lambda context, _: Elite(Scan(context)))
    (island,), _ = make_islands(dim=3, vectorized=False, max_evals=10_000)
    while island.nfev < 2900:
        if island.advance(2900, 170) == "border":
            island.exchange([])
        island = Island(island._evaluator, island._settings, 0, island.save())
    ((points, outcomes),) = learnt
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(outcomes.objective, sphere(POINTS))
    np.testing.assert_array_equal(island.search.population()[1][:2], [sphere(POINTS).min()] * 2)
