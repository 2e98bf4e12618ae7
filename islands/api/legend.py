"""From the search's terms to the user's: searches minimize, in coordinates of their own."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.engine.outcomes import STATUS_NAMES, Floats, Outcomes, unpack_evaluations
from islands.engine.scoring import objective_of
from islands.problem.space import Space
from islands.results.evaluations import Evaluations
from islands.settings.resolve import Settings
from islands.support import plain
from islands_broker.protocol.messages import Best, Entry

FORMAT = 1


def legend(space: Space, settings: Settings) -> bytes:
    """What every view of a job carries. It is empty where the two terms are the same, and nothing has a name."""
    has_terms = space.encoding is not None or space.names is not None
    if not (has_terms or settings.maximize):
        return b""
    fields = {"maximize": settings.maximize, "space": space.as_plain(with_points=False) if has_terms else None}
    return plain.dumps({"format": FORMAT, **fields})


@dataclass(frozen=True)
class Legend:
    maximize: bool | list[bool] = False
    space: Space | None = None

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def read(data: bytes) -> "Legend":
        if not data:
            return Legend()
        fields = plain.loads(data)
        return Legend(fields["maximize"], fields["space"] and Space.from_plain(fields["space"]))

    @property
    def objectives(self) -> int:
        return len(self.maximize) if isinstance(self.maximize, list) else 1

    def x(self, points: Floats) -> Floats:
        return points.copy() if self.space is None else self.space.decode(points)

    def fun(self, objective: Any) -> Any:
        """Of several objectives, the first."""
        is_maximized = self.maximize[0] if isinstance(self.maximize, list) else self.maximize
        return 0.0 - objective if is_maximized else objective

    def ranked(self, value: float, constrained: bool) -> float:
        """The objective behind a value that `scoring` gave."""
        return float(self.fun(objective_of(value, constrained)))

    def best(self, best: Best | None) -> tuple[Floats | None, float, float]:
        """Its x, its value and its violation."""
        if best is None:
            return None, self.fun(math.inf), 0.0
        numbers = np.frombuffer(best.point)
        return self.x(numbers[2:]), self.fun(float(numbers[0])), float(numbers[1])

    def evaluations(self, points: Floats, outcomes: Outcomes, names: list[str] | None, unrecorded: int) -> Evaluations:
        fun = self.fun(outcomes.objective)
        if self.objectives > 1:
            values = outcomes.vectors if outcomes.vectors.shape[1] else np.full((len(points), self.objectives), np.nan)
            fun = np.where(self.maximize, 0.0 - values, values)
        status, labels = np.array(STATUS_NAMES)[outcomes.status], {} if self.space is None else self.space.labels
        return Evaluations(self.x(points), fun, outcomes.violation, outcomes.seconds, status, names, labels, unrecorded)


def read_journal(journal: Sequence[Entry], dim: int, in_order: bool) -> tuple[Floats, Outcomes]:
    """`in_order`: by island and number, as a seeded run repeats them, rather than as they arrived."""
    entries = [entry for entry in journal if entry.kept]
    if in_order:
        entries.sort(key=lambda entry: (entry.island, entry.first))
    blocks, parts = [np.empty((0, dim))], []
    for entry in entries:
        if entry.crash:
            points, outcomes = np.frombuffer(entry.data)[None], Outcomes.failure(entry.crash)
        else:
            points, outcomes = unpack_evaluations(entry.data)
        if entry.repeats:
            rows = np.delete(np.arange(len(points)), entry.repeats)
            points, outcomes = points[rows], outcomes.take(rows)
        blocks.append(points)
        parts.append(outcomes)
    return np.concatenate(blocks), Outcomes.joined(parts)
