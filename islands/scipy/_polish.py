"""Polishing the best member with a local method."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy
from scipy.optimize import Bounds, OptimizeResult, minimize

from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.scipy._population import is_infeasible, note_violations

Batch = Callable[[Floats], Floats]

_TAKES_WORKERS = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"
# From here, through `differential_evolution`, to its caller.
_CALLER = 3


class _Objective:
    """The objective for a local method. Fixed variables keep their exact values, so integers stay whole."""

    def __init__(self, start: Floats, free: Any, here: Batch, spread: Batch | None, spread_seconds: float) -> None:
        self._start, self._free = start, free
        self._here, self._spread, self._spread_seconds = here, spread or here, spread_seconds
        self._seconds = 0.0

    def __call__(self, x: Floats) -> float:
        began = time.perf_counter()
        value = float(self._here(self._whole([x]))[0])
        self._seconds = time.perf_counter() - began
        return value

    def gradient_map(self, _: Any, points: Iterable[Floats]) -> Floats:
        """Finite differences in parallel, where that saves more time than it costs."""
        rows = self._whole(list(points))
        is_worthwhile = self._seconds * (len(rows) // 2) >= self._spread_seconds
        return (self._spread if is_worthwhile else self._here)(rows)[:, None]

    def _whole(self, points: list[Floats]) -> Floats:
        """Some methods leave the fixed variables out of their points; others move them a little."""
        given, rows = np.array(points), np.tile(self._start, (len(points), 1))
        rows[:, self._free] = given[:, self._free] if given.shape == rows.shape else given
        return rows


def polish_result(
    result: Any,
    problem: Problem,
    polish: Any,
    constraints: Any,
    disp: bool,
    here: Batch,
    spread: Batch | None,
    spread_seconds: float,
) -> None:
    """Improve `result` in place. `spread` evaluates a batch in parallel, at a cost of `spread_seconds`."""
    space, start = problem.space, result.x.copy()
    lower, upper = np.where(space.integer, start, space.lower), np.where(space.integer, start, space.upper)
    if is_infeasible(result):
        message = "differential evolution didn't find a feasible point; polishing starts from the nearest to it"
        warnings.warn(message, stacklevel=_CALLER)
    keywords = {"bounds": Bounds(lower, upper), "constraints": constraints}
    if callable(polish):
        polished = polish(problem.fun, start, **keywords)
        if not isinstance(polished, OptimizeResult):
            kind = type(polished).__name__
            raise ValueError(f"The result from a user defined polishing function must be an OptimizeResult, not {kind}")
    else:
        method = "trust-constr" if problem.constraints else "L-BFGS-B"
        if disp:
            print(f"Polishing solution with '{method}'")
        objective = _Objective(result.x, lower < upper, here, spread, spread_seconds)
        options = {"workers": objective.gradient_map} if spread and _TAKES_WORKERS else {}
        polished = minimize(objective, start, method=method, options=options, **keywords)

    result.nfev += polished.get("nfev", 0)
    if polished.fun < result.fun and polished.success and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        result.population[0], result.population_energies[0] = polished.x, polished.fun
        note_violations(result, problem)
