"""What an island notes of its evaluations beyond their values: failures, and with `record` all of them.

Its first evaluations may show that no point will have a value, and then the run ends early.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from islands.problem.constraints import loose_equality
from islands.search.outcomes import FAILED, TIMED_OUT, Floats, Outcomes, pack_evaluations
from islands.settings.resolve import MOST_OBJECTIVES
from islands.support.plain import Saved

KEPT_ERRORS = 5
_LONGEST_ERROR = 4000
_POINTS_TO_JUDGE_BY = 8
# A run may show nothing but failure for a tenth of an island's budget, and within these limits.
HOPELESS_FAILURES = 30, 100
_NAMED_RESIDUALS = 5


class Logbook(Saved):
    failures: int = 0
    timeouts: int = 0
    errors: list[tuple[Floats, str]]  # the first few, each with its point
    warning: str = ""

    def __init__(self) -> None:
        self.errors, self._first = [], 0
        self._first_batches: list[Outcomes] | None = []
        self._recorded: list[tuple[Floats, Outcomes]] = []

    def note(self, points: Floats, outcomes: Outcomes) -> None:
        if self._first_batches is not None and outcomes.constraints.shape[1]:
            self._judge_equalities(self._first_batches, outcomes)
        if not np.count_nonzero(outcomes.status):
            return
        failed = np.flatnonzero(outcomes.status == FAILED).tolist()
        self.failures += len(failed)
        self.timeouts += int(np.count_nonzero(outcomes.status == TIMED_OUT))
        for row in failed[: KEPT_ERRORS - len(self.errors)]:
            self.errors.append((points[row].copy(), _shortened(outcomes.errors.get(row, "the evaluation failed"))))

    def _judge_equalities(self, seen: list[Outcomes], outcomes: Outcomes) -> None:
        """The first points are spread over the box, so they show the size of each constraint's values."""
        seen.append(outcomes)
        if sum(map(len, seen)) >= _POINTS_TO_JUDGE_BY:
            first, self._first_batches = Outcomes.joined(seen), None
            self.warning = loose_equality(first.constraints[:_POINTS_TO_JUDGE_BY], first.lower, first.upper) or ""

    def record(self, first: int, points: Floats, outcomes: Outcomes) -> None:
        """`first` numbers the first of these among the island's evaluations."""
        if not self._recorded:
            self._first = first
        self._recorded.append((points.copy(), for_record(outcomes)))

    def take_record(self) -> tuple[int, int, bytes] | None:
        if not self._recorded:
            return None
        points = np.concatenate([each for each, _ in self._recorded])
        outcomes, self._recorded = Outcomes.joined([each for _, each in self._recorded]), []
        return self._first, len(points), pack_evaluations(points, outcomes)

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        self._first_batches = None


def patience(budget: int) -> int:
    """Return how many evaluations may show nothing but failure."""
    return min(max(budget // 10, HOPELESS_FAILURES[0]), HOPELESS_FAILURES[1], max(budget, 1))


@dataclass
class FirstFailures:
    is_watching: bool = False  # every fit's residuals so far have lacked a value in the same places
    missing: list[int] = field(default_factory=list)  # those places
    watched: int = 0  # the points that have shown them
    excused: int = 0  # failures at infeasible points, which say nothing about the model

    def note(self, outcomes: Outcomes) -> None:
        if outcomes.errors:
            self.excused += int(np.count_nonzero((outcomes.status == FAILED) & (outcomes.violation > 0)))
        if not self.is_watching:
            return
        # Where a model fails, which residuals are lost varies with the point. A bad datum is lost at every one.
        for row in ~np.isfinite(outcomes.vectors):
            if row.all():
                continue
            missing = np.flatnonzero(row).tolist()
            if not missing or (self.watched and missing != self.missing):
                self.is_watching, self.missing = False, []
                return
            self.missing, self.watched = missing, self.watched + 1

    def about_missing(self) -> str:
        """Return what to tell the user if some residuals have never had a value, or else nothing."""
        if not self.missing:
            return ""
        named, more = ", ".join(map(str, self.missing[:_NAMED_RESIDUALS])), len(self.missing) - _NAMED_RESIDUALS
        subject = f"residual {named} was" if len(self.missing) == 1 else f"residuals {named} were"
        subject = f"residuals {named} and {more:,} more were" if more > 0 else subject
        return (
            f"{subject} NaN or infinite at each of the first {self.watched} points (counting residuals from 0). If data"
            " are missing there, leave them out, or mask them with np.ma.masked_invalid(data)"
        )


def for_record(outcomes: Outcomes) -> Outcomes:
    """A record shows no residuals and no constraint's values, so it does not spend its room on many of them.

    Outcomes with few are returned as they are, which keeps the vectors of several objectives.
    """
    has_long_vectors = outcomes.vectors.shape[1] > MOST_OBJECTIVES
    if not has_long_vectors and outcomes.constraints.shape[1] <= MOST_OBJECTIVES:
        return outcomes
    no_columns, no_limits = np.empty((len(outcomes), 0)), np.empty(0)
    vectors = no_columns if has_long_vectors else outcomes.vectors
    return dataclasses.replace(outcomes, vectors=vectors, constraints=no_columns, lower=no_limits, upper=no_limits)


def _shortened(text: str) -> str:
    if len(text) > _LONGEST_ERROR:
        text = f"{text[: _LONGEST_ERROR // 2]} ... {text[-_LONGEST_ERROR // 2 :]}"
    return text.encode(errors="backslashreplace").decode()
