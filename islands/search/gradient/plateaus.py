"""A start for a search on differences: the best point, with variables moved off their plateaus and one onto another.

A descent cannot bring back a rate that has become too fast or too slow to have an effect, and a value drawn at
random mostly lies on a plateau again. On the slope between two plateaus, the gradient says which way is better.
A minimum may also have one variable doing another's work, so one that matters little is often sent to a bound.
"""

import math

import numpy as np

from islands.search.batch import LocalBatchSearch
from islands.search.box import Indices
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes

# A variable is on a plateau if one of its bounds raises the value by less than this share of what is usual.
_FLAT = 0.01
_CHANCE_TO_LEAVE, _CHANCE_OF_BOUND = 0.7, 0.75
_BOUNDED_PART = 0.7  # of the other variables, those that matter least, from which the one for a bound is drawn
_SCAN_POINTS = 10


class PlateauEscape(LocalBatchSearch):
    """One batch tries each variable at its bounds, and a second scans those that are to leave their plateaus."""

    origin: Floats
    value: float  # there
    seed: int
    is_scanning: bool = False
    # Row i of `settings` has the values that the batch gives to free variable `varied[i]`.
    varied: Indices
    settings: Floats

    def __init__(self, context: Context, origin: Floats | None = None, value: float = 0.0, seed: int = 0) -> None:
        super().__init__(context)
        self.box, self.value, self.seed = context.box, value, seed
        self.origin = self.point = np.array(context.lower if origin is None else origin)
        self.varied, self.settings = np.arange(len(self.box.free)), np.column_stack([self.box.low, self.box.high])

    def propose(self, count: int) -> Floats:
        i, j = np.divmod(np.arange(self.settings.size), self.settings.shape[1])
        points = np.tile(self.origin, (len(i), 1))
        points[np.arange(len(points)), self.box.free[self.varied[i]]] = self.settings[i, j]
        return points

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        values, self.point = outcomes.values(self.context.constrained).reshape(self.settings.shape), self.point.copy()
        with np.errstate(all="ignore"):
            if self.is_scanning:
                self._move_halfway_up(values)
            else:
                self._choose(values)

    def _choose(self, at_bounds: Floats) -> None:
        rng, rises = np.random.default_rng(self.seed), at_bounds.min(axis=1) - self.value
        finite = np.sort(rises[np.isfinite(rises)])
        is_flat = rises <= _FLAT * (finite[2 * len(finite) // 3] if len(finite) else 0.0)
        leaving = np.flatnonzero(is_flat & (rng.random(len(rises)) < _CHANCE_TO_LEAVE))
        others = [i for i in np.argsort(rises, kind="stable") if not is_flat[i]]
        if others and (rng.random() < _CHANCE_OF_BOUND or not len(leaving)):
            i = others[int(_BOUNDED_PART * len(others) * rng.random() ** 2)]
            self.point[self.box.free[i]] = self.settings[i, at_bounds[i].argmin()]
        if len(leaving):
            self._ask_scans(leaving, rng)
        else:
            self.done = True

    def _ask_scans(self, leaving: Indices, rng: np.random.Generator) -> None:
        box, self.varied, self.is_scanning = self.box, leaving, True
        shares = (np.arange(_SCAN_POINTS) + rng.random((len(self.varied), 1))) / _SCAN_POINTS
        low, width, high = (each[self.varied, None] for each in (box.low, box.width, box.high))
        self.settings = np.minimum(low + shares * width, high)

    def _move_halfway_up(self, values: Floats) -> None:
        self.done = True
        for column, settings, scan in zip(self.box.free[self.varied], self.settings, values, strict=True):
            if len(finite := scan[scan < math.inf]):
                self.point[column] = settings[abs(scan - (finite.min() / 2 + finite.max() / 2)).argmin()]
