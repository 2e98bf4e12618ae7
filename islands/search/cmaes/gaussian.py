"""The distribution of CMA-ES and its update.

Symbols and constants are those of Hansen (2016), "The CMA Evolution Strategy: A Tutorial", with negative weights.
The covariance is kept as a deviation for each variable and a correlation matrix, and the deviations learn faster
while the correlations are weak (Akimoto and Hansen 2020, "Diagonal Acceleration for CMA-ES").
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from islands.search.outcomes import Floats
from islands.search.surrogate.space import ReducedSpace

MOST_CORRELATED = 100  # with more variables only the deviations are learned
WIDEST = 0.25  # deviation, as a share of the box
_LEAST_EIGENVALUE = 1e-15
_SLANTED = 3.0  # the elongation from which variables cannot be treated one by one


def default_population(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


class Rates(NamedTuple):
    weights: Floats  # by rank; the positive ones sum to 1
    mu: int
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    c_1_diagonal: float
    c_mu_diagonal: float


@functools.lru_cache(maxsize=16)
def _rates(n: int, population: int) -> Rates:
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
    mu = population // 2
    best, worst = raw[:mu] / raw[:mu].sum(), raw[mu:] / -raw[mu:].sum()
    mu_eff = float(1 / (best @ best))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)

    def learning(freedom: float) -> tuple[float, float]:
        c_1 = 1 / (2 * (freedom / n + 1) * (n + 1) ** 0.75 + mu_eff / 2)
        return c_1, min(1 - c_1, (mu_eff + 1 / mu_eff - 2 + population / (2 * population + 10)) * c_1)

    c_1, c_mu = learning(n * (n + 1) / 2)
    weights = np.concatenate([best, worst * min(1 + c_1 / c_mu, 1 + 2 / (worst @ worst) / (mu_eff + 2))])
    return Rates(weights, mu, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, *learning(n))


@dataclass(eq=False)
class Gaussian:
    """x = mean + deviations * (root @ z) for standard normal z. Arrays are replaced, never changed in place."""

    mean: Floats
    deviations: Floats
    root: Floats | None  # the symmetric square root of the correlation matrix; None if it is not learned
    inverse_root: Floats | None
    elongation: float  # the longest axis of `root` over its shortest
    p_sigma: Floats
    p_c: Floats

    @classmethod
    def around(cls, mean: Floats, deviations: Floats) -> Self:
        n = len(mean)
        root = np.eye(n) if 1 < n <= MOST_CORRELATED else None
        return cls(mean, deviations, root, root, 1.0, np.zeros(n), np.zeros(n))

    def points(self, z: Floats) -> Floats:
        return self.mean + self.deviations * (z if self.root is None else z @ self.root)

    def whiten(self, points: Floats) -> Floats:
        y = (points - self.mean) / self.deviations
        return y if self.inverse_root is None else y @ self.inverse_root

    def within(self, points: Floats, lower: Floats, upper: Floats) -> Floats:
        """The points, moved into the bounds. Plain clipping would throw them out of a narrow, slanted valley."""
        clipped = np.minimum(np.maximum(points, lower), upper)
        if (clipped == points).all():
            return points
        if self.root is None or self.elongation < _SLANTED:
            return clipped
        correlations, rows = self.root @ self.root, np.arange(len(points))
        for _ in range(4):
            excess = (points - clipped) / self.deviations
            worst = abs(excess).argmax(axis=1)
            points = points - excess[rows, worst][:, None] * correlations[worst] * self.deviations
            clipped = np.minimum(np.maximum(points, lower), upper)
        return clipped

    def confine(self, box: ReducedSpace, integer_floor: float) -> None:
        """Keeps deviations under `WIDEST` and above rounding, and the mean near the box."""
        self._narrow_to(WIDEST * box.width)
        least = np.maximum(1e-14 * abs(self.mean), 1e-20 * box.scales)
        if box.has_integers:
            # Integers keep moving until the other variables have come much closer than their steps.
            others = (self.deviations / box.scales)[~box.integer]
            fading = 10 * others.max() * box.scales if len(others) else math.inf
            least = np.where(box.integer, np.minimum(integer_floor, fading), least)
        self.deviations = np.maximum(self.deviations, least)
        self.mean = self.within(self.mean[None], box.lower - self.deviations, box.upper + self.deviations)[0]

    def is_spent(self, box: ReducedSpace) -> bool:
        """Whether it has come down to the precision of its numbers."""
        is_resolved = box.integer | (self.deviations < np.maximum(1e-11 * abs(self.mean), 1e-13 * box.scales))
        return self.elongation > 1e7 or (not box.is_discrete and bool(is_resolved.all()))

    def log_size(self) -> float:
        """The mean logarithm of its axes."""
        volume = 0.0 if self.root is None else np.linalg.slogdet(self.root)[1]
        return float(np.log(self.deviations).sum() + volume) / len(self.mean)

    def _narrow_to(self, most: Floats) -> None:
        """Caps the deviations. A slanted distribution is shortened along itself, so that it keeps its direction."""
        ratios = self.deviations / most
        widest = int(ratios.argmax())
        if ratios[widest] <= 1:
            return
        if self.root is not None and self.elongation >= _SLANTED:
            self.stretch(self.root[widest][:, None], np.array([max(0.5, 1 / ratios[widest])]))
            self.deviations = self.deviations / max(1.0, (self.deviations / most).max())
        else:
            self.deviations = np.minimum(self.deviations, most)

    def shortened(self, z: Floats) -> Floats:
        """Points that were not drawn from here may pull no harder than a long sample (Hansen 2011)."""
        n = len(self.mean)
        z = np.fmin(np.fmax(z, -1e100), 1e100)
        lengths = np.sqrt((z * z).sum(axis=-1, keepdims=True))
        return z / np.maximum(1.0, lengths / (math.sqrt(n) + 2 * n / (n + 2) + 1))

    def update(self, z: Floats) -> None:
        """From a generation of at least four, best first."""
        n = len(self.mean)
        rates = _rates(n, len(z))
        weights, mu, c_sigma, c_c = rates.weights, rates.mu, rates.c_sigma, rates.c_c
        z_w = weights[:mu] @ z[:mu]
        y_w = z_w if self.root is None else z_w @ self.root
        self.mean = self.mean + self.deviations * y_w

        self.p_sigma = (1 - c_sigma) * self.p_sigma + math.sqrt(c_sigma * (2 - c_sigma) * rates.mu_eff) * z_w
        length = math.sqrt(self.p_sigma @ self.p_sigma) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
        h_sigma = length < 1.4 + 2 / (n + 1)
        self.p_c = (1 - c_c) * self.p_c + h_sigma * math.sqrt(c_c * (2 - c_c) * rates.mu_eff) * y_w
        growth = math.exp(min(1.0, c_sigma / rates.d_sigma * (length - 1)))

        # The worse half counts at the typical length, so that no single sample removes much variance.
        squares = z * z
        scaled = weights.copy()
        scaled[mu:] *= n / np.maximum(squares[mu:].sum(axis=1), 1e-9)
        total = weights.sum()
        path = self.p_c if self.inverse_root is None else self.p_c @ self.inverse_root
        diagonal = rates.c_1_diagonal * (path * path - 1) + rates.c_mu_diagonal * (scaled @ squares - total)
        factors = np.exp(np.minimum(diagonal, 1.0) / (2 * max(1.0, self.elongation - 1)))
        if self.root is not None:
            change = rates.c_1 * path[:, None] * path + rates.c_mu * (z.T * scaled) @ z
            change.flat[:: n + 1] -= rates.c_1 + rates.c_mu * total
            factors = factors * self._correlate(self.root, change)
        self.deviations = self.deviations * (growth * factors)

    def stretch(self, axes: Floats, factors: Floats) -> None:
        """Multiplies the deviation along each column of `axes`, in whitened coordinates, by a factor of 1/2 or more."""
        if self.root is not None:
            self.deviations = self.deviations * self._correlate(self.root, (axes * (factors**2 - 1)) @ axes.T)

    def _correlate(self, root: Floats, change: Floats) -> Floats:
        """Applies a change given in whitened coordinates. Returns what it multiplies the deviations by."""
        n = len(root)
        if np.vdot(change, change) > 0.75**2:  # no direction loses more than three quarters of its variance
            change = change * (0.75 / max(0.75, -np.linalg.eigvalsh(change)[0]))
        change.flat[:: n + 1] += 1
        covariance = root @ change @ root
        factors = np.sqrt(covariance.diagonal())
        eigenvalues, axes = np.linalg.eigh(covariance / (factors[:, None] * factors))
        lengths = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
        self.root, self.inverse_root = (axes * lengths) @ axes.T, (axes / lengths) @ axes.T
        self.elongation = float(lengths[-1] / lengths[0])
        self.p_c = self.p_c / factors
        return factors
