"""From a job's settings to what one island's variant and driver are told."""

import importlib
import math
from typing import Any

from islands.island.guests import count_sources
from islands.kernel import state
from islands.problem.problem import Problem
from islands.search.de.variant import Setup, Variant
from islands.search.outcomes import Floats
from islands.settings.resolve import CONTEST_SLACK, Settings

NEVER = 2**62
_LONG_TRIAL = 256  # coordinates


def variant_for(settings: Settings, index: int, dim: int, logarithms: int = 0, scales: Floats | None = None) -> Variant:
    name = settings.algorithm[index]["name"]
    setup = Setup(
        dim,
        settings.size_of(index),
        settings.algorithm[index],
        index,
        settings.n_islands,
        spare=CONTEST_SLACK * settings.migration.contest,
        sources=count_sources(settings, index),
        budget=settings.search_evals(dim) / settings.n_islands,
        in_step=settings.mode == "sync",
        at_maturity=settings.migration.every is None,
        may_settle=settings.stop_when_settled,
        has_tolerance=settings.f_tol is not None or settings.std_tol is not None,
        concurrency=settings.concurrency or 0,
        objectives=settings.objectives,
        residuals=settings.residuals,
        noisy=settings.noisy,
        logarithms=logarithms,
        scales=scales,
    )
    homes = {
        "auto": "pareto.adaptive" if settings.objectives > 1 else "auto.scheduler",
        "de": "de.classic",
        "gde3": "pareto.gde3",
    }
    return importlib.import_module("islands.search." + homes.get(name, f"de.{name}")).VARIANT(setup)  # type: ignore[no-any-return]


def rules_for(settings: Settings, index: int, problem: Problem, variant: Variant) -> dict[str, Any]:
    """Fields of `state.RULES`."""
    algorithm, alone = settings.algorithm[index], settings.n_islands == 1
    std_tol, std_atol = settings.std_tol if alone and settings.std_tol else (math.nan, math.nan)
    # Under constraints auto relaxes them, and a variant of several objectives has no single value.
    judges_by_value = settings.objectives == 1 and not (problem.constraints and algorithm["name"] == "auto")
    return {
        "dim": problem.space.dim,
        "repair": state.REPAIRS[algorithm["repair"]],
        "steady": variant.one_at_a_time,
        "constrained": bool(problem.constraints),
        "has_integers": problem.space.integer.any(),
        "at_maturity": settings.migration.every is None and not alone and not variant.times_epochs,
        "drops_losers": problem.space.dim >= _LONG_TRIAL and judges_by_value and not algorithm["max_age"],
        "max_age": algorithm["max_age"] or 0,
        "max_generations": settings.max_generations or NEVER,
        "target": math.nan if settings.minimized_target is None else settings.minimized_target,
        "f_tol": settings.f_tol if alone and settings.f_tol is not None else math.nan,
        "std_tol": std_tol,
        "std_atol": std_atol,
        "eigen": algorithm.get("eigen", 0.0),
    }
