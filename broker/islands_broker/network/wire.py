"""A peer's encrypted socket to the broker."""

import contextlib
import errno
import itertools
import logging
import math
import os
from typing import cast

import zmq
from zmq.utils.monitor import parse_monitor_message

from islands_broker.network.connection import Connection, is_ipv6_only
from islands_broker.protocol import codec, limits
from islands_broker.protocol.messages import Message

log = logging.getLogger("islands.wire")

QUEUE_LENGTH = 256
# ZeroMQ's default is 1,023, and a link takes three. This has no effect once the context has a socket.
MOST_SOCKETS = 16_384
_serial = itertools.count()
# Plain integers: arithmetic on pyzmq's enums costs more than sending does.
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
# A handshake also breaks off when a broker dies in the middle of it, so one failure proves nothing.
_BROKEN_HANDSHAKES = 5
_WATCHED = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)


class AccessError(Exception):
    pass


def bounded(socket: zmq.Socket[bytes]) -> None:
    """Bound the socket's queues. ZeroMQ's heartbeats stay off: they can abort the process, and miss a stuck one."""
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = QUEUE_LENGTH
    socket.maxmsgsize = limits.MESSAGE_BYTES + 1024
    socket.tcp_keepalive = 1


def has_input(socket: zmq.Socket[bytes]) -> bool:
    return bool(cast(int, socket.get(_EVENTS)) & _POLLIN)


class Link:
    """Sending never blocks and may lose the message; every conversation repeats itself until it is answered."""

    def __init__(self, connection: Connection, name: str, proven: bool = False, ipv6: bool | None = None) -> None:
        """If the keys are `proven` to work here, broken handshakes mean a tunnel with no broker behind it.

        An earlier link's `ipv6` saves looking up the host's name, which can block.
        """
        self.address = connection.address
        self.ipv6 = is_ipv6_only(self.address.removeprefix("tcp://").rpartition(":")[0]) if ipv6 is None else ipv6
        self._broken_handshakes, self._proven = 0, proven
        self._process = os.getpid()
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        context.set(zmq.MAX_SOCKETS, min(MOST_SOCKETS, context.get(zmq.SOCKET_LIMIT)))
        with contextlib.ExitStack() as unfinished:
            try:
                self._socket = unfinished.enter_context(context.socket(zmq.DEALER))
                self._prepare(connection, name)
                self._monitor = self._socket.get_monitor_socket(_WATCHED, f"inproc://monitor-{next(_serial)}")
                unfinished.callback(self.close)
                self._socket.connect(connection.address)
            except zmq.ZMQError as error:
                advice = "; close some clients, or raise `ulimit -n`" * (error.errno == errno.EMFILE)
                raise AccessError(f"cannot connect to {connection.address!r}: {error.strerror}{advice}") from None
            unfinished.pop_all()
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)

    def _prepare(self, connection: Connection, name: str) -> None:
        socket = self._socket
        bounded(socket)
        socket.routing_id = name.encode()
        socket.ipv6 = self.ipv6
        socket.reconnect_ivl, socket.reconnect_ivl_max = 50, 1000
        socket.curve_serverkey = connection.broker_public.encode()
        socket.curve_publickey = connection.client_public.encode()
        socket.curve_secretkey = connection.client_secret.encode()

    def send(self, message: Message) -> None:
        with contextlib.suppress(zmq.Again):
            self._socket.send(codec.encode(message), zmq.DONTWAIT)

    def has_input(self) -> bool:
        return has_input(self._socket)

    def has_events(self) -> bool:
        """Return whether `receive` has a message or news of a handshake to read."""
        return has_input(self._monitor) or has_input(self._socket)

    def descriptors(self) -> tuple[int, int]:
        """Return the descriptors that become readable when `has_events` may have changed."""
        return self._socket.fileno(), self._monitor.fileno()

    def receive(self, seconds: float) -> Message | None:
        """Return the next message, or None after at most `seconds`. Raises AccessError if the keys are wrong."""
        for socket, _ in self._poller.poll(math.ceil(max(seconds, 0.0) * 1000)):
            if socket is self._monitor:
                self._diagnose(parse_monitor_message(self._monitor.recv_multipart())["event"])
                continue
            try:
                return codec.decode(self._socket.recv())
            except ValueError as error:
                log.warning("ignored a malformed message from the broker: %s", error)
        return None

    def _diagnose(self, event: int) -> None:
        advice = "use the cluster.json that this broker wrote"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise AccessError(f"the broker at {self.address} refused our key: {advice}")
        self._broken_handshakes = 0 if event == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._broken_handshakes + 1
        self._proven |= event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        is_foreign = self._broken_handshakes >= _BROKEN_HANDSHAKES and not self._proven
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL or is_foreign:
            raise AccessError(f"the server at {self.address} has another key, or is not an islands broker: {advice}")

    def close(self, linger_seconds: float = 0.0) -> None:
        # A link from before a fork is the parent's to close.
        if self._process == os.getpid() and not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close(int(linger_seconds * 1000))
