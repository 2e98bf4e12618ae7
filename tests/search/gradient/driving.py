"""Running a search by itself, as `auto` does."""

import functools

import numpy as np

from islands.search.outcomes import Outcomes
from tests.search.asking import context_of, restored


def box_of(bounds, integer=()):
    return context_of(bounds, np.isin(np.arange(len(bounds)), integer))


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
    context, asked = search.context, []
    while not search.done and sum(map(len, asked)) < budget:
        half = search.stride // 2
        points = np.concatenate([search.ask(0, half), search.ask(half, 10**9)])
        assert ((context.lower <= points) & (points <= context.upper)).all()
        with np.errstate(all="ignore"):
            outcomes = evaluate(points)
        context.constrained = bool(outcomes.constraints.size)
        search.tell(outcomes)
        asked.append(points)
        if resaving:
            search = restored(search, functools.partial(type(search), context))
    return search, np.concatenate(asked)


def printed(values, digits):
    """As a simulator's output has them."""
    return np.array([float(f"{value:.{digits}g}") for value in np.ravel(values)])
