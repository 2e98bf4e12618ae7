"""The broker's logic: a message and the time go in, messages come out."""

import math
from dataclasses import dataclass

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.map_job import MapJob
from islands_broker.logic.jobs.registry import Jobs, RefusalError
from islands_broker.logic.workers.coordinator import Coordinator
from islands_broker.logic.workers.outbox import Outgoing
from islands_broker.protocol import limits
from islands_broker.protocol.messages import (
    PROTOCOL,
    Ask,
    ClusterView,
    Entry,
    Exited,
    Feed,
    FromWorker,
    Hello,
    JobView,
    Message,
    Refused,
    Reply,
    Request,
    Results,
    Submit,
    Survey,
    Vouch,
    Welcome,
    WorkerView,
)
from islands_broker.store.database import Store, StoreError

LEASE_SECONDS = 10.0
TICK_SECONDS = 0.05


@dataclass(slots=True)
class _Watch:
    """A request whose answer is held back."""

    request: Ask | Feed
    until: float


class Broker:
    """Peers are named by their connection; a worker's is also its name."""

    def __init__(self, store: Store | None, now: float, lease_seconds: float = LEASE_SECONDS) -> None:
        """With no store, nothing outlasts the process."""
        self.jobs = Jobs(store, now)
        boot = store.next_boot() if store else 1
        self.coordinator = Coordinator(self.jobs, boot, lease_seconds, self._answer_watchers, now)
        self._watches: dict[str, dict[str, _Watch]] = {}
        self._replies: Outgoing = []

    def handle(self, peer: str, message: Message, now: float) -> Outgoing:
        if isinstance(message, FromWorker):
            self.coordinator.handle(peer, message, now)
        elif isinstance(message, Vouch):
            self.coordinator.vouch(peer, message, now)
        elif isinstance(message, Exited):
            self.coordinator.exited(message, now)
        elif isinstance(message, Request):
            try:
                reply = self._answer(peer, message, now)
            except (RefusalError, StoreError) as error:
                reply = Refused(str(error))
            if reply is not None:
                reply.request = message.request
                self._replies.append((peer, reply))
        return self._outgoing(now)

    def tick(self, now: float) -> Outgoing:
        """Let time pass. Call this every TICK_SECONDS."""
        self.coordinator.tick(now)
        self.jobs.tick(now)
        for name in list(self._watches):
            self._answer_watchers(self.jobs.open[name], now)
        return self._outgoing(now)

    def _outgoing(self, now: float) -> Outgoing:
        messages = self.coordinator.outgoing(now)
        if self._replies:
            messages, self._replies = [*self._replies, *messages], []
        return messages

    def _answer(self, peer: str, request: Request, now: float) -> Reply | None:
        match request:
            case Hello():
                return self._hello(peer, request, now)
            case Submit():
                job = self.jobs.find(request.job, now)
                if job is None:
                    job = self.jobs.add(request.job, request.spec, request.snapshot, now)
                    self.coordinator.jobs_changed()
                return self._view(job, Ask(job.name, "status"))
            case Ask() | Feed():
                with_states = isinstance(request, Ask) and request.what == "snapshot"
                job = self.jobs.find(self.jobs.full_name(request.job), now, with_states)
                if job is None:
                    return Refused(f"the broker has no job {request.job!r}", unknown_job=True)
                if isinstance(request, Feed):
                    return self._feed(peer, job, request, now)
                return self._ask(peer, job, request, now)
            case Survey():
                workers = [
                    WorkerView(
                        worker.name,
                        [(slot.job, slot.index) for slot in worker.slots.values()],
                        sorted({loan.job for loan in worker.loans.values()}),
                    )
                    for worker in sorted(self.coordinator.leases.evaluators(), key=lambda worker: worker.name)
                ]
                return ClusterView(workers, self.jobs.listing(), self.jobs.trouble)

    def _hello(self, peer: str, hello: Hello, now: float) -> Welcome:
        leases = self.coordinator.leases
        if hello.protocol != PROTOCOL:
            raise RefusalError(
                f"the broker speaks protocol {PROTOCOL} and this {hello.role} speaks {hello.protocol}:"
                " install the same release of islands on both"
            )
        if hello.role == "worker":
            if peer != hello.name:
                raise RefusalError("a worker must connect under its own name")
            if peer not in leases.workers and len(leases.workers) >= limits.WORKERS:
                raise RefusalError(f"the broker is at its limit of {limits.WORKERS} workers")
            self.coordinator.join(hello, now)
        return Welcome(PROTOCOL, self.coordinator.heartbeat_seconds, len(leases.evaluators()))

    def _ask(self, peer: str, job: OpenJob, ask: Ask, now: float) -> Reply | None:
        if ask.what == "remove":
            view = self._view(job, ask)
            self.jobs.remove(job.name)
            return view
        if job.name in self.jobs.open:
            if ask.what == "cancel":
                job.cancel(now)
                job.saves.is_urgent = True
                self.coordinator.act(job, now)
            elif ask.wait and ask.after in (None, job.version):
                self._watch(peer, job, ask, now)
                return None
        return self._view(job, ask)

    def _feed(self, peer: str, job: OpenJob, feed: Feed, now: float) -> Reply | None:
        if not isinstance(job, MapJob):
            raise RefusalError(f"job {job.name!r} takes its points from its islands, not from a client")
        if any(task.island or len(task.data) % task.count for task in feed.tasks):
            raise RefusalError("a fed task is island 0's, and its data are rows of equal length")
        if job.tasks.lent_points + sum(task.count for task in feed.tasks) > limits.OPEN_POINTS:
            raise RefusalError(f"the batch is over the limit of {limits.OPEN_POINTS:,} points")
        if job.name in self.jobs.open:
            job.feed(feed.tasks, now)
            self.coordinator.act(job, now)
        if feed.wait and not self._has_news(job, feed):
            self._watch(peer, job, feed, now)
            return None
        return Results(job.answer(feed.tasks[0].first), job.progress.outcome)

    # ---- Answers that are held back

    def _watch(self, peer: str, job: OpenJob, request: Ask | Feed, now: float) -> None:
        if sum(map(len, self._watches.values())) >= limits.WATCHERS:
            raise RefusalError(f"the broker is at its limit of {limits.WATCHERS} waiting clients")
        self._watches.setdefault(job.name, {})[peer] = _Watch(request, now + request.wait)

    @staticmethod
    def _has_news(job: OpenJob, request: Ask | Feed) -> bool:
        if job.progress.outcome is not None:
            return True
        if isinstance(request, Ask):
            return request.after not in (None, job.version)
        return isinstance(job, MapJob) and bool(job.answer(request.tasks[0].first))

    def _answer_watchers(self, job: OpenJob, now: float = -math.inf) -> None:
        watches = self._watches.get(job.name)
        if watches is None:
            return
        for peer in [peer for peer, x in watches.items() if now >= x.until or self._has_news(job, x.request)]:
            request = watches.pop(peer).request
            reply: Reply
            if isinstance(request, Feed):
                assert isinstance(job, MapJob)
                reply = Results(job.answer(request.tasks[0].first), job.progress.outcome)
            else:
                try:
                    reply = self._view(job, request)
                except StoreError as error:
                    reply = Refused(str(error))
            reply.request = request.request
            self._replies.append((peer, reply))
        if not watches:
            del self._watches[job.name]

    # ---- Views

    def _view(self, job: OpenJob, ask: Ask) -> JobView:
        """Return the job's view, having stored the best point and the findings that the client will see."""
        is_open = job.name in self.jobs.open
        if is_open and ask.findings and job.saves.has_news:
            self.jobs.save(job)
        self.jobs.save_best(job)
        view = job.view()
        if is_open:
            self._add_workers(job, view)
        trouble = self.coordinator.troubles.get(job.name)
        view.note = self.jobs.trouble or (trouble.note if trouble else "") or view.note
        if trouble and trouble.faults and view.state == "queued":
            view.state = "running"  # It is only between two tries, and clients pass on a running job's note.
        if ask.findings:
            view.findings = job.findings()
        if ask.what == "journal":
            view.journal = _unbroken(self.jobs.journal(job, ask.since), ask.since)
        elif ask.what == "snapshot" or job.progress.outcome:
            since = job.progress.journal_end if ask.what == "remove" else ask.since
            view.description = job.spec.description
            view.snapshot = self.jobs.snapshot(job, ask.what == "snapshot", since)
        return view

    def _add_workers(self, job: OpenJob, view: JobView) -> None:
        evaluators = self.coordinator.leases.evaluators()
        if not evaluators:
            view.note = "no worker is connected"
        elif job.spec.sharing is not None:
            view.idle_workers = max(0, len(evaluators) - (job.spec.sharing.concurrency or len(evaluators)))
        elif job.started and not job.has_tasks:
            unused = sum(not worker.slots and not worker.loans for worker in evaluators)
            view.idle_workers = max(0, min(unused, len(evaluators) - len(job.slots)))


def _unbroken(entries: list[Entry], since: int) -> list[Entry]:
    """Return the entries up to the first gap. What is missing has gone into newer states, which a copy needs first."""
    return [entry for position, entry in enumerate(entries, since + 1) if entry.position == position]
