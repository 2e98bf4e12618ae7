"""Sorting, thinning and the archive, against plain numpy that does the same by brute force."""

import moocore
import numpy as np
import pytest

from islands.search.outcomes import Outcomes
from islands.search.pareto.fronts import Points
from tests.stepping import make_islands, size_of


def told(values, violations=0.0, algorithm="auto", size=20):
    """An island that has been given these values. Row k's point is (k, 0)."""
    values = np.array(values, float)
    keywords = {"objectives": values.shape[1], "algorithm": algorithm, "island_size": size}
    (island,), _ = make_islands(bounds=[(0, 10**6)] * 2, **keywords)
    outcomes = Outcomes.of(values[:, 0], violations)
    outcomes.vectors = values
    island.search.absorb(np.column_stack([np.arange(len(values)), np.zeros(len(values))]), outcomes)
    return island


def members(island):
    return sorted(island.search.population()[0][:, 0].astype(int).tolist())


def archived(island):
    front = Points(**island.search.findings()["front"])
    return sorted(front.points[:, 0].astype(int).tolist())


def on_sphere(count, objectives, seed=0):
    values = abs(np.random.default_rng(seed).standard_normal((count, objectives)))
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def pruned(values, keep, room):
    rows, scaled = list(range(len(values))), (values - values.min(axis=0)) / np.ptp(values, axis=0)
    while len(rows) > keep:
        del rows[np.argmin(room(scaled[rows]))]
    return rows


def volumes(front):
    rooms = moocore.hv_contributions(front, ref=[2, 2])
    rooms[front.argmin(axis=0)] = np.inf
    return rooms


def gaps(front):
    order, rooms = front[:, 0].argsort(), np.full(len(front), np.inf)
    rooms[order[1:-1]] = abs(front[order[2:]] - front[order[:-2]]).sum(axis=1)
    return rooms


def shifted_distances(front):
    distances = (np.maximum(front[None] - front[:, None], 0) ** 2).sum(axis=2)
    return (distances + np.diag([np.inf] * len(front))).min(axis=1)


def vicinities(front):
    distances = np.sort(((front[None] - front[:, None]) ** 2).sum(axis=2), axis=1)
    rooms = distances[:, 1 : 1 + front.shape[1]].prod(axis=1)
    rooms[front.argmin(axis=0)] = np.inf
    return rooms


@pytest.mark.parametrize(
    ("algorithm", "objectives", "room"),
    [("auto", 2, volumes), ("gde3", 2, gaps), ("auto", 4, shifted_distances), ("gde3", 3, vicinities)],
)
def test_a_front_is_thinned_one_most_crowded_point_at_a_time(algorithm, objectives, room):
    values = on_sphere(39, objectives) * 10.0 ** np.arange(objectives)
    assert members(told(values, algorithm=algorithm)) == pruned(values, 20, room)


@pytest.mark.parametrize("objectives", [2, 3, 6])
def test_members_are_ranked_by_their_fronts(objectives):
    values = np.random.default_rng(1).random((45, objectives))
    island, ranks = told(values, size=50), moocore.pareto_rank(values)
    rows = island.search.population()[0][:, 0].astype(int)
    assert island.state.values[: size_of(island)].tolist() == (ranks - ranks.min())[rows].tolist() and len(rows) == 45


@pytest.mark.parametrize("objectives", [2, 3, 6])
def test_the_archive_is_exactly_the_points_that_none_dominates(objectives):
    values = np.random.default_rng(2).integers(60, size=(1500, objectives))
    assert archived(told(values)) == np.flatnonzero(moocore.is_nondominated(values)).tolist()


@pytest.mark.parametrize("objectives", [2, 3])
def test_a_full_archive_is_thinned_evenly_and_keeps_its_ends(objectives):
    values = on_sphere(4000, objectives)
    rows = archived(told(values))
    assert 1000 <= len(rows) < 1260 and set(values.argmin(axis=0)) <= set(rows)

    def worst_gap(kept):
        return max(np.maximum(kept - point, 0).max(axis=1).min() for point in values)

    assert worst_gap(values[rows]) < 0.6 * worst_gap(values[: len(rows)])


def test_feasible_beats_infeasible_which_beats_nan():
    values = [[9, 9], [8, 8], [0, 0], [1, 1], [0, np.nan], [np.inf, 0], [0, 0]]
    island = told(values, [0, 0, 2, 1, 0, 0, np.nan])
    ranks = dict(zip(island.search.population()[0][:, 0], island.state.values[: size_of(island)], strict=True))
    assert [ranks[row] for row in (1, 0, 3, 2)] == [0, 1, 2, 3] and min(ranks[row] for row in (4, 5, 6)) > 3
    assert archived(island) == [1]
    assert archived(told(values[2:], [2, 1, 0, 0, np.nan])) == [1]
    assert archived(told(values[4:6])) == []


def test_copies_of_one_point_do_not_crowd_out_the_next_front():
    assert {0, 1} <= set(members(told([[1, 2], [2, 1]] + [[0, 0]] * 30)))
