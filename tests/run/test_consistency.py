"""Local workers must compute the caller's function, or the user is told."""

import os
import sqlite3
import threading
import time
import warnings

import numpy as np
import pytest

import islands
from islands.run import consistency
from islands.run.consistency import Reported

BOX = [(-5, 5)] * 2
QUICK = {"algorithm": "jade", "n_islands": 2, "island_size": 10, "max_evals": 1000, "seed": 1}
CALLER = os.getpid()


def centre():
    """It stands for any state that does not reach a worker."""
    return 3.0 if os.getpid() == CALLER else 0.0


def bowl(x):
    return float(np.sum((x - centre()) ** 2))


def solve(fun, bounds=BOX, **keywords):
    """The result, and the warnings' texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = islands.minimize(fun, bounds, **QUICK | keywords)
    assert all(each.filename == __file__ for each in caught)
    return result, [str(each.message) for each in caught]


def fails_on_workers(x):
    return bowl(x) if centre() else {}["no such part"]


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (bowl, {}),
        (fails_on_workers, {}),
        (fails_on_workers, {"on_error": "skip"}),
        (lambda x: bowl(x) if centre() else np.nan, {}),
        (lambda x: -bowl(x), {"maximize": True}),
        (lambda x: x - centre(), {"residuals": True}),
        (lambda X: ((X - centre()) ** 2).sum(axis=1), {"vectorized": True}),
        (lambda x: x @ x, {"constraints": lambda x: centre() - x[0]}),
        (lambda x: (x[0], bowl(x)), {"objectives": 2, "algorithm": "gde3"}),
        (
            lambda p: (p["C"] - centre()) ** 2 + (p["kind"] == "b"),
            {"bounds": {"C": islands.Log(0.1, 10), "kind": islands.Choice(["a", "b"])}, "as_dict": True},
        ),
        (lambda x: float(np.float64(x[0] + 7) if centre() else np.float32(x[0] + 7.0000001)) / 3 + bowl(x * 0), {}),
    ],
)
def test_by_default_the_answer_is_that_of_this_process(fun, keywords):
    result, said = solve(fun, **keywords)
    assert len(said) == 1
    assert "running in this process" in said[0]
    assert "To use all cores" in said[0]
    here, _ = solve(fun, workers=0, **keywords)
    np.testing.assert_array_equal(result.x, here.x)
    assert result.nfev == here.nfev
    assert result.nfev_redone > 0


@pytest.mark.parametrize("kind", ["lock", "file", "database"])
def test_what_cannot_be_sent_runs_here_by_default_and_is_refused_for_chosen_workers(kind, tmp_path):
    with open(tmp_path / "log", "w") as file:
        thing = {"lock": threading.Lock(), "file": file, "database": sqlite3.connect(":memory:")}[kind]
        result, said = solve(lambda x: thing and bowl(x))
        assert result.x == pytest.approx([3, 3], abs=1e-3)
        assert len(said) == 1
        assert "cannot be sent to the workers" in said[0]
        with pytest.raises(ValueError, match=r"cannot be sent to the workers.*workers=0"):
            solve(lambda x: thing and bowl(x), workers=2)


def test_what_a_worker_cannot_load_runs_here():
    class Model:
        def __reduce__(self):
            return fails_on_workers, (np.zeros(2),)

    result, said = solve(lambda x, model: bowl(x), args=(Model(),))
    assert result.x == pytest.approx([3, 3], abs=1e-3)
    assert len(said) == 1
    assert "no such part" in said[0]


def test_chosen_workers_are_kept_and_the_cause_is_named():
    result, said = solve(bowl, workers=2)
    assert result.x == pytest.approx([0, 0], abs=1e-3)
    assert len(said) == 1
    assert "another function" in said[0]
    assert "does not reach the workers" in said[0]
    with pytest.raises(islands.ObjectiveError, match="no such part") as caught:
        solve(fails_on_workers, workers=2)
    assert "does not fail in the calling process" in caught.value.__notes__[0]


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_error_of_the_objectives_own_comes_with_no_warning(vectorized):
    def fun(x):
        return 1 / 0 if np.any(x > 4) else np.sum(x, axis=-1)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(islands.ObjectiveError, match="ZeroDivisionError"):
            islands.minimize(fun, BOX, vectorized=vectorized, **QUICK)


def logged(log, fun):
    def objective(x):
        with open(log, "a") as file:
            file.write("c" if os.getpid() == CALLER else "w")
        return fun(x)

    return objective


def test_the_callers_calls_are_counted_and_change_no_seeded_result(tmp_path):
    result, said = solve(logged(tmp_path / "log", lambda x: x @ x))
    calls = (tmp_path / "log").read_text()
    assert (calls.count("w"), calls.count("c"), said) == (result.nfev, result.nfev_redone, [])
    assert result.nfev_redone in (1, 2)
    np.testing.assert_array_equal(result.x, solve(lambda x: x @ x, workers=0)[0].x)


def test_on_a_cluster_the_caller_never_calls(cluster, tmp_path):
    result, said = solve(logged(tmp_path / "log", bowl), cluster=cluster)
    assert ((tmp_path / "log").read_text(), said) == ("w" * result.nfev, [])


def test_an_objective_that_has_crashed_a_worker_is_not_called_here(tmp_path):
    def crashes_once(x):
        if not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(9)
        return x @ x

    solve(logged(tmp_path / "log", crashes_once), n_islands=1)
    assert "c" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize("noise", ["fresh", "global", "rare", "heavy"])
@pytest.mark.parametrize("declared", [False, True])
def test_noise_is_no_difference_and_generators_are_left_alone(noise, declared):
    generator = np.random.default_rng(1)
    draw = {
        "fresh": lambda: np.random.default_rng().normal(),
        "global": lambda: np.random.normal(),
        "rare": lambda: -100.0 * (generator.random() < 0.01),
        "heavy": lambda: generator.standard_cauchy(),
    }[noise]
    before = generator.bit_generator.state, np.random.get_state()[1:3]
    _, said = solve(lambda x: x @ x + draw(), noisy=declared)
    assert all("noisy=True" in text for text in said)
    assert len(said) <= (not declared)
    np.testing.assert_equal((generator.bit_generator.state, np.random.get_state()[1:3]), before)


@pytest.mark.parametrize("declared", [False, True])
def test_a_difference_shows_through_noise(declared):
    result, said = solve(lambda x: bowl(x) + np.random.normal(0, 0.01), noisy=declared)
    assert result.x == pytest.approx([3, 3], abs=0.3)
    assert sum("running in this process" in text for text in said) == 1


def test_a_checkpoint_forgets_the_workers_values(tmp_path):
    first, _ = solve(bowl, checkpoint=tmp_path)
    again, said = solve(bowl, checkpoint=tmp_path)
    assert (again.fun, again.x.tolist(), said) == (first.fun, first.x.tolist(), [])
    assert first.x == pytest.approx([3, 3], abs=1e-3)


@pytest.mark.parametrize(
    ("theirs", "ours", "verdict", "calls"),
    [
        (1.0, [1 + 1e-12], "same", 1),
        (1e-30, [3e-30], "same", 1),
        (np.nan, [np.nan], "same", 1),
        (1.0, [1 + 1e-7] * 5, "different", 5),
        (1.0, [2, 2 + 1e-8, 2, 2, 2], "different", 5),
        (1.0, [2, 2, 2, 1], "noisy", 4),
        (1.0, [2, 3], "noisy", 2),
    ],
)
def test_verdicts(theirs, ours, verdict, calls):
    values = (consistency.comparable(np.array([0.0, value])) for value in ours)
    reported = Reported(np.zeros(1), consistency.comparable(np.array([0.0, theirs])))
    finding = consistency.compare(reported, lambda point: next(values), 5, lambda: 1e-13)
    assert (finding.verdict, len(finding.samples)) == (verdict, calls)


def test_a_connection_that_the_objective_opens_and_keeps_does_not_stop_the_next_job():
    class Model:
        database = None

        def __call__(self, x):
            self.database = self.database or sqlite3.connect(":memory:")
            return x @ x

    kept = {}
    for fun in Model(), lambda x: kept.setdefault("lock", threading.Lock()) and x @ x:
        for _ in range(2):
            result, said = solve(fun, workers=2)
            assert (said, result.nfev_redone > 0) == ([], True)


def test_an_edit_to_a_module_that_only_the_check_has_imported_takes_effect(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for shift in 1, 2:
        (tmp_path / "named_model.py").write_text(f"def f(x): return abs(x - {shift}).sum()")
        result, said = solve("named_model:f")
        assert (result.x.round().tolist(), said) == ([shift] * 2, [])


def test_values_that_only_vary_while_the_workers_run_are_interference(tmp_path):
    def disturbed(x):
        if os.getpid() != CALLER:
            # The run lasts until the caller has had its first look.
            time.sleep(0 if (tmp_path / "looked").exists() else 0.005)
            return x @ x
        with open(tmp_path / "looked", "a") as file:
            file.write(".")
            return x @ x + file.tell() * (file.tell() <= 2)

    _, said = solve(disturbed, max_evals=10_000)
    assert len(said) == 1
    assert "evaluations disturb each other: a point gave" in said[0]
