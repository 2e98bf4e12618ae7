import contextlib
import os
import socket

import pytest
import zmq

from islands_broker.network import connection, wire
from islands_broker.network.connection import Connection, Keys


@pytest.fixture
def names(monkeypatch):
    table = {"four": ["127.0.0.1"], "six": ["::1"], "both": ["::1", "127.0.0.1"]}

    def getaddrinfo(host, port, family, kind):
        found = [each for each in table.get(host, []) if (":" in each) == (family == socket.AF_INET6)]
        if not found:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [(family, kind, 0, "", (each, 0)) for each in found]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)


def test_ipv6_is_used_only_for_a_name_that_has_nothing_else(names):
    assert [connection.address_of(name) for name in ("four", "six", "both")] == ["127.0.0.1", "[::1]", "127.0.0.1"]
    candidates = ["four", "six", "both", "unknown", "127.0.0.1", "[::1]"]
    assert [name for name in candidates if connection.is_ipv6_only(name)] == ["six", "[::1]"]


def test_running_out_of_sockets_is_named_and_leaks_none(tmp_path, monkeypatch):
    with zmq.Context() as context, socket.create_server(("127.0.0.1", 0)) as ours:
        connection = Keys.of(tmp_path).connection(f"tcp://127.0.0.1:{ours.getsockname()[1]}")
        monkeypatch.setattr(zmq.Context, "instance", lambda: context)
        monkeypatch.setattr(wire, "MOST_SOCKETS", 4)
        with contextlib.closing(wire.Link(connection, "first")), pytest.raises(wire.AccessError, match="ulimit -n"):
            wire.Link(connection, "second")


def test_a_link_asks_for_no_more_sockets_than_the_system_allows(tmp_path, monkeypatch):
    with zmq.Context() as context, socket.create_server(("127.0.0.1", 0)) as ours:
        connection = Keys.of(tmp_path).connection(f"tcp://127.0.0.1:{ours.getsockname()[1]}")
        monkeypatch.setattr(zmq.Context, "instance", lambda: context)
        get = zmq.Context.get
        monkeypatch.setattr(zmq.Context, "get", lambda _, option: {zmq.SOCKET_LIMIT: 100}[option])
        wire.Link(connection, "first").close()
        assert get(context, zmq.MAX_SOCKETS) == 100


def test_the_connection_file_is_replaced_once_a_reader_lets_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    written = Keys.of(tmp_path).connection("tcp://127.0.0.1:1")
    monkeypatch.setattr("islands_broker.network.connection._RETRIES", 5)
    monkeypatch.setattr(os, "replace", as_on_windows)
    written.write(tmp_path / "cluster.json")
    assert Connection.read(tmp_path / "cluster.json") == written and not refusals
