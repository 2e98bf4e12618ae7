"""Evaluating a reported point again, to tell whether the function at hand is the one that gave its value.

One value that differs proves nothing, since the objective may be noisy. Several that agree with each other do.
"""

import contextlib
import math
import pickle
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from islands.backends.choice import imported_here
from islands.engine.outcomes import Floats, Outcomes
from islands.evaluation.python import Evaluator, python_evaluator
from islands.problem.problem import Problem
from islands.settings.resolve import Settings
from islands.shipping import generators, traces
from islands.support.errors import IslandsError, MachineFault, ObjectiveError
from islands_broker.protocol.messages import Best, Trace

Verdict = Literal["same", "different", "noisy"]

# Noise with few values repeats itself by chance, so more calls are made where they are cheap.
LEAST_CALLS, MOST_CALLS = 3, 30
_RELATIVE_TOLERANCE = 1e-9
# Near an optimum of zero only rounding is left. Its size is judged by the run's first value, unless that is a penalty.
ROUNDING, _LARGEST_SCALE = 1e-13, 1e4
# Noise this much smaller than a difference cannot explain it.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Reported:
    point: Floats  # in the search's coordinates
    values: Floats  # the violation, then one objective or all of them, as minimized

    @classmethod
    def of(cls, best: Best) -> Self:
        numbers = np.frombuffer(best.point)
        return cls(numbers[2:].copy(), comparable(numbers[[1, 0]]))


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    samples: Floats  # a row for each call, like `Reported.values`


def comparable(values: Floats) -> Floats:
    """All ways of having no value rank alike."""
    return np.full(len(values), math.inf) if np.isnan(values).any() else np.array(values)


def values_of(outcomes: Outcomes, settings: Settings) -> Floats:
    has_several = settings.objectives > 1
    objectives = outcomes.vectors if has_several and outcomes.vectors.shape[1] else outcomes.objective[:, None]
    objectives = np.broadcast_to(objectives, (len(outcomes), settings.objectives))
    return np.array([comparable(row) for row in np.column_stack([outcomes.violation, objectives])])


def rounding_of(trace: Trace) -> float:
    first = next((abs(value) for _, value, _ in trace.points if math.isfinite(value)), 0.0)
    return ROUNDING * min(first, _LARGEST_SCALE)


def agree(ours: Floats, theirs: Floats, rounding: float = 0.0) -> bool:
    if ours[1] == theirs[1] == math.inf:
        return True
    pairs = zip(ours.tolist(), theirs.tolist(), strict=False)
    return all(math.isclose(a, b, rel_tol=_RELATIVE_TOLERANCE, abs_tol=rounding) for a, b in pairs)


def compare(
    reported: Reported,
    evaluate: Callable[[Floats], Floats],
    most_calls: int,
    rounding: Callable[[], float],
    is_random: Callable[[], bool] = lambda: False,
) -> Finding:
    """It takes one call if all is well, and otherwise up to `most_calls`, but at least LEAST_CALLS."""
    width, theirs = len(reported.values), reported.values
    samples = [evaluate(reported.point)[:width]]
    if agree(samples[0], theirs) or agree(samples[0], theirs, floor := rounding()):
        return Finding("same", np.array(samples))
    while len(samples) < min(max(most_calls, LEAST_CALLS), MOST_CALLS):
        samples.append(evaluate(reported.point)[:width])
        is_steady = agree(samples[-1], samples[0], floor) or _is_negligible(samples[-1], samples[0], theirs)
        if not is_steady or is_random():
            return Finding("noisy", np.array(samples))
    return Finding("different", np.array(samples))


def _is_negligible(one: Floats, other: Floats, theirs: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(one - other).max() < _NEGLIGIBLE * np.abs(other - theirs).max() < math.inf)


def was_given(problem: Problem, reported: Reported) -> bool:
    """Whether its value came from the user, with `x0`."""
    known = problem.space.known
    return known is not None and bool((known.points == reported.point).all(axis=1).any())


def has_no_state(problem: Problem) -> bool:
    """Our test functions are wholly described by their settings."""
    return hasattr(problem.fun, "_islands_compiled") and not problem.constraints


@dataclass
class Travelled:
    """What has gone to the workers as a copy. A call in the caller must leave the originals as they were."""

    generators: list[Any] = field(default_factory=list)
    modules: Collection[str] = ()


class CallerCalls:
    """Evaluates in this process, and leaves no trace that would change a later job."""

    def __init__(self, problem: Problem, settings: Settings, travelled: Travelled) -> None:
        self._problem, self._settings, self._travelled = problem, settings, travelled
        self._evaluator: Evaluator | None = None
        self._states: list[bytes] = []
        self._generators: list[Any] = []
        self.count = 0
        self.error: IslandsError | None = None  # of the latest call

    def compare(self, reported: Reported, most_calls: int, rounding: Callable[[], float]) -> Finding:
        with self.without_trace():
            return compare(reported, self.evaluate, most_calls, rounding, self._draws_at_each_call)

    @contextlib.contextmanager
    def without_trace(self) -> Iterator[None]:
        problem = self._problem
        self._generators, self._states = generators.with_global_ones(self._travelled.generators), []
        with (
            generators.preserved(self._generators),
            traces.forgetting_imports(self._travelled.modules),
            traces.keeping_picklable([problem.fun, *problem.args, *(each.values for each in problem.constraints)]),
        ):
            yield

    def evaluate(self, point: Floats) -> Floats:
        """Call inside `without_trace`. A fault of this machine says nothing of the function, and is raised."""
        self.count += 1
        try:
            self._evaluator = self._evaluator or python_evaluator(imported_here(self._problem), self._settings)
            self.error, outcomes = None, self._evaluator.outcomes(point[None])
            if outcomes.errors:
                self.error = ObjectiveError(outcomes.errors[0])
        except MachineFault:
            self.count -= 1
            raise
        except IslandsError as error:
            self.error, outcomes = error, Outcomes.failure("")
        self._states.append(pickle.dumps(generators.states(self._generators)))
        values: Floats = values_of(outcomes, self._settings)[0]
        return values

    def _draws_at_each_call(self) -> bool:
        """One that seeds its generator itself leaves the same state each time."""
        return self._states[-1] != self._states[-2]

    def compile_ahead(self) -> None:
        """So that an njit objective is compiled here while the workers compile it too, and not after the run."""
        problem, x = self._problem, self._problem.space.decode(self._problem.space.lower)
        calls = [(problem.fun, (x[None] if problem.vectorized else x, *problem.args))]
        for code, values in (*calls, *((each.values, (x,)) for each in problem.constraints)):
            if hasattr(code, "typeof_pyval") and not code.overloads and not self._settings.as_dict:
                with contextlib.suppress(Exception):  # The first real call reports it.
                    code.compile(tuple(map(code.typeof_pyval, values)))
