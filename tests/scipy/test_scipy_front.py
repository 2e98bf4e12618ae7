import inspect
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

optimize = pytest.importorskip("scipy.optimize")

import islands.scipy  # noqa: E402
from islands.scipy import differential_evolution  # noqa: E402

BOX = [(-2, 2)] * 3
CENTRE = np.array([0.5, -0.25, 1.0])
ON_TWO = {"workers": 2, "updating": "deferred"}
FIXED_LENGTH = {"atol": -1, "tol": 0, "polish": False}


def bowl(x):
    return 1 + ((x.T - CENTRE) ** 2).sum(axis=-1)


@numba.njit
def compiled_bowl(x):
    return 1 + (x[0] - 0.5) ** 2 + (x[1] + 0.25) ** 2 + (x[2] - 1) ** 2


def recording(seen, fun=bowl):
    def objective(x):
        seen.append(x.copy())
        return fun(x)

    return objective


def assert_same(first, second):
    assert (first.nit, first.nfev) == (second.nit, second.nfev)
    np.testing.assert_array_equal(first.population, second.population)


def test_the_signature_is_scipys():
    def described(function):
        return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]

    assert described(differential_evolution) == described(optimize.differential_evolution)
    assert islands.scipy.__all__ == ["differential_evolution"]


def test_without_scipy_the_import_says_what_to_install():
    code = "import sys; sys.modules['scipy'] = None; import islands.scipy"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: islands.scipy needs SciPy" in ran.stderr
    assert "pip install scipy" in ran.stderr


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"maxiter": 0, "polish": False},
        {"maxiter": 3, "init": "sobol", "polish": False},
        {"maxiter": 3, "vectorized": True, "updating": "deferred", "polish": False},
        {"callback": lambda x, convergence: True, "polish": False},
        {"constraints": optimize.LinearConstraint([1, 1, 1], -np.inf, 1), "polish": False},
    ],
)
def test_results_have_scipys_fields_and_messages(keywords):
    ours, theirs = (
        solve(bowl, BOX, rng=1, **keywords) for solve in (differential_evolution, optimize.differential_evolution)
    )
    assert type(ours) is optimize.OptimizeResult
    assert {key: np.shape(value) for key, value in ours.items()} == {key: np.shape(theirs[key]) for key in theirs}
    assert (ours.message, ours.success) == (theirs.message, theirs.success)
    if not theirs.success:
        assert (ours.nit, ours.nfev) == (theirs.nit, theirs.nfev)


@pytest.mark.parametrize("crossover", ["bin", "exp"])
@pytest.mark.parametrize("mutation", ["best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1"])
def test_each_strategy_takes_about_as_many_generations_as_scipys(mutation, crossover):
    def generations(solve, **keywords):
        keywords |= {"strategy": mutation + crossover, "tol": 1e-8, "polish": False, "updating": "deferred"}
        results = [solve(bowl, BOX, rng=seed, vectorized=True, **keywords) for seed in range(4)]
        assert all(result.fun < 1 + 1e-7 for result in results)
        return np.mean([result.nit for result in results])

    assert generations(differential_evolution) == pytest.approx(generations(optimize.differential_evolution), rel=0.15)


def test_it_stops_at_the_first_generation_that_meets_the_rule():
    met = []

    def callback(intermediate_result):
        energies = intermediate_result.population_energies
        met.append(energies.std() <= 1e-5 + 1e-4 * abs(energies.mean()))

    keywords = {"rng": 2, "tol": 1e-4, "atol": 1e-5, "polish": False}
    watched = differential_evolution(compiled_bowl, BOX, callback=callback, **keywords)
    assert met == [False] * (watched.nit - 1) + [True]
    assert_same(watched, differential_evolution(compiled_bowl, BOX, **keywords))


@pytest.mark.parametrize("updating", ["immediate", "deferred"])
def test_compiled_and_python_objectives_take_the_same_path(updating):
    keywords = {"rng": 3, "updating": updating, "constraints": optimize.Bounds(-1, 1), "polish": False}
    seen = []
    plain = differential_evolution(recording(seen, compiled_bowl), BOX, **keywords)
    assert_same(plain, differential_evolution(compiled_bowl, BOX, **keywords))
    assert plain.nfev == len(seen) < 45 * (plain.nit + 1)
    assert np.abs(seen).max() <= 1


