"""The product as a user meets it, on any system and with no test runner: `python smoke.py [--installed] [CHECK ...]`.

It tries this checkout, or with `--installed` the installed package. A check that needs a missing extra is skipped.
"""

import asyncio
import contextlib
import ctypes
import faulthandler
import importlib.util
import json
import os
import re
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numba
import numpy as np

ROOT = Path(__file__).resolve().parents[2]
if "--installed" not in sys.argv:
    sys.path[:0] = folders = [str(ROOT), str(ROOT / "broker")]
    os.environ["PYTHONPATH"] = os.pathsep.join([*folders, *filter(None, [os.environ.get("PYTHONPATH")])])

import islands  # noqa: E402

WINDOWS = sys.platform == "win32"
PATIENCE = 600  # seconds for a check; only a failure takes this long
BOUNDS = [(-5, 5)] * 3
SEEDED = {"algorithm": "de", "n_islands": 2, "island_size": 10, "max_evals": 600, "seed": 1}
CHECKS = {}


def check(*needs):
    return lambda function: CHECKS.setdefault(function.__name__, (function, needs))[0]


def bowl(x):
    return np.sum((x - 1) ** 2)


def counted_bowl(x, folder):
    """Each process counts its calls in a file of its own."""
    with open(Path(folder, f"{os.getpid()}.calls"), "ab") as file:
        file.write(b".")
    return bowl(x)


def calls():
    return {int(file.stem): file.stat().st_size for file in Path().glob("*.calls")}


def gated_bowl(x, folder):
    """While the file "gate" is there, a process goes no further than 200 calls. Its pace gives saves time."""
    value = counted_bowl(x, folder)
    time.sleep(0.01)
    while Path(folder, "gate").exists() and Path(folder, f"{os.getpid()}.calls").stat().st_size > 200:
        time.sleep(0.02)
    return value


def hang(x, port):
    """The connection tells the listener when this process has ended."""
    with socket.create_connection(("127.0.0.1", port)):
        time.sleep(PATIENCE)


def until(condition):
    deadline = time.monotonic() + PATIENCE / 2
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


def at_the_gate():
    return until(lambda: [pid for pid, count in calls().items() if count > 200])[0]


def assert_undisturbed(result):
    expected = islands.minimize(bowl, BOUNDS, workers=0, **SEEDED)
    assert (result.fun, result.nfev, list(result.x)) == (expected.fun, expected.nfev, list(expected.x)), result


def python(*words, status=0):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    assert done.returncode == status, done.stdout + done.stderr
    return done.stderr if status else done.stdout


def command(*words, status=0):
    return python("-m", "islands", *words, status=status)


@contextlib.contextmanager
def running(*words):
    flags = subprocess.CREATE_NEW_PROCESS_GROUP if WINDOWS else 0
    with subprocess.Popen([sys.executable, *words], stdin=subprocess.DEVNULL, creationflags=flags) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def broker():
    with running("-m", "islands", "broker", "--state", "state") as process:
        islands.Client("state/cluster.json", timeout=PATIENCE / 2).close()
        yield process


def workers(count):
    return running("-m", "islands", "worker", "state/cluster.json", "-n", str(count))


def caller(code):
    """Another process that runs `code` among this file's names."""
    names = f"import runpy, sys; sys.argv = {sys.argv!r}; globals().update(runpy.run_path({__file__!r}))"
    return running("-c", f"{names}; {code}")


@check()
def readme():
    on_a_cluster, on_one_machine = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"))
    Path("first.py").write_text(f"{on_a_cluster}    assert job.result().fun <= 1e-6")
    with broker(), workers(2):
        assert "success: True" in python("first.py")
    Path("second.py").write_text(on_one_machine)
    assert runpy.run_path("second.py", run_name="__main__")["result"].fun < 1e-6


@check()
def demo():
    found = re.findall(r"found (\S+) .* published (\S+)", python(ROOT / "examples" / "ring.py"))
    assert len(found) == 3 and all(abs(float(ours) - float(published)) < 1e-3 for ours, published in found), found


