import contextlib
import dataclasses
import datetime
import functools
import os
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import numpy as np
import pytest

import islands
from islands.backends.choice import ThisProcess
from islands.island import saving
from islands.problem.problem import make_problem
from islands.run import checkpoint, identity
from islands.run.polling import Poller
from islands.shipping import package as shipping
from islands.support import plain
from islands.worker import payload
from islands_broker.store.database import Store
from tests.system.simulator.schedule import bits

BOUNDS = [(-5, 5)] * 3
SETTINGS = {"algorithm": "jade", "n_islands": 2, "island_size": 10, "migration": {"every": 2}, "workers": 0}


def shifted(x, shift=1.0):
    return float(np.sum((x - shift) ** 2))


class Counted:
    calls = 0

    def __call__(self, x):
        Counted.calls += 1
        return shifted(x)


@pytest.fixture
def run(tmp_path):
    def call(fun=shifted, bounds=BOUNDS, **keywords):
        return islands.minimize(fun, bounds, checkpoint=tmp_path / "kept", **SETTINGS | {"max_evals": 600} | keywords)

    return call


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_resumed_run_spends_only_what_is_left(run, mode):
    Counted.calls = 0
    part = run(Counted(), mode=mode, max_evals=6_000, callback=lambda status: True)
    assert 0 < part.nfev == Counted.calls < 6_000
    whole = run(Counted(), max_evals=6_000)
    # Each resumption evaluates the best point once more.
    assert (whole.nfev, whole.nfev_redone, Counted.calls) == (6_000, 1, 6_001)
    assert whole.settings == part.settings
    assert bits(run(Counted(), max_evals=6_000)) == bits(whole)
    assert Counted.calls == 6_002


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_finished_run_goes_on_under_new_stop_rules(run, mode):
    assert run(mode=mode, max_generations=3).nit == 3
    assert run(max_generations=6).nit == 6
    assert run(max_evals=900).nfev == 900
    assert run(max_evals=500).nfev == 900


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"fun": lambda x: shifted(x) + 1}, "the objective is different"),
        ({"bounds": [(-5, 6)] * 3}, "the bounds are different"),
        ({"bounds": BOUNDS * 2}, "the bounds are different"),
        ({"args": (2.0,)}, "the args are different"),
        ({"integrality": [True, False, False]}, "the integrality is different"),
        ({"constraints": lambda x: x[0]}, "constraint"),
        ({"n_islands": 3}, "n_islands was 2"),
        ({"algorithm": "de"}, "algorithm was"),
        ({"seed": 2}, "seed was 1"),
        ({"algorithm": islands.Algorithm("jade", p=0.3)}, "algorithm was"),
        ({"maximize": True}, "maximize was False"),
        ({"residuals": True}, "residuals was False"),
        ({"noisy": True}, "noisy was False"),
        ({"concurrency": 2}, "concurrency was None"),
        ({"bounds": [islands.Log(1, 5)] * 3}, "a Log or a Choice has changed"),
    ],
)
def test_another_problem_is_refused_and_the_checkpoint_kept(run, change, reason):
    first = run(seed=1)
    with pytest.raises(ValueError, match=reason):
        run(**{"seed": 1} | change)
    assert bits(run(seed=1)) == bits(first)


def test_changed_data_is_refused_only_if_it_changes_the_value(run):
    def objective(shift, note):
        return lambda x: note and shifted(x, shift)

    run(objective(1.0, "first"))
    assert run(objective(1.0, "second"), max_evals=700).nfev == 700
    with pytest.raises(ValueError, match="another value at the best point"):
        run(objective(2.0, "second"))


def test_an_edited_function_among_the_args_is_refused(run):
    run(lambda x, model: model(x), args=(lambda x: shifted(x),))
    with pytest.raises(ValueError, match="a function among the args"):
        run(lambda x, model: model(x), args=(lambda x: min(shifted(x), 1 + shifted(x, -3)),))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_what_no_digest_covers_is_caught_at_the_best_point(run, tmp_path, request, on_cluster):
    where = {"workers": None, "cluster": request.getfixturevalue("cluster")} if on_cluster else {}
    data, log = tmp_path / "shift", tmp_path / "log"

    def objective(x):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        return shifted(x, float(data.read_text()))

    data.write_text("1")
    first = run(objective, **where)
    assert run(objective, **where).fun == first.fun
    data.write_text("2")
    with pytest.raises(ValueError, match="another value at the best point"):
        run(objective, **where)
    assert (str(os.getpid()) in log.read_text().split()) != on_cluster


