"""The combinators by themselves, and what every search gets from them."""

import math
import warnings
from collections import Counter

import numpy as np
import pytest

import islands
from islands.search.batch import BatchSearch
from islands.search.combinators import CHARGE_FOR_GAIN, CHARGE_FOR_RETURN, Bid, Chain, Portfolio, Restarts
from islands.search.outcomes import Outcomes
from tests.search.asking import context_of, restored

BOX = [(-5, 5)] * 3


class Fixed(BatchSearch):
    """It proposes one point for ever."""

    def __init__(self, context, at, until=math.inf):
        super().__init__(context)
        self.at, self.until, self.heard = at, until if until < math.inf else self.until, []

    def propose(self, count):
        return np.full((1, 3), float(self.at))

    def learn(self, points, outcomes):
        pass

    def absorb(self, points, outcomes):
        self.heard.append((points[0, 0], outcomes.objective[0]))


def asked_of(search, count):
    asked = []
    while len(asked) < count:
        if search.proceed(10**9) == "waiting":
            asked.append(search.ask(0, 1)[0, 0])
            search.tell(Outcomes.of([asked[-1] ** 2]))
    return asked


def test_a_chain_hands_the_best_point_on_and_is_restored_at_its_member():
    context = context_of(BOX, rules={"target": math.nan, "max_generations": 100})

    def make():
        return Chain(context, Fixed(context, 2, until=2), Fixed(context, 3, until=5), Fixed(context, 4))

    chain = make()
    assert asked_of(chain, 3) == [2, 2, 3] and chain.current.heard == [(2, 4)]
    assert asked_of(restored(chain, make), 4) == [3, 3, 4, 4]


def test_each_member_of_a_portfolio_gets_its_share_of_what_those_before_it_leave():
    class Shares(Portfolio):
        def bid(self, name):
            return Bid({"a": 0.2, "b": 0.75}[name])

    context, turns = context_of(BOX), Counter()
    portfolio = Shares(context, {name: Fixed(context, 0) for name in "abc"})
    for _ in range(1000):
        portfolio.choose(math.inf)
        portfolio.settle(10, 10)
        turns[portfolio.running] += 1
    assert [turns[name] for name in "abc"] == pytest.approx([200, 600, 200], abs=2)


def test_kinds_of_start_get_turns_by_their_weights_and_how_they_end():
    restarts, starts = Restarts(context_of(BOX)), Counter()
    kinds = {"usual": (1, False, False), "heavy": (2, False, False), "gaining": (1, True, False), "back": (1, 0, True)}
    for _ in range(1000):
        restarts.open(restarts.least_charged(kinds), None, 0.0)
        restarts.charge(10, *kinds[restarts.kind])
        starts[restarts.kind] += 1
    expected = starts["usual"] * np.array([1, 2, 1 / CHARGE_FOR_GAIN, 1 / CHARGE_FOR_RETURN])
    assert [starts[kind] for kind in kinds] == pytest.approx(expected, abs=4)


# ---- Searches that have no population of their own

IN_PYTHON = {"surrogate": {"algorithm": {"name": "auto", "surrogate": True}}, "noise": {"noisy": True}}


def minimize(fun=lambda x: float(x @ x), **keywords):
    with warnings.catch_warnings(action="error"):
        return islands.minimize(fun, BOX, **{"max_evals": 800, "seed": 1, "workers": 0} | keywords)


@pytest.mark.parametrize("name", IN_PYTHON)
@pytest.mark.parametrize("migration", [None, {"every": 1}])
def test_they_migrate(name, migration):
    result = minimize(**IN_PYTHON[name], n_islands=4, topology="ring", migration=migration)
    assert all(island.sent and island.adopted for island in result.islands)


@pytest.mark.parametrize("name", IN_PYTHON)
def test_f_tol_ends_their_runs(name):
    result = minimize(**IN_PYTHON[name], f_tol=1e9)
    assert (result.success, result.stop_reason) == (True, "f_tol") and result.nfev < 300


def test_a_vectorized_objective_gets_batches_from_the_surrogate():
    sizes = []
    result = minimize(lambda X: sizes.append(len(X)) or (X * X).sum(axis=1), vectorized=True)
    assert result.settings["algorithm"]["surrogate"] and result.fun < 1e-12
    assert len(sizes) < 800 / 5
