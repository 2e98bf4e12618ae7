"""Ending a run early when its first evaluations show that no point will have a value."""

from dataclasses import dataclass, field

import numpy as np

from islands.search.outcomes import FAILED, Outcomes

# A run is given a tenth of an island's budget, and within these limits.
HOPELESS_FAILURES = 30, 100
_NAMED_RESIDUALS = 5


def patience(budget: int) -> int:
    """How many evaluations may show nothing but failure."""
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
        """Empty unless some residuals have never had a value."""
        if not self.missing:
            return ""
        named, more = ", ".join(map(str, self.missing[:_NAMED_RESIDUALS])), len(self.missing) - _NAMED_RESIDUALS
        subject = f"residual {named} was" if len(self.missing) == 1 else f"residuals {named} were"
        subject = f"residuals {named} and {more:,} more were" if more > 0 else subject
        return (
            f"{subject} NaN or infinite at each of the first {self.watched} points (counting residuals from 0). If data"
            " are missing there, leave them out, or mask them with np.ma.masked_invalid(data)"
        )
