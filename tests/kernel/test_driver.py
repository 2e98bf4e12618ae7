import numba
import numpy as np
import pytest

import islands

# Long enough that losing trials are dropped, and with unequal bounds after the first stretch.
BOUNDS = [(-5, 5)] * 200 + [(-1, 2)] * 100


def bowl(x):
    total = 0.0
    for j in range(len(x)):
        total += (x[j] - 1.5) ** 2
        x[j] = 0.0
    return total


def test_dropping_the_losers_of_long_trials_changes_no_bit():
    plain, jitted = (
        islands.minimize(fun, BOUNDS, algorithm=islands.DE(F=0.9), n_islands=2, max_evals=1501, seed=1, workers=0)
        for fun in (bowl, numba.njit(bowl))
    )
    assert jitted.compiled
    assert (jitted.x.tolist(), jitted.history) == (plain.x.tolist(), plain.history)
    assert np.all((np.array(BOUNDS)[:, 0] <= jitted.x) & (jitted.x <= np.array(BOUNDS)[:, 1]))


def test_an_error_in_a_long_trial_names_its_point():
    @numba.njit
    def fussy(x):
        if 0.0 < x[0] < 0.002:
            raise ValueError("not there")
        return x[0] ** 2

    with pytest.raises(islands.ObjectiveError, match="not there") as caught:
        islands.minimize(fussy, BOUNDS, algorithm="de", seed=1, workers=0)
    assert caught.value.result.nit > 0
    assert 0 < caught.value.x[0] < 0.002
