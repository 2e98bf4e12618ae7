import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

import islands
from islands.worker.logic import Worker
from islands_broker.logic.core import LEASE_SECONDS
from islands_broker.logic.jobs import history, slot
from islands_broker.logic.workers import coordinator
from islands_broker.protocol import limits
from islands_broker.protocol.messages import (
    PROTOCOL,
    Abandon,
    Ask,
    Assignment,
    Best,
    Exited,
    Failed,
    Fetch,
    Heartbeat,
    Hello,
    IslandRecord,
    IslandReport,
    JobView,
    Lease,
    Order,
    Orders,
    Outcome,
    Parcel,
    Progress,
    Recovered,
    Refused,
    Rejoin,
    Report,
    Snapshot,
    Standing,
    Submit,
    Vouch,
    Welcome,
)
from tests.broker.desk import Desk, spec
from tests.broker.test_properties import steady
from tests.system.simulator.caller import Caller
from tests.system.simulator.recipes import Recipe
from tests.system.simulator.world import WorkerProcess, World


@pytest.fixture
def desk():
    return Desk()


def test_a_job_queues_until_a_worker_comes_and_its_clock_waits(desk):
    assert desk.submit("a", max_time=1.0).state == "queued"
    desk.wait(5)
    assert (desk.ask("a").state, desk.ask("a").elapsed) == ("queued", 0)
    desk.join("w")
    assert (desk.ask("a").state, desk.ask("a").workers) == ("running", ["w"] * 4)


def test_the_oldest_jobs_run_and_the_next_starts_when_one_ends(desk):
    desk.join("w")
    names = [f"job {k}" for k in range(coordinator.LEAST_RUNNING_JOBS + 2)]
    for name in names:
        desk.submit(name)
    assert [desk.ask(name).state for name in names[-3:]] == ["running", "queued", "queued"]
    desk.ask(names[3], "cancel")
    assert [desk.ask(name).state for name in names[-2:]] == ["running", "queued"]


@steady
@given(
    st.lists(st.tuples(st.sampled_from(["submit", "join", "join", "leave", "cancel"]), st.integers(1, 9)), max_size=14)
)
def test_islands_spread_evenly_over_the_workers(events):
    desk, jobs = Desk(), {}
    desk.join("first")
    for k, (event, number) in enumerate(events):
        if event == "submit":
            jobs[f"job {k}"] = number
            desk.submit(f"job {k}", number)
        elif event == "join":
            desk.join(f"worker {k}")
        elif event == "leave" and len(desk.held) > 1:
            name = list(desk.held)[number % len(desk.held)]
            del desk.held[name]
            desk.send(name, Exited(name, 0, "left", "shutdown"))
        elif event == "cancel" and jobs:
            desk.ask(jobs.popitem()[0], "cancel")
        for name, n in (*jobs.items(), (None, sum(jobs.values()))):
            loads = desk.loads(name)
            assert sum(loads) == n
            assert loads[-1] - loads[0] <= 1


def test_a_newcomer_takes_only_its_share_and_gets_the_saved_states(desk):
    desk.join("a", "b")
    desk.submit("job", 6)
    desk.sent.clear()
    desk.join("c")
    moved = [(peer, lease.state) for peer, each in desk.sent if isinstance(each, Assignment) for lease in each.leases]
    assert moved == [("c", b"state")] * 2


def test_jobs_share_a_workers_time_equally_whatever_their_islands():
    world = World(random.Random(0))
    WorkerProcess(world, seconds_per_call=0.002)
    endless = {"algorithm": "de", "max_evals": 10**6, "island_size": 8, "migration": {"every": 5}}
    recipes = [
        Recipe(endless | {"n_islands": n, "mode": mode}) for n, mode in [(1, "async"), (8, "async"), (4, "sync")]
    ]
    for k, recipe in enumerate(recipes):
        Caller(world, f"job {k}", recipe, keep_states=False)
        while world.now < 3 * (k + 1):
            world.step()
    before = [recipe.calls for recipe in recipes]
    while world.now < 15:
        world.step()
    shares = [recipe.calls - calls for recipe, calls in zip(recipes, before, strict=True)]
    assert max(shares) < 1.1 * min(shares)


def test_a_target_counts_only_once_the_broker_has_the_point(desk):
    desk.join("w")
    desk.submit("job", 1, "async", target=1.0)
    (lease,) = desk.held["w"]
    for sequence, (best, ends) in enumerate([(2.0, False), (0.5, True)], 1):
        report = IslandReport(lease, 0, "running", Standing(10, value=0.5), Best(best, 1, 0, b""))
        desk.send("w", Report(sequence, [report]))
        assert (desk.broker.jobs.find("job", 0.0).ending is not None) == ends


