"""From the user's bounds, names, integrality and starting points to a checked `Space`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.problem import earlier
from islands.problem.encoding import Encoding, levels_of
from islands.problem.points import floats, known_names, labelled, read_points, variable
from islands.problem.space import Floats, Space
from islands.problem.variables import LARGEST_BOUND, Choice, Log
from islands.support.errors import SettingsError, warn
from islands_broker.protocol import limits

_PAIRS = "(low, high) pairs of numbers, one for each variable"
_TRANSPOSED = "if these are the lower limits and then the upper ones, write list(zip(lower, upper))"


def make_space(bounds: Any, integrality: Any = None, x0: Any = None, names: Any = None) -> Space:
    listed, labels = _listed(bounds)
    if isinstance(listed, list) and listed and any(map(np.iterable, listed)) | (labels is not None):
        listed = _checked_entries(listed, _names(labels if names is None else names, len(listed)), integrality)
    entries = listed if isinstance(listed, list) else []
    logs = [j for j, each in enumerate(entries) if isinstance(each, Log)]
    choices = {j: each for j, each in enumerate(entries) if isinstance(each, Choice)}
    low, high = _limits([_pair(each) for each in listed] if logs or choices else listed)
    names = _names(labels if names is None else names, len(low))
    if labels is not None and names is not None and labels != names and set(labels) & set(names):
        raise SettingsError("names and the labels of bounds disagree; leave out names", "names")
    integer = _integrality(integrality, len(low), names)
    integer[list(choices)] = False
    _check_limits(listed, low, high, integer, names, list(choices))

    space = Space(low, high, integer, np.empty((0, len(low))), names)
    if logs or choices:
        space = _encoded(Encoding(low, high, integer, logs, choices, space.guesses), names)
    if x0 is None:
        return space
    if (record := earlier.read_record(space, x0)) is not None:
        return earlier.continued(space, record)
    starts = read_points(space, x0, "x0")
    if logs:
        space = _encoded(Encoding(low, high, integer, logs, choices, starts), names)
    return dataclasses.replace(space, guesses=space.encode(starts))


def _encoded(encoding: Encoding, names: list[str] | None) -> Space:
    lower, upper, integer = encoding.box()
    if len(lower) > limits.DIMENSION:
        message = f"bounds takes {len(lower):,} coordinates, one for each value of a Choice"
        raise SettingsError(f"{message}, over the limit of {limits.DIMENSION:,} on the dimension", "bounds")
    return Space(lower, upper, integer, np.empty((0, len(lower))), names, encoding)


def _listed(bounds: Any) -> tuple[Any, list[Any] | None]:
    """Return an entry for each variable, and their names if the bounds have them."""
    if isinstance(bounds, Log | Choice):
        raise SettingsError(f"bounds must have an entry for each variable: write [{bounds!r:.200}]", "bounds")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not hasattr(bounds, "iloc"):
        lower, upper = (np.atleast_1d(floats("bounds", side, _PAIRS)) for side in (bounds.lb, bounds.ub))
        if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
            raise SettingsError(f"bounds has {len(lower)} lower and {len(upper)} upper limits", "bounds")
        return np.stack(np.broadcast_arrays(lower, upper), axis=-1), None
    if hasattr(bounds, "iloc") and hasattr(bounds, "columns"):
        labels = list(bounds.index)
        return bounds.to_numpy(), labels if all(isinstance(label, str) for label in labels) else None
    if isinstance(named := labelled(bounds), Mapping):
        return list(named.values()), list(named)
    return (list(bounds) if np.iterable(bounds) and not isinstance(bounds, np.ndarray) else bounds), None


def _checked_entries(listed: list[Any], names: list[str] | None, integrality: Any) -> list[Any]:
    """Refuse an entry that is no pair of numbers, and make [False, True] a choice unless it is an integer."""
    entries = list(listed)
    for j, entry in enumerate(listed):
        if isinstance(entry, Log | Choice):
            continue
        sides = list(entry) if np.iterable(entry) and not isinstance(entry, str | Mapping | set | frozenset) else []
        if len(sides) == 2 and all(isinstance(side, bool | np.bool_) for side in sides):
            if not _integrality(integrality, len(listed), names)[j]:
                entries[j] = Choice(sorted(set(sides)))
        elif len(sides) != 2 or not all(map(_is_limit, sides)):
            if np.iterable(entry) and not isinstance(entry, str):
                advice = "for a list of values to pick from, use Choice"
                advice += f"; {_TRANSPOSED}" * (len(listed) == 2 and names is None and len(sides) > 2)
            else:
                advice = f"to fix it, write ({entry!r:.50}, {entry!r:.50})" if _is_limit(entry) else "use Choice"
            message = f"bounds must be {_PAIRS}, but {variable(j, names)} has {entry!r:.200}"
            raise SettingsError(f"{message}; {advice}", "bounds")
    return entries


def _is_limit(side: Any) -> bool:
    """Say whether `side` is one number. None passes, to get a message of its own later."""
    try:
        return isinstance(side, float | int) or np.array(side, np.float64).ndim == 0
    except (TypeError, ValueError):
        return False


def _pair(entry: Any) -> Any:
    if isinstance(entry, Choice):
        return levels_of(entry)[[0, -1]]
    return (entry.low, entry.high) if isinstance(entry, Log) else entry


def _limits(listed: Any) -> tuple[Floats, Floats]:
    try:
        pairs = floats("bounds", listed, _PAIRS)
    except SettingsError as error:
        raise SettingsError(f"{error}; for a list of values to pick from, use Choice", "bounds") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        advice = f"; {_TRANSPOSED}" * (pairs.ndim == 2 and len(pairs) == 2)
        message = f"bounds must be {_PAIRS}, such as [(0, 1)]; their shape is {pairs.shape}{advice}"
        raise SettingsError(message, "bounds")
    if len(pairs) > limits.DIMENSION:
        message = f"bounds has {len(pairs):,} variables, over the limit of {limits.DIMENSION:,} on the dimension"
        raise SettingsError(message, "bounds")
    return pairs[:, 0].copy(), pairs[:, 1].copy()


def _check_limits(
    listed: Any, low: Floats, high: Floats, integer: NDArray[np.bool_], names: list[str] | None, choices: list[int]
) -> None:
    is_range = np.ones(len(low), bool)
    is_range[choices] = False
    for j in np.flatnonzero(np.isnan(low) | np.isnan(high)).tolist():
        if any(side is None for side in listed[j]):
            message = f"{variable(j, names)} has None for a bound, but bounds must be finite: the search fills a box"
            raise SettingsError(f"{message}. For no bound, give one beyond any value that you expect", "bounds")
    advice = f"; {_TRANSPOSED}" * _may_be_transposed(low, high, names)
    faults = {
        "must be finite": ~(np.isfinite(low) & np.isfinite(high)),
        f"must lie within ±{LARGEST_BOUND:g}": np.maximum(abs(low), abs(high)) > LARGEST_BOUND,
        f"are reversed{advice}": low > high,
        "hold no integer": integer & (np.ceil(low) > np.floor(high)),
    }
    for fault, variables in faults.items():
        for j in np.flatnonzero(variables & is_range).tolist():
            raise SettingsError(f"the bounds ({low[j]}, {high[j]}) of {variable(j, names)} {fault}", "bounds")


def _may_be_transposed(low: Floats, high: Floats, names: list[str] | None) -> bool:
    return names is None and len(low) == 2 and bool(low[0] < low[1] and high[0] < high[1])


def check_orientation(bounds: Any, space: Space) -> None:
    """Refuse [[low, low], [high, high]], which fixes two variables. As tuples it may be meant, so only warn."""
    low, high = space.user_bounds()
    is_listed = isinstance(bounds, list | tuple | np.ndarray) and space.encoding is None
    if is_listed and _may_be_transposed(low, high, None) and np.array_equal(low, high):
        message = f"bounds fixes both variables, at {low[0]} and {low[1]}, and leaves nothing to search; {_TRANSPOSED}"
        if not isinstance(bounds[0], tuple):
            raise SettingsError(message, "bounds")
        warn(message)


def _names(given: Any, count: int) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if np.iterable(given) and not isinstance(given, str | set | frozenset) else []
    if len(names) != count or not all(isinstance(name, str) for name in names) or len(set(names)) != count:
        raise SettingsError(f"names must be a list of {count} different strings, one for each variable", "names")
    return [str(name) for name in names]


def _integrality(given: Any, count: int, names: list[str] | None) -> NDArray[np.bool_]:
    given = labelled(given, "integrality") if names else given
    if names and isinstance(given, Mapping):
        known_names("integrality", given, names)
        given = [given.get(name, False) for name in names]
    elif names and np.iterable(given) and not isinstance(given, str):
        given = list(given)
        if all(isinstance(each, str) for each in given):
            whole = known_names("integrality", given, names)
            given = [name in whole for name in names]
    wanted = f"true or false, one of these for each of the {count} variables, or a list of variables' names"
    flags = floats("integrality", False if given is None else given, wanted)
    if flags.shape not in ((), (count,)) or not np.isin(flags, (0, 1)).all():
        raise SettingsError(f"integrality must be {wanted}", "integrality")
    return np.broadcast_to(flags, count).astype(bool)
