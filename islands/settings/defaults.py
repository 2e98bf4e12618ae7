"""What a run gets where the user says nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from islands.settings import fronts
from islands.settings.algorithms import KINDS
from islands.settings.migration import Migration

EVALS_PER_VARIABLE = 20_000
SYNC_ISLANDS = 4
SYNC_INTERVAL = 50
_LEAST_GENERATIONS = 20

# auto's islands share one population, so each can be tiny.
_LEAST_EVALS_FOR_AUTO = 25
_EVALS_PER_VARIABLE_ALONE, _MOST_ISLANDS_FOR_AUTO = 5000, 64
_MOST_FULLY_CONNECTED = 16
_MOST_COORDINATES_FOR_AUTO = 200_000

# The surrogate takes about a millisecond for a point, so by default it serves only budgets up to these.
_FEW_EVALS_PER_VARIABLE, _FEW_EVALS = 300, 3000
# With more variables than this, L-BFGS does better on a small budget.
_MOST_FOR_SURROGATE = 100
# Whoever gives one of these is thinking of a population.
_ABOUT_A_POPULATION = ("island_size", "max_generations", "f_tol", "topology", "migration")

# The most of the budget that a closing phase takes: the race under noise, or a fit's Jacobian.
CLOSING_SHARE = 0.25
# The race under noise takes this part of `max_evals`, within these limits.
_RACE_SHARE, _RACE_EVALS, _UNBUDGETED_RACE_EVALS = 0.05, (20, 2000), 400


@dataclass(frozen=True)
class Request:
    algorithm: str  # the first island's
    dim: int
    mode: str
    max_evals: int | None
    workers: int | None  # None in synchronous mode, whose result must not depend on them
    objectives: int = 1
    concurrency: int | None = None
    noisy: bool = False
    studies_migration: bool = False  # a topology or a migration was given
    surrogate: bool = False


def surrogate(situation: Request, given: Mapping[str, Any], is_cheap: bool) -> bool:
    """Whether auto opens with its surrogate model: when evaluations are few, or slow enough to be shared."""
    if situation.algorithm != "auto" or situation.objectives > 1 or situation.noisy or given.get("residuals"):
        return False
    if given.get("n_islands", 1) != 1 or given.keys() & _ABOUT_A_POPULATION or situation.dim > _MOST_FOR_SURROGATE:
        return False
    are_few = (situation.max_evals or math.inf) <= min(_FEW_EVALS_PER_VARIABLE * situation.dim, _FEW_EVALS)
    return situation.concurrency is not None or (are_few and not is_cheap)


def race_evals(max_evals: int | None) -> int:
    if max_evals is None:
        return _UNBUDGETED_RACE_EVALS
    return min(max(int(_RACE_SHARE * max_evals), _RACE_EVALS[0]), _RACE_EVALS[1])


def n_islands(situation: Request) -> int:
    is_auto = situation.algorithm == "auto"
    prefers_one = situation.surrogate or situation.noisy or situation.concurrency or situation.workers == 1
    if is_auto and prefers_one and not situation.studies_migration:
        return 1
    if situation.objectives > 1:
        return fronts.n_islands(situation.workers, situation.dim, situation.max_evals)
    wanted = SYNC_ISLANDS if situation.workers is None else max(2, situation.workers)
    if situation.max_evals is None:
        return wanted
    if is_auto:
        wanted = max(_islands_for_auto(situation.max_evals, situation.dim), 2 * situation.studies_migration)
    least = _LEAST_EVALS_FOR_AUTO if is_auto else _LEAST_GENERATIONS * island_size(situation, wanted)
    return max(1, min(wanted, situation.max_evals // least))


def _islands_for_auto(max_evals: int, dim: int) -> int:
    """The count follows the budget and not the machine: it doubles each time the budget grows fourfold."""
    lone_budgets = max(max_evals // (_EVALS_PER_VARIABLE_ALONE * max(dim, 10)), 1)
    return min(1 << (lone_budgets.bit_length() - 1) // 2, _MOST_ISLANDS_FOR_AUTO)


def island_size(situation: Request, n_islands: int) -> int:
    """For auto this is a ceiling: it sizes each population from the evaluations that are left."""
    if situation.objectives > 1:
        return fronts.island_size(situation.algorithm, situation.dim, n_islands, situation.objectives)
    if situation.algorithm != "auto":
        return KINDS[situation.algorithm].default_size(situation.dim, n_islands)
    evals = (situation.max_evals or EVALS_PER_VARIABLE * situation.dim) / n_islands
    for_the_budget = round(0.65 * math.sqrt(evals) * max(situation.dim / 10, 1) ** 0.25)
    wanted = max(for_the_budget, -(-(situation.concurrency or 0) // n_islands))
    return max(4, min(wanted, 1000, _MOST_COORDINATES_FOR_AUTO // situation.dim))


def topology(situation: Request, n_islands: int) -> str | list[list[int]]:
    if situation.algorithm != "auto":
        return "ring"
    if n_islands <= _MOST_FULLY_CONNECTED:
        return "full"
    # To the islands 1, 2, 4, ... places on: news crosses in a few epochs, and traffic stays near linear.
    strides = [2**k for k in range((n_islands - 1).bit_length())]
    return [[(island + stride) % n_islands for stride in strides] for island in range(n_islands)]


def migration(situation: Request, n_islands: int) -> Migration:
    if situation.algorithm == "auto":
        return Migration(emigrants="mixed", fraction=1.0, replace="nobody")
    return Migration(every=SYNC_INTERVAL) if situation.mode == "sync" else Migration()
