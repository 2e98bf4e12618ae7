"""Pickling user code so that a worker needs none of the user's files."""

import contextlib
import dis
import functools
import io
import linecache
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from islands.shipping import generators, local_modules
from islands.support.errors import UnshippableError

_registry_lock = threading.RLock()
_CachedFunction = type(functools.cache(len))
# What cloudpickle writes in place of a function's file.
_NO_FILE = "<dynamic-code>"


@dataclass
class Pickled:
    """Pickled code. `data` is two pickles with one memo: the code; then its generators and lines for tracebacks."""

    data: bytes = b""
    imports: set[str] = field(default_factory=set)  # every module that it mentions
    run_from_source: set[str] = field(default_factory=set)  # those that a worker will import
    generators: list[Any] = field(default_factory=list)


def pickle_code(code: Any) -> Pickled:
    """Pickle code with its local modules by value, so that the worker sees them as the script has left them.

    If one holds something that cannot be pickled, such as an open library, the worker runs its source instead.
    """
    try:
        with contextlib.suppress(Exception), _registry_lock, _local_modules_by_value():
            return _pickle(code)
        return pickle_with_modules_by_name(code)
    except Exception as error:
        raise UnshippableError(
            f"the objective, its args, a constraint or a plug-in cannot be sent to the workers ({error})",
            "create that object inside the function or in a module it imports, or run with workers=0",
        ) from error


def pickle_with_modules_by_name(code: Any) -> Pickled:
    with _registry_lock:
        return _pickle(code)


def _pickle(code: Any) -> Pickled:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(code)
    pickler.dump((list(pickler.found.generators), pickler.lines))
    pickler.found.data = file.getvalue()
    return pickler.found


@contextlib.contextmanager
def _local_modules_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and name not in registered
        and local_modules.is_local(module)
        and vars(module).get("__name__") == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.found = Pickled()
        self.lines: dict[str, dict[int, str]] = {}  # by file and number
        self._by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        self._generator_types = generators.loaded_types()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):
            return self._code_with_its_file(obj)
        if isinstance(obj, _CachedFunction):
            return self._cached_function(obj)
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType | type) and reduced is NotImplemented:
            self._will_import(obj.__module__)
        elif isinstance(obj, FunctionType):
            self._will_import(*_imported_when_run(obj.__code__, obj.__globals__.get("__package__") or ""))
        elif isinstance(obj, ModuleType):
            self.found.imports.add(obj.__name__)
            if obj.__name__ not in self._by_value:
                self._will_import(obj.__name__)
        elif type(obj) in self._generator_types:
            self.found.generators.append(obj)
        return reduced

    def _will_import(self, *modules: str) -> None:
        self.found.imports.update(modules)
        self.found.run_from_source.update(modules)

    def _code_with_its_file(self, code: CodeType) -> Any:
        file = code.co_filename
        if local_modules.is_local_path(file) and (source := linecache.getlines(file)):
            numbers = {number for *_, number in code.co_lines() if number and number <= len(source)}
            self.lines.setdefault(file, {}).update({number: source[number - 1] for number in numbers})
        make, fields = self.dispatch_table[CodeType](code)
        return make, tuple(file if isinstance(each, str) and each == _NO_FILE else each for each in fields)

    def _cached_function(self, cached: Any) -> Any:
        """Reduce a `functools.cache`. By itself it pickles as a name, which a script's function lacks on a worker."""
        home = sys.modules.get(cached.__module__)
        if cached.__module__ not in self._by_value and getattr(home, cached.__qualname__, None) is cached:
            self._will_import(cached.__module__)
            return NotImplemented
        return with_empty_cache, (cached.__wrapped__, cached.cache_parameters())


def with_empty_cache(function: Any, parameters: dict[str, Any]) -> Any:
    """Wrap a function in a cache again, on a worker. Stored jobs refer to this by name."""
    return functools.lru_cache(**parameters)(function)


@functools.lru_cache(maxsize=1024)
def _imported_when_run(code: CodeType, package: str) -> tuple[str, ...]:
    names: list[str] = []
    operands: list[Any] = [0, None]
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            level, members = operands[-2:]
            names += local_modules.imported_names(instruction.argval, level, members or (), package)
        elif instruction.opname != "EXTENDED_ARG":
            operands.append(instruction.argval)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            names += _imported_when_run(inner, package)
    return tuple(names)
