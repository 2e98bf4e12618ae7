"""Evaluating points from Python: plain and vectorized objectives."""

import functools
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from islands.evaluation.failures import kept_text, raised
from islands.evaluation.naming import by_name
from islands.problem import returns
from islands.problem.constraints import excess
from islands.problem.goal import Goal
from islands.problem.problem import Problem
from islands.problem.returns import BadReturn
from islands.problem.space import Floats
from islands.search.outcomes import FAILED, OK, Outcomes
from islands.settings.resolve import Settings
from islands.support.errors import ObjectiveError

# A batch is cut short after this, so that an objective that turns slow cannot keep the worker deaf.
_LONGEST_BATCH_SECONDS = 0.2
_WHERE_INFEASIBLE = " at a point that breaks the constraints"


class _Row(NamedTuple):
    """One evaluation, as the user's functions gave it."""

    value: Any  # a number, a vector, or None for no value
    violation: float
    constraints: list[list[float]]
    seconds: float
    error: str | None = None


def _failed(violation: float, constraints: list[list[float]], seconds: float, error: ObjectiveError) -> _Row:
    """A model need not work at an infeasible point, so there the constraints still rank it and lead the search on."""
    if violation > 0:
        return _Row(None, violation, constraints, seconds, kept_text(error))
    return _Row(None, math.nan, [], seconds, kept_text(error))


