"""An island's log of the latest migrants that have come to it, for `result.migrations`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel.state import Array
from islands.results.islands import MOST_MIGRATIONS
from islands.support.plain import Saved
from islands_broker.protocol.topology import CUSTOM, MAIN, OUTER, Topology

_COLUMNS = {"source": np.int16, "nfev": np.int64, "value": np.float64, "adopted": np.bool_}
_MOST_LOOSE = 256


def count_sources(routes: Topology, island: int) -> int:
    """Return how many islands send to this one in an epoch."""
    if routes.name == CUSTOM:
        return sum(island in targets for targets in routes.edges)
    # In a named topology an island has as many sources as targets.
    return len({*routes.targets(island, 1, MAIN), *routes.targets(island, 1, OUTER)})


class ArrivalLog(Saved):
    """It is saved and reported with the island, so it keeps only twice its expected part of the result's rows."""

    def __init__(self, routes: Topology, island: int) -> None:
        is_even = routes.name != CUSTOM or not any(routes.edges)
        part = 1 / routes.n if is_even else count_sources(routes, island) / sum(map(len, routes.edges))
        self._most = int(min(2 * part, 1.0) * MOST_MIGRATIONS) + 1
        self._columns: dict[str, Array] = {name: np.empty(0, kind) for name, kind in _COLUMNS.items()}
        self._loose: list[tuple[list[tuple[int, int]], int, Array, Array]] = []  # An epoch may last microseconds.

    def note(self, senders: list[tuple[int, int]], nfev: int, values: Array, is_adopted: Array) -> None:
        """`senders` has each source with the number of its migrants."""
        self._loose.append((senders, nfev, values.copy(), is_adopted))
        if len(self._loose) > _MOST_LOOSE:
            self.save()

    def save(self) -> dict[str, Any]:
        if self._loose:
            (senders, nfev, values, is_adopted), self._loose = zip(*self._loose, strict=True), []
            sources, counts = zip(*(each for listed in senders for each in listed), strict=True)
            new = (
                np.repeat(sources, counts),
                np.repeat(nfev, list(map(len, values))),
                *map(np.concatenate, (values, is_adopted)),
            )
            self._columns = {
                name: np.concatenate([old, more.astype(old.dtype)])[-self._most :]
                for (name, old), more in zip(self._columns.items(), new, strict=True)
            }
        return self._columns

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._columns = {name: saved[name] for name in _COLUMNS}
