"""The residuals and their Jacobian at the best point, from which a fit's standard errors follow.

Each variable is probed on both sides, with one length of step after another until two derivatives agree. What they
still differ by is reported as that column's error, so that the result can tell a weak direction from one that the data
do not determine.

A variable's value and its bounds only hint at its scale: it may lie near 0, far from its origin, or between bounds
that stand for none. So the length is found by trial. The slopes on a step's two sides differ through curvature if it
is too long, and through rounding or a solver's noise if it is too short.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from islands.search.batch import Measurement
from islands.search.box import Indices
from islands.search.context import Context
from islands.search.gradient.differences import EPSILON, norm, row_norms, times
from islands.search.outcomes import Floats, Outcomes

_FIRST_STEP = 1e-4  # of a variable's size
# How closely derivatives must agree: the first two, and any once more have been tried.
_AGREEMENT, _LATER_AGREEMENT = 1e-5, 1e-3
# The asymmetry that is assumed where only one side gave a slope: for the first step, and for those of any length.
_ONE_SIDED, _ONE_SIDED_LATER = 1e-3, 0.5
_MOST_ROUNDS = 8
_USABLE_ASYMMETRY, _AIMED_ASYMMETRY = 0.3, 1e-4
_CHECKING, _SHORTER, _LONGER, _LONGEST_LEAP = 1 / 8, 1e-3, 100.0, 1e8
# The residuals contain the model's noise, so noise cannot bend them by this many times their own length.
_BEYOND_NOISE = 5.0


class Trial(NamedTuple):
    """One length of step, taken to both sides."""

    length: float
    asymmetry: float  # how far the two slopes differ, relative to their mean; infinite if there is none
    effect: float  # the length of the change in the residuals; infinite if the model failed
    bend: float  # the length of the difference between the two sides' changes


class Limits(NamedTuple):
    shortest: float
    longest: float
    by_the_box: float  # the length that the bounds suggest


def next_length(trials: list[Trial], limits: Limits, residual_length: float) -> float | None:
    """The next length to try, or None if none is likely to do better."""
    trials = sorted(trials)
    best = min(range(len(trials)), key=lambda k: trials[k].asymmetry)
    if trials[best].asymmetry < _USABLE_ASYMMETRY:
        choices = [_refined(trials, best)]
    else:
        choices = _explored(trials, limits, residual_length)
    for choice in filter(None, choices):
        length = min(max(choice, limits.shortest), limits.longest)
        if all(not 0.5 < length / trial.length < 2 for trial in trials):
            return length
    return None


def _refined(trials: list[Trial], best: int) -> float | None:
    length, asymmetry, *_ = trials[best]
    if best == 0:
        has_longer = len(trials) > 1 and asymmetry > 0
        return length * (min(max(_AIMED_ASYMMETRY / asymmetry, _SHORTER), _CHECKING) if has_longer else _CHECKING)
    if best == len(trials) - 1:
        return length * _LONGER
    shorter, longer = trials[best - 1].length, trials[best + 1].length
    return _between(length, longer) or _between(shorter, length)


def _explored(trials: list[Trial], limits: Limits, residual_length: float) -> list[float | None]:
    """No step has given a slope yet. These are the lengths worth trying, the likeliest first."""
    first, last = trials[0], trials[-1]
    longer = last.length * (_LONGER if last.effect else _leap(limits.by_the_box / last.length))
    shorter = first.length * _SHORTER if first.effect else None
    for k, (length, _, effect, bend) in enumerate(trials):
        if effect == math.inf or bend > _BEYOND_NOISE * residual_length:
            may_all_be_too_long = not k or first.effect > residual_length
            return [shorter if may_all_be_too_long else _between(trials[k - 1].length, length), longer]
    return [longer, shorter, _between(trials[-2].length, last.length) if len(trials) > 1 and last.effect else None]


def _leap(factor: float) -> float:
    return min(max(factor, _LONGER), _LONGEST_LEAP)


def _between(shorter: float, longer: float) -> float | None:
    return math.sqrt(shorter) * math.sqrt(longer) if longer > 9 * shorter else None


class JacobianMeasurement(Measurement):
    """It usually needs 4 evaluations for each continuous variable and 1 more."""

    _x: Floats
    _left: int  # evaluations
    _best: dict[str, Any]  # the best point evaluated here, its value and its residuals
    _centre: Outcomes | None = None
    # Of each finished round, for each variable: the derivatives of (residuals, constraints), how far the slopes on
    # its two sides disagree, as a share and in the residuals' units, and the step. For a variable left out they
    # are NaN, infinite, NaN and NaN.
    _derivatives: list[Floats]
    _asymmetries: list[Floats]
    _bends: list[Floats]
    _steps: list[Floats]
    # The round in hand: its variables and their steps, its points, and their outcomes by row.
    _which: Indices
    _planned_steps: Floats
    _points: Floats
    _asked: int
    _rows: dict[int, Outcomes]

    def __init__(self, context: Context, candidates: Floats, budget: int) -> None:
        super().__init__(context)
        self._box = box = context.box
        self._x, self._left, self._best = np.array(candidates[0], float), budget, {}
        self._derivatives, self._asymmetries, self._bends, self._steps = [], [], [], []
        self._plan(np.arange(len(box.free)), self._first_steps())

    def _first_steps(self) -> Floats:
        x = abs(self._x[self._box.free])
        return _FIRST_STEP * np.minimum(np.where(x > 1e-100, x, 1.0), self._box.width)

    @property
    def is_complete(self) -> bool:
        return not len(self._points)

    def propose(self, count: int) -> Floats:
        points = self._points[self._asked : self._asked + count]
        self._asked += len(points)
        return points.copy()

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        values = outcomes.values(bool(outcomes.constraints.shape[1]))
        for k, (asked, point) in enumerate(zip(points, outcomes.evaluated_at(points), strict=True)):
            if values[k] < self._best.get("value", math.inf) and outcomes.vectors.shape[1]:
                self._best = {"value": float(values[k]), "point": point.copy(), "residuals": outcomes.vectors[k].copy()}
            rows = np.flatnonzero((self._points == asked).all(axis=1)).tolist()
            if untold := [row for row in rows if row not in self._rows]:
                self._rows[untold[0]] = outcomes.take([k])
        if len(self._rows) == len(self._points) > 0:
            with np.errstate(all="ignore"):
                self._end_round()

    def _plan(self, which: Indices, steps: Floats) -> None:
        """Two probes for each variable: either side of x, or both on one side where a bound is in the way."""
        box, columns = self._box, self._box.free[which]
        x, above, below = self._x[columns], box.high[which] - self._x[columns], self._x[columns] - box.low[which]
        steps = np.minimum(np.maximum(steps, _shortest(x)), box.width[which] / 4)
        near = np.where(steps <= above, steps, -steps)
        far = np.where((steps <= above) & (steps <= below), -near, 2 * near)
        points = np.tile(self._x, (2 * len(which), 1))
        points[np.arange(len(points)), np.tile(columns, 2)] += np.concatenate([near, far])
        points = np.clip(points, box.lower, box.upper)
        if self._centre is None:
            points = np.vstack([self._x, points])
            # One probe for each variable will do. Fewer are of no use.
            points = points[: max(self._left, 0) if self._left > len(which) else min(max(self._left, 0), 1)]
        self._which, self._points, self._asked, self._planned_steps = which, points, 0, steps
        self._rows = {}
        self._left -= len(points)

    def _end_round(self) -> None:
        points, outcomes = self._points, Outcomes.joined([self._rows[row] for row in range(len(self._rows))])
        self._points, self._rows, points = points[:0], {}, outcomes.evaluated_at(points)
        if self._centre is None:
            self._centre, self._x = outcomes.take([0]), points[0]
            points, outcomes = points[1:], outcomes.take(range(1, len(points)))
        if not len(points) or not math.isfinite(self._centre.objective[0]):
            return
        self._differentiate(points, outcomes)
        if len(self._derivatives) < _MOST_ROUNDS:
            self._plan_further_steps(self._centre)

    def _plan_further_steps(self, centre: Outcomes) -> None:
        """If the budget does not reach for all variables, the least certain come first."""
        box, errors = self._box, self._best_derivatives()[1]
        steps, count = np.array(self._steps), centre.vectors.shape[1]
        effects = steps * [np.nan_to_num(row_norms(each[:, :count]), nan=math.inf) for each in self._derivatives]
        every = np.stack([steps, self._asymmetries, np.fmax(effects, self._bends), self._bends], axis=-1)
        lengths: dict[int, float] = {}
        for j in np.argsort(-errors, kind="stable").tolist():
            trials = [Trial(*each) for each in every[:, j].tolist() if each[0] > 0]
            is_done = len(trials) > 1 and errors[j] <= (_AGREEMENT if len(trials) == 2 else _LATER_AGREEMENT)
            if trials and not is_done and 2 * len(lengths) + 2 <= self._left:
                limits = Limits(_shortest(self._x[box.free[j]]), box.width[j] / 4, _FIRST_STEP * box.width[j])
                if length := next_length(trials, limits, math.sqrt(centre.objective[0])):
                    lengths[j] = length
        self._plan(np.array(list(lengths), np.intp), np.array(list(lengths.values())))

    def _differentiate(self, points: Floats, outcomes: Outcomes) -> None:
        assert self._centre is not None
        centre, n, count = _row_values(self._centre)[0], len(self._which), self._centre.vectors.shape[1]
        columns = np.tile(self._box.free[self._which], 2)[: len(points)]
        offsets, slopes = np.full((2 * n, 1), np.nan), np.full((2 * n, len(centre)), np.nan)
        offsets[: len(points), 0] = points[np.arange(len(points)), columns] - self._x[columns]
        if (values := _row_values(outcomes)).shape[1] == len(centre):
            slopes[: len(points)] = (values - centre) / offsets[: len(points)]
        slopes[~(row_norms(slopes) < 1e150)] = np.nan
        slopes[offsets[:, 0] == 0] = 0.0  # Whoever evaluated it rounded the step away.
        (a, b), (slope_a, slope_b) = np.split(offsets, 2), np.split(slopes, 2)
        # The slope at x of the parabola through the three points; failing that, of a line through two.
        parabola = (b * slope_a - a * slope_b) / (b - a)
        is_one_sided = ~np.isfinite(parabola).all(axis=1)
        derivative = np.where(is_one_sided[:, None], np.fmin(slope_a, slope_b), parabola)
        lengths, assumed = row_norms(derivative[:, :count]), _ONE_SIDED_LATER if self._derivatives else _ONE_SIDED
        differences = row_norms((slope_a - slope_b)[:, :count])
        asymmetry = np.where(is_one_sided, assumed, differences / lengths)
        for rounds, values, nothing in (
            (self._derivatives, derivative, np.nan),
            (self._asymmetries, np.where(lengths > 0, asymmetry, math.inf), math.inf),
            (self._bends, np.where(lengths > 0, asymmetry * lengths, differences) * self._planned_steps, np.nan),
            (self._steps, self._planned_steps, np.nan),
        ):
            rounds.append(np.full((len(self._box.free), *values.shape[1:]), nothing))
            rounds[-1][self._which] = values

    def _best_derivatives(self) -> tuple[Floats, Floats, Floats]:
        """For each variable, the derivatives of the round whose two sides agreed best.

        With them come the relative error of the residuals' derivatives, and the distance over which they hold.
        """
        assert self._centre is not None
        every, asymmetries = np.array(self._derivatives), np.array(self._asymmetries)
        variables, count = np.arange(every.shape[1]), self._centre.vectors.shape[1]
        rounds = np.where(np.isnan(every[:, :, 0]), math.inf, np.minimum(asymmetries, 1e300)).argmin(axis=0)
        best = every[rounds, variables]
        gaps = np.array([row_norms((each - best)[:, :count]) for each in every]) / row_norms(best[:, :count])
        gaps[rounds, variables] = asymmetries[rounds, variables]
        linear_ranges = np.nan_to_num(np.array(self._steps)[rounds, variables] / asymmetries[rounds, variables])
        return best, np.nan_to_num(gaps, nan=math.inf, posinf=math.inf).min(axis=0), linear_ranges

    def report(self) -> dict[str, Any]:
        """It is empty until a point has given residuals. `R`, the triangular factor of (J, r), stands for both."""
        if not self._best:
            return {}
        report = dict(self._best)
        if (centre := self._centre) is None or not self._derivatives:
            return report
        with np.errstate(all="ignore"):
            derivatives, errors, linear_ranges = self._best_derivatives()
        failed, count = np.isnan(derivatives[:, 0]), centre.vectors.shape[1]
        derivatives[failed] = 0.0
        rows = np.vstack([derivatives[:, :count], centre.vectors])
        return report | {
            "centre": self._x,
            "free": self._box.free,
            "R": _triangular_factor(rows),
            "errors": errors,
            "failed": failed,
            "linear_ranges": linear_ranges,
            "weightless": int(np.count_nonzero(~rows.any(axis=0) & (self._best["residuals"] == 0))),
            # A step d meets the constraints, to first order, where room[0] <= normals d <= room[1].
            "normals": derivatives[:, count:].T.copy(),
            "room": np.array([centre.lower, centre.upper]) - centre.constraints[0],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        if "steps" not in saved:  # Format 2 did not keep its steps, which were about these.
            usual = [factor * self._first_steps() for factor in (1.0, 1 / 8, 100.0, 100.0)]
            self._steps = usual[: len(self._derivatives)]
            self._planned_steps = usual[len(self._steps)][self._which]
            self._bends = [np.zeros_like(each) for each in self._steps]


def _shortest(x: Any) -> Any:
    return 1024 * EPSILON * abs(x)


def _row_values(outcomes: Outcomes) -> Floats:
    return np.hstack([outcomes.vectors, outcomes.constraints])


def _triangular_factor(rows: Floats) -> Floats:
    """R with RᵀR = rows rowsᵀ, by modified Gram-Schmidt, whose R is as accurate as Householder's (Björck 1967)."""
    rows, R = rows.copy(), np.zeros((len(rows), len(rows)))
    for k in range(len(rows)):
        R[k, k] = norm(rows[k])
        if R[k, k] > 0:
            unit = rows[k] / R[k, k]
            R[k, k + 1 :] = times(rows[k + 1 :], unit)
            rows[k + 1 :] -= R[k, k + 1 :, None] * unit
    return R
