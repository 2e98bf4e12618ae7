"""`islands worker`: keeps N worker processes running, and speaks for them when they cannot.

When the broker asks for one, it also keeps a proposer: a process for the islands of jobs that share their evaluations.
"""

import contextlib
import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from islands.support import processes
from islands.worker.activity import Activity
from islands.worker.launching import Launcher
from islands_broker.network.signals import STOP_SIGNALS

if TYPE_CHECKING:
    from islands_broker.network.wire import Link
    from islands_broker.protocol.messages import Message

log = logging.getLogger("islands.worker")

_POLL_SECONDS = 0.02
_VOUCH_SECONDS = 0.2
# Unwanted work is stopped after this long. Importing and compiling get longer: the next job will likely need them too.
_ABANDON_SECONDS, _ABANDON_LOADING_SECONDS = 1.0, 30.0
_LEAVE_SECONDS = 1.5
_RESTART_SECONDS = 1.0
_FAILED_STARTS = 3


class _Child:
    def __init__(self, launcher: Launcher, duty: str, arguments: Sequence[str], activity: Activity) -> None:
        host = socket.gethostname().encode(errors="replace").decode()[:64]
        self.name, self.duty, self.activity = f"{host}-{secrets.token_hex(3)}", duty, activity
        activity.clear()
        self.last_reading = activity.read()
        self.process = launcher.start(activity, [self.name, duty, *arguments])
        self.started = self.unchanged_since = self.vouched = time.monotonic()
        self.abandoned = False


class Supervisor:
    def __init__(self, file: str, count: int | Callable[[], int], allow: Sequence[str] = ()) -> None:
        """A `count` that is a function may grow."""
        self.failure = ""  # why `run` gave up
        self._file, self._count = os.path.abspath(file), count if callable(count) else lambda: count
        self._arguments = [self._file, str(log.getEffectiveLevel()), *allow]
        self._link: Link | None = None
        self._linked_at = 0.0
        self._failed_starts = 0
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    def run(self, until: Callable[[], bool] = lambda: False) -> int:
        """Supervise until a signal, `stop` or `until()`. Returns the exit status: 1 if the workers cannot work."""
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: self.stop())
        processes.keep_exit_statuses()
        if sys.platform == "win32":  # Nothing else there ends a worker whose objective holds the GIL.
            processes.sweep_group_at_exit()
        launcher = Launcher(end_threads=lambda: self._hang_up(linger_seconds=1))
        children: list[_Child] = []
        try:
            while not self._stopping and not self.failure and not until():
                for _ in range(self._count() - sum(child.duty == "evaluator" for child in children)):
                    children.append(_Child(launcher, "evaluator", self._arguments, Activity()))
                time.sleep(_POLL_SECONDS)
                self._listen(children)
                wanted = [child.activity.take_request_for_proposer() for child in children]
                if any(wanted) and all(child.duty != "proposer" for child in children):
                    children.append(_Child(launcher, "proposer", self._arguments, Activity()))
                reports = []
                for index, child in enumerate(children):
                    if child.process.poll() is None:
                        self._vouch(child)
                    elif self._should_replace(child):
                        reports.append(self._bury(child))
                        children[index] = _Child(launcher, child.duty, self._arguments, child.activity)
                for report in reports:  # After the forks, each of which would wait for the last report to leave.
                    self._send(report)
            if self.failure:
                log.error("%s", self.failure)
            return int(bool(self.failure))
        finally:
            self._dismiss(children)

    def _should_replace(self, child: _Child) -> bool:
        """Return whether it is time to replace a child that has ended. Sets `failure` if that would be in vain."""
        activity, code = child.activity, child.process.wait()
        self.failure = self.failure or activity.failure
        if self.failure or not (activity.read().lease or time.monotonic() - child.started > _RESTART_SECONDS):
            return False
        self._failed_starts = 0 if activity.has_started else self._failed_starts + 1
        if self._failed_starts >= _FAILED_STARTS * self._count():
            self.failure = f"workers keep ending as they start; the last {processes.describe_exit(code)}"
        return not self.failure

    def _vouch(self, child: _Child) -> None:
        """Speak for a worker that is inside a long evaluation, and so cannot send its own heartbeats."""
        now, reading = time.monotonic(), child.activity.read()
        if reading != child.last_reading:
            child.last_reading, child.unchanged_since = reading, now
        elif reading.lease and now - max(child.vouched, child.unchanged_since) > _VOUCH_SECONDS:
            if processes.is_paused(child.process):
                child.unchanged_since = now  # Once it continues, it must not look as if it hung.
                return
            from islands_broker.protocol.messages import Vouch

            child.vouched = now
            self._send(Vouch(child.name, reading.lease))

    def _listen(self, children: list[_Child]) -> None:
        if self._link is None:
            return
        from islands_broker.network.wire import AccessError
        from islands_broker.protocol.messages import Abandon, Recruit

        with contextlib.suppress(AccessError):  # The workers report that themselves.
            while message := self._link.receive(0):
                if isinstance(message, Recruit):
                    children[0].activity.ask_for_proposer()
                for child in children:
                    reading = child.activity.read()
                    patience = _ABANDON_LOADING_SECONDS if reading.is_loading else _ABANDON_SECONDS
                    if (
                        isinstance(message, Abandon)
                        and (child.name, reading.lease) == (message.worker, message.lease)
                        and reading == child.last_reading
                        and time.monotonic() - child.unchanged_since > patience
                    ):
                        child.abandoned = True
                        processes.kill(child.process)

    def _bury(self, child: _Child) -> "Message":
        from islands_broker.protocol.messages import Exited

        processes.kill(child.process)  # And any programs that it left running.
        code = child.process.wait()
        how = (
            "was stopped in an evaluation that is no longer wanted"
            if child.abandoned
            else processes.describe_exit(code)
        )
        report = Exited(child.name, child.activity.read().lease, how, "crash")
        if self._stopping or child.abandoned:
            report.cause = "shutdown"
        else:
            log.info("worker %s %s; starting another", child.name, how)
            if processes.was_killed(code):
                report.cause = "kill"
        return report

    def _dismiss(self, children: list[_Child]) -> None:
        """End the workers. Those that can, hand their islands back and say goodbye themselves."""
        self._stopping = True
        deadline = time.monotonic() + _LEAVE_SECONDS
        for child in children:
            processes.ask_to_stop(child.process)
        for child in children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.process.wait(max(0.0, deadline - time.monotonic()))
            if child.activity.read().lease:
                self._send(self._bury(child))
            processes.kill(child.process)
        self._hang_up(linger_seconds=0.3)

    def _hang_up(self, linger_seconds: float) -> None:
        """Let what is queued leave, and end ZeroMQ's threads. The next message makes a new link."""
        if self._link is not None:
            self._link.close(linger_seconds)
            self._link = None
        if zmq := sys.modules.get("zmq"):
            zmq.Context.instance().term()

    def _send(self, message: "Message") -> None:
        # Imported late, so that a broken library is met first by a worker, which reports it.
        from islands_broker.network.connection import Connection, ConnectionFileError
        from islands_broker.network.wire import AccessError, Link

        # Vouching gets no answer, so only a new connection can rule out a dead one.
        if self._link is not None and time.monotonic() - self._linked_at > 5:
            self._link.close(linger_seconds=1)
            self._link = None
        with contextlib.suppress(ConnectionFileError, AccessError):
            if self._link is None:
                self._link = Link(Connection.read(self._file), f"supervisor-{secrets.token_hex(8)}")
                self._linked_at = time.monotonic()
            self._link.send(message)
