"""A `Proposer` as a stage of an island: the surrogate's opening, a search under noise, or a closing phase."""

from typing import Any

import numpy as np

from islands.island.best import count_evaluations
from islands.island.setup import NEVER
from islands.kernel.state import State, run_fields
from islands.search.outcomes import Floats, Outcomes
from islands_broker.protocol.messages import Halt

# Its epochs only pace reports and stop rules: each is this part of the run so far, and at least this long.
_EPOCH_SHARE, _SHORTEST_EPOCH = 1 / 32, 8


class Proposing:
    """With a `window`, point i is proposed when all but the last `window` before it are known.

    With none, the proposer gives a batch whenever the last is known: `batch` points, or its own number.
    Either way the sequence depends on nothing but the proposer, so a seeded run repeats.
    """

    def __init__(self, s: State, proposer: Any, window: int = 0, batch: int = 1, until: int = NEVER) -> None:
        """It ends when the proposer is `done`, or when the island has made `until` evaluations."""
        self.proposer = proposer
        self._s, self._run, self._rules = s, run_fields(s), s.rules[0]
        self._window, self._batch, self._until = window, batch, until
        self._proposed = np.empty((0, len(s.best)))
        self._known: list[Outcomes] = []  # of the first proposed, until the batch is whole
        self._epoch_began = self._generation_began = self._run.nfev
        self.is_closing = hasattr(proposer, "report")

    @property
    def is_over(self) -> bool:
        return self._run.nfev >= self._until or bool(self.is_closing and self.proposer.done)

    @property
    def is_exhausted(self) -> bool:
        """Whether an opening search has been told of every point that there is."""
        return bool(self.proposer.is_exhausted)

    def proceed(self, limit: int) -> Halt:
        run = self._run
        if self.is_closing:
            return "finished" if self.is_over else "starved" if run.nfev >= limit else "running"
        if self.is_exhausted:
            return "finished"
        if run.nfev - self._generation_began >= max(self._window, self._batch) and not self._known:
            run.generations, self._generation_began = run.generations + 1, run.nfev
        if run.best_value <= self._rules["target"] or run.generations >= self._rules["max_generations"]:
            return "finished"
        if run.nfev - self._epoch_began >= max(_EPOCH_SHARE * run.nfev, _SHORTEST_EPOCH) and not self._known:
            self._epoch_began = run.nfev
            return "border"
        return "starved" if run.nfev >= limit else "running"

    def upcoming(self, skip: int, most: int) -> Floats:
        self._top_up()
        first = sum(map(len, self._known)) + skip
        return self._proposed[first : first + most]

    def _top_up(self) -> None:
        wanted = self._window - len(self._proposed)
        if not self._window and not len(self._proposed):
            wanted = max(self._batch, getattr(self.proposer, "batch", 1))
        wanted = min(wanted, self._until - self._run.nfev - len(self._proposed))
        if wanted > 0:
            self._proposed = np.concatenate([self._proposed, self.proposer.ask(wanted)])

    def stride(self) -> int:
        return 1 if self._window else len(self._proposed) - sum(map(len, self._known))

    def accept(self, outcomes: Outcomes) -> None:
        self._top_up()
        known = sum(map(len, self._known))
        count_evaluations(self._s, self._proposed[known : known + len(outcomes)], outcomes)
        self._known.append(outcomes)
        if self._window or known + len(outcomes) == len(self._proposed):
            self.flush()

    def flush(self) -> None:
        """Tell the proposer all that is known, though its batch may not be whole."""
        if self._known:
            outcomes, self._known = Outcomes.joined(self._known), []
            points, self._proposed = self._proposed[: len(outcomes)], self._proposed[len(outcomes) :]
            self.proposer.tell(points, outcomes)

    def further(self, count: int) -> Floats:
        return np.asarray(self.proposer.ask(count))

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self.proposer.tell(points, outcomes)

    def save(self) -> dict[str, Any]:
        return {
            "proposer": self.proposer.save(),
            "proposed": self._proposed,
            "known": Outcomes.joined(self._known).as_plain() if self._known else None,
            "until": self._until,
            "epoch_began": self._epoch_began,
            "generation_began": self._generation_began,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.proposer.restore(saved["proposer"])
        self._proposed, self._until = saved["proposed"], max(self._until, saved["until"])
        self._known = [Outcomes.from_plain(saved["known"])] if saved["known"] else []
        self._epoch_began, self._generation_began = saved["epoch_began"], saved["generation_began"]
