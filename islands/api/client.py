"""Submitting jobs to a running broker, and following them."""

import os
from collections.abc import Iterator
from typing import Any, Self

from islands.api import conversations
from islands.backends.channel import Channel, converse
from islands.backends.remote import RemoteChannel
from islands.results.result import Result
from islands.results.status import ClusterStatus, JobStatus
from islands.run import decoding
from islands.support import checks


class Job:
    """A handle on a job, from `Client.submit` or `Client.job`. The job goes on whether or not anyone holds one."""

    def __init__(self, channel: Channel, calls: conversations.JobCalls) -> None:
        self.id, self._channel, self._calls = calls.id, channel, calls

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def status(self) -> JobStatus:
        """Return the job's state, counters and best point at this moment."""
        return converse(self._channel, self._calls.status())

    def watch(self) -> Iterator[JobStatus]:
        """Yield the status as it changes, soon at most ten times a second. The last one has `ended`."""
        wait = self._calls.watch()
        while not wait.has_ended:
            yield decoding.status_of(converse(self._channel, wait.next_view()))

    def cancel(self) -> None:
        """Stop the job. `result` then gives the best point so far."""
        converse(self._channel, self._calls.cancel())

    def remove(self) -> None:
        """Delete an ended job and its result from the broker."""
        converse(self._channel, self._calls.remove())

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the end. Raises the job's error if it failed, and a TimeoutError after `timeout` seconds.

        With several objectives the result is a `Front`.
        """
        return converse(self._channel, self._calls.result(timeout))

    def so_far(self) -> Result:
        """Return the result as it stands, without waiting. Its `stop_reason` is "running" while the job goes on."""
        return converse(self._channel, self._calls.so_far())


class Client:
    """A connection to the broker that wrote `file`. Raises IslandsError if it cannot get in within `timeout` seconds.

    It uses no event loop, so it also works inside a running one, from several threads, and after a fork.
    """

    def __init__(self, file: str | os.PathLike[str], timeout: float = 10) -> None:
        self._timeout = checks.positive("timeout", timeout)
        self._channel = RemoteChannel(file)
        self._channel.greet(self._timeout)

    def submit(self, fun: Any, bounds: Any, **keywords: Any) -> Job:
        """Queue a job, with `minimize`'s keywords less workers, cluster and checkpoint. Returns once it is stored.

        `callback` and `progress` act while `result` waits.
        """
        submitting = conversations.submit(fun, bounds, keywords, self._channel, self._timeout)
        return Job(self._channel, converse(self._channel, submitting))

    def job(self, id: str) -> Job:
        """Attach to a job, whoever submitted it. The start of its id will do, if no other job's starts so."""
        return Job(self._channel, converse(self._channel, conversations.attach(id, self._timeout)))

    def status(self) -> ClusterStatus:
        """Return the broker's workers and jobs at this moment."""
        return converse(self._channel, conversations.survey(self._timeout))

    def close(self) -> None:
        """Close the connection. Jobs go on."""
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
