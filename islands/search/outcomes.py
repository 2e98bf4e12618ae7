"""All that evaluating some points has shown, in the form that searches are told it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from islands.kernel.scoring import INFEASIBLE, value_of, violation_of
from islands.support import plain

Floats = NDArray[np.float64]

FORMAT = 1
OK, FAILED, TIMED_OUT = range(3)
STATUS_NAMES = ("ok", "failed", "timeout")


@dataclass(slots=True, eq=False)
class Outcomes:
    """A row for each point. Lower is better: `maximize` has been applied already.

    A point that failed has NaN throughout, but for its constraints if it breaks them. If all failed, `vectors` and
    `constraints` may have no columns.
    """

    objective: Floats  # (n,) for residuals their sum of squares; of several objectives the first, or NaN if any is
    violation: Floats  # (n,) summed over the constraints
    status: NDArray[np.int8]  # (n,)
    seconds: Floats  # (n,)
    vectors: Floats  # (n, m) the residuals, or the objectives; else m = 0
    constraints: Floats  # (n, k) each is met within lower .. upper; an equality is a narrow band
    lower: Floats  # (k,)
    upper: Floats
    errors: dict[int, str] = field(default_factory=dict)  # by row: why it failed
    # By row: where the evaluation was really made, if that is not quite the point that was asked for.
    moved: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, objective: ArrayLike, violation: ArrayLike = 0.0, status: int = OK) -> Self:
        """Return outcomes with no vectors, constraint values or times."""
        objectives = np.array(objective, np.float64, ndmin=1)
        n, none = len(objectives), np.empty(0)
        violations, statuses, no_columns = np.empty(n), np.empty(n, np.int8), np.empty((n, 0))
        violations[:], statuses[:] = violation, status
        return cls(objectives, violations, statuses, np.zeros(n), no_columns, no_columns, none, none)

    @classmethod
    def failure(cls, error: str, status: int = FAILED) -> Self:
        outcomes = cls.of(np.nan, np.nan, status)
        outcomes.errors[0] = error
        return outcomes

    @classmethod
    def ranked_as(cls, values: Floats, constrained: bool) -> Self:
        """Return outcomes that `scoring` ranks by these values, as a migrant has nothing else."""
        is_infeasible = (values > INFEASIBLE) & constrained
        return cls.of(np.where(is_infeasible, np.nan, values), np.where(is_infeasible, violation_of(values), 0.0))

    def __len__(self) -> int:
        return len(self.objective)

    def values(self, constrained: bool) -> Floats:
        """The one number that ranks each point: see `scoring`."""
        if not constrained and not np.count_nonzero(self.violation):
            return np.fmin(self.objective, np.inf)  # NaN becomes infinite.
        pairs = zip(self.objective.tolist(), self.violation.tolist(), strict=True)
        return np.array([value_of(objective, violation, constrained) for objective, violation in pairs])

    def evaluated_at(self, asked: Floats) -> Floats:
        """The points that these outcomes are true of."""
        if not self.moved:
            return asked
        return np.array([self.moved.get(row, point) for row, point in enumerate(asked)])

    def take(self, rows: Sequence[int] | NDArray[np.intp]) -> "Outcomes":
        at = np.asarray(rows, np.intp)
        columns = (self.objective, self.violation, self.status, self.seconds, self.vectors, self.constraints)
        taken: list[Any] = [column[at] for column in columns]
        return Outcomes(*taken, self.lower, self.upper, _taken(self.errors, at), _taken(self.moved, at))  # type: ignore[call-arg]

    @staticmethod
    def joined(parts: Sequence["Outcomes"]) -> "Outcomes":
        if len(parts) <= 1:
            return parts[0] if parts else Outcomes.of([])
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        fullest = max(parts, key=lambda part: len(part.lower))
        return Outcomes(
            np.concatenate([part.objective for part in parts]),
            np.concatenate([part.violation for part in parts]),
            np.concatenate([part.status for part in parts]),
            np.concatenate([part.seconds for part in parts]),
            _stacked([part.vectors for part in parts]),
            _stacked([part.constraints for part in parts]),
            fullest.lower,
            fullest.upper,
            {starts[k] + row: text for k, part in enumerate(parts) for row, text in part.errors.items()},
            {starts[k] + row: point for k, part in enumerate(parts) for row, point in part.moved.items()},
        )


def key_of(point: Floats) -> int:
    """A number that tells points apart, and is the same in every process."""
    return int.from_bytes(hashlib.blake2b(point.tobytes(), digest_size=8).digest(), "little")


def pack_evaluations(points: Floats, outcomes: Outcomes) -> bytes:
    """Return evaluations as the broker's journal holds them."""
    return plain.dumps({"format": FORMAT, "points": points, "outcomes": plain.fields_of(outcomes)})


def unpack_evaluations(data: bytes) -> tuple[Floats, Outcomes]:
    fields = plain.loads(data)
    plain.check_format(fields, FORMAT, "a block of evaluations")
    return fields["points"], Outcomes(**fields["outcomes"])


def _taken(by_row: dict[int, Any], rows: NDArray[np.intp]) -> dict[int, Any]:
    return {new: by_row[old] for new, old in enumerate(rows.tolist()) if old in by_row} if by_row else {}


def _stacked(blocks: list[Floats]) -> Floats:
    """A block of failed points may lack the columns, and a constraint's length may vary: NaN fills the gaps."""
    stacked, row = np.full((sum(map(len, blocks)), max(block.shape[1] for block in blocks)), np.nan), 0
    for block in blocks:
        stacked[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return stacked
