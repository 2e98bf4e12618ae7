"""Where independent searches have ended, from which to tell that more of them will not help."""

import math

from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import Array
from islands.search.auto import tuning
from islands.search.auto.situation import Situation
from islands.support.plain import Saved


def least_evals(now: Situation) -> float:
    """Return how many evaluations an island makes before it may settle."""
    return tuning.LEAST_EVALS_PER_VARIABLE * now.dim / now.context.n_islands


class Agreement(Saved):
    first: float = math.inf  # the first feasible value known
    best: float = math.inf  # the best value, when it last fell by more than rounding
    since: int = 0  # the evaluation count then
    hits: int = 0  # searches that ended at the best point
    misses: int = 0
    confirmed: float = math.inf  # the best value at the latest hit, and how far that search may have been from it
    tolerance: float = 0.0
    trap: float = math.inf  # the value of the latest miss
    is_flat: bool = True  # every value so far has been the same

    @property
    def may_be_unimodal(self) -> bool:
        return self.misses <= 2 * self.hits + 2

    @property
    def is_clear(self) -> bool:
        return self.hits >= 2 + 2 * self.misses

    def note_best(self, now: Situation) -> None:
        if self.is_flat:
            run = now.run
            self.is_flat = run.low >= now.best and run.high <= now.best and not now.best < self.best < math.inf
        if self.first >= INFEASIBLE:
            self.first = now.best
        # Near a minimum of 0 there is no rounding to speak of, so the whole fall so far gives the scale.
        fall = min(self.first - now.best, 1.0) if now.may_mislead else self.first - now.best
        rounding = 1e-11 * abs(now.best) + 1e-20 * fall
        if self.best - now.best > rounding:
            self.best, self.since = now.best, now.nfev
            if self.confirmed - now.best > self.tolerance + rounding:
                self.hits, self.misses = 0, self.misses + self.hits

    def count(self, now: Situation, low: float, tolerance: float, point: Array) -> None:
        """A search has ended at `point`, with the value `low`, good to `tolerance`."""
        tolerance = 10 * tolerance + 1e-11 * abs(low)
        if low - now.best > tolerance and not now.is_at_best(point):
            # One more fall into the same trap is no sign of further ones.
            self.misses += not abs(low - self.trap) < 1e-4 * (low - now.best)
            self.trap = low
        # Far out between bounds that stand for none, many searches end on one plateau, which confirms nothing.
        elif low < math.inf and not self.is_flat and (not now.is_unbounded or now.is_at_best(point)):
            self.hits += 1
            self.confirmed, self.tolerance = now.best, max(tolerance, low - now.best)

    def is_settled(self, now: Situation, restarts: int) -> bool:
        """The run settles soon if most searches agree.

        If they differ, it settles only once the best point has stood for long and been found again.
        """
        least = least_evals(now)
        if self.is_clear:
            return now.nfev >= least
        if self.hits >= max(2, self.misses / 4) and now.nfev >= 4 * self.since:
            return now.nfev >= 5 * least
        return restarts >= 2 and self.hits >= 2 and now.nfev >= 3 * self.since