@pytest.mark.filterwarnings("ignore:the objective gave two")
def test_noise_is_not_taken_for_an_edit(run):
    def objective(x):
        return shifted(x) + np.random.normal()

    run(objective)
    assert run(objective, max_evals=700).nfev == 700


def test_a_small_equality_keeps_the_tolerance_that_was_once_its_default(run):
    small = types.SimpleNamespace(fun=lambda x: 1e-9 * x[0], lb=3e-9, ub=3e-9)
    run(constraints=small, equality_tol=1e-6)
    for budget in 700, 800:
        with pytest.warns(UserWarning, match="made with equality_tol=1e-06"):
            assert run(constraints=small, max_evals=budget).nfev == budget
    with pytest.raises(ValueError, match="constraint limits are different"):
        run(constraints=small, equality_tol=3e-15)


def test_other_choices_are_refused(run):
    def objective(x):
        return float(x[0])

    run(objective, [islands.Choice(["a", "b"])], max_evals=50)
    with pytest.raises(ValueError, match="a Log or a Choice has changed"):
        run(objective, [islands.Choice(["b", "a"])], max_evals=50)


def test_an_option_that_is_left_out_keeps_its_stored_value(run):
    first = run(algorithm=islands.Algorithm("jade", p=0.3))
    assert run(max_evals=700).settings["algorithm"] == first.settings["algorithm"]


@pytest.mark.parametrize("keywords", [{"record": True}, {"concurrency": 3, "seed": 1}])
def test_the_record_goes_on_across_resumptions(run, keywords):
    first = run(max_evals=100, **keywords).evaluations
    assert run(max_evals=100).evaluations.x.tolist() == first.x.tolist()
    whole = run(max_evals=250).evaluations
    assert len(whole.x) == 250
    assert set(map(bytes, first.x)) < set(map(bytes, whole.x))
    assert whole.fun.tolist() == [shifted(x) for x in whole.x]


@pytest.fixture
def ctrl_c():
    """A test runner in the background may have been told to ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("at", [95, 333])
def test_ctrl_c_inside_the_objective_changes_no_seeded_bit(run, ctrl_c, at):
    def objective(x):
        Counted.calls += 1
        return ctrl_c() if Counted.calls == at else shifted(x)

    Counted.calls = 0
    with pytest.raises(islands.Interrupted):
        run(objective, seed=1)
    assert bits(run(objective, seed=1)) == bits(islands.minimize(shifted, BOUNDS, max_evals=600, seed=1, **SETTINGS))


@pytest.mark.parametrize("keywords", [{}, {"seed": 1}, {"concurrency": 2}])
@pytest.mark.parametrize("at", [2, 7])
def test_ctrl_c_in_a_slow_run_loses_no_finished_evaluation(tmp_path, ctrl_c, keywords, at):
    finished = tmp_path / "finished"

    def objective(x):
        time.sleep(0.21)  # Longer than a batch may take.
        with open(finished, "a") as file:
            if file.tell() == 49 * (at - 1) and not (tmp_path / "pressed").exists():
                (tmp_path / "pressed").touch()
                ctrl_c()
            print(x.tobytes().hex(), file=file)
        return shifted(x)

    def solve():
        return islands.minimize(objective, BOUNDS, max_evals=9, workers=0, checkpoint=tmp_path / "kept", **keywords)

    with pytest.raises(islands.Interrupted) as caught:
        solve()
    assert caught.value.result.nfev == at - 1
    result = solve()
    points = finished.read_text().split()
    assert (result.nfev, result.nfev_redone, len(points)) == (9, 1, 10)


def test_a_finished_checkpoint_in_a_read_only_folder_gives_its_result(run, tmp_path, monkeypatch):
    first = run()
    (tmp_path / "kept").chmod(0o500)
    access = os.access  # The superuser may write anywhere.
    monkeypatch.setattr(os, "access", lambda path, mode, **more: mode != os.W_OK and access(path, mode, **more))
    try:
        assert bits(run()) == bits(first)
        with pytest.raises(islands.IslandsError, match="read-only"):
            run(max_evals=700)
    finally:
        (tmp_path / "kept").chmod(0o700)


def test_an_edited_module_is_noticed(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited_model.py").write_text("def f(x): return x @ x")
    run("edited_model:f")
    del sys.modules["edited_model"]
    (tmp_path / "edited_model.py").write_text("def f(x): return x @ x + 1")
    with pytest.raises(ValueError, match="another value at the best point"):
        run("edited_model:f")


@dataclasses.dataclass(slots=True)
class Slotted:
    value: int


def digest(*args):
    return identity.identity(make_problem(shifted, BOUNDS, args=args))["args"]


def test_args_are_told_apart_by_their_values():
    one, two = [1], [2]
    cases = [(1, 23), (12, 3), ([1], 2), ([1, 2],), (one, two, one), (one, two, two), (np.ones(2),), (np.ones(3),)]
    for kind in Slotted, range, datetime.timedelta, lambda k: Path(str(k)), lambda k: functools.partial(shifted, k):
        cases += [(kind(1),), (kind(2),)]
    assert len({digest(*case) for case in cases}) == len(cases)
    assert digest(one, one) == digest([1], [1])


def test_a_problem_has_the_same_identity_in_every_process():
    code = """
