"""Which worker has which jobs, islands and tasks.

A lease is a token that is never issued twice, not even after a restart. Whatever arrives under a
token that is no longer live is ignored, so a worker that comes back late cannot count twice. Only a
task's result counts whoever brings it, since its points have numbers of their own.

Where jobs are loaded and islands run.

Loading a job can take seconds. So once a job has started, an island goes only to a worker that is ready for it,
if there is any, and a worker that should have one is first asked to load the job.
"""

import bisect
import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks.queue import Loan

if TYPE_CHECKING:
    from islands_broker.logic.workers.outbox import Outbox


@dataclass(slots=True, eq=False)
class Enrolment:
    """A job on a worker: being loaded, or ready."""

    job: OpenJob
    worker: "KnownWorker"
    token: int
    sent_at: float
    is_ready: bool = False


@dataclass(slots=True, eq=False)
class KnownWorker:
    name: str
    seen: float  # by its own word or its supervisor's
    duty: Literal["evaluator", "proposer", "both"] = "evaluator"
    spoke: float = 0.0  # itself
    is_away: bool = False  # known only from the store, by a long evaluation that began before a restart
    is_stuck: bool = False  # in user code, by its supervisor's last word
    sequence: int = 0
    jobs: dict[str, Enrolment] = field(default_factory=dict)
    slots: dict[int, Slot] = field(default_factory=dict)
    loans: dict[int, Loan] = field(default_factory=dict)
    declined: dict[str, str] = field(default_factory=dict)  # job: why this worker cannot run it

    @property
    def evaluates(self) -> bool:
        return self.duty != "proposer" and not self.is_away

    @property
    def proposes(self) -> bool:
        return self.duty != "evaluator"

    def is_ready_for(self, job: str) -> bool:
        enrolment = self.jobs.get(job)
        return enrolment is not None and enrolment.is_ready


class Leases:
    def __init__(self, boot: int) -> None:
        self.workers: dict[str, KnownWorker] = {}
        self.enrolments: dict[int, Enrolment] = {}
        self.by_job: defaultdict[str, dict[str, Enrolment]] = defaultdict(dict)
        self._last_token = boot << 32

    def new_token(self) -> int:
        self._last_token += 1
        return self._last_token

    def holds(self, name: str, token: int) -> bool:
        worker = self.workers.get(name)
        if worker is None:
            return False
        return token in worker.slots or token in worker.loans or self.enrolment(worker, token) is not None

    def enrolment(self, worker: KnownWorker, token: int) -> Enrolment | None:
        enrolment = self.enrolments.get(token)
        return enrolment if enrolment is not None and enrolment.worker is worker else None

    def evaluators(self, job: OpenJob | None = None) -> list[KnownWorker]:
        return [x for x in self.workers.values() if x.evaluates and (job is None or job.name not in x.declined)]

    def owners(self, job: OpenJob) -> list[KnownWorker]:
        """Who could be leased the job's islands."""
        if not job.is_shared:
            return self.evaluators(job)
        return [worker for worker in self.workers.values() if worker.proposes and job.name not in worker.declined]

    # ---- Jobs

    def enrol(self, job: OpenJob, worker: KnownWorker, now: float) -> Enrolment:
        job.keep_time(now)
        enrolment = Enrolment(job, worker, self.new_token(), now)
        self.enrolments[enrolment.token] = worker.jobs[job.name] = self.by_job[job.name][worker.name] = enrolment
        job.evaluators += worker.evaluates
        return enrolment

    def mark_ready(self, enrolment: Enrolment, now: float) -> None:
        enrolment.job.keep_time(now)
        enrolment.job.ready_evaluators += enrolment.worker.evaluates and not enrolment.is_ready
        enrolment.is_ready = True

    def dismiss(self, enrolment: Enrolment, now: float) -> None:
        job, worker = enrolment.job, enrolment.worker
        job.keep_time(now)
        del self.enrolments[enrolment.token], worker.jobs[job.name], self.by_job[job.name][worker.name]
        job.evaluators -= worker.evaluates
        job.ready_evaluators -= worker.evaluates and enrolment.is_ready

    # ---- Islands

    def grant(self, job: OpenJob, slot: Slot, worker: KnownWorker, now: float) -> None:
        token = self.new_token()
        worker.slots[token] = slot
        job.lease(slot, worker.name, token, now)

    def revoke(self, slot: Slot, now: float) -> None:
        worker = self.workers[slot.worker]
        del worker.slots[slot.token]
        worker.jobs[slot.job].job.release(slot, now)


