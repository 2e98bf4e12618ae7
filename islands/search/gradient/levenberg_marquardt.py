"""Levenberg-Marquardt within bounds, on differences of the residuals r.

A step δ minimizes |r + Jδ|² + μ|Sδ|² over the box, and μ follows the gain ratio ρ (Nielsen 1999).

A trial's residuals differ from the linear model's by their curvature along δ. After a poor trial, solving again
with that difference added bends the step along a curved valley, as geodesic acceleration does (Transtrum and
Sethna 2012). A bend costs one evaluation, where a Jacobian costs one for each variable.

It keeps to feasible points, but cannot follow a constraint. Once one is in its way it is `blocked`, and SQP takes over.
"""

import math

import numpy as np

from islands.search.context import Context
from islands.search.gradient.differences import (
    DIFFERENCE_STEPS,
    EPSILON,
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

_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-15
_CONVERGED = 1e-12  # the share of the sum of squares that an undamped step still promises
_LEAST_RATIO, _GOOD_RATIO = 1e-3, 0.75
_MOST_BENDS = 4
_MOST_INFEASIBLE_TRIALS = 3
_LONGEST_BEND = 0.75  # of the step
_LARGEST_KEPT_JACOBIAN = 250_000  # numbers. Beyond that it does without bends, so that a saved island stays modest.


class LevenbergMarquardt(DifferenceSearch):
    """S damps each variable in proportion to its own size if `relative`, else to its width in the box.

    The first suits factors and rates on wide bounds, the second positions and logarithms.
    """

    relative: bool
    infeasible_trials: int = 0
    blocked: bool = False
    r: Floats
    f: float = math.inf  # |r|²
    J: Floats  # transposed: a row for each variable
    JJ: Floats  # JᵀJ
    Jr: Floats  # Jᵀr
    S: Floats
    mu: float = _FIRST_DAMPING
    nu: float = 2.0
    # The step in hand: as first solved, the fall predicted for it, and the best of its trials.
    delta: Floats
    promise: float = 0.0
    bends: int = 0
    next_x: Floats
    next_r: Floats
    next_f: float = math.inf

    def __init__(self, context: Context, start: Floats | None = None, relative: bool = True) -> None:
        super().__init__(context, start)
        n, self.relative, self.next_x = len(self.box.free), relative, self.x
        self.r = self.next_r = np.empty(0)
        self.J, self.JJ = np.empty((n, 0)), np.zeros((n, n))
        self.Jr, self.S, self.delta = np.zeros((3, n))

    @property
    def needs_details(self) -> bool:
        return True

    def judge(self, values: Floats, outcomes: Outcomes) -> None:
        if not self.follow_rounding(outcomes):
            return
        self.note_best(values)
        if (is_infeasible := outcomes.violation > 0).any():
            self.infeasible_trials += 1
            has_no_start = self.f == math.inf and is_infeasible[values.argmin()]
            self.blocked = bool(has_no_start or len(self.probed) or self.infeasible_trials >= _MOST_INFEASIBLE_TRIALS)
            if self.blocked:
                return
            values = np.where(is_infeasible, math.inf, values)
        with np.errstate(all="ignore"):
            if len(self.probed):
                self._learn_jacobian(values, outcomes.vectors)
            elif self.f < math.inf:
                self._judge(float(values[0]), outcomes.vectors[0])
            elif self.low < math.inf:
                self.x, self.f, self.r = self.point, self.low, outcomes.vectors[values.argmin()].copy()
                self._ask_jacobian()
            else:
                self.finish()

    def _sizes(self) -> Floats:
        """Each variable's magnitude; if that is next to nothing, the change in it that would matter to r."""
        width, slopes = self.units, np.sqrt(self.JJ.diagonal())
        matters = np.where(slopes > 0, math.sqrt(self.f) / slopes, 0.01 * width)
        return np.minimum(np.maximum(abs(self.x[self.box.free]), np.minimum(matters, width)), self.box.width)

    def _ask_jacobian(self) -> None:
        if self.f == 0.0:
            self.finish(math.ulp(0.0))
            return
        self.J = self.J[:, :0]
        self.probe(np.arange(len(self.S)), DIFFERENCE_STEPS[self.noise_level] * self._sizes())

    def _learn_jacobian(self, values: Floats, vectors: Floats) -> None:
        steps, which, is_first = self.probe_steps(), self.probed, not self.JJ.any()
        failed = ~(values < math.inf)
        rows = np.zeros((len(which), len(self.r))) if failed.all() else (vectors - self.r) / steps[:, None]
        failed |= ~(row_norms(rows) < 1e150)
        rows[failed] = 0.0
        if self.is_probing_again:
            self.J[which] = merged(self.J[which], rows)
        else:
            self.J = rows
            # Residuals with few digits leave most differences at 0.
            shows_little = is_first and 4 * np.count_nonzero(rows) < rows.size and not rows.any(axis=1).all()
            if shows_little and not failed.any() and self.lengthen_differences():
                self._ask_jacobian()
                return
            again = failed | (~rows.any(axis=1) & (is_first | (self.JJ.diagonal() > 0)))
            again |= self.is_central
            if again.any():
                others = np.where(failed | rows.any(axis=1), -steps, DIFFERENCE_STEPS[-1] * self.units)
                self.probe(which[again], others[again], again=True)
                return
        self.JJ, self.Jr = np.einsum("in,jn->ij", self.J, self.J), times(self.J, self.r)
        if self.J.size > _LARGEST_KEPT_JACOBIAN:
            self.J = self.J[:, :0].copy()
        units = self._sizes() if self.relative else self.units
        self.S = (np.sqrt(self.JJ.diagonal()) * units).max() / units
        undamped = self._solve(self.Jr, 0.0)
        if not self.JJ.any():
            self.finish()
        elif undamped is not None and abs(self._fall(undamped)) <= _CONVERGED * self.f:
            self.finish(10 * _CONVERGED * self.f)
        else:
            self._ask_step()

    def _solve(self, Jr: Floats, mu: float) -> Floats | None:
        box, x = self.box, self.x[self.box.free]
        diagonal = self.JJ.diagonal() * (1 + 100 * EPSILON) + mu * self.S**2
        units = np.where(diagonal > 0, 1 / np.sqrt(diagonal), 0.0)
        H, g = self.JJ * units * units[:, None], Jr * units
        np.fill_diagonal(H, 1.0)
        size = abs(g).max()
        if not 0 < size < math.inf:
            return np.zeros(len(x)) if size == 0 else None
        units *= size
        lower, upper = np.where(units > 0, np.array([box.low - x, box.high - x]) / units, [[-1.0], [1.0]])
        solved = solve_quadratic(H, g / size, H[:0], lower, upper)
        return None if solved is None else solved[0] * units

    def _fall(self, delta: Floats) -> float:
        return -dot(delta, 2 * self.Jr + times(self.JJ, delta))

    def _ask_step(self) -> None:
        while (delta := self._solve(self.Jr, self.mu)) is None and self.mu < 1e10:
            self.mu *= 10
        if delta is None:
            self.finish()
            return
        trial = self.box.moved(self.x, delta)
        self.delta = (trial - self.x)[self.box.free]
        self.promise, self.bends, self.next_f = self._fall(self.delta), 0, math.inf
        if self.promise > 4 * EPSILON * self.f:
            self.try_next(trial)
        elif self.nu == 2.0:  # No trial has failed yet: only the damping holds it back.
            self.mu, self.nu = _LEAST_DAMPING, 4.0
            self._ask_step()
        else:
            self._stall()

    def _judge(self, f: float, r: Floats) -> None:
        is_best = f < self.next_f
        if is_best:
            self.next_x, self.next_r, self.next_f = self.trials[0], r.copy(), f
        rho = (self.f - self.next_f) / self.promise
        if rho < _GOOD_RATIO and is_best and self.J.size and self.bends < _MOST_BENDS and self._bend(r):
            return
        if rho > _LEAST_RATIO:
            self._accept(rho)
        elif (abs(self.delta) <= 3 * DIFFERENCE_STEPS[self.noise_level] * self._sizes()).all():
            self._stall()
        else:
            self.nu *= 2
            self.mu *= self.nu
            self._ask_step()

    def _bend(self, r: Floats) -> bool:
        """Propose the bent step, if it is near the straight one and promises more."""
        shifted = r - combined((self.trials[0] - self.x)[self.box.free], self.J)
        bent = self._solve(times(self.J, shifted), self.mu)
        if bent is None or norm((bent - self.delta) * self.S) > _LONGEST_BEND * norm(self.delta * self.S):
            return False
        expected = shifted + combined(bent, self.J)
        if not dot(expected, expected) < min(self.f, self.next_f) - 0.1 * self.promise:
            return False
        self.bends += 1
        self.try_next(self.box.moved(self.x, bent))
        return True

    def _accept(self, rho: float) -> None:
        self.note_gain(self.f - self.next_f)
        self.x, self.r, self.f = self.next_x, self.next_r, self.next_f
        self.next_r = self.r[:0]
        self.mu, self.nu = max(self.mu * max(0.1, 1 - (2 * min(rho, 1.0) - 1) ** 3), _LEAST_DAMPING), 2.0
        if self.is_too_slow(self.f - self.to_beat):
            self.finish()
        elif self.is_too_slow(1e-9 * self.f):
            self.finish(1e-9 * self.f)
        elif self.f > self.to_beat and self.is_too_slow(1e-4 * self.f):
            self.finish(self.f - self.to_beat)  # It is crawling towards the best point.
        else:
            self._ask_jacobian()

    def _stall(self) -> None:
        """No step gains, though the Jacobian says that one should. Either it is wrong, or x is as good as gets."""
        if self.lengthen_differences():
            self.mu, self.nu = min(self.mu, _FIRST_DAMPING), 2.0
            self._ask_jacobian()
            return
        undamped = self._solve(self.Jr, 0.0)
        left = math.inf if undamped is None else abs(self._fall(undamped))
        is_rounding = undamped is not None and (abs(undamped) <= 1e-10 * self._sizes()).all()
        self.finish(left if is_rounding or left <= 1e-5 * self.f else 0.0)
