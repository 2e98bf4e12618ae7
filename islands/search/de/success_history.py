"""The DE kernels of `auto` for all that `success_rate` does not take: success-history DE, with the guests as donors.

Where feasible points are rare, a violation of up to ε counts as none (Takahama and Sakai 2006).
"""

import math

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators import eigen, shade
from islands.kernel.operators.selection import rank_best
from islands.kernel.random import uniform
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import BINOMIAL, CONTINUE, EXPONENTIAL, HANDOVER, OBJECTIVE, VALUE, Array, Record, State

POOLED = record_type(
    until=float,  # the evaluation count at which to hand over
    block_share=float,  # of the crossovers along the axes, those that take one run of neighbouring variables
    epsilon=float,  # a violation, scaled as values are
    low=float,  # the best value of this population's life. This field and the rest are for `success_rate`.
    rate=float,  # the share of the latest trials that beat their parents
    elite=int,  # how many members x_pbest is drawn from
    oldest=int,  # the row that was last replaced
)
_CELLS = cells(POOLED)
# Traits: how many restarts came before a member's population, and its objective whether or not it is feasible.
RESTART, ITS_OBJECTIVE = range(2)
# Options: the cell of `memory` from which there is room for ranking the members.
MERITS = 0


@routine
def pooled_of(memory: Array) -> Record:
    return record_at(memory, shade.CELLS, _CELLS, POOLED)


@routine
def learn_basis(s: State, merits: Array) -> None:
    """From the better half of the members and guests, if an update is due."""
    run = s.run[0]
    if len(s.basis) > 0 and run.nfev >= run.basis_due:
        pool = run.size + run.guests
        better_half = max(pool // 2, min(pool, 4))
        rank_best(merits, s.order, pool, better_half)
        eigen.learn(s, better_half, True)
        # An update costs about D³, and an evaluation's crossover D².
        run.basis_due = max(run.basis_due, run.nfev + len(s.best) ** 2 // 2)


@routine
def end_generation(s: State) -> int:
    shade.remember(s.memory)
    return HANDOVER if s.run[0].nfev >= pooled_of(s.memory).until else CONTINUE


@routine
def _merit(value: float, objective: float, epsilon: float) -> float:
    return objective if INFEASIBLE < value <= epsilon and objective < math.inf else value


@step
def plan(s: State, first: int, last: int) -> int:
    run, merits, pooled = s.run[0], s.memory[int(s.options[MERITS]) :], pooled_of(s.memory)
    if first == 0:
        for i in range(run.size + run.guests):
            merits[i] = _merit(s.values[i], s.traits[i, ITS_OBJECTIVE], pooled.epsilon)
        learn_basis(s, merits)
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
    run, pooled = s.run[0], pooled_of(s.memory)
    for i in range(first, last):
        outcome, s.plans[i - first].CR = s.outcomes[i - first], s.notes[i - first, -1]
        old = _merit(s.values[i], s.traits[i, ITS_OBJECTIVE], pooled.epsilon)
        if shade.judge(s, i - first, old, _merit(outcome[VALUE], outcome[OBJECTIVE], pooled.epsilon)):
            s.traits[i, ITS_OBJECTIVE] = outcome[OBJECTIVE]
    return CONTINUE if last < run.size else end_generation(s)
