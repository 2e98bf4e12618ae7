"""An island's counters and best point, kept from Python as the driver keeps them for its own trials."""

import numpy as np

from islands.kernel.scoring import differ
from islands.kernel.state import State, run_fields
from islands.search.outcomes import Floats, Outcomes


def count_evaluations(s: State, points: Floats, outcomes: Outcomes) -> None:
    run = run_fields(s)
    note_best(s, points, outcomes, run.nfev)
    run.nfev += len(outcomes)
    run.infeasible += int(np.count_nonzero(outcomes.violation))


def note_best(s: State, points: Floats, outcomes: Outcomes, nfev: int) -> None:
    """`nfev` is the count before these evaluations."""
    points = outcomes.evaluated_at(points)
    run, values = run_fields(s), outcomes.values(bool(s.rules["constrained"][0]))
    if run.best_nfev:
        for row in np.flatnonzero(points[:, 0] == s.best[0]).tolist():
            if (points[row] == s.best).all() and differ(outcomes.objective[row], run.best_objective):
                run.saw_noise = True
    row = int(values.argmin())
    run.saw_change |= bool((values != (run.best_value if run.best_nfev else values[row])).any())
    if values[row] < run.best_value or not run.best_nfev:
        run.best_value, run.best_nfev = values[row], nfev + row + 1
        run.best_objective, run.best_violation = outcomes.objective[row], outcomes.violation[row]
        s.best[:] = points[row]
