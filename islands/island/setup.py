"""From a job's problem and settings to one island's search."""

import math
import pkgutil
from typing import Any

import numpy as np

from islands.island.arrivals import count_sources
from islands.kernel import state
from islands.problem.problem import Problem
from islands.problem.space import Space
from islands.search.batch import BatchSearch
from islands.search.combinators import Elite
from islands.search.context import Context
from islands.search.outcomes import Outcomes
from islands.search.protocol import NEVER, Evaluated, Search
from islands.settings.algorithms import KINDS
from islands.settings.resolve import CONTEST_SLACK, Settings

_LONG_TRIAL = 256  # coordinates
# A finite space is enumerated up to this size. For each variable, less in a run that may settle, which takes that many
# evaluations anyway; and less again in one that may end at any moment, where the order of the points matters.
_MOST_POINTS, _MOST_TO_SETTLE, _MOST_IN_A_HURRY = 10**6, 1000, 100


def context_for(problem: Problem, settings: Settings, index: int) -> Context:
    space, migration = problem.space, settings.migration
    context = Context(
        space=space,
        goal=settings.goal,
        constrained=bool(problem.constraints),
        options=settings.algorithm[index],
        size=settings.size_of(index),
        # A run that is continued with the same seed must not draw the same points again.
        entropy=[settings.seed, index, *([] if space.known is None else [2, len(space.known.points)])],
        rules=_rules(problem, settings, index),
        island=index,
        n_islands=settings.n_islands,
        spare=CONTEST_SLACK * migration.contest,
        sources=count_sources(settings.routes(), index) if migration.replace == "nobody" else 0,
        budget=settings.search_evals(space.dim) / settings.n_islands,
        concurrency=settings.concurrency or 0,
        is_vectorized=problem.vectorized,
        in_step=settings.mode == "sync",
        at_maturity=migration.every is None and (migration.when is None or settings.n_islands == 1),
        may_settle=settings.stop_when_settled,
        has_tolerance=settings.f_tol is not None or settings.std_tol is not None,
        can_try_all=not problem.plugins and _can_try_all(space, settings),
        plugins=problem.plugins,
    )
    if problem.plugins:
        from islands.shipping.plugin_state import PluginPickler

        context.pickler = PluginPickler(problem.plugins, problem.allowed)
    return context


def should_enumerate(context: Context) -> bool:
    """A lone surrogate search repeats no point either, and comes to the good ones sooner."""
    is_modelled = context.options.get("surrogate") and context.n_islands == 1
    return context.can_try_all and not (is_modelled and "log-integer" not in context.space.kinds)


def search_for(context: Context, enumerates: bool) -> Search:
    home = "enumeration:Enumeration" if enumerates else KINDS[context.options["name"]].home
    search: Search = pkgutil.resolve_name(f"islands.search.{home}")(context)
    return Elite(search) if isinstance(search, BatchSearch) and not context.goal.has_front else search


def known_evaluations(context: Context) -> Evaluated | None:
    """Return those of an earlier run that were given as `x0`, best first."""
    known, goal = context.space.known, context.goal
    if known is None or not len(known.points):
        return None
    signed = known.fun.reshape(len(known.fun), -1) * goal.signs
    outcomes, order = Outcomes.of(signed[:, 0], known.violation), known.best_first(goal.maximize)
    if goal.has_front:
        outcomes.vectors = signed
    return known.points[order], outcomes.take(order)


def _can_try_all(space: Space, settings: Settings) -> bool:
    """Noise needs repeats, and a stop rule about generations or members needs a population."""
    if settings.goal.is_noisy or settings.max_generations or settings.f_tol is not None or settings.std_tol:
        return False
    most = min(settings.search_evals(space.dim) or _MOST_POINTS, _MOST_POINTS)
    if settings.target is not None or settings.max_time:
        most = min(most, _MOST_IN_A_HURRY * space.count)
    elif settings.stop_when_settled:
        most = min(most, _MOST_TO_SETTLE * space.count)
    return space.size <= most


def _rules(problem: Problem, settings: Settings, index: int) -> dict[str, Any]:
    """Return fields of `state.RULES`."""
    options, alone = settings.algorithm[index], settings.n_islands == 1
    std_tol, std_atol = settings.std_tol if alone and settings.std_tol else (math.nan, math.nan)
    # Under constraints auto relaxes them, and a front has no single value.
    judges_by_value = not settings.goal.has_front and not (problem.constraints and options["name"] == "auto")
    return {
        "dim": problem.space.dim,
        "repair": state.REPAIRS[options.get("repair", "clip")],
        "steady": options.get("updating") == "steady-state",
        "constrained": bool(problem.constraints),
        "has_integers": np.any(problem.space.integer),
        "drops_losers": problem.space.dim >= _LONG_TRIAL and judges_by_value and not options.get("max_age"),
        "max_age": options.get("max_age") or 0,
        "max_generations": settings.max_generations or NEVER,
        "target": math.nan if settings.minimized_target is None else settings.minimized_target,
        "f_tol": settings.f_tol if alone and settings.f_tol is not None else math.nan,
        "std_tol": std_tol,
        "std_atol": std_atol,
        "eigen": options.get("eigen", 0.0),
    }
