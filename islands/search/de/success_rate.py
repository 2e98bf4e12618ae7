"""The DE kernels of `auto` for real variables without constraints, after L-SRTDE (Stanovov and Semenkin 2024).

A trial that beats its parent takes the place of the oldest member, and not the parent's. So no member stays for ever
in a basin of its own, and the population moves as one. F and the pull of the best members rise with the success rate.
"""

import math

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators import shade
from islands.kernel.operators.mutation import add, begin, cross, other_than
from islands.kernel.operators.selection import rank_best
from islands.kernel.random import below, uniform
from islands.kernel.state import BINOMIAL, CONTINUE, EIGENVECTOR, VALUE, Array, Record, State
from islands.search.de.success_history import end_generation, learn_basis, pooled_of

# The paper has 0.4, 0.25 and 7, with which populations as small as ours collapse on a slope.
_LEAST_F, _F_RANGE, _ELITE_DECAY = 0.35, 0.45, 6.0
_WIDEST_ELITE = 0.7  # as a share of the population
_LEAST_TRIALS_FOR_RATE = 40


@routine
def _best_of_three(run: Record, values: Array, pool: int) -> int:
    best = below(run, pool)
    for _ in range(2):
        rival = below(run, pool)
        best = rival if values[rival] < values[best] else best
    return int(best)


@step
def plan(s: State, first: int, last: int) -> int:
    run, control, pooled = s.run[0], shade.control_of(s.memory), pooled_of(s.memory)
    pool = run.size + run.guests
    if first == 0:
        learn_basis(s, s.values)
        pooled.elite = max(2, int(_WIDEST_ELITE * pool * math.exp(-_ELITE_DECAY * pooled.rate)))
        rank_best(s.values, s.order, pool, pooled.elite)
    F = _LEAST_F + _F_RANGE * math.tanh(5 * pooled.rate)
    for i in range(first, last):
        trial, good = s.plans[i - first], _best_of_three(run, s.values, pool)
        begin(trial, i, i, F)
        add(trial, F, s.order[below(run, max(pooled.elite, 1))], i)
        add(trial, F, good, other_than(run, pool, good, -1, -1, -1, -1))
        rotated = int(uniform(run) < control.eigen_share)
        cross(trial, EIGENVECTOR if rotated else BINOMIAL, shade.draw_remembered_CR(run, s.memory, rotated))
        # The parent may be gone by the time that its trial is judged.
        trial.strategy, s.notes[i - first, -1] = rotated, s.values[i]
    return last - first


@step
def select(s: State, first: int, last: int) -> int:
    run, pooled, wins = s.run[0], pooled_of(s.memory), 0
    for t in range(last - first):
        trial, old, new = s.plans[t], s.notes[t, -1], s.outcomes[t, VALUE]
        if new < old:
            wins, pooled.oldest, pooled.low = wins + 1, (pooled.oldest + 1) % run.size, min(pooled.low, new)
            trial.target = pooled.oldest
        elif s.values[trial.target] != old:
            old = -math.inf  # A tie replaces the parent, but not a winner that has taken its place.
        shade.judge(s, t, old, new)
    pooled.rate += (wins - pooled.rate * (last - first)) / max(last - first, _LEAST_TRIALS_FOR_RATE)
    return CONTINUE if last < run.size else end_generation(s)
