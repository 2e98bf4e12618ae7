"""A problem as bytes for the workers, and back. Jobs are stored in this form."""

import contextlib
import dataclasses
import functools
import linecache
import os
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from islands.problem.constraints import Constraint
from islands.problem.problem import Problem, import_name
from islands.problem.space import Space
from islands.shipping import generators, local_modules, moved
from islands.shipping.generators import Reseeding
from islands.shipping.surroundings import ErrorHandling, error_handling, of_this_machine, take_on
from islands.support import plain
from islands.support.errors import IslandsError

# Format 2 has the space's own plain form, paths as bytes, and the keys that `Unpacked` reads with `get`.
FORMAT = 2
PYTHON = "{}.{}".format(*sys.version_info)


def ship(
    problem: Problem, surroundings: bool = False, reseeding: Reseeding = "never", generators_found: Any = None
) -> dict[str, Any]:
    """Return the problem as plain data.

    With `surroundings`, the workers are on this machine and take on our folder and environment.
    `generators_found` is a list, to which the random generators that travel are added.
    """
    callables = [*problem.codes, *problem.plugins.values()]
    shipped: dict[str, Any] = {
        "format": FORMAT,
        "space": problem.space.as_plain(),
        "vectorized": problem.vectorized,
        "skip_infeasible": problem.skip_infeasible,
        "limits": [(constraint.lower, constraint.upper) for constraint in problem.constraints],
        "error handling": error_handling(),
        "plug-ins": list(problem.plugins),
    }
    imports = {code.partition(":")[0] for code in callables if isinstance(code, str)}
    try:
        if problem.space.objects is not None:
            raise TypeError("a choice is not plain data")
        shipped["named"] = plain.dumps([[_by_name(code) for code in callables], problem.args])
        imports |= {code.__module__ for code in callables if hasattr(code, "__qualname__")}
    except TypeError:
        from islands.shipping import module_state, pickling

        pickled = pickling.pickle_code((callables, problem.args, problem.space.objects))
        state, needed = module_state.capture(local_modules.collect(pickled.run_from_source))
        imports |= pickled.imports | needed
        if generators_found is not None:
            generators_found += pickled.generators
        shipped |= {
            "pickled": pickled.data,
            "python": PYTHON,
            "versions": _versions(imports),
            "module state": state,
            "reseeding": reseeding,
        }
    shipped["sources"] = {
        name: (os.fsencode(path), source) for name, (path, source) in local_modules.collect(imports).items()
    }
    if surroundings:
        shipped["surroundings"] = of_this_machine()
    return shipped


def _versions(modules: Iterable[str]) -> dict[str, str]:
    """Return the version of each loaded package among these modules."""
    packages = sorted({"numpy", *(str(name).partition(".")[0] for name in modules)})
    found = {name: getattr(sys.modules.get(name), "__dict__", {}).get("__version__") for name in packages}
    return {name: str(version) for name, version in found.items() if isinstance(version, str)}


def _by_name(code: Any) -> Any:
    """Return a matrix, a "module:name", or a factory's name with its keywords. TypeError if it must be pickled."""
    if isinstance(code, str | np.ndarray):
        return code
    if hasattr(code, "_islands_recipe"):
        return tuple(code._islands_recipe())
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "")
    home = sys.modules.get(module)
    installed = module != "__main__" and hasattr(home, "__file__") and not local_modules.is_local(home)
    if installed and getattr(home, name, None) is code:
        return f"{module}:{name}"
    raise TypeError("not importable")


