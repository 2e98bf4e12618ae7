"""Plug-ins in the settings. Settings are plain data, so a plug-in is a label there, and its code is the problem's."""

import copy
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from islands.support.errors import SettingsError


def is_plugin(value: Any) -> bool:
    """Whether it is the user's code: a callable, or its label, which has the form "module:name"."""
    return callable(value) or (isinstance(value, str) and ":" in value)


def checked(name: str, value: Any) -> Any:
    if not is_plugin(value):
        raise SettingsError(f"{name} must be a callable or 'module:name', not {value!r}", name)
    return value


def take_out(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords with a label in place of each plug-in, and for each label its code or its "module:name"."""
    found: dict[str, Any] = {}

    def labelled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [labelled(each) for each in value]
        if isinstance(value, Mapping):
            return {key: labelled(each) for key, each in value.items()}
        if is_plugin(value):
            label = next((label for label, code in found.items() if code is value), None) or _label(value, found)
            found[label] = value
            return label
        if hasattr(value, "options"):  # an Algorithm
            value, options = copy.copy(value), value.options
            value.options = labelled(options)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):  # a Migration
            return dataclasses.replace(value, **labelled(vars(value)))
        return value

    return {
        **keywords,
        **{name: labelled(keywords[name]) for name in ("algorithm", "migration") if name in keywords},
    }, found


def _label(code: Any, taken: Mapping[str, Any]) -> str:
    if isinstance(code, str):
        return code
    named = code if hasattr(code, "__qualname__") else getattr(code, "func", type(code))
    label = f"{named.__module__}:{re.sub(r'.*<locals>[.]', '', getattr(named, '__qualname__', 'callable'))}"
    return label if label not in taken else f"{label}#{len(taken) + 1}"
