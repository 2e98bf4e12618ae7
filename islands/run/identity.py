"""Telling whether a problem is the one that a checkpoint was made for.

Pickles will not do: their bytes differ from one process to the next. Checkpoints store these
digests, so how they are computed is part of that format.
"""

import collections
import contextlib
import datetime
import dis
import enum
import functools
import hashlib
import numbers
import os
import sys
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from islands.problem.constraints import Constraint
from islands.problem.problem import Problem
from islands.problem.space import Space
from islands.shipping import local_modules
from islands.support import plain

# Format 2 adds "variables" and "args code", and format 3 "plug-ins".
FORMAT = 3
_DEEPEST = 12
_DIFFERENCES = {
    "variables": "the bounds are different: a Log or a Choice has changed",
    "bounds": "the bounds are different",
    "integrality": "the integrality is different",
    "constraint limits": "the constraint limits are different",
    "args": "the args are different",
    "objective": "the objective is different",
    "constraints": "the constraints are different",
    "plug-ins": "the code of a plug-in is different",
    "args code": "a function among the args or the choices is different",
}
_KNOWN_BY_REPR = (str, bytes, bytearray, numbers.Number, range, slice, datetime.date, datetime.time, datetime.timedelta)


def identity(problem: Problem) -> dict[str, Any]:
    """Return the problem's digests. Those of code hold on one Python version; "captured" is data that it refers to."""
    objective, constraints, args, plugins = _Digest(), _Digest(), _Digest(), _Digest()
    plugins.add(list(problem.plugins.values()))
    objective.add(problem.fun)
    constraints.add([vars(each) for each in problem.constraints])
    for digest, code in (objective, problem.fun), *((constraints, each.values) for each in problem.constraints):
        if isinstance(code, str):
            digest.code.update(code.encode())
            digest.add(_sources(code.partition(":")[0]))
    args.add(problem.args)
    space, choices = problem.space, _Digest()
    if space.objects is not None:
        choices.add([choice.values for choice in space.objects.values()])
    return {
        "format": FORMAT,
        "python": list(sys.version_info[:2]),
        "bounds": np.stack([space.lower, space.upper]).tobytes(),
        "integrality": space.integer.tobytes(),
        "constraint limits": limits_of(problem.constraints),
        "variables": _variables(space),
        "args": args.data.digest(),
        "args code": args.code.digest() + choices.code.digest(),
        "objective": objective.code.digest(),
        "constraints": constraints.code.digest(),
        "plug-ins": plugins.code.digest() * bool(problem.plugins),
        "captured": objective.data.digest() + constraints.data.digest() + choices.data.digest() * bool(space.objects),
    }


def limits_of(constraints: list[Constraint]) -> list[tuple[list[float], list[float]]]:
    return [(each.lower.tolist(), each.upper.tolist()) for each in constraints]


def _variables(space: Space) -> bytes:
    """Return a digest of each `Log` and `Choice`; empty where there is none."""
    if space.encoding is None:
        return b""
    digest = _Digest()
    stored = space.as_plain(with_points=False)["variables"]
    digest.add([space.kinds, space.user_bounds(), stored["choices"]])
    return digest.data.digest()


def upgraded(stored: Mapping[str, Any], current: Mapping[str, Any]) -> dict[str, Any]:
    plain.check_format(stored, FORMAT, "the checkpoint")
    return {"variables": b"", "plug-ins": b"", "args code": current["args code"], **stored, "format": FORMAT}


def difference(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """Return what makes them different problems for certain. `stored` has been `upgraded`."""
    names = ["variables", "bounds", "integrality", "constraint limits", "args"]
    if stored["python"] == current["python"]:
        names += ["objective", "constraints", "args code", "plug-ins"]
    return next((_DIFFERENCES[name] for name in names if stored[name] != current[name]), None)


def _sources(module: str) -> list[str | None]:
    return [source for _, source in local_modules.collect([module]).values()]


class _Digest:
    def __init__(self) -> None:
        self.code, self.data = hashlib.sha256(), hashlib.sha256()
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def add(self, value: Any) -> None:
        self.data.update(self._of(value, 0))

    def _of(self, value: Any, depth: int) -> bytes:
        """Equal values give equal digests, whether or not they are one object."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, enum.Enum):
            return _hash(value.name.encode())
        if value is None or isinstance(value, _KNOWN_BY_REPR):
            return _hash(repr(value).encode())
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            return _hash(repr((value.dtype.str, value.shape)).encode() + value.tobytes())
        if depth >= _DEEPEST:
            return b""
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b""  # What it is to a part that leads back to it.
            self._seen[id(value)] = value, _hash(b"".join(self._of(part, depth + 1) for part in self._parts(value)))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            return [value.__name__, *(_sources(value.__name__) if local_modules.is_local(value) else ())]
        if isinstance(value, type):
            owners = [each for each in value.__mro__ if _is_users(each.__module__)]
            members = [member for each in owners for member in vars(each).values()]
            return [value.__name__, *(member for member in members if isinstance(member, FunctionType))]
        if isinstance(value, os.PathLike):
            return [os.fspath(value)]
        if isinstance(value, list | tuple | collections.deque):
            return list(value)
        if isinstance(value, np.ndarray):
            return list(value.flat)
        if isinstance(value, dict):
            return [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return self._function(value)
        if hasattr(type(value), "what_it_runs"):
            call, files = value.what_it_runs()
            self.code.update(repr(call).encode())
            return list(files)
        if hasattr(value, "_islands_recipe"):
            self.code.update(repr(value._islands_recipe()).encode())
            return []
        if hasattr(value, "py_func"):
            return [value.py_func]
        if hasattr(value, "cache_info") and hasattr(value, "__wrapped__"):  # `functools.cache`
            return [value.__wrapped__]
        if hasattr(value, "__array__"):
            return [np.asarray(value)]
        # Unlike `vars`, this includes slots.
        return [getattr(value, "__name__", None), type(value), object.__getstate__(value)]

    def _function(self, function: FunctionType) -> list[Any]:
        if not _is_users(function.__module__):
            # An installed package may be upgraded under a long run.
            self.code.update(function.__qualname__.encode())
            names: list[str] = []
        else:
            names = self._code(function.__code__)
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # Not assigned yet.
                cells.append(cell.cell_contents)
        used = [function.__globals__[name] for name in dict.fromkeys(names) if name in function.__globals__]
        return [function.__defaults__, function.__kwdefaults__, *cells, *used]

    def _code(self, code: CodeType) -> list[str]:
        """Line numbers and file names are left out. Returns the globals that it reads."""
        self.code.update(code.co_code + repr(code.co_names).encode())
        names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                names += self._code(constant)
            else:
                self.code.update(
                    repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant).encode()
                )
        return names


def _is_users(module: str) -> bool:
    home = sys.modules.get(module)
    return module == "__main__" or home is None or local_modules.is_local(home)


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
