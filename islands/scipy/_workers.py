"""`workers=N`: islands on the warm local processes, or those processes as evaluators for one population."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from islands.backends.choice import is_compiled
from islands.problem import returns
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.scipy._arguments import Request
from islands.scipy._classic import Generation
from islands.scipy._classic_workers import Workers
from islands.scipy._evaluation import CallerEvaluator
from islands.scipy._result import CONVERGED, OUT_OF_GENERATIONS
from islands.settings.migration import Migration
from islands.support.errors import ObjectiveError

# Smaller islands stall where the whole population would not.
_LEAST_ISLAND_SIZE = 10
# Generations between exchanges. A compiled generation can be far shorter than an exchange.
_INTERVAL, _COMPILED_INTERVAL = 2, 10


class Processes(Workers):
    """Local workers that raise the user's own exceptions, as SciPy's do."""

    def __init__(self, request: Request, count: int) -> None:
        problem = request.problem
        super().__init__(
            dataclasses.replace(problem, constraints=[_giving_floats(each) for each in problem.constraints]), count
        )
        self._request, self._count = request, count

    @property
    def can_split(self) -> bool:
        request = self._request
        is_large_enough = request.size >= _LEAST_ISLAND_SIZE * self._count
        return is_large_enough and request.own_strategy is None and request.maxiter > 0 and request.has_plain_stop_rule

    def evolve(self) -> tuple[Generation, str]:
        """Run islands, half of each moving on at each exchange. Copying the best would converge early more often."""
        request, n = self._request, self._count
        interval = _COMPILED_INTERVAL if is_compiled(request.problem) else _INTERVAL
        migration = Migration(every=interval, emigrants="random", count=request.size // n // 2, move=True)
        with _raising_again(_at_one_point(request.problem)):
            generation, reason = self.evolve_islands(request.keywords(n) | {"topology": "ring", "migration": migration})
        return generation, CONVERGED if reason == "converged" else OUT_OF_GENERATIONS

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> None:
        with _raising_again(_at_one_point(self._request.problem)):
            super().evaluate(points, objectives, violations)

    def mapped(self, functions: Sequence[Callable[[Floats], Any]]) -> list[Callable[[Floats], Floats]]:
        def raising(function: Callable[[Floats], Any], batch: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
            def call(points: Floats) -> Floats:
                with _raising_again(function):
                    return batch(points)

            return call

        return list(map(raising, functions, super().mapped(functions)))


@contextlib.contextmanager
def _raising_again(function: Callable[[Floats], object]) -> Iterator[None]:
    """Workers send an exception as text. Callers catch it by type, so have it happen again here; but not a crash."""
    try:
        yield
    except ObjectiveError as error:
        if error.x is not None and not error.message.startswith("the objective crashed"):
            function(error.x)
        raise


def _at_one_point(problem: Problem) -> Callable[[Floats], object]:
    return lambda x: CallerEvaluator(problem, map).evaluate(x[None], np.zeros(1), np.zeros(1))


def _giving_floats(constraint: Constraint) -> Constraint:
    """Wrap a constraint so that True and False count as 1 and 0, as in SciPy. The engine refuses them."""
    source = constraint.values
    if isinstance(source, np.ndarray) or hasattr(source, "py_func"):
        return constraint

    def values(x: Floats) -> Any:
        found = source(x)
        numbers = returns.array(found, "fiub")
        return found if numbers is None else numbers

    return dataclasses.replace(constraint, values=values)
