"""The local searches of `auto`: which kind comes next, where it starts, and when it is given up."""

import math
from dataclasses import dataclass

import numpy as np

from islands.engine.random import python_generator
from islands.engine.state import INTEGER, LOWER, UPPER, WIDTH, Array
from islands.engine.variants.auto import axes, cma, descent
from islands.engine.variants.auto.outlook import Outlook, Tally

METHODS = (cma, descent, axes)
STRATEGY, DESCENT, SWEEP = range(3)

(
    AXES,  # a sweep from the best point
    FAR,  # a descent from anywhere
    NEAR,  # the strategy around the best point, at a random scale
    WIDE,  # the strategy with large samples, from the middle of the population
    KICK,  # a descent from the best point, with some variables moved
    FIRST,  # from the best of the first population
    POLISH,  # to finish a point that something else found
    NONE,
) = range(8)
# How the first five share the evaluations. An attempt that betters the best point is charged only in part,
# and a strategy that merely finds its way back there is charged several times over.
RUGGED_WEIGHTS, SMOOTH_WEIGHTS = (0.04, 0.2, 0.45, 0.21, 0.1), (0.04, 0.38, 0.3, 0.04, 0.24)
CHARGE_FOR_SUCCESS, CHARGE_FOR_RETURN = 0.25, 4.0
_CHARGES = ("axes_charge", "far_charge", "near_charge", "wide_charge", "kick_charge")

# First steps, as shares of the box.
FIRST_STEP, POLISH_STEP, FIRST_PROBE, FINE_PROBE = 0.2, 0.002, 0.0002, 1e-6
NEAR_STEPS, WIDE_STEPS, FAR_STEPS = (0.0008, 0.05), (0.07, 0.14), (0.006, 0.1)
NEAR_SAMPLES, WIDE_SAMPLES = (1, 8), (10, 20)  # times the usual number
GENERATIONS_PER_VARIABLE = 12  # that a large sample is expected to need
LOGISTIC_SHARE = 0.15  # of FAR and KICK descents
# An attempt is given up once it trails the best value by this many times its progress since the last review,
HOPE = 10
# or after this many reviews without any. A median that falls by less than this part of the spread is only noise.
PATIENCE, NOISE = 4, 0.08
# A descent that leads and is still going after this many reviews is in a curved valley.
CRAWL = 12
SWEEP_EVALS_PER_VARIABLE = 100
DESCENT_STEPS_PER_REVIEW = 4
# The strategy's pace is the decades that the spread of its values falls in D generations: 1.2 to 1.6 in a quadratic
# bowl, far less among many minima. Slow reviews and then fast ones mean that it has chosen its minimum.
SLOW_PACE, FAST_PACE, REVIEWS_OF_PACE = 0.6, 1.0, 2
HOPE_IN_A_BOWL = 3


