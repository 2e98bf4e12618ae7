"""Findings, the record of unshared islands, and the closing phase."""

import pytest

from islands_broker.logic.jobs.base import reopen
from islands_broker.protocol.messages import Assignment, Closing, Entry, Exited, Submit
from tests.broker.desk import Desk, spec


def started(mode, n=2, fields=None, **stop):
    desk = Desk()
    desk.join("w")
    desk.submit("job", n, mode, fields=fields, **stop)
    for lease in list(desk.held["w"]):
        desk.report("w", lease, 0, "starved")
    return desk, list(desk.held["w"])


def latest_order(desk, lease):
    return [order for token, order in desk.orders_to("w", "orders") if token == lease][-1]


def obey(desk, leases):
    """Spend every grant, until island 0 is told to close."""
    while latest_order(desk, leases[0]).closing is None:
        for k, lease in enumerate(leases):
            order, nfev = latest_order(desk, lease), desk.ask("job").islands[k].nfev
            if order.closing is None:
                desk.report("w", lease, order.step, "starved", max(nfev, order.limit), findings=b"of %d" % k)
    return latest_order(desk, leases[0])


def replace_worker(desk):
    desk.send("w", Exited("w", 0, "left", "shutdown"))
    desk.join("w")
    return [message for _, message in desk.sent if isinstance(message, Assignment)][-1].leases


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(("closing", "held_back"), [(Closing(20, 0.5), 20), (Closing(500, 0.1), 100)])
def test_island_0_closes_with_all_findings_and_the_evaluations_held_back(mode, closing, held_back):
    desk, leases = started(mode, fields={"closing": closing}, max_evals=1000)
    order = obey(desk, leases)
    view = desk.ask("job")
    assert (view.nfev, view.outcome, order.closing) == (1000 - held_back, None, [b"of 0", b"of 1"])
    assert order.limit == view.islands[0].nfev + held_back
    desk.report("w", leases[0], order.step, "finished", order.limit - 1, findings=b"the fit")
    view = desk.ask("job")
    assert (view.outcome.reason, view.nfev) == ("max_evals", 999)
    assert view.snapshot.progress.islands[0].findings == b"the fit"


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_new_owner_is_told_to_close_too(mode):
    desk, leases = started(mode, fields={"closing": Closing(20, 0.5)}, max_evals=1000)
    order = obey(desk, leases)
    first = replace_worker(desk)[0]
    assert first.findings == b"of 0"
    desk.report("w", first.token, first.step, "starved")
    again = latest_order(desk, first.token)
    assert (again.closing, again.limit) == (order.closing, order.limit)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_closing_begins_before_max_time_and_ends_with_it(mode):
    desk, leases = started(mode, 1, {"closing": Closing(5, 0.1)}, max_time=10.0)
    desk.report("w", leases[0], 1, "running", 10**6)
    desk.wait(9.1)
    stop = latest_order(desk, leases[0])
    assert stop.limit <= 10**6
    desk.report("w", leases[0], stop.step, "starved", 10**6)
    assert latest_order(desk, leases[0]).limit == 10**6 + 5
    desk.wait(1.5)
    assert desk.ask("job").outcome.reason == "max_time"


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_closed_job_searches_on_under_new_stop_rules(mode):
    fields = {"closing": Closing(20, 0.5), "keep_states": True}
    desk, leases = started(mode, 1, fields, max_evals=100)
    order = obey(desk, leases)
    desk.report("w", leases[0], order.step, "finished", 90, state=b"closed")
    snapshot = desk.ask("job", "snapshot").snapshot
    reopen(snapshot.progress, new_stop_rules=True)
    desk.send("client", Submit("more", spec(1, mode, fields=fields, max_evals=200), snapshot))
    (lease,) = desk.held["w"]
    desk.report("w", lease, order.step, "finished", 90)
    assert (latest_order(desk, lease).closing, latest_order(desk, lease).limit) == (None, 180)


def test_a_cancelled_job_does_not_close():
    desk, _ = started("async", fields={"closing": Closing(20, 0.5)}, max_evals=1000)
    desk.ask("job", "cancel")
    assert desk.ask("job").state == "cancelled"
    assert all(order.closing is None for _, order in desk.orders_to("w", "orders"))


def test_findings_that_a_client_has_seen_outlast_a_restart_and_a_replay():
    desk, (lease,) = started("sync", 1)
    desk.report("w", lease, 1, "running", 50, findings=b"later")
    assert desk.ask("job", findings=True).findings == [b"later"]
    desk.restart()
    desk.join("w")
    desk.report("w", *desk.held["w"], 1, "running", 20, findings=b"earlier")
    assert desk.ask("job", findings=True).findings == [b"later"]


def test_a_replay_adds_nothing_twice_to_the_record():
    desk, (lease,) = started("sync", 1, {"record": True})
    for _ in range(2):
        desk.report("w", lease, 1, "running", 4, record=[Entry(0, 0, 4, b"")])
    assert desk.orders_to("w", "recorded")[-1] == (lease, 4)
    (lease,) = replace_worker(desk)
    desk.report("w", lease.token, 1, "running", 6, record=[Entry(0, 0, 2, b""), Entry(0, 2, 4, b"")])
    journal = desk.ask("job", "journal").journal
    assert [(entry.first, entry.count, entry.repeats) for entry in journal] == [(0, 4, []), (2, 4, [0, 1])]


def test_the_record_of_an_asynchronous_island_holds_what_nfev_counts():
    desk, (lease,) = started("async", 1, {"record": True}, max_evals=6)
    desk.report("w", lease, 1, "running", 2, record=[Entry(0, 0, 2, b"saved")], state=b"state")
    desk.report("w", lease, 1, "running", 5, record=[Entry(0, 2, 3, b"lost")])
    (lease,) = replace_worker(desk)
    desk.report("w", lease.token, lease.step, "starved", 2)
    desk.report("w", lease.token, lease.step + 1, "starved", 6, record=[Entry(0, 2, 4, b"again")])
    snapshot = desk.ask("job").snapshot
    assert ([entry.data for entry in snapshot.journal], snapshot.progress.redone) == ([b"saved", b"again"], 3)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_lost_report_leaves_no_gap_in_the_record(mode):
    desk, (lease,) = started(mode, 1, {"record": True})
    first, lost, third = (Entry(0, k, 1, b"") for k in range(3))
    desk.report("w", lease, 1, "running", 1, record=[first])
    desk.report("w", lease, 1, "running", 3, record=[third])
    assert desk.orders_to("w", "recorded")[-1] == (lease, 1)
    desk.report("w", lease, 1, "running", 3, record=[lost, third], state=b"state")
    assert [entry.first for entry in desk.ask("job", "journal").journal] == [0, 1, 2]
