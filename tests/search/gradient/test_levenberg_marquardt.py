import numpy as np
import pytest

from islands.search.gradient import levenberg_marquardt
from islands.search.gradient.levenberg_marquardt import LevenbergMarquardt
from tests.search.gradient.driving import box_of, drive, of_residuals, printed

T = np.linspace(0, 4, 30)
TRUE = np.array([3.0, 1.3, 0.5])
BOX = box_of([(0, 20), (0, 10), (-5, 5)])


def decay(b):
    return b[0] * np.exp(-b[1] * T) + b[2]


def exact(b):
    return decay(b) - decay(TRUE)


def valley(x):
    return [100 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize("relative", [True, False])
def test_fits_exact_data_to_rounding(relative):
    search, asked = drive(LevenbergMarquardt(BOX, [15, 6, -3], relative), of_residuals(exact), 1000)
    assert search.point == pytest.approx(TRUE, rel=1e-10)
    assert search.done and search.tolerance > 0 and len(asked) < 200


def test_a_linear_model_gets_the_least_squares_solution():
    rng = np.random.default_rng(1)
    A, y = rng.normal(size=(20, 4)) * [1, 1e3, 1e-2, 1], rng.normal(size=20)
    search, _ = drive(LevenbergMarquardt(box_of([(-100, 100)] * 4), [5] * 4), of_residuals(lambda x: A @ x - y), 200)
    assert search.point == pytest.approx(np.linalg.lstsq(A, y, rcond=None)[0], rel=1e-4)
    assert search.tolerance > 0


def test_stops_exactly_at_a_bound_with_the_others_refitted():
    search, _ = drive(LevenbergMarquardt(box_of([(0, 20), (0, 1), (-5, 5)]), [9, 0.2, 2]), of_residuals(exact), 500)
    linear = np.linalg.lstsq(np.column_stack([np.exp(-T), np.ones(len(T))]), decay(TRUE), rcond=None)[0]
    assert search.point[1] == pytest.approx(1, abs=1e-15)
    assert search.point[[0, 2]] == pytest.approx(linear, rel=1e-5)


def test_bends_shorten_the_way_along_a_curved_valley(monkeypatch):
    def cost():
        search, asked = drive(LevenbergMarquardt(box_of([(-3, 3)] * 2), [-1.2, 1], False), of_residuals(valley), 2000)
        assert search.low < 1e-20
        return len(asked)

    bent = cost()
    monkeypatch.setattr(levenberg_marquardt, "_LARGEST_KEPT_JACOBIAN", 0)
    assert bent < 0.7 * cost()


@pytest.mark.parametrize("kind", ["digits", "jitter"])
def test_longer_differences_get_through_noise(kind):
    def noisy(b):
        if kind == "digits":
            return printed(decay(b), 6) - decay(TRUE)
        return exact(b) + 1e-6 * np.sin(1e12 * (b @ [1, 2, 3]) + 1000 * T)

    search, _ = drive(LevenbergMarquardt(BOX, [8, 3, -1]), of_residuals(noisy), 600)
    assert search.point == pytest.approx(TRUE, rel=1e-3)


def test_failures_are_stepped_round():
    def failing(b):
        return exact(b) * (np.nan if b[1] > 2 or b[0] < 1 else 1)

    search, _ = drive(LevenbergMarquardt(BOX, [[0, 0, 0], [9, 2, 1]]), of_residuals(failing), 500)
    assert search.point == pytest.approx(TRUE, rel=1e-8)
    search, asked = drive(LevenbergMarquardt(BOX, [0, 0, 0]), of_residuals(failing), 500)
    assert (search.done, search.tolerance, len(asked)) == (True, 0, 1)


def test_integers_and_fixed_and_idle_variables_stay():
    box = box_of([(0, 20), (0, 10), (0.5, 0.5), (0, 1)], integer=[0])
    search, asked = drive(LevenbergMarquardt(box, [3, 5, 0.5, 0.25]), of_residuals(exact), 500)
    assert (asked[:, [0, 2]] == [3, 0.5]).all()
    assert search.point == pytest.approx([*TRUE, 0.25], abs=2e-3) and search.low < 1e-20


def test_a_plateau_is_not_called_a_minimum():
    search, _ = drive(LevenbergMarquardt(BOX, [1, 1, 1]), of_residuals(lambda b: np.ones(5)), 100)
    assert search.done and search.tolerance == 0


def test_saving_changes_no_point():
    runs = [drive(LevenbergMarquardt(BOX, [15, 6, -3], False), of_residuals(exact), 500, each)[1] for each in (0, 1)]
    assert np.array_equal(*runs)