@pytest.mark.parametrize(
    ("bounds", "keywords", "size"),
    [
        (BOX, {"popsize": 4}, 12),
        (BOX, {"popsize": 1}, 5),
        ([(-2, 2), (1, 1), (-2, 2)], {"popsize": 4}, 8),
        (BOX, {"popsize": 4, "init": "sobol"}, 16),
        (BOX, {"popsize": 4, "init": "halton"}, 12),
        (BOX, {"popsize": 4, "init": "random"}, 12),
        (BOX, {"init": np.eye(7, 3)}, 7),
    ],
)
def test_population_size(bounds, keywords, size):
    result = differential_evolution(bowl, bounds, maxiter=2, **FIXED_LENGTH, **keywords)
    assert (result.population.shape, result.nfev) == ((size, 3), 3 * size)


def test_a_latin_hypercube_has_a_point_in_every_stratum():
    points = differential_evolution(bowl, [(0, 45)] * 3, maxiter=0, polish=False).population
    assert (np.arange(45) == np.sort(np.floor(points), axis=0).T).all()


def test_a_given_population_is_clipped_and_x0_takes_its_first_row():
    seen, init = [], np.arange(18.0).reshape(6, 3) / 4 - 1
    differential_evolution(recording(seen), BOX, init=init, x0=[2, 0, -2], maxiter=0, polish=False)
    np.testing.assert_array_equal(seen, [[2, 0, -2], *np.minimum(init[1:], 2)])
    assert init[0, 0] == -1


def test_random_states():
    def best(**keywords):
        return differential_evolution(bowl, BOX, maxiter=1, polish=False, **keywords).fun

    assert best(rng=5) == best(rng=np.random.default_rng(5)) != best(rng=6)
    assert best(seed=5) == best(seed=np.random.RandomState(5)) != best(seed=6)
    np.random.seed(5)
    assert best() == best(seed=5) != best()


def test_old_style_callback_and_disp(capsys):
    told = []
    result = differential_evolution(bowl, BOX, rng=1, disp=True, callback=lambda x, c: told.append((bowl(x), c)))
    assert [c > 1 for _, c in told] == [False] * (result.nit - 1) + [True]
    steps = [f"differential_evolution step {k}: f(x)= {fun}" for k, (fun, _) in enumerate(told, 1)]
    assert capsys.readouterr().out.splitlines() == [*steps, "Polishing solution with 'L-BFGS-B'"]


@pytest.mark.parametrize("keywords", [{}, ON_TWO])
def test_stop_iteration_ends_the_search_and_polishing_follows(keywords):
    kept = []

    def callback(intermediate_result):
        kept.append(intermediate_result)
        if len(kept) == 3:
            raise StopIteration

    result = differential_evolution(bowl, BOX, rng=1, callback=callback, **keywords)
    assert [(each.nit, each.nfev) for each in kept] == [(1, 90), (2, 135), (3, 180)]
    for each in *kept, result:
        np.testing.assert_allclose(each.population_energies, bowl(each.population.T))
        np.testing.assert_array_equal(each.x, each.population[0])
    assert not result.success
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"updating": "deferred"}])
@pytest.mark.parametrize("func", [bowl, compiled_bowl])
def test_a_callable_strategy_sees_the_best_first_and_is_kept_in_bounds(func, keywords):
    candidates = []

    def strategy(candidate, population, rng=None):
        candidates.append(candidate)
        assert func(population[0]) == min(map(func, population))
        assert np.abs(population).max() <= 2
        first, second = population[rng.choice(len(population), 2, replace=False)]
        return population[0] + 0.9 * (first - second) + 100 * (candidate == 3)

    result = differential_evolution(func, BOX, strategy=strategy, popsize=6, rng=1, polish=False, **keywords)
    assert candidates == list(range(18)) * result.nit
    assert result.fun < 1.02


def test_vectorized_functions_get_columns_and_nfev_counts_calls():
    batches, limited = [], []
    constraint = optimize.NonlinearConstraint(recording(limited, lambda x: x[:2]), -np.inf, [0.25, 1])
    keywords = {"rng": 1, "updating": "deferred", "constraints": constraint, "polish": False}
    result = differential_evolution(recording(batches), BOX, vectorized=True, **keywords)
    assert result.nfev == len(batches)
    assert limited[0].shape == (3, 45)
    assert all(len(batch) == 3 and batch[0].max() <= 0.25 for batch in batches)
    np.testing.assert_array_equal(result.population, differential_evolution(bowl, BOX, **keywords).population)


