import itertools

import numpy as np
import pytest

import islands

GRID = {"n": islands.Log(1, 4), "metal": islands.Choice(["tin", "iron", "copper"]), "fixed": (2.5, 2.5)}
EVERY = set(itertools.product([1, 2, 3, 4], [0, 1, 2], [2.5]))


def cost(x):
    return abs(x[0] - 3) + x[1]


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"max_evals": 12},
        {"max_evals": 100, "seed": None},
        {"algorithm": "jade", "n_islands": 5},
        {"n_islands": 3, "seed": None, "x0": [[2, 1, 2.5], [2, 1, 2.5], [4, 0, 2.5]]},
        {"concurrency": 5, "seed": None},
    ],
    ids=str,
)
def test_each_combination_is_tried_once(keywords):
    result = islands.minimize(cost, GRID, **{"integrality": ["n"], "seed": 1, "workers": 0, "record": True} | keywords)
    assert result.nfev == 12 and set(map(tuple, result.evaluations.x)) == EVERY
    assert (result.fun, result.stop_reason, result.success) == (0, "exhausted", True)


def test_a_run_that_knows_every_combination_makes_no_evaluation():
    keywords = {"integrality": ["n"], "seed": 1, "workers": 0, "record": True}
    earlier = islands.minimize(cost, GRID, **keywords).evaluations
    result = islands.minimize(cost, GRID, x0=earlier, **keywords)
    assert (result.nfev, result.fun, result.success) == (0, 0, True)
    assert islands.Optimizer(GRID, integrality=["n"], x0=earlier).done


def test_noise_needs_repeats():
    rng = np.random.default_rng(0)
    keywords = {"integrality": ["n"], "noisy": True, "max_evals": 200, "seed": 1, "workers": 0}
    assert islands.minimize(lambda x: cost(x) + rng.normal(), GRID, **keywords).nfev == 200


@pytest.mark.parametrize("seed", [1, None])
def test_a_population_that_has_collapsed_shares_no_point_twice(seed):
    keywords = {"algorithm": "de", "island_size": 5, "n_islands": 1, "concurrency": 3, "max_evals": 300, "workers": 0}
    result = islands.minimize(lambda x: x @ x, [(-999, 999)] * 3, integrality=True, seed=seed, **keywords)
    assert result.nfev == 300 and len(np.unique(result.evaluations.x, axis=0)) == 300