import dataclasses, functools, logging, numpy as np
from islands.run import identity
from islands.problem import problem
@dataclasses.dataclass
class Model:
    names: set
    def __call__(self, x, *args):
        return cached(1) + np.sum(x) + ("a" in {"a", "b", "c"})
cached = functools.cache(lambda k: k)
loop = [object(), np.random.default_rng(), logging.getLogger("model")]
loop.append(loop)
print(identity.identity(problem.make_problem(Model({"x", "y", "z"}), [(0, 1)], args=(loop,))))
"""
    assert (
        len({subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) for _ in "ab"}) == 1
    )


def test_a_checkpoint_in_use_or_damaged_is_refused(run, tmp_path):
    with pytest.raises(islands.IslandsError, match="in use"):
        run(callback=lambda status: run())
    (tmp_path / "kept" / checkpoint.FILE_NAME).write_bytes(b"rubbish" * 1000)
    with pytest.raises(islands.IslandsError, match="is damaged"):
        run()


def test_a_checkpoint_that_cannot_be_written_warns_and_the_run_goes_on(run, monkeypatch):
    add = Store.add

    def add_and_fill(store, *arguments, **keywords):
        add(store, *arguments, **keywords)
        store._db.execute(f"PRAGMA query_only = {int('replacing' in keywords)}")

    monkeypatch.setattr(Store, "add", add_and_fill)
    with pytest.warns(UserWarning, match="checkpoint is not being saved"):
        assert run().nfev == 600


@pytest.mark.parametrize(("module", "name"), [(payload, "FORMAT"), (identity, "FORMAT"), (saving, "FORMAT")])
def test_a_checkpoint_from_a_newer_release_is_refused(run, monkeypatch, module, name):
    with monkeypatch.context() as future:
        future.setattr(module, name, getattr(module, name) + 1)
        run()
    with pytest.raises(islands.IslandsError, match="upgrade islands"):
        run(max_evals=700)


def test_a_payload_from_a_newer_release_is_refused():
    for fields in {"format": payload.FORMAT + 1}, {"format": 1, "problem": {"format": shipping.FORMAT + 1}}:
        with pytest.raises(islands.IslandsError, match="newer"):
            payload.load(plain.dumps(fields))


def test_a_checkpoint_holds_plain_states_and_no_code(run, tmp_path):
    run(lambda x: shifted(x))
    with contextlib.closing(Store(tmp_path / "kept", checkpoint.FILE_NAME)) as store:
        spec, snapshot = store.load(*store.open_jobs())
    assert spec.payload == b""
    assert [plain.loads(state)["population"].shape for state in snapshot.states] == [(10, 3)] * 2


def test_the_check_of_a_call_that_attaches_to_its_job_is_counted_and_kept(run, monkeypatch):
    """One broker outlives three callers. The first two are cut off without a word to it."""
    opened, open_channel = [], ThisProcess.open

    def same_broker(backend, problem, settings, interrupts):
        if not opened:
            opened.append(open_channel(backend, problem, settings, interrupts).thing)
        return contextlib.nullcontext(opened[0])

    monkeypatch.setattr(ThisProcess, "open", same_broker)
    monkeypatch.setattr(Poller, "abandon", lambda _: None)
    Counted.calls = 0
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: opened[0].close())
        with monkeypatch.context() as patch:
            patch.setattr(Poller, "discard", lambda _: None)
            for _ in range(2):
                with pytest.raises(ZeroDivisionError):
                    run(Counted(), max_evals=20_000, callback=lambda status: 1 / 0)
        result = run(Counted(), max_evals=20_000)
    assert (result.nfev, result.nfev_redone, Counted.calls) == (20_000, 2, 20_002)
