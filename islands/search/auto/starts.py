"""The ways in which `auto` starts a local search. A new one is a function here, and a line in `tuning.WEIGHTS`."""

from collections.abc import Callable

import numpy as np

from islands.kernel.state import Array
from islands.search.auto import tuning
from islands.search.auto.agreement import Agreement
from islands.search.auto.situation import Situation
from islands.search.cmaes import cholesky
from islands.search.cmaes.cholesky import CmaEs
from islands.search.compiled import LocalSearch, extent
from islands.search.direct.coordinate import CoordinateSearch
from islands.search.gradient.quasi_newton import QuasiNewton


def adapt(now: Situation, point: Array, deviations: Array, samples: int = 0) -> LocalSearch:
    search = CmaEs(now.context)
    search.begin(point, deviations, _filling(now, samples or cholesky.usual_samples(now.dim)))
    return search


def descend(now: Situation, point: Array, probes: Array, logistic: bool = False) -> LocalSearch:
    search = QuasiNewton(now.context)
    search.begin(point, probes, logistic)
    return search


def first(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """From the best of the first population."""
    if now.rank % 2 == 0 and now.can_descend:
        return descend(now, now.s.best, tuning.FIRST_PROBE * now.extent())
    return adapt(now, now.s.best, tuning.FIRST_STEP * now.extent())


def sweep(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """Along the axes from the best point."""
    search, window = (
        CoordinateSearch(now.context),
        tuning.SWEEP_EVALS_PER_VARIABLE * now.dim / (1 if now.role else min(now.sharers, 4)),
    )
    search.begin(now.best_point, now.best, _filling(now, cholesky.usual_samples(now.dim)), window)
    return search


def near(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """CMA-ES around the best point, at a random scale."""
    samples = _samples(now, _between(rng, *tuning.NEAR_SAMPLES))
    return adapt(now, now.best_point, _between(rng, *tuning.NEAR_STEPS) * now.extent(), samples)


def wide(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """CMA-ES with large samples, from the middle of the population."""
    samples = _samples(now, _between(rng, *tuning.WIDE_SAMPLES))
    if now.is_unbounded:
        return adapt(now, now.best_point, _between(rng, *tuning.WIDE_STEPS) * now.extent(), samples)
    middle = np.clip(now.population.mean(axis=0), now.lower, now.upper)
    return adapt(now, middle, _between(rng, *tuning.WIDE_STEPS) * now.width, samples)


def random(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """A descent from anywhere."""
    # A search that is to confirm the best point must not miss it merely because its method does not suit.
    confirms = now.context.may_settle and agreement.may_be_unimodal
    return _from(now, rng, anywhere, not (confirms and agreement.misses > agreement.hits), not confirms)


def kick(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """A descent once one variable, or up to half, has gone from the best point a tenth or all of the way anywhere."""
    kept = now.unkicked(rng)
    point = np.clip(now.best_point + 0.1 ** rng.random() * (anywhere - now.best_point), now.lower, now.upper)
    point[kept] = now.best_point[kept]
    return _from(now, rng, point, True, True)


def member(now: Situation, agreement: Agreement, rng: np.random.Generator, anywhere: Array) -> LocalSearch:
    """A descent from one of the population's best, which may be in a better basin than its value shows."""
    ranked = np.argsort(now.values, kind="stable")
    return _from(now, rng, now.population[ranked[int(tuning.MEMBER_SHARE * len(ranked) * rng.random())]], True, True)


STARTS: dict[str, Callable[[Situation, Agreement, np.random.Generator, Array], LocalSearch]] = {
    start.__name__: start for start in (first, sweep, near, wide, random, kick, member)
}


def _from(now: Situation, rng: np.random.Generator, point: Array, descends: bool, logistic: bool) -> LocalSearch:
    sizes = extent(now.s, point) if now.may_mislead else now.width
    if now.can_descend and descends:
        logistic = rng.random() < tuning.LOGISTIC_SHARE and logistic and not now.is_unbounded
        return descend(now, point, tuning.FIRST_PROBE * sizes, logistic)
    return adapt(now, point, _between(rng, *tuning.RANDOM_STEPS) * sizes)


def _samples(now: Situation, factor: float) -> int:
    """`factor` times the usual number, but no more than are likely to converge in time."""
    usual = cholesky.usual_samples(now.dim)
    most = int(
        min(now.left / (tuning.GENERATIONS_PER_VARIABLE * now.dim), now.team_samples or cholesky.most_samples(now.dim))
    )
    return min(int(usual * factor), max(usual, most))


def _filling(now: Situation, batch: int) -> int:
    """A whole number of rounds for the workers that share this island's evaluations."""
    return min(now.context.in_flight * max(round(batch / now.context.in_flight), 1), cholesky.most_samples(now.dim))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(low * (high / low) ** rng.random())
