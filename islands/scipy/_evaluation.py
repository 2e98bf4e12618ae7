"""Calling the objective and the constraints as SciPy does, with its shapes and its error types.

The error messages begin as SciPy's do, because programs match their first words.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from islands.problem import returns
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.scipy._classic import WithArgs

MapLike = Callable[[Callable[[Floats], Any], Any], Iterable[Any]]


class CallerEvaluator:
    """An evaluator that works in the calling process, or through the user's `workers` callable."""

    def __init__(self, problem: Problem, map_like: MapLike | None = None) -> None:
        self.problem, self.has_map = problem, map_like is not None
        self.vectorized_calls = 0
        self._map = map_like or map
        self._is_plain = map_like is None and not problem.vectorized

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> None:
        count, problem = len(points), self.problem
        if count == 1 and self._is_plain:
            violation = violations[0] = self._total_violation(points[0]) if problem.constraints else 0.0
            objectives[0] = math.inf if violation else _scalar(problem.fun(points[0].copy(), *problem.args))
            return
        if problem.vectorized:
            violations[:count] = sum(excess(each, points.T).sum(axis=0) for each in problem.constraints)
        elif problem.constraints:
            violations[:count] = [self._total_violation(x) for x in points]
        feasible = violations[:count] == 0
        objectives[:count] = math.inf
        if feasible.any():
            objectives[:count][feasible] = self.objectives(points[feasible])

    def objectives(self, points: Floats) -> Floats:
        """Return the objective at each row, feasible or not."""
        fun, args, rows = self.problem.fun, self.problem.args, points.copy()
        fun = WithArgs(fun, args) if args else fun
        try:
            results = fun(rows.T) if self.problem.vectorized else [_copied(each) for each in self._map(fun, rows)]
        except (TypeError, ValueError) as error:
            raise batch_error(error) from error
        if self.problem.vectorized:
            self.vectorized_calls += 1
            values = returns.array(results, "fiub")
            if values is None or values.size != len(rows):
                found = np.asarray(results)
                raise RuntimeError(
                    f"The vectorized function was given shape {rows.T.shape} and must return {len(rows)} real"
                    f" numbers, not {found.dtype} of shape {found.shape}"
                )
            return values.ravel()
        if len(results) != len(rows):
            raise RuntimeError(f"The map-like callable returned {len(results)} values for {len(rows)} points")
        return np.array([_scalar(each) for each in results])

    def _total_violation(self, x: Floats) -> float:
        return sum(float(excess(each, x).sum()) for each in self.problem.constraints)


def batch_error(error: BaseException) -> RuntimeError:
    """SciPy reports a TypeError or a ValueError from a batch of evaluations as a RuntimeError."""
    return RuntimeError(f"The map-like callable or func failed on a batch of points: {type(error).__name__}: {error}")


def excess(constraint: Constraint, x: Floats) -> Floats:
    """Return how far each of M components is past its limits: shape (M,) for a point, (M, S) for S columns."""
    source, lower, upper = constraint.values, constraint.lower, constraint.upper
    given = source @ x if isinstance(source, np.ndarray) else source(x.copy())
    values = np.array(_unmasked(given), float, ndmin=x.ndim)
    rows = values.ravel() if x.ndim == 1 else values.T
    if (x.ndim == 2 and values.shape[1:] != x.shape[1:]) or len(lower) not in (1, rows.shape[-1]):
        raise RuntimeError(
            f"An array returned from a Constraint has shape {values.shape}, which does not fit x of shape {x.shape}"
            f" and limits of length {len(lower)}: it needs a row for each limit and, if vectorized, a column for"
            " each point"
        )
    # Written so that an infinite value at an infinite limit is met, and NaN is not.
    amounts = np.zeros(rows.shape)
    np.subtract(rows, upper, out=amounts, where=~(rows <= upper))
    np.subtract(lower, rows, out=amounts, where=rows < lower)
    return amounts.T


def _copied(result: Any) -> Any:
    """Copy an array or a list, since the function may return the same one each time."""
    return result.copy() if isinstance(result, np.ndarray) else list(result) if isinstance(result, list) else result


def _unmasked(result: Any) -> Any:
    """Return a masked result as an array with NaN for what is masked, and a plain one as it is."""
    values = None if isinstance(result, float) or type(result) is np.ndarray else returns.array(result, "fiub")
    return result if values is None else values


def _scalar(result: Any) -> float:
    if isinstance(result, float):
        return result
    try:
        value = np.asarray(_unmasked(result)).item()
        if not isinstance(value, str | bytes):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise RuntimeError(f"func(x, *args) must return a scalar value, not {result!r:.200}")
