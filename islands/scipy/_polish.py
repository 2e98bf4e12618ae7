"""Polishing the best member with a local method."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize

from islands.problem.space import Floats
from islands.scipy._arguments import listed
from islands.scipy._classic import WithArgs
from islands.scipy._evaluation import CallerEvaluator
from islands.scipy._result import is_infeasible, note_violations

Batch = Callable[[Floats], Floats]
# From functions of a point, to batches that the workers evaluate.
Spread = Callable[[Sequence[Callable[[Floats], Any]]], list[Batch]]

_RELATIVE_STEP = math.sqrt(np.finfo(float).eps)
# L-BFGS-B's default budget. It would count a whole batch as one evaluation.
_MOST_EVALUATIONS = 15_000
_SHARE_FOR_SLOWER_WAYS = 0.1
# From here, through `differential_evolution`, to its caller.
_CALLER = 3


class _Fastest:
    """A batch function that uses the way that was quickest last time: workers pay only for a slow objective."""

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


class _Differences:
    """A function and its forward differences from one batch, which can be parallel or vectorized."""

    def __init__(self, ways: Sequence[Batch], bounds: Any) -> None:
        self._evaluate = _Fastest(ways) if len(ways) > 1 else ways[0]
        self._lower, self._upper = bounds.lb, bounds.ub
        self._free = np.flatnonzero(bounds.lb < bounds.ub)
        self._known: dict[bytes, tuple[Any, Floats]] = {}
        self.batches, self.batch_size = 0, len(self._free) + 1

    def __call__(self, x: Floats) -> tuple[Any, Floats]:
        """Return the value and its gradient, or M values and their Jacobian."""
        if x.tobytes() not in self._known:
            self._known = {x.tobytes(): self._compute(x)}
        return self._known[x.tobytes()]

    def _compute(self, x: Floats) -> tuple[Any, Floats]:
        lower, upper, free = self._lower, self._upper, self._free
        # trust-constr moves fixed variables a little, and integers must stay whole.
        x = np.where(lower < upper, x, lower)
        step = np.minimum(_RELATIVE_STEP * np.maximum(1.0, abs(x)), (upper - lower) / 2)
        moved = np.where(x + step <= upper, x + step, x - step)[free]
        points = np.tile(x, (self.batch_size, 1))
        points[np.arange(1, self.batch_size), free] = moved
        values = self._evaluate(points)
        self.batches += 1
        slopes = np.zeros((*values.shape[1:], len(x)))
        with np.errstate(all="ignore"):
            slopes[..., free] = (values[1:] - values[0]).T / (moved - x[free])
        return values[0], slopes


def polish_result(
    result: Any, polish: Any, constraints: Any, disp: bool, here: CallerEvaluator, spread: Spread | None
) -> None:
    """Improve `result` in place."""
    problem, start = here.problem, result.x.copy()
    space = problem.space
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
        objective, limits = _batched(here, listed(constraints), bounds, spread)
        options = {} if problem.constraints else {"maxfun": _MOST_EVALUATIONS // objective.batch_size}
        polished = minimize(objective, start, (), method, jac=True, bounds=bounds, constraints=limits, options=options)
        result.nfev += objective.batches * (1 if problem.vectorized else objective.batch_size)

    if polished.fun < result.fun and polished.success and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        result.population[0], result.population_energies[0] = polished.x, polished.fun
        note_violations(result, problem)


def _batched(
    here: CallerEvaluator, constraints: list[Any], bounds: Any, spread: Spread | None
) -> tuple[_Differences, list[Any]]:
    """Return the objective and the constraints in the form for SciPy's `minimize`."""
    # It takes no Bounds among its constraints.
    limits = [
        LinearConstraint(np.eye(len(bounds.lb)), each.lb, each.ub) if isinstance(each, Bounds) else each
        for each in constraints
    ]
    if spread is None:
        return _Differences([here.objectives], bounds), limits
    ours = [k for k, each in enumerate(limits) if _leaves_differences_to_us(each)]
    objective, *others = spread([WithArgs(here.problem.fun, here.problem.args), *(limits[k].fun for k in ours)])
    for k, on_workers in zip(ours, others, strict=True):
        limits[k] = _with_differences(limits[k], on_workers, bounds)
    return _Differences([lambda points: objective(points)[:, 0], here.objectives], bounds), limits


def _with_differences(constraint: Any, on_workers: Batch, bounds: Any) -> Any:
    def here(points: Floats) -> Floats:
        return np.array([np.array(constraint.fun(x), float).ravel() for x in points.copy()])

    differences = _Differences([on_workers, here], bounds)
    batched = copy.copy(constraint)
    batched.fun, batched.jac = lambda x: differences(x)[0], lambda x: differences(x)[1]
    return batched


def _leaves_differences_to_us(constraint: Any) -> bool:
    return getattr(constraint, "jac", None) == "2-point" and constraint.finite_diff_rel_step is None
