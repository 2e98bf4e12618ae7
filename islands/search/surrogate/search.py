"""The search for few or slow evaluations: one run or several side by side, each replaced when it has converged."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from islands.search.arithmetic import reproducible
from islands.search.cmaes.gaussian import Gaussian, default_population
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes, key_of
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.base import ModelSearch
from islands.search.surrogate.run import NO_STANDING, Run, capacity, quadratic_terms

EVALS_PER_VARIABLE = 400  # It is done after this many.
_FIRST_DEVIATION = 0.2  # as a share of the box
_MOST_RUNS = 16
_ELITE = 32


class SurrogateSearch(ModelSearch):
    """The note on a point that is out is the number of the run that proposed it; -1 for a guess."""

    _elite: Archive
    _runs: dict[int, Run]  # by number
    _started: int = 0
    _ended: int = 0
    _turn: int = 0
    _near_deviation: float = _FIRST_DEVIATION  # of the last run that went back to the best point

    def __init__(self, context: Context) -> None:
        in_batches = context.is_vectorized and not context.concurrency
        self._concurrency = default_population(context.dim) if in_batches else context.in_flight
        super().__init__(context, self._concurrency, not in_batches, EVALS_PER_VARIABLE * max(context.dim, 2))
        self._elite, self._runs = Archive.empty(self._box.dim), {}
        self._start_run(self._guesses[0] if len(self._guesses) else self._box.centre)

    @property
    def is_settled(self) -> bool:
        """Whether some run has converged."""
        return self._ended > 0

    def propose(self, count: int) -> Floats:
        count = self._available(count)
        points = np.empty((count, self._box.dim))
        with reproducible():
            width = max(self._concurrency, len(self._pending) + count)
            # More points at once than determine a quadratic add little to one run.
            wanted = min(_MOST_RUNS, max(1, round(width / max(16, quadratic_terms(self._box.dim)))))
            self._learn(width // wanted)
            while len(self._runs) < wanted:
                self._start_run()
            numbers = list(self._runs)[:wanted]
            batch = max(-(-count // wanted), self._interval(self._runs[numbers[0]], width // wanted))
            for row in range(count):
                self._turn += 1
                points[row] = self._first_new(self._candidates(numbers[self._turn % wanted], batch))
        return self._box.expand(points)

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        if not len(outcomes):
            return
        with np.errstate(all="ignore"):
            keys = [key_of(point) for point in self._box.reduce(points)]
            news = Archive.of(self._box.reduce(outcomes.evaluated_at(points)), outcomes)
            self._seen.update(keys)
            owners = [self._pending.pop(key, -1) for key in keys]
            record = self._record()
            self._keep_elite(news)
            for owner in sorted(set(owners), reverse=True):
                rows = [row for row, each in enumerate(owners) if each == owner]
                part = news if len(rows) == len(news) else news.take(rows)
                if owner in self._runs:
                    self._runs[owner].add(part)
                elif owner < 0:
                    self._adopt(part, record)

    def adopt(self, points: Floats, values: Floats) -> NDArray[np.bool_]:
        rows = {key_of(point): row for row, point in enumerate(self._box.reduce(points))}
        new = [row for key, row in rows.items() if key not in self._seen]
        self.learn(points[new], Outcomes.ranked_as(values[new], self.context.constrained))
        return np.isin(np.arange(len(points)), new)

    def _record(self) -> tuple[float, float]:
        return self._elite.standing(0) if len(self._elite) else NO_STANDING

    def _keep_elite(self, news: Archive) -> None:
        if len(self._elite) == _ELITE and news.standing(news.best_row()) >= self._elite.standing(-1):
            return
        both = self._elite.joined(news.take(np.isfinite(news.violation)))
        self._elite = both.take(both.order()[:_ELITE])

    def _interval(self, run: Run, width: int) -> int:
        """How many results a run waits for between fits, when it has `width` points pending. At first each matters."""
        dim = self._box.dim
        usual = min(dim + 2, round(0.6 * min(dim, 60)) + 6, run.told // 4)
        return max(usual, 2, width // 3)

    def _learn(self, width: int) -> None:
        for number, run in list(self._runs.items()):
            if run.fresh >= self._interval(run, width) and run.told > min(self._box.dim + 1, 30):
                run.learn(self._box, self._random)
                if run.is_over(self._box, self._record()):
                    del self._runs[number]
                    self._ended += 1
                    if run.best == self._record() and run.has_strayed(self._box) and self._near_deviation > 1e-4:
                        self._near_deviation /= 8
                        self._start_run(run.best_point, self._near_deviation).add(self._elite.take([0]))

    def _start_run(self, mean: Floats | None = None, deviation: float = _FIRST_DEVIATION) -> Run:
        box = self._box
        ranges = box.scales
        if mean is None:
            mean, ranges = box.restart(self._random, self._ended)
        self._runs[self._started] = Run.of(Gaussian.around(mean, deviation * ranges))
        self._started += 1
        return self._runs[self._started - 1]

    def _adopt(self, news: Archive, record: tuple[float, float]) -> None:
        """Guesses and points never asked for go to the oldest run, which moves to one that beats all others."""
        if not self._runs:
            self._start_run()
        run, box = next(iter(self._runs.values())), self._box
        order = news.order()
        news = news.take(order[: capacity(box.dim)][::-1])
        if news.standing(-1) < record and run.told + len(news) > 2:  # The better of two says little.
            run.gaussian.mean = news.points[-1]
            if len(news) >= 4 * (box.dim + 1):  # an earlier search, whose best points show how far it had come
                offsets = (news.points[-2 * (box.dim + 1) :] - news.points[-1]) / box.scales
                shares = np.clip(np.sqrt((offsets * offsets).mean(axis=0)), 1e-9, _FIRST_DEVIATION)
                run.gaussian = Gaussian.around(news.points[-1], shares * box.scales)
        run.add(news)

    def _candidates(self, number: int, batch: int) -> Iterator[tuple[Floats, int]]:
        """Ever less promising points, for when those before are known."""
        box, random, run = self._box, self._random, self._runs[number]
        yield from self._untried_guesses(-1)
        if run.is_lost():
            yield box.uniform(random, 1)[0], number
        for _ in range(8):
            yield run.propose(box, random, batch), number
        if run.best_point is not None:
            for point in box.neighbours(run.best_point, random, 8):
                yield point, number
        for widening in 1.5 ** np.arange(1, 9):
            for point in box.repair(run.gaussian.points(widening * random.standard_normal((4, box.dim)))):
                yield point, number
        yield from self._any_points(number)
