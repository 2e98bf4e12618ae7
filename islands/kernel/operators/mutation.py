"""Mutations, as plans: which rows a trial combines, and with what weights."""

import math

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.random import below, cauchy, normal, uniform
from islands.kernel.state import Array, Record, State

(
    RAND_1,
    RAND_2,
    BEST_1,
    BEST_2,
    CURRENT_TO_BEST_1,
    CURRENT_TO_BEST_2,
    RAND_TO_BEST_1,
    CURRENT_TO_RAND_1,
    RANDRL_1,
    TRIGONOMETRIC,
) = range(10)

MUTATIONS = {
    "rand/1": RAND_1,
    "rand/2": RAND_2,
    "best/1": BEST_1,
    "best/2": BEST_2,
    "current-to-best/1": CURRENT_TO_BEST_1,
    "current-to-best/2": CURRENT_TO_BEST_2,
    "rand-to-best/1": RAND_TO_BEST_1,
    "current-to-rand/1": CURRENT_TO_RAND_1,
    "randrl/1": RANDRL_1,
    "trigonometric/1": TRIGONOMETRIC,
}


@routine
def other_than(run: Record, count: int, a: int, b: int, c: int, d: int, e: int) -> int:
    """A uniform index below `count` that is none of the five given; -1 excludes nothing."""
    while True:
        k: int = below(run, count)
        if (k != a) & (k != b) & (k != c) & (k != d) & (k != e):
            return k


@routine
def begin(plan: Record, target: int, base: int, F: float) -> None:
    plan.target = target
    plan.base = base
    plan.differences = 0
    plan.F = F


@routine
def add(plan: Record, weight: float, plus: int, minus: int) -> None:
    k = np.uint64(plan.differences)
    plan.weight[k] = weight
    plan.plus[k] = plus
    plan.minus[k] = minus
    plan.differences += 1


@routine
def cross(plan: Record, crossover: int, CR: float) -> None:
    plan.crossover = crossover
    plan.CR = CR


@routine
def mutate(run: Record, values: Array, plan: Record, kind: int, i: int, F: float) -> None:
    """Plan member i's mutant (Storn and Price 1997; Price, Storn and Lampinen 2005)."""
    size, best = run.size, run.leader
    r1 = other_than(run, size, i, -1, -1, -1, -1)
    r2 = other_than(run, size, i, r1, -1, -1, -1)
    if kind == BEST_1 or kind == CURRENT_TO_BEST_1:
        r3 = r4 = -1
    else:
        r3 = other_than(run, size, i, r1, r2, -1, -1)
        r4 = -1
        if kind == RAND_2 or kind == BEST_2 or kind == CURRENT_TO_BEST_2:
            r4 = other_than(run, size, i, r1, r2, r3, -1)

    if kind == RAND_1 or kind == RAND_2 or kind == RAND_TO_BEST_1:
        begin(plan, i, r1, F)
        add(plan, F, r2, r3)
        if kind == RAND_2:
            add(plan, F, r4, other_than(run, size, i, r1, r2, r3, r4))
        elif kind == RAND_TO_BEST_1:
            add(plan, F, best, r1)
    elif kind == CURRENT_TO_RAND_1:
        begin(plan, i, i, F)
        add(plan, uniform(run), r1, i)
        add(plan, F, r2, r3)
    elif kind == RANDRL_1:
        # Kaelo and Ali 2006: the best of three is the base; the others keep their drawn order.
        if values[r3] < min(values[r1], values[r2]):
            r1, r2, r3 = r3, r1, r2
        elif values[r2] < values[r1]:
            r1, r2 = r2, r1
        begin(plan, i, r1, F)
        add(plan, F, r2, r3)
    elif kind == TRIGONOMETRIC:
        _trigonometric(values, plan, i, r1, r2, r3)
    else:
        from_best = kind == BEST_1 or kind == BEST_2
        begin(plan, i, best if from_best else i, F)
        if not from_best:
            add(plan, F, best, i)
        add(plan, F, r1, r2)
        if r4 >= 0:
            add(plan, F, r3, r4)


@routine
def _trigonometric(values: Array, plan: Record, i: int, r1: int, r2: int, r3: int) -> None:
    """Fan and Lampinen 2003. Collecting its terms gives x_rk the weight 4/3 - 3 p_k."""
    total = abs(values[r1]) + abs(values[r2]) + abs(values[r3])
    p2 = p3 = 1 / 3
    if 0.0 < total < math.inf:
        p2, p3 = abs(values[r2]) / total, abs(values[r3]) / total
    begin(plan, i, r1, 0.0)
    add(plan, 4 / 3 - 3 * p2, r2, r1)
    add(plan, 4 / 3 - 3 * p3, r3, r1)


@routine
def current_to_pbest(s: State, plan: Record, i: int, pbest: int, pull: float, F: float) -> None:
    """x_i + pull (x_pbest - x_i) + F (x_r1 - z), with z from the population or the archive (JADE)."""
    run = s.run[0]
    pool = run.size + run.guests
    r1 = other_than(run, pool, i, -1, -1, -1, -1)
    z = other_than(run, pool + run.archived, i, r1, -1, -1, -1)
    begin(plan, i, i, F)
    add(plan, pull, pbest, i)
    add(plan, F, r1, z + (z >= pool) * (len(s.values) - pool))


@routine
def draw_F(run: Record, centre: float) -> float:
    """JADE's (Zhang and Sanderson 2009), like `draw_CR`."""
    while True:
        F = cauchy(run, centre, 0.1)
        if F > 0.0:
            return min(F, 1.0)


@routine
def draw_CR(run: Record, centre: float) -> float:
    return min(max(normal(run, centre, 0.1), 0.0), 1.0)
