"""Running a search by itself, as `auto` does."""

import numpy as np

from islands.search.gradient.differences import Box
from islands.search.outcomes import Outcomes
from islands.support import plain


def box_of(bounds, integer=()):
    lower, upper = np.array(bounds, float).T
    return Box(lower, upper, np.isin(np.arange(len(lower)), integer))


def of_values(fun):
    return lambda points: Outcomes.of([fun(x) for x in points])


def of_residuals(fun):
    def evaluate(points):
        vectors = np.array([fun(x) for x in points], float)
        outcomes = Outcomes.of((vectors**2).sum(axis=1))
        outcomes.vectors = vectors
        return outcomes

    return evaluate


def with_constraints(evaluate, constraints, lower, upper):
    def both(points):
        outcomes = evaluate(points)
        outcomes.constraints = c = np.array([constraints(x) for x in points], float)
        outcomes.lower, outcomes.upper = np.array(lower, float), np.array(upper, float)
        outcomes.violation = np.maximum(np.maximum(outcomes.lower - c, c - outcomes.upper), 0).sum(axis=1)
        return outcomes

    return both


def drive(search, evaluate, budget, resaving=False):
    """The search as it ends, and every point that it asked for. `resaving` stores it anew after each batch."""
    box, asked = search.box, []
    while not search.done and sum(map(len, asked)) < budget:
        points = np.empty((search.batch_size(), len(box.lower)))
        half = len(points) // 2
        search.fill(0, points[:half])
        search.fill(half, points[half:])
        assert ((box.lower <= points) & (points <= box.upper)).all()
        with np.errstate(all="ignore"):
            outcomes = evaluate(points)
        search.learn(outcomes.values(bool(outcomes.constraints.size)), outcomes)
        asked.append(points)
        if resaving:
            search = type(search).restored(box, plain.loads(plain.dumps(search.save())))
    return search, np.concatenate(asked)


def printed(values, digits):
    """As a simulator's output has them."""
    return np.array([float(f"{value:.{digits}g}") for value in np.ravel(values)])
