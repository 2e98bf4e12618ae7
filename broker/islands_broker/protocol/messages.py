"""Everything that crosses the wire. docs/protocol.md explains the conversations.

These are plain dataclasses, cheap to make; `codec.decode` checks them against their annotations on arrival.
The records that they carry can be imported from here too.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from islands_broker.protocol import limits
from islands_broker.protocol.fields import Amount, Count, Name, Tally, within
from islands_broker.protocol.fields import Halt as Halt
from islands_broker.protocol.fields import StopReason as StopReason
from islands_broker.protocol.records import Best as Best
from islands_broker.protocol.records import Closing as Closing
from islands_broker.protocol.records import Entry as Entry
from islands_broker.protocol.records import IslandRecord as IslandRecord
from islands_broker.protocol.records import JobSpec as JobSpec
from islands_broker.protocol.records import Order as Order
from islands_broker.protocol.records import Outcome as Outcome
from islands_broker.protocol.records import Parcel as Parcel
from islands_broker.protocol.records import Plan as Plan
from islands_broker.protocol.records import Progress as Progress
from islands_broker.protocol.records import Running as Running
from islands_broker.protocol.records import Sharing as Sharing
from islands_broker.protocol.records import Snapshot as Snapshot
from islands_broker.protocol.records import Standing as Standing
from islands_broker.protocol.records import Stop as Stop
from islands_broker.protocol.records import Task as Task
from islands_broker.protocol.records import Trace as Trace

PROTOCOL = 2

# ---- Any peer


@dataclass(slots=True)
class Hello:
    protocol: Count
    role: Literal["client", "worker"]
    name: Name
    request: Count = 0
    # An evaluator takes tasks and the islands of unshared jobs; a proposer, only the islands of shared jobs.
    duty: Literal["evaluator", "proposer", "both"] = "evaluator"
    type: Literal["hello"] = "hello"


@dataclass(slots=True)
class Welcome:
    protocol: Count
    heartbeat: Amount
    workers: Count
    request: Count = 0
    type: Literal["welcome"] = "welcome"


@dataclass(slots=True)
class Refused:
    reason: str
    request: Count = 0
    unknown_job: bool = False
    type: Literal["refused"] = "refused"


# ---- Worker to broker


@dataclass(slots=True)
class IslandReport:
    lease: Count
    step: Tally
    halt: Halt
    standing: Standing
    best: Best | None = None
    parcels: list[Parcel] = field(default_factory=list)
    state: bytes | None = None
    held: bool = False
    demand: Count = 1  # evaluations that it makes in a round trip, with room to spare
    findings: bytes | None = None  # None: as before
    # Its own latest evaluations. With a state, or once halted: all that `Orders.recorded` has not covered.
    record: list[Entry] = field(default_factory=list)
    seconds: Amount = 0.0  # that one of its own evaluations takes, compiling aside; 0 if not known
    told: Count = 0  # it has taken in its entries up to this serial
    memo: bytes = b""  # the owner's own notes, saved with `state`
    numbered: Count = 0  # `memo` accounts for the island's points below this number


@dataclass(slots=True)
class Report:
    sequence: Count
    islands: Annotated[list[IslandReport], within(max_length=limits.ISLANDS)]
    interim: bool = False  # news only: it must not steer the run
    type: Literal["report"] = "report"


@dataclass(slots=True)
class Heartbeat:
    leases: list[Count]  # of jobs, islands and tasks
    ready: list[Count] = field(default_factory=list)  # the leases of the jobs that it has loaded
    type: Literal["heartbeat"] = "heartbeat"


@dataclass(slots=True)
class Fetch:
    """A worker asks for a `Piece` of a payload that was too large for its assignment."""

    lease: Count  # the job's
    offset: Count
    type: Literal["fetch"] = "fetch"


@dataclass(slots=True)
class Proposed:
    """Points from an island's owner. Numbers that the broker already has are ignored, so it is safe to repeat."""

    lease: Count
    tasks: list[Task]
    after_save: bool = False  # no point may be lent before a stored state accounts for it
    type: Literal["proposed"] = "proposed"


