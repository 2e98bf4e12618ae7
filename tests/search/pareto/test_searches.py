"""Both searches on an island that is stepped by hand."""

import moocore
import numpy as np
import pytest

import islands
from islands.evaluation.choice import evaluator_for
from islands.island.island import Island
from islands.problem.problem import make_problem
from islands.search.pareto.fronts import Points
from islands.settings.resolve import resolve
from islands.support import plain
from tests.stepping import exchange, make_islands, run_to, run_to_border

both = pytest.mark.parametrize("algorithm", ["auto", "gde3"])


def bowls(X):
    return np.stack([(X**2).sum(axis=-1), ((X - 1) ** 2).sum(axis=-1)], axis=-1)


def make(fun=bowls, **keywords):
    return make_islands(fun, dim=3, **{"objectives": 2, "island_size": 20, "max_evals": 3000} | keywords)


def front_of(island):
    return Points(**plain.loads(island.findings(again=True))["front"]).nondominated()


def test_gde3_makes_rand_1_bin_trials_and_keeps_no_loser_of_a_pair():
    (island,), _ = make(algorithm={"name": "gde3", "F": 0.3, "CR": 0.8})
    run_to(island, 20)
    before = island.search.population()[0].copy()
    run_to(island, 40)
    plans, trials, after = island.state.plans[:20], island.state.trials[:20, :3], island.search.population()[0]
    assert plans["target"].tolist() == list(range(20)) and (plans["differences"] == 1).all()
    assert (plans["weight"][:, 0] == 0.3).all() and (plans["CR"] == 0.8).all()
    won, lost = (bowls(trials) <= bowls(before)).all(axis=1), (bowls(before) <= bowls(trials)).all(axis=1)
    assert won.any() and lost.any() and len(after) == 20
    assert not {*map(tuple, after)} & {*map(tuple, before[won]), *map(tuple, trials[lost & ~won])}


@both
@pytest.mark.parametrize("constraints", [(), [lambda x: 0.3 - x[0] + x[1] ** 2]], ids=["free", "constrained"])
def test_saving_at_any_moment_changes_no_bit(algorithm, constraints):
    problem = make_problem(bowls, [(-5, 5)] * 3, vectorized=True, constraints=constraints)
    settings = resolve({"objectives": 2, "algorithm": algorithm, "seed": 1, "max_evals": 3000}, 3, workers=0)
    evaluator = evaluator_for(problem, settings, {})
    steady = Island(evaluator, settings, 0)
    run_to(steady, 3000)
    saved = b""
    for nfev in [*range(7, 3000, 41), 3000]:
        moved = Island(evaluator, settings, 0, saved)
        run_to(moved, nfev)
        saved = moved.save()
    assert moved.findings() == steady.findings()


@both
def test_the_search_does_not_depend_on_the_units(algorithm):
    (plain_units,), _ = make(algorithm=algorithm)
    (other_units,), _ = make(lambda X: bowls(X) * [2.0**-70, 2.0**50], algorithm=algorithm)
    for island in plain_units, other_units:
        run_to(island, 3000)
    assert np.array_equal(front_of(plain_units).points, front_of(other_units).points)


@both
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_new_owner_reports_what_the_last_one_did(algorithm, mode):
    (lost,), _ = make(algorithm=algorithm, mode=mode)
    run_to(lost, 110)
    saved = lost.save()
    run_to(lost, 605)
    (heir,), _ = make(algorithm=algorithm, mode=mode, saved=saved)
    heir.recall(lost.findings())
    assert np.array_equal(front_of(heir).points, front_of(lost).points)
    for island in lost, heir:
        run_to(island, 3000)
    assert (heir.findings() == lost.findings()) == (mode == "sync")


def test_migrants_carry_their_objectives_between_variants():
    islands, routes = make(algorithm=["auto", "gde3"], n_islands=2, migration={"every": 2, "fraction": 1.0})
    run_to_border(islands)
    values = np.concatenate([bowls(island.search.population()[0]) for island in islands])
    exchange(islands, routes)
    for island in islands:
        members = island.search.population()[0]
        assert np.array_equal(island.search.tables.keys[:, :20].T, bowls(members))
        assert {*map(tuple, moocore.filter_dominated(values))} <= {*map(tuple, bowls(members))}
        assert island.standing().adopted > 0


def test_batches_fill_the_workers():
    (island,), _ = make(concurrency=16)
    while island.nfev < 1500:
        if island.halt(3000) == "border":
            island.exchange([])
        points = island.ask(10**6, 3000)
        # A point that is known already keeps its place in the batch, but is not handed out.
        assert len(points) and (len(points) + island._pending.repeats) % 16 == 0
        island.tell(points, island._evaluator.outcomes(points))


def test_local_searches_reach_the_ends_of_an_ill_conditioned_front():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    scales = 100.0 ** np.linspace(0, 1, 8)

    def valleys(X):
        return np.stack(
            [((X @ rotation * scales) ** 2).sum(axis=-1), (((X - 2) @ rotation.T * scales) ** 2).sum(-1)], -1
        )

    (island,), _ = make_islands(valleys, dim=8, objectives=2, island_size=100, max_evals=3000)
    run_to(island, 3000)
    nadir = valleys(np.array([[2.0] * 8, [0.0] * 8])).diagonal()
    assert (front_of(island).objectives.min(axis=0) < 3e-3 * nadir).all()


def test_a_start_in_a_huge_box_leaves_a_small_budget_room_to_evolve():
    def two_bowls(x):
        return ((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()

    settings = {"objectives": 2, "x0": [4.0, -3.0, 5.0], "n_islands": 2, "max_evals": 200, "seed": 1, "workers": 0}
    front = islands.minimize(two_bowls, [(-1e20, 1e20)] * 3, **settings)
    assert min(island.generations for island in front.islands) >= 2
    assert front.fun.sum(axis=1).min() < sum(two_bowls(np.array(settings["x0"]))) / 2
