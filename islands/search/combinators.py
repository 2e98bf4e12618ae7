"""Searches that are made of searches. They decide once a turn, never once an evaluation."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.search.protocol import DirectEvaluator, Evaluated, Search, Status

# A start that betters the best point is charged only in part, and one that merely finds it again several times over.
CHARGE_FOR_GAIN, CHARGE_FOR_RETURN = 0.25, 4.0


class Combinator(Search):
    """Passes the sequence on to the `current` search, and all else to the `host`, which has the population."""

    @property
    def current(self) -> Search:
        raise NotImplementedError

    @property
    def host(self) -> Search:
        return self.current

    def start(self, guesses: Floats, known: Evaluated | None) -> None:
        self.host.start(guesses, known)

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        return self.current.proceed(limit, direct)

    def ask(self, skip: int, most: int) -> Floats:
        return self.current.ask(skip, most)

    def tell(self, outcomes: Outcomes) -> None:
        self.current.tell(outcomes)

    def redraw(self, skip: int, draw: int) -> Floats | None:
        return self.current.redraw(skip, draw)

    def next_turn(self) -> bool:
        return self.current.next_turn()

    def speculate(self, count: int) -> Floats:
        return self.host.speculate(count)

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self.host.absorb(points, outcomes)

    def population(self) -> tuple[Floats, Floats]:
        return self.host.population()

    def emigrants(self, rows: Floats) -> Floats:
        return self.host.emigrants(rows)

    def welcome(self, rows: Floats) -> NDArray[np.bool_]:
        return self.host.welcome(rows)

    def adopt(self, points: Floats, values: Floats) -> bool | NDArray[np.bool_]:
        return self.host.adopt(points, values)

    def findings(self) -> dict[str, Any]:
        return self.host.findings()

    def recall(self, findings: Mapping[str, Any]) -> None:
        self.host.recall(findings)

    stride = property(lambda self: self.current.stride)
    needs_details = property(lambda self: self.current.needs_details)
    times_epochs = property(lambda self: self.host.times_epochs)
    is_done = property(lambda self: self.host.is_done)
    is_settled = property(lambda self: self.host.is_settled)
    takes_any_order = property(lambda self: self.host.takes_any_order)
    guest_sources = property(lambda self: self.host.guest_sources)


class Chain(Combinator):
    """One search after another. When one is done, the next starts from its `handover`, or from the best point."""

    def __init__(self, context: Context, *members: Search) -> None:
        super().__init__(context)
        self._members, self._index = members, 0

    @property
    def current(self) -> Search:
        return self._members[self._index]

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        while (status := self.current.proceed(limit, direct)) == "finished":
            if not self.current.is_done or self.current is self._members[-1]:
                break
            run, best = self.context.run, self.context.state.best[None].copy()
            known = self.current.handover() or (best, Outcomes.of(run.best_objective, run.best_violation))
            self._index += 1
            self.current.start(best[:0], known)
        return status

    def save(self) -> dict[str, Any]:
        """At its last member it is saved as that member alone."""
        saved = self.current.save()
        return saved if self.current is self._members[-1] else {"chain index": self._index, "member": saved}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._index = saved.get("chain index", len(self._members) - 1)
        self.current.restore(saved["member"] if "chain index" in saved else saved)


class Bid(NamedTuple):
    """What a member of a `Portfolio` may have for now. All but the share count evaluations."""

    share: float  # of the evaluations that the members before it leave
    overdraft: float = 0.0  # it gets the turn unless its credit is further below 0 than this
    most_credit: float = math.inf


class Portfolio(Combinator):
    """Members take turns, by one ledger: each earns its share of the evaluations, and pays for its own.

    The turn goes to the first member that can pay. The last keeps no account, takes what is left, and is the host.
    """

    running: str
    credits: dict[str, float]
    shares: dict[str, float]  # as last bid

    def __init__(self, context: Context, members: Mapping[str, Search]) -> None:
        super().__init__(context)
        self.members = members
        *bidders, self.running = members
        self.credits, self.shares = dict.fromkeys(bidders, 0.0), dict.fromkeys(bidders, 0.0)
        self._host = members[self.running]

    @property
    def current(self) -> Search:
        return self.members[self.running]

    @property
    def host(self) -> Search:
        return self._host

    def bid(self, name: str) -> Bid:
        raise NotImplementedError

    def settle(self, elapsed: float, spent: float) -> None:
        """Book the island's `elapsed` evaluations, of which the running member has `spent` some."""
        for name, share in self.shares.items():
            own = spent * (name == self.running)
            self.credits[name] += share * elapsed - own
            elapsed -= own

    def choose(self, until: float) -> None:
        """Give out the next turn, which ends when the island has made about `until` evaluations."""
        for name, member in self.members.items():
            if name in self.credits:
                bid = self.bid(name)
                self.shares[name], self.credits[name] = bid.share, min(self.credits[name], bid.most_credit)
                if self.credits[name] < -bid.overdraft:
                    continue
            if member.begin_turn(until):
                self.running = name
                return

    def save(self) -> dict[str, Any]:
        return super().save() | {"members": {name: member.save() for name, member in self.members.items()}}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "members"})
        for name, each in saved["members"].items():
            self.members[name].restore(each)


