import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import islands
from islands.search.de.variant import Variant
from islands.search.outcomes import Outcomes
from islands.search.surrogate.search import SurrogateSearch
from islands.support import plain
from tests.search.asking import best_of, context_of, in_any_order, in_rounds, maker, outcomes, tell

BOX = [(-5, 5)] * 4
OPTIMUM = np.array([1.0, -2.0, 0.7, 2.2])
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]


def ellipsoid(X):
    return (((X - OPTIMUM) @ TURN * [1, 4, 16, 64]) ** 2).sum(axis=1)


def rosenbrock(X):
    return (100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2).sum(axis=1)


def search_of(*arguments, **keywords):
    return maker(SurrogateSearch, *arguments, **keywords)()


def search_of_whole(bounds):
    """Bounds that are very far apart would be taken to stand for none."""
    context = context_of(bounds)
    context.focus = context.focus._replace(scales=context.upper - context.lower)
    return SurrogateSearch(context)


def best_after(fun, budget, width, *arguments, **keywords):
    search = search_of(*arguments or [BOX], concurrency=width, **keywords)
    in_rounds(search, fun, budget, width)
    return best_of(search)


@pytest.mark.parametrize(("width", "budget"), [(1, 100), (8, 120), (64, 640)])
def test_a_quadratic_is_solved_in_few_evaluations(width, budget):
    assert ellipsoid(best_after(ellipsoid, budget, width)) < 1e-8


def test_a_curved_valley_is_followed_when_results_come_in_any_order():
    search, _ = in_any_order(maker(SurrogateSearch, [(-5, 5)] * 3, concurrency=8), rosenbrock, 500, 8)
    assert rosenbrock(best_of(search)) < 1e-8


def test_units_of_the_objective_and_the_variables_change_nothing():
    units = 2.0 ** np.array([-300, 0, 40, 600])
    plain_points = in_rounds(search_of(BOX), rosenbrock, 120, 4)
    bounds = [(-5 * unit, 5 * unit) for unit in units]
    scaled_points = in_rounds(search_of_whole(bounds), lambda X: 2.0**-500 * rosenbrock(X / units), 120, 4)
    np.testing.assert_array_equal(scaled_points / units, plain_points)


def test_an_offset_costs_only_the_digits_that_it_takes():
    assert ellipsoid(best_after(lambda X: ellipsoid(X) - 1e7, 160, 4)) < 1e-6


def test_a_restored_search_goes_on_to_the_same_bits():
    def evaluate(X):
        return outcomes(np.where(X[:, 1] > 2, np.nan, ellipsoid(X)), X.sum(axis=1) - 1)

    make = maker(SurrogateSearch, BOX, [True, False, False, False], x0=[0, 1, 1, 1], concurrency=40)
    _, straight = in_any_order(make, evaluate, 400, 40)
    _, interrupted = in_any_order(make, evaluate, 400, 40, restore_every=3)
    np.testing.assert_array_equal(interrupted, straight)


def test_the_number_of_blas_threads_changes_nothing_and_is_left_as_it_was():
    def points(threads):
        with threadpool_limits(threads):
            before = threadpool_info()
            asked = in_rounds(search_of([(-5, 5)] * 16), rosenbrock, 360, 60)
            assert threadpool_info() == before
        return asked

    np.testing.assert_array_equal(points(2), points(1))


def test_active_inequalities_are_met_exactly():
    def evaluate(X):
        return outcomes(X.sum(axis=1), np.column_stack([1e6 * ((X * X).sum(axis=1) - 4), 1e-6 * (X[:, 0] - 3)]))

    x = best_after(evaluate, 160, 4, constrained=True)
    assert evaluate(x).violation == 0
    assert x.sum() == pytest.approx(-4, abs=1e-6)


def test_an_equality_is_met():
    def evaluate(X):
        return outcomes((X * X).sum(axis=1), X[:, 0] * X[:, 1] - 1, -1e-6, 1e-6)

    x = best_after(evaluate, 240, 4, constrained=True)
    assert evaluate(x).violation == 0
    assert (x * x).sum() == pytest.approx(2, abs=1e-4)


def test_integers_beside_other_variables():
    x = best_after(ellipsoid, 300, 4, BOX, [True, True, False, False])
    assert x[0, :2].tolist() == [1, -2]
    assert ellipsoid(x) < 1e-8


@pytest.mark.parametrize("width", [1, 7])
def test_no_point_comes_twice_while_others_remain(width):
    search = search_of([(0, 3), (2, 2), (-1, 1), (0, 4)], True, concurrency=width)
    points = in_rounds(search, ellipsoid, 70, width)
    assert len(np.unique(points[:60], axis=0)) == 60
    assert len(np.unique(points, axis=0)) == 60


