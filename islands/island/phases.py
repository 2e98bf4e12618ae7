"""The searches in Python that an island may open or close with. Each is imported only by a run that needs it."""

from itertools import pairwise
from typing import Any

import numpy as np

from islands.island.proposing import Proposing
from islands.island.setup import NEVER
from islands.kernel.state import State, rounded
from islands.problem.problem import Problem
from islands.problem.space import Space
from islands.search.enumeration import Enumeration, can_try_all
from islands.search.outcomes import Floats, Outcomes
from islands.settings.resolve import Settings

# The surrogate hands over to the population after this many evaluations per variable, unless little is then left.
SURROGATE_EVALS_PER_VARIABLE, LEAST_LEFT_TO_HAND_OVER = 400, 0.5
# Points that each island enters in the race under noise.
CANDIDATES = 8
_ENUMERATED_AT_ONCE = 256


def opening(
    s: State, problem: Problem, settings: Settings, index: int, guesses: Floats, saved: dict[str, Any] | None = None
) -> Proposing | None:
    """None where the population starts at once. An island that was `saved` keeps its kind, whatever its budget now."""
    algorithm, space = settings.algorithm[index], problem.space
    budget = settings.search_evals(space.dim) // settings.n_islands
    concurrency = -(-(settings.concurrency or 1) // settings.n_islands)
    is_modelled, tries_all = algorithm["name"] == "auto" and algorithm["surrogate"], can_try_all(space, settings)
    # A lone surrogate search repeats no point either, and comes to the good ones sooner.
    enumerates = tries_all and not (is_modelled and settings.n_islands == 1 and "log-integer" not in space.kinds)
    if enumerates if saved is None else saved.get("enumerates"):
        return Proposing(s, Enumeration(space, settings, index), batch=max(concurrency, _ENUMERATED_AT_ONCE))
    if algorithm["name"] != "auto" or not (settings.noisy or is_modelled):
        return None
    seed = int(np.random.SeedSequence([settings.seed, index, 1]).generate_state(1, np.uint64)[0])
    box = (*space.search_box(), space.integer, guesses)
    keywords: dict[str, Any] = {"seed": seed, "concurrency": concurrency, "constrained": bool(problem.constraints)}
    keywords |= {"choices": _keys_of_choices(space), "focus": space.focus(settings.maximize)}
    if settings.noisy:
        from islands.search.noise.search import NoisySearch

        return Proposing(s, NoisySearch(*box, budget=budget, **keywords), batch=concurrency)
    from islands.search.surrogate.search import SurrogateSearch

    until = NEVER if tries_all else SURROGATE_EVALS_PER_VARIABLE * max(space.dim, 2)
    if 0 < budget < (1 + LEAST_LEFT_TO_HAND_OVER) * until:
        # Just out of reach: the kernels are not loaded for nothing, yet take over if the run is resumed with more.
        until = max(until, budget + concurrency + 1)
    search = SurrogateSearch(*box, budget=budget, **keywords)
    return Proposing(s, search, window=concurrency, until=until)


def _keys_of_choices(space: Space) -> list[slice]:
    """The coordinates of each choice that takes several."""
    return [slice(first, end) for first, end in pairwise([*space.columns.tolist(), space.dim]) if end - first > 1]


def closing(s: State, problem: Problem, settings: Settings, plan: dict[str, Any]) -> Proposing:
    """`plan` has the candidates, best first, and the evaluations allowed."""
    space, candidates, budget = problem.space, plan["candidates"], plan["budget"]
    search: Any
    if settings.noisy:
        from islands.search.noise.race import Race

        search = Race(candidates, budget, bool(problem.constraints))
    else:
        from islands.search.gradient.jacobian import JacobianMeasurement

        search = JacobianMeasurement(*space.search_box(), space.integer, candidates[0], budget)
    return Proposing(s, search, batch=NEVER, until=plan["limit"])


def entrants(s: State, problem: Problem, opened: Proposing | None) -> Floats:
    """An island's likeliest optima under noise, where its best value is mostly luck."""
    if opened is not None:
        return np.asarray(opened.proposer.elite(CANDIDATES))
    size = int(s.run["size"][0])
    members, values = s.members[:size, : len(s.best)], s.values[:size]
    ranked = members[np.argsort(values, kind="stable")]
    points = np.vstack([ranked[: max(size // 2, 1)].mean(axis=0), s.best, ranked[: CANDIDATES - 2]])
    return np.asarray(rounded(np.clip(points, *problem.space.search_box()), problem.space.integer))


def known_evaluations(problem: Problem, settings: Settings) -> tuple[Floats, Outcomes] | None:
    """Those of an earlier run, given as `x0`, best first."""
    known = problem.space.known
    if known is None or not len(known[0]):
        return None
    points, fun, violation = known
    signed = np.where(settings.maximize, -fun, fun)
    outcomes = Outcomes.of(signed if signed.ndim == 1 else signed[:, 0], violation)
    if signed.ndim > 1:
        outcomes.vectors = signed
    order = known.best_first(settings.maximize)
    return points[order], outcomes.take(order)
