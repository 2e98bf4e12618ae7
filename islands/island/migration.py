"""One island's side of migration: what it sends at the end of an epoch, and what it does with arrivals."""

import functools
import math
import struct
import zlib
from typing import Any

import numpy as np
from numba import types

from islands.kernel import calls
from islands.kernel.operators import exchange
from islands.kernel.operators.exchange import FIRST_COORDINATE
from islands.kernel.random import python_word
from islands.kernel.state import Array, State, run_fields
from islands.settings.migration import emigrant_count
from islands.settings.resolve import CONTEST_SLACK, Settings
from islands_broker.protocol.messages import Parcel
from islands_broker.protocol.topology import BACK, MAIN, OUTER

# A parcel's data: the sender's variant, size and best value, then its migrants' rows.
_HEADER = struct.Struct("<IId")
_ROWS = types.float64[:, ::1]


@functools.cache
def _entries() -> tuple[Any, Any]:
    return calls.entry(exchange.choose, types.int64, _ROWS), calls.entry(exchange.place, types.int64, _ROWS)


class Migrator:
    def __init__(self, s: State, settings: Settings, index: int) -> None:
        self._s, self._index, self._rule = s, index, settings.migration
        self._fields = run_fields(s)
        self._routes, self._first_size = settings.routes(), settings.island_size
        self._variant = zlib.crc32(settings.algorithm[index]["name"].encode())
        self._columns = FIRST_COORDINATE + len(s.best)
        self._outer_every = (self._rule.outer_every or self._rule.every) if self._routes.name == "two-level" else None
        self._connected = settings.n_islands > 1 and self._routes.name != "none"
        if self._connected:
            self._load_kernels()
        # Saved with the island:
        self.offered = 0  # members that lead `order` and may move away at the next exchange
        self.delayed = b""  # emigrants for the outer ring, held back half an interval

    def _load_kernels(self) -> None:
        """Now, so that no run stalls midway."""
        _entries()

    def _choose(self, rows: Array) -> int:
        return int(_entries()[0](self._s, exchange.EMIGRANTS[self._rule.emigrants], rows))

    def _place(self, replacement: int, rows: Array) -> None:
        _entries()[1](self._s, replacement, rows)

    def epoch_length(self) -> int:
        """Generations between the moments at which something may be sent; at maturity, the most."""
        every, outer = self._rule.every, self._outer_every
        if every is None:
            return self._rule.longest_epoch or self._routes.n * self._first_size
        return math.gcd(every, outer, outer // 2) if outer else every

    def emigrate(self) -> list[Parcel]:
        """Call once `epochs` counts the epoch that has just ended."""
        rule, outer = self._rule, self._outer_every
        if not self._connected:
            return []
        if rule.probability is not None and python_word(self._s.run) >= rule.probability * 2**64:
            return []
        if outer is None:
            parcels = self._addressed(MAIN, self._emigrants(), counted=not rule.contest)
            if rule.contest:
                parcels += self._addressed(BACK, self._header(), counted=False)
            self.offered *= bool(parcels)
            return parcels
        generation = self._fields.generations
        parcels = self._addressed(MAIN, self._emigrants()) if generation % (rule.every or 1) == 0 else []
        # Tardivo et al. 2017, figure 4: the outer ring's emigrants arrive half an interval late.
        if generation % outer == 0:
            self.delayed = self._emigrants()
        if generation % outer == outer // 2 and self.delayed:
            parcels += self._addressed(OUTER, self.delayed)
            self.delayed = b""
        return parcels

    def adopt(self, arrivals: list[Parcel]) -> None:
        if not self._connected or not arrivals:
            return
        if self._rule.move:
            self._swap(arrivals)
            return
        # Parcels under one rule are placed together, so that no arrival replaces another.
        by_rule: dict[str, list[Array]] = {}
        for parcel in arrivals:
            replace = (parcel.lane == OUTER and self._rule.outer_replace) or self._rule.replace
            by_rule.setdefault(replace, []).append(self._rows(parcel))
        for replace, rows in by_rule.items():
            self._place(exchange.REPLACEMENTS[replace], np.concatenate(rows))

    def _header(self) -> bytes:
        run = self._fields
        return _HEADER.pack(self._variant, run.size, run.low)

    def _emigrants(self) -> bytes:
        rule = self._rule
        size = self._first_size if rule.contest else self._fields.size
        rows = np.empty((emigrant_count(rule, size) + rule.contest, self._columns))
        usable = self._choose(rows)
        self.offered = len(rows) if rule.move else 0
        return self._header() + rows[: len(rows) if rule.move else usable].tobytes()

    def _addressed(self, lane: int, data: bytes, counted: bool = True) -> list[Parcel]:
        run = self._fields
        epoch, migrants = run.epochs, (len(data) - _HEADER.size) // (8 * self._columns)
        targets = self._routes.targets(self._index, epoch, lane)
        if not targets or (counted and not migrants):
            return []
        if counted:
            run.sent += migrants * len(targets)
        return [Parcel(self._index, epoch, lane, migrants - (self._rule.contest and lane == MAIN), data)]

    def _rows(self, parcel: Parcel) -> Array:
        """A migrant keeps its traits only if they mean the same here."""
        rows = np.frombuffer(parcel.data, offset=_HEADER.size).reshape(-1, self._columns)
        if _HEADER.unpack_from(parcel.data)[0] != self._variant:
            rows = rows.copy()
            rows[:, 1:FIRST_COORDINATE] = math.nan
        return rows

    def _swap(self, arrivals: list[Parcel]) -> None:
        """Emigrants leave only now, as their replacements come, so each individual is always on one island."""
        lanes = {parcel.lane: parcel for parcel in arrivals}
        rows, leaving = self._rows(lanes[MAIN]), self.offered
        if self._rule.contest:
            ours = self._header()
            leaving = self._contested(leaving, ours, lanes[BACK].data)
            rows = rows[: self._contested(len(rows), lanes[MAIN].data, ours)]
            self._fields.sent += leaving
        self._make_places(leaving, len(rows))
        self._place(exchange.VACATED, rows.copy())
        self.offered = 0

    def _contested(self, offered: int, sender: bytes, receiver: bytes) -> int:
        """Bujok's synch2. Both ends work it out from the same two headers, so they agree."""
        _, sender_size, sender_best = _HEADER.unpack_from(sender)
        _, receiver_size, receiver_best = _HEADER.unpack_from(receiver)
        has_room = sender_size > self._first_size - CONTEST_SLACK and receiver_size < self._first_size + CONTEST_SLACK
        return offered if sender_best < receiver_best and has_room else offered - 2

    def _make_places(self, leaving: int, arriving: int) -> None:
        """Grow or shrink the island so that exactly `arriving` places, first in `order`, are free."""
        if leaving == arriving:
            return
        s, size = self._s, self._fields.size
        staying = np.sort(s.order[leaving:size])
        for array in s.members, s.values, s.traits, s.born:
            array[: len(staying)] = array[staying]
        s.order[:arriving] = np.arange(len(staying), len(staying) + arriving)
        self._fields.size = len(staying) + arriving
