"""One job's islands on one worker: which of them runs next, for how long, and when to report.

A worker computes in slices, and looks at its messages between them.
"""

import threading
from collections import deque
from collections.abc import Callable

from islands.worker.leased import LeasedIsland
from islands.worker.payload import LoadedJob
from islands_broker.logic.jobs.buffer import MigrationBuffer
from islands_broker.protocol.messages import IslandReport, Lease, Order, Parcel

# A young job runs in short slices and reports often; with age they grow to this.
SLICE_SECONDS = 0.01
SHORTEST_SLICE_SECONDS = 0.0005
AGE_PER_SLICE = 20
_WATCH_SECONDS = 0.1
PARCEL_SECONDS = 0.05
PROGRESS_SECONDS = 0.2
ROUND_TRIP_SECONDS = 0.01
# After a slice this long the island is saved unasked, unless it is so large that saving would take a share of that.
SLOW_SLICE_SECONDS = 0.2
_SAVED_BYTES_PER_SECOND = 5e6


class Slices:
    """Kernels read no clock, so a slice is a number of evaluations, sized from how long the last ones took."""

    def __init__(self) -> None:
        self.evaluations = 1
        self.rate = 0.0  # evaluations a second
        self._age = 0.0
        self._latest = deque([0.0] * 4, maxlen=4)  # seconds for an evaluation

    def took(self, evaluations: int, seconds: float) -> None:
        if evaluations:
            self._age += seconds
            self._latest.append(seconds / evaluations)
            self.rate = evaluations / max(seconds, 1e-7)
            if evaluations >= self.evaluations or seconds > self.pace():
                self.evaluations = max(1, min(int(self.rate * self.pace()), 8 * self.evaluations))

    @property
    def seconds(self) -> float:
        """The time that an evaluation takes, or 0 at first. It is the least of several, as a slice may compile."""
        return min(self._latest)

    def pace(self, longest: float = SLICE_SECONDS) -> float:
        return min(max(self._age / AGE_PER_SLICE, SHORTEST_SLICE_SECONDS), longest)


