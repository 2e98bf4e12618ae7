"""The migration choices: when, who leaves, and whom arrivals replace."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from islands.settings import plugins
from islands.support import checks
from islands.support.errors import SettingsError

_REPLACEMENTS = ("worst", "worst-if-better", "random")


@dataclass(frozen=True, kw_only=True)
class Migration:
    """How islands exchange individuals. They evolve alone for an epoch, and then send emigrants to their neighbours.

    every: generations in an epoch. With neither this nor `probability`, an epoch ends at maturity.
    probability: the chance that an island sends at the end of an epoch (by default, of one generation).
    longest_epoch: at maturity, the most generations in an epoch; by default the whole population's size.
    outer_every: generations between exchanges on the outer ring of the "two-level" topology.
    emigrants: "best", "random", or "mixed" (the best one, and the rest at random).
    count, fraction: how many leave, as a number (1 by default) or as a share of the island.
    move: emigrants leave for good, and arrivals take their places; otherwise copies travel.
    contest: with `move` on a ring, an island sends one more if it leads the receiver, else one fewer.
    replace: whom a copy replaces: "worst", "worst-if-better", "random" (never the best), or
        "nobody": it stays as a guest, which lends its coordinates to mutations.
    outer_replace: the same for the outer ring of "two-level", where it should differ from `replace`.

    Three of these choices may be functions of your own:

    when: `f(values, generations, epoch)`, asked after each generation; True ends the epoch.
    emigrants: `f(members, values, rng)`, which returns the rows that leave.
    replace: `f(members, values, arrivals, arrival_values, rng)`, which returns a row or -1 for each arrival.
    """

    every: int | None = None
    probability: float | None = None
    longest_epoch: int | None = None
    outer_every: int | None = None
    emigrants: str | Callable[..., Any] = "best"
    count: int | None = None
    fraction: float | None = None
    move: bool = False
    contest: bool = False
    replace: str | Callable[..., Any] = "worst"
    outer_replace: str | None = None
    when: str | Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "move": checks.flag("move", self.move),
            "contest": checks.flag("contest", self.contest),
        }
        for name, known in ("emigrants", ("best", "random", "mixed")), ("replace", (*_REPLACEMENTS, "nobody")):
            if not plugins.is_plugin(getattr(self, name)):
                checked[name] = checks.choice(name, getattr(self, name), known)
        if self.when is not None:
            plugins.checked("when", self.when)
        for name in "every", "longest_epoch", "outer_every", "count":
            if getattr(self, name) is not None:
                checked[name] = checks.count(name, getattr(self, name))
        if self.outer_replace is not None:
            checked["outer_replace"] = checks.choice("outer_replace", self.outer_replace, _REPLACEMENTS)
        if self.probability is not None:
            checked["probability"] = checks.share("probability", self.probability)
            checked.setdefault("every", 1)
        if self.fraction is not None:
            checked["fraction"] = checks.positive("fraction", self.fraction, 1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        conflicts = {
            "give count or fraction, not both": self.count and self.fraction,
            "longest_epoch is for migration at maturity; leave out every": self.longest_epoch and self.every,
            "when ends the epochs, so leave out every and probability": self.when and self.every,
            "your own emigrants say how many leave, so leave out count and fraction": plugins.is_plugin(self.emigrants)
            and (self.count or self.fraction),
            "outer_every needs every": self.outer_every and not self.every,
            "outer_replace cannot go with replace='nobody'": self.outer_replace and self.replace == "nobody",
            "contest needs move=True": self.contest and not self.move,
            "move=True needs a fixed interval (every, without probability): all islands must send"
            " at once, or an emigrant could be lost": self.move and (not self.every or self.probability is not None),
            "with move=True arrivals take the leavers' places, so leave out replace: it would lose an"
            " individual": self.move and self.replace != "worst",
        }
        for message, holds in conflicts.items():
            if holds:
                raise SettingsError(f"migration: {message}", "migration")


def as_migration(given: Any) -> Migration:
    if isinstance(given, Migration):
        return given
    if not isinstance(given, Mapping):
        raise SettingsError(f"migration must be an islands.Migration, not {given!r}", "migration")
    names = [field.name for field in dataclasses.fields(Migration)]
    return Migration(**{checks.choice("migration setting", key, names): value for key, value in given.items()})


def emigrant_count(migration: Migration, size: int) -> int:
    wanted = int(migration.fraction * size + 0.5) if migration.fraction else migration.count or 1
    return min(max(wanted, 1), size)
