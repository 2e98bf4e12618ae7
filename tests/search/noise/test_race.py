import numpy as np
import pytest

from islands.search.noise.race import Race
from islands.search.outcomes import Outcomes
from tests.search.asking import context_of, restored

CONTEXT = context_of([(0, 9)])


def run(values, budget, seed=0, violations=None, make=None):
    """Candidate i is the point [i], with that true value. Returns the report and the evaluations made."""
    race, random, spent = Race(CONTEXT, np.arange(len(values))[:, None], budget), np.random.default_rng(seed), 0
    while not race.is_complete:
        points = race.propose(7)
        at = points[:, 0].astype(int)
        noisy = np.take(values, at) + random.standard_normal(len(at))
        race.learn(points, Outcomes.of(noisy, np.take(violations, at) if violations else 0.0))
        spent += len(points)
        race = restored(race, make) if make else race
    return race.report(), spent


def test_the_value_reported_owes_nothing_to_the_luck_of_winning():
    reports = [run([9.0] + [0.0] * 7, 120, seed)[0] for seed in range(400)]
    scores = [report["mean"] / report["stderr"] for report in reports]
    assert np.mean(scores) == pytest.approx(0, abs=0.15)
    assert np.std(scores) == pytest.approx(1, abs=0.12)


def test_a_clearly_better_candidate_wins_but_luck_seldom_beats_the_first():
    assert run([2.0, 2.0, 2.0, 0.0, 2.0], 400)[0]["point"].tolist() == [3]
    assert np.mean([run([0.0] * 8, 400, seed)[0]["point"][0] == 0 for seed in range(50)]) > 0.85


def test_infeasible_and_failing_candidates_lose():
    report, _ = run([-9.0, np.nan, 5.0], 100, violations=[0.1, np.nan, 0.0])
    assert (report["point"].tolist(), report["violation"]) == ([2], 0)


@pytest.mark.parametrize("budget", [0, 1, 2, 9, 20, 333])
def test_the_budget_is_spent_and_at_least_half_of_it_on_the_value(budget):
    report, spent = run([0.0] * 8, budget)
    assert spent == budget <= 2 * report["count"]
    assert (np.isnan(report["mean"]), np.isnan(report["stderr"])) == (budget < 1, budget < 2)


def test_it_waits_for_a_round_and_their_order_makes_no_difference():
    def report(order):
        race, random = Race(CONTEXT, np.arange(4.0)[:, None], 100), np.random.default_rng(0)
        while not race.is_complete:
            points = race.propose(100)
            assert not len(race.propose(1))
            values = random.standard_normal(len(points)) - points[:, 0]
            race.learn(points[::order], Outcomes.of(values[::order]))
        return race.report()

    np.testing.assert_equal(report(-1), report(1))


def test_a_restored_race_ends_the_same():
    np.testing.assert_equal(
        run([1.0, 0.0, 0.5], 90, make=lambda: Race(CONTEXT, np.zeros((1, 1)), 0)), run([1.0, 0.0, 0.5], 90)
    )
