import numba
import numpy as np
import pytest

import islands
from islands.island.island import Island
from islands.worker.scheduling import SLICE_SECONDS, AsynchronousScheduler, Slices, SynchronousScheduler
from islands_broker.protocol.messages import Lease, Order
from tests.system.simulator.recipes import Recipe


def test_islands_on_one_worker_still_exchange_after_their_leases_are_renewed():
    recipe = Recipe({"algorithm": "de", "mode": "async", "n_islands": 2, "migration": {"every": 1}})
    scheduler = AsynchronousScheduler(recipe.load())
    for token in range(4):
        scheduler.add(Lease(token, token % 2, 0, b"", [Order(1, 500, 0.0)]))
    scheduler.remove(0)
    scheduler.remove(1)
    while leased := scheduler.next_up():
        scheduler.run(leased)
    assert all(leased.island.standing().adopted for leased in scheduler.islands.values())


def test_an_island_is_saved_unasked_after_a_slow_evaluation_only():
    scheduler = SynchronousScheduler(Recipe({"algorithm": "de", "n_islands": 1, "seed": 1}).load())
    scheduler.add(Lease(1, 0, 0, b"", [Order(1, 500, 0.0)]))
    saved = []
    for now, seconds in enumerate([0.0, 0.01, 3.0], 1):
        scheduler.run(scheduler.next_up())
        scheduler.took(seconds)
        saved += [report.state is not None for report in scheduler.reports(now, everything=False)[0]]
    assert saved == [False, False, True]


def test_slices_grow_to_their_length_and_shrink_at_once():
    slices = Slices()
    for _ in range(200):
        slices.took(slices.evaluations, slices.evaluations * 1e-6)
    assert 0.99 < slices.evaluations * 1e-6 / SLICE_SECONDS <= 1
    slices.took(3, 1.5)
    assert slices.evaluations == 1


def test_a_compiled_objective_that_turns_slow_ends_its_slice():
    usleep = numba.types.ExternalFunction("usleep", numba.int32(numba.uint32))

    @numba.njit
    def cost(x, calls):
        calls[0] += 1
        if calls[0] > 100_000:
            usleep(50_000)
        return (x * x).sum()

    keywords = {"algorithm": "de", "n_islands": 1, "island_size": 5000, "max_evals": 100_500, "workers": 0}
    result = islands.minimize(
        cost, [(-1, 1)] * 2, args=(np.zeros(1),), callback=lambda status: status.nfev > 100_000, seed=1, **keywords
    )
    assert (result.compiled, result.stop_reason) == (True, "callback")
    assert result.nfev < 100_200


def test_an_island_that_cannot_report_fails_its_job(monkeypatch):
    monkeypatch.setattr(Island, "findings", lambda *_: 1 / 0)
    with pytest.raises(islands.IslandsError, match="ZeroDivisionError"):
        islands.minimize(sum, [(0, 1)], algorithm="de", max_evals=100, seed=1, workers=0)


@pytest.mark.parametrize("limit", [0, 3])
def test_an_island_that_only_waits_does_not_answer_each_order_with_a_report(limit):
    recipe = Recipe({"algorithm": "de", "mode": "async", "n_islands": 1, "concurrency": 4})
    scheduler = AsynchronousScheduler(recipe.load(), shared=True)
    scheduler.add(Lease(1, 0, 0, b"", []))
    scheduler.islands[1].proposals.window, counts = 4, []
    for step in range(1, 5):
        scheduler.order(scheduler.islands[1], Order(step, limit, 0.0))
        while leased := scheduler.next_up():
            scheduler.run(leased)
        counts.append(len(scheduler.reports(0.0, everything=False)[0]))
    assert counts == [1, 0, 0, 0]
