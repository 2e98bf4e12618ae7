"""From `minimize`'s keywords, a preset and the defaults to one complete, checked `Settings`."""

import dataclasses
import functools
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.problem.goal import CLOSING_SHARE, Goal, goal_for
from islands.settings import algorithms, defaults, presets, support
from islands.settings.migration import Migration, as_migration, emigrant_count
from islands.support import checks
from islands.support.errors import SettingsError
from islands_broker.protocol import limits, topology
from islands_broker.protocol.messages import Closing, Stop
from islands_broker.protocol.topology import Topology

_STOP_CHECKS: dict[str, algorithms.Check] = {
    "max_evals": checks.count,
    "max_generations": checks.count,
    "max_time": checks.positive,
    "target": checks.number,
    "f_tol": lambda name, value: checks.number(name, value, 0),
}
# With `contest`, an island's size stays within this of its first.
CONTEST_SLACK = 2
MOST_CONCURRENCY = 10_000
MOST_OBJECTIVES = 30  # moocore's hypervolume takes little more


@dataclass(frozen=True)
class Settings:
    """Field names are `minimize`'s keywords. Stored as `as_keywords` gives it."""

    algorithm: list[dict[str, Any]]  # one for each island
    n_islands: int
    island_size: int
    mode: str
    topology: str | list[list[int]]
    migration: Migration
    seed: int
    max_evals: int | None = None
    max_generations: int | None = None
    max_time: float | None = None
    target: float | None = None
    f_tol: float | None = None
    stop_when_settled: bool = False
    eval_timeout: float | None = None
    concurrency: int | None = None  # None: islands evaluate their own points
    record: bool = False
    on_error: str = "raise"
    maximize: bool | list[bool] = False  # a list, with several objectives
    noisy: bool = False
    as_dict: bool = False
    residuals: bool = False
    objectives: int = 1
    # For the SciPy front only: its stop rule, as relative and absolute tolerance.
    _std_tol: list[float] | None = None
    # Likewise: the whole population's size, which need not divide by `n_islands`.
    _total_size: int | None = None
    # Which of the preset, the topology and the migration are the user's own choice. It is not stored.
    chosen: frozenset[str] = dataclasses.field(default=frozenset(), compare=False)

    def as_keywords(self) -> dict[str, Any]:
        """Return plain data that `minimize(fun, bounds, **keywords)` takes back."""
        keywords = {name: getattr(self, name) for name in KEYWORDS[1:]} | {"migration": dict(vars(self.migration))}
        if all(each == self.algorithm[0] for each in self.algorithm):
            keywords["algorithm"] = self.algorithm[0]
        return {name: value for name, value in keywords.items() if name[0] != "_" or value is not None}

    def size_of(self, island: int) -> int:
        return len(range(island, self._total_size, self.n_islands)) if self._total_size else self.island_size

    @property
    def minimized_target(self) -> float | None:
        """The value that ends the search, which always minimizes. Under noise a single value proves nothing."""
        if self.target is None or self.goal.is_noisy:
            return None
        return -self.target if self.maximize else self.target

    @property
    def std_tol(self) -> list[float] | None:
        return self._std_tol

    def new_goal(self) -> Goal:
        return goal_for(self.maximize, self.noisy, self.residuals)

    @functools.cached_property
    def goal(self) -> Goal:
        return self.new_goal()

    def closing(self, dim: int) -> Closing | None:
        """Return the evaluations that follow the search, and the most that they may take as a share of the budget."""
        evaluations = self.goal.closing_evals(dim, self.max_evals)
        return Closing(evaluations, CLOSING_SHARE) if evaluations else None

    def search_evals(self, dim: int) -> int:
        """Return `max_evals`, less what is held back for closing; 0 without it."""
        closing = self.closing(dim)
        return closing.left_for_search(self.max_evals) if closing and self.max_evals else self.max_evals or 0

    def routes(self) -> Topology:
        return _routes(self.topology, self.n_islands, self.mode)

    def stop(self) -> Stop:
        std_tol = None if self._std_tol is None else (self._std_tol[0], self._std_tol[1])
        return Stop(
            self.max_evals,
            self.max_time,
            self.minimized_target,
            self.f_tol,
            std_tol,
            self.stop_when_settled,
            self.max_generations,
        )


KEYWORDS = ("preset", *(field.name for field in dataclasses.fields(Settings) if field.compare))


