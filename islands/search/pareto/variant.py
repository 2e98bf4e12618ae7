"""The Python side of a search for several objectives: its start, its saved form, its findings and its arrivals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numba import types

from islands.kernel import calls
from islands.kernel.compiling.jit import compile_unclaimed
from islands.kernel.state import INTEGER, LANES, PROBING, VIOLATION, Array, State, padded, rounded
from islands.search.de.variant import MOST_COORDINATES, Setup, Variant, seed_population
from islands.search.outcomes import Outcomes
from islands.search.pareto import survival, thinning
from islands.search.pareto.fronts import FRONT_SIZE, Points
from islands.search.pareto.tables import ABSENT, LAYOUT, Tables, lay_out, table_cells

_KERNELS = survival.enter, survival.compete, thinning.thin
_LEAST_ARCHIVE_SIZE = 100
_ARCHIVE_SLACK = 1.25  # it is thinned when it has grown by this factor


class FrontVariant(Variant):
    """The first batch goes through `select` like any other, which then sets `run.activity` to EVOLVING."""

    def __init__(self, setup: Setup, batch: int, *, by_crowding: bool, cells_before: int = 0) -> None:
        super().__init__(setup)
        self.least_batch = batch = max(batch, setup.size)
        self._layout = np.zeros(1, LAYOUT)
        layout = self._layout[0]
        layout["start"], layout["by_crowding"], layout["lane_numbers"] = cells_before, by_crowding, np.arange(LANES)
        layout["archive_size"] = size = min(FRONT_SIZE, max(MOST_COORDINATES // setup.dim, _LEAST_ARCHIVE_SIZE))
        layout["pool_width"] = pool = padded(self.capacity + batch)
        layout["archive_width"] = stored = padded(int(_ARCHIVE_SLACK * size))
        for kernel in _KERNELS:
            compile_unclaimed(kernel, calls.STEP)
        layout["enter"], layout["compete"], layout["thin"] = map(calls.step_address, _KERNELS)
        self.options = self._layout.view(np.float64)  # type: ignore[assignment]
        self.memory_size = cells_before + table_cells(pool, stored, setup.objectives, setup.dim)
        self._enter = calls.entry(survival.enter, types.int64, types.int64)
        self._compete = calls.entry(survival.compete, types.int64, types.int64)
        self._tables: Tables | None = None
        # Points to report until the archive has met them: each set with a field of `run`, and the count it must reach.
        self._recalled: list[tuple[str, int, Points]] = []

    def tables(self, s: State) -> Tables:
        if self._tables is None:
            self._tables = lay_out(s.memory, self._layout[0], self.setup.objectives, self.setup.dim)
        return self._tables

    def begin(self, s: State, points: Array, size: int) -> None:
        """Have `points` evaluated first, for a population of `size`."""
        seed_population(s, points)
        s.run["activity"], s.run["size"] = PROBING, 0
        tables = self.tables(s)
        tables.counts[0]["wanted"], tables.spans[:] = size, 1.0
        tables.archive_keys[0], tables.archive_keys[-1] = ABSENT, np.arange(len(tables.archive))

    def settled(self, s: State) -> bool:
        return False

    # ---- Points from outside

    def admit(self, s: State, points: Array, outcomes: Outcomes) -> None:
        if outcomes.vectors.shape[1]:  # If all failed there may be no columns.
            self._admit(s, Points(points, outcomes.vectors, outcomes.violation))

    def _admit(self, s: State, told: Points) -> None:
        for rows, batch in self._as_batches(s, told.points):
            batch.objectives[:], batch.outcomes[:, VIOLATION] = told.objectives[rows], told.violations[rows]
            self._enter(batch, 0, len(batch.trials))
            self._compete(batch, 0, len(batch.trials))

    def take_in(self, s: State, points: Array, keys: Array) -> int:
        """Let points compete that an archive has met already. `keys` has a row for each. Returns how many stay."""
        arrived, pool = 0, self.tables(s).keys
        for rows, batch in self._as_batches(s, points):
            size, count = int(s.run[0]["size"]), len(batch.trials)
            pool[:, size : size + count] = keys[rows].T
            arrived += self._compete(batch, 0, count)
        return arrived

    def _as_batches(self, s: State, points: Array) -> Iterator[tuple[slice, State]]:
        """States that share the population with `s`, and leave its batch in hand alone."""
        for first in range(0, len(points), len(s.trials)):
            rows = slice(first, first + len(s.trials))
            count = len(points[rows])
            trials = np.zeros((count, s.trials.shape[1]))
            trials[:, : self.setup.dim] = points[rows]
            objectives, outcomes = np.empty((count, self.setup.objectives)), np.zeros((count, s.outcomes.shape[1]))
            yield rows, s._replace(trials=trials, objectives=objectives, outcomes=outcomes)

    # ---- Reporting

    def findings(self, s: State) -> dict[str, Any]:
        """The archive, and points that it has yet to meet. Some may therefore be dominated."""
        run, tables, objectives = s.run[0], self.tables(s), self.setup.objectives
        rows, evaluated = self._archived(s), run["evaluated"]
        archived = Points(rows[:, objectives + 1 :], rows[:, :objectives], rows[:, objectives])
        in_hand = Points(
            s.trials[:evaluated, : self.setup.dim], s.objectives[:evaluated], s.outcomes[:evaluated, VIOLATION]
        )
        front = Points.joined([archived, in_hand, *(points for *_, points in self._unmet(s))])
        if s.rules[0]["has_integers"]:
            front.points[:] = rounded(front.points, s.box[INTEGER, : self.setup.dim] != 0)
        if len(front) > len(tables.archive) + len(s.trials):
            front = front.nondominated()
        return {"front": front.as_plain(), "nfev": int(run["nfev"])}

    def _archived(self, s: State) -> Array:
        tables = self.tables(s)
        return tables.archive[tables.archive_keys[-1, : tables.counts[0]["archived"]].astype(np.intp)]

    def recall(self, s: State, findings: Mapping[str, Any]) -> None:
        """A synchronous island will evaluate those points again, and must not be steered by them meanwhile.

        Findings with no `nfev` are of the batch in hand.
        """
        run, points = s.run[0], Points(**{name: np.array(rows) for name, rows in findings["front"].items()})
        if "nfev" in findings and not self.setup.in_step:
            self._admit(s, points)
            return
        field = "nfev" if "nfev" in findings else "generations"
        self._recalled = [*self._unmet(s), (field, findings.get("nfev", int(run["generations"]) + 1), points)]

    def _unmet(self, s: State) -> list[tuple[str, int, Points]]:
        counts = {name: int(s.run[0][name]) for name in ("nfev", "generations")}
        return [each for each in self._recalled if counts[each[0]] < each[1]]

    # ---- Saving

    def parts(self, s: State) -> dict[str, Array]:
        tables = self.tables(s)
        return {"counts": tables.counts, "spans": tables.spans, "keys": tables.keys[:, : s.run[0]["size"]]}

    def save(self, s: State) -> dict[str, Any]:
        rows = self._archived(s)
        return super().save(s) | {
            "archive": rows,
            "archive_keys": self.tables(s).archive_keys[:-1, : len(rows)],
            "recalled": [[field, until, points.as_plain()] for field, until, points in self._unmet(s)],
        }

    def restore(self, s: State, saved: Mapping[str, Any]) -> None:
        super().restore(s, saved)
        tables, count = self.tables(s), len(saved["archive"])
        tables.archive[:count], tables.archive_keys[:-1, :count] = saved["archive"], saved["archive_keys"]
        self._recalled = [(field, until, Points(**points)) for field, until, points in saved["recalled"]]
