"""Measuring a front, and choosing well-spread points of it. Rows are points, and lower is better in every column."""

import heapq
import math

import numpy as np
from numpy.typing import NDArray

from islands.search.outcomes import Floats

Rows = NDArray[np.intp]

_HUGE = 1e150  # Beyond it, as for an infinity, differences could overflow.
_MARGIN = 0.1  # of the front's extent, from its worst values to the reference point
_DIRECTIONS = 16384
# Rays estimate a volume to 0.1 % with this many objectives, but can miss three quarters of it with 30.
_MOST_OBJECTIVES_FOR_RAYS = 10
# A point that gains less in one objective than this share of what it loses in the others is an outlier.
_LEAST_TRADE_OFF = 0.01


def hypervolume(values: Floats, reference: Floats, samples: int, most_steps: float) -> float:
    """Return the dominated volume: exact if that takes at most `most_steps`, and otherwise a repeatable estimate."""
    import moocore

    values = values[(values < reference).all(axis=1)]
    if not len(values):
        return 0.0
    if not np.isfinite(values).all():
        return math.inf
    if _exact_steps(*values.shape) <= most_steps:
        return float(moocore.hypervolume(values, ref=reference))
    extent = reference - values.min(axis=0)  # The estimate is best in a cube.
    sides = (reference - values) / extent
    if len(reference) <= _MOST_OBJECTIVES_FOR_RAYS:
        share = moocore.hv_approx(-sides, ref=np.zeros(len(reference)), nsamples=samples, seed=0)
    else:
        share = _sampled_union(sides, samples // 4)  # A sample costs far more than a ray.
    return float(share * np.prod(extent))


def _exact_steps(points: int, objectives: int) -> int:
    """Return the exact recursion's worst case. It takes a prefix of the points for each objective beyond two.

    Up to four objectives it is quick for any front.
    """
    return 0 if objectives <= 4 else math.comb(points + objectives - 3, objectives - 2)


def _sampled_union(sides: Floats, samples: int) -> float:
    """Estimate the volume of boxes that share a corner, as Karp and Luby do (Bringmann and Friedrich 2010).

    A sample is drawn in a box that is chosen by its volume, and counts as one over the number of boxes that hold it.
    """
    volumes, rng = sides.prod(axis=1), np.random.default_rng(0)
    if not (total := volumes.sum()):
        return 0.0
    drawn = sides[rng.choice(len(sides), samples, p=volumes / total)] * rng.random((samples, sides.shape[1]))
    columns = np.ascontiguousarray(drawn.T)
    holders = sum((columns <= box[:, None]).all(axis=0) for box in sides)
    return float(total * np.mean(1 / holders))


def usual_reference(values: Floats) -> Floats:
    """Return a corner a little beyond the worst values, rounded so that it stays put once the front's ends do."""
    values = np.clip(values, -_HUGE, _HUGE)
    worst = values.max(axis=0)
    extent = np.ptp(values, axis=0)
    extent = np.where(extent > 0, extent, np.where(worst != 0, abs(worst), 1.0))
    digits = [1 - math.floor(math.log10(each)) for each in (1.5 * extent).tolist()]
    rounded = [round(each, count) for each, count in zip((worst + _MARGIN * extent).tolist(), digits, strict=True)]
    reference: Floats = np.maximum(rounded, np.nextafter(worst, math.inf))
    return reference


def evenly(values: Floats, count: int) -> Rows:
    """Choose the best in each objective, and then again and again the point farthest from those chosen.

    Where few points of a curve must go, the most crowded are dropped instead.
    """
    if count >= len(values):
        return np.arange(len(values))
    scaled = _scaled(values)
    if values.shape[1] == 2 and count >= 2 and len(values) <= 2 * count:
        return _drop_crowded(scaled, count)
    return _add_farthest(scaled, _extremes(values, scaled)[:count], count)


def _drop_crowded(scaled: Floats, count: int) -> Rows:
    """Thin a curve of two objectives by dropping the points whose neighbours are closest, never two in a row."""
    rows = np.argsort(scaled[:, 0] - scaled[:, 1], kind="stable")
    while excess := len(rows) - count:
        places = scaled[rows, 0] - scaled[rows, 1]
        crowded = 1 + np.argsort(places[2:] - places[:-2], kind="stable")[: (excess + 1) // 2]
        dropped: set[int] = set()
        for k in crowded.tolist():
            if k - 1 not in dropped and k + 1 not in dropped:
                dropped.add(k)
        rows = np.delete(rows, list(dropped))
    return np.sort(rows)


def by_hypervolume(values: Floats, count: int) -> Rows:
    """Choose the best in each objective, and then again and again the point that adds the most hypervolume.

    Hypervolume is in proportion to the mean, over directions from the reference point, of the M-th power of the
    distance to the dominated region's edge (Deng and Zhang 2019). Gains only shrink, so only the greatest is
    worked out anew (Chen, Ishibuchi and Shang 2020). A single point is the one that dominates the most.
    """
    if count >= len(values):
        return np.arange(len(values))
    scaled = _scaled(values)
    reaches = _reaches(np.maximum(1 + _MARGIN - scaled, 0.0))
    chosen = _extremes(values, scaled) if count >= values.shape[1] else []
    covered = reaches[chosen].max(axis=0, initial=0.0)
    heap = [(-math.inf, row) for row in range(len(values)) if row not in chosen]
    while heap and len(chosen) < count:
        row = heapq.heappop(heap)[1]
        gain = float(np.maximum(reaches[row] - covered, 0.0).sum())
        if heap and gain < -heap[0][0]:
            heapq.heappush(heap, (-gain, row))
        elif gain > 0.0:
            chosen.append(row)
            covered = np.maximum(covered, reaches[row])
    return _add_farthest(scaled, chosen, count)


def _reaches(sides: Floats) -> NDArray[np.float32]:
    """Return for each box and direction the M-th power of the distance at which a ray from the corner leaves it."""
    objectives = sides.shape[1]
    if objectives == 2:
        angles = (np.arange(_DIRECTIONS // 4) + 0.5) * (2 * math.pi / _DIRECTIONS)
        directions = np.array([np.cos(angles), np.sin(angles)])
    else:
        directions = abs(np.random.default_rng(0).standard_normal((objectives, _DIRECTIONS)))
        directions /= np.sqrt((directions**2).sum(axis=0))
    with np.errstate(over="ignore"):
        per_step = np.minimum(directions**-objectives, 1e30).astype(np.float32)
    powers = (sides**objectives).astype(np.float32)
    return np.array([(row[:, None] * per_step).min(axis=0) for row in powers])


def _scaled(values: Floats) -> Floats:
    """Scale values from 0 at the best to 1 at the worst. With three or more objectives, outliers lie beyond that."""
    import moocore

    shifted = np.clip(values, -_HUGE, _HUGE)
    shifted = shifted - shifted.min(axis=0)
    extent = shifted.max(axis=0)
    if values.shape[1] > 2:
        usual = np.quantile(shifted, 0.9, axis=0)
        relative = shifted / np.maximum(usual, np.maximum(1e-12 * extent, 1 / _HUGE))
        sound = moocore.is_nondominated(relative + _LEAST_TRADE_OFF * relative.sum(axis=1, keepdims=True))
        extent = np.maximum(shifted[sound].max(axis=0), usual)
    scaled: Floats = np.minimum(shifted / np.maximum(extent, 1 / _HUGE), 2.0)
    return scaled


def _extremes(values: Floats, scaled: Floats) -> list[int]:
    totals = scaled.sum(axis=1)
    return list(dict.fromkeys(int(np.lexsort((totals, column))[0]) for column in values.T))


def _add_farthest(scaled: Floats, chosen: list[int], count: int) -> Rows:
    columns, distances = np.ascontiguousarray(scaled.T), np.full(len(scaled), math.inf)
    for k in range(count):
        if k == len(chosen):
            chosen.append(int(distances.argmax()))
        row = chosen[k]
        np.minimum(distances, ((columns - columns[:, row, None]) ** 2).sum(axis=0), out=distances)
        distances[row] = -1.0
    return np.sort(chosen[:count])
