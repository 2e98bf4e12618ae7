"""Running a case by its search and its route, in this process, with every call of the objective noted."""

import contextvars
import functools
import tempfile
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest

import islands
from islands.search.auto import tuning
from tests.laws.problems import CALLS, Form, Problem
from tests.plugins import own

BUDGETS = {"large budget": 2000, "as one": 2000, "small budget": 200, "named": 1000, "plug-ins": 1000}
# A shared evaluation costs more, and the surrogate that comes with it needs fewer. A front's hands over within its own.
SHARED_BUDGETS = {"scalar": 400, "maximized": 400, "residuals": 800, "noisy": 800, "front": 600}
CONCURRENCY = 4
_BREAKS_AT = contextvars.ContextVar("the number of calls at which the objective raises, once", default=None)


@dataclass
class Run:
    problem: Problem
    result: object
    calls: list  # each one's point and value, for this result alone
    warnings: list
    earlier: object = None  # the result that a warm start continued

    @property
    def points(self):
        """The answer, or those on a front."""
        return np.atleast_2d(self.result.x)

    @property
    def excess(self):
        return min(map(self.problem.excess, self.points))


def settings_of(case):
    settings = {"max_evals": BUDGETS[case.search], "seed": case.seed, "record": case.route != "njit"}
    if case.search == "named":
        settings |= {
            "algorithm": "gde3" if case.goal == "front" else ("jde", "jade", "de")[case.seed % 3],
            "n_islands": 1,
        }
    if case.search == "plug-ins":
        settings |= _plugins(case)
    if case.route in ("shared", "optimizer"):
        settings["concurrency"] = CONCURRENCY
        if case.has_large_budget:
            settings["max_evals"] = SHARED_BUDGETS[case.goal]
    if case.route == "islands":
        settings["n_islands"] = 2
    if case.route == "optimizer":
        settings.pop("n_islands", None)
    return settings


def _plugins(case):
    """They are for one objective, which `test_a_front_refuses_plugins` holds to. So there a front runs GDE3."""
    if case.goal == "front":
        return {"algorithm": "gde3", "n_islands": 1}
    searches = [own.Walk, islands.DE(strategy=own.towards_the_best)]
    if case.route != "islands":
        return {"algorithm": searches[case.seed % 2], "n_islands": 1}
    rules = {"when": own.every_third, "emigrants": own.best_and_another, "replace": own.any_worse}
    return {"algorithm": searches, "migration": rules}


def _tuned(case):
    """Only this process sees the change."""
    least = 2 if case.search == "as one" else tuning.LEAST_VARIABLES_TO_MOVE_AS_ONE
    return mock.patch.object(tuning, "LEAST_VARIABLES_TO_MOVE_AS_ONE", least)


def run(case, form=Form(), rounding=None, **changes):  # noqa: B008
    """`changes` are further keywords. `rounding` is applied to an `Optimizer`'s points before they are evaluated."""
    problem, calls = Problem(case, form), []
    CALLS.set(calls)
    keywords = problem.keywords() | settings_of(case)
    if form.fails_when_infeasible and case.route != "optimizer":
        keywords["on_error"] = "skip"
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"), _tuned(case):
        warnings.simplefilter("always", UserWarning)
        route = functools.partial(_ask_and_tell, rounding=rounding) if rounding else ROUTES.get(case.route, _minimize)
        found = route(problem, keywords | changes)
    result, earlier = found if isinstance(found, tuple) else (found, None)
    said = [str(each.message) for each in caught if each.category is UserWarning]
    return Run(problem, result, calls, said, earlier)


@functools.lru_cache(maxsize=128)
def plain_run(case):
    """Several laws look at the same run."""
    return run(case)


def _minimize(problem, keywords, fun=None):
    constraints = problem.constraint if problem.has_constraints else ()
    place = {} if "cluster" in keywords else {"workers": 0}
    return islands.minimize(fun or problem, **{"constraints": constraints} | place | keywords)


def _vectorized(problem, keywords):
    def each(X):
        return np.array([problem(x) for x in X])

    return _minimize(problem, keywords | {"vectorized": True}, each)


def _compiled(problem, keywords):
    log = np.zeros((2 * keywords["max_evals"], 6))
    fun, args = problem.compiled(log)
    constraints = problem.linear_constraint() if problem.has_constraints else ()
    result = _minimize(problem, keywords | {"args": args, "constraints": constraints}, fun)
    assert result.compiled
    CALLS.get().extend([row[: result.x.shape[-1]], row[-1]] for row in log[1 : 1 + int(log[0, 0])])
    return result


def _ask_and_tell(problem, keywords, rounding=None):
    """The manual's loop. A batch comes back in reverse."""
    optimizer = islands.Optimizer(**keywords)
    for _ in range(2 * keywords["max_evals"]):
        if optimizer.done:
            return optimizer.result()
        X = optimizer.ask(CONCURRENCY)[::-1]
        for x in X if rounding is None else rounding(X):
            try:
                value = problem(x)
            except ValueError:
                value = np.nan
            optimizer.tell(x, value, problem.constraint(x) if problem.has_constraints else None)
    pytest.fail(f"the loop does not end: {optimizer}")


def _breaking(x, problem):
    if len(CALLS.get([])) == _BREAKS_AT.get():
        _BREAKS_AT.set(None)
        raise KeyboardInterrupt
    return problem(x)


def _resumed(problem, keywords):
    """Ctrl-C comes at some point of the run, and the same call is made again."""
    last = 90 if problem.case.variables == "grid" else keywords["max_evals"] * 0.8
    _BREAKS_AT.set(int(np.random.default_rng(problem.case.seed).uniform(5, last)))
    with tempfile.TemporaryDirectory() as folder:
        keywords = keywords | {"checkpoint": folder, "args": (problem,)}
        try:
            return _minimize(problem, keywords, _breaking)
        except KeyboardInterrupt:
            return _minimize(problem, keywords, _breaking)


def _warm_start(problem, keywords):
    earlier = _minimize(problem, keywords | {"max_evals": 60, "record": True, "concurrency": None})
    CALLS.get().clear()
    return _minimize(problem, keywords | {"x0": earlier.evaluations}), earlier


ROUTES = {
    "vectorized": _vectorized,
    "njit": _compiled,
    "optimizer": _ask_and_tell,
    "resumed": _resumed,
    "warm start": _warm_start,
}
