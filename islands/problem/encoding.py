"""Between the user's variables and the coordinates that searches move in. No other module knows the difference.

A real or integer variable is its own coordinate. A `Log` is its natural logarithm. A `Choice` among numbers is
the rank of the number, an integer. Any other `Choice` has an integer coordinate for each value, and the largest
wins (the random keys of Bean 1994), so that no value lies between two others.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from islands.problem.variables import Choice

Floats = NDArray[np.float64]

SAME, LOG, LOG_INTEGER, RANK, KEYS = range(5)
# Large enough that keys seldom tie.
LARGEST_KEY = 999.0
# exp(log(x)) can miss x by a rounding error. So many starting points, and the bounds, are given back exactly.
_MOST_ANCHORS = 8


class DecodingTables(NamedTuple):
    """An encoding as arrays, with an entry for each variable, for `decode_point`."""

    rule: NDArray[np.int64]
    start: NDArray[np.int64]  # its first coordinate; one more entry ends the last
    first: NDArray[np.int64]  # its first entry in `levels`; likewise
    levels: Floats  # a choice's numbers, sorted; a Log's bounds, then its anchors
    logarithms: Floats  # of a Log's levels


def levels_of(choice: Choice) -> Floats:
    """Return the values that x can hold for a choice, in rising order: its numbers, or else its indices."""
    return np.sort(np.array(choice.values if choice.is_numeric else range(len(choice.values)), np.float64))


def decode_point(point: Any, x: Any, rule: Any, start: Any, first: Any, levels: Any, logarithms: Any) -> None:
    """Decode one point into `x`. This is written for numba, and gives the same bits as `Encoding.decode`."""
    for j in range(len(x)):
        u = point[start[j]]
        if rule[j] == SAME:
            x[j] = u
        elif rule[j] == RANK:
            x[j] = levels[first[j] + min(max(int(np.rint(u)), 0), first[j + 1] - first[j] - 1)]
        elif rule[j] == KEYS:
            winner = start[j]
            for k in range(start[j] + 1, start[j + 1]):
                if np.rint(point[k]) > np.rint(point[winner]):
                    winner = k
            x[j] = winner - start[j]
        else:
            value = np.rint(math.exp(u)) if rule[j] == LOG_INTEGER else math.exp(u)
            x[j] = min(max(value, levels[first[j]]), levels[first[j] + 1])
            for k in range(first[j + 1] - 1, first[j] - 1, -1):
                if u == logarithms[k]:
                    x[j] = levels[k]


class Encoding:
    """The map between variables and coordinates. `low`, `high` and `integer` are by variable; `starts` is x0."""

    def __init__(
        self,
        low: Floats,
        high: Floats,
        integer: NDArray[np.bool_],
        logs: Sequence[int],
        choices: Mapping[int, Choice],
        starts: Floats,
    ) -> None:
        self.low, self.high, self.integer, self.choices = low, high, integer, dict(choices)
        self.logs, self.starts = np.array(logs, np.intp), starts[:_MOST_ANCHORS]
        self.rule = np.full(len(low), SAME, np.int64)
        self.rule[self.logs] = np.where(integer[self.logs], LOG_INTEGER, LOG)
        widths = np.ones(len(low), np.int64)
        self._numbers: dict[int, Floats] = {}
        for j, choice in choices.items():
            # Two values have no order to get wrong, so one coordinate serves.
            if choice.is_numeric or len(choice.values) <= 2:
                self.rule[j], self._numbers[j] = RANK, levels_of(choice)
            else:
                self.rule[j], widths[j] = KEYS, len(choice.values)
        self.start = np.concatenate([[0], np.cumsum(widths)])
        whole = self._whole = integer[self.logs]
        least, most = low[self.logs], high[self.logs]
        ends = [np.where(whole, np.ceil(least), least), np.where(whole, np.floor(most), most)]
        self._anchors = np.vstack([*ends, self.starts[:, self.logs]])
        self._logarithms = _each(math.log, self._anchors)

    def box(self) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return the coordinates' bounds, and which of them are integers."""
        widths = np.diff(self.start)
        lower, upper, integer = self.low.repeat(widths), self.high.repeat(widths), self.integer.repeat(widths)
        # Each whole number gets the stretch that rounds to it.
        at, margin = self.start[self.logs], 0.5 * (self._whole & (self._anchors[0] < self._anchors[1]))
        lower[at], upper[at] = _each(math.log, self._anchors[0] - margin), _each(math.log, self._anchors[1] + margin)
        integer[at] = False
        for j in self.choices:
            span = self._span(j)
            lower[span], integer[span] = 0.0, True
            upper[span] = LARGEST_KEY if self.rule[j] == KEYS else len(self._numbers[j]) - 1
        return lower, upper, integer

    def decode(self, points: Floats) -> Floats:
        """Turn coordinates (n, dim) into the user's variables (n, count)."""
        x = points.take(self.start[:-1], axis=1)
        if len(self.logs):
            u = x[:, self.logs]
            values = _each(math.exp, u)
            np.rint(values, out=values, where=self._whole)
            values = np.minimum(np.maximum(values, self._anchors[0]), self._anchors[1])
            for anchor, logarithm in zip(self._anchors[::-1], self._logarithms[::-1], strict=True):
                np.copyto(values, anchor, where=u == logarithm)
            x[:, self.logs] = values
        for j in self.choices:
            unknown = np.isnan(x[:, j])
            keys = np.rint(np.where(unknown[:, None], 0.0, points[:, self._span(j)]))
            if self.rule[j] == KEYS:
                x[:, j] = keys.argmax(axis=1)
            else:
                x[:, j] = self._numbers[j].take(keys[:, 0].astype(np.intp), mode="clip")
            x[unknown, j] = math.nan
        return x

    def encode(self, x: Floats) -> Floats:
        """Turn values (n, count) that the variables can take into coordinates (n, dim)."""
        points = np.repeat(x, np.diff(self.start), axis=1)
        points[:, self.start[self.logs]] = _each(math.log, x[:, self.logs])
        for j, choice in self.choices.items():
            if self.rule[j] == KEYS:
                # Well inside the box, so that a search's moves can change the winner.
                chosen = x[:, j, None] == np.arange(len(choice.values))
                points[:, self._span(j)] = np.rint(np.where(chosen, 0.75, 0.5) * LARGEST_KEY)
            else:
                points[:, self.start[j]] = np.searchsorted(self._numbers[j], x[:, j])
        return points

    def tables(self) -> DecodingTables:
        levels = [self._numbers.get(j, np.empty(0)) for j in range(len(self.rule))]
        logarithms = list(levels)
        for k, j in enumerate(self.logs):
            levels[j], logarithms[j] = self._anchors[:, k], self._logarithms[:, k]
        first = np.cumsum([0, *map(len, levels)], dtype=np.int64)
        return DecodingTables(self.rule, self.start, first, np.concatenate(levels), np.concatenate(logarithms))

    def _span(self, j: int) -> slice:
        return slice(self.start[j], self.start[j + 1])


def _each(function: Any, values: Floats) -> Floats:
    """Apply a function of `math` to each value. numpy's exp and log vary by processor, and differ from numba's."""
    return np.fromiter(map(function, values.ravel().tolist()), np.float64, values.size).reshape(values.shape)
