"""A run chooses by the cost of an evaluation, or says what to set."""

import time
import warnings

import numpy as np
import pytest

import islands

BOUNDS = [(-5, 5)] * 3


def slow(x):
    time.sleep(0.03)
    return float(x @ x)


def test_an_unseeded_slow_run_shares_records_and_counts_the_points_that_it_timed(cluster):
    result = islands.minimize(slow, BOUNDS, max_evals=40, cluster=cluster)
    assert (result.settings["concurrency"], result.settings["n_islands"], result.nfev) == (2, 1, 40)
    assert result.settings["algorithm"]["surrogate"]
    assert np.allclose(result.evaluations.fun, (result.evaluations.x**2).sum(axis=1))
    assert (len(result.evaluations.x), result.evaluations.fun.min()) == (40, result.fun)


@pytest.mark.parametrize("budget", [1, 2, 3, 50])
def test_timing_never_adds_to_the_budget(budget):
    calls = []
    result = islands.minimize(lambda x: calls.append(x) or x @ x, BOUNDS, algorithm="de", max_evals=budget, workers=0)
    assert len(calls) == result.nfev == budget


@pytest.mark.parametrize("algorithm", ["auto", "jade"])
def test_a_seeded_shared_run_depends_on_concurrency_and_not_on_the_workers(cluster, algorithm):
    def run(concurrency, **where):
        keywords = {"algorithm": algorithm, "max_evals": 120, "seed": 4, "concurrency": concurrency}
        result = islands.minimize(lambda x: abs(x).sum(), BOUNDS, **keywords, **where)
        return result.x.tobytes(), result.evaluations.x.tobytes(), result.history

    assert run(5, cluster=cluster) == run(5, workers=0)
    assert algorithm != "auto" or run(5, workers=0) != run(2, workers=0)


def test_a_seeded_slow_run_that_leaves_workers_idle_warns_once(cluster):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        islands.minimize(slow, BOUNDS, max_evals=60, seed=1, cluster=cluster)
    assert ["set concurrency=2" in str(each.message) for each in caught] == [True]


def test_a_cheap_run_warns_only_of_too_few_islands_that_were_asked_for(cluster):
    keywords = {"algorithm": "de", "max_evals": 300, "seed": 1, "cluster": cluster}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(islands.minimize(sum, BOUNDS, **keywords).islands) == 1
    with pytest.warns(match="1 of 2 workers will have no part"):
        islands.minimize(sum, BOUNDS, n_islands=1, **keywords)


@pytest.mark.parametrize("max_evals", [150, 5000])
def test_islands_of_no_given_size_take_all_of_x0(max_evals):
    guesses, seen = np.random.default_rng(0).uniform(-5, 5, (100, 3)), []
    keywords = {"x0": guesses, "max_evals": max_evals, "workers": 0, "seed": 1}
    islands.minimize(lambda x: seen.append(x.tobytes()) or x @ x, BOUNDS, **keywords)
    assert {x.tobytes() for x in guesses} <= set(seen)
    with pytest.raises(ValueError, match="raise island_size to 50"):
        islands.minimize(sum, BOUNDS, n_islands=2, island_size=10, **keywords)


@pytest.mark.parametrize("algorithm", ["auto", "de"])
@pytest.mark.parametrize("seconds", [0, 0.02])
def test_timing_begins_with_x0_and_does_not_evaluate_it_twice(algorithm, seconds):
    seen = []

    def objective(x):
        time.sleep(seconds)
        seen.append(x.tolist())
        return x @ x

    result = islands.minimize(
        objective, BOUNDS, x0=[[1, 2, 3], [3, 2, 1]], algorithm=algorithm, max_evals=30, workers=0
    )
    assert (seen[0], seen.count([1, 2, 3]), seen.count([3, 2, 1])) == ([1, 2, 3], 1, 1)
    assert len(seen) == result.nfev == 30


def test_a_slow_x0_that_is_still_under_way_is_not_evaluated_twice(cluster):
    def objective(x):
        time.sleep(1 if x[0] == 1 else 0.02)
        return x @ x

    result = islands.minimize(objective, BOUNDS, x0=[1, 2, 3], algorithm="de", max_evals=500, cluster=cluster)
    assert (result.nfev, result.evaluations.x.tolist().count([1, 2, 3])) == (500, 1)
