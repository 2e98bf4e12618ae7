"""A small job with an njit objective and the default algorithm, from the interpreter's start to the result."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.speed.measuring import ROUNDS, Row

SCRIPT = """
import json, time, numba, islands

@numba.njit
def sphere(x):
    total = 0.0
    for value in x:
        total += value * value
    return total

ends = []
for _ in range(10):
    islands.minimize(sphere, [(-5, 5)] * 5, max_evals=5000, workers=2)
    ends.append(time.time())
print(json.dumps(ends))
"""


def _run(cache: str) -> tuple[float, float]:
    began = time.time()
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True
    )
    ends = json.loads(done.stdout)
    return ends[0] - began, statistics.median(after - before for before, after in itertools.pairwise(ends))


def times() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        yield Row("a small job on 2 workers, nothing compiled yet", "", _run(cache)[0], " s", at_most=15)
        firsts, repeats = zip(*(_run(cache) for _ in range(ROUNDS)), strict=True)
    yield Row("the same in a new process", "", statistics.median(firsts), " s", at_most=2.5)
    yield Row("the same again on warm workers", "", statistics.median(repeats) * 1e3, " ms", at_most=50)
