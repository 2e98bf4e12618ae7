"""An island's side of shared evaluation: it numbers the points that it proposes, and is told their results.

The broker keeps every result until a saved island accounts for it, so a new owner loses none. A synchronous
island proposes the same points under the same numbers again, and finds their results waiting. An asynchronous
one cannot, as its points depend on when it was told what. So it is saved before each of them leaves. Where
evaluations are too quick for that to pay, a new owner is told the later results as points that it never asked for.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from islands.search.outcomes import Floats, Outcomes, pack_evaluations, unpack_evaluations
from islands.support import plain
from islands.worker.payload import points_of
from islands_broker.protocol.messages import Entry, Lease, Task

if TYPE_CHECKING:
    from islands.island.island import Island

_MOST_AT_ONCE = 10_000
# About what a save costs the proposer and the broker. Saving first pays if results come further apart than that.
_SAVE_SECONDS, _SAVED_BYTES_PER_SECOND = 0.001, 2e7
# With more points in flight than this, results come in bunches, and one save serves a bunch.
_BUNCHING = 32
_MEMORY = 0.9


class Proposals:
    def __init__(self, island: "Island", lease: Lease, replays: bool, fill: bool) -> None:
        """`replays`: the island is synchronous. `fill`: see `Island.ask`."""
        self._island, self._replays, self._fill = island, replays, fill
        self.told = self._received = lease.told  # serials
        self.window = 0 if fill else _MOST_AT_ONCE  # how many points may be in flight
        self._inbox: list[Entry] = []
        self._open: dict[int, Floats] = {}  # by number: proposed, and not yet told
        self._early: dict[int, bytes] = {}  # by number: evaluated, and not yet proposed again
        self._next = 0
        if lease.memo:
            memo = plain.loads(lease.memo)
            self._open = dict(zip(memo["numbers"], memo["points"], strict=True))
            self._early, self._next = memo["early"], memo["next"]
        if not replays:
            self._next = max(self._next, lease.first)
        self._unsent = list(self._open)
        self.saved_numbers = self._next  # the latest saved state accounts for the points below
        self._seconds = 0.0  # of the longest evaluation lately
        for entry in lease.results:
            self.receive(entry)

    def match_first_guess(self, may_be_under_way: bool) -> None:
        """Give a new island's first point number 0, under which a job that times its evaluations has lent it."""
        if may_be_under_way or any(entry.first == 0 for entry in self._inbox):
            self._open.update(enumerate(self._island.ask(1, 1)))

    def memo(self) -> bytes:
        """Return what a new owner needs beside the saved island."""
        if not self._next and not self._early:
            return b""
        points = np.array(list(self._open.values()))
        return plain.dumps({"numbers": list(self._open), "points": points, "early": self._early, "next": self._next})

    def note_save(self) -> None:
        self.saved_numbers = self._next

    def saves_first(self, state_bytes: int, in_flight: int) -> bool:
        """Return whether the points should wait for a save. `in_flight` counts those of all the job's islands."""
        cost = _SAVE_SECONDS + state_bytes / _SAVED_BYTES_PER_SECOND
        return not self._replays and not 0 < self._seconds < cost * min(in_flight, _BUNCHING)

    @property
    def has_unsaved_points(self) -> bool:
        return self._next > self.saved_numbers

    @property
    def in_flight(self) -> int:
        return len(self._open)

    # ---- Results

    def receive(self, entry: Entry) -> None:
        """Take in a result if it is the next in turn. Any other comes again."""
        if entry.serial == self._received + 1:
            self._received += 1
            self._inbox.append(entry)
            self._seconds = max(entry.seconds / entry.count, _MEMORY * self._seconds)

    @property
    def has_results(self) -> bool:
        return bool(self._inbox)

    def tell(self) -> None:
        entries, self._inbox = self._inbox, []
        for entry in entries:
            points, outcomes = _read(entry)
            rows = [row for row in range(entry.count) if row not in entry.repeats]
            if self._replays:
                for row in rows:
                    if entry.first + row >= self._next:
                        self._early[entry.first + row] = pack_evaluations(points[[row]], outcomes.take([row]))
                rows = [row for row in rows if entry.first + row < self._next]
            if len(rows) < entry.count:
                points, outcomes = points[rows], outcomes.take(rows)
            self._tell([entry.first + row for row in rows], points, outcomes)
            self.told = entry.serial

    def _tell(self, numbers: list[int], points: Floats, outcomes: Outcomes) -> None:
        for number, point in zip(numbers, points, strict=True):
            proposed = self._open.pop(number, None)
            # A replay on another type of processor can stray from the points that had these numbers.
            if proposed is not None and proposed.tobytes() != point.tobytes():
                self._number(proposed)
        if numbers:
            self._island.tell(points, outcomes, numbers if self._replays else None)

    # ---- Points

    def ask(self, limit: int) -> bool:
        """Have the island propose what its window has room for, and return whether it proposed anything."""
        awaits_guess = not self._replays and 0 in self._open
        room = min(self.window - len(self._open) + awaits_guess, _MOST_AT_ONCE)
        points = self._island.ask(room, limit, fill=self._fill) if room > 0 else np.empty(0)
        if not len(points) and len(self._open) == awaits_guess and room > 0:
            # Left from before a closing phase or from a run that did not share; or a guess whose worker has died.
            points, self._open = self._island.pending, {}
        for point in points:
            self._number(point)
        while known := sorted(self._early.keys() & self._open.keys()):
            for number in known:
                self._tell([number], *unpack_evaluations(self._early.pop(number)))
        return len(points) > 0

    def _number(self, point: Floats) -> None:
        self._open[self._next] = point.copy()
        self._unsent.append(self._next)
        self._next += 1

    def tasks(self, again: bool) -> list[Task]:
        """Return the points to send: the new ones, or with `again` all that are in flight."""
        if not self._unsent and not again:
            return []
        numbers = list(self._open) if again else [number for number in self._unsent if number in self._open]
        self._unsent = []
        return [
            Task(self._island.index, run[0], len(run), np.array([self._open[k] for k in run], "<f8").tobytes())
            for run in _consecutive(numbers)
        ]


def _read(entry: Entry) -> tuple[Floats, Outcomes]:
    if entry.crash:
        return points_of(entry.data, 1), Outcomes.failure(entry.crash)
    return unpack_evaluations(entry.data)


def _consecutive(numbers: list[int]) -> Iterator[list[int]]:
    for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        yield [number for _, number in run]
