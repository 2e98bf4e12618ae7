"""Constraints as a smooth addition to the objective, so that a distribution can straddle their boundary.

Ranking feasible points first makes CMA-ES crawl along an active constraint. An augmented Lagrangian has the same
optimum and no cliff. Here its multipliers are solved for, from gradients, rather than learned over generations.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from islands.search.cmaes.gaussian import MOST_CORRELATED, Gaussian
from islands.search.outcomes import Floats

_SLACK = 1e-9  # keeps the multipliers finite when the constraints contradict each other


def multipliers_of(gradient: Floats, rows: Floats, excess: Floats, slack: float = _SLACK) -> Floats:
    """For the least gradient @ d + |d|² / 2 with excess + rows @ d <= 0, where d = -(gradient + multipliers @ rows).

    The dual has only the bounds multipliers >= 0, and is solved by the active set method of Lawson and Hanson (1974).
    """
    multipliers = np.zeros(len(rows))
    if not len(rows):
        return multipliers
    norms = np.sqrt((rows * rows).sum(axis=1))
    norms = np.where(norms > 0, norms, np.inf)
    rows = rows / norms[:, None]
    wanted = excess / norms - rows @ gradient
    tolerance = 1e-11 * max(wanted.max(), 0.0)
    is_active = np.zeros(len(rows), bool)
    for _ in range(2 * min(len(rows), len(gradient)) + 4):
        unmet = np.where(is_active, 0.0, wanted - rows @ (multipliers @ rows))
        if not unmet.max() > tolerance:
            break
        is_active[unmet.argmax()] = True
        while is_active.any():
            active = np.flatnonzero(is_active)
            gram = rows[active] @ rows[active].T
            gram.flat[:: len(active) + 1] += slack
            solved, last = np.linalg.solve(gram, wanted[active]), multipliers[active]
            if not (solved < 0).any():
                multipliers[active] = solved
                break
            shares = np.where(solved < 0, last / (last - solved), np.inf)
            multipliers[active] = np.maximum(last + shares.min() * (solved - last), 0.0)
            multipliers[active[shares.argmin()]], is_active[active[shares.argmin()]] = 0.0, False
    return multipliers / norms


def walls(frame: Gaussian, least: Floats, most: Floats, point: Floats, reach: float) -> tuple[Floats, Floats]:
    """The bounds within reach of a point, as constraints excess + rows @ z <= 0. Returns rows and excess."""
    excess = (np.array([point - most, least - point]) / frame.deviations).ravel()
    near = np.flatnonzero(excess > -reach)[: 2 * MOST_CORRELATED]
    variables, signs = near % len(point), np.where(near < len(point), 1.0, -1.0)
    rows = frame.root[variables] if frame.root is not None else variables[:, None] == np.arange(len(point))
    return rows * signs[:, None], excess[near]


class Lagrangian(NamedTuple):
    """In the form of Rockafellar (1974), with a multiplier and a penalty factor for each side of a constraint."""

    multipliers: Floats
    curvature: float
    squared_slopes: Floats

    @classmethod
    def at(
        cls, excess: Floats, gradient: Floats, jacobian: Floats, rows: Floats, gaps: Floats, firmness: float = 1.0
    ) -> Self:
        """From values and gradients at the mean, and its `walls`. Whitened coordinates remove every unit."""
        curvature = firmness * math.sqrt(gradient @ gradient) / 3.0 or 1.0
        rows, limits = np.vstack([jacobian, rows]), np.concatenate([excess, gaps])
        if not (math.isfinite(curvature) and np.isfinite(rows).all() and np.isfinite(limits).all()):
            return cls(np.zeros(len(excess)), 1.0, np.zeros(len(excess)))
        multipliers = curvature * multipliers_of(gradient / curvature, rows, limits, 1e-4)[: len(excess)]
        return cls(multipliers, curvature, (jacobian * jacobian).sum(axis=1))

    def terms(self, excess: Floats) -> Floats:
        """What to add to the objective of a generation with this `excess` (points, sides)."""
        squares = np.maximum(self.squared_slopes, excess.var(axis=0))
        rho = self.curvature / np.where(squares > 0, squares, np.inf)
        counted = np.maximum(excess, -self.multipliers / np.where(rho > 0, rho, 1.0))
        return (counted * (self.multipliers + rho / 2 * counted)).sum(axis=1)
