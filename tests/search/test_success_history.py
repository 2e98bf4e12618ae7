"""L-SHADE, jSO, guests and eigenvector crossover, against their definitions."""

import numpy as np
import pytest

import islands
from islands.kernel.operators import shade
from islands.kernel.state import EIGENVECTOR
from tests.stepping import exchange, generation, lone_island, make_islands, near_share, run_to, run_to_border, size_of


def lehmer(values, weights):
    return (weights * values**2).sum() / (weights * values).sum()


@pytest.mark.parametrize(("name", "first", "inertia"), [("lshade", (0.5, 0.5), 0.0), ("jso", (0.3, 0.8), 0.5)])
def test_a_slot_takes_the_lehmer_means_weighted_by_gain(name, first, inertia):
    island = lone_island(name, island_size=40)
    for slot in range(3):
        step = generation(island)
        gains = np.maximum(step.before.f - step.f, 0)
        history = shade.parts(step.after.memory)["histories"][0]
        for column, old in zip(("F", "CR"), first, strict=True):
            expected = inertia * old + (1 - inertia) * lehmer(step.plans[column], gains)
            assert history[f"M_{column}"][slot] == pytest.approx(expected)
            assert history[f"M_{column}"][slot + 1] == old


@pytest.mark.parametrize("name", ["lshade", "jso"])
def test_the_population_shrinks_linearly_to_four_by_losing_its_worst(name):
    island = lone_island(name, island_size=50)
    island.expect(3000)
    while island.nfev < 3000:
        step = generation(island)
        size = max(int(50 - 46 * island.nfev / 3000 + 0.5), 4)
        assert sorted(step.after.f) == sorted(np.minimum(step.before.f, step.f))[:size]
        np.testing.assert_allclose((step.after.x**2).sum(axis=1), step.after.f)
    assert size_of(island) == 4


def test_generations_can_be_the_budget_that_shrinks_it():
    island = lone_island("lshade", island_size=44, max_generations=20)
    assert [len(generation(island).after.f) for _ in range(20)] == list(range(42, 2, -2))


@pytest.mark.parametrize(
    ("spent", "least_CR", "most_F", "pull"),
    [(0.1, 0.7, 0.7, 0.7), (0.3, 0.6, 0.7, 0.8), (0.55, 0, 0.7, 1.2), (0.7, 0, 1, 1.2)],
)
def test_jso_limits_F_and_CR_by_the_share_of_the_budget_spent(spent, least_CR, most_F, pull):
    island = lone_island("jso", island_size=400, dim=30)
    island.expect(20_000)
    while island.nfev < spent * 20_000:
        generation(island)
    shade.forget(island.state.memory, F=0.8, CR=0.01)
    plans = generation(island).plans
    assert plans["F"].max() == most_F
    assert plans["CR"].min() == least_CR
    np.testing.assert_allclose(plans["weight"][:, 0], pull * plans["F"])
    assert spent > 0.5 or (plans["plus"][:, 0] != plans["target"]).all()


WIDTHS = np.array([1.0, 10.0, 100.0, 0.1, 5.0])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


def tilted_valley(X):
    return ((X / WIDTHS) @ ROTATION) ** 2 @ 30.0 ** np.arange(5)


def rotating_island(share=1.0):
    algorithm = islands.DE(CR=0.4, eigen=share)
    island = lone_island(algorithm, fun=tilted_valley, bounds=[(-w, w) for w in WIDTHS], island_size=100)
    run_to(island, 10_000)
    return island


def test_the_basis_follows_the_eigenvectors_of_the_covariance():
    basis, covariance = np.split(rotating_island().state.basis[:, :5], 2)
    np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-12)
    assert np.abs(np.diag(basis @ np.linalg.eigh(covariance)[1][:, ::-1])).min() > 0.99
    assert np.abs(np.diag(basis @ ROTATION)).min() > 0.95


def test_each_component_along_the_basis_is_the_targets_or_the_mutants():
    island = rotating_island(0.5)
    step = generation(island)
    rotated = step.plans["crossover"] == EIGENVECTOR
    assert near_share(rotated.sum(), 100, 0.5)
    x, plans, basis = step.before.x, step.plans, island.state.basis[:5, :5]
    mutants = x[plans["base"]] + 0.5 * (x[plans["plus"][:, 0]] - x[plans["minus"][:, 0]])
    taken = (((step.trials - x) / WIDTHS @ basis.T) / ((mutants - x) / WIDTHS @ basis.T))[rotated]
    np.testing.assert_allclose(taken, taken > 0.5, atol=1e-6)
    assert (taken > 0.5).any(axis=1).all()
    assert near_share((taken > 0.5).sum(), taken.size, 0.2 + 0.8 * 0.4)


def test_eigenvector_crossover_is_refused_where_its_matrices_would_be_huge():
    with pytest.raises(ValueError, match="eigen needs at most 1,000 variables"):
        islands.minimize(sum, [(0, 1)] * 1001, algorithm=islands.DE(eigen=0.5))


def test_guests_donate_and_replace_nobody():
    migration = islands.Migration(every=3, fraction=1.0, replace="nobody")
    (host, other), routes = make_islands(algorithm="lshade", n_islands=2, migration=migration)
    run_to_border([host, other])
    before = host.state.members[:12].copy()
    exchange([host, other], routes)
    np.testing.assert_array_equal(host.state.members[:24], [*before, *other.state.members[:12]])
    plans = generation(host).plans
    assert plans["target"].tolist() == list(range(12))
    assert ((plans["plus"][:, 1] >= 12) & (plans["plus"][:, 1] < 24)).any()


def test_a_variant_without_guests_takes_the_best_arrival_for_its_worst():
    migration = islands.Migration(every=3, fraction=1.0, replace="nobody")
    (host, other), routes = make_islands(algorithm=["de", "jso"], n_islands=2, migration=migration)
    run_to_border([host, other])
    expected = [*sorted(host.state.values)[:-1], other.state.values.min()]
    exchange([host, other], routes)
    assert sorted(host.state.values) == sorted(expected)
