"""Warnings about a problem that is valid, but probably not stated as its author would wish."""

import numpy as np

from islands.problem.constraints import EQUALITY_TOL, SMALL_SCALE, Constraint
from islands.problem.points import variable
from islands.problem.space import Space
from islands.support.errors import warn

_DECADES = 6


def warn_of_likely_slips(space: Space, constraints: list[Constraint], has_tolerance: bool) -> None:
    for message in _about_decades(space), None if has_tolerance else _about_equalities(space, constraints):
        if message:
            warn(message)


def _about_decades(space: Space) -> str | None:
    low, high = space.user_bounds()
    # The margin lets 1e-5 to 10 count, whichever way they round.
    is_wide = (low > 0) & (high / 10.0**_DECADES >= low * (1 - 1e-9))
    if not is_wide.any():
        return None
    wide = np.flatnonzero(is_wide & np.isin(space.kinds, ("real", "integer"))).tolist()
    if not wide:
        return None
    j, others = wide[0], f" (so do those of {len(wide) - 1} more)" * (len(wide) > 1)
    return (
        f"the bounds of {variable(j, space.names)} span {_DECADES} decades or more{others}, and nine in ten random"
        f" points fall in the top one; to search every decade alike, write islands.Log({low[j]:g}, {high[j]:g}),"
        f" or {{ log = [{low[j]:g}, {high[j]:g}] }} in a job file"
    )


def _about_equalities(space: Space, constraints: list[Constraint]) -> str | None:
    """Return a warning if tiny variables suggest that an equality to zero is too small for its tolerance."""
    for k, each in enumerate(constraints):
        is_zero = (each.lower == -EQUALITY_TOL) & (each.upper == EQUALITY_TOL)
        if is_zero.any() and not isinstance(each.values, np.ndarray):
            sizes = np.abs(space.user_bounds()).max(axis=0)
            for j in np.flatnonzero((sizes > 0) & (sizes < SMALL_SCALE / 10)).tolist():
                return (
                    f"constraint {k} counts as met within {EQUALITY_TOL:g} of 0, which may be loose, since"
                    f" {variable(j, space.names)} is at most {sizes[j]:g}; set equality_tol to suit its units"
                )
    return None
