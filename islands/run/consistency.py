"""Noticing that the function at hand is not the one that gave a reported value, as when workers compute another.

No list of what must travel with an objective can be complete. So the idle caller evaluates one point that the workers
have reported, and at the end their best. One value that differs proves nothing, since the objective may be noisy.
Several that agree with each other do.
"""

import contextlib
import math
import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from islands.backends.choice import imported_here
from islands.evaluation.python import Evaluator, python_evaluator
from islands.problem.problem import Problem
from islands.run.polling import Poller
from islands.run.pool import EvaluationPool
from islands.search.outcomes import Floats, Outcomes
from islands.settings.resolve import Settings
from islands.shipping import generators, traces
from islands.support import plain
from islands.support.errors import IslandsError, MachineFault, ObjectiveError
from islands_broker.protocol.messages import Best, JobView, Trace

Verdict = Literal["same", "different", "noisy"]

# Noise with few values repeats itself by chance, so more calls are made where they are cheap.
LEAST_CALLS, MOST_CALLS = 3, 30
_RELATIVE_TOLERANCE = 1e-9
# Near an optimum of zero only rounding is left. Its size is judged by the run's first value, unless that is a penalty.
ROUNDING, _LARGEST_SCALE = 1e-13, 1e4
# Noise this much smaller than a difference cannot explain it.
_NEGLIGIBLE = 1e-6
# An objective that crashes its process should have shown that on a worker before the caller first calls it.
_EVALS_BEFORE_LOOKING, _SHARE_BEFORE_LOOKING = 32, 0.25
# What the look at the end may add to the run: this share of it, or this long. Less, if an earlier look has agreed.
_SHARE_OF_TIME, _SHARE_ONCE_AGREED, _FREE_SECONDS = 0.4, 0.15, 0.1
# Of a noisy objective, on each side. Two samples of one distribution lie apart once in 6,435 times.
_NOISY_CALLS = 8

LIKELY_CAUSES = (
    "The likely causes are a setting or state of this process that does not reach the workers, and evaluations that"
    " disturb each other through a shared file or database"
)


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
    has_several = settings.goal.has_front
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
            traces.keeping_picklable([*problem.codes, *problem.args]),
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
        """Compile an njit objective here while the workers compile it too, and not after the run."""
        problem, x = self._problem, self._problem.space.decode(self._problem.space.lower)
        calls = [(problem.fun, (x[None] if problem.vectorized else x, *problem.args))]
        for code, values in (*calls, *((each.values, (x,)) for each in problem.constraints)):
            if hasattr(code, "typeof_pyval") and not code.overloads and not self._settings.as_dict:
                with contextlib.suppress(Exception):  # The first real call reports it.
                    code.compile(tuple(map(code.typeof_pyval, values)))


@dataclass(frozen=True)
class Difference:
    what: str
    # If not, the workers failed in a way that the caller may yet fail in too.
    is_certain: bool = True


