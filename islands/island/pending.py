"""The points that an island has handed out, the outcomes that came back ahead of their turn, and those it remembers."""

import itertools
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.problem.space import Space
from islands.search.outcomes import Floats, Outcomes, key_of
from islands.search.protocol import Search
from islands.support.plain import Saved, fields_of

_NO_OUTCOME = Outcomes.of(np.nan)
# The memory is saved with the island, so it keeps at most this many points and numbers.
_MOST_POINTS, _MOST_NUMBERS = 4096, 100_000
# A search that has proposed this many known points in a row has collapsed, and is asked to redraw them.
_MOST_REPEATS_IN_A_ROW = 100


@dataclass(slots=True, eq=False)
class Ticket:
    number: int
    point: Floats
    in_sequence: bool  # the search takes it in turn; any other is absorbed when it comes
    outcomes: Outcomes | None = None  # its own is `row` of these
    row: int = 0

    @property
    def is_repeat(self) -> bool:
        """Whether it holds a place in the sequence for a point that is not evaluated again."""
        return self.number < 0


class Pending(Saved):
    def __init__(self, asked: int = 0) -> None:
        self.asked = asked
        self.sequence: deque[Ticket] = deque()
        self.ahead = 0  # those in `sequence` whose outcomes are known
        self.repeats = 0  # among those
        self._untold: dict[bytes, list[Ticket]] = {}
        self.untold = 0

    def hand_out(self, points: Floats, in_sequence: bool) -> None:
        for point in points + 0.0:
            self._add(Ticket(self.asked, point, in_sequence))
            self.asked += 1

    def hold_place(self, point: Floats) -> None:
        self._add(Ticket(-1, point + 0.0, True, _NO_OUTCOME))

    def _add(self, ticket: Ticket) -> None:
        self.repeats += ticket.is_repeat
        if ticket.in_sequence:
            self.sequence.append(ticket)
        if ticket.outcomes is None:
            self._untold.setdefault(ticket.point.tobytes(), []).append(ticket)
            self.untold += 1
        else:
            self.ahead += 1

    def match(self, points: Floats, outcomes: Outcomes, numbers: Any = None) -> list[int]:
        """Note the outcomes of points in the sequence, and return the rows of the others.

        Of two tickets for one point, the earlier is meant, unless `numbers` says which.
        """
        others = []
        for row, point in enumerate(points + 0.0):
            tickets = self._untold.get(key := point.tobytes())
            if not tickets:
                others.append(row)
                continue
            named = [] if numbers is None else [each for each in tickets if each.number == numbers[row]]
            ticket = (named or tickets)[0]
            tickets.remove(ticket)
            self.untold -= 1
            if not tickets:
                del self._untold[key]
            if ticket.in_sequence:
                ticket.outcomes, ticket.row = outcomes, row
                self.ahead += 1
            else:
                others.append(row)
        return others

    def next_known(self, most: int) -> tuple[Floats, Outcomes] | None:
        """Return the first of the sequence, as far as they came back together. They stay until `drop`."""
        if not self.sequence or (outcomes := self.sequence[0].outcomes) is None:
            return None
        tickets: list[Ticket] = []
        for ticket in self.sequence:
            if ticket.outcomes is not outcomes or len(tickets) == most or ticket.is_repeat:
                break
            tickets.append(ticket)
        return np.array([each.point for each in tickets]), outcomes.take([each.row for each in tickets])

    def drop(self, count: int) -> None:
        for _ in range(count):
            self.repeats -= self.sequence.popleft().is_repeat
        self.ahead -= count

    def release(self, count: int) -> list[Ticket]:
        """Take the first tickets out of the sequence. Returns those of them that are known."""
        tickets = [self.sequence.popleft() for _ in range(count)]
        for ticket in tickets:
            ticket.in_sequence = False
        known = [ticket for ticket in tickets if ticket.outcomes is not None]
        self.ahead -= len(known)
        return known

    def outstanding(self) -> list[Ticket]:
        return sorted((each for tickets in self._untold.values() for each in tickets), key=lambda each: each.number)

    def save(self) -> dict[str, Any]:
        tickets = [*self.sequence, *(each for each in self.outstanding() if not each.in_sequence)]
        known = [each.outcomes.take([each.row]) for each in tickets if each.outcomes is not None]
        return {
            "asked": self.asked,
            "numbers": [each.number for each in tickets],
            "points": np.array([each.point for each in tickets]),
            "in_sequence": len(self.sequence),
            "is_known": [each.outcomes is not None for each in tickets],
            "outcomes": fields_of(Outcomes.joined(known)) if known else None,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.asked = saved["asked"]
        outcomes = Outcomes(**saved["outcomes"]) if saved["outcomes"] else None
        for k, (number, is_known) in enumerate(zip(saved["numbers"], saved["is_known"], strict=True)):
            in_sequence = k < saved["in_sequence"]
            self._add(Ticket(number, saved["points"][k], in_sequence, outcomes if is_known else None, self.ahead))


class Memory(Saved):
    """The latest evaluations of an island whose evaluations are precious, so that it asks for no point twice.

    Points are the same if the objective gets the same x, whatever their coordinates.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._known: dict[int, tuple[Outcomes, int]] = {}  # with the point's row; oldest first
        self._awaited: set[int] = set()
        self._repeats_in_a_row = 0

    def _keys(self, points: Floats) -> list[int]:
        return [key_of(x) for x in self._space.decode(points) + 0.0]

    def hand_out(self, points: Floats, pending: Pending, search: Search) -> Floats:
        """Add the search's next points to the sequence, and return those that need an evaluation.

        A repeat holds its place, and is answered from memory in its turn.
        """
        new = []
        for point, key in zip(points, self._keys(points), strict=True):
            is_repeat = key in self._known or key in self._awaited
            self._repeats_in_a_row = self._repeats_in_a_row + 1 if is_repeat else 0
            has_collapsed = self._repeats_in_a_row > _MOST_REPEATS_IN_A_ROW
            if has_collapsed and (other := search.redraw(len(pending.sequence), pending.asked)) is not None:
                point, (key,) = other, self._keys(other[None])
            elif is_repeat:
                pending.hold_place(point)
                continue
            self._awaited.add(key)
            pending.hand_out(point[None], in_sequence=True)
            new.append(point)
        return np.array(new).reshape(-1, points.shape[1])

    def repeats_among(self, points: Floats, out: Floats) -> list[int]:
        """Return the rows of those points that are known, that are `out` already, or that come twice."""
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
            "outcomes": fields_of(outcomes),
            "awaited": np.array(sorted(self._awaited), np.uint64),
            "repeats_in_a_row": self._repeats_in_a_row,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        outcomes = Outcomes(**saved["outcomes"])
        self._known = {key: (outcomes, row) for row, key in enumerate(saved["keys"].tolist())}
        self._awaited, self._repeats_in_a_row = set(saved["awaited"].tolist()), saved["repeats_in_a_row"]
