import numpy as np
import pytest

from islands.search.gradient import lbfgs
from islands.search.gradient.lbfgs import LBFGS
from islands.search.outcomes import Outcomes
from islands.support import plain
from tests.search.gradient.driving import box_of, drive

DIM = 120
BOX, START = box_of([(-5, 5)] * DIM), np.linspace(-4, 4, DIM)


def of_rows(fun):
    return lambda points: Outcomes.of(fun(points))


def chain(X):
    return (100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2).sum(axis=1)


def test_learns_the_scale_of_each_variable():
    search, _ = drive(LBFGS(BOX, START), of_rows(lambda X: (X - 1) ** 2 @ np.logspace(0, 4, DIM)), 250 * DIM)
    assert search.point == pytest.approx(np.ones(DIM), abs=1e-3)


def test_a_minimum_outside_the_box_is_met_at_the_bounds():
    centre = np.linspace(-8, 8, DIM)
    search, _ = drive(LBFGS(BOX, -START), of_rows(lambda X: (X - centre) ** 2 @ np.arange(1.0, DIM + 1)), 100 * DIM)
    assert search.done and search.point == pytest.approx(np.clip(centre, -5, 5), abs=1e-3)


def test_blocks_follow_a_change_along_a_chain(monkeypatch):
    start = np.maximum(0.99 ** (2.0 ** np.arange(-2, DIM - 2)), 0.0102)

    def fall():
        return chain(start[None])[0] - drive(LBFGS(BOX, start), of_rows(chain), 80 * DIM)[0].low

    with_blocks = fall()
    monkeypatch.setattr(lbfgs, "_BLOCK_SHARE", 2.0)
    assert with_blocks > 1.5 * fall()


def test_failures_and_integers():
    def failing(X):
        return np.where((X[:, 2:] > 4.5).any(axis=1), np.nan, ((X - 4) ** 2).sum(axis=1))

    search, asked = drive(LBFGS(box_of([(-5, 5)] * DIM, integer=[0]), START), of_rows(failing), 50 * DIM)
    assert (asked[:, 0] == START[0]).all() and search.point[1:] == pytest.approx(4, abs=1e-4)


def test_a_plateau_ends_it():
    search, asked = drive(LBFGS(BOX, START), of_rows(lambda X: np.ones(len(X))), 50 * DIM)
    assert search.done and search.tolerance == 0 and len(asked) <= 3 * DIM + 1


def test_saving_changes_no_point():
    runs = [drive(LBFGS(BOX, np.zeros(DIM)), of_rows(chain), 25 * DIM, each) for each in (False, True)]
    assert np.array_equal(runs[0][1], runs[1][1])
    assert len(plain.dumps(runs[0][0].save())) < 100 * 8 * DIM
