"""What a run with several objectives gives back."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from islands.results import spread
from islands.results.base import BaseResult, floats, labelled, with_shared_fields
from islands.results.status import FrontSummary
from islands.search.outcomes import Floats
from islands.search.pareto.fronts import FRONT_SIZE, Points
from islands.support import checks
from islands.support.errors import SettingsError
from islands.support.files import write_whole
from islands.support.text import counted, csv_table, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from islands.problem.space import Space

_SHOWN_POINTS, _SHOWN_VARIABLES = 7, 6
# The time for an exact hypervolume grows as a power of the front's size, and the exponent with the objectives.
# Up to six objectives it is far below that worst case, and any front's is exact.
_ALWAYS_EXACT_OBJECTIVES, _MOST_STEPS, _SAMPLES = 6, 10**7, 2**18
_MOST_STEPS_IN_STATUS, _SAMPLES_IN_STATUS = 10**4, 2**11


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(BaseResult):
    """The non-dominated points found, best first in the first objective.

    x, fun: a row for each point, with its variables and its objectives, in your own units and signs.
    params: each point as {name: value}; None if the variables have no names.
    constraint_violation: 0, unless no point was feasible. The front is then the one point that came nearest.
    maximize: for each objective, whether greater is better.
    labels: by variable, the choices that `x` has indices of.
    """

    __doc__ = with_shared_fields(__doc__)

    KIND: ClassVar[str] = "front"

    x: Floats  # (n, D)
    fun: Floats  # (n, M)
    constraint_violation: float
    params: list[dict[str, Any]] | None
    maximize: list[bool]
    labels: dict[int, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        rows = {
            "message": self.message,
            "success": self.success,
            "violation": self.constraint_violation or None,
            "front": "\n".join(self._lines()),
        }
        return labelled(rows | self.counter_rows())

    def select(self, k: int) -> "Front":
        """Return `k` well-spread points: the best in each objective, then those that add the most hypervolume."""
        rows = spread.by_hypervolume(self._minimized(self.fun), checks.count("k", k))
        params = None if self.params is None else [self.params[row] for row in rows]
        return dataclasses.replace(self, x=self.x[rows], fun=self.fun[rows], params=params)

    def hypervolume(self, reference: ArrayLike | None = None) -> float:
        """Return the volume that the front dominates, up to `reference`: each objective's worst value of interest.

        By default that is a little beyond the front's own worst values. With over six objectives, unless the points are
        few, it is an estimate. An infeasible point dominates nothing.
        """
        values, objectives = self._minimized(self.fun), len(self.maximize)
        corner = None if reference is None else self._minimized(_reference(reference, objectives))
        if not len(self) or self.constraint_violation:
            return 0.0
        most_steps = math.inf if objectives <= _ALWAYS_EXACT_OBJECTIVES else _MOST_STEPS
        corner = spread.usual_reference(values) if corner is None else corner
        return spread.hypervolume(values, corner, _SAMPLES, most_steps)

    def plot(self, path: str | os.PathLike[str] | None = None, labels: Sequence[str] | None = None) -> "Figure":
        """Draw a scatter for two objectives, each pair for three, and parallel coordinates for more.

        `labels` name the objectives. With `path`, the picture is saved there; without, it is a pyplot figure.
        """
        from islands.results.plots.front import plot

        if labels is not None and (isinstance(labels, str) or len(labels) != len(self.maximize)):
            raise SettingsError(f"labels must name each of the {len(self.maximize)} objectives", "labels")
        return plot(self, path, labels or self._objective_names())

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return CSV of each point's variables, fun0, fun1, ..., and write it to any `path`. No text is a formula."""
        heads, rows = self._cells(range(len(self)), self.x.shape[1])
        if self.constraint_violation:
            heads, rows = [*heads, "violation"], [[*row, self.constraint_violation] for row in rows]
        text = csv_table([heads, *rows])
        if path is not None:
            write_whole(path, text.encode())
        return text

    @classmethod
    def read_fields(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        count, variables = len(fields["x"]), len(fields.get("kinds") or ())
        return {
            "x": floats(fields["x"]).reshape(count, -1 if count else variables),
            "fun": floats(fields["fun"]).reshape(count, len(fields["maximize"])),
            "constraint_violation": float(fields["constraint_violation"]),
            "labels": {int(j): labels for j, labels in fields["labels"].items()},
        }

    def _minimized(self, values: Floats) -> Floats:
        return _signed(values, self.maximize)

    def _objective_names(self) -> list[str]:
        names = [f"fun{m}" for m in range(len(self.maximize))]
        while set(names) & set(self.names or ()):
            names = [f"{name}_" for name in names]
        return names

    def _cells(self, rows: Sequence[int], variables: int) -> tuple[list[str], list[list[Any]]]:
        def cell(j: int, value: float) -> Any:
            if j in self.labels:
                return self.labels[j][int(value)]
            return int(value) if self.kinds and self.kinds[j].endswith("integer") else value

        heads = (self.names or [f"x{j}" for j in range(self.x.shape[1])])[:variables] + self._objective_names()
        points = [[cell(j, value) for j, value in enumerate(self.x[row, :variables].tolist())] for row in rows]
        return heads, [point + self.fun[row].tolist() for point, row in zip(points, rows, strict=True)]

    def _lines(self) -> list[str]:
        if not len(self):
            return ["no point"]
        shown = spread.evenly(self._minimized(self.fun), _SHOWN_POINTS).tolist()
        variables = self.x.shape[1] if self.x.shape[1] <= _SHOWN_VARIABLES else 0
        heads, rows = self._cells(shown, variables)
        cells = [[f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in [heads, *rows]]
        objectives_first = [row[variables:] + row[:variables] for row in cells]
        title = counted(len(self), "point") + (f", of which {len(shown)}:" if len(shown) < len(self) else "")
        return [title, *table(objectives_first, ">" * len(heads))]


def front_fields(
    findings: Sequence[Mapping[str, Any]], space: "Space", maximize: bool | Sequence[bool], objectives: int
) -> dict[str, Any]:
    """Return the fields that only a `Front` has, from every island's findings."""
    merged = _merged(findings) or Points(np.empty((0, space.dim)), np.empty((0, objectives)), np.empty(0))
    merged = merged.take(spread.evenly(merged.objectives, FRONT_SIZE))
    x, directions = space.decode(merged.points), np.broadcast_to(maximize, objectives).tolist()
    return {
        "x": x,
        "fun": _signed(merged.objectives, directions),
        "constraint_violation": float(merged.violations.max(initial=0.0)),
        "params": None if space.names is None else [space.params(point) for point in x],
        "maximize": directions,
        "labels": space.labels,
    }


def front_summary(
    findings: Sequence[Mapping[str, Any]], maximize: bool | Sequence[bool], objectives: int
) -> FrontSummary:
    merged = _merged(findings)
    if not merged or merged.violations.any():
        return FrontSummary(0, 0.0, [])
    reference = spread.usual_reference(merged.objectives)
    volume = spread.hypervolume(merged.objectives, reference, _SAMPLES_IN_STATUS, _MOST_STEPS_IN_STATUS)
    return FrontSummary(min(len(merged), FRONT_SIZE), volume, _signed(reference, maximize).tolist())


def _merged(findings: Sequence[Mapping[str, Any]]) -> Points | None:
    parts = [Points(**each["front"]) for each in findings if "front" in each]
    return Points.joined(parts).nondominated() if parts else None


def _signed(values: Floats, maximize: bool | Sequence[bool]) -> Floats:
    """Convert values from the user's sign to the search's, or back."""
    return np.where(maximize, 0.0 - values, values)


def _reference(given: ArrayLike, objectives: int) -> Floats:
    try:
        corner = np.array(given, np.float64)
    except (TypeError, ValueError):
        corner = np.empty(0)
    if corner.shape != (objectives,) or not np.isfinite(corner).all():
        raise SettingsError(f"reference must be {objectives} finite numbers, not {given!r}", "reference")
    return corner
