"""What a run gets where the user says nothing."""

import math
from dataclasses import dataclass

from islands.settings.algorithms import KINDS
from islands.settings.migration import Migration

EVALS_PER_VARIABLE = 20_000
SYNC_ISLANDS = 4
SYNC_INTERVAL = 50
_LEAST_GENERATIONS = 20

# auto's islands share one population, so each can be tiny.
_LEAST_EVALS_FOR_AUTO = 25
_MOST_FULLY_CONNECTED = 16
_MOST_COORDINATES_FOR_AUTO = 200_000


@dataclass(frozen=True)
class Situation:
    algorithm: str  # the first island's
    dim: int
    mode: str
    max_evals: int | None
    workers: int | None  # None in synchronous mode, whose result must not depend on them


def n_islands(situation: Situation) -> int:
    wanted = SYNC_ISLANDS if situation.workers is None else max(2, situation.workers)
    if situation.max_evals is None:
        return wanted
    least = (
        _LEAST_EVALS_FOR_AUTO if situation.algorithm == "auto" else _LEAST_GENERATIONS * island_size(situation, wanted)
    )
    return max(1, min(wanted, situation.max_evals // least))


def island_size(situation: Situation, n_islands: int) -> int:
    """For auto this is a ceiling: it sizes each population from the evaluations that are left."""
    if situation.algorithm != "auto":
        return KINDS[situation.algorithm].default_size(situation.dim, n_islands)
    evals = (situation.max_evals or EVALS_PER_VARIABLE * situation.dim) / n_islands
    return max(4, min(round(0.6 * math.sqrt(evals)), 1000, _MOST_COORDINATES_FOR_AUTO // situation.dim))


def topology(situation: Situation, n_islands: int) -> str | list[list[int]]:
    if situation.algorithm != "auto":
        return "ring"
    if n_islands <= _MOST_FULLY_CONNECTED:
        return "full"
    # To the islands 1, 2, 4, ... places on: news crosses in a few epochs, and traffic stays near linear.
    strides = [2**k for k in range((n_islands - 1).bit_length())]
    return [[(island + stride) % n_islands for stride in strides] for island in range(n_islands)]


def migration(situation: Situation, n_islands: int) -> Migration:
    if situation.algorithm == "auto":
        return Migration(emigrants="mixed", fraction=1.0, replace="nobody")
    return Migration(every=SYNC_INTERVAL) if situation.mode == "sync" else Migration()
