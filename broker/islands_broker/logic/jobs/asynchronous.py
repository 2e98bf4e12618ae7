"""Asynchronous mode: nobody waits, and the budget goes to whoever is ready to spend it.

An island evaluates only within a limit that the broker has reserved for it, which is how
`max_evals` holds over all islands with no barrier. Each report tops the limit up.
"""

import math

from islands_broker.logic.jobs import history, stop_rules
from islands_broker.logic.jobs.base import UNLIMITED, OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks import journal
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Entry, IslandReport, Order, Outcome, StopReason, Task

# The first islands to be ready wait this long for the rest, or a short run would be over before they join.
START_TOGETHER_SECONDS = 2.0
# The closing phase waits this long for the other islands' last findings.
STOP_TOGETHER_SECONDS = 2.0
# An island is granted this share of its even part of what is left, so a slow one hoards little.
GRANT_SHARE = 1 / 8
# Islands in one process take turns, so none is much slower than another.
LONE_GRANT_SHARE = 1 / 2
# Grants start small and grow with an island's work. A cheap run may last milliseconds, and a worker with a large
# first grant could finish it before the system has given the broker or the other workers a turn.
FIRST_GRANT, GRANT_GROWTH = 512, 4


class AsynchronousJob(OpenJob):
    def _arrange(self, states: list[bytes], now: float) -> None:
        super()._arrange(states, now)
        n = len(self.slots)
        self._limits = [0] * n
        self._demands = [1] * n
        # The most that each may have reached: its limit, or an earlier one until it has seen the latest.
        self._reserved = [0] * n
        self._all_reserved = 0
        self._ready: set[int] = set()
        self._first_ready = math.inf
        self._asking: dict[int, Slot] = {}
        self._hungry: dict[int, Slot] = {}
        self._unchecked = 0
        self._stopping: set[int] = set()  # islands that have yet to answer the order to stop
        self._stopped_at = now
        self._closing_step = 0  # the first order to close that island 0's owner was sent
        self._has_closed = False
        for slot in self.slots:
            self._reserve(slot, slot.record.standing.nfev)

    # ---- Islands

    def lease(self, slot: Slot, worker: str, token: int, now: float) -> None:
        super().lease(slot, worker, token, now)
        if self.is_shared:
            # The last owner may have numbered points that we never saw, or saw before a restart.
            slot.first_number = slot.record.next_number = slot.record.next_number + limits.OPEN_POINTS
            slot.saved_numbers, self.saves.is_urgent = slot.first_number, True

    def report(self, slot: Slot, report: IslandReport, interim: bool) -> None:
        record, k = slot.record, slot.index
        if self.spec.closing is not None and k == 0 and report.halt == "finished" and k not in self._ready:
            report.halt = "starved"  # It may have been saved after closing; its next order decides what follows.
        self._take_record(slot, report)
        self.note(slot, report)
        self.update(slot, report)
        for parcel in report.parcels:
            self.route(parcel, skip_worker=slot.worker)
        if report.step == record.step:
            self._stopping.discard(k)
        if interim:
            return
        self._ready.add(k)
        self._demands[k] = report.demand
        self.trace([slot], self.best_value)
        if report.halt == "finished":
            self._limits[k] = 0
        if report.step == record.step or report.halt == "finished":
            self._reserve(slot, max(self._limits[k], report.standing.nfev))
        if self.progress.closing is not None:
            self._report_while_closing(slot, report)
        elif report.halt != "finished" and not slot.wants_hold:
            self._asking[k] = slot
        self._unchecked += len(self.slots) if report.halt == "finished" else 1

    def _take_record(self, slot: Slot, report: IslandReport) -> None:
        """The journal gets an island's own evaluations with the state that counts them, so it never has lost work."""
        for entry in slot.new_record(report) if report.record else ():
            slot.unsaved_record.append(entry)
            self.saves.logged_bytes += len(entry.data)
        if report.state is not None:
            self._journal_record(slot)

    def _journal_record(self, slot: Slot) -> None:
        for entry in slot.unsaved_record:
            self.journal.add_own(entry)
            self.saves.is_urgent = True  # With the state, in one transaction.
        slot.unsaved_record = []

    def rewind(self, slot: Slot) -> None:
        record, k = slot.record, slot.index
        self.update(slot, IslandReport(0, 0, "running", record.saved_standing))
        record.step = record.saved_step
        history.rewind(record.trace, record.standing)
        slot.unsaved_record = []
        self._limits[k] = 0
        self._reserve(slot, record.standing.nfev)
        self._ready.discard(k)
        self._stopping.discard(k)
        self._asking.pop(k, None)
        self._hungry.pop(k, None)
        if k == 0:
            self._closing_step, self._has_closed = 0, False

    def can_adopt(self, slot: Slot, report: IslandReport) -> bool:
        budget, nfev = self.budget, report.standing.nfev
        fits = budget is None or self._all_reserved - self._reserved[slot.index] + nfev <= budget
        # Evaluations that we had acknowledged and not yet stored would be missing from the record.
        recorded = report.record[0].first if report.record else nfev
        return fits and self.progress.closing is None and (not self.spec.record or recorded <= slot.record.recorded)

    def recover(self, slot: Slot, report: IslandReport) -> None:
        self._take_record(slot, report)
        super().recover(slot, report)
        self.update(slot, report)
        self.rewind(slot)

    def finish(self) -> None:
        # With states kept, a resumed island would make its unsaved evaluations again.
        for slot in self.slots if not self.spec.keep_states else ():
            self._journal_record(slot)
        super().finish()

    def cannot_move(self) -> bool:
        return self._all_reserved <= self.nfev or self._has_closed

    # ---- Tasks. Those of an island's earlier owners are in no limit, so the budget is also kept here.

    def propose(self, slot: Slot, task: Task) -> None:
        slot.record.next_number = max(slot.record.next_number, task.first + task.count)
        if slot.index == 0 or not self.progress.closing_limit:
            super().propose(slot, task)

    def _unspent_points(self) -> int:
        """Return what is left of the budget. An overdue evaluation may never end, so it keeps no part."""
        budget, tasks = self.budget, self.tasks
        promised = self.nfev + self._untold_points + tasks.lent_points - tasks.overdue_points
        return UNLIMITED if budget is None else budget - promised

    def lendable_points(self) -> int:
        return min(super().lendable_points(), self._unspent_points())

    def wants(self, entry: Entry) -> bool:
        most = self.spec.stop.max_evals
        if not super().wants(entry):
            return False
        new = journal.size(
            journal.missing(self.slots[entry.island].record.evaluated, entry.first, entry.first + entry.count)
        )
        return most is None or self.nfev + self._untold_points + new <= most

    # ---- Deciding

    def decide(self, now: float) -> None:
        if self.ending is not None:
            return
        self.keep_time(now)
        if not self.started and self._ready:
            self._first_ready = min(self._first_ready, now)
            self.started = len(self._ready) == len(self.slots) or now >= self._first_ready + START_TOGETHER_SECONDS
            self.needs_placing |= self.started and len(self._ready) < len(self.slots)
        if not self.started:
            return
        budget = self.budget
        # The rules look at every island, so a large job checks them only after many reports.
        is_due = self._unchecked * 8 >= len(self.slots) or (budget is not None and self.nfev >= budget)
        if is_due and self.progress.closing is None:
            self._unchecked = 0
            if reason := self.stop_reason():
                self.stop_searching(reason, now)
        if self.progress.closing is not None:
            self._close(self.progress.closing, now)
        if self.progress.closing is not None or self.ending is not None:
            return
        if self.is_shared:
            self._share_window()
        asking, self._asking = self._asking, {}
        if budget is not None and self._all_reserved < budget + self.tasks.overdue_points:
            asking, self._hungry = self._hungry | asking, {}
        for slot in asking.values():
            self._grant(slot, budget)

    def _window(self) -> int:
        """Return how many points may be in flight over all islands."""
        fixed = self.spec.sharing.concurrency if self.spec.sharing else 0
        workers = self.ready_evaluators or 1
        budget = min(self.budget or math.inf, workers * self.search_seconds / (self.tasks.seconds or 1))
        return fixed or self.tasks.window(workers, budget) + self.tasks.overdue_points

    def _share_window(self) -> None:
        """An island that can propose no more leaves its share to the others."""
        proposing = [x for x in self.slots if x.heard and x.record.halt != "finished" and x.index not in self._hungry]
        share, odd = divmod(self._window(), len(proposing) or 1)
        for rank, slot in enumerate(proposing):
            self._set_window(slot, max(1, share + (rank < odd)))

    def _set_window(self, slot: Slot, window: int) -> None:
        if abs(window - slot.window) > slot.window // 32:
            slot.window = window
            self.signals.append(slot)

    def _grant(self, slot: Slot, budget: int | None) -> None:
        k, n = slot.index, len(self.slots)
        nfev = slot.record.standing.nfev
        limit, horizon = nfev + UNLIMITED, self.projected(nfev)
        if budget is not None:
            unspent, overdue = budget - self.nfev, self.tasks.overdue_points
            wanted = min(self._wanted(slot, unspent), -(-unspent // n)) + overdue
            # An old grant is cut only when it is far too large: the island may be well into it by now.
            limit = max(nfev + wanted, min(self._limits[k], nfev + 4 * wanted))
            limit = min(limit, self._reserved[k] + budget + overdue - self._all_reserved)
            # Its share of the rest is its share so far, leaning to an even one at first.
            prior = budget / (20 * n)
            horizon = min(horizon, nfev + unspent * (nfev + prior) / (self.nfev + n * prior))
        if limit <= nfev:
            self._hungry[k] = slot
        else:
            self._hungry.pop(k, None)
        self._order(slot, max(0, limit), horizon if horizon < math.inf else 0.0).arrivals = self.buffer.take(k)

    def _wanted(self, slot: Slot, unspent: int) -> int:
        n, demand = len(self.slots), self._demands[slot.index]
        if n == 1:
            return unspent
        if self.is_shared:
            demand = max(demand, 4 * slot.window)
        if self.evaluators == 1 or self.is_shared:
            return max(int(LONE_GRANT_SHARE * unspent / n), demand, 1)
        most = max(FIRST_GRANT, slot.record.standing.nfev // GRANT_GROWTH)
        return min(max(int(GRANT_SHARE * unspent / n), demand, 1), most)

    def _order(self, slot: Slot, limit: int, horizon: float = 0.0) -> Order:
        self._limits[slot.index] = limit
        self._reserve(slot, max(self._reserved[slot.index], limit))
        slot.record.step += 1
        order = Order(slot.record.step, limit, horizon)
        self.orders.append((slot, order))
        return order

    def _reserve(self, slot: Slot, count: int) -> None:
        least = stop_rules.guesses_of(self.spec, slot.index)
        if slot.record.serial and not self.is_shared:
            least += journal.size(slot.record.evaluated)  # The probe's points, which it is told.
        count = max(count, least)
        self._all_reserved += count - self._reserved[slot.index]
        self._reserved[slot.index] = count

    # ---- The closing phase

    def stop_searching(self, reason: StopReason, now: float) -> None:
        if self.spec.closing is None:
            self.end(Outcome(reason), now)
            return
        self.progress.closing, self._stopped_at = reason, now
        heard = [slot for slot in self.slots if slot.heard]
        self._stopping = {slot.index for slot in heard}
        for slot in heard:
            self._order(slot, 0)
        self.ask_for_states(heard, now)

    def _report_while_closing(self, slot: Slot, report: IslandReport) -> None:
        """Orders get lost, so one that a report shows to be unseen is given again."""
        if slot.index == 0 and self._closing_step:
            if report.step < self._closing_step:
                self._order_closing()
            else:
                self._has_closed = report.halt != "running"
        elif slot.index in self._stopping:
            self.orders.append((slot, Order(slot.record.step, 0, 0.0)))

    def _close(self, reason: StopReason, now: float) -> None:
        first, most = self.slots[0], self.spec.stop.max_evals
        if self._has_closed or (self._closing_step and most is not None and self.nfev >= most):
            self.end(Outcome(reason), now)
            return
        is_quiet = not self._stopping or (0 not in self._stopping and now - self._stopped_at > STOP_TOGETHER_SECONDS)
        if not self._closing_step and 0 in self._ready and is_quiet:
            self.progress.closing_limit = self.progress.closing_limit or self._closing_limit()
            self.tasks.withdraw(lambda task: task.island != 0)
            self._order_closing()
            self._closing_step = first.record.step
        if self.is_shared and self._closing_step:
            self._set_window(first, self._window())

    def _closing_limit(self) -> int:
        assert self.spec.closing is not None
        first, most = self.slots[0], self.spec.stop.max_evals
        limit = first.record.standing.nfev + first.untold_points + self.tasks.open_points(0)
        limit += min(self.spec.closing.evaluations, UNLIMITED)
        if most is not None:
            limit = min(limit, most - self._all_reserved + self._reserved[0] + self.tasks.overdue_points)
        return max(1, limit)

    def _order_closing(self) -> None:
        self._order(self.slots[0], self.progress.closing_limit).closing = self.findings()
