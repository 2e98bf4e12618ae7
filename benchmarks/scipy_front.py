"""`islands.scipy.differential_evolution` against SciPy's, and on two workers against one."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import scipy.optimize

from benchmarks.speed.measuring import Row, seconds_each
from islands.scipy import differential_evolution

ROUNDS = 3
SLOW_SECONDS = 0.01


def rosenbrock(x: Any) -> float:
    total = 0.0
    for j in range(len(x) - 1):
        total += 100 * (x[j + 1] - x[j] ** 2) ** 2 + (1 - x[j]) ** 2
    return total


def slow_rosenbrock(x: Any) -> float:
    """It holds a core for a fixed amount of processor time, as real work would."""
    until = time.thread_time() + SLOW_SECONDS
    while time.thread_time() < until:
        pass
    return rosenbrock(x)


def slow_radius(x: Any) -> float:
    slow_rosenbrock(x)
    slow_rosenbrock(x)
    return float(x @ x)


def evaluations(solve: Callable[..., Any], func: Any, dim: int, **keywords: Any) -> Callable[[], int]:
    return lambda: int(solve(func, [(-5, 5)] * dim, rng=1, **keywords).nfev)


def against_scipy() -> Iterator[Row]:
    """Whole calls, polishing included. Runs differ in length, so time is divided by evaluations."""
    compiled = numba.njit(rosenbrock)
    for dim, stop in (10, {}), (30, {}), (30, {"tol": 0}):

        def with_compiling(dim: int = dim, stop: Any = stop) -> int:
            return evaluations(differential_evolution, numba.njit(rosenbrock), dim, **stop)()

        theirs, ours, first = seconds_each(
            evaluations(scipy.optimize.differential_evolution, compiled, dim, **stop),
            evaluations(differential_evolution, compiled, dim, **stop),
            with_compiling,
            rounds=ROUNDS,
        )
        work = f"njit Rosenbrock, {dim} variables" + ", tol=0" * bool(stop)
        yield Row(work, f"{1 / ours:,.0f} evaluations a second, SciPy {1 / theirs:,.0f}", theirs / ours, at_least=50)
        yield Row(f"{work}, compiling it included", f"{1 / first:,.0f} evaluations a second", theirs / first)

    for work, func, keywords in [
        ("Python Rosenbrock", rosenbrock, {}),
        ("vectorized Rosenbrock", scipy.optimize.rosen, {"vectorized": True, "updating": "deferred"}),
    ]:
        solvers = scipy.optimize.differential_evolution, differential_evolution
        theirs, ours = seconds_each(
            *(evaluations(solve, func, 10, maxiter=200, polish=False, **keywords) for solve in solvers), rounds=ROUNDS
        )
        yield Row(f"{work}, 10 variables", "time against SciPy's", theirs / ours)


def two_workers() -> Iterator[Row]:
    """Whole calls on warm workers: the first population, 20 generations and polishing."""
    ball = scipy.optimize.NonlinearConstraint(slow_radius, -np.inf, 40)
    cases = [
        ("10 ms objective", slow_rosenbrock, {}, 1.7),
        ("10 ms objective with a callback", slow_rosenbrock, {"callback": lambda x, convergence: None}, None),
        ("20 ms constraint", rosenbrock, {"constraints": ball}, 1.7),
    ]
    for work, func, keywords, target in cases:

        def whole_run(workers: int, func: Any = func, keywords: Any = keywords) -> int:
            evaluations(differential_evolution, func, 4, maxiter=20, updating="deferred", workers=workers, **keywords)()
            return 1

        one, two = seconds_each(functools.partial(whole_run, 1), functools.partial(whole_run, 2), rounds=1)
        yield Row(f"{work}, 4 variables", f"{two:.1f} s on two workers, {one:.1f} s on one", one / two, at_least=target)


SECTIONS = {"scipy": against_scipy, "workers": two_workers}


def main() -> None:
    parser = argparse.ArgumentParser(description="Run it with nothing else running; each section takes 2 to 5 minutes.")
    parser.add_argument("section", nargs="?", choices=SECTIONS)
    chosen = parser.parse_args().section
    warnings.filterwarnings("ignore", "delta_grad")  # trust-constr, on reaching a minimum
    print("| work | measured | result | target | |\n|---|---|---|---|---|")
    for name in [chosen] if chosen else SECTIONS:
        for row in SECTIONS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
