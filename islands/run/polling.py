"""Waiting for a job: the pace of the polls, and meanwhile the callback, the progress display and warnings."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from islands.backends.channel import Channel, Conversation, NoAnswerError, converse, exchange
from islands.problem.space import Space
from islands.results.result import Result
from islands.results.status import JobStatus
from islands.run import decoding
from islands.support.errors import IslandsError, WaitTimeout, warn
from islands_broker.protocol.messages import Ask, JobSpec, JobView, Snapshot

# How long a waiting client bears a broker's silence, which may be a restart.
PATIENCE_SECONDS = 900.0
REQUEST_SECONDS = 30.0
_GIVE_UP_SECONDS = 2.0
_POLL_SECONDS = 0.5
_WATCH_SECONDS = 0.1


@dataclass(frozen=True)
class Watching:
    callback: Callable[[JobStatus], object] | None = None
    progress: bool = False
    advice: Callable[[JobView], str | None] | None = None  # a warning, given once
    several_objectives: bool = False
    space: Space | None = None  # the caller's own, whose choices are the objects that the user gave


class Monitor(contextlib.ExitStack):
    """Shows a job's views to the user during one wait, and turns the last into a result."""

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
        """Return the result of the last view. Raises the job's error if it failed."""
        result = self.result_of(view, self.cancelled_by, saw_noise)
        if view.outcome is not None and view.outcome.reason == "failed":
            error = decoding.error_of(view.outcome, view.legend)
            error.result = result
            raise error
        return result


def ended_view(name: str, spec: JobSpec, snapshot: Snapshot) -> JobView:
    """Return the last view that a broker would give of a job that has ended."""
    from islands_broker.logic.jobs.registry import revive

    view = revive(name, spec, dataclasses.replace(snapshot, journal=[]), now=0.0).view()
    view.description, view.snapshot = spec.description, snapshot
    return view


class Wait:
    """The long polls of one wait for a job, which may last `timeout` seconds."""

    def __init__(self, job: str, timeout: float | None, every_change: bool = False, findings: bool = False) -> None:
        self.job, self._timeout, self._every_change, self._findings = job, timeout, every_change, findings
        self._began = time.monotonic()
        self._deadline = self._began + (math.inf if timeout is None else timeout)
        self._latest: JobView | None = None
        self._version, self._quiet_until = 0, 0.0

    @property
    def has_ended(self) -> bool:
        return self._latest is not None and self._latest.outcome is not None

    def next_view(self) -> Conversation[JobView]:
        """Return the next view worth showing. There are at least two a second."""
        while True:
            self._check_time()
            now = time.monotonic()
            # Between the changes that we want to see, ask only for the end.
            is_quiet = self._every_change and now < self._quiet_until
            after = self._version if self._every_change and not is_quiet else None
            poll = min(max(now - self._began, _WATCH_SECONDS), _POLL_SECONDS)
            wait = min(self._seconds_left(), self._quiet_until - now if is_quiet else poll)
            view = self._latest = yield from self._poll(Ask(self.job, "status", wait, after, findings=self._findings))
            if view.version != self._version or view.outcome or wait >= poll:
                self._version, now = view.version, time.monotonic()
                self._quiet_until = now + min(_WATCH_SECONDS, (now - self._began) / 20)
                return view

    def _seconds_left(self) -> float:
        return max(0.0, self._deadline - time.monotonic())

    def _poll(self, ask: Ask) -> Conversation[JobView]:
        try:
            return (yield from exchange(ask, JobView, min(self._seconds_left() + 1, PATIENCE_SECONDS)))
        except NoAnswerError as error:
            if self._seconds_left():
                raise
            raise WaitTimeout(f"job {self.job} gave no result within {self._timeout:g} s: {error}") from None

    def _check_time(self) -> None:
        if (view := self._latest) is not None and not self._seconds_left():
            why = f" ({view.note})" if view.note else ""
            raise WaitTimeout(f"job {self.job} is still {view.state} after {self._timeout:g} s{why}; it goes on")


def until_the_end(
    wait: Wait, monitor: Monitor, request_seconds: float, observe: Callable[[JobView], None] = lambda view: None
) -> Conversation[JobView]:
    """Return the job's last view. `observe` gets each view before the user does."""
    with monitor:
        while not wait.has_ended:
            view = yield from wait.next_view()
            observe(view)
            if monitor.asks_to_stop(view):
                yield from exchange(Ask(wait.job, "cancel"), JobView, request_seconds)
    return view


class Poller:
    """The blocking requests about a job that ends with its caller, as `minimize`'s does."""

    def __init__(self, channel: Channel, job: str) -> None:
        self.job, self._channel = job, channel

    def snapshot(self) -> JobView:
        return self._channel.request(Ask(self.job, "snapshot"), JobView, REQUEST_SECONDS)

    def wait(
        self, timeout: float | None, monitor: Monitor, observe: Callable[[JobView], None], every_change: bool = False
    ) -> JobView:
        wait = Wait(self.job, timeout, every_change or monitor.wants_changes, monitor.wants_findings)
        return converse(self._channel, until_the_end(wait, monitor, REQUEST_SECONDS, observe))

    def abandon(self) -> JobView | None:
        """Cancel a job that nobody is waiting for any more. Returns its last view, if the broker is there."""
        with contextlib.suppress(IslandsError):
            self._channel.request(Ask(self.job, "cancel"), JobView, _GIVE_UP_SECONDS)
            wait = Wait(self.job, REQUEST_SECONDS)
            while not wait.has_ended:
                view = converse(self._channel, wait.next_view())
            return view
        return None

    def discard(self) -> None:
        with contextlib.suppress(IslandsError):
            self._channel.request(Ask(self.job, "remove"), JobView, _GIVE_UP_SECONDS)
