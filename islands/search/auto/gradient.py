"""When and from where the searches on differences run: SQP, Levenberg-Marquardt, or limited-memory BFGS.

A problem suits at most one of them. It runs first, from the best point. After that it earns credit, a share
of every evaluation, and spends it on polishing what the other searches find and on restarts.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import Array
from islands.search.auto.agreement import Agreement
from islands.search.auto.situation import Situation
from islands.search.batch import LocalBatchSearch
from islands.search.combinators import Bid, Restarts
from islands.search.de.short import ShortEvolution
from islands.search.gradient.differences import DifferenceSearch
from islands.search.gradient.lbfgs import LBFGS
from islands.search.gradient.levenberg_marquardt import LevenbergMarquardt
from islands.search.gradient.plateaus import PlateauEscape
from islands.search.gradient.sqp import SQP
from islands.search.outcomes import Outcomes

# A method's share of the evaluations while it is improving the best point.
LEADING_SHARE = 0.9
# The next three count gradients, which are an evaluation for each variable.
# A search may overdraw the credit by this many, so that most run without a pause.
OVERDRAFT = 40
# The end of a run is kept for polishing.
LAST_POLISH = 20
# Once this many have passed with no better point from them, the share fades: they are slow, being in Python.
FADING_AFTER = {SQP: 1000, LevenbergMarquardt: 4000, LBFGS: 1000}
LEAST_FADING = 0.005
# A dense search that has taken this many, and two more for each variable, may be crawling. It is set aside,
# and from then on takes turns with the restarts, by this weight.
LONG_SEARCH, RESUME_WEIGHT = 20, 1.0
# Plateaus make most searches end in a crawl. So there one is set aside as soon as it has taken this many,
# if its last few iterations gained less than this share of its value: when it trails, and when it leads.
SHORT_SEARCH, CRAWL, LEADING_CRAWL = 6, 3e-4, 3e-5
# An independent search that only finds the best point again costs this many times its evaluations in further credit.
FINE_FOR_RETURN = 2.0
# Bounds from 0 are often far too generous, so this share of the draws is nearer 0, by up to this many decades.
SHRINKING_SHARE, SHRINKING_DECADES = 0.75, 1.5
# A scout's members, for each variable and at the least and most; and the range of its generations.
SCOUT_MEMBERS, LEAST_SCOUTS, MOST_SCOUTS, SCOUT_GENERATIONS = 2, 10, 40, (35, 60)
MOST_SCANNED = 20

# How the kinds of restart share a method's evaluations. They begin at:
#   random  anywhere
#   kick    the best point, with one variable or up to half drawn anew
#   scan    the best of several draws of those variables
#   scout   what a short DE in a fresh population finds
#   ledge   the best point, with variables moved off their plateaus, and often another sent to a bound
USUAL = {"random": 3.0, "kick": 1.0, "scan": 1.0, "scout": 0.5}
ON_PLATEAUS = {"ledge": 8.0, "scout": 5.0, "scan": 1.0}
NEARBY = {"kick": 1.0, "scan": 1.0}


class Method(NamedTuple):
    descent: type[DifferenceSearch]
    share: float  # of the evaluations, until it fades
    restarts: Mapping[str, float]


class GradientSearches(Restarts):
    """A start's kind is "first", "guess", "polish", "resume", or a kind of restart."""

    METHODS: ClassVar[dict[str, type[LocalBatchSearch]]] = {
        "sqp": SQP,
        "levenberg-marquardt": LevenbergMarquardt,
        "lbfgs": LBFGS,
        "scout": ShortEvolution,
        "ledge": PlateauEscape,
    }

    started: int = 0  # searches so far
    nfev: int = 0  # the evaluations of them all, in which the next two are counted
    began_at: int = 0
    descending_since: int = 0  # later than that after a scout or a ledge
    success_at: int = 0  # the island's evaluations when a search last bettered the best point
    has_polished_last: bool = False
    guess: Array | None = None  # the first member: the user's x0, if there is one

    def __init__(self, now: Situation, agreement: Agreement, method: Method) -> None:
        super().__init__(now.context)
        self.now, self.agreement, (self.method, self.share, self.restarts) = now, agreement, method
        self.set_aside: DifferenceSearch | None = None
        self._gradient = len(now.context.box.free) + 1

    @property
    def is_independent(self) -> bool:
        """Whether the search in hand started without regard to the best point, and can move every variable."""
        return self.kind in ("first", "guess", "random", "scout") and not self.context.integer.any()

    def tell(self, outcomes: Outcomes) -> None:
        self.nfev += len(outcomes)
        self.search.tell(outcomes)

    def review(self) -> float:
        """After each batch, replace a search that has ended. Return the evaluations that this costs in credit."""
        now, search = self.now, self.search
        if isinstance(search, ShortEvolution | PlateauEscape) and search.done:
            self.search, self.descending_since = self._descent(search.point), self.nfev
        elif isinstance(search, LevenbergMarquardt) and search.blocked:
            self.search, self.descending_since = SQP(self.context, search.point), self.nfev
        elif search.done:
            if search.tolerance and self.is_independent:
                self.agreement.count(now, search.low, search.tolerance, search.point)
            return self._close(search)
        elif isinstance(search, DifferenceSearch) and not search.pieces and self._is_long(search):
            if self._leads():
                self.set_aside = search
            return self._close(search)
        return 0.0

    def bid(self, is_running: bool) -> Bid:
        """A search may overdraw the credit, but one that was paused for that waits until it is paid off."""
        now, most = self.now, OVERDRAFT * self._gradient
        is_ending = now.left <= min(LAST_POLISH * self._gradient, (now.nfev + now.left) / 4)
        self.has_polished_last &= is_ending  # A checkpoint may be resumed with a larger budget.
        if is_ending and not self.has_polished_last and self._is_polish_due() and not self._leads():
            self.has_polished_last = self._begin(self._polishing_kind())
        fading = (FADING_AFTER[self.method] * self._gradient / max(now.nfev - self.success_at, 1)) ** 2
        share = LEADING_SHARE if self._leads() else self.share * min(max(fading, LEAST_FADING), 1.0)
        if self.search is None:
            return Bid(share, 0.0, most)
        is_last_polish = self.has_polished_last and self.kind in ("polish", "resume")
        return Bid(share, math.inf if is_last_polish or (is_ending and self._leads()) else most * is_running, most)

    def begin_turn(self, until: float) -> bool:
        if self.search is None and not self._begin(self._next_kind()):
            return False
        if isinstance(self.search, DifferenceSearch):
            self.search.to_beat = self.now.best
        return True

    def _is_long(self, search: DifferenceSearch) -> bool:
        if self.method is LBFGS or self.has_polished_last:
            return False
        gradients, leads = (self.nfev - self.descending_since) / self._gradient, self._leads()
        may_crawl = self.restarts is ON_PLATEAUS and gradients > SHORT_SEARCH and search.low < INFEASIBLE
        if may_crawl and 0 < sum(search.gains) < (LEADING_CRAWL if leads else CRAWL) * abs(search.low):
            return True
        return gradients > (LONG_SEARCH + 2 * self._gradient) * (1 if leads else 2)

    def _leads(self) -> bool:
        """Whether the search in hand is at the best point, or will soon be again."""
        if not isinstance(search := self.search, DifferenceSearch):
            return False
        has_gained = search.low < self.to_beat or self.kind == "resume"
        return has_gained and search.low - self.now.best <= sum(search.gains)

    def _close(self, search: LocalBatchSearch) -> float:
        now, spent = self.now, self.nfev - self.began_at
        margin = 10 * search.tolerance + (1e-9 if search.done else 1e-3) * abs(search.low)
        has_gained = search.low < self.to_beat - margin and search.low <= now.best
        is_back = not has_gained and abs(search.low - now.best) <= margin < INFEASIBLE
        if has_gained:
            self.success_at = now.nfev
        if search.done and (search.low <= now.best + margin or self.kind == "polish"):
            self.polished = min(self.polished, search.low - margin, self.to_beat)
        if weight := RESUME_WEIGHT if self.kind == "resume" else self.restarts.get(self.kind):
            self.charge(spent, weight, has_gained, is_back)
        self.search = None
        return FINE_FOR_RETURN * spent if is_back and self.is_independent else 0.0

    def _is_polish_due(self) -> bool:
        """Each island polishes only what it has found itself."""
        return bool(self.now.run.best_value <= self.now.best < self.polished)

    def _next_kind(self) -> str:
        if not self.started:
            self.guess = self.now.population[0].copy()
            return "first"
        restart = self.least_charged(self.restarts)
        if self._is_polish_due():
            kind = self._polishing_kind()
            if (kind == "resume" and self.charged(kind) <= self.charged(restart)) or kind == "polish" != self.kind:
                return kind
        if self.guess is not None and self.context.island == 0 and self.method is not LBFGS:
            return "guess"
        return restart

    def _polishing_kind(self) -> str:
        if self.set_aside is not None and self.set_aside.low - self.now.best > sum(self.set_aside.gains):
            self.set_aside = None
        return "polish" if self.set_aside is None else "resume"

    def _begin(self, kind: str) -> bool:
        if self.now.left < self._gradient + 3:
            return False
        self.open(kind, self._search_for(kind), self.now.best)
        self.began_at = self.descending_since = self.nfev
        self.started += 1
        return True

    def _search_for(self, kind: str) -> LocalBatchSearch:
        now = self.now
        if kind == "resume" and (resumed := self.set_aside):
            self.set_aside = None
            return resumed
        if kind == "guess":
            guess, self.guess = self.guess, None
            return self._descent(guess)
        if kind in ("first", "polish"):
            if kind == "first" and self.guess is not None and np.array_equal(self.guess, now.s.best):
                self.guess = None
            return self._descent(now.s.best)
        rng = now.generator()
        if kind == "ledge":
            return PlateauEscape(self.context, now.best_point, now.best, int(rng.integers(2**62)))
        if kind == "scout":
            size, (fewest, most) = min(max(SCOUT_MEMBERS * (now.dim + 1), LEAST_SCOUTS), MOST_SCOUTS), SCOUT_GENERATIONS
            generations = int(min(fewest * (most / fewest) ** rng.random(), now.left / (2 * size)))
            return ShortEvolution(self.context, self._anywhere(rng, size), generations, int(rng.integers(2**62)))
        points = self._anywhere(rng, min(self._gradient, MOST_SCANNED) if kind == "scan" else 1)
        if kind != "random":
            kept = now.unkicked(rng)
            points[:, kept] = now.best_point[kept]
        return self._descent(points)

    def _descent(self, start: Array | None) -> DifferenceSearch:
        if self.method is LevenbergMarquardt:  # Neither kind of damping suits every model, so both get their turn.
            return LevenbergMarquardt(self.context, start, relative=self.started % 3 != 2)
        return self.method(self.context, start)

    def _anywhere(self, rng: np.random.Generator, count: int) -> Array:
        points = self.now.anywhere(rng, count)
        if rng.random() < SHRINKING_SHARE:
            starts_at_zero = (self.now.lower == 0) | (self.now.upper == 0)
            points *= 10 ** (-SHRINKING_DECADES * rng.random(points.shape) * starts_at_zero)
        return points

    def save(self) -> dict[str, Any]:
        return super().save() | {"set_aside": self._save_search(self.set_aside)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "set_aside"})
        self.set_aside = self._restore_search(saved["set_aside"])
