"""Choosing emigrants and making room for arrivals.

A migrant is one row: its value, its traits, then its coordinates. Traits of NaN leave those of the place it takes.
"""

import math

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.selection import survey
from islands.kernel.operators.trial import copy
from islands.kernel.random import below
from islands.kernel.state import TRAITS, Array, State

FIRST_COORDINATE = 1 + TRAITS

BEST, RANDOM, MIXED = range(3)
EMIGRANTS = {"best": BEST, "random": RANDOM, "mixed": MIXED}

WORST, WORST_IF_BETTER, RANDOM_NON_BEST, VACATED = range(4)
REPLACEMENTS = {"worst": WORST, "worst-if-better": WORST_IF_BETTER, "random": RANDOM_NON_BEST}


@kernel
def choose(s: State, kind: int, migrants: Array) -> int:
    """Fill `migrants` with distinct members, whose indices are left first in `order`.

    Members without a finite value come last; the answer is how many chosen come before them.
    """
    run, order = s.run[0], s.order
    usable, rest = 0, run.size
    for i in range(run.size):
        if s.values[i] < math.inf:
            order[usable] = i
            usable += 1
        else:
            rest -= 1
            order[rest] = i
    for k in range(len(migrants)):
        pick = k
        if kind == BEST or (kind == MIXED and k == 0):
            for other in range(k + 1, usable):
                pick = other if s.values[order[other]] < s.values[order[pick]] else pick
        elif k < usable:
            pick += below(run, usable - k)
        order[k], order[pick] = order[pick], order[k]
        i, row = order[k], migrants[k]
        row[0] = s.values[i]
        copy(s.traits[i], row[1:FIRST_COORDINATE])
        copy(s.members[i], row[FIRST_COORDINATE:])
    return min(usable, len(migrants))


@kernel
def place(s: State, kind: int, migrants: Array, is_placed: Array) -> None:
    """Give each arrival a different member's place, and mark those that got one.

    VACATED takes the places that lead `order`. The others never take the leader's.
    """
    run, order = s.run[0], s.order
    places = run.size
    if kind != VACATED:
        places -= 1
        for i in range(places):
            order[i] = i + (i >= run.leader)
    taken = 0
    for row in range(len(migrants)):
        if taken == places:
            break
        pick = taken
        if kind == RANDOM_NON_BEST:
            pick += below(run, places - taken)
        elif kind != VACATED:
            for other in range(taken + 1, places):
                pick = other if s.values[order[other]] > s.values[order[pick]] else pick
        if kind != WORST_IF_BETTER or migrants[row, 0] < s.values[order[pick]]:
            order[taken], order[pick] = order[pick], order[taken]
            _take_over(s, migrants[row], order[taken])
            taken, is_placed[row] = taken + 1, True
    survey(run, s.values)


@routine
def _take_over(s: State, migrant: Array, i: int) -> None:
    run = s.run[0]
    s.values[i] = migrant[0]
    s.born[i] = run.generations
    if migrant[0] < run.best_held:
        run.best_held = migrant[0]
        copy(migrant[FIRST_COORDINATE:], s.held)
    if not math.isnan(migrant[1]):
        copy(migrant[1:FIRST_COORDINATE], s.traits[i])
    copy(migrant[FIRST_COORDINATE:], s.members[i][: len(migrant) - FIRST_COORDINATE])
