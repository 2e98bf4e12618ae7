"""The variables as the searches with models see them.

Those whose bounds leave one value are set aside. A choice comes as several keys of which the largest wins; here the
winner is 1 and the others are 0, so that a model sees each value once, and equal choices make equal points.
"""

import math
from itertools import pairwise

import numpy as np

from islands.kernel.state import nearest
from islands.search.box import region
from islands.search.context import Context
from islands.search.outcomes import Floats

_WINNING_KEY, _LOSING_KEY = 0.75, 0.5  # as shares of the keys' range


class ReducedSpace:
    def __init__(self, context: Context) -> None:
        lower, upper, integer, focus = context.lower.copy(), context.upper.copy(), context.integer, context.focus
        ends = pairwise([*context.space.columns.tolist(), context.dim])
        choices = [slice(first, end) for first, end in ends if end - first > 1]  # each one's keys
        self._keys = nearest(lower + np.array([[_LOSING_KEY], [_WINNING_KEY]]) * (upper - lower))
        is_key = np.zeros(len(lower), bool)
        for keys in choices:
            lower[keys], upper[keys], is_key[keys] = 0.0, 1.0, True
        least, most = np.where(integer, np.ceil(lower) + 0.0, lower), np.where(integer, np.floor(upper), upper)
        self._fixed, free = least, least < most
        free[0] |= not free.any()  # so that no array is empty
        self._free, self._keys = free, self._keys[:, free]
        self._choices = [slice(int(free[: keys.start].sum()), int(free[: keys.stop].sum())) for keys in choices]

        self.lower, self.upper, self.integer, self.is_key = lower[free], upper[free], integer[free], is_key[free]
        self.least, self.most = least[free], most[free]  # of the values that are evaluated
        self.width = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self._start = focus.start[free]
        self.scales = np.where(self.is_key, 1.0, focus.scales[free])
        self.scales = np.where(self.scales > 0, self.scales, 1.0)
        corner, widths = self._region(0)
        self.centre = np.where(self.scales < self.width, corner + widths / 2, (self.lower + self.upper) / 2)
        self.dim = len(self.lower)
        self.has_integers = bool(self.integer.any())
        self.is_discrete = bool((self.integer | (self.least == self.most)).all())
        self.size = math.prod(self._levels()) if self.is_discrete else math.inf  # how many points there are

    def reduce(self, points: Floats) -> Floats:
        """From the island's coordinates to these."""
        return self._chosen(np.asarray(points, float).reshape(-1, len(self._free)).compress(self._free, axis=1) + 0.0)

    def expand(self, points: Floats) -> Floats:
        whole = np.empty((len(points), len(self._free)))
        whole[:] = self._fixed
        whole[:, self._free] = points
        if self._choices:
            whole[:, self._free] = np.where(self.is_key, np.where(points == 1, self._keys[1], self._keys[0]), points)
        return whole

    def repair(self, points: Floats) -> Floats:
        """The nearest points that can be evaluated."""
        if self.has_integers:
            points = self._chosen(np.where(self.integer & ~self.is_key, nearest(points), points))
        return np.minimum(np.maximum(points, self.least), self.most) + 0.0

    def uniform(self, random: np.random.Generator, count: int) -> Floats:
        """Between generous bounds, the points fill a region of any size from the scales up."""
        decades = float(np.log10(self.width / self.scales).max())
        corner, widths = self._region(decades * random.random() ** 3 if decades else 0)
        return self.repair(corner + widths * random.random((count, self.dim)))

    def restart(self, random: np.random.Generator, number: int) -> tuple[Floats, Floats]:
        """The mean and the ranges of a further run. Between generous bounds, each looks ten times as far."""
        corner, widths = self._region(number)
        return corner + widths * (0.1 + 0.8 * random.random(self.dim)), np.where(widths > 0, widths, 1.0)

    def _region(self, decades: float) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore"):
            return region(self._start, self.scales * 10.0 ** min(decades, 300), self.lower, self.upper)

    def neighbours(self, point: Floats, random: np.random.Generator, most: int) -> Floats:
        """In random order, points that differ from this one by a step of one integer or in one choice."""
        ups = np.flatnonzero(self.integer & (point < self.most))
        downs = np.flatnonzero(self.integer & ~self.is_key & (point > self.least))
        steps = np.concatenate([np.where(self.is_key[ups], 2.0, 1.0), np.full(len(downs), -1.0)])
        taken = random.permutation(len(steps))[:most]
        points = np.tile(point, (len(taken), 1))
        points[np.arange(len(taken)), np.concatenate([ups, downs])[taken]] += steps[taken]
        return self.repair(points)

    def point(self, number: int) -> Floats:
        """Return a point of a discrete space, whose points are numbered from 0."""
        digits = []
        for levels in self._levels():
            number, digit = divmod(number, levels)
            digits.append(digit)
        point, plain = self.least.copy(), len(digits) - len(self._choices)
        point[~self.is_key] += digits[:plain]
        for keys, digit in zip(self._choices, digits[plain:], strict=True):
            point[keys.start + digit] = 1.0
        return point

    def _levels(self) -> list[int]:
        spans = (self.most - self.least)[~self.is_key]
        return [int(span) + 1 for span in spans] + [keys.stop - keys.start for keys in self._choices]

    def _chosen(self, points: Floats) -> Floats:
        """In place, makes the largest key of each choice 1 and the others 0."""
        for keys in self._choices:
            points[..., keys] = points[..., keys].argmax(axis=-1)[..., None] == np.arange(keys.stop - keys.start)
        return points
