"""A handle on a submitted job."""

from collections.abc import Iterator

from islands.api import views
from islands.api.following import Follower
from islands.api.monitor import Monitor, Watching
from islands.backends.channel import UnknownJobError
from islands.results.result import Result
from islands.results.status import JobStatus

__all__ = ["Job", "UnknownJobError"]


class Job:
    """From `Client.submit` or `Client.job`. The job goes on whether or not anyone holds this."""

    def __init__(self, follower: Follower, watching: Watching) -> None:
        self.id = follower.job
        self.follower, self.watching = follower, watching

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def status(self) -> JobStatus:
        """The job's state, counters and best point at this moment."""
        return views.status_of(self.follower.status())

    def watch(self) -> Iterator[JobStatus]:
        """Yields the status as it changes, soon at most ten times a second. The last one has `ended`."""
        findings = self.watching.several_objectives
        return map(views.status_of, self.follower.follow(None, every_change=True, findings=findings))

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
