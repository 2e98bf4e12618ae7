"""The broker's side of a job's islands: a slot for each, and when their states are fetched and stored."""

import math
from dataclasses import dataclass, field

from islands_broker.protocol.messages import Entry, IslandRecord, IslandReport

REMEMBERED_OWNERS = 16
SAVE_SECONDS = 1.0
# Larger jobs are saved less often, so that saving stays a small share of their time.
SAVE_BYTES_PER_SECOND = 1e6
# Storing writes every island's record, so states that come one by one wait this long for each island.
STORE_GAP_SECONDS = 0.0009
# A save empties the logs of orders and of results, so one is due once they have grown by this much.
LOG_BYTES = 32 * 2**20


@dataclass(slots=True, eq=False)
class Slot:
    """One island: its stored record and state, and its lease if it has one."""

    job: str
    index: int
    record: IslandRecord
    state: bytes
    worker: str = ""
    token: int = 0
    leased_at: float = 0.0
    first_number: int = 0  # of its owner's new points
    saved_numbers: int = 0  # its state accounts for its owner's points below this number
    has_unsaved_points: bool = False
    wants_save: bool = False
    wants_hold: bool = False
    held: bool = False
    heard: bool = False  # its worker has loaded it
    saved_at_rest: bool = False
    has_crashed: bool = False
    told: int = 0  # the serial of the last result that its standing counts
    untold_points: int = 0  # in the results after that
    due_serial: int = 0  # what it should have been told by its owner's next heartbeat
    window: int = 0
    # What its former owners had reported, by their leases; under 0, those from before this broker began.
    lost_nfevs: dict[int, int] = field(default_factory=dict)
    unsaved_record: list[Entry] = field(default_factory=list)  # asynchronous mode: void if the island is rewound

    @property
    def is_saved(self) -> bool:
        """Whether the state is from the end of its last order."""
        return self.saved_at_rest and self.record.saved_step == self.record.step

    @property
    def reported_nfev(self) -> int:
        return self.record.standing.nfev - self.record.behind

    def lost_nfev(self, lease: int) -> int:
        """Return the evaluations of this former owner that are counted already, as the island's or as redone."""
        return self.lost_nfevs.get(lease, self.lost_nfevs[0])

    def note_loss(self) -> None:
        self.lost_nfevs[self.token] = self.reported_nfev
        if len(self.lost_nfevs) > REMEMBERED_OWNERS:
            oldest = min(self.lost_nfevs.keys() - {0})
            self.lost_nfevs[0] = max(self.lost_nfevs[0], self.lost_nfevs.pop(oldest))

    @property
    def recorded(self) -> int:
        """The number below which we have all of the island's own evaluations."""
        last = self.unsaved_record[-1] if self.unsaved_record else None
        return self.record.recorded if last is None else last.first + last.count

    def new_record(self, report: IslandReport) -> list[Entry]:
        """Return the entries that follow on from ours. After a lost report we wait for one that repeats them all."""
        is_complete = report.state is not None or report.halt != "running"
        entries, end = [], self.recorded
        for entry in report.record:
            if entry.island == self.index and end < entry.first + entry.count and (is_complete or entry.first <= end):
                entries.append(entry)
                end = entry.first + entry.count
        return entries

    @property
    def has_had_last_word(self) -> bool:
        return not self.worker or (self.held and (not self.heard or self.record.saved_told >= self.record.serial))


class Saves:
    """Decides when a job asks its islands for their states, and when it is written to the store."""

    def __init__(self, slots: list[Slot], in_turns: bool, now: float) -> None:
        """`in_turns`: a large job's islands are saved a few at a time, as storing all would hold up every answer."""
        self._slots, self._in_turns = slots, in_turns
        self.unstored: set[int] = set()  # islands
        self.has_news = False  # that is worth storing without a new state
        self.is_urgent = False  # it must be stored before any message goes out
        self.logged_bytes = 0
        self._asked_at, self._stored_at = now, -math.inf
        self._awaited = self._next = 0

    def due(self, size: int, now: float) -> list[Slot] | None:
        """Return the islands to save now, if it is time. `size` is that of all their states."""
        n = count = len(self._slots)
        if self._in_turns:
            count = min(n, math.ceil(n * SAVE_BYTES_PER_SECOND * SAVE_SECONDS / (size or 1)))
        interval = max(SAVE_SECONDS, size * count / n / SAVE_BYTES_PER_SECOND)
        if now - self._asked_at < interval and self.logged_bytes <= LOG_BYTES:
            return None
        slots = [self._slots[(self._next + k) % n] for k in range(count)]
        self._next = (self._next + count) % n
        return [slot for slot in slots if slot.has_unsaved_points or slot.record.standing != slot.record.saved_standing]

    def ask(self, slots: list[Slot], now: float) -> list[Slot]:
        """Mark the islands as wanted, and return those whose workers have yet to be told."""
        self._asked_at, self.logged_bytes = now, 0
        asked = [slot for slot in slots if slot.worker and not slot.wants_save]
        for slot in asked:
            slot.wants_save = True
        self._awaited += len(asked)
        return asked

    def stop_awaiting(self, slot: Slot) -> None:
        self._awaited -= slot.wants_save
        slot.wants_save = False

    def should_store(self, now: float) -> bool:
        """States that were asked for together are stored together, unless one is slow to come."""
        if self.is_urgent:
            return True
        if now - self._stored_at < STORE_GAP_SECONDS * len(self._slots):
            return False
        if self.unstored:
            return not self._awaited or now - self._asked_at > SAVE_SECONDS / 2
        return self.has_news and now - self._stored_at > SAVE_SECONDS / 2

    def take_unstored(self, now: float) -> set[int]:
        islands, self.unstored = self.unstored, set()
        self.has_news = self.is_urgent = False
        self._stored_at = now
        return islands
