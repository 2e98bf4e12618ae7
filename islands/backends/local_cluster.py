"""A broker and worker processes on this machine, owned by this process."""

import contextlib
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from islands.support import checks, processes
from islands.support.errors import IslandsError
from islands_broker.protocol import limits

if TYPE_CHECKING:
    from islands.backends.remote import RemoteChannel

_CONNECTION_FILE, _COUNT_FILE, _REASON_FILE = "cluster.json", "workers", "failure.txt"
_START_SECONDS = 120.0
_STOP_SECONDS = 4.0
_FAILED_START_SECONDS = 5.0


class KeptProcess:
    """A child process that is started again if it is killed. If it fails, it may leave the reason in `reason_file`."""

    def __init__(self, role: str, module: str, arguments: Sequence[str], reason_file: Path | None = None) -> None:
        self.failure = ""
        self._reason_file = reason_file
        self.role, self._command = role, (module, arguments)
        self._lock, self._stopping = threading.Lock(), False
        self.process = processes.spawn(*self._command)
        self._keeper = threading.Thread(target=self._keep, daemon=True, name=f"islands-{role}")
        self._keeper.start()

    def _keep(self) -> None:
        while not self._has_failed() and not self._stopping:
            time.sleep(0.2)
            with self._lock:
                if self._stopping:
                    return
                processes.kill(self.process)
                self.process = processes.spawn(*self._command)
        reason = f"{processes.describe_exit(self.process.wait())}; its reason is on standard error"
        if self._reason_file is not None:
            with contextlib.suppress(OSError):
                reason = f"cannot work: {self._reason_file.read_text('utf-8')}"
        self.failure = f"the local {self.role} {reason}"

    def _has_failed(self) -> bool:
        """Wait for the process to end, and return whether it failed, as opposed to being killed."""
        began = time.monotonic()
        code = self.process.wait()
        if self._reason_file is not None and self._reason_file.exists():
            return True
        # A kill on Windows leaves status 1, as a failed start does. With SIGCHLD ignored, every status reads 0.
        if (code == 1 and processes.was_killed(code)) or processes.loses_exit_statuses():
            return time.monotonic() - began < _FAILED_START_SECONDS
        return code > 0 and processes.chose_to_exit(code)

    def ask_to_stop(self) -> None:
        with self._lock:
            self._stopping = True
            processes.ask_to_stop(self.process)

    def finish(self, patience: float = _STOP_SECONDS) -> None:
        if self._keeper is not threading.current_thread():  # Garbage may be collected in any thread.
            self._keeper.join(patience)
        processes.kill(self.process)


def keep_workers(folder: str, count: int) -> KeptProcess:
    """Start a supervisor of `count` workers, for the broker whose connection file is in `folder`."""
    ask_for_workers(folder, count)
    files = [os.path.join(folder, name) for name in (_CONNECTION_FILE, _COUNT_FILE, _REASON_FILE)]
    return KeptProcess("workers' supervisor", "islands.backends.local_workers", files, Path(folder, _REASON_FILE))


def ask_for_workers(folder: str, count: int) -> None:
    """The supervisor watches this file, which has a byte for each worker and so is never seen half written."""
    with open(os.path.join(folder, _COUNT_FILE), "ab") as file:
        file.truncate(count)


class LocalCluster:
    """Starts a broker on loopback and `workers` worker processes (by default, one for each usable core).

    They end on `close`, at the end of a `with` block, or with this process.
    """

    def __init__(self, workers: int | None = None, *, _bind: str = "", _advertise: str = "") -> None:
        count = processes.usable_cores() if workers is None else checks.count("workers", workers, 0, limits.WORKERS)
        self._launch(count, _bind, _advertise)
        try:
            self.connect(workers=count).close()
        except BaseException:
            self.close()
            raise

    @classmethod
    def launched(cls, workers: int) -> Self:
        """Internal. Return a cluster at once, while the processes start."""
        cluster = cls.__new__(cls)
        cluster._launch(workers, "", "")
        return cluster

    def _launch(self, workers: int, bind: str, advertise: str) -> None:
        self._folder = tempfile.mkdtemp(prefix="islands-")
        self.workers = 0
        self.connection_file = Path(self._folder, _CONNECTION_FILE)
        self._children: list[KeptProcess] = []
        self._finalizer = weakref.finalize(self, _shut_down, self._children, self._folder, os.getpid())
        try:
            self.grow(workers)
            arguments = [self._folder, bind, advertise]
            self._children.append(KeptProcess("broker", "islands.backends.local_broker", arguments))
        except BaseException:
            self.close()
            raise

    def grow(self, workers: int) -> None:
        """Internal. Have at least this many workers."""
        if workers > self.workers:
            if self.workers:
                ask_for_workers(self._folder, workers)
            else:
                self._children.append(keep_workers(self._folder, workers))
            self.workers = workers

    def connect(self, workers: int = 0) -> "RemoteChannel":
        """Internal. Return a channel to the broker, once it is up and this many workers have joined it."""
        from islands.backends.remote import RemoteChannel

        channel, deadline = RemoteChannel(self.connection_file, self.check), time.monotonic() + _START_SECONDS
        while channel.greet(_START_SECONDS).workers < workers:
            self.check()
            if time.monotonic() > deadline:
                raise IslandsError(f"the local workers did not start within {_START_SECONDS:g} s")
            time.sleep(0.01)
        return channel

    def check(self) -> None:
        """Raises IslandsError if the cluster is gone for good."""
        if not self._finalizer.alive:
            raise IslandsError("the LocalCluster has been closed")
        for child in self._children:
            if child.failure:
                raise IslandsError(child.failure)

    def close(self) -> None:
        """End the broker and its workers."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _shut_down(children: list[KeptProcess], folder: str, owner: int) -> None:
    if os.getpid() != owner:  # A fork has a copy of this, but not the cluster.
        return
    # Workers first, as their goodbyes would wait for a broker that had gone. Its store is about to be deleted.
    for child in sorted(children, key=lambda child: child.role == "broker"):
        child.ask_to_stop()
        child.finish(patience=0 if child.role == "broker" else _STOP_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
