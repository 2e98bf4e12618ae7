"""Ask and tell is the island's primitive: whoever evaluates, in whatever order, the run is the same."""

import numpy as np
import pytest

from islands.island.island import NEVER
from islands.search.outcomes import Outcomes
from tests.stepping import make_islands, run_to

BUDGET = 900
SETUPS = {
    "de": {"algorithm": "de"},
    "steady": {"algorithm": {"name": "jade", "updating": "steady-state"}},
    "learning": {"algorithm": {"name": "jde", "local_search": "lamarckian"}, "migration": {"every": 9}},
    "auto": {"algorithm": "auto"},
    "surrogate": {"algorithm": {"name": "auto", "surrogate": True}, "concurrency": 5, "max_evals": 200},
    "noisy": {"algorithm": "auto", "noisy": True},
}


def bumpy(X):
    return np.sum((X - 0.7) ** 2 - np.cos(3 * X), axis=-1)


def island_of(setup, saved=b"", **more):
    return make_islands(bumpy, dim=3, saved=saved, **{"max_evals": BUDGET} | SETUPS[setup] | more)[0][0]


def summary(island):
    standing = island.standing()
    return island.best(), standing.nfev, standing.generations


def drive(island, limit, rng, renew=None, fill=False):
    """Asks in pieces of any size, and tells random subsets of what is out."""
    while (halt := island.halt(limit)) in ("running", "border"):
        if halt == "border":
            island.exchange([])
            continue
        island.ask(int(rng.integers(1, 9)), limit, fill)
        out = island.pending
        rows = rng.permutation(len(out))[: rng.integers(0, len(out) + 1)]
        island.tell(out[rows], Outcomes.of(bumpy(out[rows])))
        if renew and rng.random() < 0.05:
            island = renew(island.save())
    return island


@pytest.mark.parametrize("setup", SETUPS)
def test_any_order_of_telling_and_any_saves_give_the_bits_of_evaluating_in_place(setup):
    limit, alone = SETUPS[setup].get("max_evals", BUDGET), island_of(setup)
    run_to(alone, limit)
    told = drive(island_of(setup), limit, np.random.default_rng(1), lambda saved: island_of(setup, saved))
    assert summary(told) == summary(alone)
    assert told.nfev == limit


@pytest.mark.parametrize("setup", ["de", "auto", "surrogate"])
def test_a_run_ends_at_the_same_point_whenever_the_values_come_back(setup):
    ends = [drive(island_of(setup, target=0.0), BUDGET, np.random.default_rng(seed)) for seed in range(3)]
    assert {island.halt(BUDGET) for island in ends} == {"finished"}
    assert summary(ends[0]) == summary(ends[1]) == summary(ends[2])
    assert ends[0].nfev == ends[0].best().found_at


@pytest.mark.parametrize("setup", SETUPS)
def test_with_fill_it_never_waits_and_keeps_to_its_limit(setup):
    island = island_of(setup, mode="async")
    points = island.ask(150, 120, fill=True)
    assert len(points) == 120
    assert setup == "noisy" or len(np.unique(points, axis=0)) == 120  # Under noise, repeats are of use.
    assert not len(island.ask(1, 120, fill=True))
    island = drive(island, 200, np.random.default_rng(2), fill=True)
    assert (island.nfev, len(island.pending)) == (200, 0)


def test_further_trials_toss_their_own_coins():
    island = make_islands(bumpy, dim=12, algorithm={"name": "de", "CR": 0.5}, mode="async")[0][0]
    run_to(island, 12)
    further = island.ask(60, NEVER, fill=True)[12:]
    inherited = (further[:, None] == island.search.population()[0]).any(axis=1)
    assert np.all(abs(inherited.mean(axis=0) - 0.5) < 0.3)


def test_a_point_that_never_comes_back_does_not_stall_the_population():
    island = island_of("de", mode="async")
    hung = island.ask(1, NEVER, fill=True)
    while island.nfev < 3000:
        if island.halt(NEVER) == "border":
            island.exchange([])
        points = island.ask(4, NEVER, fill=True)
        island.tell(points, Outcomes.of(bumpy(points)))
    assert island.standing().generations > 200
    assert island.pending.tolist() == hung.tolist()
    before = island.nfev
    island.tell(hung, Outcomes.of(-99.0))
    assert (island.nfev, island.best().value, island.search.population()[1].min()) == (before + 1, -99.0, -99.0)


def test_the_population_takes_over_from_the_surrogate_around_its_best_point():
    island = island_of("surrogate", max_evals=10**5, concurrency=64)
    while not island.standing().size:
        if island.advance(NEVER, 50) == "border":
            island.exchange([])
    best, nfev = island.best().value, island.nfev
    run_to(island, nfev + 12)
    assert island.search.population()[1].min() <= best


def test_only_de_steps_age_the_members():
    island = island_of("auto", algorithm={"name": "auto", "max_age": 5}, max_evals=20_000)
    for nfev in range(100, 6000, 50):
        run_to(island, nfev)
        assert island.state.run["activity"][0] == 0 or np.isfinite(island.search.population()[1]).all()
