"""The jobs that a broker knows: open ones in memory, and all of them in the store."""

import logging
from collections.abc import Callable

from islands_broker.logic.jobs.asynchronous import AsynchronousJob
from islands_broker.logic.jobs.autotuned import AutotunedJob
from islands_broker.logic.jobs.base import OpenJob, reopen
from islands_broker.logic.jobs.map_job import MapJob
from islands_broker.logic.jobs.plans import chosen
from islands_broker.logic.jobs.synchronous import SynchronousJob
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Best, Entry, JobSpec, JobView, Snapshot
from islands_broker.protocol.text import printable
from islands_broker.store.database import Store, StoreError

log = logging.getLogger("islands.broker")

LISTED_ENDINGS = 100
LISTED_MATCHES = 5
RETRY_SECONDS = 2.0
SMALL_STATES_BYTES = 2**20
COMPLAIN_SECONDS = 60.0


class RefusalError(Exception):
    pass


def revive(name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> OpenJob:
    kind: type[OpenJob] = SynchronousJob if spec.mode == "sync" else AsynchronousJob
    if spec.fed:
        kind = MapJob
    elif spec.plans and (snapshot is None or snapshot.progress.plan is None):
        kind = AutotunedJob
    job = kind(name, spec, snapshot, now)
    if snapshot is not None and snapshot.progress.outcome is None:
        job.resume()
        if snapshot.progress.cancelled:
            job.cancel(now)
    return job


class Jobs:
    def __init__(self, store: Store | None, now: float) -> None:
        """With no store, all stays in memory, as it does while a store fails."""
        self._store = store
        self.open: dict[str, OpenJob] = {}
        # While the store fails, jobs go on in memory, and every view says so.
        self.trouble = ""
        self._now = self._retry_at = now
        self._complained_at = now - COMPLAIN_SECONDS
        self._unstored_endings: dict[str, OpenJob] = {}
        self._stored_bests: dict[str, Best | None] = {}
        for name in store.open_jobs() if store else ():
            if store and (stored := store.load(name)):
                self.open[name] = job = revive(name, *stored, now)
                log.info("job %s goes on from %s evaluations", printable(name), f"{job.nfev:,}")

    def add(self, name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> OpenJob:
        if len(self.open) >= limits.OPEN_JOBS:
            raise RefusalError(f"the broker is at its limit of {limits.OPEN_JOBS} queued and running jobs")
        if len(spec.payload) > limits.PROBLEM_BYTES:
            raise RefusalError(f"the problem is over the limit of {limits.PROBLEM_BYTES:,} bytes")
        if _size(spec) + sum(_size(job.spec) for job in self.open.values()) > limits.OPEN_JOB_BYTES:
            raise RefusalError(f"queued problems would pass the limit of {limits.OPEN_JOB_BYTES:,} bytes")
        _check_spec(spec)
        if snapshot is not None:
            _check_snapshot(snapshot, spec)
            reopen(snapshot.progress)
            for entry in snapshot.journal:
                entry.lease = 0  # It may be another broker's, and we may yet issue the same.
        job = revive(name, spec, snapshot, now)
        job.journal.unstored = list(snapshot.journal) if snapshot else []
        if self._store is not None:
            self._store.add(name, spec, job.snapshot(with_states=True))
            job.journal.unstored = []
        self.open[name] = job
        return job

    def find(self, name: str, now: float, with_states: bool = False) -> OpenJob | None:
        if job := self.open.get(name) or self._unstored_endings.get(name):
            return job
        stored = self._store.load(name, with_states, with_journal=False) if self._store else None
        return revive(name, *stored, now) if stored else None

    def full_name(self, start: str) -> str:
        """Return the name of the one job that begins with `start`, or `start` itself if there is none."""
        if start in self.open or self._store is None:
            return start
        names = self._store.names(start, LISTED_MATCHES + 1)
        if len(names) > 1 and start not in names:
            shown = ", ".join(names[:LISTED_MATCHES]) + ", ..." * (len(names) > LISTED_MATCHES)
            raise RefusalError(f"several jobs begin with {start!r}: {printable(shown)}")
        return names[0] if names else start

    def snapshot(self, job: OpenJob, with_states: bool, since: int) -> Snapshot:
        """Return the job's snapshot. An open job's is from the store, written when its logs of orders were shortest."""
        store = self._store if job.name in self.open and not self.trouble else None
        snapshot = store.snapshot(job.name) if store else job.snapshot(with_states)
        snapshot.journal = self.journal(job, since)
        return snapshot

    def journal(self, job: OpenJob, since: int) -> list[Entry]:
        if since >= job.progress.journal_end:
            return []
        stored = self._store.journal(job.name, since) if self._store else []
        return stored + job.journal.unstored_since(since)

    def keep_up(self, job: OpenJob, now: float) -> None:
        """Store what is due. Call this before any message about the job goes out, as it may acknowledge a result."""
        if job.saves.should_store(now) and (job.ending is None or job.saves.is_urgent):
            self._now = now
            self.save(job)
        elif job.journal.unstored and self._try(lambda store: store.append(job.name, job.journal.unstored)):
            job.journal.unstored = []

    def save(self, job: OpenJob) -> None:
        # While the store fails, a client can still have the snapshot from memory.
        states = {k: job.slots[k].state for k in job.saves.take_unstored(self._now)}
        # A checkpoint fetches all states for each version, which news alone is worth only if they are small.
        if states or job.progress.cancelled or sum(len(slot.state) for slot in job.slots) < SMALL_STATES_BYTES:
            job.saved_versions += 1
        if self._try(lambda store: store.save(job.name, job.snapshot(with_states=False), states)):
            self._stored_bests[job.name], job.journal.unstored = job.best, []
        else:
            job.journal.thin_unstored()

    def save_best(self, job: OpenJob) -> None:
        best = job.best
        is_new = job.name in self.open and best is not self._stored_bests.get(job.name)
        if best is not None and is_new and self._try(lambda store: store.save_best(job.name, best)):
            self._stored_bests[job.name] = best

    def finish(self, job: OpenJob) -> None:
        self._unstored_endings[job.name] = self.open.pop(job.name)
        self._stored_bests.pop(job.name, None)
        self._store_ending(job)

    def tick(self, now: float) -> None:
        self._now = now
        if self.trouble and now >= self._retry_at:
            self.save_all()

    def save_all(self) -> None:
        self.trouble = ""
        for job in list(self._unstored_endings.values()):
            self._store_ending(job)
        for job in self.open.values():
            if job.best or job.started or job.ending or job.saved_versions or job.journal.unstored:
                job.saves.unstored = set(range(len(job.slots)))
                self.save(job)

    def _store_ending(self, job: OpenJob) -> None:
        if self._try(
            lambda store: store.finish(job.spec, job.view(with_islands=False), job.snapshot(job.spec.keep_states))
        ):
            job.journal.unstored = []
            del self._unstored_endings[job.name]

    def remove(self, name: str) -> None:
        if name in self.open:
            raise RefusalError(f"job {name} has not ended; cancel it first")
        if self._store is not None:
            self._store.remove(name)
        self._unstored_endings.pop(name, None)

    def listing(self) -> list[JobView]:
        in_memory = [*self._unstored_endings.values(), *self.open.values()]
        for job in in_memory:
            self.save_best(job)
        endings = self._store.endings(LISTED_ENDINGS) if self._store else []
        return [*endings, *(job.view(with_islands=False) for job in in_memory)]

    def _try(self, write: Callable[[Store], None]) -> bool:
        """Write to the store and return whether that worked. After a failure nothing is written until `tick`."""
        if self.trouble or self._store is None:
            return False
        try:
            write(self._store)
        except StoreError as error:
            self.trouble, self._retry_at = f"progress is not being saved: {error}", self._now + RETRY_SECONDS
            if self._now - self._complained_at >= COMPLAIN_SECONDS:
                self._complained_at = self._now
                log.error("%s", self.trouble)
        return not self.trouble


def _check_spec(spec: JobSpec) -> None:
    if any(0 in (stop.max_evals, stop.max_time) for stop in (spec.stop, *(plan.stop for plan in spec.plans))):
        raise RefusalError("the job's budget is zero")
    probe = spec.probe
    has_probe = probe is not None and (probe.island, probe.first, len(probe.data) % probe.count) == (0, 0, 0)
    if spec.plans and (spec.mode == "sync" or spec.fed or not has_probe):
        raise RefusalError("only an asynchronous job with a probe, of island 0 from number 0, can have plans")


def _check_snapshot(snapshot: Snapshot, spec: JobSpec) -> None:
    progress = snapshot.progress
    if spec.plans and (progress.plan or 0) > len(spec.plans):
        raise RefusalError("the snapshot is of a plan that the job does not have")
    n = chosen(spec, progress).topology.n
    positions = [entry.position for entry in snapshot.journal]
    if positions != sorted(set(positions) - {0}) or any(entry.island >= n for entry in snapshot.journal):
        raise RefusalError("the snapshot's journal is out of order, or of other islands")
    if not len(snapshot.states) == len(progress.islands) == n:
        raise RefusalError(f"the snapshot is not of {n} islands")
    if any(parcel.source != k for k, record in enumerate(progress.islands) for parcel in record.parcels):
        raise RefusalError("the snapshot has migrants from the wrong island")
    # These only grow, and one that outgrew its type would make the store unreadable.
    counters = [progress.startup, progress.searching, progress.redone, *(edge[2] for edge in progress.traffic)]
    counters += [progress.journal_end, progress.journal_bytes, progress.unrecorded, progress.closing_limit, *positions]
    counters += [progress.crashes]
    counters += [max(x.saved_told, x.next_number) for x in progress.islands]
    if max(counters) > 2**53:
        raise RefusalError("the snapshot's counters are out of range")


def _size(spec: JobSpec) -> int:
    return len(spec.payload) + len(spec.description) + len(spec.outline)
