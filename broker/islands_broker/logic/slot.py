"""The broker's side of one island."""

from dataclasses import dataclass, field

from islands_broker.protocol.messages import Entry, IslandRecord, IslandReport

REMEMBERED_OWNERS = 16


@dataclass(slots=True, eq=False)
class Slot:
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
        """The evaluations of this former owner that are counted already, as the island's or as redone."""
        return self.lost_nfevs.get(lease, self.lost_nfevs[0])

    def note_loss(self) -> None:
        self.lost_nfevs[self.token] = self.reported_nfev
        if len(self.lost_nfevs) > REMEMBERED_OWNERS:
            oldest = min(self.lost_nfevs.keys() - {0})
            self.lost_nfevs[0] = max(self.lost_nfevs[0], self.lost_nfevs.pop(oldest))

    @property
    def recorded(self) -> int:
        """We have its own evaluations below this number."""
        last = self.unsaved_record[-1] if self.unsaved_record else None
        return self.record.recorded if last is None else last.first + last.count

    def new_record(self, report: IslandReport) -> list[Entry]:
        """The entries that follow on from ours. After a lost report we wait for one that repeats them all."""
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
