"""Classic DE's mutations, crossovers, repairs and selection, ageing, and Hooke-Jeeves, against their formulas."""

import itertools

import numpy as np
import pytest

import islands
from islands import DE, Migration
from islands.settings.algorithms import STRATEGIES
from tests.stepping import generation, lone_island, look, make_islands, run_to, run_to_border, sphere

F = 0.7


def randrl(x, f, r):
    base = min(r[:3], key=lambda k: f[k])
    first, second = (k for k in r[:3] if k != base)
    return x[base] + F * (x[first] - x[second])


def trigonometric(x, f, r):
    (a, b, c), (p1, p2, p3) = x[r[:3]], np.abs(f[r[:3]]) / np.abs(f[r[:3]]).sum()
    return (a + b + c) / 3 + (p2 - p1) * (a - b) + (p3 - p2) * (b - c) + (p1 - p3) * (c - a)


def difference(x, r, k):
    return F * (x[r[k]] - x[r[k + 1]])


# Of the population x, its values f, the target, the best member, and distinct other members r.
FORMULAS = {
    "rand/1": lambda x, f, own, best, r: x[r[0]] + difference(x, r, 1),
    "rand/2": lambda x, f, own, best, r: x[r[0]] + difference(x, r, 1) + difference(x, r, 3),
    "best/1": lambda x, f, own, best, r: best + difference(x, r, 0),
    "best/2": lambda x, f, own, best, r: best + difference(x, r, 0) + difference(x, r, 2),
    "current-to-best/1": lambda x, f, own, best, r: own + F * (best - own) + difference(x, r, 0),
    "current-to-best/2": lambda x, f, own, best, r: own + F * (best - own) + difference(x, r, 0) + difference(x, r, 2),
    "rand-to-best/1": lambda x, f, own, best, r: x[r[0]] + F * (best - x[r[0]]) + difference(x, r, 1),
    "randrl/1": lambda x, f, own, best, r: randrl(x, f, r),
    "trigonometric/1": lambda x, f, own, best, r: trigonometric(x, f, r),
}


def far_from_bounds(algorithm, size=6, dim=5, **keywords):
    start = np.random.default_rng(0).normal(size=(size, dim))
    return lone_island(algorithm, bounds=[(-1e9, 1e9)] * dim, island_size=size, x0=start, **keywords)


def donors(size, i):
    return map(list, itertools.permutations([k for k in range(size) if k != i]))


def follows(mutation, x, f, i, trial):
    mutants = [FORMULAS[mutation](x, f, x[i], x[f.argmin()], r) for r in donors(len(x), i)]
    return np.isclose(mutants, trial, rtol=1e-12, atol=1e-12).all(axis=1).any()


@pytest.mark.parametrize("crossover", ["bin", "exp"])
@pytest.mark.parametrize("mutation", FORMULAS)
def test_mutation_follows_its_formula_on_the_old_generation(mutation, crossover):
    island = far_from_bounds(DE(f"{mutation}/{crossover}", F=F, CR=1, tau=1))
    for _ in range(3):
        step = generation(island)
        assert all(follows(mutation, step.before.x, step.before.f, i, trial) for i, trial in enumerate(step.trials))


@pytest.mark.parametrize("mutation", ["rand/1", "best/1"])
def test_steady_state_trials_see_earlier_winners_at_once(mutation):
    island = far_from_bounds(DE(f"{mutation}/bin", F=F, CR=1, updating="steady-state"))
    for i in list(range(6)) * 4:
        now = look(island)
        run_to(island, island.nfev + 1)
        trial = island.state.trials[0, :5]
        assert follows(mutation, now.x, now.f, i, trial)
        assert np.array_equal(look(island).x[i], trial if sphere(trial) <= now.f[i] else now.x[i])


def test_current_to_rand_has_a_random_pull_and_no_crossover():
    step = generation(far_from_bounds(DE("current-to-rand/1", F=F, CR=0)))
    x, pulls = step.before.x, []
    for i, trial in enumerate(step.trials):
        ratios = [(trial - x[i] - difference(x, r, 1)) / (x[r[0]] - x[i]) for r in donors(6, i)]
        pulls.append(next(K[0] for K in ratios if np.ptp(K) < 1e-9))
    assert all(0 <= K < 1 for K in pulls) and len(set(pulls)) == 6


