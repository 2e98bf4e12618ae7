"""What every run gives back, whether it has one objective or several: counters, history, and a JSON form."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from islands.results.evaluations import Evaluations
from islands.results.islands import HistoryPoint, IslandResult, Migrations, Population
from islands.support import plain
from islands.support.errors import IslandsError
from islands.support.files import write_whole
from islands.support.text import counted, duration, printable

FORMAT = 1
# Of the fields that come from JSON unconverted.
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("nfev", "nit", "nfev_redone", "timeouts", "failures"), int),
    **dict.fromkeys(("success", "compiled"), bool),
    **dict.fromkeys(("message", "stop_reason"), str),
    **dict.fromkeys(("names", "kinds"), list | None),
    "elapsed": int | float,
    "settings": dict,
}
_NEAR, _ROUNDING = 1e-6, 1e-16
_MOST_NAMED = 5


def bound_notes(
    points: NDArray[np.float64],
    bounds: Sequence[tuple[float, float]],
    kinds: Sequence[str] | None,
    names: Sequence[str] | None,
    is_noted: Callable[[int, str], bool],
) -> list[str]:
    """Return a line for each side, on the variables at that bound in all `points`, less those that are noted elsewhere.

    Nearness goes by the value's own size. A wide box says nothing about a variable's scale, but a narrow one does.
    """
    kind, (low, high), notes = np.array(kinds or ["real"] * len(bounds)), np.array(bounds).T, []
    for side, end in ("lower", low), ("upper", high):
        with np.errstate(all="ignore"):
            gaps, width = abs(points - end).max(axis=0), high - low
            # A choice, a switch of 0 or 1 and a fixed variable have nowhere else to be.
            has_room = (kind != "choice") & (width > np.char.endswith(kind, "integer"))
            is_at = gaps <= _NEAR * np.minimum(abs(points).min(axis=0), width)
            # Zero has no size, and searches end a rounding error from it. It may be a true value, so the gap is given.
            is_close = (end == 0) & (gaps <= _ROUNDING * np.minimum(width, 1))
        if not (found := [j for j in np.flatnonzero(has_room & (is_at | is_close)).tolist() if not is_noted(j, side)]):
            continue
        who = ", ".join(names[j] if names else f"x[{j}]" for j in found[:_MOST_NAMED])
        who += f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
        where = f"is at its {side} bound" if len(found) == 1 else f"are at their {side} bounds"
        notes.append(f"{who} {where}" + ("" if is_at[found].all() else f", to within {gaps[found].max():.1g}"))
    return notes


class Failure(NamedTuple):
    """A point whose evaluation failed, and the error's text."""

    x: NDArray[np.float64]
    error: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseResult:
    """The fields that a `Result` and a `Front` share.

    success: whether the run ended as asked. That does not say that the optimum is the global one.
    message, stop_reason: why it ended, as a sentence and as a word such as "max_evals" or "target".
    nfev, nit, elapsed: evaluations on all islands, generations of the island that had most, and seconds.
    nfev_redone: evaluations that were repeated, as after the loss of a worker. They are not part of `nfev`.
    failures, errors: with on_error="skip", how many evaluations failed, and the first five as (x, error).
    timeouts: evaluations that `eval_timeout` stopped.
    evaluations: with record=True, every evaluation, with `to_pandas` and `to_csv`; else None.
    history: points (nfev, fun, adopted), with the best value and the migrants adopted so far.
    names, kinds, bounds: each variable's name, its kind such as "real" or "log", and its (low, high); or None.
    settings: every setting as it was resolved, the seed too. `minimize(fun, bounds, **settings)` takes them back.
    islands: each island's best value, counters, history and last population.
    migrations: a row for each of the latest 10,000 migrants, with `to_pandas`.
    traffic: (from, to, migrants sent) for each pair of islands that exchanged any.
    compiled: whether the objective was called with no Python in between.
    """

    # A field added after the first release has a default, for older files.
    KIND: ClassVar[str]

    nfev: int
    nit: int
    success: bool
    message: str
    stop_reason: str
    history: list[HistoryPoint]
    settings: dict[str, Any]
    islands: list[IslandResult]
    names: list[str] | None
    elapsed: float
    compiled: bool
    nfev_redone: int
    timeouts: int
    traffic: list[tuple[int, int, int]]
    failures: int = 0
    errors: list[Failure] = field(default_factory=list)
    evaluations: Evaluations | None = None
    kinds: list[str] | None = None  # of the variables, for plots
    bounds: list[tuple[float, float]] | None = None
    migrations: Migrations = field(default_factory=Migrations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BaseResult) and self.to_json() == other.to_json()

    def counter_rows(self) -> dict[str, Any]:
        """The last rows of its printed form. None leaves a row out."""
        settings = self.settings
        topology = settings.get("topology")
        layout = f"{settings.get('mode')}, {topology if isinstance(topology, str) else 'custom'} topology"
        several = f"{len(self.islands)} ({layout}), {migrants(self)}"
        first_error = self.errors[0].error.strip().partition("\n")[0][:200] if self.errors else ""
        return {
            "bounds": "\n".join(self._bound_notes()) or None,
            "nfev": f"{self.nfev:,} in {duration(self.elapsed)}",
            "nit": f"{self.nit:,}",
            "timeouts": self.timeouts or None,
            "failures": f"{self.failures:,}; the first: {first_error}" if self.failures else None,
            "islands": several if len(self.islands) > 1 else f"1 ({settings.get('mode')})",
            "seed": settings.get("seed"),
        }

    def _bound_notes(self) -> list[str]:
        """Which variables ended at a bound; of a front, which did so at every point."""
        points = np.atleast_2d(getattr(self, "x", ()))
        if not self.bounds or points.shape[1:] != (len(self.bounds),) or not len(points):
            return []
        return bound_notes(points, self.bounds, self.kinds, self.names, self._is_noted)

    def _is_noted(self, variable: int, side: str) -> bool:
        """Whether the printed form says elsewhere that the variable is at that bound."""
        return False

    def to_json(self) -> str:
        """Strict JSON: infinities and NaN are written as the strings "inf", "-inf" and "nan"."""
        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return json.dumps({"format": FORMAT, "kind": self.KIND, **jsonable(fields)}, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what `to_json` wrote. Raises IslandsError for anything else."""
        try:
            fields = json.loads(text)
            plain.check_format(fields, FORMAT, "the result")
            if (kind := fields.get("kind", "result")) != cls.KIND:
                raise IslandsError(f"it holds a {kind}, not a {cls.KIND}: use islands.{str(kind).title()}.load")
            return _built(cls, fields | _read_counters(fields) | cls.read_fields(fields))  # type: ignore[no-any-return]
        except KeyError as error:
            raise IslandsError(f"not a saved islands result: it has no {error}") from None
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise IslandsError(f"not a saved islands result: {error}") from None

    @classmethod
    def read_fields(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        """For a subclass: those of its own fields whose JSON form needs converting."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON. An existing file is replaced only once the new one is whole, and keeps its permissions."""
        write_whole(path, (self.to_json() + "\n").encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` or `islands run --save` wrote."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except IslandsError as error:
            raise IslandsError(f"{os.fspath(path)}: {error}") from None


def load_any(path: str | os.PathLike[str]) -> BaseResult:
    """Load a saved `Result` or `Front`, whichever the file holds."""
    from islands.results.front import Front
    from islands.results.result import Result

    try:
        is_front = json.loads(Path(path).read_bytes()).get("kind") == "front"
    except (ValueError, AttributeError, RecursionError):
        is_front = False  # Loading it says what is wrong.
    return Front.load(path) if is_front else Result.load(path)


def with_shared_fields(text: str | None) -> str | None:
    """A subclass's docstring, and then the fields of `BaseResult`, since `help` shows no inherited docstring."""
    return text and text.rstrip() + "\n" + (BaseResult.__doc__ or "").partition("\n")[2]


def migrants(report: BaseResult) -> str:
    """The one phrase for migration, in print and in plots."""
    adopted, sent = sum(each.adopted for each in report.islands), sum(each.sent for each in report.islands)
    return f"{counted(adopted, 'migrant')} adopted" + f" of {sent:,} sent" * bool(sent)


def labelled(rows: Mapping[str, Any]) -> str:
    """Each row under its name, as results print. None leaves a row out."""
    lines = (f"{name:>9}: {value}" for name, value in rows.items() if value is not None)
    return "\n".join(("\n" + " " * 11).join(map(printable, line.split("\n"))) for line in lines)


def floats(listed: Any) -> NDArray[np.float64]:
    """From JSON, where "inf" and "nan" are strings."""
    return np.array(listed, object).astype(np.float64)


def jsonable(value: Any) -> Any:
    if hasattr(value, "as_plain"):
        return jsonable(value.as_plain())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {each.name: jsonable(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fib" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    # A choice may be any object, of which JSON can keep only a description.
    return value if value is None or isinstance(value, str | int) else repr(value)


def _read_counters(fields: Mapping[str, Any]) -> dict[str, Any]:
    for name, kind in _TYPES.items():
        if name in fields and not isinstance(fields[name], kind):
            raise TypeError(f"its {name} is {fields[name]!r:.50}")
    if not all(isinstance(name, str) for name in fields["names"] or ()):
        raise TypeError("its names are not all text")
    evaluations, bounds, moved = fields.get("evaluations"), fields.get("bounds"), fields.get("migrations")
    if bounds and any(len(fields.get(name) or bounds) != len(bounds) for name in ("names", "kinds")):
        raise ValueError("its bounds, names and kinds do not agree")
    return {
        "bounds": None if bounds is None else [(float(low), float(high)) for low, high in bounds],
        "history": _history(fields["history"]),
        "islands": [_island(each) for each in fields["islands"]],
        "migrations": Migrations.of(moved | {"fun": floats(moved["fun"])}) if moved else Migrations(),
        "traffic": [(int(source), int(target), int(count)) for source, target, count in fields["traffic"]],
        "errors": [Failure(floats(x), str(error)) for x, error in fields.get("errors", [])],
        "evaluations": None if evaluations is None else Evaluations.from_plain(evaluations),
    }


def _built(kind: Any, fields: Mapping[str, Any]) -> Any:
    """Fields that a later release has added within this format are passed over, and those that it lacks default."""
    wanted = (
        each.name
        for each in dataclasses.fields(kind)
        if each.name in fields or (each.default is dataclasses.MISSING and each.default_factory is dataclasses.MISSING)
    )
    return kind(**{name: fields[name] for name in wanted})


def _island(fields: dict[str, Any]) -> Any:
    members = fields.get("population")
    population = Population(floats(members["x"]), floats(members["fun"])) if members else None
    read = {"fun": float(fields["fun"]), "history": _history(fields["history"]), "population": population}
    return _built(IslandResult, fields | read)


def _history(rows: list[list[Any]]) -> list[HistoryPoint]:
    return [HistoryPoint(nfev, float(fun), adopted) for nfev, fun, adopted in rows]
