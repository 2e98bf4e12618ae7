"""Searching between bounds that are far wider than the region that matters. See `Space.focus`."""

from typing import NamedTuple

import numpy as np

from islands.search.outcomes import Floats

# Bounds this far apart may stand for none, and then say nothing of the variable's scale.
UNBOUNDED = 1e11
_SCALE_OVER_SIZE = 10.0


class Focus(NamedTuple):
    start: Floats
    scales: Floats  # for each coordinate, the range around the start in which to search first


def scales_at(point: Floats, scales: Floats, width: Floats) -> Floats:
    """The ranges that matter around a point, which may have moved far from the start."""
    return np.minimum(np.maximum(scales, _SCALE_OVER_SIZE * abs(point)), width)


def region(start: Floats, ranges: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The lower corner and the widths of a part of the box, centred on `start` as far as the bounds allow."""
    widths = np.minimum(ranges, upper - lower)
    return np.maximum(np.minimum(start - widths / 2, upper - widths), lower), widths
