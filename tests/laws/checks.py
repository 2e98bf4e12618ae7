"""What the laws ask of a run."""

import math

import numpy as np
import pytest

from tests.laws.problems import DATA


def assert_true(run):
    """All that the result says of the objective is what the objective gives."""
    problem, result, goal = run.problem, run.result, run.problem.case.goal
    assert len(run.points) and result.nfev <= result.settings["max_evals"]
    scale = abs(problem.factor) * (1 + abs(problem.offset))
    for x, fun in zip(run.points, np.atleast_1d(result.fun), strict=True):
        assert_violation(problem, x, result.constraint_violation)
        if goal != "noisy":
            assert fun == pytest.approx(problem.value(x), rel=1e-9, abs=1e-12 * scale)
    if goal == "noisy":
        _assert_a_mean_of_the_last_calls(run)
    if goal == "residuals":
        assert result.residuals == pytest.approx(problem.residuals(result.x), rel=1e-9, abs=1e-12 * math.sqrt(scale))
    if goal == "front":
        at_least_as_good = (result.fun[:, None] <= result.fun).all(axis=2)
        assert at_least_as_good.sum() == len(result.fun)
    assert not (result.success and result.constraint_violation)


def assert_violation(problem, x, violation):
    rounding = 1e-14 * problem.form.constraint_unit * (abs(x[:2] / problem.units[:2]).sum() + 1)
    assert violation == pytest.approx(problem.violation(x), rel=1e-9, abs=rounding)


def _assert_a_mean_of_the_last_calls(run):
    # A rounded value of a Log variable may lose its last bit on its way through the logarithm.
    values = np.array([value for x, value in run.calls if (abs(x - run.result.x) <= 1e-14 * abs(x)).all()])[::-1]
    means = np.cumsum(values) / np.arange(1, len(values) + 1)
    count = 2 + int(np.argmin(abs(means[1:] - run.result.fun)))
    assert run.result.fun == pytest.approx(means[count - 1], rel=1e-10)
    assert run.result.fun_stderr == pytest.approx(values[:count].std(ddof=1) / math.sqrt(count), rel=1e-5)


def is_precise(case):
    """Whether its search finds such a minimum to many digits, whatever its luck."""
    if case.goal == "noisy":
        return False
    if case.variables == "grid":  # It is enumerated, but not in place of a search of the user's.
        return case.search != "plug-ins" or case.goal == "front"
    is_easy = case.variables not in ("integer", "choice") and case.route != "islands"
    return case.goal != "front" and (case.has_large_budget or (case.search == "small budget" and is_easy))


def assert_solved(run):
    """Any other search at least does better than the start, which is well away from the optimum."""
    problem = run.problem
    assert run.result.success
    if is_precise(problem.case):
        assert run.excess <= (1e-4 if problem.case.has_large_budget else 1e-2)
    else:
        assert run.excess < max(problem.excess(problem.start()), 1.0)
    assert_errors(run)


def assert_errors(run):
    """At the minimum a fit has the errors of the exact Jacobian, and a note only where there can be none."""
    problem, fit = run.problem, getattr(run.result, "fit", None)
    if fit is None or run.excess > 1e-6:
        return
    assert fit.is_minimum and not fit.is_blurred
    assert [bool(note) for note in fit.notes[:3]] == list(~problem.is_continuous)
    assert fit.stderr[:3] == pytest.approx(problem.standard_errors(run.result.x), rel=5e-3, nan_ok=True, abs=0)
    if problem.is_continuous.any():  # Only a derivative can show that a datum has no weight.
        assert fit.dof == DATA - problem.is_continuous.sum() + problem.case.constrained
