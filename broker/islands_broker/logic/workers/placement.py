"""Where jobs are loaded and islands run.

Loading a job can take seconds. So once a job has started, an island goes only to a worker that is ready for it,
if there is any, and a worker that should have one is first asked to load the job.
"""

import bisect
import heapq
from collections import Counter

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.workers.leases import Enrolment, KnownWorker, Leases
from islands_broker.logic.workers.outbox import Outbox


class Placement:
    def __init__(self, leases: Leases, outbox: Outbox) -> None:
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
        """Spread the job's free islands evenly over the workers, and first to the least loaded."""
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
