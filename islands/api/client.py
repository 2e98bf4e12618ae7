"""Submitting jobs to a running broker."""

import contextlib
import dataclasses
import os
from typing import Any, Self

from islands.api import submission, views
from islands.api.following import Follower
from islands.api.job import Job
from islands.api.legend import Legend
from islands.api.monitor import Watching
from islands.api.planning import Planned
from islands.backends.channel import UnknownJobError
from islands.backends.remote import RemoteChannel
from islands.problem.problem import Problem
from islands.results.status import ClusterStatus, WorkerStatus
from islands.settings.resolve import Settings
from islands.shipping.package import ship
from islands.support import checks
from islands.support.notices import warn
from islands_broker.protocol.messages import Ask, ClusterView, JobView, Submit, Survey


class Client:
    """A connection to the broker that wrote `file`. Raises IslandsError if it cannot get in within `timeout` seconds.

    It uses no event loop, so it also works inside a running one, from several threads, and after a fork.
    """

    def __init__(self, file: str | os.PathLike[str], timeout: float = 10) -> None:
        self._timeout = checks.positive("timeout", timeout)
        self._channel = RemoteChannel(file)
        self._channel.greet(self._timeout)

    def submit(self, fun: Any, bounds: Any, **keywords: Any) -> Job:
        """Takes `minimize`'s keywords, less workers, cluster and checkpoint. Returns once the job is stored.

        `callback` and `progress` act while `result` waits.
        """
        problem, asked, watching = submission.sort_keywords(fun, bounds, keywords)
        workers = self._channel.greet(self._timeout).workers
        planned = Planned(problem, asked, workers)
        if problem.space.earlier is not None:
            problem = self._with_x0_checked(problem, planned.settings, workers)
            planned = Planned(problem, planned.asked, workers)
        request = Submit(submission.new_job_id(), planned.spec(ship(problem, reseeding=planned.reseeding)))
        view = self._channel.request(request, JobView, self._timeout)
        watching = planned.watched(watching)
        # The caller may never wait for the job.
        if advice := planned.first_advice(view):
            warn(advice)
            watching = dataclasses.replace(watching, advice=None)
        return Job(Follower(self._channel, request.job, self._timeout), watching)

    def _with_x0_checked(self, problem: Problem, settings: Settings, workers: int) -> Problem:
        from islands.api import warm_start
        from islands.api.pool import EvaluationPool

        def open_pool() -> contextlib.closing[EvaluationPool]:
            return contextlib.closing(EvaluationPool(self._channel, problem, settings, ship(problem)))

        return warm_start.checked(problem, settings, False, open_pool if workers else None)

    def job(self, id: str) -> Job:
        """Attach to a job, whoever submitted it. The start of its id will do, if no other job's starts so."""
        view = Follower(self._channel, id, self._timeout).status()
        has_front = Legend.read(view.legend).objectives > 1
        return Job(Follower(self._channel, view.job, self._timeout), Watching(several_objectives=has_front))

    def status(self) -> ClusterStatus:
        """The broker's workers and jobs at this moment."""
        view = self._channel.request(Survey(), ClusterView, self._timeout)
        workers = [WorkerStatus(worker.name, worker.islands, worker.evaluating) for worker in view.workers]
        return ClusterStatus(workers, [views.status_of(self._with_front(job)) for job in view.jobs], view.note)

    def _with_front(self, job: JobView) -> JobView:
        """A survey leaves out the islands' findings, which hold the front."""
        if Legend.read(job.legend).objectives > 1:
            with contextlib.suppress(UnknownJobError):  # It has just been removed.
                job.findings = self._channel.request(
                    Ask(job.job, "status", findings=True), JobView, self._timeout
                ).findings
        return job

    def close(self) -> None:
        """Jobs go on."""
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
