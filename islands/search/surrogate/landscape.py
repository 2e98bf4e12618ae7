"""What a run's models say of points not evaluated: which are better, and where the optimum is."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from islands.search.cmaes.gaussian import MOST_CORRELATED, Gaussian
from islands.search.outcomes import Floats
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.lagrangian import Lagrangian, multipliers_of, walls
from islands.search.surrogate.model import FIRST_WEIGHTS, Model, applied, spread_of
from islands.search.surrogate.space import ReducedSpace

_LEAST_POINTS = 3
_FAILURE_WEIGHTS = np.array([1.0, 0.1, 0.0, 0.1, 0.3, 0.3, 0.1, 0.1, 0.0])
_SAFE, _CLEAR_OF_FAILURES = -0.3, -0.7  # by the model of failures, which is fitted to -1 and 1
_NEWTON_STEPS = 3


def reach(dim: int) -> float:
    """How far in z a model is followed in one step: twice as far as a typical sample lies."""
    return 2 * math.sqrt(dim)


@dataclass(eq=False)
class Landscape:
    """A model is None while there is nothing to fit it to."""

    objective: Model | None = None
    constraints: Model | None = None  # a column for each side, met at 0 or below
    failures: Model | None = None  # above 0 where evaluations fail
    # Grows while the models' optimum proves infeasible. The next keeps inside by this many times their error.
    caution: float = 0.3

    def refitted(self, around: Gaussian, archive: Archive) -> Self:
        def fit(last: Model | None, values: Floats, warp: bool = False) -> Model | None:
            rows = np.isfinite(values).all(axis=1)
            if rows.sum() < _LEAST_POINTS or not values.shape[1]:
                return None
            weights = last.next_weights if last else FIRST_WEIGHTS
            return _fit_or_none(around, archive.points[rows], values[rows], weights, warp)

        excess = archive.excess
        has_failed = np.isinf(archive.violation)
        if not excess.shape[1] and (archive.violation[~has_failed] > 0).any():
            excess = archive.violation[:, None]  # all that was told of the constraints
        failures = None
        if has_failed.any() and not has_failed.all():
            signs = np.where(has_failed, 1.0, -1.0)[:, None]
            failures = _fit_or_none(around, archive.points, signs, _FAILURE_WEIGHTS, False)
        objective = fit(self.objective, archive.objective[:, None], warp=True)
        return type(self)(objective, fit(self.constraints, np.clip(excess, -1e100, 1e100)), failures, self.caution)

    def error(self, latest: int) -> float:
        """How far off the objective's model typically is at the latest points."""
        return float(np.abs(self.objective.errors[-latest:]).mean()) if self.objective else 0.0

    def surprise(self, news: Archive) -> float:
        """The same for points that it has not seen; NaN if there are none to judge by."""
        rows = ~np.isnan(news.objective)
        if not self.objective or self.objective.warp is None or not rows.any():
            return math.nan
        predicted = self.objective.predict(news.points[rows])[:, 0]
        return float(np.abs(applied(self.objective.warp, news.objective[rows]) - predicted).mean())

    def shape(self, frame: Gaussian, box: ReducedSpace) -> tuple[Floats, Floats] | None:
        """Axes in z, and the logarithms of the factors along them that would make the model's bowl round."""
        if not self.objective:
            return None
        mean = box.repair(frame.mean)
        if self.failures and self.failures.predict(mean[None])[0, 0] > _CLEAR_OF_FAILURES:
            return None
        gradient, hessian = self.objective.gradients(mean, frame)[0], self.objective.hessian(mean, frame, np.ones(1))
        if self.constraints:
            excess, jacobian = self.constraints.predict(mean[None])[0], self.constraints.gradients(mean, frame)
            lagrangian = Lagrangian.at(excess, gradient, jacobian, *walls(frame, box.least, box.most, mean, 3.0))
            if lagrangian.multipliers.any():
                return None
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        logs = np.log(np.fmax(np.maximum(abs(curvatures), abs(gradient @ axes) / reach(box.dim)), 1e-300))
        return axes, (logs.mean() - logs) / 2

    def scores(self, frame: Gaussian, box: ReducedSpace, samples: Floats) -> tuple[Floats, float]:
        """Lower is better. Also the spread of the scores before bounds and failures are counted."""
        inside = frame.within(samples, box.lower, box.upper)
        points = box.repair(inside)
        scores = self.objective.predict(points)[:, 0] if self.objective else np.zeros(len(points))
        if self.constraints:
            centre = frame.within(frame.mean[None], box.least, box.most)[0]
            excess = self.constraints.predict(np.vstack([points, centre]))
            gradient = self.objective.gradients(centre, frame)[0] if self.objective else np.zeros(box.dim)
            jacobian = self.constraints.gradients(centre, frame)
            near = walls(frame, box.least, box.most, centre, 3.0)
            scores = scores + Lagrangian.at(excess[-1], gradient, jacobian, *near, max(1.0, self.caution * 0.3)).terms(
                excess[:-1]
            )
        scores = np.where(np.isfinite(scores), scores, 1e300)
        spread = spread_of(scores)
        if inside is not samples:
            outside = (samples - inside) / frame.deviations
            scores = scores + (spread or 1.0) * 0.3 * (outside * outside).sum(axis=1)
        if self.failures:
            risk = self.failures.predict(points)[:, 0]
            scores = np.where(risk > 0, scores.max() + (spread or 1.0) * risk, scores)
        return scores, spread

    def optimum(self, frame: Gaussian, box: ReducedSpace) -> Floats:
        """By Newton steps from the mean, within the bounds and the constraints."""
        point = frame.within(frame.mean[None], box.least, box.most)[0]
        if box.dim > MOST_CORRELATED or not (self.objective or self.constraints):
            return box.repair(point)
        try:
            point = np.where(box.is_key, box.repair(point), point)
            point = self._descend(frame, box, point, box.is_key)
            if box.has_integers and not box.is_discrete:
                point = self._descend(frame, box, box.repair(point), box.integer)
        except np.linalg.LinAlgError:
            pass
        return box.repair(point)

    def _descend(self, frame: Gaussian, box: ReducedSpace, point: Floats, is_kept: NDArray[np.bool_]) -> Floats:
        """Sequential quadratic programming on the models, with the Hessian's eigenvalues made positive."""
        dim, sides = len(point), len(self.constraints.constant) if self.constraints else 0
        least, most = np.where(is_kept, point, box.least), np.where(is_kept, point, box.most)
        multipliers, longest = np.zeros(sides), reach(dim)
        for step in range(_NEWTON_STEPS + 4 * bool(sides)):
            gradient, hessian = np.zeros(dim), np.zeros((dim, dim))
            is_restoring = step > _NEWTON_STEPS + 1  # The last steps only return to the constraints.
            if self.objective and not is_restoring:
                gradient = self.objective.gradients(point, frame)[0]
                hessian = self.objective.hessian(point, frame, np.ones(1))
            rows, excess = walls(frame, least, most, point, longest)
            if self.constraints:
                rows = np.vstack([self.constraints.gradients(point, frame), rows])
                margins = self.caution * np.median(abs(self.constraints.errors[-5:]), axis=0)
                excess = np.concatenate([self.constraints.predict(point[None])[0] + margins, excess])
                hessian = hessian + self.constraints.hessian(point, frame, multipliers * (not is_restoring))
            if self.failures:
                rows = np.vstack([rows, self.failures.gradients(point, frame)])
                excess = np.append(excess, self.failures.predict(point[None])[0] - _SAFE)
            curvatures, axes = np.linalg.eigh(hessian)
            slopes = gradient @ axes
            curvatures = np.maximum(abs(curvatures), abs(slopes) / longest)
            curvatures = np.maximum(curvatures, 1e-6 * curvatures.max() or 1.0)
            unbend = axes / np.sqrt(curvatures)
            found = multipliers_of(gradient @ unbend, rows @ unbend, excess)
            z = -unbend @ ((gradient + found @ rows) @ unbend)
            length = math.sqrt(z @ z)
            if not math.isfinite(length):
                break
            shortening = longest / max(longest, length)
            multipliers = found[:sides] * shortening
            point = np.clip(point + (frame.points(z * shortening) - frame.mean), least, most)
            if length < 0.03 and not sides:
                break
        return point


def _fit_or_none(around: Gaussian, points: Floats, values: Floats, weights: Floats, warp: bool) -> Model | None:
    try:
        model = Model.fit(around, points, values, weights, warp)
    except np.linalg.LinAlgError:
        return None
    return model if np.isfinite(model.coefficients).all() and np.isfinite(model.next_weights).all() else None
