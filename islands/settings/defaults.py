"""What a run gets where the user says nothing."""

from dataclasses import dataclass

from islands.settings.algorithms import KINDS
from islands.settings.migration import Migration

EVALS_PER_VARIABLE = 20_000
SYNC_ISLANDS = 4
SYNC_INTERVAL = 50
_LEAST_GENERATIONS = 20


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
    return max(1, min(wanted, situation.max_evals // (_LEAST_GENERATIONS * island_size(situation, wanted))))


def island_size(situation: Situation, n_islands: int) -> int:
    return KINDS[situation.algorithm].default_size(situation.dim, n_islands)


def topology(situation: Situation, n_islands: int) -> str:
    return "ring"


def migration(situation: Situation, n_islands: int) -> Migration:
    return Migration(every=SYNC_INTERVAL) if situation.mode == "sync" else Migration()
