"""Migration with several objectives: copies of members travel with their keys, and compete where they arrive."""

import numpy as np

from islands.island.migration import Migrator
from islands.kernel.random import python_generator
from islands.kernel.state import State
from islands.search.de.variant import Variant
from islands.search.pareto.tables import LAST
from islands.search.pareto.variant import FrontVariant
from islands.settings.migration import emigrant_count
from islands.settings.resolve import Settings
from islands_broker.protocol.messages import Parcel

# With very many variables, an island sends only as many members as have this many coordinates.
_MOST_COORDINATES = 50_000
_USUAL_INTERVAL = 10  # generations


class FrontMigrator(Migrator):
    """A migrant's row is its M keys, then its coordinates. Any variant can read another's."""

    def __init__(self, s: State, settings: Settings, index: int, variant: Variant) -> None:
        super().__init__(s, settings, index)
        assert isinstance(variant, FrontVariant)
        self._search, self._objectives = variant, settings.objectives
        self._columns = self._objectives + len(s.best)
        self._keys = variant.tables(s).keys
        self._hashing = np.random.SeedSequence(0).generate_state(self._objectives, np.uint64) | np.uint64(1)

    def _load_kernels(self) -> None:
        """The variant has them."""

    def epoch_length(self) -> int:
        """A front has no maturity, so with no interval set there is a usual one, unless the variant has its own."""
        return super().epoch_length() if self._rule.every else self._rule.longest_epoch or _USUAL_INTERVAL

    def _emigrants(self) -> bytes:
        """The "best" are random members of the first front, then of the next; "mixed" takes one such."""
        s, size, dim = self._s, self._fields.size, len(self._s.best)
        chosen = np.flatnonzero(self._keys[0, :size] < LAST)
        count = min(emigrant_count(self._rule, size), max(_MOST_COORDINATES // dim, 1))
        if count < len(chosen):
            order = python_generator(s.run).random(len(chosen))
            if self._rule.emigrants == "best":
                order += s.values[chosen]
            elif self._rule.emigrants == "mixed":
                order[np.argmin(order + s.values[chosen])] = -1.0
            chosen = chosen[np.argsort(order)[:count]]
        return self._header() + np.hstack([self._keys[:, chosen].T, s.members[chosen, :dim]]).tobytes()

    def adopt(self, arrivals: list[Parcel]) -> None:
        if not self._connected or not arrivals:
            return
        start = len(self._header())
        rows = np.concatenate([np.frombuffer(parcel.data, offset=start) for parcel in arrivals])
        rows = rows.reshape(-1, self._columns)
        # Islands soon hold many of the same points, which need not compete again.
        size = self._fields.size
        all_keys = np.concatenate([self._keys[:, :size].T, rows[:, : self._objectives]]).view(np.uint64)
        firsts = np.unique((all_keys ^ all_keys >> np.uint64(32)) @ self._hashing, return_index=True)[1]
        new = rows[np.sort(firsts[firsts >= size]) - size]
        self._fields.adopted += self._search.take_in(self._s, new[:, self._objectives :], new[:, : self._objectives])
