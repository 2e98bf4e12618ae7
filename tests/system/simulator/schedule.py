"""One seeded schedule: jobs, a storm of faults, then calm, in which every job must end as it should."""

import dataclasses
import functools
import random
import traceback
from collections import Counter

import numpy as np

from islands.island import saving
from islands.run.decoding import result_of
from tests.system.simulator.caller import Caller, Feeder
from tests.system.simulator.recipes import BOUNDS, FULL_DISK, Crash, Recipe, keywords
from tests.system.simulator.world import LEASE_SECONDS, WorkerProcess, World

STORM_SECONDS = 8.0
LONGEST_SECONDS = 300.0
SCHEDULES_PER_RECIPE = 3


class Storm:
    """Each public method is a fault. It returns False if it found nothing to strike."""

    # After these, every call of the objective is still in some count.
    GENTLE = ("leave", "join", "fill_disk", "fill_scratch", "kill_proposer")
    FAULTS = (*GENTLE, "kill", "vanish", "pause", "stall", "partition", "restart")

    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self._broker_is_ailing = False

    def strike(self, fault):
        world = self._world
        jobs = world.broker.core.jobs.open.values() if world.broker.core else ()
        mid_run = any(job.nfev and job.ending is None for job in jobs)
        workers = self._workers()
        if getattr(self, fault)(self._rng.choice(workers) if workers else self._new_worker()) is not False:
            world.mishaps.add(fault)
            world.seen["faults"] += 1
            world.seen["faults in mid-run"] += mid_run
            world.seen[fault] += mid_run

    def end(self):
        self._world.loss = self._world.doubling = self._world.lateness = 0.0
        if all(worker.duty == "proposer" for worker in self._workers()):
            self._new_worker()

    def _workers(self):
        return [peer for peer in self._world.peers.values() if isinstance(peer, WorkerProcess)]

    def _new_worker(self):
        return WorkerProcess(self._world, self._rng.choice([0.005, 0.03, 0.03, 0.1]))

    def _a_while(self):
        return self._rng.uniform(0.1, 2 * LEASE_SECONDS)

    def kill(self, worker):
        worker.die("kill", restart=True)

    def kill_proposer(self, _):
        proposers = [worker for worker in self._workers() if worker.duty == "proposer"]
        for worker in proposers:
            self.kill(worker)
        return bool(proposers)

    def fill_scratch(self, worker):
        worker.fill(self._rng.randrange(5), self._a_while())

    def vanish(self, worker):
        worker.die()

    def leave(self, worker):
        worker.leave()

    def join(self, _):
        self._new_worker()

    def pause(self, worker):
        worker.pause(self._a_while())

    def stall(self, worker):
        worker.stall(self._a_while())

    def partition(self, _):
        name = self._rng.choice(list(self._world.peers))
        self._world.cut_off.add(name)
        self._world.after(self._a_while(), self._world.cut_off.discard, name)

    def restart(self, _):
        return self._ail(self._world.broker.kill, self._world.broker.start)

    def fill_disk(self, _):
        refuse = self._world.broker.refuse_writes
        return self._ail(lambda: refuse(True), lambda: refuse(False))

    def _ail(self, begin, end):
        def recover():
            end()
            self._broker_is_ailing = False

        if self._broker_is_ailing:
            return False
        self._broker_is_ailing = True
        begin()
        self._world.after(self._a_while() / 2, recover)
        return True


