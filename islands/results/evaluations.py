"""Every evaluation of a run, as a table."""

import dataclasses
import itertools
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from islands.support.errors import IslandsError
from islands.support.files import write_whole
from islands.support.text import counted, csv_table, csv_text

_FINGERPRINT = "islands fingerprint"
_FIELDS = ("x", "fun", "violation", "seconds", "status")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluations:
    """A row for each evaluation, in the user's units and sign. As `x0`, they are known and not made again.

    x, fun, violation: the points, their values (NaN for a failure), and the summed violation of the constraints.
    seconds, status: how long each took, and "ok", "failed" or "timeout".
    names, labels: the variables' names; and by variable, the choices that `x` has indices of.
    unrecorded: how many later evaluations were not kept, for lack of room.
    earlier: how many of the first rows are from the runs that this one continued.
    """

    x: NDArray[np.float64]  # (n, D)
    fun: NDArray[np.float64]  # (n,), or (n, M) with several objectives
    violation: NDArray[np.float64]
    seconds: NDArray[np.float64]
    status: NDArray[np.str_]
    names: list[str] | None = None
    labels: dict[int, list[str]] = field(default_factory=dict)
    unrecorded: int = 0
    earlier: int = 0
    fingerprint: str = ""  # of the functions and data that gave the values

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        more = f"; {self.unrecorded:,} more were not kept" if self.unrecorded else ""
        return f"Evaluations({counted(len(self), 'point')} of {counted(self.x.shape[1], 'variable')}{more})"

    def to_pandas(self) -> Any:
        """Return a `DataFrame` with a column for each variable, then fun, violation, seconds and status."""
        table = data_frame(self._columns())
        table.attrs[_FINGERPRINT] = self.fingerprint
        return table

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the columns of `to_pandas` as CSV, and write it to any `path`. No text reads as a formula."""
        columns = self._columns()
        text = csv_table([columns, *zip(*(each.tolist() for each in columns.values()), strict=True)])
        if path is not None:
            write_whole(path, text.encode())
        return text

    def _columns(self) -> dict[str, NDArray[Any]]:
        columns: dict[str, NDArray[Any]] = {}
        for j, name in enumerate(self.names or [f"x{j}" for j in range(self.x.shape[1])]):
            columns[name] = np.array(self.labels[j])[self.x[:, j].astype(int)] if j in self.labels else self.x[:, j]
        values = {"fun": self.fun} if self.fun.ndim == 1 else {f"fun{k}": each for k, each in enumerate(self.fun.T)}
        others = {"violation": self.violation, "seconds": self.seconds, "status": self.status}
        for name, column in (values | others).items():
            columns[_own_name(name, columns)] = column
        return columns

    def as_plain(self) -> dict[str, Any]:
        return {**vars(self), "status": self.status.tolist(), "variables": self.x.shape[1]}

    @classmethod
    def from_plain(cls, fields: Mapping[str, Any]) -> Self:
        x, fun, violation, seconds = (
            np.array(fields[name], object).astype(np.float64) for name in ("x", "fun", "violation", "seconds")
        )
        return cls(
            x.reshape(len(x), fields["variables"]),
            fun,
            violation,
            seconds,
            np.array(fields["status"], str),
            fields["names"],
            {int(j): labels for j, labels in fields["labels"].items()},
            fields["unrecorded"],
            fields.get("earlier", 0),
            fields.get("fingerprint", ""),
        )

    def after(self, earlier: "Evaluations") -> "Evaluations":
        """Return one record of both runs. The earlier one has the same variables, and may know further choices."""
        columns: Any = {name: np.concatenate([getattr(earlier, name), getattr(self, name)]) for name in _FIELDS}
        unrecorded = earlier.unrecorded + self.unrecorded
        return dataclasses.replace(self, **columns, labels=earlier.labels, unrecorded=unrecorded, earlier=len(earlier))

    @classmethod
    def from_table(cls, table: Any, names: list[str] | None, count: int, labels: dict[int, list[str]]) -> Self | None:
        """Read a `DataFrame` from `to_pandas`, or that pandas read from `to_csv`. Return None if it has no values."""
        variables = names or [f"x{j}" for j in range(count)]

        def column(name: str) -> Any:
            name = _own_name(name, variables)
            return table[name].to_numpy() if name in table.columns else None

        values = list(
            itertools.takewhile(lambda each: each is not None, (column(f"fun{k}") for k in itertools.count()))
        )
        if (fun := column("fun")) is None and not values:
            return None
        x, labels = np.empty((len(table), count)), {j: list(each) for j, each in labels.items()}
        for j, name in enumerate(variables):
            if (head := name if name in table.columns else csv_text(name)) not in table.columns:
                raise ValueError(f"has no column for the variable {name!r}")
            x[:, j] = _indices(table[head], labels[j]) if j in labels else _numbers(name, table[head])
        violation, seconds, status = map(column, ("violation", "seconds", "status"))
        return cls(
            x,
            _numbers("fun", np.column_stack(values) if fun is None else fun),
            np.zeros(len(x)) if violation is None else _numbers("violation", violation),
            np.zeros(len(x)) if seconds is None else _numbers("seconds", seconds),
            np.full(len(x), "ok") if status is None else status.astype(str),
            names,
            labels,
            fingerprint=table.attrs.get(_FINGERPRINT, ""),
        )


def _own_name(name: str, variables: Collection[str]) -> str:
    """Return the name for a column of ours, with underscores added while a variable has the same."""
    while name in variables:
        name += "_"
    return name


def _numbers(name: str, column: Any) -> NDArray[np.float64]:
    try:
        return np.array(column, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"has something other than numbers in its column {name!r}") from None


def _indices(cells: Any, labels: list[str]) -> list[int]:
    """Return each cell's index in `labels`, to which new labels are added. pandas reads text such as None as NaN."""
    known = {spelt: k for k, label in reversed(list(enumerate(labels))) for spelt in (label, csv_text(label))}
    absent = [k for k, label in enumerate(labels) if label in ("None", "", "NA", "N/A", "null", "nan")]
    indices = []
    for cell in cells:
        text = str(cell)
        if text not in known and isinstance(cell, float):
            if math.isnan(cell) and len(absent) == 1:
                text = labels[absent[0]]
            elif cell.is_integer():
                text = str(int(cell))
        if text not in known:
            known[text] = len(labels)
            labels.append(text)
        indices.append(known[text])
    return indices


def data_frame(columns: Mapping[str, Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise IslandsError("to_pandas needs pandas: pip install pandas") from None
    return pandas.DataFrame(dict(columns))
