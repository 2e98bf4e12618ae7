"""Several objectives through every way in, with real processes."""

import itertools
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import moocore
import numba
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import islands
from examples import welded_beam_front

BOUNDS = [(0, 1)] * 4
VOLUME = 0.1 + 2 / 3 + 0.11  # of ZDT1's front, to (1.1, 1.1)
CALLS = itertools.count()


def zdt1(x):
    g = 1 + 9 * x[1:].sum() / (len(x) - 1)
    return x[0], g * (1 - math.sqrt(x[0] / g))


def solve(fun=zdt1, bounds=BOUNDS, **keywords):
    return islands.minimize(fun, bounds, **{"objectives": 2, "max_evals": 2000, "seed": 1, "workers": 0} | keywords)


def same(one, other):
    return np.array_equal(one.x, other.x) and np.array_equal(one.fun, other.fun) and one.nfev == other.nfev


def nondominated(values):
    return np.unique(moocore.filter_dominated(np.array(values)), axis=0)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"n_islands": 3, "mode": "async", "topology": "ring"},
        {"n_islands": 4, "topology": "two-level", "migration": {"every": 2, "outer_every": 4, "count": 3}},
        {"n_islands": 2, "algorithm": "gde3", "island_size": 20},
        {"concurrency": 8},
        {"seed": None},
    ],
    ids=str,
)
def test_the_front_is_all_the_evaluated_points_that_none_dominates(keywords):
    values, budget = [], 997 if "concurrency" in keywords else 1997  # With models, the front would overflow.
    front = solve(lambda x: values.append(zdt1(x)) or values[-1], max_evals=budget, **keywords)
    assert front.success and front.nfev == len(values) == budget
    assert np.array_equal(front.fun, nondominated(values)) and np.array_equal(front.fun, [*map(zdt1, front.x)])
    assert front.hypervolume([1.1, 1.1]) > VOLUME - 0.05
    assert (sum(island.adopted for island in front.islands) > 0) == ("n_islands" in keywords)


@pytest.mark.parametrize("keywords", [{"n_islands": 3}, {"concurrency": 4, "max_evals": 300}], ids=str)
def test_a_seed_gives_the_same_bits_on_any_workers(keywords, cluster):
    here = solve(**keywords)
    with islands.Client(cluster.connection_file) as client:
        job = client.submit(zdt1, BOUNDS, **{"objectives": 2, "max_evals": 2000, "seed": 1} | keywords)
        assert same(job.result(), here)
        summary = job.status().front
        assert [each.front.size for each in client.status().jobs if each.id == job.id] == [len(here)]
    assert summary.size == len(here) and summary.hypervolume == pytest.approx(here.hypervolume(summary.reference))


def test_compiled_vectorized_and_maximized_objectives_give_the_same_front():
    plain, compiled = solve(), solve(numba.njit(zdt1))
    assert same(compiled, plain) and compiled.compiled
    assert same(solve(lambda X: [zdt1(x) for x in X], vectorized=True), plain)
    flipped = solve(lambda x: np.multiply(zdt1(x), [1, -1]), maximize=[False, True])
    assert np.array_equal(flipped.fun * [1, -1], plain.fun)


def test_every_kind_of_variable():
    weights = {"steel": 8.0, "oak": 1.0, "lead": 11.0}

    def beam(p):
        strength = {"steel": 9, "oak": 1, "lead": 2}[p["material"]] * p["count"]
        return weights[p["material"]] * p["count"] + abs(math.log10(p["gap"]) + 2), -strength

    bounds = {"material": islands.Choice(list(weights)), "count": (1, 5), "gap": islands.Log(1e-6, 1)}
    front = solve(beam, bounds, as_dict=True, integrality=[False, True, False])
    found = [(each["material"], each["count"]) for each in front.params]
    assert found == [(material, count) for material in ("oak", "steel") for count in range(1, 6)]
    assert [each["gap"] for each in front.params] == pytest.approx([0.01] * 10, rel=0.2)


def test_six_objectives():
    corners = np.eye(6)
    front = solve(lambda x: ((x - corners) ** 2).sum(axis=1), [(-2, 2)] * 6, objectives=6, max_evals=8000)
    assert front.fun.shape == (1000, 6) and front.fun.min(axis=0).max() < 0.01
    assert np.median(abs(front.select(50).x.sum(axis=1) - 1)) < 0.15  # The best points lie between the corners.


def test_points_that_fail_are_left_out():
    def fragile(x):
        if 0.2 < x[0] < 0.4:
            raise RuntimeError("no mesh")
        return (zdt1(x)[0], math.nan) if x[0] > 0.8 else zdt1(x)

    front = solve(fragile, on_error="skip")
    assert front.failures and front.success and np.isfinite(front.fun).all()
    assert 0.75 < front.x[:, 0].max() <= 0.8 and not ((front.x[:, 0] > 0.2) & (front.x[:, 0] < 0.4)).any()
    for nothing in math.nan, math.inf:
        empty = solve(lambda x, second=nothing: (x[0], second), max_evals=300)
        assert not empty.success and not len(empty) and "NaN or infinite" in empty.message


