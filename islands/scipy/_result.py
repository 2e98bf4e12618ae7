"""The `OptimizeResult` that describes a generation, and SciPy's stop rule."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.scipy._classic import Generation
from islands.scipy._evaluation import excess
from islands_broker.protocol.convergence import has_converged

# Programs compare these.
CONVERGED = "Optimization terminated successfully."
OUT_OF_GENERATIONS = "Maximum number of iterations has been exceeded."
STOPPED_BY_CALLBACK = "callback function requested stop early"
IN_PROGRESS = "in progress"
INFEASIBLE_RESULT = "The solution does not satisfy the constraints, MAXCV = {}"

_EPSILON = float(np.finfo(float).eps)


def result_of(generation: Generation, problem: Problem, message: str) -> Any:
    """Describe a generation as SciPy does. The result's arrays are copies, with the best member first."""
    members, energies, best = generation.members.copy(), generation.objectives.copy(), generation.best
    members[[0, best]], energies[[0, best]] = members[[best, 0]], energies[[best, 0]]
    result = OptimizeResult(
        x=members[0].copy(),
        fun=energies[0],
        nfev=generation.nfev,
        nit=generation.nit,
        message=message,
        success=message in (CONVERGED, IN_PROGRESS),
        population=members,
        population_energies=energies,
    )
    note_violations(result, problem)
    return result


def note_violations(result: Any, problem: Problem) -> None:
    if problem.constraints:
        result.constr = [excess(each, result.x) for each in problem.constraints]
        result.maxcv = result.constr_violation = np.concatenate(result.constr).max(initial=0.0)


def is_infeasible(result: Any) -> bool:
    return bool(result.get("maxcv", 0.0) != 0.0)


def meets_stop_rule(generation: Generation, tol: float, atol: float) -> bool:
    deviation, level = _spread(generation.objectives)
    return deviation < math.inf and has_converged(level, deviation, tol, atol)


def convergence(energies: Floats, tol: float) -> float:
    """Return the `convergence` that a callback is told, which passes 1 when the relative tolerance is met."""
    deviation, level = _spread(energies)
    return tol / (deviation / (level + _EPSILON) + _EPSILON)


def _spread(energies: Floats) -> tuple[float, float]:
    if not np.isfinite(energies).all():
        return math.inf, 0.0
    with np.errstate(all="ignore"):
        return float(energies.std()), abs(float(energies.mean()))
