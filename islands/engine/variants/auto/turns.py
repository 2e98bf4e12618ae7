"""Sharing an island's evaluations between the DE and the local searches. Each turn is an epoch."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from islands.engine.state import Array, State, padded
from islands.engine.variants.auto import cma, pooled
from islands.engine.variants.auto.attempts import FAR, FIRST, METHODS, NONE, POLISH, Attempt
from islands.engine.variants.auto.eras import Era, usual_length
from islands.engine.variants.auto.outlook import EVALS_FOR_ALL_TO_SEARCH, Outlook, Tally
from islands.engine.variants.base import Setup, Variant, guest_room

# The local searches' share of the turns: as a rule, once they have matched a whole era, and while one is in the lead.
USUAL_SHARE, PROVEN_SHARE, LEADING_SHARE = 0.6, 0.8, 0.97
# Their share while the population holds the best point, and while large samples are what last bettered it.
TRAILING_SHARE, WIDE_SHARE = 0.2, 0.9
# A search can lead by tiny steps for ever, so they may run ahead of their share only by this part of the run,
# or by this many evaluations per variable if that is more: enough for a descent to finish.
EXCESS_PART, EXCESS_EVALS_PER_VARIABLE = 0.1, 300
# While the DE relaxes the constraints it must keep pace with ε, and they could only crawl along the boundary.
RELAXED_SHARE = 0.1
# A turn is this part of the run so far, but at most this part of an era.
TURN_OF_RUN, TURN_OF_ERA = 1 / 20, 1 / 50
# The end of a run is for polishing: this part of it, or this many evaluations per variable if fewer.
POLISH_PART, POLISH_EVALS_PER_VARIABLE = 0.1, 500
# No run settles sooner than this, over all islands.
LEAST_EVALS_PER_VARIABLE = 1000

_EVOLVING = 0
_STEPS = [(module.plan, module.select) for module in (pooled, *METHODS)]


@dataclass
class Turn:
    steps: float = _EVOLVING
    counted: float = 0  # evaluations, like the next two
    due: float = 0
    end: float = 0
    credit: float = 0  # turns that the local searches are owed
    excess: float = 0  # evaluations that they have had beyond their share


# Each is kept in `State.memory` as its fields in order, which are all floats.
_RECORDS = (Turn, Era, Attempt, Tally)
_SIZES = [len(dataclasses.fields(record)) for record in _RECORDS]
_ERA_NUMBER, _LATEST_ERA = _SIZES[0], _SIZES[0] + 1


class Auto(Variant):
    hosts = times_epochs = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        dim = setup.dim
        self.capacity += guest_room(setup)
        self.archive_rows = setup.size
        self.uses_basis = 1 < dim <= cma.MOST_VARIABLES_FOR_MATRIX
        self.least_batch, self.note_columns = cma.most_samples(dim), cma.note_columns(dim)
        self.table_shape = (cma.table_rows(dim), padded(dim))
        merits = cma.WEIGHTS + self.least_batch
        self.options = (merits,)
        self._records = slice(merits + self.capacity, merits + self.capacity + sum(_SIZES))
        self.memory_size = self._records.stop

    def _load(self, s: State) -> tuple[Turn, Era, Attempt, Tally]:
        cells = s.memory[self._records].tolist()
        a, b, c = _SIZES[0], sum(_SIZES[:2]), sum(_SIZES[:3])
        return Turn(*cells[:a]), Era(*cells[a:b]), Attempt(*cells[b:c]), Tally(*cells[c:])

    def _store(self, s: State, *records: Any) -> None:
        s.memory[self._records] = [cell for record in records for cell in vars(record).values()]

    def steps(self, s: State) -> tuple[Any, Any]:
        return _STEPS[int(s.memory[self._records.start])]

    def later_steps(self) -> list[Any]:
        return [step for pair in _STEPS for step in pair]

    def start(self, s: State, guesses: Array) -> None:
        view, era, attempt = Outlook(s, self.setup), Era(), Attempt()
        era.begin(view, 1 - _share(view, era, attempt), guesses)
        self._store(s, Turn(), era, attempt, Tally())

    def welcome(self, s: State, migrants: Array) -> Array:
        """Only members of the same era mix. One of a later era is the sign to start afresh too."""
        cells, eras = s.memory[self._records], migrants[:, 1 + pooled.ERA]
        strangers = abs(eras - cells[_ERA_NUMBER]) > 0
        if not strangers.any():
            return migrants
        cells[_LATEST_ERA] = max(cells[_LATEST_ERA], eras[strangers].max())
        return migrants[~strangers]

    def handover(self, s: State) -> bool:
        view = Outlook(s, self.setup)
        turn, era, attempt, tally = self._load(s)
        spent, turn.counted = view.nfev - turn.counted, view.nfev
        era.count(view, spent)
        tally.note(view)
        if turn.steps != _EVOLVING:
            attempt.advance(view, spent, tally)
        elif era.review(view, tally):
            _polish_if_due(view, era, attempt)
            era.number = max(era.number + 1, era.latest)
            era.begin(view, 1 - _share(view, era, attempt))
        is_over = view.nfev >= turn.end
        if _next_turn(view, turn, era, attempt, tally) if is_over else turn.steps != _EVOLVING:
            turn.steps = 1 + attempt.method
            s.memory[pooled.UNTIL] = min(turn.end, view.nfev + attempt.review_at - attempt.spent)
        else:
            turn.steps, s.memory[pooled.UNTIL] = _EVOLVING, turn.end
        self._store(s, turn, era, attempt, tally)
        return is_over and self.setup.at_maturity

    def settled(self, s: State) -> bool:
        """Soon if most searches agree. If they differ, only once the best has stood for long and been found again."""
        _, era, attempt, tally = self._load(s)
        view = Outlook(s, self.setup)
        nfev, setup = view.nfev, self.setup
        if attempt.kind in (FAR, FIRST, POLISH) and attempt.is_gaining(view):
            return False
        if tally.agrees:
            return bool(nfev * setup.n_islands >= LEAST_EVALS_PER_VARIABLE * setup.dim)
        if tally.hits >= max(2, tally.misses / 4) and nfev >= 4 * tally.since:
            return bool(nfev * setup.n_islands >= 5 * LEAST_EVALS_PER_VARIABLE * setup.dim)
        return bool(era.number >= 2 and tally.hits >= 2 and nfev >= 3 * tally.since)


def _share(view: Outlook, era: Era, attempt: Attempt) -> float:
    de_leads = era.best <= view.best and attempt.best - era.best > 1e-9 * abs(era.best)
    if era.number and not de_leads:
        share = PROVEN_SHARE
    else:
        share = TRAILING_SHARE if era.spent and era.low <= view.best else USUAL_SHARE
    return view.can_search * share * min(view.per_variable / EVALS_FOR_ALL_TO_SEARCH, 1.0)


def _next_turn(view: Outlook, turn: Turn, era: Era, attempt: Attempt, tally: Tally) -> bool:
    """Set the next turn's end, and say whether a local search gets it."""
    searching, share = False, _share(view, era, attempt)
    if view.can_search:
        if attempt.kind == NONE:
            turn.due = view.nfev
            attempt.begin_next(view, tally)
        elif view.left < min(POLISH_PART * (view.nfev + view.left), POLISH_EVALS_PER_VARIABLE * view.dim):
            _polish_if_due(view, era, attempt)
        if view.s.memory[pooled.EPSILON]:
            turn.credit += USUAL_SHARE if era.number and attempt.is_promising(view) else RELAXED_SHARE
        elif turn.excess >= max(EXCESS_PART * (view.nfev + view.left), EXCESS_EVALS_PER_VARIABLE * view.dim):
            turn.credit += share
        elif attempt.is_promising(view) or (attempt.is_witness(view, tally) and not tally.agrees):
            turn.credit += LEADING_SHARE
        else:
            turn.credit += max(share, WIDE_SHARE * attempt.wide_leads)
        searching = turn.credit >= 0.5
        turn.credit -= searching
    # All islands keep to one timetable, so that none waits long at a barrier: what a batch overruns is made up.
    least = max(
        view.run["size"], (view.any_search and view.setup.in_step) * (cma.usual_samples(view.dim) + min(view.dim, 100))
    )
    length = usual_length(view, turn.due)
    length = max(min(TURN_OF_RUN * max(turn.due, length / 25), TURN_OF_ERA * length), least)
    turn.due += length
    turn.excess += (searching - share) * length
    turn.end = turn.due - (view.s.memory[cma.SAMPLES] if searching else view.run["size"]) / 2
    return searching


def _polish_if_due(view: Outlook, era: Era, attempt: Attempt) -> None:
    """Hand the best point to the strategy, with the population's shape, if it is the DE's and unfinished."""
    if not view.can_search or attempt.kind == POLISH or not era.low <= view.best < min(attempt.polished, attempt.low):
        return
    attempt.polish(view, abs(view.population - view.best_point).mean(axis=0) / 2)
