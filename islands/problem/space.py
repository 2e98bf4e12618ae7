"""The search space: the user's variables, and the box of coordinates that searches see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from islands.problem.encoding import Encoding, levels_of
from islands.problem.variables import Choice
from islands.search.box import UNBOUNDED, Focus
from islands.support import plain

if TYPE_CHECKING:
    from islands.results.evaluations import Evaluations

Floats = NDArray[np.float64]

# Bounds are generous if they are this many times as far apart as the start is from 0.
_GENEROUS, _SCALE_OVER_START = 1e3, 10.0
_BEST_KNOWN = 3


class Known(NamedTuple):
    """Evaluations made before the run. `points` are coordinates; `fun` is in the user's sign."""

    points: Floats
    fun: Floats
    violation: Floats

    def best_first(self, maximize: bool | list[bool]) -> NDArray[np.intp]:
        """Return the rows in order of merit; with several objectives, by the first."""
        signed = np.where(maximize, -self.fun, self.fun).reshape(len(self.fun), -1)
        return np.lexsort((signed[:, 0], self.violation))


@dataclass(frozen=True)
class Space:
    """The variables and their box. The arrays are in the search's coordinates, and `names` is by variable."""

    lower: Floats
    upper: Floats
    integer: NDArray[np.bool_]
    guesses: Floats  # (n, dim)
    names: list[str] | None
    encoding: Encoding | None = None  # None where each variable is its own coordinate
    known: Known | None = None
    earlier: "Evaluations | None" = None  # the whole record that `known` is from; it stays with the caller

    @property
    def dim(self) -> int:
        """How many coordinates a search sees."""
        return len(self.lower)

    def search_box(self) -> tuple[Floats, Floats]:
        """Return the bounds for members: an integer gets a whole unit of the axis, and rounds into its own bounds."""
        lower = np.nextafter(np.ceil(self.lower) - 0.5, np.inf)
        upper = np.nextafter(np.floor(self.upper) + 0.5, -np.inf)
        widen = self.integer & (np.maximum(abs(lower), abs(upper)) < 2.0**51)
        return np.where(widen, lower, self.lower), np.where(widen, upper, self.upper)

    def focus(self, maximize: bool | list[bool]) -> Focus:
        """Return where to search first: the whole box, but for variables whose bounds are far too generous.

        Bounds often only stand for none, and then the start says more about a variable's size.
        """
        (lower, upper), known = self.search_box(), self.known
        starts = self.guesses if known is None else known.points[known.best_first(maximize)[:_BEST_KNOWN]]
        width, sizes = upper - lower, abs(starts).max(axis=0, initial=0.0)
        is_plain = np.zeros(self.dim, bool)
        is_plain[self.columns[np.isin(self.kinds, ("real", "integer"))]] = True
        is_plain &= width > 0
        tells = is_plain & (sizes > 0)
        is_generous = tells & (_GENEROUS * sizes < width)
        all_are = tells.any() and bool(is_generous[tells].all())
        # Alone, a small start in a small box more likely means "about 0".
        scales = np.where(is_generous & (all_are | (width >= _GENEROUS)), _SCALE_OVER_START * sizes, width)
        at_zero = is_plain & (sizes == 0) & (lower <= 0) & (upper >= 0)
        if all_are:
            scales[at_zero] *= (scales[tells] / width[tells]).max()
        scales[at_zero & (scales >= UNBOUNDED)] = _SCALE_OVER_START
        scales = np.where(self.integer, np.maximum(scales, np.minimum(width, _SCALE_OVER_START)), scales)
        return Focus(starts[0] if len(starts) else np.clip(0.0, lower, upper), scales)

    # ---- The user's variables

    @property
    def count(self) -> int:
        return self.dim if self.encoding is None else len(self.encoding.low)

    @property
    def choices(self) -> dict[int, Choice]:
        """The variables that are choices, by position."""
        return {} if self.encoding is None else self.encoding.choices

    @property
    def labels(self) -> dict[int, list[str]]:
        """For each choice that x holds as an index, its values as text."""
        return {j: list(map(str, _plain_values(each))) for j, each in self.choices.items() if not each.is_numeric}

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which variables the user made integers."""
        return self.integer if self.encoding is None else self.encoding.integer

    @property
    def kinds(self) -> list[str]:
        kinds = ["integer" if whole else "real" for whole in self.whole.tolist()]
        for j in () if self.encoding is None else self.encoding.logs:
            kinds[j] = "log-integer" if self.whole[j] else "log"
        for j in self.choices:
            kinds[j] = "choice"
        return kinds

    @property
    def columns(self) -> NDArray[np.int64]:
        """Each variable's coordinate; for a choice, its first."""
        return np.arange(self.dim) if self.encoding is None else self.encoding.start[:-1]

    @property
    def size(self) -> float:
        """How many different points there are; infinite if a variable is continuous."""
        low, high = self.user_bounds()
        counts = np.where(self.whole, np.floor(high) - np.ceil(low) + 1, np.where(low == high, 1.0, math.inf))
        counts[list(self.choices)] = [len(choice.values) for choice in self.choices.values()]
        return math.prod(counts.tolist(), start=1.0)

    def levels(self, j: int) -> Floats:
        """Return the values that x can hold for a variable that is not continuous, in rising order."""
        if choice := self.choices.get(j):
            return levels_of(choice)
        low, high = (side[j] for side in self.user_bounds())
        return np.ceil(low) + np.arange(np.floor(high) - np.ceil(low) + 1) if self.whole[j] else np.array([low])

    def user_bounds(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each entry of x."""
        return (self.lower, self.upper) if self.encoding is None else (self.encoding.low, self.encoding.high)

    def slopes(self, x: ArrayLike) -> Floats:
        """Return the derivative of each variable by its coordinate at x, or NaN for an integer or a choice."""
        kinds = np.array(self.kinds)
        return np.where(kinds == "log", np.asarray(x, np.float64), np.where(kinds == "real", 1.0, math.nan))

    def decode(self, points: ArrayLike) -> Floats:
        """Return coordinates, along the last axis, as a new array in the user's units. Integers come rounded."""
        given = np.asarray(points, np.float64)
        if self.encoding is None:
            return given.copy()
        return self.encoding.decode(given.reshape(-1, self.dim)).reshape(*given.shape[:-1], self.count)

    def encode(self, x: ArrayLike) -> Floats:
        """Return coordinates that decode to x, a `Log` to within rounding. x must be one that the space `admits`."""
        given = np.asarray(x, np.float64)
        if self.encoding is None:
            return given.copy()
        return self.encoding.encode(given.reshape(-1, self.count)).reshape(*given.shape[:-1], self.dim)

    def admits(self, x: Floats) -> NDArray[np.bool_]:
        """Say for each entry of x whether its variable can take that value."""
        low, high = self.user_bounds()
        allowed: NDArray[np.bool_] = (low <= x) & (x <= high) & (~self.whole | (x == np.rint(x)))
        for j, choice in self.choices.items():
            allowed[..., j] = np.isin(x[..., j], levels_of(choice))
        return allowed

    def values(self, x: ArrayLike) -> list[Any]:
        """Return one point's variables as Python values: integers as int, and choices as they were given."""
        values: list[Any] = np.asarray(x, np.float64).tolist()
        for j in self.whole.nonzero()[0].tolist():
            if math.isfinite(values[j]):
                values[j] = int(values[j])
        for j, choice in self.choices.items():
            if not math.isnan(values[j]):
                index = choice.index(values[j]) if choice.is_numeric else int(values[j])
                values[j] = values[j] if index is None else choice.values[index]
        return values

    def params(self, x: ArrayLike) -> dict[str, Any] | None:
        return None if self.names is None else dict(zip(self.names, self.values(x), strict=True))

    # ---- Storing

    def as_plain(self, with_points: bool = True) -> dict[str, Any]:
        """Return data for `support.plain`. A choice that is not plain data is stored as its label: see `objects`."""
        guesses = self.guesses if with_points else self.guesses[:0]
        fields = {"lower": self.lower, "upper": self.upper, "integer": self.integer, "guesses": guesses}
        stored: dict[str, Any] = {**fields, "names": self.names}
        if (encoding := self.encoding) is not None:
            stored["variables"] = {
                **{name: getattr(encoding, name) for name in ("low", "high", "integer", "starts")},
                "logs": encoding.logs.tolist(),
                "choices": {j: _plain_values(choice) for j, choice in encoding.choices.items()},
            }
        if self.known is not None and with_points:
            stored["known"] = self.known._asdict()
        return stored

    @property
    def objects(self) -> dict[int, Choice] | None:
        """The choices that `as_plain` cannot hold. They travel with the code, and `from_plain` takes them back."""
        return {j: choice for j, choice in self.choices.items() if not all(map(_is_plain, choice.values))} or None

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], objects: Mapping[int, Choice] | None = None) -> Self:
        encoding = None
        if variables := stored.get("variables"):
            choices = {j: Choice(values) for j, values in variables["choices"].items()}
            encoding = Encoding(**{**variables, "choices": {**choices, **(objects or {})}})
        known = Known(**stored["known"]) if stored.get("known") else None
        fields = [stored[name] for name in ("lower", "upper", "integer", "guesses", "names")]
        return cls(*fields, encoding, known)  # type: ignore[call-arg]


def _is_plain(value: Any) -> bool:
    try:
        plain.dumps(value)
    except TypeError:
        return False
    return True


def _plain_values(choice: Choice) -> list[Any]:
    """Return a choice's values as plain data. An object is labelled by name, as its address varies by process."""
    values: list[Any] = []
    labels = {value for value in choice.values if isinstance(value, str)}
    for index, value in enumerate(choice.values):
        if _is_plain(value) or choice.is_numeric:
            values.append(value if _is_plain(value) else float(value))
            continue
        label = str(getattr(value, "__name__", None) or repr(value))[:200]
        label = type(value).__name__ if " at 0x" in label else label
        values.append(f"{label} [{index}]" if label in labels else label)
        labels.add(values[-1])
    return values
