"""`auto`'s portfolio: DE on all islands as one population, taking turns with local and gradient searches.

This module sets the local searches' share, and the timetable of turns, each of which is an epoch. The members are in
`evolution`, `local` and `gradient`. `team` runs one CMA-ES over many islands, and `agreement` tells when to stop.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel.state import EVOLVING, Array
from islands.search.auto import team, tuning
from islands.search.auto.agreement import Agreement, least_evals
from islands.search.auto.evolution import Evolution
from islands.search.auto.gradient import GradientSearches, Method
from islands.search.auto.local import LocalSearches
from islands.search.cmaes import cholesky
from islands.search.cmaes.shared import SharedCmaEs
from islands.search.combinators import Bid, Portfolio
from islands.search.context import Context
from islands.search.gradient.levenberg_marquardt import LevenbergMarquardt
from islands.search.gradient.quasi_newton import QuasiNewton
from islands.search.protocol import Evaluated, Search


class AutoPortfolio(Portfolio):
    agreement: Agreement
    team_samples: int  # a run that is resumed with another budget keeps its roles
    counted: int = 0  # the island's evaluations that have been booked
    counted_gradient: int = 0  # those of them that the gradient searches made
    due: float = 0.0  # when this turn ends by the timetable, and when half a batch before that
    end: float = 0.0
    excess: float = 0.0  # evaluations that the local searches have had beyond their share, in this population's life

    def __init__(self, context: Context, method: Method | None) -> None:
        self.team_samples, self.agreement = team.samples_each(context), Agreement()
        methods = [*LocalSearches.METHODS.values(), *[SharedCmaEs] * team.is_possible(context)]
        self.evolution = Evolution(context, self.team_samples, methods)
        self.now = now = self.evolution.now
        now.can_descend &= not (method and method.descent is LevenbergMarquardt)
        self.local = LocalSearches(now, self.agreement)
        self.gradient = method and GradientSearches(now, self.agreement, method)
        self.team = team.Team(now, self.team_samples) if now.is_apart else None
        self.evolution.first_search = (
            SharedCmaEs if self.team else QuasiNewton if now.can_descend else cholesky.CmaEs
        ).steps
        members = {"gradient": self.gradient, "local": self.local, "evolution": self.evolution}
        super().__init__(context, {name: member for name, member in members.items() if member})

    def start(self, guesses: Array, known: Evaluated | None) -> None:
        self.now.update()
        self.evolution.share = 1 - self._share()
        self.evolution.start(guesses, known)

    @property
    def current(self) -> Search:
        return self.team.search if self.team and self.team.progress.number >= 0 else self.members[self.running]

    # ---- Turns

    times_epochs = property(lambda self: True)

    def next_turn(self) -> bool:
        now = self.now
        now.update()
        if self.team:
            if not self.team.has_broken_up:
                self.team.next_turn()
            if not self.team.has_broken_up:
                return True
            # From now on it only searches locally, since the population has gone on without it.
            self.team, self.counted, self.due, self.agreement.is_flat = None, now.nfev, now.nfev, False
        elapsed, self.counted = now.nfev - self.counted, now.nfev
        self.evolution.count(elapsed)
        self.agreement.note_best(now)
        self._review(elapsed)
        if is_over := now.nfev >= self.end:
            self.due = (self.due or now.nfev) + self._turn_length()
        if is_over or self.running == "gradient":
            self._choose()
        else:
            self.current.begin_turn(self.end)
        return bool(is_over)

    def _review(self, elapsed: int) -> None:
        """Book the evaluations since the last call, and let the member that made them draw its conclusions."""
        evolution, life = self.evolution, self.evolution.life
        if self.gradient and self.running == "gradient":
            # With shared evaluation, the rest were further trials of the DE.
            spent, self.counted_gradient = self.gradient.nfev - self.counted_gradient, self.gradient.nfev
            self.settle(elapsed, spent)
            self.credits["gradient"] -= self.gradient.review()
            return
        self.settle(elapsed, elapsed)
        if self.running == "local":
            self.local.review(elapsed)
        elif self.agreement.is_flat and self.now.left and not (life.is_scouting or self.context.has_tolerance):
            evolution.begin()  # With nothing to follow, uniform points are the best search.
        elif evolution.review(self.agreement):
            self._polish_if_due()
            life.restarts = max(life.restarts + 1, life.latest_restart)
            evolution.share, self.excess = 1 - self._share(), 0.0
            evolution.begin()

    def _choose(self) -> None:
        self.end = self.due
        self.choose(self.due)
        if self.running != "gradient":
            is_local, share = self.running == "local", 1 - self.evolution.share
            self.excess += (is_local - share) * max(self.due - self.now.nfev, 0)
            self.end -= (self.local.search.state.batch if is_local else self.now.run.size) / 2
            self.current.begin_turn(self.end)

    def bid(self, name: str) -> Bid:
        now, local = self.now, self.local
        if self.gradient and name == "gradient":
            bid = self.gradient.bid(self.running == name)
            return bid if now.run.activity == EVOLVING else bid._replace(overdraft=-np.inf)
        share = self._share()
        self.evolution.share = 1 - share
        if not (now.can_search or now.is_apart) or self.agreement.is_flat:
            return Bid(0.0, -np.inf)
        if not local.kind:
            local.begin_next()
        elif now.left < min(tuning.POLISH_PART * (now.nfev + now.left), tuning.POLISH_EVALS_PER_VARIABLE * now.dim):
            self._polish_if_due()
        # They get the turn if by its end they will have earned at least half of it.
        share = self._present_share(share)
        return Bid(share, np.inf if now.is_apart else (share - 0.5) * max(self.due - now.nfev, 1))

    def _share(self) -> float:
        """Return the local searches' share in the long run, which follows who finds the best points."""
        now, life = self.now, self.evolution.life
        de_leads = life.best <= now.best and self.local.best - life.best > 1e-9 * abs(life.best)
        if life.restarts and not de_leads:
            state = "proven"
        else:
            state = "trailing" if life.spent and life.low <= now.best else "usual"
        if now.is_apart:
            return 1.0
        if now.role and state != "trailing":
            return now.can_search * tuning.SHARES["role"]
        per_variable = now.per_variable * now.sharers
        cut = min(per_variable / tuning.EVALS_FOR_FULL_SHARE, 1.0)
        as_one = self.evolution.moves_as_one
        if as_one and state == "proven":  # The population has had its chance.
            return now.can_search * tuning.SHARES[state] * cut
        if per_variable and not self.local.is_smooth:
            few = tuning.FEW_EVALS / (per_variable * now.dim)
            cut = min(cut, max(per_variable / tuning.RUGGED_EVALS_FOR_FULL_SHARE[as_one], few))
        return now.can_search * tuning.SHARES[state] * min(cut, tuning.CUT_AS_ONE if as_one else 1.0)

    def _present_share(self, share: float) -> float:
        """Return their share just now, which is more than `share` while they show promise."""
        now, local = self.now, self.local
        if now.is_apart:
            return share
        if self._only_checks():
            return 0.0
        if self.evolution.state.epsilon:
            return tuning.SHARES["usual" if self.evolution.life.restarts and local.is_promising() else "relaxed"]
        to_finish = tuning.EXCESS_EVALS_PER_VARIABLE * now.dim
        if not isinstance(local.search, QuasiNewton):
            to_finish = min(to_finish, tuning.FEW_EVALS // 2)
        if self.excess >= max(tuning.EXCESS_PART * (now.nfev + now.left), to_finish):
            return share
        if local.is_promising() or (local.may_confirm() and not self.agreement.is_clear):
            return tuning.SHARES["leading"]
        return share

    def _only_checks(self) -> bool:
        """Whether the searches agree, and the DE has the time until the run may settle to find what they missed."""
        may_settle = self.context.may_settle and self.agreement.is_clear
        return may_settle and self.now.nfev < least_evals(self.now) and not self.local.is_gaining()

    def _turn_length(self) -> float:
        """All islands keep to one timetable, so that none waits long at a barrier: what a batch overruns is made up."""
        now, due = self.now, self.due
        if now.team_samples:
            return now.team_samples
        batch = cholesky.usual_samples(now.dim) + min(now.dim, 100) if now.any_search and self.context.in_step else 0
        life = self.evolution.usual_length(due)
        if self.context.sources:
            length = min(tuning.TURN_OF_RUN * max(due, life / 25), tuning.TURN_OF_LIFE * life)
        elif self._only_checks():
            length = least_evals(now) + now.run.size - due
        else:
            length = min(tuning.LONE_TURN_OF_RUN * max(due, life / 25), tuning.LONE_TURN_OF_LIFE * life)
        return float(max(length, now.run.size, batch))

    def _polish_if_due(self) -> None:
        """Hand the best point to a local search, with the population's shape, if it is the DE's and unfinished."""
        now, local = self.now, self.local
        is_unfinished = self.evolution.life.low <= now.best < min(local.polished, local.low)
        if now.can_search and local.kind != "polish" and is_unfinished:
            local.polish(abs(now.population - now.best_point).mean(axis=0) / 2)

    @property
    def is_settled(self) -> bool:
        now, gradient = self.now, self.gradient
        if now.is_apart:
            return True  # The others decide.
        now.update()
        if gradient and self.running == "gradient" and gradient.search.low <= now.best:
            return False
        if self.local.kind in ("random", "first", "polish") and self.local.is_gaining():
            return False
        return self.agreement.is_settled(now, self.evolution.life.restarts)

    # ---- Migration. An island of the team sends and takes samples in place of members.

    guest_sources = property(lambda self: self.context.sources // (2 if self.team_samples else 1))

    def emigrants(self, rows: Array) -> Array:
        if not self.now.is_apart:
            return rows
        return rows[:0] if self.team is None or self.team.progress.samples is None else self.team.progress.samples

    def welcome(self, rows: Array) -> Array:
        if self.team:
            self.team.welcome(rows)
        return np.zeros(len(rows), bool) if self.now.is_apart else self.evolution.welcome(rows)

    # ---- Saving

    def save(self) -> dict[str, Any]:
        return super().save() | {"team": self.team and self.team.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        if "format 1" in saved:  # The population's life goes on. Local searches begin anew, from the best point.
            nfev = self.context.run.nfev
            saved = {"counted": nfev, "team_samples": 0, "team": None, "members": {"evolution": saved}}
            self.agreement.is_flat = False
        super().restore({name: value for name, value in saved.items() if name != "team"})
        self.now.assign_roles(self.team_samples)
        self.evolution.share = self.evolution.life.share
        self.team = team.Team(self.now, self.team_samples) if saved["team"] else None
        if self.team:
            self.team.restore(saved["team"])
