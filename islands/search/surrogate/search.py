"""The search for few or slow evaluations: one run or several side by side, each replaced when it has converged."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.search.arithmetic import generator, generator_state, reproducible, restore_generator
from islands.search.cmaes.gaussian import Gaussian
from islands.search.outcomes import Floats, Outcomes, key_of
from islands.search.scales import Focus
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.run import NO_STANDING, Run, capacity, quadratic_terms
from islands.search.surrogate.space import ReducedSpace

_FIRST_DEVIATION = 0.2  # as a share of the box
_MOST_RUNS = 16
_ELITE = 32


class SurrogateSearch:
    """A `Proposer`. `concurrency` is how many points are usually pending; for `choices` see `ReducedSpace`.

    It takes the arguments of `NoisySearch`, but does the same whatever the budget, and learns of constraints when told.
    """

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
        self._concurrency = max(1, concurrency)
        self._random = generator(seed)
        self._guesses = box.repair(box.reduce(guesses))
        self._elite = Archive.empty(box.dim)
        self._seen: set[int] = set()  # the keys of all points asked for or told
        self._pending: dict[int, int] = {}  # by key, the number of the run that proposed it; -1 for a guess
        self._runs: dict[int, Run] = {}  # by number
        self._started = self._ended = self._turn = self._enumerated = 0
        self._near_deviation = _FIRST_DEVIATION  # of the last run that went back to the best point
        self._start_run(self._guesses[0] if len(self._guesses) else box.centre)

    @property
    def settled(self) -> bool:
        """Whether some run has converged."""
        return self._ended > 0

    @property
    def is_exhausted(self) -> bool:
        return len(self._seen) >= self._box.size and not self._pending

    def findings(self) -> dict[str, Any]:
        return {}

    def elite(self, count: int) -> Floats:
        """The best points told, best first."""
        return self._box.expand(self._elite.points[:count])

    def ask(self, count: int) -> Floats:
        count = int(min(count, max(self._box.size - len(self._seen), 0)))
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
                points[row] = self._next(numbers[self._turn % wanted], batch)
        return self._box.expand(points)

    def tell(self, points: Floats, outcomes: Outcomes) -> None:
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

    def save(self) -> dict[str, Any]:
        return {
            "random": generator_state(self._random),
            "guesses": self._guesses,
            "elite": dict(vars(self._elite)),
            "seen": np.sort(np.fromiter(self._seen, np.uint64, len(self._seen))),
            "pending": dict(self._pending),
            "runs": {number: run.as_plain() for number, run in self._runs.items()},
            "started": self._started,
            "ended": self._ended,
            "turn": self._turn,
            "near_deviation": self._near_deviation,
            "enumerated": self._enumerated,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        restore_generator(self._random, saved["random"])
        self._guesses, self._elite = saved["guesses"], Archive(**saved["elite"])
        self._seen, self._pending = set(saved["seen"].tolist()), dict(saved["pending"])
        self._runs = {number: Run.from_plain(run) for number, run in saved["runs"].items()}
        self._started, self._ended = saved["started"], saved["ended"]
        self._turn, self._enumerated = saved["turn"], saved["enumerated"]
        self._near_deviation = saved["near_deviation"]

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

    def _next(self, number: int, batch: int) -> Floats:
        for point, owner in self._candidates(number, batch):
            if (key := key_of(point)) not in self._seen:
                self._seen.add(key)
                self._pending[key] = owner
                return point
        return self._box.uniform(self._random, 1)[0]  # Its numbers have no further values nearby.

    def _candidates(self, number: int, batch: int) -> Iterator[tuple[Floats, int]]:
        """Ever less promising points, for when those before are known."""
        box, random, run = self._box, self._random, self._runs[number]
        while len(self._guesses):
            guess, self._guesses = self._guesses[0], self._guesses[1:]
            yield guess, -1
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
        for point in box.uniform(random, 16):
            yield point, number
        while self._enumerated < box.size < math.inf:
            self._enumerated += 1
            yield box.point(self._enumerated - 1), number
