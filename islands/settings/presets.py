"""Each paper's set-up, as keywords of `minimize`. docs/papers.md gives the sources."""

import random
from dataclasses import replace
from typing import Any

from islands.settings.migration import Migration

# Besides keywords, a preset has "options": those that any algorithm named with it inherits.
Preset = dict[str, Any]

_SEMI_ELITIST = Migration(every=500, emigrants="mixed", fraction=0.15, replace="worst-if-better")


def _bujok(n_islands: int, mode: str, migration: Migration) -> Preset:
    return {
        "algorithm": "b6e6rl",
        "options": {"repair": "mirror", "count_at_once": True},
        "n_islands": n_islands,
        "island_size": 60 // n_islands,
        "mode": mode,
        "migration": migration,
        "f_tol": 1e-6,
        "evals_per_variable": 20_000,
    }


def _tardivo(n_islands: int, island_size: int, strategy: str = "best/1/bin", **changes: Any) -> Preset:
    return {
        "algorithm": "de",
        "options": {"strategy": strategy, "F": 0.5, "CR": 0.3, "repair": "midpoint"},
        "n_islands": n_islands,
        "island_size": island_size,
        "mode": "sync",
        "migration": _SEMI_ELITIST,
        "max_generations": 6000,
    } | changes


def _calibration(strategy: str, random_share: float) -> Preset:
    return _tardivo(4, 100, strategy, migration=replace(_SEMI_ELITIST, replace="worst"), random_share=random_share)


PRESETS: dict[str, Preset] = {
    "bujok-single": _bujok(1, "sync", Migration(every=5)) | {"topology": "none"},
    "bujok-synch1": _bujok(6, "sync", Migration(every=5, emigrants="mixed", count=5, move=True)),
    "bujok-synch2": _bujok(6, "sync", Migration(every=5, emigrants="mixed", count=5, move=True, contest=True)),
    "bujok-synch3": _bujok(6, "sync", Migration(every=5, emigrants="random", fraction=0.5, move=True)),
    "bujok-asynch1": _bujok(2, "async", Migration()),
    "bujok-asynch2": _bujok(3, "async", Migration()),
    "bujok-asynch3": _bujok(4, "async", Migration()),
    "stde": {
        "algorithm": "de",
        "options": {"F": 0.9, "CR": 0.5, "distinct_base": True, "updating": "steady-state", "repair": "redraw"},
        "n_islands": 16,
        "island_size": 32,
        "mode": "sync",
        "migration": Migration(every=8, replace="random"),
        "max_generations": 8192,
    },
    "pde": {
        "algorithm": "de",
        "options": {"F": 0.9, "CR": 0.3, "strict": True, "repair": "redraw"},
        "n_islands": 16,
        "island_size": 30,
        "mode": "sync",
        "migration": Migration(probability=0.5, replace="random"),
        "max_generations": 2000,
    },
    "sibm": _tardivo(8, 50),
    "cibm": _tardivo(8, 400),
    # The paper gives its rule of replacement for the inner ring only. On the outer one, "worst-if-better"
    # would refuse nearly every migrant, for they are 250 generations behind.
    "hibm": _tardivo(
        4, 50, topology="two-level", migration=replace(_SEMI_ELITIST, outer_every=500, outer_replace="worst")
    ),
    "dmde-like": {
        "algorithm": "de",
        "options": {"F": 0.5, "CR": 0.3, "local_search": "lamarckian", "repair": "midpoint"},
        "n_islands": 5,
        "island_size": 80,
        "mode": "sync",
        "topology": "von-neumann",
        "migration": Migration(every=100),
        "max_evals": 10**6,
    },
    "calibration-1": _calibration("best/1/bin", 0.0),
    "calibration-2": _calibration("best/1/bin", 0.5),
    "calibration-3": _calibration("best/1/bin", 1.0),
    "calibration-4": _calibration("best/1/exp", 0.0),
}


def island_options(preset: Preset, n_islands: int, seed: int) -> list[dict[str, Any]]:
    """The options that each island's algorithm inherits; the last islands may draw F and CR."""
    options = [dict(preset.get("options", {})) for _ in range(n_islands)]
    draw = random.Random(seed).random
    for each in options[n_islands - int(preset.get("random_share", 0) * n_islands) :]:
        each.update(F=1 - draw(), CR=draw())
    return options
