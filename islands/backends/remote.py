"""A channel to a broker in another process."""

import contextlib
import itertools
import os
import secrets
import time
import weakref
from collections.abc import Callable, Iterator

from islands.backends.channel import Conversation, Expected, NoAnswerError, checked, converse, exchange
from islands.support.errors import IslandsError
from islands_broker.network.connection import Connection, ConnectionFileError
from islands_broker.network.wire import AccessError, Link
from islands_broker.protocol import codec, limits
from islands_broker.protocol.codec import TooLargeError
from islands_broker.protocol.messages import PROTOCOL, Ask, Feed, Hello, Reply, Request, Submit, Welcome

_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 4.0
_SNAPSHOT_SECONDS = 15.0
_MOST_IDLE_LINKS = 16

_pools: "weakref.WeakValueDictionary[Connection, LinkPool]" = weakref.WeakValueDictionary()
_inherited: list[Link] = []  # From before a fork: of no use here, and not ours to close.
_numbers = itertools.count(1)


class LinkPool:
    """The idle links to one broker. All of a process's channels share them, and the last to go closes them."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._ipv6: bool | None = None  # known once a link has brought an answer
        self._idle: list[Link] = []
        weakref.finalize(self, _close_all, self._idle)

    def idle_link(self) -> Link | None:
        with contextlib.suppress(IndexError):
            return self._idle.pop()
        return None

    def new_link(self) -> Link:
        return Link(self.connection, f"client-{secrets.token_hex(8)}", self._ipv6 is not None, self._ipv6)

    def close_idle(self) -> None:
        """Close the idle links after one has gone unanswered, so that the next try reads the connection file."""
        _close_all(self._idle)

    def forget_links(self) -> None:
        """Set aside the links that a fork has inherited."""
        _inherited.extend(self._idle)
        self._idle.clear()

    def give_back(self, link: Link) -> None:
        """Keep a link that has brought an answer."""
        self._ipv6 = link.ipv6
        if len(self._idle) < _MOST_IDLE_LINKS:
            self._idle.append(link)
        else:
            link.close()


def _close_all(links: list[Link]) -> None:
    with contextlib.suppress(IndexError):  # Another thread may take the last.
        while True:
            links.pop().close()


def _forget_after_fork() -> None:
    for pool in list(_pools.values()):
        pool.forget_links()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


class RemoteChannel:
    """A blocking channel that threads can share: each request borrows a link of its own."""

    def __init__(self, file: str | os.PathLike[str], check: Callable[[], None] = lambda: None) -> None:
        """`check` raises if waiting for the broker has become pointless."""
        self._file, self._check = os.path.abspath(file), check
        self._pool: LinkPool | None = None
        self._closed = False
        codec.prepare(Hello, Welcome)  # Importing pydantic must not count against the first request's timeout.

    def greet(self, timeout: float, wait_for_file: float | None = None) -> Welcome:
        for pause in self.pauses_for_file(timeout if wait_for_file is None else wait_for_file):
            time.sleep(pause)
        return converse(self, greeting(timeout))

    def pauses_for_file(self, patience: float) -> Iterator[float]:
        """Yield seconds to sleep until the connection file exists. A new broker may not have written it yet."""
        began = time.monotonic()
        # An address in place of a file is explained by reading it.
        while not os.path.exists(self._file) and "tcp:" not in self._file:
            self._check()
            if (waited := time.monotonic() - began) >= patience:
                raise IslandsError(f"cannot read {self._file}: no broker has written it within {patience:g} s")
            yield min(0.002 + waited / 100, 0.05)

    def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected:
        """Repeat the request, on a new connection each time, until it is answered or `timeout` is over."""
        with as_islands_errors():
            for deadline in tries(request, timeout):
                pool, link = self.borrow()
                try:
                    link.send(request)
                    reply = self._await(link, request.request, deadline)
                except BaseException:
                    link.close()
                    raise
                if reply is not None:
                    pool.give_back(link)
                    return checked(reply, expected)
                link.close()
                pool.close_idle()
        raise no_answer(link.address, timeout)

    def borrow(self) -> tuple[LinkPool, Link]:
        self.check_open()
        pool = self._pool
        if pool is not None and (link := pool.idle_link()):
            return pool, link
        # A broker that has restarted may have written another address.
        if pool is None or os.path.exists(self._file):
            connection = Connection.read(self._file)
            pool = self._pool = _pools.setdefault(connection, LinkPool(connection))
        elif not os.path.exists(os.path.dirname(self._file)) and "//127." in pool.connection.address:
            raise IslandsError(f"the broker is gone, and so is its folder {os.path.dirname(self._file)}")
        return pool, pool.idle_link() or pool.new_link()

    def _await(self, link: Link, number: int, deadline: float) -> Reply | None:
        while (left := deadline - time.monotonic()) > 0:
            reply = link.receive(min(left, 0.2))
            # Number 0 is the refusal of a request that the broker could not read.
            if isinstance(reply, Reply) and reply.request in (number, 0):
                return reply
            self._check()
        return None

    def check_open(self) -> None:
        if self._closed:
            raise IslandsError("the client has been closed")

    def close(self) -> None:
        self._closed, self._pool = True, None


def greeting(timeout: float) -> Conversation[Welcome]:
    return exchange(Hello(PROTOCOL, "client", "client"), Welcome, timeout)


def tries(request: Request, timeout: float) -> Iterator[float]:
    """Number the request, and yield the deadline of each try until `timeout` is over."""
    request.request = next(_numbers)
    allowance = _time_allowed(request)
    deadline, retry = time.monotonic() + allowance + timeout, _RETRY_SECONDS
    while True:
        yield min(time.monotonic() + allowance + retry, deadline)
        if time.monotonic() >= deadline:
            return
        retry = min(2 * retry, _LONGEST_RETRY_SECONDS)


def no_answer(address: str, timeout: float) -> NoAnswerError:
    return NoAnswerError(f"no broker answered at {address} within {timeout:.3g} s: is `islands broker` running?")


@contextlib.contextmanager
def as_islands_errors() -> Iterator[None]:
    try:
        yield
    except (AccessError, ConnectionFileError, TooLargeError) as error:
        raise IslandsError(str(error)) from None


def _time_allowed(request: Request) -> float:
    """Return the seconds that the request may fairly take with a sound broker."""
    if isinstance(request, Submit):
        stored = request.snapshot
        parts = [*stored.states, *(entry.data for entry in stored.journal)] if stored else []
        return (len(request.spec.payload) + sum(map(len, parts))) / limits.SLOW_BYTES_PER_SECOND
    if isinstance(request, Feed):
        return request.wait + sum(len(task.data) for task in request.tasks) / limits.SLOW_BYTES_PER_SECOND
    if isinstance(request, Ask):
        return _SNAPSHOT_SECONDS if request.what in ("snapshot", "journal") else request.wait
    return 0.0
