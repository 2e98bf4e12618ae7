"""The DE kernels of `auto`: success-history DE whose donors include the guests.

Where feasible points are rare, a violation of up to ε counts as none (Takahama and Sakai 2006).
"""

import math

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators import eigen, shade
from islands.kernel.operators.selection import rank_best
from islands.kernel.random import uniform
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import BINOMIAL, CONTINUE, EXPONENTIAL, HANDOVER, OBJECTIVE, VALUE, State

POOLED = record_type(
    until=float,  # the evaluation count at which to hand over
    block_share=float,  # of the crossovers along the axes, those that take one run of neighbouring variables
    epsilon=float,  # a violation, scaled as values are
)
_CELLS = cells(POOLED)
# Traits: how many restarts came before a member's population, and its objective whether or not it is feasible.
RESTART, ITS_OBJECTIVE = range(2)
# Options: the cell of `memory` from which there is room for ranking the members.
MERITS = 0


@routine
def _merit(value: float, objective: float, epsilon: float) -> float:
    return objective if INFEASIBLE < value <= epsilon and objective < math.inf else value


@step
def plan(s: State, first: int, last: int) -> int:
    run, merits = s.run[0], s.memory[int(s.options[MERITS]) :]
    pooled = record_at(s.memory, shade.CELLS, _CELLS, POOLED)
    if first == 0:
        pool, epsilon = run.size + run.guests, pooled.epsilon
        for i in range(pool):
            merits[i] = _merit(s.values[i], s.traits[i, ITS_OBJECTIVE], epsilon)
        if len(s.basis) > 0 and run.nfev >= run.basis_due:
            better_half = max(pool // 2, min(pool, 4))
            rank_best(merits, s.order, pool, better_half)
            eigen.learn(s, better_half, True)
            # An update costs about D³, and an evaluation's crossover D².
            run.basis_due = max(run.basis_due, run.nfev + len(s.best) ** 2 // 2)
    shade.plan_trials(s, merits, first, last)
    for t in range(last - first):
        trial = s.plans[t]
        s.notes[t, -1] = trial.CR
        if trial.crossover == BINOMIAL and uniform(run) < pooled.block_share:
            # Exponential crossover, of as many variables on average.
            trial.crossover, trial.CR = EXPONENTIAL, 1.0 - 1.0 / (1.0 + trial.CR * (len(s.best) - 1))
    return last - first


@step
def select(s: State, first: int, last: int) -> int:
    run, pooled = s.run[0], record_at(s.memory, shade.CELLS, _CELLS, POOLED)
    for i in range(first, last):
        outcome, s.plans[i - first].CR = s.outcomes[i - first], s.notes[i - first, -1]
        old = _merit(s.values[i], s.traits[i, ITS_OBJECTIVE], pooled.epsilon)
        if shade.judge(s, i - first, old, _merit(outcome[VALUE], outcome[OBJECTIVE], pooled.epsilon)):
            s.traits[i, ITS_OBJECTIVE] = outcome[OBJECTIVE]
    if last < run.size:
        return CONTINUE
    shade.remember(s.memory)
    return HANDOVER if run.nfev >= pooled.until else CONTINUE
