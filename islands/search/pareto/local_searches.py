"""When `auto` runs a local search beside its DE, what the search aims at, and when it stops.

Once DE has found the front's rough shape, a quasi-Newton descent goes for each objective's own minimum, and one for
the middle. From then on CMA-ES is restarted at random aims: now close to the front, now wide and with ever more
samples. After a restart that gained nothing, DE has the evaluations to itself for longer. The idea is that of
HMO-CMA-ES (Loshchilov and Glasmachers 2016).

With constraints, SQP makes the descents. It also takes turns with CMA-ES, and goes on for as long as it gains.

An aim's value is in units of the front's extent, so nothing here depends on the objectives' own units.
"""

import math
from typing import Any

import numpy as np

from islands.kernel import records
from islands.kernel.random import python_generator
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import WIDTH, Array
from islands.search.cmaes import cholesky
from islands.search.compiled import FIRST_CELL, LocalSearch
from islands.search.context import Context
from islands.search.de.variant import uniform_points
from islands.search.gradient import quasi_newton
from islands.search.pareto.aim import values_of
from islands.search.pareto.constrained import ConstrainedDescent, widest_gap
from islands.search.pareto.tables import Tables

NONE, DESCENT, CMAES, CONSTRAINED = range(4)
SCHEDULE = records.record_type(
    kind=int,  # of the search that is running
    sqp_misses=int,  # runs in a row that gained nothing
    started=int,  # searches so far, and how many of them were wide
    wide=int,
    began_at=int,  # these are counts of the island's evaluations
    due_at=int,  # the next review, or the next start
    reviews=int,
    first_low=float,  # the best member's value when the search began
    last_low=float,  # a descent's value at the last review
    spread=float,  # of CMA-ES's values, smoothed
    rest=float,  # DE's evaluations after a restart, for each one during it
)
SCHEDULE_AT = FIRST_CELL + max(records.cells(cholesky.CMAES), records.cells(quasi_newton.DESCENT))
CELLS = SCHEDULE_AT + records.cells(SCHEDULE)

_MOST_SAMPLES = 200
_FIRST_GENERATIONS, _FIRST_SHARE = 20, 0.3  # DE is alone for so long, or for this much of the budget
# The other objectives' weight in an aim at one's minimum, as a power of ten. A first descent gives them none: where
# the front has collapsed in one of them, any weight is too much.
_SIDE_DECADES, _SQP_SIDE_DECADES = (-8.0, -1.5), (-10.0, -4.0)
_EXTREME_SHARE, _WIDE_SHARE = 0.4, 0.5  # of the restarts
_PROBE, _NEAR_DEVIATION, _WIDE_DEVIATION = 0.01, 0.05, 0.2  # of the box
_FIRST_WIDENING, _WIDENING = 2.0, 1.3  # of a wide restart's samples
_DESCENT_STEPS, _CMAES_GENERATIONS, _MOST_REVIEWS = 2, 3, 100  # between reviews
# A search ends when its progress falls under this, over the square root of the run's evaluations.
_DESCENT_TOLERANCE, _CMAES_TOLERANCE = 0.135, 0.03
# Or when it trails the best member by this many times its progress.
_DESCENT_PATIENCE, _CMAES_PATIENCE = 10.0, 2.0
_LEAST_REST, _MOST_REST, _REST_GROWTH = 0.5, 8.0, 1.5
_USEFUL_GAIN, _USUAL_GAP = 0.001, 1.5
_DE_TRIALS_PER_SAMPLE = 1.0
_MOST_SQP_BATCHES, _MOST_SQP_MISSES = 200, 6


def most_trials(dim: int) -> int:
    return max(min(cholesky.most_samples(dim), _MOST_SAMPLES), (2 * dim + 1) * (dim <= quasi_newton.MOST_VARIABLES))


def table_rows(dim: int) -> int:
    return max(cholesky.CmaEs.table_rows(dim), quasi_newton.QuasiNewton.table_rows(dim))


