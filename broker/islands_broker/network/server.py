"""The asyncio shell that connects `core.Broker` to ZeroMQ."""

import asyncio
import contextlib
import gc
import ipaddress
import logging
import re
import signal
import socket as sockets
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from islands_broker.logic.core import LEASE_SECONDS, TICK_SECONDS, Broker
from islands_broker.logic.workers.outbox import Outgoing
from islands_broker.network import connection, wire
from islands_broker.network.connection import FILE_NAME, Connection, ConnectionFileError, Keys
from islands_broker.network.signals import STOP_SIGNALS
from islands_broker.protocol import codec
from islands_broker.protocol.messages import Hello, Message, Refused, Welcome
from islands_broker.protocol.text import printable
from islands_broker.store.database import Store

log = logging.getLogger("islands.broker")

_ZAP_ENFORCE_DOMAIN = 93
# Plain integers, as in `wire`: pyzmq's enums are slow.
_MORE, _LAST = int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.DONTWAIT)
_MESSAGES_PER_TURN = 200
_LARGE_BYTES = 2**22
_EVERY_INTERFACE = ("*", "0.0.0.0", "[::]")


class StartError(Exception):
    pass


class AddressError(StartError):
    pass


def serve(
    state: Path,
    bind: str | None = None,
    advertise: str | None = None,
    lease_seconds: float = LEASE_SECONDS,
    ready: Callable[[Path, str], None] = lambda file, address: None,
    temporary: bool = False,
) -> None:
    """Run a broker until a signal to stop. Raises StartError, StoreError or ConnectionFileError.

    `temporary`: the state folder ends with the run, so nothing waits for the disk.
    """
    host, port = _parse(bind or "tcp://127.0.0.1:0")
    if advertise and not re.fullmatch(r"[\w.-]+|\[[\w:.%]+\]", advertise):
        raise AddressError(f"--advertise takes a host's name or address ([IPv6]) without a port, not {advertise!r}")
    if advertise and not bind:
        raise AddressError("--advertise needs --bind, such as tcp://0.0.0.0:7464; without it we listen on loopback")
    # The handlers touch no event loop: a second signal may come after the loop has closed.
    stopping: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: stopping.append(number))
    with contextlib.closing(Store(state, temporary=temporary)) as store:
        broker = Broker(store, time.monotonic(), lease_seconds)
        codec.prepare(Hello, Welcome)  # A broken pydantic is met here, and the first peer does not wait for its import.
        # Storing a large job makes many short-lived objects, which would set off a full collection each time.
        gc.freeze()
        gc.set_threshold(20_000, 2, 2)
        # pyzmq needs `add_reader`, which the default loop on Windows lacks.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_run(broker, state, host, port or _earlier_port(state), advertise, ready, stopping))
        broker.jobs.save_all()


async def _run(
    broker: Broker,
    state: Path,
    host: str,
    port: int,
    advertise: str | None,
    ready: Callable[[Path, str], None],
    stopping: list[int],
) -> None:
    loop = asyncio.get_running_loop()
    try:
        keys = Keys.of(state)
    except OSError as error:
        raise StartError(f"cannot write the keys in {state}: {error.strerror}") from None
    with _guarded_socket(keys) as socket:
        name = advertise or _reachable_name(host)
        address = f"tcp://{name}:{_bind(socket, host, port, name)}"
        try:
            keys.connection(address).write(state / FILE_NAME)
        except OSError as error:
            raise StartError(f"cannot write {state / FILE_NAME}: {error.strerror}") from None
        ready(state / FILE_NAME, address)
        shell = _BrokerShell(broker, socket)
        loop.add_reader(socket.fileno(), shell.read)
        try:
            while not stopping:
                await asyncio.sleep(TICK_SECONDS)
                shell.tick()
        finally:
            loop.remove_reader(socket.fileno())


