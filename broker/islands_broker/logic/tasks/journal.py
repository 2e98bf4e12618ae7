"""A job's finished evaluations: the record for the user, and what a restored island is told again.

An entry is stored before it is acknowledged. In memory stay only those that no saved state has taken in.
The numbers of the points that have a result are kept as `Ranges`.
"""

import dataclasses
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable
from operator import itemgetter

from islands_broker.protocol import limits
from islands_broker.protocol.messages import Entry, Progress

# A set of whole numbers, as sorted half-open ranges that neither overlap nor touch.
Ranges = list[tuple[int, int]]

_START, _END = itemgetter(0), itemgetter(1)
# What an entry takes in a message besides its data, at most.
ENTRY_OVERHEAD_BYTES = 128


def add(ranges: Ranges, start: int, end: int) -> None:
    low, high = bisect_left(ranges, start, key=_END), bisect_right(ranges, end, key=_START)
    if low < high:
        start, end = min(start, ranges[low][0]), max(end, ranges[high - 1][1])
    ranges[low:high] = [(start, end)]


def missing(ranges: Ranges, start: int, end: int) -> Ranges:
    """Return the parts of `start` to `end` that are not in `ranges`."""
    gaps = []
    for low, high in ranges[bisect_right(ranges, start, key=_END) : bisect_left(ranges, end, key=_START)]:
        if start < low:
            gaps.append((start, low))
        start = high
    return [*gaps, (start, end)] if start < end else gaps


def size(ranges: Ranges) -> int:
    return sum(end - start for start, end in ranges)


class Journal:
    def __init__(self, progress: Progress, entries: Iterable[Entry], keeps: bool) -> None:
        """`entries` may run ahead of `progress`, which is stored less often."""
        self._progress, self.keeps = progress, keeps
        self.unstored: list[Entry] = []
        self._unsaved: defaultdict[int, deque[Entry]] = defaultdict(deque)
        for entry in entries:
            if entry.position > progress.journal_end:
                self._count(entry)
            if entry.serial > progress.islands[entry.island].saved_told:
                self._unsaved[entry.island].append(entry)
        for island, record in enumerate(progress.islands):
            # An owner would wait for ever at a gap.
            record.serial = record.saved_told
            for entry in self._unsaved.get(island, ()):
                entry.serial = record.serial = record.serial + 1

    def add_result(self, entry: Entry) -> None:
        """Add a task's result, of which some rows at least are new."""
        brief, entry.brief, entry.is_split = entry.brief, b"", False
        if brief and self._would_keep(copy := dataclasses.replace(entry, data=brief, serial=0, is_split=True)):
            self._append(copy)
            entry.is_split = True
        entry.serial = self._progress.islands[entry.island].serial + 1
        self._unsaved[entry.island].append(entry)
        self._append(entry)

    def add_own(self, entry: Entry) -> None:
        """Add what an island has evaluated itself. A replay makes the same again, perhaps cut differently."""
        known = self._progress.islands[entry.island].recorded - entry.first
        entry.serial, entry.crash, entry.repeats = 0, "", list(range(known))
        entry.brief, entry.is_split = b"", False
        self._append(entry)

    def _would_keep(self, entry: Entry) -> bool:
        progress = self._progress
        return self.keeps and not progress.unrecorded and progress.journal_bytes + _size(entry) <= limits.JOURNAL_BYTES

    def _append(self, entry: Entry) -> None:
        entry.position = self._progress.journal_end + 1
        entry.kept = self._would_keep(entry) and not (entry.is_split and entry.serial)
        self._count(entry)
        if entry.kept or entry.serial:
            self.unstored.append(entry)

    def _count(self, entry: Entry) -> None:
        progress, end = self._progress, entry.first + entry.count
        record = progress.islands[entry.island]
        progress.journal_end = entry.position
        if entry.kept:
            progress.journal_bytes += _size(entry)
        elif self.keeps and not entry.is_split:
            progress.unrecorded += new_points(entry)
        if entry.serial:
            record.serial, record.next_number = entry.serial, max(record.next_number, end)
            add(record.evaluated, entry.first, end)
        elif not entry.is_split:
            record.recorded = end

    def after(self, island: int, serial: int) -> list[Entry]:
        """Return the island's results after `serial`, oldest first."""
        later = []
        for entry in reversed(self._unsaved.get(island, ())):
            if entry.serial <= serial:
                break
            later.append(entry)
        return later[::-1]

    def saved(self, island: int, serial: int) -> None:
        """Forget the island's results up to `serial`, which its saved state has taken in."""
        entries = self._unsaved.get(island)
        while entries and entries[0].serial <= serial:
            entries.popleft()

    def unstored_since(self, position: int) -> list[Entry]:
        return self.unstored[bisect_right(self.unstored, position, key=lambda entry: entry.position) :]

    def thin_unstored(self) -> None:
        """Drop what a store would have deleted by now."""
        islands = self._progress.islands
        self.unstored = [x for x in self.unstored if x.kept or x.serial > islands[x.island].saved_told]


def mark_repeats(entry: Entry, evaluated: Ranges) -> int:
    """Fill `entry.repeats`, and return the number of new points."""
    gaps = missing(evaluated, entry.first, entry.first + entry.count)
    new = size(gaps)
    entry.repeats = []
    if 0 < new < entry.count:
        repeated = missing(gaps, entry.first, entry.first + entry.count)
        entry.repeats = [number - entry.first for start, end in repeated for number in range(start, end)]
    return new


def new_points(entry: Entry) -> int:
    return entry.count - len(entry.repeats)


def _size(entry: Entry) -> int:
    return len(entry.data) + len(entry.crash) + ENTRY_OVERHEAD_BYTES
