import threading

import pytest

import islands
from islands.backends import compiling
from islands.kernel.compiling import folders
from islands.settings.resolve import resolve


@pytest.mark.parametrize(("algorithm", "is_cold", "helpers"), [("auto", True, 1), ("auto", False, 0), ("de", True, 0)])
def test_one_helper_is_started_only_for_a_default_run_with_an_empty_cache(monkeypatch, algorithm, is_cold, helpers):
    started = []
    monkeypatch.setattr(folders, "is_compiled", lambda *module: not is_cold)
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread.name))
    compiling._help_once.cache_clear()
    for _ in range(2):
        compiling.help_if_needed(resolve({"algorithm": algorithm}, 3, 2))
    assert len(started) == helpers


def test_the_cache_is_seen_to_have_the_driver_after_a_run():
    islands.minimize(sum, [(0, 1)], algorithm="de", max_evals=10, workers=0)
    assert folders.is_compiled("kernel", "driver.py")
    assert not folders.is_compiled("search", "outcomes.py")


def test_the_helper_compiles_the_population_first_and_then_each_local_search(monkeypatch):
    steps = []
    monkeypatch.setattr("islands.kernel.compiling.jit.compile_unclaimed", lambda step, _: steps.append(step))
    compiling._compile()
    modules = [step.__module__.rpartition(".")[2] for step in steps[::2]]
    assert modules == ["success_history", "quasi_newton", "cholesky", "coordinate"]
