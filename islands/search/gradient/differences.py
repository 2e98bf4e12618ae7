"""What the searches that take derivatives by differences share.

Sums of products go through `einsum` and linear systems through DAQP. BLAS is avoided, because how it
rounds depends on its number of threads.
"""

import math

import daqp
import numpy as np

from islands.search.batch import LocalBatchSearch
from islands.search.box import Indices, scales_at
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes

EPSILON = float(np.finfo(float).eps)
# A difference step, relative to its variable's scale. The first suits a model that is exact but for rounding.
# A search moves on to the next when its derivatives mislead it, as a solver's tolerance or printed digits make them.
DIFFERENCE_STEPS = (3e-8, 1e-5, 1e-3)
# A search gives up once it trails the value to beat by this many times what its last few iterations gained.
_PATIENCE, _RECENT_ITERATIONS = 30, 4
_LONGER_FOR_ROUNDING = 100.0
_PIECE_COORDINATES = 64_000  # so that a piece stays in the processor's cache
_MOST_PIECES = 64
_SOLVED = 1


class DifferenceSearch(LocalBatchSearch):
    """A round is either `trials`, or a probe from x along each of the free variables numbered in `probed`.

    With very many variables a round is too large to hold at once, so each batch is only a piece of it.
    """

    x: Floats
    units: Floats  # what it measures each variable in: its width in the box, unless the bounds are far too generous
    trials: Floats
    probed: Indices
    probes: Floats  # the value that each probe gives its variable
    pieces: list[Outcomes]  # of the round so far
    least_steps: Floats  # that survive rounding by whoever evaluates
    is_probing_again: bool = False  # in place of probes that failed or showed nothing
    noise_level: int = 0  # which of DIFFERENCE_STEPS is in use
    gains: list[float]  # of the last few iterations
    to_beat: float = math.inf  # the best value known; whoever runs the search keeps it up to date

    def __init__(self, context: Context, start: Floats | None = None) -> None:
        """`start` is a point, or several to begin at the best of. One that is to be restored needs none."""
        super().__init__(context)
        self.box = box = context.box
        self.trials = np.array(box.lower if start is None else start, float, ndmin=2)
        self.x = self.point = self.trials[0]
        self.units = box.width if start is None else scales_at(self.x[box.free], box.scales, box.width)
        self.probed, self.probes, self.least_steps = np.empty(0, np.intp), np.empty(0), np.zeros(len(box.free))
        self.pieces, self.gains = [], []

    def judge(self, values: Floats, outcomes: Outcomes) -> None:
        """Take in a whole round, and plan the next."""
        raise NotImplementedError

    @property
    def round_size(self) -> int:
        return len(self.probed) or len(self.trials)

    def round_points(self, first: int, count: int) -> Floats:
        if not len(self.probed):
            return self.trials[first : first + count]
        columns = self.box.free[self.probed[first : first + count]]
        points = np.empty((len(columns), len(self.x)))
        points[:] = self.x
        points[np.arange(len(points)), columns] = self.probes[first : first + count]
        return points

    def propose(self, count: int) -> Floats:
        most = max(_PIECE_COORDINATES // len(self.x), self.context.concurrency, 1)
        return self.round_points(sum(map(len, self.pieces)), most)

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        if not self.needs_details and (outcomes.vectors.size or outcomes.constraints.size):
            outcomes = Outcomes.of(outcomes.objective, outcomes.violation)
        self.pieces.append(outcomes)
        if sum(map(len, self.pieces)) == self.round_size:
            outcomes, self.pieces = Outcomes.joined(self.pieces), []
            self.judge(outcomes.values(self.context.constrained), outcomes)
        elif len(self.pieces) > _MOST_PIECES:
            self.pieces = [Outcomes.joined(self.pieces)]

    def try_next(self, trials: Floats) -> None:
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
        """Return the probes' steps, as rounding has left them."""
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
            self.low, self.point = float(values[best]), self.round_points(best, 1)[0].copy()

    @property
    def is_central(self) -> bool:
        """The longest differences are taken on both sides, or curvature would bias them."""
        return self.noise_level + 1 == len(DIFFERENCE_STEPS)

    def lengthen_differences(self) -> bool:
        """Move on to the next of DIFFERENCE_STEPS. Return False if there is none."""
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
