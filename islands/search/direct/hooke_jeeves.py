"""Hooke and Jeeves' pattern search (1961) from an island's leader, one trial at a time.

Any variant can have it, so it keeps clear of the variant's state: its rows are the last of `members`, and
its record is at the end of `memory`. It needs no reviews, and hands over when it has finished.
"""

import math

import numpy as np

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators.trial import copy
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.state import CONTINUE, GIVEN, HANDOVER, LOWER, UPPER, VALUE, Array, Record, State
from islands.search.compiled import LocalSearch
from islands.search.context import Context

PATTERN = record_type(
    base_value=float,
    explored_value=float,
    coordinate=int,  # the one to try next, or _PATTERN_MOVE
    sign=float,
    after_pattern=bool,
    scale=float,  # of the steps
    evaluations_left=int,
)
ROWS, CELLS = 3, cells(PATTERN)
# Rows: the base point, the point being explored, and each coordinate's step.
BASE, EXPLORED, STEP = range(-ROWS, 0)

_PATTERN_MOVE = -1
_SMALLEST_SCALE = 1e-8


@step
def plan(s: State, first: int, last: int) -> int:
    search = record_at(s.memory, len(s.memory) - CELLS, CELLS, PATTERN)
    trial, j = s.trials[0], search.coordinate
    copy(s.members[EXPLORED], trial)
    if j != _PATTERN_MOVE:
        moved = trial[j] + search.sign * search.scale * s.members[STEP, j]
        trial[j] = min(max(moved, s.box[LOWER, j]), s.box[UPPER, j])
    s.plans[0].crossover = GIVEN
    return 1


@step
def select(s: State, first: int, last: int) -> int:
    search, value = record_at(s.memory, len(s.memory) - CELLS, CELLS, PATTERN), s.outcomes[0, VALUE]
    if search.coordinate == _PATTERN_MOVE and not search.after_pattern:
        search.base_value = value
    if search.coordinate == _PATTERN_MOVE or value < search.explored_value:
        copy(s.trials[0], s.members[EXPLORED])
        search.explored_value = value
        search.sign = -1.0
    search.sign = -search.sign
    if search.sign > 0.0:
        search.coordinate += 1
    if search.coordinate == s.rules[0].dim:
        _end_exploration(s, search)
    search.evaluations_left -= 1
    return HANDOVER if search.evaluations_left <= 0 or search.scale < _SMALLEST_SCALE else CONTINUE


@routine
def _end_exploration(s: State, search: Record) -> None:
    base, explored = s.members[BASE], s.members[EXPLORED]
    if search.explored_value < search.base_value:
        for j in range(len(base)):
            beyond = min(max(2 * explored[j] - base[j], s.box[LOWER, j]), s.box[UPPER, j])
            base[j], explored[j] = explored[j], beyond
        search.base_value, search.explored_value = search.explored_value, math.inf
        search.coordinate, search.after_pattern = _PATTERN_MOVE, True
    else:
        if not search.after_pattern:
            search.scale /= 2
        copy(base, explored)
        search.explored_value, search.coordinate, search.after_pattern = search.base_value, 0, False


class HookeJeeves(LocalSearch):
    RECORD, steps = PATTERN, (plan, select)

    def __init__(self, context: Context) -> None:
        super().__init__(context, len(context.state.memory) - CELLS)

    def start_at_leader(self, evaluations: int) -> None:
        """The first trial is the leader itself: after Baldwinian learning, its value is not its own."""
        s, run, search = self.s, self.s.run[0], self.state
        s.members[BASE] = s.members[EXPLORED] = s.members[run["leader"]]
        with np.errstate(over="ignore", invalid="ignore"):
            s.members[STEP] = np.fmin(s.members[: run["size"]].std(axis=0), s.box[UPPER] - s.box[LOWER])
        search.base_value = search.explored_value = math.inf
        search.coordinate, search.sign, search.after_pattern = _PATTERN_MOVE, 1.0, False
        search.scale, search.evaluations_left = 1.0, evaluations

    def centre(self) -> Array:
        return self.s.members[EXPLORED if self.state.explored_value < self.state.base_value else BASE, : self.dim]

    def finish(self, lamarckian: bool) -> None:
        """The leader takes the improved value; in Lamarckian learning, the improved point too."""
        s, run, value = self.s, self.s.run[0], min(self.state.explored_value, self.state.base_value)
        if value < s.values[run["leader"]]:
            run["low"] = s.values[run["leader"]] = value
            if lamarckian:
                s.members[run["leader"], : self.dim] = self.centre()

    def parts(self) -> dict[str, Array]:
        return {"record": self._record, "rows": self.s.members[BASE:, : self.dim]}
