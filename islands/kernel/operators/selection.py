"""What variants share when they judge trials: replacement, ranking and the archive."""

import math

from islands.kernel.compiling.jit import routine
from islands.kernel.operators.trial import copy_row
from islands.kernel.random import below
from islands.kernel.state import SEEDING, VALUE, Array, Record, State


@routine
def gain(s: State, t: int) -> float:
    """How much better trial t is than its target: 0 for a tie, negative for a loss, never NaN."""
    old, new = s.values[s.plans[t].target], s.outcomes[t, VALUE]
    return 0.0 if old == new else float(old - new)


@routine
def replace(s: State, t: int) -> None:
    """Put trial t in its target's place."""
    run, i = s.run[0], s.plans[t].target
    copy_row(s.trials[t], s.members[i])
    s.values[i] = s.outcomes[t, VALUE]
    s.born[i] = run.generations + (run.activity != SEEDING)  # the first generation in which it competes
    if s.values[i] < s.values[run.leader]:
        run.leader = i


@routine
def archive(s: State, i: int, limit: int) -> None:
    """Keep member i as a donor; a full archive loses a random entry."""
    run = s.run[0]
    if limit > 0:
        slot = run.archived if run.archived < limit else below(run, run.archived)
        run.archived = max(run.archived, slot + 1)
        copy_row(s.members[i], s.members[len(s.values) + slot])


@routine
def survey(run: Record, values: Array) -> None:
    """Find the leader and the range of values."""
    low, high, leader = math.inf, -math.inf, 0
    for i in range(run.size):
        leader = i if values[i] < low else leader
        low, high = min(low, values[i]), max(high, values[i])
    run.low, run.high, run.leader = low, high, leader


@routine
def rank_best(values: Array, order: Array, size: int, count: int) -> None:
    """Leave the best `count` of `size` members first in `order`, unsorted. Quickselect, with no branch on data."""
    for i in range(size):
        order[i] = i
    start, stop = 0, size
    while start < count < stop:
        middle = (start + stop) >> 1
        pivot = order[middle]
        order[middle] = order[stop - 1]
        level, split = values[pivot], start
        for k in range(start, stop - 1):
            i = order[k]
            order[k] = order[split]
            order[split] = i
            split += (values[i] < level) | ((values[i] == level) & (i < pivot))
        order[stop - 1] = order[split]
        order[split] = pivot
        if split < count:
            start = split + 1
        else:
            stop = split