def test_a_worker_that_must_rejoin_computes_nothing_more_under_its_old_leases():
    recipe = Recipe({"algorithm": "de", "mode": "async", "n_islands": 2})
    worker = Worker("w", lambda _: recipe.load())
    welcome = Welcome(PROTOCOL, 1.0, 1)
    for message in welcome, Assignment("job", b"", [Lease(1, 0, 0, b"", [Order(1, 500, 0.0)])]):
        worker.receive(message, 0.0)
    while not recipe.calls:
        worker.work(0.0)
    calls = recipe.calls
    for message in Rejoin(), welcome:
        worker.receive(message, 0.0)
    while worker.work(0.0):
        pass
    assert recipe.calls == calls


def test_a_silent_worker_is_dropped_unless_vouched_for(desk):
    desk.join("silent", "busy")
    desk.submit("job", 2)
    (lease,), desk.held = desk.held["busy"], {}
    for _ in range(int(LEASE_SECONDS) + 1):
        desk.wait(1)
        assert desk.send("supervisor", Vouch("busy", lease)) is None
    assert desk.ask("job").workers == ["busy", "busy"]
    desk.ask("job", "cancel")
    assert desk.send("supervisor", Vouch("busy", lease)) == Abandon("busy", lease)


def test_a_broker_that_was_paused_blames_no_worker(desk):
    desk.join("w")
    desk.wait(1)
    desk.now += 10 * LEASE_SECONDS
    desk.wait(1)
    assert list(desk.broker.coordinator.leases.workers) == ["w"]


@pytest.mark.parametrize(("cause", "tries"), [("crash", limits.CRASHES), ("kill", limits.KILLS)])
def test_a_job_fails_after_the_stated_number_of_deaths_in_a_row(desk, cause, tries):
    def die(progress=0):
        desk.join("w")
        (lease,) = desk.held.pop("w")
        desk.now += 0.01
        if progress:
            desk.report("w", lease, nfev=progress, state=b"state")
        desk.send("supervisor", Exited("w", lease, "died", cause))
        return desk.ask("job").state

    desk.submit("job", 1)
    assert {die(progress=k + 1) for k in range(2 * tries)} == {"queued"}
    assert [die() for _ in range(tries - 1)] == ["queued"] * (tries - 2) + ["failed"]


def test_a_job_that_one_worker_declines_runs_on_the_others(desk):
    desk.join("picky", "able")
    desk.submit("job")
    desk.send("picky", Failed(next(iter(desk.held["picky"])), Outcome("failed", "no scipy"), declined=True))
    desk.wait(3)
    assert desk.ask("job").workers == ["able"] * 4
    assert "picky cannot run the job: no scipy" in desk.ask("job").note


def test_a_job_that_every_worker_declines_fails_with_the_traceback(desk):
    desk.join("w")
    desk.submit("job")
    desk.send("w", Failed(next(iter(desk.held["w"])), Outcome("failed", "no scipy", traceback="line 3"), declined=True))
    desk.wait(1.2)
    assert desk.ask("job").outcome == Outcome("failed", "worker w cannot run the job: no scipy", traceback="line 3")


def test_a_cancel_waits_under_a_second_for_a_busy_worker_and_survives_a_restart(desk):
    desk.join("w")
    for name in "ab":
        desk.submit(name, 1)
    for lease in list(desk.held["w"]):
        desk.report("w", lease)
    desk.held.clear()
    assert desk.ask("a", "cancel").state == "running"
    desk.wait(0.6)
    assert desk.ask("a").state == "cancelled"
    assert desk.ask("b", "cancel").state == "running"
    desk.restart()
    desk.wait(0.1)
    assert desk.ask("b").state == "cancelled"


def test_only_an_ended_job_can_be_removed(desk):
    desk.submit("job")
    assert "cancel it first" in desk.ask("job", "remove").reason
    desk.ask("job", "cancel")
    desk.ask("job", "remove")
    assert desk.ask("job").unknown_job


@pytest.mark.parametrize("role", ["client", "worker"])
def test_another_protocol_is_refused_with_both_versions(desk, role):
    reason = desk.send("peer", Hello(PROTOCOL + 1, role, "peer")).reason
    assert f"protocol {PROTOCOL} and this {role} speaks {PROTOCOL + 1}" in reason
    assert not desk.broker.coordinator.leases.workers


