"""A fault of a worker's machine is no failure of a point, and loses no work."""

import errno
import os
from pathlib import Path

import pytest

import islands
from islands.support import processes
from islands.support.errors import MachineFault
from islands_broker.logic.workers import failure_policy
from tests.system.simulator.schedule import bits

BOUNDS = [(-5, 5)] * 2
KEYWORDS = {"algorithm": "de", "n_islands": 2, "island_size": 6, "max_evals": 40, "seed": 1, "workers": 0}
ROUTES = {"own": {}, "shared": {"concurrency": 2}, "child": {"eval_timeout": 60}}


def sphere(x):
    return float(x @ x)


def cramped(x, folder):
    """It counts its calls in a file, and has no room once, or while `full` is there, for the one that `at` names."""
    calls, at = Path(folder, "calls"), Path(folder, "at")
    if at.exists() and calls.stat().st_size == int(at.read_text()):
        if not Path(folder, "full").exists():
            at.unlink()
        raise MachineFault("no room in /scratch")
    with calls.open("a") as file:
        file.write("x")
    return sphere(x)


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "calls").touch()
    (tmp_path / "at").write_text("12")
    return lambda **keywords: islands.minimize(cramped, BOUNDS, args=(str(tmp_path),), **KEYWORDS | keywords)


@pytest.fixture(autouse=True)
def one_point_at_a_time(monkeypatch):
    """Programs are run so, and only they meet such faults."""
    monkeypatch.setattr("islands.evaluation.python._LONGEST_BATCH_SECONDS", -1.0)


@pytest.mark.filterwarnings("ignore:job .* no room in /scratch")
@pytest.mark.parametrize(("route", "on_error"), [("own", "raise"), *((route, "skip") for route in ROUTES)])
def test_a_passing_fault_changes_nothing(run, tmp_path, route, on_error):
    result = run(on_error=on_error, **ROUTES[route])
    assert not (tmp_path / "at").exists()
    assert (result.nfev, result.nfev_redone, result.failures, os.path.getsize(tmp_path / "calls")) == (40, 0, 0, 40)
    assert bits(result) == bits(run(on_error=on_error, **ROUTES[route]))


@pytest.mark.parametrize("route", ["own", "shared"])
def test_a_lasting_fault_warns_then_fails_by_name_and_the_checkpoint_goes_on(run, tmp_path, monkeypatch, route):
    (tmp_path / "full").touch()
    keywords = {"on_error": "skip", "checkpoint": tmp_path / "kept", **ROUTES[route]}

    def give_up_once_warned(message):
        assert "no room in /scratch" in message
        monkeypatch.setattr(failure_policy.Troubles, "_patience", lambda *_: 0.0)

    monkeypatch.setattr("islands.run.polling.warn", give_up_once_warned)
    with pytest.raises(islands.IslandsError, match="no room in /scratch") as caught:
        run(**keywords)
    assert not isinstance(caught.value, islands.ObjectiveError)
    assert failure_policy.Troubles()._patience(None) == 0.0
    assert (caught.value.result.nfev, caught.value.result.failures) == (12, 0)
    (tmp_path / "at").unlink()
    result = run(**keywords)
    # The one more call is the check of the best point.
    assert (result.nfev, result.nfev_redone, os.path.getsize(tmp_path / "calls")) == (40, 1, 41)


def test_a_child_that_cannot_be_started_is_not_the_points_failure(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOMEM, "Cannot allocate memory")

    monkeypatch.setattr(processes, "spawn", refuse)
    monkeypatch.setattr(failure_policy, "DECLINED_SECONDS", 0.0)
    with pytest.raises(islands.IslandsError, match=r"cannot start a process.*allocate memory") as caught:
        islands.minimize(sphere, BOUNDS, eval_timeout=60, on_error="skip", **KEYWORDS)
    assert caught.value.result.nfev == 0
