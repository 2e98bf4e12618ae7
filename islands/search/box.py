"""The box that searches move in, whose bounds may be far wider than the region that matters. See `Space.focus`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from islands.search.outcomes import Floats

Indices = NDArray[np.intp]

# Bounds this far apart may stand for none, and then say nothing of the variable's scale.
UNBOUNDED = 1e11
_SCALE_OVER_SIZE = 10.0


class Focus(NamedTuple):
    start: Floats
    scales: Floats  # for each coordinate, the range around the start in which to search first


class Box:
    """The bounds, and the variables that a derivative can move: those that are neither integers nor fixed."""

    def __init__(self, lower: Floats, upper: Floats, integer: NDArray[Any], scales: Floats | None = None) -> None:
        self.lower, self.upper, self.integer = lower, upper, np.asarray(integer, bool)
        self.free: Indices = np.flatnonzero(~self.integer & (upper > lower))
        self.low, self.high = lower[self.free], upper[self.free]
        self.width = self.high - self.low
        self.scales = self.width if scales is None else scales[self.free]

    def moved(self, x: Floats, step: Floats) -> Floats:
        """x with `step` added to its free variables, within the bounds."""
        moved = x.copy()
        moved[self.free] = np.minimum(np.maximum(x[self.free] + step, self.low), self.high)
        return moved


def scales_at(point: Floats, scales: Floats, width: Floats) -> Floats:
    """The ranges that matter around a point, which may have moved far from the start."""
    return np.minimum(np.maximum(scales, _SCALE_OVER_SIZE * abs(point)), width)


def region(start: Floats, ranges: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The lower corner and the widths of a part of the box, centred on `start` as far as the bounds allow."""
    widths = np.minimum(ranges, upper - lower)
    return np.maximum(np.minimum(start - widths / 2, upper - widths), lower), widths
