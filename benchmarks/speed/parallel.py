"""What a second worker brings, and what the broker costs."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import pygmo

import islands
from benchmarks.speed.kernel import PygmoSphere, ours, pygmo_de
from benchmarks.speed.measuring import Row, seconds_each
from benchmarks.speed.objectives import HIGH, LOW, python_sphere, rosenbrock

MILLISECOND = 1e-3


def busy_millisecond(x: Any) -> float:
    """Keeps its core busy for a millisecond, times the worker's SLOWDOWN."""
    end = time.perf_counter() + MILLISECOND * float(os.environ.get("SLOWDOWN", 1))
    value = python_sphere(x)
    while time.perf_counter() < end:
        pass
    return value


def two_workers() -> Iterator[Row]:
    cases = ("a cheap njit objective", rosenbrock, 3e7, 1.8), ("a 1 ms objective", busy_millisecond, 3000, 1.9)
    with islands.LocalCluster(1) as one, islands.LocalCluster(2) as two:
        for name, fun, evals, target in cases:
            runs = (ours(30, 60, evals, fun, n_islands=2, workers=None, cluster=each) for each in (one, two))
            slow, fast = seconds_each(*runs)
            yield Row(
                f"2 workers against 1, {name}",
                f"{slow * evals:.2f} s, {fast * evals:.2f} s",
                slow / fast,
                at_least=target,
            )


def synchronous_epoch() -> Iterator[Row]:
    """An epoch is one generation of two islands of 8, with a Python objective and one migrant each way."""
    archipelago = pygmo.archipelago(2, t=pygmo.ring(), algo=pygmo_de(1), prob=PygmoSphere(), pop_size=8)

    def peer() -> int:
        for _ in range(100):
            archipelago.evolve()
            archipelago.wait_check()
        return 100

    def epochs(cluster: islands.LocalCluster) -> Callable[[], int]:
        settings = {"algorithm": "de", "n_islands": 2, "island_size": 8, "migration": islands.Migration(every=1)}
        box = [(LOW, HIGH)] * 30
        return lambda: (
            islands.minimize(python_sphere, box, seed=1, max_generations=3000, cluster=cluster, **settings).nit
        )

    with islands.LocalCluster(2) as cluster:
        our_epoch, their_epoch = seconds_each(epochs(cluster), peer)
    pygmo.mp_island.shutdown_pool()
    measured = f"{our_epoch * 1e3:.2f} ms, {their_epoch * 1e3:.2f} ms"
    yield Row("a synchronous epoch over a pygmo archipelago's", measured, our_epoch / their_epoch, at_most=0.1)


@contextlib.contextmanager
def _worker(file: os.PathLike[str], slowdown: int) -> Iterator[None]:
    command = [sys.executable, "-m", "islands", "worker", str(file), "-n", "1"]
    with subprocess.Popen(command, env=os.environ | {"SLOWDOWN": str(slowdown)}, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def uneven_workers() -> Iterator[Row]:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(islands.LocalCluster(0)).connection_file
        client = stack.enter_context(islands.Client(file))
        for slowdown in 1, 4:
            stack.enter_context(_worker(file, slowdown))
        while len(client.status().workers) < 2:
            time.sleep(0.1)
        for evals in 200, 6000:  # The first run warms the workers.
            began = time.perf_counter()
            result = client.submit(
                busy_millisecond, [(LOW, HIGH)] * 30, algorithm="de", n_islands=2, max_evals=evals
            ).result()
            seconds = time.perf_counter() - began
    fast = max(island.nfev for island in result.islands)
    yield Row(
        "one worker 4 times slower: the fast one computes", "", 100 * fast * MILLISECOND / seconds, " %", at_least=95
    )
    yield Row("its share of the budget", "", 100 * fast / result.nfev, " %", at_least=50)
