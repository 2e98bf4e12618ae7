"""Limited-memory BFGS on differences, for more variables than a dense matrix suits.

A gradient costs an evaluation for each of very many variables, and that shapes the rest:

- The line search is nearly exact, since its few evaluations hardly count. On a quadratic the directions are then
  conjugate, however short the memory.
- When a small block of variables holds most of the gradient, the search goes on in those alone, for as long as
  that gains more for each evaluation than whole iterations do.

Variables are measured in widths of the box, and steps are projected onto it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.kernel.compiling.jit import kernel
from islands.kernel.state import Array
from islands.search.box import Indices
from islands.search.context import Context
from islands.search.gradient.differences import EPSILON, DifferenceSearch, dot
from islands.search.outcomes import Floats, Outcomes

_FIRST_STEP = 0.1
_FIRST_LENGTHS = [0.25, 0.5, 1.0, 2.0, 4.0]
_SHORTEST_STEP, _MOST_LENGTHS = 1e-13, 40
_CONVERGED = 1e-9
# At a kink the model keeps overshooting. It gives up when this many of its last steps were cut short.
_MOST_SHORT_STEPS, _JUDGED_STEPS = 8, 12
# A block is this part of the variables, and must hold this share of the fall that the gradient promises.
_BLOCK_PART, _LEAST_BLOCK, _BLOCK_SHARE = 0.05, 16, 0.5
_BLOCK_TRIAL = 6  # iterations over which its gain is measured
# In a chain, a mesh or a time series, a change spreads to the next variables. So a variable's claim to be in
# the block extends to its neighbours, falling by this much in the logarithm for each place.
_NEIGHBOUR_DECAY = 0.7
_LEAST_PAIRS, _MOST_PAIRS = 4, 20
_REMEMBERED_NUMBERS = 40_000  # so that a saved island stays small


@kernel
def two_loop(q: Array, s: Array, y: Array, diagonal: Array, alphas: Array) -> None:
    """Multiply q by the inverse Hessian (Nocedal and Wright 2006, algorithm 7.4). `alphas` is room for work.

    It is a kernel because numpy would need six calls for each pair, which cost more than a cheap objective does.
    """
    for i in range(len(s) - 1, -1, -1):
        alpha = 0.0
        for j in range(len(q)):
            alpha += s[i, j] * q[j]
        for j in range(len(q)):
            q[j] -= alpha * y[i, j]
        alphas[i] = alpha
    for j in range(len(q)):
        q[j] *= diagonal[j]
    for i in range(len(s)):
        beta = 0.0
        for j in range(len(q)):
            beta += y[i, j] * q[j]
        weight = alphas[i] - beta
        for j in range(len(q)):
            q[j] += weight * s[i, j]


@dataclass(slots=True)
class Curvature:
    """The inverse Hessian: a diagonal, and the last few steps s with their changes of gradient y."""

    x: Floats | None = None  # where the last gradient was taken
    g: Floats | None = None
    s: Floats | None = None  # a row for each pair, scaled so that sᵀy = 1
    y: Floats | None = None
    diagonal: Floats | None = None

    def learn(self, x: Floats, g: Floats, is_open: Floats) -> None:
        """`is_open` is 0 for the variables that press against a bound, and 1 for the others."""
        if self.x is not None and self.g is not None:
            s = x - self.x
            y = np.where(s != 0, 1.0, is_open) * (g - self.g)
            if EPSILON * math.sqrt(dot(s, s) * dot(y, y)) < (sy := dot(s, y)) < math.inf:
                self._add(s / math.sqrt(sy), y / math.sqrt(sy))
        self.x, self.g = x, g

    def _add(self, s: Floats, y: Floats) -> None:
        most = min(max(_REMEMBERED_NUMBERS // (2 * len(s)), _LEAST_PAIRS), _MOST_PAIRS)
        self.s = s[None] if self.s is None else np.concatenate((self.s[1 - most :], s[None]))
        self.y = y[None] if self.y is None else np.concatenate((self.y[1 - most :], y[None]))
        # The diagonal of the BFGS update, which learns each variable's scale (Gilbert and Lemaréchal 1989).
        D = np.ones(len(s)) if self.diagonal is None else self.diagonal
        B = dot(y * D, y) / D
        Bs = B * s
        self.diagonal = 1 / np.maximum(B + y * y - Bs * Bs / dot(Bs, s), 1e-3 * B)

    def divide(self, g: Floats) -> Floats:
        """The inverse Hessian times g."""
        if self.diagonal is None:
            return g
        if self.s is None or self.y is None:
            return g * self.diagonal
        q = g.copy()
        two_loop(q, self.s, self.y, self.diagonal, np.empty(len(self.s)))
        return q


class LBFGS(DifferenceSearch):
    f: float = math.inf
    moving: Indices  # all the free variables, or the block
    g: Floats
    whole: Curvature
    block: Curvature
    rate: float = 0.0  # what the last whole iteration gained for each evaluation
    block_rates: list[float]
    were_short: list[bool]  # the last whole iterations
    # The line search: its direction, the lengths tried in rising order, their values, and those now asked for.
    d: Floats
    lengths: list[float]
    line: list[float]
    asked: list[float]

    def __init__(self, context: Context, start: Floats | None = None) -> None:
        super().__init__(context, start)
        self.moving, self.whole, self.block = np.arange(len(self.box.free)), Curvature(), Curvature()
        self.g = self.d = np.zeros(len(self.moving))
        self.block_rates, self.were_short, self.lengths, self.line, self.asked = [], [], [], [], []

    @property
    def _is_in_block(self) -> bool:
        return len(self.moving) < len(self.box.free)

    def judge(self, values: Floats, outcomes: Outcomes) -> None:
        self.note_best(values)
        with np.errstate(all="ignore"):
            if len(self.probed):
                self._learn_gradient(values)
            elif self.f < math.inf:
                self._learn_line(values)
            elif self.low < math.inf:
                self.x, self.f = self.point, self.low
                self._ask_gradient()
            else:
                self.finish()

    def _ask_gradient(self) -> None:
        self.probe(self.moving, self.difference_steps()[self.moving])

    def _learn_gradient(self, values: Floats) -> None:
        box, moving = self.box, self.moving
        x, width = self.x[box.free[moving]], self.units[moving]
        g = (values - self.f) / self.probe_steps() * width
        g[~(abs(g) < 1e150)] = 0.0
        is_open: Any = 1.0 - (((x <= box.low[moving]) & (g > 0)) | ((x >= box.high[moving]) & (g < 0)))
        curvature = self.block if self._is_in_block else self.whole
        curvature.learn(x / width, g, is_open)
        self.g = g * is_open
        if not self._is_in_block and self.rate and (block := self._steepest_block()) is not None:
            self.moving, self.g, is_open, self.block_rates = block, self.g[block], is_open[block], []
            self.block = curvature = Curvature(x[block] / width[block], g[block])
        self._begin_line(-curvature.divide(self.g) * is_open, curvature)

    def _steepest_block(self) -> Indices | None:
        size = max(int(_BLOCK_PART * len(self.g)), _LEAST_BLOCK)
        if self.whole.diagonal is None or 4 * size > len(self.g):
            return None
        falls, ramp = self.g**2 * self.whole.diagonal, _NEIGHBOUR_DECAY * np.arange(len(self.g))
        claims = np.log(falls)
        from_before = np.maximum.accumulate(claims + ramp) - ramp
        from_after = np.maximum.accumulate((claims - ramp)[::-1])[::-1] + ramp
        block = np.sort(np.argsort(-np.maximum(from_before, from_after), kind="stable")[:size])
        return block if falls[block].sum() > _BLOCK_SHARE * falls.sum() else None

    def _leave_block(self) -> None:
        self.moving, self.block = np.arange(len(self.box.free)), Curvature()

    def _begin_line(self, d: Floats, curvature: Curvature) -> None:
        if not -math.inf < dot(d, self.g) < 0:
            self._stall()
            return
        if curvature.diagonal is None:
            scales = self.whole.diagonal
            d = d * (_FIRST_STEP / abs(d).max() if scales is None else scales[self.moving].mean())
        self.d, self.lengths, self.line = d, [0.0], [self.f]
        self._ask_line(_FIRST_LENGTHS)

    def _along(self, lengths: list[float]) -> Floats:
        box, moving = self.box, self.moving
        columns, points = box.free[moving], np.tile(self.x, (len(lengths), 1))
        moved = self.x[columns] + np.array(lengths)[:, None] * (self.d * self.units[moving])
        points[:, columns] = np.minimum(np.maximum(moved, box.low[moving]), box.high[moving])
        return points

    def _ask_line(self, lengths: list[float]) -> None:
        self.asked = lengths
        self.try_next(self._along(lengths))

    def _learn_line(self, values: Floats) -> None:
        """Widen the lengths until they bracket a minimum, and then try the vertex of its parabola."""
        known = sorted(zip(self.lengths + self.asked, self.line + values.tolist(), strict=True))
        self.lengths, self.line = t, f = [length for length, _ in known], [value for _, value in known]
        k, was_vertex = f.index(min(f)), len(values) == 1
        if k == 0 and t[1] * abs(self.d).max() > _SHORTEST_STEP:
            self._ask_line([t[1] / 4**j for j in range(1, 5)])
        elif k == 0:
            self._stall()
        elif k == len(t) - 1 and len(t) < _MOST_LENGTHS:
            self._ask_line([t[k] * 3**j for j in range(1, 4)])
        elif not was_vertex and k < len(t) - 1 and (vertex := _vertex(t[k - 1 : k + 2], f[k - 1 : k + 2])):
            self._ask_line([vertex])
        else:
            self._accept(t[k], f[k])

    def _accept(self, length: float, f: float) -> None:
        gain, self.x, self.f = self.f - f, self._along([length])[0], f
        rate = gain / (len(self.moving) + len(self.lengths))
        if self._is_in_block:
            self.block_rates = [*self.block_rates, rate][-_BLOCK_TRIAL:]
            if len(self.block_rates) == _BLOCK_TRIAL and sum(self.block_rates) < _BLOCK_TRIAL * self.rate:
                self._leave_block()
        else:
            self.rate = rate
            self.were_short = [*self.were_short, length <= _FIRST_LENGTHS[0]][-_JUDGED_STEPS:]
            self.note_gain(gain)
        if self.is_too_slow(_CONVERGED * abs(f)):
            self.finish(_CONVERGED * abs(f))
        elif self.is_too_slow(f - self.to_beat) or sum(self.were_short) >= _MOST_SHORT_STEPS:
            self.finish()
        else:
            self._ask_gradient()

    def _stall(self) -> None:
        """The direction gains nothing. Blame the block, then the memory, then the differences."""
        if self._is_in_block:
            self._leave_block()
            self.rate = 0.0
            self._ask_gradient()
        elif self.whole.s is not None:
            self.whole.s = self.whole.y = None
            self._begin_line(-self.whole.divide(self.g), self.whole)
        elif len(self.gains) < 3 and self.lengthen_differences():
            self.whole = Curvature()
            self._ask_gradient()
        else:
            self.finish()


def _vertex(t: list[float], f: list[float]) -> float:
    """Of the parabola through three points; 0 if there is none, or it is as good as at the middle one."""
    if not t[0] < t[1] < t[2]:
        return 0.0
    left, right = (f[1] - f[0]) / (t[1] - t[0]), (f[2] - f[1]) / (t[2] - t[1])
    if not -math.inf < left < right < math.inf:
        return 0.0
    vertex = (t[0] + t[1]) / 2 - left / (right - left) * (t[2] - t[0]) / 2
    return vertex if abs(vertex - t[1]) > 1e-3 * t[1] else 0.0
