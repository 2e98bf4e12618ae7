"""Evaluated points in numpy, as islands report them and results merge them. It needs no compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from islands.kernel.state import Array

# The most points in a result's front.
FRONT_SIZE = 1000


@dataclass(frozen=True, eq=False)
class Points:
    points: Array  # (n, D) in the coordinates of the search
    objectives: Array  # (n, M) lower is better
    violations: Array  # (n,)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> "Points":
        return Points(self.points[rows], self.objectives[rows], self.violations[rows])

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(
            *(np.concatenate(columns) for columns in zip(*(vars(part).values() for part in parts), strict=True))
        )

    def nondominated(self) -> "Points":
        """In order of their objectives, and each vector of them once. If none is feasible, the nearest to it."""
        import moocore

        usable = np.flatnonzero((self.objectives < np.inf).all(axis=1) & (self.violations >= 0))
        if not len(usable):
            return self.take(usable)
        rows = usable[self.violations[usable] == self.violations[usable].min()]
        rows = rows[np.lexsort(self.objectives[rows].T[::-1])]
        if self.violations[rows[0]] > 0:
            return self.take(rows[:1])
        return self.take(rows[moocore.is_nondominated(np.maximum(self.objectives[rows], np.finfo(float).min))])
