"""The loop that every variant runs in: plan a batch, build and evaluate its trials, select.

It can pause after any evaluation and go on from the state alone, so how a run is cut into calls
never changes its result. For a Python objective it returns EVALUATE and is called again.

A generation of long trials outgrows the processor's cache. With `drops_losers` each is therefore built in
one scratch row, and copied to its own only if it can win.
"""

import math

from islands.kernel import scoring, state
from islands.kernel.calls import call_objective, call_step
from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.selection import replace, survey
from islands.kernel.operators.trial import build, copy, copy_row
from islands.kernel.state import (
    CONTINUE,
    DRAFT,
    EPOCH_END,
    EVALUATE,
    EVOLVING,
    FINISHED,
    GIVEN,
    INTEGER,
    OBJECTIVE,
    PAUSED,
    PROBING,
    SEEDING,
    VALUE,
    VIOLATION,
    Array,
    Record,
    State,
)
from islands_broker.protocol import convergence

value_of, differ, nearest = routine(scoring.value_of), routine(scoring.differ), routine(state.nearest)
has_converged = routine(convergence.has_converged)

# Bujok 2013, condition (5): the least spread that it asks for, and ε / 100.
_MATURE_SPREAD = 1e-4
_MATURE_PROGRESS = 1e-8


@kernel
def advance(s: State, limit: int) -> int:
    """Run until the island has made `limit` evaluations, or there is something for the caller to do."""
    run, rules = s.run[0], s.rules[0]
    while True:
        _score(s)
        if run.planned > 0 and run.scored == run.planned:
            status = _conclude(s)
            if status != CONTINUE:
                return status
        elif run.best_value <= rules.target or (
            run.planned == 0 and run.generations >= rules.max_generations and run.activity == EVOLVING
        ):
            return FINISHED
        elif run.nfev >= limit or (rules.interrupted and rules.objective != 0):
            return PAUSED
        elif run.planned == 0:
            run.last = run.first + 1 if rules.steady else run.size
            run.planned = call_step(rules.plan, s, run.first, run.last)
            if rules.rotate != 0:
                call_step(rules.rotate, s, run.first, run.last)
        else:
            stop, in_scratch = run.planned, False
            if rules.objective != 0:
                in_scratch = rules.drops_losers and run.built == run.evaluated and s.plans[run.built].crossover != GIVEN
                stop = min(stop, run.evaluated + (1 if in_scratch else min(len(s.points), limit - run.nfev)))
            for t in range(run.built, stop):
                build(s, t, s.scratch[DRAFT] if in_scratch else s.trials[t])
            run.built = max(run.built, stop)
            if rules.objective == 0:
                return EVALUATE
            rules.in_scratch = in_scratch
            _evaluate(s, stop, in_scratch)
            rules.in_scratch = False


@routine
def _evaluate(s: State, stop: int, in_scratch: bool) -> None:
    """The objective gets copies, which it may write into. All are made first: reading one just written stalls."""
    run, rules = s.run[0], s.rules[0]
    first, dim, target = run.evaluated, rules.dim, rules.target
    points, outcomes, address, arguments = s.points, s.outcomes, rules.objective, rules.arguments
    for t in range(first, stop):
        copy_row(s.scratch[DRAFT] if in_scratch else s.trials[t], points[t - first])
        if rules.has_integers:
            _round(s.box[INTEGER], points[t - first])
    for t in range(first, stop):
        objective, violation = call_objective(address, points[t - first][:dim], arguments, s.objectives[t])
        outcomes[t, OBJECTIVE], outcomes[t, VIOLATION] = objective, violation
        run.evaluated = t + 1
        if objective <= target or rules.interrupted:
            break
    if in_scratch:
        rival = max(s.values[s.plans[first].target], run.best_value)
        if value_of(outcomes[first, OBJECTIVE], outcomes[first, VIOLATION], rules.constrained) <= rival:
            copy_row(s.scratch[DRAFT], s.trials[first])
        else:
            s.trials[first, 0] = math.nan


@kernel
def evaluate_rows(address: int, arguments: int, points: Array, target: float, copy_of: Array, found: Array) -> None:
    """Evaluate a batch that Python has made. `found[0]` counts the rows of (objective, violation) that follow it."""
    for t in range(len(points)):
        copy(points[t], copy_of)
        found[t + 1, 0], found[t + 1, 1] = call_objective(address, copy_of, arguments, copy_of[:0])
        found[0, 0] = t + 1
        if found[t + 1, 0] <= target:
            break