class Evaluator:
    """Evaluates a plain objective. Subclasses serve the other kinds.

    Points come in the search's coordinates, and values go out to be minimized.
    """

    # The compiled path's function and arguments; 0 where Python evaluates.
    address = arguments = 0
    whole_batches = False
    # Counted by `evaluate` only; `outcomes` gives each point's status.
    timeouts = 0
    _is_interrupted = False

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        self.problem = problem
        self.noise = getattr(problem.fun, "_islands_noise", None)
        # A batch ends at a value this low, so that where a run stops does not depend on how batches were cut.
        self.target = None if settings is None else settings.minimized_target
        self._skips = settings is not None and settings.on_error == "skip"
        self.goal = Goal() if settings is None else settings.new_goal()
        self._sign = float(self.goal.signs[0])
        as_dict = settings is not None and settings.as_dict
        self._fun = self._adapted(problem.fun, as_dict, problem.vectorized)
        self._args = problem.args
        sources = [self._adapted(each.values, as_dict) for each in problem.constraints]
        self._constraints = [
            (as_function(source), each.lower.tolist(), each.upper.tolist())
            for source, each in zip(sources, problem.constraints, strict=True)
        ]
        self._widths = [0] * len(sources)
        self._limits = np.empty(0), np.empty(0)

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        """Fill in the results for the first few points, at least one, and say how many. Errors are raised."""
        if self.goal.is_vector:
            return self._fill(self._outcomes(points, skips=False), objectives, violations)
        fun, args, clock, number = self._fun, self._args, time.perf_counter, returns.number
        if self._constraints:
            fun = self._constrained(violations)
        self._pass_on_interrupt()
        results: list[float] = []
        append, deadline, target, sign = results.append, clock() + _LONGEST_BATCH_SECONDS, self.target, self._sign
        try:
            # Each gets a row of a fresh array, which it may keep or write into.
            for x in self.problem.space.decode(points):
                value = fun(x, *args) if args else fun(x)
                append(value if isinstance(value, float) else number(value))
                if clock() > deadline or (target is not None and sign * results[-1] <= target):
                    break
        except KeyboardInterrupt:
            self._keep_what_is_done(len(results))
        except (Exception, SystemExit) as error:
            where = _WHERE_INFEASIBLE * bool(self._constraints and violations[len(results)] > 0)
            raise raised(error, points[len(results)], self.problem, where) from error
        objectives[: len(results)] = results if sign > 0 else np.negative(results)
        return len(results)

    def values(self, points: Floats) -> Outcomes:
        """Like `outcomes`, but quicker, as it gives only each point's objective and violation. Errors are raised."""
        found = np.zeros((2, len(points)))
        count = self.evaluate(points, *found)
        return Outcomes.of(*found[:, :count])

    def outcomes(self, points: Floats) -> Outcomes:
        """Return all about the first few points, at least one. With on_error="skip", a failure is a row."""
        return self._outcomes(points, self._skips)

    def failure(self, point: Floats, error: ObjectiveError) -> Outcomes:
        """The outcome of a point at which compiled code has raised, and so has lost the constraints' values."""
        try:
            violation, constraints = self._constraints_at(self.problem.space.decode(point))
        except Exception:
            violation, constraints = 0.0, []
        return self._table([_failed(violation, constraints, 0.0, error)])

    def violation(self, x: Floats) -> float:
        """At a point in the user's units, with no call of the objective. It is NaN if a constraint fails."""
        try:
            return self._constraints_at(x)[0]
        except Exception:
            return math.nan

    def check(self, outcomes: Outcomes, point: Floats) -> None:
        """For outcomes that another process made: refuse residuals of another length than those seen here."""
        if outcomes.vectors.shape[1]:
            try:
                self.goal.check_length(outcomes.vectors.shape[1])
            except BadReturn as error:
                raise raised(error, point, self.problem) from None

    def close(self) -> None:
        pass

    def _keep_what_is_done(self, count: int) -> None:
        """After Ctrl-C in the middle of a batch, the finished evaluations are returned, and the next call raises."""
        self._is_interrupted = True
        if not count:
            self._pass_on_interrupt()

    def _pass_on_interrupt(self) -> None:
        if self._is_interrupted:
            self._is_interrupted = False
            raise KeyboardInterrupt

    def _adapted(self, code: Any, as_dict: bool, vectorized: bool = False) -> Any:
        """The user's code as a function of x."""
        space = self.problem.space
        if hasattr(code, "what_it_runs") and space.choices:  # A program gets each choice as it was given.
            return lambda x: code(space.values(x))
        return by_name(code, space, vectorized) if as_dict else code

    def _fill(self, outcomes: Outcomes, objectives: Floats, violations: Floats) -> int:
        count = len(outcomes)
        objectives[:count], violations[:count] = outcomes.objective, outcomes.violation
        return count

    def _constrained(self, violations: Floats) -> Callable[..., Any]:
        rows = iter(range(len(violations)))

        def objective(x: Floats, *args: Any) -> Any:
            violations[row := next(rows)] = 0.0
            violation = violations[row] = self._constraints_at(x)[0]
            return math.inf if violation and self.problem.skip_infeasible else self._fun(x, *args)

        return objective

    def _constraints_at(self, x: Floats) -> tuple[float, list[list[float]]]:
        """The violation, and each constraint's values."""
        violation, found = 0.0, []
        for compute, lower, upper in self._constraints:
            found.append(values := returns.constraint_values(compute(x.copy())))
            if len(lower) not in (1, len(values)):
                counts = f"{len(values)}, not {len(lower)}"
                raise BadReturn(f"a constraint returned a different number of values than it has limits: {counts}")
            violation += excess(values, lower, upper)
        return violation, found

    def _outcomes(self, points: Floats, skips: bool) -> Outcomes:
        fun, args, clock, rows = self._fun, self._args, time.perf_counter, []
        self._pass_on_interrupt()
        began = clock()
        deadline = began + _LONGEST_BATCH_SECONDS
        for k, x in enumerate(self.problem.space.decode(points)):
            found = None
            try:
                violation, constraints = found = self._constraints_at(x) if self._constraints else (0.0, [])
                value = math.inf if violation and self.problem.skip_infeasible else self.goal.read(fun(x, *args))
                rows.append(_Row(value, violation, constraints, clock() - began))
            except KeyboardInterrupt:
                self._keep_what_is_done(len(rows))
                break
            except (Exception, SystemExit) as error:
                rows.append(self._failure(error, points[k], clock() - began, skips, found))
            if (began := clock()) > deadline or (self.target is not None and self._reaches(rows[-1].value)):
                break
        return self._table(rows)

    def _reaches(self, value: Any) -> bool:
        return value is not None and self.goal.ranked(self.goal.table([value]))[0][0] <= self.target

    def _failure(
        self,
        error: BaseException,
        point: Floats,
        seconds: float,
        skips: bool,
        found: tuple[float, list[list[float]]] | None = None,
        where: str = "",
    ) -> _Row:
        """`found` has the violation and the constraints' values, if it was the objective that failed."""
        violation, constraints = found or (0.0, [])
        where += _WHERE_INFEASIBLE * (violation > 0)
        if not skips or isinstance(error, BadReturn):
            raise raised(error, point, self.problem, where) from error
        return _failed(violation, constraints, seconds, raised(error, point, self.problem, where, hint=False))

    def _table(self, rows: list[_Row]) -> Outcomes:
        values, violations, constraints, seconds, texts = zip(*rows, strict=True)
        objective, vectors = self.goal.ranked(self.goal.table(values))
        errors = {k: text for k, text in enumerate(texts) if text is not None}
        status = np.full(len(rows), OK, np.int8)
        if errors:
            status[list(errors)] = FAILED
        table = self._constraint_table(constraints) if self._constraints else np.empty((len(rows), 0))
        lower, upper = self._limits
        return Outcomes(
            objective, np.array(violations), status, np.array(seconds), vectors, table, lower, upper, errors
        )

    def _constraint_table(self, rows: tuple[list[list[float]], ...]) -> Floats:
        """A constraint's length may vary. Its columns are those first seen, and NaN at a point that has others."""
        if not any(self._widths) and (first := next((row for row in rows if any(row)), None)):
            self._widths = [len(values) for values in first]
            limits = [
                np.broadcast_to([lower, upper], (2, width))
                for (_, lower, upper), width in zip(self._constraints, self._widths, strict=True)
            ]
            self._limits = tuple(np.concatenate(limits, axis=1))
        table: list[float] = []
        for row in rows:
            for k, width in enumerate(self._widths):
                table += row[k] if row and len(row[k]) == width else [math.nan] * width
        return np.array(table).reshape(len(rows), sum(self._widths))


