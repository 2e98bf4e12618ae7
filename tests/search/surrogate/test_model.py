import numpy as np
import pytest

from islands.search.cmaes.gaussian import Gaussian
from islands.search.surrogate.lagrangian import multipliers_of
from islands.search.surrogate.model import FIRST_WEIGHTS, Model


@pytest.fixture
def frame():
    gaussian = Gaussian.around(np.array([1.0, -2.0, 30.0]), np.array([0.5, 2.0, 10.0]))
    gaussian.stretch(np.ones((3, 1)) / np.sqrt(3), np.array([3.0]))
    return gaussian


def sample(frame, count, seed=0):
    return frame.points(np.random.default_rng(seed).standard_normal((count, 3)))


def fitted(frame, points, values, warp=False):
    weights = FIRST_WEIGHTS
    for _ in range(20):
        model = Model.fit(frame, points, values[:, None], weights, warp)
        weights = model.next_weights
    return model


def test_a_quadratic_is_predicted_exactly(frame):
    def fun(X):
        return 7 + X[:, 0] * X[:, 1] + (X[:, 2] / 10) ** 2 - X[:, 1]

    points, others = sample(frame, 30), sample(frame, 10, seed=1)
    np.testing.assert_allclose(fitted(frame, points, fun(points)).predict(others)[:, 0], fun(others), atol=1e-6)


def test_noise_is_smoothed_and_its_size_is_known(frame):
    points = sample(frame, 150)
    model = fitted(frame, points, 5 * points[:, 0] + np.random.default_rng(2).standard_normal(150))
    assert model.errors.std() == pytest.approx(1, abs=0.2)
    assert (model.predict(points)[:, 0] - 5 * points[:, 0]).std() < 0.4


@pytest.mark.parametrize(("shape", "power"), [(lambda q: q, 1), (lambda q: np.exp(q / 2), 0), (np.sqrt, 2)])
def test_the_warp_that_makes_a_quadratic_is_chosen(frame, shape, power):
    points = sample(frame, 40)
    assert fitted(frame, points, shape((frame.whiten(points) ** 2).sum(axis=1)), warp=True).warp[2] == power


def test_derivatives_match_differences(frame):
    points = sample(frame, 30)
    model = Model.fit(frame, points, np.sin(points[:, :2]) + points[:, 2:] / 20, FIRST_WEIGHTS)
    other = Gaussian.around(points[0], frame.deviations / 2)
    other.stretch(np.array([[0.6], [0.0], [0.8]]), np.array([2.0]))
    ahead, behind = other.points(1e-5 * np.eye(3)), other.points(-1e-5 * np.eye(3))
    slopes = (model.predict(ahead) - model.predict(behind)) / 2e-5
    np.testing.assert_allclose(model.gradients(points[0], other), slopes.T, atol=1e-6)
    mix = np.array([2.0, -1.0])
    bends = [
        mix @ (model.gradients(a, other) - model.gradients(b, other)) / 2e-5 for a, b in zip(ahead, behind, strict=True)
    ]
    np.testing.assert_allclose(model.hessian(points[0], other, mix), bends, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_multipliers_meet_the_conditions_of_optimality(seed):
    random = np.random.default_rng(seed)
    rows, gradient = random.standard_normal((9, 4)), 3 * random.standard_normal(4)
    excess = -rows @ random.standard_normal(4) - random.random(9)
    multipliers = multipliers_of(gradient, rows, excess)
    left = excess - rows @ (gradient + multipliers @ rows)
    assert multipliers.min() >= 0
    assert left.max() < 1e-5
    assert abs(multipliers * left).max() < 1e-4