class Unpacked:
    """A shipped problem on a worker. Its code may run only inside `active`."""

    def __init__(self, shipped: Mapping[str, Any], allowed: Collection[str] | None = None) -> None:
        plain.check_format(shipped, FORMAT, "the job")
        # A worker with a list of allowed modules takes nothing from the job that could run as code.
        sources = shipped["sources"] if allowed is None else {}
        self._modules = _modules(plain.dumps([sources, shipped.get("module state", {})])) if sources else None
        self._surroundings = shipped.get("surroundings") if allowed is None else None
        self._error_handling: ErrorHandling | None = None
        self._generators = generators.Copies([], "never")
        self._lines: dict[str, Any] = {}
        with self.active():
            (fun, *values), args, objects = self._load_code(shipped, allowed)
            constraints = [Constraint(each, *limits) for each, limits in zip(values, shipped["limits"], strict=False)]
            plugins = dict(zip(shipped.get("plug-ins", ()), values[len(constraints) :], strict=True))
            space = Space.from_plain(shipped["space"], objects)
            self.problem = Problem(fun, args, shipped["vectorized"], constraints, space, shipped["skip_infeasible"])
            self.problem = dataclasses.replace(self.problem, plugins=plugins, allowed=allowed).imported()
            if allowed is None and "error handling" in shipped:
                self._error_handling = ErrorHandling(shipped["error handling"])

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        if self._surroundings is not None:
            take_on(self._surroundings)
        linecache.cache.update(self._lines)
        with _active(self._modules), _active(self._error_handling):
            yield
        self._generators.reseed_those_drawn_from()

    def _load_code(self, shipped: Mapping[str, Any], allowed: Collection[str] | None) -> tuple[Any, Any, Any]:
        """Return the objective with the constraints and plug-ins, the args, and the choices that are not plain data."""
        if "named" in shipped:
            callables, args = plain.loads(shipped["named"])
            return [_from_name(code, allowed) for code in callables], args, None
        if allowed is not None:
            raise IslandsError(
                f"it was started with --allow {', '.join(allowed)} and takes no pickled code;"
                " give the objective and any plug-in as 'module:name', with plain data in args and choices"
            )
        # Bytecode of another version would load, and then crash the process.
        if shipped["python"] != PYTHON:
            raise IslandsError(
                f"it runs Python {PYTHON}, and the objective was pickled on Python {shipped['python']};"
                " use the same version on both, or give the objective as 'module:name'"
            )
        unpickler = moved.unpickler(shipped["pickled"])
        with _naming_other_versions(shipped.get("versions", {})):
            callables, args, *objects = unpickler.load()
        if shipped["format"] == 1:
            return callables, args, None
        copies, lines = unpickler.load()
        self._generators = generators.Copies(copies, shipped["reseeding"])
        sources = {os.fsdecode(path): source for path, source in shipped["sources"].values()}
        for file, known in lines.items():
            text = (sources[file] or "").splitlines(keepends=True) if file in sources else _with_gaps(known)
            self._lines[file] = 0, None, text, file
        return callables, args, objects[0]


def _active(part: local_modules.Shipped | ErrorHandling | None) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if part is None else part.active()


def _with_gaps(lines: Mapping[int, str]) -> list[str]:
    return [lines.get(number, "\n") for number in range(1, max(lines, default=0) + 1)]


@contextlib.contextmanager
def _naming_other_versions(theirs: Mapping[str, str]) -> Iterator[None]:
    """One version of a library often cannot read another's pickles, and says so only as "No module named ..."."""
    try:
        yield
    except Exception as error:
        ours = _versions(theirs)
        differences = [
            f"{name} {ours[name]} where the caller has {version}"
            for name, version in theirs.items()
            if ours.get(name, version) != version
        ]
        if not differences:
            raise
        raise IslandsError(
            f"it has {', and '.join(differences)}, and cannot read the pickled objective ({type(error).__name__}:"
            f" {error}); install the same versions on both, or give the objective as 'module:name'"
        ) from error


def _from_name(code: Any, allowed: Collection[str] | None) -> Any:
    if isinstance(code, np.ndarray):
        return code
    reference, keywords = (code, None) if isinstance(code, str) else code
    reference = moved.current_reference(reference)
    check_allowed(reference, reference.partition(":")[0], allowed)
    found = import_name(reference)
    # An allowed module's namespace also holds whatever it imported, such as `os`.
    check_allowed(reference, getattr(found, "__module__", None) or type(found).__module__, allowed)
    return found if keywords is None else found(**keywords)


def check_allowed(reference: str, module: str, allowed: Collection[str] | None) -> None:
    if allowed is None:
        return
    # Whatever is allowed: our own modules can start any program.
    if module.split(".")[0] in ("islands", "islands_broker") and module.split(".")[1:2] != ["functions"]:
        raise IslandsError(
            f"it was started with --allow {', '.join(allowed)}, and runs no external program and nothing of"
            f" islands itself but islands.functions; {reference} is refused"
        )
    if "__" in reference or not any(module == name or module.startswith(f"{name}.") for name in allowed):
        raise IslandsError(f"it was started with --allow {', '.join(allowed)}, and {reference} is not from there")


@functools.lru_cache(maxsize=16)
def _modules(packed: bytes) -> local_modules.Shipped:
    """Jobs with the same sources and state share their modules, and so their compiled functions."""
    sources, state = plain.loads(packed)

    def restore(module: ModuleType) -> None:
        if values := state.get(module.__name__):
            from islands.shipping import module_state

            module_state.restore(module, values)

    return local_modules.Shipped({name: (os.fsdecode(path), text) for name, (path, text) in sources.items()}, restore)
