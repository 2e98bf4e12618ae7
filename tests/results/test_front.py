import csv
import json

import moocore
import numpy as np
import pytest

import islands
from islands.problem.problem import make_problem
from islands.results.front import Front, front_fields, front_summary

COUNTERS = {
    "nfev": 9,
    "nit": 1,
    "success": True,
    "message": "done",
    "stop_reason": "max_evals",
    "history": [],
    "settings": {},
    "islands": [],
    "elapsed": 1.0,
    "compiled": False,
    "nfev_redone": 0,
    "timeouts": 0,
    "traffic": [],
}


def findings(values, violations=0.0, points=None):
    """In the search's sign."""
    values = np.array(values, float)
    points = np.arange(len(values), dtype=float)[:, None] if points is None else points
    return {"front": {"points": points, "objectives": values, "violations": np.zeros(len(values)) + violations}}


def front_of(*reports, bounds=((0, 10**4),), maximize=False):
    space = make_problem(sum, bounds).space
    fields = front_fields(reports, space, maximize, reports[0]["front"]["objectives"].shape[1])
    return Front(**COUNTERS, names=space.names, kinds=space.kinds, **fields)


def on_sphere(count, objectives):
    values = abs(np.random.default_rng(0).standard_normal((count, objectives)))
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def test_islands_are_merged_in_the_users_sign():
    reports = (
        findings([[3, -9], [1, -4], [2, -1]]),
        {},
        findings([[1, -4], [2, -6], [0, np.nan], [0, -99]], [0, 0, 0, 1]),
    )
    front = front_of(*reports, maximize=[False, True])
    assert front.fun.tolist() == [[1, 4], [2, 6], [3, 9]] and front.x.tolist() == [[1], [1], [0]]
    assert front.hypervolume([4, 3]) == 1 + 3 + 6
    summary = front_summary(reports, [False, True], 2)
    assert (summary.size, summary.reference) == (3, [3.2, 3.5])
    assert summary.hypervolume == front.hypervolume(summary.reference) == front.hypervolume()


def test_with_no_feasible_point_the_front_is_the_nearest_and_has_no_volume():
    report = findings([[0, 0], [5, 5], [1, 9]], [3, 2, 4])
    front = front_of(report)
    assert (front.fun.tolist(), front.constraint_violation, front.hypervolume([9, 9])) == ([[5, 5]], 2, 0)
    assert front_summary([report], False, 2).size == 0 and "violation" in front.to_csv()


def test_an_empty_front_can_still_be_shown_and_saved(tmp_path):
    front = front_of(findings([[np.nan, 1, 1, 1]]))
    again = Front.from_json(front.to_json())
    assert (again.x.shape, again.fun.shape, len(front.select(3)), front.hypervolume()) == ((0, 1), (0, 4), 0, 0)
    assert "no point" in repr(front) and front.plot(tmp_path / "front.png")


def test_a_large_front_is_thinned_evenly():
    share = np.linspace(0, 1, 9000) ** 2
    front = front_of(findings(np.column_stack([share, 1e6 * (1 - share)])))
    gaps = np.diff(front.fun[:, 0])
    assert len(front) == 1000 and front.fun[[0, -1], 0].tolist() == [0, 1] and gaps.max() < 3 * gaps.min()


def test_a_selection_has_the_ends_and_even_gaps_in_any_units():
    share = np.linspace(0, 1, 401)
    for units in [1, 1], [1e-9, 1e12]:
        chosen = front_of(findings(np.column_stack([share, 1 - share]) * units)).select(5)
        assert chosen.x[:, 0] == pytest.approx([0, 100, 200, 300, 400], abs=2)
    assert chosen.select(1).x[0, 0] == pytest.approx(200, abs=2) and len(chosen.select(99)) == 5


def test_a_selection_is_not_misled_by_outliers():
    values = on_sphere(600, 4)
    chosen = front_of(findings([*values, [0, 0, 0, 1e6]])).select(40)
    reference = [1.1] * 4
    random = max(moocore.hypervolume(values[k : k + 40], ref=reference) for k in range(0, 600, 40))
    assert len(chosen) == 40 and chosen.hypervolume(reference) > 1.1 * random


@pytest.mark.parametrize(("points", "objectives"), [(80, 7), (28, 10), (24, 11), (12, 20), (10, 30)])
def test_hypervolume_is_estimated_closely_and_alike_with_many_objectives(monkeypatch, points, objectives):
    values = (1 - on_sphere(points, objectives)) * 2.0 ** np.arange(objectives)
    reference = 1.01 * values.max(axis=0)
    exact, front = moocore.hypervolume(values, ref=reference), front_of(findings(values))
    monkeypatch.delattr(moocore, "hypervolume")
    assert front.hypervolume(reference) == front.hypervolume(reference) == pytest.approx(exact, rel=0.01)
    summary = front_summary([findings(values)], False, objectives)
    assert summary.hypervolume == pytest.approx(front.hypervolume(summary.reference), rel=0.2)


@pytest.mark.parametrize(("points", "objectives"), [(200, 6), (40, 7), (5, 30)])
def test_hypervolume_is_exact_where_that_is_quick(points, objectives):
    values, reference = on_sphere(points, objectives), np.full(objectives, 1.1)
    exact = moocore.hypervolume(values, ref=reference)
    assert front_of(findings(values)).hypervolume(reference) == pytest.approx(exact, rel=1e-12)


def test_bad_arguments_are_refused_by_name():
    front = front_of(findings([[0, 1], [1, 0]]))
    for reference in [1], [1, np.nan], "ab", 3:
        with pytest.raises(ValueError, match="reference must be 2 finite numbers"):
            front.hypervolume(reference)
    with pytest.raises(ValueError, match="k must be"):
        front.select(0)
    with pytest.raises(ValueError, match="labels must name each of the 2"):
        front.plot(labels=["cost"])


def test_names_and_choices_go_through_json_and_csv(tmp_path):
    bounds = {"=A1": (0, 9), "fun0": islands.Choice(["=steel", "oak"])}
    points = make_problem(sum, bounds).space.encode([[0.5, 0], [7, 1]])
    front = front_of(findings([[-np.inf, 2], [3, -1]], points=points), bounds=bounds)
    assert front.params == [{"=A1": 0.5, "fun0": "=steel"}, {"=A1": 7, "fun0": "oak"}]
    front.save(tmp_path / "front.json")
    again = Front.load(tmp_path / "front.json")
    assert again == front and again.fun.tolist() == [[-np.inf, 2], [3, -1]] and repr(again) == repr(front)
    assert json.loads(front.to_json())["format"] == 1
    again.to_csv(tmp_path / "front.csv")
    assert list(csv.reader((tmp_path / "front.csv").read_text().splitlines())) == [
        ["'=A1", "fun0", "fun0_", "fun1_"],
        ["0.5", "'=steel", "-inf", "2.0"],
        ["7.0", "oak", "3.0", "-1.0"],
    ]
    with pytest.raises(islands.IslandsError, match=r"Front\.load"):
        islands.Result.load(tmp_path / "front.json")


@pytest.mark.parametrize(("objectives", "panels"), [(2, 1), (3, 3), (6, 1)])
def test_a_plot_shows_every_point(objectives, panels, tmp_path):
    figure = front_of(findings(on_sphere(30, objectives))).plot(tmp_path / "front.png")
    drawn = [axes.collections[-1] for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert [len(each.get_offsets() if objectives < 4 else each.get_segments()) for each in drawn] == [30] * panels
    assert (tmp_path / "front.png").stat().st_size > 5000
