"""The local searches of `auto`: which kind comes next, where it starts, and when it is given up."""

import math
from dataclasses import dataclass

import numpy as np

from islands.engine.random import python_generator
from islands.engine.state import LOWER, UPPER, WIDTH, Array
from islands.engine.variants.auto import axes, cma
from islands.engine.variants.auto.outlook import Outlook, Tally

# Along the axes from the best point; then the evolution strategy: small and from anywhere, near the best
# point, large and wide; from the first population's best; and to finish a point that something else found.
AXES, FAR, NEAR, WIDE, FIRST, POLISH, NONE = range(7)
# How the first four share the evaluations. An attempt that betters the best point is charged only in part.
WEIGHTS = (0.1, 0.3, 0.4, 0.2)
CHARGE_FOR_SUCCESS = 0.25

WIDE_STEP = 0.2  # as a share of the box
# An attempt is given up once it trails the best value by this many times its own spread,
HOPELESS = 10
# or after this many reviews without progress.
PATIENCE = 6
AXES_EVALS_PER_VARIABLE = 100
FARLAM = 1.0
FARS = (0.3, 1.5)
NEARS = (0.3, 2.0)
NEARLAM = 6
WIN = 1.0


@dataclass
class Attempt:
    kind: float = NONE
    spent: float = 0
    review_at: float = 0  # in `spent`
    to_beat: float = math.inf  # the best value known when it began
    low: float = math.inf  # its best value, and its best median
    high: float = math.inf
    stale: float = 0  # reviews since either fell
    # These outlast an attempt.
    polished: float = math.inf  # the best value at which the strategy has converged
    best: float = math.inf
    wide_runs: float = 0
    axes_charge: float = 0
    far_charge: float = 0
    near_charge: float = 0
    wide_charge: float = 0

    def is_promising(self, view: Outlook) -> bool:
        if self.kind == NONE or self.stale >= 2:
            return False
        low = min(self.low, view.s.memory[cma.LOW])
        return self.kind >= FIRST or (low <= view.best and low < self.to_beat)

    def advance(self, view: Outlook, spent: float, tally: Tally) -> None:
        self.spent += spent
        if self.spent >= self.review_at and (
            self._axes_are_done(view) if self.kind == AXES else self._review(view, tally)
        ):
            self._charge(view)
            if self.kind == AXES and self.low < self.to_beat and self.low <= view.best:
                self.polish(view, 0.002 * view.s.box[WIDTH, : view.dim])
            else:
                self.begin_next(view)

    def _axes_are_done(self, view: Outlook) -> bool:
        low, self.low = self.low, float(view.s.memory[cma.LOW])
        self.best = min(self.best, self.low)
        self.review_at = self.spent + self._window(view)
        return not self.low < low or self.low > view.best

    def _review(self, view: Outlook, tally: Tally) -> bool:
        """Whether the strategy has nothing more to give."""
        s, dim = view.s, view.dim
        low, high = s.memory[cma.LOW : cma.HIGH + 1].tolist()
        s.memory[cma.LOW], s.memory[cma.HIGH] = math.inf, -math.inf
        self.stale = 0 if low < self.low or high < self.high else self.stale + 1
        self.low, self.high, self.best = min(self.low, low), min(self.high, high), min(self.best, low)
        self.review_at = self.spent + self._window(view)
        spread = high - low
        deviations = s.table[cma.SCALE, :dim] * np.sqrt(s.table[cma.VARIANCE, :dim])
        resolution = 1e-14 * np.abs(s.table[cma.MEAN, :dim]) + 1e-20 * s.box[WIDTH, :dim]
        converged = spread <= 16 * math.ulp(low) or bool((deviations <= resolution).all())
        if not (converged or low - view.best > HOPELESS * spread or self.stale >= PATIENCE):
            return False
        if self.low <= view.best or self.kind == POLISH:
            self.polished = view.best
        if self.kind in (FAR, WIDE, FIRST):
            tally.count(view, self.low, spread * converged)
        return True

    def _window(self, view: Outlook) -> float:
        if self.kind == AXES:
            return AXES_EVALS_PER_VARIABLE * view.dim / min(view.sharers, 4)
        return float(WIN * (5 * view.s.memory[cma.SAMPLES] + 15 * view.dim))

    def _charge(self, view: Outlook) -> None:
        if self.kind < FIRST:
            succeeded = self.low <= view.best and self.low < self.to_beat - 1e-11 * abs(self.low)
            name = _CHARGES[int(self.kind)]
            vars(self)[name] += self.spent / WEIGHTS[int(self.kind)] * (CHARGE_FOR_SUCCESS if succeeded else 1.0)

    def begin_next(self, view: Outlook) -> None:
        s, dim = view.s, view.dim
        rng, usual = python_generator(s.run), cma.usual_samples(dim)
        lower, upper, width = s.box[LOWER, :dim], s.box[UPPER, :dim], s.box[WIDTH, :dim]
        anywhere = np.minimum(lower + width * (0.1 + 0.8 * rng.random(dim)), upper)
        # The largest sample with which the strategy is likely to converge in time.
        most = max(usual, int(min(view.left / (60 * dim), cma.most_samples(dim))))
        # Islands take the kinds in different orders.
        order = [(kind + view.setup.island) % len(_CHARGES) for kind in range(len(_CHARGES))]
        kind = FIRST if self.kind == NONE else min(order, key=lambda kind: vars(self)[_CHARGES[kind]])
        if kind == FIRST:
            cma.start(s, s.best, WIDE_STEP * width, usual)
        elif kind == AXES:
            axes.start(s, view.best_point, view.best, usual)
        elif kind == FAR:
            cma.start(s, anywhere, WIDE_STEP * 0.1 ** rng.uniform(*FARS) * width, int(usual * FARLAM))
        elif kind == NEAR:
            samples = min(int(usual * NEARLAM ** rng.random()), most)
            cma.start(s, view.best_point, WIDE_STEP * 0.1 ** rng.uniform(*NEARS) * width, samples)
        else:
            self.wide_runs += 1
            cma.start(s, anywhere, WIDE_STEP * width, min(int(usual * 2 * 2 ** min(self.wide_runs, 9)), most))
        self._open(view, kind)

    def polish(self, view: Outlook, deviations: Array, covariance: Array | None = None) -> None:
        least = 1e-12 * np.abs(view.best_point) + 1e-18 * view.s.box[WIDTH, : view.dim]
        cma.start(view.s, view.best_point, np.maximum(deviations, least), cma.usual_samples(view.dim))
        if covariance is not None:
            cma.correlate(view.s, covariance)
        self._open(view, POLISH)

    def _open(self, view: Outlook, kind: int) -> None:
        self.kind, self.spent, self.stale, self.to_beat = kind, 0, 0, view.best
        self.low = view.best if kind == AXES else math.inf
        self.high, self.review_at = math.inf, self._window(view)


_CHARGES = ("axes_charge", "far_charge", "near_charge", "wide_charge")
