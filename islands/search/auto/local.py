"""The local searches of `auto`, one after another: when each is given up, and what follows it.

A search's kind is one of `starts.STARTS`, or "polish": finishing a point that something else found.
"""

import math
from typing import ClassVar

import numpy as np

from islands.kernel.state import Array
from islands.search.auto import starts, tuning
from islands.search.auto.agreement import Agreement
from islands.search.auto.situation import Situation
from islands.search.cmaes.cholesky import CmaEs
from islands.search.combinators import Restarts
from islands.search.compiled import LocalSearch, Verdict, resolution, rounding
from islands.search.direct.coordinate import CoordinateSearch
from islands.search.gradient.quasi_newton import QuasiNewton

_INDEPENDENT = ("first", "random")  # kinds that start without regard to the best point


class LocalSearches(Restarts):
    METHODS: ClassVar[dict[str, type[LocalSearch]]] = {
        "quasi-newton": QuasiNewton,
        "cmaes": CmaEs,
        "sweep": CoordinateSearch,
    }

    review_at: float = 0.0  # in the evaluations of the search in hand
    best: float = math.inf  # of all searches
    is_smooth: bool = False  # a descent has converged since CMA-ES last bettered the best point
    finder: str = ""  # the last kind to better the best point, which is charged less

    def __init__(self, now: Situation, agreement: Agreement) -> None:
        super().__init__(now.context)
        self.now, self.agreement = now, agreement

    def begin_turn(self, until: float) -> bool:
        state = self.search.state
        state.until = min(until, self.now.nfev + self.review_at - state.spent)
        return True

    @property
    def low(self) -> float:
        """The best value of the search in hand, at its last review."""
        return float(self.search.state.reviewed_low) if self.kind else math.inf

    def is_gaining(self) -> bool:
        """Whether the best value known is its own, and better than rounding explains."""
        low = min(self.low, self.search.state.low) if self.kind else math.nan
        return bool(low <= self.now.best and low < self.to_beat - 100 * rounding(low))

    def is_promising(self) -> bool:
        return not self.search.is_stalling and (self.kind not in tuning.WEIGHTS or self.is_gaining())

    def may_confirm(self) -> bool:
        """Whether it is an independent search that, by ending at the best point, could help to end the run."""
        return self.kind in _INDEPENDENT and self.now.context.may_settle and self.agreement.may_be_unimodal

    def review(self, spent: float) -> None:
        """Count `spent` more evaluations; review the search if that is due, and begin the next if it is over."""
        now, search, state = self.now, self.search, self.search.state
        state.spent += spent
        if state.spent < self.review_at and not state.wants_review:
            return
        may_confirm = self.may_confirm()
        patience = max(tuning.PATIENCE * (100 if may_confirm else 1), 4 * state.spent / search.window)
        verdict = search.review(now.best, patience)
        self.best, self.review_at = min(self.best, self.low), state.spent + search.window
        if verdict is Verdict.GOING and (self._has_done_its_part() or self._is_crawling()):
            verdict = Verdict.GIVEN_UP
        if verdict is Verdict.GOING and may_confirm and self.low > now.best and now.is_at_best(search.centre()):
            verdict, state.tolerance = Verdict.CONVERGED, self.low - now.best
        if verdict is not Verdict.GOING:
            self._account(verdict is Verdict.CONVERGED)
            self._follow(verdict is Verdict.CONVERGED)

    def _is_crawling(self) -> bool:
        """Whether CMA-ES has had time to converge, and has only led by steps too small to matter."""
        now, search = self.now, self.search
        if not isinstance(search, CmaEs) or self.kind == "wide":
            return False
        has_had_time = search.state.spent > tuning.CRAWL_EVALS_PER_VARIABLE * now.dim * max(now.dim / 10, 1)
        return bool(has_had_time and self.to_beat - self.low < tuning.CRAWL_GAIN * (self.agreement.first - now.best))

    def _has_done_its_part(self) -> bool:
        """Whether CMA-ES is converging on a minimum that is known, is too high, or that a descent reaches sooner."""
        now, search = self.now, self.search
        if not (isinstance(search, CmaEs) and search.is_in_a_bowl) or self.kind == "polish":
            return False
        if self.low <= now.best:
            return now.can_descend  # A descent reaches the bottom sooner.
        if self.kind not in ("near", "wide"):
            return False
        is_known = (
            now.best >= self.polished and (abs(search.centre() - now.best_point) <= 2 * search.deviations()).all()
        )
        return bool(is_known or search.is_behind(now.best, tuning.PATIENCE_IN_A_BOWL))

    def _account(self, converged: bool) -> None:
        now, search, kind = self.now, self.search, self.kind
        is_crawling = self._is_crawling()
        has_gained = self.is_gaining() and not is_crawling
        if kind in tuning.WEIGHTS:
            self.finder = kind if has_gained else self.finder
            is_back = is_crawling or (not has_gained and self._is_back())
            self.charge(search.state.spent, tuning.WEIGHTS[kind][self.is_smooth], kind == self.finder, is_back)
        if isinstance(search, QuasiNewton) and converged:
            self.is_smooth = True
        elif isinstance(search, CmaEs) and has_gained:
            self.is_smooth = False
        if kind in _INDEPENDENT or (kind == "wide" and converged):
            self.agreement.count(now, self.low, search.state.tolerance if converged else 0.0, search.centre())

    def _is_back(self) -> bool:
        """Whether CMA-ES has merely found its way back to the best point."""
        is_level = self.low - self.now.best <= 1e4 * rounding(self.low)
        return isinstance(self.search, CmaEs) and is_level and self.now.is_at_best(self.search.centre())

    def _follow(self, converged: bool) -> None:
        now, search = self.now, self.search
        leads, steps = self.low <= now.best or self.kind == "polish", tuning.POLISH_STEP * now.extent()
        is_unfinished = leads and not converged
        if is_unfinished and isinstance(search, CoordinateSearch) and self.low < self.to_beat:
            self.polish(steps)
        elif (
            is_unfinished
            and isinstance(search, CmaEs)
            and search.is_in_a_bowl
            and self.kind != "polish"
            and now.can_descend
        ):
            self.polish(search.deviations())
        elif is_unfinished and isinstance(search, QuasiNewton) and now.best < self.polished:
            # The objective is not smooth here, which CMA-ES does not mind.
            self._open("polish", starts.adapt(now, now.best_point, steps))
        else:
            if leads and not isinstance(search, CoordinateSearch):
                self.polished = now.best
            self.begin_next()

    def begin_next(self) -> None:
        now, kind = self.now, self._next_kind()
        rng = now.generator()
        self._open(kind, starts.STARTS[kind](now, self.agreement, rng, now.anywhere(rng, 1)[0]))

    def _next_kind(self) -> str:
        now = self.now
        kinds = [kind for kind in now.role or tuning.WEIGHTS if not (now.team_samples and kind == "wide")]
        if not self.kind and not (now.role and now.context.island not in (0, 2)):
            return "first"
        if now.best == math.inf or (
            now.context.may_settle and self.agreement.may_be_unimodal and not self.agreement.is_clear
        ):
            return "random"
        shift = now.rank % len(kinds)  # Islands take the kinds in different orders.
        return self.least_charged(kinds[shift:] + kinds[:shift])

    def polish(self, steps: Array) -> None:
        now = self.now
        steps = np.maximum(steps, 1e4 * resolution(now.s, now.best_point))
        if now.can_descend:
            self._open("polish", starts.descend(now, now.best_point, steps / 10))
        else:
            self._open("polish", starts.adapt(now, now.best_point, steps))

    def _open(self, kind: str, search: LocalSearch) -> None:
        self.open(kind, search, self.now.best)
        self.review_at = search.window
