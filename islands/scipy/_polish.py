"""Polishing the best member with a local method."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize

from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.scipy._arguments import listed
from islands.scipy._population import is_infeasible, note_violations

Batch = Callable[[Floats], Floats]

_RELATIVE_STEP = math.sqrt(np.finfo(float).eps)
# L-BFGS-B's default budget. It would count a whole batch as one evaluation.
_MOST_EVALUATIONS = 15_000
_SHARE_FOR_SLOWER_WAYS = 0.1
# From here, through `differential_evolution`, to its caller.
_CALLER = 3


class _Fastest:
    """Evaluates each batch in the way that was quickest last time: workers pay only for a slow objective."""

    def __init__(self, ways: Sequence[Batch]) -> None:
        self._ways = ways
        self._last, self._total = np.zeros(len(ways)), np.zeros(len(ways))

    def __call__(self, points: Floats) -> Floats:
        # A way that was slow once, perhaps for compiling, gets another try now and then.
        neglected = self._total.min() < _SHARE_FOR_SLOWER_WAYS * self._total.max()
        way = int((self._total if neglected else self._last).argmin())
        began = time.perf_counter()
        values = self._ways[way](points)
        self._last[way] = time.perf_counter() - began
        self._total[way] += self._last[way]
        return values


class _ValueAndGradient:
    """The objective and its forward differences as one batch, which can be parallel or vectorized."""

    def __init__(self, evaluate: Batch, lower: Floats, upper: Floats) -> None:
        self._evaluate, self._lower, self._upper = evaluate, lower, upper
        self._free = np.flatnonzero(lower < upper)
        self.batches, self.batch_size = 0, len(self._free) + 1

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        lower, upper, free = self._lower, self._upper, self._free
        # trust-constr moves fixed variables a little, and integers must stay whole.
        x = np.where(lower < upper, x, lower)
        step = np.minimum(_RELATIVE_STEP * np.maximum(1.0, abs(x)), (upper - lower) / 2)
        moved = np.where(x + step <= upper, x + step, x - step)[free]
        points = np.tile(x, (self.batch_size, 1))
        points[np.arange(1, self.batch_size), free] = moved
        values, gradient = self._evaluate(points), np.zeros(len(x))
        self.batches += 1
        with np.errstate(all="ignore"):
            gradient[free] = (values[1:] - values[0]) / (moved - x[free])
        return float(values[0]), gradient


def polish_result(
    result: Any, problem: Problem, polish: Any, constraints: Any, disp: bool, ways: Sequence[Batch]
) -> None:
    """Improve `result` in place. Each of `ways` gives the objective at a batch of points."""
    space, start = problem.space, result.x.copy()
    lower, upper = np.where(space.integer, start, space.lower), np.where(space.integer, start, space.upper)
    if is_infeasible(result):
        message = "differential evolution didn't find a feasible point; polishing starts from the nearest to it"
        warnings.warn(message, stacklevel=_CALLER)
    bounds = Bounds(lower, upper)
    if callable(polish):
        polished = polish(problem.fun, start, bounds=bounds, constraints=constraints)
        if not isinstance(polished, OptimizeResult):
            kind = type(polished).__name__
            raise ValueError(f"The result from a user defined polishing function must be an OptimizeResult, not {kind}")
        result.nfev += polished.get("nfev", 0)
    else:
        method = "trust-constr" if problem.constraints else "L-BFGS-B"
        if disp:
            print(f"Polishing solution with '{method}'")
        objective = _ValueAndGradient(_Fastest(ways) if len(ways) > 1 else ways[0], lower, upper)
        options = {} if problem.constraints else {"maxfun": _MOST_EVALUATIONS // objective.batch_size}
        limits = [_for_minimize(each, space.dim) for each in listed(constraints)]
        polished = minimize(
            objective, start, method=method, jac=True, bounds=bounds, constraints=limits, options=options
        )
        result.nfev += objective.batches * (1 if problem.vectorized else objective.batch_size)

    if polished.fun < result.fun and polished.success and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        result.population[0], result.population_energies[0] = polished.x, polished.fun
        note_violations(result, problem)


def _for_minimize(constraint: Any, dim: int) -> Any:
    """`minimize` takes no Bounds among its constraints."""
    return LinearConstraint(np.eye(dim), constraint.lb, constraint.ub) if isinstance(constraint, Bounds) else constraint
