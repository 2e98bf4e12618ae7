"""What a job is made of. These travel in messages and are also the store's format.

So a field keeps its name, and a new one needs a default.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Literal

from islands_broker.protocol.fields import (
    Amount,
    Count,
    Halt,
    Name,
    Number,
    Positive,
    StopReason,
    Tally,
    Value,
    within,
)
from islands_broker.protocol.topology import Topology


@dataclass(slots=True)
class Stop:
    max_evals: Count | None = None
    max_time: Amount | None = None
    target: Value | None = None
    f_tol: Amount | None = None
    std_tol: tuple[Amount, Amount] | None = None  # relative and absolute: SciPy's rule
    when_settled: bool = False
    max_generations: Count | None = None  # islands apply this one themselves


@dataclass(slots=True)
class Best:
    value: Value
    found_at: Count  # its island's evaluation count, which breaks ties the same way in every run
    island: Count
    point: bytes


@dataclass(slots=True)
class Task:
    """Points to evaluate: `data` is `count` rows of equal length, so the broker can cut it anywhere between them."""

    island: Count
    first: Number  # the number of its first point; an island never gives one number to two points
    count: Positive
    data: bytes
    tag: bytes = b""  # reaches the worker with every part of the task


@dataclass(slots=True)
class Entry:
    """Finished evaluations, numbered as in a task. The broker fills in the fields after `best`."""

    island: Count
    first: Number
    count: Positive
    data: bytes
    seconds: Amount = 0.0  # that they took together; 0 if that says nothing of the cost
    best: Best | None = None  # of a task's points, in case the job is cut short before its island is told
    crash: str = ""  # how this one point kept ending its worker; `data` is then the task's row
    repeats: list[Count] = field(default_factory=list)  # rows that an earlier entry has; readers skip them
    serial: Count = 0  # among the entries to be told to its island, from 1; 0 if the island made it itself
    position: Count = 0  # in the job's journal, from 1
    kept: bool = True  # if not, it is no part of the record, and goes once its island has been saved
    lease: Count = 0  # the task's, by which a restarted broker knows a message that comes again
    # From the worker: what the record needs of `data`, if that is much less. The journal then has two entries, both
    # `is_split`: one with the brief data, which is kept, and the result itself, which is not.
    brief: bytes = b""
    is_split: bool = False


@dataclass(slots=True)
class Sharing:
    """The islands only propose points, and any worker evaluates them."""

    concurrency: Count = 0  # the most points in flight; 0 to follow the number of workers


@dataclass(slots=True)
class Closing:
    """What is held back for island 0's last phase: `evaluations`, but at most `share` of max_evals and max_time."""

    evaluations: Count
    share: Annotated[float, within(ge=0, le=1)]

    def left_for_search(self, max_evals: int) -> int:
        return max(1, max_evals - min(self.evaluations, int(self.share * max_evals)))


@dataclass(slots=True)
class Plan:
    """Replaces the spec's fields of the same names if an evaluation takes at least `seconds`."""

    seconds: Amount
    topology: Topology
    stop: Stop
    settings: bytes
    description: bytes
    sharing: Sharing | None = None
    closing: Closing | None = None
    record: bool = False


@dataclass(slots=True)
class JobSpec:
    mode: Literal["async", "sync"]
    topology: Topology
    stop: Stop
    payload: bytes  # for workers
    description: bytes = b""  # for clients
    label: Annotated[str, within(max_length=200)] = ""
    constrained: bool = False  # for clients, who need it to read values
    guesses: Count = 0  # starting points, dealt round the islands; their evaluations are reserved
    keep_states: bool = False  # end with every island's final state saved
    spent: Amount = 0.0  # seconds that the caller spent starting up
    settings: bytes = b""  # for workers, apart from the payload so that a plan can replace them
    legend: bytes = b""  # small, and in every view: clients need it to show a point
    outline: bytes = b""  # what proposers get in place of the payload, if not empty
    wants_findings: bool = False  # it ends only when the findings of all islands are up to date
    sharing: Sharing | None = None
    closing: Closing | None = None
    record: bool = False  # keep finished evaluations in the journal
    skip_crashes: bool = False  # a point that keeps ending its worker fails alone, not the job
    plans: Annotated[list[Plan], within(max_length=16)] = field(default_factory=list)  # asynchronous mode only
    probe: Task | None = None  # island 0's points from number 0, timed to choose among `plans`
    fed: bool = False  # it has no islands: its tasks come from the client, in `Feed`


