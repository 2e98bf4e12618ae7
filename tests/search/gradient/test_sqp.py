import numpy as np
import pytest

from islands.search.gradient.sqp import SQP
from tests.search.gradient.driving import box_of, drive, of_values, printed, with_constraints

INF = np.inf
HS71_BOX, HS71_MINIMUM = box_of([(1, 5)] * 4), 17.0140173


def hs71(units=(1, 1, 1), tolerance=1e-9):
    """Hock and Schittkowski's problem 71, with a bound, an inequality and an equality all active."""
    a, b, c = units
    objective = of_values(lambda x: a * (x[0] * x[3] * x[:3].sum() + x[2]))
    limits = [0, -c * tolerance], [INF, c * tolerance]
    return with_constraints(objective, lambda x: [b * (x.prod() - 25), c * (x @ x - 40)], *limits)


def test_the_answer_is_feasible_and_optimal():
    search, asked = drive(SQP(HS71_BOX, [1, 5, 5, 1]), hs71(), 1000)
    assert search.low == pytest.approx(HS71_MINIMUM, abs=1e-6)
    assert hs71()(search.point[None]).violation == 0
    assert search.tolerance > 0 and len(asked) < 100


def test_units_change_no_point():
    """Powers of two, so that rounding is the same too."""
    plain, scaled = (drive(SQP(HS71_BOX, [2, 4, 3, 2]), hs71(u), 1000)[1] for u in [(1, 1, 1), (2**-40, 2**30, 2**-20)])
    assert np.array_equal(plain, scaled)


def test_an_equalitys_tolerance_is_used():
    search, _ = drive(SQP(HS71_BOX, [1, 5, 5, 1]), hs71(tolerance=0.01), 1000)
    assert search.point @ search.point == pytest.approx(40.01, abs=1e-7)


def test_restores_where_the_linearized_constraints_conflict():
    evaluate = with_constraints(of_values(lambda x: x[0]), lambda x: [x @ x, x[0] * x[1]], [25, 12], [25 + 1e-9, INF])
    search, _ = drive(SQP(box_of([(0, 6)] * 2), [0.1, 0.1001]), evaluate, 1000)
    assert search.point == pytest.approx([3, 4], abs=1e-6)


def test_gives_up_soon_on_constraints_that_cannot_be_met():
    evaluate = with_constraints(of_values(np.sum), lambda x: [x @ x, x[0]], [-INF, 2], [1, INF])
    search, asked = drive(SQP(box_of([(-5, 5)] * 3), [4, -3, 1]), evaluate, 5000)
    assert search.done and search.tolerance == 0 and len(asked) < 300


def test_an_objective_that_fails_at_the_bounds():
    weights = np.array([1.0, 4.0, 9.0])
    entropy = of_values(lambda x: x @ (np.log(x) + weights))
    evaluate = with_constraints(entropy, lambda x: [x.sum()], [1], [1 + 1e-9])
    search, _ = drive(SQP(box_of([(0, 1)] * 3), [0.5] * 3), evaluate, 1000)
    assert search.point == pytest.approx(np.exp(-weights) / np.exp(-weights).sum(), rel=1e-3)


def test_values_with_few_digits():
    objective = of_values(lambda x: printed(x[0] + 2 * x[1], 6)[0])
    evaluate = with_constraints(objective, lambda x: printed(x[0] * x[1], 6), [2], [INF])
    search, _ = drive(SQP(box_of([(0.1, 10)] * 2), [7, 8]), evaluate, 1000)
    assert search.low == pytest.approx(4, abs=2e-3)


def test_a_constant_objective_asks_only_for_feasibility():
    evaluate = with_constraints(of_values(lambda x: 0.0), lambda x: [x @ x, x.sum()], [1, 0.5], [1 + 1e-8, 0.5 + 1e-8])
    search, _ = drive(SQP(box_of([(-3, 3)] * 4), [2, -1, 0.3, 1]), evaluate, 1000)
    assert search.low == 0 and search.done


def test_integers_stay_and_repeated_constraints_do_no_harm():
    evaluate = with_constraints(of_values(lambda x: x @ x), lambda x: [x.sum()] * 3, [5] * 3, [5 + 1e-8] * 3)
    search, asked = drive(SQP(box_of([(-9, 9)] * 3, integer=[1]), [8, 1, -7]), evaluate, 1000)
    assert (asked[:, 1] == 1).all() and search.point == pytest.approx([2, 1, 2], abs=1e-5)


def test_saving_changes_no_point():
    assert np.array_equal(*(drive(SQP(HS71_BOX, [2, 4, 3, 2]), hs71(), 500, each)[1] for each in (False, True)))


@pytest.mark.parametrize("side", [1, -1])
def test_a_jump_in_the_objective_is_taken_for_a_bound(side):
    tariff = of_values(lambda x: (side * x[0] - 3) ** 2 + (x[1] - x[2]) ** 2 + x[1] + 50 * (side * x[0] >= 1))
    evaluate = with_constraints(tariff, lambda x: [x[1] + x[2]], [2], [INF])
    search, _ = drive(SQP(box_of([(-5, 5)] * 3), [0.9 * side, 4, 3]), evaluate, 2000)
    assert search.point == pytest.approx([side, 0.875, 1.125], abs=1e-4)
