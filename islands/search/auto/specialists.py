"""When and from where the searches on differences run: SQP, Levenberg-Marquardt, or limited-memory BFGS.

A problem suits at most one of them. It runs first, from the best point. After that it earns credit, a share
of every evaluation, and spends it on polishing what the other searches find and on restarts.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import Array
from islands.search.auto.situation import Situation
from islands.search.batch import BatchSearch
from islands.search.de.short import ShortEvolution
from islands.search.de.variant import Setup
from islands.search.gradient import quasi_newton
from islands.search.gradient.differences import Box, DifferenceSearch
from islands.search.gradient.lbfgs import LBFGS
from islands.search.gradient.levenberg_marquardt import LevenbergMarquardt
from islands.search.gradient.plateaus import PlateauEscape
from islands.search.gradient.sqp import SQP

# The dense methods solve a quadratic program in every iteration, at a cost that grows as the cube of this.
MOST_DENSE_VARIABLES = 300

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
# A restart that betters the best point is charged in part, and one that only finds it again several times over.
CHARGE_FOR_SUCCESS, CHARGE_FOR_RETURN = 0.25, 3.0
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


def specialist_for(setup: Setup, lower: Array, upper: Array, integer: Array, constrained: bool) -> "Specialist | None":
    box = Box(lower, upper, integer, setup.scales)
    is_dense = len(box.free) <= MOST_DENSE_VARIABLES
    # Variables that span decades have no effect over most of them.
    has_plateaus = 2 * setup.logarithms > len(box.free)
    share, restarts = (0.95, ON_PLATEAUS) if has_plateaus else (0.7, USUAL)
    if not len(box.free) or setup.noisy:
        return None
    if setup.residuals and is_dense:
        return Specialist(LevenbergMarquardt, box, share, restarts)
    if constrained:
        return Specialist(SQP, box, share, restarts) if is_dense else None
    if setup.dim > quasi_newton.MOST_VARIABLES:
        return Specialist(LBFGS, box, 0.1, NEARBY)
    # With no constraints, SQP is BFGS within bounds.
    return Specialist(SQP, box, share, restarts) if has_plateaus else None


@dataclass(slots=True)
class Account:
    kind: str = ""  # of the search in hand: "first", "guess", "polish", "resume", or a kind of restart
    started: int = 0  # searches so far
    began_at: int = 0  # in the specialist's own evaluations
    descending_since: int = 0  # later than that after a scout or a ledge
    to_beat: float = math.inf  # the best value known when it began
    credit: float = 0.0
    is_paused: bool = False
    nfev: int = 0  # the island's evaluations and the specialist's, when the credit was last brought up to date
    own_nfev: int = 0
    success_at: int = 0  # the island's evaluations when a search last bettered the best point
    polished: float = math.inf  # from a value no better than this, a search has got no further
    has_polished_last: bool = False
    guess: Array | None = None  # the first member: the user's x0, if there is one
    charges: dict[str, float] = field(default_factory=dict)  # each kind's evaluations, over its weight


class Specialist:
    def __init__(self, method: type[DifferenceSearch], box: Box, share: float, restarts: dict[str, float]) -> None:
        self.method, self.box, self.share, self.restarts = method, box, share, restarts
        self.replaces_descent = method is LevenbergMarquardt
        self.search: DifferenceSearch | ShortEvolution | PlateauEscape | None = None
        self.set_aside: DifferenceSearch | None = None
        self.account = Account()
        self._gradient = len(box.free) + 1

    @property
    def independent(self) -> bool:
        """A search that cannot move the integers says nothing of how many minima there are."""
        return self.account.kind in ("first", "guess", "random", "scout") and not self.box.integer.any()

    def choose(self, now: Situation) -> bool:
        """Whether `search` gets the next batch."""
        account = self.account
        self._earn(now)
        if isinstance(self.search, ShortEvolution | PlateauEscape) and self.search.done:
            self._descend(self.search.point)
            account.descending_since = now.specialist_nfev
        elif isinstance(self.search, LevenbergMarquardt) and self.search.blocked:
            self.search, account.descending_since = SQP(self.box, self.search.point), now.specialist_nfev
        elif self.search is not None and self.search.done:
            self._close(now, self.search)
        elif isinstance(self.search, DifferenceSearch) and self._is_long(now, self.search):
            if self._leads(now):
                self.set_aside = self.search
            self._close(now, self.search)
        is_ending = now.left <= min(LAST_POLISH * self._gradient, (now.nfev + now.left) / 4)
        account.has_polished_last &= is_ending  # A checkpoint may be resumed with a larger budget.
        if is_ending and not account.has_polished_last and self._is_polish_due(now) and not self._leads(now):
            account.has_polished_last = self._begin(now, self._polishing_kind(now))
        if self.search is None and not (account.credit >= 0 and self._begin(now, self._next_kind(now))):
            return False
        if isinstance(self.search, DifferenceSearch):
            self.search.to_beat = now.best
        if account.has_polished_last and account.kind in ("polish", "resume"):
            return True
        account.is_paused = account.credit < (0 if account.is_paused else -OVERDRAFT * self._gradient)
        return not account.is_paused or (is_ending and self._leads(now))

    def _is_long(self, now: Situation, search: DifferenceSearch) -> bool:
        if self.method is LBFGS or self.account.has_polished_last:
            return False
        gradients = (now.specialist_nfev - self.account.descending_since) / self._gradient
        leads = self._leads(now)
        may_crawl = self.restarts is ON_PLATEAUS and gradients > SHORT_SEARCH and search.low < INFEASIBLE
        if may_crawl and 0 < sum(search.gains) < (LEADING_CRAWL if leads else CRAWL) * abs(search.low):
            return True
        return gradients > (LONG_SEARCH + 2 * self._gradient) * (1 if leads else 2)

    def _leads(self, now: Situation) -> bool:
        """Whether the search in hand is at the best point, or will soon be again."""
        search, account = self.search, self.account
        if not isinstance(search, DifferenceSearch):
            return False
        has_gained = search.low < account.to_beat or account.kind == "resume"
        return has_gained and search.low - now.best <= sum(search.gains)

    def _earn(self, now: Situation) -> None:
        account = self.account
        if self._leads(now):
            share = LEADING_SHARE
        else:
            fading = (FADING_AFTER[self.method] * self._gradient / max(now.nfev - account.success_at, 1)) ** 2
            share = self.share * min(max(fading, LEAST_FADING), 1.0)
        earned = share * (now.nfev - account.nfev) - (now.specialist_nfev - account.own_nfev)
        account.credit = min(account.credit + earned, OVERDRAFT * self._gradient)
        account.nfev, account.own_nfev = now.nfev, now.specialist_nfev

    def _close(self, now: Situation, search: BatchSearch) -> None:
        account, spent = self.account, now.specialist_nfev - self.account.began_at
        margin = 10 * search.tolerance + (1e-9 if search.done else 1e-3) * abs(search.low)
        charge = 1.0
        if search.low < account.to_beat - margin and search.low <= now.best:
            charge, account.success_at = CHARGE_FOR_SUCCESS, now.nfev
        elif abs(search.low - now.best) <= margin < INFEASIBLE:
            charge = CHARGE_FOR_RETURN
        if search.done and (search.low <= now.best + margin or account.kind == "polish"):
            account.polished = min(account.polished, search.low - margin, account.to_beat)
        if weight := RESUME_WEIGHT if account.kind == "resume" else self.restarts.get(account.kind):
            account.charges[account.kind] = account.charges.get(account.kind, 0.0) + charge * spent / weight
        if self.independent:
            account.credit -= max(charge - 1, 0.0) * spent
        self.search = None

    def _is_polish_due(self, now: Situation) -> bool:
        """Each island polishes only what it has found itself."""
        return bool(now.run.best_value <= now.best < self.account.polished)

    def _next_kind(self, now: Situation) -> str:
        account = self.account
        if not account.started:
            account.guess = now.population[0].copy()
            return "first"
        restart = min(self.restarts, key=lambda kind: account.charges.get(kind, 0.0))
        if self._is_polish_due(now):
            kind = self._polishing_kind(now)
            if kind == "resume" and account.charges.get(kind, 0.0) <= account.charges.get(restart, 0.0):
                return kind
            if kind == "polish" != account.kind:
                return kind
        if account.guess is not None and now.setup.island == 0 and self.method is not LBFGS:
            return "guess"
        return restart

    def _polishing_kind(self, now: Situation) -> str:
        if self.set_aside is not None and self.set_aside.low - now.best > sum(self.set_aside.gains):
            self.set_aside = None
        return "polish" if self.set_aside is None else "resume"

    def _begin(self, now: Situation, kind: str) -> bool:
        account = self.account
        if now.left < self._gradient + 3:
            return False
        if kind == "resume":
            self.search, self.set_aside = self.set_aside, None
        elif kind == "scout":
            self.search = self._scout(now)
        elif kind == "ledge":
            self.search = PlateauEscape(self.box, now.best_point, now.best, int(now.generator().integers(2**62)))
        else:
            self._descend(self._start(now, kind))
        account.kind, account.began_at, account.to_beat = kind, now.specialist_nfev, now.best
        account.descending_since, account.started, account.is_paused = account.began_at, account.started + 1, False
        return True

    def _descend(self, start: Array) -> None:
        if self.method is LevenbergMarquardt:
            self.search = LevenbergMarquardt(self.box, start, relative=self.account.started % 3 != 2)
        else:
            self.search = self.method(self.box, start)

    def _scout(self, now: Situation) -> ShortEvolution:
        rng, (fewest, most) = now.generator(), SCOUT_GENERATIONS
        size = min(max(SCOUT_MEMBERS * (now.dim + 1), LEAST_SCOUTS), MOST_SCOUTS)
        generations = int(min(fewest * (most / fewest) ** rng.random(), now.left / (2 * size)))
        return ShortEvolution(self.box, self._anywhere(now, rng, size), generations, int(rng.integers(2**62)))

    def _anywhere(self, now: Situation, rng: np.random.Generator, count: int) -> Array:
        points = now.anywhere(rng, count)
        if rng.random() < SHRINKING_SHARE:
            starts_at_zero = (now.lower == 0) | (now.upper == 0)
            points *= 10 ** (-SHRINKING_DECADES * rng.random(points.shape) * starts_at_zero)
        return points

    def _start(self, now: Situation, kind: str) -> Array:
        account = self.account
        if kind in ("first", "polish"):
            if kind == "first" and account.guess is not None and (account.guess == now.s.best).all():
                account.guess = None
            return now.s.best
        if kind == "guess" and account.guess is not None:
            guess, account.guess = account.guess, None
            return guess
        rng = now.generator()
        points = self._anywhere(now, rng, min(self._gradient, MOST_SCANNED) if kind == "scan" else 1)
        if kind != "random":
            kept = rng.permutation(now.dim)[int(now.dim ** rng.random() / 2 + 1) :]
            points[:, kept] = now.best_point[kept]
        return points

    def save(self) -> dict[str, Any]:
        saved: dict[str, Any] = {"account": dataclasses.asdict(self.account)}
        if self.search is not None:
            saved["search" if isinstance(self.search, DifferenceSearch) else self.account.kind] = self.search.save()
        if self.set_aside is not None:
            saved["set_aside"] = self.set_aside.save()
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        self.account = Account(**saved["account"])
        if "scout" in saved:
            self.search = ShortEvolution.restored(self.box, saved["scout"])
        elif "ledge" in saved:
            self.search = PlateauEscape.restored(self.box, saved["ledge"])
        elif "search" in saved:
            self.search = self._restored(saved["search"])
        if "set_aside" in saved:
            self.set_aside = self._restored(saved["set_aside"])

    def _restored(self, saved: dict[str, Any]) -> DifferenceSearch:
        """Only SQP has multipliers, and it may have taken over from this specialist's own method."""
        return (SQP if "multipliers" in saved else self.method).restored(self.box, saved)
