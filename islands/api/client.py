"""A handle on a submitted job.

Submitting jobs to a running broker.
"""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any, Self

from islands.backends.channel import UnknownJobError
from islands.backends.remote import RemoteChannel
from islands.problem.problem import Problem
from islands.results.result import Result
from islands.results.status import ClusterStatus, JobStatus, WorkerStatus
from islands.run import decoding, submission
from islands.run.decoding import Decoder
from islands.run.polling import Monitor, Poller, Watching
from islands.run.submission import Submission
from islands.settings.resolve import Settings
from islands.shipping.package import ship
from islands.support import checks
from islands.support.errors import warn
from islands_broker.protocol.messages import Ask, ClusterView, JobView, Submit, Survey


class Job:
    """From `Client.submit` or `Client.job`. The job goes on whether or not anyone holds this."""

    def __init__(self, follower: Poller, watching: Watching) -> None:
        self.id = follower.job
        self.follower, self.watching = follower, watching

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def status(self) -> JobStatus:
        """The job's state, counters and best point at this moment."""
        return decoding.status_of(self.follower.status())

    def watch(self) -> Iterator[JobStatus]:
        """Yields the status as it changes, soon at most ten times a second. The last one has `ended`."""
        findings = self.watching.several_objectives
        return map(decoding.status_of, self.follower.follow(None, every_change=True, findings=findings))

    def cancel(self) -> None:
        """Stop the job. `result` then gives the best point so far."""
        self.follower.cancel()

    def remove(self) -> None:
        """Delete an ended job and its result from the broker."""
        self.follower.remove()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the end. Raises the job's error if it failed, and a TimeoutError after `timeout` seconds.

        With several objectives the result is a `Front`.
        """
        monitor = Monitor(self.watching)
        return monitor.conclude(self.follower.wait(timeout, monitor))

    def so_far(self) -> Result:
        """The result as it stands, without waiting. Its `stop_reason` is "running" while the job goes on."""
        view = self.follower.snapshot()
        return Monitor(self.watching).result_of(view, "cancelled" if view.outcome else "running")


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
        planned = Submission(problem, asked, workers)
        if problem.space.earlier is not None:
            problem = self._with_x0_checked(problem, planned.settings, workers)
            planned = Submission(problem, planned.asked, workers)
        request = Submit(submission.new_job_id(), planned.spec(ship(problem, reseeding=planned.reseeding)))
        view = self._channel.request(request, JobView, self._timeout)
        watching = planned.watched(watching)
        # The caller may never wait for the job.
        if advice := planned.first_advice(view):
            warn(advice)
            watching = dataclasses.replace(watching, advice=None)
        return Job(Poller(self._channel, request.job, self._timeout), watching)

    def _with_x0_checked(self, problem: Problem, settings: Settings, workers: int) -> Problem:
        from islands.run import warm_start
        from islands.run.pool import EvaluationPool

        def open_pool() -> contextlib.closing[EvaluationPool]:
            return contextlib.closing(EvaluationPool(self._channel, problem, settings, ship(problem)))

        return warm_start.checked(problem, settings, False, open_pool if workers else None)

    def job(self, id: str) -> Job:
        """Attach to a job, whoever submitted it. The start of its id will do, if no other job's starts so."""
        view = Poller(self._channel, id, self._timeout).status()
        has_front = Decoder.read(view.legend).objectives > 1
        return Job(Poller(self._channel, view.job, self._timeout), Watching(several_objectives=has_front))

    def status(self) -> ClusterStatus:
        """The broker's workers and jobs at this moment."""
        view = self._channel.request(Survey(), ClusterView, self._timeout)
        workers = [WorkerStatus(worker.name, worker.islands, worker.evaluating) for worker in view.workers]
        return ClusterStatus(workers, [decoding.status_of(self._with_front(job)) for job in view.jobs], view.note)

    def _with_front(self, job: JobView) -> JobView:
        """A survey leaves out the islands' findings, which hold the front."""
        if Decoder.read(job.legend).objectives > 1:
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
