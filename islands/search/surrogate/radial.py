"""Cubic radial-basis models with a linear tail (Powell 1992), of several columns of values at once.

They have no width or weights to learn, so one fit is one linear system. Each column first goes through the increasing
map asinh((value - origin) / unit) that it fits best: the identity for a large unit, a logarithm for a small one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from islands.search.outcomes import Floats

_UNITS = np.array([1e4, 3.0, 0.5, 0.1, 0.02])  # that are tried, over a column's size
_RIDGE = 1e-11  # keeps the system solvable when points coincide, or lie in a plane
_HUGE, _MOST_WARPED = 1e150, 50.0  # against overflow


@dataclass(eq=False)
class RadialModel:
    centre: Floats
    widths: Floats  # u = (x - centre) / widths
    known: Floats  # (n, D) the u of the points fitted
    weights: Floats  # (n, columns) of |u - known|^3
    tail: Floats  # (1 + D, columns) of 1 and u
    origins: Floats  # (columns,)
    sizes: Floats  # the median distance of each column's values from its origin
    units: Floats

    @classmethod
    def fit(cls, points: Floats, values: Floats, origins: Floats) -> Self:
        (n, dim), centre, widths = points.shape, points.mean(axis=0), np.ptp(points, axis=0)
        widths = np.where(widths > 0, widths, np.inf) * np.sqrt(dim)
        known = (points - centre) / widths
        linear = np.column_stack([np.ones(n), known])
        system = np.block([[_cubed_distances(known, known), linear], [linear.T, np.zeros((dim + 1, dim + 1))]])
        np.fill_diagonal(system, np.repeat([_RIDGE, -_RIDGE], [n, dim + 1]))

        offsets = np.clip(values - origins, -_HUGE, _HUGE)
        sizes = np.median(abs(offsets), axis=0)
        sizes = np.where(sizes > 0, sizes, np.maximum(abs(offsets).max(axis=0), 1 / _HUGE))
        ratios = offsets[:, :, None] / (sizes[:, None] * _UNITS)  # (n, columns, units)
        warped = np.arcsinh(ratios)
        sides = np.vstack([warped.reshape(n, -1), np.zeros((dim + 1, warped[0].size))])
        solved = np.linalg.solve(system, sides).reshape(-1, *warped.shape[1:])

        # The likeliest map, as for a Gaussian process (Snelson, Rasmussen and Ghahramani 2003): the cost is the
        # logarithm of the interpolant's roughness, less that of the map's slope.
        roughness = np.maximum(((warped - warped.mean(axis=0)) * solved[:n]).sum(axis=0), _HUGE**-2)
        costs = np.log(roughness) / 2 + np.log(_UNITS * np.hypot(1.0, ratios)).mean(axis=0)
        best = costs.argmin(axis=1)
        chosen = solved[:, np.arange(len(best)), best]
        return cls(centre, widths, known, chosen[:n], chosen[n:], origins, sizes, sizes * _UNITS[best])

    def predict(self, points: Floats) -> Floats:
        """Return the values, as (points, columns)."""
        values: Floats = self.origins + self.units * np.sinh(np.clip(self.warped(points), -_MOST_WARPED, _MOST_WARPED))
        return values

    def warped(self, points: Floats) -> Floats:
        """Return the values as they were fitted, which are 0 at the origins."""
        u = (points - self.centre) / self.widths
        values: Floats = _cubed_distances(u, self.known) @ self.weights + self.tail[0] + u @ self.tail[1:]
        return values

    def slopes(self, points: Floats) -> Floats:
        """Return the gradients of `warped`, as (points, columns, D). That of |u - v|^3 is 3 |u - v| (u - v)."""
        u = (points - self.centre) / self.widths
        pulls = 3 * np.sqrt(squared_distances(u, self.known))[:, None, :] * self.weights.T
        slopes: Floats = pulls.sum(axis=2)[:, :, None] * u[:, None] - pulls @ self.known + self.tail[1:].T
        return slopes / self.widths


def squared_distances(these: Floats, those: Floats) -> Floats:
    squares = these @ (-2 * those.T)
    squares += (these * these).sum(axis=1)[:, None]
    squares += (those * those).sum(axis=1)
    return np.maximum(squares, 0.0, out=squares)


def _cubed_distances(these: Floats, those: Floats) -> Floats:
    squares = squared_distances(these, those)
    squares *= np.sqrt(squares)
    return squares
