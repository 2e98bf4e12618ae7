"""One run of CMA-ES whose generations are ranked by models, from its start until it has converged.

Evaluations only feed the models. So they may come back late and in any order, and none is wasted for that.
After every few, the models are fitted again and the distribution takes some generations on them: nearly as many as a
plain CMA-ES would have taken, and more while the differences between samples are well above the model's error.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from islands.search.cmaes.gaussian import Gaussian, default_population
from islands.search.outcomes import Floats
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.landscape import Landscape, reach
from islands.search.surrogate.space import ReducedSpace

NO_STANDING = (math.inf, 0.0)
_INTEGER_FLOOR = 0.3  # the least deviation of an integer, in units
_FROZEN = 0.25  # under this deviation an integer hardly changes
# How many times the model's error the spread of its values must be, for a Newton step and for a further generation.
_NEWTON_TRUST, _GENERATION_TRUST = 2.0, 3.0
_SCREENED = 4  # samples for each point proposed
_HOPELESS = 0.05  # a run's spread of values, as a share of its distance from the record


def quadratic_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def capacity(dim: int) -> int:
    """How many points a run keeps. A fit costs the cube of this, and the saved state this times D."""
    return min(max(2 * quadratic_terms(dim), 50), 300, max(100, 50_000 // dim))


@dataclass(eq=False)
class Run:
    gaussian: Gaussian
    archive: Archive  # the points nearest to the distribution, and those told since the last fit
    landscape: Landscape = field(default_factory=Landscape)
    fresh: int = 0  # points told since the last fit
    told: int = 0
    doubt: float = 0.0  # the logarithm of the model's errors at new points over those it expected, smoothed
    owed: float = 0.0  # generations
    best: tuple[float, float] = NO_STANDING
    best_point: Floats | None = None
    improved_at: int = 0  # counted in `told`, as is the next
    optimum_at: int = 0
    optimum: Floats | None = None  # the model's, when last proposed
    queue: Floats | None = None  # screened points not yet asked for
    neighbours: Floats | None = None  # of the best point by its integers, not yet asked for
    explored: Floats | None = None  # the integers whose neighbours were last listed

    @classmethod
    def of(cls, gaussian: Gaussian) -> Self:
        return cls(gaussian, Archive.empty(len(gaussian.mean)))

    def add(self, news: Archive) -> None:
        self.archive = self.archive.joined(news)
        self.fresh += len(news)
        self.told += len(news)
        if self.landscape.constraints and self.optimum is not None:
            for violation in news.violation[(news.points == self.optimum).all(axis=1)]:
                caution = self.landscape.caution
                self.landscape.caution = min(3 * caution, 30.0) if violation > 0 else max(caution / 3, 0.1)
        row = news.best_row()
        if news.standing(row) < self.best:
            if self.is_lost():
                self.gaussian.mean = news.points[row]
            self.best, self.best_point, self.improved_at = news.standing(row), news.points[row], self.told

    def learn(self, box: ReducedSpace, random: np.random.Generator) -> None:
        """Fits the models to what was told, and moves the distribution."""
        if self.is_lost():
            self.forget()
            self.fresh = 0
            return
        if box.has_integers and not box.is_discrete:
            self._explore_integers(box, random)
        fresh = self.fresh
        error = self._refit(box)
        optimum = self.landscape.optimum(self.gaussian, box)
        share = fresh / (1.5 * default_population(box.dim))  # two thirds of the generations of a plain CMA-ES
        self.owed += min(share, math.sqrt(share))
        self._take_newton_step(box, random, optimum, error, min(1.0, fresh / (2 * box.dim)))
        most = math.ceil(0.4 * min(fresh, 4 * math.sqrt(fresh)))
        self._take_generations(box, random, optimum, error, most)

        # The model's optimum teaches it little, so it is evaluated now and then, and again whenever that paid.
        has_paid = self.optimum is not None and bool((self.optimum == self.best_point).all())
        if has_paid or self.told - self.optimum_at >= 1.5 * box.dim:
            self.optimum, self.optimum_at, self.queue = optimum, self.told, optimum[None]

    def propose(self, box: ReducedSpace, random: np.random.Generator, batch: int) -> Floats:
        """The next point. `batch` are screened at once: each is the best of a few samples by the models."""
        if self.neighbours is not None and len(self.neighbours) and random.random() < 0.5:
            point, self.neighbours = self.neighbours[0], self.neighbours[1:]
            return point
        if self.queue is None or not len(self.queue):
            choices = _SCREENED if self.landscape.objective or self.landscape.constraints else 1
            samples = self.gaussian.points(random.standard_normal((batch * choices, box.dim)))
            scores, _ = self.landscape.scores(self.gaussian, box, samples)
            chosen = samples[scores.reshape(batch, choices).argmin(axis=1) + choices * np.arange(batch)]
            self.queue = box.repair(self.gaussian.within(chosen, box.lower, box.upper))
        point, self.queue = self.queue[0], self.queue[1:]
        return point

    def is_lost(self) -> bool:
        """Whether many points have been told and all failed, so that nothing says where to look."""
        return self.best_point is None and self.told > len(self.gaussian.mean) + 4

    def is_over(self, box: ReducedSpace, record: tuple[float, float]) -> bool:
        """`record` is the best standing of all runs."""
        latest = 10 + box.dim
        stall = 4 * latest * default_population(box.dim)
        if self.gaussian.is_spent(box) or self.told - self.improved_at > stall:
            return True
        values = self.archive.objective[-latest:]
        values = np.sort(values[~np.isnan(values)])
        if self.told < 2 * latest or self.best[0] > 0 or len(values) < 4:
            return False
        # Its values differ only by rounding, or by far too little to ever reach the record.
        least, spread = values[0], values[len(values) * 3 // 4] - values[0]
        if self.landscape.constraints:
            spread = max(spread, self.best[1] - least)
        return bool(spread <= 1e-14 * abs(least) or spread < _HOPELESS * (least - record[1]))

    def has_strayed(self, box: ReducedSpace) -> bool:
        """Whether it ended far from its best point, as it does when that lies in a narrow basin."""
        if self.best_point is None:
            return False
        offsets = abs(self.best_point - box.repair(self.gaussian.mean))
        return bool((offsets > np.maximum(10 * self.gaussian.deviations, 1e-3 * box.scales)).any())

    def _explore_integers(self, box: ReducedSpace, random: np.random.Generator) -> None:
        """Once samples no longer vary the integers, single steps from the best point do. A better one is followed."""
        gaussian, best = self.gaussian, self.best_point
        if best is None or np.median(gaussian.deviations[box.integer]) > _FROZEN:
            return
        if self.explored is None or (self.explored != best[box.integer]).any():
            if (box.repair(gaussian.mean) != best)[box.integer].any():
                gaussian.mean = best
            self.explored, self.neighbours = best[box.integer], box.neighbours(best, random, 32)

    def _refit(self, box: ReducedSpace) -> float:
        """Returns the error to expect of the objective's model at new points."""
        fresh, latest = self.fresh, max(min(self.fresh, 2 * box.dim), box.dim + 2)
        surprise = self.landscape.surprise(self.archive.take(slice(-fresh, None)))
        ratio = surprise / (self.landscape.error(latest) or math.inf)
        if 0 < ratio < math.inf:
            self.doubt += min(0.7, fresh / (box.dim + 5)) * (math.log(ratio) - self.doubt)
        self.forget()
        for _ in range(1 + min(2, fresh // 32)):  # After many results the kernel's weights have to catch up.
            self.landscape = self.landscape.refitted(self.gaussian, self.archive)
        self.fresh, self.queue = 0, None
        return self.landscape.error(latest) * math.exp(min(max(0.0, self.doubt), 50.0))

    def _take_newton_step(
        self, box: ReducedSpace, random: np.random.Generator, optimum: Floats, error: float, pace: float
    ) -> None:
        """A good model gives the optimum and the shape around it directly, which generations would learn slowly."""
        gaussian = self.gaussian
        if gaussian.root is None or self.told <= 2 * box.dim:
            return
        samples = gaussian.points(random.standard_normal((_population(box), box.dim)))
        if not self.landscape.scores(gaussian, box, samples)[1] > _NEWTON_TRUST * error:
            return
        if shape := self.landscape.shape(gaussian, box):
            axes, logs = shape
            gaussian.stretch(axes, np.exp(np.clip(logs, -1.0, 1.0) * 0.7 * pace))
        gaussian.mean = gaussian.mean + pace * (optimum - gaussian.mean)
        gaussian.confine(box, _INTEGER_FLOOR)

    def _take_generations(
        self, box: ReducedSpace, random: np.random.Generator, optimum: Floats, error: float, most: int
    ) -> None:
        """Those owed, and up to `most` while the model can tell samples apart and the mean stays near its points."""
        gaussian, start = self.gaussian, copy.copy(self.gaussian)
        for _ in range(max(most, int(self.owed))):
            z = random.standard_normal((_population(box), box.dim))
            z[0] = gaussian.shortened(gaussian.whiten(optimum))
            scores, spread = self.landscape.scores(gaussian, box, gaussian.points(z))
            is_near = np.linalg.norm(start.whiten(gaussian.mean)) < reach(box.dim)
            if self.owed < 1 and not (is_near and spread > _GENERATION_TRUST * error):
                break
            self.owed = max(0.0, self.owed - 1)
            gaussian.update(z[scores.argsort(kind="stable")])
            gaussian.confine(box, _INTEGER_FLOOR)

    def forget(self) -> None:
        """Drops the farthest points when there are too many, though not the latest."""
        most = capacity(len(self.gaussian.mean))
        if len(self.archive) > most:
            z = self.gaussian.whiten(self.archive.points)
            distances = (z * z).sum(axis=1)
            distances[-min(self.fresh, most // 2) :] = 0.0
            self.archive = self.archive.take(np.sort(distances.argsort(kind="stable")[:most]))


def _population(box: ReducedSpace) -> int:
    """Of a generation on the models, where samples are nearly free."""
    return 5 * default_population(box.dim)
