"""Whose turn it is, the DE's or the local searches', and for how long. Each turn is an epoch."""

from dataclasses import dataclass

from islands.search.auto import tuning
from islands.search.auto.agreement import Agreement, least_evals
from islands.search.auto.evolution import Evolution
from islands.search.auto.searches import Searches
from islands.search.auto.situation import Situation
from islands.search.cmaes import cholesky
from islands.search.gradient.quasi_newton import QuasiNewton


@dataclass(slots=True)
class Turn:
    is_searching: bool = False
    counted: int = 0  # evaluations, like the next two
    due: float = 0.0
    end: float = 0.0
    credit: float = 0.0  # turns that the local searches are owed
    excess: float = 0.0  # evaluations that they have had beyond their share


class Turns:
    def __init__(self, now: Situation, evolution: Evolution, searches: Searches, agreement: Agreement) -> None:
        self.now, self.evolution, self.searches, self.agreement = now, evolution, searches, agreement
        self.turn = Turn()

    def share(self) -> float:
        """The local searches' share in the long run, which follows who finds the best points."""
        now, life = self.now, self.evolution.life
        de_leads = life.best <= now.best and self.searches.ledger.best - life.best > 1e-9 * abs(life.best)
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
        if per_variable and not self.searches.ledger.is_smooth:
            few = tuning.FEW_EVALS / (per_variable * now.dim)
            cut = min(cut, max(per_variable / tuning.RUGGED_EVALS_FOR_FULL_SHARE, few))
        return now.can_search * tuning.SHARES[state] * cut

    def _present_share(self, share: float) -> float:
        """Their share just now, which is more than `share` while they show promise."""
        now, searches = self.now, self.searches
        if now.is_apart:
            return share
        if self._only_checks():
            return 0.0
        if self.evolution.state.epsilon:
            return tuning.SHARES["usual" if self.evolution.life.restarts and searches.is_promising() else "relaxed"]
        to_finish = tuning.EXCESS_EVALS_PER_VARIABLE * now.dim
        if not isinstance(searches.search, QuasiNewton):
            to_finish = min(to_finish, tuning.FEW_EVALS // 2)
        if self.turn.excess >= max(tuning.EXCESS_PART * (now.nfev + now.left), to_finish):
            return share
        if searches.is_promising() or (searches.may_confirm(self.agreement) and not self.agreement.is_clear):
            return tuning.SHARES["leading"]
        return share

    def _only_checks(self) -> bool:
        """Whether the searches agree, and the DE has the time until the run may settle to find what they missed."""
        now = self.now
        return (
            now.setup.may_settle
            and self.agreement.is_clear
            and now.nfev < least_evals(now)
            and not self.searches.is_gaining()
        )

    def begin(self) -> None:
        now, turn, searches, share = self.now, self.turn, self.searches, self.share()
        turn.is_searching = False
        if (now.can_search or now.is_apart) and not self.agreement.is_flat:
            if not searches.ledger.kind:
                turn.due = now.nfev
                searches.begin_next(self.agreement)
            elif now.left < min(tuning.POLISH_PART * (now.nfev + now.left), tuning.POLISH_EVALS_PER_VARIABLE * now.dim):
                self.polish_if_due()
            turn.credit += self._present_share(share)
            turn.is_searching = turn.credit >= 0.5
            turn.credit -= turn.is_searching
        length = self._length()
        turn.due += length
        turn.excess += (turn.is_searching - share) * length
        turn.end = turn.due - (searches.search.state.batch if turn.is_searching else now.run.size) / 2

    def pass_over(self) -> None:
        """The next turn is a specialist's, which keeps its own share."""
        self.turn.end = self.turn.due = (self.turn.due or self.now.nfev) + self._length()

    def _length(self) -> float:
        """All islands keep to one timetable, so that none waits long at a barrier: what a batch overruns is made up."""
        now, due = self.now, self.turn.due
        if now.team_samples:
            return now.team_samples
        batch = cholesky.usual_samples(now.dim) + min(now.dim, 100) if now.any_search and now.setup.in_step else 0
        life = self.evolution.usual_length(due)
        if now.setup.sources:
            length = min(tuning.TURN_OF_RUN * max(due, life / 25), tuning.TURN_OF_LIFE * life)
        elif self._only_checks():
            length = least_evals(now) + now.run.size - due
        else:
            length = min(tuning.LONE_TURN_OF_RUN * max(due, life / 25), tuning.LONE_TURN_OF_LIFE * life)
        return float(max(length, now.run.size, batch))

    def polish_if_due(self) -> None:
        """Hand the best point to a local search, with the population's shape, if it is the DE's and unfinished."""
        now, searches = self.now, self.searches
        is_unfinished = self.evolution.life.low <= now.best < min(searches.ledger.polished, searches.low)
        if now.can_search and searches.ledger.kind != "polish" and is_unfinished:
            searches.polish(abs(now.population - now.best_point).mean(axis=0) / 2)
