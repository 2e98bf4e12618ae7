"""What `auto` knows when it makes a decision."""

import math
from dataclasses import dataclass

from islands.engine.scoring import INFEASIBLE
from islands.engine.state import WIDTH, Array, State
from islands.engine.variants.base import Setup

# An island's evaluations per variable with which the first island searches locally, and with which all do in full.
LEAST_EVALS_TO_SEARCH = 20
EVALS_FOR_ALL_TO_SEARCH = 1000
_NO_LIMIT = 2**60
_SAME_PLACE = 1e-4  # of the box


class Outlook:
    def __init__(self, s: State, setup: Setup) -> None:
        self.s, self.setup, self.dim = s, setup, setup.dim
        self.run = run = s.run[0]
        self.nfev = nfev = int(run["nfev"])
        # Evaluations that this island has left, as far as can be told.
        self.left = max((float(run["horizon"]) or setup.budget or math.inf) - nfev, 0.0)
        most = int(s.rules[0]["max_generations"])
        if most < _NO_LIMIT and nfev:
            done = int(run["generations"]) + 1
            self.left = min(self.left, max(most - done, 0) * nfev / done)
        # The islands that share one population.
        self.sharers = setup.n_islands if setup.sources else 1
        # With little to spend, only the first islands search locally, and with very little none does.
        self.per_variable = (nfev + self.left) / self.dim
        self.any_search = self.per_variable >= LEAST_EVALS_TO_SEARCH
        place = setup.island / self.sharers if setup.sources else 0.0
        self.can_search = self.any_search and self.per_variable >= EVALS_FOR_ALL_TO_SEARCH * place
        own, held = float(run["best_value"]), float(run["best_held"])
        # The best value and point that this island knows of, its own or another's.
        self.best = min(own, held)
        self.best_point: Array = s.best if own <= held else s.held

    @property
    def population(self) -> Array:
        """This island's members and guests."""
        return self.s.members[: self.run["size"] + self.run["guests"], : self.dim]

    def is_at_best(self, point: Array) -> bool:
        return bool((abs(point - self.best_point) <= _SAME_PLACE * self.s.box[WIDTH, : self.dim]).all())


@dataclass
class Tally:
    """Where independent searches have ended, from which to tell that more of them will not help."""

    first: float = math.inf  # the first feasible value known
    best: float = math.inf  # the best value, when it last fell by more than rounding
    since: float = 0  # the evaluation count then
    hits: float = 0  # searches that ended at the best point
    misses: float = 0
    confirmed: float = math.inf  # the best value at the latest hit, and how far that search may have been from it
    blur: float = 0
    trap: float = math.inf  # the value of the latest miss

    @property
    def may_be_unimodal(self) -> bool:
        return self.misses <= 2 * self.hits + 2

    @property
    def agrees(self) -> bool:
        return self.hits >= 2 + 2 * self.misses

    def note(self, view: Outlook) -> None:
        if self.first >= INFEASIBLE:
            self.first = view.best
        # Near a minimum of 0 there is no rounding to speak of, so the whole fall so far gives the scale.
        rounding = 1e-11 * abs(view.best) + 1e-20 * (self.first - view.best)
        if self.best - view.best > rounding:
            self.best, self.since = view.best, view.nfev
            if self.confirmed - view.best > self.blur + rounding:
                self.hits, self.misses = 0, self.misses + self.hits

    def count(self, view: Outlook, low: float, blur: float, point: Array) -> None:
        """A search has ended at `point`, with the value `low`, good to `blur`."""
        blur = 10 * blur + 1e-11 * abs(low)
        if low - view.best > blur and not view.is_at_best(point):
            # One more fall into the same trap is no sign of further ones.
            self.misses += not abs(low - self.trap) < 1e-4 * (low - view.best)
            self.trap = low
        elif low < math.inf:
            self.hits += 1
            self.confirmed, self.blur = view.best, max(blur, low - view.best)
