"""Points as users write them: by position or by name, one or several, in their own units."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from islands.problem.space import Floats, Space
from islands.support import checks
from islands.support.errors import SettingsError

# Rounding to seven digits may take a point this far beyond a bound.
_ROUNDED_OVER = 1e-6


def read_points(space: Space, given: Any, setting: str) -> Floats:
    """Return points of shape (n, count), as in result.x, with integers rounded. Refuse one outside the space."""
    wanted = f"a point of {space.count} numbers, or a list of such points"
    rows = _rows(space, given, setting)
    x = np.atleast_2d(floats(setting, rows, wanted))
    if x.ndim != 2 or x.shape[1] != space.count:
        raise SettingsError(f"{setting} must be {wanted}; its shape is {np.shape(rows)}", setting)
    low, high = space.user_bounds()
    is_rounded_over = (low - _ROUNDED_OVER * abs(low) <= x) & (x <= high + _ROUNDED_OVER * abs(high))
    is_rounded_over &= abs(x - np.clip(x, low, high)) <= 1e-3 * (high - low)
    x = np.where(is_rounded_over, np.clip(x, low, high), x)
    inside = space.whole & (low <= x) & (x <= high)
    x = np.where(inside, np.clip(np.rint(x), np.ceil(low), np.floor(high)) + 0.0, x)
    for row, j in np.argwhere(~space.admits(x)).tolist():
        if j in space.choices:
            raise _not_a_choice(space, j, float(x[row, j]), setting)
        where = f"{variable(j, space.names)}, outside its bounds ({low[j]}, {high[j]})"
        raise SettingsError(f"{setting} has {x[row, j]} for {where}", setting)
    return x


def _rows(space: Space, given: Any, setting: str) -> Any:
    """Return `given` as nested lists of numbers, or unchanged if it needs no reading by name or by value."""
    if space.names:
        given = labelled(given, setting)
    elif hasattr(given, "iloc") and set(given.keys()) == set(usual := [f"x{j}" for j in range(space.count)]):
        given = given[usual]  # These are the names that our own tables give them.
    if isinstance(given, Mapping):
        if not space.names:
            raise SettingsError(f"{setting} gives variables by name, but they have none; name them in bounds", setting)
        return _numbers(space, in_order(space.names, given, setting), setting, by_name=True)
    if isinstance(given, np.ndarray) and given.dtype.kind == "O":
        given = given.tolist()
    if not isinstance(given, list | tuple) or not given:
        return given
    if all(isinstance(each, Mapping | list | tuple | np.ndarray) or hasattr(each, "iloc") for each in given):
        first = space.choices.get(0)
        if first is None or first.index(given[0]) is None:  # A choice may itself be a tuple.
            return [_rows(space, each, setting) for each in given]
    return _numbers(space, list(given), setting, by_name=False) if len(given) == space.count else given


def _numbers(space: Space, values: list[Any], setting: str, by_name: bool) -> list[Any]:
    """Turn a point's choices into numbers. A number is read as in result.x, or `by_name` as in result.params."""
    for j, choice in space.choices.items():
        is_number = isinstance(values[j], numbers.Real) and not isinstance(values[j], bool)
        if is_number and (choice.is_numeric or not by_name):
            continue
        index = choice.index(values[j])
        if index is None and (not is_number or any(type(each) in (int, float) for each in choice.values)):
            raise _not_a_choice(space, j, values[j], setting)
        values[j] = values[j] if index is None else index
    return values


def _not_a_choice(space: Space, j: int, value: Any, setting: str) -> SettingsError:
    where = f"{variable(j, space.names)}, which is not among its choices {list(space.choices[j].values)!r:.300}"
    return SettingsError(f"{setting} has {value!r:.200} for {where}", setting)


def in_order(names: list[str], given: Mapping[Any, Any], setting: str) -> list[Any]:
    if absent := set(names) - known_names(setting, given, names):
        raise SettingsError(f"{setting} has no value for {min(absent)!r}", setting)
    return [given[name] for name in names]


def labelled(given: Any, setting: str = "bounds") -> Any:
    """Return a pandas Series with text labels as a dict, and such a DataFrame as a dict for each row."""
    if not hasattr(given, "iloc"):
        return given
    is_table = hasattr(given, "columns")
    labels = list(given.columns if is_table else given.index)
    if not any(isinstance(label, str) for label in labels):
        return given.to_numpy()
    if len(set(labels)) < len(labels):
        raise SettingsError(f"{setting} has a label twice", setting)
    return given.to_dict("records") if is_table else given.to_dict()


def known_names(setting: str, given: Iterable[Any], names: list[str]) -> set[str]:
    found, allowed = list(given), set(names)
    for name in found:
        if name not in allowed:
            advice = checks.suggestion(name, names[:1000])
            raise SettingsError(f"{setting} has the unknown variable {name!r}; {advice:.300}", setting)
    return set(found)


def variable(j: int, names: list[str] | None) -> str:
    return f"variable {j} ({names[j] if names else f'x[{j}]'})"


def floats(setting: str, given: Any, wanted: str) -> Floats:
    try:
        if type(given) is not np.ndarray and hasattr(given, "filled"):
            given = given.astype(np.float64).filled(math.nan)
        if getattr(getattr(given, "dtype", None), "kind", "") != "c":
            return np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise SettingsError(f"{setting} must be {wanted}", setting)
