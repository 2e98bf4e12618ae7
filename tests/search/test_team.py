"""Islands that run one CMA-ES between them."""

import numpy as np

from islands.island.island import Island
from islands.search.cmaes.cholesky import MEAN
from tests.stepping import exchange, make_islands, run_to_border, sphere

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def rugged(X):
    Z = (X - 1) @ ROTATION
    return np.sum(Z**2 + 10 - 10 * np.cos(2 * np.pi * Z), axis=-1)


def archipelago(fun, **keywords):
    return make_islands(fun, 4, n_islands=8, island_size=None, max_evals=16_000, **keywords)


def test_the_team_moves_one_mean_by_everyones_ranked_samples():
    islands, routes = archipelago(sphere)
    for _ in range(2):
        run_to_border(islands)
        exchange(islands, routes)
    team = islands[1::2]
    count = team[0].search.team.samples
    points = np.concatenate([island.state.trials[:count, :4] for island in team])
    w = np.log((len(points) + 1) / 2 / np.arange(1, len(points) // 2 + 1))
    run_to_border(islands)
    for island in team:
        np.testing.assert_allclose(
            island.state.table[MEAN, :4], w / w.sum() @ points[np.argsort(sphere(points))][: len(w)], atol=1e-2
        )


def test_islands_that_hear_nobody_form_no_team():
    islands, _ = archipelago(sphere, topology="none")
    assert not any(island.search.team for island in islands)


def test_saving_changes_nothing_before_or_after_the_team_breaks_up():
    def run(restoring):
        islands, routes = archipelago(rugged)
        for epoch in range(400):
            run_to_border(islands)
            exchange(islands, routes)
            if restoring and epoch % 23 == 1:
                islands = [Island(each._evaluator, each._settings, each.index, each.save()) for each in islands]
        assert islands[1].search.team is None
        return [(each.nfev, each.state.run["stream"][0], each.state.best.tolist()) for each in islands]

    assert run(True) == run(False)
