"""`Client` and `Job` for asyncio. A wait holds no thread and no connection between its polls."""

import asyncio
import concurrent.futures
import contextlib
import contextvars
import os
import threading
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import Any, Self, TypeVar

from islands.api.client import Client, Job
from islands.results.result import Result
from islands.results.status import ClusterStatus, JobStatus
from islands.run import decoding
from islands.run.polling import Monitor
from islands.support.errors import WaitTimeout
from islands_broker.protocol.messages import Ask, JobView

T = TypeVar("T")

# The pause between polls grows with the wait, from the first to one of the others.
_FIRST_PAUSE_SECONDS, _WATCH_SECONDS, _WAIT_SECONDS = 0.002, 0.1, 0.25
_WAIT_PER_PAUSE = 20
# Of one client at a time. Polls and other requests are counted apart, so neither can hold up the other.
_MOST_REQUESTS = 8
_GRACE_SECONDS = 2.0


class _Threads:
    """Runs blocking requests. asyncio's own pool is small and shared, and a silent broker would fill it."""

    def __init__(self) -> None:
        self._free = asyncio.Semaphore(_MOST_REQUESTS)

    async def run(self, function: Callable[..., T], *args: Any, **keywords: Any) -> T:
        future: concurrent.futures.Future[T] = concurrent.futures.Future()
        context = contextvars.copy_context()  # It holds `np.errstate`, which a job takes along.

        def call() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(context.run(function, *args, **keywords))
                except BaseException as error:
                    future.set_exception(error)

        async with self._free:
            threading.Thread(target=call, daemon=True, name="islands-request").start()
            return await asyncio.wrap_future(future)


class AsyncJob:
    """`Job`, with `await`."""

    def __init__(self, job: Job, requests: _Threads, polls: _Threads) -> None:
        self.id, self._job, self._requests, self._polls = job.id, job, requests, polls

    async def status(self) -> JobStatus:
        """The job's state, counters and best point at this moment."""
        return await self._requests.run(self._job.status)

    async def watch(self) -> AsyncIterator[JobStatus]:
        """Yield the status as it changes. The last one has `ended`."""
        async for view in self._follow(None, _WATCH_SECONDS, self._job.watching.several_objectives):
            yield decoding.status_of(view)

    async def cancel(self) -> None:
        """Stop the job. `result` then gives the best point so far."""
        await self._requests.run(self._job.cancel)

    async def remove(self) -> None:
        """Delete an ended job and its result from the broker."""
        await self._requests.run(self._job.remove)

    async def result(self, timeout: float | None = None) -> Result:
        """The job's callback runs in the event loop's thread."""
        with Monitor(self._job.watching) as monitor:
            pause = _WATCH_SECONDS if monitor.wants_changes else _WAIT_SECONDS
            async with contextlib.aclosing(self._follow(timeout, pause, monitor.wants_findings)) as following:
                async for view in following:
                    if monitor.asks_to_stop(view):
                        await self.cancel()
        return monitor.conclude(view)

    async def so_far(self) -> Result:
        """The result as it stands, without waiting for the end."""
        return await self._requests.run(self._job.so_far)

    async def _follow(
        self, timeout: float | None, longest_pause: float, findings: bool
    ) -> AsyncGenerator[JobView, None]:
        follower, began, last = self._job.follower, time.monotonic(), None
        while True:
            poll = self._polls.run(follower.poll, began, timeout, Ask(self.id, "status", findings=findings))
            left = None if timeout is None else max(0.0, began + timeout - time.monotonic())
            try:
                view = await asyncio.wait_for(poll, None if left is None else left + _GRACE_SECONDS)
            except WaitTimeout:
                raise
            except TimeoutError:  # Its turn never came.
                raise WaitTimeout(f"job {self.id} gave no result within {timeout:g} s: the broker is silent") from None
            if (news := (view.version, view.state, view.note, view.idle_workers)) != last:
                last = news
                yield view
            if view.outcome:
                return
            follower.check_time(began, timeout, view)
            await asyncio.sleep(min(_FIRST_PAUSE_SECONDS + (time.monotonic() - began) / _WAIT_PER_PAUSE, longest_pause))


class AsyncClient:
    """`Client`, with `async with` and `await`. It connects on entering the block, or on first use."""

    def __init__(self, file: str | os.PathLike[str], timeout: float = 10) -> None:
        self._file, self._timeout = file, timeout
        self._client: Client | None = None
        self._connecting = asyncio.Lock()
        self._requests, self._polls = _Threads(), _Threads()

    async def _connected(self) -> Client:
        async with self._connecting:
            if self._client is None:
                self._client = await self._requests.run(Client, self._file, self._timeout)
            return self._client

    async def submit(self, fun: Any, bounds: Any, **keywords: Any) -> AsyncJob:
        """Queue a job, with `minimize`'s keywords less workers, cluster and checkpoint."""
        job = await self._requests.run((await self._connected()).submit, fun, bounds, **keywords)
        return AsyncJob(job, self._requests, self._polls)

    async def job(self, id: str) -> AsyncJob:
        """Attach to a job by its id, or by the start of it."""
        return AsyncJob(await self._requests.run((await self._connected()).job, id), self._requests, self._polls)

    async def status(self) -> ClusterStatus:
        """The broker's workers and jobs at this moment."""
        return await self._requests.run((await self._connected()).status)

    async def close(self) -> None:
        """Close the connection. Jobs go on."""
        if self._client is not None:
            self._client.close()

    async def __aenter__(self) -> Self:
        await self._connected()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