def resolve(keywords: Mapping[str, Any], dim: int, workers: int, compiled: bool = False) -> Settings:
    """`keywords` may hold any of KEYWORDS; None stands for not given. `compiled`: the objective is njit."""
    given = {key: value for key, value in keywords.items() if value is not None}
    preset = presets.PRESETS[checks.choice("preset", given["preset"], presets.PRESETS)] if "preset" in given else {}
    if preset and isinstance(given.get("algorithm"), str) and given["algorithm"] == "auto":
        del given["algorithm"]
    given = preset | given
    if "evals_per_variable" in preset:
        given.setdefault("max_evals", preset["evals_per_variable"] * dim)

    mode = checks.choice("mode", given.get("mode", "sync" if "seed" in given else "async"), ("async", "sync"))
    seed = _seed(given.get("seed"))
    stop, evaluations = _stop_rules(given, dim), _evaluation_settings(given)
    named = given.get("algorithm", "auto")
    listed = list(named) if isinstance(named, list | tuple) else None
    if listed == []:
        raise SettingsError("algorithm is an empty list", "algorithm")
    first = algorithms.resolve(listed[0] if listed else named, {})
    request = defaults.Request(
        algorithm=first["name"],
        dim=dim,
        mode=mode,
        max_evals=stop.get("max_evals"),
        workers=None if mode == "sync" else workers,
        goal=goal_for(evaluations["maximize"], evaluations["noisy"], evaluations["residuals"]),
        concurrency=evaluations.get("concurrency"),
        studies_migration=bool({"topology", "migration"} & given.keys()),
    )
    surrogate = first.get("surrogate")
    if surrogate is None:
        is_open = not listed and not algorithms.population_options(first)
        surrogate = is_open and defaults.surrogate(request, given, is_cheap=compiled and "seed" not in given)
    request = dataclasses.replace(request, surrogate=surrogate)

    graph = _topology(given["topology"]) if "topology" in given else None
    if listed and keywords.get("n_islands") is None:
        given["n_islands"] = len(listed)
    n = checks.count("n_islands", _island_count(given, graph, request), 1, limits.ISLANDS)
    if listed and len(listed) != n:
        raise SettingsError(f"algorithm lists {len(listed)} entries for {n} islands", "algorithm")
    if isinstance(graph, list):
        graph = graph + [[] for _ in range(n - len(graph))]
    inherited = presets.island_options(preset, n, seed)
    per_island = [algorithms.resolve(listed[k] if listed else named, inherited[k]) for k in range(n)]
    for algorithm in per_island:
        if algorithm.get("surrogate", False) is None:
            algorithm["surrogate"] = request.surrogate

    size = given.get("island_size")
    if size is None:
        size = min(defaults.island_size(request, n), limits.COORDINATES // (n * dim))
        size = max(size, *map(algorithms.least_size, per_island))
    usual: dict[str, Any] = {
        "preset": None,
        "topology": defaults.topology(request, n),
        "migration": defaults.migration(request, n),
    }
    migration = as_migration(given["migration"]) if "migration" in given else usual["migration"]
    if (
        request.goal.has_front and migration.replace == "worst" and not migration.move
    ):  # Arrivals compete with the members.
        migration = dataclasses.replace(migration, replace="worst-if-better")
    own: dict[str, Any] = {
        "preset": given.get("preset"),
        "topology": usual["topology"] if graph is None else graph,
        "migration": migration,
    }
    settings = Settings(
        algorithm=per_island,
        n_islands=n,
        island_size=checks.count("island_size", size, 1, limits.ISLAND_SIZE),
        mode=mode,
        topology=own["topology"],
        migration=migration,
        seed=seed,
        eval_timeout=checks.positive("eval_timeout", given["eval_timeout"]) if "eval_timeout" in given else None,
        _std_tol=given.get("_std_tol"),
        _total_size=given.get("_total_size"),
        chosen=frozenset(name for name in own if keywords.get(name) is not None and own[name] != usual[name]),
        **stop,
        **evaluations,
    )
    support.refuse_unsupported(settings)
    _check_sizes(settings, dim)
    _check_migration(settings)
    return settings


def _seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(53)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    return checks.count("seed", seed, 0, 2**64 - 1)


def _stop_rules(given: Mapping[str, Any], dim: int) -> dict[str, Any]:
    stop = {name: check(name, given[name]) for name, check in _STOP_CHECKS.items() if name in given}
    may_settle = not stop and given.get("objectives", 1) == 1
    stop["stop_when_settled"] = checks.flag("stop_when_settled", given.get("stop_when_settled", may_settle))
    # A target or a tolerance may never be met, so neither is a budget.
    if not {"max_evals", "max_generations", "max_time"} & stop.keys():
        stop["max_evals"] = defaults.EVALS_PER_VARIABLE * max(dim, 5)
    return stop


def _evaluation_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keywords that say what the objective returns, and how its evaluations are made and kept."""
    fields: dict[str, Any] = {
        name: checks.flag(name, given.get(name, False)) for name in ("noisy", "as_dict", "residuals")
    }
    if "concurrency" in given:
        fields["concurrency"] = checks.count("concurrency", given["concurrency"], 1, MOST_CONCURRENCY)
    fields["record"] = checks.flag("record", given.get("record", "concurrency" in given))
    fields["on_error"] = checks.choice("on_error", given.get("on_error", "raise"), ("raise", "skip"))
    fields["objectives"] = objectives = checks.count("objectives", given.get("objectives", 1), 1, MOST_OBJECTIVES)
    fields["maximize"] = _directions(given.get("maximize", False), objectives)
    return fields


def _directions(given: Any, objectives: int) -> bool | list[bool]:
    listed = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * objectives
    if len(listed) != objectives:
        raise SettingsError(f"maximize lists {len(listed)} directions, but objectives={objectives}", "maximize")
    flags = [checks.flag("maximize", each) for each in listed]
    return flags if objectives > 1 else flags[0]


def _topology(given: Any) -> str | list[list[int]]:
    if isinstance(given, str):
        name, colon, groups = given.partition(":")
        name = checks.choice("topology", name, topology.NAMES)
        if colon and (name != "two-level" or not groups.strip().isdecimal() or int(groups) < 1):
            raise SettingsError(f"unknown topology {given!r}; only 'two-level:GROUPS' takes a number", "topology")
        return f"{name}:{int(groups)}" if colon else name
    if isinstance(given, Sequence):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or not given or not all(map(np.iterable, given.values())):
        raise SettingsError(f"topology must be a name or {{island: [islands]}}, not {given!r}", "topology")

    def island(value: Any) -> int:
        value = int(value) if isinstance(value, str) and value.isdecimal() else value
        return checks.count("an island in topology", value, 0, limits.ISLANDS - 1)

    edges = {island(source): [island(target) for target in targets] for source, targets in given.items()}
    if loops := [source for source, targets in edges.items() if source in targets]:
        raise SettingsError(f"topology has island {loops[0]} sending to itself", "topology")
    last = max(*edges, *(target for targets in edges.values() for target in targets), 0)
    return [edges.get(source, []) for source in range(last + 1)]


def _name_and_groups(graph: str) -> tuple[str, int]:
    name, _, groups = graph.partition(":")
    return name, int(groups or 2) if name == "two-level" else 1


def _island_count(given: Mapping[str, Any], graph: str | list[list[int]] | None, request: defaults.Request) -> Any:
    if "n_islands" in given:
        return given["n_islands"]
    if isinstance(graph, list):
        return len(graph)
    n = min(defaults.n_islands(request), limits.ISLANDS)
    name, groups = _name_and_groups(graph or "ring")
    while not topology.takes(name, n, groups):
        n += 1
    return n


def _routes(graph: str | list[list[int]], n: int, mode: str) -> Topology:
    try:
        if isinstance(graph, list):
            return Topology(topology.CUSTOM, n, edges=graph)
        name, groups = _name_and_groups(graph)
        # In Bujok's buffer island j adopts from j + 1; every synchronous paper sends from j to j + 1.
        return Topology(name, n, step=-1 if mode == "async" else 1, groups=groups)
    except ValueError as error:
        raise SettingsError(str(error), "topology") from None


def _check_sizes(settings: Settings, dim: int) -> None:
    for algorithm in settings.algorithm:
        least = algorithms.least_size(algorithm) + CONTEST_SLACK * settings.migration.contest
        if settings.island_size < least:
            name = algorithm.get("strategy", algorithm["name"])
            message = f"island_size must be at least {least} for {name}, not {settings.island_size}"
            raise SettingsError(message, "island_size")
        if algorithm.get("eigen") and dim > algorithms.MOST_EIGEN_VARIABLES:
            message = f"eigen needs at most {algorithms.MOST_EIGEN_VARIABLES:,} variables, not {dim:,}"
            raise SettingsError(f"{message}: it keeps two square matrices on each island", "algorithm")
    if (coordinates := settings.n_islands * settings.island_size * dim) > limits.COORDINATES:
        message = f"n_islands × island_size × variables is {coordinates:,}, over the limit of {limits.COORDINATES:,}"
        raise SettingsError(message, "island_size")


def _check_migration(settings: Settings) -> None:
    migration, routes, size = settings.migration, settings.routes(), settings.island_size
    resizing = [each for each in settings.algorithm if algorithms.KINDS[each["name"]].resizes]
    in_step = all(each == settings.algorithm[0] and not each.get("local_search") for each in settings.algorithm)
    count = emigrant_count(migration, size)
    problems = {
        f"count is {migration.count}, but an island has {size} individuals": (migration.count or 0) > size,
        "outer_every needs the 'two-level' topology": migration.outer_every and routes.name != "two-level",
        "outer_replace needs the 'two-level' topology": migration.outer_replace and routes.name != "two-level",
        "the 'two-level' topology needs every": routes.name == "two-level" and not migration.every,
        "move=True needs mode='sync': the asynchronous buffer keeps only the latest emigrants, and would"
        " lose the others": migration.move and settings.mode != "sync",
        "move=True needs a topology in which each island sends to one and receives from one, or an"
        " emigrant would be doubled or lost": migration.move and not routes.is_one_to_one(),
        "move=True needs islands that stay the same size as each other, or an emigrant could find no"
        " place; name another algorithm": migration.move
        and resizing
        and (migration.contest or not in_step or resizing[0]["name"] == "auto"),
        "contest needs the 'ring' topology": migration.contest and routes.name != "ring",
        f"contest needs between 2 and {size - CONTEST_SLACK - 1} emigrants": migration.contest
        and not 2 <= count < size - CONTEST_SLACK,
    }
    for message, holds in problems.items():
        if holds:
            raise SettingsError(f"migration: {message}", "migration")