@routine
def _round(integer: Array, point: Array) -> None:
    for j in range(len(point)):
        if integer[j]:
            point[j] = nearest(point[j])


@routine
def _score(s: State) -> None:
    """Rank and count the trials that have been evaluated since the last call."""
    run, rules, outcomes = s.run[0], s.rules[0], s.outcomes
    first, stop, nfev, constrained = run.scored, run.evaluated, run.nfev, rules.constrained
    infeasible, changed = 0, False
    for t in range(first, stop):
        objective, violation = outcomes[t, OBJECTIVE], outcomes[t, VIOLATION]
        outcomes[t, VALUE] = value = value_of(objective, violation, constrained)
        infeasible += violation != 0.0
        changed |= (value != run.best_value) & (run.best_nfev > 0)
        if s.trials[t, 0] == s.best[0] or rules.has_integers:
            _watch_for_noise(s, t)
        if value < run.best_value or run.best_nfev == 0:
            run.best_value, run.best_nfev = value, nfev + t - first + 1
            run.best_objective, run.best_violation = objective, violation
            copy(s.trials[t], s.best)
            if rules.has_integers:
                _round(s.box[INTEGER], s.best)
    run.scored, run.nfev = stop, nfev + stop - first
    run.infeasible += infeasible
    run.saw_change |= changed


@routine
def _watch_for_noise(s: State, t: int) -> None:
    run = s.run[0]
    for j in range(len(s.best)):
        if (nearest(s.trials[t, j]) if s.box[INTEGER, j] else s.trials[t, j]) != s.best[j]:
            return
    run.saw_noise |= run.best_nfev > 0 and differ(s.outcomes[t, OBJECTIVE], run.best_objective)


@routine
def _conclude(s: State) -> int:
    """Hand a fully evaluated batch to the variant, and close the generation if it was the last."""
    run, rules = s.run[0], s.rules[0]
    activity, status = run.activity, CONTINUE
    if activity == SEEDING:
        for t in range(run.planned):
            replace(s, t)
        run.activity = EVOLVING
    else:
        if activity == EVOLVING and rules.max_age > 0:
            _retire_the_old(s)
        status = call_step(rules.select, s, run.first, run.last)
    run.planned = run.built = run.evaluated = run.scored = 0
    if activity == EVOLVING and run.last < run.size:
        run.first = run.last
        return status
    run.first = 0
    survey(run, s.values)
    previous_low, run.previous_low = run.previous_low, run.low
    if activity == SEEDING or activity == PROBING:
        return status
    run.generations += 1
    if status == CONTINUE and (_epoch_is_over(run, rules, previous_low) or _converged(run, rules, s.values)):
        return EPOCH_END
    return status


@routine
def _retire_the_old(s: State) -> None:
    """Ageing (Tasoulis et al. 2004): a member past the age limit loses to its trial, unless it leads."""
    run = s.run[0]
    if s.plans[0].crossover == GIVEN:  # A local search's batch counts as a generation, but no member lives through it.
        for i in range(run.size):
            s.born[i] += 1
        return
    for i in range(run.first, run.last):
        if run.generations - s.born[i] >= s.rules[0].max_age and i != run.leader:
            s.values[i] = math.inf


@routine
def _epoch_is_over(run: Record, rules: Record, previous_low: float) -> bool:
    if run.generations - run.epoch_start >= rules.epoch_length:
        return True
    # Bujok 2013, condition (5). `epochs` counts those finished, so it is his epoch - 1.
    return bool(
        rules.at_maturity
        and previous_low - run.low > _MATURE_PROGRESS
        and run.high - run.low < max(math.exp(-min(run.epochs, 10)), _MATURE_SPREAD)
    )


@routine
def _converged(run: Record, rules: Record, values: Array) -> bool:
    if rules.constrained and run.high > scoring.INFEASIBLE:
        return False
    if rules.std_tol >= 0.0:
        mean, deviation = moments(values, run.size)
        if has_converged(mean, deviation, rules.std_tol, rules.std_atol):
            return True
    return bool(run.high - run.low <= rules.f_tol)


@routine
def moments(values: Array, size: int) -> tuple[float, float]:
    """The mean and the standard deviation."""
    total = squares = 0.0
    for i in range(size):
        total += values[i]
    mean = total / size
    for i in range(size):
        squares += (values[i] - mean) * (values[i] - mean)
    return mean, math.sqrt(squares / size)
