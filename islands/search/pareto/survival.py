"""The two kernels that take in a batch: `enter` gives its trials keys and archives them, and in `compete` they
vie with the members. Variants call them by address, and Python does for migrants and for points that it is told.
"""

import math

from islands.kernel import scoring
from islands.kernel.calls import call_step
from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.trial import copy_row
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import VIOLATION, Array, State
from islands.search.pareto import archive
from islands.search.pareto.dominance import UNRANKED, sort_into_fronts
from islands.search.pareto.tables import COLUMNS, LAST, NEW_ROW, RANK, WHOLE_ARCHIVE, layout_of, tables_of

value_of = routine(scoring.value_of)

LOST = -1


@kernel
def enter(s: State, first: int, last: int) -> int:
    """Trial t's keys go to the column `run.size + t`."""
    tables, size, objectives = tables_of(s), s.run[0].size, s.objectives.shape[1]
    keys, stored, counts, layout = tables.keys, tables.archive_keys, tables.counts[0], layout_of(s)
    for t in range(first, last):
        column, worst = size + t, -math.inf
        for m in range(objectives):
            value = s.objectives[t, m]
            keys[m, column] = max(min(value, INFEASIBLE), -INFEASIBLE)
            worst = max(worst, value if value < math.inf else math.inf)
        value = value_of(worst, s.outcomes[t, VIOLATION], True) if worst < math.inf else math.inf
        for m in range(objectives * (value > INFEASIBLE)):
            keys[m, column] = min(value, LAST)
        if value == math.inf:
            continue
        if objectives == 2:
            place = archive.place_on_curve(stored, counts, layout.archive_size, keys[0, column], keys[1, column])
        else:
            place = archive.place_on_surface(stored, counts, keys, column)
        if place == archive.REFUSED:
            continue
        row, trial = tables.archive[int(stored[objectives, place])], s.trials[t]
        for m in range(objectives):
            stored[m, place], row[m] = keys[m, column], s.objectives[t, m]
        row[objectives], point = s.outcomes[t, VIOLATION], row[objectives + 1 :]
        for j in range(len(point)):
            point[j] = trial[j]
        if counts.archived == layout.archive_width:
            columns = tables.indices[COLUMNS]
            for k in range(counts.archived):
                columns[k] = k
            call_step(layout.thin, s, WHOLE_ARCHIVE, counts.archived)
            archive.remove(stored, counts, columns[layout.archive_size : counts.archived])
    return 0


@kernel
def compete(s: State, first: int, last: int) -> int:
    """Keep the best fronts of the members and the first `last` trials, and thin the one that does not fit.

    A member's value is its front's number. NEW_ROW gives each trial's row, or LOST. Returns how many got one.
    """
    run, tables, layout = s.run[0], tables_of(s), layout_of(s)
    size, keys, wanted = run.size, tables.keys, tables.counts[0].wanted
    columns, rank, new_row = tables.indices[COLUMNS], tables.indices[RANK], tables.indices[NEW_ROW]
    start, stop = sort_into_fronts(keys, tables.work, tables.indices, size + last, wanted, layout)
    if stop > wanted:
        call_step(layout.thin, s, start, stop)
        for k in range(wanted, stop):
            rank[columns[k]] = UNRANKED
    for i in range(size):
        s.values[i] = rank[i]
    free = arrived = 0
    for t in range(last):
        new_row[t] = LOST
        if rank[size + t] != UNRANKED:
            while free < size and rank[free] != UNRANKED:
                free += 1
            copy_row(s.trials[t], s.members[free])
            s.values[free], new_row[t] = rank[size + t], free
            for m in range(len(keys)):
                keys[m, free] = keys[m, size + t]
            free, arrived = free + 1, arrived + 1
    run.size = run.last = max(size, free)
    _measure_spans(keys, s.values[: run.size], tables.spans)
    return arrived


@routine
def _measure_spans(keys: Array, ranks: Array, spans: Array) -> None:
    """Of the first front; where that has no extent, of all the feasible members."""
    for m in range(len(keys)):
        low, high, highest = math.inf, -math.inf, -math.inf
        for i in range(len(ranks)):
            key = keys[m, i]
            if key < INFEASIBLE:
                low, highest = min(low, key), max(highest, key)
                high = max(high, key) if ranks[i] == 0.0 else high
        if highest > low:
            spans[m] = (high if high > low else highest) - low
