"""Synchronous mode: the barrier.

Every decision is made when all islands have halted, from what they reported there, so the result
does not depend on timing. Each island's orders since its last save are kept; a new owner replays
them and arrives at the same bits.
"""

import math

from islands_broker.logic.jobs import stop_rules
from islands_broker.logic.jobs.base import UNLIMITED, OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks import journal
from islands_broker.protocol.messages import IslandReport, JobSpec, Order, Outcome, Snapshot, StopReason


class SynchronousJob(OpenJob):
    def __init__(self, name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> None:
        super().__init__(name, spec, snapshot, now)
        self._running = sum(slot.record.halt == "running" for slot in self.slots)

    def resume(self) -> None:
        super().resume()
        # The snapshot may come from a run with a larger budget.
        budget = self.budget
        running = [slot.record for slot in self.slots if slot.record.halt == "running" and slot.record.log]
        promised = self.nfev + sum(record.log[-1].limit - record.standing.nfev for record in running)
        if budget is not None and promised > budget:
            for record in running:
                record.log[-1].limit = record.standing.nfev

    def rewind(self, slot: Slot) -> None:
        self._note_replay(slot, slot.record.saved_standing.nfev)

    @staticmethod
    def _note_replay(slot: Slot, nfev: int) -> None:
        slot.record.behind = max(0, slot.record.standing.nfev - nfev)

    def _uncounted(self, slot: Slot) -> int:
        """An island that awaits a replay has yet to be told results that its standing counts already."""
        return max(0, journal.size(slot.record.evaluated) - slot.record.standing.nfev)

    def report(self, slot: Slot, report: IslandReport, interim: bool) -> None:
        record = slot.record
        self._note_replay(slot, report.standing.nfev)
        for entry in slot.new_record(report) if report.record else ():
            self.journal.add_own(entry)
        self.note(slot, report)
        if report.step < record.step:
            # It is replaying, or an order was lost.
            if report.halt != "running":
                self.orders += [(slot, order) for order in record.log if order.step > report.step]
            return
        self.started |= record.step > 0
        if record.halt != "running":
            if report.halt != "running":
                self.note_findings(slot, report)
            return
        if report.halt == "finished" and self.progress.closing is None and record.log and record.log[-1].closing:
            report.halt = "starved"  # It was closing when the job was given new stop rules.
        if report.halt != "running":
            record.parcels = report.parcels
            self._running -= 1
        elif report.standing.nfev < record.standing.nfev:
            return
        self.update(slot, report)

    def can_adopt(self, slot: Slot, report: IslandReport) -> bool:
        """Not from beyond a barrier that we have forgotten: the other islands must make their way there first."""
        return slot.record.saved_step <= report.step <= slot.record.step

    def recover(self, slot: Slot, report: IslandReport) -> None:
        for entry in slot.new_record(report):
            self.journal.add_own(entry)
        super().recover(slot, report)
        self.rewind(slot)

    def decide(self, now: float) -> None:
        if self._running or self.ending is not None:
            return
        self.keep_time(now)
        self.started = True
        # Not `best`, which after a restart may be from further on.
        self.trace(self.slots, min(slot.record.standing.value for slot in self.slots))
        if reason := self.progress.closing or self.stop_reason():
            self._close(reason, now)
            return
        # Islands that ran out of evaluations before their epoch's end get what the others left over.
        due = [slot for slot in self.slots if slot.record.halt == "starved"]
        exchange = not due
        if exchange:
            due = [slot for slot in self.slots if slot.record.halt == "border"]
            for slot in due:
                for parcel in slot.record.parcels:
                    self.route(parcel)
        self._send_on(due, exchange)

    def _send_on(self, slots: list[Slot], exchange: bool) -> None:
        budget, n = self.budget, len(self.slots)
        share, odd = (UNLIMITED, 0) if budget is None else divmod(budget - self.nfev, len(slots))
        horizon = min(math.inf if budget is None else budget / n, self.projected(self.nfev / n))
        for rank, slot in enumerate(slots):
            limit = slot.record.standing.nfev + share + (rank < odd)
            if not slot.record.step and self.spec.guesses and self.spec.stop.target is not None:
                # A barrier straight after the starting points, in case one of them meets the target.
                limit = min(limit, stop_rules.guesses_of(self.spec, slot.index))
            order = self._order(slot, limit)
            order.horizon, order.exchange = horizon if horizon < math.inf else 0.0, exchange
            order.arrivals = self.buffer.take(slot.index)
            for parcel in order.arrivals:
                self.saves.logged_bytes += len(parcel.data)

    def _order(self, slot: Slot, limit: int) -> Order:
        record = slot.record
        self._running += record.halt != "running"
        record.step += 1
        record.halt, record.parcels = "running", []
        order = Order(record.step, limit, 0.0)
        record.log.append(order)
        self.orders.append((slot, order))
        return order

    # ---- The closing phase

    def stop_searching(self, reason: StopReason, now: float) -> None:
        """Between barriers, as at `max_time`. A lower limit in a later order cuts the present one short."""
        self.progress.closing = reason
        for slot in self.slots:
            if slot.record.halt == "running":
                self._order(slot, slot.record.standing.nfev)

    def _close(self, reason: StopReason, now: float) -> None:
        """At a barrier, once a stop rule holds."""
        progress, closing, first = self.progress, self.spec.closing, self.slots[0]
        if closing is not None and not progress.closing_limit:
            most = self.spec.stop.max_evals
            room = min(closing.evaluations, UNLIMITED if most is None else max(0, most - self.nfev))
            progress.closing, progress.closing_limit = reason, max(1, first.record.standing.nfev + room)
            self._order(first, progress.closing_limit).closing = self.findings()
        elif closing is not None and first.record.halt == "border":
            order = self._order(first, progress.closing_limit)
            order.exchange, order.closing = True, self.findings()
        elif behind := [slot for slot in self.slots if not slot.is_saved and self._wants_last_word(slot)]:
            # An island that has lost its worker must first be brought up to here again.
            self.ask_for_states(behind, now)
        else:
            self.end(Outcome(reason), now)

    def _wants_last_word(self, slot: Slot) -> bool:
        """Between epochs an island sends its whole findings only with its state, or once it has settled."""
        may_have_more = slot.record.halt == "border" and not slot.record.standing.settled
        return self.spec.keep_states or (may_have_more and self.spec.wants_findings)
