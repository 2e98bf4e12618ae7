"""Trying every point of a small finite space once, which no search can better."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from islands.search.outcomes import Floats, Outcomes
from islands.search.pareto.fronts import Points

if TYPE_CHECKING:
    from islands.problem.space import Space
    from islands.settings.resolve import Settings

_MOST_POINTS = 10**6
# For each variable, the most points in a run that may settle, which takes that many evaluations anyway; and in one
# that may end at any moment, where the order of the points matters.
_MOST_TO_SETTLE, _MOST_IN_A_HURRY = 1000, 100
_GOLDEN = (math.sqrt(5) - 1) / 2


def can_try_all(space: Space, settings: Settings) -> bool:
    """Noise needs repeats, and a stop rule about generations or members needs a population."""
    if settings.noisy or settings.max_generations or settings.f_tol is not None or settings.std_tol:
        return False
    most = min(settings.search_evals(space.dim) or _MOST_POINTS, _MOST_POINTS)
    if settings.target is not None or settings.max_time:
        most = min(most, _MOST_IN_A_HURRY * space.count)
    elif settings.stop_when_settled:
        most = min(most, _MOST_TO_SETTLE * space.count)
    return space.size <= most


class Enumeration:
    """A `Proposer` of one island's share of the points: its guesses, then the others in a scattered order."""

    settled = False

    def __init__(self, space: Space, settings: Settings, index: int) -> None:
        self._space, self._islands, self._size = space, settings.n_islands, int(space.size)
        self._levels = [space.levels(j) for j in range(space.count)]
        self._shape = [len(each) for each in self._levels]
        # Steps of this length visit every number once, and any stretch of them is spread evenly.
        self._stride = round(_GOLDEN * self._size)
        while math.gcd(self._stride, self._size) != 1:
            self._stride += 1
        self._origin, self._position = settings.seed % self._size, index
        guesses = list(dict.fromkeys(self._numbers(space.guesses)))
        self._guesses = guesses[index :: settings.n_islands]
        self._skipped = set(guesses)  # with those told before their turn
        self._out: set[int] = set()
        self._objectives = settings.objectives
        self._front = Points(np.empty((0, space.dim)), np.empty((0, settings.objectives)), np.empty(0))

    @property
    def is_exhausted(self) -> bool:
        return not (self._out or self._guesses) and self._next() is None

    def ask(self, count: int) -> Floats:
        numbers, self._guesses = self._guesses[:count], self._guesses[count:]
        while len(numbers) < count and (number := self._next()) is not None:
            numbers.append(number)
            self._position += self._islands
        self._out.update(numbers)
        digits = self._digits(np.array(numbers, np.int64))
        return self._space.encode(np.column_stack([each[k] for each, k in zip(self._levels, digits, strict=True)]))

    def tell(self, points: Floats, outcomes: Outcomes) -> None:
        told, points = set(self._numbers(points)), outcomes.evaluated_at(points)
        self._skipped |= told - self._out
        self._guesses = [number for number in self._guesses if number not in told]
        self._out -= told
        if self._objectives > 1 and outcomes.vectors.shape[1]:
            self._front = Points.joined([self._front, Points(points, outcomes.vectors, outcomes.violation)])
            self._front = self._front.nondominated()

    def findings(self) -> dict[str, Any]:
        return {"front": self._front.as_plain()} if self._objectives > 1 else {}

    def _next(self) -> int | None:
        while self._position < self._size:
            if (number := (self._origin + self._stride * self._position) % self._size) not in self._skipped:
                return number
            self._position += self._islands
        return None

    def _numbers(self, points: Floats) -> list[int]:
        numbers = np.zeros(len(points), np.int64)
        for levels, values in zip(self._levels, self._space.decode(points).T, strict=True):
            numbers = numbers * len(levels) + np.searchsorted(levels, values)
        return [int(number) for number in numbers]

    def _digits(self, numbers: Any) -> list[Any]:
        digits = []
        for count in reversed(self._shape):
            numbers, digit = np.divmod(numbers, count)
            digits.append(digit)
        return digits[::-1]

    def save(self) -> dict[str, Any]:
        return {
            "position": self._position,
            "guesses": self._guesses,
            "skipped": sorted(self._skipped),
            "out": sorted(self._out),
            "front": self._front.as_plain(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._position, self._guesses = saved["position"], list(saved["guesses"])
        self._skipped, self._out, self._front = set(saved["skipped"]), set(saved["out"]), Points(**saved["front"])