@pytest.mark.parametrize(("mutation", "least"), [("best/1", 4), ("best/2", 6)])
def test_distinct_base_keeps_the_best_out_of_the_differences(mutation, least):
    for distinct in False, True:
        plans = generation(lone_island(DE(f"{mutation}/bin", distinct_base=distinct), island_size=least)).plans
        donors = np.hstack([plans[side][:, : int(mutation[-1])] for side in ("plus", "minus")])
        assert (donors == plans["base"][:, None]).any() != distinct
    with pytest.raises(ValueError, match=f"at least {least}"):
        lone_island(DE(f"{mutation}/bin", distinct_base=True), island_size=least - 1)


def test_trigonometric_mutation_is_used_with_probability_tau():
    step = generation(lone_island(DE("trigonometric/1/bin", tau=0.25), island_size=4000))
    assert np.mean(step.plans["differences"] == 2) == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("value", [0.0, np.inf])
def test_trigonometric_mutation_takes_the_centroid_where_values_give_no_weights(value):
    step = generation(far_from_bounds(DE("trigonometric/1/bin", CR=1, tau=1), 4, fun=lambda X: np.full(len(X), value)))
    assert np.allclose(step.trials, (step.before.x.sum(axis=0) - step.before.x) / 3)


def test_a_range_for_F_is_drawn_from_once_in_a_generation():
    island = lone_island(DE(F=(0.5, 1.0)))
    drawn = np.array([generation(island).plans["F"] for _ in range(200)])
    assert not np.ptp(drawn, axis=1).any()
    assert 0.5 <= drawn.min() < 0.52 and 0.98 < drawn.max() < 1


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_runs_at_its_least_size_and_is_refused_below(strategy):
    keywords = {"algorithm": strategy, "n_islands": 1, "workers": 0, "max_generations": 5}
    least = STRATEGIES[strategy]
    assert islands.minimize(sphere, [(-1, 1)] * 2, island_size=least, **keywords).nfev == 6 * least
    with pytest.raises(ValueError, match=f"at least {least}"):
        islands.minimize(sphere, [(-1, 1)] * 2, island_size=least - 1, **keywords)


def mirrored(y, own, a, b):
    while not a <= y <= b:
        y = 2 * a - y if y < a else 2 * b - y
    return y


REPAIRS = {
    "clip": lambda y, own, a, b: min(max(y, a), b),
    "midpoint": lambda y, own, a, b: (a + own) / 2 if y < a else (b + own) / 2 if y > b else y,
    "mirror": mirrored,
    "reflect-clip": lambda y, own, a, b: min(2 * a - y, b) if y < a else max(2 * b - y, a) if y > b else y,
}
BOX = [(-1, 2), (10, 11), (-7, -3)]


def wild_generation(repair, crossover):
    """With its mutants, many of them more than a box's width outside."""
    step = generation(lone_island(DE(f"rand/2/{crossover}", F=2, CR=1, repair=repair), bounds=BOX, island_size=600))
    x, plans = step.before.x, step.plans
    return step, x[plans["base"]] + 2 * (x[plans["plus"][:, :2]] - x[plans["minus"][:, :2]]).sum(axis=1)


@pytest.mark.parametrize("crossover", ["bin", "exp"])
@pytest.mark.parametrize("repair", REPAIRS)
def test_repair_follows_its_rule(repair, crossover):
    step, mutants = wild_generation(repair, crossover)
    assert np.allclose(
        step.trials, np.vectorize(REPAIRS[repair], otypes=[float])(mutants, step.before.x, *np.transpose(BOX))
    )


def test_redraw_is_uniform_and_touches_only_what_is_outside():
    step, mutants = wild_generation("redraw", "bin")
    lower, upper = np.transpose(BOX)
    inside = (lower <= mutants) & (mutants <= upper)
    assert np.allclose(step.trials[inside], mutants[inside])
    redrawn = np.sort(((step.trials - lower) / (upper - lower))[~inside])
    assert np.abs(redrawn - np.linspace(0, 1, len(redrawn))).max() < 0.06


