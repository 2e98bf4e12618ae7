"""The search for noisy objectives. The first part of the budget may go to several runs, and the rest to the best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.search.arithmetic import reproducible
from islands.search.batch import AnyOrderSearch
from islands.search.cmaes.gaussian import default_population
from islands.search.context import Context
from islands.search.noise.run import NoisyRun, largest_population
from islands.search.outcomes import Floats, Outcomes
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.space import ReducedSpace

_EXPLORING_SHARE = 0.4  # of the budget
_GENERATIONS_TO_JUDGE = 10
_MOST_RESTING = 4


class NoisySearch(AnyOrderSearch):
    _random: np.random.Generator
    _run: NoisyRun
    _resting: list[NoisyRun]  # the best of the other runs
    _population: int
    _to_ask: Floats  # before any further samples
    _moved: Floats  # pending points that were repaired, each with its sample as drawn
    _news: list[Archive]  # of this generation
    _drawn: list[Floats]  # its points as they were drawn
    _spent: int = 0
    _due: int  # how many more points complete the generation

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.in_flight)
        self._box = box = ReducedSpace(context)
        self._budget = budget = int(context.budget)
        self._is_modelled = 0 < budget <= min(600 * box.dim, 10_000)
        self._random = context.generator(1)
        self._guesses = box.repair(box.reduce(context.guesses))
        constrained, concurrency = context.constrained, context.in_flight
        least = max(default_population(box.dim), min(box.dim, 100) * 2 * constrained)
        # As large a population as leaves enough generations: it averages the noise, and sees past small basins.
        affordable = budget // (100 + 20 * box.dim) if budget else 4 * least
        self._population = max(min(max(least, affordable), 100 * box.dim, largest_population(box.dim)), concurrency)
        self._run = NoisyRun.around(
            box, self._guesses[0] if len(self._guesses) else box.centre, box.scales, self._population, self._is_modelled
        )
        self._resting, self._news, self._drawn = [], [], []
        self._to_ask, self._moved = np.vstack([self._guesses, self._run.fixtures()]), np.empty((0, 2, box.dim))
        self._due = self._population + len(self._to_ask)

    @property
    def is_settled(self) -> bool:
        """Whether some run has converged, or come down to the noise."""
        return bool(self._resting) or self._run.averaging is not None

    def findings(self) -> dict[str, Any]:
        """The candidates are estimates of the optimum, likeliest first."""
        box = self._box
        with reproducible():
            best, *others = sorted([self._run, *self._resting], key=NoisyRun.standing)
            points = [*best.candidates(box), *(run.candidates(box)[0] for run in others), *self._guesses[:1]]
            points += [news.points[news.best_row()] for news in self._news[-1:]]
        distinct = {point.tobytes(): point for point in points}
        return {"candidates": box.expand(np.array(list(distinct.values())))}

    def propose(self, count: int) -> Floats:
        return self.speculate(max(count, self._due))

    def speculate(self, count: int) -> Floats:
        box, gaussian = self._box, self._run.gaussian
        first, self._to_ask = self._to_ask[:count], self._to_ask[count:]
        with reproducible():
            drawn = gaussian.points(self._random.standard_normal((count - len(first), box.dim)))
            points = box.repair(gaussian.within(drawn, box.lower, box.upper))
        if (is_moved := (points != drawn).any(axis=1)).any():
            pairs = np.stack([points[is_moved], drawn[is_moved]], axis=1)
            self._moved = np.concatenate([self._moved[-4 * self._run.population :], pairs])
        return box.expand(np.vstack([first, points]))

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        if not len(outcomes):
            return
        with reproducible():
            news = Archive.of(self._box.reduce(points), outcomes)
            self._news.append(news)
            self._drawn.append(self._as_drawn(news.points))
            self._spent, self._due = self._spent + len(news), self._due - len(news)
            if self._due <= 0:
                self._run.learn(self._box, self._random, Archive.joined(*self._news), np.vstack(self._drawn))
                self._choose_run()
                self._news, self._drawn, self._to_ask = [], [], self._run.fixtures()
                self._due = self._run.population + len(self._to_ask)

    def adopt(self, points: Floats, values: Floats) -> NDArray[np.bool_]:
        """A migrant's value is partly luck, so the best is evaluated again, as one more sample of this generation."""
        self._to_ask, self._due = np.vstack([self._to_ask, self._box.reduce(points[values.argmin()])]), self._due + 1
        return np.asarray(np.arange(len(values)) == values.argmin())

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        for run in self._run, *self._resting:
            if run.modelled:
                run.modelled.gaussian = run.gaussian  # They share it.

    def _as_drawn(self, points: Floats) -> Floats:
        """CMA-ES must learn from the samples that it drew. Repaired ones would bias its mean and its width."""
        if not len(self._moved):
            return points
        rows: dict[bytes, list[int]] = {}
        for row, point in reversed(list(enumerate(self._moved[:, 0]))):
            rows.setdefault(point.tobytes(), []).append(row)
        found = np.array([waiting.pop() if (waiting := rows.get(point.tobytes())) else -1 for point in points])
        drawn = np.where(found[:, None] < 0, points, self._moved[found, 1])
        self._moved = np.delete(self._moved, found[found >= 0], axis=0)
        return drawn

    def _choose_run(self) -> None:
        """A run gives way when it has converged, or has come down to the noise while there is budget to spare."""
        run, box = self._run, self._box
        runs = sorted([run, *self._resting], key=NoisyRun.standing)
        is_open = not runs[0].has_converged(box)
        spare = _EXPLORING_SHARE * self._budget - self._spent
        if is_open and self._resting and spare < 0 and not all(each.has_converged(box) for each in self._resting):
            self._continue(runs[0], [each for each in runs if each.has_converged(box)])
        elif run.has_converged(box) or run.generations_averaged >= _GENERATIONS_TO_JUDGE:
            if is_open and spare < min(each.spent for each in runs):
                # The choice is final: switching between runs that are level would leave each with half the average.
                self._continue(runs[0], [each for each in runs if each.has_converged(box)])
            else:
                mean, ranges = box.restart(self._random, len(self._resting))
                self._continue(NoisyRun.around(box, mean, ranges, self._population, self._is_modelled), runs)

    def _continue(self, run: NoisyRun, resting: list[NoisyRun]) -> None:
        self._run, self._resting = run, resting[:_MOST_RESTING]