class Placement:
    def __init__(self, leases: Leases, outbox: "Outbox") -> None:
        self._leases, self._outbox = leases, outbox

    def place(self, jobs: list[OpenJob], now: float) -> None:
        for job in jobs:
            if job.has_tasks:
                for worker in self._leases.evaluators(job):
                    self._enrol(job, worker, now)
            if job.has_islands:
                self._lease_free_islands(job, now)
        # One round of moves at a time: the next is planned from where these land.
        unshared = [job for job in jobs if job.has_islands and not job.is_shared]
        if at_rest := [job for job in unshared if all(slot.worker and not slot.wants_hold for slot in job.slots)]:
            workers = self._leases.workers.values()
            load = Counter(x.name for x in workers for slot in x.slots.values() if not slot.wants_hold)
            for job in at_rest:
                self._rebalance(job, load, now)

    def take_back(self, slot: Slot, now: float) -> None:
        self._outbox.drop(slot.worker, slot.token)
        self._leases.revoke(slot, now)

    def _enrol(self, job: OpenJob, worker: KnownWorker, now: float) -> Enrolment:
        if job.name not in worker.jobs:
            self._outbox.assign(self._leases.enrol(job, worker, now))
        return worker.jobs[job.name]

    def _grant(self, job: OpenJob, slot: Slot, worker: KnownWorker, now: float) -> None:
        enrolment = self._enrol(job, worker, now)
        self._leases.grant(job, slot, worker, now)
        self._outbox.assign(enrolment, slot)

    def _lease_free_islands(self, job: OpenJob, now: float) -> None:
        """Evenly over the workers, and first to the least loaded."""
        workers, owners = self._leases.workers, self._leases.owners(job)
        if job.started and (ready := [worker for worker in owners if worker.is_ready_for(job.name)]):
            owners = ready
            for slot in job.slots:
                if slot.worker and not slot.heard and not workers[slot.worker].is_ready_for(job.name):
                    self.take_back(slot, now)
        free = [slot for slot in job.slots if not slot.worker]
        if not free or not owners:
            return
        islands = Counter(slot.worker for slot in job.slots)
        queue = [(islands[x.name], len(x.slots), not x.is_ready_for(job.name), x.name) for x in owners]
        heapq.heapify(queue)
        for slot in free:
            count, load, is_loading, name = queue[0]
            heapq.heapreplace(queue, (count + 1, load + 1, is_loading, name))
            self._grant(job, slot, workers[name], now)

    def _rebalance(self, job: OpenJob, load: Counter[str], now: float) -> None:
        """Ask for islands back from workers with more than their share. They are placed again once saved."""
        workers = self._leases.workers
        islands: dict[str, list[Slot]] = {worker.name: [] for worker in self._leases.owners(job)}
        for slot in job.slots:
            islands[slot.worker].append(slot)

        def rank(name: str, count: int) -> tuple[int, int, bool, bool, str]:
            return count, load[name], not workers[name].is_ready_for(job.name), job.name not in workers[name].jobs, name

        ranks = sorted(rank(name, len(slots)) for name, slots in islands.items())
        while True:
            (most, busiest, *_, giver), (least, idlest, *_, taker) = ranks[-1], ranks[0]
            if not islands[giver] or most == least or (most - least == 1 and busiest - idlest < 2):
                return
            self._move(job, islands[giver].pop(), workers[taker], now)
            del ranks[-1], ranks[0]
            for name, count, change in (giver, most, -1), (taker, least, 1):
                load[name] += change
                bisect.insort(ranks, rank(name, count + change))

    def _move(self, job: OpenJob, slot: Slot, taker: KnownWorker, now: float) -> None:
        if not job.started and not self._leases.workers[slot.worker].is_ready_for(job.name):
            self.take_back(slot, now)  # Its worker is still loading too, so nothing is lost.
            self._grant(job, slot, taker, now)
        elif self._enrol(job, taker, now).is_ready:
            job.hold(slot)
