"""A quasi-Newton descent from function values alone (Coope 1989), for smooth valleys, where it is far the quickest.

It keeps D directions that BFGS updates make conjugate. Batches alternate: a probe each way along every
direction, which gives slopes and curvatures, then a few points along the Newton step. Only ratios of
differences of values decide anything.
"""

import math

import numpy as np

from islands.kernel.compiling.jit import routine, step
from islands.kernel.lanes import spread, store
from islands.kernel.linear import blend, combine, dot
from islands.kernel.records import cells, record_at
from islands.kernel.state import (
    CONTINUE,
    GIVEN,
    HANDOVER,
    INTEGER,
    LANES,
    LOWER,
    PER_WIDTH,
    UPPER,
    VALUE,
    WIDTH,
    Array,
    Record,
    State,
)
from islands.search.box import UNBOUNDED
from islands.search.cmaes.cholesky import fold, folded, unfolded
from islands.search.compiled import FIRST_CELL, LocalSearch, Verdict, extent, is_negligible, rounding, search_record

DESCENT = search_record(
    value=float,  # at POINT; infinite until it has been evaluated
    reach=float,  # the first point on the line, as a share of the Newton step; 0 while probing
    predicted_fall=float,
    failures=int,  # lines in a row with no better point
    steps=int,  # so far, and how often the line had to be shortened
    backtracks=int,
    surprise=float,  # how far the latest falls were from those predicted: the mean size of the ratio's logarithm
    logistic=bool,  # it moves in the logit of each variable's share of the way between its bounds
    has_arrived=bool,  # its last step was negligible
    low_at_renewal=float,  # its value when it last got new directions
)
_CELLS = cells(DESCENT)

# Rows of `table`. STEP is the Newton step. The next four are components along the directions, whose D rows follow.
POINT, STEP, SLOPES, MOVE, SLOPE_CHANGE, CURVATURE, DIRECTIONS = range(7)

MOST_VARIABLES = 100
_MOST_FAILURES = 2
_NEAREST = 1e-12  # of the box, to a bound
_LONGEST_REACH = 0.1  # of the box, for the first point on a line
_LINE_POINTS = 3
_LINE_RATIO = 3.0
_PROBE_OF_MOVE = 0.02
_MOST_PROBES_IN_A_STEP = 300.0
# A probe's second difference is at least this share of the value, which rounding would otherwise drown.
_LEAST_DIFFERENCE = 1e-10
_FINE_PROBE = 1e-6  # of `extent`, for new directions
_CONVERGED = 2e-13  # a predicted fall of this share of the value, or less
_STEPS_PER_REVIEW = 4
# On a smooth objective few steps need a shorter line. Along a kink most do, and it could crawl there for ever.
_MOST_BACKTRACKS, _LEAST_STEPS = 0.5, 24
# A descent that leads and is still going after this many steps is in a curved valley.
_CRAWL = 48
# If by then its falls are still several times off, the objective is not quadratic at any scale, and CMA-ES does better.
_MOST_SURPRISE, _GREATEST_MISS, _STEPS_REMEMBERED = 1.5, 3.0, 16


@step
def plan(s: State, first: int, last: int) -> int:
    descent, dim = record_at(s.memory, FIRST_CELL, _CELLS, DESCENT), s.rules[0].dim
    s.run[0].last = s.run[0].size
    reach = descent.reach
    count = _LINE_POINTS if reach > 0.0 else 2 * dim + (descent.value == math.inf)
    for t in range(count):
        row, length = DIRECTIONS + (t >> 1), 1.0 - 2 * (t & 1)
        if reach > 0.0:
            row, length = STEP, reach
            reach *= _LINE_RATIO
        elif t == 2 * dim:
            row, length = STEP, 0.0
        if descent.logistic:
            for j in range(dim):
                logit = s.table[POINT, j] + length * s.table[row, j]
                gap = s.box[WIDTH, j] / (1.0 + math.exp(abs(logit) if abs(logit) < 700.0 else 700.0))
                s.trials[t, j] = s.box[LOWER, j] + gap if logit < 0.0 else s.box[UPPER, j] - gap
        else:
            fold(s.box, s.table[POINT], length, s.table[row], s.trials[t])
        s.plans[t].crossover, s.notes[t, -1] = GIVEN, length
    return int(count)