@dataclass(slots=True)
class Evaluated:
    """A task's first points, or all. It counts even under a dead lease; repeat it until `Orders.drop` names that."""

    job: Name
    lease: Count  # the task's
    entry: Entry
    type: Literal["evaluated"] = "evaluated"


@dataclass(slots=True)
class Recovered:
    """An island of an unshared job, with its state, from a worker that the broker had forgotten."""

    job: Name
    island: Count
    report: IslandReport  # under the dead lease
    type: Literal["recovered"] = "recovered"


@dataclass(slots=True)
class Failed:
    """The job cannot go on; or, if `declined`, not on this worker."""

    lease: Count
    outcome: Outcome
    declined: bool = False
    passing: bool = False  # it declines for a fault of its machine, such as a full disk, and may be tried again
    type: Literal["failed"] = "failed"


# ---- Supervisor and broker


@dataclass(slots=True)
class Vouch:
    """The worker is alive, and busy in user code for this lease."""

    worker: Name
    lease: Count
    type: Literal["vouch"] = "vouch"


@dataclass(slots=True)
class Exited:
    worker: Name
    lease: Count  # what it was working on; 0 for nothing
    how: Name
    cause: Literal["crash", "kill", "shutdown"]
    type: Literal["exited"] = "exited"


@dataclass(slots=True)
class Abandon:
    """Nobody wants what the worker is busy with."""

    worker: Name
    lease: Count
    type: Literal["abandon"] = "abandon"


@dataclass(slots=True)
class Recruit:
    """A proposer is wanted. It goes to a worker, or to the supervisor that vouches for one."""

    type: Literal["recruit"] = "recruit"


# ---- Broker to worker


@dataclass(slots=True)
class Lease:
    token: Count
    island: Count
    step: Count
    state: bytes  # empty for a new island
    orders: list[Order]
    findings: bytes = b""
    memo: bytes = b""
    told: Count = 0  # as of `state`
    results: list[Entry] = field(default_factory=list)  # its entries after `told`
    first: Count = 0  # asynchronous mode: the number for its first new point
    crashed: bool = False  # it has ended a worker: save it early and often
    isolate: bool = False  # and crashes are to be skipped: evaluate in a child process


@dataclass(slots=True)
class Assignment:
    """Load the job, unless it is loaded under this `lease` already, and take these islands, if any."""

    job: Name
    payload: bytes  # empty if it is larger than a piece: `Fetch` it
    leases: list[Lease]
    lease: Count = 0  # the job's own, on this worker; the job stays loaded until it is dropped
    size: Count = 0  # of the payload
    settings: bytes = b""  # these and `shared` change once if a plan is chosen
    shared: bool = False
    probing: bool = False  # no plan is chosen yet, and only tasks will come until one is
    type: Literal["assignment"] = "assignment"


@dataclass(slots=True)
class Piece:
    lease: Count
    offset: Count
    data: bytes
    type: Literal["piece"] = "piece"


@dataclass(slots=True)
class Orders:
    """Each entry names a lease. An empty one answers a heartbeat."""

    orders: list[tuple[Count, Order]] = field(default_factory=list)
    save: list[Count] = field(default_factory=list)
    hold: list[Count] = field(default_factory=list)  # stop computing, and save
    drop: list[Count] = field(default_factory=list)
    tasks: list[tuple[Count, Count, Task]] = field(default_factory=list)  # the job's lease, the task's own, the task
    results: list[tuple[Count, Entry]] = field(default_factory=list)  # take only the next serial; the rest come again
    windows: list[tuple[Count, Count]] = field(default_factory=list)  # asynchronous: points it may have in flight
    recorded: list[tuple[Count, Count]] = field(default_factory=list)  # its record is stored below this number
    type: Literal["orders"] = "orders"