@pytest.mark.parametrize("repair", [*REPAIRS, "redraw"])
def test_a_fixed_variable_stays_fixed(repair):
    step = generation(lone_island(DE("rand/2/bin", F=2, repair=repair), bounds=[(0.1, 0.1), (-1, 1)]))
    assert (step.trials[:, 0] == 0.1).all()


@pytest.mark.parametrize("strict", [False, True])
def test_a_tie_goes_to_the_trial_unless_selection_is_strict(strict):
    step = generation(lone_island(DE(strict=strict), fun=lambda X: np.floor(X[:, 0] / 3), island_size=100))
    assert (step.f == step.before.f).any()
    wins = step.f < step.before.f if strict else step.f <= step.before.f
    assert np.array_equal(step.after.x, np.where(wins[:, None], step.trials, step.before.x))


@pytest.mark.parametrize("updating", ["generational", "steady-state"])
def test_ageing_replaces_all_but_the_leader_once_they_have_survived_max_age_generations(updating):
    clock = itertools.count()  # Every trial is worse than every member.
    island = lone_island(DE(max_age=3, updating=updating), fun=lambda X: [next(clock) for _ in X])
    steps = [generation(island) for _ in range(8)]
    replaced = [np.flatnonzero(step.before.f != step.after.f).tolist() for step in steps]
    all_but_the_leader = list(range(1, 12))
    assert replaced == [[], [], [], all_but_the_leader] * 2


def textbook_hooke_jeeves(f, x, h):
    """Runs until `f` raises."""

    def explore(y, value):
        for j in range(len(y)):
            for sign in 1, -1:
                probe = y.copy()
                probe[j] = np.clip(y[j] + sign * h[j], -5, 5)
                if (tried := f(probe)) < value:
                    y, value = probe, tried
                    break
        return y, value

    fx = f(x)
    while True:
        y, fy = explore(x, fx)
        if fy >= fx:
            h = h / 2
        while fy < fx:
            pattern, x, fx = np.clip(2 * y - x, -5, 5), y, fy
            y, fy = explore(pattern, f(pattern))


def valley(X):
    return np.sum(10 * (X[..., 1:] - X[..., :-1] ** 2) ** 2 + (1 - X[..., :-1]) ** 2, axis=-1)


@pytest.mark.parametrize("learning", ["lamarckian", "baldwinian"])
def test_local_search_visits_the_textbook_points_and_learns_as_asked(learning):
    seen = []
    (island,), _ = make_islands(
        lambda X: seen.extend(X) or valley(X), algorithm=DE(local_search=learning), migration=Migration(every=2)
    )
    run_to(island, 12)
    for _ in range(3):
        island.advance(island.nfev + 2 * 12)
        before, expected = look(island), []
        leader = before.f.argmin()

        def recorded(x, expected=expected):
            if len(expected) == 20 * 5:
                raise StopIteration
            expected.append(x)
            return valley(x)

        with pytest.raises(StopIteration):
            textbook_hooke_jeeves(recorded, before.x[leader], before.x.std(axis=0))
        seen.clear()
        run_to_border([island])
        assert np.allclose(seen, expected, rtol=0, atol=1e-12)

        best = min(seen, key=valley)
        if valley(best) < before.f[leader]:
            before.f[leader] = valley(best)
            before.x[leader] = best if learning == "lamarckian" else before.x[leader]
        assert np.array_equal(look(island).x, before.x) and np.array_equal(look(island).f, before.f)
        island.exchange([])


@pytest.mark.parametrize("learning", ["lamarckian", "baldwinian"])
@pytest.mark.parametrize("max_evals", [300, 1234, 5000])
def test_with_local_search_the_result_is_the_best_point_evaluated(learning, max_evals):
    seen = []
    result = islands.minimize(
        lambda x: seen.append(x) or valley(x),
        [(-5, 5)] * 4,
        algorithm=[DE(local_search=learning), DE(), DE(local_search="lamarckian")],
        island_size=8,
        migration=Migration(every=3),
        max_evals=max_evals,
        seed=1,
        workers=0,
    )
    assert result.nfev == len(seen) == max_evals
    assert result.fun == valley(result.x) == min(map(valley, seen))
