"""A lone island's first moments, with no broker.

Leases, reports and the store take longer than the whole search of a small compiled problem. So the island
first runs by itself, and a job that proves longer goes to the broker as a snapshot.
"""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from islands.worker.payload import LoadedJob
from islands_broker.logic.jobs import history, stop_rules
from islands_broker.protocol.messages import IslandRecord, JobSpec, Outcome, Progress, Snapshot, StopReason

if TYPE_CHECKING:
    from islands.island.island import Island

SECONDS = 0.1
_SLICE_GROWTH = 8
_NO_LIMIT = 2**62


def suits(spec: JobSpec) -> bool:
    """Whether a broker would have nothing to do but to apply the stop rules."""
    has_tasks = spec.sharing is not None or bool(spec.plans) or spec.record
    return spec.mode == "async" and spec.topology.n == 1 and not has_tasks and spec.stop.max_time is None


def run(load: Callable[[], LoadedJob], spec: JobSpec) -> Snapshot:
    """Its progress has an outcome if the job is over; "cancelled" after Ctrl-C."""
    progress, began = Progress([IslandRecord()]), time.perf_counter()
    record, island, state = progress.islands[0], None, b""
    try:
        job = load()
        island = job.island(0, b"")
        progress.startup = time.perf_counter() - began
        budget = job.settings.search_evals(len(island.state.best)) if spec.stop.max_evals else None
        if reason := _search(island, spec, progress, budget):
            _close(island, spec)
            progress.outcome = Outcome(reason)
        else:
            state = island.save()
    except KeyboardInterrupt:
        progress.outcome = Outcome("cancelled")
    if island is None:
        return Snapshot(progress, None, [b""])
    record.standing = record.saved_standing = standing = island.standing()
    record.findings = island.findings(again=True) or b""
    for trace in record.trace, progress.trace:
        history.close(trace, standing.nfev, standing.value, 0)
    progress.searching = time.perf_counter() - began - progress.startup
    return Snapshot(progress, island.best(), [state])


def _search(island: "Island", spec: JobSpec, progress: Progress, budget: int | None) -> StopReason | None:
    """The stop rule that holds, or None once the time is up."""
    record, began, seconds = progress.islands[0], time.perf_counter(), 0.0
    island.expect(budget or 0.0)
    while seconds < SECONDS:
        nfev = record.standing.nfev
        most = min(_SLICE_GROWTH * nfev, int(nfev * SECONDS / seconds)) if seconds else 1
        record.halt = island.advance(budget or _NO_LIMIT, max(most, 1))
        if record.halt == "border":
            island.exchange([])
            record.halt = "running"
        record.standing = standing = island.standing()
        history.record(record.trace, history.island_points(1), standing.nfev, standing.value, 0)
        history.record(progress.trace, history.JOB_POINTS, standing.nfev, standing.value, 0)
        is_spent = standing.nfev >= (budget or math.inf)
        if reason := stop_rules.first_that_holds(spec.stop, progress.islands, standing.value, is_spent):
            return reason
        seconds = time.perf_counter() - began
    return None


def _close(island: "Island", spec: JobSpec) -> None:
    if spec.closing is not None:
        limit = min(island.nfev + spec.closing.evaluations, spec.stop.max_evals or _NO_LIMIT)
        island.close([island.findings(again=True) or b""], limit)
        while island.advance(limit) == "running":
            pass
