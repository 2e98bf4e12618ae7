"""`auto` as the driver sees it: at each handover it reviews what has just run, and chooses what runs next."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from islands.kernel import records
from islands.kernel.state import Array, State, padded
from islands.search.auto import format_1, team, tuning
from islands.search.auto.agreement import Agreement
from islands.search.auto.batches import Batches
from islands.search.auto.evolution import Evolution
from islands.search.auto.searches import Searches
from islands.search.auto.situation import Situation
from islands.search.auto.specialists import specialist_for
from islands.search.auto.starts import METHODS
from islands.search.auto.team import Team
from islands.search.auto.turns import Turns
from islands.search.cmaes import cholesky
from islands.search.cmaes.cholesky import CmaEs
from islands.search.cmaes.shared import SharedCmaEs
from islands.search.de import success_history
from islands.search.de.variant import Setup, Variant, guest_room
from islands.search.gradient.quasi_newton import QuasiNewton
from islands.search.local import FIRST_CELL, LocalSearch
from islands.search.outcomes import Outcomes


class Auto(Variant):
    hosts = times_epochs = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        dim = setup.dim
        self.capacity += guest_room(setup)
        self.archive_rows = setup.size
        self.uses_basis = 1 < dim <= cholesky.MOST_VARIABLES_FOR_MATRIX
        self.least_batch, self.note_columns = cholesky.most_samples(dim), cholesky.note_columns(dim)
        may_team = setup.sources >= tuning.LEAST_SOURCES_FOR_TEAM and dim <= cholesky.MOST_VARIABLES_FOR_MATRIX
        methods: list[type[LocalSearch]] = [*METHODS.values(), *[SharedCmaEs] * may_team]
        self.table_shape = (max(method.table_rows(dim) for method in methods), padded(dim))
        merits = FIRST_CELL + max(records.cells(method.RECORD) for method in METHODS.values())
        self.options, self.memory_size = (merits,), merits + self.capacity

    def start(self, s: State, guesses: Array) -> None:
        self._assemble(s, team.samples_each(self.setup))
        now, setup = self.now, self.setup
        is_scouting = now.can_search and not setup.has_tolerance
        self.evolution.begin(1 - self.turns.share(), guesses, is_scouting)

    def _assemble(self, s: State, team_samples: int) -> None:
        self.now = now = Situation(s, self.setup, team_samples)
        self.team = Team(now, team_samples) if now.is_apart else None
        self.sends_members = not now.is_apart
        self.guest_sources = self.setup.sources // (2 if team_samples else 1)
        specialist = specialist_for(self.setup, now.lower, now.upper, now.integer, now.constrained)
        self.batches = Batches(now, specialist) if specialist else None
        now.can_descend &= not (specialist and specialist.replaces_descent)
        self.evolution, self.searches, self.agreement = Evolution(now), Searches(now), Agreement()
        self.turns = Turns(now, self.evolution, self.searches, self.agreement)
        self.turn = self.turns.turn

    def steps(self, s: State) -> tuple[Any, Any]:
        if self.team and self.team.progress.number >= 0:
            return self.team.search.steps
        if self.batches and self.batches.is_active:
            self.batches.write_piece()
            return self.batches.steps
        return self.searches.search.steps if self.turn.is_searching else self.evolution.steps

    def later_steps(self) -> list[Any]:
        """Only the first search's. Many runs never reach the others, which are loaded when they do."""
        return list((SharedCmaEs if self.team else QuasiNewton if self.now.can_descend else CmaEs).steps)

    def emigrants(self, s: State) -> Array | None:
        return self.team.progress.samples if self.team else None

    def wants_details(self, s: State) -> bool:
        return self.batches is not None and self.batches.wants_details

    def observe(self, s: State, outcomes: Outcomes) -> None:
        assert self.batches is not None
        self.batches.observe(outcomes)

    def welcome(self, s: State, migrants: Array) -> Array:
        """Only members that have seen as many restarts mix. One that has seen more is the sign to restart too."""
        if self.team:
            self.team.welcome(migrants)
        if self.now.is_apart:
            return migrants[:0]
        life, restarts = self.evolution.life, migrants[:, 1 + success_history.RESTART]
        strangers = abs(restarts - life.restarts) > 0
        if not strangers.any():
            return migrants
        life.latest_restart = max(life.latest_restart, int(restarts[strangers].max()))
        return migrants[~strangers]

    def handover(self, s: State) -> bool:
        now, turn, evolution, searches = self.now, self.turn, self.evolution, self.searches
        now.update()
        if self.team:
            if not self.team.has_broken_up:
                self.team.handover()
            if not self.team.has_broken_up:
                return True
            self._leave_team()
        spent, turn.counted = now.nfev - turn.counted, now.nfev
        evolution.count(spent)
        self.agreement.note_best(now)
        batches = self.batches
        was_specialists = batches is not None and batches.is_active
        if batches and was_specialists:
            batches.read_piece(self.agreement)
        elif turn.is_searching:
            searches.advance(spent, self.agreement)
        elif self.agreement.is_flat and now.left and not (evolution.life.is_scouting or self.setup.has_tolerance):
            evolution.begin(evolution.life.share)  # With nothing to follow, uniform points are the best search.
        elif evolution.review(self.agreement):
            self.turns.polish_if_due()
            evolution.life.restarts = max(evolution.life.restarts + 1, evolution.life.latest_restart)
            evolution.begin(1 - self.turns.share())
        is_over = now.nfev >= turn.end
        if batches and is_over and not was_specialists:
            batches.offer()
        if is_over and batches and batches.is_active:
            self.turns.pass_over()
        elif is_over:
            self.turns.begin()
        if turn.is_searching:
            state = searches.search.state
            state.until = min(turn.end, now.nfev + searches.ledger.review_at - state.spent)
        else:
            evolution.state.until = turn.end
            if evolution.life.is_scouting and not (batches and batches.is_active):
                evolution.fill(1 - self.turns.share())
        return is_over and self.setup.at_maturity

    def _leave_team(self) -> None:
        """From now on it only searches locally, since the population has gone on without it."""
        self.team, turn = None, self.turn
        turn.counted, turn.due, self.agreement.is_flat = self.now.nfev, self.now.nfev, False

    def settled(self, s: State) -> bool:
        if self.now.is_apart:
            return True  # The others decide.
        self.now.update()
        if self.batches and self.batches.is_active and self.batches.specialist.search.low <= self.now.best:
            return False
        if self.searches.ledger.kind in ("random", "first", "polish") and self.searches.is_gaining():
            return False
        return self.agreement.is_settled(self.now, self.evolution.life.restarts)

    # ---- Saving

    def _ledgers(self) -> dict[str, Any]:
        life, ledger = self.evolution.life, self.searches.ledger
        ledgers = {"turn": self.turn, "life": life, "searches": ledger, "agreement": self.agreement}
        return ledgers | ({"team": self.team.progress} if self.team else {})

    def parts(self, s: State) -> dict[str, Array]:
        return self.evolution.parts

    def save(self, s: State) -> dict[str, Any]:
        saved = super().save(s) | {name: dataclasses.asdict(each) for name, each in self._ledgers().items()}
        if self.searches.ledger.kind:
            search = self.searches.search
            saved["method"] = next(name for name, method in METHODS.items() if type(search) is method)
            saved["search"] = search.save()
        saved["team_samples"] = self.now.team_samples
        if self.team:
            saved["team_search"] = self.team.search.save()
        if self.batches:
            saved["batches"] = self.batches.save()
        return saved

    def restore(self, s: State, saved: Mapping[str, Any]) -> None:
        # A run that is resumed with another budget keeps its roles.
        self._assemble(s, saved.get("team_samples", 0))
        super().restore(s, saved)
        if self.team and "team_search" in saved:
            self.team.search.restore(saved["team_search"])
        else:
            self.team = None
        for name, each in self._ledgers().items():
            for field in saved.get(name, {}).keys() & each.__slots__:
                setattr(each, field, saved[name][field])
        if "method" in saved:
            self.searches.search = METHODS[saved["method"]](s)
            self.searches.search.restore(saved["search"])
        if self.batches and "batches" in saved:
            self.batches.restore(saved["batches"])

    def upgrade(self, s: State, memory: Array, table: Array) -> None:
        self._assemble(s, 0)
        format_1.upgrade(self.turns, memory)


VARIANT = Auto
