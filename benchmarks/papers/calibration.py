"""Tardivo et al., calibration: the four cases. Its errors are only in charts, so its findings are what is checked."""

import time
from statistics import median

from benchmarks.papers import report
from islands import functions

TITLE = "Tardivo et al., calibration"
SHORT_RUNS, FULL_RUNS = 3, 30

CASES = ("1: equal", "2: half random", "3: all random", "4: exponential")
ISLAND_SIZES = {"sphere": 100, "rosenbrock": 400}
# Table 1 with four islands: case 1's time over case 4's.
SPEED_UP = {
    ("sphere", 100): 2.71 / 0.42,
    ("sphere", 500): 13.23 / 1.46,
    ("sphere", 1000): 26.85 / 3.25,
    ("rosenbrock", 100): 13.00 / 3.66,
    ("rosenbrock", 500): 82.11 / 23.17,
    ("rosenbrock", 1000): 181.16 / 67.56,
}
SHORT_FORM = (("sphere", 100), ("sphere", 1000), ("rosenbrock", 100))


def measure(name: str, dim: int, case: int, runs: int) -> tuple[float, float]:
    """The median error and CPU time. One unlucky draw of F and CR would decide a mean."""
    errors, seconds = [], []
    for seed in range(runs):
        f, began = functions.suite("cec2008", dim, shift=seed)[name], time.process_time()
        errors.append(report.solve(f, seed, preset=f"calibration-{case}", island_size=ISLAND_SIZES[name]).fun)
        seconds.append(time.process_time() - began)
    return median(errors), median(seconds)


def run(runs: int, full: bool) -> bool:
    report.table("Four islands: our median error in each case.", "", *CASES, "time of 1 over 4, paper / ours")
    equal_is_best, less_accurate, faster = [], [], []
    for name, dim in SPEED_UP if full else SHORT_FORM:
        errors, seconds = zip(*(measure(name, dim, case, runs) for case in (1, 2, 3, 4)), strict=True)
        speed_up = seconds[0] / seconds[3]
        cells = [f"{error:.1e}" for error in errors]
        report.row(f"{name}, D = {dim}", *cells, f"{SPEED_UP[name, dim]:.1f} / {speed_up:.1f}")
        if any(errors[:3]):  # All three may reach the minimum exactly.
            equal_is_best.append(errors[0] < min(errors[1:3]))
        less_accurate.append(errors[3] > errors[0])
        if dim > 100:
            faster.append(speed_up >= 2)
    report.claim("equal settings beat random ones", equal_is_best)
    report.claim("exponential crossover is less accurate", less_accurate)
    report.claim("exponential crossover is at least twice as fast at large D", faster)
    return True
