"""`Goal`: what the objective returns, and all that follows from it.

A goal reads the objective's values, applies the sign, and says how a run closes and what its answer is.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from islands.problem import returns
from islands.problem.returns import BadReturn
from islands.problem.space import Floats, Space

if TYPE_CHECKING:
    from islands.search.batch import Measurement
    from islands.search.context import Context

Findings = Sequence[Mapping[str, Any]]  # each island's

# The most of the budget that a closing measurement takes.
CLOSING_SHARE = 0.25
# The race under noise takes this part of `max_evals`, within these limits.
_RACE_SHARE, _RACE_EVALS, _UNBUDGETED_RACE_EVALS = 0.05, (20, 2000), 400
_RACE_ENTRANTS = 8  # of each island


class Goal:
    """The least or the greatest of one number. The other goals extend it."""

    is_noisy = has_residuals = has_front = False
    is_vector = False  # the objective returns several numbers

    def __init__(self, maximize: bool | list[bool] = False) -> None:
        self.maximize, self.signs = maximize, np.where(np.atleast_1d(maximize), -1.0, 1.0)
        self.objectives = len(self.signs)

    # ---- Reading

    def read(self, result: Any) -> Any:
        """Return what the objective gave for one point as a number or a vector, or None if that means a failure."""
        return result if isinstance(result, float) else returns.number(result)

    def read_batch(self, result: Any, shape: tuple[int, ...]) -> Floats:
        """Return what a vectorized objective gave for points of this shape, as `read` would for each."""
        values, count = returns.array(result, "fiub"), shape[0]
        if values is not None and values.shape[:1] == (count,) and values.size == count * self.objectives:
            return values.reshape(count, -1) if self.is_vector else values.ravel()
        wanted = (
            f"shape ({count}, {self.objectives}), as objectives={self.objectives},"
            if self.is_vector
            else f"{count} values"
        )
        raise _wrong_batch(result, wanted, shape)

    def table(self, values: Sequence[Any]) -> Floats:
        """Return a row for each of the values that `read` gave."""
        return np.array(values, np.float64)[:, None]

    def ranked(self, table: Floats) -> tuple[Floats, Floats]:
        """Return `Outcomes.objective` and `Outcomes.vectors`, in which lower is better."""
        return table[:, 0] * self.signs[0], table[:, :0]

    def check_length(self, length: int) -> None:
        """Refuse vectors from another process that are not as long as those seen here."""

    @property
    def reading(self) -> Any:
        """What compiled code needs to read a value: see `evaluation.joined`."""
        return self.signs if self.is_vector else float(self.signs[0])

    def in_users_sign(self, values: Any) -> Any:
        """Turn minimized values back. With several objectives, one number is the first's, and a row has all."""
        signs = self.signs if self.has_front and np.ndim(values) > 1 else self.signs[0]
        return values * signs + 0.0

    # ---- Closing

    def closing_evals(self, dim: int, max_evals: int | None) -> int:
        """Return how many evaluations follow the search, to measure its answer."""
        return 0

    def candidates(self, context: "Context") -> Floats:
        """Return the points that an island puts forward for that, unless its search has its own."""
        return context.state.best[None]

    def measurement(self, context: "Context", candidates: Floats, budget: int) -> "Measurement":
        raise NotImplementedError

    def answer(self, findings: Findings, space: Space) -> dict[str, Any]:
        """Return the fields of the result that do not simply follow from the best point."""
        return {}


