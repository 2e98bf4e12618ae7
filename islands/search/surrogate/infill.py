"""Choosing the next points for a front: a short evolution on models of the objectives and the constraints."""

from typing import NamedTuple

import numpy as np

from islands.search.box import scales_at
from islands.search.outcomes import Floats
from islands.search.surrogate.archive import Archive
from islands.search.surrogate.radial import RadialModel, squared_distances
from islands.search.surrogate.space import ReducedSpace

_MOST_FITTED = 160
_TRIALS, _PARENTS, _KEPT = 150, 16, 32  # in a generation on the models
_STEP_DECADES = -2.5, -0.3  # a random step's share of the ranges, as a power of ten
_NEWTON_STEPS = 2
_OVERSHOOT, _RIDGE = 1e-3, 1e-9  # of a Newton step, so that it ends on the feasible side and always exists
_TINY, _HUGE = 1e-100, 1e100


class Trials(NamedTuple):
    points: Floats
    values: Floats  # the objectives, as predicted
    violations: Floats


class Infill:
    """Models of the points nearest to one random leader, and the best trials that have been bred on them."""

    def __init__(self, box: ReducedSpace, random: np.random.Generator, known: Archive, leaders: Floats) -> None:
        """`leaders` are the points of the front. `known` has a column of `objective` for each objective."""
        self._box, self._random, self._leaders = box, random, leaders
        self._centre = leaders[random.integers(len(leaders))]
        self._ranges = scales_at(self._centre, box.scales, box.width)
        self._known, self._count = self._scaled(known.points), known.objective.shape[1]
        distances = (self._known**2).sum(axis=1)
        nearest, most = np.argsort(distances, kind="stable"), max(_MOST_FITTED, 2 * box.dim + 2)
        self._objectives = self._constraints = None
        self._kept: Trials | None = None

        rows = nearest[np.isfinite(known.objective[nearest]).all(axis=1)][:most]
        if len(rows) > 1:
            values = known.objective[rows]
            self._objectives = RadialModel.fit(known.points[rows], values, origins=values.min(axis=0))
        if len(rows) == most:  # The model knows nothing of leaders that are farther off.
            self._leaders = leaders[(self._scaled(leaders) ** 2).sum(axis=1) <= distances[rows[-1]]]

        has_excess = np.isfinite(known.excess).all(axis=1) & (known.excess.shape[1] > 0)
        rows = nearest[has_excess[nearest]][:most]
        excess = known.excess[rows][:, (known.excess[rows] > 0).any(axis=0)]  # of the constraints that matter here
        if len(rows) > 1 and excess.size:
            self._constraints = RadialModel.fit(known.points[rows], excess, origins=np.zeros(excess.shape[1]))

        # Failures, and infeasible points that no model explains. A trial whose nearest point is one is ruled out.
        self._is_barren = (known.violation == np.inf) | ((known.violation > 0) & ~has_excess)

    def ranked(self, front: Floats) -> Trials:
        """Return the trials that promise to add the most to these objectives, best first. Each call breeds further."""
        if self._kept is None:
            kept = self._best(front, self._predicted(self._bred(self._leaders, _TRIALS)))
            kept = self._next_generation(front, kept, fresh=0)
            self._kept = self._next_generation(front, kept, fresh=0)
        else:  # The last choice has filled the gap that the parents were bred for.
            self._kept = self._next_generation(front, self._kept, fresh=_TRIALS // 2)
        return self._kept

    def _next_generation(self, front: Floats, kept: Trials, fresh: int) -> Trials:
        points = np.vstack([self._bred(kept.points[:_PARENTS], _TRIALS - fresh), self._bred(self._leaders, fresh)])
        if self._constraints is not None:
            points[:_PARENTS] = self._projected(points[:_PARENTS], self._constraints)
        return self._best(front, Trials(*map(np.concatenate, zip(kept, self._predicted(points), strict=True))))

    def _scaled(self, points: Floats) -> Floats:
        return np.clip((points - self._centre) / self._ranges, -_HUGE, _HUGE)

    def _predicted(self, points: Floats) -> Trials:
        values, violations = np.zeros((len(points), self._count)), np.zeros(len(points))
        if self._objectives is not None:
            values = self._objectives.predict(points)
        if (model := self._constraints) is not None:
            violations = np.maximum(model.warped(points) * model.units / model.sizes, 0).sum(axis=1)
        if self._is_barren.any():
            neighbours = squared_distances(self._scaled(points), self._known).argmin(axis=1)
            violations[self._is_barren[neighbours]] = np.inf
        return Trials(points, values, violations)

    def _best(self, front: Floats, trials: Trials) -> Trials:
        """Feasible trials rank by their lead, in units of the front's extent, and the others by their violation."""
        gains, is_feasible = np.zeros(len(trials.points)), trials.violations == 0
        if len(front) and self._objectives is not None:
            extent = np.ptp(front, axis=0)
            units = np.where(extent > 0, extent, self._objectives.sizes)
            gains[is_feasible] = leads(trials.values[is_feasible] / units, front / units)
        best = np.lexsort((-gains, trials.violations))[:_KEPT]
        return Trials(*(column[best] for column in trials))

    def _bred(self, parents: Floats, count: int) -> Floats:
        """Each trial takes a random step in one to all of its variables. Half also move along the line to a leader."""
        box, random = self._box, self._random
        points = parents[random.integers(len(parents), size=count)]
        others = self._leaders[random.integers(len(self._leaders), size=count)]
        shares = random.uniform(-0.5, 1.0, (count, 1)) * 10 ** random.uniform(-1, 0, (count, 1))
        points += shares * (random.random((count, 1)) < 0.5) * (others - points)

        sizes = 10 ** random.uniform(*_STEP_DECADES, (count, 1)) * self._ranges
        sizes = np.where(box.integer, np.maximum(sizes, 0.5), sizes)  # Rounding would undo a smaller step.
        draws, rates = random.random((count, box.dim)), box.dim ** -random.random((count, 1))
        moves = draws <= np.maximum(rates, draws.min(axis=1, keepdims=True))
        return box.repair(points + moves * sizes * random.standard_normal(points.shape))

    def _projected(self, points: Floats, model: RadialModel) -> Floats:
        """Take Gauss-Newton steps to the constraints that a point breaks. Chance alone would never meet an equality."""
        box, is_held = self._box, np.zeros((len(points), len(model.units)), bool)
        for _ in range(_NEWTON_STEPS):
            excess = model.warped(points)
            is_held |= excess > 0
            is_free = ~box.integer & (points > box.least) & (points < box.most)
            slopes = model.slopes(points) * self._ranges * is_held[:, :, None] * is_free[:, None]
            lengths = np.maximum(np.linalg.norm(slopes, axis=2), _TINY)
            normals = (slopes / lengths[:, :, None]).transpose(0, 2, 1)  # (points, D, constraints)
            depths = np.where(lengths > _TINY, excess / lengths, 0.0)
            depths += _OVERSHOOT * abs(depths) + _RIDGE
            gram = normals @ normals.transpose(0, 2, 1) + _RIDGE * np.eye(box.dim)
            steps = np.linalg.solve(gram, normals @ depths[:, :, None])[:, :, 0]
            points = box.repair(points - np.nan_to_num(steps) * self._ranges)
        return points


def leads(values: Floats, front: Floats) -> Floats:
    """Return by how much each row could worsen in all objectives before the front dominates it.

    That is the maximin fitness (Balling 2003), negated. It favours gaps in the front, and its ends.
    """
    margins = front[:, 0] - values[:, :1]
    for m in range(1, front.shape[1]):
        np.maximum(margins, front[:, m] - values[:, m, None], out=margins)
    least: Floats = margins.min(axis=1)
    return least
