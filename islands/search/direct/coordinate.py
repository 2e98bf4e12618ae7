"""A search along the axes: one variable at a time tries values from its whole range.

It mends a point that is right in most variables and in the wrong basin in a few.
"""

import math

from islands.kernel.compiling.jit import step
from islands.kernel.operators.trial import copy
from islands.kernel.random import python_generator
from islands.kernel.records import cells, record_at
from islands.kernel.state import CONTINUE, GIVEN, HANDOVER, LOWER, UPPER, VALUE, WIDTH, Array, State
from islands.search.compiled import FIRST_CELL, LocalSearch, Verdict, search_record

SWEEP = search_record(variable=int, window=float)
_CELLS = cells(SWEEP)

# Rows of `table`. PHASE is each variable's last term of a golden-ratio sequence, which covers its range evenly.
POINT, PHASE = range(2)

# Its later gains are small ones within a basin, which a descent makes sooner.
_MOST_WINDOWS = 3
_GOLDEN = (math.sqrt(5.0) - 1.0) / 2


@step
def plan(s: State, first: int, last: int) -> int:
    sweep = record_at(s.memory, FIRST_CELL, _CELLS, SWEEP)
    s.run[0].last = s.run[0].size
    # Only one trial of a batch can win, so all are for the same variable.
    j = sweep.variable
    sweep.variable = 0 if j + 1 == s.rules[0].dim else j + 1
    for t in range(sweep.batch):
        phase = s.table[PHASE, j] + _GOLDEN
        s.table[PHASE, j] = phase = phase - (phase >= 1.0)
        copy(s.table[POINT], s.trials[t])
        # Samples are densest nearby, where the next basins are. Past a bound they come in at the other.
        u, lower, upper, width = 2 * phase - 1, s.box[LOWER, j], s.box[UPPER, j], s.box[WIDTH, j]
        x = s.table[POINT, j] + width / 2 * u * abs(u) * math.sqrt(abs(u))
        s.trials[t, j] = min(max(x + width if x < lower else x - width if x > upper else x, lower), upper)
        s.plans[t].crossover = GIVEN
    return int(sweep.batch)


@step
def select(s: State, first: int, last: int) -> int:
    sweep = record_at(s.memory, FIRST_CELL, _CELLS, SWEEP)
    for t in range(s.run[0].planned):
        if s.outcomes[t, VALUE] < sweep.low:
            sweep.low = s.outcomes[t, VALUE]
            copy(s.trials[t], s.table[POINT])
    return HANDOVER if s.run[0].nfev >= sweep.until else CONTINUE


class CoordinateSearch(LocalSearch):
    RECORD, steps = SWEEP, (plan, select)

    @staticmethod
    def table_rows(dim: int) -> int:
        return 2

    def begin(self, point: Array, value: float, batch: int, window: float) -> None:
        dim, sweep, rng = self.dim, self.state, python_generator(self.s.run)
        self._clear(batch)
        self.s.table[POINT, :dim], self.s.table[PHASE, :dim] = point, rng.random(dim)
        sweep.variable, sweep.window = rng.integers(dim), window
        sweep.low = sweep.reviewed_low = value

    @property
    def window(self) -> float:
        return float(self.state.window)

    def review(self, best: float, patience: float) -> Verdict:
        sweep = self.state
        has_gained, sweep.reviewed_low = sweep.low < sweep.reviewed_low, sweep.low
        is_going = has_gained and sweep.low <= best and sweep.spent < _MOST_WINDOWS * sweep.window
        return Verdict.GOING if is_going else Verdict.GIVEN_UP

    def centre(self) -> Array:
        return self.s.table[POINT, : self.dim]
