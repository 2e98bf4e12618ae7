"""What an island runs at any one time: its population, or a search in Python that opens or closes the run."""

from typing import Any, Protocol

from islands.search.outcomes import Floats, Outcomes
from islands_broker.protocol.messages import Halt


class Stage(Protocol):
    """It proposes a sequence of points and accepts their outcomes in that order.

    How the sequence is cut into calls never changes it. The island hides the order from its own callers.
    """

    def proceed(self, limit: int) -> Halt:
        """Do all that needs no evaluation. "running" means that it wants values; "border" is said once."""

    def upcoming(self, skip: int, most: int) -> Floats:
        """The points whose outcomes it wants next, after the first `skip`. Fewer if the rest depend on those."""

    def accept(self, outcomes: Outcomes) -> None:
        """Of the next points, at most `stride()` of them."""

    def stride(self) -> int:
        """How many outcomes it can accept before it must `proceed`."""

    def further(self, count: int) -> Floats:
        """Points outside the sequence, for workers that would otherwise wait. Their outcomes go to `absorb`."""

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        """Use evaluations from outside the sequence, if it can. The island has counted them."""

    def save(self) -> dict[str, Any]: ...
