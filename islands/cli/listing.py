"""What `islands status` prints."""

import collections
import dataclasses
import json

from islands.results.base import jsonable
from islands.results.progress import Pace, best_point, best_value, headline, island_table, percent
from islands.results.status import ClusterStatus, JobStatus, WorkerStatus
from islands.support.text import counted, duration, printable, table

FORMAT = 1
_LISTED_ISLANDS, _LISTED_VARIABLES = 8, 100
_LABEL_WIDTH = 30


def as_json(status: ClusterStatus | JobStatus) -> str:
    return json.dumps({"format": FORMAT, **jsonable(dataclasses.asdict(status))}, allow_nan=False)


def as_text(status: ClusterStatus | JobStatus) -> str:
    return "\n".join(_job(status) if isinstance(status, JobStatus) else _cluster(status))


def _job(status: JobStatus) -> list[str]:
    pace = Pace()
    pace.add(status)
    lines = [f"job {status.id}, {status.state}: {status.label}", *headline(status, pace)]
    lines += [*best_point(status, _LISTED_VARIABLES), *status.message.splitlines()]
    return [*map(printable, lines), "", *island_table(status, len(status.islands))]


def _cluster(status: ClusterStatus) -> list[str]:
    idle = sum(_work(worker) == "idle" for worker in status.workers)
    states = collections.Counter(job.state for job in status.jobs)
    lines = [
        f"{counted(len(status.workers), 'worker')}, {idle} idle; {counted(len(status.jobs), 'job')}"
        + "".join(f", {count} {state}" for state, count in states.items())
    ]
    if not status.workers:
        lines.append("Jobs wait until a worker comes: start one with `islands worker`.")
    if status.message:
        lines.append(printable(status.message))
    if status.workers:
        lines += ["", *table([("worker", "doing"), *((each.name, _work(each)) for each in status.workers)], "<<")]
    if status.jobs:
        heads = ("job", "state", "budget", "evaluations", "time", "best", "objective")
        lines += ["", *table([heads, *map(_row, status.jobs)], "<<>>>><")]
    notes = [
        f"{job.id}: {job.message.splitlines()[0]}" for job in status.jobs if job.message not in ("", status.message)
    ]
    return [*lines, *[""] * bool(notes), *map(printable, notes)]


def _row(job: JobStatus) -> tuple[str, ...]:
    label = job.label if len(job.label) <= _LABEL_WIDTH else f"{job.label[: _LABEL_WIDTH - 3]}..."
    return job.id, job.state, percent(job), f"{job.nfev:,}", duration(job.elapsed), best_value(job), label


def _work(worker: WorkerStatus) -> str:
    by_job = collections.defaultdict(list)
    for job, island in sorted(worker.islands):
        by_job[job].append(str(island))
    work = [f"{_islands(indices)} of job {job}" for job, indices in by_job.items()]
    return "; ".join([*work, *(f"evaluations for job {job}" for job in worker.evaluating)]) or "idle"


def _islands(indices: list[str]) -> str:
    if len(indices) > _LISTED_ISLANDS:
        return counted(len(indices), "island")
    return f"island{'s' * (len(indices) > 1)} {', '.join(indices)}"