class Watchdog:
    """Calls `check` now and then from a thread, which runs even while a kernel does."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._closed = threading.Event()
        threading.Thread(target=self._watch, args=(check,), daemon=True, name="islands-watchdog").start()

    def _watch(self, check: Callable[[], None]) -> None:
        while not self._closed.wait(_WATCH_SECONDS):
            check()

    def close(self) -> None:
        self._closed.set()


class Scheduler:
    _replays = _fills = False  # see `Proposals`

    def __init__(self, job: LoadedJob, shared: bool = False) -> None:
        self.job, self.shared = job, shared
        self.islands: dict[int, LeasedIsland] = {}
        self._turns: deque[LeasedIsland] = deque()
        self._slices = Slices()
        self._last_slice: tuple[LeasedIsland, int] | None = None
        self._reported_at = 0.0

    # ---- For each mode to decide

    def order(self, leased: LeasedIsland, order: Order) -> None:
        raise NotImplementedError

    def _can_run(self, leased: LeasedIsland) -> bool:
        raise NotImplementedError

    def _run(self, leased: LeasedIsland) -> None:
        raise NotImplementedError

    def _report_is_due(self, now: float) -> bool:
        raise NotImplementedError

    def _take_parcels(self, leased: LeasedIsland) -> list[Parcel]:
        raise NotImplementedError

    # ---- Leases

    def add(self, lease: Lease) -> None:
        island = self.job.island(lease.island, lease.state, lease.isolate)
        leased = self.islands[lease.token] = LeasedIsland(island, lease, self.shared, self._replays, self._fills)
        if not (self._replays or lease.island or lease.state) and self.job.has_guesses:
            leased.proposals.match_first_guess(may_be_under_way=self.shared and self.job.follows_a_plan)
        self._turns.append(leased)
        for order in lease.orders:
            self.order(leased, order)

    def remove(self, token: int) -> None:
        self._turns.remove(self.islands.pop(token))

    def stand_down(self) -> None:
        """React to a broker that has forgotten this worker."""

    # ---- Computing

    def next_up(self) -> LeasedIsland | None:
        for _ in range(len(self._turns)):
            leased = self._turns[0]
            if leased.proposals.has_results or self._is_ready(leased):
                return leased
            self._turns.rotate(-1)
        return None

    def _is_ready(self, leased: LeasedIsland) -> bool:
        return not leased.is_held and not leased.is_waiting and self._can_run(leased)

    def run(self, leased: LeasedIsland) -> None:
        leased.has_news = True
        with self.job.active():
            leased.take_results()
            before = leased.island.nfev
            if self._is_ready(leased):
                self._run(leased)
        self._last_slice = leased, leased.island.nfev - before

    def took(self, seconds: float) -> None:
        """Note how long the last `run` took."""
        if self._last_slice is None:
            return
        (leased, evaluations), self._last_slice = self._last_slice, None
        self._slices.took(evaluations, seconds)
        if evaluations and not self.shared and seconds > SLOW_SLICE_SECONDS:
            leased.wants_save |= leased.saved_bytes < seconds * _SAVED_BYTES_PER_SECOND
        if evaluations and leased.early_saves:
            leased.early_saves, leased.wants_save = leased.early_saves - 1, True

    # ---- Reporting

    def reports(self, now: float, everything: bool) -> tuple[list[IslandReport], bool]:
        """Return the reports to send now, and whether they are interim."""
        due = self._report_is_due(now)
        stale = now - self._reported_at >= PROGRESS_SECONDS
        islands = self.islands.values()
        if not (due or everything or stale or any(leased.wants_save for leased in islands)):
            return [], False
        chosen = [leased for leased in islands if everything or leased.has_news or leased.wants_save]
        if chosen:
            self._reported_at = now
        return [self.report(leased, everything) for leased in chosen], False

    def report(self, leased: LeasedIsland, again: bool = False) -> IslandReport:
        report = leased.report(self._take_parcels(leased), self._demand(), again)
        report.seconds = 0.0 if self.shared else self._slices.seconds
        return report

    def _demand(self) -> int:
        return int(self._slices.rate * ROUND_TRIP_SECONDS) + 1


class SynchronousScheduler(Scheduler):
    """Runs each island to the barrier, and reports them all in one message."""

    _replays = True

    def __init__(self, job: LoadedJob, shared: bool = False) -> None:
        super().__init__(job, shared)
        self._unreported = False

    def order(self, leased: LeasedIsland, order: Order) -> None:
        leased.is_waiting = False
        if order.step == leased.step and not leased.limit:
            leased.limit = order.limit  # A saved island is in the middle of this one.
        elif order.step > leased.step:
            leased.queue[order.step] = order

    def _can_run(self, leased: LeasedIsland) -> bool:
        return leased.halt == "running" or leased.step + 1 in leased.queue

    def _run(self, leased: LeasedIsland) -> None:
        island = leased.island
        if leased.halt != "running":
            leased.step += 1
            order = leased.queue.pop(leased.step)
            if order.exchange:
                island.exchange(order.arrivals)
            island.expect(order.horizon)
            leased.set_closing(order.closing, order.limit)
            leased.limit, leased.halt = order.limit, "running"
        # A noisy objective replays differently, yet must not pass the latest limit.
        limit = min(leased.limit, leased.queue[max(leased.queue)].limit) if leased.queue else leased.limit
        leased.halt = leased.advance(limit, self._slices.evaluations)
        self._unreported |= leased.halt != "running"
        self._turns.rotate(-1)

    def _report_is_due(self, now: float) -> bool:
        due = self._unreported and self.next_up() is None
        self._unreported &= not due
        return due

    def _take_parcels(self, leased: LeasedIsland) -> list[Parcel]:
        return leased.island.outbox


class AsynchronousScheduler(Scheduler):
    """Islands migrate through a buffer of their own at once, and through the broker's as often as it pays.

    Epochs can be shorter than a round trip. The buffer keeps only the latest emigrants anyway, so
    at most one report is on its way, and the next carries the latest.
    """

    _fills = True

    def __init__(self, job: LoadedJob, shared: bool = False) -> None:
        super().__init__(job, shared)
        self._buffer = MigrationBuffer()
        self._routes = job.settings.routes()
        self._here: set[int] = set()
        # Under these rules the broker needs every epoch's standing. Otherwise it needs only emigrants for elsewhere.
        stop = job.settings.stop()
        self._is_watched = stop.when_settled or stop.f_tol is not None or stop.std_tol is not None
        self._urgent: list[LeasedIsland] = []
        self._unanswered = self._needs_grant = self._has_epoch_news = False

    def add(self, lease: Lease) -> None:
        super().add(lease)
        self._here.add(lease.island)

    def remove(self, token: int) -> None:
        super().remove(token)
        self._unanswered = False
        self._urgent = [leased for leased in self._urgent if leased.token != token]
        # After a broker's restart the same island may be here under its new lease too.
        self._here = {leased.island.index for leased in self.islands.values()}

    def stand_down(self) -> None:
        """Stop the islands until their next orders: under dead leases they must not pass migrants to successors."""
        self._buffer = MigrationBuffer()
        for leased in self.islands.values():
            leased.limit = 0

    def order(self, leased: LeasedIsland, order: Order) -> None:
        if order.step <= leased.step:
            return
        self._unanswered = leased.is_waiting = False
        nfev, is_stopped = leased.island.nfev, leased.limit and not order.limit
        leased.step, leased.limit, leased.low_water = order.step, order.limit, (nfev + order.limit + 1) // 2
        leased.island.expect(order.horizon)
        leased.closing = order.closing
        changes_phase = (order.closing is not None) != leased.island.is_closing
        if changes_phase or (leased.halt == "starved" and order.limit > nfev):
            leased.halt = "running"
        if is_stopped or leased.halt == "finished":  # The broker waits to hear that the island has stopped.
            leased.has_news = True
            self._urgent.append(leased)
        for parcel in order.arrivals:
            self._buffer.publish(parcel, leased.island.index)

    def _can_run(self, leased: LeasedIsland) -> bool:
        return leased.halt == "running"

    def _run(self, leased: LeasedIsland) -> None:
        self._advance(leased)
        if leased.halt == "finished":
            self._urgent.append(leased)
        # Asking again with nothing changed would get the same answer, round and round.
        is_low = sum(leased.spending) >= leased.low_water and leased.spending != leased.reported
        self._needs_grant |= is_low or leased.halt == "starved"
        self._turns.rotate(-1)

    def _advance(self, leased: LeasedIsland) -> bool:
        """Run one slice, and return whether the island ended an epoch or halted."""
        island = leased.island
        if leased.limit:
            leased.set_closing(leased.closing, leased.limit)
        halt = leased.advance(leased.limit, self._slices.evaluations)
        if halt != "border":
            leased.halt = halt
            return halt != "running"
        for parcel in island.outbox:
            targets = self._routes.targets(parcel.source, parcel.epoch, parcel.lane)
            for target in self._here.intersection(targets):
                self._buffer.publish(parcel, target)
            self._has_epoch_news |= not self._here.issuperset(targets)
            route = (parcel.lane, *targets)
            # The broker counts all who left, though only the latest travel.
            earlier = leased.parcels[route].migrants if route in leased.parcels else 0
            leased.parcels[route] = Parcel(
                parcel.source, parcel.epoch, parcel.lane, parcel.migrants + earlier, parcel.data
            )
        self._has_epoch_news |= self._is_watched
        island.exchange(self._buffer.take(island.index))
        return True

    def _report_is_due(self, now: float) -> bool:
        has_waited = now - self._reported_at >= self._slices.pace(PARCEL_SECONDS)
        wanted = self._needs_grant or (self._has_epoch_news and has_waited)
        return bool(self._urgent) or (wanted and not self._unanswered)

    def reports(self, now: float, everything: bool) -> tuple[list[IslandReport], bool]:
        reports, interim = super().reports(now, everything)
        if reports:
            self._unanswered = any(report.halt != "finished" and not report.held for report in reports)
            self._urgent, self._needs_grant, self._has_epoch_news = [], False, False
        return reports, interim

    def _take_parcels(self, leased: LeasedIsland) -> list[Parcel]:
        parcels, leased.parcels = list(leased.parcels.values()), {}
        return parcels


class PseudoParallelScheduler(AsynchronousScheduler):
    """Bujok's Algorithm 3: islands take whole epochs in turn. No decision depends on time, so a seed repeats."""

    _fills = False

    def next_up(self) -> LeasedIsland | None:
        if self._turns and (leased := self._turns[0]).is_waiting and not leased.is_held:
            return leased if leased.proposals.has_results else None
        return super().next_up()

    def _run(self, leased: LeasedIsland) -> None:
        if self._advance(leased):
            self._urgent.append(leased)
            self._turns.rotate(-1)

    def reports(self, now: float, everything: bool) -> tuple[list[IslandReport], bool]:
        if self._urgent:
            urgent, self._urgent, self._reported_at = self._urgent, [], now
            return [self.report(leased) for leased in dict.fromkeys(urgent)], False
        return super().reports(now, everything)[0], True

    def _report_is_due(self, now: float) -> bool:
        return False

    def _demand(self) -> int:
        return 4 * self.job.settings.island_size
