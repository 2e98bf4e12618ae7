"""The algorithms by name: where each one's code is, its options, and the island sizes that it needs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from islands.settings import plugins
from islands.support import checks
from islands.support.errors import SettingsError

Check = Callable[[str, Any], Any]

MOST_EIGEN_VARIABLES = 1000

# Each mutation, with the fewest individuals that it can work on.
MUTATIONS = {
    "rand/1": 4,
    "rand/2": 6,
    "best/1": 3,
    "best/2": 5,
    "current-to-best/1": 3,
    "current-to-best/2": 5,
    "rand-to-best/1": 4,
    "current-to-rand/1": 4,
    "randrl/1": 4,
    "trigonometric/1": 4,
}
STRATEGIES = {
    **{f"{name}/{crossover}": least for name, least in MUTATIONS.items() for crossover in ("bin", "exp")},
    "current-to-rand/1": 4,
}


def _one_of(*known: str) -> Check:
    return lambda name, value: checks.choice(name, value, known)


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _strategy(name: str, value: Any) -> Any:
    if plugins.is_plugin(value):
        return value
    if isinstance(value, str) and value[:3].lower() == "de/":
        value = value[3:]
    return checks.choice(name, value, STRATEGIES)


def _scale_factor(name: str, value: Any) -> float | list[float]:
    if isinstance(value, list | tuple) and len(value) == 2:
        return sorted(checks.number(name, end, 0, 2) for end in value)
    return checks.number(name, value, 0, 2)


def _usual_size(dim: int, n_islands: int) -> int:
    return min(max(5 * dim, 20), 60)


def _split(total: float, dim: int, n_islands: int) -> int:
    """With very many variables, a paper's population would fill the memory and never converge."""
    return max(int(min(total, max(200_000 // dim, 100)) / n_islands), 10)


@dataclass(frozen=True)
class Kind:
    home: str  # "module:name" in `islands.search`, of what makes the search from a `Context`
    least_size: int = 1
    repair: str | None = None  # None for a search that is no DE, and so takes none of SHARED_OPTIONS
    options: Mapping[str, tuple[Any, Check]] = field(default_factory=dict)  # name: default and check
    default_size: Callable[[int, int], int] = _usual_size
    resizes: bool = False
    has_front: bool = False  # it serves several objectives too


SHARED_OPTIONS: Mapping[str, tuple[Any, Check]] = {
    "updating": ("generational", _one_of("generational", "steady-state")),
    "repair": (None, _one_of("midpoint", "redraw", "mirror", "reflect-clip", "clip")),
    "eigen": (0.0, checks.share),
    "max_age": (None, _optional(checks.count)),
    "local_search": (None, _optional(_one_of("lamarckian", "baldwinian"))),
}

_OF_NAMED_STRATEGIES = ("F", "CR", "tau", "distinct_base", "updating", "eigen")

KINDS = {
    "auto": Kind(
        "auto.choice:auto", 4, "midpoint", {"surrogate": (None, _optional(checks.flag))}, resizes=True, has_front=True
    ),
    "de": Kind(
        "de.classic:classic",
        3,
        "midpoint",
        {
            "strategy": ("rand/1/bin", _strategy),
            "F": (0.5, _scale_factor),
            "CR": (0.9, checks.share),
            "tau": (0.1, checks.share),
            "strict": (False, checks.flag),
            "distinct_base": (False, checks.flag),  # best/1 and best/2 keep the best out of their differences
        },
    ),
    "jde": Kind("de.jde:Jde", 4, "clip"),
    "b6e6rl": Kind("de.b6e6rl:B6e6rl", 4, "mirror", {"count_at_once": (False, checks.flag)}),
    "sade": Kind(
        "de.sade:Sade", 6, "redraw", {"learning_period": (50, lambda name, value: checks.count(name, value, 1, 1000))}
    ),
    "jade": Kind("de.jade:Jade", 4, "midpoint", {"p": (0.05, checks.share), "c": (0.1, checks.share)}),
    "epsde": Kind("de.epsde:Epsde", 5, "redraw"),
    "code": Kind("de.code:Code", 6, "reflect-clip"),
    "lshade": Kind(
        "de.lshade:LShade", 4, "midpoint", default_size=lambda dim, n: _split(18 * dim, dim, n), resizes=True
    ),
    "jso": Kind(
        "de.lshade:Jso",
        4,
        "midpoint",
        default_size=lambda dim, n: _split(25 * math.sqrt(dim) * math.log(dim) + n / 2, dim, n),
        resizes=True,
    ),
    "gde3": Kind(
        "pareto.gde3:gde3",
        4,
        "midpoint",
        {"F": (0.5, _scale_factor), "CR": (0.5, checks.share)},
        default_size=lambda dim, n: max(100 // n, 20),
        has_front=True,
    ),
    "plugin": Kind("plugins:UsersSearch", options={"search": (None, plugins.checked)}),
}


class Algorithm:
    """A DE variant with options of its own, such as `Algorithm("jade", p=0.1, repair="mirror")`.

    An option that is left out comes from the preset, or else is the variant's default.
    """

    def __init__(self, name: str | Callable[..., Any], **options: Any) -> None:
        if plugins.is_plugin(name):
            name, options = "plugin", {"search": name, **options}
        elif isinstance(name, str) and "/" in name:
            name, options = "de", {"strategy": name, **options}
        self.name = checks.choice("algorithm", name, KINDS)
        known = _options_of(self.name)
        self.options: dict[str, Any] = {}
        for key, value in options.items():
            option = checks.choice(f"option of {self.name}", key, known)
            self.options[option] = known[option][1](option, value)
        if self.name == "plugin":
            plugins.checked("algorithm", self.options.get("search", name))
        if plugins.is_plugin(self.options.get("strategy")):
            for option in (
                each for each in _OF_NAMED_STRATEGIES if self.options.get(each, known[each][0]) != known[each][0]
            ):
                raise SettingsError(
                    f"{option} cannot go with a strategy of your own, which makes whole trials", "algorithm"
                )

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Algorithm({self.name!r}{options})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Algorithm) and (self.name, self.options) == (other.name, other.options)

    def __hash__(self) -> int:
        return hash(self.name)


class DE(Algorithm):
    """Classic DE, such as `DE("best/1/exp", F=0.7, CR=0.9)`. A pair for `F` is drawn from anew each generation.

    `strategy` may also be your own `f(members, values, rng)`, which returns a trial for each member.
    """

    def __init__(
        self, strategy: str | Callable[..., Any] | None = None, F: Any = None, CR: float | None = None, **options: Any
    ) -> None:
        given = {"strategy": strategy, "F": F, "CR": CR}
        super().__init__("de", **{key: value for key, value in given.items() if value is not None}, **options)


def resolve(given: Any, inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Return one island's algorithm as plain data, with its name and every option."""
    if isinstance(given, Mapping):
        given = Algorithm(**{"name": "de", **given})
    elif isinstance(given, str) or callable(given):
        given = Algorithm(given)
    elif not isinstance(given, Algorithm):
        raise SettingsError(
            f"algorithm must be a name, an islands.Algorithm or a class of your own, not {given!r}", "algorithm"
        )
    options = {key: inherited.get(key, default) for key, (default, _) in _options_of(given.name).items()}
    options |= given.options
    if "repair" in options:
        options["repair"] = options["repair"] or KINDS[given.name].repair
    return {"name": given.name, **options}


def population_options(algorithm: Mapping[str, Any]) -> list[str]:
    """Return the options of a resolved algorithm that only a DE can honour, and that are not at their defaults."""
    usual = {name: default for name, (default, _) in SHARED_OPTIONS.items()} | {
        "repair": KINDS[algorithm["name"]].repair
    }
    return [name for name, default in usual.items() if algorithm.get(name, default) != default]


def least_size(algorithm: Mapping[str, Any]) -> int:
    if (strategy := algorithm.get("strategy")) in STRATEGIES:
        return STRATEGIES[strategy] + bool(algorithm["distinct_base"] and strategy.startswith("best/"))
    return KINDS[algorithm["name"]].least_size


def _options_of(name: str) -> dict[str, tuple[Any, Check]]:
    options = {**KINDS[name].options, **(SHARED_OPTIONS if KINDS[name].repair else {})}
    if name == "auto":
        del options["eigen"]  # It adapts that share itself.
    return options
