"""Pareto dominance among the columns of a table of keys, and sorting them into fronts (Deb et al. 2002)."""

from typing import Any

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import any_of, load, spread, where
from islands.kernel.state import LANES, Array, Record
from islands.search.pareto.tables import ABSENT, COLUMNS, LAST, RANK

UNRANKED = -1
_UNDOMINATED, _DOMINATED, _COPY = range(3)


@routine
def _negated(flags: Any) -> Any:
    return where(flags, spread(1.0), spread(0.0)) < spread(1.0)


@routine
def all_of(flags: Any) -> bool:
    return not any_of(_negated(flags))


@routine
def close_up(keys: Array, count: int) -> None:
    """Mark the rest of the last block of eight columns as empty."""
    for k in range(count, (count + LANES - 1) // LANES * LANES):
        keys[0, k] = ABSENT


@routine
def _standing(keys: Array, objectives: int, count: int, i: int, lane_numbers: Array) -> int:
    """Whether column i is dominated, or else may be found to be a copy of a later one."""
    firsts, seconds, first, second = keys[0], keys[1], spread(keys[0, i]), spread(keys[1, i])
    for j in range(0, count, LANES):
        worse = (first < load(firsts, j)) | (second < load(seconds, j))
        for m in range(2, objectives):
            worse = worse | (spread(keys[m, i]) < load(keys[m], j))
        if all_of(worse):
            continue
        better = spread(False)
        for m in range(objectives):
            better = better | (load(keys[m], j) < spread(keys[m, i]))
        if any_of(better & _negated(worse)):
            return _DOMINATED
        if any_of((spread(float(i - j)) < load(lane_numbers, 0)) & _negated(worse)):
            return _COPY
    return _UNDOMINATED


@routine
def sort_into_fronts(keys: Array, work: Array, indices: Array, count: int, wanted: int, layout: Record) -> Any:
    """Rank the first `count` columns of `keys`, front by front, until `wanted` of them have a rank.

    COLUMNS lists those in order of rank. Returns where the last front begins in that list, and where it ends.

    Of equal points the latest stands for all, so that a plateau can be crossed. For auto its copies come after every
    front, or a few points could fill the population; for GDE3 each is a front behind the last.
    """
    rank, columns, objectives = indices[RANK], indices[COLUMNS], len(keys)
    for m in range(objectives):
        for i in range(count):
            work[m, i] = keys[m, i]
    for i in range(count):
        rank[i], work[0, i] = UNRANKED, work[0, i] if work[0, i] < LAST else ABSENT
    close_up(work, count)
    start = stop = front = 0
    while stop < wanted:
        found = stop
        for i in range(count):
            if work[0, i] < ABSENT:
                standing = _standing(work, objectives, count, i, layout.lane_numbers)
                if standing == _UNDOMINATED:
                    columns[found], rank[i] = i, front
                    found += 1
                elif standing == _COPY and not layout.by_crowding:
                    work[0, i] = ABSENT
        if found == stop:
            break
        start, stop, front = stop, found, front + 1
        for k in range(start, stop):
            work[0, columns[k]] = ABSENT
    for has_nan in range(2):
        for i in range(count - 1, -1, -1):
            if stop < wanted and rank[i] == UNRANKED and (keys[0, i] == LAST if has_nan else keys[0, i] < LAST):
                columns[stop], rank[i] = i, front + has_nan
                stop += 1
    return start, stop
