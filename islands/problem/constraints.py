"""Every kind of constraint as lower <= values(x) <= upper, and how far a point is from meeting it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.problem.points import known_names
from islands.problem.space import Floats, Space
from islands.support.errors import SettingsError

EQUALITY_TOL = 1e-6
# An equality on a smaller scale than this would be all but met everywhere, so its default tolerance is relative.
SMALL_SCALE = 1e-3
# A limit this far below the scale of its constraint is taken for a zero with a rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Constraint:
    """Limits on `values`, which is a callable, a "module:name" string, or a matrix to multiply x by."""

    values: Any
    lower: Floats  # one number for all values, or one each
    upper: Floats


def make_constraints(given: Any, space: Space, equality_tol: float | None) -> list[Constraint]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [_constraint(f"constraint {k}", each, space, equality_tol) for k, each in enumerate(listed)]


def _constraint(name: str, given: Any, space: Space, equality_tol: float | None) -> Constraint:
    if isinstance(given, Mapping):
        raise SettingsError(
            f"{name} is a dict; give a NonlinearConstraint, or a callable g(x) <= 0 (the opposite sign to 'ineq')",
            "constraints",
        )
    if hasattr(given, "lb") and hasattr(given, "ub"):
        values, sides = _values(name, given, space), (given.lb, given.ub)
    elif callable(given) or isinstance(given, str):
        values, sides = given, (-math.inf, 0.0)
    else:
        raise SettingsError(f"{name} must be a callable or a SciPy constraint, not {given!r}", "constraints")
    try:
        rows = [np.zeros(len(values))] if isinstance(values, np.ndarray) else []
        lower, upper, *_ = np.broadcast_arrays(*(np.array(side, float).ravel() for side in sides), *rows)
    except (TypeError, ValueError):
        raise SettingsError(f"the limits of {name} must be numbers, one for each of its rows", "constraints") from None
    if not np.all(lower <= upper):
        raise SettingsError(f"{name} has a lower limit that is NaN or above its upper one", "constraints")
    tolerance = _default_tolerance(values, lower, space) if equality_tol is None else equality_tol
    slack = np.where(lower == upper, tolerance, 0.0)
    return Constraint(values, lower - slack, upper + slack)


def _default_tolerance(values: Any, limit: Floats, space: Space) -> Floats:
    reach: Any = 1.0
    if isinstance(values, np.ndarray):
        with np.errstate(all="ignore"):
            reach = abs(values) @ np.abs(space.user_bounds()).max(axis=0)
    scale = np.where(abs(limit) > _ROUNDING * reach, abs(limit), reach)
    return EQUALITY_TOL * np.where((scale > 0) & (scale < SMALL_SCALE), scale, 1.0)


def loose_equality(values: Floats, lower: Floats, upper: Floats) -> str | None:
    """Return a warning if, by constraint values (n, k) from all over the box, the tolerance swamps an equality."""
    if len(values) < 4 or not values.size:
        return None
    with np.errstate(invalid="ignore"):
        has_default = np.isclose(upper - lower, 2 * EQUALITY_TOL, rtol=1e-3, atol=0)
        reach = np.fmax.reduce(abs(values - (lower + upper) / 2), axis=0)
    for k in np.flatnonzero(has_default & (reach > 0) & (reach < SMALL_SCALE / 10)).tolist():
        return (
            f"an equality constraint is off by at most {reach[k]:.2g} at the points tried, and counts as met within"
            f" {EQUALITY_TOL:g}; set a smaller equality_tol, or rescale the constraint"
        )
    return None


def _values(name: str, given: Any, space: Space) -> Any:
    dim = space.count
    if hasattr(given, "fun"):
        return given.fun
    matrix = getattr(given, "A", None)
    if matrix is None:
        return np.eye(dim)
    if space.names and any(isinstance(label, str) for label in getattr(matrix, "columns", ())):
        known_names("constraints", matrix.columns, space.names)
        matrix = matrix.reindex(columns=space.names, fill_value=0.0)
    matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float, ndmin=2, order="C")
    if matrix.ndim != 2 or matrix.shape[1] != dim or not np.isfinite(matrix).all():
        raise SettingsError(f"the matrix of {name} must be finite and have {dim} columns", "constraints")
    return matrix


def excess(values: Any, lower: Any, upper: Any) -> float:
    """Return the summed violation, or NaN if a value is NaN. The compiled path jits this same function."""
    if len(lower) != 1 and len(lower) != len(values):
        raise ValueError("a constraint returned a different number of values than it has limits")
    total = 0.0
    for k in range(len(values)):
        row = k if len(lower) > 1 else 0
        if values[k] < lower[row]:
            total += lower[row] - values[k]
        elif not values[k] <= upper[row]:
            total += values[k] - upper[row]
    return total
