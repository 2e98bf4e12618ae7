"""The latest evaluations of an island whose evaluations are precious, so that it asks for no point twice."""

import itertools
from typing import Any

import numpy as np

from islands.island.pending import Pending
from islands.island.population import Population
from islands.problem.space import Space
from islands.search.outcomes import Floats, Outcomes, key_of

# It is saved with the island, so it keeps at most this many points and numbers.
_MOST_POINTS, _MOST_NUMBERS = 4096, 100_000
# A population that has proposed this many known points in a row has collapsed, and gets random ones in their place.
_MOST_REPEATS_IN_A_ROW = 100


class Memory:
    """Points are the same if the objective gets the same x, whatever their coordinates."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._known: dict[int, tuple[Outcomes, int]] = {}  # with the point's row; oldest first
        self._awaited: set[int] = set()
        self._repeats_in_a_row = 0

    def _keys(self, points: Floats) -> list[int]:
        return [key_of(x) for x in self._space.decode(points) + 0.0]

    def hand_out(self, points: Floats, pending: Pending, population: Population | None) -> Floats:
        """Add a stage's next points to the sequence, and return those that need an evaluation.

        A repeat only holds its place. Its turn comes after that of the first, whose outcome is known by then.
        """
        new = []
        for point, key in zip(points, self._keys(points), strict=True):
            is_repeat = key in self._known or key in self._awaited
            self._repeats_in_a_row = self._repeats_in_a_row + 1 if is_repeat else 0
            if population is not None and self._repeats_in_a_row > _MOST_REPEATS_IN_A_ROW:
                point = population.draw_anew(len(pending.sequence), pending.asked)
                (key,) = self._keys(point[None])
            elif is_repeat:
                pending.hold_place(point)
                continue
            self._awaited.add(key)
            pending.hand_out(point[None], in_sequence=True)
            new.append(point)
        return np.array(new).reshape(-1, points.shape[1])

    def repeats_among(self, points: Floats, out: Floats) -> list[int]:
        """The rows of those points that are known, that are `out` already, or that come twice."""
        rows, seen = [], set(self._keys(out))
        for row, key in enumerate(self._keys(points)):
            if key in self._known or key in seen:
                rows.append(row)
            seen.add(key)
        return rows

    def stop_waiting(self) -> None:
        self._awaited.clear()

    def note(self, points: Floats, outcomes: Outcomes) -> None:
        for each in [points, *[outcomes.evaluated_at(points)] * bool(outcomes.moved)]:
            for row, key in enumerate(self._keys(each)):
                self._known[key] = outcomes, row
                self._awaited.discard(key)

    def recall(self, point: Floats) -> Outcomes:
        """A point whose first evaluation was passed over, as a straggler, has no value."""
        (key,) = self._keys(point[None])
        if key not in self._known:
            return Outcomes.of(np.nan)
        outcomes, row = self._known[key] = self._known.pop(key)
        return outcomes.take([row])

    def trim(self) -> None:
        """Call between batches, at moments that do not depend on timing."""
        if self._known:
            latest = itertools.islice(reversed(self._known.values()), _MOST_POINTS)
            numbers = np.cumsum([each.vectors.shape[1] + each.constraints.shape[1] for each, _ in latest])
            kept = int(np.count_nonzero(numbers <= _MOST_NUMBERS))
            self._known = dict(itertools.islice(self._known.items(), len(self._known) - kept, None))

    def save(self) -> dict[str, Any]:
        blocks = itertools.groupby(self._known.values(), lambda entry: entry[0])
        parts = [outcomes.take([row for _, row in entries]) for outcomes, entries in blocks]
        # From now on they are one block, which the next save takes at once.
        outcomes = Outcomes.joined(parts)
        outcomes.errors = {}
        self._known = {key: (outcomes, row) for row, key in enumerate(self._known)}
        return {
            "keys": np.array(list(self._known), np.uint64),
            "outcomes": outcomes.as_plain(),
            "awaited": np.array(sorted(self._awaited), np.uint64),
            "repeats_in_a_row": self._repeats_in_a_row,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        outcomes = Outcomes.from_plain(saved["outcomes"])
        self._known = {key: (outcomes, row) for row, key in enumerate(saved["keys"].tolist())}
        self._awaited, self._repeats_in_a_row = set(saved["awaited"].tolist()), saved["repeats_in_a_row"]