@dataclass(slots=True)
class Standing:
    """An island's counters and the range of its members' values."""

    nfev: Tally = 0
    generations: Count = 0
    epochs: Count = 0
    sent: Count = 0
    adopted: Tally = 0
    timeouts: Count = 0
    value: Value = math.inf  # the best that it has held
    low: Value = math.inf
    high: Value = math.inf  # infinite while any member is infeasible
    size: Count = 0
    mean: float = 0.0
    deviation: float = 0.0
    settled: bool = False
    compiled: bool = False
    failures: Count = 0


@dataclass(slots=True)
class Parcel:
    source: Count
    epoch: Count
    lane: Annotated[int, within(ge=0, le=2)]
    migrants: Tally
    data: bytes


@dataclass(slots=True)
class Order:
    step: Count  # an island's orders are numbered from 1
    limit: Count  # the evaluation count that it may reach
    horizon: Amount
    exchange: bool = False  # synchronous mode: the epoch is over for all
    arrivals: list[Parcel] = field(default_factory=list)
    # Every island's findings, in each of island 0's orders while the job is closing. An order without reopens it.
    closing: list[bytes] | None = None


@dataclass(slots=True)
class Outcome:
    reason: StopReason
    message: str = ""
    blame: Literal["objective", "cluster"] = "cluster"
    traceback: str = ""
    point: bytes = b""


@dataclass(slots=True)
class Trace:
    """A bounded convergence curve: (evaluations, best value, migrants adopted so far)."""

    points: list[tuple[Count, Value, Count]] = field(default_factory=list)
    spacing: Count = 0
    closed: bool = False  # the last point only marks where the job ended


@dataclass(slots=True)
class IslandRecord:
    standing: Standing = field(default_factory=Standing)
    halt: Halt = "running"
    step: Tally = 0
    parcels: list[Parcel] = field(default_factory=list)  # waiting at the barrier
    saved_standing: Standing = field(default_factory=Standing)
    saved_step: Tally = 0
    log: list[Order] = field(default_factory=list)  # synchronous mode: the orders from the saved step on
    trace: Trace = field(default_factory=Trace)
    findings: bytes = b""  # the latest; they outlast a return to the saved state
    saved_memo: bytes = b""
    saved_told: Count = 0
    serial: Count = 0  # of its latest entry
    evaluated: list[tuple[Count, Count]] = field(default_factory=list)  # ranges of numbers that entries cover
    untold: Tally = 0  # its results that it had not been told when the job ended; views count them
    recorded: Count = 0  # its own evaluations are in the journal up to this number
    # Synchronous mode: how far its present owner's evaluations are behind `standing`, which a replay does not rewind.
    behind: Tally = 0
    next_number: Count = 0  # asynchronous mode: no task has had this number or a later one


@dataclass(slots=True)
class Running:
    """A long evaluation under way, which a restarted broker leaves to its worker."""

    lease: Count
    worker: Name
    task: Task


@dataclass(slots=True)
class Progress:
    islands: list[IslandRecord]
    startup: Amount = 0.0
    searching: Amount = 0.0
    redone: Count = 0
    trace: Trace = field(default_factory=Trace)
    traffic: list[tuple[Count, Count, Count]] = field(default_factory=list)  # source, target, migrants
    cancelled: bool = False  # ahead of the outcome, so that a restart in between does not forget it
    outcome: Outcome | None = None
    closing: StopReason | None = None  # the rule that ended the search, once the closing phase has begun
    closing_limit: Count = 0  # island 0's, once it has been ordered to close
    plan: Count | None = None  # once chosen: 0 for the spec's own, k for plans[k - 1]
    journal_end: Count = 0  # the latest entry's position
    journal_bytes: Count = 0  # of the kept entries
    untold_best: Best | None = None  # among the islands' `untold`
    crashes: Count = 0
    unrecorded: Count = 0  # evaluations that the journal had no room to keep
    running: list[Running] = field(default_factory=list)
    checks: Count = 0  # the part of `redone` that callers made to verify a checkpoint

    @property
    def untold(self) -> int:
        return sum(record.untold for record in self.islands)


@dataclass(slots=True)
class Snapshot:
    """All that a job needs to go on, on any broker."""

    progress: Progress
    best: Best | None
    states: list[bytes]
    journal: list[Entry] = field(default_factory=list)  # by position; only those after `Ask.since`
