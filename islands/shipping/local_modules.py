"""The user's own modules: finding them beside a script, and serving them on a worker that lacks them."""

import ast
import contextlib
import csv
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

# Module name: (its path on the sender, its source). A folder without __init__.py has no source.
Sources = dict[str, tuple[str, str | None]]

_OURS = ("islands", "islands_broker")


@functools.cache
def _installed_roots() -> tuple[str, ...]:
    roots = {sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")}
    return tuple(os.path.join(os.path.realpath(root), "") for root in (*roots, *site.getsitepackages()))


@functools.lru_cache(maxsize=4096)
def is_local_path(path: str) -> bool:
    real = os.path.realpath(path)
    if real.startswith(_installed_roots()) or {"site-packages", "dist-packages"} & set(real.split(os.sep)):
        return False
    return not any(real in _files_of_compiled_wheels(folder) for folder in sys.path if isinstance(folder, str))


@functools.cache
def _files_of_compiled_wheels(folder: str) -> frozenset[str]:
    """Return the files of compiled libraries that `pip install --target` put here. They cannot be run twice."""
    files: set[str] = set()
    with contextlib.suppress(OSError, ValueError):
        root = Path(os.path.realpath(folder))
        for wheel in root.glob("*.dist-info/WHEEL"):
            if "root-is-purelib: false" in wheel.read_text("utf-8").lower():
                rows = csv.reader(wheel.with_name("RECORD").read_text("utf-8").splitlines())
                files.update(str(root / row[0]) for row in rows if row)
    return frozenset(files)


def is_local(module: Any) -> bool:
    """Say whether a module is Python source outside any installation, so that a worker may well lack it."""
    path = getattr(module, "__dict__", {}).get("__file__")
    name = getattr(module, "__name__", "")
    return isinstance(path, str) and path.endswith(".py") and name.split(".")[0] not in _OURS and is_local_path(path)


def collect(names: Iterable[str]) -> Sources:
    """Return the local modules among `names`, and all the local ones that they import. Nothing is executed."""
    sources: Sources = {}
    seen, waiting = set(), list(names)
    while waiting:
        name = waiting.pop()
        if name in seen or not name or name.split(".")[0] in (*_OURS, "__main__", *sys.stdlib_module_names):
            continue
        seen.add(name)
        spec = _find(name)
        if spec is None:
            continue
        path = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
        if not path or not is_local_path(path) or (spec.origin and not path.endswith(".py")):
            continue
        source = None
        if spec.origin:
            with open(path, "rb") as file:
                source = importlib.util.decode_source(file.read())
            waiting += _imports(source, spec.parent or "")
        sources[name] = path, source
        waiting.append(name.rpartition(".")[0])
    return dict(sorted(sources.items()))


def _find(name: str) -> importlib.machinery.ModuleSpec | None:
    """Find a module as `importlib.util.find_spec` does, but without importing its parent packages."""
    parent = name.rpartition(".")[0]
    with contextlib.suppress(ImportError, ValueError, KeyError):
        if not parent or name in sys.modules:
            return importlib.util.find_spec(name)
        package = _find(parent)
        if package is not None and package.submodule_search_locations:
            return importlib.machinery.PathFinder.find_spec(name, list(package.submodule_search_locations))
    return None


@functools.lru_cache(maxsize=256)
def _imports(source: str, package: str) -> tuple[str, ...]:
    names: list[str] = []
    with contextlib.suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                names += imported_names(node.module or "", node.level, [alias.name for alias in node.names], package)
    return tuple(names)


def imported_names(module: str, level: int, members: Iterable[str], package: str) -> list[str]:
    """Return the modules that `from module import members` may load."""
    try:
        base = importlib.util.resolve_name("." * level + module, package)
    except ImportError:
        return []
    return [base, *(f"{base}.{member}" for member in members)]


class Shipped(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """One job's modules. They are visible only while it is `active`, so jobs may use the same names."""

    def __init__(self, sources: Sources, after_import: Callable[[ModuleType], None]) -> None:
        self._sources, self._after_import = sources, after_import
        self._loaded: dict[str, ModuleType] = {}

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        hidden = {name: sys.modules.pop(name) for name in self._sources if name in sys.modules}
        sys.modules.update(self._loaded)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._loaded = {name: sys.modules.pop(name) for name in self._sources if name in sys.modules}
            sys.modules.update(hidden)

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if fullname not in self._sources:
            return None
        origin, source = self._sources[fullname]
        spec = importlib.machinery.ModuleSpec(fullname, self, origin=origin)
        # On the sender's machine, data files and extension modules beside it are still found.
        spec.has_location = source is not None
        if source is None:
            spec.submodule_search_locations = [origin]
        elif os.path.basename(origin) == "__init__.py":
            spec.submodule_search_locations = [os.path.dirname(origin)]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        origin, source = self._sources[module.__name__]
        if source is not None:
            linecache.cache[origin] = len(source), None, source.splitlines(keepends=True), origin
            exec(compile(source, origin, "exec", dont_inherit=True), module.__dict__)
            self._after_import(module)