class _BrokerShell:
    def __init__(self, broker: Broker, socket: zmq.Socket[bytes]) -> None:
        self._broker, self._socket = broker, socket
        self._complained_at = float("-inf")
        self._more_to_read = False

    def tick(self) -> None:
        try:
            self._send(self._broker.tick(time.monotonic()))
        except Exception:
            log.exception("could not keep time")
        self.read()

    def read(self) -> None:
        """ZeroMQ's descriptor signals only changes, so read until nothing is left."""
        socket = self._socket
        for _ in range(_MESSAGES_PER_TURN):
            if socket.closed or not wire.has_input(socket):
                return
            peer = socket.recv().decode("latin-1")
            message = self._receive(peer)
            if message is None:
                continue
            try:
                self._send(self._broker.handle(peer, message, time.monotonic()))
            except Exception:
                log.exception("could not handle a %r message from %r", message.type, peer)
        if not self._more_to_read:
            self._more_to_read = True
            asyncio.get_running_loop().call_soon(self._read_more)

    def _receive(self, peer: str) -> Message | None:
        """A large frame is read where it lies, and is gone before the message is handled."""
        frame = self._socket.recv(copy=False)
        if frame.more:
            self._socket.recv_multipart()
            self._refuse(peer, "a message must be one frame")
            return None
        try:
            return codec.decode(frame.buffer)
        except ValueError as error:
            self._refuse(peer, printable(f"malformed message: {error}"))
            return None

    def _read_more(self) -> None:
        self._more_to_read = False
        self.read()

    def _refuse(self, peer: str, reason: str) -> None:
        if time.monotonic() - self._complained_at > 10:
            self._complained_at = time.monotonic()
            log.warning("from %r: %s", peer, reason)
        self._send([(peer, Refused(reason))])

    def _send(self, messages: Outgoing) -> None:
        """A ROUTER drops what a gone or stalled peer cannot take. The peer asks again."""
        for peer, message in messages:
            try:
                data = codec.encode(message)
            except codec.TooLargeError as error:
                data = codec.encode(Refused(str(error), getattr(message, "request", 0)))
            self._socket.send(peer.encode("latin-1"), _MORE)
            self._socket.send(data, _LAST, copy=len(data) < _LARGE_BYTES)


class _OneKey:
    def __init__(self, key: str) -> None:
        self._key = key.encode()

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._key


@contextlib.contextmanager
def _guarded_socket(keys: Keys) -> Iterator[zmq.Socket[bytes]]:
    """The authenticator outlives the socket, and if it ever stops, nobody gets in."""
    context = zmq.asyncio.Context()
    authenticator = AsyncioAuthenticator(context)
    authenticator.configure_curve_callback("islands", _OneKey(keys.client_public))
    authenticator.start()
    socket: zmq.Socket[bytes] = zmq.Context.shadow(context).socket(zmq.ROUTER)
    try:
        wire.bounded(socket)
        socket.router_handover = 1
        socket.backlog = 1024
        socket.zap_domain = b"islands"
        socket.set(_ZAP_ENFORCE_DOMAIN, 1)
        socket.curve_secretkey = keys.broker_secret.encode()
        socket.curve_server = True
        yield socket
    finally:
        socket.close()
        authenticator.stop()
        context.term()


def _parse(bind: str) -> tuple[str, int]:
    host, _, port = bind.removeprefix("tcp://").rpartition(":")
    if not bind.startswith("tcp://") or not host or not (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        raise AddressError(f"--bind takes tcp://HOST:PORT, not {bind!r}")
    return host, 0 if port == "*" else int(port)


def _earlier_port(state: Path) -> int:
    """Return the last broker's port, or 0, so that peers find a restarted broker where they left it."""
    try:
        return _parse(Connection.read(state / FILE_NAME).address)[1]
    except (ConnectionFileError, StartError):
        return 0


def _bind(socket: zmq.Socket[bytes], host: str, port: int, name: str) -> int:
    """Bind the socket and return its port. `name` is what peers will connect to."""
    if host in _EVERY_INTERFACE and connection.is_ipv6_only(name):
        host = "[::]"
    try:
        interface = host if host == "*" else connection.address_of(host)
        socket.ipv6 = interface.startswith("[")
        socket.bind(f"tcp://{interface}:{port or '*'}")
    except (zmq.ZMQError, OSError) as error:
        raise StartError(f"cannot listen on {host}:{port}: {error.strerror}; choose another with --bind") from None
    if host == "*" or not ipaddress.ip_address(interface.strip("[]")).is_loopback:
        log.warning("listening beyond loopback: whoever holds cluster.json can run code on the workers")
    elif host not in (interface, "localhost"):
        log.warning("%s is %s here, which no other machine can reach; bind 0.0.0.0 instead", host, interface)
    return _parse(socket.getsockopt_string(zmq.LAST_ENDPOINT))[1]


def _reachable_name(host: str) -> str:
    return sockets.gethostname() if host in _EVERY_INTERFACE else host
