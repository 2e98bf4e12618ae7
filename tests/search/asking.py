"""Driving the searches that are written in Python, without an island."""

import numpy as np

from islands.problem.bounds import make_space
from islands.search.outcomes import Outcomes
from islands.support import plain


def maker(kind, bounds, integer=False, x0=None, **keywords):
    space = make_space(bounds, integer, x0)
    keywords = {"seed": 1, "budget": 0, "concurrency": 1, "constrained": False} | keywords
    return lambda: kind(*space.search_box(), space.integer, space.guesses, **keywords)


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
    while (left := budget - sum(map(len, asked))) > 0:
        asked.append(search.ask(min(width or search.batch, left)))
        search.tell(asked[-1], _told(evaluate, asked[-1]))
    return np.concatenate(asked)


def in_any_order(make, evaluate, budget, width, restore_every=0):
    """Up to `width` points are out, and a random few come back at a time. Returns the search and the points told."""
    search, random, told = make(), np.random.default_rng(0), []
    out = search.ask(width)
    while sum(map(len, told)) < budget:
        out = random.permutation(out)
        back, out = np.split(out, [random.integers(1, 4)])
        search.tell(back, _told(evaluate, back))
        told.append(back)
        if restore_every and len(told) % restore_every == 0:
            search = restored(search, make)
        out = np.concatenate([out, search.ask(width - len(out))])
    return search, np.concatenate(told)


def restored(search, make):
    other = make()
    other.restore(plain.loads(plain.dumps(search.save())))
    return other


def _told(evaluate, points):
    found = evaluate(points)
    return found if isinstance(found, Outcomes) else Outcomes.of(found)
