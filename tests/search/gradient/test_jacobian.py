import numpy as np
import pytest

from islands.search.gradient.jacobian import JacobianMeasurement
from islands.search.outcomes import Outcomes
from islands.support import plain
from tests.search.gradient.driving import box_of, of_residuals, printed

T = np.linspace(0, 4, 25)
X = np.array([3.0, 1.3])
JACOBIAN = np.column_stack([np.exp(-X[1] * T), -X[0] * T * np.exp(-X[1] * T)])


def model(b):
    return b[0] * np.exp(-b[1] * T)


def residuals(b):
    return model(b) - model(X) + 0.01 * np.cos(9 * T)


def new(bounds=((0, 10), (0, 10)), budget=13):
    return JacobianMeasurement(box_of(bounds), X[None], budget)


def finish(closing, fun=residuals):
    asked = []
    while not closing.is_complete:
        asked.append(closing.propose(100))
        closing.learn(asked[-1], of_residuals(fun)(asked[-1]))
    return closing.report(), np.concatenate(asked)


def assert_jacobian(report, within):
    R = report["R"][:, :2]
    assert pytest.approx(JACOBIAN.T @ JACOBIAN, rel=within) == R.T @ R


@pytest.mark.parametrize("bounds", [[(0, 10), (0, 10)], [(3, 10), (0, 1.3)], [(0, 1e6), (0, 1e6)]])
def test_the_jacobian_is_accurate_inside_at_bounds_and_in_a_huge_box(bounds):
    report, asked = finish(new(bounds))
    assert_jacobian(report, 1e-5)
    lower, upper = np.transpose(bounds)
    assert ((lower <= asked) & (asked <= upper)).all()


def test_few_digits_get_longer_steps_and_an_honest_error():
    report, asked = finish(new(), lambda b: printed(model(b), 5) - model(X))
    assert_jacobian(report, 0.01)
    assert len(asked) == 13 and (report["errors"] > 1e-5).all()


@pytest.mark.parametrize("budget", range(1, 14))
def test_any_budget_is_kept(budget):
    report, asked = finish(new(budget=budget))
    assert len(asked) <= budget and np.array_equal(report["residuals"], residuals(report["point"]))
    assert ("R" in report) == (budget >= 3)
    if budget >= 3:
        assert_jacobian(report, 1e-3)


def test_the_residuals_are_those_of_the_best_point_seen():
    report, asked = finish(new())
    assert np.array_equal(report["point"], min(asked, key=lambda x: (residuals(x) ** 2).sum()))


def test_failures_on_one_side_on_both_and_everywhere():
    assert_jacobian(finish(new(), lambda b: residuals(b) * (np.nan if b[1] > X[1] else 1))[0], 1e-3)
    report, _ = finish(new(), lambda b: residuals(b) * (np.nan if b[1] != X[1] else 1))
    assert report["failed"].tolist() == [False, True]
    closing = new()
    for point in closing.propose(100):
        closing.learn(point[None], Outcomes.failure("no"))
    assert closing.is_complete and closing.report() == {}


def test_order_of_telling_and_saving_change_nothing():
    closing = new()
    while not closing.is_complete:
        points = np.concatenate([closing.propose(1), closing.propose(100)])
        assert not len(closing.propose(1))
        for point in points[::-1]:
            closing.learn(point[None], of_residuals(residuals)(point[None]))
            saved, closing = plain.dumps(closing.save()), new()
            closing.restore(plain.loads(saved))
    assert plain.dumps(closing.report()) == plain.dumps(finish(new())[0])
