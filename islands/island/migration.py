"""One island's side of migration: what it sends at the end of an epoch, and what it does with arrivals.

A parcel is a header and its migrants' rows. A row is a value, the traits, then the coordinates.
"""

import functools
import math
import struct
import zlib
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from islands.island.arrivals import ArrivalLog
from islands.kernel import calls
from islands.kernel.operators import exchange
from islands.kernel.operators.exchange import FIRST_COORDINATE
from islands.kernel.random import python_generator, python_word
from islands.kernel.state import Array
from islands.search.plugins import Plugin
from islands.search.protocol import Search
from islands.settings.migration import emigrant_count
from islands.settings.plugins import is_plugin
from islands.settings.resolve import CONTEST_SLACK, Settings
from islands.support.plain import Saved
from islands_broker.protocol.messages import Parcel
from islands_broker.protocol.topology import BACK, MAIN, OUTER

Mask = NDArray[np.bool_]

_HEADER = struct.Struct("<IId")  # the sender's algorithm, size and best value
_ROWS = types.float64[:, ::1]
# With very many variables, an island sends only as many guests or members of a front as have this many coordinates.
_MOST_COORDINATES = 50_000
_LEAST_GUESTS = 4
_FRONT_INTERVAL = 10  # generations


def migrator_for(search: Search, settings: Settings) -> "Migrator":
    if settings.goal.has_front:
        return FrontMigrator(search, settings)
    return (Host if settings.migration.replace == "nobody" else Migrator)(search, settings)


@functools.cache
def _kernels() -> tuple[Any, Any]:
    choose = calls.entry(exchange.choose, types.int64, _ROWS)
    return choose, calls.entry(exchange.place, types.int64, _ROWS, types.boolean[::1])