@step
def select(s: State, first: int, last: int) -> int:
    descent, table, dim, best = record_at(s.memory, FIRST_CELL, _CELLS, DESCENT), s.table, s.rules[0].dim, 0
    for t in range(s.run[0].planned):
        best = t if s.outcomes[t, VALUE] < s.outcomes[best, VALUE] else best
    value = s.outcomes[best, VALUE]
    descent.low = min(descent.low, value)
    if descent.reach == 0.0:
        _measure(descent, table, s.outcomes, dim)
        _update_directions(descent, table, dim)
        longest, descent.has_arrived = 0.0, not descent.logistic
        for j in range(dim):
            descent.has_arrived &= is_negligible(table[STEP, j], table[POINT, j], s.box[WIDTH, j])
            longest = max(longest, abs(table[STEP, j]) * (0.25 if descent.logistic else s.box[PER_WIDTH, j]))
        descent.reach = 1.0 / max(_LINE_RATIO, min(longest / _LONGEST_REACH, 1e3))
    elif value < descent.value or descent.reach < 1e-4:
        _move(descent, table, dim, value, s.notes[best, -1])
        is_flat = descent.predicted_fall <= _CONVERGED * abs(descent.low)
        descent.wants_review |= is_flat | descent.has_arrived | (descent.failures >= _MOST_FAILURES)
    else:
        descent.reach /= _LINE_RATIO**_LINE_POINTS
        descent.backtracks += 1
    return HANDOVER if s.run[0].nfev >= descent.until or descent.wants_review else CONTINUE


@routine
def _move(descent: Record, table: Array, dim: int, value: float, length: float) -> None:
    """Go `length` Newton steps if that is better, and size the next probes by the distance gone."""
    moved = value < descent.value
    descent.steps += 1
    miss = abs(math.log((descent.value - value) / descent.predicted_fall)) if moved else math.inf
    descent.surprise += ((miss if miss < _GREATEST_MISS else _GREATEST_MISS) - descent.surprise) / _STEPS_REMEMBERED
    descent.failures = 0 if moved else descent.failures + 1
    descent.value = min(value, descent.value)
    distance = math.sqrt(2.0 * descent.predicted_fall) * (length if moved else 0.01)
    probe = max(_PROBE_OF_MOVE * distance, math.sqrt(_LEAST_DIFFERENCE * abs(descent.value)))
    length = length if moved else 0.0
    for j in range(dim):
        table[POINT, j] += length * table[STEP, j]
        table[MOVE, j] = -length * table[SLOPES, j] / probe
        table[SLOPES, j] *= probe
        blend(probe, table[DIRECTIONS + j], 0.0, table[STEP])
    blend(length, table[STEP], 0.0, table[POINT])
    descent.reach = 0.0


@routine
def _measure(descent: Record, table: Array, outcomes: Array, dim: int) -> None:
    """Take slopes and curvatures from the probes, and scale each direction to unit curvature."""
    if descent.value == math.inf:
        descent.value = outcomes[2 * dim, VALUE]
    slopes, move, change, steepest = table[SLOPES], table[MOVE], table[SLOPE_CHANGE], 0.0
    for k in range(dim):
        ahead, behind = outcomes[2 * k, VALUE] - descent.value, outcomes[2 * k + 1, VALUE] - descent.value
        curvature = max(abs(ahead + behind), abs(ahead - behind) / (2 * _MOST_PROBES_IN_A_STEP))
        slope = (ahead - behind) / 2 if curvature < math.inf else 0.0
        slopes[k], change[k], table[CURVATURE, k] = slope, slope - slopes[k], curvature
        steepest = curvature if steepest < curvature < math.inf else steepest
    if steepest > 0.0:
        for k in range(dim):
            curvature = table[CURVATURE, k]
            # A flat direction stays as it is, and one that left the objective's domain shrinks.
            ratio = 1.0 if curvature == 0.0 else max(curvature / steepest, 1e-4) if curvature < math.inf else 100.0
            scale = 1.0 / (math.sqrt(ratio) * math.sqrt(steepest))
            slopes[k], change[k], move[k] = slopes[k] * scale, change[k] * scale, move[k] / scale
            blend(scale, table[DIRECTIONS + k], 0.0, move)


