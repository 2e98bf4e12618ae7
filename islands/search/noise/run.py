"""One run of CMA-ES on a noisy objective. Its estimate is a mean or an average of means, never a lucky sample.

Each generation also evaluates its centre a few times, which shows how much of the samples' differences is noise.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from islands.search.cmaes.gaussian import WIDEST, Gaussian
from islands.search.noise.averaging import Averaging, Signal, is_blind
from islands.search.noise.boundary import Boundary, Projection
from islands.search.outcomes import Floats
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.model import spread_of
from islands.search.surrogate.run import Run
from islands.search.surrogate.space import ReducedSpace

_SAMPLES_PER_REPEAT = 12
_MODELLED_STRENGTH = 0.4  # of the signal; under this, plain generations do better than a model's
_AVERAGED_SHARE = 0.6
_MOST_LEVELS = 256


def largest_population(dim: int) -> int:
    return min(4096, max(64, 200_000 // dim))


@dataclass(eq=False)
class NoisyRun:
    gaussian: Gaussian
    population: int
    centres: Floats  # the latest few, newest last: their values may come late
    modelled: Run | None  # with few evaluations, moves the same distribution by a model while the signal is strong
    signal: Signal = field(default_factory=Signal)
    probe: Projection = field(default_factory=Projection)
    averaging: Averaging | None = None
    levels: Floats = field(default_factory=lambda: np.empty(0))  # the latest values at centres
    spent: int = 0
    flat_generations: int = 0
    fallback: Floats | None = None  # a recent generation's best sample, feasible if any ever was
    fallback_violation: float = math.inf

    @classmethod
    def around(cls, box: ReducedSpace, mean: Floats, ranges: Floats, population: int, is_modelled: bool) -> Self:
        gaussian = Gaussian.around(mean, WIDEST * ranges)
        return cls(gaussian, population, box.repair(mean[None]), Run.of(gaussian) if is_modelled else None)

    @property
    def generations_averaged(self) -> int:
        return len(self.averaging.masses) if self.averaging else 0

    def fixtures(self) -> Floats:
        """What a generation evaluates beside its samples."""
        repeats = max(2, self.population // _SAMPLES_PER_REPEAT) if self.signal.has_noise else 2
        centres = np.repeat(self.centres[-1:], repeats, axis=0)
        return centres if self.probe.point is None else np.vstack([centres, self.probe.point])

    def estimate(self, box: ReducedSpace, share: float = _AVERAGED_SHARE) -> Floats:
        return box.repair(self.averaging.average(share) if self.averaging else self.gaussian.mean)

    def candidates(self, box: ReducedSpace) -> list[Floats]:
        """For the optimum, likeliest first."""
        if self.probe.point is None:
            points = [self.estimate(box), self.fallback, self.estimate(box, _AVERAGED_SHARE / 3)]
        else:
            points = [self.probe.feasible, self.probe.point, self.fallback]
        return [point for point in points if point is not None]

    def standing(self) -> tuple[bool, float]:
        """For comparing runs: whether no feasible point was found, and else a trimmed mean of the centres' values."""
        if self.fallback_violation > 0:
            return True, self.fallback_violation
        levels = np.sort(self.levels)
        cut = len(levels) // 10
        return False, float(levels[cut : len(levels) - cut].mean()) if len(levels) else math.inf

    def has_converged(self, box: ReducedSpace) -> bool:
        return self.flat_generations >= 5 or self.gaussian.is_spent(box)

    def learn(self, box: ReducedSpace, random: np.random.Generator, told: Archive, drawn: Floats) -> None:
        """One generation. `drawn` are the points as they were sampled, before any repair."""
        self.spent += len(told)
        is_centre = max(((told.points == centre).all(axis=1) for centre in self.centres[::-1]), key=np.count_nonzero)
        is_sample = ~is_centre | (drawn != told.points).any(axis=1)
        is_sample |= is_sample.sum() < 4
        samples, at_centre, drawn = told.take(is_sample), told.take(is_centre), drawn[is_sample]
        self._measure(box, told.take(~is_centre), at_centre)
        self._note_best(samples)

        before = copy.copy(self.gaussian)
        boundary = Boundary.of(before, box, samples, at_centre)
        if self.modelled:
            self.modelled.add(samples.joined(at_centre.take(slice(1 + self.signal.has_noise))))
        if self.modelled and self.modelled.told > box.dim + 1 and self.signal.strength > _MODELLED_STRENGTH:
            self.modelled.learn(box, random)
        else:
            self.gaussian.update(
                before.shortened(before.whiten(drawn[_ranking(before, box, samples, drawn, boundary)]))
            )
            if self.modelled:
                self.modelled.forget()
        self._resist_noise(box, before, len(told))
        self.centres = np.vstack([self.centres[-2:], box.repair(self.gaussian.mean)])
        if boundary:
            self.probe.move(box, boundary, told, at_centre, self.estimate(box))

    def _measure(self, box: ReducedSpace, samples: Archive, at_centre: Archive) -> None:
        repeats = at_centre.objective[~np.isnan(at_centre.objective)]
        counts = ~np.isnan(samples.objective)
        if box.has_integers and not box.is_discrete and len(at_centre):
            # A step of an integer says nothing about the width of the other variables.
            is_alike = (samples.points == at_centre.points[0])[:, box.integer].all(axis=1)
            counts &= is_alike | (is_alike.sum() < len(samples) / 4)
        self.signal.measure(samples.objective[counts], repeats)
        if kept := min(_MOST_LEVELS, len(repeats) * (1 + self.generations_averaged // 2)):
            self.levels = np.append(self.levels, repeats)[-kept:]

    def _note_best(self, samples: Archive) -> None:
        order = samples.order()
        violation, objective = samples.standing(order[0])
        if violation <= self.fallback_violation and violation < math.inf:
            self.fallback, self.fallback_violation = samples.points[order[0]], violation
        # Flat means equal but for rounding. Without noise the better half is enough: the rest may be steps of integers.
        last_violation, last_objective = samples.standing(order[-1 if self.signal.has_noise else len(order) // 2])
        is_flat = last_violation <= violation * (1 + 1e-14) and last_objective - objective <= 1e-14 * abs(objective)
        self.flat_generations = self.flat_generations + 1 if is_flat else 0

    def _resist_noise(self, box: ReducedSpace, before: Gaussian, evaluations: int) -> None:
        if not self.averaging and is_blind(self.signal):
            self.averaging, self.modelled = Averaging.begin(before), None
        if self.averaging and not self.averaging.keep_wide(self.gaussian, before.log_size(), self.signal):
            self.averaging = None
        # At this deviation, about one sample in five has some integer changed.
        self.gaussian.confine(box, 0.5 / math.sqrt(2 * math.log(3 * max(1, box.integer.sum()))))
        if self.averaging:
            self.averaging.add(self.gaussian, evaluations)
            self.population = max(self.population, min(self.spent // 30, largest_population(box.dim)))


def _ranking(
    frame: Gaussian, box: ReducedSpace, samples: Archive, drawn: Floats, boundary: Boundary | None
) -> NDArray[np.intp]:
    """Best first. Beyond the bounds the objective is continued by a bowl about as steep as its own."""
    scores = samples.objective if boundary is None else boundary.scores
    outside = (drawn - np.clip(drawn, box.lower, box.upper)) / frame.deviations
    finite = scores[np.isfinite(scores)]
    if len(finite) and outside.any():
        scores = scores + spread_of(finite) / math.sqrt(2 * box.dim) * (outside * outside).sum(axis=1)
    return np.lexsort((scores, samples.violation)) if boundary is None else scores.argsort(kind="stable")
