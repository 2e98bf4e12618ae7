import dataclasses
import itertools
from collections import Counter

import pytest

import islands
from islands.run.decoding import result_of
from islands.worker.leased import LeasedIsland
from islands.worker.proposing import Proposals
from islands_broker.logic.jobs.asynchronous import AsynchronousJob
from islands_broker.logic.jobs.registry import Jobs
from islands_broker.logic.workers import coordinator, outbox
from islands_broker.logic.workers.leases import Leases
from islands_broker.protocol.messages import Lease
from islands_broker.store.database import Store
from tests.system.simulator import recipes, schedule

SCHEDULES = 110
# Where the search for a planted bug begins. These only save time.
LIKELY_SEEDS = {"save_best": 43, "revoke": 23, "_reserve": 7, "Lease": 26}
TICKS = itertools.count()


@pytest.mark.timeout(900)  # It may have to compile every variant.
def test_every_promise_holds_under_faults_that_really_land():
    seen = Counter()
    for seed in range(SCHEDULES):
        try:
            seen += schedule.run(seed)
        except Exception as error:
            error.add_note(f"to repeat: python -m tests.system.simulator 1 {seed}")
            raise
    assert seen["faults in mid-run"] > 0.7 * seen["faults"]
    expected = [
        *schedule.Storm.FAULTS,
        *(f"message {fate}" for fate in ("lost", "doubled", "late")),
        *(f"{mode} job {what}" for mode in ("sync", "async") for what in ("redid work", "ended by max_evals")),
        "report from a former owner",
        "island moved with its state",
        "orders replayed",
        "task evaluated",
        "results passed to a new owner",
        "a plan was chosen",
        "a record was kept",
        "cancelled, then resumed",
        "resumed from a running job",
        *(f"{kind} job ended" for kind in (*recipes.GOALS, "constrained", "fed")),
        "job closed",
        "unseeded proposer replaced",
        "evaluation declined",
        "every call was counted",
        "job failed by Crash",
        "job failed by ValueError",
    ]
    assert {event: seen[event] for event in expected if seen[event] < 4} == {}


def test_a_seed_fixes_the_schedule():
    assert schedule.run(5) == schedule.run(5)


@pytest.mark.filterwarnings("ignore:topology has no effect")
def test_the_undisturbed_bits_are_those_of_minimize():
    for number in [number for number in range(12) if recipes.keywords(number)["mode"] == "sync"]:
        chosen = recipes.keywords(number)
        result = islands.minimize(recipes.function_of(chosen), recipes.BOUNDS, workers=0, **chosen)
        assert schedule.bits(result) == schedule.bits(result_of(schedule.undisturbed(number)))


def forgetful_lease(token, island, step, state, orders, *rest, **others):
    orders = [dataclasses.replace(order, arrivals=[]) for order in orders]
    return Lease(token, island, step, state, orders, *rest, **others)


def careless_revoke(leases, slot, now):
    leases.workers[slot.worker].jobs[slot.job].job.release(slot, now)


@pytest.mark.parametrize(
    ("owner", "name", "bug", "complaint"),
    [
        (Jobs, "save_best", lambda *_: None, "the best got worse"),
        (Store, "next_boot", lambda _: 1, "a lease was reused"),
        (Leases, "revoke", careless_revoke, "two owners|former owner"),
        (AsynchronousJob, "_reserve", lambda *_: None, "over budget"),
        (coordinator.Coordinator, "_heartbeat", lambda *_: None, "did not end"),
        (outbox, "Lease", forgetful_lease, "bits differ"),
        (Proposals, "memo", lambda _: b"", "proposed a point again"),
        (LeasedIsland, "spending", property(lambda _: (2**50, next(TICKS))), "spin"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, request, owner, name, bug, complaint):
    request.addfinalizer(schedule.undisturbed.cache_clear)
    monkeypatch.setattr(owner, name, bug)

    def complaints():
        for seed in range(first := LIKELY_SEEDS.get(name, 0), first + SCHEDULES):
            try:
                schedule.run(seed)
            except Exception as error:
                yield str(error)

    assert any(part in found for found in complaints() for part in complaint.split("|"))
