"""Evaluated points with what the models need of their outcomes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from islands.search.outcomes import Floats, Outcomes


@dataclass(eq=False)
class Archive:
    """A row for each point, oldest first."""

    points: Floats
    objective: Floats  # NaN where it failed
    violation: Floats  # infinite where it failed
    excess: Floats  # (n, sides) each finite side of each constraint, met at 0 or below; NaN where not known

    @classmethod
    def empty(cls, dim: int) -> Self:
        return cls(np.empty((0, dim)), np.empty(0), np.empty(0), np.empty((0, 0)))

    @classmethod
    def of(cls, points: Floats, outcomes: Outcomes) -> Self:
        objective = np.where(outcomes.objective < np.inf, np.maximum(outcomes.objective, -np.finfo(float).max), np.nan)
        is_usable = (outcomes.violation > 0) | ((outcomes.violation == 0) & ~np.isnan(objective))
        excess = np.empty((len(points), 0))
        if outcomes.constraints.shape[1]:
            above, below = np.isfinite(outcomes.upper), np.isfinite(outcomes.lower)
            sides = (outcomes.constraints - outcomes.upper)[:, above], (outcomes.lower - outcomes.constraints)[:, below]
            excess = np.ascontiguousarray(np.hstack(sides))
        return cls(points, objective, np.where(is_usable, outcomes.violation, np.inf), excess)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Any) -> Self:
        return type(self)(self.points[rows], self.objective[rows], self.violation[rows], self.excess[rows])

    def joined(self, *others: Self) -> Self:
        parts = (self, *others)
        sides = max(part.excess.shape[1] for part in parts)
        excess = [
            part.excess if part.excess.shape[1] == sides else np.full((len(part), sides), np.nan) for part in parts
        ]
        return type(self)(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.objective for part in parts]),
            np.concatenate([part.violation for part in parts]),
            np.concatenate(excess),
        )

    def order(self) -> NDArray[np.intp]:
        """Best first: feasible points by objective, then the others by violation, then failures."""
        return np.lexsort((self.objective, self.violation))

    def best_row(self) -> int:
        return int(self.order()[0]) if len(self) > 1 else 0

    def standing(self, row: int) -> tuple[float, float]:
        """A pair that compares as `order` ranks."""
        return float(self.violation[row]), float(self.objective[row]) if self.violation[row] == 0 else 0.0
