"""What the caller does while it waits for a job: the callback, the progress display, warnings.

The requests that a client makes about one job. `Job`, `AsyncJob` and `minimize` are built on these.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from islands.backends.channel import Channel, NoAnswerError
from islands.problem.space import Space
from islands.results.result import Result
from islands.results.status import JobStatus
from islands.run import decoding
from islands.support.errors import IslandsError, WaitTimeout, warn
from islands_broker.protocol.messages import Ask, JobSpec, JobView, Snapshot


@dataclass(frozen=True)
class Watching:
    callback: Callable[[JobStatus], object] | None = None
    progress: bool = False
    advice: Callable[[JobView], str | None] | None = None  # a warning, given once
    several_objectives: bool = False
    space: Space | None = None  # the caller's own, whose choices are the objects that the user gave


class Monitor(contextlib.ExitStack):
    def __init__(self, watching: Watching, workers_are_alike: bool = False) -> None:
        """If `workers_are_alike`, one that cannot start the job needs no warning: the job is about to fail."""
        super().__init__()
        self.wants_changes = watching.callback is not None or watching.progress
        self.wants_findings = self.wants_changes and watching.several_objectives
        self.cancelled_by = "cancelled"
        self._callback, self._progress, self._advice = watching.callback, watching.progress, watching.advice
        self._workers_are_alike, self._space = workers_are_alike, watching.space
        self._display: Any = None
        self._called_at = 0
        self._note = ""

    def __enter__(self) -> Self:
        if self._progress:
            from islands.results.progress import ProgressDisplay

            self._display = self.enter_context(ProgressDisplay())
        return self

    def asks_to_stop(self, view: JobView) -> bool:
        self._pass_on_warnings(view)
        if self._display is not None:
            self._display.update(decoding.status_of(view))
        if self._callback is None or view.best is None or view.nfev <= self._called_at:
            return False
        self._called_at = view.nfev
        with contextlib.suppress(StopIteration):
            if not self._callback(decoding.status_of(view)):
                return False
        self._callback, self.cancelled_by = None, "callback"
        return True

    def _pass_on_warnings(self, view: JobView) -> None:
        is_premature = view.state in ("queued", "failed") or (self._workers_are_alike and not view.nfev)
        if view.note and view.note != self._note and not is_premature:
            self._note = view.note
            warn(f"job {view.job}: {view.note}")
        if self._advice is not None and (advice := self._advice(view)):
            self._advice = None
            warn(advice)

    def result_of(self, view: JobView, cancelled_by: str, saw_noise: bool = False) -> Result:
        result: Result = decoding.result_of(view, cancelled_by, saw_noise, self._space)
        return result

    def conclude(self, view: JobView, saw_noise: bool = False) -> Result:
        """The result of the last view. Raises the job's error if it failed."""
        result = self.result_of(view, self.cancelled_by, saw_noise)
        if view.outcome is not None and view.outcome.reason == "failed":
            error = decoding.error_of(view.outcome, view.legend)
            error.result = result
            raise error
        return result


# How long a waiting client bears a broker's silence, which may be a restart.
PATIENCE_SECONDS = 900.0
REQUEST_SECONDS = 30.0
_GIVE_UP_SECONDS = 2.0
_POLL_SECONDS = 0.5
_WATCH_SECONDS = 0.1


def ended_view(name: str, spec: JobSpec, snapshot: Snapshot) -> JobView:
    """The last view that a broker would give of a job that has ended."""
    from islands_broker.logic.jobs.registry import revive

    view = revive(name, spec, dataclasses.replace(snapshot, journal=[]), now=0.0).view()
    view.description, view.snapshot = spec.description, snapshot
    return view


class Poller:
    def __init__(self, channel: Channel, job: str, timeout: float = REQUEST_SECONDS) -> None:
        self.job, self._channel, self._timeout = job, channel, timeout

    def ask(self, ask: Ask, timeout: float | None = None) -> JobView:
        return self._channel.request(ask, JobView, self._timeout if timeout is None else timeout)

    def status(self) -> JobView:
        return self.ask(Ask(self.job, "status", findings=True))

    def snapshot(self) -> JobView:
        return self.ask(Ask(self.job, "snapshot"))

    def cancel(self) -> None:
        self.ask(Ask(self.job, "cancel"))

    def remove(self) -> None:
        self.ask(Ask(self.job, "remove"))

    def poll(self, began: float, timeout: float | None, ask: Ask) -> JobView:
        """One status, for a wait that `began` then and may last `timeout` seconds."""
        deadline = began + (math.inf if timeout is None else timeout)
        try:
            return self.ask(ask, min(max(0.0, deadline - time.monotonic()) + 1, PATIENCE_SECONDS))
        except NoAnswerError as error:
            if time.monotonic() < deadline:
                raise
            raise WaitTimeout(f"job {self.job} gave no result within {timeout:g} s: {error}") from None

    def check_time(self, began: float, timeout: float | None, view: JobView) -> None:
        if timeout is not None and time.monotonic() >= began + timeout:
            why = f" ({view.note})" if view.note else ""
            raise WaitTimeout(f"job {self.job} is still {view.state} after {timeout:g} s{why}; it goes on")

    def follow(self, timeout: float | None, every_change: bool, findings: bool = False) -> Iterator[JobView]:
        """Views until the last, at least two a second."""
        began, version, quiet_until = time.monotonic(), 0, 0.0
        while True:
            now = time.monotonic()
            left = math.inf if timeout is None else max(0.0, began + timeout - now)
            # Between the changes that we want to see, ask only for the end.
            listening = every_change and now >= quiet_until
            poll = min(max(now - began, _WATCH_SECONDS), _POLL_SECONDS)
            wait = min(left, poll if listening or not every_change else quiet_until - now)
            ask = Ask(self.job, "status", wait, version if listening else None, findings=findings)
            view = self.poll(began, timeout, ask)
            if view.version != version or view.outcome or wait >= poll:
                version, now = view.version, time.monotonic()
                quiet_until = now + min(_WATCH_SECONDS, (now - began) / 20)
                yield view
            if view.outcome:
                return
            self.check_time(began, timeout, view)

    def wait(
        self,
        timeout: float | None,
        monitor: Monitor,
        observe: Callable[[JobView], None] | None = None,
        every_change: bool = False,
    ) -> JobView:
        """The last view. `observe` gets each before the user does."""
        with monitor:
            for view in self.follow(timeout, every_change or monitor.wants_changes, monitor.wants_findings):
                if observe is not None:
                    observe(view)
                if monitor.asks_to_stop(view):
                    self.cancel()
        return view

    def abandon(self) -> JobView | None:
        """Cancel a job that nobody is waiting for any more. Returns its last view, if the broker is there."""
        with contextlib.suppress(IslandsError):
            self.ask(Ask(self.job, "cancel"), _GIVE_UP_SECONDS)
            *_, last = self.follow(REQUEST_SECONDS, every_change=False)
            return last
        return None

    def discard(self) -> None:
        with contextlib.suppress(IslandsError):
            self.ask(Ask(self.job, "remove"), _GIVE_UP_SECONDS)
