"""Running the searches that are written in Python, a piece of a batch at a time. `specialists` chooses them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel.records import records_at
from islands.kernel.state import EVOLVING, VALUE, Array
from islands.search import given
from islands.search.auto.agreement import Agreement
from islands.search.auto.situation import Situation
from islands.search.local import fields_of
from islands.search.outcomes import Outcomes

# A piece stays in the processor's cache.
_PIECE_COORDINATES = 64_000


class Batches:
    steps = given.plan, given.select

    def __init__(self, now: Situation, specialist: Any) -> None:
        self.now, self.specialist = now, specialist
        self.is_active = False
        self._values: Array = np.empty(0)  # of the batch in hand, of which `_told` are known
        self._told = 0
        self._details: list[Outcomes] = []
        self._piece = fields_of(records_at(now.s.memory, given.CELL, given.PIECE))
        self._most = min(len(now.s.trials), max(_PIECE_COORDINATES // now.dim, now.setup.concurrency, 1))

    @property
    def wants_details(self) -> bool:
        return self.is_active and self.specialist.search.wants_details

    def offer(self) -> None:
        """Let the specialist have the next batch, if it wants it."""
        self.is_active = self.now.run.activity == EVOLVING and bool(self.specialist.choose(self.now))
        if self.is_active:
            self._values, self._told, self._details = np.empty(self.specialist.search.batch_size()), 0, []

    def write_piece(self) -> None:
        self._piece.count = count = min(len(self._values) - self._told, self._most)
        self.specialist.search.fill(self._told, self.now.s.trials[:count, : self.now.dim])

    def observe(self, outcomes: Outcomes) -> None:
        self._details.append(outcomes)

    def read_piece(self, agreement: Agreement) -> None:
        now, search, count = self.now, self.specialist.search, self._piece.count
        self._values[self._told : self._told + count] = now.s.outcomes[:count, VALUE]
        self._told += count
        now.specialist_nfev += count
        if self._told < len(self._values):
            return
        details = Outcomes.joined(self._details) if search.wants_details else None
        # A piece that went on without its stragglers has no details, and then the batch is made again.
        if details is None or len(details) == self._told:
            search.learn(self._values, details)
            if search.done and search.tolerance and self.specialist.independent:
                agreement.count(now, search.low, search.tolerance, search.point)
        self.offer()

    def save(self) -> dict[str, Any]:
        return {
            "specialist": self.specialist.save(),
            "nfev": self.now.specialist_nfev,
            "is_active": self.is_active,
            "size": len(self._values),
            "values": self._values[: self._told],
            "details": Outcomes.joined(self._details).as_plain() if self._details else None,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.specialist.restore(saved["specialist"])
        self.now.specialist_nfev, self.is_active, self._told = saved["nfev"], saved["is_active"], len(saved["values"])
        self._values = np.empty(saved["size"])
        self._values[: self._told] = saved["values"]
        self._details = [Outcomes.from_plain(saved["details"])] if saved["details"] else []
