"""The settings of the caller's process that an objective's value can depend on."""

import contextlib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def of_this_machine() -> tuple[bytes, dict[bytes, bytes], list[bytes]]:
    """Return the folder, the environment and the import path, as bytes, since they need not be valid text."""
    try:
        folder = os.getcwd()
    except OSError:  # It has been deleted.
        folder = os.path.abspath(os.sep)
    return (
        os.fsencode(folder),
        {os.fsencode(name): os.fsencode(value) for name, value in os.environ.items()},
        [os.fsencode(os.path.normpath(os.path.join(folder, entry))) for entry in sys.path],
    )


_current: Any = None
_current_environment: dict[str, str] = {}


def take_on(surroundings: Any) -> None:
    """Adopt the caller's folder, environment and import path: bytes from `of_this_machine`, or text in format 1."""
    global _current, _current_environment
    if surroundings is _current:
        return
    folder, variables, path = _current = surroundings
    environment = {os.fsdecode(name): os.fsdecode(value) for name, value in variables.items()}
    with contextlib.suppress(OSError):
        os.chdir(folder)
    # Only what the caller changed: the worker's own settings, such as thread counts, stay.
    for name in _current_environment.keys() - environment.keys():
        os.environ.pop(name, None)
    os.environ.update(environment)
    _current_environment = environment
    sys.path[:] = map(os.fsdecode, path)


def error_handling() -> dict[str, Any]:
    """Return the warning filters and numpy's error state. An objective may rely on either to reject a point."""
    filters = [
        (action, _pattern(message), category.__module__, category.__qualname__, _pattern(module), line)
        for action, message, categories, module, line in warnings.filters
        for category in (categories if isinstance(categories, tuple) else [categories])
    ]
    # A handler set with `np.seterrcall` stays behind.
    numpy = {kind: "warn" if action in ("call", "log") else action for kind, action in np.geterr().items()}
    return {"warnings": filters, "numpy": numpy}


def _pattern(matcher: Any) -> str | None:
    """Return a filter's matcher as a pattern. Python's default filters hold plain text, which must match whole."""
    return None if matcher is None else f"{re.escape(matcher)}$" if isinstance(matcher, str) else matcher.pattern


class ErrorHandling:
    """The caller's `error_handling`, in force on a worker while the job's code runs."""

    _latest: "ErrorHandling | None" = None

    def __init__(self, shipped: Mapping[str, Any]) -> None:
        self._numpy = shipped["numpy"]
        self._filters = [
            (action, message and re.compile(message, re.IGNORECASE), category, module and re.compile(module), line)
            for action, message, home, name, module, line in shipped["warnings"]
            if (category := _category(home, name, is_needed=action == "error")) is not None
        ]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        if ErrorHandling._latest is not self:
            ErrorHandling._latest = self
            # This makes Python forget what it has shown. Done for every slice, it would show each warning again.
            with warnings.catch_warnings():
                pass
        own, warnings.filters = warnings.filters, self._filters
        try:
            with np.errstate(**self._numpy):
                yield
        finally:
            warnings.filters = own


def _category(module: str, name: str, is_needed: bool) -> type[Warning] | None:
    """Find a class of warning. Its module is imported only if the filter `is_needed`, since it can change a value."""
    with contextlib.suppress(Exception):
        found = getattr(importlib.import_module(module) if is_needed else sys.modules[module], name)
        if issubclass(found, Warning):
            return found  # type: ignore[no-any-return]
    return None
