"""Checks that turn a user's value into a plain one, or say what is wrong with it."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from islands.support.errors import SettingsError


def count(name: str, value: Any, least: int = 1, most: int = 2**60) -> int:
    """Return a whole number within the limits. 1e6 is one; 2.5 and True are not."""
    if not _is_real(value) or not (isinstance(value, numbers.Integral) or float(value).is_integer()):
        raise SettingsError(f"{name} must be a whole number, not {value!r}", name)
    if value < least:
        raise SettingsError(f"{name} must be at least {least}, not {value!r}", name)
    if value > most:
        raise SettingsError(f"{name} is {value!r}, over the limit of {most:,}", name)
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if not _is_real(value) or not math.isfinite(value):
        raise SettingsError(f"{name} must be a finite number, not {value!r}", name)
    if not least <= value <= most:
        wanted = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise SettingsError(f"{name} must be {wanted}, not {value!r}", name)
    return float(value)


def positive(name: str, value: Any, most: float = math.inf) -> float:
    if number(name, value) <= 0:
        raise SettingsError(f"{name} must be above 0, not {value!r}", name)
    return number(name, value, 0, most)


def share(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SettingsError(f"{name} must be true or false, not {value!r}", name)
    return bool(value)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """Return the entry of `known` that `value` spells, whatever its case, hyphens, underscores and spaces."""
    if isinstance(value, str):
        for candidate in known:
            if _folded(candidate) == _folded(value):
                return candidate
    raise SettingsError(f"unknown {name} {value!r}; {suggestion(value, known)}", name)


def suggestion(value: Any, known: Collection[str]) -> str:
    folded = {_folded(candidate): candidate for candidate in known}
    if close := difflib.get_close_matches(_folded(str(value)), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"choose from {', '.join(known)}"


def _folded(text: str) -> str:
    return text.strip().lower().replace("_", "-").replace(" ", "-")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