@check()
def command_line():
    assert "broker" in command("--help") and "internal error" not in command("run", status=2)
    cluster = "--cluster", "state/cluster.json"
    with broker() as serving, workers(2) as working:
        job = command("submit", ROOT / "examples" / "spring.toml", *cluster).strip()
        result = json.loads(command("result", job, "--json", "--save", "spring.json", *cluster))
        assert abs(result["fun"] - 0.012665) < 1e-5, result["fun"]
        assert job in command("status", *cluster)
        assert "in use" in command("broker", "--state", "state", status=1)
        can_signal = not WINDOWS or ctypes.windll.kernel32.GetConsoleCP()  # Ctrl-Break needs a console.
        for process in (working, serving) if can_signal else ():
            process.send_signal(signal.CTRL_BREAK_EVENT if WINDOWS else signal.SIGTERM)
            assert process.wait(PATIENCE / 10) == 0
    assert "success: True" in command("result", "spring.json")


@check()
def killed_worker():
    Path("gate").touch()
    with islands.LocalCluster(1) as cluster, islands.Client(cluster.connection_file) as client:
        job = client.submit(gated_bowl, BOUNDS, args=(os.getcwd(),), **SEEDED)
        os.kill(at_the_gate(), 9)
        Path("gate").unlink()
        assert_undisturbed(job.result())
    assert len(calls()) == 2


@check()
def killed_broker():
    Path("gate").touch()
    with workers(1), broker() as first, islands.Client("state/cluster.json", timeout=PATIENCE) as client:
        job = client.submit(gated_bowl, BOUNDS, args=(os.getcwd(),), **SEEDED)
        at_the_gate()
        first.kill()
        first.wait()
        with broker():
            Path("gate").unlink()
            assert_undisturbed(job.result())


@check()
def async_client():
    async def solve(file):
        async with islands.AsyncClient(file, timeout=PATIENCE) as client:
            jobs = [await client.submit(bowl, BOUNDS, **SEEDED) for _ in range(3)]
            assert [status async for status in jobs[0].watch()][-1].ended
            return await asyncio.gather(*(job.result() for job in jobs))

    with islands.LocalCluster(1) as cluster:
        for result in asyncio.run(solve(cluster.connection_file)):
            assert_undisturbed(result)


def checkpointed():
    return islands.minimize(gated_bowl, BOUNDS, args=(os.getcwd(),), checkpoint="run", workers=1, **SEEDED)


@check()
def checkpoint():
    Path("gate").touch()
    with caller("checkpointed()"):
        first = at_the_gate()
        time.sleep(3)  # The caller fetches a save about once a second.
    Path("gate").unlink()
    assert_undisturbed(checkpointed())
    assert sum(calls().values()) - calls()[first] < SEEDED["max_evals"], "it began again"


@check()
def killed_caller():
    for keywords in "workers=1", f"workers=0, eval_timeout={PATIENCE}":
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(PATIENCE / 4)
            with caller(f"islands.minimize(hang, BOUNDS, args=({listener.getsockname()[1]},), {keywords})"):
                connection, _ = listener.accept()
            with connection, contextlib.suppress(ConnectionResetError):
                connection.settimeout(PATIENCE / 10)
                assert connection.recv(1) == b""


@check()
def shared_evaluation():
    with islands.LocalCluster(2) as cluster:
        keywords = {"concurrency": 4, "max_evals": 200, "seed": 1}
        result = islands.minimize(gated_bowl, BOUNDS, args=(os.getcwd(),), cluster=cluster, **keywords)
    assert len(calls()) == 2 and sum(calls().values()) == result.nfev + result.nfev_redone
    assert result.fun < 1e-3 and list(result.evaluations.fun) == [bowl(x) for x in result.evaluations.x]
    assert len(result.evaluations) == 200
    assert result.fun == islands.minimize(bowl, BOUNDS, workers=0, **keywords).fun


@check()
def eval_timeout():
    def treacherous(x):
        if x[0] == 4:
            time.sleep(PATIENCE)
        if x[0] == -4:
            os._exit(3)
        return bowl(x)

    for count in 0, 1:
        keywords = {"x0": [[4, 0, 0], [-4, 0, 0]], "eval_timeout": 3, "on_error": "skip", "max_evals": 100, "seed": 1}
        result = islands.minimize(treacherous, BOUNDS, workers=count, **keywords)
        assert result.timeouts == 1 and result.failures >= 1 and result.fun < 1e-3, result


