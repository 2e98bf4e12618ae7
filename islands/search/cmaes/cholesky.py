"""CMA-ES with negative weights. Symbols and equation numbers are those of Hansen's tutorial (2016).

The separately learnt scales and the learning rates are Akimoto and Hansen's (2020). Steps come from a
Cholesky factor (Krause, Arbonès and Igel 2016). With many variables only the scales are learnt.

It knows no bounds, so its points are folded smoothly into the box. The fold leaves the inside unchanged, is a parabola
at each bound, and mirrors beyond, as pycma's does.
"""

import functools
import math

import numpy as np

from islands.kernel.compiling.jit import routine, step
from islands.kernel.lanes import any_of, load, spread, store, total
from islands.kernel.linear import blend, combine, dot
from islands.kernel.records import cells, record_at
from islands.kernel.splitmix import GAMMA, mix
from islands.kernel.state import (
    CONTINUE,
    GIVEN,
    HANDOVER,
    INTEGER,
    LANES,
    LOWER,
    UPPER,
    VALUE,
    WIDTH,
    Array,
    Record,
    State,
    padded,
)
from islands.search.compiled import FIRST_CELL, LocalSearch, Verdict, is_negligible, rounding, search_record

# The share of the box's width, on either side of a bound, in which the fold is a parabola.
_MARGIN = 0.02


def _is_inside(box: Array, point: Array) -> bool:
    return bool((np.minimum(point - box[LOWER], box[UPPER] - point) >= _MARGIN * box[WIDTH]).all())


def folded(box: Array, point: Array) -> Array:
    if _is_inside(box, point):
        return point
    margin = np.maximum(_MARGIN * box[WIDTH], 1e-300)
    half = box[WIDTH] + 2 * margin
    offset = point - box[LOWER] + margin
    point = box[LOWER] - margin + abs(offset - 2 * half * np.rint(offset / (2 * half)))
    above, below = point - box[LOWER] + margin, box[UPPER] + margin - point
    inner = np.where(above < 2 * margin, box[LOWER] + above * (above / (4 * margin)), point)
    return np.where(below < 2 * margin, box[UPPER] - below * (below / (4 * margin)), inner)


def unfolded(box: Array, point: Array) -> Array:
    """Of a point, or of rows of points."""
    if _is_inside(box, point):
        return point
    margin, lower, upper = _MARGIN * box[WIDTH], box[LOWER], box[UPPER]
    above, below = np.maximum(point - lower, 0.0), np.maximum(upper - point, 0.0)
    inner = np.where(above < margin, lower - margin + 2 * np.sqrt(margin) * np.sqrt(above), point)
    return np.where(below < margin, upper + margin - 2 * np.sqrt(margin) * np.sqrt(below), inner)


@routine
def fold(box: Array, origin: Array, length: float, move: Array, trial: Array) -> None:
    """`folded` for kernels, of the point origin + length move."""
    outside, unknown = spread(False), spread(0.0)
    for j in range(0, len(trial), LANES):
        ys, margins = load(origin, j) + spread(length) * load(move, j), spread(_MARGIN) * load(box[WIDTH], j)
        store(trial, j, ys)
        outside = outside | (ys < load(box[LOWER], j) + margins) | (load(box[UPPER], j) - margins < ys)
        unknown = unknown + (ys - ys)
    if not (any_of(outside) or total(unknown) != 0.0):
        return
    for j in range(len(trial)):
        y, lower, upper, margin = trial[j], box[LOWER, j], box[UPPER, j], _MARGIN * box[WIDTH, j]
        if not lower + margin <= y <= upper - margin:
            half = upper - lower + 2 * margin
            offset = y - (lower - margin)
            offset = abs(offset - 2 * half * np.rint(offset / (2 * half)))
            rest = half - offset
            y = upper - rest * (rest / (4 * margin)) if rest < 2 * margin else lower - margin + offset
            y = lower + offset * (offset / (4 * margin)) if offset < 2 * margin else y
            trial[j] = y if lower <= y <= upper else lower


MOST_VARIABLES_FOR_MATRIX = 100
_MOST_SAMPLES = 400

CMAES = search_record(  # λ is `batch`
    mu_eff=float,
    c_sigma=float,
    d_sigma=float,
    c_c=float,
    c_1=float,
    c_mu=float,
    c_scale=float,
    least_integer_deviation=float,  # below which an integer variable would stick
    drift=float,  # the share of C that has been renewed since it was last factored
    damping=float,  # of the scales
    has_shrunk=bool,  # to steps that are negligible
    own_samples=int,  # these two are for `shared_cmaes`
    has_pool=bool,
    median=float,  # the worst of any generation since the last review
    best_median=float,  # of all reviews
    window_low=float,  # `low`, and its distance from `median`, as the last review found them
    spread=float,
    stale_reviews=int,  # in a row, like `fast_reviews`
    slow_reviews=int,
    fast_reviews=int,
    w=(float, _MOST_SAMPLES),  # by rank
    work=(float, _MOST_SAMPLES),  # by sample
)
_CELLS = cells(CMAES)

