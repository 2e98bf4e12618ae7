"""The search for noisy objectives. The first part of the budget may go to several runs, and the rest to the best."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.search.arithmetic import generator, generator_state, reproducible, restore_generator
from islands.search.cmaes.gaussian import default_population
from islands.search.noise.run import NoisyRun, largest_population
from islands.search.outcomes import Floats, Outcomes
from islands.search.scales import Focus
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.space import ReducedSpace

_EXPLORING_SHARE = 0.4  # of the budget
_GENERATIONS_TO_JUDGE = 10
_MOST_RESTING = 4


class NoisySearch:
    """A `Proposer`. `budget` is 0 if unknown, and `concurrency` is how many points are usually pending."""

    is_exhausted = False

    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        integer: NDArray[np.bool_],
        guesses: Floats,
        *,
        seed: int,
        budget: int,
        concurrency: int,
        constrained: bool,
        choices: Sequence[slice] = (),
        focus: Focus | None = None,
    ) -> None:
        self._box = box = ReducedSpace(lower, upper, integer, choices, focus)
        self._budget = budget
        self._is_modelled = 0 < budget <= min(600 * box.dim, 10_000)
        self._random = generator(seed)
        self._guesses = box.repair(box.reduce(guesses))
        least = max(default_population(box.dim), min(box.dim, 100) * 2 * constrained)
        # As large a population as leaves enough generations: it averages the noise, and sees past small basins.
        affordable = budget // (100 + 20 * box.dim) if budget else 4 * least
        self._population = max(min(max(least, affordable), 100 * box.dim, largest_population(box.dim)), concurrency)
        self._run = NoisyRun.around(
            box, self._guesses[0] if len(self._guesses) else box.centre, box.scales, self._population, self._is_modelled
        )
        self._resting: list[NoisyRun] = []  # the best of the other runs
        self._to_ask = np.vstack([self._guesses, self._run.fixtures()])  # before any further samples
        self._moved = np.empty((0, 2, box.dim))  # pending points that were repaired, each with its sample as drawn
        self._told: list[tuple[Archive, Floats]] = []  # of this generation, with the points as drawn
        self._spent = 0
        self._due = self._population + len(self._to_ask)

    @property
    def batch(self) -> int:
        """How many more points complete the generation."""
        return self._due

    @property
    def settled(self) -> bool:
        """Whether some run has converged, or come down to the noise."""
        return bool(self._resting) or self._run.averaging is not None

    def findings(self) -> dict[str, Any]:
        return {}

    def elite(self, count: int) -> Floats:
        """Estimates of the optimum, likeliest first."""
        box = self._box
        with reproducible():
            best, *others = sorted([self._run, *self._resting], key=NoisyRun.standing)
            points = [*best.candidates(box), *(run.candidates(box)[0] for run in others), *self._guesses[:1]]
            points += [news.points[news.best_row()] for news, _ in self._told[-1:]]
        distinct = {point.tobytes(): point for point in points}
        return box.expand(np.array(list(distinct.values())))[:count]

    def ask(self, count: int) -> Floats:
        box, gaussian = self._box, self._run.gaussian
        first, self._to_ask = self._to_ask[:count], self._to_ask[count:]
        with reproducible():
            drawn = gaussian.points(self._random.standard_normal((count - len(first), box.dim)))
            points = box.repair(gaussian.within(drawn, box.lower, box.upper))
        if (is_moved := (points != drawn).any(axis=1)).any():
            pairs = np.stack([points[is_moved], drawn[is_moved]], axis=1)
            self._moved = np.concatenate([self._moved[-4 * self._run.population :], pairs])
        return box.expand(np.vstack([first, points]))

    def tell(self, points: Floats, outcomes: Outcomes) -> None:
        if not len(outcomes):
            return
        with reproducible():
            news = Archive.of(self._box.reduce(points), outcomes)
            self._told.append((news, self._as_drawn(news.points)))
            self._spent, self._due = self._spent + len(news), self._due - len(news)
            if self._due <= 0:
                self._run.learn(self._box, self._random, *self._generation())
                self._choose_run()
                self._told, self._to_ask = [], self._run.fixtures()
                self._due = self._run.population + len(self._to_ask)

    def save(self) -> dict[str, Any]:
        told, drawn = self._generation()
        return {
            "random": generator_state(self._random),
            "runs": [run.as_plain() for run in (self._run, *self._resting)],
            "to_ask": self._to_ask,
            "moved": self._moved,
            "told": dict(vars(told)),
            "told_as_drawn": drawn,
            "population": self._population,
            "spent": self._spent,
            "due": self._due,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        restore_generator(self._random, saved["random"])
        self._run, *self._resting = map(NoisyRun.from_plain, saved["runs"])
        self._to_ask, self._moved = saved["to_ask"], saved["moved"]
        self._told = [(Archive(**saved["told"]), saved["told_as_drawn"])] if len(saved["told_as_drawn"]) else []
        self._population, self._spent, self._due = saved["population"], saved["spent"], saved["due"]

    def _generation(self) -> tuple[Archive, Floats]:
        none = Archive.empty(self._box.dim)
        told = none.joined(*(news for news, _ in self._told))
        return told, np.vstack([none.points, *(drawn for _, drawn in self._told)])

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
