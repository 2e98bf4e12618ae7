"""A channel to a broker in another process, for asyncio.

Small requests share a few connections, and replies are matched to them by number. So hundreds of long polls need
no thread and few sockets. A large request has a connection to itself, where it holds up no other.
"""

import asyncio
import contextlib
import contextvars
import threading
import time
import weakref
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from typing import cast

from islands.backends.channel import Conversation, Exchange, Expected, T, checked
from islands.backends.remote import LinkPool, RemoteChannel, as_islands_errors, greeting, no_answer, tries
from islands_broker.network.wire import QUEUE_LENGTH, AccessError, Link
from islands_broker.protocol import codec
from islands_broker.protocol.messages import Ask, Reply, Request, Submit, Welcome

# ZeroMQ drops what a queue cannot take, and learns of free room only half a queue at a time.
_MOST_PER_LINE = QUEUE_LENGTH // 2
# The broker holds one poll of a job for each connection, so every further one costs a connection.
_MOST_POLLS_PER_JOB = 4
_MOST_LARGE_REQUESTS = _MOST_THREADS = 8
# How often a loop that cannot watch a socket looks at it.
_LOOK_SECONDS = 0.005


class _Line:
    """A borrowed link and the requests in flight on it. The loop watches it until the last of them is over."""

    def __init__(self, pool: LinkPool, link: Link) -> None:
        self.address = link.address
        self._pool, self._link = pool, link
        self._loop = asyncio.get_running_loop()
        self._replies: dict[int, asyncio.Future[Reply | AccessError]] = {}
        self._polled_jobs: set[str] = set()
        self._is_retired = False
        self._timer: asyncio.TimerHandle | None = None
        try:
            for descriptor in link.descriptors():
                self._loop.add_reader(descriptor, self._read)
        except NotImplementedError:  # Windows' default loop
            self._keep_looking()

    @property
    def is_open(self) -> bool:
        return bool(self._replies) and not self._is_retired

    def has_room_for(self, request: Request) -> bool:
        return len(self._replies) < _MOST_PER_LINE and _polled_job(request) not in self._polled_jobs

    async def exchange(self, request: Request, deadline: float) -> Reply | None:
        """Send the request and return its reply, or None at the deadline."""
        future: asyncio.Future[Reply | AccessError] = self._loop.create_future()
        self._replies[request.request] = future
        if job := _polled_job(request):
            self._polled_jobs.add(job)
        try:
            self._link.send(request)
            self._read()  # Sending may have used up the descriptor's signal.
            await asyncio.wait([future], timeout=deadline - time.monotonic())
            if not future.done():
                self._read()  # The loop may have been too busy to look.
            if not future.done():
                self._is_retired = True
                self._pool.close_idle()
                return None
            if isinstance(reply := future.result(), AccessError):
                raise reply
            return reply
        finally:
            del self._replies[request.request]
            self._polled_jobs.discard(job)
            if not self._replies:
                self._release(is_sound=future.done() and not self._is_retired)

    def _read(self) -> None:
        """Read until nothing is left, as ZeroMQ's descriptors signal only changes."""
        try:
            while self._link.has_events():
                if isinstance(reply := self._link.receive(0), Reply):
                    self._deliver(reply, reply.request)
        except AccessError as error:
            self._is_retired = True
            self._deliver(error, 0)

    def _deliver(self, reply: Reply | AccessError, number: int) -> None:
        """Hand the reply to the request with that number, or with 0 to all."""
        for each in [number] if number else self._replies:
            if (future := self._replies.get(each)) is not None and not future.done():
                future.set_result(reply)

    def _keep_looking(self) -> None:
        self._timer = self._loop.call_later(_LOOK_SECONDS, self._keep_looking)
        self._read()

    def _release(self, is_sound: bool) -> None:
        if self._timer is not None:
            self._timer.cancel()
        else:
            for descriptor in self._link.descriptors():
                self._loop.remove_reader(descriptor)
        if is_sound:
            self._pool.give_back(self._link)
        else:
            self._link.close()