def test_a_map_like_makes_every_evaluation():
    sizes = []
    with ThreadPoolExecutor(2) as pool:

        def workers(func, points):
            sizes.append(len(points))
            return pool.map(func, points)

        result = differential_evolution(lambda x, a: a * bowl(x), BOX, [2], updating="deferred", workers=workers)
    assert (sizes[0], sum(sizes)) == (45, result.nfev)
    assert result.fun == pytest.approx(2)


@pytest.mark.parametrize("keywords", [{}, ON_TWO])
def test_integers_stay_whole_through_polishing(keywords):
    def distance(x):
        assert x[0] == round(x[0])
        return 1 + (x[0] - 2.4) ** 2 + (x[1] - 0.3) ** 2

    result = differential_evolution(distance, [(-5.5, 5), (-1, 1)], integrality=[1, 0], rng=1, **keywords)
    np.testing.assert_allclose(result.x, [2, 0.3], atol=1e-5)
    assert (result.population[:, 0] % 1 == 0).all()


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("keywords", [{}, ON_TWO])
def test_constraints(keywords):
    rows = optimize.LinearConstraint([[1, 1], [1, -1]], [1, 0.5], np.inf)
    result = differential_evolution(lambda x: x @ x, [(-2, 2)] * 2, constraints=rows, rng=1, tol=1e-6, **keywords)
    np.testing.assert_allclose(result.x, [0.75, 0.25], atol=1e-4)
    assert result.success
    assert result.maxcv == 0


@pytest.mark.filterwarnings("ignore:delta_grad", "ignore:Singular")
def test_constraints_that_cannot_be_met():
    beyond = optimize.NonlinearConstraint(lambda x: x[0], 3, np.inf)
    result = differential_evolution(bowl, BOX, constraints=[beyond], maxiter=40, rng=1, polish=False)
    assert (result.success, result.fun, result.nfev) == (False, math.inf, 0)
    assert result.maxcv == pytest.approx(1, abs=0.01)
    assert result.message.endswith(f"MAXCV = {result.maxcv}")
    with pytest.warns(UserWarning, match="didn't find"):
        differential_evolution(bowl, BOX, constraints=beyond, maxiter=1, polish=lambda *_, **__: result)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_bounds_as_a_constraint_can_be_polished():
    result = differential_evolution(bowl, BOX, constraints=optimize.Bounds(0, 0.8), rng=1)
    np.testing.assert_allclose(result.x, [0.5, 0, 0.8], atol=1e-2)
    assert "jac" in result


@pytest.mark.parametrize("keywords", [{}, ON_TWO])
def test_a_constraint_may_answer_true_or_false(keywords):
    is_right = optimize.NonlinearConstraint(lambda x: x[0] > 1, 1, 1)
    result = differential_evolution(bowl, BOX, constraints=is_right, rng=1, polish=False, **keywords)
    assert 1 < result.x[0] < 1.1


def test_a_polishing_function_is_believed_only_within_bounds():
    def polished(x):
        def polish(func, x0, bounds, constraints):
            assert (func, list(bounds.ub), constraints) == (bowl, [2, 2, 2], ())
            return optimize.OptimizeResult(x=x, fun=1.0, success=True, nfev=7)

        return differential_evolution(bowl, BOX, maxiter=1, polish=polish)

    assert (polished(CENTRE).fun, polished(CENTRE).nfev) == (1, 97)
    assert polished(CENTRE + 5).fun > 1


def test_polishing_reaches_a_corner_without_leaving_the_bounds():
    seen = []
    bounds = [(-2, 0), (0, 1e-9), (3, 3)]
    result = differential_evolution(recording(seen), bounds, maxiter=1, rng=1)
    assert (result.x[0], result.x[2]) == (0, 3)
    np.testing.assert_allclose(result.jac, [-1, 0.5, 0], atol=1e-4)
    assert np.all((np.array(bounds)[:, 0] <= seen) & (seen <= np.array(bounds)[:, 1]))


