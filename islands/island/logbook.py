"""What an island notes of its evaluations beyond their values: failures, and with `record` all of them."""

import dataclasses
from typing import Any

import numpy as np

from islands.problem.constraints import loose_equality
from islands.search.outcomes import FAILED, TIMED_OUT, Floats, Outcomes, pack_evaluations
from islands.settings.evaluations import MOST_OBJECTIVES

KEPT_ERRORS = 5
_LONGEST_ERROR = 4000
_POINTS_TO_JUDGE_BY = 8


class Logbook:
    def __init__(self) -> None:
        self.failures = self.timeouts = 0
        self.errors: list[tuple[Floats, str]] = []  # the first few, each with its point
        self.warning = ""
        self._first = 0
        self._first_batches: list[Outcomes] | None = []
        self._recorded: list[tuple[Floats, Outcomes]] = []

    def note(self, points: Floats, outcomes: Outcomes) -> None:
        if self._first_batches is not None and outcomes.constraints.shape[1]:
            self._judge_equalities(self._first_batches, outcomes)
        if not outcomes.status.any():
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

    def save(self) -> dict[str, Any]:
        return {"failures": self.failures, "timeouts": self.timeouts, "errors": self.errors, "warning": self.warning}

    def restore(self, saved: dict[str, Any]) -> None:
        self.failures, self.timeouts, self.errors = saved["failures"], saved["timeouts"], saved["errors"]
        self.warning, self._first_batches = saved["warning"], None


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
