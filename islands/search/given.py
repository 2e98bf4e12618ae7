"""Kernels for trials that Python has written, and that Python will judge."""

from islands.kernel.compiling.jit import step
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.state import GIVEN, HANDOVER, State
from islands.search.local import FIRST_CELL

PIECE = record_type(count=int)
_CELLS = cells(PIECE)
# Just before the record of a search that may be waiting its turn.
CELL = FIRST_CELL - _CELLS


@step
def plan(s: State, first: int, last: int) -> int:
    s.run[0].last, count = s.run[0].size, record_at(s.memory, CELL, _CELLS, PIECE).count
    for t in range(count):
        s.plans[t].crossover = GIVEN
    return int(count)


@step
def select(s: State, first: int, last: int) -> int:
    return HANDOVER