class _Traffic:
    """What a channel has under way in one event loop."""

    def __init__(self, remote: RemoteChannel) -> None:
        self._remote = remote
        self._shared_lines: list[_Line] = []
        self._large_requests = asyncio.Semaphore(_MOST_LARGE_REQUESTS)
        self._threads = asyncio.Semaphore(_MOST_THREADS)
        self._polls: weakref.WeakValueDictionary[str, asyncio.Semaphore] = weakref.WeakValueDictionary()

    async def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected:
        with as_islands_errors():
            shares = _can_share(request)
            async with self._turn_to_poll(request) if shares else self._large_requests:
                for deadline in tries(request, timeout):
                    line = self._shared_line(request) if shares else _Line(*self._remote.borrow())
                    if (reply := await line.exchange(request, deadline)) is not None:
                        return checked(reply, expected)
        raise no_answer(line.address, timeout)

    def _shared_line(self, request: Request) -> _Line:
        self._remote.check_open()
        self._shared_lines = [line for line in self._shared_lines if line.is_open]
        for line in self._shared_lines:
            if line.has_room_for(request):
                return line
        self._shared_lines.append(_Line(*self._remote.borrow()))
        return self._shared_lines[-1]

    @contextlib.asynccontextmanager
    async def _turn_to_poll(self, request: Request) -> AsyncIterator[None]:
        """Let a long poll spend its `wait` here, not at the broker, while its job has too many others."""
        async with contextlib.AsyncExitStack() as turn:
            if isinstance(request, Ask) and request.wait:
                polls = self._polls.setdefault(request.job, asyncio.Semaphore(_MOST_POLLS_PER_JOB))
                until = time.monotonic() + request.wait
                try:
                    async with asyncio.timeout(request.wait):
                        await turn.enter_async_context(polls)
                    request.wait = max(0.0, until - time.monotonic())
                except TimeoutError:
                    request.wait = 0.0
            yield

    async def in_thread(self, function: Callable[[], T]) -> T:
        """Call the function in a daemon thread. asyncio's own pool is small and shared, and is waited for at exit."""
        future: Future[T] = Future()
        context = contextvars.copy_context()  # It holds `np.errstate`, which a job takes along.

        def call() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(context.run(function))
                except BaseException as error:
                    future.set_exception(error)

        async with self._threads:
            threading.Thread(target=call, daemon=True, name="islands-submit").start()
            return await asyncio.wrap_future(future)


class AsyncChannel:
    """Runs conversations over a `RemoteChannel`'s links. Between conversations it is tied to no event loop."""

    def __init__(self, remote: RemoteChannel) -> None:
        self._remote = remote
        self._traffic: weakref.WeakValueDictionary[asyncio.AbstractEventLoop, _Traffic] = weakref.WeakValueDictionary()

    async def greet(self, timeout: float) -> Welcome:
        for pause in self._remote.pauses_for_file(timeout):
            await asyncio.sleep(pause)
        return await self.converse(greeting(timeout))

    async def converse(self, conversation: Conversation[T]) -> T:
        traffic = self._traffic.setdefault(asyncio.get_running_loop(), _Traffic(self._remote))
        try:
            step = next(conversation)
            while True:
                try:
                    result = await (traffic.request(*step) if isinstance(step, Exchange) else traffic.in_thread(step))
                except BaseException as error:
                    step = conversation.throw(error)
                else:
                    step = conversation.send(result)
        except StopIteration as end:
            return cast(T, end.value)


def _polled_job(request: Request) -> str:
    """Return the job's name if the broker may hold the request back, and otherwise ""."""
    return request.job if isinstance(request, Ask) and request.wait else ""


def _can_share(request: Request) -> bool:
    if isinstance(request, Submit) or (isinstance(request, Ask) and request.what == "snapshot"):
        return False
    try:
        codec.decode(codec.encode(request))
    except ValueError:  # The broker's refusal will have no number, and must not be taken for another's.
        return False
    return True
