"""The local cluster that `minimize` keeps warm between calls."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from islands.backends.local_cluster import LocalCluster
from islands.support.errors import IslandsError

if TYPE_CHECKING:
    from islands.backends.channel import Channel

IDLE_SECONDS = 60.0


class WarmCluster:
    def __init__(self, workers: int) -> None:
        """Launch the processes, and return while they are still starting."""
        self.cluster = LocalCluster.launched(workers)
        self.users = 0
        self.timer: threading.Timer | None = None
        self._channel: Channel | None = None

    def grow(self, workers: int) -> None:
        with _lock:
            self.cluster.grow(workers)

    def channel(self) -> "Channel":
        if self._channel is None:
            self._channel = self.cluster.connect()
        return self._channel

    def is_sound(self) -> bool:
        try:
            self.cluster.check()
        except IslandsError:
            return False
        return True

    def close_if_idle(self) -> None:
        with _lock:
            if not self.users and self in _running:
                _running.remove(self)
                self._channel = None
                self.cluster.close()


_lock = threading.RLock()
_running: list[WarmCluster] = []
_inherited: list[WarmCluster] = []


def _forget_after_fork() -> None:
    """The parent's sockets are of no use here, and must not even be closed."""
    global _lock
    _lock = threading.RLock()
    _inherited.extend(_running)
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


@contextlib.contextmanager
def borrowed(least: int, most: int) -> Iterator[WarmCluster]:
    """Lend a cluster of `least` workers, or one already running, with up to `most`."""
    with _lock:
        warm = next((each for each in _running if each.cluster.workers <= most and each.is_sound()), None)
        if warm is None:
            close_idle()
            warm = WarmCluster(least)
            _running.append(warm)
        warm.grow(least)
        warm.users += 1
        if warm.timer is not None:
            warm.timer.cancel()
    try:
        yield warm
    finally:
        with _lock:
            warm.users -= 1
            if not warm.users:
                warm.timer = threading.Timer(IDLE_SECONDS, warm.close_if_idle)
                warm.timer.daemon = True
                warm.timer.start()


def close_idle() -> None:
    with _lock:
        for warm in list(_running):
            warm.close_if_idle()
