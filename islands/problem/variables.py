"""The kinds of variable that a user can name in `bounds`, beside a plain (low, high) pair."""

import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.support import checks
from islands.support.errors import SettingsError

# Sums of a few differences of coordinates must not overflow.
LARGEST_BOUND = 1e300


@dataclass(frozen=True)
class Log:
    """A positive variable between `low` and `high`, searched evenly over its decades.

    Name it in `integrality` to make it a whole number.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        try:
            low, high = checks.positive("low", self.low), checks.positive("high", self.high, LARGEST_BOUND)
        except (SettingsError, OverflowError) as error:
            raise SettingsError(f"{self!r} takes the values themselves, not exponents: {error}", "bounds") from None
        if low > high:
            raise SettingsError(f"the bounds of {self!r} are reversed", "bounds")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    def __repr__(self) -> str:
        return f"Log({self.low!r}, {self.high!r})"


class Choice:
    """A variable that takes one of `values`. In x, a choice among numbers is the number; any other is its index."""

    def __init__(self, values: Iterable[Any]) -> None:
        # A set's order, and with it each value's index, changes from one process to the next.
        if isinstance(values, str | bytes | Mapping | set | frozenset) or not np.iterable(values):
            advice = "; sort it first" * isinstance(values, Set)
            raise SettingsError(f"Choice takes a list of values, not {values!r:.200}{advice}", "bounds")
        self.values = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        if not self.values:
            raise SettingsError("Choice needs at least one value", "bounds")
        self._indices: dict[Any, int] = {}
        for index, value in enumerate(self.values):
            if self._indices.setdefault(_key(value), index) != index:
                raise SettingsError(f"Choice lists {value!r:.200} twice", "bounds")
        self.is_numeric = all(map(_is_float, self.values))

    def index(self, value: Any) -> int | None:
        """Return the position of `value` among the values, or None."""
        found = self._indices.get(_key(value.item() if isinstance(value, np.generic) else value))
        if found is None and isinstance(value, list | dict):
            return next((k for k, each in enumerate(self.values) if repr(each) == repr(value)), None)
        return found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and list(self._indices) == list(other._indices)

    def __hash__(self) -> int:
        return hash(tuple(self._indices))

    def __reduce__(self) -> tuple[Any, ...]:
        return Choice, (self.values,)

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r})"


def _key(value: Any) -> Any:
    """Return what to compare a value by. True is not 1 here, and a value that has no hash equals only itself."""
    try:
        hash(value)
    except TypeError:
        return None, id(value)
    return isinstance(value, bool), value


def _is_float(value: Any) -> bool:
    """Say whether `value` is a number that x can hold exactly."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return bool(float(value) == value)
    except OverflowError:
        return False