@routine
def _update_directions(descent: Record, table: Array, dim: int) -> None:
    """BFGS in product form, if the last move showed positive curvature; then the Newton step."""
    slopes, move, change = table[SLOPES], table[MOVE], table[SLOPE_CHANGE]
    bend, along, distance = dot(move, change), dot(move, slopes), math.sqrt(dot(move, move))
    if bend > 1e-6 * distance * math.sqrt(dot(change, change)):
        for k in range(dim):
            weight = move[k] / (distance * math.sqrt(bend)) - change[k] / bend
            slopes[k] += weight * along
            blend(1.0, table[DIRECTIONS + k], weight, table[STEP])
    for j in range(0, len(slopes), LANES):
        store(table[STEP], j, spread(-1.0) * combine(slopes, table, DIRECTIONS, dim, j))
    descent.predicted_fall = dot(slopes, slopes) / 2
    if not 0.0 < descent.predicted_fall < math.inf:
        descent.failures, descent.wants_review = _MOST_FAILURES, True


class QuasiNewton(LocalSearch):
    RECORD, steps = DESCENT, (plan, select)

    @staticmethod
    def table_rows(dim: int) -> int:
        return DIRECTIONS + dim if dim <= MOST_VARIABLES else 0

    def begin(self, point: Array, probes: Array, logistic: bool = False) -> None:
        """Near a bound the logit is a logarithm, which straightens the valleys of models whose parameters multiply."""
        self._clear(self.dim)
        self.state.low_at_renewal = math.inf
        self._renew(point, probes, logistic)

    def _renew(self, point: Array, probes: Array, logistic: bool) -> None:
        dim, table, descent = self.dim, self.s.table, self.state
        box = self.s.box[:, :dim]
        probes = probes * (1 - box[INTEGER])
        table[:] = 0.0
        if logistic:
            above = np.maximum((point - box[LOWER]) * box[PER_WIDTH], _NEAREST)
            below = np.maximum((box[UPPER] - point) * box[PER_WIDTH], _NEAREST)
            table[POINT, :dim], probes = np.log(above / below), 4 * probes * box[PER_WIDTH]
        else:
            table[POINT, :dim] = unfolded(box, point)
        table[DIRECTIONS:].reshape(-1)[:: table.shape[1] + 1][:dim] = probes
        descent.logistic, descent.reach, descent.failures = logistic, 0.0, 0
        descent.has_arrived = False
        descent.value = descent.predicted_fall = descent.low = math.inf

    @property
    def window(self) -> float:
        """Reviews thin out as it goes on, since they cost more than a cheap objective's evaluations."""
        return float(max(_STEPS_PER_REVIEW * (2 * self.dim + 4), self.state.spent / 4))

    def review(self, best: float, patience: float) -> Verdict:
        descent = self.state
        low, fall = descent.low, descent.predicted_fall
        gain, descent.reviewed_low, descent.wants_review = descent.reviewed_low - low, low, False
        error, leads = rounding(low), low <= best
        has_arrived = descent.has_arrived and not descent.failures and fall <= gain
        if (fall <= _CONVERGED * abs(low) or has_arrived) and low < math.inf:
            descent.tolerance = fall + error
            return Verdict.CONVERGED
        if descent.backtracks > _MOST_BACKTRACKS * max(descent.steps, _LEAST_STEPS):
            return Verdict.GIVEN_UP
        if descent.surprise > _MOST_SURPRISE and descent.steps > _CRAWL:
            return Verdict.GIVEN_UP
        if descent.failures < _MOST_FAILURES and gain > error:
            is_first = not descent.logistic and descent.low_at_renewal == math.inf
            if not (leads and is_first and descent.spent > _CRAWL * (2 * self.dim + 4)):
                return Verdict.GIVEN_UP if low - best > patience * gain else Verdict.GOING
            logistic = self.s.box[WIDTH].max() < UNBOUNDED
        elif leads and descent.low_at_renewal - low > 100 * error:
            logistic = False  # Its directions may only have collapsed. It gets new ones for as long as that helps.
        else:
            return Verdict.GIVEN_UP
        descent.low_at_renewal, point = low, self.centre().copy()
        self._renew(point, _FINE_PROBE * extent(self.s, point), bool(logistic))
        return Verdict.GOING

    def centre(self) -> Array:
        box, point = self.s.box[:, : self.dim], self.s.table[POINT, : self.dim]
        return box[LOWER] + box[WIDTH] * (1 + np.tanh(point / 2)) / 2 if self.state.logistic else folded(box, point)
