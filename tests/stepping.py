"""Islands stepped by hand, with no broker, so that tests can look between generations."""

import copy
from types import SimpleNamespace

import numpy as np

from islands.evaluation.choice import evaluator_for
from islands.island.island import NEVER, Island
from islands.problem.problem import make_problem
from islands.settings.resolve import resolve


def sphere(X):
    return np.sum(X * X, axis=-1)


def make_islands(fun=sphere, dim=5, bounds=None, vectorized=True, saved=b"", x0=None, **keywords):
    problem = make_problem(fun, bounds or [(-5, 5)] * dim, vectorized=vectorized, x0=x0)
    defaults = {"seed": 1} if "preset" in keywords else {"seed": 1, "n_islands": 1, "island_size": 12}
    settings = resolve(defaults | {"max_evals": 10**9} | keywords, problem.space.dim, workers=0)
    evaluator = evaluator_for(problem, settings, {})
    return [Island(evaluator, settings, k, saved) for k in range(settings.n_islands)], settings.routes()


def lone_island(algorithm, **keywords):
    """One island whose first population has been evaluated."""
    (island,), _ = make_islands(algorithm=algorithm, **keywords)
    run_to(island, size_of(island))
    return island


def size_of(island):
    return int(island.state.run["size"][0])


def run_to(island, nfev):
    while island.advance(nfev) == "border":
        island.exchange([])


def record_of(island):
    """The variant's own named fields, if it has one record of them."""
    parts = getattr(island.search, "parts", dict)()
    return next(iter(parts.get("memory", [])), None)


def look(island):
    s, size = island.state, size_of(island)
    arrays = {"x": s.members[:size, : len(s.best)], "f": s.values[:size], "traits": s.traits[:size], "memory": s.memory}
    arrays["record"] = record_of(island)
    return SimpleNamespace(**copy.deepcopy(arrays))


def generation(island, trials_per_member=1):
    """Run one generation. Gives the population before and after it, and its plans, trials and their values."""
    s, before, count = island.state, look(island), trials_per_member * size_of(island)
    run_to(island, island.nfev + count)
    return SimpleNamespace(
        before=before,
        after=look(island),
        plans=s.plans[:count].copy(),
        trials=s.trials[:count, : len(s.best)].copy(),
        f=s.outcomes[:count, 0].copy(),
    )


def run_to_border(islands):
    assert [island.advance(NEVER) for island in islands] == ["border"] * len(islands)


def exchange(islands, routes):
    arrivals = [[] for _ in islands]
    for island in islands:
        for parcel in island.outbox:
            for target in routes.targets(parcel.source, parcel.epoch, parcel.lane):
                arrivals[target].append(parcel)
    for island, parcels in zip(islands, arrivals, strict=True):
        island.exchange(parcels)


def near_share(count, total, share):
    """Whether a count is within five standard deviations of a binomial's mean."""
    return np.all(np.abs(count - total * share) <= 5 * np.sqrt(total * share * (1 - share)) + 1e-9)
