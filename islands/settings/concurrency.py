"""The settings that an unseeded run takes on once it knows how long an evaluation lasts.

A cheap evaluation stays in its island's kernel, under the plain defaults. A slow one is shared among all workers.
In between, passing each point through the broker needs hundreds in flight, which harms the search more than
splitting it does, so every worker gets an island.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from islands.settings.resolve import MOST_CONCURRENCY, Settings, resolve
from islands.support.errors import SettingsError

# From here on, a trip through the broker and the surrogate's fit are small beside the evaluation. One process
# proposes for all workers, and takes longer with more variables, so the threshold grows past these.
SLOW_SECONDS, _WORKERS_PER_PROPOSER, _VARIABLES_PER_PROPOSER = 0.01, 32, 20
# What a shared point costs its proposer and the broker: under auto, with its surrogate, and otherwise.
_AUTO_PROPOSING_SECONDS, _PROPOSING_SECONDS = 0.001, 0.0003
# Further islands cost some quality, so they must save this much time, and each must have this much to spend.
_WORTH_SAVING_SECONDS, _EVALS_PER_ISLAND_AND_VARIABLE = 5.0, 300
# A first call of any Python function may take this long.
_LEAST_MEASURED_SECONDS = 0.0002
_FIXING_THE_ISLANDS = ("n_islands", "topology", "island_size")


def may_choose(asked: Mapping[str, Any], settings: Settings) -> bool:
    """A seeded run must not depend on a clock, a preset is a paper's experiment, and generations fix the count."""
    ruling_out = ("seed", "concurrency", "preset", "max_generations")
    return settings.mode == "async" and all(asked.get(name) is None for name in ruling_out)


def alternatives(asked: Mapping[str, Any], cheap: Settings, dim: int, workers: int) -> list[tuple[float, Settings]]:
    """Settings, each with the seconds for an evaluation from which it applies, in rising order."""
    scale = max(1, workers / _WORKERS_PER_PROPOSER) * max(1, dim / _VARIABLES_PER_PROPOSER)
    budget, count = cheap.max_evals or 0, _most_islands(asked, cheap, dim, workers)
    # Where islands cannot fill the workers, sharing begins once the proposer can outpace the islands.
    proposing = _AUTO_PROPOSING_SECONDS if cheap.algorithm[0]["name"] == "auto" else _PROPOSING_SECONDS
    slow = scale * (SLOW_SECONDS if count >= workers else min(SLOW_SECONDS, count * proposing))
    sharing = {**asked, "concurrency": min(max(workers, 1), MOST_CONCURRENCY)}
    choices = [(slow, sharing, 1)]  # As for one worker: the number of islands no longer has to follow them.
    if count > cheap.n_islands:
        saving = budget * (1 / cheap.n_islands - 1 / count)
        quick = max(_WORTH_SAVING_SECONDS / saving if budget else 0, _LEAST_MEASURED_SECONDS)
        if quick < slow:
            choices.insert(0, (quick, {**asked, "n_islands": count}, workers))
    found = []
    for seconds, keywords, assumed_workers in choices:
        try:
            found.append((seconds, dataclasses.replace(resolve(keywords, dim, assumed_workers), seed=cheap.seed)))
        except SettingsError:  # What the user asked for rules it out.
            continue
    return found


def _most_islands(asked: Mapping[str, Any], cheap: Settings, dim: int, workers: int) -> int:
    is_fixed = any(asked.get(name) is not None for name in _FIXING_THE_ISLANDS)
    if is_fixed or isinstance(asked.get("algorithm"), list | tuple):
        return cheap.n_islands
    fed = cheap.max_evals // (_EVALS_PER_ISLAND_AND_VARIABLE * dim) if cheap.max_evals else workers
    return max(cheap.n_islands, min(workers, fed))