class Restarts(Combinator):
    """One local search after another. The kinds of start share the evaluations by their weights.

    Each kind is charged for its searches' evaluations, by how they ended, and the least charged starts next.
    """

    METHODS: ClassVar[Mapping[str, Callable[[Context], Any]]]  # the searches' classes, by the names that are saved

    kind: str = ""  # of the start in hand; empty before the first
    to_beat: float = math.inf  # the best value known when it began
    polished: float = math.inf  # from a value no better than this, a search has got no further
    charges: dict[str, float]  # each kind's evaluations, over its weight

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.search: Any = None
        self.charges = {}

    @property
    def current(self) -> Search:
        search: Search = self.search
        return search

    def open(self, kind: str, search: Search, best: float) -> None:
        self.kind, self.search, self.to_beat = kind, search, best

    def charge(self, spent: float, weight: float, has_gained: bool, is_back: bool) -> None:
        rate = CHARGE_FOR_RETURN if is_back else CHARGE_FOR_GAIN if has_gained else 1.0
        self.charges[self.kind] = self.charged(self.kind) + rate * spent / weight

    def charged(self, kind: str) -> float:
        return self.charges.get(kind, 0.0)

    def least_charged(self, kinds: Iterable[str]) -> str:
        return min(kinds, key=self.charged)

    def save(self) -> dict[str, Any]:
        return super().save() | {"search": self._save_search(self.search)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "search"})
        self.search = self._restore_search(saved["search"])

    def _save_search(self, search: Search | None) -> dict[str, Any] | None:
        if search is None:
            return None
        name = next(name for name, method in self.METHODS.items() if type(search) is method)
        return {"method": name, "state": search.save()}

    def _restore_search(self, saved: Mapping[str, Any] | None) -> Any:
        if saved is None:
            return None
        search = self.METHODS[saved["method"]](self.context)
        search.restore(saved["state"])
        return search


class Elite(Combinator):
    """Gives a search that has no population one: the best points that it has made.

    They lie in `State` like a DE's members, so migration, `f_tol` and the result treat every search alike.
    """

    _search: Search
    _points: Floats  # best first
    _values: Floats

    def __init__(self, search: Search) -> None:
        super().__init__(search.context)
        self._search, self._points, self._values = search, np.empty((0, self.context.dim)), np.empty(0)

    @property
    def current(self) -> Search:
        return self._search

    def start(self, guesses: Floats, known: Evaluated | None) -> None:
        self._search.start(guesses, known)
        if known is not None:
            self._keep(*known)

    def tell(self, outcomes: Outcomes) -> None:
        self._keep(self._search.ask(0, len(outcomes)), outcomes)
        self._search.tell(outcomes)

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self._keep(points, outcomes)
        self._search.absorb(points, outcomes)

    def adopt(self, points: Floats, values: Floats) -> bool | NDArray[np.bool_]:
        self._show()
        return self._search.adopt(points, values)

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        if len(self._values):
            self._show()

    def _keep(self, points: Floats, outcomes: Outcomes) -> None:
        values, size = outcomes.values(self.context.constrained), self.context.size
        if len(self._values) == size and not values.min() < self._values[-1]:
            return
        values = np.concatenate([self._values, values])
        kept = np.argsort(values, kind="stable")[:size]
        self._points, self._values = np.concatenate([self._points, outcomes.evaluated_at(points)])[kept], values[kept]
        self._show()

    def _show(self) -> None:
        s, run, count = self.context.state, self.context.run, len(self._values)
        s.members[:count, : self.context.dim], s.values[:count], s.traits[:count] = self._points, self._values, math.nan
        run.size, run.leader, run.low = count, 0, self._values[0]
        run.high = self._values[-1] if count == self.context.size else math.inf
