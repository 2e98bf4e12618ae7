"""What a script has set in a module of its own, for a worker that builds the module from its source."""

import contextlib
import dis
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from islands.shipping import generators
from islands.shipping.moved import unpickler
from islands.shipping.pickling import pickle_with_modules_by_name

# Module: "name" or "Class.name": pickle.
State = dict[str, dict[str, bytes]]

# A larger value is most likely data that the source loads again.
_LARGEST_BYTES = 16 * 2**20
# A C library's handle, which means nothing in another process.
_ADDRESSES = range(2**44, 2**48)


def capture(modules: Iterable[str]) -> tuple[State, set[str]]:
    """Return every value that can be pickled, and the modules that those need. The source makes the rest."""
    state: State = {}
    imports: set[str] = set()
    for module in filter(None, map(sys.modules.get, modules)):
        values, stuck = {}, set()
        for name, value in _data(module):
            try:
                pickled = pickle_with_modules_by_name(value)
            except Exception:
                stuck.add(name)
                continue
            if len(pickled.data) > _LARGEST_BYTES or (type(value) is int and value in _ADDRESSES):
                stuck.add(name)
            else:
                values[name] = pickled.data
                imports |= pickled.imports
        # A flag that says "loaded" must not travel without what was loaded.
        for together in _assigned_together(module):
            if together & stuck:
                values = {name: data for name, data in values.items() if name not in together}
        state[module.__name__] = values
    return state, imports


def restore(module: ModuleType, values: Mapping[str, bytes]) -> None:
    """Set the values in a module whose source has run. An equal value stays, since its identity may matter."""
    for path, data in values.items():
        owner_name, _, name = path.rpartition(".")
        with contextlib.suppress(Exception):  # It may need a module that is only half imported as yet.
            owner = vars(module)[owner_name] if owner_name else module
            if not _is_equal(vars(owner).get(name, module), data):
                setattr(owner, name, unpickler(data).load())


def _is_equal(value: Any, data: bytes) -> bool:
    try:
        return not isinstance(value, ModuleType) and pickle_with_modules_by_name(value).data == data
    except Exception:
        return False


def _data(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Yield a module's variables and its classes' attributes, less what its `def`, `class` and `import` made."""
    for name, value in list(vars(module).items()):
        if name.startswith("__") or isinstance(value, (ModuleType, *generators.loaded_types())):
            continue
        if not _is_defined_as(value, module, name):
            yield name, value
        elif type(value) is type:
            for attribute, member in vars(value).items():
                if not attribute.startswith("__") and not hasattr(member, "__get__"):
                    yield f"{name}.{attribute}", member


def _is_defined_as(value: Any, module: ModuleType, name: str) -> bool:
    try:
        return callable(value) and (value.__module__, value.__qualname__) == (module.__name__, name)
    except Exception:
        return False


def _assigned_together(module: ModuleType) -> Iterator[set[str]]:
    """Yield for each of a module's functions the globals that it assigns."""
    for function in list(vars(module).values()):
        if isinstance(function, FunctionType) and function.__globals__ is vars(module):
            yield {each.argval for each in dis.get_instructions(function) if each.opname == "STORE_GLOBAL"}
