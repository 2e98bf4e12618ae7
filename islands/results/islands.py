"""What a result says of its islands: each one's part, its last population, and the migrants between them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from islands.results.evaluations import data_frame

MOST_MIGRATIONS = 10_000
MOST_POPULATION_NUMBERS = 100_000  # coordinates, over all islands


class HistoryPoint(NamedTuple):
    """A moment of a run: the evaluations made, the best value, and the migrants adopted until then."""

    nfev: int
    fun: float  # the best so far; infinitely bad until a point is feasible
    adopted: int  # migrants so far


@dataclass(frozen=True, eq=False)
class _Arrays:
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))


@dataclass(frozen=True, eq=False)
class Population(_Arrays):
    """An island's members at the end of a run, best first, in your own units and sign.

    `x` has a row for each. `fun` is infinitely bad for an infeasible one, and has a row for each with several
    objectives. Members whose evaluation failed are left out, and so are the worst beyond 100,000 numbers in all.
    """

    x: NDArray[np.float64]
    fun: NDArray[np.float64]


class Migrant(NamedTuple):
    source: int
    target: int
    nfev: int
    fun: float
    adopted: bool


@dataclass(frozen=True, eq=False)
class Migrations(_Arrays):
    """The latest 10,000 migrants that arrived at an island, as columns. Iterating gives a row for each.

    source, target: the islands that it left and came to.
    nfev: the evaluations that the target had made by then.
    fun: its value; with several objectives, the first.
    adopted: whether the target took it in.
    """

    source: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    target: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    nfev: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    fun: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    adopted: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> Self:
        """Keep the latest rows of these columns, in the order of `nfev`."""
        empty, rows = cls(), np.argsort(columns["nfev"], kind="stable")[-MOST_MIGRATIONS:]
        return cls(
            **{x.name: np.asarray(columns[x.name]).astype(getattr(empty, x.name).dtype)[rows] for x in fields(cls)}
        )

    def __getitem__(self, row: int) -> Migrant:
        return Migrant(*(column[row].item() for column in vars(self).values()))

    def __iter__(self) -> Iterator[Migrant]:
        return map(Migrant, *(column.tolist() for column in vars(self).values()))

    def to_pandas(self) -> Any:
        """Return a `DataFrame` with these five columns."""
        return data_frame(vars(self))


@dataclass(frozen=True)
class IslandResult:
    """One island's part in a run.

    `fun` is the best value that it has held, arrivals included. `sent` counts its migrants, once for each neighbour,
    and `adopted` the arrivals that it took in. `history` is its own best value against its own `nfev`.
    `population` has its last members; it is None for a run of an earlier release.
    """

    fun: float
    nfev: int
    generations: int
    epochs: int
    sent: int
    adopted: int
    history: list[HistoryPoint] = field(default_factory=list, repr=False)
    population: Population | None = field(default=None, repr=False)
