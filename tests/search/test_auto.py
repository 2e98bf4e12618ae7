"""The default algorithm as users meet it, and what every variant owes to constraints, integers and saving."""

import numpy as np
import pytest

import islands
from examples import nist_fit, pressure_vessel, spring, welded_beam
from islands import functions
from islands.island import saving
from islands.island.island import Island
from islands.search.outcomes import Outcomes
from islands.settings.algorithms import KINDS
from islands.support import plain
from tests.plugins.own import Walk
from tests.stepping import exchange, make_islands, sphere

KERNELS_ONLY = islands.Algorithm("auto", surrogate=False)
EVERY_SEARCH = [Walk if name == "plugin" else name for name in KINDS]


def minimize(fun, bounds, **keywords):
    return islands.minimize(fun, bounds, **{"seed": 1, "workers": 0} | keywords)


def rastrigin(X):
    return np.sum((X - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (X - 1)), axis=-1)


def run_by_hand(budget, stride, restoring=False, **keywords):
    """Two islands in step, paused every `stride` evaluations. Gives all that they hold at the end."""
    pair, routes = make_islands(n_islands=2, island_size=None, max_evals=2 * budget, **keywords)
    while any(island.nfev < budget for island in pair):
        for k in range(2):
            pair[k].expect(budget)
            while pair[k].advance(budget, stride) == "running":
                if restoring:
                    pair[k] = Island(pair[k]._evaluator, pair[k]._settings, k, pair[k].save())
        exchange(pair, routes)
    kept = "population", "archive", "values", "best", "held", "basis"
    saved = [saving.read(island.save()) for island in pair]
    return [(each["run"], [each[name].tobytes() for name in kept], plain.dumps(each["island"])) for each in saved]


@pytest.mark.parametrize(
    ("algorithm", "budget", "stride"),
    [("auto", 300, 1), ("auto", 13_000, 23), ("lshade", 900, 5), ("jso", 900, 5), (islands.DE(eigen=0.5), 900, 5)],
)
def test_pausing_and_restoring_never_change_the_bits(algorithm, budget, stride):
    run = {"fun": rastrigin, "dim": 2, "vectorized": False, "algorithm": algorithm}
    assert run_by_hand(budget, stride, restoring=True, **run) == run_by_hand(budget, 10**9, **run)


def points_tried(fun, bounds):
    """On one island, since the order in which several take their slices depends on time."""
    seen = []
    minimize(lambda X: seen.append(X) or fun(X), bounds, vectorized=True, max_evals=20_000, n_islands=1)
    return np.concatenate(seen)


def test_the_objectives_scale_and_the_variables_units_change_nothing():
    # Powers of 4 change no rounding, even under a root.
    units = np.array([4.0**-12, 1.0, 4.0**15])
    scaled = points_tried(lambda X: 4.0**20 * rastrigin(X / units), [(-5 * unit, 5 * unit) for unit in units])
    np.testing.assert_array_equal(scaled / units, points_tried(rastrigin, [(-5, 5)] * 3))


def test_an_offset_changes_only_the_rounding():
    shifted, unshifted = (points_tried(lambda X, c=c: rastrigin(X) + c, [(-5, 5)] * 3) for c in (-1000, 0))
    np.testing.assert_allclose(shifted[:50], unshifted[:50], rtol=1e-4)
    assert max(rastrigin(shifted).min(), rastrigin(unshifted).min()) < 1e-10


@pytest.mark.parametrize("algorithm", EVERY_SEARCH)
def test_constraints_and_integers_hold_in_every_variant_and_through_migration(algorithm):
    def distance(X):
        assert (X[:, 0] % 1 == 0).all() and (abs(X) <= 5).all()
        return (X[:, 0] - 2.4) ** 2 + (X[:, 1] - 0.3) ** 2

    result = minimize(
        distance,
        [(-5, 5)] * 2,
        vectorized=True,
        integrality=[True, False],
        constraints=lambda x: 0.5 - x[1],
        algorithm=algorithm,
        n_islands=2,
        migration=None if algorithm == "auto" else islands.Migration(every=10),
        max_evals=5000,
    )
    assert result.x == pytest.approx([2, 0.5], abs=1e-3)
    assert result.constraint_violation == 0
    assert all(island.adopted for island in result.islands)


