"""The end of a noisy run: choose among a few candidates, then measure the one chosen.

The luckiest of many noisy values is far below the truth, and so is the mean that won a comparison. So the choice,
by successive halving (Karnin, Koren and Somekh 2013), takes at most half the budget, and the value that is reported
comes only from evaluations made after it.
"""

import math
from typing import Any

import numpy as np

from islands.search.batch import Measurement
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes

_LEAST_REPEATS = 2
# The first candidate is the search's own estimate, which rests on far more evaluations than a race has.
# Another replaces it only when ahead by this many standard errors.
_CONVINCING = 2.5


class Race(Measurement):
    """Each batch is a round. `candidates` are best first."""

    _candidates: Floats
    _measured_at: Floats  # whoever evaluates may round them
    _budget: int
    _spent: int = 0
    _alive: list[int]
    # For each candidate: its values so far, and its evaluations in this round that are yet to be asked for and told.
    _objectives: list[list[float]]
    _violations: list[list[float]]
    _to_ask: list[int]
    _to_tell: list[int]

    def __init__(self, context: Context, candidates: Floats, budget: int) -> None:
        super().__init__(context)
        distinct = {point.tobytes(): point for point in np.atleast_2d(np.asarray(candidates, float)) + 0.0}
        count = len(distinct)
        while count > 1 and _LEAST_REPEATS * count * _rounds(count) > budget // 2:
            count -= 1
        self._candidates = np.array(list(distinct.values())[:count])
        self._measured_at, self._budget, self._alive = self._candidates.copy(), budget, list(range(count))
        self._objectives, self._violations = [[] for _ in range(count)], [[] for _ in range(count)]
        self._begin_round()

    @property
    def is_complete(self) -> bool:
        return not any(self._to_tell)

    def propose(self, count: int) -> Floats:
        rows: list[int] = []
        for candidate in self._alive:
            taken = min(self._to_ask[candidate], count - len(rows))
            self._to_ask[candidate] -= taken
            rows += [candidate] * taken
        return self._candidates[rows]

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        numbers = {self._candidates[candidate].tobytes(): candidate for candidate in self._alive}
        told = zip(
            np.asarray(points, float) + 0.0, outcomes.objective.tolist(), outcomes.violation.tolist(), strict=True
        )
        for row, (point, objective, violation) in enumerate(told):
            candidate = numbers.get(point.tobytes())
            if candidate is not None and self._to_tell[candidate]:
                self._measured_at[candidate] = outcomes.moved.get(row, point)
                self._objectives[candidate].append(objective)
                self._violations[candidate].append(violation)
                self._to_tell[candidate] -= 1
                self._to_ask[candidate] = min(self._to_ask[candidate], self._to_tell[candidate])
        if self.is_complete and len(self._alive) > 1:
            self._halve()
            self._begin_round()

    def report(self) -> dict[str, Any]:
        """`mean` is NaN with no value to go on, and `stderr` with fewer than two. `count` values are behind them."""
        candidate = self._alive[0]
        mean, stderr, count = _summary(self._objectives[candidate])
        violation = _summary(self._violations[candidate])[0]
        point = self._measured_at[candidate].copy()
        return {"point": point, "mean": mean, "stderr": stderr, "violation": violation, "count": count}

    def _begin_round(self) -> None:
        alive = len(self._alive)
        if alive == 1:
            repeats = self._budget - self._spent
            self._objectives[self._alive[0]], self._violations[self._alive[0]] = [], []
        else:
            repeats = max(1, (self._budget // 2 - self._spent) // (alive * _rounds(alive)))
        self._to_ask = [repeats * (candidate in self._alive) for candidate in range(len(self._candidates))]
        self._to_tell = list(self._to_ask)
        self._spent += repeats * alive

    def _halve(self) -> None:
        summaries = {candidate: _summary(self._objectives[candidate]) for candidate in self._alive}

        def standing(candidate: int) -> tuple[bool, float, float]:
            mean, stderr, count = summaries[candidate]
            violation = _summary(self._violations[candidate])[0]
            has_failed = 2 * count < len(self._objectives[candidate])
            handicap = _CONVINCING * math.hypot(stderr, summaries[0][1]) if candidate and 0 in summaries else 0.0
            score = mean + (handicap if handicap >= 0 else 0.0) if count else math.inf
            return has_failed, violation if violation >= 0 else math.inf, score

        self._alive = sorted(self._alive, key=standing)[: (len(self._alive) + 1) // 2]


def _rounds(candidates: int) -> int:
    return (candidates - 1).bit_length()


def _summary(values: list[float]) -> tuple[float, float, int]:
    """The mean of the finite values, its standard error, and their number. Their order makes no difference."""
    finite = np.sort([value for value in values if math.isfinite(value)])
    if not len(finite):
        return math.nan, math.nan, 0
    if finite[0] == finite[-1]:
        return float(finite[0]), 0.0 if len(finite) > 1 else math.nan, len(finite)
    unit = float(abs(finite).max())  # so that no square overflows or vanishes
    scaled = finite / unit
    return float(scaled.mean()) * unit, float(scaled.std(ddof=1)) / math.sqrt(len(finite)) * unit, len(finite)
