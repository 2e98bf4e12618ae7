"""The one value that a local search minimizes: a weighted sum of the objectives."""

import math

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.records import record_type
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import VALUE, Array, Record
from islands.search.pareto.tables import ABSENT, LAST

_MOST_OBJECTIVES = 32

AIM = record_type(
    weights=(float, _MOST_OBJECTIVES),
    origin=(float, _MOST_OBJECTIVES),  # near the front, so that no digits are lost to an objective's offset
    low=float,  # the search's best value
)


def values_of(aim: Record, keys: Array) -> Array:
    """For Python, of each column. An infeasible point's value is its key."""
    weights, origin = aim["weights"][: len(keys), None], aim["origin"][: len(keys), None]
    sums = (weights * (np.minimum(keys, INFEASIBLE) - origin)).sum(axis=0)
    return np.where(keys[0] > INFEASIBLE, keys[0], np.minimum(sums, INFEASIBLE))


@routine
def score_trials(keys: Array, first: int, aim: Record, outcomes: Array) -> None:
    """Give values to the search's trials, whose keys begin at column `first`.

    Only a new best goes on to compete: the rest would crowd the members out.
    """
    best = -1
    for t in range(len(outcomes)):
        value = keys[0, first + t]
        if value <= INFEASIBLE:
            value = 0.0
            for m in range(len(keys)):
                value += aim.weights[m] * (keys[m, first + t] - aim.origin[m])
            value = min(value, INFEASIBLE)
        outcomes[t, VALUE] = value if value < LAST else math.inf
        if outcomes[t, VALUE] < aim.low:
            best, aim.low = t, value
    for t in range(len(outcomes)):
        if t != best:
            keys[0, first + t] = ABSENT
