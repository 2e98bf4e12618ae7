"""`Search`: the one protocol between an island and whatever proposes its points.

A search proposes a sequence of points, and is told their outcomes in that order. How the sequence is cut into calls
never changes it, so a seeded run is the same on any workers. Points are in the coordinates of the search, lower values
are better, and a failure is infinite.

Few classes implement all of this. A search in Python extends `BatchSearch`, and one in kernels `CompiledSearch`.
"""

from collections.abc import Mapping
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.support.plain import Saved

NEVER = 2**62  # as a limit on evaluations or generations

# Why `proceed` returned:
#   waiting   it wants the outcomes of the points that `ask` gives
#   paused    the island has made `limit` evaluations, or must see to something else
#   turn      it wants `next_turn` called
#   epoch     the driver found that the epoch is over
#   finished  a stop rule holds, or it has nothing more to try
Status = Literal["waiting", "paused", "turn", "epoch", "finished"]
Evaluated = tuple[Floats, Outcomes]


class DirectEvaluator(Protocol):
    """What lets a compiled search evaluate its own points, for whole turns."""

    function: tuple[int, int]  # the addresses of a compiled objective and of its arguments; 0 for one in Python
    limit: int  # a vectorized objective gets whole batches, until the island has made this many evaluations; else 0

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        """Fill in the results of the first few points, and return how many."""

    def fail(self, point: Floats, error: Exception) -> None:
        """A compiled objective has raised at the search's next point. Raise, or tell the search of the failure."""


class Search(Saved):
    """Its saved state is the attributes that its class annotates: see `Saved`."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def start(self, guesses: Floats, known: Evaluated | None) -> None:
        """Begin, unless `restore` is called. `guesses` are to be tried first, and `known` has the best first."""
        if known is not None:
            self.absorb(*known)

    # ---- The sequence

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        """Do all that needs no outcome from the island. A compiled search may use `direct` to evaluate as well."""
        raise NotImplementedError

    def ask(self, skip: int, most: int) -> Floats:
        """Return the points that come after the first `skip` untold ones; fewer if the rest depend on those."""
        raise NotImplementedError

    def tell(self, outcomes: Outcomes) -> None:
        """Take and count the outcomes of the next points, at most `stride` of them."""
        raise NotImplementedError

    @property
    def stride(self) -> int:
        """How many outcomes it can be told before it must `proceed`."""
        raise NotImplementedError

    @property
    def needs_details(self) -> bool:
        """Whether its next outcomes must have the residuals and the constraints' values."""
        return False

    def redraw(self, skip: int, draw: int) -> Floats | None:
        """It keeps proposing known points. Return one to evaluate in place of this one, or None if that will pass."""
        return None

    # ---- Turns. A combinator decides only between turns, which is what keeps the compiled path fast.

    def begin_turn(self, until: float) -> bool:
        """Get ready to run until the island has made about `until` evaluations. Return False to pass."""
        return True

    def next_turn(self) -> bool:
        """Review the turn that has ended. Return whether this is a good moment to end the epoch."""
        return False

    @property
    def times_epochs(self) -> bool:
        """Whether `next_turn` ends its epochs, in place of Bujok's maturity condition."""
        return True

    @property
    def is_done(self) -> bool:
        """Whether it has done its part, so that the next search of a `Chain` takes over."""
        return False

    def handover(self) -> Evaluated | None:
        """Return what the next search of a `Chain` starts from, if that is more than the best point."""
        return None

    @property
    def is_settled(self) -> bool:
        """Whether more search has stopped helping."""
        return False

    # ---- Points outside the sequence

    @property
    def takes_any_order(self) -> bool:
        """Whether `speculate` and `absorb` alone serve it as well as the sequence, and it sees to its own repeats."""
        return False

    def speculate(self, count: int) -> Floats:
        """Return further points, for workers that would otherwise wait. Their outcomes go to `absorb`."""
        return np.empty((0, self.context.dim))

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        """Use evaluations from outside the sequence, if it can. The island has counted them."""

    # ---- Migration. The island takes emigrants from the population in `State`, and places arrivals there.

    def population(self) -> tuple[Floats, Floats]:
        """Return the members and their values; with several objectives, a row of values for each."""
        s, size = self.context.state, self.context.run.size
        return s.members[:size, : self.context.dim], s.values[:size]

    def emigrants(self, rows: Floats) -> Floats:
        """Return what travels as guests, given the rows that the migration rule chose."""
        return rows

    @property
    def guest_sources(self) -> int:
        """From how many islands it keeps guests; 0 if it has no use for any."""
        return 0

    def welcome(self, rows: Floats) -> NDArray[np.bool_]:
        """Return which of these arrivals may stay as guests."""
        return np.ones(len(rows), bool)

    def adopt(self, points: Floats, values: Floats) -> bool | NDArray[np.bool_]:
        """Hear of the migrants that have just been placed, and return whether it has use for them, or for which."""
        return True

    # ---- Reporting

    def findings(self) -> dict[str, Any]:
        """Return plain data for the result beyond the best point, such as a front."""
        return {}

    def recall(self, findings: Mapping[str, Any]) -> None:
        """Take in what this island reported after the save that it was restored from."""