def test_nan_never_wins_and_writing_into_x_does_no_harm():
    def rude(x):
        value = math.nan if x[0] > 1 else bowl(x)
        x[:] = 0
        return value

    np.testing.assert_allclose(differential_evolution(rude, BOX, rng=1).x, CENTRE, atol=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"popsize": 3}, {"callback": lambda x, convergence: None}])
def test_workers_share_exactly_the_population(tmp_path, keywords):
    def noting(x):
        with open(tmp_path / str(os.getpid()), "a") as file:
            file.write(".")
        return 1 + x @ x

    def solve():
        return differential_evolution(noting, BOX, maxiter=7, rng=1, **ON_TWO, **FIXED_LENGTH, **keywords)

    result, size = solve(), 3 * keywords.get("popsize", 15)
    calls = {int(path.name): path.stat().st_size for path in tmp_path.iterdir()}
    assert sum(calls.values()) == 8 * size
    assert keywords or sorted(calls.values()) == [8 * (size // 2), 8 * (size // 2 + 1)]
    assert os.getpid() not in calls
    assert (result.nit, result.nfev, result.population.shape) == (7, 8 * size, (size, 3))
    assert list(result.population_energies) == [1 + x @ x for x in result.population]
    assert_same(result, solve())


def test_polishing_uses_the_workers_and_counts_its_evaluations(tmp_path):
    caller = os.getpid()

    def noting(x):
        with open(tmp_path / "calls", "a") as file:
            file.write("c" if os.getpid() == caller else "w")
        return 1 + (x[0] - 2) ** 2 + (x[1:] - 0.5) @ (x[1:] - 0.5)

    keywords = {"popsize": 1, "maxiter": 0, "integrality": [1, 0, 0], "rng": 1}
    result = differential_evolution(noting, BOX, **ON_TWO, **keywords)
    calls = (tmp_path / "calls").read_text()
    assert calls.startswith("w" * (5 + 3))
    assert len(calls) == result.nfev
    np.testing.assert_allclose(result.x[1:], 0.5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_a_constraints_differences_are_computed_on_the_workers(tmp_path):
    caller = os.getpid()

    def rows(x):
        with open(tmp_path / "calls", "a") as file:
            file.write("c" if os.getpid() == caller else "w")
        return [x[0] + x[1], x[0] - x[1], x @ x]

    constraint = optimize.NonlinearConstraint(rows, [1, 0.5, 0], np.inf)
    keywords = {"constraints": constraint, "x0": [1.5, 0], "popsize": 1, "maxiter": 0, "rng": 1}
    result = differential_evolution(lambda x: x @ x, [(-2, 2)] * 2, **ON_TWO, **keywords)
    # The population, the result's violations, then three points.
    assert (tmp_path / "calls").read_text().startswith("w" * 5 + "c" + "w" * 3 + "c")
    alone = differential_evolution(lambda x: x @ x, [(-2, 2)] * 2, **keywords)
    np.testing.assert_allclose(result.x, alone.x, atol=1e-6)
    assert result.fun == pytest.approx(0.625, rel=0.01)


def test_a_batch_too_large_for_one_message_is_sent_in_several(monkeypatch):
    def solve():
        return differential_evolution(lambda x: x @ x, BOX, maxiter=0, rng=1, polish=False, init=init, **ON_TWO)

    init = np.random.default_rng(1).random((21, 3))
    whole = solve()
    monkeypatch.setattr("islands.run.pool._MOST_BYTES_PER_BATCH", 100)
    np.testing.assert_array_equal(solve().population_energies, whole.population_energies)


@numba.njit
def compiled_failure(x):
    if x[0] > 0:
        raise KeyError("no such part")
    return 0.0


@pytest.mark.parametrize(
    ("func", "keywords"),
    [(compiled_failure, {}), (compiled_failure.py_func, {}), (lambda x: {}["no such part"], ON_TWO)],
)
def test_the_objectives_exception_keeps_its_type(func, keywords):
    with pytest.raises(KeyError, match="no such part"):
        differential_evolution(func, BOX, **keywords)


@pytest.mark.parametrize(
    ("keywords", "kind", "cause"),
    [
        ({"strategy": "best1bim"}, ValueError, "did you mean 'best1bin'"),
        ({"strategy": "rand2bin", "popsize": 1}, ValueError, "needs 6 members"),
        ({"strategy": lambda candidate, population, rng: np.zeros(2)}, RuntimeError, "strategy must return"),
        ({"mutation": 2}, ValueError, "mutation"),
        ({"mutation": (0.5, math.nan)}, ValueError, "mutation"),
        ({"bounds": [(0, math.inf)]}, ValueError, "finite"),
        ({"init": "grid"}, ValueError, "unknown init"),
        ({"init": np.zeros((4, 3))}, ValueError, "at least 5 rows"),
        ({"x0": [0, 3, 0]}, ValueError, "variable 1"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "no integer"),
        ({"constraints": [{"type": "ineq", "fun": bowl}]}, ValueError, "NonlinearConstraint"),
        ({"constraints": optimize.NonlinearConstraint(lambda x: x, 0, [1, 1])}, RuntimeError, "from a Constraint"),
        ({"rng": 1, "seed": 1}, TypeError, "not both"),
        ({"seed": "one"}, ValueError, "seed"),
        ({"workers": 0, "updating": "deferred"}, RuntimeError, "workers"),
        ({"workers": lambda func, points: [0.0], "updating": "deferred"}, RuntimeError, "1 values for 45"),
        ({"func": lambda x: x}, RuntimeError, "scalar"),
        ({"func": lambda x: float("text")}, RuntimeError, "could not convert"),
        ({"func": np.sum, "vectorized": True, "updating": "deferred"}, RuntimeError, "The vectorized function"),
        ({"polish": lambda func, x0, **_: x0}, ValueError, "OptimizeResult"),
    ],
)
def test_bad_input_raises_the_type_that_scipy_raises(keywords, kind, cause):
    keywords = {"func": bowl, "bounds": BOX, "maxiter": 1} | keywords
    with pytest.raises(kind, match=cause):
        differential_evolution(**keywords)
    with pytest.raises(kind):
        optimize.differential_evolution(**keywords)


@pytest.mark.parametrize(
    ("keywords", "start"),
    [
        ({"workers": map}, "the 'workers' keyword has overridden"),
        ({"vectorized": True}, "the 'vectorized' keyword has overridden"),
        ({"workers": map, "vectorized": True, "updating": "deferred"}, "the 'workers' keyword overrides"),
    ],
)
def test_overrides_warn_once_at_the_callers_line(keywords, start):
    with pytest.warns(UserWarning, match=f"^differential_evolution: {start}") as caught:
        differential_evolution(bowl, BOX, maxiter=1, **keywords)
    assert [each.filename for each in caught] == [__file__]


def test_no_two_evaluations_on_workers_get_the_same_draws(tmp_path):
    generator = np.random.default_rng(1)

    def noisy(x):
        with open(tmp_path / "draws", "a") as file:
            print(generator.normal(), file=file)
        return x @ x

    differential_evolution(noisy, BOX, maxiter=5, callback=lambda x, convergence: None, **ON_TWO, **FIXED_LENGTH)
    draws = (tmp_path / "draws").read_text().split()
    assert len(set(draws)) == len(draws) == 6 * 45


def test_workers_that_compute_another_function_are_noticed():
    caller = os.getpid()
    with pytest.warns(UserWarning, match="the workers compute another function"):
        differential_evolution(lambda x: bowl(x) + (os.getpid() == caller), BOX, maxiter=3, **ON_TWO)


def test_a_strategy_of_ones_own_can_go_with_a_map_like():
    def strategy(candidate, population, rng=None):
        first, second = population[rng.choice(len(population), 2, replace=False)]
        return population[0] + 0.9 * (first - second)

    keywords = {"strategy": strategy, "rng": 1, "polish": False, "updating": "deferred"}
    assert_same(*(differential_evolution(bowl, BOX, workers=workers, **keywords) for workers in (1, map)))


@pytest.mark.parametrize("keywords", [{}, {"workers": map, "updating": "deferred"}])
def test_a_masked_value_never_wins_and_a_reused_array_does_no_harm(keywords):
    buffer = np.ma.zeros(1)

    def objective(x):
        buffer[0] = np.ma.masked if x[0] < 0 else bowl(x)
        return buffer

    result = differential_evolution(objective, BOX, rng=1, **keywords)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)
