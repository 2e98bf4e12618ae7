"""Trying every point of a small finite space once, which no search can better."""

import math
from typing import Any

import numpy as np

from islands.search.batch import AnyOrderSearch
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.search.pareto.fronts import Points
from islands.support.plain import fields_of

_GOLDEN = (math.sqrt(5) - 1) / 2
_AT_ONCE = 256


class Enumeration(AnyOrderSearch):
    """One island's share of the points: its guesses, then the others in a scattered order. Each has a number."""

    _position: int
    _guesses: list[int]
    _skipped: set[int]  # the guesses, and those told before their turn
    _out: set[int]
    _front: Points

    def __init__(self, context: Context) -> None:
        super().__init__(context, max(context.in_flight, _AT_ONCE))
        self._space = space = context.space
        self._islands, self._size = context.n_islands, int(space.size)
        self._levels = [space.levels(j) for j in range(space.count)]
        self._shape = [len(each) for each in self._levels]
        # Steps of this length visit every number once, and any stretch of them is spread evenly.
        self._step = round(_GOLDEN * self._size)
        while math.gcd(self._step, self._size) != 1:
            self._step += 1
        self._origin, self._position = context.entropy[0] % self._size, context.island
        guesses = list(dict.fromkeys(self._numbers(space.guesses)))
        self._guesses, self._skipped, self._out = guesses[context.island :: self._islands], set(guesses), set()
        self._front = Points(np.empty((0, space.dim)), np.empty((0, context.goal.objectives)), np.empty(0))

    @property
    def is_exhausted(self) -> bool:
        return not (self._out or self._guesses) and self._next() is None

    def propose(self, count: int) -> Floats:
        numbers, self._guesses = self._guesses[:count], self._guesses[count:]
        while len(numbers) < count and (number := self._next()) is not None:
            numbers.append(number)
            self._position += self._islands
        self._out.update(numbers)
        digits = self._digits(np.array(numbers, np.int64))
        return self._space.encode(np.column_stack([each[k] for each, k in zip(self._levels, digits, strict=True)]))

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        told, points = set(self._numbers(points)), outcomes.evaluated_at(points)
        self._skipped |= told - self._out
        self._guesses = [number for number in self._guesses if number not in told]
        self._out -= told
        if self.context.goal.has_front and outcomes.vectors.shape[1]:
            self._front = Points.joined([self._front, Points(points, outcomes.vectors, outcomes.violation)])
            self._front = self._front.nondominated()

    def findings(self) -> dict[str, Any]:
        return {"exhausted": self.is_exhausted} | (
            {"front": fields_of(self._front)} if self.context.goal.has_front else {}
        )

    def population(self) -> tuple[Floats, Floats]:
        return (self._front.points, self._front.objectives) if self.context.goal.has_front else super().population()

    def _next(self) -> int | None:
        while self._position < self._size:
            if (number := (self._origin + self._step * self._position) % self._size) not in self._skipped:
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
