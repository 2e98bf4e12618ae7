"""Migration in which arrivals replace nobody: they stay as guests, so that many islands act as one population."""

import math

import numpy as np

from islands.island.migration import Migrator
from islands.kernel.operators.exchange import FIRST_COORDINATE
from islands.kernel.state import Array, State
from islands.search.de.variant import Variant
from islands.settings.migration import emigrant_count
from islands.settings.resolve import Settings
from islands_broker.protocol.messages import Parcel
from islands_broker.protocol.topology import MAIN, OUTER

# With very many variables, an island sends only as many members as have this many coordinates.
_MOST_COORDINATES = 50_000
_LEAST_GUESTS = 4


def count_sources(settings: Settings, index: int) -> int:
    """How many islands send guests to this one in an epoch."""
    if settings.migration.replace != "nobody":
        return 0
    routes = settings.routes()
    if routes.name == "custom":
        return sum(index in targets for targets in routes.edges)
    # In a named topology an island has as many sources as targets.
    return len({*routes.targets(index, 1, MAIN), *routes.targets(index, 1, OUTER)})


class Host(Migrator):
    """A parcel's first row is the best point that its sender knows of, which is news and not a guest."""

    def __init__(self, s: State, settings: Settings, index: int, variant: Variant) -> None:
        super().__init__(s, settings, index)
        self._hosting, self._run = variant, s.run[0]

    def _load_kernels(self) -> None:
        """As a rule all members leave, as one block of rows, which numpy moves as fast."""

    def _emigrants(self) -> bytes:
        s, run, dim = self._s, self._run, len(self._s.best)
        size = int(run["size"])
        chosen = np.flatnonzero(s.values[: size * self._hosting.sends_members] < math.inf)
        count = min(emigrant_count(self._rule, size), max(_MOST_COORDINATES // dim, 1))
        if count < len(chosen):
            self._choose(np.empty((count, self._columns)))
            chosen = s.order[:count].copy()
        rows = np.zeros((1 + len(chosen), self._columns))
        own = run["best_value"] <= run["best_held"]
        rows[0, 0], rows[0, FIRST_COORDINATE:] = (run["best_value"], s.best) if own else (run["best_held"], s.held)
        rows[1:, 0], rows[1:, 1:FIRST_COORDINATE] = s.values[chosen], s.traits[chosen]
        rows[1:, FIRST_COORDINATE:] = s.members[chosen, :dim]
        if (further := self._hosting.emigrants(s)) is not None:
            rows = np.concatenate([rows, further])
        return self._header() + (rows.tobytes() if rows[0, 0] < math.inf else b"")

    def adopt(self, arrivals: list[Parcel]) -> None:
        s, run = self._s, self._run
        groups = []
        for parcel in arrivals:
            rows = self._rows(parcel)
            if rows[0, 0] < run["best_held"]:
                run["best_held"], s.held[:] = rows[0, 0], rows[0, FIRST_COORDINATE:]
                run["adopted"] += 1
            groups.append(rows[1:])
        if not self._hosting.hosts:
            for rows in groups:
                self._replace_the_worst(rows)
        elif groups:
            self._admit_guests(self._hosting.welcome(s, np.concatenate(groups)))

    def _admit_guests(self, rows: Array) -> None:
        """The newest guests come first, and push the oldest out."""
        if not len(rows):
            return
        s, run = self._s, self._run
        size = int(run["size"])
        # A shrunken island may depend on its guests for donors, so there is always room for a few.
        room = min(max(self._hosting.guest_sources * size, _LEAST_GUESTS), len(s.values) - size)
        if len(rows) > room:
            rows = rows[np.argsort(rows[:, 0], kind="stable")[:room]]
        kept = min(int(run["guests"]), room - len(rows))
        middle = size + len(rows)
        if kept:
            for array in s.members, s.values, s.traits:
                array[middle : middle + kept] = array[size : size + kept]
        s.values[size:middle], s.traits[size:middle] = rows[:, 0], rows[:, 1:FIRST_COORDINATE]
        s.members[size:middle, : len(s.best)] = rows[:, FIRST_COORDINATE:]
        run["guests"] = len(rows) + kept
        run["adopted"] += len(rows)

    def _replace_the_worst(self, rows: Array) -> None:
        """A variant that has no use for guests takes the best of them, if it beats its worst member."""
        s, run = self._s, self._run
        values = s.values[: run["size"]]
        worst = values.argmax()
        if len(rows) and (row := rows[rows[:, 0].argmin()])[0] < values[worst]:
            values[worst], s.members[worst, : len(s.best)] = row[0], row[FIRST_COORDINATE:]
            s.born[worst] = run["generations"]
            run["leader"], run["low"], run["high"] = values.argmin(), values.min(), values.max()
            run["adopted"] += 1
