"""One number that ranks a point, constraints included.

Feasible beats infeasible, and the smaller violation wins among the infeasible (Deb 2000). A feasible
point's value is its objective; an infeasible one's is its violation, scaled exactly into a range above
them all. NaN becomes infinity. So variants, migration and the broker each compare a single float.
"""

import math
from typing import Any

INFEASIBLE = 2.0**510
_VIOLATION_SCALE = 2.0**760
_SMALLEST, _LARGEST = 2.0**-249, 2.0**250


def value_of(objective: float, violation: float, constrained: bool) -> float:
    if violation > 0.0:
        return min(max(violation, _SMALLEST), _LARGEST) * _VIOLATION_SCALE
    if not objective < math.inf or violation != 0.0:
        return math.inf
    return min(objective, INFEASIBLE) if constrained else objective


def objective_of(value: float, constrained: bool) -> float:
    """The objective behind a value; infinity for an infeasible point."""
    return math.inf if constrained and value > INFEASIBLE else value


def violation_of(value: Any) -> Any:
    """The violation behind an infeasible value, or behind each of an array."""
    return value / _VIOLATION_SCALE


def differ(a: float, b: float) -> bool:
    """Whether two values at one point are further apart than rounding explains."""
    return 1e-9 * (abs(a) + abs(b)) < abs(a - b) < math.inf
