"""Reading what an `Optimizer` is told: the points, their values and their constraints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.problem import returns
from islands.problem.goal import Goal
from islands.problem.points import read_points
from islands.problem.returns import ResidualReader
from islands.problem.space import Space
from islands.run.outstanding import OutstandingPoints
from islands.search.outcomes import Floats, Outcomes
from islands.support.errors import SettingsError


def paired(X: Any, given: Any, name: str, columns: dict[str, list[str]]) -> Any:
    """Return a pandas object with its rows in the order of X's labels, and its columns in the order first told.

    `columns` has that order, and is brought up to date.
    """
    if not hasattr(given, "iloc"):
        return given
    if hasattr(X, "iloc") and hasattr(X, "columns") and (hasattr(given, "columns") or len(X) > 1):
        given = _by_row(given, list(X.index), name)
    is_one_point = isinstance(X, Mapping) or (np.ndim(X) == 1 and not isinstance(next(iter(X), None), Mapping))
    labels = list(given.keys()) if hasattr(given, "columns") or is_one_point else []
    if len(set(labels)) < max(len(labels), 2) or not all(isinstance(label, str) for label in labels):
        return given
    if set(first := columns.setdefault(name, labels)) != set(labels):
        raise SettingsError(f"{name} has the labels {labels!r:.200}, but earlier had {first!r:.200}", name)
    return given[first]


def _by_row(given: Any, wanted: list[Any], name: str) -> Any:
    found, counting = list(given.index), list(range(len(wanted)))
    if found == wanted or len(found) != len(wanted):
        return given
    if set(found) != set(wanted):
        if counting in (found, wanted):  # Those are no labels that anybody chose.
            return given
        why = "has other row labels than X"
    elif len(set(found)) < len(found):
        why = "has X's row labels in another order, and some twice"
    elif found == counting:
        why = "is numbered in order while X's rows are not, so it is unclear whether to pair them by label"
    else:
        return given.loc[wanted]
    raise SettingsError(f"{name} {why}; give both the same index, or pair them by position with .to_numpy()", name)


def checked_points(given: Any, space: Space, outstanding: OutstandingPoints) -> tuple[Floats, bool]:
    """Return a row for each point, and whether one point was given by itself."""
    if outstanding.are_out(given):
        return np.atleast_2d(given), given.ndim == 1
    if hasattr(given, "__len__") and not len(given):
        return np.empty((0, space.count)), False
    X = read_points(space, given, "X")
    is_listed = not isinstance(given, Mapping) and (
        getattr(given, "ndim", 0) == 2 or (isinstance(given, list | tuple) and _is_point(given[0], space))
    )
    return X, len(X) == 1 and not is_listed


def _is_point(entry: Any, space: Space) -> bool:
    is_choice = 0 in space.choices and space.choices[0].index(entry) is not None
    return not is_choice and not isinstance(entry, str) and hasattr(entry, "__len__")


def checked_outcomes(
    values: Any,
    constraints: Any,
    count: int,
    is_single: bool,
    goal: Goal,
    outstanding: OutstandingPoints,
    reader: ResidualReader,
) -> Outcomes:
    table = _residuals(values, count, is_single, reader) if goal.has_residuals and count else None
    table = _table("values", values, count, is_single) if table is None else table
    outcomes = Outcomes.of(np.zeros(count))
    if not count:
        return outcomes
    width, has_failed = table.shape[1], np.isnan(table).all()
    if goal.has_residuals and not has_failed and outstanding.vector_length not in (0, width):
        raise SettingsError(
            f"values has {width} residuals a point, but earlier had {outstanding.vector_length}", "values"
        )
    if not goal.has_residuals and width != goal.objectives and not (has_failed and width == 1):
        raise SettingsError(f"values has {width} numbers a point, but objectives={goal.objectives}", "values")
    outcomes.objective, vectors = goal.ranked(table)
    outcomes.vectors = vectors[:, :0] if has_failed else vectors
    if constraints is None:
        if outstanding.constraints and not has_failed:
            raise SettingsError("earlier points were told with constraints, so these need them too", "constraints")
        return outcomes
    G = _table("constraints", constraints, count, is_single)
    if outstanding.constraints not in (None, G.shape[1]):
        message = f"constraints has {G.shape[1]} values a point, but earlier points had {outstanding.constraints}"
        raise SettingsError(message, "constraints")
    outcomes.constraints, outcomes.violation = G, np.maximum(G, 0.0).sum(axis=1)
    outcomes.lower, outcomes.upper = np.full(G.shape[1], -math.inf), np.zeros(G.shape[1])
    return outcomes


def _residuals(values: Any, count: int, is_single: bool, reader: ResidualReader) -> Floats | None:
    """Return the residuals, or None unless there is a vector for each point."""
    if not np.iterable(values) or getattr(getattr(values, "dtype", None), "kind", "f") not in "fiuc":
        return None
    try:
        return reader.read_batch([values] if is_single and getattr(values, "ndim", 1) < 2 else values, count)
    except returns.BadReturn as error:
        raise SettingsError(str(error), "values") from None


def _table(name: str, given: Any, count: int, is_single: bool) -> Floats:
    """Return a row for each point. numpy alone would read None as NaN, "1" as 1, and a masked value as its number."""
    try:
        may_be_masked = isinstance(given, list | tuple) and not all(isinstance(each, float) for each in given)
        array = np.ma.array(given) if may_be_masked or np.ma.isMA(given) else np.asarray(given)
        if array.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        wanted = "numbers, equally many for each point, with NaN where an evaluation failed"
        raise SettingsError(f"{name} must be {wanted}; not {given!r:.200}", name) from None
    table = np.array(np.ma.filled(array.astype(np.float64), math.nan))
    if is_single and table.ndim <= 1:
        table = table.reshape(1, -1)
    elif table.ndim == 1 or (table.ndim == 0 and count == 1):
        table = table.reshape(-1, 1)
    if table.ndim != 2 or len(table) != count or (count and not table.shape[1]):
        raise SettingsError(f"{name} has shape {np.shape(given)}, but X has {count} points", name)
    return table
