"""What a run gives back, and its JSON form."""

import dataclasses
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from islands._errors import IslandsError

FORMAT = 1


class HistoryPoint(NamedTuple):
    nfev: int
    fun: float  # the best so far; infinite until a point is feasible
    adopted: int  # migrants so far


@dataclass(frozen=True)
class IslandResult:
    fun: float  # the best that the island has held, arrivals included
    nfev: int
    generations: int
    epochs: int
    sent: int
    adopted: int
    history: list[HistoryPoint] = dataclasses.field(default_factory=list, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """docs/results.md describes each field."""

    x: NDArray[np.float64]
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    stop_reason: str
    constraint_violation: float
    history: list[HistoryPoint]
    settings: dict[str, Any]
    islands: list[IslandResult]
    names: list[str] | None
    elapsed: float
    compiled: bool
    nfev_redone: int
    timeouts: int
    traffic: list[tuple[int, int, int]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_json() == other.to_json()

    def to_json(self) -> str:
        """Strict JSON: infinities and NaN are written as the strings "inf", "-inf" and "nan"."""
        return json.dumps({"format": FORMAT, **_jsonable(dataclasses.asdict(self))}, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Result":
        try:
            fields = json.loads(text)
            version = fields.pop("format")
            if version > FORMAT:
                raise IslandsError(f"the result has format {version}, newer than {FORMAT}: upgrade islands")
            fields.update(
                x=np.array([float(value) for value in fields["x"]]),
                fun=float(fields["fun"]),
                constraint_violation=float(fields["constraint_violation"]),
                history=_history(fields["history"]),
                islands=[
                    IslandResult(**each | {"fun": float(each["fun"]), "history": _history(each["history"])})
                    for each in fields["islands"]
                ],
                traffic=[tuple(edge) for edge in fields["traffic"]],
            )
            return cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise IslandsError(f"not a saved islands result ({type(error).__name__}: {error})") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """An existing file is replaced only once the new one is whole."""
        draft = Path(f"{os.fspath(path)}.{os.getpid()}.part")
        try:
            draft.write_text(self.to_json() + "\n")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        return cls.from_json(Path(path).read_bytes())


def _history(rows: list[list[Any]]) -> list[HistoryPoint]:
    return [HistoryPoint(nfev, float(fun), adopted) for nfev, fun, adopted in rows]


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_jsonable(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(float(value))
    return value
