"""The descent for problems with constraints: SQP on an aim, with the objectives kept under ceilings if need be.

Ceilings are the ε-constraint method, which reaches any point of a front, however it curves.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel.records import records_at
from islands.kernel.state import INTEGER, LOWER, UPPER, Array, Record, State
from islands.search import given
from islands.search.gradient.differences import Box
from islands.search.gradient.sqp import SQP
from islands.search.local import fields_of
from islands.search.outcomes import Outcomes

_GAPS_TRIED = 32


def widest_gap(
    members: Array, keys: Array, spans: Array, lowered: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Of a few random places between two members, the farthest from any member in all objectives but `lowered`.

    Returns its point, its objectives as ceilings, and that distance as a share of the front's extent.
    """
    (one, other), share = rng.integers(len(members), size=(2, _GAPS_TRIED)), rng.random((_GAPS_TRIED, 1))
    places = keys[one] + share * (keys[other] - keys[one])
    distances = np.delete(abs(places[:, None] - keys) / spans, lowered, axis=2).max(axis=2).min(axis=1)
    k = distances.argmax()
    places[k, lowered] = math.inf
    point = members[one[k]] + share[k] * (members[other[k]] - members[one[k]])
    return np.clip(point, members.min(axis=0), members.max(axis=0)), places[k], float(distances[k])


class ConstrainedDescent:
    steps = given.plan, given.select

    def __init__(self, s: State, aim: Record) -> None:
        self._s, self._aim, self._dim = s, aim, len(s.best)
        box = s.box[:, : self._dim]
        self._box = Box(box[LOWER], box[UPPER], box[INTEGER])
        self._piece = fields_of(records_at(s.memory, given.CELL, given.PIECE))
        self.search = SQP(self._box, s.best)
        self._ceilings: Array = np.empty(0)
        self._seen: Outcomes | None = None  # of the batch that has just been evaluated

    def start(self, point: Array, ceilings: Array) -> None:
        """An objective with no ceiling has an infinite one."""
        self.search, self._ceilings, self._seen = SQP(self._box, point), ceilings, None

    def write_trials(self) -> None:
        self._piece.count = count = self.search.batch_size()
        self.search.fill(0, self._s.trials[:count, : self._dim])
        self._aim["low"] = math.inf  # so that the best of every batch competes: an aim knows nothing of ceilings

    def observe(self, outcomes: Outcomes) -> None:
        self._seen = outcomes.take(np.arange(self.search.batch_size()))

    def learn(self) -> None:
        """A batch that went on without its stragglers has not been seen, and is made again."""
        seen, self._seen, objectives = self._seen, None, len(self._ceilings)
        if seen is None:
            return
        if not seen.vectors.shape[1]:  # All failed.
            self.search.finish()
            return
        weights, origin = self._aim["weights"][:objectives], self._aim["origin"][:objectives]
        capped = np.isfinite(self._ceilings)
        with np.errstate(all="ignore"):
            excess = (seen.vectors - self._ceilings)[:, capped]
            aimed = dataclasses.replace(
                seen,
                # The 1 keeps SQP's relative tolerance from vanishing at the aim's origin.
                objective=1.0 + ((seen.vectors - origin) * weights).sum(axis=1),
                violation=seen.violation + np.maximum(excess, 0.0).sum(axis=1),
                constraints=np.hstack([seen.constraints, excess]),
                lower=np.append(seen.lower, np.full(capped.sum(), -math.inf)),
                upper=np.append(seen.upper, np.zeros(capped.sum())),
            )
        self.search.learn(aimed.values(constrained=True), aimed)

    @property
    def low(self) -> float:
        """Its best value of the aim, within the ceilings."""
        return self.search.low - 1.0

    def save(self) -> dict[str, Any]:
        seen = None if self._seen is None else self._seen.as_plain()
        return {"search": self.search.save(), "ceilings": self._ceilings, "seen": seen}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.search, self._ceilings = SQP.restored(self._box, saved["search"]), saved["ceilings"]
        self._seen = Outcomes.from_plain(saved["seen"]) if saved["seen"] else None
