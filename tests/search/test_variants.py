"""The adaptive variants: each against a plain statement of its rules, then what all of them promise."""

import numba
import numpy as np
import pytest

import islands
from islands import Algorithm, Migration, functions
from islands.kernel import state
from islands.search.de import b6e6rl, epsde
from tests.stepping import generation, lone_island, look, make_islands, near_share, record_of, run_to, sphere

VARIANTS = ["de", "jde", "b6e6rl", "sade", "jade", "epsde", "code"]
UPDATING = ["generational", "steady-state"]


def test_jde_renews_a_tenth_of_F_and_CR_and_keeps_them_only_on_a_win():
    island = lone_island("jde", island_size=5000)
    assert (look(island).traits[:, :2] == [0.5, 0.9]).all()
    for _ in range(3):
        step = generation(island)
        used, own = np.column_stack([step.plans["F"], step.plans["CR"]]), step.before.traits[:, :2]
        renewed = used != own
        assert near_share(renewed.sum(axis=0), 5000, 0.1) and near_share(renewed.all(axis=1).sum(), 5000, 0.01)
        assert np.quantile(used[renewed[:, 0], 0], [0, 0.5, 1]) == pytest.approx([0.1, 0.55, 1], abs=0.06)
        assert np.quantile(used[renewed[:, 1], 1], [0, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=0.06)
        assert np.array_equal(step.after.traits[:, :2], np.where((step.f <= step.before.f)[:, None], used, own))


@pytest.mark.parametrize(
    ("dim", "rates"),
    [
        (2, [0.25, 0.5, 0.75]),
        (10, [0.701142, 0.857067, 0.941836]),
        (30, [0.881548, 0.948828, 0.980080]),
        (100, [0.961969, 0.984243, 0.993966]),
    ],
)
def test_b6e6rl_has_its_twelve_settings(dim, rates):
    plans = generation(lone_island("b6e6rl", dim=dim, island_size=300)).plans
    used = sorted({(plan["F"], plan["crossover"] == state.EXPONENTIAL, plan["CR"]) for plan in plans})
    crossovers = [(False, 0), (False, 0.5), (False, 1), *((True, CR) for CR in rates)]
    assert np.allclose(used, [(F, *crossover) for F in (0.5, 0.8) for crossover in crossovers], atol=1e-6)


def test_b6e6rl_draws_settings_by_their_successes():
    island = lone_island("b6e6rl", island_size=20_000)
    island.state.memory[:] = successes = np.arange(b6e6rl.SETTINGS)
    drawn = np.bincount(generation(island).plans["strategy"])
    assert near_share(drawn, 20_000, (successes + 2) / (successes + 2).sum())


def test_b6e6rl_counts_wins_and_resets_when_a_setting_falls_under_one_in_sixty():
    island, counts, resets = lone_island("b6e6rl", dim=20, island_size=30), np.zeros(12), 0
    for _ in range(150):
        if ((counts + 2) / (counts + 2).sum()).min() < 1 / 60:
            counts, resets = np.zeros(12), resets + 1
        step = generation(island)
        counts += np.bincount(step.plans["strategy"][step.f <= step.before.f], minlength=12)
        assert np.array_equal(step.after.memory, counts)
    assert resets


def test_b6e6rl_can_count_each_win_at_once_and_still_update_by_generations():
    island, counts = lone_island(Algorithm("b6e6rl", count_at_once=True)), np.zeros(12)
    s = island.state
    for _ in range(40):
        old, new = look(island), look(island)
        for i in range(12):
            assert np.array_equal(look(island).x, old.x)
            counts *= ((counts + 2) / (counts + 2).sum()).min() >= 1 / 60
            run_to(island, island.nfev + 1)
            trial = s.table[i, :5]
            if sphere(trial) <= old.f[i]:
                new.x[i], new.f[i] = trial, sphere(trial)
                counts[s.plans["strategy"][0]] += 1
            assert np.array_equal(s.memory, counts)
        assert np.array_equal(look(island).x, new.x) and np.array_equal(look(island).f, new.f)


def test_b6e6rl_forces_a_coordinate_only_when_none_was_chosen():
    step = generation(lone_island("b6e6rl", dim=2, island_size=20_000))
    changed, binomial = (step.trials != step.before.x).sum(axis=1), step.plans["crossover"] != state.EXPONENTIAL
    for CR in 0, 0.5, 1:
        counts = changed[binomial & (step.plans["CR"] == CR)]
        assert counts.min() >= 1 and near_share(np.sum(counts == 2), len(counts), CR**2)


@pytest.mark.parametrize("fun", [sphere, lambda X: np.zeros(len(X))], ids=["sphere", "all trials win"])
@pytest.mark.parametrize("period", [1, 7])
def test_sade_learns_odds_and_median_CR_from_its_learning_period(period, fun):
    island = lone_island(Algorithm("sade", learning_period=period), fun=fun, island_size=23)
    odds, centres, history = np.full(4, 0.25), np.full(3, 0.5), []
    for _ in range(40):
        step = generation(island)
        assert np.abs(np.bincount(step.plans["strategy"], minlength=4) - 23 * odds).max() < 1
        history.append((step.plans["strategy"], step.plans["CR"], step.f <= step.before.f))
        learned = step.after.record["median_CR"][:3]
        if len(history) >= period:
            strategy, CR, won = map(np.concatenate, zip(*history[-period:], strict=True))
            scores = np.array([won[strategy == k].mean() if k in strategy else 0 for k in range(4)]) + 0.01
            odds = scores / scores.sum()
            centres = [np.median(CR[won & (strategy == k)]) if k in strategy[won] else learned[k] for k in range(3)]
        assert step.after.record["odds"] == pytest.approx(odds)
        assert learned == pytest.approx(centres)


def test_sade_shuffles_its_four_strategies_and_draws_F_and_CR():
    island = lone_island("sade", island_size=20_000)
    record_of(island)["median_CR"][:3] = 0.3, 0.5, 1.0
    step = generation(island)
    by_strategy = [step.plans[step.plans["strategy"] == k] for k in range(4)]
    assert near_share(np.bincount(step.plans["strategy"][:2000]), 2000, 0.25)
    shapes = [{(plan["differences"], plan["base"] == plan["target"]) for plan in plans} for plans in by_strategy]
    assert shapes == [{(1, False)}, {(3, True)}, {(2, False)}, {(2, True)}]
    assert (by_strategy[3]["crossover"] == state.NO_CROSSOVER).all()
    F = step.plans["F"]
    assert [F.mean(), F.std()] == pytest.approx([0.5, 0.3], abs=0.01) and F.min() < 0 and F.max() > 1
    half_normal = 1 - 0.1 * np.sqrt(2 / np.pi)  # Redrawn, not clipped.
    assert [plans["CR"].mean() for plans in by_strategy[:3]] == pytest.approx([0.3, 0.5, half_normal], abs=0.005)


def test_jade_mutates_towards_its_best_few_and_adapts_its_means():
    island, means = lone_island(Algorithm("jade", p=0.2, c=0.3), island_size=20), np.array([0.5, 0.5])
    beaten, from_archive = set(), 0
    for _ in range(30):
        archived = island.state.run["archived"][0]
        step = generation(island)
        plans, own, won = step.plans, np.arange(20), step.f < step.before.f
        (pbest, r1), (current, z) = plans["plus"].T[:2], plans["minus"].T[:2]
        assert set(pbest) <= set(np.argsort(step.before.f)[:4]) and (plans["base"] == own).all()
        assert ((current == own) & (r1 != own) & (r1 < 20) & (z != own) & (z != r1) & (z < 20 + archived)).all()
        F, CR = plans["F"], plans["CR"]
        assert (plans["weight"][:, :2] == F[:, None]).all() and ((F > 0) & (F <= 1) & (CR >= 0) & (CR <= 1)).all()
        if won.any():
            means = 0.7 * means + 0.3 * np.array([np.sum(F[won] ** 2) / F[won].sum(), CR[won].mean()])
        assert [step.after.record["mean_F"], step.after.record["mean_CR"]] == pytest.approx(means)
        beaten |= set(map(tuple, step.before.x[won]))
        archive = set(map(tuple, island.state.members[20:][: island.state.run["archived"][0], :5]))
        assert archive <= beaten and len(archive) == min(len(beaten), 20)
        from_archive += np.sum(z >= 20)
    assert from_archive > 200


def test_jade_deletes_new_and_old_archive_entries_alike():
    falling = iter(range(0, -10, -1))  # Every trial wins.
    island = lone_island("jade", fun=lambda X: np.full(len(X), next(falling)), island_size=2000)
    generation(island)
    parents = generation(island).before.x
    kept = set(map(tuple, parents)) & set(map(tuple, island.state.members[2000:, :5]))
    assert near_share(len(kept), 2000, 0.5)


def test_epsde_keeps_winning_triples_and_redraws_the_others():
    island = lone_island("epsde", island_size=4000)
    pools = [{0, 1, 2}, {k / 10 for k in range(4, 10)}, {k / 10 for k in range(1, 10)}]
    assert [set(column) for column in look(island).traits.T] == pools
    marked = island.state.traits[:] = 1, 0.55, 0.55  # In no pool, so a loser can get it only from the memory.
    step = generation(island)
    won, remembered = step.f <= step.before.f, (step.after.traits == marked).all(axis=1)
    assert remembered[won].all() and near_share(remembered[~won].sum(), np.sum(~won), 0.5)
    assert [set(column) for column in step.after.traits[~remembered].T] == pools

    winners = [*step.before.traits[won]]
    while len(winners) < 5000:
        step = generation(island)
        winners.extend(step.before.traits[step.f <= step.before.f])
    assert sorted(map(tuple, island.state.table)) == sorted(map(tuple, winners[-4000:]))
    strategy, F, CR = step.before.traits.T
    assert np.array_equal(step.plans["F"], F) and np.array_equal(step.plans["CR"], CR)
    assert np.array_equal(step.plans["differences"], np.where(strategy == 1, 1, 2))
    assert (step.plans["base"][strategy == epsde.MUTATIONS.index(epsde.BEST_2)] == step.before.f.argmin()).all()
    assert np.array_equal(step.plans["crossover"] == state.NO_CROSSOVER, strategy == 2)


def test_code_makes_three_trials_and_the_best_competes():
    step, own = generation(lone_island("code", island_size=3000), trials_per_member=3), np.arange(3000)
    rand_1, rand_2, to_rand = step.plans.reshape(-1, 3).T
    for plans, differences in (rand_1, 1), (rand_2, 2), (to_rand, 2):
        settings, counts = np.unique(np.column_stack([plans["F"], plans["CR"]]), axis=0, return_counts=True)
        assert settings.tolist() == [[0.8, 0.2], [1, 0.1], [1, 0.9]] and near_share(counts, 3000, 1 / 3)
        assert (plans["target"] == own).all() and (plans["differences"] == differences).all()
        assert (plans["weight"][:, differences - 1] == plans["F"]).all()
    for plans in rand_2, to_rand:
        assert np.quantile(plans["weight"][:, 0], [0, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=0.03)
    assert (to_rand["base"] == own).all() and (to_rand["crossover"] == state.NO_CROSSOVER).all()
    best = 3 * own + step.f.reshape(-1, 3).argmin(axis=1)
    wins = step.f[best] <= step.before.f
    assert np.array_equal(step.after.x, np.where(wins[:, None], step.trials[best], step.before.x))


# ---- What every variant promises


def holed(x):
    """Only sums and products, so every kind of objective gives the same bits. A third of the box has no value."""
    if x[0] > 3:
        return np.inf
    return np.nan if x[1] < -3 else x[0] * x[0] + 3 * x[1] * x[1] + (x[2] - x[0]) * (x[2] - x[0])


compiled_holed = numba.njit(holed)
BOUNDS = [(-5, 5)] * 3


def with_everything(name, updating):
    own = {"sade": {"learning_period": 3}, "b6e6rl": {"count_at_once": True}}.get(name, {})
    return Algorithm(name, updating=updating, max_age=4, local_search="lamarckian", **own)


@pytest.mark.parametrize("updating", UPDATING)
@pytest.mark.parametrize("name", VARIANTS)
def test_same_bits_with_a_compiled_a_plain_and_a_vectorized_objective(name, updating):
    keywords = {
        "algorithm": with_everything(name, updating),
        "n_islands": 3,
        "island_size": 8,
        "migration": Migration(every=4, emigrants="mixed", count=3, move=True, contest=True),
        "max_evals": 2500,
        "seed": 5,
        "workers": 0,
    }
    compiled, plain, vectorized = (
        islands.minimize(compiled_holed, BOUNDS, **keywords),
        islands.minimize(holed, BOUNDS, **keywords),
        islands.minimize(lambda X: [holed(x) for x in X], BOUNDS, vectorized=True, **keywords),
    )
    assert compiled.compiled and not plain.compiled
    assert compiled.fun == holed(compiled.x) < 1e-3
    for other in plain, vectorized:
        assert other.x.tobytes() == compiled.x.tobytes() and other.islands == compiled.islands


@pytest.mark.parametrize("updating", UPDATING)
@pytest.mark.parametrize("name", VARIANTS)
def test_same_bits_when_restored_after_every_evaluation(name, updating):
    def island(saved=b""):
        keywords = {"algorithm": with_everything(name, updating), "island_size": 6, "migration": Migration(every=5)}
        return make_islands(compiled_holed, bounds=BOUNDS, vectorized=False, saved=saved, **keywords)[0][0]

    straight, restored = island(), island()
    run_to(straight, 220)
    for nfev in range(1, 221):
        restored = island(restored.save())
        run_to(restored, nfev)
    assert restored.state.run.tobytes() == straight.state.run.tobytes()
    for name, array in vars(look(straight)).items():
        assert np.array_equal(getattr(look(restored), name), array)


@pytest.mark.parametrize("updating", UPDATING)
@pytest.mark.parametrize("name", VARIANTS)
def test_solves_a_multimodal_function(name, updating):
    f = functions.get("ackley", 5, shift=1)
    keywords = {"n_islands": 1, "island_size": 40, "max_evals": 100_000, "target": 1e-8, "seed": 1, "workers": 0}
    assert islands.minimize(f, f.bounds, algorithm=Algorithm(name, updating=updating), **keywords).fun <= 1e-8


@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("name", VARIANTS)
def test_stays_in_the_box_when_no_value_is_finite(name, value):
    def objective(X):
        assert (np.abs(X) <= 5).all()
        return np.full(len(X), value)

    island = lone_island(with_everything(name, "generational"), fun=objective, migration=Migration(every=5))
    run_to(island, 2000)
    assert island.nfev == 2000 and np.isfinite(look(island).traits).all()
