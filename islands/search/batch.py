"""The shape of a local search that is written in Python, and proposes whole batches of points."""

import math

from islands.search.outcomes import Floats, Outcomes


class BatchSearch:
    """Points are in the coordinates of the search and within the box. The island rounds integers.

    A batch may have any size: it is evaluated in pieces, and `learn` sees it whole. What a search
    proposes depends only on what it was started with and has learnt.
    """

    wants_details = False  # `learn` needs residuals or constraint values, which rules out the compiled path

    def __init__(self) -> None:
        self.done = False
        self.tolerance = 0.0  # once done: how far its value may be above a minimum's; 0 if it did not converge
        self.low = math.inf  # its best value, as `scoring` ranks points
        self.point: Floats  # where that was

    def batch_size(self) -> int:
        """How many points come next: at least one, unless it is done."""
        raise NotImplementedError

    def fill(self, first: int, rows: Floats) -> None:
        """Write the batch's points from number `first` on into `rows`. It changes nothing, and may be repeated."""
        raise NotImplementedError

    def learn(self, values: Floats, outcomes: Outcomes | None) -> None:
        """The whole batch's values, infinite where a point failed; with `wants_details`, its outcomes too."""
        raise NotImplementedError