# Rows of `table`. SCALE includes σ, and DEVIATION is the root of C's diagonal. The D rows of C follow, of which
# the upper triangle is kept, and then those of R, where C = RᵀR.
MEAN, SCALE, DEVIATION, P_SIGMA, P_C, MATRICES = range(6)

# C is factored again once this share of it is new.
_MOST_DRIFT = 0.04
# Scales the sum of four 16-bit integers to unit variance.
_PER_DEVIATION = math.sqrt(3.0) / 65536
# It gives up after this many reviews without progress. A median that falls by less than _NOISE spreads is none.
_MOST_STALE_REVIEWS, _NOISE = 4, 0.08
# Its pace is the decades that the spread of its values falls in D generations: 1.2 to 1.6 in a quadratic bowl, far
# less among many minima. Slow reviews and then fast ones mean that it has chosen its minimum.
_SLOW_PACE, _FAST_PACE, _REVIEWS_OF_PACE = 0.6, 1.0, 2


def note_columns(dim: int) -> int:
    """A sample's notes are its standard deviate z, its step y = Rᵀz unless they are one, and last its weight."""
    return padded(dim) * (1 + (dim <= MOST_VARIABLES_FOR_MATRIX)) + LANES


def usual_samples(dim: int) -> int:
    """(48), but fewer with very many variables, so that a saved island stays modest."""
    return min(4 + int(3 * math.log(dim)), max(200_000 // dim, 6))


def most_samples(dim: int) -> int:
    return max(usual_samples(dim), min(_MOST_SAMPLES, 20_100 // dim))


@step
def plan(s: State, first: int, last: int) -> int:
    es = record_at(s.memory, FIRST_CELL, _CELLS, CMAES)
    return sample(s, es.batch)


@step
def select(s: State, first: int, last: int) -> int:
    es = record_at(s.memory, FIRST_CELL, _CELLS, CMAES)
    learn(s, es)
    return HANDOVER if s.run[0].nfev >= es.until else CONTINUE


@routine
def sample(s: State, count: int) -> int:
    run, table, dim, width = s.run[0], s.table, s.rules[0].dim, s.trials.shape[1]
    run.last = run.size
    for t in range(count):
        notes, move = s.notes[t], s.scratch[1]
        _draw(run, notes, dim)
        for j in range(0, width, LANES):
            y = load(notes, j)
            if dim <= MOST_VARIABLES_FOR_MATRIX:
                y = combine(notes, table, MATRICES + dim, min(j + LANES, dim), j)  # (39)
                store(notes, width + j, y)
            store(move, j, load(table[SCALE], j) * y)
        fold(s.box, table[MEAN], 1.0, move, s.trials[t])
        s.plans[t].crossover = GIVEN
    return count


@routine
def _draw(run: Record, z: Array, dim: int) -> None:
    """The sum of four uniform numbers is normal enough."""
    counter = run.stream
    for j in range(dim):
        word = np.int64(mix(counter + np.uint64(j + 1) * GAMMA))
        pairs = (word & 0xFFFF0000FFFF) + ((word >> 16) & 0xFFFF0000FFFF)
        z[np.uint64(j)] = np.int32((pairs & 0xFFFFFFFF) + (pairs >> 32) - 2 * 65535) * _PER_DEVIATION
    run.stream = counter + np.uint64(dim) * GAMMA


@routine
def learn(s: State, es: Record) -> None:
    table, dim, width = s.table, s.rules[0].dim, s.trials.shape[1]
    rows = dim if dim <= MOST_VARIABLES_FOR_MATRIX else 0
    sum_w = _weigh(es, s.outcomes, s.notes, dim, width)
    p_sigma, p_c, y_w, squares = table[P_SIGMA], table[P_C], s.scratch[0], s.scratch[1]
    push = math.sqrt(es.c_sigma * (2.0 - es.c_sigma) * es.mu_eff)
    for j in range(0, width, LANES):
        z_sum = y_sum = square_sum = spread(0.0)
        for t in range(es.batch):
            w, y = es.work[t], load(s.notes[t], j + (width if rows else 0))
            z_sum = z_sum + spread(max(w, 0.0)) * load(s.notes[t], j)
            y_sum = y_sum + spread(max(w, 0.0)) * y
            square_sum = square_sum + spread(w) * y * y
        store(p_sigma, j, spread(1.0 - es.c_sigma) * load(p_sigma, j) + spread(push) * z_sum)  # (43)
        store(y_w, j, y_sum)  # (41)
        store(squares, j, square_sum)

    length = math.sqrt(dot(p_sigma, p_sigma) / dim) / (1.0 - 1.0 / (4 * dim) + 1.0 / (21 * dim * dim))
    h_sigma = length < 1.4 + 2.0 / (dim + 1)
    blend(1.0 - es.c_c, p_c, math.sqrt(es.c_c * (2.0 - es.c_c) * es.mu_eff) * h_sigma, y_w)  # (45)
    for k in range(rows):  # (47), for the upper triangle
        row = table[MATRICES + k]
        for j in range(k - k % LANES, width, LANES):
            rank_mu = spread(0.0)
            for t in range(es.batch):
                rank_mu = rank_mu + spread(es.work[t] * s.notes[t][np.uint64(width + k)]) * load(s.notes[t], width + j)
            kept, rank_one = spread(1.0 - es.c_1 - es.c_mu * sum_w) * load(row, j), spread(es.c_1 * p_c[k])
            store(row, j, kept + rank_one * load(p_c, j) + spread(es.c_mu) * rank_mu)

    growth = math.exp(min(es.c_sigma / es.d_sigma * (length - 1.0), 1.0))  # (44)
    rate = es.c_scale / (4.0 * es.damping)
    mean, scale, deviation = table[MEAN], table[SCALE], table[DEVIATION]
    for j in range(dim):
        mean[j] += scale[j] * y_w[j]  # (42)
        half = min(max(rate * (squares[j] / (deviation[j] * deviation[j]) - sum_w), -0.5), 0.5)
        scale[j] *= growth * (1.0 + half) / (1.0 - half)  # Padé's exp(2 half)
    es.drift += es.c_1 + es.c_mu
    if es.drift >= _MOST_DRIFT:
        # Strong correlations slow the scales down, since rescaling would then spoil what C has learnt.
        es.drift, es.damping = 0.0, 2.0 * _factor(table, rows, s.scratch[0]) - 1.0
    has_shrunk = True
    for j in range(dim):
        least, most = s.box[INTEGER, j] * es.least_integer_deviation, s.box[WIDTH, j] / 2
        size = min(max(scale[j] * deviation[j], least), most)
        scale[j] = size / deviation[j]
        has_shrunk &= is_negligible(size, mean[j], s.box[WIDTH, j])
    es.has_shrunk = has_shrunk


@routine
def _weigh(es: Record, outcomes: Array, notes: Array, dim: int, width: int) -> float:
    """Leave each sample's weight in `work`, and return the sum of the weights by rank."""
    values, sum_w = es.work, 0.0
    for t in range(es.batch):
        values[t] = outcomes[t, VALUE]
    for t in range(es.batch):
        value, rank = values[t], 0
        for k in range(es.batch):
            rank += (values[np.uint64(k)] < value) | ((values[np.uint64(k)] == value) & (k < t))
        es.low = min(es.low, value)
        if rank == es.batch // 2:
            es.median = max(es.median, value)
        w, z = es.w[rank], notes[t, :width]
        sum_w += w
        notes[t, -1] = w if w > 0.0 else w * dim / (dot(z, z) + 1e-12)  # (46)
    for t in range(es.batch):
        es.work[t] = notes[t, -1]
    return sum_w


@routine
def _factor(table: Array, rows: int, column: Array) -> float:
    """Cholesky's method. Returns how many times narrower than its own spread the others can pin a variable."""
    narrowest = 1.0
    for k in range(rows):
        row, variance = table[MATRICES + rows + k], max(table[MATRICES + k, k], 1e-200)
        table[MATRICES + k, k], start = variance, k - k % LANES
        for i in range(k):
            column[i] = table[MATRICES + rows + i, k]
        for j in range(start, len(row), LANES):
            store(row, j, load(table[MATRICES + k], j) - combine(column, table, MATRICES + rows, k, j))
        pivot = math.sqrt(max(row[k], 1e-15 * variance))
        keep = 1.0 / pivot if row[k] > 1e-15 * variance else 0.0
        for j in range(start, len(row)):
            row[j] = row[j] * keep if j > k else 0.0
        row[k], table[DEVIATION, k] = pivot, math.sqrt(variance)
        narrowest = max(narrowest, table[DEVIATION, k] / pivot)
    return narrowest


@functools.lru_cache(maxsize=1024)
def _parameters(dim: int, samples: int) -> tuple[Array, dict[str, float]]:
    """The weights, and the fields that go with them."""
    w = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))  # (49)
    good, bad = w[: samples // 2], w[samples // 2 :]
    mu_eff, mu_eff_bad = float(good.sum() ** 2 / (good**2).sum()), float(bad.sum() ** 2 / (bad**2).sum())

    def rates(freedom: float) -> tuple[float, float]:
        c_1 = 1 / (2 * (freedom / dim + 1) * (dim + 1) ** 0.75 + mu_eff / 2)
        return c_1, min((mu_eff + 1 / mu_eff - 2 + samples / (2 * samples + 10)) * c_1, 0.9 - c_1)

    c_1, c_mu = rates(dim * (dim + 1) / 2 if dim <= MOST_VARIABLES_FOR_MATRIX else dim)
    good /= good.sum()
    # (50) to (53). The last limit keeps C positive definite.
    bad *= min(1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu)) / -bad.sum()
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)  # (55)
    return w, {
        "batch": samples,
        "mu_eff": mu_eff,
        "c_sigma": c_sigma,
        "d_sigma": 1 + c_sigma + 2 * max(0.0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1),
        "c_c": math.sqrt(mu_eff * c_1) / 2,
        "c_1": c_1,
        "c_mu": c_mu,
        "c_scale": rates(dim)[1],
    }


class CmaEs(LocalSearch):
    RECORD, steps = CMAES, (plan, select)

    @staticmethod
    def table_rows(dim: int) -> int:
        return MATRICES + 2 * dim * (dim <= MOST_VARIABLES_FOR_MATRIX)

    def begin(self, point: Array, deviations: Array, samples: int) -> None:
        dim, table, es = self.dim, self.s.table, self.state
        self._clear(samples)
        table[:] = 0.0
        table[MEAN, :dim], table[SCALE, :dim] = unfolded(self.s.box[:, :dim], point), deviations
        table[DEVIATION] = 1.0
        if dim <= MOST_VARIABLES_FOR_MATRIX:
            table[MATRICES : MATRICES + dim, :dim] = table[MATRICES + dim : MATRICES + 2 * dim, :dim] = np.eye(dim)
        self.set_samples(samples)
        es.damping = 1.0
        es.least_integer_deviation = 0.43 / math.sqrt(2 * math.log(max(dim, 5)))
        es.median, es.best_median, es.spread = -math.inf, math.inf, math.inf

    def set_samples(self, samples: int) -> None:
        w, fields = _parameters(self.dim, samples)
        self._record["w"][0, :samples] = w
        for name, value in fields.items():
            setattr(self.state, name, value)

    @property
    def window(self) -> float:
        return float(5 * self.state.batch + 15 * self.dim)

    @property
    def is_stalling(self) -> bool:  # type: ignore[override]
        return bool(self.state.stale_reviews >= 2)

    @property
    def is_in_a_bowl(self) -> bool:
        return bool(self.state.fast_reviews >= _REVIEWS_OF_PACE)

    def is_behind(self, best: float, patience: float) -> bool:
        return bool(self.state.window_low - best > patience * self.state.spread)

    def review(self, best: float, patience: float) -> Verdict:
        es = self.state
        low, median, earlier_spread = es.low, es.median, es.spread
        es.window_low, es.spread, es.low, es.median = low, median - low, math.inf, -math.inf
        is_progress = (low < es.reviewed_low and low <= best) or median < es.best_median - _NOISE * es.spread
        es.stale_reviews = 0 if is_progress else es.stale_reviews + 1
        es.reviewed_low, es.best_median = min(es.reviewed_low, low), min(es.best_median, median)
        if es.spread <= rounding(low) < math.inf or es.has_shrunk:
            es.tolerance = es.spread + rounding(low)
            return Verdict.CONVERGED if median < math.inf else Verdict.GIVEN_UP
        if 0 < es.spread < math.inf and 0 < earlier_spread < math.inf:
            pace = (math.log10(earlier_spread) - math.log10(es.spread)) * self.dim / (self.window / es.batch)
            es.slow_reviews += pace < _SLOW_PACE
            is_fast = pace > _FAST_PACE and es.slow_reviews >= _REVIEWS_OF_PACE
            es.fast_reviews = es.fast_reviews + 1 if is_fast else 0
        is_lost = self.is_behind(best, patience) or es.stale_reviews >= _MOST_STALE_REVIEWS
        return Verdict.GIVEN_UP if is_lost else Verdict.GOING

    def centre(self) -> Array:
        return folded(self.s.box[:, : self.dim], self.s.table[MEAN, : self.dim])

    def deviations(self) -> Array:
        """Of its samples, along the axes."""
        return self.s.table[SCALE, : self.dim] * self.s.table[DEVIATION, : self.dim]
