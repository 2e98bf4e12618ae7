"""A short digest of a problem's functions and data, which a record of evaluations carries.

An equal one spares a later run from checking the record's values. A different one proves nothing, since a function
may only have counted its calls.
"""

import contextlib
import os
from types import CodeType, ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from islands.problem.problem import Problem
from islands.run.identity import _Digest
from islands.shipping import local_modules

UNKNOWN, ABSENT = "unknown", "none"
_LONGEST_PATH = 1000


class Fingerprint(NamedTuple):
    objective: str = UNKNOWN
    constraints: str = UNKNOWN

    @classmethod
    def of(cls, problem: Problem) -> Self:
        choices = [choice.values for choice in (problem.space.objects or {}).values()]
        limits = [vars(each) for each in problem.constraints]
        objective = _digest([problem.fun], [problem.args, choices])
        return cls(objective, _digest(problem.codes[1:], limits) if limits else ABSENT)

    @classmethod
    def read(cls, text: str) -> Self:
        return cls(*text.split(":")) if text.count(":") == 1 else cls()

    def __str__(self) -> str:
        return ":".join(self)


def _digest(codes: list[Any], data: Any) -> str:
    if any(code is None or isinstance(code, str) for code in codes):  # Its data are elsewhere.
        return UNKNOWN
    digest = _DigestWithFiles()
    try:
        digest.add([codes, data])
    except Exception:  # Any object may refuse to show its state.
        return UNKNOWN
    return digest.code.hexdigest()[:12] + digest.data.hexdigest()[:12]


class _DigestWithFiles(_Digest):
    """Also covers the files that the code names, and the arrays in the user's modules that it uses."""

    def _of(self, value: Any, depth: int) -> bytes:
        self._stamp(value)
        return super()._of(value, depth)

    def _code(self, code: CodeType) -> list[str]:
        for constant in code.co_consts:
            self._stamp(constant)
        return super()._code(code)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType) and local_modules.is_local(value):
            data = [each for each in vars(value).values() if isinstance(each, np.ndarray | float | int | list | dict)]
            return [*super()._parts(value), *(each for each in data if each is not vars(value).get("__builtins__"))]
        return super()._parts(value)

    def _stamp(self, name: Any) -> None:
        if isinstance(name, str) and len(name) < _LONGEST_PATH:
            with contextlib.suppress(OSError, ValueError):
                if os.path.isfile(name):
                    status = os.stat(name)
                    self.data.update(repr((status.st_size, status.st_mtime_ns)).encode())
