"""The archive: every point that an island has evaluated and no other of its points dominates.

When it is full it is thinned evenly. It gives the result, and takes no part in the search.

Only keys move. The last row of `archive_keys` has each column's row in `archive`, and past the last point, the rows
that are free. With two objectives the columns are kept in order of the first, so a point finds its place by bisection.
"""

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import load, spread, store
from islands.kernel.state import LANES, Array, Record
from islands.search.pareto.dominance import all_of, close_up
from islands.search.pareto.tables import ABSENT

REFUSED = -1


@routine
def place_on_curve(stored: Array, counts: Record, size: int, first: float, second: float) -> int:
    """For two objectives: remove what these keys dominate, and give them a column, unless they are REFUSED."""
    firsts, seconds, count = stored[0], stored[1], counts.archived
    place, width = 0, count
    while width > 0:  # to the first column whose first key is no smaller
        half = width >> 1
        is_before = firsts[place + half] < first
        place, width = place + is_before * (half + 1), width - half - 1 if is_before else half
    if place > 0 and seconds[place - 1] <= second:
        return REFUSED
    if place < count and firsts[place] == first and seconds[place] <= second:
        return REFUSED
    end = place
    while end < count and seconds[end] >= second:
        end += 1
    if end == place and count >= size and 0 < place < count:
        gap = (firsts[place] - firsts[place - 1]) / (firsts[count - 1] - firsts[0])
        gap += (seconds[place - 1] - seconds[place]) / (seconds[0] - seconds[count - 1])
        if gap < counts.least_gap:  # The next thinning would drop it.
            return REFUSED
    for m in range(len(stored)):
        _shift(stored[m], place, end, count)
    counts.archived = count + 1 - (end - place)
    return place


@routine
def _shift(row: Array, place: int, end: int, count: int) -> None:
    """Leave one entry where those from `place` to `end` were, by rotations, so that no entry is lost."""
    if end == place:
        free, k = row[count], count
        while k - LANES >= place:
            k -= LANES
            store(row, k + 1, load(row, k))
        for j in range(k, place, -1):
            row[j] = row[j - 1]
        row[place] = free
    for last in range(count - 1, count - (end - place), -1):
        free, k = row[place], place
        while k + LANES <= last:
            store(row, k, load(row, k + 1))
            k += LANES
        for j in range(k, last):
            row[j] = row[j + 1]
        row[last] = free


@routine
def place_on_surface(stored: Array, counts: Record, keys: Array, column: int) -> int:
    """The same for more objectives, and for the keys in `column`."""
    count = counts.archived
    for j in range((count - 1) // LANES * LANES, -1, -LANES):
        worse, better = spread(False), spread(False)
        for m in range(len(keys)):
            theirs, ours = load(stored[m], j), spread(keys[m, column])
            worse, better = worse | (ours < theirs), better | (theirs < ours)
        if not all_of(worse):  # It then dominates none, so none has been removed.
            return REFUSED
        if all_of(better):
            continue
        for k in range(min(j + LANES, count) - 1, j - 1, -1):
            dominated = True
            for m in range(len(keys)):
                dominated &= keys[m, column] <= stored[m, k]
            if dominated:
                count -= 1
                _swap(stored, k, count)
    counts.archived = count + 1
    close_up(stored, count + 1)
    return int(count)


@routine
def _swap(stored: Array, one: int, other: int) -> None:
    for m in range(len(stored)):
        stored[m, one], stored[m, other] = stored[m, other], stored[m, one]


@routine
def remove(stored: Array, counts: Record, columns: Array) -> None:
    """The others stay in order."""
    for k in columns:
        stored[0, k] = ABSENT
    kept = 0
    for k in range(counts.archived):
        if stored[0, k] != ABSENT:
            _swap(stored, k, kept)
            kept += 1
    counts.archived = kept