@check()
def simulator():
    script = Path("my models", "beam.py").absolute()
    script.parent.mkdir()
    script.write_text("print('mass =', (float(open('deck').read()) - 2) ** 2 + 1)")
    Path("deck.in").write_text("{{width}}")
    for program in [sys.executable, "-S", script], f'"{sys.executable}" -S "{script}"':
        beam = islands.Simulator(program, templates=["deck.in"], read={"after": "mass ="})
        assert beam({"width": 3}) == 2
    result = islands.minimize(beam, {"width": (0, 5)}, max_evals=30, seed=1, workers=2, concurrency=2)
    assert abs(result.fun - 1) < 1e-3 and float((beam.kept / "best" / "deck").read_text()) == result.x[0]


@check()
def kinds_of_problem():
    fast = numba.njit(bowl)
    result = islands.minimize(fast, BOUNDS, workers=2, checkpoint="run", progress=True)
    assert result.compiled and result.fun < 1e-12
    result = islands.minimize(fast, BOUNDS, constraints=numba.njit(lambda x: x.sum()), max_evals=5000, workers=0)
    assert result.compiled and abs(result.fun - 3) < 1e-4
    result = islands.minimize(bowl, BOUNDS, integrality=[True, False, True], max_evals=3000, seed=1, workers=0)
    assert result.fun < 1e-9
    for algorithm in "b6e6rl", "code", "epsde", "jade", "jde", "jso", "lshade", "sade":
        result = islands.minimize(fast, BOUNDS, algorithm=algorithm, max_evals=20_000, seed=1, workers=0)
        assert result.fun < 1e-6, algorithm
    assert 0 < fit().stderr[0] < 0.1
    assert front().hypervolume([12, 12]) > 110 and len(front().select(5).x) == 5
    many = islands.minimize(lambda x: x / (1 + x.sum()), [(0, 1)] * 9, objectives=9, max_evals=300, workers=0)
    assert many.hypervolume() == many.hypervolume() > 0


def fit():
    t = np.arange(9.0)
    return islands.minimize(lambda p: p[0] * t - np.sqrt(t), {"k": islands.Log(0.01, 9)}, residuals=True, workers=0)


def front():
    return islands.minimize(lambda x: (bowl(x), bowl(-x)), BOUNDS, objectives=2, max_evals=3000, workers=0)


@check("matplotlib")
def plots():
    for result in fit(), front(), islands.minimize(bowl, BOUNDS, concurrency=4, max_evals=60, workers=0):
        result.plot("plot.png")
        assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
        Path("plot.png").unlink()


@check("scipy")
def scipy_front():
    assert islands.scipy.differential_evolution(bowl, BOUNDS, rng=1).fun < 1e-9


@check("distributed")
def dask():
    import distributed

    options = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp://"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **options) as client:
        assert islands.minimize(bowl, BOUNDS, max_evals=5000, cluster=client).fun < 1e-9


def outcome_of(name, folder):
    function, needs = CHECKS[name]
    if not all(map(importlib.util.find_spec, needs)):
        return "skipped"
    folder.mkdir()
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    try:
        with contextlib.chdir(folder):
            function()
    except Exception:
        traceback.print_exc()
        return "failed"
    return "passed"


def main(names):
    if unknown := set(names) - set(CHECKS):
        sys.exit(f"there is no check {min(unknown)!r}; there are {', '.join(CHECKS)}")
    print(f"{islands.__path__[0]} on {sys.platform}, Python {sys.version.split()[0]}, numpy {np.__version__}")
    outcomes = []
    # On Windows a warm worker keeps its working folder from being removed.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for name in names or CHECKS:
            outcomes.append(outcome_of(name, Path(scratch, name)))
            print(f"{name}: {outcomes[-1]}", flush=True)
    print(", ".join(f"{outcomes.count(each)} {each}" for each in ("passed", "failed", "skipped")))
    return int("failed" in outcomes)


if __name__ == "__main__":
    sys.exit(main([word for word in sys.argv[1:] if word != "--installed"]))
