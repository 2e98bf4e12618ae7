"""The broker's dealings with workers: joining, their messages, their deaths."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.registry import Jobs
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks.dispatch import Dispatcher
from islands_broker.logic.workers import failure_policy
from islands_broker.logic.workers.leases import Enrolment, KnownWorker, Leases
from islands_broker.logic.workers.outbox import Outbox, Outgoing, payload_for
from islands_broker.logic.workers.placement import Placement
from islands_broker.protocol import limits
from islands_broker.protocol.messages import (
    Abandon,
    Evaluated,
    Exited,
    Failed,
    Fetch,
    FromWorker,
    Heartbeat,
    Hello,
    Piece,
    Proposed,
    Recovered,
    Recruit,
    Rejoin,
    Report,
    Vouch,
)
from islands_broker.protocol.text import printable

log = logging.getLogger("islands.broker")

LEAST_RUNNING_JOBS = 16
RECRUIT_SECONDS = 3.0


class Coordinator:
    def __init__(
        self, jobs: Jobs, boot: int, lease_seconds: float, changed: Callable[[OpenJob], None], now: float
    ) -> None:
        """`changed` is called with a job that has news for its clients."""
        self.leases, self._outbox = Leases(boot), Outbox()
        self.troubles: defaultdict[str, failure_policy.Troubles] = defaultdict(failure_policy.Troubles)
        self.heartbeat_seconds = lease_seconds / 10
        self._jobs, self._lease_seconds, self._changed = jobs, lease_seconds, changed
        self._placement = Placement(self.leases, self._outbox)
        self._dispatcher = Dispatcher(jobs.open, self.leases, self._outbox)
        self._last_tick: float | None = None
        self._needs_placing = self._needs_proposer = False
        self._recruited_at = self._supervisor_recruited_at = -math.inf
        self._recruits = itertools.count()
        for job in jobs.open.values():
            if job.has_tasks:
                self._dispatcher.restore(job, job.progress.running, now + 2 * self.heartbeat_seconds, now)

    def outgoing(self, now: float) -> Outgoing:
        while self._needs_placing:
            self._needs_placing = False
            self._place(now)
        self._dispatcher.lend(now)
        return self._outbox.take()

    def jobs_changed(self) -> None:
        self._needs_placing = True

    # ---- Workers come and go

    def join(self, hello: Hello, now: float) -> None:
        worker = self.leases.workers.get(hello.name)
        if worker is None or worker.is_away:
            log.info("%s %s joined", "proposer" if hello.duty == "proposer" else "worker", printable(hello.name))
            worker = self.leases.workers.setdefault(hello.name, KnownWorker(hello.name, now))
            worker.duty, worker.is_away, worker.is_stuck, worker.seen = hello.duty, False, False, now
            self._dispatcher.review(worker)
            self._needs_placing = True

    def vouch(self, supervisor: str, message: Vouch, now: float) -> None:
        if worker := self.leases.workers.get(message.worker):
            worker.seen = now
        if worker is not None and self.leases.holds(worker.name, message.lease):
            self._dispatcher.vouched(worker, message.lease, now)
        else:
            self._outbox.others.append((supervisor, Abandon(message.worker, message.lease)))
        if self._needs_proposer and now - self._supervisor_recruited_at >= RECRUIT_SECONDS:
            self._supervisor_recruited_at = now
            self._outbox.others.append((supervisor, Recruit()))

    def exited(self, message: Exited, now: float) -> None:
        worker = self.leases.workers.get(message.worker)
        if worker is None:
            return
        token = 0 if message.cause == "shutdown" else message.lease
        slot, loan, enrolment = worker.slots.get(token), worker.loans.get(token), self.leases.enrolment(worker, token)
        if loan is not None:
            self._dispatcher.put_back(loan, singly=True)
        self._remove(worker, message.how, now)
        outcome = None
        if loan is not None:
            job = self._jobs.open[loan.job]
            failure_policy.evaluator_died(job, loan, message, now)
        elif slot is not None:
            job = self._jobs.open[slot.job]
            outcome = self.troubles[job.name].island_died(job, slot, message, now)
        elif enrolment is not None:
            job = enrolment.job
            outcome = self.troubles[job.name].loader_died(job, enrolment.sent_at, message, now)
        else:
            return
        job.progress.crashes += 1
        if outcome is not None:
            job.end(outcome, now)
        self.act(job, now)

    def _remove(self, worker: KnownWorker, why: str, now: float) -> None:
        log.info("worker %s %s", printable(worker.name), printable(why))
        for loan in list(worker.loans.values()):
            self._dispatcher.put_back(loan)
        for slot in list(worker.slots.values()):
            self.leases.revoke(slot, now)
        for enrolment in list(worker.jobs.values()):
            self.leases.dismiss(enrolment, now)
        del self.leases.workers[worker.name]
        self._dispatcher.review(worker)
        self._needs_placing = True

    # ---- Their messages

    def handle(self, name: str, message: FromWorker, now: float) -> None:
        worker = self.leases.workers.get(name)
        if worker is not None:
            worker.seen = worker.spoke = now
            if worker.is_stuck:
                worker.is_stuck = False
                self._dispatcher.review(worker)
        if isinstance(message, Evaluated):
            if worker is not None and message.lease in worker.loans and message.job in self.troubles:
                self.troubles[message.job].recovered(name)
            if job := self._dispatcher.evaluated(name, message, now):
                self.act(job, now)
        elif isinstance(message, Recovered):
            self._recovered(message, now)
        elif worker is None or worker.is_away:
            self._outbox.others.append((name, Rejoin()))
        elif isinstance(message, Report):
            self._report(worker, message, now)
        elif isinstance(message, Proposed):
            self._proposed(worker, message, now)
        elif isinstance(message, Heartbeat):
            self._heartbeat(worker, message, now)
        elif isinstance(message, Fetch):
            self._fetch(worker, message)
        else:
            self._failed(worker, message, now)

    def _report(self, worker: KnownWorker, message: Report, now: float) -> None:
        if message.sequence <= worker.sequence:
            return
        worker.sequence = message.sequence
        job = None
        for report in message.islands:
            slot = worker.slots.get(report.lease)
            if slot is None or (job is not None and slot.job != job.name):
                self._outbox.drop(worker.name, report.lease)
                continue
            enrolment = worker.jobs[slot.job]
            job = enrolment.job
            if not enrolment.is_ready:
                self._ready(enrolment, now)
            if report.parcels:
                report.parcels = [parcel for parcel in report.parcels if parcel.source == slot.index]
            if job.name in self.troubles and not job.is_shared and job.has_advanced(slot, report):
                self.troubles[job.name].recovered(worker.name)
            job.report(slot, report, message.interim)
            if report.record:
                self._outbox.orders[worker.name].recorded.append((slot.token, slot.recorded))
            if slot.held and job.ending is None:
                self._take_back(slot, now)
        if job is not None:
            job.decide(now)
            self.act(job, now)

    def _proposed(self, worker: KnownWorker, message: Proposed, now: float) -> None:
        slot = worker.slots.get(message.lease)
        if slot is not None and (job := self._jobs.open[slot.job]).is_shared:
            job.take_proposals(slot, message, now)
            self.act(job, now)

    def _fetch(self, worker: KnownWorker, message: Fetch) -> None:
        if enrolment := self.leases.enrolment(worker, message.lease):
            data = payload_for(enrolment)[message.offset : message.offset + limits.PIECE_BYTES]
            self._outbox.others.append((worker.name, Piece(message.lease, message.offset, data)))

    def _ready(self, enrolment: Enrolment, now: float) -> None:
        job = enrolment.job
        self.leases.mark_ready(enrolment, now)
        has_islands = any(slot.job == job.name for slot in enrolment.worker.slots.values())
        self._needs_placing |= job.has_islands and not job.is_shared and not has_islands

    def _heartbeat(self, worker: KnownWorker, message: Heartbeat, now: float) -> None:
        """Make the worker's leases match ours, whatever was lost on the way."""
        listed, patience = set(message.leases), 2 * self.heartbeat_seconds
        self._outbox.orders[worker.name].drop += [x for x in listed if not self.leases.holds(worker.name, x)]
        for loan in [x for x in worker.loans.values() if x.token not in listed and now - x.since > patience]:
            self._dispatcher.recall(loan)
        for enrolment in worker.jobs.values():
            if enrolment.token not in listed and now - enrolment.sent_at > patience:
                enrolment.sent_at = now
                self._outbox.assign(enrolment)
        # A large assignment may still be on its way, and a second copy would only hold it up.
        missing = [slot for token, slot in worker.slots.items() if token not in listed]
        patience += sum(len(slot.state) for slot in missing) / limits.SLOW_BYTES_PER_SECOND
        for slot in missing:
            if now - slot.leased_at > patience:
                slot.leased_at = now
                self._outbox.assign(worker.jobs[slot.job], slot)
        for token in listed & worker.slots.keys():
            self._outbox.signal(worker.slots[token])
            self._repeat_results(worker.slots[token])
        for token in message.ready:
            if (loaded := self.leases.enrolment(worker, token)) and not loaded.is_ready:
                self._ready(loaded, now)
                if loaded.job.has_tasks:
                    loaded.job.decide(now)
                    self.act(loaded.job, now)

    def _repeat_results(self, slot: Slot) -> None:
        job = self._jobs.open[slot.job]
        if slot.told < slot.due_serial and job.is_shared:
            results = job.journal.after(slot.index, slot.told)
            self._outbox.orders[slot.worker].results += [(slot.token, entry) for entry in results]
        slot.due_serial = slot.record.serial

    def _failed(self, worker: KnownWorker, message: Failed, now: float) -> None:
        leased = worker.slots.get(message.lease) or worker.loans.get(message.lease)
        enrolment = worker.jobs.get(leased.job) if leased else self.leases.enrolment(worker, message.lease)
        if enrolment is None:
            return
        job = enrolment.job
        if message.declined:
            self._declined(enrolment, message, now)
        else:
            job.end(message.outcome, now)
            for loan in [loan for loan in worker.loans.values() if loan.job == job.name]:
                self._dispatcher.recall(loan)
            # Its state stops short of the failure, and the worker has nothing to add.
            for slot in worker.slots.values():
                slot.held |= slot.job == job.name
        self.act(job, now)

    def _declined(self, enrolment: Enrolment, message: Failed, now: float) -> None:
        worker, name = enrolment.worker, enrolment.job.name
        trouble = self.troubles[name]
        reason = worker.declined[name] = printable(
            f"worker {worker.name} cannot run the job: {message.outcome.message}"
        )
        if worker.name not in trouble.faults:
            log.warning("job %s: %s", printable(name), reason)
        if message.passing:
            trouble.faults.setdefault(worker.name, failure_policy.Fault(reason)).wait(now)
        else:
            trouble.faults.pop(worker.name, None)
            trouble.declined, trouble.traceback = reason, printable(message.outcome.traceback)
        self._unload(enrolment, now)

    def _recovered(self, message: Recovered, now: float) -> None:
        """Keep work done while we were out of reach if nobody has begun it again, and else count it as redone."""
        job, report = self._jobs.open.get(message.job), message.report
        if job is None or job.has_tasks or not job.has_islands or message.island >= len(job.slots):
            return
        slot = job.slots[message.island]
        if report.lease == slot.token or not job.is_first_word_of(report.lease):
            return
        job.note_best(report.best)
        is_ahead = report.state is not None and report.standing.nfev > slot.record.saved_standing.nfev
        if is_ahead and not slot.heard and job.ending is None and job.can_adopt(slot, report):
            if slot.worker:
                self._take_back(slot, now)
            job.recover(slot, report)
        else:
            job.progress.redone += max(0, report.standing.nfev - slot.lost_nfev(report.lease))
        self.act(job, now)

    # ---- Time

    def tick(self, now: float) -> None:
        pause = 0.0 if self._last_tick is None else now - self._last_tick
        self._last_tick = now
        for worker in list(self.leases.workers.values()):
            if pause > self.heartbeat_seconds:
                worker.seen = min(now, worker.seen + pause)  # We were the silent one.
            if now - worker.seen > self._lease_seconds:
                self._remove(worker, f"was silent for {self._lease_seconds:g} s", now)
        for job in list(self._jobs.open.values()):
            if job.name in self.troubles:
                self._give_up_if_unwanted(job, now)
                self._try_again(job, now)
            self._dispatcher.tick(job, now)
            if job.evaluators or job.leased or job.ending is not None or job.started:
                job.tick(now)
                self.act(job, now)
        self._recruit(now)

    def _give_up_if_unwanted(self, job: OpenJob, now: float) -> None:
        trouble, leases = self.troubles[job.name], self.leases
        able = [worker.name for worker in leases.evaluators(job)] if trouble.note and leases.evaluators() else None
        if job.is_shared and any(x.proposes for x in leases.workers.values()) and not leases.owners(job):
            able = []
        if outcome := trouble.outcome_if_unwanted(job, able, now):
            job.end(outcome, now)

    def _try_again(self, job: OpenJob, now: float) -> None:
        faults = self.troubles[job.name].faults
        for name, fault in list(faults.items()):
            if name not in self.leases.workers:
                del faults[name]
            elif now >= fault.retry_at:
                fault.retry_at, self._needs_placing = math.inf, True
                self.leases.workers[name].declined.pop(job.name, None)

    def _recruit(self, now: float) -> None:
        wanted = any(job.evaluators and job.wants_proposer(now) for job in self._jobs.open.values())
        self._needs_proposer = wanted and not any(worker.proposes for worker in self.leases.workers.values())
        if self._needs_proposer and now - self._recruited_at >= RECRUIT_SECONDS:
            evaluators = self.leases.evaluators()
            if listening := [worker for worker in evaluators if not worker.loans] or evaluators:
                self._recruited_at = now
                self._outbox.others.append((listening[next(self._recruits) % len(listening)].name, Recruit()))

    # ---- Carrying out what jobs decide

    def act(self, job: OpenJob, now: float) -> None:
        orders = self._outbox.orders
        for slot, order in job.orders:
            if slot.worker:
                orders[slot.worker].orders.append((slot.token, order))
        for slot, entry in job.results:
            if slot.worker:
                orders[slot.worker].results.append((slot.token, entry))
        for slot in job.signals:
            if slot.worker:
                self._outbox.signal(slot)
        job.orders.clear()
        job.results.clear()
        job.signals.clear()
        self._needs_placing |= job.needs_placing
        job.needs_placing = False
        if job.is_over(now):
            self._finish(job, now)
        else:
            self._jobs.keep_up(job, now)
            self._dispatcher.offer(job)
        self._changed(job)

    def _finish(self, job: OpenJob, now: float) -> None:
        job.finish()
        self._dispatcher.forget(job)
        for enrolment in list(self.leases.by_job[job.name].values()):
            self._unload(enrolment, now)
        del self.leases.by_job[job.name]
        if self.troubles.pop(job.name, None):
            for worker in self.leases.workers.values():
                worker.declined.pop(job.name, None)
        self._jobs.finish(job)
        self._needs_placing = True
        log.info("job %s ended: %s", printable(job.name), job.ending and job.ending.reason)

    def _unload(self, enrolment: Enrolment, now: float) -> None:
        worker, name = enrolment.worker, enrolment.job.name
        for loan in [loan for loan in worker.loans.values() if loan.job == name]:
            self._dispatcher.recall(loan)
        for slot in [slot for slot in worker.slots.values() if slot.job == name]:
            self._take_back(slot, now)
        self._outbox.drop(worker.name, enrolment.token)
        self.leases.dismiss(enrolment, now)

    def _take_back(self, slot: Slot, now: float) -> None:
        self._placement.take_back(slot, now)
        self._needs_placing = True

    def _place(self, now: float) -> None:
        """The oldest jobs run, all at once and each spread over the workers; the rest queue."""
        room = max(LEAST_RUNNING_JOBS, 2 * len(self.leases.workers))
        running = [job for job in itertools.islice(self._jobs.open.values(), room) if job.ending is None]
        self._placement.place(running, now)
        for job in running:
            self.act(job, now)
        self._recruit(now)
