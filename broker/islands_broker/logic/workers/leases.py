"""Which worker has which jobs, islands and tasks.

A lease is a token that is never issued twice, not even after a restart. Whatever arrives under a
token that is no longer live is ignored, so a worker that comes back late cannot count twice. Only a
task's result counts whoever brings it, since its points have numbers of their own.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks.queue import Loan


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
        """Return the workers that could be leased the job's islands."""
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
