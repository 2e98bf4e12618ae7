import numpy as np
import pytest

from islands.search.gradient.plateaus import PlateauEscape
from tests.search.gradient.driving import box_of, drive, of_values

BOX, START = box_of([(-10, 10)] * 4 + [(0, 5)], integer=[4]), np.array([8.0, 1.0, 1.0, 1.0, 3.0])


def with_a_plateau(x):
    """The first variable matters only near -3, and the second matters least of the others."""
    return 50 / (1 + np.exp(x[0] + 3)) + np.dot([1, 2, 3], (x[1:4] - 1) ** 2)


def ended(fun, seed, resaving=False):
    return drive(PlateauEscape(BOX, START, with_a_plateau(START), seed), of_values(fun), 100, resaving)


def test_a_flat_variable_goes_to_its_slope_and_at_most_one_other_to_its_better_bound():
    points = np.array([ended(with_a_plateau, seed)[0].point for seed in range(40)])
    has_left = points[:, 0] != 8
    assert 15 < has_left.sum() < 40 and (abs(points[has_left, 0] + 3) <= 1).all()
    at_bound = points[:, 1:4] == 10
    assert (at_bound | (points[:, 1:4] == 1)).all() and at_bound.sum(axis=1).max() == 1
    assert at_bound.sum(axis=0).argmax() == 0
    assert (points != START).any(axis=1).all() and (points[:, 4] == 3).all()


@pytest.mark.parametrize("seed", range(4))
def test_saving_changes_nothing(seed):
    (a, asked_a), (b, asked_b) = (ended(with_a_plateau, seed, resaving) for resaving in (False, True))
    assert np.array_equal(asked_a, asked_b) and np.array_equal(a.point, b.point)


@pytest.mark.parametrize("value", [0.0, np.inf])
def test_it_ends_within_the_box_where_all_is_flat_or_fails(value):
    ledge, _ = ended(lambda x: value, 1)
    assert ledge.done and ((BOX.lower <= ledge.point) & (ledge.point <= BOX.upper)).all()
