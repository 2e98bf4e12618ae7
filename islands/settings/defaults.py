"""What a run gets where the user says nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from islands.problem.goal import Goal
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

# With several objectives. With fewer evaluations for each island and variable, one island finds the better front.
_FRONT_EVALS_PER_VARIABLE = 250
# Islands that may have to share one core pay for their migration only in a long run.
_FRONT_SYNC_ISLANDS, _FRONT_EVALS_TO_SPLIT = 2, 1_000_000


@dataclass(frozen=True)
class Request:
    """What the defaults depend on."""

    algorithm: str  # the first island's
    dim: int
    mode: str
    max_evals: int | None
    workers: int | None  # None in synchronous mode, whose result must not depend on them
    goal: Goal
    concurrency: int | None = None
    studies_migration: bool = False  # a topology or a migration was given
    surrogate: bool = False


def surrogate(request: Request, given: Mapping[str, Any], is_cheap: bool) -> bool:
    """Whether auto opens with its surrogate model: when evaluations are few, or slow enough to be shared."""
    if request.algorithm != "auto" or request.goal.is_noisy or request.goal.has_residuals:
        return False
    if given.get("n_islands", 1) != 1 or given.keys() & _ABOUT_A_POPULATION or request.dim > _MOST_FOR_SURROGATE:
        return False
    are_few = (request.max_evals or math.inf) <= min(_FEW_EVALS_PER_VARIABLE * request.dim, _FEW_EVALS)
    return request.concurrency is not None or (are_few and not is_cheap)


def n_islands(request: Request) -> int:
    is_auto = request.algorithm == "auto"
    prefers_one = request.surrogate or request.goal.is_noisy or request.concurrency or request.workers == 1
    if is_auto and prefers_one and not request.studies_migration:
        return 1
    if request.goal.has_front:
        return _islands_for_front(request.workers, request.dim, request.max_evals)
    wanted = SYNC_ISLANDS if request.workers is None else max(2, request.workers)
    if request.max_evals is None:
        return wanted
    if is_auto:
        wanted = max(_islands_for_auto(request.max_evals, request.dim), 2 * request.studies_migration)
    least = _LEAST_EVALS_FOR_AUTO if is_auto else _LEAST_GENERATIONS * island_size(request, wanted)
    return max(1, min(wanted, request.max_evals // least))


def _islands_for_front(workers: int | None, dim: int, max_evals: int | None) -> int:
    if workers is None:
        return _FRONT_SYNC_ISLANDS if max_evals is None or max_evals >= _FRONT_EVALS_TO_SPLIT else 1
    return max(1, workers if max_evals is None else min(workers, max_evals // (_FRONT_EVALS_PER_VARIABLE * dim)))


def _islands_for_auto(max_evals: int, dim: int) -> int:
    """The count follows the budget and not the machine: it doubles each time the budget grows fourfold."""
    lone_budgets = max(max_evals // (_EVALS_PER_VARIABLE_ALONE * max(dim, 10)), 1)
    return min(1 << (lone_budgets.bit_length() - 1) // 2, _MOST_ISLANDS_FOR_AUTO)


def island_size(request: Request, n_islands: int) -> int:
    """For auto this is a ceiling: it sizes each population from the evaluations that are left."""
    if request.algorithm != "auto":
        return KINDS[request.algorithm].default_size(request.dim, n_islands)
    if request.goal.has_front:
        return max(min(100 if request.goal.objectives == 2 else 200, _MOST_COORDINATES_FOR_AUTO // request.dim), 8)
    evals = (request.max_evals or EVALS_PER_VARIABLE * request.dim) / n_islands
    for_the_budget = round(0.65 * math.sqrt(evals) * max(request.dim / 10, 1) ** 0.25)
    wanted = max(for_the_budget, -(-(request.concurrency or 0) // n_islands))
    return max(4, min(wanted, 1000, _MOST_COORDINATES_FOR_AUTO // request.dim))


def topology(request: Request, n_islands: int) -> str | list[list[int]]:
    if request.algorithm != "auto":
        return "ring"
    if n_islands <= _MOST_FULLY_CONNECTED:
        return "full"
    # To the islands 1, 2, 4, ... places on: news crosses in a few epochs, and traffic stays near linear.
    strides = [2**k for k in range((n_islands - 1).bit_length())]
    return [[(island + stride) % n_islands for stride in strides] for island in range(n_islands)]


def migration(request: Request, n_islands: int) -> Migration:
    if request.goal.has_front:
        return Migration(fraction=1.0, replace="worst-if-better")
    if request.algorithm == "auto":
        return Migration(emigrants="mixed", fraction=1.0, replace="nobody")
    return Migration(every=SYNC_INTERVAL) if request.mode == "sync" else Migration()
