"""The points that an island has handed out, and the outcomes that came back ahead of their turn."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.search.outcomes import Floats, Outcomes

_NO_OUTCOME = Outcomes.of(np.nan)


@dataclass(slots=True, eq=False)
class Ticket:
    number: int
    point: Floats
    in_sequence: bool  # its stage takes it in turn; any other is absorbed when it comes
    outcomes: Outcomes | None = None  # its own is `row` of these
    row: int = 0

    @property
    def is_repeat(self) -> bool:
        """Whether it holds a place in the sequence for a point that is not evaluated again."""
        return self.number < 0


class Pending:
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
        """The first of the sequence, as far as they came back together. They stay until `drop`."""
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
            "outcomes": Outcomes.joined(known).as_plain() if known else None,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.asked = saved["asked"]
        outcomes = Outcomes.from_plain(saved["outcomes"]) if saved["outcomes"] else None
        for k, (number, is_known) in enumerate(zip(saved["numbers"], saved["is_known"], strict=True)):
            in_sequence = k < saved["in_sequence"]
            self._add(Ticket(number, saved["points"][k], in_sequence, outcomes if is_known else None, self.ahead))
