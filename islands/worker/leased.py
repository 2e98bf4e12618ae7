"""An island on the worker that has its lease: it runs in slices, and keeps its news until the broker has them."""

from typing import TYPE_CHECKING

from islands.worker.proposing import Proposals
from islands_broker.protocol.messages import Entry, Halt, IslandReport, Lease, Order, Parcel

if TYPE_CHECKING:
    from islands.island.island import Island

# An island that has crashed a worker is saved after each of its first slices, so it advances between crashes.
_SAVES_AFTER_A_CRASH = 8


class LeasedIsland:
    def __init__(self, island: "Island", lease: Lease, shared: bool, replays: bool, fill: bool) -> None:
        self.island, self.token, self.step, self.shared = island, lease.token, lease.step, shared
        # An island that evaluates its own points is still told those that were timed before it began.
        self.proposals = Proposals(island, lease, replays, fill)
        self.limit = 0
        self.halt: Halt = "running"
        self.is_waiting = False  # for results, or for room to propose more
        self.has_news = True
        self.wants_save = self.is_held = False
        self.saved_bytes = len(lease.state)
        self.early_saves = _SAVES_AFTER_A_CRASH * lease.crashed
        self.queue: dict[int, Order] = {}  # synchronous mode: orders to come, by step
        self.parcels: dict[tuple[int, ...], Parcel] = {}  # asynchronous mode: the latest on each route
        self.reported = 0, 0  # its `spending` at its latest report
        self.low_water = 0  # asynchronous mode: here it asks for a higher limit
        self.closing: list[bytes] | None = None  # asynchronous mode: of its latest order
        self._record: list[Entry] = []
        if lease.findings:
            island.recall(lease.findings)

    # ---- Computing

    def take_results(self) -> None:
        if self.proposals.has_results:
            self.proposals.tell()
            self.is_waiting = False
            self.wants_save |= self.is_held

    def set_closing(self, findings: list[bytes] | None, limit: int) -> None:
        if findings is None and self.island.is_closing:
            self.island.reopen()
        elif findings is not None and not self.island.is_closing:
            self.island.close(findings, limit)

    def advance(self, limit: int, most: int) -> Halt:
        if not self.shared:
            return self.island.advance(limit, most)
        has_proposed = self.proposals.ask(limit)
        halt = self.island.halt(limit)
        self.is_waiting = halt == "running" and not has_proposed
        if self.is_waiting and self.proposals.window and not self.proposals.in_flight:
            return "finished"  # It has nothing to propose, and no result will come.
        return halt

    # ---- Reporting

    @property
    def spending(self) -> tuple[int, int]:
        """The island's evaluations, and its points in flight."""
        return self.island.nfev, self.proposals.in_flight

    def report(self, parcels: list[Parcel], demand: int, again: bool) -> IslandReport:
        """Return the island's news. With `again`, repeat what earlier reports had, as they may have been lost."""
        island, standing = self.island, self.island.standing()
        again = again or self.wants_save or self.halt in ("starved", "finished")
        news = self._take_record()
        report = IslandReport(
            lease=self.token,
            step=self.step,
            halt=self.halt,
            standing=standing,
            best=island.best(),
            parcels=parcels,
            held=self.is_held,
            demand=max(demand, 2 * self.proposals.window) if self.shared else demand,
            findings=island.findings(again or (standing.settled and self.halt == "border")),
            record=list(self._record) if again or self.halt == "border" else news,
            told=self.proposals.told,
        )
        if self.wants_save:
            report.state, report.memo = island.save(), self.proposals.memo()
            self.proposals.note_save()
            self.saved_bytes, report.numbered = len(report.state) + len(report.memo), self.proposals.saved_numbers
        self.has_news = self.wants_save = False
        self.reported = self.spending
        return report

    def _take_record(self) -> list[Entry]:
        taken = None if self.shared else self.island.take_record()
        news = [] if taken is None else [Entry(self.island.index, *taken)]
        self._record += news
        return news

    def recorded(self, number: int) -> None:
        """Forget the evaluations below this number, which the broker has stored."""
        self._record = [entry for entry in self._record if entry.first + entry.count > number]
