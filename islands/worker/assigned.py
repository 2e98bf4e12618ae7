"""A job on one worker: getting and loading its payload, and the islands and tasks that the worker has of it."""

from collections.abc import Callable

from islands.worker.leased import LeasedIsland
from islands.worker.payload import LoadedJob
from islands.worker.scheduling import (
    AsynchronousScheduler,
    PseudoParallelScheduler,
    Scheduler,
    SynchronousScheduler,
)
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Assignment, Failed, Fetch, Lease, Message, Orders, Piece, Proposed, Task

_PIECES_IN_FLIGHT = 4


class Download:
    """A payload that comes in pieces."""

    def __init__(self, size: int) -> None:
        self.data = bytearray(size)
        self.missing = dict.fromkeys(range(0, size, limits.PIECE_BYTES))
        self._asked: set[int] = set()
        self._has_moved = True

    def take(self, piece: Piece) -> None:
        if piece.offset in self.missing and len(piece.data) == min(limits.PIECE_BYTES, len(self.data) - piece.offset):
            self.data[piece.offset : piece.offset + len(piece.data)] = piece.data
            del self.missing[piece.offset]
            self._asked.discard(piece.offset)
            self._has_moved = True

    def requests(self, lease: int, is_heartbeat: bool) -> list[Message]:
        if is_heartbeat:
            if not self._has_moved:
                self._asked.clear()
            self._has_moved = False
        offsets = [offset for offset in self.missing if offset not in self._asked]
        offsets = offsets[: _PIECES_IN_FLIGHT - len(self._asked)]
        self._asked.update(offsets)
        return [Fetch(lease, offset) for offset in offsets]


class AssignedJob:
    def __init__(self, assignment: Assignment, seconds: float, pseudo_parallel: bool) -> None:
        self.name, self.lease = assignment.job, assignment.lease
        self.seconds = seconds  # of this worker's time; the job that has had least goes next
        self.download = Download(assignment.size) if assignment.size > len(assignment.payload) else None
        self.loaded: LoadedJob | None = None
        self.scheduler: Scheduler | None = None
        self.tokens: set[int] = set()  # of its islands and tasks
        self.arriving: dict[int, Lease] = {}
        self._early: list[Orders] = []  # for islands that are still arriving
        self.tasks: dict[int, Task] = {}
        self.failure: Failed | None = None
        self.failure_sent = False
        self._payload: bytes = assignment.payload
        self._settings, self._shared = assignment.settings, assignment.shared
        self._is_probing = assignment.probing
        self._pseudo_parallel = pseudo_parallel

    def update(self, assignment: Assignment) -> list[int]:
        """Take in a repeated assignment, and return the leases of islands that belong to an earlier plan."""
        # Tokens only grow, and under one token a plan is never taken back: anything else is a late message.
        is_news = assignment.lease > self.lease or (assignment.lease == self.lease and not assignment.probing)
        self.lease = max(self.lease, assignment.lease)
        if is_news:
            self._is_probing = assignment.probing
        if not is_news or (assignment.settings, assignment.shared) == (self._settings, self._shared):
            return []
        self._settings, self._shared, self.scheduler = assignment.settings, assignment.shared, None
        return [token for token in self.tokens if token not in self.tasks]

    @property
    def is_sound(self) -> bool:
        """Whether its islands can be saved. A failure may leave one half changed, but a machine's fault does not."""
        return self.failure is None or self.failure.passing

    def obey(self, orders: Orders) -> None:
        """Carry out the orders for this job's islands. Obeying an order twice does no harm."""
        if self.arriving and self.failure is None:
            self._early.append(orders)
        if self.scheduler is None:
            return
        islands = self.scheduler.islands
        for token, order in orders.orders:
            if token in islands:
                self.scheduler.order(islands[token], order)
        for token, entry in orders.results:
            if token in islands:
                islands[token].proposals.receive(entry)
        for token, window in orders.windows:
            if token in islands and not self._pseudo_parallel:
                islands[token].proposals.window, islands[token].is_waiting = window, False
        for token, number in orders.recorded:
            if token in islands:
                islands[token].recorded(number)
        for token in (*orders.save, *orders.hold):
            if token in islands and self.is_sound:
                islands[token].wants_save = True
                islands[token].is_held |= token in orders.hold

    def remove(self, token: int) -> None:
        self.tokens.remove(token)
        self.arriving.pop(token, None)
        self.tasks.pop(token, None)
        if self.scheduler is not None and token in self.scheduler.islands:
            self.scheduler.remove(token)

    # ---- Loading

    @property
    def can_load(self) -> bool:
        return (self.loaded is None or bool(self.arriving)) and not (self.download and self.download.missing)

    def load(self, load: Callable[[bytes], LoadedJob]) -> None:
        """Load the job, and then the islands that have arrived."""
        if self.loaded is None:
            payload = self._payload if self.download is None else self.download.data
            self._payload, self.download = b"", None
            loaded = load(payload)  # type: ignore[arg-type]
            del payload
            if not (self.arriving or self._shared or self._is_probing):
                # An island that moves here must not stand still while its kernels load.
                loaded.use_settings(self._settings)
                loaded.warm_up()
            self.loaded = loaded
        if self.arriving and self.scheduler is None:
            self.loaded.use_settings(self._settings)
            unordered = PseudoParallelScheduler if self._pseudo_parallel else AsynchronousScheduler
            kind = SynchronousScheduler if self.loaded.settings.mode == "sync" else unordered
            self.scheduler = kind(self.loaded, self._shared)
        for token, lease in list(self.arriving.items()):
            assert self.scheduler is not None
            self.scheduler.add(lease)
            del self.arriving[token]
        early, self._early = self._early, []
        for orders in early:
            self.obey(orders)

    # ---- Messages out

    def proposals(self, again: bool) -> list[Message]:
        """Return the islands' new points. Call this after the reports, which have the states that they may wait for."""
        return [
            Proposed(leased.token, tasks, saves_first)
            for leased, saves_first in self._proposers()
            if not (saves_first and leased.proposals.has_unsaved_points) and (tasks := leased.proposals.tasks(again))
        ]

    def save_proposers(self) -> None:
        """Have those islands saved whose new points wait for that."""
        for leased, saves_first in self._proposers():
            leased.wants_save |= saves_first and leased.proposals.has_unsaved_points

    def _proposers(self) -> list[tuple[LeasedIsland, bool]]:
        """Return each island that proposes, and whether it is saved before its points leave."""
        if self.scheduler is None or not self._shared or self.failure is not None:
            return []
        islands = self.scheduler.islands.values()
        in_flight = sum(leased.proposals.in_flight for leased in islands)
        return [(leased, leased.proposals.saves_first(leased.saved_bytes, in_flight)) for leased in islands]
