import numpy as np
import pytest

import islands
from islands.search.noise.search import NoisySearch
from islands.support import plain
from tests.search.asking import in_any_order, in_rounds, maker, outcomes

BOX = [(-5, 5)] * 3
OPTIMUM = np.array([1.0, -2.0, 0.7])


def sphere(X):
    return ((X - OPTIMUM) ** 2).sum(axis=1)


def with_noise(fun):
    random = np.random.default_rng(1)
    return lambda X: fun(X) + random.standard_normal(len(X))


def candidates(search):
    return search.findings()["candidates"]


def estimate(evaluate, budget, *arguments, **keywords):
    search = maker(NoisySearch, *arguments or [BOX], budget=budget, **keywords)()
    in_rounds(search, evaluate, budget)
    return candidates(search)[:1]


@pytest.mark.parametrize(("budget", "error"), [(400, 0.5), (6000, 0.03), (100_000, 0.003)])
def test_the_error_falls_far_below_the_noise(budget, error):
    assert sphere(estimate(with_noise(sphere), budget)) < error


def test_a_narrow_valley_in_few_evaluations():
    def valley(X):
        return sphere(X) + 1e5 * (X - OPTIMUM).sum(axis=1) ** 2

    assert valley(estimate(with_noise(valley), 400)) < 1


@pytest.mark.parametrize(
    ("disturb", "error"),
    [
        (lambda y, random: y, 1e-16),
        (lambda y, random: y * random.lognormal(0, 0.5, len(y)), 1e-12),
        (lambda y, random: y + random.standard_cauchy(len(y)), 0.1),
        (lambda y, random: np.where(random.random(len(y)) < 0.3, np.nan, y + random.standard_normal(len(y))), 0.1),
        (lambda y, random: random.random(len(y)) < 0.9 - 0.8 * np.exp(-y / 10), 0.6),
    ],
    ids=["none", "multiplicative", "heavy tails", "failures", "pass or fail"],
)
def test_other_kinds_of_noise(disturb, error):
    random = np.random.default_rng(1)
    assert sphere(estimate(lambda X: disturb(sphere(X), random), 6000)) < error


def test_an_optimum_in_a_corner():
    assert estimate(with_noise(lambda X: X.sum(axis=1)), 4000).sum() < -14.9


@pytest.mark.parametrize("lower", [-np.inf, -1e-6], ids=["inequality", "equality"])
def test_the_estimate_lies_on_an_active_constraint(lower):
    fun = with_noise(lambda X: X.sum(axis=1))

    def evaluate(X):
        return outcomes(fun(X), (X * X).sum(axis=1) - 3, lower, 1e-6)

    x = estimate(evaluate, 5000, constrained=True)
    assert evaluate(x).violation == 0
    assert x.sum() < -2.9


@pytest.mark.parametrize(("integer", "last"), [(True, 1), ([True, True, False], 0.7)])
def test_integers(integer, last):
    assert estimate(with_noise(sphere), 4000, BOX, integer)[0] == pytest.approx([1, -2, last], abs=0.15)


def test_results_may_come_late_and_in_any_order():
    search, _ = in_any_order(maker(NoisySearch, BOX, budget=4000, concurrency=32), with_noise(sphere), 4000, 32)
    assert search.is_settled
    assert sphere(candidates(search)[:1]) < 0.1


@pytest.mark.parametrize("budget", [900, 2500], ids=["with a model", "without"])
def test_a_restored_search_goes_on_to_the_same_bits(budget):
    make = maker(NoisySearch, BOX, [True, False, False], budget=budget, concurrency=8, constrained=True)

    def run(restore_every):
        fun = with_noise(sphere)
        search, told = in_any_order(make, lambda X: outcomes(fun(X), X[:, 2] ** 3), budget, 8, restore_every)
        return np.vstack([told, candidates(search)])

    np.testing.assert_array_equal(run(7), run(0))


@pytest.mark.parametrize("value", [np.nan, -np.inf, 0.0])
@pytest.mark.parametrize("bounds", [[(2, 2)], [(0, 1), (3, 3)]])
def test_values_that_say_nothing_still_give_points_in_the_box(value, bounds):
    search = maker(NoisySearch, bounds, budget=300)()
    points = np.vstack(
        [candidates(search), in_rounds(search, lambda X: np.full(len(X), value), 300), candidates(search)]
    )
    assert (np.clip(points, *np.transpose(bounds)) == points).all()


def test_the_saved_state_stays_small():
    search = maker(NoisySearch, BOX, budget=200_000)()
    in_rounds(search, with_noise(sphere), 200_000)
    assert len(plain.dumps(search.save())) < 400_000


def test_minimize_reports_the_value_at_its_answer():
    fun = with_noise(sphere)
    result = islands.minimize(lambda x: fun(x[None])[0], BOX, noisy=True, max_evals=4000, seed=1, workers=0)
    true = sphere(result.x[None])[0]
    assert true < 0.1
    assert abs(result.fun - true) < 4 * result.fun_stderr < 0.6
