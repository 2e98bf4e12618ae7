"""The search for a front with few or slow evaluations."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from islands.search.arithmetic import reproducible
from islands.search.box import scales_at
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes, key_of
from islands.search.pareto.fronts import FRONT_SIZE, Points
from islands.search.protocol import Evaluated
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.base import ModelSearch
from islands.search.surrogate.infill import Infill
from islands.support.plain import fields_of

# After this many evaluations a population does as well, and better where the objectives have many basins.
_EVALS_PER_VARIABLE, _LEAST_EVALS, _MOST_EVALS = 40, 300, 1000
_FIRST_POINTS = 2  # are random, for each coefficient of a plane
# This share of the points are leaders with a large step in one variable. No model would choose to leave a basin.
_JUMPING_SHARE, _JUMP_DECADES = 0.1, (-1.3, -0.3)
_POINTS_PER_FIT = 4
_BATCH = 8  # where evaluations are not shared


class FrontSurrogate(ModelSearch):
    """After a few random points, each is the one that the models expect to add the most to the front.

    The note on a point that is out is its predicted objectives, infinite if no model chose it.
    """

    _archive: Archive  # the latest points, with a column of `objective` for each objective
    _ready: list[Floats]  # chosen by the last fit, and pending, but not yet asked for
    _front: Points
    _recalled: Points  # reported only: a synchronous island must find them again, by the same way

    def __init__(self, context: Context) -> None:
        usual = min(max(_EVALS_PER_VARIABLE * context.dim, _LEAST_EVALS), _MOST_EVALS)
        self._modelled = max(usual, len(context.guesses))
        is_shared = bool(context.concurrency)
        super().__init__(context, context.in_flight if is_shared else _BATCH, is_shared, self._modelled)
        self._ready, self._unknown = [], np.full(context.goal.objectives, np.inf)
        no_values = np.empty((0, context.goal.objectives))
        self._front = self._recalled = Points(np.empty((0, context.dim)), no_values, np.empty(0))
        self._archive = dataclasses.replace(Archive.empty(self._box.dim), objective=no_values)

    def _key(self, point: Floats) -> int:
        """Points are the same if the objective gets the same x."""
        return key_of(self.context.space.decode(self._box.expand(point[None])) + 0.0)

    # ---- Proposing

    def propose(self, count: int) -> Floats:
        with reproducible():
            while len(self._ready) < count and (more := self._available(min(self._width, _POINTS_PER_FIT))):
                infill = self._fitted()
                self._ready += [self._first_new(self._candidates(infill)) for _ in range(more)]
        points, self._ready = self._ready[:count], self._ready[count:]
        return self._box.expand(np.reshape(points, (-1, self._box.dim)))

    def _fitted(self) -> Infill | None:
        """Return None where random points must do, or where the models would take long and add little."""
        if not len(self._front) or len(self._seen) < _FIRST_POINTS * (self._box.dim + 1):
            return None
        is_finishing_the_space = self.context.can_try_all and self.context.run.nfev >= self._modelled
        if is_finishing_the_space or len(self._pending) >= _MOST_EVALS:
            return None
        return Infill(self._box, self._random, self._archive, self._box.reduce(self._front.points))

    def _candidates(self, infill: Infill | None) -> Iterator[tuple[Floats, Floats]]:
        """Yield ever less promising points, for when those before are known, with their predicted objectives."""
        yield from self._untried_guesses(self._unknown)
        if infill is not None:
            if self._random.random() < _JUMPING_SHARE:
                yield self._jump(), self._unknown
            trials = infill.ranked(self._expected_front())
            yield from zip(trials.points, trials.values, strict=True)
        yield from self._any_points(self._unknown)

    def _jump(self) -> Floats:
        box, random = self._box, self._random
        point, j = box.reduce(self._front.points[random.integers(len(self._front))])[0], random.integers(box.dim)
        size = scales_at(point, box.scales, box.width)[j] * 10 ** random.uniform(*_JUMP_DECADES)
        point[j] += size * random.standard_normal()
        return box.repair(point)

    def _expected_front(self) -> Floats:
        """Points that are out count at their predicted values (Ginsbourger, Le Riche and Carraro 2010)."""
        found = self._front.objectives[self._front.violations == 0]
        found = found[:: math.ceil(len(found) / FRONT_SIZE) or 1]
        values = np.vstack([found, *self._pending.values()])
        return values[np.isfinite(values).all(axis=1)]

    # ---- Learning

    def start(self, guesses: Floats, known: Evaluated | None) -> None:
        """The archive keeps the latest points, so the best go in last."""
        if known is not None:
            rows = np.arange(len(known[0]))[::-1]
            self.absorb(known[0][rows], known[1].take(rows))

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        for key in map(self._key, self._box.reduce(points)):
            self._seen.add(key)
            self._pending.pop(key, None)
        self._ready = [point for point in self._ready if self._key(point) in self._pending]
        points = outcomes.evaluated_at(points)
        vectors = outcomes.vectors if outcomes.vectors.shape[1] else np.tile(self._unknown, (len(points), 1))
        with np.errstate(all="ignore"):
            news = dataclasses.replace(Archive.of(self._box.reduce(points), outcomes), objective=vectors)
        self._archive = self._archive.joined(news).take(slice(-_MOST_EVALS, None))
        self._front = Points.joined([self._front, Points(points, vectors, outcomes.violation)]).nondominated()

    # ---- Reporting

    def population(self) -> tuple[Floats, Floats]:
        return self._front.points, self._front.objectives

    def handover(self) -> Evaluated:
        outcomes = Outcomes.of(self._front.objectives[:, 0], self._front.violations)
        outcomes.vectors = self._front.objectives
        return self._front.points, outcomes

    def findings(self) -> dict[str, Any]:
        front = Points.joined([self._front, self._recalled])
        return super().findings() | {"front": fields_of(front), "nfev": self.context.run.nfev}

    def recall(self, findings: Mapping[str, Any]) -> None:
        found = Points(**{name: np.array(rows) for name, rows in findings["front"].items()})
        if self.context.in_step:
            self._recalled = found
        else:
            self._front = Points.joined([self._front, found]).nondominated()