@pytest.mark.parametrize(
    ("limit", "value", "request_number"),
    [
        ("OPEN_JOBS", 2, lambda desk, k: desk.submit(f"job {k}")),
        ("PROBLEM_BYTES", 100, lambda desk, k: desk.submit(f"job {k}", payload=bytes(99 + k))),
        ("OPEN_JOB_BYTES", 100, lambda desk, k: desk.submit(f"job {k}", payload=bytes(50))),
        ("WORKERS", 2, lambda desk, k: desk.join(f"worker {k}")),
        ("WATCHERS", 2, lambda desk, k: desk.send(f"client {k}", Ask("job", "status", wait=5.0))),
    ],
)
def test_past_a_limit_comes_a_refusal_that_names_it(desk, monkeypatch, limit, value, request_number):
    if limit == "WATCHERS":
        desk.submit("job")
    monkeypatch.setattr(limits, limit, value)
    replies = [request_number(desk, k) for k in range(3)]
    assert [isinstance(reply, Refused) for reply in replies] == [False, False, True]
    assert f"limit of {value}" in replies[2].reason


@pytest.mark.parametrize(
    ("dim", "keywords", "limit"),
    [
        (limits.DIMENSION + 1, {}, limits.DIMENSION),
        (2, {"n_islands": limits.ISLANDS + 1}, limits.ISLANDS),
        (2, {"island_size": limits.ISLAND_SIZE + 1}, limits.ISLAND_SIZE),
        (1000, {"n_islands": 100, "island_size": 1000}, limits.COORDINATES),
    ],
)
def test_a_run_past_a_limit_is_refused_before_it_starts(dim, keywords, limit):
    with pytest.raises(ValueError, match=f"{limit:,}|{limit}"):
        islands.minimize(sum, [(0, 1)] * dim, workers=0, **keywords)


@pytest.mark.parametrize(
    ("progress", "reason"),
    [
        (Progress([IslandRecord()] * 2), "not of 1 islands"),
        (Progress([IslandRecord(parcels=[Parcel(7, 1, 0, 1, b"")])]), "wrong island"),
        (Progress([IslandRecord()], startup=1e308, searching=1e308), "out of range"),
    ],
)
def test_a_senseless_snapshot_is_refused(desk, progress, reason):
    assert reason in desk.send("client", Submit("job", spec(1), Snapshot(progress, None, [b""]))).reason


def test_a_job_that_outgrows_a_message_fails_and_says_so(desk, monkeypatch):
    monkeypatch.setattr(limits, "JOB_BYTES", 100)
    desk.join("w")
    desk.submit("job", 1)
    desk.report("w", next(iter(desk.held["w"])), state=bytes(101))
    desk.wait(0.1)
    assert "limit of 100" in desk.ask("job").outcome.message


def test_a_wait_that_nobody_collects_is_forgotten(desk):
    desk.submit("job")
    assert desk.ask("job", wait=1.0) is None
    desk.wait(1.1)
    assert isinstance(desk.sent[-1][1], JobView)
    assert not desk.broker._watches


def test_a_large_assignment_is_given_time_to_arrive(desk):
    desk.join("w")
    state = bytes(int(2 * limits.SLOW_BYTES_PER_SECOND))
    desk.send("client", Submit("job", spec(1), Snapshot(Progress([IslandRecord()]), None, [state])))
    desk.now += 3
    assert isinstance(desk.send("w", Heartbeat(list(desk.loaded["w"]))), Orders)
    desk.now += 2
    assert isinstance(desk.send("w", Heartbeat(list(desk.loaded["w"]))), Assignment)


def test_a_growing_log_of_orders_brings_the_next_save_forward(desk, monkeypatch):
    monkeypatch.setattr(slot, "LOG_BYTES", 1000)
    desk.join("w")
    desk.submit("job", 2)
    for lease, (_, island) in list(desk.held["w"].items()):
        desk.report("w", lease, 0, "border", nfev=1, parcels=[Parcel(island, 1, 0, 1, bytes(600))])
    desk.wait(0.05)
    assert desk.sent[-1][1].save


def test_the_buffer_and_the_history_stay_small_while_an_island_never_takes_its_migrants(desk):
    desk.join("w", "stalled")
    desk.submit("job", 2, "async")
    ((lease, (_, island)),) = desk.held["w"].items()
    for epoch in range(1, 2000):
        desk.report("w", lease, nfev=epoch, parcels=[Parcel(island, epoch, 0, 1, b"")])
    running = desk.broker.jobs.open["job"]
    assert [parcel.epoch for parcel in running.buffer.take(1 - island)] == [1999]
    assert len(running.progress.trace.points) <= history.JOB_POINTS


def test_an_island_moves_only_to_a_worker_that_has_loaded_the_job(desk):
    desk.join("first")
    desk.submit("job", 2, "async")
    for lease in list(desk.held["first"]):
        desk.report("first", lease, halt="starved")
    desk.slow_loaders.add("second")
    desk.join("second")
    desk.wait(5)
    assert (desk.ask("job").workers, len(desk.loaded["second"])) == (["first"] * 2, 1)
    desk.slow_loaders.clear()
    desk.wait(0.05)
    assert desk.loads() == [1, 1]