def test_an_equality_is_followed_along_a_concave_front():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    widest_gaps = []
    for seed in range(3):
        front = solve(lambda x: x[:2], [(0, 2), (0, 2), (0, 0.1)], constraints=circle, max_evals=3000, seed=seed)
        assert abs((front.x**2).sum(axis=1) - 1).max() <= 1.0001e-4
        widest_gaps.append(np.diff([0, *np.sort(np.arctan2(*front.fun.T)), math.pi / 2]).max())
    assert np.median(widest_gaps) < 0.4


def test_constraints():
    front = welded_beam_front.solve(max_evals=3000, seed=1, workers=0)
    assert max(max(welded_beam_front.limits(x)) for x in front.x) <= 0
    published = [welded_beam_front.PUBLISHED_COST, welded_beam_front.LEAST_DEFLECTION]
    assert front.fun.min(axis=0) == pytest.approx(published, rel=1e-3)
    impossible = solve(constraints=lambda x: x[0] + 1)
    assert not impossible.success and impossible.constraint_violation == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"target": 0}, "target"),
        ({"algorithm": "jade"}, "jade"),
        ({"algorithm": islands.Algorithm("gde3", max_age=3)}, "max_age"),
        ({"migration": islands.Migration(every=2, move=True)}, "move"),
        ({"migration": islands.Migration(replace="random")}, "replace"),
    ],
    ids=str,
)
def test_a_setting_for_one_objective_is_refused_by_name(keywords, name):
    with pytest.raises(ValueError, match=f"{name}.* (has no meaning|is for one objective)"):
        solve(**keywords)


def test_a_wrong_count_of_values_is_refused():
    with pytest.raises(islands.ObjectiveError, match="objectives=3"):
        solve(objectives=3)


def test_an_earlier_runs_evaluations_are_part_of_the_front():
    first = solve(record=True)
    second = solve(x0=first.evaluations, max_evals=30, seed=2)
    assert second.hypervolume([1.1, 1.1]) >= first.hypervolume([1.1, 1.1])


def test_ask_and_tell_in_any_order(tmp_path):
    optimizer, rng = (
        islands.Optimizer(BOUNDS, objectives=2, max_evals=1200, concurrency=8, seed=1),
        np.random.default_rng(0),
    )
    told, waiting = [np.array([0.25, 0, 0, 0])], []
    optimizer.tell(told[0], zdt1(told[0]))
    while not optimizer.done:
        waiting += list(optimizer.ask(8))
        for _ in range(min(8 if len(told) > 1 else 4, len(waiting))):
            told.append(waiting.pop(rng.integers(len(waiting))))
            optimizer.tell(told[-1], zdt1(told[-1]))
        if len(told) == 701:
            optimizer.save(tmp_path / "optimizer")
            optimizer = islands.Optimizer.load(tmp_path / "optimizer")
            assert np.array_equal(optimizer.result().fun, nondominated([*map(zdt1, told)]))
    front = optimizer.result()
    assert np.array_equal(front.fun, nondominated([*map(zdt1, told)]))
    assert front.hypervolume([1.1, 1.1]) > VOLUME - 0.1


def interrupted_once(x):
    time.sleep(1e-4)
    if next(CALLS) == 900:
        os.kill(os.getpid(), signal.SIGINT)
    return zdt1(x)


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    with pytest.raises(islands.Interrupted) as stopped:
        solve("tests.system.test_fronts:interrupted_once", checkpoint=tmp_path)
    assert 0 < stopped.value.result.nfev < 2000 and len(stopped.value.result)
    assert same(solve("tests.system.test_fronts:interrupted_once", checkpoint=tmp_path), solve())


def dies_once(x, mark):
    time.sleep(1e-3)
    with open(f"{mark}.calls", "ab") as calls:
        calls.write(b".")
        is_due = calls.tell() > 1000
    if is_due and not os.path.exists(mark):
        Path(mark).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return zdt1(x)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_killed_worker_loses_no_reported_point(mode, tmp_path, cluster):
    seen, mark = [], tmp_path / "died"
    settings = {"n_islands": 2, "mode": mode, "max_evals": 2400}
    watching = {"workers": None, "cluster": cluster, "callback": lambda status: seen.append(status.front)}
    front = solve("tests.system.test_fronts:dies_once", args=(str(mark),), **settings, **watching)
    assert mark.exists() and front.success
    assert all(front.hypervolume(each.reference) >= each.hypervolume * (1 - 1e-12) for each in seen if each.size)
    assert mode == "async" or same(front, solve(**settings))


def test_a_job_file(tmp_path):
    (tmp_path / "model.py").write_text("def bowls(x):\n    return x[0] ** 2, (x[0] - 1) ** 2\n")
    job = 'objective = "model:bowls"\nobjectives = 2\nmax_evals = 300\nseed = 1\n[bounds]\nx = [-3, 3]\n'
    (tmp_path / "job.toml").write_text(job)
    command = [sys.executable, "-m", "islands", "run", "job.toml", "--workers", "0", "--json"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert json.loads(output)["kind"] == "front"
    assert islands.Front.from_json(output).x[[0, -1], 0] == pytest.approx([0, 1], abs=0.05)
