"""Workers start in odd surroundings, or say at once why they cannot."""

import os
import signal
import subprocess
import sys

import pytest

import islands
from islands.worker import launching


@pytest.mark.parametrize(
    ("source", "words"),
    [("raise ImportError('Numba needs NumPy 9')", "ImportError: Numba needs NumPy 9"), ("import os; os._exit(3)", "3")],
)
def test_a_library_that_fails_to_import_is_an_error_and_no_endless_restart(tmp_path, monkeypatch, source, words):
    (tmp_path / "numba.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(islands.IslandsError, match=f"supervisor .*{words}"):
        islands.LocalCluster(1)


@pytest.mark.parametrize(("given", "count"), [("2,1", "2"), ("", "1"), ("0", "1"), ("many", "1"), (" 3", "3")])
def test_thread_counts_follow_the_outermost_of_openmp(monkeypatch, given, count):
    monkeypatch.setenv("OMP_NUM_THREADS", given)
    assert set(launching._thread_counts().values()) == {count}


SCRIPT = """
import islands, numpy as np, os, time
def fun(x):
    with open("draws", "a") as draws:
        print(np.random.random(), os.getpid(), file=draws)
    return x @ x
with islands.LocalCluster(2) as cluster:
    islands.minimize(fun, [(0, 1)], algorithm="de", n_islands=2, max_evals=200, seed=1, cluster=cluster)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder whose name is not UTF-8")
def test_workers_run_among_bytes_that_are_not_text_and_draw_numbers_of_their_own(tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    folder.mkdir()
    odd = {"OMP_NUM_THREADS": "2,1", "ODD": os.fsdecode(b"\xff"), "TMPDIR": str(folder)}
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=folder, env=os.environ | odd, check=True)
    draws, workers = zip(*map(str.split, (folder / "draws").read_text().splitlines()), strict=True)
    assert len(set(workers)) == 2
    assert len(set(draws)) == len(draws) >= 200


# A thread that has been joined is listed a moment longer.
COUNT_THREADS = """
import os, time
def note():
    deadline = time.monotonic() + 10
    while len(threads := os.listdir("/proc/self/task")) > 1 and time.monotonic() < deadline:
        time.sleep(0.01)
    with open("forks", "a") as forks:
        print(len(threads), file=forks)
os.register_at_fork(before=note)
"""
UNDER_A_DAEMON = """
import islands, os, signal, subprocess
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
def fun(x):
    for life in "first", "second":
        if not os.path.exists(life):
            open(life, "x").close()
            os.kill(os.getpid(), signal.SIGKILL)
    return subprocess.call(["sh", "-c", "exit 3"])
with islands.LocalCluster(1) as cluster:
    print(islands.minimize(fun, [(0, 1)], algorithm="de", n_islands=1, max_evals=10, cluster=cluster).fun)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only there")
def test_workers_are_forked_from_one_thread_and_see_exit_statuses_where_sigchld_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(COUNT_THREADS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    done = subprocess.run([sys.executable, "-c", UNDER_A_DAEMON], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("3.0\n", "")
    assert (tmp_path / "forks").read_text().split() == ["1"] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="has no SIGCHLD")
def test_a_failed_start_is_an_error_where_sigchld_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 9')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        with pytest.raises(islands.IslandsError, match="Numba needs NumPy 9"):
            islands.LocalCluster(1)
    finally:
        signal.signal(signal.SIGCHLD, before)