class Guard:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        poller: Poller,
        travelled: Travelled,
        open_pool: Callable[[], AbstractContextManager[EvaluationPool]],
        resumed_best: Best | None,
    ) -> None:
        self._resumed_best = resumed_best
        self._problem, self._settings, self._poller, self._open_pool = problem, settings, poller, open_pool
        self._here = CallerCalls(problem, settings, travelled)
        self._calls_on_workers = 0
        self._has_looked = self._has_agreed = False
        self._unsteady: list[Reported] = []  # the caller's own values at one point, while the workers ran
        self.saw_noise = False

    @staticmethod
    def applies(problem: Problem, settings: Settings) -> bool:
        """With `eval_timeout` even workers=0 evaluates in another process, and the caller could not keep to it."""
        # A simulator takes nothing from this process, and has a folder for each evaluation.
        is_simulator = hasattr(problem.fun, "what_it_runs") and all(map(_needs_no_guard, problem.codes))
        return settings.eval_timeout is None and not has_no_state(problem) and not is_simulator

    @property
    def calls(self) -> int:
        return self._here.count + self._calls_on_workers

    def prepare(self) -> None:
        self._here.compile_ahead()

    def look_meanwhile(self, view: JobView) -> Difference | None:
        """Call with each view of the running job. It looks once."""
        stop = view.stop
        used = max(view.nfev / (stop.max_evals or math.inf), view.elapsed / (stop.max_time or math.inf))
        has_tried_all = view.nfev >= _EVALS_BEFORE_LOOKING and all(island.nfev for island in view.islands)
        is_time = has_tried_all or _SHARE_BEFORE_LOOKING <= used < 1
        if (
            self._has_looked
            or not is_time
            or self._settings.goal.is_noisy
            or (reported := self._reported(view)) is None
        ):
            return None
        self._has_looked = True
        finding = self._compare(view, reported)
        self._has_agreed = finding.verdict == "same"
        if finding.verdict == "noisy":
            self._unsteady = [Reported(reported.point, values) for values in finding.samples[[0, -1]]]
        return self._different(reported, finding.samples[0]) if finding.verdict == "different" else None

    def look_at_the_end(self, view: JobView) -> Difference | None:
        assert view.outcome is not None
        if view.outcome.reason == "failed":
            return self._look_at_failure(view)
        if not self._affordable_calls(view) or (reported := self._reported(view)) is None:
            return None
        finding = self._compare(view, reported)
        if finding.verdict == "different" and not self._settings.goal.is_noisy:
            return self._different(reported, finding.samples[0])
        if finding.verdict == "same":
            return self._look_for_interference(view)
        finite = finding.samples[np.isfinite(finding.samples).all(axis=1)]
        self.saw_noise = not all(np.allclose(row, finite[0], rtol=1e-6, atol=0) for row in finite)
        return self._compare_distributions(view, reported, finding)

    def _look_for_interference(self, view: JobView) -> Difference | None:
        """Values that varied while the workers ran, and are steady now, were disturbed by them."""
        for earlier in self._unsteady if self._affordable_calls(view) > 2 * LEAST_CALLS else ():
            finding = self._compare(view, earlier)
            if finding.verdict == "different":
                now, then = self._describe(finding.samples[0]), self._describe(earlier.values)
                return Difference(f"evaluations disturb each other: a point gave {then} beside others, and {now} alone")
            if finding.verdict == "noisy":
                break
        return None

    def _reported(self, view: JobView) -> Reported | None:
        if view.best is None or not view.nfev or view.crashes:
            return None
        if self._resumed_best is not None and view.best.point == self._resumed_best.point:
            return None  # It is the checkpoint's to verify, and says nothing of these workers.
        reported = Reported.of(view.best)
        if self._settings.goal.has_front and view.snapshot is not None:
            reported = _of_a_front([island.findings for island in view.snapshot.progress.islands]) or reported
        return None if was_given(self._problem, reported) else reported

    def _compare(self, view: JobView, reported: Reported) -> Finding:
        def rounding() -> float:
            snapshot = view.snapshot or self._poller.snapshot().snapshot
            return 0.0 if snapshot is None else rounding_of(snapshot.progress.trace)

        return self._here.compare(reported, self._affordable_calls(view), rounding)

    def _affordable_calls(self, view: JobView) -> int:
        searching = view.elapsed if view.snapshot is None else view.snapshot.progress.searching
        seconds = view.seconds or searching * max(1, len(view.islands)) / view.nfev if view.nfev else math.inf
        allowed = max(_FREE_SECONDS, searching * (_SHARE_ONCE_AGREED if self._has_agreed else _SHARE_OF_TIME))
        return int(allowed / max(seconds, 1e-9))

    def _compare_distributions(self, view: JobView, reported: Reported, finding: Finding) -> Difference | None:
        """The best of many noisy values is a lucky one, so the workers are asked for fresh ones."""
        if self._affordable_calls(view) < 2 * _NOISY_CALLS:
            return None
        with self._here.without_trace():
            more = [self._here.evaluate(reported.point) for _ in range(_NOISY_CALLS - len(finding.samples))]
        width = len(reported.values)
        ours = np.array([row[:width] for row in (*finding.samples, *more)])
        if not _lie_apart(ours, reported.values[None]):
            return None
        with contextlib.suppress(IslandsError), self._open_pool() as pool:
            self._calls_on_workers += _NOISY_CALLS
            outcomes = pool.outcomes(np.tile(reported.point, (_NOISY_CALLS, 1)))
            theirs = values_of(outcomes, self._settings)[:, :width]
            if _lie_apart(ours, theirs):
                return self._different(Reported(reported.point, theirs[0]), ours[0])
        return None

    def _look_at_failure(self, view: JobView) -> Difference | None:
        outcome = view.outcome
        assert outcome is not None
        summary = outcome.message.partition("\n")[0]
        if outcome.blame != "objective":
            return None if view.nfev else Difference(f"the workers cannot run the job ({summary})", is_certain=False)
        if view.crashes or not outcome.point or not outcome.traceback:
            return None
        with self._here.without_trace():
            self._here.evaluate(self._problem.space.encode(np.frombuffer(outcome.point)))
        if self._here.error is not None:
            return None
        # The point is only the first of a batch, if the objective is vectorized.
        is_certain = not self._problem.vectorized
        return Difference(f"a point that fails on a worker does not fail in this process ({summary})", is_certain)

    def _different(self, theirs: Reported, ours: Floats) -> Difference:
        x = self._problem.space.decode(theirs.point)
        there = self._describe(theirs.values)
        here = self._describe(ours) if self._here.error is None else _first_line(self._here.error)
        shown = np.array2string(x, threshold=8, max_line_width=1000)
        return Difference(
            f"the workers compute another function: at x = {shown} they have {there}, and this process has {here}"
        )

    def _describe(self, values: Floats) -> str:
        signs = self._settings.goal.signs[: len(values) - 1]
        objectives = ", ".join(map(repr, (signs * values[1:]).tolist()))
        return objectives + f" with a violation of {float(values[0])!r}" * bool(self._problem.constraints)


def _needs_no_guard(code: Any) -> bool:
    from islands.evaluation.simulator.simulator import Simulator

    return isinstance(code, Simulator | np.ndarray)


def _first_line(error: IslandsError) -> str:
    return "an error ({})".format(str(error).partition("\n")[0])


def _of_a_front(findings: list[bytes]) -> Reported | None:
    """The best point has only its first objective, so a point of some island's front serves instead."""
    for fields in map(plain.loads, filter(None, findings)):
        if (front := fields.get("front")) and len(front["points"]):
            k = len(front["points"]) // 2
            values = np.concatenate([[front["violations"][k]], front["objectives"][k]])
            return Reported(np.array(front["points"][k]), comparable(values))
    return None


def _lie_apart(ours: Floats, theirs: Floats) -> bool:
    """Whether in some column the gap between two samples is wider than either of them."""
    with np.errstate(all="ignore"):
        gap = np.maximum(ours.min(axis=0) - theirs.max(axis=0), theirs.min(axis=0) - ours.max(axis=0))
        return bool((gap > np.maximum(np.ptp(ours, axis=0), np.ptp(theirs, axis=0))).any())
