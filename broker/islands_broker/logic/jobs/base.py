"""What a job is in any mode: its islands, their saved states, its tasks, the best point and the clock."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable

from islands_broker.logic.jobs import history, plans, stop_rules
from islands_broker.logic.jobs.buffer import MigrationBuffer
from islands_broker.logic.jobs.slot import Saves, Slot
from islands_broker.logic.tasks.journal import Journal, mark_repeats, new_points
from islands_broker.logic.tasks.queue import TaskQueue
from islands_broker.protocol import limits
from islands_broker.protocol.fields import MOST_TALLY
from islands_broker.protocol.messages import (
    Best,
    Entry,
    IslandRecord,
    IslandReport,
    JobSpec,
    JobView,
    Order,
    Outcome,
    Parcel,
    Progress,
    Proposed,
    Running,
    Snapshot,
    Standing,
    StopReason,
    Task,
)

UNLIMITED = 2**40
# How long an ending job waits for its islands' last word; longer if their states are wanted.
LAST_WORD_SECONDS = 0.5
LAST_STATE_SECONDS = 30.0
RECORDED_EDGES = 20_000
REMEMBERED_LEASES = 2 * limits.WORKERS


class OpenJob:
    """Subclasses decide how reports are answered. Nothing here reads a clock or a socket."""

    def __init__(self, name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> None:
        n = spec.topology.n
        snapshot = snapshot or Snapshot(Progress([IslandRecord() for _ in range(n)]), None, [b""] * n)
        self.name, self.spec = name, plans.chosen(spec, snapshot.progress)
        self.progress, self.best = snapshot.progress, snapshot.best
        keeps = self.spec.record or any(plan.record for plan in self.spec.plans)
        self.journal = Journal(self.progress, snapshot.journal, keeps)
        self.tasks = TaskQueue(lambda island: self.progress.islands[island].evaluated)
        self.buffer = MigrationBuffer()
        self.traffic = Counter({(source, target): count for source, target, count in self.progress.traffic})
        self.leased = self.saved_versions = 0
        self.evaluators = self.ready_evaluators = 0  # workers that have the job, proposers aside
        self.started = False
        self.ending: Outcome | None = None
        # For the broker to act on:
        self.orders: list[tuple[Slot, Order]] = []
        self.signals: list[Slot] = []
        self.results: list[tuple[Slot, Entry]] = []
        self.needs_placing = False
        self._reported_seconds = 0.0
        self._answered_leases = dict.fromkeys(entry.lease for entry in snapshot.journal[-REMEMBERED_LEASES:])
        self._clock, self._deadline, self._awaits_loans = now, 0.0, False
        self._arrange(snapshot.states, now)
        self.version = self.nfev + self.progress.journal_end + 1

    def _arrange(self, states: list[bytes], now: float) -> None:
        """Set up all that depends on the number of islands."""
        self.slots = [Slot(self.name, k, record, states[k]) for k, record in enumerate(self.progress.islands)]
        # A checkpoint fetches the whole job after each save, and a barrier's logs are shortest if all save at once.
        self.saves = Saves(self.slots, self.spec.mode == "async" and not self.spec.keep_states, now)
        self.nfev = sum(slot.record.standing.nfev for slot in self.slots)
        self._adopted = sum(slot.record.standing.adopted for slot in self.slots)
        self._island_points = history.island_points(len(self.slots))
        self._untold_points = 0
        for slot in self.slots:
            slot.lost_nfevs[0] = slot.record.standing.nfev
            self._set_told(slot, slot.record.saved_told)

    # ---- For each mode to decide

    def report(self, slot: Slot, report: IslandReport, interim: bool) -> None:
        raise NotImplementedError

    def decide(self, now: float) -> None:
        """After a message's reports, and on every tick."""
        raise NotImplementedError

    def rewind(self, slot: Slot) -> None:
        """The island goes on from its saved state."""

    def can_adopt(self, slot: Slot, report: IslandReport) -> bool:
        """Whether the island could go on from this state, which a forgotten worker has brought."""
        return False

    def stop_searching(self, reason: StopReason, now: float) -> None:
        """Bring the islands to rest, for the closing phase."""
        raise NotImplementedError

    def cannot_move(self) -> bool:
        """Whether no order is on its way that would set a halted island going."""
        return True

    def resume(self) -> None:
        """Go on from a snapshot, in which no island has a worker."""
        for slot in self.slots:
            self._count_lost_work(slot)
            self.rewind(slot)

    # ---- Leases

    @property
    def is_shared(self) -> bool:
        return self.spec.sharing is not None

    @property
    def has_tasks(self) -> bool:
        """Whether every evaluator should load it."""
        return self.is_shared

    @property
    def has_islands(self) -> bool:
        """Whether they may be leased now."""
        return True

    def wants_proposer(self, now: float) -> bool:
        return self.is_shared

    def lease(self, slot: Slot, worker: str, token: int, now: float) -> None:
        self.keep_time(now)
        slot.worker, slot.token, slot.leased_at = worker, token, now
        self.leased += 1

    def release(self, slot: Slot, now: float) -> None:
        self.keep_time(now)
        if self.ending is None:
            slot.note_loss()
            if slot.heard:
                self._count_lost_work(slot)
            self._set_told(slot, slot.record.saved_told)
            self.rewind(slot)
        slot.worker, slot.token, slot.window, slot.due_serial = "", 0, 0, 0
        slot.wants_hold = slot.held = slot.heard = False
        self.saves.stop_awaiting(slot)
        self.leased -= 1

    def is_first_word_of(self, lease: int) -> bool:
        """Whether a message that may come more than once, and under a dead lease, is new."""
        if lease in self._answered_leases:
            return False
        self._answered_leases[lease] = None
        if len(self._answered_leases) > 2 * REMEMBERED_LEASES:
            self._answered_leases = dict.fromkeys(list(self._answered_leases)[-REMEMBERED_LEASES:])
        return True

    def _count_lost_work(self, slot: Slot) -> None:
        """Results in the journal are told again, not made again."""
        record = slot.record
        if not self.is_shared:
            retold = sum(map(new_points, self.journal.after(slot.index, record.saved_told)))
            self.progress.redone += max(0, slot.reported_nfev - record.saved_standing.nfev - retold)

    def hold(self, slot: Slot) -> None:
        slot.wants_hold = True
        self.signals.append(slot)

    # ---- Reports

    def has_advanced(self, slot: Slot, report: IslandReport) -> bool:
        """Whether the island has evaluated something itself since its owner last reported."""
        return slot.heard and report.standing.nfev > slot.reported_nfev and report.told == slot.told

    def note(self, slot: Slot, report: IslandReport) -> None:
        """Take what any report may carry: a best point, and a state."""
        record = slot.record
        slot.heard, self._reported_seconds = True, report.seconds or self._reported_seconds
        self.note_best(report.best)
        told = min(max(report.told, record.saved_told), record.serial)
        if told != slot.told:
            self._set_told(slot, told)
        if report.state is not None:
            slot.state, slot.held, slot.saved_at_rest = report.state, report.held, report.halt != "running"
            record.saved_standing, record.saved_step = report.standing, report.step
            record.saved_memo, record.saved_told = report.memo, told
            slot.saved_numbers, slot.has_unsaved_points = report.numbered, False
            record.log = [order for order in record.log if order.step >= report.step]
            self.journal.saved(slot.index, told)
            self.saves.unstored.add(slot.index)
            self.saves.stop_awaiting(slot)

    def recover(self, slot: Slot, report: IslandReport) -> None:
        """Go on from a state that a forgotten worker has brought. The island must have no lease."""
        counted = min(slot.lost_nfev(report.lease), report.standing.nfev) - slot.record.saved_standing.nfev
        self.progress.redone = max(0, self.progress.redone - max(0, counted))
        report.held = False
        self.note(slot, report)
        slot.heard = False

    def note_best(self, best: Best | None) -> None:
        if best is not None and (self.best is None or _rank(best) < _rank(self.best)):
            self.best = best

    def update(self, slot: Slot, report: IslandReport) -> None:
        record = slot.record
        self.version += report.standing.nfev != record.standing.nfev
        self.nfev += report.standing.nfev - record.standing.nfev
        self._adopted += report.standing.adopted - record.standing.adopted
        record.standing, record.halt = report.standing, report.halt
        self.note_findings(slot, report)

    def note_findings(self, slot: Slot, report: IslandReport) -> None:
        if report.findings is not None and report.findings != slot.record.findings:
            slot.record.findings, self.saves.has_news = report.findings, True

    def trace(self, slots: Iterable[Slot], best: float) -> None:
        for slot in slots:
            standing = slot.record.standing
            history.record(slot.record.trace, self._island_points, standing.nfev, standing.value, standing.adopted)
        history.record(self.progress.trace, history.JOB_POINTS, self.nfev, best, self._adopted)

    @property
    def best_value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def route(self, parcel: Parcel, skip_worker: str = "") -> None:
        """`skip_worker` has passed the parcel among its own islands already."""
        for target in self.spec.topology.targets(parcel.source, parcel.epoch, parcel.lane):
            if len(self.traffic) < RECORDED_EDGES or (parcel.source, target) in self.traffic:
                self.traffic[parcel.source, target] += parcel.migrants
            if not skip_worker or self.slots[target].worker != skip_worker:
                self.buffer.publish(parcel, target)

    # ---- Tasks

    def take_proposals(self, slot: Slot, message: Proposed, now: float) -> None:
        for task in message.tasks:
            if task.island != slot.index:
                continue
            is_saved = task.first + task.count <= slot.saved_numbers
            if message.after_save and not is_saved:
                self.ask_for_states([slot], now)  # Its report was lost or is late. A heartbeat brings the points again.
                continue
            slot.has_unsaved_points |= not is_saved
            self.saves.is_urgent |= message.after_save and slot.index in self.saves.unstored
            self.propose(slot, task)

    def propose(self, slot: Slot, task: Task) -> None:
        self.tasks.offer(task)

    def lendable_points(self) -> int:
        """How many more may go to workers now."""
        concurrency = self.spec.sharing and self.spec.sharing.concurrency
        if self.ending is not None:
            return 0
        return min(self.tasks.waiting_points, concurrency - self.tasks.lent_points if concurrency else UNLIMITED)

    def goes_singly(self) -> bool:
        """Whether a worker gets one point at a time, however quick they seem."""
        return False

    def lent(self, now: float) -> None:
        """A task has gone to a worker."""

    def take_result(self, entry: Entry, worker: str, now: float) -> None:
        new = mark_repeats(entry, self.progress.islands[entry.island].evaluated) if self.wants(entry) else 0
        self.progress.redone += 0 if entry.crash else entry.count - new
        if new:
            slot = self.slots[entry.island]
            self.tasks.time(entry)
            self.journal.add_result(entry)
            self.saves.logged_bytes += len(entry.data)
            slot.untold_points += new
            self._untold_points += new
            self.results.append((slot, entry))
            self.version += 1

    def wants(self, entry: Entry) -> bool:
        return self.is_shared and entry.island < len(self.slots)

    def _set_told(self, slot: Slot, told: int) -> None:
        points = sum(map(new_points, self.journal.after(slot.index, told)))
        self._untold_points += points - slot.untold_points
        slot.told, slot.untold_points = told, points

    # ---- Budget and time

    @property
    def budget(self) -> int | None:
        return stop_rules.evaluations(self.spec, self.progress)

    def findings(self) -> list[bytes]:
        return [record.findings for record in self.progress.islands]

    def keep_time(self, now: float) -> None:
        if self.evaluators and self.ending is None:
            if self.started and (self.ready_evaluators or not self.has_tasks):
                self.progress.searching += now - self._clock
            else:
                self.progress.startup += now - self._clock
        self._clock = now

    @property
    def search_seconds(self) -> float:
        return stop_rules.search_seconds(self.spec, self.progress, self.nfev)

    def projected(self, nfev: float) -> float:
        """Evaluations by the time limit at the rate so far; infinite if unknown."""
        return nfev * self.search_seconds / self.progress.searching if nfev and self.progress.searching else math.inf

    def tick(self, now: float) -> None:
        self.keep_time(now)
        if self.progress.searching >= stop_rules.allowed_seconds(self.spec, self.progress):
            self.end(Outcome(self.progress.closing or "max_time"), now)
        elif self.progress.searching >= self.search_seconds and self.progress.closing is None and self.ending is None:
            self.stop_searching("max_time", now)
        states = sum(len(slot.state) for slot in self.slots)
        if states + len(self.spec.payload) > limits.JOB_BYTES:
            self.end(
                Outcome("failed", f"the problem and its islands are over the limit of {limits.JOB_BYTES:,} bytes"), now
            )
        if self.started and (due := self.saves.due(states, now)) is not None:
            self.ask_for_states(due, now)
        self.decide(now)

    def ask_for_states(self, slots: list[Slot], now: float) -> None:
        self.signals += self.saves.ask(slots, now)

    # ---- Ending

    def stop_reason(self) -> StopReason | None:
        budget = self.budget
        is_spent = budget is not None and self.nfev >= budget
        return stop_rules.first_that_holds(self.spec.stop, self.progress.islands, self.best_value, is_spent)

    def end(self, outcome: Outcome, now: float) -> None:
        """Stop the islands. The job is over once they have had their last word: see `is_over`."""
        if self.ending is not None:
            return
        self.keep_time(now)
        self.ending = outcome
        at_rest = all(slot.record.halt != "running" for slot in self.slots) and self.cannot_move()
        if at_rest and (not self.spec.keep_states or all(slot.is_saved for slot in self.slots)):
            self._deadline = now
            return
        self._deadline = now + (LAST_STATE_SECONDS if at_rest else LAST_WORD_SECONDS)
        self._awaits_loans = not at_rest
        for slot in self.slots:
            if slot.worker:
                self.hold(slot)

    def cancel(self, now: float) -> None:
        if self.ending is None:
            self.progress.cancelled = True
            self.end(Outcome("cancelled"), now)
            # An island that is still being loaded has nothing to add, and loading can take seconds.
            for slot in self.slots:
                slot.held |= not slot.heard

    def is_over(self, now: float) -> bool:
        if self.ending is None or now >= self._deadline:
            return self.ending is not None
        is_evaluating = self._awaits_loans and self.tasks.lent_points > self.tasks.overdue_points
        return not is_evaluating and all(slot.has_had_last_word for slot in self.slots)

    def finish(self) -> None:
        for record in self.progress.islands:
            history.close(record.trace, record.standing.nfev, record.standing.value, record.standing.adopted)
        history.close(self.progress.trace, self.nfev, self.best_value, self._adopted)
        # A seeded result must not depend on which evaluations happened to be under way.
        if self.spec.mode == "async" or self.progress.cancelled:
            bests = (entry.best for slot in self.slots for entry in self.journal.after(slot.index, slot.told))
            for slot in self.slots:
                slot.record.untold = self._uncounted(slot)
            self.progress.untold_best = min(filter(None, bests), key=_rank, default=None)
        self.progress.outcome = self.ending
        self.version += 1

    def _uncounted(self, slot: Slot) -> int:
        """The island's results that its standing leaves out."""
        return slot.untold_points

    # ---- Views

    def snapshot(self, with_states: bool) -> Snapshot:
        """Of the journal it has only the entries that are not in the store."""
        progress = self.progress
        progress.traffic = [(*edge, count) for edge, count in sorted(self.traffic.items())]
        progress.running = [Running(x.token, x.worker, x.task) for x in self.tasks.loans.values() if x.is_long]
        states = [slot.state for slot in self.slots] if with_states else []
        return Snapshot(progress, self.best, states, list(self.journal.unstored))

    def view(self, with_islands: bool = True) -> JobView:
        progress, outcome = self.progress, self.progress.outcome
        view = JobView(
            job=self.name,
            state="running" if self.evaluators else "queued",
            version=self.version,
            nfev=self.nfev + (progress.untold if outcome else 0),
            elapsed=self.spec.spent + progress.startup + progress.searching,
            best=min(filter(None, (self.best, progress.untold_best)), key=_rank, default=None),
            stop=self.spec.stop,
            label=self.spec.label,
            outcome=outcome,
            constrained=self.spec.constrained,
            saves=self.saved_versions,
            journal_end=progress.journal_end,
            plan=progress.plan,
            legend=self.spec.legend,
            crashes=progress.crashes,
            seconds=self.tasks.seconds if self.has_tasks else self._reported_seconds,
        )
        if outcome is not None:
            view.state = outcome.reason if outcome.reason in ("cancelled", "failed") else "done"
        if with_islands:
            view.islands = [_with_untold(record) if record.untold else record.standing for record in progress.islands]
            view.workers = [slot.worker for slot in self.slots]
        return view


def reopen(progress: Progress, new_stop_rules: bool = False) -> None:
    """Let a job that has ended go on."""
    progress.outcome, progress.cancelled, progress.running = None, False, []
    progress.untold_best = None
    if new_stop_rules:
        progress.closing, progress.closing_limit = None, 0
    history.reopen(progress.trace)
    for record in progress.islands:
        history.reopen(record.trace)
        record.untold = 0
        if new_stop_rules and record.halt == "finished":
            record.halt = "starved"


def _with_untold(record: IslandRecord) -> Standing:
    return dataclasses.replace(record.standing, nfev=min(record.standing.nfev + record.untold, MOST_TALLY))


def _rank(best: Best) -> tuple[float, int, int]:
    return best.value, best.found_at, best.island
