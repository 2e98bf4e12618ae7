"""The base of every search that is written in Python."""

import math

import numpy as np
from numpy.typing import NDArray

from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.search.protocol import NEVER, DirectEvaluator, Search, Status

# Left to itself, such a search ends an epoch after this part of the run so far, and at least this many evaluations.
_EPOCH_SHARE, _SHORTEST_EPOCH = 1 / 32, 8


class BatchSearch(Search):
    """A subclass gives `propose` and `learn`. Each batch is a generation and a turn.

    A batch is proposed when the last is known, so nothing depends on timing. With `slides`, point i is proposed
    when all but the `width` points before it are known, which keeps that many workers busy.
    """

    _proposed: Floats  # and not yet learnt from
    _known: list[Outcomes]  # of the first of those, until the batch is whole
    _heard: int = 0  # outcomes in this generation
    _epoch_began: int = 0
    until: int = NEVER  # it is done when the island has made this many evaluations

    def __init__(self, context: Context, width: int = 1, slides: bool = False) -> None:
        super().__init__(context)
        self._width, self._slides = width, slides
        self._proposed, self._known = np.empty((0, context.dim)), []

    def propose(self, count: int) -> Floats:
        """Return the next batch, within the box. `count` points would keep the workers busy, but any number will do."""
        raise NotImplementedError

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        """Take in a whole batch. Its integers were rounded before it was evaluated."""
        raise NotImplementedError

    def adopt(self, points: Floats, values: Floats) -> bool | NDArray[np.bool_]:
        """It does not search from the island's members, so migrants count as adopted only if a subclass uses them."""
        return False

    @property
    def is_done(self) -> bool:
        return bool(self.context.run.nfev >= self.until)

    @property
    def is_exhausted(self) -> bool:
        """Whether it has been told of every point that there is."""
        return False

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        run, rules = self.context.run, self.context.rule_fields
        if self._heard >= self._width and not self._known:
            run.generations, self._heard = run.generations + 1, 0
            return "turn"
        is_stopped = run.best_value <= rules.target or run.generations >= rules.max_generations
        if is_stopped or self.is_done or self.is_exhausted:
            return "finished"
        return "paused" if run.nfev >= limit else "waiting"

    def next_turn(self) -> bool:
        nfev = self.context.run.nfev
        if is_due := nfev - self._epoch_began >= max(_EPOCH_SHARE * nfev, _SHORTEST_EPOCH):
            self._epoch_began = nfev
        return bool(is_due)

    def ask(self, skip: int, most: int) -> Floats:
        self._top_up()
        first = sum(map(len, self._known)) + skip
        return self.context.rounded(self._proposed[first : first + most])

    def _top_up(self) -> None:
        waiting = len(self._proposed)
        if waiting and not self._slides:
            return
        room = self.until - self.context.run.nfev - waiting
        if (wanted := min(self._width - waiting, room)) > 0:
            new = self.propose(wanted)[:room]
            self._proposed = np.concatenate([self._proposed, new]) if waiting else new

    @property
    def stride(self) -> int:
        if not self._slides:
            self._top_up()
        return 1 if self._slides else len(self._proposed) - sum(map(len, self._known))

    def tell(self, outcomes: Outcomes) -> None:
        self.context.count(self.ask(0, len(outcomes)), outcomes)
        self._known.append(outcomes)
        self._heard += len(outcomes)
        if self._slides or sum(map(len, self._known)) == len(self._proposed):
            self._heard = self._heard if self._slides else self._width
            self._learn_from_known()

    def _learn_from_known(self) -> None:
        outcomes, self._known = Outcomes.joined(self._known), []
        points, self._proposed = self._proposed[: len(outcomes)], self._proposed[len(outcomes) :]
        self.learn(points, outcomes)


class AnyOrderSearch(BatchSearch):
    """A search that can propose while points are out, and learn from any points in any order."""

    @property
    def takes_any_order(self) -> bool:
        return True

    @property
    def needs_details(self) -> bool:
        return True

    def speculate(self, count: int) -> Floats:
        return self.propose(count)

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self._heard += len(points)
        self.learn(points, outcomes)


class LocalBatchSearch(BatchSearch):
    """A search in Python from one point, which `Restarts` replaces when it is `done`."""

    done: bool = False
    tolerance: float = 0.0  # once done: how far its value may be above a minimum's; 0 if it did not converge
    low: float = math.inf  # its best value
    point: Floats  # where that was


class Measurement(BatchSearch):
    """The last evaluations of a run, which measure its answer. They are no generations, and obey no stop rule."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, width=NEVER)

    @property
    def is_complete(self) -> bool:
        raise NotImplementedError

    def report(self) -> dict[str, object]:
        """Return what it has measured, as plain data for `Goal.answer`."""
        raise NotImplementedError

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        if self.is_done or self.is_complete:
            return "finished"
        return "paused" if self.context.run.nfev >= limit else "waiting"

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self.learn(points, outcomes)

    @property
    def needs_details(self) -> bool:
        return True

    def findings(self) -> dict[str, object]:
        if not (self.is_done or self.is_complete):
            return {}
        if self._known:
            self._learn_from_known()
        return {"closing": self.report()}
