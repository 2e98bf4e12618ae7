"""The DE trials of `auto` with several objectives. Each follows one of a few recipes, drawn by their recent gains.

A trial is member i crossed with x_i + K (x_r0 - x_i) + F (x_r1 - x_r2). The three donors are each the nearest to i,
in the scaled objectives, of a few random members: near donors suit a curved front, and far ones a rugged landscape.
"""

import math

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import load, spread, store, where
from islands.kernel.operators.mutation import add, begin, cross
from islands.kernel.operators.trial import copy_row
from islands.kernel.random import below, cauchy, uniform
from islands.kernel.records import record_type
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import BINOMIAL, GIVEN, INTEGER, LANES, LOWER, UPPER, WIDTH, Array, Record, State
from islands.search.pareto.survival import LOST
from islands.search.pareto.tables import DISTANCES, NEW_ROW, Tables

MOST_RECIPES = 8
# Constants. K and F are uniform between their ends. With no `candidates`, one variable takes a random step.
RECIPES = record_type(
    count=int,
    least_share=float,
    memory=float,  # in trials: how long gains are remembered
    candidates=(int, MOST_RECIPES),
    K_low=(float, MOST_RECIPES),
    K_high=(float, MOST_RECIPES),
    F_low=(float, MOST_RECIPES),
    F_high=(float, MOST_RECIPES),
    CR=(float, MOST_RECIPES),
)
CREDIT = record_type(
    gains=(float, MOST_RECIPES),  # sums that fade
    tries=(float, MOST_RECIPES),
    reserved_share=float,  # of the trials, for the last recipe, whatever it gains
)

_LEAST_MEMBERS = 4
_NO_RECIPE = -1
# A random step is Cauchy's, with this share of the box as its scale; or else the variable is drawn anew.
_STEP_SCALE, _REDRAWN_SHARE = 0.05, 0.15


@routine
def plan_trials(s: State, tables: Tables, recipes: Record, credit: Record, first: int, last: int) -> None:
    run, shares = s.run[0], s.scratch[0]  # A row has room for MOST_RECIPES.
    total = 0.0
    for r in range(recipes.count):
        shares[r] = (credit.gains[r] + 1e-9) / (credit.tries[r] + 1.0)
        total += shares[r]
    for r in range(recipes.count):
        shares[r] = recipes.least_share + (1.0 - recipes.count * recipes.least_share) * shares[r] / total
        shares[r] *= 1.0 - credit.reserved_share
    for t in range(first, last):
        plan = s.plans[t]
        if run.size < _LEAST_MEMBERS:
            for j in range(len(s.best)):
                s.trials[t, j] = min(s.box[LOWER, j] + uniform(run) * s.box[WIDTH, j], s.box[UPPER, j])
            plan.crossover, plan.strategy = GIVEN, _NO_RECIPE
            continue
        r, draw = 0, uniform(run)
        while r < recipes.count - 1 and draw >= shares[r]:
            r, draw = r + 1, draw - shares[r]
        i, rival = below(run, run.size), below(run, run.size)
        i = rival if s.values[rival] < s.values[i] else i
        plan.strategy, candidates = r, recipes.candidates[r]
        if candidates == 0:
            _step_one_variable(s, i, t)
            continue
        K = recipes.K_low[r] + uniform(run) * (recipes.K_high[r] - recipes.K_low[r])
        F = recipes.F_low[r] + uniform(run) * (recipes.F_high[r] - recipes.F_low[r])
        r0 = _donor(run, tables, s.values, i, i, candidates, True)
        r1 = _donor(run, tables, s.values, i, r0, candidates, False)
        begin(plan, i, i, F)
        add(plan, K, r0, i)
        add(plan, F, r1, _donor(run, tables, s.values, i, r1, candidates, False))
        cross(plan, BINOMIAL, recipes.CR[r])


@routine
def _donor(run: Record, tables: Tables, ranks: Array, i: int, taken: int, candidates: int, leads: bool) -> int:
    """Neither i nor `taken`. If it `leads`, it is on the better front of two."""
    nearest, least = -1, math.inf
    while candidates > 0:
        k = below(run, run.size)
        if leads:
            rival = below(run, run.size)
            k = rival if ranks[rival] < ranks[k] else k
        if (k != i) & (k != taken):
            distance = 0.0
            for m in range(len(tables.keys)):
                distance += abs(tables.keys[m, k] - tables.keys[m, i]) / tables.spans[m]
            nearest = k if (distance < least) | (nearest < 0) else nearest
            least, candidates = min(least, distance), candidates - 1
    return nearest


@routine
def _step_one_variable(s: State, i: int, t: int) -> None:
    """It brings back values that the whole population has lost, and reaches the bounds exactly."""
    run = s.run[0]
    copy_row(s.members[i], s.trials[t])
    j = below(run, len(s.best))
    lower, upper, step = s.box[LOWER, j], s.box[UPPER, j], cauchy(run, 0.0, _STEP_SCALE) * s.box[WIDTH, j]
    y = s.members[i, j] + step + math.copysign(s.box[INTEGER, j] * 0.5, step)
    if uniform(run) < _REDRAWN_SHARE:
        y = lower + uniform(run) * s.box[WIDTH, j]
    s.trials[t, j], s.plans[t].crossover = min(max(y, lower), upper), GIVEN


@routine
def measure_gains(s: State, tables: Tables, first: int, last: int, lane_numbers: Array) -> None:
    """Before they compete: each trial's F becomes its squared shifted distance from the nearest member."""
    size, keys, lows, zero = s.run[0].size, tables.keys, tables.work[DISTANCES], spread(0.0)
    for t in range(first, last):
        least = spread(1.0)
        for j in range(0, size, LANES):
            sums = zero
            for m in range(len(keys)):
                lead = (load(keys[m], j) - spread(keys[m, size + t])) * spread(1.0 / tables.spans[m])
                sums = sums + where(zero < lead, lead * lead, zero)
            least = where((sums < least) & (load(lane_numbers, 0) < spread(float(size - j))), sums, least)
        store(lows, 0, least)
        gain = 1.0
        for k in range(LANES):
            gain = min(gain, lows[k])
        s.plans[t].F = gain if keys[0, size + t] <= INFEASIBLE else 1.0


@routine
def give_credit(s: State, tables: Tables, recipes: Record, credit: Record, first: int, last: int) -> None:
    """Gains shrink as a run goes on, so each batch's are scaled to sum to its number of survivors."""
    new_row, gains, tries, total, survivors = tables.indices[NEW_ROW], credit.gains, credit.tries, 1e-300, 0
    for t in range(first, last):
        plan, survived = s.plans[t], new_row[t] != LOST
        plan.F = survived * plan.F
        total, survivors = total + plan.F, survivors + survived
    fading = recipes.memory / (recipes.memory + last - first)
    for r in range(recipes.count):
        gains[r] *= fading
        tries[r] *= fading
    for t in range(first, last):
        r = s.plans[t].strategy
        if r != _NO_RECIPE:
            tries[r] += 1.0
            gains[r] += survivors * s.plans[t].F / total


def recipes_record(rows: list[tuple[float, ...]], **constants: float) -> Array:
    """Each row is (candidates, K_low, K_high, F_low, F_high, CR)."""
    record = np.zeros(1, RECIPES)
    for name, column in zip(
        ("candidates", "K_low", "K_high", "F_low", "F_high", "CR"), zip(*rows, strict=True), strict=True
    ):
        record[name][0, : len(rows)] = column
    for name, value in {"count": len(rows), **constants}.items():
        record[name] = value
    return record
