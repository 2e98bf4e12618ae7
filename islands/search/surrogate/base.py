"""What the searches with models have in common: they repeat no point, try guesses first, and hand over in the end."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from islands.search.batch import AnyOrderSearch
from islands.search.context import Context
from islands.search.outcomes import Floats, key_of
from islands.search.surrogate.space import ReducedSpace

Note = TypeVar("Note")

# It does not hand over if less than this share of its own evaluations would then be left.
_LEAST_LEFT_TO_HAND_OVER = 0.5


class ModelSearch(AnyOrderSearch):
    """It does the same whatever the budget, which decides only when it is done. Its points are `ReducedSpace`'s."""

    _random: np.random.Generator
    _guesses: Floats
    _seen: set[int]  # the keys of all points asked for or told
    _pending: dict[int, Any]  # by key, the subclass's note on each point that is out
    _enumerated: int = 0

    def __init__(self, context: Context, width: int, slides: bool, evaluations: int) -> None:
        """It is done after that many `evaluations`, unless it can try every point."""
        super().__init__(context, width, slides)
        self._box = box = ReducedSpace(context)
        self._random, self._guesses = context.generator(1), box.repair(box.reduce(context.guesses))
        self._seen, self._pending = set(), {}
        if not context.can_try_all:
            self.until = evaluations
        if 0 < context.budget < (1 + _LEAST_LEFT_TO_HAND_OVER) * self.until:
            # Just out of reach: the kernels are not loaded for nothing, yet take over if the run is resumed with more.
            self.until = max(self.until, int(context.budget) + width + 1)

    @property
    def is_exhausted(self) -> bool:
        return len(self._seen) >= self._box.size and not self._pending

    def findings(self) -> dict[str, Any]:
        return {"exhausted": True} if self.is_exhausted else {}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """The run may have been resumed with a larger budget."""
        super().restore({**saved, "until": max(self.until, saved["until"])})

    def _key(self, point: Floats) -> int:
        return key_of(point)

    def _available(self, count: int) -> int:
        """Return how many of `count` further points the space still has."""
        return int(min(count, max(self._box.size - len(self._seen), 0)))

    def _first_new(self, candidates: Iterable[tuple[Floats, Note]]) -> Floats:
        """Return the first candidate that has not been seen. It is then pending, with its note."""
        for point, note in candidates:
            if (key := self._key(point)) not in self._seen:
                self._seen.add(key)
                self._pending[key] = note
                return point
        return self._box.uniform(self._random, 1)[0]  # Its numbers have no further values nearby.

    def _untried_guesses(self, note: Note) -> Iterator[tuple[Floats, Note]]:
        while len(self._guesses):
            guess, self._guesses = self._guesses[0], self._guesses[1:]
            yield guess, note

    def _any_points(self, note: Note) -> Iterator[tuple[Floats, Note]]:
        """Yield a few random points, and then every point of a finite space."""
        box = self._box
        for point in box.uniform(self._random, 16):
            yield point, note
        while self._enumerated < box.size < math.inf:
            self._enumerated += 1
            yield box.point(self._enumerated - 1), note
