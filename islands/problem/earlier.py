"""An earlier run's evaluations, given as `x0`: matching them to this run's variables."""

import dataclasses
import math
from typing import Any

import numpy as np

from islands.problem.points import floats, in_order
from islands.problem.space import Floats, Known, Space
from islands.results.evaluations import Evaluations
from islands.support.errors import SettingsError, warn

_MOST_STARTS = 3


def read_record(space: Space, given: Any) -> Evaluations | None:
    """Return `given` in this space's order of variables and of choices, or None if it is no record of evaluations."""
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        try:
            return Evaluations.from_table(given, space.names, space.count, space.labels)
        except (TypeError, ValueError) as error:
            raise SettingsError(f"x0's table of evaluations {error}", "x0") from None
    if not all(hasattr(given, field) for field in ("x", "fun", "violation")):
        return None
    x, fun, violation = (floats("x0", getattr(given, name), "numbers") for name in ("x", "fun", "violation"))
    x = x if x.size else x.reshape(0, space.count)
    if x.ndim != 2 or x.shape[1] != space.count or not x.shape[:1] == fun.shape[:1] == violation.shape:
        message = f"x0's evaluations must have {space.count} variables, and a value and a violation for each point"
        raise SettingsError(f"{message}; x has shape {x.shape} and fun {fun.shape}", "x0")
    order = list(range(space.count))
    if space.names and (names := getattr(given, "names", None)) is not None:
        order = in_order(space.names, {name: j for j, name in enumerate(names)}, "x0")
    x, labels, earlier_labels = x[:, order], space.labels, getattr(given, "labels", {})
    for j in labels:
        # An index means another value once the list of choices has been edited. Those that have gone come last.
        earlier = earlier_labels.get(order[j], labels[j])
        labels[j] = [*labels[j], *(label for label in earlier if label not in labels[j])]
        x[:, j] = _renumbered(x[:, j], earlier, labels[j])
    seconds, status = getattr(given, "seconds", np.zeros(len(x))), getattr(given, "status", np.full(len(x), "ok"))
    fingerprint, unrecorded = getattr(given, "fingerprint", ""), getattr(given, "unrecorded", 0)
    return Evaluations(x, fun, violation, seconds, status, space.names, labels, unrecorded, fingerprint=fingerprint)


def _renumbered(indices: Floats, earlier: list[str], labels: list[str]) -> Floats:
    renumbered = np.full(len(indices), math.nan)
    for old, label in enumerate(earlier):
        renumbered[indices == old] = labels.index(label)
    return renumbered


def continued(space: Space, record: Evaluations) -> Space:
    """Return a space that knows the record's points, less those that failed or that it does not hold."""
    if not len(record):
        return space
    has_value = ~np.isnan(record.fun.reshape(len(record), -1)).any(axis=1) & ~np.isnan(record.violation)
    usable = space.admits(record.x).all(axis=1) & has_value
    known = Known(space.encode(record.x[usable]), record.fun[usable], record.violation[usable])
    return dataclasses.replace(space, known=known if usable.any() else None, earlier=record)


def as_starts(space: Space, maximize: bool | list[bool], budget: int | None, why: str) -> Space:
    """Return a space that has given up the earlier values, and starts from the points that were best."""
    assert space.known is not None
    warn(f"x0's evaluations {why}, so their values are not used; the run starts from the best of their points")
    rows = space.known.best_first(maximize)[: min(_MOST_STARTS, max((budget or _MOST_STARTS) // 2, 1))]
    return dataclasses.replace(space, guesses=space.known.points[rows], known=None, earlier=None)
