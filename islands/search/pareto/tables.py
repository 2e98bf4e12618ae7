"""Where a search for several objectives keeps its numbers in `State.memory`.

A point is ranked by its keys, one for each objective. A feasible point's keys are its objectives. An infeasible
point has its violation in every key, scaled beyond all feasible ones as in `scoring`, and a point with a NaN
comes after those. So plain dominance among keys is Deb's constrained domination.

Tables have a column for each point, so that one point is compared with eight others at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.state import LANES, Array, Record, State

LAST = 2.0**1020  # the keys of a point that has a NaN
ABSENT = math.inf  # the first key of a column that holds no point
WHOLE_ARCHIVE = -1  # for `thinning.thin`

# Constants, at the start of `State.options`.
LAYOUT = record_type(
    start=int,  # the cells of `memory` before this belong to a local search
    pool_width=int,  # room for the members and a batch
    archive_width=int,
    archive_size=int,  # what a full archive is thinned to
    by_crowding=bool,  # GDE3's rule for cutting the population back, in place of auto's
    enter=int,  # addresses of the kernels in `survival` and `thinning`
    compete=int,
    thin=int,
    lane_numbers=(float, LANES),
)
COUNTS = record_type(
    wanted=int,  # the size that the population is cut back to
    archived=int,
    least_gap=float,  # with two objectives: the least crowding that the archive's last thinning left
)
LAYOUT_CELLS, COUNTS_CELLS = cells(LAYOUT), cells(COUNTS)

# Rows of `Tables.indices`.
COLUMNS, SORTED, BEFORE, AFTER, RANK, NEW_ROW = range(6)
_INDEX_ROWS = 6
# `Tables.work` has a row for each objective, and then these, counted from its end.
CROWDING, DROPPED_THEN, DISTANCES = -1, -2, -3
_WORK_ROWS = 3


class Tables(NamedTuple):
    counts: Array  # one COUNTS record
    spans: Array  # (M,) the extent of the population's first front in each objective; never 0
    keys: Array  # (M, pool_width) of the members, then of the candidates that compete with them
    archive_keys: Array  # (M + 1, archive_width): see `archive`
    archive: Array  # (archive_width, M + 1 + D) each point's objectives, violation and coordinates
    work: Array  # scratch space, as is `indices`
    indices: Array


@routine
def layout_of(s: State) -> Record:
    return record_at(s.options, 0, LAYOUT_CELLS, LAYOUT)


def lay_out(memory: Array, layout: Record, objectives: int, dim: int) -> Tables:
    """For Python, and through `tables_of` for kernels."""
    pool, stored = layout["pool_width"], layout["archive_width"]
    width = max(pool, stored)
    spans = layout["start"] + COUNTS_CELLS
    keys = spans + objectives
    archive_keys = keys + objectives * pool
    archive = archive_keys + (objectives + 1) * stored
    work = archive + stored * (objectives + 1 + dim)
    indices = work + (objectives + _WORK_ROWS) * width
    return Tables(
        memory[spans - COUNTS_CELLS : spans].view(COUNTS),
        memory[spans:keys],
        memory[keys:archive_keys].reshape((objectives, pool)),
        memory[archive_keys:archive].reshape((objectives + 1, stored)),
        memory[archive:work].reshape((stored, objectives + 1 + dim)),
        memory[work:indices].reshape((objectives + _WORK_ROWS, width)),
        memory[indices : indices + _INDEX_ROWS * width].view(np.int64).reshape((_INDEX_ROWS, width)),
    )


def table_cells(pool: int, stored: int, objectives: int, dim: int) -> int:
    scratch = (objectives + _WORK_ROWS + _INDEX_ROWS) * max(pool, stored)
    return COUNTS_CELLS + objectives * (1 + pool + stored) + stored * (objectives + 2 + dim) + scratch


_lay_out = routine(lay_out)


@routine
def tables_of(s: State) -> Tables:
    return _lay_out(s.memory, layout_of(s), s.objectives.shape[1], len(s.best))
