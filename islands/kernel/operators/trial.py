"""Building a trial from its plan: mutation, crossover and bound repair, in loops that vectorise."""

import math
from typing import Any

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import any_of, counting, load, spread, store, where
from islands.kernel.linear import blend, dot
from islands.kernel.random import below, fill_words, uniform
from islands.kernel.state import (
    BINOMIAL_OR_ONE,
    CLIP,
    EIGENVECTOR,
    EXPONENTIAL,
    GIVEN,
    LANES,
    LOWER,
    MIDPOINT,
    MIRROR,
    NO_CROSSOVER,
    PER_WIDTH,
    REDRAW,
    UPPER,
    WIDTH,
    Array,
    Record,
    State,
)

_COIN_SIDES = 65536


@routine
def copy(source: Array, destination: Array) -> None:
    for j in range(len(destination)):
        destination[j] = source[j]


@routine
def copy_row(source: Array, destination: Array) -> None:
    """`copy` for whole padded rows."""
    for j in range(0, len(destination), LANES):
        store(destination, j, load(source, j))


@routine
def build(s: State, t: int, trial: Array) -> None:
    plan = s.plans[t]
    if plan.crossover == GIVEN:
        return
    run, rules = s.run[0], s.rules[0]
    target = s.members[plan.target]
    lower, upper = s.box[LOWER], s.box[UPPER]
    if plan.crossover == EXPONENTIAL:
        outside = _exponential(run, s.members, plan, trial, lower, upper, rules.dim)
    else:
        threshold = _COIN_SIDES
        if plan.crossover != NO_CROSSOVER:
            threshold = int(plan.CR * _COIN_SIDES + 0.5)
            fill_words(run, s.coin_words, len(trial) // 4)
        forced = below(run, rules.dim)
        if plan.crossover == BINOMIAL_OR_ONE and _any_under(s.coins, rules.dim, threshold):
            forced = -1
        # The last difference is added while crossing, which saves a pass.
        base, rotated = s.members[plan.base], plan.crossover == EIGENVECTOR
        for k in range(plan.differences - 1 + rotated):
            weight, plus, minus = plan.weight[k], s.members[plan.plus[k]], s.members[plan.minus[k]]
            for j in range(0, len(trial), LANES):
                store(trial, j, _mutant(base, weight, plus, minus, j))
            base = trial
        if rotated:
            _cross_in_basis(s.basis, s.box, s.coins, rules.dim, threshold, forced, target, trial, s.scratch)
        outside = rotated or _binomial(s.members, plan, base, s.coins, threshold, forced, trial, s.box, rules.alike)
    if outside:
        repair(run, rules.repair, target, trial, lower, upper)


@routine
def _mutant(base: Array, weight: float, plus: Array, minus: Array, j: int) -> Any:
    return load(base, j) + spread(weight) * (load(plus, j) - load(minus, j))


@routine
def _any_under(coins: Array, dim: int, threshold: int) -> bool:
    found = False
    for j in range(dim):
        found |= coins[j] < threshold
    return found


@routine
def _binomial(
    members: Array,
    plan: Record,
    base: Array,
    coins: Array,
    threshold: int,
    forced: int,
    trial: Array,
    box: Array,
    alike: int,
) -> bool:
    """Take the mutant where a coin is under the threshold, and at `forced`. Is the trial out of bounds?"""
    k, lower, upper = plan.differences - 1, box[LOWER], box[UPPER]
    target, plus, minus, weight = members[plan.target], members[plan.plus[k]], members[plan.minus[k]], plan.weight[k]
    limit, always, outside = spread(np.uint16(threshold)), spread(threshold >= _COIN_SIDES), spread(False)
    for j in range(0, len(trial), LANES):
        taken = always | (load(coins, j) < limit) | (counting() == spread(np.uint64(forced - j)))
        y = where(taken, _mutant(base, weight, plus, minus, j), load(target, j))
        store(trial, j, y)
        at = j if j >= alike else 0  # Reading the same bounds again leaves the cache to the donors.
        outside = outside | (y < load(lower, at)) | (load(upper, at) < y)
    return bool(any_of(outside))


@routine
def _cross_in_basis(
    basis: Array,
    box: Array,
    coins: Array,
    dim: int,
    threshold: int,
    forced: int,
    target: Array,
    trial: Array,
    scratch: Array,
) -> None:
    """Binomial crossover along the rows of `basis` (Guo and Yang 2015), with the box scaled to a unit cube.

    Whichever are fewer are worked out: the components to add to the target, or those to take from the mutant.
    """
    adding = 2 * threshold < _COIN_SIDES
    step, change = scratch[0], scratch[1]
    for j in range(len(trial)):
        step[j], change[j] = (trial[j] - target[j]) * box[PER_WIDTH, j], 0.0
    for k in range(dim):
        if ((coins[k] < threshold) | (k == forced)) == adding:
            blend(1.0, change, dot(basis[k], step), basis[k])
    for j in range(len(trial)):
        trial[j] = target[j] + change[j] * box[WIDTH, j] if adding else trial[j] - change[j] * box[WIDTH, j]


@routine
def _exponential(run: Record, members: Array, plan: Record, trial: Array, lower: Array, upper: Array, dim: int) -> bool:
    """Mutate one cyclic stretch of geometric length, and compute nothing outside it."""
    length = dim
    if plan.CR < 1.0:
        length = int(min(float(dim), 1.0 + math.log(1.0 - uniform(run)) / math.log(plan.CR)))
    copy_row(members[plan.target], trial)
    j = below(run, dim)
    outside = False
    for _ in range(length):
        y = members[plan.base, j]
        for k in range(plan.differences):
            y += plan.weight[k] * (members[plan.plus[k], j] - members[plan.minus[k], j])
        trial[j] = y
        outside |= (y < lower[j]) | (y > upper[j])
        j = j + 1 if j + 1 < dim else 0
    return outside


@routine
def repair(run: Record, kind: int, target: Array, trial: Array, lower: Array, upper: Array) -> None:
    if kind == MIDPOINT or kind == CLIP:
        share = spread(0.5 if kind == MIDPOINT else 0.0)
        for j in range(0, len(trial), LANES):
            ys, lows, highs = load(trial, j), load(lower, j), load(upper, j)
            bounds = where(ys < lows, lows, highs)
            store(trial, j, where((ys < lows) | (highs < ys), bounds + share * (load(target, j) - bounds), ys))
        return
    for j in range(len(trial)):
        y, a, b = trial[j], lower[j], upper[j]
        if a <= y <= b:
            continue
        if kind == REDRAW:
            y = a + uniform(run) * (b - a)
        else:
            y = 2 * a - y if y < a else 2 * b - y
            if kind == MIRROR and a < b and not a <= y <= b:
                folded = (y - a) % (2 * (b - a))
                y = a + min(folded, 2 * (b - a) - folded)
        trial[j] = min(max(y, a), b)