@pytest.mark.parametrize("algorithm", EVERY_SEARCH)
def test_x0_is_evaluated_and_never_lost(algorithm):
    def needle(X):
        return np.where(abs(X - [1, 2, 5]).max(axis=1) < 1e-9, 0.0, 1 + sphere(X))

    result = minimize(needle, [(-5, 5)] * 3, vectorized=True, x0=[1, 2, 5], algorithm=algorithm, max_evals=3000)
    assert (result.fun, result.x.tolist()) == (0, [1, 2, 5])


def test_a_curved_equality_is_followed_to_its_optimum():
    sphere_surface = pytest.importorskip("scipy.optimize").NonlinearConstraint(sphere, 1, 1)
    result = minimize(np.sum, [(-2, 2)] * 4, constraints=sphere_surface, max_evals=20_000)
    assert result.fun == pytest.approx(-2, rel=1e-5)


@pytest.mark.parametrize("design", [pressure_vessel, welded_beam, spring])
def test_the_designs_reach_their_published_optima(design):
    result = design.solve(seed=1, workers=0, target=design.PUBLISHED * (1 + 1e-5))
    assert result.fun == pytest.approx(design.PUBLISHED, rel=1e-5)


def test_the_nist_models_give_the_certified_sums(nist_dir):
    for name in nist_fit.MODELS:
        problem = nist_fit.read(nist_dir / f"{name}.dat")
        assert problem.sum_of_squares(problem.certified_parameters) == pytest.approx(problem.certified_sum, 1e-8, 1e-18)


def test_thurber_reaches_its_certified_sum(nist_dir):
    problem = nist_fit.read(nist_dir / "Thurber.dat")
    assert minimize(problem.sum_of_squares, problem.bounds, target=problem.good_enough).stop_reason == "target"


def test_thirteen_atoms_find_the_icosahedron():
    f = functions.get("lennard_jones", 39)
    assert minimize(f, f.bounds, max_evals=3e6, target=-44.3268).stop_reason == "target"


def test_an_easy_problem_settles_early_and_a_multimodal_one_is_solved_first():
    easy, hard = functions.get("sphere", 10, shift=1), functions.get("rastrigin", 10, shift=1)
    result = minimize(easy, easy.bounds)
    assert (result.stop_reason, result.fun < 1e-20, result.nfev < 40_000) == ("settled", True, True)
    assert minimize(hard, hard.bounds).fun < 1e-12


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("n_islands", [1, 4])
def test_f_tol_is_noticed_despite_restarts(mode, n_islands):
    f = functions.get("rastrigin", 5, shift=1)
    assert minimize(f, f.bounds, f_tol=1e-8, max_evals=1e6, mode=mode, n_islands=n_islands).stop_reason == "f_tol"


@pytest.mark.parametrize("generations", [1, 7, 300])
def test_max_generations_alone_bounds_the_run(generations):
    result = minimize(sphere, [(-5, 5)] * 4, vectorized=True, max_generations=generations, n_islands=4)
    assert result.stop_reason == "max_generations"
    assert [island.generations for island in result.islands] == [generations] * 4
    assert generations < 300 or result.fun < 1e-12


@pytest.mark.parametrize(("dim", "most"), [(1, 1e-4), (2, 1e-4), (10, 1e-4), (120, 200), (1000, 2500)])
def test_a_hundred_evaluations_for_each_variable_get_somewhere(dim, most):
    f = functions.get("sphere", dim, shift=1)
    assert minimize(f, f.bounds, max_evals=100 * dim).fun < most


