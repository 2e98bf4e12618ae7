"""What a client says to the broker for each of its calls. `Client` and `AsyncClient` both run these."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from islands.backends.channel import Channel, Conversation, UnknownJobError, exchange
from islands.backends.remote import greeting
from islands.problem.problem import Problem
from islands.results.result import Result
from islands.results.status import ClusterStatus, JobStatus, WorkerStatus
from islands.run import decoding, submission
from islands.run.decoding import Decoder
from islands.run.polling import Monitor, Wait, Watching, until_the_end
from islands.run.submission import Submission
from islands.settings.resolve import Settings
from islands.shipping.package import ship
from islands.support.errors import warn
from islands_broker.protocol.messages import Ask, ClusterView, JobSpec, JobView, Submit, Survey


@dataclasses.dataclass(frozen=True)
class JobCalls:
    """The conversations behind the methods of `Job` and `AsyncJob`."""

    id: str
    watching: Watching
    timeout: float  # of one request

    def status(self) -> Conversation[JobStatus]:
        return decoding.status_of((yield from _view(self.id, self.timeout)))

    def watch(self) -> Wait:
        return Wait(self.id, None, every_change=True, findings=self.watching.several_objectives)

    def cancel(self) -> Conversation[JobView]:
        return exchange(Ask(self.id, "cancel"), JobView, self.timeout)

    def remove(self) -> Conversation[JobView]:
        return exchange(Ask(self.id, "remove"), JobView, self.timeout)

    def result(self, timeout: float | None) -> Conversation[Result]:
        monitor = Monitor(self.watching)
        wait = Wait(self.id, timeout, monitor.wants_changes, monitor.wants_findings)
        return monitor.conclude((yield from until_the_end(wait, monitor, self.timeout)))

    def so_far(self) -> Conversation[Result]:
        view = yield from exchange(Ask(self.id, "snapshot"), JobView, self.timeout)
        return Monitor(self.watching).result_of(view, "cancelled" if view.outcome else "running")


def submit(
    fun: Any, bounds: Any, keywords: Mapping[str, Any], channel: Channel, timeout: float
) -> Conversation[JobCalls]:
    """Prepare a job and have it stored. The preparation uses the blocking `channel` to check `x0` on workers."""
    problem, asked, watching = yield functools.partial(submission.sort_keywords, fun, bounds, keywords)
    welcome = yield from greeting(timeout)
    planned, spec = yield functools.partial(_prepare, problem, asked, welcome.workers, channel)
    request = Submit(submission.new_job_id(), spec)
    view = yield from exchange(request, JobView, timeout)
    watching = planned.watched(watching)
    # The caller may never wait for the job.
    if advice := planned.first_advice(view):
        warn(advice)
        watching = dataclasses.replace(watching, advice=None)
    return JobCalls(request.job, watching, timeout)


def _prepare(problem: Problem, asked: Mapping[str, Any], workers: int, channel: Channel) -> tuple[Submission, JobSpec]:
    planned = Submission(problem, asked, workers)
    if problem.space.earlier is not None:
        problem = _with_x0_checked(problem, planned.settings, workers, channel)
        planned = Submission(problem, planned.asked, workers)
    return planned, planned.spec(ship(problem, reseeding=planned.reseeding))


def _with_x0_checked(problem: Problem, settings: Settings, workers: int, channel: Channel) -> Problem:
    from islands.run import warm_start
    from islands.run.pool import EvaluationPool

    def open_pool() -> contextlib.closing[EvaluationPool]:
        return contextlib.closing(EvaluationPool(channel, problem, settings, ship(problem)))

    return warm_start.checked(problem, settings, False, open_pool if workers else None)


def attach(id: str, timeout: float) -> Conversation[JobCalls]:
    view = yield from _view(id, timeout)
    return JobCalls(view.job, Watching(several_objectives=_has_front(view)), timeout)


def survey(timeout: float) -> Conversation[ClusterStatus]:
    view = yield from exchange(Survey(), ClusterView, timeout)
    # A survey leaves out the islands' findings, which hold the front.
    for job in filter(_has_front, view.jobs):
        with contextlib.suppress(UnknownJobError):  # It has just been removed.
            job.findings = (yield from _view(job.job, timeout)).findings
    workers = [WorkerStatus(worker.name, worker.islands, worker.evaluating) for worker in view.workers]
    return ClusterStatus(workers, [decoding.status_of(job) for job in view.jobs], view.note)


def _view(id: str, timeout: float) -> Conversation[JobView]:
    return exchange(Ask(id, "status", findings=True), JobView, timeout)


def _has_front(view: JobView) -> bool:
    return Decoder.read(view.legend).goal.has_front