class Migrator(Saved):
    """Arrivals take the places of members."""

    log: ArrivalLog
    offered: int = 0  # members that lead `order` and may move away at the next exchange
    delayed: bytes = b""  # emigrants for the outer ring, held back half an interval

    _first_coordinate = FIRST_COORDINATE  # of a row

    def __init__(self, search: Search, settings: Settings) -> None:
        self._search, self._rule, context = search, settings.migration, search.context
        self._s, self._run, self._index, self._dim = context.state, context.run, context.island, context.dim
        self._routes, self._first_size = settings.routes(), settings.island_size
        self._algorithm = zlib.crc32(context.options["name"].encode())
        self._outer_every = (self._rule.outer_every or self._rule.every) if self._routes.name == "two-level" else None
        self._connected = settings.n_islands > 1 and self._routes.name != "none"
        self._own = {
            name: Plugin(context, label, role)
            for name, role in (("emigrants", "choice of emigrants"), ("replace", "replacement"))
            if is_plugin(label := getattr(self._rule, name))
        }
        self.log = ArrivalLog(self._routes, self._index)
        if self._connected and type(self) is Migrator:
            _kernels()  # now, so that no run stalls midway

    def epoch_length(self) -> int:
        """Return the generations between the moments at which something may be sent; at maturity, the most."""
        every, outer = self._rule.every, self._outer_every
        if every is None:
            return self._rule.longest_epoch or self._routes.n * self._first_size
        return math.gcd(every, outer, outer // 2) if outer else every

    # ---- Sending

    def emigrate(self) -> list[Parcel]:
        """Return the parcels to send. Call once `epochs` counts the epoch that has just ended."""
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
        generation = self._run.generations
        parcels = self._addressed(MAIN, self._emigrants()) if generation % (rule.every or 1) == 0 else []
        # Tardivo et al. 2017, figure 4: the outer ring's emigrants arrive half an interval late.
        if generation % outer == 0:
            self.delayed = self._emigrants()
        if generation % outer == outer // 2 and self.delayed:
            parcels += self._addressed(OUTER, self.delayed)
            self.delayed = b""
        return parcels

    def _header(self) -> bytes:
        return _HEADER.pack(self._algorithm, self._run.size, self._run.low)

    def _emigrants(self) -> bytes:
        rule = self._rule
        if "emigrants" in self._own:
            return self._header() + self._rows_of(self._own_choice()).tobytes()
        size = self._first_size if rule.contest else self._run.size
        rows = np.empty((emigrant_count(rule, size) + rule.contest, FIRST_COORDINATE + self._dim))
        usable = _kernels()[0](self._s, exchange.EMIGRANTS[str(rule.emigrants)], rows)
        self.offered = len(rows) if rule.move else 0
        return self._header() + rows[: len(rows) if rule.move else usable].tobytes()

    def _own_choice(self) -> Array:
        """Return the members that the user's function chooses, but for those that have no value."""
        plugin, (members, values) = self._own["emigrants"], self._search.population()
        chosen = plugin.rows(plugin(members.copy(), values.copy(), python_generator(self._s.run)), len(values))
        return chosen[values[chosen] < math.inf]

    def _rows_of(self, members: Array) -> Array:
        s = self._s
        return np.concatenate([s.values[members, None], s.traits[members], s.members[members, : self._dim]], axis=1)

    def _addressed(self, lane: int, data: bytes, counted: bool = True) -> list[Parcel]:
        epoch, migrants = self._run.epochs, (len(data) - _HEADER.size) // (8 * (self._first_coordinate + self._dim))
        targets = self._routes.targets(self._index, epoch, lane)
        if not targets or (counted and not migrants):
            return []
        if counted:
            self._run.sent += migrants * len(targets)
        return [Parcel(self._index, epoch, lane, migrants - (self._rule.contest and lane == MAIN), data)]

    # ---- Receiving

    def adopt(self, arrivals: list[Parcel]) -> None:
        if not self._connected or not arrivals:
            return
        run, blocks, held = self._run, [self._read(parcel) for parcel in arrivals], self._run.best_held
        rows = np.concatenate(blocks)
        is_adopted = self._place(arrivals, blocks, rows)
        if is_adopted.any():
            placed = rows[is_adopted]
            is_adopted[is_adopted] = self._search.adopt(placed[:, self._first_coordinate :], placed[:, 0])
        count = int(np.count_nonzero(is_adopted))
        run.adopted, run.best_held = run.adopted + count, run.best_held if count else held
        senders = [(parcel.source, len(block)) for parcel, block in zip(arrivals, blocks, strict=True)]
        self.log.note(senders, run.nfev, rows[:, 0], is_adopted)

    def _read(self, parcel: Parcel) -> Array:
        """A migrant keeps its traits only if they mean the same here."""
        rows = np.frombuffer(parcel.data, offset=_HEADER.size).reshape(-1, self._first_coordinate + self._dim)
        if self._rule.contest and parcel.lane == MAIN:
            rows = rows[: self._contested(len(rows), parcel.data, self._header())]
        if _HEADER.unpack_from(parcel.data)[0] != self._algorithm and not self._search.context.goal.has_front:
            rows = rows.copy()
            rows[:, 1:FIRST_COORDINATE] = math.nan
        return rows

    def _place(self, arrivals: list[Parcel], blocks: list[Array], rows: Array) -> Mask:
        """Return which of the rows got a place. `blocks` has each parcel's."""
        if self._rule.move:
            self._vacate(arrivals, len(rows))
            return self._place_by(exchange.VACATED, rows)
        # Parcels under one rule are placed together, so that no arrival replaces another.
        rules = [(parcel.lane == OUTER and self._rule.outer_replace) or self._rule.replace for parcel in arrivals]
        if len(set(rules)) == 1:
            return self._place_by(rules[0], rows)
        is_placed = np.zeros(len(rows), bool)
        for rule in dict.fromkeys(rules):
            is_under = np.repeat([each == rule for each in rules], list(map(len, blocks)))
            is_placed[is_under] = self._place_by(rule, rows[is_under])
        return is_placed

    def _place_by(self, rule: Any, rows: Array) -> Mask:
        is_placed = np.zeros(len(rows), bool)
        if not is_plugin(rule):
            _kernels()[1](self._s, exchange.REPLACEMENTS.get(rule, rule), rows, is_placed)
            return is_placed
        plugin, (members, values) = self._own["replace"], self._search.population()
        arrived = rows[:, FIRST_COORDINATE:].copy(), rows[:, 0].copy()
        places = plugin(members.copy(), values.copy(), *arrived, python_generator(self._s.run))
        # Of two arrivals for one place, the later gets it.
        for place, row in {place: row for row, place in enumerate(plugin.rows(places, len(values), len(rows)))}.items():
            if place >= 0:
                self._take_over(place, rows[row])
                is_placed[row] = True
        return is_placed

    def _take_over(self, place: int, row: Array) -> None:
        """As `exchange.place` does, but for the traits, which stay."""
        s, run = self._s, self._run
        s.values[place], s.members[place, : self._dim], s.born[place] = row[0], row[FIRST_COORDINATE:], run.generations
        self._hold_if_best(row)
        values = s.values[: run.size]
        run.leader, run.low, run.high = values.argmin(), values.min(), values.max()

    def _hold_if_best(self, row: Array) -> bool:
        if is_best := bool(row[0] < self._run.best_held):
            self._run.best_held, self._s.held[:] = row[0], row[FIRST_COORDINATE:]
        return is_best

    def _vacate(self, arrivals: list[Parcel], arriving: int) -> None:
        """Free exactly `arriving` places, first in `order`, by which the island may grow or shrink.

        Emigrants leave only now, as their replacements come, so each individual is always on one island.
        """
        s, run, leaving, self.offered = self._s, self._run, self.offered, 0
        if self._rule.contest:
            leaving = self._contested(leaving, self._header(), next(x.data for x in arrivals if x.lane == BACK))
            run.sent += leaving
        if leaving != arriving:
            staying = np.sort(s.order[leaving : run.size])
            for array in s.members, s.values, s.traits, s.born:
                array[: len(staying)] = array[staying]
            s.order[:arriving], run.size = np.arange(len(staying), len(staying) + arriving), len(staying) + arriving

    def _contested(self, offered: int, sender: bytes, receiver: bytes) -> int:
        """Return how many move under Bujok's synch2. Both ends work it out from the same two headers, so they agree."""
        _, sender_size, sender_best = _HEADER.unpack_from(sender)
        _, receiver_size, receiver_best = _HEADER.unpack_from(receiver)
        has_room = sender_size > self._first_size - CONTEST_SLACK and receiver_size < self._first_size + CONTEST_SLACK
        return offered if sender_best < receiver_best and has_room else offered - 2


class Host(Migrator):
    """Arrivals replace nobody: they stay as guests, so that many islands act as one population.

    A parcel's first row is the best point that its sender knows of, which is news and not a guest.
    """

    def _emigrants(self) -> bytes:
        s, run = self._s, self._run
        chosen = self._own_choice() if "emigrants" in self._own else np.flatnonzero(s.values[: run.size] < math.inf)
        count = min(emigrant_count(self._rule, run.size), max(_MOST_COORDINATES // self._dim, 1))
        # As a rule all members leave, which needs no kernel.
        if count < len(chosen) and "emigrants" not in self._own:
            _kernels()[0](
                s, exchange.EMIGRANTS[str(self._rule.emigrants)], np.empty((count, FIRST_COORDINATE + self._dim))
            )
            chosen = s.order[:count].copy()
        news, is_own = np.zeros(FIRST_COORDINATE + self._dim), run.best_value <= run.best_held
        news[0], news[FIRST_COORDINATE:] = (run.best_value, s.best) if is_own else (run.best_held, s.held)
        if news[0] == math.inf:
            return self._header()
        return self._header() + news.tobytes() + self._search.emigrants(self._rows_of(chosen)).tobytes()

    def _place(self, arrivals: list[Parcel], blocks: list[Array], rows: Array) -> Mask:
        is_placed, is_member, first = np.zeros(len(rows), bool), np.ones(len(rows), bool), 0
        hosts, values = self._search.guest_sources > 0, self._s.values[: self._run.size]
        for block in blocks:
            is_placed[first], is_member[first] = self._hold_if_best(block[0]), False
            # A search that has no use for guests takes the best of each parcel, if it beats its worst member.
            if not hosts and len(block) > 1 and block[best := 1 + block[1:, 0].argmin(), 0] < values.max():
                self._take_over(int(values.argmax()), block[best])
                is_placed[first + best] = True
            first += len(block)
        if hosts:
            members = np.flatnonzero(is_member)
            welcome = members[self._search.welcome(rows[members])]
            is_placed[self._admit(rows, welcome)] = True
        return is_placed

    def _admit(self, rows: Array, welcome: Array) -> Array:
        """Make guests of as many of those rows as there is room for, and return which. They push the oldest out."""
        s, run, size = self._s, self._run, self._run.size
        if not len(welcome):
            return welcome
        # A shrunken island may depend on its guests for donors, so there is always room for a few.
        room = min(max(self._search.guest_sources * size, _LEAST_GUESTS), len(s.values) - size)
        if len(welcome) > room:
            welcome = welcome[np.argsort(rows[welcome, 0], kind="stable")[:room]]
        rows, kept, middle = rows[welcome], min(run.guests, room - len(welcome)), size + len(welcome)
        if kept:
            for array in s.members, s.values, s.traits:
                array[middle : middle + kept] = array[size : size + kept]
        s.values[size:middle], s.traits[size:middle] = rows[:, 0], rows[:, 1:FIRST_COORDINATE]
        s.members[size:middle, : self._dim], run.guests = rows[:, FIRST_COORDINATE:], len(rows) + kept
        return welcome


class FrontMigrator(Migrator):
    """With several objectives, a row is a member's keys and coordinates, and copies compete where they arrive."""

    def __init__(self, search: Search, settings: Settings) -> None:
        super().__init__(search, settings)
        self._first_coordinate = settings.objectives
        self._connected &= not search.takes_any_order  # Islands that try every point have nothing to learn.
        self._hashing = np.random.SeedSequence(0).generate_state(settings.objectives, np.uint64) | np.uint64(1)

    def epoch_length(self) -> int:
        """A front has no maturity, so with no interval set there is a usual one, unless the search has its own."""
        return super().epoch_length() if self._rule.every else self._rule.longest_epoch or _FRONT_INTERVAL

    def _emigrants(self) -> bytes:
        """The "best" are random members of the first front, then of the next; "mixed" takes one such."""
        from islands.search.pareto.tables import LAST

        members, keys = self._search.population()
        chosen = np.flatnonzero(keys[:, 0] < LAST)
        count = min(emigrant_count(self._rule, len(keys)), max(_MOST_COORDINATES // self._dim, 1))
        if count < len(chosen):
            order, fronts = python_generator(self._s.run).random(len(chosen)), self._s.values[chosen]
            if self._rule.emigrants == "best":
                order += fronts
            elif self._rule.emigrants == "mixed":
                order[np.argmin(order + fronts)] = -1.0
            chosen = chosen[np.argsort(order)[:count]]
        return self._header() + np.hstack([keys[chosen], members[chosen]]).tobytes()

    def _place(self, arrivals: list[Parcel], blocks: list[Array], rows: Array) -> Mask:
        """Islands soon hold many of the same points, which need not compete again."""
        keys, size, is_placed = rows[:, : self._first_coordinate], self._run.size, np.zeros(len(rows), bool)
        hashes = self._hashes(np.concatenate([self._search.population()[1], keys]))
        firsts = np.unique(hashes, return_index=True)[1]
        new = np.sort(firsts[firsts >= size]) - size
        self._search.take_in(rows[new, self._first_coordinate :], keys[new])  # type: ignore[attr-defined]
        is_placed[new] = np.isin(hashes[size + new], self._hashes(self._search.population()[1]))
        return is_placed

    def _hashes(self, keys: Array) -> Array:
        bits = np.ascontiguousarray(keys).view(np.uint64)
        return (bits ^ bits >> np.uint64(32)) @ self._hashing  # type: ignore[no-any-return]
