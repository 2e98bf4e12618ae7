"""Polishing the best member with a local method."""

import copy
import functools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize

from islands.problem.space import Floats
from islands.scipy._arguments import listed
from islands.scipy._evaluation import CallerEvaluator
from islands.scipy._population import is_infeasible, note_violations
from islands.scipy._workers import WorkersEvaluator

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


class _Differences:
    """A function and its forward differences from one batch, which can be parallel or vectorized."""

    def __init__(self, ways: Sequence[Batch], bounds: Any) -> None:
        self._evaluate = _Fastest(ways) if len(ways) > 1 else ways[0]
        self._lower, self._upper = bounds.lb, bounds.ub
        self._free = np.flatnonzero(bounds.lb < bounds.ub)
        self._known: dict[bytes, tuple[Any, Floats]] = {}
        self.batches, self.batch_size = 0, len(self._free) + 1

    def __call__(self, x: Floats) -> tuple[Any, Floats]:
        """The value and its gradient; or M values and their Jacobian."""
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
    result: Any, polish: Any, constraints: Any, disp: bool, here: CallerEvaluator, remote: WorkersEvaluator | None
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
        objective = _Differences([remote.objectives, here.objectives] if remote else [here.objectives], bounds)
        options = {} if problem.constraints else {"maxfun": _MOST_EVALUATIONS // objective.batch_size}
        limits = [
            _for_minimize(each, len(result.constr[k]), bounds, remote) for k, each in enumerate(listed(constraints))
        ]
        polished = minimize(objective, start, (), method, jac=True, bounds=bounds, constraints=limits, options=options)
        result.nfev += objective.batches * (1 if problem.vectorized else objective.batch_size)

    if polished.fun < result.fun and polished.success and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        result.population[0], result.population_energies[0] = polished.x, polished.fun
        note_violations(result, problem)


def _for_minimize(constraint: Any, components: int, bounds: Any, remote: WorkersEvaluator | None) -> Any:
    if isinstance(constraint, Bounds):  # `minimize` takes none among its constraints.
        return LinearConstraint(np.eye(len(bounds.lb)), constraint.lb, constraint.ub)
    if remote is None or isinstance(constraint, LinearConstraint) or not _leaves_differences_to_us(constraint):
        return constraint

    def here(points: Floats) -> Floats:
        return np.array([np.ravel(constraint.fun(x)) for x in points.copy()], float)

    differences = _Differences([functools.partial(remote.vectors, constraint.fun, components), here], bounds)
    spread = copy.copy(constraint)
    spread.fun, spread.jac = lambda x: differences(x)[0], lambda x: differences(x)[1]
    return spread


def _leaves_differences_to_us(constraint: Any) -> bool:
    return constraint.jac == "2-point" and constraint.finite_diff_rel_step is None
