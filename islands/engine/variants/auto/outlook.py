"""What `auto` knows when it makes a decision."""

import math
from dataclasses import dataclass

from islands.engine.state import Array, State
from islands.engine.variants.base import Setup

# An island with fewer evaluations per variable than this puts them all into the shared population.
LEAST_EVALS_TO_SEARCH = 60
_NO_LIMIT = 2**60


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
        self.can_search = nfev + self.left >= LEAST_EVALS_TO_SEARCH * self.dim
        # The islands that share one population.
        self.sharers = setup.n_islands if setup.sources else 1
        own, held = float(run["best_value"]), float(run["best_held"])
        # The best value and point that this island knows of, its own or another's.
        self.best = min(own, held)
        self.best_point: Array = s.best if own <= held else s.held


@dataclass
class Tally:
    """Where independent searches have ended, from which to tell that more of them will not help."""

    value: float = math.inf  # the best at which one ended
    since: float = 0  # the evaluation count at which that last changed by more than rounding
    hits: float = 0  # searches that ended there
    misses: float = 0

    def count(self, view: Outlook, low: float, blur: float) -> None:
        """Values within `blur` of each other are the same optimum's."""
        blur = 10 * blur + 1e-11 * abs(low)
        if view.best < self.value - blur:
            self.misses += self.hits
            self.since, self.hits = view.nfev, 0
        self.value = min(self.value, view.best)
        if low - self.value <= blur < math.inf:
            self.hits += 1
        else:
            self.misses += 1
