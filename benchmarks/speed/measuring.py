"""Timing rivals in turn, and the table's rows."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

ROUNDS = 5


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    result: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target = verdict = ""
        if self.at_least is not None:
            target, verdict = f"≥ {self.at_least:g}", "met" if self.result >= self.at_least else "MISSED"
        if self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}", "met" if self.result <= self.at_most else "MISSED"
        return f"| {self.work} | {self.measured} | {self.result:.3g}{self.unit} | {target} | {verdict} |"


def seconds_each(*runs: Callable[[], int], rounds: int = ROUNDS) -> list[float]:
    """Each run returns how many things it did. Rivals take turns, so drift hits them alike; the median counts."""
    for run in runs:
        run()
    samples: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds):
        for run, times in zip(runs, samples, strict=True):
            began = time.perf_counter()
            count = run()
            times.append((time.perf_counter() - began) / count)
    return [statistics.median(times) for times in samples]
