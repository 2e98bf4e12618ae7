"""The log of migrants, and the islands' last populations."""

import numpy as np
import pytest

import islands
from islands.results.islands import MOST_MIGRATIONS, MOST_POPULATION_NUMBERS

BOX = {"a": (-5, 5), "b": islands.Log(0.01, 100)}


def hill(x):
    return -float(np.sum((x - 1) ** 2))


def run(fun=hill, bounds=BOX, **keywords):
    usual = {"algorithm": "jade", "n_islands": 3, "island_size": 8, "max_evals": 900, "seed": 1, "maximize": True}
    place = {} if "cluster" in keywords else {"workers": 0}
    return islands.minimize(fun, bounds, **usual | place | {"migration": {"every": 5}} | keywords)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_the_log_agrees_with_the_counts_and_the_record(mode):
    result = run(mode=mode, record=True, migration={"every": 5, "replace": "worst-if-better", "emigrants": "random"})
    log = result.migrations
    assert 0 < log.adopted.sum() < len(log) <= sum(island.sent for island in result.islands)
    assert [log.adopted[log.target == k].sum() for k in range(3)] == [island.adopted for island in result.islands]
    assert set((log.target - log.source) % 3) == {1 if mode == "sync" else 2}
    assert set(log.fun) <= set(result.evaluations.fun) and (np.diff(log.nfev) >= 0).all()
    table = log.to_pandas()
    assert list(table) == ["source", "target", "nfev", "fun", "adopted"] and tuple(table.iloc[3]) == log[3]


def test_the_log_keeps_the_latest():
    result = run(migration={"every": 1, "fraction": 1.0, "replace": "worst-if-better"}, max_evals=15_000)
    assert len(result.migrations) == MOST_MIGRATIONS and result.migrations.nfev[-1] > 4980


SEARCHES = {
    "named": {},
    "auto": {"algorithm": {"name": "auto", "surrogate": False}, "migration": None},
    "surrogate": {"algorithm": {"name": "auto", "surrogate": True}, "max_evals": 150},
    "shared": {"concurrency": 3, "max_evals": 150},
    "front": {"algorithm": "auto", "fun": lambda x: (hill(x), hill(x + 1)), "objectives": 2},
}


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("name", SEARCHES)
def test_a_population_is_in_the_users_units_and_sign(cluster, name, mode):
    result, fun = run(**SEARCHES[name], mode=mode, cluster=cluster), SEARCHES[name].get("fun", hill)
    assert any(len(island.population) for island in result.islands)
    for island in result.islands:
        population = island.population
        assert population.fun.ravel() == pytest.approx(np.ravel([fun(x) for x in population.x]), rel=1e-12)
        assert name == "front" or (np.diff(population.fun) <= 0).all()
    again = type(result).from_json(result.to_json())
    assert (again.islands, again.migrations) == (result.islands, result.migrations)


def test_populations_are_cut_to_their_best_members():
    result = run(bounds=[(-5, 5)] * 1000, island_size=50, max_evals=300)
    for island in result.islands:
        assert island.population.x.shape == (MOST_POPULATION_NUMBERS // 3000, 1000)
        assert island.population.fun[0] == island.fun