class VectorizedEvaluator(Evaluator):
    """The objective takes a batch. Constraints still take one point."""

    whole_batches = True

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        if self.goal.is_vector or self._constraints:
            return self._fill(self._outcomes(points, skips=False), objectives, violations)
        try:
            values = self._values(self.problem.space.decode(points))
        except (Exception, SystemExit) as error:
            raise raised(error, points[0], self.problem, _on_batch(len(points))) from error
        objectives[: len(points)] = values if self._sign > 0 else -values
        return len(points)

    def _outcomes(self, points: Floats, skips: bool) -> Outcomes:
        began, x, rows = time.perf_counter(), self.problem.space.decode(points), []
        for k in range(len(x)):
            try:
                rows.append(_Row(math.inf, *self._constraints_at(x[k]), 0.0))
            except (Exception, SystemExit) as error:
                rows.append(self._failure(error, points[k], 0.0, skips))
        skips_infeasible = self.problem.skip_infeasible
        if wanted := [k for k, row in enumerate(rows) if not (row.error or (skips_infeasible and row.violation))]:
            self._add_values(rows, wanted, points, x, skips)
        outcomes = self._table(rows)
        outcomes.seconds[:] = (time.perf_counter() - began) / len(rows)
        return outcomes

    def _add_values(self, rows: list[_Row], wanted: list[int], points: Floats, x: Floats, skips: bool) -> None:
        """A batch that raises is halved until the points at fault are found."""
        try:
            values = self._values(x[wanted])
        except (Exception, SystemExit) as error:
            if len(wanted) == 1 or not skips or isinstance(error, BadReturn):
                k = wanted[0]
                found = (rows[k].violation, rows[k].constraints) if len(wanted) == 1 else None
                rows[k] = self._failure(error, points[k], 0.0, skips, found, _on_batch(len(wanted)))
                return
        else:
            for k, value in zip(wanted, values, strict=True):
                rows[k] = _Row(value, *rows[k][1:])
            return
        for half in wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :]:
            self._add_values(rows, half, points, x, skips)

    def _values(self, batch: Floats) -> Floats:
        count, shape, results = len(batch), batch.shape, self._fun(batch, *self._args)
        # A table that was made from the batch, and then sorted or grouped, still has each point's number.
        if hasattr(results, "iloc") and set(results.index) == set(range(count)):
            results = results.sort_index()
        return self.goal.read_batch(results, shape)


class SimulatorEvaluator(Evaluator):
    """For a problem that has simulators: one point at a time, keeping the folders of the best."""

    def __init__(self, problem: Problem, settings: Settings | None) -> None:
        self._folders: dict[bytes, Path] = {}
        self._kept = next(filter(_is_simulator, problem.codes)).keeper()
        super().__init__(problem, settings)

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        return self._fill(self._outcomes(points, skips=False), objectives, violations)

    def _adapted(self, code: Any, as_dict: bool, vectorized: bool = False) -> Any:
        if _is_simulator(code):
            return lambda x: code.value(self.problem.space.params(x) or {}, self._folders)
        adapted = super()._adapted(code, as_dict, vectorized)
        return (lambda x, *args: adapted(x[None], *args)[0]) if vectorized else adapted

    def _outcomes(self, points: Floats, skips: bool) -> Outcomes:
        try:
            outcomes = super()._outcomes(points[:1], skips)
            score = [float(outcomes.violation[0]), float(outcomes.objective[0])]
            if not any(map(math.isnan, score)):
                # Constraints run first, and the objective's folder is the one to call "best".
                self._kept.offer(list(reversed(self._folders.values())), score)
            return outcomes
        finally:
            while self._folders:
                shutil.rmtree(self._folders.popitem()[1], ignore_errors=True)


def python_evaluator(problem: Problem, settings: Settings | None = None) -> Evaluator:
    """An evaluator that makes its calls from Python, in this process."""
    if any(map(_is_simulator, problem.codes)):
        return SimulatorEvaluator(problem, settings)
    return (VectorizedEvaluator if problem.vectorized else Evaluator)(problem, settings)


def _is_simulator(code: Any) -> bool:
    return hasattr(code, "_islands_prepare")


def _on_batch(count: int) -> str:
    return f" on a batch of {count} points, the first shown" * (count > 1)


def as_function(source: Any) -> Any:
    if not isinstance(source, np.ndarray):
        return source

    @functools.cache
    def kernel() -> Any:
        from islands.evaluation.kernels import multiply

        return multiply

    return lambda x: kernel()(source, x)
