"""`auto` from 15 real variables on, where its population moves as one."""

import numpy as np
import pytest

import islands
from benchmarks.floors.switches import switched_off
from islands.search.compiled import Verdict
from islands.search.gradient.quasi_newton import QuasiNewton
from tests.search.test_auto import minimize, rastrigin, run_by_hand
from tests.stepping import sphere

DIM = 16
BOUNDS = [(-5, 5)] * DIM
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def hybrid(X):
    """Half of the rotated variables are in a narrow valley, and half among many minima."""
    Z = (X - 1) @ ROTATION
    return 1e6 * (Z[:, 1:8] ** 2).sum(axis=1) + Z[:, 0] ** 2 + rastrigin(Z[:, 8:] + 1)


def typical_error():
    runs = [minimize(hybrid, BOUNDS, vectorized=True, max_evals=100_000, seed=seed) for seed in range(7)]
    return np.median([run.fun for run in runs])


def test_it_has_under_half_the_error_of_success_history_on_a_hybrid():
    with switched_off(["moving-as-one"]):
        other = typical_error()
    assert typical_error() < other / 2


def test_pausing_and_restoring_never_change_the_bits():
    run = {"fun": rastrigin, "dim": DIM, "vectorized": False, "algorithm": islands.Algorithm("auto", surrogate=False)}
    assert run_by_hand(8000, 61, restoring=True, **run) == run_by_hand(8000, 10**9, **run)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"algorithm": islands.Algorithm("auto", updating="steady-state")},
        {"algorithm": islands.Algorithm("auto", max_age=5)},
        {"n_islands": 3},
        {"n_islands": 3, "migration": islands.Migration(every=5, replace="worst")},
    ],
    ids=str,
)
def test_the_population_alone_converges_and_its_values_are_true(keywords):
    with switched_off(["local-searches"]):
        result = minimize(sphere, BOUNDS, vectorized=True, max_evals=30_000, target=1e-6, **keywords)
    population = result.islands[0].population
    assert result.fun <= 1e-6
    assert population.fun == pytest.approx(sphere(population.x), rel=1e-12)


def test_it_crosses_plateaus():
    with switched_off(["local-searches"]):
        result = minimize(lambda X: sphere(np.round(X - 1.3)), BOUNDS, vectorized=True, max_evals=20_000, target=0)
    assert result.fun == 0


def rippled(X):
    """An ellipsoid whose curvature swings at every scale."""
    Z = (X - 1) @ ROTATION
    return (10 ** np.linspace(0, 6, DIM) * Z**2 * np.exp(0.15 * np.sin(9 * np.log(abs(Z) + 1e-300)))).sum(axis=1)


def rosenbrock(X):
    return (100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2).sum(axis=1)


@pytest.mark.parametrize(("fun", "verdict"), [(rippled, Verdict.GIVEN_UP), (rosenbrock, Verdict.CONVERGED)])
def test_a_long_descent_is_given_up_only_if_its_model_keeps_missing(fun, verdict, monkeypatch):
    reviews, review = [], QuasiNewton.review

    def noted(search, *arguments):
        reviews.append((review(search, *arguments), search.state.steps, search.state.surprise))
        return reviews[-1][0]

    monkeypatch.setattr(QuasiNewton, "review", noted)
    minimize(fun, BOUNDS, vectorized=True, max_evals=30_000)
    found, steps, surprise = next(each for each in reviews if each[0] is not Verdict.GOING)
    assert found is verdict and steps > 48
    assert (surprise > 1.5 and steps < 150) == (verdict is Verdict.GIVEN_UP)
