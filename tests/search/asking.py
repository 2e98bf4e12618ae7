"""Driving the searches that are written in Python, without an island."""

import numpy as np

from islands.problem.bounds import make_space
from islands.problem.goal import goal_for
from islands.search.context import Context
from islands.search.outcomes import Outcomes
from islands.support import plain


def context_of(bounds, integer=False, x0=None, seed=1, constrained=False, residuals=False, **keywords):
    space, goal = make_space(bounds, integer, x0), goal_for(residuals=residuals)
    return Context(space, goal, constrained, options={}, size=8, entropy=[seed, 0], **keywords)


def maker(kind, *arguments, **keywords):
    return lambda: kind(context_of(*arguments, **keywords))


def outcomes(objective, constraints=None, lower=-np.inf, upper=0.0):
    found = Outcomes.of(objective)
    if constraints is not None:
        found.constraints = values = np.reshape(constraints, (len(found), -1))
        found.lower, found.upper = np.full(values.shape[1], lower), np.full(values.shape[1], upper)
        found.violation = (np.maximum(values - upper, 0) + np.maximum(lower - values, 0)).sum(axis=1)
    return found


def in_rounds(search, evaluate, budget, width=None):
    """All the points asked for. `evaluate` takes rows, and gives values or `Outcomes`."""
    asked = []
    while (left := budget - sum(map(len, asked))) > 0 and not search.is_exhausted:
        asked.append((search.speculate(width) if width else search.propose(1))[:left])
        tell(search, asked[-1], _told(evaluate, asked[-1]))
    return np.concatenate(asked)


def in_any_order(make, evaluate, budget, width, restore_every=0):
    """Up to `width` points are out, and a random few come back at a time. Returns the search and the points told."""
    search, random, told = make(), np.random.default_rng(0), []
    out = search.speculate(width)
    while sum(map(len, told)) < budget:
        out = random.permutation(out)
        back, out = np.split(out, [random.integers(1, 4)])
        tell(search, back, _told(evaluate, back))
        told.append(back)
        if restore_every and len(told) % restore_every == 0:
            search = restored(search, make)
        out = np.concatenate([out, search.speculate(width - len(out))])
    return search, np.concatenate(told)


def tell(search, points, found):
    search.context.count(points, found)
    search.absorb(points, found)


def best_of(search):
    """The best point that it was told, as one row."""
    return search.context.state.best[None]


def restored(search, make):
    other = make()
    other.restore(plain.loads(plain.dumps(search.save())))
    return other


def _told(evaluate, points):
    found = evaluate(points)
    return found if isinstance(found, Outcomes) else Outcomes.of(found)
