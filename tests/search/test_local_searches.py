"""The local searches that run as kernels, against their definitions."""

import math

import numpy as np

from islands.kernel.state import EVOLVING
from islands.search.cmaes import cholesky
from islands.search.cmaes.cholesky import CmaEs
from islands.search.direct.coordinate import CoordinateSearch
from islands.search.gradient.quasi_newton import QuasiNewton
from tests.stepping import make_islands, sphere


def lone_search(method, fun, dim, *start):
    """An island whose next batches are one local search's."""
    (island,), _ = make_islands(fun, dim, algorithm="auto")
    s = island.state
    search = method(island.search.context)
    search.begin(*start)
    s.run["planned"], s.run["activity"], search.state.until = 0, EVOLVING, math.inf
    island.search.members["evolution"] = search
    return island, s, search


def test_cmaes_moves_its_mean_and_covariance_by_the_ranked_steps():
    island, s, search = lone_search(CmaEs, sphere, 3, np.ones(3), np.full(3, 0.1), 8)
    island.advance(8)
    steps = (s.trials[:8, :3] - 1)[np.argsort(sphere(s.trials[:8, :3]))] / 0.1
    best = np.log(4.5 / np.arange(1, 5)) / np.log(4.5 / np.arange(1, 5)).sum()
    np.testing.assert_allclose(search.centre(), 1 + 0.1 * best @ steps[:4])

    w, c_1, c_mu = np.array(search.state.w[:8]), search.state.c_1, search.state.c_mu
    active, p_c = np.where(w > 0, w, w * 3 / sphere(steps)), s.table[cholesky.P_C, :3]
    expected = (1 - c_1 - c_mu * w.sum()) * np.eye(3) + c_1 * np.outer(p_c, p_c) + c_mu * steps.T * active @ steps
    covariance, factor = np.split(s.table[cholesky.MATRICES :][:6, :3], 2)
    np.testing.assert_allclose(np.triu(covariance), np.triu(expected))
    np.testing.assert_allclose(factor, np.linalg.cholesky(expected).T)


def test_the_descent_takes_newtons_step_on_a_separable_quadratic():
    island, s, _ = lone_search(QuasiNewton, lambda X: (X - 1) ** 2 @ [1, 50, 900], 3, np.zeros(3), np.full(3, 0.01))
    island.advance(2 * 3 + 1 + 3)
    np.testing.assert_allclose(s.trials[:3, :3], np.outer([1 / 3, 1, 3], np.ones(3)))
    np.testing.assert_allclose(s.best, 1)


def test_the_sweep_moves_one_variable_at_a_time_over_its_whole_range():
    island, s, search = lone_search(CoordinateSearch, lambda X: sphere(X - 4), 3, np.zeros(3), 48.0, 20, 100)
    island.advance(20)
    (moved,) = (column for column in s.trials[:20, :3].T if column.any())
    # Undoing the power that makes samples densest nearby leaves a golden-ratio sequence over the whole range.
    phases = (np.sign(moved) * np.abs(moved / 5) ** 0.4 + 1) / 2
    np.testing.assert_allclose(np.diff(phases) % 1, (math.sqrt(5) - 1) / 2)
    assert search.centre().sum() == moved[np.abs(moved - 4).argmin()]
    island.advance(60)
    np.testing.assert_allclose(search.centre(), 4, atol=1)  # 20 samples lie up to 2 apart that far from the start
