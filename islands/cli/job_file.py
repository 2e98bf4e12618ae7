"""A job file, turned into `minimize`'s keywords. docs/job-files.md is the format."""

import contextlib
import dataclasses
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from islands import Algorithm, Migration
from islands.api.services import MOST_WORKERS
from islands.cli import job_code
from islands.cli.job_keys import KEYS, at, entries, folded, keyed, read_toml, refuse_if_misplaced
from islands.cli.job_variables import by_position, is_pair, read_space
from islands.evaluation.simulator.simulator import Simulator
from islands.problem.bounds import make_space
from islands.problem.problem import import_name
from islands.problem.space import Space
from islands.run import submission
from islands.run.keywords import SYNONYMS
from islands.settings.plugins import is_plugin
from islands.support import checks
from islands.support.errors import SettingsError
from islands_broker.protocol.limits import DIMENSION as MOST_VARIABLES

FORMAT = 1
_MIGRATION_KEYS = tuple(field.name for field in dataclasses.fields(Migration))
_CONSTRAINT_KEYS = ("fun", "A", "lb", "ub")
# What other optimizers call them, where spelling alone would suggest nothing or the wrong key.
_MEANT = {
    **dict.fromkeys(("fun", "func", "function", "program", "command"), "objective"),
    **dict.fromkeys(("variables", "parameters"), "bounds"),
    **dict.fromkeys(("dimension", "dimensions"), "dim"),
    **SYNONYMS,
}


class JobFile:
    """Every mistake is a SettingsError of one line, which names the file and the key."""

    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.absolute().parent
        if path.suffix.lower() == ".py":
            line = f'objective = "{path.name}:FUNCTION"'
            raise SettingsError(f"{path}: not a job file; run it with python, or write {line} in a .toml file")
        given = read_toml(path)
        self.simulators: list[Simulator] = []
        with self._naming_the_file():
            for version in (value for key, value in given.items() if folded(key) == "format"):
                if checks.count("format", version) > FORMAT:
                    raise SettingsError(f"format {version} is newer than {FORMAT}: upgrade islands", "format")
            self._table = keyed(given, KEYS, _MEANT)
            self._table.pop("format", None)
            for key in (key for key, value in self._table.items() if key != "args" and _overflows(value)):
                raise SettingsError("a number has over 308 digits; for no limit, write inf", key)
            if "objective" not in self._table:
                raise SettingsError('missing; add a line such as objective = "model.py:cost" at the top', "objective")
            for key in self._table.keys() & {"checkpoint", "cluster"}:
                self._table[key] = self._path_at(key)
            # Where it runs, which the command line may override.
            self.backend = {key: self._table.pop(key) for key in self._table.keys() & {"workers", "cluster"}}
            if len(self.backend) > 1:
                raise SettingsError("give workers or cluster, not both", "workers")
            checks.count("workers", self.backend.get("workers", 0), 0, MOST_WORKERS)

    def override(self, settings: Mapping[str, Any]) -> None:
        """With values from the command line; None leaves the file's."""
        self._table.update({key: value for key, value in settings.items() if value is not None})

    def setdefault(self, key: str, value: Any) -> None:
        self._table.setdefault(key, value)

    def drop_checkpoint(self) -> bool:
        """Whether it had one."""
        return self._table.pop("checkpoint", None) is not None

    @contextlib.contextmanager
    def opened(self, remote: bool) -> Iterator[dict[str, Any]]:
        """The keywords, to be used inside the block, where the working folder is the file's."""
        with contextlib.chdir(self._folder), self._naming_the_file():
            yield self._keywords(remote)

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except SettingsError as error:
            key = {"fun": "objective", "an island in topology": "topology"}.get(error.setting or "", error.setting)
            message = str(error) if not key or re.match(rf"{re.escape(key)}[ :]", str(error)) else f"{key}: {error}"
            if re.search(r"not '([-+]?\d[\d._eE+-]*|true|false)'$", message):
                message += "; leave out the quotes"
            raise SettingsError(f"{self._path}: {message}", key) from None

    def _path_at(self, key: str) -> Path:
        value = self._table[key]
        if not isinstance(value, str) or not value or not value.isprintable():
            raise SettingsError(f"{key} must be a path, written with / or in 'single quotes', not {value!r}", key)
        return self._folder / os.path.expanduser(value)

    def _keywords(self, remote: bool) -> dict[str, Any]:
        keywords = dict(self._table)
        objective, dim, shift = (keywords.pop(key, None) for key in ("objective", "dim", "shift"))
        dim = None if dim is None else checks.count("dim", dim, 1, MOST_VARIABLES)
        fun = None
        if isinstance(objective, str) and ":" not in objective:
            fun = _built_in(objective, keywords, dim, shift)
            keywords.setdefault("bounds", fun.bounds)
            dim = fun.dim
        elif shift is not None:
            raise SettingsError("shift is only for built-in functions; leave it out", "shift")
        space = read_space(keywords, dim)

        def code(given: Any, several: bool = False) -> Any:
            if isinstance(given, dict):
                self.simulators.append(job_code.simulator(given, remote))
                return self.simulators[-1]
            if isinstance(given, list):
                return job_code.program(given, self._folder, space, remote, several)
            if not isinstance(given, str):
                raise SettingsError(f"{given!r} is not {job_code.FORMS}")
            reference = job_code.python_code(given, self._folder, remote)
            # A checkpoint can tell that a function was edited, but not from its name.
            with contextlib.suppress(ImportError, AttributeError):
                return import_name(reference) if "checkpoint" in keywords else reference
            return reference

        if fun is not None or isinstance(objective, list | dict):
            for key in filter(keywords.get, ("args", "vectorized")):
                raise SettingsError(f"{key} is only for your own Python functions; leave it out", key)
        if fun is None:
            with at("objective"):
                fun = code(objective, several=keywords.get("residuals") is True or keywords.get("objectives", 1) != 1)
            job_code.warn_of_unplaced(fun, space)
        constraints = []
        for key, each in entries("constraints", keywords.get("constraints", [])):
            with at(key):
                constraints.append(_constraint(each, space, code))
        keywords["constraints"] = constraints
        _read_search_settings(keywords, lambda given: code(given) if is_plugin(given) else given)

        bounds = keywords.pop("bounds")
        # Checked now, so that a mistake shows before a broker is contacted. Warnings come with the run itself.
        with warnings.catch_warnings(action="ignore"):
            submission.check(fun, bounds, keywords)
        return {"fun": fun, "bounds": bounds, **keywords}