class Noisy(Goal):
    """The best mean of a random number. The run closes with a race, since the best single value is mostly luck."""

    is_noisy = True

    def closing_evals(self, dim: int, max_evals: int | None) -> int:
        if max_evals is None:
            return _UNBUDGETED_RACE_EVALS
        return min(max(int(_RACE_SHARE * max_evals), _RACE_EVALS[0]), _RACE_EVALS[1])

    def candidates(self, context: "Context") -> Floats:
        s, size = context.state, context.run.size
        ranked = s.members[np.argsort(s.values[:size], kind="stable"), : context.dim]
        points = np.vstack([ranked[: max(size // 2, 1)].mean(axis=0), s.best, ranked[: _RACE_ENTRANTS - 2]])
        return context.rounded(np.clip(points, context.lower, context.upper))

    def measurement(self, context: "Context", candidates: Floats, budget: int) -> "Measurement":
        from islands.search.noise.race import Race

        return Race(context, candidates, budget)

    def answer(self, findings: Findings, space: Space) -> dict[str, Any]:
        if not (race := findings[0].get("closing")) or math.isnan(race["mean"]):
            return {}
        return {
            "x": space.decode(race["point"]),
            "fun": float(self.in_users_sign(race["mean"])),
            "fun_stderr": float(race["stderr"]),
            "constraint_violation": float(race["violation"]),
        }


class LeastSquares(Goal):
    """The least sum of squares of some residuals. The run closes by measuring their Jacobian."""

    has_residuals = is_vector = True

    def __init__(self) -> None:
        super().__init__()
        self.reader = returns.ResidualReader()

    def read(self, result: Any) -> Floats | None:
        return self.reader.read(result)

    def read_batch(self, result: Any, shape: tuple[int, ...]) -> Floats:
        if (residuals := self.reader.read_batch(result, shape[0])) is None:
            raise _wrong_batch(result, f"shape ({shape[0]}, m), as residuals=True,", shape)
        return residuals

    def table(self, values: Sequence[Any]) -> Floats:
        return _rows(values, self.reader.length[0])

    def ranked(self, table: Floats) -> tuple[Floats, Floats]:
        return returns.sums_of_squares(table), table

    def check_length(self, length: int) -> None:
        self.reader.check_length(length)

    @property
    def reading(self) -> Any:
        return self.reader.length

    def closing_evals(self, dim: int, max_evals: int | None) -> int:
        return 10 * dim + 1

    def measurement(self, context: "Context", candidates: Floats, budget: int) -> "Measurement":
        from islands.search.gradient.jacobian import JacobianMeasurement

        return JacobianMeasurement(context, candidates, budget)

    def answer(self, findings: Findings, space: Space) -> dict[str, Any]:
        from islands.results.fit import fit_of

        return {"fit": fit_of(report, space)} if (report := findings[0].get("closing")) else {}


class Pareto(Goal):
    """The points that no other beats in all of several objectives. The first ranks them where one must."""

    has_front = is_vector = True

    def read(self, result: Any) -> Floats | None:
        return returns.vector(result, self.objectives)

    def table(self, values: Sequence[Any]) -> Floats:
        return _rows(values, self.objectives)

    def ranked(self, table: Floats) -> tuple[Floats, Floats]:
        vectors = table * self.signs
        return np.where(np.isnan(vectors).any(axis=1), math.nan, vectors[:, 0]), vectors

    def answer(self, findings: Findings, space: Space) -> dict[str, Any]:
        from islands.results.front import front_fields

        return front_fields(findings, space, self.maximize, self.objectives)


def goal_for(maximize: bool | list[bool] = False, noisy: bool = False, residuals: bool = False) -> Goal:
    """`maximize` is a list if there are several objectives. Each evaluator needs a goal of its own."""
    if isinstance(maximize, list):
        return Pareto(maximize)
    return LeastSquares() if residuals else Noisy(maximize) if noisy else Goal(maximize)


def _rows(vectors: Sequence[Floats | None], length: int) -> Floats:
    nothing = np.full(length, math.nan)
    return np.array([nothing if each is None else each for each in vectors])


def _wrong_batch(result: Any, wanted: str, shape: tuple[int, ...]) -> BadReturn:
    values = returns.array(result, "fiub")
    found = f"{result!r:.200}" if values is None else f"{type(result).__name__} of shape {values.shape}"
    return BadReturn(f"with vectorized=True the objective must return {wanted} for X of shape {shape}, not {found}")
