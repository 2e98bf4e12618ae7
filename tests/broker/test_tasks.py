"""Shared evaluation, with peers that only pass bytes."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from islands_broker.logic.tasks import journal as ranges
from islands_broker.logic.tasks import queue
from islands_broker.logic.workers import failure_policy
from islands_broker.protocol import limits
from islands_broker.protocol.messages import (
    Abandon,
    Assignment,
    Entry,
    Evaluated,
    Exited,
    Failed,
    Feed,
    Heartbeat,
    Outcome,
    Proposed,
    Recruit,
    Sharing,
    Submit,
    Task,
    Vouch,
)
from tests.broker.desk import Desk, rows, spec
from tests.broker.test_properties import steady


def shared(*workers, mode="async", concurrency=0, max_evals=10**6, stored=True, **fields):
    desk = Desk(stored)
    desk.join(*workers)
    desk.join("proposer", duty="proposer")
    desk.submit("job", 1, mode, max_evals=max_evals, fields={"sharing": Sharing(concurrency), "record": True} | fields)
    desk.report("proposer", *desk.held["proposer"], halt="starved")
    return desk


def propose(desk, first, count):
    desk.send("proposer", Proposed(*desk.held["proposer"], [Task(0, first, count, rows(first, count))]))


def in_hand(desk):
    return {name: [(task.first, task.count) for task in lent.values()] for name, lent in desk.tasks.items() if lent}


def told(desk):
    return [entry for _, entry in desk.orders_to("proposer", "results")]


def journal(desk):
    return [(entry.first, entry.count) for entry in desk.ask("job", "snapshot").snapshot.journal]


def die(desk, name, cause="crash"):
    lease = next(iter(desk.tasks.pop(name)))
    del desk.held[name]
    desk.send("supervisor", Exited(name, lease, "was ended by SIGSEGV", cause))


@steady
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 6))))
def test_ranges_act_as_a_set(spans):
    covered, numbers = [], set()
    for start, count in spans:
        gaps = ranges.missing(covered, start, start + count)
        assert [k for gap in gaps for k in range(*gap)] == [k for k in range(start, start + count) if k not in numbers]
        ranges.add(covered, start, start + count)
        numbers |= set(range(start, start + count))
        assert ranges.size(covered) == len(numbers)
        assert len(covered) == sum(k - 1 not in numbers for k in numbers)


def test_islands_go_only_to_a_proposer_which_is_recruited_and_gets_no_user_data():
    desk = Desk()
    desk.join("a", "b")
    desk.submit("job", 2, "async", fields={"sharing": Sharing(), "outline": b"outline"})
    desk.wait(1)
    assert [type(message) for _, message in desk.sent].count(Recruit) == 1
    assert desk.send("supervisor", Vouch("a", *desk.loaded["a"])) == Recruit()
    assert desk.join("proposer", duty="proposer").workers == 2
    assert desk.ask("job").workers == ["proposer"] * 2
    payloads = {peer: message.payload for peer, message in desk.sent if isinstance(message, Assignment)}
    assert payloads == {"a": b"payload", "b": b"payload", "proposer": b"outline"}


def test_slow_points_go_one_at_a_time_and_a_joiner_is_used_at_once():
    desk = shared("a", "b")
    propose(desk, 0, 10)
    desk.evaluate("a", seconds=60.0)
    assert in_hand(desk) == {"a": [(2, 1)], "b": [(1, 1)]}
    desk.join("c")
    assert in_hand(desk)["c"] == [(3, 1)]
    assert desk.orders_to("proposer", "windows")[-1][1] == 3


def test_quick_points_go_in_chunks_with_one_ahead_which_is_taken_back_from_a_stuck_worker():
    desk = shared("a")
    propose(desk, 0, 1000)
    desk.evaluate("a", seconds=queue.CHUNK_SECONDS / 10.5)
    desk.wait(0.05)
    assert in_hand(desk) == {"a": [(1, 10), (11, 10)]}
    desk.now += 0.3
    desk.send("supervisor", Vouch("a", next(iter(desk.tasks["a"]))))
    desk.join("b")
    assert in_hand(desk) == {"a": [(1, 10)], "b": [(11, 10), (21, 10)]}
    assert [task.data for task in desk.tasks["b"].values()] == [rows(11, 10), rows(21, 10)]


def test_the_rest_of_a_chunk_that_turned_out_slow_is_lent_again():
    desk = shared("a")
    propose(desk, 0, 6)
    desk.evaluate("a", seconds=1e-4)
    desk.evaluate("a", seconds=5.0, count=2)
    assert (journal(desk), in_hand(desk)) == ([(0, 1), (1, 2)], {"a": [(3, 1)]})


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_concurrency_bounds_the_points_in_flight(mode):
    desk = shared(*"abcd", mode=mode, concurrency=3)
    propose(desk, 0, 100)
    for _ in range(20):
        assert sum(count for lent in in_hand(desk).values() for _, count in lent) == 3
        desk.evaluate(next(iter(in_hand(desk))), seconds=1e-4)
    assert desk.ask("job").idle_workers == 1


def test_no_more_than_max_evals_are_lent_or_taken():
    desk = shared("a", "b", max_evals=3)
    propose(desk, 0, 10)
    while in_hand(desk):
        desk.evaluate(next(iter(in_hand(desk))), seconds=1.0)
    desk.send("stranger", Evaluated("job", 1, Entry(0, 7, 1, b"")))
    assert sorted(journal(desk)) == [(0, 1), (1, 1), (2, 1)]


def test_repeated_proposals_and_results_count_once():
    desk = shared("a")
    propose(desk, 0, 2)
    message = desk.evaluate("a")
    desk.send("a", message)
    propose(desk, 0, 2)
    desk.send("late", Evaluated("job", 1, Entry(0, 0, 2, b"both")))
    assert [(entry.serial, entry.repeats) for entry in told(desk)] == [(1, []), (2, [0])]
    desk.wait(0.05)
    assert not in_hand(desk)
    assert desk.ask("job", "snapshot").snapshot.journal == told(desk)


def test_a_lost_task_is_lent_again_and_a_lost_result_is_told_again():
    desk = shared("a")
    propose(desk, 0, 1)
    desk.tasks["a"].clear()
    desk.wait(2.2)
    desk.evaluate("a")
    desk.sent.clear()
    desk.wait(0.1)
    assert [entry.first for entry in told(desk)] == [0]
    desk.report("proposer", *desk.held["proposer"], nfev=1, told=1)
    desk.sent.clear()
    desk.wait(0.1)
    assert not told(desk)


@pytest.mark.parametrize("record", [True, False])
def test_a_restored_island_is_told_what_its_state_lacks_also_after_a_restart(record):
    desk = shared("a", record=record)
    propose(desk, 0, 5)
    desk.evaluate("a")
    desk.now += 0.01
    desk.report("proposer", *desk.held["proposer"], nfev=1, told=1, state=b"state", memo=b"memo")
    desk.evaluate("a")
    finished_meanwhile = Evaluated("job", *desk.tasks["a"], Entry(0, 2, 1, b"third"))
    desk.restart()
    desk.send("a", finished_meanwhile)
    desk.join("proposer", duty="proposer")
    (lease,) = [message for _, message in desk.sent if isinstance(message, Assignment)][-1].leases
    assert (lease.state, lease.memo, lease.told) == (b"state", b"memo", 1)
    assert [(entry.serial, entry.first) for entry in lease.results] == [(2, 1), (3, 2)]
    assert lease.first > limits.OPEN_POINTS + 5
    assert journal(desk) == [(0, 1), (1, 1), (2, 1)][not record :]
    desk.join("b")
    propose(desk, 0, 5)
    desk.wait(2.1)
    assert in_hand(desk)["b"] == [(3, 1)]


def test_a_long_evaluation_is_left_to_its_worker_across_a_restart():
    desk = shared("a")
    propose(desk, 0, 2)
    (lease,) = desk.tasks["a"]
    del desk.held["a"]
    for restart in False, True:
        if restart:
            desk.restart()
            desk.join("b")
            desk.join("proposer", duty="proposer")
            propose(desk, 0, 2)
        for _ in range(12):
            desk.wait(1)
            assert not isinstance(desk.send("supervisor", Vouch("a", lease)), Abandon)
    assert in_hand(desk)["b"] == [(1, 1)]
    desk.evaluate("a")
    assert journal(desk) == [(0, 1)]


def test_a_result_that_comes_during_a_cancel_is_told_before_the_end():
    desk = shared("a")
    (lease,) = desk.held["proposer"]
    desk.report("proposer", lease, 1)
    propose(desk, 0, 5)
    desk.ask("job", "cancel")
    desk.evaluate("a")
    assert desk.ask("job").state == "running"
    assert not in_hand(desk)
    desk.report("proposer", lease, 1, nfev=1, told=1, state=b"state", held=True)
    view = desk.ask("job")
    assert (view.state, view.nfev, len(view.snapshot.journal)) == ("cancelled", 1, 1)


@pytest.mark.parametrize(("skip", "tries"), [(False, limits.CRASHES), (True, limits.SKIPPED_CRASHES)])
def test_a_point_that_keeps_crashing_is_found_in_its_chunk(skip, tries):
    desk = shared("w", skip_crashes=skip)
    propose(desk, 0, 4)
    desk.evaluate("w", seconds=1e-4)
    die(desk, "w")
    desk.join("w")
    desk.evaluate("w", seconds=1.0)
    for _ in range(tries):
        assert in_hand(desk)["w"][0] == (2, 1)
        die(desk, "w")
        desk.join("w")
    desk.wait(0.6)
    view = desk.ask("job")
    if skip:
        assert (told(desk)[-1].data, in_hand(desk)) == (rows(2, 1), {"w": [(3, 1)]})
        assert "SIGSEGV" in told(desk)[-1].crash
    else:
        assert (view.state, view.outcome.point, view.outcome.blame) == ("failed", rows(2, 1), "objective")
    assert view.crashes == tries + 1


def test_workers_that_die_at_different_points_fail_nothing():
    desk = shared("w")
    propose(desk, 0, 30)
    for _ in range(30):
        die(desk, "w")
        desk.join("w")
        desk.evaluate("w", seconds=1.0)
    assert journal(desk) == [(k, 1) for k in range(30)]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_hung_evaluation_does_not_keep_a_job_from_its_end(mode):
    desk = shared("hung", "sound", mode=mode, max_evals=10)
    propose(desk, 0, 10)
    for _ in range(9):
        desk.evaluate("sound", seconds=0.1)
    (hung,) = desk.tasks["hung"]
    desk.wait(queue.OVERDUE_SECONDS - 0.5)
    assert "sound" not in in_hand(desk)
    if mode == "async":
        propose(desk, 10, 1)
    desk.wait(1)
    assert in_hand(desk)["sound"] == [(10 if mode == "async" else 0, 1)]
    desk.evaluate("sound")
    desk.report("proposer", *desk.held["proposer"], 1, "starved", nfev=10, told=10)
    desk.wait(0.6)
    assert desk.ask("job").outcome.reason == "max_evals"
    assert desk.send("supervisor", Vouch("hung", hung)) == Abandon("hung", hung)


@pytest.mark.parametrize("stored", [True, False])
def test_past_its_bound_the_journal_counts_and_still_serves_a_restored_island(monkeypatch, stored):
    monkeypatch.setattr(limits, "JOURNAL_BYTES", 300)
    desk = shared("a", stored=stored)
    propose(desk, 0, 5)
    for _ in range(5):
        desk.evaluate("a", seconds=1.0)
    assert [entry.kept for entry in desk.ask("job", "journal", since=1).journal] == [True, False, False, False]
    desk.now += 0.01
    desk.report("proposer", *desk.held["proposer"], nfev=4, told=4, state=b"state")
    snapshot = desk.ask("job", "snapshot").snapshot
    assert ([entry.first for entry in snapshot.journal], snapshot.progress.unrecorded) == ([0, 1, 4], 3)
    assert [entry.first for entry in desk.ask("job", "journal").journal] == [0, 1]


@pytest.mark.parametrize("stored", [True, False])
def test_a_snapshot_carries_the_journal_to_another_broker(stored):
    desk = shared("a")
    propose(desk, 0, 2)
    desk.evaluate("a")
    snapshot = desk.ask("job", "snapshot").snapshot
    other = Desk(stored)
    other.send("client", Submit("job", spec(1, "async", fields={"sharing": Sharing(), "record": True}), snapshot))
    other.join("a")
    other.join("proposer", duty="proposer")
    propose(other, 0, 2)
    other.evaluate("a")
    assert journal(other) == [(0, 1), (1, 1)]


def test_a_fed_job_answers_each_batch_whole_also_across_a_restart():
    desk = Desk()
    desk.join("a", "b")
    desk.submit("job", 1, "async", fields={"fed": True})
    for first in 0, 3:
        feed = Feed("job", [Task(0, first, 3, rows(first, 3), b"tag")], wait=30.0)
        assert desk.send("client", feed) is None
        if first:
            desk.restart()
            desk.join("a", "b")
            desk.send("client", feed)
            desk.wait(2.1)
        assert {task.tag for task in desk.tasks["a"].values()} == {b"tag"}
        for name in "aba":
            desk.evaluate(name, seconds=1.0)
        reply = [message for peer, message in desk.sent if peer == "client"][-1]
        assert sorted(entry.first for entry in reply.entries) == [first, first + 1, first + 2]
        assert desk.send("client", feed) == reply
    assert desk.ask("job", "cancel").state == "cancelled"
    assert desk.send("a", Heartbeat([])).drop == []
    assert desk.send("client", feed).outcome.reason == "cancelled"


def fed(*workers):
    desk = Desk()
    desk.join(*workers)
    desk.submit("job", 1, "async", fields={"fed": True})
    return desk


def batch(first, count):
    return Feed("job", [Task(0, first, count, rows(first, count))])


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_fed_point_that_was_under_way_at_a_restart_is_answered_and_made_once(is_finished):
    desk = fed("a")
    desk.send("client", batch(0, 1))
    (lease,) = desk.tasks["a"]
    del desk.held["a"]
    for _ in range(2):
        desk.wait(1)
        desk.send("supervisor", Vouch("a", lease))
    desk.restart()
    desk.held["a"] = {}
    # The worker's side reaches the new broker before the client does.
    if is_finished:
        desk.evaluate("a")
    else:
        die(desk, "a", "kill")
    desk.send("client", batch(0, 1))
    desk.join("b")
    desk.wait(2.1)
    assert in_hand(desk) == ({} if is_finished else {"b": [(0, 1)]})
    if not is_finished:
        desk.evaluate("b")
    assert [entry.first for entry in desk.send("client", batch(0, 1)).entries] == [0]


def test_a_fed_batchs_results_outlast_a_restart_and_go_once_the_client_has_them():
    desk = fed("a")
    desk.send("client", batch(0, 3))
    desk.evaluate("a", seconds=1.0)
    desk.evaluate("a", seconds=1.0)
    desk.restart()
    desk.join("a")
    desk.send("client", batch(0, 3))
    desk.wait(2.1)
    assert in_hand(desk) == {"a": [(2, 1)]}
    desk.evaluate("a", seconds=1.0)
    assert [entry.first for entry in desk.send("client", batch(0, 3)).entries] == [0, 1, 2]
    desk.send("client", batch(3, 1))
    desk.wait(1.1)
    assert (desk.store.journal("job"), desk.ask("job").nfev) == ([], 3)


def test_a_result_that_is_repeated_to_a_restarted_broker_is_not_counted_as_redone():
    desk = shared("a")
    propose(desk, 0, 2)
    message = desk.evaluate("a")
    desk.restart()
    desk.send("a", message)
    assert desk.broker.jobs.open["job"].progress.redone == 0


def test_a_point_that_waits_for_a_save_is_lent_only_once_its_state_is_stored():
    desk = shared("a")
    (lease,), first = desk.held["proposer"], limits.OPEN_POINTS
    proposed = Proposed(lease, [Task(0, first, 1, rows(0, 1))], after_save=True)
    desk.send("proposer", proposed)
    assert (in_hand(desk), desk.orders_to("proposer", "save")) == ({}, [lease])
    desk.report("proposer", lease, state=b"state", numbered=first + 1)
    desk.send("proposer", proposed)
    assert (in_hand(desk), desk.store.snapshot("job").states) == ({"a": [(first, 1)]}, [b"state"])


def test_proposing_without_a_save_makes_one_due():
    desk = shared("a")
    desk.wait(1.1)
    assert not desk.orders_to("proposer", "save")
    propose(desk, limits.OPEN_POINTS, 1)
    desk.wait(1.1)
    assert desk.orders_to("proposer", "save")


def test_the_record_keeps_the_brief_form_of_a_long_result_and_the_island_is_told_all_of_it(monkeypatch):
    monkeypatch.setattr(limits, "JOURNAL_BYTES", 1000)
    desk = shared("a")
    propose(desk, 0, 3)
    for k in range(3):
        desk.send("a", Evaluated("job", *desk.tasks["a"], Entry(0, k, 1, bytes(5000), 1.0, brief=b"brief")))
    desk.restart()
    desk.join("proposer", duty="proposer")
    (lease,) = [message for _, message in desk.sent if isinstance(message, Assignment)][-1].leases
    assert [(entry.serial, len(entry.data)) for entry in lease.results] == [(1, 5000), (2, 5000), (3, 5000)]
    desk.now += 0.01
    desk.report("proposer", lease.token, nfev=3, told=3, state=b"state")
    snapshot = desk.ask("job", "snapshot").snapshot
    assert ([entry.data for entry in snapshot.journal], snapshot.progress.unrecorded) == ([b"brief"] * 3, 0)


def decline(desk, name):
    desk.send(name, Failed(next(iter(desk.tasks[name])), Outcome("failed", "no room"), declined=True, passing=True))


def test_a_worker_with_a_full_disk_gives_its_point_back_and_is_tried_again_ever_more_rarely():
    desk = shared("full", "sound")
    propose(desk, 0, 10)
    point, pauses = in_hand(desk)["full"], []
    decline(desk, "full")
    desk.evaluate("sound", seconds=60.0)
    assert in_hand(desk) == {"sound": point}
    for _ in range(3):
        began = desk.now
        while not desk.tasks["full"]:
            desk.wait(0.05)
        pauses.append(desk.now - began)
        assert "full cannot run the job: no room" in desk.ask("job").note
        decline(desk, "full")
    assert pauses == pytest.approx([0.5, 1, 2], abs=0.11)
    desk.wait(4.1)
    desk.evaluate("full", seconds=60.0)
    assert (desk.ask("job").note, len(journal(desk))) == ("", 2)


@pytest.mark.parametrize(("finished", "patience"), [(0, failure_policy.DECLINED_SECONDS), (1, 35.0)])
def test_a_job_with_no_sound_worker_waits_as_long_as_it_has_searched_and_then_names_the_cause(finished, patience):
    desk = shared("full")
    propose(desk, 0, 10)
    for _ in range(finished):
        desk.wait(patience)
        desk.evaluate("full", seconds=patience)
    began = desk.now
    while desk.broker.jobs.open and desk.broker.jobs.open["job"].ending is None:
        assert desk.ask("job").state == "running"
        if desk.tasks["full"]:
            decline(desk, "full")
        desk.wait(0.05)
    assert desk.now - began == pytest.approx(patience, abs=0.3)
    desk.wait(0.6)
    assert desk.ask("job").outcome == Outcome("failed", "worker full cannot run the job: no room")
    assert len(journal(desk)) == finished


def test_a_cancelled_seeded_job_that_has_lost_its_proposer_counts_each_result_once():
    desk = shared("a", mode="sync")
    propose(desk, 0, 3)
    for _ in range(3):
        desk.evaluate("a", seconds=1.0)
    desk.report("proposer", *desk.held.pop("proposer"), step=1, nfev=2, told=2)
    desk.send("supervisor", Exited("proposer", 0, "was killed", "kill"))
    desk.ask("job", "cancel")
    desk.wait(0.6)
    assert desk.ask("job").nfev == 3
