"""The code that a job file names: "module:name", "file.py:name", a program's command, or a simulator."""

import importlib.machinery
import importlib.util
import os
import re
import shutil
import sys
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from islands.cli.job_keys import keyed
from islands.evaluation.simulator.program import Program
from islands.evaluation.simulator.simulator import Simulator
from islands.problem.space import Space
from islands.shipping.local_modules import is_local_path
from islands.support import checks
from islands.support.errors import SettingsError, warn

FORMS = '"file.py:name", "module:name", or a program as a list such as ["./simulate", "--fast"]'
SIMULATOR_KEYS = ("command", "templates", "files", "read")


def python_code(reference: str, folder: Path, remote: bool) -> str:
    """The "module:name" under which it ships. A `remote` worker may have modules that this machine lacks."""
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    is_file = source.lower().endswith(".py")
    if not re.fullmatch(r"\w+(\.\w+)*", name) or not (is_file or re.fullmatch(r"\w+(\.\w+)*", source)):
        raise SettingsError(f"{reference!r} is not {FORMS}")
    _search(folder)
    module_name = _register(_existing(source, folder)) if is_file else source
    try:
        found: Any = _execute(sys.modules[module_name]) if is_file else importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if remote and isinstance(error, ModuleNotFoundError):
            return f"{module_name}:{name}"
        raise SettingsError(f"cannot load {source}: {type(error).__name__}: {error}{_where(error)}") from None
    for part in name.split("."):
        if not hasattr(found, part):
            known = [key for key in dir(found) if key[0] != "_" and callable(getattr(found, key, None))]
            raise SettingsError(f"{source} has no {name!r}" + f"; {checks.suggestion(part, known)}" * bool(known))
        found = getattr(found, part)
    if not callable(found):
        raise SettingsError(f"{name} in {source} is not a function, but {type(found).__name__}")
    return f"{module_name}:{name}"


def _existing(source: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(source.replace("\\", "/"))
    if os.path.isfile(path):
        return path.resolve()
    if not source.isprintable():
        raise SettingsError(f"there is no file {source!r}; write a path with / or in 'single quotes'")
    beside = [each.name for each in path.parent.glob("*.py")]
    raise SettingsError(f"there is no file {path}" + f"; {checks.suggestion(path.name, beside)}" * bool(beside))


def _search(folder: Path) -> None:
    """Ahead of installed packages, as for a script; but a user's code.py must not hide the standard one."""
    standard = sysconfig.get_path("stdlib")
    if str(folder) not in sys.path:
        sys.path.insert(sys.path.index(standard) + 1 if standard in sys.path else 0, str(folder))
        sys.path_importer_cache.pop(str(folder), None)  # Other finders may raise when told to clear their caches.


def _register(path: Path) -> str:
    """Enter the file in `sys.modules`, not yet run, under its own name if that is free."""
    name = re.sub(r"\W", "_", path.stem)
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return name
        name += "_file"
    _search(path.parent)
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)
    _not_run.add(name)
    return name


_not_run: set[str] = set()


def _execute(module: ModuleType) -> ModuleType:
    if module.__name__ in _not_run:
        assert module.__loader__ is not None
        module.__loader__.exec_module(module)  # type: ignore[attr-defined]
        _not_run.remove(module.__name__)
    return module


def _where(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    theirs = [each for each in frames if each.filename != __file__ and os.path.isfile(each.filename)]
    theirs = [each for each in theirs if is_local_path(each.filename)]
    return f" ({os.path.basename(theirs[-1].filename)}, line {theirs[-1].lineno})" if theirs else ""


def program(given: Sequence[Any], folder: Path, space: Space, remote: bool, several: bool) -> Program:
    if not given or not all(type(part) in (str, int, float) and "\0" not in str(part) for part in given):
        raise SettingsError('a program is a list of words, such as ["./simulate", "--fast"]')
    command, names = [str(part) for part in given], space.names or []
    command[0] = os.path.expanduser(command[0])
    made = Program(command, str(folder), names, np.flatnonzero(space.whole).tolist(), several)
    made.check(space)
    if not remote:
        _check_startable(command[0], folder)
    return made


def warn_of_unplaced(objective: Any, space: Space) -> None:
    if isinstance(objective, Program) and objective.placed:
        for name in [name for name in space.names or () if name not in objective.placed][:1]:
            warn(f"the command has no {{{name}}}, so the program gets {name} only on its standard input")


def simulator(given: dict[str, Any], remote: bool) -> Simulator:
    """The working folder is the job file's."""
    table = keyed(given, SIMULATOR_KEYS, {"program": "command", "run": "command", "output": "read"})
    if "command" not in table:
        raise SettingsError('add a line such as command = ["ngspice", "-b", "filter.cir"]')
    if "read" in table:
        listed = table["read"] if isinstance(table["read"], list) else [table["read"]]
        readings = [keyed(each, ("after", "file")) if isinstance(each, dict) else each for each in listed]
        table["read"] = readings if isinstance(table["read"], list) else readings[0]
    made = Simulator(**table)
    if not remote and "{" not in (name := made.command[0]) and not made.writes(name):
        _check_startable(name, Path.cwd())
    return made


def _check_startable(name: str, folder: Path) -> None:
    beside = folder / name
    if shutil.which(beside if os.path.dirname(name) else name):
        return
    if not os.path.isfile(beside):
        hint = "; give each word of the command as an item of its own" * (" " in name)
        raise SettingsError(f"there is no program {name!r}{hint}")
    if os.access(beside, os.X_OK):
        raise SettingsError(f"{name!r} is not on the PATH; did you mean './{name}'?")
    raise SettingsError(f"{name} is not executable; use chmod +x, or put its interpreter first")
