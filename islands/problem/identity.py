"""Telling whether a problem is the one that a checkpoint was made for.

Pickles will not do: their bytes differ from one process to the next. Checkpoints store these
digests, so how they are computed is part of that format.
"""

import contextlib
import dis
import functools
import hashlib
import numbers
import sys
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from islands.problem import local_modules
from islands.problem.problem import Problem

_DEEPEST = 12


def identity(problem: Problem) -> dict[str, Any]:
    """Plain data. "code" holds only on one Python version; "captured" is data that the code refers to."""
    objective, constraints, args = _Digest(), _Digest(), _Digest()
    objective.add(problem.fun)
    objective.code.update(problem.fun.encode() if isinstance(problem.fun, str) else b"")
    constraints.add([vars(each) for each in problem.constraints])
    args.add(problem.args)
    space = problem.space
    return {
        "python": list(sys.version_info[:2]),
        "bounds": np.stack([space.lower, space.upper]).tobytes(),
        "integrality": space.integer.tobytes(),
        "constraint limits": [(each.lower.tolist(), each.upper.tolist()) for each in problem.constraints],
        "args": args.data.digest(),
        "objective": objective.code.digest(),
        "constraints": constraints.code.digest(),
        "captured": objective.data.digest() + constraints.data.digest(),
    }


def difference(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """What makes them different problems for certain."""
    names = ["bounds", "integrality", "constraint limits", "args"]
    if stored["python"] == current["python"]:
        names += ["objective", "constraints"]
    return next((name for name in names if stored[name] != current[name]), None)


class _Digest:
    def __init__(self) -> None:
        self.code, self.data = hashlib.sha256(), hashlib.sha256()
        self._seen: dict[int, Any] = {}

    def add(self, value: Any, depth: int = 0) -> None:
        if value is None or isinstance(value, str | bytes | numbers.Number | np.generic):
            self.data.update(repr(value.item() if isinstance(value, np.generic) else value).encode())
        elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
            self.data.update(repr((value.dtype.str, value.shape)).encode() + value.tobytes())
        elif id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value
            for part in self._parts(value):
                self.add(part, depth + 1)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType | type):
            return [value.__name__]
        if isinstance(value, list | tuple | np.ndarray):
            return list(value)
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
        if hasattr(value, "_islands_recipe"):
            self.code.update(repr(value._islands_recipe()).encode())
            return []
        if hasattr(value, "py_func"):
            return [value.py_func]
        if hasattr(value, "__array__"):
            return [np.asarray(value)]
        call = vars(type(value)).get("__call__")
        name = getattr(value, "__name__", type(value).__name__)
        return [name, call if isinstance(call, FunctionType) else None, getattr(value, "__dict__", None)]

    def _function(self, function: FunctionType) -> list[Any]:
        home = sys.modules.get(function.__module__)
        if function.__module__ != "__main__" and home is not None and not local_modules.is_local(home):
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
