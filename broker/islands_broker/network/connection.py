"""What a peer needs to reach the broker: the connection file, the keys, and the kind of address.

The broker's own secret key is in a file beside cluster.json.
"""

import contextlib
import json
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import zmq
from zmq.utils import z85

FORMAT = 1
FILE_NAME = "cluster.json"
KEY_FILE_NAME = "keys.json"
_RETRIES = 50 if sys.platform == "win32" else 0

T = TypeVar("T")


class ConnectionFileError(ValueError):
    pass


@dataclass(frozen=True)
class Connection:
    """All that a worker or client needs to get in."""

    address: str
    broker_public: str
    client_public: str
    client_secret: str

    def __repr__(self) -> str:
        return f"Connection({self.address!r})"

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Connection":
        return cls(*_read(Path(path), ["address"], ["broker_public", "client_public", "client_secret"]))

    def write(self, path: Path) -> None:
        _write(path, asdict(self))


@dataclass(frozen=True, repr=False)
class Keys:
    """The broker's secret is not in the connection file, so holding that does not let one pose as the broker."""

    broker_public: str
    broker_secret: str
    client_public: str
    client_secret: str

    @classmethod
    def of(cls, folder: Path) -> "Keys":
        """Return the folder's keys, made if it has none."""
        path = folder / KEY_FILE_NAME
        if path.exists():
            return cls(*_read(path, [], ["broker_public", "broker_secret", "client_public", "client_secret"]))
        keys = cls(*(key.decode() for key in (*zmq.curve_keypair(), *zmq.curve_keypair())))
        _write(path, asdict(keys))
        return keys

    def connection(self, address: str) -> Connection:
        return Connection(address, self.broker_public, self.client_public, self.client_secret)


def address_of(host: str) -> str:
    """Return the host's IPv4 address, or else its IPv6 address in brackets. Raises OSError if it has neither."""
    if host.startswith("["):
        return host
    try:
        return str(socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0])
    except socket.gaierror:
        return f"[{socket.getaddrinfo(host, None, socket.AF_INET6, socket.SOCK_STREAM)[0][4][0]}]"
    except UnicodeError:
        raise OSError(0, "that is not a host's name") from None


def is_ipv6_only(host: str) -> bool:
    """Return whether ZeroMQ must be told to use IPv6, which makes it pass over a name's IPv4 address."""
    if host.replace(".", "").isdecimal():
        return False
    try:
        return address_of(host).startswith("[")
    except OSError:
        return False


def _read(path: Path, texts: list[str], keys: list[str]) -> list[str]:
    if path.is_dir() or "tcp:" in path.parts:
        raise ConnectionFileError(f"give the path of the broker's {FILE_NAME}, not of a folder or an address: {path}")
    try:
        fields = json.loads(_when_free(path.read_bytes))
    except OSError as error:
        raise ConnectionFileError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        fields = None
    if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
        raise ConnectionFileError(f"{path} is not a file written by `islands broker`")
    if fields["format"] > FORMAT:
        raise ConnectionFileError(f"{path} has format {fields['format']}, newer than {FORMAT}: upgrade islands")
    for name in [*texts, *keys]:
        value = fields.get(name)
        if not isinstance(value, str) or (name in keys and not _is_key(value)):
            raise ConnectionFileError(f"{path} has no valid {name!r}; copy it again from the broker")
    return [fields[name] for name in [*texts, *keys]]


def _when_free(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file that a peer is reading, and to open one that is being replaced."""
    for _ in range(_RETRIES):
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def _is_key(text: str) -> bool:
    return len(text) == 40 and set(text.encode()) <= set(z85.Z85CHARS)


def _write(path: Path, fields: dict[str, str]) -> None:
    """Write the file so that it is owner-only from the first byte, and never seen half written."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "w") as file:
            json.dump({"format": FORMAT, **fields}, file, indent=2)
            file.flush()
            os.fsync(file.fileno())
        _when_free(lambda: os.replace(draft, path))
    finally:
        Path(draft).unlink(missing_ok=True)
