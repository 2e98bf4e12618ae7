"""Constraints under noise.

If infeasible samples simply ranked last, a distribution that is kept wide would stay well inside an active
constraint, where the objective is worse by about the noise. So it straddles the boundary, ranked by an augmented
Lagrangian, and the estimate is then brought onto the boundary by Newton steps, one evaluation in each generation.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from islands.search.cmaes.gaussian import Gaussian
from islands.search.outcomes import Floats
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.lagrangian import Lagrangian, multipliers_of, walls
from islands.search.surrogate.space import ReducedSpace

_MOST_STEPS = 8
_INSIDE = 0.1  # A step aims inside by this share of its own length, for the error of the slopes.


@dataclass(eq=False)
class Boundary:
    """The constraints as planes, fitted to one generation."""

    frame: Gaussian
    jacobian: Floats  # (sides, D), by the z of `frame`
    reaches: Floats  # for each side, by how much the objective's own optimum would add to its excess
    scores: Floats  # of the generation's samples, lower is better

    @classmethod
    def of(cls, frame: Gaussian, box: ReducedSpace, samples: Archive, at_centre: Archive) -> Self | None:
        """None without enough samples that have all their values."""
        is_whole = np.isfinite(samples.excess).all(axis=1) & np.isfinite(samples.objective)
        if not samples.excess.shape[1] or is_whole.sum() < box.dim + 3:
            return None
        whole = samples.take(is_whole)
        z = frame.shortened(frame.whiten(whole.points))
        low, middle, high = np.quantile(whole.objective, [0.25, 0.5, 0.75])
        unit = high - low or np.ptp(whole.objective) or 1.0
        objective = np.clip((whole.objective - middle) / unit, -4.0, 4.0)  # No outlier may tilt the plane.
        values = np.column_stack([objective, whole.excess])
        offsets = z - z.mean(axis=0)
        slopes = np.linalg.solve(
            offsets.T @ offsets + 1e-6 * np.eye(box.dim), offsets.T @ (values - values.mean(axis=0))
        )
        gradient, jacobian = slopes[:, 0], slopes[:, 1:].T
        if len(at_centre) and np.isfinite(at_centre.excess).all():
            at_mean = at_centre.excess.mean(axis=0) - jacobian @ frame.whiten(at_centre.points[0])
        else:
            at_mean = whole.excess.mean(axis=0) - jacobian @ z.mean(axis=0)
        lagrangian = Lagrangian.at(at_mean, gradient, jacobian, *walls(frame, box.least, box.most, frame.mean, 3.0))
        scores = np.full(len(samples), np.inf)
        scores[is_whole] = (whole.objective - middle) / unit + lagrangian.terms(whole.excess)
        # The curvature of a round bowl whose values have these quartiles is about 1 / √D.
        return cls(frame, jacobian, -math.sqrt(box.dim) * (jacobian @ gradient), scores)

    def corrected(
        self, box: ReducedSpace, point: Floats, excess: Floats, is_active: NDArray[np.bool_] | None = None
    ) -> Floats:
        """The nearest point that the planes say is feasible; given the active sides, one that lies on them."""
        is_held = box.integer & (not box.is_discrete)
        least, most = np.where(is_held, point, box.least), np.where(is_held, point, box.most)
        rows, gaps = walls(self.frame, least, most, point, 3.0)
        if is_active is not None:
            rows, gaps = np.vstack([rows, -self.jacobian[is_active]]), np.append(gaps, -excess[is_active])
        else:
            excess = excess + self._margins(excess)
        rows, gaps = np.vstack([rows, self.jacobian]), np.append(gaps, excess)
        z = self.frame.shortened(-multipliers_of(np.zeros(box.dim), rows, gaps) @ rows)
        return box.repair(point + (self.frame.points(z) - self.frame.mean))

    def _margins(self, excess: Floats) -> Floats:
        norms = np.linalg.norm(self.jacobian, axis=1)
        return _INSIDE * norms * np.where(norms > 0, excess / norms, 0.0).max(initial=0.0)


@dataclass(eq=False)
class Projection:
    """The estimate on its way onto the constraints."""

    point: Floats | None = None
    steps: int = 0
    feasible: Floats | None = None  # the last that arrived
    reaches: Floats | None = None  # those of `Boundary`, smoothed

    def move(self, box: ReducedSpace, boundary: Boundary, told: Archive, at_centre: Archive, estimate: Floats) -> None:
        """One step further, or off again from the latest estimate."""
        last = boundary.reaches if self.reaches is None else self.reaches
        self.reaches = last + (boundary.reaches - last) / 5
        if self.point is not None:
            found = told.take((told.points == self.point).all(axis=1))
            self.steps += 1
            if len(found) and found.violation[0] == 0:
                self.feasible = self.point
            elif self.steps < _MOST_STEPS:
                if len(found) and np.isfinite(found.excess[0]).all():
                    self.point = boundary.corrected(box, self.point, found.excess[0])
                return
        self.point, self.steps = estimate, 0
        if len(at_centre) and np.isfinite(at_centre.excess).all():
            z = boundary.frame.whiten(np.array([estimate, at_centre.points[0]]))
            excess = at_centre.excess.mean(axis=0) + boundary.jacobian @ (z[0] - z[1])
            self.point = boundary.corrected(box, estimate, excess, excess + self.reaches > 0)
