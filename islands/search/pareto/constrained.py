"""The descent for problems with constraints: SQP on an aim, with the objectives kept under ceilings if need be.

Ceilings are the ε-constraint method, which reaches any point of a front, however it curves.
"""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np

from islands.kernel.compiling.jit import step
from islands.kernel.records import attributes_of, cells, record_at, record_type, records_at
from islands.kernel.state import GIVEN, HANDOVER, Array, Record, State
from islands.search.compiled import FIRST_CELL
from islands.search.context import Context
from islands.search.gradient.sqp import SQP
from islands.search.outcomes import Outcomes
from islands.support.plain import Saved

_GAPS_TRIED = 32
_ROUND = record_type(count=int)
_CELLS = cells(_ROUND)
_CELL = FIRST_CELL - _CELLS  # just before the record of a search that may be waiting its turn


def widest_gap(
    members: Array, keys: Array, spans: Array, lowered: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Of a few random places between two members, the farthest from any member in all objectives but `lowered`.

    Returns its point, its objectives as ceilings, and that distance as a share of the front's extent.
    """
    (one, other), share = rng.integers(len(members), size=(2, _GAPS_TRIED)), rng.random((_GAPS_TRIED, 1))
    places = keys[one] + share * (keys[other] - keys[one])
    distances = np.delete(abs(places[:, None] - keys) / spans, lowered, axis=2).max(axis=2).min(axis=1)
    k = distances.argmax()
    places[k, lowered] = math.inf
    point = members[one[k]] + share[k] * (members[other[k]] - members[one[k]])
    return np.clip(point, members.min(axis=0), members.max(axis=0)), places[k], float(distances[k])


@step
def plan(s: State, first: int, last: int) -> int:
    """Python has written the trials, and will judge them."""
    s.run[0].last, count = s.run[0].size, record_at(s.memory, _CELL, _CELLS, _ROUND).count
    for t in range(count):
        s.plans[t].crossover = GIVEN
    return int(count)


@step
def select(s: State, first: int, last: int) -> int:
    return HANDOVER


class ConstrainedDescent(Saved):
    steps: ClassVar[tuple[Any, Any]] = plan, select

    search: SQP
    seen: list[Outcomes]  # of the batch in hand, which starts with SQP's round
    _ceilings: Array

    def __init__(self, context: Context, aim: Record) -> None:
        self._context, self._aim = context, aim
        self._round = attributes_of(records_at(context.state.memory, _CELL, _ROUND))
        self.start(context.lower, np.empty(0))

    def start(self, point: Array, ceilings: Array) -> None:
        """An objective with no ceiling has an infinite one."""
        self.search, self._ceilings, self.seen = SQP(self._context, point), ceilings, []

    def write_trials(self) -> None:
        self._round.count = count = self.search.round_size
        self._context.state.trials[:count, : self._context.dim] = self.search.round_points(0, count)
        self._aim["low"] = math.inf  # so that the best of every batch competes: an aim knows nothing of ceilings

    def learn(self) -> None:
        seen, self.seen, objectives = Outcomes.joined(self.seen), [], len(self._ceilings)
        if len(seen) < self.search.round_size:
            return
        seen = seen.take(np.arange(self.search.round_size))
        if not seen.vectors.shape[1]:  # All failed.
            self.search.finish()
            return
        weights, origin = self._aim["weights"][:objectives], self._aim["origin"][:objectives]
        capped = np.isfinite(self._ceilings)
        with np.errstate(all="ignore"):
            excess = (seen.vectors - self._ceilings)[:, capped]
            aimed = dataclasses.replace(
                seen,
                # The 1 keeps SQP's relative tolerance from vanishing at the aim's origin.
                objective=1.0 + ((seen.vectors - origin) * weights).sum(axis=1),
                violation=seen.violation + np.maximum(excess, 0.0).sum(axis=1),
                constraints=np.hstack([seen.constraints, excess]),
                lower=np.append(seen.lower, np.full(capped.sum(), -math.inf)),
                upper=np.append(seen.upper, np.zeros(capped.sum())),
            )
        self.search.judge(aimed.values(constrained=True), aimed)

    @property
    def low(self) -> float:
        """Its best value of the aim, within the ceilings."""
        return self.search.low - 1.0
