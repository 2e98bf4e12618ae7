"""The search for a front with few evaluations, on problems whose fronts are known."""

import numpy as np
import pytest

import islands
from islands.evaluation.choice import evaluator_for
from islands.island.island import Island
from islands.problem.problem import make_problem
from islands.search.surrogate import front as front_search
from islands.search.surrogate.infill import leads
from islands.search.surrogate.radial import RadialModel
from islands.settings.resolve import resolve
from islands.support import plain
from tests.stepping import run_to

BOX = [(-2, 2)] * 3
VOLUME = 5 / 6  # of the front of `distances`, to (1, 1)


def distances(X):
    """The squares of those to the origin and to (1, 0, ...). The segment between the two is the front."""
    squares = (X * X).sum(axis=-1)
    return np.stack([squares, squares - 2 * X[..., 0] + 1], axis=-1)


def optimizer_of(bounds=BOX, **keywords):
    return islands.Optimizer(bounds, **{"objectives": 2, "concurrency": 8, "seed": 1, "record": True} | keywords)


def finished(optimizer, fun=distances, constraints=lambda X: None):
    while not optimizer.done:
        X = optimizer.ask(8)
        optimizer.tell(X, fun(X), constraints(X))
    return optimizer.result()


def test_a_model_finds_the_map_that_makes_each_column_linear():
    points, others = np.random.default_rng(0).random((2, 30, 3))

    def columns(X):
        return np.column_stack([X @ [1.0, -2, 3], np.exp(X @ [4.0, 2, -3])])

    model = RadialModel.fit(points, columns(points), np.zeros(2))
    assert model.predict(points) == pytest.approx(columns(points), rel=1e-6)
    assert model.predict(others)[:, 0] == pytest.approx(columns(others)[:, 0], abs=1e-6)
    assert model.predict(others)[:, 1] == pytest.approx(columns(others)[:, 1], rel=0.05, abs=0.02)
    differences = [model.warped(others + step) - model.warped(others - step) for step in 1e-5 * np.eye(3)]
    assert model.slopes(others) == pytest.approx(np.stack(differences, axis=2) / 2e-5, abs=1e-6)


def test_a_lead_is_the_least_margin_over_any_point_of_the_front():
    front, values = np.array([[0.0, 4], [4, 0]]), np.array([[1.0, 2], [0, 4], [5, 2], [-1, 9]])
    assert leads(values, front).tolist() == [2, 0, -1, 1]


def test_few_evaluations_find_the_front_whatever_the_units():
    units, weights = 2.0 ** np.array([-30, 0, 20]), 2.0 ** np.array([40, -40])
    front = finished(optimizer_of(max_evals=96))
    assert front.hypervolume([1, 1]) > 0.97 * VOLUME
    bounds = [(-2 * unit, 2 * unit) for unit in units]
    scaled = finished(
        optimizer_of(bounds, max_evals=96, maximize=[False, True]), lambda X: distances(X / units) * weights * [1, -1]
    )
    assert np.array_equal(scaled.x / units, front.x)


def test_the_front_follows_an_equality():
    def band(X):
        return (X[:, 1:2] + X[:, 2:] - 0.5) * [1, -1] - 1e-5

    # The nearest points of that plane add 1/8 to both objectives.
    assert finished(optimizer_of(max_evals=120), constraints=band).hypervolume([1.125, 1.125]) > 0.9 * VOLUME


def test_it_keeps_out_of_where_evaluations_fail():
    front = finished(optimizer_of(max_evals=120), lambda X: np.where(X[:, 1:2] > -0.5, np.nan, distances(X)))
    assert front.hypervolume([1.25, 1.25]) > 0.85 * VOLUME


def test_a_finite_space_is_tried_once_also_past_the_models_part(monkeypatch):
    monkeypatch.setattr(front_search, "_MOST_EVALS", 40)
    front = finished(optimizer_of(integrality=[True] * 3, max_evals=500))
    assert front.stop_reason == "exhausted" and len(np.unique(front.evaluations.x, axis=0)) == front.nfev == 125
    assert front.fun.tolist() == [[0, 1], [1, 0]]


def test_points_come_back_in_any_order_through_a_save_and_the_hand_over(tmp_path, monkeypatch):
    monkeypatch.setattr(front_search, "_MOST_EVALS", 60)

    def run(reloads):
        optimizer, random, out = optimizer_of(max_evals=160), np.random.default_rng(0), np.empty((0, 3))
        while not optimizer.done:
            out = random.permutation(np.vstack([out, optimizer.ask(8 - len(out))]))
            back, out = out[:5], out[5:]
            optimizer.tell(back, distances(back))
            if reloads:
                optimizer.save(tmp_path / "saved")
                optimizer = islands.Optimizer.load(tmp_path / "saved")
        assert not optimizer._island.search.takes_any_order
        return optimizer.result()

    front = run(reloads=False)
    assert np.array_equal(run(reloads=True).evaluations.x, front.evaluations.x)
    assert (front.fun[:, None] <= front.evaluations.fun).all(axis=2).any(axis=0).all()


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_new_owner_reports_what_the_last_had_found_and_in_step_is_not_steered_by_it(mode):
    settings = resolve({"objectives": 2, "max_evals": 40, "seed": 1, "mode": mode}, 3, workers=1)
    first, second = (Island(evaluator_for(make_problem(distances, BOX), settings, {}), settings, 0) for _ in range(2))
    run_to(first, 40)
    second.recall(first.findings())
    found = first.search.population()[1]
    assert np.array_equal(plain.loads(second.findings())["front"]["objectives"], found)
    run_to(second, 40)
    assert np.array_equal(second.search.population()[1], found) == (mode == "sync")


def test_the_default_has_models_for_few_evaluations_on_one_island():
    def has_models(**keywords):
        return resolve({"objectives": 2, **keywords}, 3, workers=4).algorithm[0]["surrogate"]

    assert has_models(max_evals=900) and has_models(concurrency=4)
    assert not has_models(max_evals=901) and not has_models(max_evals=900, n_islands=2)
    with pytest.raises(ValueError, match="surrogate needs n_islands=1"):
        has_models(n_islands=2, algorithm=islands.Algorithm("auto", surrogate=True))