class LocalSearches:
    def __init__(self, context: Context, tables: Tables, aim: Array, pace: Any) -> None:
        s, self._objectives = context.state, context.goal.objectives
        self._s, self._context, self._tables, self._aim, self._pace = s, context, tables, aim[0], pace
        self._run, self.record = context.run, records.records_at(s.memory, SCHEDULE_AT, SCHEDULE)
        self._schedule = records.attributes_of(self.record)
        self._descent, self._cmaes = quasi_newton.QuasiNewton(context), cholesky.CmaEs(context)
        self._can_descend = len(context.box.free) > 0 and context.dim <= quasi_newton.MOST_VARIABLES
        self.sqp = ConstrainedDescent(context, self._aim) if self._can_descend and context.constrained else None
        self._schedule.rest = _LEAST_REST
        first = _FIRST_GENERATIONS * int(tables.counts[0]["wanted"]) / context.n_islands
        self._schedule.due_at = int(min(first, _FIRST_SHARE * context.budget or math.inf))

    @property
    def running(self) -> LocalSearch | ConstrainedDescent | None:
        return (None, self._descent, self._cmaes, self.sqp)[int(self._schedule.kind)]

    def postpone(self, evaluations: int) -> None:
        self._schedule.due_at += evaluations

    def attend(self, evaluations: float) -> int:
        """Review, end or start a search as is due. `evaluations` is the whole run's. Returns when to call again."""
        schedule, nfev, search = self._schedule, self._run.nfev, self.running
        if isinstance(search, ConstrainedDescent):
            self._attend_sqp(search)
        elif search is not None and (nfev >= schedule.due_at or search.state.wants_review):
            schedule.reviews += 1
            has_ended = self._descent_has_ended if search is self._descent else self._cmaes_has_ended
            if has_ended(self._extent() / math.sqrt(evaluations)) or schedule.reviews >= _MOST_REVIEWS:
                self._end()
            else:
                self._set_review()
        if schedule.kind == NONE and nfev >= schedule.due_at:
            self._start()
        return int(schedule.due_at)

    def _member_values(self) -> Array:
        return values_of(self._aim, self._tables.keys[:, : self._run.size])

    def _extent(self) -> float:
        """The front's, now, in the units of the aim."""
        return float(self._aim["weights"][: self._objectives] @ self._tables.spans)

    def _lag(self) -> float:
        return float(self._aim["low"]) - float(self._member_values().min())

    def _descent_has_ended(self, precision: float) -> bool:
        low = float(self._aim["low"])
        gain, self._schedule.last_low = self._schedule.last_low - low, low
        is_gaining = gain > _DESCENT_TOLERANCE * precision and self._lag() <= _DESCENT_PATIENCE * gain
        return bool(self._descent.state.wants_review) or not is_gaining

    def _cmaes_has_ended(self, precision: float) -> bool:
        schedule, es = self._schedule, self._cmaes.state
        spread, es.median, es.low = es.median - es.low, -math.inf, math.inf
        schedule.spread = spread if schedule.reviews == 1 else (schedule.spread + spread) / 2
        return not (schedule.spread > _CMAES_TOLERANCE * precision and self._lag() <= _CMAES_PATIENCE * schedule.spread)

    def _attend_sqp(self, sqp: ConstrainedDescent) -> None:
        schedule = self._schedule
        sqp.learn()
        schedule.reviews += 1
        if sqp.search.done or schedule.reviews >= _MOST_SQP_BATCHES:
            is_useful = sqp.low < min(schedule.first_low - _USEFUL_GAIN * self._extent(), INFEASIBLE)
            schedule.sqp_misses = 0 if is_useful else schedule.sqp_misses + 1
            schedule.kind = NONE

    def _set_review(self) -> None:
        if self._schedule.kind == DESCENT:
            batches, trials = 2 * _DESCENT_STEPS, self._context.dim + 2  # Probes and lines alternate.
        else:
            batches, trials = _CMAES_GENERATIONS, self._cmaes.state.batch * (1 + _DE_TRIALS_PER_SAMPLE)
        multiple = self._pace.multiple
        self._schedule.due_at = self._run.nfev + int(batches * math.ceil(trials / multiple) * multiple)

    def _end(self) -> None:
        schedule, nfev = self._schedule, self._run.nfev
        schedule.due_at = nfev
        if schedule.kind == CMAES:
            was_useful = schedule.first_low - float(self._aim["low"]) > _USEFUL_GAIN * self._extent()
            schedule.rest = _LEAST_REST if was_useful else min(_REST_GROWTH * schedule.rest, _MOST_REST)
            schedule.sqp_misses = _MOST_SQP_MISSES - 2
            schedule.due_at += int(schedule.rest * (nfev - schedule.began_at))
        schedule.kind = NONE

    def _start(self) -> None:
        """The islands deal the first descents out among themselves."""
        context, schedule, rng = self._context, self._schedule, python_generator(self._s.run)
        objectives, number = self._objectives, schedule.started * context.n_islands + context.island
        is_opening = self._can_descend and number <= objectives
        if is_opening:
            extreme = number
        else:
            extreme = int(rng.integers(objectives)) if rng.random() < _EXTREME_SHARE else objectives
        schedule.started, schedule.began_at, schedule.reviews = schedule.started + 1, self._run.nfev, 0
        self._pace.per_local_trial = 0.0
        if self.sqp is not None and (is_opening or schedule.sqp_misses < _MOST_SQP_MISSES):
            self._start_sqp(self.sqp, extreme, is_opening, rng)
            return
        if extreme < objectives:
            point = self._aim_at_minimum(extreme, 0.0 if is_opening else 10 ** rng.uniform(*_SIDE_DECADES))
        else:
            point = self._take_aim(np.ones(objectives) if is_opening else rng.dirichlet(np.full(objectives, 2.0)))
        if is_opening:
            self._descent.begin(point, _PROBE * self._s.box[WIDTH, : context.dim])
            schedule.kind, self._descent.state.until = DESCENT, math.inf
        else:
            self._start_cmaes(point, rng)
        self._set_review()

    def _start_cmaes(self, point: Array, rng: np.random.Generator) -> None:
        dim, schedule = self._context.dim, self._schedule
        widths, samples = self._s.box[WIDTH, :dim], cholesky.usual_samples(dim)
        if rng.random() < _WIDE_SHARE:
            wanted = samples * _FIRST_WIDENING * _WIDENING ** min(schedule.wide, 100)
            samples = int(min(wanted, cholesky.most_samples(dim), _MOST_SAMPLES))
            self._cmaes.begin(point / 2 + uniform_points(self._s, 1)[0] / 2, _WIDE_DEVIATION * widths, samples)
            schedule.wide += 1
        else:
            self._cmaes.begin(point, _NEAR_DEVIATION * 10 ** rng.uniform(-0.5, 0.5) * widths, samples)
        schedule.kind, self._cmaes.state.until, self._pace.per_local_trial = CMAES, math.inf, _DE_TRIALS_PER_SAMPLE

    def _start_sqp(self, sqp: ConstrainedDescent, extreme: int, is_opening: bool, rng: np.random.Generator) -> None:
        """Away from the ends it minimizes one objective, under ceilings that lie between two members."""
        s, schedule, objectives = self._s, self._schedule, self._objectives
        keys, ceilings = self._tables.keys[:, : self._run.size], np.full(objectives, math.inf)
        leading = np.flatnonzero((s.values[: self._run.size] == 0) & (keys[0] < INFEASIBLE))
        is_for_gap = len(leading) > 1 and extreme == objectives
        lowered = extreme if extreme < objectives else int(rng.integers(objectives))
        point = self._aim_at_minimum(lowered, 0.0 if is_opening else 10 ** rng.uniform(*_SQP_SIDE_DECADES))
        if is_for_gap:
            members = s.members[leading, : self._context.dim]
            point, ceilings, width = widest_gap(members, keys[:, leading].T, self._tables.spans, lowered, rng)
            are_under = (keys <= ceilings[:, None]).all(axis=0)
            schedule.first_low = self._member_values().min(where=are_under, initial=math.inf)
            if width < _USUAL_GAP / self._run.size ** (1 / (objectives - 1)):
                schedule.first_low = -math.inf  # A population leaves such gaps anyway, and to fill one is no gain.
        elif not is_opening and (len(leading) < 2 or rng.random() < _WIDE_SHARE):
            point = uniform_points(s, 1)[0]
        sqp.start(point, ceilings)
        schedule.kind, schedule.due_at = CONSTRAINED, self._run.nfev
        schedule.sqp_misses *= not is_opening

    def _aim_at_minimum(self, objective: int, side_weight: float) -> Array:
        return self._take_aim(np.where(np.arange(self._objectives) == objective, 1.0, side_weight))

    def _take_aim(self, weights: Array) -> Array:
        """Returns the member that is best for it."""
        aim, tables, objectives = self._aim, self._tables, self._objectives
        aim["weights"][:objectives] = weights / weights.sum() / np.maximum(tables.spans, 1e-150)
        lows = tables.keys[:, : self._run.size].min(axis=1)
        aim["origin"][:objectives], aim["low"] = np.where(lows < 1e150, lows, 0.0), math.inf
        values = self._member_values()
        self._schedule.first_low = self._schedule.last_low = values.min()
        return self._s.members[values.argmin(), : self._context.dim]
