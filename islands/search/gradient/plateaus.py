"""A start for a search on differences: the best point, with variables moved off their plateaus and one onto another.

A descent cannot bring back a rate that has become too fast or too slow to have an effect, and a value drawn at
random mostly lies on a plateau again. On the slope between two plateaus, the gradient says which way is better.
A minimum may also have one variable doing another's work, so one that matters little is often sent to a bound.
"""

import math
from typing import Any, Self

import numpy as np

from islands.search.batch import BatchSearch
from islands.search.gradient.differences import Box, Indices
from islands.search.outcomes import Floats, Outcomes

# A variable is on a plateau if one of its bounds raises the value by less than this share of what is usual.
_FLAT = 0.01
_CHANCE_TO_LEAVE, _CHANCE_OF_BOUND = 0.7, 0.75
_BOUNDED_PART = 0.7  # of the other variables, those that matter least, from which the one for a bound is drawn
_SCAN_POINTS = 10


class PlateauEscape(BatchSearch):
    """One batch tries each variable at its bounds, and a second scans those that are to leave their plateaus."""

    def __init__(self, box: Box, start: Floats, value: float, seed: int) -> None:
        super().__init__()
        self.box, self.start, self.value, self.seed = box, start.copy(), value, seed
        self.point = self.start
        self.is_scanning = False
        # Row i of `settings` has the values that the batch gives to free variable `varied[i]`.
        self.varied: Indices = np.arange(len(box.free))
        self.settings: Floats = np.column_stack([box.low, box.high])

    def batch_size(self) -> int:
        return self.settings.size

    def fill(self, first: int, rows: Floats) -> None:
        i, j = np.divmod(np.arange(first, first + len(rows)), self.settings.shape[1])
        rows[:] = self.start
        rows[np.arange(len(rows)), self.box.free[self.varied[i]]] = self.settings[i, j]

    def learn(self, values: Floats, outcomes: Outcomes | None) -> None:
        values, self.point = values.reshape(self.settings.shape), self.point.copy()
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

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "box"}

    @classmethod
    def restored(cls, box: Box, saved: dict[str, Any]) -> Self:
        ledge = cls(box, saved["start"], saved["value"], saved["seed"])
        vars(ledge).update(saved)
        return ledge
