"""`workers=0`: the broker's logic and a worker's, joined in memory."""

import time
from collections import deque
from collections.abc import Callable

from islands.backends.channel import Expected, checked
from islands.backends.interrupts import Interrupts
from islands.worker.logic import Worker
from islands.worker.payload import LoadedJob
from islands.worker.scheduling import Watchdog
from islands_broker.logic.core import TICK_SECONDS, Broker
from islands_broker.logic.workers.outbox import Outgoing
from islands_broker.protocol.messages import Ask, Message, Reply, Request

_WORKER, _CLIENT = "this process", "caller"
_FOR_EVER = 1e12


class InProcessChannel:
    """The job runs while a request waits for its reply."""

    def __init__(self, load: Callable[[bytes], LoadedJob], interrupts: Interrupts) -> None:
        self._interrupts = interrupts
        self._broker = Broker(None, time.perf_counter(), lease_seconds=_FOR_EVER)
        self._worker = Worker(_WORKER, load, pseudo_parallel=True, duty="both")
        self._watchdog = Watchdog(self._worker.interrupt_long_slice)
        self._replies: deque[Message] = deque()
        self._next_tick = 0.0
        self._requests = 0

    def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected:
        self._requests = request.request = self._requests + 1
        if isinstance(request, Ask) and request.what == "cancel":
            self._worker.takes_tasks = False  # Or the evaluation that Ctrl-C broke off would begin again.
        with self._interrupts.deferred():
            self._deliver(self._broker.handle(_CLIENT, request, time.perf_counter()))
            while True:
                while self._replies:
                    reply = self._replies.popleft()
                    if isinstance(reply, Reply) and reply.request == request.request:
                        return checked(reply, expected)
                self._interrupts.raise_if_pending()
                self._turn()

    def _turn(self) -> None:
        worked = self._worker.work(time.perf_counter())
        now = time.perf_counter()
        messages = self._worker.outgoing(now)
        for message in messages:
            self._deliver(self._broker.handle(_WORKER, message, now))
        if now >= self._next_tick:
            self._next_tick = now + TICK_SECONDS
            self._deliver(self._broker.tick(now))
        elif not worked and not messages:
            time.sleep(self._next_tick - now)

    def _deliver(self, messages: Outgoing) -> None:
        for peer, message in messages:
            if peer == _WORKER:
                self._worker.receive(message, time.perf_counter())
            else:
                self._replies.append(message)

    def close(self) -> None:
        self._watchdog.close()
        self._worker.close()
