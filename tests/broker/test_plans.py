from islands_broker.logic.jobs import plans
from islands_broker.protocol.messages import (
    Assignment,
    Best,
    Entry,
    Evaluated,
    Plan,
    Proposed,
    Recruit,
    Sharing,
    Stop,
    Task,
    Vouch,
)
from islands_broker.protocol.topology import Topology
from tests.broker.desk import Desk, rows

PLANS = [
    Plan(1e-4, Topology("ring", 4), Stop(1000), b"middling", b"of middling"),
    Plan(1e-2, Topology("ring", 1), Stop(1000), b"slow", b"of slow", Sharing(), record=True),
]


def planned(*workers, points=8):
    desk = Desk()
    desk.join(*workers)
    fields = {"plans": PLANS, "probe": Task(0, 0, points, rows(0, points)), "settings": b"cheap"}
    desk.submit("job", 2, "async", max_evals=1000, fields=fields)
    return desk


def leases(desk):
    assignments = [message for _, message in desk.sent if isinstance(message, Assignment)]
    return [(x.settings, lease.island, [e.first for e in lease.results]) for x in assignments for lease in x.leases]


def test_one_cheap_evaluation_decides_and_the_others_in_hand_are_not_wasted():
    desk = planned("a", "b")
    desk.evaluate("a", seconds=1e-6)
    assert (desk.ask("job").plan, leases(desk), desk.tasks["a"]) == (0, [], {})
    desk.evaluate("b", seconds=1.0)
    assert leases(desk) == [(b"cheap", 0, [0, 1]), (b"cheap", 1, [])]
    assert not any(isinstance(message, Recruit) for _, message in desk.sent)


def test_a_first_call_that_compiles_or_fails_does_not_count():
    for first in 3.0, 0.0:
        desk = planned("a")
        desk.wait(first)
        desk.evaluate("a", seconds=first)
        assert desk.ask("job").plan is None
        desk.evaluate("a", seconds=1e-3)
        assert [(settings, island) for settings, island, _ in leases(desk)] == [(b"middling", k) for k in range(4)]


def test_the_probe_keeps_workers_busy_until_a_slow_jobs_island_proposes():
    desk = planned("a")
    for _ in range(3):
        desk.evaluate("a", seconds=0.1)
    desk.join("proposer", duty="proposer")
    assert leases(desk) == [(b"slow", 0, [0, 1, 2])]
    desk.send("proposer", Proposed(*desk.held["proposer"], [Task(0, 100, 1, rows(100, 1))]))
    desk.evaluate("a", seconds=0.1)
    assert [task.first for task in desk.tasks["a"].values()] == [100]
    desk.restart()
    view = desk.ask("job", "snapshot")
    assert (view.plan, view.description, len(view.islands), len(view.snapshot.journal)) == (2, b"of slow", 1, 4)


def test_with_no_result_the_job_is_slow_and_sooner_if_workers_stand_idle():
    for points, patience in (8, plans.PATIENCE_SECONDS), (2, plans.IDLE_PATIENCE_SECONDS):
        desk = planned("a", "b", points=points)
        desk.wait(patience - 0.2)
        assert desk.ask("job").plan is None
        assert any(isinstance(message, Recruit) for _, message in desk.sent)
        desk.wait(0.4)
        assert desk.ask("job").plan == 2
        assert desk.tasks["a"]


def test_loading_does_not_count():
    desk = Desk()
    desk.slow_loaders.add("a")
    desk.join("a")
    desk.submit("job", 2, "async", fields={"plans": PLANS, "probe": Task(0, 0, 2, rows(0, 2))})
    desk.wait(plans.PATIENCE_SECONDS + 1)
    assert desk.ask("job").plan is None


def test_the_probes_points_are_reserved_in_the_budget():
    desk = planned("a")
    desk.evaluate("a", seconds=1e-6)
    assert desk.broker.jobs.open["job"]._all_reserved == 1


def test_a_seeded_job_cannot_have_plans():
    reply = Desk().submit("job", 2, "sync", fields={"plans": PLANS, "probe": Task(0, 0, 1, b"")})
    assert "only an asynchronous job" in reply.reason


def test_a_job_cancelled_before_any_island_exists_reports_what_was_evaluated():
    desk, best = planned("a"), Best(1.0, 0, 0, b"point")
    desk.ask("job", "cancel")
    desk.send("a", Evaluated("job", *desk.tasks["a"], Entry(0, 0, 1, b"", 0.3, best)))
    view = desk.ask("job")
    assert (view.state, view.nfev, view.best, len(view.snapshot.journal)) == ("cancelled", 1, best, 1)
    assert [island.nfev for island in view.islands] == [1, 0]


def test_waiting_behind_another_jobs_slow_island_does_not_count_and_loses_no_turn():
    desk = planned("a")
    desk.submit("other", 1)
    (task,), (island,) = desk.tasks["a"], desk.held.pop("a")
    for _ in range(int(plans.PATIENCE_SECONDS) + 1):
        desk.wait(1)
        desk.send("supervisor", Vouch("a", island))
    assert desk.ask("job").plan is None
    assert not desk.orders_to("a", "drop")
    desk.join("idle")
    desk.evaluate("idle", seconds=1e-6)
    desk.send("supervisor", Vouch("a", island))
    assert desk.orders_to("a", "drop") == [task]
