"""Making a row's runs, in this process or in several, with the chosen parts of `auto` off."""

import hashlib
import itertools
import json
import multiprocessing
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import islands
from benchmarks.floors.switches import switched_off


class RunError(Exception):
    """A run raised an exception, or gave a score that is not finite."""


class Runner:
    """`series` names the seeds. `journal` is a file that keeps each run's scores, so that none is made twice."""

    def __init__(self, series, off, jobs, journal=None):
        self.series, self.off, self.journal = series, sorted(off), journal
        self.seconds = 0.0  # of processor time
        self._code = _digest_of_sources()
        self._known = _read_journal(journal) if journal else {}
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(jobs, context, initializer=_use_one_thread) if jobs > 1 else None

    def __enter__(self):
        self._limits = _use_one_thread()
        return self

    def __exit__(self, *_):
        self._limits.restore_original_limits()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def scores(self, row, sets):
        """An array indexed by run, case and measure. Each set has `row.repeats` runs of a case."""
        runs = {}
        for number, repeat in itertools.product(sets, range(row.repeats)):
            for name, case in row.cases.items():
                label = f"{name} #{repeat + 1}" if row.repeats > 1 else name
                seed = zlib.crc32(f"{self.series}/{number}/{row.name}/{label}".encode())
                runs[self._code, ",".join(self.off), row.name, row.work, label, seed] = label, case, seed, self.off
        missing = [key for key in runs if key not in self._known]
        results = (self._pool.map if self._pool else map)(_run, [runs[key] for key in missing])
        for key, (scores, seconds) in zip(missing, results, strict=True):
            self._known[key], self.seconds = scores, self.seconds + seconds
            if self.journal:
                with open(self.journal, "a", encoding="utf-8") as file:
                    file.write("\n" + json.dumps({"run": key, "scores": scores, "seconds": round(seconds, 3)}))
        return np.reshape([self._known[key] for key in runs], (-1, len(row.cases), len(row.measures)))


def _use_one_thread():
    return threadpool_limits(1)


def _run(task):
    label, case, seed, off = task
    began = time.process_time()
    try:
        with switched_off(off):
            scores = np.array(case(seed), float, ndmin=1)
    except Exception as error:
        raise RunError(f"{label}, seed {seed}: {type(error).__name__}: {error}") from error
    if not np.isfinite(scores).all():
        raise RunError(f"{label}, seed {seed}: the scores are {scores.tolist()}")
    return scores.tolist(), time.process_time() - began


def _digest_of_sources():
    """A journal's runs count only for the search code that made them."""
    paths = sorted(Path(islands.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def _read_journal(path):
    known = {}
    with open(path, "a+", encoding="utf-8") as file:  # One that cannot be written is refused before any run.
        file.seek(0)
        for line in file:
            try:
                entry = json.loads(line)
            except ValueError:  # An interrupted write leaves half a line.
                continue
            known[tuple(entry["run"])] = entry["scores"]
    return known
