"""Sharing an island's evaluations between the DE and the local searches. Each turn is an epoch."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from islands.engine.state import Array, State, padded
from islands.engine.variants.auto import axes, cma, pooled
from islands.engine.variants.auto.attempts import AXES, NONE, POLISH, Attempt
from islands.engine.variants.auto.eras import Era
from islands.engine.variants.auto.outlook import Outlook, Tally
from islands.engine.variants.base import Setup, Variant, guest_room

# The local searches' share of the turns: as a rule, once they have beaten a whole era, and while one is in the lead.
USUAL_SHARE, PROVEN_SHARE, LEADING_SHARE = 0.4, 0.5, 0.9
# A turn is at most this part of the run so far, and of an era.
TURN_OF_RUN, TURN_OF_ERA = 1 / 40, 1 / 50
# The end of a run is for polishing: this part of it, or this many evaluations per variable if fewer.
POLISH_PART, POLISH_EVALS_PER_VARIABLE = 0.1, 500

_EVOLVING, _ADAPTING, _SWEEPING = range(3)
_STEPS = ((pooled.plan, pooled.select), (cma.plan, cma.select), (axes.plan, axes.select))


@dataclass
class Turn:
    steps: float = _EVOLVING
    counted: float = 0  # evaluations, like `end`
    end: float = 0
    credit: float = 0  # turns that the local searches are owed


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
        self.least_batch, self.note_columns = cma.most_samples(dim), 2 * padded(dim)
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
        if turn.steps != _EVOLVING:
            attempt.advance(view, spent, tally)
        elif era.advance(view, 1 - _share(view, era, attempt), spent, tally):
            _polish_if_due(view, era, attempt)
            era.number = max(era.number + 1, era.latest)
            era.begin(view, 1 - _share(view, era, attempt))
        is_over = view.nfev >= turn.end
        if _next_turn(view, turn, era, attempt) if is_over else turn.steps != _EVOLVING:
            turn.steps = _SWEEPING if attempt.kind == AXES else _ADAPTING
            s.memory[pooled.UNTIL] = min(turn.end, view.nfev + attempt.review_at - attempt.spent)
        else:
            turn.steps, s.memory[pooled.UNTIL] = _EVOLVING, turn.end
        self._store(s, turn, era, attempt, tally)
        return is_over and self.setup.at_maturity

    def settled(self, s: State) -> bool:
        """At once if all searches agree. If they differ, once the best has stood for long and been found again."""
        _, era, _, tally = self._load(s)
        nfev = s.run[0]["nfev"]
        if tally.hits >= 2 and not tally.misses:
            return era.number >= 1
        return bool(era.number >= 2 and tally.hits >= 2 and nfev >= 3 * tally.since)


def _share(view: Outlook, era: Era, attempt: Attempt) -> float:
    return view.can_search * (PROVEN_SHARE if era.number and attempt.best < era.best else USUAL_SHARE)


def _next_turn(view: Outlook, turn: Turn, era: Era, attempt: Attempt) -> bool:
    """Set the next turn's end, and say whether a local search gets it."""
    searching = False
    if view.can_search:
        if attempt.kind == NONE:
            attempt.begin_next(view)
        elif view.left < min(POLISH_PART * (view.nfev + view.left), POLISH_EVALS_PER_VARIABLE * view.dim):
            _polish_if_due(view, era, attempt)
        turn.credit += LEADING_SHARE if attempt.is_promising(view) else _share(view, era, attempt)
        searching = turn.credit >= 0.5
        turn.credit -= searching
    # All islands' turns are about as long, so that none waits at a barrier.
    length = max(min(TURN_OF_RUN * view.nfev, TURN_OF_ERA * era.length), view.can_search * cma.usual_samples(view.dim))
    turn.end = view.nfev + length - (view.s.memory[cma.SAMPLES] if searching else view.run["size"]) / 2
    return searching


def _polish_if_due(view: Outlook, era: Era, attempt: Attempt) -> None:
    """Hand the best point to the strategy, with the population's shape, if it is the DE's and unfinished."""
    if not view.can_search or attempt.kind == POLISH or not era.low <= view.best < min(attempt.polished, attempt.low):
        return
    s, dim = view.s, view.dim
    pool = s.members[: view.run["size"] + view.run["guests"], :dim]
    attempt.polish(view, abs(pool - view.best_point).mean(axis=0) / 2, s.basis[dim:, :dim] if len(s.basis) else None)
