"""The shape of a search that is written in Python and needs no population in the driver's arrays."""

from typing import Any, Protocol

from islands.search.outcomes import Floats, Outcomes


class Proposer(Protocol):
    """Points are in the coordinates of the search, within the box, with integers rounded.

    What it proposes depends only on its seed and on the calls made so far, never on a clock.
    """

    def ask(self, count: int) -> Floats:
        """Up to `count` new points, with any number of earlier ones still untold."""

    def tell(self, points: Floats, outcomes: Outcomes) -> None:
        """Any of the points asked for, in any order; or points never asked for."""

    def save(self) -> dict[str, Any]:
        """Plain data by name, from which `restore` goes on to the same bits."""

    def restore(self, saved: dict[str, Any]) -> None:
        """Into a new object of the same arguments."""