@dataclass
class Attempt:
    kind: float = NONE
    method: float = STRATEGY
    spent: float = 0
    review_at: float = 0  # in `spent`
    to_beat: float = math.inf  # the best value known when it began
    low: float = math.inf  # its best value
    high: float = math.inf  # the strategy's best median; a descent's value when it last got new directions
    stale: float = 0  # the strategy's reviews since either fell
    spread: float = math.inf  # of the strategy's values at its last review
    slow_reviews: float = 0
    fast_reviews: float = 0  # in a row
    # These outlast an attempt.
    polished: float = math.inf  # the best value from which a search could get no further
    best: float = math.inf
    is_smooth: float = False  # a descent has converged since the strategy last bettered the best point
    wide_leads: float = False  # WIDE was the last kind to better the best point
    axes_charge: float = 0
    far_charge: float = 0
    near_charge: float = 0
    wide_charge: float = 0
    kick_charge: float = 0

    def is_promising(self, view: Outlook) -> bool:
        return self.kind != NONE and self.stale < 2 and (self.kind >= FIRST or self.is_gaining(view))

    def is_gaining(self, view: Outlook) -> bool:
        """Whether the best value known is its own, and better than rounding explains."""
        low = min(self.low, float(view.s.memory[cma.LOW]))
        return self.kind != NONE and low <= view.best and low < self.to_beat - 100 * _rounding(low)

    def is_witness(self, view: Outlook, tally: Tally) -> bool:
        """Whether it is an independent search that, by ending at the best point, could help to end the run."""
        return self.kind in (FAR, FIRST) and view.setup.may_settle and tally.may_be_unimodal

    def advance(self, view: Outlook, spent: float, tally: Tally) -> None:
        """Count `spent` more evaluations; review the attempt if that is due, and begin the next if it is over."""
        self.spent += spent
        is_stuck = self.method == DESCENT and view.s.memory[descent.FAILURES] >= descent.MOST_FAILURES
        if self.spent < self.review_at and not is_stuck:
            return
        is_witness = self.is_witness(view, tally)
        hope = max(HOPE * (100 if is_witness else 1), 4 * self.spent / self._window(view))
        blur = (self._review_strategy, self._review_descent, self._review_sweep)[int(self.method)](view, hope)
        self.best, self.review_at = min(self.best, self.low), self.spent + self._window(view)
        if blur is None and is_witness and self.low > view.best and view.is_at_best(self._centre(view)):
            blur = self.low - view.best
        if blur is not None:
            self._close(view, blur, tally)

    def _centre(self, view: Outlook) -> Array:
        return (descent if self.method == DESCENT else cma).centre(view.s)

    def _close(self, view: Outlook, blur: float, tally: Tally) -> None:
        self._charge(view)
        if self.method == DESCENT and blur:
            self.is_smooth = True
        elif self.method == STRATEGY and self.is_gaining(view):
            self.is_smooth = False
        if self.is_gaining(view) and self.kind < FIRST:
            self.wide_leads = self.kind == WIDE
        if self.kind in (FAR, FIRST) or (self.kind == WIDE and blur):
            tally.count(view, self.low, blur, self._centre(view))
        leads, steps = self.low <= view.best or self.kind == POLISH, POLISH_STEP * view.s.box[WIDTH, : view.dim]
        if leads and self.method == SWEEP and self.low < self.to_beat:
            self.polish(view, steps)
        elif leads and self._is_in_a_bowl() and not blur and can_descend(view):
            self.polish(view, _deviations(view))
        elif leads and self.method == DESCENT and not blur and view.best < self.polished:
            # The objective is not smooth here, which the strategy does not mind.
            self._adapt(view, view.best_point, steps)
            self._open(view, POLISH)
        else:
            if leads and self.method != SWEEP:
                self.polished = view.best
            self.begin_next(view, tally)

    def _charge(self, view: Outlook) -> None:
        if self.kind >= FIRST:
            return
        rate = 1.0
        if self.is_gaining(view):
            rate = CHARGE_FOR_SUCCESS
        elif (
            self.method == STRATEGY
            and view.is_at_best(self._centre(view))
            and self.low - view.best <= 1e4 * _rounding(self.low)
        ):
            rate = CHARGE_FOR_RETURN
        weights = SMOOTH_WEIGHTS if self.is_smooth else RUGGED_WEIGHTS
        vars(self)[_CHARGES[int(self.kind)]] += rate * self.spent / weights[int(self.kind)]

    # ---- Reviews. Each returns None to go on, 0 to give up, or how finely the value has converged.

    def _review_sweep(self, view: Outlook, hope: float) -> float | None:
        earlier, self.low = self.low, float(view.s.memory[cma.LOW])
        return None if self.low < earlier and self.low <= view.best else 0.0

    def _review_descent(self, view: Outlook, hope: float) -> float | None:
        s, dim = view.s, view.dim
        earlier, self.low = self.low, float(s.memory[cma.LOW])
        promise, failures, logistic = s.memory[descent.PROMISE : descent.LOGISTIC + 1].tolist()
        gain, rounding, leads = earlier - self.low, _rounding(self.low), self.low <= view.best
        has_arrived = not (failures or logistic) and _is_unresolvable(view, abs(s.table[descent.STEP, :dim]))
        if promise <= 100 * rounding < math.inf or (has_arrived and promise <= gain < math.inf):
            return float(promise + rounding)
        if failures < descent.MOST_FAILURES and gain > rounding:
            if not (leads and not logistic and self.high == math.inf and self.spent > CRAWL * self._window(view)):
                return 0.0 if self.low - view.best > hope * gain else None
            logistic = True
        elif leads and self.high - self.low > 100 * rounding:
            logistic = False  # Its directions may only have collapsed. It gets new ones for as long as that helps.
        else:
            return 0.0
        self.high = self.low
        self._descend(view, view.best_point, FINE_PROBE * s.box[WIDTH, :dim], logistic)
        return None

    def _review_strategy(self, view: Outlook, hope: float) -> float | None:
        s = view.s
        low, high = s.memory[cma.LOW : cma.HIGH + 1].tolist()
        s.memory[cma.LOW], s.memory[cma.HIGH] = math.inf, -math.inf
        spread, deviations = high - low, _deviations(view)
        is_progress = (low < self.low and low <= view.best) or high < self.high - NOISE * spread
        self.stale = 0 if is_progress else self.stale + 1
        self.low, self.high = min(self.low, low), min(self.high, high)
        if spread <= _rounding(low) < math.inf or _is_unresolvable(view, deviations):
            return float(spread + _rounding(low)) if high < math.inf else 0.0
        self._note_pace(view, spread)
        if self._is_in_a_bowl():
            if self.low <= view.best and can_descend(view):
                return 0.0  # A descent reaches the bottom sooner.
            if self.low > view.best and self.kind in (NEAR, WIDE):
                hope = HOPE_IN_A_BOWL
                if view.best >= self.polished and (abs(cma.centre(s) - view.best_point) <= 2 * deviations).all():
                    return 0.0  # It is the best point's bowl.
        return 0.0 if low - view.best > hope * spread or self.stale >= PATIENCE else None

    def _note_pace(self, view: Outlook, spread: float) -> None:
        earlier, self.spread = self.spread, spread
        if 0 < spread < math.inf and 0 < earlier < math.inf:
            generations = self._window(view) / view.s.memory[cma.SAMPLES]
            pace = (math.log10(earlier) - math.log10(spread)) * view.dim / generations
            self.slow_reviews += pace < SLOW_PACE
            is_fast = pace > FAST_PACE and self.slow_reviews >= REVIEWS_OF_PACE
            self.fast_reviews = self.fast_reviews + 1 if is_fast else 0

    def _is_in_a_bowl(self) -> bool:
        return self.kind != POLISH and self.fast_reviews >= REVIEWS_OF_PACE

    def _window(self, view: Outlook) -> float:
        """Evaluations between reviews."""
        if self.method == SWEEP:
            return SWEEP_EVALS_PER_VARIABLE * view.dim / min(view.sharers, 4)
        if self.method == DESCENT:
            return DESCENT_STEPS_PER_REVIEW * (2 * view.dim + 4)
        return float(5 * view.s.memory[cma.SAMPLES] + 15 * view.dim)

    # ---- Starting

    def begin_next(self, view: Outlook, tally: Tally) -> None:
        s, dim, kind = view.s, view.dim, self._next_kind(view, tally)
        rng, usual = python_generator(s.run), cma.usual_samples(dim)
        lower, upper, width = s.box[LOWER, :dim], s.box[UPPER, :dim], s.box[WIDTH, :dim]
        point = np.minimum(lower + width * rng.random(dim), upper)
        # The largest sample with which the strategy is likely to converge in time.
        most = max(usual, int(min(view.left / (GENERATIONS_PER_VARIABLE * dim), cma.most_samples(dim))))
        if kind == FIRST and view.setup.island % 2 == 0 and can_descend(view):
            self._descend(view, s.best, FIRST_PROBE * width)
        elif kind == FIRST:
            self._adapt(view, s.best, FIRST_STEP * width)
        elif kind == AXES:
            self.method = SWEEP
            axes.start(s, view.best_point, view.best, usual)
        elif kind == NEAR:
            samples = min(int(usual * _between(rng, *NEAR_SAMPLES)), most)
            self._adapt(view, view.best_point, _between(rng, *NEAR_STEPS) * width, samples)
        elif kind == WIDE:
            samples = min(int(usual * _between(rng, *WIDE_SAMPLES)), most)
            middle = np.clip(view.population.mean(axis=0), lower, upper)
            self._adapt(view, middle, _between(rng, *WIDE_STEPS) * width, samples)
        else:
            if kind == KICK:
                # From one variable to half of them go between a tenth and all of the way to a random point.
                kept = rng.permutation(dim)[int(dim ** rng.random() / 2 + 1) :]
                point = np.clip(view.best_point + 0.1 ** rng.random() * (point - view.best_point), lower, upper)
                point[kept] = view.best_point[kept]
            # A witness must not miss the best point merely because its method does not suit the objective.
            is_witness = kind == FAR and view.setup.may_settle and tally.may_be_unimodal
            if can_descend(view) and not (is_witness and tally.misses > tally.hits):
                self._descend(view, point, FIRST_PROBE * width, rng.random() < LOGISTIC_SHARE and not is_witness)
            else:
                self._adapt(view, point, _between(rng, *FAR_STEPS) * width)
        self._open(view, kind)

    def _next_kind(self, view: Outlook, tally: Tally) -> int:
        if self.kind == NONE:
            return FIRST
        if view.best == math.inf or (view.setup.may_settle and tally.may_be_unimodal and not tally.agrees):
            return FAR
        # Islands take the kinds in different orders.
        order = [(kind + view.setup.island) % len(_CHARGES) for kind in range(len(_CHARGES))]
        return min(order, key=lambda kind: vars(self)[_CHARGES[kind]])

    def polish(self, view: Outlook, steps: Array) -> None:
        steps = np.maximum(steps, 1e4 * _resolution(view, view.best_point))
        if can_descend(view):
            self._descend(view, view.best_point, steps / 10)
        else:
            self._adapt(view, view.best_point, steps)
        self._open(view, POLISH)

    def _descend(self, view: Outlook, point: Array, probes: Array, logistic: bool = False) -> None:
        self.method = DESCENT
        descent.start(view.s, point, probes * (1 - view.s.box[INTEGER, : view.dim]), logistic)

    def _adapt(self, view: Outlook, point: Array, deviations: Array, samples: int = 0) -> None:
        self.method = STRATEGY
        cma.start(view.s, point, deviations, samples or cma.usual_samples(view.dim))

    def _open(self, view: Outlook, kind: int) -> None:
        self.kind, self.spent, self.stale, self.to_beat = kind, 0, 0, view.best
        self.spread, self.slow_reviews, self.fast_reviews = math.inf, 0, 0
        self.low = view.best if kind == AXES else math.inf
        self.high, self.review_at = math.inf, self._window(view)


def can_descend(view: Outlook) -> bool:
    """A descent stops dead at a constraint, and cannot move an integer."""
    s = view.s
    return len(s.table) > cma.MATRICES and not s.rules[0]["constrained"] and not s.box[INTEGER, : view.dim].all()


def _rounding(value: float) -> float:
    return 16 * math.ulp(value)


def _deviations(view: Outlook) -> Array:
    """Of the strategy's samples, along the axes."""
    return view.s.table[cma.SCALE, : view.dim] * np.sqrt(view.s.table[cma.VARIANCE, : view.dim])


def _resolution(view: Outlook, point: Array) -> Array:
    return 1e-14 * abs(point) + 1e-24 * view.s.box[WIDTH, : view.dim]


def _is_unresolvable(view: Outlook, steps: Array) -> bool:
    return bool((steps <= _resolution(view, view.s.table[cma.MEAN, : view.dim])).all())


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(low * (high / low) ** rng.random())