def test_no_choice_comes_twice_while_others_remain():
    seen = []
    bounds = {"a": islands.Choice(["p", "q", "r", "s"]), "b": islands.Choice([1, 2]), "c": islands.Choice(list("xyz"))}
    optimizer = islands.Optimizer(bounds, as_dict=True, max_evals=24, seed=1)
    while not optimizer.done:
        point = optimizer.ask()
        seen.append(tuple(point.values()))
        optimizer.tell(point, point["b"] + (point["a"] != "r") + (point["c"] != "x"))
    assert len(set(seen)) == 24


def test_one_free_variable_among_fixed_ones():
    search = search_of([(3, 3), (-1, 2), (0, 0)])
    points = in_rounds(search, lambda X: abs(X[:, 1] - 0.3) ** 1.5, 150, 1)
    assert (points[:, [0, 2]] == [3, 0]).all()
    assert best_of(search)[0, 1] == pytest.approx(0.3, abs=1e-5)


def test_an_optimum_on_the_edge_of_a_failing_region():
    def fun(X):
        return np.where(X[:, 0] > 1, np.nan, ellipsoid(X) + 5 * (1 - X[:, 0]))

    assert fun(best_after(fun, 500, 4)) < 0.05


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0.0, 1e308])
def test_values_that_say_nothing_still_give_new_points_in_the_box(value):
    points = in_rounds(search_of(BOX), lambda X: np.full(len(X), value), 200, 5)
    assert len(np.unique(points, axis=0)) == 200
    assert (abs(points) <= 5).all()


def test_values_and_bounds_at_the_ends_of_the_range():
    search = search_of_whole([(-1e300, 1e300), (0, 1e-300)])
    points = in_rounds(search, lambda X: 1.7e308 * np.sin(X[:, 0] * 3e-300 + X[:, 1] * 1e300), 200, 5)
    assert (abs(points) <= [1e300, 1e-300]).all()
    assert np.sin(best_of(search) @ [3e-300, 1e300]) < -0.999


def test_guesses_come_first_and_a_narrow_basin_around_one_is_not_lost():
    def fun(X):
        return np.minimum((X * X).sum(axis=1), 1000 * ((X - 4) ** 2).sum(axis=1) - 10)

    guesses = [[-3, 1], [4.05, 4.05]]
    search = search_of([(-5, 5)] * 2, x0=guesses)
    assert in_rounds(search, fun, 300, 3)[:2].tolist() == guesses
    assert fun(best_of(search)) == pytest.approx(-10, abs=1e-6)


def test_an_earlier_run_without_constraint_values_is_continued():
    def evaluate(X):
        return outcomes(rosenbrock(X), (X * X).sum(axis=1) - 9)

    known = in_rounds(search_of(BOX, seed=5), evaluate, 120, 4)
    search, told = search_of(BOX, constrained=True), evaluate(known)
    tell(search, known, Outcomes.of(told.objective, told.violation))
    start = rosenbrock(best_of(search))
    points = in_rounds(search, evaluate, 120, 4)
    assert len(np.unique(np.vstack([known, points]), axis=0)) == 240
    assert rosenbrock(best_of(search)) < start / 2


def test_it_restarts_after_converging_and_its_state_stays_small():
    search = search_of(BOX)
    assert not search.is_settled
    points = in_rounds(search, ellipsoid, 800, 8)
    assert search.is_settled
    assert np.ptp(points[400:], axis=0).min() > 1
    assert len(plain.dumps(search.save())) < 30_000


@pytest.mark.parametrize("dim", [40, 150])
def test_many_variables(dim):
    def fun(X):
        return ((X - 2) ** 2).sum(axis=1)

    assert fun(best_after(fun, 640, 32, [(-5, 5)] * dim)) < 0.8 * fun(np.zeros((1, dim)))


def test_the_searches_load_without_numba_or_scipy():
    modules = ", ".join(f"islands.search.{name}" for name in ("surrogate.search", "noise.search", "noise.race"))
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; assert not {{'numba', 'scipy'}} & set(sys.modules)"], check=True
    )


def test_an_optimizer_with_a_small_budget_never_starts_a_population(monkeypatch):
    monkeypatch.setattr(Variant, "start", lambda *_: pytest.fail("starting it would compile the kernels"))
    optimizer = islands.Optimizer(BOX, max_evals=40, concurrency=4, seed=1)
    while not optimizer.done:
        X = optimizer.ask(4)
        optimizer.tell(X, ellipsoid(X))
    assert optimizer.result().nfev == 40
