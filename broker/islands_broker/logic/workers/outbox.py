"""What the broker is about to tell its workers, gathered so that each gets few messages."""

from collections import defaultdict

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.workers.leases import Enrolment
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Assignment, Lease, Message, Orders

Outgoing = list[tuple[str, Message]]


class Outbox:
    def __init__(self) -> None:
        self.orders: defaultdict[str, Orders] = defaultdict(Orders)
        self.others: Outgoing = []
        self._assignments: dict[Enrolment, dict[int, Slot]] = {}

    def assign(self, enrolment: Enrolment, slot: Slot | None = None) -> None:
        slots = self._assignments.setdefault(enrolment, {})
        if slot is not None:
            slots[slot.token] = slot

    def drop(self, worker: str, token: int) -> None:
        self.orders[worker].drop.append(token)

    def signal(self, slot: Slot) -> None:
        if slot.wants_hold and not slot.held:
            self.orders[slot.worker].hold.append(slot.token)
        elif slot.wants_save:
            self.orders[slot.worker].save.append(slot.token)
        if slot.window:
            self.orders[slot.worker].windows.append((slot.token, slot.window))

    def take(self) -> Outgoing:
        messages: Outgoing = []
        if self._assignments:
            for enrolment, slots in self._assignments.items():
                if enrolment.worker.jobs.get(enrolment.job.name) is enrolment:
                    live = [slot for token, slot in slots.items() if slot.token == token]
                    messages.append((enrolment.worker.name, _assignment(enrolment, live)))
            self._assignments.clear()
        messages += self.orders.items()
        self.orders.clear()
        if self.others:
            messages += self.others
            self.others.clear()
        return messages


def payload_for(enrolment: Enrolment) -> bytes:
    spec = enrolment.job.spec
    return spec.outline if enrolment.worker.duty == "proposer" and spec.outline else spec.payload


def _assignment(enrolment: Enrolment, slots: list[Slot]) -> Assignment:
    job, payload = enrolment.job, payload_for(enrolment)
    return Assignment(
        job=job.name,
        payload=payload if len(payload) <= limits.PIECE_BYTES else b"",
        leases=[_lease(job, slot) for slot in slots],
        lease=enrolment.token,
        size=len(payload),
        settings=job.spec.settings,
        shared=job.is_shared,
        probing=bool(job.spec.plans),
    )


def _lease(job: OpenJob, slot: Slot) -> Lease:
    record = slot.record
    return Lease(
        token=slot.token,
        island=slot.index,
        step=record.saved_step,
        state=slot.state,
        orders=list(record.log),
        findings=record.findings,
        memo=record.saved_memo,
        told=record.saved_told,
        results=job.journal.after(slot.index, record.saved_told),
        first=slot.first_number,
        crashed=slot.has_crashed,
        isolate=slot.has_crashed and job.spec.skip_crashes and not job.is_shared,
    )
