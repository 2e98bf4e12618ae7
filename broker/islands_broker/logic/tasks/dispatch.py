"""Lending tasks to free workers, and getting them back."""

import math

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.tasks.queue import Loan
from islands_broker.logic.workers.leases import KnownWorker, Leases
from islands_broker.logic.workers.outbox import Outbox
from islands_broker.protocol.messages import Evaluated, Running

# A supervisor's word travels apart from its worker's, so it is believed only of a worker that has been this quiet.
QUIET_SECONDS = 0.1
# An overdue evaluation is tried elsewhere only when its job has had nothing else to lend for this long.
STALLED_SECONDS = 2.0


class Dispatcher:
    def __init__(self, jobs: dict[str, OpenJob], leases: Leases, outbox: Outbox) -> None:
        self._jobs, self._leases, self._outbox = jobs, leases, outbox
        self._offering: dict[str, OpenJob] = {}
        # Evaluators with no task, and with one; those that have waited longest come first.
        self._by_loans: tuple[dict[str, KnownWorker], dict[str, KnownWorker]] = {}, {}
        self._lent_at: dict[str, float] = {}
        self._paused_until: dict[str, float] = {}

    def restore(self, job: OpenJob, running: list[Running], until: float, now: float) -> None:
        """Take up a job's loans after a restart, and lend nothing `until` workers have brought what they finished."""
        self._paused_until[job.name] = until
        for each in running:
            worker = self._leases.workers.setdefault(each.worker, KnownWorker(each.worker, now, is_away=True))
            loan = worker.loans[each.lease] = Loan(each.lease, worker.name, job.name, each.task, now, is_long=True)
            job.tasks.lend(loan)

    def review(self, worker: KnownWorker) -> None:
        """Note whether the worker can take a task, after its loans or its state have changed."""
        is_free = worker.evaluates and not worker.is_stuck and worker.name in self._leases.workers
        for count, workers in enumerate(self._by_loans):
            if is_free and len(worker.loans) == count:
                workers[worker.name] = worker
            else:
                workers.pop(worker.name, None)

    def offer(self, job: OpenJob) -> None:
        """Note that the job may have more to lend."""
        if job.tasks.waiting_points and job.name not in self._paused_until:
            self._offering[job.name] = job

    def forget(self, job: OpenJob) -> None:
        for loan in list(job.tasks.loans.values()):
            self.recall(loan)
        for table in self._offering, self._lent_at, self._paused_until:
            table.pop(job.name, None)

    # ---- Lending

    def lend(self, now: float) -> None:
        if not self._offering:
            return
        self._offering = {name: job for name, job in self._offering.items() if job.lendable_points() > 0}
        self._lend_to(self._by_loans[0], list(self._offering.values()), now)
        if quick := [job for job in self._offering.values() if self._is_quick(job)]:
            self._lend_to(self._by_loans[1], quick, now)

    @staticmethod
    def _is_quick(job: OpenJob) -> bool:
        return job.tasks.is_quick and not job.goes_singly()

    def _lend_to(self, workers: dict[str, KnownWorker], jobs: list[OpenJob], now: float) -> None:
        for worker in list(workers.values()):
            jobs = [job for job in jobs if job.lendable_points() > 0]
            if not jobs:
                return
            if not all(self._is_quick(self._jobs[loan.job]) for loan in worker.loans.values()):
                continue
            # Jobs share the workers evenly.
            if loaded := [job for job in jobs if worker.is_ready_for(job.name)]:
                self._lend_one(min(loaded, key=lambda job: len(job.tasks.loans)), worker, now)

    def _lend_one(self, job: OpenJob, worker: KnownWorker, now: float) -> None:
        most = 1 if job.goes_singly() else min(job.tasks.chunk(job.ready_evaluators), job.lendable_points())
        concurrency = job.spec.sharing and job.spec.sharing.concurrency
        task = job.tasks.take(min(most, math.ceil(concurrency / job.ready_evaluators)) if concurrency else most)
        if task is None:
            return
        loan = Loan(self._leases.new_token(), worker.name, job.name, task, now)
        worker.loans[loan.token] = loan
        job.tasks.lend(loan)
        job.lent(now)
        self._lent_at[job.name] = now
        self._outbox.orders[worker.name].tasks.append((worker.jobs[job.name].token, loan.token, task))
        self.review(worker)

    # ---- Getting back

    def evaluated(self, name: str, message: Evaluated, now: float) -> OpenJob | None:
        """Take a result, and return its job if that is open. The acknowledgement leaves once the result is stored."""
        self._outbox.drop(name, message.lease)
        job, worker = self._jobs.get(message.job), self._leases.workers.get(name)
        loan = worker.loans.get(message.lease) if worker else None
        if job is None or (loan is not None and loan.job != job.name):
            return None
        if loan is not None:
            self.end(loan)
        if job.is_first_word_of(message.lease):
            message.entry.crash, message.entry.lease = "", message.lease
            job.take_result(message.entry, name, now)
        if loan is not None:
            job.tasks.put_back(loan.task)
        return job

    def end(self, loan: Loan) -> None:
        worker = self._leases.workers[loan.worker]
        del worker.loans[loan.token]
        self._jobs[loan.job].tasks.end(loan)
        self.review(worker)

    def put_back(self, loan: Loan, singly: bool = False) -> None:
        job = self._jobs[loan.job]
        self.end(loan)
        job.tasks.put_back(loan.task, singly)
        self.offer(job)

    def recall(self, loan: Loan) -> None:
        self._outbox.drop(loan.worker, loan.token)
        self.put_back(loan)

    def vouched(self, worker: KnownWorker, token: int, now: float) -> None:
        """Note that the worker is in a long call, and take back the tasks that wait behind it."""
        if now - worker.spoke < QUIET_SECONDS:
            return
        worker.is_stuck = True
        self.review(worker)
        for loan in list(worker.loans.values()):
            if loan.token == token:
                self._jobs[loan.job].saves.has_news |= not loan.is_long
                loan.is_long = True
            elif token in worker.loans or any(each.is_ready_for(loan.job) for each in self._by_loans[0].values()):
                self.recall(loan)
            else:
                # Behind another job's island. If every worker has one, recalling would never let a task begin.
                loan.since = now

    def tick(self, job: OpenJob, now: float) -> None:
        tasks = job.tasks
        if now >= self._paused_until.get(job.name, now):
            self._paused_until.pop(job.name, None)
        if not tasks.loans:
            return
        # Another worker may have brought its result; a probe's last points are not waited for for ever.
        is_unwanted = not job.has_tasks and job.has_islands
        for loan in [loan for loan in tasks.loans.values() if is_unwanted or not tasks.unevaluated(loan.task)]:
            self.recall(loan)
        tasks.mark_overdue(now)
        is_stalled = not tasks.waiting_points and now - self._lent_at.get(job.name, now) > STALLED_SECONDS
        if tasks.overdue_points and is_stalled and self._by_loans[0]:
            tasks.copy_overdue()