def run(seed):
    """Raises AssertionError if a promise is broken. Returns counts of what happened."""
    rng = random.Random(seed)
    world = World(rng)
    is_gentle = rng.random() < 0.25
    if not is_gentle:
        world.loss, world.doubling, world.lateness = (rng.choice([0, 0, 0.02, 0.15]) for _ in range(3))
    storm = Storm(world)
    for _ in range(rng.randint(1, 3)):
        storm.join(None)
    callers = []
    for k in range(rng.choice([1, 1, 1, 2, 3])):
        flaw = rng.choice([ValueError, Crash]) if k and rng.random() < 0.3 else None
        recipe = Recipe(keywords(max(0, seed // SCHEDULES_PER_RECIPE - rng.randrange(10))), flaw)
        breaks = [rng.uniform(0, STORM_SECONDS) for _ in range(0 if flaw else rng.choice([0, 0, 1, 2]))]
        if not flaw and rng.random() < 0.12:
            callers.append(Feeder(world, f"job-{k}", recipe))
        else:
            callers.append(Caller(world, f"job-{k}", recipe, rng.random() < 0.3, breaks))
    for _ in range(rng.randint(1, 8)):
        world.after(
            rng.uniform(0, STORM_SECONDS), storm.strike, rng.choice(Storm.GENTLE if is_gentle else Storm.FAULTS)
        )
    world.after(STORM_SECONDS, storm.end)
    _finish(world, callers)
    for caller in callers:
        _judge(world, caller)
    return world.seen


def attempt(seed):
    try:
        return run(seed) + Counter(passed=1)
    except Exception:
        print(f"seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
        return Counter(failed=1)


def _finish(world, callers):
    while not all(caller.ending and caller.ending.outcome for caller in callers):
        world.step()
        assert world.now < LONGEST_SECONDS, "a job did not end"
    world.broker.store.close()


@functools.lru_cache(maxsize=64)
def undisturbed(number):
    world = World(random.Random(0))
    WorkerProcess(world, seconds_per_call=1e-6)
    caller = Caller(world, "job", Recipe(keywords(number)), keep_states=True)
    _finish(world, [caller])
    return caller.ending


def bits(result):
    return dataclasses.replace(result, elapsed=0.0, nfev_redone=0, evaluations=None).to_json()


def _judge(world, caller):
    view, recipe = caller.ending, caller.recipe
    reason, settings = view.outcome.reason, recipe.settings
    if reason == "failed" and FULL_DISK in view.outcome.message:
        assert not view.nfev, "a job with work to lose did not wait for a full disk"
        world.seen["job failed by a full disk"] += 1
        return
    if isinstance(caller, Feeder):
        assert (reason, view.nfev) == ("cancelled", caller.fed) or world.broker.has_refused_writes, view.outcome
        world.seen["fed job ended"] += 1
        _judge_counts(world, caller)
        return
    if reason == "failed":
        assert recipe.flaw and view.outcome.blame == "objective", view.outcome
        world.seen[f"job failed by {recipe.flaw.__name__}"] += 1
        return
    result = result_of(view)
    world.seen[f"{settings.mode} job ended by {reason}"] += 1
    world.seen[f"{settings.mode} job redid work"] += result.nfev_redone > 0
    world.seen[f"{recipe.goal} job ended"] += 1
    world.seen["constrained job ended"] += view.constrained
    world.seen["job closed"] += bool(view.snapshot.progress.closing_limit)
    assert not result.failures, "a machine's fault was taken for a point's"
    _judge_counts(world, caller)
    closing_share = closing.share if (closing := settings.closing(len(BOUNDS))) else 0.0
    spread = max(island.high for island in view.islands) - min(island.low for island in view.islands)
    assert {
        "max_evals": lambda: settings.search_evals(len(BOUNDS)) <= result.nfev <= settings.max_evals,
        "target": lambda: view.best.value <= settings.target,
        "max_generations": lambda: {island.generations for island in result.islands} == {settings.max_generations},
        "max_time": lambda: result.elapsed >= settings.max_time * (1 - closing_share),
        # Asynchronous islands move on a little after the rule has held.
        "f_tol": lambda: settings.mode == "async" or view.snapshot.progress.closing or spread <= settings.f_tol,
    }[reason](), f"{reason} does not hold"
    if view.plan:
        world.seen["a plan was chosen"] += 1
    if result.settings["record"] and reason == "max_evals":
        world.seen["a record was kept"] += 1
        evaluations = result.evaluations
        assert len(evaluations.fun) >= result.nfev, "the record lacks evaluations"
        assert np.allclose(evaluations.fun, recipe.true_values(evaluations.x)), "the record is wrong"
        if result.settings["concurrency"]:
            assert len(evaluations.fun) == result.nfev, "a finished evaluation was lost"
            if recipe.goal in ("scalar", "residuals") and not view.constrained:
                assert result.fun == evaluations.fun.min(), "a finished evaluation was lost"
    if settings.mode == "sync" and not recipe.flaw:
        expected = undisturbed(settings.seed)
        assert bits(result) == bits(result_of(expected)), "the bits differ"
        if caller.keeps_states:
            assert _populations(view) == _populations(expected), "the last populations differ"


def _judge_counts(world, caller):
    view, calls = caller.ending, caller.recipe.calls
    counted = view.nfev + view.snapshot.progress.redone
    assert counted <= calls, "a call was counted twice"
    # A job that is cut short, or is replaced by another, leaves the calls under way uncounted.
    ran_its_course = view.job == caller.name and (view.outcome.reason == "max_evals" or isinstance(caller, Feeder))
    if ran_its_course and world.mishaps <= set(Storm.GENTLE):
        world.seen["every call was counted"] += 1
        assert counted == calls, "a call is in no count"


def _populations(view):
    return [saving.read(state)["population"].tobytes() for state in view.snapshot.states]
