"""What the searches that take derivatives by differences share.

Sums of products go through `einsum` and linear systems through DAQP. BLAS is avoided, because how it
rounds depends on its number of threads.
"""

import math
from typing import Any, Self

import daqp
import numpy as np
from numpy.typing import NDArray

from islands.search.batch import BatchSearch
from islands.search.outcomes import Floats, Outcomes
from islands.search.scales import scales_at

Indices = NDArray[np.intp]

EPSILON = float(np.finfo(float).eps)
# A difference step, relative to its variable's scale. The first suits a model that is exact but for rounding.
# A search moves on to the next when its derivatives mislead it, as a solver's tolerance or printed digits make them.
DIFFERENCE_STEPS = (3e-8, 1e-5, 1e-3)
# A search gives up once it trails the value to beat by this many times what its last few iterations gained.
_PATIENCE, _RECENT_ITERATIONS = 30, 4
_LONGER_FOR_ROUNDING = 100.0
_SOLVED = 1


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


class DifferenceSearch(BatchSearch):
    """A batch is either `trials`, or a probe from x along each of the free variables numbered in `probed`.

    Every attribute but the box is plain data, and is saved under its name.
    """

    def __init__(self, box: Box, start: Floats) -> None:
        """`start` is a point, or several to begin at the best of."""
        super().__init__()
        self.box = box
        self.trials: Floats = np.array(start, float, ndmin=2)
        self.x = self.point = self.trials[0]
        # What it measures each variable in: its width in the box, unless the bounds are far too generous.
        self.units = scales_at(self.x[box.free], box.scales, box.width)
        self.probed: Indices = np.empty(0, np.intp)
        self.probes: Floats = np.empty(0)  # the value that each probe gives its variable
        self.least_steps: Floats = np.zeros(len(box.free))  # that survive rounding by whoever evaluates
        self.is_probing_again = False  # in place of probes that failed or showed nothing
        self.noise_level = 0  # which of DIFFERENCE_STEPS is in use
        self.gains: list[float] = []  # of the last few iterations
        self.to_beat = math.inf  # the best value known; whoever runs the search keeps it up to date

    def batch_size(self) -> int:
        return len(self.probed) or len(self.trials)

    def fill(self, first: int, rows: Floats) -> None:
        last = first + len(rows)
        if len(self.probed):
            rows[:] = self.x
            rows[np.arange(len(rows)), self.box.free[self.probed[first:last]]] = self.probes[first:last]
        else:
            rows[:] = self.trials[first:last]

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "box"}

    @classmethod
    def restored(cls, box: Box, saved: dict[str, Any]) -> Self:
        search = cls(box, saved["x"])
        vars(search).update({"units": box.width} | saved)  # Format 2 measured in widths.
        return search

    def propose(self, trials: Floats) -> None:
        self.trials, self.probed = np.atleast_2d(trials), self.probed[:0]

    def difference_steps(self) -> Floats:
        sizes = np.minimum(np.maximum(abs(self.x[self.box.free]), 0.01 * self.units), self.box.width)
        return DIFFERENCE_STEPS[self.noise_level] * sizes

    def probe(self, which: Indices, steps: Floats, again: bool = False) -> None:
        """A step that would leave the box is taken the other way."""
        box = self.box
        x, low, high = self.x[box.free[which]], box.low[which], box.high[which]
        steps = np.copysign(np.maximum(abs(steps), np.maximum(64 * EPSILON * abs(x), self.least_steps[which])), steps)
        ahead = x + steps
        self.probed, self.is_probing_again = which, again
        self.probes = np.minimum(np.maximum(np.where((ahead < low) | (ahead > high), x - steps, ahead), low), high)

    def probe_steps(self) -> Floats:
        """As rounding has left them."""
        return self.probes - self.x[self.box.free[self.probed]]

    def follow_rounding(self, outcomes: Outcomes) -> bool:
        """Take the points as they were really evaluated. False if probes were rounded away, and are asked for anew."""
        if not outcomes.moved:
            return True
        if not len(self.probed):
            self.trials = outcomes.evaluated_at(self.trials)
            return True
        which, steps, columns = self.probed, self.probe_steps(), self.box.free[self.probed]
        probes = self.probes.copy()
        for row, point in outcomes.moved.items():
            probes[row] = point[columns[row]]
        is_lost = probes == self.x[columns]
        self.probes = np.where(is_lost, self.probes, probes)
        longer = np.where(is_lost, np.minimum(_LONGER_FOR_ROUNDING * abs(steps), self.units[which] / 30), 0.0)
        if not (longer > 2 * abs(steps)).any():
            return True
        self.least_steps = self.least_steps.copy()
        self.least_steps[which] = np.maximum(self.least_steps[which], longer)
        self.probe(which, steps, self.is_probing_again)
        return False

    def note_best(self, values: Floats) -> None:
        if values[best := int(values.argmin())] < self.low:
            self.low, self.point = float(values[best]), np.empty_like(self.x)
            self.fill(best, self.point[None])

    @property
    def is_central(self) -> bool:
        """The longest differences are taken on both sides, or curvature would bias them."""
        return self.noise_level + 1 == len(DIFFERENCE_STEPS)

    def lengthen_differences(self) -> bool:
        """False if they are as long as they get."""
        if self.is_central:
            return False
        self.noise_level += 1
        return True

    def note_gain(self, gain: float) -> None:
        self.gains = [*self.gains, gain][-_RECENT_ITERATIONS:]

    def is_too_slow(self, distance: float) -> bool:
        """Whether it has no prospect of falling by `distance`."""
        return len(self.gains) == _RECENT_ITERATIONS and distance > _PATIENCE * sum(self.gains)

    def finish(self, tolerance: float = 0.0) -> None:
        self.done, self.tolerance = True, float(tolerance)


def merged(first: Floats, second: Floats) -> Floats:
    """The mean of two probes' slopes, a row for each variable. A row of zeros showed nothing, and does not count."""
    counts: Floats = 1.0 + np.logical_and(first.any(axis=1), second.any(axis=1))
    return (first + second) / counts[:, None]


def dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))


def norm(a: Floats) -> float:
    return math.sqrt(dot(a, a))


def times(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("ij,j->i", matrix, vector)


def combined(weights: Floats, rows: Floats) -> Floats:
    return np.einsum("i,ij->j", weights, rows)


def row_norms(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def solve_quadratic(H: Floats, g: Floats, A: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """The least ½ dᵀHd + gᵀd with lower <= (d, Ad) <= upper, and the multipliers of Ad; None if there is none.

    DAQP's tolerances are absolute, so callers scale d, the rows of A and the diagonal of H to about 1.
    """
    sense = np.zeros(len(lower), np.intc)
    d, _, flag, info = daqp.solve(H, g, A, upper, lower, sense, primal_tol=1e-11, zero_tol=1e-15, eps_prox=0)
    return (d, info["lam"][len(g) :]) if flag == _SOLVED and np.isfinite(d).all() else None
