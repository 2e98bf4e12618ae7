"""Sequential quadratic programming on differences, in a trust region (Nocedal and Wright 2006, chapter 18).

A step d minimizes gᵀd + ½ dᵀBd, subject to the linearized constraints. B is the damped BFGS estimate of the
Lagrangian's Hessian, and steps are judged by the ℓ₁ merit function with Powell's weights (Powell 1978).
For a fit, B starts as the Gauss-Newton matrix 2JᵀJ, and is that again after each large gain.
Where the linearized constraints cannot be met, a step only restores: it comes as near to them as it can.
Variables are measured in widths of the box, and each constraint by its own gradient, so no units matter.

A trial that misses the constraints is repaired: the subproblem is solved again with what they really were
there (Fletcher's second-order correction), which costs one evaluation rather than a Jacobian.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from islands.search.context import Context
from islands.search.gradient.differences import (
    DIFFERENCE_STEPS,
    DifferenceSearch,
    combined,
    dot,
    merged,
    norm,
    row_norms,
    solve_quadratic,
    times,
)
from islands.search.outcomes import Floats, Outcomes

_FIRST_RADIUS = 0.3
_LEAST_RATIO, _POOR_RATIO, _GOOD_RATIO = 1e-3, 0.2, 0.7
_MOST_REPAIRS = 3
_CONVERGED = 1e-11  # the share of the objective that a step still promises
_WEIGHT_OVER_MULTIPLIER = 1.5
# Steps aim inside a constraint by this share of its terms, so that rounding leaves them feasible.
_MARGIN = 1e-13
# Many formulas fail exactly at a bound. Once a trial has failed, steps go at most this part of the way there.
_CAUTIOUS_APPROACH = 0.9
# A slope this many times the last gradient, once steps are this short, is a jump in the objective.
_JUMP, _SHORT_RADIUS = 100.0, 1e-3
# While steps gain this share of a sum of squares, B is the Gauss-Newton matrix (Fletcher and Xu 1987).
_GAUSS_NEWTON_GAIN = 0.2
_RIDGE = 1e-12
# When restoring, a step of length 1 costs as much as missing a constraint by this distance.
_STEP_COST = 1e-3


class Subproblem(NamedTuple):
    """Find a step d with low <= d <= high and under <= Ad <= over, where each row of A has length 1.

    So a row's limits are distances, and the units of its constraint have gone.
    """

    low: Floats
    high: Floats
    A: Floats
    under: Floats
    over: Floats
    per_length: Floats  # for each constraint, 1 over the length of its gradient; 0 if it has no row

    @classmethod
    def of(cls, low: Floats, high: Floats, jacobian: Floats, under: Floats, over: Floats) -> "Subproblem":
        """Constraints that no step can reach or move are left out."""
        lengths = row_norms(jacobian)
        reach = lengths * norm(np.maximum(-low, high))
        rows = (lengths > 0) & ((under > -reach) | (over < reach))
        per_length = np.where(rows, 1 / lengths, 0.0)
        scale = per_length[rows]
        return cls(low, high, jacobian[rows] * scale[:, None], under[rows] * scale, over[rows] * scale, per_length)

    def distance(self) -> float:
        """To the farthest constraint that is not met."""
        return float(max(self.under.max(initial=0.0), -self.over.min(initial=0.0)))

    def descend(self, g: Floats, B: Floats, expected: float) -> tuple[Floats, Floats] | None:
        """The d with the least gᵀd + ½ dᵀBd, and each constraint's multiplier. `expected` is a guess at |d|."""
        curvature, unit = B.diagonal().max(), max(expected, self.distance())
        if not 0 < curvature * unit < math.inf:
            return None
        lower, upper = np.concatenate([self.low, self.under]), np.concatenate([self.high, self.over])
        H = B / curvature + _RIDGE * np.eye(len(g))
        solved = solve_quadratic(H, g / (curvature * unit), self.A, lower / unit, upper / unit)
        if solved is None:
            return None
        multipliers = self.per_length.copy()
        multipliers[multipliers != 0] *= solved[1] * curvature * unit
        return solved[0] * unit, multipliers

    def restore(self) -> Floats | None:
        """The d that comes nearest to the constraints, by least squares: each has a slack variable."""
        m, n = self.A.shape
        unit = min(float((self.high - self.low).max()), self.distance())
        if not unit > 0:
            return None
        unbounded = np.full(m, math.inf)
        lower = np.concatenate([self.low, -unbounded, self.under])
        upper = np.concatenate([self.high, unbounded, self.over])
        A = np.hstack([self.A, _STEP_COST * np.eye(m)])
        solved = solve_quadratic(np.eye(n + m), np.zeros(n + m), A, lower / unit, upper / unit)
        return None if solved is None else solved[0][:n] * unit


