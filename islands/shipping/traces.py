"""Undoing what a call of the objective in the caller would change about the next job."""

import contextlib
import functools
import sys
from collections.abc import Collection, Iterable, Iterator
from types import FunctionType, MethodType
from typing import Any

from islands.shipping import local_modules

_ABSENT = object()
# A larger dict is data, and no place where an objective keeps a connection.
_LARGEST_DICT = 10_000


@contextlib.contextmanager
def forgetting_imports(modules: Collection[str]) -> Iterator[None]:
    """Those of `modules` that the block imports are dropped again, so that a later edit to one takes effect."""
    absent = [name for name in modules if name not in sys.modules]
    before = sys.dont_write_bytecode
    sys.dont_write_bytecode = before or bool(absent)  # Python can miss an edit made within the same second.
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
        for name in absent:
            parent, _, last = name.rpartition(".")
            if sys.modules.pop(name, None) is not None and parent in sys.modules:
                vars(sys.modules[parent]).pop(last, None)


@contextlib.contextmanager
def keeping_picklable(objects: Iterable[Any]) -> Iterator[None]:
    """Undo what the block stores in `objects` that cannot be pickled, such as a connection, so they still ship."""
    saved = [(names, names.copy()) for each in objects for names in _namespaces(each) if len(names) < _LARGEST_DICT]
    try:
        yield
    finally:
        for names, before in saved:
            changed = [name for name, value in list(names.items()) if before.get(name, _ABSENT) is not value]
            if changed and not _can_be_pickled([names[name] for name in changed]):
                for name in changed:
                    del names[name]
                names.update({name: before[name] for name in changed if name in before})


def _namespaces(value: Any) -> Iterator[dict[Any, Any]]:
    """Yield the dicts in which a callable or an argument is likely to keep things."""
    if isinstance(value, functools.partial):
        for part in value.func, *value.args, *value.keywords.values():
            yield from _namespaces(part)
    elif isinstance(value, MethodType):
        yield from _namespaces(value.__self__)
        yield from _namespaces(value.__func__)
    elif isinstance(value, FunctionType):
        yield from (value.__globals__, vars(value))
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        with contextlib.suppress(ValueError):  # A cell is not assigned yet.
            used += [cell.cell_contents for cell in value.__closure__ or ()]
        for each in (*used, *(value.__defaults__ or ())):
            yield from _attributes(each)
    else:
        yield from _attributes(value)


def _attributes(value: Any) -> Iterator[dict[Any, Any]]:
    """Yield a dict itself, or the attributes of an object whose class is the user's own."""
    if type(value) is dict:
        yield value
    elif (home := type(value).__module__) == "__main__" or local_modules.is_local(sys.modules.get(home)):
        yield from (names for names in [getattr(value, "__dict__", None)] if type(names) is dict)


def _can_be_pickled(values: list[Any]) -> bool:
    from islands.shipping.pickling import pickle_with_modules_by_name

    try:
        pickle_with_modules_by_name(values)
    except Exception:
        return False
    return True
