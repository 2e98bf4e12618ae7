import dataclasses

import numpy as np
import pytest

from islands import functions
from islands.evaluation.choice import evaluator_for
from islands.run import submission
from islands.search.outcomes import unpack_evaluations
from islands.settings.resolve import resolve
from islands.worker import payload
from islands.worker.proposing import Proposals
from islands_broker.protocol.messages import Entry, Lease, Task
from tests.system.simulator.recipes import BOUNDS, Recipe

SHARED = {"algorithm": "de", "n_islands": 1, "island_size": 8, "seed": 1, "concurrency": 4, "on_error": "skip"}


def owner(job, replays, lease=None):
    lease = lease or Lease(1, 0, 0, b"", [])
    island = job.island(0, lease.state)
    proposals = Proposals(island, lease, replays, fill=not replays)
    proposals.window = proposals.window or 4
    return island, proposals


def results(job, proposals, serial=0):
    """An entry for each point in flight."""
    singles = [
        Task(0, task.first + row, 1, point.tobytes())
        for task in proposals.tasks(again=True)
        for row, point in enumerate(payload.points_of(task.data, task.count))
    ]
    return [dataclasses.replace(job.evaluate(task), serial=serial + k) for k, task in enumerate(singles, 1)]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_new_owner_takes_finished_results_and_proposes_the_rest_under_their_numbers(mode):
    job = Recipe(SHARED | {"mode": mode}).load()
    island, proposals = owner(job, mode == "sync")
    proposals.ask(100)
    entries = results(job, proposals)
    lease = Lease(2, 0, 0, island.save(), [], memo=proposals.memo(), results=entries[:2], first=len(entries))
    island, proposals = owner(job, mode == "sync", lease)
    proposals.tell()
    assert (island.nfev, proposals.told) == (2, 2)
    assert [(task.first, task.count) for task in proposals.tasks(again=False)] == [(2, len(entries) - 2)]


def test_a_replay_finds_its_results_waiting_even_after_another_move():
    job = Recipe(SHARED).load()
    _, proposals = owner(job, replays=True)
    proposals.ask(100)
    island, proposals = owner(job, True, Lease(2, 0, 0, b"", [], results=results(job, proposals)))
    proposals.tell()
    island, proposals = owner(job, True, Lease(3, 0, 0, island.save(), [], memo=proposals.memo(), told=proposals.told))
    proposals.ask(100)
    assert (island.nfev, proposals.tasks(again=True)) == (8, [])


def test_results_out_of_turn_and_repeated_rows_are_left_out_and_a_crash_is_a_failure():
    job = Recipe(SHARED).load()
    island, proposals = owner(job, replays=True)
    proposals.ask(100)
    first, second, *_ = results(job, proposals)
    crash = Entry(0, 1, 1, island.pending[1].tobytes(), crash="was ended by SIGSEGV", serial=3)
    for entry in second, first, first, dataclasses.replace(first, serial=2, repeats=[0]), crash:
        proposals.receive(entry)
    proposals.tell()
    assert (island.nfev, island.standing().failures, proposals.in_flight) == (2, 1, 6)


def test_a_test_functions_noise_follows_the_points_number_and_not_its_chunk():
    function = functions.get("quartic", 3)
    problem, asked, _ = submission.sort_keywords(function, BOUNDS, SHARED)
    settings = resolve(asked, 3, 1)
    job, points = payload.LoadedJob(settings, evaluator_for(problem, settings, {})), np.zeros((3, 3))

    def values(first, count):
        found = []
        while len(found) < count:
            left = count - len(found)
            entry = job.evaluate(Task(0, first + len(found), left, points[:left].tobytes()))
            found += unpack_evaluations(entry.data)[1].objective.tolist()
        return found

    whole = values(5, 3)
    assert len(set(whole)) == 3
    assert values(6, 2) == whole[1:]


@pytest.mark.parametrize(
    ("replays", "seconds", "state_bytes", "expected"),
    [
        (False, 0.0, 10**4, True),
        (False, 0.05, 10**4, True),
        (False, 60.0, 10**7, True),
        (False, 0.001, 10**4, False),
        (False, 0.05, 10**7, False),
        (True, 60.0, 10**4, False),
    ],
)
def test_an_unseeded_island_is_saved_before_its_points_leave_unless_that_costs_more_than_they_do(
    replays, seconds, state_bytes, expected
):
    _, proposals = owner(Recipe(SHARED).load(), replays)
    proposals.receive(Entry(0, 0, 1, b"", seconds, serial=1))
    assert proposals.saves_first(state_bytes, in_flight=4) == expected