def _overflows(value: Any) -> bool:
    """TOML's integers have no limit in Python, but every setting may become a float."""
    if isinstance(value, dict | list):
        return any(map(_overflows, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int) and abs(value) > sys.float_info.max


def _built_in(name: str, keywords: Mapping[str, Any], dim: int | None, shift: Any) -> Any:
    from islands import functions

    if re.search(r"[./\\]", name):
        raise SettingsError(f"{name!r} is not {job_code.FORMS}", "objective")
    with at("objective"):
        name = checks.choice("built-in function", name, functions.names())
    shift = None if shift is None else checks.count("shift", shift, 0)
    bounds = keywords.get("bounds")
    box = None
    if is_pair(bounds):
        make_space([bounds])
        box = bounds
    elif bounds is not None:
        space = read_space(dict(keywords), dim)
        low, high = space.user_bounds()
        dim, shared = space.count, (float(low.max()), float(high.min()))
        # A shifted minimum is drawn from this one pair, so it must suit every variable.
        if shift is not None and shared[0] >= shared[1]:
            raise SettingsError("shift needs bounds that overlap; leave it out", "shift")
        box = shared if shift is not None else None
    if dim is None and isinstance(keywords.get("names"), list):
        dim = len(keywords["names"])
    try:
        return functions.get(name, dim, shift=shift, bounds=box)
    except ValueError as error:
        raise SettingsError(str(error).replace("leave shift as None", "leave out shift"), "objective") from None


def _constraint(given: Any, space: Space, code: Any) -> Any:
    """An object like SciPy's constraints."""
    if not isinstance(given, dict):
        return code(given)
    meant = {"function": "fun", "lower": "lb", "min": "lb", "upper": "ub", "max": "ub"}
    table = keyed(given, (*_CONSTRAINT_KEYS, *job_code.SIMULATOR_KEYS), meant)
    if simulator := {key: table.pop(key) for key in job_code.SIMULATOR_KEYS if key in table}:
        if "fun" in table:
            raise SettingsError(f"{next(iter(simulator))} is for a simulator, which takes command in place of fun")
        table["fun"] = simulator
    if ("fun" in table) == ("A" in table):
        raise SettingsError("give either fun, a function or program, or A, the coefficients of a linear constraint")
    has_limits = "lb" in table or "ub" in table
    sides = {"lb": table.get("lb", -math.inf), "ub": table.get("ub", math.inf if has_limits else 0.0)}
    if "fun" in table:
        return SimpleNamespace(fun=code(table["fun"]), **sides)
    if not has_limits:
        raise SettingsError("add lb, ub or both, for lb <= A x <= ub")
    matrix = by_position(table["A"], space.names, missing=0.0)
    rows = matrix if isinstance(matrix, list) and matrix and isinstance(matrix[0], list) else [matrix]
    if not all(isinstance(row, list) and len(row) == space.count for row in rows):
        raise SettingsError(f"each row of A must have {space.count} numbers, one for each variable")
    return SimpleNamespace(A=[[checks.number("each entry of A", each) for each in row] for row in rows], **sides)


def _read_search_settings(keywords: dict[str, Any], plugin: Callable[[Any], Any]) -> None:
    """Rewrite the tables of algorithm and migration as objects. `plugin` loads a value that names the user's code."""
    if "algorithm" in keywords:
        made = []
        for key, each in entries("algorithm", keywords["algorithm"]):
            with at(key):
                made.append(_algorithm(each, plugin))
        keywords["algorithm"] = made if isinstance(keywords["algorithm"], list) else made[0]
    with at("migration"):
        if isinstance(keywords.get("migration"), dict):
            table = keyed(keywords["migration"], _MIGRATION_KEYS)
            keywords["migration"] = Migration(**{key: plugin(value) for key, value in table.items()})
        elif "migration" in keywords:
            raise SettingsError("write it as a table, such as migration = { every = 50 }")
    with at("topology"):
        for key in keywords["topology"] if isinstance(keywords.get("topology"), dict) else ():
            refuse_if_misplaced(key)


def _algorithm(given: Any, plugin: Callable[[Any], Any]) -> Any:
    if is_plugin(given):
        return plugin(given)
    if isinstance(given, str):
        return "auto" if Algorithm(given).name == "auto" else given
    if not isinstance(given, dict):
        raise SettingsError(f'write a name or a table, such as {{ name = "jade", p = 0.1 }}, not {given!r}')
    for key in given:
        refuse_if_misplaced(key)
    table = {key: plugin(value) for key, value in keyed(given, {key.strip().lower() for key in given}).items()}
    return Algorithm(table.pop("name", "de"), **table)
