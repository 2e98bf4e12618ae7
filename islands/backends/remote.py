"""A channel to a broker in another process."""

import contextlib
import itertools
import os
import secrets
import time
import weakref
from collections.abc import Callable

from islands.backends.channel import Expected, NoAnswerError, checked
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


class _Pool:
    """The idle links to one broker. All of a process's channels share them, and the last to go closes them."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._proven = False
        self._idle: list[Link] = []
        weakref.finalize(self, _close_all, self._idle)

    def idle_link(self) -> Link | None:
        with contextlib.suppress(IndexError):
            return self._idle.pop()
        return None

    def new_link(self) -> Link:
        return Link(self.connection, f"client-{secrets.token_hex(8)}", self._proven)

    def forget_links(self) -> None:
        _inherited.extend(self._idle)
        self._idle.clear()

    def give_back(self, link: Link) -> None:
        """After it has brought an answer."""
        self._proven = True
        if len(self._idle) < _MOST_IDLE_LINKS:
            self._idle.append(link)
        else:
            link.close()


def _close_all(links: list[Link]) -> None:
    while links:
        links.pop().close()


_pools: weakref.WeakValueDictionary[Connection, _Pool] = weakref.WeakValueDictionary()
_inherited: list[Link] = []  # From before a fork: of no use here, and not ours to close.
_numbers = itertools.count(1)


def _forget_after_fork() -> None:
    for pool in list(_pools.values()):
        pool.forget_links()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


class RemoteChannel:
    """Safe to share among threads: each request borrows a connection of its own."""

    def __init__(self, file: str | os.PathLike[str], check: Callable[[], None] = lambda: None) -> None:
        """`check` raises if waiting for the broker has become pointless."""
        self._file, self._check = os.path.abspath(file), check
        self._pool: _Pool | None = None
        self._closed = False
        codec.prepare(Hello, Welcome)  # Importing pydantic must not count against the first request's timeout.

    def greet(self, timeout: float, wait_for_file: float | None = None) -> Welcome:
        """A broker that was started a moment ago may not have written its file yet."""
        began, patience = time.monotonic(), timeout if wait_for_file is None else wait_for_file
        # An address in place of a file is explained by reading it.
        while not os.path.exists(self._file) and "tcp:" not in self._file:
            self._check()
            if (waited := time.monotonic() - began) >= patience:
                raise IslandsError(f"cannot read {self._file}: no broker has written it within {patience:g} s")
            time.sleep(min(0.002 + waited / 100, 0.05))
        return self.request(Hello(PROTOCOL, "client", "client"), Welcome, timeout)

    def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected:
        """Repeats the request, on a new connection each time, until it is answered or `timeout` is over."""
        request.request = next(_numbers)
        allowance = _time_allowed(request)
        deadline, retry = time.monotonic() + allowance + timeout, _RETRY_SECONDS
        try:
            while True:
                pool, link = self._borrow()
                try:
                    link.send(request)
                    reply = self._await(link, request.request, min(time.monotonic() + allowance + retry, deadline))
                except BaseException:
                    link.close()
                    raise
                if reply is not None:
                    pool.give_back(link)
                    return checked(reply, expected)
                link.close()
                if time.monotonic() >= deadline:
                    raise NoAnswerError(
                        f"no broker answered at {link.address} within {timeout:.3g} s: is `islands broker` running?"
                    )
                retry = min(2 * retry, _LONGEST_RETRY_SECONDS)
        except (AccessError, ConnectionFileError, TooLargeError) as error:
            raise IslandsError(str(error)) from None

    def _borrow(self) -> tuple[_Pool, Link]:
        if self._closed:
            raise IslandsError("the client has been closed")
        pool = self._pool
        if pool is not None and (link := pool.idle_link()):
            return pool, link
        # A broker that has restarted may have written another address.
        if pool is None or os.path.exists(self._file):
            connection = Connection.read(self._file)
            pool = self._pool = _pools.setdefault(connection, _Pool(connection))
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

    def close(self) -> None:
        self._closed, self._pool = True, None


def _time_allowed(request: Request) -> float:
    """What the request may fairly take with a sound broker."""
    if isinstance(request, Submit):
        stored = request.snapshot
        parts = [*stored.states, *(entry.data for entry in stored.journal)] if stored else []
        return (len(request.spec.payload) + sum(map(len, parts))) / limits.SLOW_BYTES_PER_SECOND
    if isinstance(request, Feed):
        return request.wait + sum(len(task.data) for task in request.tasks) / limits.SLOW_BYTES_PER_SECOND
    if isinstance(request, Ask):
        return _SNAPSHOT_SECONDS if request.what in ("snapshot", "journal") else request.wait
    return 0.0
