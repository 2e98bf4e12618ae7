"""The Python side of a search for several objectives: its start, its saved form, its findings and its arrivals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from islands.kernel import calls
from islands.kernel.compiling.jit import compile_unclaimed
from islands.kernel.state import LANES, PROBING, VIOLATION, Array, State, padded
from islands.search.context import Context
from islands.search.de.variant import MOST_COORDINATES, Variant
from islands.search.outcomes import Outcomes
from islands.search.pareto import survival, thinning
from islands.search.pareto.fronts import FRONT_SIZE, Points
from islands.search.pareto.tables import ABSENT, LAYOUT, lay_out, table_cells
from islands.search.protocol import Evaluated
from islands.support.plain import fields_of

_KERNELS = survival.enter, survival.compete, thinning.thin
_LEAST_ARCHIVE_SIZE = 100
_ARCHIVE_SLACK = 1.25  # it is thinned when it has grown by this factor


@dataclass
class Recalled:
    """Points to report until the archive has met them, which is when that field of `run` reaches `until`."""

    counter: str
    until: int
    points: Points


class FrontVariant(Variant):
    """The first batch goes through `select` like any other, which then sets `run.activity` to EVOLVING."""

    _recalled: list[Recalled]

    def __init__(
        self, context: Context, batch: int, options: Array, *, by_crowding: bool, cells_before: int = 0, **room: Any
    ) -> None:
        """`options` follow the layout among the kernels' constants."""
        batch, dim, self._objectives = max(batch, context.size), context.dim, context.goal.objectives
        layouts = np.zeros(1, LAYOUT)
        layout = layouts[0]
        layout["start"], layout["by_crowding"], layout["lane_numbers"] = cells_before, by_crowding, np.arange(LANES)
        layout["archive_size"] = size = min(FRONT_SIZE, max(MOST_COORDINATES // dim, _LEAST_ARCHIVE_SIZE))
        layout["pool_width"] = pool = padded(context.size + batch)
        layout["archive_width"] = stored = padded(int(_ARCHIVE_SLACK * size))
        for kernel in _KERNELS:
            compile_unclaimed(kernel, calls.STEP)
        layout["enter"], layout["compete"], layout["thin"] = map(calls.step_address, _KERNELS)
        cells = cells_before + table_cells(pool, stored, self._objectives, dim)
        options = np.concatenate([layouts.view(np.float64), options])
        super().__init__(context, batch=batch, memory=cells, options=options, **room)
        self._enter = calls.entry(survival.enter, types.int64, types.int64)
        self._compete = calls.entry(survival.compete, types.int64, types.int64)
        self.tables = tables = lay_out(self.s.memory, layout, self._objectives, dim)
        tables.spans[:], tables.archive_keys[0], tables.archive_keys[-1] = 1.0, ABSENT, np.arange(len(tables.archive))
        self._recalled = []

    def start(self, guesses: Array, known: Evaluated | None) -> None:
        super().start(guesses, None)
        self._run.activity, self._run.size = PROBING, 0
        if known is not None:
            self.absorb(*known)

    @property
    def is_settled(self) -> bool:
        return False

    def population(self) -> tuple[Array, Array]:
        return super().population()[0], self.tables.keys[:, : self._run.size].T

    # ---- Points from outside

    def absorb(self, points: Array, outcomes: Outcomes) -> None:
        if outcomes.vectors.shape[1]:  # If all failed there may be no columns.
            self._admit(Points(outcomes.evaluated_at(points), outcomes.vectors, outcomes.violation))

    def _admit(self, told: Points) -> None:
        for rows, batch in self._as_batches(told.points):
            batch.objectives[:], batch.outcomes[:, VIOLATION] = told.objectives[rows], told.violations[rows]
            self._enter(batch, 0, len(batch.trials))
            self._compete(batch, 0, len(batch.trials))

    def take_in(self, points: Array, keys: Array) -> None:
        """Let migrants compete, which an archive has met already. `keys` has a row for each."""
        for rows, batch in self._as_batches(points):
            size, count = self._run.size, len(batch.trials)
            self.tables.keys[:, size : size + count] = keys[rows].T
            self._compete(batch, 0, count)

    def _as_batches(self, points: Array) -> Iterator[tuple[slice, State]]:
        """Yield states that share the population with the island's, and leave its batch in hand alone."""
        s = self.s
        for first in range(0, len(points), len(s.trials)):
            rows = slice(first, first + len(s.trials))
            count = len(points[rows])
            trials = np.zeros((count, s.trials.shape[1]))
            trials[:, : self.dim] = points[rows]
            objectives, outcomes = np.empty((count, self._objectives)), np.zeros((count, s.outcomes.shape[1]))
            yield rows, s._replace(trials=trials, objectives=objectives, outcomes=outcomes)

    # ---- Reporting

    def findings(self) -> dict[str, Any]:
        """The front is the archive, and points that it has yet to meet. Some may therefore be dominated."""
        s, objectives, rows, evaluated = self.s, self._objectives, self._archived(), self._run.evaluated
        archived = Points(rows[:, objectives + 1 :], rows[:, :objectives], rows[:, objectives])
        in_hand = Points(s.trials[:evaluated, : self.dim], s.objectives[:evaluated], s.outcomes[:evaluated, VIOLATION])
        front = Points.joined([archived, in_hand, *(each.points for each in self._unmet())])
        front.points[:] = self.context.rounded(front.points)
        if len(front) > len(self.tables.archive) + len(s.trials):
            front = front.nondominated()
        return {"front": fields_of(front), "nfev": self._run.nfev}

    def _archived(self) -> Array:
        tables = self.tables
        return tables.archive[tables.archive_keys[-1, : tables.counts[0]["archived"]].astype(np.intp)]

    def recall(self, findings: Mapping[str, Any]) -> None:
        """A synchronous island will evaluate those points again, and must not be steered by them meanwhile.

        Findings with no `nfev` are of the batch in hand.
        """
        points = Points(**{name: np.array(rows) for name, rows in findings["front"].items()})
        if "nfev" not in findings:
            self._recalled = [*self._unmet(), Recalled("generations", self._run.generations + 1, points)]
        elif self.context.in_step:
            self._recalled = [*self._unmet(), Recalled("nfev", findings["nfev"], points)]
        else:
            self._admit(points)

    def _unmet(self) -> list[Recalled]:
        self._recalled = [each for each in self._recalled if getattr(self._run, each.counter) < each.until]
        return self._recalled

    # ---- Saving

    def parts(self) -> dict[str, Array]:
        tables = self.tables
        return {"counts": tables.counts, "spans": tables.spans, "keys": tables.keys[:, : self._run.size]}

    def save(self) -> dict[str, Any]:
        rows = self._archived()
        return super().save() | {"archive": rows, "archive_keys": self.tables.archive_keys[:-1, : len(rows)]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        saved = dict(saved)
        rows, keys = saved.pop("archive"), saved.pop("archive_keys")
        super().restore(saved)
        self.tables.archive[: len(rows)], self.tables.archive_keys[:-1, : len(rows)] = rows, keys