def test_an_island_whose_worker_is_slow_to_load_starts_on_one_that_is_ready(desk):
    desk.slow_loaders.add("slow")
    desk.join("quick", "slow")
    desk.submit("job", 2, "async")
    desk.report("quick", *desk.held["quick"], halt="starved")
    desk.wait(2.2)
    assert desk.ask("job").workers == ["quick"] * 2


def test_workers_that_die_together_are_one_death_and_a_crashed_island_is_isolated(desk):
    names = [f"w{k}" for k in range(limits.KILLS + 1)]
    desk.join(*names)
    desk.submit("job", len(names), fields={"skip_crashes": True})
    desk.now += 0.01
    for name, leases in [(name, list(desk.held.pop(name))) for name in names]:
        desk.send("supervisor", Exited(name, leases[0], "died", "crash"))
    desk.join("next")
    assert desk.ask("job").state == "running"
    assignment = [message for _, message in desk.sent if isinstance(message, Assignment)][-1]
    assert all(lease.crashed and lease.isolate for lease in assignment.leases)


def test_an_island_that_always_crashes_fails_the_job_though_others_advance(desk):
    desk.join("sound")
    desk.submit("job", 2, "async")
    for k in range(limits.CRASHES):
        desk.join("w")
        desk.now += 0.01
        desk.report("sound", *desk.held["sound"], nfev=k + 1, state=b"state")
        desk.send("supervisor", Exited("w", *desk.held.pop("w"), "died", "crash"))
    assert "3 times in a row" in desk.ask("job").outcome.message


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("begun_again", [False, True])
def test_work_done_during_an_outage_is_kept_or_counted(desk, mode, begun_again):
    desk.join("w")
    desk.submit("job", 1, mode, max_evals=100)
    (lease,) = desk.held["w"]
    desk.report("w", lease, 0, "starved")
    desk.report("w", lease, 1, nfev=10, state=b"stored")
    desk.restart()
    desk.join("other")
    if begun_again:
        desk.report("other", *desk.held["other"], 1, nfev=10)
    for _ in range(2):
        desk.send("w", Recovered("job", 0, IslandReport(lease, 1, "running", Standing(25), state=b"later")))
    job = desk.broker.jobs.open["job"]
    assert (job.slots[0].state, job.progress.redone) == ((b"stored", 15) if begun_again else (b"later", 0))


def test_a_large_payload_is_fetched_in_pieces(desk, monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 4)
    desk.join("w")
    desk.submit("job", payload=b"0123456789")
    (assignment,) = (message for _, message in desk.sent if isinstance(message, Assignment))
    assert (assignment.payload, assignment.size) == (b"", 10)
    assert [desk.send("w", Fetch(assignment.lease, at)).data for at in (0, 4, 8)] == [b"0123", b"4567", b"89"]


def test_the_start_of_an_id_serves_if_it_is_unique(desk):
    for name in "ab", "abc", "abd1", "x":
        desk.submit(name)
    desk.ask("abd", "cancel")
    assert [desk.ask(start).job for start in ("ab", "abd")] == ["ab", "abd1"]
    assert desk.ask("a").reason == "several jobs begin with 'a': ab, abc, abd1"
    assert desk.ask("b").unknown_job
    assert desk.submit("abd").state == "queued"


def test_a_declining_workers_text_cannot_steer_a_terminal(desk):
    desk.join("w")
    desk.submit("job")
    outcome = Outcome("failed", "no \x1b[2Jmodule\r", traceback="line\n\x9b")
    desk.send("w", Failed(*desk.loaded["w"], outcome, declined=True))
    desk.wait(1.2)
    outcome = desk.ask("job").outcome
    assert outcome.message.endswith(r"no \x1b[2Jmodule\r")
    assert outcome.traceback == "line\n" + r"\x9b"


def test_a_seeded_run_whose_starting_point_meets_the_target_ends_at_once():
    def run(x0, **keywords):
        return islands.minimize(sum, [(0, 1)] * 3, x0=x0, algorithm="de", n_islands=4, seed=1, workers=0, **keywords)

    assert run([0, 0, 0], target=0.1).nfev == 1
    assert run([1, 1, 1], target=-1, max_evals=900).fun == run([1, 1, 1], max_evals=900).fun


def test_lost_work_is_counted_once_however_often_the_broker_restarts_before_it_is_redone(desk):
    desk.join("w")
    desk.submit("job", 1)
    (lease,) = desk.held["w"]
    desk.report("w", lease, halt="starved")
    desk.report("w", lease, step=1, nfev=50)
    for _ in range(3):
        desk.broker.jobs.save_all()
        desk.restart()
    assert desk.broker.jobs.open["job"].progress.redone == 50