def test_an_island_of_ten_thousand_variables_stays_small():
    (island,), _ = make_islands(dim=10_000, island_size=None)
    while island.advance(300) == "border":
        island.exchange([])
    assert len(island.save()) < 8 * 2**20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fun", "bounds", "expected"),
    [
        (sphere, [(2, 2), (-1, 1), (3, 3)], 13),
        (sphere, [(2, 2)], 4),
        (lambda X: X.sum(axis=1), [(1, 2)] * 5, 5),
        (lambda X: np.where(X[:, 0] > 1, np.nan, np.where(X[:, 1] < -1, np.inf, sphere(X - 1))), [(-9, 9)] * 3, 0),
        (lambda X: np.full(len(X), 7.0), [(0, 1)] * 2, 7),
        (lambda X: abs(X - 1).max(axis=1), [(-1e15, 1e15)] * 2, 0),
        (lambda X: sphere(X / 1e300 - 0.5), [(-1e300, 1e300)] * 2, 0),
        (lambda X: 1e300 * sphere(X), [(-1, 1)] * 2, None),
        (lambda X: np.where(X[:, 0] > 0.9, -np.inf, sphere(X)), [(-1, 1)] * 2, -np.inf),
    ],
)
def test_awkward_problems_are_solved_from_inside_their_bounds(fun, bounds, expected):
    def checked(X):
        lower, upper = np.transpose(bounds)
        assert ((lower <= X) & (upper >= X)).all()
        return fun(X)

    result = minimize(checked, bounds, vectorized=True, max_evals=12_000, n_islands=2)
    assert (
        result.x == pytest.approx(0, abs=1e-9) if expected is None else result.fun == pytest.approx(expected, abs=1e-7)
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"algorithm": islands.Algorithm("auto", updating="steady-state", repair="mirror")},
        {"algorithm": islands.Algorithm("auto", max_age=5, local_search="lamarckian")},
        {"algorithm": ["auto", "jso", "de"]},
        {"algorithm": ["jade", "auto"]},
        {"migration": islands.Migration(every=1)},
        {"migration": islands.Migration(probability=0.2, count=2, replace="nobody")},
        {"topology": "none", "island_size": 4},
        {"topology": "star", "n_islands": 9},
        {"topology": "hypercube", "n_islands": 8},
        {"n_islands": 40},
    ],
    ids=str,
)
def test_auto_works_with_other_settings(keywords):
    assert minimize(sphere, [(-5, 4)] * 3, vectorized=True, max_evals=6000, **keywords).fun < 1e-8


@pytest.mark.parametrize("limit", [1e20, 3.4e38])
@pytest.mark.parametrize("x0", [None, [1, 0]])
def test_bounds_that_stand_for_none_give_the_right_answer(limit, x0):
    t = np.linspace(0, 3, 9)

    def misfit(X):
        with np.errstate(all="ignore"):
            return 1 + sphere(X[:, :1] * np.exp(-X[:, 1:] * t) - 2 * np.exp(-0.7 * t))

    assert minimize(misfit, [(-limit, limit)] * 2, vectorized=True, x0=x0).x == pytest.approx([2, 0.7], abs=1e-5)


def test_a_run_that_has_seen_only_one_penalty_searches_on():
    def well(X):
        return np.where(abs(X - 0.7).max(axis=1) < 0.02, sphere(X - 0.7), 1e6)

    assert minimize(well, [(0, 1)] * 3, vectorized=True).fun < 1e-12
    assert minimize(lambda X: np.ones(len(X)), [(0, 1)] * 2, vectorized=True).stop_reason == "max_evals"


def test_batches_fill_the_workers_that_share_them():
    (island,), _ = make_islands(rastrigin, 3, island_size=None, max_evals=6000, concurrency=16, algorithm=KERNELS_ONLY)
    sizes = []
    while island.nfev < 5000:
        if island.halt(6000) == "border":
            island.exchange([])
        points = island.ask(10**6, 6000)
        sizes += [len(points)] * len(points)
        island.tell(points, Outcomes.of(rastrigin(points)))
    assert np.mean(np.array(sizes) >= 16) > 0.6  # The rest are the descents'.


def test_islands_do_equal_work_between_barriers():
    f = functions.get("griewank", 10, shift=1)
    counts = [island.nfev for island in minimize(f, f.bounds, n_islands=8, max_evals=100_000).islands]
    assert max(counts) < 1.1 * min(counts)
