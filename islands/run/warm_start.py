"""Making sure that the earlier evaluations given as `x0` are still what today's functions give."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from islands.backends.choice import imported_here
from islands.evaluation.python import python_evaluator
from islands.problem import earlier as earlier_runs
from islands.problem.problem import Problem
from islands.problem.space import Known
from islands.run import consistency
from islands.run.fingerprint import ABSENT, UNKNOWN, Fingerprint
from islands.run.pool import EvaluationPool
from islands.search.outcomes import Floats
from islands.settings.resolve import Settings
from islands.support.errors import IslandsError, warn

OpenPool = Callable[[], AbstractContextManager[EvaluationPool]]


def checked(problem: Problem, settings: Settings, is_local: bool, open_pool: OpenPool | None) -> Problem:
    """Return the problem with only what may be taken as known.

    `is_local`: its functions may be called in this process. Otherwise `open_pool` gives workers, if there are any.
    """
    earlier = problem.space.earlier
    if earlier is None:
        return problem
    then, now = Fingerprint.read(earlier.fingerprint), Fingerprint.of(problem)
    same_objective, same_constraints = (a == b != UNKNOWN for a, b in zip(then, now, strict=True))
    has_programs = any(hasattr(code, "what_it_runs") for code in problem.codes[1:])
    if not same_constraints and (now.constraints == ABSENT or (is_local and not has_programs)):
        problem, same_constraints = _with_todays_violations(problem, settings), True
    known = problem.space.known
    if same_objective and same_constraints:
        return problem
    if known is None:
        warn("none of x0's evaluations has a value within these bounds, so they are neither used nor recorded")
        return dataclasses.replace(problem, space=dataclasses.replace(problem.space, earlier=None))

    rows = [int(known.best_first(settings.maximize)[0])]
    if not same_constraints:
        # Only a point that breaks a constraint shows its values.
        if not known.violation.any():
            return _as_starts(problem, settings, "were made without these constraints")
        rows += [row for row in [int(known.violation.argmax())] if row not in rows]
    if not is_local and open_pool is None:
        warn("x0's evaluations are taken as known unchecked, as no worker is there to show that they still hold")
        return problem
    findings = _compare(problem, settings, rows, None if is_local else open_pool)
    problem = dataclasses.replace(problem, checks=problem.checks + sum(len(each.samples) for each in findings))
    for row, finding in zip(rows, findings, strict=True):
        has_moved = not math.isclose(finding.samples[0, 0], known.violation[row], rel_tol=1e-6)
        if finding.verdict == "different" or (has_moved and not same_constraints):
            return _as_starts(problem, settings, "differ from what the objective or a constraint gives now")
    return problem


def _with_todays_violations(problem: Problem, settings: Settings) -> Problem:
    """The objective's values hold whatever the constraints, and are usually the dearer ones."""
    space = problem.space
    assert space.earlier is not None
    violation = np.where(np.isnan(space.earlier.violation), math.nan, 0.0)
    if problem.constraints:
        evaluator, x = python_evaluator(imported_here(problem), settings), space.earlier.x
        violation[:] = math.nan
        for row in np.flatnonzero(space.admits(x).all(axis=1)).tolist():
            violation[row] = evaluator.violation(x[row])
    record = dataclasses.replace(space.earlier, violation=violation)
    return dataclasses.replace(problem, space=earlier_runs.continued(space, record))


def _compare(
    problem: Problem, settings: Settings, rows: list[int], open_pool: OpenPool | None
) -> list[consistency.Finding]:
    known = problem.space.known
    assert known is not None
    reported = [_reported(known, row, settings) for row in rows]
    # A table that has been through a file of text may have lost the last digits of its points.
    rounding = consistency.ROUNDING * float(np.median(abs(known.fun)))
    if open_pool is None:
        here = consistency.CallerCalls(problem, settings, consistency.Travelled())
        return [here.compare(each, 0, lambda: rounding) for each in reported]
    with open_pool() as pool:

        def evaluate(point: Floats) -> Floats:
            try:
                return np.asarray(consistency.values_of(pool.outcomes(point[None]), settings)[0])
            except IslandsError:  # The run will meet it too, and report it in full.
                return np.full(1 + settings.objectives, math.inf)

        return [consistency.compare(each, evaluate, 0, lambda: rounding) for each in reported]


def _reported(known: Known, row: int, settings: Settings) -> consistency.Reported:
    signed = known.fun[row] * settings.goal.signs
    return consistency.Reported(known.points[row], np.append(known.violation[row], signed))


def _as_starts(problem: Problem, settings: Settings, why: str) -> Problem:
    space = earlier_runs.as_starts(problem.space, settings.maximize, settings.max_evals, why)
    return dataclasses.replace(problem, space=space)
