"""`Client` and `Job` for asyncio."""

import os
from collections.abc import AsyncIterator
from typing import Any, Self

from islands.api import conversations
from islands.backends.async_channel import AsyncChannel
from islands.backends.channel import Conversation, T
from islands.backends.remote import RemoteChannel
from islands.results.result import Result
from islands.results.status import ClusterStatus, JobStatus
from islands.run import decoding
from islands.support import checks


class AsyncJob:
    """A `Job` whose methods are awaited. Cancelling a task that awaits one leaves the job running."""

    def __init__(self, channel: AsyncChannel, calls: conversations.JobCalls) -> None:
        self.id, self._channel, self._calls = calls.id, channel, calls

    async def status(self) -> JobStatus:
        """Return the job's state, counters and best point at this moment."""
        return await self._channel.converse(self._calls.status())

    async def watch(self) -> AsyncIterator[JobStatus]:
        """Yield the status as it changes. The last one has `ended`."""
        wait, last = self._calls.watch(), None
        while not wait.has_ended:
            view = await self._channel.converse(wait.next_view())
            if (news := (view.version, view.state, view.note, view.idle_workers)) != last:
                last = news
                yield decoding.status_of(view)

    async def cancel(self) -> None:
        """Stop the job. `result` then gives the best point so far."""
        await self._channel.converse(self._calls.cancel())

    async def remove(self) -> None:
        """Delete an ended job and its result from the broker."""
        await self._channel.converse(self._calls.remove())

    async def result(self, timeout: float | None = None) -> Result:
        """Wait for the end, as `Job.result` does. The job's callback runs in the event loop's thread."""
        return await self._channel.converse(self._calls.result(timeout))

    async def so_far(self) -> Result:
        """Return the result as it stands, without waiting for the end."""
        return await self._channel.converse(self._calls.so_far())


class AsyncClient:
    """A `Client` for `async with` and `await`. It connects on entering the block, or on first use."""

    def __init__(self, file: str | os.PathLike[str], timeout: float = 10) -> None:
        self._timeout = checks.positive("timeout", timeout)
        self._remote = RemoteChannel(file)
        self._channel = AsyncChannel(self._remote)
        self._is_connected = False

    async def submit(self, fun: Any, bounds: Any, **keywords: Any) -> AsyncJob:
        """Queue a job, as `Client.submit` does. It is checked and pickled in a thread."""
        submitting = conversations.submit(fun, bounds, keywords, self._remote, self._timeout)
        return AsyncJob(self._channel, await self._converse(submitting))

    async def job(self, id: str) -> AsyncJob:
        """Attach to a job by its id, or by the start of it."""
        return AsyncJob(self._channel, await self._converse(conversations.attach(id, self._timeout)))

    async def status(self) -> ClusterStatus:
        """Return the broker's workers and jobs at this moment."""
        return await self._converse(conversations.survey(self._timeout))

    async def close(self) -> None:
        """Close the connection. Jobs go on."""
        self._remote.close()

    async def __aenter__(self) -> Self:
        await self._connect()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _connect(self) -> None:
        if not self._is_connected:
            await self._channel.greet(self._timeout)
            self._is_connected = True

    async def _converse(self, conversation: Conversation[T]) -> T:
        await self._connect()
        return await self._channel.converse(conversation)
