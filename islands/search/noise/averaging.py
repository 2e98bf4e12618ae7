"""Telling when a run has come down to the noise, and what it does then.

How clearly samples stand out from the noise is judged by comparisons alone, so that heavy tails do no harm.

Left alone, CMA-ES shrinks until its samples differ by less than the noise, and from then on learns nothing. Kept wide,
its mean wanders around the optimum, and the average of the means closes in on it (Polyak and Juditsky 1992).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from islands.search.cmaes.gaussian import Gaussian
from islands.search.outcomes import Floats

# Strengths of the signal: under the first, selection is nearly blind; the second is restored; the third is the least.
_BLIND, _CLEAR, _FAINTEST = 0.15, 0.4, 0.05
_STALLED = 0.03  # progress
_WIDENING = 0.5  # of the size's logarithm in a generation, for each unit of strength that is lacking
_MOST_MEANS = 128
_SCATTER_FACTOR = 1.8  # makes the two contrasts about equal near an optimum
_SMOOTHING_REPEATS = 8
_MOST_EARLIER = 256


@dataclass(eq=False)
class Signal:
    """Smoothed over generations. Each measure is 0 for mere noise, and about 0.5 or more where noise does not matter.

    The first contrast rises as samples come to be worse than their centre, which shows a bowl. The second rises as
    they differ from it by more than its own values do from each other, which shows a slope or a rugged surface too.
    """

    contrasts: Floats = field(default_factory=lambda: np.full(2, 0.5))
    progress: float = 0.25  # how far each generation's values lead those of the one before
    earlier: Floats | None = None  # values of the last generation
    has_noise: bool = False  # whether a centre has had two different values

    @property
    def strength(self) -> float:
        return float(self.contrasts.max())

    def measure(self, samples: Floats, repeats: Floats) -> None:
        """From the values of a generation's samples and those at its centre."""
        if not len(samples):
            return
        if self.earlier is not None:
            self.progress += (lead(self.earlier, samples) - self.progress) / 4
        self.earlier = samples[:_MOST_EARLIER]
        if len(repeats) < 2:
            return
        self.has_noise = self.has_noise or bool(repeats.min() < repeats.max())
        lags = range(1, min(4, len(repeats) // 2) + 1)
        among_repeats = np.concatenate([abs(repeats - np.roll(repeats, lag)) for lag in lags])
        from_centre = abs(samples - np.resize(repeats, len(samples)))
        contrasts = np.array([lead(samples, repeats), _SCATTER_FACTOR * lead(from_centre, among_repeats)])
        pace = len(repeats) / (len(repeats) + _SMOOTHING_REPEATS)
        self.contrasts = self.contrasts + pace * (contrasts - self.contrasts)


def lead(these: Floats, those: Floats) -> float:
    """The chance that one of these exceeds one of those, less a half (Mann and Whitney 1947). Ties count half."""
    those = np.sort(those)
    beaten = np.searchsorted(those, these, "left") + np.searchsorted(those, these, "right")
    return float(beaten.mean()) / (2 * len(those)) - 0.5


def is_blind(signal: Signal) -> bool:
    return signal.has_noise and signal.strength < _BLIND and signal.progress < _STALLED


@dataclass(eq=False)
class Averaging:
    # The `log_size` up to which the distribution is widened. If noise grows with the value, widening gains nothing.
    ceiling: float
    means: Floats
    masses: Floats  # the evaluations behind each mean

    @classmethod
    def begin(cls, gaussian: Gaussian) -> "Averaging":
        return cls(gaussian.log_size() + 1, np.empty((0, len(gaussian.mean))), np.empty(0))

    def average(self, share: float) -> Floats:
        """Of the means over the last `share` of the evaluations."""
        later = np.cumsum(self.masses[::-1])[::-1] - self.masses
        weights = np.clip(share * self.masses.sum() - later, 0.0, self.masses)
        return self.means[-1] + ((self.means - self.means[-1]) * (weights / weights.sum())[:, None]).sum(axis=0)

    def keep_wide(self, gaussian: Gaussian, size: float, signal: Signal) -> bool:
        """After an update from the `log_size` given. Returns False if the run has left the noise behind."""
        # A wide distribution finds the optimum of a smoothed objective. As evaluations add up, less width will do.
        wanted = max(_FAINTEST, _CLEAR * (1 + self.masses.sum() / (100 * len(gaussian.mean) ** 2)) ** -0.25)
        if signal.strength >= wanted:
            return size > self.ceiling - 3
        growth = _WIDENING * (wanted - signal.strength) if size < self.ceiling or signal.strength < _BLIND else 0.0
        self.ceiling = max(self.ceiling, size) if signal.strength < _BLIND else self.ceiling
        gaussian.deviations = gaussian.deviations * math.exp(max(0.0, size - gaussian.log_size()) + growth)
        return True

    def add(self, gaussian: Gaussian, evaluations: int) -> None:
        """Also forgets the means from before the distribution moved on, and merges pairs when there are many."""
        means, masses = np.vstack([self.means, gaussian.mean]), np.append(self.masses, evaluations)
        z = gaussian.whiten(means)
        first = np.flatnonzero((z * z).mean(axis=1) > 4).max(initial=-1) + 1
        means, masses = means[first:], masses[first:]
        if len(masses) == _MOST_MEANS:
            merged = masses[::2] + masses[1::2]
            means, masses = means[::2] + (means[1::2] - means[::2]) * (masses[1::2] / merged)[:, None], merged
        self.means, self.masses = means, masses
