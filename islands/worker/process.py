"""A worker process: the shell that connects `logic.Worker` to ZeroMQ.

It computes on its only thread and looks at the socket between slices. ZeroMQ's own thread does the
sending, receiving and encrypting meanwhile, so a round trip overlaps the computing.
"""

import contextlib
import functools
import io
import logging
import os
import signal
import sys
import time
from typing import cast

import numpy as np
import zmq

from islands.support import processes
from islands.support.errors import IslandsError
from islands.worker import payload
from islands.worker.activity import Activity
from islands.worker.launching import import_engine
from islands.worker.logic import Duty, Worker
from islands.worker.scheduling import Watchdog
from islands_broker.network.connection import Connection, ConnectionFileError
from islands_broker.network.wire import AccessError, Link
from islands_broker.protocol.codec import TooLargeError
from islands_broker.protocol.messages import Assignment, Evaluated, Exited, Failed, Message, Outcome, Proposed, Report

log = logging.getLogger("islands.worker")

_IDLE_SECONDS = 0.05
# The next order often comes sooner than a sleeping core wakes, so a worker first only yields to others.
_EXPECTANT_SECONDS = 0.0005 if hasattr(os, "sched_yield") else 0.0
# A connection that a partition has left half open can take minutes to fail; a new one is quicker.
_RECONNECT_AFTER_HEARTBEATS = 6
# But answers also wait behind a large assignment, which a new connection would start afresh.
_LONGEST_PATIENCE_HEARTBEATS = 96


class _WorkerShell:
    def __init__(self, worker: Worker, file: str) -> None:
        self._worker, self._file = worker, file
        self._proven: Connection | None = None
        self._patience = _RECONNECT_AFTER_HEARTBEATS
        self.leaving = False

    def run(self) -> None:
        if not os.path.exists(self._file):
            log.info("waiting for %s", self._file)
        while not os.path.exists(self._file):
            if self.leaving:
                return
            time.sleep(0.02)
        connection = Connection.read(self._file)
        while True:
            link = Link(connection, self._worker.name, connection == self._proven)
            try:
                self._serve(link, connection)
            except AccessError:
                # The keys may have been changed, and the file with them.
                if Connection.read(self._file) == connection:
                    raise
            finally:
                link.close(linger_seconds=0.5 * self.leaving)
            if self.leaving:
                zmq.Context.instance().term()
                return
            with contextlib.suppress(ConnectionFileError):  # It may be in the middle of being copied.
                connection = Connection.read(self._file)

    def _serve(self, link: Link, connection: Connection) -> None:
        """Work and talk to the broker until it is time to leave, or the connection should be made anew."""
        # On Windows `monotonic` ticks every 16 ms, which is longer than a slice.
        worker, clock = self._worker, time.perf_counter
        give_up_at = worker.unanswered + _RECONNECT_AFTER_HEARTBEATS
        announced, worked_at = False, float("-inf")
        while not self.leaving:
            now, wait = clock(), 0.0
            if worker.work(now):
                worked_at = clock() if worker.expects_order else worked_at
            elif now - worked_at < _EXPECTANT_SECONDS:
                while not link.has_input() and clock() - worked_at < _EXPECTANT_SECONDS:
                    os.sched_yield()
            else:
                wait = _IDLE_SECONDS
            for message in worker.outgoing(clock()):
                _send(link, message)
            while incoming := link.receive(wait):
                worker.receive(incoming, clock())
                if isinstance(incoming, Assignment):
                    self._patience = _RECONNECT_AFTER_HEARTBEATS
                give_up_at, wait = self._patience, 0.0
            if worker.joined and not announced and not worker.unanswered:
                announced, self._proven = True, connection
                log.info("worker %s is connected to %s", worker.name, link.address)
            if worker.unanswered >= give_up_at:
                if announced or worker.unanswered == _RECONNECT_AFTER_HEARTBEATS:
                    self._patience = min(2 * self._patience, _LONGEST_PATIENCE_HEARTBEATS)
                    log.info("worker %s has no answer from %s, and keeps trying", worker.name, link.address)
                return
        worker.hand_back()
        for message in (*worker.outgoing(clock()), Exited(worker.name, 0, "left", "shutdown")):
            _send(link, message)


def _send(link: Link, message: Message) -> None:
    try:
        link.send(message)
    except TooLargeError as error:
        if isinstance(message, Report):
            link.send(
                Failed(message.islands[0].lease, Outcome("failed", f"the islands are too large to save: {error}"))
            )
        elif isinstance(message, Proposed | Evaluated):
            link.send(Failed(message.lease, Outcome("failed", f"the evaluations are too large to send: {error}")))


def main(handle: str, name: str, duty: str, file: str, log_level: str, *allow: str, forked: bool = False) -> None:
    processes.die_with_parent(watch_input=not forked)
    if duty != "proposer":
        processes.sweep_group_at_exit()
    _set_up_output(int(log_level))
    activity = Activity(handle)
    try:
        import_engine()
    except Exception as error:
        activity.give_up(f"{type(error).__name__}: {error}")
        os._exit(1)
    if forked:
        np.random.seed()  # Or every worker would draw the supervisor's numbers.
    load = functools.partial(payload.load, allowed=allow or None)
    worker = Worker(name, load, activity.write, duty=cast(Duty, duty), recruit=activity.ask_for_proposer)
    Watchdog(worker.interrupt_long_slice)
    shell = _WorkerShell(worker, file)
    signal.signal(signal.SIGTERM, lambda *_: setattr(shell, "leaving", True))
    with contextlib.suppress(OSError):
        sys.path.append(os.getcwd())  # "module:name" may be a file in the worker's folder.
    activity.note_start()
    try:
        shell.run()
    except (AccessError, ConnectionFileError, IslandsError) as error:
        activity.give_up(str(error))
    worker.close()
    sys.stdout.flush()
    os._exit(0 if shell.leaving else 1)  # Threads that user code left behind must not keep us.


def _set_up_output(log_level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("islands worker: %(message)s"))
    logging.getLogger().handlers.clear()  # A fork has the supervisor's.
    logging.getLogger("islands").addHandler(handler)
    logging.getLogger("islands").setLevel(log_level)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
