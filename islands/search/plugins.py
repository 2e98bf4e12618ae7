"""The user's own search, and the checks on what any plug-in returns. docs/plugins.md has the user's side."""

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from islands.search.batch import BatchSearch
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.support.errors import IslandsError


class Plugin:
    """A function or a class of the user's. Whatever goes wrong with it names it."""

    def __init__(self, context: Context, label: str, role: str) -> None:
        self.name, self._dim = f"the {role} {label}", context.dim
        self._code = context.plugins.get(label)

    def __call__(self, *arguments: Any) -> Any:
        if self._code is None:
            self.refuse("was part of the saved run; give it again")
        return self.call(self._code, *arguments)

    def call(self, function: Callable[..., Any], *arguments: Any, where: str = "") -> Any:
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            frames = "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip()
            raise IslandsError(
                f"{self.name} raised{where}: {type(error).__name__}: {error}\n{frames}".rstrip()
            ) from error

    def refuse(self, complaint: str) -> NoReturn:
        raise IslandsError(f"{self.name} {complaint}")

    def points(self, given: Any, count: int | None = None, where: str = "") -> Floats:
        """Return finite points, a row for each, as a new array."""
        wanted = f"must return{where} an array of shape ({'n' if count is None else count}, {self._dim})"
        points = self._array(given, "fiub", wanted).astype(np.float64)
        if count is None and points.shape[:1] == (0,):
            return np.empty((0, self._dim))
        if points.ndim != 2 or points.shape[1] != self._dim or count not in (None, len(points)):
            self.refuse(f"{wanted}, not of shape {points.shape}")
        if not np.isfinite(points).all():
            self.refuse(f"returned{where} a point with NaN or infinity: {points[~np.isfinite(points).all(axis=1)][0]}")
        return points

    def rows(self, given: Any, size: int, count: int | None = None) -> NDArray[np.intp]:
        """Return row numbers of a population of `size`: any distinct ones, or `count` of them where -1 is none."""
        wanted = "must return " + (
            "row numbers" if count is None else f"a row number or -1 for each of {count} arrivals"
        )
        rows = np.atleast_1d(self._array(given, "iuf" + "b" * (count is None), wanted))
        if rows.dtype == bool and rows.shape == (size,):
            return np.flatnonzero(rows)
        if rows.ndim != 1 or rows.dtype == bool or count not in (None, len(rows)):
            self.refuse(f"{wanted}, not an array of shape {rows.shape}")
        if (is_wrong := ~np.isin(rows, np.arange(0 if count is None else -1, size))).any():
            self.refuse(f"returned the row {rows[is_wrong][0]}, but the members are numbered from 0 to {size - 1}")
        return rows.astype(np.intp) if count else np.array(list(dict.fromkeys(rows.tolist())), np.intp)

    def _array(self, given: Any, kinds: str, wanted: str) -> NDArray[Any]:
        try:
            array = np.asarray(given)
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in kinds:
            self.refuse(f"{wanted}, not {given!r:.200}")
        return array


@dataclass(frozen=True)
class SearchContext:
    """What a user's search is made with. `budget` is this island's share of `max_evals`, or None."""

    lower: Floats
    upper: Floats
    integer: NDArray[np.bool_]
    rng: np.random.Generator
    island: int
    n_islands: int
    budget: int | None


class UsersSearch(BatchSearch):
    """Runs the user's object, which is made anew whenever it has no more points, and is saved as a pickle."""

    _made: int = 0  # objects so far
    _is_its_batch: bool = False  # the batch in hand is the object's, and not x0 or an earlier object's
    _guesses: Floats
    _trouble: str = ""  # why the object could not be saved or restored

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._plugin, self._guesses = Plugin(context, context.options["search"], "search"), context.guesses
        self._object: Any = None

    def _call(self, method: str, *arguments: Any) -> Any:
        return self._plugin.call(getattr(self._object, method), *arguments, where=f" in {method}")

    def _make(self) -> None:
        context, self._made = self.context, self._made + 1
        box = context.lower.copy(), context.upper.copy(), context.integer.copy()
        island = context.island, context.n_islands, math.ceil(context.budget) or None
        self._object = self._plugin(SearchContext(*box, context.generator(3, self._made), *island))
        for method in "ask", "tell":
            if not callable(getattr(self._object, method, None)):
                self._plugin.refuse(f"must give an object with the methods ask and tell, but it has no {method}")

    def propose(self, count: int) -> Floats:
        if len(self._guesses):
            guesses, self._guesses, self._is_its_batch = self._guesses, self._guesses[:0], False
            return guesses
        self._is_its_batch = True
        if self._object is None or not len(points := self._ask()):
            self._make()
            if not len(points := self._ask()):
                self._plugin.refuse("gave no points from ask, though it had just been made")
        return self.context.rounded(np.clip(points, self.context.lower, self.context.upper))

    def _ask(self) -> Floats:
        given = self._call("ask")
        return self._plugin.points([] if given is None else given, where=" from ask")

    def learn(self, points: Floats, outcomes: Outcomes) -> None:
        if self._is_its_batch:
            self._call("tell", outcomes.evaluated_at(points).copy(), outcomes.values(self.context.constrained))
        else:
            self.absorb(points, outcomes)

    def redraw(self, skip: int, draw: int) -> Floats:
        """Its points are its own, so one that it keeps asking for is evaluated again, and the budget ends the run."""
        return np.array(self.ask(skip, 1)[0])

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self.adopt(outcomes.evaluated_at(points), outcomes.values(self.context.constrained))

    def adopt(self, points: Floats, values: Floats) -> bool:
        if self._object is None:
            self._make()
        if has_use := hasattr(self._object, "adopt"):
            self._call("adopt", points.copy(), values.copy())
        return has_use

    def findings(self) -> dict[str, Any]:
        message = f"{self._plugin.name} began anew after an interruption, as it could not be {self._trouble}"
        return {"plug-in warning": message} if self._trouble else {}

    def save(self) -> dict[str, Any]:
        """An object that cannot be pickled does no harm until the island has to be restored."""
        assert self.context.pickler is not None
        try:
            return super().save() | {"object": self.context.pickler.dumps(self._object)}
        except Exception as error:
            return super().save() | {"object": f"pickled ({error})"}

    def restore(self, saved: Mapping[str, Any]) -> None:
        assert self.context.pickler is not None
        super().restore({name: value for name, value in saved.items() if name != "object"})
        trouble = saved["object"] if isinstance(saved["object"], str) else ""
        try:
            self._object = None if trouble else self.context.pickler.loads(saved["object"])
        except Exception as error:
            trouble = f"unpickled ({error})"
        if trouble:
            self._trouble, self._is_its_batch = trouble, False
