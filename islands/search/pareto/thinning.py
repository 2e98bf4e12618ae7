"""Thinning a front: drop the most crowded point, work out its neighbours' crowding again, and repeat.

That is the pruning of Kukkonen and Deb (2006). A rule says how much room a point has.
"""

import math

from islands.kernel.compiling.jit import routine, step
from islands.kernel.lanes import any_of, load, spread, store, total, where
from islands.kernel.state import LANES, Array, State
from islands.search.pareto.tables import (
    AFTER,
    BEFORE,
    COLUMNS,
    CROWDING,
    DISTANCES,
    DROPPED_THEN,
    SORTED,
    WHOLE_ARCHIVE,
    layout_of,
    tables_of,
)

# rule:    with two objectives                      with more
# EVEN     the sum of the gaps between neighbours   the shifted distance to the nearest point; extremes stay
# VICINITY the same                                 the product of the M least distances; extremes stay
# VOLUME   the hypervolume that only it dominates   the shifted distance to the nearest point
# In a shifted distance (Li, Yang and Liu 2014) only the objectives count in which the point is the better.
EVEN, VICINITY, VOLUME = range(3)

_EXTREME, _DROPPED = 1e300, math.inf  # as crowding
_FAR = 1e100  # the place of a dropped point


@step
def thin(s: State, start: int, stop: int) -> int:
    """COLUMNS lists a front from `start` to `stop`. Reorder it so that those which stay come first.

    The front is the population's last, or with a `start` of WHOLE_ARCHIVE the archive.
    """
    tables, layout = tables_of(s), layout_of(s)
    keys, keep, rule = tables.keys, tables.counts[0].wanted - start, VICINITY if layout.by_crowding else VOLUME
    if start == WHOLE_ARCHIVE:
        keys, keep, rule, start = tables.archive_keys[: len(keys)], layout.archive_size, EVEN, 0
    columns = tables.indices[COLUMNS][start:stop]
    count, work, order = len(columns), tables.work, tables.indices[SORTED]
    objectives, crowding = len(keys), work[CROWDING]
    for k in range(count):
        order[k] = columns[k]
    if objectives == 2 and rule != EVEN:  # The archive is in order already.
        _sort_by_first_key(keys, columns, work[0], order)
    for m in range(objectives):
        low, high = math.inf, -math.inf
        for k in range(count):
            work[m, k] = keys[m, order[k]]
            low, high = min(low, work[m, k]), max(high, work[m, k])
        # A few points far out would distort the archive's scales. The population sheds those.
        span = tables.spans[m] if rule == EVEN and objectives > 2 else high - low
        for k in range(count):
            work[m, k] = min((work[m, k] - low) / span, _FAR) if span > 0.0 else 0.0
    for k in range(count, (count + LANES - 1) // LANES * LANES):
        work[0, k], crowding[k] = _FAR, _DROPPED
    if objectives == 2:
        _thin_curve(work, tables.indices, count, keep, rule)
        if rule == EVEN:
            tables.counts[0].least_gap = crowding[_least(crowding, count)]
    else:
        _thin_surface(work, objectives, count, keep, rule)
    kept, dropped = 0, keep
    for k in range(count):
        if crowding[k] < _DROPPED:
            columns[kept] = order[k]
            kept += 1
        else:
            columns[dropped] = order[k]
            dropped += 1
    return 0


@routine
def _sort_by_first_key(keys: Array, columns: Array, row: Array, order: Array) -> None:
    """By counting the smaller keys. On a front of two objectives no two are equal."""
    count = len(columns)
    for k in range((count + LANES - 1) // LANES * LANES):
        row[k] = keys[0, columns[k]] if k < count else math.inf
    for k in range(count):
        smaller = spread(0.0)
        for j in range(0, count, LANES):
            smaller = smaller + where(load(row, j) < spread(row[k]), spread(1.0), spread(0.0))
        order[int(total(smaller))] = columns[k]


@routine
def _least(row: Array, count: int) -> int:
    """The first index of the least entry. The row is padded with greater ones."""
    best, low = 0, row[0]
    for j in range(0, count, LANES):
        if any_of(load(row, j) < spread(low)):
            for k in range(j, j + LANES):
                best = k if row[k] < low else best
                low = min(low, row[k])
    return best


@routine
def _thin_curve(work: Array, indices: Array, count: int, keep: int, rule: int) -> None:
    crowding, before, after = work[CROWDING], indices[BEFORE], indices[AFTER]
    for k in range(count):
        before[k], after[k] = k - 1, k + 1
        crowding[k] = _room_on_curve(work, k - 1, k, k + 1, count, rule)
    for _ in range(count - keep):
        k = _least(crowding, count)
        left, right = before[k], after[k]
        crowding[k] = _DROPPED
        if left >= 0:
            after[left] = right
            crowding[left] = _room_on_curve(work, before[left], left, right, count, rule)
        if right < count:
            before[right] = left
            crowding[right] = _room_on_curve(work, left, right, after[right], count, rule)


@routine
def _room_on_curve(work: Array, left: int, k: int, right: int, count: int, rule: int) -> float:
    if left < 0 or right >= count:
        return _EXTREME
    if rule == VOLUME:  # Beume, Naujoks and Emmerich 2007
        return float((work[0, right] - work[0, k]) * (work[1, left] - work[1, k]))
    return float(work[0, right] - work[0, left] + work[1, left] - work[1, right])


@routine
def _thin_surface(work: Array, objectives: int, count: int, keep: int, rule: int) -> None:
    """Dropping a point can only give others more room, so a point's crowding is worked out again only when it is
    the least. DROPPED_THEN is the number of points dropped when that was last done."""
    crowding, worked_out_at = work[CROWDING], work[DROPPED_THEN]
    for k in range(count):
        crowding[k], worked_out_at[k] = -1.0, -1.0
    for m in range(objectives * (rule != VOLUME)):
        extreme = 0
        for k in range(count):
            extreme = k if work[m, k] < work[m, extreme] else extreme
        crowding[extreme] = _EXTREME
    for k in range(count):
        if crowding[k] < 0.0:
            crowding[k], worked_out_at[k] = _room_on_surface(work, objectives, count, k, rule), 0.0
    dropped = 0
    while dropped < count - keep:
        k = _least(crowding, count)
        if worked_out_at[k] == dropped or crowding[k] == _EXTREME:
            work[0, k], crowding[k] = _FAR, _DROPPED
            dropped += 1
        else:
            crowding[k], worked_out_at[k] = _room_on_surface(work, objectives, count, k, rule), dropped


@routine
def _room_on_surface(work: Array, objectives: int, count: int, k: int, rule: int) -> float:
    """From squared distances."""
    distances, zero, floor = work[DISTANCES], spread(0.0), spread(-math.inf if rule == VICINITY else 0.0)
    for j in range(0, count, LANES):
        sums = zero
        for m in range(objectives):
            lead = load(work[m], j) - spread(work[m, k])
            lead = where(lead < floor, zero, lead)
            sums = sums + lead * lead
        store(distances, j, sums)
    distances[k], room = math.inf, 1.0
    for _ in range(objectives if rule == VICINITY else 1):
        nearest = _least(distances, count)
        room *= min(distances[nearest], float(objectives))
        distances[nearest] = math.inf
    return room