@dataclass(slots=True)
class Rejoin:
    type: Literal["rejoin"] = "rejoin"


# ---- Client to broker. A reply repeats `request`; every request is safe to send twice.


@dataclass(slots=True)
class Submit:
    job: Name
    spec: JobSpec
    snapshot: Snapshot | None = None
    request: Count = 0
    type: Literal["submit"] = "submit"


@dataclass(slots=True)
class Ask:
    """With `wait`, a status is held back up to that long, until it is newer than `after` (None: until the end)."""

    job: Name  # or the start of exactly one job's name
    what: Literal["status", "snapshot", "journal", "cancel", "remove"]
    wait: Annotated[float, within(ge=0, le=60)] = 0.0
    after: Count | None = None
    request: Count = 0
    since: Count = 0  # leave out the journal up to this position
    findings: bool = False  # fill `JobView.findings`
    type: Literal["ask"] = "ask"


@dataclass(slots=True)
class Feed:
    """Tasks for a fed job, as island 0's. `Results` answers once all are done, or after `wait`: then repeat it.

    Numbers only grow from one batch to the next, and a new batch makes the broker forget the earlier ones.
    """

    job: Name
    tasks: Annotated[list[Task], within(min_length=1)]
    wait: Annotated[float, within(ge=0, le=60)] = 0.0
    request: Count = 0
    type: Literal["feed"] = "feed"


@dataclass(slots=True)
class Survey:
    request: Count = 0
    type: Literal["survey"] = "survey"


# ---- Broker to client


@dataclass(slots=True)
class JobView:
    job: Name
    state: Literal["queued", "running", "done", "cancelled", "failed"]
    version: Count
    nfev: Count
    elapsed: Amount
    best: Best | None
    stop: Stop
    label: str
    outcome: Outcome | None
    constrained: bool = False
    saves: Count = 0  # changes whenever a newer snapshot is to be had
    note: str = ""
    islands: list[Standing] = field(default_factory=list)
    workers: list[str] = field(default_factory=list)  # for each island; "" if it has none
    description: bytes = b""  # this and the next: once the job has ended, or if asked for "snapshot"
    snapshot: Snapshot | None = None  # with states only if asked
    request: Count = 0
    findings: list[bytes] = field(default_factory=list)  # for each island, if asked
    journal: list[Entry] = field(default_factory=list)  # if asked for "journal"
    journal_end: Count = 0  # the latest entry's position
    plan: Count | None = None  # as in `Progress`
    seconds: Amount = 0.0  # that an evaluation takes, roughly; 0 if not known
    legend: bytes = b""
    crashes: Count = 0  # workers that have died while working on it
    idle_workers: Count = 0  # evaluators that have nothing to do, and that this job cannot use
    type: Literal["job"] = "job"


@dataclass(slots=True)
class Results:
    entries: list[Entry]  # empty until the whole batch is done
    outcome: Outcome | None = None  # the job has ended
    request: Count = 0
    type: Literal["results"] = "results"


@dataclass(slots=True)
class WorkerView:
    name: Name
    islands: list[tuple[Name, Count]]  # job and island
    evaluating: list[Name] = field(default_factory=list)  # the jobs whose tasks it has


@dataclass(slots=True)
class ClusterView:
    workers: list[WorkerView]
    jobs: list[JobView]
    note: str = ""
    request: Count = 0
    type: Literal["cluster"] = "cluster"


Request = Hello | Submit | Ask | Feed | Survey
Reply = Welcome | Refused | JobView | Results | ClusterView
FromWorker = Report | Heartbeat | Failed | Fetch | Proposed | Evaluated | Recovered
ToWorker = Assignment | Piece | Orders | Rejoin | Recruit
Message = Request | Reply | FromWorker | ToWorker | Vouch | Exited | Abandon