class SQP(DifferenceSearch):
    f: float = math.inf
    r: Floats  # a fit's residuals; else empty
    g: Floats
    B: Floats
    # Each constraint's value, limits and gradient.
    c: Floats
    c_lower: Floats
    c_upper: Floats
    A: Floats
    margins: Floats
    multipliers: Floats
    weights: Floats  # of its violation in the merit
    radius: float = _FIRST_RADIUS
    approach: float = 1.0
    walls: Floats  # 1 or -1 for a variable that has met a jump on that side, else 0
    is_restoring: bool = False
    # The step that led to x, and the Lagrangian's gradient before it.
    s: Floats
    old_gradient: Floats
    last_length: float = _FIRST_RADIUS
    # The step in hand: as first solved, the fall in merit predicted for it, and the best of its trials.
    d: Floats
    promise: float = 0.0
    repairs: int = 0
    next_x: Floats
    next_f: float = math.inf
    next_r: Floats
    next_c: Floats
    next_merit: float = math.inf

    def __init__(self, context: Context, start: Floats | None = None) -> None:
        super().__init__(context, start)
        n, self.next_x = len(self.box.free), self.x
        self.g, self.walls, self.s, self.old_gradient, self.d = np.zeros((5, n))
        self.B, self.A = np.zeros((n, n)), np.empty((0, n))
        self.r = self.next_r = self.c = self.next_c = self.c_lower = self.c_upper = np.empty(0)
        self.margins = self.multipliers = self.weights = np.empty(0)

    @property
    def needs_details(self) -> bool:
        return True

    def judge(self, values: Floats, outcomes: Outcomes) -> None:
        if not self.follow_rounding(outcomes):
            return
        self.note_best(values)
        f, c = outcomes.objective, outcomes.constraints
        r = outcomes.vectors if self.context.goal.has_residuals else outcomes.vectors[:, :0]
        if self.f < math.inf and c.shape[1] != len(self.c):
            c = np.full((len(f), len(self.c)), np.nan)
        with np.errstate(all="ignore"):
            k = int(values.argmin())
            is_sound = math.isfinite(f[k]) and bool(np.isfinite(c[k]).all())
            if len(self.probed):
                self._learn_derivatives(f, c, r)
            elif self.f < math.inf and not is_sound and self.approach == 1.0:
                self.approach = _CAUTIOUS_APPROACH
                self._ask_step()
            elif self.f < math.inf:
                self._judge(float(f[0]) if is_sound else math.inf, c[0].copy(), r[0].copy())
            elif is_sound:
                self.x, self.f, self.c, self.r = self.trials[k], float(f[k]), c[k].copy(), r[k].copy()
                self.c_lower, self.c_upper = outcomes.lower.copy(), outcomes.upper.copy()
                self.A = np.zeros((len(self.c), len(self.g)))
                self.margins, self.multipliers, self.weights = np.zeros((3, len(self.c)))
                self._ask_derivatives()
            else:
                self.finish()

    # ---- The model

    def _ask_derivatives(self) -> None:
        """Away from walls; once steps are short, towards whatever is in their way."""
        sides = np.where((self.d < 0) & (self.radius < _SHORT_RADIUS), -1.0, 1.0)
        self.probe(np.arange(len(self.g)), np.where(self.walls, -self.walls, sides) * self.difference_steps())

    def _learn_derivatives(self, f: Floats, c: Floats, r: Floats) -> None:
        steps, which = self.probe_steps(), self.probed
        slopes = np.column_stack([f - self.f, c - self.c]) * (self.units[which] / steps)[:, None]
        failed = np.asarray(~(abs(slopes) < 1e150).all(axis=1))
        slopes[failed], J = 0.0, None
        if len(self.r) == r.shape[1] > 0 and len(which) == len(self.g) and not failed.any():
            J = (r - self.r) * (self.units / steps)[:, None]  # transposed
            slopes[:, 0] = 2 * times(J, self.r)
        if self.radius < _SHORT_RADIUS and not self.is_probing_again and self._find_walls(slopes[:, 0], failed, steps):
            return
        curvatures = np.zeros(len(self.g))
        if self.is_probing_again:
            is_pair = (self.g[which] != 0) & ~failed
            curvatures[which] = is_pair * abs((slopes[:, 0] - self.g[which]) * self.units[which] / steps)
            slopes = merged(np.vstack([self.g, self.A]).T[which], slopes)
        self.g[which], self.A[:, which] = slopes[:, 0], slopes[:, 1:].T
        again = (failed | self.is_central) & (self.walls[which] == 0)
        if again.any() and not self.is_probing_again:
            self.probe(which[again], -steps[again], again=True)
            return
        if not self.B.any() and self._shows_too_little() and self.lengthen_differences():
            self._ask_derivatives()
            return
        terms = abs(self.c) + times(abs(self.A), abs(self.x[self.box.free]) / self.units)
        self.margins = np.minimum(_MARGIN * terms, (self.c_upper - self.c_lower) / 4)
        is_gaining = not self.B.any() or not self.gains or self.gains[-1] > _GAUSS_NEWTON_GAIN * self.f
        if J is not None and J.any() and is_gaining:
            self.B = 2 * np.einsum("in,jn->ij", J, J)
        elif not self.B.any():
            # Under noise only long steps show a gain, so a flat variable must be known as such from the start.
            least = (norm(self.g) or 1.0) / _FIRST_RADIUS
            known = np.maximum(curvatures, abs(self.g) / _FIRST_RADIUS + 1e-3 * least)
            self.B = np.diag(np.where(curvatures > 0, known, least))
            self.radius = max(self.radius, 100 * DIFFERENCE_STEPS[self.noise_level])
        elif self.s.any():
            self._update_hessian(self.s, self.g + combined(self.multipliers, self.A) - self.old_gradient)
        self.s = np.zeros(len(self.g))
        self._ask_step()

    def _find_walls(self, g: Floats, failed: NDArray[np.bool_], steps: Floats) -> bool:
        """Where the objective jumps up or fails along a variable, as a tariff does, take that for a bound."""
        blocked = (failed | (g * np.sign(steps) > _JUMP * norm(self.g))) & (self.walls == 0)
        if not 0 < blocked.sum() <= max(len(g) // 4, 1):
            return False
        self.walls = np.where(blocked, np.sign(steps), self.walls)
        self.B, self.radius, self.noise_level, self.gains = np.zeros_like(self.B), _FIRST_RADIUS, 0, []
        self._ask_derivatives()
        return True

    def _shows_too_little(self) -> bool:
        """As values with few digits do: no slope in the objective, or in a constraint that must be mended."""
        unmoved = ~self.A.any(axis=1)
        return not self.g.any() or bool((unmoved & (self._excess(self.c) > 0)).any())

    def _update_hessian(self, s: Floats, y: Floats) -> None:
        Bs = times(self.B, s)
        sBs, sy = dot(s, Bs), dot(s, y)
        if not (0 < sBs < math.inf and math.isfinite(sy)):
            return
        # BFGS is slow to unlearn a curvature that is too high, so all of B shrinks with it (Al-Baali 1998).
        shrink = min(max(sy / sBs, 0.1), 1.0)
        B, Bs, sBs = shrink * self.B, shrink * Bs, shrink * sBs
        if sy < 0.2 * sBs:
            theta = 0.8 * sBs / (sBs - sy)
            y, sy = theta * y + (1 - theta) * Bs, 0.2 * sBs
        self.B = B + y[:, None] * y / sy - Bs[:, None] * Bs / sBs

    def _excess(self, c: Floats) -> Floats:
        return np.maximum(np.maximum(self.c_lower - c, c - self.c_upper) + self.margins / 2, 0.0)

    def _merit(self, f: float, c: Floats) -> float:
        if not self.is_restoring:
            return f + dot(self.weights, self._excess(c))
        lengths = row_norms(self.A)
        return norm(np.where(lengths > 0, self._excess(c) / lengths, 0.0)) if f < math.inf else math.inf

    def _subproblem(self, c: Floats) -> Subproblem:
        box, x = self.box, self.x[self.box.free]
        low = np.maximum(self.approach * (box.low - x) / self.units, -self.radius)
        high = np.minimum(self.approach * (box.high - x) / self.units, self.radius)
        low[self.walls < 0] = high[self.walls > 0] = 0.0
        return Subproblem.of(low, high, self.A, self.c_lower + self.margins - c, self.c_upper - self.margins - c)

    def _negligible(self) -> float:
        return _CONVERGED * abs(self.f) + 1e-14 * norm(self.g)

    # ---- Steps

    def _ask_step(self) -> None:
        subproblem = self._subproblem(self.c)
        solved = subproblem.descend(self.g, self.B, min(self.last_length, self.radius))
        if self.is_restoring != (solved is None):
            self.is_restoring, self.gains = solved is None, []
        d = subproblem.restore() if solved is None else solved[0]
        if d is None:
            self._stall()
            return
        if solved is not None:
            self.multipliers = solved[1]
            least = _WEIGHT_OVER_MULTIPLIER * abs(self.multipliers)
            self.weights = np.maximum(least, (self.weights + least) / 2)
        trial = self.box.moved(self.x, d * self.units)
        self.d = d = (trial - self.x)[self.box.free] / self.units
        merit, model = self._merit(self.f, self.c), self.f + dot(self.g, d) + dot(d, times(self.B, d)) / 2
        self.promise = merit - self._merit(model, self.c + times(self.A, d))
        self.repairs, self.next_merit = 0, math.inf
        if self.is_restoring and not self.promise > 1e-4 * self.radius * merit:
            self.finish()  # The violation is at a local minimum.
        elif self.is_restoring or self.promise > self._negligible():
            self.try_next(trial)
        elif self.low > merit + 10 * self._negligible() and d.any():
            self.try_next(trial)  # Nothing is left to gain, but no point this good has been feasible yet.
        elif abs(d).max() < self.radius / 2 and self.low <= merit + 10 * self._negligible():
            self.finish(10 * self._negligible())
        else:
            self._stall()

    def _judge(self, f: float, c: Floats, r: Floats) -> None:
        merit = self._merit(f, c)
        is_best = merit < self.next_merit
        if is_best:
            self.next_x, self.next_f, self.next_c, self.next_r, self.next_merit = self.trials[0], f, c, r, merit
        if not self.is_restoring and self.promise <= self._negligible() and self.low <= f + 10 * self._negligible():
            self.finish(10 * self._negligible())
            return
        gain = self._merit(self.f, self.c) - self.next_merit
        rho = gain / self.promise if self.promise > 0 else float(gain > 0)
        # A good trial is repaired too if it would then be the best point, for the run may end at any time.
        would_lead = not self.is_restoring and merit < min(self.low, self.to_beat) and merit - f < 10 * self.promise
        if is_best and (rho < _GOOD_RATIO or would_lead) and self.repairs < _MOST_REPAIRS and self._repair(c):
            return
        length = float(abs(self.d).max())
        if rho > _LEAST_RATIO:
            if rho > _GOOD_RATIO:
                self.radius = min(max(self.radius, 3 * length), 1.0)
            elif rho < _POOR_RATIO:
                self.radius = max(length / 2, self.radius / 4)
            self._accept(gain)
        elif (abs(self.d) * self.units <= self.difference_steps() * (0.1 if self.is_central else 1.0)).all():
            self._stall()
        else:
            self.radius = length / 3
            self._ask_step()

    def _repair(self, c: Floats) -> bool:
        """Propose the repaired trial, if there is one nearby."""
        if not self._excess(c).any():
            return False
        taken = (self.trials[0] - self.x)[self.box.free] / self.units
        subproblem = self._subproblem(c - times(self.A, taken))
        if self.is_restoring:
            d = subproblem.restore()
        else:
            solved = subproblem.descend(self.g, self.B, float(abs(self.d).max()))
            d = None if solved is None else solved[0]
        if d is None or not 0 < norm(d - taken) < norm(self.d):
            return False
        self.repairs += 1
        self.try_next(self.box.moved(self.x, d * self.units))
        return True

    def _accept(self, gain: float) -> None:
        s = (self.next_x - self.x)[self.box.free] / self.units
        self.last_length = max(float(abs(s).max()), 1e-6)
        if not self.is_restoring:
            self.s, self.old_gradient = s, self.g + combined(self.multipliers, self.A)
        self.x, self.f, self.c, self.r = self.next_x, self.next_f, self.next_c, self.next_r
        self.note_gain(gain)
        if self.is_too_slow(self.next_merit if self.is_restoring else self.f - self.to_beat):
            self.finish()
        else:
            self._ask_derivatives()

    def _stall(self) -> None:
        """No step gains, though the model says that one should: its differences may be drowned in noise."""
        if self.lengthen_differences():
            self.B = np.zeros_like(self.B)
            self._ask_derivatives()
        else:
            self.finish()
