"""When a job's search stops: its share of `max_evals` and `max_time`, and the rules over all islands together."""

import math

from islands_broker.protocol.convergence import has_converged
from islands_broker.protocol.messages import IslandRecord, Standing, Stop, StopReason
from islands_broker.protocol.records import JobSpec, Progress

# The closing phase is left this long, and twice the time that its evaluations should take.
CLOSING_SECONDS = 1.0


def evaluations(spec: JobSpec, progress: Progress) -> int | None:
    """Return `max_evals`, less the closing phase's part until that phase has been ordered."""
    most, closing = spec.stop.max_evals, spec.closing
    if most is None or closing is None or progress.closing_limit:
        return most
    return closing.left_for_search(most)


def allowed_seconds(spec: JobSpec, progress: Progress) -> float:
    """Return what `max_time` leaves after start-up, which takes at most half of it."""
    limit = spec.stop.max_time
    return math.inf if limit is None else limit - min(spec.spent + progress.startup, limit / 2)


def search_seconds(spec: JobSpec, progress: Progress, nfev: int) -> float:
    allowed, closing = allowed_seconds(spec, progress), spec.closing
    if closing is None or allowed == math.inf:
        return allowed
    seconds_on_one_island = len(progress.islands) * progress.searching / (nfev or 1)
    return allowed - min(closing.share * allowed, CLOSING_SECONDS + 2 * closing.evaluations * seconds_on_one_island)


def guesses_of(spec: JobSpec, island: int) -> int:
    """Return how many starting points the island gets. They are dealt round the islands."""
    n = spec.topology.n
    return (spec.guesses + n - 1 - island) // n


def first_that_holds(stop: Stop, islands: list[IslandRecord], best: float, is_spent: bool) -> StopReason | None:
    """Return the first stop rule that holds. `is_spent`: the search has made all the evaluations that it may."""
    standings = [record.standing for record in islands]
    # An island may hold a migrant from work that was lost, and `best` may be from beyond a replayed barrier.
    if stop.target is not None and max(best, min(each.value for each in standings)) <= stop.target:
        return "target"
    if stop.f_tol is not None or stop.std_tol is not None:
        spread = max(each.high for each in standings) - min(each.low for each in standings)
        if stop.f_tol is not None and spread <= stop.f_tol:
            return "f_tol"
        if stop.std_tol is not None and spread < math.inf and has_converged(*_pooled(standings), *stop.std_tol):
            return "converged"
    if stop.when_settled and all(each.settled for each in standings):
        return "settled"
    if is_spent:
        return "max_evals"
    if all(record.halt == "finished" for record in islands):
        return "max_generations"
    return None


def _pooled(standings: list[Standing]) -> tuple[float, float]:
    """Return the mean and the standard deviation of all islands' values."""
    size = sum(each.size for each in standings)
    if not size:
        return math.nan, math.nan
    mean = sum(each.size * each.mean for each in standings) / size
    # Products, since a power raises on overflow.
    squares = sum(
        each.size * (each.deviation * each.deviation + (each.mean - mean) * (each.mean - mean)) for each in standings
    )
    return mean, math.sqrt(squares / size)
