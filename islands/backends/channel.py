"""A client's way to a broker: one request, one reply.

A conversation is a generator that does no I/O. It yields each step, and is sent the step's result or thrown its error.
`converse` runs one on a blocking channel, and `AsyncChannel.converse` in an event loop.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from islands.support.errors import IslandsError
from islands_broker.protocol.messages import Refused, Reply, Request

T = TypeVar("T")
Expected = TypeVar("Expected", bound=Reply)


class NoAnswerError(IslandsError):
    pass


class UnknownJobError(IslandsError):
    pass


class Channel(Protocol):
    def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected: ...


class Exchange(NamedTuple):
    request: Request
    expected: type[Any]
    timeout: float


# A step is an exchange with the broker, or a function that may take too long for an event loop.
Conversation = Generator[Exchange | Callable[[], Any], Any, T]


def exchange(request: Request, expected: type[Expected], timeout: float) -> Conversation[Expected]:
    return cast(Expected, (yield Exchange(request, expected, timeout)))


def converse(channel: Channel, conversation: Conversation[T]) -> T:
    try:
        step = next(conversation)
        while True:
            try:
                result = channel.request(*step) if isinstance(step, Exchange) else step()
            except BaseException as error:
                step = conversation.throw(error)
            else:
                step = conversation.send(result)
    except StopIteration as end:
        return cast(T, end.value)


def checked(reply: Reply, expected: type[Expected]) -> Expected:
    if isinstance(reply, Refused):
        raise (UnknownJobError if reply.unknown_job else IslandsError)(reply.reason)
    if not isinstance(reply, expected):
        raise IslandsError(f"the broker answered with an unexpected {reply.type!r} message")
    return reply
